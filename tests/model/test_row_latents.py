"""A new row draws its own latents, so its likelihood and its reward are averages over them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_arc as arc
from tests.families import gaussian_posterior

X, ARMS = np.array([0.5, 1.0, 1.5, 2.0]), np.array([1.0, 2.0])
LEVELS = (np.arange(100_000) + 0.5) / 100_000


def declared(declare, **options):
    with pm.Model() as model:
        declare(pm.Normal("b", 1, 0.05) * pm.Data("x", X))
    options = {"outcome": "y", "method": "sampling", "draws": 200, "progressbar": False} | options
    return arc.Bandit(model, {"x": ARMS}, random_seed=0, **options)


def z(name="z"):
    return pm.Normal(name, shape=4)


# The model; the latent's law and the outcome's given it, in SciPy; and an outcome.
KINDS = {
    "normal": (
        lambda m: pm.Normal("y", pm.Normal("u", m, 0.6) + 0.8 * z(), 0.1),
        lambda m: stats.norm(m, 1),
        lambda u, m: stats.norm(u, 0.1),
        3.1,
    ),
    "indexed by row": (
        lambda m: pm.Normal("y", m + z()[np.arange(4)], 0.1),
        lambda m: stats.norm(m, 1),
        lambda u, m: stats.norm(u, 0.1),
        3.1,
    ),
    "poisson, sharp": (
        lambda m: pm.Poisson("y", pt.exp(3 + m + 0.3 * z() + 0.4 * z("other"))),
        lambda m: stats.norm(3 + m, 0.5),
        lambda u, m: stats.poisson(np.exp(u)),
        500,
    ),
    "binomial, none": (
        lambda m: pm.Binomial("y", 200, logit_p=pm.Normal("u", -m, 1.5)),
        lambda m: stats.norm(-m, 1.5),
        lambda u, m: stats.binom(200, expit(u)),
        0,
    ),
    "gamma-poisson": (
        lambda m: pm.Poisson("y", m * pm.Gamma("u", 2, 0.5, shape=4)),
        lambda m: stats.gamma(2, scale=2),
        lambda u, m: stats.poisson(m * u),
        11,
    ),
    "beta-binomial": (
        lambda m: pm.Binomial("y", 30, pm.Beta("u", m, 3)),
        lambda m: stats.beta(m, 3),
        lambda u, m: stats.binom(30, u),
        7,
    ),
    "thinned": (
        lambda m: pm.Binomial("y", pm.Poisson("u", 5 * m), 0.3),
        lambda m: stats.poisson(5 * m),
        lambda u, m: stats.binom(u.astype(int), 0.3),
        2,
    ),
    "scale mixture": (
        lambda m: pm.Normal("y", m, tau=pm.Gamma("u", 3, 3, shape=4)),
        lambda m: stats.gamma(3, scale=1 / 3),
        lambda u, m: stats.norm(m, u**-0.5),
        5.5,
    ),
    "heavy latent": (
        lambda m: pm.Normal("y", pm.StudentT("u", nu=4, mu=m, sigma=0.5), 0.05),
        lambda m: stats.t(4, m, 0.5),
        lambda u, m: stats.norm(u, 0.05),
        4.5,
    ),
    "heavy outcome": (
        lambda m: pm.StudentT("y", nu=3, mu=m + z(), sigma=0.3),
        lambda m: stats.norm(m, 1),
        lambda u, m: stats.t(3, u, 0.3),
        4.5,
    ),
    "frailty": (
        lambda m: pm.Exponential("y", pm.LogNormal("u", -m, 0.7)),
        lambda m: stats.lognorm(0.7, scale=np.exp(-m)),
        lambda u, m: stats.expon(scale=1 / u),
        0.4,
    ),
    "bounded": (
        lambda m: pm.Normal("y", m * pm.Uniform("u", 1, 3, shape=4), 0.5),
        lambda m: stats.uniform(1, 2),
        lambda u, m: stats.norm(m * u, 0.5),
        5.8,
    ),
    "flag": (
        lambda m: pm.Poisson("y", m * pm.Bernoulli("u", 0.7, shape=4)),
        lambda m: stats.bernoulli(0.7),
        lambda u, m: stats.poisson(m * u),
        0,
    ),
    "share": (
        lambda m: pm.Normal("y", 3 * pm.Bernoulli("u", logit_p=m - 1)),
        lambda m: stats.bernoulli(expit(m - 1)),
        lambda u, m: stats.norm(3 * u),
        1.0,
    ),
    "class": (
        lambda m: pm.Normal(
            "y", m + pt.as_tensor([0, 2, 5])[pm.Categorical("u", [0.25, 0.5, 0.25], shape=4)]
        ),
        lambda m: stats.binom(2, 0.5),
        lambda u, m: stats.norm(m + np.array([0, 2, 5])[u.astype(int)]),
        3.0,
    ),
}
QUICK = ["normal", "indexed by row", "poisson, sharp", "beta-binomial", "share"]


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in KINDS]
)
@pytest.mark.mostly_slow
def test_the_likelihood_and_the_mean_of_a_new_row(name):
    declare, latent, given, y = KINDS[name]
    found = declared(declare)
    found.update(1, y)
    fit = found.posterior(2, log_likelihood=True, rewards=True)
    m = 2 * fit["posterior"]["b"].values[0, 0]
    law = given(latent(m).ppf(LEVELS), m)
    density = (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(y).mean()
    assert_allclose(fit["log_likelihood"]["y"].values[0, 0, 0], np.log(density), atol=0.02)
    assert_allclose(fit["posterior"]["expected_reward"][0, 0, 1], law.mean().mean(), rtol=2e-3)


@pytest.mark.parametrize("rows", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_past_rows_keep_their_latents(rows):
    y = np.array([1.0, 0.5, 2.0, 3.0])[:rows]
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("b") * pm.Data("x", X[:rows]), 0.6)
        pm.Normal("y", level, 0.8, observed=y)
    found = arc.Bandit(model, {"x": ARMS}, reward=lambda level: level**2, random_seed=0)
    found.update_many({"x": [2.0, 2.0], "y": [1.0, 2.0]})
    x = np.r_[X[:rows], 2, 2][:, None]
    [b], [[variance]] = gaussian_posterior(np.zeros(1), np.eye(1), x, np.r_[y, 1, 2], 1.0)
    assert_allclose(found.summary()["mean"], ARMS**2 * (b**2 + variance) + 0.36, rtol=0.01)
    levels = found.posterior(20_000)["posterior"]["level"].mean(("chain", "draw"))
    assert_allclose(levels, 0.64 * b * X[:rows] + 0.36 * y, atol=0.02)
    assert "draws its own ['level']" in found.explain()


def test_outcomes_that_share_a_latent():
    def declare(m):
        u = pm.Normal("u", m, 2) + z()
        pm.Normal("first", u, 0.5), pm.Normal("y", 3 * u, 0.7)

    found = declared(declare, outcome=["first", "y"], reward="y")
    found.update(0, {"first": 2.0, "y": 5.0})
    fit = found.posterior(2, log_likelihood=True)
    m, logs = fit["posterior"]["b"].values[0, 0], fit["log_likelihood"]
    joint = stats.multivariate_normal([m, 3 * m], [[5.25, 15], [15, 45.49]]).logpdf([2, 5])
    assert_allclose(logs["first"].values[0, 0, 0] + logs["y"].values[0, 0, 0], joint)


@pytest.mark.slow
def test_outcomes_that_share_a_class():
    def declare(m):
        kind = pm.Bernoulli("kind", 0.3, shape=4)
        pm.Poisson("first", 1 + 4 * kind), pm.Normal("y", m + 2 * kind)

    found = declared(declare, outcome=["first", "y"], reward="y")
    found.update(0, {"first": 3, "y": 2.0})
    fit = found.posterior(2, log_likelihood=True)
    m, logs = fit["posterior"]["b"].values[0, 0], fit["log_likelihood"]
    joint = stats.poisson.pmf(3, [1, 5]) * stats.norm.pdf(2, [m, m + 2]) @ [0.7, 0.3]
    assert_allclose(logs["first"].values[0, 0, 0] + logs["y"].values[0, 0, 0], np.log(joint))


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [["y"], ["first", "y"]])
def test_a_marginalised_model(outcomes):
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as model:
        x, kind = pm.Data("x", X), pm.Bernoulli("kind", pm.Beta("w", 2, 4), shape=4)
        for name in outcomes:
            pm.Normal(name, x + 3 * kind, observed=[0.0, 4.5, 1.0, 2.0])
    options = {"reward": "y", "random_seed": 0, "progressbar": False}
    if len(outcomes) > 1:
        with pytest.raises(arc.ModelError, match="Leave out `idata`"):
            arc.Bandit(extras.marginalize(model, ["kind"]), {"x": ARMS}, idata={}, **options)
    found = arc.Bandit(extras.marginalize(model, ["kind"]), {"x": ARMS}, draws=1000, **options)
    found.update(0, dict.fromkeys(outcomes, 4.0))
    gaps, w = np.array([-0.5, 3.5, -0.5, 0, 3])[:, None], LEVELS[::100]
    terms = [stats.norm.pdf(gaps - shift) ** len(outcomes) for shift in (0, 3)]
    weights = stats.beta.pdf(w, 2, 4) * ((1 - w) * terms[0] + w * terms[1]).prod(axis=0)
    assert_allclose(found.summary()["mean"], ARMS + 3 * np.average(w, weights=weights), atol=0.06)
    assert len(found.posterior(5)["posterior"].data_vars) == len(outcomes)  # A shared one is drawn.


@pytest.mark.parametrize(
    ("declare", "options", "message"),
    [
        (
            lambda m: pm.Poisson("y", pt.exp(m + z()) * pm.Gamma("u", 2, 2, shape=4) ** 2),
            {},
            "an integral over each.*NegativeBinomial",
        ),
        (lambda m: pm.Uniform("y", 0, pt.exp(m + z())), {}, "sets the outcome's bounds"),
        (lambda m: pm.Normal("y", m + pm.Geometric("u", 0.5, shape=4)), {}, "one is a Geometric"),
        (lambda m: pm.Normal("y", m + z()), {"reward": lambda y, z: y * z}, "just one of the two"),
        (lambda m: pm.Normal("y", m + pm.ZeroSumNormal("u", shape=4)), {}, "ties them together"),
        (
            lambda m: (pm.Normal("y", m + (u := z())), pm.Potential("p", -(u.sum() ** 2))),
            {},
            "the Potential 'p' bears on them",
        ),
    ],
    ids=range(6),
)
def test_what_cannot_be_averaged_is_refused(declare, options, message):
    with pytest.raises(arc.ModelError, match=message):
        declared(declare, **options)


@pytest.mark.slow
def test_the_advice_of_those_refusals():
    def noisy(m):
        pm.NegativeBinomial("y", mu=pt.exp(m + 0.5 * z()), alpha=2)

    def indexed(m):
        pm.Normal("y", m + pm.ZeroSumNormal("u", 1e-3, shape=4)[pm.Data("row", np.arange(4))])

    expected = np.exp(ARMS + (0.25 + (0.05 * ARMS) ** 2) / 2)
    assert_allclose(declared(noisy).summary()["mean"], expected, rtol=0.01)
    assert_allclose(declared(indexed).summary({"row": 0})["mean"], ARMS, atol=0.01)
