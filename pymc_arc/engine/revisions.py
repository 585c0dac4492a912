"""Plans for the calls that find decisions by id, and may correct what the record has of them."""

from collections.abc import Hashable
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.engine.changes import Change, nowhere, of_drift
from pymc_arc.engine.learner import Amendment, Learner
from pymc_arc.model.frames import as_frame
from pymc_arc.model.values import at_row
from pymc_arc.records import timing
from pymc_arc.records.columns import Given, decision_ids, require_as_decided, require_unchanged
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
from pymc_arc.records.labels import text
from pymc_arc.records.pending import Ledger, lost


def of_revision(learner: Learner, ledger: Ledger, which: Any, observed: Any) -> Change:
    history, id = learner.history, which.id if isinstance(which, Decision) else which
    if type(id) is not int and (not isinstance(id, Integral) or isinstance(id, bool)):
        raise ValueError(f"`revise` takes a Decision or its id; got {which!r}.")
    with ledger.lock:
        is_pending = ledger.get(id := int(id)) is not None
    if is_pending:
        raise ValueError(f"Decision {id} is still pending, so settle it with update.")
    row = history.row(number := _closing(learner, ledger, id))
    if row[KIND] == Kind.COUNTED:
        raise ValueError(_counted(id))
    if isinstance(which, Decision):
        _require_same(learner, ledger, which, row)
    if (arm := int(row[PLACE])) >= 0 and learner.drift is None and learner.intake.possible.scalar:
        value, old = learner.plain(arm, observed), row[learner.intake.reader.values.start]
        is_plain = value is not None or (observed is None and row[WEIGHT] == 1)
        # Otherwise the event may have a side, or later rows may depend on it.
        is_plain &= not (learner.takes_censored or learner.problem.layout.windows)
        if is_plain and value != old and (old == old or not row[WEIGHT]):
            return Amendment(number, row, value), ()
    before = history.take(np.array([number]))
    after = _replacing(before, np.array([number]))
    if observed is None:
        after.rows[:, [CELLS + after.form.places[x] for x in after.section(OUTCOME)]] = np.nan
        after.rows[:, WEIGHT] = 0
    else:
        intake = learner.intake
        named = intake.named_outcomes(np.array([arm]), given := intake.one(observed, arm))
        for k, values in named.items():
            after = after.with_values(intake.reader.outcomes[k], values)
        after.rows[:, WEIGHT] = 1
        after = learner.checked(intake.with_sides(after, given, named), nowhere)
    return after.take(~are_alike(after, before)), ()


def _closing(learner: Learner, ledger: Ledger, id: int) -> int:
    """Return the number of the event that stands for a decision which is not pending."""
    if not 0 <= id < ledger.issued:
        raise ValueError(f"Decision {id} was not made by this bandit, and has no outcome.")
    if (number := learner.history.closing(id)) == NONE:
        raise ValueError(
            f"Decision {id} is no longer pending, and has no outcome. It was closed by a release "
            "that kept no record of that, so pass its arm to update_many, with past=True."
        )
    return number


def _counted(id: int) -> str:
    return (
        f"Decision {id} is no longer pending, and has no outcome of its own: a row of several "
        "pulls settled it. Only a row that has a `key` can be restated."
    )


def _require_same(learner: Learner, ledger: Ledger, decision: Decision, row: list[float]) -> None:
    if ledger.run and decision._run not in (None, ledger.run) and decision.id >= ledger.run_began:
        raise lost(decision.id)
    arm, form = int(row[ARM]), learner.history.form
    if learner.problem.space and row[KIND] != Kind.ACTUAL and row[PLACE] == arm == NONE:
        own = tuple(row[learner.intake.reader.values.stop :][: len(form.inputs)])
        if decision.inputs and described(learner.problem, own)[0] != decision.arm:
            raise ValueError(f"Decision {decision.id} was not made by this bandit.")
    if row[KIND] != Kind.ACTUAL and arm != NONE and form.arms[arm] != decision.arm:
        place, arms = int(row[PLACE]), learner.problem.arms
        is_relabelled = arms.table and (place < 0 or place != arm or not decision.inputs)
        if text(decision.arm) != form.texts[arm] and not is_relabelled:
            raise ValueError(f"Decision {decision.id} was not made by this bandit.")


def _replacing(events: Events, numbers: np.ndarray) -> Events:
    """Return copies of events that replace them. Where a number is NONE, the event is new."""
    found = Events(events.form, events.rows.copy())
    found.rows[:, REPLACES], found.rows[:, PASSES] = numbers, 0
    found.rows[found.rows[:, KIND] == Kind.CANCELLATION, KIND] = Kind.OUTCOME
    return found


def of_ids(
    learner: Learner, ledger: Ledger, frame: Any, column: Hashable, rounds: int | None, revise: bool
) -> Change:
    """A row that says nothing new of its decision is left out."""
    if not len(frame := as_frame(frame)):
        return of_drift(learner, ledger, rounds or 0)
    given = Given(learner.problem, frame)
    which, ids = pd.factorize(decision_ids(given, column))
    before, numbers = _as_they_stand(learner, ledger, ids, which, frame.index)
    _require_as_decided(learner, before.take(which), frame)
    read = _revised if revise else _settled
    after = read(learner, _replacing(before, numbers), which, given)
    new = after.take(numbers == NONE)
    if rounds is None:
        new = timing.one_after_another(new)
    elif new.size:  # Or else the whole batch was delivered before, and its rounds have passed.
        new = timing.at_one_moment(new, rounds)
    revised = after.take((numbers != NONE) & ~are_alike(after, before) & revise)
    return joined([revised, new]), ids[numbers == NONE].tolist()


def _as_they_stand(
    learner: Learner, ledger: Ledger, ids: np.ndarray, which: np.ndarray, rows: pd.Index
) -> tuple[Events, np.ndarray]:
    """Return each decision's event and its number, which is NONE for one that is pending."""
    with ledger.lock:
        waiting = ledger.among(ids.tolist())
        ledger.claimed = waiting.keys()
    numbers = np.full(len(ids), NONE)
    for k, id in enumerate(ids.tolist()):
        try:
            numbers[k] = NONE if id in waiting else _closing(learner, ledger, id)
        except ValueError as error:
            raise ValueError(f"{at_row(rows, int(np.argmax(which == k)))}{error}") from None
    closed = learner.history.take(numbers[numbers != NONE])
    pending = events_of([waiting[x] for x in ids[numbers == NONE].tolist()], learner.intake.reader)
    events = joined([closed, pending]).take(np.argsort(np.argsort(numbers == NONE, kind="stable")))
    for row in np.flatnonzero(events.rows[which, KIND] == Kind.COUNTED)[:1].tolist():
        raise ValueError(at_row(rows, row) + _counted(ids[which[row]]))
    return events, numbers


def _require_as_decided(learner: Learner, events: Events, frame: pd.DataFrame) -> None:
    """Rows of another declaration's arms, or of what was carried out otherwise, are let pass."""
    intake, reader, arm = learner.intake, learner.intake.reader, events.numbers(PLACE)
    is_own = reader.are_own(events) & (events.rows[:, ARM] == arm)
    is_own &= events.rows[:, KIND] != Kind.ACTUAL
    if is_own.any():
        given = Given(learner.problem, frame if is_own.all() else frame[is_own])
        own = events.take(is_own)
        decided = learner.problem.no_rows._replace(
            arm=arm[is_own],
            context=own.rows[:, reader.context],
            inputs=reader.inputs(own) if learner.problem.space else None,
        )
        require_as_decided(learner.problem, reader.matcher, given, decided)
        require_unchanged(learner.problem, intake.fixed_data, given, arm[is_own])


def _settled(learner: Learner, events: Events, which: np.ndarray, given: Given) -> Events:
    """Return the decisions' events with their outcomes. Any other row must be a repeat."""
    intake, reader, is_new = learner.intake, learner.intake.reader, events.rows[:, REPLACES] == NONE
    for row in np.flatnonzero((~is_new & (events.rows[:, WEIGHT] == 0))[which])[:1].tolist():
        raise ValueError(
            f"{at_row(given.rows, row)}Decision {events.numbers(DECISION)[which[row]]} is no "
            "longer pending, and has no outcome. To give it one, pass revise=True."
        )
    each = events.take(which)
    each.rows[:, reader.values] = intake.outcomes(each.numbers(PLACE), given)
    each.rows[:, WEIGHT] = 1
    each = intake.with_sides(each, given, range(len(reader.sides)))
    each = learner.checked(each, partial(at_row, given.rows))
    found = each.take(np.unique(which, return_index=True)[1])
    cells = [
        x for x in dict.fromkeys([*chain(*reader.outcomes), *reader.sides]) if x in each.form.places
    ]
    held = np.where(is_new[:, None], found.get(cells), events.get(cells))[which]
    differs = ~np.isclose(each.get(cells), held, 0, 0, equal_nan=True).all(axis=1)
    for row in np.flatnonzero(differs)[:1].tolist():
        own, other = (np.squeeze(x).tolist() for x in (each.get(cells)[row], held[row]))
        raise ValueError(
            f"{at_row(given.rows, row)}Decision {each.numbers(DECISION)[row]} already has the "
            f"outcome {other}, and cannot also have {own}. To correct it, pass revise=True."
        )
    return found


def _revised(learner: Learner, events: Events, which: np.ndarray, given: Given) -> Events:
    """Return the decisions' events with the last value that any row gives for each outcome."""
    intake, is_named = learner.intake, events.rows[:, REPLACES] == NONE
    named, sides = intake.named_outcomes(events.numbers(PLACE)[which], given), intake.sides(given)
    for k, values in named.items():
        cells, [rows] = intake.reader.outcomes[k], np.nonzero(~np.isnan(values).all(axis=1))
        if k in sides or intake.reader.sides[k] in events.form.places:
            cells = [*cells, intake.reader.sides[k]]
            values = np.column_stack([values, sides.get(k, np.full(len(values), np.nan))])
        merged = events.get(cells)
        merged[which[rows]], is_named[which[rows]] = values[rows], True
        events = events.with_values(cells, merged)
    for k in sides.keys() - named.keys():
        merged = events.get(cells := [intake.reader.sides[k]])
        merged[which, 0] = sides[k]
        events = events.with_values(cells, merged)
    events.rows[is_named, WEIGHT] = 1
    last = np.zeros(events.size, np.intp)
    last[which] = np.arange(len(which))
    return learner.checked(events, lambda k: at_row(given.rows, int(last[k])))
