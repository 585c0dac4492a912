"""Keys, masks, contexts and stored rows are read as what they stand for, whatever their order."""

import datetime
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh

# The values within a list are one key, and no two lists share one.
SPELLINGS = [
    [3, 3.0, "3", "3.00", Decimal("3.0")],
    [-3, "-3.0"],
    [30, "30.0"],
    ["03"],
    [2.5, "2.5", Decimal("2.50")],
    ["2.50"],
    [0.1, np.float32(0.1)],
    [True, "TRUE", "true"],
    [False, "False"],
    [1],
    [datetime.date(2026, 3, 2), "2026-03-02T01:00+01:00"],
    [datetime.datetime(2026, 3, 2, 1), "2026-03-02 01:00", "2026-03-02T03:00:00+02:00"],
]


def test_values_are_one_key_only_if_they_are_one_value():
    player = fresh(clicks)
    for count, values in enumerate(SPELLINGS, 1):
        for value in values:
            player.update_many({"arm": "a", "y": 1, "k": pd.Series([value])}, key="k")
            assert f" {count} pull" in repr(player), value


def test_a_key_is_its_columns_names_with_their_values():
    player = fresh(clicks)
    player.update_many({"arm": "a", "y": 1, "u": [1, 2, 1, 12], "v": [2, 1, 22, 2]}, key=["u", "v"])
    player.update_many({"arm": "a", "y": 0, "u": [2], "v": [1]}, key=["v", "u"])
    player.update_many({"arm": "a", "y": 0, "u": [1], "w": [2]}, key=["u", "w"])
    assert player.history.y.tolist() == [1, 0, 1, 1, 0]


@cache
def shuffled():
    return bandit(clicks, 4, arms=[2, 0, 3, 1], policy=arc.EpsilonGreedy(1))


@pytest.mark.parametrize(
    ("available", "labels"),
    [
        ([True, True, False, False], [2, 0]),
        ([1, 0, 0, 1], [2, 1]),
        ([1, 0], [0, 1]),
        ({1, 0}, [0, 1]),
        ({3: 1, 2: False, 1: True}, [3, 1]),
        (pd.Series([True, True, False, False]), [0, 1]),
        (pd.Series([True, False, True], [3, 0, 2]), [2, 3]),
        (pd.Index([3, 0]), [0, 3]),
    ],
    ids=range(8),
)
def test_what_is_available_goes_by_label_where_it_has_labels(available, labels):
    chance = shuffled().scores(available=available).probability
    assert chance.index[chance > 0].tolist() == labels


def test_a_distinct_batch_may_draw_on_all_the_arms_that_any_row_allows():
    flags = np.array([[0, 0, 1, 0], [1, 0, 1, 0], [1, 1, 1, 0]])
    assert [x.arm for x in shuffled().copy().choose_many(3, available=flags, distinct=True)] == [
        3,
        2,
        0,
    ]
    flags = np.array([[0, 0, 1, 0], [1, 1, 1, 1]])
    assert shuffled().copy().choose_many(2, available=flags, distinct=True)[1].arm != 3


def test_a_mask_is_not_changed_by_later_edits_of_the_users_array():
    kept, edited = fresh(clicks), fresh(clicks)
    for player in kept, edited:
        player.update_many({"arm": list("aabc"), "y": [1, 1, 0, 1]})
        flags = np.array([True, False, True])
        player.choose_many(5, available=flags)
    flags[:] = False, True, False
    assert_allclose(edited.scores(), kept.scores())


@cache
def _shop(prices, regions, features, fee):
    with pm.Model(coords={"regions": regions, "feature": features}) as model:
        level = pm.Normal("level", dims="regions")[pm.Data("region", np.zeros(1, int))]
        x = pm.Data("x", np.zeros((1, 2)), dims=("row", "feature"))
        price, size = pm.Data("price", [1.0]), pm.Data("size", [1.0])
        c = pm.Normal("c", shape=3)
        pm.Data("fee", [0.0])
        mean = level + x @ pm.Normal("b", dims="feature") + c[0] * price + c[1] * size
        pm.Normal("y", mean + c[2] * pm.Data("heat", [0.0]), pm.Data("sd", 1.0))
    arms = pd.DataFrame(list(prices), columns=["name", "price", "size"]).set_index("name")
    options = {"context": {"heat": 0.7}, "reward": lambda y, fee: y - fee, "random_seed": 0}
    return arc.Bandit(model, arms.assign(fee=fee), outcome="y", **options)


MENU = ("q", 2.0, 1.0), ("p", 1.0, 3.0), ("r", 2.0, 3.0), ("twin", 1.0, 3.0)
SALES = pd.DataFrame(
    {
        "arm": ["r", "twin", "q", "p", "r"],
        "region": ["w", "e", "n", "e", "n"],
        "u": [0.5, -1, 2, 0, 1],
        "v": [1, 0.3, -0.5, 2, 0],
        "heat": [0.7, 0, -1, 2, 0.7],
        "y": [1, -0.5, 2, 0.3, 1.5],
    }
)


def shop(prices=MENU, regions=("w", "e", "n"), features=("v", "u"), fee=0.0):
    return _shop(prices, regions, features, fee).copy()


def rewards(rows, context, menu=MENU):
    def design(rows):
        regions = [rows.region == x for x in "wen"]
        return np.column_stack([*regions, rows[["u", "v", "heat", "price", "size"]]]).astype(float)

    table = pd.DataFrame(list(MENU), columns=["arm", "price", "size"])
    x = design(rows.merge(table, how="left"))
    b = np.linalg.solve(np.eye(8) + x.T @ x, x.T @ rows.y.to_numpy())
    asked = pd.DataFrame(list(menu), columns=["arm", "price", "size"])
    return design(asked.assign(**{"heat": 0.7} | context)) @ b


def test_a_context_is_the_same_in_every_form():
    player, plain = shop(), {"u": 2.0, "v": -1.0, "region": "n"}
    player.update_many(SALES)
    vector = {"region": 2, "heat": 0.7, "x": np.array([-1.0, 2.0])}
    forms = [plain, pd.Series(plain), pd.DataFrame([plain]), vector, vector]
    for context in [*forms, {"x": {"u": 2, "v": -1}, "region": "n"}]:
        assert_allclose(player.scores(context).expected_reward, rewards(SALES, plain))
    inputs = player.choose(vector, available=["p"]).inputs
    assert (inputs["price"], inputs["size"], inputs["heat"], [*inputs["x"]]) == (1, 3, 0.7, [-1, 2])
    for change in {"heat": np.inf}, {"x": np.array([0, np.nan])}, {"region": 3}, {"sd": 2.0}:
        with pytest.raises(ValueError, match=f"{next(iter(change))}|outside"):
            player.scores(vector | change)


def test_a_population_is_the_weighted_mean_of_its_rows():
    player, people = shop(), SALES.iloc[[3, 0, 1, 0, 2, 3]].drop(columns=["arm", "y"])
    player.update_many(SALES)
    each, weights = [rewards(SALES, x) for x in people.to_dict("records")], [1, 2, 0, 3, 4, 0.5]
    assert_allclose(player.summary(people)["mean"], np.mean(each, 0))
    assert_allclose(
        player.summary(people.assign(w=weights), "w")["mean"], np.average(each, 0, weights)
    )


def test_a_row_is_an_arms_only_if_every_input_agrees():
    player, rows = shop(), SALES.assign(price=[2, 1, 2, 1, 2.0], size=[3, 3, 1, 3, 3.0], fee=0.0)
    with pytest.raises(ValueError, match="Row 2: 'size' is not that of arm 'q'"):
        player.update_many(rows.assign(size=3.0))
    with pytest.raises(ValueError, match="Row 3: 'sd' differs"):
        player.update_many(rows.assign(sd=[1, 1, 1, 2, 1]))
    player.update_many(rows.assign(size=[3, 3, 3, 1, 3 + 1e-7]), past=True)
    player.update_many(rows.assign(price=[2 + 1e-7, 1, 2.001, 1, 2]).drop(columns="arm"), past=True)
    found = player.history.arm.fillna("none").tolist()
    assert found == ["r", "twin", "r", "none", "r", "r", "p", "none", "p", "r"]


def test_what_was_really_done_changes_only_the_inputs_that_it_names():
    player, context = shop(), {"u": 2.0, "v": -1.0, "region": "n", "heat": 0.1}
    for actual in {"size": 3.0}, {"arm": "p", "heat": 0.4}, {"arm": "p", "price": 2.0}:
        player.update(player.choose(context, available=["q"]), 1.0, actual=actual)
    rows = pd.DataFrame(context | {"arm": list("rpr"), "heat": [0.1, 0.4, 0.1], "y": 1.0})
    assert player.history.arm.tolist() == rows.arm.tolist()
    assert_allclose(player.scores(context).expected_reward, rewards(rows, context))


def test_stored_rows_follow_their_labels_through_two_other_declarations(tmp_path):
    old, context = shop(), {"u": 2.0, "v": -1.0, "region": "n"}
    old.update_many(SALES)
    made = [old.choose(context | {"region": x}, available=[y]) for x, y in zip("ewn", "rpr")]
    old.save(tmp_path / "first")
    menu = MENU[2], ("s", 4.0, 0.0), MENU[1], MENU[0]
    with pytest.warns(arc.SurpriseWarning, match="2 rows stay stored.* 1 pending"):
        other = shop(menu, ("n", "w"), ("u", "v"), 0.25).restore(tmp_path / "first", relearn=True)
    other.update_many({"id": [2, 0, 1], "y": [0.6, 0.4, 0.5]}, ids="id")
    later = pd.DataFrame(context | {"arm": [x.arm for x in made], "region": list("ewn")})
    rows = pd.concat([SALES, later.assign(heat=0.7, y=[0.4, 0.5, 0.6])])
    expected = rewards(rows[rows.region != "e"], context, menu) - 0.25
    assert_allclose(other.scores(context).expected_reward, expected)
    assert other.summary(context).pulls.tolist() == [3, 0, 1, 1]
    other.save(tmp_path / "second")
    back = shop().restore(tmp_path / "second", relearn=True)
    assert_allclose(back.scores(context).expected_reward, rewards(rows, context))


def test_each_lagged_input_has_its_own_past():
    def lag(x, k):
        return pt.concatenate([pt.zeros(k), x[:-k]])

    rng = np.random.default_rng(0)
    spent, heat, sold = rng.uniform(0, 2, 8), rng.normal(size=8), rng.normal(size=8)
    with pm.Model() as model:
        b, x, z = pm.Normal("b", shape=2), pm.Data("spend", spent), pm.Data("heat", heat)
        pm.Normal("y", b[0] * (x + lag(x, 1) / 2) + b[1] * (z + lag(z, 2)), observed=sold)
    player = arc.Bandit(model, {"spend": [3.0, 1.0]}, context={"heat": 0.0}, random_seed=0)
    player.update(first := player.choose({"heat": 9.0}, available=[1]), 0.0)
    player.update_many({"spend": [3.0, 1.0, 3.0], "heat": [0.5, -1.0, 2.0], "y": [1.0, 0.0, 2.0]})
    for is_withdrawn in False, True:
        if is_withdrawn:
            player.revise(first, None)
        rows = np.array([[1, 9, 0], [3, 0.5, 1], [1, -1, 0], [3, 2, 2]])[int(is_withdrawn) :]
        x, z, y = np.r_[np.c_[spent, heat, sold], rows].T
        design = np.c_[np.convolve(x, [1, 0.5])[:-1], np.convolve(z, [1, 0, 1])[:-2]]
        b = np.linalg.solve(np.eye(2) + design.T @ design, design.T @ y)
        expected = b[0] * (np.array([3, 1]) + x[-1] / 2) + b[1] * (0.3 + z[-2])
        assert_allclose(player.scores({"heat": 0.3}).expected_reward, expected)
        assert_allclose(player.summary(pd.DataFrame({"heat": [0.1, 0.5]}))["mean"], expected)


def test_each_arm_has_its_own_bounds():
    def declare():
        pm.Binomial("y", np.array([5, 2, 9]), pm.Beta("p", 1, 1, dims="arm"), dims="arm")

    player = bandit(declare, reward=lambda y: y)
    for arm, y in ("b", 3), ("a", 6), ("c", -1), ("c", 2.5):
        with pytest.raises(ValueError, match="'y'"):
            player.update(arm, y)
        with pytest.raises(ValueError, match="Row 1"):
            player.update_many({"arm": ["c", arm], "y": [9, y]})
    made = [player.choose(available=[x]) for x in "cba"]
    with pytest.raises(ValueError, match="'b'"):
        player.expire(0, 3)
    player.expire(0, 2)
    with pytest.raises(ValueError, match="'b'"):
        player.revise(made[1], 3)
    player.revise(made[0], 9)
    assert_allclose(player.scores().expected_reward, [5 * 3 / 7, 2 * 3 / 4, 9 * 10 / 11])


def test_what_a_pull_reveals_has_its_weight_and_is_revised_with_it():
    def declare():
        pm.Normal("y", pm.Normal("t", dims="arm"), 1, dims="arm")

    player = bandit(declare, reveals={"c": ["a"], "b": ["c"]})
    rows = {"arm": list("cab"), "y": [{"c": 1, "a": 2}, 0.5, [np.nan, -1, 1.5]], "w": [2, 3, 4]}
    player.update_many(rows, weights="w")
    player.update(made := player.choose(available=["c"]), {"y": {"a": 1, "c": 0}})
    player.revise(made, {"y": {"c": 2}})
    assert_allclose(player.scores().expected_reward, [5.5 / 6, -4 / 5, 10 / 8])
    with pytest.raises(ValueError, match="'c' does not show 'b'"):
        player.update("c", [np.nan, 1, 1])


@pytest.mark.slow
def test_each_outcome_of_each_decision_keeps_its_own_side():
    def declare():
        pm.Normal("y", t := pm.Normal("t", dims="arm"), 1, dims="arm")
        pm.Normal("z", t, 2, dims="arm")
        return {"outcome": ["y", "z"], "optional": ["z"], "reward": "y", "method": "moment"}

    def sides():
        return player.history[["y_censored", "z_censored"]].map(lambda x: x[0]).sum(axis=1).tolist()

    player = bandit(declare, 2)
    player.choose_many(3)
    rows = {"id": [0, 1, 2], "y": 0.5, "z": [0.2, 0.1, None]}
    rows |= {"y_censored": ["left", "right", "left"], "z_censored": ["right", "left", "right"]}
    player.update_many(rows, ids="id")
    assert sides() == ["lr", "rl", "ln"]
    player.update_many({"id": [1, 0], "z": [0.3, None]}, ids="id", revise=True)
    assert sides() == ["lr", "rn", "ln"]
    player.update_many({"id": [2, 0], "y_censored": ["right", "none"]}, ids="id", revise=True)
    assert sides() == ["nr", "rn", "rn"]
    player.revise(0, {"y": 0.4, "y_censored": "left"})
    assert sides() == ["lr", "rn", "rn"]
