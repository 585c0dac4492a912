"""Make the tables, or bring those of an earlier release up to date in one transaction."""

import json
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby, islice
from typing import TypeAlias

import numpy as np
import sqlalchemy as sa

from pymc_arc.records.form import CONTEXT, OUTCOME, Form
from pymc_arc.storage import migration
from pymc_arc.storage.database import rows, snapshots, tables
from pymc_arc.storage.database.database import Database, ResultRows
from pymc_arc.storage.database.tables import (
    DECISIONS,
    DECLARATIONS,
    EVENTS,
    ROWS_PER_STATEMENT,
    SCHEMA,
    SNAPSHOTS,
)

_SET_UP = 0x415243  # PostgreSQL's advisory lock for changing the tables. It is "ARC" in ASCII.
_SLOWEST = 3600.0  # Seconds that one statement of a migration may take. It is a generous guess.
_REMEMBERED = 4096  # Rewritten JSON texts to cache. A round number: a miss only costs time.

_Changes: TypeAlias = dict[str, object]  # New values for one row, by column.

# The columns that schema 2 added to schema 1, and those that it dropped.
_ADDED = {
    DECISIONS: ["call", "inputs"],
    EVENTS: ["inputs", "counts", "span", "passes", "key", "replaces", "revises"],
    SNAPSHOTS: ["issued"],
}
# A process of the earlier release names these in every call, so it fails rather than misread.
_DROPPED = {EVENTS: ["total", "clock", "rounds"], SNAPSHOTS: ["length"], DECLARATIONS: ["legend"]}


def set_up(database: Database) -> None:
    """Create or migrate the tables if they need it, and refuse those of a later release."""
    version = database.run(_version)
    if version is None or version < tables.VERSION:
        version = database.transaction(_bring_up, database, silence=_SLOWEST if version else None)
    if version != tables.VERSION:
        raise ValueError(
            f"The schema of {database.name} has version {version}, and this release reads version "
            f"{tables.VERSION}. Upgrade pymc_arc."
        )


def _version(connection: sa.Connection) -> int | None:
    has_tables = sa.inspect(connection).has_table(SCHEMA.name)
    return connection.scalar(sa.select(SCHEMA)) if has_tables else None


def _bring_up(connection: sa.Connection, database: Database) -> int | None:
    """Create or migrate the tables, unless another process just has, and return their version."""
    if not database.is_sqlite:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SET_UP)))
    if (version := _version(connection)) is None:
        tables.METADATA.create_all(connection)
        connection.execute(SCHEMA.insert(), {"version": tables.VERSION})
    elif version == 1:
        _from_1(connection, database)
        connection.execute(SCHEMA.update().values(version=2))
    return _version(connection)


def _from_1(connection: sa.Connection, database: Database) -> None:
    """Migrate schema 1 to schema 2.

    In schema 1 a row needed its declaration's labels to be read, and its time followed from its
    call. The tables are altered in place, so that their grants and triggers stay.
    """
    for table, names in _ADDED.items():
        for name in names:
            column = sa.schema.CreateColumn(table.c[name]).compile(connection)
            connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {column}")
    for bandit in connection.scalars(sa.select(DECLARATIONS.c.bandit).distinct()).all():
        _BanditInSchema1(connection, database, bandit).migrate()
    for table, names in _DROPPED.items():
        for name in names:
            connection.exec_driver_sql(f"ALTER TABLE {table.name} DROP COLUMN {name}")
    for index in tables.INDEXES:
        index.create(connection)


class _BanditInSchema1:
    """Rewrites one bandit's rows from schema 1, while the tables have both schemas' columns."""

    def __init__(self, connection: sa.Connection, database: Database, name: str) -> None:
        self._connection, self._source, self._name = connection, database.name, name
        self._forms = {
            x.declaration: migration.form_of_version_2(*snapshots.unpacked(x.legend, database.name))
            for x in self._select(DECLARATIONS, "declaration", "legend")
        }
        self._arms = {
            number: {x: i for i, x in enumerate(form.texts)} for number, form in self._forms.items()
        }
        self._action = lru_cache(_REMEMBERED)(self._action_of)
        self._spelt = lru_cache(_REMEMBERED)(self._respelt)

    def _select(self, table: sa.Table, *names: str) -> ResultRows:
        statement: sa.Select = (
            sa.select(*map(sa.column, names)).select_from(table).where(table.c.bandit == self._name)
        )
        return self._connection.execute(statement.order_by(*table.primary_key)).all()

    def _update(self, table: sa.Table, changes: Iterator[_Changes]) -> None:
        """Update rows, each of which is named by the "number" among its changes."""
        condition = (table.c.bandit == self._name) & (
            table.primary_key.columns[1] == sa.bindparam("number")
        )
        while chunk := [*islice(changes, ROWS_PER_STATEMENT)]:
            self._connection.execute(table.update().where(condition), chunk)

    def migrate(self) -> None:
        made = self._select(DECISIONS, "id", "declaration", "arm", "context")
        actions = {x.id: self._action(x.declaration, x.arm, x.context) for x in made}
        changed = (
            x for x in made if actions[x.id]["inputs"] or actions[x.id]["context"] != x.context
        )
        self._update(DECISIONS, (actions[x.id] | {"number": x.id} for x in changed))
        names = (
            "position call kind decision declaration arm context outcome weight total clock rounds"
        )
        calls = [[*x] for _, x in groupby(self._select(EVENTS, *names.split()), lambda x: x.call)]
        self._update(EVENTS, (x for call in calls for x in self._events(call, actions)))
        if calls and calls[0][0].clock is not None:
            self._put_first(len(calls[0]))

    def _put_first(self, position: int) -> None:
        """Move a row to the start of the log, by way of numbers that no row has."""
        update, c = EVENTS.update().where(EVENTS.c.bandit == self._name), EVENTS.c.position
        self._connection.execute(update.where(c <= position).values(position=-(c % position) - 1))
        self._connection.execute(update.where(c < 0).values(position=-c))

    def _events(self, call: ResultRows, actions: dict[int, _Changes]) -> Iterator[_Changes]:
        """Yield the changes to the events of one call.

        An event that only closed a decision gains that decision's arm and context, from
        ``actions``.
        """
        blank: _Changes = dict.fromkeys(["declaration", "arm", "inputs", "context"])
        for row, span, passes in zip(call, *self._times(call)):
            changes = actions.get(row.decision, blank) | {"kind": row.kind, "outcome": None}
            if row.kind == "outcome":
                changes |= self._action(row.declaration, row.arm, row.context)
                changes["outcome"] = self._spelt(row.declaration, OUTCOME, row.outcome)
                changes["kind"] = row.kind if row.total is None else "made up"
            yield changes | {
                "number": row.position,
                "span": span,
                "passes": passes,
                "weight": row.weight or 0.0,
            }

    def _times(self, call: ResultRows) -> tuple[list[float], list[float]]:
        """Return the span of each row of one call, and the rounds that pass after it."""
        weights = np.array([x.weight or 0.0 for x in call])
        span, passes = 0 * weights, np.array([float(x.rounds or 0) for x in call])
        if call[0].clock is not None:
            # It is a history from before the database, and then a row of drift with the last round.
            # That row is to come first, with whatever passed before the first pull.
            clocks, now = np.array([x.clock for x in call[:-1]]), passes[-1]
            start, span[:-1] = migration.spans(clocks, weights[:-1], now, self._drift())
            passes = np.append(np.diff(start, append=now), start[0])
        elif call[-1].kind != "drift":
            totals = [-x.position if x.total is None else x.total for x in call]
            group = np.cumsum(np.diff(totals, prepend=totals[0]) != 0)
            span = np.bincount(group, weights)[group]
            passes = span * (np.diff(group, append=-1) != 0)
        return span.tolist(), passes.tolist()

    def _drift(self) -> migration.DriftKind:
        """Return the kind of drift of the first declaration that has a state."""
        state = next(x.state for x in self._select(SNAPSHOTS, "state") if x.state is not None)
        return migration.DriftKind.of(snapshots.unpacked(state, self._source)[0])

    def _action_of(self, declaration: int, arm: str, context: str | None) -> _Changes:
        """Return the columns that say what was done, with the arm's inputs spelt out."""
        form = self._forms[declaration]
        row = form.table[self._arms[declaration][arm]].tolist()
        return {
            "declaration": declaration,
            "arm": arm,
            "inputs": rows.as_json(form.inputs, row, rows.labels_of(form)),
            "context": self._spelt(declaration, CONTEXT, context),
        }

    def _respelt(self, declaration: int, section: str, written: str | None) -> str | None:
        """Return a context or an outcome in schema 2's JSON. Schema 1 had flat lists."""
        form: Form = self._forms[declaration]
        cells, values = [], []
        for name, value in json.loads(written or "{}").items():
            cells += form.named(section, name)
            for x in value if isinstance(value, list) else [value]:
                values.append(_number(form, name, x))
        return rows.as_json(cells, values, rows.labels_of(form))


def _number(form: Form, name: str, written: float | str | None) -> float:
    """Return the number for one element of schema 1's JSON.

    A label that the form does not list is one of a binary response's several failures, and so 0.
    """
    if isinstance(written, str):
        return form.levels[name].get(written, 0.0)
    return np.nan if written is None else written
