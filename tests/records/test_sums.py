"""Totals with several counts, weights and sums of squares, and what a history makes of them."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")


@cache
def _funnel(drift):
    def declare():
        pm.Poisson("views", pm.Gamma("rate", 3, 1, dims="arm"), dims="arm")
        sd = pm.InverseGamma("v", 3, 2, dims="arm") ** 0.5
        pm.Normal("spend", pm.Normal("basket", 0, 2 * sd, dims="arm"), sd, dims="arm")
        pm.Exponential("wait", pm.Gamma("speed", 4, 2, dims="arm"), dims="arm")

    terms = {"outcome": ["views", "spend", "wait"], "optional": ["spend", "wait"]}
    return bandit(
        declare, reward=lambda views, spend, wait: views + spend - wait, drift=drift, **terms
    )


def funnel(drift=None):
    return _funnel(drift).copy()


RNG = np.random.default_rng(0)
VISITS = pd.DataFrame(
    {
        "batch": np.repeat([0, 1, 2, 3], [9, 4, 1, 6]),
        "views": RNG.poisson(3, 20),
        "spend": np.where(list(map(int, "10110101000001110011")), RNG.normal(1, 1, 20), np.nan),
        "wait": np.where(list(map(int, "01000010011100111111")), RNG.exponential(1, 20), np.nan),
    }
).assign(arm=lambda x: np.array(list("caac"))[x.batch], w=lambda x: np.r_[2, 1, 3, 0.5][x.batch])
BATCHES = VISITS.assign(spend_squares=VISITS.spend**2).groupby(["batch", "arm", "w"])
SUMS = BATCHES.sum().join(BATCHES.count().add_prefix("n_")).reset_index()
HOW = {"totals": {x: f"n_{x}" for x in ("views", "spend", "wait")}, "weights": "w"}


def statistics(history):
    """Return each arm's sufficient statistics."""
    values = history[["views", "spend", "wait"]].astype(float)
    terms = pd.concat([values, values.notna(), values.spend**2], axis=1).astype(float)
    return terms.mul(history.arc_weight, axis=0).groupby(history.arm).sum()


def test_weighted_totals_keep_the_statistics_of_each_outcomes_own_pulls():
    summed, single, moved, doubled = (funnel() for _ in range(4))
    single.update_many(VISITS, weights="w")
    summed.update_many(SUMS, **HOW)
    moved.update_many(summed.history.sample(frac=1, random_state=0))
    for player in summed, moved:
        assert_allclose(statistics(player.history), statistics(single.history))
        assert_allclose(player.scores(), single.scores(), atol=1e-9)
        assert " 28 pulls" in repr(player)
        totals = player.history.groupby("arc_total")
        assert sorted(zip(totals.arc_pulls.max(), totals.arc_weight.sum().round(9))) == [
            (1, 3),
            (4, 4),
            (6, 3),
            (9, 18),
        ]
    doubled.update_many(pd.concat([summed.history] * 2).assign(w=1.5), weights="w")
    assert_allclose(statistics(doubled.history), 3 * statistics(single.history))


def test_a_weighted_total_takes_a_round_for_each_pull_and_keeps_them_when_restated():
    player, keep = bandit(clicks, drift=arc.Forgetting(7)), 0.5 ** (1 / 7)
    rows = pd.DataFrame({"arm": ["c", "a"], "n": [5, 4], "y": [2, 3], "w": [2, 3]})
    how = {"totals": "n", "weights": "w", "key": "arm"}
    left = np.array([np.mean(keep ** np.arange(13, 23)), np.mean(keep ** np.arange(1, 13))])
    for sent in rows, rows.assign(n=[9, 4], y=[1, 3], w=[2, 1]):
        player.update_many(sent, **how)
        expected = (1 + left * sent.w * sent.y) / (2 + left * sent.w * sent.n)
        assert_allclose(player.scores().expected_reward[["c", "a"]], expected)


def test_a_total_settles_as_many_decisions_as_it_has_pulls():
    player = fresh(clicks)
    for arm in "abababaaaa":
        player.choose(available=[arm])
    rows = {"arm": ["b", "a"], "n": [2, 3], "y": 1, "w": [1, 2]}
    player.update_many(rows, totals="n", weights="w")
    assert list(player.pending) == [5, 9]


@pytest.mark.parametrize(
    ("n", "y", "squares", "is_possible"),
    [(1, 2, 4, True), (1, 2, 4.1, False), (2, 2, 9, True), (3, 6, 12, True), (3, 6, 11.99, False)],
)
def test_a_sum_of_squares_must_be_one_that_so_many_pulls_can_have(n, y, squares, is_possible):
    player, row = fresh(gaussian), {"arm": ["b"], "n": n, "y": y, "y_squares": squares}
    if is_possible:
        player.update_many(row, totals="n")
        assert (player.history.get("arc_weight", 1) * player.history.y**2).sum() == pytest.approx(
            squares
        )
    else:
        with pytest.raises(ValueError, match="cannot be the sum of the squares"):
            player.update_many(row, totals="n")


def test_a_vector_total_keeps_each_entrys_sum():
    def declare():
        mean = pm.Normal("t", shape=(3, 2))
        pm.MvNormal("y", mean, np.array([[1.0, 0.6], [0.6, 2.0]]), shape=(3, 2))
        return {"reward": lambda y: y[:, 0] - 2 * y[:, 1]}

    summed, y = bandit(declare), np.random.default_rng(0).normal(size=(5, 2))
    single = summed.copy()
    single.update_many({"arm": list("ccaaa"), "y": y})
    summed.update_many(
        {"arm": ["c", "a"], "n": [2, 3], "y": np.add.reduceat(y, [0, 2])}, totals="n"
    )
    assert_allclose(summed.scores().expected_reward, single.scores().expected_reward, atol=1e-9)


@pytest.mark.slow
def test_the_totals_of_outcomes_that_depend_on_one_another_are_refused():
    def declare():
        seen = pm.Poisson("seen", pm.Gamma("rate", 3, 1, dims="arm"), dims="arm")
        pm.Binomial("y", seen, pm.Beta("p", 1, 1, dims="arm"), dims="arm")
        return {"outcome": ["seen", "y"], "reward": "y"}

    with pytest.raises(ValueError, match="one outcome depends on another"):
        bandit(declare).update_many({"arm": ["a"], "n": 3, "seen": 7, "y": 2}, totals="n")


def test_rows_with_no_time_come_after_those_of_a_history():
    old = bandit(gaussian, drift=arc.Forgetting(3))
    new = old.copy()
    for player in old, new:
        player.update("c", 0.5)
    old.advance(2)
    old.update_many({"arm": ["a", "b"], "y": [1.0, -1.0]}, rounds=4)
    later = pd.DataFrame({"arm": ["b", "a"], "y": [2.0, 0.25]})
    timed = old.history[1:].assign(arc_since=1.0)
    new.update_many(pd.concat([later[:1], timed, later[1:]]))
    old.update_many(later)
    pd.testing.assert_frame_equal(new.history, old.history)
    assert_allclose(new.scores().expected_reward, old.scores().expected_reward)
    for change in {"arc_since": 4.0}, {"arc_until": 2.0}, {"arc_span": -1.0}:
        with pytest.raises(ValueError, match="not as a history has them"):
            new.update_many(timed.assign(**change))
