"""Work out what logged pulls earned, and the least and the most that they could have."""

from itertools import product

import numpy as np

from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.model.observations import distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import OutcomeLimits
from pymc_arc.records.pulls import Pulls

_FAR = 2.0**40  # Stands in for an outcome that has no bound, and fits an integer.
_UNBOUNDED = 1e6  # A bound that is this many times the largest reward earned counts as infinite.
# Bounds are sought at no more distinct pairs of an arm and a context than this. It is a round
# number that limits the time for a long log.
_MOST_PAIRS = 200


class Earnings:
    """The reward as a function of a pull's outcomes and inputs. It must use no unknown."""

    def __init__(self, problem: Problem) -> None:
        if unknown := used([problem.reward], problem.drawn):
            raise ValueError(
                f"The reward uses the unknown {unknown[0].name!r}, which a log does not show. "
                "Write it as a function of outcomes and inputs."
            )
        blanks = {x: x.type.make_constant(np.zeros(x.type.shape, x.dtype)) for x in problem.symbols}
        inputs = [*(x.symbol for x in problem.outcomes), *problem.layout.symbols]
        self._problem = problem
        self._reward = Program(inputs, substitute([problem.reward], blanks))

    def _of_pull(
        self, arm: int, context: np.ndarray, values: list[np.ndarray], blank: float
    ) -> float:
        """Return one pull's reward, with ``blank`` in place of any outcome that it did not show."""
        problem = self._problem
        ys = [
            np.broadcast_to(
                np.nan_to_num(y, nan=blank).astype(x.symbol.dtype),
                (problem.arms.count, *x.whole.shape),
            )
            for x, y in zip(problem.outcomes, values)
        ]
        return float(self._reward(*ys, *problem.values(tuple(context.tolist())))[0][arm])

    def of(self, pulls: Pulls) -> np.ndarray:
        """Return the reward of each pull."""
        first, group = distinct(pulls.arm, pulls.context, *pulls.values)
        rewards = np.empty(len(first))
        for k, i in enumerate(first):
            pull = pulls.arm[i], pulls.context[i], [y[i] for y in pulls.values]
            rewards[k] = self._of_pull(*pull, 0)
            if self._problem.optional and self._of_pull(*pull, 1) != rewards[k]:
                raise ValueError(f"Row {i}: the reward depends on an outcome that is not shown.")
        return rewards[group]

    def bounds(
        self, pulls: Pulls, limits: list[OutcomeLimits], earned: np.ndarray
    ) -> tuple[float, float]:
        """Return the least and the most that a pull could earn, either of which may be infinite.

        They are the extremes of what was ``earned``, and of the reward at every combination of the
        ends of the outcomes' ``limits``.
        """
        rows = pulls.rows(self._problem)
        rewards = [earned.min(), earned.max()]
        for i in distinct(rows.arm, rows.context)[0][:_MOST_PAIRS]:
            ends = [np.clip(np.broadcast_arrays(*x.take(i)[:2]), -_FAR, _FAR) for x in limits]
            rewards += [
                self._of_pull(rows.arm[i], rows.context[i], list(x), 0) for x in product(*ends)
            ]
        low, high = float(np.nanmin(rewards)), float(np.nanmax(rewards))
        far = _UNBOUNDED * (np.abs(earned).max() or 1)
        return (-np.inf if low < -far else low), (np.inf if high > far else high)
