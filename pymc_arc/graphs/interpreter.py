"""Run a PyTensor graph with NumPy, with no compilation.

Graphs that differ from one model to the next are run on large arrays of draws or rows, where
NumPy is as quick as compiled code and saves a compilation of many seconds.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from pymc_arc._compat import lookup_of
from pymc_arc.graphs import operations
from pymc_arc.graphs.operations import Function
from pymc_arc.graphs.rebuild import Tensor, vectorised

# Operations that only move elements about, and the inputs that they take them from.
_MOVES = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], slice(1)),
    **dict.fromkeys(["Split", "Alloc", "Reshape", "ExtractDiag"], slice(1)),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], slice(2)),
}


def _blockwise(node: Apply) -> Function:
    core, batch = node.op.core_op, node.op.batch_ndim(node)
    name = type(core).__name__
    if name == "Dot":
        return np.matmul
    if name == "SolveTriangular" and batch and not core.unit_diagonal:
        return partial(operations.solve_triangular, core)
    if name == "Cholesky" and batch:
        return partial(operations.cholesky, core)
    if isinstance(core, ViewOp):
        return np.asarray
    if isinstance(core, OpFromGraph) and len(node.outputs) == 1:
        given = [x.type() for x in node.inputs]
        inner = vectorised(core.inner_outputs, dict(zip(core.inner_inputs, given)))
        run = Interpreter(given, [pt.atleast_Nd(inner[0], n=node.outputs[0].ndim)]).run
        return lambda *args: run(*args)[0]
    symbols = [pt.tensor(dtype=x.dtype, shape=x.type.shape[batch:]) for x in node.inputs]
    single = Interpreter(symbols, core.make_node(*symbols).outputs).run
    if "Inc" in name and not core.set_instead_of_inc:
        inputs = [symbols[0], *symbols[2:]]
        lookup = Interpreter(inputs, lookup_of(core).make_node(*inputs).outputs).run
        return partial(operations.batched_increment, single, lookup, batch)
    if name in _MOVES or name == "Join":
        places = range(len(symbols))
        data = places[_MOVES[name]] if name in _MOVES else [i for i in places if symbols[i].ndim]
        if all(symbols[i].dtype.endswith("64") for i in data):
            return partial(operations.batched_move, single, data, batch)
    return partial(operations.batched_loop, single, batch)


def _implementation(node: Apply) -> Function:
    """A function from a node's input values to its output, or to the list of its outputs."""
    op, single = node.op, len(node.outputs) == 1
    if isinstance(op, Elemwise) and (function := operations.elementwise(node)):
        return function
    if isinstance(op, DimShuffle):
        return operations.dimshuffle(op)
    if isinstance(op, CAReduce) and isinstance(
        ufunc := operations.ufunc_of(op.scalar_op), np.ufunc
    ):
        return partial(ufunc.reduce, axis=op.axis)
    if type(op).__name__ == "Dot":
        return np.dot
    if isinstance(op, SpecifyShape):
        return lambda x, *shape: x
    if isinstance(op, Blockwise):
        return _blockwise(node)
    if isinstance(op, RandomVariable):
        return partial(operations.draw, op)
    if isinstance(op, ViewOp):
        return np.asarray
    if isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, RandomVariable):  # noqa: SIM102
        if any(isinstance(inner.op, HasInnerGraph) for inner in toposort(op.inner_outputs)):
            return partial(operations.draw_truncated, op)
    if isinstance(op, OpFromGraph):
        inner = Interpreter(op.inner_inputs, op.inner_outputs).run
        return (lambda *args: inner(*args)[0]) if single else inner
    # A node of its own lets go of the graph behind this one.
    alone = Apply(op, [x.type() for x in node.inputs], [x.type() for x in node.outputs])
    if isinstance(op, HasInnerGraph | Elemwise):
        # Loops (scans, series expansions) are the one case that is worth compiling.
        compiled = pytensor.function(
            alone.inputs, alone.outputs[0] if single else alone.outputs, allow_input_downcast=True
        )
        return lambda *args: compiled(*(np.array(x) if np.ndim(x) else x for x in args))
    if isinstance(op, AdvancedIncSubtensor) and not op.set_instead_of_inc:
        return partial(operations.scatter_add(op), alone)
    return partial(operations.perform, alone)


class Interpreter:
    """A graph as a list of NumPy calls. Constants are folded and repeated work is merged.

    Every random variable in the graph draws from the ``rng`` of the call. Results may be views
    of the inputs or of constants, so callers do not write to them.
    """

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        slots = {x: i + 1 for i, x in enumerate(inputs)}  # Slot 0 holds the generator.
        self._arity = len(inputs)
        self._memory: list[Any] = [None] * (len(inputs) + 1)
        known: set[int] = set()
        merged: dict[Any, list[int]] = {}
        steps: list[tuple[Function, list[int], list[int]]] = []

        def slot(x: Tensor) -> int:
            if x not in slots:
                if isinstance(x, SharedVariable) and "RandomG" in type(x.type).__name__:
                    return 0
                if not isinstance(x, Constant | SharedVariable):
                    raise KeyError(f"The graph needs a value for {x}.")
                slots[x] = len(self._memory)
                known.add(slots[x])
                self._memory.append(x.data if isinstance(x, Constant) else x.get_value())
            return slots[x]

        for node in toposort(outputs, blockers=inputs):
            sources = [slot(x) for x in node.inputs]
            key = (node.op, *sources) if isinstance(node.op, Elemwise | DimShuffle) else node
            if key not in merged:
                first = len(self._memory)
                targets = merged[key] = list(range(first, first + len(node.outputs)))
                function = _implementation(node)
                if known.issuperset(sources):
                    with np.errstate(all="ignore"):
                        value = function(*(self._memory[i] for i in sources))
                    self._memory.extend([value] if len(targets) == 1 else value)
                    known.update(targets)
                else:
                    self._memory.extend([None] * len(targets))
                    steps.append((function, sources, targets))
            slots.update(zip(node.outputs, merged[key]))
        self._outputs = [slot(x) for x in outputs]
        self._steps = self._schedule(steps)

    def _schedule(self, steps: list[tuple[Function, list[int], list[int]]]) -> list[Any]:
        """Attach to each step the slots that nothing later reads, so their memory is freed."""
        needed, scheduled = set(self._outputs), []
        for function, sources, targets in reversed(steps):
            spent = tuple(set(sources) - needed)
            needed.update(sources)
            fetch = itemgetter(*sources) if len(sources) > 1 else None
            store = targets[0] if len(targets) == 1 else slice(targets[0], targets[-1] + 1)
            scheduled.append((function, fetch, sources[0], store, spent))
        return scheduled[::-1]

    def run(self, *values: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Evaluate, leaving NumPy's floating-point warnings to the caller."""
        memory = self._memory.copy()
        memory[: self._arity + 1] = rng, *values
        for function, fetch, source, store, spent in self._steps:
            memory[store] = function(*fetch(memory)) if fetch else function(memory[source])
            for i in spent:
                memory[i] = None
        return [memory[i] for i in self._outputs]

    def __call__(self, *values: Any, rng: np.random.Generator | None = None) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [np.asarray(x) for x in self.run(*values, rng=rng)]


def evaluate(*outputs: Tensor) -> list[np.ndarray]:
    """The values of graphs that have no inputs."""
    return Interpreter([], outputs)()


def with_batch_axis(
    outputs: Sequence[Tensor], symbols: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Give ``symbols`` a leading axis. Returns the new outputs and the new symbols.

    An output that does not depend on them gains an axis of length 1.
    """
    batched = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in symbols]
    results = vectorised(outputs, dict(zip(symbols, batched)))
    return [pt.atleast_Nd(new, n=old.ndim + 1) for new, old in zip(results, outputs)], batched


def batch_interpreter(
    batched: Sequence[Tensor], fixed: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Interpreter:
    """An evaluator for many values of ``batched``, stacked on a leading axis, at once."""
    results, symbols = with_batch_axis(outputs, batched)
    return Interpreter([*symbols, *fixed], results)
