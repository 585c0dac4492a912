"""How much recent outcomes scatter, against what a likelihood with no unknown noise allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem

# Both are round numbers, which trade the noise in the statistic against the time that it takes.
WINDOW = 256  # How many of the latest rows are looked at.
_DRAWS = 4  # Over how many posterior draws the statistic is averaged.


class Scatter(NamedTuple):
    """Pearson's chi-squared statistic, and what it would be on average under a right model.

    Each field is a scalar, or has an entry for each run.
    """

    squares: np.ndarray  # The sum of the squared standardised residuals.
    freedom: np.ndarray  # Its degrees of freedom.

    def evidence(self, factor: float) -> np.ndarray:
        """Return the log-likelihood of a noise variance that is so many times the declared one."""
        return -(self.freedom * np.log(factor) + self.squares / factor) / 2


def has_fixed_noise(problem: Problem) -> bool:
    """Return whether a pull shows one number, whose variance the model cannot learn."""
    [outcome, *others] = problem.outcomes
    distribution = outcome.rows
    if others or distribution.shape or problem.layout.shared_noise or problem.processes:
        return False
    if isinstance(distribution.op, pm.Normal | pm.LogNormal):
        return not used(distribution.parts[1:], problem.symbols)
    return isinstance(distribution.op, pm.Poisson | pm.Binomial)


def scatter(belief: Belief, state: State, rows: Rows) -> Scatter:
    """Return the scatter of some rows about their means at posterior draws.

    If the state has a leading axis of runs, then so do the rows.
    """
    distribution = belief.problem.outcomes[0].rows
    [y] = rows.values
    with np.errstate(all="ignore"):
        mean, variance = _moments(distribution, _parameters(belief, state, rows))
        gaps = (np.log(y) if isinstance(distribution.op, pm.LogNormal) else y) - mean
        # The square of a small count's gap varies more than a Normal's, so it counts for less.
        wider = variance + distribution.discrete / 2
        squares = rows.weight * gaps**2 / wider
        freedom = rows.weight * variance / wider
    kept = np.isfinite(squares + freedom)
    return Scatter(*(np.where(kept, x, 0.0).sum(axis=-1).mean(axis=0) for x in (squares, freedom)))


def _moments(
    distribution: Distribution, parameters: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of an outcome, or of a LogNormal one's logarithm.

    They are written out because PyMC has formulas for means only.
    """
    if isinstance(distribution.op, pm.Binomial):
        n, p = parameters
        return n * p, n * p * (1 - p)
    if isinstance(distribution.op, pm.Poisson):
        [mu] = parameters
        return mu, mu
    mu, sigma = parameters
    return mu, sigma**2


def _parameters(belief: Belief, state: State, rows: Rows) -> Sequence[np.ndarray]:
    """Return the parameters of each row's outcome at posterior draws, on a new first axis."""
    problem = belief.problem
    thetas = belief.draw(state, _DRAWS, np.random.default_rng(0))
    has_runs = rows.arm.ndim > 1
    if has_runs and not problem.context_width:
        by_arm = belief.rewards.parameters(0, thetas, ())
        by_run = (x.reshape(_DRAWS, len(rows.arm), -1) for x in by_arm)
        return [np.take_along_axis(x, rows.arm[None], axis=-1) for x in by_run]
    inputs, leaves = problem.layout.row_symbols, problem.outcomes[0].rows.leaves
    run = belief.derived.get("leaves", lambda: Program.batched(problem.symbols, inputs, leaves))
    if not has_runs:
        return run(*thetas, *problem.values_at(rows))
    each = [  # The draws take the runs in turn.
        run(*(x[i :: len(rows.arm)] for x in thetas), *problem.row_values(arm, context))
        for i, (arm, context) in enumerate(zip(rows.arm, rows.context))
    ]
    return [np.stack(x, axis=1) for x in zip(*each)]
