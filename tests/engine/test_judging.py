"""Summaries and recommendations where all counts at once: weights, guardrails and populations."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.engine.judging import RewardDraws
from pymc_arc.engine.summary import is_positive, lifts

PAGES = ["z", "b", "m", "a"]
SALES = np.array([[[6, 5], [2, 3], [3, 2], [2, 4]], [[2, 2], [2, 2], [2, 3], [3, 3]]], float)
CRASHES = np.array([[[5, 3], [2, 1], [1, 2], [1, 1]], [[2, 3], [3, 4], [4, 3], [6, 5]]], float)
PEOPLE = pd.DataFrame({"on": [1, 0, 1], "w": [1.0, 7.0, 2.0]})
TO_WIN = np.array([0.86, 0.75])


@cache
def shop(method):
    """On the sampling route, its two pulls leave the draws with very unequal weights."""
    with pm.Model(coords={"page": PAGES}) as model:
        on = pm.Data("on", np.array(0))
        pm.Bernoulli("sale", pm.Beta("p", *SALES)[:, on], dims="page")
        pm.Bernoulli("crash", pm.Beta("q", *CRASHES)[:, on], dims="page")
    player = arc.Bandit(
        model,
        "page",
        outcome=["sale", "crash"],
        reward="sale",
        context={"on": None},
        guardrails=[
            arc.Guardrail(lambda crash: crash < 0.6, to_win=TO_WIN[0]),
            arc.Guardrail(lambda sale: sale > 0.3, to_win=TO_WIN[1]),
        ],
        method=method,
        draws=8000 if method == "sampling" else None,
        random_seed=0,
        progressbar=False,
    )
    player.update("b", {"sale": 1, "crash": 0}, {"on": 0})
    player.update("m", {"sale": 0, "crash": 0}, {"on": 0})
    return player


@cache
def truth():
    """Return draws of the rates of sales and of crashes, as (draws, pages, contexts)."""
    sales, crashes, rng = SALES.copy(), CRASHES.copy(), np.random.default_rng(0)
    sales[0, 1, 0] += 1
    sales[1, 2, 0] += 1
    crashes[1, 1:3, 0] += 1
    return rng.beta(*sales, (60_000, 4, 2)), rng.beta(*crashes, (60_000, 4, 2))


@cache
def judged(shares):
    p, q = (x[..., : len(shares)] for x in truth())
    return p @ shares, q @ shares, np.array([(q < 0.6).all(axis=2), (p > 0.3).all(axis=2)])


def chance_of_best_safe(rewards, safe):
    return ((rewards == np.where(safe, rewards, -1).max(axis=1)[:, None]) & safe).mean(axis=0)


EITHER_ROUTE = pytest.mark.parametrize("method", ["conjugate", "sampling"])
AUDIENCES = pytest.mark.parametrize(
    ("who", "shares"), [(({"on": 0},), (1.0,)), ((PEOPLE, "w"), (0.7, 0.3))], ids=["one", "many"]
)


@EITHER_ROUTE
@AUDIENCES
@pytest.mark.parametrize("metric", [None, "crash"])
@pytest.mark.mostly_slow
def test_every_column_of_a_summary_agrees_with_beta_draws(method, who, shares, metric):
    sales, crashes, holds = judged(shares)
    values, safe = sales if metric is None else crashes, holds.all(axis=0)
    gaps = values - values[:, [2]]
    expected = {
        "pulls": [0, 1, 1, 0],
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0),
        "lower": np.quantile(values, 0.2, axis=0),
        "upper": np.quantile(values, 0.8, axis=0),
        "p_best": chance_of_best_safe(values, safe),
        "p_safe": safe.mean(axis=0),
        "lift": gaps.mean(axis=0),
        "lift_lower": np.quantile(gaps, 0.2, axis=0),
        "lift_upper": np.quantile(gaps, 0.8, axis=0),
        "p_better": (gaps > 0).mean(axis=0),
    }
    found = shop(method).summary(*who, control="m", ci_prob=0.6, metric=metric)
    pd.testing.assert_frame_equal(
        found, pd.DataFrame(expected, PAGES), check_names=False, rtol=0, atol=0.02
    )


@EITHER_ROUTE
@AUDIENCES
@pytest.mark.parametrize("available", [PAGES, ["a", "m", "z"], ["a", "b"], ["z"]], ids="".join)
def test_the_winner_meets_each_guardrail_and_loses_only_to_safe_available_arms(
    method, who, shares, available
):
    (sales, _, holds), offered = judged(shares), np.isin(PAGES, available)
    assert np.abs(holds.mean(axis=1) - TO_WIN[:, None]).min() > 0.02  # No call is close.
    may_win = (holds.mean(axis=1) >= TO_WIN[:, None]).all(axis=0) & offered
    found = shop(method).recommend(*who, available=available)
    if not may_win.any():
        assert found.arm is None and np.isnan([found.p_best, found.expected_loss]).all()
        return
    best, rivals = (sales.mean(axis=0) * may_win).argmax(), holds.all(axis=0) & offered
    assert found.arm == PAGES[best]
    assert found.p_best == pytest.approx(chance_of_best_safe(sales, rivals)[best], abs=0.02)
    loss = ((sales - sales[:, [best]]) * rivals).max(axis=1).mean()
    assert found.expected_loss == pytest.approx(loss, abs=0.005)


def test_conjugate_means_over_a_population_are_exact():
    means = np.array([[6 / 8, 5 / 7], [3 / 5, 3 / 5], [3 / 6, 2 / 5], [2 / 5, 4 / 7]]) @ [0.7, 0.3]
    found = shop("conjugate").summary(PEOPLE, "w", control="a", relative=True)
    assert_allclose(found[["mean", "lift"]].T, [means, means / means[3] - 1], atol=1e-12)


def some_draws(repeated):
    """Return draws with whole weights, or else each draw as often as its weight says."""
    rng = np.random.default_rng(0)
    rewards, holds = rng.gamma([2, 4, 3], size=(41, 3)), rng.random((2, 41, 3)) < 0.7
    counts = rng.integers(6, size=41)
    mean, may_win = np.array([2.0, 4.0, 3.0]), np.ones(3, bool)
    if repeated:
        return RewardDraws(rewards.repeat(counts, 0), None, mean, holds.repeat(counts, 1), may_win)
    return RewardDraws(rewards, counts / counts.sum(), mean, holds, may_win)


@pytest.mark.parametrize("relative", [False, True])
def test_weighted_draws_count_as_repeated_ones(relative):
    weighted, (rewards, _, mean, holds, _) = some_draws(False), some_draws(True)
    assert_allclose(weighted.chances, holds.mean(axis=1))
    assert_allclose(weighted.p_safe, holds.all(axis=0).mean(axis=0))
    offered = np.array([True, False, True])
    expected = chance_of_best_safe(rewards, holds.all(axis=0) & offered)
    assert_allclose(weighted.among_safe(offered)[0], expected)
    compare = (lambda x: x / x[..., [2]] - 1) if relative else (lambda x: x - x[..., [2]])
    ends = np.quantile(compare(rewards), [0.1855, 0.8145], axis=0, method="inverted_cdf")
    expected = [compare(mean), *ends, (compare(rewards) > 0).mean(axis=0)]
    assert_allclose([*lifts(weighted, 2, 0.629, relative).values()], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("weights", "expected"), [(None, [0, 0, 1]), ([0.9, 0.1], [0, 0, 1]), ([1, 1e-12], [1, 1, 1])]
)
def test_a_control_is_positive_unless_a_draw_with_some_weight_says_not(weights, expected):
    rewards = np.array([[1.0, 2.0, 3.0], [-1.0, 0.0, 0.5]])
    draws = some_draws(True)._replace(rewards=rewards, weights=weights and np.array(weights))
    assert [is_positive(draws, arm) for arm in range(3)] == expected
