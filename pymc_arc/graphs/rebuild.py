"""Rebuild PyTensor graphs: substitute variables, and bring a graph to one plain spelling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

Tensor: TypeAlias = Any
Rule: TypeAlias = Callable[[Apply, list[Tensor]], Sequence[Tensor] | None]

_WIDER = {"int8": "int64", "int16": "int64", "int32": "int64", "float32": "float64"}
_WIDER["float16"] = "float64"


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
        inputs = [
            new.astype(old.dtype) if isinstance(old, pt.TensorVariable) else new
            for new, old in zip(inputs, node.inputs)
        ]
    elif any(new.type != old.type for new, old in zip(inputs, node.inputs)):
        return list(node.op.make_node(*inputs).outputs)
    return list(Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs)


def vectorised(outputs: Sequence[Tensor], batched: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """As ``vectorize_graph``, but a shape gains no batch axis: what uses it is not then a loop."""

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        extra = [getattr(a, "ndim", 0) - getattr(b, "ndim", 0) for a, b in zip(inputs, node.inputs)]
        if not any(extra):
            return None
        if isinstance(node.op, Shape | Shape_i):
            lengths = [inputs[0].shape[i] for i in range(extra[0], inputs[0].ndim)]
            return [
                lengths[node.op.i]
                if isinstance(node.op, Shape_i)
                else pt.as_tensor(lengths, dtype="int64")
            ]
        made = _vectorize_node(node.op, node, *inputs)
        return made.outputs if isinstance(made, Apply) else made

    return rebuild(rebuild(outputs, {}, _inlined), dict(batched), rule)


def _inlined(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, OpFromGraph) or isinstance(op, SymbolicRandomVariable):
        return None
    if op is node.op:
        return rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inputs)), plain)
    return vectorised(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))


def scalar_op(variable: Tensor) -> Any:
    """The scalar operation that made an elementwise variable, or None."""
    op = variable.owner.op if variable.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else None


def is_distribution(variable: Tensor) -> bool:
    op = variable.owner.op if variable.owner else None
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_lookup(node: Apply) -> bool:
    """Whether a node indexes its first input by arrays."""
    return type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")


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


def rewritten(outputs: Sequence[Tensor], *tags: str) -> list[Tensor]:
    """Apply PyTensor's rewrites to a copy of a graph, which keeps the same inputs."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    return list(rewrite_graph(graph, include=tags).outputs)


def lower(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Turn graphs of ``pymc.dims`` variables into ordinary tensor graphs."""
    outputs = [x.values if hasattr(x.type, "dims") else x for x in outputs]
    if any(hasattr(x.type, "dims") for node in toposort(outputs) for x in node.inputs):
        return rewritten(outputs, "lower_xtensor")
    return outputs


def plain(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """A rule that drops views, inlines subgraphs and computes in 64 bits.

    PyMC 5 narrows literals, so that ``20**2`` overflows and ``1 / 3`` keeps seven digits.
    """
    op, out = node.op, node.outputs[0]
    scalar = scalar_op(out)
    if isinstance(op, ViewOp) or isinstance(scalar, ps.Identity):
        return inputs[:1]
    if inlined := _inlined(node, inputs):
        return inlined
    if isinstance(scalar, ps.Cast):
        return [inputs[0].astype(_WIDER.get(out.dtype, out.dtype))]
    if scalar is not None and out.dtype in _WIDER:
        wide = _WIDER[out.dtype]
        return op.make_node(*(widen(x, wide) for x in inputs)).outputs
    if is_lookup(node) and isinstance(scalar_op(inputs[0]), ps.Exp | ps.Sigmoid):
        # With the link outermost, the log-density can cancel it against a logarithm.
        link = inputs[0].owner
        return [link.op(remake(node, [link.inputs[0], *inputs[1:]])[0])]
    return None


def widen(variable: Tensor, dtype: str = "float64") -> Tensor:
    if isinstance(variable, Constant) and variable.dtype != dtype:
        return pt.constant(np.asarray(variable.data, dtype=dtype))
    return variable.astype(dtype)


def without_checks(graph: Tensor) -> Tensor:
    """Drop PyMC's checks of parameters, where they are known or tested to hold."""

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        return inputs[:1] if isinstance(node.op, CheckParameterValue) else plain(node, inputs)

    return rebuild([graph], {}, rule)[0]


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
