"""Each distribution that PyMC has, as an outcome, gives the right numbers or a ``ModelError``.

They are found by looking in PyMC, and their arguments by name, so that new ones join in.
"""

import inspect
import re
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.grid import by_python, interval

FOUND = {
    name: kind
    for name in pm.distributions.__all__
    if hasattr(kind := getattr(pm, name), "dist")
    and name not in ("Continuous", "Discrete", "Distribution", "DensityDist")  # Bases, an alias.
}


def pair(x):
    return pt.stack([x, 1 + 0 * x], axis=-1)


def shares(x):
    return pt.special.softmax(pair(x), axis=-1)


def matrix(x):
    return x[..., None, None] * np.eye(2) + 0.3


# Arguments from an unknown x, which is positive and near 1.5. What is not here is x itself.
BY_NAME = {
    "p": lambda x: x / (1 + x),
    "q": lambda x: x / (1 + x),
    "psi": lambda x: 0.7,
    "n": lambda x: 6,
    "alpha": lambda x: 4 + x,
    "nu": lambda x: 6 + x,
    "a": lambda x: 3 + x,
    "b": lambda x: 3 * x,
    "sigma": lambda x: 0.4 * x,
}
GIVEN = {
    "AR": lambda x: {"rho": [0.5], "sigma": x, "init_dist": pm.Normal.dist(x), "steps": 1},
    "AsymmetricLaplace": lambda x: {"kappa": 2, "mu": x, "b": 1},
    "Bernoulli": ["p"],
    "Beta": ["alpha", "beta"],
    "Binomial": ["n", "p"],
    "CAR": lambda x: {"mu": pair(x), "W": 1 - np.eye(2), "alpha": 0.5, "tau": 2.0},
    "Categorical": lambda x: {"p": shares(x)},
    "Censored": lambda x: {"dist": pm.Normal.dist(x), "lower": 1, "upper": 3},
    "CustomDist": lambda x: {"dist": lambda x, size: pm.Laplace.dist(x, 1, size=size), "": x},
    "DiracDelta": lambda x: {"c": pt.ceil(2 * x).astype("int64")},
    "Dirichlet": lambda x: {"a": 2 * pair(x)},
    "DirichletMultinomial": lambda x: {"n": 5, "a": pair(x)},
    "DiscreteUniform": lambda x: {"lower": 1, "upper": pt.ceil(2 * x + 3)},
    "EulerMaruyama": lambda x: {
        "dt": 0.1,
        "sde_fn": lambda y, rate: (-rate * y, 1.0),
        "sde_pars": (x,),
        "init_dist": pm.Normal.dist(x),
        "steps": 1,
    },
    "ExGaussian": ["mu", "sigma", "nu"],
    "Exponential": ["lam"],
    "GARCH11": lambda x: {"omega": x, "alpha_1": 0.2, "beta_1": 0.2, "initial_vol": 1, "steps": 1},
    "Gamma": ["alpha", "beta"],
    "GaussianRandomWalk": lambda x: {"mu": x, "init_dist": pm.Normal.dist(x), "steps": 1},
    "HalfNormal": ["sigma"],
    "HalfStudentT": ["nu", "sigma"],
    "HurdleGamma": ["psi", "alpha", "beta"],
    "HurdleLogNormal": ["psi", "mu", "sigma"],
    "HurdleNegativeBinomial": ["psi", "mu", "alpha"],
    "HyperGeometric": lambda x: {"N": 20, "k": pt.ceil(4 * x).astype("int64"), "n": 6},
    "ICAR": lambda x: {"W": 1 - np.eye(3, dtype=int), "sigma": x.sum()},
    "Interpolated": lambda x: {"x_points": np.arange(3.0), "pdf_points": np.ones(3)},
    "InverseGamma": ["alpha", "beta"],
    "KroneckerNormal": lambda x: {"mu": pair(x), "covs": [np.eye(2), np.eye(1)]},
    "LKJCholeskyCov": lambda x: {"n": 2, "eta": 2.0, "sd_dist": pm.HalfNormal.dist(x)},
    "LKJCorr": lambda x: {"n": 3, "eta": x[0]},
    "LogNormal": ["mu", "sigma"],
    "Logistic": ["mu"],
    "LogitNormal": ["mu", "sigma"],
    "Lognormal": ["mu", "sigma"],
    "MatrixNormal": lambda x: {"mu": matrix(x[0]), "rowcov": np.eye(2), "colcov": np.eye(2)},
    "Mixture": lambda x: {"w": [0.3, 0.7], "comp_dists": pm.Gamma.dist(3, pair(x))},
    "Moyal": ["mu", "sigma"],
    "Multinomial": lambda x: {"n": 5, "p": shares(x)},
    "MvGaussianRandomWalk": lambda x: {
        "mu": pair(x),
        "cov": np.eye(2),
        "init_dist": pm.MvNormal.dist(pair(x), np.eye(2)),
        "steps": 1,
    },
    "MvNormal": lambda x: {"mu": pair(x), "cov": matrix(x)},
    "MvStudentT": lambda x: {"nu": 6, "mu": pair(x), "scale": matrix(x)},
    "MvStudentTRandomWalk": lambda x: {
        "nu": 6,
        "mu": pair(x),
        "scale": np.eye(2),
        "init_dist": pm.MvNormal.dist(pair(x), np.eye(2)),
        "steps": 1,
    },
    "NegativeBinomial": ["mu", "alpha"],
    "Normal": ["mu", "sigma"],
    "NormalMixture": lambda x: {"w": [0.3, 0.7], "mu": pair(x), "sigma": 0.5},
    "OrderedLogistic": lambda x: {"eta": x, "cutpoints": [1.0, 2.0]},
    "OrderedMultinomial": lambda x: {"eta": x, "cutpoints": [1.0, 2.0], "n": 5},
    "OrderedProbit": lambda x: {"eta": x, "cutpoints": [1.0, 2.0]},
    "Pareto": lambda x: {"alpha": 4 + x, "m": 2},
    "PolyaGamma": ["h"],
    "RandomWalk": lambda x: {
        "init_dist": pm.Normal.dist(x),
        "innovation_dist": pm.Laplace.dist(x, 1),
        "steps": 1,
    },
    "Rice": ["nu", "sigma"],
    "Simulator": lambda x: {"fn": lambda rng, x, size: rng.normal(x, size=size), "params": [x]},
    "SkewNormal": ["alpha", "mu", "sigma"],
    "SkewStudentT": lambda x: {"a": 6, "b": 4, "mu": x, "sigma": 2},
    "StickBreakingWeights": lambda x: {"alpha": x, "K": 2},
    "StudentT": ["nu", "mu", "sigma"],
    "Triangular": lambda x: {"lower": -1, "upper": 9, "c": x},
    "Truncated": lambda x: {"dist": pm.Gamma.dist(2, x), "lower": 1, "upper": 3},
    "TruncatedNormal": lambda x: {"mu": x, "sigma": 1, "lower": 1},
    "Uniform": lambda x: {"lower": -1, "upper": 2 * x},
    "VonMises": lambda x: {"mu": 1 + x, "kappa": 1},
    "Wald": lambda x: {"mu": x, "lam": 3, "alpha": 2},
    "Wishart": lambda x: {"nu": 5, "V": matrix(x)},
    "ZeroInflatedNegativeBinomial": ["psi", "mu", "alpha"],
    "ZeroSumNormal": lambda x: {"sigma": x[..., None], "support_shape": (2,)},
}
REFUSED = {
    **dict.fromkeys(["Cauchy", "HalfCauchy"], "infinite or undefined"),
    **dict.fromkeys(["Flat", "HalfFlat"], "improper"),
    **dict.fromkeys(["AR", "EulerMaruyama", "GARCH11"], "one pull at a time"),
    **dict.fromkeys(["RandomWalk", "GaussianRandomWalk"], "one pull at a time"),
    **dict.fromkeys(["MvGaussianRandomWalk", "MvStudentTRandomWalk"], "one pull at a time"),
    **dict.fromkeys(["ICAR", "MatrixNormal", "LKJCorr"], "one joint draw|arm dimension"),
    **dict.fromkeys(["Interpolated", "LKJCholeskyCov"], "arm dimension"),
    "Simulator": "depends on a random draw",
    "Wishart": "one pull at a time|cannot derive",
}
QUICK = {"ExGaussian", "SkewStudentT", "VonMises", "Wald", "Rice", "ZeroInflatedPoisson", "Cauchy"}
CENTRES, SPREAD = np.array([0.3, 0.5]), 0.2  # Of log x, by arm.


def called(function, name, x):
    """An argument with no name is positional."""
    named = arguments(name, x)
    return function(*[named.pop("")] if "" in named else [], **named)


def arguments(name, x):
    if callable(given := GIVEN.get(name)):
        return given(x)
    parameters = inspect.signature(FOUND[name].dist).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    return {key: BY_NAME.get(key, lambda x: x)(x) for key in given or needed}


def first(y):
    """One number of each row."""
    return y[(slice(None), *[0] * (y.ndim - 1))]


def drawn(name, t):
    variable = called(FOUND[name].dist, name, pt.exp(t))
    return pm.draw(variable, random_seed=0, mode="FAST_COMPILE")


def declare(name, reward):
    with pm.Model(coords={"arm": [0, 1]}) as model:
        x = pt.exp(pm.Normal("t", CENTRES, SPREAD, dims="arm"))
        called(partial(FOUND[name], "y"), name, x)
    return arc.Bandit(model, "arm", outcome="y", reward=reward, random_seed=0, progressbar=False)


def require_prior_mean(bandit, name):
    t = np.random.default_rng(0).normal(CENTRES[0], SPREAD, 6000)
    ys = first(drawn(name, t))
    found = bandit.scores()["expected_reward"][0]
    assert_allclose(found, ys.mean(), atol=0.06 * ys.std())


def require_posterior(bandit, name):
    ys = drawn(name, np.full(6, CENTRES[0] + SPREAD))
    for y in ys:
        bandit.update(0, y)
    t, weights = interval(CENTRES[0] - 6 * SPREAD, CENTRES[0] + 6 * SPREAD, 600)
    variable = called(FOUND[name].dist, name, pt.exp(t))
    logs = pm.logp(pm.Normal.dist(CENTRES[0], SPREAD), t)
    rows = [np.broadcast_to(y, (len(t), *y.shape)) for y in ys]
    logs = by_python(logs) + sum(by_python(pm.logp(variable, y)) for y in rows)
    weights = weights * np.exp(logs - logs.max())
    mean = np.average(t, weights=weights)
    sd = np.average((t - mean) ** 2, weights=weights) ** 0.5
    draws = bandit.posterior(2000)["posterior"]["t"].to_numpy()[0, :, 0]
    assert_allclose([draws.mean(), draws.std()], [mean, sd], atol=0.12 * sd)
    assert np.isfinite(bandit.scores().to_numpy()).all()


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in FOUND]
)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_as_an_outcome(name):
    if name == "PolyaGamma":
        pytest.importorskip("polyagamma")
    with warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning):  # Some of PyMC's classes are old.
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", module="pymc")
        try:
            bandit = declare(name, lambda y: first(y))
        except arc.ModelError as error:
            assert re.search(REFUSED.get(name, "^$"), str(error)), error
            return
        assert name not in REFUSED
        require_prior_mean(bandit, name)
        require_posterior(bandit, name)
