"""A model that was last used to predict gets back the data that its fit records."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.model.recorded import as_fitted
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 4, 40)
Y = RNG.normal(10 + 3 * X, 1)
GRID, DAYS = np.linspace(0, 4, 25), pd.date_range("2024-01-01", periods=90)


def exact(x=X, y=Y):
    return gaussian_posterior(np.zeros(2), 400 * np.eye(2), np.c_[x**0, x], y, 1.0)


def line(x=X, y=Y, name="", dims=None, held=True):
    with pm.Model(name, coords={"day": DAYS[: len(x)]}) as model:
        x, b = pm.Data("x", x, dims=dims), pm.Normal("b", 0, 20, shape=2)
        seen = pm.Data("seen", y, dims=dims) if held else y
        pm.Normal("y", b[0] + b[1] * x, 1, observed=seen, dims=dims)
    return model


def fit_of(model, x=X, y=Y):
    """Exact draws, with the record of the data that PyMC itself writes."""
    b = np.random.default_rng(0).multivariate_normal(*exact(x, y), 1000)
    name = model.name_for("b")
    record = pm.to_inference_data(prior={"other": b[None]}, model=model)
    lp = stats.norm(0, 20).logpdf(b).sum(1) + stats.norm(b @ [x**0, x]).logpdf(y).sum(1)
    return {
        "posterior": xr.Dataset({name: (("chain", "draw", "k"), b[None])}),
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), lp[None])}),
        "constant_data": xr.Dataset(record["constant_data"].data_vars),
        "observed_data": xr.Dataset(record["observed_data"].data_vars),
    }


def predict_at(model, x, y):
    given = {"x": x} if y is None else {"x": x, "seen": y}
    pm.set_data(given, model, coords={"day": DAYS[-len(x) :]})


def assert_learnt(model, idata, x=X, y=Y):
    bandit = arc.Bandit(model, {"x": [1.0, 3.0]}, idata=idata, random_seed=0)
    assert_allclose(bandit.summary()["mean"], exact(x, y)[0] @ [[1, 1], [1, 3]])


LEFT = {
    "zeros": (GRID, np.zeros(25)),
    "as many rows": (X[::-1], np.ones(40)),
    "a test set": (GRID, 9 + 3 * GRID),
    "a forecast": (np.append(X, GRID), np.append(Y, np.zeros(25))),
    "inputs alone": (X + 1, Y),
}


@pytest.mark.parametrize("left", LEFT)
@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.slow), {"name": "shop", "dims": "day"}]
)
@pytest.mark.mostly_slow
def test_the_fits_data_are_taken(left, options):
    model = line(**options)
    fit = fit_of(model)
    predict_at(model, *LEFT[left])
    with pytest.warns(arc.SurpriseWarning, match="records other values of .*x'"):
        assert_learnt(model, fit)
    assert_array_equal(model["x"].get_value(), LEFT[left][0])


def test_coords_come_back_whatever_the_order_and_dtype_of_the_record():
    design = np.c_[X**0, X]
    with pm.Model(coords={"day": DAYS[:40], "term": ["one", "x"]}) as model:
        x, sd = pm.Data("x", design, dims=("day", "term")), pm.Data("sd", 1.0)
        b = pm.Normal("b", 0, 20, dims="term")
        pm.Normal("y", x @ b, sd, observed=pm.Data("seen", Y, dims="day"), dims="day")
        pm.Deterministic("gain", x @ b * pm.Data("margin", 1.0) - pm.Data("cost", X, dims="day"))
    fit = fit_of(model)
    fit["constant_data"] = fit["constant_data"].astype("float32").transpose().isel(term=[1, 0])
    model.set_data("margin", 2.0)
    assert as_fitted(model, fit) is model
    new = {"x": design[:5], "seen": np.zeros(5), "cost": np.ones(5)}
    pm.set_data(new, model, coords={"day": DAYS[-5:]})
    with pytest.warns(arc.SurpriseWarning):
        found = as_fitted(model, fit)
    assert found.coords == {"day": tuple(DAYS[:40]), "term": ("one", "x")}
    assert_allclose(found["x"].get_value(), design, rtol=1e-6)
    assert_allclose(found["cost"].get_value(), X, rtol=1e-6)
    assert found["margin"].get_value() == 2


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("rows", [slice(30), slice(10, None)])
def test_a_stale_fit_is_set_aside(held, rows):
    fit = fit_of(line(X[rows], Y[rows], held=held), X[rows], Y[rows])
    with pytest.warns(arc.AccuracyWarning, match="observed other values"):
        assert_learnt(line(held=held), fit)


def test_with_no_fit_the_models_data_stay():
    model = line()
    predict_at(model, *LEFT["a test set"])
    assert_learnt(model, None, *LEFT["a test set"])


def test_rows_in_another_order_are_the_same_data():
    assert_learnt(line(X[::-1], Y[::-1]), fit_of(line()))


@pytest.mark.parametrize("left", LEFT)
@pytest.mark.mostly_slow
def test_a_record_that_predicting_wrote_over_is_not_taken(left):
    record = fit_of(line(*LEFT[left]))
    fit = fit_of(line()) | {name: record[name] for name in ("constant_data", "observed_data")}
    assert_learnt(line(), fit)


@pytest.mark.parametrize("absent", ["constant_data", "observed_data"])
def test_half_a_record_is_not_enough(absent):
    fit = fit_of(line())
    fit["constant_data"] = fit["constant_data"][["x"]]
    del fit[absent]
    with pytest.warns(arc.SurpriseWarning, match="'seen' is 0 in every row"):
        as_fitted(line(*LEFT["zeros"]), fit)


@pytest.mark.parametrize("value", [0.0, 1.0, np.nan])
def test_a_placeholder_is_warned_of_until_the_past_is_set_again(value):
    model = line(GRID, GRID)
    model["seen"].set_value(np.full(25, value))
    with pytest.warns(arc.SurpriseWarning, match="'seen' is .* placeholder.*pm.set_data"):
        as_fitted(model, None)
    predict_at(model, X, Y)
    assert_learnt(model, None)


@pytest.mark.parametrize(
    ("outcome", "rows", "is_real"),
    [
        (lambda **y: pm.Bernoulli("y", pm.Beta("p", 1, 30), **y), 20, True),
        (lambda **y: pm.Bernoulli("y", pm.Beta("p", 1, 1), **y), 20, True),
        (lambda **y: pm.Bernoulli("y", pm.Beta("p", 5, 5), **y), 50, False),
        (lambda **y: pm.Poisson("y", pm.Gamma("rate", 4, 1), **y), 10, False),
        (lambda **y: pm.Poisson("y", pm.HalfFlat("rate"), **y), 10, True),
        (lambda **y: pm.HurdleGamma("y", pm.Beta("p", 1, 20), 2, 1, **y), 10, True),
        (lambda **y: pm.Normal("y", pm.Flat("mu"), **y), 10, False),
        (lambda **y: pm.Normal("y", pm.Normal("mu"), **y), 1, True),
    ],
)
def test_zeros_may_be_real(outcome, rows, is_real, recwarn):
    with pm.Model() as model:
        outcome(observed=pm.Data("seen", np.zeros(rows)))
    assert as_fitted(model, None) is model
    assert [x.category for x in recwarn] == [arc.SurpriseWarning] * (not is_real)


@pytest.mark.parametrize("rows", [1, 25])
@pytest.mark.parametrize("dims", [pytest.param(None, marks=pytest.mark.slow), "day"])
@pytest.mark.mostly_slow
def test_inputs_left_at_a_grid_are_named(rows, dims):
    model = line(dims=dims, held=False)
    fit = fit_of(model)
    predict_at(model, GRID[:rows], None)
    with pytest.raises(arc.ModelError, match=f"'x' has length {rows}.* set the past inputs again"):
        as_fitted(model, None)
    with pytest.warns(arc.SurpriseWarning):
        assert_learnt(model, fit)
    predict_at(model, X, None)
    assert_learnt(model, None)


def test_data_of_other_lengths_may_belong_there():
    with pm.Model() as model:
        by_column, pooled = pm.Data("by_column", [1.0, 2.0]), pm.Data("pooled", [3.0])
        mean = pm.Flat("a", shape=3)[pm.Data("group", np.arange(40) % 3)] * pooled.sum()
        pm.Normal("y", mean[:, None] * by_column, observed=np.c_[X, Y])
    assert as_fitted(model, None) is model
    model.set_data("group", [0, 1, 2])
    with pytest.raises(arc.ModelError, match=r"The pm\.Data 'group' has length 3, but 'y'"):
        as_fitted(model, None)


@pytest.mark.slow
@pytest.mark.parametrize("dimensional", [False, True])
def test_after_pymcs_own_fit_and_predictions(dimensional):
    import pymc.dims

    kit = pymc.dims if dimensional else pm
    with pm.Model(coords={"day": DAYS[:40]}) as model:
        mean = kit.Normal("a", 0, 20) + kit.HalfNormal("b", 20) * kit.Data("x", X, dims=("day",))
        kit.Normal("y", mean, 1, observed=kit.Data("seen", Y, dims=("day",)), dims=("day",))
        quiet = {"random_seed": 0, "progressbar": False}
        fit = pm.sample(100, tune=200, chains=1, compute_convergence_checks=False, **quiet)
        predict_at(model, GRID, np.zeros(25))
        with pytest.warns(arc.SurpriseWarning, match="placeholder"):
            as_fitted(model, None)
        pm.sample_posterior_predictive(fit, predictions=True, extend_inferencedata=True, **quiet)
        with pytest.warns(arc.SurpriseWarning, match="takes the fit's"):
            assert_array_equal(as_fitted(model, fit)["seen"].get_value(), Y)
        predict_at(model, GRID, 9 + 3 * GRID)
        pm.sample_posterior_predictive(fit, extend_inferencedata=True, **quiet)
        pm.set_data({"x": X, "seen": Y}, coords={"day": DAYS[:40]})
    assert as_fitted(model, fit) is model
    predict_at(model, GRID, None)
    with pytest.raises(arc.ModelError, match="'x' has length 25"):
        as_fitted(model, None)
