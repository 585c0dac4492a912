"""What replay and compare_posteriors work out, against NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.engine.writing import writable_fit
from pymc_arc.studies.interval import interval
from tests.declare import bandit, clicks
from tests.studies.test_regret import ARMS, lines
from tests.studies.test_replay import log

lenient = pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
PRICES = np.array([2.0, -1.0, 5.0])


def worth(weights):
    return weights.sum(axis=-1) ** 2 / (weights**2).sum(axis=-1)


@lenient
def test_a_frozen_policy_weighs_each_row_by_its_chance_at_that_rows_context():
    player, rng = lines(arc.EpsilonGreedy(0.3)), np.random.default_rng(0)
    frame = pd.DataFrame({"arm": rng.choice(ARMS, 60), "x": rng.choice([-4.0, 0, 3], 60)})
    frame = frame.assign(y=rng.normal(size=60), propensity=rng.uniform(0.1, 0.9, 60))[::-1]
    chances = {x: player.scores({"x": x})["probability"] for x in set(frame.x)}
    weights = np.array([chances[x][arm] for arm, x in zip(frame.arm, frame.x)] / frame.propensity)
    found = arc.replay(player, frame, learn=False)
    ends = interval(frame.y.to_numpy(), weights, (-np.inf, np.inf), 0.0)
    assert_allclose(found, [np.average(frame.y, weights=weights), *ends, worth(weights), 0])


class Cautious(arc.Policy):
    """It is sure of its arm, so a row is learnt from just when it has that arm."""

    def probabilities(self, view):
        return 1.0 * (np.arange(3) == np.argmax(view.mean + view.sd * [1.1, 1.2, 1.3]))


@lenient
@pytest.mark.parametrize("drift", [None, arc.Forgetting(6)])
def test_a_policy_that_learns_takes_five_paths_through_the_rows_that_it_would_choose(drift):
    start = bandit(clicks, policy=Cautious(), drift=drift)
    start.update_many({"arm": ["c", "a"], "y": [0, 1]})
    frame, taken = log(40, 3).assign(propensity=0.25), np.zeros((5, 40))
    for path, row in enumerate(taken):
        player = start.copy()
        arm = player.copy().choose().arm
        for i in np.roll(np.arange(40), 0 if drift else -8 * path):
            if frame.arm[i] == arm:
                player.update(arm, frame.y[i])
                row[i], arm = 1, player.scores()["probability"].idxmax()
    y, found = frame.y.to_numpy(float), arc.replay(start, frame)
    between = np.var(taken @ y / taken.sum(axis=1), ddof=1)
    assert drift or between > 1e-3
    ends = interval(y, taken.mean(axis=0), (0, 1), 0.7 * between)
    count = taken.sum(axis=1).mean()
    assert_allclose(found, [(taken @ y).sum() / taken.sum(), *ends, count, round(count)])


@pytest.mark.slow
def test_rows_are_learnt_from_in_proportion_to_their_weights():
    """The rarest arm has a propensity of 0.2, so a fifth of the log is like the policy's own."""
    found = arc.replay(bandit(clicks, policy=arc.EpsilonGreedy(1)), log(600, 0))
    assert found.rounds == pytest.approx(120, abs=14)


@lenient
def test_nothing_counts_once_a_budget_is_spent():
    budgets = {"pulls": arc.Budget(lambda: np.ones(3), 4)}
    player = bandit(clicks, policy=Cautious(), budgets=budgets, horizon=4)
    found = arc.replay(player, log(100, 0).assign(propensity=0.25))
    assert (found.rounds, found.effective_sample_size) == (4, 4)


@cache
def priced():
    return bandit(clicks, reward=lambda y: PRICES * y + 1, policy=Cautious())


def test_a_log_without_the_policys_arm_says_only_what_its_pulls_could_earn():
    frame = pd.DataFrame({"arm": ["b", "a", "a"], "y": 0, "propensity": 0.5})
    with pytest.warns(arc.AccuracyWarning, match="none of the logged arms"):
        assert_allclose(arc.replay(priced(), frame, learn=False), [np.nan, 0, 3, 0, 0])


@lenient
def test_each_row_earns_its_own_arms_reward():
    frame = pd.DataFrame({"arm": [*"cbcac"], "y": [1, 1, 0, 1, 1]})
    found = arc.replay(priced(), frame.assign(propensity=[0.5, 1, 0.2, 1, 0.25]), learn=False)
    assert found.estimate == pytest.approx(np.average([6, 1, 6], weights=[2, 5, 4]))


@pytest.mark.parametrize(
    ("tail", "bound", "unseen"),
    [(2.5, np.inf, 3.0), (4.0, np.inf, 8.0), (12.0, np.inf, 62.0), (4.0, 5.0, 5.0)],
)
@pytest.mark.parametrize("variance", [0, 0.04])
def test_an_interval_is_a_bayesian_bootstrap_with_one_more_row(tail, bound, unseen, variance):
    """The median is 1 and the tenth largest 2. The extra row is 1, 2 or 5 tails past the last."""
    rng = np.random.default_rng(0)
    rewards = np.r_[np.zeros(10), np.ones(30), 1.5, np.linspace(2, tail, 10)]
    weights = rng.uniform(1, 6, len(rewards))
    mass = np.append(weights, weights.max()) * rng.exponential(size=(20_000, len(rewards) + 1))
    means = mass @ np.append(rewards, unseen) / mass.sum(axis=1)
    expected = np.quantile(means + rng.normal(0, variance**0.5, len(means)), 0.975)
    _, upper = interval(rewards, weights, (0, bound), variance)
    slack = 0.06 if variance else 0.03  # Further variance is allowed for only to first order.
    assert upper == pytest.approx(expected, abs=slack * (expected - rewards.mean()))
    assert interval(-rewards, weights, (-bound, 0), variance)[0] == pytest.approx(-upper)


@pytest.mark.parametrize(
    ("rows", "hits", "factor", "message"),
    [
        (99, 50, 1, "only 99"),
        (101, 50, 1.015, None),
        (2000, 9, 1, "only 9 rewards"),
        (2000, 11, 1, None),
        (200, 50, 1.03, "average 1.03"),
        (200, 50, 0.97, "average 0.97"),
    ],
)
def test_a_warning_begins_where_the_manual_says(rows, hits, factor, message):
    frame = pd.DataFrame({"arm": "c", "y": np.arange(rows) < hits, "propensity": 0.5 / factor})
    player = halves()
    if message is None:
        arc.replay(player, frame, learn=False)
        return
    with pytest.warns(arc.AccuracyWarning, match=message):
        arc.replay(player, frame, learn=False)


@cache
def halves():
    player = bandit(clicks, policy=arc.EpsilonGreedy(0))
    player.update("a", 0)
    return player


def test_posteriors_are_compared_by_label_and_in_the_references_sds():
    with pm.Model(coords={"arm": ARMS, "part": ["v", "u"]}) as model:
        means, sds = np.arange(6.0).reshape(3, 2), np.linspace(0.1, 0.6, 6).reshape(3, 2)
        pm.Normal("y", pm.Normal("t", means, sds, dims=("arm", "part")).sum(axis=1), dims="arm")
    coords = {"chain": [0, 1], "draw": range(50), "part": ["u", "v"], "arm": ["a", "b", "c"]}
    draws = np.random.default_rng(0).normal(np.arange(6).reshape(2, 3), 2, (2, 50, 2, 3))
    theirs = xr.DataArray(draws, coords, [*coords])
    fit = writable_fit({"posterior": xr.Dataset({"t": theirs})})
    table = arc.compare_posteriors(arc.Bandit(model, "arm", outcome="y", random_seed=0), fit)
    places = [(arm, part) for arm in ARMS for part in "vu"]
    assert table.index.tolist() == [f"t[{arm}, {part}]" for arm, part in places]
    each = np.array([theirs.sel(arm=arm, part=part).values.ravel() for arm, part in places])
    mean, sd = each.mean(axis=1), each.std(axis=1)
    gaps = (means.ravel() - mean) / sd, sds.ravel() / sd - 1
    assert_allclose(table.T, [means.ravel(), sds.ravel(), mean, sd, *gaps], atol=0.03)
    assert_allclose(table.iloc[:, 2:4].T, [mean, sd])
