"""The weight W knows how long learning lasts."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, gaussian, hierarchy, logistic, shared


def relative(declare, drift, policy=None, **options):
    """The premium under drift, over that for a W of 1."""
    unit, own = (
        bandit(declare, policy=(policy or arc.ARC)(**more), **options | extra).scores().premium
        for more, extra in [
            ({"discount": 0.5} | ({} if policy else {"doubt": 0}), {"horizon": None}),
            ({} if policy else {"doubt": 0}, {"drift": drift}),
        ]
    )
    return (own / unit).to_numpy()


def geometric(rate, left):
    return sum(rate**s for s in range(1, left + 1))


@pytest.mark.parametrize("policy", [None, arc.KnowledgeGradient])
@pytest.mark.parametrize(("horizon", "left"), [(50, 49), (None, 50)])
@pytest.mark.parametrize("declare", [clicks, shared, logistic, hierarchy])
@pytest.mark.mostly_slow
def test_forgetting_discounts_by_the_half_life(declare, horizon, left, policy):
    found = relative(declare, arc.Forgetting(10), policy, horizon=horizon)
    assert_allclose(found, geometric(0.5**0.1, left))


@pytest.mark.parametrize("r", [0, 0.9, -0.9, 1])
@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.parametrize("declare", [gaussian, shared])
@pytest.mark.mostly_slow
def test_a_transition_discounts_by_its_square(declare, method, r):
    found = relative(declare, arc.LinearDrift(r, 1 - r**2), horizon=200, method=method)
    assert_allclose(found, geometric(r**2, 199), atol=1e-12)


def test_noise_drowns_what_is_learnt_of_a_random_walk():
    assert_allclose(relative(gaussian, arc.LinearDrift(1, 0.25), horizon=200), geometric(0.8, 199))


def simulated_reward():
    gaussian()
    return {"reward": lambda y: y + 1e-3 * pm.math.tanh(y - y.mean())}


@pytest.mark.parametrize(
    ("declare", "method", "tolerance"),
    [(gaussian, "conjugate", 1e-9), (gaussian, "moment", 1e-9), (simulated_reward, "auto", 0.1)],
)
@pytest.mark.mostly_slow
def test_each_unknown_fades_at_its_own_rate(declare, method, tolerance):
    r = np.array([0, 0.9, 1])
    found = relative(declare, arc.LinearDrift(r, 1 - r**2), horizon=20, method=method)
    assert_allclose(found, [geometric(x**2, 19) for x in r], rtol=tolerance, atol=tolerance)


def test_a_shared_term_that_is_new_each_round_shortens_nothing():
    drift = arc.LinearDrift([0, 1, 1, 1], [1, 0, 0, 0])
    assert_allclose(relative(shared, drift, horizon=200), 199)


def test_a_rotation_keeps_what_is_learnt():
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0.5]])
    found = relative(gaussian, arc.LinearDrift(turn, [0, 0, 0.75]), horizon=30)
    assert_allclose(found, [29, 29, geometric(0.25, 29)])


@pytest.mark.parametrize("drift", [arc.LinearDrift(0.98, 1 - 0.98**2), arc.LinearDrift(1, 0.02)])
@pytest.mark.mostly_slow
def test_restless_arms_lose_less_than_under_thompson_sampling(drift):
    policies = {"ARC": arc.ARC(), "Thompson": arc.ThompsonSampling()}
    player = bandit(gaussian, 5, drift=drift, horizon=500)
    found = arc.simulate(player, policies, runs=200, random_seed=0, progressbar=False)
    ours, theirs = found.regret[:, :, -1].mean("run")
    assert ours < 0.78 * theirs
