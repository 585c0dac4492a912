"""Run a PyTensor graph with NumPy, with no compilation.

This is how every ``Program`` starts. PyTensor's own Python linker is several times slower to run
without its rewrites, and tens of times slower to set up with them. A call keeps its values in one
list, and a *slot* is a place in that list.
"""

from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_arc.graphs import draws  # noqa: F401 (registers the rules for random variables)
from pymc_arc.graphs.operations import implementation
from pymc_arc.graphs.types import Function, Tensor, Value


class _Step(NamedTuple):
    """One node of the graph, as a call that reads some slots and fills others."""

    function: Function
    sources: list[int]  # The slots of its arguments.
    targets: list[int]  # The slots of its results, which are adjacent.


# A step as it is run: its function, a getter of its arguments if there are several, the slot of the
# first argument, where to store the results, and the slots to free afterwards.
_Scheduled: TypeAlias = tuple[Function, itemgetter | None, int, int | slice, tuple[int, ...]]


class Interpreter:
    """Holds a graph as a list of NumPy calls, with constants folded and repeated work merged.

    A shared variable is read once, when the interpreter is made. Every random variable in the graph
    draws from the ``rng`` of the call. Results may be views of the inputs or of constants, so
    callers do not write to them. Scans and series expansions are very slow in Python, and
    ``compile_loops`` lets PyTensor compile just those.
    """

    def __init__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], compile_loops: bool = False
    ) -> None:
        self.compile_loops = compile_loops
        slots = {x: i + 1 for i, x in enumerate(inputs)}  # Slot 0 holds the generator.
        self._arity = len(inputs)
        self._memory: list[Value] = [None] * (len(inputs) + 1)
        known: set[int] = set()  # The slots whose values depend on no input.
        merged: dict[Hashable, list[int]] = {}  # The targets of each distinct step.
        steps: list[_Step] = []

        def slot(x: Tensor) -> int:
            if x not in slots:
                if isinstance(x, SharedVariable) and isinstance(x.type, RandomType):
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
                function = implementation(node.op, node, self)
                if known.issuperset(sources):
                    with np.errstate(all="ignore"):
                        value = function(*(self._memory[i] for i in sources))
                    self._memory.extend([value] if len(targets) == 1 else value)
                    known.update(targets)
                else:
                    self._memory.extend([None] * len(targets))
                    steps.append(_Step(function, sources, targets))
            slots.update(zip(node.outputs, merged[key]))
        self._outputs = [slot(x) for x in outputs]
        self._steps = self._schedule(steps)

    def __len__(self) -> int:
        return len(self._steps)

    def inner(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
        """Return a function that runs another graph, such as the one inside an operation."""
        return Interpreter(inputs, outputs, self.compile_loops).run

    def _schedule(self, steps: list[_Step]) -> list[_Scheduled]:
        """Attach to each step the slots that nothing later reads, so their memory is freed."""
        needed = set(self._outputs)
        scheduled: list[_Scheduled] = []
        for function, sources, targets in reversed(steps):
            spent = tuple(set(sources) - needed)
            needed.update(sources)
            fetch = itemgetter(*sources) if len(sources) > 1 else None
            store = targets[0] if len(targets) == 1 else slice(targets[0], targets[-1] + 1)
            scheduled.append((function, fetch, sources[0], store, spent))
        return scheduled[::-1]

    def run(self, *values: Value, rng: np.random.Generator | None = None) -> list[Value]:
        """Return the outputs' values, and leave NumPy's floating-point warnings to the caller."""
        memory = self._memory.copy()
        memory[: self._arity + 1] = rng, *values
        for function, fetch, source, store, spent in self._steps:
            memory[store] = function(*fetch(memory)) if fetch else function(memory[source])
            for i in spent:
                memory[i] = None
        return [memory[i] for i in self._outputs]

    def __call__(self, *values: Value, rng: np.random.Generator | None = None) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [np.asarray(x) for x in self.run(*values, rng=rng)]
