"""A history learnt again under a changed declaration, from a file and from a database."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import ROUTES, bandit, fresh
from tests.storage.test_storage import FIXTURES


@pytest.fixture(params=["file", "database"])
def keep(request, tmp_path):
    """Gives functions to store a bandit, and to open what is stored in another."""
    if request.param == "file":
        path = tmp_path / "file"
        return lambda x: x.save(path), lambda x, **options: x.restore(path, **options)

    connected = []

    def connect(player, **options):
        connected.append(player.connect(f"sqlite:///{tmp_path}/db", **options))
        return player

    return lambda x: x in connected or connect(x), connect


def headlines(labels="ABC", sd=1, **options):
    with pm.Model(coords={"arm": list(labels)}) as model:
        pm.Normal("y", pm.Normal("t", 0, sd, dims="arm"), 1, dims="arm")
    return arc.Bandit(model, "arm", outcome="y", random_seed=0, **options)


ROWS = pd.DataFrame({"arm": list("ABCABCAB"), "y": np.linspace(-1, 1, 8)})


def gone(expected=True):
    return pytest.warns(arc.SurpriseWarning, match="stay stored") if expected else nullcontext()


@pytest.mark.parametrize(
    "change",
    [
        {"labels": "ABCD"},
        {"labels": "CAB"},
        {"labels": "BA"},
        {"sd": 2},
        {"method": "moment"},
        {"drift": arc.Forgetting(3)},
        {"drift": arc.LinearDrift(0.9, 0.1), "labels": "CB"},
    ],
    ids=str,
)
@pytest.mark.mostly_slow
def test_a_changed_declaration_learns_by_label(change, keep):
    (store, load), old, labels = keep, headlines(), change.get("labels", "ABC")
    old.update_many(ROWS)
    made = old.choose_many(3, distinct=True)
    store(old)
    with pytest.raises(ValueError, match="different model.*relearn=True"):
        load(headlines(**change))
    with gone(len(labels) < 3):
        new = load(headlines(**change), relearn=True)
    expected = headlines(**change)
    for arm, y in ROWS.itertuples(index=False):
        expected.update(arm, y) if arm in labels else expected.advance()
    pd.testing.assert_frame_equal(new.history, expected.history)
    assert_allclose(new.scores().expected_reward, expected.scores().expected_reward, atol=1e-3)
    assert [*new.pending.values()] == [x for x in made if x.arm in labels]
    assert new.choose().id == 3


@pytest.mark.mostly_slow
def test_rows_of_a_gone_arm_come_back_with_it(keep):
    (store, load), old = keep, headlines()
    old.update_many(ROWS)
    store(old)
    with gone():
        fewer = load(headlines("AB"), relearn=True)
    fewer.update("B", 0.5)
    store(fewer)
    store(load(headlines("AB")))
    found = load(headlines("CBA"), relearn=True).history
    assert found.to_numpy().tolist() == [*ROWS.to_numpy().tolist(), ["B", 0.5]]


def shop(prices, regions):
    with pm.Model(coords={"regions": regions}) as model:
        level = pm.Normal("level", 0, 3, dims="regions")[pm.Data("region", np.zeros(1, int))]
        pm.Normal("y", level + pm.Normal("slope") * pm.Data("price", np.ones(1)), 1)
    return arc.Bandit(model, {"price": prices}, outcome="y", random_seed=0)


@pytest.mark.mostly_slow
def test_numbered_arms_go_by_their_rows_and_levels_by_their_labels(keep):
    (store, load), old = keep, shop([1.0, 2.0, 3.0], ["north", "south", "east"])
    rows = pd.DataFrame({"price": [1.0, 2, 3, 3], "region": ["north", "south", "east", "north"]})
    old.update_many(rows := rows.assign(y=[0.1, 0.2, 0.3, 0.4]))
    decision = old.choose({"region": "south"}, available=[2])
    store(old)
    with pytest.raises(ValueError, match="labels for 'region'"):
        load(shop([1.0, 2.0, 3.0], ["south", "north", "east"]))
    with gone():
        new = load(shop([3.0, 0.5, 2.0], ["west", "south", "north"]), relearn=True)
    expected = shop([3.0, 0.5, 2.0], ["west", "south", "north"])
    expected.update_many(rows.iloc[[0, 1, 3]], past=True)  # The price 1 is no longer an arm.
    pd.testing.assert_frame_equal(new.history[[*expected.history]], expected.history)
    assert (new.pending[decision.id].arm, new.pending[decision.id].inputs) == (
        0,
        {"price": 3.0, "region": 1},
    )


def test_what_a_pull_revealed_follows_the_labels(keep):
    (store, load), old = keep, headlines(reveals={"A": ["C"]})
    old.update("A", [0.1, np.nan, 0.9])
    store(old)
    new = load(headlines("DCBA", reveals={"A": ["C"]}), relearn=True)
    assert_allclose(new.scores().expected_reward, [0, 0.45, 0, 0.05])


def test_a_history_that_the_new_model_rules_out_is_refused(keep):
    (store, load), old = keep, headlines("abc")
    old.update("a", 0.5)
    store(old)
    with pytest.raises(ValueError, match="stored history: .*cannot be 0.5"):
        load(new := fresh(ROUTES["conjugate"]), relearn=True)
    assert "0 pulls" in repr(new)


@pytest.mark.mostly_slow
def test_old_and_new_declarations_serve_side_by_side(join):
    old = join(headlines())
    new = join(headlines("DBA"), relearn=True)
    new.update(old.choose(available=["B"]), 1.0)
    new.update("D", 2.0)
    with gone():
        assert old.history[["arm", "y"]].to_numpy().tolist() == [["B", 1.0]]
    old.update("A", 0.5)
    assert new.history.arm.tolist() == join(headlines("DBA")).history.arm.tolist() == list("BDA")


@pytest.mark.mostly_slow
def test_an_outcome_with_a_new_entry_needs_a_new_name(keep):
    def declare(results, name="y", **options):
        with pm.Model(coords={"arm": ["A", "B"], "result": results}) as model:
            p = pm.Dirichlet("p", np.ones((2, len(results))))
            pm.Multinomial(name, 3, p, dims=("arm", "result"))
        reward = pm.Deterministic("first", p[:, 0], model=model).name
        return arc.Bandit(model, "arm", outcome=name, reward=reward, **options)

    (store, load), old = keep, declare(["win", "loss"])
    old.update("A", [2, 1])
    store(old)
    with pytest.raises(ValueError, match="give it a new name and make it optional"):
        load(declare(["win", "draw", "loss"]), relearn=True)
    new = load(declare(["win", "draw", "loss"], "z", optional=["z"]), relearn=True)
    assert_allclose(new.summary()[["pulls", "mean"]], [[1, 1 / 3], [0, 1 / 3]])


def test_a_version_1_file_can_be_learnt_again():
    path, declare = FIXTURES / "v1-conjugate-pymc6.arc", ROUTES["conjugate"]
    old, new = fresh(declare).restore(path), bandit(declare, 4).restore(path, relearn=True)
    assert_allclose(new.scores().expected_reward[:3], old.scores().expected_reward)
    assert dict(new.pending) == dict(old.pending)


def weather(context=None, more=False):
    with pm.Model(coords={"arm": ["A", "B"]}) as model:
        heat = pm.Normal("slope") * pm.Data("heat", 0.0) if context else 0
        pm.Normal("y", pm.Normal("t", dims="arm") + heat, 1, dims="arm")
        pm.Normal("z", pm.Normal("u", dims="arm"), 1, dims="arm")
    terms = {"outcome": ["y", "z"], "optional": ["z"], "reward": "y"} if more else {"outcome": "y"}
    return arc.Bandit(model, "arm", context=context, **terms)


@pytest.mark.mostly_slow
def test_any_process_settles_revises_and_expires_any_id(join):
    old, new = join(headlines("ABC")), join(headlines("DAB"), relearn=True)
    made, own = new.choose_many(3, available=["D"]), old.choose(available=["C"])
    assert [*old.pending] == [own.id] and old.pending[0].arm == "D"
    with pytest.raises(ValueError, match="'y' cannot be inf"):
        old.update_many({"id": [0], "y": [np.inf]}, ids="id")
    old.update_many({"id": [0], "arm": ["D"], "y": [1.0]}, ids="id")
    old.update(made[1], 9.0)
    old.revise(made[1], 2.0)
    assert [x.arm for x in new.expire(0, observed=0.5)] == ["D", "C"]
    assert new.history[["arm", "y"]].to_numpy().tolist() == [["D", 1], ["D", 2], ["D", 0.5]]
    with gone():
        assert old.history[["arm", "y"]].to_numpy().tolist() == [["C", 0.5]]


@pytest.mark.mostly_slow
def test_a_dropped_input_stops_neither_declaration(join):
    old = join(weather({"heat": None}))
    old.update("A", 1.0, {"heat": 1.0})
    waiting, new = old.choose({"heat": 2.0}), join(weather(), relearn=True)
    new.update(waiting, 0.5)
    new.update(new.choose(), 0.0)
    with gone():
        assert old.history.heat.tolist() == [1, 2]
    with gone():
        assert join(weather({"heat": None})).history.heat.tolist() == [1, 2]
    assert len(new.history) == 3


@pytest.mark.mostly_slow
def test_an_export_from_the_old_declaration_keeps_what_only_the_new_one_knows(join):
    old, new = join(weather()), join(weather({"heat": 0.0}, more=True), relearn=True)
    export = {"arm": ["A"], "y": 1.0, "z": 2.0, "heat": 3.0}
    new.update_many(export, key="arm")
    for y in 1.0, 0.5:
        old.update_many(export | {"y": y}, key="arm")
        assert new.history[["y", "z", "heat"]].to_numpy().tolist() == [[y, 2, 3]]


def test_a_total_too_long_for_a_call_is_still_learnt_under_a_new_drift(join, monkeypatch):
    """Its oldest rounds go in longer steps, and are forgotten in any case."""
    drift, total = arc.LinearDrift(0.9, 0.1), {"arm": ["A"], "n": 500, "y": 250.0}
    old, new = join(headlines()), join(headlines(drift=drift), relearn=True)
    (expected := headlines(drift=drift)).update_many(total, totals="n")
    monkeypatch.setattr("pymc_arc.limits.WEIGHTED_ROUNDS", 60)
    old.update_many(total, totals="n")
    assert_allclose(*(x.summary()[["mean", "sd"]] for x in (new, expected)), atol=1e-9)


def test_a_name_whose_row_has_changed_keeps_its_old_inputs(keep):
    def declare(prices):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("slope") * pm.Data("price", [1.0]), 1)
        return arc.Bandit(
            model, pd.DataFrame({"price": prices}, ["low", "high"]), outcome="y", random_seed=0
        )

    (store, load), old = keep, declare([1.0, 2.0])
    old.update_many({"arm": ["low", "high"], "y": [1.0, 2.0]})
    store(old)
    with pytest.warns(arc.SurpriseWarning, match=r"\['high'\] have other inputs"):
        new = load(declare([1.0, 4.0]), relearn=True)
    assert_allclose(new.summary()[["pulls", "mean"]], [[1, 5 / 6], [0, 20 / 6]])
