"""The schema. ``docs/storage.md`` says what each column holds."""

import sqlalchemy as sa

VERSION = 2
ROWS_PER_STATEMENT = 5000  # A round number: more would spare round trips, and take more memory.
METADATA = sa.MetaData()


def _key(*names: str) -> list[sa.Column]:
    """Return the columns of a primary key: the bandit's name, and then some integers."""
    numbers = (sa.Column(x, sa.BigInteger, primary_key=True, autoincrement=False) for x in names)
    return [sa.Column("bandit", sa.Text, primary_key=True), *numbers]


def _now() -> sa.Column:
    return sa.Column("at", sa.DateTime(timezone=True), server_default=sa.func.now(), nullable=False)


def _number(name: str, kind: type[sa.BigInteger | sa.Double]) -> sa.Column:
    """Return a column that defaults to 0, so that it can be added to a table that has rows."""
    return sa.Column(name, kind, server_default=sa.text("0"), nullable=False)


def _unique_where_given(table: sa.Table, name: str) -> sa.Index:
    """Return an index under which no two of a bandit's rows share a value, NULL aside."""
    column = table.c[name]
    return sa.Index(
        f"{table.name}_{name}",
        column,
        table.c.bandit,
        unique=True,
        sqlite_where=column.is_not(None),
        postgresql_where=column.is_not(None),
    )


SCHEMA = sa.Table("arc_schema", METADATA, sa.Column("version", sa.Integer, nullable=False))

DECISIONS = sa.Table(
    "arc_decisions",
    METADATA,
    *_key("id"),
    _now(),
    sa.Column("declaration", sa.BigInteger, nullable=False),
    sa.Column("arm", sa.Text, nullable=False),
    sa.Column("context", sa.Text),
    sa.Column("probability", sa.Double, nullable=False),
    sa.Column("available", sa.Text),
    _number("call", sa.BigInteger),
    sa.Column("inputs", sa.Text),
    sqlite_with_rowid=False,
)

EVENTS = sa.Table(
    "arc_events",
    METADATA,
    *_key("position"),
    _now(),
    sa.Column("call", sa.BigInteger, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("decision", sa.BigInteger),
    sa.Column("declaration", sa.BigInteger),
    sa.Column("arm", sa.Text),
    sa.Column("context", sa.Text),
    sa.Column("outcome", sa.Text),
    sa.Column("weight", sa.Double),
    sa.Column("inputs", sa.Text),
    sa.Column("counts", sa.Text),
    _number("span", sa.Double),
    _number("passes", sa.Double),
    sa.Column("key", sa.Text),
    sa.Column("replaces", sa.BigInteger),
    sa.Column("revises", sa.BigInteger),
    # So a decision is settled once. In the other order, a planner would read the log through it.
    sa.UniqueConstraint("decision", "bandit"),
    sqlite_with_rowid=False,
)
# So of two processes that add one key, or correct one event, the second has to look again.
INDEXES = [_unique_where_given(EVENTS, "key"), _unique_where_given(EVENTS, "replaces")]

DECLARATIONS = sa.Table(
    "arc_declarations",
    METADATA,
    *_key("declaration"),
    _now(),
    sa.Column("first_id", sa.BigInteger, nullable=False),
    sa.Column("connections", sa.BigInteger, nullable=False),
)

SNAPSHOTS = sa.Table(
    "arc_snapshots",
    METADATA,
    *_key("declaration", "number"),
    sa.Column("position", sa.BigInteger, nullable=False),
    sa.Column("state", sa.LargeBinary),
    sa.Column("records", sa.LargeBinary, nullable=False),
    _number("issued", sa.BigInteger),
)
