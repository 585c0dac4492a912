"""Check what the user hands over against the model's log-density: a fit, and custom priors.

``idata`` is a fit as ``pm.sample`` returns it, and ``fit`` has its draws of each unknown.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_arc._compat import Versioned
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks.agreement import could_be_draws, largest_gap
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.logp import logp
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.stability import guarded
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import is_pymcs_own
from pymc_arc.model.fits import group
from pymc_arc.model.origin import are_equal
from pymc_arc.model.problem import Problem
from pymc_arc.model.recorded import was_sampled
from pymc_arc.model.source import Latent

_REFERENCE_DRAWS = 2000  # Draws of the posterior, with which a fit that was set aside is compared.
_OUTSIDE_SUPPORT = 1e9  # It stands for a draw of the fit that has no unconstrained value.
_PRIOR_DRAWS = 600  # Draws of a custom prior, which are tested against its log-density.
# Standard errors by which they must fail. A refusal needs more evidence than setting a fit aside.
_SURE_OF_PRIOR = 6


def _other_data(problem: Problem, idata: Versioned) -> str | None:
    """Name a variable that the fit observed with other values than the model's, or return None.

    Predicting may have written over that record, so the sampler's log-density has the last word.
    """
    source, observed = problem.source, group(idata, "observed_data")
    if observed is None:
        return None
    for label in observed:
        if (name := source.full_name(label)) in source.observed:
            theirs = np.sort(observed[label].to_numpy(), axis=None)
            pooled = [x.ravel() for n, x in source.observed.items() if n.startswith(name)]
            ours = [np.sort(x, axis=None) for x in (source.observed[name], np.concatenate(pooled))]
            if not any(are_equal(x, theirs) for x in ours):
                return None if was_sampled(source.model, idata) else str(name)
    return None


def passes_as_posterior(density: Density, idata: Versioned, fit: list[np.ndarray]) -> bool:
    """Say whether a fit passes every test of being the posterior of this model and its data."""
    latents = density.problem.latents
    whole = [x.symbol.dtype != "float64" for x, span in zip(latents, density.spans) for _ in span]
    smooth = density.continuous and density.start.differentiable
    with np.errstate(all="ignore"):
        points = density.unconstrain(fit)
        return not _other_data(density.problem, idata) and could_be_draws(
            points,
            lambda x: density.start(x)[0],
            np.array(whole),
            (lambda x: density.start(x, gradient=True)[1]) if smooth else None,
        )


def warn_if_corrected(
    belief: Belief, start: State, idata: Versioned, fit: list[np.ndarray]
) -> None:
    """Warn if a fit that was set aside differs from the posterior that was found without it."""
    problem, density = belief.problem, belief.density
    rng = np.random.default_rng(0)
    reference = belief.summaries.report(start, _REFERENCE_DRAWS, rng, lambda: problem.no_rows)
    with np.errstate(all="ignore"):
        points = np.nan_to_num(density.unconstrain(fit), nan=_OUTSIDE_SUPPORT)
        gap = largest_gap(points, density.unconstrain(reference))
    if name := _other_data(problem, idata):
        finding = f"it observed other values of {name!r}"
    elif gap:
        name = problem.latents[int(np.searchsorted(density.ends, gap.coordinate, "right"))].name
        finding = f"its {name!r} is {gap.shift:+.2g} sds out, with {gap.ratio:.2g} times the sd"
    else:
        return
    warn(
        f"`idata` is not a good fit of this model and its data: {finding}. The posterior was "
        "found again without it.",
        AccuracyWarning,
    )


def require_priors_match_logp(problem: Problem) -> None:
    """Refuse a latent from outside PyMC whose log-density is not that of its own draws."""
    drawn: dict[Tensor, Tensor] = {}
    for latent in problem.latents:
        [drawn[latent.symbol]] = substitute([latent.prior], drawn)
        if not (is_pymcs_own(latent.prior.owner.op) or latent.constrained):
            parents = used([latent.prior], problem.symbols)
            if not _is_described(latent, parents, [drawn[x] for x in parents]):
                raise ModelError(
                    f"The log-density of {latent.name!r} does not describe its draws, as with "
                    "BART, whose prior only its own sampler knows. Give it a prior that has a "
                    "density, such as a spline or pm.gp.HSGP, or correct its `logp`."
                )


def _is_described(latent: Latent, parents: list[Tensor], priors: list[Tensor]) -> bool:
    """Say whether a latent's draws pass for draws from its own log-density.

    ``parents`` are the unknowns that its prior reads. They are held at one draw of ``priors``.
    """
    value = pt.tensor(dtype=latent.symbol.dtype, shape=latent.shape)
    rng = np.random.default_rng(0)
    try:
        log_density = logp(latent.prior, value).sum()
        given = Program([], priors).draw(rng=rng)
        draw = Program(parents, [latent.prior]).draw
        draw(*given, rng=rng)
    except NotImplementedError:  # With no draws, or no density, there is nothing to contradict.
        return True
    if not used([log_density], [value]):
        return False
    if latent.prior.owner.op.ndim_supp:  # Steps along one coordinate could leave its support.
        return True
    run = Program.batched([value], parents, guarded([log_density]))
    points = np.array([draw(*given, rng=rng)[0].ravel() for _ in range(_PRIOR_DRAWS)], dtype=float)

    def logs(x: np.ndarray) -> np.ndarray:
        found = run(x.reshape(-1, *latent.shape).astype(value.dtype), *given)[0]
        return np.where(np.isnan(found), -np.inf, found)

    with np.errstate(all="ignore"):
        whole = np.full(latent.size, value.dtype != "float64")
        return could_be_draws(points, logs, whole, sure=_SURE_OF_PRIOR)
