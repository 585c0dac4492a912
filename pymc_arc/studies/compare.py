"""Compare a bandit's posterior with a reference fit, parameter by parameter."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_arc.bandit import Bandit, detach
from pymc_arc.beliefs.sampling.nuts import sample_posterior
from pymc_arc.engine.arguments import RandomSeed
from pymc_arc.engine.writing import SampleResult, writable_fit
from pymc_arc.model.fits import label_order, posterior_of
from pymc_arc.model.values import generator

DRAWS = 4000  # For each posterior. As many independent draws fix a mean to about 0.016 sds.


def reference_fit(
    bandit: Bandit,
    reference: "Bandit | SampleResult | None",
    random_seed: RandomSeed | None,
) -> SampleResult:
    """Return the ``reference`` as a fit. With none, that is NUTS on the bandit's own history."""
    if isinstance(reference, Bandit):
        return reference.posterior(DRAWS)
    if reference is None:
        return _by_nuts(bandit, random_seed)
    try:
        reference["posterior"]
    except (KeyError, TypeError, IndexError):
        raise ValueError("`reference` must be a Bandit, or a fit with a posterior.") from None
    posterior_of(reference)  # It refuses one that has no chains.
    return reference


def _by_nuts(bandit: Bandit, random_seed: RandomSeed | None) -> SampleResult:
    learner, _ = detach(bandit)
    model = bandit.to_model()
    origin, options = learner.problem.source.origin, learner.options
    rng = generator(learner.seed if random_seed is None else random_seed)
    names = [
        x.name for x in [*model.free_RVs, *model.deterministics] if x.name not in origin.hidden
    ]
    fit = sample_posterior(model, DRAWS, rng, options.sampler_options, options.progressbar, names)
    return writable_fit({"posterior": origin.exported(posterior_of(fit))})


def shared_unknowns(bandit: Bandit, fit: SampleResult) -> list[str]:
    """Return the names of the bandit's unknowns that a fit has too. There must be some."""
    learner, _ = detach(bandit)
    names = [x.name for x in learner.problem.latents if x.name in fit["posterior"]]
    if not names:
        raise ValueError("`reference` has none of this model's unknowns.")
    return names


def compare_posteriors(
    bandit: Bandit,
    reference: "Bandit | SampleResult | None" = None,
    *,
    random_seed: RandomSeed | None = None,
) -> pd.DataFrame:
    """Compare each parameter's posterior mean and sd with a reference.

    Parameters
    ----------
    bandit : Bandit
        The bandit whose posterior is to be checked.
    reference : Bandit or result of ``pm.sample``, optional
        What to compare it with. By default that is NUTS on ``bandit.to_model()``.
    random_seed : int or numpy.random.Generator, optional
        The seed of that default fit.

    Returns
    -------
    DataFrame
        By parameter: ``mean``, ``sd``, ``reference_mean``, ``reference_sd``, and the two
        differences in reference sds, ``mean_difference`` and ``sd_difference``.

    Examples
    --------
    >>> matched = arc.Bandit(model, "arm", outcome="y", method="moment")
    >>> matched.update_many(bandit.history)
    >>> arc.compare_posteriors(matched, bandit).index.tolist()
    ['p[a]', 'p[b]', 'p[c]']
    """
    fit = reference_fit(bandit, reference, random_seed)
    posterior = bandit.posterior(DRAWS)["posterior"]
    rows = {}
    for name in shared_unknowns(bandit, fit):
        ours = posterior[name]
        theirs = _aligned(name, fit["posterior"][name], ours)
        for at in np.ndindex(ours.shape[2:]):
            place = ", ".join(str(ours.indexes[dim][i]) for dim, i in zip(ours.dims[2:], at))
            a, b = (x.to_numpy()[(..., *at)] for x in (ours, theirs))
            rows[f"{name}[{place}]" if at else name] = a.mean(), a.std(), b.mean(), b.std()
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["mean", "sd", "reference_mean", "reference_sd"]
    )
    for column in ("mean", "sd"):
        gap = table[column] - table[f"reference_{column}"]
        table[f"{column}_difference"] = (gap / table["reference_sd"]).where(gap != 0, 0.0)
    return table


def _aligned(name: str, theirs: xr.DataArray, ours: xr.DataArray) -> xr.DataArray:
    """Return the reference's draws with their dims and labels in our order, where those match."""
    theirs = theirs.transpose("chain", "draw", ...)
    if set(theirs.dims) == set(ours.dims):
        theirs = theirs.transpose(*ours.dims)
    if ours.shape[2:] != theirs.shape[2:]:
        raise ValueError(
            f"{name!r} has shape {theirs.shape[2:]} in `reference`, not {ours.shape[2:]}."
        )
    orders = {x: label_order(theirs.indexes.get(x, ()), ours.indexes[x]) for x in ours.dims[2:]}
    return theirs.isel({dim: order for dim, order in orders.items() if order is not None})
