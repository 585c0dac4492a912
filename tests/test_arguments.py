"""Each simple argument of a bandit's methods is checked at its edge, and passed on."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.bandit import detach
from tests.declare import bandit, clicks, contextual, fresh

ROW = {"arm": ["a"], "y": [1], "id": [0], "n": [1]}
REFUSED = {
    "`n`": [lambda x: x.choose_many(-1), lambda x: x.allocation(0), lambda x: x.allocation(1.5)],
    "`distinct`": [lambda x: x.choose_many(1, distinct="no")],
    "decisions in a batch": [lambda x: x.choose_many(100_001)],
    "`age`": [lambda x: x.expire(-1)],
    "`rounds`": [lambda x: x.advance(-1), lambda x: x.update_many(ROW, rounds=-1)],
    "`draws`": [lambda x: x.posterior(0)],
    "takes a Decision": [lambda x: x.cancel(0)],
    "`past`": [
        lambda x: x.update_many(ROW, past="no"),
        lambda x: x.update_many(ROW, ids="id", past=True),
        lambda x: x.update_many(ROW, ids="id", key="n"),
    ],
    "`revise`": [
        lambda x: x.update_many(ROW, revise=True),
        lambda x: x.update_many(ROW, ids="id", revise="no"),
    ],
    "no `totals` or `weights`": [
        lambda x: x.update_many(ROW, ids="id", totals="n"),
        lambda x: x.update_many(ROW, ids="id", weights="n"),
    ],
    "`relearn`": [
        lambda x: x.restore("absent.arc", relearn="no"),
        lambda x: x.connect("sqlite://", relearn="no"),
    ],
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_argument_beyond_its_edge_is_refused(message):
    player = fresh(clicks)
    player.choose(available=["a"])
    for call in REFUSED[message]:
        with pytest.raises(ValueError, match=message):
            call(player)
    assert (len(player.pending), len(player.history)) == (1, 0)


def test_rounds_may_be_none_and_a_copy_keeps_the_declaration():
    policy = arc.ThompsonSampling()
    player = bandit(clicks, drift=arc.Forgetting(1), policy=policy, horizon=np.int64(7))
    assert player.choose_many(0) == []
    decision = player.choose(available=["a"])
    player.update_many({"id": [decision.id], "y": [1]}, ids="id", rounds=0)
    for rounds, kept in ([0], 1), ([], 1 / 2), ([2], 1 / 8):
        player.advance(*rounds)
        assert_allclose(player.scores()["expected_reward"]["a"], (1 + kept) / (2 + kept))
    for other in player, copy.copy(player), pickle.loads(pickle.dumps(player)):
        assert (other.policy, other.horizon, len(other.history)) == (policy, 7, 1)
    with pytest.raises(ValueError, match="`horizon`"):
        bandit(clicks, horizon=0)


def test_a_seed_of_zero_reseeds_a_copy_and_a_study_gets_its_own_generator():
    player = fresh(clicks, 5)

    def arms(x):
        return [decision.arm for decision in x.choose_many(12)]

    expected = arms(player.copy())
    assert arms(player.copy(0)) == arms(fresh(clicks, 0)) != expected
    assert detach(player)[1].random() == detach(player)[1].random()
    assert arms(copy.copy(player)) == arms(player) == expected


def test_a_context_and_the_available_arms_reach_every_report():
    player, context = fresh(contextual), {"x": -3.0}
    player.update_many({"which": [0, 1, 2], "x": [1.0] * 3, "y": [2.0, -2.0, 1.0]})
    right = -3 * np.array([1, -1, 0.5])
    assert_allclose(player.evaluate_dynamics(context).f, right)
    drawn = player.posterior(400, rewards=True, context=context)["posterior"]
    assert_allclose(drawn["expected_reward"], -3 * drawn["slope"].to_numpy())
    assert player.recommend(context, available=[0, 2]).arm == 2
    assert player.allocation(1, context, available=[0, 2]).idxmax() == 2
    made = player.choose_many(2, pd.DataFrame({"x": [-30.0, 30]}), available=[1, 2])
    assert [x.arm for x in made] == [1, 2]
    assert player.expire(0) == made and len(player.history) == 3
