"""A reward with no finite mean is refused or warned of, and one that has a mean is neither."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.checks.tails import tail_index
from tests.declare import bandit


def t():
    return pm.Normal("t", 0, 0.5, dims="arm")


def pair(infinite, finite, declare, reward=None):
    """A model with a number for which the mean is infinite, and one for which it is finite."""
    return pytest.param(infinite, finite, declare, reward)


PAIRS = {
    "student": pair(0.8, 3, lambda k: pm.StudentT("y", nu=k, mu=t(), sigma=1)),
    "half student": pair(1, 3, lambda k: pm.HalfStudentT("y", nu=k, sigma=pt.exp(t()))),
    "pareto": pair(0.9, 3, lambda k: pm.Pareto("y", k, pt.exp(t()))),
    "square": pair(2, 6, lambda k: pm.StudentT("y", nu=k, mu=t(), sigma=1), lambda y: y**2),
    "exponential": pair(2, 0.2, lambda k: pm.Laplace("y", t(), k), lambda y: pt.exp(y)),
    "reciprocal": pair(1, 4, lambda k: pm.Gamma("y", k, pt.exp(t())), lambda y: 1 / y),
    "prior": pair(1, 4, lambda k: pm.Normal("y", pm.HalfStudentT("t", k, 1, dims="arm"), 1)),
    "rate": pair(1, 4, lambda k: pm.Exponential("y", pm.Weibull("t", k, 1, dims="arm"))),
    "chance": pair(1, 4, lambda k: pm.Geometric("y", pm.Beta("t", k, 1, dims="arm"))),
    "conjugate": pair(1, 4, lambda k: pm.Exponential("y", pm.Gamma("t", k, 1, dims="arm"))),
    "latent": pair(
        1, 4, lambda k: pm.Poisson("y", pm.Gamma("t", k, 1, dims="arm")), lambda t: 1 / t
    ),
}


@pytest.mark.parametrize("method", ["auto", pytest.param("sampling", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("infinite", "finite", "declare", "reward"), PAIRS.values(), ids=list(PAIRS)
)
@pytest.mark.mostly_slow
def test_either_side_of_the_edge(infinite, finite, declare, reward, method):
    with pytest.raises(arc.ModelError, match="infinite or undefined"):
        bandit(lambda: declare(infinite), 2, reward=reward, method=method).scores()
    found = bandit(lambda: declare(finite), 2, reward=reward, method=method)
    assert np.isfinite(found.scores().to_numpy()).all()


def test_a_bounded_reward_of_a_cauchy_outcome():
    found = bandit(lambda: pm.Cauchy("y", t(), 1), reward=lambda y: y > 0)
    assert_allclose(found.scores()["expected_reward"], 0.5, atol=0.01)


def test_data_mend_a_prior_with_no_mean():
    found = bandit(lambda: pm.Normal("y", pm.HalfCauchy("t", 1, dims="arm"), 1), 2)
    for look in (found.choose, found.summary):
        with pytest.raises(arc.ModelError, match="'t' has too heavy a tail"):
            look()
    found.update_many({"arm": ["a", "b"] * 8, "y": [3.0, 6.0] * 8})
    assert_allclose(found.summary()["mean"], [2.92, 5.96], atol=0.08)


def test_a_mean_that_some_unknowns_lack_is_warned_of_or_refused():
    def declare():
        pm.StudentT("y", nu=pm.Uniform("nu", 0.2, 2), mu=t(), sigma=1)

    with pytest.warns(arc.AccuracyWarning, match="no mean at plausible values"):
        bandit(declare, 1)


def test_the_tail_index_tells_pareto_samples_apart():
    light, heavy = tail_index(np.random.default_rng(0).random((40_000, 2)) ** [-0.3, -1.5])
    assert light < 0.6
    assert heavy == pytest.approx(1.5, abs=0.15)
