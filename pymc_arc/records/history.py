"""The pulls that a bandit has learnt from, in one growing array of floats."""

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.problem import Context, Problem, Rows


class Pulls(NamedTuple):
    """With ``reveals``, each outcome has an axis over all arms, and is NaN where not shown."""

    arm: np.ndarray
    context: np.ndarray
    values: tuple[np.ndarray, ...]

    def take(self, index: slice) -> "Pulls":
        return Pulls(self.arm[index], self.context[index], tuple(x[index] for x in self.values))

    def rows(self, problem: Problem, weight: np.ndarray | None = None) -> Rows:
        """One row for each arm shown."""
        count = len(self.arm)
        weight = np.ones(count) if weight is None else weight
        if not problem.arms.shown:
            return Rows(self.arm, self.context, self.values, weight, np.arange(count))
        given = [~np.isnan(x).all(axis=tuple(range(2, x.ndim))) for x in self.values]
        pull, arm = np.nonzero(np.any(given, axis=0))
        return Rows(
            arm, self.context[pull], tuple(x[pull, arm] for x in self.values), weight[pull], pull
        )


def pull_of(problem: Problem, arm: int, context: Context, ys: Sequence[np.ndarray]) -> Pulls:
    """What a pull shows, out of each outcome's values for every arm."""
    values = tuple(y[arm][None] for y in ys)
    if problem.arms.shown:
        shown = problem.arms.shown.get(arm, arm)
        values = tuple(np.full((1, *y.shape), np.nan) for y in ys)
        for value, y in zip(values, ys):
            value[0, shown] = y[shown]
    return Pulls(np.array([arm]), np.array([context], dtype=float), values)


def value_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The shape of each outcome in one pull."""
    lead = (problem.arms.count,) if problem.arms.shown else ()
    return [(*lead, *outcome.whole.shape) for outcome in problem.outcomes]


class History:
    """A record is the arm, the clock when it was learnt, the context, and then each outcome."""

    def __init__(self, problem: Problem, records: np.ndarray | None = None) -> None:
        self.problem, self._shapes = problem, value_shapes(problem)
        sizes = [2, problem.context_width, *(int(np.prod(shape)) for shape in self._shapes)]
        self._ends = np.cumsum(sizes).tolist()
        self.width = self._ends[-1]
        self.data = array("d", b"" if records is None else records.tobytes())

    def __len__(self) -> int:
        return len(self.data) // self.width

    def append(self, arm: int, clock: int, context: Context, value: float) -> None:
        """One value of a single scalar outcome."""
        self.data.extend((arm, clock, *context, value))

    def extend(self, pulls: Pulls, clock: int) -> None:
        records = np.empty((len(pulls.arm), self.width))
        records[:, 0], records[:, 1] = pulls.arm, clock
        for part, start, end in zip([pulls.context, *pulls.values], self._ends, self._ends[1:]):
            records[:, start:end] = part.reshape(len(records), end - start)
        self.data.frombytes(memoryview(records).cast("B"))

    def records(self, start: int = 0) -> np.ndarray:
        return np.frombuffer(self.data[start * self.width :]).reshape(-1, self.width)

    def arms(self) -> np.ndarray:
        return self.pulls(self.records()).arm

    def pulls(self, records: np.ndarray) -> Pulls:
        _, context, *values = np.split(records, self._ends[:-1], axis=1)
        shaped = (x.reshape(len(x), *shape) for x, shape in zip(values, self._shapes))
        return Pulls(records[:, 0].astype(np.intp), context, tuple(shaped))

    def rows(self, clock: int, keep: float) -> Rows:
        """Everything learnt, weighted by its age. What weighs next to nothing is left out."""
        if keep == 1:
            return self.pulls(self.records()).rows(self.problem)
        records = self.records(max(0, len(self) - int(np.log(1e-9) / np.log(keep)) - 1))
        weight = keep ** (clock - records[:, 1])
        return self.pulls(records[weight > 1e-9]).rows(self.problem, weight[weight > 1e-9])

    def latest(self, count: int) -> Rows:
        return self.pulls(self.records(max(0, len(self) - count))).rows(self.problem)

    def recent_contexts(self, count: int) -> list[Context]:
        """The latest contexts, made up to ``count`` from the model's own observed rows."""
        recent = self.records(max(0, len(self) - count))[:, 2 : self._ends[1]].tolist()
        return [*map(tuple, recent), *self.problem.observed_contexts(count - len(recent))]

    def frame(self) -> pd.DataFrame:
        problem, pulls = self.problem, self.pulls(self.records())
        labels = problem.arms.index("arm").take(pulls.arm)
        columns = {"arm": labels.to_flat_index()}
        columns |= {dim: labels.get_level_values(dim) for dim in problem.arms.grid}
        for outcome, values in zip(problem.outcomes, pulls.values):
            if problem.arms.shown:
                revealing = problem.arms.shown
                cells = [x if arm in revealing else x[arm] for arm, x in zip(pulls.arm, values)]
                columns[outcome.name] = pd.Series(cells, dtype=object)
            else:
                columns[outcome.name] = outcome.field.column(values, outcome.symbol.dtype)
        for item, values in zip(problem.layout.context, problem.split_context(pulls.context)):
            columns[item.name] = item.field.column(values, item.dtype)
        return pd.DataFrame(columns)
