"""Read guardrails and budgets, which together are a problem's *restrictions*.

- ``declared.py`` has ``Guardrail`` and ``Budget``, as the user writes them.
- ``reading.py`` turns each into a graph with one entry for each arm, or refuses it. A guardrail
  becomes a *condition*, and a budget becomes the *use* that a pull makes of it.
- ``inputs.py`` reads the context inputs that a guardrail names, and that the model does not have.
- ``gauge.py`` averages the outcomes out of those graphs, and evaluates them at posterior draws.

What a decision makes of the results is in ``policies/``.
"""
