"""Events: a table of numbers, with a ``Form`` that says what they stand for.

An event is a row. It has what was done and what was seen, as the user gave them, and when. One of
no weight teaches nothing: it may close a decision, withdraw a pull or let time pass. A recorded
event is never changed: a correction is a later event that ``REPLACES`` it.

A *total* is an event whose outcomes are sums over several pulls. An event's *place* is where the
present declaration puts it: at one of its arms, at inputs that are no arm's, or nowhere.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.records.form import COUNTS, Cell, Form, recoded, widened
from pymc_arc.records.labels import text

# The columns of an event. Files hold them in this order.
ARM = 0  # The arm's number in the form. An event with no arm may have cells of inputs instead.
WEIGHT = 1  # How many times it occurred.
SPAN = 2  # The rounds over which its pulls are spread evenly; or 0, if they are of one moment.
PASSES = 3  # The rounds by which it moves the clock on.
DECISION = 4  # The id of the decision that it closed.
REPLACES = 5  # The number of the event that it corrects. Events are numbered from 0.
KIND = 6  # A ``Kind``.
# The next two follow from the rest, and are filled in as an event enters a record.
ROUND = 7  # When it began: what had passed before it, or else the round of what it replaces.
PLACE = 8  # For the declaration that holds it: its arm's position, OFF_TABLE or UNREAD.
CELLS = 9  # The form's cells follow.

NONE = -1  # Stands where there is no arm, no decision, or no event to replace.
UNREAD = -2  # The place of an event that a declaration cannot learn from.
EXACT_INTEGERS = 2**53  # Ids and counts are kept as float64, which holds every integer up to this.
_ALIKE_RTOL = 1e-13  # Values this close differ only by the rounding of a few float64 operations.

Selection: TypeAlias = np.ndarray | slice | list[int]  # Picks rows, by position or by flags.


class Kind(IntEnum):
    """What an event records. Files hold these numbers, and databases these names."""

    OUTCOME = 0  # A pull, a weighted row or a total.
    ACTUAL = 1  # An outcome of something other than its decision asked for.
    MADE_UP = 2  # One of some pulls that stand for a total, of which no more is known.
    CANCELLATION = 3  # It closes a decision that has no outcome.
    COUNTED = 4  # It closes a decision whose outcome is within another, larger event.
    DRIFT = 5  # Rounds pass with no pull.


class Events(NamedTuple):
    """A table with a row for each event, and the form that names its columns."""

    form: Form
    rows: np.ndarray  # (events, CELLS + cells) A value that was not given is NaN.
    keys: np.ndarray | None = None  # (events,) The text that identifies each, or None.

    @classmethod
    def blank(cls, form: Form, count: int, kind: Kind = Kind.OUTCOME) -> "Events":
        """Return events of no weight and no time, to be filled in."""
        rows = np.empty((count, CELLS + len(form.cells)), order="F")  # Most work is by column.
        rows[:, CELLS:] = np.nan
        rows[:, :CELLS] = NONE, 0, 0, 0, NONE, NONE, kind, 0, UNREAD
        return cls(form, rows)

    @classmethod
    def passing(cls, form: Form, rounds: float) -> "Events":
        """Return one event that lets some rounds pass, or no event if ``rounds`` is 0."""
        events = cls.blank(form, int(rounds > 0), Kind.DRIFT)
        events.rows[:, PASSES] = rounds
        return events

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, index: Selection) -> "Events":
        return Events(self.form, self.rows[index], None if self.keys is None else self.keys[index])

    def copy(self) -> "Events":
        return self._replace(rows=self.rows.copy())

    def numbers(self, column: int) -> np.ndarray:
        """Return one column as integers."""
        return self.rows[:, column].astype(np.int64)

    def get(self, cells: Sequence[Cell]) -> np.ndarray:
        """Return a column for each of some cells, which is NaN for one that the form lacks."""
        places = np.array([self.form.places.get(x, NONE) for x in cells], np.intp)
        return np.where(places == NONE, np.nan, self.rows[:, CELLS + places])

    def with_values(self, cells: Sequence[Cell], values: np.ndarray) -> "Events":
        """Return a copy with new values in some cells, which the form gains if need be."""
        form = self.form.with_cells(cells)
        rows = widened(self.rows, CELLS + len(form.cells))
        rows[:, [CELLS + form.places[x] for x in cells]] = values.reshape(len(rows), len(cells))
        return Events(form, rows, self.keys)

    def section(self, name: str) -> list[Cell]:
        return [x for x in self.form.cells if x.section == name]

    def totals(self) -> np.ndarray:
        """Return how many pulls each event is the sum of, or NaN if it is not a total."""
        return np.fmax.reduce(self.get(self.section(COUNTS)), axis=1, initial=np.nan)

    def pulls(self) -> np.ndarray:
        """Return how many pulls each event stands for."""
        return self.rows[:, WEIGHT] * np.fmax(self.totals(), 1.0)

    def are_from_sums(self) -> np.ndarray:
        """Return flags for the totals, and for the made-up pulls that stand for a total."""
        return ~np.isnan(self.totals()) | (self.rows[:, KIND] == Kind.MADE_UP)

    def are_learnt(self) -> np.ndarray:
        """Return flags for the events that have weight, and a place in the declaration."""
        return (self.rows[:, PLACE] >= OFF_TABLE) & (self.rows[:, WEIGHT] > 0)

    def are_current(self, first: int) -> np.ndarray:
        """Return flags for the events that no later one in this table replaces.

        ``first`` is the number that the table's first event has in its record.
        """
        is_current, replaced = np.ones(self.size, bool), self.rows[:, REPLACES]
        is_current[replaced[replaced >= first].astype(np.intp) - first] = False
        return is_current

    def under(self, form: Form) -> "Events":
        """Return the same events under another form, with whatever that lacks added to it."""
        if form is self.form:
            return self
        events = self._labelled(form.categories - self.form.levels.keys())
        joint = form.joined(events.form)
        rows = widened(events.rows[:, :CELLS], CELLS + len(joint.form.cells))
        rows[:, ARM] = np.append(joint.arms, NONE)[events.numbers(ARM)]
        places = CELLS + np.array(joint.cells, np.intp)
        rows[:, places] = recoded(events.rows[:, CELLS:], events.form.cells, joint.levels)
        return Events(joint.form, rows, self.keys)

    def _labelled(self, names: frozenset[str]) -> "Events":
        """Return the same events, with each number under these names declared to be a level."""
        form, levels = self.form, {}
        for name in names:
            values = [self.get([x for x in form.cells if x.name == name]).ravel()]
            values += [form.table[:, k] for k, x in enumerate(form.inputs) if x.name == name]
            numbers = np.unique(np.concatenate(values))
            levels[name] = {text(x): x for x in numbers[~np.isnan(numbers)].tolist()}
        return self._replace(form=form.with_levels(levels)) if levels else self


def joined(parts: Sequence[Events]) -> Events:
    """Return one table of several, under a form that begins with the first one's."""
    form, each = parts[0].form, []
    for part in [x for x in parts if x.size] or parts[:1]:
        each.append(part.under(form))
        form = each[-1].form
    if len(each) == 1:
        return each[0]
    rows = np.concatenate([widened(x.rows, CELLS + len(form.cells)) for x in each])
    if all(x.keys is None for x in each):
        return Events(form, rows)
    keys = [np.full(x.size, None) if x.keys is None else x.keys for x in each]
    return Events(form, rows, np.concatenate(keys))


def are_alike(first: Events, second: Events) -> np.ndarray:
    """Return flags for the pairs of events that have the same weight, place and cells."""
    if not first.size:
        return np.zeros(0, bool)
    rows = joined([second, first]).rows
    a, b = np.split(rows[:, np.r_[WEIGHT, PLACE, CELLS : rows.shape[1]]], 2)
    return np.asarray(np.isclose(a, b, _ALIKE_RTOL, 0, equal_nan=True).all(axis=1))
