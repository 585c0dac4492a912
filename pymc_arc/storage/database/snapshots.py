"""Declarations, and the snapshots that spare a process from learning the log from its start.

A snapshot is one or more rows of a table, called *parts*, which hold the events that came since the
snapshot before. Those are read only when they are needed. The last part of the latest snapshot also
has a *state*: a saved file with the posterior, the last few events and the pending decisions.
"""

import io
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from pymc_arc.beliefs.dispersion import WINDOW
from pymc_arc.engine.live import BanditState
from pymc_arc.records.events import Events, joined
from pymc_arc.records.record import EarlierEvents
from pymc_arc.storage import encoding, file, saved
from pymc_arc.storage.database.database import ResultRows
from pymc_arc.storage.database.log import Log
from pymc_arc.storage.database.tables import DECLARATIONS, SNAPSHOTS

_EVENTS_PER_PART = 20_000  # A round number. Fewer would make one event quicker to look up.


class Part(NamedTuple):
    """One row of ``arc_snapshots``, without its bandit and its declaration."""

    number: int  # From 0 for each declaration.
    position: int  # How many events it and the parts before it hold.
    issued: int  # How many decisions had been made.
    records: bytes  # Its events, in the format of a file; or empty, if it has none.
    state: bytes | None = None


class Progress(NamedTuple):
    """The counters of the last ``Part`` so far. The defaults stand for no snapshot."""

    number: int = -1
    position: int = 0
    issued: int = 0


def _of(table: sa.Table, log: Log, declaration: int) -> sa.ColumnElement[bool]:
    """Return the condition that a row belongs to one declaration of the log's bandit."""
    return (table.c.bandit == log.name) & (table.c.declaration == declaration)


def unpacked(data: bytes, source: str) -> tuple[file.Header, file.Arrays]:
    return file.unpack(io.BytesIO(data), len(data), f"A snapshot in {source}")


def declarations(log: Log) -> dict[int, int]:
    """Return the first decision id of each declaration, by its number, the newest first."""
    c = DECLARATIONS.c
    statement = sa.select(c.declaration, c.first_id).where(c.bandit == log.name)
    return {
        x.declaration: x.first_id
        for x in log.database.all(statement.order_by(c.declaration.desc()))
    }


def declare(connection: sa.Connection, log: Log, number: int, first_id: int) -> None:
    row = {"bandit": log.name, "declaration": number, "first_id": first_id, "connections": 0}
    connection.execute(DECLARATIONS.insert(), row)


def connection_number(log: Log, declaration: int) -> int:
    """Count one more connection to a declaration, and return a number that no other has had."""
    count, declared = DECLARATIONS.c.connections, _of(DECLARATIONS, log, declaration)
    statement = DECLARATIONS.update().where(declared).values(connections=count + 1).returning(count)
    for [number] in log.database.all(statement):
        return int(number)
    raise log.went_back()


def _latest(log: Log, declaration: int, *columns: sa.Column) -> ResultRows:
    """Return some columns of a declaration's last part: one row, or none if it has no part."""
    parts = sa.select(*columns).where(_of(SNAPSHOTS, log, declaration))
    return log.database.all(parts.order_by(SNAPSHOTS.c.number.desc()).limit(1))


def last(log: Log, declaration: int) -> Progress:
    """Return how far a declaration's latest snapshot had come."""
    for row in _latest(log, declaration, *(SNAPSHOTS.c[x] for x in Progress._fields)):
        return Progress(*row)
    raise log.went_back()


def rows(held: BanditState, before: Progress) -> list[Part]:
    """Return the parts of a snapshot of a bandit, given how far the one before had come."""
    history = held.learner.history
    parts = []
    events = history.events(before.position)
    for number, start in enumerate(
        range(0, max(events.size, 1), _EVENTS_PER_PART), before.number + 1
    ):
        part = events.take(slice(start, start + _EVENTS_PER_PART))
        position = before.position + start + part.size
        records = b"".join(file.pack(*encoding.contents(part))) if part.size else b""
        parts.append(Part(number, position, held.ledger.issued, records))
    header, arrays = saved.contents(held, max(0, history.size - WINDOW))
    state = b"".join(file.pack(header, arrays | {"tally": history.tally().pulls}))
    return [*parts[:-1], parts[-1]._replace(state=state)]


def write(connection: sa.Connection, log: Log, declaration: int, new: list[Part]) -> None:
    """Add a snapshot's parts, and drop the state of the one before. Call it in a transaction.

    Of two processes that write a part of the same number, one is refused.
    """
    for row in new:
        connection.execute(
            SNAPSHOTS.insert(), {"bandit": log.name, "declaration": declaration} | row._asdict()
        )
    before = _of(SNAPSHOTS, log, declaration) & (SNAPSHOTS.c.number == new[0].number - 1)
    connection.execute(SNAPSHOTS.update().where(before).values(state=None))


def source(log: Log) -> str:
    """Return what messages call a bandit in a database."""
    return f"The bandit {log.name!r} in {log.database.name}"


def read(log: Log, declaration: int) -> tuple[saved.Stored, int] | None:
    """Return a declaration's latest state and how many events it covers, or None if it has none."""
    for position, state in _latest(log, declaration, SNAPSHOTS.c.position, SNAPSHOTS.c.state):
        header, arrays = unpacked(state, log.database.name)
        with saved.blaming(source(log)):
            return saved.stored(header, arrays), position
    return None


class SnapshotEvents(EarlierEvents):
    """The events before those that a snapshot's state holds, read from its parts when needed."""

    def __init__(self, log: Log, declaration: int, size: int) -> None:
        self._log, self._declaration, self.size = log, declaration, size
        self._read: dict[int, Events] = {}

    def _select(self, condition: sa.ColumnElement[bool], *columns: sa.Column) -> ResultRows:
        parts = sa.select(*columns).where(_of(SNAPSHOTS, self._log, self._declaration), condition)
        return self._log.database.all(parts.order_by(SNAPSHOTS.c.number))

    @cached_property
    def _ends(self) -> np.ndarray:
        """The position at which each part ends."""
        ends = np.array([x for [x] in self._select(sa.true(), SNAPSHOTS.c.position)], np.int64)
        if not len(ends) or ends[-1] < self.size:
            raise self._log.went_back()
        return ends

    def _part(self, number: int, first: int) -> Events:
        """Return the events of one part, the first of which has the number ``first``."""
        if number not in self._read:
            for [data] in self._select(SNAPSHOTS.c.number == number, SNAPSHOTS.c.records):
                self._log.require_as_seen()
                header, arrays = unpacked(data, self._log.database.name)
                self._read[number] = encoding.events_in(header, arrays, first)
        if number not in self._read:
            raise self._log.went_back()
        return self._read[number]

    def take(self, numbers: np.ndarray) -> Events:
        order = np.argsort(numbers, kind="stable")
        taken = []
        within = np.searchsorted(self._ends, numbers[order], side="right")
        parts, starts = np.unique(within, return_index=True)
        for part, wanted in zip(parts.tolist(), np.split(numbers[order], starts[1:])):
            first = int(self._ends[part - 1]) if part else 0
            taken.append(self._part(part, first).take(wanted - first))
        return joined(taken).take(np.argsort(order))
