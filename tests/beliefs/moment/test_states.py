"""How a Gaussian state is begun, stepped, stored and reported, against exact regressions."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from pymc_arc import AccuracyWarning
from pymc_arc.beliefs.moment import belief as matching
from pymc_arc.beliefs.moment import tempering, variational
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.moment.state import Matched
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.errors import noting
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward
from tests.beliefs import regression as r
from tests.beliefs.moment.test_matching import BOTH, gaussian, learnt
from tests.model.problems import problem_of

HISTORY = r.faded(r.ROWS, 8)
ROOT = np.array([[0.8, 0.1, 0.0], [-0.3, 0.5, 0.2], [0.4, 0.3, 0.6]])


def with_pull(arm, x, y):
    rows = HISTORY.take([0, 1, 2, 3, 4, 0])
    rows.arm[5], rows.context[5], rows.values[0][5], rows.weight[5] = arm, x, y, 1
    return rows


def own_data():
    b = pm.Normal("b", r.MEAN, r.SD)
    scale = pm.LogNormal("scale", -1, 0.3, dims="arm")
    pm.Normal("first", r.DESIGN @ b, r.NOISE, observed=[1.0, -2.0, 0.5])
    pm.Normal("second", b[1], 0.4, observed=[0.3, 0.9])
    pm.Normal("y", b, scale, dims="arm")
    return {"context": None}


@cache
def informed():
    return GeneralMoment(*r.parts(own_data))


def test_the_start_has_the_models_own_data_and_names_the_unconstrained_unknowns():
    belief = informed()
    start, x = belief.start(0, None), np.vstack([r.DESIGN, [[0, 1, 0]] * 2])
    tau = np.r_[r.NOISE, 0.4, 0.4] ** -2
    d = np.linalg.inv(np.diag(r.SD**-2) + (x.T * tau) @ x)
    m = d @ (r.MEAN / r.SD**2 + (tau * [1, -2, 0.5, 0.3, 0.9]) @ x)
    whole = np.block([[d, np.zeros((3, 3))], [np.zeros((3, 3)), 0.09 * np.eye(3)]])
    r.assert_moments(belief.coordinates.at(start, ()), (np.r_[m, -1, -1, -1], whole), 1e-3)
    assert start.tally.tolist() == [5, 0]
    labels = ["b[0]", "b[1]", "b[2]", "scale_log__[a]", "scale_log__[b]", "scale_log__[c]"]
    assert belief.coordinates.labels == labels
    assert "over 6 unconstrained" in belief.explain()


def test_an_analysts_draws_are_matched_on_the_unconstrained_scale_if_they_are_enough():
    points = np.random.default_rng(0).normal(size=(13, 6)).cumsum(axis=1)
    fit = [points[:, :3], np.exp(points[:, 3:])]
    start = informed().start(0, fit)
    r.assert_moments(gaussian(start), (points.mean(axis=0), np.cov(points.T)), 1e-6)
    with pytest.raises(Declined, match="too few draws"):
        informed().start(0, [x[:12] for x in fit])


def test_a_potential_moves_a_gaussian_start():
    def declare():
        b = pm.Normal("b", r.MEAN, r.SD)
        pm.Potential("tilt", 2 * b[1])
        pm.Normal("y", b, dims="arm")
        return {"context": None}

    start = GeneralMoment(*r.parts(declare)).start(0, None)
    r.assert_moments(gaussian(start), (r.MEAN + [0, 2, 0] * r.SD**2, np.diag(r.SD**2)), 1e-3)


@BOTH
def test_every_early_update_is_a_refit_and_forgetting_all_gives_the_start(route):
    belief, start, state = learnt(route, r.normal)
    rows = r.ROWS.take([0, 1, 2, 3, 4, 3])
    for settled, tally in (15, [15.25, 0]), (16, [16, 0.25]):
        before = state._replace(tally=np.array([settled, 0.0]))
        assert_allclose(belief.condition(before, rows.take([5]), lambda: rows).tally, tally)
    forgotten = belief.forget(state, start, 0.0, lambda: rows.take(slice(0)))
    assert_allclose(gaussian(forgotten)[1], np.diag(r.SD**2))
    assert_allclose(forgotten.m, r.MEAN)


def test_unknowns_that_move_take_kalman_steps_and_never_read_the_history():
    belief, rng = SingleIndex(*r.parts(r.normal), "full"), np.random.default_rng(0)
    assert not belief.takes_runs and learnt("single index", r.normal)[0].takes_runs
    state = belief.condition(belief.start(0, None), HISTORY, None)
    state = belief.observe(state, 1, (0.3,), -0.5, None)
    m, d = r.exact(with_pull(1, 0.3, -0.5))
    state = belief.diffuse(state, ROOT, np.diag(r.SD))
    expected = ROOT @ m, ROOT @ d @ ROOT.T + np.diag(r.SD)
    r.assert_moments(gaussian(state), expected, 1e-4)
    assert state.tally.tolist() == [0, 43]
    r.assert_moments(r.moments(*belief.spread(state, (0.0,), None)[0]), expected, 1e-4)
    r.assert_moments(r.moments(*belief.summaries.report(state, 9000, rng, None)), expected, 0.05)


def test_each_run_takes_its_own_step_refit_or_full_fit():
    belief, _, state = learnt("single index", r.normal, 8)
    arms, xs, ys = np.array([1, 0, 2]), np.array([0.3, -0.6, 0.9]), np.array([-0.5, 1.0, 40.0])
    states = Matched(*(np.stack([x] * 3) for x in state))
    states.tally[1] = 30, 29
    histories = [*map(with_pull, arms, xs, ys)]
    after = belief.observe(
        states, arms, RunContexts(xs[:, None]), ys, lambda: histories.__getitem__
    )
    assert after.tally.tolist() == [[42, 1], [60, 0], [42, 1]]
    for m, root, rows in zip(after.m, after.root, histories):
        r.assert_moments((m, root @ root.T), r.exact(rows), 1e-4)
    contexts, rng = RunContexts(xs[:, None]), np.random.default_rng(0)
    draws = belief.summaries.reward_draws(after, contexts, 2000, rng)
    assert_allclose(draws.mean(axis=0), [r.design(x) @ m for x, m in zip(xs, after.m)], atol=0.05)


def test_a_wider_state_is_never_refitted_to_the_declared_prior():
    belief, _, state = learnt("single index", r.normal, 8)
    rows = r.faded(r.ROWS, 800)
    wider = belief.condition(belief.widening(state).state(0.25), rows, None)
    r.assert_moments(gaussian(wider), r.exact(r.faded(r.ROWS, 808), 0.25), 1e-4)


@cache
def doses():
    with pm.Model() as model:
        b, x, s = pm.Normal("b", r.MEAN[:2], r.SD[:2]), pm.Data("x", r.MEAN), pm.Data("s", r.NOISE)
        pm.Normal("y", x**2 + b[0] + b[1] * x, s)
    problem = problem_of(model, {"x": [-1.0, 0.5, 2.0], "s": r.NOISE})
    return ExpectedReward(problem), Density(problem)


@BOTH
def test_offsets_and_noises_go_with_their_rows_on_the_table_and_off_it(route):
    belief = GeneralMoment(*doses()) if route == "general" else SingleIndex(*doses(), None)
    state = belief.start(0, None)._replace(tally=np.array([99.0, 0]))
    for action, y in ((1.3, 0.9), 2.0), ((-0.4, 1.1), 0.5), (2, 3.0):
        state = belief.observe(state, action, (), y, None)
    state = belief.condition(state, Rows.of_one((0.8, 0.5), (), 1.0), None)
    state = belief.condition(state, Rows.of_one(1, (), -1.0), None)
    x, tau = np.array([1.3, -0.4, 2, 0.8, 0.5]), np.array([0.9, 1.1, 2, 0.5, 0.8]) ** -2
    design = np.vander(x, 2, True)
    d = np.linalg.inv(np.diag(r.SD[:2] ** -2) + (design.T * tau) @ design)
    m = d @ ((r.MEAN / r.SD**2)[:2] + (tau * ([2, 0.5, 3, 1, -1] - x**2)) @ design)
    r.assert_moments(gaussian(state), (m, d), 1e-4)
    for other, rows in (False, [[-1, 1.5], [0.5, 0.8], [2, 2]]), (True, [[3, 1], [-2, 2.5]]):
        (x, s), found = np.array(rows).T, belief.at(np.array(rows)) if other else belief
        arms, design = found.dynamics(state, None), np.vander(x, 2, True)
        expected = x**2 + design @ m, design @ d @ design.T
        r.assert_moments((arms.mean, arms.loadings @ arms.loadings.T), expected, 1e-4)
        told = np.square(arms.evidence).sum(axis=(1, 2))
        assert_allclose(told, expected[1].diagonal() / s**2, rtol=0.2)


@BOTH
def test_the_graphs_of_m_and_d_hold_at_another_gaussian(route):
    belief, _, state = learnt(route, r.normal)
    coordinates, contexts, m = belief.coordinates, [0.7, -1.0], np.array([1.0, -2.0, 0.4])
    arms = coordinates.arms(state, np.array(contexts)[:, None])
    given = dict(zip(coordinates.symbols, (m, ROOT @ ROOT.T)))
    f, loadings, evidence, root = evaluate(*arms[:3], coordinates.root(arms), given=given)
    x, loadings = np.vstack([*map(r.design, contexts)]), loadings.reshape(6, -1)
    assert_allclose(f.ravel(), x @ m)
    assert_allclose(loadings, x @ root, atol=1e-9)
    assert_allclose(root @ root.T, ROOT @ ROOT.T, atol=1e-7)
    for rows, row in zip(evidence @ root.T, x[:3] @ ROOT @ ROOT.T / r.NOISE[:, None]):
        assert_allclose(rows.T @ rows, np.outer(row, row), atol=0.08 * (row @ row))


def test_a_cloud_and_its_information_are_kept_for_one_gaussian_and_one_context():
    belief, _, state = learnt("general", r.normal)
    wider, moved = state._replace(root=2 * state.root), state._replace(m=state.m + 1)
    for each in state, wider, moved:
        r.assert_moments(r.moments(belief._cloud(each.gaussian).points), gaussian(each), 1e-9)
        assert_allclose(belief._whitening(each.gaussian) @ each.root, np.eye(3), atol=1e-9)


@BOTH
def test_a_stored_or_adopted_state_is_whole_and_finite(route):
    belief, _, state = learnt(route, r.normal)
    anchored = learnt("general", r.normal, 8)[2]
    for found in belief.state_from(list(anchored)), belief.adopt(belief, anchored):
        assert type(found) is type(state)
        assert all(map(np.array_equal, found[:3], anchored[:3]))
    assert belief.state_from(list(anchored[:4])) is None
    for k, x in enumerate(state):
        for bad in x[1:], x * np.nan:
            assert belief.state_from([*state[:k], bad, *state[k + 1 :]]) is None


def test_a_rehearsal_has_a_narrow_and_a_wide_state_for_each_context():
    belief, _, state = learnt("single index", r.normal)
    cases = belief.rehearsal(state)
    found = [(belief._predict(x.m, x.root, belief._design(at))[0], at) for x, at in cases]
    assert found == [(wide, x) for x in belief.problem.trial_contexts for wide in (False, True)]


def test_where_no_fit_settles_tempering_serves_and_where_that_fails_it_is_said(monkeypatch):
    belief, _, state = learnt("single index", r.normal, 8)
    rows, new = r.faded(r.ROWS, 13), r.faded(r.ROWS, 5)
    monkeypatch.setattr(variational, "fit", lambda *_: None)
    for settled in 42.0, 20.0:  # The second makes it a refit.
        after = belief.condition(state._replace(tally=np.array([settled, 0])), new, lambda: rows)
        r.assert_moments(gaussian(after), r.exact(rows), 0.13)
    with pytest.raises(Declined, match=r"no Gaussian fits.*smooth$"):
        informed().start(0, None)
    monkeypatch.setattr(tempering, "matched", lambda *_: None)
    with pytest.raises(ValueError, match=r"No Gaussian fits.*Check the values"):
        belief.condition(state, new, lambda: rows)


def test_a_report_is_corrected_once_for_each_state_and_keeps_its_warning(monkeypatch):
    belief, _, state = learnt("single index", r.normal)
    summaries, rng = type(belief.summaries)(belief), np.random.default_rng(0)
    summaries.reported = 1024
    [draws] = summaries.report(state, 600, rng, lambda: r.ROWS)
    assert len(draws) == 600
    r.assert_moments(r.moments(draws), r.exact(r.ROWS), 0.12)
    assert len(summaries.report(state, 1500, rng, lambda: r.ROWS)[0]) == 1500
    poor = state._replace(m=state.m + 0.3)
    with pytest.warns(AccuracyWarning, match="poor fit"):
        [draws] = summaries.report(poor, 1024, rng, lambda: r.ROWS)
    r.assert_moments(r.moments(draws), r.exact(r.ROWS), 0.15)
    with noting() as noted:
        summaries.report(poor, 5, rng, None)
    assert len(noted) == 1
    monkeypatch.setattr(matching.smc, "temper", lambda *_: None)
    wide = poor._replace(root=2 * state.root)
    with pytest.warns(AccuracyWarning, match="poor fit"):
        [draws] = summaries.report(wide, 1024, rng, lambda: r.ROWS)
    r.assert_moments(r.moments(draws), gaussian(wide), 1e-9)


def test_a_long_history_is_refitted_for_a_report_and_weighs_no_guardrail(monkeypatch):
    belief, _, state = learnt("single index", r.normal)
    stale = state._replace(m=state.m + 2, tally=np.array([4.0, 1.25]))
    assert belief.spread(stale, (0.0,), lambda: r.ROWS)[1] is None  # Too few would be effective.
    for limit in 4, 3:  # Two of the five rows are equal.
        monkeypatch.setattr(matching, "_SHORT_HISTORY", limit)
        assert (belief.spread(state, (0.0,), lambda: r.ROWS)[1] is None) == (limit == 3)
    monkeypatch.setattr(matching, "_LONG_HISTORY", 3)
    points, true = belief.corrected(stale, r.ROWS, 64)
    r.assert_moments(r.moments(points), gaussian(stale), 1e-9)
    r.assert_moments(r.moments(true), r.exact(r.ROWS), 1e-4)
