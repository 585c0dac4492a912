"""Which of a fit's data come back, and in which order, where a model has several."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_arc as arc
from pymc_arc.model.leftovers import placeholders
from pymc_arc.model.recorded import as_fitted, was_sampled

X, Y, W = np.array([0.5, -1.0, 2.0]), np.array([1.0, 4.0, 2.0]), np.arange(6.0).reshape(2, 3)


def left_by_predicting():
    coords = {"row": ["p", "q"], "u": ["b", "a"], "v": ["z", "x", "y"]}
    with pm.Model(coords=coords) as model:
        x, w = pm.Data("x", [7.0, 8.0], dims="row"), pm.Data("w", 0 * W, dims=("u", "v"))
        b = pm.Normal("b")
        pm.Potential("pull", -b * w.sum())
        pm.Data("beside", [1.0, 2.0], dims="row"), pm.Data("apart", np.ones(5))
        seen = pm.Data("seen", [0.3, 0.4], dims="row")
        pm.Normal("y", b * x, pm.Data("scale", 9.0), observed=seen, dims="row")
    return model


def fit(**changed):
    data = {"x": ("row", X), "beside": ("row", -X), "apart": ("i", np.zeros(5))}
    data |= {"scale": ("j", [2.0]), "w": (("v", "u"), W[::-1, [1, 2, 0]].T)}
    coords = {"row": [5, 3, 4], "u": ["a", "b"], "v": ["x", "y", "z"]}
    return {
        "constant_data": xr.Dataset(data | changed, coords),
        "observed_data": xr.Dataset({"y": ("row", Y)}, {"row": coords["row"]}),
    }


def test_all_that_was_fitted_or_shares_its_rows_comes_back_in_the_models_order():
    model = left_by_predicting()
    with pytest.warns(arc.SurpriseWarning, match="leave out `idata`.$"):
        found = as_fitted(model, fit())
    expected = {"x": X, "seen": Y, "w": W, "scale": 2, "beside": -X, "apart": np.ones(5)}
    for name, value in expected.items():
        assert_array_equal(found[name].get_value(), value)
    assert found.coords["row"] == (5, 3, 4) and found.coords["v"] == ("z", "x", "y")
    assert model["x"].get_value().tolist() == [7, 8] and model.coords["row"] == ("p", "q")


def test_a_record_that_a_datum_cannot_hold_is_left_out_and_named():
    with pytest.warns(arc.SurpriseWarning, match=r"does not record \['scale'\]"):
        found = as_fitted(left_by_predicting(), fit(scale=("j", [2.0, 3.0])))
    assert found["scale"].get_value() == 9


def test_a_fraction_is_not_put_into_whole_numbers():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.array([1, 2, 3])), observed=Y)
    assert as_fitted(model, {"constant_data": xr.Dataset({"x": ("i", X)})}) is model


def test_a_fit_in_which_any_outcome_differs_is_of_another_model():
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", 2 * X)
        pm.Normal("first", mean, observed=Y), pm.Normal("second", mean, observed=-Y)
    for observed in {"first": ("i", Y), "second": ("i", Y)}, {"first": ("i", Y)}:
        record = {
            "constant_data": xr.Dataset({"x": ("i", X)}),
            "observed_data": xr.Dataset(observed),
        }
        assert as_fitted(model, record) is model


def test_outcomes_that_were_added_along_a_later_axis_stay_unless_they_are_gaps():
    def held(added):
        with pm.Model() as model:
            seen = pm.Data("seen", np.c_[W, W[:, :1]])
            pm.Normal("y", pm.Normal("b"), observed=seen, shape=seen.shape)
        seen.set_value(np.c_[W, added])
        return as_fitted(model, {"constant_data": xr.Dataset({"seen": (("i", "j"), W)})})["seen"]

    assert held([7.0, 8.0]).get_value().shape == (2, 4)
    with pytest.warns(arc.SurpriseWarning, match="takes the fit's"):
        assert_array_equal(held([np.nan, np.nan]).get_value(), W)


def test_a_fit_with_no_density_or_without_any_unknown_was_not_sampled_from_the_model():
    with pm.Model() as model:
        pm.Flat("a"), pm.Flat("b")
    zeros = ("chain", "draw"), np.zeros((1, 2))
    both, noted = xr.Dataset({"a": zeros, "b": zeros}), xr.Dataset({"lp": zeros})
    assert was_sampled(model, {"posterior": both, "sample_stats": noted})
    assert not was_sampled(model, {"posterior": both[["a"]], "sample_stats": noted})
    assert not was_sampled(model, {"posterior": both})


def test_under_a_prior_with_no_draws_only_counts_may_all_be_alike():
    with pm.Model() as model:
        b, counts, reals = pm.HalfFlat("b"), pm.Data("counts", [1, 1]), pm.Data("reals", [1.0, 1])
        pm.Poisson("first", b, observed=counts)
        pm.Normal("second", b * pm.Data("x", [1.0, 1]), observed=reals)
    assert placeholders(model) == {"reals": 1}
