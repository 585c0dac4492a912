"""A small regression with nothing symmetric in it, and its exact posterior under Normal noise."""

from functools import cache

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source

MEAN, SD = np.array([0.3, -0.2, 0.1]), np.array([0.8, 0.5, 0.6])
NOISE = np.array([1.5, 0.8, 2.0])
DESIGN = np.array([[1.0, 0.5, 0.0], [0.2, -1.0, 0.7], [0.6, 0.0, 1.2]])
TILT = np.array([[0.0, 0.4, 1.0], [0.5, 0.0, 0.0], [-0.8, 0.3, 0.0]])
ROWS = Rows(
    np.array([2, 0, 1, 2, 0]),
    np.array([[0.5], [-1.0], [0.2], [0.5], [0.8]]),
    (np.array([1.0, 0.0, 0.0, 1.0, 2.0]),),
    np.array([0.5, 2.0, 1.5, 0.25, 1.0]),
    np.arange(5),
)


def design(x):
    return DESIGN + x * TILT


def predictor():
    b = pm.Normal("b", MEAN, SD)
    return DESIGN @ b + pm.Data("x", 0.0) * (TILT @ b)


def normal():
    pm.Normal("y", predictor(), NOISE, dims="arm")


def binary():
    pm.Bernoulli("y", logit_p=predictor(), dims="arm")


def counts():
    pm.Poisson("y", pm.math.exp(predictor()), dims="arm")


@cache
def parts(declare):
    """Return what a belief is built from. ``declare`` may return more arguments."""
    with pm.Model(coords={"arm": list("abc")}) as model:
        arguments = {"outcome": "y", "context": {"x": 0.0}} | (declare() or {})
    problem = Problem(Source(model), "arm", ProblemArguments(**arguments))
    return ExpectedReward(problem), Density(problem)


def design_of(rows):
    return DESIGN[rows.arm] + rows.context * TILT[rows.arm]


def faded(rows, keep):
    return rows._replace(weight=keep * rows.weight)


def exact(rows, power=1.0):
    """Return the posterior mean and covariance, under the prior to some power."""
    x, tau = design_of(rows), rows.weight / NOISE[rows.arm] ** 2
    covariance = np.linalg.inv(np.diag(power / SD**2) + (x.T * tau) @ x)
    return covariance @ (power * MEAN / SD**2 + (tau * rows.values[0]) @ x), covariance


def moments(points, weights=None):
    return np.average(points, 0, weights), np.cov(points.T, aweights=weights, ddof=0)


def assert_moments(found, expected, within):
    """Compare two means and two covariances, in the sds of the second."""
    sd = np.sqrt(expected[1].diagonal())
    assert_allclose((found[0] - expected[0]) / sd, 0, atol=within)
    assert_allclose((found[1] - expected[1]) / np.outer(sd, sd), 0, atol=within)


def assert_factors(arms, contexts, mean, covariance, within):
    """Hold the factors of the Normal regression against a Gaussian of its coefficients."""
    x, loadings = np.vstack([*map(design, contexts)]), arms.loadings.reshape(3 * len(contexts), -1)
    found = arms.mean.ravel(), loadings @ loadings.T
    assert_moments(found, (x @ mean, x @ covariance @ x.T), 1e-6)
    assert_allclose(arms.reach @ arms.reach.T, covariance, atol=1e-6)
    assert_allclose(arms.information @ arms.reach, arms.evidence, atol=1e-5)
    for rows, row in zip(arms.information, design(contexts[0]) / NOISE[:, None]):
        assert_allclose(rows.T @ rows, np.outer(row, row), atol=within * (row @ row))
