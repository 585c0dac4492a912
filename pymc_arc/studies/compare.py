"""Hold a bandit's posterior against a reference fit."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.bandit import Bandit, detach
from pymc_arc.beliefs.sampling.nuts import sample_posterior
from pymc_arc.engine.writing import writable_fit
from pymc_arc.model.fits import label_order, posterior_of
from pymc_arc.model.values import generator

DRAWS = 4000


def reference_fit(bandit: Bandit, reference: Any, random_seed: Any) -> Any:
    """A fit from a bandit, a fit as it is, or by default NUTS on the bandit's own history."""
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


def _by_nuts(bandit: Bandit, random_seed: Any) -> Any:
    (learner, _), model = detach(bandit), bandit.to_model()
    origin, options = learner.problem.source.origin, learner.options
    rng = generator(learner.seed if random_seed is None else random_seed)
    names = [
        x.name for x in [*model.free_RVs, *model.deterministics] if x.name not in origin.hidden
    ]
    fit = sample_posterior(model, DRAWS, rng, options.sampler_options, options.progressbar, names)
    return writable_fit({"posterior": origin.exported(posterior_of(fit))})


def shared_unknowns(bandit: Bandit, fit: Any) -> list[str]:
    learner, _ = detach(bandit)
    names = [x.name for x in learner.problem.latents if x.name in fit["posterior"]]
    if not names:
        raise ValueError("`reference` has none of this model's unknowns.")
    return names


def compare_posteriors(
    bandit: Bandit, reference: Any = None, *, random_seed: Any = None
) -> pd.DataFrame:
    """Compare each parameter's posterior mean and sd with a reference.

    Parameters
    ----------
    bandit : Bandit
    reference : Bandit or result of ``pm.sample``, optional
        By default, NUTS on ``bandit.to_model()``.
    random_seed : int or numpy.random.Generator, optional
        For that default fit.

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
    fit, own = reference_fit(bandit, reference, random_seed), bandit.posterior(DRAWS)["posterior"]
    rows = {}
    for name in shared_unknowns(bandit, fit):
        ours, theirs = own[name], fit["posterior"][name].transpose("chain", "draw", ...)
        theirs = theirs.transpose(*ours.dims) if set(theirs.dims) == set(ours.dims) else theirs
        if ours.shape[2:] != theirs.shape[2:]:
            raise ValueError(
                f"{name!r} has shape {theirs.shape[2:]} in `reference`, not {ours.shape[2:]}."
            )
        labels = {dim: ours.indexes[dim] for dim in ours.dims[2:]}
        orders = {dim: label_order(theirs.indexes.get(dim, ()), x) for dim, x in labels.items()}
        theirs = theirs.isel({dim: x for dim, x in orders.items() if x is not None})
        for at in np.ndindex(ours.shape[2:]):
            place = ", ".join(str(x[i]) for x, i in zip(labels.values(), at))
            a, b = (x.to_numpy()[(..., *at)] for x in (ours, theirs))
            rows[f"{name}[{place}]" if at else name] = a.mean(), a.std(), b.mean(), b.std()
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["mean", "sd", "reference_mean", "reference_sd"]
    )
    for column in ("mean", "sd"):
        gap = table[column] - table[f"reference_{column}"]
        table[f"{column}_difference"] = (gap / table["reference_sd"]).where(gap != 0, 0.0)
    return table
