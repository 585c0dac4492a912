"""One bandit's two append-only logs: its decisions, and the events that it learns from.

A row takes the number after the last that is committed. Two writers may claim one number, and
then the key makes the second wait, and try again. So numbers have no gaps and commit in order,
which a sequence would not ensure, and a reader who has seen one has seen all before it.

The rows of one call share a random number. By it a retry finds that an earlier try has landed,
and every statement checks that the last rows which this process saw are still there.
"""

import secrets
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from pymc_arc.errors import DatabaseError
from pymc_arc.storage.database.database import Database, Taken
from pymc_arc.storage.database.rows import Row
from pymc_arc.storage.database.tables import DECISIONS, EVENTS

_CHUNK = 5000  # Rows in one statement.
_CLAIMS = 1000  # How often a writer tries for the next number.
NOTHING = 2**62  # As a position to read from, for the decisions alone.
OPEN, CLOSED, _GONE = "cancellation", "counted", "gone"  # The kinds that decisions are read as.


class WentBack(DatabaseError):
    """The database lacks rows that it once had."""


class News(NamedTuple):
    decisions: list[Row]  # One that some event has closed is of the kind CLOSED.
    events: list[Row]


def new_call() -> int:
    return 1 + secrets.randbits(52)


def _number(table: sa.Table) -> sa.Column[int]:
    return table.primary_key.columns[1]


def _given(name: str) -> sa.BindParameter[int]:
    return sa.bindparam(name, type_=sa.BigInteger)


def _ours(table: Any) -> sa.ColumnElement[bool]:
    return table.c.bandit == sa.bindparam("name", type_=sa.Text)  # type: ignore[no-any-return]


def _from(table: sa.Table, least: str) -> sa.ColumnElement[bool]:
    return _ours(table) & (_number(table) >= _given(least))


def _scalar(column: Any, condition: Any) -> Any:
    return sa.select(column).where(condition).correlate(None).scalar_subquery()


def _is_as_seen(table: sa.Table) -> sa.ColumnElement[bool]:
    found = _scalar(table.c.call, _ours(table) & (_number(table) == _given(f"{table.name}_last")))
    return sa.func.coalesce(found, sa.literal_column("-1")) == _given(f"{table.name}_call")


_ARE_AS_SEEN = _is_as_seen(EVENTS) & _is_as_seen(DECISIONS)


def _landed(table: sa.Table) -> Any:
    """The number of a call's first row. No index finds it, but it can only be a late one."""
    own = _from(table, "least") & (table.c.call == _given("call"))
    return _scalar(sa.func.min(_number(table) + sa.literal_column("0")), own)


@cache
def _claim(insert: Any, table: sa.Table, exactly: bool) -> sa.Executable:
    """Insert one row at the next number, and return that; or nothing, if another got there.

    With ``exactly``, only the least number will do.

    Both look-ups see the same moment. So an earlier try is either found, or holds this number.
    """
    number, own = _number(table), [x for x in table.c if not (x.primary_key or x.name == "at")]
    values = [
        sa.bindparam("name", type_=sa.Text),
        *(sa.bindparam(x.name, type_=x.type) for x in own),
    ]
    last = _scalar(sa.func.max(number), _from(table, "least"))
    later = sa.func.coalesce(last + sa.literal_column("1"), _given("least"))
    row = sa.select(_given("least") if exactly else later, *values)
    row = row.where(_ARE_AS_SEEN, _landed(table).is_(None))
    statement = insert(table).from_select([number, table.c.bandit, *own], row)
    return statement.on_conflict_do_nothing(index_elements=table.primary_key).returning(number)  # type: ignore[no-any-return]


@cache
def _why_not(table: sa.Table) -> sa.Executable:
    return sa.select(_landed(table), _ARE_AS_SEEN)


def _news() -> sa.Executable:
    """A page of each log in one statement, so that no event is seen before its decision."""
    d, types = DECISIONS.c, {x.name: x.type for x in [*DECISIONS.c, *EVENTS.c]}

    def columns(**own: Any) -> list[Any]:
        return [own.get(x, sa.cast(sa.null(), types[x])).label(x) for x in Row._fields]

    def word(text: str) -> Any:
        return sa.literal_column(f"'{text}'")

    def page(table: sa.Table, least: str, own: dict[str, Any]) -> Any:
        rows = sa.select(*columns(**own)).where(_from(table, least)).order_by(_number(table))
        return sa.select(rows.limit(_given("page")).offset(_given("zero")).subquery())

    closing = sa.select(EVENTS.c.position).where(
        EVENTS.c.decision == d.id, EVENTS.c.bandit == d.bandit
    )
    kind = sa.case((closing.scalar_subquery().is_(None), word(OPEN)), else_=word(CLOSED))
    decided = {x.name: x for x in d} | {"kind": kind, "decision": d.id}
    return sa.union_all(
        page(EVENTS, "position", {x.name: x for x in EVENTS.c}),
        page(DECISIONS, "id", decided | dict.fromkeys(["span", "passes"], sa.literal_column("0"))),
        sa.select(*columns(kind=word(_GONE))).where(~_ARE_AS_SEEN),
    )


_NEWS = _news()


class Log:
    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name = database, name
        self._seen = {
            x.name: (-1, -1) for x in (EVENTS, DECISIONS)
        }  # The last number, and its call.

    def _see(self, table: sa.Table, number: int, call: int) -> None:
        self._seen[table.name] = max(self._seen[table.name], (number, call))

    def _values(self, **more: Any) -> dict[str, Any]:
        for name, (number, call) in self._seen.items():
            more[f"{name}_last"], more[f"{name}_call"] = number, call
        return more | {"name": self.name}

    def went_back(self) -> WentBack:
        return WentBack(
            f"The log of {self.name!r} in {self.database.name} has gone back: it lacks rows that "
            "this bandit has seen, as after a restore from a backup. Connect a new bandit to go on "
            "from what it has now. This one's copy() and save() keep what it had learnt."
        )

    def see_the_end(self) -> None:
        for table in EVENTS, DECISIONS:
            rows = sa.select(_number(table), table.c.call).where(table.c.bandit == self.name)
            for number, call in self.database.all(rows.order_by(_number(table).desc()).limit(1)):
                self._see(table, number, call)

    def news(self, id: int, position: int) -> News:
        """Return the decisions and the events from these on, in order."""
        found = News([], [])
        while True:
            given = self._values(id=id, position=position, page=_CHUNK, zero=0)
            rows = [*map(Row._make, self.database.run(self.database.rows, _NEWS, given))]
            if any(x.kind == _GONE for x in rows):
                raise self.went_back()
            decisions = sorted(
                (x for x in rows if x.position is None), key=lambda x: x.decision or 0
            )
            events = sorted((x for x in rows if x.position is not None), key=lambda x: x.position)
            if decisions:
                self._see(
                    DECISIONS, (id := (decisions[-1].decision or 0) + 1) - 1, decisions[-1].call
                )
            if events:
                self._see(EVENTS, (position := events[-1].position + 1) - 1, events[-1].call)
            found.decisions.extend(decisions)
            found.events.extend(events)
            if max(len(decisions), len(events)) < _CHUNK:
                return found

    def append(
        self, table: sa.Table, rows: Sequence[Row], least: int, call: int, exactly: bool = False
    ) -> int:
        """Commit the rows of one call, and return the first one's number, which is no less than
        ``least``. ``Taken`` says that another process closed, added or corrected the same first;
        or with ``exactly``, that it has taken that very number.
        """
        given, database = self._values(least=least, call=call), self.database
        try:
            run = database.run if len(rows) == 1 else database.transaction
            first = run(self._append, table, rows, given, exactly)
        except Taken:  # Two tries of this very call may have met.
            if (first := database.run(self._first_of_call, table, given)) is None:
                raise
        self._see(table, first + len(rows) - 1, call)
        return first

    def _first_of_call(
        self, connection: sa.Connection, table: sa.Table, given: dict[str, Any]
    ) -> Any:
        [(first, is_as_seen)] = self.database.rows(connection, _why_not(table), given)
        if not is_as_seen:
            raise self.went_back()
        return first

    def require_as_seen(self) -> None:
        self.news(NOTHING, NOTHING)

    def has_call(self, table: sa.Table, call: int) -> bool:
        given = self._values(least=0, call=call)
        return self.database.run(self._first_of_call, table, given) is not None

    def _append(
        self,
        connection: sa.Connection,
        table: sa.Table,
        rows: Sequence[Row],
        given: dict[str, Any],
        exactly: bool,
    ) -> int:
        statement = _claim(self.database.insert, table, exactly)
        for _ in range(_CLAIMS):
            for [first] in self.database.rows(connection, statement, rows[0]._asdict() | given):
                later = [x._replace(call=given["call"]) for x in rows[1:]]
                self.insert(connection, table, later, range(first + 1, first + len(rows)))
                return int(first)
            if (first := self._first_of_call(connection, table, given)) is not None:
                return int(first)
            if exactly:
                raise Taken
        raise DatabaseError(f"The bandit is as it was, since {self.database.name} is too busy.")

    def insert(
        self,
        connection: sa.Connection,
        table: sa.Table,
        rows: Sequence[Row],
        numbers: Sequence[int],
    ) -> None:
        """Insert rows at numbers that are already this writer's."""
        for start in range(0, len(rows), _CHUNK):
            names, key = [x for x in Row._fields if x in table.c], _number(table).name
            pairs = zip(rows[start : start + _CHUNK], numbers[start : start + _CHUNK])
            values = [
                {name: getattr(x, name) for name in names} | {"bandit": self.name, key: number}
                for x, number in pairs
            ]
            connection.execute(table.insert(), values)
