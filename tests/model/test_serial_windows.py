"""Several inputs and outcomes carry over at once, each by its own lag, against a regression."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
SPENT, HEAT = RNG.uniform(0, 4, (11, 2)), RNG.normal(size=11)
SOLD, CALLS = RNG.normal(1, 1, (2, 11))
ARMS = np.array([[3.0, 0.5], [0.0, 2.0], [1.0, 1.5]])
PULLED = [2, 0, 1]
SPENT[8:] = ARMS[PULLED]


def before(x, lag, kit=np):
    return kit.concatenate([kit.zeros(lag), x[:-lag]])


def columns(spend, heat, kit=np):
    first = spend[:, 0] + 0.6 * before(spend[:, 0], 1, kit)
    second = spend[:, 1] - 0.3 * before(spend[:, 1], 3, kit)
    return kit.stack([first, second, heat + 0.8 * before(heat, 2, kit)], axis=1)


@pytest.mark.parametrize("ahead", [0, 2])
def test_a_vector_and_a_context_carry_over_and_later_rows_keep_their_cost(ahead):
    with pm.Model() as model:
        x = columns(pm.Data("spend", SPENT[:8]), pm.Data("heat", HEAT[:8]), pt)
        pm.Normal("sold", x @ pm.Normal("b", shape=3), observed=SOLD[:8])
    found = arc.Bandit(
        model,
        {"spend": ARMS},
        reward=lambda sold, spend: 2 * sold - spend[:, 0],
        lookahead=ahead,
        random_seed=0,
    )
    found.update(PULLED[0], SOLD[8], {"heat": HEAT[8]})
    found.update_many({"arm": PULLED[1:], "heat": HEAT[9:], "sold": SOLD[9:]})
    m, d = gaussian_posterior(np.zeros(3), np.eye(3), columns(SPENT, HEAT), SOLD, 1.0)
    heat = np.r_[HEAT, 1.7, [HEAT[-1]] * ahead]
    plans = [np.vstack([SPENT, arm, *[SPENT[-1]] * ahead]) for arm in ARMS]
    rows = np.array([2 * columns(plan, heat)[11:].sum(axis=0) for plan in plans])
    summary = found.summary({"heat": 1.7})
    assert_allclose(summary["mean"], rows @ m - [plan[11:, 0].sum() for plan in plans])
    assert_allclose(summary["sd"], np.diag(rows @ d @ rows.T) ** 0.5)


def test_an_outcome_carries_over_in_order_and_follows_its_corrections():
    def design(spend, sold, kit=np):
        return kit.stack([spend, before(sold, 1, kit), before(sold, 3, kit)], axis=1)

    with pm.Model() as model:
        past = pm.Data("past", SOLD[:8])
        x = design(pm.Data("spend", SPENT[:8, 0]), past, pt)
        pm.Normal("sold", x @ pm.Normal("b", shape=3), observed=past)
    found = arc.Bandit(model, {"spend": ARMS[:, 0]}, random_seed=0)
    decisions = []
    for arm, sold in zip(PULLED, [0.0, *SOLD[9:]]):
        decisions.append(found.choose(available=[arm]))
        found.update(decisions[-1], sold)
    found.revise(decisions[0], SOLD[8])
    m, _ = gaussian_posterior(np.zeros(3), np.eye(3), design(SPENT[:, 0], SOLD), SOLD, 1.0)
    assert_allclose(found.summary()["mean"], m[0] * ARMS[:, 0] + m[1:] @ SOLD[[-1, -3]])


def test_a_past_that_is_shorter_than_the_lag_is_preceded_by_nothing():
    with pm.Model() as model:
        x = pm.Data("x", [5.0, 7.0])
        stock = pt.inc_subtensor(pt.inc_subtensor(x[1:], x[:-1] / 2)[3:], x[:-3] / 10)
        pm.Normal("y", pm.Normal("b", 1, 1e-9) * stock, observed=[5.0, 9.5])
    found = arc.Bandit(model, {"x": [2.0, 1.0]}, random_seed=0)
    for arm, carried in [(0, 7 / 2), (1, 2 / 2 + 5 / 10), (0, 1 / 2 + 7 / 10)]:
        assert_allclose(found.summary()["mean"], np.array([2, 1]) + carried)
        found.update(arm, 2 - arm + carried)
