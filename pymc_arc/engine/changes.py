"""What a call asks of a bandit, read and checked before anything changes."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.engine.learner import Learner
from pymc_arc.model.frames import as_frame
from pymc_arc.model.values import at_row
from pymc_arc.records.columns import Given, decision_ids
from pymc_arc.records.history import History, Pull, Pulls
from pymc_arc.records.pending import Decision, Entry, Ledger


class Change(NamedTuple):
    pulls: Pull | Pulls | None = None
    closed: Sequence[int] = ()  # The decisions that stop being pending.
    rounds: int | None = None  # If given, the pulls are of one moment, and then so many pass.


def of_pull(
    learner: Learner, ledger: Ledger, which: Decision | Hashable, observed: Any, context: Any
) -> Change:
    given = None if context is None else learner.intake.contexts.one(context)
    if isinstance(which, Decision):
        with ledger.lock:
            _, arm, own = ledger.find(which)
            ledger.claimed = closed = (which.id,)
        if given is not None and given != own:
            raise ValueError(f"Decision {which.id} was made in another context.")
        return Change(learner.read_pull(arm, own, observed, which.id), closed)
    arm = learner.problem.arms.position(which)
    with ledger.lock:
        entry = ledger.oldest(arm, given)
        ledger.claimed = settled = (entry.decision.id,) if entry else ()
    if given is None:
        given = entry.context if entry else learner.intake.contexts.one(None)
    return Change(learner.read_pull(arm, given, observed, *settled), settled)


def of_frame(
    learner: Learner, ledger: Ledger, frame: Any, totals: Any, weights: Any, rounds: int | None
) -> Change:
    pulls = learner.read(frame, totals, weights)
    with ledger.lock:
        decision, closed = ledger.oldest_for(pulls)
        ledger.claimed = frozenset(closed)
    return Change(pulls._replace(decision=decision), closed, rounds)


def of_expiry(
    learner: Learner, ledger: Ledger, old: list[Entry], age: int, observed: Any
) -> Change:
    """Fills ``old`` with the decisions that expire."""
    with ledger.lock:
        old[:] = ledger.older(age)
        ledger.claimed = frozenset(closed := [x.decision.id for x in old])
    if observed is None:
        return Change(None, closed)
    pulls, read = History(learner.problem), {}
    for _, arm, context in old:
        if (arm, context) not in read:
            read[arm, context] = learner.intake.pull(arm, observed, context, learner.conceivable)
        pulls.extend(read[arm, context], 0)
    return Change(pulls.pulls()._replace(decision=np.array(closed, dtype=float)), closed)


def of_drift(learner: Learner, ledger: Ledger, rounds: int) -> Change:
    return Change(rounds=rounds)


def of_ids(learner: Learner, ledger: Ledger, frame: Any, column: Any, rounds: int | None) -> Change:
    """A row that repeats a settled decision's outcome, or an earlier row's, is left out."""
    if not len(frame := as_frame(frame)):
        return Change(rounds=rounds)
    given = Given(learner.problem, frame)
    ids = decision_ids(given, column)
    with ledger.lock:
        waiting = {id: ledger.entries[id] for id in ids.tolist() if id in ledger.entries}
        ledger.claimed, issued = waiting.keys(), ledger.issued
    is_pending = np.isin(ids, list(waiting))
    earlier = learner.history.settled(ids[~is_pending])
    place = pd.Index(np.concatenate([earlier.decision, list(waiting)])).get_indexer(ids)
    for row in np.flatnonzero(place < 0).tolist():
        fate = "was not made by this bandit" if ids[row] >= issued else "is no longer pending"
        raise ValueError(
            f"{at_row(frame.index, row)}Decision {ids[row]} {fate}, and has no outcome."
        )
    arm = np.array([*earlier.arm, *(x.arm for x in waiting.values())], dtype=np.intp)
    context = np.array([*earlier.context, *(x.context for x in waiting.values())], dtype=float)
    pulls = learner.intake.outcomes_of(arm[place], context[place], given, learner.conceivable)
    first = np.flatnonzero(is_pending & ~pd.Index(ids).duplicated())
    _require_repeats(pulls, earlier, first, place, ids, frame.index)
    if not len(first):  # The whole batch was delivered before, and its rounds have passed.
        return Change()
    return Change(pulls._replace(decision=ids).take(first), ids[first].tolist(), rounds)


def _require_repeats(
    pulls: Pulls, earlier: Pulls, first: np.ndarray, place: np.ndarray, ids: np.ndarray, rows: Any
) -> None:
    for own, before in zip(pulls.values, earlier.values):
        held = np.concatenate([before, own[first]])[place]
        differs = (own != held) & ~(np.isnan(own) & np.isnan(held))
        for row in np.argwhere(differs)[:1, 0].tolist():
            raise ValueError(
                f"{at_row(rows, row)}Decision {ids[row]} already has the outcome "
                f"{held[row].tolist()}, and cannot also have {own[row].tolist()}."
            )
