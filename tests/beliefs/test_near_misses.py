"""Each route declines a model that is one step from those that it holds, and says why."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from pymc_arc.beliefs.collapsed import suitability as collapsing
from pymc_arc.beliefs.collapsed.structure import structure_of, weights_of
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.moment import suitability
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import evaluate
from tests.beliefs.without_bandit import rewards_and_density

X = np.array([[1.0, 0.5], [0.2, -1.0], [0.6, 0.3]])


def normal(mean, sd=1.0):
    return pm.Normal("y", mean, sd, dims="arm")


def effects(name="t", mean=0.0, sd=1.0):
    return pm.Normal(name, mean, sd, dims="arm")


def with_scale(declare, **shape):
    return lambda: declare(pt.sqrt(pm.InverseGamma("v", 3, 2, **shape)))


def slopes(mean, sd):
    return X @ pm.Normal("b", mean, sd, shape=2)


def dirichlet():
    return pm.Dirichlet("p", np.ones((3, 3)))


NOT_CONJUGATE = {
    "more noise": (with_scale(lambda s: normal(slopes(0, s), s + 0.1)), "not proportional"),
    "a shared scale in the centre": (with_scale(lambda s: normal(slopes(s, s), s)), "not scale"),
    "a shared scale in the mean": (with_scale(lambda s: normal(slopes(0, s) + s, s)), "depends"),
    "a covariance by the sd": (
        with_scale(lambda s: normal(X @ pm.MvNormal("b", np.zeros(2), s * np.eye(2)), s)),
        "not scale",
    ),
    "a bent prior mean": (lambda: normal(effects("t", pm.Normal("a") ** 2)), "not affine"),
    "a Gaussian scale": (lambda: normal(effects(sd=pt.exp(pm.Normal("a")))), "depends on 'a'"),
    "a Gaussian noise": (lambda: normal(effects(), pt.exp(pm.Normal("a"))), "depends on 'a'"),
    "a squared chance": (
        lambda: pm.Bernoulli("y", pm.Beta("p", 2, 3, dims="arm") ** 2),
        "multiple",
    ),
    "a mean of chances": (
        lambda: pm.Bernoulli("y", pm.Beta("p", 2, 3, shape=(3, 3))[:, ::2].mean(axis=1)),
        "multiple",
    ),
    "a hierarchy of rates": (
        lambda: pm.Poisson("y", pm.Gamma("r", 2, pm.Gamma("a", 2, 1), dims="arm")),
        "depends on 'a'",
    ),
    "a column of a Dirichlet": (
        lambda: pm.Categorical("y", dirichlet()[[[0, 1, 2]] * 3, [[0, 1, 2]] * 3], dims="arm"),
        "one whole Dirichlet",
    ),
}


@pytest.mark.parametrize("name", NOT_CONJUGATE)
def test_the_exact_route_declines(name):
    declare, reason = NOT_CONJUGATE[name]
    with pytest.raises(Declined, match=reason):
        conjugate_belief(rewards_and_density(declare)[0], None)


OWN_NOISES = {
    "another group's noise": lambda s: normal(effects(sd=s), s[::-1]),
    "another group's scale": lambda s: normal(effects(sd=s[::-1]), s),
    "a variance as the scale": lambda s: normal(effects(sd=s**2), s),
    "a variance as the noise": lambda s: normal(effects(sd=s), s**2),
    "a scale in the centre": lambda s: normal(effects("t", s, s), s),
    "a scale in the mean": lambda s: normal(effects(sd=s) + s, s),
}


@pytest.mark.parametrize("name", OWN_NOISES)
def test_an_arms_own_noise_must_scale_its_own_prior_and_nothing_else(name):
    rewards, _ = rewards_and_density(with_scale(OWN_NOISES[name], dims="arm"))
    with pytest.raises(Declined, match="'v'"):
        conjugate_belief(rewards, None)


def seen_product():
    t = effects()
    pm.Normal("earlier", t[0] * t[1], observed=0.3)
    normal(t)


SHAPES = {
    "a fixed hierarchy": (lambda: normal(effects("t", pm.Normal("a"))), None),
    "two links": (lambda: normal(pt.exp(effects()) * pt.sigmoid(pm.Normal("a"))), None),
    "an unknown scale": (lambda: normal(effects(sd=pm.HalfNormal("a"))), "hierarchy under.*'a'"),
    "a Laplace hierarchy": (
        lambda: normal(pm.Laplace("t", pm.Normal("a"), 1, dims="arm")),
        "hierarchy under.*'a'",
    ),
    "not centred": (lambda: normal(effects() * pm.HalfNormal("a")), "multiply"),
    "factors": (lambda: normal(pm.Normal("u", shape=(3, 2)) @ pm.Normal("v", shape=2)), "multiply"),
    "a product in the data": (seen_product, "multiply"),
    "a class": (lambda: normal(effects() + pm.Bernoulli("a", 0.3)), "'a' is discrete"),
    "a mixed prior": (
        lambda: normal(pm.NormalMixture("t", [0.3, 0.7], [-2, 2], 1, dims="arm")),
        "'t' is a mixture",
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_gaussian_is_not_trusted_with_a_funnel_or_with_modes(name):
    declare, reason = SHAPES[name]
    rewards, density = rewards_and_density(declare)
    with pytest.raises(Declined, match=reason) if reason else nullcontext():
        suitability.require_gaussian_shape(rewards.problem, density, False)


def skewed():
    return pm.Gamma("t", 0.3, 1, dims="arm")


TRIALS = {
    "concave": (lambda: pm.Logistic("y", effects(), 1), None),
    "a bend that the reward lacks": (
        lambda: pm.Normal("y", effects(), 1 + pt.sin(3 * pm.Normal("a")) / 2),
        None,
    ),
    "heavy tails": (lambda: pm.StudentT("y", nu=4, mu=effects(), sigma=0.5), "not log-concave"),
    "a skewed prior": (lambda: pm.Poisson("y", skewed()), "poor fit"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", TRIALS)
def test_a_gaussian_is_tried_on_the_likelihood_and_on_the_start(name):
    declare, reason = TRIALS[name]
    belief = GeneralMoment(*rewards_and_density(declare))
    start = belief.start(0, None)
    with pytest.raises(Declined, match=reason) if reason else nullcontext():
        suitability.require_concave(belief, start)
        suitability.require_close(belief, start)


@pytest.mark.parametrize(
    ("errors", "passes"), [((0.14, 0.19), True), ((0.16, 0.0), False), ((0.0, 0.21), False)]
)
def test_either_the_mean_or_the_sd_makes_a_start_poor(errors, passes, monkeypatch):
    belief = GeneralMoment(*rewards_and_density(TRIALS["a skewed prior"][0]))
    monkeypatch.setattr(belief, "exact_start", False, raising=False)
    monkeypatch.setattr(belief, "corrected", lambda *_: (X, X))
    monkeypatch.setattr(belief, "discrepancy", lambda *_: errors)
    with nullcontext() if passes else pytest.raises(Declined, match="poor fit"):
        suitability.require_close(belief, None)


def pooled(more=lambda a, t: t, noise=lambda a: 1.0, centre=lambda a: a):
    def declare():
        a = pm.Normal("a")
        normal(more(a, effects("t", centre(a), pm.HalfNormal("s"))), noise(a))

    return declare


def tilted(a, t):
    pm.Potential("tilt", -(a**4))
    return t


PARTS = {
    "a parent": (pooled(), "at"),
    "a bent parent": (pooled(centre=pt.tanh), "t"),
    "a factor": (pooled(lambda a, t: a * t), "t"),
    "a noise": (pooled(noise=pt.exp), "t"),
    "a Potential": (pooled(tilted), "t"),
    "a parent of another law": (pooled(lambda a, t: t + pm.Laplace("u", a, 1)), "t"),
    "rows that meet": (pooled(lambda a, t: pt.special.softmax(t, axis=0)), ""),
}


@pytest.mark.parametrize("name", PARTS)
def test_only_what_is_gaussian_given_the_rest_is_collapsed(name):
    declare, weights = PARTS[name]
    assert [x.name for x in structure_of(rewards_and_density(declare)[0]).weights] == [*weights]


def three_kinds():
    s, a = pm.HalfNormal("s"), pm.Normal("a", 0.5, 2)
    b = pm.MvNormal("b", a * np.array([1.0, -3.0]), s * X.T @ X)
    normal(X @ b + pm.ZeroSumNormal("z", 2 * s, dims="arm"))


def test_the_collapsed_weights_have_their_prior_given_the_rest():
    structure, z = structure_of(rewards_and_density(three_kinds)[0]), pt.tensor(shape=(6,))
    graphs, [s] = weights_of(structure, z), structure.hyperparameters
    joined = pt.concatenate([graphs[x.symbol].ravel() for x in structure.weights])
    *moved, mean = (evaluate(joined, given={z: x, s.symbol: 0.7})[0] for x in np.eye(7, 6))
    root, share = np.array(moved) - mean, np.array([1, 1, -3, 0, 0, 0])
    own = block_diag(0, 0.7 * X.T @ X, 1.4**2 * (np.eye(3) - 1 / 3))
    assert_allclose(mean, 0.5 * share)
    assert_allclose(root.T @ root, 4 * np.outer(share, share) + own, atol=1e-7)


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (PARTS["a parent"][0], None),
        (lambda: normal(effects(), pm.HalfNormal("s")), "no scale"),
        (lambda: normal(effects(sd=pm.HalfNormal("s", dims="arm"))), "too few"),
        (pooled(lambda a, t: pt.exp(t)), "not Gaussian"),
        (pooled(lambda a, t: t + pm.Bernoulli("on", 0.5)), "'on' is discrete"),
    ],
)
def test_a_hierarchy_is_collapsed_only_if_it_gains(declare, reason):
    rewards, density = rewards_and_density(declare)
    assert collapsing.may_gain(rewards.problem, is_tuned=False)
    assert not collapsing.may_gain(rewards.problem, is_tuned=True)
    with pytest.raises(Declined, match=reason) if reason else nullcontext():
        collapsing.require_gain(collapsing.hierarchy_of(rewards, density))
