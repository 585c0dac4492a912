"""Bring a graph to one plain form: ordinary tensors, no views or subgraphs, and 64 bits.

Code that reads the structure of a graph then has fewer ways of writing the same thing to know.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Prod, Sum

from pymc_arc._compat import Increment
from pymc_arc.graphs.batching import inlined
from pymc_arc.graphs.rebuild import core_op, dependents, is_lookup, rebuild, remake, scalar_op
from pymc_arc.graphs.types import Tensor

# The 64-bit dtype that takes the place of each narrower one.
_WIDER = dict.fromkeys(["int8", "int16", "int32", "uint8", "uint16", "uint32"], "int64")
_WIDER |= dict.fromkeys(["float16", "float32"], "float64")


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
    """Drop a view, inline a subgraph, or compute in 64 bits. This is a rule for ``rebuild``.

    PyMC 5 narrows literals, so that ``20**2`` overflows and ``1 / 3`` keeps seven digits.
    """
    op, dtype = core_op(node), getattr(node.outputs[0].type, "dtype", "")
    if isinstance(op, ViewOp | ps.Identity):
        return inputs[:1]
    if opened := inlined(node, inputs):
        return rebuild(opened, {x: x for x in inputs}, plain)
    if isinstance(scalar_op(node.outputs[0]), ps.Cast):
        return [inputs[0].astype(_WIDER.get(dtype, dtype))]
    if dtype in _WIDER and (wide := _in_64_bits(node, inputs, _WIDER[dtype])):
        return wide
    if is_lookup(node) and isinstance(scalar_op(inputs[0]), ps.Exp | ps.Sigmoid):
        # With the link outermost, the log-density can cancel it against a logarithm.
        link = inputs[0].owner
        return [link.op(remake(node, [link.inputs[0], *inputs[1:]])[0])]
    return None


def _in_64_bits(node: Apply, inputs: list[Tensor], dtype: str) -> Sequence[Tensor] | None:
    """Remake a node with the inputs that carry values widened to ``dtype``.

    A condition, an index or a shape stays as it is. Return None for an operation that is not known.
    """
    op, places = core_op(node), range(len(inputs))
    if isinstance(op, Sum | Prod):
        return [op.clone(dtype=dtype, acc_dtype=dtype)(*inputs)]
    if isinstance(op, ps.Switch | ps.Second):
        places = places[1:]
    elif isinstance(op, Alloc):
        places = places[:1]
    elif isinstance(op, Increment):
        places = places[:2]
    elif isinstance(op, Join):
        places = places[1:] if inputs[0].ndim == 0 else places  # The axis may be an input.
    elif not (scalar_op(node.outputs[0]) or isinstance(op, MakeVector | Dot | CumOp)):
        return None
    return remake(node, [_widened(x, dtype) if i in places else x for i, x in enumerate(inputs)])


def _widened(variable: Tensor, dtype: str) -> Tensor:
    if variable.dtype.startswith("float"):  # Never to an integer.
        dtype = "float64"
    if isinstance(variable, Constant) and variable.dtype != dtype:
        return pt.constant(np.asarray(variable.data, dtype=dtype))
    return variable.astype(dtype)


def without_overflow(graph: Tensor, counts: Collection[Tensor]) -> Tensor:
    """Take powers of ``counts``, and their products with one another, as floats.

    Even 64-bit integers wrap round, as the fourth power of 60,000 does. What is used as an index, a
    shape or a set of bits stays an integer.
    """
    varying = dependents([graph], counts)
    wants_integers = [
        x for node in toposort([graph]) if not _takes_floats(node) for x in node.inputs
    ]
    kept = set(ancestors(wants_integers))

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        op, result, factors = core_op(node), node.outputs[0], sum(x in varying for x in node.inputs)
        is_power = isinstance(op, ps.Pow | ps.Sqr | Prod) and factors > 0
        is_product = isinstance(op, ps.Mul | Dot) and factors > 1
        if (is_power or is_product) and "int" in result.dtype and result not in kept:
            return remake(node, [_widened(x, "float64") for x in inputs])
        return None

    return rebuild([graph], {}, rule)[0]


def _takes_floats(node: Apply) -> bool:
    """Say whether a node means the same with floats in place of its integers."""
    op = core_op(node)
    if isinstance(op, ps.BinaryBitOp | ps.UnaryBitOp):
        return node.outputs[0].dtype == "bool"
    return isinstance(op, ps.ScalarOp | Sum | Prod | Dot | DimShuffle)


def without_checks(graph: Tensor) -> Tensor:
    """Drop PyMC's checks of parameters, where they are known or tested to hold."""

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        return inputs[:1] if isinstance(node.op, CheckParameterValue) else plain(node, inputs)

    return rebuild([graph], {}, rule)[0]
