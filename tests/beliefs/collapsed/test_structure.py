"""How a model's unknowns are parted, and which models are worth collapsing."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from pymc_arc.beliefs.collapsed import structure, suitability
from pymc_arc.beliefs.collapsed.suitability import hierarchy_of, may_gain, require_gain
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import evaluate
from tests.beliefs import regression as r
from tests.beliefs.collapsed.test_given_hyperparameters import collapsed, one_scale, unlike_outcomes

COVARIANCE = np.array([[2.0, -0.6], [-0.6, 0.5]])


def every_kind():
    parent, log_noise = pm.Normal("parent", 1.0, 2.0), pm.Normal("log_noise")
    tilted, bent = pm.Normal("tilted"), pm.Normal("bent")
    pm.Potential("tilt", -(tilted**4))
    pair = pm.MvNormal("pair", pt.stack([parent, pt.exp(bent)]), COVARIANCE)
    table = pm.ZeroSumNormal("table", 1.5, n_zerosum_axes=2, shape=(2, 3))
    positive = pm.Normal("positive", default_transform=pm.distributions.transforms.log, initval=1)
    pm.Normal("y", table[0] + pair.sum() + tilted + positive, pt.exp(log_noise), dims="arm")
    return {"context": None}


def test_the_weights_are_all_that_is_gaussian_given_the_rest_and_have_their_prior():
    found = structure.structure_of(r.parts(every_kind)[0])
    assert [x.name for x in found.weights] == ["parent", "pair", "table"]
    assert [x.name for x in found.hyperparameters] == ["log_noise", "tilted", "bent", "positive"]
    z = pt.tensor(shape=(9,))
    flat = pt.concatenate([x.ravel() for x in structure.weights_of(found, z).values()])
    given = {found.hyperparameters[2].symbol: 0.3}
    mean, *rest = (evaluate(flat, given=given | {z: x})[0] for x in np.eye(10, 9, -1))
    assert_allclose(mean, np.r_[1, 1, np.exp(0.3), np.zeros(6)])
    root, shared = (rest - mean).T, np.array([2.0, 2.0, 0.0])
    first = np.outer(shared, shared) + block_diag(0, COVARIANCE)
    expected = block_diag(first, 1.5**2 * np.kron(np.eye(2) - 1 / 2, np.eye(3) - 1 / 3))
    assert_allclose(root @ root.T, expected, atol=1e-7)


def test_of_two_factors_the_larger_is_the_weight_and_its_own_noise_is_not_normal():
    def declare():
        eta = pm.Normal("small") * pm.Normal("large", dims="arm")
        pm.Normal("y", eta, pt.exp(eta), dims="arm")
        pm.Normal("plain", eta, 2, dims="arm")
        pm.Normal("bent", pt.tanh(eta), dims="arm")
        return {"context": None, "outcome": ["y", "plain", "bent"], "reward": lambda y: y}

    found = structure.structure_of(r.parts(declare)[0])
    assert [x.name for x in found.weights] == ["large"]
    assert [x.is_normal for x in found.outcomes] == [False, True, False]


def chained(a):
    pm.Normal("y", pm.Normal("first", a, dims="arm"), dims="arm")
    return {"outcome": ["first", "y"], "reward": lambda y: y}


def vector(a):
    pm.Normal("y", a, dims="arm")
    pm.Multinomial("kinds", 5, np.full((3, 2), 0.5))
    return {"outcome": ["y", "kinds"], "reward": lambda y: y}


def switched(a):
    pm.Normal("y", a + pm.Bernoulli("on", 0.5), dims="arm")


def coupled(a):
    pm.Normal("y", pt.special.softmax(a, axis=0), dims="arm")


@pytest.mark.parametrize(
    ("outcomes", "reason"),
    [
        (chained, "depends on another"),
        (vector, "not a single number"),
        (switched, "'on' is discrete"),
        (coupled, "nothing in it is Gaussian"),
    ],
)
def test_a_model_that_cannot_be_collapsed_is_declined_with_the_reason(outcomes, reason):
    parts = r.parts(lambda: {"context": None} | (outcomes(pm.Normal("a", dims="arm")) or {}))
    with pytest.raises(Declined, match=reason):
        hierarchy_of(*parts)


def test_predictors_are_the_fewest_affine_vectors_and_the_nearest_to_the_output():
    a, b = pt.dvector(), pt.dvector()
    inner = a + b
    outer, other = 2 * inner, a - b
    assert structure._predictors([pt.exp(outer), outer], [a, b]) == [outer]
    assert structure._predictors([pt.exp(outer) + pt.exp(inner)], [a, b]) == [inner]
    assert set(structure._predictors([outer * other], [a, b])) == {outer, other}
    table = pt.dmatrix()
    with pytest.raises(Declined, match="no function of linear predictors"):
        structure._predictors([a + pt.exp(table)[0]], [a, table])


def test_the_hyperparameters_are_limited_by_their_elements(monkeypatch):
    def declare():
        pm.Normal("y", pm.Normal("a", 0, pm.HalfNormal("s", dims="arm"), dims="arm"), dims="arm")
        return {"context": None}

    monkeypatch.setattr("pymc_arc.limits.HYPERPARAMETERS", 3)
    with pytest.raises(Declined, match="too few or too many"):
        require_gain(hierarchy_of(*r.parts(declare)))
    monkeypatch.setattr("pymc_arc.limits.HYPERPARAMETERS", 2)
    with pytest.raises(Declined, match="3 unknowns are not Gaussian"):
        hierarchy_of(*r.parts(declare))


def test_a_gain_needs_normal_outcomes_an_unknown_scale_and_not_too_many_weights(monkeypatch):
    require_gain(collapsed(one_scale).hierarchy)
    with pytest.raises(Declined, match="not Gaussian"):
        require_gain(collapsed(unlike_outcomes).hierarchy)
    with pytest.raises(Declined, match="no scale"):
        require_gain(hierarchy_of(*r.parts(r.normal)))
    monkeypatch.setattr(suitability, "_MOST_WEIGHTS", 2)
    with pytest.raises(Declined, match="too few or too many"):
        require_gain(collapsed(one_scale).hierarchy)


@pytest.mark.parametrize(
    ("name", "basis", "size", "gains"),
    [("b", pt.sin, 3, True), ("hsgp_b", pt.exp, 3, True), ("b", pt.exp, 3, 0), ("b", pt.sin, 1, 0)],
)
def test_a_basis_of_a_process_may_gain_though_its_rows_never_recur(name, basis, size, gains):
    def declare():
        mean = pm.Normal(name, shape=size) * basis(pm.Data("x", 0.0) * r.SD)
        pm.Normal("y", mean, pm.HalfNormal("s"), dims="arm")

    assert may_gain(r.parts(declare)[0].problem, True) == gains


def test_only_an_untuned_hierarchy_whose_outcomes_are_all_normal_may_gain():
    problems = collapsed(one_scale).problem, collapsed(unlike_outcomes).problem
    assert [may_gain(x, tuned) for x in problems for tuned in (False, True)] == [True, 0, 0, 0]
    assert not may_gain(r.parts(r.normal)[0].problem, False)  # Its context is continuous.


def test_rows_recur_if_the_arms_are_listed_and_every_context_is_an_index_or_has_few_values():
    data = {"few": np.arange(13) % 12, "many": np.arange(13), "short": np.zeros(12), "index": None}

    def recur(*names, rowwise=True, space=None, windows=()):
        context = [SimpleNamespace(name=x, whole=x == "index", rowwise=rowwise) for x in names]
        layout = SimpleNamespace(
            source=SimpleNamespace(data=data), context=context, windows=windows
        )
        return suitability._rows_recur(SimpleNamespace(layout=layout, space=space))

    assert recur() and recur("few", "index")
    assert not any([recur("few", "many"), recur("short"), recur("few", rowwise=False)])
    assert not any([recur(space=True), recur(windows=[1])])
