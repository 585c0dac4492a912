"""Reach a database: with bounded waits, and again after it was away."""

import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from pymc_arc.errors import DatabaseError
from pymc_arc.memo import Memo
from pymc_arc.storage.database import connections, urls

T = TypeVar("T")

PATIENCE = 8.0  # Seconds for which a call keeps trying.
_PAUSE = 0.05  # Seconds between two tries.
_RECOVERED = 1.0  # After so many seconds with no failing try, an outage is over.
_READ_ONLY = "25006"  # PostgreSQL's code for a write to a standby, or during a failover.
_CALLED_AT: ContextVar[float | None] = ContextVar("called_at", default=None)


class Taken(Exception):
    """Another process wrote the same key first."""


class _Outage(NamedTuple):
    began: float = -float("inf")
    last_seen: float = -float("inf")
    cause: str = ""


@contextmanager
def patience() -> Iterator[None]:
    """Count every wait within this from now, whether it is for the database or for a thread that
    is itself waiting for the database.
    """
    token = _CALLED_AT.set(time.monotonic())
    try:
        yield
    finally:
        _CALLED_AT.reset(token)


class Database:
    """Each statement commits by itself, unless it is within ``transaction``."""

    def __init__(self, url: Any, reached: bool = False) -> None:
        url = urls.parsed(url)
        self.is_sqlite, self._reached = url.get_backend_name() == "sqlite", reached
        self._engine, self._outage = urls.engine_for(url), _Outage()
        self.insert: Any = sqlite.insert if self.is_sqlite else postgresql.insert
        place = f" at {url.host}" if url.host else ""
        self.name = f"the database {url.database or ':memory:'!r}{place}"
        self._connections = connections.Connections(self._engine, urls.is_in_memory(url))
        self._compiled = Memo(8)
        weakref.finalize(self, _close, self._connections, self._engine)

    def __reduce__(self) -> tuple[Any, ...]:
        if urls.is_in_memory(self._engine.url):
            raise ValueError("A database in memory cannot go to another process; use a file.")
        return Database, (self._engine.url, True)

    def run(self, work: Callable[..., T], *arguments: Any, silence: float | None = None) -> T:
        """``work`` takes a connection first. It is run again if the database is locked or away."""
        called_at = _CALLED_AT.get() or time.monotonic()
        while True:
            self.require_hope(called_at)
            tried_at = time.monotonic()
            try:
                found = self._connections.run(silence or connections.SILENCE, work, *arguments)
            except sa.exc.IntegrityError:
                raise Taken from None
            except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
                cause = urls.without_password(str(getattr(error, "orig", error)), self._engine.url)
                may_pass = _may_pass(error) and (self._reached or "lock" in cause)
            else:
                self._reached = True
                return found
            if not may_pass:
                raise DatabaseError(
                    f"The bandit is as it was, since {self.name} cannot be used: {cause}"
                )
            began, last_seen, _ = self._outage
            began = began if tried_at < last_seen + _RECOVERED else tried_at
            self._outage = _Outage(began, time.monotonic(), cause)
            time.sleep(_PAUSE)

    def require_hope(self, called_at: float | None = None) -> None:
        """Give up on a call if any thread has seen the database fail for all of its patience."""
        began, last_seen, cause = self._outage
        if last_seen > max(began, called_at or _CALLED_AT.get() or last_seen) + PATIENCE:
            raise DatabaseError(
                f"The bandit is as it was, since {self.name} is locked or away: {cause}"
            )

    def all(self, statement: Any) -> Any:
        return self.run(lambda connection: connection.execute(statement).all())

    def rows(self, connection: sa.Connection, statement: Any, values: dict[str, Any]) -> Any:
        """Run a frequent statement. It is compiled once, and its values need no converting."""
        text, order = self._compiled.about(statement, lambda: self._compile(statement))
        bound = tuple([values[x] for x in order]) if order else values
        return connection.exec_driver_sql(text, bound).all()

    def _compile(self, statement: Any) -> tuple[str, list[str] | None]:
        compiled = statement.compile(self._engine)
        return compiled.string, compiled.positiontup

    def within_transaction(
        self, connection: sa.Connection, work: Callable[..., T], *arguments: Any
    ) -> T:
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN")
            found = work(connection, *arguments)
            connection.exec_driver_sql("COMMIT")
        except BaseException:
            if urls.is_in_memory(self._engine.url):  # Any other is undone by being closed.
                connection.connection.rollback()
            raise
        return found

    def transaction(
        self, work: Callable[..., T], *arguments: Any, silence: float | None = None
    ) -> T:
        """The same as ``run``, with all of the work committed or none."""
        return self.run(self.within_transaction, work, *arguments, silence=silence)


def _may_pass(error: Exception) -> bool:
    original = getattr(error, "orig", None)
    code = getattr(original, "sqlstate", None) or getattr(original, "pgcode", None)
    passing = sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError
    return isinstance(error, passing) or code == _READ_ONLY


def _close(opened: connections.Connections, engine: sa.Engine) -> None:
    opened.close()
    engine.dispose()
