"""What a record keeps, and what it counts, as arms are added and declarations change."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh


@cache
def _line(doses, drift=None):
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Normal("y", b[0] * pm.Data("dose", [1.0]) + b[1] * pm.Data("age", [0.0]), 1)
    arms = {"dose": arc.Range(0, 4) if doses is None else list(doses)}
    options = {"drift": drift, "horizon": 50, "random_seed": 0}
    return arc.Bandit(model, arms, outcome="y", context={"age": 0.5}, **options)


def line(*arguments):
    return _line(*arguments).copy()


def test_added_arms_leave_the_bandit_that_had_them_from_the_start():
    grown, whole = (line(x, arc.Forgetting(6)) for x in [(2.0, -1.0), (2.0, -1.0, 0.5)])
    for player in grown, whole:
        player.update_many(
            {"dose": [0.5, 2, 3], "y": [0.1, 0.9, 1], "k": [1, 2, 3]}, key="k", past=True
        )
        made = [player.choose({"age": x}, available=[x % 2]) for x in range(3)]
        player.update(made[2], 0.3, actual={"dose": 0.5})
        player.advance(3)
        player.cancel(made[0])
        if player is grown:
            player.add_arms({"dose": [0.5]})
        player.update(made[1], -0.4)
        player.revise(made[0], 0.7)
        player.revise(made[2], 0.2)
        player.update_many({"dose": [0.5], "y": 0.6, "k": 1}, key="k")
    pd.testing.assert_frame_equal(grown.history, whole.history)
    columns = ["pulls", "mean", "sd"]
    assert_allclose(grown.summary()[columns], whole.summary()[columns])


def test_a_point_of_a_space_settles_its_own_decision():
    player = line(None)
    made = player.choose_many(3, pd.DataFrame({"age": [1.0, 2.0, 3.0]}))
    doses = [x.inputs["dose"] for x in made]
    with pytest.raises(ValueError, match="Row 1: Its 'dose' is not"):
        player.update_many({"id": [2, 0], "dose": [doses[2], doses[0] + 0.1], "y": 0}, ids="id")
    player.update({"dose": 0.123}, 0.1)
    player.update_many({"dose": [0.456, doses[1]], "age": [1.0, 2.0], "y": [0.2, 0.3]})
    player.update(made[2].arm, 0.4, {"age": 3.0})
    assert list(player.pending) == [0]
    player.revise(made[1], 0.5)
    with pytest.raises(ValueError, match="not made by this bandit"):
        player.revise(arc.Decision(1, (0.123,), {"dose": 0.123}, 1.0), 0.0)
    expected = [[0.123, 0.5, 0.1], [0.456, 1, 0.2], [doses[1], 2, 0.5], [doses[2], 3, 0.4]]
    assert_allclose(player.history[["dose", "age", "y"]], expected)


def test_a_decision_that_was_lost_in_a_restore_cannot_revise_its_namesake(tmp_path):
    player = fresh(clicks)
    player.update(kept := player.choose(available=["a"]), 0)
    player.save(tmp_path / "file")
    lost = player.choose(available=["a"])
    restored = fresh(clicks).restore(tmp_path / "file")
    restored.update(namesake := restored.choose(available=["a"]), 0)
    for each in restored, restored.copy():
        with pytest.raises(ValueError, match="is lost"):
            each.revise(lost, 1)
    restored.revise(kept, 1)
    assert restored.history.y.tolist() == [1, 0]
    restored.revise(namesake, 1)


def test_only_the_stored_rows_that_are_impossible_now_are_left_out(tmp_path):
    def declare(noise):
        with pm.Model() as model:
            dose = pm.Data("dose", [1.0])
            pm.Normal("y", pm.Normal("b") * dose, noise(dose))
        return arc.Bandit(model, {"dose": [1.0, 2.0]}, outcome="y", random_seed=0)

    old, dose = declare(lambda x: 1), np.array([3, -1, 1, 0.5, -2, 3, -1, 4, -3.0])
    old.update_many({"dose": dose, "y": (y := dose / 2 + 0.25)}, past=True)
    old.save(tmp_path / "file")
    with pytest.warns(arc.SurpriseWarning, match="4 rows stay stored"):
        new = declare(lambda x: x).restore(tmp_path / "file", relearn=True)
    slope = (y / dose)[dose > 0].sum() / (1 + 5)
    assert_allclose(new.scores().expected_reward, [slope, 2 * slope])


@cache
def _shop(outcomes):
    def declare():
        pm.Bernoulli("buys", pm.Beta("p", 2, 8, dims="arm"), dims="arm")
        pm.Normal("spend", pm.Normal("basket", 3, 2, dims="arm"), 1, dims="arm")

    return bandit(declare, outcome=list(outcomes), optional=list(outcomes[1:]), reward="buys")


def test_a_restated_total_keeps_an_undeclared_outcome_only_while_that_fits(tmp_path):
    new, old = _shop(("buys", "spend")).copy(), _shop(("buys",)).copy()
    rows = {"arm": list("cab"), "n": 20, "buys": [4, 5, 6], "spend": [8.0, 15.0, 24.0]}
    new.update_many(rows, totals={"buys": "n", "spend": "buys"}, key="arm")
    with pytest.raises(ValueError, match="has totals"):
        new.posterior(2, log_likelihood=True)
    new.save(tmp_path / "first")
    old.restore(tmp_path / "first", relearn=True)
    old.update_many({"arm": ["b", "a"], "n": [6, 4], "buys": [6, 3]}, totals="n", key="arm")
    old.update_many({"arm": ["c"], "buys": 1, "w": 9}, weights="w", key="arm")
    old.save(tmp_path / "second")
    found = new.restore(tmp_path / "second", relearn=True).history
    sums = found[["buys", "spend"]].mul(found.arc_weight, axis=0).groupby(found.arm).sum()
    assert_allclose(sums, [[3, 0], [6, 24], [9, 0]])


def test_a_context_by_arm_need_agree_only_at_the_arm_pulled(tmp_path):
    def declare(labels):
        with pm.Model(coords={"arm": list(labels)}) as model:
            x = pm.Data("x", np.zeros(len(labels)), dims="arm")
            pm.Normal("y", pm.Normal("b") * x, 1, dims="arm")
        return arc.Bandit(model, "arm", outcome="y", context={"x": None}, random_seed=0)

    old = declare("abc")
    for arm in "cb":
        old.choose({"x": np.array([1.0, 2.0, 3.0])}, available=[arm])
    with pytest.raises(ValueError, match="Row 1: Its 'x' is not"):
        old.update_many({"id": [0, 1], "x": [[1.0, 2, 3], [1.0, 9, 3]], "y": 0.0}, ids="id")
    old.update_many({"id": [1, 0], "x": [[9.0, 2, 9], [9.0, 9, 3]], "y": [1.0, 2.0]}, ids="id")
    old.save(tmp_path / "file")
    new = declare("cdab").restore(tmp_path / "file", relearn=True)
    found = new.scores({"x": np.ones(4)}).expected_reward
    assert_allclose(found, (2 * 1 + 3 * 2) / (1 + 2**2 + 3**2))


def test_a_correction_is_checked_for_surprises_like_a_new_outcome():
    player = line((2.0, -1.0))
    player.update(made := player.choose(), 0.5)
    with pytest.warns(arc.SurpriseWarning):
        player.copy().revise(made, 1e6)
    with warnings.catch_warnings(action="error"), pytest.raises(arc.SurpriseWarning):
        player.update_many({"id": [made.id], "y": 1e6}, ids="id", revise=True)
    assert player.history.y.tolist() == [0.5]
