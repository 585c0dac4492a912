"""The sampling route's smaller steps: plans, thresholds, diagnostics, and what PyMC is handed."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.exceptions import SamplingError
from scipy import special, stats

from pymc_arc import ModelError
from pymc_arc.beliefs.sampling import diagnostics, moves, nuts, smc, stein
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.beliefs.sampling.moves import Smoothness
from pymc_arc.beliefs.sampling.standardised import Standardised
from pymc_arc.graphs.backends import uncompiled
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.observations import Rows
from tests.beliefs import regression as r
from tests.beliefs.collapsed.test_chains import STUDENT
from tests.beliefs.moment.test_states import doses
from tests.beliefs.test_weighted_draws import log_likelihood, started


def numbered(count):
    rows = np.arange(count)
    return Rows(rows % 3, np.zeros((count, 1)), (rows / 7,), np.ones(count), rows)


def plan(rows, new, distinct):
    return started()[0]._instalments(rows, new, distinct, np.random.default_rng(0))


def test_instalments_triple_keep_the_old_rows_in_front_and_learn_each_new_row_once():
    for old, ends in (0, [133, 400, 1200, 3600]), (150, [400, 1200, 3600]):
        parts = plan(numbered(3600), 3600 - old, 3600)
        found = [(x.old, len(x.rows.arm), x.draws) for x in parts]
        assert found == [*zip([old, *ends], ends, [500] * 4), (3600, 3600, 2000)]
        order = parts[-1].rows.pull
        assert np.array_equal(np.sort(order), np.arange(3600))
        assert np.array_equal(order[:old], np.arange(old)) and order[:400].max() > 3000
        assert all(np.array_equal(x.rows.pull, order[: len(x.rows.arm)]) for x in parts)


def test_a_batch_that_is_small_repetitive_or_takes_a_row_out_is_learnt_at_once():
    undone = numbered(3000)
    undone.weight[-1] = -1
    cases = (numbered(3000), 1400, 3000), (numbered(1200), 900, 1200), (numbered(3000), 3000, 900)
    for rows, new, distinct in [*cases, (undone, 3000, 3000)]:
        [whole] = plan(rows, new, distinct)
        assert whole.rows is rows and (whole.old, whole.draws) == (len(rows.arm) - new, 2000)


def test_tempering_raises_just_the_new_rows_to_its_power():
    belief, start = started()
    points, rows = start.points[:5], r.ROWS._replace(weight=r.ROWS.weight * [1, 1, 0.3, 0.3, 0.3])
    value, slope = belief._tempered_posterior(r.ROWS, 2, 0.3)(points)
    m, d = r.exact(rows)
    assert_allclose(np.diff(value), np.diff(stats.multivariate_normal.logpdf(points, m, d)))
    assert_allclose(slope, (m - points) @ np.linalg.inv(d))


def test_a_refresh_comes_when_the_old_and_new_weights_together_are_too_thin(monkeypatch):
    belief, start = started()
    monkeypatch.setattr(Sampling, "_refresh", lambda self, state, rows, new: (rows, new))
    faint = r.faded(r.ROWS, 1e-6)
    for kept in 1010, 990:
        state = start._replace(log_weights=np.where(np.arange(2000) < kept, 0, -np.inf))
        after = belief.condition(state, faint, lambda: "history")
        assert (after[0] is start.points) if kept > 1000 else after == ("history", 5)
    large = numbered(1000)
    assert belief.condition(start, large, lambda: "history") == ("history", 1000)
    assert belief.condition(start, r.faded(large, 1e-7), None).points is start.points


def test_forgetting_leaves_impossible_draws_out_and_refreshes_thin_weights(monkeypatch):
    belief, start = started()
    monkeypatch.setattr(Sampling, "_refresh", lambda self, state, rows, new: "refreshed")
    assert belief.forget(start, start, 0.1, None).points is start.points
    history = np.r_[-np.inf, np.linspace(-1, 0, 1999)]
    state = start._replace(log_weights=history, history=history)
    after = belief.forget(state, start, 0.8, None)
    assert_allclose([after.log_weights, after.history], [0.8 * history] * 2)
    assert_allclose(after.refresh, [start.refresh[0], 0.8])
    steep = start._replace(history=np.linspace(-90, 0, 2000))
    assert belief.forget(steep, start, 0.8, lambda: r.ROWS) == "refreshed"


def test_draws_that_do_not_mix_are_refitted_from_those_that_are_possible(monkeypatch):
    (belief, start), asked = started(), []
    state = start._replace(points=start.points.copy())
    state.points[:200:2, 1] = np.nan

    def fit(self, rows, draws, rng, progressbar, near, cause):
        asked.extend([rows.weight.sum(), draws, *near])
        return [start.points[:40] + 1]

    monkeypatch.setattr(smc, "temper", lambda *_: None)
    monkeypatch.setattr(nuts.Sampler, "fit", fit)
    after = belief._refresh(state, r.ROWS, 2)
    assert asked[:2] == [5.25, 2000] and np.array_equal(asked[2], start.points[1:200:2])
    assert_allclose(after.history, log_likelihood(start.points[:40] + 1, r.ROWS))
    assert not after.log_weights.any()  # They are too few for Stein's weights.
    assert after.refresh[0] != start.refresh[0] and after.refresh[1] == 1


def test_draws_of_a_density_with_a_jump_get_no_stein_weights(monkeypatch):
    monkeypatch.setattr(stein, "is_continuous", lambda *_: False)
    assert not started()[0].start(0, None).log_weights.any()


def test_the_factors_follow_the_weights_and_the_priors_power():
    belief, start = started()
    state = start._replace(log_weights=start.log_weights + log_likelihood(start.points, r.ROWS))
    x, contexts = r.design(0.7), np.array([[0.7]])
    for each, rows, power in (
        (start, r.faded(r.ROWS, 0), 1),
        (state, r.ROWS, 1),
        (state, r.ROWS, 0.5),
    ):
        arms, (m, d) = belief.evaluated(belief.factors(each, contexts, power)), r.exact(rows, power)
        found = arms.mean[0], arms.loadings[0] @ arms.loadings[0].T
        r.assert_moments(found, (x @ m, x @ d @ x.T), 0.1)
    assert belief.widening(state).evidence(1.0) == pytest.approx(0, abs=1e-6)
    assert np.isfinite(belief.widening(type(state)(*(x[:6] for x in state))).evidence(0.5))
    assert belief.widening(type(state)(*(x[:5] for x in state))).evidence(0.5) == -np.inf


def test_stored_draws_must_be_finite_of_one_length_and_not_all_impossible():
    belief, state = started()
    weights = np.r_[-np.inf, state.log_weights[1:]]
    assert belief.state_from(list(state._replace(log_weights=weights))).log_weights is weights
    broken = [state._replace(**{k: x[1:]}) for k, x in state._asdict().items()]
    broken += [
        state._replace(points=state.points[:, 1:]),
        state._replace(points=state.points * [1, np.nan, 1]),
        state._replace(log_weights=np.full(2000, -np.inf)),
        [*(x[:0] for x in state[:3]), state.refresh],
        [],
    ]
    assert all(belief.state_from(list(x)) is None for x in broken)


def test_whole_numbers_are_found_by_their_places_among_the_unknowns():
    def declare():
        a, n = pm.Normal("a", shape=3), pm.Poisson("n", 2, shape=2)
        pm.Normal("y", a + n.sum() + pm.Normal("b") + pm.Bernoulli("on", 0.5), dims="arm")
        return {"context": None}

    assert Sampling(*r.parts(declare), None, {}, False)._smoothness == (False, (3, 4, 6))
    found = [Smoothness(*x[:1]).can_move(x[1]) for x in [(False, 16), (False, 17), (True, 17)]]
    assert found == [True, False, True]


def test_chains_are_judged_by_their_ranks_variances_and_autocovariances():
    chains = np.random.default_rng(3).normal(size=(3, 12)).cumsum(axis=1)
    ranks = chains.ravel().argsort().argsort().reshape(3, 12) + 1
    assert_allclose(diagnostics._normal_scores(chains), stats.norm.ppf((ranks - 0.375) / 36.25))
    within = chains.var(axis=1, ddof=1).mean()
    pooled = 11 / 12 * within + chains.mean(axis=1).var(ddof=1)
    assert diagnostics._r_hat(chains) == pytest.approx(np.sqrt(pooled / within))
    centred = chains - chains.mean(axis=1, keepdims=True)
    lagged = np.mean([np.correlate(x, x, "full")[11:] for x in centred], axis=0) / 12
    rho, total, least = np.r_[1, 1 - (within - lagged[1:]) / pooled], 0.0, np.inf
    for pair in rho.reshape(-1, 2).sum(axis=1):
        total += max(least := min(least, pair), 0)
    assert diagnostics._effective_size(chains) == pytest.approx(36 / (2 * total - 1))
    alternating = np.tile([1.0, -1.0], (2, 25))
    assert diagnostics._effective_size(alternating) == pytest.approx(100 * np.log10(100))
    assert np.isnan(diagnostics.ess_and_r_hat(chains[:, :3, None])).all()
    assert np.isfinite(diagnostics.ess_and_r_hat(chains[:, :4, None])).all()


def test_draws_have_not_mixed_while_one_coordinate_remembers_its_place_or_its_distance():
    rng = np.random.default_rng(0)
    before, after = rng.normal([5, -3], [2, 0.1], (2, 1600, 2))
    blend = 7 * after + before
    assert_allclose(moves.correlations(before, blend), np.corrcoef(before.T, blend.T).diagonal(2))
    assert moves._have_mixed(before, after)
    flipped = -3 + (before[:, 1] + 3) * rng.choice([-1, 1], 1600)
    for kept in flipped, after[:, 1] + 0.45 * before[:, 1]:
        assert not moves._have_mixed(before, np.column_stack([after[:, 0], kept]))


@pytest.mark.parametrize(("count", "kept"), [(150, 1.0), (30, 0.8), (4, 0.0)])
def test_a_covariance_is_shrunk_towards_its_diagonal_only_for_few_draws(count, kept):
    points = np.random.default_rng(0).normal(size=(count, 3)) @ r.DESIGN
    root = moves._covariance_root(points)
    assert_allclose(root @ root.T, np.cov(points.T) * np.where(np.eye(3), 1, kept), atol=1e-7)


def test_hops_renew_each_of_several_whole_numbers_even_with_nothing_continuous():
    rates, rng = np.array([0.4, 300.0]), np.random.default_rng(0)

    def target(x, gradient):
        return (x * np.log(rates) - special.gammaln(np.maximum(x + 1, 0))).sum(axis=1), x

    before = rng.poisson(rates, (3000, 2)).astype(float)
    after = moves.move(target, before, Smoothness(False, (0, 1)), rng)
    assert np.array_equal(after, after.round())
    r.assert_moments(r.moments(after), (rates, np.diag(rates)), 0.1)
    assert moves.correlations(before, after).max() < 0.3


def test_the_longest_step_is_the_first_to_keep_the_share_beside_the_old_weights():
    old, change = np.log([1.0, 3.0]), np.array([0.0, 4.0])  # A share of 0.7 is a ratio of 4.79.
    assert smc.longest_step(old, change, 0.8, 0.7, 0.5) == 0.1
    assert smc.longest_step(old, -change, 0.6, 0.7, 0.5) == 0.6
    assert smc.effective_share(np.array([0.0, np.nan])) == 0


def test_tempering_moves_under_the_power_it_has_reached_and_fails_with_its_moves(monkeypatch):
    points, rng, targets, powers = np.linspace(0, 1, 500)[:, None], np.random.default_rng(0), [], []
    path = smc.Path(lambda x: -30 * x[:, 0], lambda power: power, Smoothness())
    monkeypatch.setattr(smc, "move", lambda target, x, *_: targets.append(target) or x)
    assert len(smc.temper(points, np.zeros(500), path, 700, rng, powers.append)) == 700
    assert targets == powers == sorted(powers) and 0 < powers[0] < powers[-1] == 1
    monkeypatch.setattr(smc, "_STAGES", 1)
    assert smc.temper(points, np.zeros(500), path, 700, rng) is None
    monkeypatch.setattr(smc, "move", lambda *_: None)
    assert smc.temper(points, np.zeros(500), path._replace(increment=np.ravel), 700, rng) is None


def test_steins_identities_are_as_many_as_nine_draws_each_afford():
    assert [stein.can_balance(np.zeros((n, 3))) for n in (53, 54)] == [False, True]
    assert [len(stein._monomials(n, 3)) for n in (80, 81, 170, 171)] == [6, 9, 9, 19]
    h = np.array([[2.0], [-1.0], [-1.0], [-1.0]])
    assert_allclose(special.softmax(stein._tilt(h)), [1 / 3, 2 / 9, 2 / 9, 2 / 9], atol=1e-3)


def test_an_identity_that_one_draw_dominates_is_left_out_and_the_others_still_hold():
    z = np.random.default_rng(0).standard_normal((2000, 2))
    scores = -z
    scores[0, 1] = 1e4
    weights = special.softmax(stein.balanced(z, scores))
    assert_allclose([weights @ z[:, 0], weights @ z[:, 0] ** 2], [0, 1], atol=1e-4)
    assert weights[0] == pytest.approx(1 / 2000, rel=0.2)
    scores[0, 0] = 1e4
    assert not stein.balanced(z, scores).any()


def test_draws_are_labelled_by_their_dims_and_by_number_where_there_are_none():
    with pm.Model(coords={"site": ["z", "a"], "dose": [5, 1, 3]}) as model:
        pm.Normal("table", dims=("site", "dose"))
        pm.Normal("plain", shape=(2, 3))
    values = np.arange(48.0).reshape(2, 4, 2, 3)
    table, plain = (nuts._labelled(model, name, values) for name in ("table", "plain"))
    assert table.sel(chain=1, draw=3, site="z", dose=1) == values[1, 3, 0, 1]
    assert plain.sel(chain=0, draw=2, plain_dim_0=1, plain_dim_1=2) == values[0, 2, 1, 2]


def test_options_lose_only_an_empty_step_and_the_names_of_variables():
    assert nuts._checked_options({"step": None, "var_names": ["a"], "tune": 5}) == {"tune": 5}
    with pytest.raises(ModelError, match="cannot hold a `step`"):
        nuts._checked_options({"step": []})


@pytest.fixture(scope="module")
def mixed():
    with pm.Model() as model, uncompiled():
        pm.Normal("a b", [40.0, -3.0], [100.0, 0.01])
        pm.Bernoulli("on", 0.9)
        pm.Categorical("kind", [[0.1, 0.2, 0.7], [0.6, 0.3, 0.1]])
        pm.Poisson("n", 4)
        return Standardised(model)


def test_each_kind_of_unknown_has_a_stand_in_that_favours_no_value(mixed):
    kinds = [pm.Flat, pm.Bernoulli, pm.Categorical, pm.DiscreteUniform]
    variables = mixed.model.free_RVs
    assert [x.name for x in variables] == ["z0_a_b", "z1_on", "z2_kind", "z3_n"]
    assert all(isinstance(x.owner.op, kind) for x, kind in zip(variables, kinds))
    with uncompiled():
        assert mixed.place(None) is None
        start = mixed.point(mixed.model.initial_point(0))
        placed = mixed.place({"kind": np.array([0, 1]), "n": 9})
    on, kind = evaluate(*(x.owner.op.dist_params(x.owner)[0] for x in variables[1:3]))
    assert on == 0.5 and np.allclose(kind.ravel(), [1 / 3] * 3)
    assert_allclose(np.hstack([*start.values()]), [40, -3, 1, 2, 0, 4])
    assert_allclose(np.hstack([*mixed.point(placed).values()]), [40, -3, 1, 0, 1, 9])


@pytest.mark.parametrize(
    ("raised", "expected", "message"),
    [
        (SamplingError("bad"), ValueError, r"log-density of 'far' is not finite.* Why\.$"),
        (RuntimeError("All Initial points"), ValueError, "the gradient of its log-density"),
        (RuntimeError("other"), RuntimeError, "other"),
        (TypeError("tune or tuned"), ModelError, "take 'tuned'"),
        (ValueError("tune"), ValueError, "^tune$"),
        ({"chain": 3, "draw": 2}, KeyboardInterrupt, None),
        ({"chain": 4, "draw": 1}, KeyboardInterrupt, None),
    ],
)
def test_a_fit_that_fails_or_is_cut_short_says_so(raised, expected, message, mixed, monkeypatch):
    def sample(**settings):
        if isinstance(raised, dict):
            return {"posterior": SimpleNamespace(sizes=raised)}
        raise raised

    monkeypatch.setattr(pm, "sample", sample)
    monkeypatch.setattr(mixed, "place", lambda initvals: None)
    logs = {"on": -0.1, "far": -np.inf if isinstance(raised, SamplingError) else 0.0}
    original = SimpleNamespace(initial_point=dict, point_logps=lambda point: logs)
    monkeypatch.setattr(mixed, "original", original)
    job = nuts._Job(8, np.random.default_rng(0), False, [], " Why.")
    with pytest.raises(expected, match=message):
        nuts._sample(mixed, job, {"tune": 1, "tuned": 1}, uncompiled)


def test_a_refit_has_the_present_rows_an_untuned_step_and_starts_at_earlier_draws(monkeypatch):
    steps, changes, near = [], [], np.random.default_rng(0).normal(size=(50, 3))

    def default_step(model, options):
        steps.append(SimpleNamespace(sampling_state="untuned", **options))
        return steps[-1]

    def sample(model, step, initvals, draws, **settings):
        """Stay at the starts, and note the change in the log-density between them."""
        assert step.sampling_state == "untuned" and "target_accept" not in settings
        step.sampling_state = "tuned"
        changes.append(np.diff([*map(model.compile_logp(), initvals)]))
        [name] = initvals[0]
        chains = np.array([[x[name]] * draws for x in initvals])
        return {
            "posterior": xr.Dataset({name: (["chain", "draw", "i"], chains)}),
            "sample_stats": {},
        }

    monkeypatch.setattr(nuts, "default_step", default_step)
    monkeypatch.setattr(pm, "sample", sample)
    sampler = nuts.Sampler(started()[0].problem, {"chains": 2, "target_accept": 0.97}, False)
    for rows in r.ROWS.take(slice(2)), r.ROWS:
        [draws] = sampler.fit(rows, 4, np.random.default_rng(0), False, [near], "")
        assert (
            len(draws) == 4 and np.abs(draws[:, None] - near).sum(axis=2).min(axis=1).max() < 1e-9
        )
        logs = stats.multivariate_normal.logpdf(draws[::2], *r.exact(rows))
        assert changes[-1] != 0 and np.allclose(changes[-1], np.diff(logs))
    assert [x.target_accept for x in steps] == [0.97]
    assert not nuts.Sampler(None, {"chains": 2, "init": "adapt_diag"}, False)._reuses_step


def test_an_acceptance_rate_is_set_only_for_nuts_that_the_user_has_not_set_up():
    job = nuts._Job(8, np.random.default_rng(0), True, [])
    for continuous, options, is_set in ([1], {}, True), ([], {}, False), ([1], {"nuts": {}}, False):
        model = SimpleNamespace(continuous_value_vars=continuous)
        found = nuts._settings(SimpleNamespace(model=model, place=lambda x: x), job, options)
        assert ("target_accept" in found) == is_set
        assert found["progressbar"] and not found["quiet"]


def test_a_copy_at_other_arms_shares_no_rewards_of_the_draws():
    belief, points = Sampling(*doses(), None, {}, False), np.random.default_rng(0).random((60, 2))
    state, x = belief.start(0, [points]), np.array([3.0, -2.0, 0.1])
    belief.dynamics(state, None)
    found = belief.at(np.column_stack([x, r.NOISE])).dynamics(state, None).mean
    assert_allclose(found, x**2 + np.vander(x, 2, True) @ points.mean(axis=0))


def test_a_crank_nicolson_step_keeps_the_share_of_each_point_that_its_length_leaves():
    points, h = np.tile([4.0, -3.0], (20_000, 1)), np.repeat([0.6, 1e-9], 10_000)[:, None]
    long, short = np.split(STUDENT.crank_nicolson_step(points, h, np.random.default_rng(0)), 2)
    assert_allclose(long.mean(axis=0), 0.8 * points[0] + 0.2 * STUDENT.mean, atol=0.07)
    assert_allclose(short, points[:10_000], atol=1e-6)
