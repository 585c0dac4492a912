"""A batch of a planned experiment is shared out, recorded and summed as its pulls would be."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.studies import batches
from tests.declare import bandit, gaussian
from tests.restrictions.models import line
from tests.studies.test_design import EVEN, design


def visits_and_spend():
    pm.Poisson("visits", pm.Gamma("rate", 3, 1, dims="arm"), dims="arm")
    tau = pm.Gamma("tau", 3, 3, dims="arm")
    pm.Normal("y", pm.Normal("mu", 0, tau=tau, dims="arm"), tau=tau, dims="arm")
    return {"outcome": ["visits", "y"], "reward": "y", "policy": EVEN, "horizon": 99}


@pytest.mark.parametrize(
    ("use", "size", "spent"), [(lambda visits: visits, 2, 19), (lambda visits: visits > 1, 5, 5)]
)
def test_a_batch_teaches_and_spends_what_its_pulls_would_one_by_one(use, size, spent):
    """Totals serve only where what a budget is charged follows from them."""
    player = bandit(visits_and_spend, budgets={"staff": arc.Budget(use, 500)})
    visits, y = np.array([4, 0, 4, 4, 1, 3, 3]), np.array([0.5, -1, 0.5, 0.5, 2, 1.5, -0.25])
    learner, _ = detach(player)
    group = batches.PullGroup((), [2, 0], np.array([4, 3]))
    seen = [[visits[:4], y[:4]], [visits[4:], y[4:]]]
    learner.learn(events := batches.Recorder(learner.intake.reader).events([group], [seen]))
    player.update_many({"arm": [*"ccccaaa"], "visits": visits, "y": y})
    assert (events.size, learner.played, learner.clock) == (size, 7, 7)
    assert_allclose(learner.spent(), spent)
    for found, expected in zip(learner.state, detach(player)[0].state, strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_under_forgetting_each_batch_ages_by_the_pulls_of_those_after_it():
    def declare():
        pm.Bernoulli("y", pm.Beta("p", 1, 2, dims="arm"), dims="arm")

    player, seen = bandit(declare, 2, drift=arc.Forgetting(8), policy=EVEN), []
    options = {"batch_size": 6, "batches": 3, "runs": 1, "truth": {"p": [[[1, 0], [0, 1], [1, 1]]]}}
    design(player, **options, stop=lambda run: seen.append(run.summary()["mean"]) or False)
    later, earlier = (0.5 ** (np.arange(1, 13) / 8)).reshape(2, 6).sum(axis=1) / 2
    assert_allclose(seen[2], (1 + np.array([earlier, later])) / (3 + earlier + later))


@pytest.mark.slow
def test_each_of_many_runs_has_its_own_truth_and_luck_and_sums_only_its_own_pulls():
    def declare():
        pm.Normal("y", pm.Normal("mu", 0, 100, dims="arm"), 1e-3, dims="arm")

    player = bandit(declare, reveals={"a": ["c"]}, policy=EVEN)
    true = np.random.default_rng(0).normal(0, 5, (53, 3))
    plan = design(player, batch_size=6, batches=1, runs=53, truth={"mu": true})
    assert (plan["pulls"] == 2).all()
    assert_allclose(plan["y"], 2 * true, atol=0.01)
    assert np.diff(np.sort((plan["y"] - 2 * true)[:, 0])).min() > 1e-12
    assert_allclose(plan["regret"], 2 * (3 * true.max(axis=1) - true.sum(axis=1)))
    assert_array_equal(plan["recommended"], np.array([*"abc"])[true.argmax(axis=1)])


def test_a_rounding_that_a_budget_cannot_afford_favours_the_cheapest_arm_with_a_share():
    cost, shares = np.array([0, 3, 1, 2]), np.array([0, 0.35, 0.4, 0.25])
    view = SimpleNamespace(restraint=SimpleNamespace(cost=cost, affords=lambda n: n @ cost <= 13))
    rng = np.random.default_rng(0)
    found = {tuple(batches._rounded(view, shares, 7, rng).tolist()) for _ in range(50)}
    assert found == {(0, 2, 3, 2), (0, 2, 4, 1)}


def cohorts(player, arrivals, count=1):
    learner, rng = detach(player)[0], np.random.default_rng(0)
    made = [batches.cohort(learner, player.policy, arrivals, None, rng) for _ in range(count)]
    return {x.actions[0] for groups in made for x in groups}


def test_a_cohort_has_an_arm_that_every_member_may_have():
    guardrails = [arc.Guardrail(lambda dose, age: dose + age < 3.5)]
    options = {"context": {"age": 0.0}, "guardrails": guardrails, "policy": arc.EpsilonGreedy(0)}
    player = line({"dose": [1.0, 2.0, 3.0]}, **options)
    assert cohorts(player, [((0.0,), 9)]) == {2}
    assert cohorts(player, [((0.0,), 4), ((1.0,), 1), ((0.1,), 5)]) == {1}


def test_a_cohort_has_an_arm_that_each_budget_affords_for_all_its_members():
    budgets = {
        "drug": arc.Budget("dose", 25),
        "staff": arc.Budget(lambda dose: 4 - dose, 25),
    }
    options = {"context": {"age": 0.0}, "budgets": budgets, "policy": arc.ARC(goal="best")}
    player = line({"dose": [1.0, 2.0, 3.0]}, **options)
    assert cohorts(player, [((0.0,), 6), ((1.0,), 4)]) == {1}
    with pytest.raises(arc.NoArmError):
        cohorts(player, [((0.0,), 6), ((1.0,), 7)])


def test_tied_arms_take_cohorts_at_random():
    assert cohorts(bandit(gaussian, policy=EVEN), [((), 4)], 20) == {0, 1, 2}
