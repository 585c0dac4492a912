"""Read from a graph which variables run along its rows, and which are used as indices.

The *rows* of a variable are its first axis.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, ARange
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape
from pytensor.tensor.special import Softmax

from pymc_arc._compat import Increment, Lookup, index_of, keeps_first_axis
from pymc_arc.graphs.rebuild import core_op, is_lookup, scalar_op, substitute, value_inputs
from pymc_arc.graphs.types import Tensor

Dims: TypeAlias = Mapping[Tensor, Sequence[str | None]]  # The names of some variables' axes.

# The distributions whose first parameter is a number of trials.
WITH_TRIALS = (pm.Binomial, pm.BetaBinomial, pm.Multinomial, pm.DirichletMultinomial)


def along_rows(graphs: Sequence[Tensor]) -> set[Tensor]:
    """Return the variables whose first axis may be the first axis of ``graphs``.

    The walk does not enter what is looked up by a row's index, such as group-level data. For the
    variables that surely share the axis, see ``axes.aligned``.
    """
    found, stack = set(), list(graphs)
    while stack:
        x = stack.pop()
        if x in found:
            continue
        found.add(x)
        if x.owner is None:
            continue
        inputs = value_inputs(x.owner)
        if is_lookup(x.owner) and not (keeps_first_axis(x.owner) or _is_mask(inputs[1])):
            inputs = inputs[1:]
        elif isinstance(core_op(x.owner), Dot) and x.ndim <= 2:
            left, right = inputs
            inputs = [right] if left.ndim == 1 or left.type.broadcastable[0] else [left]
        stack.extend(inputs)
    return found


def of_any_length(graph: Tensor) -> Tensor:
    """Return a graph that fits any number of rows, though it was written for a fixed number.

    A term such as ``pt.ones(10)``, which repeats one value along the rows, is left to broadcast.
    """
    return substitute([graph], fixed_lengths([graph]))[0]


def fixed_lengths(graphs: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Map each term that repeats one value over a fixed number of rows to its one-row form."""
    found = {}
    seen, stack = set(), [x for x in graphs if x.ndim]
    while stack:
        if (x := stack.pop()) in seen or x.type.broadcastable[0] or x.owner is None:
            continue
        seen.add(x)
        if scalar_op(x) is not None:
            stack += x.owner.inputs
        elif isinstance(x.owner.op, Alloc) and x.type.shape[0] is not None:
            value = pt.atleast_Nd(x.owner.inputs[0], n=x.ndim)
            if value.type.broadcastable[0]:
                found[x] = pt.alloc(value, 1, *x.owner.inputs[2:])
    return found


def _is_mask(index: Tensor) -> bool:
    return getattr(index.type, "dtype", "") == "bool"


def used_as_whole_numbers(graphs: Sequence[Tensor]) -> set[Tensor]:
    """Return the integer and boolean variables that could not be replaced by floats.

    They end up as an index, a size, a number of trials, or the operand of a bitwise operation or of
    a cast to integers.
    """
    stack = []
    for node in toposort(graphs):
        op = core_op(node)
        if isinstance(op, Increment):
            stack.extend(node.inputs[2:])
        elif isinstance(op, Lookup | Alloc | Reshape):
            stack.extend(node.inputs[1:])
        elif isinstance(op, ARange | ps.AND | ps.OR | ps.Invert) or (
            isinstance(op, ps.Cast) and op.o_type.dtype.startswith("int")
        ):
            stack.extend(node.inputs)
        elif isinstance(node.op, WITH_TRIALS):
            stack.append(node.op.dist_params(node)[0])
    found = set()
    while stack:
        x = stack.pop()
        if x not in found and not getattr(x.type, "dtype", "float").startswith("float"):
            found.add(x)
            if x.owner and not isinstance(scalar_op(x), ps.basic.LogicalComparison):
                looked_up = isinstance(core_op(x.owner), Lookup | Increment)
                stack.extend(x.owner.inputs[:1] if looked_up else value_inputs(x.owner))
    return found


def indexed_dims(graphs: Sequence[Tensor], index: Tensor, dims: Dims) -> set[str]:
    """Return the names of the dimensions along which ``index`` picks elements in ``graphs``."""
    found: set[str] = set()
    for node in toposort(graphs):
        if isinstance(node.op, Lookup):
            entries = [x for x in index_of(node.op, node.inputs[1:]) if x is not None]
            for axis, entry in enumerate(entries):
                if isinstance(entry, Variable) and _without_casts(entry) is index:
                    found.update(_dims_of(node.inputs[0], axis, dims))
    return found


def last_dims(x: Tensor, dims: Dims) -> Iterator[str]:
    """Yield the names of the dimensions that the last axis of ``x`` runs along."""
    if not x.ndim or x.type.broadcastable[-1]:
        return
    if len(names := dims.get(x, ())) == x.ndim and names[-1]:
        yield names[-1]
    elif x.owner and _keeps_last_axis(x):
        for operand in x.owner.inputs if scalar_op(x) is not None else x.owner.inputs[:1]:
            yield from last_dims(operand, dims)


def _keeps_last_axis(x: Tensor) -> bool:
    """Say whether the operation that made ``x`` leaves its input's last axis in place."""
    op, [first, *others] = x.owner.op, x.owner.inputs
    if isinstance(op, Lookup):
        entries = index_of(op, others)
        return len([y for y in entries if y is not None]) < first.ndim or (
            isinstance(entries[-1], slice) and entries[-1] == slice(None)
        )
    if isinstance(op, DimShuffle):
        return bool(op.new_order[-1] == first.ndim - 1)
    return scalar_op(x) is not None or isinstance(op, Softmax)


def _without_casts(x: Variable) -> Tensor:
    """Return what a variable was before any casts, and before axes were added or moved."""
    while x.owner and (
        isinstance(core_op(x.owner), ps.Cast | DimShuffle) or not isinstance(x.type, TensorType)
    ):
        x = x.owner.inputs[0]
    return x


def _dims_of(x: Tensor, axis: int, dims: Dims) -> Iterator[str]:
    """Yield the names of the dimensions that one axis of ``x`` runs along."""
    names = dims.get(x, ())
    if axis < len(names) and (name := names[axis]):
        yield name
    elif scalar_op(x) is not None:
        for operand in x.owner.inputs:
            yield from _dims_of(operand, axis, dims)
    elif x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.new_order[axis] != "x":
        yield from _dims_of(x.owner.inputs[0], x.owner.op.new_order[axis], dims)
