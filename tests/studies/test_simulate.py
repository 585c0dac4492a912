"""The simulator."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import SUITE

import pymc_arc as arc
from pymc_arc.model.distribution import Distribution
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.protocol import View
from pymc_arc.studies.workers import quiet_copy
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, gaussian, shared
from tests.policies.test_policies import POLICIES

TWO = {"ARC": arc.ARC(), "Thompson": arc.ThompsonSampling()}


def simulate(player, policies=TWO, **options):
    defaults = {"runs": 6, "horizon": 20, "random_seed": 0, "progressbar": False}
    return arc.simulate(player, policies, **defaults | options)


@pytest.mark.parametrize("declare", [*ROUTES.values(), shared])
@pytest.mark.mostly_slow
def test_every_policy_on_every_route(declare):
    player = fresh(declare)
    result = simulate(player, {str(i): x for i, x in enumerate(POLICIES)}, runs=2, horizon=12)
    assert result.regret.dims == ("policy", "run", "round")
    assert (result.regret.diff("round") >= 0).all()
    assert player.choose() == fresh(declare).choose()


def test_regret_is_that_of_the_arms_played():
    truth = np.random.default_rng(0).random((6, 3))
    result = simulate(fresh(clicks), truth={"p": truth})
    lost = truth.max(axis=1)[:, None] - np.take_along_axis(
        truth, result.choice.to_numpy()[1], axis=1
    )
    assert_allclose(result.regret[1], lost.cumsum(axis=1))


def test_policies_meet_the_same_truths_whatever_else_is_simulated():
    together = simulate(fresh(clicks), TWO | {"again": arc.ThompsonSampling()})
    alone = simulate(fresh(clicks), {"Thompson": arc.ThompsonSampling()})
    assert_allclose(together.regret[1:], [alone.regret[0]] * 2, rtol=0)


@pytest.mark.parametrize("policy", POLICIES[:4] + POLICIES[5:7], ids=range(6))
@pytest.mark.parametrize(
    ("declare", "options"),
    [(gaussian, {}), (shared, {}), (gaussian, {"reveals": {"a": ["b", "c"]}})],
)
@pytest.mark.mostly_slow
def test_a_batch_of_runs_learns_and_scores_as_single_bandits_do(declare, options, policy):
    policy = replace(policy, doubt=0) if isinstance(policy, arc.ARC) else policy
    players, rng = [bandit(declare, policy=policy, **options)], np.random.default_rng(0)
    players.append(players[0].copy())
    start = quiet_copy(players[0], "simulate")  # What a simulation starts from.
    belief, state = start.belief, tuple(np.stack([x, x]) for x in start.state)
    for arms in ([0, 1], [1, 1], [2, 0]):
        values = rng.normal(size=(2, 3))
        shown = np.where(belief.problem.arms.shown_by(np.array(arms)), values, np.nan)
        seen = shown if options else values[[0, 1], arms]
        state = belief.observe(state, np.array(arms), (), seen, None)
        for player, arm, row in zip(players, arms, values):
            player.update("abc"[arm], row if options and arm == 0 else row[arm])
    learner = quiet_copy(players[0], "simulate")
    runs = replace(learner, knowledge=learner.knowledge.at(state, learner.knowledge.doubt))
    view = View(runs, Backlog(3, (2,)), (), None)
    for run, player in enumerate(players):
        assert_allclose(view.dynamics.mean[run], player.scores()["expected_reward"])
    if isinstance(policy, arc.ARC):  # With runs it gives just the arms.
        edges = np.array([x.scores()["probability"].cumsum() for x in players])
        for seed in range(50):
            arms = (edges <= np.random.default_rng(seed).random((2, 1))).sum(axis=1)
            assert policy.play(view, np.random.default_rng(seed)).tolist() == arms.tolist()
        return
    slack = 0.5 if options and isinstance(policy, arc.KnowledgeGradient) else 1e-9  # Simulated.
    for found, player in zip(policy.scores(view).premium, players):
        assert_allclose(found, player.scores()["premium"], rtol=slack, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "published", "runs"), [("2 Bernoulli", 2.78, 4000), ("10 Gaussian", 69.3, 300)]
)
@pytest.mark.slow
def test_thompson_loses_what_an_independent_prototype_did_and_arc_less(name, published, runs):
    problem = SUITE[name]
    ours, thompson = simulate(problem.bandit(problem.rounds), runs=runs, horizon=None).regret[
        :, :, -1
    ]
    assert abs(thompson.mean() - published) < 4 * thompson.std() / np.sqrt(runs)
    assert ours.mean() < 0.9 * thompson.mean()


@pytest.mark.slow
def test_arc_is_within_a_tenth_of_the_bayes_optimum():
    found = simulate(
        SUITE["2 Bernoulli"].bandit(100), {"ARC": arc.ARC()}, runs=20_000, horizon=None
    )
    assert found.regret[0, :, -1].mean() < 1.1 * 1.748


def assert_same_results(executor):
    for player, runs in [
        (fresh(clicks), 120),
        (fresh(ROUTES["moment"]), 3),
        (fresh(ROUTES["sampling"]), 2),
    ]:
        xr.testing.assert_identical(
            simulate(player, runs=runs, executor=executor), simulate(player, runs=runs)
        )


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_results(pool)


@pytest.mark.slow
def test_a_thread_pool():
    with ThreadPoolExecutor(3) as pool:
        assert_same_results(pool)


@pytest.mark.slow
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same_results(client)


@pytest.mark.parametrize(
    "contexts",
    [
        pd.DataFrame({"x": [1.0, -1.0] * 10}),
        {"x": [1.0, -1.0]},
        lambda rng: {"x": rng.choice([-1, 1])},
    ],
)
def test_contexts(contexts):
    result = simulate(
        fresh(contextual), contexts=contexts, truth={"slope": np.tile([-9, 0, 9], (6, 1))}
    )
    assert set(np.unique(result.choice[0, :, 10:])) == {0, 2}
    assert (result.regret[0, :, -1] == result.regret[0, :, 10]).all()


def test_the_truth_moves_under_linear_drift():
    player = bandit(gaussian, drift=arc.LinearDrift(0.0, 1.0))
    lost = simulate(player, {"ARC": arc.ARC()}, runs=10, horizon=200).regret[0, :, -1].mean() / 200
    assert lost == pytest.approx(
        1.5 / np.sqrt(np.pi), rel=0.1
    )  # The mean maximum of three normals.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": None}, "Pass `horizon`"),
        ({"runs": 0}, "runs"),
        ({"truth": {"q": np.ones((6, 3))}}, "not an unknown"),
        ({"truth": {"p": np.ones(4)}}, r"shape \(6, 3\)"),
        ({"policies": {"a": "ARC"}}, "instance"),
        ({"executor": 2}, "executor"),
    ],
)
def test_a_bad_study(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(fresh(clicks), **options)


class Alone(arc.ARC):
    """The same policy, which as a user's own is played one run at a time."""

    def probabilities(self, view):
        return super().probabilities(view)


@pytest.mark.parametrize("batch_size", [1, 7])
@pytest.mark.parametrize("reveals", [None, {"a": ["b"]}])
@pytest.mark.parametrize("shift", [0.0, 1.0])
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.mostly_slow
def test_runs_together_choose_as_a_bandit_does_in_batches(shift, reveals, batch_size, monkeypatch):
    def declare():
        own = pm.Normal("t", [0, 0.1, 0.3], [0.3, 0.2, 0.1], dims="arm")
        pm.Normal("y", own + pm.Normal("base") * shift if shift else own, 1, dims="arm")

    player, truth = bandit(declare, horizon=30, reveals=reveals), np.array([1.5, 0.9, -0.3])
    available = np.arange(30)[:, None] % 4 != np.arange(3)
    monkeypatch.setattr(Distribution, "sample", lambda self, leaves, *_: np.array(leaves[0]))
    found = arc.simulate(
        player,
        {"together": arc.ARC(), "alone": Alone()},
        runs=2,
        truth={"t": [truth] * 2} | ({"base": [0, 0]} if shift else {}),
        available=available,
        batch_size=batch_size,
        progressbar=False,
    )
    arms = []
    for start in range(0, 30, batch_size):
        for decision in [player.choose(available=x) for x in available[start : start + batch_size]]:
            arms.append(arm := "abc".index(decision.arm))
            player.update(decision, [*truth[:2], np.nan] if reveals and not arm else truth[arm])
    assert (found.choice == np.array(arms)).all()
    lost = np.where(available, truth, -np.inf).max(axis=1) - truth[arms]
    assert np.allclose(found.regret, lost.cumsum())
    assert np.allclose(found.simple_regret, truth.max() - truth[player.summary()["mean"].argmax()])


@pytest.mark.slow
def test_the_goal_of_the_best_arm_names_a_better_one():
    policies = {"best": arc.ARC(goal="best"), "total": arc.ARC()}
    found = arc.simulate(
        bandit(gaussian, 10, horizon=60), policies, runs=2000, random_seed=0, progressbar=False
    )
    best, total = found.simple_regret.mean("run")
    assert 0 < best < 0.8 * total


@pytest.mark.parametrize(
    ("options", "message"),
    [({"batch_size": 0}, "batch_size"), ({"available": np.ones((4, 3))}, "4 rows, for 5 rounds")],
)
def test_a_bad_schedule_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        arc.simulate(fresh(clicks), TWO, runs=2, horizon=5, **options)
