"""Read the user's model and the arguments of ``Bandit`` as a ``Problem``.

``declaration.declare`` is the way in. It reads the model as graphs over symbols (a ``Source``),
maps the model's rows onto arms (a ``Layout``), and adds the outcomes and the reward.

These words are used throughout:

- An *unknown*, or *latent*, is an unobserved random variable of the model.
- An *outcome* is a random variable whose value a pull shows.
- An *input* is a datum of the model whose value comes from the arm table or from the context.
- A *feature* is an array with an entry for each row, which is computed from inputs.
- A *symbol* is a PyTensor variable with no owner, which stands for one of those in a graph.
- A graph is at the *whole* level if it has a row for each arm at one context, and at the *rows*
  level if each row has any arm and any context.
"""
