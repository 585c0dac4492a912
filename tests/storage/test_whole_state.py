"""Everything that bears on a decision outlasts a file or a database, and reaches the others."""

import json
import os
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.storage import disk, migration
from pymc_arc.storage.database import follower, log, snapshots
from tests.declare import bandit, clicks, fresh
from tests.storage.test_database import query

lenient = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
ARMS = [*"jcahbgdief"]  # More than a byte has flags for.
UNTIMED = {"arm": ["a"], "y": [1]}


@cache
def declared(labels=(*ARMS,), sd=0.2):
    with pm.Model(coords={"arm": labels}) as model:
        level = pm.Normal("level", 0, sd, dims="arm")
        pm.Normal("y", level + pm.Normal("slope", dims="arm") * pm.Data("x", 0.0), 1, dims="arm")
    return arc.Bandit(model, "arm", outcome="y", context={"x": None}, horizon=500, random_seed=0)


def export(player, sums):
    rows = {"arm": ["j", "a", "f"], "x": [1.0, 0.5, -1], "n": [4, 9, 2], "y": sums, "day": 3}
    player.update_many(rows, totals="n", key=["day", "arm"])


def first_days(player):
    """Its outcomes are far from the prior, and noisier than declared."""
    rng = np.random.default_rng(0)
    export(player, [11.0, 30.0, 5.0])
    player.advance(2)
    for size in 9, 40:
        rows = {"arm": rng.choice(ARMS, size), "x": 0.0, "y": rng.normal(3, 2.5, size)}
        player.update_many(rows | {"w": rng.integers(1, 3, size)}, weights="w")
    made = [player.choose({"x": k / 4}, available=ARMS[k : k + 5]) for k in range(7)]
    player.update(made[4], 3.0)
    player.cancel(made[2])
    player.update(made[0], 1.0)
    player.revise(made[4], 2.0)
    player.choose({"x": 2.0})
    player.choose({"x": -1.0}, available=["f", "j", "e"])


def later_days(player):
    player.update(player.pending[5], 2.0)
    player.revise(2, 4.0)
    player.revise(4, 2.5)
    export(player, [11.0, 24.0, 5.0])
    player.update_many({"arm": ARMS * 3, "x": 0.3, "y": np.linspace(-2, 8, 30)})


def assert_alike(found, expected):
    pd.testing.assert_frame_equal(found.history, expected.history)
    ours, theirs = (
        [(x.id, x.arm, x.inputs, x.probability) for x in each.pending.values()]
        for each in (found, expected)
    )
    assert ours == theirs
    assert_allclose(found.scores({"x": 0.7}), expected.scores({"x": 0.7}), rtol=1e-7, atol=1e-12)
    ours, theirs = (x.summary({"x": 0.7})[["pulls", "mean", "sd"]] for x in (found, expected))
    assert_allclose(ours, theirs)


@pytest.fixture
def db(tmp_path):
    return f"sqlite:///{tmp_path}/db"


@lenient
@pytest.mark.parametrize("home", ["file", "database"])
def test_doubt_masks_keys_and_corrections_all_come_back(home, db, tmp_path):
    first_days(unbroken := declared().copy())
    if home == "file":
        unbroken.save(tmp_path / "file")
        found = declared().copy(7).restore(tmp_path / "file")
        ours, theirs = (x.summary({"x": 0.7}, control="a") for x in (found, unbroken))
        pd.testing.assert_frame_equal(ours, theirs)
    else:
        unbroken.copy().connect(db)
        found = declared().copy(7).connect(db)
    assert_alike(found, unbroken)
    for player in found, unbroken:
        later_days(player)
    assert_alike(found, unbroken)


@lenient
def test_a_follower_and_a_latecomer_have_what_the_writer_has(db, monkeypatch):
    """Pages, parts and snapshots are all a few rows long, so each has edges within the log."""
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 6)
    monkeypatch.setattr(follower, "_SEPARATE_CALLS", 100)
    monkeypatch.setattr(snapshots, "_EVENTS_PER_PART", 7)
    monkeypatch.setattr(log, "ROWS_PER_STATEMENT", 4)
    writer, reader = (declared().copy().connect(db) for _ in range(2))
    first_days(writer)
    for found in reader, declared().copy().connect(db):
        pd.testing.assert_frame_equal(found.history, writer.history)
        assert dict(found.pending) == dict(writer.pending)
    alone = writer.copy()
    for player in writer, alone:
        later_days(player)
        player.update_many({"arm": ARMS * 28, "x": 0.1, "y": np.linspace(0, 6, 280)})
    late = declared().copy().connect(db)
    assert_alike(late, alone)
    for player in late, alone:  # These reach back beyond the events that a snapshot's state has.
        export(player, [12.0, 24.0, 3.0])
        player.revise(0, None)
    assert_alike(late, alone)
    assert_alike(writer, alone)
    assert query(db, "SELECT count(state) FROM arc_snapshots") == [(1,)]


def offer(player, masks):
    for mask in masks:
        player.cancel(player.choose({"x": 1.0}, available=[*mask]))


def test_the_masks_of_other_processes_count_in_their_order(db):
    one, other = (declared().copy().connect(db) for _ in range(2))
    alone, masks = declared().copy(), [ARMS[k % 7 : k % 7 + 2 + k % 3] for k in range(20)]
    for player in one, alone:
        offer(player, [*masks, "a", "c"])
        player.choose({"x": 2.0}, available=["h"])
    assert_alike(other, alone)
    for player in other, alone:
        offer(player, ["fe", "jfa", "ch"])
    assert_alike(one, alone)


@lenient
def test_masks_follow_their_labels_and_a_new_arm_counts_as_available(tmp_path):
    old, new = declared((*"abcd",)).copy(), declared((*"cxaby",))
    offer(old, ["ab", "abcd", "bcd", "abc", "ad"])
    old.save(tmp_path / "file")
    offer(expected := new.copy(), ["abxy", "abcxy", "bcxy", "abcxy", "axy"])
    assert_alike(new.copy().restore(tmp_path / "file", relearn=True), expected)
    assert not np.allclose(expected.scores({"x": 0.7}), new.scores({"x": 0.7}))


@lenient
@pytest.mark.parametrize("home", ["file", "database"])
def test_keys_and_corrections_hold_under_a_new_prior_and_order(home, db, tmp_path):
    old, new = declared().copy(), declared((*ARMS[3:], *ARMS[:3]), 3.0).copy()
    first_days(old)
    old.save(tmp_path / "file") if home == "file" else old.copy().connect(db)
    if home == "file":
        new.restore(tmp_path / "file", relearn=True)
    else:
        new.connect(db, relearn=True)
    for player in old, new:
        later_days(player)
    pd.testing.assert_frame_equal(new.history, old.history)
    assert dict(new.pending) == dict(old.pending)
    expected = declared((*ARMS[3:], *ARMS[:3]), 3.0).copy()
    expected.update_many(old.history)
    assert_allclose(*(x.summary({"x": 0.7})[["pulls", "mean", "sd"]] for x in (new, expected)))
    assert new.choose({"x": 0.0}).id == 9


def test_the_tables_hold_what_the_manual_says(db):
    player = declared().copy().connect(db)
    made = player.choose({"x": 0.5}, available=["f"])
    player.update(made, -0.25)
    player.update_many({"arm": ["a"], "x": -2.0, "y": 1.0, "w": 3}, weights="w")
    player.advance(4)
    player.revise(made, 1.0)
    columns = "position, kind, decision, weight, passes, replaces, revises, outcome"
    assert query(db, f"SELECT {columns} FROM arc_events ORDER BY position") == [
        (1, "outcome", 0, 1, 1, None, None, '{"y": -0.25}'),
        (2, "outcome", None, 3, 3, None, None, '{"y": 1}'),
        (3, "drift", None, 0, 4, None, None, None),
        (4, "outcome", None, 1, 0, 1, 0, '{"y": 1}'),
    ]


def test_each_decision_keeps_its_own_chance_and_mask(db, tmp_path):
    start = bandit(clicks, policy=arc.EpsilonGreedy(0.6))
    player, masks = start.copy().connect(db), [None, ["a", "c"], ["b", "c"], None, ["b"]]
    player.update("c", 1)
    made = [player.choose(available=x) for x in masks]
    stored = query(db, "SELECT arm, probability, available FROM arc_decisions ORDER BY id")
    assert stored == [(x.arm, x.probability, y and json.dumps(y)) for x, y in zip(made, masks)]
    player.save(tmp_path / "file")
    for found in start.copy().connect(db), start.copy().restore(tmp_path / "file"):
        assert [(x.arm, x.probability) for x in found.pending.values()] == [x[:2] for x in stored]


def overtake(monkeypatch, rival):
    """Let a rival act once, between a bandit's last look at the log and its write."""
    append, waiting = log.Log.append, [rival]

    def late(*arguments):
        while waiting:
            waiting.pop()()
        return append(*arguments)

    monkeypatch.setattr(log.Log, "append", late)


def test_two_processes_do_not_both_spend_the_last_of_a_budget(db, monkeypatch):
    start = bandit(clicks, budgets={"pulls": arc.Budget(lambda: np.ones(3), 2)}, horizon=2)
    one, other = (start.copy().connect(db) for _ in range(2))
    one.choose()
    overtake(monkeypatch, other.choose)
    with pytest.raises(arc.NoArmError):
        one.choose()
    assert list(one.pending) == list(other.pending) == [0, 1]


def test_a_write_that_is_overtaken_takes_its_place_after_the_other(db, monkeypatch):
    one, other = (fresh(clicks).connect(db) for _ in range(2))
    overtake(monkeypatch, lambda: other.choose_many(2, available=["c"]))
    assert [x.id for x in one.choose_many(2, available=["a"])] == [2, 3]
    assert [x.arm for x in one.pending.values()] == [*"ccaa"]
    overtake(monkeypatch, lambda: other.update("b", 0))
    one.update(one.pending[3], 1)
    for player in one, other:
        assert player.history[["arm", "y"]].to_numpy().tolist() == [["b", 0], ["a", 1]]
        assert_allclose(player.summary()["mean"], [2 / 3, 1 / 3, 1 / 2])
        assert list(player.pending) == [0, 1, 2]


def test_bandits_of_other_names_in_one_database_are_apart(db, monkeypatch):
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 2)
    one, other = (fresh(clicks).connect(db, name=x) for x in ("one", "other"))
    one.choose_many(2, available=["a"])
    for decision in other.choose_many(3, available=["b"])[1:]:
        other.update(decision, 1)
    one.update("c", 0)
    for name, pending, means in ("one", [0, 1], [3, 3, 2]), ("other", [0], [3, 4.5, 3]):
        found = fresh(clicks).connect(db, name=name)
        assert list(found.pending) == pending
        assert_allclose(6 * found.summary()["mean"], means)


def test_ids_go_on_from_settled_decisions_of_before_the_database(db):
    player = fresh(clicks)
    for decision in player.choose_many(3):
        player.update(decision, 1)
    player.connect(db)
    assert bandit(clicks, 4).connect(db, relearn=True).choose().id == 3
    assert player.choose().id == 4


@pytest.mark.parametrize(
    "act", [lambda x: x.choose(), lambda x: x.advance(), lambda x: x.update_many(UNTIMED, rounds=0)]
)
def test_any_history_of_its_own_keeps_a_bandit_out_of_a_used_database(act, db):
    fresh(clicks).connect(db)
    act(player := fresh(clicks))
    with pytest.raises(ValueError, match="history of its own"):
        player.connect(db)


@pytest.mark.slow
def test_a_save_warns_only_of_another_writers_change(tmp_path):
    one, path = fresh(clicks), tmp_path / "file"
    (link := tmp_path / "link").symlink_to(path)
    for y in 0, 1:
        one.update("a", y)
        one.save(link)
    others = [fresh(clicks).restore(link), one.copy(), pickle.loads(pickle.dumps(one))]
    for other in others:
        one.update("b", 1)
        one.save(path)
        with pytest.warns(arc.SurpriseWarning, match="has changed since"):
            other.save(path)
        path.unlink()
    assert link.is_symlink()


def test_a_decision_that_a_crash_lost_is_not_taken_for_the_one_that_has_its_id(tmp_path):
    kept = (player := fresh(clicks)).choose()
    player.save(tmp_path / "file")
    lost = player.choose(available=["a"])
    restored = fresh(clicks).restore(tmp_path / "file")
    assert restored.choose(available=["a"]).id == lost.id
    with pytest.raises(ValueError, match="lost"):
        restored.update(lost, 1)
    restored.update(kept, 1)


@pytest.mark.skipif(os.name != "posix", reason="needs locks and modes")
def test_a_save_clears_only_its_own_leavings_and_keeps_the_mode(tmp_path):
    kept = ["a.b", f".axb.{'0' * 32}.tmp", f".a.b.{'0' * 32}.tmp.old", ".a.b.mine.tmp"]
    for name in *kept, f".a.b.{'0f' * 16}.tmp":
        (tmp_path / name).touch()
    (tmp_path / "a.b").chmod(0o654)
    fresh(clicks).save(tmp_path / "a.b")
    assert sorted(os.listdir(tmp_path)) == sorted(kept)
    assert (tmp_path / "a.b").stat().st_mode & 0o777 == 0o654


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(TypeError):
        disk.replace(path, [b"new", None])
    assert (os.listdir(tmp_path), path.read_text()) == (["file"], "old")


@pytest.mark.parametrize(
    ("drift", "heavy"), [("NONE", [5, 10]), ("FORGETTING", [3.6, 8.1]), ("LINEAR", [1, 7])]
)
def test_the_rounds_of_old_rows_are_recovered_from_their_one_clock(drift, heavy):
    """A pull, a total of five in two rows, a pull, a row of four, and two pulls in one moment."""
    clocks = np.array([0, heavy[0], heavy[0], 6, heavy[1], 11, 11], float)
    weights = np.array([1.0, 2, 3, 1, 4, 1, 1])
    start, span = migration.spans(clocks, weights, 13, migration.DriftKind[drift])
    assert start.tolist() == [0, 1, 1, 6, 7, 11, 11]
    assert span.tolist() == [1, 5, 5, 1, 4, 0, 0]
