"""Reach a database: with bounded waits, again after it was away, and never naming a password."""

import os
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from pymc_arc.errors import DatabaseError
from pymc_arc.memo import Memo
from pymc_arc.storage.database import tables

T = TypeVar("T")

PATIENCE = 8.0  # Seconds for which a call keeps trying.
_ATTEMPT = 2  # Seconds for which one try waits for a lock or a connection.
_IDLE = 2  # Connections.
_SET_UP = 0x415243  # PostgreSQL's advisory lock for making the tables.
_OPEN: "weakref.WeakSet[_Connections]" = weakref.WeakSet()


class Taken(Exception):
    """Another process wrote the same key first."""


class _Connections:
    """Keeps idle connections open, as taking one from SQLAlchemy's pool costs what a query does."""

    def __init__(self, engine: sa.Engine) -> None:
        self.engine = engine
        self._idle: list[sa.Connection] = []

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self.engine.connect()
        try:
            found = work(connection, *arguments)
        except BaseException:
            connection.close()
            raise
        if len(self._idle) < _IDLE and self in _OPEN:
            self._idle.append(connection)
        else:
            connection.close()
        return found

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()
        self.engine.dispose()


def _close_all() -> None:
    for connections in list(_OPEN):
        connections.close()


if hasattr(os, "register_at_fork"):  # No connection may be carried into a child.
    os.register_at_fork(before=_close_all)


def _parsed(url: Any) -> sa.URL:
    """SQLAlchemy's own errors may quote the URL, so none is chained."""
    try:
        found = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        found = None
    if found is None or "@" in (found.host or "") or (found.host and "@" in (found.database or "")):
        raise ValueError(
            "`url` must be like sqlite:///bandit.db or postgresql://user:password@host/database, "
            "with any @ or / in the password percent-encoded."
        )
    if found.get_backend_name() not in ("sqlite", "postgresql"):
        raise ValueError(f"The database must be SQLite or PostgreSQL, not {found.drivername!r}.")
    if found.drivername == "postgresql" and find_spec("psycopg"):
        return found.set(drivername="postgresql+psycopg")
    return found


def _is_in_memory(url: sa.URL) -> bool:
    return url.get_backend_name() == "sqlite" and url.database in (None, "", ":memory:")


def _sqlite(url: sa.URL) -> sa.Engine:
    """A write-ahead log lets readers go on while one writes. Each commit is synced to the disk."""
    in_memory = _is_in_memory(url)
    if not in_memory and "uri" not in url.query:  # The process may change its folder.
        url = url.set(database=os.path.abspath(str(url.database)))
    engine = sa.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        connect_args={"timeout": _ATTEMPT, "check_same_thread": False},
        poolclass=sa.QueuePool,
        pool_size=1 if in_memory else 5,
        max_overflow=0 if in_memory else -1,
        pool_timeout=_ATTEMPT,
        pool_reset_on_return=None,
    )
    _on_connecting(engine, "PRAGMA journal_mode=WAL", "PRAGMA synchronous=FULL")
    return engine


def _postgresql(url: sa.URL) -> sa.Engine:
    waits = {"connect_timeout": 4, "tcp_user_timeout": 4000, "keepalives_idle": 2}
    engine = sa.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        connect_args={name: x for name, x in waits.items() if name not in url.query},
        pool_timeout=_ATTEMPT,
        pool_reset_on_return=None,
    )
    _on_connecting(
        engine,
        f"SET lock_timeout = '{_ATTEMPT}s'",
        "SET idle_in_transaction_session_timeout = '60s'",  # A frozen client must not block others.
        "SET default_transaction_isolation = 'read committed'",
        "SET plan_cache_mode = force_generic_plan",  # Every query goes by a key, so plan it once,
        "SET enable_seqscan = off",  # and not for the size that the tables have at first.
    )
    return engine


def _on_connecting(engine: sa.Engine, *statements: str) -> None:
    @sa.event.listens_for(engine, "connect")
    def prepare(connection: Any, record: Any) -> None:
        cursor = connection.cursor()
        for statement in statements:
            cursor.execute(statement)
        cursor.close()


class Database:
    """Each statement commits by itself, unless it is within ``transaction``."""

    def __init__(self, url: Any, reached: bool = False) -> None:
        url = _parsed(url)
        self._is_sqlite, self._reached = url.get_backend_name() == "sqlite", reached
        self._engine = _sqlite(url) if self._is_sqlite else _postgresql(url)
        self.insert: Any = sqlite.insert if self._is_sqlite else postgresql.insert
        place = f" at {url.host}" if url.host else ""
        self.name = f"the database {url.database or ':memory:'!r}{place}"
        self._connections, self._compiled = _Connections(self._engine), Memo(8)
        weakref.finalize(self, self._connections.close)
        if not _is_in_memory(url):
            _OPEN.add(self._connections)

    def __reduce__(self) -> tuple[Any, ...]:
        if _is_in_memory(self._engine.url):
            raise ValueError("A database in memory cannot go to another process; use a file.")
        return Database, (self._engine.url, True)

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """``work`` takes a connection first. It is run again if the database is locked or away."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                found, self._reached = self._connections.run(work, *arguments), True
                return found
            except sa.exc.IntegrityError:
                raise Taken from None
            except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
                cause = self._without_password(str(getattr(error, "orig", error)))
                passing = sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError
                may_pass = isinstance(error, passing) and (self._reached or "lock" in cause)
            if not may_pass or time.monotonic() > deadline:
                state = "is locked or away" if may_pass else "cannot be used"
                raise DatabaseError(f"The bandit is as it was, since {self.name} {state}: {cause}")
            time.sleep(0.05)

    def rows(self, connection: sa.Connection, statement: Any, values: dict[str, Any]) -> Any:
        """Run a frequent statement. It is compiled once, and its values need no converting."""
        text, order = self._compiled.about(statement, lambda: self._compile(statement))
        bound = tuple([values[x] for x in order]) if order else values
        return connection.exec_driver_sql(text, bound).all()

    def _compile(self, statement: Any) -> tuple[str, list[str] | None]:
        compiled = statement.compile(self._engine)
        return compiled.string, compiled.positiontup

    def _without_password(self, message: str) -> str:
        url = self._engine.url
        for password in filter(None, [url.password, *url.normalized_query.get("password", ())]):
            message = message.replace(str(password), "***")
        return message.strip().partition("\n")[0]

    @contextmanager
    def transaction(self, connection: sa.Connection) -> Iterator[None]:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if self._is_sqlite else "BEGIN")
        try:
            yield
            connection.exec_driver_sql("COMMIT")
        except BaseException:
            try:
                connection.exec_driver_sql("ROLLBACK")
            except sa.exc.SQLAlchemyError:
                connection.invalidate()
            raise

    def set_up(self, connection: sa.Connection) -> None:
        """Make the tables, or refuse those of a newer release."""
        if not sa.inspect(connection).has_table(tables.SCHEMA.name):
            with self.transaction(connection):
                if not self._is_sqlite:
                    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SET_UP)))
                tables.METADATA.create_all(connection)
                if connection.scalar(sa.select(tables.SCHEMA)) is None:
                    connection.execute(tables.SCHEMA.insert(), {"version": tables.VERSION})
        if (version := connection.scalar(sa.select(tables.SCHEMA))) != tables.VERSION:
            raise ValueError(
                f"The schema of {self.name} has version {version}, and this release reads version "
                f"{tables.VERSION}. Upgrade pymc_arc."
            )
