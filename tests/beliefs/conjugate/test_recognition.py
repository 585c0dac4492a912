"""The exact route is taken however a conjugate model is spelled, and only then."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.graphs.program import Program
from tests.declare import bandit, gaussian
from tests.families import gaussian_posterior

X = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0], [3.0, 0.0, 1.0]])
AFFINE = {
    "dot": lambda b: pm.math.dot(X, b),
    "matmul from the right": lambda b: b @ X.T,
    "einsum": lambda b: pt.einsum("ij,j->i", X, b),
    "sum": lambda b: (X * b).sum(axis=1),
    "indexing": lambda b: sum(X[:, j] * b[j] for j in range(3)),
    "lookup": lambda b: (X * b[np.array([[0, 1, 2]] * 3)]).sum(-1),
    "Deterministic": lambda b: pm.Deterministic("mu", X @ b**1),
    "division": lambda b: (4 * X @ b + 8) / 4 - 2,
    "stack": lambda b: pt.stack([b[0] + 2 * b[1], b[1] - b[2], 3 * b[0] + b[2]]),
    "set": lambda b: pt.zeros(3)[:2].set(X[:2] @ b)[2].inc(X[2] @ b),
    "switch": lambda b: pt.switch(np.array([1, 0, 1]), X @ b, b[1] - b[2]),
    "solve": lambda b: pt.linalg.solve(np.linalg.inv(X), b),
}
NEARLY_AFFINE = {
    "Round": lambda b: b + pt.round(b),
    "GT": lambda b: b + pt.switch(b > 0, 1, 0),
    "Mul": lambda b: b + 1e-12 * b * b,
    "Maximum": lambda b: pt.maximum(b, -50),
    "Cast": lambda b: b + b.astype("int64"),
    "TrueDiv": lambda b: b / (100 + b[0]),
    "Abs": lambda b: abs(b + 100),
}


@pytest.mark.parametrize("name", AFFINE)
@pytest.mark.mostly_slow
def test_affine_spellings(name):
    found = bandit(
        lambda: pm.Normal("y", AFFINE[name](pm.Normal("b", 1, 20, shape=3)), 2, dims="arm")
    )
    found.update_many(pd.DataFrame({"arm": ["a", "c"], "y": [1.0, 5.0]}))
    m, d = gaussian_posterior(np.ones(3), 400 * np.eye(3), X[[0, 2]], [1.0, 5.0], 2)
    assert found.method == "conjugate"
    assert_allclose(found.summary()[["mean", "sd"]].T, [X @ m, np.diag(X @ d @ X.T) ** 0.5])


@pytest.mark.parametrize("name", NEARLY_AFFINE)
def test_a_nearly_affine_mean_is_not_exact(name):
    def declare():
        pm.Normal("y", NEARLY_AFFINE[name](pm.Normal("b", shape=3)), 1, dims="arm")

    with pytest.raises(arc.ModelError, match=f"not affine: it uses {name}"):
        bandit(declare, method="conjugate")


def with_potential():
    gaussian()
    pm.Potential("tilt", pm.modelcontext(None)["mu"].sum())


def ordered():
    mu = pm.Normal(
        "mu", dims="arm", transform=pm.distributions.transforms.ordered, initval=[0, 1, 2]
    )
    pm.Normal("y", mu, dims="arm")


def narrowed():
    interval = pm.distributions.transforms.Interval(0.2, 0.5)
    return pm.Uniform("p", 0, 1, dims="arm", default_transform=interval, initval=[0.3] * 3)


def with_a_series():
    mu = pm.Normal("mu", dims="arm")
    pm.GaussianRandomWalk("series", mu[0], 1, init_dist=pm.Normal.dist(), observed=[0.0, 2.0, 4.0])
    pm.Normal("y", mu, dims="arm")


def unknown_noise():
    pm.Normal("y", pm.Normal("mu", dims="arm"), pt.sqrt(pm.InverseGamma("v", 3, 3)), dims="arm")


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (with_potential, "Potential, 'tilt'"),
        (ordered, "ordered transform constrains 'mu'"),
        (lambda: pm.Bernoulli("y", narrowed()), "interval transform constrains"),
        (with_a_series, "distribution of 'series'"),
        (unknown_noise, "does not scale the prior of 'mu'"),
        (lambda: pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm") / 2), "scaled"),
        (lambda: pm.Bernoulli("y", pm.Uniform("p", 0, 0.5, dims="arm")), "another interval"),
        (lambda: pm.Poisson("y", pm.Gamma("r", 1, 1, dims="arm") + 1), "not a known multiple"),
        (lambda: pm.Poisson("y", X**2 @ pm.Gamma("r", 1, 1, dims="arm")), "not a known multiple"),
        (lambda: pm.Exponential("y", scale=pm.Gamma("r", 3, 1, dims="arm")), "not a known"),
        (lambda: pm.Normal("y", pm.Normal("m", 0, pm.HalfNormal("s"), dims="arm")), "priors"),
    ],
)
def test_what_rules_out_the_exact_route(declare, reason):
    with pytest.raises(arc.ModelError, match=reason):
        bandit(declare, method="conjugate")


@pytest.mark.parametrize("outcome", [pm.Poisson, pm.Exponential])
def test_a_negative_rate_is_refused(outcome):
    with pytest.raises(arc.ModelError, match="invalid parameter"):
        bandit(lambda: outcome("y", pm.Gamma("r", 5, 2, dims="arm") * [1, -1, 1], dims="arm"))


def test_a_wait_that_never_ends_is_refused_without_a_warning():
    def declare():
        pm.Exponential("y", pm.Gamma("r", 5, 2, dims="arm") * [1, 0, 1], dims="arm")

    with pytest.raises(arc.ModelError, match="arm 'b' is infinite"):
        bandit(declare).scores()


def test_explain_names_the_obstacle():
    found = bandit(with_potential)
    assert found.method == "moment"
    assert "Potential, 'tilt'" in found.explain()
    assert_allclose(found.scores()["expected_reward"], 1, atol=1e-6)


def test_other_data_may_have_any_distribution():
    assert_allclose(bandit(with_a_series).scores()["expected_reward"], [4 / 3, 0, 0], atol=1e-6)


def covariance_of(found):
    """Return the covariance of the arms' expected rewards, which are affine in a Gaussian's m."""
    graphs, now = found.dynamics, found.evaluate_dynamics()
    f = Program([graphs.m, graphs.d], [graphs.f])
    slopes = np.transpose([f(now.m + step, now.d)[0] - now.f for step in np.eye(len(now.m))])
    return slopes @ now.d @ slopes.T


def test_a_fixed_scale_hierarchy_and_a_zero_sum():
    def declare():
        group = pm.Normal("group", 2 * pm.Normal("top", 1, 3), 0.5)
        pm.Normal("y", group + pm.ZeroSumNormal("effect", 2, dims="arm"), 1, dims="arm")

    found = bandit(declare)
    assert_allclose(covariance_of(found), 36.25 + 4 * (np.eye(3) - 1 / 3))
    found.update("a", 4.0)
    assert_allclose(found.posterior(50)["posterior"]["effect"].sum("arm"), 0, atol=1e-12)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_latent_gaussian_process(reparameterize):
    x = np.array([[0.0], [0.5], [2.0]])

    def declare():
        gp = pm.gp.Latent(cov_func=4 * pm.gp.cov.ExpQuad(1, ls=1.0))
        pm.Normal("y", gp.prior("f", x, reparameterize=reparameterize), 1, dims="arm")

    assert_allclose(covariance_of(bandit(declare)), 4 * np.exp(-((x - x.T) ** 2) / 2), atol=1e-5)


def test_the_models_own_data_are_conditioned_on():
    def declare():
        p = pm.Beta("p", 1, 1, dims="arm")
        pm.Bernoulli("before", p[np.array([0, 0, 2])], observed=[1, 1, 0])
        pm.Binomial("y", 10, p, observed=[3, 4, 5], dims="arm")

    summary = bandit(declare).summary()
    assert_allclose(summary["mean"], [10 * 6 / 14, 10 * 5 / 12, 10 * 6 / 13])
    assert summary["pulls"].sum() == 0


def test_the_arm_dimension_need_not_be_first():
    with pm.Model(coords={"site": [0, 1], "arm": list("abc")}) as model:
        mu = pm.Normal("mu", [[1, 2, 3], [10, 20, 30]], 1, dims=("site", "arm"))
        pm.Normal("y", mu, 1, dims=("site", "arm"))
    found = arc.Bandit(model, "arm", outcome="y", reward=lambda y: y.sum(axis=1), random_seed=0)
    found.update("b", [4.0, 22.0])
    assert_allclose(found.summary()["mean"], [11, 24, 33])


def test_the_users_model_is_neither_changed_nor_watched():
    with pm.Model() as model:
        x = pm.Data("x", np.array([1.0, 2.0]))
        pm.Normal("y", pm.Normal("b") * x + pm.Data("shift", 1.0), 1, observed=[2.0, 3.0])
    names = list(model.named_vars)
    found = arc.Bandit(model, {"x": [1.0, 3.0]}, random_seed=0)
    found.update(1, 4.0)
    assert list(model.named_vars) == names
    assert x.get_value().tolist() == [1.0, 2.0]
    pm.set_data({"shift": 50.0, "x": [0.0, 0.0]}, model=model)
    found.add_arms({"x": [2.0]})
    assert_allclose(found.summary()["mean"], 1 + np.array([1, 3, 2]) * 14 / 15)


def test_integer_data_does_not_truncate_the_arms():
    def declare():
        pm.Normal(
            "y", pm.Normal("b", 1, 1) * pm.Data("price", np.array([4, 5])), 1, observed=[4, 5]
        )

    assert_allclose(bandit(declare, arms={"price": [4.5, 0.25]}).summary()["mean"], [4.5, 0.25])


def test_a_model_of_a_single_row():
    def declare():
        x, heat = pm.Data("x", np.zeros(3)), pm.Data("heat", 0.0)
        pm.Normal("y", x @ pm.Normal("b", [1, 2, 3], 1) + heat, 1)

    found = bandit(declare, arms={"x": X}, context={"heat": 10.0})
    assert found.method == "conjugate"
    assert_allclose(found.summary()["mean"], X @ [1, 2, 3] + 10)
    assert_allclose(found.summary({"heat": 0})["mean"], X @ [1, 2, 3])


def test_a_context_in_the_dimension_form():
    def declare():
        pm.Binomial("y", pm.Data("views", 1), pm.Beta("p", 1, 1, dims="arm"), dims="arm")

    found = bandit(declare, context={"views": 100})
    found.update_many(pd.DataFrame({"arm": ["a", "a", "b"], "y": [3, 5, 1], "views": [10, 8, 1]}))
    assert_allclose(found.summary()["mean"], [45, 200 / 3, 50])
    with pytest.raises(ValueError, match="from 0 to 2"):
        found.update("a", 3, {"views": 2})


def test_a_named_model():
    with pm.Model("shop", coords={"arm": ["a", "b"]}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 3, dims="arm"), dims="arm")
    found = arc.Bandit(model, "arm", outcome="y", reward=lambda y: 2 * y, random_seed=0)
    found.update("a", {"y": 1})
    assert_allclose(found.summary()["mean"], [0.8, 0.5])
