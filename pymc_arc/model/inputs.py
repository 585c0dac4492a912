"""Read the values of a model's inputs and outcomes as people give them: by label and by name."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_arc.graphs.types import Tensor
from pymc_arc.model.values import as_numbers, at_row, folded, plain_label, suggestion

NEW_LEVEL = (
    "A level that is new needs unknowns of its own: declare a model that has it, and pass this "
    "bandit's `history` to the new one's update_many."
)


class Levels(NamedTuple):
    """Labels that stand for whole numbers."""

    labels: Sequence[Hashable]
    positions: bool  # Whether a number is itself such a position, and not a label.
    shown: bool  # Whether values are handed back as labels.
    codes: Sequence[int] = ()  # The number of each label, where that is not its place.

    def encode(self, values: Any, name: str, rows: Sequence[Any] | None) -> Any:
        """The same cells, with positions in place of labels."""
        if self.positions and getattr(getattr(values, "dtype", None), "kind", "O") in "biuf":
            return values
        codes = dict(zip(self.labels, self.codes or range(len(self.labels))))

        def code(cell: Any, row: int) -> Any:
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
        found = [code(cell, row) for row, cell in enumerate(values)]
        return np.array(found) if all(isinstance(x, Number) for x in found) else found

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Labels in place of positions, and None in place of NaN."""
        table = np.fromiter([*self.labels, None], object)
        if self.codes:
            table, labels = np.full(max(self.codes) + 2, None), table[:-1]
            table[list(self.codes)] = labels
        return table[np.nan_to_num(codes, nan=-1).astype(int)]


class Field(NamedTuple):
    """How to read the values of one name."""

    name: str
    shape: tuple[int, ...]  # Of one row's value.
    levels: Levels | None = None
    entries: Sequence[Hashable] = ()  # The labels of a vector's entries.
    arm_axes: int = 0  # How many of its first axes run over the arms.

    def numbers(self, values: Any, rows: Sequence[Any] | None = None) -> np.ndarray:
        """Rows of floats, from one value per entry of ``rows`` or from a single value."""
        if self.entries:
            values = self._by_name(values, rows)
        if self.levels:
            values = self.levels.encode(values, self.name, rows)
        own = self.shape[self.arm_axes :]
        if not self.arm_axes or np.ndim(first_cell(values, rows)) != len(own):
            return as_numbers(values, self.name, self.shape, rows)
        pulled = as_numbers(values, self.name, own, rows)
        pulled = np.expand_dims(pulled, tuple(range(1, 1 + self.arm_axes)))
        return np.array(np.broadcast_to(pulled, (len(pulled), *self.shape)))

    def _by_name(self, values: Any, rows: Sequence[Any] | None) -> Any:
        if isinstance(values, pd.DataFrame):
            return values.iloc[:, self._order(values.columns)]
        if not isinstance(first_cell(values, rows), pd.Series | Mapping):
            return values
        cells = [pd.Series(x) for x in ([values] if rows is None else values)]
        cells = [x.to_numpy()[self._order(x.index)] for x in cells]
        return cells[0] if rows is None else cells

    def _order(self, names: pd.Index) -> Any:
        """Names that have nothing to do with the model's leave the order as it is."""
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
        """Rows of floats as a user would write them."""
        if self.levels and self.levels.shown:
            values = self.levels.decode(values)
        elif not np.isnan(values).any():
            values = values.astype(dtype)
        if values.ndim > 1:
            return pd.Series(list(values), dtype=object)
        return pd.Series(values).infer_objects()


def first_cell(values: Any, rows: Sequence[Any] | None) -> Any:
    if rows is None:
        return values
    return next(iter(values.to_numpy() if isinstance(values, pd.DataFrame) else values), None)


def _nested(value: Any) -> Hashable:
    return tuple(map(_nested, value)) if isinstance(value, list) else value


def nearest(seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the place of the nearest of some numbers, which are in rising order."""
    return np.searchsorted(seen[:-1] + np.diff(seen) / 2, values)


def is_among(seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.isclose(seen[nearest(seen, values)], values, 2e-7, 1e-9 * np.ptp(seen))


class Input(NamedTuple):
    """A datum of the model whose value comes from the arm table or from the context."""

    field: Field
    rowwise: bool  # Whether the model's own value has one entry per row.
    whole: bool  # Whether it is an index or a number of trials.
    signed: bool  # Whether it may be negative.
    seen: np.ndarray | None = None  # In rising order, its only values, if arrays are looked up.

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
        shape = (None, *self.shape) if rows else self.shape
        return pt.TensorType(self.dtype, shape)(self.name)

    def as_given(self, symbol: Tensor) -> Tensor:
        """Return the input as a reward has it: levels that are numbers stand for themselves."""
        levels = self.field.levels
        if levels and not levels.positions and all(isinstance(x, Number) for x in levels.labels):
            return pt.constant(np.array(levels.labels, float))[symbol]
        return symbol

    def present(self, value: np.ndarray) -> Any:
        """One value for a user to hold: a label, a Python number, or an array of its own."""
        shape, levels = self.field.shape, self.field.levels
        if levels and levels.shown:
            return levels.decode(value)
        return value.astype(self.dtype) if shape else int(value) if self.whole else float(value)

    def as_label(self, value: np.ndarray) -> Hashable:
        """The same as part of a label: a vector is a tuple, unless it has just one entry."""
        return (
            _nested(np.squeeze(self.present(value)).tolist()) if self.shape else self.present(value)
        )

    def parse(self, values: Any, rows: Sequence[Any] | None = None) -> np.ndarray:
        """Check one value per entry of ``rows``, or a single value. Returns rows of floats."""
        return self.checked(self.field.numbers(values, rows), rows)

    def checked(self, numbers: np.ndarray, rows: Sequence[Any] | None) -> np.ndarray:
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
