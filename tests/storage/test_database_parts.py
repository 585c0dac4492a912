"""The parts beneath a connected bandit: retries, logs, snapshots, URLs and fingerprints."""

import math
import pickle
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.records.events import CELLS
from pymc_arc.storage import fingerprint
from pymc_arc.storage.database import database, follower, log, snapshots, urls
from pymc_arc.storage.database.tables import EVENTS
from tests.declare import bandit, clicks, fresh, gaussian
from tests.storage.test_database import query


@pytest.fixture
def db(tmp_path):
    return f"sqlite:///{tmp_path}/db"


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only while the database's caller sleeps."""
    fake = SimpleNamespace(now=100.0, monotonic=lambda: fake.now)
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds)
    monkeypatch.setattr(database, "time", fake)
    return fake


def failing(clock, seconds, cause="away", kind=sa.exc.OperationalError):
    end = clock.now + seconds

    def work(connection):
        if clock.now < end:
            raise kind("", {}, OSError(cause))
        return "done"

    return work


def test_each_call_rides_out_an_outage_for_its_patience_and_no_longer(db, clock):
    store, most = database.Database(db, reached=True), database.PATIENCE
    for _ in range(2):
        assert store.run(failing(clock, most - 1)) == "done"
        began = clock.now
        with pytest.raises(ConnectionError, match="locked or away: away"):
            store.run(failing(clock, most + 1))
        assert clock.now - began == pytest.approx(most, abs=0.2)


def test_the_waits_of_one_call_add_up_unless_the_database_came_back_for_a_while(db, clock):
    store, most = database.Database(db, reached=True), database.PATIENCE
    with database.patience():
        store.run(failing(clock, most - 1))
        clock.sleep(2)
        store.run(failing(clock, most - 1))
        with pytest.raises(ConnectionError):
            store.run(failing(clock, 2))


def test_only_a_lock_is_waited_for_at_first_and_a_wrong_statement_never_is(db, clock):
    store = database.Database(db)
    with pytest.raises(ConnectionError, match="cannot be used: away"):
        store.run(failing(clock, 1))
    assert store.run(failing(clock, 1, "database is locked")) == "done"
    for reached in store, pickle.loads(pickle.dumps(store)):
        assert reached.run(failing(clock, 1)) == "done"
    with pytest.raises(ConnectionError, match="cannot be used"):
        store.run(failing(clock, 1, kind=sa.exc.ProgrammingError))


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_transaction_that_breaks_a_key_leaves_none_of_its_rows(in_memory, db):
    def insert(connection, *keys):
        for key in keys:
            connection.exec_driver_sql("INSERT INTO t VALUES (?)", (key,))

    store = database.Database("sqlite://" if in_memory else db)
    store.run(lambda x: x.exec_driver_sql("CREATE TABLE t (k INTEGER PRIMARY KEY)"))
    store.transaction(insert, 1, 2)
    with pytest.raises(database.WriteConflict):
        store.transaction(insert, 3, 2)
    store.transaction(insert, 4)
    assert [k for [k] in store.all(sa.text("SELECT k FROM t"))] == [1, 2, 4]


def test_a_batch_with_one_decision_that_another_has_just_settled_is_stored_once(db):
    player = fresh(clicks).connect(db)
    player.choose_many(3)
    player.update_many({"id": [0, 1], "y": 1}, ids="id")
    writer = log.Log(database.Database(db), "bandit")
    first, second = writer.news(log.NOTHING, 1).events
    new = first._replace(decision=2)
    with pytest.raises(database.WriteConflict):
        writer.append(EVENTS, [new, second], 3, call=7)
    rows = [new, first._replace(decision=None)]
    assert not writer.has_call(EVENTS, 7)
    assert [writer.append(EVENTS, rows, 1, call=7) for _ in range(2)] == [3, 3]
    assert query(db, "SELECT position, decision FROM arc_events WHERE call = 7 ORDER BY 1") == [
        (3, 2),
        (4, None),
    ]
    query(db, "DELETE FROM arc_events WHERE position = 4")
    with pytest.raises(log.WentBack):
        writer.require_as_seen()


def test_a_reader_notices_the_loss_of_the_last_row_that_it_only_read(db):
    writer, reader = (fresh(clicks).connect(db) for _ in range(2))
    writer.update_many({"arm": [*"abc"], "y": 1})
    assert len(reader.history) == 3
    query(db, "DELETE FROM arc_events WHERE position = 3")
    with pytest.raises(ConnectionError, match="has gone back"):
        reader.choose()


def test_a_snapshot_gives_old_events_in_any_order_across_its_parts(db, monkeypatch):
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 5)
    monkeypatch.setattr(snapshots, "_EVENTS_PER_PART", 3)
    player, y = fresh(gaussian).connect(db), np.arange(12) / 10
    player.update_many({"arm": ["a"] * 7, "y": y[:7]})
    player.choose_many(5)
    player.update_many({"arm": ["b"] * 5, "y": y[7:]}, past=True)
    player.update("c", 0.0)
    reader = log.Log(database.Database(db), "bandit")
    [declaration] = snapshots.declarations(reader)
    assert snapshots.last(reader, declaration)[1:] == (12, 5)
    wanted = np.array([7, 11, 0, 3, 6, 2, 10, 3])
    taken = snapshots.SnapshotEvents(reader, declaration, 12).take(wanted)
    assert_array_equal(taken.rows[:, CELLS], y[wanted])
    with pytest.raises(log.WentBack):
        snapshots.SnapshotEvents(reader, declaration, 13).take(wanted)


def test_a_decision_and_an_update_by_label_follow_what_others_have_just_done(db, monkeypatch):
    monkeypatch.setattr(follower, "_BRIEFLY", 0)
    start = bandit(clicks, policy=arc.EpsilonGreedy(0))
    one, other = (start.copy().connect(db) for _ in range(2))
    for arm, count in ("c", 1), ("a", 2), ("b", 3):
        one.update_many({"arm": [arm] * count, "y": 1})
        assert other.choose().arm == arm
    one.update("b", 0)
    other.update("a", 0)
    one.cancel(one.choose())
    assert list(other.pending) == [0]
    assert_allclose(other.summary()["mean"], [3 / 5, 4 / 6, 2 / 3])


def test_the_masks_of_another_declaration_allow_every_arm(db):
    old, new = fresh(clicks).connect(db), bandit(clicks, 4).connect(db, relearn=True)
    expected = new.copy()
    for _ in range(3):
        old.cancel(old.choose(available=["a", "b"]))
        expected.cancel(expected.choose())
    assert_allclose(new.scores(), expected.scores())


def test_a_relative_path_outlasts_a_change_of_folder_and_commits_are_synced(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    store = database.Database("sqlite:///db")
    monkeypatch.chdir("other")
    assert pickle.loads(pickle.dumps(store)).all(sa.text("PRAGMA synchronous")) == [(2,)]
    assert not [*(tmp_path / "other").iterdir()]
    with closing(sqlite3.connect(tmp_path / "db")) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchall() == [("wal",)]


def test_urls_in_memory_are_told_from_files_and_passwords_are_blanked():
    memory = ["", "/:memory:", "/file::memory:?uri=true", "/file:m?mode=memory&uri=true"]
    files = ["/memory", "/file:m?uri=true", "/m?mode=memory"]
    found = [urls.is_in_memory(urls.parsed(f"sqlite://{x}")) for x in memory + files]
    assert found == [True] * 4 + [False] * 3
    url = sa.make_url("postgresql://me:one@/none?password=two")
    assert urls.without_password(" one, two and one\nmore", url) == "***, *** and ***"


def by_cell(sizes, odd):
    """The noise is a little larger wherever the day and the shop satisfy ``odd``."""

    def declare():
        day, shop = (pm.Data(x, np.array(0)) for x in ("day", "shop"))
        noise = pm.math.constant(1 + 0.01 * odd(*np.indices(sizes)))[day, shop]
        pm.Normal("y", pm.Normal("mu", dims="arm"), noise, dims="arm")

    return fingerprint.of_learner(detach(bandit(declare, context={"day": 0, "shop": 0}))[0])


@pytest.mark.parametrize("crossed", [12, 6], ids=["all", "too many"])
def test_a_change_at_one_level_is_seen_and_at_one_pair_if_all_are_tried(crossed, monkeypatch):
    def odd(day, shop):
        return (shop == 3) & ((day == 1) | (crossed < 12))

    monkeypatch.setattr(fingerprint, "_CROSSED", crossed)
    plain, changed = by_cell((3, 4), lambda day, shop: day < 0), by_cell((3, 4), odd)
    assert fingerprint.difference(plain, changed) == "distribution of 'y'"
    del plain["by level"]
    assert fingerprint.difference(plain, changed) is None


def test_numbers_are_compared_in_their_places_and_against_their_sizes():
    def differ(old, new):
        old, new = (
            {"facts": {}, "numbers": {"x": [fingerprint._signature(np.array(x))]}}
            for x in (old, new)
        )
        return fingerprint.difference(old, new) == "x"

    for unit in 1e-12, 1e12:
        assert not differ([unit, -unit, np.inf], [unit * (1 + 1e-8), -unit, np.nan])
        assert differ([unit, -unit], [unit * (1 + 1e-5), -unit])
    assert differ([1.0, 2], [2.0, 1]) and differ([1.0], [-1.0]) and differ([1.0, 0], [1, -np.inf])
    assert fingerprint.agree([-math.inf, 5.0], [-1e300, 5 + 1e-8])
    assert not fingerprint.agree([-math.inf, 5.0], [-math.inf, 5 + 1e-5])
