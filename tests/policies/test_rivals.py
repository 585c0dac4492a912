"""The rival policies on arms that are alike in nothing, against their definitions."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.beliefs.reward_dynamics import Coupled, Links, Separate
from pymc_arc.policies.information_directed import _entropy_gain
from tests.policies import by_hand
from tests.policies.by_hand import LABELS, MEAN, NOISE, PLAYED, counts, flags, informed

F, COVARIANCE = by_hand.posterior()
SD = np.sqrt(np.diag(COVARIANCE))
Z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
REVEALS = {"x": ["c", "a"], "q": ["a"]}
SHOWN = np.array([counts(x) for x in ("qa", "c", "xca", "a", "m")])


def test_boltzmanns_temperature_is_the_available_leaders_sd_or_the_papers():
    available = flags("qxam")
    for policy, width in (arc.Boltzmann(), SD[3]), (arc.Boltzmann(rho=0.6), 0.6 * SD.max() ** 2):
        found = informed(policy=policy).scores(available=available)["probability"]
        assert_allclose(found, special.softmax(np.where(available, F, -np.inf) / width))


@pytest.mark.parametrize(("horizon", "T"), [(40, 40), (5, 10), (None, 10)])
def test_bayes_ucb_counts_pending_pulls_as_rounds(horizon, T):
    scores = informed(pending="cx", policy=arc.BayesUCB(1.5), horizon=horizon).scores()
    assert_allclose(scores["score"], stats.norm(F, SD).isf(1 / ((PLAYED + 3) * np.log(T) ** 1.5)))


@pytest.mark.parametrize("coupled", [False, True])
def test_the_knowledge_gradient_averages_its_rise_over_the_latest_masks(coupled):
    bandit = informed(coupled, policy=arc.KnowledgeGradient(0.9))
    masks = [flags(x) for x in ("qxam", "qcm", "qxam", "qcxa")]
    for mask in masks[:-1]:
        bandit.choose(available=mask)
    f, covariance = by_hand.posterior(coupled)
    slopes = covariance / np.sqrt(np.diag(covariance) + NOISE**2)[:, None]
    later = f + Z[:, None, None] * slopes
    rise = np.mean([later[..., x].max(axis=-1).mean(axis=0) - f[x].max() for x in masks], axis=0)
    W = sum(0.9**k for k in range(1, 40 - PLAYED - 3))
    assert_allclose(bandit.scores(available=masks[-1])["premium"], W * rise, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_knowledge_gradient_simulates_a_pull_that_shows_several_arms(coupled, monkeypatch):
    monkeypatch.setattr("pymc_arc.policies.knowledge_gradient._PAIRS", 40_000)
    bandit = by_hand.declared(coupled, policy=arc.KnowledgeGradient(), reveals=REVEALS)
    rng, moves = np.random.default_rng(0), by_hand.steps(by_hand.prior(coupled), SHOWN)
    changes = [rng.multivariate_normal(np.zeros(5), x, 40_000) for x in moves]
    rise = [(MEAN + np.vstack([x, -x])).max(axis=1).mean() - MEAN.max() for x in changes]
    assert_allclose(bandit.scores()["premium"] / 39, rise, atol=0.005)


class Draws(arc.Policy):
    """It keeps the draws that any policy would get for this decision."""

    def probabilities(self, view):
        self.draws = view.draws(300)
        return np.full(5, 0.2)


def least_ratio(regret, gain, available):
    """Search every pair of available arms for the least squared regret per information."""
    shares, unit = np.linspace(0, 1, 5001)[:, None], np.eye(5)[available]
    mixtures = np.vstack([shares * x + (1 - shares) * y for x, y in combinations(unit, 2)])
    return mixtures[((mixtures @ regret) ** 2 / (mixtures @ gain)).argmin()]


@pytest.mark.parametrize("coupled", [False, True])
def test_information_directed_sampling_follows_from_its_draws(coupled):
    spy, covariance, mixed = Draws(), by_hand.prior(coupled), Counter()
    shown = np.array([counts(x) for x in ("qa", "c", "x", "a", "mqcxa")])
    options = {"reveals": {"m": [*"qcxa"], "q": ["a"]}}
    by_hand.declared(coupled, policy=spy, **options).scores()
    entropy = [np.linalg.slogdet(np.eye(5) + covariance * x / NOISE**2)[1] for x in shown]
    for gain in "variance", "entropy":
        bandit = by_hand.declared(coupled, policy=arc.InformationDirected(gain, 300), **options)
        for arms in "qcxam", "qcxm", "qcxa", "cxam", "xam", "qcx", "cm", "qc":
            draws, available = spy.draws, flags(arms)
            winner = np.where(available, draws, -np.inf).argmax(axis=1)
            regret = draws[:, available].max(axis=1).mean() - draws.mean(axis=0)
            given_winner = np.array([draws[winner == x].mean(axis=0) for x in winner])
            variance = shown @ (given_winner.var(axis=0) / NOISE**2)
            expected = least_ratio(regret, variance if gain == "variance" else entropy, available)
            assert_allclose(bandit.scores(available=available)["probability"], expected, atol=5e-4)
            mixed[gain] += expected.max() < 1
    assert mixed["variance"]


def test_the_entropy_gain_is_half_the_log_of_the_precision_that_a_pull_adds():
    links = Links(*np.nonzero(SHOWN))
    step = np.diagonal(by_hand.steps(COVARIANCE, SHOWN), axis1=1, axis2=2)[links]
    later = [by_hand.after(COVARIANCE, x) for x in SHOWN]
    expected = np.log(np.linalg.det(COVARIANCE) / np.linalg.det(later)) / 2
    assert_allclose(_entropy_gain(Separate(F, SD**2, step, links)), expected)
    evidence = SHOWN[:, :, None] * np.diag(SD / NOISE)
    assert_allclose(_entropy_gain(Coupled(F, np.diag(SD), evidence)), expected)


@pytest.mark.parametrize("method", ["conjugate", "moment"])
def test_thompsons_probabilities_are_the_chances_of_being_the_best_available(method):
    bandit, available = informed(policy=arc.ThompsonSampling(), method=method), flags("qxam")
    draws = np.random.default_rng(0).normal(F, SD, (200_000, 5))
    chances = np.bincount(np.where(available, draws, -np.inf).argmax(axis=1)) / len(draws)
    assert_allclose(bandit.scores(available=available)["probability"], chances, atol=0.025)
    made = bandit.choose_many(200, available=available)
    assert_allclose(counts([x.arm for x in made]) / 200, chances, atol=0.1)
    for arm in "qa":
        logged = stats.hmean([x.probability for x in made if x.arm == arm])
        assert logged == pytest.approx(chances[LABELS.index(arm)], rel=0.06)
