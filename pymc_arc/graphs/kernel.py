"""Use one graph as a function of arrays, of arrays with a leading axis of runs, or of graphs.

A *run* is one of many independent copies of a calculation, as in a simulation.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Apply

from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import CHEAP, CompileMode, Loop, Program
from pymc_arc.graphs.rebuild import rebuild
from pymc_arc.graphs.types import Function, Graph, Tensor, Value


class Kernel(Program):
    """A program that can also be called for many runs at once, or on other graphs.

    The first argument says which kind of call it is. If that has a leading axis of runs, then so
    may any other, and the graph is vectorised over those. If it is a graph, the results are graphs.
    """

    def __init__(self, graph: Graph, mode: CompileMode, price: float = CHEAP) -> None:
        super().__init__(*graph, mode, price)
        self._graph, self._mode, self._price = graph, mode, price
        self._rank = self._inputs[0].ndim  # A first argument with more axes has one of runs.
        # For each argument, the key says whether it has an axis of runs.
        self._vectorised: dict[tuple[bool, ...], Program] = {}

    def __call__(self, *values: Value) -> Sequence[Value]:
        if values[0].ndim > self._rank:
            return self._over_runs(values)
        try:
            return self._run(*values)
        except Exception as error:
            return self._instead(values, error)

    def _interpret(self, *values: Value) -> Sequence[Value]:
        return applied(self._graph, values) if is_graph(values[0]) else super()._interpret(*values)

    def _instead(self, values: Sequence[Value], error: Exception) -> Sequence[Value]:
        # Compiled code rejects graphs. Catching that spares every call on arrays a test for them.
        if self.is_compiled and is_graph(values[0]):
            return self._interpret(*values)
        return super()._instead(values, error)

    def _over_runs(self, values: Sequence[Value]) -> Sequence[np.ndarray]:
        pairs = zip(self._inputs, values)
        varying = tuple([getattr(value, "ndim", 0) > symbol.type.ndim for symbol, value in pairs])
        if varying not in self._vectorised:
            self._vectorised[varying] = self._vectorise(varying)
        return self._vectorised[varying](*values)

    def _vectorise(self, varying: Sequence[bool]) -> Program:
        """Return the program in which the inputs marked by ``varying`` have an axis of runs."""
        # An input made by `scalar_input` must become a tensor before it can gain an axis.
        tensors = {
            x: x if is_graph(x) else pt.scalar(dtype=x.dtype)
            for x, varies in zip(self._inputs, varying)
            if varies
        }
        graph = [tensors.get(x, x) for x in self._inputs], _substituted(self._outputs, tensors)
        return Program(*over_batch(graph, [*tensors.values()]), self._mode, self._price)


def is_graph(value: object) -> bool:
    """Say whether a value is a symbolic tensor."""
    return isinstance(value, pt.TensorVariable)


def as_graph(value: ArrayLike | Tensor, dtype: str | None = None) -> Tensor:
    """Return a graph as it is, and anything else as a constant that PyTensor has not narrowed."""
    return value if is_graph(value) else pt.constant(np.array(value, dtype=dtype))


def applied(graph: Graph, values: Sequence[Value]) -> list[Tensor]:
    """Return a graph's outputs, with other graphs or with constants in place of its inputs."""
    given = {symbol: as_graph(x, symbol.dtype) for symbol, x in zip(graph[0], values, strict=True)}
    return _substituted(graph[1], given)


def _substituted(outputs: Sequence[Tensor], given: dict[Tensor, Tensor]) -> list[Tensor]:
    """Substitute tensors for inputs, of which some may have been made by ``scalar_input``."""

    def as_tensor(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        """Drop the node that turns such an input into a tensor, as its replacement is one."""
        is_number = node.inputs and node.inputs[0] in given and not is_graph(node.inputs[0])
        return inputs if is_number else None

    return rebuild(outputs, dict(given), as_tensor)


class Compiler:
    """Holds the kernels and loops that share one mode, and makes each when it is first asked for.

    A pickled copy starts empty.
    """

    def __init__(self, mode: CompileMode) -> None:
        self.mode = mode
        self._kernels: dict[Hashable, Kernel] = {}
        self._loops: dict[Function, Loop] = {}

    def kernel(self, build: Callable[..., Graph], *arguments: Hashable) -> Kernel:
        """Return the kernel of the graph that ``build(*arguments)`` returns."""
        try:
            return self._kernels[build, arguments]
        except KeyError:
            kernel = Kernel(build(*arguments), self.mode)
            return self._kernels.setdefault((build, arguments), kernel)

    def loop(self, function: Function) -> Loop:
        if function not in self._loops:
            self._loops.setdefault(function, Loop(function, self.mode))
        return self._loops[function]

    def __reduce__(self) -> tuple[object, ...]:
        return Compiler, (self.mode,)
