"""Walk PyTensor graphs, and rebuild them with some variables replaced."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply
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

Rule: TypeAlias = Callable[[Apply, list[Tensor]], Sequence[Tensor] | None]


def rebuild(
    outputs: Sequence[Tensor], memo: dict[Tensor, Tensor], rule: Rule | None = None
) -> list[Tensor]:
    """Copy a graph from its roots up, with ``memo``'s replacements and ``rule``'s rewrites.

    ``memo`` is extended, so graphs rebuilt with the same one keep their shared nodes.
    """
    for node in toposort(outputs, blockers=memo):
        inputs = [memo.get(x, x) for x in node.inputs]
        made = rule(node, inputs) if rule else None
        for old, new in zip(node.outputs, made or remake(node, inputs)):
            memo.setdefault(old, new)
    return [memo.get(x, x) for x in outputs]


def substitute(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Replace variables. Unused replacements, and those of another static type, are allowed."""
    return rebuild(outputs, dict(replacements))


def remake(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """Apply a node's operation to other inputs."""
    if type(node) is Apply and all(new is old for new, old in zip(inputs, node.inputs)):
        return list(node.outputs)
    if isinstance(node.op, HasInnerGraph):  # Its inner graph fixes the types of its inputs.
        inputs = _in_former_dtypes(node, inputs)
    elif any(new.type != old.type for new, old in zip(inputs, node.inputs)) or _has_inferred(node):
        return _retyped(node, inputs)
    return list(Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs)


def _has_inferred(node: Apply) -> bool:
    """Whether an array's static shape was read from other arrays, and so may no longer hold."""
    if not isinstance(node.op, Alloc):
        return False
    pairs = zip(node.outputs[0].type.shape, node.inputs[1:])
    return any(length not in (None, 1) and x.owner for length, x in pairs)


def _retyped(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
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
    """A sum of whole numbers holds that dtype, and a mean may now stand in their place."""
    return "float" in inputs[0].dtype and "float" not in node.inputs[0].dtype


def _has_other_index_types(node: Apply, inputs: list[Tensor]) -> bool:
    first = 1 + isinstance(node.op, IncSubtensor)
    return any(new.type != old.type for new, old in zip(inputs[first:], node.inputs[first:]))


def _indexed_anew(op: Any, inputs: list[Tensor]) -> Tensor:
    """In PyTensor 2 the operation holds its indices' dtypes, and a ``pm.Data`` has 32 bits."""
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


def core_op(node: Apply) -> Any:
    """What a node does to single elements, or to core arrays."""
    return scalar_op(node.outputs[0]) or getattr(node.op, "core_op", node.op)


def scalar_op(variable: Tensor) -> Any:
    """The scalar operation that made an elementwise variable, or None."""
    op = variable.owner.op if variable.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else None


def is_distribution(variable: Tensor) -> bool:
    op = variable.owner.op if variable.owner else None
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_lookup(node: Apply) -> bool:
    """Whether a node indexes its first input by arrays."""
    return isinstance(node.op, ArrayLookup)


def value_inputs(node: Apply) -> list[Tensor]:
    """The inputs whose values, and not merely shapes, reach a node's outputs."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    if isinstance(scalar_op(node.outputs[0]), ps.Second):
        return [node.inputs[1]]
    return list(node.inputs)


def dependents(outputs: Sequence[Tensor], symbols: Iterable[Tensor]) -> set[Tensor]:
    """``symbols`` and every variable under ``outputs`` whose value depends on them."""
    found = set(symbols)
    for node in toposort(outputs, blockers=set(found)):
        if any(x in found for x in value_inputs(node)):
            found.update(node.outputs)
    return found


def used(outputs: Sequence[Tensor], symbols: Iterable[Tensor]) -> list[Tensor]:
    """Those of ``symbols`` whose values reach ``outputs``."""
    symbols = list(symbols)
    stop, seen, stack = set(symbols), set(), list(outputs)
    while stack:
        x = stack.pop()
        if x not in seen:
            seen.add(x)
            if x.owner and x not in stop:
                stack.extend(value_inputs(x.owner))
    return [x for x in symbols if x in seen]


def constant_value(variable: Tensor) -> float | None:
    """The one number that fills a variable, if the graph states it."""
    try:
        value = pt.get_underlying_scalar_constant_value(variable)
    except pt.exceptions.NotScalarConstantError:
        return None
    return float(value)


def take_rows(variable: Tensor, index: Tensor, memo: dict[Tensor, Tensor]) -> Tensor:
    """``variable[index]``, with the indexing done before any elementwise operation."""
    if variable not in memo:
        if variable.type.broadcastable[0]:
            memo[variable] = variable
        elif scalar_op(variable) is not None:
            node = variable.owner
            memo[variable] = node.op(*(take_rows(x, index, memo) for x in node.inputs))
        else:
            memo[variable] = variable[index]
    return memo[variable]
