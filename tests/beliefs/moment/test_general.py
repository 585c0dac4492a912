"""The general route's shortcuts, against the averages over all nodes that they stand in for."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.moment import general, tempering, variational
from pymc_arc.beliefs.roots import Rooted
from tests.beliefs.without_bandit import as_rows, rewards_and_density, state_after
from tests.declare import bandit, fresh, learning, logistic, overdispersed, play


def unknown_noise():
    pm.Normal("y", pm.Normal("mu", 0, 1, dims="arm"), pm.LogNormal("sd", 0, 0.3), dims="arm")


def pulled(declare, count):
    """Return a general belief, and its state after so many pulls."""
    belief, rng = general.GeneralMoment(*rewards_and_density(declare)), np.random.default_rng(0)
    arms = rng.integers(3, size=count)
    return belief, state_after(belief, as_rows((arm, rng.poisson(1 + arm / 8)) for arm in arms))


@pytest.mark.parametrize("power", [1.0, 0.25])
@pytest.mark.parametrize("count", [12, 50, 150])
@pytest.mark.parametrize("declare", [overdispersed, unknown_noise])
@pytest.mark.mostly_slow
def test_lines_and_an_anchor_agree_with_the_whole_cloud(declare, count, power, monkeypatch):
    belief, state = pulled(declare, count)
    quick = belief._linear(state, None, power)
    monkeypatch.setattr(general, "_linear_rewards", lambda *a: None)
    full = belief._estimate(state, None, power)
    assert_allclose((quick.mean - full.mean) / np.sqrt(full.variance), 0, atol=0.02)
    assert_allclose(quick.variance, full.variance, rtol=0.06)
    premium = learning(full)
    assert_allclose(learning(quick), premium, atol=0.25 * premium.max())


def test_a_bent_gap_between_arms_is_not_taken_for_a_line():
    nodes = normal_nodes(64, 2)
    for bend, is_linear in [(0.0, True), (0.01, False)]:
        rewards = np.column_stack([nodes[:, 0], nodes[:, 0] + bend * nodes[:, 1] ** 2])
        assert (general._linear_rewards(rewards, nodes) is not None) == is_linear


@pytest.mark.parametrize("declare", [overdispersed, unknown_noise])
def test_quick_fits_end_where_full_ones_do(declare, monkeypatch):
    quick = pulled(declare, 120)[1].gaussian
    monkeypatch.setattr(variational, "quick_fit", lambda *a: None)
    full = pulled(declare, 120)[1].gaussian
    assert_allclose(np.linalg.solve(full.root, quick.m - full.m), 0, atol=0.05)
    assert_allclose(np.diagonal(quick.d), np.diagonal(full.d), rtol=0.05)


@pytest.mark.parametrize("replaces", [False, True])
def test_a_quick_fit_is_exact_for_a_quadratic_and_declines_a_corner(replaces):
    guess, nodes = Rooted(np.zeros(2), np.eye(2)), normal_nodes(64, 2)
    precision, centre = np.array([[1.2, 0.3], [0.3, 0.9]]), np.array([0.4, -0.2])

    def quadratic(x):
        return -np.vecdot((x - centre) @ precision, x - centre) / 2, (centre - x) @ precision

    found = variational.quick_fit(quadratic, nodes, guess, replaces)
    d = np.linalg.inv(precision + (not replaces) * np.eye(2))
    assert_allclose(found.d, d)
    assert_allclose(found.m, d @ precision @ centre)
    corner = variational.quick_fit(lambda x: (-abs(x).sum(1), -np.sign(x)), nodes, guess, replaces)
    assert corner is None


@pytest.mark.parametrize("drift", [None, arc.Forgetting(40)])
@pytest.mark.mostly_slow
def test_a_restored_run_keeps_its_anchor(drift, tmp_path):
    unbroken = bandit(overdispersed, drift=drift)
    play(unbroken, 40)
    unbroken.save(tmp_path / "state")
    restored = bandit(overdispersed, drift=drift).restore(tmp_path / "state")
    # The premiums rest on the anchor, and m and d are the Gaussian.
    assert_frame_equal(restored.scores(), unbroken.scores(), check_exact=True)
    assert all(map(np.array_equal, restored.evaluate_dynamics(), unbroken.evaluate_dynamics()))
    assert play(restored, 30) == play(unbroken, 30)


def test_a_state_saved_with_no_anchor_is_its_own():
    belief, state = pulled(overdispersed, 12)
    state = state._replace(anchor_m=state.m + 0.1, anchor_root=1.1 * state.root)
    assert all(map(np.array_equal, belief.state_from(list(state)), state))
    found = belief.state_from(list(state[:3]))
    assert all(map(np.array_equal, found.anchor, state.gaussian))
    assert belief.state_from(list(state[:4])) is None


@pytest.mark.parametrize(("shape", "is_close"), [(1e5, True), (8.0, True), (0.15, False)])
def test_reweighted_draws_are_those_of_a_log_gamma(shape, is_close):
    law = stats.loggamma(shape)
    gaussian = Rooted(np.log([shape]), np.array([[law.std()]]))
    found = tempering.reweighted(gaussian, lambda x, gradient: (law.logpdf(x[:, 0]), x), 4096)
    assert (found is not None) == is_close
    if is_close:
        assert_allclose([found.mean(), found.std()], [law.mean(), law.std()], atol=0.04 * law.std())


def test_a_long_history_is_reported_without_tempering(monkeypatch):
    def declare():
        x = pm.Data("x", 0.0)
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 1.5, dims="arm") * (1 + x), dims="arm")
        return {"context": {"x": 0.0}}

    player, rng = bandit(declare), np.random.default_rng(0)
    rows = {"arm": list("abc") * 1000, "y": rng.random(3000) < 0.3}
    player.update_many(rows | {"x": 1e-9 * rng.random(3000)})
    plain = fresh(logistic)
    plain.update_many(rows)
    expected = plain.summary()
    monkeypatch.setattr(tempering, "carried", None)
    assert_allclose(player.summary()[["mean", "sd"]], expected[["mean", "sd"]], atol=1e-3)
