"""Forgetting and linear drift."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import premium
from tests.beliefs.conjugate.test_families import assert_dynamics_match_updates, learnt
from tests.declare import bandit, clicks, gaussian, shared
from tests.families import FAMILIES

TURN = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.0, 1.0]])
SHOCK = np.array([[0.1, 0.05, 0.0], [0.05, 0.2, 0.0], [0.0, 0.0, 0.0]])


@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.parametrize(
    ("transition", "noise"), [(TURN, SHOCK), (0.9, [0.1, 0.2, 0.0]), (TURN, 0.1)]
)
@pytest.mark.mostly_slow
def test_linear_drift_is_a_kalman_filter(method, transition, noise):
    player, rng = (
        bandit(gaussian, drift=arc.LinearDrift(transition, noise), method=method),
        np.random.default_rng(0),
    )
    a, q = (x if np.ndim(x) == 2 else np.eye(3) * x for x in (transition, noise))
    m, d = np.zeros(3), np.eye(3)
    for t in range(30):
        y, gain = rng.normal(), d[:, t % 2] / (d[t % 2, t % 2] + 1)
        player.update("ab"[t % 2], y)
        m, d = a @ (m + gain * (y - m[t % 2])), a @ (d - np.outer(gain, d[t % 2])) @ a.T + q
    player.advance(11)
    for _ in range(11):
        m, d = a @ m, a @ d @ a.T + q
    found = player.evaluate_dynamics()
    assert_allclose(found.m, m, atol=1e-6)
    assert_allclose(found.d if found.d.ndim == 2 else np.diag(found.d), d, atol=1e-6)


@pytest.mark.parametrize("name", ["normal", "linear", "uniform_binomial"])
@pytest.mark.parametrize("drift", [arc.Forgetting(3), arc.LinearDrift(0.8, 0.3)])
@pytest.mark.mostly_slow
def test_the_dynamics_include_the_drift(name, drift):
    if name == "uniform_binomial" and isinstance(drift, arc.LinearDrift):
        drift = arc.Forgetting(1)
    player = learnt(name, FAMILIES[name].bandit(drift=drift))
    assert np.abs(player.evaluate_dynamics().mu).max() > 0
    forgets = isinstance(drift, arc.Forgetting)
    belief = FAMILIES[name].belief("forgetting" if forgets else "diagonal")
    start = belief.start(0, None)

    def one_round(state):
        if forgets:
            return belief.forget(state, start, 0.5 ** (1 / drift.half_life), None)
        ones = np.ones(len(state[0]))
        return belief.diffuse(state, drift.transition * ones, drift.noise * ones)

    assert_dynamics_match_updates(name, player, belief, one_round, 1500)


def test_a_set_temperature_uses_the_general_learning_function():
    player = bandit(
        gaussian, drift=arc.LinearDrift(TURN, SHOCK), policy=arc.ARC(temperature=0.5, discount=0.5)
    )
    player.update("a", 2.0)
    graphs, values = player.dynamics, player.evaluate_dynamics()
    general = premium.general(graphs, pt.constant(0.5), arc.shannon)
    [expected] = evaluate(general, given={graphs.m: values.m, graphs.d: values.d})
    assert_allclose(player.scores()["premium"], expected)


@pytest.mark.parametrize("method", ["conjugate", "moment", "sampling"])
def test_forgetting_weights_each_outcome_by_its_age(method):
    player, ys = bandit(clicks, drift=arc.Forgetting(10), method=method), [1] * 30 + [0] * 10
    player.update_many({"arm": "a", "y": ys[:20]})
    for y in ys[20:]:
        player.update("a", y)
    weights = 0.5 ** (np.arange(40, 0, -1) / 10)
    tolerance = 1e-12 if method == "conjugate" else 0.015
    assert player.summary()["mean"]["a"] == pytest.approx(
        (1 + weights @ ys) / (2 + weights.sum()), abs=tolerance
    )
    player.advance(10_000)
    assert_allclose(player.summary()[["mean", "sd"]], [[0.5, 12**-0.5]] * 3, atol=2 * tolerance)


@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.slow
def test_long_forgetting_with_an_arm_never_pulled(method):
    player = bandit(shared, drift=arc.Forgetting(5), method=method)
    player.update_many({"arm": ["a", "b"] * 1500, "y": 1.0})
    eigenvalues = np.linalg.eigvalsh(player.evaluate_dynamics().d)
    assert 0.01 < eigenvalues.min() <= eigenvalues.max() < 1 + 1e-9
    assert np.isfinite(player.scores()).all(axis=None)


def test_forgetting_keeps_a_zero_sum():
    def declare():
        pm.Normal("y", pm.ZeroSumNormal("effect", dims="arm"), 1, dims="arm")

    player = bandit(declare, drift=arc.Forgetting(5))
    player.update_many({"arm": ["a"] * 200, "y": 1.0})
    assert player.summary()["mean"].sum() == pytest.approx(0, abs=1e-10)


@pytest.mark.slow
def test_declared_drift_wins_when_the_best_arm_changes():
    rates = np.where(np.arange(400)[:, None] < 200, [0.7, 0.4, 0.2], [0.3, 0.4, 0.7])
    truth = {"p": np.broadcast_to(rates, (25, 400, 3))}
    lost = [
        arc.simulate(
            bandit(clicks, drift=drift, horizon=400),
            {"ARC": arc.ARC()},
            runs=25,
            truth=truth,
            random_seed=0,
            progressbar=False,
        )
        .regret[0, :, -1]
        .mean()
        for drift in (arc.Forgetting(50), None)
    ]
    assert lost[0] < 0.8 * lost[1]


def test_an_explosive_transition_is_refused_when_it_overflows():
    player = bandit(gaussian, drift=arc.LinearDrift(2, 1))
    with pytest.raises(ValueError, match="overflows"):
        player.advance(5000)
    assert_allclose(player.summary()["sd"], 1)


def test_a_little_forgetting_only_reweights_the_draws():
    drift = arc.Forgetting(1000)
    players = [bandit(shared, drift=drift, method=x) for x in ("conjugate", "sampling")]
    moves = []
    for player in players:
        player.update("a", 1.0)
        before = player.summary()[["mean", "sd"]]
        player.advance(400)
        moves.append((player.summary()[["mean", "sd"]] - before).loc["a"])
    assert_allclose(moves[1], moves[0], rtol=0.15)
