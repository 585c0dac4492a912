"""Check events against a declaration: those that a user hands in, and those that were stored.

A user's events are refused if they cannot have happened. Stored ones may have been written under
another declaration, and must stay in the record. So each is given a *place*: the position of its
arm, ``OFF_TABLE`` for inputs that are no arm's, or ``UNREAD`` if it cannot be learnt from.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks import means
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.observations import OFF_TABLE, Rows, distinct
from pymc_arc.model.support import Where
from pymc_arc.model.values import MOST_LISTED
from pymc_arc.records.events import ARM, CELLS, NONE, PLACE, UNREAD, WEIGHT, Events
from pymc_arc.records.form import Form
from pymc_arc.records.intake import Intake
from pymc_arc.records.reading import in_record


class Vetter(NamedTuple):
    """What events are checked against: a declaration, and its route at the present posterior."""

    intake: Intake
    form: Form  # The columns and labels of the history that the events are to join.
    belief: Belief
    state: State
    method: str  # The route that the user asked for, which may be "auto".

    def checked(self, events: Events, where: Where) -> Events:
        """Return the events that a user hands in, or refuse them if one cannot have happened.

        An outcome of another declaration's decision is let in even if it cannot be learnt from.
        """
        place, possible = events.rows[:, PLACE], self.intake.checker
        is_foreign = (place == UNREAD) | ((place == OFF_TABLE) & (events.rows[:, ARM] != NONE))
        if is_foreign.any():
            place[is_foreign] = UNREAD
            possible.require_plausible(events, where)
        events = possible.checked(events, where, self._conceivable)
        if is_foreign.any():
            events.rows[is_foreign] = self.admitted(events.take(is_foreign)).rows
        return events

    def admitted(
        self, events: Events, strict: bool = False, trusted: np.ndarray | bool = False
    ) -> Events:
        """Return stored events with their places, which are UNREAD for any that cannot be learnt.

        With ``strict``, an event of a declared arm that the model rules out is refused instead.
        ``trusted`` flags the events that this same declaration checked as it wrote them.
        """
        events = self.intake.reader.placed(events.under(self.form), strict)
        place = events.rows[:, PLACE]
        needs_check = ~(trusted & (events.rows[:, ARM] == place)) & (place != UNREAD)
        if not needs_check.any():
            return events
        _mark_unknown_indexes(events, self.intake)
        if strict:
            [of_arms] = np.nonzero(events.rows[:, PLACE] > OFF_TABLE)
            checked = self.intake.checker.checked(events.take(of_arms), in_record)
            events.rows[of_arms] = checked.rows
            needs_check[of_arms] = False
        if len(unchecked := np.flatnonzero(needs_check & events.are_learnt())):
            # Events that did and saw the same thing are checked once.
            columns = np.r_[ARM, PLACE, CELLS : events.rows.shape[1]]
            first, group = distinct(events.rows[np.ix_(unchecked, columns)])
            examples = events.take(unchecked[first])
            _mark_refused(examples, self._require_possible_and_learnable)
            events.rows[np.ix_(unchecked, columns)] = examples.rows[np.ix_(group, columns)]
        return events

    def require_learnable(self, rows: Rows) -> None:
        """Refuse rows that the model allows, but that no route open to this bandit can learn."""
        if rows.sides is None:
            self.belief.require_learnable(rows)
        elif self.method == "conjugate":
            raise ValueError(
                "A censored outcome has no conjugate posterior. Declare the bandit with "
                "method='auto', and pass it this one's `history`."
            )

    def _require_possible_and_learnable(self, events: Events) -> None:
        self.intake.checker.checked(events, in_record, self._conceivable, wary=True)
        self.require_learnable(self.intake.reader.pulls(events).rows(self.intake.problem))

    def _conceivable(self) -> list[np.ndarray]:
        """Return values of the unknowns, under one of which a possible outcome has a density."""
        return means.conceivable_values(self.belief, self.state)


def _mark_unknown_indexes(events: Events, intake: Intake) -> None:
    """Mark as UNREAD the events whose inputs index outside a variable, as a removed level does."""
    problem, layout, reader = intake.problem, intake.problem.layout, intake.reader
    is_index = [x.whole for x in layout.context + layout.columns for _ in np.ndindex(x.shape)]
    if not any(is_index) or not len(rows := np.flatnonzero(events.rows[:, PLACE] != UNREAD)):
        return
    placed = events.take(rows)
    all_inputs = np.hstack([placed.rows[:, reader.context], reader.inputs(placed)])
    first, group = distinct(all_inputs[:, is_index])
    for k, example in enumerate(all_inputs[first]):
        context, inputs = np.split(example, [problem.context_width])
        try:
            problem.try_out(tuple(context.tolist()), inputs)
        except IndexError:
            events.rows[rows[group == k], PLACE] = UNREAD


def _mark_refused(events: Events, require: Callable[[Events], None]) -> None:
    """Mark as UNREAD the events for which ``require`` raises. They are found by bisection."""
    try:
        require(events)
    except ValueError:
        if events.size == 1:
            events.rows[:, PLACE] = UNREAD
            return
        for half in slice(events.size // 2), slice(events.size // 2, None):
            _mark_refused(events.take(half), require)  # A slice is a view, so marks reach `events`.


def warn_of_unread(events: Events, intake: Intake, first: int = 0, decisions: int = 0) -> bool:
    """Warn of stored events that are not learnt as they were written, and say if there were any.

    ``first`` is the number of the first event, and ``decisions`` counts the pending decisions whose
    arms this declaration lacks.
    """
    events = events.take(events.are_current(first))
    unread = np.count_nonzero((events.rows[:, PLACE] == UNREAD) & (events.rows[:, WEIGHT] > 0))
    if moved := intake.reader.moved(events):
        warn(
            f"The arms {moved[:MOST_LISTED]} have other inputs here than in the stored history. "
            "Their rows are learnt at the inputs that they had, and are not counted as those arms' "
            "pulls.",
            SurpriseWarning,
        )
    consequences = []
    if unread:
        consequences.append(f"{unread:,} rows stay stored but are not learnt from")
    if decisions:
        consequences.append(f"{decisions:,} pending decisions stay stored but are not listed")
    if consequences:
        warn(
            "The stored history has arms, levels, inputs or outcomes that this declaration cannot "
            f"take. So {', and '.join(consequences)}.",
            SurpriseWarning,
        )
    return bool(moved or consequences)
