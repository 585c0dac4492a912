"""Decisions whose outcomes come late, in batches, or never."""

import gc
import threading
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc import limits
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, gaussian, play, shared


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
    assert held < 1.1 * 101_000 * 5 * 8  # The arm, clock, weight, decision and outcome.
