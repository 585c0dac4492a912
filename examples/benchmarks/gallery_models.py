"""Models written as analysts write them, each with the arguments that make it a bandit.

Each function builds its model in the current context. ``data`` is the folder of the real data
sets, or None, and then similar data are simulated.
"""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

DOSES = np.array([-1.0, 0.0, 1.0, 2.0])


def covariate(rng, rows=120):
    values = rng.normal(size=rows)
    return values, pm.Data("x", values)


def logistic(rng, data):
    values, x = covariate(rng)
    b = pm.Normal("b", 0, 10, shape=2)
    pm.Bernoulli("y", logit_p=b[0] + b[1] * x, observed=rng.random(120) < expit(values - 1))
    return {"arms": {"x": DOSES}}


def probit_with_odd_names(rng, data):
    values = rng.normal(size=120)
    p = pm.math.invprobit(
        pm.Normal("α", 0, 2) + pm.Normal("β: dose", 0, 2) * pm.Data("dose (mg)", values)
    )
    pm.Binomial("responders of 5", 5, p, observed=rng.binomial(5, expit(values)))
    return {"arms": {"dose (mg)": DOSES}}


def poisson_with_context(rng, data):
    prices, days = rng.uniform(3, 8, 80), rng.integers(2, size=80)
    price, weekend = pm.Data("price", prices), pm.Data("weekend", days)
    b = pm.Normal("b", 0, 3, shape=3)
    sold = rng.poisson(np.exp(3 - 0.3 * prices + 0.4 * days))
    pm.Poisson("sold", pt.exp(b[0] + b[1] * price + b[2] * weekend), observed=sold)
    arms = {"price": [3.0, 5.0, 7.0]}
    return {"arms": arms, "reward": lambda price, sold: price * sold, "context": {"weekend": 1}}


def negative_binomial(rng, data):
    values, x = covariate(rng)
    b, counts = pm.Normal("b", 0, 2, shape=2), rng.poisson(rng.gamma(2, np.exp(1 + values / 2) / 2))
    pm.NegativeBinomial(
        "y", mu=pt.exp(b[0] + b[1] * x), alpha=pm.Exponential("alpha", 0.5), observed=counts
    )
    return {"arms": {"x": DOSES}}


def gamma_regression(rng, data):
    values, x = covariate(rng)
    b, shape = pm.Normal("b", 0, 2, shape=2), pm.HalfNormal("shape", 5)
    pm.Gamma(
        "y", shape, shape / pt.exp(b[0] + b[1] * x), observed=rng.gamma(3, np.exp(values / 2) / 3)
    )
    return {"arms": {"x": DOSES}}


def censored(rng, data):
    values, x = covariate(rng)
    latent = pm.Normal.dist(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x, pm.HalfNormal("sd", 2))
    pm.Censored("y", latent, 0, 3, observed=np.clip(rng.normal(1 + values), 0, 3))
    return {"arms": {"x": DOSES}}


def truncated(rng, data):
    values, x = covariate(rng)
    rate = pt.exp(pm.Normal("a", 0, 1) + pm.Normal("b", 0, 1) * x)
    pm.Truncated("y", pm.Poisson.dist(rate), lower=1, observed=1 + rng.poisson(np.exp(values / 2)))
    return {"arms": {"x": DOSES}}


def saturating_mean(rng, data):
    doses = rng.uniform(0, 10, 60)
    dose = pm.Data("dose", doses)
    mean = pm.Normal("top", 0, 5) * dose / (pm.LogNormal("half", 1, 1) + dose)
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=rng.normal(3 * doses / (2 + doses), 0.5))
    return {"arms": {"dose": [1.0, 3.0, 9.0]}, "reward": lambda y, dose: y - 0.1 * dose}


def student_with_a_potential(rng, data):
    values, x = covariate(rng, 40)
    b = pm.Normal("b", 0, 3, shape=2)
    pm.Potential("lasso", -abs(b).sum())
    observed = values + rng.standard_t(2, 40)
    pm.StudentT("y", 3, mu=b[0] + b[1] * x, sigma=pm.HalfFlat("sd"), observed=observed)
    return {"arms": {"x": DOSES}}


def zero_inflated(rng, data):
    values, x = covariate(rng)
    b, counts = pm.Normal("b", 0, 1, shape=2), rng.poisson(np.exp(1 + values / 2))
    observed = counts * (rng.random(120) < 0.6)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pt.exp(b[0] + b[1] * x), observed=observed)
    return {"arms": {"x": DOSES}}


def ordinal(rng, data):
    values, x = covariate(rng)
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 3, shape=3, transform=ordered, initval=[-1, 0, 1])
    stars = np.digitize(values + rng.logistic(size=120), [-1, 0.5, 2])
    pm.OrderedLogistic("stars", pm.Normal("b", 0, 2) * x, cuts, observed=stars)
    return {"arms": {"x": DOSES}, "reward": lambda stars: stars >= 2}


def mixture(rng, data):
    values, x = covariate(rng)
    shift = pm.Normal("b", 0, 1) * x
    parts = [pm.Normal.dist(shift, 1), pm.Normal.dist(shift + pm.Normal("gap", 4, 1), 1)]
    observed = rng.normal(values / 2 + 4 * (rng.random(120) < 0.3))
    pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=observed)
    return {"arms": {"x": DOSES}}


def discrete_latent(rng, data):
    values, x = covariate(rng, 30)
    mean = pm.Normal("a") + pm.Bernoulli("included", 0.5) * pm.Normal("b") * x
    pm.Normal("y", mean, 1, observed=rng.normal(0.35 * values))
    return {"arms": {"x": DOSES}}


def two_outcomes(rng, data):
    values, x = covariate(rng)
    b = pm.Normal("b", 0, 2, shape=3)
    pm.Bernoulli("buys", logit_p=b[0] - b[1] * x, observed=rng.random(120) < expit(-values))
    pm.LogNormal("spend", b[2] + b[1] * x / 2, 0.5, observed=rng.lognormal(1 + values / 2, 0.5))
    return {"arms": {"x": DOSES}, "reward": lambda buys, spend: buys * spend}


def correlated_effects(rng, data):
    groups = rng.integers(5, size=100)
    values, x = covariate(rng, 100)
    group = pm.Data("group", groups)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    effects = pm.Deterministic("effects", pm.Normal("z", shape=(5, 2)) @ chol.T)
    observed = rng.normal(rng.normal(size=5)[groups] + rng.normal(size=5)[groups] * values)
    pm.Normal("y", effects[group, 0] + effects[group, 1] * x, 1, observed=observed)
    return {"arms": {"group": np.arange(5)}, "context": {"x": 1.0}}


def named_dimensions(rng, data):
    import pymc.dims as pmd

    shops = rng.integers(4, size=60)
    pm.modelcontext(None).add_coords({"shop": list("abcd"), "day": range(60)})
    which = pmd.Data("which", shops, dims="day")
    effect = pmd.ZeroSumNormal("effect", core_dims="shop")
    mean = pmd.Normal("base", 0, 5) + effect.isel(shop=which)
    observed = pmd.as_xtensor(rng.normal(shops / 2), dims=("day",))
    pmd.Normal("y", mean, pmd.HalfNormal("sd", 2), observed=observed)
    return {"arms": {"which": np.arange(4)}}


def baked_in_covariates(rng, data):
    values = rng.normal(size=50)
    pm.modelcontext(None).add_coord("dose", DOSES)
    b, sd = pm.Normal("b", 0, 5, shape=2), pm.HalfNormal("sd", 2)
    pm.Normal("past", b[0] + b[1] * values, sd, observed=rng.normal(values))
    pm.Normal("next", b[0] + b[1] * DOSES, sd, dims="dose")
    return {"arms": "dose", "outcome": "next"}


def radon_data(rng, data):
    if data is None:
        county = np.sort(np.concatenate([np.arange(30), rng.integers(30, size=270)]))
        uranium, floor = rng.normal(0, 0.4, 30), rng.random(300) < 0.2
        level = 1.5 + 0.7 * uranium + rng.normal(0, 0.2, 30)
        return county, floor.astype(float), uranium, rng.normal(level[county] - 0.6 * floor, 0.75)
    houses = pd.read_csv(data / "radon_mn.csv")
    uranium = np.log(houses.groupby("county_idx").uranium_ppm.first().to_numpy())
    return (
        houses.county_idx.to_numpy(),
        houses.floor.to_numpy(float),
        uranium,
        np.log(houses.activity + 0.1),
    )


def radon(rng, data):
    counties, floors, uranium, log_radon = radon_data(rng, data)
    county, floor = pm.Data("county", counties), pm.Data("floor", floors)
    g = pm.Normal("g", 0, 10, shape=2)
    spread = pm.Exponential("spread", 1) * pm.Normal("z", shape=len(uranium))
    level = pm.Deterministic("level", g[0] + g[1] * pm.Data("uranium", uranium) + spread)
    mean = level[county] + pm.Normal("basement", 0, 10) * floor
    pm.Normal("log_radon", mean, pm.Exponential("sd", 1), observed=log_radon)
    return {"arms": {"county": np.arange(len(uranium))}, "context": {"floor": 0}}


def rat_tumours(rng, data):
    if data is None:
        rats = rng.integers(10, 50, 71)
        tumours = rng.binomial(rats, rng.beta(2.4, 14, 71))
    else:
        tumours, rats = pd.read_csv(data / "rat_tumours.csv").to_numpy().T
    pm.modelcontext(None).add_coord("group", range(len(rats)))
    ab = pm.HalfFlat("ab", shape=2)
    pm.Potential("prior", -2.5 * pt.log(ab.sum()))
    theta = pm.Beta("theta", ab[0], ab[1], dims="group")
    pm.Binomial("tumours", rats, theta, observed=tumours, dims="group")
    return {"arms": "group", "reward": "theta"}


def _schools(rng, data, centred):
    scores, errors = rng.normal(5, 12, 8), rng.uniform(9, 18, 8)
    if data is not None:
        found = json.loads((data / "posteriordb/eight_schools.data.json").read_text())
        scores, errors = np.array(found["y"], float), np.array(found["sigma"], float)
    pm.modelcontext(None).add_coord("school", range(8))
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    if centred:
        theta = pm.Normal("theta", mu, tau, dims="school")
    else:
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
    pm.Normal("y", theta, errors, observed=scores, dims="school")
    return {"arms": "school"}


def eight_schools(rng, data):
    return _schools(rng, data, centred=False)


def eight_schools_centred(rng, data):
    return _schools(rng, data, centred=True)


def kidiq(rng, data):
    iq = rng.normal(100, 15, 434)
    scores = rng.normal(26 + 0.6 * iq, 18)
    if data is not None:
        found = json.loads((data / "posteriordb/kidiq.data.json").read_text())
        iq, scores = np.array(found["mom_iq"], float), np.array(found["kid_score"], float)
    beta = pm.Flat("beta", shape=2)
    mean = beta[0] + beta[1] * pm.Data("mom_iq", iq)
    pm.Normal("kid_score", mean, pm.HalfCauchy("sigma", 2.5), observed=scores)
    return {"arms": {"mom_iq": [0.0, 80.0, 100.0, 130.0]}}


MODELS = {
    model.__name__: model
    for model in [
        logistic,
        probit_with_odd_names,
        poisson_with_context,
        negative_binomial,
        gamma_regression,
        censored,
        truncated,
        saturating_mean,
        student_with_a_potential,
        zero_inflated,
        ordinal,
        mixture,
        discrete_latent,
        two_outcomes,
        correlated_effects,
        named_dimensions,
        baked_in_covariates,
        radon,
        rat_tumours,
        eight_schools,
        eight_schools_centred,
        kidiq,
    ]
}
