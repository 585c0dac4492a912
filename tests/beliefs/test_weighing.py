"""Doubt's weights, widths and noise, against marginal likelihoods in SciPy."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.beliefs import dispersion, prior_shape
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.doubt import Doubt, first_doubt
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior, Overlap
from pymc_arc.memo import Memo
from tests.beliefs import regression as r

WIDTHS, NOISES = np.array([1.0, 4, 16, 64]), np.array([1.0, 2, 4, 16])


@cache
def exact():
    return conjugate_belief(r.parts(r.normal)[0], None)


def learnt(rows):
    return exact().condition(exact().start(0, None), rows, lambda: rows)


def log_evidence(rows, width):
    x = r.design_of(rows)
    covariance = width * (x * r.SD**2) @ x.T + np.diag(r.NOISE[rows.arm] ** 2 / rows.weight)
    return stats.multivariate_normal.logpdf(rows.values[0], x @ r.MEAN, covariance)


def posterior_weights(chance, evidence):
    return special.softmax(np.log([1 - chance, *[chance / 3] * 3]) + evidence)


def nearest_power_of_two(x):
    return min(2.0 ** np.arange(8), key=lambda power: abs(np.log(power / x)))


def test_the_prior_is_as_wide_as_the_power_mean_of_its_copies():
    widths, warned = set(), set()
    for chance in (0.03, 0.4):
        for stretch in np.linspace(0, 7, 15):
            rows = r.ROWS._replace(values=(stretch * r.ROWS.values[0],))
            weights = posterior_weights(chance, [log_evidence(rows, x) for x in WIDTHS])
            width = nearest_power_of_two(stats.pmean(WIDTHS, 1.5, weights=weights))
            doubt = Doubt(chance).weighed(exact(), learnt(rows))
            assert_allclose([doubt.trust, doubt.power, doubt.noise], [weights[0], 1 / width, 1])
            assert len(doubt.findings()) == (weights[0] < 0.02)
            assert (doubt.state is None) == (width == 1)
            if width > 1:
                found = exact().coordinates.at(doubt.state, (0.0,))
                r.assert_moments(found, r.exact(rows, 1 / width), 1e-9)
            widths.add(width)
            warned.add(len(doubt.findings()))
    assert len(widths) > 4 and warned == {0, 1}


def test_a_larger_noise_is_weighed_and_makes_the_prior_count_for_more(monkeypatch):
    rows, noises = r.ROWS._replace(values=(6 * r.ROWS.values[0],)), set()
    state, residuals = learnt(rows), np.random.default_rng(0).normal(size=9)
    alone = Doubt(0.2).weighed(exact(), state)
    for gaps in np.geomspace(0.5, 6, 25)[:, None] * residuals:
        scatter = dispersion.Scatter(gaps @ gaps, np.float64(9))
        monkeypatch.setattr(dispersion, "scatter", lambda *_, scatter=scatter: scatter)
        evidence = stats.norm.logpdf(gaps[:, None], 0, NOISES**0.5).sum(axis=0)
        noise = nearest_power_of_two(posterior_weights(0.2, evidence) @ NOISES)
        doubt = Doubt(0.2).weighed(exact(), state, 5, rows)
        assert_allclose([doubt.noise, doubt.power], [noise, noise * alone.power])
        m, d = exact().coordinates.at(doubt.state or state, (0.0,))
        r.assert_moments((m, noise * d), r.exact(r.faded(rows, 1 / noise), alone.power), 1e-9)
        noises.add(noise)
    assert noises == {1, 2, 4, 8, 16}


def test_the_next_weighing_is_a_quarter_on_or_half_a_half_life():
    state = learnt(r.ROWS)
    cases = (0, np.inf), (80, np.inf), (80, 14), (80, 100), (80, 1)
    dues = [Doubt(0.1).weighed(exact(), state, n, None, life).due for n, life in cases]
    assert dues == [1, 100, 87, 100, 81]
    cases = (0.1, None), (0.1, arc.Forgetting(5)), (0, None), (0.1, arc.LinearDrift(1, 1))
    assert [first_doubt(*x).due for x in cases] == [0, 0, np.inf, np.inf]


def test_a_wider_posterior_whose_step_fails_is_made_again():
    def failing(state):
        raise ValueError

    doubt = Doubt(0.1, 9, 0.3, 0.25, 2.0, learnt(r.ROWS.take(slice(2))))
    for step in (failing, None):
        after = doubt.following(exact(), learnt(r.ROWS), step)
        assert after.numbers() == doubt.numbers()
        r.assert_moments(exact().coordinates.at(after.state, (0.0,)), r.exact(r.ROWS, 0.25), 1e-9)


def successes():
    pm.Binomial("y", np.array([9, 4, 6]), logit_p=r.predictor(), dims="arm")


def amounts():
    pm.LogNormal("y", r.predictor(), r.NOISE, dims="arm")


LAWS = {
    r.normal: lambda eta, arm: stats.norm(eta, r.NOISE[arm]),
    amounts: lambda eta, arm: stats.norm(eta, r.NOISE[arm]),
    r.counts: lambda eta, arm: stats.poisson(np.exp(eta)),
    successes: lambda eta, arm: stats.binom(np.array([9, 4, 6])[arm], special.expit(eta)),
}


@pytest.mark.parametrize("declare", LAWS)
def test_scatter_is_pearsons_statistic_of_the_weighted_rows_that_were_seen(declare):
    class Drawn:
        problem, derived = r.parts(declare)[0].problem, Memo(1)

        def draw(self, state, count, rng):
            return [points[:count]]

    points, y = np.random.default_rng(0).normal(size=(4, 3)), np.array([3.0, 0, np.nan, 1, 2])
    rows = r.ROWS._replace(values=(np.exp(y) if declare is amounts else y,))
    mean, variance = LAWS[declare](points @ r.design_of(rows).T, rows.arm).stats()
    allowed = variance + (0.5 if declare in (r.counts, successes) else 0)
    right = [(x / allowed * rows.weight)[:, ~np.isnan(y)] for x in ((y - mean) ** 2, variance)]
    assert dispersion.has_fixed_noise(Drawn.problem)
    assert_allclose(dispersion.scatter(Drawn(), None, rows), np.sum(right, axis=(1, 2)) / 4)


def learnt_noise():
    pm.Normal("y", r.predictor(), pm.HalfNormal("s"), dims="arm")


def two_outcomes():
    r.normal()
    pm.Normal("z", pm.Normal("c"), dims="arm")
    return {"outcome": ["y", "z"], "reward": lambda y, z: y + z}


@pytest.mark.parametrize("declare", [learnt_noise, r.binary, two_outcomes])
def test_no_other_noise_is_doubted(declare):
    assert not dispersion.has_fixed_noise(r.parts(declare)[0].problem)


def test_a_correlated_prior_is_widened_as_bayes_rule_has_it():
    root = np.array([[0.8, 0.0, 0.0], [-0.3, 0.5, 0.0], [2.0, 1.0, 0.6]])
    x, y = r.design_of(r.ROWS), 3 * r.ROWS.values[0]

    def given(width):
        prior = width * root @ root.T
        law = stats.multivariate_normal(x @ r.MEAN, x @ prior @ x.T + np.eye(5))
        gain = prior @ x.T @ np.linalg.inv(law.cov)
        return (r.MEAN + gain @ (y - law.mean), prior - gain @ x @ prior), law.logpdf(y)

    ((m, d), own), (wide, evidence) = given(1), given(16)
    prior = GaussianPrior.of(Rooted(r.MEAN, root))
    overlap = Overlap(Rooted(m, np.linalg.cholesky(d)), prior, exact=True)
    assert overlap.evidence(1 / 16) == pytest.approx(evidence - own)
    r.assert_moments((overlap.posterior(1 / 16).m, overlap.posterior(1 / 16).d), wide, 1e-9)


def test_a_mean_that_moved_with_no_loss_of_variance_is_not_taken_for_far_data():
    prior = GaussianPrior.of(Rooted(np.zeros(1), np.eye(1)))
    wide = Overlap(Rooted(np.array([0.5]), np.eye(1)), prior, exact=False).posterior(1e-12)
    assert wide.m.item() < 0.5 + 3 * wide.d.item() ** 0.5 < 25


def unlike_priors():
    a = pm.Logistic("a", 3, 2)
    b, rate = pm.Normal("b", 1 - a, 2), pm.LogNormal("rate", -1, 0.3)
    pm.Normal("y", r.DESIGN @ pm.math.stack([a, b, rate]) + pm.Data("x", 0.0), dims="arm")


def test_a_prior_that_is_not_gaussian_is_widened_by_its_unconstrained_moments():
    prior, v = prior_shape.stand_in(r.parts(unlike_priors)[1]), stats.logistic(3, 2).var()
    covariance = np.linalg.inv(prior.whiten.T @ prior.whiten)
    right = np.array([3, -2, -1]), np.array([[v, -v, 0], [-v, v + 4, 0], [0, 0, 0.09]])
    r.assert_moments((prior.m, covariance), right, 0.2)
    assert_allclose(covariance[2, :2], 0, atol=1e-9)
    assert prior.rank == 3
