"""Each example of Cohen and Treetanthiploet as a PyMC declaration, against its formulas."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import premium
from tests.declare import bandit

LAMBDA = 0.8
PAPER = arc.ARC(temperature=LAMBDA, discount=0.5)  # The weight on L is then 1.
M, SD = np.array([0.3, -0.2, 0.1]), np.array([1.0, 0.5, 1.5])
C = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [1.0, 0.0, -2.0]])


def assert_learning_function(found, expected):
    """Check both the short form that decides, and the definition by differentiation."""
    assert_allclose(found.scores()["premium"], expected, rtol=1e-8, atol=1e-14)
    graphs, values = found.dynamics, found.evaluate_dynamics()
    general = premium.general(graphs, pt.constant(LAMBDA), arc.shannon)
    [definition] = evaluate(general, given={graphs.m: values.m, graphs.d: values.d})
    assert_allclose(definition, expected, rtol=1e-8, atol=1e-12)


def additional_information(f, slope, precision):
    nu, d = special.softmax(f / LAMBDA), SD**2
    return (nu * (1 - nu) * slope**2 * d**2 * precision / (1 + d * precision)).sum(1) / (2 * LAMBDA)


def linear(f, slope, rows, d, noise):
    nu, moves = special.softmax(f / LAMBDA), rows @ d @ rows.T * slope
    return (moves**2 @ nu - (moves @ nu) ** 2) / (np.diag(rows @ d @ rows.T) + noise) / (2 * LAMBDA)


def theta():
    return pm.Normal("theta", M, SD, shape=3)


def test_classical():
    found = bandit(lambda: pm.Normal("y", theta(), 2, dims="arm"), policy=PAPER)
    assert found.evaluate_dynamics().d.shape == (3,)
    assert_learning_function(found, additional_information(M, 1, np.eye(3) / 4))


def test_linear():
    found = bandit(lambda: pm.Normal("y", C @ theta(), 2, dims="arm"), policy=PAPER)
    assert_learning_function(found, linear(C @ M, 1, C, np.diag(SD**2), 4))


def test_linear_with_a_curved_reward():
    found = bandit(
        lambda: pm.Normal("y", C @ theta(), 2, dims="arm"),
        reward=lambda y: pt.exp(y / 4),
        policy=PAPER,
    )
    f = np.exp(C @ M / 4 + (C**2 @ SD**2 + 4) / 32)
    assert_learning_function(found, linear(f, f / 4, C, np.diag(SD**2), 4))


def test_structural():
    u, v = np.array([1.0, -1.0, 0.2]), np.array([0.0, 0.5, 0.3])
    found = bandit(
        lambda: pm.Normal("y", pm.Normal("theta", 0.4, 1.5), 1, dims="arm"),
        reward=lambda y: u * y + v,
        policy=PAPER,
    )
    assert_learning_function(found, linear(0.4 * u + v, u, np.ones((3, 1)), np.eye(1) * 2.25, 1))


def test_additional_information_by_reveals():
    found = bandit(
        lambda: pm.Normal("y", theta(), 2, dims="arm"),
        reveals={"a": ["b", "c"], "b": ["c"]},
        reward=lambda y: y**3,
        policy=PAPER,
    )
    f, slope = M**3 + 3 * M * (SD**2 + 4), 3 * (M**2 + SD**2 + 4)
    assert_learning_function(found, additional_information(f, slope, np.triu(np.ones((3, 3))) / 4))


@pytest.mark.parametrize(
    "reward", [lambda y, own: (y * own).sum(axis=1) > 0, lambda y, own: ((y > 0) * own).sum(axis=1)]
)
@pytest.mark.mostly_slow
def test_additional_information_by_table(reward):
    sigma = np.array([[1.0, 2.0, np.inf], [np.inf, 0.5, np.inf], [3.0, 1.0, 2.0]])

    def declare():
        pm.Data("own", np.zeros((1, 3)))
        pm.Normal("y", theta(), pm.Data("sigma", np.ones((1, 3))))

    found = bandit(declare, arms={"sigma": sigma, "own": np.eye(3)}, reward=reward, policy=PAPER)
    sd = np.hypot(SD, np.diag(sigma))
    f, slope = stats.norm.cdf(M / sd), stats.norm.pdf(M / sd) / sd
    assert_learning_function(found, additional_information(f, slope, sigma**-2.0))
    found.update(0, [1.0, 2.0, np.nan])
    assert_allclose(found.evaluate_dynamics().d, 1 / (SD**-2 + sigma[0] ** -2))


def test_semi_bandit():
    members = np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, 1]])

    def declare():
        pm.Normal("y", theta(), pt.switch(pm.Data("member", members), 1.0, np.inf))

    found = bandit(
        declare,
        arms={"member": members},
        reward=lambda y, member: (y * member).sum(axis=1) / member.sum(axis=1),
        policy=PAPER,
    )
    nu, slopes = special.softmax(members @ M / 2 / LAMBDA), members / 2
    curvature = np.diag(slopes.T @ (np.diag(nu) - np.outer(nu, nu)) @ slopes)
    assert_learning_function(found, members @ (curvature * SD**4 / (1 + SD**2)) / (2 * LAMBDA))


def test_non_diagonal_noise():
    rows, noise = np.stack([C[:2], C[1:], -C[::2]]), np.array([[1.0, 0.7], [0.7, 2.0]])

    def declare():
        pm.MvNormal("y", pm.Data("c", rows) @ theta(), noise)

    found = bandit(declare, arms={"c": rows}, reward=lambda y: y[:, 0] + y[:, 1], policy=PAPER)
    d, slopes = np.diag(SD**2), rows.sum(axis=1)
    steps = [d @ c.T @ np.linalg.solve(c @ d @ c.T + noise, c @ d) for c in rows]
    nu = special.softmax(slopes @ M / LAMBDA)
    curvature = slopes.T @ (np.diag(nu) - np.outer(nu, nu)) @ slopes
    assert_allclose(found.evaluate_dynamics().sigma_sigma_t, steps)
    assert_learning_function(found, [(curvature * x).sum() / (2 * LAMBDA) for x in steps])


def test_noise_shared_between_revealed_arms():
    noise = np.array([[1.0, 0.7, 0.2], [0.7, 2.0, 0.1], [0.2, 0.1, 1.0]])
    found = bandit(lambda: pm.MvNormal("y", theta(), noise, dims="arm"), reveals={"a": ["b"]})
    before = found.evaluate_dynamics()
    found.update("a", [1.0, -1.0, np.nan])
    d = np.diag(SD**2)
    gain = d[:, :2] @ np.linalg.inv(d[:2, :2] + noise[:2, :2])
    assert_allclose(found.evaluate_dynamics().m, M + gain @ ([1.0, -1.0] - M[:2]))
    assert_allclose(before.b[0], -gain @ d[:2], atol=1e-14)
    assert "y_history" in found.to_model().named_vars


def test_binomial():
    found = bandit(lambda: pm.Binomial("y", 10, pm.Beta("p", 3, 7, dims="arm"), dims="arm"))
    dynamics, y = found.evaluate_dynamics(), np.arange(11)
    assert_allclose([dynamics.m[0], dynamics.d[0], dynamics.b[0, 0]], [0.3, 0.1, -0.05])
    enumerated = stats.betabinom.pmf(y, 10, 3, 7) @ ((3 + y) / 20 - 0.3) ** 2
    assert_allclose(dynamics.sigma_sigma_t[0], np.diag([enumerated, 0, 0]), rtol=1e-12)
    assert enumerated == pytest.approx(0.00954545, abs=1e-8)


def test_poisson():
    found = bandit(lambda: pm.Poisson("y", 3 * pm.Gamma("rate", 4, 2, dims="arm"), dims="arm"))
    dynamics = found.evaluate_dynamics()
    assert_allclose([dynamics.m[0], dynamics.d[0], dynamics.f[0]], [2, 0.5, 6])
    assert_allclose(dynamics.sigma_sigma_t[0], np.diag([0.6, 0, 0]), rtol=1e-12)


@pytest.mark.parametrize("noise", [[1.0, 1.0], [1.0, 0.0], [1.0, np.inf]])
def test_one_and_a_half(noise):
    def declare():
        pm.Normal("y", pt.stack([pm.Normal("theta", 1.1, 0.2), 1.0]), noise, dims="arm")

    found = bandit(declare, 2, policy=arc.ARC(temperature=0.1, discount=0.99, randomize=True))
    nu = special.expit(1.0)
    alpha = 1.1 + 99 / 0.2 * nu * (1 - nu) * 0.04**2 / 1.04
    assert_allclose(found.scores()["score"], [alpha, 1], rtol=1e-8)
    assert_allclose(found.scores()["probability"]["a"], special.expit((alpha - 1) / 0.1))
    found.update("b", 1.0)
    assert_allclose(found.scores()["score"], [alpha, 1], rtol=1e-8)
