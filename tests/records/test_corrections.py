"""Revised outcomes, restated rows, and rows that were not the bandit's choice."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import ROUTES, bandit, clicks, fresh, gaussian, shared
from tests.families import FAMILIES


def assert_same_belief(found, expected, rtol=1e-9):
    a, b = found.evaluate_dynamics(), expected.evaluate_dynamics()
    assert_allclose(a.m, b.m, rtol, 1e-12)
    assert_allclose(a.d, b.d, rtol, 1e-12)


def refuse_to_relearn(monkeypatch):
    monkeypatch.delattr("pymc_arc.engine.learner.Learner._relearn")


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize("drift", [None, arc.Forgetting(4)], ids=["still", "forgetting"])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.mostly_slow
def test_every_conjugate_family_subtracts_what_is_corrected(name, drift, monkeypatch):
    family = FAMILIES[name]
    start = family.bandit(drift=drift, policy=arc.EpsilonGreedy(1), compile=False)
    player, expected, labels = start.copy(), start.copy(), start.scores().index
    (arm, value), *others = pulls = family.pulls * 2
    wrong = next((y for x, y in others if x == arm and not np.array_equal(y, value)), value)
    made = [player.choose(available=[labels[x]]) for x, _ in [pulls[0], *pulls]]
    for decision, y in zip(made, [wrong, wrong, *(y for _, y in others)]):
        player.update(decision, y)
    refuse_to_relearn(monkeypatch)
    player.revise(made[0], None)
    player.revise(made[1].id, value)
    expected.advance()
    for x, y in pulls:
        expected.update(labels[x], y)
    assert_same_belief(player, expected)
    assert player.summary().pulls.tolist() == expected.summary().pulls.tolist()


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(("sd", "wild"), [(1, 1e15), (1e9, 2.0), (1e9, 1e15)])
@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.mostly_slow
def test_a_correction_that_would_cancel_loses_no_digits(is_shared, sd, wild, together, compile):
    def declare():
        base = pm.Normal("base", 0, sd) if is_shared else 0
        pm.Normal("y", base + pm.Normal("mu", 0, sd, dims="arm"), 1, dims="arm")

    player = bandit(declare, compile=compile)
    expected, (first, second) = player.copy(), (player.choose(available=[x]) for x in "ab")
    player.update(first, wild)
    player.update(second, wild)
    player.revise(first, None)
    if together:
        player.update_many({"id": [second.id], "y": [0.3]}, ids="id", revise=True)
    else:
        player.revise(second, 0.3)
    expected.update("b", 0.3)
    found, right = player.summary(), expected.summary()
    assert_allclose((found["mean"] - right["mean"]) / right.sd, 0, atol=1e-6)
    assert_allclose(found.sd, right.sd, rtol=1e-6)
    assert player.explain() == expected.explain()


@cache
def _shop(**options):
    def declare():
        pm.Bernoulli("buys", pm.Beta("p", 2, 40, dims="arm"), dims="arm")
        pm.Normal("spend", pm.Normal("basket", 30, 10, dims="arm"), 8, dims="arm")

    terms = {"outcome": ["buys", "spend"], "optional": ["spend"]}
    return bandit(declare, reward=lambda buys, spend: buys * spend, **terms | options)


def shop(**options):
    return _shop(**options).copy()


def revenue(visitors, buys, spend):
    return (2 + buys) / (42 + visitors) * (30 / 100 + spend / 64) / (1 / 100 + buys / 64)


def test_a_dict_changes_only_what_it_names():
    player = shop()
    first, second = player.choose_many(2, available=["a"])
    player.update(first, {"buys": 1})
    player.revise(first.id, {"spend": 35})
    assert player.scores().expected_reward["a"] == pytest.approx(revenue(1, 1, 35))
    assert (len(player.history), list(player.pending)) == (1, [second.id])
    player.revise(first, {"buys": 0, "spend": None})
    assert player.scores().expected_reward["a"] == pytest.approx(revenue(1, 0, 0))
    rows = {"id": [0, 1, 0, 1], "buys": [1, 1, None, None], "spend": [None, 1, 20, 31]}
    player.update_many(rows, ids="id", revise=True)
    assert player.history[["buys", "spend"]].to_numpy().tolist() == [[1, 20], [1, 31]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.revise(3, 1), "still pending"),
        (lambda x: x.revise(2, 1), "a row of several pulls settled it"),
        (lambda x: x.revise(9, 1), "not made by this bandit"),
        (lambda x: x.revise(-1, 1), "not made by this bandit"),
        (lambda x: x.revise("a", 1), "a Decision or its id"),
        (lambda x: x.revise(True, 1), "a Decision or its id"),
        (lambda x: x.revise(arc.Decision(0, "b", {}, 1.0), 1), "not made by this bandit"),
        (lambda x: x.revise(0, 7), "cannot be 7"),
        (lambda x: x.revise(0, np.nan), "is missing"),
        (lambda x: x.revise(0, {"Y": 1}), "not an outcome"),
        (lambda x: x.revise(0, {}), "no outcome to revise"),
        (lambda x: x.update_many({"id": [0, 1], "y": [0, 7]}, ids="id", revise=True), "Row 1"),
        (lambda x: x.update_many({"id": [1], "y": [1]}, ids="id"), "pass revise=True"),
        (lambda x: x.update_many({"arm": ["a"], "y": [1]}, revise=True), "needs `ids`"),
        (lambda x: x.update_many({"id": [3], "y": [1]}, ids="id", past=True), "leave out"),
        (lambda x: x.update_many({"arm": ["a"], "y": [1]}, key="day"), "not a column"),
        (lambda x: x.update_many({"arm": ["a"], "y": [1]}, key=[]), "`key` must be"),
        (lambda x: x.update_many({"arm": "a", "y": [1], "k": [None]}, key="k"), "is missing"),
        (lambda x: x.update_many({"arm": "a", "y": [1, 0]}, key="arm"), "Row 1: Another row"),
        (lambda x: x.update(x.pending[3], 1, actual={"price": 1}), "not an input"),
        (lambda x: x.update(x.pending[3], 1, actual="b"), "must map inputs"),
    ],
)
def test_what_cannot_be_corrected_is_refused(call, message):
    player = fresh(clicks)
    made = player.choose_many(4, available=["a"])
    player.update(made[0], 1)
    player.cancel(made[1])
    player.update_many({"arm": ["a"], "y": [1], "w": [1.25]}, weights="w")
    before = player.copy()
    with pytest.raises(ValueError, match=message):
        call(player)
    pd.testing.assert_frame_equal(player.history, before.history)
    assert list(player.pending) == [3]


@pytest.mark.parametrize("method", ["conjugate", "moment", "sampling"])
@pytest.mark.mostly_slow
def test_each_outcome_has_its_own_count(method):
    player = shop(method=method)
    day = {"arm": ["a", "b", "c"], "buys": [80, 90, 0], "spend": [2400.0, 2800, 0]}
    day["n"] = np.array([2000, 2000, 20])
    player.update_many(day, totals={"buys": "n", "spend": "buys"})
    found = player.summary()
    expected = revenue(day["n"], np.array(day["buys"]), np.array(day["spend"]))
    assert_allclose((found["mean"] - expected) / found.sd, 0, atol=0.15)
    assert found.pulls.tolist() == [2000, 2000, 20]


@pytest.mark.parametrize(
    ("row", "totals", "message"),
    [
        ({}, "n", "as a dict"),
        ({}, {"buys": "n"}, "also name the column that counts 'spend'"),
        ({}, {"buys": "n", "spent": "buys"}, "not an outcome"),
        ({}, {"buys": "buys", "spend": "buys"}, "count twice"),
        ({"m": 12}, {"buys": "n", "spend": "m"}, "10 of 12 pulls showed 'buys'"),
        ({"buys": 0}, {"buys": "n", "spend": "buys"}, "total of 'spend' must be 0"),
        ({"spend": np.nan}, {"buys": "n", "spend": "buys"}, "its total is missing"),
    ],
)
def test_counts_that_do_not_fit_are_refused(row, totals, message):
    with pytest.raises(ValueError, match=message):
        shop().update_many([{"arm": "a", "n": 10, "buys": 2, "spend": 60.0} | row], totals=totals)


MONDAY = datetime.date(2026, 3, 2)


@pytest.mark.parametrize(
    "day",
    ["2026-03-02", "2026-03-02 00:00:00", pd.Timestamp(MONDAY), np.datetime64(MONDAY)],
    ids=repr,
)
def test_a_key_is_known_whatever_its_type(day):
    player, how = fresh(clicks), {"totals": "n", "key": ["shop", "day"]}
    waiting = player.choose(available=["a"])
    player.update_many(
        pl.DataFrame({"day": [MONDAY], "shop": 7, "arm": "a", "n": 2000, "y": 80}), **how
    )
    player.update_many({"day": [day], "shop": "7.0", "arm": "a", "n": 2100, "y": 87}, **how)
    assert player.scores().expected_reward["a"] == pytest.approx(88 / 2102)
    assert list(player.pending) == [waiting.id]


@pytest.mark.parametrize("route", ROUTES)
def test_an_export_that_has_not_changed_is_neither_learnt_nor_stored(route, tmp_path):
    player = bandit(ROUTES[route], drift=arc.Forgetting(5))
    export = {"day": [1, 1, 2], "arm": ["a", "b", "a"], "n": [20, 0, 10], "y": [3, 0, 4]}
    for name in ("first", "again"):
        player.update_many(export, totals="n", key=["day", "arm"], rounds=1)
        player.save(tmp_path / name)
    assert (tmp_path / "first").read_bytes() == (tmp_path / "again").read_bytes()


@pytest.mark.parametrize("drift", [arc.Forgetting(10), arc.LinearDrift(0.9, 0.1)], ids=repr)
@pytest.mark.mostly_slow
def test_time_is_the_same_however_rows_are_split(drift):
    start, y = bandit(shared, drift=drift), np.repeat(np.linspace(-1, 1, 6), 10)
    whole, together, apart = start.copy(), start.copy(), start.copy()
    whole.update_many({"arm": "a", "y": y[::10]})
    together.update_many({"arm": "a", "y": y, "w": 0.1}, weights="w")
    for value in y:
        apart.update_many({"arm": ["a"], "y": value, "w": 0.1}, weights="w")
    assert_same_belief(together, whole)
    assert_same_belief(apart, whole)


def test_a_pull_that_begins_within_a_round_falls_on_both_sides_of_its_step():
    lone = bandit(gaussian, drift=arc.LinearDrift(0.5, 0.1))
    lone.update_many({"arm": ["b"], "y": 0.0, "w": 0.25}, weights="w")
    parts = lone.copy()
    lone.update("a", 1.0)
    parts.update_many({"arm": "a", "y": 1.0, "w": [0.75, 0.25]}, weights="w")
    assert_same_belief(lone, parts)


def pricing(prices=(3.0, 4.0), regions=("north", "south"), **options):
    with pm.Model(coords={"regions": list(regions)}) as model:
        level = pm.Normal("level", 4, 0.3, dims="regions")[pm.Data("region", np.zeros(1, int))]
        slope = pm.Normal("slope", -1, 0.2) * pm.math.log(pm.Data("price", [3.0]))
        pm.Poisson("y", pm.math.exp(level + slope))
    terms = {"outcome": "y", "reward": lambda price, y: price * y, "context": {"region": "north"}}
    return arc.Bandit(
        model, {"price": list(prices)}, random_seed=0, progressbar=False, **terms | options
    )


@pytest.mark.parametrize("method", ["moment", pytest.param("sampling", marks=pytest.mark.slow)])
def test_inputs_that_are_no_arms_are_learnt_as_if_they_were(method):
    player, wide = pricing(method=method), pricing((3.0, 4.0, 2.5, 2.99), method=method)
    waiting, made = player.choose(available=[1]), player.choose(available=[0])
    rows = {"price": [2.5, 4.0], "y": [24, 13]}
    with pytest.raises(ValueError, match="Row 0: No arm has .*past=True"):
        player.update_many(rows)
    player.update_many(rows, past=True)
    player.update(made, 19, actual={"price": 2.99, "region": "south"})
    wide.update_many(rows)
    wide.update(3, 19, {"region": "south"})
    found, expected = (x.summary({"region": "south"}).iloc[:2] for x in (player, wide))
    assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)
    assert (found.pulls.tolist(), list(player.pending)) == ([0, 1], [waiting.id])
    assert player.to_model()["y_history"].eval().shape == (3,)
    player.revise(made, 20)
    player.add_arms({"price": [2.99]})
    assert player.summary().pulls.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="price = -1.0, 'y' cannot be 3"):
        player.update_many({"price": [-1.0], "y": [3]}, past=True)


def test_another_arm_may_have_been_pulled():
    player = fresh(gaussian)
    player.update(made := player.choose(available=["a"]), 1.0, actual={"arm": "c"})
    player.revise(made, 2.0)
    assert player.scores().expected_reward.tolist() == [0, 0, 1]


@pytest.mark.parametrize("through", ["pandas", "csv", "chunks", "shuffled"])
@pytest.mark.parametrize("drift", [None, arc.Forgetting(30), arc.LinearDrift(0.99, 0.01)], ids=repr)
@pytest.mark.mostly_slow
def test_a_history_moves_whole(drift, through, tmp_path):
    def declare(prices, regions, features):
        with pm.Model(coords={"regions": regions, "feature": features}) as model:
            level = pm.Normal("level", dims="regions")[pm.Data("region", np.zeros(1, int))]
            x = pm.Data("x", np.zeros((1, 2)), dims=("row", "feature"))
            slopes = x @ pm.Normal("b", dims="feature") + pm.Normal("c") * pm.Data("price", [1.0])
            pm.Normal("y", level + slopes, 1)
        return arc.Bandit(model, {"price": prices}, outcome="y", drift=drift, random_seed=0)

    old, new = declare([1.0, 2.0], [7, 8], ["u", "v"]), declare([3.0, 2.0], [9, 8, 7], ["v", "u"])
    export = {
        "arm": [0, 1],
        "day": 1,
        "region": [0, 1],
        "u": 1,
        "v": [0, 2],
        "n": [40, 7],
        "y": 5.0,
    }
    old.advance(3)
    old.update_many(export | {"y_squares": 30.0}, totals="n", key=["day", "arm"])
    old.update_many({"arm": [0, 1], "region": 0, "u": [0, 1], "v": 1, "y": [1.0, -1]}, rounds=2)
    old.update(made := old.choose({"region": 1, "u": 1, "v": 0}), 2.0, actual={"price": 1.5})
    old.revise(made, 0.5)
    old.advance(4)
    history = old.history
    if through == "csv":
        history.drop(columns="x").to_csv(tmp_path / "history.csv", index=False)
        history = pd.read_csv(tmp_path / "history.csv")
    history = history.sample(frac=1, random_state=0) if through == "shuffled" else history
    for part in [history[:4], history[4:]] if through == "chunks" else [history]:
        new.update_many(part, past=True)
    for _ in range(2):
        before = old.summary({"region": 0, "u": 1, "v": 3}).loc[1, ["pulls", "mean", "sd"]]
        after = new.summary({"region": 2, "u": 1, "v": 3}).loc[1, ["pulls", "mean", "sd"]]
        assert_allclose(after.astype(float), before.astype(float), rtol=1e-9)
        for player in old, new:  # The key has moved too.
            row = {"arm": [1], "day": 1, "region": 1, "u": 1, "v": 2, "n": 9, "y": -3.0}
            player.update_many(row, totals="n", key=["arm", "day"])


def test_a_moved_total_is_still_a_total():
    def unknown_noise():
        pm.Normal("y", pm.Normal("mu", dims="arm"), pm.HalfNormal("sd"), dims="arm")

    old, new = fresh(gaussian), fresh(gaussian)
    old.update_many({"arm": ["a"], "n": [10], "y": [3.0]}, totals="n")
    new.update_many(old.history)
    with pytest.raises(ValueError, match="has totals"):
        new.posterior(log_likelihood=True)
    with pytest.raises(ValueError, match="sum of squares"):
        bandit(unknown_noise, method="moment").update_many(old.history)


def test_what_a_pull_revealed_moves_by_label(tmp_path):
    def declare(labels):
        with pm.Model(coords={"arm": list(labels)}) as model:
            gaussian()
        return arc.Bandit(model, "arm", outcome="y", reveals={"a": ["b"]}, random_seed=0)

    old, new = declare("abc"), declare("cbad")
    old.update("a", [1.0, 2.0, np.nan])
    old.update("c", 3.0)
    old.history.to_csv(tmp_path / "history.csv")
    new.update_many(pd.read_csv(tmp_path / "history.csv"))
    assert new.scores().expected_reward.tolist() == [1.5, 1, 0.5, 0]


@pytest.mark.parametrize("link", [False, True])
@pytest.mark.mostly_slow
def test_a_category_moves_by_label(link, tmp_path):
    def declare(results):
        with pm.Model(coords={"team": ["a", "b"], "result": results}) as model:
            dims = "team", "result"
            p = (
                pm.math.softmax(pm.Normal("z", dims=dims), -1)
                if link
                else pm.Dirichlet("p", np.ones((2, 3)), dims=dims)
            )
            pm.Categorical("y", p[pm.Data("side", [0])])
        return arc.Bandit(
            model,
            {"side": [0, 1]},
            outcome="y",
            reward=lambda y: pm.math.eq(y, results.index("win")),
            random_seed=0,
        )

    old, new = declare(["win", "draw", "loss"]), declare(["loss", "draw", "win"])
    old.update_many({"arm": [0] * 6, "y": [0, 0, 0, "win", "win", "draw"]})
    old.save(tmp_path / "file")
    relearnt = new.copy().restore(tmp_path / "file", relearn=True)
    new.update_many(old.history)
    assert new.history.y.tolist() == relearnt.history.y.tolist() == [2] * 5 + [1]


def test_a_total_cannot_be_cut_where_that_would_matter():
    old, fading = fresh(clicks), bandit(clicks, drift=arc.Forgetting(50))
    old.update_many({"arm": ["a"], "n": 100, "y": 40}, totals="n", key="arm")
    for player, history in (
        (fresh(clicks), old.history),
        (fading, old.history.drop(columns="arc_key")),
    ):
        with pytest.raises(ValueError, match="Row 0: It is part of a total"):
            player.update_many(history[:1])
        player.update_many(history[["arm", "y", "arc_weight"]][:1])
    new = fresh(clicks)
    for part in slice(1), slice(1, 2):
        new.update_many(old.history.drop(columns="arc_key")[part])
    assert_same_belief(new, old)


def test_columns_of_two_libraries_go_by_position():
    player, shown = fresh(clicks), pd.DataFrame({"arm": ["b", "a"]}).sort_values("arm")
    player.update_many({"arm": shown.arm, "y": pl.Series([1, 0])})
    assert dict(player.history.to_numpy()) == {"a": 1, "b": 0}
