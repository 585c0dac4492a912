"""Arms that cannot be played, slates, and the aim of naming the best arm."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh

MEANS, SDS = np.array([0.5, 0.2, 0.0, 3.0]), np.array([0.1, 0.5, 0.8, 0.2])


def separate(count):
    pm.Normal("y", pm.Normal("t", MEANS[:count], SDS[:count], dims="arm"), 1, dims="arm")


def coupled(count):
    own = pm.Normal("t", MEANS[:count], SDS[:count], dims="arm")
    pm.Normal("y", own + pm.Normal("slope") * np.arange(count) / 4, 1, dims="arm")


@pytest.mark.parametrize("declare", [separate, coupled])
@pytest.mark.parametrize(
    "options",
    [
        {"policy": arc.ARC(doubt=0)},
        {"policy": arc.ARC(randomize=True, min_probability=0.01)},
        {"policy": arc.ARC(smooth_max=arc.two_scale)},
        {"policy": arc.ARC(temperature=0.2), "drift": arc.Forgetting(30)},
        {"policy": arc.KnowledgeGradient()},
        {"policy": arc.BayesUCB()},
        {"policy": arc.Boltzmann()},
    ],
    ids=range(7),
)
@pytest.mark.mostly_slow
def test_an_arm_that_is_never_available_might_as_well_be_absent(declare, options):
    masked, absent = (bandit(partial(declare, n), n, horizon=100, **options) for n in (4, 3))
    for y in (0.3, -0.4, 1.0):
        found = masked.scores(available=list("abc"))
        assert_allclose(found[:3], absent.scores(), rtol=1e-7, atol=1e-12)
        assert found.probability["d"] == 0
        masked.cancel(masked.choose(available=list("abc")))
        for each in (masked, absent):
            each.update("b", y)


@pytest.mark.parametrize("policy", [arc.ARC(doubt=0), arc.KnowledgeGradient()])
def test_recent_masks_stand_in_for_future_ones(policy, tmp_path):
    player = bandit(partial(separate, 4), 4, policy=policy)
    every, three = player.scores().premium, player.scores(available=list("abc")).premium
    for available in (None, None, list("abc")):
        player.cancel(player.choose(available=available))
    player.save(tmp_path / "file")
    restored = bandit(partial(separate, 4), 4, policy=policy).restore(tmp_path / "file")
    for each in (player, player.copy(), restored):
        assert_allclose(each.scores().premium, (3 * every + three) / 4)
    for _ in range(16):
        player.cancel(player.choose())
    assert_allclose(player.scores().premium, every)


def test_masks_go_with_contexts_and_outlast_added_arms():
    player = fresh(contextual)
    for x in (1.0, -2.0, 0.5):
        player.update(player.choose({"x": x}, available=[0, 2]), x)
    assert player.scores({"x": 1.0}, available=[0, 2]).premium[1] < 1e-50
    player.add_arms({"which": [1]})
    assert player.scores({"x": 1.0}).premium[3] > 0.1


@pytest.mark.parametrize(
    "available",
    [
        [0, 0, 1, 1],
        np.array([0.0, 0.0, 1.0, 1.0]),
        np.array([False, False, True, True]),
        pl.Series([0, 0, 1, 1]),
        pd.Series([1, 1, 0, 0], index=[3, 2, 1, 0]),
        xr.DataArray([True, True, False, False], {"arm": [3, 2, 1, 0]}),
        {0: False, 1: 0, 2: True, 3: 1},
        {2: True, 3: True},
        [2, 3],
        pd.Series([2, 3]),
        pd.Index([3, 2]),
    ],
    ids=range(11),
)
def test_flags_are_never_read_as_labels(available):
    found = numbered(4).scores(available=available).probability
    assert found.tolist() == [0, 0, 0.5, 0.5]


def numbered(count):
    return bandit(clicks, count, arms=range(count))


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ([0, 1, 1], "needs 4 entries"),
        ([True, False], "needs 4 entries"),
        ({0: 5, 1: 0}, "True or False"),
        ({0: np.nan, 1: 1}, "True or False"),
        ({7: False, 1: True}, "no arm 7"),
        ([0, 0, 0, 0], "allows no arm"),
        (pd.DataFrame({"a": [1]}), "not a frame"),
    ],
)
def test_flags_that_cannot_be_read_are_refused(available, message):
    with pytest.raises(ValueError, match=message):
        numbered(4).choose(available=available)


def test_zero_and_one_stay_labels_where_they_can_be():
    assert numbered(3).scores(available=[0, 1]).probability.tolist() == [0.5, 0.5, 0]
    assert numbered(2).scores(available=[0, 1]).probability.tolist() == [0.5, 0.5]
    with pytest.warns(arc.SurpriseWarning, match="read as the labels"):
        numbered(2).choose(available=np.array([0, 1]))
    assert fresh(clicks).choose(available=[0, 1, 0]).arm == "b"
    assert fresh(clicks).choose(available=pd.Series([False, True, False])).arm == "b"


@pytest.mark.parametrize("policy", [arc.ARC(), arc.ARC(goal="best"), arc.ThompsonSampling()])
def test_a_distinct_batch_repeats_no_arm(policy):
    player = bandit(partial(separate, 4), 4, policy=policy)
    with pytest.raises(ValueError, match="3 distinct arms cannot be chosen from the 2"):
        player.choose_many(3, available=["a", "b"], distinct=True)
    assert not player.pending
    assert sorted(x.arm for x in player.choose_many(4, distinct=True)) == list("abcd")
    assert {x.arm for x in player.choose_many(2, available=list("ac"), distinct=True)} == {"a", "c"}


@pytest.mark.parametrize("doubt", [0, 0.1])
def test_the_goal_of_the_best_arm_pulls_the_largest_gain(doubt):
    best, total = (
        bandit(partial(coupled, 3), horizon=50, policy=arc.ARC(goal=x, doubt=doubt))
        for x in ("best", "total")
    )
    found, usual = best.scores(), total.scores()
    assert_allclose(found.expected_reward, usual.expected_reward)
    assert_allclose(found.score - found.expected_reward.max(), usual.premium)
    assert best.choose().arm == usual.premium.idxmax()


def test_an_arm_that_cannot_be_pulled_may_still_win():
    player = bandit(partial(coupled, 4), 4, policy=arc.ARC(goal="best"))
    assert_allclose(player.scores(available=["a", "b"]).score, player.scores().score)
    assert player.choose(available=["a"]).arm == "a"
