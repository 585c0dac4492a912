"""The pulls that a bandit has learnt from, in one growing array of floats."""

from array import array
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Problem

WEIGHT = "arc_weight"  # The column of a frame that says how many pulls each row is.
NO_DECISION = -1
# The columns of a record. The outcomes follow the context.
ARM, CLOCK, PULLS, DECISION, CONTEXT = range(5)


class Pull(NamedTuple):
    """One value of a single scalar outcome. In a simulation, each run may have its own."""

    arm: Any
    context: Any
    value: Any
    decision: int = NO_DECISION


class Pulls(NamedTuple):
    """With ``reveals``, each outcome has an axis over all arms, and is NaN where not shown."""

    arm: np.ndarray
    context: np.ndarray
    values: tuple[np.ndarray, ...]
    weight: np.ndarray  # How many times each occurred.
    total: np.ndarray | None = None  # If they were made from totals, from which one, in order.
    decision: Any = None  # The id that each settled, or NO_DECISION. None if none did.

    @property
    def is_lone(self) -> bool:
        return len(self.weight) == 1 and self.weight.item() == 1

    def take(self, index: Any) -> "Pulls":
        values = tuple(x[index] for x in self.values)
        total, decision = (x if x is None else x[index] for x in (self.total, self.decision))
        return Pulls(
            self.arm[index], self.context[index], values, self.weight[index], total, decision
        )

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


class Earlier(NamedTuple):
    """The first records of a history, left where they are stored until they are needed."""

    size: int
    by_arm: np.ndarray
    load: Callable[[], np.ndarray]


class History:
    """A record is an arm, the clock when it was learnt, a weight, the id of any decision that it
    settled, a context and the outcomes.
    """

    def __init__(
        self, problem: Problem, records: np.ndarray | None = None, earlier: Earlier | None = None
    ) -> None:
        self.problem, self._shapes = problem, value_shapes(problem)
        sizes = [CONTEXT, problem.context_width, *(int(np.prod(shape)) for shape in self._shapes)]
        self._ends = np.cumsum(sizes).tolist()
        self.width = self._ends[-1]
        self._data = array("d", b"" if records is None else records.tobytes())
        self._stop = len(self._data)  # What lies beyond is a later draft's.
        self._earlier = earlier or Earlier(0, np.zeros(1), partial(np.zeros, (0, self.width)))
        self.weight = float(self._held()[:, PULLS].sum() + self._earlier.by_arm.sum())

    def draft(self) -> "History":
        """One that may grow without changing this. Only the latest draft may be used."""
        twin = object.__new__(History)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def __len__(self) -> int:
        return self._earlier.size + self._stop // self.width

    @property
    def played(self) -> int:
        """The number of pulls."""
        return round(self.weight)

    def append(self, pull: tuple[int, Context, float, int], clock: int) -> None:
        """From the fields of a ``Pull``."""
        arm, context, value, decision = pull
        if len(self._data) > self._stop:
            del self._data[self._stop :]
        self._data.fromlist([arm, clock, 1.0, decision, *context, value])
        self._stop += self.width
        self.weight += 1

    def as_records(self, pulls: Pulls, clock: Any) -> np.ndarray:
        records = np.empty((len(pulls.arm), self.width))
        records[:, ARM], records[:, CLOCK], records[:, PULLS] = pulls.arm, clock, pulls.weight
        records[:, DECISION] = NO_DECISION if pulls.decision is None else pulls.decision
        for part, start, end in zip([pulls.context, *pulls.values], self._ends, self._ends[1:]):
            records[:, start:end] = part.reshape(len(records), end - start)
        return records

    def extend(self, pulls: Pulls, clock: Any) -> None:
        del self._data[self._stop :]
        self._data.frombytes(memoryview(self.as_records(pulls, clock)).cast("B"))
        self._stop = len(self._data)
        self.weight += float(pulls.weight.sum())

    def _held(self, start: int = 0) -> np.ndarray:
        return np.frombuffer(self._data[start * self.width : self._stop]).reshape(-1, self.width)

    def records(self, start: int = 0) -> np.ndarray:
        if start >= self._earlier.size:
            return self._held(start - self._earlier.size)
        return np.concatenate([self._earlier.load()[start:], self._held()])

    def pulls(self, records: np.ndarray | None = None) -> Pulls:
        records = self.records() if records is None else records
        _, context, *values = np.split(records, self._ends[:-1], axis=1)
        shaped = tuple(x.reshape(len(x), *shape) for x, shape in zip(values, self._shapes))
        arm = records[:, ARM].astype(np.intp)
        return Pulls(arm, context, shaped, records[:, PULLS], None, records[:, DECISION])

    def settled(self, ids: np.ndarray) -> Pulls:
        """The pulls that settled any of some decisions. A repeat is most often of a late one."""
        for count in (len(ids), 100 * len(ids), len(self)):
            records = self.records(max(0, len(self) - count))
            records = records[np.isin(records[:, DECISION], ids)]
            if len(records) == len(np.unique(ids)):
                break
        return self.pulls(records)

    def by_arm(self) -> np.ndarray:
        """The number of pulls of each arm: whole, unless some weights were not."""
        pulls = self.pulls(self._held())
        counts = (
            np.bincount(pulls.arm, pulls.weight, self.problem.arms.count) + self._earlier.by_arm
        )
        whole = np.rint(counts)
        return whole.astype(int) if np.allclose(counts, whole, 1e-12, 1e-9) else counts

    def rows(self, clock: int, keep: float, start: int = 0) -> Rows:
        """The records from ``start``, weighted by age. What is all but forgotten is left out."""
        if keep == 1:
            return self.pulls(self.records(start)).rows(self.problem)
        oldest = clock - np.log(1e-9 / max(self.weight / (len(self) or 1), 1)) / np.log(keep)
        stale = bisect(range(CLOCK, self._stop, self.width), oldest, key=self._data.__getitem__)
        records = self.records(max(start, stale and stale + self._earlier.size))
        records = records[records[:, CLOCK] > oldest]
        records[:, PULLS] *= keep ** (clock - records[:, CLOCK])
        return self.pulls(records).rows(self.problem)

    def latest(self, count: int) -> Rows:
        return self.pulls(self.records(max(0, len(self) - count))).rows(self.problem)

    def recent_contexts(self, count: int) -> np.ndarray:
        """The latest contexts, made up to ``count`` from the model's own observed rows."""
        start = self._stop // self.width - count
        records = self._held(start) if start >= 0 else self.records(max(0, len(self) - count))
        recent = records[:, CONTEXT : self._ends[1]]
        if len(recent) == count:
            return recent
        return np.concatenate([recent, self.problem.observed_contexts(count - len(recent))])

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
