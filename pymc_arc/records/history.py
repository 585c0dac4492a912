"""The pulls that a bandit has learnt from, in one growing array of floats."""

from array import array
from bisect import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.problem import Context, Problem, Rows

WEIGHT = "arc_weight"  # The column of a frame that says how many pulls each row is.
ARM, CLOCK, PULLS, CONTEXT = range(4)  # The columns of a record. The outcomes follow the context.


class Pulls(NamedTuple):
    """With ``reveals``, each outcome has an axis over all arms, and is NaN where not shown."""

    arm: np.ndarray
    context: np.ndarray
    values: tuple[np.ndarray, ...]
    weight: np.ndarray  # How many times each occurred.
    total: np.ndarray | None = None  # If they were made from totals, from which one, in order.

    @property
    def is_lone(self) -> bool:
        return len(self.weight) == 1 and self.weight.item() == 1

    def take(self, index: Any) -> "Pulls":
        values, total = tuple(x[index] for x in self.values), self.total
        total = None if total is None else total[index]
        return Pulls(self.arm[index], self.context[index], values, self.weight[index], total)

    def rows(self, problem: Problem) -> Rows:
        """One row for each arm shown."""
        count, weight = len(self.arm), self.weight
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
    return Pulls(np.array([arm]), np.array([context], dtype=float), values, np.ones(1))


def value_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The shape of each outcome in one pull."""
    lead = (problem.arms.count,) if problem.arms.shown else ()
    return [(*lead, *outcome.whole.shape) for outcome in problem.outcomes]


class History:
    """A record is an arm, the clock when it was learnt, a weight, a context and the outcomes."""

    def __init__(self, problem: Problem, records: np.ndarray | None = None) -> None:
        self.problem, self._shapes = problem, value_shapes(problem)
        sizes = [CONTEXT, problem.context_width, *(int(np.prod(shape)) for shape in self._shapes)]
        self._ends = np.cumsum(sizes).tolist()
        self.width = self._ends[-1]
        self.data = array("d", b"" if records is None else records.tobytes())
        self.weight = 0.0 if records is None else float(records[:, PULLS].sum())

    def __len__(self) -> int:
        return len(self.data) // self.width

    @property
    def played(self) -> int:
        """The number of pulls."""
        return round(self.weight)

    def append(self, arm: int, clock: int, context: Context, value: float) -> None:
        """One value of a single scalar outcome."""
        self.data.extend((arm, clock, 1.0, *context, value))
        self.weight += 1

    def extend(self, pulls: Pulls, clock: Any) -> None:
        records = np.empty((len(pulls.arm), self.width))
        records[:, ARM], records[:, CLOCK], records[:, PULLS] = pulls.arm, clock, pulls.weight
        for part, start, end in zip([pulls.context, *pulls.values], self._ends, self._ends[1:]):
            records[:, start:end] = part.reshape(len(records), end - start)
        self.data.frombytes(memoryview(records).cast("B"))
        self.weight += float(pulls.weight.sum())

    def records(self, start: int = 0) -> np.ndarray:
        return np.frombuffer(self.data[start * self.width :]).reshape(-1, self.width)

    def pulls(self, records: np.ndarray | None = None) -> Pulls:
        records = self.records() if records is None else records
        _, context, *values = np.split(records, self._ends[:-1], axis=1)
        shaped = (x.reshape(len(x), *shape) for x, shape in zip(values, self._shapes))
        return Pulls(records[:, ARM].astype(np.intp), context, tuple(shaped), records[:, PULLS])

    def by_arm(self) -> np.ndarray:
        """The number of pulls of each arm: whole, unless some weights were not."""
        pulls = self.pulls()
        counts = np.bincount(pulls.arm, pulls.weight, self.problem.arms.count)
        whole = np.rint(counts)
        return whole.astype(int) if np.allclose(counts, whole, 1e-12, 1e-9) else counts

    def rows(self, clock: int, keep: float, start: int = 0) -> Rows:
        """The records from ``start``, weighted by age. What is all but forgotten is left out."""
        if keep == 1:
            return self.pulls(self.records(start)).rows(self.problem)
        oldest = clock - np.log(1e-9 / max(self.weight / (len(self) or 1), 1)) / np.log(keep)
        clocks = range(CLOCK, len(self.data), self.width)
        records = self.records(bisect(clocks, oldest, lo=start, key=self.data.__getitem__))
        records[:, PULLS] *= keep ** (clock - records[:, CLOCK])
        return self.pulls(records).rows(self.problem)

    def latest(self, count: int) -> Rows:
        return self.pulls(self.records(max(0, len(self) - count))).rows(self.problem)

    def recent_contexts(self, count: int) -> list[Context]:
        """The latest contexts, made up to ``count`` from the model's own observed rows."""
        recent = self.records(max(0, len(self) - count))[:, CONTEXT : self._ends[1]].tolist()
        return [*map(tuple, recent), *self.problem.observed_contexts(count - len(recent))]

    def frame(self) -> pd.DataFrame:
        problem, pulls = self.problem, self.pulls()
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
        if (pulls.weight != 1).any():
            columns[WEIGHT] = pulls.weight
        return pd.DataFrame(columns)
