"""Arms as a table, where a row depends on earlier rows, as sales do on last week's spending.

The *lag* is how many rows back the model looks. The values that an input or an outcome had in those
rows are a *window*. Windows are the last inputs of a pull's context, and the history fills them in.
"""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.inputs import Field, Input
from pymc_arc.model.new_row.ties import observed_data_symbols
from pymc_arc.model.new_row.trials import SEQUENCE_LENGTH, SHAPE_ERRORS, are_close
from pymc_arc.model.table import TableLayout


class Window(NamedTuple):
    """The values that an input or an outcome had in the rows before a pull, the latest last."""

    of: str  # The name of that input or outcome.
    item: Input  # The context input that holds the window.
    start: np.ndarray  # (lag, *shape) The window before the first pull, from the model's own data.


class _ShortSeries:
    """Runs the model, for each pull, on a series of its window, its own row and ``ahead`` more.

    Each row after the pull repeats the last row before it. Graphs are opened for one such series,
    and then vectorised over pulls.
    """

    def __init__(self, layout: "SerialLayout", ahead: int) -> None:
        order = np.array([*range(layout.lag + 1), *[layout.lag - 1] * ahead])
        self._length = len(order)
        self._lifted: dict[Tensor, Tensor] = {}  # All pulls' values for each symbol of one series.
        self._by_row: list[Tensor] = []  # The symbols of one series that have an axis of rows.
        opened = {}
        for old, (values, has_rows) in layout.sequences().items():
            shape = (self._length, *values.type.shape[2:]) if has_rows else values.type.shape[1:]
            opened[old] = single = pt.tensor(dtype=values.dtype, shape=shape)
            self._lifted[single] = values[:, order] if has_rows and ahead else values
            if has_rows:
                self._by_row.append(single)
        self._open = layout.source.opener(opened)
        self._vectorised: dict[Tensor, Tensor] = {}

    def at(self, graph: Tensor, row: int, has_rows: bool | None) -> Tensor:
        """Return a graph of the source at one row of each pull's series, with pulls first."""
        [graph] = self._open([graph])
        if graph not in self._vectorised:
            self._vectorised[graph] = vectorised([graph], self._lifted)[0]
        lifted = self._vectorised[graph]
        if lifted.ndim == graph.ndim or not (has_rows or used([graph], self._by_row)):
            return lifted
        if not graph.ndim or graph.type.shape[0] not in (None, 1, self._length):
            raise ModelError(
                "`reward` uses a variable that is taken over all rows. Use one that has an entry "
                "for each row; `lookahead` adds up the later ones."
            )
        return lifted[:, 0 if graph.type.broadcastable[0] else row]


class SerialLayout(TableLayout):
    """A table layout whose context ends with a window for each per-row input that it has.

    An outcome has a window too, if later rows depend on it.
    """

    lag: int  # The length of each window.

    def __init__(self, plain: TableLayout, lag: int) -> None:
        """``plain`` is the same declaration, read as if its rows were independent."""
        vars(self).update(vars(plain))
        self.lag = lag
        self._row = lag  # Which row of the short series this layout reads. It is the pull's own.
        self.outcomes = dict(plain.outcomes)
        # The outcome that each pm.Data holds, for those that the model observes.
        self.holding = {
            x: name for name in self.outcomes for x in observed_data_symbols(self.source, name)
        }
        self.context = [x for x in self.context if self.source.inputs[x.name] not in self.holding]
        earlier = [
            x for x in self.columns + self.context if x.rowwise and x.name in self.source.data
        ]
        self.windows = [self._window(x, self.source.data[x.name]) for x in earlier]
        graphs = [self.source.distributions[x] for x in self.outcomes]
        read = used(graphs, [*self.holding, *(self.source.symbols[x] for x in self.outcomes)])
        for name in dict.fromkeys(self.holding.get(x, x.name) for x in read):
            field = Field(name, tuple(self.outcomes[name].type.shape[1:]))
            past = self.source.observed.get(name, np.zeros((0, *field.shape)))
            item = Input(field, rowwise=True, whole=False, signed=True)
            self.windows.append(self._window(item, past))
        self.context += [x.item for x in self.windows]
        self._declare_symbols((lag + 1,))
        self._series = _ShortSeries(self, 0)
        self._distributions = {x: self._read_distribution(x) for x in self.outcomes}

    def _window(self, item: Input, past: np.ndarray) -> Window:
        """Add a window as a datum, which starts as the end of ``past``, padded with zeros."""
        start = np.concatenate([np.zeros((self.lag, *item.shape)), past])[-self.lag :]
        name = f"arc_last_{self.lag}_{item.name}"
        self.source.add_datum(name, start)
        holder = Input(Field(name, start.shape), rowwise=False, whole=item.whole, signed=True)
        return Window(item.name, holder, start)

    def sequences(self) -> dict[Tensor, tuple[Tensor, bool]]:
        """Return for each symbol of the source its values for each pull, and if they have rows.

        Values with rows are (pulls, lag + 1, ...): the window, and then the pull's own row.
        """
        source = self.source
        symbols = {item.name: x for item, x in zip(self._inputs, self.symbols)}
        features = zip(self.features.values(), self.symbols[len(symbols) :])
        values = {source.inputs[x]: (y, False) for x, y in symbols.items() if x in source.inputs}
        values |= {old: (new, True) for old, new in features}
        for name, item, _ in self.windows:
            before, now = symbols[item.name], (symbols | self.outcomes)[name]
            rows = pt.concatenate([before.astype(now.dtype), now[:, None]], axis=1)
            values[source.inputs.get(name, source.symbols.get(name))] = rows, True
            # A pm.Data that holds an outcome has zero in the pull's own row, as yet unseen.
            unseen = pt.concatenate([before, pt.zeros_like(before[:, :1])], axis=1)
            for holder, outcome in self.holding.items():
                if outcome == name:
                    values[holder] = unseen.astype(holder.dtype), True
        return values

    def _opened(self, graph: Tensor, has_rows: bool | None) -> Tensor:
        return self._series.at(graph, self._row, has_rows)

    def _require_separable(self, name: str, leaves: list[Tensor]) -> None:
        """Check nothing, as rows do depend on others here. ``_require_same_rows`` checks them."""

    def _feature_values(self, columns: Mapping[str, np.ndarray], rows: int) -> list[np.ndarray]:
        """Compute the features for each pull's window as well as for its own row."""
        joined = {
            name: np.concatenate([columns[item.name], columns[name][:, None]], axis=1)
            for name, item, _ in self.windows
            if name in columns
        }
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in joined.items()}
        return super()._feature_values(flat, rows)

    def later(self, count: int) -> list["SerialLayout"]:
        """Return a layout for each of the ``count`` rows after a pull, for ``lookahead``.

        Those rows have the inputs of the last row before the pull.
        """
        by_row = {x.of for x in self.windows}
        for name in (x.name for x in self.columns if x.name not in by_row):
            raise ModelError(
                f"With `lookahead`, later rows keep the inputs of the last row, and {name!r} has "
                "none. Make it a pm.Data with a value for each row."
            )
        for name in by_row & self.outcomes.keys():
            raise ModelError(
                f"Rows depend on the outcome {name!r}, which later rows have not shown yet. Leave "
                "out `lookahead`."
            )
        series = _ShortSeries(self, count)
        layouts = [copy(self) for _ in range(count)]
        for row, layout in enumerate(layouts, self.lag + 1):
            layout._series, layout._row = series, row
            layout.outcomes = {name: x.type(name) for name, x in self.outcomes.items()}
            layout._distributions = {x: layout._read_distribution(x) for x in self.outcomes}
        return layouts

    def variable(self, name: str) -> Tensor:
        is_later_row = self._row > self.lag
        for window in self.windows:
            if is_later_row and window.of == name:
                item = next(x for x in self._inputs if x.name == name)
                return item.as_given(super().variable(window.item.name)[:, -1])
        return super().variable(name)


def serial_layout(plain: TableLayout) -> SerialLayout | None:
    """Return a layout for rows that depend on earlier ones, or None if these do not.

    The lag is measured on numbers. It can be written as a slice, a scan, a convolution or a product
    with a banded matrix, and in the last two it depends on values and not on operations.
    """
    try:
        memory = plain.row_probe().memory() if plain.may_be_serial else None
    except SHAPE_ERRORS:  # Its number of rows is fixed.
        return None
    if memory is None or memory.looks_ahead or not memory.lag:
        return None
    data = plain.source.data
    past = max(len(data[x.name]) for x in plain.columns if x.name in data)
    if memory.lag > limits.EARLIER_ROWS:  # It may look back without end, so every row is kept.
        layout = SerialLayout(plain, past + limits.PULLS_REMEMBERED)
        layout.pulls_remembered = limits.PULLS_REMEMBERED
        _require_same_rows(layout, plain, slice(layout.lag + 1))
    else:
        layout = SerialLayout(plain, memory.lag)
        _require_same_rows(layout, plain, slice(min(past, memory.lag), None))
    return layout


def _require_same_rows(layout: SerialLayout, plain: TableLayout, held: slice) -> None:
    """Refuse unless the rows ``held`` of a long series come out the same from their windows."""
    whole, by_window = plain.row_probe(), layout.row_probe()
    for rows in whole.tables(SEQUENCE_LENGTH):
        expected = whole(rows)
        rows |= {name: rows[x.name] for x, name in layout.holding.items() if x.name in rows}
        for name, item, _ in layout.windows:
            rows[item.name] = windows_before(np.zeros(item.shape), rows[name])[:-1]
        pairs = (np.broadcast_arrays(*pair) for pair in zip(by_window(rows), expected))
        if not all(are_close(a[held], b[held]) for a, b in pairs):
            raise ModelError(
                f"A row of {list(layout.outcomes)} depends on its place among all rows, or on its "
                "own outcome, and not only on the rows before it. Make time a pm.Data of its own, "
                "and give the model as many past rows as it looks back."
            )


def windows_before(start: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the window before each of some rows, and then the one after the last."""
    joined = np.concatenate([start, values])
    return joined[np.arange(len(values) + 1)[:, None] + np.arange(len(start))]
