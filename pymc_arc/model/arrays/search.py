"""List the ways in which an array could have been made from the frame, going by its values alone.

Each such way is a *match*. ``matching.py`` chooses between them.
"""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.formulas import IDENTITY, Formula, formula_of
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.lookups import is_function_of
from pymc_arc.model.arrays.timelines import Timeline
from pymc_arc.model.origin import are_equal


class Way(Enum):
    """How an array is made."""

    FUNCTION = auto()  # By a function that the user has put in `data`.
    COLUMN = auto()  # It is a column; or for a column of labels, any whole numbers for those.
    FORMULA = auto()  # By a `Formula` of a column.
    LOOKUP = auto()  # By some function of a column, which is known only at the values seen.


class Match(NamedTuple):
    """One way to make an array."""

    name: str  # The name in `data` of the column or the function.
    way: Way
    column: np.ndarray  # The values of that column or function, in the rows that the array has.
    formula: Formula = IDENTITY


class Piece(NamedTuple):
    """A constant of the graph, or one column of it, with the match that was chosen for it."""

    values: np.ndarray
    match: Match | None  # None if it is to hold the same number in every new row.


Pieces: TypeAlias = Mapping[Tensor, list[Piece]]  # For each constant, one piece or one a column.


class FrameSearch:
    """Searches a frame for an array's matches, in all rows or in one of ``Frame.subsets``.

    Attributes
    ----------
    lengths
        The numbers of rows that an array may have, if it is to have a match.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        whole = {len(x) for x in frame.columns.values()}
        # The distinct masks that leave each number of rows.
        self._masks: dict[int, dict[bytes, np.ndarray]] = {}
        for mask in frame.subsets():
            if mask.sum() not in whole:
                self._masks.setdefault(int(mask.sum()), {})[mask.tobytes()] = mask
        self.lengths = whole | self._masks.keys()

    def functions(self, values: np.ndarray) -> list[Match]:
        """Return the functions in ``data`` that give the values."""
        results = {name: x.values for name, x in self._frame.functions.items()}
        return _one_per_name(
            Match(name, Way.FUNCTION, result)
            for name, result in self._at_length(results, len(values))
            if are_equal(values, result)
        )

    def columns(self, values: np.ndarray) -> list[Match]:
        """Return the columns that equal the values, or else those whose labels the values code."""
        labelled = self._frame.labels
        columns = list(self._at_length(self._frame.columns, len(values)))
        equal = [(name, x) for name, x in columns if name not in labelled and are_equal(values, x)]
        coded = ((name, x) for name, x in columns if name in labelled and _recodes(values, x))
        return _one_per_name(Match(name, Way.COLUMN, x) for name, x in equal or coded)

    def formulas(self, values: np.ndarray) -> list[Match]:
        """Return the columns of which a vector is a formula, or the flag of one label."""
        if values.size != len(values):
            return []
        matches = []
        for name, column in self.vectors(len(values)):
            if name in self._frame.labels:
                if _flags_a_level(values, column):
                    matches.append(Match(name, Way.LOOKUP, column))
            elif formula := formula_of(values.ravel(), column):
                matches.append(Match(name, Way.FORMULA, column, formula))
        return _one_per_name(matches)

    def lookups(self, values: np.ndarray) -> list[Match]:
        """Return the columns of which the values are evidently some function."""
        return _one_per_name(
            Match(name, Way.LOOKUP, column)
            for name, column in self.vectors(len(values))
            if is_function_of(values, column, is_ordered=name not in self._frame.labels)
        )

    def vectors(self, length: int) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and values of each column that is no matrix, at this many rows."""
        columns = self._at_length(self._frame.columns, length)
        return ((name, column) for name, column in columns if column.ndim == 1)

    def timelines(self, length: int) -> list[Timeline]:
        """Return the ways to tell the time of this many rows: any dates, and then their order."""
        dated = [Timeline.of_dates(*x) for x in self._at_length(self._frame.dates, length)]
        return [*dated, Timeline.of_rows(length)]

    def _at_length(
        self, columns: Mapping[str, np.ndarray], length: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each column that has this many rows, as it is or under each mask that fits."""
        for name, column in columns.items():
            if len(column) == length:
                yield name, column
            for mask in self._masks.get(length, {}).values():
                if len(mask) == len(column):
                    yield name, column[mask]


def vectors_of(values: np.ndarray) -> list[np.ndarray]:
    """Return the columns of an array, or a vector as its own only column."""
    return list(values.reshape(len(values), -1).T)


def is_flag(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _one_per_name(matches: Iterable[Match]) -> list[Match]:
    return list({x.name: x for x in matches}.values())


def _recodes(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether whole numbers and the codes of labels determine each other, and some repeat."""
    if values.dtype.kind not in "biu" or values.shape != codes.shape or (values < 0).any():
        return False
    pairs = np.unique(np.column_stack([values, codes]), axis=0)
    return len(values) > len(pairs) == len(np.unique(values)) == len(np.unique(codes)) > 1


def _flags_a_level(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the values are 1 at one label and 0 at the others, and some label repeats."""
    if not is_flag(values) or len(np.unique(codes)) == len(codes):
        return False
    is_on = values.ravel() == 1
    return bool((is_on == (codes == codes[is_on.argmax()])).all())
