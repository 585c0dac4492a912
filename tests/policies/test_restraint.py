"""What budgets can pay for, and the averages over draws by which that is judged."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.engine.offers import view_of
from pymc_arc.policies.outlook import Outlook
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.studies import batches
from tests.policies import by_hand
from tests.policies.by_hand import counts, flags

USE = np.array([[2.0, 5.0, 0.0, 3.0, 1.0], [3.0, 1.0, 0.0, 6.0, 0.0]])  # Money, and hours.


def budgeted(money, hours, pulled="", **options):
    budgets = {
        "money": arc.Budget(lambda: USE[0], money),
        "hours": arc.Budget(lambda: USE[1], hours),
    }
    bandit = by_hand.declared(budgets=budgets, **options)
    for arm in pulled:
        bandit.update(arm, 1.5)
    return bandit


def restraint(bandit, pending=()):
    learner = detach(bandit)[0]
    backlog = backlog_for(learner.problem)
    for id, arm in enumerate(pending):
        backlog.add(id, arm, ())
    return view_of(learner, backlog, (), None).restrained().restraint


@pytest.mark.parametrize(("money", "hours", "left"), [(22, 19, [12, 9]), (17, 8, [7, 0])])
def test_pulls_are_affordable_together_only_if_every_budget_covers_their_sum(money, hours, left):
    """In the second case the hours are overdrawn, which bars only the arms that take some."""
    found, left = restraint(budgeted(money, hours, "qc"), pending=[3]), np.array(left)
    for pulls in map(np.array, product(range(4), range(3), [0, 50], range(3), [0, 2, 7, 8])):
        assert found.affords(pulls) == all(USE @ pulls <= left), pulls
    for count in 1, 2, 3, 4:
        assert_array_equal(found.affordable(count), count * USE <= left[:, None])
    later = found.after(counts("cmm"))
    assert_array_equal(later.allowed, (np.maximum(left - [7, 1], 0) >= USE.T).all(axis=1))


def test_the_last_unit_is_spent_though_tenths_do_not_add_up_exactly():
    budgets = {"b": arc.Budget(lambda: np.full(5, 0.1), 0.3)}
    bandit = by_hand.declared(budgets=budgets, policy=arc.EpsilonGreedy(0))
    assert restraint(bandit).affords(counts("qcc"))
    assert not restraint(bandit).affords(counts("qccm"))
    bandit.choose_many(3)
    with pytest.raises(arc.NoArmError, match="pending pulls"):
        bandit.choose()


def test_a_batch_is_never_rounded_up_to_what_one_of_two_budgets_cannot_pay():
    """Arm c's share is between two and three of the six pulls, and a third is too dear."""
    bandit = budgeted(17.9, 99, policy=arc.EpsilonGreedy(0), horizon=6)
    assert 2.15 < 6 * bandit.allocation(6, available=[*"cm"])["c"] < 3
    learner, rng = detach(bandit)[0], np.random.default_rng(0)
    for _ in range(12):
        [group] = batches.split(learner, bandit.policy, [((), 6)], flags("cm"), rng)
        assert dict(zip(group.actions, group.counts)) == {1: 2, 4: 4}


def test_an_allocation_moves_to_cheaper_arms_only_as_far_as_it_must_or_names_the_budget():
    bandit, shares = budgeted(99, 24 + 3, "q"), counts("qa") / 2
    found = restraint(bandit)
    assert_array_equal(found.within_budgets(shares, 5), shares)
    moved = found.within_budgets(shares, 8)  # They would take 36 hours.
    assert_allclose(moved[flags("qca")], [1 / 3, 0, 1 / 3])
    assert moved.sum() == pytest.approx(1)
    assert_allclose(bandit.allocation(8, available=[*"qa"]), flags("q"), atol=1e-6)
    with pytest.raises(arc.NoArmError, match="9 pulls would use 27 of the budget 'hours', and 24"):
        bandit.allocation(9, available=[*"qa"])


def test_an_arm_that_uses_nothing_costs_a_thousandth_of_the_dearest_that_may_be_pulled():
    found = restraint(budgeted(9, 5, policy=arc.ARC(goal="best")))
    shares = USE[0] / 9 + USE[1] / 5  # Arm a has the largest, but takes more hours than there are.
    assert_allclose(found.cost, np.where(flags("x"), 1e-3, shares / shares[0]))


def test_a_refusal_speaks_of_the_available_arm_that_is_likeliest_to_be_safe():
    bandit = by_hand.declared(guardrails=[arc.Guardrail(lambda y: y > 2.2, to_play=0.9)])
    for available, safest in ("qcxam", "c"), ("qxam", "a"), ("qxm", "q"):
        with pytest.raises(arc.NoArmError, match=f"For '{safest}', guardrail 0 .* under 0.9"):
            bandit.choose(available=[*available])


def test_a_pending_pull_holds_back_its_use_given_the_rows_before_it():
    with pm.Model() as model:
        spend, heat = pm.Data("spend", [1.0, 4.0]), pm.Data("heat", [0.0, 0.0])
        carried = spend + pt.concatenate([pt.zeros(1), spend[:-1]]) / 2
        pm.Normal("y", pm.Normal("b", 1, 1e-4) * carried + heat, observed=[1.0, 4.5])
    options = {"context": {"heat": 0.0}, "policy": arc.EpsilonGreedy(0), "horizon": 10}
    bandit = arc.Bandit(model, {"spend": [9.0, 1.0]}, budgets={"b": arc.Budget("y", 70)}, **options)
    bandit.update_many({"spend": [9.0], "y": [11.0]})
    bandit.choose({"heat": 2.0}, available=[1])
    scores, held = bandit.scores({"heat": -1.0}), 1 + 9 / 2 + 2
    assert scores["probability"] @ scores["use_b"] == pytest.approx((70 - 11 - held) / 8, rel=1e-3)


def test_an_outlook_weighs_its_draws_and_keeps_each_ones_reward_use_and_safety_together():
    rng = np.random.default_rng(0)
    theta, slopes = rng.normal(size=(4000, 3)), np.array([1.0, -3.0])[:, None, None]
    weights = np.exp(theta @ [0.6, -0.3, 0])
    weights /= weights.sum()
    gauge = SimpleNamespace(
        restrictions=SimpleNamespace(is_exact=False),
        holds=lambda _, thetas, __: np.array([thetas[0] > 0, thetas[0] < 1]),
        use=lambda _, thetas, __: 20 + slopes * thetas[0],
    )
    belief = SimpleNamespace(
        gauge=gauge,
        problem=None,
        spread=lambda *_: ([theta], weights),
        rewards=lambda thetas, _: 2 * thetas[0],
    )
    outlook, mean = Outlook(belief, None, (), None), weights @ theta
    assert_allclose(outlook.use, 20 + slopes[:, 0] * mean)
    assert_allclose(outlook.chances, [weights @ (theta > 0), weights @ (theta < 1)])
    assert_allclose(outlook.p_safe, weights @ ((theta > 0) & (theta < 1)))
    assert_allclose(outlook.use_sd, [1, 3], rtol=0.15)
    [few], rewards, holds, use = outlook.thinned
    assert_allclose(outlook.mean_rewards(None), 2 * mean, atol=0.35)
    assert_array_equal(rewards, 2 * few)
    assert_array_equal(holds, [few > 0, few < 1])
    assert_array_equal(use, 20 + slopes * few)
