"""Factors from unequally weighted draws, against sums over those draws and all the outcomes."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_arc.beliefs.cloud import Cloud, WeightedCloud, normal_nodes
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.beliefs.widening import GaussianPrior
from tests.beliefs import regression as r


def cloud_of(declare, count=512):
    """Return draws of the prior, with weights that move their mean by over half an sd."""
    rewards, density = r.parts(declare)
    z = normal_nodes(count, 3)
    weights = special.softmax(z @ [0.5, -0.3, 0.2])
    return WeightedCloud(Cloud(density, rewards, r.MEAN + r.SD * z), weights)


def change_by_evidence(loadings, evidence):
    """Return the covariance of the change in f on seeing some rows of z with unit noise."""
    shared = loadings @ evidence.T
    return shared @ np.linalg.solve(np.eye(len(evidence)) + evidence @ evidence.T, shared.T)


def change_by_sum(weights, rewards, chances):
    """Return the same from the chance of each outcome, (outcomes, draws)."""
    joint = chances / chances.sum(axis=0) * weights
    return r.moments(joint @ rewards / joint.sum(axis=1, keepdims=True), joint.sum(axis=1))[1]


def test_bent_rewards_keep_their_moments_across_contexts_and_a_click_tells_what_it_does():
    draws = cloud_of(r.binary)
    points, weights = draws.cloud.points, draws.weights
    for contexts in [0.7, -1.0, 0.2, -1.0, 0.7], [0.2, -1.0, 0.2, 1.5], [1.5, 0.2, -1.0]:
        arms = draws.dynamics(np.array(contexts)[:, None], None, 1.0, False)
        p = special.expit(points @ np.vstack([*map(r.design, contexts)]).T)
        loadings = arms.loadings.reshape(p.shape[1], -1)
        r.assert_moments((arms.mean.ravel(), loadings @ loadings.T), r.moments(p, weights), 1e-5)
        assert_allclose(arms.reach @ arms.reach.T, r.moments(points, weights)[1], atol=1e-9)
        for arm in range(3):
            expected = change_by_sum(weights, p, np.array([p[:, arm], 1 - p[:, arm]]))
            assert_allclose(change_by_evidence(loadings, arms.evidence[arm]), expected, atol=1e-6)


def few_counts():
    pm.Binomial("y", 6, logit_p=r.predictor(), dims="arm")


def hurdle():
    eta = r.predictor()
    pm.Censored("y", pm.Normal.dist(eta, 0.7), lower=0.4, upper=None, dims="arm")


def censored_chances(eta):
    edges = np.r_[-np.inf, np.linspace(0.4, 6, 150), np.inf][:, None]
    return np.diff(special.ndtr((edges - eta) / 0.7), axis=0)


def category():
    logits = r.predictor()[:, None] * np.array([0.0, 2.0, -1.0])
    pm.Categorical("y", logit_p=logits, dims="arm")


WHOLE = np.arange(90)[:, None]
OUTCOMES = {
    "listed": (few_counts, lambda eta: stats.binom.pmf(WHOLE[:7], 6, special.expit(eta)), 1e-4),
    "category": (category, lambda eta: np.exp(np.outer([0, 2, -1], eta)), 1e-4),
    "unbounded": (r.counts, lambda eta: stats.poisson.pmf(WHOLE, np.exp(eta)), 0.05),
    "point mass": (hurdle, censored_chances, 0.03),
}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.mostly_slow
def test_a_pull_moves_the_unknowns_as_a_sum_over_its_outcomes_does(name):
    declare, chances, within = OUTCOMES[name]
    draws = cloud_of(declare)
    points, weights = draws.cloud.points, draws.weights
    mean, covariance = r.moments(points, weights)
    z = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T).T
    for evidence, eta in zip(draws.evidence((0.4,), [z]), r.design(0.4) @ points.T):
        expected = change_by_sum(weights, z, chances(eta))
        found = change_by_evidence(np.eye(3), evidence)
        assert_allclose(found, expected, atol=within * np.trace(expected))


def two_outcomes():
    eta = r.predictor()
    pm.Bernoulli("y", logit_p=eta, dims="arm")
    pm.Bernoulli("other", logit_p=1 - 2 * eta[::-1], dims="arm")
    return {"outcome": ["y", "other"], "reward": lambda y: y, "reveals": {"a": ["c"]}}


def test_the_precisions_of_all_that_a_pull_shows_add_up():
    draws, z = cloud_of(two_outcomes).cloud.evenly, normal_nodes(512, 3)
    eta = r.design(0.4) @ draws.cloud.points.T

    def precision(logits):
        change = change_by_sum(draws.weights, z, special.expit([logits, -logits]))
        return np.linalg.inv(np.eye(3) - change) - np.eye(3)

    a, b, c = (precision(x) + precision(1 - 2 * y) for x, y in zip(eta, eta[::-1]))
    evidence = draws.evidence((0.4,), [z])
    assert_allclose(evidence.mT @ evidence, [a + c, b, c], atol=1e-5)


@pytest.mark.parametrize("count", [2048, 16384], ids=["all draws", "a subsample"])
def test_a_gaussian_cloud_gives_the_exact_factors_under_each_wider_prior(count):
    (rewards, density), contexts = r.parts(r.normal), [0.7, -1.0]
    mean, covariance = r.exact(r.ROWS)
    points = mean + normal_nodes(count, 3) @ np.linalg.cholesky(covariance).T
    draws = Cloud(density, rewards, points).evenly
    prior = GaussianPrior(r.MEAN, np.diag(1 / r.SD), 3)
    for power in 1.0, 0.5, 0.125:
        arms = draws.dynamics(np.array(contexts)[:, None], prior, power, False)
        within = 0.03 if count == 2048 else 0.15
        r.assert_factors(arms, contexts, *r.exact(r.ROWS, power), within)


def test_a_subsample_of_the_draws_takes_their_own_weights():
    draws = cloud_of(r.binary, 16384)
    arms = draws.dynamics(np.array([[0.7]]), None, 1.0, False).present()
    p = special.expit(draws.cloud.points @ r.design(0.7).T)
    for arm in range(3):
        expected = change_by_sum(draws.weights, p, np.array([p[:, arm], 1 - p[:, arm]]))
        assert_allclose(
            change_by_evidence(arms.loadings, arms.evidence[arm]),
            expected,
            atol=0.02 * expected.max(),
        )


@pytest.mark.parametrize("level", [0.2, 0.95, 0.995, 1 - 1e-6])
def test_a_gaussians_quantile_is_right_even_beyond_its_draws(level):
    class Evenly(Summaries):
        def reward_draws(self, state, context, count, rng):
            return r.MEAN + r.SD * special.ndtri(np.linspace(1e-9, 1 - 1e-9, count))[:, None]

    found = Evenly(None).quantile(None, (), level, None)
    assert_allclose(found, stats.norm.ppf(level, r.MEAN, r.SD), atol=0.005)
