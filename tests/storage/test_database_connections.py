"""Connections and their settings. Stand-ins take the place of a server and its driver."""

import pickle
import socket
import threading
import time
from types import SimpleNamespace as Fake
from unittest.mock import Mock

import pytest
import sqlalchemy as sa

from pymc_arc.storage.database import connections, database, schema, urls


def stop_watching(calls):
    watcher, calls._watcher = calls._watcher, threading.Thread()
    if watcher.is_alive():
        watcher.join()


@pytest.fixture
def calls(monkeypatch):
    """Calls of the test's own. No other test's watcher lives on, to read this one's clock."""
    stop_watching(connections._CALLS)
    monkeypatch.setattr(connections, "_CALLS", calls := connections._Calls())
    yield calls
    stop_watching(calls)


def pool(is_in_memory=False):
    return connections.Connections(Fake(dialect=Fake(name="sqlite"), connect=Mock), is_in_memory)


def test_two_connections_are_kept_for_later_calls_but_none_that_failed(calls):
    def nested(connection, depth):
        return [connection, *(kept.run(1, nested, depth - 1) if depth else [])]

    kept = pool()
    opened = kept.run(1, nested, 2)
    assert [x.close.called for x in opened] == [True, False, False]
    with pytest.raises(KeyError):
        kept.run(1, Mock(side_effect=KeyError))
    assert opened[1].close.called and kept.run(1, nested, 0) == opened[2:] and not calls.by_thread
    opened = kept.run(1, nested, 1)
    database._close(kept, engine := Mock())
    assert all(x.close.called for x in opened) and engine.dispose.called
    assert pool(is_in_memory=True).run(1, lambda x: x).close.called


def test_only_a_call_that_is_overdue_is_cut_off(calls, monkeypatch):
    monkeypatch.setattr(connections, "_TICK", 0.001)
    (ours, server), (slow, its_server) = socket.socketpair(), socket.socketpair()
    with ours, server, slow, its_server:
        calls.by_thread[-1] = patient = connections._Call(60)
        patient.expect_answer(slow)
        calls.by_thread[-2] = connections._Call(0)  # It has asked nothing yet.
        calls.begin(call := connections._Call(0.01))
        connections._on_statement(None, Fake(connection=ours))
        server.settimeout(10)
        assert server.recv(1) == b""
        slow.sendall(b"x")
        calls.end()
        assert call.socket.fileno() == -1 and ours.fileno() >= 0 and {*calls.by_thread} == {-1, -2}
        patient.socket.close()


def test_each_statement_starts_the_clock_again_under_one_watcher(calls, monkeypatch):
    clock, copies = Fake(monotonic=Mock(side_effect=[10, 20])), Mock()
    monkeypatch.setattr(connections, "time", clock)
    monkeypatch.setattr(connections, "socket", copies)
    monkeypatch.setattr(connections, "threading", threads := Mock())
    connections._on_connecting(Mock(), None)  # It is outside any call.
    calls.begin(call := connections._Call(3))
    for deadline in 13, 23:
        connections._on_connecting(Mock(), None)
        assert call.deadline == deadline
    assert copies.fromfd.call_count == threads.Thread.return_value.start.call_count == 1


def test_a_fork_waits_for_other_threads_calls_and_then_closes_every_connection(calls, monkeypatch):
    def sleep(seconds):
        assert not any(x.close.called for x in idle)
        del calls.by_thread[min(calls.by_thread)]

    pools = pool(), pool()
    idle = [x.run(1, lambda connection: connection) for x in pools]
    calls.by_thread = dict.fromkeys([-2, -1, threading.get_ident()])
    monkeypatch.setattr(connections, "time", Fake(monotonic=time.monotonic, sleep=sleep))
    calls.before_fork()
    assert all(x.close.called for x in idle)
    assert {*calls.by_thread} == calls._forking == {threading.get_ident()}
    calls._forking.add(-1)
    calls.in_parent()
    assert calls._forking == {-1}
    calls.in_child()
    assert not calls._forking and not calls.by_thread


def test_a_call_stands_aside_while_another_thread_forks(calls, monkeypatch):
    def sleep(seconds):
        assert not calls.by_thread
        calls._forking.remove(min(calls._forking))

    thread = threading.get_ident()
    calls._forking = {-2, -1, thread}
    monkeypatch.setattr(connections, "time", Fake(sleep=sleep))
    calls.begin("call")
    assert (calls._forking, calls.by_thread) == ({thread}, {thread: "call"})


def test_a_server_is_timed_from_before_its_session_is_prepared(calls, monkeypatch):
    monkeypatch.setattr(sa.event, "listen", listen := Mock())
    connections.Connections(engine := Fake(dialect=Fake(name="postgresql")), False)
    listen.assert_any_call(engine, "connect", connections._on_connecting, insert=True)
    listen.assert_any_call(engine, "before_cursor_execute", connections._on_statement)


def test_a_statement_may_take_as_long_as_its_caller_allows(calls):
    def silence(connection):
        return calls.by_thread[threading.get_ident()].silence

    store = database.Database("sqlite://")
    assert store.run(silence) == connections.SILENCE
    assert (store.run(silence, silence=7), store.transaction(silence, silence=8)) == (7, 8)
    assert store.name == "the database ':memory:'"
    with pytest.raises(ValueError, match="in memory cannot go"):
        pickle.dumps(store)


@pytest.mark.parametrize(("version", "silences"), [(None, [None]), (1, [3600]), (2, [])])
def test_only_a_migration_may_be_slow_and_present_tables_need_no_lock(version, silences):
    store = Mock(**{"run.return_value": version, "transaction.return_value": 2})
    schema.set_up(store)
    assert [x.kwargs["silence"] for x in store.transaction.call_args_list] == silences


@pytest.mark.parametrize("is_sqlite", [False, True])
def test_a_writer_locks_first_and_a_server_is_locked_to_set_it_up(is_sqlite, monkeypatch):
    monkeypatch.setattr(schema, "_version", lambda _: 2)
    store, connection = database.Database("sqlite://"), Mock()
    store.is_sqlite = is_sqlite
    assert store.within_transaction(connection, schema._bring_up, store) == 2
    begin, *between, end = (str(x.args[0]) for x in connection.mock_calls)
    assert (begin, end) == ("BEGIN IMMEDIATE" if is_sqlite else "BEGIN", "COMMIT")
    assert ["pg_advisory_xact_lock" in x for x in between] == [True] * (not is_sqlite)


def test_a_lost_connection_a_full_pool_and_a_standby_may_pass_but_no_other_error():
    def error(kind, **codes):
        return kind("", {}, Fake(**codes))

    passing = [sa.exc.TimeoutError(), error(sa.exc.InterfaceError), error(sa.exc.OperationalError)]
    passing += [error(sa.exc.InternalError, **{x: "25006"}) for x in ("sqlstate", "pgcode")]
    assert all(map(database._may_pass, passing))
    assert not database._may_pass(error(sa.exc.InternalError, sqlstate="25P02"))


def test_an_outage_counts_from_the_start_of_the_call_that_is_waiting(monkeypatch):
    store = database.Database("sqlite://")
    store._outage = database._Outage(100, 100.5 + database.PATIENCE, "away")
    monkeypatch.setattr(database, "time", Fake(monotonic=Mock(side_effect=[90, 101])))
    with database.patience():
        with database.patience():
            store.require_hope()
        with pytest.raises(ConnectionError, match="locked or away"):
            store.require_hope()
    store.require_hope()


@pytest.mark.parametrize(
    ("scheme", "installed", "expected"),
    [
        ("postgres", ["psycopg2"], "postgresql+psycopg2"),
        ("postgresql", ["psycopg", "psycopg2"], "postgresql+psycopg"),
        ("postgresql", [], "postgresql+psycopg"),
        ("postgresql+psycopg2", ["psycopg"], "postgresql+psycopg2"),
        ("sqlite", [], "sqlite+pysqlite"),
    ],
)
def test_the_driver_is_the_one_named_or_else_the_newest_installed(
    scheme, installed, expected, monkeypatch
):
    monkeypatch.setattr(urls, "find_spec", installed.__contains__)
    url = urls.parsed(f"{scheme}:///a@b")
    assert (url.drivername, url.database) == (expected, "a@b")


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://me:a@b@server/db", "percent-encoded"),
        ("postgresql://me:a@b/c@server/db", "percent-encoded"),
        ("mysql:///db", "must be SQLite or PostgreSQL"),
        ("sqlite+psycopg:///db", "Begin the URL with sqlite://"),
    ],
)
def test_a_url_that_would_be_misread_is_refused(url, message):
    with pytest.raises(ValueError, match=message):
        urls.parsed(url)


def test_only_sqlite_is_ever_in_memory():
    found = ["sqlite:///file:/m?vfs=memdb&uri=true", "postgresql://", "sqlite:///file::memory:"]
    assert [urls.is_in_memory(sa.make_url(x)) for x in found] == [True, False, False]


def test_a_urls_own_settings_win_and_every_statement_passes_the_hooks(monkeypatch):
    monkeypatch.setattr(urls, "sa", fake := Mock())
    engine = urls.engine_for(sa.make_url("postgresql:///db?connect_timeout=9"))
    given = fake.create_engine.call_args.kwargs
    assert given["connect_args"] == {"client_encoding": "utf8"}
    assert given["isolation_level"] == "AUTOCOMMIT"
    listen = fake.event.listen
    listen.assert_any_call(engine, "connect", urls._prepare_session)
    listen.assert_any_call(engine, "before_cursor_execute", urls._with_settings, retval=True)
    listen.assert_any_call(engine, "after_cursor_execute", urls._to_last_result)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_a_session_is_changed_only_if_no_pooler_may_hand_it_on(is_pooled, monkeypatch):
    monkeypatch.setattr(urls, "import_module", lambda _: Fake(ClientCursor="client"))
    cursor, record = Mock(**{"fetchall.return_value": [(7,)]}), Fake(info={})
    driver = Fake(cursor=lambda: cursor, info=Fake(backend_pid=7 + is_pooled))
    driver.prepare_threshold, driver.cursor_factory = 5, "server"
    urls._prepare_session(driver, record)
    assert ("SET SESSION" in cursor.execute.call_args.args[0]) != is_pooled
    found = driver.prepare_threshold, driver.cursor_factory
    assert found == ((None, "client") if is_pooled else (5, "server"))

    def sent(statement, many=False):
        return urls._with_settings(record, cursor, statement, "values", None, many)

    assert [sent("BEGIN")[0], sent("COMMIT")[0], sent("X", True)[0]] == ["BEGIN", "COMMIT", "X"]
    text, values = sent("X")
    assert (text.split("; ")[-1], values, "SET LOCAL" in text) == ("X", "values", is_pooled)
    for name, skips in ("psycopg2", 0), ("psycopg", 3 * is_pooled):
        cursor.nextset.side_effect = [True, True, None]
        urls._to_last_result(Fake(info=record.info, dialect=Fake(driver=name)), cursor)
        assert cursor.nextset.call_count == skips
