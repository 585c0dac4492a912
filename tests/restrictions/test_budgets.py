from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import pymc_arc as arc
from tests.restrictions.models import POLICIES, PRICES, ROUTES, line, shop

SOLD = np.array([80_000, 55_000, 20_000, 0])
CHANCES = np.append((SOLD[:3] + 1) / 100_002, 0)


def informed(per_round, **options):
    """A shop that all but knows its demand, with 1,000 rounds to go."""
    bandit = shop(SOLD.sum() + 1000 * per_round, horizon=401_000, **options)
    bandit.update_many({"arm": range(4), "n": 100_000, "sold": SOLD}, totals="n")
    return bandit


@pytest.mark.parametrize("per_round", [0.1, 0.3, 0.6, 0.9])
def test_the_mixture_and_the_worth_of_a_unit_are_those_of_the_programme(per_round):
    scores = informed(per_round).scores()
    best = linprog(-PRICES * CHANCES, [CHANCES], [per_round], [np.ones(4)], [1])
    assert_allclose(scores["probability"], best.x, atol=1e-3)
    assert_allclose(scores["use_stock"], CHANCES, atol=1e-4)
    assert_allclose(scores["worth_stock"], -best.ineqlin.marginals[0], atol=1e-3)


@pytest.mark.parametrize("name", [x for x in POLICIES if x != "best"])
@pytest.mark.mostly_slow
def test_every_policy_keeps_to_the_pace(name):
    bandit = informed(0.3, policy=POLICIES[name])
    assert bandit.scores()["probability"] @ CHANCES <= 0.301
    assert bandit.allocation(20) @ CHANCES <= 0.301


@pytest.mark.parametrize("seed", range(12))
def test_several_budgets_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    count, means = 1 + seed % 3, rng.normal(size=9)
    costs = rng.random((count, 9)) * 10.0 ** rng.integers(-6, 6, (count, 1))
    rates = costs @ rng.dirichlet(np.ones(9)) * (0.05 if seed > 8 else 1)
    with pm.Model(coords={"arm": range(9)}) as model:
        pm.Normal("y", pm.Normal("mu", means, 1, dims="arm"), 1, dims="arm")
    budgets = {str(k): arc.Budget(lambda k=k: costs[k], 1e4 * x) for k, x in enumerate(rates)}
    policy = arc.EpsilonGreedy(0)
    bandit = arc.Bandit(
        model, "arm", outcome="y", horizon=10_000, budgets=budgets, policy=policy, random_seed=0
    )
    scores, use = bandit.scores(), costs / rates[:, None]
    best = linprog(-means, use, np.ones(count), [np.ones(9)], [1])
    assert_allclose(scores["probability"].sum(), 1)
    if best.success:
        assert_allclose(scores["probability"], best.x, atol=1e-6)
        worths = scores.filter(like="worth").iloc[0] * rates
        assert_allclose(worths, -best.ineqlin.marginals, atol=1e-6)
    else:
        assert (use @ scores["probability"] <= use.max(axis=1)).all()
        assert "will not last" in bandit.explain()


def test_a_floor_comes_before_the_pace():
    probability = informed(0.3, policy=arc.ARC(min_probability={0: 0.25})).scores()["probability"]
    floors = [(0.25, 1), (0, 1), (0, 1), (0, 1)]
    best = linprog(-PRICES * CHANCES, [CHANCES], [0.3], [np.ones(4)], [1], floors)
    assert_allclose(probability, best.x, atol=1e-3)


def test_what_is_left_follows_the_record(tmp_path):
    bandit = shop(40, drift=arc.Forgetting(5))
    made = bandit.choose_many(4, available=[1])

    def left():
        assert bandit.remaining.index.tolist() == ["stock"]
        return bandit.remaining["stock"]

    assert left() == 40
    bandit.update(made[0], 1)
    bandit.update(made[1], 0)
    bandit.cancel(made[2])
    assert left() == 39
    bandit.revise(made[1], 1)
    bandit.revise(made[2], 1)
    bandit.revise(made[0], None)
    assert left() == 38
    for sold in 7, 5:
        day = {"day": ["Monday"], "arm": [0], "n": [9], "sold": [sold]}
        bandit.update_many(day, totals="n", key="day")
        assert left() == 38 - sold
    bandit.update_many({"arm": [2], "sold": [1], "w": [3]}, weights="w", past=True)
    bandit.advance(50)
    assert left() == bandit.copy().remaining["stock"] == 30
    bandit.save(path := tmp_path / "state.arc")
    assert shop(100, drift=arc.Forgetting(5)).restore(path).remaining["stock"] == 90


def test_use_may_take_contexts_revealed_arms_and_optional_outcomes():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        size = pm.Data("size", 1.0)
        pm.Normal("y", pm.Normal("mu", 5, 1, dims="arm") * size, 1, dims="arm")
        pm.Poisson("waste", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")
    budgets = {
        "money": arc.Budget(lambda y, size: np.array([1, 10]) * y + size, 1000),
        "waste": arc.Budget("waste", 50),
        "pulls": arc.Budget(lambda: 1, 20),
    }
    options = {"reward": "y", "context": {"size": None}, "budgets": budgets, "horizon": 9}
    bandit = arc.Bandit(
        model, "arm", outcome=["y", "waste"], optional=["waste"], reveals={"b": ["a"]}, **options
    )
    bandit.update("a", {"y": 4.0}, {"size": 1})
    bandit.update("b", {"y": [9.0, 11.0], "waste": [2, 3]}, {"size": 2})
    assert bandit.remaining.to_dict() == {"money": 1000 - 5 - 112, "waste": 47, "pulls": 18}


SPACES = {"table": {"dose": [1.0, 2.0, 3.0]}, "range": {"dose": arc.Range(1, 3)}}


@pytest.mark.parametrize("context", [None, {"age": 0.0}], ids=["plain", "context"])
@pytest.mark.parametrize("arms", SPACES)
@pytest.mark.mostly_slow
def test_pending_pulls_are_set_aside(arms, context):
    budgets = {"drug": arc.Budget("dose", 10.5)}
    bandit, made = line(SPACES[arms], context=context, budgets=budgets, horizon=5), []
    with pytest.raises(arc.NoArmError, match="the budget 'drug'"):
        bandit.choose_many(11)
    assert not bandit.pending
    with suppress(arc.NoArmError):
        for age in range(12):
            made.append(bandit.choose(context and {"age": age / 10}))
    assert 9.5 < sum(x.inputs["dose"] for x in made) <= 10.5 + 1e-9
    with pytest.raises(arc.NoArmError):
        bandit.copy().choose()
    bandit.update(made[0], {"gain": 1, "harm": 1})
    assert_allclose(bandit.remaining["drug"], 10.5 - made[0].inputs["dose"])
    bandit.cancel(made[1])
    assert bandit.choose().inputs["dose"] <= made[1].inputs["dose"] + 1


def test_an_arm_that_uses_nothing_outlasts_the_stock():
    bandit = shop(1)
    bandit.update_many({"arm": [0, 0], "sold": [1, 1]})
    assert bandit.remaining["stock"] == -1
    assert bandit.choose().arm == 3
    assert "the budget 'stock' has -1 left" in bandit.scores()["ruled_out"][0]


def test_an_allocation_is_affordable_or_refused():
    budgets, policy = {"drug": arc.Budget("dose", 150)}, arc.ARC(goal="best")
    bandit = line(SPACES["table"], budgets=budgets, policy=policy)
    assert 100 * bandit.allocation(100) @ [1, 2, 3] <= 150 + 1e-6
    with pytest.raises(arc.NoArmError, match=r"151 pulls would use 151 of the budget 'drug'"):
        bandit.allocation(151)


def test_naming_the_best_arm_weighs_learning_by_its_cost():
    with pm.Model(coords={"arm": range(3)}) as model:
        pm.Normal("y", pm.Normal("mu", [0, 0.1, 0.2], 1, dims="arm"), 1, dims="arm")
    costs, gains = np.array([1.0, 4.0, 8.0]), []
    for budgets in {}, {"money": arc.Budget(lambda: costs, 100)}:
        bandit = arc.Bandit(
            model, "arm", outcome="y", budgets=budgets, policy=arc.ARC(goal="best"), random_seed=0
        )
        gains.append(bandit.scores()["score"] - 0.2)
    assert_allclose(gains[1], gains[0] * 8 / costs)
    assert (gains[0].argmax(), bandit.choose().arm) == (2, 0)


@pytest.mark.slow
def test_a_simulation_paces_the_stock_and_passes_rounds_without_an_arm():
    truth, policies = {"p": np.tile(CHANCES, (6, 1))}, {"ARC": arc.ARC()}
    result = arc.simulate(shop(25), policies, runs=6, truth=truth, random_seed=0)
    assert (result["remaining"] >= 0).all()
    best = linprog(-PRICES * CHANCES, [CHANCES], [0.25], [np.ones(4)], [1])
    earned = (PRICES * CHANCES)[result["choice"]].sum(axis=-1)
    assert_allclose(result["regret"][..., -1], -100 * best.fun - earned)
    assert earned.mean() > -85 * best.fun
    result = arc.simulate(shop(2), policies, runs=1, available=[0], truth={"p": np.ones((1, 4))})
    assert result["choice"][0, 0, :4].values.tolist() == [0, 0, -1, -1]
    assert arc.plot_allocation(result).axes


def test_totals_warn_where_they_do_not_tell_the_use():
    budgets = {"b": arc.Budget(lambda harm: harm**2, 100)}
    bandit = line(SPACES["table"], budgets=budgets, horizon=9)
    with pytest.warns(arc.AccuracyWarning, match="not linear in the outcomes"):
        bandit.update_many({"arm": [0], "n": [2], "gain": [2], "harm": [2]}, totals="n")


def test_rows_off_the_table_count_by_their_inputs_or_are_warned_of():
    rows = pd.DataFrame({"dose": [1.5, 2.0], "gain": 1.5, "harm": 1.5})
    own, listed = (
        line(SPACES["table"], budgets={"b": arc.Budget(use, 100)}, horizon=9)
        for use in ("dose", lambda: np.array([1, 2, 3]))
    )
    for bandit in own, listed:
        bandit.update_many(rows, past=True)
    assert own.remaining["b"] == 96.5
    with pytest.warns(arc.AccuracyWarning, match="not counted against the budgets"):
        assert listed.remaining["b"] == 98


@pytest.mark.slow
def test_connected_bandits_never_both_take_the_last_unit(tmp_path):
    def take(seed):
        bandit, count = bandits[seed], 0
        with suppress(arc.NoArmError):
            while True:
                decision, count = bandit.choose(), count + 1
                if count % 2:
                    bandit.update(decision, 0)
        return count

    budgets, url = {"pulls": arc.Budget(lambda: 1, 40)}, f"sqlite:///{tmp_path}/bandit.db"
    bandits = [shop(budgets=budgets, random_seed=seed).connect(url) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(take, range(3))) == 40
    assert bandits[0].remaining["pulls"] == len(bandits[1].pending)
    assert shop(budgets={}).connect(url).choose().id == 40


@pytest.mark.parametrize("method", ROUTES)
def test_a_sum_of_counts_keeps_the_fractions_of_their_means(method):
    shapes = np.array([[100, 300], [400, 500]])
    with pm.Model(coords={"arm": range(2), "kind": range(2)}) as model:
        pm.Poisson("y", pm.Gamma("rate", shapes, 1000), dims=("arm", "kind"))
    bandit = arc.Bandit(
        model,
        "arm",
        outcome="y",
        reward=lambda y: y.sum(axis=-1),
        guardrails=[arc.Guardrail(lambda y: y.sum(axis=-1) < 0.6)],
        budgets={"b": arc.Budget(lambda y: y.sum(axis=-1), 50)},
        horizon=9,
        method=method,
        random_seed=0,
    )
    found = bandit.scores()[["expected_reward", "use_b", "p_safe"]]
    assert_allclose(found, [[0.4, 0.4, 1], [0.9, 0.9, 0]], atol=0.005)


def test_a_pull_is_charged_at_the_inputs_that_it_had(tmp_path):
    def declare(fees):
        budgets = {"b": arc.Budget(lambda fee: fee, 100)}
        return line({"dose": [1.0, 2.0], "fee": fees}, budgets=budgets, horizon=9)

    bandit, seen = declare([1.0, 2.0]), {"gain": 1, "harm": 1}
    bandit.update(bandit.choose(available=[0]), seen, actual={"fee": 7})
    bandit.update(1, seen)
    assert bandit.remaining["b"] == 91
    bandit.save(path := tmp_path / "state.arc")
    assert declare([10.0, 20.0]).restore(path, relearn=True).remaining["b"] == 91


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_a_retired_arm_gives_nothing_back(tmp_path):
    def declare(arms, use):
        with pm.Model(coords={"arm": arms}) as model:
            pm.Poisson("y", pm.Gamma("rate", 4, 1, dims="arm"), dims="arm")
        return arc.Bandit(
            model, "arm", outcome="y", budgets={"b": arc.Budget(use, 10)}, horizon=9, random_seed=0
        )

    bandit = declare([*"abc"], "y")
    bandit.update_many({"arm": ["a", "c"], "n": [1, 2], "y": [1, 7]}, totals="n")
    bandit.save(path := tmp_path / "state.arc")
    assert declare([*"ab"], "y").restore(path, relearn=True).remaining["b"] == 2
    by_arm = declare([*"ab"], lambda y: y * np.array([1, 2])).restore(path, relearn=True)
    with pytest.warns(arc.AccuracyWarning, match="not counted against the budget 'b'"):
        assert by_arm.remaining["b"] == 9
