"""Beliefs of several blocks, and the views and reports of their arms, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag

import pymc_arc as arc
from pymc_arc import ModelError
from pymc_arc.beliefs.conjugate import belief as conjugate
from pymc_arc.beliefs.conjugate import closed_form
from pymc_arc.beliefs.protocol import Declined, MustRelearn
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.observations import RunContexts
from tests.beliefs import regression as r
from tests.beliefs.conjugate import unlike_arms as u
from tests.beliefs.conjugate.unlike_arms import CENTRE, TABLE, A, B, N, S, X, belief_of, rows_of
from tests.families import gaussian_posterior

ROWS = rows_of([2, 0, 1, 2], [1.0, np.nan, -2, 0.5], [0, 1, np.nan, 1], weight=np.arange(1, 5) / 2)


def exact(keep=1.0, power=1.0):
    """Return the regression's mean and covariance after ROWS, and the law of the chances."""
    seen = ROWS.take([0, 2, 3])
    noise = S[seen.arm] / np.sqrt(keep * seen.weight)
    x, y = TABLE[seen.arm] / noise[:, None], seen.values[0] / noise
    m, d = gaussian_posterior(CENTRE[:2], np.diag([4, 0.25]) / power, x, y, 1.0)
    hits, misses = keep * np.array([[1, 0, 2], [0, 0, 0.5]])
    return m, d, stats.beta(1 + power * (A - 1) + hits, 1 + power * (B - 1) + misses)


def learnt():
    belief = belief_of(u.two_blocks)
    return belief, belief.condition(belief.product.prior, ROWS, None)


def assert_is(belief, state, m, d, chances):
    found = belief.coordinates.at(state, ())
    assert_allclose(found[0], [*m, *chances.mean()])
    assert_allclose(found[1], [*d.ravel(), *1 / sum(chances.args)])


def test_each_block_learns_forgets_and_widens_by_the_values_that_it_was_shown():
    belief, state = learnt()
    assert_is(belief, state, *exact())
    assert_is(belief, belief.widening(state).state(0.25), *exact(power=0.25))
    each = [block.widening(part).evidence(0.25) for block, part in belief.product.parts(state)]
    assert_allclose(belief.widening(state).evidence(0.25), sum(each))
    half = belief.forget(state, belief.product.prior, 0.5, None)
    assert_is(belief, half, *exact(0.5))
    assert_is(belief, belief.forget(state, half, 0.2, None), *exact(0.6))
    assert_is(belief, belief.forget(state, half, 1e-30, None), *exact(0.5))
    assert_is(belief, belief.revise(state, r.faded(ROWS, 0.3), r.faded(ROWS, 0.5)), *exact(0.8))
    assert belief.coordinates.labels == ["a", "b", "p[a]", "p[b]", "p[c]"]
    assert belief.explain().splitlines() == [
        "Gaussian posterior for 'a', 'b', seen through 'y' (Normal).",
        "Beta posterior for 'p', seen through 'hit' (Bernoulli).",
    ]


@pytest.mark.parametrize("values", [([0.3], [np.nan]), ([np.nan], [0])], ids=["first", "last"])
def test_lost_digits_in_either_block_mean_learning_again(values):
    belief, state = learnt()
    heavy = rows_of([1], *values, weight=1e7)
    with pytest.raises(MustRelearn), np.errstate(all="ignore"):
        belief.revise(belief.condition(state, heavy, None), ROWS.take(slice(0)), heavy)


def test_a_flat_prior_is_left_as_it_is_while_its_neighbour_is_widened():
    def declare(alpha):
        return lambda: pm.Bernoulli("y", pm.Beta("p", alpha, 1, dims="arm"), dims="arm")

    flat, mixed = belief_of(declare(1)), belief_of(declare([1, 5, 1]))
    assert flat.widening(flat.product.prior).state(0.5) is None
    assert_allclose(mixed.widening(mixed.product.prior).state(0.5)[0][:, 0], [0.5, 0.75, 0.5])


def test_the_dynamics_of_two_blocks_lie_side_by_side():
    (belief, state), (m, d, chances) = learnt(), exact()
    total, dense = sum(chances.args), belief.coordinates.dense(state, ())
    given = dict(zip(dense, belief.coordinates.at(state, ())))
    f, mu, covariance, b = evaluate(*dense[2:], given=given)
    assert_allclose(f, 3 * chances.mean() - TABLE @ m)
    assert not mu.any()
    arms, slopes = belief.dynamics(state, None), np.hstack([-TABLE, 3 * np.eye(3)])
    assert_allclose(arms.mean, f)
    right = slopes @ block_diag(d, np.diag(chances.var())) @ slopes.T
    assert_allclose(arms.loadings @ arms.loadings.T, right)
    for i, (x, own, rows) in enumerate(zip(TABLE, np.eye(3), arms.evidence)):
        lost = np.outer(d @ x, d @ x) / (x @ d @ x + S[i] ** 2)
        moves = block_diag(lost, np.diag(own * chances.var() / (total + 1)))
        assert_allclose(covariance[i], moves, atol=1e-12)
        assert_allclose(b[i], [*-lost.ravel(), *own * (1 / (total + 1) - 1 / total)], atol=1e-12)
        after = arms.loadings @ np.linalg.inv(np.eye(5) + rows.T @ rows) @ arms.loadings.T
        assert_allclose(right - after, slopes @ moves @ slopes.T, atol=1e-12)


def test_the_norm_and_the_validity_of_d_look_at_every_block():
    coordinates, m = belief_of(u.two_blocks).coordinates, np.array([-1, 2, 0.2, 0.5, 0.9])
    for last, norm in (0.3, 3), (7, 7):
        d = np.array([2, 1, 1, 2, 0.1, last, 0.2])
        assert coordinates.is_valid(m, d)
        assert_allclose([coordinates.norm(d), *evaluate(coordinates.norm(pt.constant(d)))], norm)
    assert not coordinates.is_valid(m + 0.2, d)
    assert not coordinates.is_valid(m, d * [1, 1, -1, 1, 1, 1, 1])


def test_all_draws_of_two_blocks_come_in_the_order_that_the_model_has():
    (belief, state), (m, d, chances) = learnt(), exact()
    right = np.r_[m, chances.mean()], block_diag(d, np.diag(chances.var()))
    for (a, p, b), within in [
        (belief.draw(state, 3000, np.random.default_rng(0)), 0.08),
        (belief.spread(state, (), None)[0], 0.04),
        (belief.summaries.reported_draws(state, (), None)[0], 0.06),
    ]:
        r.assert_moments(r.moments(np.column_stack([a, b, p])), right, within)
    draws = belief.summaries.reward_draws(state, (), 5000, np.random.default_rng(0))
    slopes = np.hstack([-TABLE, 3 * np.eye(3)])
    mean, covariance = slopes @ right[0], slopes @ right[1] @ slopes.T
    r.assert_moments(r.moments(draws), (mean, covariance), 0.06)
    found = belief.summaries.describe(state, (), None, 0.5)
    assert_allclose(found[:2], [mean, covariance.diagonal() ** 0.5])
    assert_allclose(found[2:4], np.quantile(draws, [0.25, 0.75], axis=0), atol=0.08)
    assert_allclose(found.p_best, np.bincount(draws.argmax(axis=1), None, 3) / 5000, atol=0.02)
    assert_allclose(belief.summaries.means(state, (), None), mean)
    assert_allclose(belief.summaries.rough_means(state, ()), mean)


def crossed():
    """Arm a earns by c's chance and b loses by a's, while c's reward is known."""
    p = pm.Beta("p", A, B, dims="arm")
    pm.Binomial("y", N, p, dims="arm")
    worth = np.array([2.0, -3.0, 0.0])
    return {"reward": lambda p: worth * p[np.array([2, 0, 1])] + X, "reveals": {"b": ["a", "c"]}}


def test_a_pull_moves_the_arms_that_hold_the_chances_that_it_shows():
    belief, law = belief_of(crossed), stats.beta(A, B)
    arms = belief.dynamics(belief.product.prior, None)
    assert_allclose(arms.mean, X + [2, -3, 0] * law.mean()[[2, 0, 1]])
    assert_allclose(arms.variance, [4, 9, 0] * law.var()[[2, 0, 1]])
    steps, told = np.zeros((3, 3)), law.var() * N / (A + B + N)
    steps[arms.links] = arms.step
    assert_allclose(
        steps, [[0, 9 * told[0], 0], [4 * told[2], 9 * told[0], 0], [4 * told[2], 0, 0]]
    )


def test_a_monotone_reward_has_exact_quantiles_and_chances_whichever_way_it_goes():
    belief, first, last = belief_of(crossed), stats.beta(A[0], B[0]), stats.beta(A[2], B[2])
    state, summaries = belief.product.prior, belief.summaries
    low, high = (X + np.array([2 * last.ppf(q), -3 * first.isf(q), 0]) for q in (0.1, 0.9))
    assert_allclose(summaries.quantile(state, (), 0.9, None), high)
    for arm in (0, 1):
        found = summaries.chance_of_more(state, arm, np.array([low[arm], high[arm]]))
        assert_allclose(found, [0.9, 0.1])
    assert summaries.chance_of_more(state, 2, np.zeros(1)) is None
    found = summaries.describe(state, (), None, 0.8)
    assert_allclose(found[1:4], [[2 * last.std(), 3 * first.std(), 0], low, high])
    p = stats.beta(A, B).rvs((20_000, 3), random_state=0)[:, [2, 0, 1]]
    best = np.bincount((X + [2, -3, 0] * p).argmax(axis=1)) / len(p)
    assert_allclose(found.p_best, best, atol=0.015)


def test_a_reward_of_two_levels_adds_their_variances_and_has_no_chance_of_its_own():
    belief, weights = belief_of(two_sides), np.array([2.0, -0.5])
    state, variances = belief.product.prior, np.column_stack([A, B]) ** 2
    arms = belief.dynamics(state, None)
    assert_allclose(arms.variance, variances @ weights**2)
    assert_allclose(arms.step, variances**2 / (variances + S[:, None] ** 2) @ weights**2)
    assert belief.summaries.chance_of_more(state, 0, np.zeros(1)) is None
    right = stats.norm.ppf(0.8, 1.5 * CENTRE, arms.variance**0.5)
    assert_allclose(belief.summaries.quantile(state, (), 0.8, None), right)
    assert belief.coordinates.labels[:3] == ["mu[a, left]", "mu[a, right]", "mu[b, left]"]


def two_sides():
    mu = pm.Normal("mu", CENTRE[:, None], np.column_stack([A, B]), dims=("arm", "side"))
    pm.Normal("y", mu, S[:, None], dims=("arm", "side"))
    return {"reward": lambda y: y @ np.array([2.0, -0.5])}


def two_rates(reward):
    def declare():
        pm.Bernoulli("hit", pm.Beta("p", A, B, dims="arm"), dims="arm")
        pm.Poisson("y", X * pm.Exponential("rate", S, dims="arm"), dims="arm")
        return {"outcome": ["hit", "y"], "reward": reward}

    return declare


@pytest.mark.parametrize("multiplies", [False, True])
def test_separate_arms_add_up_what_each_block_has_and_loses(multiplies):
    belief = belief_of(two_rates(lambda hit, y: hit * y if multiplies else 2 * hit - y))
    p, count = stats.beta(A, B), stats.expon(scale=X / S)
    on_p, on_count = (count.mean(), p.mean()) if multiplies else (2, -1)
    parts = on_p**2 * p.var(), on_count**2 * count.var()
    mean = p.mean() * count.mean() if multiplies else 2 * p.mean() - count.mean()
    state = belief.product.prior
    steps = parts[0] / (A + B + 1) + parts[1] * X / (S + X)
    assert_allclose(belief.dynamics(state, None)[:3], [mean, sum(parts), steps])
    assert belief.affine == belief.coordinates.first_order_cancels != multiplies
    assert belief.predictive.multilinear
    assert belief.summaries.chance_of_more(state, 0, np.zeros(1)) is None
    assert not belief.takes_runs
    draws = belief.summaries.reward_draws(state, (), 3000, np.random.default_rng(0))
    assert_allclose((draws.mean(axis=0) - mean) / sum(parts) ** 0.5, 0, atol=0.07)


@pytest.mark.parametrize("bent", [False, True])
def test_two_arms_with_one_level_are_not_separate(bent):
    def declare():
        pm.Normal("y", pm.Normal("mu", [0, 90], 1)[np.array([1, 0, 1])], 1, dims="arm")
        return {"reward": lambda y: y > 0 if bent else y}  # The step has no slope at 90.

    assert belief_of(declare).separate is None


def test_a_report_shows_the_infinite_sd_that_decisions_cap():
    def declare():
        sd = pm.InverseGamma("v", [0.9, 1.1, 3], B) ** 0.5
        pm.Normal("y", pm.Normal("mu", 0, S * sd), sd, dims="arm")

    belief = belief_of(declare)
    found = belief.summaries.describe(belief.product.prior, (), None).sd
    assert_allclose(found, S * np.sqrt(B / [1, 0.1, 2]) * [np.inf, 1, 1])


def regression(sds, x=TABLE, **arguments):
    def declare():
        b = pm.Normal("b", 0, sds)
        pm.Normal("y", x @ b[:2], S, dims="arm")
        return arguments

    return declare


@pytest.mark.parametrize("sds", [(1.0, 2.0, 3.0), (1.0, 3.0, 0.1), (3.0, 3.0, 0.1)])
def test_the_norm_of_d_falls_unless_no_pull_tells_of_its_widest_direction(sds):
    belief, rows = belief_of(regression(np.array(sds))), rows_of([0, 1], [1, 2])
    x = np.column_stack([TABLE[:2] / S[:2, None], [0, 0]])
    d = np.linalg.inv(np.diag(np.power(sds, -2)) + x.T @ x)
    state = belief.condition(belief.product.prior, rows, None)
    assert_allclose(belief.coordinates.norm_at(state, ()), np.linalg.norm(d, 2))


@pytest.mark.parametrize("tilt", [0.0, 1.0])
def test_a_pull_tells_of_its_outcome_whether_or_not_the_reward_is_a_multiple_of_that(tilt):
    extra = np.array([0, tilt, 0])
    belief = belief_of(regression(B[:2], reward=lambda y, b: -A * y + extra * b[0] + X))
    arms = belief.dynamics(belief.product.prior, None)
    slopes = -A[:, None] * TABLE + np.outer(extra, [1, 0])
    shared = (slopes * B[:2] ** 2) @ (TABLE / S[:, None]).T
    assert_allclose(arms.loadings @ arms.evidence[:, 0].T, shared)
    assert_allclose(arms.mean, X)
    assert_allclose(belief.view.rewards(CENTRE[None, :2], ()), [slopes @ CENTRE[:2] + X])


def in_context():
    r.normal()
    return {"context": {"x": 0.0}, "reward": lambda y: y + X}


def test_rows_at_many_contexts_are_learnt_alike_in_parts_singly_and_by_amending(monkeypatch):
    belief = belief_of(in_context)
    start, at = belief.product.prior, belief.coordinates.at
    monkeypatch.setattr(conjugate, "_ROWS_AT_ONCE", 2)
    for rows in r.ROWS.take([0, 3]), r.ROWS._replace(context=np.full((5, 1), 0.4)), r.ROWS:
        r.assert_moments(at(state := belief.condition(start, rows, None), ()), r.exact(rows), 1e-9)
    state = belief.amend(state, 0, (0.8,), -3.0, 2.0)
    rows = r.ROWS._replace(values=(np.r_[r.ROWS.values[0][:4], -3.0],))
    r.assert_moments(at(state, ()), r.exact(rows), 1e-9)
    state = belief.amend(state, 0, (0.8,), None, -3.0)
    r.assert_moments(at(state, ()), r.exact(rows.take(slice(4))), 1e-9)
    r.assert_moments(at(belief.observe(state, 0, (0.8,), 2.0, None), ()), r.exact(r.ROWS), 1e-9)


def test_each_run_draws_its_rewards_from_its_own_posterior_at_its_own_context():
    belief, contexts = belief_of(in_context), RunContexts(np.array([[0.7], [-1.5]]))
    start, rng = belief.product.prior, np.random.default_rng(0)
    runs = tuple(map(np.stack, zip(start, belief.condition(start, r.ROWS, None))))
    draws = belief.summaries.reward_draws(runs, contexts, 4000, rng)
    [b] = belief.draw(runs, 4000, rng)
    for run, (m, d) in enumerate([(r.MEAN, np.diag(r.SD**2)), r.exact(r.ROWS)]):
        x = r.design(contexts.by_run[run, 0])
        r.assert_moments(r.moments(draws[:, run]), (x @ m + X, x @ d @ x.T), 0.07)
        r.assert_moments(r.moments(b[run::2]), (m, d), 0.07)


def test_a_bent_reward_has_its_mean_and_slopes_at_each_of_the_contexts():
    def declare():
        return in_context() | {"reward": lambda y: y**2}

    belief, contexts = belief_of(declare), [0.7, -1.0, 0.7, 0.2]
    arms = belief.dynamics(belief.product.prior, np.array(contexts)[:, None])
    x = np.array([*map(r.design, contexts)])
    assert_allclose(arms.mean, (x @ r.MEAN) ** 2 + x**2 @ r.SD**2 + r.NOISE**2, rtol=1e-6)
    assert_allclose(arms.loadings, 2 * (x @ r.MEAN)[..., None] * x * r.SD, atol=1e-5)
    assert_allclose(arms.evidence[:, 0], x[0] * r.SD / r.NOISE[:, None])
    assert belief.coordinates.first_order_cancels
    assert not belief.affine and not belief.takes_runs


def priced():
    x = pm.Data("x", [1.0])
    pm.Poisson("y", x * pm.Gamma("rate", 3, 2))
    return {"arms": {"x": X}}


@pytest.mark.parametrize("closed", [True, False])
def test_a_belief_at_other_arms_has_their_rewards_and_follows_the_state(closed):
    belief = belief_of(priced)
    belief = belief if closed else conjugate.Conjugate(belief.rewards, None)
    start = belief.product.prior
    state = belief.observe(start, (4.0,), (), 11.0, None)
    belief.dynamics(state, None)
    for each, x in (belief.at(np.array([[7.0], [0.2]])), np.array([7, 0.2])), (belief, X):
        for now, law in (state, stats.gamma(14, 0, 1 / 6)), (start, stats.gamma(3, 0, 1 / 2)):
            assert_allclose(each.summaries.means(now, (), None), x * law.mean(), rtol=2e-3)
            assert_allclose(each.summaries.sd(now, ()), x * law.std(), rtol=5e-3)
            assert_allclose(each.summaries.rough_means(now, ()), x * law.mean(), rtol=0.12)
    assert ("no closed form" in belief.explain()) != closed


def test_a_row_at_which_the_model_is_invalid_is_refused_before_it_is_learnt():
    belief, rows = belief_of(priced), rows_of([-1, -1], [1, 2])
    belief.require_learnable(rows._replace(inputs=np.array([[1.0], [2.0]])))
    with pytest.raises(ModelError, match="invalid parameter"):
        belief.require_learnable(rows._replace(inputs=np.array([[1.0], [-2.0]])))


def test_independent_levels_become_a_regression_when_new_arms_tie_them():
    old, new = belief_of(u.levels), belief_of(in_context)
    m, d = new.coordinates.at(new.adopt(old, old.product.prior), ())
    assert_allclose([m, *d], [CENTRE, *np.diag(A**2)])
    same, state = learnt()
    assert all(map(np.array_equal, same.adopt(same, state), state))
    old = belief_of(u.own_noises)
    with pytest.raises(ModelError, match="change the posterior's family"):
        belief_of(u.one_noise).adopt(old, old.product.prior)


def test_only_one_scalar_outcome_of_one_block_is_played_in_many_runs_at_once():
    def bent_context():
        x = pm.Data("x", 0.0)
        pm.Normal("y", TABLE @ pm.Normal("b", shape=2) * (1 + x**2), 1, dims="arm")
        return {"context": {"x": 0.0}}

    assert all(belief_of(x).takes_runs for x in (u.counts, u.one_noise, in_context))
    others = u.two_blocks, u.shares, priced, bent_context, regression(B[:2], reveals={"a": ["b"]})
    assert not any(belief_of(x).takes_runs for x in others)
    assert not belief_of(in_context, "forgetting").takes_runs


def test_a_drift_joins_the_latents_and_a_full_one_makes_them_dense():
    def declare():
        pm.Normal("y", pm.Normal("mu", dims="arm"), 1, dims="arm")
        pm.Normal("apart")
        return {"reward": lambda y, apart: y + apart}

    for drift, right in ("forgetting", [3, 1]), ("diagonal", [4]), ("full", [4]):
        blocks = belief_of(declare, drift).product.blocks
        assert [(x.size, x.dense) for x in blocks] == [(n, drift == "full") for n in right]


def test_a_report_of_many_arms_still_has_two_draws_in_each_part(monkeypatch):
    belief = belief_of(u.counts)
    for room, count in (21, 70), (3, 20):
        monkeypatch.setattr(closed_form, "_REWARDS_IN_A_PART", room)
        draws, weights = belief.summaries.reported_rewards(belief.product.prior, (), None)
        assert_array_equal([len(draws), len(np.unique(draws[:, 0]))], count)
        assert weights is None


@pytest.mark.parametrize("change", ["data", "context", "drift"])
def test_data_a_context_or_a_drift_can_change_the_direction_that_no_arm_shows(change):
    def declare():
        b = pm.Normal("b", 0, [1, 2, 3])
        more = pm.Data("x", 0.0) * b[2] if change == "context" else 0
        pm.Normal("y", TABLE @ b[:2] + more, S, dims="arm")
        if change == "data":
            pm.Normal("earlier", b[2], 0.1, observed=[1.0])
        return {"context": {"x": 0.0}} if change == "context" else {}

    belief = belief_of(declare, "full" if change == "drift" else None)
    assert belief.coordinates.norm_at((CENTRE, np.diag([1, 2, 0.1])), ()) == pytest.approx(4)


def test_arms_that_a_pull_shows_together_tell_through_their_shared_noise():
    def declare():
        pm.MvNormal("y", TABLE @ pm.Normal("b", shape=2), noise, dims="arm")
        return {"arms": "arm", "reveals": {"c": ["a"]}}

    noise = np.array([[2.0, -0.6, 0.9], [-0.6, 0.5, 0.1], [0.9, 0.1, 3.0]])
    belief = belief_of(declare)
    rows = belief.product.information(belief.designs(()), belief.problem.arms)
    for found, seen in zip(rows, ([0], [1], [0, 2])):
        x = TABLE[seen]
        assert_allclose(found.T @ found, x.T @ np.linalg.solve(noise[np.ix_(seen, seen)], x))


def test_a_reward_of_a_variance_and_of_an_outcome_with_no_unknown_has_their_means():
    def declare():
        u.own_noises()
        pm.Poisson("cost", S, dims="arm")
        return {"outcome": ["y", "cost"], "reward": lambda y, v, cost: y - v - cost}

    belief = belief_of(declare)
    found = belief.dynamics(belief.product.prior, None).mean
    assert_allclose(found, 1 + X * CENTRE - stats.invgamma(A, scale=B).mean() - S)
    assert not belief.affine


def test_a_context_that_scales_a_chance_is_declined():
    def declare():
        pm.Bernoulli("y", pm.Beta("p", A, B) * pm.Data("x", 1.0), dims="arm")
        return {"context": {"x": 1.0}}

    with pytest.raises(Declined, match="the context changes the probability"):
        belief_of(declare)


def test_two_outcomes_of_one_block_are_both_learnt():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        level = pm.Normal("level", 0, 1, dims="arm")
        pm.Normal("rough", level, 2, dims="arm")
        pm.Normal("fine", level, 0.5, dims="arm")
    found = arc.Bandit(model, "arm", outcome=["rough", "fine"], reward="rough", random_seed=0)
    found.update("b", {"rough": 3.0, "fine": -1.0})
    precision = 1 + 1 / 2**2 + 1 / 0.5**2
    assert found.method == "conjugate"
    assert_allclose(found.summary()["mean"], [0, (3 / 2**2 - 1 / 0.5**2) / precision])
    assert_allclose(found.summary()["sd"], [1, precision**-0.5])
