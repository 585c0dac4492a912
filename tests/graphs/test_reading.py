"""What is read from a graph: its bounds, its form, its coefficients, and which axes are rows."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_arc.graphs import rows, structure
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.bounds import finite_between
from pymc_arc.graphs.canonical import without_overflow
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.stability import guarded

INF = np.inf


def only(condition):
    return pt.switch(condition, 0.0, -INF)


def never(condition):
    return pt.switch(condition, -INF, 0.0)


@pytest.mark.parametrize(
    ("log_density", "real", "whole"),
    [
        (lambda y: only((y > 2) & (y < 7)), (2, 7), (3, 6)),
        (lambda y: only((y > 2.5) & (y < 6.5)), (2.5, 6.5), (3, 6)),
        (lambda y: only(pt.le(2, y) * pt.ge(7, y)), (2, 7), (2, 7)),
        (lambda y: never((y <= 2) | pt.lt(7, y)), (2, 7), (3, 7)),
        (lambda y: only(~(y >= 7)) + never(y - 3 < -1) - y**2, (2, 7), (2, 6)),
        (lambda y: only(y >= 1) + only(y >= 4) + only(y <= 9) + only(y <= 6), (4, 6), (4, 6)),
        (lambda y: only(pt.eq(y, -3) | ((y >= 1) & (y <= 5))), (-3, 5), (-3, 5)),
        (lambda y: pt.switch(y < 0, only(y >= -4), only(y <= 8)), (-4, 8), (-4, 8)),
        (lambda y: never((y > 2) & (y < 7)) + never(pt.eq(y, 9)), (-INF, INF), (-INF, INF)),
        (lambda y: only(3 - y > 1) + only(y < 2 * y + 50), (-INF, INF), (-INF, INF)),
        (lambda y: pt.logaddexp(only(y > 2), -(y**2)), (-INF, INF), (-INF, INF)),
        (lambda y: pt.switch(y > 2, 0.0, -5.0), (-INF, INF), (-INF, INF)),
    ],
)
def test_bounds_hold_every_value_that_a_log_density_allows(log_density, real, whole):
    for y, right in (pt.dscalar(), real), (pt.lscalar(), whole):
        ends = (pt.as_tensor(x) for x in finite_between(log_density(y), y))
        assert tuple(evaluate(*ends)) == right


T, TABLE = pt.tensor("t", shape=(3,)), np.array([[1.0, 2.0, 0.5], [0.3, 1.0, 4.0]])


def test_a_degree_is_the_power_by_which_a_graph_scales():
    graphs = [3 / T, T * T[::-1] / pt.sqrt(T), (TABLE @ T) ** -1.5, pt.sqr(T).sum() - T[0] * T[1]]
    graphs += [abs(T) * pt.sign(T), pt.concatenate([T**2, np.zeros(2)]), pt.reciprocal(T**3)]
    t = np.array([0.4, 1.3, 2.2])
    for graph in graphs:
        before, after = (evaluate(graph, given={T: x})[0] for x in (t, 5 * t))
        assert_allclose(after, 5 ** structure.degree(graph, [T]) * before)
    others = [T + 1, T + T**2, pt.exp(T), T**T, 2**T, abs(T[0] - T[1]), pt.cumprod(T)]
    others += [pt.concatenate([T, np.ones(2)]), pt.switch(T > 1, T, 2 * T)]
    assert [structure.degree(x, [T]) for x in others] == [None] * len(others)


def test_only_what_is_linear_in_the_right_input_is_affine():
    square = TABLE.T @ TABLE + np.eye(3)
    affine = [T / 4, pt.cumsum(T), pt.linalg.solve(square, T), T * T.shape[0], pt.ones_like(T) * T]
    assert not any(structure.nonlinearity(x, [T]) for x in affine)
    bent = [4 / T, pt.cumprod(T), T @ T, T**2, T.prod(), T.max(), pt.switch(T, 1.0, T)]
    bent += [pt.linalg.solve(square + T, np.ones(3)), T.astype("float32"), T[T.argmax()]]
    assert all(structure.nonlinearity(x, [T]) for x in bent)


def test_moving_elements_is_told_from_changing_or_combining_them():
    x, index = pt.dvector(), pt.lvector()
    moved = [T[index], T[::-1], pt.broadcast_to(T, (2, 3)).T]
    assert all(structure.only_moves(g, [T]) for g in moved)
    changed = [-T, T.sum(), pt.concatenate([T, x]), pt.switch(x > 0, T, T[::-1])]
    assert not any(structure.only_moves(g, [T]) for g in changed)
    apart = [T * x, T[index], pt.switch(x > 0, T[0], T[1]), T[0] + T[1]]
    assert not any(structure.mixes(g, [T], [x, index]) for g in apart)
    together = [T @ x, T[0] + x * T[1], pt.exp(T.sum()) * x, T[index].sum()]
    assert all(structure.mixes(g, [T], [x, index]) for g in together)


def test_corners_are_found_only_where_they_depend_on_the_symbols():
    x = pt.dvector()
    cornered = [abs(T), pt.minimum(T, 1), pt.maximum(T, 1), pt.clip(T, 0, 1), pt.floor(T), T % 2]
    assert all(structure.has_corners(pt.exp(g), [T]) for g in [*cornered, (T > 0) * 2.5])
    assert not structure.has_corners(pt.tanh(T) * abs(x) + (x > 0), [T])


def test_a_graph_stays_in_rows_unless_one_row_moves_another():
    y, square = pt.tensor(shape=(3, 3)), np.arange(9.0).reshape(3, 3)
    own = [y.sum(axis=1), y[:, 1] * y[:, 2], pt.dot(y, square), y[:, None], T[y.astype("int64")]]
    assert all(structure.stays_in_rows(g, [y]) for g in own)
    shared = [y.sum(axis=0), y - y.mean(), y.T, y[::-1], y[0], pt.dot(square, y), pt.dot(y, y)]
    shared += [y[np.array([2, 0, 1])], pt.cumsum(y, axis=0)]
    assert not any(structure.stays_in_rows(g, [y]) for g in shared)


def test_coefficients_are_read_across_symbols_and_beside_a_large_offset():
    u, x = pt.tensor(shape=(2, 2)), pt.dvector()
    values = [np.array([0.3, -7.0])]
    matrix, offset = Coefficients(TABLE @ T - x * u[1, 0] + 1e12, [u, T], [x]).affine(values, (2,))
    assert_allclose(matrix, np.column_stack([np.outer(-values[0], [0, 0, 1, 0]), TABLE]))
    assert_array_equal(offset, [1e12, 1e12])
    picked = pt.stack([T[1], u[0, 1]])
    for graph, power, offset in (x * picked + 4, None, 4), (x / pt.sqrt(picked), -0.5, 0):
        found = Coefficients(graph, [u, T], [x]).selection(values, (2,), power)
        assert_allclose(found, [[5, 1], values[0], [offset] * 2])
    # The mean of the first and the last has the place of the middle one.
    assert Coefficients((T[0] + T[2]) / 2, [T], []).selection([], ()) is None
    assert Coefficients(T[0] + 1e-9 * T[2], [T], []).selection([], ()) is None


def test_rows_are_followed_through_lookups_products_and_transposes():
    a, b, index, mask = pt.dvector(), pt.dvector(), pt.lvector(), pt.vector(dtype="bool")
    x, z = pt.dmatrix(), pt.dmatrix()
    leaves = {a, b, index, mask, x, z}
    for graph, surely, maybe in (
        (a + b[index], {a, index}, {a, index}),
        (x @ b, {x}, {x}),
        (pt.dot(b, x.T), {x}, {x}),
        (pt.dot(x, z), {x}, {x}),
        (x[:, index].sum(axis=1), {x}, {x, index}),
        (x[index, 0], {index}, {index}),
        (a[mask], {a}, {a, mask}),
        (a - b.mean(), {a}, {a, b}),
        (a[::-1] + b[1:], set(), {a, b}),
        ((x.T * a).sum(axis=0) + z.sum(axis=0), {x, a}, {x, a, z}),
        (pt.special.softmax(a[:, None] * b, axis=1), {a}, {a, b}),
        (pt.stack([a, b], axis=1), {a, b}, {a, b}),
    ):
        assert aligned([graph]) & leaves == surely
        assert surely <= rows.along_rows([graph]) & leaves <= maybe


def test_an_index_is_told_from_a_number_and_knows_the_dimension_that_it_picks():
    i, j, k, n = (pt.lvector() for _ in range(4))
    table, codes = pt.dmatrix(), pt.lvector()
    graph = pt.exp(table.T)[i, codes[j] - 1] * n + T[(k > 2).astype("int64")]
    assert rows.used_as_whole_numbers([graph]) & {i, j, k, n, codes} == {i, j, codes}
    dims = {table: ("shop", "day"), codes: ("town",)}
    assert [rows.indexed_dims([graph], x, dims) for x in (i, j, n)] == [{"day"}, {"town"}, set()]
    graphs = [2 * table[i], table[i, :], table[:, i], table.sum(axis=1)]
    assert [set(rows.last_dims(x, dims)) for x in graphs] == [{"day"}, {"day"}, set(), set()]


def test_products_of_different_counts_do_not_wrap_round():
    y, z = pt.lvector(), pt.lvector()
    given = {y: np.array([5 * 10**9, 3]), z: np.array([7 * 10**9, 4 * 10**9])}
    graphs = [without_overflow(x, [y, z]) for x in ((y * z)[:, None], pt.dot(y, z), z.prod())]
    found = [x.sum() for x in evaluate(*graphs, given=given)]
    assert_allclose(found, [3.5e19 + 1.2e10, 3.5e19 + 1.2e10, 2.8e19], rtol=1e-12)


def test_guarding_a_logarithm_keeps_its_value():
    z = pt.dvector()
    p, rate = pt.sigmoid(z), pt.exp(z - 3)
    chances = [1 - p, 1 - (1 - p), 2 - p, 0.3 * p, p * 0.3, 1 - 0.3 * p, 1 - rate, p * rate]
    chances += [0.5 * pt.erfc(z), 0.4 * pt.erfc(z), 1 - 0.5 * pt.erfc(z)]
    graphs = [*map(pt.log, chances), pt.log1p(-p), pt.log1p(p), pt.log1p(-rate)]
    given = {z: np.array([-2.1, -0.4, 0.6, 1.7])}
    assert_allclose(evaluate(*guarded(graphs), given=given), evaluate(*graphs, given=given), 1e-6)
