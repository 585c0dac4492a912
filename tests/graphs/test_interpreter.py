"""The interpreter gives what PyTensor gives: alone, differentiated, and over a batch."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.signal import convolve1d
from scipy import stats

from pymc_arc._compat import IfElse
from pymc_arc.graphs.batching import over_batch, with_batch_axis
from pymc_arc.graphs.canonical import plain
from pymc_arc.graphs.operations import SCALAR_RULES
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import rebuild, scalar_op

A, B = (pt.tensor(name, shape=(3, 3)) for name in "ab")
ROWS, ROW = pt.tensor("rows", dtype="int64", shape=(3,)), pt.lscalar("row")
INPUTS = [A, B, ROWS, ROW]


@pytest.fixture(autouse=True)
def no_c_compiler():
    """The reference is PyTensor's Python code, which would compile the insides of some ops."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def positive_definite(a):
    return a @ a.T + np.eye(3)


def solved(lower, vector, unit=False):
    def solve(a, b):
        matrix = pt.tanh(a) + 2 * np.eye(3)  # The other triangle must be ignored.
        options = {"lower": lower, "unit_diagonal": unit, "b_ndim": 2 - vector}
        return b + pt.linalg.solve_triangular(matrix, b[0] if vector else b, **options)

    return solve


def scanned(a, b):
    return pytensor.scan(lambda row, total: total / 2 + row, a, b[0], return_updates=False)


# Each takes two 3 by 3 matrices to a third, so they compose.
OPERATIONS = {
    "arithmetic": lambda a, b: pt.add(a, b, 1) * pt.mul(a, b, 2) - a / (1 + b**2),
    "sum of flags": lambda a, b: pt.add(a > 0, ROW, b > 0) * a,
    "softplus": lambda a, b: pt.softplus(30 * a) + pt.softplus(pt.tile(b, (30, 1)))[:3],
    "log1mexp": lambda a, b: pt.log1mexp(-abs(a) - 1e-9),
    "second": lambda a, b: pt.second(a, b[0]) + pt.second(a[0], b),
    "identity": lambda a, b: pt.identity(a) + pt.specify_shape(b, (3, None)),
    "clip": lambda a, b: pt.clip(a, b, 0.3),
    "reciprocal": lambda a, b: pt.reciprocal(1 + a**2) + pt.reciprocal(ROWS + 1),
    "gamma": lambda a, b: pt.tri_gamma(1 + a**2) + pt.polygamma(2, 1 + b**2) + pt.gammaln(1 + a**2),
    "incomplete": lambda a, b: pt.gammainc(2.5, 0.1 + a**2) - 2 * pt.gammaincc(1.5, 0.1 + b**2),
    "links": lambda a, b: pt.sigmoid(a) + pt.erfc(b) + pt.erfcx(abs(a)) + pt.log1p(b**2),
    "bessel": lambda a, b: pt.i0(pt.tanh(a)) + pt.i1(pt.tanh(b)),
    "switch": lambda a, b: pt.switch(a, 5, 0) * pt.switch(a > b, a, b) + pt.maximum(a, b),
    "integers": lambda a, b: a * (ROWS // 2) + (ROWS % 2) + (7.3 * b).astype("int32"),
    "shuffle": lambda a, b: a.T + b[None, :, :].transpose(2, 0, 1).squeeze(1),
    "reductions": lambda a, b: a.sum(0) + b.max(1, keepdims=True) + a.prod() + (a > 0).sum(1),
    "logic": lambda a, b: a * pt.all(a > -1, axis=0) + b * pt.any(b > 1) + a.min(0),
    "products": lambda a, b: a @ b + pt.dot(a, b[0]) + pt.dot(a[0], b[1]) + pt.outer(a[0], b[0]),
    "einsum": lambda a, b: pt.einsum("ij,kj->ik", a, b),
    "rows": lambda a, b: a[ROWS] + b[ROW] + a[:, ROWS] + b[:, ROW] + a[ROWS, ROWS[::-1]],
    "split lookup": lambda a, b: pt.stack([a, b])[ROWS % 2, :, ROWS],
    "slices": lambda a, b: a[::-1] + b[1:2] + b[ROW:].sum(0),
    "mask": lambda a, b: b + a[np.eye(3, dtype=bool)],
    "increment": lambda a, b: a[ROWS].inc(b) + a[:, ROWS].inc(b[0]) + a[ROW].inc(b[0, 0]),
    "increment once": lambda a, b: pt.inc_subtensor(a[ROWS], b[0], ignore_duplicates=True),
    "set": lambda a, b: a[ROW].set(b[0]) + a[1:, :2].set(b[0, 0]) + a[[2, 0]].set(b[:2]),
    "set in zeros": lambda a, b: pt.zeros((3, 3))[np.tril_indices(3)].set(a[:2].ravel()) + b,
    "join": lambda a, b: (
        pt.concatenate([a[:1], np.ones((1, 3)), b[2:]]) + pt.stack([0, 1, a[0, 0]])
    ),
    "split": lambda a, b: b + pt.split(a, [1, 2], n_splits=2, axis=1)[0].sum(1),
    "running": lambda a, b: pt.cumsum(a, axis=1) + pt.sort(b, axis=0) + pt.argmax(a, axis=0),
    "softmax": lambda a, b: pt.special.softmax(a, axis=1) + pt.logsumexp(b, axis=0),
    "median": lambda a, b: a - pt.median(b),
    "if": lambda a, b: pt.add(*IfElse(2)(ROW > 0, a, 2 * a, b, 3 * b)),
    "subgraph": lambda a, b: OpFromGraph([A, B], [A * B[0]])(a, b),
    "scan": scanned,
    "cholesky": lambda a, b: pt.linalg.cholesky(positive_definite(a)),
    "upper cholesky": lambda a, b: pt.linalg.cholesky(positive_definite(a), lower=False),
    "solve": lambda a, b: pt.linalg.solve(positive_definite(a), b),
    "lower solve": solved(lower=True, vector=False),
    "upper solve": solved(lower=False, vector=True),
    "unit solve": solved(lower=True, vector=True, unit=True),
}


def values(rng):
    return [*rng.normal(size=(2, 3, 3)), rng.integers(2, size=3) * 2, np.array(rng.integers(3))]


def by_pytensor(outputs):
    mode = Mode("py", None)
    for node in toposort(outputs):
        if hasattr(node.op, "mode") and hasattr(node.op, "inner_outputs"):
            node.op.mode = "FAST_COMPILE"  # Or a scan's body is compiled.
    return pytensor.function(INPUTS, outputs, mode, on_unused_input="ignore")


def assert_agrees(graph, rng):
    """As it is, in its plain spelling, and with a random set of its inputs in a batch."""
    reference, cases = by_pytensor([graph]), [values(rng) for _ in range(4)]
    for spelt in (graph, rebuild([graph], {}, plain)[0]):
        [found] = Program(INPUTS, [spelt])(*cases[0])
        assert_allclose(found, reference(*cases[0])[0], rtol=1e-6, atol=1e-9)
    for chosen in ([0], [1, 2], [0, 1, 2], sorted(rng.choice(3, 2, replace=False))):
        assert_batch_agrees(graph, reference, cases, chosen)


def assert_batch_agrees(graph, reference, cases, chosen):
    [many], batched = with_batch_axis([graph], [INPUTS[i] for i in chosen])
    symbols, given = list(INPUTS), list(cases[0])
    for i, symbol in zip(chosen, batched):
        symbols[i], given[i] = symbol, np.array([case[i] for case in cases])
    each = [[case[i] if i in chosen else x for i, x in enumerate(cases[0])] for case in cases]
    expected = np.array([reference(*x)[0] for x in each])
    [found] = Program(symbols, [many])(*given)
    assert_allclose(np.broadcast_to(found, expected.shape), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_each_operation_and_its_gradient(name):
    graph, rng = OPERATIONS[name](A, B), np.random.default_rng(0)
    assert_agrees(graph, rng)
    try:
        slopes = pt.grad((graph * np.arange(3)).sum(), [A, B], disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        assert name == "running"
    else:
        assert_agrees(slopes[0] + 2 * slopes[1], rng)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.mostly_slow
def test_random_graphs(seed):
    rng, pool = np.random.default_rng(seed), [A, B]
    for name in rng.choice(list(OPERATIONS), 4):
        pool.append(pt.arcsinh(OPERATIONS[name](pool[-1], pool[rng.integers(len(pool) - 1)])))
    assert_agrees(pool[-1], rng)


@pytest.mark.parametrize("name", ["rows", "increment", "set", "if"])
@pytest.mark.parametrize("chosen", [[3], [0, 3], [0, 1, 2, 3]])
def test_a_batch_of_scalar_indices(name, chosen):
    graph, rng = OPERATIONS[name](A, B), np.random.default_rng(1)
    assert_batch_agrees(graph, by_pytensor([graph]), [values(rng) for _ in range(5)], chosen)


@pytest.mark.parametrize("name", ["rows", "increment", "join", "cholesky"])
def test_a_batch_of_batches(name):
    graph, rng = OPERATIONS[name](A, B), np.random.default_rng(2)
    reference, cases = by_pytensor([graph]), [values(rng) for _ in range(4)]
    [inner], [rows] = with_batch_axis([graph], [ROWS])
    [outer], [a] = with_batch_axis([inner], [A])
    every_a, every_b, every_rows, every_row = map(np.array, zip(*cases))
    [found] = Program([a, B, rows, ROW], [outer])(every_a, every_b[0], every_rows, every_row[0])
    expected = [
        [reference(x, *cases[0][1:2], i, cases[0][3])[0] for i in every_rows] for x in every_a
    ]
    assert_allclose(np.broadcast_to(found, (4, 4, 3, 3)), expected, rtol=1e-9)


def test_every_scalar_rule_is_among_the_operations():
    graphs = [operation(A, B) for operation in OPERATIONS.values()]
    tried = {type(scalar_op(node.outputs[0])) for node in toposort(graphs)}
    assert set(SCALAR_RULES) - tried <= {ps.math.TriGamma}  # PyTensor 3 spells it as a polygamma.


NAMED = {
    name: op
    for name, op in vars(pt).items()
    if isinstance(op, Elemwise)
    and op.scalar_op.nin in (1, 2)
    and op.scalar_op.nout == 1
    and name not in ("polygamma", "complex_from_polar")  # They refuse most numbers.
}


@pytest.mark.parametrize("name", NAMED)
def test_every_elementwise_operation_of_pytensor(name):
    op = NAMED[name]
    bitwise = isinstance(op.scalar_op, ps.basic.BinaryBitOp | ps.basic.UnaryBitOp)
    operands = [ROWS, ROW] if bitwise else [A, B]
    graph, given = op(*operands[: op.scalar_op.nin]), values(np.random.default_rng(3))
    with np.errstate(all="ignore"):
        [expected] = by_pytensor([graph])(*given)
    assert_allclose(Program(INPUTS, [graph])(*given)[0], expected, rtol=1e-12)


def test_a_matrix_with_no_factor_spoils_only_itself():
    batch = pt.dtensor3()
    [found] = Program([batch], [pt.linalg.cholesky(batch)])(np.array([4, -1.0])[:, None, None])
    assert_allclose(found.ravel(), [2, np.nan])


def test_flags_add_as_numbers():
    assert Program([ROW], [pt.add(ROW > 0, ROW > 1, ROW)])(np.array(5)) == [7]


def test_an_empty_batch():
    batch = pt.dtensor3()
    [found] = Program([batch], [pt.linalg.det(batch)])(np.zeros((0, 2, 2)))
    assert found.shape == (0,)


def test_small_literals_are_computed_in_64_bits():
    small, third = pt.constant(np.int8([20, 100])), pt.constant(np.float32(1)) / 3
    graphs = [small**2, pt.dot(small, small), pt.cumsum(small + small), third]
    graphs += [pt.stack([third, third]).sum(), pt.switch(np.array([0, 0.1]), 5, 0)]
    graphs += [pt.zeros(2, "float32")[0].set(third), pt.concatenate([small, small]) * 2]
    expected = [[400, 10_000], 10_400, [40, 240], 1 / 3, 2 / 3, [0, 5], [1 / 3, 0], [40, 200] * 2]
    for found, right in zip(evaluate(*rebuild(graphs, {}, plain)), expected):
        assert_allclose(found, right, rtol=1e-15)


def drawn(*variables, count=1):
    run, rng = (
        pickle.loads(cloudpickle.dumps(Program([], variables))).draw,
        np.random.default_rng(0),
    )
    return [np.squeeze(x) for x in zip(*(run(rng=rng) for _ in range(count)))]


@pytest.mark.parametrize(
    ("base", "law", "low", "high"),
    [
        (pm.Poisson.dist(2), stats.poisson(2), 9, None),
        (pm.Poisson.dist(30), stats.poisson(30), None, 12),
        (pm.Poisson.dist(2), stats.poisson(2), 1, 3),
        (pm.NegativeBinomial.dist(n=3, p=0.5), stats.nbinom(3, 0.5), 14, 16),
        (pm.StudentT.dist(4, mu=0, sigma=1), stats.t(4), 0, None),
        (pm.Gamma.dist(2, 1), stats.gamma(2), 12, 13),
        (pm.Gamma.dist(2, 1), stats.gamma(2), None, 1e-3),
        (pm.Laplace.dist(0, 1), stats.laplace(), -9, -8),
    ],
    ids=range(8),
)
def test_truncated_draws_follow_their_law_far_into_a_tail(base, law, low, high):
    [y] = drawn(pm.Truncated.dist(base, low, high, size=4000))
    whole = hasattr(law, "pmf")
    first = 0 if low is None else law.cdf(low - whole)
    last = 1 if high is None else law.cdf(high)
    spread = np.random.default_rng(1).random(4000) * law.pmf(y) if whole else 0
    assert stats.kstest((law.cdf(y) - spread - first) / (last - first), "uniform").pvalue > 1e-3


def test_a_truncation_that_leaves_nothing_is_refused():
    with pytest.raises(ValueError, match="no probability between"):
        drawn(pm.Truncated.dist(pm.Binomial.dist(3, 0.5), lower=7, size=2))


@pytest.mark.parametrize(
    ("variable", "law"),
    [
        (pm.Poisson.dist(3.5, size=20_000), stats.poisson(3.5)),
        (pm.NegativeBinomial.dist(n=3, p=0.4, size=20_000), stats.nbinom(3, 0.4)),
        (pm.Categorical.dist([0.25, 0.5, 0.25], size=20_000), stats.binom(2, 0.5)),
    ],
    ids=range(3),
)
def test_counts_follow_their_law(variable, law):
    [y], k = drawn(variable), np.arange(12)
    assert_allclose((y[:, None] <= k).mean(axis=0), law.cdf(k), atol=0.012)


def test_a_scan_shares_no_random_numbers_with_what_follows():
    series = pm.AR.dist([0.5], 1, init_dist=pm.Normal.dist(), shape=3)
    steps, other = drawn(series, pm.Normal.dist(series[0] * 0, 1, size=3), count=1500)
    assert_allclose(steps.var(axis=0), [1, 1.25, 1.3125], rtol=0.12)
    assert np.abs(np.corrcoef(steps.T, other.T)[:3, 3:]).max() < 0.1


def loop_with_taps(x, a):
    def step(new, older, old, total, a):
        return new + a * old - older / 4, total + a, new * old

    states = [{"initial": pt.ones(2), "taps": [-2, -1]}, pt.zeros(()), None]
    return pt.add(*pytensor.scan(step, x, states, a, return_updates=False))


@pytest.mark.parametrize("batched", [[0], [1], [0, 1]], ids=str)
@pytest.mark.parametrize(
    "make",
    [
        loop_with_taps,
        lambda x, a: convolve1d(x, a ** pt.arange(3), mode="valid"),
        lambda x, a: convolve1d(a ** pt.arange(3), x, mode="full"),
    ],
    ids=["scan", "valid", "full"],
)
def test_a_batch_of_sequences_is_each_alone(make, batched):
    inputs, rng = [pt.dvector(), pt.dscalar()], np.random.default_rng(0)
    graph, values = make(*inputs), [rng.normal(size=(4, 6)), rng.normal(size=4)]
    given = [x if i in batched else x[0] for i, x in enumerate(values)]
    run = Program(*over_batch((inputs, [graph]), [inputs[i] for i in batched]))
    alone = Program(inputs, [graph])
    expected = [alone(*(x[k * (i in batched)] for i, x in enumerate(values)))[0] for k in range(4)]
    assert_allclose(run(*given)[0], expected)
