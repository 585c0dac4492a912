"""Common priors give the right start and the right posterior, by the route that is chosen."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from tests.declare import bandit
from tests.grid import by_python, interval


def truncated(kind, *given, **bounds):
    return lambda: (pm.Truncated, [kind.dist(*given)], bounds)


def plain(kind, *given, **named):
    return lambda: (kind, given, named)


# Each with the interval that holds all of its mass that matters.
PRIORS = {
    "Normal": (plain(pm.Normal, 1, 0.7), -5, 7),
    "HalfNormal": (plain(pm.HalfNormal, 1.5), 0, 10),
    "TruncatedNormal": (plain(pm.TruncatedNormal, 0, 1, lower=0.5, upper=3), 0.5, 3),
    "StudentT": (plain(pm.StudentT, 6, mu=1, sigma=0.5), -15, 17),
    "HalfStudentT": (plain(pm.HalfStudentT, 6, 1), 0, 30),
    "Laplace": (plain(pm.Laplace, 1, 0.5), -7, 9),
    "Logistic": (plain(pm.Logistic, 1, 0.5), -7, 9),
    "SkewNormal": (plain(pm.SkewNormal, alpha=3, mu=0, sigma=1), -3, 7),
    "Gumbel": (plain(pm.Gumbel, 1, 0.5), -2, 10),
    "Uniform": (plain(pm.Uniform, -1, 2), -1, 2),
    "Triangular": (plain(pm.Triangular, lower=0, upper=3, c=1), 0, 3),
    "Beta": (plain(pm.Beta, 2, 3), 0, 1),
    "Kumaraswamy": (plain(pm.Kumaraswamy, 2, 3), 0, 1),
    "LogitNormal": (plain(pm.LogitNormal, 0.3, 1), 0, 1),
    "VonMises": (plain(pm.VonMises, 1, 3), -np.pi, np.pi),
    "Exponential": (plain(pm.Exponential, 1), 0, 18),
    "Gamma": (plain(pm.Gamma, 3, 2), 0, 12),
    "InverseGamma": (plain(pm.InverseGamma, 8, 7), 0, 20),
    "LogNormal": (plain(pm.LogNormal, 0, 0.5), 0, 16),
    "Weibull": (plain(pm.Weibull, 2, 1.5), 0, 8),
    "Wald": (plain(pm.Wald, 1, 4), 0, 12),
    "Pareto": (plain(pm.Pareto, 9, 1), 1, 9),
    "Truncated StudentT": (truncated(pm.StudentT, 6, lower=0), 0, 30),
    "Truncated Gamma": (truncated(pm.Gamma, 2, 1, lower=0.5, upper=3), 0.5, 3),
    "NormalMixture": (plain(pm.NormalMixture, [0.4, 0.6], [0, 2], 0.6), -4, 6),
    "Bernoulli": (plain(pm.Bernoulli, 0.3), 0, 1),
    "Binomial": (plain(pm.Binomial, 4, 0.4), 0, 4),
    "Categorical": (plain(pm.Categorical, [0.2, 0.5, 0.3]), 0, 2),
    "DiscreteUniform": (plain(pm.DiscreteUniform, 0, 3), 0, 3),
    "Poisson": (plain(pm.Poisson, 1.5), 0, 15),
    "Truncated Poisson": (truncated(pm.Poisson, 2, lower=1), 1, 16),
}
QUICK = {"HalfNormal", "Truncated StudentT", "Truncated Poisson", "NormalMixture"}
YS, NOISE = [1.4, 0.6], 1.5


def moments(values, logs, weights):
    weights = weights * np.exp(logs - logs.max())
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in PRIORS]
)
@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.both_versions
@pytest.mark.mostly_slow
def test_as_a_prior(name):
    prior, low, high = PRIORS[name]
    kind, given, named = prior()
    found = bandit(lambda: pm.Normal("y", kind("t", *given, **named, dims="arm"), NOISE), count=2)
    variable = kind.dist(*given, **named)
    whole = variable.dtype.startswith("int")
    t, weights = (np.arange(low, high + 1), 1.0) if whole else interval(low, high, 600)
    logs = by_python(pm.logp(variable, pt.as_tensor(t)))
    for y in [None, *YS]:
        if y is not None:
            found.update("a", y)
            logs = logs - (y - t) ** 2 / (2 * NOISE**2)
        (mean, sd), summary = moments(t, logs, weights), found.summary().loc["a"]
        assert_allclose([summary["mean"], summary["sd"]], [mean, sd], atol=0.1 * sd)
        assert_allclose(found.scores()["expected_reward"]["a"], mean, atol=0.15 * sd)
