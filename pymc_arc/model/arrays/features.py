"""Turn the matches of a graph's constants into the inputs and features that stand for them.

An array that is just a column becomes that *input*. Any other becomes a *feature*, which is
computed from the inputs for each new row.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pymc_arc.graphs.rows import used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arrays.formulas import Formula
from pymc_arc.model.arrays.frame import ColumnsFunction, DataFunction, Frame
from pymc_arc.model.arrays.lookups import Lookup
from pymc_arc.model.arrays.search import Match, Piece, Pieces, Way
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Feature, Part, Reading, are_equal


def as_reading(frame: Frame, pieces: Pieces, graphs: Sequence[Tensor]) -> Reading:
    """Return the reading of the graphs' constants that follows from their matches."""
    builder = _ReadingBuilder(frame)
    reading = builder.reading
    every_piece = [piece for each in pieces.values() for piece in each]
    for values, match in every_piece:
        if match and match.way is Way.COLUMN and match.name in frame.labels:
            builder.take_codes(match.name, values)
    whole = used_as_whole_numbers(graphs)
    for constant, each in pieces.items():
        reading.parts[constant] = [builder.part(piece, constant in whole) for piece in each]
    if any(match is None or match.way in (Way.FORMULA, Way.LOOKUP) for _, match in every_piece):
        # What was read as `price - 4` may be `price - rival`, if the rival's price was always 4.
        reading.steady = {
            name: float(column[0])
            for name, column in frame.columns.items()
            if name not in reading.columns and name not in frame.labels
            if column.ndim == 1 and not np.ptp(column * 1.0)
        }
    reading.notes = list(dict.fromkeys(reading.notes))
    return reading


class _ReadingBuilder:
    """Fills in a ``reading`` with the inputs, levels and notes that each part needs."""

    def __init__(self, frame: Frame) -> None:
        self.reading = Reading(levels=dict(frame.indexes))
        self._frame = frame
        self._features = 0  # How many have been made, so that each gets a name of its own.

    def take_codes(self, name: str, values: np.ndarray) -> None:
        """Number a column's labels as the model's ``values`` do, unless they have numbers."""
        column = self._frame.columns[name]
        if name not in self.reading.levels and len(values) == len(column):
            codes = values[np.unique(column, return_index=True)[1]].astype(int).tolist()
            labels = self._frame.labels[name]
            self.reading.levels[name] = Levels(labels, positions=True, shown=False, codes=codes)

    def part(self, piece: Piece, is_whole: bool) -> Part:
        """Return what stands for a piece. One that ``is_whole`` is an index or a count."""
        values, match = piece
        if match is None:
            first = np.array2string(values[0], precision=4)
            self.reading.notes.append(
                f"An array that is {first} in every row stays so in new rows."
            )
            return Part(None, values)
        name = match.name
        if match.way is Way.FUNCTION:
            words = name
            feature = self._by_function(self._frame.functions[name], is_whole)
        else:
            column = self._add_input(name, match.column)
            is_same = match.way is Way.COLUMN and are_equal(values, column)
            if is_same and len(values) == len(self._frame.columns[name]):
                return Part(name, values)
            # A formula might take an index out of its range, so an index is looked up instead.
            if is_same or (match.way is Way.FORMULA and not is_whole):
                words = match.formula.spelt(name)
                feature = self._by_formula(match, is_whole)
            else:
                words = f"a look-up by {name}"
                feature = self._by_lookup(name, column, values)
        if words != name:
            self.reading.notes.append(f"An array of the model is read as {words}.")
        self._features += 1
        typed = values if is_whole or values.dtype == bool else values.astype(float)
        return Part(f"array {self._features}, {words},", typed, feature)

    def _add_input(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Make a column an input, and return some of its ``rows`` in that input's numbers."""
        column = self._frame.columns[name]
        if name in self._frame.labels:
            plain = Levels(self._frame.labels[name], positions=False, shown=True)
            if codes := self.reading.levels.setdefault(name, plain).codes:
                column, rows = np.array(codes)[column], np.array(codes)[rows]
        self.reading.columns.setdefault(name, column)
        return rows

    def _by_formula(self, match: Match, is_whole: bool) -> Feature:
        if is_whole:
            self.reading.whole.add(match.name)
        return Feature(frozenset([match.name]), partial(_apply_formula, match.formula, match.name))

    def _by_lookup(self, name: str, column: np.ndarray, values: np.ndarray) -> Feature:
        lookup = Lookup.of(name, column, values)
        seen = self.reading.seen
        seen[name] = np.intersect1d(seen.get(name, lookup.seen), lookup.seen)
        return Feature(frozenset([name]), lookup.at)

    def _by_function(self, function: DataFunction, is_whole: bool) -> Feature:
        dtypes = {
            name: x.dtype for name, x in self._frame.columns.items() if name in function.reads
        }
        labels = {}
        for name in dtypes:
            column = self._add_input(name, self._frame.columns[name])
            if name in self._frame.labels:
                labels[name] = Lookup.of(name, column, self._frame.as_given(name))
                self.reading.seen[name] = labels[name].seen
            elif is_whole and column.dtype.kind in "iu":
                self.reading.whole.add(name)
        call = function.call if is_whole else function.or_nan  # No whole number can be NaN.
        return Feature(function.reads, partial(_apply_function, call, dtypes, labels))


def _apply_formula(formula: Formula, name: str, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return formula(columns[name])


def _apply_function(
    call: ColumnsFunction,
    dtypes: Mapping[str, np.dtype],
    labels: Mapping[str, Lookup],
    columns: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Call a user's function with labels, and with the frame's dtypes where those lose nothing."""

    def as_given(name: str) -> np.ndarray:
        if name in labels:
            return labels[name].at(columns)
        typed = columns[name].astype(dtypes[name])
        return typed if (typed == columns[name]).all() else columns[name]

    return call({name: as_given(name) for name in dtypes})
