"""The ways in which a frame tells time, and whether an array moves with one of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.arrays.formulas import is_line
from pymc_arc.model.arrays.lookups import is_function_of

_PARTS = ("year", "quarter", "month", "day", "day_of_week", "day_of_year", "hour")
_DATES = ("datetime64", "datetime", "date")
# An array comes in blocks if it changes under half as often as when shuffled, and by a margin of
# so many roots of that count, which is about three sds.
_MARGIN = 1.5


class Clock(NamedTuple):
    """The time of each row."""

    words: str  # What a message calls it.
    elapsed: np.ndarray
    parts: Sequence[np.ndarray] = ()  # Of the calendar, if it has dates.

    @classmethod
    def of_rows(cls, length: int) -> "Clock":
        return cls("the order of the rows", np.arange(length, dtype=float))

    @classmethod
    def of_dates(cls, words: str, dates: np.ndarray) -> "Clock":
        index = pd.DatetimeIndex(dates)
        parts = [np.asarray(getattr(index, x), float) for x in _PARTS]
        rank = np.unique(dates, return_inverse=True)[1].astype(float)
        seconds = np.asarray((index - index.min()).total_seconds())
        return cls(words, seconds, [*parts, 12 * parts[0] + parts[2], rank])

    def has_line(self, values: np.ndarray) -> bool:
        """Whether the values are a trend in time, or in a part of the calendar."""
        return any(is_line(values, x) for x in (self.elapsed, *self.parts))

    def orders(self, values: np.ndarray) -> bool:
        """Whether the values only rise, only fall or come in blocks as time passes."""
        values = values[np.argsort(self.elapsed, kind="stable")].astype(float)
        steps, shares = np.diff(values), np.unique(values, return_counts=True)[1] / len(values)
        shuffled, changes = len(steps) * (1 - shares @ shares), np.count_nonzero(steps)
        is_blocked = changes < min(shuffled / 2, shuffled - _MARGIN * shuffled**0.5)
        return bool(is_blocked or (steps >= 0).all() or (steps <= 0).all())

    def may_make(self, values: np.ndarray) -> bool:
        """Whether the values may be any function of time: steps, a curve or a season."""
        times = (self.elapsed, *self.parts)
        return self.orders(values) or any(is_function_of(values, x, True) for x in times)


def as_dates(values: Any) -> np.ndarray | None:
    """Return dates, periods or ISO text as local times; or None if the values are not such."""
    kind = pd.api.types.infer_dtype(values)
    try:
        if kind == "period":
            found = pd.PeriodIndex(values).to_timestamp()
        elif kind in _DATES or (kind == "string" and _are_iso(values)):
            found = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"))
        else:
            return None
    except (TypeError, ValueError):
        return None
    return np.asarray(found.tz_localize(None).to_series().ffill().bfill())


def _are_iso(texts: Any) -> bool:
    return bool(pd.Series(texts).str.match(r"\d{4}-\d\d(-\d\d|$)").all())


def dates_of(data: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column or index of dates in a frame or dict, with the words for it."""
    columns = {name: x for name, x in data.items() if np.ndim(x) == 1}
    found = {f"the dates in {name!r}": np.asarray(x) for name, x in columns.items()}
    for index in [x.index for x in columns.values() if isinstance(x, pd.Series)][:1]:
        for level in range(index.nlevels):
            words = "the dates in the index" + f"'s level {level}" * (index.nlevels > 1)
            found[words] = index.get_level_values(level)
    for words, values in found.items():
        if (dates := as_dates(values)) is not None:
            yield words, dates


def is_evenly_spaced(values: np.ndarray) -> bool:
    levels = np.unique(values)
    return is_line(levels, np.arange(len(levels)))


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values are a multiple of the rows' numbers, from 0 or from 1."""
    rows, step = np.arange(len(values)), float(values[1]) - float(values[0])
    return step > 0 and any(np.allclose(values / step, rows + first, 1e-4) for first in (0, 1))
