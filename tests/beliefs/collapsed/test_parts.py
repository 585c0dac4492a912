"""The collapsed route's tables, states, caches and draws, each against a few lines of NumPy."""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc import AccuracyWarning
from pymc_arc.beliefs.collapsed import chains, forecast, particles, propagation, seen
from pymc_arc.beliefs.collapsed.belief import Collapsed, _anchors
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites, inverse_roots
from pymc_arc.beliefs.collapsed.marginal import Marginal
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.posterior import Posterior
from pymc_arc.beliefs.collapsed.predictors import Predictors, Thetas
from pymc_arc.beliefs.collapsed.propagation import Moments
from tests.beliefs import regression as r
from tests.beliefs.collapsed import test_given_hyperparameters as g
from tests.beliefs.collapsed.test_given_hyperparameters import PULLS, SHARES, THETAS, learnt

PACKAGE = "pymc_arc.beliefs.collapsed"


def test_a_table_has_each_shown_value_with_its_side_weight_context_and_inputs():
    problem, inputs = learnt()[0].problem, np.array([[7.0], [8.0]])
    rows = PULLS.take([0, 1])._replace(inputs=inputs, sides=np.array([[1, -1], [0, 0]]))
    table = seen.as_table(problem, rows)
    expected = [[0, 0, -0.4, 2, -0.3, 8], [0, 1, 0.9, 0.5, 0.5, 7], [1, -1, 0.2, 0.5, 0.5, 7]]
    assert sorted(table.tolist()) == expected
    back = seen.as_rows(problem, table)
    assert np.array_equal(np.hstack([back.context, back.inputs]), table[:, 4:])
    table[0, seen.WEIGHT] = 1e-8
    assert_allclose(seen.faded(table, 0.05), table[1:] * [1, 1, 1, 0.05, 1, 1])


def test_compacting_sums_only_the_uncensored_normal_values_of_one_action():
    summed = [[0, 0, 1, 3, 5], [0, 0, 5, 1, 5], [0, 0, 99, 0, 5]]
    apart = [[0, 0, 4, 1, 6], *([k, s, y, 1, 5] for k, s in [(0, 1), (1, 0)] for y in (1, 2, 4))]
    table = np.array([*summed, *apart, [1, 0, 7, 0.5, 5], [1, 0, 7, 2, 5]], float)
    expected = [[0, 0, 2 - 3**0.5, 2, 5], [0, 0, 2 + 3**0.5, 2, 5], *apart, [1, 0, 7, 2.5, 5]]
    assert_allclose(sorted(seen.compact(table, np.array([True, False])).tolist()), sorted(expected))


def test_a_stored_state_is_refused_for_any_one_flaw():
    belief, state = learnt()
    assert all(map(np.array_equal, belief.state_from(list(state)), state))

    def with_entry(field, index, value):
        array = getattr(state, field).copy()
        array[index] = value
        return state._replace(**{field: array})

    broken = [state._replace(**{k: x[..., 1:]}) for k, x in state._asdict().items()]
    broken += [
        with_entry("points", (1, 1), np.inf),
        with_entry("log_weights", slice(None), -np.inf),
        with_entry("counters", 1, -1),
        with_entry("counters", 0, 2.0**53),
        with_entry("table", (2, seen.VALUE), np.nan),
        with_entry("table", (2, seen.OUTCOME), 2),
        state._replace(table=state.table[0]),
        state[:4],
    ]
    assert [belief.state_from(list(x)) for x in broken] == [None] * len(broken)


def test_new_draws_are_even_and_are_refused_if_none_or_warned_of_if_stuck():
    state, rng = learnt()[1], np.random.default_rng(0)
    moved = chains.MovedDraws(state.points, state.log_density, 0.69)
    new = Particles._of_new_draws(moved, state.table, 12.5, rng)
    assert not new.log_weights.any() and new.counters[1] == 12.5
    streams = [x.generator(*k).random() for x in (new, state) for k in [(), (1,), (2,), (1,)]]
    assert len(set(streams)) == 6
    with pytest.warns(AccuracyWarning, match="hardly move"):
        Particles._of_new_draws(moved._replace(memory=0.71), state.table, 0, rng)
    impossible = particles._searched(lambda x: np.array([-np.inf]), np.zeros((1, 0)), 1, rng)
    with pytest.raises(ValueError, match="impossible under the model"):
        Particles._of_new_draws(impossible, state.table, 0, rng)


def test_a_search_is_due_once_all_the_weight_has_grown_by_a_quarter_and_four(monkeypatch):
    belief, state = learnt()
    weight, searches = 6 + 5.25 + 3, []  # The model's own rows, and the pulls of each outcome.
    found = chains.MovedDraws(state.points + 1, state.log_density + 50, 0.0)
    monkeypatch.setattr(particles, "_searched", lambda *a: searches.append(a[1]) or found)
    monkeypatch.setattr(chains, "moved", lambda target, x, y, rng: chains.MovedDraws(x, y, 0.0))
    for searched, noted in (99, weight), (8.3, 8.3), (8.1, weight):
        before = state._replace(counters=np.array([7, searched]))
        after = before.updated(belief.hierarchy, state.table)
        assert after.counters[1] == noted and len(searches) == (searched == 8.1)
    assert searches[0] is belief.hierarchy.guesses and np.array_equal(after.points, found.points)


def test_chains_keep_copies_together_and_remember_by_their_worse_half():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 50, 4))
    after[:, [0, 2]] += before[:, [0, 2]] * [9, 2]
    correlations = np.corrcoef(before.T, after.T).diagonal(4)
    assert chains._memory(before, after) == pytest.approx(correlations[[0, 2]].mean())
    logs = np.log([2, 1e-99, 1e-99, 3, 1, 1e-99]) + 9
    assert chains.resampled(logs, rng).tolist() == [0, 0, 3, 3, 3, 4]
    change = np.r_[
        -np.inf, -np.inf, 5.0, 0, 0, 0
    ]  # Two effective draws of four are a ratio of 6.5.
    assert chains.tempered_step(change, 0.9) == pytest.approx(0.9 * 0.7**3)


def test_a_bad_matrix_spoils_only_its_own_root():
    grams = np.array([r.DESIGN @ r.DESIGN.T, -2 * np.eye(3), r.TILT @ r.TILT.T])
    inverses, logs = inverse_roots(grams)
    roots = np.linalg.cholesky(grams[::2] + np.eye(3))
    assert_allclose(inverses[::2], np.linalg.inv(roots), atol=1e-9)
    assert_allclose(logs[::2], np.linalg.slogdet(roots)[1])
    assert np.isnan(inverses[1]).all() and np.isnan(logs[1])


def test_a_whitening_spans_what_varies_in_any_units_and_nothing_else():
    root = np.array([[1e3, 2e3], [0, 0], [0, 1e-3], [1, 3]])
    whiten = forecast.partial_whitening(covariance := root @ root.T)
    assert_allclose(whiten.T @ covariance @ whiten, np.eye(2), atol=1e-9)
    assert forecast.partial_whitening(np.zeros((2, 2))).tolist() == [[0], [0]]


def test_propagation_finds_correlated_gaussian_sites_and_leaves_an_exact_one():
    design, offset, y = np.array([r.DESIGN, 2 * r.TILT + 1]), np.array([r.MEAN, -r.SD]), r.SD * 3
    rows = Predictors(offset, design, np.zeros((2, 3, 0)), [])
    prior = SimpleNamespace(paired=lambda *_: 0.0)
    condition, inexact = partial(Conditioned, prior, Thetas(2, []), rows, None), np.array([0, 2])
    sites = Sites(np.tile([0, y[1], 0], (2, 1)), np.tile([0, r.NOISE[1] ** -2, 0], (2, 1)))
    found = propagation.propagated(
        condition, sites, inexact, lambda eta: stats.norm.logpdf(y[::2], eta, r.NOISE[::2])
    )
    assert found.gap.max() < 0.02
    for k, x in enumerate(design):
        law = stats.multivariate_normal(offset[k], x @ x.T + np.diag(r.NOISE**2))
        mode = x.T @ np.linalg.solve(law.cov, y - offset[k])
        assert_allclose(found.conditioned.mode[k], mode, atol=0.02)
        total = found.conditioned.evidence[k] + found.correction[k]
        assert total + stats.norm.logpdf(0, 0, r.NOISE[1]) == pytest.approx(law.logpdf(y), abs=2e-3)


def test_a_site_that_would_widen_its_cavity_matches_just_the_mean():
    cavity = Moments(np.array([1.0, -2.0]), np.array([4.0, 0.5]))
    y, tau = propagation._matching(cavity, Moments(np.array([0.2, -1.0]), np.array([3.0, 0.9])))
    variance = 1 / (1 / cavity.variance + tau)
    assert_allclose(variance, [3, 0.5], rtol=1e-5)
    assert_allclose(variance * (cavity.mean / cavity.variance + tau * y), [0.2, -1])


def test_draws_are_cut_into_chunks_and_thinned_with_no_change_in_what_they_give(monkeypatch):
    (belief, state), rng = learnt(), np.random.default_rng(0)
    monkeypatch.setattr(f"{PACKAGE}.predictors._IN_CACHE", 1)
    posterior = Posterior(belief.hierarchy, state)
    assert_allclose(posterior.marginal.log_density(state.points), state.log_density)
    monkeypatch.setattr(f"{PACKAGE}.marginal._AT_ONCE", 1)
    assert_allclose(posterior.marginal.log_density(state.points), state.log_density)
    mixture = posterior.mixture(8)
    assert_allclose(mixture.weights, SHARES[[0, 1, 3]])
    assert_allclose([x.thetas.values[0][0] for x in mixture.parts], THETAS[[0, 1, 3], 0])
    draws = posterior.draws(belief.sampler, 401, [], rng)
    assert [len(x) for x in draws] == [401] * len(belief.problem.latents)
    assert_allclose([np.isclose(draws[0], x).mean() for x in THETAS[:, 0]], SHARES, atol=0.01)
    thinned = Posterior(belief.hierarchy, state._replace(log_weights=np.log([1e-99, 1, 1e-99, 2])))
    assert_allclose(thinned.mixture(3).weights, [1 / 3, 2 / 3])
    assert len(thinned.mixture(1).parts) == 1
    width = 1 + 2 + 6 + 3 + 2  # An offset, the weights, the model's own sites and the pulls'.
    assert [posterior.affordable(3_000_000 // width // n) for n in (2, 40, 70)] == [8, 32, 64]


def test_propagation_that_fails_under_most_draws_is_warned_of(monkeypatch):
    posterior = Posterior(learnt()[0].hierarchy, learnt()[1])
    gaps = iter([[0, 0.2, 9], [0, 0.4, 0.4]])
    monkeypatch.setattr(
        Marginal, "fitted", lambda *_: SimpleNamespace(conditioned=None, gap=np.array(next(gaps)))
    )
    posterior._conditioned(None)
    with pytest.warns(AccuracyWarning, match="No Gaussian settles"):
        posterior._conditioned(None)


def test_a_report_has_the_moments_of_its_own_draws_and_a_decision_those_of_the_state():
    belief, state = learnt()[0], Particles(*learnt()[1])
    belief.posterior(state).reported = np.log(THETAS[[2, 0]])
    summaries, wanted = belief.summaries, g.rewards_at(0.8)
    assert_allclose(summaries.sd(state, (0.8,)) ** 2, g.mixed(wanted)[1].diagonal(), atol=1e-6)
    (a, first, _), (b, second, _) = (g.given(x, wanted) for x in THETAS[[2, 0]])
    found = summaries.describe(state, (0.8,), None)
    assert_allclose(found.mean, (a + b) / 2, atol=1e-6)
    assert_allclose(found.sd**2, (first + second).diagonal() / 2 + (a - b) ** 2 / 4, atol=1e-6)
    lengths = summaries.report(state, 10, np.random.default_rng(0), None)[0]
    assert_allclose(np.sort(lengths), np.repeat(THETAS[[0, 2], 0], 5))
    other = state._replace(log_weights=np.array([0.0, -99, -99, -99]))
    variances = summaries.sd(other, (0.8,)) ** 2, belief.dynamics(other, np.array([[0.8]])).variance
    assert_allclose(np.vstack(variances), [second.diagonal()] * 2, atol=1e-6)


def test_guardrails_get_even_draws_at_their_own_context():
    belief, state = learnt()
    draws, weights = belief.spread(state, (-0.6,), None)
    assert_allclose(weights, np.full(len(draws[0]), 1 / len(draws[0])))
    g.assert_drawn_from(belief.rewards(draws, (-0.6,)), *g.mixed(g.rewards_at(-0.6)), within=0.07)


def test_a_pending_pull_in_a_space_is_read_at_its_own_inputs_and_context(monkeypatch):
    belief = learnt()[0]
    monkeypatch.setattr(belief.problem, "space", True)
    values = belief._values_of([((2.7,), (0.1,)), (1, (-0.5,))])
    found = {x.name: y.ravel().tolist() for x, y in zip(belief.problem.layout.row_symbols, values)}
    assert (found["x"], found["v"]) == ([2.7, 0.2], [0.1, -0.5])


def test_the_contenders_are_the_rows_that_may_be_best(monkeypatch):
    monkeypatch.setattr(f"{PACKAGE}.pooled._CONTENDERS", 1)
    monkeypatch.setattr(f"{PACKAGE}.pooled._KEENNESS", 1e6)
    belief, state = learnt()[0], Particles(*learnt()[1])
    mean, covariance = g.mixed(g.rewards_at(0.8, 1.2))
    moments = Moments(mean.reshape(2, 3), covariance.diagonal().reshape(2, 3))
    best = forecast.expected_improvement(moments)[0].argmax()
    loadings = belief.dynamics(state, np.array([[0.8], [1.2]])).loadings.reshape(6)
    assert_allclose(loadings * loadings[best], covariance[best], atol=1e-6)


def test_a_truths_anchors_are_distinct_rows_up_to_a_limit_and_then_all_the_sites(monkeypatch):
    places, sites = [np.array([1.0, 1, 2, 1]), np.array([5.0, 5, 5, 6])], [np.ones(2), np.zeros(2)]
    found = _anchors(places, sites, np.random.default_rng(0))
    rows = np.transpose(found.places).tolist()
    assert sorted(rows[:3]) == [[1, 5], [1, 6], [2, 5]] and rows[3:] == [[1, 0]] * 2
    assert found.joint.tolist() == [0, 1, 2, 3, 4]
    monkeypatch.setattr(f"{PACKAGE}.belief._ANCHORS", 2)
    assert _anchors(places, sites, np.random.default_rng(0)).rows == 4


def test_the_explanation_names_what_is_drawn_what_is_gaussian_and_how():
    assert learnt()[0].explain() == (
        "Weighted draws of 2 hyperparameters. Given those, the posterior of 'f', 'a', 'b' is "
        "Gaussian, in closed form."
    )
    assert g.collapsed(g.unlike_outcomes).explain().endswith("by expectation propagation.")


def test_a_count_is_worth_the_noise_that_removes_as_much_variance_and_a_wait_nothing():
    belief = g.collapsed(g.unlike_outcomes)
    state = g.state_at(belief, np.array([[0.4], [1.1]]), np.ones(2), belief.problem.no_rows)
    eta = Moments(np.array([3.0, 5.0, 4.0]), np.array([0.01, 0.04, 0.002]))
    given, values = belief.posterior(state).subsample, belief.problem.every_arm(())
    y, _, n, wait = belief.hierarchy.outcomes
    assert_allclose(forecast.equivalent_noise(y, given, values, eta), (0.9**2 + 1.6**2) / 2)
    assert_allclose(forecast.equivalent_noise(n, given, values, eta), np.exp(-eta.mean), rtol=0.05)
    assert not belief._pooled_at(state, ((),)).evidence(wait, values, np.ones(3)).any()


def groups():
    effect = pm.Normal("effect", 0, pm.HalfFlat("tau", initval=50.0), dims="arm")
    sigma = pm.LogNormal("sigma", -1, 0.4)
    pm.Normal("earlier", effect[[2, 0, 2, 2, 0]] + [0, 0, 0, 1, 0], sigma, observed=r.ROWS.weight)
    pm.Normal("noise alone", 0, sigma, observed=[0.7])
    pm.Normal("y", effect, sigma, dims="arm")
    return "arm", {"outcome": "y", "reward": lambda sigma: sigma * r.NOISE}


def test_the_models_own_rows_share_a_site_only_with_the_same_predictor():
    hierarchy, thetas = g.collapsed(groups).hierarchy, THETAS[:3]
    marginal = Marginal(hierarchy, seen.as_table(hierarchy.problem, hierarchy.problem.no_rows))
    x, expected = np.eye(3)[[2, 0, 2, 2, 0]], []
    for tau, sigma in thetas:
        law = stats.multivariate_normal([0, 0, 0, 1, 0], tau**2 * x @ x.T + sigma**2 * np.eye(5))
        prior = np.log(tau) + stats.norm.logpdf(np.log(sigma), -1, 0.4)
        expected.append(law.logpdf(r.ROWS.weight) + stats.norm.logpdf(0.7, 0, sigma) + prior)
    assert marginal.sites == 3
    assert_allclose(np.diff(marginal.log_density(np.log(thetas))), np.diff(expected))
    assert marginal.log_density(np.array([[0.0, np.nan]])) == -np.inf


def test_a_search_begins_at_the_prior_round_the_initial_value_or_at_a_fit(monkeypatch):
    belief = g.collapsed(groups)
    guesses, density = belief.hierarchy.guesses, belief.density
    expected = np.array([np.log(50), -1]), np.diag([density.initial_widths[0], 0.4]) ** 2
    r.assert_moments(r.moments(guesses), expected, 0.25)
    monkeypatch.setattr(Particles, "from_guesses", lambda *a: a[2:4])
    fit = [THETAS[:, 0], np.ones((4, 3)), THETAS[:, 1]]
    guesses, count = Collapsed(belief.rewards, belief.hierarchy, 90, False).start(0, fit)
    assert np.allclose(guesses, np.log(THETAS)) and count == 90


def test_a_reward_of_the_hyperparameters_alone_varies_just_with_them():
    belief = g.collapsed(groups)
    state = g.state_at(belief, THETAS, SHARES, belief.problem.no_rows)
    mean, covariance = r.moments(THETAS[:, 1:] * r.NOISE, SHARES)
    arms = belief.dynamics(state, None)
    r.assert_moments((arms.mean, arms.loadings @ arms.loadings.T), (mean, covariance), 1e-9)
    assert_allclose(belief.summaries.sd(state, ()) ** 2, covariance.diagonal())


OWN, ARMS = np.array([[0.6, 2.5, 1.4], [0.3, -0.9, 1.2]]), np.array([[1.9, 0.2], [0.7, -1.5]])


def two_processes():
    x, v = pm.Data("x", OWN[0, :, None]), pm.Data("v", OWN[1, :, None])
    first = pm.gp.Latent(cov_func=pm.LogNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, 0.7))
    second = pm.gp.Latent(mean_func=pm.gp.mean.Constant(0.4), cov_func=pm.gp.cov.ExpQuad(1, 1.5))
    f, h = first.prior("f", x), second.prior("h", v, reparameterize=False)
    pm.Normal("y", 2 * f - v[:, 0] * h, 0.5, observed=r.NOISE)
    return {"x": ARMS[0, :, None], "v": ARMS[1, :, None]}, {"outcome": "y"}


@cache
def of_two_processes():
    belief = g.collapsed(two_processes)
    return belief, g.state_at(belief, np.array([[0.6]]), np.ones(1), belief.problem.no_rows)


def two_processes_given(eta):
    """Return the posterior of the two arms' rewards, and then of h at the model's own rows."""
    x, v = np.hstack([OWN, ARMS, OWN])
    f, h = np.repeat([2, 0], [5, 3]), np.r_[-v[:5], 1, 1, 1]
    whole = eta**2 * np.outer(f, f) * np.exp(-((x - x[:, None]) ** 2) / 2 / 0.7**2)
    whole += np.outer(h, h) * np.exp(-((v - v[:, None]) ** 2) / 2 / 1.5**2)
    gain = np.linalg.solve(whole[:3, :3] + 0.25 * np.eye(3), whole[:3, 3:]).T
    return 0.4 * h[3:] + gain @ (r.NOISE - 0.4 * h[:3]), whole[3:, 3:] - gain @ whole[:3, 3:]


@pytest.mark.slow
def test_two_processes_keep_their_own_inputs_scales_and_latents():
    (belief, state), (mean, covariance) = of_two_processes(), two_processes_given(0.6)
    assert_allclose(belief.summaries.means(state, (), None), mean[:2], atol=1e-4)
    assert_allclose(belief.summaries.sd(state, ()) ** 2, covariance.diagonal()[:2], atol=1e-4)
    belief.posterior(state).reported = state.points
    latents, rewards = belief.summaries.with_rewards(
        state, (), 9000, np.random.default_rng(0), None
    )
    g.assert_drawn_from(np.hstack([rewards, latents[-1]]), mean, covariance)


@pytest.mark.slow
def test_a_truth_is_drawn_under_its_own_hyperparameters_at_all_the_rows_it_may_meet():
    (belief, state), rng = of_two_processes(), np.random.default_rng(0)
    thetas, values = belief.draw(state, 1, rng), belief.problem.values(())
    thetas[0] = np.array([30.0])
    rows, truths = [[x[[k]] for x in values] for k in (1, 0)], []
    for _ in range(30):
        world = belief.world(state, thetas, rows.__iter__, rng)
        truths.append(belief.rewards([*world.thetas, *world.processes(values)], ())[0])
    assert world.thetas[0] == pytest.approx(30)
    mean, covariance = two_processes_given(30)
    assert_allclose(np.std(truths - mean[:2], 0), covariance.diagonal()[:2] ** 0.5, rtol=0.35)
