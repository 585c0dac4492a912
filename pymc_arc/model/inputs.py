"""Read the values of a model's inputs and outcomes as people give them: by label and by name."""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.values import (
    Cells,
    RowLabels,
    as_numbers,
    at_row,
    folded,
    plain_label,
    suggestion,
)

# Two numbers count as equal if a cast to 32 bits could explain their relative difference. That
# format's precision is 1.2e-7.
FLOAT32_ROUNDING = 2e-7
_NEAR_ZERO = 1e-9  # The absolute tolerance of ``is_among``, as a share of the range. Not tuned.
NEW_LEVEL = (
    "A level that is new needs unknowns of its own: declare a model that has it, and pass this "
    "bandit's `history` to the new one's update_many."
)


class Levels(NamedTuple):
    """The labels of a categorical input or outcome, which the model holds as whole numbers."""

    labels: Sequence[Hashable]
    positions: bool  # Whether a number that a user gives is the model's own, and not a label.
    shown: bool  # Whether values are handed back as labels.
    codes: Sequence[int] = ()  # The number of each label, where that is not its place.

    def encode(self, values: Cells, name: str, rows: RowLabels) -> Cells:
        """Put the model's numbers in place of labels, and NaN in place of what is missing."""
        if self.positions and getattr(getattr(values, "dtype", None), "kind", "O") in "biuf":
            return values
        codes = dict(zip(self.labels, self.codes or range(len(self.labels))))

        def code(cell: Cells, row: int) -> Cells:
            if isinstance(cell, list | np.ndarray | pd.Series) and np.ndim(cell):
                return [code(x, row) for x in cell]
            if self.positions and isinstance(cell, Number | np.bool_):
                return cell
            if isinstance(cell, Hashable) and plain_label(cell) in codes:
                return codes[plain_label(cell)]
            if pd.isna(cell) is True:
                return np.nan
            where, hint = at_row(rows, row), suggestion(cell, self.labels, "levels")
            raise ValueError(
                f"{where}{name!r} has no level {plain_label(cell)!r}. {hint} {NEW_LEVEL}"
            )

        if rows is None:
            return code(values, 0)
        coded = [code(cell, row) for row, cell in enumerate(values)]
        return np.array(coded) if all(isinstance(x, Number) for x in coded) else coded

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Put labels in place of the model's numbers, and None in place of NaN."""
        table = np.fromiter([*self.labels, None], object)  # NaN is sent to the last entry.
        if self.codes:
            labels = table[:-1]
            table = np.full(max(self.codes) + 2, None)
            table[list(self.codes)] = labels
        return table[np.nan_to_num(codes, nan=-1).astype(int)]


class Field(NamedTuple):
    """The shape and the labels of one input or outcome, by which a user's values are read."""

    name: str
    shape: tuple[int, ...]  # The shape of one row's value.
    levels: Levels | None = None  # The labels of its values, if it is categorical.
    entries: Sequence[Hashable] = ()  # The labels of a vector's entries.
    arm_axes: int = 0  # How many of its first axes run over the arms.
    unused: bool = False  # Whether it is declared as context, though a pull does not depend on it.

    def numbers(self, values: Cells, rows: RowLabels = None) -> np.ndarray:
        """Return floats, (rows, *shape), from one value for each of ``rows`` or from a lone value.

        Where the field has a value for each arm, a row may give just the pulled arm's, which is
        then repeated for all.
        """
        try:
            return self._read(values, rows)
        except ValueError as error:
            if not self.unused:
                raise
            raise ValueError(
                "Once an arm is chosen, neither the outcomes nor the reward depend on "
                f"{self.name!r}, so leave it out of `context`. {error}"
            ) from None

    def _read(self, values: Cells, rows: RowLabels) -> np.ndarray:
        if self.entries:
            values = self._by_name(values, rows)
        if self.levels:
            values = self.levels.encode(values, self.name, rows)
        one_arm = self.shape[self.arm_axes :]
        if not self.arm_axes or np.ndim(first_cell(values, rows)) != len(one_arm):
            return as_numbers(values, self.name, self.shape, rows)
        pulled = as_numbers(values, self.name, one_arm, rows)
        pulled = np.expand_dims(pulled, tuple(range(1, 1 + self.arm_axes)))
        return np.array(np.broadcast_to(pulled, (len(pulled), *self.shape)))

    def _by_name(self, values: Cells, rows: RowLabels) -> Cells:
        """Put the entries of vectors that come with names into the model's order."""
        if isinstance(values, pd.DataFrame):
            return values.iloc[:, self._order(values.columns)]
        if not isinstance(first_cell(values, rows), pd.Series | Mapping):
            return values
        cells = [pd.Series(x) for x in ([values] if rows is None else values)]
        cells = [x.to_numpy()[self._order(x.index)] for x in cells]
        return cells[0] if rows is None else cells

    def _order(self, names: pd.Index) -> slice | list[int]:
        """Return where ``names`` has each entry. Names unlike the model's keep their order."""
        unrelated = set(map(folded, names)).isdisjoint(map(folded, self.entries))
        if unrelated or isinstance(names, pd.RangeIndex):
            return slice(None)
        if len(names) != len(self.entries) or set(names) != set(self.entries):
            raise ValueError(
                f"{self.name!r} has the entries {list(self.entries)} in the model, but is given "
                f"{list(names)}. Give each of them once, by its name."
            )
        return [names.get_loc(x) for x in self.entries]

    def column(self, values: np.ndarray, dtype: str) -> pd.Series:
        """Turn rows of floats into a column as a user would write it, with labels for levels."""
        if self.levels and self.levels.shown:
            values = self.levels.decode(values)
        elif not np.isnan(values).any():
            values = values.astype(dtype)
        if values.ndim > 1:
            return pd.Series(list(values), dtype=object)
        return pd.Series(values).infer_objects()


def first_cell(values: Cells, rows: RowLabels) -> Cells:
    """Return the first row's value, None for an empty column, or a lone value itself."""
    if rows is None:
        return values
    return next(iter(values.to_numpy() if isinstance(values, pd.DataFrame) else values), None)


def _nested(value: object) -> Hashable:
    """Turn nested lists into nested tuples."""
    return tuple(map(_nested, value)) if isinstance(value, list) else value


def nearest(seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each value the position of the nearest of ``seen``, which is in rising order."""
    return np.searchsorted(seen[:-1] + np.diff(seen) / 2, values)


def is_among(seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Say for each value whether it is one of ``seen``, in rising order, up to rounding."""
    closest = seen[nearest(seen, values)]
    return np.isclose(closest, values, FLOAT32_ROUNDING, _NEAR_ZERO * np.ptp(seen))


class Input(NamedTuple):
    """A datum of the model whose value comes from the arm table or from the context."""

    field: Field
    rowwise: bool  # Whether the model's own value has one entry per row.
    whole: bool  # Whether it is an index or a number of trials.
    signed: bool  # Whether it may be negative.
    # Its only allowed values, in rising order, if the model has an array known only at those.
    seen: np.ndarray | None = None

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def shape(self) -> tuple[int, ...]:
        return self.field.shape

    @property
    def dtype(self) -> str:
        return "int64" if self.whole else "float64"

    def symbol(self, rows: bool) -> Tensor:
        """Return a new symbol for the input, with a first axis of any length if ``rows``."""
        shape = (None, *self.shape) if rows else self.shape
        return pt.TensorType(self.dtype, shape)(self.name)

    def as_given(self, symbol: Tensor) -> Tensor:
        """Return the input as a reward takes it: levels that are numbers stand for themselves."""
        levels = self.field.levels
        if levels and not levels.positions and all(isinstance(x, Number) for x in levels.labels):
            return pt.constant(np.array(levels.labels, float))[symbol]
        return symbol

    def present(self, value: np.ndarray) -> Cells:
        """Return one value for a user to hold: a label, a Python number, or a new array."""
        shape, levels = self.field.shape, self.field.levels
        if levels and levels.shown:
            return levels.decode(value)
        if shape:
            return value.astype(self.dtype)
        return int(value) if self.whole else float(value)

    def as_label(self, value: np.ndarray) -> Hashable:
        """Return one value as part of an arm's label. A vector of several entries is a tuple."""
        shown = self.present(value)
        return _nested(np.squeeze(shown).tolist()) if self.shape else shown

    def parse(self, values: Cells, rows: RowLabels = None) -> np.ndarray:
        """Read and check a value for each of ``rows``, or a lone one, as floats (rows, *shape)."""
        return self.checked(self.field.numbers(values, rows), rows)

    def checked(self, numbers: np.ndarray, rows: RowLabels) -> np.ndarray:
        """Return rows of floats as they are, or refuse the first that the input cannot take."""
        bad = np.isnan(numbers)
        cause = "is missing"
        if not bad.any() and self.whole:
            bad = ~np.isfinite(numbers) | (numbers != np.floor(numbers))
            bad |= (numbers < 0) & (not self.signed)
            cause = "must be a whole number of 0 or more, as the model indexes or counts by it"
        if not bad.any() and self.seen is not None:
            bad = ~is_among(self.seen, numbers)
            cause = (
                "must be a value that `data` has, as the model holds an array that is known only "
                "at those, unless you add to `data` the function of the frame that makes it"
            )
        if bad.any():
            where = at_row(rows, int(np.argwhere(bad)[0][0]))
            raise ValueError(f"{where}{self.name!r} {cause}; got {numbers[bad][0]}.")
        return numbers


def flat_spans(items: Sequence[Input]) -> list[slice]:
    """Return where each input lies in a row in which all are flattened and joined."""
    ends = [0, *accumulate(math.prod(item.shape) for item in items)]
    return list(map(slice, ends, ends[1:]))
