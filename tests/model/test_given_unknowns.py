"""Outcomes and rewards given the unknowns, where each draw and each arm has its own parameters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.marginals import evident_mean, evident_variance
from pymc_arc.model.observations import RunContexts, Side
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import Averaging, ExpectedReward
from tests.model.problems import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:No safe default transform")

X = np.array([[0.7, 2.1, 1.3], [1.9, 0.4, 2.6]])  # Two draws of an unknown, for three arms.
LOW, HIGH = np.array([1, 0, 2]), np.array([3, 2, 6])
W = np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3], [0.1, 0.2, 0.7]])
TIMES, SDS, PICK = np.array([1.0, 3.0, 0.5]), np.array([0.5, 2.0, 1.0]), np.array([2.0, -1.0, 0.5])
COV = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.3], [-0.2, 0.3, 0.5]])
K = np.arange(80)[:, None, None]
POISSON = stats.poisson.pmf(K, X)


def with_outcomes(outcomes, **terms):
    with pm.Model(coords={"arm": ["c", "a", "b"]}) as model:
        outcomes(pm.HalfNormal("x", dims="arm"))
    return problem_of(model, **terms)


def summed(values, masses):
    return (values * masses).sum(axis=0) / masses.sum(axis=0)


def clipped_mean(mu, sd):
    a, b = (LOW - mu) / sd, (HIGH - mu) / sd
    below, above = stats.norm.cdf(a), stats.norm.sf(b)
    return LOW * below + HIGH * above + (1 - below - above) * stats.truncnorm(a, b, mu, sd).mean()


def shares(x):
    return (W + x[..., None]) / (1 + 3 * x[..., None])


def poissons(x):
    pm.Mixture("y", W, pm.Poisson.dist(x[:, None] * TIMES))


def nested(x):
    inner = pm.Mixture.dist([0.25, 0.75], [pm.Normal.dist(x, 2), pm.Normal.dist(-x, 0.5)])
    pm.Mixture("y", np.c_[W[:, 0], 1 - W[:, 0]], [inner, pm.Normal.dist(3 * x, 1)])


def mixed_rows(x):
    parts = [pm.MvNormal.dist(x[:, None] * means, COV) for means in (TIMES, SDS)]
    pm.Mixture("y", [0.2, 0.8], parts)


CASES = {
    "a mixture's mean": (poissons, None, X * (W @ TIMES)),
    "a mixture's step": (
        poissons,
        lambda y: y > 1,
        (W * stats.poisson.sf(1, X[..., None] * TIMES)).sum(axis=-1),
    ),
    "a mixture in a mixture": (
        nested,
        lambda y: y > 1,
        W[:, 0] * (stats.norm.sf(1, X, 2) + 3 * stats.norm.sf(1, -X, 0.5)) / 4
        + (1 - W[:, 0]) * stats.norm.sf(1, 3 * X),
    ),
    "a mixture of rows": (mixed_rows, lambda y: y @ PICK, X * ((0.2 * TIMES + 0.8 * SDS) @ PICK)),
    "censored on both sides": (
        lambda x: pm.Censored("y", pm.Normal.dist(x, SDS), LOW, HIGH),
        None,
        clipped_mean(X, SDS),
    ),
    "censored with an atom": (
        lambda x: pm.Censored("y", pm.ZeroInflatedPoisson.dist(0.7, x), LOW, HIGH),
        lambda y: y**2,
        0.3 * LOW**2 + 0.7 * summed(np.clip(K, LOW, HIGH) ** 2, POISSON),
    ),
    "truncated on both sides": (
        lambda x: pm.Truncated("y", pm.Poisson.dist(x), LOW, HIGH),
        lambda y: y**2,
        summed(K**2, POISSON * (K >= LOW) * (K <= HIGH)),
    ),
    "a category's position": (
        lambda x: pm.Categorical("y", shares(x)),
        None,
        shares(X) @ [0, 1, 2],
    ),
    "a category's square": (
        lambda x: pm.Categorical("y", shares(x)),
        lambda y: (y + 1) ** 2,
        shares(X) @ [1, 4, 9],
    ),
    "counts of categories": (
        lambda x: pm.Multinomial("y", HIGH, shares(x)),
        lambda y: y @ PICK,
        HIGH * (shares(X) @ PICK),
    ),
    "a step in an independent row": (
        lambda x: pm.Normal("y", x[:, None] * TIMES, W),
        lambda y: y @ PICK > -0.5,
        stats.norm.sf(-0.5, X * (TIMES @ PICK), np.sqrt(W**2 @ PICK**2)),
    ),
    "a step in a correlated row": (
        lambda x: pm.MvNormal("y", x[:, None] * TIMES, COV),
        lambda y: y @ PICK > -0.5,
        stats.norm.sf(-0.5, X * (TIMES @ PICK), np.sqrt(PICK @ COV @ PICK)),
    ),
}


MARKS = {
    "a mixture in a mixture": [pytest.mark.slow, pytest.mark.both_versions],
    "censored with an atom": [pytest.mark.slow],
    "truncated on both sides": [pytest.mark.slow],
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in CASES])
def test_each_draw_and_arm_has_its_own_expected_reward(name, monkeypatch):
    for chunk in "_CHUNK", "_CHUNK_BY_QUADRATURE":
        monkeypatch.setattr(f"pymc_arc.model.reward.{chunk}", 6)
    outcome, reward, expected = CASES[name]
    rewards = ExpectedReward(with_outcomes(outcome, reward=reward))
    assert rewards.graph is not None
    assert_allclose(rewards([X[[1, 0, 0]]], ()), expected[[1, 0, 0]], rtol=1e-3)


def funnel(x):
    visits = pm.Poisson("visits", x, dims="arm")
    pm.Normal("y", 2 * visits - x, SDS, dims="arm")


def apart(x):
    pm.Poisson("visits", x, dims="arm")
    pm.Normal("y", 1 - x, SDS, dims="arm")


BOTH = ["visits", "y"]


@pytest.mark.parametrize(
    ("outcomes", "reward", "expected", "is_evident"),
    [
        (funnel, lambda visits, y: visits * y, 2 * (X + X**2) - X**2, False),
        (apart, lambda visits, y: visits * y, X * (1 - X), True),
        (apart, lambda visits, y: visits * y**2, X * ((1 - X) ** 2 + SDS**2), False),
        (apart, lambda visits, y: visits**2 * y, (X + X**2) * (1 - X), False),
    ],
)
def test_two_outcomes_are_averaged_jointly(outcomes, reward, expected, is_evident):
    rewards = ExpectedReward(with_outcomes(outcomes, outcome=BOTH, reward=reward))
    assert_allclose(rewards([X], ()), expected, rtol=1e-4)
    assert rewards.is_evident == is_evident and not rewards.uses_formulas


def test_a_simulated_outcome_follows_the_one_before_it_in_its_own_draw_and_arm():
    def outcomes(x):
        pm.Normal("y", 2 * pm.Poisson("visits", x, dims="arm") - x, 1e-9, dims="arm")

    problem = with_outcomes(outcomes, outcome=BOTH, reward=lambda visits, y: 2 * visits - y)
    rewards = ExpectedReward(problem, averaging=Averaging.SIMULATION)
    many, rng = X.repeat(2000, axis=0), np.random.default_rng(0)
    visits, y = rewards.simulate([many], (), rng)
    assert_allclose(y, 2 * visits - many, atol=1e-7)
    assert_allclose(visits.reshape(2, -1, 3).mean(axis=1), X, atol=0.12)
    assert_allclose(rewards.repeated([X], (), 4, rng), X[:, None].repeat(4, axis=1), atol=1e-7)
    assert rewards.graph is None
    assert_allclose(rewards([many[::40]], ()), many[::40], atol=1e-7)


def test_a_formula_of_pymcs_is_marked_for_checking_and_can_be_done_without():
    def outcomes(x):
        pm.Poisson("visits", x, dims="arm")
        pm.Gamma("y", 3, x, dims="arm")

    problem = with_outcomes(outcomes, outcome=BOTH, reward=lambda visits, y: visits + y)
    for averaging in Averaging.FORMULA, Averaging.QUADRATURE:
        rewards = ExpectedReward(problem, averaging=averaging)
        assert not rewards.is_evident
        assert rewards.uses_formulas == (averaging is Averaging.FORMULA)
        assert_allclose(rewards([X], ()), X + 3 / X, rtol=1e-3)


def test_the_arm_whose_reward_is_infinite_is_named():
    rewards = ExpectedReward(with_outcomes(apart, reward=lambda x: pt.log(abs(x - 2.6))))
    with pytest.raises(arc.ModelError, match="arm 'b' is infinite"):
        rewards([X], ())


@pytest.mark.parametrize("arms", ["arm", {"dose": TIMES}], ids=["dimension", "table"])
def test_draws_take_the_contexts_of_the_runs_in_turn(arms):
    with pm.Model(coords={"arm": list("abc")}) as model:
        dose = TIMES if arms == "arm" else pm.Data("dose", np.ones(5))
        u, v = pm.Data("u", 0.0), pm.Data("v", 1.0)
        pm.Normal("y", pm.Normal("b") * dose * u + v, v)
    rewards = ExpectedReward(problem_of(model, arms, context={"u": None, "v": None}))
    runs, b = np.array([[2.0, 5.0], [-1.0, 7.0]]), np.arange(1.0, 7)
    u, v = np.tile(runs, (3, 1)).T[..., None]
    expected = b[:, None] * TIMES * u + v
    assert_allclose(rewards([b], RunContexts(runs)), expected)
    assert_allclose(rewards.parameters(0, [b], RunContexts(runs)), [expected, v + 0 * TIMES])


@pytest.mark.slow
def test_guardrails_take_means_and_budgets_average_their_use():
    def outcomes(x):
        pm.Binomial("sold", HIGH, x / 3, dims="arm")
        pm.Normal("y", x[:, None] * TIMES[:2], W[:, :2])
        pm.Gamma("wait", 3, x, dims="arm")

    problem = with_outcomes(
        outcomes,
        outcome=["sold", "y", "wait"],
        reward="sold",
        guardrails=(arc.Guardrail(lambda sold: sold**2 < 2), arc.Guardrail(lambda wait: wait > 2)),
        budgets=(("a", arc.Budget(lambda sold: sold**2, 9)), ("b", arc.Budget(lambda: SDS, 4))),
    )
    gauge = Gauge(problem, False, lambda graph: ExpectedReward(problem.with_reward(graph)).graph)
    sold = stats.binom(HIGH, X / 3)
    assert (gauge.holds(problem, [X], ()) == [sold.mean() ** 2 < 2, 3 / X > 2]).all()
    assert_allclose(gauge.use(problem, [X], ()), [sold.moment(2), SDS + 0 * X], rtol=1e-4)
    means, variances = gauge.outcome_moments(problem, [X], ())
    assert_allclose(means, [sold.mean(), X, 3 * X, 3 / X])
    noise = [W[:, k] ** 2 + 0 * X for k in range(2)]
    assert_allclose(variances, [sold.var(), *noise, 3 / X**2], rtol=5e-3)
    uses = problem.restrictions.uses
    assert [(x.is_exact, x.is_uniform) for x in uses] == [(False, True), (True, False)]


def test_means_and_variances_that_are_plain_from_the_parameters():
    rows = [stats.multinomial(n, p) for n, p in zip(HIGH, W)]
    for rv, mean, variance in [
        (pm.Poisson.dist(SDS), SDS, SDS),
        (pm.Bernoulli.dist(W[0]), *stats.bernoulli(W[0]).stats()),
        (
            pm.Multinomial.dist(HIGH, W),
            [x.mean() for x in rows],
            [x.cov().diagonal() for x in rows],
        ),
    ]:
        found = Distribution.read(rv, np.shape(mean)[1:])
        assert_allclose(evaluate(evident_mean(found), evident_variance(found)), [mean, variance])


@pytest.mark.parametrize("is_count", [False, True])
def test_a_side_counts_the_value_itself_and_the_atom_at_a_bound(is_count):
    y, mu = np.array([1.0, 1, 2, 4, 4]), np.array([0.5, 1.5, 2.5, 3.5, 1.0])
    rv = pm.Poisson.dist(mu) if is_count else pm.Normal.dist(mu, 2)
    law = stats.poisson(mu) if is_count else stats.norm(mu, 2)
    below, above = law.cdf(y), law.sf(y - is_count)
    for each, left, right in [
        (rv, below, above),
        (pm.Censored.dist(rv, 1, 4), np.where(y == 4, 1, below), np.where(y == 1, 1, above)),
    ]:
        found = Distribution.read(each, ())
        logs = evaluate(*(found.log_density(pt.constant(y), x) for x in (Side.LEFT, Side.RIGHT)))
        assert_allclose(np.exp(logs), [left, right], rtol=1e-6)


def test_an_element_with_an_infinite_sigma_adds_nothing_and_is_not_drawn():
    sigma, y = np.array([[0.5, np.inf, 2.0], [np.inf, 1.5, 0.3]]), X[::-1]
    found, shown = Distribution.read(pm.Normal.dist(X, sigma), (3,)), np.isfinite(sigma)
    law = stats.norm(X, np.where(shown, sigma, 1))
    for side, logs in (Side.NONE, law.logpdf(y)), (Side.RIGHT, law.logsf(y)):
        given = pt.constant(np.where(shown, y, np.nan))
        assert_allclose(evaluate(found.log_density_by_row(given, side))[0], (logs * shown).sum(1))
    drawn = found.sample([X, sigma * 1e-9], 2, np.random.default_rng(0))
    assert_allclose(drawn, np.where(shown, X, np.nan), atol=1e-7)
