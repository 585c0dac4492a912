"""The route, the warnings and the scaled answers are the same in any units.

Each model takes the unit ``u`` of its outcome and the unit ``v`` of its feature, and scales its
priors with them. The reference is the same model in units of 1.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_arc as arc
from tests.declare import bandit

ARMS = np.array([-1.0, 0.2, 1.0])
PAST, SINGLY, TOGETHER = 30, 4, 30  # Rows in the model, if it has any; then of each kind of update.


def line(x, v, u=1.0, centre=0.0):
    return pm.Normal("a", centre, u) + pm.Normal("b", 0, u / v) * x


def log_line(x, u, v):
    return line(x, v, centre=np.log(u))


def normal(x, y, u, v):
    pm.Normal("y", line(x, v, u), u, observed=y)


def normal_inverse_gamma(x, y, u, v):
    sd = pt.sqrt(pm.InverseGamma("variance", 3, 2 * u**2))
    pm.Normal("y", pm.Normal("a", 0, sd) + pm.Normal("b", 0, sd / v) * x, sd, observed=y)


def normal_with_a_utility(x, y, u, v):
    mean = pm.Logistic("a", 0, u / 2) + pm.Logistic("b", 0, u / v / 2) * x
    pm.Deterministic("utility", u * pt.tanh(mean / u))
    pm.Normal("y", mean, u, observed=y)
    return {"reward": "utility"}


def unknown_noise(x, y, u, v):
    pm.Normal("y", line(x, v, u), pm.HalfNormal("sd", 2 * u), observed=y)


def flat_priors(x, y, u, v):
    pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, pm.HalfFlat("sd"), observed=y)


def logistic(x, y, u, v):
    pm.Bernoulli("y", logit_p=line(x, v), observed=y)


def probit(x, y, u, v):
    pm.Binomial("y", 5, pm.math.invprobit(line(x, v)), observed=y)


def poisson(x, y, u, v):
    pm.Poisson("y", pt.exp(line(x, v)), observed=y)


def negative_binomial(x, y, u, v):
    alpha = pm.LogNormal("alpha", 1, 0.4)
    pm.NegativeBinomial("y", mu=pt.exp(line(x, v)), alpha=alpha, observed=y)


def truncated(x, y, u, v):
    pm.Truncated("y", pm.Poisson.dist(pt.exp(line(x, v))), lower=1, observed=y)


def gamma(x, y, u, v):
    shape = pm.HalfNormal("shape", 5)
    pm.Gamma("y", shape, shape / pt.exp(log_line(x, u, v)), observed=y)


def gamma_of_known_shape(x, y, u, v):
    pm.Gamma("y", 3, 3 / (u * pt.exp(line(x, v))), observed=y)


def weibull(x, y, u, v):
    pm.Weibull("y", 1.5, pt.exp(log_line(x, u, v)), observed=y)


def lognormal(x, y, u, v):
    pm.LogNormal("y", log_line(x, u, v), pm.LogNormal("sd", -0.5, 0.2), observed=y)


def student(x, y, u, v):
    pm.StudentT("y", nu=3, mu=line(x, v, u), sigma=u, observed=y)


def student_with_a_potential(x, y, u, v):
    a, b = pm.Normal("a", 0, 3 * u), pm.Normal("b", 0, 3 * u / v)
    pm.Potential("lasso", -abs(a) / u - abs(b) * v / u)
    pm.StudentT("y", nu=3, mu=a + b * x, sigma=pm.HalfFlat("sd"), observed=y)


def censored(x, y, u, v):
    latent = pm.Normal.dist(line(x, v, u), pm.LogNormal("sd", np.log(u), 0.3))
    pm.Censored("y", latent, -u, u, observed=y)


def saturating(x, y, u, v):
    mean = pm.Normal("top", 0, u) * (x + 2 * v) / (pm.LogNormal("half", np.log(v), 1) + x + 2 * v)
    pm.Normal("y", mean, pm.HalfNormal("sd", u), observed=y)


def zero_inflated(x, y, u, v):
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pt.exp(line(x, v)), observed=y)


def ordinal(x, y, u, v):
    cuts = pm.Normal("first", -1, 1) + pm.LogNormal("gap", 0, 0.5) * np.arange(2)
    pm.OrderedLogistic("y", pm.Normal("b", 0, 1 / v) * x, cuts, observed=y, compute_p=False)


def mixture(x, y, u, v):
    mean = line(x, v, u)
    parts = [pm.Normal.dist(mean, u), pm.Normal.dist(mean + pm.Normal("gap", 3 * u, u), u)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=y)


def discrete_latent(x, y, u, v):
    slope = pm.Bernoulli("included", 0.5) * pm.Normal("b", 0, u / v)
    pm.Normal("y", pm.Normal("a", 0, u) + slope * x, u, observed=y)


def hierarchy(x, y, u, v):
    effects = pm.HalfNormal("spread", u) * pm.Normal("z", shape=2)
    pm.Normal("y", effects[0] + effects[1] * x / v, u, observed=y)


def real(rng, x):
    return rng.normal(x / 2)


def heavy(rng, x):
    return x / 2 + rng.standard_t(3, len(x))


def positive(rng, x):
    return rng.gamma(3, np.exp(x / 2) / 3)


def counts(rng, x):
    return rng.poisson(np.exp(x / 2))


class Case(NamedTuple):
    declare: Callable
    outcomes: Callable  # Whole numbers have no unit.
    route: str
    has_data: bool = False


CASES = {
    case.declare.__name__ + "_with_data" * case.has_data: case
    for case in [
        Case(normal, real, "conjugate", True),
        Case(normal_inverse_gamma, real, "conjugate"),
        Case(normal_with_a_utility, real, "moment", True),
        Case(unknown_noise, real, "moment", True),
        Case(flat_priors, real, "moment", True),
        Case(logistic, lambda rng, x: rng.binomial(1, expit(x)), "moment"),
        Case(probit, lambda rng, x: rng.binomial(5, expit(x)), "moment", True),
        Case(poisson, counts, "moment", True),
        Case(negative_binomial, counts, "moment", True),
        Case(truncated, lambda rng, x: 1 + counts(rng, x), "moment", True),
        Case(gamma, positive, "moment", True),
        Case(gamma_of_known_shape, positive, "moment"),
        Case(weibull, positive, "moment"),
        Case(lognormal, positive, "moment", True),
        Case(student, heavy, "sampling"),
        Case(student_with_a_potential, heavy, "sampling", True),
        Case(censored, lambda rng, x: real(rng, x).clip(-1, 1), "sampling"),
        Case(saturating, real, "sampling"),
        Case(
            zero_inflated, lambda rng, x: counts(rng, x) * rng.integers(2, size=len(x)), "sampling"
        ),
        Case(ordinal, lambda rng, x: np.digitize(real(rng, x), [-0.5, 0.5]), "sampling"),
        Case(mixture, lambda rng, x: real(rng, x) + 3 * rng.integers(2, size=len(x)), "sampling"),
        Case(discrete_latent, real, "sampling"),
        Case(hierarchy, real, "sampling"),
    ]
}
LEAN = ("normal_with_data", "normal_with_a_utility_with_data", "flat_priors_with_data", "student")
# In posterior sds, or as a share. Two fits may stop a little apart, and two sets of draws differ.
TOLERANCE = {"conjugate": 1e-5, "moment": 0.03, "sampling": 0.15}
# The moment route's summary is of 4,096 random draws. This is four standard errors of a difference.
REPORTED = 4 * np.sqrt(2 / 4096)


class Run(NamedTuple):
    route: list[str]  # The method, and why it was no cheaper one.
    warned: list[type]
    stages: list[dict[str, np.ndarray]]  # The answers in units of 1, before and after updates.


def answers(player, unit):
    summary, scores = player.summary(), player.scores()
    found = {"mean": summary["mean"], "sd": summary["sd"], "f": scores["expected_reward"]}
    found = {k: x.to_numpy() / unit for k, x in (found | {"premium": scores["premium"]}).items()}
    return found | {"probability": scores["probability"].to_numpy()}


@cache
def run(name, u, v):
    case, rng = CASES[name], np.random.default_rng(0)
    arm = rng.integers(len(ARMS), size=SINGLY + TOGETHER)
    x = np.concatenate([rng.normal(size=PAST), ARMS[arm]])
    y = case.outcomes(rng, x)
    unit = u if y.dtype == float else 1
    with pm.Model() as model:
        feature = pm.Data("x", v * x[: PAST if case.has_data else 1])
        options = case.declare(feature, unit * y[:PAST] if case.has_data else None, unit, v) or {}
    with warnings.catch_warnings(record=True) as warned:
        for category in (arc.AccuracyWarning, arc.SurpriseWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        options |= {"outcome": "y", "random_seed": 0, "progressbar": False}
        player = arc.Bandit(model, {"x": v * ARMS}, policy=arc.ARC(randomize=True), **options)
        stages, labels, y = [answers(player, unit)], player.scores().index[arm], unit * y[PAST:]
        for pull in zip(labels[:SINGLY], y):
            player.update(*pull)
        stages.append(answers(player, unit))
        player.update_many({"x": v * ARMS[arm[SINGLY:]], "y": y[SINGLY:]})
        stages.append(answers(player, unit))
    reasons = [x.strip() for x in player.explain().splitlines() if "Not " in x]
    return Run([player.method, *reasons], [x.category for x in warned], stages)


def differences(found, right):
    """Return the largest of each kind, in posterior sds or as a share."""
    scales = {"premium": right["premium"].max() + right["sd"], "probability": 1}
    return {k: np.max(np.abs(found[k] - x) / scales.get(k, right["sd"])) for k, x in right.items()}


def units():
    """Both extremes for every model; and unless it is sampled, a pair that its name seeds."""
    for name in CASES:
        between = 10 ** np.random.default_rng(zlib.crc32(name.encode())).uniform(-6, 6, 2)
        pairs = [(1e6, 1e-6), (1e-6, 1e6), *[between.tolist()] * (CASES[name].route != "sampling")]
        for i, (u, v) in enumerate(pairs):
            marks = [] if name in LEAN and i < 2 else [pytest.mark.slow]
            yield pytest.param(name, u, v, marks=marks, id=f"{name}-{u:.0e}-{v:.0e}")


@pytest.mark.parametrize(("name", "u", "v"), list(units()))
@pytest.mark.mostly_slow
def test_nothing_depends_on_the_units(name, u, v):
    right, found = run(name, 1.0, 1.0), run(name, u, v)
    assert right.route[0] == CASES[name].route
    assert found.route == right.route
    assert found.warned == right.warned
    method = right.route[0]
    for ours, theirs in zip(found.stages, right.stages):
        for kind, gap in differences(ours, theirs).items():
            is_drawn = method == "moment" and kind in ("mean", "sd")
            assert gap < (REPORTED if is_drawn else TOLERANCE[method]), kind


EXTREMES = pytest.mark.parametrize("u", [1e-6, 1e6])


def test_an_outlier_in_large_units_is_let_go():
    seen, grid, u = np.array([25.0, 0.2, -0.1, 0.4]), np.linspace(-60, 60, 20001), 1e6
    weight = stats.norm.pdf(grid, 0, 10) * stats.t.pdf(seen[:, None] - grid, 3).prod(axis=0)
    player = bandit(lambda: pm.StudentT("y", 3, mu=pm.Normal("mu", 0, 10 * u, dims="arm"), sigma=u))
    for y in seen:
        player.update("a", u * y)
    found = player.scores()["expected_reward"]["a"] / u
    assert found == pytest.approx(weight @ grid / weight.sum(), abs=0.05)


@EXTREMES
@pytest.mark.slow
def test_a_mean_is_infinite_or_finite_in_any_unit(u):
    def outcome(nu):
        pm.StudentT("y", nu=nu, mu=pm.Normal("t", 0, u, dims="arm"), sigma=u)

    def prior(nu):
        pm.Normal("y", pm.StudentT("t", nu=nu, sigma=u, dims="arm"), u)

    for declare in (outcome, prior):
        with pytest.raises(arc.ModelError, match="infinite or undefined"):
            bandit(lambda f=declare: f(1.5), 2, reward=lambda y: y**2).scores()
        found = bandit(lambda f=declare: f(10), 2, reward=lambda y: y**2).scores()
        assert_allclose(found["expected_reward"] / u**2, 1 + 10 / 8, rtol=0.08)


@EXTREMES
@pytest.mark.slow
def test_a_flat_prior_is_determined_or_not_in_any_unit(u):
    def declare(x):
        x = pm.Data("x", np.array(x) / u)
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, u, observed=u * np.array([1.0, 2.0, 3.0]))
        return {"arms": {"x": [0.0, 3 / u]}}

    with pytest.raises(arc.ModelError, match="improper prior"):
        bandit(lambda: declare([1.0, 1.0, 1.0]))
    found = bandit(lambda: declare([0.0, 1.0, 2.0])).scores()["expected_reward"]
    assert_allclose(found / u, [1, 4], atol=0.01)


@EXTREMES
@pytest.mark.slow
def test_a_fit_passes_or_fails_its_check_in_any_unit(u):
    sds, z = np.array([u**2, u**-2]), np.random.default_rng(0).standard_normal((2, 1000, 2))

    def started(draws):
        with pm.Model(coords={"arm": ["a", "b"]}) as model:
            pm.Bernoulli("y", logit_p=pm.Normal("b", 0, sds, dims="arm") / sds, dims="arm")
        idata = {"posterior": xr.Dataset({"b": (("chain", "draw", "arm"), draws * sds)})}
        return arc.Bandit(model, "arm", outcome="y", idata=idata, progressbar=False, random_seed=0)

    assert started(z).method == "sampling"
    for shift in np.eye(2):
        with pytest.warns(arc.AccuracyWarning, match="not a good fit"):
            started(z + shift)


@pytest.mark.slow
def test_drift_weighs_each_unknown_in_any_unit():
    def premium(v):
        def declare():
            pm.Normal("y", line(pm.Data("x", [0.0]), v) + pm.Normal("c", 0, v) / v * 0.5, 1)
            return {"arms": {"x": v * ARMS}}

        drift = arc.LinearDrift([0.99, 0.6, 0.8], [0.01, 0.3 / v**2, 0.2 * v**2])
        return bandit(declare, drift=drift).scores()["premium"].to_numpy()

    assert_allclose(premium(1e9), premium(1.0), rtol=1e-6)
