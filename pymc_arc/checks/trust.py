"""Check what the analyst hands over against the model's log-density: a fit, and custom priors."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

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


def _other_data(problem: Problem, idata: Any) -> str | None:
    """A variable that the fit says it observed, with other values than the model's.

    Predicting may have written over that record, so the sampler's log-density has the last word.
    """
    source, observed = problem.source, group(idata, "observed_data")
    for label in observed or ():
        if (name := source.full_name(label)) in source.observed:
            theirs = np.sort(observed[label].to_numpy(), axis=None)  # type: ignore[index]
            pooled = [x.ravel() for n, x in source.observed.items() if n.startswith(name)]
            ours = [np.sort(x, axis=None) for x in (source.observed[name], np.concatenate(pooled))]
            if not any(are_equal(x, theirs) for x in ours):
                return None if was_sampled(source.model, idata) else str(name)
    return None


def passes_as_posterior(density: Density, idata: Any, fit: list[np.ndarray]) -> bool:
    """Whether nothing suggests that a fit is not one of this model and its data."""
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


def warn_if_corrected(belief: Belief, start: State, idata: Any, fit: list[np.ndarray]) -> None:
    """Hold a fit that was set aside against the posterior that was found without it."""
    problem, density = belief.problem, belief.density
    own = belief.summaries.report(start, 2000, np.random.default_rng(0), lambda: problem.no_rows)
    with np.errstate(all="ignore"):
        gap = largest_gap(
            np.nan_to_num(density.unconstrain(fit), nan=1e9), density.unconstrain(own)
        )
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


def require_described(problem: Problem) -> None:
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
    value, rng = pt.tensor(dtype=latent.symbol.dtype, shape=latent.shape), np.random.default_rng(0)
    try:
        log_density = logp(latent.prior, value).sum()
        given = Program([], priors).draw(rng=rng)
        draw = Program(parents, [latent.prior]).draw
        draw(*given, rng=rng)
    except NotImplementedError:  # With no draws, or no density, there is nothing to contradict.
        return True
    if not used([log_density], [value]):
        return False
    if latent.prior.owner.op.ndim_supp:
        return True
    run = Program.batched([value], parents, guarded([log_density]))
    points = np.array([draw(*given, rng=rng)[0].ravel() for _ in range(600)], dtype=float)

    def logs(x: np.ndarray) -> np.ndarray:
        found = run(x.reshape(-1, *latent.shape).astype(value.dtype), *given)[0]
        return np.where(np.isnan(found), -np.inf, found)

    with np.errstate(all="ignore"):
        return could_be_draws(points, logs, np.full(latent.size, value.dtype != "float64"), sure=6)
