"""Outcomes that are known only as a bound, held against a posterior on a grid."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from tests import declare
from tests.declare import bandit

ROWS = pd.DataFrame(
    {"arm": "a", "y": [2, 4, 4, 1], "y_censored": ["none", "right", "right", "left"]}
)
GRID = np.linspace(0.002, 16, 4000)


def demand():
    pm.Poisson("y", pm.Gamma("rate", 4, 1, dims="arm"), dims="arm")


def level():
    pm.Normal("y", pm.Normal("rate", 4, 1, dims="arm"), 2, dims="arm")


def life():
    pm.Weibull("y", 2, pm.LogNormal("rate", 1, 0.4, dims="arm"), dims="arm")


# The prior of the unknown, and the outcome's law at each of its values.
LAWS = {
    demand: (stats.gamma(4), stats.poisson(GRID)),
    level: (stats.norm(4, 1), stats.norm(GRID, 2)),
    life: (stats.lognorm(0.4, scale=np.e), stats.weibull_min(2, scale=GRID)),
}


def likelihood(model, y, side):
    law = LAWS[model][1]
    if side == "none":
        return law.pmf(y) if model is demand else law.pdf(y)
    return law.cdf(y) if side == "left" else law.sf(y - (model is demand))


def check(found, model, rows, powers=1.0):
    terms = np.array([likelihood(model, *x) for x in zip(rows.y, rows.y_censored)])
    weights = LAWS[model][0].pdf(GRID) * (terms.T**powers).prod(axis=1)
    mean = np.average(LAWS[model][1].mean(), weights=weights)
    sd = np.average((LAWS[model][1].mean() - mean) ** 2, weights=weights) ** 0.5
    own = found.summary().loc["a"]
    assert_allclose([own["mean"], own["sd"]], [mean, sd], atol=0.1 * sd)


@cache
def _built(model, method):
    return bandit(model, 2, method=method)


def fresh(model=demand, method="auto"):
    return _built(model, method).copy()


@pytest.mark.parametrize(
    "method", ["auto", "moment", pytest.param("sampling", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "model", [demand, *(pytest.param(x, marks=pytest.mark.slow) for x in (level, life))]
)
@pytest.mark.mostly_slow
def test_a_censored_outcome_on_any_declaration(model, method, tmp_path):
    found = fresh(model, method)
    for row in ROWS.drop(columns="arm").to_dict("records"):
        found.update(found.choose(available=["a"]), row)
    check(found, model, ROWS)
    assert found.method == ("moment" if method == "moment" else "sampling")
    found.save(tmp_path / "state")
    assert fresh(model, method).restore(tmp_path / "state").summary().equals(found.summary())
    (twin := fresh(model, method)).update_many(found.history)
    check(twin, model, ROWS)


def test_the_model_and_the_likelihoods_that_are_handed_out():
    (found := fresh()).update_many(ROWS)
    assert found.history["y_censored"].equals(ROWS["y_censored"])
    assert "some outcomes are censored" in found.explain()
    fit = found.posterior(3, log_likelihood=True)
    law = stats.poisson(rate := fit["posterior"]["rate"].values[0, 0, 0])
    expected = np.log([law.pmf(2), law.sf(3), law.sf(3), law.cdf(1)])
    assert_allclose(fit["log_likelihood"]["y"].values[0, 0], expected)
    model = found.to_model()
    [found] = evaluate(model.datalogp, given={model.value_vars[0]: np.log([rate, 1.0])})
    assert_allclose(found, expected.sum())


def test_a_bound_is_revised_as_more_is_known():
    found, known = fresh(), pd.DataFrame({"y": [6], "y_censored": "none"})
    found.update(decision := found.choose(available=["a"]), {"y": 3, "y_censored": "right"})
    found.revise(decision, 6)
    check(found, demand, known)
    found.revise(decision, {"y_censored": "right"})
    check(found, demand, bound := known.assign(y_censored="right"))
    found.update_many(bound.assign(id=decision.id), ids="id")
    with pytest.raises(ValueError, match="already has the outcome"):
        found.update_many(known.assign(id=decision.id), ids="id")
    found.update_many(known.assign(id=decision.id), ids="id", revise=True)
    check(found, demand, known)
    found.update_many(ROWS.assign(day=range(4)), key="day")
    found.update_many(ROWS[["arm", "y"]].assign(day=range(4)), key="day")
    check(found, demand, pd.concat([known, ROWS.assign(y_censored="none")]))


def test_weights_and_forgetting():
    found = bandit(demand, 2, drift=arc.Forgetting(half_life=2))
    found.update_many(ROWS.assign(n=3), weights="n", rounds=2)
    check(found, demand, ROWS, 3 * 0.5)


def test_another_process_follows(tmp_path):
    first, second = (fresh().connect(f"sqlite:///{tmp_path}/state.db") for _ in range(2))
    first.update_many(ROWS)
    check(second, demand, ROWS)
    check(fresh().connect(f"sqlite:///{tmp_path}/state.db"), demand, ROWS)


def test_pending_decisions_at_a_context_outlast_the_change_of_route():
    found = bandit(declare.contextual)
    waiting = found.choose_many(3, {"x": 1.0})
    found.update(waiting[0], {"y": 0.0, "y_censored": "right"})
    assert_allclose(found.scores({"x": 1.0})["expected_reward"].max(), np.pi**-0.5, atol=0.03)
    assert len(found.pending) == 2


def test_linear_drift_takes_a_gaussian():
    found = bandit(declare.gaussian, drift=arc.LinearDrift(1.0, 0.0))
    found.update("a", {"y": 0.0, "y_censored": "right"})
    assert_allclose(found.summary()["mean"], [np.pi**-0.5, 0, 0], atol=0.03)


def test_the_conjugate_route_refuses_and_auto_serves():
    found = fresh(demand, "conjugate")
    found.update_many(ROWS.head(1))
    with pytest.raises(ValueError, match="method='auto'.*`history`"):
        found.update_many(ROWS.tail(3))
    (other := fresh()).update_many(found.history)
    other.update_many(ROWS.tail(3))
    check(other, demand, ROWS)


@pytest.mark.slow
def test_a_bound_of_an_outcome_that_the_model_censors():
    def stocked():
        pm.Censored("y", pm.Normal.dist(pm.Normal("m", dims="arm")), None, 0, dims="arm")

    found = bandit(stocked, reward="m", method="moment")
    found.update_many({"arm": ["a", "b"], "y": [0.0, 0.0], "y_censored": ["right", "left"]})
    assert_allclose(found.summary()["mean"], [np.pi**-0.5, 0, 0], atol=0.04)


def test_a_column_of_sides_under_another_name_is_warned_of():
    with pytest.warns(arc.SurpriseWarning, match="'censored' is ignored.*'y_censored'"):
        fresh().update_many(ROWS.rename(columns={"y_censored": "censored"}))


@pytest.mark.slow
@pytest.mark.both_versions
def test_bambi_takes_the_sides_of_a_column_whose_logarithm_it_models():
    bmb = pytest.importorskip("bambi")
    past = pd.DataFrame({"price": [5, 10] * 2, "spend": 1.0})
    priors = {"C(price)": bmb.Prior("Normal", mu=0, sigma=2), "sigma": 1.0}
    model = bmb.Model("log(spend) ~ 0 + C(price)", past, priors=priors, auto_scale=False)
    found = arc.Bandit(
        model, "price", reward=lambda price, mu: price * mu, method="moment", random_seed=0
    )
    found.update_many({"price": [10], "spend": [1.0], "spend_censored": ["right"]})
    variance = 1 / 2.25
    lift = variance * (2 / np.pi / (1 + variance)) ** 0.5
    assert_allclose(found.summary()["mean"], [0, 10 * lift], atol=0.3)


@pytest.mark.slow
def test_what_cannot_be_censored():
    found = fresh()
    for side in ("Right", 1, True):
        with pytest.raises(ValueError, match="must be 'left'"):
            found.update("a", {"y": 1, "y_censored": side})
    with pytest.raises(ValueError, match="in a total.*`weights`"):
        found.update_many(ROWS.assign(n=2), totals="n")
    assert found.history.empty and found.method == "conjugate"
    skewed = bandit(lambda: pm.SkewNormal("y", mu=pm.Normal("m", dims="arm"), dims="arm"))
    with pytest.raises(ValueError, match="has no `logcdf`"):
        skewed.update("a", {"y": 1, "y_censored": "left"})


@pytest.mark.slow
def test_a_latent_that_takes_quadrature_is_refused_and_a_negative_binomial_serves():
    def declared(outcome):
        with pm.Model() as model:
            outcome(pm.Gamma("rate", 40, 10) * pm.Data("x", np.ones(2)))
        return arc.Bandit(model, {"x": [1.0, 2.0]}, outcome="y", method="moment", random_seed=0)

    row = {"y": 12, "y_censored": "right"}
    noisy = declared(lambda mu: pm.Poisson("y", mu * pm.LogNormal("e", 0, 0.5, shape=2)))
    with pytest.raises(ValueError, match=r"own \['e'\] by quadrature.*NegativeBinomial"):
        noisy.update(0, row)
    (found := declared(lambda mu: pm.NegativeBinomial("y", mu, 4))).update(0, row)
    weights = stats.gamma.pdf(GRID, 40, scale=0.1) * stats.nbinom.sf(11, 4, 4 / (4 + GRID))
    assert_allclose(found.summary()["mean"][0], np.average(GRID, weights=weights), atol=0.06)


@pytest.mark.parametrize("mark", ["up", "ended"])
@pytest.mark.mostly_slow
def test_data_that_mark_the_censored_rows_are_no_context(mark):
    hours, ended = np.array([0.5, 2.0, 1.0, 2.0, 0.2, 0.7]), np.array([1, 0, 1, 0, 1, 1])
    with pm.Model() as model:
        life = pm.Exponential.dist(pm.Gamma("rate", 9, 9) * pm.Data("x", np.ones(6)))
        seen = pm.Data("hours", hours)
        if mark == "up":
            upper = pm.Data("up", np.where(ended, np.inf, hours))
        else:
            upper = pm.math.switch(pm.Data("ended", ended), np.inf, seen)
        pm.Censored("t", life, None, upper, observed=seen)
    options = {"arms": {"x": [1.0, 2.0]}, "method": "moment", "random_seed": 0}
    if mark == "up":
        with pytest.raises(arc.ModelError, match="Leave it out.*'t_censored'"):
            arc.Bandit(model, context={"up": np.inf}, **options)
    found, row = arc.Bandit(model, **options), {"x": 2.0, "t": 3.0, mark: 3.0 * (mark == "up")}
    with pytest.warns(arc.SurpriseWarning, match=f"'{mark}' is ignored.*'t_censored'"):
        found.copy().update_many(row)
    found.update_many(row | {"t_censored": "right"})
    assert_allclose(found.summary()["mean"], (15 + hours.sum()) / 12 / np.array([1, 2]), rtol=0.03)


@pytest.mark.parametrize("form", ["Potential", pytest.param("Censored", marks=pytest.mark.slow)])
def test_past_rows_that_were_censored(form):
    hours, runs = np.array([0.5, 2.0, 1.0, 2.0, 0.2, 0.7]), np.array([0, 1, 0, 1, 0, 0], bool)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 9, 9) * pm.Data("x", np.ones(6))
        if form == "Potential":
            pm.Exponential("t", rate[~runs], observed=hours[~runs])
            pm.Potential("running", -rate[runs] * hours[runs])
        else:
            pm.Censored(
                "t", pm.Exponential.dist(rate), None, np.where(runs, hours, np.inf), observed=hours
            )
    found = arc.Bandit(model, {"x": [1.0, 2.0]}, method="moment", random_seed=0)
    found.update(1, {"t": 3.0, "t_censored": "right"})
    assert_allclose(found.summary()["mean"], (15 + hours.sum()) / 12 / np.array([1, 2]), rtol=0.03)
