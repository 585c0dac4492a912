"""Open connections: kept for the next call, never carried across a fork, and cut if they freeze."""

import os
import socket
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import sqlalchemy as sa
from sqlalchemy.engine.interfaces import DBAPIConnection, DBAPICursor
from sqlalchemy.pool import ConnectionPoolEntry

T = TypeVar("T")

# These are round numbers that were not tuned.
# Seconds for which a server may leave one statement unanswered. Less would notice a frozen server
# sooner, and cut off more statements that are only slow.
SILENCE = 5.0
_IDLE = 2  # Connections that are kept open between calls. Each takes one of the server's.
_LONGEST_CALL = 60.0  # Seconds for which a fork waits for other threads' calls to end.
_TICK = 0.1  # Seconds between two looks for an overdue call.
_FORK_TICK = 0.001  # Seconds between two looks, where a fork and a call wait for each other.


class _Call:
    """One thread's use of a connection, and the time by which the server must answer it."""

    def __init__(self, silence: float) -> None:
        self.silence, self.deadline = silence, float("inf")
        self.socket: socket.socket | None = None

    def expect_answer(self, connection: DBAPIConnection) -> None:
        if self.socket is None:  # It is a copy, so that its number cannot pass to another file.
            self.socket = socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM)
        self.deadline = time.monotonic() + self.silence


class _Calls:
    """All the calls that are under way in this process.

    A frozen server's machine still acknowledges what it is sent, so no time-out of TCP's notices
    it. A thread shuts the socket of a call that is overdue, and the driver then raises an error.
    """

    def __init__(self) -> None:
        self.by_thread: dict[int, _Call] = {}
        self.owners: weakref.WeakSet[Connections] = weakref.WeakSet()
        self._forking: set[int] = set()  # The threads that are about to fork.
        self._watcher = threading.Thread()

    def begin(self, call: _Call) -> None:
        """List this thread's call, once no other thread is about to fork.

        A call is listed before it looks for a fork, and a fork before it looks for calls. So at
        least one of the two sees the other.
        """
        thread = threading.get_ident()
        self.by_thread[thread] = call
        while self._forking - {thread}:
            del self.by_thread[thread]
            time.sleep(_FORK_TICK)
            self.by_thread[thread] = call

    def end(self) -> None:
        call = self.by_thread.pop(threading.get_ident(), None)
        if call is not None and call.socket is not None:
            call.socket.close()

    def expect_answer(self, connection: DBAPIConnection) -> None:
        """Start the clock on this thread's call, and a thread to watch it if there is none."""
        if call := self.by_thread.get(threading.get_ident()):
            call.expect_answer(connection)
            if not self._watcher.is_alive():
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()

    def _watch(self) -> None:
        while self._watcher is threading.current_thread():
            time.sleep(_TICK)
            for call in list(self.by_thread.values()):
                if call.socket is not None and time.monotonic() > call.deadline:
                    with suppress(OSError):  # It has ended meanwhile.
                        call.socket.shutdown(socket.SHUT_RDWR)

    def before_fork(self) -> None:
        """Wait for other threads' statements, which are brief, and then close all connections.

        A child would otherwise inherit SQLite's locks, and a server's sockets.
        """
        self._forking.add(threading.get_ident())
        deadline = time.monotonic() + _LONGEST_CALL
        while self.by_thread.keys() - {threading.get_ident()} and time.monotonic() < deadline:
            time.sleep(_FORK_TICK)
        for owner in list(self.owners):
            owner.close()

    def in_parent(self) -> None:
        self._forking.discard(threading.get_ident())

    def in_child(self) -> None:
        self._forking.clear()
        self.by_thread.clear()


_CALLS = _Calls()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_CALLS.before_fork,
        after_in_parent=_CALLS.in_parent,
        after_in_child=_CALLS.in_child,
    )


class Connections:
    """Keeps idle connections open, as taking one from SQLAlchemy's pool costs what a query does."""

    def __init__(self, engine: sa.Engine, is_in_memory: bool) -> None:
        self._engine, self._most = engine, 0 if is_in_memory else _IDLE
        self._idle: list[sa.Connection] = []
        _CALLS.owners.add(self)
        if engine.dialect.name == "postgresql":
            sa.event.listen(engine, "connect", _on_connecting, insert=True)
            sa.event.listen(engine, "before_cursor_execute", _on_statement)

    def run(self, silence: float, work: Callable[..., T], *arguments: object) -> T:
        """Return ``work(connection, *arguments)``. A statement may take ``silence`` seconds.

        A connection that has failed is not used again, since it may be to a former primary.
        """
        connection: sa.Connection | None = None
        try:
            _CALLS.begin(_Call(silence))
            with suppress(IndexError):
                connection = self._idle.pop()
            connection = connection or self._engine.connect()
            result = work(connection, *arguments)
            if len(self._idle) < self._most:
                kept, connection = connection, None
                self._idle.append(kept)
            return result
        finally:
            try:
                if connection is not None:
                    connection.close()
            finally:
                _CALLS.end()

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()


def _on_connecting(connection: DBAPIConnection, record: ConnectionPoolEntry) -> None:
    _CALLS.expect_answer(connection)


def _on_statement(connection: sa.Connection, cursor: DBAPICursor, *_: object) -> None:
    _CALLS.expect_answer(cursor.connection)
