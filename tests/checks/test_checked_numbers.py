"""Expected rewards that a formula, a rule or a careless reading of the graph would get wrong."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_arc as arc
from pymc_arc.checks import audit
from pymc_arc.model import marginals
from tests.declare import bandit, gaussian, logistic


def mean_of(found):
    """The expected reward of the first arm, which decisions and the summary must agree on."""
    return np.array([found.scores()["expected_reward"].iloc[0], found.summary()["mean"].iloc[0]])


def von_mises_mean(mu):
    return integrate.quad(lambda y: y * stats.vonmises.pdf(y, 1, mu), -np.pi, np.pi)[0]


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        (lambda t: pm.ExGaussian("y", mu=t, sigma=1, nu=3), 3.4),
        (
            lambda t: pm.SkewStudentT("y", mu=t, sigma=2, a=5, b=3),
            stats.jf_skew_t(5, 3, 0.4, 2).mean(),
        ),
        (lambda t: pm.VonMises("y", mu=2 + t, kappa=1), von_mises_mean(2.4)),
        (lambda t: pm.Wald("y", mu=pt.exp(t), lam=3, alpha=2), np.exp(0.4) + 2),
        (lambda t: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(t)), np.exp(0.4) / 2),
        (lambda t: pm.Rice("y", nu=pt.exp(t), sigma=2), stats.rice(np.exp(0.4) / 2, 0, 2).mean()),
    ],
    ids=range(6),
)
@pytest.mark.mostly_slow
def test_means_for_which_pymc_has_no_formula_or_a_wrong_one(outcome, expected):
    found = bandit(lambda: outcome(pm.Normal("t", 0.4, 0.01, dims="arm")))
    assert_allclose(mean_of(found), expected, rtol=2e-3)


@pytest.mark.parametrize("factor", [1.0, 1.02, 2.0, np.nan])
@pytest.mark.mostly_slow
def test_a_formula_is_used_only_if_it_is_right(factor, monkeypatch):
    right = marginals.mean
    monkeypatch.setattr(marginals, "mean", lambda rv: factor * right(rv))
    audited, check = [], audit.sound_averaging
    monkeypatch.setattr(audit, "sound_averaging", lambda x, at: audited.append(x) or check(x, at))
    found = bandit(lambda: pm.Weibull("y", 2, pt.exp(pm.Normal("t", 0, 0.01, dims="arm"))))
    assert_allclose(mean_of(found), np.pi**0.5 / 2, rtol=1e-3)
    assert audited[-1].uses_formulas == (factor == 1)  # The last to be audited is the one kept.


@pytest.mark.parametrize(
    ("declare", "reward", "expected"),
    [
        (gaussian, lambda y: pt.cos(40 * y), 0.0),
        (gaussian, lambda y: pt.floor(4 * y) % 2, 0.5),
    ],
    ids=range(2),
)
def test_a_rule_that_draws_refute_gives_way_to_them(declare, reward, expected):
    assert_allclose(mean_of(bandit(declare, 1, reward=reward)), expected, atol=0.01)


@pytest.mark.parametrize("shift", [0, 0.02, 0.2])
def test_draws_refute_a_shift_that_all_arms_share(shift):
    draws = np.random.default_rng(0).normal(size=(4000, 100))
    assert audit.refutes(draws, np.full(100, shift)) == (shift > 0)


BAND = np.diff(stats.norm(0, 2**0.5).cdf([0.42, 0.48]))[0]


@pytest.mark.parametrize(
    "reward",
    [
        lambda y: abs(y - 0.45) < 0.03,
        lambda y: (y - 0.45) ** 2 < 0.03**2,
        lambda y: (y > 0.42) & (y < 0.48),
        lambda y: pt.maximum(0.42 - y, y - 0.48) < 0,
    ],
    ids=range(4),
)
@pytest.mark.mostly_slow
def test_a_narrow_band_however_it_is_spelled(reward):
    assert_allclose(bandit(gaussian, reward=reward).scores()["expected_reward"], BAND, rtol=1e-3)


@pytest.mark.parametrize("cut", [5, 500, 900, 995])
@pytest.mark.mostly_slow
def test_counts_that_pile_up_at_both_ends(cut):
    def declare():
        pm.Binomial("y", 1000, pm.Beta("p", 0.5, 0.5, dims="arm"), dims="arm")

    found = bandit(declare, reward=lambda y: y > cut).scores()["expected_reward"]
    assert_allclose(found, stats.betabinom(1000, 0.5, 0.5).sf(cut), rtol=2e-3)


@pytest.mark.parametrize("reward", [lambda a: a > 0.2, lambda a: pt.sigmoid(300 * (a - 0.2))])
def test_a_sharp_reward_of_a_linear_predictor(reward):
    assert_allclose(mean_of(bandit(logistic, reward=reward)), stats.norm(0, 1.5).sf(0.2), atol=5e-3)


@pytest.mark.parametrize(("shape", "sd"), [(3, 0.5**0.5), (1.05, 20**0.5), (1, np.inf)])
@pytest.mark.parametrize("regression", [False, True])
def test_the_sd_under_an_unknown_noise_is_not_capped(shape, sd, regression):
    def declare():
        noise = pm.InverseGamma("v", shape, 1, dims=None if regression else "arm") ** 0.5
        pm.Normal("y", pm.Normal("t", 0, noise, dims="arm"), noise, dims="arm")

    assert_allclose(bandit(declare).summary()["sd"], sd, rtol=1e-9)


def test_a_switch_reads_a_fraction_as_true():
    def declare():
        bonus = pm.math.switch(pm.Data("discount", [0, 0.1, 0.25], dims="arm"), 5, 0)
        pm.Normal("y", pm.Normal("t", 0, 1, dims="arm") + bonus, 1, dims="arm")

    assert_allclose(bandit(declare).summary()["mean"], [0, 5, 5])


def test_a_median_of_data():
    def declare():
        middle = pt.median(pm.Data("x", [1.0, 2, 4]))
        pm.Normal("y", pm.Normal("t", 0, 1, dims="arm") - middle, 1, dims="arm")

    assert_allclose(bandit(declare).summary()["mean"], -2)


@pytest.mark.parametrize("method", ["conjugate", "moment", "sampling"])
def test_a_shared_variable_is_read_at_declaration(method):
    exposure = pytensor.shared(np.array([1.0, 2.0, 0.5]))

    def declare():
        pm.Poisson("y", exposure * pm.Gamma("rate", 3, 2, dims="arm"), dims="arm")

    found = bandit(declare, method=method)
    exposure.set_value(np.full(3, 9.0))
    found.update("b", 3)
    assert_allclose(found.summary()["mean"], [1.5, 3, 0.75], rtol=0.05)


def test_a_rate_as_the_reward_of_waiting_times():
    def declare():
        pm.Exponential("y", pm.Gamma("rate", 2, 4, dims="arm"), dims="arm")

    found = bandit(declare, reward="rate")
    for y in [3.0, 5.0, 4.0, 8.0, 2.0, 6.0]:
        found.update("a", y)
    assert_allclose(mean_of(found), 0.25)


def test_too_many_arms_for_draws_are_refused_at_declaration():
    with pm.Model(coords={"arm": range(2001)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    moment = {"method": "moment", "reward": lambda p: p > 0.5}
    for options in ({"method": "sampling"}, moment, {"reward": lambda p: p**2}):
        with pytest.raises(arc.ModelError, match="2,001 arms"):
            arc.Bandit(model, "arm", outcome="y", **options)
