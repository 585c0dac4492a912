"""Turn what is known of a graph's constants into the inputs and features that stand for them."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.rows import used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.formulas import AS_IT_IS, Formula
from pymc_arc.model.arrays.lookups import Lookup
from pymc_arc.model.arrays.table import Frame, Function
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Feature, Part, Reading, are_equal


class Way(Enum):
    FUNCTION = auto()
    COLUMN = auto()  # As it is; or for a column of labels, by any numbers for them.
    FORMULA = auto()
    LOOKUP = auto()


class Match(NamedTuple):
    """One way to make an array."""

    name: str  # Of the column, or of the function.
    way: Way
    column: np.ndarray  # Its values in the array's rows.
    formula: Formula = AS_IT_IS


def made(
    frame: Frame,
    matches: Mapping[Tensor, list[tuple[np.ndarray, Match | None]]],
    graphs: Sequence[Tensor],
) -> Reading:
    """Each constant comes with its values or its columns', and None for those that never vary."""
    maker, whole = _Maker(frame), used_as_whole_numbers(graphs)
    for values, match in (pair for each in matches.values() for pair in each):
        if match and match.way is Way.COLUMN and match.name in frame.labels:
            maker.number_as(match.name, values)
    for x, each in matches.items():
        maker.found.parts[x] = [maker.part(*pair, x in whole) for pair in each]
    ways = {match and match.way for each in matches.values() for _, match in each}
    if ways - {Way.COLUMN, Way.FUNCTION}:
        others = (
            x for x in frame.columns.items() if x[0] not in [*maker.found.columns, *frame.labels]
        )
        maker.found.steady = {
            name: float(x[0]) for name, x in others if x.ndim == 1 and not np.ptp(x * 1.0)
        }
    maker.found.notes = list(dict.fromkeys(maker.found.notes))
    return maker.found


class _Maker:
    def __init__(self, frame: Frame) -> None:
        self._frame, self.found, self._count = frame, Reading(levels=dict(frame.indexes)), 0

    def number_as(self, name: str, values: np.ndarray) -> None:
        """A column of labels takes the numbers that the model first has for them."""
        column = self._frame.columns[name]
        if name not in self.found.levels and len(values) == len(column):
            codes = values[np.unique(column, return_index=True)[1]].astype(int).tolist()
            self.found.levels[name] = Levels(self._frame.labels[name], True, False, codes)

    def _input(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Make a column an input, and return the input's numbers for some of its rows."""
        column = self._frame.columns[name]
        if name in self._frame.labels:
            plain = Levels(self._frame.labels[name], positions=False, shown=True)
            if codes := self.found.levels.setdefault(name, plain).codes:
                column, rows = np.array(codes)[column], np.array(codes)[rows]
        self.found.columns.setdefault(name, column)
        return rows

    def part(self, values: np.ndarray, match: Match | None, is_whole: bool) -> Part:
        if match is None:
            first = np.array2string(values[0], precision=4)
            self.found.notes.append(f"An array that is {first} in every row stays so in new rows.")
            return Part(None, values)
        name = match.name
        if match.way is Way.FUNCTION:
            words, feature = name, self._by_function(self._frame.functions[name], is_whole)
        else:
            column = self._input(name, match.column)
            is_same = match.way is Way.COLUMN and are_equal(values, column)
            if is_same and len(values) == len(self._frame.columns[name]):
                return Part(name, values)
            if is_same or (match.way is Way.FORMULA and not is_whole):
                words, feature = match.formula.spelt(name), _by_formula(name, match.formula)
                self.found.whole |= {name} if is_whole else set()
            else:
                words, feature = f"a look-up by {name}", self._by_lookup(name, column, values)
        self.found.notes += [f"An array of the model is read as {words}."] * (words != name)
        self._count += 1
        typed = values if is_whole or values.dtype == bool else values.astype(float)
        return Part(f"array {self._count}, {words},", typed, feature)

    def _by_lookup(self, name: str, column: np.ndarray, values: np.ndarray) -> Feature:
        lookup = Lookup.of(name, column, values)
        self.found.seen[name] = np.intersect1d(self.found.seen.get(name, lookup.seen), lookup.seen)
        return Feature(frozenset([name]), lookup.at)

    def _by_function(self, function: Function, is_whole: bool) -> Feature:
        names, labels = [x for x in self._frame.columns if x in function.reads], {}
        for name in names:
            column = self._input(name, self._frame.columns[name])
            if name in self._frame.labels:
                by_row = np.fromiter(self._frame.labels[name], object)[self._frame.columns[name]]
                labels[name] = Lookup.of(name, column, by_row)
                self.found.seen[name] = labels[name].seen
            elif is_whole and column.dtype.kind in "iu":
                self.found.whole.add(name)
        dtypes = {name: self._frame.columns[name].dtype for name in names}
        return Feature(
            function.reads,
            partial(_called, function.call if is_whole else function.at, dtypes, labels),
        )


def _called(
    call: Callable[[Mapping[str, np.ndarray]], np.ndarray],
    dtypes: Mapping[str, np.dtype],
    labels: Mapping[str, Lookup],
    columns: Mapping[str, np.ndarray],
) -> np.ndarray:
    """The function gets labels, flags and whole numbers as the frame has them."""

    def as_given(name: str) -> np.ndarray:
        if name in labels:
            return labels[name].at(columns)
        typed = columns[name].astype(dtypes[name])
        return typed if (typed == columns[name]).all() else columns[name]

    return call({name: as_given(name) for name in dtypes})


def _by_formula(name: str, formula: Formula) -> Feature:
    return Feature(frozenset([name]), lambda columns: formula(columns[name]))
