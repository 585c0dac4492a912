"""What corrections and drift do to the doubt, and to what is known to outlast a round."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.beliefs.test_doubt import known, normal
from tests.beliefs.without_bandit import as_rows
from tests.declare import bandit, fresh, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")

ARMS = list("cabca") * 8
Y = np.random.default_rng(0).normal(size=40).round(2)


def told(y):
    """Return a bandit whose decisions were settled together, so that its doubt is just weighed."""
    player = fresh(gaussian)
    ids = [player.choose(available=[arm]).id for arm in ARMS]
    player.update_many({"id": ids, "y": y}, ids="id")
    return player


@cache
def _mistyped():
    return told(np.r_[Y[:7], 150.0, Y[8:]])


@pytest.mark.parametrize("together", [False, True])
def test_mending_the_outcome_that_caused_a_conflict_ends_it_at_once(together):
    player, right = _mistyped().copy(), told(Y)
    assert "times the variance" in player.explain()
    if together:
        player.update_many({"id": [7], "y": [Y[7]]}, ids="id", revise=True)
    else:
        player.revise(7, float(Y[7]))
    assert player.explain() == right.explain()
    assert_allclose(player.scores(), right.scores(), atol=1e-9)


def test_a_conflict_that_corrections_bring_is_found():
    together, wrong = told(Y), told(3 * Y)
    apart = together.copy()
    together.update_many({"id": range(40), "y": 3 * Y}, ids="id", revise=True)
    for id, y in enumerate(3 * Y):
        apart.revise(id, float(y))
    assert "times the variance" in wrong.explain()
    for player in together, apart:
        assert player.explain() == wrong.explain()
        assert_allclose(player.scores(), wrong.scores(), atol=1e-9)


def test_a_correction_brings_the_next_weighing_nearer_by_its_pulls():
    knowledge = known(partial(normal, 1), rows=as_rows(zip([0, 1, 2, 0] * 10, 0.3 + 1.5 * Y)))
    doubt = knowledge.doubt
    assert doubt.due > 43 and not doubt.findings()
    for changes, due in [({}, doubt.due - 3), ({"noise": 2.0}, 0), ({"trust": 0.001}, 0)]:
        before = knowledge.at(knowledge.state, doubt._replace(**changes))
        assert before.corrected(3, 40, lambda state: state).doubt.due == due


def test_forgetting_weighs_the_doubt_within_half_a_half_life_and_trusts_the_noise():
    rows = as_rows(zip([0, 1, 2, 0] * 10, 6 * Y))
    still, fading = (
        known(partial(normal, 1), drift=x, rows=rows) for x in (None, arc.Forgetting(6))
    )
    assert (fading.doubt.due, fading.doubt.noise) == (43, 1)
    assert still.doubt.due > 43 and still.doubt.noise > 1


def test_only_recent_outcomes_count_against_the_noise():
    calm, wild = np.tile(Y, 8), 3 * np.tile(Y, 8)
    for y, is_found in [(np.r_[wild, calm], False), (np.r_[calm, wild], True)]:
        player = fresh(gaussian)
        player.update_many({"arm": ARMS * 16, "y": y})
        assert ("times the variance" in player.explain()) == is_found


def test_what_outlasts_a_round_is_each_arms_own():
    def declare():
        pm.Normal("y", pm.Normal("t", 0, np.array([0.5, 2.0, 1.0]), dims="arm"), 1, dims="arm")

    start, variance = known(declare), np.array([0.25, 4.0, 1.0])
    transition, noise = np.array([0.99, 0.6, 0.9]), np.array([0.5, 0.01, 0.3])
    drift = arc.LinearDrift(transition, noise)._sized(start.belief, start.state)
    drifting = type(start)(start.belief, start.start, start.state, drift)
    carried = transition**2 * variance
    share = drifting.survival()
    assert_allclose(share[[0, 2]], (carried / (carried + noise))[[0, 2]])
    assert_allclose(drifting.survival(by_arm=True), share)
    assert start.survival(by_arm=True) == 1


def test_taking_back_the_pulls_that_gave_a_reward_its_mean_is_noticed():
    def declare():
        pm.Exponential("y", pm.Gamma("rate", 0.5, 1, dims="arm"), dims="arm")

    player, rows = (
        bandit(declare, 2),
        pd.DataFrame({"arm": list("aaabbb"), "k": range(6), "y": 1.0}),
    )
    player.update_many(rows.assign(w=1), weights="w", key="k")
    assert_allclose(player.scores().expected_reward, 4 / 2.5)
    player.update_many(rows[:3].assign(w=0), weights="w", key="k")
    with pytest.raises(ValueError, match="infinite or undefined"):
        player.choose()
