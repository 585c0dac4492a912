"""What each family states of its posterior and of the next outcome, against SciPy's laws."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag

from pymc_arc import ModelError
from pymc_arc.beliefs.conjugate import beta, gaussian
from pymc_arc.beliefs.conjugate.block import TermValues, require_positive, unflatten
from pymc_arc.beliefs.conjugate.grouped import Estimate, tempered
from pymc_arc.beliefs.conjugate.normal import gaussian_marginal, precision
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import noise_variance
from pymc_arc.beliefs.conjugate.spread import BlockSpread
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.symbols import constants_like
from tests.beliefs.conjugate import unlike_arms as u
from tests.beliefs.conjugate.unlike_arms import CENTRE, TABLE, A, B, N, S, X, belief_of, rows_of
from tests.families import gaussian_posterior

ARM, Y, W = np.array([2, 0, 2, 1]), np.array([5.0, 1.0, 3.0, 2.0]), np.array([0.5, 2.0, 1.5, 3.0])
ROWS = rows_of(ARM, Y, weight=W)
COUNT, TOTAL = np.bincount(ARM, W), np.bincount(ARM, W * Y)
LEVELS = np.array([[0.03, 0.6, 0.9], [0.8, 0.2, 0.45]])


def level_posterior(power):
    tau = power / A**2 + COUNT * (X / S) ** 2
    return stats.norm((power * CENTRE / A**2 + X * (COUNT * B - TOTAL) / S**2) / tau, tau**-0.5)


# Each gives the posterior after ROWS, under the prior to the power k.
SCALARS = {
    u.successes: lambda k: stats.beta(1 + k * (A - 1) + TOTAL, 1 + k * (B - 1) + N * COUNT - TOTAL),
    u.failures: lambda k: stats.beta(1 + k * (A - 1) + X * COUNT, 1 + k * (B - 1) + TOTAL),
    u.counts: lambda k: stats.gamma(1 + k * (A - 1) + TOTAL, scale=1 / (k * B + X * COUNT)),
    u.waits: lambda k: stats.gamma(1 + k * (A - 1) + S * COUNT, scale=1 / (k * B + X * TOTAL)),
    u.levels: level_posterior,
}


def learnt(declare, rows=ROWS):
    """Return a model's one block, and its state after some rows."""
    belief = belief_of(declare)
    [part] = belief.product.parts(belief.condition(belief.start(0, None), rows, None))
    return part


def marginal_of(declare):
    """Return the predictive distribution of each arm's outcome under the prior."""
    belief = belief_of(declare)
    [block], [(term, design)] = belief.product.blocks, belief.designs(()).items()
    m, d = map(pt.constant, belief.coordinates.at(belief.product.prior, ()))
    return block.predictive(term, m, d, constants_like(design))


def log_density_of(marginal, y):
    [component] = marginal.components
    return evaluate(component.law(*component.parameters).log_density(pt.constant(y)))[0]


@pytest.mark.parametrize("declare", SCALARS)
def test_a_scalar_posterior_has_its_laws_quantiles_chances_draws_and_density(declare):
    (block, state), law, wide = learnt(declare), SCALARS[declare](1), SCALARS[declare](0.25)
    m, d, values = state.m[:, 0], state.d[:, 0], law.ppf(LEVELS)
    assert_allclose(block.invert(state, LEVELS), values)
    assert_allclose(block.cdf(m, d, values), LEVELS)
    assert_allclose(block.cdf(m, d, np.array([[-1e3], [1e3]])), [[0] * 3, [1] * 3])
    assert_allclose(block.from_line(block.to_line(values)), values)
    assert np.isfinite(block.to_line(np.array([0.0, 1.0]))).all()
    assert_allclose(evaluate(block.variance(constants_like(state)))[0][:, 0], law.var())
    draws = block.sample(state, 3000, np.random.default_rng(0))
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 0.001
    wider, at = block.widening(state).state(0.25), values[1]
    assert_allclose(block.invert(wider, LEVELS), wide.ppf(LEVELS))
    ratio = block.log_density(wider, at[:, None]) - block.log_density(state, at[:, None])
    assert_allclose(ratio, wide.logpdf(at) - law.logpdf(at))


@pytest.mark.parametrize(
    ("declare", "law"),
    [
        (u.successes, stats.betabinom(N, A, B)),
        (u.failures, SimpleNamespace(mean=lambda: X * B / (A - 1))),
        (u.counts, stats.nbinom(A, B / (B + X))),
        (u.waits, stats.betaprime(S, A, scale=B / X)),
        (u.levels, stats.norm(B - X * CENTRE, np.hypot(X * A, S))),
        (u.own_noises, stats.t(2 * A, 1 + X * CENTRE, np.hypot(X * N, S) * (B / A) ** 0.5)),
        (
            u.one_noise,
            stats.t(6, 1 + TABLE @ CENTRE[:2], ((TABLE**2 @ B[:2] ** 2 + S**2) * 5 / 3) ** 0.5),
        ),
    ],
)
def test_the_next_outcome_has_the_compound_law(declare, law):
    marginal, y = marginal_of(declare), np.array([3.0, 1.0, 6.0])
    assert_allclose(evaluate(marginal.mean)[0], law.mean())
    if declare is not u.failures:
        right = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
        constant = np.log(2 * np.pi) / 2 if declare is u.levels else 0
        assert_allclose(log_density_of(marginal, y) - constant, right)


def test_one_trial_succeeds_with_the_mean_chance():
    law = beta._bernoulli(pt.constant(np.array([0.2, 0.7])))
    assert_allclose(np.exp(evaluate(law.log_density(pt.constant([0.0, 1.0]))))[0], [0.8, 0.7])


def test_a_category_has_its_share_of_the_concentration():
    def declare():
        pm.Categorical("y", pm.Dirichlet("w", a)[::-1], dims="arm")

    a = np.column_stack([A, B, X, S])
    marginal, p = marginal_of(declare), (a / a.sum(axis=1, keepdims=True))[::-1]
    assert_allclose(evaluate(marginal.mean)[0], p @ np.arange(4))
    assert_allclose(np.exp(log_density_of(marginal, np.array([3.0, 0, 1]))), p[range(3), [3, 0, 1]])


def test_a_dirichlet_has_the_moments_and_the_density_of_its_counts():
    y = np.array([[1, 0, 4, 2], [0, 3, 0, 1]])
    block, state = learnt(u.shares, rows_of([2, 0], y, weight=np.array([0.5, 2])))
    prior, seen = np.column_stack([A, B, X, S]), np.array([2 * y[1], 0 * y[0], y[0] / 2])
    laws = [*map(stats.dirichlet, prior + seen)]
    covariance = block_diag(*(x.cov() for x in laws))
    [root] = evaluate(block.loadings(constants_like(state), pt.eye(12)))
    assert_allclose(root @ root.T, covariance, atol=1e-12)
    draws = block.sample(state, 1500, np.random.default_rng(0))
    assert_allclose(draws.mean(axis=0), np.concatenate([x.mean() for x in laws]), atol=0.012)
    assert_allclose(draws.var(axis=0), covariance.diagonal(), rtol=0.25)
    wider, at = block.widening(state).state(0.25), np.array([0.1, 0.2, 0.3, 0.4])
    wide = map(stats.dirichlet, 1 + (prior - 1) / 4 + seen)
    right = [x.logpdf(at) - own.logpdf(at) for x, own in zip(wide, laws)]
    assert_allclose(block.log_density(wider, at) - block.log_density(state, at), right)


def regressed(mean, variances, shape, rate, x, y, sd, weight):
    """Return the mean, the covariance at unit noise, and the Gamma's shape and rate."""
    noise = sd / weight**0.5
    m, d = gaussian_posterior(mean, np.diag(variances), x / noise[:, None], y / noise, 1.0)
    gap, spread = y - x @ mean, (x * variances) @ x.T + np.diag(noise**2)
    return m, d, shape + weight.sum() / 2, rate + gap @ np.linalg.solve(spread, gap) / 2


def test_each_arm_learns_its_own_mean_and_noise():
    (block, state), belief = learnt(u.own_noises), belief_of(u.own_noises)
    each = [
        regressed(CENTRE[[i]], N[[i]] ** 2, A[i], B[i], X[ARM[k], None], Y[k] - 1, S[i], W[k])
        for i, k in enumerate(np.equal.outer(range(3), ARM))
    ]
    m, d, shape, rate = (np.ravel(x) for x in zip(*each))
    assert_allclose(state, np.transpose([[m, shape / rate], [d, 1 / shape]], (0, 2, 1)))
    assert belief.coordinates.labels[:3] == ["mu[a]", "1 / v[a]", "mu[b]"]
    graphs = constants_like(state)
    means = evaluate(*block.means(*block.coordinates(graphs)))
    assert_allclose(means, [stats.invgamma(shape, scale=rate).mean(), m])
    right = stats.t(2 * shape, m, (d * rate / shape) ** 0.5), stats.gamma(shape, scale=1 / rate)
    assert_allclose(evaluate(block.variance(graphs))[0].T, [x.var() for x in right])
    v, mu = block.values(block.invert(state, np.stack([LEVELS[::-1], LEVELS], -1).reshape(2, 6)))
    assert_allclose(1 / v, right[1].ppf(LEVELS))
    assert_allclose(mu, stats.norm.ppf(LEVELS[::-1], m, (d * v) ** 0.5))
    at = np.column_stack([mu[0], 1 / v[0]])
    now = stats.norm.logpdf(mu[0], m, (d * v[0]) ** 0.5) + right[1].logpdf(1 / v[0])
    first = stats.norm.logpdf(mu[0], CENTRE, N * v[0] ** 0.5)
    first += stats.gamma.logpdf(1 / v[0], A, scale=1 / B)
    assert_allclose(block.log_density(state, at) - block.log_density(block.prior, at), now - first)


def test_a_regression_learns_widens_and_forgets_its_one_noise():
    def exact(power=1.0, keep=1.0):
        return regressed(CENTRE[:2], B[:2] ** 2 / power, 3, 5, TABLE[ARM], Y - 1, S[ARM], keep * W)

    def assert_is(state, m, d, shape, rate):
        found = belief.coordinates.at(state, ())
        assert_allclose(found[0], [*m, shape / rate])
        assert_allclose(found[1], block_diag(d, 1 / shape))

    def evidence(power):
        _, d, shape, rate = exact(power)
        return np.linalg.slogdet(d * power)[1] / 2 - shape * np.log(rate)

    (block, state), belief = learnt(u.one_noise), belief_of(u.one_noise)
    assert_is(state, *exact())
    assert_is(belief.forget(state, belief.product.prior, 0.3, None), *exact(keep=0.3))
    assert_is(belief.revise(state, ROWS._replace(weight=W / 4), ROWS), *exact(keep=0.25))
    assert_is(block.widening(state).state(0.25), *exact(0.25))
    assert_allclose(block.widening(state).evidence(0.25), evidence(0.25) - evidence(1))
    assert belief.coordinates.labels == ["b[left]", "b[right]", "1 / v"]
    (m, d, shape, rate), graphs = exact(), constants_like(state)
    v, b = evaluate(*block.means(*block.coordinates(graphs)))
    assert_allclose([v, *b], [rate / (shape - 1), *m])
    [root] = evaluate(block.loadings(graphs, pt.eye(3)))
    assert_allclose(root @ root.T, block_diag(v * d, shape / rate**2), atol=1e-12)
    v, b = block.values(block.invert(state, LEVELS))
    assert_allclose(1 / v, stats.gamma.ppf(LEVELS[:, 2], shape, scale=1 / rate))
    distances = np.vecdot((b - m) @ np.linalg.inv(d), b - m) / v
    assert_allclose(distances, np.square(stats.norm.ppf(LEVELS[:, :2])).sum(axis=1))


def test_every_element_that_a_pull_shows_tells_of_a_regressions_noise():
    def declare():
        sd = pm.Gamma("tau", 3, 5) ** -0.5
        mean = (TABLE @ pm.Normal("b", 0, sd, shape=2))[:, None]
        pm.Normal("y", mean, noise * sd, dims=("arm", "side"))
        return {"reward": lambda y: y.sum(axis=1), "reveals": {"c": ["a"]}}

    noise = np.array([[1.0, 2.0], [0.5, np.inf], [np.inf, 3.0]])
    belief = belief_of(declare)
    rows = belief.product.information(belief.designs(()), belief.problem.arms)
    a, b, c = (
        block_diag(np.outer(x, x) * (sd**-2).sum(), np.isfinite(sd).sum() / 2)
        for x, sd in zip(TABLE, noise)
    )
    assert_allclose(rows.mT @ rows, [a, b, a + c])
    assert belief.coordinates.labels[-1] == "tau"


def test_decisions_cap_the_mean_of_a_variance_at_five_over_that_of_the_precision():
    shape = np.array([0.5, 1.2, 1.5, 4.0])
    [found] = evaluate(noise_variance(pt.constant(shape / 3), pt.constant(1 / shape)))
    assert_allclose(found, [30, 12.5, 6, 1])


def independent_pairs():
    mu = pm.Normal("mu", CENTRE, A)
    pm.Normal("y", TABLE * mu[np.array([[0, 0], [2, 1], [2, 2]])], np.column_stack([S, B]))
    return {"reward": lambda y: y.sum(axis=1)}


def regressed_pairs(joint=False):
    mean = np.stack([TABLE, TABLE[::-1] ** 2], axis=1) @ pm.Normal("b", 0.3, B[:2])
    if joint:
        pm.MvNormal("y", mean, np.array([[2.0, -0.6], [-0.6, 0.5]]))
    else:
        pm.Normal("y", mean, np.column_stack([S, B]))
    return {"reward": lambda y: y.sum(axis=1)}


def correlated_pairs():
    return regressed_pairs(True)


@pytest.mark.parametrize("declare", [independent_pairs, regressed_pairs, correlated_pairs])
def test_a_vector_outcome_has_its_joint_covariance_and_tells_its_precision(declare):
    x, variances = np.stack([TABLE, TABLE[::-1] ** 2], axis=1), B[:2] ** 2
    noise = np.column_stack([S, B])[..., None] ** 2 * np.eye(2)
    if declare is independent_pairs:
        x, variances = TABLE[..., None] * np.eye(3)[[[0, 0], [2, 1], [2, 2]]], A**2
    if declare is correlated_pairs:
        noise = np.array([[2.0, -0.6], [-0.6, 0.5]])
    covariance, marginal, a = (x * variances) @ x.mT + noise, marginal_of(declare), LEVELS.T - 0.5
    variance, sd = evaluate(
        marginal.row_variance(pt.constant(a)), marginal.components[0].parameters[1]
    )
    assert_allclose(variance, np.einsum("ni,nij,nj->n", a, covariance, a))
    assert_allclose(sd**2, covariance.diagonal(axis1=1, axis2=2))
    belief = belief_of(declare)
    rows = belief.product.information(belief.designs(()), belief.problem.arms)
    assert_allclose(rows.mT @ rows, x.mT @ np.linalg.inv(noise) @ x, atol=1e-12)


def test_a_lognormal_outcomes_mean_counts_both_its_variances():
    term = SimpleNamespace(op=pm.LogNormal.dist().owner.op)
    [mean] = evaluate(gaussian_marginal(term, *map(pt.constant, (CENTRE, X, S))).mean)
    assert_allclose(mean, stats.lognorm((X + S**2) ** 0.5, scale=np.exp(CENTRE)).mean())


def test_rows_that_share_their_noise_are_whitened_pull_by_pull():
    noise = np.array([[2.0, -0.6, 0.3], [-0.6, 0.5, 0.1], [0.3, 0.1, 1.0]])
    arm, y = np.array([2, 0, 1, 0, 1]), np.array([1.0, -2.0, 0.5, 3.0, 0.2])
    design, seen = gaussian.decorrelated(
        SimpleNamespace(shared_noise=noise),
        gaussian.Regression(TABLE, CENTRE, None, None),
        TermValues(arm, y, np.arange(5.0)),
        arm,
        np.array([4, 4, 5, 6, 6]),
    )
    covariance = block_diag(*(noise[np.ix_(x, x)] for x in ([2, 0], [1], [0, 1])))
    given = np.column_stack([TABLE[arm], y - CENTRE[arm]])
    white = np.column_stack([design.matrix, seen.y - design.offset])[seen.row]
    assert_allclose(white.T @ white, given.T @ np.linalg.solve(covariance, given))
    assert_array_equal([design.noise, design.whitener, seen.weight], [[1] * 5] * 2 + [range(5)])


def test_a_gaussian_prior_joins_its_parents_batches_and_zero_sums():
    def declare():
        top = pm.MvNormal("top", CENTRE[:2], [first, 3 * first[::-1, ::-1]])
        child = pm.Normal("child", 2 + TABLE @ top[1], S)
        pm.Normal("y", child + pm.ZeroSumNormal("z", 2, n_zerosum_axes=2, shape=(3, 2))[:, 0], 1)

    first = np.array([[2.0, -0.6], [-0.6, 0.5]])
    [block], carry = belief_of(declare).product.blocks, np.eye(13)
    carry[4:7, 2:4] = TABLE
    zero_sum = 4 * np.kron(np.eye(3) - 1 / 3, np.eye(2) - 1 / 2)
    own = block_diag(first, 3 * first[::-1, ::-1], np.diag(S**2), zero_sum)
    assert_allclose(block.prior.m, carry @ np.r_[CENTRE[:2], CENTRE[:2], 2, 2, 2, [0] * 6])
    assert_allclose(block.prior.d, carry @ own @ carry.T, atol=1e-12)


def test_independent_levels_drift_each_by_its_own_numbers():
    belief = belief_of(u.levels)
    m, d = belief.diffuse(belief.product.prior, -X, S)
    assert_allclose([m[:, 0], d[:, 0]], [-X * CENTRE, (X * A) ** 2 + S])


@pytest.mark.parametrize("declare", [u.successes, u.counts, u.levels, u.own_noises])
def test_spread_draws_follow_whichever_groups_have_moved(declare):
    block, state = learnt(declare)
    uniform = np.random.default_rng(0).uniform(0.01, 0.99, (6, block.size))
    spread, (m, d) = BlockSpread(block, uniform), state
    in_m, in_d = m.copy(), d.copy()
    in_m[2, -1] *= 0.7
    in_d[1, -1] *= 3
    states = [state, Estimate(in_m, d), Estimate(in_m, in_d), state, block.prior]
    given = [*map(spread, states)]
    for each, draws in zip(states, given):
        assert_array_equal(draws, BlockSpread(block, uniform)(each))
        right = block.invert(each, uniform)
        assert_allclose((draws - right) / right.std(axis=0), 0, atol=0.1)


@pytest.mark.parametrize(
    ("declare", "faults"),
    [
        (u.successes, [(0, 1.1), (0, -0.1), (1, 0.0)]),
        (u.failures, [(0, 1.1), (0, 0.0), (1, 0.0)]),
        (u.counts, [(0, 0.0), (1, 0.0)]),
        (u.levels, [(1, 0.0), (0, np.nan)]),
        (u.shares, [(0, 0.9), (1, 0.0)]),
        (u.own_noises, [(0, 0.0), (1, 0.0)]),
        (u.one_noise, [(2, 0.0), (1, np.inf)]),
        (u.two_blocks, [(2, 1.1), (3, -1.0)]),
    ],
)
def test_one_bad_number_makes_a_stored_state_invalid(declare, faults):
    belief = belief_of(declare)
    prior = belief.product.prior
    assert belief.state_from(prior) is not None
    assert belief.state_from([x[1:] for x in prior]) is None
    for field, value in faults:
        arrays = [x.copy() for x in prior]
        arrays[field].flat[-1] = value
        assert belief.state_from(arrays) is None


def test_shares_that_add_up_must_not_be_negative():
    [block] = belief_of(u.shares).product.blocks
    assert not block.is_valid(Estimate(np.array([[0.5, 0.6, -0.1, 0]]), np.ones((1, 1))))


@pytest.mark.parametrize(("declare", "fields"), [(u.counts, (0, 1)), (u.one_noise, (0, 2))])
def test_a_number_that_changes_ten_thousand_fold_either_way_has_lost_its_digits(declare, fields):
    block, state = learnt(declare)
    for field in fields:
        cases = {5e3: True, 2e-4: True, 2e4: False, 5e-5: False}
        cases[-1] = declare is u.one_noise and field == 0  # Only a coefficient may be negative.
        for factor, is_precise in cases.items():
            after = state._make(x.copy() for x in state)
            after[field].flat[-1] *= factor
            assert block.is_precise(state, after) == is_precise


def test_a_shape_is_tempered_towards_one_but_never_further_below_it():
    shapes = np.array([5.0, 1.0, 0.6])
    assert_allclose(tempered(shapes, np.array([[0.5], [4]])), [[3, 1, 0.8], [17, 1, 0.6]])


def test_a_value_tells_nothing_without_a_slope_and_needs_a_positive_noise_with_one():
    found = precision(np.array([-3.0, 0, 0, 2, 2, 2]), np.array([2.0, 0, 1, 0, -1, np.inf]))
    assert_array_equal(found, [2.25, 0, 0, np.nan, np.nan, 0])


def test_a_flat_vector_is_split_into_its_latents_in_order():
    latents = [SimpleNamespace(size=np.prod(x, dtype=int), shape=x) for x in [(2,), (), (2, 3)]]
    parts = unflatten(np.arange(18).reshape(2, 9), latents)
    assert [x[1].tolist() for x in parts] == [[9, 10], 11, [[12, 13, 14], [15, 16, 17]]]


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_one_bad_parameter_of_a_prior_is_refused(bad):
    with pytest.raises(ModelError, match="'p' needs positive"):
        require_positive(SimpleNamespace(name="p"), A, np.array([1.0, bad]))


def chances(low=0, high=1):
    return pm.Uniform("p", low, high, dims="arm")


def own_noise(slope, noise=1.0):
    sd = pm.InverseGamma("v", A, B) ** 0.5
    pm.Normal("y", np.array(slope) * pm.Normal("mu", 0, sd), np.array(noise) * sd)


def slopes(x, noise):
    pm.Normal("y", np.array(x) @ pm.Normal("b", shape=2), np.array(noise))


ONE_BAD_ARM = {
    "a lower end": (lambda: pm.Bernoulli("y", chances(low=[0, 0.1, 0])), "another interval"),
    "an upper end": (lambda: pm.Bernoulli("y", chances(high=[1, 0.9, 1])), "another interval"),
    "a scale": (lambda: pm.Bernoulli("y", chances() * np.array([1, 0.9, 1])), "scaled"),
    "successes": (lambda: pm.NegativeBinomial("y", n=[2, -1, 2], p=chances()), "invalid parameter"),
    "a prior's sd": (lambda: pm.Normal("y", pm.Normal("mu", 0, [1, 0, 1])), "positive"),
    "a noise": (lambda: pm.Normal("y", pm.Normal("mu", A), [1, 0, 1]), "invalid parameter"),
    "a regression's noise": (lambda: slopes(TABLE, [1, 0, 1]), "noise of 'y' must be positive"),
    "a predictor": (lambda: slopes([[1, 2], [np.inf, 1], [1, 3]], 1), "invalid parameter"),
    "no slope": (lambda: own_noise([1, 0, 1]), "'v'"),
    "no value": (lambda: own_noise(1.0, [1, np.inf, 1]), "'v'"),
    "shuffled shares": (
        lambda: pm.Categorical("y", pm.Dirichlet("w", np.ones((3, 3)))[:, np.array([0, 2, 1])]),
        "one whole Dirichlet",
    ),
    "some shares": (
        lambda: pm.Categorical("y", pm.Dirichlet("w", np.ones((3, 3)))[:, :2]),
        "one whole Dirichlet",
    ),
}


@pytest.mark.parametrize("name", ONE_BAD_ARM)
def test_one_arm_outside_the_family_is_enough_to_refuse_it(name):
    declare, reason = ONE_BAD_ARM[name]
    with pytest.raises((Declined, ModelError), match=reason):
        belief_of(declare)
