"""Rows that a model has gained since its fit are told from what predicting leaves behind."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.model.leftovers import fill_value, placeholders
from pymc_arc.model.recorded import as_fitted, was_sampled

X, Y = np.arange(20.0) % 4, (np.arange(20) % 5 > 0) * 1.0  # Four of the outcomes are zeros.


def clicks(x, y):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b") * pm.Data("x", x), observed=pm.Data("seen", y))
    return model


def is_kept(x, y, recwarn):
    """Say whether a model's rows stand, in the face of a fit of X and Y."""
    model, fit = clicks(x, y), {"constant_data": xr.Dataset({"x": ("i", X), "seen": ("i", Y)})}
    found = as_fitted(model, fit)
    assert [x.category for x in recwarn] == [arc.SurpriseWarning] * (found is not model)
    assert_array_equal(found["seen"].get_value(), y if found is model else Y)
    return found is model


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("longer", [False, True])
@pytest.mark.parametrize("value", [0, 1])
def test_a_run_is_padding_once_its_chance_is_below_one_in_ten_thousand(
    value, longer, order, recwarn
):
    same, runs = (value == Y).sum(), np.arange(1, 999)
    chances = stats.betabinom.pmf(runs, runs, same + 0.5, 20 - same + 0.5)
    run = runs[chances >= 1e-4].max() + longer
    x, y = np.r_[X, np.full(run, 9.0)], np.r_[Y, np.full(run, value)]
    assert is_kept(x[::order], y[::order], recwarn) != longer


def test_a_row_that_the_fit_has_several_times_must_be_there_as_often(recwarn):
    assert not is_kept(np.r_[X[:-1], 9, 9][::-1], np.r_[Y[:-1], 0, 1][::-1], recwarn)


def test_outcomes_that_are_paired_with_other_inputs_are_other_rows(recwarn):
    assert not is_kept(np.sort(X), np.sort(Y), recwarn)


def test_only_an_array_that_is_all_one_filler_is_filled():
    assert [fill_value(np.array(x)) for x in ([0, 0], [1.0], [0, 1], [2, 2], [1e-12], [])] == [
        *(0, 1),
        *[None] * 4,
    ]


def test_each_outcome_is_judged_by_its_own_filler_and_rows():
    with pm.Model() as model:
        p = pm.Beta("p", 50, 1)
        pm.Bernoulli("likely", p, observed=pm.Data("ones", np.ones(6)))
        pm.Bernoulli("unlikely", p, observed=pm.Data("zeros", np.zeros(6)))
        pm.MvNormal("vector", p * np.ones(3), np.eye(3), observed=pm.Data("one", np.zeros((1, 3))))
    assert placeholders(model) == {"zeros": 0}


@pytest.mark.parametrize("name", ["lp", "logp"])
def test_the_samplers_density_has_jacobians_and_potentials_and_must_match_at_each_draw(name):
    with pm.Model() as model:
        top = pm.Exponential("top", 1)
        share = pm.Uniform("share", 0, top)
        pm.Potential("pull", -(share**2))
        pm.Normal("y", share, observed=pm.Data("seen", [0.3, 1.4]))
    top, u = np.random.default_rng(0).uniform(0.2, 0.9, (2, 2, 3))
    lp = -top + np.log(top) + np.log(u * (1 - u)) - (top * u) ** 2
    lp += stats.norm(top * u).logpdf(0.3) + stats.norm(top * u).logpdf(1.4)
    dims = "chain", "draw"
    posterior = xr.Dataset({"top": (dims, top), "share": (dims, top * u)})
    for error in (0, 0.01):
        noted = xr.Dataset({name: (dims, lp + np.array([0, 0, error]))})
        assert was_sampled(model, {"posterior": posterior, "sample_stats": noted}) == (not error)
