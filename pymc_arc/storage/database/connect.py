"""Join a bandit to a database: as its first, from a snapshot, or by learning its log again."""

import secrets
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from pymc_arc.engine.live import Held, Live
from pymc_arc.records.pending import Ledger
from pymc_arc.storage.database import snapshots
from pymc_arc.storage.database.engine import Database, Taken
from pymc_arc.storage.database.events import Writer
from pymc_arc.storage.database.follower import Follower
from pymc_arc.storage.database.log import Event, Log
from pymc_arc.storage.database.tables import DECISIONS, EVENTS
from pymc_arc.storage.legend import Legend, Shelf
from pymc_arc.storage.saved import Mismatch


def connect(live: Live, url: Any, name: Any, relearn: bool) -> None:
    if not isinstance(name, str) or not name or "\0" in name:
        raise ValueError(f"`name` must be some text; got {name!r}.")
    with live.learning, live.lock:
        live.require_unshared("Connect a copy of it, or a new one.")
        log, joined = Log(Database(url), name), None
        log.database.run(log.database.set_up)
        while joined is None:
            with suppress(Taken):  # Another process has just declared it, so look again.
                joined = _joined(live, log, relearn)
        trial, follower = joined
        follower.reseed(trial)
        follower.snapshot_if_due(trial, trial.learner.position)
        live.take_on(trial.learner, trial.ledger, trial.rng)
        live.store = follower


def _joined(live: Live, log: Log, relearn: bool) -> tuple[Live, Follower]:
    """The work is done on a twin, so that a failure leaves the bandit as it was."""
    trial, declared = live.detached(), snapshots.declarations(log)
    learner, mismatch = trial.learner, None
    if not declared:
        return trial, _found(trial, log)
    if len(learner.history) or learner.clock or learner.shelves or trial.ledger.entries:
        raise ValueError(
            f"This bandit has a history of its own, and {log.database.name} already has one named "
            f"{log.name!r}. Connect a new bandit and pass it this one's `history`, or give another "
            "`name`."
        )
    for declaration in declared:
        try:
            if found := snapshots.read(log, declaration, learner):
                return trial, _resumed(trial, log, declaration, *found)
        except Mismatch as error:
            mismatch = mismatch or error
    if mismatch and not relearn:
        raise mismatch
    return trial, _relearnt(trial, log, declared)


def _resumed(trial: Live, log: Log, declaration: int, held: Held, position: int) -> Follower:
    held.learner.position, follower = position, Follower(log, held.learner.problem, position)
    follower.write_as(declaration, held.learner.problem)
    trial.take_on(held.learner, held.ledger, None)
    follower.catch_up(trial)
    return follower


def _relearnt(trial: Live, log: Log, declared: dict[int, int]) -> Follower:
    problem, declaration = trial.learner.problem, max(declared) + 1
    trial.take_on(replace(trial.learner, position=0), Ledger(problem.arms.count), None)
    (follower := Follower(log, problem, 0)).catch_up(trial)
    trial.ledger.backlog.issued = max(trial.ledger.issued, *declared.values())
    follower.write_as(declaration, problem)
    row = snapshots.row(trial.held(), trial.learner.position, 0)

    def write(connection: sa.Connection) -> None:
        with log.database.transaction(connection):
            snapshots.declare(connection, log, declaration, Legend.of(problem), trial.ledger.issued)
            snapshots.write(connection, log, declaration, 0, row)

    log.database.run(write)
    return follower


def _found(trial: Live, log: Log) -> Follower:
    """Store all that the bandit holds. Rows of gone arms go under declarations of their own."""
    learner, ledger = trial.learner, trial.ledger
    shelves = [*learner.shelves, Shelf(Legend.of(learner.problem), learner.history.records())]
    writers = [Writer(number, x.legend) for number, x in enumerate(shelves, 1)]
    events = _history(shelves, writers, learner.summed, learner.clock)
    decisions = [writers[-1].decision(x, None) for x in ledger.entries.values()]
    learner.position, learner.shelves, ledger.run = len(events), (), 0
    row, call = snapshots.row(trial.held(), len(events), 0), {"call": secrets.randbits(62)}

    def write(connection: sa.Connection) -> None:
        with log.database.transaction(connection):
            for writer, shelf in zip(writers, shelves):
                snapshots.declare(connection, log, writer.declaration, shelf.legend, ledger.issued)
            log.insert(connection, DECISIONS, decisions, [*ledger.entries], {})
            log.insert(connection, EVENTS, events, range(1, 1 + len(events)), call)
            snapshots.write(connection, log, len(shelves), 0, row)

    log.database.run(write)
    follower = Follower(log, learner.problem, len(events))
    follower.write_as(len(shelves), learner.problem)
    return follower


def _history(shelves: list[Shelf], writers: list[Writer], summed: bool, clock: int) -> list[Event]:
    events: list[Event] = []
    for writer, (_, records) in zip(writers, shelves):
        events += writer.outcomes(records, np.arange(len(records)) if summed else None, True)
    events.sort(key=lambda x: x.clock or 0.0)
    return [*events, Event("drift", rounds=clock)] if events or clock else []
