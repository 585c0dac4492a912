"""Drift, square roots and the dynamics in the arms' rewards, against dense linear algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.by_context import ByContext, affine_columns
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.coordinates import Coordinates, is_covariance
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.symbols import constants_like
from pymc_arc.model.observations import RunContexts
from tests.beliefs import regression as r
from tests.declare import bandit

ROOT = np.array([[0.8, 0.1, 0.0], [-0.3, 0.5, 0.2], [2.0, 1.0, 0.6]])
TURN = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.0], [0.0, 0.0, 0.5]])
SHOCK = np.array([[0.1, 0.05, 0.0], [0.05, 0.2, -0.03], [0.0, -0.03, 0.04]])


def moves(d, rows):
    """Return the covariance of the change in a mean when each row is seen with unit noise."""
    return np.array([np.outer(d @ x, d @ x) / (1 + x @ d @ x) for x in rows])


def regression():
    pm.Normal("y", r.DESIGN @ pm.MvNormal("b", r.MEAN, ROOT @ ROOT.T), r.NOISE, dims="arm")


def test_the_dynamics_under_a_full_drift_are_a_kalman_step():
    found = bandit(regression, drift=arc.LinearDrift(TURN, SHOCK)).evaluate_dynamics()
    d = ROOT @ ROOT.T
    learnt = TURN @ moves(d, r.DESIGN / r.NOISE[:, None]) @ TURN.T
    assert_allclose(found.mu, [TURN @ r.MEAN - r.MEAN] * 3, atol=1e-9)
    assert_allclose(found.sigma_sigma_t, learnt, atol=1e-9)
    assert_allclose(found.b, TURN @ d @ TURN.T - learnt + SHOCK - d, atol=1e-9)


def test_what_is_learnt_fades_with_its_own_block_or_drowns_in_the_noise():
    fading = [np.linalg.det(TURN[:2, :2])] * 2 + [0.25]  # The first block turns as it shrinks.
    assert_allclose(arc.LinearDrift(TURN, 1e-9 * SHOCK)._survival((r.MEAN, ROOT)), fading)
    scales, noise = np.array([0.9, -0.7, 0.5]), 1000 * SHOCK
    for transition, matrix in (TURN, TURN), (scales, np.diag(scales)):
        carried = np.diag(matrix @ ROOT @ ROOT.T @ matrix.T)
        found = arc.LinearDrift(transition, noise)._survival((r.MEAN, ROOT))
        assert_allclose(found, carried / (carried + noise.diagonal()))
    apart = r.MEAN[:, None], np.array([[2.0], [900.0], [0.1]])
    found = arc.LinearDrift(scales, [3.0, 0.1, 1.0])._survival(apart)
    assert_allclose(found, [1.62 / 4.62, 0.49, 0.025 / 1.025])


@pytest.mark.parametrize(
    "noise", [[0.1, -0.1], [[1, 2], [2, 1]], [[1, 0.5], [0.2, 1]], [[-1, 0.1], [0.1, 1]]]
)
def test_a_noise_that_is_no_covariance_is_refused(noise):
    with pytest.raises(ValueError, match="must be a variance"):
        arc.LinearDrift(1, noise)
    assert np.ndim(noise) == 1 or not is_covariance(1e-12 * np.array(noise))


def test_rows_are_put_in_and_taken_out_with_their_misfit():
    x, y, prior = r.design_of(r.ROWS)[:2], np.array([1.7, -0.6]), Rooted(r.MEAN, ROOT)
    predicted, gap = x @ prior.d @ x.T + np.eye(2), y - x @ r.MEAN
    gain, misfit = prior.d @ x.T @ np.linalg.inv(predicted), gap @ np.linalg.solve(predicted, gap)
    right = r.MEAN + gain @ gap, prior.d - gain @ x @ prior.d

    def assert_gives(result, moments, misfit):
        m, d, found = evaluate(result[0].m, result[0].d, result[1])
        r.assert_moments((m, d), moments, 1e-9)
        assert found == pytest.approx(misfit)

    rows, values = pt.constant(x), pt.constant(y)
    both = roots.condition(constants_like(prior), rows, values)
    assert_gives(both, right, misfit)
    assert_gives(roots.uncondition(both[0], rows, values), (r.MEAN, prior.d), -misfit)
    state, total = both
    for i in range(2):  # Half of a row with four times the weight is the same row.
        state, more = roots.condition_one(state, rows[i] / 2, values[i] / 2, pt.constant(-4.0))
        total += more
    assert_gives((state, total), (r.MEAN, prior.d), 0)


def test_taking_out_a_row_that_drowned_the_prior_gives_no_number():
    prior, row = constants_like(Rooted(r.MEAN, ROOT)), pt.constant(r.DESIGN[0])
    for scale, value in (1e4, 1.0), (1.0, 1e9):
        x, y = scale * row, pt.constant(np.float64(value))
        state, _ = roots.condition(prior, x[None], y[None])
        one, many = (
            roots.condition_one(state, x, y, pt.constant(-1.0)),
            roots.uncondition(state, x[None], y[None]),
        )
        with np.errstate(all="ignore"):
            assert np.isnan(evaluate(one[0].m, many[0].m)).all()


def test_dynamics_in_the_rewards_hold_at_another_posterior_than_the_present():
    belief, context = conjugate_belief(r.parts(r.normal)[0], None), (0.7,)
    start = belief.start(0, None)
    state, x = belief.condition(start, r.ROWS, lambda: r.ROWS), r.design(0.7)
    coordinates, (m, d) = Coordinates(belief), r.exact(r.ROWS)
    r.assert_moments(coordinates.at(state, context), (x @ m, x @ d @ x.T), 1e-9)
    assert coordinates.norm_at(state, context) == pytest.approx(np.linalg.norm(x @ d @ x.T, 2))
    m, d = np.array([1.0, -2.0, 0.4]), ROOT @ ROOT.T
    given, dense = dict(zip(coordinates.symbols, (m, d))), coordinates.dense(state, context)
    f, covariance, b = evaluate(dense.f, dense.sigma_sigma_t, dense.b, given=given)
    assert_allclose(f, m)
    assert_allclose([covariance, -b], [moves(d, np.diag(1 / r.NOISE))] * 2, atol=1e-8)
    later = coordinates.arms(state, np.array([[0.7], [-0.4]]))
    mean, loadings = evaluate(later.mean, later.loadings, given=given)
    carry = r.design(-0.4) @ np.linalg.inv(x)
    r.assert_moments((mean[1], loadings[1] @ loadings[1].T), (carry @ m, carry @ d @ carry.T), 1e-8)
    assert_allclose(loadings[1] @ loadings[0].T, carry @ d, atol=1e-8)
    first = np.linalg.inv((x * r.SD**2) @ x.T)
    relaxed = np.linalg.inv(0.7 * np.linalg.inv(d) + 0.3 * first)
    right = relaxed @ (0.7 * np.linalg.solve(d, m) + 0.3 * first @ x @ r.MEAN), relaxed
    found = evaluate(*coordinates.relaxed(*coordinates.symbols, start, context, 0.7), given=given)
    r.assert_moments(found, right, 1e-8)


def interacting():
    b = pm.Normal("b", dims="arm")
    x, u, v, w, s = (pm.Data(name, 1.0) for name in "xuvws")
    pm.Normal("y", b * (x + x * u + v**2 + w + s), 1 + s**2, dims="arm")
    return {"context": dict.fromkeys("xuvws", 1.0)}


def test_a_column_is_not_affine_if_it_bends_meets_an_earlier_one_or_sets_the_noise():
    problem = r.parts(interacting)[0].problem
    mean, sd = problem.outcomes[0].rows.parts
    flags = dict(
        zip((x.name for x in problem.layout.context), affine_columns(problem, [mean], [sd]))
    )
    assert flags.pop("x") != flags.pop("u")
    assert flags == {"v": False, "w": True, "s": False}


def test_slopes_give_the_arrays_of_many_contexts_and_runs_in_their_order():
    def read(context):
        return [r.DESIGN + context[0] * r.TILT - context[1] * ROOT, r.NOISE, r.SD * context[1]]

    arrays, contexts = ByContext(read, np.ones(2, bool)), np.random.default_rng(0).random((2, 4, 2))
    for _ in range(2):  # The first time, the slopes are not yet known.
        for k, found in enumerate(arrays.end_to_end(contexts)):
            assert_allclose(found, [np.concatenate([read(x)[k] for x in run]) for run in contexts])
    for k, found in enumerate(arrays.end_to_end(contexts[1, :3])):
        assert_allclose(found, np.concatenate([read(x)[k] for x in contexts[1, :3]]))
    for k, found in enumerate(arrays.at(RunContexts(contexts[0]))):
        assert_allclose(found, [read(x)[k] for x in contexts[0]])
