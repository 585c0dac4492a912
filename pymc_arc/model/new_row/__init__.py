"""Work out what a pull is: one more row of a model that was written for its past rows.

``pulls.py`` is the way in. It makes a ``RowView`` (``view.py``) of the model, has that edited until
it describes a new row, and hands it to a layout.

- ``partial.py`` drops what only concerns the past rows: their gaps, masks and censoring.
- ``ties.py`` puts an outcome in the place of a copy of its data.
- ``groups.py`` reads arms that are observed variables, and ``indexed.py`` arms that the rows index.
- ``variables.py`` finds the latents that each row has for itself. ``noise.py`` averages them out,
  with the quadrature of ``averaged.py`` where there is no closed form.
- ``trials.py`` runs the result on made-up rows, to see whether they depend on each other.

Throughout, the *leaves* of a ``Distribution`` are the graphs of its parameters.
"""
