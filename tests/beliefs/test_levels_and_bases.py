"""The levels that stand for an outcome, and the bases that stand for a cloud of draws."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pymc_arc.beliefs import channel, cloud
from pymc_arc.beliefs.cloud import Cloud, WeightedCloud, normal_nodes, uniform_nodes
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior
from tests.beliefs import regression as r
from tests.beliefs.test_factors_from_draws import change_by_evidence, cloud_of

COUNTS = SimpleNamespace(discrete=True, is_plain=True, op=None)
AMOUNTS = SimpleNamespace(discrete=False, is_plain=True, op=None)


def normals(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_bins_are_evenly_wide_for_a_normal_and_stand_at_their_means():
    places, shares = channel._bins(15)
    edges = np.r_[-np.inf, np.linspace(-2.5, 2.5, 14), np.inf]
    assert_allclose(shares, np.diff(stats.norm.cdf(edges)))
    assert_allclose(stats.norm.ppf(places), stats.truncnorm.mean(edges[:-1], edges[1:]), atol=1e-9)


def test_an_atom_gets_one_level_and_the_other_values_share_the_rest():
    even, (places, shares) = np.arange(1.0, 701), channel._bins(7)
    atoms = [0.0, 350.5, 900.0]
    y = np.sort(np.column_stack([np.r_[even, [x] * 300] for x in atoms]), axis=0)
    values, found = channel._quantiles(y, 8)
    assert_array_equal(values[0], atoms)
    assert_array_equal(values[1:].T, [np.quantile(even, places, method="inverted_cdf")] * 3)
    assert_allclose(found.T, [[0.3, *0.7 * shares]] * 3)
    values, found = channel._quantiles(np.column_stack([even, 2 * even]), 7)
    assert_allclose(values, np.outer(700 * places, [1, 2]), atol=2)
    assert_allclose(found[:, 0], shares)


def test_few_whole_numbers_are_listed_with_a_margin_and_many_are_binned():
    y = np.column_stack([np.arange(600) % 3, 10 + np.arange(600) % 6, np.arange(600) % 7])
    few = channel._levels(y[:, :2], COUNTS, 8)
    assert_array_equal(few.values.T, [range(8), range(9, 17)])
    assert few.listed.all()
    some = channel._levels(y, COUNTS, 8)
    assert some.listed.tolist() == [True, True, False]
    assert_array_equal(some.values[:, :2], few.values)
    assert set(some.values[:, 2]) <= set(range(7))
    assert not channel._levels(y, AMOUNTS, 8).listed.any()


def test_rare_values_get_more_simulations_up_to_a_limit():
    def simulate(size):
        sizes.append(size)
        return [normals(size, 2), rare]

    rare, mixed = np.zeros((384, 3)), SimpleNamespace(discrete=False, is_plain=False)
    rare[:1, 0], rare[-24:, 0], rare[-80:, 1] = 5, np.arange(1, 25), np.arange(1, 81)
    assert channel._batches_needed(rare, AMOUNTS, 8) == 7  # It wants 160, and has 25 in each.
    assert channel._batches_needed(rare, mixed, 8) == 160  # The last column may hide a rare part.
    assert channel._batches_needed(np.minimum(rare, 1), COUNTS, 8) == 1
    for most, batches in (10_000, 7), (1200, 3), (10, 1):
        sizes = []
        _, levels = channel._scalar_levels(simulate, [AMOUNTS] * 2, 8, most)
        assert sizes == [384] * batches
        assert_allclose(levels.shares[0], 1 - np.array([25, 80, 0]) / 384)


def test_calibration_takes_noisy_shares_towards_those_that_add_up_under_every_draw():
    table = special.softmax(2 * normals(2, 4, 100), axis=1)
    true = table.mean(axis=2, keepdims=True)
    noisy = true * np.array([1.3, 0.7, 1.1, 0.9])[:, None]
    noisy /= noisy.sum(axis=1, keepdims=True)
    found = channel._calibrated(noisy, table / true)
    assert_allclose(found.sum(axis=1), 1)
    assert_allclose(found, true, rtol=0.01)


def test_a_table_of_densities_gives_each_levels_chance_and_the_shift_that_it_makes():
    """The first arm's levels are listed, and the second's are bins of unequal widths."""
    table, weights = special.softmax(normals(60, 4, 2), axis=1), special.softmax(normals(60))
    table[:, 3, 0], z = 0, normals(60, 2)
    table /= table.sum(axis=1, keepdims=True)
    widths = np.column_stack([np.ones(4), [0.1, 5, 2, 30]])
    levels = channel._OutcomeLevels(None, table.mean(axis=0), np.array([True, False]))
    with np.errstate(divide="ignore"):
        found = channel._LevelProbabilities.of(np.log(table / widths), levels)
    assert_allclose(found.mean[..., 0], table.mean(axis=0), atol=1e-5)
    z -= weights @ z
    joint = np.einsum("n,nla->aln", weights, table)
    right = joint @ z / np.sqrt(joint.sum(axis=2, keepdims=True) + 1e-30)
    assert_allclose(found.shifts(channel._weighted_columns(weights, z))[:, 0], right, atol=1e-5)


@pytest.mark.parametrize("levels", [3, 6], ids=["wide", "tall"])
def test_evidence_keeps_the_strongest_directions_and_caps_their_share(levels):
    left, right = (np.linalg.qr(normals(n, 3))[0] for n in (levels, 4))
    rows = channel._strongest((left * np.sqrt([0.2, 0.9, 0.05])) @ right.T, 2, 0.75)
    assert_allclose(rows.T @ rows, (right * [0.25, 3, 0]) @ right.T, atol=1e-12)


def test_a_subsample_is_exact_for_what_is_linear_in_the_main_directions(monkeypatch):
    monkeypatch.setattr(channel, "_SUBSAMPLE_RIDGE", 0.0)
    z, main = normals(40, 3) + 0.3, np.linalg.qr(normals(3, 2))[0].T
    columns, slopes = channel._regressed_columns(np.arange(1.0, 41), z, main), [2, -1] @ main
    assert_allclose((5 + z @ slopes) @ columns, [5, *slopes], atol=1e-4)


def chained():
    first = pm.Bernoulli("first", logit_p=r.predictor(), dims="arm")
    pm.Bernoulli("y", 0.2 + 0.5 * first, dims="arm")
    return {"outcome": ["first", "y"], "reward": lambda y: y}


@pytest.mark.slow
def test_an_outcome_that_follows_from_another_adds_nothing_to_it():
    z = normal_nodes(128, 3)
    both, one = (cloud_of(x, 128).cloud.evenly.evidence((0.4,), [z]) for x in (chained, r.binary))
    for ours, theirs in zip(both, one):
        right = change_by_evidence(np.eye(3), theirs)
        assert_allclose(change_by_evidence(np.eye(3), ours), right, atol=0.05 * right.max())


@pytest.mark.parametrize("size", [3, 1001])
def test_uniform_nodes_have_one_point_in_each_slice_of_each_axis(size):
    points = uniform_nodes(16, size)
    assert_array_equal(np.sort(points * 16, axis=0).astype(int).T, [range(16)] * size)
    assert_array_equal(points, uniform_nodes(16, size))
    assert uniform_nodes(11, size).shape == (11, size)


@pytest.mark.parametrize(("count", "size", "rows"), [(33, 2, 64), (64, 2, 64), (4, 5, 64)])
def test_normal_nodes_have_a_standard_normals_low_moments(count, size, rows):
    z = normal_nodes(count, size)
    assert z.shape == (rows, size)
    assert_allclose(z.T @ z / rows, np.eye(size), atol=1e-12)
    assert_allclose([z.mean(axis=0), (z**3).mean(axis=0)], 0, atol=1e-12)


def test_whitening_keeps_small_scales_and_drops_constants_and_copies():
    weights, x = special.softmax(normals(30)), normals(30, 2)
    values = np.column_stack([1e-9 * x[:, 0], np.full(30, 0.7), 5 + x.sum(axis=1), 1e6 * x[:, 1]])
    draws = WeightedCloud(None, weights)
    z, mean, loadings, whiten = draws._whitened(values, 1e-10)
    r.assert_moments(r.moments(z, weights), (np.zeros(2), np.eye(2)), 1e-9)
    assert_allclose(mean + z @ loadings.T, values)
    assert_allclose((values - mean) @ whiten, z)
    known = draws._whitened(values[:, 1:2], 1e-10)
    assert known.z.shape == (30, 1) and not (known.z.any() or known.loadings.any())


def test_mixtures_stand_in_for_too_many_unknowns_and_keep_the_rewards_moments(monkeypatch):
    monkeypatch.setattr(cloud, "_MOST_SPANNED", 2)
    draws = cloud_of(r.binary, 128)
    points, weights = draws.cloud.points, draws.weights
    z, mean, loadings, whiten = draws._spanned
    assert_allclose(mean, weights @ points)
    assert_allclose((points - mean) @ whiten, z, atol=1e-9)
    assert_allclose(loadings, r.moments(np.hstack([points, z]), weights)[1][:3, 3:])
    arms = draws.dynamics(np.array([[0.7]]), None, 1.0, False).present()
    right = r.moments(special.expit(points @ r.design(0.7).T), weights)
    r.assert_moments((arms.mean, arms.loadings @ arms.loadings.T), right, 1e-5)
    rescaled = Cloud(*r.parts(r.binary)[::-1], points * [1e3, 1, 1e-3])
    assert_allclose(rescaled.points @ rescaled.mixtures, points @ draws.cloud.mixtures)
    monkeypatch.setattr(cloud, "_MOST_SPANNED", 3)
    assert cloud_of(r.binary, 128).cloud.mixtures is None


def no_context():
    pm.Normal("y", r.DESIGN @ pm.Normal("b", r.MEAN, r.SD), r.NOISE, dims="arm")
    return {"context": None}


@pytest.mark.parametrize("diffuses", [False, True])
def test_a_cloud_with_no_context_widens_under_each_prior_that_it_is_given(diffuses):
    rows = r.ROWS._replace(context=np.zeros((5, 1)))
    mean, covariance = r.exact(rows)
    points = mean + normal_nodes(256, 3) @ np.linalg.cholesky(covariance).T
    draws = Cloud(*r.parts(no_context)[::-1], points).evenly
    draws.overlap(GaussianPrior(-r.MEAN, np.eye(3), 3))
    prior = GaussianPrior(r.MEAN, np.diag(1 / r.SD), 3)
    for power in 0.25, 0.5:
        arms, (m, d) = draws.dynamics(None, prior, power, diffuses), r.exact(rows, power)
        right = r.DESIGN @ m, r.DESIGN @ d @ r.DESIGN.T
        r.assert_moments((arms.mean, arms.loadings @ arms.loadings.T), right, 1e-6)
        assert (arms.reach is not None) == diffuses


def test_a_new_law_for_the_first_entries_of_z_leaves_the_others():
    arms = Coupled(normals(2, 3), normals(2, 3, 4), normals(3, 1, 4), normals(5, 4), normals(3, 5))
    law, change = Rooted(normals(2), normals(2, 2)), np.eye(4)
    change[:2, :2], found = law.root, cloud._under_law(arms, law)
    assert_allclose(found.mean, arms.mean + arms.loadings @ [*law.m, 0, 0])
    for ours, theirs in zip(found[1:4], arms[1:4]):
        assert_allclose(ours, theirs @ change)
    assert found.information is arms.information


def test_the_main_directions_include_a_small_gap_between_arms_but_no_slight_tilt():
    loadings = np.array([[100.0, 1, 0.01, 0], [100, -1, 0.01, 0]])
    main = cloud._main_directions(loadings)
    assert_allclose(main.T @ main, np.diag([1, 1, 0, 0]), atol=1e-3)
    loadings = np.array([[1.0, 0], [2, 0.02], [-4, 0]])
    assert_allclose(abs(cloud._main_directions(loadings)), [[1, 0]], atol=0.01)


def test_the_rows_that_stand_for_the_unknowns_are_orthonormal_and_span_the_main_directions():
    main = np.linalg.qr(normals(5, 2))[0].T
    nearest, change = cloud._alignment(main, 3)
    rows = np.eye(3, 5) + nearest.T @ change
    assert_allclose(rows @ rows.T, np.eye(3), atol=1e-12)
    assert_allclose(main @ rows.T @ rows, main)
    assert np.linalg.eigvalsh(rows[:, :3] + rows[:, :3].T).min() > 0
