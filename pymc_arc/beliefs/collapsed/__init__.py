"""The collapsed route: draw only the hyperparameters θ, and hold what is Gaussian given those.

That serves Gaussian processes, their basis-function approximations, and Gaussian hierarchies. The
*Gaussian unknowns* are the processes and the *weights*, which are Gaussian latents such as group
effects. Each row depends on them through one linear *predictor* η.

- Reading the model: ``structure.py`` finds θ, the weights and the predictors. ``predictors.py`` and
  ``likelihoods.py`` evaluate them. ``suitability.py`` says which models take this route.
- Given θ: rows that share a predictor make one Gaussian *site*, exactly or by ``propagation.py``.
  ``gaussian.py`` conditions on the sites, and ``marginal.py`` gives the posterior density of θ.
- Learning: the state, in ``particles.py``, is weighted draws of θ and the table of ``seen.py``.
  ``chains.py`` renews the draws, and ``posterior.py`` turns a state into Gaussians.
- Deciding and reporting: ``forecast.py`` gives the rewards under each θ, and ``pooled.py`` makes
  one set of factors from them. ``draws.py`` and ``reports.py`` draw all the unknowns jointly.

``belief.py`` puts these behind the protocol.
"""
