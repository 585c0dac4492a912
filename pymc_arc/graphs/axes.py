"""Follow one axis back through a graph, for as long as its elements keep their places."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_arc._compat import IndexEntry, Lookup, index_of
from pymc_arc.graphs.rebuild import core_op, value_inputs
from pymc_arc.graphs.types import Tensor

_Axis: TypeAlias = tuple[Tensor, int]  # A variable, and the number of one of its axes.


def aligned(graphs: Sequence[Tensor]) -> set[Tensor]:
    """Return the variables whose first axis is surely the first axis of ``graphs``.

    A mask may have dropped some rows on the way. The walk stops at any operation that it does not
    know, whereas ``rows.along_rows`` goes on, and so returns all that *may* share the axis.
    """
    reached: set[_Axis] = set()
    stack = [(x, 0) for x in graphs]
    while stack:
        x, axis = place = stack.pop()
        if place not in reached and 0 <= axis < getattr(x, "ndim", 0):
            reached.add(place)
            if x.owner and not x.type.broadcastable[axis]:
                stack.extend(_sources(x, axis))
    return {x for x, axis in reached if axis == 0}


def _sources(x: Tensor, axis: int) -> Iterator[_Axis]:
    """Yield the axes of the inputs of ``x`` that become its axis number ``axis``."""
    op, inputs = x.owner.op, value_inputs(x.owner)
    if isinstance(op, Elemwise | Join):
        yield from ((y, axis) for y in inputs)
    elif isinstance(op, Softmax | LogSoftmax | SpecifyShape | CheckAndRaise | CumOp):
        yield inputs[0], axis
    elif isinstance(op, DimShuffle):
        yield inputs[0], op.new_order[axis]
    elif isinstance(op, CAReduce):
        yield inputs[0], [i for i in range(inputs[0].ndim) if i not in op.axis][axis]
    elif isinstance(op, Alloc):
        yield inputs[0], axis - x.ndim + inputs[0].ndim
    elif isinstance(op, Reshape) and axis == 0:
        yield inputs[0], 0
    elif isinstance(core_op(x.owner), Dot) and x.ndim <= 2:
        left, right = inputs
        yield (left, 0) if axis == 0 and left.ndim == 2 else (right, 1)
    elif isinstance(op, Lookup):
        yield from _through_index(inputs[0], index_of(op, inputs[1:]), axis)


def _through_index(x: Tensor, entries: list[IndexEntry], axis: int) -> Iterator[_Axis]:
    """Yield the source of one axis of ``x[entries]``, in ``x`` or in an array of indices."""
    source = 0  # The axis of `x` that the next entry indexes.
    for entry in [*entries, *[slice(None)] * x.ndim]:
        is_mask = isinstance(entry, Variable) and entry.dtype == "bool"
        ndim = getattr(entry, "ndim", 0)
        made = 1 if is_mask or entry is None or isinstance(entry, slice) else ndim
        if axis < made:  # This entry makes the axis.
            if is_mask or (isinstance(entry, slice) and entry == slice(None)):
                yield x, source
            elif isinstance(entry, Variable):
                yield entry, axis
            return
        axis -= made
        if entry is not None:
            source += ndim if is_mask else 1
