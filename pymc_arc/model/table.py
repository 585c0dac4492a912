"""Arms declared as a table of values for ``pm.Data``."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.rebuild import is_distribution, used
from pymc_arc.graphs.rows import along_rows, fixed_lengths
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo, twin
from pymc_arc.model.arms import Arms, ArmsByInputs, Table, Unlisted, table_columns
from pymc_arc.model.diagnosis import why_rows_are_fixed
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input, first_cell
from pymc_arc.model.layout import Layout
from pymc_arc.model.new_row.noise import Intractable, RowNoise
from pymc_arc.model.new_row.trials import MISFITS, Trials
from pymc_arc.model.new_row.variables import proxies, row_variables
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.processes import open_processes, past_rows, require_kernels_by_row


class FixedRows(ModelError):
    """An outcome's rows cannot be taken one at a time."""


class TableLayout(Layout):
    """An arm is one row of values for the model's ``pm.Data``."""

    def __init__(
        self, source: RowView, table: Any, outcomes: list[str], named: list[str], context: Mapping
    ) -> None:
        self.source, table = source, self._kept(source, table, named)
        self.name = table.name
        in_model = {
            self._data_name(x, "The arm column", outcomes): y
            for x, y in table.columns.items()
            if not _is_rewards_own(source, x, named)
        }
        has_rows = not in_model or any(
            _is_rowwise(source.data[x], y, table.unlisted) for x, y in in_model.items()
        )
        self._has_rows = {name: has_rows and bool(source.shapes[name]) for name in outcomes}
        self._open_processes([x for x in outcomes if self._has_rows[x]])
        self.noise = row_variables(source, [x for x in outcomes if self._has_rows[x]])
        self._proxies = proxies(source, [*map(source.full_name, context)], [*self.noise, *outcomes])
        if self._proxies:
            by_row = [x for x in outcomes if self._has_rows[x]]
            self.noise = row_variables(source, [*self._proxies, *by_row])
        self._has_rows |= dict.fromkeys([*self.noise, *self._proxies], True)
        rewarded = source.read([source.model[x] for x in named if x in source.model])
        rewarded += [y for x in self.processes for y in (x.symbol, *x.reads)]
        super().__init__(source, [*(source.distributions[x] for x in self._has_rows), *rewarded])
        present = set(ancestors(self._graphs))
        self.features = {name: x for name, x in source.features.items() if x in present}
        self._read_table(table, named)
        self._read_context(context)
        self._declare_symbols()
        self._prepare_opening(outcomes)
        require_kernels_by_row(source, self.processes, self._inputs)

    def _open_processes(self, outcomes: list[str]) -> None:
        source = self.source
        self.processes = open_processes(source, outcomes)
        self.past_rows = past_rows(source, self.processes)
        if source.reading.parts:
            # With plain arrays, PyMC writes their length into a mean function.
            singles = (x for x in outcomes if not source.distributions[x].owner.op.ndim_supp)
            leaves = [y for x in singles for y in source.by_row(x).leaves]
            source.replace(fixed_lengths(leaves))

    @staticmethod
    def _kept(source: RowView, table: Any, named: list[str]) -> Table:
        table = table_columns(table)
        kept = [x for x in table.columns if x in named or not source.origin.is_unused(x)]
        if table.unlisted and (unused := [x for x in table.columns if x not in kept]):
            raise ModelError(f"The model does not use {unused}, so leave them out of the space.")
        return table._replace(columns={x: table.columns[x] for x in kept or table.columns})

    def _read_context(self, context: Mapping) -> None:
        source, taken = self.source, self.arms.table.keys()
        rowwise = self._rowwise_data(self._graphs) | set(self._proxies)
        declared = {self._data_name(x, "Context", list(self._has_rows)) for x in context}
        if twice := declared & taken:
            raise ModelError(f"{min(twice)!r} is both a column of `arms` and part of `context`.")
        names = [x for x in source.data if x not in taken and (x in rowwise or x in declared)]
        self.context = [self.input(name, name in rowwise) for name in names]

    def _declare_symbols(self, extra: tuple[int, ...] = ()) -> None:
        """A feature may have ``extra`` axes, after that of the rows."""
        self._inputs, self._made = self.columns + self.context, Memo(32)
        self._features = [self.source.recipes[name] for name in self.features]
        windows = {x.of: x.item.name for x in self.windows}
        self.reading = [frozenset([x.name]) for x in self._inputs]
        self.reading += [x.reads | {windows.get(y, y) for y in x.reads} for x in self._features]
        self.symbols = [item.symbol(rows=True) for item in self._inputs]
        for x in self.features.values():
            self.symbols.append(pt.TensorType(x.dtype, (None, *extra, *x.type.shape[1:]))(x.name))
        self.row_symbols = self.symbols

    def _read_table(self, table: Table, named: list[str]) -> None:
        columns, unlisted = table.columns, table.unlisted
        self.columns = [self._column(name, x, named, unlisted) for name, x in columns.items()]
        if unlisted:
            self.space = unlisted.over(self.columns)
            return self._hold(ArmsByInputs(self.columns, self.split(self.space.probes())))
        try:
            parsed = {
                item.name: (item.checked if table.numbered else item.parse)(x, table.labels).copy()
                for item, x in zip(self.columns, columns.values())
            }
        except ValueError as error:
            raise ModelError(f"In the arm table: {error}") from None
        self._hold(Arms(table.labels, parsed, grid=table.grid))

    def _hold(self, arms: Arms) -> None:
        self.arms = arms
        self._table = [np.asarray(arms.table[x.name], dtype=x.dtype) for x in self.columns]

    def at(self, rows: np.ndarray) -> "TableLayout":
        """Return the same graphs with other arms, which are rows like those of the table."""
        found = twin(self)
        found._hold(ArmsByInputs(self.columns, self.split(rows)))
        return found

    @cached_property
    def _spans(self) -> list[slice]:
        ends = [0, *accumulate(math.prod(item.shape) for item in self.columns)]
        return [*map(slice, ends, ends[1:])]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return rows in which the inputs are flattened and joined, as one array per input."""
        pairs = zip(self.columns, self._spans)
        return [rows[:, span].reshape(len(rows), *item.shape) for item, span in pairs]

    @property
    def count(self) -> Tensor:
        return self.symbols[0].shape[0]

    def _column(self, name: Any, values: Any, named: list[str], space: Unlisted | None) -> Input:
        if _is_rewards_own(self.source, name, named):
            return Input(Field(name, _cell_shape(values)), True, False, True)
        full = self._data_name(name, "The arm column", [])
        item = self.input(full, _is_rowwise(self.source.data[full], values, space))
        if space and (levels := item.field.levels) and space.has_labels(name):
            return item._replace(field=item.field._replace(levels=levels._replace(shown=True)))
        return item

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
        self.drawn: dict[str, Tensor] = {}  # The symbol of each of ``noise``.
        for name, rows in (x for x in self._has_rows.items() if x[0] not in self._proxies):
            own = source.symbols[name]
            symbol = pt.TensorType(own.dtype, (None, *source.shapes[name][rows:]))(name)
            (self.outcomes if name in outcomes else self.drawn)[name] = symbol
            swaps.append((own, rows, symbol))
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

    def _opened(self, graph: Tensor, has_rows: bool | None) -> Tensor:
        """Return a graph of the source at the whole level. It may be known to have rows."""
        [graph] = self._open([graph])
        if not self._lifted:
            return graph
        lifted = vectorised([graph], self._lifted)[0]
        if lifted.ndim == graph.ndim or not (has_rows or used([graph], self._one_row)):
            return lifted
        return lifted.squeeze(1)

    def _taken_apart(self, name: str) -> Distribution:
        shape = self.source.shapes[name][self._has_rows[name] :]
        rv = self.source.distributions[name]
        if self._has_rows[name] and rv.owner.op.ndim_supp > len(shape):
            raise ModelError(why_rows_are_fixed(self.source, name, None))  # One draw of all rows.
        found = Distribution.read(rv, shape)
        try:
            return found.with_leaves([self._opened(x, True) for x in found.leaves])
        except MISFITS as error:
            raise FixedRows(why_rows_are_fixed(self.source, name, error)) from None

    def _read_distribution(self, name: str) -> Distribution:
        found = self._taken_apart(name)
        if not any(map(is_distribution, ancestors(found.leaves))):
            self._require_separable(name, found.leaves)
        return found

    @cached_property
    def priors(self) -> dict[Tensor, Distribution]:
        """The distribution of each variable that a new row draws for itself, and does not show."""
        return {x: self._read_distribution(name) for name, x in self.drawn.items()}

    @cached_property
    def _distributions(self) -> dict[str, Distribution]:
        seen = {name: self.variable(name) for name in self._proxies} | self.outcomes
        given = {x: self._read_distribution(name) for name, x in seen.items()}
        for name in self._proxies:
            if causes := used(given[seen[name]].leaves, self.outcomes.values()):
                raise ModelError(
                    f"The context {name!r} depends on the outcome {causes[0].name!r}, which is not "
                    "known before a pull. Name that in `context` too, or leave it out of `outcome`."
                )
        try:
            return dict(zip(seen, RowNoise(self.priors).averaged(given)))
        except Intractable as reason:
            raise ModelError(
                f"A new row draws its own {self.noise}, and {list(self.outcomes)} cannot be "
                f"averaged over them: {reason}. Give the outcome a distribution that has that "
                "noise in it, such as a NegativeBinomial, a DirichletMultinomial or a pm.Mixture."
            ) from None

    def distribution(self, name: str) -> Distribution:
        return self._distributions[name]

    def _require_separable(self, name: str, leaves: list[Tensor]) -> None:
        lengths = {len(x) for x in self.source.data.values() if x.ndim}
        try:
            is_separable = Trials(self, leaves).are_separable(
                {*lengths, *self.source.shapes[name][:1]}
            )
        except MISFITS as error:
            raise FixedRows(why_rows_are_fixed(self.source, name, error)) from None
        if not is_separable:
            raise FixedRows(why_rows_are_fixed(self.source, name, None))

    @property
    def may_be_serial(self) -> bool:
        """Whether the arms and the outcomes all go by the model's rows, and nothing else does."""
        return not (self.noise or self.processes) and all(
            [*self._has_rows.values(), *(x.rowwise for x in self.columns)]
        )

    def trials(self) -> Trials:
        return Trials(self, [x for name in self.outcomes for x in self._taken_apart(name).leaves])

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        for item, symbol in zip(self._inputs, self.symbols):
            if item.name == name:
                return item.as_given(symbol)
        source = self.source
        [own] = (
            [source.inputs[name]] if name in source.inputs else source.read([source.model[name]])
        )
        return self._opened(own, None)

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
        columns = {item.name: x for item, x in zip(self._inputs, inputs)}
        make = partial(self._feature_values, columns, len(inputs[0]))
        return inputs + self._made.get(b"".join(x.tobytes() for x in inputs), make)

    def _feature_values(self, columns: Mapping[str, np.ndarray], rows: int) -> list[np.ndarray]:
        made = (x.compute(columns) if rows else np.zeros(0) for x in self._features)
        symbols = self.symbols[len(self._inputs) :]
        return [
            np.array(x, s.dtype).reshape(rows, *s.type.shape[1:]) for x, s in zip(made, symbols)
        ]


def _cell_shape(values: Any) -> tuple[int, ...]:
    return np.shape(first_cell(values, ()) if len(values) else ())


def _is_rewards_own(source: RowView, name: Any, named: list[str]) -> bool:
    """Whether a column of the arm table is one that only the reward uses."""
    return name in named and name not in source.model and name not in source.data


def _is_rowwise(own: np.ndarray, values: Any, space: Unlisted | None) -> bool:
    """Whether an arm's value is one row of the model's, and not all of it."""
    first = _cell_shape(values)
    if space:  # Its examples have the right number of axes, and no more.
        return own.ndim > len(first)
    return bool(own.shape) and (own.shape != first or own.shape[1:] == first)


def _is_across_rows(symbol: Tensor, graphs: list[Tensor]) -> bool:
    """Whether data is only ever padded on the left, as a value per column of an outcome is."""
    users = [x.owner for x in along_rows(graphs) if x.owner and symbol in x.owner.inputs]
    return bool(users) and all(getattr(n.op, "new_order", [0])[:1] == ("x",) for n in users)
