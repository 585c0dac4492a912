"""The record of a bandit: a list of events that is only ever added to.

An event's *number* is its position in the list. An event is *current* until a later one replaces
it.
"""

from array import array
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from pymc_arc.records.events import (
    CELLS,
    DECISION,
    NONE,
    PASSES,
    REPLACES,
    ROUND,
    SPAN,
    Events,
    joined,
)
from pymc_arc.records.form import Form, widened

# These are round numbers, which bear only on speed and memory.
_PAGE = 1024  # Decision ids in one page of the index.
_AT_ONCE = 8192  # Events that are copied together, which is few enough to stay in the cache.
_ROW_COST = 50  # Reading one event by itself is taken to cost as much as copying this many.


def _add_to(data: "array[float]", events: Events) -> None:
    for start in range(0, events.size, _AT_ONCE):
        data.frombytes(events.rows[start : start + _AT_ONCE].tobytes())


class EarlierEvents:
    """The first events of a record, which are left where they are stored until they are needed.

    This class has none. A store subclasses it, sets ``size`` and provides ``take``.
    """

    size = 0

    def take(self, numbers: np.ndarray) -> Events:
        raise NotImplementedError

    @cached_property
    def index(self) -> "_EventIndex":
        return _EventIndex(self.take(np.arange(self.size)), 0)


class _EventIndex:
    """Finds an event's number by its decision, its key, or the event that it replaces."""

    def __init__(self, events: Events, first: int) -> None:
        # Ids have few gaps, so pages of numbers take a tenth of the memory that a dict would.
        self._pages: dict[int, array[int]] = {}
        self.keyed: dict[str, int] = {}  # The first event that had each key, in their order.
        self.successors: dict[int, int] = {}  # From each replaced event to its replacement.
        self.extend(events, first)

    def _page(self, page: int) -> "array[int]":
        return self._pages.get(page) or self._pages.setdefault(page, array("q", [NONE]) * _PAGE)

    def add(self, number: int, decision: int, replaces: int) -> None:
        if replaces != NONE:
            self.successors[replaces] = number
        elif decision != NONE:
            self._page(decision // _PAGE)[decision % _PAGE] = number

    def extend(self, events: Events, first: int) -> None:
        """Add some events, the first of which has the number ``first``."""
        decisions, replaces = events.rows[:, DECISION], events.rows[:, REPLACES]
        [later] = np.nonzero(replaces != NONE)
        self.successors.update(zip(replaces[later].astype(int).tolist(), (first + later).tolist()))
        [closing] = np.nonzero((decisions != NONE) & (replaces == NONE))
        closing = closing[np.argsort(decisions[closing], kind="stable")]
        pages, places = np.divmod(decisions[closing].astype(np.int64), _PAGE)
        for start, stop in pairwise([*np.flatnonzero(np.diff(pages, prepend=NONE)), len(pages)]):
            page = np.frombuffer(self._page(int(pages[start])), np.int64)
            page[places[start:stop]] = first + closing[start:stop]
        for number, key in enumerate(() if events.keys is None else events.keys, first):
            if key is not None:
                self.keyed[key] = number

    def closing(self, decision: int) -> int:
        """Return the number of the event that first closed a decision, or NONE."""
        page, place = divmod(decision, _PAGE)
        return self._pages[page][place] if page in self._pages else NONE

    def forget(self, rows: np.ndarray, first: int) -> None:
        """Drop the last events, given their rows and the number of the first."""
        for decision, replaces in rows[:, [DECISION, REPLACES]].astype(np.int64).tolist():
            if replaces != NONE:
                self.successors.pop(replaces, None)
            else:
                self.add(NONE, decision, NONE)
        while self.keyed and next(reversed(self.keyed.values())) >= first:
            self.keyed.popitem()


class Record:
    """A growing list of events under one form, with the clock that they have led to.

    A change is made on a ``draft``, which shares this record's buffer and index and only writes
    beyond its end. So a draft costs a microsecond, and dropping it undoes all that it did. Only the
    latest draft may be used.
    """

    def __init__(self, events: Events, clock: float, earlier: EarlierEvents | None = None) -> None:
        """``events`` have their rounds already, and come after any ``earlier`` ones."""
        self.clock = clock  # The rounds that have passed.
        self._earlier = earlier or EarlierEvents()
        self.size = self._earlier.size + events.size
        self._hold(events)

    def _hold(self, events: Events) -> None:
        """Put some events in a new buffer and index, which nothing else shares."""
        self.form, self._width = events.form, events.rows.shape[1]
        self._data = array("d")
        _add_to(self._data, events)
        self._stop = len(self._data)  # What lies beyond is a later draft's.
        self._index = _EventIndex(events, self._earlier.size)

    def draft(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def __getstate__(self) -> dict[str, object]:
        """Copy the buffer first, as a draft in another thread may be writing to it."""
        twin = self.draft()
        twin._hold(self.events(self._earlier.size))
        return twin.__dict__

    # Reading

    def _held(self, start: int, stop: int) -> np.ndarray:
        """Return a copy of some rows of the buffer, which could not grow while a view existed."""
        first, last = ((x - self._earlier.size) * self._width for x in (start, stop))
        return np.frombuffer(self._data[first:last]).reshape(-1, self._width)

    def rows(self, start: int = 0) -> Events:
        """Return the events from a number on, without their keys."""
        split = self._earlier.size
        held = Events(self.form, self._held(max(start, split), self.size))
        if start >= split:
            return held
        return joined([self._earlier.take(np.arange(start, split)).under(self.form), held])

    def events(self, start: int = 0) -> Events:
        """Return the events from a number on, with their keys."""
        events = self.rows(start)
        keyed = self._index.keyed.copy()
        keys = np.full(events.size, None) if events.keys is None else events.keys.copy()
        for key, number in reversed(keyed.items()):
            if number < start:
                break
            if number < self.size:
                keys[number - start] = key
        return events._replace(keys=keys) if keyed else events

    def take(self, numbers: np.ndarray) -> Events:
        """Return some events, at a cost that does not grow with the record."""
        is_held = numbers >= self._earlier.size
        rows = np.empty((len(numbers), self._width))
        if _ROW_COST * len(numbers) < self.size:
            held = [self.row(x) for x in numbers[is_held].tolist()]
            rows[is_held] = np.reshape(held, (-1, self._width))
        else:
            every = self._held(self._earlier.size, self.size)
            rows[is_held] = every[numbers[is_held] - self._earlier.size]
        if not is_held.all():
            rows[~is_held] = self._earlier.take(numbers[~is_held]).under(self.form).rows
        return Events(self.form, rows)

    def row(self, number: int) -> list[float]:
        """Return one event as a list, which is quicker than ``take``."""
        if (first := (number - self._earlier.size) * self._width) < 0:
            return list(self.take(np.array([number])).rows[0].tolist())
        return self._data[first : first + self._width].tolist()

    def closing(self, decision: int) -> int:
        """Return the number of the current event that closed a decision, or NONE."""
        number = self._index.closing(decision)
        if not 0 <= number < self.size:
            number = self._earlier.index.closing(decision) if self._earlier.size else NONE
        return self._current(number)

    def keyed(self, keys: Iterable[str | None]) -> np.ndarray:
        """Return the number of the current event that has each key, or NONE."""
        numbers = []
        for key in keys:
            number = NONE if key is None else self._index.keyed.get(key, self.size)
            if key is not None and number >= self.size:
                number = self._earlier.index.keyed.get(key, NONE) if self._earlier.size else NONE
            numbers.append(self._current(number))
        return np.array(numbers, np.int64)

    def _current(self, number: int) -> int:
        """Follow an event's corrections, and return the number of the last."""
        if 0 <= number < self._earlier.size:
            while number in self._earlier.index.successors:
                number = self._earlier.index.successors[number]
        while (later := self._index.successors.get(number, self.size)) < self.size:
            number = later
        return number

    # Adding

    def _drop_later_drafts(self) -> None:
        """Remove what abandoned drafts have written beyond this record's end."""
        rows = np.frombuffer(self._data[self._stop :]).reshape(-1, self._width)
        self._index.forget(rows, self.size)
        del self._data[self._stop :]

    def append(self, row: list[float], decision: int, replaces: int) -> None:
        """Add one event that has its round already. Cells that it lacks at the end are NaN.

        ``decision`` and ``replaces`` repeat those entries of the row, as integers for the index.
        """
        if len(self._data) > self._stop:
            self._drop_later_drafts()
        if len(row) < self._width:
            row += [np.nan] * (self._width - len(row))
        self._data.fromlist(row)
        self._index.add(self.size, decision, replaces)
        self._stop += self._width
        self.size += 1
        self.clock += row[PASSES]

    def timed(self, events: Events) -> tuple[Events, float]:
        """Fill in the rounds that some events would have here, and return the clock after them.

        A correction takes the round and the span of the event that it replaces.
        """
        events = events.under(self.form)
        rows, replaces = events.rows, events.numbers(REPLACES)
        clocks = np.cumsum(np.append(self.clock, rows[:, PASSES]))
        rows[:, ROUND] = clocks[:-1]
        when = [ROUND, SPAN]
        if len(older := np.flatnonzero((replaces != NONE) & (replaces < self.size))):
            rows[np.ix_(older, when)] = self.take(replaces[older]).rows[:, when]
        for row in np.flatnonzero(replaces >= self.size).tolist():
            rows[row, when] = rows[replaces[row] - self.size, when]
        return events, float(clocks[-1])

    def extend(self, events: Events, clock: float) -> None:
        """Add the events that ``timed`` has returned, and move on to its clock."""
        if events.form is not self.form:
            self._widen(events.form)
        if len(self._data) > self._stop:
            self._drop_later_drafts()
        _add_to(self._data, events)
        self._index.extend(events, self.size)
        self._stop = len(self._data)
        self.size += events.size
        self.clock = clock

    def _widen(self, form: Form) -> None:
        """Change to a form that begins with the present one, and make room for its new cells."""
        if len(form.cells) > len(self.form.cells):
            held = self.events(self._earlier.size)
            self._hold(Events(form, widened(held.rows, CELLS + len(form.cells)), held.keys))
        self.form = form
