"""Estimating a policy's reward from a log."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh

RATES, LOGGING = np.array([0.2, 0.5, 0.7]), np.array([0.5, 0.3, 0.2])


def log(rows, seed):
    rng = np.random.default_rng(seed)
    arm = rng.choice(3, rows, p=LOGGING)
    labels = np.array(list("abc"))[arm]
    return pd.DataFrame(
        {"arm": labels, "y": rng.random(rows) < RATES[arm], "propensity": LOGGING[arm]}
    )


@pytest.mark.slow
def test_intervals_cover_a_known_value_at_their_stated_rate():
    player = bandit(clicks, policy=arc.EpsilonGreedy(0.3))
    player.update("c", 1)
    found = [arc.replay(player, log(600, seed), learn=False) for seed in range(300)]
    value = RATES @ [0.1, 0.1, 0.8]
    assert np.mean([x.estimate for x in found]) == pytest.approx(value, abs=0.006)
    assert 0.92 <= np.mean([x.lower <= value <= x.upper for x in found]) <= 0.98


@pytest.mark.slow
def test_a_learning_policy_earns_what_it_does_in_simulation():
    player = fresh(clicks)
    found = [arc.replay(player.copy(seed), log(1000, seed)) for seed in range(100)]
    truth = {"p": np.tile(RATES, (1000, 1))}
    played = arc.simulate(
        player,
        {"ARC": arc.ARC()},
        runs=1000,
        horizon=200,
        truth=truth,
        random_seed=0,
        progressbar=False,
    )
    value = 0.7 - played.regret[0, :, -1].mean().item() / 200
    assert np.mean([x.estimate for x in found]) == pytest.approx(value, abs=0.012)
    assert np.mean([x.lower <= value <= x.upper for x in found]) >= 0.92
    assert len(player.history) == 0


def test_a_reward_of_outcome_and_context():
    player = bandit(contextual, reward=lambda y, x: y * x, policy=arc.EpsilonGreedy(1))
    frame = pd.DataFrame({"arm": np.arange(300) % 3, "x": np.arange(300) % 2, "y": 2.0, "p": 1 / 3})
    assert arc.replay(player, frame, propensity="p", learn=False).estimate == pytest.approx(1)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (log(40, 0), "effective sample size is only"),
        (log(2000, 0).assign(y=np.arange(2000) % 1000 == 0), "rewards vary"),
        (log(2000, 0).query("arm != 'c'"), "weights average"),
    ],
)
def test_weak_evidence_is_warned_of(frame, message):
    with pytest.warns(arc.AccuracyWarning, match=message):
        arc.replay(bandit(clicks, policy=arc.EpsilonGreedy(1)), frame, learn=False)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (
            log(5, 0).assign(propensity=[0.5, 0, 1, 1, 1]),
            r"Row 1: 'propensity' must be in \(0, 1\]",
        ),
        (log(5, 0).drop(columns="propensity"), "needs one column"),
        (log(0, 0), "no rows"),
        (log(5, 0).assign(arc_weight=2), "a row for each pull"),
    ],
)
def test_a_bad_log(frame, message):
    with pytest.raises(ValueError, match=message):
        arc.replay(fresh(clicks), frame)


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
@pytest.mark.parametrize("count", [0, 1, 4, 30, 500, 999, 1000])
@pytest.mark.parametrize("price", [1, -3])
@pytest.mark.mostly_slow
def test_clicks_of_equal_weight_have_clopper_and_pearsons_interval(count, price):
    frame = pd.DataFrame({"arm": "a", "y": np.arange(1000) < count, "propensity": 1 / 3})
    found = arc.replay(bandit(clicks, reward=lambda y: price * y), frame, learn=False)
    expected = np.sort(price * np.array(stats.binomtest(count, 1000).proportion_ci()))
    assert [found.lower, found.upper] == pytest.approx(expected, abs=0.003 * np.ptp(expected))
    assert min(price, 0) <= found.lower <= found.estimate <= found.upper <= max(price, 0)


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
@pytest.mark.slow
def test_intervals_cover_under_heavy_tails():
    player = bandit(lambda: pm.LogNormal("y", pm.Normal("t", dims="arm"), 2, dims="arm"))
    frame = pd.DataFrame({"arm": list("abc") * 50, "propensity": 1 / 3})
    ys = np.random.default_rng(0).lognormal(0, 2, (300, 150))
    found = pd.DataFrame([arc.replay(player, frame.assign(y=y), learn=False) for y in ys])
    assert (found.lower > 0).all()
    assert ((found.lower <= np.exp(2)) & (np.exp(2) <= found.upper)).mean() >= 0.92
