"""Arms declared as a table of values for ``pm.Data``."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.rebuild import is_distribution, used
from pymc_arc.graphs.rows import along_rows, fixed_lengths
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo, twin
from pymc_arc.model.arms import Arms, ArmsByInputs, ArmSpace, Table, table_columns
from pymc_arc.model.diagnosis import why_rows_are_fixed
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input, first_cell, flat_spans
from pymc_arc.model.layout import Layout
from pymc_arc.model.new_row.noise import Intractable, RowNoise
from pymc_arc.model.new_row.trials import SHAPE_ERRORS, RowProbe
from pymc_arc.model.new_row.variables import proxies, row_variables
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.processes import open_processes, past_rows, require_kernels_by_row
from pymc_arc.model.values import Cells

# For so many of the latest inputs, features are kept and not computed again. It was not tuned.
_FEATURES_KEPT = 32


class FixedRows(ModelError):
    """An outcome's rows cannot be taken one at a time."""


class TableLayout(Layout):
    """A layout in which an arm is one row of values for the model's inputs.

    Both levels have the same symbols, each with a first axis of rows.

    Parameters
    ----------
    source
        The view of a new row.
    table
        The argument ``arms``: a DataFrame, a dict of columns or a space.
    outcomes
        The names of what a pull shows.
    named
        The names that the reward, the guardrails and the budgets take.
    context
        The names of the inputs that the user declares to be context.
    """

    def __init__(
        self,
        source: RowView,
        table: object,
        outcomes: list[str],
        named: list[str],
        context: Collection[str],
    ) -> None:
        self.source = source
        table = self._used_columns(source, table, named)
        self.name = table.name
        in_model = {
            self._data_name(x, "The arm column", outcomes): y
            for x, y in table.columns.items()
            if not _is_only_for_reward(source, x, named)
        }
        has_rows = not in_model or any(
            _is_rowwise(source.data[x], y, table.unlisted) for x, y in in_model.items()
        )
        # For each random variable of a pull, whether its first axis in the model is over rows.
        self._has_rows = {name: has_rows and bool(source.shapes[name]) for name in outcomes}
        by_row = [x for x in outcomes if self._has_rows[x]]
        self._open_processes(by_row)
        self.noise = row_variables(source, by_row)
        # The observed variables in the context that tell of a row's noise.
        self._proxies = proxies(source, [*map(source.full_name, context)], [*self.noise, *outcomes])
        if self._proxies:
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
    def _used_columns(source: RowView, table: object, named: list[str]) -> Table:
        """Return the table without the analyst's columns that neither model nor reward uses."""
        table = table_columns(table)
        kept = [x for x in table.columns if x in named or not source.origin.is_unused(x)]
        if table.unlisted and (unused := [x for x in table.columns if x not in kept]):
            raise ModelError(f"The model does not use {unused}, so leave them out of the space.")
        return table._replace(columns={x: table.columns[x] for x in kept or table.columns})

    def _read_context(self, context: Collection[str]) -> None:
        """Make context of the declared data, and of any per-row data that the table lacks."""
        source, taken = self.source, self.arms.table.keys()
        rowwise = self._rowwise_data(self._graphs) | set(self._proxies)
        declared = {self._data_name(x, "Context", list(self._has_rows)) for x in context}
        if twice := declared & taken:
            raise ModelError(f"{min(twice)!r} is both a column of `arms` and part of `context`.")
        names = [x for x in source.data if x not in taken and (x in rowwise or x in declared)]
        read = set(ancestors(self._graphs))
        self.context = []
        for name in names:
            item = self.input(name, name in rowwise)
            unused = name not in rowwise and source.inputs[name] not in read
            self.context.append(item._replace(field=item.field._replace(unused=unused)))

    def _declare_symbols(self, extra: tuple[int, ...] = ()) -> None:
        """Make the symbols of inputs and features. A feature has ``extra`` axes after its rows."""
        self._inputs = self.columns + self.context
        self._feature_memo = Memo(_FEATURES_KEPT)
        self._recipes = [self.source.feature_recipes[name] for name in self.features]
        windows = {x.of: x.item.name for x in self.windows}
        self.made_from = [frozenset([x.name]) for x in self._inputs]
        self.made_from += [x.reads | {windows.get(y, y) for y in x.reads} for x in self._recipes]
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
        """Take some arms as the layout's, and keep their columns in the symbols' dtypes."""
        self.arms = arms
        self._table = [np.asarray(arms.table[x.name], dtype=x.dtype) for x in self.columns]

    def at(self, rows: np.ndarray) -> "TableLayout":
        """Return a layout with these graphs and other arms, which are flat rows of the inputs."""
        layout = twin(self)
        layout._hold(ArmsByInputs(self.columns, self.split(rows)))
        return layout

    @cached_property
    def _spans(self) -> list[slice]:
        return flat_spans(self.columns)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return rows in which the inputs are flattened and joined, as one array per input."""
        pairs = zip(self.columns, self._spans)
        return [rows[:, span].reshape(len(rows), *item.shape) for item, span in pairs]

    @property
    def count(self) -> Tensor:
        return self.symbols[0].shape[0]

    def _column(self, name: str, values: Cells, named: list[str], space: ArmSpace | None) -> Input:
        if _is_only_for_reward(self.source, name, named):
            return Input(Field(name, _cell_shape(values)), rowwise=True, whole=False, signed=True)
        full = self._data_name(name, "The arm column", [])
        item = self.input(full, _is_rowwise(self.source.data[full], values, space))
        if space and (levels := item.field.levels) and space.has_labels(name):
            return item._replace(field=item.field._replace(levels=levels._replace(shown=True)))
        return item

    def _rowwise_data(self, graphs: list[Tensor]) -> set[str]:
        """Return the names of the data that have a value for each row of some graphs."""
        source = self.source
        names = set(source.origin.columns) if source.origin.is_formula else set()
        names.update(*(source.feature_recipes[name].reads for name in self.features))
        by_row = [name for name, rows in self._has_rows.items() if rows]
        lengths = {source.shapes[name][0] for name in by_row}
        lengths |= {
            len(source.data[x.name]) for x in self.columns if x.rowwise and x.name in source.data
        }
        row_dims = {source.dims(name)[0] for name in by_row if source.dims(name)} - {None}
        reached = along_rows(graphs)
        for name, value in source.data.items():
            dim, symbol = (*source.input_dims[name], None)[0], source.inputs[name]
            has_other_dim = dim and row_dims and dim not in row_dims
            fits = value.ndim and len(value) in lengths and not has_other_dim
            if fits and symbol in reached and not _is_across_rows(symbol, graphs):
                names.add(name)
        return names

    def _prepare_opening(self, outcomes: list[str]) -> None:
        """Declare the random variables' symbols, and map the source's symbols onto the layout's.

        If an input has no rows in the model, graphs are opened for a single row, and then
        vectorised over rows.
        """
        source = self.source
        olds = [*(source.inputs.get(x.name) for x in self._inputs), *self.features.values()]
        flags = [x.rowwise for x in self._inputs] + [True] * len(self._recipes)
        # Each is the source's symbol, whether that has rows, and the layout's symbol.
        swaps = [swap for swap in zip(olds, flags, self.symbols) if swap[0] is not None]
        self.drawn: dict[str, Tensor] = {}  # The symbol of each variable in ``noise``.
        for name, has_rows in self._has_rows.items():
            if name not in self._proxies:
                old = source.symbols[name]
                symbol = pt.TensorType(old.dtype, (None, *self._row_shape(name)))(name)
                (self.outcomes if name in outcomes else self.drawn)[name] = symbol
                swaps.append((old, has_rows, symbol))
        self._lifted: dict[Tensor, Tensor] = {}  # The layout's symbol for each one of a single row.
        self._one_row: list[Tensor] = []  # The single rows that the model takes with a row axis.
        opened = {old: symbol for old, _, symbol in swaps}
        if not all(has_rows for _, has_rows, _ in swaps):
            for old, has_rows, symbol in swaps:
                single = pt.tensor(dtype=symbol.dtype, shape=symbol.type.shape[1:])
                self._lifted[single] = symbol
                opened[old] = single[None] if has_rows else single
                if has_rows:
                    self._one_row.append(single)
        self._open = source.opener(opened)

    def _row_shape(self, name: str) -> tuple[int, ...]:
        shape = self.source.shapes[name]
        return shape[1:] if self._has_rows[name] else shape

    def _opened(self, graph: Tensor, has_rows: bool | None) -> Tensor:
        """Return a graph of the source at the whole level.

        ``has_rows`` is true if its first axis is known to be over rows, and None if that is
        unknown.
        """
        [graph] = self._open([graph])
        if not self._lifted:
            return graph
        lifted = vectorised([graph], self._lifted)[0]
        if lifted.ndim == graph.ndim or not (has_rows or used([graph], self._one_row)):
            return lifted
        return lifted.squeeze(1)

    def _taken_apart(self, name: str) -> Distribution:
        """Return a variable's whole-level distribution, with no check that rows are separate."""
        shape = self._row_shape(name)
        rv = self.source.distributions[name]
        if self._has_rows[name] and rv.owner.op.ndim_supp > len(shape):
            raise ModelError(why_rows_are_fixed(self.source, name, None))  # One draw of all rows.
        distribution = Distribution.read(rv, shape)
        try:
            return distribution.with_leaves([self._opened(x, True) for x in distribution.leaves])
        except SHAPE_ERRORS as error:
            raise FixedRows(why_rows_are_fixed(self.source, name, error)) from None

    def _read_distribution(self, name: str) -> Distribution:
        distribution = self._taken_apart(name)
        if not any(map(is_distribution, ancestors(distribution.leaves))):
            self._require_separable(name, distribution.leaves)
        return distribution

    @cached_property
    def priors(self) -> dict[Tensor, Distribution]:
        return {x: self._read_distribution(name) for name, x in self.drawn.items()}

    @cached_property
    def _distributions(self) -> dict[str, Distribution]:
        """The distribution of each outcome and proxy, with the row's own noise averaged out."""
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
        """Refuse a variable whose parameters in one row depend on other rows, or on their number.

        This is tried on numbers, as a model may use any operation, and a reading of the graph would
        refuse every one that it does not know to keep rows apart.
        """
        lengths = {len(x) for x in self.source.data.values() if x.ndim}
        try:
            is_separable = RowProbe(self, leaves).are_separable(
                {*lengths, *self.source.shapes[name][:1]}
            )
        except SHAPE_ERRORS as error:
            raise FixedRows(why_rows_are_fixed(self.source, name, error)) from None
        if not is_separable:
            raise FixedRows(why_rows_are_fixed(self.source, name, None))

    @property
    def may_be_serial(self) -> bool:
        """Whether the arms and the outcomes all go by the model's rows, and nothing else does."""
        return not (self.noise or self.processes) and all(
            [*self._has_rows.values(), *(x.rowwise for x in self.columns)]
        )

    def row_probe(self) -> RowProbe:
        """Return an evaluator of the outcomes' parameters on made-up rows."""
        return RowProbe(self, [x for name in self.outcomes for x in self._taken_apart(name).leaves])

    def variable(self, name: str) -> Tensor:
        if name in self.outcomes:
            return self.outcomes[name]
        for item, symbol in zip(self._inputs, self.symbols):
            if item.name == name:
                return item.as_given(symbol)
        source = self.source
        if name in source.inputs:
            return self._opened(source.inputs[name], None)
        [graph] = source.read([source.model[name]])
        return self._opened(graph, None)

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        return list(graphs)

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        count = self.arms.count
        given = [np.broadcast_to(x, (count, *x.shape)) for x in self._typed(context)]
        return self._with_features(self._table + given)

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self._recipes and not self.context:
            return [column[arm] for column in self.values([])]
        return self.at_inputs([column[arm] for column in self._table], context)

    def at_inputs(
        self, inputs: Sequence[np.ndarray], context: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the values of ``row_symbols`` for any rows of the columns and the context."""
        typed = [np.asarray(x, dtype=item.dtype) for item, x in zip(self.columns, inputs)]
        return self._with_features(typed + self._typed(context))

    def _with_features(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        if not self._recipes:
            return inputs
        columns = {item.name: x for item, x in zip(self._inputs, inputs)}
        make = partial(self._feature_values, columns, len(inputs[0]))
        return inputs + self._feature_memo.get(b"".join(x.tobytes() for x in inputs), make)

    def _feature_values(self, columns: Mapping[str, np.ndarray], rows: int) -> list[np.ndarray]:
        made = (x.compute(columns) if rows else np.zeros(0) for x in self._recipes)
        symbols = self.symbols[len(self._inputs) :]
        return [
            np.array(x, s.dtype).reshape(rows, *s.type.shape[1:]) for x, s in zip(made, symbols)
        ]


def _cell_shape(values: Cells) -> tuple[int, ...]:
    """Return the shape of the first value in a column."""
    return np.shape(first_cell(values, ()) if len(values) else ())


def _is_only_for_reward(source: RowView, name: str, named: list[str]) -> bool:
    """Say whether a column of the arm table is taken by the reward, and is not in the model."""
    return name in named and name not in source.model and name not in source.data


def _is_rowwise(datum: np.ndarray, values: Cells, space: ArmSpace | None) -> bool:
    """Say whether each value of an arm column is one row of a datum, and not the whole datum."""
    first = _cell_shape(values)
    if space:  # Its examples have the right number of axes, and no more.
        return datum.ndim > len(first)
    return bool(datum.shape) and (datum.shape != first or datum.shape[1:] == first)


def _is_across_rows(symbol: Tensor, graphs: list[Tensor]) -> bool:
    """Say whether a datum is only ever padded on the left, as a value per outcome column is."""
    users = [x.owner for x in along_rows(graphs) if x.owner and symbol in x.owner.inputs]
    return bool(users) and all(getattr(n.op, "new_order", [0])[:1] == ("x",) for n in users)
