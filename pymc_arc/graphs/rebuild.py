"""Rebuild PyTensor graphs with some variables replaced, and ask what depends on what.

Here one variable *depends* on another only through its values. Reading a shape does not count,
which is how ``used`` and ``dependents`` differ from PyTensor's ``ancestors``.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply, Op
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Prod, Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import IncSubtensor, Subtensor

from pymc_arc._compat import ArrayLookup, index_of
from pymc_arc.graphs.types import Tensor

# Given a node and its rebuilt inputs, a rule returns new outputs, or None to keep the operation.
Rewrite: TypeAlias = Callable[[Apply, list[Tensor]], Sequence[Tensor] | None]


# Why not PyTensor's own tools (as of versions 2.38 and 3.4):
# - `graph_replace` and `node_rewriter` keep the type of whatever they replace: a length of 3 stays
#   3, and another dtype is a TypeError. Most calls of `substitute` could do with that, but not all.
#   For a reward such as `y[..., 0] > 2`, `expectation` puts float rates in place of the counts y.
#   And the rule `plain` turns 8 bits into 64.
# - `clone_replace(rebuild_strict=False)` lets shapes change, but fails on a sum whose integers
#   become floats. It also copies the nodes that did not change, which callers know by identity, and
#   on the tests' models it took over ten times as long.
def rebuild(
    outputs: Sequence[Tensor], memo: dict[Tensor, Tensor], rule: Rewrite | None = None
) -> list[Tensor]:
    """Return ``outputs`` with ``memo``'s replacements made, and ``rule`` applied to each node.

    The types of variables may change. Parts of the graph that do not change are shared with the
    original. ``memo`` is extended, so graphs rebuilt with the same one keep their common nodes.
    """
    for node in toposort(outputs, blockers=memo):
        inputs = [memo.get(x, x) for x in node.inputs]
        made = rule(node, inputs) if rule else None
        for old, new in zip(node.outputs, made or remake(node, inputs)):
            memo.setdefault(old, new)
    return [memo.get(x, x) for x in outputs]


def substitute(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Replace variables in some graphs. A replacement may be unused, or of another type."""
    return rebuild(outputs, dict(replacements))


def remake(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Apply a node's operation to other inputs, and return the outputs."""
    # In PyTensor 3 the nodes of an inner graph are frozen, of a subclass, and must be copied.
    if type(node) is Apply and all(new is old for new, old in zip(inputs, node.inputs)):
        return list(node.outputs)
    if isinstance(node.op, HasInnerGraph):  # Its inner graph fixes the types of its inputs.
        inputs = _in_former_dtypes(node, inputs)
    elif any(new.type != old.type for new, old in zip(inputs, node.inputs)) or _has_inferred_shape(
        node
    ):
        return _retyped(node, inputs)
    return list(Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs)


def _has_inferred_shape(node: Apply) -> bool:
    """Say whether an array's static shape was read from other arrays, and so may be stale."""
    if not isinstance(node.op, Alloc):
        return False
    pairs = zip(node.outputs[0].type.shape, node.inputs[1:])
    return any(length not in (None, 1) and x.owner for length, x in pairs)


def _retyped(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Make a node afresh, so that the types of its outputs follow from those of ``inputs``."""
    if isinstance(node.op, MakeVector):
        return [pt.stack(inputs)]
    if isinstance(node.op, Sum | Prod) and _would_round(node, inputs):
        return [(pt.sum if isinstance(node.op, Sum) else pt.prod)(inputs[0], node.op.axis)]
    if isinstance(node.op, Subtensor | IncSubtensor) and _has_other_index_types(node, inputs):
        return [_indexed_anew(node.op, inputs)]
    try:
        return list(node.op.make_node(*inputs).outputs)
    except TypeError:  # The operation insists on dtypes that agree.
        return list(node.op.make_node(*_in_former_dtypes(node, inputs)).outputs)


def _would_round(node: Apply, inputs: list[Tensor]) -> bool:
    """Say whether a reduction that holds an integer dtype is given floats, such as means."""
    return "float" in inputs[0].dtype and "float" not in node.inputs[0].dtype


def _has_other_index_types(node: Apply, inputs: list[Tensor]) -> bool:
    first = 2 if isinstance(node.op, IncSubtensor) else 1
    return any(new.type != old.type for new, old in zip(inputs[first:], node.inputs[first:]))


def _indexed_anew(op: Subtensor | IncSubtensor, inputs: list[Tensor]) -> Tensor:
    """Index by new inputs, through a new operation.

    In PyTensor 2 the operation holds its indices' dtypes, and a ``pm.Data`` has 32 bits.
    """
    x, *rest = inputs
    if isinstance(op, Subtensor):
        return x[tuple(index_of(op, rest))]
    part = x[tuple(index_of(op, rest[1:]))]
    return pt.inc_subtensor(part, rest[0], set_instead_of_inc=op.set_instead_of_inc)


def _in_former_dtypes(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    return [
        new.astype(old.dtype) if isinstance(old, pt.TensorVariable) else new
        for new, old in zip(inputs, node.inputs)
    ]


def core_op(node: Apply) -> Op:
    """Return the operation inside an ``Elemwise`` or a ``Blockwise``, or else the node's own."""
    return scalar_op(node.outputs[0]) or getattr(node.op, "core_op", node.op)


def scalar_op(variable: Tensor) -> ps.ScalarOp | None:
    """Return the scalar operation that made an elementwise variable, or else None."""
    op = variable.owner.op if variable.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else None


def is_distribution(variable: Tensor) -> bool:
    """Say whether a variable is the output of a random variable's node."""
    op = variable.owner.op if variable.owner else None
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_lookup(node: Apply) -> bool:
    """Say whether a node indexes its first input by arrays."""
    return isinstance(node.op, ArrayLookup)


def value_inputs(node: Apply) -> list[Tensor]:
    """Return the inputs whose values, and not merely shapes, reach a node's outputs."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    if isinstance(scalar_op(node.outputs[0]), ps.Second):
        return [node.inputs[1]]
    return list(node.inputs)


def dependents(outputs: Sequence[Tensor], symbols: Iterable[Tensor]) -> set[Tensor]:
    """Return ``symbols``, and every variable on the way to ``outputs`` that depends on them."""
    found = set(symbols)
    for node in toposort(outputs, blockers=set(found)):
        if any(x in found for x in value_inputs(node)):
            found.update(node.outputs)
    return found


def used(outputs: Sequence[Tensor], symbols: Iterable[Tensor]) -> list[Tensor]:
    """Return the ``symbols`` on which ``outputs`` depend, in the order given."""
    symbols = list(symbols)
    stop = set(symbols)
    seen, stack = set(), list(outputs)
    while stack:
        x = stack.pop()
        if x not in seen:
            seen.add(x)
            if x.owner and x not in stop:
                stack.extend(value_inputs(x.owner))
    return [x for x in symbols if x in seen]


def constant_value(variable: Tensor) -> float | None:
    """Return the one number that fills a variable, or None if the graph does not state one."""
    try:
        value = pt.get_underlying_scalar_constant_value(variable)
    except pt.exceptions.NotScalarConstantError:
        return None
    return float(value)


def take_rows(variable: Tensor, index: Tensor, memo: dict[Tensor, Tensor]) -> Tensor:
    """Return ``variable[index]``, with the indexing done before any elementwise operation.

    A variable whose first axis broadcasts is left as it is. ``memo`` holds results for one index.
    """
    if variable not in memo:
        if variable.type.broadcastable[0]:
            memo[variable] = variable
        elif scalar_op(variable) is not None:
            node = variable.owner
            memo[variable] = node.op(*(take_rows(x, index, memo) for x in node.inputs))
        else:
            memo[variable] = variable[index]
    return memo[variable]
