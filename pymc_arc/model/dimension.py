"""Arms declared as a dimension of the outcome, as a grid of several, or as its first axis."""

import math
from collections.abc import Collection, Hashable, Sequence
from itertools import product, takewhile
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_arc import limits
from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.rebuild import core_op, rebuild, remake, scalar_op, take_rows, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Arms, dimension_labels
from pymc_arc.model.diagnosis import GP_RECIPE, is_process
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.layout import Layout
from pymc_arc.model.new_row.groups import by_group
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.values import MOST_LISTED, Cells, plain_label

Axes: TypeAlias = tuple[int | None, ...]  # Where a variable has each of the arms' dims, if it does.


class DimensionLayout(Layout):
    """A layout in which arm i observes element i of each outcome.

    The arms' dims are the *grid*, which has one dim unless ``arms`` names several. Whole-level
    graphs have those axes flattened into their first. The first rows-level symbol is each row's
    arm.
    """

    def __init__(
        self,
        source: RowView,
        arms: Cells,
        outcomes: list[str],
        reveals: object,
        context: Collection[str],
    ) -> None:
        super().__init__(source, [source.distributions[x] for x in outcomes])
        self.columns = []
        self._read_arms(arms, outcomes[0], reveals)
        names = [self._data_name(x, "Context", outcomes) for x in context]
        for name in {x for recipe in source.feature_recipes.values() for x in recipe.reads} & set(
            names
        ):
            raise ModelError(
                f"Arrays of the model are made from {name!r}, so it can be a context only if "
                "`arms` is a table."
            )
        self.context = [self.input(x, False) for x in names]
        self.made_from = [frozenset([name]) for name in names]
        self.symbols = [item.symbol(rows=False) for item in self.context]
        self.row_symbols = [pt.lvector("arm"), *(item.symbol(rows=True) for item in self.context)]
        opened = {source.inputs[name]: x for name, x in zip(names, self.symbols)}
        self._axes = {name: self._arm_axes(name) for name in outcomes}
        self._by_arm: dict[tuple[Tensor, Axes], Tensor] = {}  # The memo of ``_arms_first``.
        for name, axes in self._axes.items():
            symbol = self._declare_outcome(name, self._row_shape(name))
            opened[source.symbols[name]] = spread = self._on_grid(symbol, axes)
            self._by_arm[spread, axes] = symbol
        self._open = source.opener(opened)
        self._blank = {x: pt.zeros(x.type.shape, x.dtype) for x in self.symbols}
        self._taken = {x: x for x in self.outcomes.values()}  # The memo of ``take_rows``.
        self._at_rows: dict[Tensor, Tensor] = {}  # The memo of ``at_rows``.

    def _read_arms(self, arms: Cells, outcome: str, reveals: object) -> None:
        """Read ``arms`` as the name of a dim, a list of such names, or a list of labels."""
        source, named = self.source, isinstance(arms, str)
        self.name = arms if named else "arm"
        self._dims: Sequence[str | None] = [arms] if named else list(arms)
        known = [isinstance(x, str) and x in source.model.dim_lengths for x in self._dims]
        if named or (known and all(known)):
            axes = [dimension_labels(source, str(dim)) for dim in self._dims]
            self._grid = tuple(map(len, axes))
            limits.require(math.prod(self._grid), limits.ARMS, "arms")
            if len(set(self._dims)) < len(self._dims):
                raise ModelError(f"`arms` names a dimension twice: {arms}.")
            labels = axes[0] if named else list(product(*(map(plain_label, x) for x in axes)))
            self.arms = Arms(labels, {}, reveals, () if named else arms)
        else:
            self.arms = Arms(self._dims, {}, reveals)
            self._grid = (self.arms.count,)
            self._dims = source.dims(outcome)[:1] or (None,)  # The labels are of its first axis.
            self._require_same_order(source.labels(self._dims, 0))

    def _require_same_order(self, coords: Sequence[Hashable]) -> None:
        if any(self.arms.positions.get(x, i) != i for i, x in enumerate(coords)):
            raise ModelError(
                f"The labels in `arms` are not in the order of the dimension {self._dims[0]!r}, "
                f"which has {list(coords)[:MOST_LISTED]}. Pass arms={self._dims[0]!r}."
            )

    def _arm_axes(self, name: str) -> Axes:
        """Return which axes of an outcome are the arms' dims, or refuse it if it lacks them."""
        source, dims, shape = self.source, self.source.dims(name), self.source.shapes[name]
        if self._dims == (None,):
            if shape[:1] == self._grid:
                return (0,)
            raise ModelError(
                f"`arms` has {self.arms.count} labels for the first axis of {name!r}, whose shape "
                f"is {shape}. Give one label per element, or give `arms` as a table of pm.Data "
                f"values. The model's dimensions are {list(source.model.dim_lengths)}."
            )
        if all(dim in dims for dim in self._dims):
            if tuple(shape[dims.index(x)] for x in self._dims) == self._grid:
                return tuple(map(dims.index, self._dims))
            raise ModelError(f"`arms` needs one label for each element of {self._dims[0]!r}.")
        if not any(dims) and shape[: len(self._grid)] == self._grid:
            # Observed data may have as many rows as there are arms by chance, so such an outcome
            # must also follow from a variable that has the arms' dim.
            reached, lead = along_rows([source.distributions[name]]), self._dims[0]
            symbols = [*source.symbols.items(), *source.inputs.items()]
            by_arm = (x for n, x in symbols if source.dims(n)[:1] == (lead,))
            if name not in source.observed or not reached.isdisjoint(by_arm):
                return tuple(range(len(self._grid)))
        dim = self._dims[0] if len(self._dims) == 1 else tuple(self._dims)
        raise ModelError(
            f"The outcome {name!r} does not have the arm dimension {dim!r}. Add an unobserved "
            f"variable with dims={dim!r} and name it in `outcome`, or give `arms` as a table of "
            "pm.Data values."
        )

    def _arm_axes_of_input(self, name: str) -> int:
        source, dims = self.source, self.source.input_dims[name]
        if any(dims):
            return len(list(takewhile(lambda dim: dim and dim in self._dims, dims)))
        fits = source.data[name].shape[: len(self._grid)] == self._grid
        return len(self._grid) if fits and source.inputs[name] in along_rows(self._graphs) else 0

    def _row_shape(self, name: str) -> tuple[int, ...]:
        return tuple(n for i, n in enumerate(self.source.shapes[name]) if i not in self._axes[name])

    def _on_grid(self, x: Tensor, axes: Axes) -> Tensor:
        """Unflatten a graph's first axis, which is over the arms, into the model's own axes."""
        if len(axes) > 1:
            x = x.reshape((*self._grid, *x.type.shape[1:]))
        first = tuple(range(len(axes)))
        return x if axes == first else pt.moveaxis(x, first, axes)

    def _arms_first(self, x: Tensor, axes: Axes) -> Tensor:
        """Flatten a graph's axes of the arms' dims into its first axis.

        That is done to the inputs of any elementwise operation, so that a link function stays next
        to its likelihood.
        """
        if axes == (0,):
            return x
        if (x, axes) not in self._by_arm:
            if scalar_op(x) is not None:
                flat = remake(x.owner, [self._arms_first(y, axes) for y in x.owner.inputs])[0]
            else:
                flat = self._pick_arms(x, axes)
            self._by_arm[x, axes] = flat
        return self._by_arm[x, axes]

    def _pick_arms(self, x: Tensor, axes: Axes) -> Tensor:
        """Index a graph at each arm's place in the grid. One that all arms share has one row."""
        places = dict(zip(axes, np.indices(self._grid).reshape(len(axes), -1)))
        varying = [a for a in axes if a is not None and not x.type.broadcastable[a]]
        others = [a for a in range(x.ndim) if a not in axes]
        x = x.dimshuffle(*varying, *others) if varying else x.dimshuffle("x", *others)
        return x[tuple(places[a] for a in varying)] if varying and len(axes) > 1 else x

    def distribution(self, name: str) -> Distribution:
        rv, axes, row = self.source.distributions[name], self._axes[name], self._row_shape(name)
        if max(a or 0 for a in axes) < rv.ndim - rv.owner.op.ndim_supp:
            declared = Distribution.read(rv, self.source.shapes[name][1:])
            leaves = [self._arms_first(x, axes) for x in self._open(declared.leaves)]
            return declared.with_leaves(leaves, row)
        if not isinstance(rv.owner.op, pm.MvNormal) or rv.ndim > 1:
            raise ModelError(
                f"The outcome {name!r} is one joint draw over all arms, so an arm cannot observe "
                f"its own element. Give it a separate draw per arm: dims=({self.name!r}, ...)."
            )
        # One MvNormal draw over the arms: a pull of one arm sees its marginal.
        mu, cov = self._open(rv.owner.op.dist_params(rv.owner))
        learnt = name in self.source.observed or used([cov], self.source.symbols.values())
        if learnt and is_process([cov]):
            raise ModelError(
                f"The outcome {name!r} has a Gaussian process integrated out, so each pull would "
                f"meet a new process and teach nothing of the last. {GP_RECIPE}"
            )
        if self.arms.shown:
            self.shared_noise[name] = cov
        return Distribution(pt.random.normal, [mu, pt.sqrt(pt.diagonal(cov))], (), "float64")

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        source = self.source
        if name in source.inputs:
            graph, dims = source.inputs[name], source.input_dims[name]
        else:
            [graph], dims = source.read([source.model[name]]), source.dims(name)
        [graph] = self._open([graph])
        if source.groups and graph.ndim:
            return by_group(source, name, graph)
        axes = tuple(dims.index(x) if x and x in dims else None for x in self._dims)
        if not any(dims) and graph.ndim >= len(axes) > 1:
            axes = tuple(range(len(axes)))
        return self._arms_first(graph, axes) if set(axes) != {None} else graph

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        for graph in graphs:
            if graph not in self._at_rows:
                self._at_rows[graph] = self._at_each_rows_arm(graph)
        return [self._at_rows[graph] for graph in graphs]

    def _at_each_rows_arm(self, graph: Tensor) -> Tensor:
        """Return a whole-level graph at the rows level, by picking each row's arm.

        The arm is picked as early as can be, so that a link function stays next to its likelihood.
        """
        arm, *contexts = self.row_symbols
        node = graph.owner
        if not used([graph], self.symbols):  # Its shape may still be read from the context.
            return take_rows(rebuild([graph], self._blank)[0], arm, self._taken)
        if node and _keeps_arms_apart(node):
            return remake(node, self.at_rows(node.inputs))[0]
        if used([graph], self.outcomes.values()):
            raise ModelError(
                "With a context, an outcome that depends on another needs `arms` as a table."
            )
        # What mixes the arms is computed for all of them in each row, unless it is a product.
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
    """Say whether each row of a node's result comes from the same row of its inputs."""
    op = node.op
    if isinstance(op, DimShuffle):
        return op.new_order[0] == 0
    return isinstance(op, Elemwise) or (isinstance(op, CAReduce) and 0 not in (op.axis or [0]))
