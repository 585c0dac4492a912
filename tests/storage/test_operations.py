"""A database as it is really run: cut, frozen, read-only, restored, and behind a pooler."""

import os
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
import sqlalchemy as sa

from pymc_arc.storage.database import connections, database, follower, log, urls
from tests.declare import clicks, fresh, play
from tests.storage.conftest import execute, server


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(database, "PATIENCE", 0.3)
    monkeypatch.setattr(urls, "ATTEMPT", 0.1)


class Proxy:
    """Stands before the tests' server, on loopback. It can go silent, or cut its clients off."""

    def __init__(self, url):
        self._listener, self._target = socket.create_server(("127.0.0.1", 0)), (url.host, url.port)
        self.url, self.clients = url.set(port=self._listener.getsockname()[1]), []
        self._sockets, self.flowing = [self._listener], threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):  # The test has ended.
            while True:
                pair = self._listener.accept()[0], socket.create_connection(self._target)
                self._sockets += pair
                self.clients.append(pair[0])
                for ends in pair, pair[::-1]:
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, target):
        with suppress(OSError):  # One end has gone.
            while (data := source.recv(1 << 16)) and self.flowing.wait(60):
                target.sendall(data)

    def cut(self, sockets):
        for each in sockets:
            with suppress(OSError):  # It was closed already.
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut(self._sockets)
        self.flowing.set()
        for each in self._sockets:
            each.close()


@pytest.mark.parametrize(("table", "number"), [("events", "position = 1"), ("decisions", "id = 0")])
@pytest.mark.mostly_slow
def test_a_retry_that_overtakes_its_first_try_stores_nothing_twice(table, number, new_database):
    with closing(Proxy(url := new_database())) as proxy:
        player = fresh(clicks).connect(proxy.url)
        execute(
            url,
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS "
            "'BEGIN PERFORM pg_sleep(0.7); RETURN NULL; END'; "
            f"CREATE TRIGGER slow AFTER INSERT ON arc_{table} FOR EACH ROW WHEN (NEW.{number}) "
            "EXECUTE FUNCTION slow()",
        )
        threading.Timer(0.3, proxy.cut, [proxy.clients.copy()]).start()
        player.update("a", 1) if table == "events" else player.choose()
        assert len(proxy.clients) > 1
        assert execute(url, f"SELECT count(*) FROM arc_{table}") == [(1,)]
        assert len(player.history) + len(player.pending) == 1


def test_a_frozen_server_is_an_error_that_passes(new_database, impatient, monkeypatch):
    with closing(Proxy(new_database())) as proxy:
        player = fresh(clicks).connect(proxy.url)
        with monkeypatch.context() as patch:
            patch.setattr(connections, "SILENCE", 0.4)
            proxy.flowing.clear()
            with pytest.raises(ConnectionError, match="locked or away"):
                player.choose()
        proxy.flowing.set()
        assert player.choose().id == 0


def test_a_read_only_spell_passes(new_database, impatient):
    player = fresh(clicks).connect(url := new_database())
    main, name = server("ARC_TEST_POSTGRES"), url.database
    execute(main, f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    execute(
        main,
        f"SELECT pg_terminate_backend(pid, 1000) FROM pg_stat_activity WHERE datname = '{name}'",
    )
    with pytest.raises(ConnectionError, match="read-only"):
        player.choose()
    execute(main, f"ALTER DATABASE {name} RESET default_transaction_read_only")
    assert [player.choose().id for _ in range(3)] == [0, 1, 2]


def test_threads_share_one_wait(tmp_path, impatient, monkeypatch):
    """Each would make about three tries, if it had the whole wait to itself in its turn."""
    player, tries, append = fresh(clicks).connect(f"sqlite:///{tmp_path}/db"), [], log.Log._append
    monkeypatch.setattr(log.Log, "_append", lambda *x: tries.append(x) or append(*x))
    with closing(sqlite3.connect(tmp_path / "db")) as rival, ThreadPoolExecutor(12) as pool:
        rival.execute("BEGIN IMMEDIATE")
        waiting = [pool.submit(player.update, "a", 1) for _ in range(12)]
        assert player.summary().pulls.sum() == 0
        assert all(isinstance(x.exception(), ConnectionError) for x in waiting)
    assert len(tries) < 12
    player.update("a", 1)


@pytest.mark.parametrize(
    "lost", [lambda x: x.choose(), lambda x: x.update("a", 1)], ids=["decision", "event"]
)
@pytest.mark.parametrize("refilled", [0, 3])
def test_a_log_that_went_back_is_noticed(lost, refilled, url, name, join, tmp_path):
    old = join(fresh(clicks))
    kept = old.choose()
    lost(old)
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for rows in "arc_events WHERE", "arc_decisions WHERE id > 0 AND":
            connection.execute(sa.text(f"DELETE FROM {rows} bandit = :name"), {"name": name})
    play(new := join(fresh(clicks)), refilled)
    known = repr(old)
    for call in old.choose, old.summary, lambda: old.update(kept, 1), lambda: old.advance():
        with pytest.raises(ConnectionError, match="has gone back"):
            call()
    old.save(tmp_path / "file")
    assert repr(old.copy()) == repr(fresh(clicks).restore(tmp_path / "file")) == known
    new.update(kept, 1)
    assert len(new.history) == refilled + 1


def test_a_pooler_in_transaction_mode_serves_and_is_left_as_it_was(name, monkeypatch):
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 10)
    url, settings = server("ARC_TEST_PGBOUNCER"), "SELECT name, setting FROM pg_settings"
    before, pair = execute(url, settings), [fresh(clicks).connect(url, name=name) for _ in range(2)]
    for player in pair * 2:
        play(player, 6)
        player.update_many({"arm": ["a", "b"], "y": 1, "k": ["100%", "'"]}, key="k")
    assert len(fresh(clicks).connect(url, name=name).history) == 26
    assert execute(url, settings) == before
    assert not any(
        "arc_" in x for [x] in execute(url, "SELECT statement FROM pg_prepared_statements")
    )


def test_the_urls_that_people_have(new_database):
    url = new_database("ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    assert fresh(clicks).connect(url.set(drivername="postgres"), name="café").choose().id == 0
    with pytest.raises(ValueError, match="Begin the URL with postgresql://"):
        fresh(clicks).connect(url.set(drivername="postgresql+psycopg_async"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("url", ["sqlite://", "sqlite:///file:m?mode=memory&cache=shared&uri=true"])
def test_a_database_in_memory_outlasts_a_fork(url):
    player = fresh(clicks).connect(url)
    player.choose()
    os.waitpid(os.fork() or os._exit(0), 0)
    assert player.choose().id == 1


def test_corrections_from_several_processes_at_once_all_count(join):
    players = [join(fresh(clicks)) for _ in range(3)]
    players[0].choose_many(6)
    players[0].expire(0, observed=0)

    def send(k):
        for day in range(6):
            players[k].update_many(
                {"arm": ["a"], "day": day, "n": 10, "y": k}, totals="n", key="day"
            )
            players[k].revise(day, k % 2)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(send, range(3)))
    assert [x.summary().pulls.sum() for x in players] == [66] * 3
    assert players[0].history.equals(players[2].history)


def test_a_change_that_always_loses_gives_up(join, monkeypatch):
    def lose(*arguments):
        raise database.WriteConflict

    player = join(fresh(clicks))
    monkeypatch.setattr(log.Log, "append", lose)
    with pytest.raises(ConnectionError, match="too busy"):
        player.update("a", 1)


def test_an_export_that_is_sent_again_adds_no_row(join, url, name):
    export, how = (
        {"arm": ["a", "b"], "n": 10, "y": [1, 2]},
        {"totals": "n", "key": "arm", "rounds": 1},
    )
    for _ in range(2):
        join(fresh(clicks)).update_many(export, **how)
    query = sa.text(
        "SELECT outcome, counts, key FROM arc_events WHERE bandit = :name ORDER BY position"
    )
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        first, _ = connection.execute(query, {"name": name})
    assert first == ('{"y": 1}', '{"y": 10}', '{"arm": "a"}')


@pytest.mark.mostly_slow
def test_connecting_reads_no_old_decision(join, monkeypatch):
    player = join(fresh(clicks))
    made = [*player.choose_many(1200), *player.choose_many(30)]
    read, news = [], log.Log.news
    monkeypatch.setattr(log.Log, "news", lambda *x: read.append(news(*x)) or read[-1])
    late = join(fresh(clicks))
    assert max(len(x.decisions) for x in read) == 30
    assert late.scores().equals(player.scores())
    late.update(made[7], 1)
    assert late.expire(1000) == [*made[:7], *made[8:230]]
    assert dict(late.pending) == dict(player.pending)
