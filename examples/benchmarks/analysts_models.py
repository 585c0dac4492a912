"""Models that are handed over unedited: Bambi's, and PyMC's built from plain arrays.

Each function returns the arguments of ``Bandit``. ``data`` is the folder of the real data sets, or
None, and then similar data are simulated.
"""

import json

import numpy as np
import pandas as pd
import pymc as pm


def read(data, name, simulated):
    return pd.DataFrame(simulated) if data is None else pd.read_csv(data / name)


def roaches(rng, data):
    before, treated = rng.gamma(0.5, 80, 262), rng.integers(2, size=262)
    after = rng.negative_binomial(0.3, 0.3 / (0.3 + np.exp(2.8 + before / 100 - 0.7 * treated)))
    simulated = {"y": after, "roach1": before, "treatment": treated, "exposure2": 1.0}
    return read(data, "roaches.csv", simulated | {"senior": rng.integers(2, size=262)})


def reactions(rng, data):
    """A sample of 72 yields of the Buchwald-Hartwig reactions, six for each ligand and base."""
    simulated = {"ligand": np.repeat(list("PQRS"), 18), "base": np.tile(list("abc"), 24)}
    frame = read(data, "buchwald_hartwig.csv", simulated | {"yield": rng.uniform(0, 80, 72)})
    frame = frame.groupby(["ligand", "base"]).sample(6, random_state=0)
    return frame.rename(columns={"yield": "percent"}).reset_index(drop=True)


def houses(rng, data):
    """The first 20 counties."""
    county = np.arange(200) % 20
    simulated = {"county": [f"c{i}" for i in county], "county_idx": county}
    simulated |= {"floor": rng.integers(2, size=200), "activity": rng.lognormal(1.3, 0.8, 200)}
    frame = read(data, "radon_mn.csv", simulated).query("county_idx < 20")
    return frame.assign(log_radon=np.log(frame.activity + 0.1))


def children(rng, data):
    if data is not None:
        found = json.loads((data / "posteriordb/kidiq.data.json").read_text())
        return pd.DataFrame({x: found[x] for x in ("kid_score", "mom_iq", "mom_hs")})
    iq, school = rng.normal(100, 15, 434), rng.integers(2, size=434)
    scores = rng.normal(26 + 0.55 * iq + 6 * school, 18)
    return pd.DataFrame({"kid_score": scores, "mom_iq": iq, "mom_hs": school})


def headlines(rng, data):
    simulated = {"test_id": 0, "arm": range(3), "impressions": 2500, "clicks": [49, 68, 55]}
    tests = read(data, "upworthy.csv", simulated)
    return tests[tests.test_id == tests.test_id[0]].rename(columns={"arm": "headline"})


def bambi(formula, frame, arms, context=None, **options):
    import bambi as bmb

    return {"model": bmb.Model(formula, frame, **options), "arms": arms, "context": context}


def bambi_group_effects(rng, data):
    frame = houses(rng, data)
    return bambi("log_radon ~ floor + (1 | county)", frame, "county", {"floor": 0})


def bambi_offset(rng, data):
    formula = "y ~ treatment + senior + scale(roach1) + offset(log(exposure2))"
    context = {"senior": 0, "roach1": 40, "exposure2": 1.2}
    return bambi(
        formula, roaches(rng, data), {"treatment": [0, 1]}, context, family="negativebinomial"
    )


def bambi_spline(rng, data):
    arms = {"mom_iq": [80, 95, 110, 125]}
    return bambi("kid_score ~ bs(mom_iq, df=4) + mom_hs", children(rng, data), arms, {"mom_hs": 1})


def bambi_interaction(rng, data):
    return bambi("percent ~ ligand * base", reactions(rng, data), ("ligand", "base"))


def bambi_binomial(rng, data):
    formula, context = "p(clicks, impressions) ~ C(headline)", {"impressions": 100}
    found = bambi(formula, headlines(rng, data), "headline", context, family="binomial")
    return found | {"reward": "p"}


def bambi_zero_inflated(rng, data):
    simulated = {"livebait": rng.integers(2, size=250), "persons": rng.integers(1, 5, 250)}
    caught = rng.poisson(simulated["persons"]) * (rng.random(250) < 0.5)
    frame, formula = (
        read(data, "fish.csv", simulated | {"fish_caught": caught}),
        "fish_caught ~ livebait + persons",
    )
    found = bambi(
        formula, frame, {"livebait": [0, 1]}, {"persons": 2}, family="zero_inflated_poisson"
    )
    return found | {"reward": "mu"}


def ab_test(rng, data):
    test = headlines(rng, data).head(2)
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Binomial("clicks", test.impressions.values, p, observed=test.clicks.values)
    return {"model": model, "arms": ["A", "B"], "reward": "p"}


def plain_arrays(rng, data):
    frame = children(rng, data)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 30, shape=3)
        mean = b[0] + b[1] * frame.mom_iq.values + b[2] * frame.mom_hs.values
        pm.Normal("kid_score", mean, pm.HalfNormal("sigma", 30), observed=frame.kid_score)
    return {"model": model, "arms": {"mom_hs": [0, 1]}, "data": frame, "context": {"mom_iq": 90}}


def design_matrix(rng, data):
    frame = roaches(rng, data)
    with pm.Model() as model:
        design = frame[["roach1", "treatment", "senior"]].to_numpy()
        predictor = pm.Normal("a", 0, 5) + pm.math.dot(design, pm.Normal("b", 0, 1, shape=3))
        mean = frame.exposure2.values * pm.math.exp(predictor)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 1), observed=frame.y)
    context = {"roach1": 40, "senior": 0, "exposure2": 1}
    return {"model": model, "arms": {"treatment": [0, 1]}, "data": frame, "context": context}


def labelled_index(rng, data):
    frame = houses(rng, data).drop(columns="county_idx")
    index, counties = pd.factorize(frame.county)
    with pm.Model(coords={"county": counties}) as model:
        level = pm.Normal("mean", 0, 5) + pm.Exponential("sd", 1) * pm.Normal("z", dims="county")
        mean = level[index] + pm.Normal("basement", 0, 5) * frame.floor.values
        pm.Normal("log_radon", mean, pm.Exponential("noise", 1), observed=frame.log_radon)
    return {"model": model, "arms": {"county": counties}, "data": frame, "context": {"floor": 1}}


def grid_of_dims(rng, data):
    table = reactions(rng, data).groupby(["ligand", "base"]).percent.mean().unstack()
    with pm.Model(coords={"ligand": table.index, "base": table.columns}) as model:
        mean = pm.Normal("l", 35, 20, dims="ligand")[:, None] + pm.Normal("b", 0, 10, dims="base")
        noise = pm.LogNormal("noise", 2.5, 0.3)
        pm.Normal("percent", mean, noise, observed=table.values, dims=("ligand", "base"))
    return {"model": model, "arms": ("ligand", "base")}


def optional_basket(rng, data):
    page, buys = np.arange(400) % 2, rng.random(400) < 0.3
    with pm.Model() as model:
        which = pm.Data("page", page)
        pm.Bernoulli("buys", pm.Beta("p", 1, 1, shape=2)[which], observed=buys)
        level = pm.Normal("level", 3, 1, shape=2)
        pm.LogNormal("past", level[page[buys]], 0.5, observed=rng.lognormal(3, 0.5, buys.sum()))
        pm.LogNormal("spend", level[which], 0.5)
    return {
        "model": model,
        "arms": {"page": [0, 1]},
        "outcome": ["buys", "spend"],
        "optional": ["spend"],
        "reward": lambda buys, spend: buys * spend,
    }


UNEDITED = {
    model.__name__: model
    for model in [
        bambi_group_effects,
        bambi_offset,
        bambi_spline,
        bambi_interaction,
        bambi_binomial,
        bambi_zero_inflated,
        ab_test,
        plain_arrays,
        design_matrix,
        labelled_index,
        grid_of_dims,
        optional_basket,
    ]
}
