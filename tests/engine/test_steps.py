"""What each call settles and teaches, where decisions, contexts, drift and old rows all count."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh, gaussian


def test_a_label_settles_its_arms_oldest_decision_at_that_context_and_takes_its_context():
    player = fresh(contextual)
    for arm, x in (1, 0.5), (2, 2.0), (1, 2.0), (1, 3.0), (1, 2.0):
        player.choose({"x": x}, available=[arm])
    player.update(1, 0.1, {"x": 2.0})
    player.update(1, 0.2)
    with pytest.raises(ValueError, match="another context"):
        player.update(player.pending[3], 0.3, {"x": 2.0})
    player.update(player.pending[3], 0.3, actual={"x": -1.0})
    player.update_many({"arm": [2], "x": 2.0, "y": 0.4}, past=True)
    assert list(player.pending) == [1, 4]
    rows = np.array([[1, 2, 0.1], [1, 0.5, 0.2], [1, -1, 0.3], [2, 2, 0.4]])
    assert_allclose(player.history[["arm", "x", "y"]].to_numpy(float), rows)
    arm, x, y = rows.T
    slopes = [x[arm == k] @ y[arm == k] / (1 + x[arm == k] @ x[arm == k]) for k in range(3)]
    assert_allclose(player.summary({"x": 1.0})["mean"], slopes, atol=1e-12)


def test_expiry_gives_each_decision_a_round_of_its_own_in_order():
    player = bandit(clicks, drift=arc.Forgetting(1))
    made = [player.choose(available=[x]) for x in "cabca"]
    player.cancel(made[2])
    assert player.expire(1, observed=1) == [made[0], made[1], made[3]]
    assert player.expire(0) == [made[4]]
    player.update_many({"arm": [], "y": []}, rounds=2)
    wins = np.array([1 / 4, 0, 1 / 8 + 1 / 2]) / 4
    assert_allclose(player.summary()["mean"], (1 + wins) / (2 + wins))


def test_a_pull_that_straddles_a_step_of_linear_drift_is_learnt_on_both_sides():
    player = bandit(gaussian, drift=arc.LinearDrift(0.8, 0.3))
    player.update_many({"arm": ["a"], "y": 1.0, "w": 0.25}, weights="w")
    player.update("a", 2.0)
    player.advance(2)
    mean, variance = 0.0, 1.0
    for weight, total in (1, 0.25 + 0.75 * 2), (0.25, 0.25 * 2), (0, 0):
        precision = 1 / variance + weight
        mean, variance = 0.8 * (mean / variance + total) / precision, 0.64 / precision + 0.3
    assert_allclose(player.summary().loc["a", ["mean", "sd"]], [mean, variance**0.5])


@pytest.mark.slow
def test_a_mean_that_pulls_made_finite_is_refused_again_once_they_are_withdrawn():
    def declare():
        pm.Exponential("y", pm.Gamma("rate", 1, 1, dims="arm"), dims="arm")

    player = bandit(declare, 2, reward=lambda rate: 1 / rate)
    rows = {"arm": [*"ab"], "n": [5, 8], "y": [9.0, 3.0]}
    player.update_many(rows, totals="n", key="arm")
    assert_allclose(player.summary()["mean"], [10 / 5, 4 / 8], rtol=0.03)
    player.update_many(rows | {"n": [5, 0], "y": [9.0, 0]}, totals="n", key="arm")
    for look in player.summary, player.recommend:
        with pytest.raises(arc.ModelError, match="'b'"):
            look()


@cache
def priced(space=False, drift=None):
    with pm.Model() as model:
        price = pm.Data("price", [1.0])
        pm.Normal("y", pm.Normal("a", 1, 1) * price + pm.Normal("b", -1, 1) * price**2, 1)
    arms = {"price": arc.Range(0, 2) if space else [0.0, 1.0, 2.0]}
    return arc.Bandit(model, arms, outcome="y", drift=drift, random_seed=0)


SALES = pd.DataFrame({"price": [2.0, 0.0, 0.7, 2.0], "y": [-1, 0.2, 0.6, -2], "w": [2, 1.5, 4, 1]})


def fitted(prices, weights=SALES["w"], rows=SALES):
    """Return the posterior mean and covariance of the rewards at some prices."""
    x, at = (np.c_[p, np.square(p)] for p in (rows["price"], prices))
    covariance = np.linalg.inv(np.eye(2) + x.T * np.array(weights) @ x)
    mean = covariance @ (np.array([1, -1]) + x.T @ np.array(weights * rows["y"]))
    return at @ mean, at @ covariance @ at.T


def test_a_summary_at_other_inputs_counts_the_pulls_at_each_and_finds_its_control():
    player, prices = priced().copy(), [0.7, 2.0, -0.0, 1.3, 2.0]
    player.update_many(SALES, weights="w", past=True)
    at = pd.DataFrame({"price": prices}, [*"vwxyz"])
    found, (mean, covariance) = player.summary(at=at, control="y"), fitted(prices)
    assert found["pulls"].to_dict() == dict(zip("vwxyz", [4, 3, 1.5, 0, 3]))
    expected = [mean, np.diag(covariance) ** 0.5, mean - mean[3]]
    assert_allclose(found[["mean", "sd", "lift"]].T, expected, atol=1e-9)


def test_in_a_space_a_pull_counts_for_the_nearest_row_and_the_winner_is_the_peak():
    player = priced(space=True).copy()
    player.update_many(SALES, weights="w")
    found = player.summary(control={"price": 1.2345})
    prices = np.array(found.index.tolist(), float).ravel()
    nearest = np.abs(prices - SALES[["price"]].to_numpy()).argmin(axis=1)
    assert_allclose(found["pulls"], np.bincount(nearest, SALES["w"], len(prices)))
    assert_allclose(found["lift"], fitted(prices)[0] - fitted([1.2345])[0], atol=1e-9)
    fine = np.linspace(0, 1, 1001)
    assert_allclose(player.recommend().inputs["price"], fine[fitted(fine)[0].argmax()], atol=2e-3)


def test_added_arms_keep_the_clock_and_what_is_pending():
    player = priced(drift=arc.Forgetting(2)).copy()
    player.update(first := player.choose(available=[2]), -1.0)
    waiting = player.choose(available=[1])
    player.advance(3)
    player.add_arms({"price": [0.7]})
    player.update(3, 0.6)
    player.update(waiting, 0.1)
    player.revise(first, -2.0)
    rows = pd.DataFrame({"price": [2, 0.7, 1], "y": [-2, 0.6, 0.1]})
    mean, _ = fitted([0, 1, 2, 0.7], 0.5 ** (np.array([6, 2, 1]) / 2), rows)
    assert_allclose(player.summary()["mean"], mean, atol=1e-9)


def test_of_another_declarations_rows_just_the_impossible_ones_go_unlearnt(tmp_path):
    old = fresh(gaussian).connect(url := f"sqlite:///{tmp_path}/db")
    new = fresh(clicks).connect(url, relearn=True)
    y = [1, 0.5, 0, 1, 0.5, 2, 1, 0, -1, 1, 1]
    old.update_many({"arm": [*"abcabcbacca"], "y": y})
    old.update(made := old.choose(available=["b"]), 0.25)
    old.revise(made, 0.0)
    with pytest.warns(arc.SurpriseWarning, match="So 4 rows stay stored"):
        found = new.summary()
    assert_allclose(found[["pulls", "mean"]].T, [[4, 2, 2], [4 / 6, 2 / 4, 2 / 4]])
    old.update("a", 0.5)
    assert new.summary()["pulls"].sum() == 8  # It has warned once, and that is enough.
