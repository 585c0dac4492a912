"""Arms as a table, where a row depends on earlier rows, as sales do on last week's spending.

The rows before a pull are one more part of its context, which the history fills in.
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
from pymc_arc.model.new_row.ties import holders
from pymc_arc.model.new_row.trials import LONG, MISFITS, are_close
from pymc_arc.model.table import TableLayout


class Window(NamedTuple):
    """The values that an input or an outcome had in the rows before a pull, the latest last."""

    of: str
    item: Input
    start: np.ndarray  # Those before the first pull.


class _Sequence:
    """Reads the model on the rows before each pull, the pull's own, and some after it."""

    def __init__(self, layout: "SerialLayout", ahead: int) -> None:
        order = np.r_[: layout.lag + 1, [layout.lag - 1] * ahead].astype(int)
        self._lifted, self._by_row, opened, self._length = {}, [], {}, len(order)
        for old, (values, has_rows) in layout.sequences().items():
            own = values.type.shape[1 + has_rows :]
            opened[old] = single = pt.tensor(
                dtype=values.dtype, shape=(*order.shape[:has_rows], *own)
            )
            self._lifted[single] = values[:, order] if has_rows and ahead else values
            self._by_row += [single] * has_rows
        self._open, self._made = layout.source.opener(opened), dict[Tensor, Tensor]()

    def at(self, graph: Tensor, row: int, has_rows: bool | None) -> Tensor:
        [graph] = self._open([graph])
        if graph not in self._made:
            self._made[graph] = vectorised([graph], self._lifted)[0]
        lifted, is_by_row = self._made[graph], bool(used([graph], self._by_row))
        if lifted.ndim == graph.ndim or not (is_by_row or has_rows):
            return lifted
        if not graph.ndim or graph.type.shape[0] not in (None, 1, self._length):
            raise ModelError(
                "`reward` uses a variable that is taken over all rows. Use one that has an entry "
                "for each row; `lookahead` adds up the later ones."
            )
        return lifted[:, 0 if graph.type.broadcastable[0] else row]


class SerialLayout(TableLayout):
    lag: int

    def __init__(self, plain: TableLayout, lag: int) -> None:
        """``plain`` is the same declaration, read as if its rows were independent."""
        vars(self).update(vars(plain))
        self.lag, self._row, self.outcomes = lag, lag, dict(plain.outcomes)
        # The outcome that each pm.Data holds, for those that the model observes.
        self.holding = {x: name for name in self.outcomes for x in holders(self.source, name)}
        self.context = [x for x in self.context if self.source.inputs[x.name] not in self.holding]
        earlier = [
            x for x in self.columns + self.context if x.rowwise and x.name in self.source.data
        ]
        self.windows = [self._window(x, self.source.data[x.name]) for x in earlier]
        own = [self.source.distributions[x] for x in self.outcomes]
        read = used(own, [*self.holding, *(self.source.symbols[x] for x in self.outcomes)])
        for name in dict.fromkeys(self.holding.get(x, x.name) for x in read):
            field = Field(name, tuple(self.outcomes[name].type.shape[1:]))
            past = self.source.observed.get(name, np.zeros((0, *field.shape)))
            self.windows.append(self._window(Input(field, True, False, True), past))
        self.context += [x.item for x in self.windows]
        self._declare_symbols((lag + 1,))
        self._sequence = _Sequence(self, 0)
        self._distributions = {x: self._read_distribution(x) for x in self.outcomes}

    def _window(self, item: Input, past: np.ndarray) -> Window:
        start = np.concatenate([np.zeros((self.lag, *item.shape)), past])[-self.lag :]
        name = f"arc_last_{self.lag}_{item.name}"
        self.source.add_datum(name, start)
        return Window(item.name, Input(Field(name, start.shape), False, item.whole, True), start)

    def sequences(self) -> dict[Tensor, tuple[Tensor, bool]]:
        """For each symbol of the source: its values for each pull, and whether they are by row."""
        source, own = self.source, {x.name: y for x, y in zip(self._inputs, self.symbols)}
        found = {source.inputs[x]: (y, False) for x, y in own.items() if x in source.inputs}
        found |= {x: (y, True) for x, y in zip(self.features.values(), self.symbols[len(own) :])}
        for name, item, _ in self.windows:
            before, now = own[item.name], (own | self.outcomes)[name]
            rows = pt.concatenate([before.astype(now.dtype), now[:, None]], axis=1)
            found[source.inputs.get(name, source.symbols.get(name))] = rows, True
            unseen = pt.concatenate([before, pt.zeros_like(before[:, :1])], axis=1)
            found |= {
                x: (unseen.astype(x.dtype), True) for x, y in self.holding.items() if y == name
            }
        return found

    def _opened(self, graph: Tensor, has_rows: bool | None) -> Tensor:
        return self._sequence.at(graph, self._row, has_rows)

    def _require_separable(self, name: str, leaves: list[Tensor]) -> None:
        """It is ``serial_layout`` that checks these rows."""

    def _feature_values(self, columns: Mapping[str, np.ndarray], rows: int) -> list[np.ndarray]:
        joined = {
            name: np.concatenate([columns[item.name], columns[name][:, None]], axis=1)
            for name, item, _ in self.windows
            if name in columns
        }
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in joined.items()}
        return super()._feature_values(flat, rows)

    def later(self, count: int) -> list["SerialLayout"]:
        """Return the same for each of the rows after a pull, whose inputs are the last before."""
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
        sequence, found = _Sequence(self, count), [copy(self) for _ in range(count)]
        for row, layout in enumerate(found, self.lag + 1):
            layout._sequence, layout._row = sequence, row
            layout.outcomes = {name: x.type(name) for name, x in self.outcomes.items()}
            layout._distributions = {x: layout._read_distribution(x) for x in self.outcomes}
        return found

    def variable(self, name: str) -> Tensor:
        for window in self.windows if self._row > self.lag else ():
            if window.of == name:
                own = next(x for x in self._inputs if x.name == name)
                return own.as_given(super().variable(window.item.name)[:, -1])
        return super().variable(name)


def serial_layout(plain: TableLayout) -> SerialLayout | None:
    """Return a layout for rows that depend on earlier ones, or None if these do not."""
    try:
        found = plain.trials().memory() if plain.may_be_serial else None
    except MISFITS:  # Its number of rows is fixed.
        return None
    if found is None or found.looks_ahead or not found.lag:
        return None
    data = plain.source.data
    past = max(len(data[x.name]) for x in plain.columns if x.name in data)
    if found.lag > limits.EARLIER_ROWS:
        layout = SerialLayout(plain, past + limits.PULLS_REMEMBERED)
        layout.room = limits.PULLS_REMEMBERED
        _require_same_rows(layout, plain, slice(layout.lag + 1))
    else:
        layout = SerialLayout(plain, found.lag)
        _require_same_rows(layout, plain, slice(min(past, found.lag), None))
    return layout


def _require_same_rows(layout: SerialLayout, plain: TableLayout, held: slice) -> None:
    """Hold some rows, each read with just its window, against those of a long sequence."""
    whole, by_window = plain.trials(), layout.trials()
    for rows in whole.tables(LONG):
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
