"""Models as analysts have them: plain arrays, unnamed axes, grids, labels and named columns."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.model.declaration import declare
from pymc_arc.model.density import Density
from pymc_arc.model.problem import ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from tests.declare import bandit
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
SALES = pd.DataFrame({"price": RNG.integers(3, 9, 30), "age": RNG.normal(size=30)})
SALES["shop"], SALES["open"] = RNG.choice(["x", "y", "z"], 30), RNG.random(30) < 0.5
SALES["sold"] = 2 - SALES.price + SALES.age + RNG.normal(size=30)
X = SALES[["price", "age"]].to_numpy()


def means(found, context=None):
    return found.scores(context)["expected_reward"].to_numpy()


def regression(mean):
    with pm.Model(coords={"feature": ["price", "age"], "shop": ["x", "y", "z"]}) as model:
        pm.Normal("sold", mean(pm.Normal("a"), pm.Normal("b", dims="feature")), observed=SALES.sold)
    return model


def exact(price, age, more=()):
    rows = np.column_stack([np.ones(30), X, SALES.sold])
    rows = np.vstack([rows, *([1, *row] for row in more)])
    m, _ = gaussian_posterior(np.zeros(3), np.eye(3), rows[:, :3], rows[:, 3], 1.0)
    return m[0] + m[1] * np.array(price) + m[2] * age


SPELLINGS = {
    "values": lambda a, b: a + b[0] * SALES.price.values + b[1] * SALES.age.values,
    "series": lambda a, b: a + b[0] * SALES.price + b[1] * SALES.age,
    "matrix": lambda a, b: a + pm.math.dot(X, b),
    "ones": lambda a, b: np.column_stack([np.ones(30), X]) @ pt.concatenate([a[None], b]),
    "column": lambda a, b: a * np.ones(30) + (X[:, :1] * b[0] + X[:, 1:] * b[1])[:, 0],
    "mixed": lambda a, b: a + b[0] * pm.Data("price", SALES.price) + b[1] * SALES.age.values,
    "shared pm.Data": lambda a, b: a + pm.Data("X", X, dims=("row", "feature")) @ b,
}


@pytest.mark.parametrize("convert", [lambda x: x, dict, pl.from_pandas], ids=range(3))
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.mostly_slow
def test_arrays_from_the_data_are_inputs(name, convert):
    found = arc.Bandit(
        regression(SPELLINGS[name]), {"price": [4, 5.5]}, data=convert(SALES), random_seed=0
    )
    assert found.method == "conjugate"
    assert_allclose(means(found, {"age": 2}), exact([4, 5.5], 2))
    found.update_many({"price": [5.5], "age": [-1], "sold": [-3.0]})
    assert_allclose(means(found, {"age": 2}), exact([4, 5.5], 2, [(5.5, -1, -3)]))


def test_a_matrix_in_the_data_is_one_input():
    found = arc.Bandit(
        regression(SPELLINGS["matrix"]), {"X": [[4, 1], [5, 1]]}, data={"X": X}, random_seed=0
    )
    assert_allclose(means(found), exact([4, 5], 1))


def test_a_column_may_share_its_name_with_a_coefficient():
    with pm.Model() as model:
        pm.Normal("sold", pm.Normal("price") * SALES.price.values, observed=SALES.sold)
    found = arc.Bandit(
        model, {"price": [1, 3]}, data=SALES, reward=lambda price, sold: price * sold, random_seed=0
    )
    slope = SALES.price @ SALES.sold / (1 + SALES.price @ SALES.price)
    assert_allclose(means(found), slope * np.array([1, 9]))


def test_codes_of_a_text_column_and_a_flag():
    codes = SALES.shop.map({"x": 2, "y": 0, "z": 1}).to_numpy()
    with pm.Model() as model:
        level = pm.Normal("level", [10, 20, 30], 1e-3)[codes]
        pm.Normal("y", pt.switch(SALES.open.values, level, 0))
    found = arc.Bandit(model, {"shop": ["x", "y"]}, data=SALES, outcome="y", random_seed=0)
    assert_allclose([means(found, {"open": x}) for x in (True, False)], [[30, 10], [0, 0]])


@pytest.mark.parametrize(
    ("mean", "data", "message"),
    [
        (SPELLINGS["values"], None, "pass their frame as `data`"),
        (SPELLINGS["mixed"], None, r"shape \(30,\) that begins .* Pass as `data`"),
        (
            SPELLINGS["values"],
            SALES.drop(columns="age"),
            r"\(30,\) that begins .* equals no column",
        ),
        (SPELLINGS["values"], SALES.assign(list=SALES.price), r"each of \['price', 'list'\]"),
        (lambda a, b: a + (X * X[::-1]) @ b, SALES, "a column 0 that equals no column"),
        (lambda a, b: a * SALES.price.values + b[0] * SALES.sold.values, SALES, "own observed"),
        (SPELLINGS["values"], [1, 2], "must be a DataFrame"),
        (SPELLINGS["values"], SALES.head(20), "No array in the model equals"),
        (lambda a, b: a * pm.Data("price", X[:, 0] / 2) + b[0] * X[:, 0], SALES, "in two forms"),
    ],
    ids=range(9),
)
def test_an_array_that_cannot_be_told_is_refused(mean, data, message):
    with pytest.raises(arc.ModelError, match=message):
        arc.Bandit(regression(mean), {"price": [4, 5]}, data=data, random_seed=0)


@pytest.mark.parametrize("order", [["price", "age"], ["age", "price"]])
def test_named_columns_are_matched_to_coords(order):
    model, table = (
        regression(SPELLINGS["shared pm.Data"]),
        pd.DataFrame({"price": [4, 5], "age": 1}),
    )
    found = arc.Bandit(model, {"X": table[order]}, random_seed=0)
    assert_allclose(means(found), exact([4, 5], 1))
    found.update_many(table[order].assign(sold=-2.0))
    found.update_many({"X": table[order], "sold": [-2.0, -2.0]})
    assert_allclose(means(found), exact([4, 5], 1, [(4, 1, -2), (5, 1, -2)] * 2))
    with pytest.raises(arc.ModelError, match=r"has the entries \['price', 'age'\]"):
        arc.Bandit(model, {"X": table.rename(columns={"age": "Age"})}, random_seed=0)


def test_a_context_and_an_outcome_by_the_names_of_their_entries():
    with pm.Model(coords={"arm": ["a", "b"], "f": ["u", "v"], "kind": ["good", "bad"]}) as model:
        x = pm.Data("x", [0.0, 0.0], dims="f")
        pm.Normal("y", pm.Normal("m", dims=("arm", "kind")) + x[0], dims=("arm", "kind"))
    found = arc.Bandit(
        model, "arm", outcome="y", reward=lambda y: y[:, 0], context={"x": None}, random_seed=0
    )
    for context in ({"x": pd.Series({"v": 1, "u": 5})}, {"x": {"v": 1, "u": 5}}, {"v": 1, "u": 5}):
        assert_allclose(means(found, context), 5)
    found.update("a", {"bad": 0, "good": 2}, {"x": [0, 0]})
    assert_allclose(means(found, {"x": [0, 0]}), [1, 0])


@pytest.mark.parametrize(
    "pick",
    [
        lambda a, i: a[i],
        lambda a, i: (1 + 2 * a)[i] / 2 - 0.5,
        lambda a, i: pm.Deterministic("d", np.eye(2) @ a, dims="colour")[i],
        lambda a, i: (a[None, :] * np.ones((2, 1)))[0, i],
    ],
    ids=range(4),
)
def test_an_index_takes_labels(pick):
    with pm.Model(coords={"colour": ["red", "blue"]}) as model:
        pm.Normal("y", pick(pm.Normal("a", [1, 5], dims="colour"), pm.Data("g", [0, 1, 1])))
    found = arc.Bandit(model, {"g": ["blue", 0]}, outcome="y", random_seed=0)
    found.update_many(pd.DataFrame({"g": pd.Categorical(["red"]), "y": [3.0]}))
    assert_allclose(means(found), [5, 2])
    with pytest.raises(ValueError, match="no level 'green'.*`history`"):
        found.add_arms({"g": ["green"]})
    with pytest.raises(ValueError, match="index outside.*`history`"):
        found.add_arms({"g": [2]})


def test_integers_stay_positions_among_integer_labels():
    with pm.Model(coords={"year": [1, 0]}) as model:
        pm.Normal("y", pm.Normal("a", [1, 5], dims="year")[pm.Data("g", [0, 1, 1])])
    assert_allclose(means(arc.Bandit(model, {"g": [0, 1]}, outcome="y", random_seed=0)), [1, 5])


def test_a_history_carries_over_to_a_model_with_a_new_level():
    def declare(colours):
        with pm.Model(coords={"colour": colours}) as model:
            pm.Normal("y", pm.Normal("a", dims="colour")[pm.Data("g", [0])])
        return arc.Bandit(model, pd.DataFrame({"g": colours}, colours), outcome="y", random_seed=0)

    old, new = declare(["red", "blue"]), declare(["green", "red", "blue"])
    old.update("blue", 2.0)
    new.update_many(old.history)
    assert_allclose(means(new), [0, 0, 1])


def ab_test(trials=(100, 100), **named):
    with pm.Model(coords={"v": ["A", "B"]}) as model:
        n = pm.Data("n", list(trials), **named)
        pm.Binomial("k", n, pm.Beta("p", 1, 1, shape=2, **named), observed=[20, 25], **named)
    return model


@pytest.mark.parametrize("named", [{}, {"dims": "v"}])
def test_labels_for_the_first_axis_and_one_number_for_the_pulled_arm(named):
    found = arc.Bandit(ab_test(**named), ["A", "B"], reward="p", context={"n": None}, random_seed=0)
    found.update_many({"arm": ["B"], "k": [12], "n": [50]})
    found.update("A", 1, {"n": 1})
    found.update(found.choose({"n": 0}), 0)
    assert_allclose(found.summary()["mean"], [22 / 103, 38 / 152])
    with pytest.raises(ValueError, match="'n' has no value.*'arm', 'k', 'N visits'"):
        found.update_many({"arm": ["B"], "k": [12], "N visits": [50]})


@pytest.mark.parametrize(
    ("arms", "named", "message"),
    [
        (["A", "B", "C"], {}, "3 labels for the first axis"),
        (["A", "B", "C"], {"dims": "v"}, "one label for each element of 'v'"),
        (["B", "A"], {"dims": "v"}, "not in the order"),
        (["v", "v"], {"dims": "v"}, "twice"),
        ([], {}, "no arms"),
    ],
)
def test_labels_that_do_not_fit(arms, named, message):
    with pytest.raises(arc.ModelError, match=message):
        arc.Bandit(ab_test(**named), arms, random_seed=0)


def test_unequal_trials_in_the_default_reward_are_warned_of():
    with pytest.warns(arc.SurpriseWarning, match="differs by arm, from 50 to 500"):
        arc.Bandit(ab_test((50, 500)), ["A", "B"], random_seed=0)
    assert (
        means(arc.Bandit(ab_test((50, 500)), ["A", "B"], reward="p", random_seed=0)).argmax() == 0
    )


GRID = {"text": ["s", "t"], "day": [0, 1], "image": ["u", "v", "w"]}


@pytest.mark.parametrize("arms", [("text", "image"), ["image", "text"]])
@pytest.mark.parametrize("method", ["conjugate", "sampling"])
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_a_grid_of_independent_arms(arms, method, tmp_path):
    with pm.Model(coords=GRID) as model:
        p = pm.Beta("p", np.arange(1, 7).reshape(2, 3), 5, dims=("text", "image"))
        pm.Bernoulli("y", p, dims=("text", "image"))
    found = arc.Bandit(model, arms, outcome="y", method=method, random_seed=0)
    found.update_many({"text": ["t", "t"], "image": ["u", "u"], "y": [1, 1]})
    found.update(tuple({"text": "s", "image": "w"}[x] for x in arms), 0)
    summary = found.summary()
    assert summary.index.names == list(arms)
    expected = np.array([[1 / 6, 2 / 7, 3 / 9], [6 / 11, 5 / 10, 6 / 11]])
    assert_allclose(summary["mean"].unstack("image"), expected, atol=0.015)
    draws = found.posterior(4000, rewards=True)["posterior"]
    assert_allclose(draws["expected_reward"].transpose(*draws["p"].dims), draws["p"])
    found.save(tmp_path / "state")
    twin = found.copy().restore(tmp_path / "state")
    twin.update_many(found.history.drop(columns="arm"))
    twin.update_many(found.history[["arm", "y"]])
    assert twin.summary()["pulls"].equals(3 * summary["pulls"])
    assert found.choose(available=[summary.index[2]]).arm == summary.index[2]


def test_a_grid_with_effects_rows_and_a_reward_by_one_dim():
    with pm.Model(coords=GRID) as model:
        a, b = pm.Normal("a", [0, 10], dims="text"), pm.Normal("b", [1, 2, 3], dims="image")
        pm.Data("cost", [0.1, 0.2, 0.3], dims="image")
        mean = a[:, None, None] + b + pm.Data("x", 0.0) * np.array([[0], [1]])
        pm.Normal("y", mean, dims=("text", "day", "image"))
    found = arc.Bandit(
        model,
        ("text", "image"),
        outcome="y",
        reward=lambda y, cost: y[:, 1] - cost,
        context={"x": 5},
        random_seed=0,
    )
    prior = np.add.outer([0, 10], [0.9, 1.8, 2.7]).ravel() + 5
    assert_allclose(means(found), prior)
    found.update(("t", "v"), [17.0, 22.0])
    assert_allclose(means(found) - prior, 2 * np.add.outer([0, 1], [0, 1, 0]).ravel(), atol=1e-9)


def test_a_logistic_grid_has_a_single_index():
    with pm.Model(coords=GRID) as model:
        z = pm.Normal("a", dims="text")[:, None] + pm.Normal("b", dims="image")
        pm.Bernoulli("y", logit_p=z, dims=("text", "image"))
    found = arc.Bandit(model, ("text", "image"), outcome="y", random_seed=0)
    problem = declare(model, ("text", "image"), None, ProblemArguments("y"))
    SingleIndex(ExpectedReward(problem), Density(problem), None)  # It declines any other model.
    assert "by moment matching" in found.explain()
    assert_allclose(means(found), 0.5)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_values_that_are_only_history():
    z = np.where(np.arange(30) == 3, np.nan, SALES.age)
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        effect = pm.Normal("effect", dims="arm")
        mean = effect[pm.Data("g", np.arange(30) % 2)] + pm.Normal("z", observed=z)
        pm.Normal("y", mean, observed=SALES.sold)
        pm.Normal("next", effect, dims="arm")
    seen = (SALES.sold - np.nan_to_num(z)).to_numpy().reshape(-1, 2)
    weights = np.where(np.isnan(z), 0.5, 1).reshape(-1, 2)
    found = arc.Bandit(model, "arm", outcome="next", random_seed=0)
    assert_allclose(means(found), (weights * seen).sum(0) / (1 + weights.sum(0)))


@pytest.mark.parametrize("observed", [None, [0, 1, 1]])
def test_a_bandits_model_is_a_bandit(observed):
    def declare():
        y = pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm", observed=observed)
        pm.Deterministic("gain", 2 * y, dims="arm")

    found = bandit(declare, reward="gain")
    for arm in "aab":
        found.update(arm, 1)
        expected, model = means(found), found.to_model()
        assert [x.name for x in model.free_RVs] == ["p"]
        found = arc.Bandit(model, "arm", reward="gain", random_seed=0)
        assert_allclose(means(found), expected)


def test_a_named_model_is_a_bandit_again():
    with pm.Model("shop") as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", [1.0]))
    found = arc.Bandit(model, {"x": [1, 2]}, outcome="y", random_seed=0)
    found.update(0, 2.0)
    assert_allclose(means(arc.Bandit(found.to_model(), {"x": [1, 2]}, random_seed=0)), [1, 2])
