"""The tests that a model must pass before ``method="auto"`` trusts a Gaussian with it."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot

from pymc_arc._compat import MixtureRV
from pymc_arc.beliefs.moment.belief import Matched, Moment
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.rebuild import core_op, dependents, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Problem

_STEPS = (1 / 2, 1 / 16)  # In sds. The short one finds bends that a wide prior steps over.
_ROUNDING = 1e-6  # A smaller bend in a log-density may be rounding error.


def require_gaussian_shape(problem: Problem, density: Density, has_fit: bool) -> None:
    """Decline structures whose posteriors have funnels or several modes."""
    if has_fit:
        raise Declined("`idata` holds draws of the posterior itself")
    for latent in problem.latents:
        if latent.symbol.dtype != "float64":
            raise Declined(f"{latent.name!r} is discrete")
        if parents := used([latent.prior], problem.symbols):
            gaussian = isinstance(latent.prior.owner.op, pm.Normal | pm.MvNormal)
            if not gaussian or used(latent.parameters[1:], problem.symbols):
                raise Declined(
                    f"{latent.name!r} is in a hierarchy under the unknown {parents[-1].name!r}"
                )
    for name, rv in problem.source.distributions.items():
        if isinstance(rv.owner.op, MixtureRV) and name not in problem.ignored:
            raise Declined(f"{name!r} is a mixture")
    source = problem.source
    graphs = [x for outcome in problem.outcomes for x in outcome.whole.leaves]
    observed = source.freeze([source.distributions[name] for name in source.observed])
    graphs += [x for rv in observed for x in rv.owner.inputs]
    graphs = density.of_flat(graphs)
    varying = dependents(graphs, [density.flat])
    for node in toposort(graphs):
        factors = [x for x in node.inputs if x in varying]
        if isinstance(core_op(node), ps.Mul | Dot) and len(factors) > 1:  # noqa: SIM102
            if any(nonlinearity(x, [density.flat]) is None for x in factors):
                raise Declined("unknowns multiply each other, as in a non-centred hierarchy")


def require_concave(belief: Moment, start: Matched) -> None:
    """Decline likelihoods that vanish, or curve upwards along a parameter of the reward."""
    problem, density, (m, root) = belief.problem, belief.density, start.gaussian
    rng, context = np.random.default_rng(0), problem.example_context
    ys = belief.rewards.simulate(belief.draw(start, 64, rng), context, rng)
    ys, inputs = [np.nan_to_num(y) for y in ys], problem.values(context)
    far = m + 1.5 * rng.standard_normal((32, len(m))) @ root.T
    for outcome, logs in zip(problem.outcomes, density.elements(far, [y[:16] for y in ys], inputs)):
        if not np.isfinite(logs).all():
            raise Declined(f"the likelihood of {outcome.name!r} is zero for plausible parameters")
    columns = rng.permutation(len(m))[: max(4, 20_000 // problem.arms.count)]
    sds = np.diag(np.linalg.norm(root, axis=1))[columns]
    for centre, share in product((m, m + root @ rng.standard_normal(len(m)) / 2), _STEPS):
        points = np.concatenate([centre[None], centre + share * sds, centre - share * sds])
        rewards = belief.rewards(density.constrain(points[: 1 + len(sds)]), context)
        matters = ~np.isclose(rewards[1:], rewards[0], rtol=1e-9, atol=0).all(axis=1)
        for outcome, logs in zip(problem.outcomes, density.elements(points, ys, inputs)):
            if _bends_upwards(logs)[matters].any():
                raise Declined(f"the likelihood of {outcome.name!r} is not log-concave")


def _bends_upwards(logs: np.ndarray) -> np.ndarray:
    """The first axis has a centre, steps up and steps down, and the second has outcomes.

    The unit of an outcome adds a constant to its log-density, so only differences are used.
    """
    centre, (up, down) = logs[0], np.split(logs[1:], 2)
    with np.errstate(invalid="ignore"):
        return up + down - 2 * centre > _ROUNDING * (1 + centre.max(axis=0) - centre)


def require_close(belief: Moment, start: Matched) -> None:
    """Decline if the Gaussian misstates the rewards already."""
    if belief.exact_start:
        return
    points, true = belief.corrected(start, belief.problem.no_rows, 2048)
    errors = (
        (1.0, 1.0)
        if true is None
        else belief.discrepancy(points, true, belief.problem.example_context)
    )
    if errors[0] > 0.15 or errors[1] > 0.2:
        raise Declined("a Gaussian is a poor fit to the starting posterior")
