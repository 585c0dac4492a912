"""A record as one declaration sees it: the pulls that count, once corrections are made.

An event *stands* if it has weight, has a place in the declaration, and has not been replaced. Where
a model's rows depend on earlier rows, the *window* is the end of the context that holds those.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_arc.model.observations import OFF_TABLE, Rows
from pymc_arc.records import sequence, timing
from pymc_arc.records.events import (
    DECISION,
    KIND,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    WEIGHT,
    Events,
    Kind,
)
from pymc_arc.records.pulls import Pull
from pymc_arc.records.reading import EventReader
from pymc_arc.records.record import EarlierEvents, Record

_OUTCOME = float(Kind.OUTCOME)  # Converted once, as every round writes it.
# A search back from the end of the record widens by this factor, and under forgetting begins with
# this many events. Both are round numbers, which bear only on speed.
_WIDENING = 4
_FIRST_REACH = 1024


class PullCounts(NamedTuple):
    """How many pulls each arm has had, in the first events of a record."""

    size: int  # How many events have been counted.
    pulls: np.ndarray  # (arms + 1,) The last entry is for the pulls that were off the table.


class History(Record):
    """A record with the reader of a declaration, and running counts of its pulls and spending."""

    def __init__(
        self,
        reader: EventReader,
        events: Events | None = None,
        clock: float = 0.0,
        earlier: EarlierEvents | None = None,
        tally: PullCounts | None = None,
    ) -> None:
        super().__init__(Events.blank(reader.form, 0) if events is None else events, clock, earlier)
        self.reader, self.problem = reader, reader.problem
        self._tally = tally or PullCounts(0, np.zeros(self.problem.arms.count + 1))
        self.weight = float(self.tally().pulls.sum())  # The number of pulls.
        # How many events have been counted, and what they used of each budget.
        self._spent: tuple[int, np.ndarray | float] = 0, 0.0
        self._all_stand = self.size  # From this number on, each event is a pull that stands.

    def copy(self) -> "History":
        """Return a history that shares no buffer with this one, and has every event in memory."""
        twin = History(self.reader, self.events(), self.clock, tally=self.tally())
        twin._spent = self._spent
        return twin

    @property
    def played(self) -> int:
        """The number of pulls, rounded to a whole one."""
        return round(self.weight)

    # Adding

    def add_pull(self, pull: Pull) -> None:
        """Add one pull that takes one round, without building a table for it."""
        arm, context, value, decision = pull
        arm, inputs = (OFF_TABLE, arm) if type(arm) is tuple else (arm, ())
        head = arm, 1.0, 1.0, 1.0, decision, NONE, _OUTCOME, self.clock, arm
        self.append([*head, *context, value, *inputs], decision, NONE)
        self.weight += 1

    def add_revision(self, number: int, row: list[float], value: float | None) -> None:
        """Replace an event of at most one scalar pull, given its ``row``. None withdraws it."""
        new = row.copy()
        new[WEIGHT], new[self.reader.values.start] = (0, np.nan) if value is None else (1, value)
        new[PASSES], new[REPLACES] = 0, number
        new[KIND] = Kind.OUTCOME if row[KIND] == Kind.CANCELLATION else row[KIND]
        self.append(new, int(row[DECISION]), number)
        self.weight = self.weight + new[WEIGHT] - row[WEIGHT]
        self._all_stand = self.size

    def extend(self, events: Events, clock: float) -> None:
        super().extend(events, clock)
        self.weight += float(self._change_in_pulls(events).sum())
        self._all_stand = self.size

    def _change_in_pulls(self, events: Events) -> np.ndarray:
        """Return the pulls that some events add at each place, less those that they replace."""
        change = self._by_place(events)
        replaces = events.numbers(REPLACES)
        if len(replaces := replaces[replaces != NONE]):
            change -= self._by_place(self.take(replaces))
        return change

    def _by_place(self, events: Events) -> np.ndarray:
        size, used = len(self._tally.pulls), events.are_learnt()
        places = events.numbers(PLACE)[used] % size  # OFF_TABLE becomes the last.
        counts = np.bincount(places, events.pulls()[used], size)
        return counts.astype(float)

    # Reading

    def tally(self) -> PullCounts:
        """Bring the counts of pulls up to date, and return them."""
        size, pulls = self._tally
        self._tally = PullCounts(self.size, pulls + self._change_in_pulls(self.rows(size)))
        return self._tally

    def spent(self) -> np.ndarray | float:
        """Return what the standing pulls have used of each budget; with no events, just 0."""
        size, total = self._spent
        reader = self.reader
        if size == self.size:
            return total
        if self.problem.layout.windows:  # A correction changes the rows that later ones follow.
            total = reader.spent(self.standing())
        else:
            total = total + reader.spent(new := self.rows(size))
            if (is_later := new.rows[:, REPLACES] != NONE).any():
                gone = self.take(new.numbers(REPLACES)[is_later])
                total = total - reader.spent(gone)
        self._spent = self.size, total
        return total

    def by_arm(self) -> np.ndarray:
        """Return the number of pulls of each arm: whole, unless some weights were not."""
        counts = self.tally().pulls[:OFF_TABLE]
        whole = np.rint(counts)
        return whole.astype(int) if timing.are_equal_sums(counts, whole) else counts

    @property
    def is_on_table(self) -> bool:
        """Whether every pull was of an arm."""
        return not self.tally().pulls[OFF_TABLE]

    @property
    def has_made_up_pulls(self) -> bool:
        """Whether some pulls were invented to match a total, so that only their sums are true.

        A total of Bernoulli outcomes does not count, as it tells how many pulls had each value.
        """
        has_sums = bool(self.standing().are_from_sums().any())
        ops = (x.rows.op for x in self.problem.outcomes)
        return has_sums and not all(isinstance(x, pm.Bernoulli) for x in ops)

    def standing(self, start: int = 0) -> Events:
        """Return the events from a number on that are learnt from, and have not been replaced."""
        if self.problem.layout.windows:  # Each depends on those before it, so all are read.
            return self._in_sequence()[0]
        events = self.rows(start)
        if start >= self._all_stand:
            return events
        stands = events.are_learnt() & events.are_current(start)
        return events if stands.all() else events.take(stands)

    def in_order(self) -> Events:
        """Return the events that stand. A corrected one is where the first version of it was."""
        events = self.events()
        first = np.arange(events.size)
        for number in np.flatnonzero(events.rows[:, REPLACES] != NONE).tolist():
            first[number] = first[int(events.rows[number, REPLACES])]
        [stand] = np.nonzero(events.are_learnt() & events.are_current(0))
        stand = stand[np.argsort(first[stand], kind="stable")]
        keys = None if events.keys is None else events.keys[first[stand]]
        return Events(events.form, events.rows[stand], keys)

    def _in_sequence(self) -> tuple[Events, np.ndarray]:
        """Return the standing events with their windows filled in, and the next pull's window."""
        sequence.require_room(self.problem, (events := self.in_order()).size)
        return sequence.placed_after(self.reader, events, self.problem.first_window)

    def window(self) -> tuple[float, ...]:
        """Return the end of the next pull's context, which holds any rows before it."""
        return tuple(self._in_sequence()[1].tolist()) if self.problem.layout.windows else ()

    def following(self, events: Events) -> Events:
        """Return new events, each with the rows that it would have before it."""
        if not (window := self.window()):
            return events
        sequence.require_room(
            self.problem,
            self.played + int((events.are_learnt() & (events.rows[:, REPLACES] == NONE)).sum()),
        )
        return sequence.placed_after(self.reader, events, np.array(window))[0]

    def weighted(self, events: Events, keep: float, now: float) -> Rows:
        """Return the rows of some events, at the weight that forgetting has left them.

        ``keep`` is the share of its weight that a pull keeps each round, and ``now`` is the clock.
        """
        pulls = self.reader.pulls(events)
        return timing.left_after_forgetting(events, pulls, keep, now).rows(self.problem)

    def past(self, keep: float, now: float) -> Rows:
        """Return all the rows that count, the latest to arrive last."""
        start = 0 if keep == 1 else self._first_remembered(keep)
        return self.weighted(self.standing(start), keep, now)

    def _first_remembered(self, keep: float) -> int:
        """Return a number before which all is forgotten, without reading the whole record."""
        lasts = np.log(timing.FORGOTTEN / max(self.weight, 1)) / np.log(keep)  # In rounds.
        count = _FIRST_REACH
        while count < self.size:
            passes = self.rows(self.size - count).rows[:, PASSES]
            if passes[passes > 0][1:].sum() > lasts:  # The first may end a span begun before it.
                return self.size - count
            count *= _WIDENING
        return 0

    def _latest(self, count: int) -> Events:
        """Return the last ``count`` events that stand, or all if there are fewer."""
        reach = count
        events = self.standing(max(0, self.size - reach))
        while events.size < count and reach < self.size:
            reach *= _WIDENING
            events = self.standing(max(0, self.size - reach))
        return events if events.size <= count else events.take(slice(events.size - count, None))

    def latest(self, count: int) -> Rows:
        """Return the rows of the last ``count`` events that stand."""
        return self.reader.pulls(self._latest(count)).rows(self.problem)

    def recent_inputs(self, count: int) -> np.ndarray:
        """Return the inputs of the latest pulls in a space, as (pulls, table width)."""
        return self.reader.inputs(self._latest(count))

    def recent_contexts(self, count: int) -> np.ndarray:
        """Return the latest contexts, oldest first, made up to ``count`` from the model's rows."""
        recent = self._latest(count).rows[:, self.reader.context]
        if len(recent) == count:
            return recent
        return np.concatenate([self.problem.observed_contexts(count - len(recent)), recent])
