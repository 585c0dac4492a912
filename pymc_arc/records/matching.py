"""Find the arm that a label or a row of inputs is, if it is one."""

from functools import cached_property

import numpy as np

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import OFF_TABLE, distinct
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import NONE, UNREAD

_COMPARED_AT_ONCE = 4_000_000


def agree(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Inputs agree to within the rounding of a float32. One that is not known agrees with any."""
    return np.isclose(table, rows, 1e-6, 0) | np.isnan(rows)


class Matcher:
    """What was done is its inputs, so a label counts only while it names the same ones."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._table = problem, problem.table

    @cached_property
    def _bear_on_outcomes(self) -> np.ndarray:
        """Flags for the table's columns, less those that only the reward uses."""
        return self._read_by([y for x in self._problem.outcomes for y in x.whole.leaves])

    @cached_property
    def _tell_apart(self) -> np.ndarray:
        """The same with those that budgets use, as a pull is charged at the inputs that it had."""
        own = self._problem.restrictions
        return self._bear_on_outcomes | self._read_by([x.graph for x in own.uses] if own else [])

    def _read_by(self, graphs: list[Tensor]) -> np.ndarray:
        read = (layout := self._problem.layout).inputs_read(graphs)
        return np.array([x.name in read for x in layout.columns for _ in np.ndindex(x.shape)], bool)

    @cached_property
    def _exact(self) -> dict[bytes, int]:
        return {row.tobytes(): i for i, row in reversed([*enumerate(self._table + 0.0)])}

    def places(self, named: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each row's arm; or OFF_TABLE if its inputs are known and no arm's; or UNREAD.

        ``named`` has the arm that each row's label names, or NONE.
        """
        if self._problem.space:
            return self._off_table(rows)
        same = agree(self._table[named], rows) | ~self._tell_apart
        found = np.where((named != NONE) & same.all(axis=1), named, UNREAD)
        if len(rest := np.flatnonzero((found == UNREAD) & ~np.isnan(rows).all(axis=1))):
            first, which = distinct(rows[rest])
            found[rest] = self._by_row(rows[rest[first]] + 0.0)[which]
        return found

    def _off_table(self, rows: np.ndarray) -> np.ndarray:
        is_known = ~(np.isnan(rows) & self._bear_on_outcomes).any(axis=1)
        return np.where(is_known, OFF_TABLE, UNREAD)

    def _by_row(self, rows: np.ndarray) -> np.ndarray:
        found = np.array([self._exact.get(x.tobytes(), UNREAD) for x in rows], np.intp)
        rest, step = np.flatnonzero(found == UNREAD), 1 + _COMPARED_AT_ONCE // self._table.size
        for start in range(0, len(rest), step):
            part = rest[start : start + step]
            near = agree(self._table, rows[part, None]).all(axis=2)
            otherwise = self._off_table(rows[part])
            found[part] = np.where(near.sum(axis=1) == 1, near.argmax(axis=1), otherwise)
        return found
