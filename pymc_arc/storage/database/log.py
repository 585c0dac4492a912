"""One bandit's two append-only logs: its decisions, and the events that it learns from.

A row takes the number after the last that is committed. Two writers may claim one number, and
then the key makes the second wait, and try again. So numbers have no gaps and commit in order,
which a sequence would not ensure, and a reader who has seen one has seen all before it.

The rows of one call share a random tag. By it a retry finds that an earlier try has landed,
and every statement checks that the last rows which this process saw are still there.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import sqlalchemy as sa

from pymc_arc.errors import DatabaseError
from pymc_arc.storage.database.database import Database, Insert, WriteConflict
from pymc_arc.storage.database.rows import LogRow
from pymc_arc.storage.database.tables import DECISIONS, EVENTS, ROWS_PER_STATEMENT

# How often a writer tries for the next number. Each miss is another writer's success, so this round
# number is reached only in a very busy database.
_CLAIMS = 1000
NOTHING = 2**62  # An id or a position beyond any log's end, so that reading from it gives no rows.
OPEN, CLOSED = "cancellation", "counted"  # The kinds that decisions are read as.
_GONE = "gone"  # The kind of the row by which a read says that the log has gone back.


class WentBack(DatabaseError):
    """The database lacks rows that it once had."""


class News(NamedTuple):
    """The rows of both logs from some point on, in order."""

    decisions: list[LogRow]  # One that some event has closed is of the kind CLOSED.
    events: list[LogRow]


def _number(table: sa.Table) -> sa.Column[int]:
    """Return the column that numbers a log's rows: a decision's id, or an event's position."""
    return table.primary_key.columns[1]


def _given(name: str) -> sa.BindParameter[int]:
    """Return an integer parameter, whose value is bound by name when the statement is run."""
    return sa.bindparam(name, type_=sa.BigInteger)


def _ours(table: sa.Table) -> sa.ColumnElement[bool]:
    """Return the condition that a row is this bandit's."""
    return table.c.bandit == sa.bindparam("name", type_=sa.Text)


def _from(table: sa.Table, least: str) -> sa.ColumnElement[bool]:
    """Return the condition that a row is this bandit's, from the parameter named ``least`` on."""
    return _ours(table) & (_number(table) >= _given(least))


def _scalar(
    column: sa.ColumnElement[int], condition: sa.ColumnElement[bool]
) -> sa.ScalarSelect[int]:
    return sa.select(column).where(condition).correlate(None).scalar_subquery()


def _is_as_seen(table: sa.Table) -> sa.ColumnElement[bool]:
    """Return the condition that the last row which this process saw still has the same call."""
    call = _scalar(table.c.call, _ours(table) & (_number(table) == _given(f"{table.name}_last")))
    return sa.func.coalesce(call, sa.literal_column("-1")) == _given(f"{table.name}_call")


_ARE_AS_SEEN = _is_as_seen(EVENTS) & _is_as_seen(DECISIONS)


def _landed(table: sa.Table) -> sa.ScalarSelect[int]:
    """Return a subquery for the number of a call's first row, which is NULL if it has none.

    No index finds a call, but only the rows from the parameter "least" on need be searched.
    """
    of_call = _from(table, "least") & (table.c.call == _given("call"))
    return _scalar(sa.func.min(_number(table) + sa.literal_column("0")), of_call)


@cache
def _claim(insert: Insert, table: sa.Table, exactly: bool) -> sa.ClauseElement:
    """Return a statement that inserts one row at the next number, and gives that number.

    It gives nothing if another writer got there first, if this call has landed already, or if the
    log has gone back. With ``exactly``, only the parameter "least" will do as the number.

    Both look-ups see the same moment. So an earlier try is either found, or holds this number.
    """
    number = _number(table)
    columns = [x for x in table.c if not (x.primary_key or x.name == "at")]
    values = [
        sa.bindparam("name", type_=sa.Text),
        *(sa.bindparam(x.name, type_=x.type) for x in columns),
    ]
    last = _scalar(sa.func.max(number), _from(table, "least"))
    later = sa.func.coalesce(last + sa.literal_column("1"), _given("least"))
    row = sa.select(_given("least") if exactly else later, *values)
    row = row.where(_ARE_AS_SEEN, _landed(table).is_(None))
    statement = insert(table).from_select([number, table.c.bandit, *columns], row)
    return statement.on_conflict_do_nothing(index_elements=table.primary_key).returning(number)


@cache
def _why_not(table: sa.Table) -> sa.ClauseElement:
    """Return a statement that gives a call's first number, and whether the logs are as seen."""
    return sa.select(_landed(table), _ARE_AS_SEEN)


def _news() -> sa.ClauseElement:
    """Return one statement for a page of each log, so that no event is seen before its decision."""
    d = DECISIONS.c
    types = {x.name: x.type for x in [*DECISIONS.c, *EVENTS.c]}

    def columns(**given: sa.ColumnElement) -> list[sa.Label]:
        """Return the columns of a ``LogRow``, with NULL for those that are not given."""
        return [given.get(x, sa.cast(sa.null(), types[x])).label(x) for x in LogRow._fields]

    def word(text: str) -> sa.ColumnElement[str]:
        return sa.literal_column(f"'{text}'")

    def page(table: sa.Table, least: str, given: Mapping[str, sa.ColumnElement]) -> sa.Select:
        rows = sa.select(*columns(**given)).where(_from(table, least)).order_by(_number(table))
        return sa.select(rows.limit(_given(f"{least}_page")).offset(_given("zero")).subquery())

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
    """Reads and appends to one bandit's logs, and notices if they lose rows that it has seen."""

    def __init__(self, database: Database, name: str) -> None:
        self.database, self.name = database, name
        # For each table, the number of the last row that this process has seen, and its call.
        self._seen = {x.name: (-1, -1) for x in (EVENTS, DECISIONS)}

    def _see(self, table: sa.Table, number: int, call: int) -> None:
        self._seen[table.name] = max(self._seen[table.name], (number, call))

    def _values(self, **more: int) -> dict[str, object]:
        """Return a statement's parameters: these, the bandit's name, and the rows last seen."""
        for name, (number, call) in self._seen.items():
            more[f"{name}_last"], more[f"{name}_call"] = number, call
        return {**more, "name": self.name}

    def went_back(self) -> WentBack:
        return WentBack(
            f"The log of {self.name!r} in {self.database.name} has gone back: it lacks rows that "
            "this bandit has seen, as after a restore from a backup. Connect a new bandit to go on "
            "from what it has now. This one's copy() and save() keep what it had learnt."
        )

    def see_the_end(self) -> None:
        """Note the last row of each log, so that later statements check that it is still there."""
        for table in EVENTS, DECISIONS:
            rows = sa.select(_number(table), table.c.call).where(table.c.bandit == self.name)
            for number, call in self.database.all(rows.order_by(_number(table).desc()).limit(1)):
                self._see(table, number, call)

    def news(self, id: int, position: int, most: int = NOTHING) -> News:
        """Return the decisions from an id on, and at ``most`` so many events from a position on."""
        news = News([], [])
        while True:
            pages = {"id_page": ROWS_PER_STATEMENT}
            pages["position_page"] = min(ROWS_PER_STATEMENT, most - len(news.events))
            given = self._values(id=id, position=position, zero=0, **pages)
            rows = [*map(LogRow._make, self.database.run(self.database.rows, _NEWS, given))]
            if any(x.kind == _GONE for x in rows):
                raise self.went_back()
            decisions = sorted((x for x in rows if x.position is None), key=lambda x: x.id)
            events = sorted((x for x in rows if x.position is not None), key=lambda x: x.number)
            if decisions:
                self._see(DECISIONS, decisions[-1].id, decisions[-1].call)
                id = decisions[-1].id + 1
            if events:
                last = events[-1].number + 1
                self._see(EVENTS, last, events[-1].call)
                position = last + 1
            news.decisions.extend(decisions)
            news.events.extend(events)
            if max(len(decisions), len(events)) < ROWS_PER_STATEMENT:
                return news

    def append(
        self, table: sa.Table, rows: Sequence[LogRow], least: int, call: int, exactly: bool = False
    ) -> int:
        """Commit the rows of one call, and return the first one's number: ``least`` or more.

        Raises ``WriteConflict`` if another process has closed the same decision, added the same key
        or corrected the same event; or with ``exactly``, if it has taken the number ``least``.
        """
        given, database = self._values(least=least, call=call), self.database
        try:
            run = database.run if len(rows) == 1 else database.transaction
            first = run(self._append, table, rows, call, given, exactly)
        except WriteConflict:  # Two tries of this very call may have met.
            if (landed := database.run(self._first_of_call, table, given)) is None:
                raise
            first = landed
        self._see(table, first + len(rows) - 1, call)
        return first

    def _first_of_call(
        self, connection: sa.Connection, table: sa.Table, given: dict[str, object]
    ) -> int | None:
        """Return the number of a call's first row, or None if the call has not landed."""
        [(first, is_as_seen)] = self.database.rows(connection, _why_not(table), given)
        if not is_as_seen:
            raise self.went_back()
        return first

    def require_as_seen(self) -> None:
        """Raise ``WentBack`` if the logs have lost rows that this process has seen."""
        self.news(NOTHING, NOTHING)

    def has_call(self, table: sa.Table, call: int) -> bool:
        given = self._values(least=0, call=call)
        return self.database.run(self._first_of_call, table, given) is not None

    def _append(
        self,
        connection: sa.Connection,
        table: sa.Table,
        rows: Sequence[LogRow],
        call: int,
        given: dict[str, object],
        exactly: bool,
    ) -> int:
        """Claim a number with the first row, insert the rest after it, and return the number."""
        statement = _claim(self.database.insert, table, exactly)
        for _ in range(_CLAIMS):
            for [first] in self.database.rows(connection, statement, rows[0]._asdict() | given):
                later = [x._replace(call=call) for x in rows[1:]]
                self.insert(connection, table, later, range(first + 1, first + len(rows)))
                return int(first)
            if (first := self._first_of_call(connection, table, given)) is not None:
                return int(first)
            if exactly:
                raise WriteConflict
        raise self.database.too_busy()

    def insert(
        self,
        connection: sa.Connection,
        table: sa.Table,
        rows: Sequence[LogRow],
        numbers: Sequence[int],
    ) -> None:
        """Insert rows at numbers that are already this writer's."""
        for start in range(0, len(rows), ROWS_PER_STATEMENT):
            names = [x for x in LogRow._fields if x in table.c]
            key = _number(table).name
            chunk = slice(start, start + ROWS_PER_STATEMENT)
            pairs = zip(rows[chunk], numbers[chunk])
            values = [
                {name: getattr(x, name) for name in names} | {"bandit": self.name, key: number}
                for x, number in pairs
            ]
            connection.execute(table.insert(), values)
