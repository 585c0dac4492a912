"""Each row of a history gets its own arm's parameters, at its own context."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source
from tests.declare import bandit

MEANS = {
    "a product": lambda b, x: b @ x,
    "a sum in each arm": lambda b, x: (b * x).sum(axis=1),
    "a sum over arms": lambda b, x: b[:, 0] + (b * x).sum(axis=0)[1],
    "a transpose": lambda b, x: (b * x).T.sum(axis=1)[np.array([2, 0, 1])],
    "other arms": lambda b, x: (b @ x).cumsum(),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_context_enters_each_row_however_the_arms_are_mixed(name):
    mean, rng = MEANS[name], np.random.default_rng(0)
    with pm.Model(coords={"arm": list("cab")}) as model:
        pm.Normal("y", mean(pm.Normal("b", shape=(3, 3)), pm.Data("x", np.ones(3))), dims="arm")
    problem = Problem(Source(model), "arm", ProblemArguments("y", context={"x": None}))
    b, x, y = rng.normal(size=(3, 3)), rng.normal(size=(4, 3)), rng.normal(size=4)
    rows = Rows(np.array([2, 0, 1, 2]), x, (y,), np.ones(4), np.arange(4))
    expected = stats.norm([mean(b, at)[arm] for at, arm in zip(x, rows.arm)]).logpdf(y).sum()
    assert_allclose(Density(problem).likelihood(b.reshape(1, -1), rows)[0], expected)
    assert_allclose(ExpectedReward(problem)([b[None]], tuple(x[0])), [mean(b, x[0])])


@pytest.mark.slow
@pytest.mark.both_versions
def test_a_grid_whose_dims_the_model_has_in_another_order_with_one_outcome_after_another():
    coords = {"size": ["s", "l"], "day": range(2), "tint": ["r", "g", "b"]}
    with pm.Model(coords=coords) as model:
        dims = tuple(coords)
        b, cost = pm.Normal("b", dims=dims), pm.Data("cost", [5.0, 1.0], dims="size")
        first = pm.Normal("first", b, dims=dims)
        pm.Normal("second", 3 * first + cost[:, None, None], dims=dims)
    terms = ProblemArguments(["first", "second"], lambda second, cost: second[:, 1] - 2 * cost)
    problem, rng = Problem(Source(model), ["tint", "size"], terms), np.random.default_rng(0)
    b, cost = rng.normal(size=(2, 2, 3)), np.array([5, 1])
    size = np.array([coords["size"].index(x) for _, x in problem.arms.labels])
    tint = np.array([coords["tint"].index(x) for x, _ in problem.arms.labels])
    assert_allclose(ExpectedReward(problem)([b[None]], ()), [3 * b[size, 1, tint] - cost[size]])
    arm, (first, second) = np.array([4, 1, 3]), rng.normal(size=(2, 3, 2))
    rows = Rows(arm, np.zeros((3, 0)), (first, second), np.ones(3), np.arange(3))
    means = b[size[arm], :, tint[arm]], 3 * first + cost[size[arm], None]
    expected = stats.norm(means).logpdf([first, second]).sum()
    assert_allclose(Density(problem).likelihood(b.reshape(1, -1), rows)[0], expected)


def test_a_lone_pull_of_a_joint_draw_has_its_own_arms_variance():
    cov = np.array([[4, 0.3, -0.4], [0.3, 0.25, 0.1], [-0.4, 0.1, 9]])
    found = bandit(lambda: pm.MvNormal("y", pm.Normal("b", dims="arm"), cov, dims="arm"))
    found.update_many({"arm": list("cab"), "y": [3.0, 1.0, 2.0]})
    assert_allclose(found.summary()["mean"], [1, 2, 3] / (1 + np.diag(cov)))


def test_a_reward_takes_the_models_variable_over_a_default_and_keeps_other_defaults():
    with pm.Model(coords={"arm": list("cab")}) as model:
        pm.Data("cost", [0.5, 2.0, 1.0], dims="arm")
        pm.Normal("y", pm.Normal("b", [1, 5, 2], dims="arm"), dims="arm")

    def reward(y, /, cost=100.0, price=3.0):
        return price * y - cost

    found = arc.Bandit(model, "arm", outcome="y", reward=reward, random_seed=0)
    assert_allclose(found.summary()["mean"], [2.5, 13, 5])
