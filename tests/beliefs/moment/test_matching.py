"""Both moment routes, on weighted rows at contexts, against closed forms and quadrature."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.moment import tempering, variational
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.roots import Rooted
from tests.beliefs import regression as r

BOTH = pytest.mark.parametrize("route", ["single index", "general"])
GUESS = Rooted(np.array([0.5, -1.0]), np.array([[0.6, 0.3], [-0.8, 1.1]]))


@cache
def learnt(route, declare, times=1):
    """Return a belief, its start, and its state after the rows at so many times their weight."""
    parts, rows = r.parts(declare), r.faded(r.ROWS, times)
    belief = GeneralMoment(*parts) if route == "general" else SingleIndex(*parts, None)
    start = belief.start(0, None)
    return belief, start, belief.condition(start, rows, lambda: rows)


def gaussian(state):
    return state.m, state.root @ state.root.T


@BOTH
def test_steps_between_refits_are_exact_for_a_normal_outcome(route):
    belief, start, state = learnt(route, r.normal, 8)
    rows = r.faded(r.ROWS, 8).take([0, 1, 2, 3, 4, 1, 4, 2])
    rows = rows._replace(weight=np.r_[rows.weight[:5], 2.5, 0.5, 1.0])
    state = belief.condition(state, rows.take([5, 6]), lambda: rows.take(slice(7)))
    state = belief.observe(state, 1, (0.2,), 0.0, lambda: rows)
    r.assert_moments(gaussian(state), r.exact(rows), 1e-4)
    assert_allclose(state.tally, [42, 4])
    state = belief.forget(state, start, 0.9, None)
    r.assert_moments(gaussian(state), r.exact(r.faded(rows, 0.9)), 1e-4)
    assert_allclose(state.tally, [0.9 * 42, 4 + 0.1 * 42])
    state = belief.forget(state, start, 0.8, lambda: r.faded(rows, 0.72))
    r.assert_moments(gaussian(state), r.exact(r.faded(rows, 0.72)), 1e-4)
    assert_allclose(state.tally, [0.72 * 46, 0])
    draws = belief.draw(state, 20_000, np.random.default_rng(0))
    r.assert_moments(r.moments(*draws), gaussian(state), 0.04)


@BOTH
def test_a_refit_is_due_when_the_weight_has_doubled_or_a_row_is_taken_out(route):
    belief, _, state = learnt(route, r.normal, 8)
    for weight, tally in (41.0, [42, 41]), (43.0, [85, 0]), (-1.0, [41, 0]):
        rows = r.faded(r.ROWS, 8).take([0, 1, 2, 3, 4, 0])
        rows.weight[5] = weight
        after = belief.condition(state, rows.take([5]), lambda rows=rows: rows)
        assert_allclose(after.tally, tally)
        r.assert_moments(gaussian(after), r.exact(rows), 1e-4)


@BOTH
def test_the_factors_of_a_normal_outcome_are_exact_under_a_wider_prior_too(route):
    belief, _, state = learnt(route, r.normal)
    for contexts, power in ([0.7, -1.0, 0.7], 1.0), ([-1.0, 0.3], 1.0), ([-1.0, 0.3], 0.25):
        wider = belief.widening(state).state
        given = (wider(power), 1.0) if wider else (state, power)
        arms = belief.evaluated(belief.factors(given[0], np.array(contexts)[:, None], given[1]))
        r.assert_factors(arms, contexts, *r.exact(r.ROWS, power), 0.08 if wider is None else 1e-6)


def test_the_anchor_is_renewed_by_a_move_or_by_a_change_of_scale():
    belief, _, state = learnt("general", r.normal)
    state = state._replace(m=np.zeros(3), anchor_m=np.zeros(3), anchor_root=state.root)
    moved = state._replace(m=state.root @ [0.0, 0.8, 0.0])
    cases = (state, 0.95, True), (state, 0.85, False), (state, 1.15, False), (moved, 1.0, False)
    for before, factor, is_kept in cases:
        after = belief.diffuse(before, np.full(3, factor), np.full(3, 1e-12))
        assert_allclose(after.anchor.d, (state.anchor if is_kept else after.gaussian).d)
        assert_allclose(after.anchor_m, 0 if is_kept else after.m)


@BOTH
def test_a_fit_to_counts_has_no_expected_slope_and_the_expected_curvature(route):
    m, d = gaussian(learnt(route, r.counts, 4)[2])
    x, weight = r.design_of(r.ROWS), 4 * r.ROWS.weight
    rate = np.exp(x @ m + np.vecdot(x @ d, x) / 2)
    covariance = np.linalg.inv(np.diag(r.SD**-2) + (x.T * weight * rate) @ x)
    slope = (weight * (r.ROWS.values[0] - rate)) @ x - (m - r.MEAN) / r.SD**2
    r.assert_moments((m, d), (m + covariance @ slope, covariance), 0.03)


@BOTH
def test_guardrails_and_reports_get_the_true_posterior_of_a_few_counts(route):
    belief, _, state = learnt(route, r.counts)
    points = r.MEAN + r.SD * normal_nodes(2**15, 3)
    eta = points @ r.design_of(r.ROWS).T
    weights = special.softmax((r.ROWS.values[0] * eta - np.exp(eta)) @ r.ROWS.weight)
    expected = r.moments(points, weights)
    rough = state._replace(m=state.m + 0.1, root=state.root @ np.linalg.qr(r.DESIGN)[0])
    [draws], weights = belief.spread(rough, (0.0,), lambda: r.ROWS)
    r.assert_moments(r.moments(draws, weights), expected, 0.02)
    [draws], weights = belief.spread(rough, (0.0,), lambda: None)
    r.assert_moments(r.moments(draws, weights), gaussian(rough), 1e-9)
    r.assert_moments(r.moments(belief.corrected(rough, r.ROWS, 4096)[1]), expected, 0.08)


def test_a_discrepancy_is_the_worst_arms_in_the_larger_sd():
    belief, points = learnt("single index", r.normal)[0], normal_nodes(64, 3)
    true = np.linalg.solve(r.design(0.5), (points * [1, 4, 1] + [0.3, 2, -0.7]).T).T
    points = np.linalg.solve(r.design(0.5), points.T).T
    assert_allclose(belief.discrepancy(points, true, (0.5,)), [0.7, 0.75], rtol=1e-6)


@cache
def of_clicks():
    return SingleIndex(*r.parts(r.binary), None)


@pytest.mark.parametrize("scale", [0.5, 1.5, 3.0])
def test_each_rule_gives_a_clicks_mean_slope_and_information(scale):
    belief, state = of_clicks(), learnt("single index", r.normal)[2]
    state = state._replace(root=scale * state.root, m=state.m + 1)
    arms = belief.dynamics(state, np.array([[0.7]])).present()
    z, loadings = np.linspace(-8, 8, 801)[:, None], r.design(0.7) @ state.root
    sd, weights = np.linalg.norm(loadings, axis=1), special.softmax(-(z[:, 0] ** 2) / 2)
    p = special.expit(r.design(0.7) @ state.m + sd * z)
    f, shared = weights @ p, weights @ (z * p)
    assert_allclose(arms.mean, f, rtol=1e-3)
    assert_allclose(arms.loadings, (weights @ (p * (1 - p)))[:, None] * loadings, rtol=5e-3)
    removed = f * (shared / f) ** 2 + (1 - f) * (shared / (1 - f)) ** 2
    assert_allclose(1 - 1 / (1 + np.square(arms.evidence).sum(axis=(1, 2))), removed, rtol=0.01)


@pytest.mark.parametrize("shift", [0.0, 12.0])
def test_a_fit_to_log_gammas_has_their_closed_form_from_near_or_far(shift):
    shape, rate, mixing = np.array([3.0, 12.0]), np.array([0.5, 40.0]), r.DESIGN[:2, :2]

    def log_density(x):
        u = x @ mixing.T
        return (shape * u - rate * np.exp(u)).sum(axis=1), (shape - rate * np.exp(u)) @ mixing

    term = variational.node_term(log_density, normal_nodes(1024, 2))
    found = variational.fit([term], GUESS._replace(m=GUESS.m + shift), 200)
    expected = np.log(shape / rate) - 1 / (2 * shape), np.diag(1 / shape)
    r.assert_moments((mixing @ found.m, mixing @ found.d @ mixing.T), expected, 0.04)


@pytest.mark.parametrize("has_jumps", [True, False])
@pytest.mark.parametrize("replaces", [False, True])
def test_tempering_adds_a_factor_to_a_gaussian_or_replaces_it(replaces, has_jumps, monkeypatch):
    if not has_jumps:
        monkeypatch.setattr("pymc_arc.beliefs.sampling.moves._MOST_JUMP_DIMENSIONS", 0)
    centre, precision = np.array([2.0, 0.5]), np.array([[6.0, 1.0], [1.0, 0.8]])

    def factor(x, gradient=True):
        return -np.vecdot((x - centre) @ precision, x - centre) / 2, (centre - x) @ precision

    held = (not replaces) * np.linalg.inv(GUESS.d)
    covariance = np.linalg.inv(precision + held)
    expected = covariance @ (precision @ centre + held @ GUESS.m), covariance
    r.assert_moments(gaussian(tempering.matched(GUESS, factor, replaces)), expected, 0.15)


def test_a_click_on_a_vast_predictor_halves_it_like_a_wall():
    belief, row = of_clicks(), r.design(0.7)[1]
    start = belief.start(0, None)
    state = start._replace(m=np.zeros(3), root=200 * start.root)
    after, shared = belief.observe(state, 1, (0.7,), 0.0, None), gaussian(state)[1] @ row
    step = shared * np.sqrt(2 / np.pi / (row @ shared))  # The mean of a half-normal.
    r.assert_moments(gaussian(after), (-step, gaussian(state)[1] - np.outer(step, step)), 0.005)


def test_a_count_removes_about_the_share_of_variance_that_a_sum_over_counts_gives():
    belief, _, state = learnt("single index", r.counts)
    arms, z = belief.dynamics(state, np.array([[0.7]])).present(), np.linspace(-7, 7, 281)
    for row, f, evidence in zip(r.design(0.7), arms.mean, arms.evidence):
        rate = np.exp(row @ state.m + np.linalg.norm(row @ state.root) * z)
        joint = stats.poisson.pmf(np.arange(60)[:, None], rate) * special.softmax(-(z**2) / 2)
        assert f == pytest.approx(joint.sum(axis=0) @ rate, rel=1e-3)
        removed = ((joint @ z) ** 2 / joint.sum(axis=1)).sum()
        assert 1 - 1 / (1 + np.square(evidence).sum()) == pytest.approx(removed, rel=0.06)
