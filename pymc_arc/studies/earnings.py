"""What logged pulls earned, and the least and the most that they could have."""

from itertools import product

import numpy as np

from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.model.observations import distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import Limits
from pymc_arc.records.pulls import Pulls

_FAR = 2.0**40  # Stands in for an outcome that has no bound, and fits an integer.
_LOOKED_AT = 200  # The most distinct pairs of an arm and a context at which bounds are sought.


class Earnings:
    def __init__(self, problem: Problem) -> None:
        if unknown := used([problem.reward], problem.drawn):
            raise ValueError(
                f"The reward uses the unknown {unknown[0].name!r}, which a log does not show. "
                "Write it as a function of outcomes and inputs."
            )
        blanks = {x: x.type.make_constant(np.zeros(x.type.shape, x.dtype)) for x in problem.symbols}
        inputs = [*(x.symbol for x in problem.outcomes), *problem.layout.symbols]
        self._problem = problem
        self._run = Program(inputs, substitute([problem.reward], blanks))

    def _one(self, arm: int, context: np.ndarray, values: list[np.ndarray], blank: float) -> float:
        problem = self._problem
        ys = [
            np.broadcast_to(
                np.nan_to_num(y, nan=blank).astype(x.symbol.dtype),
                (problem.arms.count, *x.whole.shape),
            )
            for x, y in zip(problem.outcomes, values)
        ]
        return float(self._run(*ys, *problem.values(tuple(context.tolist())))[0][arm])

    def of(self, pulls: Pulls) -> np.ndarray:
        first, group = distinct(pulls.arm, pulls.context, *pulls.values)
        rewards = np.empty(len(first))
        for k, i in enumerate(first):
            pull = pulls.arm[i], pulls.context[i], [y[i] for y in pulls.values]
            rewards[k] = self._one(*pull, 0)
            if self._problem.optional and self._one(*pull, 1) != rewards[k]:
                raise ValueError(f"Row {i}: the reward depends on an outcome that is not shown.")
        return rewards[group]

    def bounds(self, pulls: Pulls, limits: list[Limits], earned: np.ndarray) -> tuple[float, float]:
        """From what was earned, and from the ends of each outcome's ``limits``, by row."""
        found, rows = [earned.min(), earned.max()], pulls.rows(self._problem)
        for i in distinct(rows.arm, rows.context)[0][:_LOOKED_AT]:
            ends = [np.clip(np.broadcast_arrays(*x.take(i)[:2]), -_FAR, _FAR) for x in limits]
            found += [self._one(rows.arm[i], rows.context[i], list(x), 0) for x in product(*ends)]
        low, high, far = np.nanmin(found), np.nanmax(found), 1e6 * (np.abs(earned).max() or 1)
        return -np.inf if low < -far else float(low), np.inf if high > far else float(high)
