"""Decisions whose outcomes come late, in batches, or never."""

import gc
import threading
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc import limits
from tests.declare import (
    ROUTES,
    bandit,
    clicks,
    contextual,
    fresh,
    gaussian,
    odds_by_context,
    play,
    shared,
)


@pytest.mark.parametrize("declare", [*ROUTES.values(), gaussian, shared])
def test_a_batch_from_the_prior_is_spread_and_repeats(declare):
    player = fresh(declare)
    before, batch = player.summary(), player.choose_many(100)
    counts = Counter(x.arm for x in batch)
    assert len(counts) == 3
    assert max(counts.values()) <= 80
    assert batch == fresh(declare).choose_many(100)
    pd.testing.assert_frame_equal(player.summary(), before)


@pytest.mark.parametrize(
    ("declare", "options"),
    [
        (gaussian, {}),
        (shared, {}),
        (gaussian, {"reveals": {"a": ["b"]}}),
        (shared, {"reveals": {"a": ["b"]}}),
    ],
)
def test_a_pending_pull_counts_as_one_that_came_back_unsurprising(declare, options):
    waiting = bandit(declare, horizon=50, policy=arc.ARC(doubt=0), **options)
    settled = waiting.copy()
    for arm in "aac":
        waiting.choose(available=arm)
        settled.update(arm, [0.0, 0.0, np.nan] if options and arm == "a" else 0.0)
    assert_allclose(waiting.scores(), settled.scores(), atol=1e-12)


def test_pending_pulls_count_at_their_own_contexts():
    waiting = bandit(contextual, policy=arc.ARC(future_contexts=0, doubt=0))
    settled = waiting.copy()
    for arm, x in [(0, 0.1), (1, 3.0), (1, -1.0)]:
        waiting.choose({"x": x}, available=[arm])
        settled.update(arm, 0.0, {"x": x})
    assert_allclose(waiting.scores({"x": 1}), settled.scores({"x": 1}), atol=1e-12)


def sloped():
    pm.Normal("y", pm.Normal("b", shape=(3, 2)) @ pm.Data("x", np.zeros(2)), 1, dims="arm")
    return {"context": {"x": None}, "policy": arc.ARC(future_contexts=0, doubt=0), "horizon": 900}


@pytest.mark.parametrize(("method", "tolerance"), [("conjugate", 1e-7), ("sampling", 0.25)])
@pytest.mark.parametrize("count", [4, 60])
@pytest.mark.mostly_slow
def test_any_number_of_pending_pulls_count_at_their_own_contexts(count, method, tolerance):
    waiting, settled = bandit(sloped, method=method, draws=4000), bandit(sloped)
    rng = np.random.default_rng(0)
    for turn in range(3 * count):  # The pending ones turn over twice.
        waiting.choose({"x": rng.normal(size=2) / 2}, available=["abc"[turn % 3]])
        waiting.expire(count)
    for decision in waiting.pending.values():
        settled.update(decision.arm, 0.0, decision.inputs)
    context, m = {"x": np.ones(2)}, np.zeros(3 if method == "sampling" else 6)
    found = waiting.decision_function()(context, m=m).premium  # With the arms tied, as they are.
    assert_allclose(found, settled.scores(context).premium, rtol=tolerance)


@pytest.mark.parametrize(("sd", "size"), [(100, 60_000), (1e9, 1)])
@pytest.mark.parametrize("count", [5, 40])
@pytest.mark.mostly_slow
def test_pending_pulls_keep_their_digits_under_a_vague_prior(sd, size, count):
    def declare():
        mean = pm.Normal("b", 0, sd, shape=(3, 2)) @ pm.Data("x", np.zeros(2))
        pm.Normal("y", mean, 1, dims="arm")
        return {"context": {"x": None}, "policy": arc.ARC(future_contexts=0, doubt=0)}

    waiting, settled = bandit(declare), bandit(declare)
    for turn, x in enumerate(np.random.default_rng(0).normal(size=(count + 1, 2)) * size):
        waiting.choose({"x": x}, available=["abc"[turn % 3]])
        settled.update("abc"[turn % 3], 0.0, {"x": x})
    assert_allclose(*(x.scores({"x": np.full(2, size)}) for x in (waiting, settled)), rtol=1e-3)


def test_pulls_chosen_elsewhere_count_as_ones_own(tmp_path):
    first, second = (bandit(odds_by_context).connect(f"sqlite:///{tmp_path}/db") for _ in range(2))
    for x in np.random.default_rng(0).normal(size=(12, 2)):
        first.choose({"x": x})
    assert_allclose(*(x.scores({"x": np.ones(2)}) for x in (first, second)), rtol=1e-3)


@pytest.mark.slow
def test_what_pending_pulls_will_tell_is_copied_and_saved(tmp_path):
    player, rng = bandit(odds_by_context), np.random.default_rng(0)
    for turn in range(30):
        decision = player.choose({"x": rng.normal(size=2)})
        if turn % 3:
            player.update(decision, turn % 2)
    player.save(tmp_path / "file")
    for twin in (player.copy(), bandit(odds_by_context).restore(tmp_path / "file")):
        assert_allclose(*(x.scores({"x": np.ones(2)}) for x in (twin, player)), rtol=1e-9)


def test_pending_pulls_shrink_a_reward_that_is_not_linear_in_the_unknowns():
    def declare():
        mean = pm.Normal("t", dims="arm") ** 2 * pm.Data("x", 1.0)
        pm.Normal("y", mean, 1, dims="arm")
        return {"context": {"x": 1.0}, "method": "sampling", "policy": arc.ARC(doubt=0)}

    player = bandit(declare, horizon=1000)
    before = player.scores().premium
    for arm in "abc" * 10:
        player.choose(available=[arm])
    assert (player.scores().premium < 0.1 * before).all()


FLAGS = np.array([[True, True, False], [False, True, True], [False, False, True]])


@pytest.mark.parametrize(
    "available",
    [FLAGS, 1 * FLAGS, FLAGS.tolist(), pd.DataFrame(FLAGS)[[2, 0, 1]], xr.DataArray(FLAGS)],
    ids=range(5),
)
def test_a_batch_takes_a_mask_for_each_row(available):
    xs, alone = [1.0, -2.0, 0.5], fresh(contextual)
    found = fresh(contextual).choose_many(3, pd.DataFrame({"x": xs}), available=available)
    assert found == [alone.choose({"x": x}, available=mask) for x, mask in zip(xs, FLAGS)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"available": [["a"], ["b"], ["a", "c"]]}, "make each row 3 flags"),
        ({"available": FLAGS[:2]}, "2 rows, for 3 decisions"),
        ({"available": FLAGS * [[1], [0], [1]]}, "Row 1: `available` allows no arm"),
        ({"available": FLAGS[:, :2]}, "Row 0: .* needs 3 entries"),
        (
            {"available": np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]]), "distinct": True},
            "Row 1: every",
        ),
    ],
)
def test_masks_by_row_that_cannot_be_met_make_no_decision(options, message):
    player = fresh(clicks)
    with pytest.raises(ValueError, match=message):
        player.choose_many(3, **options)
    assert not player.pending and player.choose() == fresh(clicks).choose()


def test_outcomes_in_any_order_and_by_id_alone():
    first = fresh(clicks)
    batch, second = first.choose_many(9), first.copy()
    for decision in batch:
        first.update(decision, decision.id % 2)
    for id in reversed(list(second.pending)):
        second.update(second.pending[id], id % 2)
    assert_allclose(first.scores(), second.scores())
    assert not second.pending


def test_a_decision_is_settled_once_and_only_here():
    player = fresh(clicks)
    decision, cancelled = player.choose_many(2)
    with pytest.raises(ValueError, match="not made by this bandit"):
        player.update(arc.Decision(decision.id, "z", {}, 1.0), 1)
    player.update(decision, 1)
    player.cancel(cancelled)
    for action in (lambda: player.update(decision, 1), lambda: player.cancel(cancelled)):
        with pytest.raises(ValueError, match="already settled"):
            action()
    assert len(player.history) == 1
    with pytest.raises(TypeError):
        player.pending[0] = decision


def test_a_label_settles_the_oldest_and_takes_its_context():
    player = fresh(contextual)
    batch = player.choose_many(3, pd.DataFrame({"x": [1.0, 2.0, 3.0], "id": 7}), available=[1])
    assert [x.inputs for x in batch] == [{"which": 1, "x": x} for x in (1.0, 2.0, 3.0)]
    with pytest.raises(ValueError, match="another context"):
        player.update(batch[0], 0.5, {"x": 2.0})
    player.update(1, 0.5)
    player.update_many({"arm": [1], "y": [0.1], "x": [3.0]})
    assert player.history["x"].tolist() == [1.0, 3.0]
    assert list(player.pending.values()) == [batch[1]]


def test_cancelling_restores_the_scores():
    player = fresh(clicks)
    before = player.scores()
    player.choose_many(5)
    for decision in player.pending.values():
        player.cancel(decision)
    pd.testing.assert_frame_equal(player.scores(), before)


def test_the_cap_and_expiry(monkeypatch):
    monkeypatch.setattr(limits, "PENDING", 10)
    player = fresh(clicks)
    batch = player.choose_many(10)
    with pytest.raises(ValueError, match="At most 10 decisions.*expire"):
        player.choose()
    assert player.expire(3) == batch[:7]
    assert list(player.pending) == [7, 8, 9]


def test_a_batch_with_a_bad_row_makes_no_decision():
    player = fresh(contextual)
    with pytest.raises(ValueError, match="Row 1: 'x' is missing"):
        player.choose_many(2, pd.DataFrame({"x": [1.0, None]}))
    assert not player.pending


@pytest.mark.parametrize("declare", [clicks, ROUTES["moment"]])
@pytest.mark.mostly_slow
def test_threads_may_share_a_bandit(declare):
    player, seen = fresh(declare), []
    threads = [
        threading.Thread(target=lambda i=i: seen.extend(play(player, 300, seed=i)))
        for i in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(x.id for x in seen) == list(range(1200))
    assert player.summary()["pulls"].to_dict() == Counter(x.arm for x in seen)
    assert not player.pending


@pytest.mark.slow
def test_memory_grows_only_by_the_history():
    player = bandit(clicks, compile=True)
    play(player, 1000)
    tracemalloc.start()
    for t in range(100_000):
        player.update(player.choose(), t % 2)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.1 * 101_000 * 11 * 8  # An event's nine numbers, its outcome and its index.
