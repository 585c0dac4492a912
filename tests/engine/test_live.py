"""Threads, repeats, crashes and other processes, with no database."""

import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import pandas as pd
import pytest

import pymc_arc as arc
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.engine import summary
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, play


@pytest.fixture
def stalled(monkeypatch):
    """Start a call in another thread, and hold it where it reaches the function ``owner.name``.

    That returns another function, which lets the call finish and gives its result.
    """
    entered, gate = threading.Event(), threading.Event()

    def start(owner, name, call):
        original = getattr(owner, name)

        def held(*arguments):
            entered.set()
            assert gate.wait(60)
            return original(*arguments)

        monkeypatch.setattr(owner, name, held)
        future = pool.submit(call)
        assert entered.wait(60)
        return lambda: gate.set() or future.result()

    with ThreadPoolExecutor(1) as pool:
        yield start
        gate.set()


@pytest.mark.parametrize("route", ROUTES)
def test_decisions_come_from_the_last_finished_state(route, stalled):
    player = fresh(ROUTES[route])
    first, twin = player.choose(available=["a"]), player.copy()
    finish = stalled(
        Knowledge, "conditioned", lambda: player.update_many({"arm": ["a"] * 9, "y": [1] * 9})
    )
    made = player.choose_many(6)
    assert made == twin.choose_many(6)
    player.cancel(made[0])
    assert len(player.history) == 0 and first.id in player.pending
    finish()
    assert len(player.history) == 9
    assert [*player.pending.values()] == made[1:]


def test_a_report_holds_up_nothing(stalled):
    player = fresh(clicks)
    finish = stalled(summary, "_rows", player.summary)
    player.update(player.choose(), 1)
    assert finish().pulls.sum() == 0


def test_a_decision_that_is_being_settled_cannot_be_cancelled(stalled):
    player = fresh(clicks)
    decision = player.choose()
    finish = stalled(Knowledge, "conditioned", lambda: player.update(decision, 1))
    threading.Timer(0.05, finish).start()
    with pytest.raises(ValueError, match="already settled"):
        player.cancel(decision)


def test_ids_settle_their_own_decisions_once():
    player = fresh(contextual)
    made = player.choose_many(5, pd.DataFrame({"x": [1.0, 2, 3, 4, 5]}))
    batch = pd.DataFrame({"id": [3, 1, 3], "y": [0.5, 0.25, 0.5]})
    player.update_many(batch, ids="id")
    player.update(made[0], 1.0)
    player.update_many(batch.assign(arm=[made[i].arm for i in batch.id], x=batch.id + 1), ids="id")
    player.update_many({"id": [0, 4], "y": [1.0, 0.0]}, ids="id")
    expected = [[made[i].arm, y, i + 1] for i, y in [(3, 0.5), (1, 0.25), (0, 1.0), (4, 0.0)]]
    assert player.history[["arm", "y", "x"]].to_numpy().tolist() == expected
    assert list(player.pending) == [2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"id": [2, 0], "y": [1, 0.0]}, "Row 1: Decision 0 already has the outcome 1.0"),
        ({"id": [2, 2], "y": [1, 0.0]}, "Row 1: Decision 2 already has"),
        ({"id": [2, 1], "y": [1, 1]}, "Row 1: Decision 1 is no longer pending"),
        ({"id": [2, 7], "y": [1, 1]}, "Row 1: Decision 7 was not made"),
        ({"id": [2, None], "y": [1, 1]}, "Row 1: nan is not the id"),
        ({"id": [2], "y": [1], "arm": [0]}, "Row 0: Its 'arm' is not that"),
        ({"id": [2], "y": [1], "x": [9]}, "Row 0: Its 'x' is not that"),
        ({"ID": [2], "y": [1]}, "must name a column"),
    ],
)
def test_ids_that_conflict_are_refused(rows, message):
    player = fresh(contextual)
    made = player.choose_many(3, {"x": 1}, available=[1])
    player.update(made[0], 1)
    player.cancel(made[1])
    with pytest.raises(ValueError, match=message):
        player.update_many(rows, ids="id")
    assert (len(player.history), list(player.pending)) == (1, [2])


def test_a_decision_from_before_a_crash_settles_no_other(tmp_path):
    player, path = fresh(clicks), tmp_path / "file"
    for _ in range(2):
        kept, view = player.choose(), player.pending
        player.save(path)
        lost = pickle.loads(pickle.dumps(player.choose()))
        new = player.restore(path).choose()
        with pytest.raises(ValueError, match="it is lost"):
            player.update(lost, 1)
        assert list(view) == [kept.id, lost.id]
        player.update(kept, 1)
        player.update(arc.Decision(new.id, new.arm, {}, new.probability), 1)


def test_saving_over_anothers_save_is_warned_of(tmp_path):
    fresh(clicks).save(path := tmp_path / "file")
    first, second = fresh(clicks).restore(path), fresh(clicks).restore(path)
    for _ in range(2):
        first.update("a", 1)
        first.save(path)
    with pytest.warns(arc.SurpriseWarning, match="has changed since"):
        second.save(path)
    second.save(path)
    fresh(clicks).save(path)


def test_saving_clears_only_its_own_stale_files(tmp_path):
    others = {f".other.{'0' * 32}.tmp", ".file.notes.tmp"}
    for name in [*others, f".file.{'a' * 32}.tmp"]:
        (tmp_path / name).touch()
    fresh(clicks).save(tmp_path / "file")
    assert set(os.listdir(tmp_path)) == others | {"file"}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("duplicate", [deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.mostly_slow
def test_a_bandit_pickles(route, duplicate):
    player = bandit(ROUTES[route], reward=lambda y: 2 * y)
    play(player, 5)
    player.choose()
    assert play(duplicate(player), 8) == play(player, 8)


def test_a_batch_delivered_twice_lets_its_rounds_pass_once():
    player = bandit(clicks, drift=arc.Forgetting(1))
    decision = player.choose()
    for _ in range(2):
        player.update_many({"id": [0], "y": [1]}, ids="id", rounds=1)
    assert player.summary()["mean"][decision.arm] == pytest.approx(1.5 / 2.5)
