"""The flat log-density and a distribution's own terms, against SciPy."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_arc.graphs.program import evaluate
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.marginals import conditional_marginal, evident_variance
from pymc_arc.model.observations import Side
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.source import Source
from tests.model.test_export import chained, history, terms_of


def test_a_posterior_and_its_gradient_have_the_prior_and_each_kind_of_row(monkeypatch):
    def expected(b):
        return stats.norm.logpdf(b).sum() + np.nansum(terms_of(rows, b), axis=0) @ rows.weight

    monkeypatch.setattr("pymc_arc.model.density._CHUNK", 8)
    rows, points = history(0), np.random.default_rng(0).normal(size=(5, 3))
    values, slopes = Density(chained()).posterior(points, rows, gradient=True)
    changes = [[expected(b + h) - expected(b - h) for h in 1e-5 * np.eye(3)] for b in points]
    assert_allclose(values, [*map(expected, points)])
    assert_allclose(slopes, np.array(changes) / 2e-5, atol=1e-5)


@cache
def density_with(evidence):
    with pm.Model() as model:
        scale = pm.Gamma("scale", 3, 2)
        b = pm.Normal("b", np.arange(6).reshape(2, 3), scale)
        if evidence == "potential":
            pm.Potential("pull", -3 * b[1, 0] ** 2)
        if evidence == "data":
            pm.Normal("past", b[0, 2], 2, observed=[0.3, 1.4])
        pm.Normal("y", b.sum(axis=1))
    return Density(Problem(Source(model), ["a", "b"], ProblemArguments("y")))


@pytest.mark.parametrize("evidence", ["potential", "data"])
def test_a_start_with_any_evidence_has_it_and_is_not_drawn_as_a_prior(evidence):
    density, scale, b = density_with(evidence), 0.7, np.array([[3.0, 1, 4], [1.5, 9, 2]])
    point = density.unconstrain([np.array([scale]), b[None]])
    assert_allclose(point, [np.r_[np.log(scale), b.ravel()]])
    assert_array_equal(density.split(point[0])["b"], b)
    assert_array_equal(density.constrain(point)[1], [b])
    prior = stats.gamma(3, scale=0.5).logpdf(scale) + np.log(scale)
    prior += stats.norm(np.arange(6), scale).logpdf(b.ravel()).sum()
    terms = {"potential": -3 * 1.5**2, "data": stats.norm(4, 2).logpdf([0.3, 1.4]).sum()}
    assert_allclose(density.start(point)[0], prior + terms[evidence])
    assert density.prior_draws(2, np.random.default_rng(0)) is None


def test_a_prior_draw_of_a_child_follows_that_of_its_parent():
    points = density_with(None).prior_draws(300, np.random.default_rng(0))
    z = (points[:, 1:] - np.arange(6)) / np.exp(points[:, :1])
    assert_allclose([z.mean(), z.std()], [0, 1], atol=0.07)


def test_a_draw_on_an_edge_stays_on_that_side():
    points = density_with(None).unconstrain([np.array([0, np.inf]), np.full((2, 2, 3), 1e4)])
    assert np.isfinite(points).all() and points[0, 0] < -100 and points[1, 0] > 100
    assert_array_equal(points[:, 1:], 1e4)


@pytest.mark.parametrize("side", Side)
def test_a_side_of_a_clipped_count_includes_the_count_and_the_atoms(side):
    values, chances = np.clip(np.arange(60), 1, 4), stats.poisson(2.5).pmf(np.arange(60))
    y = np.arange(1.0, 5)
    taken = [np.isin(np.sign(values - x), [0, side]) for x in y]
    distribution = Distribution.read(pm.Censored.dist(pm.Poisson.dist(2.5), 1, 4), ())
    [found] = evaluate(distribution.log_density(pt.constant(y), side))
    assert_allclose(np.exp(found), np.dot(taken, chances), rtol=1e-6)


N, P = np.array([7, 3]), np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]])
MOMENTS = {
    "Normal": (lambda: pm.Normal.dist(N, P[:, 0]), (), stats.norm(N, P[:, 0])),
    "Poisson": (lambda: pm.Poisson.dist(P[:, 0]), (), stats.poisson(P[:, 0])),
    "Bernoulli": (lambda: pm.Bernoulli.dist(P[:, 0]), (), stats.bernoulli(P[:, 0])),
    "Binomial": (lambda: pm.Binomial.dist(N, P[:, 0]), (), stats.binom(N, P[:, 0])),
    "Multinomial": (lambda: pm.Multinomial.dist(N, P), (3,), stats.binom(N[:, None], P)),
}


@pytest.mark.parametrize("name", MOMENTS)
def test_evident_means_and_variances(name):
    rv, shape, reference = MOMENTS[name]
    distribution = Distribution.read(rv(), shape)
    found = evaluate(conditional_marginal(distribution, False).mean, evident_variance(distribution))
    assert_allclose(found, reference.stats())


@pytest.mark.parametrize("stacked", [False, True])
def test_a_mixtures_mean_has_each_rows_own_weights_and_components(stacked):
    means = np.array([[1.0, -4, 9], [20, 3, 0.5]])
    parts = pm.Normal.dist(means) if stacked else [pm.Normal.dist(x) for x in means.T]
    marginal = conditional_marginal(Distribution.read(pm.Mixture.dist(P, parts), ()), False)
    assert_allclose(evaluate(marginal.mean)[0], (P * means).sum(axis=1))
