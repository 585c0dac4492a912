"""Rewriting a graph keeps its meaning, and what is proved of a graph is true of it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import view_op
from pytensor.graph import ancestors
from scipy import special, stats

from pymc_arc.graphs import canonical, rebuild, stability, structure
from pymc_arc.graphs.bounds import finite_between
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.logp import logp, without_draws
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import substitute

X, Y, INDEX, INF = pt.dvector("x"), pt.dvector("y"), pt.lvector("index"), np.inf
T = pt.tensor("t", shape=(3,))


def plain(*graphs):
    return rebuild.rebuild(graphs, {}, canonical.plain)


def test_zero_wins_in_any_factor_and_in_a_numerator_but_not_in_a_denominator():
    x, y = np.array([0, 0, INF, np.nan, 3, 3, 0]), np.array([INF, np.nan, 0, 0, 2, 0, 0])
    graphs = [X * Y, X / Y, pt.mul(2.0, Y, X), X + Y, (X * Y) * Y]
    found = evaluate(*rebuild.rebuild(graphs, {}, stability.zero_wins), given={X: x, Y: y})
    product = np.array([0, 0, 0, 0, 6, 0, 0])
    quotient = [0, 0, INF, np.nan, 1.5, INF, 0]
    assert_array_equal(found, [product, quotient, 2 * product, x + y, 2 * product])


def test_a_guarded_density_is_minus_infinity_if_any_one_of_its_checks_fails():
    checked = check_parameters(-(X**2), X > 0, Y > 0, msg="")
    graphs = [*stability.guarded([checked]), canonical.without_checks(checked)]
    for x, y, guarded in (2.0, 1.0, -4), (-2.0, 1.0, -INF), (2.0, -1.0, -INF):
        given = {X: np.array([1, x]), Y: np.array([y, 1])}
        assert [v[1] for v in evaluate(*graphs, given=given)] == [guarded, -4]


def test_a_guarded_link_keeps_its_digits_in_each_spelling():
    p, z = pt.sigmoid(X), np.array([-900.0, -1.5, -1, -0.2, 900])
    graphs = [pt.log(1 - p), pt.log1p(-p), pt.log(p * 3), pt.log(3 * pt.exp(X))]
    graphs += [pt.log(0.5 * pt.erfc(X)), pt.eq(p, 0), pt.eq(Y * p, 0), pt.eq(p, 0.5 + 0 * X)]
    graphs += [pt.eq(p, 1)]
    found = evaluate(*stability.guarded(graphs), given={X: z, Y: np.arange(5.0)})
    right = [special.log_expit(-z)] * 2 + [np.log(3) + special.log_expit(z), np.log(3) + z]
    right += [special.log_ndtr(-(2**0.5) * z), 0 * z, z == z[0], 0 * z, z == z[-1]]
    assert_allclose(found, right, rtol=1e-6, atol=1e-300)


def test_a_gradient_is_zero_if_disconnected_and_none_if_undefined():
    [slope] = evaluate(stability.gradient(Y.sum(), X), given={X: np.ones(2), Y: np.ones(2)})
    assert slope.tolist() == [0, 0]
    assert stability.gradient(pytensor.gradient.undefined_grad(X).sum(), X) is None


def test_the_plain_form_has_no_views_or_subgraphs_and_its_link_is_outermost():
    assert plain(view_op(pt.identity(X))) == [X]
    graphs = plain(pt.exp(X)[INDEX], pt.sigmoid(X)[INDEX], OpFromGraph([Y], [-view_op(Y)])(X))
    assert [type(rebuild.scalar_op(x)) for x in graphs] == [ps.Exp, ps.Sigmoid, ps.Neg]
    assert graphs[2].owner.inputs == [X]
    x, index = np.array([0.3, -2.0]), np.array([1, 1, 0])
    found = evaluate(*graphs[:2], given={X: x, INDEX: index})
    assert_allclose(found, [np.exp(x[index]), special.expit(x[index])])


def test_values_are_widened_to_64_bits_and_conditions_and_indices_are_not():
    small, single = pt.bvector(), pt.fvector()
    graphs = [pt.alloc(small, 2, 2), single[small].inc(single), pt.concatenate([small, small])]
    graphs += [single.prod(), pt.stack([small[0], small[1]]), X.astype("int8"), X.astype("float32")]
    graphs += [pt.switch(single, small, -small), pt.second(X, small), single * small]
    found = plain(*graphs)
    assert [x.dtype for x in found] == ["int64" if "int" in x.dtype else "float64" for x in graphs]
    given = {small: np.int8([1, 0]), single: np.float32([0.5, 0]), X: np.array([300.7, 0.1])}
    right = [[[1, 0]] * 2, [0.5, 0.5], [1, 0] * 2, 0, [1, 0], [300, 0], [300.7, 0.1], [1, 0]]
    for value, expected in zip(evaluate(*found, given=given), [*right, [1, 0], [0.5, 0]]):
        assert_array_equal(value, expected)
    assert plain((X > 0).astype("int8").astype("bool"))[0].dtype == "bool"


def test_only_powers_and_products_of_counts_become_floats_and_never_an_index_or_bits():
    y, k = INDEX, pt.lvector()
    floats = [y**4, pt.sqr(y), 2**y, y * y, (y * y).sum() + 1, ((y * y > 3) & (y > 0)) + y * y]
    whole = [3 * y, y * k, k**2, y + y, (y * y) & 1, k[y * y], pt.ones(y[0] ** 2, "int64")]
    found = [canonical.without_overflow(x, [y]).dtype for x in floats + whole]
    assert found == ["float64"] * len(floats) + ["int64"] * len(whole)
    either = canonical.without_overflow((y**4 > 0) | (y < 0), [y])
    assert evaluate(either, given={y: np.array([60_000])})[0].all()


def test_a_rewritten_graph_keeps_its_inputs_and_the_original_is_untouched():
    graph = pt.log(1 + X)
    before = set(ancestors([graph]))
    [stable] = canonical.rewritten([graph], "canonicalize", "stabilize")
    assert evaluate(stable, given={X: np.array([1e-30])})[0] == 1e-30
    assert set(ancestors([graph])) == before and canonical.lower([graph, X]) == [graph, X]


def test_a_node_is_made_anew_for_inputs_of_other_types():
    n, narrow, x = pt.lscalar(), pt.iscalar(), np.array([0.5, 1.5, 4.0])
    for wide, thin in (n, narrow), (narrow, n):
        graphs = [X[thin], X[thin:].inc(2.0), X[thin].set(9.0)]
        found = evaluate(*substitute(graphs, {thin: wide}), given={X: x, wide: np.array(1)})
        assert [v.tolist() for v in found] == [1.5, [0.5, 3.5, 6], [0.5, 9, 4]]
    grid = pt.lmatrix()
    graphs = [grid.prod(axis=1), grid.sum(axis=0), pt.stack([grid[0, 0], 2])]
    found = evaluate(*substitute(graphs, {grid: pt.constant([[0.5, 3], [0.25, 6]])}))
    assert [v.tolist() for v in found] == [[1.5, 1.5], [0.75, 9], [0.5, 2]]
    [inner] = substitute([OpFromGraph([Y], [Y / 2])(X)], {X: INDEX})
    assert inner.owner.inputs[0].dtype == "float64"
    [filled] = substitute([pt.alloc(2.0, T.shape[0] + 0, 2)], {T: X})
    assert filled.type.shape == (None, 2)


def test_graphs_that_are_rebuilt_with_one_memo_share_their_nodes():
    common, memo, given = pt.exp(X), {X: Y}, {X: Y}
    first, second = (rebuild.rebuild([x], memo)[0] for x in (-common, abs(common)))
    assert first.owner.inputs == second.owner.inputs and first.owner.inputs[0] is not common
    substitute([common], given)
    assert given == {X: Y}
    parts = pt.split(X, [1, 2], n_splits=2)
    assert substitute([parts[0] + parts[1], parts[0]], {parts[0]: Y, X: T})[1] is Y


def test_a_variable_depends_on_values_and_never_on_shapes():
    inner = pt.exp(X)
    shaped = pt.second(Y, inner) + Y.shape[0]
    assert rebuild.used([shaped, INDEX], [INDEX, Y, X]) == [INDEX, X]
    assert rebuild.used([shaped], iter([X, inner])) == [inner]
    assert rebuild.dependents([shaped], [Y]) == {Y}
    assert {X, inner, shaped} <= rebuild.dependents([shaped], [X])
    graphs = [pt.full((2, 3), 0.5), pt.constant(0), pt.constant([1.0, 2.0]), X]
    assert [rebuild.constant_value(x) for x in graphs] == [0.5, 0, None, None]


def test_a_random_variable_may_lend_its_shape_but_not_its_value():
    counts, clipped = pm.Poisson.dist(X), pm.Censored.dist(pm.Normal.dist(X), 0, None)
    graph = without_draws(pt.ones_like(counts) * clipped.shape[0])
    assert not any(map(rebuild.is_distribution, ancestors([graph])))
    assert evaluate(graph, given={X: np.ones(3)})[0].tolist() == [3] * 3
    with pytest.raises(NotImplementedError, match="random draw"):
        without_draws(pt.ones_like(counts) * clipped)
    rv, y = pm.Normal.dist(X, 2), np.array([0.3, -1.0])
    found = evaluate(logp(rv, Y), logp(rv, Y, pm.logcdf), given={X: np.ones(2), Y: y})
    assert_allclose(found, [stats.norm(1, 2).logpdf(y), stats.norm(1, 2).logcdf(y)], rtol=1e-6)


def test_bounds_pass_through_casts_checks_and_branches_that_allow_nothing():
    y = pt.lscalar()

    def only(condition, value=0.0):
        return pt.switch(condition, value, -INF)

    for number, (graph, expected) in enumerate(
        [
            (only(y.astype("float64") - 1 - 2 >= 4), (7, INF)),
            (only(y.astype("int8") >= 4), (-INF, INF)),
            (only(y - y / 2 >= 4), (-INF, INF)),
            (check_parameters(only(y <= 3), y > -9, msg=""), (-INF, 3)),
            (y - only(y <= 3), (-INF, INF)),
            (only(y >= 2, only(y <= 5)), (2, 5)),
            (pt.switch(y > 2, -INF, only(y > -4)), (-3, 2)),
            (pt.switch(y > 9, only(y > 20, -INF), only(y > 1)), (2, 9)),
            (only((y > 2) | (y < -1)), (-INF, INF)),
            (only((y >= 2) | (y >= 5)), (2, INF)),
            (only((y <= 2) | (y <= 5)), (-INF, 5)),
            (only(~((y < 2) | (y > 5))), (2, 5)),
            (only((y > 2) * (y - 9)) + only(pt.neq(y, 3)) + only(X[0] > 0), (-INF, INF)),
        ]
    ):
        assert tuple(evaluate(*map(pt.as_tensor, finite_between(graph, y)))) == expected, number


def test_the_first_operation_that_is_not_linear_is_named():
    assert structure.nonlinearity(pt.tanh(pt.exp(2 * T) + 1), [T]) == "Exp"
    assert structure.nonlinearity(T * X, [T, X]) == "Mul"
    affine = [T * X, T**1, T[INDEX].inc(T[0]), T + pt.second(pt.exp(T), X), T * pt.exp(T).shape[0]]
    assert [structure.nonlinearity(x, [T]) for x in affine] == [None] * len(affine)
    inner = pt.exp(T)
    assert structure.nonlinearity(2 * inner, [inner]) is None
    assert all(structure.nonlinearity(x, [T]) for x in (pt.ones(3) ** T, T.astype("int64")))
    assert all(structure.nonlinearity(x, [INDEX]) for x in (X[INDEX], X[INDEX].inc(1.0)))
    assert not structure.only_moves(X[INDEX], [X, INDEX])
    assert structure.only_moves(pt.stack([X[0], T[1]]).reshape((-1, 1)), [X, T])


def test_degrees_add_over_symbols_and_are_zero_without_them():
    graphs = [X * T**2, X / T, pt.exp(Y), pt.sqrt(X) * Y, pt.concatenate([X, T]), T[INDEX] ** 3]
    graphs += [pt.switch(Y > 0, X**2, 0), pt.zeros(3)[INDEX].inc(1 / X), X + T**2, Y + X, X**Y]
    found = [structure.degree(x, [X, T]) for x in graphs]
    assert found == [3, 0, 0, 0.5, 1, 3, 2, -1, None, None, None]


def test_a_lookup_stays_in_rows_only_as_a_table_read_by_each_row():
    table, grid = pt.dmatrix(), pt.lmatrix()
    own = [table[INDEX], pt.dot(grid, table), grid.max(axis=1)]
    assert all(structure.stays_in_rows(x, [INDEX, grid]) for x in own)
    shared = [table[:, INDEX], INDEX[INDEX], pt.dot(INDEX, table), INDEX[None], grid[1:, 0]]
    assert not any(structure.stays_in_rows(x, [INDEX, grid]) for x in shared)


def test_coefficients_are_broadcast_and_an_element_with_no_slope_has_none():
    reader = Coefficients((2 * T[2] - T[0] + 5)[None, None], [T], [])
    matrix, offset = reader.affine([], (2, 1))
    assert (matrix.tolist(), offset.tolist()) == ([[[-1, 0, 2]]] * 2, [[5]] * 2)
    x = np.array([3.0, 0, -0.5])
    place, scale, offset = Coefficients(X * T[::-1] - X**2, [T], [X]).selection([x], (3,))
    assert place[[0, 2]].tolist() == [2, 0]
    assert_allclose([scale, offset], [x, -(x**2)])
    assert Coefficients(T[0] * T[2], [T], []).selection([], (), 2) is None
    assert Coefficients(3 * T[2] ** 2, [T], []).selection([], (), 2) == (2, 3, 0)
