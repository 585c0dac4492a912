"""A formula's term as a function of any rows, held against the rows that Bambi made of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_arc.errors import ModelError
from pymc_arc.model.bambi.calls import calls_of, detached, names_in, outside_values
from pymc_arc.model.bambi.columns import Columns, Numbers
from pymc_arc.model.observations import distinct

_MOST_ALONE = 200  # Distinct past rows that are made again one at a time, besides the extremes.
_INVENTED = 12  # Rows unlike the past ones, where a column that was constant can hide nothing.


def agree(found: np.ndarray, own: np.ndarray, rounding: float, spread: Any = None) -> bool:
    """Whether two tables differ by no more than rounding, whatever the units of their columns."""
    if len(found) != len(own) or found.size != own.size:
        return False
    found, own = (np.reshape(x, (len(own), -1)).astype(float) for x in (found, own))
    spread = _spread(own) if spread is None else spread
    with np.errstate(invalid="ignore"):
        close = abs(found - own) <= 16 * rounding * abs(own) + rounding**0.5 * spread
    return bool((close | (found == own) | (np.isnan(found) & np.isnan(own))).all())


def _spread(table: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(table).ptp(axis=0).filled(0.0)


def _as_floats(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=float)


class Term:
    """Makes a term's design rows from the columns that it ``reads``.

    Parameters
    ----------
    term
        As formulae parsed it.
    own
        The rows that Bambi made of it.
    columns
    finish
        What turns formulae's result into such rows.

    Attributes
    ----------
    integers
        The columns that it cannot take as floats, as when it indexes by them.
    """

    def __init__(
        self, term: Any, own: Any, columns: Columns, finish: Callable[[Any], Any] = _as_floats
    ) -> None:
        self.name, self._columns, self._finish = str(term.name), columns, finish
        self.reads = frozenset(names_in(term) & columns.past.keys())
        self.integers: list[str] = []
        self.own = np.asarray(own, dtype=float).reshape(columns.rows, -1)
        for name, value in outside_values(term, self.reads).items():
            if np.shape(value)[:1] == (columns.rows,) and not self.reads:
                self._refuse(f"takes its rows from {name!r}, which is no column of the frame")
        if not self.reads:
            if (self.own != self.own[0]).any():
                self._refuse("differs by row, but reads no column of the frame")
            return
        self._term = detached(term, columns.frame(self._past))
        self._require_own_rows()
        if calls_of(term):
            self._require_rows_alone()

    @property
    def _past(self) -> Numbers:
        return {name: self._columns.past[name] for name in self.reads}

    def __call__(self, numbers: Numbers) -> np.ndarray:
        """Return a row of floats for each row. One that the term cannot take is NaN.

        A context with such a row is refused, with the term's name, like any that is not finite.
        """
        rows = len(next(iter(numbers.values())))
        if not self.reads:
            return np.repeat(self.own[:1], rows, axis=0)
        own = {name: numbers[name] for name in self.reads}
        try:
            return self._make(own).reshape(rows, self.own.shape[1])
        except Exception:  # It may call any function of the analyst's.
            if rows == 1:
                return np.full((1, self.own.shape[1]), np.nan)
            return self._one_by_one(own, np.arange(rows))

    def _make(self, numbers: Numbers) -> np.ndarray:
        with np.errstate(all="ignore"):
            frame = self._columns.frame(numbers, self.integers)
            return np.asarray(self._finish(self._term.eval_new_data(frame)))

    def _one_by_one(self, numbers: Numbers, rows: np.ndarray) -> np.ndarray:
        found = [self({name: x[[i]] for name, x in numbers.items()}) for i in rows]
        return np.reshape(found, (len(rows), self.own.shape[1]))

    def _require_own_rows(self) -> None:
        """Floats are tried first, as a column of whole numbers need not stay so."""
        whole, cause = self._columns.of_kind("iu", self.reads), None
        for self.integers in [[], *([x] for x in whole), whole]:
            try:
                if agree(self._make(self._past), self.own, self._columns.rounding):
                    return
            except Exception as error:
                cause = error
        self._refuse("does not give Bambi's own rows when it is made again", cause)

    def _require_rows_alone(self) -> None:
        rounding, spread = self._columns.rounding, _spread(self.own)
        rows, invented = self._telling_rows(), self._invented()
        alone = self._one_by_one(invented, np.arange(_INVENTED))
        if not (
            agree(self._one_by_one(self._past, rows), self.own[rows], rounding, spread)
            and agree(alone, self(invented), rounding)
        ):
            self._refuse("gives a row other values alone, so its rows depend on each other")

    def _telling_rows(self) -> np.ndarray:
        """Return the past rows that differ; or of too many, a spread of them and the extremes."""
        table = np.column_stack([self.own, *(x for _, x in sorted(self._past.items()))])
        rows = distinct(table)[0]
        rows = rows[:: 1 + (len(rows) - 1) // _MOST_ALONE]
        return np.unique([*rows, *table.argmin(axis=0), *table.argmax(axis=0)])

    def _invented(self) -> Numbers:
        """Return rows with numbers around the past ones, and with every third as in the past."""
        rng = np.random.default_rng(0)
        rows = {name: rng.choice(x, _INVENTED) for name, x in sorted(self._past.items())}
        for name in self._columns.of_kind("iuf", self.reads):
            past = np.nan_to_num(self._past[name], posinf=0.0, neginf=0.0)
            size = np.ptp(past) or abs(past[0]) or 1.0
            steps = rng.uniform(-1, 2, _INVENTED) * (np.arange(_INVENTED) % 3 > 0)
            rows[name] = rows[name] + size * steps
        for name in self._columns.of_kind("b", self.reads):
            rows[name] = rng.integers(0, 2, _INVENTED)
        return rows

    def _refuse(self, finding: str, cause: Exception | None = None) -> None:
        raise ModelError(
            f"The term {self.name!r} {finding}. Compute it as a column of the model's frame, and "
            "name that column in the formula."
        ) from cause
