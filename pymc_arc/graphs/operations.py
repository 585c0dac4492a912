"""Give the interpreter a function for each node of a graph.

A *rule* is registered on ``implementation`` for a type of operation, and returns that function. A
few operations have a NumPy rule, because PyTensor's Python code for them is slow. Tests hold every
rule against PyTensor, and every other operation is handed to PyTensor itself.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce, singledispatch
from typing import Protocol

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Op
from pytensor.graph.op import HasInnerGraph
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ARange, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from pymc_arc import forks
from pymc_arc._compat import Cholesky, IfElse, SolveTriangular, lookup_of
from pymc_arc.graphs.backends import compiling, uncompiled, warn_of_failure
from pymc_arc.graphs.batching import inlined
from pymc_arc.graphs.types import Function, Tensor, Value

_PYTHON = Mode("py", None)
# Below this size one call of `np.logaddexp` is used for a softplus. It takes more time for each
# element than the formula does, but fewer calls. The size is a round number.
_SMALL_SOFTPLUS = 200


class Host(Protocol):
    """The part of the interpreter that a rule may use."""

    compile_loops: bool

    def inner(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function: ...


@singledispatch
def implementation(op: Op, node: Apply, host: Host) -> Function:
    """Return a function from a node's input values to its output, or to the list of its outputs."""
    return _by_pytensor(node, host)


def _by_pytensor(node: Apply, host: Host) -> Function:
    """Return a function that runs a node by PyTensor's own code."""
    # A node of its own lets go of the graph behind this one.
    alone = Apply(node.op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])
    if isinstance(node.op, HasInnerGraph | Elemwise):
        return _LinkedNode(alone, host.compile_loops)
    return partial(_perform, alone)


def _typed(node: Apply, values: Sequence[Value]) -> list[Value]:
    """Return the values of a node's inputs, with each tensor's as an array of its own dtype."""
    return [
        np.asarray(value, dtype=x.dtype) if isinstance(x, pt.TensorVariable) else value
        for x, value in zip(node.inputs, values)
    ]


def _perform(node: Apply, *values: Value) -> Value:
    out: list[list[Value]] = [[None] for _ in node.outputs]
    node.op.perform(node, _typed(node, values), out)
    return out[0][0] if len(out) == 1 else [cell[0] for cell in out]


class _LinkedNode:
    """Runs one node, such as a scan or a series expansion, as a PyTensor function.

    The function is made at the first call. With ``compiles`` it is compiled, unless that fails or
    the node draws random numbers.
    """

    def __init__(self, node: Apply, compiles: bool) -> None:
        self._random = [i for i, x in enumerate(node.inputs) if isinstance(x.type, RandomType)]
        self._node = node
        self._lock = forks.lock()  # A PyTensor function has one store for its arguments.
        self._compiles = compiles and not self._random  # Back ends draw differently from a seed.
        self._compiled: Function | None = None

    def __call__(self, *values: Value) -> Value:
        given = [np.array(x) if np.ndim(x) else x for x in _typed(self._node, values)]
        for i in self._random:  # PyTensor draws from a copy, whose numbers nothing else may reuse.
            given[i] = np.random.default_rng(values[i].integers(2**63))
        with self._lock:
            found = self._run_compiled(given) if self._compiles else self._in_python(*given)
        return found[0] if len(found) == 1 else found

    def _run_compiled(self, given: Sequence[Value]) -> Value:
        try:
            if self._compiled is not None:
                return self._compiled(*given)
            with compiling():  # Numba compiles at the first call.
                self._compiled = _function(self._node, None)
                return self._compiled(*given)
        except Exception as error:
            found = self._in_python(*given)  # If this raises too, the fault is in the values.
            self._compiles = False
            warn_of_failure(error)
            return found

    @cached_property
    def _in_python(self) -> Function:
        node = self._node
        if isinstance(node.op, Scan):
            op = node.op.clone()
            op.mode = "FAST_COMPILE"
            node = Apply(op, node.inputs, [x.type() for x in node.outputs])
        with uncompiled():
            return _function(node, _PYTHON)

    def __reduce__(self) -> tuple[object, ...]:
        return _LinkedNode, (self._node, self._compiles)


def _function(node: Apply, mode: Mode | None) -> Function:
    """Return the PyTensor function of one node. A mode of None is PyTensor's default."""
    return pytensor.function(node.inputs, node.outputs, mode, on_unused_input="ignore")


def _softplus(x: np.ndarray) -> np.ndarray:
    if np.size(x) < _SMALL_SOFTPLUS:
        return np.logaddexp(0.0, x)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(like: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, np.broadcast(like, x).shape)


def _clip(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(x < low, low, np.where(x > high, high, x))


SCALAR_RULES: dict[type, Function] = {
    ps.Softplus: _softplus,
    ps.math.Log1mexp: _log1mexp,
    ps.Second: _second,
    ps.Identity: np.asarray,
    ps.Clip: _clip,
    ps.Reciprocal: partial(np.divide, 1.0),
    ps.math.TriGamma: partial(scipy.special.polygamma, 1),
    ps.math.PolyGamma: scipy.special.polygamma,
    ps.math.GammaInc: scipy.special.gammainc,
    ps.math.GammaIncC: scipy.special.gammaincc,
}


def _ufunc(scalar: ps.ScalarOp) -> Function | None:
    """Return our function for a scalar operation, or else the one it names in NumPy or SciPy."""
    if type(scalar) in SCALAR_RULES or not getattr(scalar, "nfunc_spec", None):
        return SCALAR_RULES.get(type(scalar))
    module, _, name = scalar.nfunc_spec[0].rpartition(".")
    return getattr(scipy.special if module.startswith("scipy") else np, name, None)


@implementation.register(Elemwise)
def _elementwise(op: Elemwise, node: Apply, host: Host) -> Function:
    scalar, dtype = op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, ps.Cast):
        return partial(np.asarray, dtype=dtype)
    if (ufunc := _ufunc(scalar)) is None:
        return _by_pytensor(node, host)
    if isinstance(scalar, ps.Add | ps.Mul) and len(node.inputs) != 2:
        return lambda first, *rest: reduce(ufunc, rest, np.asarray(first, dtype=dtype))
    operands = node.inputs[1:] if isinstance(scalar, ps.Switch | ps.Second) else node.inputs
    if dtype.startswith("float") and all(x.dtype != "float64" for x in operands):
        # NumPy would take the logarithm of an int8 in 16 bits.
        return lambda *values: ufunc(*(np.asarray(x, dtype=float) for x in values))
    return ufunc


@implementation.register(DimShuffle)
def _dimshuffle(op: DimShuffle, node: Apply, host: Host) -> Function:
    order = [*op.shuffle, *op.drop]
    index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
    if order == sorted(order):
        return lambda x: np.asarray(x)[index]
    return lambda x: x.transpose(order)[index]


@implementation.register(CAReduce)
def _reduction(op: CAReduce, node: Apply, host: Host) -> Function:
    ufunc = _ufunc(op.scalar_op)
    if isinstance(ufunc, np.ufunc):
        return partial(ufunc.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    return _by_pytensor(node, host)


@implementation.register(Dot)
def _dot(op: Dot, node: Apply, host: Host) -> Function:
    return np.dot


@implementation.register(SpecifyShape | ViewOp | TensorFromScalar)
def _unchanged(op: Op, node: Apply, host: Host) -> Function:
    return lambda x, *shape: np.asarray(x)


@implementation.register(IfElse)
def _if_else(op: Op, node: Apply, host: Host) -> Function:
    count = len(node.outputs)

    def choose(condition: Value, *branches: Value) -> Value:
        taken = branches[:count] if condition else branches[count:]
        return taken[0] if count == 1 else taken

    return choose


def _unwrapping(run: Function, node: Apply) -> Function:
    """Adapt a function that returns a list, so that a node's only output is returned by itself."""
    return run if len(node.outputs) > 1 else lambda *values: run(*values)[0]


@implementation.register(OpFromGraph)
def _subgraph(op: OpFromGraph, node: Apply, host: Host) -> Function:
    return _unwrapping(host.inner(op.inner_inputs, op.inner_outputs), node)


@implementation.register(AdvancedIncSubtensor)
def _scatter_add(op: AdvancedIncSubtensor, node: Apply, host: Host) -> Function:
    """Add into an array by ``np.bincount``.

    Every gradient of ``x[index]`` has this operation, and ``np.add.at`` is slow beyond one axis.
    """
    if op.set_instead_of_inc or op.ignore_duplicates or node.outputs[0].dtype != "float64":
        return _by_pytensor(node, host)
    lookup = lookup_of(op).make_node(node.inputs[0].astype("int64"), *node.inputs[2:])
    locate = _by_pytensor(lookup, host)

    def add(x: np.ndarray, y: np.ndarray, *index: Value) -> np.ndarray:
        where = np.asarray(locate(np.arange(x.size).reshape(x.shape), *index))
        sums = np.bincount(where.ravel(), np.broadcast_to(y, where.shape).ravel(), x.size)
        return x + sums.reshape(x.shape)

    return add


@implementation.register(Blockwise)
def _blockwise(op: Blockwise, node: Apply, host: Host) -> Function:
    """Run a batch of some core operation at once where NumPy can, and otherwise in a loop."""
    core, batch = op.core_op, op.batch_ndim(node)
    if isinstance(core, Dot):
        return _matmul
    if isinstance(core, Convolve1d):
        return _convolve
    given = [x.type() for x in node.inputs]
    if opened := inlined(node, given):
        return _unwrapping(host.inner(given, opened), node)
    symbols = [pt.tensor(dtype=x.dtype, shape=x.type.shape[batch:]) for x in node.inputs]
    single = _unwrapping(host.inner(symbols, core.make_node(*symbols).outputs), node)
    if not batch:
        return single
    loop = partial(_over_batch, single, batch, len(node.outputs))
    if isinstance(core, ARange):
        return partial(_ranges, loop)
    if isinstance(core, Cholesky) and core.lower:
        return partial(_cholesky, loop)
    if isinstance(core, SolveTriangular) and not core.unit_diagonal:
        return partial(_solve_triangular, core)
    return loop


def _matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a @ b``, by one large product if either side is the same for the whole batch."""
    if a.ndim > 2 and a.size and math.prod(b.shape[:-2]) == 1:
        return (a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(
            *a.shape[:-1], b.shape[-1]
        )
    if a.ndim > 2 and b.size and math.prod(a.shape[:-2]) == 1 and b.shape[-1] == 1:
        return _matmul(b.mT, a.mT).mT
    return a @ b


def _convolve(a: np.ndarray, b: np.ndarray, is_full: np.ndarray) -> np.ndarray:
    """Convolve along the last axis, for the whole batch at once."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    taps = b.shape[-1]
    if np.any(is_full):
        a = np.pad(a, [(0, 0)] * (a.ndim - 1) + [(taps - 1, taps - 1)])
    windows = np.lib.stride_tricks.sliding_window_view(a, taps, axis=-1)
    return np.einsum("...ij,...j->...i", windows, b[..., ::-1])


def _over_batch(single: Function, batch: int, outputs: int, *values: np.ndarray) -> Value:
    """Call ``single``, which has ``outputs`` results, at each place of the first ``batch`` axes."""
    lead = np.broadcast_shapes(*(x.shape[:batch] for x in values))
    if 0 in lead:  # One call on ones tells the shapes.
        full = [np.ones((1,) * batch + x.shape[batch:], x.dtype) for x in values]
    else:
        full = [np.broadcast_to(x, lead + x.shape[batch:]) for x in values]
    results = [single(*(x[i] for x in full)) for i in np.ndindex(full[0].shape[:batch])]
    stacked = [
        np.array(each)[: np.prod(lead)].reshape(lead + np.shape(each[0]))
        for each in (zip(*results) if outputs > 1 else [results])
    ]
    return stacked if outputs > 1 else stacked[0]


def _ranges(loop: Function, *bounds: np.ndarray) -> np.ndarray:
    """Return a batch of ``arange``s. If their bounds agree, as a shape's do, one call serves."""
    if not all(x.size and (x == x.flat[0]).all() for x in bounds):
        return loop(*bounds)
    one = loop(*(x.flat[:1].reshape((1,) * x.ndim) for x in bounds))
    return np.broadcast_to(one, (*np.broadcast_shapes(*(x.shape for x in bounds)), one.shape[-1]))


def _cholesky(loop: Function, a: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:  # PyTensor gives NaN for just the matrices that have no factor.
        return loop(a)


def _solve_triangular(op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve a x = b by substitution, one row at a time over the whole batch."""
    a = np.tril(a) if op.lower else np.triu(a)
    b = b[..., None] if op.b_ndim == 1 else b
    x = np.zeros(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    size = a.shape[-1]
    for i in range(size) if op.lower else reversed(range(size)):
        x[..., i, :] = (b[..., i, :] - (a[..., i, None, :] @ x)[..., 0, :]) / a[..., i, i, None]
    return x[..., 0] if op.b_ndim == 1 else x
