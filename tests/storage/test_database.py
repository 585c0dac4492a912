"""Bandits that share a database, on SQLite and on PostgreSQL."""

import os
import pickle
import shlex
import subprocess
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import kills
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.engine.learner import Learner
from pymc_arc.storage.database import database, follower, log, snapshots, urls
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, gaussian, play


def query(url, statement, **values):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        found = connection.execute(sa.text(statement), values)
        return [tuple(x) for x in found] if found.returns_rows else None


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.history, second.history)
    assert_allclose(*(x.scores().expected_reward for x in (first, second)), rtol=1e-9)
    assert dict(first.pending) == dict(second.pending)


@pytest.mark.parametrize(
    ("declare", "drift"),
    [
        *((x, None) for x in ROUTES.values()),
        (clicks, arc.Forgetting(9)),
        (gaussian, arc.LinearDrift(0.9, 0.1)),
    ],
)
@pytest.mark.mostly_slow
def test_every_call_reaches_the_others_as_it_would_one_bandit(declare, drift, join, monkeypatch):
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 5)
    if declare in (ROUTES["moment"], ROUTES["sampling"]):  # They round differently in a batch.
        monkeypatch.setattr(follower, "_SEPARATE_CALLS", 100)
    alone = bandit(declare, drift=drift)
    first, second = join(alone.copy()), join(alone.copy())
    for one, other in [(first, second), (second, first)]:
        made = one.choose_many(5, available=["a", "b"])
        for decision in made:
            alone.choose(available=[decision.arm])
        for player in (other, alone):
            player.update(player.pending[made[0].id], 1)
            player.cancel(player.pending[made[1].id])
            player.update_many({"id": [made[2].id], "y": [0]}, ids="id", rounds=2)
            player.advance(3)
            player.update_many({"arm": ["c", "c"], "n": [7, 2], "y": [3, 1]}, totals="n")
            player.expire(1, observed=0)
        assert_same(one, other)
    late = join(bandit(declare, drift=drift))
    assert_same(late, first)
    pd.testing.assert_frame_equal(late.history, alone.history)
    assert_allclose(late.scores().expected_reward, alone.scores().expected_reward, rtol=1e-9)
    assert list(late.pending) == list(alone.pending) == [9]


def test_an_analyst_can_query_the_tables(url, name, join):
    player = join(fresh(contextual))
    made = player.choose_many(2, {"x": 0.5}, available=[1])
    player.update(made[1], 2.0)
    player.cancel(made[0])
    found = query(
        url,
        "SELECT d.id, d.arm, d.context, d.probability, d.available, e.kind, e.outcome "
        "FROM arc_decisions d JOIN arc_events e ON e.bandit = d.bandit AND e.decision = d.id "
        "WHERE d.bandit = :name ORDER BY e.position",
        name=name,
    )
    decision = ("1", '{"x": 0.5}', 1.0, '["1"]')
    assert found == [(1, *decision, "outcome", '{"y": 2}'), (0, *decision, "cancellation", None)]


def test_a_decision_is_settled_once(join):
    first, second = join(fresh(clicks)), join(fresh(clicks))
    made = first.choose_many(2)
    assert len(second.pending) == 2
    first.update(made[0], 1)
    with pytest.raises(ValueError, match="already settled"):
        second.update(made[0], 1)
    second.update_many({"id": [0, 1], "y": [1, 0]}, ids="id")
    with pytest.raises(ValueError, match="already settled"):
        first.cancel(made[1])
    with pytest.raises(ValueError, match="already has the outcome"):
        first.update_many({"id": [1], "y": [1]}, ids="id")
    assert first.history.y.tolist() == second.history.y.tolist() == [1, 0]


@pytest.mark.mostly_slow
def test_threads_of_several_bandits_lose_and_repeat_nothing(join):
    with ThreadPoolExecutor(4) as pool:
        players = list(pool.map(join, [fresh(clicks) for _ in range(3)]))
        batches = pool.map(lambda k: play(players[k % 3], 40, seed=k), range(6))
        ids = sorted(x.id for batch in batches for x in batch)
    assert ids == list(range(240))
    assert len(players[0].history) == 240
    assert_same(players[0], players[2])


def test_each_connection_draws_its_own_numbers(join):
    start = bandit(clicks, policy=arc.EpsilonGreedy(1))
    players = [join(start.copy()), join(start.copy())]
    players.append(pickle.loads(pickle.dumps(players[0])))
    assert len({tuple(x.arm for x in each.choose_many(30)) for each in players}) == 3
    assert len(players[0].pending) == 90
    players[0].copy().choose()
    assert len(players[1].pending) == 90


@pytest.mark.mostly_slow
def test_a_history_is_stored_in_an_empty_database_and_refused_by_a_used_one(join, tmp_path):
    def declare():
        return bandit(clicks, drift=arc.Forgetting(9))

    player = declare()
    play(player, 20)
    view, made = player.pending, player.choose_many(3)
    player.update(made[2], 1)
    player.advance(4)
    before = player.copy()
    assert_same(join(player), before)
    assert_same(other := join(declare()), before)
    assert other.choose().id == 23
    assert list(view) == [20, 21, 23]
    again = join(bandit(clicks, drift=arc.Forgetting(9 + 1e-9)), relearn=True)
    assert_same(again, other)
    with pytest.raises(ValueError, match="history of its own"):
        join(before)
    before.save(tmp_path / "file")
    for call in (lambda: join(player), lambda: player.restore(tmp_path / "file")):
        with pytest.raises(ValueError, match="already kept in a database"):
            call()


def test_connecting_reads_neither_the_old_events_nor_the_old_records(join, monkeypatch):
    player, rng = join(fresh(clicks)), np.random.default_rng(0)
    first = player.choose()
    player.update(first, 1)
    for size in (1500, 1200, 30):
        player.update_many({"arm": rng.choice(list("abc"), size), "y": rng.integers(2, size=size)})
    read, news = [], log.Log.news
    with monkeypatch.context() as patch:
        patch.setattr(log.Log, "news", lambda *x: read.append(news(*x)) or read[-1])
        patch.delattr(snapshots.SnapshotEvents, "take")
        late = join(fresh(clicks))
        late.cancel(late.choose())
        pd.testing.assert_frame_equal(late.summary(), player.summary())
    assert max(len(x) for _, x in read) == 30
    late.update_many({"id": [first.id], "y": [1]}, ids="id")
    assert_same(late, player)


def test_a_decision_does_not_wait_while_others_outcomes_are_learnt(join, monkeypatch):
    first, second = (join(fresh(ROUTES["moment"])) for _ in range(2))
    first.update_many({"arm": ["a"] * 5, "y": [1] * 5})
    gate, learn = threading.Event(), Learner.learn
    monkeypatch.setattr(Learner, "learn", lambda *x: gate.wait(60) and learn(*x))
    assert [second.choose().id, first.choose().id, second.choose().id] == [0, 1, 2]
    assert "0 pulls" in repr(second)
    gate.set()
    assert_same(first, second)


@pytest.mark.mostly_slow
def test_a_locked_database_is_an_error_that_passes(url, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "PATIENCE", 0.05)
    monkeypatch.setattr(urls, "ATTEMPT", 0.1)
    player = fresh(clicks).connect(url, name=str(tmp_path))
    decision = player.choose()
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as rival:
        if url.startswith("sqlite"):
            rival.exec_driver_sql("BEGIN IMMEDIATE")
        else:  # A writer that has claimed the next numbers, and has not committed.
            for statement in (
                "arc_decisions (bandit, id, declaration, arm, probability) "
                "VALUES (:x, 1, 1, 'a', 1)",
                "arc_events (bandit, position, call, kind) VALUES (:x, 1, 1, 'drift')",
            ):
                rival.execute(sa.text(f"INSERT INTO {statement}"), {"x": str(tmp_path)})
        state = player.copy()
        for call in (player.choose, lambda: player.update(decision, 1), lambda: player.expire(0)):
            with pytest.raises(ConnectionError, match="as it was, since .* is locked or away"):
                call()
        assert_same(player, state)
        rival.rollback()
    player.update(decision, 1)
    state.update(decision, 1)
    assert player.choose() == state.choose()


@pytest.mark.mostly_slow
def test_a_commit_whose_answer_was_lost_is_not_repeated(join, monkeypatch):
    player, append, tries = join(fresh(clicks)), log.Log._append, []

    def break_once(*arguments):
        tries.append(append(*arguments))
        if len(tries) == 1:
            raise sa.exc.OperationalError("", {}, OSError("the connection broke"))
        return tries[-1]

    monkeypatch.setattr(log.Log, "_append", break_once)
    player.update("a", 1)
    assert tries == [1, 1]
    tries.clear()
    assert player.choose().id == 0
    assert "1 pulls, 1 pending" in repr(join(fresh(clicks)))


def test_a_newer_schema_and_a_foreign_file_are_refused(tmp_path):
    fresh(clicks).connect(url := f"sqlite:///{tmp_path}/newer")
    query(url, "UPDATE arc_schema SET version = 99")
    with pytest.raises(ValueError, match="version 99"):
        fresh(clicks).connect(url)
    (tmp_path / "notes").write_text("Not a database. " * 100)
    with pytest.raises(ValueError, match="cannot be used"):
        (player := fresh(clicks)).connect(f"sqlite:///{tmp_path}/notes")
    assert player.choose().id == 0


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://me:{0}@/none?host={1}",
        "postgresql://me@/none?host={1}&password={0}",
        "postgresql://me:x@{0}@/none?host={1}",
        "postgresql://me:{0}/none?host={1}",
        "mysql://me:{0}@/none",
        "me:{0}",
    ],
)
def test_no_message_has_the_password(form, tmp_path):
    """The host is an empty folder, where a server's socket would be."""
    url = form.format("".join(["sesa", "me"]), tmp_path)
    with pytest.raises(ValueError) as caught:
        fresh(clicks).connect(url)
    assert "sesame" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.both_versions
def test_killed_processes_lose_nothing(url, tmp_path, monkeypatch):
    """PostgreSQL is also restarted once, where the tests may do that."""

    def restart():
        if not url.startswith("sqlite") and (command := os.environ.get("ARC_TEST_RESTART")):
            subprocess.run(shlex.split(command), check=True)

    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 100)
    name, decided, settled, revised = kills.run(url, 14, tmp_path, restart)
    assert len(settled) > 100 and len(revised) > 20
    assert not any(kills.faults(url, name, decided, settled, revised, tmp_path).values())
