"""The moment route, which holds a posterior as a Gaussian that is matched to the log-density.

``belief.py`` updates a state of ``state.py``, and says when to refit it. A fit is made by
``variational.py``, or by ``tempering.py`` where that does not settle. Tempering also corrects the
draws that are reported.

Two subclasses differ in how they take expectations under the Gaussian. ``single_index.py`` serves a
generalised linear model, which ``link.py`` reads, by the one-dimensional quadrature of
``normal_rules.py``. ``general.py`` serves any smooth model, by averages over nodes.

``suitability.py`` has the tests that a model must pass for ``method="auto"`` to take this route.
"""
