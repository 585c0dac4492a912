"""Log-densities through a link keep their digits, and their slopes, far from zero."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import stabilise

Z = np.array([-900.0, -45.0, -3.0, -0.5, 0.0, 0.7, 4.0, 45.0])
LINKS = {
    "logit": (pt.sigmoid, special.log_expit),
    "probit": (pm.math.invprobit, special.log_ndtr),
}


def assert_right(distribution, y, expected):
    z = pt.dvector()
    [logs] = stabilise([without_checks(pm.logp(distribution(z), y))])
    value, slope = Program([z], [logs, pt.grad(logs.sum(), z)])(Z)
    assert_allclose(value, expected(Z), rtol=1e-7, atol=1e-12)
    assert_allclose(slope, (expected(Z + 1e-5) - expected(Z - 1e-5)) / 2e-5, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("y", [0, 1])
@pytest.mark.parametrize("name", LINKS)
def test_a_chance(name, y):
    link, log = LINKS[name]
    assert_right(lambda z: pm.Bernoulli.dist(link(z)), y, lambda z: log(z if y else -z))
    assert_right(lambda z: pm.Binomial.dist(2, link(z)), 2 * y, lambda z: 2 * log(z if y else -z))


@pytest.mark.parametrize("exposure", [1.0, 2.5])
def test_a_rate(exposure):
    def expected(z):
        return z + np.log(exposure) - exposure * np.exp(z)

    assert_right(lambda z: pm.Poisson.dist(exposure * pt.exp(z)), 1, expected)
