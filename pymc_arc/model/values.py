"""Numbers and labels as people hold them, turned into arrays or refused with the cause."""

import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

NUMBERS = frozenset({int, float, bool, np.int64, np.int32, np.float64, np.float32, np.bool_})


def plain_label(label: Any) -> Any:
    """A NumPy scalar as the Python value that it equals."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    return label.item() if isinstance(label, np.generic) else label


def folded(name: Any) -> str:
    """A name without its case, its spaces, a byte order mark, or its Unicode form."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff").split())


def suggestion(given: Any, known: Sequence[Any], what: str = "arms") -> str:
    """A sentence on what may have been meant in place of ``given``."""
    for label in known:
        if folded(label) == folded(given):
            if isinstance(label, str) != isinstance(given, str):
                return f"Did you mean {label!r}? One is text and the other is not."
            return f"Did you mean {label!r}? They differ only in case, spaces or Unicode form."
    listed = ", ".join(repr(x) for x in known[:12]) + (", ..." if len(known) > 12 else "")
    return f"The {what} are: {listed}." if len(known) else f"There are no {what}."


def at_row(rows: Sequence[Any] | None, position: int) -> str:
    """The start of a message about one row of a frame; nothing, for a lone value."""
    if rows is None:
        return ""
    label = plain_label(rows[position])
    return f"Row {label!r}: " if label == position else f"Row {label!r} (position {position}): "


def as_numbers(
    values: Any, name: str, shape: tuple[int, ...], rows: Sequence[Any] | None = None
) -> np.ndarray:
    """Floats of ``(len(rows), *shape)``, or ``(1, *shape)`` for a lone value. Missing is NaN."""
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


def _cell(value: Any, name: str, shape: tuple[int, ...], where: str) -> np.ndarray:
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


def _number(value: Any, name: str, where: str) -> float:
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


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Check an argument that counts something."""
    counts = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not counts or value != int(value) or value < least:
        raise ValueError(f"`{name}` must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def real_number(value: Any, name: str, low: float, high: float, closed: bool = False) -> float:
    """Check an argument that lies strictly between two bounds, or on them if ``closed``."""
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(x := float(value)):  # noqa: SIM102
        if low < x < high or (closed and x in (low, high)):
            return x
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(f"`{name}` must be a number in {interval}; got {value!r}.")


def flag(value: Any, name: str) -> bool:
    """Check an argument that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def generator(random_seed: Any) -> np.random.Generator:
    """A generator of our own, so that its state can be saved and nobody else advances it."""
    if isinstance(random_seed, np.random.Generator):
        random_seed = random_seed.integers(2**63, size=2)
    elif random_seed is not None:
        random_seed = whole_number(random_seed, "random_seed", 0)
    return np.random.default_rng(random_seed)
