"""The sampling route's weights, refreshes and steps, against Gaussians and SciPy's laws."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_arc import AccuracyWarning
from pymc_arc.beliefs.sampling import moves, nuts, smc, stein
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.beliefs.sampling.moves import Smoothness
from tests.beliefs import regression as r


@cache
def started():
    belief = Sampling(*r.parts(r.normal), None, {}, False)
    return belief, belief.start(0, None)


def log_likelihood(points, rows):
    eta = points @ r.design_of(rows).T
    return stats.norm.logpdf(rows.values[0], eta, r.NOISE[rows.arm]) @ rows.weight


def test_weights_follow_the_likelihood_through_learning_and_forgetting():
    belief, start = started()
    rows = r.faded(r.ROWS, 0.5)
    state = belief.condition(start, rows.take(slice(2)), lambda: rows.take(slice(2)))
    state = belief.forget(belief.forget(state, start, 0.9, None), start, 0.85, None)
    rows = rows._replace(weight=rows.weight * np.r_[[0.9 * 0.85] * 2, 1, 1, 1])
    state = belief.condition(state, rows.take(slice(2, 5)), lambda: rows)
    assert state.points is start.points
    assert_allclose(state.history, log_likelihood(state.points, rows))
    weights = special.softmax(start.log_weights + state.history)
    [points], found = belief.spread(state, (0.7,), None)
    assert_allclose(found, weights)
    rewards, rng = points @ r.design(0.7).T, np.random.default_rng(0)
    summaries, expected = belief.summaries, r.moments(rewards, weights)
    assert_allclose(summaries.rough_means(state, (0.7,)), expected[0])
    assert_allclose(summaries.means(state, (0.7,), None), expected[0])
    assert_allclose(summaries.sd(state, (0.7,)) ** 2, expected[1].diagonal())
    r.assert_moments(r.moments(summaries.reward_draws(state, (0.7,), 20_000, rng)), expected, 0.01)
    r.assert_moments(r.moments(*belief.draw(state, 20_000, rng)), r.moments(points, weights), 0.01)
    assert belief.forget(state, start, 0.9, lambda: r.faded(rows, 0.9)).points is not start.points


def test_each_kind_of_refresh_gives_the_exact_posterior():
    belief, start = started()

    def assert_new_draws(state, rows):
        found = r.moments(state.points, special.softmax(state.log_weights))
        r.assert_moments(found, r.exact(rows), 0.003)  # Their weights leave a Gaussian no error.
        r.assert_moments(r.moments(state.points), r.exact(rows), 0.12)
        assert_allclose(state.history, log_likelihood(state.points, rows))

    assert_new_draws(start, r.ROWS.take(slice(0)))
    state, rows = start, r.ROWS._replace(weight=r.ROWS.weight * [20, 20, 60, 60, 60])
    for new, end in (slice(2), 2), (slice(2, 5), 5):
        history = rows.take(slice(end))
        state = belief.condition(state, rows.take(new), lambda history=history: history)
        assert_new_draws(state, history)
    assert_new_draws(
        belief.forget(state, start, 0.02, lambda: r.faded(rows, 0.02)), r.faded(rows, 0.02)
    )
    slowly = belief.forget(state, start, 0.8, None)
    assert_new_draws(
        belief.forget(slowly, start, 0.8, lambda: r.faded(rows, 0.64)), r.faded(rows, 0.64)
    )
    undone = rows.take([0, 1, 2, 3, 4, 1])._replace(weight=np.r_[rows.weight, -15.0])
    assert_new_draws(belief.condition(state, undone.take([5]), lambda: undone), undone)


def test_an_analysts_draws_are_thinned_evenly_and_not_reweighted():
    draws = np.random.default_rng(0).normal(r.MEAN, r.SD, (600, 3))
    state = Sampling(*r.parts(r.normal), 200, {}, False).start(0, [draws])
    assert_allclose(state.points, draws[::3])
    assert not state.log_weights.any()


def test_resampling_gives_each_draw_its_share_in_a_random_order():
    weights, rng = np.array([0.31, 0.0, 0.07, 0.5, 0.12]), np.random.default_rng(0)
    chosen = np.array([smc.resample(weights, 7, rng) for _ in range(2000)])
    counts = (chosen[..., None] == np.arange(5)).sum(axis=1)
    assert np.abs(counts - 7 * weights).max() < 1
    assert_allclose(counts.mean(axis=0), 7 * weights, atol=0.04)
    assert_allclose(np.bincount(chosen[:, 0]) / 2000, weights, atol=0.04)
    assert smc.effective_share(np.log([1, 1, 2, 4]) + 900) == pytest.approx(8**2 / 22 / 4)
    assert smc.surviving_share(np.log([1, 3, 2]), np.array([5, -7, -np.inf])) == pytest.approx(
        16 / 30
    )


def test_tempering_carries_weighted_draws_to_the_masses_of_two_modes(monkeypatch):
    """The draws are not moved, so only the weights of the stages can bring that about."""
    monkeypatch.setattr(smc, "move", lambda target, points, *rest: points)
    values, start, change = np.arange(4), np.log([8, 4, 2, 1.0]), np.array([-30, -20, 3.0, 2.5])
    path = smc.Path(lambda x: change[x], lambda power: None, Smoothness())
    powers, rng, copies = [], np.random.default_rng(0), [4000, 4000, 300, 300]
    found = smc.temper(values.repeat(copies), start.repeat(copies), path, 9000, rng, powers.append)
    assert len(powers) > 1 and powers[-1] == 1
    assert_allclose(np.bincount(found) / 9000, special.softmax(start + change), atol=0.01)


@pytest.mark.parametrize("size", [3, 17], ids=["jumps", "Hamiltonian steps"])
def test_moves_keep_a_skewed_and_correlated_law_of_unlike_scales(size):
    law, rng = stats.loggamma(2.0), np.random.default_rng(0)
    root = np.geomspace(0.01, 100, size)[:, None] * np.tril(np.ones((size, size)))
    whiten = np.linalg.inv(root)

    def target(x, gradient=True):
        u = (x - 5) @ whiten.T
        return (2 * u - np.exp(u)).sum(axis=1), (2 - np.exp(u)) @ whiten

    points = start = 5 + law.rvs((40_000 // size, size), random_state=rng) @ root.T
    with np.errstate(all="ignore"):
        for _ in range(2):
            points = moves.move(target, points, Smoothness(size > 3), rng)
    u = (points - 5) @ whiten.T
    assert stats.kstest(u.ravel(), law.cdf).pvalue > 0.001
    assert u.var() == pytest.approx(law.var(), rel=0.03)
    assert np.corrcoef(start.T, points.T).diagonal(size).max() < 0.15


@pytest.mark.parametrize(("count", "degree"), [(2000, 3), (300, 2), (150, 1)])
def test_steins_weights_leave_no_error_in_the_moments_that_the_draws_afford(
    count, degree, monkeypatch
):
    monkeypatch.setattr(stein, "_DOMINANT", 1.0)  # Leave no identity out.
    sd, z = np.geomspace(0.1, 30, 5), np.random.default_rng(0).standard_normal((count, 5))
    weights = special.softmax(stein.balanced(4 + sd * z, -z / sd))
    mean, square = weights @ z, (z.T * weights) @ z
    assert_allclose([mean, square.diagonal() - 1], 0, atol=1e-3)
    if degree > 1:
        assert_allclose(square, np.eye(5), atol=1e-3)
    if degree > 2:
        assert_allclose(np.einsum("n,ni,nj,nk", weights, z, z, z), 0, atol=1e-3)
    assert not stein.balanced(4 + sd * z, -(z - 0.6) / sd).any()  # They are of another law.


def test_a_fit_is_warned_of_for_its_worst_element_and_for_all_its_divergences():
    rng = np.random.default_rng(0)
    good, calm = rng.normal(size=(4, 400, 2)), {"diverging": np.zeros((4, 400), bool)}
    nuts._warn_of_diagnostics(calm, [good, good[..., 0]], "")
    unlike = good * np.array([[1, 1], [1, 1], [1, 1], [1, 5]])[:, None]
    sticky = np.tile(np.sort(good[:1, :200], axis=1), (4, 2, 1))  # Every half is the same.
    cases = (
        ({"diverging": np.eye(4, 400, dtype=bool)}, good, r"has 4 divergences \([^()]*\)\. Why"),
        (calm, unlike, r"has an r_hat of 1\.\d+ \([^()]*\)\. Why"),
        (calm, sticky, r"has an effective sample size of \d+ \([^()]*\)\. Why"),
    )
    for statistics, draws, message in cases:
        with pytest.warns(AccuracyWarning, match=message):
            nuts._warn_of_diagnostics(statistics, [good, draws, good[..., 0]], " Why.")
