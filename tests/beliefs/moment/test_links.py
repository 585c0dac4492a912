"""Which models the moment route takes, and what it reads from a generalised linear one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.beliefs.moment import link as links
from pymc_arc.beliefs.moment import suitability
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.link import Link
from pymc_arc.beliefs.moment.normal_rules import trapezoid
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import evaluate
from tests.beliefs import regression as r

MEAN, SD = np.array([-2.0, 0.4, 1.5]), np.array([0.7, 0.3, 1.1])
NOISES, SHAPES = np.array([9000.0, 50.0, 200.0]), np.array([0.8, 5.0, 2.0])


def averages(link, mean=MEAN):
    graphs = link.averages(pt.constant(mean), pt.constant(SD), trapezoid(201, 12.0))
    return evaluate(*graphs, given=dict(zip(link.known, link.example.known)))


def strength(share):
    return np.sqrt(share / (1 - share)) / SD


def squared_amounts():
    pm.Deterministic("square", (mean := 30 + r.predictor()) ** 2, dims="arm")
    pm.Normal("y", mean, NOISES, dims="arm")
    return {"reward": lambda square: square}


def test_a_predictor_with_no_link_is_measured_in_the_median_sd_of_the_noise():
    rewards, density = r.parts(squared_amounts)
    link = Link(rewards, density)
    design = link.read(rewards.problem.every_arm((0.7,))).take(np.array([2, 0]))
    assert_allclose(design.matrix, r.design(0.7)[[2, 0]] / 200)
    assert_allclose(design.offset, 30 / 200)
    f, slope, found = averages(link)
    assert_allclose(f, 200**2 * (MEAN**2 + SD**2))
    assert_allclose(slope, 2 * 200**2 * MEAN)
    assert_allclose(found, 200 / NOISES)


def waits():
    pm.Gamma("y", SHAPES, SHAPES / pt.exp(r.predictor()), dims="arm")


@pytest.mark.slow
def test_a_gamma_has_its_own_score_and_curvature_and_its_shape_as_information():
    link, y = Link(*r.parts(waits)), np.array([0.3, 2.0, 7.0])
    given = {link.eta: MEAN, link.y: y, **dict(zip(link.known, link.example.known))}
    logs, score, curvature = evaluate(link.log_density, link.score, link.curvature, given=given)
    assert_allclose(logs, stats.gamma.logpdf(y, SHAPES, scale=np.exp(MEAN) / SHAPES))
    assert_allclose(curvature, SHAPES * y / np.exp(MEAN))
    assert_allclose(score, curvature - SHAPES)
    assert_allclose(averages(link), [np.exp(MEAN + SD**2 / 2)] * 2 + [np.sqrt(SHAPES)])


def test_a_count_is_worth_the_larger_of_its_two_shares_and_a_huge_rate_stays_finite():
    link, f = Link(*r.parts(r.counts)), np.exp(MEAN + SD**2 / 2)
    linear = (SD * f) ** 2 / (f**2 * np.expm1(SD**2) + f)
    z = np.linspace(-9, 9, 361)[:, None]
    local = np.average(1 / (1 + np.exp(-MEAN - SD * z) / SD**2), 0, stats.norm.pdf(z[:, 0]))
    assert linear[0] > local[0] and linear[2] < local[2]
    assert_allclose(averages(link)[2], strength(np.maximum(linear, local)))
    assert np.isfinite(averages(link, MEAN + 900)).all()


def test_only_a_single_constant_stays_in_the_graph():
    one, given = pt.constant(np.ones(1)), pt.tensor(shape=(1,))
    found = map(links._is_one_number, [2 * one, one * given, pt.constant(np.ones(3))])
    assert [*found] == [True, False, False]


def test_a_walk_finds_one_affine_term_and_what_is_known_beside_it():
    flat, known, other = pt.dvector(), pt.dvector(), pt.dvector()
    eta, predictors = known * flat, []
    assert links._split([pt.exp(eta) * other], flat, predictors) == [other]
    assert predictors == [eta]
    for graph in pt.exp(eta) + pt.exp(other * flat), pt.cumsum(pt.exp(eta)):
        with pytest.raises(Declined):
            links._split([graph], flat, [])


def click(p):
    pm.Bernoulli("y", p, dims="arm")


NOT_GENERALISED_LINEAR = {
    "a bent score in large units": lambda eta: pm.Logistic("y", eta, 1e6, dims="arm"),
    "a chance that may pass one": lambda eta: click(0.1 * pt.exp(eta)),
    "a corner": lambda eta: click(pt.sigmoid(pt.maximum(eta, -20))),
    "a link that is sharp for one arm": lambda eta: click(
        0.5 + 0.4 * pt.tanh(np.array([0.1, 0.1, 9]) * pt.sin(eta))
    ),
}


@pytest.mark.parametrize("name", NOT_GENERALISED_LINEAR)
def test_a_near_miss_of_a_generalised_linear_model_is_declined(name):
    def declare():
        NOT_GENERALISED_LINEAR[name](r.predictor())

    with pytest.raises(Declined):
        Link(*r.parts(declare))


def with_own_data(a, b):
    pm.Normal("earlier", a * pt.exp(b), observed=[0.5, 1.0, 2.0])
    return a + b


SHAPES_OF_POSTERIORS = {
    "a mean under a mean": (lambda a, b: pm.Normal("c", a + b, 2), None),
    "two bent factors": (lambda a, b: pt.exp(a) * pt.sigmoid(b), None),
    "an unknown scale": (lambda a, b: pm.Normal("c", b, pt.exp(a)), "'c' is in a hierarchy"),
    "another family": (lambda a, b: pm.Laplace("c", a, 1) + b, "under the unknown 'a'"),
    "a product in the model's data": (with_own_data, "multiply each other"),
    "a dot product": (lambda a, b: pm.Normal("c", shape=(3, 3)) @ b + a, "multiply each other"),
}


@pytest.mark.parametrize("name", SHAPES_OF_POSTERIORS)
def test_a_funnel_or_a_ridge_is_declined_and_its_near_misses_are_not(name):
    mean, reason = SHAPES_OF_POSTERIORS[name]

    def declare():
        pm.Normal("y", mean(pm.Normal("a"), pm.Normal("b", dims="arm")), dims="arm")
        return {"context": None}

    density = r.parts(declare)[1]
    with pytest.raises(Declined, match="idata"):
        suitability.require_gaussian_shape(density.problem, density, True)
    if reason is None:
        suitability.require_gaussian_shape(density.problem, density, False)
    else:
        with pytest.raises(Declined, match=reason):
            suitability.require_gaussian_shape(density.problem, density, False)


@pytest.mark.slow
def test_one_heavy_tailed_arm_of_a_second_outcome_is_declined():
    def declare():
        a = pm.Normal("a", 0, 3, dims="arm")
        pm.Normal("y", a, dims="arm")
        pm.Cauchy("z", a * [0, 1, 0], 1, dims="arm")
        return {"context": None, "outcome": ["y", "z"], "reward": lambda y: y}

    belief = GeneralMoment(*r.parts(declare))
    with pytest.raises(Declined, match="'z' is not log-concave"):
        suitability.require_concave(belief, belief.start(0, None))
