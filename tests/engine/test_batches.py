"""Batches, copies and added arms leave a bandit where single calls would."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc import limits
from tests.declare import bandit, clicks, fresh

AGES = pd.DataFrame({"age": [1.0, -2.0, 0.5, 3.0]})
MASKS = np.array([[1, 1, 0, 1], [0, 1, 1, 1], [1, 1, 1, 1], [1, 0, 1, 1]], bool)
DOSES = [3.0, 1.0, 2.0, 0.5]


def dosed():
    dose, age = pm.Data("dose", [1.0]), pm.Data("age", [0.0])
    b = pm.Normal("b", [0.2, 0.1, 0], [1, 0.5, 0.7])
    pm.Normal("y", b[0] + (b[1] + b[2] * age) * dose, 1.5)
    return {"context": {"age": 0.4}, "policy": arc.ARC(randomize=True), "horizon": 50}


@cache
def _built(count):
    return bandit(dosed, arms={"dose": DOSES[:count]})


def started(count=4):
    player = _built(count).copy()
    player.update_many({"arm": [2, 0], "age": [1.0, -0.5], "y": [0.5, 1.0]})
    player.choose({"age": 2.0}, available=[1])
    return player


def shown(decisions):
    return [(x.id, x.arm, x.inputs, pytest.approx(x.probability)) for x in decisions]


@pytest.mark.parametrize("distinct", [False, True])
def test_a_batch_is_its_decisions_in_turn(distinct):
    masks = MASKS[:3] if distinct else MASKS
    batched, single, made = started(), started(), []
    for age, mask in zip(AGES["age"], masks):
        mask = mask & ~np.isin(range(4), [x.arm for x in made if distinct])
        chances = single.scores({"age": age}, available=mask)["probability"]
        made.append(single.choose({"age": age}, available=mask))
        assert made[-1].probability == pytest.approx(chances[made[-1].arm])
    found = batched.choose_many(len(masks), AGES[: len(masks)], available=masks, distinct=distinct)
    assert [(x.id, x.arm, x.inputs, x.probability) for x in found] == shown(made)
    assert_allclose(batched.scores(), single.scores())


def test_a_batch_that_fails_midway_leaves_no_trace():
    options = {"policy": arc.EpsilonGreedy(1.0), "arms": {"dose": DOSES}, "horizon": 10}
    player = bandit(dosed, budgets={"pulls": arc.Budget(lambda dose: 1 + 0 * dose, 10)}, **options)
    player.choose()
    twin = player.copy()
    with pytest.raises(arc.NoArmError, match="Only 9 of 10 decisions"):
        player.choose_many(10)
    pd.testing.assert_frame_equal(player.scores(), twin.scores())
    assert [x.arm for x in player.choose_many(9)] == [x.arm for x in twin.choose_many(9)]


def test_added_arms_are_as_if_declared_and_what_was_pending_stays_so():
    grown, whole = started(3), started()
    grown.add_arms({"dose": DOSES[3:]})
    assert_allclose(grown.scores({"age": -1.0}), whole.scores({"age": -1.0}))
    for player in grown, whole:
        player.update(player.pending[0], 2.0)
        player.update(3, -1.0)
    pd.testing.assert_frame_equal(grown.summary(), whole.summary())


def test_a_new_seed_changes_the_copys_choices_and_not_the_originals():
    def arms(player):
        return [x.arm for x in player.choose_many(15)]

    player, untouched = started(), started()
    first, again, other, same = (arms(player.copy(seed)) for seed in (1, 1, 2, None))
    assert first == again != other and first != same
    assert same == arms(player) == arms(untouched)


def test_a_copy_knows_what_was_cancelled_and_the_original_is_not_revised_with_it():
    player = started()
    player.cancel(decision := player.pending[0])
    twin = player.copy()
    twin.revise(decision, 3.0)
    assert twin.history[["arm", "age", "y"]].iloc[-1].tolist() == [1, 2, 3]
    player.revise(decision, -1.0)
    assert (twin.history["y"].iloc[-1], player.history["y"].tolist()) == (3, [0.5, 1, -1])


def test_no_more_than_the_limit_may_be_pending(monkeypatch):
    monkeypatch.setattr(limits, "PENDING", 3)
    player = fresh(clicks)
    player.choose()
    with pytest.raises(ValueError, match="pending"):
        player.choose_many(3)
    player.choose_many(2)
    with pytest.raises(ValueError, match="pending"):
        player.choose()
    assert list(player.pending) == [0, 1, 2]


@pytest.mark.parametrize(
    "options", [{"totals": "n"}, {"weights": "n"}, {"key": "n"}, {"past": True}], ids=str
)
def test_ids_go_with_no_other_way_of_counting_rows(options):
    player = started()
    with pytest.raises(ValueError, match="With `ids`"):
        player.update_many({"id": [0], "y": [1.0], "n": [2]}, ids="id", **options)


@pytest.mark.slow
def test_a_censored_outcome_keeps_what_is_pending_and_arms_can_still_be_added():
    def learnt(player):
        player.update(2, {"y": 1.0, "y_censored": "right"})
        return player

    options = {"method": "moment", "policy": arc.ARC(doubt=0)}
    early = bandit(dosed, arms={"dose": DOSES[:3]}, **options)
    late = learnt(bandit(dosed, arms={"dose": DOSES}, **options))
    for age in AGES["age"]:
        early.choose({"age": age}, available=[1])
        late.choose({"age": age}, available=[1])
    early.scores()
    learnt(early).add_arms({"dose": DOSES[3:]})
    assert_allclose(early.scores(), late.scores(), atol=1e-3)
    assert_allclose(learnt(early).scores(), learnt(late).scores(), atol=0.01)


@pytest.mark.slow
def test_pending_pulls_are_measured_again_on_a_new_route():
    early, late = (bandit(dosed, arms={"dose": DOSES}, draws=500) for _ in range(2))
    late.update(2, {"y": 0.0, "y_censored": "right"})
    for player in early, late:
        player.choose_many(4, AGES, available=[0])
    early.update(2, {"y": 0.0, "y_censored": "right"})
    assert early.method == "sampling"
    assert_allclose(early.scores(), late.scores(), rtol=1e-6)
