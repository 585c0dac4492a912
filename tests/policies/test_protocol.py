"""Policies that users write, and the probability that Thompson sampling logs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.declare import bandit, clicks, gaussian, hierarchy, play, shared


class Says(arc.Policy):
    def __init__(self, answer):
        self.answer = answer

    def probabilities(self, view):
        return self.answer(view)


def optimist(view):
    score = np.where(view.available, view.mean + 2 * view.sd, -np.inf)
    return np.eye(len(score))[score.argmax()]


@pytest.mark.parametrize("declare", [clicks, shared, hierarchy])
def test_the_view_shows_the_posterior_and_cannot_be_changed(declare):
    views = []
    policy = Says(lambda view: views.append(view) or [0.2, 0.3, 0.5])
    player = bandit(declare, policy=policy, horizon=9)
    player.update_many({"arm": list("abb"), "y": [1, 0, 0]})
    assert player.choose(available=["c", "a"]).probability in (0.2 / 0.7, 0.5 / 0.7)
    [view], summary = views, player.summary()
    assert (view.round, view.horizon, view.available.tolist()) == (4, 9, [True, False, True])
    assert_allclose([view.mean, view.sd], summary[["mean", "sd"]].T)
    assert_allclose(view.draws(20_000).mean(axis=0), view.mean, atol=0.03)
    assert not np.array_equal(view.draws(5), view.draws(5))
    assert player.policy is policy
    with pytest.raises(ValueError, match="read-only"):
        view.mean[0] = 1
    with pytest.raises(AttributeError):
        view.round = 0


@pytest.mark.slow
def test_an_own_policy_plays_in_studies():
    player = bandit(clicks, policy=Says(optimist), horizon=60)
    policies = {"own": player.policy, "even": arc.EpsilonGreedy(1)}
    found = arc.simulate(player, policies, runs=20, random_seed=0, progressbar=False)
    own, even = found.regret.isel(round=-1).mean("run")
    assert own < even / 2
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"arm": rng.choice(list("abc"), 900), "propensity": 1 / 3})
    log["y"] = rng.random(900) < log.arm.map({"a": 0.2, "b": 0.4, "c": 0.8})
    assert arc.replay(player, log).estimate > 0.65


def test_an_own_policy_may_build_on_a_built_in_one():
    class Shy(arc.ARC):
        def probabilities(self, view):
            return super().probabilities(view) / 2 + 1 / 6

    randomised = arc.ARC(randomize=True)
    plain, shy, wrapped = (
        bandit(gaussian, policy=x)
        for x in (randomised, Shy(randomize=True), Says(randomised.probabilities))
    )
    for each in (plain, shy, wrapped):
        each.update("a", 2.0)
    assert_allclose(shy.scores().probability, plain.scores().probability / 2 + 1 / 6)
    assert_allclose(wrapped.scores().probability, plain.scores().probability)
    assert min(x.probability for x in play(shy, 5)) >= 1 / 6


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([0.5, 0.5], "each of 3 arms"),
        (None, "each of 3 arms"),
        ([1, 1, 1], "add up to 1"),
        ([1.5, -0.5, 0], "add up to 1"),
        ([np.nan, 0.5, 0.5], "add up to 1"),
        ([1, 0, 0], "every available arm"),
    ],
)
def test_a_wrong_answer_is_refused(answer, message):
    player = bandit(clicks, policy=Says(lambda view: answer))
    with pytest.raises(ValueError, match=f"Says.probabilities .*{message}"):
        player.choose(available=["b", "c"])
    assert not player.pending


def alike(observe):
    with pm.Model(coords={"arm": range(150)}) as model:
        observe()
    return arc.Bandit(model, "arm", outcome="y", policy=arc.ThompsonSampling(), random_seed=0)


def counts():
    pm.Poisson("y", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")


@pytest.mark.parametrize("observe", [clicks, gaussian, counts, shared])
@pytest.mark.slow
def test_thompsons_probability_can_be_weighted_by_among_many_arms(observe):
    found = np.array([x.probability for x in alike(observe).choose_many(80)])
    assert (1 / found).mean() == pytest.approx(150, rel=0.06)
    assert found.mean() == pytest.approx(1 / 150, rel=0.08)


@pytest.mark.parametrize("method", ["conjugate", "moment"])
def test_thompsons_probability_of_a_rare_choice(method):
    def declare():
        pm.Normal("y", pm.Normal("t", [0, 2.8], 1, dims="arm"), 1, dims="arm")
        return {"reward": lambda y: 1 - y}

    player = bandit(declare, 2, policy=arc.ThompsonSampling(), method=method)
    rare = [1 / x.probability for x in player.choose_many(1500) if x.arm == "b"]
    assert np.mean(rare) == pytest.approx(1 / stats.norm.sf(2.8 / 2**0.5), rel=0.12)


class Sampler(arc.Policy):
    def probabilities(self, view):
        return np.eye(len(view.mean))[view.draws(1)[0].argmax()]


def test_draws_are_new_for_each_decision_and_shown_by_scores():
    player, arms = bandit(clicks, policy=Sampler()), set()
    for _ in range(30):
        shown = player.scores().probability.idxmax()
        player.cancel(decision := player.choose())
        assert decision.arm == shown
        arms.add(shown)
    assert len(arms) == 3


def test_replay_draws_anew_for_each_row():
    log = {"arm": list("abc") * 400, "y": [1, 0, 0] * 400, "propensity": 1 / 3}
    found = arc.replay(bandit(clicks, policy=Sampler()), log, learn=False)
    assert found.estimate == pytest.approx(1 / 3, abs=0.07)
