"""Prove that an expression is affine or a monomial, then read off its coefficients.

The proofs walk the graph over a list of operations known to be linear. Testing whether a
gradient is constant would not do: it accepts ``theta + round(theta)``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort

from pymc_arc.graphs.interpreter import batch_interpreter
from pymc_arc.graphs.rebuild import Tensor, constant_value, dependents, scalar_op, value_inputs

# Operations that only move elements about, by the positions of the inputs they take them from.
_MOVES = {
    **dict.fromkeys(["DimShuffle", "Reshape", "Alloc", "SpecifyShape", "Identity"], slice(1)),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], slice(1)),
    **dict.fromkeys(["Split", "Repeat", "ExtractDiag"], slice(1)),
    **dict.fromkeys(["ScalarFromTensor", "TensorFromScalar"], slice(1)),
    **dict.fromkeys(["Join", "MakeVector"], slice(None)),
    "Second": slice(1, 2),
    "Switch": slice(1, 3),
}
_SUMS = {
    **dict.fromkeys(["Add", "Sub", "Neg", "Sum"], slice(None)),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], slice(2)),
    **dict.fromkeys(["Solve", "SolveTriangular", "CholeskySolve"], slice(1, 2)),
}
_PRODUCTS = ("Mul", "Dot", "BatchedDot")
_POWERS = {"Sqrt": 0.5, "Sqr": 2.0, "Reciprocal": -1.0, "Abs": 1.0, "Sign": 0.0}


def operation(node: Apply) -> str:
    """The name of what a node does to single elements or core arrays."""
    op = scalar_op(node.outputs[0]) or getattr(node.op, "core_op", node.op)
    return type(op).__name__


def _summed_inputs(node: Apply) -> slice | None:
    """The inputs in which a node is jointly linear, unless it is a product."""
    name, scalar = operation(node), scalar_op(node.outputs[0])
    if name == "CumOp" and node.op.mode == "add":
        return slice(1)
    if isinstance(scalar, ps.Cast) and scalar.o_type.dtype == "float64":
        return slice(1)
    if name == "TrueDiv" or (name == "Pow" and constant_value(node.inputs[1]) == 1):
        return slice(1)
    return _MOVES.get(name) or _SUMS.get(name)


def is_linear(node: Apply, varying: set[Tensor]) -> bool:
    """Whether one node is affine in those of its inputs that are ``varying``."""
    read = value_inputs(node)
    places = [i for i, x in enumerate(node.inputs) if x in varying and x in read]
    if operation(node) in _PRODUCTS:
        return len(places) <= 1
    summed = _summed_inputs(node)
    return set(places) <= set(range(len(node.inputs))[summed] if summed else ())


def _varying_nodes(expression: Tensor, symbols: Sequence[Tensor]) -> tuple[list[Apply], set]:
    varying = dependents([expression], symbols)
    reached, stack = set(), [expression]
    while stack:
        x = stack.pop()
        if x in varying and x not in symbols and x.owner not in reached:
            reached.add(x.owner)
            stack.extend(value_inputs(x.owner))
    return [n for n in toposort([expression], blockers=symbols) if n in reached], varying


def nonlinearity(expression: Tensor, symbols: Sequence[Tensor]) -> str | None:
    """The first operation that keeps an expression from being affine in ``symbols``, if any."""
    nodes, varying = _varying_nodes(expression, symbols)
    return next((operation(n) for n in nodes if not is_linear(n, varying)), None)


def only_moves(expression: Tensor, symbols: Sequence[Tensor]) -> bool:
    """Whether every element of an expression is one element of ``symbols``, unchanged."""
    nodes, varying = _varying_nodes(expression, symbols)
    return all(
        operation(n) in _MOVES
        and operation(n) != "Switch"
        and is_linear(n, varying)
        and varying.issuperset(n.inputs[_MOVES[operation(n)]])
        for n in nodes
    )


def mixes(expression: Tensor, symbols: Sequence[Tensor], inputs: Sequence[Tensor]) -> bool:
    """Whether other ``inputs`` could make one element depend on several of ``symbols``."""
    nodes, varying = _varying_nodes(expression, symbols)
    steered = dependents([expression], inputs)
    combined: set[Tensor] = set()
    for node in nodes:
        name, count = operation(node), sum(x in varying for x in value_inputs(node))
        adds = count > 1 if scalar_op(node.outputs[0]) else name not in _MOVES
        if (adds and name != "Switch") or combined.intersection(node.inputs):
            combined.update(node.outputs)
    return bool(combined & steered)


def degree(expression: Tensor, symbols: Sequence[Tensor]) -> float | None:
    """The k for which scaling positive ``symbols`` by c scales the expression by c**k, if any."""
    nodes, _ = _varying_nodes(expression, symbols)
    degrees = dict.fromkeys(symbols, 1.0)
    for node in nodes:
        name, parts = operation(node), [degrees.get(x, 0.0) for x in node.inputs]
        exponent = constant_value(node.inputs[1]) if name == "Pow" else _POWERS.get(name)
        if name in ("Abs", "Sign") and mixes(node.inputs[0], symbols, symbols):
            return None  # A sum can change sign, and then these two have a kink.
        if name in _PRODUCTS:
            result = sum(parts)
        elif name == "TrueDiv":
            result = parts[0] - parts[1]
        elif exponent is not None:
            result = parts[0] * exponent
        elif (summed := _summed_inputs(node)) and is_linear(node, set(degrees)):
            terms = [x for x in node.inputs[summed] if x in degrees or constant_value(x) != 0]
            if name == "Join" and terms[0].ndim == 0:
                terms = terms[1:]  # The axis.
            if len({degrees.get(x, 0.0) for x in terms}) != 1:
                return None
            result = degrees[terms[0]]
        else:
            return None
        degrees.update(dict.fromkeys(node.outputs, result))
    return degrees.get(expression, 0.0)


class Selection(NamedTuple):
    """Elements of the form ``offset + scale * theta[place] ** power``."""

    place: np.ndarray
    scale: np.ndarray
    offset: np.ndarray


class Coefficients:
    """Reads the numbers in an expression whose form has been proved.

    ``theta`` is ``symbols``, flattened and joined. Methods take the values of ``inputs``, and
    the shape to which the expression is broadcast.
    """

    # Probing far from zero keeps a large offset from costing the slope its digits.
    _FAR = 2.0**60

    def __init__(
        self, expression: Tensor, symbols: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> None:
        self._shapes = [x.type.shape for x in symbols]
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self._size = int(self._ends[-1])
        self._evaluator = batch_interpreter(symbols, inputs, [expression])

    def at(self, thetas: np.ndarray, values: Sequence[np.ndarray], shape: tuple) -> np.ndarray:
        parts = np.split(thetas, self._ends[:-1], axis=1)
        parts = [x.reshape(len(thetas), *s) for x, s in zip(parts, self._shapes)]
        return np.broadcast_to(self._evaluator(*parts, *values)[0], (len(thetas), *shape))

    def affine(self, values: Sequence[np.ndarray], shape: tuple) -> tuple[np.ndarray, np.ndarray]:
        """The matrix (*shape, p) and the offset of an affine expression."""
        probed = self.at(self._FAR * np.eye(self._size + 1, self._size), values, shape)
        matrix = np.moveaxis((probed[:-1] - probed[-1]) / self._FAR, 0, -1)
        return np.ascontiguousarray(matrix), np.array(probed[-1], dtype=float)

    def selection(
        self, values: Sequence[np.ndarray], shape: tuple, power: float | None = None
    ) -> Selection | None:
        """Which one parameter each element depends on, or None if some depend on several.

        The expression is affine if ``power`` is None, and otherwise of that degree.
        """
        trial = np.random.default_rng(0).uniform(1, 2, self._size)
        thetas = np.stack([np.ones(self._size), np.arange(1.0, self._size + 1), trial, 0 * trial])
        far = self._FAR if power is None else 1.0
        probed = self.at(far * thetas, values, shape)
        offset = np.array(probed[3], dtype=float) if power is None else np.zeros(shape)
        scale, counted, tried = (probed[:3] - offset) / far
        with np.errstate(all="ignore"):
            position = np.nan_to_num((counted / scale) ** (1 / (power or 1)), nan=1.0)
        index = np.clip(np.rint(position), 1, self._size).astype(np.intp) - 1
        if not np.allclose(tried, scale * trial[index] ** (power or 1), rtol=1e-12, atol=0):
            return None
        return Selection(index, scale, offset)
