"""Reach a database: with bounded waits, and again after it was away."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from pymc_arc.errors import DatabaseError
from pymc_arc.memo import Memo
from pymc_arc.storage.database import connections, urls

T = TypeVar("T")
# The rows of a result, whose columns' types are known only to the statement.
ResultRows: TypeAlias = Sequence[sa.Row]
Insert: TypeAlias = Callable[[sa.Table], sqlite.Insert | postgresql.Insert]

# The times are round numbers that were not tuned. More patience rides out a longer outage, and
# keeps the caller waiting longer when the database is not coming back.
PATIENCE = 8.0  # Seconds for which a call keeps trying.
_PAUSE = 0.05  # Seconds between two tries.
_RECOVERED = 1.0  # After so many seconds with no failing try, an outage is over.
_READ_ONLY = "25006"  # PostgreSQL's code for a write to a standby, or during a failover.
_STATEMENTS = 8  # Compiled statements to keep, which is enough for all that ``log.py`` has.
# When the user's call began, if this is within ``patience``.
_CALLED_AT: ContextVar[float | None] = ContextVar("called_at", default=None)


class WriteConflict(Exception):
    """Another process wrote the same key first."""


class _Outage(NamedTuple):
    """The latest run of failing tries, by ``time.monotonic``. All threads share it."""

    began: float = -float("inf")
    last_seen: float = -float("inf")
    cause: str = ""  # The driver's latest message, without any password.


@contextmanager
def patience() -> Iterator[None]:
    """Count every wait within this block against one PATIENCE, from now.

    That holds for a wait on the database, and on a thread that is itself waiting for it.
    """
    token = _CALLED_AT.set(time.monotonic())
    try:
        yield
    finally:
        _CALLED_AT.reset(token)


class Database:
    """Runs statements on one database, and tries again while it is locked or away.

    Each statement commits by itself, unless it is within ``transaction``.
    """

    def __init__(self, url: str | sa.URL, reached: bool = False) -> None:
        """Unless it has been ``reached`` before, only a lock is worth waiting for."""
        url = urls.parsed(url)
        self.is_sqlite, self._reached = url.get_backend_name() == "sqlite", reached
        self._engine, self._outage = urls.engine_for(url), _Outage()
        self.insert: Insert = sqlite.insert if self.is_sqlite else postgresql.insert
        place = f" at {url.host}" if url.host else ""
        self.name = f"the database {url.database or ':memory:'!r}{place}"
        self._connections = connections.Connections(self._engine, urls.is_in_memory(url))
        self._compiled = Memo(_STATEMENTS)
        weakref.finalize(self, _close, self._connections, self._engine)

    def __reduce__(self) -> tuple[object, ...]:
        if urls.is_in_memory(self._engine.url):
            raise ValueError("A database in memory cannot go to another process; use a file.")
        return Database, (self._engine.url, True)

    def run(self, work: Callable[..., T], *arguments: object, silence: float | None = None) -> T:
        """Return ``work(connection, *arguments)``, trying again after a lock or an outage.

        Raises ``WriteConflict`` if it breaks a unique key, and ``DatabaseError`` on giving up.
        """
        called_at = _CALLED_AT.get() or time.monotonic()
        while True:
            self.require_hope(called_at)
            tried_at = time.monotonic()
            try:
                result = self._connections.run(silence or connections.SILENCE, work, *arguments)
            except sa.exc.IntegrityError:
                raise WriteConflict from None
            except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
                cause = urls.without_password(str(getattr(error, "orig", error)), self._engine.url)
                may_pass = _may_pass(error) and (self._reached or "lock" in cause)
            else:
                self._reached = True
                return result
            if not may_pass:
                raise DatabaseError(
                    f"The bandit is as it was, since {self.name} cannot be used: {cause}"
                )
            began, last_seen, _ = self._outage
            began = began if tried_at < last_seen + _RECOVERED else tried_at
            self._outage = _Outage(began, time.monotonic(), cause)
            time.sleep(_PAUSE)

    def require_hope(self, called_at: float | None = None) -> None:
        """Raise ``DatabaseError`` if the database has been failing for PATIENCE during this
        call.
        """
        began, last_seen, cause = self._outage
        if last_seen > max(began, called_at or _CALLED_AT.get() or last_seen) + PATIENCE:
            raise DatabaseError(
                f"The bandit is as it was, since {self.name} is locked or away: {cause}"
            )

    def too_busy(self) -> DatabaseError:
        """Return the error for a call that has lost to other processes at every try."""
        return DatabaseError(f"The bandit is as it was, since {self.name} is too busy.")

    def all(self, statement: sa.Executable) -> ResultRows:
        """Run one statement, and return all its rows."""
        return self.run(lambda connection: connection.execute(statement).all())

    def rows(
        self, connection: sa.Connection, statement: sa.ClauseElement, values: Mapping[str, object]
    ) -> ResultRows:
        """Run a frequent statement. It is compiled once, and its values need no converting."""
        text, order = self._compiled.about(statement, lambda: self._compile(statement))
        bound = tuple([values[x] for x in order]) if order else values
        return connection.exec_driver_sql(text, bound).all()

    def _compile(self, statement: sa.ClauseElement) -> tuple[str, list[str] | None]:
        """Return a statement's SQL, and the order of its parameters if they go by position."""
        compiled = statement.compile(self._engine)
        assert isinstance(compiled, sa.sql.compiler.SQLCompiler)
        return compiled.string, compiled.positiontup

    def within_transaction(
        self, connection: sa.Connection, work: Callable[..., T], *arguments: object
    ) -> T:
        """Run ``work`` between BEGIN and COMMIT. On SQLite, take the write lock at once."""
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN")
            result = work(connection, *arguments)
            connection.exec_driver_sql("COMMIT")
        except BaseException:
            if urls.is_in_memory(self._engine.url):  # Any other is undone by being closed.
                connection.connection.rollback()
            raise
        return result

    def transaction(
        self, work: Callable[..., T], *arguments: object, silence: float | None = None
    ) -> T:
        """Run ``work`` as ``run`` does, but so that all of it is committed or none."""
        return self.run(self.within_transaction, work, *arguments, silence=silence)


def _may_pass(error: Exception) -> bool:
    """Return whether an error may go away by itself, as a lock or a failover does."""
    original = getattr(error, "orig", None)
    code = getattr(original, "sqlstate", None) or getattr(original, "pgcode", None)
    passing = sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError
    return isinstance(error, passing) or code == _READ_ONLY


def _close(opened: connections.Connections, engine: sa.Engine) -> None:
    opened.close()
    engine.dispose()
