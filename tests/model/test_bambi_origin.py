"""What is read from a Bambi model, against design rows and conversions that are made by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.model.bambi import BambiOrigin, is_centred_inside
from pymc_arc.model.bambi.response import name_for_totals
from pymc_arc.model.bambi.terms import agree
from pymc_arc.model.source import Source
from tests.families import gaussian_posterior
from tests.model.test_bambi import bmb, pytestmark, rows  # noqa: F401

PAST = rows(25)


def made(origin, word, **columns):
    """Return the array with a word in its name, at new rows."""
    parts = [x for each in origin.read(origin.model, ()).parts.values() for x in each]
    [part] = [x for x in parts if word in (x.name or "")]
    return part.feature.compute({name: np.array(x) for name, x in columns.items()})


def test_the_posterior_is_that_of_a_centred_regression_on_the_complete_rows():
    def design(x):
        flags = np.c_[x.variant == "a", x.variant == "b"]
        return np.c_[flags, x.age, flags * x[["age"]].to_numpy(), x.shop == 7, x.shop == 9]

    past = PAST.assign(variant=pd.Categorical(PAST.variant, list("cab"), ordered=True))
    past.loc[3, "age"], past.loc[5, "unused"] = np.nan, np.nan
    priors = {x: bmb.Prior("Normal", mu=0, sigma=1) for x in ("Intercept", "common")}
    formula = "log(y) ~ variant * age + C(shop) + offset(hours)"
    model = bmb.Model(formula, past, priors=priors | {"sigma": 0.5}, auto_scale=False, dropna=True)
    found = arc.Bandit(model, ("shop", "variant"), random_seed=0)
    found.update_many(more := rows(4, seed=1))
    summary = found.summary({"age": 70, "hours": 0.5})
    assert summary.index.tolist() == [(shop, x) for shop in (3, 7, 9) for x in "cab"]
    new = pd.DataFrame(summary.index.tolist(), columns=["shop", "variant"]).assign(age=70)
    both, centre = pd.concat([PAST.drop(3), more]), design(PAST.drop(3)).mean(axis=0)
    x, at = (np.c_[np.ones(len(y)), design(y) - centre] for y in (both, new))
    b, cov = gaussian_posterior(np.zeros(8), np.eye(8), x, np.log(both.y) - both.hours, 0.5)
    assert_allclose(summary["mean"], at @ b + 0.5, rtol=1e-6)
    assert_allclose(summary["sd"], np.sqrt(np.diag(at @ cov @ at.T)), rtol=1e-6)


def test_a_fit_is_converted_for_each_parameter_and_back_again():
    formula = bmb.Formula("y ~ age + variant + hours + (1 | region)", "sigma ~ n")
    model = bmb.Model(formula, PAST)
    model.set_alias({"mu": {"hours": "time", "sigma": "tau"}})
    origin, rng = BambiOrigin(model), np.random.default_rng(0)
    scalars = "Intercept", "age", "time", "sigma_Intercept", "sigma_n", "1|region_tau"
    fit = xr.Dataset({x: (("chain", "draw"), rng.uniform(1, 2, (2, 3))) for x in scalars})
    fit["variant"] = ("variant_dim", "chain", "draw"), rng.normal(size=(2, 2, 3))
    fit["1|region"] = ("chain", "draw", "region__factor_dim"), rng.normal(size=(2, 3, 4))
    inside = origin.imported(fit)
    shift = fit["age"] * PAST.age.mean() + fit["time"] * PAST.hours.mean()
    shift += sum(fit["variant"][i] * (PAST.variant == x).mean() for i, x in enumerate("bc"))
    assert_allclose(inside["Intercept"], fit["Intercept"] + shift)
    shift = fit["sigma_n"] * PAST.n.mean()
    assert_allclose(inside["sigma_Intercept"], fit["sigma_Intercept"] + shift)
    assert_allclose(inside["1|region_offset"] * fit["1|region_tau"], fit["1|region"])
    back = origin.exported(inside)
    for name in scalars:
        assert_allclose(back[name], fit[name])


def test_only_a_design_that_is_wholly_centred_is_taken_for_bambis():
    past = PAST.assign(age=PAST.age - PAST.age.mean())
    for is_centred in True, False:
        model = bmb.Model("y ~ age + hours", past, center_predictors=is_centred)
        model.build()
        assert is_centred_inside(Source(model.backend.model)) == is_centred


def test_a_computed_group_computed_trials_and_a_flag_at_new_rows():
    flags = "binary(shop) + binary(hours > 2, True)"
    formula = f"p(k, 2 * n) ~ 0 + {flags} + (0 + age | np.floor(hours))"
    origin = BambiOrigin(bmb.Model(formula, PAST, "binomial"))
    new = {"hours": [2.5, 1.5, 9.5], "age": [30.0, 40.0, 50.0], "n": [4.0, 7.0, 1.0]}
    assert made(origin, "group of", **new)[:2].tolist() == [1, 0]
    assert_allclose(made(origin, "term", **new), [30, 40, np.nan])
    assert made(origin, "trials", **new).tolist() == [8, 14, 2]
    assert origin.counts == {"n"}
    with pytest.raises(ValueError, match="must be a whole number"):
        made(origin, "trials", n=[4, 1.25])
    design = made(origin, "design", **new, shop=[9.0, 3.0, 7.0])
    assert design.tolist() == [[0, 1], [1, 0], [0, 1]]


def test_every_label_but_the_success_counts_as_0():
    origin = BambiOrigin(bmb.Model("region['north'] ~ age", PAST, "bernoulli"))
    codes = origin.levels["region"].encode(PAST.region.to_numpy(), "region", range(25))
    assert codes.tolist() == (PAST.region == "north").tolist()
    assert origin.is_unused("hours") and not origin.is_unused("age")


def test_labels_that_are_numbers_are_not_taken_for_positions():
    past = PAST.assign(stars=pd.Categorical(PAST.stars, [4, 1, 3, 2], ordered=True))
    levels = BambiOrigin(bmb.Model("stars ~ age", past, "categorical")).levels["stars"]
    assert levels.encode(np.array([1, 2, 3, 4]), "stars", range(4)).tolist() == [1, 3, 2, 0]


def test_the_total_takes_no_name_that_means_something_else():
    totals, frame = np.array([3, 5]), pd.DataFrame({"total": [3, 5], "total_": [3, 6]})
    assert name_for_totals(totals, frame, []) == "total"
    assert name_for_totals(totals, frame, ["total"]) == "total__"
    assert name_for_totals(totals + 1, frame[["total"]], []) == "total_"


def test_tables_agree_up_to_rounding_in_the_units_of_each_column():
    table, eps = np.array([[1e9, 1e-9], [3e9, 0], [np.nan, 4e-9], [np.inf, 2e-9]]), 2.0**-52
    assert agree(table - [1, 1e-18], table, eps)
    assert not agree(table - [0, 1e-13], table, eps) and agree(table - [0, 1e-13], table, 2.0**-23)
    assert not agree(table - [1e3, 0], table, eps)
    assert not agree(np.nan_to_num(table, posinf=np.inf), table, eps)
    assert not agree(table[:, :1], table, eps)
