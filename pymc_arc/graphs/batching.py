"""Give a graph leading axes, so that one call does the work of many.

The new axes of a variable are its *batch*, and those that it had before are its *core*.
"""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from types import EllipsisType

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor import scan
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Op, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.shape import Shape, Shape_i

from pymc_arc._compat import Increment, IndexEntry, Lookup, index_of, lookup_of, vectorize_node
from pymc_arc.graphs.rebuild import is_lookup, rebuild
from pymc_arc.graphs.types import Graph, Tensor


# Each node goes to the dispatcher behind `vectorize_graph`, unless it has a rule below. Those nodes
# PyTensor (2.38 and 3.4) would wrap in a `Blockwise`, which the interpreter must run as a Python
# loop: over 2,000 draws, a lookup then took 500 times as long and an increment 50 times. To
# register the rules with PyTensor would change `vectorize_graph` for the whole process.
def vectorised(outputs: Sequence[Tensor], batched: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Return ``outputs`` with some variables replaced by ones that have more leading axes.

    This is ``vectorize_graph``, but shapes, indexing, joins and scans do not turn into loops.
    """

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        return _vectorise(node.op, node, inputs) if any(_gained(node, inputs)) else None

    opened = rebuild(outputs, {}, inlined)
    return rebuild(opened, dict(batched), rule)


def with_batch_axis(
    outputs: Sequence[Tensor], symbols: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Give ``symbols`` a leading axis, and return the new outputs and the new symbols.

    An output that does not depend on them gains an axis of length 1.
    """
    batched = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in symbols]
    results = vectorised(outputs, dict(zip(symbols, batched)))
    return [pt.atleast_Nd(new, n=old.ndim + 1) for new, old in zip(results, outputs)], batched


def over_batch(graph: Graph, symbols: Sequence[Tensor]) -> Graph:
    """Return a graph in which the inputs ``symbols``, and all outputs, have a new leading axis."""
    inputs, outputs = graph
    outputs, batched = with_batch_axis(outputs, symbols)
    swapped = dict(zip(symbols, batched))
    return [swapped.get(x, x) for x in inputs], outputs


def inlined(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """Replace an ``OpFromGraph`` by its contents, unless it is a distribution.

    This is a rule for ``rebuild``.
    """
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, OpFromGraph) or isinstance(op, SymbolicRandomVariable):
        return None
    given = dict(zip(op.inner_inputs, inputs))
    if op is node.op:
        return rebuild(op.inner_outputs, given, inlined)
    batched = vectorised(op.inner_outputs, given)  # The node is a `Blockwise` of the subgraph.
    return [pt.atleast_Nd(new, n=old.ndim) for new, old in zip(batched, node.outputs)]


def _gained(node: Apply, inputs: Sequence[Tensor]) -> list[int]:
    """Return how many axes each of ``inputs`` has gained over the node's own."""
    return [getattr(a, "ndim", 0) - getattr(b, "ndim", 0) for a, b in zip(inputs, node.inputs)]


@singledispatch
def _vectorise(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Return the outputs of a node for inputs of which some have a batch."""
    return vectorize_node(node, inputs)


@_vectorise.register(ViewOp)
def _view(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Drop an operation that returns its input, such as the mark of a ``pm.Deterministic``."""
    return inputs


@_vectorise.register(Shape | Shape_i)
def _shape(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Return the core's shape, with no batch. A batch of shapes would make its users loop."""
    [x] = inputs
    lengths = [x.shape[i] for i in range(x.ndim - node.inputs[0].ndim, x.ndim)]
    return [lengths[op.i] if isinstance(op, Shape_i) else pt.as_tensor(lengths, dtype="int64")]


def _in_one_batch(arrays: Sequence[Tensor], cores: Sequence[int]) -> list[Tensor]:
    """Broadcast the batches of some arrays together. ``cores`` counts each one's core axes."""
    leads = [tuple(x.shape)[: x.ndim - core] for x, core in zip(arrays, cores)]
    lead = pt.broadcast_shape(*(pt.zeros(x) for x in leads))
    return [
        pt.broadcast_to(x, (*lead, *tuple(x.shape)[x.ndim - core :]))
        for x, core in zip(arrays, cores)
    ]


@_vectorise.register(Alloc)
def _alloc(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Broadcast a batch of booleans by a single ``Alloc``.

    With its own rule, PyTensor 2 cannot take a gradient past them, as ``pm.Censored`` needs.
    """
    value, *shape = inputs
    gained, *others = _gained(node, inputs)
    if value.dtype != "bool" or any(others):
        return vectorize_node(node, inputs)
    padded = pt.expand_dims(value, tuple(range(gained, gained + len(shape) - node.inputs[0].ndim)))
    return [pt.alloc(padded, *tuple(value.shape)[:gained], *shape)]


@_vectorise.register(Join)
def _join(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Give all parts the same batch, without which PyTensor would join them in a loop."""
    core = node.outputs[0].ndim
    first = int(node.inputs[0].ndim == 0)  # The axis may be an input.
    parts = inputs[first:]
    if len({x.type.broadcastable[: x.ndim - core] for x in parts}) > 1:
        parts = _in_one_batch(parts, [core] * len(parts))
    return vectorize_node(node, [*inputs[:first], *parts])


@_vectorise.register(Scan)
def _scan(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Return one loop over the steps, each of which does the whole batch.

    A scan that draws, may stop early, or is the gradient of another is left to PyTensor.
    """
    info, gained = op.info, _gained(node, inputs)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]  # How far back each state is read.
    is_random = any(not hasattr(x.type, "dtype") for x in inputs)
    has_other_outputs = len(taps) + info.n_nit_sot < len(node.outputs)
    if info.n_mit_mot or info.as_while or is_random or gained[0] or has_other_outputs:
        return vectorize_node(node, inputs)

    # The inputs are the number of steps, sequences, states, lengths of plain outputs, and the rest.
    first_state = 1 + info.n_seqs
    first_length = first_state + len(taps)
    batch = max(gained)
    padded = [pt.atleast_Nd(new, n=old.ndim + batch) for new, old in zip(inputs, node.inputs)]
    buffers = _in_one_batch(padded, [x.ndim for x in node.inputs])[first_state:first_length]
    # `scan` wants time on the first axis. A state's buffer begins with its starting values.
    starts = [pt.moveaxis(x, batch, 0)[: -min(lags)] for x, lags in zip(buffers, taps)]

    def step(*given: Tensor) -> list[Tensor]:
        results = vectorised(op.inner_outputs, dict(zip(op.inner_inputs, given)))
        results = [
            pt.atleast_Nd(new, n=old.ndim + batch) for new, old in zip(results, op.inner_outputs)
        ]
        states = [pt.second(x[0], y).astype(x.dtype) for x, y in zip(starts, results)]
        return [*map(_shaped_as, states, starts), *results[len(starts) :]]

    states = [
        {"initial": x[0] if lags == (-1,) else x, "taps": list(lags)}
        for x, lags in zip(starts, taps)
    ]
    traces = scan(
        step,
        sequences=[pt.moveaxis(x, batch, 0) for x in padded[1:first_state]],
        outputs_info=states + [None] * info.n_nit_sot,
        non_sequences=inputs[first_length + info.n_nit_sot :],
        n_steps=inputs[0],
        return_updates=False,
    )
    traces = list(traces) if isinstance(traces, list | tuple) else [traces]
    # The node's outputs include the starting values, which `scan` has cut off.
    traces[: len(starts)] = [pt.concatenate(pair) for pair in zip(starts, traces)]
    return [pt.moveaxis(x, 0, batch) for x in traces]


def _shaped_as(state: Tensor, start: Tensor) -> Tensor:
    return pt.specify_shape(state, start.type.shape[1:])


def _gather(lookup: Apply, x: Tensor, indices: list[Tensor]) -> Tensor:
    """Index an array that has no batch by indices that have one.

    A mask, or a slice whose ends have a batch, is left to PyTensor's loop.
    """
    old, new = index_of(lookup.op, lookup.inputs[1:]), index_of(lookup.op, indices)
    axes = [i for i, entry in enumerate(old) if isinstance(entry, Variable)]
    pairs = [(pt.as_tensor(new[i]), pt.as_tensor(old[i]).ndim) for i in axes]
    moved = sum(index.ndim > core for index, core in pairs)
    has_batched_slice = moved < np.count_nonzero(_gained(lookup, [x, *indices]))
    if has_batched_slice or any(index.dtype == "bool" for index, _ in pairs):
        return vectorize_node(lookup, [x, *indices])[0]
    width = max(core for _, core in pairs)  # How many axes the indices make, beside the batch.
    # The indexed axes go first, so that NumPy puts the batch first in the result.
    view = x[tuple(slice(None) if i in axes else entry for i, entry in enumerate(new))]
    view = view.transpose(*axes, *(i for i in range(view.ndim) if i not in axes))
    picked = view[tuple(_padded_core(index, core, width) for index, core in pairs)]
    if not width or axes != list(range(axes[0], axes[-1] + 1)):
        return picked
    # Without a batch, adjacent indices leave their axes where they stood. So move those back.
    first = picked.ndim - lookup.outputs[0].ndim + np.arange(width)
    return pt.moveaxis(picked, first.tolist(), (first + axes[0]).tolist())


def _padded_core(x: Tensor, core: int, width: int) -> Tensor:
    """Add axes of length 1 between the batch and the core, until the core has ``width``."""
    batch = x.ndim - core
    return pt.expand_dims(x, tuple(range(batch, batch + width - core)))


def _flat_index(
    lookup: Apply, x: Tensor, indices: list[Tensor]
) -> tuple[Tensor, tuple[IndexEntry | EllipsisType, ...]]:
    """Return ``x`` with its core flattened, and the index into that of what ``lookup`` picks."""
    batch = x.ndim - lookup.inputs[0].ndim
    picked = lookup.outputs[0].ndim
    lead, core = tuple(x.shape)[:batch], tuple(x.shape)[batch:]
    size = pt.mul(*core) if len(core) > 1 else core[0]
    flat = x.reshape((*lead, size))
    places = pt.arange(size).reshape(core)
    if not any(_gained(lookup, [lookup.inputs[0], *indices])):
        return flat, (..., lookup.op(places, *indices))
    places = _gather(lookup, places, indices)
    grids = [pt.shape_padright(pt.arange(n), batch - 1 - i + picked) for i, n in enumerate(lead)]
    return flat, (*grids, places)


@_vectorise.register(Lookup)
def _lookup(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Return ``x[indices]`` for a batch of either or both."""
    x, *indices = inputs
    batch, *index_batches = _gained(node, inputs)
    if not batch:
        return [_with_static_shape(_gather(node, x, indices), node.outputs[0])]
    if not any(index_batches) and (len(indices) == 1 or not is_lookup(node)):
        return vectorize_node(node, inputs)
    flat, index = _flat_index(node, x, indices)
    return [_with_static_shape(flat[index], node.outputs[0])]


@_vectorise.register(Increment)
def _increment(op: Op, node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Set or add to ``x[indices]`` for a batch, as one such operation on the flattened core."""
    x, y, *indices = inputs
    old_x, old_y, *old_indices = node.inputs
    lookup = lookup_of(op).make_node(old_x, *old_indices)
    # `x` takes the whole batch, even if only the values or the indices have one.
    batched = [0, *(i for i, gained in enumerate(_gained(node, inputs)) if gained)]
    x = _in_one_batch([inputs[i] for i in batched], [node.inputs[i].ndim for i in batched])[0]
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
