"""Join a bandit to a database: as its first, from a snapshot, or by learning its log again."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Held, Live
from pymc_arc.errors import DatabaseError
from pymc_arc.records.events import WEIGHT
from pymc_arc.records.pending import Ledger, Mark
from pymc_arc.storage import opening, saved
from pymc_arc.storage.database import rows, schema, snapshots
from pymc_arc.storage.database.database import Database, Taken
from pymc_arc.storage.database.follower import Follower, decision_rows, still_open
from pymc_arc.storage.database.log import Log, new_call
from pymc_arc.storage.database.rows import Row
from pymc_arc.storage.database.tables import DECISIONS, EVENTS

_TRIES = 20  # Each is lost only to another process that has just added a declaration.


def connect(live: Live, url: Any, name: Any, relearn: bool) -> None:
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
        live.take_on(Held(*trial.present(), trial.rng), follower)


def _joined(live: Live, log: Log, relearn: bool) -> tuple[Live, Follower]:
    """The work is done on a twin, so that a failure leaves the bandit as it was."""
    for _ in range(_TRIES):
        trial, declared = live.detached(), snapshots.declarations(log)
        with suppress(Taken):
            declaration = _join(trial, log, declared, relearn) if declared else _found(trial, log)
            return trial, Follower(
                log, declaration, trial.learner.history.size + trial.ledger.issued
            )
    raise DatabaseError(f"The bandit is as it was, since {log.database.name} is too busy.")


def _join(trial: Live, log: Log, declared: dict[int, int], relearn: bool) -> int:
    """Return the number of the declaration, which is added if the database does not know it."""
    _require_no_history(trial, log)
    mismatch, older = None, None
    for declaration in declared:
        if (found := snapshots.read(log, declaration)) is None:
            continue
        stored, position = found
        try:
            with saved.blaming(snapshots.source(log)):
                blank = opening.recognised(stored, trial.learner, None)
                if opening.is_of_this_release(stored):
                    earlier = snapshots.Parts(log, declaration, stored.header["first"])
                    trial.take_on(Held(*opening.resumed(stored, blank, earlier), trial.rng))
                    return declaration
            older = older or (stored, blank, position)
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


def _declare(
    trial: Live, log: Log, declared: dict[int, int], older: tuple[saved.Stored, Learner, int] | None
) -> int:
    """Read the whole log. ``older`` is an earlier release's snapshot that this declaration fits."""
    form, (made, news) = trial.learner.intake.reader.form, log.news(0, 1)
    events, pending = rows.read(news, form), still_open(made, form)
    if older is None:
        learner = opening.learnt_again(trial.learner, events, pending)
    else:
        stored, blank, position = older
        learner = opening.upgraded(stored, blank, events.take(slice(position)))
        learner.learn(learner.admitted(events.take(slice(position, None))))
    issued = max(*declared.values(), *((x.decision or 0) + 1 for x in made[-1:]), 0)
    mark = Mark(issued, older[0].mark.masks if older else ())
    ledger = Ledger(learner.intake.reader, mark, opening.admitted(pending, learner))
    trial.take_on(Held(learner, ledger, trial.rng))
    return _store(trial, log, max(declared) + 1, [], [])


def _found(trial: Live, log: Log) -> int:
    """Store all that the bandit holds."""
    call, trial.ledger.run = new_call(), 0
    events = [x._replace(call=call) for x in rows.written(trial.learner.history.events(), 1)]
    made = decision_rows(trial.ledger.decided(), 1)
    try:
        return _store(trial, log, 1, made, events)
    except Taken:  # The answer to its commit may have been lost.
        if not log.has_call(EVENTS, call):
            raise
        return 1


def _store(
    trial: Live, log: Log, declaration: int, made: Sequence[Row], events: Sequence[Row]
) -> int:
    snapshot = snapshots.rows(trial.held(), snapshots.Progress())

    def write(connection: sa.Connection) -> None:
        snapshots.declare(connection, log, declaration, trial.ledger.issued)
        log.insert(connection, DECISIONS, made, [x.decision or 0 for x in made])
        log.insert(connection, EVENTS, events, range(1, 1 + len(events)))
        snapshots.write(connection, log, declaration, snapshot)

    log.database.transaction(write)
    return declaration
