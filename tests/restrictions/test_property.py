"""No decision breaks a guardrail or a budget, on any route and by any policy."""

import zlib

import numpy as np
import pytest
from scipy import stats

import pymc_arc as arc
from tests.restrictions.models import POLICIES, ROUTES, pages

LIMIT, COSTS = 0.022, np.array([1.0, 2.0, 4.0])
# How far a decision's chance may be from the exact one. The sampling route's draws are random.
ERRORS = {"conjugate": 0.01, "moment": 0.02, "sampling": 0.04}


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")  # Crashes are far too common.
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(
    "method", [x if x == "conjugate" else pytest.param(x, marks=pytest.mark.slow) for x in ROUTES]
)
@pytest.mark.mostly_slow
def test_no_decision_breaks_a_guardrail_or_a_budget(method, name):
    rng = np.random.default_rng(zlib.crc32(f"{method}{name}".encode()))
    to_play, money, sales = rng.uniform(0.2, 0.5), rng.uniform(30, 45), rng.uniform(1, 3)
    bandit = pages(
        guardrails=[
            arc.Guardrail(lambda crash: crash < LIMIT, to_play=to_play),
            arc.Guardrail(lambda most: most >= COSTS),
        ],
        budgets={"money": arc.Budget(lambda: COSTS, money), "stock": arc.Budget("sale", sales)},
        context={"most": None},
        method=method,
        policy=POLICIES[name],
        horizon=20,
    )
    refusals = 0
    for _ in range(22):
        most, available = rng.choice([2, 4, 4]), rng.permutation([True, True, rng.random() < 0.7])
        surely, perhaps = _allowed(bandit, to_play, ERRORS[method], money, sales)
        try:
            made = bandit.choose({"most": most}, available=available)
        except arc.NoArmError:
            assert not (surely & available & (most >= COSTS)).any()
            refusals += 1
        else:
            assert (perhaps & available & (most >= COSTS))["abc".index(made.arm)]
        for decision in [x for x in bandit.pending.values() if rng.random() < 0.5]:
            bandit.update(decision, {"sale": rng.random() < 0.1, "crash": rng.random() < 0.15})
    assert refusals < 20


def _allowed(bandit, to_play, error, money, sales):
    """Flags for the arms that are allowed beyond doubt, and for those that may be."""
    by_arm = bandit.history.groupby("arm")[["sale", "crash"]]
    n, (sold, crashed) = (
        x.reindex([*"abc"], fill_value=0).to_numpy(float).T for x in (by_arm.size(), by_arm.sum())
    )
    pending = np.array([sum(x.arm == y for x in bandit.pending.values()) for y in "abc"])
    margin = stats.beta(3 + crashed, 150 + n - crashed).cdf(LIMIT) - to_play
    mean, is_paid = (3 + sold) / (43 + n), money - COSTS @ (n + pending) >= COSTS
    assert bandit.remaining.tolist() == pytest.approx([money - COSTS @ n, sales - sold.sum()])
    spare = sales - sold.sum() - mean @ pending - mean
    least = np.minimum(margin, spare * 4)
    return is_paid & (least > error), is_paid & (least > -error)
