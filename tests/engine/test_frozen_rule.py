"""A decision function keeps all that the bandit's own scores depend on, and mixes up no calls."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from tests.declare import bandit, logistic

FIELDS = ["expected_reward", "premium", "probability"]
DOSES = np.array([3.0, 1.0, 2.0])
SEEN = {"arm": [2, 0, 0, 1], "age": [1.0, -0.5, 2.0, 0.3], "y": [2.5, 2.0, 4.0, 1.0]}


def dosed():
    dose, age = pm.Data("dose", [1.0]), pm.Data("age", [0.0])
    b = pm.Normal("b", [0.2, 1, 0], [1, 0.5, 0.7])
    pm.Normal("y", b[0] + (b[1] + b[2] * age) * dose, 1.5)
    return {"arms": {"dose": DOSES}, "context": {"age": 0.4}}


def under_way(**options):
    player = bandit(dosed, horizon=30, **options)
    player.update_many(SEEN | {"n": [1, 3, 2, 1]}, weights="n")
    player.cancel(player.choose(available=[0, 1]))  # Its mask is remembered.
    player.choose({"age": -1.0}, available=[2])
    player.choose({"age": 1.5}, available=[1])
    return player


@cache
def randomised():
    return under_way(policy=arc.ARC(doubt=0, randomize=True))


@pytest.mark.parametrize("goal", ["total", "best"])
def test_it_knows_what_was_spent_played_and_pending_and_nothing_later(goal):
    player = under_way(policy=arc.ARC(goal=goal), budgets={"drug": arc.Budget("dose", 55)})
    expected, decide = player.scores({"age": 0.8})[FIELDS].T, player.decision_function()
    player.update_many(SEEN)
    player.choose_many(2, {"age": 3.0})
    assert_allclose(decide({"age": 0.8}), expected, rtol=1e-12)
    if goal == "total":  # The pulls used 18, and 21 rounds are left after the two pending ones.
        assert DOSES @ decide({"age": 0.8}).probability == pytest.approx((55 - 18 - 2 - 1) / 21)


def test_each_context_and_mask_has_its_own_answer_at_a_given_posterior():
    player = randomised()
    decide, now = player.decision_function(), player.evaluate_dynamics()
    for age, available in (0.8, None), (0.8, [1, 2]), (-2.0, [1, 2]), (0.8, [0, 1]), (0.8, None):
        expected = player.scores({"age": age}, available=available)[FIELDS].T
        assert_allclose(decide({"age": age}, available=available, d=now.d), expected, atol=1e-9)
    masks, m = np.array([[False, True, True], [True, True, False]]), np.array([0.5, -1.0, 2.0])
    found = decide(pd.DataFrame({"age": [-2.0, 0.8]}), available=masks, m=m, d=now.d / 3)
    assert_allclose(found.expected_reward, 0.5 + np.outer([-5, 0.6], DOSES))
    second = decide({"age": 0.8}, available=[0, 1], m=m, d=now.d / 3)
    assert_allclose(np.array(found)[:, 1], second)


def test_each_context_has_its_own_graphs_and_dynamics():
    player = randomised()
    decide = player.decision_function()
    for age in 0.8, -2.0:
        graph, now = decide.graph({"age": age}), player.evaluate_dynamics({"age": age})
        given = {graph["m"]: now.m, graph["d"]: now.d}
        found = evaluate(graph["f"], graph["score"], graph["probability"], given=given)
        scores = player.scores({"age": age})
        assert_allclose(found, scores[["expected_reward", "score", "probability"]].T, atol=1e-9)
        design = np.column_stack([np.ones(3), DOSES, age * DOSES])
        steps = [np.outer(now.d @ x, now.d @ x) / (x @ now.d @ x + 1.5**2) for x in design]
        assert_allclose(now.f, design @ now.m)
        assert_allclose([now.sigma_sigma_t, -now.b], [steps, steps], atol=1e-12)
    graphs = player.dynamics
    [f] = evaluate(graphs.f, given={graphs.m: now.m})
    assert_allclose(f, player.scores()["expected_reward"])


def test_a_labelled_covariance_is_read_by_label_on_both_axes():
    decide, d = randomised().decision_function(), randomised().evaluate_dynamics().d
    shuffled = pd.DataFrame(d, decide.labels, decide.labels).iloc[[1, 2, 0], [2, 1, 0]]
    assert_allclose(decide(d=shuffled), decide(d=d))


@pytest.mark.slow
def test_it_keeps_the_history_against_which_chances_of_safety_are_corrected():
    player = bandit(logistic, guardrails=[arc.Guardrail(lambda y: y > 0.2)], horizon=40)
    player.update_many({"arm": list("aaaaabbc"), "y": [0, 0, 0, 0, 0, 1, 0, 0]})
    found = player.decision_function()()  # It is asked first, so that nothing is cached for it.
    twin = bandit(logistic, guardrails=[arc.Guardrail(lambda y: y > 0.2)], horizon=40)
    twin.update_many(player.history)
    assert_allclose(found, twin.scores()[FIELDS].T, rtol=1e-9)
