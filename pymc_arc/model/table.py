"""Arms declared as a table of values for ``pm.Data``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor, is_distribution, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.memo import Memo
from pymc_arc.model.arms import Arms, Table, table_columns
from pymc_arc.model.diagnosis import why_rows_are_fixed
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input, first_cell
from pymc_arc.model.layout import Layout
from pymc_arc.model.source import Source


class TableLayout(Layout):
    """An arm is one row of values for the model's ``pm.Data``."""

    def __init__(
        self, source: Source, table: Any, outcomes: list[str], named: list[str], context: Mapping
    ) -> None:
        rewarded = [source.model[x] for x in named if x in source.model]
        super().__init__(
            source, [*(source.distributions[x] for x in outcomes), *source.read(rewarded)]
        )
        self.name = "arm"
        present = set(ancestors(self._graphs))
        self.features = {name: x for name, x in source.features.items() if x in present}
        self._read_table(table_columns(table), named)
        in_model = [item for item in self.columns if item.name in source.data]
        has_rows = any(item.rowwise for item in in_model) or not in_model
        self._has_rows = {name: has_rows and bool(source.shapes[name]) for name in outcomes}
        rowwise, taken = self._rowwise_data(self._graphs), self.arms.table.keys()
        declared = {self._data_name(x, "Context") for x in context}
        if twice := declared & taken:
            raise ModelError(f"{min(twice)!r} is both a column of `arms` and part of `context`.")
        names = [x for x in source.data if x not in taken and (x in rowwise or x in declared)]
        self.context = [self.input(name, name in rowwise) for name in names]
        self._inputs = self.columns + self.context
        self._features = [source.recipes[name] for name in self.features]
        self._made = Memo(32)
        self.reading = [frozenset([x.name]) for x in self._inputs]
        self.reading += [x.reads for x in self._features]
        self.symbols = [item.symbol(rows=True) for item in self._inputs]
        self.symbols += [x.type(x.name) for x in self.features.values()]
        self.row_symbols = self.symbols
        self._prepare_opening(outcomes)

    def _read_table(self, table: Table, named: list[str]) -> None:
        kept = [x for x in table.columns if x in named or not self.source.origin.is_unused(x)]
        columns = {x: table.columns[x] for x in kept or table.columns}
        self.columns = [self._column(name, x, named) for name, x in columns.items()]
        try:
            parsed = {
                item.name: (item.checked if table.numbered else item.parse)(x, table.labels).copy()
                for item, x in zip(self.columns, columns.values())
            }
        except ValueError as error:
            raise ModelError(f"In the arm table: {error}") from None
        self.arms = Arms(table.labels, parsed)
        self._table = [np.asarray(parsed[item.name], dtype=item.dtype) for item in self.columns]

    def _column(self, name: Any, values: Any, named: list[str]) -> Input:
        source, first = self.source, np.shape(first_cell(values, ()) if len(values) else ())
        if name in named and name not in source.model and name not in source.data:
            return Input(Field(name, first), True, False, True)  # Only the reward uses it.
        name = self._data_name(name, "The arm column")
        shape = source.data[name].shape
        return self.input(name, bool(shape) and (shape != first or shape[1:] == first))

    def _rowwise_data(self, graphs: list[Tensor]) -> set[str]:
        source = self.source
        found = set(source.origin.columns) if source.origin.is_formula else set()
        found = found.union(*(source.recipes[name].reads for name in self.features))
        reached = along_rows(graphs)
        observed = [name for name, rows in self._has_rows.items() if rows]
        lengths = {source.shapes[name][0] for name in observed}
        lengths |= {
            len(source.data[i.name]) for i in self.columns if i.rowwise and i.name in source.data
        }
        row_dims = {source.dims(name)[0] for name in observed if source.dims(name)} - {None}
        for name, value in source.data.items():
            dim = (*source.input_dims[name], None)[0]
            fits = (
                value.ndim and len(value) in lengths and (not (dim and row_dims) or dim in row_dims)
            )
            if (
                fits
                and source.inputs[name] in reached
                and not _is_across_rows(source.inputs[name], graphs)
            ):
                found.add(name)
        return found

    def _prepare_opening(self, outcomes: list[str]) -> None:
        """An input that has no rows in the model is given them by vectorising a one-row graph."""
        source = self.source
        olds = [*(source.inputs.get(x.name) for x in self._inputs), *self.features.values()]
        flags = [x.rowwise for x in self._inputs] + [True] * len(self._features)
        swaps = [x for x in zip(olds, flags, self.symbols) if x[0] is not None]
        for name in outcomes:
            rows = self._has_rows[name]
            symbol = self._declare_outcome(name, source.shapes[name][rows:])
            swaps.append((source.symbols[name], rows, symbol))
        self._lifted: dict[Tensor, Tensor] = {}
        self._one_row: list[Tensor] = []
        opened = {old: symbol for old, _, symbol in swaps}
        if not all(rows for _, rows, _ in swaps):
            for old, rows, symbol in swaps:
                single = pt.tensor(dtype=symbol.dtype, shape=symbol.type.shape[1:])
                self._lifted[single] = symbol
                self._one_row += [single] * rows
                opened[old] = single[None] if rows else single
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
        rv = self.source.distributions[name]
        found = Distribution.read(rv, shape)
        if self._has_rows[name] and rv.owner.op.ndim_supp > len(shape):
            raise ModelError(why_rows_are_fixed(self.source, name, None))  # One draw of all rows.
        try:
            leaves = [self._lift(x, True) for x in self._open(found.leaves)]
            separable = any(map(is_distribution, ancestors(leaves))) or self._are_separable(leaves)
        except (ValueError, IndexError, TypeError, AssertionError) as error:
            raise ModelError(why_rows_are_fixed(self.source, name, error)) from None
        if not separable:
            raise ModelError(why_rows_are_fixed(self.source, name, None))
        return found.with_leaves(leaves)

    def _are_separable(self, leaves: list[Tensor]) -> bool:
        """Whether rows give the same parameters together as each does alone."""
        taken = {len(x) for x in self.source.data.values() if x.ndim}
        rows = next(n for n in range(5, 1000) if n not in taken)
        arm = np.arange(rows) * self.arms.count // rows
        contexts = self.example_context(rows)
        values = self.row_values(arm, contexts)
        outcomes = used(leaves, self.outcomes.values())
        ys = [np.ones((rows, *x.type.shape[1:]), x.dtype) for x in outcomes]
        latents = self.source.example_latents(leaves)
        run = Interpreter([*latents, *self.symbols, *outcomes], leaves)
        together = run(*latents.values(), *values, *ys)
        if any(len(x) not in (1, rows) for x in together):
            raise ValueError("the number of rows is fixed")
        for i in (0, rows - 1):
            own = self.row_values(arm[i : i + 1], [x[i : i + 1] for x in contexts])
            alone = run(*latents.values(), *own, *(y[:1] for y in ys))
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

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        for item, symbol in zip(self._inputs, self.symbols):
            if item.name == name:
                return symbol
        source = self.source
        own = [source.inputs[name]] if name in source.inputs else source.read([source.model[name]])
        [graph] = self._open(own)
        return self._lift(graph, bool(used([graph], self._one_row)))

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        return list(graphs)

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = self.arms.count
        given = [np.broadcast_to(x, (count, *x.shape)) for x in self._typed(context)]
        return self._with_features(self._table + given)

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self._features and not self.context:
            return [column[arm] for column in self.values([])]
        return self.at_inputs([column[arm] for column in self._table], context)

    def at_inputs(
        self, inputs: Sequence[np.ndarray], context: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """The values of ``row_symbols`` at any values of the table's inputs."""
        typed = [np.asarray(x, dtype=item.dtype) for item, x in zip(self.columns, inputs)]
        return self._with_features(typed + self._typed(context))

    def _with_features(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        if not self._features:
            return inputs
        symbols, rows = self.symbols[len(inputs) :], len(inputs[0])
        columns = {item.name: x for item, x in zip(self._inputs, inputs)}

        def make() -> list[np.ndarray]:
            made = (x.compute(columns) if rows else np.zeros(0) for x in self._features)
            return [
                np.array(x, s.dtype).reshape(rows, *s.type.shape[1:]) for x, s in zip(made, symbols)
            ]

        return inputs + self._made.get(b"".join(x.tobytes() for x in inputs), make)


def _is_across_rows(symbol: Tensor, graphs: list[Tensor]) -> bool:
    """Whether data is only ever padded on the left, as a value per column of an outcome is."""
    users = [x.owner for x in along_rows(graphs) if x.owner and symbol in x.owner.inputs]
    return bool(users) and all(getattr(n.op, "new_order", [0])[:1] == ("x",) for n in users)
