"""The steps that move the hyperparameters' draws keep, or reach, laws that SciPy knows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.beliefs.collapsed import chains
from pymc_arc.beliefs.sampling.student_t import StudentT

MEAN, ROOT = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [-1.5, 0.5]])
STUDENT = StudentT(MEAN, ROOT, np.linalg.inv(ROOT), 5)
SKEWED = stats.loggamma(1.5)


def test_a_student_t_has_scipys_density_and_its_steps_keep_it():
    law, rng = stats.multivariate_t(MEAN, ROOT @ ROOT.T, df=5), np.random.default_rng(0)
    points = STUDENT.draw(20_000, rng)
    assert_allclose(np.ptp(STUDENT.log_density(points) - law.logpdf(points)), 0, atol=1e-9)
    new, log_ratio = STUDENT.independent_step(points, rng)
    assert_allclose(log_ratio, law.logpdf(new) - law.logpdf(points), atol=1e-9)
    stepped = points
    for _ in range(5):
        stepped = STUDENT.crank_nicolson_step(stepped, np.full((len(points), 1), 0.6), rng)
    for draws in points, new, stepped:
        squares = np.square(np.linalg.solve(ROOT, (draws - MEAN).T)).sum(axis=0)
        assert stats.kstest(squares / 2, stats.f(2, 5).cdf).pvalue > 0.001


def test_a_fit_keeps_the_correlations_that_chance_does_not_explain():
    points = MEAN + np.random.default_rng(0).standard_normal((500, 2)) @ ROOT.T
    covariance = np.cov(points.T, ddof=0)
    for worth, expected in (1e6, covariance), (1, np.diag(covariance.diagonal())):
        fit = chains.fitted_student_t(points, worth, 1.5)
        assert_allclose(fit.mean, points.mean(axis=0))
        assert_allclose(fit.root @ fit.root.T, 1.5**2 * expected, rtol=0.02)
        assert_allclose(fit.whiten @ fit.root, np.eye(2), atol=1e-12)


def skewed(x):
    return SKEWED.logpdf(np.linalg.solve(ROOT, (x - MEAN).T)).sum(axis=0)


def assert_skewed(moved):
    assert_allclose(moved.values, skewed(moved.points))
    for x in np.linalg.solve(ROOT, (moved.points - MEAN).T):
        assert stats.kstest(x, SKEWED.cdf).pvalue > 0.001


def test_moves_keep_a_skewed_law_and_forget_where_they_began():
    rng = np.random.default_rng(0)
    points = MEAN + SKEWED.rvs((4000, 2), random_state=rng) @ ROOT.T
    values, before = skewed(points), points.copy()
    moved = chains.moved(skewed, points, values, rng)
    assert_skewed(moved)
    assert np.array_equal(points, before)
    assert np.corrcoef(points.T, moved.points.T).diagonal(2).max() < 0.3
    assert moved.memory < 0.25


def test_annealing_reaches_a_far_law_and_gives_up_on_an_impossible_one():
    rng, start = np.random.default_rng(0), STUDENT._replace(mean=MEAN + np.array([8, 3]))
    assert_skewed(chains.annealed(skewed, start, 2000, rng))
    assert chains.annealed(lambda x: np.full(len(x), -np.inf), start, 50, rng) is None


def test_annealing_gives_two_far_modes_their_masses():
    def target(x):
        near, far = stats.norm.logpdf(x[:, 0], 1, 0.05), stats.norm.logpdf(x[:, 0], -4, 0.2)
        return np.logaddexp(np.log(0.25) + near, np.log(0.75) + far)

    start = StudentT(np.ones(1), np.full((1, 1), 3.0), np.full((1, 1), 1 / 3), 8)
    moved = chains.annealed(target, start, 2000, np.random.default_rng(0))
    assert (moved.points < -1.5).mean() == pytest.approx(0.75, abs=0.04)


def test_draws_of_two_modes_are_merged_by_their_masses():
    rng, sets = np.random.default_rng(0), []
    for mass, mean, sd, memory in (0.3, -9, [0.2, 0.5], 0.1), (0.7, 9, [3, 1], 0.6):
        points = rng.normal(mean, sd, (1000, 2))
        values = np.log(mass) + stats.norm.logpdf(points, mean, sd).sum(axis=1)
        sets.append(chains.MovedDraws(points, values, memory))
    merged = chains.merged(*sets, rng)
    is_first = merged.points[:, 1] < 0
    assert is_first.mean() == pytest.approx(0.3, abs=0.01)
    assert np.array_equal(merged.values, np.where(is_first, sets[0].values, sets[1].values))
    assert merged.memory == pytest.approx(0.3 * 0.1 + 0.7 * 0.6, abs=0.01)
    assert chains.merged(None, sets[1], rng) is chains.merged(sets[1], None, rng) is sets[1]
