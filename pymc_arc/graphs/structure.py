"""Prove from its graph how an expression depends on some symbols, such as that it is affine.

The proofs walk the graph over a list of operations known to be linear. Testing whether a gradient
is constant would not do: it accepts ``theta + round(theta)``. A variable is *varying* if its value
depends on the symbols.
"""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import TypeVar

import pytensor.scalar as ps
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_arc._compat import (
    CholeskySolve,
    Increment,
    Lookup,
    Solve,
    SolveTriangular,
    keeps_first_axis,
)
from pymc_arc.graphs.rebuild import (
    constant_value,
    core_op,
    dependents,
    is_lookup,
    scalar_op,
    value_inputs,
)
from pymc_arc.graphs.types import Tensor

T = TypeVar("T")

# Operations that only move elements about, each with the positions of the inputs that supply them.
_MOVES: dict[type | UnionType, slice] = {
    DimShuffle | Reshape | Alloc | SpecifyShape | ps.Identity | Lookup: slice(1),
    Split | Repeat | ExtractDiag | ScalarFromTensor | TensorFromScalar: slice(1),
    Join | MakeVector: slice(None),
    ps.Second: slice(1, 2),
    ps.Switch: slice(1, 3),
}
# Other operations that are jointly linear in some of their inputs, with the positions of those.
_SUMS: dict[type | UnionType, slice] = {
    ps.Add | ps.Sub | ps.Neg | Sum: slice(None),
    ps.TrueDiv: slice(1),
    Increment: slice(2),
    Solve | SolveTriangular | CholeskySolve: slice(1, 2),
}
_PRODUCTS = ps.Mul | Dot  # These are linear in any one input.
# Operations that are a power of a positive input, with the exponent.
_POWERS = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0, ps.Abs: 1.0, ps.Sign: 0.0}


def _entry(table: Mapping[type | UnionType, T], node: Apply) -> T | None:
    """Return what a table holds for the type of a node's operation, or None."""
    op = core_op(node)
    return next((entry for kind, entry in table.items() if isinstance(op, kind)), None)


def _summed_inputs(node: Apply) -> slice | None:
    """Return the positions of the inputs in which a node is jointly linear. A product has none."""
    op = core_op(node)
    if (
        (isinstance(op, CumOp) and op.mode == "add")
        or (isinstance(op, ps.Cast) and op.o_type.dtype == "float64")
        or (isinstance(op, ps.Pow) and constant_value(node.inputs[1]) == 1)
    ):
        return slice(1)
    return _entry(_MOVES, node) or _entry(_SUMS, node)


def is_linear(node: Apply, varying: set[Tensor]) -> bool:
    """Say whether one node is affine in those of its inputs that are ``varying``."""
    read = value_inputs(node)
    places = [i for i, x in enumerate(node.inputs) if x in varying and x in read]
    if isinstance(core_op(node), _PRODUCTS):
        return len(places) <= 1
    summed = _summed_inputs(node)
    return set(places) <= set(range(len(node.inputs))[summed] if summed else ())


def _varying_nodes(
    expression: Tensor, symbols: Sequence[Tensor]
) -> tuple[list[Apply], set[Tensor]]:
    """Return the nodes that lead from ``symbols`` to an expression, and all that is varying."""
    varying = dependents([expression], symbols)
    reached, stack = set(), [expression]
    while stack:
        x = stack.pop()
        if x in varying and x not in symbols and x.owner not in reached:
            reached.add(x.owner)
            stack.extend(value_inputs(x.owner))
    return [n for n in toposort([expression], blockers=symbols) if n in reached], varying


def nonlinearity(expression: Tensor, symbols: Sequence[Tensor]) -> str | None:
    """Name the first operation that keeps an expression from being affine, or return None."""
    nodes, varying = _varying_nodes(expression, symbols)
    return next((type(core_op(n)).__name__ for n in nodes if not is_linear(n, varying)), None)


def only_moves(expression: Tensor, symbols: Sequence[Tensor]) -> bool:
    """Say whether every element of an expression is one element of ``symbols``, unchanged."""
    nodes, varying = _varying_nodes(expression, symbols)
    return all(
        (moved := _entry(_MOVES, n))
        and not isinstance(core_op(n), ps.Switch)
        and is_linear(n, varying)
        and varying.issuperset(n.inputs[moved])
        for n in nodes
    )


def stays_in_rows(expression: Tensor, symbols: Sequence[Tensor]) -> bool:
    """Say whether each row of an expression depends on the same row of ``symbols`` alone."""
    nodes, varying = _varying_nodes(expression, symbols)
    return all(_keeps_rows(node, varying) for node in nodes)


def _keeps_rows(node: Apply, varying: set[Tensor]) -> bool:
    op, (first, *others) = node.op, node.inputs
    if isinstance(op, CAReduce):
        return op.axis is not None and 0 not in op.axis
    if isinstance(op, DimShuffle):
        return op.new_order[:1] == (0,)
    if isinstance(core_op(node), Dot):
        return first.ndim == 2 and varying.isdisjoint(others)
    if isinstance(op, Subtensor):
        return op.idx_list[0] == slice(None)
    if is_lookup(node):  # A table of values, looked up by each row.
        return first not in varying and len(others) == 1 and not keeps_first_axis(node)
    return isinstance(op, Elemwise)


def has_corners(expression: Tensor, symbols: Sequence[Tensor]) -> bool:
    """Say whether an expression may have a step or a kink in ``symbols``."""
    corners = ps.Abs | ps.Sign | ps.Maximum | ps.Minimum | ps.Clip | ps.Mod | ps.IntDiv
    corners |= ps.Floor | ps.Ceil | ps.Trunc | ps.RoundHalfToEven | ps.RoundHalfAwayFromZero
    return any(
        isinstance(core_op(node), corners) or not node.outputs[0].dtype.startswith("float")
        for node in _varying_nodes(expression, symbols)[0]
    )


def mixes(expression: Tensor, symbols: Sequence[Tensor], inputs: Sequence[Tensor]) -> bool:
    """Say whether some variable both combines elements of ``symbols`` and depends on ``inputs``.

    Then an element of the expression may depend on one element of ``symbols`` at some values of
    ``inputs``, and on several at others.
    """
    nodes, varying = _varying_nodes(expression, symbols)
    combined: set[Tensor] = set()
    for node in nodes:
        if _combines(node, varying) or not combined.isdisjoint(node.inputs):
            combined.update(node.outputs)
    return bool(combined & dependents([expression], inputs))


def _combines(node: Apply, varying: set[Tensor]) -> bool:
    """Say whether one element of a node's output may take in several varying elements."""
    if scalar := scalar_op(node.outputs[0]):
        count = sum(x in varying for x in value_inputs(node))
        return count > 1 and not isinstance(scalar, ps.Switch)
    return not _entry(_MOVES, node)


def degree(expression: Tensor, symbols: Sequence[Tensor]) -> float | None:
    """Return the k for which f(c θ) = c**k f(θ) at all positive c and θ, or None if unproved.

    Here f is the expression, and θ is all of ``symbols``.
    """
    nodes, _ = _varying_nodes(expression, symbols)
    degrees = dict.fromkeys(symbols, 1.0)
    for node in nodes:
        op, parts = core_op(node), [degrees.get(x, 0.0) for x in node.inputs]
        exponent = (
            constant_value(node.inputs[1]) if isinstance(op, ps.Pow) else _entry(_POWERS, node)
        )
        if isinstance(op, ps.Abs | ps.Sign) and mixes(node.inputs[0], symbols, symbols):
            return None  # A sum can change sign, and then these two have a kink.
        if isinstance(op, _PRODUCTS):
            result = sum(parts)
        elif isinstance(op, ps.TrueDiv):
            result = parts[0] - parts[1]
        elif exponent is not None:
            result = parts[0] * exponent
        elif (summed := _summed_inputs(node)) and is_linear(node, set(degrees)):
            terms = [x for x in node.inputs[summed] if x in degrees or constant_value(x) != 0]
            if isinstance(op, Join) and terms[0].ndim == 0:
                terms = terms[1:]  # The axis.
            if len({degrees.get(x, 0.0) for x in terms}) != 1:
                return None
            result = degrees[terms[0]]
        else:
            return None
        degrees.update(dict.fromkeys(node.outputs, result))
    return degrees.get(expression, 0.0)
