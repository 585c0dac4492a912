"""Draws go into and out of a fit under their own names and labels."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.model.fits import PosteriorWriter, constant_data, read_fit
from pymc_arc.model.leftovers import placeholders, row_mismatch
from pymc_arc.model.observations import Rows
from pymc_arc.model.pointwise import pointwise
from pymc_arc.model.values import as_numbers, generator, real_number, whole_number
from tests.model.problems import problem_of

COORDS = {"arm": ["c", "a", "b"], "day": [7, 5, 6]}
RNG = np.random.default_rng(0)
EFFECT, SCALE = RNG.normal(size=(2, 4, 3, 3)), RNG.uniform(1, 2, (2, 4))
BY_DAY = np.array([1.0, 2.0, 4.0])


@pytest.fixture(scope="module")
def problem():
    with pm.Model(coords=COORDS) as model:
        effect, scale = pm.Normal("effect", dims=("arm", "day")), pm.HalfNormal("scale")
        pm.Deterministic("idle", pm.Normal("spare") + scale)
        mean = pm.Deterministic("mean", effect @ pm.Data("w", BY_DAY, dims="day"), dims="arm")
        pm.Deterministic("gaps", mean[:, None] - mean, dims=("arm", "arm"))
        pm.Normal("y", mean, scale, dims="arm")
    return problem_of(model)


def fit():
    draws = {"effect": (("chain", "draw", *COORDS), EFFECT), "scale": (("chain", "draw"), SCALE)}
    return xr.Dataset(draws, COORDS)


def test_a_fits_axes_and_labels_are_put_in_the_models_order(problem):
    mixed = fit().isel(arm=[1, 2, 0], day=[2, 0, 1]).transpose("day", "draw", "arm", "chain")
    effect, scale = read_fit(problem, {"posterior": mixed})
    assert_array_equal(effect, EFFECT.reshape(8, 3, 3))
    assert_array_equal(scale, SCALE.ravel())


def test_a_fit_with_one_other_label_or_one_bad_draw_is_refused(problem):
    for posterior, message in [
        (fit().assign_coords(day=[7, 5, 8]), "different labels for 'day'"),
        (fit().where(fit()["effect"] != EFFECT.max()), "'effect' that are not finite"),
        (fit().isel(day=[0, 1]), r"shape \(3, 2\)"),
        (fit().isel(chain=0), "lacks the dims"),
    ]:
        with pytest.raises(arc.ModelError, match=message):
            read_fit(problem, {"posterior": posterior})


def test_each_draw_is_written_with_the_deterministics_that_it_gives(problem):
    written = PosteriorWriter(problem)([EFFECT[0], SCALE[0]])
    assert set(written) == {"effect", "scale", "mean", "gaps"} and problem.ignored == ["spare"]
    mean = EFFECT[0] @ BY_DAY
    assert_allclose(written["effect"].sel(arm="a", day=7)[0], EFFECT[0, :, 1, 0])
    assert_allclose(written["mean"].sel(arm="c")[0], mean[:, 0])
    assert_allclose(written["gaps"].sel(arm="b")[0], mean[:, [2]] - mean)
    assert constant_data(problem.source.model)["w"].sel(day=5) == 2


def test_each_outcomes_likelihood_is_of_its_own_past_and_its_own_pulls():
    rng = np.random.default_rng(1)
    past = np.array([[0.3, 0.9], [-1.0, 0.2]])
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        mu = pm.Normal("mu", dims="arm")
        first = pm.Normal("y", mu, 2, observed=past[0], dims="arm")
        pm.Normal("y2", 3 * first - mu, 0.5, observed=past[1], dims="arm")
    found = problem_of(model, outcome=["y", "y2"], reward="y")
    arm, pulls = np.array([1, 1, 0]), rng.normal(size=(2, 3))
    history = Rows(arm, np.zeros((3, 0)), tuple(pulls), np.ones(3), np.arange(3))
    draws, (y, y2) = rng.normal(size=(4, 2)), np.c_[past, pulls]
    mu = draws[:, np.r_[0, 1, arm]]
    for k, (seen, law) in enumerate([(y, stats.norm(mu, 2)), (y2, stats.norm(3 * y - mu, 0.5))]):
        observed, logs = pointwise(found, k, [draws], history)
        assert_allclose(observed, seen)
        assert_allclose(logs, law.logpdf(seen))


def test_a_placeholder_is_told_by_how_often_the_prior_gives_its_very_value():
    with pm.Model() as model:
        for name, p, values in [
            ("rare", 0.02, [1, 1, 1]),
            ("likely", 0.9, [1, 1, 1]),
            ("mixed", 0.02, [1, 1, 0]),
            ("alone", 1e-6, [1]),
        ]:
            pm.Bernoulli(f"{name}_y", p, observed=pm.Data(name, values), shape=len(values))
    assert placeholders(model) == {"rare": 1}


def test_inputs_of_two_wrong_lengths_are_both_named_and_no_others():
    with pm.Model() as model:
        u, v, w = (pm.Data(name, np.ones(4)) for name in "uvw")
        pm.Normal("fine", pm.Normal("a") * w, observed=np.arange(4.0))
        pm.Normal("y", pm.Normal("b") * u + v + w, observed=np.arange(4.0))
    assert row_mismatch(model) is None
    pm.set_data({"u": np.ones(3), "v": np.ones(7)}, model)
    assert "'u' has length 3 and 'v' has length 7, but 'y' observes 4" in row_mismatch(model)


def test_a_missing_number_is_nan_however_it_is_held():
    masked = np.ma.array([2, 9, 0], mask=[False, True, False])
    for values in [
        masked,
        pd.Series([2, None, 0], dtype="Int64"),
        [Decimal(2), pd.NA, np.False_],
        [[2], [None], [0]],
    ]:
        assert_array_equal(as_numbers(values, "x", (), range(3)), [2, np.nan, 0])
    assert_array_equal(as_numbers(masked, "x", (3,)), [[2, np.nan, 0]])
    with pytest.raises(ValueError, match=r"Row 'q' \(position 1\).* but has shape \(2, 1\)"):
        as_numbers([[[1, 2]], [[1], [2]]], "x", (1, 2), ["p", "q"])


def test_arguments_are_checked_up_to_their_very_bounds():
    assert [whole_number(1.0, "n"), whole_number(0, "n", 0)] == [1, 0]
    assert [real_number(x, "p", 0, 1, closed=True) for x in (0, 0.5, 1)] == [0, 0.5, 1]
    for value in 0, 1.5, True, np.inf:
        with pytest.raises(ValueError, match="whole number"):
            whole_number(value, "n")
    for value, closed in (0, False), (1, False), (1.1, True), (-0.1, True), (np.nan, True):
        with pytest.raises(ValueError, match="must be a number in"):
            real_number(value, "p", 0, 1, closed)


def test_a_users_generator_seeds_another_each_time_and_is_not_shared():
    given = np.random.default_rng(0)
    first, second = generator(given), generator(given)
    given.random(5)
    assert first.random() == generator(np.random.default_rng(0)).random() != second.random()
    assert generator(0).random() == generator(0).random() != generator(1).random()
