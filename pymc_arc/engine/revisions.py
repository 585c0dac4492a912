"""The plans for ``revise`` and ``update_many(ids=...)``, which find decisions by their ids.

``changes.py`` says what a plan is. A decision that is not pending has a *closing event* in the
history. That is never edited: a correction is a new event that ``REPLACES`` it, by its number.
"""

import math
from collections.abc import Hashable
from functools import partial
from itertools import chain
from numbers import Integral

import numpy as np
import pandas as pd

from pymc_arc.engine.changes import Change, no_row_prefix, of_drift
from pymc_arc.engine.learner import Amendment, Learner
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import OFF_TABLE
from pymc_arc.model.values import at_row
from pymc_arc.records import timing
from pymc_arc.records.columns import decision_ids, require_as_decided
from pymc_arc.records.decisions import Decision, described, events_of
from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    WEIGHT,
    Events,
    Kind,
    are_alike,
    joined,
)
from pymc_arc.records.form import OUTCOME
from pymc_arc.records.given import Given
from pymc_arc.records.ignored import require_unchanged
from pymc_arc.records.labels import text
from pymc_arc.records.pending import Ledger, lost


def of_revision(
    learner: Learner, ledger: Ledger, decision_or_id: object, observed: object
) -> Change:
    """Plan ``revise``. If the outcome stays as it was, the change is empty."""
    given_id = decision_or_id.id if isinstance(decision_or_id, Decision) else decision_or_id
    if not isinstance(given_id, (int, Integral)) or isinstance(given_id, bool):
        raise ValueError(f"`revise` takes a Decision or its id; got {decision_or_id!r}.")
    id = int(given_id)
    with ledger.lock:
        is_pending = ledger.get(id) is not None
    if is_pending:
        raise ValueError(f"Decision {id} is still pending, so settle it with update.")
    number = _closing_number(learner, ledger, id)
    row = learner.history.row(number)
    if row[KIND] == Kind.COUNTED:
        raise ValueError(_counted_message(id))
    if isinstance(decision_or_id, Decision):
        _require_made_here(learner, ledger, decision_or_id, row)
    if amendment := _as_amendment(learner, number, row, observed):
        return amendment, ()
    before = learner.history.take(np.array([number]))
    after = _replacing(before, np.array([number]))
    if observed is None:
        after.rows[:, [CELLS + after.form.places[x] for x in after.section(OUTCOME)]] = np.nan
        after.rows[:, WEIGHT] = 0
    else:
        intake, arm = learner.intake, int(row[PLACE])
        given = intake.one(observed, arm)
        named = intake.named_outcomes(np.array([arm]), given)
        for k, values in named.items():
            after = after.with_values(intake.reader.outcomes[k], values)
        after.rows[:, WEIGHT] = 1
        after = learner.checked(intake.with_sides(after, given, named), no_row_prefix)
    return after.take(~are_alike(after, before)), ()


def _as_amendment(
    learner: Learner, number: int, row: list[float], observed: object
) -> Amendment | None:
    """Return a revision in its quick form, if it changes or withdraws one ordinary number."""
    arm = int(row[PLACE])
    if arm < 0 or learner.drift is not None or not learner.intake.checker.scalar:
        return None
    if learner.belief.takes_censored or learner.problem.layout.windows:
        return None  # The old value may be censored, or later rows may depend on it.
    new, old = learner.ordinary_value(arm, observed), row[learner.intake.reader.values.start]
    is_withdrawal = observed is None and row[WEIGHT] == 1
    if (new is None and not is_withdrawal) or new == old:
        return None
    if row[WEIGHT] and math.isnan(old):  # The pull did not show its optional outcome.
        return None
    return Amendment(number, row, new)


def _closing_number(learner: Learner, ledger: Ledger, id: int) -> int:
    """Return the number of the closing event of a decision that is not pending."""
    if not 0 <= id < ledger.issued:
        raise ValueError(f"Decision {id} was not made by this bandit, and has no outcome.")
    if (number := learner.history.closing(id)) == NONE:
        raise ValueError(
            f"Decision {id} is no longer pending, and has no outcome. It was closed by a release "
            "that kept no record of that, so pass its arm to update_many, with past=True."
        )
    return number


def _counted_message(id: int) -> str:
    return (
        f"Decision {id} is no longer pending, and has no outcome of its own: a row of several "
        "pulls settled it. Only a row that has a `key` can be restated."
    )


def _require_made_here(
    learner: Learner, ledger: Ledger, decision: Decision, row: list[float]
) -> None:
    """Refuse a ``Decision`` that only shares its id with the one that the event ``row`` closed."""
    if ledger.run and decision._run not in (None, ledger.run) and decision.id >= ledger.run_began:
        raise lost(decision.id)
    if row[KIND] != Kind.ACTUAL and _is_of_other_arm(learner, decision, row):
        raise ValueError(f"Decision {decision.id} was not made by this bandit.")


def _is_of_other_arm(learner: Learner, decision: Decision, row: list[float]) -> bool:
    """Say whether an event is surely of another action than the one that a decision chose."""
    problem, form = learner.problem, learner.history.form
    arm, place = int(row[ARM]), int(row[PLACE])
    if arm == NONE:
        if not (problem.space and place == OFF_TABLE and decision.inputs):
            return False
        point = tuple(row[learner.intake.reader.values.stop :][: len(form.inputs)])
        label, _ = described(problem, point)
        return bool(label != decision.arm)
    if form.arms[arm] == decision.arm or form.texts[arm] == text(decision.arm):
        return False
    # Another declaration may have had another label for the same row of a table.
    may_be_relabelled = problem.arms.table and (place != arm or not decision.inputs)
    return not may_be_relabelled


def _replacing(events: Events, numbers: np.ndarray) -> Events:
    """Return copies of events, marked to replace these ``numbers``. NONE marks a new event."""
    copies = Events(events.form, events.rows.copy())
    copies.rows[:, REPLACES] = numbers
    copies.rows[:, PASSES] = 0
    copies.rows[copies.rows[:, KIND] == Kind.CANCELLATION, KIND] = Kind.OUTCOME
    return copies


def of_ids(
    learner: Learner,
    ledger: Ledger,
    table: object,
    column: Hashable,
    rounds: int | None,
    revise: bool,
) -> Change:
    """Plan ``update_many`` for rows that name their decisions. A row that is a repeat is left out.

    Several rows may name one decision. Below, ``ids`` and the events have one entry for each
    distinct decision, and ``decision_of_row`` gives each row's position among those.
    """
    frame = as_frame(table)
    if not len(frame):
        return of_drift(learner, ledger, rounds or 0)
    given = Given(learner.problem, frame)
    decision_of_row, ids = pd.factorize(decision_ids(given, column))
    before, numbers = _present_events(learner, ledger, ids, decision_of_row, frame.index)
    _require_as_decided(learner, before.take(decision_of_row), given)
    read = _revised if revise else _settled
    after = read(learner, _replacing(before, numbers), decision_of_row, given)
    is_pending = numbers == NONE
    new = after.take(is_pending)
    if rounds is None:
        new = timing.one_after_another(new)
    elif new.size:  # Or else the whole batch was delivered before, and its rounds have passed.
        new = timing.at_one_moment(new, rounds)
    revised = after.take(~is_pending & ~are_alike(after, before) & revise)
    return joined([revised, new]), ids[is_pending].tolist()


def _present_events(
    learner: Learner, ledger: Ledger, ids: np.ndarray, decision_of_row: np.ndarray, index: pd.Index
) -> tuple[Events, np.ndarray]:
    """Return each decision's closing event and that event's number, and claim the pending ones.

    A pending decision gets an event with no outcome, and the number NONE.
    """
    with ledger.lock:
        waiting = ledger.among(ids.tolist())
        ledger.claimed = waiting.keys()
    numbers = np.full(len(ids), NONE)
    for k, id in enumerate(ids.tolist()):
        try:
            numbers[k] = NONE if id in waiting else _closing_number(learner, ledger, id)
        except ValueError as error:
            row = int(np.argmax(decision_of_row == k))
            raise ValueError(f"{at_row(index, row)}{error}") from None
    is_pending = numbers == NONE
    closed = learner.history.take(numbers[~is_pending])
    pending = events_of([waiting[id] for id in ids[is_pending].tolist()], learner.intake.reader)
    in_order_of_ids = np.argsort(np.argsort(is_pending, kind="stable"))
    events = joined([closed, pending]).take(in_order_of_ids)
    if (is_counted := events.rows[decision_of_row, KIND] == Kind.COUNTED).any():
        row = int(is_counted.argmax())
        raise ValueError(at_row(index, row) + _counted_message(ids[decision_of_row[row]]))
    return events, numbers


def _require_as_decided(learner: Learner, events: Events, given: Given) -> None:
    """Refuse a row whose arm or inputs contradict its decision's. ``events`` has one for each row.

    Rows of another declaration's arms, and of decisions carried out otherwise, are not checked.
    """
    problem, reader, arm = learner.problem, learner.intake.reader, events.numbers(PLACE)
    is_checked = reader.are_choosable(events) & (events.rows[:, ARM] == arm)
    is_checked &= events.rows[:, KIND] != Kind.ACTUAL
    if not is_checked.any():
        return
    given, events, arm = given.only(is_checked), events.take(is_checked), arm[is_checked]
    decided = problem.no_rows._replace(
        arm=arm,
        context=events.rows[:, reader.context],
        inputs=reader.inputs(events) if problem.space else None,
    )
    require_as_decided(problem, reader.matcher, given, decided)
    require_unchanged(problem, learner.intake.fixed_data, given, arm)


def _settled(learner: Learner, events: Events, decision_of_row: np.ndarray, given: Given) -> Events:
    """Return each decision's event with the outcome of its first row.

    Any other row for it, and any row for a decision that is closed, must repeat what is known.
    """
    intake, reader = learner.intake, learner.intake.reader
    is_pending = events.rows[:, REPLACES] == NONE
    by_row = events.take(decision_of_row)
    if (has_no_outcome := ~is_pending[decision_of_row] & (by_row.rows[:, WEIGHT] == 0)).any():
        row = int(has_no_outcome.argmax())
        raise ValueError(
            f"{at_row(given.rows, row)}Decision {by_row.numbers(DECISION)[row]} is no "
            "longer pending, and has no outcome. To give it one, pass revise=True."
        )
    by_row.rows[:, reader.values] = intake.outcomes(by_row.numbers(PLACE), given)
    by_row.rows[:, WEIGHT] = 1
    by_row = intake.with_sides(by_row, given, range(len(reader.sides)))
    by_row = learner.checked(by_row, partial(at_row, given.rows))
    _, first_rows = np.unique(decision_of_row, return_index=True)
    settled = by_row.take(first_rows)

    outcome_cells = dict.fromkeys(chain(*reader.outcomes, reader.sides))
    cells = [cell for cell in outcome_cells if cell in by_row.form.places]
    known = np.where(is_pending[:, None], settled.get(cells), events.get(cells))[decision_of_row]
    stated = by_row.get(cells)  # Both are (rows, cells).
    if (differs := ~np.isclose(stated, known, rtol=0, atol=0, equal_nan=True).all(axis=1)).any():
        row = int(differs.argmax())
        old, new = np.squeeze(known[row]).tolist(), np.squeeze(stated[row]).tolist()
        raise ValueError(
            f"{at_row(given.rows, row)}Decision {by_row.numbers(DECISION)[row]} already has the "
            f"outcome {old}, and cannot also have {new}. To correct it, pass revise=True."
        )
    return settled


def _revised(learner: Learner, events: Events, decision_of_row: np.ndarray, given: Given) -> Events:
    """Return each decision's event with the last value that any row gives for each outcome."""
    intake, reader = learner.intake, learner.intake.reader
    is_pull = events.rows[:, REPLACES] == NONE  # Or becomes one below, by gaining an outcome.
    outcomes = intake.named_outcomes(events.numbers(PLACE)[decision_of_row], given)
    sides = intake.sides(given)  # Of censored values. Both are keyed by the outcome's position.
    for k, values in outcomes.items():
        cells = reader.outcomes[k]
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        if k in sides or reader.sides[k] in events.form.places:  # A new value has a new side.
            cells = [*cells, reader.sides[k]]
            values = np.column_stack([values, sides.get(k, np.full(len(values), np.nan))])
        merged = events.get(cells)
        merged[decision_of_row[rows]] = values[rows]
        is_pull[decision_of_row[rows]] = True
        events = events.with_values(cells, merged)
    for k in sides.keys() - outcomes.keys():
        cells = [reader.sides[k]]
        merged = events.get(cells)
        merged[decision_of_row, 0] = sides[k]
        events = events.with_values(cells, merged)
    events.rows[is_pull, WEIGHT] = 1
    last_row = np.zeros(events.size, np.intp)
    last_row[decision_of_row] = np.arange(len(decision_of_row))
    return learner.checked(events, lambda k: at_row(given.rows, int(last_row[k])))
