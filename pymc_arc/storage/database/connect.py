"""Join a bandit to a database: as its first, from a snapshot, or by learning its log again.

The work is done on a *trial* copy of the bandit, so that a failure leaves the bandit as it was.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import sqlalchemy as sa

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import BanditState, Live
from pymc_arc.records.decisions import random_tag
from pymc_arc.records.events import WEIGHT
from pymc_arc.records.pending import Ledger, Mark
from pymc_arc.storage import opening, saved
from pymc_arc.storage.database import rows, schema, snapshots
from pymc_arc.storage.database.database import Database, WriteConflict
from pymc_arc.storage.database.follower import Follower, decision_rows, still_open
from pymc_arc.storage.database.log import Log
from pymc_arc.storage.database.rows import LogRow
from pymc_arc.storage.database.tables import DECISIONS, EVENTS

# How often to try. A try is lost only to another process that has just added a declaration, so this
# round number is seldom approached.
_TRIES = 20


class _OlderSnapshot(NamedTuple):
    """A snapshot in an earlier format, which the present declaration fits."""

    stored: saved.Stored
    blank: Learner  # A learner of its declaration that has learnt nothing.
    position: int  # How many events its state covers.


def connect(live: Live, url: str | sa.URL, name: object, relearn: bool) -> None:
    """Make a bandit share the one of this ``name`` in a database, which is created if need be."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise ValueError(f"`name` must be some text; got {name!r}.")
    with live.learning, live.lock:
        live.require_unshared("Connect a copy of it, or a new one.")
        if len(set(labels := live.learner.intake.reader.form.texts)) < len(labels):
            raise ValueError(
                "Two arms' labels are the same as text, so a database cannot tell them apart."
            )
        log = Log(Database(url), name)
        schema.set_up(log.database)
        trial, follower = _joined(live, log, relearn)
        log.see_the_end()
        follower.catch_up(trial)
        follower.reseed(trial)
        follower.snapshot_if_due(trial, trial.learner.history.size + trial.ledger.issued)
        live.take_on(BanditState(*trial.present(), trial.rng), follower)


def _joined(live: Live, log: Log, relearn: bool) -> tuple[Live, Follower]:
    """Return a trial copy of the bandit that has joined the database, and its follower."""
    for _ in range(_TRIES):
        trial, declared = live.detached(), snapshots.declarations(log)
        with suppress(WriteConflict):
            declaration = _join(trial, log, declared, relearn) if declared else _create(trial, log)
            return trial, Follower(
                log, declaration, trial.learner.history.size + trial.ledger.issued
            )
    raise log.database.too_busy()


def _join(trial: Live, log: Log, declared: dict[int, int], relearn: bool) -> int:
    """Return the number of the trial's declaration, which is added if the database lacks it.

    ``declared`` has the first decision id of each stored declaration, by its number.
    """
    _require_no_history(trial, log)
    mismatch, older = None, None
    for declaration in declared:
        if (latest := snapshots.read(log, declaration)) is None:
            continue
        stored, position = latest
        try:
            with saved.blaming(snapshots.source(log)):
                blank = opening.recognised(stored, trial.learner, None)
                if opening.is_of_this_release(stored):
                    earlier = snapshots.SnapshotEvents(log, declaration, stored.header["first"])
                    trial.take_on(BanditState(*opening.resumed(stored, blank, earlier), trial.rng))
                    return declaration
            older = older or _OlderSnapshot(stored, blank, position)
        except saved.Mismatch as error:
            mismatch = mismatch or error
    if mismatch and not (relearn or older):
        raise mismatch
    return _declare(trial, log, declared, older)


def _require_no_history(trial: Live, log: Log) -> None:
    history = trial.learner.history
    if history.rows().rows[:, WEIGHT].any() or history.clock or trial.ledger.older(0):
        raise ValueError(
            f"This bandit has a history of its own, and {log.database.name} already has one named "
            f"{log.name!r}. Connect a new bandit and pass this one's `history` to its update_many, "
            "with past=True; or give another `name`."
        )


def _declare(trial: Live, log: Log, declared: dict[int, int], older: _OlderSnapshot | None) -> int:
    """Learn the log under a new declaration, store that, and return its number.

    With an ``older`` snapshot, its state may spare learning the events that it covers.
    """
    form = trial.learner.intake.reader.form
    made, news = log.news(0, 1)
    events, pending = rows.read(news, form), still_open(made, form)
    if older is None:
        learner = opening.learnt_again(trial.learner, events, pending)
    else:
        stored, blank, position = older
        learner = opening.upgraded(stored, blank, events.take(slice(position)))
        learner.learn(learner.admitted(events.take(slice(position, None))))
    issued = max(*declared.values(), made[-1].id + 1 if made else 0)
    mark = Mark(issued, older.stored.mark.masks if older else ())
    ledger = Ledger(learner.intake.reader, mark, opening.admitted(pending, learner))
    trial.take_on(BanditState(learner, ledger, trial.rng))
    return _store(trial, log, max(declared) + 1, [], [])


def _create(trial: Live, log: Log) -> int:
    """Store all that the bandit holds under a name that is new, as declaration 1, and return 1."""
    call = random_tag()
    trial.ledger.run = 0
    events = [x._replace(call=call) for x in rows.written(trial.learner.history.events(), 1)]
    made = decision_rows(trial.ledger.decided(), 1)
    try:
        return _store(trial, log, 1, made, events)
    except WriteConflict:  # The answer to its commit may have been lost.
        if not log.has_call(EVENTS, call):
            raise
        return 1


def _store(
    trial: Live, log: Log, declaration: int, made: Sequence[LogRow], events: Sequence[LogRow]
) -> int:
    """Write a declaration, its first snapshot and any rows of the logs, in one transaction."""
    snapshot = snapshots.rows(trial.held(), snapshots.Progress())

    def write(connection: sa.Connection) -> None:
        snapshots.declare(connection, log, declaration, trial.ledger.issued)
        log.insert(connection, DECISIONS, made, [x.id for x in made])
        log.insert(connection, EVENTS, events, range(1, 1 + len(events)))
        snapshots.write(connection, log, declaration, snapshot)

    log.database.transaction(write)
    return declaration
