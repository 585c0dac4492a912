"""One bandit's two append-only logs: its decisions, and the events that it learns from.

A row takes the number after the last that is committed. Two writers may claim one number, and
then the key makes the second wait, and try again. So numbers have no gaps and commit in order,
which a sequence would not ensure, and a reader who has seen one has seen all before it.
"""

import secrets
from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import sqlalchemy as sa

from pymc_arc.storage.database.engine import Database
from pymc_arc.storage.database.tables import DECISIONS, EVENTS

_CHUNK = 10_000  # Rows in one statement.


class Made(NamedTuple):
    """A decision."""

    declaration: int
    arm: str
    context: str | None
    probability: float
    available: str | None
    id: Any = None


class Event(NamedTuple):
    kind: str
    decision: int | None = None
    declaration: int | None = None
    arm: str | None = None
    context: str | None = None
    outcome: str | None = None
    weight: float | None = None
    total: int | None = None
    clock: float | None = None
    rounds: int | None = None
    call: Any = None
    position: Any = None


def _number(table: sa.Table) -> sa.Column[int]:
    return table.primary_key.columns[1]


def _from(table: sa.Table, least: str) -> sa.ColumnElement[bool]:
    return (table.c.bandit == sa.bindparam("name")) & (_number(table) >= sa.bindparam(least))


@cache
def _claim(insert: Any, table: sa.Table) -> sa.Executable:
    """Insert one row at the next number, and return that; or nothing, if another got there."""
    number, own = _number(table), [x for x in table.c if not (x.primary_key or x.name == "at")]
    values = [
        sa.bindparam("name", type_=sa.Text),
        *(sa.bindparam(x.name, type_=x.type) for x in own),
    ]
    last = sa.select(sa.func.max(number)).where(_from(table, "least")).scalar_subquery()
    row = sa.select(
        sa.func.coalesce(last + sa.literal_column("1"), sa.bindparam("least")), *values
    ).where(sa.true())
    statement = insert(table).from_select([number, table.c.bandit, *own], row)
    return statement.on_conflict_do_nothing(index_elements=table.primary_key).returning(number)


def _news() -> sa.Executable:
    """Both logs in one statement, so that no event is seen before its decision."""
    events = [EVENTS.c[name] for name in Event._fields]
    d = DECISIONS.c
    own = {"kind": sa.literal_column("'decision'"), "outcome": d.available, "weight": d.probability}
    own |= {"position": d.id, "declaration": d.declaration, "arm": d.arm, "context": d.context}
    decisions = [own.get(x.name, sa.cast(sa.null(), x.type)) for x in events]
    return sa.union_all(
        sa.select(*events).where(_from(EVENTS, "position")),
        sa.select(*decisions).where(_from(DECISIONS, "id")),
    )


_NEWS = _news()
_LANDED = sa.select(sa.func.min(EVENTS.c.position)).where(
    _from(EVENTS, "least"), EVENTS.c.call == sa.bindparam("call")
)
NONE = 2**62  # As a position to read from, for the decisions alone.


class Log:
    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name = database, name

    def news(self, id: int, position: int) -> tuple[list[Made], list[Event]]:
        """The decisions and the events from these on, in order."""
        given = {"name": self.name, "id": id, "position": position}
        found = self.database.run(self.database.rows, _NEWS, given)
        rows = sorted(map(Event._make, found), key=lambda x: x.position)
        made: list[Any] = [x for x in rows if x.kind == "decision"]
        return (
            [Made(x.declaration, x.arm, x.context, x.weight, x.outcome, x.position) for x in made],
            [x for x in rows if x.kind != "decision"],
        )

    def add_decisions(self, decisions: Sequence[Made], least: int) -> int:
        """Returns the id of the first, which is no less than ``least``."""
        return self.database.run(self._append, DECISIONS, decisions, {"least": least})

    def add_events(self, events: Sequence[Event], least: int) -> int:
        """The same for the events of one call. ``Taken`` says that a decision was settled."""
        given, tries = {"least": least, "call": secrets.randbits(62)}, count()

        def append(connection: sa.Connection) -> int:
            # A connection may have broken after its commit, and before the answer.
            landed = next(tries) and connection.scalar(_LANDED, given | {"name": self.name})
            return landed or self._append(connection, EVENTS, events, given)

        return self.database.run(append)

    def _append(
        self, connection: sa.Connection, table: sa.Table, rows: Sequence[Any], given: dict[str, Any]
    ) -> int:
        if len(rows) == 1:
            return self._claimed(connection, table, rows[0], given)
        with self.database.transaction(connection):
            first = self._claimed(connection, table, rows[0], given)
            call = {"call": given["call"]} if "call" in given else {}
            self.insert(connection, table, rows[1:], range(first + 1, first + len(rows)), call)
        return first

    def _claimed(
        self, connection: sa.Connection, table: sa.Table, row: Any, given: dict[str, Any]
    ) -> int:
        statement, values = _claim(self.database.insert, table), row._asdict() | given
        values["name"] = self.name
        while not (found := self.database.rows(connection, statement, values)):
            pass
        return int(found[0][0])

    def insert(
        self,
        connection: sa.Connection,
        table: sa.Table,
        rows: Sequence[Any],
        numbers: Sequence[int],
        shared: dict[str, Any],
    ) -> None:
        """Rows at numbers that are already this writer's."""
        shared, key = shared | {"bandit": self.name}, _number(table).name
        for start in range(0, len(rows), _CHUNK):
            pairs = zip(rows[start : start + _CHUNK], numbers[start : start + _CHUNK])
            connection.execute(table.insert(), [x._asdict() | shared | {key: n} for x, n in pairs])
