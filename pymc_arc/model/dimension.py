"""Arms declared as a dimension of the outcome."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.rebuild import Tensor, core_op, rebuild, remake, take_rows, used
from pymc_arc.model import arms as arm_tools
from pymc_arc.model.arms import Arms
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.layout import Layout
from pymc_arc.model.source import Source


class DimensionLayout(Layout):
    """Arm i observes element i of each outcome."""

    def __init__(
        self, source: Source, dim: str, outcomes: list[str], reveals: Any, context: Mapping
    ) -> None:
        super().__init__(source)
        self.name, self.columns = dim, []
        self.arms = Arms(arm_tools.dimension_labels(source, dim), {}, reveals)
        whole = arm_tools.used_as_whole_numbers([source.distributions[x] for x in outcomes])
        self.context = [self._input(self._data_name(x, "Context"), False, whole) for x in context]
        self.symbols = [item.symbol(rows=False) for item in self.context]
        self.row_symbols = [pt.lvector("arm"), *(item.symbol(rows=True) for item in self.context)]
        self._opened = {source.symbols[i.name]: x for i, x in zip(self.context, self.symbols)}
        self._axes = {name: self._arm_axis(name) for name in outcomes}
        for name, axis in self._axes.items():
            shape = source.shapes[name]
            symbol = self._declare_outcome(name, shape[:axis] + shape[axis + 1 :])
            self._opened[source.symbols[name]] = _move_axis(symbol, 0, axis)
        self._open = source.opener(self._opened)
        self._blank = {x: pt.zeros(x.type.shape, x.dtype) for x in self.symbols}
        self._taken = {x: x for x in self.outcomes.values()}
        self._at_rows: dict[Tensor, Tensor] = {}

    def _arm_axis(self, name: str) -> int:
        source, dim = self.source, self.name
        dims, shape = source.dims(name), source.shapes[name]
        if dim in dims:
            return dims.index(dim)
        if not any(dims) and shape[:1] == (self.arms.count,):
            reached = arm_tools.along_rows([source.distributions[name]])
            by_arm = (x for n, x in source.symbols.items() if source.dims(n)[:1] == (dim,))
            if name not in source.observed or not reached.isdisjoint(by_arm):
                return 0
        raise ModelError(
            f"The outcome {name!r} does not have the arm dimension {dim!r}. Add an unobserved "
            f"variable with dims={dim!r} and name it in `outcome`, or give `arms` as a table of "
            "pm.Data values."
        )

    def distribution(self, name: str) -> Distribution:
        rv, axis, shape = (
            self.source.distributions[name],
            self._axes[name],
            self.source.shapes[name],
        )
        row = shape[:axis] + shape[axis + 1 :]
        if axis < len(shape) - rv.owner.op.ndim_supp:
            found = Distribution.read(rv, shape[1:])
            return found.with_leaves(
                [_move_axis(x, axis, 0) for x in self._open(found.leaves)], row
            )
        if not isinstance(rv.owner.op, pm.MvNormal) or row:
            raise ModelError(
                f"The outcome {name!r} is one joint draw over all arms, so an arm cannot observe "
                f"its own element. Give it a separate draw per arm: dims=({self.name!r}, ...)."
            )
        mu, cov = self._open(rv.owner.op.dist_params(rv.owner))
        if self.arms.shown:
            self.crosswise[name] = cov
        return Distribution(pt.random.normal, [mu, pt.sqrt(pt.diagonal(cov))], (), "float64")

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        [graph], dims = (
            self._open(self.source.read([self.source.model[name]])),
            self.source.dims(name),
        )
        return _move_axis(graph, dims.index(self.name), 0) if self.name in dims else graph

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        for graph in graphs:
            if graph not in self._at_rows:
                self._at_rows[graph] = self._own_arm(graph)
        return [self._at_rows[graph] for graph in graphs]

    def _own_arm(self, graph: Tensor) -> Tensor:
        """Each row's arm is picked as early as can be, so that a link meets its likelihood."""
        (arm, *contexts), node = self.row_symbols, graph.owner
        if not used([graph], self.symbols):  # Its shape may still be read from the context.
            return take_rows(rebuild([graph], self._blank)[0], arm, self._taken)
        if node and _keeps_arms_apart(node):
            return remake(node, self.at_rows(node.inputs))[0]
        if used([graph], self.outcomes.values()):
            raise ModelError(
                "With a context, an outcome that depends on another needs `arms` as a table."
            )
        by_row = dict(zip(self.symbols, contexts))
        if node and isinstance(core_op(node), Dot) and {x.ndim for x in node.inputs} == {2}:
            [left], [right] = self.at_rows(node.inputs[:1]), vectorised(node.inputs[1:], by_row)
            return (left[:, :, None] * right).sum(axis=1) if right.ndim == 3 else left @ right
        [every] = vectorised([graph], by_row)
        return every[:, 0] if graph.type.broadcastable[0] else every[pt.arange(arm.shape[0]), arm]

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._typed(context)

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [arm, *self._typed(context)]


def _keeps_arms_apart(node: Apply) -> bool:
    """Whether each row of the result comes from the same row of the inputs."""
    op = node.op
    if isinstance(op, DimShuffle):
        return op.new_order[0] == 0
    return isinstance(op, Elemwise) or (isinstance(op, CAReduce) and 0 not in (op.axis or [0]))


def _move_axis(x: Tensor, source: int, destination: int) -> Tensor:
    return x if source == destination else pt.moveaxis(x, source, destination)
