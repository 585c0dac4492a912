"""The statistics behind the checks, on either side of where each is meant to decide."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.checks.agreement import could_be_draws, largest_gap, standard_error
from pymc_arc.checks.audit import refutes
from pymc_arc.checks.surprise import SurpriseCheck, UsualRange
from pymc_arc.checks.tails import spread_of, tail_index
from tests.declare import bandit

MEAN, SD = np.array([40.0, -3.0, 0.5, 7.0]), np.array([100.0, 0.01, 1.0, 5.0])


def normals(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def test_a_standard_error_is_between_that_of_independent_draws_and_that_of_a_hundred():
    alternating, stuck = np.resize([3.0, -3.0], 2500), np.repeat([3.0, -3.0], 1250)
    assert_allclose(standard_error(np.c_[alternating, stuck]), [3 / 50, 3 / 10])
    values = normals(0, 2000) + 0.3 * np.repeat(normals(1, 20), 100)
    assert_allclose(standard_error(values), stats.sem(values.reshape(20, 100).mean(axis=1)))


@pytest.mark.parametrize(("shift", "ratio"), [(0.4, 1), (-0.4, 1), (0, 1.5), (0, 0.6)])
def test_the_largest_gap_is_found_and_is_measured_in_the_references_sds(shift, ratio):
    reference, z = MEAN + SD * normals(0, 4000, 4), normals(1, 4000, 4) + np.array([0.1, 0, 0, 0])
    assert largest_gap(MEAN + SD * z, reference) is None
    z[:, 1] = shift + ratio * z[:, 1]
    assert_allclose(largest_gap(MEAN + SD * z, reference), [1, shift, ratio], atol=0.06)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("shift", "ratio"), [(0, 1), (0.5, 1), (-0.5, 1), (0, 1.6), (0, 0.6)])
@pytest.mark.parametrize("size", [12, 120])
def test_one_wrong_coordinate_among_many_in_unlike_units_fails_draws(size, shift, ratio, gradients):
    mean, sd, z = np.resize(MEAN, size), np.resize(SD[::-1], size), normals(0, 2000, size)
    z[:, -1] = shift + ratio * z[:, -1]
    found = could_be_draws(
        mean + sd * z,
        lambda x: -(((x - mean) / sd) ** 2).sum(axis=1) / 2,
        np.zeros(size, bool),
        (lambda x: (mean - x) / sd**2) if gradients else None,
    )
    assert found == ((shift, ratio) == (0, 1))


def test_draws_fail_if_few_or_if_one_is_impossible_or_one_coordinate_is_stuck():
    def passes(points):
        def logs(x):
            return np.where(x[:, 0] < 9, -(x**2).sum(axis=1) / 2, -np.inf)

        return could_be_draws(points, logs, np.zeros(2, bool))

    z = normals(0, 400, 2)
    assert passes(z)
    assert not any(map(passes, [z[:30], np.r_[z, [[10, 0]]], z * [1, 0]]))


@pytest.mark.parametrize("errors", [-7, -5, 5, 7])
def test_one_mean_among_many_is_refuted_from_six_standard_errors(errors):
    draws = np.resize(MEAN, 40) + 3 * normals(0, 900, 40)
    claimed = draws.mean(axis=0)
    claimed[7] += errors * stats.sem(draws[:, 7])
    assert refutes(draws, claimed) == (abs(errors) > 6)


def test_a_few_rare_events_refute_nothing_and_plain_draws_refute_a_nan():
    rare = (np.arange(4000) < 10)[:, None] * 1.0
    assert not refutes(rare, np.array([0.05]))
    assert refutes(normals(0, 4000, 2), np.array([0, np.nan]))


def test_a_spread_is_an_sd_and_a_tail_index_ignores_side_and_location():
    levels = (np.arange(40_000) + 0.5) / 40_000
    assert_allclose(spread_of(MEAN + SD * stats.norm.ppf(levels)[:, None]), SD, rtol=0.01)
    heavy = levels**-1.5
    found = tail_index(np.c_[heavy, 1e6 - 3 * heavy, np.ones(40_000)])
    assert_allclose(found, [1.5, 1.5, 0], atol=0.03)


@pytest.mark.parametrize("whole", [False, True])
def test_a_usual_range_has_room_at_both_ends_and_measures_excess_in_widths(whole):
    usual = UsualRange.around(np.array([[2, 30], [np.nan, 10], [6, 20]]), 0.5, whole)
    assert_array_equal(usual, [[0 - whole, 0 - whole], [8 + whole, 40 + whole]])
    low, high = usual
    shares = np.array([[0.5, 1], [-2, 0.5], [1.5, 4], [np.nan, -0.25]])
    assert_allclose(usual.excess(low + shares * (high - low)), [0, 2, 3, 0.25])


def test_the_quick_test_takes_the_arms_own_range_while_that_is_current():
    check = SurpriseCheck((0,), (UsualRange(np.array([0.0, 5]), np.array([2.0, 9])),), 12)
    assert [check.expects(1, y, 11) for y in (1, 6, 10)] == [False, True, False]
    assert not check.expects(1, 6, 12)


def apart():
    mean = pm.Normal("t", [0, 500, -300], 1, dims="arm")
    pm.Normal("y", mean, 1, dims="arm")
    pm.Normal("z", -mean, 1, dims="arm")
    return {"outcome": ["y", "z"], "reward": "y"}


@pytest.mark.parametrize("wild", [-300.0, 60.0])
def test_one_wild_row_in_a_large_batch_is_named_and_each_outcome_warns_once(wild):
    found, y = bandit(apart), np.tile([0.0, 500, -300], 10)
    rows = {"arm": list("abc") * 10, "y": y, "z": -y}
    for name in "zy":
        wrong = rows | {name: np.where(np.arange(30) == 21, wild, rows[name])}
        with pytest.warns(arc.SurpriseWarning, match=f"'{name}' = {wild} for arm 'a'"):
            found.update_many(wrong)


def test_of_many_unusual_rows_the_furthest_get_the_close_look():
    def declare():
        noise = np.array([1, 100, 1])
        pm.Normal("y", pm.Normal("t", 0, noise / 100, dims="arm"), noise, dims="arm")

    y = np.r_[np.resize([640.0, -640.0], 12), 50, np.resize([640.0, -640.0], 12)]
    with pytest.warns(arc.SurpriseWarning) as caught:
        bandit(declare).update_many({"arm": [*"b" * 12, "c", *"b" * 12], "y": y})
    assert "= 50.0 for arm 'c'" in str(caught[0].message)


def test_a_fit_that_is_set_aside_is_told_which_unknown_is_out_and_how_far():
    with pm.Model(coords={"arm": list("ab")}) as model:
        lift = pm.Normal("lift", 0, 2, dims="arm")
        pm.Normal("y", lift + pm.Normal("base", 1, 3), dims="arm")
    z, dims = normals(0, 1, 2000, 3), ("chain", "draw")
    draws = {"lift": ((*dims, "arm"), 2 * z[..., :2]), "base": (dims, -8 + 6 * z[..., 2])}
    message = r"its 'base' is -(2\.9|3|3\.1) sds out, with (1\.9|2|2\.1) times"
    with pytest.warns(arc.AccuracyWarning, match=message):
        arc.Bandit(model, "arm", outcome="y", idata={"posterior": xr.Dataset(draws)}, random_seed=0)


@pytest.mark.parametrize("mean", [-0.1, -0.6])
def test_a_use_is_refused_only_if_its_mean_is_clearly_negative(mean):
    def declared():
        return bandit(
            lambda: pm.Normal("y", pm.Normal("t", [3, 2, mean], 1, dims="arm"), dims="arm"),
            budgets={"fuel": arc.Budget(lambda y: y, 100)},
            horizon=20,
        )

    if mean > -0.25:  # That is four standard errors of 256 draws.
        assert declared().remaining["fuel"] == 100
    else:
        with pytest.raises(arc.ModelError, match="is negative for arm 'c'"):
            declared()
