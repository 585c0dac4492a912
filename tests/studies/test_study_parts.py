"""The parts that studies are made of, on cases in which each of their branches matters."""

import importlib
from concurrent.futures import Future
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.beliefs.protocol import World
from pymc_arc.engine.writing import writable_fit
from pymc_arc.model.observations import Population, RunContexts
from pymc_arc.model.support import OutcomeLimits
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.strategy import strategy
from pymc_arc.records.pulls import Pulls
from pymc_arc.studies import batches, compare, interval, runs, simulate, workers, world
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.datasets import dataset_of
from pymc_arc.studies.earnings import Earnings
from pymc_arc.studies.oracle import Oracle, RestrictedTruth
from pymc_arc.studies.trial import TrialResult
from pymc_arc.studies.truth import ManyTruths, OneTruth, at_round, is_moving
from tests.declare import bandit, clicks, fresh, gaussian
from tests.studies.test_design import design
from tests.studies.test_regret import lines
from tests.studies.test_simulate import Alone
from tests.studies.test_simulate import simulate as simulated

planning = importlib.import_module("pymc_arc.studies.design")
replaying = importlib.import_module("pymc_arc.studies.replay")
SIZES = np.array([1.0, 4.0, 2.0])
GREEDY = arc.EpsilonGreedy(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@cache
def capped():
    """An arm may be pulled if its size is within its cap. Only the guardrail names the caps."""

    def declare():
        mean = pm.Normal("mu", [0, 2, 1], dims="arm") + pm.Data("weight", 0.0)
        pm.Normal("y", mean, dims="arm")

    guardrails = [arc.Guardrail(lambda caps, spare: caps + spare >= SIZES)]
    context = {"weight": 0.0, "caps": [9.0, 9.0, 9.0], "spare": 0.0}
    return bandit(declare, guardrails=guardrails, context=context, policy=GREEDY)


@cache
def funded():
    """A pull takes its arm's size from a budget of 20, which is to last for 10 rounds."""
    budgets = {"room": arc.Budget(lambda: SIZES, 20)}
    return bandit(gaussian, budgets=budgets, horizon=10, policy=GREEDY)


@cache
def sloped():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope", -1) * pm.Data("dose", [0.5]), 1e-3)
    return arc.Bandit(model, {"dose": arc.Range(1, 2)}, outcome="y", random_seed=0)


@cache
def two_outcomes():
    def declare():
        pm.Bernoulli("won", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
        pm.Poisson("faults", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")

    return bandit(
        declare, outcome=["won", "faults"], reward=lambda won, faults: SIZES * won - faults
    )


def learner_of(player):
    return detach(player)[0]


def reader_of(player):
    return learner_of(player).intake.contexts


def fixed(*thetas):
    return World([np.array(x, float) for x in thetas], lambda values: [])


# Contexts


def test_a_column_among_constants_makes_a_table_whoever_names_it(rng):
    reader = reader_of(capped())

    def read(given):
        found = Arrivals(reader, given).by_round(3, rng)
        return [[*x, *reader.guard.flat(x)] for x in found]

    assert read({"weight": [3, 1, 2], "spare": 5}) == [[x, 9, 9, 9, 5] for x in (3, 1, 2)]
    assert read({"weight": 7, "spare": [3, 1, 2]}) == [[7, 9, 9, 9, x] for x in (3, 1, 2)]
    assert read({"weight": 7, "caps": [3, 1, 2]}) == [[7, 3, 1, 2, 0]] * 3
    with pytest.raises(ValueError, match="has no rows"):
        read(pd.DataFrame({"weight": []}))


def test_a_short_table_is_drawn_from_and_a_batch_lists_only_those_who_came(rng):
    arrivals = Arrivals(reader_of(lines()), {"x": [1.0, 2.0]})
    drawn = np.ravel(arrivals.by_round(400, rng))
    assert np.mean(drawn[1:] == drawn[:-1]) == pytest.approx(0.5, abs=0.1)
    assert {tuple(arrivals.in_a_batch(1, rng)) for _ in range(20)} == {(((x,), 1),) for x in (1, 2)}


# Batches


def test_each_pull_of_a_group_waits_under_an_id_of_its_own():
    backlog = Backlog(3)
    for x, actions, counts in (1.0, [2, 0], [2, 1]), (5.0, [1], [2]):
        batches._add_as_pending(backlog, batches.PullGroup((x,), actions, np.array(counts)))
    assert (backlog.issued, backlog.pulls.tolist()) == (5, [1, 2, 2])
    expected = [(1, (5,), 1)] * 2 + [(0, (1,), 1)] + [(2, (1,), 1)] * 2
    assert [*backlog.waiting()] == expected


def test_in_a_space_each_point_has_its_own_outcomes_and_a_cohort_has_one_context(rng):
    learner, points = learner_of(sloped()), [(1.9,), (1.2,)]
    group = batches.PullGroup((), points, np.array([2, 3]))
    model = learner.belief.rewards.at(np.array(points))
    [first], [second] = batches.outcomes(model, [np.array([10.0])], group, rng)
    assert_allclose([*first, *second], [19, 19, 12, 12, 12], atol=0.01)
    with pytest.raises(ValueError, match="a cohort needs one"):
        batches.cohort(learner, GREEDY, [((0.0,), 1), ((1.0,), 1)], None, rng)


@pytest.mark.slow
def test_one_budget_that_sums_cannot_charge_has_a_batch_kept_as_rows():
    budgets = {"plain": arc.Budget("y", 99), "large": arc.Budget(lambda y: y > 1, 99)}
    learner = learner_of(bandit(gaussian, budgets=budgets, horizon=9))
    group, seen = batches.PullGroup((), [1], np.array([4])), [[np.array([2, 0.5, 2, 1.5])]]
    learner.learn(batches.Recorder(learner.intake.reader).events([group], [seen]))
    assert_allclose(learner.spent(), [6, 3])


def test_one_missing_value_has_a_batch_kept_as_rows():
    player = bandit(gaussian, optional="y")
    learner, group = learner_of(player), batches.PullGroup((), [2, 0], np.array([2, 1]))
    seen = [[np.array([np.nan, 1.0])], [np.array([-2.0])]]
    learner.learn(batches.Recorder(learner.intake.reader).events([group], [seen]))
    assert learner.played == 3
    assert_allclose(learner.belief.dynamics(learner.state, None).mean, [-1, 0, 0.5])


# The oracle


def oracle_of(learner, truth):
    reality = world.Reality(learner.belief.rewards, learner.belief.gauge)
    return Oracle(learner, reality, truth, np.random.default_rng(0))


def test_the_oracle_follows_the_step_and_the_inputs_that_only_guardrails_name():
    learner = learner_of(capped())
    oracle, read = oracle_of(learner, fixed([[1, 7, 3], [-5, -1, -2]])), learner.intake.contexts.one
    free, tight = read({}), read({"caps": [3, 3, 3]})
    for t, context, lost in [
        (0, free, [6, 0, 4]),
        (0, tight, [2, 3, 0]),
        (1, tight, [3, 3, 0]),  # An unsafe pull earns what the worst arm does, as that is under 0.
        (1, free, [4, 0, 1]),
    ]:
        regret, unsafe = oracle.regret_of_pulls(t, context, [0, 1, 2], None)
        assert (regret.tolist(), unsafe.tolist()) == (lost, [False, context is tight, False])
    idle = [oracle.regret_of_pulls(t, tight, [], np.array([1, 1, 0], bool)) for t in (0, 1)]
    assert_array_equal(idle, [[[1], [False]], [[0], [False]]])
    assert oracle.regret_of_winner(0, Population.of_one(free), 0) == 6
    assert oracle.regret_of_winner(0, Population([free, tight], np.array([0.9, 0.1])), 0) == 2


@pytest.mark.parametrize(
    ("pulled", "best"),
    [("", 3 + 1 / 3 * 5), ("bbbc", 3), ("bbbbc", 2 / 5 * 3), ("b" * 6, 0), ("a" * 17, 3 + 10 / 3)],
)
def test_under_a_budget_the_oracle_spreads_what_is_left_and_a_dear_pull_may_beat_it(pulled, best):
    """Its mixtures are on the line from no pull to arm a, and from there to arm b."""
    player, true = funded().copy(), np.array([3.0, 8.0, 1.0])
    for arm in pulled:
        player.update(arm, 0.0)
    oracle = oracle_of(learner_of(player), fixed([true]))
    assert_allclose(oracle.regret_of_pulls(0, (), [0, 1, 2], None)[0], best - true, atol=1e-9)
    assert oracle.regret_of_winner(0, Population.of_one(()), 2) == 7


def test_a_round_with_no_pull_still_moves_the_truth_on(rng):
    learner, truth = learner_of(capped()), fixed([[1, 7, 3], [50, 90, 60], [500, 100, 200]])
    contexts = [learner.intake.contexts.one({"caps": [3, 3, 3]})] * 3
    plain = OneTruth(learner.belief.rewards, truth, contexts, rng)
    found = RestrictedTruth(plain, oracle_of(learner, truth), contexts)
    assert [found.regret(0, None, None), found.regret(1, 1, None)] == [3, 60]
    assert np.ravel(found.pull(1, 1)[2]).item() == pytest.approx(90, abs=5)
    assert found.unsafe.tolist() == [False, True, False]
    assert [found.simple_regret(contexts[0], x) for x in (2, None)] == [300, 500]


# Truths


def test_a_truth_moves_if_any_unknown_does():
    truth = World([np.array([[1.0]]), np.array([4.0, 5, 6])], lambda values: [values])
    model = SimpleNamespace(problem=SimpleNamespace(values=lambda context: 2 * context[0]))
    assert is_moving(truth) and not is_moving(fixed([[1, 2]], [3]))
    for t, moved in (0, 4), (1, 5), (-1, 6):
        still, moving, process = at_round(truth, model, t, (3.5,))
        assert (still.tolist(), moving.tolist(), process) == ([[1]], [moved], 7)


def test_many_runs_meet_each_rounds_context_and_mask_under_a_truth_that_stays(rng):
    level, slope = rng.normal(size=(2, 4, 1, 3))
    xs, arms = rng.normal(size=(3, 4, 1)), np.array([0, 2, 2, 0])
    rewards, contexts = learner_of(lines()).belief.rewards, [*map(RunContexts, xs)]
    many = ManyTruths(rewards, [level, slope], contexts, rng)
    true = level[:, 0] + slope[:, 0] * xs
    own = true[:, range(4), arms]
    for t, mask in enumerate([None, np.array([True, False, True]), None]):
        best = true[t][:, [0, 1, 2] if mask is None else [0, 2]].max(axis=1)
        assert_allclose(many.regret(t, arms, mask), best - own[t])
    assert_allclose(many.simple_regret(contexts[1], arms), true[1].max(axis=1) - own[1])


def test_a_value_for_each_cell_of_an_oblong_grid_is_flattened_by_rows():
    labels = [(a, b) for a in "xy" for b in "uvw"]
    source = SimpleNamespace(dims=lambda name: (), labels=lambda *_: ())
    problem = SimpleNamespace(source=source, arms=SimpleNamespace(grid=("a", "b"), labels=labels))
    symbol = SimpleNamespace(type=SimpleNamespace(shape=(6,)), dtype="float64")
    values, clock = np.arange(240).reshape(4, 10, 2, 3), world.TruthSteps(10, "round")
    for given, steps in (values, 10), (values[:, 0], 1):
        found = world._checked(problem, "m", given, symbol, 4, clock)
        assert found.dtype == float and found.tolist() == given.reshape(4, steps, 6).tolist()
    with pytest.raises(ValueError, match=r"\(4, 10, 6\) to change by round"):
        world._checked(problem, "m", values[:, :9], symbol, 4, clock)


def test_an_impossible_value_of_any_unknown_is_refused(rng):
    learner, clock = learner_of(two_outcomes()), world.TruthSteps(2, "round")
    rate = np.ones((4, 2, 3))
    rate[2, 1, 0] = -1
    with pytest.raises(ValueError, match="No outcome can be drawn"):
        world.truths(learner, {"p": [0.1, 0.2, 0.3], "rate": rate}, 4, clock, rng)
    with pytest.raises(ValueError, match="must map variable names"):
        world.truths(learner, [0.1, 0.2, 0.3], 4, clock, rng)


@pytest.mark.parametrize("last", [0.2995, 0.29])
def test_the_probabilities_of_every_outcome_and_arm_must_add_up(last):
    ops = pm.Normal.rv_op, pm.Categorical.rv_op
    symbol = SimpleNamespace(dtype="float64")
    outcomes = [SimpleNamespace(whole=SimpleNamespace(op=x), symbol=symbol) for x in ops]
    rewards = SimpleNamespace(
        problem=SimpleNamespace(usual_context=(), outcomes=outcomes),
        simulate=lambda *_: [np.zeros(2), np.zeros(2)],
        parameters=lambda k, known, context: [known[0]] if len(known) == 1 + k == 2 else None,
    )
    p = np.array([[[[0.5, 0.5], [0.7, last]]]])
    with pytest.raises(ValueError, match="add up") if last == 0.29 else nullcontext():
        world._require_drawable(rewards, [p], ["p"])


def test_with_a_process_only_hyperparameters_that_stay_put_may_be_given():
    known = [SimpleNamespace(name="noise", shape=()), SimpleNamespace(name="lengths", shape=(2,))]
    structure = SimpleNamespace(hyperparameters=known)
    belief = SimpleNamespace(hierarchy=SimpleNamespace(structure=structure))
    good = {"noise": np.ones(4), "lengths": np.ones((4, 2))}
    world._require_hyperparameters(belief, good)
    for name, shape in ("noise", (4, 3)), ("lengths", (4, 3, 2)), ("level", ()):
        with pytest.raises(ValueError, match=f"Leave out '{name}'"):
            world._require_hyperparameters(belief, good | {name: np.ones(shape)})


# Runs


def test_a_process_is_drawn_at_the_first_distinct_contexts(rng, monkeypatch):
    monkeypatch.setattr(runs, "_PROCESS_CONTEXTS", 3)
    problem = SimpleNamespace(space=None, values=lambda context: context[0])
    contexts = [(x,) for x in (5, 5, 2, 5, 9, 1)]
    assert [*runs._likely_rows(problem, contexts, rng)] == [5, 2, 9]
    [[doses]] = runs._likely_rows(learner_of(sloped()).problem, [()], rng)
    assert len(doses) > 20 and 1 <= doses.min() < 1.1 and 1.9 < doses.max() <= 2


def test_the_arm_that_looks_best_is_a_safe_one_and_ties_are_broken_at_random(rng):
    learner = learner_of(capped())
    for caps, arm in ([9, 9, 9], 1), ([9, 0, 9], 2), ([0, 0, 0], None):
        assert runs._best_looking(learner, learner.intake.contexts.one({"caps": caps}), rng) == arm
    (player := fresh(gaussian)).update_many({"arm": [*"abc"], "y": [-1, -2, -1]})
    learner = learner_of(player)
    assert {runs._best_looking(learner, (), rng) for _ in range(20)} == {0, 2}


def test_arms_that_have_no_means_are_ranked_by_their_medians(rng):
    def refuse():
        raise ValueError

    draws = np.array([[1, 4], [2, 3], [900, 5]])
    summaries = SimpleNamespace(reward_draws=lambda *_: draws)
    belief = SimpleNamespace(require_room=refuse, summaries=summaries)
    found = runs._means_or_medians(SimpleNamespace(belief=belief, state=None), (), rng)
    assert found.tolist() == [2, 4]


def test_a_simulation_plays_what_is_left_of_the_horizon_and_stops_pulling_with_the_budget():
    (player := funded().copy()).update_many({"arm": [*"bbbc"], "y": 0.0})
    options = {"horizon": None, "runs": 1, "available": ["c"], "truth": {"mu": [3, 8, 1]}}
    found = simulated(player, {"": GREEDY}, **options, batch_size=4).isel(policy=0, run=0)
    assert found.choice.values.tolist() == [2, 2, 2, -1, -1, -1]
    assert_allclose(found.regret, np.cumsum([-0.5] * 3 + [0.5] * 3))
    assert found.remaining.values.tolist() == [0] and "unsafe" not in found
    player.update_many({"arm": [*"aaaaaa"], "y": 0.0})
    with pytest.raises(ValueError, match="has reached it"):
        simulated(player, **options)
    with pytest.raises(ValueError, match="one or more policies"):
        simulated(player, {})


def test_runs_go_together_only_where_every_step_can_take_them():
    def together(player, policy=GREEDY, batch_size=1):
        schedule = runs.Schedule(None, [None], batch_size, None)
        return simulate._player(learner_of(player), strategy(policy), 5, schedule).together

    assert together(fresh(gaussian), batch_size=3) and together(lines())
    assert not together(lines(), batch_size=2) and not together(fresh(gaussian), Alone())
    assert not any(map(together, [funded(), sloped(), two_outcomes()]))


def test_each_policy_of_a_study_has_its_own_doubt():
    base, schedule = learner_of(fresh(clicks)), runs.Schedule(None, [None], 1, None)
    players = [simulate._player(base, arc.ARC(doubt=x), 5, schedule) for x in (0.3, 0, 0.2)]
    assert [x.learner.knowledge.doubt.chance for x in players] == [0.3, 0, 0.2]


@pytest.mark.parametrize(
    ("count", "most", "size"), [(99, 10**5, 99), (100, 10**5, 50), (600, 10**5, 150), (50, 30, 10)]
)
def test_runs_are_cut_into_even_tasks_that_fit_in_the_cache(count, most, size, monkeypatch):
    monkeypatch.setattr(simulate, "_MOST_ELEMENTS", most)
    assert simulate._runs_together(learner_of(fresh(clicks)), count) == size


def test_a_choice_in_a_space_is_split_by_input_with_each_entry_in_its_place():
    plain = SimpleNamespace(levels=None)
    columns = [
        SimpleNamespace(name="spend", shape=(2,), field=plain),
        SimpleNamespace(name="price", shape=(), field=plain),
    ]
    problem = SimpleNamespace(
        layout=SimpleNamespace(columns=columns), split_inputs=lambda x: [x[:, :2], x[:, 2]]
    )
    rows = np.arange(24.0).reshape(2, 4, 3)
    found = dataset_of(simulate._choices_by_input(problem, ("run", "round"), rows), {})
    assert found["choice_spend"].dims == ("run", "round", "spend_dim_0")
    assert_array_equal(found["choice_spend"], rows[..., :2])
    assert_array_equal(found["choice_price"], rows[..., 2])


# Planned experiments


def test_a_design_gives_each_outcome_its_own_sums_and_refuses_a_name_that_is_taken():
    problem = learner_of(two_outcomes()).problem
    trials = [
        TrialResult(2, "c", 0.5, 0.25, SIZES, [2 * SIZES, 3 * SIZES]),
        TrialResult(1, None, 7.0, 9.0, -SIZES, [4 * SIZES, 5 * SIZES]),
    ]
    found = planning._dataset(problem, trials).sel(arm="b")
    assert {name: x.values.tolist() for name, x in found.items()} == {
        "batches": [2, 1],
        "recommended": ["c", None],
        "regret": [0.5, 7],
        "simple_regret": [0.25, 9],
        "pulls": [4, -4],
        "won": [8, 16],
        "faults": [12, 20],
    }
    outcomes = [SimpleNamespace(name=x) for x in ("y", "pulls")]
    with pytest.raises(ValueError, match="has a 'pulls' of its own"):
        planning._require_free_names(SimpleNamespace(outcomes=outcomes))


def test_a_run_that_stops_at_once_is_judged_by_the_first_truth_among_the_arms_just_named():
    (player := fresh(gaussian)).update_many({"arm": [*"abc"], "y": [1.0, 2, 0]})
    asked = []
    plan = design(
        player,
        batch_size=5,
        batches=2,
        runs=1,
        truth={"mu": [[[1, 2, 4], [9, 0, 0]]]},
        available=lambda run: asked.append("available") or ["c", "a"],
        stop=lambda run: asked.append("stop") or np.True_,
    ).isel(run=0)
    assert asked == ["available", "stop"] and plan.attrs == {"batch_size": 5, "batches": 2}
    assert (plan["batches"], plan["recommended"], plan["simple_regret"]) == (0, "a", 3)


# Workers


class Lazy:
    """An executor that has finished only its first two tasks."""

    def get_executor(self, *, pure):
        assert not pure
        self.futures = []
        return self

    def submit(self, function, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) <= 2:
            future.set_result(function(*arguments))
        return future


def test_results_come_in_order_and_tasks_that_nobody_awaits_are_cancelled():
    for factor in 10, 7:
        found = workers.results(lambda x, k=factor: k * x, [3, 1, 2, 5], pool := Lazy())
        assert [next(found), next(found)] == [3 * factor, factor]
        found.close()
        assert [x.cancelled() for x in pool.futures] == [False, False, True, True]


def test_a_study_is_quiet_and_leaves_the_bandits_progress_bar_on(monkeypatch):
    player = fresh(clicks)
    monkeypatch.setattr(type(learner_of(player).belief), "progressbar", True)
    assert not workers.quiet_copy(player, "simulate").belief.progressbar
    assert learner_of(player).belief.progressbar


# Replay


def logged(arms, *values, width=0):
    count = len(arms)
    ys = tuple(np.array(x, float) for x in values)
    return Pulls(np.array(arms), np.zeros((count, width)), ys, np.ones(count), np.arange(count))


def limits(low, high):
    return OutcomeLimits(*map(np.array, (low, high, True, np.nan)))


def test_what_could_be_earned_is_sought_at_every_corner_of_every_logged_arm():
    earnings = Earnings(learner_of(two_outcomes()).problem)
    pulls = logged([0, 2, 0, 2], [1, 1, 1, 0], [2, 1, 2, 1])
    earned, won = earnings.of(pulls), limits(0.0, 1.0)
    assert earned.tolist() == [-1, 1, -1, -1]
    assert earnings.bounds(pulls, [won, limits(0.0, np.inf)], earned) == (-np.inf, 2)
    assert earnings.bounds(pulls, [won, limits(-np.inf, 5.0)], earned) == (-5, np.inf)
    by_row = limits([0.0, 0, 0, 0], [3.0, 8, 3, 8])
    assert earnings.bounds(pulls, [won, by_row], earned) == (-8, 2)
    assert earnings.bounds(pulls, [won, by_row], np.array([-20.0, 30])) == (-20, 30)
    assert earnings.bounds(pulls, [won, by_row], 0 * earned) == (-8, 2)


def test_a_reward_of_an_unknown_cannot_be_replayed():
    with pytest.raises(ValueError, match="uses the unknown 'p'"):
        Earnings(learner_of(bandit(clicks, reward=lambda y, p: y * p)).problem)


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
def test_each_logged_row_is_replayed_under_its_own_guardrails():
    """The policy takes b, or c with no room to spare for b, or a, or else no arm at all."""
    rows = {"arm": [*"bbcacb"], "spare": [0, -6, -6, -8, 0, -9], "y": [1, 20, 3, 8, 40, 60]}
    found = arc.replay(capped(), rows | {"propensity": [0.5, 1, 0.25, 1, 1, 1]}, learn=False)
    assert found.estimate == pytest.approx(np.average([1, 3, 8], weights=[2, 4, 1]))


def test_a_log_is_refused_at_its_first_impossible_row():
    log = pd.DataFrame({"p": [1, 1.01, 2]}, index=[*"uvw"])
    with pytest.raises(ValueError, match=r"'v'.*got 1.01"):
        replaying._propensities(log, "p")
    with pytest.raises(ValueError, match="needs one column"):
        replaying._propensities(pd.concat([log, log], axis=1), "p")
    rows = {"arm": [*"abc"], "y": 0.0, "propensity": 1}
    with pytest.raises(ValueError, match="a row for each pull"):
        arc.replay(fresh(gaussian), rows | {"arc_weight": [1, 0.5, 1]})


def test_a_logged_row_that_is_no_arms_is_refused_by_its_number(monkeypatch):
    learner = learner_of(fresh(gaussian))
    monkeypatch.setattr(type(learner.intake.reader), "pulls", lambda *_: logged([0, -1, 2]))
    monkeypatch.setattr(learner, "checked", lambda events, where: events)
    with pytest.raises(ValueError, match="Row 1: Its inputs are no arm's"):
        replaying._pulls(learner, pd.DataFrame({"arm": [*"abc"], "y": 0.0}))


def test_a_path_that_met_none_of_its_arms_is_left_out(rng):
    rewards, weights = rng.normal(size=400), rng.uniform(0.5, 1.5, (2, 400))
    expected = replaying._estimate(rewards, weights, (-9, 9), 3)
    assert replaying._estimate(rewards, np.vstack([np.zeros(400), weights]), (-9, 9), 3) == expected
    assert_allclose(replaying._effective_size(np.array([[1e-200, 3e-200], [2, 2]])), [1.6, 2])


def test_uneven_weights_may_miss_one_by_four_of_their_standard_errors():
    spread, residuals = np.tile([-0.5, 0.5], 200), np.ones(400)  # The standard error is 0.025.
    replaying._warn_of_weakness(residuals, 1.11 + spread, 300)
    with pytest.warns(arc.AccuracyWarning, match="average 1.13"):
        replaying._warn_of_weakness(residuals, 1.13 + spread, 300)
    with pytest.warns(arc.AccuracyWarning, match="only 0 rewards"):
        replaying._warn_of_weakness(0 * residuals, 1 + spread, 300)


def test_an_interval_ignores_the_weights_scale_and_is_unbounded_if_nothing_has_varied():
    rewards, weights = np.r_[np.ones(9), np.zeros(41)], np.r_[np.full(40, 7.0), np.zeros(10)]
    expected = stats.binomtest(9, 40).proportion_ci()
    assert_allclose(interval.interval(rewards, weights, (0, 1), 0), expected, atol=0.003)
    assert interval.interval(np.full(5, 2.0), np.ones(5), (2, np.inf), 0) == (2, np.inf)
    assert interval._unseen_extreme(np.array([1.0, 2, 4])) == 4 + 5 * 3  # It is all tail.


# Comparing posteriors


def fit_of(**variables):
    return writable_fit({"posterior": xr.Dataset(variables)})


def test_only_the_unknowns_that_a_reference_has_are_compared_and_other_dims_go_by_position(rng):
    draws = rng.normal([[5], [6], [7]], 1, (20, 3, 2))
    fit = fit_of(rate=(("draw", "kind", "chain"), draws), other=(("draw", "kind", "chain"), draws))
    table = arc.compare_posteriors(two_outcomes(), fit)
    assert table.index.tolist() == ["rate[a]", "rate[b]", "rate[c]"]
    assert_allclose(table["reference_mean"], draws.mean(axis=(0, 2)))
    for reference, message in [
        (fit_of(rate=(("draw", "kind", "chain"), draws[:, :2])), r"\(2,\) in `reference`, not"),
        (fit_of(other=(("draw", "kind", "chain"), draws)), "none of this model's unknowns"),
        ({"prior": 1}, "must be a Bandit"),
    ]:
        with pytest.raises(ValueError, match=message):
            arc.compare_posteriors(two_outcomes(), reference)


@pytest.mark.slow
def test_the_default_reference_is_a_fit_of_the_history_by_the_seed_given(monkeypatch):
    def sample(model, draws, rng, options, progressbar, names):
        seen = model.rvs_to_values[model.observed_RVs[0]].data.sum()
        values = seen + rng.random((1, 50))
        return {"posterior": xr.Dataset(dict.fromkeys(names, (("chain", "draw"), values)))}

    monkeypatch.setattr(compare, "sample_posterior", sample)
    (player := sloped().copy()).update_many({"dose": [1.0, 2.0], "y": [-1.0, -2.0]})
    means = [arc.compare_posteriors(player, random_seed=x).reference_mean for x in (0, 0, 1)]
    first, again, other = (x["slope"] for x in means)
    assert -3 < first == again < -2 and first != other
