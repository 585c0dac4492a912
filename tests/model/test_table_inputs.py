"""Each column and context reaches its own place in the model, however many there are."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.model.arms import Arms
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source
from tests.families import gaussian_posterior
from tests.model.problems import problem_of

RNG = np.random.default_rng(0)
SHOPS, SIZES = ["z", "x", "y"], np.array([0.5, 2.0, -1.0])
PAST = {"w": RNG.normal(size=(6, 2)), "g": np.array([2, 0, 1, 0, 0, 2])}
PAST |= {"day": np.array([1, 0, 0, 1, 1, 0]), "X": RNG.normal(size=(6, 2)), "t": RNG.normal(size=6)}
Y = RNG.normal(size=6)
TABLE = {"X": [[1.0, 2.0], [-1.0, 0.5]], "cost": [0.3, 0.1], "g": ["y", "z"]}


def shops():
    with pm.Model(coords={"shop": SHOPS}) as model:
        w, g, day, X, t = (pm.Data(name, x) for name, x in PAST.items())
        a, b = pm.Normal("a", dims="shop"), pm.Normal("b", shape=2)
        known = (w[:, 0] - 2 * w[:, 1]) * pt.as_tensor([1.0, 3.0])[day] + pm.Data("size", SIZES)[g]
        pm.Normal("y", a[g] * t + pm.Data("scale", 2.0) * (X @ b) + known, 1.5, observed=Y)
    return model


def design(w, g, day, X, t, scale):
    """Return the rows that multiply a and b, and the part of the mean that is known."""
    known = np.dot(w, [1, -2]) * (1 + 2 * np.array(day)) + SIZES[g]
    return np.c_[np.eye(3)[g] * np.c_[t], np.c_[scale] * X], known


@pytest.mark.slow
def test_declared_added_and_other_inputs_give_the_regression_on_them():
    model, table = shops(), TABLE | {"X": np.array(TABLE["X"])}
    options = {"reward": lambda y, cost: y - cost, "policy": arc.ARC(doubt=0)}
    found = arc.Bandit(model, table, context={"scale": 0.5, "day": 1}, **options)
    table["X"][:] = 0  # The bandit has its own copy of the table and of the model.
    model.set_data("size", np.zeros(3))
    found.update(1, 0.4, {"t": 2.0, "w": [0.1, 0.3]})
    found.add_arms({"g": ["x", "y"], "X": [[0.2, -0.7], [0.0, 1.0]], "cost": [-0.6, 0.2]})
    found.update(2, -1.0, {"t": -1.0, "w": [-0.4, 0.2], "scale": 3.0, "day": 0})
    other = {"t": [0.5], "g": ["z"], "w": [[1.0, 0.6]], "cost": [9.0], "X": [[0.9, 0.8]]}
    found.update_many(other | {"y": [1.2]}, past=True)

    w, X = [[0.1, 0.3], [-0.4, 0.2], [1.0, 0.6]], [[-1.0, 0.5], [0.2, -0.7], [0.9, 0.8]]
    pulls = design(w, [0, 1, 0], [1, 0, 1], X, [2.0, -1.0, 0.5], [0.5, 3.0, 0.5])
    rows, known = map(np.concatenate, zip(design(**PAST, scale=2.0), pulls))
    m, cov = gaussian_posterior(np.zeros(5), np.eye(5), rows, np.r_[Y, 0.4, -1, 1.2] - known, 1.5)

    context = {"w": [0.7, -0.2], "t": 1.5, "scale": -1.0}
    summary = found.summary(context)
    assert summary.index.tolist() == [0, 1, 2, 3] and summary["pulls"].tolist() == [0, 1, 1, 0]
    at = {"cost": [1.0, 2.0], "g": ["x", "z"], "X": [[3.0, 1.0], [0.0, -2.0]]}
    for shown, g, X, cost in [
        (summary, [2, 0, 1, 2], [*TABLE["X"], [0.2, -0.7], [0, 1]], [0.3, 0.1, -0.6, 0.2]),
        (found.summary(context, at=at), [1, 0], at["X"], at["cost"]),
    ]:
        rows, known = design(g=g, X=X, day=1, **context)
        assert_allclose(shown["mean"], rows @ m + known - cost)
        assert_allclose(shown["sd"], np.sqrt(np.diag(rows @ cov @ rows.T)))


@pytest.fixture(scope="module")
def problem():
    return problem_of(shops(), TABLE, reward=lambda y, cost: y - cost, context={"t": 4.0})


def test_example_contexts_are_the_models_rows_with_any_defaults(problem):
    assert [x.name for x in problem.layout.context] == ["w", "day", "t"]
    rows = np.c_[PAST["w"], PAST["day"], PAST["t"]]
    assert_allclose(problem.example_context, rows[0])
    assert_allclose(problem.usual_context, [*rows[0, :3], 4])
    assert_allclose(problem.observed_contexts(3), rows[::2])
    assert_allclose(problem.observed_contexts(12), rows.repeat(2, axis=0))
    usual, beside = problem.trial_contexts
    assert usual == problem.usual_context
    assert np.not_equal(usual, beside).tolist() == [True, True, False, True]  # An index stays.


def test_the_inputs_that_vary_are_the_contexts_and_in_a_space_all(problem):
    assert [x.name for x in problem.layout.varying_symbols] == ["w", "day", "t"]
    assert [x.name for x in problem.layout.symbols_of("day")] == ["day", "day"]
    space = problem_of(shops(), {"t": arc.Range(0, 1)})
    assert {x.name for x in space.layout.varying_symbols} == set(PAST)


def test_other_arms_leave_the_declared_ones_and_their_observations_alone(problem):
    assert problem.table.tolist() == [[1, 2, 0.3, 2], [-1, 0.5, 0.1, 0]]
    rows = np.array([[5.0, 6, 7, 1], [0, 1, 2, 2], [3, 2, 1, 0]])
    rewards, theta = ExpectedReward(problem), np.arange(1.0, 6)
    thetas = problem.arrange({"b": theta[None, 3:], "a": theta[None, :3]})
    for each, table in [
        (rewards, problem.table),
        (rewards.at(rows), rows),
        (rewards, problem.table),
    ]:
        x, known = design([1, 2], table[:, 3].astype(int), 1, table[:, :2], 3, 2)
        assert_allclose(each(thetas, (1.0, 2.0, 1.0, 3.0))[0], x @ theta + known - table[:, 2])
    seen = problem.at(rows).values_at(Rows.of_one(1, (1.0, 2.0, 1.0, 3.0), 0.0))
    assert np.concatenate([x.ravel() for x in seen]).tolist() == [-1, 0.5, 0.1, 0, 1, 2, 1, 3]


def test_what_is_known_of_a_reward_is_not_kept_for_another(problem):
    cost, t = map(problem.layout.variable, ["cost", "t"])
    assert problem.is_reward_by_row and problem.reward_inputs == {*PAST, "cost"}
    assert problem.with_reward(cost * t).reward_inputs == {"cost", "t"}
    assert problem.with_reward(cost * t).is_reward_by_row
    y = problem.outcomes[0].symbol
    for graph in cost - cost[0], cost / cost.sum(), cost * np.array([1, 2]), y - y.mean():
        assert not problem.with_reward(graph).is_reward_by_row


@pytest.mark.parametrize("is_chained", [False, True])
def test_a_reward_needs_the_inputs_of_the_outcomes_behind_it(is_chained):
    with pm.Model() as model:
        x, u, v = (pm.Data(name, [1.0, 2.0]) for name in "xuv")
        first = pm.Normal("first", pm.Normal("a") * x + u)
        pm.Normal("y", pm.Normal("b") * x + (first if is_chained else 0), v)
    found = problem_of(model, {"x": [1, 2]}, outcome=["first", "y"], reward="y")
    assert found.reward_inputs == ({"x", "u", "v"} if is_chained else {"x", "v"})
    assert found.may_be_infinite == {"v"}


def test_rows_are_grouped_by_each_outcomes_own_sides_and_gaps():
    with pm.Model(coords={"arm": [0, 1]}) as model:
        pm.Normal("first", mu := pm.Normal("mu", dims="arm"), dims="arm")
        pm.Normal("y", mu, dims="arm")
    found = problem_of(model, outcome=["y", "first"], reward="y", optional="y")
    values, sides = (
        (np.ones(4), np.array([1, np.nan, 2, 3])),
        np.array([[0, 1, 1, 0], [-1, 0, 0, 1]]),
    )
    rows = Rows(np.zeros(4, int), np.zeros((4, 0)), values, np.ones(4), np.arange(4), None, sides.T)
    assert {(k, side): np.flatnonzero(x).tolist() for k, side, x in found.by_side(rows)} == {
        (0, Side.NONE): [0, 3],
        (0, Side.RIGHT): [1, 2],
        (1, Side.LEFT): [0],
        (1, Side.NONE): [2],
        (1, Side.RIGHT): [3],
    }


def test_rows_are_merged_only_if_they_agree_in_everything():
    cells = np.vstack([np.zeros(5), np.eye(5), np.zeros(5), np.eye(5)[2]])
    inputs, context, first, second, sides = cells.T[..., None]
    weight = 2.0 ** np.arange(8)
    rows = Rows(np.full(8, -1), context, (first, second), weight, np.arange(8), inputs, sides)
    merged = rows.merged()
    found = np.hstack([merged.inputs, merged.context, *merged.values, merged.sides])
    assert sorted(zip(found @ np.arange(1, 6), merged.weight)) == [
        *enumerate([1 + 64, 2, 4, 8 + 128, 16, 32])
    ]


def test_data_that_run_across_the_rows_or_along_another_dim_are_no_context():
    """Every length in the model is 2, so lengths alone cannot tell."""
    with pm.Model(coords={"row": [0, 1], "kind": ["p", "q"]}) as model:
        x, u = (pm.Data(name, [1.0, 2.0], dims="row") for name in "xu")
        across, by_kind = pm.Data("across", [3.0, 5.0]), pm.Data("by_kind", [7.0, 9.0], dims="kind")
        mean = (pm.Normal("b") * x + u)[:, None] * across + by_kind
        pm.Normal("y", mean, dims=("row", "kind"))
    found = problem_of(model, {"x": [1.0, 4.0, 6.0]}, reward=lambda y: y[:, 1])
    assert [x.name for x in found.layout.context] == ["u"]
    assert_allclose(ExpectedReward(found)([np.array([2.0])], (10.0,)), [[69, 99, 119]])


def test_an_arm_may_be_a_whole_datum_of_a_model_with_no_rows():
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        mix, heat = pm.Data("mix", np.zeros(3)), pm.Data("heat", 0.0)
        pm.Normal("y", pm.Normal("b", shape=3) @ (mix - mix.mean()) + heat * mix[0])
    mixes, b = rng.normal(size=(3, 3)), np.array([[1.0, 2.0, 4.0]])
    found = ExpectedReward(problem_of(model, {"mix": mixes}, context={"heat": None}))
    expected = b @ (mixes.T - mixes.mean(axis=1)) + 5 * mixes[:, 0]
    assert_allclose(found([b], (5.0,)), expected)


def test_each_named_column_of_a_matrix_keeps_its_place_and_its_past():
    rng = np.random.default_rng(1)
    with pm.Model(coords={"f": ["v", "w", "u"]}) as model:
        matrix = pm.Data("X", past := rng.normal(size=(4, 3)), dims=("row", "f"))
        pm.Normal("y", matrix @ pm.Normal("b", [1, -2, 3]), observed=Y[:4])
    found = arc.Bandit(model, {"u": [1.0, 2.0], "v": [0.5, -3.0]}, random_seed=0)
    m, _ = gaussian_posterior(np.array([1, -2, 3]), np.eye(3), past, Y[:4], 1.0)
    assert_allclose(found.summary({"w": 7})["mean"], np.array([[0.5, 7, 1], [-3, 7, 2]]) @ m)


def test_features_follow_each_context_though_they_are_kept():
    rng = np.random.default_rng(1)
    past = pd.DataFrame({"dose": rng.uniform(1, 5, 20), "age": rng.uniform(20, 60, 20)})
    with pm.Model() as model:
        mean = pm.Normal("a") * np.log(past.dose.values) + pm.Normal("b") * np.sqrt(past.age.values)
        pm.Normal("y", mean, observed=rng.normal(size=20))
    found = problem_of(model, {"dose": [2.0, 9.0]}, past)
    rewards, thetas = ExpectedReward(found), found.arrange({"a": [2.0], "b": [3.0]})
    for age in 25.0, 49.0, 25.0:
        assert_allclose(rewards(thetas, (age,))[0], 2 * np.log([2, 9]) + 3 * age**0.5)
    assert found.layout.symbols_of("age") is None and len(found.layout.context_symbols) == 2
    with pytest.raises(arc.ModelError, match="For arm 1, .* is not finite"):
        problem_of(model, {"dose": [2.0, -1.0, 3.0]}, past)


def test_a_shared_variable_and_a_default_are_fixed_when_the_bandit_is_declared():
    shift, context = pytensor.shared(np.array([1.0, 2.0])), {"u": np.array([10.0, 20.0])}
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", [1.0]) + shift @ pm.Data("u", np.zeros(2))
        pm.Normal("y", mean)
    found = problem_of(model, {"x": [3.0]}, context=context)
    shift.set_value(np.zeros(2))
    context["u"][:] = 0
    grown = found.with_more_arms({"x": [4.0]})
    assert_allclose(ExpectedReward(grown)([np.ones(1)], grown.usual_context), [[53, 54]])


def test_only_a_transform_that_is_not_the_default_constrains_a_prior():
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        pm.Normal("plain")
        pm.Uniform("usual", 1, 3)
        pm.HalfNormal("none", default_transform=None)
        pm.Normal("ordered", shape=2, transform=transforms.ordered, initval=[0, 1])
        pm.Normal("positive", transform=transforms.log, initval=1)
        pm.Uniform("narrowed", 0, 5, default_transform=transforms.Interval(1, 3))
    source = Source(model)
    assert [source.latent(x.name).constrained for x in model.free_RVs] == [False] * 3 + [True] * 3


def test_a_rewards_parameters_pick_by_name_whatever_their_kind():
    def reward(cost, y, /, fee=100.0, t=1000.0, *, scale):
        return (scale * y - cost * t + fee)[:, None]

    found = problem_of(shops(), TABLE, reward=reward)
    thetas, y = [np.ones((1, *x.shape)) for x in found.latents], np.array([[5.0, 7.0]])
    earned = ExpectedReward(found).earned(thetas, [y], (0.0, 0.0, 0.0, 3.0))
    assert_allclose(earned, 2 * y - 3 * np.array(TABLE["cost"]) + 100)


def test_a_pull_shows_the_arms_that_it_names_and_not_the_other_way_round():
    arms = Arms(list("dacb"), {}, {"c": ["b", "d"], "a": "c", "b": ["b"]})
    expected = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [1, 0, 1, 1], [0, 0, 0, 1]])
    assert_array_equal(arms.shown_by(np.array([2, 0, 1, 2, 3])), expected[[2, 0, 1, 2, 3]])
    assert sorted(zip(arms.pulled, arms.seen)) == [*map(tuple, np.argwhere(expected))]
    assert arms.shown == {1: [1, 2], 2: [0, 2, 3]}


def test_a_price_given_in_place_of_a_label_is_warned_of():
    with pm.Model() as model:
        pm.Normal("sold", pm.Normal("slope") * pm.Data("price", [3.0]), 3)
    shop = arc.Bandit(model, {"price": [2.0, 3.0, 4.0]}, outcome="sold", random_seed=0)
    shop.update(2, 1.0)
    shop.update(1.0, 1.0)
    with pytest.warns(arc.SurpriseWarning, match="label of arm 2, whose 'price' is 4"):
        shop.update(2.0, 1.0)
    assert list(shop.history["arm"]) == [2, 1, 2]
