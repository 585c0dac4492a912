"""From a URL to an engine for it, and messages that name no password."""

import os
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec

import sqlalchemy as sa
from sqlalchemy.engine.interfaces import DBAPIConnection, DBAPICursor
from sqlalchemy.pool import ConnectionPoolEntry

# Both are round numbers, short enough for a call to try again within ``database.PATIENCE``.
ATTEMPT = 2  # Seconds for which one try waits for a lock.
_CONNECT_TIMEOUT = 4  # Seconds for which one try waits to reach a server.
_SETTINGS = [
    f"lock_timeout = '{ATTEMPT}s'",
    "idle_in_transaction_session_timeout = '60s'",  # A frozen client must not block others.
    "plan_cache_mode = force_generic_plan",  # Every query goes by a key, so plan it once,
    "enable_seqscan = off",  # and not for the size that the tables have at first.
]
_ISOLATION = "TRANSACTION ISOLATION LEVEL READ COMMITTED"
_FOR_SESSION = "; ".join(
    [f"SET SESSION CHARACTERISTICS AS {_ISOLATION}", *(f"SET {x}" for x in _SETTINGS)]
)
_FOR_TRANSACTION = "; ".join([f"SET {_ISOLATION}", *(f"SET LOCAL {x}" for x in _SETTINGS)])
_DRIVERS = {"sqlite": ("pysqlite",), "postgresql": ("psycopg", "psycopg2")}


def parsed(url: str | sa.URL) -> sa.URL:
    """Return a URL that names a supported database and its driver, or refuse it.

    SQLAlchemy's own errors may quote the password, so none is chained.
    """
    try:
        result = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        result = None
    if (
        result is None
        or "@" in (result.host or "")
        or (result.host and "@" in (result.database or ""))
    ):
        raise ValueError(
            "`url` must be like sqlite:///bandit.db or postgresql://user:password@host/database, "
            "with any @ or / in the password percent-encoded."
        )
    backend, _, driver = result.drivername.partition("+")
    backend = "postgresql" if backend == "postgres" else backend
    if backend not in _DRIVERS:
        raise ValueError(f"The database must be SQLite or PostgreSQL, not {result.drivername!r}.")
    if driver and driver not in _DRIVERS[backend]:
        raise ValueError(f"The driver {driver!r} cannot be used. Begin the URL with {backend}://.")
    if backend == "postgresql" and not driver:
        driver = "psycopg2" if find_spec("psycopg2") and not find_spec("psycopg") else "psycopg"
    return result.set(drivername=f"{backend}+{driver or 'pysqlite'}")


def is_in_memory(url: sa.URL) -> bool:
    path, query = url.database or "", url.query
    is_uri = "uri" in query and (path == "file::memory:" or query.get("mode") == "memory")
    is_named = path in ("", ":memory:") or is_uri or query.get("vfs") == "memdb"
    return url.get_backend_name() == "sqlite" and is_named


def without_password(message: str, url: sa.URL) -> str:
    """Return the first line of a driver's message, with the URL's password blanked out."""
    for password in filter(None, [url.password, *url.normalized_query.get("password", ())]):
        message = message.replace(str(password), "***")
    return message.strip().partition("\n")[0]


def engine_for(url: sa.URL) -> sa.Engine:
    return _sqlite(url) if url.get_backend_name() == "sqlite" else _postgresql(url)


def _sqlite(url: sa.URL) -> sa.Engine:
    """Return an engine whose write-ahead log lets readers go on while one process writes.

    Each commit is synced to the disk.
    """
    pool: dict[str, object] = {"poolclass": sa.NullPool}
    if is_in_memory(url):  # It lasts as long as its one connection, which threads take in turn.
        pool = {
            "poolclass": sa.QueuePool,
            "pool_size": 1,
            "max_overflow": 0,
            "pool_timeout": ATTEMPT,
        }
    elif "uri" not in url.query:  # The process may change its folder.
        url = url.set(database=os.path.abspath(str(url.database)))
    arguments = {"timeout": ATTEMPT, "check_same_thread": False}
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", connect_args=arguments, **pool)

    @sa.event.listens_for(engine, "connect")
    def prepare(connection: DBAPIConnection, record: ConnectionPoolEntry) -> None:
        connection.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL")

    return engine


def _postgresql(url: sa.URL) -> sa.Engine:
    usual = {"connect_timeout": _CONNECT_TIMEOUT, "client_encoding": "utf8"}
    arguments = {name: x for name, x in usual.items() if name not in url.query}
    engine = sa.create_engine(
        url, isolation_level="AUTOCOMMIT", connect_args=arguments, poolclass=sa.NullPool
    )
    sa.event.listen(engine, "connect", _prepare_session)
    sa.event.listen(engine, "before_cursor_execute", _with_settings, retval=True)
    sa.event.listen(engine, "after_cursor_execute", _to_last_result)
    return engine


def _prepare_session(connection: DBAPIConnection, record: ConnectionPoolEntry) -> None:
    """Apply the settings to a new PostgreSQL session, unless it is behind a pooler.

    A pooler may hand the server's session to another client after any transaction. So behind one
    nothing is prepared, and each statement goes in one message with settings that end with it.

    A pooler shows itself by giving a process id of its own making, which it needs for cancelling.
    """
    with closing(connection.cursor()) as cursor:
        cursor.execute("SELECT pg_backend_pid()")
        [(server_pid,)] = cursor.fetchall()
        record.info["is_pooled"] = server_pid != connection.info.backend_pid
        if not record.info["is_pooled"]:
            cursor.execute(_FOR_SESSION)
        elif hasattr(connection, "prepare_threshold"):  # psycopg2 works this way by itself.
            connection.prepare_threshold = None
            connection.cursor_factory = import_module("psycopg").ClientCursor


def _with_settings(
    connection: sa.Connection,
    cursor: DBAPICursor,
    statement: str,
    values: object,
    context: object,
    many: bool,
) -> tuple[str, object]:
    """Put the settings in front of a statement that goes through a pooler."""
    is_plain = many or not connection.info["is_pooled"] or statement in ("BEGIN", "COMMIT")
    return statement if is_plain else f"{_FOR_TRANSACTION}; {statement}", values


def _to_last_result(connection: sa.Connection, cursor: DBAPICursor, *_: object) -> None:
    """Skip the results of those settings, which psycopg gives before the statement's own."""
    if connection.info["is_pooled"] and connection.dialect.driver == "psycopg":
        while cursor.nextset():
            continue
