"""Where a surprise, an infinite mean and a wrong fit begin, worked out from their densities."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.checks import means, tails, trust
from pymc_arc.checks.agreement import could_be_draws, largest_gap
from pymc_arc.checks.surprise import SurpriseCheck, UsualRange
from tests.declare import bandit, contextual, fresh, gaussian

CENTRES = np.array([-400.0, 10, 900])


@cache
def spaced(sd, noise):
    def declare():
        pm.Normal("y", pm.Normal("t", CENTRES, sd, dims="arm"), noise, dims="arm")

    return bandit(declare, policy=arc.ThompsonSampling())


def surprise(expected=True, match=None):
    return pytest.warns(arc.SurpriseWarning, match=match) if expected else nullcontext()


@pytest.mark.parametrize("z", [-7.3, -6.9, 6.9, 7.3])
def test_with_a_known_mean_a_surprise_is_25_below_a_typical_log_likelihood(z):
    is_ruled_out = (z**2 - stats.chi2(1).median()) / 2 > 25
    with surprise(is_ruled_out, r"for arm 'b': it expected about (9\.\d+|10(\.\d)?)\."):
        spaced(1e-3, 3).copy().update("b", 10 + 3 * z)


@pytest.mark.parametrize("z", [-11, -6, 6, 11])
def test_with_little_noise_a_surprise_is_beyond_a_belief_of_twice_the_width(z):
    with surprise(abs(z) > 10):
        spaced(10, 1e-3).copy().update("c", 900 + 10 * z)


def test_an_odd_outcome_widens_only_its_own_arms_range_and_only_on_its_own_side():
    player = spaced(1e-3, 3).copy()
    learner, _ = detach(player)
    check = SurpriseCheck.of(learner.problem)
    check = check.renewed(learner.belief, learner.state, 0, learner.recent_contexts)
    widths = np.diff(check.ranges[0], axis=0) / 3  # The range of 64 normal draws is about 4.7 sds.
    assert_allclose(np.mean(check.ranges[0], axis=0), CENTRES, atol=3)
    assert_allclose(widths.mean(), 2 * 4.7, rtol=0.25)
    before = CENTRES + np.array([[-12], [12]])
    check = check._replace(ranges=(UsualRange(*before),))
    odd = CENTRES[[2, 0]] + [20.7, -20.7]
    player.update_many({"arm": ["c", "a"], "y": odd})
    after = check.after(learner.belief, learner.state, detach(player)[0].past())
    moved = np.array(after.ranges[0]) != before
    assert moved.tolist() == [[True, False, False], [False, False, True]]
    assert after.expects(2, odd[0] + 1, 0) and after.expects(0, odd[1] - 1, 0)
    with surprise():
        player.update("c", 900 + 60)


def test_ranges_take_in_the_latest_contexts_and_last_while_the_history_grows_by_a_factor():
    learner, _ = detach(fresh(contextual))

    def renewed(check, played, x):
        return check.renewed(learner.belief, learner.state, played, lambda n: np.array([[x]]))

    wide = renewed(SurpriseCheck.of(learner.problem), 10, 1000.0)
    assert wide.expects(1, 2000.0, 20) and renewed(wide, 20, 1.0) is wide
    narrow = renewed(wide, 100, 1.0)
    assert narrow.expects(1, 2.0, 300) and not narrow.expects(1, 20.0, 300)
    assert not narrow.expects(1, 2.0, 1000)


def test_a_ray_has_the_level_of_its_lowest_gain_unless_its_gains_end_by_falling():
    t = tails._DOUBLINGS
    rays = {
        "flat": (np.log(0.01 / t), np.log(0.01)),
        "falling": (-1.01 * np.log(t), -np.inf),
        "dipping": (np.log((64 / t + t / 64) / t), np.log(2)),
        "overflowing": (np.where(t < 100, 0, np.inf), np.log(t[0])),
        "overflowing at once": (np.where(t < 8, 0, np.inf), -np.inf),
        "at an edge": (np.where(t < 100, 0, -np.inf), -np.inf),
        "under a Gaussian": (np.where(t < 100, 9 * t - t**2 / 100, np.inf), -np.inf),
    }
    integrands, levels = zip(*rays.values())
    assert_allclose(tails._level(t, np.array(integrands)), levels)


def cubic(u, size):
    """Under Student's t with 3 degrees, each doubling adds 3.31 ``size`` to the second's mean."""
    return u + np.array([0, size, 0]) * pt.minimum(u, 0) ** 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (1e-3, lambda: pytest.raises(arc.ModelError, match="'b'.* 't' has too heavy")),
        (1e-8, lambda: pytest.warns(arc.AccuracyWarning, match="'b' .* the tail of 't'")),
        (1e-14, nullcontext),
    ],
    ids=["refused", "doubtful", "negligible"],
)
def test_one_arms_left_tail_is_judged_by_what_it_adds_to_the_mean_in_any_units(size, expected):
    def declare():
        base = pm.Normal("base")
        pm.Normal("y", base + pm.StudentT("t", 3, sigma=1e5, dims="arm"), 1e5, dims="arm")

    with expected():
        bandit(declare, reward=lambda t: cubic(t / 1e5, size), method="sampling").scores()


@pytest.mark.slow
def test_the_heavy_tail_of_a_later_outcome_is_found_with_its_arm_and_its_level():
    def declare():
        t = pm.Normal("t", dims="arm")
        pm.Normal("y", t, 1, dims="arm")
        pm.StudentT("z", 3, mu=t, sigma=1e3, dims="arm")

    def reward(y, z):
        return y / 1e3 + cubic(z / 1e3, 1e-7)

    player = bandit(declare, outcome=["y", "z"], reward=reward, method="sampling", draws=200)
    found = tails.outcome_tails(detach(player)[0].belief.rewards, [np.zeros((4, 3))], ())
    usual = stats.t(3).ppf([0.75, 0.84]).sum()
    assert [x[1:3] for x in found] == [(1, "z")] * 4
    assert_allclose([x.level for x in found], np.log(3.31e-7 / usual), atol=0.6)


def test_conceivable_values_reach_far_on_both_sides_of_every_unknown_and_between_them():
    learner, _ = detach(fresh(gaussian))
    [mu] = means.conceivable_values(learner.belief, learner.state)
    for values in mu, mu - np.roll(mu, 1, axis=1):
        assert (values.min(axis=0) < -1e8).all() and (values.max(axis=0) > 1e8).all()
    assert_allclose(tails.spread_of(mu[:2000]), 1, atol=0.1)


@pytest.mark.parametrize(("shape", "rate"), [(5, 3), (2, 1), (7, 3), (5, 4.5)])
def test_a_fit_of_a_positive_unknown_passes_only_as_the_posterior_of_the_models_data(shape, rate):
    density = detach(counted())[0].belief.density
    draws = np.random.default_rng(0).gamma(shape, 1 / rate, 2000)
    assert trust.passes_as_posterior(density, {}, [draws]) == ((shape, rate) == (5, 3))


@cache
def counted():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1) * pm.Data("x", [1.0, 1.0]), observed=[1, 2])
    return arc.Bandit(model, {"x": [1.0, 2.0]}, random_seed=0)


@pytest.mark.parametrize("fault", [None, "correlated", "all a little out"])
def test_draws_fail_by_a_fault_that_no_one_coordinate_shows(fault):
    z = np.random.default_rng(0).standard_normal((2000, 60))
    if fault == "correlated":
        z[:, 5:45] = 0.98 * z[:, 5:45] + 0.2 * np.random.default_rng(1).standard_normal((2000, 1))
    z += 0.07 * (fault == "all a little out")
    whole = np.zeros(60, bool)
    assert could_be_draws(z, lambda x: -(x**2).sum(axis=1) / 2, whole, np.negative) == (not fault)


def test_a_gap_that_is_harmless_or_could_be_chance_is_no_gap():
    reference, z = np.random.default_rng(0).standard_normal((2, 100_000, 2))
    assert largest_gap(z + np.array([0, 0.09]), reference) is None
    assert largest_gap(z + np.array([0, 0.16]), reference).coordinate == 1
    few = z[:50] - z[:50].mean(axis=0) + 0.5
    assert largest_gap(few, reference) is largest_gap(reference, few) is None
