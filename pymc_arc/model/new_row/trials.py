"""Try a model out on made-up rows, to see which other rows each one depends on.

This is not read from the graph, as a model may mix its rows by any operation, such as a scan or a
convolution, and how far back that reaches is in its numbers.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from pymc_arc import limits
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor

if TYPE_CHECKING:
    from pymc_arc.model.table import TableLayout

# What a graph may raise when it is given other rows than it was built for.
SHAPE_ERRORS = (ValueError, IndexError, TypeError, AssertionError)
# The length of the made-up sequence, and the rows of it that are changed, one at a time. On each
# side of those there is room for the longest lag that is supported. Several are tried, as a change
# may happen to leave a row as it was.
SEQUENCE_LENGTH = 2 * limits.EARLIER_ROWS + 40
_CHANGED = limits.EARLIER_ROWS + np.arange(0, 30, 5)
# The unknowns are put near each of these. If one is a rate of decay, a value near 1 shows how long
# its effect can last.
_MIDDLE = 0.5
_NEAR_ONE = 0.97
_JITTER = 0.1  # Up to this share of an input's size is added to it, so that its rows all differ.
# Two ways to compute one array may round differently: by this share of an entry, plus this share of
# the largest one.
_RELATIVE_ERROR = 1e-8
_ERROR_OF_LARGEST = 1e-12
_LAST_ROW = slice(-1, None)
_BACKWARDS = slice(None, None, -1)

# The values, (rows, ...), of each input and of each variable that a row has, by name.
NamedRows: TypeAlias = dict[str, np.ndarray]


class Memory(NamedTuple):
    """Which other rows a change in one row reaches."""

    lag: int  # How many rows later it can still be seen.
    looks_ahead: bool  # Whether it reaches any earlier row.


class RowProbe:
    """Evaluates ``leaves``, which are parameters of a layout's outcomes, at arbitrary unknowns."""

    def __init__(self, layout: "TableLayout", leaves: Sequence[Tensor]) -> None:
        self._layout = layout
        self._latents = layout.source.example_latents(leaves)
        self._variables = layout.outcomes | layout.drawn
        inputs = [*self._latents, *layout.symbols, *self._variables.values()]
        self._run = Program(inputs, leaves)

    def __call__(
        self, rows: Mapping[str, np.ndarray], near: float = _MIDDLE
    ) -> Sequence[np.ndarray]:
        """Return the leaves at some rows, with the unknowns scattered round ``near``."""
        layout = self._layout
        inputs = [rows[x.name] for x in layout.columns]
        context = [rows[x.name] for x in layout.context]
        # The example values lie round 0.5, within (0, 1). This keeps them below 1.
        thetas = (
            np.asarray(near + (1 - near) * (2 * x - 1), x.dtype) for x in self._latents.values()
        )
        variables = (rows[name] for name in self._variables)
        return self._run(*thetas, *layout.at_inputs(inputs, context), *variables)

    def tables(self, count: int) -> Iterator[NamedRows]:
        """Yield two tables of ``count`` rows, which vary even if the model's own rows do not.

        The first is in the model's units. In the second the inputs are scaled to about 1, so that
        arbitrary unknowns saturate nothing.
        """
        layout, rng = self._layout, np.random.default_rng(0)
        in_features = {
            x for name in layout.features for x in layout.source.feature_recipes[name].reads
        }
        examples = [*layout.arms.table.values(), *layout.example_context(count)]
        for is_scaled in (False, True):
            table = {
                name: rng.integers(2, size=(count, *x.type.shape[1:])).astype(x.dtype)
                for name, x in self._variables.items()
            }
            for item, values in zip(layout.columns + layout.context, examples):
                picks = rng.integers(len(values), size=count)
                rows = values[picks if item.rowwise else np.zeros_like(picks)]
                # A feature may be known only at the values seen, so the first table keeps those.
                if item.rowwise and not item.whole and (is_scaled or item.name not in in_features):
                    size = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
                    rows = rows + size * rng.uniform(0, _JITTER, rows.shape)
                    rows = rows / size if is_scaled else rows
                table[item.name] = rows
            yield table

    def are_separable(self, lengths: set[int]) -> bool:
        """Whether a row gives the same alone as among others, in either order.

        The number of rows tried is none of ``lengths``, which are those of the model's own arrays.
        So a graph that is tied to one of those raises one of ``SHAPE_ERRORS``.
        """
        count = min(set(range(SEQUENCE_LENGTH, SEQUENCE_LENGTH + len(lengths) + 1)) - lengths)
        for rows in self.tables(count):
            together = self(rows)
            alone = self(_take(rows, _LAST_ROW))
            backwards = self(_take(rows, _BACKWARDS))
            if any(len(x) > 1 or len(y) not in (1, count) for x, y in zip(alone, together)):
                raise ValueError("the number of rows is fixed")
            for leaves, part in (alone, _LAST_ROW), (backwards, _BACKWARDS):
                if not all(are_close(x, y[part]) for x, y in zip(leaves, together)):
                    return False
        return True

    def memory(self) -> Memory:
        """Change one row of a long sequence, and see which others move."""
        offsets = [0]
        for rows in self.tables(SEQUENCE_LENGTH):
            for near in _MIDDLE, _NEAR_ONE:
                before = self(rows, near)
                for row in _CHANGED:
                    order = np.arange(SEQUENCE_LENGTH)
                    order[row] = row - limits.EARLIER_ROWS  # It takes another row's values.
                    after = self(_take(rows, order), near)
                    for old, new in zip(before, after):
                        offsets.extend(_moved(old, new) - row)
        return Memory(lag=int(max(offsets)), looks_ahead=min(offsets) < 0)


def _take(rows: NamedRows, index: slice | np.ndarray) -> NamedRows:
    return {name: x[index] for name, x in rows.items()}


def _moved(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the places of the rows in which two arrays differ at all."""
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    return np.flatnonzero(differs.reshape(len(old), -1).any(axis=1))


def are_close(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays of 64 bits differ by no more than rounding."""
    largest = np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(
        np.allclose(a, b, rtol=_RELATIVE_ERROR, atol=_ERROR_OF_LARGEST * largest, equal_nan=True)
    )
