"""How much recent outcomes scatter, against what a likelihood with no unknown noise allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem

WINDOW = 256  # How many of the latest pulls are looked at.
_DRAWS = 4


class Scatter(NamedTuple):
    """Pearson's statistic. At draws from the posterior of a right model, the two are near equal."""

    squares: np.ndarray
    freedom: np.ndarray

    def evidence(self, factor: float) -> np.ndarray:
        """The log-likelihood of a noise variance so many times the declared one."""
        return -(self.freedom * np.log(factor) + self.squares / factor) / 2


def has_fixed_noise(problem: Problem) -> bool:
    """Whether a pull shows one number, whose variance the model cannot learn."""
    [outcome, *others] = problem.outcomes
    distribution = outcome.rows
    if others or distribution.shape or problem.layout.crosswise or problem.processes:
        return False
    if isinstance(distribution.op, pm.Normal | pm.LogNormal):
        return not used(distribution.parts[1:], problem.symbols)
    return isinstance(distribution.op, pm.Poisson | pm.Binomial)


def scatter(belief: Belief, state: State, rows: Rows) -> Scatter:
    """If the state has runs, then so do the rows."""
    distribution, [y] = belief.problem.outcomes[0].rows, rows.values
    with np.errstate(all="ignore"):
        first, *second = _parameters(belief, state, rows)
        if isinstance(distribution.op, pm.Binomial):
            mean, variance = first * second[0], first * second[0] * (1 - second[0])
        else:
            mean, variance = first, second[0] ** 2 if second else first
        gaps = (np.log(y) if isinstance(distribution.op, pm.LogNormal) else y) - mean
        # The square of a small count's gap varies more than a Normal's, so it counts for less.
        wider = variance + distribution.discrete / 2
        squares, count = rows.weight * gaps**2 / wider, rows.weight * variance / wider
    told = np.isfinite(squares + count)
    return Scatter(*(np.where(told, x, 0.0).sum(axis=-1).mean(axis=0) for x in (squares, count)))


def _parameters(belief: Belief, state: State, rows: Rows) -> Sequence[np.ndarray]:
    """Those of each row's outcome, with draws on a new first axis."""
    problem, thetas = belief.problem, belief.draw(state, _DRAWS, np.random.default_rng(0))
    if rows.arm.ndim > 1 and not problem.context_width:
        by_arm = belief.rewards.parameters(0, thetas, ())
        by_run = (x.reshape(_DRAWS, len(rows.arm), -1) for x in by_arm)
        return [np.take_along_axis(x, rows.arm[None], axis=-1) for x in by_run]
    inputs, leaves = problem.layout.row_symbols, problem.outcomes[0].rows.leaves
    run = belief.derived.get("leaves", lambda: Program.batched(problem.symbols, inputs, leaves))
    if rows.arm.ndim == 1:
        return run(*thetas, *problem.values_at(rows))
    each = [
        run(*(x[i :: len(rows.arm)] for x in thetas), *problem.row_values(arm, context))
        for i, (arm, context) in enumerate(zip(rows.arm, rows.context))
    ]
    return [np.stack(x, axis=1) for x in zip(*each)]
