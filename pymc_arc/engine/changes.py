"""What a call asks of a bandit, read and checked before anything changes.

Each function here is a *plan*: from a learner, a ledger and the call's arguments to a ``Change``.
Those that correct the record are in ``revisions.py``.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.engine.learner import Amendment, Learner
from pymc_arc.engine.restating import by_key, keys_of
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Action, Context
from pymc_arc.model.values import at_row
from pymc_arc.records import history_frame, timing
from pymc_arc.records.columns import Given, action_of_label
from pymc_arc.records.decisions import Decision, Entry, events_of
from pymc_arc.records.events import (
    DECISION,
    KIND,
    NONE,
    PLACE,
    REPLACES,
    WEIGHT,
    Events,
    Kind,
    joined,
)
from pymc_arc.records.pending import Ledger
from pymc_arc.records.pulls import Pull

# What to add to the record, and the decisions that stop being pending. A Pull and an Amendment are
# each one event of a scalar outcome, in plain numbers.
Change: TypeAlias = tuple[Events | Pull | Amendment, Sequence[int]]


class FrameOptions(NamedTuple):
    """The arguments of ``update_many`` for rows that have no ids."""

    totals: Any
    weights: Hashable
    rounds: int | None
    key: Sequence[Hashable]
    past: bool


def nowhere(row: int) -> str:
    """Start a message about a lone pull."""
    return ""


def of_decision(
    learner: Learner, ledger: Ledger, decision: Decision, observed: Any, context: Any, actual: Any
) -> Change:
    with ledger.lock:
        _, arm, own, stored = ledger.find(decision)
        ledger.claimed = closed = (decision.id,)
    if context is not None and learner.intake.contexts.one(context) != own:
        raise ValueError(
            f"Decision {decision.id} was made in another context. If this is the one that it was "
            "carried out in, pass it as `actual`."
        )
    return _one(learner, arm, own, decision.id, stored, observed, actual), closed


def of_label(
    learner: Learner, ledger: Ledger, label: Hashable, observed: Any, context: Any, actual: Any
) -> Change:
    given = None if context is None else learner.intake.contexts.one(context)
    arm = action_of_label(learner.problem, label)
    with ledger.lock:
        entry = ledger.oldest(arm, given)
        ledger.claimed = closed = (entry.decision.id,) if entry else ()
    if given is None:
        given = entry.context if entry else learner.intake.contexts.one(None)
    stored = entry.event if entry and entry.context == given else None
    id = entry.decision.id if entry else NONE
    if learner.problem.space and not entry:  # Inputs that were not chosen here are checked too.
        stored = learner.intake.reader.done([arm], [given])
    return _one(learner, arm, given, id, stored, observed, actual), closed


def _one(
    learner: Learner,
    arm: Action,
    context: Context,
    id: int,
    stored: Events | None,
    observed: Any,
    actual: Any,
) -> Pull | Events:
    """Read one pull. ``stored`` is its decision's event, if that says more than the rest."""
    if stored is None and actual is None and (value := learner.plain(arm, observed)) is not None:
        return Pull(arm, context, value, id)
    intake = learner.intake
    events = stored.copy() if stored else intake.reader.done([arm], [context])
    events.rows[:, DECISION] = id
    if actual is not None:
        events = intake.actual(events, actual)
        events.rows[:, KIND] = Kind.ACTUAL
    return timing.one_after_another(_observing(learner, events, observed))


def _observing(learner: Learner, events: Events, observed: Any) -> Events:
    """Return events that have no outcome yet, each as one pull with the same outcome."""
    intake, values = learner.intake, learner.intake.reader.values
    arms, which = np.unique(events.numbers(PLACE), return_inverse=True)
    given = [intake.one(observed, x) for x in arms.tolist()]
    by_arm = [intake.outcomes(*x) for x in zip(arms[:, None], given)]
    events.rows[:, values], events.rows[:, WEIGHT] = np.concatenate(by_arm)[which], 1
    return learner.checked(intake.with_sides(events, given[0]), nowhere)


def closing(learner: Learner, entries: Sequence[Entry], kind: Kind) -> Events:
    """Return events that close decisions, and give them no outcome."""
    events = events_of(entries, learner.intake.reader).copy()
    events.rows[:, KIND] = kind
    return events


def of_cancelled(learner: Learner, ledger: Ledger) -> Change:
    with ledger.lock:
        entries = ledger.cancelled.copy()
    return closing(learner, [*entries.values()], Kind.CANCELLATION), [*entries]


def of_expiry(
    learner: Learner, ledger: Ledger, old: list[Entry], age: int, observed: Any
) -> Change:
    """Fills ``old`` with the decisions that expire."""
    with ledger.lock:
        old[:] = ledger.older(age)
        ledger.claimed = frozenset(closed := [x.decision.id for x in old])
    if observed is None or not old:
        return closing(learner, old, Kind.CANCELLATION), closed
    events = _observing(learner, closing(learner, old, Kind.OUTCOME), observed)
    return timing.one_after_another(events), closed


def of_drift(learner: Learner, ledger: Ledger, rounds: int) -> Change:
    return Events.passing(learner.history.form, rounds), ()


def of_frame(learner: Learner, ledger: Ledger, frame: Any, options: FrameOptions) -> Change:
    if not len(frame := as_frame(frame)):
        return of_drift(learner, ledger, options.rounds or 0)
    given = Given(learner.problem, frame)
    events = learner.intake.frame(
        given, options.totals, options.weights, options.past, learner.drift is not None
    )
    if options.key:
        events = events._replace(keys=keys_of(given, options.key))
    events = learner.checked(events, partial(at_row, frame.index))
    times = history_frame.times_of(given)
    is_new, restated = events.rows[:, WEIGHT] > 0, events.take(slice(0))
    if events.keys is not None:
        is_new, restated = by_key(learner, events, frame.index)
        if not is_new.any():  # All were sent before, and their rounds have passed.
            return restated, ()
    new = events if is_new.all() else events.take(is_new)
    counted = [] if options.past else _settle_by_label(ledger, new)
    if options.rounds is not None:
        new = timing.at_one_moment(new, options.rounds)
    elif times is not None:
        new = timing.as_they_were(new, times.take(is_new))
    else:
        new = timing.one_after_another(new)
    if isinstance(learner.drift, LinearDrift) and (options.totals, options.weights) != (None, None):
        timing.require_few_rounds(new)
    events = joined([restated, closing(learner, counted, Kind.COUNTED), new])
    ids = events.numbers(DECISION)[events.rows[:, REPLACES] == NONE]
    return events, ids[ids != NONE].tolist()


def _settle_by_label(ledger: Ledger, events: Events) -> list[Entry]:
    """Give each lone pull its decision's id. Return the decisions that larger rows settle."""
    rows = (
        np.arange(events.size) if events.keys is None else np.flatnonzero(~events.keys.astype(bool))
    )
    with ledger.lock:
        own, counted = ledger.oldest_for(events.take(rows)) if ledger.backlog.count else ({}, [])
        ledger.claimed = {*own.values(), *(x.decision.id for x in counted)}
    events.rows[rows[[*own]], DECISION] = [*own.values()]
    return counted
