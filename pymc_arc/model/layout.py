"""What the two ways to declare arms have in common: a map from the model's rows onto arms."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.rows import along_rows, indexed_dims, last_dims, used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Arms
from pymc_arc.model.diagnosis import why_constant
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input, Levels
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.values import suggestion


class Layout:
    """Graphs come at two levels: *whole*, with one row per arm at one context, and *rows*, with
    any arm and any context in each row. ``symbols`` and ``row_symbols`` are their inputs.
    """

    name: str
    arms: Arms
    columns: list[Input]
    context: list[Input]
    symbols: list[Tensor]
    row_symbols: list[Tensor]
    outcomes: dict[str, Tensor]  # The whole-level symbol of each outcome.
    crosswise: dict[str, Tensor]  # The covariance of outcomes whose noise is shared between arms.

    features: dict[str, Tensor]  # The source's symbols of those that end ``symbols``.

    processes: Sequence[Any] = ()  # Each Gaussian ``Process`` of the rows.
    # The distribution of the model's own rows, for each observed variable that has a process.
    past_rows: Mapping[str, Distribution] = MappingProxyType({})
    space: Any = None  # The ``Space`` of the actions, if ``arms`` are just some of its rows.
    noise: Sequence[str] = ()  # The variables that a new row draws for itself, and does not show.
    windows: Sequence[Any] = ()  # What the last inputs of the context hold of earlier rows.
    room: int | None = None  # How many pulls those can hold, if a row depends on all earlier ones.

    reading: list[frozenset[str]]  # The inputs from which each of ``symbols`` is made.

    def __init__(self, source: RowView, graphs: list[Tensor]) -> None:
        """``graphs`` are the source's, of all that the inputs may enter."""
        self.source, self.outcomes, self.crosswise, self.features = source, {}, {}, {}
        self._graphs, self._whole = graphs, used_as_whole_numbers(graphs)

    def _declare_outcome(self, name: str, shape: tuple[int, ...]) -> Tensor:
        dtype = self.source.symbols[name].dtype
        self.outcomes[name] = pt.TensorType(dtype, (None, *shape))(name)
        return self.outcomes[name]

    def _arm_axes_of_input(self, name: str) -> int:
        return 0

    def input(self, name: str, rowwise: bool) -> Input:
        """How one of the model's data is read, if it is an input."""
        source, value = self.source, self.source.data[name]
        shape, levels = value.shape[rowwise:], source.levels.get(name)
        counts = source.origin.counts | source.reading.whole
        whole = source.inputs[name] in self._whole or name in counts or bool(levels)
        levels = levels or (self._levels_indexed(name) if whole else None)
        entries = source.labels(source.input_dims[name], rowwise) if len(shape) == 1 else ()
        field = Field(name, shape, levels, entries, self._arm_axes_of_input(name))
        return Input(field, rowwise, whole, bool((value < 0).any()), source.reading.seen.get(name))

    @cached_property
    def _named_dims(self) -> dict[Tensor, Sequence[str | None]]:
        return self.source.named_dims()

    def _levels_along(self, dims: Iterable[str]) -> Levels | None:
        labels = {self.source.model.coords.get(dim) for dim in dims} - {None}
        return Levels(labels.pop(), positions=True, shown=False) if len(labels) == 1 else None

    def _levels_indexed(self, name: str) -> Levels | None:
        """The labels of the one dimension that an input indexes variables along."""
        return self._levels_along(
            indexed_dims(self._graphs, self.source.inputs[name], self._named_dims)
        )

    def categories(self, name: str) -> Levels | None:
        """The labels of a Categorical outcome's values, if its probabilities have a dimension."""
        node = self.source.distributions[name].owner
        if not isinstance(node.op, pm.Categorical):
            return None
        return self._levels_along(last_dims(node.op.dist_params(node)[0], self._named_dims))

    def _data_name(self, name: Any, role: str, outcomes: Sequence[str]) -> str:
        source, kind = self.source, self.source.origin.inputs_are
        if (full := name if name in source.data else source.full_name(name)) in source.data:
            return str(full)
        hint = suggestion(name, list(source.data), "names") if source.data else "It has none."
        holders = [x for x in source.data if name in source.labels(source.input_dims[x], 1)]
        if len(holders) > 1:
            raise ModelError(
                f"{role} {name!r} is ambiguous, as each of {holders} has a column of that name. "
                f"Name the pm.Data, and give it a frame of its columns: {{{holders[0]!r}: frame}}."
            )
        graphs = [source.distributions[x] for x in outcomes]
        arrays = [x.data for x in along_rows(graphs) if isinstance(x, pt.TensorConstant)]
        if unmatched := [x for x in arrays if x.tobytes() in source.unmatched]:
            hint += (
                f" The model uses {why_constant(source, min(unmatched, key=np.ndarray.tobytes))}"
            )
        elif "__obs__" in source.model.coords and not source.origin.is_formula:
            hint += " This is the PyMC model inside a Bambi one: pass the bambi.Model itself."
        elif name in source.origin.columns:
            hint += " No array in the model equals that column of `data`, row for row."
        elif not (source.origin.columns or source.origin.is_formula):
            hint += " If the model was built from plain arrays, pass their frame as `data`."
        raise ModelError(f"{role} {name!r} is not a {kind} of the model. {hint}")

    def inputs_read(self, graphs: Sequence[Tensor]) -> set[str]:
        """The names of the columns and context inputs on which whole-level graphs depend."""
        found = used(graphs, self.symbols)
        return {
            name for x, names in zip(self.symbols, self.reading) if x in found for name in names
        }

    def symbols_of(self, name: str) -> list[Tensor] | None:
        """An input's symbols at both levels, or None if a feature is also made from it."""
        count = len(self.reading)
        own = [i for i, names in enumerate(self.reading) if name in names]
        return None if own[1:] else [self.symbols[own[0]], self.row_symbols[own[0] - count]]

    @property
    def context_symbols(self) -> list[Tensor]:
        """Those of ``row_symbols`` that change with the context."""
        own, names = self.row_symbols[-len(self.reading) :], {x.name for x in self.context}
        return [x for x, reads in zip(own, self.reading) if reads & names]

    @property
    def process_symbols(self) -> list[Tensor]:
        """Those of ``symbols`` that stand for the processes."""
        return [next(y for y in self.symbols if y.name == x.symbol.name) for x in self.processes]

    @property
    def varying_symbols(self) -> list[Tensor]:
        """Those whose values the declaration does not list, so that no route may rely on them."""
        return list(self.row_symbols) if self.space else self.context_symbols

    @property
    def count(self) -> Tensor | int:
        """The number of arms, for use in graphs of the whole level."""
        return self.arms.count

    @cached_property
    def priors(self) -> dict[Tensor, Distribution]:
        """The distribution of each of ``noise``, by its symbol."""
        return {}

    def distribution(self, name: str) -> Distribution:
        """An outcome's distribution at the whole level."""
        raise NotImplementedError

    def variable(self, name: str) -> Tensor:
        """A model variable at the whole level, with arms first if it has rows."""
        raise NotImplementedError

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Whole-level graphs at the rows level. Outcome symbols stand for both."""
        raise NotImplementedError

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The values of ``symbols`` at one context."""
        raise NotImplementedError

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The values of ``row_symbols``."""
        raise NotImplementedError

    def example_context(self, rows: int) -> list[np.ndarray]:
        """Rows of context taken from the model's own data, evenly spread over it."""
        examples = []
        for item in self.context:
            value = self.source.data[item.name]
            value = value if item.rowwise else value[None]
            value = value if len(value) else np.zeros((1, *item.shape))
            examples.append(value[np.arange(rows) * len(value) // rows].astype(float))
        return examples

    def _typed(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(x, dtype=item.dtype) for item, x in zip(self.context, context)]
