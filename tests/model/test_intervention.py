"""A Deterministic that a simulation sets is set everywhere that it is used."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit

TRUTH = {"harm": np.array([0.5, 3.0, -1.0]), "gain": np.array([1.0, 9.0, -2.0])}


def declare():
    b = pm.Normal("b", 0, 5, dims="arm")
    gain = pm.Deterministic("gain", 2 * b, dims="arm")
    harm = pm.Deterministic("harm", 3 * b, dims="arm")
    pm.Normal("y", gain + harm, dims="arm")
    return {"reward": lambda y, harm: y - 2 * harm}


def played(found, truth=TRUTH):
    policies, quiet = {"even": arc.EpsilonGreedy(1.0)}, {"random_seed": 0, "progressbar": False}
    return arc.simulate(found, policies, runs=8, horizon=2, truth=truth, **quiet).isel(policy=0)


@pytest.mark.parametrize("order", [1, -1])
def test_two_that_are_set_give_the_outcome_and_the_reward(order):
    result = played(bandit(declare), dict([*TRUTH.items()][::order]))
    rewards = TRUTH["gain"] - TRUTH["harm"]
    assert_allclose(result["regret"], (rewards.max() - rewards[result["choice"]]).cumsum(axis=1))


def test_a_guardrail_is_judged_by_what_is_set():
    guardrail = arc.Guardrail(lambda harm: harm < 2)
    result = played(bandit(declare, guardrails=[guardrail]))
    assert (result["choice"] == 1).any()
    assert (result["unsafe"] == (result["choice"] == 1)).all()
