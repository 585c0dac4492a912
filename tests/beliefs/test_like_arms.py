"""Premiums from draws: equal for arms that are alike, and near exact values where there are any."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.beliefs.sampling import stein
from tests.declare import bandit, gaussian

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning"),
    pytest.mark.filterwarnings("ignore:No safe default transform"),
]


def spending():
    mu, sigma = pm.Normal("mu", 3, 1, dims="arm"), pm.HalfNormal("sigma", 1, dims="arm")
    pm.HurdleLogNormal("y", pm.Beta("buys", 1, 20, dims="arm"), mu, sigma, dims="arm")


def orders():
    size = pm.LogNormal("size", 4, 1, dims="arm")
    pm.ZeroInflatedPoisson("y", pm.Beta("buys", 1, 20, dims="arm"), size, dims="arm")


def censored():
    mu, sigma = pm.Normal("mu", -1, 1, dims="arm"), pm.LogNormal("sigma", 0, 0.3, dims="arm")
    pm.Censored("y", pm.Normal.dist(mu, sigma), 0, None, dims="arm")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("declare", "law", "share", "count", "method"),
    [
        (censored, stats.expon(0, 0.4), 0.04, 2, "moment"),
        slow(censored, stats.expon(0, 0.4), 0.04, 2, "sampling"),
        slow(spending, stats.lognorm(0.9, 0, 20), 0.04, 4, "sampling"),
        slow(spending, stats.lognorm(0.9, 0, 20), 0.005, 2, "sampling"),
        slow(spending, stats.lognorm(0.9, 0, 20), 0.04, 3, "moment"),
        slow(orders, stats.poisson(60), 0.02, 3, "sampling"),
    ],
)
def test_arms_with_the_same_rare_outcomes_get_the_same_premium(declare, law, share, count, method):
    rare = law.rvs(100, random_state=0).round(2)
    y = np.concatenate([rare, np.zeros(round(100 / share) - 100)])
    player = bandit(declare, count, method=method, policy=arc.ARC(goal="best"))
    player.update_many({"arm": np.repeat(list("abcd")[:count], len(y)), "y": np.tile(y, count)})
    premiums = player.scores()["premium"]
    assert_allclose(premiums, premiums.mean(), rtol=0.04)
    assert_allclose(player.allocation(1000), 1 / count, atol=0.12)


def test_draws_of_a_gaussian_give_its_moments_and_premiums():
    exact, drawn = (bandit(gaussian, method=x) for x in ("conjugate", "sampling"))
    for player in (exact, drawn):
        player.update_many({"arm": list("abc") * 30, "y": [0.5, 0.4, 0.3] * 30})
    assert_allclose(*(x.summary()[["mean", "sd"]] for x in (drawn, exact)), rtol=1e-3)
    assert_allclose(*(x.scores()["premium"] for x in (drawn, exact)), rtol=0.02)


def test_draws_with_no_usable_identity_keep_even_weights():
    points = np.random.default_rng(0).normal(size=(200, 2))
    assert not stein.balanced(points, np.full(points.shape, np.nan)).any()


@pytest.mark.parametrize("beyond", [0.0, 0.2])
@pytest.mark.mostly_slow
def test_an_edge_or_a_jump_in_the_likelihood_biases_nothing(beyond):
    """The posterior falls by a factor at 1.8 sd, which its gradient does not show."""

    def declare():
        mu = pm.Normal("mu", 0, 1, dims="arm")
        pm.Bernoulli("y", pm.math.switch(mu < 1.8, 0.5, beyond / 2), dims="arm")
        pm.Normal("x", mu, 1, dims="arm")
        pm.Normal("other", pm.Normal("level", 0, 1), 0.1, dims="arm")  # It forces a refresh.

    terms = {"outcome": ["x", "y", "other"], "reward": "x", "optional": "x"}
    player = bandit(declare, 4, method="sampling", **terms)
    player.update_many({"arm": list("abcd"), "y": [1] * 4, "other": [0.0] * 4})
    grid = np.linspace(-6, 6, 12_001)
    sd = np.sqrt(np.cov(grid, aweights=stats.norm.pdf(grid) * np.where(grid < 1.8, 1, beyond)))
    assert player.summary()["sd"].mean() == pytest.approx(sd, rel=0.025)


@pytest.mark.parametrize("noise", [0.7, 3.0])
def test_many_arms_with_contexts_get_the_exact_premiums(noise):
    def declare():
        store, price = pm.Data("store", [0]), pm.Data("price", [0.0])
        level, slope = pm.Normal("level", shape=4), pm.Normal("slope", shape=4)
        pm.Normal("y", level[store] + slope[store] * price, noise)
        return {"arms": {"price": np.linspace(1, 2, 35)}}

    policy = arc.ARC(temperature=1.0, discount=0.9)
    exact, drawn = (bandit(declare, method=x, policy=policy) for x in ("conjugate", "sampling"))
    assert_allclose(*(x.scores({"store": 2})["premium"] for x in (drawn, exact)), rtol=0.1)
