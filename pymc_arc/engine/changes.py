"""Read and check what a call asks a bandit to learn, before anything changes.

Each ``of_...`` function is a *plan*: it takes a learner, a ledger and the call's arguments, and
returns a ``Change``. A plan changes nothing but ``ledger.claimed``, where it lists the decisions
that it is about to close, so that no other thread cancels them meanwhile. With a database, a plan
may be run again. The plans that find decisions by id are in ``revisions.py``.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.engine.learner import Amendment, Learner
from pymc_arc.engine.restating import by_key, keys_of
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Action, Context
from pymc_arc.model.values import at_row
from pymc_arc.records import history_frame, timing
from pymc_arc.records.columns import action_of_label
from pymc_arc.records.decisions import Decision, PendingEntry, events_of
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
from pymc_arc.records.given import Given
from pymc_arc.records.pending import Ledger
from pymc_arc.records.pulls import Pull

# What to add to the record, and the decisions that stop being pending. A Pull and an Amendment are
# each one event of a scalar outcome, in plain numbers.
Change: TypeAlias = tuple[Events | Pull | Amendment, Sequence[int]]


class FrameOptions(NamedTuple):
    """The arguments of ``update_many`` for rows that have no ids."""

    totals: Hashable | Mapping[str, Hashable]
    weights: Hashable
    rounds: int | None
    key: Sequence[Hashable]  # The names of the key's columns, which are none if there is no key.
    past: bool


def no_row_prefix(row: int) -> str:
    """Stand in for ``at_row`` in messages about a lone pull, which is no row of a frame."""
    return ""


def of_decision(
    learner: Learner,
    ledger: Ledger,
    decision: Decision,
    observed: object,
    context: object,
    actual: object,
) -> Change:
    """Plan ``update`` for a pending decision."""
    with ledger.lock:
        _, action, decided_at, stored = ledger.find(decision)
        ledger.claimed = closed = (decision.id,)
    if context is not None and learner.intake.contexts.one(context) != decided_at:
        raise ValueError(
            f"Decision {decision.id} was made in another context. If this is the one that it was "
            "carried out in, pass it as `actual`."
        )
    return _read_pull(learner, action, decided_at, decision.id, stored, observed, actual), closed


def of_label(
    learner: Learner,
    ledger: Ledger,
    label: object,
    observed: object,
    context: object,
    actual: object,
) -> Change:
    """Plan ``update`` for an arm's label, which settles that arm's oldest decision if any."""
    pulled_at = None if context is None else learner.intake.contexts.one(context)
    action = action_of_label(learner.problem, label)
    with ledger.lock:
        entry = ledger.oldest(action, pulled_at)
        ledger.claimed = closed = (entry.decision.id,) if entry else ()
    if pulled_at is None:
        pulled_at = entry.context if entry else learner.intake.contexts.one(None)
    stored = entry.event if entry and entry.context == pulled_at else None
    id = entry.decision.id if entry else NONE
    if learner.problem.space and not entry:  # Inputs that were not chosen here are checked too.
        stored = learner.intake.reader.from_actions([action], [pulled_at])
    return _read_pull(learner, action, pulled_at, id, stored, observed, actual), closed


def _read_pull(
    learner: Learner,
    action: Action,
    context: Context,
    id: int,
    stored: Events | None,
    observed: object,
    actual: object,
) -> Pull | Events:
    """Return one pull: as a ``Pull`` if its outcome is ordinary, or else as a checked event.

    ``stored`` is its decision's event, if that says more than ``action`` and ``context`` do.
    """
    if stored is None and actual is None:
        value = learner.ordinary_value(action, observed)
        if value is not None:
            return Pull(action, context, value, id)
    intake = learner.intake
    events = intake.reader.from_actions([action], [context]) if stored is None else stored.copy()
    events.rows[:, DECISION] = id
    if actual is not None:
        events = intake.actual(events, actual)
        events.rows[:, KIND] = Kind.ACTUAL
    return timing.one_after_another(_with_outcome(learner, events, observed))


def _with_outcome(learner: Learner, events: Events, observed: object) -> Events:
    """Make each of some events one pull that showed ``observed``, and check them."""
    intake = learner.intake
    # What a pull shows may depend on its arm, so the outcome is read once for each arm.
    arms, arm_of_event = np.unique(events.numbers(PLACE), return_inverse=True)
    given = [intake.one(observed, arm) for arm in arms.tolist()]
    by_arm = [intake.outcomes(arm, outcomes) for arm, outcomes in zip(arms[:, None], given)]
    events.rows[:, intake.reader.values] = np.concatenate(by_arm)[arm_of_event]
    events.rows[:, WEIGHT] = 1
    return learner.checked(intake.with_sides(events, given[0]), no_row_prefix)


def closing(learner: Learner, entries: Sequence[PendingEntry], kind: Kind) -> Events:
    """Return events that close decisions, and give them no outcome."""
    events = events_of(entries, learner.intake.reader).copy()
    events.rows[:, KIND] = kind
    return events


def of_cancelled(learner: Learner, ledger: Ledger) -> Change:
    """Plan to record the cancellations that only the ledger knows of."""
    with ledger.lock:
        entries = ledger.cancelled.copy()
    return closing(learner, [*entries.values()], Kind.CANCELLATION), [*entries]


def of_expiry(
    learner: Learner, ledger: Ledger, expired: list[PendingEntry], age: int, observed: object
) -> Change:
    """Plan ``expire``. The decisions that it closes are put in ``expired``, for the caller."""
    with ledger.lock:
        expired[:] = ledger.older(age)
        closed = [entry.decision.id for entry in expired]
        ledger.claimed = frozenset(closed)
    if observed is None or not expired:
        return closing(learner, expired, Kind.CANCELLATION), closed
    events = _with_outcome(learner, closing(learner, expired, Kind.OUTCOME), observed)
    return timing.one_after_another(events), closed


def of_drift(learner: Learner, ledger: Ledger, rounds: int) -> Change:
    """Plan ``advance``, which lets rounds pass without a pull."""
    return Events.passing(learner.history.form, rounds), ()


def of_frame(learner: Learner, ledger: Ledger, table: object, options: FrameOptions) -> Change:
    """Plan ``update_many`` for rows that have no ids."""
    frame = as_frame(table)
    if not len(frame):
        return of_drift(learner, ledger, options.rounds or 0)
    given = Given(learner.problem, frame)
    events = learner.intake.frame(
        given, options.totals, options.weights, options.past, learner.drift is not None
    )
    if options.key:
        events = events._replace(keys=keys_of(given, options.key))
    events = learner.checked(events, partial(at_row, frame.index))
    times = history_frame.times_of(given)
    if events.keys is None:
        is_new = events.rows[:, WEIGHT] > 0
        restated = events.take(slice(0))
    else:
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


def _settle_by_label(ledger: Ledger, events: Events) -> list[PendingEntry]:
    """Match the events that have no key to their arms' oldest pending decisions.

    An event of one pull is given its decision's id. Returns the decisions that are settled by
    events of several pulls, as each of those needs an event of its own to close it.
    """
    rows = np.arange(events.size)
    if events.keys is not None:
        rows = rows[~events.keys.astype(bool)]
    with ledger.lock:
        ids, counted = ledger.oldest_for(events.take(rows)) if ledger.backlog.count else ({}, [])
        ledger.claimed = {*ids.values(), *(entry.decision.id for entry in counted)}
    events.rows[rows[list(ids)], DECISION] = list(ids.values())
    return counted
