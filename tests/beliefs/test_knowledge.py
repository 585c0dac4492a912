"""When doubt is weighed and followed, and what drift and ties do round a belief's own steps."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_arc as arc
from pymc_arc.beliefs import dispersion, ties
from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.widening import Widening
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.observations import Rows
from tests.beliefs import regression as r
from tests.beliefs.conjugate import unlike_arms as u
from tests.beliefs.conjugate.unlike_arms import CENTRE, A, B, S, X, belief_of
from tests.beliefs.test_gaussian_steps import SHOCK, TURN
from tests.beliefs.test_scattered_ties import FAMILIES, declared, rows_of, ties_of
from tests.beliefs.test_weighing import exact, learnt

WIDE = Doubt(0.1, 20, 0.5, 0.25, 1.0, (100,))


def add(state, amount):
    return (state[0] + amount,)


def test_a_wider_posterior_takes_each_step_until_it_is_due_to_be_made_again():
    for drift, pulls, wider in (None, 19, 103), (None, 20, 100), (arc.Forgetting(5), 19, 100):
        after = Knowledge(None, (0,), (1,), drift, WIDE).conditioned(pulls, add, 3)
        assert (after.start, after.state, after.drift) == ((0,), (4,), drift)
        assert after.doubt == WIDE._replace(state=(wider,))


@pytest.mark.parametrize(
    ("doubt", "changed", "due"),
    [
        (WIDE, 3, 17),
        (WIDE, 30, 0),
        (WIDE._replace(trust=0.01), 3, 0),
        (WIDE._replace(noise=2.0), 3, 0),
        (WIDE._replace(trust=0.01, due=np.inf), 3, np.inf),
    ],
)
def test_a_correction_brings_the_weighing_nearer_and_after_a_conflict_at_once(doubt, changed, due):
    after = Knowledge(None, (0,), (1,), None, doubt).corrected(changed, 10, add, 5)
    assert (after.state, after.doubt.due) == ((6,), due)
    assert after.doubt.state == ((105,) if due else (100,))


def test_the_noise_is_weighed_only_without_drift_and_only_when_it_is_due():
    def latest(count):
        asked.append(count)
        return r.ROWS

    start, state, asked = exact().product.prior, learnt(r.ROWS), []
    steady = Knowledge(exact(), start, state, None, Doubt(0.1, 80))
    assert steady.reviewed(79.9, latest) is steady.doubting(0.1, 90, latest) is steady
    fading = Knowledge(exact(), start, state, arc.Forgetting(14), Doubt(0.1, 80))
    assert (fading.reviewed(80.2, latest).doubt.due, asked) == (87, [])
    assert (steady.reviewed(80, latest).doubt.due, asked) == (100, [256])
    assert steady.doubting(0.3, 40, latest).doubt[:2] == (0.3, 50) and len(asked) == 2
    assert steady.doubting(0.0, 40, latest).doubt == Doubt(0.0)
    waits = belief_of(u.failures)
    Knowledge(waits, *[waits.product.prior] * 2, None).doubting(0.1, 0, latest)
    assert len(asked) == 2


def test_decisions_use_the_wider_state_or_else_the_power_but_never_both():
    belief = SimpleNamespace(factors=lambda state, contexts, power=1.0: (state, contexts, power))
    for doubt, right in (WIDE, ((100,), "x", 1)), (WIDE._replace(state=None), ((1,), "x", 0.25)):
        assert Knowledge(belief, (0,), (1,), None, doubt).doubted("x") == right


def test_a_doubt_keeps_its_power_only_where_that_changes_something():
    made = Widening(None, lambda power: (power,))
    assert WIDE._at(made, 1.0)[3:] == (1, 1, None)
    assert WIDE._at(Widening(None, lambda power: None), 0.5)[3:] == (1, 1, None)
    assert WIDE._at(Widening(None, None), 0.5)[3:] == (0.5, 1, None)
    assert_array_equal(WIDE._at(made, np.array([1, 0.5])).state, [[1, 0.5]])


def test_each_run_weighs_its_own_evidence_and_a_copy_with_none_gets_no_weight():
    evidence = [0.0, np.array([1.0, np.nan, np.inf]), np.array([-2.0, 3.0, 0.0])]
    logs = np.log([0.8, 0.1, 0.1]) + np.array([[0, 1, -2], [0, -np.inf, 3], [0, 1e4, 0]])
    assert_allclose(Doubt(0.2)._weights(evidence), special.softmax(logs, axis=1))


@pytest.mark.parametrize(("unknowns", "due"), [(30, 25), (100, 32), (10**5, 220)])
def test_a_weighing_waits_longer_with_many_unknowns(unknowns, due):
    belief = SimpleNamespace(
        problem=SimpleNamespace(unknown_count=unknowns),
        widening=lambda state: Widening(lambda power: 0.0, None),
    )
    assert Doubt(0.1).weighed(belief, None, 20).due == due


def test_what_outlasts_a_round_is_averaged_by_each_arms_own_unknowns():
    belief, transition = belief_of(u.levels), np.array([0.9, -0.5, 0.2])
    state, noise = belief.product.prior, np.array([20.0, 0.1, 0.01])
    knowledge = Knowledge(belief, state, state, arc.LinearDrift(transition, noise))
    right = [0.81 * 9 / (0.81 * 9 + 20), 0.25, 0.04]
    assert_allclose([knowledge.survival(), knowledge.survival(by_arm=True)], [right] * 2)
    for drift, share in (None, 1), (arc.Forgetting(4), 0.5**0.25):
        assert_allclose(Knowledge(belief, state, state, drift).survival(True), [share])


def test_the_dynamics_under_forgetting_relax_the_posterior_that_a_pull_leaves():
    belief, keep = belief_of(u.levels), 0.5 ** (1 / 3)
    dense = Knowledge(belief, *[belief.product.prior] * 2, arc.Forgetting(3)).dense(())
    mu, covariance, b = evaluate(*dense[3:], given={dense.m: X, dense.d: B})
    pulled = 1 / (1 / B + np.diag((X / S) ** 2))
    d = 1 / (keep / pulled + (1 - keep) / A**2)
    assert_allclose(b, d - B)
    assert_allclose(mu, d * (keep * X / pulled + (1 - keep) * CENTRE / A**2) - X)
    right = (keep * d / pulled) ** 2 * (B - pulled)
    assert_allclose(covariance.diagonal(axis1=1, axis2=2), right, atol=1e-12)


def test_a_linear_drift_is_fitted_to_the_unknowns_as_two_diagonals_or_two_matrices():
    for given, kind, right in [
        ((0.5, np.diag(B)), "diagonal", [[0.5] * 3, B]),
        ((X, SHOCK), "full", [np.diag(X), SHOCK]),
        ((TURN, 2), "full", [TURN, 2 * np.eye(3)]),
    ]:
        drift = arc.LinearDrift(*given)._sized(None, (r.MEAN, TURN))
        assert (drift._kind, drift._keep) == (kind, 1)
        assert_array_equal(drift._numbers(), right)
    for name, given in ("transition", ([1, 1], 1)), ("noise", (1, [1] * 4)):
        with pytest.raises(arc.ModelError, match=f"`{name}` has length"):
            arc.LinearDrift(*given)._sized(None, (r.MEAN, TURN))
    assert arc.Forgetting(7)._numbers() == [7] and arc.Forgetting(1e-9)._keep > 0


@pytest.mark.parametrize("bad", [[1, np.nan], np.ones((2, 3)), np.ones((2, 2, 2)), "1", True])
def test_a_transition_must_be_finite_numbers_in_a_square(bad):
    with pytest.raises(ValueError, match="`transition` must be"):
        arc.LinearDrift(bad, 1)


def test_a_belief_that_overflows_in_one_entry_is_refused_though_the_step_is_finite():
    state = np.ones((3, 1)), np.array([[1.0], [1e300], [1.0]])
    drift = arc.LinearDrift([1, 1e10, 1], [0, 0, 0])
    with pytest.raises(ValueError, match="overflows"):
        drift._apply(belief_of(u.levels), state, state, 1, None)


@pytest.mark.parametrize("has_context", [False, True])
def test_each_run_has_the_scatter_of_its_own_rows_about_its_own_draws(has_context):
    belief, rng = exact() if has_context else belief_of(u.levels), np.random.default_rng(0)
    points, arm, y = rng.normal(size=(4, 2, 3)), rng.integers(3, size=(2, 5)), rng.random((2, 5))
    context, weight = rng.normal(size=(2, 5, int(has_context))), rng.random((2, 5))
    drawn = SimpleNamespace(**vars(belief), draw=lambda *_: [points.reshape(8, 3)])
    if has_context:
        x = r.DESIGN[arm] + context * r.TILT[arm]
        gaps = (y - np.einsum("drp,rnp->drn", points, x)) / r.NOISE[arm]
    else:
        gaps = (y - np.take_along_axis(B - X * points, arm[None], axis=2)) / S[arm]
    found = dispersion.scatter(drawn, None, Rows(arm, context, (y,), weight, None))
    assert_allclose(found, [(weight * gaps**2).sum(axis=2).mean(axis=0), weight.sum(axis=1)])


def test_values_are_counted_by_weight_within_each_group():
    group = np.array([2, 0, 2, 0, 2, 3, 0, 3, 2])
    y = np.array([1, 0.0, 5, -0.0, 1, 4, 7, np.nan, 6])
    counts = ties._ValueCounts.of(group, y, np.array([1, 2, 4, 1.5, 1, 0.5, 1, 9, 3]), 4)
    assert np.flatnonzero(counts.commonest).tolist() == [1, 2, 3, 5]
    assert_allclose(counts[1:], [[2, 0, 3, 1], [3.5 / 4.5, 0, 4 / 9, 1], [2.5, 0, 3, 0]])
    assert counts.alike(True).tolist() == [True, False, False, True]
    assert counts.alike(False).tolist() == [False, False, False, True]
    assert counts.has_ties(True) and not counts.has_ties(False)


def test_a_repeat_is_moved_along_its_unbounded_axis_and_on_a_log_scale_by_at_most_one():
    y, d = np.array([0.2, 0.5, 0.7]), np.array([-3, 0.4, 2])
    for law, scale, moved in [
        (pm.Normal.dist(), lambda y: y, d),
        (pm.Gamma.dist(1, 1), np.log, [-1, 0.4, 1]),
        (pm.Beta.dist(1, 1), special.logit, [-1, 0.4, 1]),
    ]:
        assert_allclose(scale(ties._shifted(law.owner.op, y, d)) - scale(y), moved)


def test_an_arm_is_varied_by_two_values_or_under_heavy_tails_by_twenty_and_no_majority():
    arms, values = [0] * 20 + [1] * 19 + [2] * 20 + [-1] * 2, np.arange(61)
    rows = rows_of(arms, values, weight=np.where(values == 45, 30, 1))
    normal, student = (ties_of(FAMILIES[x][0])._noisy[0] for x in ("normal", "student"))
    assert student.varied(rows).tolist() == [True, False, False, False]
    few = rows.take([0, 1, 20, 20, 40, 59, 60])
    assert normal.varied(few).tolist() == [True, False, False, True]


def test_the_history_is_read_unless_every_new_row_is_of_an_arm_known_to_vary():
    def step(*given):
        return np.zeros(1), np.zeros(1)

    def learn(state, arms):
        reads = []
        rows = rows_of(arms, np.arange(len(arms)))
        return guard.condition(step, state, rows, lambda: reads.append(1) or history), bool(reads)

    guard, history = ties_of(FAMILIES["normal"][0]), rows_of([0, 1, 0, 2, 2], [1, 2, 3, 4, 5])
    start = step()
    state, has_read = learn(start, [2])
    assert has_read
    state = guard.forget(step, state, start, 0.9, None)
    assert [learn(state, x)[1] for x in ([0, 2], [0, 1], [1])] == [False, True, True]
    guard.forget(lambda *given: start, state, start, 0.0, None)
    assert learn(start, [0])[1]


@pytest.mark.slow
def test_ties_that_are_not_scattered_are_blamed_only_if_a_noise_may_be_unknown():
    rows = rows_of([1] * 3, [0.4] * 3)
    passive = ties.Ties(r.parts(FAMILIES["normal"][0])[1], scatters=False)
    assert passive.as_learnt(rows) is rows and passive.cause(rows)
    for outcome, is_blamed in [
        (lambda m, s: pm.Normal("y", m + s, 1), False),
        (lambda m, s: pm.Gamma("y", s**-2, 1), True),  # Its mean runs off as its noise falls.
        (lambda m, s: pm.Wald("y", m, 1 / s), True),
    ]:
        guard = ties_of(declared(outcome))
        assert guard.as_learnt(rows) is rows
        assert bool(guard.cause(rows)) == is_blamed


@pytest.mark.parametrize(("y", "is_blamed"), [([1, 2, 1, 3], True), ([1, 1, 2, 2], False)])
def test_the_models_own_data_are_blamed_if_those_that_share_a_noise_are_identical(y, is_blamed):
    def declare():
        mu, sd = pm.Normal("mu", dims="arm"), pm.HalfNormal("sd", shape=2)
        pm.Normal("earlier", mu[0], sd[np.array([0, 1, 0, 1])], observed=y)
        pm.Normal("y", mu, 1, dims="arm")
        return {"context": None}

    assert ("of 'earlier'" in ties_of(declare).cause(rows_of([], []))) == is_blamed
