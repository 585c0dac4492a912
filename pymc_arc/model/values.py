"""Turn numbers and labels as users hold them into arrays, or refuse them with the cause."""

import math
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

# One value or a column of values as a user holds it: a number, a label, an array, a Series, a
# frame, a dict, or a list of any of those. It is read by duck typing, so it may be anything.
Cells: TypeAlias = Any
# The label of each row of a column, for messages. None says that there is one value, and no column.
RowLabels: TypeAlias = Sequence[object] | None

MOST_LISTED = 12  # A message lists at most this many labels, so that it can still be read.
# The types of a lone value that can be taken as a number with no further look.
NUMBERS = frozenset({int, float, bool, np.int64, np.int32, np.float64, np.float32, np.bool_})


def plain_label(label: object) -> Hashable:
    """Turn a NumPy scalar into the Python value that it equals, and leave anything else."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    return label.item() if isinstance(label, np.generic) else label


def folded(name: object) -> str:
    """Return a name without its case, its spaces, a byte order mark, or its Unicode form."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff").split())


def listing(labels: Sequence[object]) -> str:
    """Return the first few of some labels as text, for a message."""
    text = ", ".join(map(repr, labels[:MOST_LISTED]))
    return f"{text}, ..." if len(labels) > MOST_LISTED else text


def suggestion(given: object, known: Sequence[object], what: str = "arms") -> str:
    """Return a sentence on which of the ``known`` labels may have been meant by ``given``."""
    for label in known:
        if folded(label) == folded(given):
            if isinstance(label, str) != isinstance(given, str):
                return f"Did you mean {label!r}? One is text and the other is not."
            return f"Did you mean {label!r}? They differ only in case, spaces or Unicode form."
    return f"The {what} are: {listing(known)}." if len(known) else f"There are no {what}."


@dataclass(frozen=True)
class PlacedLabel:
    """The label of a row in a part of a frame, with the row's position in the whole frame."""

    label: object
    position: int


def at_row(rows: RowLabels, position: int) -> str:
    """Return the start of a message about one row of a frame. It is empty for a lone value."""
    if rows is None:
        return ""
    row = rows[position]
    placed = row if isinstance(row, PlacedLabel) else PlacedLabel(row, position)
    label, position = plain_label(placed.label), placed.position
    return f"Row {label!r}: " if label == position else f"Row {label!r} (position {position}): "


def as_numbers(
    values: Cells, name: str, shape: tuple[int, ...], rows: RowLabels = None
) -> np.ndarray:
    """Return floats of shape (len(rows), *shape), or (1, *shape) for a lone value.

    A missing value becomes NaN.
    """
    if rows is None:
        return _cell(values, name, shape, "")[None]
    if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values, pd.DataFrame):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" and values.shape[1:] == shape:
        return np.ma.filled(values.astype(float, copy=False), np.nan)
    cells = [_cell(x, name, shape, at_row(rows, i)) for i, x in enumerate(values)]
    return np.array(cells).reshape(len(rows), *shape)


def _cell(value: Cells, name: str, shape: tuple[int, ...], where: str) -> np.ndarray:
    """Return one row's value as floats of ``shape``. ``where`` begins any message."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{where}{name!r} must have shape {shape}, but is ragged.") from None
    if array.dtype.kind not in "biuf":
        items = np.asarray(value, dtype=object)
        array = np.array([_number(x, name, where) for x in items.ravel()]).reshape(items.shape)
    if array.shape != shape and not (array.size == 1 and np.prod(shape) == 1):
        wanted = f"have shape {shape}" if shape else "be a single number"
        raise ValueError(f"{where}{name!r} must {wanted}, but has shape {array.shape}.")
    return array.astype(float).reshape(shape)


def _number(value: object, name: str, where: str) -> float:
    if value is None or value is pd.NA or value is pd.NaT:
        return np.nan
    if isinstance(value, Real | Decimal | np.bool_):
        try:
            return float(value)
        except OverflowError:
            return np.inf
    kind = "text" if isinstance(value, str | bytes) else f"a {type(value).__name__}"
    raise ValueError(
        f"{where}{name!r} must be a number, but is {kind}: {plain_label(value)!r}. "
        "Convert it first, for example with pd.to_numeric."
    )


def _is_finite_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Check an argument that counts something."""
    if _is_finite_number(value) and value == int(value) and value >= least:
        return int(value)
    raise ValueError(f"`{name}` must be a whole number of {least} or more; got {value!r}.")


def real_number(value: object, name: str, low: float, high: float, closed: bool = False) -> float:
    """Check an argument that lies strictly between two bounds, or on them if ``closed``."""
    if _is_finite_number(value):
        x = float(value)
        if low < x < high or (closed and x in (low, high)):
            return x
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(f"`{name}` must be a number in {interval}; got {value!r}.")


def flag(value: object, name: str) -> bool:
    """Check an argument that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed that is small enough for a float, and so for a state or JSON, to hold exactly."""
    return int(rng.integers(2**52))


def generator(random_seed: object) -> np.random.Generator:
    """Return a generator of our own, so that its state can be saved and nobody else advances it."""
    if isinstance(random_seed, np.random.Generator):
        return np.random.default_rng(random_seed.integers(2**63, size=2))
    seed = None if random_seed is None else whole_number(random_seed, "random_seed", 0)
    return np.random.default_rng(seed)
