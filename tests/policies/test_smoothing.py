"""Temperatures that a user sets, and smooth maxima, against SciPy."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies.smooth_max import derivatives
from tests.policies import by_hand
from tests.policies.by_hand import informed


def uneven(m, d):
    """It serves for arrays and for graphs, and for a d that is a vector or a matrix."""
    return 0.2 * m[1] ** 2 + d[3].sum() ** 2


@pytest.mark.parametrize("coupled", [False, True])
def test_a_function_sets_the_temperature_from_the_present_m_and_d(coupled):
    bandit = informed(coupled, "ca", policy=arc.Boltzmann(uneven))
    for _ in range(2):
        now = bandit.evaluate_dynamics()
        expected = softmax(now.f / uneven(now.m, now.d))
        assert_allclose(bandit.scores()["probability"], expected)
        bandit.update("c", -3.0)


@pytest.mark.parametrize(
    ("options", "width"),
    [({"temperature": uneven}, uneven), ({"rho": 1.7}, lambda m, d: 1.7 * d.max())],
    ids=["function", "rho"],
)
def test_the_decision_function_takes_the_temperature_at_the_m_and_d_that_it_is_given(
    options, width
):
    policy = arc.ARC(discount=0.8, randomize=True, **options)
    m, d = np.array([0.3, 1.1, 0.9, -0.2, 0.5]), np.array([0.2, 0.1, 0.6, 0.4, 0.3])
    found = informed(policy=policy, horizon=None).decision_function()(m=m, d=d)
    nu, step = softmax(m / width(m, d)), d**2 / (d + by_hand.NOISE**2)
    premium = 0.8 / 0.2 * nu * (1 - nu) * step / (2 * width(m, d))
    assert_allclose(found.premium, premium)
    assert_allclose(found.probability, softmax((m + premium) / width(m, d)))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m, d: 0 * m[0], "must be positive"),
        (lambda m, d: -d[0], "must be positive"),
        (lambda m, d: d[0] + np.inf, "must be positive"),
        (lambda m, d: d, "one number"),
    ],
)
def test_a_temperature_that_is_not_one_positive_number_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        by_hand.declared(policy=arc.Boltzmann(function)).choose()


@pytest.mark.parametrize("name", ["rho", "temperature"])
@pytest.mark.parametrize("value", [0, -0.5, np.inf, np.nan])
def test_a_set_temperature_must_be_positive_and_finite(name, value):
    with pytest.raises(ValueError, match=name):
        arc.Boltzmann(**{name: value})


@pytest.mark.parametrize(("smooth_max", "widths"), [(arc.shannon, [1]), (arc.two_scale, [0.5, 2])])
def test_a_smooth_maximum_and_its_derivatives_average_those_at_its_temperatures(smooth_max, widths):
    a = np.array([-0.4, 0.0, -2.5, -1.1])
    y, each = pt.constant(a), [softmax(a / x) for x in widths]
    value, nu, eta = evaluate(smooth_max(y), *derivatives(smooth_max, y))
    assert_allclose(value, np.mean([x * logsumexp(a / x) for x in widths]))
    assert_allclose(nu, np.mean(each, axis=0))
    hessians = [(np.diag(p) - np.outer(p, p)) / x for p, x in zip(each, widths)]
    assert_allclose(eta, np.mean(hessians, axis=0))


@pytest.mark.parametrize(("scale", "slope"), [(0.9, 0), (1.1, 0), (2, -1)])
def test_a_smooth_maximum_must_rise_in_every_reward_and_follow_a_shift(scale, slope):
    with pytest.raises(ValueError, match="must be increasing"):
        arc.ARC(smooth_max=lambda a: scale * arc.shannon(a) + slope * a[1])
