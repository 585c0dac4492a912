"""The truths that studies play against: how they drift, and how a user's own are read."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.beliefs.protocol import World
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.runs import world_of
from pymc_arc.studies.truth import ManyTruths, OneTruth, SpaceTruth
from pymc_arc.studies.world import TruthSteps, truths
from tests.declare import bandit, clicks, fresh, gaussian
from tests.studies.test_design import EVEN, design
from tests.studies.test_simulate import simulate

A = np.array([[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.4, 0.7]])
Q = np.array([[0.5, 0.3, -0.1], [0.3, 0.4, 0], [-0.1, 0, 0.2]])
START = np.array([2.0, -1.0, 0.5])


def paths(player, truth=None, runs=2, steps=3, rounds=1):
    clock, rng = TruthSteps(steps, "batch", rounds), np.random.default_rng(0)
    return truths(detach(player)[0], truth, runs, clock, rng)[1]


@cache
def wandering():
    def declare():
        pm.Normal("y", pm.Normal("base", 2, 1) + pm.Normal("lift", [-1, 0.5], 1, dims="arm"), 1)

    player = bandit(declare, 2, drift=arc.LinearDrift(A, Q), policy=EVEN)
    player.update("b", 4.0)
    return player


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_a_truth_starts_from_the_posterior_and_takes_each_round_of_drift(rounds):
    x = np.array([1.0, 0, 1])
    mean = A @ (START + x * (4 - x @ START) / 3)
    covariance = A @ (np.eye(3) - np.outer(x, x) / 3) @ A.T + Q
    base, lift = paths(wandering(), runs=100_000, rounds=rounds)
    theta = np.concatenate([base[..., None], lift], axis=2)
    assert theta.shape == (100_000, 3, 3)
    assert_allclose(theta[:, 0].mean(axis=0), mean, atol=0.02)
    assert_allclose(np.cov(theta[:, 0].T), covariance, atol=0.02)
    shocks = theta[:, 1:] - theta[:, :-1] @ matrix_power(A, rounds).T
    noise = sum(matrix_power(A, k) @ Q @ matrix_power(A, k).T for k in range(rounds))
    both = np.hstack([shocks[:, 0], shocks[:, 1]])
    assert_allclose(both.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(both.T), np.kron(np.eye(2), noise), atol=0.02 * noise.max())


def test_a_positive_unknown_drifts_as_its_logarithm():
    def declare():
        rate = pm.LogNormal("rate", [1, -1], 0.1, dims="arm")
        pm.Normal("y", rate + pm.Normal("base", 3, 0.1), 1, dims="arm")

    keep, noise = np.array([0.9, 0.5, -0.7]), np.array([0.01, 0.09, 0.04])
    player = bandit(declare, 2, method="moment", drift=arc.LinearDrift(keep, noise))
    rate, base = paths(player, runs=4000, steps=2)
    theta = np.concatenate([np.log(rate), base[..., None]], axis=2)
    assert_allclose(theta[:, 0].mean(axis=0), [1, -1, 3], atol=0.02)
    shocks = (theta[:, 1] - keep * theta[:, 0]) / noise**0.5
    assert_allclose([shocks.mean(axis=0), shocks.std(axis=0) - 1], 0, atol=0.05)


def test_only_linear_drift_moves_a_truth_and_never_one_that_is_partly_given():
    base, lift = paths(wandering(), {"lift": [[1, 2], [3, 4]]})
    assert base.shape == (2, 1) and base[0] != base[1]
    assert_array_equal(lift, [[[1, 2]], [[3, 4]]])
    [mu] = paths(bandit(gaussian, drift=arc.Forgetting(2)))
    assert mu.shape == (2, 1, 3)


def test_a_simulation_drifts_once_a_round_and_a_design_once_a_pull():
    def declare():
        pm.Normal("y", pm.Normal("mu", START, 1e-6, dims="arm"), 1e-6, dims="arm")

    player = bandit(declare, drift=arc.LinearDrift(A, 1e-12 * Q), policy=EVEN)
    true = np.array([matrix_power(A, t) @ START for t in range(13)])
    lost = true.max(axis=1, keepdims=True) - true
    found = simulate(player, {"": EVEN}, runs=2, horizon=9, batch_size=2)
    expected = lost[range(9), found.choice[0].values].cumsum(axis=1)
    assert_allclose(found.regret[0], expected, atol=1e-4)
    plan = design(player, batch_size=6, batches=3, runs=1).isel(run=0)
    assert_allclose(plan["y"], 2 * true[::6].sum(axis=0), atol=1e-4)
    assert_allclose(plan["regret"], 2 * lost[::6].sum(), atol=1e-4)


@cache
def crossed():
    coords = {"size": ["s", "m", "l"], "colour": ["red", "blue", "green"]}
    with pm.Model(coords=coords) as model:
        cell = pm.Normal("cell", dims=("size", "colour"))
        pm.Normal("y", cell + pm.Normal("tint", dims="colour"), 1, dims=("size", "colour"))
    return arc.Bandit(model, ("size", "colour"), outcome="y", random_seed=0), coords


def test_each_axis_of_a_truth_is_put_in_the_order_of_its_own_labels():
    (player, coords), values = crossed(), np.arange(36.0).reshape(2, 2, 3, 3)
    cell = xr.DataArray(values, coords, ("run", "step", "size", "colour"))
    shuffled = cell.isel(size=[1, 2, 0], colour=[2, 0, 1])
    tint = pd.DataFrame({"green": [3, 6], "red": [1, 4], "blue": [2, 5]})
    given = {"tint": tint, "cell": shuffled.transpose("colour", "run", "size", "step")}
    found = paths(player, given, steps=2)
    assert_array_equal(found[0], values)
    assert_array_equal(found[1], [[[1, 2, 3]], [[4, 5, 6]]])
    found = paths(player, {"cell": shuffled[1, 0].to_pandas(), "tint": pd.Series([7, 9, 8])})
    assert_array_equal(found[0], [[values[1, 0]]] * 2)
    assert_array_equal(found[1], [[[7, 9, 8]]] * 2)


def test_a_truth_with_no_dims_goes_by_the_arms_labels():
    player = bandit(lambda: pm.Normal("y", pm.Normal("mu", shape=3), 1))
    assert_array_equal(paths(player, {"mu": {"b": 2, "c": 3, "a": 1}}, runs=1), [[[[1, 2, 3]]]])


@pytest.mark.parametrize("wrong", [-0.1, 1.1])
def test_one_impossible_value_among_all_runs_and_steps_is_refused(wrong):
    p = np.random.default_rng(0).random((5, 4, 3))
    assert_array_equal(paths(fresh(clicks), {"p": p}, runs=5, steps=4), [p])
    p[3, 2, 1] = wrong
    with pytest.raises(ValueError, match="No outcome can be drawn"):
        paths(fresh(clicks), {"p": p}, runs=5, steps=4)


def test_every_round_has_fresh_noise_round_the_pulled_arms_truth():
    rewards, rng = detach(fresh(gaussian))[0].belief.rewards, np.random.default_rng(0)
    true, arms = np.array([[10.0, -20, 30]]), np.arange(300) % 3
    one = OneTruth(rewards, World([true], lambda values: []), [()] * 300, rng)
    alone = []
    for t, arm in enumerate(arms.tolist()):
        assert one.regret(t, arm, np.array([True, True, arm == 2])) == [0, 30, 0][arm]
        alone.append(np.ravel(one.pull(t, arm)[2]).item() - true[0, arm])
    by_run = true + 100 * np.arange(300)[:, None]
    many = ManyTruths(rewards, [by_run[:, None]], [()], rng)
    assert_allclose(many.regret(0, arms, None), 30 - true[0, arms])
    for noise in alone, many.pull(0, arms).value - by_run[range(300), arms]:
        assert len(set(noise)) == 300
        assert_allclose([np.mean(noise), np.std(noise)], [0, 1], atol=0.2)


def test_in_a_space_the_luck_belongs_to_the_round_and_not_to_the_point():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * pm.Data("dose", [0.5]), 1)
    learner, _ = detach(arc.Bandit(model, {"dose": arc.Range(0, 2)}, outcome="y", random_seed=0))
    slopes, rng = np.array([3.0, -2.0, 5.0]), np.random.default_rng(0)
    world = world_of(learner, [slopes], [()], rng)
    truth = SpaceTruth(learner.belief.rewards, world, [()] * 3, rng)
    low, high = (
        [truth.pull(t, (dose,)).values[0].item() - slopes[t] * dose for t in range(3)]
        for dose in (0.3, 1.7)
    )
    assert_allclose(low, high)
    assert np.abs(np.diff(low)).min() > 1e-3
    assert_allclose([truth.regret(t, (0.5,), None) for t in range(3)], [4.5, 1, 7.5], atol=1e-6)


def test_a_mapping_is_a_table_only_if_it_has_more_axes_than_its_inputs():
    def declare():
        slopes = pm.Normal("b", shape=(3, 2)) @ pm.Data("x", np.zeros(2))
        pm.Normal("y", slopes + pm.Data("z", 0.0), 1, dims="arm")

    reader = detach(bandit(declare, context={"x": None, "z": None}))[0].intake.contexts
    first, second = reader.one({"x": [1, 2], "z": 5}), reader.one({"x": [1, 2], "z": 6})
    rows, rng = [{"x": [1, 2], "z": z} for z in (6, 5)], np.random.default_rng(0)
    assert Arrivals(reader, rows[1]).by_round(2, rng) == [first, first]
    for table in rows, {"x": [[1, 2], [1, 2]], "z": [6, 5]}:
        assert Arrivals(reader, table).by_round(2, rng) == [second, first]
    drawn = Arrivals(reader, lambda rng: rows[int(rng.random() < 0.8)])
    assert dict(zip(*drawn.population(rng))) == pytest.approx({first: 0.8, second: 0.2}, abs=0.08)
    assert all(sum(n for _, n in drawn.in_a_batch(size, rng)) == size for size in range(45, 56))
