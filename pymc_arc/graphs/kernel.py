"""One graph as a function of arrays, of arrays that have a leading axis of runs, or of graphs."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import CHEAP, CompileMode, Loop, Program
from pymc_arc.graphs.rebuild import rebuild
from pymc_arc.graphs.types import Graph, Tensor


class Kernel(Program):
    """The first argument says which kind of call it is.

    If that has a leading axis of runs, then so may any other, and the graph is vectorised over
    those. If it is a graph, the results are graphs.
    """

    def __init__(self, graph: Graph, mode: CompileMode, price: float = CHEAP) -> None:
        super().__init__(*graph, mode, price)
        self._graph, self._mode, self._price, self._rank = graph, mode, price, graph[0][0].ndim
        self._vectorised: dict[tuple[bool, ...], Program] = {}

    def __call__(self, *values: Any) -> Sequence[Any]:
        if values[0].ndim > self._rank:
            return self._over_runs(values)
        try:
            return self._run(*values)
        except Exception as error:
            return self._instead(values, error)

    def _interpret(self, *values: Any) -> Sequence[Any]:
        return applied(self._graph, values) if is_graph(values[0]) else super()._interpret(*values)

    def _instead(self, values: Sequence[Any], error: Exception) -> Sequence[Any]:
        if self.is_compiled and is_graph(values[0]):
            return self._interpret(*values)
        return super()._instead(values, error)

    def _over_runs(self, values: Sequence[Any]) -> Sequence[np.ndarray]:
        inputs = self._graph[0]
        varying = tuple([getattr(x, "ndim", 0) > own.type.ndim for own, x in zip(inputs, values)])
        if varying not in self._vectorised:
            swapped = {
                x: x if is_graph(x) else pt.scalar(dtype=x.dtype)
                for x, varies in zip(inputs, varying)
                if varies
            }
            given = [swapped.get(x, x) for x in inputs]
            graph = over_batch((given, _substituted(self._graph[1], swapped)), [*swapped.values()])
            self._vectorised[varying] = Program(*graph, self._mode, self._price)
        return self._vectorised[varying](*values)


def is_graph(value: Any) -> bool:
    return isinstance(value, pt.TensorVariable)


def as_graph(value: Any, dtype: str | None = None) -> Tensor:
    """Return a graph as it is, and anything else as a constant that PyTensor has not narrowed."""
    return value if is_graph(value) else pt.constant(np.array(value, dtype=dtype))


def applied(graph: Graph, values: Sequence[Any]) -> list[Tensor]:
    """The outputs of a graph, with other graphs or with constants in place of its inputs."""
    given = {symbol: as_graph(x, symbol.dtype) for symbol, x in zip(graph[0], values, strict=True)}
    return _substituted(graph[1], given)


def _substituted(outputs: Sequence[Tensor], given: dict[Tensor, Tensor]) -> list[Tensor]:
    def as_tensor(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        """An input made by ``number`` is only ever turned into a tensor, which it now is."""
        is_number = node.inputs and node.inputs[0] in given and not is_graph(node.inputs[0])
        return inputs if is_number else None

    return rebuild(outputs, dict(given), as_tensor)


class Compiler:
    """One bandit's kernels and loops, each made when it is first asked for."""

    def __init__(self, mode: CompileMode) -> None:
        self.mode = mode
        self._made: dict[Hashable, Any] = {}

    def kernel(self, build: Callable[..., Graph], *arguments: Hashable) -> Kernel:
        """The kernel of the graph that ``build(*arguments)`` returns."""
        try:
            return self._made[build, arguments]
        except KeyError:
            return self._made.setdefault((build, arguments), Kernel(build(*arguments), self.mode))

    def loop(self, function: Callable[..., Any]) -> Loop:
        return self._made.get(function) or self._made.setdefault(
            function, Loop(function, self.mode)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.mode,)
