"""Starts and steps are read from a log-density, whatever the units of its unknowns."""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose, assert_array_equal

from pymc_arc.model.scales import is_noise, widths, with_fitted_noise

BRACKET = np.log(1.5) / 2  # A width is the middle of a bracket whose ends are within 1.5.


def gaussian(mean, sd):
    return lambda x: 40 - (((x - mean) / sd) ** 2).sum(axis=1) / 2


def test_a_width_is_three_sds_in_any_units_and_away_from_the_mode():
    sd = np.r_[5.0, np.random.default_rng(0).permutation(np.geomspace(1e-15, 1e15, 40)), 7.0]
    spans = [range(1, 12), range(12, 12), range(12, 41)]
    found = widths(gaussian(2 * sd, sd), -sd, spans)
    assert_allclose(np.log(found / (3 * sd))[1:-1], 0, atol=BRACKET)
    assert_array_equal(found[[0, -1]], 1)


def test_elements_that_are_not_searched_have_the_median_width():
    sd = np.where(np.arange(700) < 100, 1e4, 0.01)
    found = widths(gaussian(0, sd), np.zeros(700), [range(700)])
    assert_allclose(np.log(found[100:] / 0.03), 0, atol=BRACKET)


def test_beside_an_edge_the_open_side_gives_the_width():
    def edged(x):
        return np.where((x[:, 0] >= 0) & (x[:, 1] <= 0), gaussian(0, [50, 0.02])(x[:, :2]), -np.inf)

    found = widths(edged, np.zeros(3), [range(3)])
    assert_allclose(np.log(found[:2] / [150, 0.06]), 0, atol=BRACKET)
    assert found[2] == 1
    assert_array_equal(widths(edged, -np.ones(3), [range(3)]), 1)


def test_each_span_of_noises_climbs_to_its_top_and_one_with_none_stays():
    def log_density(x):
        return gaussian([3, 7.2, 8.2, -11.9], 1)(x[:, :4]) + x[:, 4]

    start, spans = np.array([0.5, 0, 1, 1, 2]), [range(1, 3), range(4, 5), range(3, 4)]
    assert_array_equal(with_fitted_noise(log_density, start, spans), [0.5, 7, 8, -12, 2])


def test_a_noise_is_positive_and_no_other_unknowns_parent():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, pm.HalfNormal("spread"))
        pm.Normal("y", mean * pm.Beta("share", 1, 1), pm.HalfNormal("noise"), observed=[1.0])
    assert [x.name for x in model.free_RVs if is_noise(model, x.name)] == ["noise"]
