"""The parts of a quadrature rule, and of an expectation, on numbers that can be worked by hand."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.graphs import expectation as e
from pymc_arc.graphs import quadrature as q
from pymc_arc.graphs.program import evaluate

Y, Z, C = pt.dvector("y"), pt.dvector("z"), pt.constant


def test_the_first_and_last_crossings_are_interpolated_along_a_line_or_a_parabola():
    grid = np.array([0.0, 1, 3, 7])[:, None]
    values = np.array([[-1.0, 3, 1, -3], [1, 2, 3, 4], [-1, -1, 8, 8], [8, -1, -1, -1]]).T
    straight, bent = (evaluate(*q._crossings(C(grid), C(values), x)) for x in (False, True))
    assert_allclose(straight, [[0.25, 7, 1 + 2 / 9, 8 / 9], [4, 0, 1 + 2 / 9, 8 / 9]])
    assert_allclose(bent[0][2:], [1 + 2 / 3, 2 / 3])  # Each is 9 t² - 1, from the nearer node.
    undefined = q._crossings(C(grid[:3]), C(np.array([[1], [np.inf], [-1]])), False)
    assert_allclose(evaluate(*undefined), 2)


def test_a_grid_is_cut_at_both_zeros_of_a_curve_and_round_a_step_in_counts():
    grid = C(np.array([[0.0], [10], [20]]))
    curved = q._with_cuts(grid, Y, [pt.cosh(Y / 5 - 1.2) - 1.05], whole=False)
    curved, whole = evaluate(curved, q._with_cuts(grid, Y, [Y - 13.5], whole=True))
    assert whole.ravel().tolist() == [0, 10, 12, 13, 14, 20]
    zeros = 6 + 5 * np.arccosh(1.05) * np.array([-1, 1])
    assert (np.diff(curved[:, 0]) >= 0).all() and (abs(curved - zeros).min(axis=0) < 5e-3).all()


def rule(law, resolution=q.FINE):
    return evaluate(*q.nodes_and_weights(law, Y, [], resolution))


def test_few_counts_are_summed_exactly_within_their_bounds():
    def log_density(y):
        return y * np.log(3.0) - pt.gammaln(y + 1) - 3

    for law, k in (
        (q.Law(log_density, "count", C([3.0]), 1.5, 6.5), np.arange(2, 7)),
        (q.Law(log_density, "count", C([3.0]), categories=4), np.arange(4)),
        (q.Law(log_density, "count", C([3.0]), 0.0), np.arange(40)),
    ):
        nodes, weights = rule(law, q.COARSE)
        found = np.bincount(nodes.ravel().astype(int), weights.ravel(), len(k))[: k[-1] + 1]
        assert_allclose(found[k], stats.poisson(3).pmf(k) / stats.poisson(3).pmf(k).sum())


def test_nodes_follow_a_law_of_any_width_and_stop_at_its_bounds():
    scale = np.array([1e-4, 1e4])

    def log_density(y):
        return -pt.log(np.pi * scale * (1 + (y / scale - 2) ** 2))

    nodes, weights = rule(q.Law(log_density, "real", C(2 * scale), C(-scale), C(90 * scale)))
    right = np.log((1 + 88**2) / (1 + 3**2)) / 2 / (np.arctan(88) + np.arctan(3)) + 2
    assert_allclose((nodes * weights).sum(axis=0), right * scale, rtol=1e-7)
    for kind, y in ("real", 0.3), ("log", 0.3), ("logodds", 0.3):
        forward, back, log_slope, _ = q._SCALES[kind]
        u = forward(C(np.float64(y)) + 0 * Y)
        found = evaluate(back(u), pt.grad(back(u).sum(), u), log_slope(u), given={Y: np.ones(1)})
        assert_allclose(found[:2], [[y], np.exp(found[2])])


def test_a_sum_ignores_nodes_of_no_weight_and_gives_up_on_vast_counts_that_still_grow():
    weights, values = np.array([[0], [0.25], [0.75]]), np.array([[np.inf], [-4], [-8]])
    values = np.c_[values, values, [0, -8, -8], [0, -8, -4]]
    law = q.Law(None, "count", C([5.0, 1e16, 1e16, 1e16]))
    laws = law, law._replace(kind="log"), law._replace(categories=3)
    found = evaluate(*(q.weighted_sum(x, C(weights), C(values)) for x in laws))
    assert_allclose(found, [[-7, np.nan, -8, -5], [-7, -7, -8, -5], [-7, -7, -8, -5]])


MEAN, SD = np.array([0.4, -1.0]), np.array([0.5, 1.5])
NORMAL = e.OutcomeMarginal(C(MEAN), [e.normal_component(C(MEAN), C(SD))])


def test_a_step_keeps_its_gradient_and_a_linear_reward_needs_no_rule():
    marginals = {Y: e.OutcomeMarginal(Z, [e.normal_component(Z, C(SD))])}
    step, linear = (e.expectation(x, marginals, q.FINE) for x in (Y > 0.2, 3 * Y[::-1] - 1))
    assert [q.has_quadrature(x) for x in (step, linear)] == [True, False]
    found = evaluate(step, pt.grad(step.sum(), Z), linear, given={Z: MEAN, Y: 0 * MEAN})
    law = stats.norm(MEAN, SD)
    assert_allclose(found, [law.sf(0.2), law.pdf(0.2), 3 * MEAN[::-1] - 1], rtol=1e-6)


def test_a_known_or_unobserved_element_gets_an_sd_that_quadrature_can_take():
    mean, sd = np.array([-3e8, 0, 2, 0.3]), np.array([0, 0, np.inf, 0.5])
    marginal = e.OutcomeMarginal(None, [e.normal_component(C(mean), C(sd))])
    [found] = evaluate(e.expectation(Y**2, {Y: marginal}, q.FINE), given={Y: mean})
    assert_allclose(found, [9e16, 0, 5, 0.34], rtol=1e-6, atol=1e-12)


def test_a_shared_mean_counts_once_for_each_element_and_a_split_keeps_its_parts():
    marginals = {Y: e.OutcomeMarginal(C([2.0])), Z: e.OutcomeMarginal(C(MEAN))}
    graph = e.expectation(Y.sum() - pt.split(Z, [1, 1], n_splits=2)[1], marginals, q.FINE)
    assert evaluate(graph, given={Y: np.zeros(3), Z: np.zeros(2)}) == [7]


def test_a_table_is_averaged_over_categories_and_over_a_point():
    y, p, table = pt.lvector(), np.array([0.2, 0.9]), C(np.array([5.0, -1, 40]))

    def coin(p):
        return q.Law(lambda v: pt.log(pt.switch(v, p, 1 - p)), "count", 0.0, categories=2)

    parts = [e.Component(0.75, coin, [C(p)]), e.Component(0.25, None, [C([2.0])])]
    graph = table[y][None] * np.array([[1], [2], [3]])
    graph = e.expectation(graph**2, {y: e.OutcomeMarginal(None, parts)}, q.FINE)
    right = np.outer([1, 4, 9], 0.75 * (25 * (1 - p) + p) + 0.25 * 1600)
    assert_allclose(evaluate(graph, given={y: np.zeros(2, int)})[0], right)


def test_there_is_no_rule_for_two_symbols_or_for_elements_that_are_combined():
    mixed = NORMAL._replace(components=[NORMAL.components[0]._replace(weight=0.5)] * 2)
    for graph, marginals in (
        (Y * Z, {Y: NORMAL, Z: NORMAL}),
        (pt.exp(pt.concatenate([Y, Z])), {Y: NORMAL, Z: NORMAL}),
        (pt.exp(Y.sum()), {Y: NORMAL._replace(row_variance=abs)}),
        (pt.exp(Y[::-1]), {Y: mixed}),
        (Y[:, None] * Y, {Y: NORMAL}),
        (Y[(Y > 0).astype("int64")] ** 2, {Y: NORMAL}),
        (Y**2, {Y: e.OutcomeMarginal(C(MEAN))}),
    ):
        with pytest.raises(e.NoRule):
            e.expectation(graph, marginals, q.COARSE)


def test_conditions_change_sign_at_each_bend_and_the_inner_one_comes_first():
    graph = pt.clip(abs(Y - 1), 2, 5) + pt.maximum(Z, 9) + pt.sigmoid(Y - 7) + pt.minimum(3, Y)
    frontier, conditions = e._frontier(graph, [Y], e.dependents([graph], [Y]))
    found = np.ravel(evaluate(*conditions, given={Y: np.array([11.0])})).tolist()
    assert frontier == {Y} and sorted(found) == [-8, 4, 5, 8, 10]
    assert found.index(10) < min(found.index(8), found.index(5))
