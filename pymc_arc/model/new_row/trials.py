"""Try a model out on made-up rows, to see which other rows each one depends on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from pymc_arc import limits
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor

if TYPE_CHECKING:
    from pymc_arc.model.table import TableLayout

MISFITS = (ValueError, IndexError, TypeError, AssertionError)  # What other rows may raise.
LONG = 2 * limits.EARLIER_ROWS + 40  # The length of a sequence in which memory is measured,
_CHANGED = limits.EARLIER_ROWS + np.arange(0, 30, 5)  # and the rows that are changed in it.
_UNKNOWNS = (0.5, 0.97)  # The values that they are put near. A share near 1 shows a slow decay.
_PARTS = slice(-1, None), slice(None, None, -1)  # The last row alone, and all rows backwards.

Table: TypeAlias = dict[str, np.ndarray]  # Rows of each input and each row's variable, by name.


class Memory(NamedTuple):
    lag: int  # The most rows after its own that a row bears on.
    looks_ahead: bool  # Whether it bears on any before it.


class Trials:
    """Evaluates some parameters of a layout's outcomes, at arbitrary unknowns."""

    def __init__(self, layout: "TableLayout", leaves: Sequence[Tensor]) -> None:
        self._layout, self._latents = layout, layout.source.example_latents(leaves)
        self._variables = layout.outcomes | layout.drawn
        inputs = [*self._latents, *layout.symbols, *self._variables.values()]
        self._run = Program(inputs, leaves)

    def __call__(self, rows: Mapping[str, np.ndarray], near: float = 0.5) -> Sequence[np.ndarray]:
        layout = self._layout
        inputs = ([rows[x.name] for x in items] for items in (layout.columns, layout.context))
        thetas = (
            np.asarray(near + (1 - near) * (2 * x - 1), x.dtype) for x in self._latents.values()
        )
        return self._run(*thetas, *layout.at_inputs(*inputs), *(rows[x] for x in self._variables))

    def tables(self, count: int) -> Iterator[Table]:
        """Yield rows that vary even if the model's own do not: in its units, and then near 1, where
        arbitrary unknowns saturate nothing.
        """
        layout, rng = self._layout, np.random.default_rng(0)
        made_from = {x for name in layout.features for x in layout.source.recipes[name].reads}
        own = [*layout.arms.table.values(), *layout.example_context(count)]
        for is_shrunk in (False, True):
            found = {
                name: rng.integers(2, size=(count, *x.type.shape[1:])).astype(x.dtype)
                for name, x in self._variables.items()
            }
            for item, values in zip(layout.columns + layout.context, own):
                rows = values[rng.integers(len(values), size=count) * item.rowwise]
                size = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
                if item.rowwise and not item.whole and (is_shrunk or item.name not in made_from):
                    rows = (rows + size * rng.uniform(0, 0.1, rows.shape)) / size**is_shrunk
                found[item.name] = rows
            yield found

    def are_separable(self, lengths: set[int]) -> bool:
        """Whether rows give the same in any company. Their number is none of ``lengths``."""
        count = min(set(range(LONG, LONG + len(lengths) + 1)) - lengths)
        for rows in self.tables(count):
            together = self(rows)
            alone, backwards = (self({k: x[part] for k, x in rows.items()}) for part in _PARTS)
            if any(len(x) > 1 or len(y) not in (1, count) for x, y in zip(alone, together)):
                raise ValueError("the number of rows is fixed")
            pairs = (
                zip(found, (x[part] for x in together))
                for found, part in zip((alone, backwards), _PARTS)
            )
            if not all(are_close(*pair) for each in pairs for pair in each):
                return False
        return True

    def memory(self) -> Memory:
        """Change one row of a long sequence, and see which others move."""
        offsets = [0]
        for rows in self.tables(LONG):
            for near in _UNKNOWNS:
                before = self(rows, near)
                for row in _CHANGED:
                    order = np.where(np.arange(LONG) == row, row - _CHANGED[0], np.arange(LONG))
                    after = self({name: x[order] for name, x in rows.items()}, near)
                    offsets += [x - row for pair in zip(before, after) for x in _moved(*pair)]
        return Memory(int(max(offsets)), min(offsets) < 0)


def _moved(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    return np.flatnonzero(differs.reshape(len(old), -1).any(axis=1))


def are_close(a: np.ndarray, b: np.ndarray) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=1e-8, atol=1e-12 * size, equal_nan=True))
