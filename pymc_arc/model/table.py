"""Arms declared as a table of values for ``pm.Data``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.model import arms as arm_tools
from pymc_arc.model.arms import Arms, Input
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.layout import Layout
from pymc_arc.model.source import Source


class TableLayout(Layout):
    """An arm is one row of values for the model's ``pm.Data``."""

    def __init__(
        self, source: Source, table: Any, outcomes: list[str], named: list[str], context: Mapping
    ) -> None:
        super().__init__(source)
        self.name = "arm"
        labels, columns = arm_tools.table_columns(table)
        rewarded = [source.model[x] for x in named if x in source.model]
        graphs = [*(source.distributions[x] for x in outcomes), *source.read(rewarded)]
        whole = arm_tools.used_as_whole_numbers(graphs)
        self.columns = [self._column(name, x, named, whole) for name, x in columns.items()]
        try:
            parsed = {
                i.name: i.parse(x, labels).copy() for i, x in zip(self.columns, columns.values())
            }
        except ValueError as error:
            raise ModelError(f"In the arm table: {error}") from None
        self.arms = Arms(labels, parsed)
        self._table = [np.asarray(parsed[item.name], dtype=item.dtype) for item in self.columns]
        in_model = [item for item in self.columns if item.name in source.data]
        has_rows = any(item.rowwise for item in in_model) or not in_model
        self._has_rows = {name: has_rows and bool(source.shapes[name]) for name in outcomes}
        rowwise = self._rowwise_data(graphs)
        declared = {self._data_name(x, "Context") for x in context}
        if twice := declared & parsed.keys():
            raise ModelError(f"{min(twice)!r} is both a column of `arms` and part of `context`.")
        names = [x for x in source.data if x not in parsed and (x in rowwise or x in declared)]
        self.context = [self._input(name, name in rowwise, whole) for name in names]
        self._inputs = self.columns + self.context
        self.symbols = self.row_symbols = [item.symbol(rows=True) for item in self._inputs]
        self._prepare_opening(outcomes)

    def _column(self, name: Any, values: Any, named: list[str], whole: set[Tensor]) -> Input:
        first = np.shape(next(iter(values), ()))
        if name in named and name not in self.source.model:  # Only the reward uses it.
            return Input(name, first, True, False, True)
        name = self._data_name(name, "The arm column")
        shape = self.source.data[name].shape
        return self._input(name, bool(shape) and (shape != first or shape[1:] == first), whole)

    def _rowwise_data(self, graphs: list[Tensor]) -> set[str]:
        source, found = self.source, set()
        reached = arm_tools.along_rows(graphs)
        observed = [name for name, rows in self._has_rows.items() if rows]
        lengths = {source.shapes[name][0] for name in observed}
        lengths |= {
            len(source.data[i.name]) for i in self.columns if i.rowwise and i.name in source.data
        }
        row_dims = {source.dims(name)[0] for name in observed if source.dims(name)} - {None}
        for name, value in source.data.items():
            dim = (*source.dims(name), None)[0]
            fits = (
                value.ndim and len(value) in lengths and (not (dim and row_dims) or dim in row_dims)
            )
            if (
                fits
                and source.symbols[name] in reached
                and not _is_across_rows(source.symbols[name], graphs)
            ):
                found.add(name)
        return found

    def _prepare_opening(self, outcomes: list[str]) -> None:
        """An input that has no rows in the model is given them by vectorising a one-row graph."""
        source = self.source
        pairs = [(i.name, i.rowwise, x) for i, x in zip(self._inputs, self.symbols)]
        for name in outcomes:
            rows = self._has_rows[name]
            pairs.append((name, rows, self._declare_outcome(name, source.shapes[name][rows:])))
        pairs = [pair for pair in pairs if pair[0] in source.symbols]
        self._lifted: dict[Tensor, Tensor] = {}
        self._one_row: list[Tensor] = []
        opened = {source.symbols[name]: symbol for name, _, symbol in pairs}
        if not all(rows for _, rows, _ in pairs):
            for name, rows, symbol in pairs:
                single = pt.tensor(dtype=symbol.dtype, shape=symbol.type.shape[1:])
                self._lifted[single] = symbol
                self._one_row += [single] * rows
                opened[source.symbols[name]] = single[None] if rows else single
        self._open = source.opener(opened)

    def _lift(self, graph: Tensor, has_rows: bool) -> Tensor:
        if not self._lifted:
            return graph
        lifted = vectorised([graph], self._lifted)[0]
        if lifted.ndim == graph.ndim or not has_rows:
            return lifted
        return lifted.squeeze(1)

    def distribution(self, name: str) -> Distribution:
        shape = tuple(self.outcomes[name].type.shape[1:])
        found = Distribution.read(self.source.distributions[name], shape)
        try:
            leaves = [self._lift(x, True) for x in self._open(found.leaves)]
            separable = self._rows_are_separable(leaves)
        except (ValueError, IndexError, TypeError, AssertionError) as error:
            raise ModelError(self._diagnose(name, found, error)) from None
        if not separable:
            raise ModelError(
                f"The rows of {name!r} depend on each other, for example through a mean or a sum "
                "over a pm.Data's rows. Compute such statistics outside the model."
            )
        return found.with_leaves(leaves)

    def _rows_are_separable(self, leaves: list[Tensor]) -> bool:
        """Whether rows give the same parameters together as each does alone."""
        taken = {len(x) for x in self.source.data.values() if x.ndim}
        rows = next(n for n in range(5, 1000) if n not in taken)
        arm = np.arange(rows) * self.arms.count // rows
        values = self.row_values(arm, self.example_context(rows))
        outcomes = used(leaves, self.outcomes.values())
        values += [np.ones((rows, *x.type.shape[1:]), x.dtype) for x in outcomes]
        latents = self.source.example_latents(leaves)
        run = Interpreter([*latents, *self.symbols, *outcomes], leaves)
        together = run(*latents.values(), *values)
        if any(len(x) not in (1, rows) for x in together):
            raise ValueError("the number of rows is fixed")
        for i in (0, rows - 1):
            alone = run(*latents.values(), *(x[i : i + 1] for x in values))
            if any(len(x) != 1 for x in alone):
                raise ValueError("the number of rows is fixed")
            if not all(
                np.allclose(
                    one[0], each[min(i, len(each) - 1)], rtol=1e-8, atol=1e-12, equal_nan=True
                )
                for one, each in zip(alone, together)
            ):
                return False
        return True

    def _diagnose(self, name: str, found: Distribution, error: Exception) -> str:
        source, reached = self.source, arm_tools.along_rows(found.leaves)
        rows = source.shapes[name][:1]
        if isinstance(error, IndexError):
            return f"An arm's inputs index outside a variable of the model: {error}."
        for rv in source.model.free_RVs:
            if source.shapes[rv.name][:1] == rows and source.symbols[rv.name] in reached:
                return (
                    f"{rv.name!r} is a latent with one element per row of {name!r}, so a new row "
                    "would need a new unknown. Marginalise it into the outcome's distribution, "
                    "index it by a pm.Data, or declare the arms as a dimension."
                )
        if any(isinstance(x, Constant) and np.shape(x.data)[:1] == rows for x in reached):
            return (
                f"{name!r} uses an array with one entry per row that is not a pm.Data. Wrap it in "
                "pm.Data, or add an unobserved outcome over an arm dimension."
            )
        return f"{name!r} cannot be evaluated on other rows than the model's own: {error}."

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        for item, symbol in zip(self._inputs, self.symbols):
            if item.name == name:
                return symbol
        [graph] = self._open(self.source.read([self.source.model[name]]))
        return self._lift(graph, bool(used([graph], self._one_row)))

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        return list(graphs)

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = self.arms.count
        return self._table + [np.broadcast_to(x, (count, *x.shape)) for x in self._typed(context)]

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [column[arm] for column in self._table] + self._typed(context)


def _is_across_rows(symbol: Tensor, graphs: list[Tensor]) -> bool:
    """Whether data is only ever padded on the left, as a value per column of an outcome is."""
    users = [x.owner for x in arm_tools.along_rows(graphs) if x.owner and symbol in x.owner.inputs]
    return bool(users) and all(getattr(n.op, "new_order", [0])[:1] == ("x",) for n in users)
