"""Find how each per-row constant of a graph was made from the analyst's frame."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rows import indexed_dims, used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays import rivals
from pymc_arc.model.arrays.clocks import Clock
from pymc_arc.model.arrays.coincidence import has_twin_term, is_uniform, why_not_constant
from pymc_arc.model.arrays.derived import sure_formula
from pymc_arc.model.arrays.formulas import formula_of
from pymc_arc.model.arrays.lookups import is_function_of
from pymc_arc.model.arrays.making import Match, Way, made
from pymc_arc.model.arrays.table import BY_LAG, Frame
from pymc_arc.model.origin import Reading, are_equal, array_of, per_row_constants
from pymc_arc.model.values import folded

BY_FUNCTION = (
    "Add to `data` the function of the frame that makes it, as in "
    "data=dict(frame) | {'over': lambda rows: np.maximum(rows.price - 10, 0)}"
)


class Unmatched(Exception):
    """The message ends a sentence about the array, and then says what would work."""


class Matcher:
    """An array is read in the first way that fits: as a function in ``data``, as a column, by a
    formula of a column, or by look-up. It is refused if several fit, and nothing tells which.
    """

    def __init__(
        self,
        frame: Frame,
        model: Any,
        named: Collection[Any],
        arms: Collection[Any],
        data: Collection[Tensor] = (),
    ) -> None:
        """The ``arms`` are among the ``named``. Some ``data`` may be read as constants are."""
        self._frame, self._named, self._arms = frame, set(named), list(arms)
        self._graphs = [*model.basic_RVs, *model.deterministics]
        self._lengths = {len(x) for x in frame.columns.values()}
        self._subsets: dict[int, dict[bytes, np.ndarray]] = {}
        for flags in frame.subsets():
            if flags.sum() not in self._lengths:
                self._subsets.setdefault(int(flags.sum()), {})[flags.tobytes()] = flags
        self._constants = per_row_constants(
            self._graphs, self._lengths | self._subsets.keys(), data
        )
        self._arrays = vectors = [y for x in self._constants for y in _vectors_of(array_of(x))]
        self._dims = {
            x: model.named_vars_to_dims.get(x.name, ()) for x in model.named_vars.values()
        }
        self._uniform = Counter(float(x[0]) for x in vectors if is_uniform(x))
        # The columns that the model holds as they are.
        self._held = {x.name for y in vectors for x in self._columns(y)}
        self._in_data = [x.name for x in model.data_vars if x not in data]
        self._held |= set(self._in_data)
        self._data = data
        self._called: set[str] = set()

    @cached_property
    def _found(
        self,
    ) -> tuple[dict[Tensor, list[tuple[np.ndarray, Match | None]]], dict[Tensor, str]]:
        """The matches of each constant that has some, and the reason of each that has none."""
        matches, unmatched = {}, {}
        for x in self._constants:
            try:
                matches[x] = self._matches(x)
            except Unmatched as reason:
                unmatched[x] = str(reason)
        for x in self._data:  # One that is made from no column stays an input of its own.
            unmatched.pop(x, None)
            if not any(match for _, match in matches.get(x, ())):
                matches.pop(x, None)
        return matches, unmatched

    def columns_read(self) -> set[str]:
        return set(made(self._frame, self._found[0], self._graphs).columns)

    def reading(self) -> Reading:
        matches, unmatched = self._found
        for name in self._frame.functions.keys() - self._called:
            raise ModelError(
                f"No array in the model equals what the function {name!r} in `data` gives, row for "
                "row. Make it compute the very array that the model uses, or leave it out."
            )
        whole, clocks = used_as_whole_numbers(self._graphs), cache(self._clocks)
        doubts = [*rivals.doubts(self._frame, matches, self._arms, self._in_data, whole, clocks)]
        refused = {
            x.vector.constant: rivals.refusal(x, self._frame) for x in doubts[::-1] if x.is_grave
        }
        kept = {x: each for x, each in matches.items() if x not in refused}
        found = made(self._frame, kept, self._graphs)
        found.unmatched = unmatched | refused
        first = {x.vector.constant: x for x in doubts[::-1] if x.vector.constant in kept}
        found.doubts = [rivals.warning(x, self._frame) for x in first.values()]
        return found

    def _clocks(self, length: int) -> list[Clock]:
        dated = [Clock.of_dates(*x) for x in self._aligned(self._frame.dates, length)]
        return [*dated, Clock.of_rows(length)]

    def _matches(self, constant: Tensor) -> list[tuple[np.ndarray, Match | None]]:
        """Return one match for the whole, or else one for each column of a matrix."""
        values = array_of(constant)
        if values.ndim != 2 or values.shape[1] == 1:
            return [(values, self._match(constant, values, self._formulas, self._lookups))]
        try:
            return [(values, self._match(constant, values))]
        except Unmatched:
            pass
        try:
            return [(x, self._match(constant, x, self._formulas)) for x in values.T]
        except Unmatched:
            if (whole := self._lookups(values)) and not self._has_told_column(values, whole):
                return [(values, self._only(values, whole))]
        found = []
        for i, x in enumerate(values.T):
            try:
                found.append((x, self._match(constant, x, self._formulas, self._lookups)))
            except Unmatched as reason:
                raise Unmatched(f"has a column {i} that {reason}") from None
        return found

    def _has_told_column(self, matrix: np.ndarray, whole: list[Match]) -> bool:
        """Whether part of a matrix is a function, or a named input that is not looked up by."""
        others = {name for name in self._named for x in whole if x.name != name}
        return any(
            self._functions(x) or any(y.name in others for y in self._columns(x))
            for x in matrix.T
            if not is_uniform(x)
        )

    def _match(
        self, constant: Tensor, values: np.ndarray, *ways: Callable[[np.ndarray], list[Match]]
    ) -> Match | None:
        functions, columns = self._functions(values), self._columns(values)
        self._called |= {x.name for x in functions}
        if is_uniform(values):
            return self._same_in_all_rows(constant, values, functions, columns)
        if functions or columns:
            self._require_no_twin(constant, values)
        if functions:
            return self._sole(functions)
        if known := [x for x in columns if x.name in self._frame.indexes]:
            if own := [x for x in known if self._may_index(constant, x.name)]:
                return own[0]
            if not (columns := [x for x in columns if x.name not in self._frame.indexes]):
                raise Unmatched(
                    f"indexes another dimension, and agrees with {known[0].name!r} in every row. "
                    "Hold it in a pm.Data, which makes it a context."
                )
        if columns:
            return self._by_named_input(values, columns) or self._by_arm(self._sole(columns))
        for way in ways:
            if found := way(values):
                self._require_no_twin(constant, values)
                return self._only(values, found)
        raise Unmatched(
            f"equals no column of the data, and is no function of one. {BY_FUNCTION}. {BY_LAG}."
        )

    def _require_no_twin(self, constant: Tensor, values: np.ndarray) -> None:
        if has_twin_term(constant, values, self._graphs):
            raise Unmatched(
                "is the same as another term of its sum, so at most one of the two is the column "
                "that they equal. Hold their columns in pm.Data, and transform those in the model."
            )

    def _by_arm(self, match: Match) -> Match:
        """A column that is surely a formula of one arm column is read so, unless it is named."""
        coded = [*self._frame.labels, *self._frame.indexes]
        if match.name in [*self._named, *self._in_data, *coded] or match.column.ndim > 1:
            return match
        found = [
            Match(name, Way.FORMULA, x, formula)
            for name, x in self._vectors(len(match.column))
            if name in self._arms and name not in coded
            if (formula := sure_formula(match.name, match.column, name, x))
        ]
        return found[0] if len(found) == 1 else match

    def _may_index(self, constant: Tensor, dim: str) -> bool:
        found = indexed_dims(self._graphs, constant, self._dims)
        return dim in found or not found

    def _by_named_input(self, values: np.ndarray, columns: list[Match]) -> Match | None:
        """A frame may also hold a transformed column, while the user names the plain one."""
        wanted = (self._named & self._frame.columns.keys()) - self._held
        if columns[1:] or columns[0].name in self._named or not wanted:
            return None
        found = [x for x in self._formulas(values) or self._lookups(values) if x.name in wanted]
        return next((x for x in found if self._prevails(values, x, columns)), None)

    def _only(self, values: np.ndarray, found: list[Match]) -> Match:
        inputs = (x for x in found if x.name in self._named | self._held)
        return self._sole([x for x in inputs if self._prevails(values, x, found)] or found)

    def _prevails(self, values: np.ndarray, match: Match, found: list[Match]) -> bool:
        """Whether an input is surely meant, though other columns agree with it in the past.

        It is if they are named after it, or if this is the only array that it could be.
        """
        name, twins = match.name, [x for x in found if x.name != match.name]
        if name in self._frame.indexes:
            twins = [x for x in twins if not are_equal(x.column, match.column)]
        if all(folded(name) in folded(x.name) for x in twins):
            return True
        own = _vectors_of(values)
        others = (x for x in self._arrays if not any(are_equal(x, y) for y in own))
        fits = (self._formulas(x) + self._lookups(x) for x in others if not is_uniform(x))
        return name not in self._held and not any(x.name == name for each in fits for x in each)

    def _sole(self, found: list[Match]) -> Match:
        if len(found) > 1:
            raise Unmatched(
                f"{'equals' if found[0].way is Way.COLUMN else 'may be made from'} each of "
                f"{[x.name for x in found]}. Keep in `data` only the one that it was made from, "
                "or add to it the function that makes the array, or hold the array in a pm.Data."
            )
        return found[0]

    def _same_in_all_rows(
        self, constant: Tensor, values: np.ndarray, functions: list[Match], columns: list[Match]
    ) -> Match | None:
        """Zeros and ones agree with anything of their kind, so only the user can tell them."""
        value = float(values.flat[0])
        is_common = values.size == len(values) and value in (0, 1)
        told = functions or [x for x in columns if x.name in self._named or not is_common]
        if told and is_common and self._uniform[value] > 1:
            raise Unmatched(
                f"is {value:g} in every row, as {told[0].name!r} is, but so is another array. Hold "
                f"the one that is {told[0].name!r} in a pm.Data, and write the other as a number."
            )
        if told:
            return self._sole(told)
        if columns:
            name = columns[0].name
            raise Unmatched(
                f"is {value:g} in every row, so it may or may not be the column {name!r}. If it "
                f"is, pass context={{{name!r}: None}}; if not, drop that column from `data`."
            )
        if why := why_not_constant(constant, values, self._graphs) or self._of_uniform(value):
            raise Unmatched(
                f"{why}, so its value in a new row cannot be told. {BY_FUNCTION}; or if it never "
                "varies, write it in the model as one number."
            )
        return None

    def _of_uniform(self, value: float) -> str | None:
        for name, column in self._frame.columns.items():
            if name not in self._frame.labels and is_uniform(column) and column.flat[0] > 1:
                usual = [curve(float(column.flat[0])) for curve in (np.log, np.log1p, np.sqrt)]
                if np.isclose(usual, value, 1e-9, 0).any():
                    return f"may be made from {name!r}, which is the same in every row"
        return None

    def _aligned(
        self, columns: Mapping[str, np.ndarray], length: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each column whole, or else at each likely set of rows of this length."""
        for name, column in columns.items():
            if len(column) == length:
                yield name, column
            for flags in self._subsets.get(length, {}).values():
                if len(flags) == len(column):
                    yield name, column[flags]

    def _functions(self, values: np.ndarray) -> list[Match]:
        each = self._aligned({x: y.values for x, y in self._frame.functions.items()}, len(values))
        return _distinct(Match(name, Way.FUNCTION, x) for name, x in each if are_equal(values, x))

    def _columns(self, values: np.ndarray) -> list[Match]:
        labelled, each = self._frame.labels, [*self._aligned(self._frame.columns, len(values))]
        equal = [(name, x) for name, x in each if name not in labelled and are_equal(values, x)]
        coded = ((name, x) for name, x in each if name in labelled and _recodes(values, x))
        return _distinct(Match(name, Way.COLUMN, x) for name, x in equal or coded)

    def _vectors(self, length: int) -> Iterator[tuple[str, np.ndarray]]:
        return (x for x in self._aligned(self._frame.columns, length) if x[1].ndim == 1)

    def _formulas(self, values: np.ndarray) -> list[Match]:
        found = []
        for name, x in self._vectors(len(values)) if values.size == len(values) else ():
            if name in self._frame.labels:
                found += [Match(name, Way.LOOKUP, x)] * _flags_a_level(values, x)
            elif formula := formula_of(values.ravel(), x):
                found.append(Match(name, Way.FORMULA, x, formula))
        return _distinct(found)

    def _lookups(self, values: np.ndarray) -> list[Match]:
        return _distinct(
            Match(name, Way.LOOKUP, x)
            for name, x in self._vectors(len(values))
            if is_function_of(values, x, name not in self._frame.labels)
        )


def _vectors_of(values: np.ndarray) -> list[np.ndarray]:
    return list(values.reshape(len(values), -1).T)


def _distinct(matches: Iterable[Match]) -> list[Match]:
    return list({x.name: x for x in matches}.values())


def _recodes(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether whole numbers and the codes of labels determine each other."""
    if values.dtype.kind not in "biu" or values.shape != codes.shape or (values < 0).any():
        return False
    pairs = np.unique(np.column_stack([values, codes]), axis=0)
    return len(values) > len(pairs) == len(np.unique(values)) == len(np.unique(codes)) > 1


def _flags_a_level(values: np.ndarray, codes: np.ndarray) -> bool:
    is_on = values.ravel() == 1
    is_flag = np.isin(values, (0, 1)).all() and len(np.unique(codes)) < len(codes)
    return bool(is_flag and (is_on == (codes == codes[is_on.argmax()])).all())
