"""Make the tables, or bring those of an earlier release up to date in one transaction."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby, islice
from typing import Any

import numpy as np
import sqlalchemy as sa

from pymc_arc.records.form import CONTEXT, OUTCOME, Form
from pymc_arc.storage import migration
from pymc_arc.storage.database import rows, snapshots, tables
from pymc_arc.storage.database.database import Database
from pymc_arc.storage.database.tables import DECISIONS, DECLARATIONS, EVENTS, SCHEMA, SNAPSHOTS

_SET_UP = 0x415243  # PostgreSQL's advisory lock for changing the tables.
_SLOWEST = 3600.0  # Seconds that one statement of a migration may take.
_CHUNK = 5000
_ADDED = {
    DECISIONS: ["call", "inputs"],
    EVENTS: ["inputs", "counts", "span", "passes", "key", "replaces", "revises"],
    SNAPSHOTS: ["issued"],
}
# A process of the earlier release names these in every call, so it fails rather than misread.
_DROPPED = {EVENTS: ["total", "clock", "rounds"], SNAPSHOTS: ["length"], DECLARATIONS: ["legend"]}


def set_up(database: Database) -> None:
    version = database.run(_version)
    if version is None or version < tables.VERSION:
        version = database.transaction(_bring_up, database, silence=version and _SLOWEST)
    if version != tables.VERSION:
        raise ValueError(
            f"The schema of {database.name} has version {version}, and this release reads version "
            f"{tables.VERSION}. Upgrade pymc_arc."
        )


def _version(connection: sa.Connection) -> Any:
    has_tables = sa.inspect(connection).has_table(SCHEMA.name)
    return connection.scalar(sa.select(SCHEMA)) if has_tables else None


def _bring_up(connection: sa.Connection, database: Database) -> Any:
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
    """A row needed its declaration's labels to be read, and its time followed from its call.

    The tables are altered in place, so that their grants and triggers stay.
    """
    for table, names in _ADDED.items():
        for name in names:
            column = sa.schema.CreateColumn(table.c[name]).compile(connection)
            connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {column}")
    for bandit in connection.scalars(sa.select(DECLARATIONS.c.bandit).distinct()).all():
        _Bandit(connection, database, bandit).migrate()
    for table, names in _DROPPED.items():
        for name in names:
            connection.exec_driver_sql(f"ALTER TABLE {table.name} DROP COLUMN {name}")
    for index in tables.INDEXES:
        index.create(connection)


class _Bandit:
    """One bandit's rows in schema 1."""

    def __init__(self, connection: sa.Connection, database: Database, name: str) -> None:
        self._connection, self._source, self._name = connection, database.name, name
        self._forms = {
            x.declaration: migration.form_of_version_2(*snapshots.unpacked(x.legend, database.name))
            for x in self._select(DECLARATIONS, "declaration", "legend")
        }
        self._arms = {
            number: {x: i for i, x in enumerate(form.texts)} for number, form in self._forms.items()
        }
        self._action, self._spelt = lru_cache(4096)(self._action_of), lru_cache(4096)(self._respelt)

    def _select(self, table: sa.Table, *names: str) -> Sequence[Any]:
        own: Any = (
            sa.select(*map(sa.column, names)).select_from(table).where(table.c.bandit == self._name)
        )
        return self._connection.execute(own.order_by(*table.primary_key)).all()

    def _update(self, table: sa.Table, changes: Iterator[dict[str, Any]]) -> None:
        own = (table.c.bandit == self._name) & (
            table.primary_key.columns[1] == sa.bindparam("number")
        )
        while chunk := [*islice(changes, _CHUNK)]:
            self._connection.execute(table.update().where(own), chunk)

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
        own, c = EVENTS.update().where(EVENTS.c.bandit == self._name), EVENTS.c.position
        self._connection.execute(own.where(c <= position).values(position=-(c % position) - 1))
        self._connection.execute(own.where(c < 0).values(position=-c))

    def _events(self, call: list[Any], actions: dict[int, Any]) -> Iterator[dict[str, Any]]:
        """An event that only closed a decision gains that decision's arm and context."""
        blank = dict.fromkeys(["declaration", "arm", "inputs", "context"])
        for row, span, passes in zip(call, *self._times(call)):
            own = actions.get(row.decision, blank) | {"kind": row.kind, "outcome": None}
            if row.kind == "outcome":
                own |= self._action(row.declaration, row.arm, row.context)
                own["outcome"] = self._spelt(row.declaration, OUTCOME, row.outcome)
                own["kind"] = row.kind if row.total is None else "made up"
            yield own | {
                "number": row.position,
                "span": span,
                "passes": passes,
                "weight": row.weight or 0.0,
            }

    def _times(self, call: list[Any]) -> tuple[list[float], list[float]]:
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

    def _drift(self) -> int:
        """Return the first declaration's kind of drift, as ``migration.spans`` takes it."""
        state = next(x.state for x in self._select(SNAPSHOTS, "state") if x.state is not None)
        return len(snapshots.unpacked(state, self._source)[0]["declaration"]["facts"]["drift"])

    def _action_of(self, declaration: int, arm: str, context: str | None) -> dict[str, Any]:
        form = self._forms[declaration]
        row = form.table[self._arms[declaration][arm]].tolist()
        return {
            "declaration": declaration,
            "arm": arm,
            "inputs": rows.as_json(form.inputs, row, rows.labels_of(form)),
            "context": self._spelt(declaration, CONTEXT, context),
        }

    def _respelt(self, declaration: int, section: str, written: str | None) -> str | None:
        """Arrays were flat lists."""
        form: Form = self._forms[declaration]
        cells, values = [], []
        for name, value in json.loads(written or "{}").items():
            cells += form.named(section, name)
            for x in value if isinstance(value, list) else [value]:
                values.append(
                    np.nan if x is None else _code(form, name, x) if isinstance(x, str) else x
                )
        return rows.as_json(cells, values, rows.labels_of(form))


def _code(form: Form, name: str, label: str) -> float:
    """A label that is no longer listed was one of several for a response that is not a success."""
    return form.levels[name].get(label, 0.0)
