"""Declarations, and the snapshots that spare a process the log from its start.

Only the latest snapshot keeps its state, which holds the last few events and the pending decisions.
Each keeps the events that came since the one before, and those are read only when they are needed.
"""

import io
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from pymc_arc.beliefs.dispersion import WINDOW
from pymc_arc.engine.live import Held
from pymc_arc.records.events import Events, joined
from pymc_arc.records.record import Earlier
from pymc_arc.storage import encoding, file, saved
from pymc_arc.storage.database.log import Log
from pymc_arc.storage.database.tables import DECLARATIONS, SNAPSHOTS

_PART = 20_000  # The most events in one row, so that one of them can be read quickly.


class Progress(NamedTuple):
    """How far a snapshot had come."""

    number: int = -1
    position: int = 0
    issued: int = 0


def _of(table: sa.Table, log: Log, declaration: int) -> sa.ColumnElement[bool]:
    return (table.c.bandit == log.name) & (table.c.declaration == declaration)


def unpacked(data: bytes, source: str) -> tuple[file.Header, file.Arrays]:
    return file.unpack(io.BytesIO(data), len(data), f"A snapshot in {source}")


def declarations(log: Log) -> dict[int, int]:
    """Return the first id that each was to issue, the newest first."""
    c = DECLARATIONS.c
    statement = sa.select(c.declaration, c.first_id).where(c.bandit == log.name)
    return dict(log.database.all(statement.order_by(c.declaration.desc())))


def declare(connection: sa.Connection, log: Log, number: int, first_id: int) -> None:
    row = {"bandit": log.name, "declaration": number, "first_id": first_id, "connections": 0}
    connection.execute(DECLARATIONS.insert(), row)


def connection_number(log: Log, declaration: int) -> int:
    """Return one that no other process has had."""
    count, own = DECLARATIONS.c.connections, _of(DECLARATIONS, log, declaration)
    statement = DECLARATIONS.update().where(own).values(connections=count + 1).returning(count)
    for [number] in log.database.all(statement):
        return int(number)
    raise log.went_back()


def _latest(log: Log, declaration: int, *columns: Any) -> Any:
    own = sa.select(*columns).where(_of(SNAPSHOTS, log, declaration))
    return log.database.all(own.order_by(SNAPSHOTS.c.number.desc()).limit(1))


def last(log: Log, declaration: int) -> Progress:
    for found in _latest(log, declaration, *(SNAPSHOTS.c[x] for x in Progress._fields)):
        return Progress(*found)
    raise log.went_back()


def rows(held: Held, before: Progress) -> list[dict[str, Any]]:
    """Return the rows of the snapshot that follows another."""
    history, found = held.learner.history, []
    events = history.events(before.position)
    for number, start in enumerate(range(0, max(events.size, 1), _PART), before.number + 1):
        part = events.take(slice(start, start + _PART))
        progress = Progress(number, before.position + start + part.size, held.ledger.issued)
        records = b"".join(file.pack(*encoding.contents(part))) if part.size else b""
        found.append(progress._asdict() | {"records": records, "state": None})
    header, arrays = saved.contents(held, max(0, history.size - WINDOW))
    found[-1]["state"] = b"".join(file.pack(header, arrays | {"tally": history.tally().pulls}))
    return found


def write(connection: sa.Connection, log: Log, declaration: int, new: list[dict[str, Any]]) -> None:
    """Within a transaction. Of two processes that write the same number, one is refused."""
    for row in new:
        connection.execute(
            SNAPSHOTS.insert(), {"bandit": log.name, "declaration": declaration} | row
        )
    before = _of(SNAPSHOTS, log, declaration) & (SNAPSHOTS.c.number == new[0]["number"] - 1)
    connection.execute(SNAPSHOTS.update().where(before).values(state=None))


def source(log: Log) -> str:
    return f"The bandit {log.name!r} in {log.database.name}"


def read(log: Log, declaration: int) -> tuple[saved.Stored, int] | None:
    """Return the latest, with its position."""
    for position, state in _latest(log, declaration, SNAPSHOTS.c.position, SNAPSHOTS.c.state):
        header, arrays = unpacked(state, log.database.name)
        with saved.blaming(source(log)):
            return saved.stored(header, arrays), position
    return None


class Parts(Earlier):
    """The events before those that a snapshot's state holds."""

    def __init__(self, log: Log, declaration: int, size: int) -> None:
        self._log, self._declaration, self.size = log, declaration, size
        self._read: dict[int, Events] = {}

    def _select(self, condition: Any, *columns: Any) -> Any:
        own = sa.select(*columns).where(_of(SNAPSHOTS, self._log, self._declaration), condition)
        return self._log.database.all(own.order_by(SNAPSHOTS.c.number))

    @cached_property
    def _ends(self) -> np.ndarray:
        """The position at which each row of the table ends."""
        ends = np.array([x for [x] in self._select(sa.true(), SNAPSHOTS.c.position)], np.int64)
        if not len(ends) or ends[-1] < self.size:
            raise self._log.went_back()
        return ends

    def _part(self, number: int, first: int) -> Events:
        if number not in self._read:
            for [data] in self._select(SNAPSHOTS.c.number == number, SNAPSHOTS.c.records):
                self._log.require_as_seen()
                header, arrays = unpacked(data, self._log.database.name)
                self._read[number] = encoding.events_in(header, arrays, first)
        if number not in self._read:
            raise self._log.went_back()
        return self._read[number]

    def take(self, numbers: np.ndarray) -> Events:
        order, found = np.argsort(numbers, kind="stable"), []
        within = np.searchsorted(self._ends, numbers[order], side="right")
        parts, starts = np.unique(within, return_index=True)
        for part, own in zip(parts.tolist(), np.split(numbers[order], starts[1:])):
            first = int(self._ends[part - 1]) if part else 0
            found.append(self._part(part, first).take(own - first))
        return joined(found).take(np.argsort(order))
