"""Which axes are rows, which numbers are indices, and a covariance between two sets of rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.raise_op import Assert

from pymc_arc.graphs import pairs, rows
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.batching import inlined
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild, substitute, take_rows

A, B, X, Z = pt.dvector("a"), pt.dvector("b"), pt.dmatrix("x"), pt.dmatrix("z")
CUBE, ONE = pt.dtensor3("cube"), pt.tensor("one", shape=(1, None))
INDEX, GRID = pt.lvector("index"), pt.lmatrix("grid")
MASK, MASKS = pt.vector("mask", dtype="bool"), pt.matrix("masks", dtype="bool")
LEAVES = {A, B, X, Z, CUBE, ONE, INDEX, GRID, MASK, MASKS}


def test_an_axis_is_followed_to_its_place_in_each_input_and_no_further():
    outer = A[:, None] * B
    for number, (graph, expected) in enumerate(
        [
            (pt.broadcast_to(A, (2, A.shape[0])).T, {A}),
            (pt.alloc(A, 2, A.shape[0]), set()),
            (pt.alloc(X, 2, *X.shape).sum(axis=0), {X}),
            (X.reshape((X.shape[0], 2, -1)), {X}),
            (X.reshape((2, -1)).T, set()),
            (pt.cumsum(X, axis=1) + pt.specify_shape(Z, (None, 2)), {X, Z}),
            (Assert()(A, (B > 0).all()), {A}),
            (pt.dot(X, Z.T).T, {Z}),
            (pt.dot(X, Z).T, set()),
            (outer.sum(axis=0), {B}),
            (outer[None].sum(axis=2).T, {A}),
            (outer[0], {B}),
            (outer[INDEX].T, {B}),
            (outer[:, INDEX].T, {INDEX}),
            (outer[:, MASK].T, {B}),
            (outer[None, :, INDEX].sum(axis=(0, 2)), {A}),
            (outer[GRID].sum(axis=(0, 1)), {B}),
            (A[GRID], {GRID}),
            (A[GRID.T].T, {GRID}),
            (A[GRID].T, set()),
            ((X[:, :, None] * B)[MASKS].T, {B}),
            (pt.exp(A[:1]) * B, {B}),
            (pt.sort(A), set()),
        ]
    ):
        assert aligned([graph]) & LEAVES == expected, number
    assert aligned([2 * A, X.sum(), Z[INDEX]]) & LEAVES == {A, INDEX}
    assert aligned([pt.exp(ONE)]) & LEAVES == set()


def test_rows_may_come_from_anything_but_a_table_or_the_weights_of_a_product():
    for graph, expected in (
        (X[:, INDEX], {X, INDEX}),
        (X[INDEX, :], {INDEX}),
        (A[MASK], {A, MASK}),
        (pt.dot(ONE, X), {X}),
        (pt.dot(A, X), {X}),
        (pt.dot(X, Z), {X}),
        (CUBE @ X, {CUBE, X}),
        (pt.sort(A) + B.shape[0] + pt.ones_like(X), {A}),
    ):
        assert rows.along_rows([graph]) & LEAVES == expected
    assert rows.along_rows([-A, -B]) & LEAVES == {A, B}


def test_a_value_that_is_repeated_over_fixed_rows_fits_any_number_of_them():
    width = np.array([2.0, -1.0])
    repeated, varied = pt.alloc(width, 5, 2), pt.alloc(np.arange(5.0)[:, None], 5, 2)
    graph = pt.exp(X * repeated) + pt.ones((5, 2))
    x = np.arange(6.0).reshape(3, 2)
    assert_allclose(evaluate(rows.of_any_length(graph), given={X: x})[0], np.exp(x * width) + 1)
    free, summed = pt.ones((X.shape[0], 2)), pt.ones((5, 2)).sum(axis=0)
    found = rows.fixed_lengths([X.sum(), varied + free, summed, -repeated, pt.ones((1, 2))])
    assert list(found) == [repeated]
    assert_allclose(evaluate(found[repeated])[0], [width], strict=True)


def test_each_use_that_needs_a_whole_number_is_found():
    i, j, n, m = pt.lvector(), pt.lvector(), pt.lscalar(), pt.lscalar()
    for number, (graph, expected) in enumerate(
        [
            (j[i].inc(n), {i}),
            (pt.alloc(m, n), {n}),
            (j.reshape((n, -1)), {n}),
            (pt.arange(m, n), {m, n}),
            ((i & 1) + j, {i}),
            ((i | j) + ~n, {i, j, n}),
            (i.astype("int32") + j.astype("float64"), {i}),
            (pm.Binomial.dist(n, 1 / j), {n}),
            (A[(i / 2).astype("int64")], set()),
            (A[i + j.shape[0]], {i}),
            (A[:n] * m, {n}),
        ]
    ):
        assert rows.used_as_whole_numbers([graph]) & {i, j, n, m, A} == expected, number


def test_names_of_dimensions_follow_their_axes():
    dims, n = {X: ("shop", "day"), Z: (None, "hour"), A: ("week",), B: ("town",)}, pt.lscalar()

    def picked(*graphs, index=INDEX):
        return rows.indexed_dims(graphs, index, dims)

    assert picked(X[:, INDEX]) == picked(X[None, :, INDEX]) == {"day"}
    assert picked(X[INDEX.astype("int32")[:, None]], B[INDEX]) == {"shop", "town"}
    assert picked((X + A)[:, INDEX]) == {"day", "week"}
    assert picked((Z + A)[INDEX]) == picked(X[INDEX + 1]) == set()
    assert picked(X[0, n], index=n) == {"day"}
    for graph, expected in (
        (X + A, {"day", "week"}),
        (pt.special.softmax(Z, axis=1)[None], {"hour"}),
        (X[None, INDEX], {"day"}),
        (X[:, 1:], set()),
        (X[:, 0], set()),
        (X.T, set()),
        (A[:, None], set()),
        (A.sum(), set()),
        (B[INDEX], set()),
    ):
        assert set(rows.last_dims(graph, dims)) == expected
    for x, names in (X, ("shop",)), (ONE.T, ("shop", "day")):
        assert not list(rows.last_dims(x, {x: names}))


def test_rows_are_taken_before_elementwise_work_and_a_single_row_is_kept():
    graph, memo = pt.exp(X) * ONE + pt.cumsum(X, axis=0), {}
    x, one, index = np.arange(6.0).reshape(3, 2), np.array([[2.0, -1]]), np.array([2, 2, 0, 1])
    taken = take_rows(graph, INDEX, memo)
    [found] = evaluate(taken, given={X: x, ONE: one, INDEX: index})
    assert_allclose(found, (np.exp(x) * one + x.cumsum(axis=0))[index])
    assert taken.owner.op == graph.owner.op and take_rows(graph, INDEX, memo) is taken


LEFT, RIGHT = np.array([[0.0, 1.5], [1, -0.4], [2, 0.3]]), np.array([[1.0, -0.4], [0, 2]])
TABLE = np.array([[2.0, 0.3, -0.1], [0.4, 1, 0.5], [0.2, 0.7, 3]])
EYE = pt.eye(X.shape[0])


def side(x):
    return lambda graphs: substitute(graphs, {X: pt.constant(x)})


def kernel(x, z, m=np):
    """Each term is lopsided, so that the two sides cannot be swapped."""
    table = pt.constant(TABLE) if m is pt else TABLE
    groups = x[:, 0].astype("int64")[:, None], z[:, 0].astype("int64")[None, :]
    distance = ((x[:, None, :] - 2 * z[None, :, :]) ** 2).sum(axis=2, keepdims=True).squeeze(2)
    return m.exp(-distance) + m.dot(x, (z**2).T) + table[groups] + x[:, 1][:, None] * (z[:, 0] + 3)


def test_a_covariance_is_split_into_what_rows_share_and_what_each_has_alone():
    shared = pt.specify_shape(kernel(X, X, pt), (None, None)) + pt.alloc(0.7, *EYE.shape)
    covariance = (0.2 * EYE + shared) + pt.diag(X[:, 1] ** 2) + (1 + 3 * EYE) * X[:, 0][:, None]
    [covariance] = rebuild([covariance], {}, inlined)
    graphs = [
        pairs.between(covariance, side(LEFT), side(RIGHT)),
        pairs.shared_variance(covariance, side(RIGHT)),
        *side(LEFT)([pairs.white_variance(covariance)]),
    ]
    across, own, white = evaluate(*graphs)
    assert_allclose(across, kernel(LEFT, RIGHT) + 0.7 + LEFT[:, :1])
    assert_allclose(own, kernel(RIGHT, RIGHT).diagonal() + 0.7 + RIGHT[:, 0])
    assert_allclose(white, 0.2 + LEFT[:, 1] ** 2 + 3 * LEFT[:, 0])


def test_a_fixed_matrix_is_white_only_as_a_multiple_of_the_identity():
    white = pt.constant(2.5 * np.eye(3))
    graphs = pairs.white_variance(white), pairs.between(white, side(LEFT), side(RIGHT))
    assert [x.item() for x in evaluate(*graphs)] == [2.5, 0]
    scaled = pt.constant([[4.0]]) * pt.dot(X, X.T)
    [across] = evaluate(pairs.between(scaled, side(LEFT), side(RIGHT)))
    assert_allclose(across, 4 * LEFT @ RIGHT.T)
    assert evaluate(pairs.white_variance(scaled))[0] == 0
    square, cube = pt.dot(X, X.T), X[:, None, :] * X[None, :, :]
    tangled = [pt.constant(np.diag([1.0, 2, 3])), pt.constant(TABLE), pt.linalg.inv(square)]
    for graph in [*tangled, cube.sum(axis=1), cube.transpose(0, 2, 1).sum(axis=2), square[::-1]]:
        with pytest.raises(pairs.NotPairwise):
            pairs.between(graph, side(LEFT), side(RIGHT))
