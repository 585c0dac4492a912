"""The regret that studies report, worked out again from the truth and the pulls."""

from functools import cache
from itertools import cycle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.model.distribution import Distribution
from pymc_arc.records.pulls import Pull
from pymc_arc.studies import batches
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.histories import Histories
from tests.studies.test_design import EVEN, design
from tests.studies.test_simulate import Alone, simulate

ARMS = ["c", "a", "b"]
EARLIER = {"arm": [*"abca"], "x": [1, -1, 0.5, 2], "y": [0.3, -0.2, 0.6, 0.1], "w": [1, 3, 2, 1]}


@cache
def lines(policy=None):
    """Each arm has a level and a slope on the context, and has been pulled."""
    with pm.Model(coords={"arm": ARMS}) as model:
        level, slope = pm.Normal("level", dims="arm"), pm.Normal("slope", dims="arm")
        pm.Normal("y", level + slope * pm.Data("x", 0.0), 0.7, dims="arm")
    options = {"context": {"x": None}, "horizon": 40, "random_seed": 0}
    player = arc.Bandit(model, "arm", outcome="y", policy=policy or arc.ARC(), **options)
    player.update_many(EARLIER, weights="w")
    return player


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr(Distribution, "sample", lambda self, leaves, *_: np.array(leaves[0]))


@pytest.mark.parametrize("batch_size", [1, 3])
def test_runs_go_on_from_a_history_under_a_moving_truth_as_a_bandit_does(batch_size, noiseless):
    rng, rounds = np.random.default_rng(0), 20
    level, slope = rng.normal(0, 0.5, (2, rounds, 3)), rng.normal(0, 0.5, (2, 3))
    xs = rng.choice([-1.5, 0.2, 1.0, 2.0], rounds)
    available = np.arange(rounds)[:, None] % 5 != np.arange(3)
    found = simulate(
        lines(),
        {"together": arc.ARC(), "alone": Alone()},
        runs=2,
        truth={"level": level, "slope": slope},
        contexts=pd.DataFrame({"x": xs}),
        available=available,
        batch_size=batch_size,
    )
    assert found["arm"].values.tolist() == ARMS
    assert found["round"].values.tolist() == [*range(1, rounds + 1)]
    for run in range(2):
        player, true, arms = lines().copy(), level[run] + slope[run] * xs[:, None], []
        for batch in np.split(np.arange(rounds), range(batch_size, rounds, batch_size)):
            made = [player.choose({"x": xs[t]}, available=available[t]) for t in batch]
            for t, decision in zip(batch, made):
                arms.append(ARMS.index(decision.arm))
                player.update(decision, true[t, arms[-1]])
        lost = np.where(available, true, -np.inf).max(axis=1) - true[range(rounds), arms]
        at_end = level[run, -1] + slope[run] * xs[-16:, None]
        settled = [player.scores({"x": x})["expected_reward"].argmax() for x in xs[-16:]]
        assert_array_equal(found.choice[:, run], [arms] * 2)
        assert_allclose(found.regret[:, run], [lost.cumsum()] * 2)
        simple = np.mean(at_end.max(axis=1) - at_end[range(16), settled])
        assert_allclose(found.simple_regret[:, run], simple)


@pytest.mark.slow
def test_a_long_run_meets_each_rounds_truth_and_each_run_its_own(noiseless):
    with pm.Model(coords={"arm": ARMS}) as model:
        pm.Normal("y", pm.Normal("mu", dims="arm"), 3, dims="arm")
    player = arc.Bandit(model, "arm", outcome="y", random_seed=0)
    for runs, rounds in (1, 135), (19, 3), (270, 2):
        true = np.random.default_rng(runs).normal(size=(runs, rounds, 3))
        policy = arc.ARC() if runs > 100 else Alone()
        found = simulate(player, {"": policy}, runs=runs, horizon=rounds, truth={"mu": true})
        pulled = found.choice[0].values[..., None] == np.arange(3)
        assert_allclose(found.regret[0], (true.max(axis=2) - (true * pulled).sum(2)).cumsum(1))
        settled = ((true * pulled).sum(axis=1) / (9 + pulled.sum(axis=1))).argmax(axis=1)
        simple = true[:, -1].max(axis=1) - true[range(runs), -1, settled]
        assert_allclose(found.simple_regret[0], simple)


def test_a_run_meets_the_same_contexts_under_every_policy_and_other_runs_meet_others():
    class First(arc.Policy):
        def probabilities(self, view):
            return np.array([1.0, 0, 0])

    policies = {"together": arc.ARC(min_probability={"c": 1 - 1e-9}), "alone": First()}
    options, truth = {"runs": 3, "horizon": 30}, {"level": [0, 0, 0], "slope": [0, 0, 1]}
    found = simulate(lines(), policies, **options, truth=truth, contexts={"x": [1.0, 2, 4]})
    together, alone = np.diff(found.regret, prepend=0)
    assert_array_equal(together, alone)
    assert set(alone.ravel()) == {1, 2, 4}
    assert len({tuple(x) for x in alone}) == 3


def test_what_the_truth_leaves_out_is_drawn_from_the_posterior(noiseless):
    options = {"runs": 3000, "horizon": 1, "contexts": {"x": 1.0}, "available": ["c", "a"]}
    policy = {"": arc.EpsilonGreedy(0)}
    found = simulate(lines(), policy, **options, truth={"level": {"a": 50, "b": -7, "c": 0}})
    slopes = lines().posterior(20_000)["posterior"]["slope"].values.reshape(-1, 3)
    assert (found.choice == 0).all()
    gaps = 50 + slopes[:, 1] - slopes[:, 0]
    assert_allclose([found.regret.mean(), found.regret.std()], [gaps.mean(), gaps.std()], atol=0.06)


def test_the_histories_of_many_runs_are_the_shared_one_and_then_each_runs_own():
    rng = np.random.default_rng(0)
    contexts, arms = rng.random((5, 2, 1)), rng.integers(3, size=(3, 2))
    shown = rng.random((3, 2, 3))
    histories = Histories(detach(lines())[0].history, contexts)
    own = np.take_along_axis(shown, arms[..., None], axis=2)[..., 0]
    for t in range(3):
        histories.add_pull(Pull(arms[t], (), shown[t] if t else own[t]))
    assert histories.weight == 7 + 3
    for run in range(2):
        arm, x = [1, 2, 0, 1, *arms[:, run]], [*EARLIER["x"], *contexts[:3, run, 0]]
        expected = np.array([arm, x, [*EARLIER["y"], *own[:, run]], [*EARLIER["w"], 1, 1, 1]])
        rows = histories.past(1.0, 0.0)(run)
        assert_allclose([rows.arm, rows.context[:, 0], rows.values[0], rows.weight], expected)
        for count in 2, 3, 4, 6:
            rows = histories.latest(count)
            found = [rows.arm[run], rows.context[run, :, 0], rows.values[0][run], rows.weight]
            assert_allclose(found, expected[:, -count:])
            assert_allclose(histories.recent_contexts(count)[run, :, 0], x[-count:])


FEES = np.array([1.0, 4.0, 0.5, 2.0])


@cache
def clinic(budgeted):
    """It has two guardrails that bar no pull, and perhaps two budgets that are partly spent."""
    with pm.Model(coords={"arm": [*"dbca"]}) as model:
        x = pm.Data("x", 0.0)
        pm.Normal("gain", pm.Normal("g", 0, 3, dims="arm") + x, 0.1, dims="arm")
        pm.Normal("harm", pm.Normal("h", 0, 3, dims="arm") + x, 0.1, dims="arm")
        pm.Normal("cost", pm.Normal("k", 2, 1, dims="arm"), 0.1, dims="arm")
    guardrails = [
        arc.Guardrail(lambda harm: harm < 2, to_play=0),
        arc.Guardrail(lambda cost: cost < 4, to_play=0),
    ]
    budgets = {"money": arc.Budget("cost", 50), "fees": arc.Budget(lambda: FEES, 60)}
    terms = {"reward": "gain", "context": {"x": None}, "horizon": 30, "random_seed": 0}
    terms |= {"guardrails": guardrails, "budgets": budgets if budgeted else {}, "policy": EVEN}
    player = arc.Bandit(model, "arm", outcome=["gain", "harm", "cost"], **terms)
    spent = {"arm": ["b", "c"], "x": 0, "gain": [3, 1], "harm": 0, "cost": [3, 1], "w": [4, 1]}
    player.update_many(spent, weights="w")
    return player


@pytest.mark.parametrize("budgeted", [False, True])
@pytest.mark.mostly_slow
def test_the_oracle_has_what_is_safe_available_and_left_of_each_budget(budgeted, noiseless):
    rng, rounds = np.random.default_rng(1), 14
    xs = rng.choice([-2.0, 0.0, 1.0], rounds)
    g = np.array([1.5, 3, 1, 4]) + rng.normal(0, 0.3, (rounds, 4))
    h, k = np.array([1.5, 0, 0, 0]), np.array([0.5, 3, 1, 4.5])
    available = np.arange(rounds)[:, None] % 6 != np.arange(4)
    found = simulate(
        clinic(budgeted),
        {"": EVEN},
        runs=1,
        horizon=rounds,
        truth={"g": g[None], "h": h, "k": k},
        contexts=pd.DataFrame({"x": xs}),
        available=available,
    ).isel(policy=0, run=0)
    arms, left = found.choice.values, np.array([50 - 13, 60 - 16.5])
    gains, safe, lost = g + xs[:, None], (h + xs[:, None] < 2) & (k < 4), []
    for t, arm in enumerate(arms):
        idle, may = min(0, gains[t].min()), safe[t] & available[t]
        limits = [1, *(left / 25 if budgeted else [99, 99])]
        best = -linprog((idle - gains[t]) * may, [np.ones(4), k, FEES], limits).fun
        lost.append(best - (gains[t, arm] - idle) * safe[t, arm])
    assert_allclose(found.regret, np.cumsum(lost), atol=1e-6)
    assert_array_equal(found.unsafe, ~safe[range(rounds), arms])
    assert found.unsafe.any() and not found.unsafe.all()
    if budgeted:
        assert found.budget.values.tolist() == ["money", "fees"]
        assert_allclose(found.remaining, left - [k[arms].sum(), FEES[arms].sum()])


def in_turn(*xs):
    each = cycle(xs)
    return lambda rng: {"x": next(each)}


def test_a_design_weighs_each_batchs_truth_by_the_pulls_at_each_context(noiseless):
    level = np.array([[2.0, 0, 1], [1.5, -1, 0.5], [0, 0.8, 0.9], [9, 0, -9]])
    slope, masks = np.array([-0.5, 1, 0.2]), np.array([[1, 1, 1], [0, 1, 1], [1, 1, 1]], bool)
    played, seen = iter([*masks, masks[0]]), []
    plan = design(
        lines(EVEN),
        batch_size=24,
        batches=4,
        runs=1,
        truth={"level": level[None], "slope": slope},
        contexts=in_turn(0.0, 0.0, 2.0, 0.0),
        available=lambda run: next(played),
        stop=lambda run: seen.append(run.copy()) or len(seen) > 3,
    ).isel(run=0)
    xs, shares = np.array([0.0, 2.0]), np.array([0.75, 0.25])
    true = level[:3, None] + slope * xs[:, None]  # (batches, contexts, arms)
    pulls = 24 * shares[:, None] * (masks / masks.sum(axis=1, keepdims=True))[:, None]
    best = np.where(masks[:, None], true, -np.inf).max(axis=2, keepdims=True)
    assert plan["batches"] == 3
    assert_allclose(plan["pulls"], pulls.sum(axis=(0, 1)))
    assert_allclose(plan["y"], (pulls * true).sum(axis=(0, 1)))
    assert_allclose(plan["regret"], (pulls * (best - true)).sum())
    expected = lines(EVEN).copy()
    for (t, at, arm), count in np.ndenumerate(pulls):
        rows = {"arm": [ARMS[arm]], "x": xs[at], "y": true[t, at, arm], "w": count}
        expected.update_many(rows, weights="w")
    ours, theirs = (x.summary({"x": 0.5})[["pulls", "mean", "sd"]] for x in (seen[-1], expected))
    assert_allclose(ours, theirs)
    assert plan["recommended"] == theirs["mean"].idxmax() == "b"
    assert_allclose(plan["simple_regret"], (shares @ true[2]).max() - (shares @ true[2])[2])


def test_a_winner_is_judged_against_the_arms_that_are_safe_for_everyone():
    truth = {"g": [5, 3, 1, 4], "h": [1.5, 0, 0, 0], "k": [1, 3, 1, 4.5]}
    options = {"batch_size": 8, "batches": 1, "runs": 1, "truth": truth}
    for budgeted in False, True:
        for arms, winner, lost in (["c"], "c", 2), ([], None, 3.25):
            options |= {"contexts": in_turn(0, 0, 1, 0), "available": lambda run, x=arms: x}
            plan = design(clinic(budgeted), **options).isel(run=0)
            assert plan["recommended"].item() == winner
            assert_allclose(plan["simple_regret"], lost)


@cache
def ranged(guarded):
    with pm.Model() as model:
        dose = pm.Data("dose", [0.5])
        pm.Normal("y", (pm.Normal("a", 1) + pm.Data("x", 0.0)) * dose - dose**2, 0.5)
        pm.Normal("harm", pm.Normal("h", 1, 0.3) * dose, 0.5)
    terms = {"reward": "y", "context": {"x": None}, "random_seed": 0}
    terms["guardrails"] = [arc.Guardrail(lambda harm: harm < 0.7, to_play=0)] * guarded
    return arc.Bandit(model, {"dose": arc.Range(0, 2)}, outcome=["y", "harm"], **terms)


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.mostly_slow
def test_the_best_point_of_a_space_follows_the_round_and_the_context(guarded, noiseless):
    a, xs = np.array([1.0, 2.2, 0.6, 1.4]), np.array([0.0, 0.0, 0.5, 0.5])
    options = {"truth": {"a": a[None], "h": 1.0}, "contexts": pd.DataFrame({"x": xs})}
    found = simulate(ranged(guarded), {"": arc.EpsilonGreedy(0)}, runs=1, horizon=4, **options)
    doses, top = found["choice_dose"].values[0, 0], 0.7 if guarded else 2
    best = np.minimum((a + xs) / 2, top)
    earned = np.where(doses < top, (a + xs - doses) * doses, np.minimum(0, 2 * (a + xs) - 4))
    lost = (a + xs - best) * best - earned
    assert_allclose(found.regret[0, 0], lost.cumsum(), atol=0.01 if guarded else 1e-5)
    if not guarded:  # The posterior mean of `a`, from its prior and four noiseless pulls.
        mean = (1 + 4 * doses**2 @ a) / (1 + 4 * doses @ doses)
        assert_allclose(found.simple_regret, ((a[-1] - mean) / 2) ** 2, atol=1e-4)


def test_a_batch_is_rounded_to_whole_pulls_without_bias():
    player, rng = lines(arc.EpsilonGreedy(0.4)), np.random.default_rng(0)
    learner, counts = detach(player)[0], np.zeros((300, 3))
    for row in counts:
        [group] = batches.split(learner, player.policy, [((1.0,), 4)], None, rng)
        row[group.actions] = group.counts
    expected = 4 * player.allocation(4, {"x": 1.0}).to_numpy()
    assert (abs(counts - expected) < 1).all() and (counts.sum(axis=1) == 4).all()
    assert_allclose(counts.mean(axis=0), expected, atol=0.09)


def test_each_context_of_a_batch_is_split_with_those_before_it_pending():
    player, arrivals = lines().copy(), [((1.0,), 9), ((0.5,), 5), ((1.5,), 14)]
    rng = np.random.default_rng(0)
    for group, ((x,), count) in zip(
        batches.split(detach(player)[0], player.policy, arrivals, None, rng), arrivals
    ):
        counts = np.bincount(group.actions, group.counts, 3).astype(int)
        assert_allclose(counts, count * player.allocation(count, {"x": x}), atol=0.999)
        for arm in np.repeat(ARMS, counts).tolist():
            player.choose({"x": x}, available=[arm])


def test_a_cohort_goes_to_the_arm_that_most_of_its_members_would_get():
    player, rng = lines(arc.EpsilonGreedy(0)), np.random.default_rng(0)
    learner, xs = detach(player)[0], [-4.0, 3.0, 4.0]
    low, high, higher = (player.scores({"x": x})["expected_reward"].argmax() for x in xs)
    assert low != high == higher
    for counts, arm in ([5, 2, 2], low), ([3, 2, 2], high):
        arrivals = [((x,), n) for x, n in zip(xs, counts)]
        groups = batches.cohort(learner, player.policy, arrivals, None, rng)
        assert [(x.context, *x.counts) for x in groups] == arrivals
        assert [x.actions for x in groups] == [[arm]] * 3


@pytest.mark.parametrize("reveals", [None, {"c": ["b"]}])
def test_every_pull_of_a_large_batch_has_outcomes_of_its_own(reveals, monkeypatch):
    with pm.Model(coords={"arm": ARMS}) as model:
        pm.Normal("y", pm.Normal("mu", dims="arm"), 0.01, dims="arm")
    rewards = detach(arc.Bandit(model, "arm", outcome="y", reveals=reveals, random_seed=0))[
        0
    ].belief.rewards
    monkeypatch.setattr(batches, "_AT_ONCE", 12)
    group, true = batches.PullGroup((), [0, 2], np.array([5, 10])), np.array([[1.0, 2, 3]])
    [first], [second] = batches.outcomes(rewards, [true], group, np.random.default_rng(0))
    expected = ([1, np.nan, 3], [np.nan, np.nan, 3]) if reveals else (1, 3)
    assert_allclose(first, [expected[0]] * 5, atol=0.05)
    assert_allclose(second, [expected[1]] * 10, atol=0.05)
    values = np.append(first, second)
    assert len(set(values[~np.isnan(values)])) == (20 if reveals else 15)


def test_a_row_that_is_repeated_arrives_that_much_more_often():
    reader, rng = detach(lines())[0].intake.contexts, np.random.default_rng(0)
    arrivals = Arrivals(reader, pd.DataFrame({"x": [3.0, 1, 3, 3, 2]}))
    expected = {(3.0,): 0.6, (1.0,): 0.2, (2.0,): 0.2}
    assert dict(zip(*arrivals.population(rng))) == pytest.approx(expected)
    drawn = {x: n / 1e6 for x, n in arrivals.in_a_batch(10**6, rng)}
    assert drawn == pytest.approx(expected, abs=0.002)
    drawn = pd.Series(arrivals.by_round(5000, rng)).value_counts(normalize=True).to_dict()
    assert drawn == pytest.approx(expected, abs=0.03)
