"""Expected rewards by sums and quadrature, at chosen values of the unknowns, against SciPy."""

from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs import expectation as e
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.quadrature import FINE
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source
from tests.declare import bandit


def expected(outcome, reward, values):
    """Return the expected reward of ``outcome(t)`` at each of some values of t."""
    with pm.Model(coords={"arm": ["a"]}) as model:
        outcome(pm.HalfNormal("t", dims="arm"))
    rewards = ExpectedReward(Problem(Source(model), "arm", ProblemArguments("y", reward=reward)))
    assert rewards.graph is not None
    with np.errstate(all="ignore"):
        return rewards.unchecked([np.array(values)[:, None]], ())[:, 0]


def integral(law, function, cuts):
    edges = [law.ppf(1e-13), *cuts, law.isf(1e-13)]
    pieces = (np.linspace(a, b, 4001) for a, b in pairwise(edges))
    middles = (((x[1:] + x[:-1]) / 2, np.diff(law.cdf(x))) for x in pieces)
    return sum(function(x) @ mass for x, mass in middles)


WAITS = {
    "Geometric": lambda t: pm.Geometric("y", 1 / t),
    "NegativeBinomial": lambda t: pm.NegativeBinomial("y", mu=t, alpha=3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WAITS)
def test_counts_beyond_the_integers_give_a_bounded_reward_its_limit_and_another_none(name):
    means = [1e6, 1e19, 1e25, 1e100]
    assert_allclose(expected(WAITS[name], lambda y: pt.minimum(y, 25), means), 25, rtol=1e-3)
    found = expected(WAITS[name], lambda y: -pt.maximum(y, 25), means)
    assert_allclose(found, [-1e6, np.nan, np.nan, np.nan], rtol=2e-3)


@pytest.mark.slow
def test_a_squared_wait_for_a_part_of_a_success_is_refused_if_it_has_no_mean():
    def declare():
        pm.NegativeBinomial("y", n=0.3, p=pm.Beta("p", 1.5, 2, dims="arm"), dims="arm")

    with pytest.raises(arc.ModelError, match="infinite or undefined"):
        bandit(declare, 2, reward=lambda y: y**2).scores()


LAWS = {
    "real": (lambda t: pm.Gumbel("y", t - 0.5, 0.4), lambda t: stats.gumbel_r(t - 0.5, 0.4)),
    "log": (lambda t: pm.Gamma("y", 2.5, 3 / t), lambda t: stats.gamma(2.5, scale=t / 3)),
    "log-odds": (lambda t: pm.Beta("y", 3 * t, 1.7), lambda t: stats.beta(3 * t, 1.7)),
    "Gaussian": (lambda t: pm.Normal("y", t, 0.3 * t), lambda t: stats.norm(t, 0.3 * t)),
    "log-Gaussian": (
        lambda t: pm.LogNormal("y", -t, 0.6),
        lambda t: stats.lognorm(0.6, 0, np.e**-t),
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", LAWS)
def test_a_reward_with_a_step_and_two_kinks_on_each_scale(name):
    def reward(y, m=pt):
        return 2.0 * (y > 0.62) - 3 * m.clip(y, 0.21, 0.83) + y

    outcome, law = LAWS[name]
    right = integral(law(0.7), lambda y: reward(y, np), [0.21, 0.62, 0.83])
    assert_allclose(expected(outcome, reward, [0.7]), right, atol=2e-4)


@pytest.mark.parametrize(
    "reward", [lambda y: (y - 1.3) ** 2 < 0.03**2, lambda y: abs(y - 1.3) < 0.03]
)
def test_a_band_that_is_narrower_than_the_nodes_is_found(reward):
    means = np.array([0.2, 2.9])
    right = stats.norm.cdf(1.33, means, 1.5) - stats.norm.cdf(1.27, means, 1.5)
    assert_allclose(expected(lambda t: pm.Normal("y", t, 1.5), reward, means), right, rtol=1e-3)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("outcome", "law", "level"),
    [
        (lambda t: pm.Poisson("y", 900 * t), stats.poisson(810), 829),
        (lambda t: pm.Binomial("y", 400, t), stats.binom(400, 0.9), 364),
        (lambda t: pm.NegativeBinomial("y", n=4, p=t / 30), stats.nbinom(4, 0.03), 151),
    ],
    ids=["Poisson", "Binomial", "NegativeBinomial"],
)
def test_counts_that_outnumber_the_nodes_keep_a_step_in_its_place(outcome, law, level):
    found = expected(outcome, lambda y: y > level, [0.9]).item()
    assert found == pytest.approx(law.sf(level), abs=0.4 * law.pmf(level))


def test_a_mixture_of_a_point_and_a_clipped_normal_weighs_each_part():
    y, share = pt.dvector(), np.array([0.2, 0.7])
    mean, sd = np.array([0.4, -0.3]), np.array([0.5, 1.2])
    normal = e.normal_component(pt.constant(mean), pt.constant(sd))
    parts = [
        e.Component(pt.constant(share), None, [pt.constant([2.0, -1.0])]),
        normal._replace(weight=pt.constant(1 - share), observe=lambda v, *_: pt.minimum(v, 0.6)),
    ]
    [found] = evaluate(e.expectation(3 - 2 * y**3, {y: e.OutcomeMarginal(None, parts)}, FINE))
    cubes = [
        integral(stats.norm(*x), lambda v: v.clip(None, 0.6) ** 3, [0.6]) for x in zip(mean, sd)
    ]
    assert_allclose(found, 3 - 2 * (share * [8, -1] + (1 - share) * cubes), rtol=1e-5)


def test_a_gaussian_row_is_integrated_through_a_sum_or_an_element_and_no_other_way():
    y, a = pt.tensor(shape=(2, 3)), np.array([0.5, -1.0, 0.25])
    rng = np.random.default_rng(0)
    mean, root = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)) / 2
    covariance = root @ root.mT
    sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    marginal = e.OutcomeMarginal(
        pt.constant(mean),
        [e.normal_component(pt.constant(mean), pt.constant(sd))],
        lambda slopes: e.row_quadratic(slopes, pt.constant(covariance)),
    )

    def of(graph):
        return evaluate(e.expectation(graph, {y: marginal}, FINE), given={y: 0 * mean})[0]

    right = np.exp(mean @ a + 0.3 + covariance @ a @ a / 2)
    assert_allclose(of(pt.exp((y * a).sum(axis=1) + 0.3)), right, rtol=1e-6)
    assert_allclose(of(y[::-1, 1] ** 2), (mean**2 + sd**2)[::-1, 1], rtol=1e-6)
    for graph in (y[:, 0] * y[:, 1], pt.exp(y.sum(axis=0)), y.max(axis=1)):
        with pytest.raises(e.NoRule):
            of(graph)
    [noise] = evaluate(e.row_noise(pt.constant(a[None]), pt.constant([[3.0, np.inf, 2.0]])))
    assert_allclose(noise, 1.5**2 + 0.5**2)
