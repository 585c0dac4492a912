"""The one kind of event, as a table of numbers with a form that says what they stand for.

An event is a row. It has what was done and what was seen, as the user gave them, and its place in
time. One of no weight teaches nothing: it may close a decision, withdraw a pull or let time pass.
Nothing is ever changed: a correction is a later event that ``REPLACES`` an earlier one.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.records.form import COUNTS, Cell, Form, recoded, widened
from pymc_arc.records.labels import text

ARM = 0  # Its number in the form. An event with none may have cells of inputs in its place.
WEIGHT = 1  # How many times it occurred.
SPAN = 2  # The rounds over which its pulls are spread evenly; or 0, if they are of one moment.
PASSES = 3  # The rounds by which it moves the clock on.
DECISION = 4  # The id of the decision that it closed.
REPLACES = 5  # The number of the event that it corrects. Events are numbered from 0.
KIND = 6
# The next two follow from the rest, and are filled in as an event enters a record.
ROUND = 7  # When it began: what had passed before it, or else the round of what it replaces.
PLACE = 8  # For the declaration that holds it: its arm's position, OFF_TABLE or UNREAD.
CELLS = 9  # The form's cells follow.

NONE = -1  # For an arm, a decision or an event to replace.
UNREAD = -2  # The place of an event that a declaration cannot learn from.


class Kind(IntEnum):
    OUTCOME = 0
    ACTUAL = 1  # An outcome of something other than its decision asked for.
    MADE_UP = 2  # One of some pulls that stand for a total, of which no more is known.
    CANCELLATION = 3
    COUNTED = 4  # It closes a decision whose outcome is within another, larger event.
    DRIFT = 5


class Events(NamedTuple):
    form: Form
    rows: np.ndarray
    keys: np.ndarray | None = None  # Text, or None for a row that has no key.

    @classmethod
    def blank(cls, form: Form, count: int, kind: Kind = Kind.OUTCOME) -> "Events":
        """Return events of no weight and no time, to be filled in."""
        rows = np.empty((count, CELLS + len(form.cells)), order="F")  # Most work is by column.
        rows[:, CELLS:] = np.nan
        rows[:, :CELLS] = NONE, 0, 0, 0, NONE, NONE, kind, 0, UNREAD
        return cls(form, rows)

    @classmethod
    def passing(cls, form: Form, rounds: float) -> "Events":
        """Return what lets some rounds pass: an event, unless there are none."""
        events = cls.blank(form, int(rounds > 0), Kind.DRIFT)
        events.rows[:, PASSES] = rounds
        return events

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, index: Any) -> "Events":
        return Events(self.form, self.rows[index], None if self.keys is None else self.keys[index])

    def copy(self) -> "Events":
        return self._replace(rows=self.rows.copy())

    def numbers(self, column: int) -> np.ndarray:
        return self.rows[:, column].astype(np.int64)

    def get(self, cells: Sequence[Cell]) -> np.ndarray:
        """Return a column for each of some cells, which is NaN for one that the form lacks."""
        places = np.array([self.form.places.get(x, NONE) for x in cells], np.intp)
        return np.where(places == NONE, np.nan, self.rows[:, CELLS + places])

    def with_values(self, cells: Sequence[Cell], values: np.ndarray) -> "Events":
        form = self.form.with_cells(cells)
        rows = widened(self.rows, CELLS + len(form.cells))
        rows[:, [CELLS + form.places[x] for x in cells]] = values.reshape(len(rows), len(cells))
        return Events(form, rows, self.keys)

    def section(self, name: str) -> list[Cell]:
        return [x for x in self.form.cells if x.section == name]

    def totals(self) -> np.ndarray:
        """Return how many pulls each is the sum of, or NaN if it is not a total."""
        return np.fmax.reduce(self.get(self.section(COUNTS)), axis=1, initial=np.nan)

    def pulls(self) -> np.ndarray:
        """Return how many pulls each stands for."""
        return self.rows[:, WEIGHT] * np.fmax(self.totals(), 1.0)

    def are_learnt(self) -> np.ndarray:
        """Return flags for those that have something to teach the declaration that holds them."""
        return (self.rows[:, PLACE] >= OFF_TABLE) & (self.rows[:, WEIGHT] > 0)

    def are_current(self, first: int) -> np.ndarray:
        """Return flags for those that no later one here replaces, given the number of the first."""
        found, replaced = np.ones(self.size, bool), self.rows[:, REPLACES]
        found[replaced[replaced >= first].astype(np.intp) - first] = False
        return found

    def under(self, form: Form) -> "Events":
        """Return the same events under another form, with whatever that lacks added to it."""
        if form is self.form:
            return self
        own = self._labelled(form.categories - self.form.levels.keys())
        joint = form.joined(own.form)
        rows = widened(own.rows[:, :CELLS], CELLS + len(joint.form.cells))
        rows[:, ARM] = np.append(joint.arms, NONE)[own.numbers(ARM)]
        places = CELLS + np.array(joint.cells, np.intp)
        rows[:, places] = recoded(own.rows[:, CELLS:], own.form.cells, joint.levels)
        return Events(joint.form, rows, self.keys)

    def _labelled(self, names: frozenset[str]) -> "Events":
        """Return the same with the numbers under some names taken for labels."""
        form, levels = self.form, {}
        for name in names:
            values = [self.get([x for x in form.cells if x.name == name]).ravel()]
            values += [form.table[:, k] for k, x in enumerate(form.inputs) if x.name == name]
            found = np.unique(np.concatenate(values))
            levels[name] = {text(x): x for x in found[~np.isnan(found)].tolist()}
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
    """Return flags for the pairs of events that say the same, to within rounding."""
    if not first.size:
        return np.zeros(0, bool)
    rows = joined([second, first]).rows
    a, b = np.split(rows[:, np.r_[WEIGHT, PLACE, CELLS : rows.shape[1]]], 2)
    return np.asarray(np.isclose(a, b, 1e-13, 0, equal_nan=True).all(axis=1))
