"""One pull of a generalised linear model matches the moments of its exact posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests.declare import bandit
from tests.grid import interval

OUTCOMES = {
    "logit": (lambda z: pm.Bernoulli("y", logit_p=z), lambda z: special.expit(z)),
    "probit": (lambda z: pm.Bernoulli("y", pm.math.invprobit(z)), special.ndtr),
    "log": (lambda z: pm.Poisson("y", pt.exp(z)), lambda z: stats.poisson.pmf(1, np.exp(z))),
}


@pytest.mark.parametrize("sd", [0.3, 1.0])
@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.mostly_slow
def test_one_pull(name, sd):
    outcome, likelihood = OUTCOMES[name]
    found = bandit(lambda: outcome(pm.Normal("z", -1, sd, dims="arm")))
    found.update("b", 1)
    z, weights = interval(-9, 7)
    weights = weights * stats.norm.pdf(z, -1, sd) * likelihood(z)
    mean = np.average(z, weights=weights)
    variance, dynamics = np.average((z - mean) ** 2, weights=weights), found.evaluate_dynamics()
    assert_allclose(dynamics.m, [-1, mean, -1], atol=1e-4)
    assert_allclose(np.diagonal(dynamics.d), [sd**2, variance, sd**2], rtol=1e-4)
