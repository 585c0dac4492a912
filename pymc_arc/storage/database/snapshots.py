"""Declarations, and the snapshots that spare a process the log from its start.

Only the latest snapshot keeps its state, which holds the last few records. Each keeps the records
that came since the one before, and those are read only if the whole history is needed.
"""

import io
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sqlalchemy as sa

from pymc_arc.beliefs.dispersion import WINDOW
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Held
from pymc_arc.records.history import Earlier, History
from pymc_arc.storage import file, saved
from pymc_arc.storage.database.log import Log
from pymc_arc.storage.database.tables import DECLARATIONS, SNAPSHOTS
from pymc_arc.storage.legend import Legend


def _of(table: sa.Table, log: Log, declaration: int) -> sa.ColumnElement[bool]:
    return (table.c.bandit == log.name) & (table.c.declaration == declaration)


def _all(log: Log, statement: Any) -> Any:
    return log.database.run(lambda connection: connection.execute(statement).all())


def _unpacked(log: Log, data: bytes) -> tuple[file.Header, file.Arrays]:
    return file.unpack(io.BytesIO(data), len(data), f"A snapshot in {log.database.name}")


def declarations(log: Log) -> dict[int, int]:
    """The first id that each was to issue, the newest first."""
    c = DECLARATIONS.c
    statement = sa.select(c.declaration, c.first_id).where(c.bandit == log.name)
    return dict(_all(log, statement.order_by(c.declaration.desc())))


def declare(
    connection: sa.Connection, log: Log, number: int, legend: Legend, first_id: int
) -> None:
    row = {"bandit": log.name, "declaration": number, "first_id": first_id, "connections": 0}
    connection.execute(
        DECLARATIONS.insert(), row | {"legend": b"".join(file.pack(*legend.contents()))}
    )


def legend_of(log: Log, declaration: int) -> Legend:
    [[data]] = _all(
        log, sa.select(DECLARATIONS.c.legend).where(_of(DECLARATIONS, log, declaration))
    )
    return Legend.read(*_unpacked(log, data))


def connection_number(log: Log, declaration: int) -> int:
    """One that no other process has had."""
    count, own = DECLARATIONS.c.connections, _of(DECLARATIONS, log, declaration)
    [[number]] = _all(
        log, DECLARATIONS.update().where(own).values(connections=count + 1).returning(count)
    )
    return int(number)


def _latest(log: Log, declaration: int, *columns: Any) -> Any:
    own = sa.select(*columns).where(_of(SNAPSHOTS, log, declaration))
    return own.order_by(SNAPSHOTS.c.number.desc()).limit(1)


def last(connection: sa.Connection, log: Log, declaration: int) -> tuple[int, int, int]:
    """The latest snapshot's number, position in the log and length of history."""
    c = SNAPSHOTS.c
    return connection.execute(
        _latest(log, declaration, c.number, c.position, c.length)
    ).first() or (-1, -1, 0)


def row(held: Held, position: int, before: int) -> dict[str, Any]:
    """For a bandit that has learnt the log up to ``position``, of which ``before`` records are
    stored already.
    """
    history = held.learner.history
    tail = History(history.problem, history.records(max(0, len(history) - WINDOW)))
    header, arrays = saved.contents(
        held._replace(learner=replace(held.learner, history=tail, shelves=()))
    )
    state = b"".join(file.pack(header, arrays | {"earlier": history.by_arm() - tail.by_arm()}))
    records = history.records(before).astype("<f8").tobytes()
    return {"position": position, "length": len(history), "state": state, "records": records}


def write(
    connection: sa.Connection, log: Log, declaration: int, number: int, values: dict[str, Any]
) -> None:
    """Within a transaction. Of two processes that write the same number, one is refused."""
    key = {"bandit": log.name, "declaration": declaration, "number": number}
    connection.execute(SNAPSHOTS.insert(), key | values)
    before = _of(SNAPSHOTS, log, declaration) & (SNAPSHOTS.c.number == number - 1)
    connection.execute(SNAPSHOTS.update().where(before).values(state=None))


def read(log: Log, declaration: int, present: Learner) -> tuple[Held, int] | None:
    """The latest, with its position. Raises ``Mismatch`` if it is of another model."""
    c = SNAPSHOTS.c
    for position, length, state in _all(
        log, _latest(log, declaration, c.position, c.length, c.state)
    ):
        header, arrays = _unpacked(log, state)
        with saved.blaming(f"The bandit {log.name!r} in {log.database.name}"):
            held = saved.opened(header, arrays, present, None)
            tail, count = held.learner.history, length - len(held.learner.history)
            load = _Loader(log, declaration, count, tail.width)
            earlier = Earlier(count, arrays["earlier"], load) if count else None
            held.learner.history = History(tail.problem, tail.records(), earlier)
        held.ledger.run = 0  # Here no id is ever issued twice.
        return held, position
    return None


class _Loader:
    def __init__(self, log: Log, declaration: int, count: int, width: int) -> None:
        self._log, self._declaration, self._shape = log, declaration, (count, width)

    @cached_property
    def _records(self) -> np.ndarray:
        own = sa.select(SNAPSHOTS.c.records).where(_of(SNAPSHOTS, self._log, self._declaration))
        data = b"".join(x for [x] in _all(self._log, own.order_by(SNAPSHOTS.c.number)))
        return np.frombuffer(data, "<f8", int(np.prod(self._shape))).reshape(self._shape)

    def __call__(self) -> np.ndarray:
        return self._records
