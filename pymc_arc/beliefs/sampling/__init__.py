"""The sampling route, which holds a posterior as weighted draws of all the unknowns.

``belief.py`` reweights the draws at each update. When too few remain effective it *refreshes* them:
``smc.py`` tempers the new rows in, with the Metropolis steps of ``moves.py`` and the proposals of
``student_t.py``, and ``stein.py`` weights the result to cut its Monte Carlo error.

``nuts.py`` calls ``pm.sample``, for a start that has data and for a refresh that does not mix. It
gives PyMC the model of ``standardised.py``, and judges the fit by ``diagnostics.py``.

The other routes take their resampling, effective sample size, tempering and proposals from here.
The step from draws to a policy's factors is in ``beliefs/cloud.py``.
"""
