"""Read events under one declaration, whichever declaration they were written under.

To *place* an event is to fill in its PLACE column: with one of this declaration's arms, with
OFF_TABLE if its inputs are known and are no arm's, or with UNREAD if it cannot be learnt from.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm

from pymc_arc.model.inputs import Input
from pymc_arc.model.observations import OFF_TABLE, Action, Context, arm_position
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import Where
from pymc_arc.records import totals
from pymc_arc.records.events import ARM, CELLS, NONE, PLACE, UNREAD, WEIGHT, Events, Kind
from pymc_arc.records.form import (
    CONTEXT,
    COUNTS,
    FOREIGN,
    INPUTS,
    OUTCOME,
    Cell,
    censored_name,
    declared_form,
    squares_name,
    widened,
)
from pymc_arc.records.matching import ArmMatcher
from pymc_arc.records.pulls import Pulls, value_shapes
from pymc_arc.records.spending import Spending


def in_record(row: int) -> str:
    """Return the start of a message about a stored event. It names no row."""
    return "In the stored history: "


class EventReader:
    """Converts between events and the arrays of one declaration.

    The events that its methods take must be under a form that begins with ``form``. Then the
    declaration's context and outcomes are always in the same columns.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.form = declared_form(problem)
        self.matcher = ArmMatcher(problem)
        # For each outcome, the cells of its value, its sum of squares, its side and its count.
        self.outcomes = [self.form.named(OUTCOME, x.name) for x in problem.outcomes]
        self.squares = [[x._replace(name=squares_name(x.name)) for x in y] for y in self.outcomes]
        self.sides = [Cell(OUTCOME, censored_name(x.name)) for x in problem.outcomes]
        self._sides = set(self.sides) - set(self.form.cells)  # An outcome may have such a name.
        self.counts = [Cell(COUNTS, x.name) for x in problem.outcomes]
        # The columns of an event that hold this declaration's context, and its outcomes.
        self.context = slice(CELLS, CELLS + problem.context_width)
        self.values = slice(self.context.stop, self.context.stop + sum(map(len, self.outcomes)))
        self._shapes = value_shapes(problem)
        self._ends = np.cumsum([len(x) for x in self.outcomes[:-1]], dtype=int)

    @cached_property
    def spending(self) -> Spending:
        return Spending(self.problem)

    # From this declaration's numbers to events

    def actions(
        self, arm: np.ndarray, context: np.ndarray, inputs: np.ndarray | None = None
    ) -> Events:
        """Return events that say what was done, and nothing yet of what came of it."""
        events = Events.blank(self.form, len(arm), Kind.OUTCOME)
        events.rows[:, ARM] = events.rows[:, PLACE] = arm
        events.rows[:, self.context] = context
        if inputs is None or (arm != OFF_TABLE).all():
            return events
        off_table = np.where((arm == OFF_TABLE)[:, None], inputs, np.nan)
        return events.with_values(self.form.inputs, off_table)

    def from_actions(self, actions: Sequence[Action], contexts: Sequence[Context]) -> Events:
        """Return events with no outcome yet, from an ``Action`` and a ``Context`` for each."""
        count, problem = len(actions), self.problem
        arm = np.array([*map(arm_position, actions)], np.intp)
        context = np.array(contexts, float).reshape(count, problem.context_width)
        return self.actions(arm, context, np.array(actions) if problem.space else None)

    def redirected(self, events: Events, action: Action) -> Events:
        """Return one event with another action."""
        events = events.copy()
        events.rows[:, ARM] = events.rows[:, PLACE] = arm_position(action)
        is_point = type(action) is tuple
        return events.with_values(self.form.inputs, np.array(action)) if is_point else events

    def at_inputs(self, event: Events, changed: Mapping[str, np.ndarray]) -> Events:
        """Return an event with other values of some of the table's inputs."""
        inputs = self._inputs(event, self.form.inputs)
        for item, values in zip(self.problem.layout.columns, self.problem.split_inputs(inputs)):
            values[...] = changed.get(item.name, values)
        [arm] = self.matcher.places(np.maximum(event.numbers(PLACE), NONE), inputs).tolist()
        if arm == UNREAD:
            raise ValueError(f"`actual` must give all of {list(self.problem.arms.table)} here.")
        return self.redirected(event, tuple(inputs[0].tolist()) if arm == OFF_TABLE else arm)

    def flat(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Join an (n, *shape) array for each outcome into the (n, cells) that events hold."""
        return np.hstack([x.reshape(len(x), len(cells)) for x, cells in zip(values, self.outcomes)])

    def events(self, pulls: Pulls) -> Events:
        events = self.actions(pulls.arm, pulls.context, pulls.inputs)
        events.rows[:, WEIGHT] = pulls.weight
        events.rows[:, self.values] = self.flat(pulls.values)
        if pulls.sides is None:
            return events
        return events.with_values(self.sides, np.where(pulls.sides, pulls.sides, np.nan))

    # From events to this declaration's numbers

    def shaped(self, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        """Split the (n, cells) that events hold into an (n, *shape) array for each outcome."""
        parts = np.split(flat, self._ends, axis=1)
        return tuple(x.reshape(len(x), *shape) for x, shape in zip(parts, self._shapes))

    def pulls(self, events: Events, where: Where = in_record) -> Pulls:
        """Return the pulls of the events that are learnt from, with each total split into pulls.

        ``where`` gives the start of an error message about an event.
        """
        [used] = np.nonzero(events.are_learnt())
        learnt = events if len(used) == events.size else events.take(used)
        rows, arm = learnt.rows, learnt.numbers(PLACE)
        inputs = self.inputs(learnt) if (arm == OFF_TABLE).any() else None
        values = self.shaped(rows[:, self.values])
        pulls = Pulls(
            arm, rows[:, self.context], values, rows[:, WEIGHT], used, inputs, self.censored(learnt)
        )
        if np.isnan(count := learnt.totals()).all():
            return pulls
        squares = self.shaped(learnt.get([x for cells in self.squares for x in cells]))
        sums = totals.Sums(pulls, squares, np.nan_to_num(learnt.get(self.counts)), count)
        return totals.split(self.problem, sums, where)

    def spent(self, events: Events) -> np.ndarray:
        """Return what some events have used of each budget, whether or not they are learnt from."""
        total = self.spending(self.pulls(events))
        is_unread = (events.rows[:, PLACE] == UNREAD) & (events.rows[:, WEIGHT] > 0)
        if not is_unread.any():
            return total
        others = events.take(is_unread).copy()
        others.rows[:, PLACE] = 0  # Any arm will do, as only uses that ignore it are counted.
        others.rows[:, self.context] = self.problem.usual_context
        return total + self.spending.of_other_arms(partial(self.pulls, others), others.size)

    def censored(self, events: Events) -> np.ndarray | None:
        """Return the ``Side`` of each value, as (events, outcomes), or None if none is censored."""
        if events.form.places.keys().isdisjoint(self._sides):
            return None
        sides = np.nan_to_num(events.get(self.sides)).astype(np.intp)
        for k, cells in enumerate(self.outcomes):
            is_unshown = np.isnan(events.get(cells)).all(axis=1)
            sides[is_unshown | (self.sides[k] not in self._sides), k] = 0
        return sides if sides.any() else None

    def are_choosable(self, events: Events) -> np.ndarray:
        """Return flags for the events that did what this declaration may choose."""
        return events.rows[:, PLACE] >= (OFF_TABLE if self.problem.space else 0)

    def actions_of(self, events: Events) -> np.ndarray:
        """Return the ``Action`` of each event, or a negative place. In a space they are objects."""
        place = events.numbers(PLACE)
        if not self.problem.space:
            return place
        points = map(tuple, self.inputs(events).tolist())
        return np.fromiter((x if p == OFF_TABLE else p for x, p in zip(points, place)), object)

    def inputs(self, events: Events) -> np.ndarray:
        """Return rows like those of the arm table. An input that only the reward uses may be 0."""
        as_cells = events.rows[:, self.values.stop : CELLS + len(self.form.cells)]
        if (
            as_cells.shape[1] and not np.isnan(as_cells).any()
        ):  # In a space, events have them as cells.
            return as_cells
        arm, given = events.numbers(PLACE), np.nan_to_num(self._inputs(events, self.form.inputs))
        return np.where((arm < 0)[:, None], given, self.problem.table[np.maximum(arm, 0)])

    def _inputs(self, events: Events, cells: Sequence[Cell]) -> np.ndarray:
        """Return the values of some inputs, from each event's arm, its own cells or its context.

        An input may have been a column of the arm table in one declaration, and part of the context
        in another.
        """
        form, in_table = events.form, [x._replace(section=INPUTS) for x in cells]
        columns = {cell: k for k, cell in enumerate(form.inputs)}
        table = widened(form.table, len(columns) + 1)[:, [columns.get(x, -1) for x in in_table]]
        arm = events.numbers(ARM)
        values = np.where((arm == NONE)[:, None], events.get(in_table), table[arm])
        in_context = events.get([x._replace(section=CONTEXT) for x in cells])
        return np.where(np.isnan(values), in_context, values)

    # Events from elsewhere

    def placed(self, events: Events, strict: bool = False) -> Events:
        """Return events with their places here, and with defaults for the inputs that they lack.

        Those of an arm or a level that is not declared are UNREAD. So are those that lack an
        input, or have a value of another shape; but ``strict`` refuses those.
        """
        events = events.copy()
        place, is_unreadable = self.places(events), np.zeros(events.size, bool)
        for item, span in self.problem.context_spans:
            values, lacks = self._context(events, item)
            events.rows[:, CELLS + span.start : CELLS + span.stop] = values
            if strict and (lacks & (place != UNREAD) & (events.rows[:, WEIGHT] > 0)).any():
                raise ValueError(
                    f"The stored history has no {item.name!r} of the shape {item.shape}. If that "
                    "context input is new, give it a default; if it has changed, a new name too."
                )
            is_unreadable |= lacks
        for outcome, cells in zip(self.problem.outcomes, self.outcomes):
            is_misshapen = self._has_other_cells(events, cells, bool(self.problem.arms.shown))
            if not (self.problem.arms.shown or isinstance(outcome.rows.op, pm.Normal)):
                lacks = np.isnan(events.get(cells))  # Only a Normal may show some of its elements.
                is_misshapen |= lacks.any(axis=1) & ~lacks.all(axis=1)
            if strict and (is_misshapen & (place != UNREAD)).any():
                raise ValueError(
                    f"{outcome.name!r} is stored with another shape or other entries than this "
                    "declaration gives it, and those cannot change. To start that outcome afresh, "
                    "give it a new name and make it optional."
                )
            is_unreadable |= is_misshapen
        declared = events.rows[:, CELLS : self.values.stop]
        is_unreadable |= self._has_foreign_level(
            declared, self.form.cells[: declared.shape[1]], events
        )
        events.rows[:, PLACE] = np.where(is_unreadable, UNREAD, place)
        return events

    def carried_over(self, events: Events, before: "EventReader") -> Events:
        """Place again events that ``before`` placed, whose declaration had fewer arms."""
        if before is self:
            return events
        events = events.under(self.form)
        is_off = events.rows[:, PLACE] == OFF_TABLE
        events.rows[is_off, PLACE] = self.places(events.take(is_off))
        return events

    @cached_property
    def _by_text(self) -> dict[str, int]:
        return {label: i for i, label in enumerate(self.form.texts)}

    def places(self, events: Events) -> np.ndarray:
        """Return where each event's arm or inputs are among this declaration's arms."""
        arm = events.numbers(ARM)
        count = 0 if self.problem.space else self.problem.arms.count  # The form's first arms.
        if not len(others := np.flatnonzero((arm == NONE) | (arm >= count))):
            return arm
        named = [self._by_text.get(x, NONE) for x in events.form.texts[count:]]
        named = np.array([*named, NONE])[np.maximum(arm[others] - count, NONE)]
        inputs = self._inputs(events.take(others), self.form.inputs)
        is_gone = self._has_foreign_level(inputs, self.form.inputs, events)
        arm[others] = np.where(is_gone, UNREAD, self.matcher.places(named, inputs))
        return arm

    @staticmethod
    def _has_foreign_level(values: np.ndarray, cells: Sequence[Cell], events: Events) -> np.ndarray:
        """Return flags for the rows of (n, cells) that have a level which is not declared."""
        are_levels = np.array([x.name in events.form.levels for x in cells], bool)
        return np.asarray((values[:, are_levels] >= FOREIGN).any(axis=1))

    def _context(self, events: Events, item: Input) -> tuple[np.ndarray, np.ndarray]:
        """Return one input's values, and flags for the events that lack them."""
        cells = self.form.named(CONTEXT, item.name)
        values = events.get(cells)
        if np.isnan(values).any():
            values = self._inputs(events, cells)
        is_other = self._has_other_cells(events, cells, bool(item.field.arm_axes))
        is_absent = np.isnan(values).all(axis=1) & ~is_other
        if item.name in self.problem.defaults:
            values[is_absent] = self.problem.defaults[item.name].ravel()
        if item.field.arm_axes:  # What a pull would have met on another arm bears on nothing.
            least = np.fmin.reduce(values, axis=1, keepdims=True)
            values = np.where(np.isnan(values), least, values)
        return values, is_other | np.isnan(values).any(axis=1)

    def _has_other_cells(self, events: Events, cells: list[Cell], by_arm: bool) -> np.ndarray:
        """Return flags for the events whose value has elements beyond its declared ``cells``.

        In a value whose first axis is ``by_arm``, the elements of other arms do not count.
        """
        declared = {(len(x.path), x.path[by_arm:]) for x in cells}
        every = events.form.named(*cells[0][:2]) if cells else []
        others = [x for x in every if (len(x.path), x.path[by_arm:]) not in declared]
        return np.asarray(~np.isnan(events.get(others)).all(axis=1))

    def moved(self, events: Events) -> list[str]:
        """Return the arms whose names, in some events, stood for other inputs than they do here."""
        if self.problem.space:
            return []
        others = events.take(events.are_learnt() & (events.rows[:, ARM] >= self.problem.arms.count))
        pairs = np.unique(others.rows[:, [ARM, PLACE]].astype(np.intp), axis=0).tolist()
        labels = ((events.form.texts[arm], place) for arm, place in pairs)
        return sorted(
            {x for x, place in labels if self._by_text.get(x, place) != place and not x.isdigit()}
        )
