"""What each check makes of its evidence: which arm, which context, and how much is enough."""

from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace as Stub

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.checks import (
    agreement,
    audit,
    means,
    quantities,
    restrictions,
    surprise,
    tails,
    trust,
)
from pymc_arc.checks.surprise import SurpriseCheck, UsualRange
from pymc_arc.checks.tails import Tail
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.reward import Averaging, ExpectedReward
from tests.declare import bandit, clicks, contextual, fresh, gaussian
from tests.model.problems import problem_of

INF = np.inf
FORMULA, QUADRATURE, SIMULATION = Averaging


def problem(declare, **terms):
    with pm.Model(coords={"arm": list("abc")}) as model:
        declare()
    return problem_of(model, **terms)


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def warned(match):
    return pytest.warns(arc.AccuracyWarning, match=match) if match else nullcontext()


def raising(*_):
    raise OverflowError


@cache
def mixed():
    """Return a problem with a discrete unknown between two others, and two unlike outcomes."""

    def declare():
        a, k, s = pm.Normal("a", shape=6), pm.Poisson("k", 3), pm.HalfNormal("s")
        pm.Normal("y", a.reshape((3, 2)), s, shape=(3, 2))
        pm.Bernoulli("z", logit_p=a[:3] + k, dims="arm")

    return problem(declare, outcome=["y", "z"], reward=lambda y, z: y[:, 0] ** 2 + z)


@cache
def believed():
    """Return the parts of a belief about that problem, whose draws are always the same."""
    latents = mixed().latents

    def draw(state, count, rng):
        z = normals(count, 8)
        values = {"a": 5 + z[:, :6] * np.arange(1, 7), "k": np.arange(count) % 4}
        return [(values | {"s": np.exp(1 + z[:, 7] / 10)})[x.name] for x in latents]

    return Stub(
        problem=mixed(),
        density=Density(mixed()),
        rewards=ExpectedReward(mixed()),
        draw=draw,
        draw_at=lambda state, values, count, rng: draw(state, count, rng),
    )


def by_name(thetas):
    return dict(zip((x.name for x in mixed().latents), thetas))


def test_a_step_is_one_sd_or_one_unit_and_is_read_in_sds():
    points = np.array([[-1], [1]]) * np.array([0.01, 0.25, 4])
    steps, readings = zip(*agreement._along_coordinates(points, np.array([False, True, True])))
    assert_allclose([steps, readings], [np.diag([0.01, 1, 1]), np.diag([100, 1, 0.25])])
    features = agreement._features(np.array([-9.0, -1, 3]))
    assert features.tolist() == [[-4, 8], [-1, 0.5], [3, 4.5]]


@pytest.mark.parametrize("count", [30, 400], ids=["by coordinate", "jointly"])
def test_suspect_directions_are_one_sd_long_and_begin_with_the_shift(count):
    root = np.array([[3.0, 0, 0, 0], [2, 1, 0, 0], [0, 0, 0.1, 0], [0, 5, 5, 20]])
    points, score = 7 + normals(count, 4) @ root.T, np.array([1, -2, 0.5, 0.1])
    covariance = np.cov(points.T, bias=True) * (1 if count > 40 else np.eye(4))
    found = list(agreement._suspect_directions(points, np.tile(score, (count, 1))))
    assert_allclose(found[0].step, covariance @ score / np.sqrt(score @ covariance @ score))
    for step, reading in found:
        assert_allclose(covariance @ reading, step, atol=1e-9)
        assert step @ reading == pytest.approx(1)


def test_a_coordinate_that_never_moves_is_no_fault_if_whole_or_fixed_in_the_reference():
    z = normals(2, 400, 2) * [1, 0]

    def logs(x):
        return np.where(x[:, 1] == 0, -(x[:, 0] ** 2) / 2, -INF)

    whole = np.array([False, True])
    assert agreement.could_be_draws(z[0], logs, whole)
    wide = [agreement.could_be_draws(z[0] * 1.6, logs, whole, sure=x) for x in (2, 50)]
    assert wide == [False, True] and agreement.largest_gap(*z) is None


def test_a_misfit_is_the_chi_squared_of_the_arms_whose_draws_tell():
    signs = np.resize([-1.0, 1], 100)
    draws = np.c_[3 + 2 * signs, 5 * signs, 1 + 1e-12 * signs, np.arange(100) == 0]
    sample = audit._RewardSample.of(draws)
    assert sample.misfit(np.array([2.0, 1, 9, 9])) == pytest.approx((1 / 0.2) ** 2 + (1 / 0.5) ** 2)
    assert sample.misfit(np.array([np.nan, 0, 1, 0])) > 1e9


def test_an_audit_shares_its_budget_and_takes_the_dearest_way_of_any_context(monkeypatch):
    assert audit.simulations(ExpectedReward(mixed())) == 32_768
    sizes = [Stub(outcomes=mixed().outcomes, arms=Stub(count=n)) for n in (100, 10**6)]
    assert [audit.simulations(Stub(problem=x)) for x in sizes] == [400_000 // 300, 16]
    monkeypatch.setattr(audit, "_audit", lambda rewards, thetas, way: len(thetas[0]) == 1 and way)
    sizes[0].trial_contexts = [FORMULA, SIMULATION, QUADRATURE]
    rewards = Stub(problem=sizes[0], is_evident=False, graph=0, averaging=FORMULA)
    assert audit.sound_averaging(rewards, [np.zeros(8)]) is SIMULATION
    for change in {"is_evident": True}, {"graph": None}:
        assert audit.sound_averaging(Stub(**vars(rewards) | change), [np.zeros(8)]) is FORMULA


@pytest.mark.parametrize(
    ("formula", "rule", "expected"),
    [
        (0.5, 0.5, FORMULA),
        (0, 0.2, FORMULA),
        (0.01, 0.02, QUADRATURE),
        (0.2, 0, QUADRATURE),
        (0.2, 0.4, SIMULATION),
        (0.2, None, SIMULATION),
        (0, None, FORMULA),
    ],
)
def test_draws_decide_between_a_formula_and_a_rule_that_differ(
    formula, rule, expected, monkeypatch
):
    """The second arm's rewards have a mean of 0, with a standard error of 0.01."""

    def way(mean, **more):
        return Stub(graph=mean, unchecked=lambda *_: np.array([[0, mean]]), **more)

    draws = np.resize([[1.0, -1], [-1, 1]], (1, 10_000, 2))
    rewards = way(formula, problem=mixed(), uses_formulas=True, averaging=FORMULA)
    rewards.repeated = lambda *_: draws
    monkeypatch.setattr(audit, "ExpectedReward", lambda *_: way(rule))
    assert audit._audit(rewards, [np.zeros(1)], ()) is expected
    rewards.repeated = raising
    assert audit._audit(rewards, [np.zeros(1)], ()) is FORMULA


def test_a_predictive_mean_is_refuted_by_any_one_context():
    learner, _ = detach(fresh(contextual))
    belief = learner.belief

    def wrong_beside_zero(state, contexts):
        return Stub(present=lambda: Stub(mean=np.array([0, 0, 3.0]) * np.ravel(contexts)[0]))

    wrong = Stub(problem=belief.problem, rewards=belief.rewards, draw_at=belief.draw_at)
    wrong.dynamics = wrong_beside_zero
    assert [means._predictive_is_refuted(x, learner.state) for x in (belief, wrong)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("heavy", [0, 2, 3, 7, 8])
def test_an_outcome_with_no_mean_is_warned_of_at_some_unknowns_and_refused_at_all(
    heavy, monkeypatch
):
    found = [Tail(-11, 0, "z")] * (8 - heavy) + [Tail(-9, 1, "y")] * heavy
    monkeypatch.setattr(tails, "outcome_tails", lambda *_: found)
    expected = warned("arm 'b' may be infinite: 'y'" if heavy > 2 else None)
    with pytest.raises(arc.ModelError, match="'b'.*'y'.*reward.$") if heavy == 8 else expected:
        means.require_outcome_means(believed(), None)
    assert quantities._has_no_mean(believed().rewards, []) == (heavy == 8)
    for nothing in raising, lambda *_: []:
        monkeypatch.setattr(tails, "outcome_tails", nothing)
        means.require_outcome_means(believed(), None)
        assert not quantities._has_no_mean(believed().rewards, [])


def test_rays_are_followed_unless_the_mean_is_exact_or_there_are_processes_or_many_arms():
    cases = [((), 2000), ((), 2001), (("f",), 3)]
    beliefs = [Stub(problem=Stub(processes=x, arms=Stub(count=n))) for x, n in cases]
    exact = detach(fresh(gaussian))[0].belief
    assert [means._can_follow_tails(x) for x in (*beliefs, exact)] == [True, False, False, False]
    spaces = [Stub(space=None, **vars(x.problem)) for x in beliefs] + [Stub(space=True)]
    assert [surprise._shares_range(x) for x in spaces] == [False, True, True, True]


def test_the_worst_tail_is_that_of_any_context_that_can_be_evaluated(monkeypatch):
    contexts = [Tail(-30, 2), None, Tail(-5, 1), Tail(-7, 0)]
    monkeypatch.setattr(tails, "posterior_tail", lambda *x: x[-1] or raising())
    monkeypatch.setattr(means, "some_draws", lambda *_: [])
    belief = Stub(problem=Stub(trial_contexts=contexts), density=Stub(unconstrain=list))
    found = [
        means.worst_tail(belief, None, lambda: mixed().no_rows, Stub(graph=x)) for x in (0, None)
    ]
    assert found == [Tail(-5, 1), Tail()]


@pytest.mark.parametrize(
    ("graph", "unbounded", "nested", "index", "warns"),
    [
        (None, False, False, 0.9, True),
        (None, False, False, 0.7, False),
        (0, True, True, 0.9, True),
        (0, True, False, 0.9, False),
        (0, False, True, 0.9, False),
    ],
)
def test_draws_judge_a_tail_that_rays_may_miss(graph, unbounded, nested, index, warns, monkeypatch):
    monkeypatch.setattr(means, "worst_tail", lambda *_: Tail(unbounded=unbounded))
    monkeypatch.setattr(means, "index_of_draws", lambda *_: np.array([0.1, index, 0.3]))
    belief = Stub(problem=hierarchy() if nested else mixed(), rewards=Stub(graph=graph))
    with warned("arm 'b' .* index of 0.9" if warns else None):
        assert means.refusal_of_mean(belief, None, None) is None


@cache
def hierarchy():
    return problem(lambda: pm.Normal("y", pm.Normal("t", pm.Normal("top"), dims="arm"), dims="arm"))


def test_a_tail_index_is_by_arm_and_is_zero_where_draws_fail():
    def pareto(thetas, context):
        return np.linspace(0, 1, len(thetas[0]) + 1)[1:, None] ** -np.array([0, 2.0, 1])

    found = means.index_of_draws(believed(), None, Stub(graph=0, unchecked=pareto))
    assert_allclose(found, [0, 2, 1], atol=0.1)
    failed = means.index_of_draws(believed(), None, Stub(graph=None, unchecked=raising))
    assert failed.tolist() == [0] * 3


def test_a_reward_outgrows_a_process_unless_it_is_linear_or_bounded_in_that():
    f, t = pt.dvector(), pt.dvector()
    layout, drawn = Stub(process_symbols=[f]), [np.array([2.0, 3]), np.array([-1.0, 0.5])]
    declared = Stub(latents=[t], layout=layout, usual_context=(), values=list)

    def outgrows(graph):
        rewards = Stub(graph=graph)
        rewards.unchecked = lambda thetas, _: evaluate(graph, given=dict(zip([t, f], thetas)))[0]
        belief = Stub(problem=declared, rewards=rewards, draw_at=lambda *_: drawn)
        return means._outgrows_processes(belief, None)

    graphs = [pt.exp(t) * f, t * pt.tanh(f), pt.exp(f), pt.minimum(f, 1), pt.sqrt(abs(f))]
    assert [outgrows(x) for x in graphs] == [False, False, True, True, True]


def test_far_and_stretched_values_leave_discrete_unknowns_as_drawn():
    belief = believed()
    far = by_name(means.conceivable_values(belief, None))
    assert set(far["k"]) == {0, 1, 2, 3} and far["s"].min() == 0
    assert_allclose(far["a"].max(axis=0) / 2**31, np.arange(1, 7), rtol=0.1)
    before = by_name(belief.draw(None, 512, None))
    after = by_name(surprise._stretched_draws(belief, None, rows([0], [[0, 0]], [1]), None))
    assert_array_equal(after["k"], before["k"])
    for old, new in (before["a"], after["a"]), (np.log(before["s"]), np.log(after["s"])):
        middle = np.median(old, axis=0)
        assert_allclose(new - middle, (old - middle) * (1 + 24 / 512**0.5), atol=1e-12)


def test_rays_run_along_the_widest_elements_of_each_continuous_unknown():
    density = believed().density
    spans = by_name(density.spans)
    spread = np.ones(density.size)
    spread[spans["a"]] = [3, 0, 6, 1, 5, 4]
    found = {name: list(x) for name, x in tails._probed_columns(density, spread)}
    assert found == {"a": [spans["a"][i] for i in (2, 4, 5, 0)], "s": list(spans["s"])}
    spread[spans["s"]] = 0
    assert [name for name, _ in tails._probed_columns(density, spread)] == ["a"]


@pytest.mark.parametrize(
    ("index", "graph", "processes", "warns"),
    [(0.9, None, (), True), (0.9, 0, ("f",), True), (0.7, None, (), False), (0.3, 0, (), False)],
)
def test_a_quantity_with_no_rays_is_judged_by_its_draws(
    index, graph, processes, warns, monkeypatch
):
    monkeypatch.setattr(quantities, "index_of_draws", lambda *_: np.array([0.1, index, 0.2]))
    belief = Stub(problem=Stub(arms=mixed().arms, processes=processes))
    with warned("arm 'b', the cost has so heavy" if warns else None):
        assert not quantities.refusal_of_average(belief, None, None, Stub(graph=graph), "the cost")


def test_a_quantity_keeps_its_axes_and_is_audited_until_a_way_holds(monkeypatch):
    declared, seen = hierarchy(), []
    y, t = declared.outcomes[0].symbol, next(x.symbol for x in declared.latents if x.name == "t")

    def dearer(rewards, thetas):
        seen.append((rewards.averaging, rewards.problem.reward.ndim))
        return Averaging(min(rewards.averaging.value + 1, last.value))

    monkeypatch.setattr(audit, "sound_averaging", dearer)
    last, graph = QUADRATURE, pt.stack([y, 3 * y], axis=1)
    mean = quantities.mean_over_outcomes(declared, [], graph)
    assert evaluate(mean, given={t: np.arange(3.0)})[0].tolist() == [[0, 0], [1, 3], [2, 6]]
    last = SIMULATION
    assert quantities.mean_over_outcomes(declared, [], graph) is None
    assert quantities.mean_over_outcomes(declared, [], t) is t
    assert seen == [(x, 1) for x in (FORMULA, QUADRATURE, *Averaging)]
    monkeypatch.setattr(quantities, "_has_no_mean", lambda *_: True)
    assert quantities.audited(declared, [], y**2) is None


def test_each_uncertain_use_is_checked_under_its_own_name(monkeypatch):
    uses = [Stub(is_exact=x == "a", title=x) for x in "abcd"]
    gauge = Stub(restrictions=Stub(uses=uses), mean_uses=[1, 0, 3, 4])

    def refusal(belief, state, past, quantity, title):
        return quantity.problem.reward and (title, quantity.problem.reward)

    monkeypatch.setattr(restrictions, "refusal_of_average", refusal)
    found = restrictions.refusal_of_uses(Stub(problem=mixed(), gauge=gauge), None, None)
    assert found == ("the use of c", 3)


def test_a_use_that_one_possible_outcome_makes_negative_is_refused_whatever_its_mean():
    budgets = {
        "fine": arc.Budget(lambda y: y, 9),
        "odd": arc.Budget(lambda y: 5 * y - np.array([0, 1, 0]), 9),
    }
    with pytest.raises(arc.ModelError, match="'odd' is negative for arm 'b'"):
        bandit(clicks, horizon=9, budgets=budgets)


def rows(arms, *values):
    count, values = len(arms), tuple(np.array(x, float) for x in values)
    return Rows(np.array(arms), np.zeros((count, 0)), values, np.ones(count), np.arange(count))


def test_the_furthest_rows_go_by_their_own_arms_range_in_their_furthest_element():
    low = np.array([[0, 0], [100, 0], [INF, INF]])
    usual = UsualRange(low, low + np.array([10, 1]))
    y = [[5, 0.5], [105, 1], [5, 4], [80, 0.5], [0, -4], [60.5, 0.5], [0, 0]]
    found = surprise._furthest(usual, rows([0, 1, 0, 1, 2, 0, 2], np.zeros(7), y), 1)
    assert found.pull.tolist() == [5, 4, 2, 3, 6]
    many = rows([0] * 20, np.arange(20))
    found = surprise._furthest(UsualRange(np.zeros(1), np.ones(1)), many, 0)
    assert found.pull.tolist() == list(range(19, 11, -1))


def test_a_range_widens_by_half_as_much_again_and_begins_at_its_first_values():
    old = UsualRange(np.array([0, 0, INF, 0]), np.array([10, 10, INF, 10]))
    new = rows([0, 0, 1, 2, 2], np.zeros(5), [12, 20, -4, 3, 7])
    assert_array_equal(surprise._widened(old, new, 1, False), [[0, -11, 3, 0], [30, 10, 7, 10]])
    assert_array_equal(surprise._widened(old, new, 1, True), [[-11] * 4, [30] * 4])
    assert_array_equal(old, [[0, 0, INF, 0], [10, 10, INF, 10]])


def test_ranges_last_longer_as_the_history_grows_and_categories_are_not_watched():
    check = SurpriseCheck.of(mixed())
    assert check.watched == (0,) and SurpriseCheck(()).expects(0, 1e9, 5)
    found = [check.renewed(believed(), None, n, lambda n: np.zeros((0, 0))) for n in (0, 29, 30)]
    assert [x.until for x in found] == [4, 87, 240]
    assert found[0].ranges[0].low.shape == (3, 2)
    assert (found[0].ranges[1].high >= 2).all()  # A whole number gets a unit more.


def test_a_fit_may_hold_its_data_in_any_order_or_pooled_with_the_history(monkeypatch):
    observed = {"x": [9.0], "y": [2.0, 1], "y_history": [5.0]}
    source = Stub(observed={k: np.array(x) for k, x in observed.items()}, full_name=str, model=None)

    def other(**values):
        data = xr.Dataset({name: (f"{name}_row", x) for name, x in values.items()})
        return trust._other_data(Stub(source=source), {"observed_data": data})

    monkeypatch.setattr(trust, "was_sampled", lambda *_: False)
    assert other(w=[0.0], x=[9.0], y=[1.0, 2]) is other(y=[5.0, 2, 1]) is None
    assert other(x=[9.0], y=[1.0, 3]) == other(y=[9.0, 5, 2, 1]) == "y"
    monkeypatch.setattr(trust, "was_sampled", lambda *_: True)
    assert other(y=[1.0, 3]) is None


@pytest.mark.parametrize("fault", [None, "shifted", "flat"])
def test_a_custom_prior_is_tested_at_a_draw_of_its_parents(fault):
    def log_density(x, mu):
        return pt.zeros_like(x) if fault == "flat" else -((x - mu - (1 if fault else 0)) ** 2) / 2

    def declare():
        top = pm.Normal("top", pm.Normal("root", 50))
        t = pm.CustomDist(
            "t",
            top,
            logp=log_density,
            random=lambda mu, rng, size: rng.normal(mu, 1, size),
            shape=3,
        )
        pm.Normal("y", t, dims="arm")

    with pytest.raises(arc.ModelError, match="of 't' does not") if fault else nullcontext():
        trust.require_priors_match_logp(problem(declare))


def test_a_refuted_prediction_is_simulated_unless_the_audit_has_already_changed_the_way(
    monkeypatch,
):
    belief = Stub(rewards=believed().rewards, predictive=Stub(multilinear=False))
    monkeypatch.setattr(means, "ClosedForm", Stub)
    monkeypatch.setattr(means, "some_draws", lambda *_: [])
    for sound, refuted, expected in (
        (FORMULA, lambda *_: True, SIMULATION),
        (FORMULA, lambda *_: False, FORMULA),
        (FORMULA, raising, FORMULA),
        (QUADRATURE, lambda *_: True, QUADRATURE),
    ):
        monkeypatch.setattr(audit, "sound_averaging", lambda *_, x=sound: x)
        monkeypatch.setattr(means, "_predictive_is_refuted", refuted)
        assert means.audited_averaging(belief, None) is expected
    belief.predictive.multilinear = True
    assert means.audited_averaging(belief, None) is FORMULA


def test_a_fit_with_a_discrete_unknown_is_stepped_by_whole_numbers_with_no_gradient(monkeypatch):
    density = believed().density
    monkeypatch.setattr(trust, "could_be_draws", lambda *given: given)
    _, _, whole, score = trust.passes_as_posterior(density, {}, believed().draw(None, 5, None))
    assert whole.nonzero()[0].tolist() == list(by_name(density.spans)["k"]) and score is None


def test_each_replica_is_of_its_own_draw_and_row():
    outcome = Stub(rows=Stub(sample=lambda leaves, size, rng: sum(leaves)[:size]))
    by_draw, by_row = normals(4, 1, 2), 10 * normals(1, 3, 2)
    found = surprise._replicas(outcome, [by_draw, by_row], 4, np.zeros((3, 2)), None)
    assert_allclose(found, by_draw + by_row)


def test_the_row_that_is_named_is_the_one_that_was_ruled_out():
    y = [[5, 5], [7, 900], [4, 6]]
    belief = Stub(derived=Stub(get=lambda key, make: make()), **vars(believed()))
    message = surprise._surprise_message(belief, None, 0, rows([0, 2, 1], y, [0, 1, 0]))
    assert "'y' = [7.0, 900.0] for arm 'c'" in message
