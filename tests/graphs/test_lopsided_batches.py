"""Batches and draws whose axes all differ in length, so that no two can be confused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import vectorize_graph
from scipy import special, stats

from pymc_arc._compat import IfElse
from pymc_arc.graphs import draws, operations
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.program import Program, evaluate

CUBE, GRID, ROW = pt.dtensor3("cube"), pt.lmatrix("grid"), pt.lvector("row")
GRAPHS = {
    "late": lambda x, g, r: x[:, :, r],
    "adjacent": lambda x, g, r: x[1:, g, r],
    "apart": lambda x, g, r: x[r, ::-1, g],
    "scalar": lambda x, g, r: x[:, r[0], g],
    "scalars": lambda x, g, r: x[:, r[0], r[1]],
    "increment": lambda x, g, r: x[:, g, r].inc(x[0, 0, :2] * r),
    "flags": lambda x, g, r: pt.alloc(x[0, 0] > r[0], 2, 3, x.shape[2]),
    "shape": lambda x, g, r: x.sum() * x.shape + g.shape[1],
    "join": lambda x, g, r: pt.concatenate([x[:, :, 0], 1.0 * g.T[r[0] * [0, 0, 0] + 1]], axis=1),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_two_axes_of_a_batch_may_each_belong_to_one_input(name):
    rng, inputs = np.random.default_rng(0), [CUBE, GRID, ROW]
    xs, rs = rng.normal(size=(2, 1, 3, 4, 5)), rng.integers(3, size=(1, 3, 2))
    g, graph = rng.integers(3, size=(6, 2)), GRAPHS[name](*inputs)
    alone = Program(inputs, [graph])
    expected = np.array([[alone(x, g, r)[0] for r in rs[0]] for x in xs[:, 0]])
    for batched, right in ({CUBE: xs, ROW: rs}, expected), ({ROW: rs}, expected[:1]):
        [many] = vectorised([graph], {x: pt.constant(value) for x, value in batched.items()})
        [found] = evaluate(many, given={CUBE: xs[0, 0], GRID: g})
        assert_allclose(np.broadcast_to(found, right.shape), right)


def test_a_batch_keeps_an_axis_of_one_and_may_have_masks_or_ends_of_slices():
    x, mask, n = pt.dmatrix(), pt.vector(dtype="bool"), pt.lscalar()
    value, masks = np.arange(6.0).reshape(3, 2), np.array([[1, 0, 1], [0, 1, 1]], bool)
    [picked] = vectorised([x[mask]], {mask: pt.constant(masks)})
    [cut] = vectorised([x[n : n + 2]], {n: pt.constant(np.array([1, 0]))})
    found = evaluate(picked, cut, given={x: value})
    assert_array_equal(found, [[value[m] for m in masks], [value[1:], value[:2]]])
    [single] = vectorised([x[ROW[:, None], ROW[:, None]]], {x: CUBE})
    assert single.type.shape == (None, None, 1)


def test_a_batched_subgraph_and_a_choice_keep_their_outputs_in_order():
    a, b, many = pt.dvector(), pt.dvector(), pt.dmatrix()
    x, y = np.arange(6.0).reshape(3, 2), np.array([1.0, -2])
    graphs = vectorize_graph(OpFromGraph([a, b], [a - b, 2 * b])(a, b), {a: many})
    first, second = evaluate(*graphs, given={many: x, b: y})
    assert_array_equal([first, np.broadcast_to(second, x.shape)], [x - y, 0 * x + 2 * y])
    flag = pt.lscalar()
    run = Program([flag, a], [*IfElse(2)(flag, a, 2 * a, 3 * a, 4 * a), IfElse(1)(flag, a, -a)])
    assert_array_equal(run(np.array(1), y), np.outer([1, 2, 1], y))
    assert_array_equal(run(np.array(0), y), np.outer([3, 4, -1], y))


@pytest.mark.parametrize("right", [(1, 1, 4, 5), (2, 6, 4, 1), (1, 6, 4, 5), (1, 1, 4, 1)], ids=str)
@pytest.mark.parametrize("left", [(2, 6, 3, 4), (1, 1, 3, 4), (2, 0, 3, 4)], ids=str)
def test_a_product_of_batches_is_numpys(left, right):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=left), rng.normal(size=right)
    b = b if a.size else b[:, :1]
    assert_allclose(operations._matmul(a, b), a @ b, strict=True)


def test_a_loop_over_a_batch_broadcasts_and_may_be_empty():
    a, b = np.arange(8.0).reshape(2, 1, 4), np.arange(3.0).reshape(1, 3)
    for n in 2, 0:
        found = operations._over_batch(lambda x, k: (x - k, x.sum() * k), 2, 2, a[:n], b)
        assert_array_equal(found[0], a[:n] - b[..., None], strict=True)
        assert_array_equal(found[1], a[:n].sum(axis=2) * b, strict=True)
    n = pt.lscalar()
    run = Program([ROW], [vectorize_graph(pt.arange(n, n + 2), {n: ROW})])
    for starts in np.array([[3, 3, 3], [3, 3, 5]]):
        assert_array_equal(run(starts)[0], starts[:, None] + [0, 1], strict=True)


def test_scalar_rules_keep_their_digits_at_both_ends():
    x, small, z = pt.dvector(), pt.bvector(), np.array([1e-20, 0.5, 0.9, 50, 800])
    assert_allclose(
        evaluate(pt.log1mexp(-x), given={x: z})[0], stats.expon.logcdf(z), rtol=1e-12, atol=1e-300
    )
    many = np.tile(np.r_[z, -z], 30)
    assert_allclose(evaluate(pt.softplus(x), given={x: many})[0], -special.log_expit(-many))
    assert evaluate(pt.log(small), given={small: np.int8([7])})[0] == np.log(7)


def test_an_increment_adds_repeats_unless_it_sets_them_and_keeps_integers():
    x, index = pt.dmatrix(), np.array([2, 0, 2])
    graphs = [x[index, 1].inc(index + 1), x[index, 1].set(7), GRID[index, 1].inc(2**60 + 1)]
    given = {x: np.ones((3, 2)), GRID: np.zeros((3, 2), int)}
    found = [v[:, 1].tolist() for v in evaluate(*graphs, given=given)]
    assert found == [[2, 1, 7], [7, 1, 7], [2**60 + 1, 0, 2**61 + 2]]


def test_a_batch_of_scans_starts_each_state_from_its_own_values():
    start, rate = pt.dvector(), pt.dscalar()
    state = {"initial": start, "taps": [-3, -1]}
    graph = pytensor.scan(
        lambda a, b, r: r * a - b, None, state, rate, n_steps=4, return_updates=False
    )
    starts = np.random.default_rng(0).normal(size=(2, 3))
    expected = list(starts.T)
    for _ in range(4):
        expected.append(0.5 * expected[-3] - expected[-1])
    [found] = Program.batched([start], [rate], [graph])(starts, np.array(0.5))
    assert_allclose(found, np.transpose(expected[3:]))


def raw(kind, *parameters, size=None):
    """Return PyTensor's own variable, whose parameters PyMC has not cast or checked."""
    rng = pytensor.shared(np.random.default_rng(0))
    return kind.rv_op.make_node(rng, size, *map(pt.as_tensor, parameters)).outputs[1]


def drawn(*variables):
    return Program([], variables).draw(rng=np.random.default_rng(0))


def test_trials_are_rounded_and_vast_means_are_drawn():
    n = pt.constant(np.array([2.9999999, 5.0000001]))
    sure, shares, counts, waits = drawn(
        raw(pm.Binomial, n, 1.0),
        raw(pm.Multinomial, n, [0.0, 1.0], size=(3, 2)),
        raw(pm.Poisson, [0.0, 1e12, 1e30]),
        raw(pm.NegativeBinomial, 400.0, [1.0, 1e-8, 1e-40]),
    )
    assert sure.tolist() == [3, 5] and shares.tolist() == [[[0, 3], [0, 5]]] * 3
    assert_allclose([counts, waits], [[0, 1e12, 1e15], [0, 4e10, 1e15]], rtol=0.2)


def test_each_row_of_categories_is_drawn_by_itself_from_its_own_chances():
    p = np.array([[0.1, 0, 0.9], [0.6, 0.3, 0.1]])
    sized = raw(pm.Categorical, p, size=(4000, 2))
    for y in drawn(sized, raw(pm.Categorical, np.tile(3 * p, (4000, 1, 1)))):
        assert_allclose((y[..., None] == np.arange(3)).mean(axis=0), p, atol=0.025)
        assert abs(np.corrcoef(y.T)[0, 1]) < 0.05


@pytest.mark.parametrize("law", [stats.poisson(4), stats.logistic(3, 2)], ids=["whole", "real"])
def test_truncated_quantiles_are_exact_for_each_rows_own_bounds(law):
    whole, u = hasattr(law, "pmf"), np.array([[0.03], [0.4], [0.97]])
    low, high = np.array([-np.inf, 2, 2.5, 6]), np.array([3, 5, 7.5, np.inf])
    first, last = law.cdf(np.ceil(low) - 1 if whole else low), law.cdf(high)
    found = draws._truncated_quantiles(law.logcdf, low, high, u + np.zeros(4), whole)
    assert_allclose(found, law.ppf(last - u * (last - first)), rtol=1e-9)


def test_a_row_that_rejection_cannot_fill_leaves_the_others_their_law():
    low, high = np.array([1, 25]), np.array([2, 26])
    [y] = drawn(pm.Truncated.dist(pm.Poisson.dist(3), low, high, size=(1500, 2)))
    assert y.dtype == np.int64 and ((y == low) | (y == high)).all()
    assert_allclose((y == high).mean(axis=0), 3 / (3 + high), atol=0.03)
