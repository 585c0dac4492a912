"""Which decisions are still pending, and what a history carries to another bandit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, contextual, fresh, gaussian


def test_a_label_settles_the_oldest_at_its_context_or_else_the_oldest_of_its_arm():
    """Copies move the decisions into a table, so that old and new ones are held differently."""
    player, rng = bandit(contextual, policy=arc.EpsilonGreedy(1)), np.random.default_rng(0)
    pending, learnt = {}, []

    def any_pull():
        return int(rng.integers(2)), float(rng.integers(3))

    def settle(arm, x):
        own = [id for id in pending if pending[id][0] == arm]
        for id in ([id for id in own if pending[id][1] == x] or own)[:1]:
            del pending[id]

    for turn in range(40):
        for arm, x in (any_pull() for _ in range(3)):
            newest = player.choose({"x": x}, available=[arm]).id
            pending[newest] = arm, x
        if turn % 5 == 4:
            rows = [(*any_pull(), weight) for weight in (1, 2, 1, 3)]
            player.update_many(
                pd.DataFrame(rows, columns=["arm", "x", "w"]).assign(y=0), weights="w"
            )
        else:
            [(arm, x, _)] = rows = [(*any_pull(), 1)]
            player.update(arm, 0.0, {"x": x})
        for arm, x, weight in rows:
            learnt.append([arm, x])
            for _ in range(weight):
                settle(arm, x)
        if turn % 4 == 1:
            player.cancel(player.pending[id := int(rng.choice([*pending]))])
            del pending[id]
        if turn % 9 == 8:
            old = [id for id in pending if newest - id >= 7]
            assert [x.id for x in player.expire(7)] == old
            pending = {id: x for id, x in pending.items() if id not in old}
        if turn % 7 == 3:
            player = player.copy()
        assert [(id, (x.arm, x.inputs["x"])) for id, x in player.pending.items()] == [
            *pending.items()
        ]
        assert [id for id in range(-1, newest + 2) if id in player.pending] == [*pending]
        assert len(player.pending) == len(pending)
    assert player.history[["arm", "x"]].to_numpy().tolist() == learnt


def fading():
    gaussian()
    return {"drift": arc.Forgetting(2)}


@pytest.mark.parametrize(
    ("before", "weights", "rounds", "after", "ages"),
    [
        (0, [1, 1], None, 0, [[2], [1]]),
        (0, [1, 1], None, 3, [[5], [4]]),
        (3, [2, 1], None, 0, [[3, 2], [1]]),
        (0, [1, 1], 2, 0, [[2], [2]]),
        (0, [1, 1], 0, 0, [[0], [0]]),
        (0, [3], 3, 0, [[3, 3, 3]]),
    ],
)
@pytest.mark.mostly_slow
def test_a_history_carries_each_pulls_age(before, weights, rounds, after, ages):
    old, count = fresh(fading), len(weights)
    rows = {"arm": [*"ca"][:count], "y": 1.0, "w": weights}
    old.update("b", 1.0)
    if before:
        old.advance(before)
    old.update_many(rows, weights="w", rounds=rounds)
    if after:
        old.advance(after)
    (moved := fresh(fading)).update_many(old.history)
    passed = before + (sum(weights) if rounds is None else rounds) + after
    left = np.array([(0.5 ** (np.array(x) / 2)).sum() for x in [[passed + 1], *ages]])
    for player in old, moved:
        found = player.scores().expected_reward[[*"bca"][: count + 1]]
        assert_allclose(found, left / (1 + left))


def visits():
    pm.Poisson("y", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")


def test_the_totals_of_joined_histories_stay_apart_though_their_numbers_repeat():
    first, second, both = fresh(visits), fresh(visits), fresh(visits)
    first.update_many({"arm": ["b", "a", "c"], "n": [5, 4, 3], "y": [7, 9, 4]}, totals="n")
    second.update_many({"arm": ["c", "a"], "n": [5, 7], "y": [11, 10]}, totals="n")
    second.update("b", 3)
    both.update_many(pd.concat([first.history, second.history, first.history]))
    pulls, sums = np.array([2 * 4 + 7, 2 * 5 + 1, 2 * 3 + 5]), np.array([28, 17, 19])
    assert_allclose(both.scores().expected_reward, (2 + sums) / (1 + pulls))
    totals = both.history.dropna(subset="arc_total").groupby("arc_total")
    found = totals.agg({"arm": "first", "arc_pulls": "first", "arc_weight": "sum"})
    expected = [["a", 4, 8], ["a", 7, 7], ["b", 5, 10], ["c", 3, 6], ["c", 5, 5]]
    assert sorted(found.round(9).to_numpy().tolist()) == expected


def test_every_outcome_is_held_to_the_bounds_at_its_own_rows_context():
    def declare():
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
        pm.Binomial("z", pm.Data("n", 5), pm.Beta("q", 1, 1, dims="arm"), dims="arm")
        return {"outcome": ["y", "z"], "reward": "q", "context": {"n": None}}

    player = bandit(declare)
    rows = {"arm": [*"cab"], "pulls": [3, 2, 1], "n": [9, 2, 7], "y": [1, 1, 0], "z": [20, 3, 7]}
    with pytest.raises(ValueError, match="Row 1: 2 pulls cannot have these totals.*'z'"):
        player.update_many(rows | {"z": [20, 5, 7]}, totals="pulls")
    with pytest.raises(ValueError, match="Row 1: For .*'a'.*'z'"):
        player.update_many(rows | {"z": [9, 3, 7]})
    with pytest.raises(ValueError, match="'z'"):
        player.update("a", {"y": 1, "z": 3}, {"n": 2})
    player.update_many(rows, totals="pulls")
    assert_allclose(player.scores({"n": 1}).expected_reward, [4 / 6, 8 / 9, 21 / 29])
