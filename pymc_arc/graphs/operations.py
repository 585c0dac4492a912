"""NumPy implementations of the PyTensor operations whose own Python ones are slow."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.graph import Apply
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import CategoricalRV, NegBinomialRV, PoissonRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from pymc_arc._compat import lookup_of

Function = Callable[..., Any]


def _softplus(x: np.ndarray) -> np.ndarray:
    if np.size(x) < 200:  # Fewer calls, though more time for each element.
        return np.logaddexp(0.0, x)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -0.6931471805599453, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(like: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, np.broadcast(like, x).shape)


_SCALAR: dict[str, Function] = {
    "Add": np.add,
    "Mul": np.multiply,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Second": _second,
    "Identity": np.asarray,
    "Clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "Reciprocal": partial(np.divide, 1.0),
    "TriGamma": partial(scipy.special.polygamma, 1),
    "PolyGamma": scipy.special.polygamma,
    "GammaInc": scipy.special.gammainc,
    "GammaIncC": scipy.special.gammaincc,
}


def ufunc_of(scalar: Any) -> Function | None:
    if type(scalar).__name__ in _SCALAR:
        return _SCALAR[type(scalar).__name__]
    name = getattr(scalar, "nfunc_spec", None) and scalar.nfunc_spec[0]
    if not name:
        return None
    return getattr(scipy.special if name.startswith("scipy") else np, name.rsplit(".")[-1], None)


def elementwise(node: Apply) -> Function | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, ps.Cast):
        return partial(np.asarray, dtype=dtype)
    if (ufunc := ufunc_of(scalar)) is None:
        return None
    if isinstance(scalar, ps.Add | ps.Mul) and len(node.inputs) != 2:
        return lambda *args: reduce(ufunc, args)
    if dtype.startswith("float") and all(x.dtype != "float64" for x in node.inputs):
        return lambda *args: ufunc(*(np.asarray(x, dtype=float) for x in args))
    return ufunc


def dimshuffle(op: DimShuffle) -> Function:
    order = [*op.shuffle, *op.drop]
    index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
    if order == sorted(order):
        return lambda x: np.asarray(x)[index]
    return lambda x: x.transpose(order)[index]


def scatter_add(op: AdvancedIncSubtensor) -> Function:
    """``np.add.at`` is slow beyond one dimension, and every gradient of ``x[index]`` needs it."""
    lookup = lookup_of(op)

    def add(node: Apply, x: np.ndarray, y: np.ndarray, *index: Any) -> np.ndarray:
        out: list[list[Any]] = [[None]]
        lookup.perform(node, [np.arange(x.size).reshape(x.shape), *index], out)
        where = out[0][0]
        sums = np.bincount(where.ravel(), np.broadcast_to(y, where.shape).ravel(), x.size)
        return x + sums.reshape(x.shape)

    return add


def cholesky(op: Any, a: np.ndarray) -> np.ndarray:
    """One column at a time over the whole batch. A matrix that has no factor gives NaN."""
    root = np.zeros(a.shape)
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - np.vecdot(root[..., j:, :j], root[..., j, None, :j])
        root[..., j:, j] = column / np.sqrt(column[..., :1])
    return root if op.lower else root.mT


def solve_triangular(op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Substitution, one row at a time over the whole batch."""
    b = b[..., None] if op.b_ndim == 1 else b
    x = np.zeros(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    size = a.shape[-1]
    for i in range(size) if op.lower else reversed(range(size)):
        x[..., i, :] = (b[..., i, :] - (a[..., i, None, :] @ x)[..., 0, :]) / a[..., i, i, None]
    return x[..., 0] if op.b_ndim == 1 else x


def draw(op: RandomVariable, rng: Any, size: Any, *parameters: np.ndarray) -> list[Any]:
    size = None if size is None else tuple(size)
    if isinstance(op, PoissonRV):  # NumPy refuses means that a wide prior can reach.
        parameters = (np.minimum(parameters[0], 1e15),)
    if isinstance(op, NegBinomialRV):
        parameters = (parameters[0], np.maximum(parameters[1], (1 + parameters[0]) / 1e15))
    if isinstance(op, CategoricalRV):
        edges = np.cumsum(parameters[0], axis=-1)
        uniform = rng.random(edges.shape[:-1] if size is None else size)[..., None]
        return [rng, (uniform * edges[..., -1:] >= edges[..., :-1]).sum(axis=-1)]
    return [rng, np.asarray(op.rng_fn(rng, *parameters, size), dtype=op.dtype)]


def perform(node: Apply, *args: Any) -> Any:
    out: list[list[Any]] = [[None] for _ in node.outputs]
    typed = [
        np.asarray(value, dtype=x.dtype) if isinstance(x, pt.TensorVariable) else value
        for x, value in zip(node.inputs, args)
    ]
    node.op.perform(node, typed, out)
    return out[0][0] if len(out) == 1 else [cell[0] for cell in out]


def draw_truncated(op: Any, *inputs: Any) -> list[Any]:
    """Rejection sampling. What is still rejected at the end lies so far out that it is clipped."""
    rng, size, *parameters = (
        np.broadcast_to(x, inputs[1]) if i > 1 else x for i, x in enumerate(inputs)
    )
    *parameters, low, high = parameters
    values, left = np.zeros(size, op.base_rv_op.dtype), np.ones(size, bool)
    for _ in range(300):
        values[left] = op.base_rv_op.rng_fn(rng, *(x[left] for x in parameters), (left.sum(),))
        if not (left := (values < low) | (values > high)).any():
            break
    return [np.clip(values, low, high).astype(values.dtype), rng]


def _collapsed(x: np.ndarray, batch: int) -> np.ndarray:
    """Integers that are the same over the batch, as shapes are, with a batch of one."""
    first = x[(slice(1),) * batch]
    return first if x.dtype.kind == "i" and (x == first).all() else x


def batched_move(single: Function, data: Sequence[int], batch: int, *args: np.ndarray) -> Any:
    """Run an operation that only moves the elements of its ``data`` inputs over a batch.

    It is run on their positions, once for each value of the other inputs, and one gather follows.
    """
    args = tuple(x if i in data else _collapsed(x, batch) for i, x in enumerate(args))
    lead = np.broadcast_shapes(*(args[i].shape[:batch] for i in data))
    others = np.broadcast_shapes(
        *(x.shape[:batch] for i, x in enumerate(args) if i not in data), (1,) * batch
    )
    inputs, flat, start = (
        [
            np.broadcast_to(x, others + x.shape[batch:]) if i not in data else x
            for i, x in enumerate(args)
        ],
        [],
        0,
    )
    for i in data:
        shape = args[i].shape[batch:]
        size = int(np.prod(shape))
        flat.append(np.broadcast_to(args[i], lead + shape).reshape(*lead, size))
        inputs[i] = np.broadcast_to(np.arange(start, start + size).reshape(shape), others + shape)
        start += size
    source, results = np.concatenate(flat, axis=-1), []
    for places in zip(*(single(*(x[i] for x in inputs)) for i in np.ndindex(others))):
        index = np.array(places, dtype=np.intp).reshape(*others, -1)
        moved = (
            source[..., index.ravel()]
            if len(places) == 1
            else np.take_along_axis(source, index, -1)
        )
        results.append(moved.reshape(moved.shape[:-1] + np.shape(places[0])))
    return results if len(results) > 1 else results[0]


def batched_increment(
    single: Function, lookup: Function, batch: int, x: np.ndarray, y: np.ndarray, *index: Any
) -> np.ndarray:
    """``x[index] += y`` over a batch, in one step if it shares its index."""
    if any(max(_collapsed(i, batch).shape[:batch], default=1) > 1 for i in index):
        return batched_loop(single, batch, x, y, *index)
    shape = x.shape[batch:]
    size, lead = int(np.prod(shape)), np.broadcast_shapes(x.shape[:batch], y.shape[:batch])
    where = np.asarray(
        lookup(np.arange(size).reshape(shape), *(i[(0,) * batch] for i in index))[0], dtype=np.intp
    )
    y = np.broadcast_to(
        np.expand_dims(y, tuple(range(batch, batch + where.ndim + batch - y.ndim))),
        lead + where.shape,
    )
    places = np.arange(int(np.prod(lead)))[:, None] * size + where.ravel()
    return x + np.bincount(places.ravel(), y.ravel(), len(places) * size).reshape(lead + shape)


def batched_loop(single: Function, batch: int, *args: np.ndarray) -> Any:
    whole = np.broadcast_shapes(*(x.shape[:batch] for x in args))
    args = tuple(_collapsed(x, batch) for x in args)
    shape = np.broadcast_shapes(*(x.shape[:batch] for x in args))
    full = [np.broadcast_to(x, shape + x.shape[batch:]) for x in args]
    results = [single(*(x[i] for x in full)) for i in np.ndindex(shape)]
    stacked = [np.reshape(r, shape + np.shape(r[0])) for r in zip(*results)]
    stacked = [np.broadcast_to(x, whole + x.shape[batch:]) for x in stacked]
    return stacked if len(stacked) > 1 else stacked[0]
