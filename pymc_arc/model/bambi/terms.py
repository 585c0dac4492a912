"""Make a term of a formula into a function of any rows, and check it against Bambi's own rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pymc_arc.errors import ModelError
from pymc_arc.model.bambi.columns import FormulaColumns, Numbers
from pymc_arc.model.bambi.parsed import calls_of, detached, names_in, outside_shapes
from pymc_arc.model.observations import distinct

if TYPE_CHECKING:
    from pymc_arc.model.bambi.parsed import ParsedTerm

# A term that calls a function is tried on one row at a time. These counts are round numbers, which
# trade the time that a declaration takes against missing a row that depends on the others.
_MOST_PAST_ROWS = 200  # The distinct past rows that are tried, besides the extreme ones.
_INVENTED_ROWS = 12  # Made-up rows are tried too, as a column that never varied shows nothing.
_EPSILONS = 16  # The relative error that rounding may leave, in machine epsilons. It is not tuned.


def agree(
    made: np.ndarray, expected: np.ndarray, rounding: float, spread: np.ndarray | None = None
) -> bool:
    """Whether two tables differ by no more than rounding, whatever the units of their columns.

    With ε the ``rounding``, an entry may be out by a few ε of itself, plus √ε of its column's
    ``spread``. That is the range of ``expected``, unless it is given.
    """
    if len(made) != len(expected) or made.size != expected.size:
        return False
    made, expected = (np.reshape(x, (len(expected), -1)).astype(float) for x in (made, expected))
    spread = _spread(expected) if spread is None else spread
    with np.errstate(invalid="ignore"):
        allowed = _EPSILONS * rounding * abs(expected) + rounding**0.5 * spread
        close = abs(made - expected) <= allowed
    return bool((close | (made == expected) | (np.isnan(made) & np.isnan(expected))).all())


def _spread(table: np.ndarray) -> np.ndarray:
    """Return the range of the finite numbers in each column."""
    return np.ma.masked_invalid(table).ptp(axis=0).filled(0.0)


def _as_floats(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, dtype=float)


class TermFunction:
    """Makes a term's part of the design matrix, for any rows. A term that cannot is refused.

    Parameters
    ----------
    term
        The term, as formulae parsed it.
    built
        What Bambi made of it for the past rows. It is kept as floats, ``(rows, width)``.
    columns
        The columns of the past rows.
    finish
        It turns what formulae gives into the form of ``built``.

    Attributes
    ----------
    reads
        The columns that the term needs.
    integers
        The columns that it cannot take as floats, as when it indexes by them.
    """

    def __init__(
        self,
        term: ParsedTerm,
        built: ArrayLike,
        columns: FormulaColumns,
        finish: Callable[[np.ndarray], np.ndarray] = _as_floats,
    ) -> None:
        self.name = str(term.name)
        self.built = np.asarray(built, dtype=float).reshape(columns.rows, -1)
        self.reads = frozenset(names_in(term) & columns.past.keys())
        self.integers: list[str] = []
        self._columns = columns
        self._finish = finish
        if not self.reads:
            self._require_constant(term)
            return
        self._term = detached(term, columns.frame(self._past))
        self._choose_integers()
        if calls_of(term):
            self._require_independent_rows()

    def __call__(self, numbers: Numbers) -> np.ndarray:
        """Return floats, ``(rows, width)``. A row that the term cannot take is NaN.

        A context with such a row is refused, with the term's name, like any that is not finite.
        """
        rows, width = len(next(iter(numbers.values()))), self.built.shape[1]
        if not self.reads:
            return np.repeat(self.built[:1], rows, axis=0)
        needed = {name: numbers[name] for name in self.reads}
        try:
            return self._evaluate(needed).reshape(rows, width)
        except Exception:  # The term may call any function of the user's.
            if rows == 1:
                return np.full((1, width), np.nan)
            return self._one_by_one(needed, np.arange(rows))

    def vector(self, numbers: Numbers) -> np.ndarray:
        """Return the values, ``(rows,)``, of a term that has one column."""
        return self(numbers)[:, 0]

    @property
    def _past(self) -> Numbers:
        return {name: self._columns.past[name] for name in self.reads}

    def _evaluate(self, numbers: Numbers) -> np.ndarray:
        with np.errstate(all="ignore"):
            frame = self._columns.frame(numbers, self.integers)
            return np.asarray(self._finish(self._term.eval_new_data(frame)))

    def _one_by_one(self, numbers: Numbers, rows: np.ndarray) -> np.ndarray:
        each = [self({name: x[[i]] for name, x in numbers.items()}) for i in rows]
        return np.reshape(each, (len(rows), self.built.shape[1]))

    def _require_constant(self, term: ParsedTerm) -> None:
        """Refuse a term that reads no column, unless it is the same for any row."""
        for name, shape in outside_shapes(term).items():
            if shape[:1] == (self._columns.rows,):
                self._refuse(f"takes its rows from {name!r}, which is no column of the frame")
        if (self.built != self.built[0]).any():
            self._refuse("differs by row, but reads no column of the frame")

    def _choose_integers(self) -> None:
        """Find which columns must be integers for the term to give Bambi's rows: none, one or all.

        Floats are tried first, as a column of whole numbers need not stay so in new rows.
        """
        whole = self._columns.of_kind("iu", self.reads)
        cause = None
        for integers in [[], *([name] for name in whole), whole]:
            self.integers = integers
            try:
                if agree(self._evaluate(self._past), self.built, self._columns.rounding):
                    return
            except Exception as error:
                cause = error
        self._refuse("does not give Bambi's own rows when it is made again", cause)

    def _require_independent_rows(self) -> None:
        """Refuse a term such as ``I(x - np.mean(x))``, in which a row depends on the others."""
        rounding = self._columns.rounding
        rows, invented = self._past_rows_to_try(), self._invented_rows()
        invented_alone = self._one_by_one(invented, np.arange(_INVENTED_ROWS))
        past_alone = self._one_by_one(self._past, rows)
        if not (
            agree(past_alone, self.built[rows], rounding, _spread(self.built))
            and agree(invented_alone, self(invented), rounding)
        ):
            self._refuse("gives a row other values alone, so its rows depend on each other")

    def _past_rows_to_try(self) -> np.ndarray:
        """Return the places of the distinct past rows, thinned if many, and of the extreme ones."""
        table = np.column_stack([self.built, *(x for _, x in sorted(self._past.items()))])
        rows = distinct(table)[0]
        rows = rows[:: 1 + (len(rows) - 1) // _MOST_PAST_ROWS]
        return np.unique([*rows, *table.argmin(axis=0), *table.argmax(axis=0)])

    def _invented_rows(self) -> Numbers:
        """Return past values picked at random. In two rows of three, each number is then moved by
        between -1 and 2 times its column's range.
        """
        rng = np.random.default_rng(0)
        rows = {name: rng.choice(x, _INVENTED_ROWS) for name, x in sorted(self._past.items())}
        is_moved = np.arange(_INVENTED_ROWS) % 3 > 0
        for name in self._columns.of_kind("iuf", self.reads):
            past = np.nan_to_num(self._past[name], posinf=0.0, neginf=0.0)
            size = np.ptp(past) or abs(past[0]) or 1.0
            rows[name] = rows[name] + size * (rng.uniform(-1, 2, _INVENTED_ROWS) * is_moved)
        for name in self._columns.of_kind("b", self.reads):
            rows[name] = rng.integers(0, 2, _INVENTED_ROWS)
        return rows

    def _refuse(self, finding: str, cause: Exception | None = None) -> NoReturn:
        raise ModelError(
            f"The term {self.name!r} {finding}. Compute it as a column of the model's frame, and "
            "name that column in the formula."
        ) from cause
