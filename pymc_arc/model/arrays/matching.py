"""Settle how each per-row constant of a graph was made from the frame, or say why that is unclear.

An array is read in the first way that fits: as a function in ``data``, as a column, by a formula
of a column, or by look-up. It is refused if several columns fit, and nothing tells which is meant.
"""

from collections import Counter
from collections.abc import Callable, Collection, Hashable
from functools import cache, cached_property

import numpy as np
import pymc as pm

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rows import indexed_dims, used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.coincidence import has_twin_term, is_uniform, why_not_constant
from pymc_arc.model.arrays.derived import sure_formula
from pymc_arc.model.arrays.features import as_reading
from pymc_arc.model.arrays.frame import LAG_ADVICE, Frame
from pymc_arc.model.arrays.search import FrameSearch, Match, Piece, Pieces, Way, vectors_of
from pymc_arc.model.arrays.time_rivals import time_rivals
from pymc_arc.model.origin import Reading, are_equal, array_of, per_row_constants
from pymc_arc.model.values import folded

_FUNCTION_ADVICE = (
    "Add to `data` the function of the frame that makes it, as in "
    "data=dict(frame) | {'over': lambda rows: np.maximum(rows.price - 10, 0)}"
)
_ROUNDING = 1e-9  # The relative error that is allowed in the logarithm or root of one number.


class _Unmatched(Exception):
    """An array cannot be read. The message ends a sentence about it, and says what would work."""


class ConstantMatcher:
    """Chooses a match for each constant of a model that has an entry for each row.

    Parameters
    ----------
    frame, model
        The user's data, and the model that was built from it.
    named
        The inputs that the user names, in the arms or in the context.
    arms
        The inputs that the arms set.
    transformed
        The ``pm.Data`` that may hold a transform of a column, and are to be matched as constants
        are. One that has no match stays an input of its own.
    """

    def __init__(
        self,
        frame: Frame,
        model: pm.Model,
        named: Collection[Hashable],
        arms: Collection[Hashable],
        transformed: Collection[Tensor] = (),
    ) -> None:
        self._frame = frame
        self._search = FrameSearch(frame)
        self._named = set(named)
        self._arms = list(arms)
        self._transformed = transformed
        self._graphs = [*model.basic_RVs, *model.deterministics]
        self._dims = {
            x: model.named_vars_to_dims.get(x.name, ()) for x in model.named_vars.values()
        }
        self._data_names = [x.name for x in model.data_vars if x not in transformed]
        self._constants = per_row_constants(self._graphs, self._search.lengths, transformed)
        self._vectors = [vector for x in self._constants for vector in vectors_of(array_of(x))]
        # How many vectors hold each number in every row.
        self._uniform_counts = Counter(float(x[0]) for x in self._vectors if is_uniform(x))
        # The columns that the model holds as they are, in a constant or in a pm.Data.
        self._held = {match.name for x in self._vectors for match in self._search.columns(x)}
        self._held |= set(self._data_names)
        self._used_functions: set[str] = set()  # It is filled in as the constants are matched.

    def columns_read(self) -> set[str]:
        """Return the columns that the matched constants need. This refuses nothing."""
        pieces, _ = self._matched
        return set(as_reading(self._frame, pieces, self._graphs).columns)

    def reading(self) -> Reading:
        """Return what the constants are. One that time is as likely to have made is unmatched."""
        pieces, unmatched = self._matched
        for name in self._frame.functions.keys() - self._used_functions:
            raise ModelError(
                f"No array in the model equals what the function {name!r} in `data` gives, row for "
                "row. Make it compute the very array that the model uses, or leave it out."
            )
        whole = used_as_whole_numbers(self._graphs)
        timelines = cache(self._search.timelines)
        rivals = list(
            time_rivals(self._frame, pieces, self._arms, self._data_names, whole, timelines)
        )
        rivals.reverse()  # So that of a matrix's columns, the first is the one that is reported.
        refused = {x.vector.constant: x.refusal(self._frame) for x in rivals if x.is_refused}
        doubted = {x.vector.constant: x for x in rivals if x.vector.constant not in refused}
        kept = {constant: each for constant, each in pieces.items() if constant not in refused}
        reading = as_reading(self._frame, kept, self._graphs)
        reading.unmatched = unmatched | refused
        reading.doubts = [x.warning(self._frame) for x in doubted.values()]
        return reading

    @cached_property
    def _matched(self) -> tuple[Pieces, dict[Tensor, str]]:
        """The pieces of each constant that can be read, and the reason for each that cannot."""
        pieces, unmatched = {}, {}
        for constant in self._constants:
            try:
                pieces[constant] = self._pieces(constant)
            except _Unmatched as reason:
                unmatched[constant] = str(reason)
        for datum in self._transformed:
            unmatched.pop(datum, None)
            if not any(piece.match for piece in pieces.get(datum, ())):
                pieces.pop(datum, None)
        return pieces, unmatched

    def _pieces(self, constant: Tensor) -> list[Piece]:
        """Match a constant as a whole, or a matrix column by column.

        Of a matrix, what holds at any value is tried first: a function or a column for the whole,
        and then formulas for its columns. Look-ups come last, again for the whole first.
        """
        values = array_of(constant)
        formulas, lookups = self._search.formulas, self._search.lookups
        if values.ndim != 2 or values.shape[1] == 1:
            return [Piece(values, self._match(constant, values, formulas, lookups))]
        try:
            return [Piece(values, self._match(constant, values))]
        except _Unmatched:
            pass
        try:
            return [Piece(x, self._match(constant, x, formulas)) for x in values.T]
        except _Unmatched:
            if (matches := lookups(values)) and not self._has_declared_column(values, matches):
                return [Piece(values, self._likeliest(values, matches))]
        pieces = []
        for i, x in enumerate(values.T):
            try:
                pieces.append(Piece(x, self._match(constant, x, formulas, lookups)))
            except _Unmatched as reason:
                raise _Unmatched(f"has a column {i} that {reason}") from None
        return pieces

    def _has_declared_column(self, matrix: np.ndarray, lookups: list[Match]) -> bool:
        """Whether a look-up of a whole matrix would hide a column that the user has declared.

        That is one of the user's functions, or a named input other than the one looked up by.
        """
        others = {name for name in self._named if any(x.name != name for x in lookups)}
        return any(
            self._search.functions(x) or any(y.name in others for y in self._search.columns(x))
            for x in matrix.T
            if not is_uniform(x)
        )

    def _match(
        self, constant: Tensor, values: np.ndarray, *fallbacks: Callable[[np.ndarray], list[Match]]
    ) -> Match | None:
        """Match a constant, or one column of it. Return None if it is to stay as it is.

        The ``fallbacks`` are searched in turn, if no function or column gives the values.
        """
        functions, columns = self._search.functions(values), self._search.columns(values)
        self._used_functions |= {x.name for x in functions}
        if is_uniform(values):
            return self._match_uniform(constant, values, functions, columns)
        if functions or columns:
            self._require_no_twin(constant, values)
            return _sole(functions) if functions else self._match_column(constant, values, columns)
        for search in fallbacks:
            if matches := search(values):
                self._require_no_twin(constant, values)
                return self._likeliest(values, matches)
        raise _Unmatched(
            "equals no column of the data, and is no function of one. "
            f"{_FUNCTION_ADVICE}. {LAG_ADVICE}."
        )

    def _require_no_twin(self, constant: Tensor, values: np.ndarray) -> None:
        if has_twin_term(constant, values, self._graphs):
            raise _Unmatched(
                "is the same as another term of its sum, so at most one of the two is the column "
                "that they equal. Hold their columns in pm.Data, and transform those in the model."
            )

    def _match_column(self, constant: Tensor, values: np.ndarray, columns: list[Match]) -> Match:
        """Match values that equal some ``columns``. The index of a dimension comes first."""
        indexes = [x for x in columns if x.name in self._frame.indexes]
        for index in indexes:
            dims = indexed_dims(self._graphs, constant, self._dims)
            if index.name in dims or not dims:
                return index
        others = [x for x in columns if x.name not in self._frame.indexes]
        if not others:
            raise _Unmatched(
                f"indexes another dimension, and agrees with {indexes[0].name!r} in every row. "
                "Hold it in a pm.Data, which makes it a context."
            )
        return self._from_named_input(values, others) or self._from_arm_column(_sole(others))

    def _from_named_input(self, values: np.ndarray, columns: list[Match]) -> Match | None:
        """Return how a named input makes the values, if the one column that they equal is unnamed.

        A frame may hold ``log_price`` beside ``price``, while the user names only the latter.
        """
        wanted = (self._named & self._frame.columns.keys()) - self._held
        if len(columns) > 1 or columns[0].name in self._named or not wanted:
            return None
        for match in self._search.formulas(values) or self._search.lookups(values):
            if match.name in wanted and self._prevails(values, match, columns):
                return match
        return None

    def _from_arm_column(self, match: Match) -> Match:
        """Read a column as a formula of an arm column, if it surely is one and is not an input."""
        is_input = match.name in self._named or match.name in self._data_names
        if is_input or self._frame.is_coded(match.name) or match.column.ndim > 1:
            return match
        formulas = [
            Match(name, Way.FORMULA, column, formula)
            for name, column in self._search.vectors(len(match.column))
            if name in self._arms and not self._frame.is_coded(name)
            if (formula := sure_formula(match.name, match.column, name, column))
        ]
        return formulas[0] if len(formulas) == 1 else match

    def _likeliest(self, values: np.ndarray, matches: list[Match]) -> Match:
        """Return the one match whose column is an input and prevails, or else the only match."""
        inputs = (x for x in matches if x.name in self._named | self._held)
        return _sole([x for x in inputs if self._prevails(values, x, matches)] or matches)

    def _prevails(self, values: np.ndarray, match: Match, matches: list[Match]) -> bool:
        """Whether the input of ``match`` is surely meant, though other columns fit the values too.

        It is if they are named after it, or if the model has that input in no other array.
        """
        name = match.name
        rivals = [x for x in matches if x.name != name]
        if name in self._frame.indexes:
            rivals = [x for x in rivals if not are_equal(x.column, match.column)]
        if all(folded(name) in folded(x.name) for x in rivals):
            return True
        if name in self._held:
            return False
        these = vectors_of(values)
        for vector in self._vectors:
            if is_uniform(vector) or any(are_equal(vector, x) for x in these):
                continue
            fits = self._search.formulas(vector) + self._search.lookups(vector)
            if any(x.name == name for x in fits):
                return False
        return True

    def _match_uniform(
        self, constant: Tensor, values: np.ndarray, functions: list[Match], columns: list[Match]
    ) -> Match | None:
        """Match values that are the same in every row. Return None if they are to stay so.

        Any two vectors of zeros, or of ones, are equal. So one of those is taken to be a column
        only if the user names that column.
        """
        value = float(values.flat[0])
        is_common = values.size == len(values) and value in (0, 1)
        sure = functions or [x for x in columns if x.name in self._named or not is_common]
        if sure and is_common and self._uniform_counts[value] > 1:
            raise _Unmatched(
                f"is {value:g} in every row, as {sure[0].name!r} is, but so is another array. Hold "
                f"the one that is {sure[0].name!r} in a pm.Data, and write the other as a number."
            )
        if sure:
            return _sole(sure)
        if columns:
            name = columns[0].name
            raise _Unmatched(
                f"is {value:g} in every row, so it may or may not be the column {name!r}. If it "
                f"is, pass context={{{name!r}: None}}; if not, drop that column from `data`."
            )
        if why := why_not_constant(constant, values, self._graphs) or self._why_derived(value):
            raise _Unmatched(
                f"{why}, so its value in a new row cannot be told. {_FUNCTION_ADVICE}; or if it "
                "never varies, write it in the model as one number."
            )
        return None

    def _why_derived(self, value: float) -> str | None:
        """Return the end of a sentence, if a number is the log or root of a uniform column."""
        for name, column in self._frame.columns.items():
            if name not in self._frame.labels and is_uniform(column) and column.flat[0] > 1:
                usual = [curve(float(column.flat[0])) for curve in (np.log, np.log1p, np.sqrt)]
                if np.isclose(usual, value, rtol=_ROUNDING, atol=0).any():
                    return f"may be made from {name!r}, which is the same in every row"
        return None


def _sole(matches: list[Match]) -> Match:
    """Return the only match, and refuse the array if it has several."""
    if len(matches) > 1:
        raise _Unmatched(
            f"{'equals' if matches[0].way is Way.COLUMN else 'may be made from'} each of "
            f"{[x.name for x in matches]}. Keep in `data` only the one that it was made from, "
            "or add to it the function that makes the array, or hold the array in a pm.Data."
        )
    return matches[0]
