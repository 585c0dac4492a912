"""Contexts, and arms that come and go."""

from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh

METHODS = ["conjugate", "moment", "sampling"]


@pytest.mark.parametrize("method", METHODS)
def test_an_all_zero_context_does_not_favour_the_first_arm(method):
    player = bandit(contextual, method=method, draws=200)
    counts = Counter(player.copy(seed).choose({"x": 0.0}).arm for seed in range(90))
    assert min(counts[arm] for arm in range(3)) > 15


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_the_best_arm_follows_the_context(method):
    player, rng = (
        bandit(contextual, method=method, draws=500, horizon=100),
        np.random.default_rng(0),
    )
    for _ in range(20):
        for decision in player.choose_many(4, pd.DataFrame({"x": rng.normal(size=4)})):
            player.update(decision, rng.normal((decision.arm - 1) * 2 * decision.inputs["x"]))
    assert [player.summary({"x": x})["p_best"].idxmax() for x in (-1, 1)] == [0, 2]


def test_learning_is_valued_in_the_contexts_to_come():
    """The premium at x is the average, over recent contexts, of the paper's L there."""

    def premiums(future):
        player = bandit(
            contextual, policy=arc.ARC(temperature=0.5, discount=0.5, future_contexts=future)
        )
        player.update_many({"arm": [0, 1, 2], "y": 0.0, "x": 3.0})
        return player.scores({"x": 1.0})["premium"]

    step = 0.1**2 / 1.1 * (2 / 9) / (2 * 0.5)  # At nu = 1/3 and d = 0.1, for a reward of slope 1.
    assert_allclose(premiums(0), step)
    assert_allclose(premiums(16), step * (1 + 3 * 9) / 4)


def test_group_level_data_of_the_same_length_is_not_context():
    def declare():
        level = pm.Normal("g", 1, 1) * pm.Data("uranium", [1.0, 2.0, 3.0])
        mean = level[pm.Data("county", [0, 1, 2])] + pm.Data("floor", [0.0, 1.0, 0.0])
        pm.Normal("y", mean, 1e6, observed=np.zeros(3))

    player = bandit(declare, arms={"county": [2, 0]})
    assert_allclose(player.summary({"floor": 10})["mean"], [13, 11])


def prices():
    b = pm.Normal("b", 0, 1, shape=2)
    pm.Normal("y", pm.Data("x", np.zeros((1, 2))) @ b, 1)
    return {"arms": {"x": np.eye(2)}}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.mostly_slow
def test_added_arms_share_what_was_learnt(method, tmp_path):
    player = bandit(prices, method=method)
    player.update_many({"arm": [0, 1], "y": [2.0, -1.0]})
    waiting, untouched = player.choose(), player.copy()
    player.add_arms({"x": [[1.0, 1.0]]})
    player.add_arms(pd.DataFrame({"x": [np.array([2.0, 0.0])]}, index=[("new", 1)]))
    assert_allclose(player.summary()["mean"], [1, -0.5, 0.5, 2], atol=0.12)
    assert len(untouched.scores()) == 2
    player.update(waiting, 0.0)
    player.update(("new", 1), 1.0)
    player.save(tmp_path / "state")
    untouched.restore(tmp_path / "state")
    pd.testing.assert_frame_equal(untouched.scores(), player.scores())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"z": [[1.0, 1.0]]}, "need the columns"),
        ({"x": [[1.0]]}, r"shape \(2,\)"),
        (pd.DataFrame({"x": [np.ones(2)]}), "names two arms"),
    ],
)
def test_bad_new_arms(table, message):
    player = fresh(prices)
    with pytest.raises(ValueError, match=message):
        player.add_arms(table)
    assert len(player.scores()) == 2


def test_a_dimension_cannot_grow():
    with pytest.raises(arc.ModelError, match="Only a table"):
        fresh(clicks).add_arms({"x": [1]})


@pytest.mark.parametrize(
    "available",
    [
        ["b"],
        {"b"},
        pd.Index(["b"]),
        np.array([False, True, False]),
        pd.Series({"c": False, "b": True}),
    ],
)
def test_available_in_any_collection(available):
    assert fresh(clicks).choose(available=available).arm == "b"


@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.parametrize("spelling", ["lookup", "set"])
def test_a_single_whole_number_may_index(spelling, method):
    """PyMC 5 narrows such a pm.Data to 32 bits."""
    with pm.Model() as model:
        day, swing = pm.Data("day", np.array(0)), pm.Normal("swing", [0, 5, 9], 1)
        own = swing[day] if spelling == "lookup" else pm.math.zeros(3)[day].set(1.0) @ swing
        pm.Normal("y", pm.Normal("base", [0, 1], 1) + own, 1)
    player = arc.Bandit(
        model, ["a", "b"], outcome="y", context={"day": 0}, method=method, random_seed=0
    )
    player.update_many({"arm": ["a", "b"], "y": [8.0, 10.0], "day": [1, 2]})
    assert_allclose(player.scores({"day": 1})["expected_reward"], [7, 7], atol=0.02)
