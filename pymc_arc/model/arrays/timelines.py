"""Find how a frame tells time, by dates or by the order of its rows, and what moves with that."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.arrays.formulas import is_line
from pymc_arc.model.arrays.lookups import is_function_of

_CALENDAR = ("year", "quarter", "month", "day", "day_of_week", "day_of_year", "hour")
_DATE_KINDS = ("datetime64", "datetime", "date")  # As pandas's `infer_dtype` names them.
# Say that an array would change value c times if it were shuffled. It comes in blocks if it changes
# fewer than c / 2 times, and fewer than c - _MARGIN √c, which is about three sds below c.
_MARGIN = 1.5
_COUNT_ERROR = 1e-4  # The relative error that is allowed in a multiple of the rows' numbers.


class Timeline(NamedTuple):
    """The time of each row of a frame."""

    words: str  # What a message calls it.
    elapsed: np.ndarray  # (rows,): the seconds since the first date, or else the row's number.
    # With dates, these are each part of the date, a running count of months, and the date's rank.
    calendar: Sequence[np.ndarray] = ()

    @classmethod
    def of_rows(cls, length: int) -> "Timeline":
        return cls("the order of the rows", np.arange(length, dtype=float))

    @classmethod
    def of_dates(cls, words: str, dates: np.ndarray) -> "Timeline":
        index = pd.DatetimeIndex(dates)
        parts = {name: np.asarray(getattr(index, name), float) for name in _CALENDAR}
        months = 12 * parts["year"] + parts["month"]
        rank = np.unique(dates, return_inverse=True)[1].astype(float)
        seconds = np.asarray((index - index.min()).total_seconds())
        return cls(words, seconds, [*parts.values(), months, rank])

    @property
    def has_dates(self) -> bool:
        return bool(self.calendar)

    def is_trend(self, values: np.ndarray) -> bool:
        """Whether the values are a line in time, or in a part of the calendar."""
        return any(is_line(values, time) for time in (self.elapsed, *self.calendar))

    def orders(self, values: np.ndarray) -> bool:
        """Whether the values only rise, only fall or come in blocks as time passes."""
        values = values[np.argsort(self.elapsed, kind="stable")].astype(float)
        shares = np.unique(values, return_counts=True)[1] / len(values)
        changes = np.count_nonzero(np.diff(values))
        c = (len(values) - 1) * (1 - shares @ shares)
        return bool(changes < min(c / 2, c - _MARGIN * c**0.5)) or is_monotone(values)

    def may_make(self, values: np.ndarray) -> bool:
        """Whether the values may be any function of time: steps, a curve or a season."""
        times = (self.elapsed, *self.calendar)
        return self.orders(values) or any(is_function_of(values, x, is_ordered=True) for x in times)


def dates_of(data: Mapping[str, object]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column or index of dates in ``data``, after what a message calls it."""
    arrays = {name: np.asarray(x) for name, x in data.items()}
    candidates = {f"the dates in {name!r}": x for name, x in arrays.items() if x.ndim == 1}
    index = next((x.index for x in data.values() if isinstance(x, pd.Series)), None)
    if index is not None:
        for level in range(index.nlevels):
            which = f"'s level {level}" if index.nlevels > 1 else ""
            candidates[f"the dates in the index{which}"] = index.get_level_values(level)
    for words, values in candidates.items():
        if (dates := _as_dates(values)) is not None:
            yield words, dates


def _as_dates(values: np.ndarray | pd.Index) -> np.ndarray | None:
    """Return dates, periods or ISO text as local times with no gaps, and None for anything else."""
    kind = pd.api.types.infer_dtype(values)
    try:
        if kind == "period":
            dates = pd.PeriodIndex(values).to_timestamp()
        elif kind in _DATE_KINDS or (kind == "string" and _are_iso(values)):
            dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"))
        else:
            return None
    except (TypeError, ValueError):
        return None
    return np.asarray(dates.tz_localize(None).to_series().ffill().bfill())


def _are_iso(texts: np.ndarray | pd.Index) -> bool:
    return bool(pd.Series(texts).str.match(r"\d{4}-\d\d(-\d\d|$)").all())


def is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return bool((steps >= 0).all() or (steps <= 0).all())


def is_evenly_spaced(values: np.ndarray) -> bool:
    """Whether there are three or more distinct values, and they go by equal steps."""
    levels = np.unique(values)
    return is_line(levels, np.arange(len(levels)))


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values are a positive multiple of the rows' numbers, from 0 or from 1."""
    rows = np.arange(len(values))
    step = float(values[1]) - float(values[0])
    return step > 0 and any(
        np.allclose(values / step, rows + first, rtol=_COUNT_ERROR) for first in (0, 1)
    )
