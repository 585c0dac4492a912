"""Identical outcomes under an unknown noise are kept, and do not end the exploring."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.records.history import History
from tests.declare import bandit, fresh

TIES = "identical outcomes of 'y'.*InverseGamma.*HurdleLogNormal"
METHODS = pytest.mark.parametrize("method", ["moment", "sampling"])


def mu():
    return pm.Normal("mu", 2, 2, dims="arm")


def sigma():
    return pm.HalfNormal("sigma", 20, dims="arm")


def revenue():
    pm.Normal("y", mu(), sigma(), dims="arm")


def on_a_grid(ys, prior, squares=0.0):
    """Return the posterior mean and sd of an arm's mean, with an addition to the sum of squares."""
    m, s = np.linspace(-8, 12, 801)[:, None], np.geomspace(0.05, 200, 600)
    logs = stats.norm.logpdf(m, 2, 2) + prior.logpdf(s) + np.log(s) - squares / s**2 / 2
    logs = logs + sum(stats.norm.logpdf(y, m, s) for y in ys)
    weights = np.exp(logs - logs.max()).sum(axis=1)
    mean = np.average(m[:, 0], weights=weights)
    return mean, np.average((m[:, 0] - mean) ** 2, weights=weights) ** 0.5


def assert_near(player, right):
    found = player.summary().loc["a"]
    assert abs(found["mean"] - right[0]) < 0.1 * right[1]
    assert found["sd"] == pytest.approx(right[1], rel=0.08)
    assert abs(player.scores()["expected_reward"]["a"] - right[0]) < 0.15 * right[1]


@METHODS
@pytest.mark.mostly_slow
def test_repeats_count_as_one_value_that_differed_until_one_does(method):
    player = bandit(revenue, 2, method=method)
    with pytest.warns(arc.AccuracyWarning, match=TIES) as warned:
        for _ in range(20):
            player.update("a", 0.0)
    assert len(warned) == 1
    assert player.history["y"].tolist() == [0.0] * 20
    assert_near(player, on_a_grid([0.0] * 20, stats.halfnorm(0, 20), 20**2 * (1 - 1 / 20)))
    player.update("a", 8.0)
    assert_near(player, on_a_grid([0.0] * 20 + [8.0], stats.halfnorm(0, 20)))


@METHODS
@pytest.mark.mostly_slow
def test_a_batch_and_a_restored_bandit_read_ties_alike(method, tmp_path):
    player = bandit(revenue, 2, method=method)
    restored = player.copy()
    with pytest.warns(arc.AccuracyWarning, match=TIES):
        player.update_many({"arm": ["a"] * 20 + ["b"] * 2, "y": [0.0] * 21 + [30.0]})
    assert_near(player, on_a_grid([0.0] * 20, stats.halfnorm(0, 20), 20**2 * (1 - 1 / 20)))
    player.save(tmp_path / "state")
    restored = restored.restore(tmp_path / "state")
    restored.update("a", 8.0)
    assert_near(restored, on_a_grid([0.0] * 20 + [8.0], stats.halfnorm(0, 20)))


def test_ties_are_learnt_as_they_are_where_other_data_settle_the_noise():
    player = bandit(lambda: pm.Normal("y", mu(), pm.HalfNormal("sigma", 20), dims="arm"), 2)
    others = np.random.default_rng(0).normal(2, 1, 200)
    player.update_many({"arm": ["b"] * 200, "y": others})
    for _ in range(10):
        player.update("a", 0.0)
    variance = 1 / (1 / 4 + 10 / (200 * others.var() / 208))
    assert_near(player, (variance * 2 / 4, variance**0.5))


def test_arms_whose_values_vary_do_not_read_the_history(monkeypatch):
    player, rng, reads = fresh(revenue), np.random.default_rng(0), []
    player.update_many({"arm": list("abc") * 40, "y": rng.normal(2, 10, 120)})
    past = History.past
    monkeypatch.setattr(History, "past", lambda *a: reads.append(1) or past(*a))
    for y in rng.normal(2, 10, 20):
        player.update("a", y)
    assert not reads


EARNINGS = {
    "normal": revenue,
    "one noise": lambda: pm.Normal("y", mu(), pm.Exponential("sigma", 0.1), dims="arm"),
    "student": lambda: pm.StudentT("y", nu=4, mu=mu(), sigma=sigma(), dims="arm"),
    "truncated": lambda: pm.TruncatedNormal("y", mu(), sigma(), lower=0, dims="arm"),
}


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "normal")) for x in EARNINGS]
)
def test_equal_arms_that_mostly_earn_nothing_are_both_explored(name):
    player, rng = bandit(EARNINGS[name], 2), np.random.default_rng(1)
    with pytest.warns(arc.AccuracyWarning, match=TIES):
        for _ in range(100):
            player.update(player.choose(), rng.lognormal(3.5, 0.5) * (rng.random() < 0.04))
    assert player.history["arm"].value_counts()[["a", "b"]].min() >= 10


BOUNDED = {
    "lognormal": lambda mean, noise: pm.LogNormal("y", pm.math.log(mean), noise),
    "gamma": lambda mean, noise: pm.Gamma("y", mu=mean, sigma=noise * mean),
    "weibull": lambda mean, noise: pm.Weibull("y", 1 / noise, mean),
    "beta": lambda mean, noise: pm.Beta("y", mu=mean, nu=noise**-2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOUNDED)
def test_a_bounded_outcome_that_repeats_stays_uncertain(name):
    def declare():
        BOUNDED[name](pm.Beta("mean", 4, 4, dims="arm"), pm.Uniform("noise", 0, 0.6, dims="arm"))

    player = bandit(declare, 2)
    with pytest.warns(arc.AccuracyWarning, match=TIES):
        for _ in range(10):
            player.update("a", 0.4)
    found = player.summary().loc["a"]
    assert found["mean"] == pytest.approx(0.4, abs=0.02)
    assert 0.005 < found["sd"] < 0.05  # A noise of 0.3 in one value of ten gives 0.01 or 0.02.


@pytest.mark.parametrize("u", [1e-6, 1e6])
@pytest.mark.mostly_slow
def test_repeats_scatter_alike_in_any_unit(u):
    def declare():
        pm.Normal("y", pm.Normal("mu", 2 * u, 2 * u, dims="arm"), pm.HalfNormal("sigma", 20 * u))

    player = bandit(declare, 2)
    with pytest.warns(arc.AccuracyWarning, match=TIES):
        player.update_many({"arm": ["a"] * 20, "y": [0.0] * 20})
    mean, sd = on_a_grid([0.0] * 20, stats.halfnorm(0, 20), 20**2 * (1 - 1 / 20))
    assert_near(player, (u * mean, u * sd))


def test_an_arm_that_never_varies_is_given_up_in_the_end():
    player, rng = bandit(revenue, 2), np.random.default_rng(0)
    with pytest.warns(arc.AccuracyWarning, match=TIES):
        for _ in range(150):
            decision = player.choose()
            player.update(decision, rng.normal(4, 3) if decision.arm == "b" else 0.0)
    assert (player.history["arm"][75:] == "b").all()


@pytest.mark.slow
def test_ties_in_the_models_own_data_are_named_as_the_cause_of_a_poor_fit():
    def declare():
        which = pm.Data("which", [0] * 4 + [1] * 4)
        pm.Normal("y", mu()[which], sigma()[which], observed=[0.0] * 5 + [30.0, 0.0, 2.0])
        return {"arms": {"which": [0, 1]}}

    with pytest.warns(arc.AccuracyWarning, match=f"The fit has.*{TIES}"):
        bandit(declare, 2, draws=100, sampler_options={"chains": 2, "tune": 50})


def test_the_advice_of_a_prior_that_rules_out_no_noise():
    player = bandit(lambda: pm.Normal("y", mu(), pm.InverseGamma("sd", 3, 20, dims="arm")), 2)
    for _ in range(10):
        player.update("a", 0.0)
    assert_near(player, on_a_grid([0.0] * 10, stats.invgamma(3, scale=20)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No safe default transform")
def test_the_advice_of_a_likelihood_that_expects_zeros():
    def declare():
        buys, size = pm.Beta("buys", 1, 9, dims="arm"), pm.Normal("size", 3, 0.3, dims="arm")
        pm.HurdleLogNormal("y", buys, size, pm.HalfNormal("sigma", 0.3), dims="arm")

    player = bandit(declare, 2)
    for _ in range(30):
        player.update("a", 0.0)
    spend = np.exp(3 + 0.3**2 / 2) / np.sqrt(1 - 0.3**2)
    assert_allclose(player.summary()["mean"], spend / np.array([40, 10]), rtol=0.1)
