"""Give a graph leading axes, so that one call does the work of many."""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor import scan
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.shape import Shape, Shape_i

from pymc_arc._compat import Increment, Lookup, index_of, lookup_of, vectorize_node
from pymc_arc.graphs.rebuild import is_lookup, rebuild
from pymc_arc.graphs.types import Graph, Tensor


def vectorised(outputs: Sequence[Tensor], batched: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """As ``vectorize_graph``, but shapes, indexing and joins do not turn into loops."""

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        return _vectorise(node.op, node, inputs) if any(_gained(node, inputs)) else None

    return rebuild(rebuild(outputs, {}, inlined), dict(batched), rule)


def with_batch_axis(
    outputs: Sequence[Tensor], symbols: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Give ``symbols`` a leading axis. Returns the new outputs and the new symbols.

    An output that does not depend on them gains an axis of length 1.
    """
    batched = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in symbols]
    results = vectorised(outputs, dict(zip(symbols, batched)))
    return [pt.atleast_Nd(new, n=old.ndim + 1) for new, old in zip(results, outputs)], batched


def over_batch(graph: Graph, symbols: Sequence[Tensor]) -> Graph:
    """The same, for some of the inputs of a graph."""
    inputs, outputs = graph
    outputs, batched = with_batch_axis(outputs, symbols)
    swapped = dict(zip(symbols, batched))
    return [swapped.get(x, x) for x in inputs], outputs


def inlined(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """A rule that opens subgraphs, other than distributions."""
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, OpFromGraph) or isinstance(op, SymbolicRandomVariable):
        return None
    given = dict(zip(op.inner_inputs, inputs))
    if op is node.op:
        return rebuild(op.inner_outputs, given, inlined)
    found = vectorised(op.inner_outputs, given)
    return [pt.atleast_Nd(new, n=old.ndim) for new, old in zip(found, node.outputs)]


def _gained(node: Apply, inputs: Sequence[Tensor]) -> list[int]:
    """How many axes each input has gained."""
    return [getattr(a, "ndim", 0) - getattr(b, "ndim", 0) for a, b in zip(inputs, node.inputs)]


@singledispatch
def _vectorise(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    return vectorize_node(node, inputs)


@_vectorise.register(ViewOp)
def _view(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    return inputs


@_vectorise.register(Shape | Shape_i)
def _shape(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    [x] = inputs
    lengths = [x.shape[i] for i in range(x.ndim - node.inputs[0].ndim, x.ndim)]
    return [lengths[op.i] if isinstance(op, Shape_i) else pt.as_tensor(lengths, dtype="int64")]


def _in_one_batch(arrays: Sequence[Tensor], cores: Sequence[int]) -> list[Tensor]:
    """Broadcast the axes in front of each array's core against the others'."""
    leads = [tuple(x.shape)[: x.ndim - core] for x, core in zip(arrays, cores)]
    lead = pt.broadcast_shape(*(pt.zeros(x) for x in leads))
    return [
        pt.broadcast_to(x, (*lead, *tuple(x.shape)[x.ndim - core :]))
        for x, core in zip(arrays, cores)
    ]


@_vectorise.register(Alloc)
def _alloc(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """PyTensor 2 cannot take a gradient past a batch of broadcast flags, as in ``pm.Censored``."""
    (value, *shape), (gained, *others) = inputs, _gained(node, inputs)
    if value.dtype != "bool" or any(others):
        return vectorize_node(node, inputs)
    padded = pt.expand_dims(value, tuple(range(gained, gained + len(shape) - node.inputs[0].ndim)))
    return [pt.alloc(padded, *tuple(value.shape)[:gained], *shape)]


@_vectorise.register(Join)
def _join(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    core = node.outputs[0].ndim
    first = int(node.inputs[0].ndim == 0)  # The axis may be an input.
    parts = inputs[first:]
    if len({x.type.broadcastable[: x.ndim - core] for x in parts}) > 1:
        parts = _in_one_batch(parts, [core] * len(parts))
    return vectorize_node(node, [*inputs[:first], *parts])


@_vectorise.register(Scan)
def _scan(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """One loop over the steps, each of which does the whole batch."""
    info, gained = op.info, _gained(node, inputs)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    is_random = any(not hasattr(x.type, "dtype") for x in inputs)
    if (
        info.n_mit_mot
        or info.as_while
        or is_random
        or gained[0]
        or len(taps) + info.n_nit_sot < len(node.outputs)
    ):
        return vectorize_node(node, inputs)
    batch, ends = max(gained), np.cumsum([1, info.n_seqs, len(taps), info.n_nit_sot])
    full = [pt.atleast_Nd(new, n=old.ndim + batch) for new, old in zip(inputs, node.inputs)]
    spread = _in_one_batch(full, [x.ndim for x in node.inputs])[ends[1] : ends[2]]
    starts = [pt.moveaxis(x, batch, 0)[: -min(own)] for x, own in zip(spread, taps)]

    def step(*given: Tensor) -> list[Tensor]:
        found = vectorised(op.inner_outputs, dict(zip(op.inner_inputs, given)))
        found = [
            pt.atleast_Nd(new, n=old.ndim + batch) for new, old in zip(found, op.inner_outputs)
        ]
        states = [pt.second(x[0], y).astype(x.dtype) for x, y in zip(starts, found)]
        return [*map(_shaped_as, states, starts), *found[len(starts) :]]

    states = [
        {"initial": x if own != (-1,) else x[0], "taps": list(own)} for x, own in zip(starts, taps)
    ]
    made = scan(
        step,
        [pt.moveaxis(x, batch, 0) for x in full[1 : ends[1]]],
        states + [None] * info.n_nit_sot,
        inputs[ends[3] :],
        n_steps=inputs[0],
        return_updates=False,
    )
    made = list(made) if isinstance(made, list | tuple) else [made]
    made[: len(starts)] = [pt.concatenate(pair) for pair in zip(starts, made)]
    return [pt.moveaxis(x, 0, batch) for x in made]


def _shaped_as(state: Tensor, start: Tensor) -> Tensor:
    return pt.specify_shape(state, start.type.shape[1:])


def _gather(lookup: Apply, x: Tensor, indices: list[Tensor]) -> Tensor:
    """Index one array by a batch of indices."""
    old, new = index_of(lookup.op, lookup.inputs[1:]), index_of(lookup.op, indices)
    axes = [i for i, entry in enumerate(old) if isinstance(entry, Variable)]
    pairs = [(pt.as_tensor(new[i]), pt.as_tensor(old[i]).ndim) for i in axes]
    moved = sum(index.ndim > core for index, core in pairs)
    if moved < np.count_nonzero(_gained(lookup, [x, *indices])) or any(
        index.dtype == "bool" for index, _ in pairs
    ):  # Masks, and the ends of slices, are left to a loop.
        return vectorize_node(lookup, [x, *indices])[0]
    width = max(core for _, core in pairs)
    view = x[tuple(slice(None) if i in axes else entry for i, entry in enumerate(new))]
    view = view.transpose(*axes, *(i for i in range(view.ndim) if i not in axes))
    picked = view[tuple(_padded_core(index, core, width) for index, core in pairs)]
    if not width or axes != list(range(axes[0], axes[-1] + 1)):
        return picked
    first = picked.ndim - lookup.outputs[0].ndim + np.arange(width)  # Back to where they stood.
    return pt.moveaxis(picked, first.tolist(), (first + axes[0]).tolist())


def _padded_core(x: Tensor, core: int, width: int) -> Tensor:
    """Add axes of length 1 between the batch and the core, until the core has ``width``."""
    batch = x.ndim - core
    return pt.expand_dims(x, tuple(range(batch, batch + width - core)))


def _flat_index(lookup: Apply, x: Tensor, indices: list[Tensor]) -> tuple[Tensor, tuple[Any, ...]]:
    """``x`` with its core flattened, and the index into that of what ``lookup`` picks."""
    batch, picked = x.ndim - lookup.inputs[0].ndim, lookup.outputs[0].ndim
    lead, core = tuple(x.shape)[:batch], tuple(x.shape)[batch:]
    size = pt.mul(*core) if len(core) > 1 else core[0]
    flat, places = x.reshape((*lead, size)), pt.arange(size).reshape(core)
    if not any(_gained(lookup, [lookup.inputs[0], *indices])):
        return flat, (..., lookup.op(places, *indices))
    places = _gather(lookup, places, indices)
    grids = [pt.shape_padright(pt.arange(n), batch - 1 - i + picked) for i, n in enumerate(lead)]
    return flat, (*grids, places)


@_vectorise.register(Lookup)
def _lookup(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    (x, *indices), (batch, *batches) = inputs, _gained(node, inputs)
    if not batch:
        return [_with_static_shape(_gather(node, x, indices), node.outputs[0])]
    if not any(batches) and (len(indices) == 1 or not is_lookup(node)):
        return vectorize_node(node, inputs)
    flat, index = _flat_index(node, x, indices)
    return [_with_static_shape(flat[index], node.outputs[0])]


@_vectorise.register(Increment)
def _increment(op: Any, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    (x, y, *indices), (old_x, old_y, *old_indices) = inputs, node.inputs
    lookup = lookup_of(op).make_node(old_x, *old_indices)
    moving = [
        (new, old.ndim) for new, old, n in zip(inputs, node.inputs, _gained(node, inputs)) if n
    ]
    [x, *_] = _in_one_batch(*zip((x, old_x.ndim), *moving))
    flat, index = _flat_index(lookup, x, indices)
    changed = pt.inc_subtensor(
        flat[index],
        _padded_core(y, old_y.ndim, lookup.outputs[0].ndim),
        set_instead_of_inc=op.set_instead_of_inc,
        ignore_duplicates=getattr(op, "ignore_duplicates", False),
    )
    return [_with_static_shape(changed.reshape(x.shape), node.outputs[0])]


def _with_static_shape(batched: Tensor, core: Tensor) -> Tensor:
    """Keep what was known of the core's shape: an axis broadcasts only if it is known to be 1."""
    shape = (*batched.type.shape[: batched.ndim - core.ndim], *core.type.shape)
    return batched if shape == batched.type.shape else pt.specify_shape(batched, shape)
