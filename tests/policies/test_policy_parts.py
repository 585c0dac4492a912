"""The parts that policies are made of, on cases in which each of their branches matters."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.optimize import linprog

import pymc_arc as arc
from pymc_arc.beliefs.reward_dynamics import Coupled, Links, Separate
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.program import evaluate
from pymc_arc.memo import Memo
from pymc_arc.policies import choice, curvature, floor, premium, rule, temperature, thompson, worth
from pymc_arc.policies import knowledge_gradient as gradient
from pymc_arc.policies.arc import _require_known_restraint
from pymc_arc.policies.backlog import Backlog, _InformationSum
from pymc_arc.policies.horizon import future_weight
from pymc_arc.policies.information_directed import fill_best_mixture
from pymc_arc.policies.outlook import Outlook, averaged
from pymc_arc.policies.pace import Pace
from pymc_arc.policies.protocol import View
from pymc_arc.policies.space_backlog import SpaceBacklog, backlog_for
from pymc_arc.policies.step import USUAL_INPUTS, full_L_kernel, rule_inputs
from pymc_arc.policies.strategy import Stationary, Strategy, strategy
from tests.declare import bandit, clicks, fresh, gaussian
from tests.policies import by_hand
from tests.policies.test_protocol import Says
from tests.studies.test_study_parts import SIZES, capped, funded, learner_of, sloped

UNCOMPILED = SimpleNamespace(loop=lambda function: function)
OPTIONS = rule.Options(arc.shannon, False, False, 16)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def view_of(player, mask=None, context=()):
    return View(learner_of(player), Backlog(3), context, None if mask is None else flags(mask))


def flags(rows):
    return np.array(rows, bool)


def graphs(*values):
    return [as_graph(np.asarray(x)) for x in values]


def inputs(**given):
    absent = dict.fromkeys(rule.Inputs._fields)
    return rule.Inputs(**absent | dict(zip(given, graphs(*given.values()))))


# Settings


@pytest.mark.parametrize(
    ("policy", "name", "good", "bad"),
    [
        (arc.ARC, "future_contexts", [0], [-1, 1.5]),
        (arc.ARC, "doubt", [0, 0.99], [1, -0.1, 1.1]),
        (arc.ARC, "goal", ["best"], ["most", None]),
        (arc.ARC, "randomize", [True], ["no"]),
        (arc.ARC, "smooth_max", [], [lambda a: a]),
        (arc.ARC, "min_probability", [1, {"a": 0, "b": 1}], [1.1, {"a": 0.5, "b": -0.1}]),
        (arc.BayesUCB, "c", [0, 100], [-1, 101]),
        (arc.EpsilonGreedy, "epsilon", [0, 1], [-0.1, 1.1]),
        (arc.KnowledgeGradient, "discount", [0.5], [0, 1]),
        (arc.InformationDirected, "draws", [2], [1]),
        (arc.InformationDirected, "gain", ["entropy"], ["regret"]),
    ],
)
def test_a_setting_is_taken_up_to_its_limits_and_no_further(policy, name, good, bad):
    for value in good:
        assert getattr(policy(**{name: value}), name) == value
    for value in bad:
        with pytest.raises(ValueError, match=name):
            policy(**{name: value})


def test_floors_go_by_label_are_copied_and_must_fit_among_the_allowed_arms():
    problem, given = learner_of(fresh(clicks)).problem, {"c": 0.5, "a": 0.25}
    policy = arc.ARC(min_probability=given)
    given["a"] = 0.4
    assert floor.by_arm(policy.min_probability, problem).tolist() == [0.25, 0, 0.5]
    assert floor.checked(pd.Series(given)) == given
    with pytest.raises(ValueError, match="add up to 1.1"):
        floor.checked(given | {"b": 0.2})
    for player, message in (fresh(clicks), "In `min_probability`"), (sloped(), "A space has no"):
        with pytest.raises(arc.ModelError, match=message):
            arc.ARC(min_probability={"a": 0.1, "z": 0.1}).admit(learner_of(player).belief)
    floor.require_room(0.5, flags([1, 0, 1]))
    with pytest.raises(ValueError, match="for 2 arms; it can be at most 0.5"):
        floor.require_room(0.51, flags([1, 0, 1]))


def test_only_the_default_temperature_has_doubt_and_a_subclass_keeps_it_and_its_goal():
    class Own(arc.ARC):
        def probabilities(self, view):
            return super().probabilities(view)

    class Renamed(arc.ARC):
        pass

    belief = learner_of(fresh(clicks)).belief
    policies = [Own(doubt=0.3, goal="best"), Own(rho=1), Own(temperature=2), Says(None)]
    found = [(x.admit(belief), x.names_best) for x in map(strategy, policies)]
    assert found == [(0.3, True), (0, False), (0, False), (0, False)]
    assert strategy(renamed := Renamed()) is renamed


def test_only_thompson_sampling_takes_a_belief_too_large_for_means():
    def refuse():
        raise ValueError("too large")

    belief = SimpleNamespace(require_room=refuse)
    assert arc.ThompsonSampling().admit(belief) == 0
    for policy in arc.ARC(), arc.BayesUCB(), Says(None):
        with pytest.raises(ValueError, match="too large"):
            strategy(policy).admit(belief)


@pytest.mark.parametrize(("uses", "is_exact"), [(["stock"], True), ([], False)])
def test_a_budget_or_an_uncertain_guardrail_alone_leaves_the_choice_no_graph(uses, is_exact):
    problem = SimpleNamespace(restrictions=SimpleNamespace(uses=uses, is_exact=is_exact))
    view = SimpleNamespace(knowledge=SimpleNamespace(belief=SimpleNamespace(problem=problem)))
    with pytest.raises(ValueError, match="no graph of m and d"):
        _require_known_restraint(view)
    _require_known_restraint(view_of(capped()))


# The rounds that stand in for the future


@pytest.mark.parametrize(
    ("options", "masks", "expected"),
    [
        ({}, 0, [9, 2, 1]),
        ({}, 6, [9, 2, 1, 9, 2, 1, 9]),
        ({"future_contexts": 3}, 6, [9, 2, 1, 9]),
        ({"future_contexts": 1}, 6, [9, 2]),
        ({"goal": "best"}, 6, [9, 2, 1]),
    ],
)
def test_few_contexts_are_repeated_so_that_every_remembered_mask_has_one(options, masks, expected):
    experience = SimpleNamespace(recent_contexts=lambda count: np.array([[1.0], [2.0]])[-count:])
    backlog = SimpleNamespace(recent_masks=np.ones((masks, 3)))
    view = SimpleNamespace(context=(9.0,), experience=experience, backlog=backlog)
    assert arc.ARC(**options)._contexts(view).ravel().tolist() == expected


def test_a_surely_unsafe_arm_competes_only_in_a_round_that_has_no_other():
    given = inputs(
        allowed=flags([1, 0, 0, 0]),
        offered=flags([1, 1, 1, 0]),
        recent_masks=flags([[0, 0, 1, 1], [0, 1, 0, 1], [1, 1, 1, 1]]),
        possibly_safe=flags([1, 1, 0, 0]),
        contexts=np.zeros((4, 1)),
    )
    each = OPTIONS._replace(future_rounds=2), OPTIONS._replace(names_best=True)
    total, best = evaluate(*(rule._available_by_round(given, x) for x in each))
    assert total.tolist() == [[1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 0, 0], [1, 1, 0, 0]]
    assert best.tolist() == [[1, 1, 0, 0]] * 4


def test_rounds_are_alike_only_in_both_mask_and_context():
    masks = flags([[1, 0], [1, 0], [1, 0], [0, 1], [1, 0], [1, 0], [0, 1]])
    contexts = np.array([[0, 1], [0, 1], [1, 0], [0, 1], [np.inf, 1], [np.inf, 2], [1, 0]])
    masks, contexts = graphs(masks, contexts)
    found = evaluate(*(rule._share_of_rounds_alike(masks, x) for x in (contexts, None)))
    assert_allclose(found, [2 / 7, 5 / 7])


@pytest.mark.parametrize(
    ("horizon", "discount", "rate", "left"),
    [(20, 0.9, 0.9, 3), (17, 0.9, 0.9, 0), (16, 0.9, 1, 234), (np.inf, 0.9, 0.9, 999)],
)
def test_the_weight_of_the_future_is_a_sum_over_the_rounds_left(horizon, discount, rate, left):
    """After 16 pulls, the rounds left are guessed as 50 + 45 × 4 + 4."""
    survival = np.array([0.5, 1.0, 0.0, 0.99])
    expected = ((rate * survival[:, None]) ** np.arange(1, left + 1)).sum(axis=1)
    given = inputs(horizon=float(horizon), played=16.0, discount=discount, survival=survival)
    each = future_weight(given.horizon, given.played, given.discount, given.survival)
    each, W, lasting = evaluate(each, *rule._weight_of_future(given, OPTIONS))
    assert_allclose([each, W * lasting], [expected] * 2, atol=1e-12)
    assert_allclose(lasting.max(), 1)


# ARC's terms


def test_a_draw_by_another_smooth_maximum_is_its_gradient_among_the_allowed_arms():
    alpha, allowed = np.array([700.0, 1e6, 701.0, 699.5]), flags([1, 0, 1, 1])
    [found] = evaluate(rule._nu(*graphs(alpha, 0.8, allowed), arc.two_scale))
    each = [special.softmax(np.where(allowed, alpha, -np.inf) / (0.8 * x)) for x in (0.5, 2)]
    assert_allclose(found, np.mean(each, axis=0))


def test_leaders_are_those_of_each_round_and_tie_within_rounding():
    f = np.array([[-0.3, -0.1 - 0.2, 5, -0.31], [1, 2, 3, 4]])
    gap, pi = evaluate(*curvature.leaders(*graphs(f, flags([[1, 1, 0, 1], [1, 1, 1, 0]]))))
    assert_allclose(gap, f - [[-0.3], [3]])
    assert pi.tolist() == [[0.5, 0.5, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("per_arm", [True, False])
def test_shannons_short_curvature_and_temperature_are_those_of_differentiation(per_arm, rng):
    available, f = graphs(flags([[1, 1, 1, 0], [0, 1, 1, 1]]), [0.5, 0.2, 0.5, 0.9])
    gap, pi = curvature.leaders(f, available)
    variance, width = graphs(rng.uniform(0.5, 2, (2, 4)), [[0.4], [0.7]] if per_arm else 0.6)
    found = []
    for smooth_max in arc.shannon, lambda a: arc.shannon(a):
        smoothing = curvature.Smoothing(smooth_max, per_arm, width)
        C, width_of_draw = curvature.curvature(gap, variance, pi, available, smoothing)
        found += [C.diagonal(), width_of_draw]
    short, its_width, dense, other_width = evaluate(*found)
    assert_allclose(short, dense, atol=1e-12)
    assert_allclose(its_width, other_width)


def test_with_contexts_each_round_has_its_own_crowds_of_like_candidates(rng):
    G, stake = rng.normal(size=(2, 5, 2)), rng.random((2, 5)) * [1, 1, 0, 1, 1]
    s = np.linalg.norm(G, axis=2)
    correlation = G @ G.mT / s[:, None] / s[..., None]
    crowd = np.einsum("rjk,rk->rj", correlation**2, stake)
    by_round, shared = evaluate(
        *(curvature._share_of_an_arm(*graphs(stake, x, 1 / s)) for x in (G, G[0]))
    )
    for found, its in (by_round, crowd), (shared, crowd[0]):
        assert_allclose(found, np.where(stake > 0, np.minimum(1.5 * stake / its, 1), 1))
    rest = premium.Rest(as_graph(np.arange(5.0) ** 2), None)
    [wider] = evaluate(premium._with_rest(as_graph(G), rest))
    assert_allclose(wider, np.dstack([G, [np.arange(5)] * 2]))


def per_arm(rounds):
    """Return the default smoothing, where four arms are available in each round."""
    return curvature.Smoothing(arc.shannon, True, as_graph(np.full((rounds, 1), 0.54 * 4**-0.1)))


MASKS = flags([[1, 0, 1, 1, 1], [1, 1, 1, 0, 1]])


def test_what_a_pull_reveals_lasts_and_is_worth_as_the_arm_that_is_seen_does(rng):
    links = Links(np.array([0, 0, 1, 2, 3, 4, 4]), np.array([0, 3, 1, 2, 3, 4, 1]))
    f, variance, slope, lasting, rest = rng.uniform(0.5, 1.5, (5, 5))
    step, rest_step = rng.uniform(0, 0.4, 7), rng.uniform(0, 0.1, (5, 5))
    arms = Separate(*graphs(f, variance, step), links)
    valued = worth.revalued(arms, worth.Worth(*graphs(-f / 2, slope), None, None, None))
    others = as_graph(lasting), premium.Rest(*graphs(rest, rest_step))
    [found] = evaluate(premium.separate(valued, as_graph(MASKS), per_arm(2), *others).L)
    moves = rest_step.copy()
    moves[links] += step * (slope**2 * lasting)[links.seen]
    terms = (slope - 0.5) * f, np.diag(slope**2 * variance + rest), [*map(np.diag, moves)]
    assert_allclose(found, np.mean([by_hand.learning(*terms, x) for x in MASKS], axis=0))


@pytest.mark.parametrize(("few_rows", "by_round"), [(True, False), (False, True), (False, False)])
def test_coupled_arms_learn_what_lasts_once_the_pending_pulls_are_back(few_rows, by_round, rng):
    f, G = rng.normal(0, 0.3, (2, 5)), rng.normal(size=(2, 5, 3))
    f, G = (f, G) if by_round else (f[[0, 0]], G[[0, 0]])
    E, A, reach = rng.normal(size=(5, 2, 3)), rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    lasting, rest, rest_step = rng.random(3), rng.random(5), rng.uniform(0, 0.1, (5, 5))
    arms = Coupled(*graphs(*((f, G) if by_round else (f[0], G[0])), E, reach))
    others = as_graph(lasting), premium.Rest(*graphs(rest, rest_step)), as_graph(A), few_rows
    [found] = evaluate(premium.coupled(arms, as_graph(MASKS), per_arm(2), *others).L)
    precision = np.eye(3) + A.T @ A
    later = np.linalg.inv(precision)
    moves = later - np.linalg.inv(precision + E.mT @ E)
    kept = np.linalg.solve(reach, np.sqrt(lasting)[:, None] * reach)
    of_rest = np.array([*map(np.diag, rest_step)])
    each = [
        by_hand.learning(
            mean, X @ later @ X.T + np.diag(rest), X @ kept @ moves @ kept.T @ X.T + of_rest, mask
        )
        for mean, X, mask in zip(f, G, MASKS)
    ]
    assert_allclose(found, np.mean(each, axis=0))


@pytest.mark.parametrize(
    ("goal", "conditions", "uses", "is_exact", "names"),
    [
        ("total", 1, 0, True, "possibly_safe"),
        ("total", 0, 1, True, "charge cost"),
        ("total", 0, 1, False, "charge cost worth pending_by_arm"),
        ("best", 0, 1, False, "cost"),
        ("best", 1, 1, False, "possibly_safe cost worth pending_by_arm"),
    ],
)
def test_the_rule_is_told_only_of_the_restrictions_that_bear_on_its_goal(
    goal, conditions, uses, is_exact, names
):
    regressed = SimpleNamespace(get=lambda *_: worth.Worth(*range(5)))
    restraint = SimpleNamespace(
        outlook=SimpleNamespace(possibly_safe=1, use=np.ones((2, 3)), worths=regressed),
        restrictions=SimpleNamespace(conditions=conditions, uses=uses, is_exact=is_exact),
        offered=1,
        cost=1,
        price=np.array([0, 2.0]),
    )
    extras = arc.ARC(goal=goal)._restraint_inputs(view_of(fresh(clicks)), restraint)
    found = rule_inputs(dict.fromkeys(USUAL_INPUTS) | extras)._asdict()
    assert {name for name, x in found.items() if x is not None} == {"offered", *names.split()}


@pytest.mark.slow
def test_under_a_set_temperature_each_smooth_maximum_has_the_papers_L_of_the_allowed_arms():
    """Forgetting moves m and d, so L has terms that the short form lacks."""
    knowledge = learner_of(bandit(gaussian, drift=arc.Forgetting(2))).knowledge
    m, d, allowed = np.array([0.4, 2.0, -0.1]), np.array([0.3, 0.2, 0.6]), flags([1, 0, 1])
    dynamics = knowledge.dense(())
    for smooth_max in arc.shannon, arc.two_scale:
        L = premium.general(dynamics._replace(f=dynamics.f[::2]), as_graph(0.7), smooth_max)
        [expected] = evaluate(L, given={dynamics.m: m, dynamics.d: d})
        assert_allclose(full_L_kernel(knowledge, (), smooth_max)(m, d, 0.7, allowed)[0], expected)
    assert full_L_kernel(learner_of(fresh(gaussian)).knowledge, (), arc.shannon) is None


def test_outcomes_that_depend_on_no_unknown_explain_nothing_of_the_rest():
    gauge = SimpleNamespace(outcome_moments=lambda *_: (np.ones((2, 1, 3)), np.ones((2, 1, 3))))
    blank = SimpleNamespace(problem=None, thetas=[])
    outlook = SimpleNamespace(gauge=gauge, belief=blank, thinned=blank, context=())
    found = worth._explained_and_strength(outlook, np.eye(3), np.ones(3), np.full(3, 1 / 3))
    assert [x.tolist() for x in found] == [[[[0] * 3] * 3], [[0] * 3]]


# From scores to an arm


def test_scores_tie_within_their_rounding_and_an_arm_with_no_chance_is_never_drawn():
    mean, bonus = [1, 1, 1, 1e20, 0.5], [2, 2 - 1e-10, 2 - 1e-7, 0, 2.5]
    [shares] = evaluate(choice.leading(*graphs(mean, bonus, flags([1, 1, 1, 0, 1]))))
    assert_allclose(3 * shares, [1, 1, 0, 0, 1])
    weights = as_graph(np.array([0.0, 1, 0, 3, 0]))
    found = evaluate(*(choice.select(weights, x) for x in graphs(0.0, 0.24, 0.25, 0.999)))
    assert_array_equal(found, [1, 1, 3, 3])
    assert choice.floored(np.array([1.0, 0]), np.array([0, 1 + 1e-13]))[0] == 0


def test_each_run_draws_its_own_arm_and_one_run_with_no_score_is_refused(rng):
    view, chances = view_of(fresh(clicks)), np.tile([0.25, 0, 0.75], (2000, 1))
    assert_allclose(np.bincount(choice.pick(view, chances, rng)) / 2000, chances[0], atol=0.04)
    chances[7] = np.nan
    with pytest.raises(ValueError, match="No arm has a finite score"):
        choice.pick(view, chances, rng)


def test_an_allocation_has_every_pull_once_and_averages_a_stationary_policys_noise():
    class InTurn(Strategy):
        def probabilities(self, view):
            return np.eye(3)[view.backlog.pulls.argmin() if view.round <= 600 else 2]

    class Noisy(Stationary):
        def probabilities(self, view):
            return np.eye(3)[next(arms)]

    view, arms = view_of(fresh(clicks)), iter([0, 1, 1, 2, 2, 2, 2, 2, 0, 1])
    assert_allclose(4 * InTurn().allocation(view, 4), [2, 1, 1])
    assert_allclose(InTurn().allocation(view, 1000), [0.2, 0.2, 0.6], atol=0.01)
    assert_allclose(8 * Noisy().allocation(view, 50), [1, 2, 5])
    assert_allclose(2 * Noisy().allocation(view, 2), [1, 1, 0])


def test_a_users_policy_is_masked_and_then_kept_to_the_pace():
    """Among b and c the pace of 2 leaves only c. Among a and b, it leaves b a third."""
    policy = strategy(Says(lambda view: [0.1, 0.6, 0.3]))
    for mask, expected in ([0, 1, 1], [0, 0, 1]), ([1, 1, 0], [2 / 3, 1 / 3, 0]):
        view = view_of(funded(), mask).restrained()
        assert_allclose(policy.probabilities(view), expected, atol=1e-12)


def test_a_later_view_has_its_pulls_pending_and_keeps_its_mask_when_nothing_is_left():
    view = view_of(funded(), [0, 1, 1]).restrained()
    later = view.after(5, np.array([0, 3.5, 1.5]))
    assert (later.round, later.available.tolist()) == (6, [False, False, True])
    assert_allclose([view.pace.rate, later.pace.rate], [[2], [3 / 5]])
    last = later.after(1, np.array([0, 0, 1.0]))
    assert last.pace is None and last.available.tolist() == [False, False, True]
    assert not last.restraint.allowed.any() and view.round == 1
    with pytest.raises(arc.NoArmError):
        arc.EpsilonGreedy(0).affordable_allocation(last, 1)


def test_a_views_noise_follows_the_seed_the_round_and_the_decisions_issued():
    def noise(seed, played, issued):
        backlog = SimpleNamespace(count=0, issued=issued)
        return View(SimpleNamespace(seed=seed, played=played), backlog, (), None).noise.random()

    assert len({noise(*x) for x in [(1, 2, 3), (1, 2, 3), (4, 2, 3), (1, 4, 3), (1, 2, 4)]}) == 4


# The rivals


def test_the_level_of_bayes_ucb_is_at_least_a_half_and_short_of_one():
    player = fresh(gaussian)
    for c in 0, 5:
        assert_allclose(arc.BayesUCB(c).scores(view_of(player)).premium, 0, atol=1e-12)
    later = view_of(player).after(99, np.zeros(3))
    assert_allclose(arc.BayesUCB(100).scores(later).premium, stats.norm.isf(1e-15), rtol=1e-3)


def test_of_tied_leaders_the_least_known_sets_boltzmanns_temperature_in_each_run():
    mean, variance = np.array([[1.0, 1, 0], [0, 2, 1]]), np.array([[1.0, 4, 9], [16, 0.25, 1]])
    view = SimpleNamespace(dynamics=Separate(mean, variance, None), mask=None, paced=lambda x: x)
    assert_allclose(arc.Boltzmann().probabilities(view), special.softmax(mean / [[2], [0.5]], 1))


def test_a_temperature_function_is_taken_for_each_run_and_must_be_positive_in_all(rng):
    def function(m, d):
        return m[0] + d[1, 0]

    m, d = rng.random((3, 2)), rng.random((3, 2, 2))
    belief = SimpleNamespace(coordinates=SimpleNamespace(at=lambda *_: (m, d)))
    view = SimpleNamespace(knowledge=SimpleNamespace(belief=belief, state=None), context=())
    assert_allclose(temperature.value(function, None, view), m[:, 0] + d[:, 1, 0])
    m[1, 0] = -5
    with pytest.raises(ValueError, match="must be positive"):
        temperature.value(function, None, view)


def test_an_arm_with_no_regret_or_a_choice_with_no_information_is_not_mixed():
    regret = np.array([[1, 0, 2], [3, 2, 1], [np.inf, 1, 4], [np.inf, 1, 4]])
    gain, found = np.array([[5, 0, 9], [0, 0, 0], [99, 0, 1], [99, 1, 1.0]]), np.zeros((4, 3))
    fill_best_mixture(regret, gain, found)  # (1 + 3 q)² / q is least at a third.
    assert_allclose(found, [[0, 1, 0], [0, 0, 1], [0, 2 / 3, 1 / 3], [0, 1, 0]])


def test_the_rise_of_an_envelope_allows_for_lines_that_are_parallel_or_hidden(rng):
    f, slopes = rng.integers(3, size=(4, 5)) / 2, rng.integers(-2, 2, (4, 5, 5)) / 1.0
    z, found = stats.norm.ppf((np.arange(4000) + 0.5) / 4000), np.full((4, 5), np.nan)
    gradient._fill_envelope_rise(f, slopes, slopes.argsort(axis=-1), found)
    later = (f[:, None] + z[:, None, None, None] * slopes).max(axis=-1).mean(axis=0)
    assert_allclose(found, later - f.max(axis=1, keepdims=True), atol=3e-4)
    others = gradient._best_of_others(np.array([[3.0, 1, 2], [4, 0, 4]]))
    assert others.tolist() == [[2, 3, 3], [4, 4, 4]]


def scripted(wins):
    """Return a view of two arms, whose draws the second wins where the flags say."""
    rows = iter(np.eye(2)[np.array(wins, int)])
    belief = SimpleNamespace(problem=SimpleNamespace(arms=SimpleNamespace(count=2)))
    return SimpleNamespace(
        rewards=lambda count, rng: np.array([next(rows) for _ in range(count)]),
        mask=None,
        knowledge=SimpleNamespace(belief=belief),
    )


@pytest.mark.parametrize(
    ("wins", "expected"),
    [
        ([0, 1, 2, 3], 4 / 5),
        ([0, 2, 4], 3 / 5),
        ([0, 3, 11, 12], 2 / 11),  # The draws up to the third win count, less the first.
        ([0, 25, 28], 2 / 28),
        ([0, 25], 2 / 30),
        ([0], None),
    ],
)
def test_thompson_sampling_draws_on_until_its_arm_has_enough_wins(wins, expected, monkeypatch):
    monkeypatch.setattr(thompson, "_ENOUGH_WINS", 3)
    monkeypatch.setattr(thompson, "_MOST_NUMBERS", 60)
    view = scripted(np.isin(range(30), wins))
    first = thompson._draws(view, 5, None)
    if expected:
        assert thompson._share_of_wins(view, 1, first, None) == pytest.approx(expected)
        return
    with pytest.warns(arc.AccuracyWarning, match="1 in 30"):
        assert thompson._share_of_wins(view, 1, first, None) == pytest.approx(1 / 30)
    assert len(thompson._draws(scripted([0] * 99), 99, None)) == 30
    monkeypatch.setattr(thompson, "_MOST_NUMBERS", 2)
    assert len(thompson._draws(scripted([0] * 99), 99, None)) == 16


def test_thompson_sampling_plays_each_available_arm_by_its_chance_or_by_the_pace(rng):
    policy, player = arc.ThompsonSampling(), fresh(gaussian)
    player.update("c", 2.0)
    view = view_of(player, [1, 0, 1])
    arms = np.bincount([policy.play(view, rng) for _ in range(200)]) / 200
    assert arms[1] == 0 and arms[2] == pytest.approx(stats.norm.cdf(1.5**-0.5), abs=0.08)
    view = view_of(funded(), [0, 1, 1]).restrained()
    assert {policy.play(view, rng) for _ in range(12)} == {2}
    assert policy.choose(view, rng) == (2, 1, None)
    rewards, use = view.restraint.outlook.joint_draws(view.knowledge.state, 4, rng)
    assert rewards.shape == (4, 3) and use.tolist() == [[SIZES.tolist()] * 4]


# Guardrails and budgets


def outlook_of(holds=None, use=None, **restrictions):
    gauge = SimpleNamespace(
        restrictions=SimpleNamespace(is_exact=True, **restrictions),
        holds=lambda *_: holds,
        use=lambda *_: use,
    )
    problem = SimpleNamespace(arms=SimpleNamespace(labels="abc"))
    return Outlook(SimpleNamespace(gauge=gauge, problem=problem), None, (), None)


def test_an_arm_may_be_played_at_just_its_chance_and_be_safe_by_any_chance_at_all():
    chances = np.array([[0.5, 0.25, 1, 0], [0.25, 1, 0, 1], [0, 0, 0, 0]])
    holds = np.arange(4)[:, None] < 4 * chances[:, None]
    to_play = np.array([[0.5], [0.25], [0]])
    outlook = outlook_of(holds, to_play=to_play, is_idle=to_play == 0)
    assert outlook.may_play.tolist() == [True, False, False, False]
    assert outlook.possibly_safe.tolist() == [True, True, False, False]
    assert averaged(np.array([[1, 5], [4, 2]]), np.array([2.0, 4])).tolist() == [3, 3]
    assert averaged(np.array([[1, 5]]), np.array([2.0, 4])).tolist() == [1, 5]


def test_a_use_that_is_not_finite_is_refused_by_its_budget_and_arm():
    use, uses = np.ones((2, 4, 3)), [SimpleNamespace(title=x) for x in ("money", "hours")]
    use[1, 3, 2] = np.inf
    with pytest.raises(ValueError, match="use of hours is not finite for arm 'c'"):
        _ = outlook_of(use=use, uses=uses).use


@pytest.mark.parametrize("is_exact", [False, True])
def test_an_outlook_is_shared_only_at_one_context_and_any_state_that_matters(is_exact):
    restrictions = SimpleNamespace(is_exact=is_exact, inputs=SimpleNamespace(key=lambda _: None))
    gauge = SimpleNamespace(restrictions=restrictions)
    belief = SimpleNamespace(gauge=gauge, derived=Memo(2), spread=lambda *_: ([], None))
    first = Outlook.of(belief, state := [], (1.0,), None)
    assert Outlook.of(belief, state, (1.0,), None) is first
    assert (Outlook.of(belief, [], (1.0,), None) is first) == is_exact
    assert Outlook.of(belief, state, (2.0,), None).context == (2.0,)


@pytest.mark.parametrize("budgets", [1, 3])
def test_a_pace_has_the_mixture_and_the_prices_of_the_linear_programme(budgets, rng):
    for _ in range(15 // budgets):
        units = np.array([1e3, 1, 1e-2])[:budgets]
        use, allowed = rng.random((budgets, 12)) * units[:, None], np.arange(12) % 5 != 1
        use[:, 3], rate = 0, rng.uniform(0.1, 0.6, budgets) * units
        score = 7 * np.sqrt(use.T @ (1 / units)) + rng.random(12) - 20
        found = Pace(use, rate, rate, allowed, UNCOMPILED).best(score)
        expected = linprog(-score, use, rate, [np.ones(12)], [1], [(0, int(x)) for x in allowed])
        assert_allclose(found.shares, expected.x, atol=1e-7)
        assert_allclose(found.price, -expected.ineqlin.marginals, atol=1e-7)


def test_a_mixture_that_passes_only_its_second_rate_is_diluted_by_an_allowed_arm():
    use, rate = np.array([[1.0, 1, 1, 0], [6, 4, 1, 0]]), np.array([2.0, 3])
    pace = Pace(use, rate, 0 * rate, flags([1, 1, 1, 0]), UNCOMPILED)
    assert_allclose(pace.kept(np.array([0.5, 0.5, 0, 0])), [0.25, 0.25, 0.5, 0])
    assert_allclose(pace.beyond(np.array([0.25, 0, 0.25, 0])).rate, [3, 2.5])


# Pending pulls


def test_many_pulls_with_no_context_add_to_those_that_are_pending():
    backlog = Backlog(4)
    backlog.add(0, 1, ())
    backlog.add_many(np.arange(1, 4), np.array([2, 1, 2]), np.zeros((3, 0)), {})
    assert (backlog.count, backlog.pulls.tolist()) == (4, [0, 2, 2, 0])


def test_a_sum_that_rounding_has_made_indefinite_still_has_a_root():
    total = _InformationSum(np.array([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]]))
    total.add(np.array([[1e-5, 0.0]]), -1.0)
    assert_allclose(total.root().T @ total.root(), [[14, 28], [28, 56]])
    total.add(np.array([[1.0, 0.0]]), 1.0)
    assert total.is_worn(0) and not total.is_worn(1)


@pytest.mark.parametrize(
    ("budgets", "space", "width", "reserves"),
    [(1, None, 0, False), (1, None, 2, True), (1, "space", 0, True), (0, "space", 2, False)],
)
def test_pulls_reserve_their_own_use_where_their_arm_does_not_tell_it(
    budgets, space, width, reserves
):
    terms, arms = SimpleNamespace(budgets=["stock"] * budgets), SimpleNamespace(count=3)
    problem = SimpleNamespace(terms=terms, space=space, context_width=width, arms=arms)
    backlog = backlog_for(problem, waits=False)
    assert (backlog.reservations is not None) == reserves and backlog.kind == (False, False)
    assert isinstance(backlog, SpaceBacklog) == bool(space)
