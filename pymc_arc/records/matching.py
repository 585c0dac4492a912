"""Find which arm of a declaration, if any, a label and a row of inputs stand for."""

from functools import cached_property

import numpy as np

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import OFF_TABLE, distinct
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import NONE, UNREAD

INPUT_RTOL = 1e-6  # Inputs may have passed through float32, which rounds at about 1e-7.
_COMPARED_AT_ONCE = 4_000_000  # Pairs of numbers. A round number, which bounds the memory used.


def agree(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return flags for the inputs that are equal but for rounding, or NaN in ``rows``."""
    return np.isclose(table, rows, INPUT_RTOL, 0) | np.isnan(rows)


class ArmMatcher:
    """Matches rows of inputs against a problem's arm table.

    The inputs say what was done, so a label counts only while its arm has the same inputs.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._table = problem, problem.table

    @cached_property
    def _bear_on_outcomes(self) -> np.ndarray:
        """Flags for the columns of the table that some outcome's distribution reads."""
        return self._read_by([y for x in self._problem.outcomes for y in x.whole.leaves])

    @cached_property
    def _tell_apart(self) -> np.ndarray:
        """Flags for the columns in which a row must agree with the arm that its label names.

        Those that budgets read are among them, as a pull is charged at the inputs that it had.
        """
        restrictions = self._problem.restrictions
        uses = [x.graph for x in restrictions.uses] if restrictions else []
        return self._bear_on_outcomes | self._read_by(uses)

    def _read_by(self, graphs: list[Tensor]) -> np.ndarray:
        read = (layout := self._problem.layout).inputs_read(graphs)
        return np.array([x.name in read for x in layout.columns for _ in np.ndindex(x.shape)], bool)

    @cached_property
    def _exact(self) -> dict[bytes, int]:
        """The first arm that has each row of inputs, by the row's bytes."""
        return {row.tobytes(): i for i, row in reversed([*enumerate(self._table + 0.0)])}

    def places(self, named: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each row's arm; or OFF_TABLE if its inputs are known and no arm's; or UNREAD.

        ``named`` has the arm that each row's label names, or NONE.
        """
        if self._problem.space:
            return self._off_table(rows)
        same = agree(self._table[named], rows) | ~self._tell_apart
        places = np.where((named != NONE) & same.all(axis=1), named, UNREAD)
        if len(rest := np.flatnonzero((places == UNREAD) & ~np.isnan(rows).all(axis=1))):
            first, which = distinct(rows[rest])
            places[rest] = self._by_row(rows[rest[first]] + 0.0)[which]
        return places

    def _off_table(self, rows: np.ndarray) -> np.ndarray:
        """Return OFF_TABLE for a row with every input that outcomes read, or else UNREAD."""
        is_known = ~(np.isnan(rows) & self._bear_on_outcomes).any(axis=1)
        return np.where(is_known, OFF_TABLE, UNREAD)

    def _by_row(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's place: the arm that it equals, or else the only one that it is near."""
        places = np.array([self._exact.get(x.tobytes(), UNREAD) for x in rows], np.intp)
        rest = np.flatnonzero(places == UNREAD)
        step = 1 + _COMPARED_AT_ONCE // self._table.size
        for start in range(0, len(rest), step):
            part = rest[start : start + step]
            near = agree(self._table, rows[part, None]).all(axis=2)
            otherwise = self._off_table(rows[part])
            places[part] = np.where(near.sum(axis=1) == 1, near.argmax(axis=1), otherwise)
        return places
