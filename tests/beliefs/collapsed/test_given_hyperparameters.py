"""At a few chosen hyperparameters, the collapsed route against conditioning and sums in NumPy."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_arc.beliefs.collapsed import seen
from pymc_arc.beliefs.collapsed.belief import Collapsed
from pymc_arc.beliefs.collapsed.forecast import expected_improvement
from pymc_arc.beliefs.collapsed.marginal import Marginal
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.propagation import Moments, tilted
from pymc_arc.beliefs.collapsed.suitability import hierarchy_of
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source

ARMS = np.array([1.9, 0.2, 1.1])
OWN = {"x": [0.6, 2.5, 1.4], "v": [0.3, -0.4, 1.0], "y": [1.1, -0.2, 0.4], "cost": [0.5, 0.1, -0.6]}
OWN = {name: np.array(x) for name, x in OWN.items()}
PULLS = Rows(
    np.array([2, 0, 2, 2, 0]),
    np.array([[0.5], [-0.3], [0.5], [0.5], [1.2]]),
    (np.array([0.9, -0.4, 1.6, 0.7, 0.2]), np.array([0.2, np.nan, -0.3, np.nan, 0.8])),
    np.array([0.5, 2.0, 1.5, 0.25, 1.0]),
    np.arange(5),
)
THETAS = np.array([[0.5, 0.6], [1.3, 0.3], [3.0, 2.0], [0.8, 0.9]])  # The length, and the noise.
# A subsample of four draws has exactly these shares.
SHARES = np.array([0.25, 0.5, 0.0, 0.25])


@cache
def collapsed(declare):
    with pm.Model(coords={"arm": list("abc")}) as model:
        arms, arguments = declare()
    problem = Problem(Source(model), arms, ProblemArguments(**arguments))
    rewards = ExpectedReward(problem)
    return Collapsed(rewards, hierarchy_of(rewards, Density(problem)), None, False)


def state_at(belief, thetas, shares, rows):
    """Return a state of chosen draws, for which no search is due."""
    table, points = seen.as_table(belief.problem, rows), np.log(thetas)
    values = Marginal(belief.hierarchy, table).log_density(points)
    return Particles(points, np.log(shares + 1e-300), values, np.array([7.0, 1e6]), table)


def process(length=None, sigma=None):
    length = length or pm.LogNormal("length", -0.3, 0.5)
    sigma = sigma or pm.LogNormal("sigma", -1, 0.4)
    x, v = pm.Data("x", OWN["x"][:, None]), pm.Data("v", OWN["v"])
    f = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, length)).prior("f", x, jitter=1e-12)
    a = pm.Normal("a", 0.5, 0.7)
    b = pm.Normal("b", 1.5 * a - 1, 3 * sigma)
    pm.Normal("y", a + b * v + (1 + v) * f, sigma, observed=OWN["y"])
    pm.Normal("cost", 0.3 + b - 0.5 * f, 2 * sigma + 0.1, observed=OWN["cost"])
    arguments = {"outcome": ["y", "cost"], "optional": ["cost"]}
    return {"x": ARMS[:, None]}, arguments | {"reward": lambda y, cost: y - 0.4 * cost}


def known_process():
    return process(*THETAS[0])


def quantities(kind, x, v):
    """Return a row for each x: a constant, the slopes in a, b and f(x), and x."""
    y, cost = (np.column_stack(np.broadcast_arrays(*c, x)) for c in _slopes(np.asarray(v)))
    reward = np.column_stack([(y - 0.4 * cost)[:, :4], x])
    return {"y": y, "cost": cost, "reward": reward}[kind]


def _slopes(v):
    return (0, 1, v, 1 + v), (0.3, 0, 1, -0.5)


def rewards_at(*contexts):
    return np.vstack([quantities("reward", ARMS, v) for v in contexts])


def given(theta, wanted, pulls=PULLS):
    """Return the mean and covariance of some quantities, and the log-posterior of log θ."""
    length, sigma = theta
    x, v = np.r_[OWN["x"], ARMS[pulls.arm]], np.r_[OWN["v"], pulls.context[:, 0]]
    y = np.r_[OWN["y"], pulls.values[0], OWN["cost"], pulls.values[1]]
    is_seen = ~np.isnan(y)
    rows = np.vstack([quantities("y", x, v), quantities("cost", x, v)])[is_seen]
    power = np.tile(np.r_[1, 1, 1, pulls.weight], 2)[is_seen]
    sd, y, n = np.repeat([sigma, 2 * sigma + 0.1], len(x))[is_seen], y[is_seen], is_seen.sum()
    constant, a, b, f, x = np.vstack([rows, wanted]).T
    mean = constant + 0.5 * a - 0.25 * b
    design = np.column_stack([0.7 * (a + 1.5 * b), 3 * sigma * b])
    whole = design @ design.T + np.outer(f, f) * np.exp(-((x - x[:, None]) ** 2) / 2 / length**2)
    own = whole[:n, :n] + np.diag(sd**2 / power)
    gain = np.linalg.solve(own, whole[:n, n:]).T
    # N(y; η, σ²) to the power w is N(y; η, σ² / w) σ^(1 - w), up to a constant.
    log_density = stats.multivariate_normal.logpdf(y, mean[:n], own) + (1 - power) @ np.log(sd)
    log_density += stats.norm.logpdf(np.log(theta), [-0.3, -1], [0.5, 0.4]).sum()
    return mean[n:] + gain @ (y - mean[:n]), whole[n:, n:] - gain @ whole[:n, n:], log_density


def mixed(wanted):
    means, covariances, _ = map(np.array, zip(*(given(x, wanted) for x in THETAS)))
    between = np.cov(means.T, aweights=SHARES, ddof=0)
    return SHARES @ means, np.tensordot(SHARES, covariances, 1) + between


def log_posterior(thetas, pulls):
    return np.array([given(x, np.zeros((0, 5)), pulls)[2] for x in thetas])


@cache
def learnt():
    return collapsed(process), state_at(collapsed(process), THETAS, SHARES, PULLS)


def assert_drawn_from(draws, mean, covariance, within=0.05):
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=within)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=1.5 * within)


def test_the_hyperparameters_have_the_density_of_weighted_rows_of_two_outcomes():
    belief, state = learnt()
    expected = np.diff(log_posterior(THETAS, PULLS))
    assert_allclose(np.diff(state.log_density), expected, atol=1e-6)
    short = seen.compact(state.table, belief.hierarchy.is_normal)
    assert len(short) == len(state.table) - 1  # Three values of one action have become two.
    found = Marginal(belief.hierarchy, short).log_density(state.points)
    assert_allclose(found, state.log_density)


def test_learning_forgetting_and_taking_out_reweight_the_draws_by_their_evidence():
    belief, thetas = collapsed(process), np.array([[0.7, 0.5], [0.9, 0.45], [0.6, 0.6]])
    shares, first = np.array([0.5, 0.2, 0.3]), PULLS.take(slice(3))
    state = start = state_at(belief, thetas, shares, first)

    def assert_follows(state, rows):
        change = log_posterior(thetas, rows) - log_posterior(thetas, first)
        expected = special.softmax(np.log(shares) + change)
        assert_allclose(special.softmax(state.log_weights), expected, atol=1e-6)

    state = belief.condition(state, PULLS.take(slice(3, 5)), lambda: PULLS)
    assert_follows(state, PULLS)
    faded = PULLS._replace(weight=0.6 * PULLS.weight)
    assert_follows(belief.forget(state, start, 0.6, lambda: faded), faded)
    assert state.table[:, seen.WEIGHT].sum() == pytest.approx(5.25 + 3)  # It is left as it was.
    undone = PULLS.take([0, 1, 2, 3, 4, 1])._replace(weight=np.r_[PULLS.weight, -2.0])
    state = belief.condition(state, undone.take([5]), lambda: undone)
    assert_follows(state, PULLS.take([0, 2, 3, 4]))


def test_the_pooled_rewards_have_the_mixtures_moments_across_contexts():
    belief, state = learnt()
    for contexts in [0.8, -0.2, 0.8], [-0.2, 0.1, 0.1]:
        arms = belief.dynamics(state, np.array(contexts)[:, None])
        mean, covariance = mixed(rewards_at(*contexts))
        loadings = arms.loadings.reshape(9, -1)
        assert_allclose(arms.mean.ravel(), mean, atol=1e-6)
        assert_allclose(loadings @ loadings.T, covariance, atol=1e-6)
        summaries, context = belief.summaries, (contexts[0],)
        assert_allclose(summaries.sd(state, context) ** 2, covariance.diagonal()[:3], atol=1e-6)
        assert_allclose(summaries.means(state, context, None), mean[:3], atol=1e-6)
        assert_allclose(summaries.rough_means(state, context), mean[:3], atol=1e-6)


def told_of_rewards(pulls, v):
    """Return C P C, for the precision P that pulls add to rewards of the covariance C.

    What the rewards do not explain of an outcome's mean is noise that its pulls share.
    """
    sigma, total = THETAS[:, 1], 0.0
    for arm, context, count in pulls:
        for kind, sd in ("y", sigma), ("cost", 2 * sigma + 0.1):
            c = mixed(np.vstack([rewards_at(v), quantities(kind, ARMS[[arm]], context)]))[1]
            unexplained = 1 / np.linalg.inv(c)[3, 3]
            total += np.outer(c[3, :3], c[3, :3]) / (unexplained + SHARES @ sd**2 / count)
    return total


def test_pulls_tell_of_the_rewards_by_each_outcomes_covariance_and_noise(monkeypatch):
    (belief, state), contexts = learnt(), np.array([[0.8]])
    arms = belief.dynamics(state, contexts)

    def assert_tells(evidence, pulls):
        rows = evidence @ arms.loadings[0].T
        assert_allclose(rows.T @ rows, told_of_rewards(pulls, 0.8), rtol=1e-5, atol=1e-8)

    for arm in range(3):
        assert_tells(arms.evidence[arm], [(arm, 0.8, 1)])
    waiting = [(2, (0.1,), 2.0), (0, (0.8,), 1.0), (2, (-0.5,), 4.0), (2, (0.1,), 3.0)]
    found = belief.pending_information(state, contexts, waiting)
    assert_tells(found, [(2, 0.1, 5), (0, 0.8, 1), (2, -0.5, 4)])
    assert not belief.pending_information(state, contexts, []).any()
    monkeypatch.setattr("pymc_arc.beliefs.collapsed.belief._WAITING", 2)
    found = belief.pending_information(state, contexts, waiting)  # The latest two stand for all.
    assert_tells(found, [(2, 0.1, 10 * 5 / 6), (0, 0.8, 10 / 6)])


def test_a_copy_at_other_arms_shares_no_pooled_rewards():
    (belief, state), contexts, other = learnt(), np.array([[0.8]]), np.array([0.0, 2.2])
    belief.dynamics(state, contexts)
    found = belief.at(other[:, None]).dynamics(state, contexts).mean[0]
    assert_allclose(found, mixed(quantities("reward", other, 0.8))[0], atol=1e-6)


def test_draws_of_the_weights_and_the_rewards_are_joint():
    (belief, state), rng = learnt(), np.random.default_rng(0)
    draws = belief.draw_at(state, belief.problem.values((0.8,)), 20_000, rng)
    named = dict(zip((x.name for x in belief.problem.latents), draws))
    found = np.column_stack([named["a"], named["b"], belief.rewards(draws, (0.8,))])
    assert_drawn_from(found, *mixed(np.vstack([np.eye(5)[1:3], rewards_at(0.8)])))
    assert named["sigma"].mean() == pytest.approx(SHARES @ THETAS[:, 1])
    found = belief.summaries.reward_draws(state, (-0.2,), 20_000, rng)
    assert_drawn_from(found, *mixed(rewards_at(-0.2)))


@cache
def known():
    belief = collapsed(known_process)
    return belief, state_at(belief, np.ones((1, 0)), np.ones(1), PULLS)


def test_a_report_draws_several_contexts_and_the_models_own_rows_jointly():
    (belief, state), contexts = known(), [(0.8,), (-0.6,)]
    each, _ = belief.summaries.across_contexts(state, contexts, None)
    found = np.hstack([belief.rewards(*x) for x in zip(each, contexts)])
    assert_drawn_from(found, *given(THETAS[0], rewards_at(0.8, -0.6))[:2])
    rng = np.random.default_rng(0)
    latents, rewards = belief.summaries.with_rewards(state, (0.8,), 10_000, rng, None)
    [white] = [x for x in latents if x.ndim == 2]
    root = np.linalg.cholesky(np.exp(-((OWN["x"] - OWN["x"][:, None]) ** 2) / 2 / 0.5**2))
    own = np.column_stack([np.zeros((3, 3)), np.ones(3), OWN["x"]])
    expected = given(THETAS[0], np.vstack([own, rewards_at(0.8)]))
    assert_drawn_from(np.hstack([white @ root.T, rewards]), *expected[:2])


def test_arms_beyond_the_joint_ones_keep_their_covariance_with_the_most_promising(monkeypatch):
    monkeypatch.setattr("pymc_arc.limits.JOINT_ROWS", 1)
    (belief, state), rng = known(), np.random.default_rng(0)
    places = np.array([2.9, 3.0, 0.1, 3.2, 0.0])
    mean, covariance, _ = given(THETAS[0], quantities("reward", places, 0.8))
    draws = belief.at(places[:, None]).summaries.reward_draws(state, (0.8,), 20_000, rng)
    sd = np.sqrt(covariance.diagonal())
    best = np.maximum(draws - mean.max(), 0).mean(axis=0).argmax()
    assert_allclose(draws.std(axis=0), sd, rtol=0.02)
    assert_allclose(np.corrcoef(draws.T)[best], covariance[best] / sd / sd[best], atol=0.03)


def test_a_true_process_is_one_function_that_follows_the_posterior():
    (belief, state), rng = known(), np.random.default_rng(0)
    values, thetas = belief.problem.values((0.8,)), belief.draw(state, 1, rng)
    truths = []
    for _ in range(200):
        world = belief.world(state, thetas, lambda: iter([values]), rng)
        truths.append(belief.rewards([*world.thetas, *world.processes(values)], (0.8,))[0])
    assert_drawn_from(np.array(truths), *given(THETAS[0], rewards_at(0.8))[:2], within=0.22)


# Outcomes that are not Gaussian. Given θ the arms are independent, so matching moments is exact.


def unlike_outcomes():
    tau = pm.LogNormal("tau", -0.5, 0.6)
    pm.Normal("y", pm.Normal("u", 0.3, tau, dims="arm"), 0.5 + tau, dims="arm")
    pm.Normal("exact", pm.Normal("s", 0.1, 2 * tau, dims="arm"), 0.8, dims="arm")
    pm.Poisson("n", pm.math.exp(pm.Normal("w", -0.2, 0.7 * tau, dims="arm")), dims="arm")
    pm.Exponential("wait", tau, dims="arm")
    return "arm", {"outcome": ["y", "exact", "n", "wait"], "reward": lambda n: n}


def test_censored_and_counted_rows_give_the_evidence_and_the_moments_of_quadrature():
    belief, taus = collapsed(unlike_outcomes), np.array([[0.4], [1.1], [0.7]])
    arm, weight = np.array([2, 0, 2, 2, 1]), np.array([2.0, 0.5, 1.0, 1.5, 1.0])
    values = np.array(
        [[1, -0.5, 0.2, 1.7, 0], [0.3, 1, -1, 0, 2], [3, 0, 1, 5, 2], [1, 2, 3, 1, 4]]
    )
    sides = np.column_stack([[1, -1, 0, 1, 0], np.zeros((5, 3))]).astype(np.int8)
    rows = Rows(arm, np.zeros((5, 0)), tuple(values), weight, np.arange(5), None, sides)
    z, expected, moments = np.linspace(-9, 9, 1201)[:, None], [], []
    for [tau] in taus:
        law, rate = stats.norm(0.3 + tau * z, 0.5 + tau), np.exp(-0.2 + 0.7 * tau * z)
        by_side = law.logcdf(values[0]), law.logpdf(values[0]), law.logsf(values[0])
        logs = [
            np.choose(sides[:, 0] + 1, by_side),
            stats.norm.logpdf(values[1], 0.1 + 2 * tau * z, 0.8),
            stats.poisson.logpmf(values[2], rate),
        ]
        logs = (np.array(logs) * weight) @ np.eye(3)[arm] - z**2 / 2
        alone = weight @ stats.expon.logpdf(values[3], scale=1 / tau)
        prior = stats.norm.logpdf(np.log(tau), -0.5, 0.6)
        expected.append(special.logsumexp(logs, axis=1).sum() + alone + prior)
        mass = special.softmax(logs[2], axis=0)
        m = (mass * np.log(rate)).sum(axis=0)
        v = (mass * (np.log(rate) - m) ** 2).sum(axis=0)
        moments.append([np.exp(m + v / 2), np.exp(2 * m + 2 * v)])
    shares = np.array([0.2, 0.7, 0.1])
    state = state_at(belief, taus, shares, rows)
    assert_allclose(np.diff(state.log_density), np.diff(expected), atol=2e-3)
    short = seen.compact(state.table, belief.hierarchy.is_normal)
    found = Marginal(belief.hierarchy, short).log_density(state.points)
    assert_allclose(found, state.log_density, atol=2e-3)
    mean, square = np.tensordot(shares, moments, 1)
    assert_allclose(belief.summaries.means(state, (), None), mean, rtol=0.01)
    assert_allclose(belief.summaries.sd(state, ()), np.sqrt(square - mean**2), rtol=0.02)


def test_a_sharp_or_a_far_likelihood_is_found_by_the_quadrature():
    y, noise = np.array([0.4, 25.0, -3.0]), np.array([1.0, 0.3, 1e-3])
    cavity = Moments(np.array([[1.0, -2.0, 0.5]]), np.array([[0.5, 4.0, 9.0]]))
    found, log_integral = tilted(lambda eta: stats.norm.logpdf(y, eta, noise), cavity, cavity)
    variance = 1 / (1 / cavity.variance + noise**-2)
    mean = variance * (cavity.mean / cavity.variance + y / noise**2)
    assert_allclose((found.mean - mean) / np.sqrt(variance), 0, atol=0.01)
    assert_allclose(found.variance, variance, rtol=0.02)
    expected = stats.norm.logpdf(y, cavity.mean, np.sqrt(cavity.variance + noise**2))
    assert_allclose(log_integral, expected, atol=0.01)


def product():
    base = pm.Normal("base", 0, 0.6)
    u, w = pm.Normal("u", [30, -10, 20], [1, 0.5, 0.8]), pm.Normal("w", [15, 40, -25], 0.4)
    pm.StudentT("y", 1e5, mu=u + base, sigma=np.array([0.7, 2.0, 1.2]), dims="arm")
    pm.Normal("price", w - 2 * base, 1e4, dims="arm")
    return "arm", {"outcome": ["y", "price"], "reward": lambda y, price: y * price}


def test_a_product_that_is_nearly_linear_and_a_nearly_normal_outcome_are_taken_as_such():
    belief = collapsed(product)
    arms = belief.dynamics(belief.start(0, None), None)
    u, w = np.array([30, -10, 20]), np.array([15, 40, -25])
    of_y = np.column_stack([np.full(3, 0.6), np.diag([1, 0.5, 0.8]), np.zeros((3, 3))])
    of_price = np.column_stack([np.full(3, -1.2), np.zeros((3, 3)), 0.4 * np.eye(3)])
    slopes = w[:, None] * of_y + u[:, None] * of_price
    assert_allclose(arms.mean, u * w - 0.72)
    assert_allclose(arms.loadings @ arms.loadings.T, slopes @ slopes.T, rtol=0.01)
    for arm, noise in enumerate([0.7, 2.0, 1.2]):
        rows = arms.evidence[arm]
        kept = np.linalg.inv(np.eye(rows.shape[1]) + rows.T @ rows)
        removed = arms.variance - (arms.loadings @ kept @ arms.loadings.T).diagonal()
        expected = (slopes @ of_y[arm]) ** 2 / (of_y[arm] @ of_y[arm] + noise**2)
        assert_allclose(removed, expected, rtol=0.02, atol=0.02)


def test_the_expected_improvement_is_over_the_highest_mean_of_each_context():
    mean, sd = np.array([[0.2, 1.0, -1.0], [3.0, 2.5, 0.0]]), np.array([[2, 0.1, 1], [1, 0.5, 3]])
    z = special.ndtri((np.arange(50_000) + 0.5) / 50_000)[:, None, None]
    expected = np.maximum(mean + sd * z - [[1.0], [3.0]], 0).mean(axis=0)
    assert_allclose(expected_improvement(Moments(mean, sd**2)), expected, rtol=2e-3)


# The draws of θ, with enough of them to tell their law.


def one_scale():
    effect = pm.Normal("effect", 0, pm.LogNormal("tau", 0, 0.7), dims="arm")
    pm.Normal("y", effect, 0.3, dims="arm")
    return "arm", {"outcome": "y"}


@pytest.mark.parametrize(
    ("y", "searched"),
    [(1.0, 1e6), (2.5, 1e6), (6.0, 1e6), (80.0, 1e6), (2.5, -10.0)],
    ids=["reweighted", "refreshed", "flattened", "lost", "searched"],
)
def test_each_way_to_renew_the_draws_gives_their_posterior_and_a_report_keeps_it(y, searched):
    belief, values = collapsed(one_scale), y * np.array([1.0, -1.2, 0.7])
    taus = np.exp(0.7 * special.ndtri((np.arange(1000)[:, None] + 0.5) / 1000))
    state = state_at(belief, taus, np.ones(1000), belief.problem.no_rows)
    state.counters[1] = searched
    rows = Rows(np.arange(3), np.zeros((3, 0)), (values,), np.ones(3), np.arange(3))
    state = belief.condition(state, rows, lambda: rows)
    grid = np.linspace(-4, 7, 1000)
    variance = np.exp(2 * grid[:, None])
    logs = stats.norm.logpdf(values, 0, np.sqrt(variance + 0.09)).sum(axis=1)
    mass = special.softmax(logs + stats.norm.logpdf(grid, 0, 0.7))
    mean, sd = mass @ grid, np.sqrt(np.cov(grid, aweights=mass, ddof=0))
    weighted = state.points[:, 0], special.softmax(state.log_weights)
    for points, weights in weighted, (belief.posterior(state).reported[:, 0], None):
        assert np.average(points, weights=weights) == pytest.approx(mean, abs=0.12 * sd)
        assert np.sqrt(np.cov(points, aweights=weights)) == pytest.approx(sd, rel=0.1)
    found = Marginal(belief.hierarchy, state.table).log_density(state.points)
    assert_allclose(state.log_density, found)
    assert searched > 0 or state.counters[1] == 3  # A search notes the weight that it saw.
