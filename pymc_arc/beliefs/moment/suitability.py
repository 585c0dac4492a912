"""The tests that a model must pass before ``method="auto"`` trusts a Gaussian with it."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot

from pymc_arc._compat import MixtureRV
from pymc_arc.beliefs.moment.belief import MomentMatching
from pymc_arc.beliefs.moment.state import GaussianState
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.rebuild import core_op, dependents, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Problem

# These constants are judgements. More trials would decline more models, and take longer to do so.
_SIMULATED = 64  # The outcomes that are simulated from the start, to try the likelihood on.
# It must be positive for so many of them, at so many draws of a Gaussian so many times as wide.
_FAR_OUTCOMES, _FAR_POINTS, _FAR_WIDTH = 16, 32, 1.5
# Concavity is tried along as many parameters as keep parameters × arms to this, and along a few.
_MOST_PAIRS, _FEWEST_PARAMETERS = 20_000, 4
_STEPS = (1 / 2, 1 / 16)  # In sds. The short one finds bends that a wide prior steps over.
_ROUNDING = 1e-6  # A smaller bend in a log-density may be rounding error.
_COMPARED_DRAWS = 2048  # The draws by which the starting Gaussian is compared with the posterior.
_MEAN_ERROR, _SD_ERROR = 0.15, 0.2  # The errors, in sds, that an expected reward may then have.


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
    # An unknown times a linear function of the unknowns makes a ridge or a funnel.
    graphs = [x for outcome in problem.outcomes for x in outcome.whole.leaves]
    observed = source.freeze([source.distributions[name] for name in source.observed])
    graphs += [x for rv in observed for x in rv.owner.inputs]
    graphs = density.of_flat(graphs)
    varying = dependents(graphs, [density.flat])
    for node in toposort(graphs):
        factors = [x for x in node.inputs if x in varying]
        is_product = isinstance(core_op(node), ps.Mul | Dot) and len(factors) > 1
        if is_product and any(nonlinearity(x, [density.flat]) is None for x in factors):
            raise Declined("unknowns multiply each other, as in a non-centred hierarchy")


def require_concave(belief: MomentMatching, start: GaussianState) -> None:
    """Decline likelihoods that vanish, or curve upwards along a parameter of the reward."""
    problem, density = belief.problem, belief.density
    m, root = start.gaussian
    rng, context = np.random.default_rng(0), problem.example_context
    ys = belief.rewards.simulate(belief.draw(start, _SIMULATED, rng), context, rng)
    ys = [np.nan_to_num(y) for y in ys]
    inputs = problem.values(context)
    far = m + _FAR_WIDTH * rng.standard_normal((_FAR_POINTS, len(m))) @ root.T
    at_far = density.elements(far, [y[:_FAR_OUTCOMES] for y in ys], inputs)
    for outcome, logs in zip(problem.outcomes, at_far):
        if not np.isfinite(logs).all():
            raise Declined(f"the likelihood of {outcome.name!r} is zero for plausible parameters")
    columns = rng.permutation(len(m))[: max(_FEWEST_PARAMETERS, _MOST_PAIRS // problem.arms.count)]
    sds = np.diag(np.linalg.norm(root, axis=1))[columns]
    for centre, share in product((m, m + root @ rng.standard_normal(len(m)) / 2), _STEPS):
        points = np.concatenate([centre[None], centre + share * sds, centre - share * sds])
        rewards = belief.rewards(density.constrain(points[: 1 + len(sds)]), context)
        matters = ~np.isclose(rewards[1:], rewards[0], rtol=1e-9, atol=0).all(axis=1)
        for outcome, logs in zip(problem.outcomes, density.elements(points, ys, inputs)):
            if _bends_upwards(logs)[matters].any():
                raise Declined(f"the likelihood of {outcome.name!r} is not log-concave")


def _bends_upwards(logs: np.ndarray) -> np.ndarray:
    """Say where the second difference of log-likelihoods is positive, beyond rounding.

    The first axis of ``logs`` has a centre, the steps up and then the steps down. The second has
    the simulated outcomes. The result has one entry for each pair of steps on its first axis. The
    unit of an outcome adds a constant to its log-density, so only differences are used.
    """
    centre, (up, down) = logs[0], np.split(logs[1:], 2)
    with np.errstate(invalid="ignore"):
        return up + down - 2 * centre > _ROUNDING * (1 + centre.max(axis=0) - centre)


def require_close(belief: MomentMatching, start: GaussianState) -> None:
    """Decline if the Gaussian misstates the expected rewards before any pull."""
    if belief.exact_start:
        return
    points, true = belief.corrected(start, belief.problem.no_rows, _COMPARED_DRAWS)
    mean_error = sd_error = np.inf
    if true is not None:
        mean_error, sd_error = belief.discrepancy(points, true, belief.problem.example_context)
    if mean_error > _MEAN_ERROR or sd_error > _SD_ERROR:
        raise Declined("a Gaussian is a poor fit to the starting posterior")
