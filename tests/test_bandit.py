"""The bandit's members, on every route."""

import copy
import dataclasses

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.declare import ROUTES, bandit, clicks, fresh, play

on_every_route = pytest.mark.parametrize("route", ROUTES)


@on_every_route
@pytest.mark.mostly_slow
def test_a_seed_repeats_a_run(route):
    first, second = (bandit(ROUTES[route], random_seed=np.random.default_rng(4)) for _ in range(2))
    assert first.method == route
    assert play(first, 40) == play(second, 40)


@on_every_route
def test_looking_changes_nothing(route):
    watched, alone = fresh(ROUTES[route]), fresh(ROUTES[route])
    for seed in range(3):
        watched.scores(), watched.summary(), watched.posterior(10), watched.evaluate_dynamics()
        assert play(watched, 5, seed=seed) == play(alone, 5, seed=seed)


@on_every_route
def test_a_copy_is_independent(route):
    original = fresh(ROUTES[route])
    decision, before = original.choose(), original.summary()
    for twin in (original.copy(), copy.deepcopy(original)):
        twin.update(decision, 1)
        assert (len(twin.history), len(twin.pending)) == (1, 0)
    assert list(original.pending) == [decision.id]
    pd.testing.assert_frame_equal(original.summary(), before)


@on_every_route
def test_the_posterior_is_what_arviz_expects(route):
    player = fresh(ROUTES[route])
    play(player, 10)
    posterior = player.posterior(200)
    name = {"conjugate": "p", "moment": "a", "sampling": "z"}[route]
    assert type(posterior).__name__ == ("DataTree" if az.__version__ >= "1" else "InferenceData")
    assert posterior["posterior"][name].dims == ("chain", "draw", "arm")
    assert f"{name}[b]" in az.summary(posterior, kind="stats").index
    assert az.plot_forest(posterior) is not None
    plt.close("all")


@on_every_route
def test_dynamics_are_graphs_of_m_and_d(route):
    player = fresh(ROUTES[route])
    graphs, values = player.dynamics, player.evaluate_dynamics()
    run = pytensor.function(
        [graphs.m, graphs.d], list(graphs[2:]), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    for found, expected in zip(run(values.m, values.d), values[2:]):
        assert_allclose(found, expected, atol=1e-12)
    assert values.sigma_sigma_t.shape == (3, 3, 3)
    assert values.b.shape == (3, *values.d.shape)
    assert_allclose(values.f, player.scores()["expected_reward"], rtol=1e-5)
    assert graphs.m is player.dynamics.m


def test_the_summary_matches_scipy():
    player = fresh(clicks)
    player.update_many(pd.DataFrame({"arm": list("aaab"), "y": [1, 1, 0, 0]}))
    summary, laws = player.summary(), [stats.beta(3, 2), stats.beta(1, 2), stats.beta(1, 1)]
    assert summary["pulls"].tolist() == [3, 1, 0]
    expected = [[x.mean(), x.std(), *x.interval(0.95)] for x in laws]
    assert_allclose(summary[["mean", "sd", "lower", "upper"]], expected)
    best = laws[0].expect(lambda x: laws[1].cdf(x) * laws[2].cdf(x))
    assert summary["p_best"]["a"] == pytest.approx(best, abs=0.015)


def test_a_posterior_has_the_models_deterministics():
    def declare():
        pm.Deterministic("odds", (p := pm.Beta("p", 1, 1, dims="arm")) / (1 - p), dims="arm")
        pm.Deterministic("twice", 2 * pm.Bernoulli("y", p, dims="arm"))
        pm.HalfCauchy("unused", 1)

    player = bandit(declare)
    posterior = player.posterior(20)["posterior"]
    assert set(posterior.data_vars) == {"p", "odds"}
    assert_allclose(posterior["odds"], posterior["p"] / (1 - posterior["p"]))
    assert "['unused']" in player.explain()


def test_a_decision_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        fresh(clicks).choose().arm = "b"
