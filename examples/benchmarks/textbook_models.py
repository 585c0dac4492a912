"""Models of the kinds that textbooks and PyMC's examples have, on simulated data.

Each is a function of a frame, so the same code gives the model that a bandit is handed and, from
all the rows together, the one that NUTS fits. Its rewards are worked out in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline
from scipy.special import expit, gamma

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Case(NamedTuple):
    past: pd.DataFrame
    model: Callable  # Of a frame.
    arguments: dict
    world: Callable  # From a frame of inputs, the latest last, to the same with outcomes.
    rewards: Callable  # From draws, each with a last axis for the arms, and the frame so far.
    context: dict | None = None
    arm: str | None = None  # The column that holds the arm's label, if there is no table.
    last_step: Callable | None = None  # What the analyst does to the model before handing it over.


def standardised(rng):
    """A parabola in a standardised predictor, beside a logarithm."""

    def world(rows):
        mean = 3 - 0.002 * (rows.heat - 60) ** 2 + np.log(rows.hours)
        return rows.assign(crop=rng.normal(mean, 0.5))

    past = world(pd.DataFrame({"heat": rng.uniform(30, 90, 40), "hours": rng.uniform(1, 9, 40)}))
    centre, scale, heat = past.heat.mean(), past.heat.std(), np.array([40.0, 62.0, 85.0])

    def model(rows):
        z = (rows.heat.to_numpy() - centre) / scale
        with pm.Model() as model:
            b = pm.Normal("b", 0, 3, shape=4)
            mean = b[0] + b[1] * z + b[2] * z**2 + b[3] * np.log(rows.hours.to_numpy())
            pm.Normal("crop", mean, pm.Exponential("sigma", 1), observed=rows.crop)
        return model

    def rewards(x, rows):
        z, b = (heat - centre) / scale, x["b"]
        return b[:, 0] + b[:, 1] * z + b[:, 2] * z**2 + b[:, 3] * np.log(4)

    return Case(past, model, {"arms": {"heat": heat}, "data": past}, world, rewards, {"hours": 4})


def spline(rng):
    """Counts on a B-spline basis that SciPy made."""

    def world(rows):
        return rows.assign(visits=rng.poisson(np.exp(2 + np.sin(rows.hour / 4))))

    def basis(hour):
        return BSpline.design_matrix(hour, [0] * 4 + [8, 16] + [23] * 4, 3).toarray()

    def model(rows):
        with pm.Model() as model:
            mean = pm.math.dot(basis(rows.hour.to_numpy()), pm.Normal("w", 2, 1, shape=6))
            pm.Poisson("visits", pm.math.exp(mean), observed=rows.visits)
        return model

    past, hours = world(pd.DataFrame({"hour": np.tile(np.arange(24.0), 2)})), [3.0, 6.0, 9.0]
    arguments = {"arms": {"hour": hours}, "data": past}
    return Case(past, model, arguments, world, lambda x, _: np.exp(x["w"][..., 0] @ basis(hours).T))


def two_groups(rng):
    """A Student-t variable for each group, with the degrees of freedom shared."""

    def world(rows):
        return rows.assign(outcome=100 + (rows.group == "drug") + 2 * rng.standard_t(4, len(rows)))

    def model(rows):
        with pm.Model() as model:
            nu = pm.Exponential("nu", 1 / 29) + 2
            for name in ("drug", "placebo"):
                mu, sigma = pm.Normal(f"mu_{name}", 100, 8), pm.Uniform(f"sd_{name}", 0.1, 10)
                pm.StudentT(
                    name, nu=nu, mu=mu, sigma=sigma, observed=rows.outcome[rows.group == name]
                )
        return model

    def rewards(x, rows):
        return np.hstack([x["mu_drug"], x["mu_placebo"]])

    past = world(pd.DataFrame({"group": ["drug"] * 22 + ["placebo"] * 17}))
    return Case(past, model, {"arms": ["drug", "placebo"]}, world, rewards, arm="group")


def varying_intercepts(rng):
    """The arms are a dimension of the intercepts, which a plain array indexes."""
    shops = list("abcde")

    def world(rows):
        level = pd.Index(shops).get_indexer(rows.shop) * 0.4
        return rows.assign(sales=rng.normal(level - 0.7 * rows.rain, 0.8))

    def model(rows):
        with pm.Model(coords={"shop": shops}) as model:
            z, scale = pm.Normal("z", dims="shop"), pm.HalfNormal("scale", 1)
            level = pm.Deterministic("level", pm.Normal("base", 0, 2) + scale * z, dims="shop")
            mean = level[pd.Index(shops).get_indexer(rows.shop)]
            mean = mean + pm.Normal("wet", 0, 2) * pm.Data("rain", rows.rain)
            pm.Normal("sales", mean, pm.Exponential("sigma", 1), observed=rows.sales)
        return model

    past = world(pd.DataFrame({"shop": shops * 8, "rain": rng.integers(0, 2, 40).astype(float)}))

    def rewards(x, rows):
        return x["level"][..., 0] + x["wet"]

    return Case(past, model, {"arms": "shop"}, world, rewards, {"rain": 1.0}, "shop")


def confounded(rng):
    """A causal graph whose treatment is observed. The confounder is shown with the outcome."""

    def world(rows):
        loyal = rng.normal(0.5, 1, len(rows))
        rows = rows.assign(loyal=loyal, mail=rows.get("mail", rng.binomial(1, expit(loyal))))
        return rows.assign(buys=rng.binomial(1, expit(loyal + 0.6 * rows.mail - 1)))

    def model(rows):
        chosen = np.arange(len(rows)) < 80  # The later rows' treatment was set.
        with pm.Model() as model:
            loyal = pm.Normal("loyal", pm.Normal("m"), 1, observed=rows.loyal)
            mail, a, b = rows.mail.to_numpy(), pm.Normal("a"), pm.Normal("b", shape=3)
            if chosen.all():
                mail = pm.Bernoulli("mail", logit_p=a * loyal, observed=rows.mail)
            pm.Bernoulli("buys", logit_p=b[0] + b[1] * mail + b[2] * loyal, observed=rows.buys)
        return model

    def rewards(x, rows):
        b, loyal = x["b"][..., None], x["m"][..., None] + NODES
        return expit(b[:, 0] + b[:, 1] * np.array([[0], [1]]) + b[:, 2] * loyal) @ WEIGHTS

    past = world(pd.DataFrame(index=range(80)))
    return Case(past, model, {"arms": {"mail": [0, 1]}, "reward": "buys"}, world, rewards)


def meta_regression(rng):
    """Each study has a true effect of its own, and a known standard error."""

    def world(rows):
        return rows.assign(found=rng.normal(rng.normal(0.3 * rows.dose, 0.4), rows.error))

    def model(rows):
        with pm.Model() as model:
            b, dose = pm.Normal("b", shape=2), pm.Data("dose", rows.dose)
            z = pm.Normal("z", shape=len(rows))
            effect = b[0] + b[1] * dose + pm.HalfNormal("tau", 1) * z
            pm.Normal("found", effect, pm.Data("error", rows.error), observed=rows.found)
        return model

    past = world(pd.DataFrame({"dose": rng.uniform(0, 3, 30), "error": rng.uniform(0.2, 0.6, 30)}))

    def rewards(x, rows):
        return x["b"][:, 0] + x["b"][:, 1] * [0.5, 2.5]

    return Case(past, model, {"arms": {"dose": [0.5, 2.5]}}, world, rewards, {"error": 0.3})


def overdispersed_counts(rng):
    """A Poisson regression with a Normal effect for each observation."""

    def world(rows):
        return rows.assign(sold=rng.poisson(np.exp(rng.normal(3 - 0.5 * rows.price, 0.5))))

    def model(rows):
        with pm.Model() as model:
            b, price = pm.Normal("b", [3, 0], 1), pm.Data("price", rows.price)
            noise = pm.HalfNormal("s", 0.5) * pm.Normal("z", shape=price.shape)
            pm.Poisson("sold", pm.math.exp(b[0] + b[1] * price + noise), observed=rows.sold)
        return model

    prices = np.array([1.0, 2.0, 3.0])

    def rewards(x, rows):
        return prices * np.exp(x["b"][:, 0] + x["b"][:, 1] * prices + x["s"] ** 2 / 2)

    arguments = {"arms": {"price": prices}, "reward": lambda price, sold: price * sold}
    past = world(pd.DataFrame({"price": rng.uniform(1, 3, 40)}))
    return Case(past, model, arguments, world, rewards)


def rate_per_batch(rng):
    """Each batch has a Beta rate of its own, round a logistic curve."""

    def world(rows):
        mean = expit(rows.dose - 1)
        return rows.assign(cured=rng.binomial(20, rng.beta(12 * mean, 12 * (1 - mean))))

    def model(rows):
        with pm.Model() as model:
            b, k = pm.Normal("b", shape=2), pm.Gamma("k", 6, 0.5)
            mean = pm.math.sigmoid(b[0] + b[1] * pm.Data("dose", rows.dose))
            pm.Binomial("cured", 20, pm.Beta("rate", k * mean, k * (1 - mean)), observed=rows.cured)
        return model

    def rewards(x, rows):
        return expit(x["b"][:, 0] + x["b"][:, 1] * [0.5, 1.5])

    past = world(pd.DataFrame({"dose": rng.uniform(0, 2, 30)}))
    return Case(past, model, {"arms": {"dose": [0.5, 1.5]}, "reward": "rate"}, world, rewards)


def imputed_covariate(rng):
    """A tenth of the past rows lack the covariate."""

    def world(rows):
        age = rng.normal(1, 1, len(rows))
        return rows.assign(age=age, spent=rng.normal(3 + rows.offer + 0.5 * age, 0.5))

    def model(rows):
        with pm.Model() as model:
            age = pm.Normal("age", pm.Normal("m", 0, 2), 1, observed=rows.age.to_numpy())
            b = pm.Normal("b", 0, 5, shape=3)
            mean = b[0] + b[1] * pm.Data("offer", rows.offer) + b[2] * age
            pm.Normal("spent", mean, pm.HalfNormal("sigma"), observed=rows.spent)
        return model

    def rewards(x, rows):
        return x["b"][:, 0] + x["b"][:, 1] * [0, 1] + x["b"][:, 2] * x["m"]

    past = world(pd.DataFrame({"offer": rng.integers(0, 2, 50)}))
    past.loc[::10, "age"] = np.nan
    return Case(past, model, {"arms": {"offer": [0, 1]}, "reward": "spent"}, world, rewards)


def latent_class(rng):
    """Some rows are of a second kind, which a Bernoulli latent flags."""

    def world(rows):
        return rows.assign(y=rng.normal(rows.x + 3 * rng.binomial(1, 0.25, len(rows)), 0.7))

    def model(rows):
        with pm.Model() as model:
            x = pm.Data("x", rows.x)
            kind = pm.Bernoulli("kind", pm.Beta("share", 2, 4), shape=x.shape)
            mean = pm.Normal("slope", 1, 1) * x + pm.Normal("gap", 3, 0.5) * kind
            pm.Normal("y", mean, 0.7, observed=rows.y, shape=x.shape)
        return model

    def rewards(x, rows):
        return x["slope"] * [0.5, 2.0] + x["gap"] * x["share"]

    past = world(pd.DataFrame({"x": rng.uniform(0, 2, 30)}))
    return Case(past, model, {"arms": {"x": [0.5, 2.0]}}, world, rewards)


def marginalised_class(rng):
    """The same, after ``pymc_extras.marginalize``."""
    import pymc_extras

    return latent_class(rng)._replace(last_step=lambda x: pymc_extras.marginalize(x, ["kind"]))


def survival(rng):
    """Weibull lives. Those still running are in a Potential, and all is masked in NumPy."""

    def world(rows):
        life = np.exp(1 + 0.5 * rows.coat) * rng.weibull(1.5, len(rows))
        return rows.assign(
            life=np.minimum(life, 5), life_censored=np.where(life > 5, "right", "none")
        )

    def model(rows):
        coat, life = rows.coat.to_numpy(), rows.life.to_numpy()
        runs = (rows.life_censored == "right").to_numpy()
        with pm.Model() as model:
            b, k = pm.Normal("b", 0, 2, shape=2), pm.Gamma("k", 6, 4)
            pm.Weibull("life", k, pm.math.exp(b[0] + b[1] * coat[~runs]), observed=life[~runs])
            pm.Potential("running", -((life[runs] / pm.math.exp(b[0] + b[1] * coat[runs])) ** k))
        return model

    def rewards(x, rows):
        return np.exp(x["b"][:, 0] + x["b"][:, 1] * [0.2, 1.0]) * gamma(1 + 1 / x["k"])

    past = world(pd.DataFrame({"coat": rng.uniform(0, 1, 60)}))
    return Case(past, model, {"arms": {"coat": [0.2, 1.0]}, "data": past}, world, rewards)


def out_of_stock(rng):
    """A conjugate model of demand, whose new sales stop at a stock of 7."""

    def world(rows):
        demand = rng.poisson(np.where(rows.shelf == "top", 7.0, 6.0))
        is_out = (demand >= 7) & (len(rows) != 8)
        sides = np.where(is_out, "right", "none")
        return rows.assign(sold=np.where(is_out, 7, demand), sold_censored=sides)

    def model(rows):
        is_out, top = rows.sold_censored == "right", (rows.shelf == "top").to_numpy(int)
        with pm.Model(coords={"shelf": ["low", "top"]}) as model:
            rate = pm.Gamma("rate", 6, 1, dims="shelf")[top]
            if is_out.any():
                stock = np.where(is_out, 7, 1000)
                pm.Censored("sold", pm.Poisson.dist(rate), None, stock, observed=rows.sold)
            else:
                pm.Poisson("sold", rate, observed=rows.sold)
        return model

    past = world(pd.DataFrame({"shelf": ["low", "top"] * 4}))
    return Case(past, model, {"arms": "shelf"}, world, lambda x, _: x["rate"][..., 0], arm="shelf")


def adstock(rng):
    """Spending carries over for three weeks, and saturates. The reward looks that far ahead."""

    def response(spend, decay, lift):
        lagged = (np.r_[np.zeros(k), spend[: len(spend) - k]] for k in range(4))
        return 1 + lift * np.tanh(sum(decay**k * x for k, x in enumerate(lagged)))

    def world(rows):
        return rows.assign(sales=rng.normal(response(rows.spend.to_numpy(), 0.5, 2), 0.2))

    def model(rows):
        with pm.Model() as model:
            x, decay = pm.Data("spend", rows.spend), pm.Beta("decay", 2, 2)
            lagged = (pt.concatenate([pt.zeros(k), x[: x.shape[0] - k]]) for k in range(4))
            stock = sum(decay**k * x for k, x in enumerate(lagged))
            mean = 1 + pm.HalfNormal("lift", 2) * pt.tanh(stock)
            pm.Normal("sales", mean, pm.HalfNormal("sigma", 0.5), observed=rows.sales)
        return model

    def rewards(x, rows):
        before = rows.spend.to_numpy()
        paths = [np.r_[before, spend, [before[-1]] * 3] for spend in spends]
        sales = [response(path, x["decay"], x["lift"])[:, -4:].sum(axis=1) for path in paths]
        return np.column_stack([y - 1.5 * path[-4:].sum() for y, path in zip(sales, paths)])

    spends, past = [0.0, 0.4, 0.8], world(pd.DataFrame({"spend": rng.uniform(0, 1, 30)}))
    arguments = {"arms": {"spend": spends}, "reward": lambda sales, spend: sales - 1.5 * spend}
    return Case(past, model, arguments | {"lookahead": 3}, world, rewards)


def funnel(rng):
    """The clicks are typed in again, as the number of trials of the purchases."""

    def world(rows):
        clicks = rng.binomial(200, 0.2 + 0.1 * rows.bold)
        return rows.assign(clicks=clicks, buys=rng.binomial(clicks, 0.3 - 0.05 * rows.bold))

    def model(rows):
        with pm.Model() as model:
            bold, clicks = pm.Data("bold", rows.bold), rows.clicks.to_numpy()
            pm.Binomial("clicks", 200, pm.Beta("p", 1, 1, shape=2)[bold], observed=clicks)
            pm.Binomial("buys", clicks, pm.Beta("q", 1, 1, shape=2)[bold], observed=rows.buys)
        return model

    past, arguments = world(pd.DataFrame({"bold": [0, 1] * 3})), {"arms": {"bold": [0, 1]}}
    arguments["reward"] = "buys"
    return Case(past, model, arguments, world, lambda x, _: 200 * (x["p"] * x["q"])[..., 0])


TEXTBOOK = {
    x.__name__: x
    for x in (
        *(standardised, spline, two_groups, varying_intercepts, confounded, meta_regression),
        *(overdispersed_counts, rate_per_batch, imputed_covariate, latent_class),
        *(marginalised_class, survival, out_of_stock, adstock, funnel),
    )
}
ROW_LATENTS = ["meta_regression", "overdispersed_counts", "rate_per_batch", "latent_class"]
