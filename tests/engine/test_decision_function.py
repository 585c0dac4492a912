"""The ARC rule as a function that users take away."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import pymc_arc as arc
from pymc_arc.beliefs.moment import general
from pymc_arc.graphs.program import Program
from tests.declare import (
    bandit,
    clicks,
    contextual,
    fresh,
    gaussian,
    hierarchy,
    logistic,
    overdispersed,
    shared,
)


def revealing():
    gaussian()
    return {"reveals": {"a": ["b"]}}


def unknown_noise():
    sd = pm.InverseGamma("v", 4, 3, dims="arm") ** 0.5
    pm.Normal("y", pm.Normal("t", 0, sd, dims="arm"), sd, dims="arm")


def drawn_slopes():
    return contextual() | {"method": "sampling"}


def restless():
    shared()
    return {"drift": arc.LinearDrift([1, 0.9, 0.5, 0.99], 0.01)}


# How near the graphs are to the bandit's own numbers. On the moment route their rules are finer.
MODELS = dict.fromkeys([clicks, revealing, shared, unknown_noise, contextual, restless], 1e-9)
MODELS |= {hierarchy: 1e-6, drawn_slopes: 1e-6, logistic: 5e-3, overdispersed: 1e-3}
POLICIES = {
    "default": arc.ARC(doubt=0, randomize=True, min_probability=0.02),
    "paper": arc.ARC(rho=0.5, discount=0.9, randomize=True),
    "best": arc.ARC(doubt=0, goal="best", randomize=True, smooth_max=arc.two_scale),
}


def context_for(declare, x):
    return {"x": x} if declare in (contextual, drawn_slopes) else None


@cache
def served(declare, policy):
    """Return a bandit with a history, pending pulls and remembered masks."""
    player = bandit(declare, policy=POLICIES[policy], horizon=80)
    for turn in range(16):
        decision = player.choose(
            context_for(declare, turn % 5 - 1.5), available=np.arange(3) != turn % 4
        )
        if turn < 13:
            y = turn % 3 % 2
            player.update(
                decision, [y, 1, np.nan] if declare is revealing and decision.arm == "a" else y
            )
    return player


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("declare", MODELS)
@pytest.mark.mostly_slow
def test_the_graphs_give_the_numbers_of_scores(declare, policy, monkeypatch):
    monkeypatch.setattr(
        general, "_linear_rewards", lambda *_: None
    )  # The graphs take no such shortcut.
    player, context = served(declare, policy), context_for(declare, 0.7)
    decide = pickle.loads(pickle.dumps(player.decision_function()))
    now = player.evaluate_dynamics(context)
    mask, tolerance = np.array([True, False, True]), MODELS[declare]
    scores = player.scores(context, available=mask)
    for field, found in decide(context, available=mask, m=now.m, d=now.d)._asdict().items():
        assert_allclose(found, scores[field], rtol=0, atol=tolerance * scores[field].abs().max())
        assert np.array_equal(getattr(decide(context, available=mask), field), scores[field])
    assert len(decide.labels) == len(now.m)


@pytest.mark.parametrize("policy", ["default", "paper"])
@pytest.mark.parametrize("declare", [clicks, shared, logistic, hierarchy, contextual])
@pytest.mark.mostly_slow
def test_the_gradient_of_learning_is_that_by_differences(declare, policy):
    player, context = served(declare, policy), context_for(declare, 0.7)
    decide, (m, d, *_) = player.decision_function(), player.evaluate_dynamics(context)
    graph = decide.graph(context)
    assert list(graph) == ["m", "d", "f", "L", "temperature", "score", "probability"]
    assert all(x is y for x, y in zip(graph.values(), decide.graph(context).values()))
    slopes = pytensor.grad(graph["L"][0], [graph["m"], graph["d"]])
    run = Program([graph["m"], graph["d"]], [graph["L"][0], *slopes])
    apart = 0.01 * np.arange(len(m))  # Away from ties, where L has corners.
    m, d = m + apart, d * (1 + apart) if d.ndim == 1 else d
    (_, in_m, in_d), step = run(m, d), 1e-6 * np.cos(np.arange(len(m)))
    change = run(m + step, d * (1 + 1e-6))[0] - run(m - step, d * (1 - 1e-6))[0]
    assert in_m @ step + 1e-6 * (in_d * d).sum() == pytest.approx(change / 2, rel=1e-4)


def test_it_is_the_papers_algorithm_at_any_posterior():
    player = bandit(gaussian, policy=arc.ARC(rho=0.4, discount=0.9, randomize=True))
    m, d = np.array([0.3, -0.2, 0.1]), np.array([0.1, 0.8, 0.4])
    nu = softmax(m / (width := 0.4 * d.max()))
    premium = 9 * nu * (1 - nu) / (2 * width) * d**2 / (1 + d)
    found = player.decision_function()(m=m, d=d)
    assert_allclose(found, [m, premium, softmax((m + premium) / width)])


def test_the_graphs_take_the_whole_change_in_a_bent_reward():
    def declare():
        overdispersed()
        return {"reward": lambda a: a**2, "policy": arc.ARC(doubt=0)}

    player = bandit(declare)
    player.update_many({"arm": list("abcc"), "y": [0, 1, 2, 3]})
    found = player.decision_function()(m=player.evaluate_dynamics().m)
    assert_allclose(found.premium, player.scores().premium, rtol=1e-3)


def test_a_given_posterior_is_taken_at_its_word():
    doubting, trusting = (bandit(gaussian, horizon=5000, policy=arc.ARC(doubt=x)) for x in (0.1, 0))
    d = trusting.evaluate_dynamics().d
    assert_allclose(doubting.decision_function()(d=d).premium, trusting.scores().premium)
    assert (doubting.decision_function()().premium > trusting.scores().premium).all()


def test_it_is_frozen_and_holds_no_history():
    player = fresh(clicks)
    player.choose_many(3)
    decide, before = player.decision_function(), player.scores()
    size = len(pickle.dumps(decide))
    player.update_many({"arm": ["a", "b"] * 10_000, "y": [1, 0] * 10_000})
    player.choose(available=["b", "c"])
    decide().premium[:] = 0
    assert np.array_equal(decide().premium, before.premium)
    assert len(pickle.dumps(player.decision_function())) < size + 100_000  # A history is 800,000.


def test_a_frame_gives_a_row_for_each_context():
    player, xs = served(contextual, "default"), [0.5, -2.0]
    masks = np.array([[True, True, False], [False, True, True]])
    found = player.decision_function()(pd.DataFrame({"x": xs}), available=masks)
    for row, (x, mask) in enumerate(zip(xs, masks)):
        assert np.array_equal(found.premium[row], player.scores({"x": x}, available=mask).premium)
    assert player.decision_function()(pd.DataFrame({"x": []})).probability.shape == (0, 3)


@pytest.mark.parametrize(
    ("declare", "first"),
    [
        (clicks, ["p[a]", "p[b]"]),
        (shared, ["base", "lift[a]"]),
        (unknown_noise, ["t[a]", "1 / v[a]"]),
        (overdispersed, ["a[a]", "a[b]", "a[c]", "alpha_log__"]),
        (hierarchy, ["expected_reward[a]"]),
    ],
)
@pytest.mark.mostly_slow
def test_labels_say_what_m_is(declare, first):
    assert fresh(declare).decision_function().labels[: len(first)] == first


@pytest.mark.parametrize(
    ("declare", "given", "message"),
    [
        (clicks, {"m": [0.5, 0.5]}, r"shape \(3,\)"),
        (clicks, {"d": [np.nan, 1, 1]}, "finite numbers"),
        (clicks, {"m": list("abc")}, "finite numbers"),
        (clicks, {"m": [1.5, 0.5, 0.5]}, "not a posterior"),
        (gaussian, {"d": [-1, 1, 1]}, "not a posterior"),
        (shared, {"d": -np.eye(4)}, "not a posterior"),
        (shared, {"d": np.tri(4)}, "not a posterior"),
    ],
)
def test_what_is_no_posterior_is_refused(declare, given, message):
    with pytest.raises(ValueError, match=message):
        fresh(declare).decision_function()(**given)


def test_a_labelled_posterior_is_read_by_label():
    decide, m = fresh(gaussian).decision_function(), [0.1, 0.2, 0.3]
    assert decide(m=pd.Series(m, decide.labels)[::-1]).expected_reward.tolist() == m


def test_a_graph_needs_its_context():
    with pytest.raises(ValueError, match="'x' has no value"):
        fresh(contextual).decision_function().graph()


def test_other_policies_are_refused():
    with pytest.raises(ValueError, match="Only ARC"):
        bandit(clicks, policy=arc.ThompsonSampling()).decision_function()


@pytest.mark.parametrize("scale", [0.1, 1, 5])
@pytest.mark.mostly_slow
def test_dynamics_from_draws_are_functions_of_d(scale):
    player = bandit(shared, method="sampling", draws=8000)
    graphs, (m, d, *_) = player.dynamics, player.evaluate_dynamics()
    b, covariance = Program(graphs[:2], [graphs.b, graphs.sigma_sigma_t])(m, d := scale * d)
    kalman = np.array([np.outer(row, row) / (1 + row[i]) for i, row in enumerate(d)])
    assert_allclose([-b, covariance], [kalman] * 2, atol=0.05 * kalman.max())
