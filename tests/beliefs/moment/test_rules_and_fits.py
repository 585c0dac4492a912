"""The moment route's quadrature, fits and thresholds, on densities that need no model."""

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.moment import general, single_index, suitability, tempering, variational
from pymc_arc.beliefs.moment.normal_rules import narrow_rule, trapezoid, wide_rule
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.graphs.program import evaluate
from tests.beliefs import regression as r

GUESS = Rooted(np.array([0.5, -1.0]), np.array([[0.6, 0.3], [-0.8, 1.1]]))
OTHER = Rooted(np.array([-0.2, 0.4]), np.array([[1.5, -0.4], [0.2, 0.7]]))
NODES = normal_nodes(64, 2)


def in_z(log_density, slope, gaussian=GUESS):
    """Return a target that adds up one function over the standard coordinates of a Gaussian."""
    whiten = np.linalg.inv(gaussian.root)

    def target(x, gradient=True):
        z = (x - gaussian.m) @ whiten.T
        return log_density(z).sum(axis=1), slope(z) @ whiten

    return target


def normal(centre, precision, gaussian=GUESS):
    centre, precision = np.asarray(centre), np.asarray(precision)
    return in_z(
        lambda z: -precision * (z - centre) ** 2 / 2, lambda z: precision * (centre - z), gaussian
    )


def nowhere(x, gradient=True):
    return np.full(len(x), -np.inf), 0 * x


def test_a_wider_predictor_takes_a_finer_rule_and_then_none_that_is_narrow():
    rules = [narrow_rule(x) for x in (0.29, 0.31, 1.49, 1.51, 5.9)]
    assert [len(x.nodes) for x in rules] == [5, 10, 10, 24, 24]
    assert narrow_rule(6.1) is None
    for rule in [*rules, trapezoid(41, 7.0)]:
        assert_allclose(rule.mean(rule.nodes ** np.arange(5)), [1, 0, 1, 0, 3], atol=1e-7)


def test_the_wide_rule_follows_the_mass_of_an_exponential_and_resolves_a_wall():
    mean, sd = np.array([-3.0, 2.0, 4000.0, -90.0]), np.array([3.0, 7.0, 5000.0, 200.0])
    nodes, weights = evaluate(*wide_rule(pt.constant(mean), pt.constant(sd)))
    eta = mean + sd * nodes
    moments = [(weights * nodes**k).sum(axis=0) for k in range(3)]
    assert_allclose(moments, [[1] * 4, [0] * 4, [1] * 4], atol=1e-6)
    found = special.logsumexp(eta[:, :2], axis=0, b=weights[:, :2])
    assert_allclose(found, (mean + sd**2 / 2)[:2], atol=1e-4)
    found = (weights * special.ndtr(eta)).sum(axis=0)
    assert_allclose(found, special.ndtr(mean / np.sqrt(1 + sd**2)), atol=1e-6)


def test_both_kinds_of_term_give_a_gaussians_expectations_and_the_bound_is_its_divergence():
    precision, gap = np.linalg.inv(OTHER.d), GUESS.m - OTHER.m
    value = -(gap @ precision @ gap + np.trace(precision @ GUESS.d)) / 2
    right = value, -gap @ precision @ GUESS.root, GUESS.root.T @ precision @ GUESS.root
    by_nodes = variational.node_term(normal(0, 1, OTHER), NODES)
    for term in variational.gaussian_term(*OTHER), by_nodes:
        for found, expected in zip(term(*GUESS), right):
            assert_allclose(found, expected)
    entropy = np.linalg.slogdet(GUESS.d)[1] / 2
    assert variational._assess([by_nodes] * 2, *GUESS).bound == pytest.approx(2 * value + entropy)


@pytest.mark.parametrize(
    ("centre", "precision", "is_taken"),
    [
        ([1.0, -0.5], [0.5, 3.0], True),
        ([0.0, 0.0], [0.25, 3.0], False),
        ([1.3, -1.3], [1.0, 1.0], True),
        ([1.5, -1.5], [1.0, 1.0], False),
        ([1.7, 0.0], [0.4, 1.0], False),
        ([1.0, 0.0], [1.0, 9.0], False),
    ],
)
def test_a_quick_fit_declines_a_flat_direction_and_a_long_step(centre, precision, is_taken):
    found = variational.quick_fit(normal(centre, precision), NODES, GUESS, True)
    assert (found is not None) == is_taken
    if is_taken:
        expected = GUESS.m + GUESS.root @ centre, (GUESS.root / precision) @ GUESS.root.T
        r.assert_moments((found.m, found.d), expected, 1e-9)


@pytest.mark.parametrize("replaces", [False, True])
def test_a_quick_fit_to_a_skewed_density_goes_on_until_it_is_stationary(replaces):
    target = in_z(lambda z: 6 * z - 20 * np.exp(z / 4), lambda z: 6 - 5 * np.exp(z / 4))
    found = variational.quick_fit(target, NODES, GUESS, replaces)
    whiten, prior = np.linalg.inv(GUESS.root), float(not replaces)
    m, v = whiten @ (found.m - GUESS.m), np.diag(whiten @ found.d @ whiten.T)
    rate = 5 * np.exp(m / 4 + v / 32)
    assert_allclose(6 - rate - prior * m, 0, atol=0.01)
    assert_allclose(1 / v, rate / 4 + prior, rtol=0.01)


def test_a_quick_fit_declines_one_rough_direction_or_an_impossible_node():
    rough = in_z(lambda z: -(z**2) / 2, lambda z: -z - [0, 0.7] * np.sign(z))
    walled = in_z(lambda z: np.where(z > 2, -np.inf, -(z**2) / 2), lambda z: -z)
    assert all(variational.quick_fit(x, NODES, GUESS, True) is None for x in (rough, walled))


def test_a_fit_climbs_a_convex_tail_narrows_an_impossible_guess_and_keeps_its_budget():
    heavy = in_z(lambda z: -20 * np.log1p((z - 15) ** 2), lambda z: -40 / (z - 15 + 1 / (z - 15)))
    terms = [variational.node_term(heavy, NODES)]
    assert_allclose(
        variational.fit(terms, GUESS, 200).m, GUESS.m + GUESS.root @ [15, 15], atol=0.02
    )
    assert variational.fit(terms, GUESS, 1) is None
    walled = in_z(lambda z: np.where(abs(z) > 1, -np.inf, -50 * z**2), lambda z: -100 * z)
    found = variational.fit([variational.node_term(walled, NODES)], GUESS, 200)
    r.assert_moments((found.m, found.d), (GUESS.m, GUESS.d / 100), 1e-6)
    assert variational.fit([variational.node_term(nowhere, NODES)], GUESS, 200) is None


@pytest.mark.parametrize(("slope", "is_kept"), [(1.0, True), (1.2, False)])
def test_a_fit_that_no_step_improves_is_kept_only_if_little_was_promised(slope, is_kept):
    found = variational.fit([lambda m, root: (0.0, np.full(2, slope), np.eye(2))], GUESS, 200)
    assert (found is not None) == is_kept
    assert not is_kept or np.array_equal(found.m, GUESS.m)


def test_draws_are_left_alone_reweighted_or_given_up_by_how_far_the_posterior_is():
    points = tempering.draws(GUESS, 4096)
    r.assert_moments(r.moments(points), (GUESS.m, GUESS.d), 1e-9)
    assert_allclose(tempering.carried(GUESS, normal(0, 1), True, 4096), [points, points])
    assert_allclose(tempering.reweighted(GUESS, normal(0.01, 1), 4096), points)
    found = tempering.reweighted(GUESS, normal([0.3, -0.2], [1, 1.3]), 4096)
    expected = GUESS.m + GUESS.root @ [0.3, -0.2], (GUESS.root / [1, 1.3]) @ GUESS.root.T
    r.assert_moments(r.moments(found), expected, 0.04)
    spike = in_z(lambda z: 6.0 * (z > 3) - z**2 / 2, lambda z: -z)  # The trial draws miss it.

    def spiked(x, gradient):
        return spike(x)[0] + 0.3 * x[:, 0], x

    for far in normal([1.5, 0], 1), nowhere, spiked:
        assert tempering.reweighted(GUESS, far, 4096) is None
    assert tempering.matched(GUESS, nowhere, True) is None


def test_lines_keep_each_rewards_mean_and_variance_and_need_every_gap_to_be_straight():
    slopes, means = np.array([[1.0, 0.5], [-2.0, 0.3], [0.4, 3.0]]), np.array([0.2, 5.0, -1.0])
    straight, bend = means + NODES @ slopes.T, NODES[:, :1] ** 2 - 1
    rewards = straight + bend * [0.2, 0.1, -0.3]
    f, loadings = general._linear_rewards(rewards, NODES)
    assert_allclose(f, means)
    stretch = rewards.std(axis=0) / np.linalg.norm(slopes, axis=1)
    assert_allclose(loadings, slopes * stretch[:, None])
    for bends in [0, 0, 2], [1, 1, 1]:  # One gap bends; or no gap does, but the leader does.
        assert general._linear_rewards(straight + bend * bends, NODES) is None
    assert general._linear_rewards(straight + bend * [0.5, 0, 0], NODES) is not None


def test_the_grid_is_trusted_only_inside_all_of_its_bounds():
    inside = [(5.9, 1.4, 0.16), (0.01, -1.4, 1.9)]
    outside = [(0, 0, 1), (6.1, 0, 1), (1, 1.6, 1), (1, -1.6, 1), (1, 0, 0.14), (1, 0, 2.1)]
    steps = np.array([*inside, *outside, (1, np.nan, 1)])
    assert single_index._is_resolved(*steps.T).tolist() == [True] * 2 + [False] * 7


def test_a_strained_step_brings_a_refit_forward_fourfold():
    strained = [(0.5, 0.6, 0.9), (0.5, -0.6, 0.9), (0.5, 0, 0.5)]
    steps = np.array([*strained, (0.3, 0.6, 0.5), (0.5, 0.4, 0.7), (0.5, -0.4, 0.7)]).T
    for settled, changed, due in (40, 10, 3), (41, 10, 0), (10, 10, 6), (1, 4, 6), (1, 3, 0):
        assert np.array_equal(single_index._is_due(*steps, settled, changed), np.arange(6) < due)


def test_an_upward_bend_is_found_for_its_own_step_and_outcome_in_any_unit():
    centre, ys = np.zeros((1, 1)), np.array([0.3, 9.0])
    steps = np.array([[0.5], [40.0]])
    logs = stats.t.logpdf(ys, 3, np.vstack([centre, steps, -steps]))
    for unit in 0, -1e7:
        found = suitability._bends_upwards(logs + unit)
        assert found.tolist() == [[False, True], [False, False]]
    assert not suitability._bends_upwards(np.array([[0.0], [1 + 1e-8], [-1.0]])).any()


@pytest.mark.parametrize(
    ("errors", "is_close"),
    [((0.14, 0.19), True), ((0.16, 0), False), ((0, 0.21), False), (None, 0)],
)
def test_a_start_must_be_close_in_both_mean_and_sd(errors, is_close):
    belief = SimpleNamespace(
        exact_start=None,
        problem=SimpleNamespace(no_rows=None, example_context=()),
        corrected=lambda *_: (NODES, NODES if errors else None),
        discrepancy=lambda *_: errors or (0, 0),
    )
    if is_close:
        suitability.require_close(belief, None)
    else:
        with pytest.raises(Declined, match="poor fit"):
            suitability.require_close(belief, None)
