"""f is the predictive expectation of any reward, with the right gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source
from tests import families
from tests.declare import bandit, gaussian

STUDENT = stats.t(10, 1, (0.8 * 1.5) ** 0.5)


@pytest.mark.parametrize(
    ("declare", "reward", "expected"),
    [
        (gaussian, lambda y: y > 0.7, stats.norm(0, 2**0.5).sf(0.7)),
        (gaussian, lambda y: pt.maximum(y, 0), np.pi**-0.5),
        (
            gaussian,
            lambda y: (y > 0.1) & (y < 0.11),
            np.diff(stats.norm(0, 2**0.5).cdf([0.1, 0.11])),
        ),
        (gaussian, lambda y: y**2 < 1, 1 - 2 * stats.norm(0, 2**0.5).sf(1)),
        (gaussian, lambda y, mu: y**2 - mu, 2.0),
        (families.lognormal, None, np.exp(0.25)),
        (families.lognormal, lambda y: y > 2, stats.lognorm(0.5**0.5).sf(2)),
        (families.uniform_binomial, lambda y: y >= 2, 4 / 6),
        (
            families.gamma_poisson,
            lambda y: pt.minimum(y, 2),
            stats.nbinom(4, 0.75).sf([0, 1]).sum(),
        ),
        (families.gamma_exponential, None, 0.3),
        (families.gamma_exponential, lambda y: y > 1, stats.lomax(6, scale=1.5).sf(1)),
        (families.normal_inverse_gamma, lambda y: y > 2, STUDENT.sf(2)),
        (families.normal_inverse_gamma, lambda y: y**2, STUDENT.moment(2)),
        (families.conversion_and_spend, lambda buys, spend: buys * (spend > 10), 1 / 7),
    ],
)
@pytest.mark.mostly_slow
def test_f_matches_scipy(declare, reward, expected):
    assert_allclose(bandit(declare, reward=reward).scores()["expected_reward"]["a"], expected, 2e-5)


def test_a_step_keeps_its_gradient():
    found = bandit(gaussian, reward=lambda y: y > 0.7)
    m, d, f = found.dynamics[:3]
    [slope] = evaluate(pt.grad(f[0], m), given={m: np.array([0.2, 0, 0]), d: np.ones(3)})
    assert_allclose(slope, [stats.norm(0.2, 2**0.5).pdf(0.7), 0, 0], rtol=1e-9)


def test_a_step_in_a_large_count():
    def declare():
        pm.Poisson("y", pm.Gamma("rate", 50, 0.01, dims="arm"), dims="arm")

    found = bandit(declare, reward=lambda y: y > 5300).scores()["expected_reward"]
    assert_allclose(found, stats.nbinom(50, 0.01 / 1.01).sf(5300), rtol=1e-3)


@pytest.mark.parametrize(
    ("declare", "reward", "expected"),
    [
        (gaussian, lambda mu: pt.exp(mu / 2), np.exp(1 / 8)),
        (families.normal_inverse_gamma, lambda mu, variance: mu - variance**0.5, 0.030689),
        (families.dirichlet_multinomial, lambda y: y.max(axis=1), 42 / 15),
    ],
)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_rewards_with_no_rule_are_averaged_over_exact_draws(declare, reward, expected):
    found = bandit(declare, reward=reward)
    assert found.method == "conjugate"
    assert "no closed form" in found.explain()
    assert_allclose(found.scores()["expected_reward"], expected, atol=0.01)
    assert (found.scores()["premium"] > 0).all()


def test_a_reward_by_name_may_follow_the_outcome():
    def declare():
        y = pm.Bernoulli("y", pm.Beta("p", 1, 3, dims="arm"), dims="arm")
        pm.Deterministic("profit: €", y * np.array([4, 8, 12]) - 1, dims="arm")

    assert_allclose(bandit(declare, reward="profit: €").summary()["mean"], [0, 1, 2], atol=1e-12)
    doubled = bandit(declare, reward=lambda **named: 2 * named["profit: €"])
    assert_allclose(doubled.summary()["mean"], [0, 2, 4], atol=1e-12)


def test_an_infinite_expected_reward_is_refused():
    def declare():
        pm.Exponential("y", pm.Gamma("rate", 1, 1, dims="arm"), dims="arm")

    with pytest.raises(arc.ModelError, match="infinite or undefined"):
        bandit(declare).choose()


def mixture(x):
    return pm.NormalMixture("y", [0.3, 0.7], pt.stack([x, -x], axis=1), 1.0, dims="arm")


@pytest.mark.parametrize(
    ("outcome", "reward", "expected"),
    [
        (lambda x: pm.Censored("y", pm.Normal.dist(x, 2), 0, None), None, 2.1666309),
        (lambda x: pm.Censored("y", pm.Poisson.dist(x), None, 2), None, 2 - 4 * np.exp(-2)),
        (
            lambda x: pm.TruncatedNormal("y", x, 2, lower=1),
            None,
            stats.truncnorm(-0.5, 99, 2, 2).mean(),
        ),
        (lambda x: pm.Truncated("y", pm.Poisson.dist(x), lower=1), None, 2 / (1 - np.exp(-2))),
        (lambda x: pm.ZeroInflatedPoisson("y", 0.4, x), lambda y: y > 0, 0.4 * (1 - np.exp(-2))),
        (lambda x: pm.HurdleLogNormal("y", 0.4, x, 0.5), None, 0.4 * np.exp(2.125)),
        (lambda x: pm.Gamma("y", 0.5, x), lambda y: y > 1, stats.gamma(0.5, scale=0.5).sf(1)),
        (lambda x: pm.Beta("y", x, 5), lambda y: y > 0.5, stats.beta(2, 5).sf(0.5)),
        (lambda x: pm.Weibull("y", 1.5, x), lambda y: y > 3, np.exp(-(1.5**1.5))),
        (lambda x: pm.StudentT("y", 3, mu=x, sigma=1), lambda y: y > 3, stats.t(3).sf(1)),
        (
            lambda x: pm.NegativeBinomial("y", mu=50 * x, alpha=2),
            lambda y: pt.minimum(y, 80),
            stats.nbinom(2, 2 / 102).sf(np.arange(80)).sum(),
        ),
        (mixture, lambda y: y > 0, 0.3 * stats.norm.cdf(2) + 0.7 * stats.norm.sf(2)),
    ],
)
@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.mostly_slow
def test_the_expected_reward_given_the_unknowns(outcome, reward, expected):
    with pm.Model(coords={"arm": [0, 1]}) as model:
        outcome(pm.HalfNormal("x", dims="arm"))
    rewards = ExpectedReward(Problem(Source(model), "arm", ProblemArguments("y", reward)))
    assert rewards.graph is not None
    assert_allclose(rewards([np.full((3, 2), 2.0)], ()), expected, rtol=2e-3)
