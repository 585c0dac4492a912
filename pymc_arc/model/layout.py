"""What the two ways to declare arms have in common: a map from the model's rows onto arms."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.rows import along_rows, indexed_dims, last_dims, used_as_whole_numbers
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import AnySpace, Arms
from pymc_arc.model.diagnosis import why_constant
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field, Input, Levels
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.values import suggestion

if TYPE_CHECKING:
    from pymc_arc.model.processes import Process
    from pymc_arc.model.serial import Window


class Layout:
    """Turns the model's graphs over its own rows into graphs over arms, and gives their inputs.

    Graphs come at two levels: *whole*, with one row per arm at one context, and *rows*, with any
    arm and any context in each row. ``DimensionLayout`` and ``TableLayout`` implement both.
    """

    name: str  # The name of the arms' axis in results.
    arms: Arms
    columns: list[Input]  # The inputs that the arm table gives.
    context: list[Input]  # The inputs that each decision is given.
    symbols: list[Tensor]  # The inputs of whole-level graphs: columns, context, then features.
    row_symbols: list[Tensor]  # The inputs of rows-level graphs. They end with one for each above.
    made_from: list[frozenset[str]]  # For each of ``symbols``, the names of the inputs behind it.
    outcomes: dict[str, Tensor]  # The symbol of each outcome, (rows, *shape), at either level.
    # The covariance, (arms, arms), of each outcome whose noise is shared by arms shown together.
    shared_noise: dict[str, Tensor]
    features: dict[str, Tensor]  # The source's symbol of each feature that the graphs take.

    processes: Sequence["Process"] = ()  # The Gaussian processes over the rows.
    # The distribution of the model's own rows, for each observed variable that has a process.
    past_rows: Mapping[str, Distribution] = MappingProxyType({})
    space: AnySpace = None  # The space of the actions, if ``arms`` are just some of its rows.
    noise: Sequence[str] = ()  # The variables that a new row draws for itself, and does not show.
    windows: Sequence["Window"] = ()  # The last inputs of the context, which hold earlier rows.
    # How many pulls those can hold, if a row depends on all earlier ones.
    pulls_remembered: int | None = None

    def __init__(self, source: RowView, graphs: list[Tensor]) -> None:
        """``graphs`` are all those graphs of the source that the inputs may enter."""
        self.source, self._graphs = source, graphs
        self.outcomes, self.shared_noise, self.features = {}, {}, {}
        self._whole_numbers = used_as_whole_numbers(graphs)

    def _declare_outcome(self, name: str, shape: tuple[int, ...]) -> Tensor:
        dtype = self.source.symbols[name].dtype
        self.outcomes[name] = pt.TensorType(dtype, (None, *shape))(name)
        return self.outcomes[name]

    def _arm_axes_of_input(self, name: str) -> int:
        """Return how many of a datum's first axes run over the arms."""
        return 0

    def input(self, name: str, rowwise: bool) -> Input:
        """Describe one of the model's data as an input. If ``rowwise``, its first axis is rows."""
        source, value = self.source, self.source.data[name]
        row_axes = int(rowwise)
        shape, levels = value.shape[row_axes:], source.levels.get(name)
        counts = source.origin.counts | source.reading.whole
        whole = source.inputs[name] in self._whole_numbers or name in counts or bool(levels)
        levels = levels or (self._levels_indexed(name) if whole else None)
        entries = source.labels(source.input_dims[name], row_axes) if len(shape) == 1 else ()
        field = Field(name, shape, levels, entries, self._arm_axes_of_input(name))
        return Input(field, rowwise, whole, bool((value < 0).any()), source.reading.seen.get(name))

    @cached_property
    def _named_dims(self) -> dict[Tensor, Sequence[str | None]]:
        return self.source.named_dims()

    def _levels_along(self, dims: Iterable[str]) -> Levels | None:
        """Return the coords of some dims as levels, if all those that have coords agree."""
        labels = {self.source.model.coords.get(dim) for dim in dims} - {None}
        return Levels(labels.pop(), positions=True, shown=False) if len(labels) == 1 else None

    def _levels_indexed(self, name: str) -> Levels | None:
        """Return the labels of the one dimension along which an input indexes variables, if any."""
        return self._levels_along(
            indexed_dims(self._graphs, self.source.inputs[name], self._named_dims)
        )

    def categories(self, name: str) -> Levels | None:
        """Return the labels of a Categorical outcome's values, if its probabilities have a dim."""
        node = self.source.distributions[name].owner
        if not isinstance(node.op, pm.Categorical):
            return None
        return self._levels_along(last_dims(node.op.dist_params(node)[0], self._named_dims))

    def _data_name(self, name: str, role: str, outcomes: Sequence[str]) -> str:
        """Return the name of the datum that a user means, or refuse with the likeliest cause.

        ``role`` begins the message. The arrays of ``outcomes`` are searched for a cause.
        """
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
        """Return the names of the columns and context inputs on which whole-level graphs depend."""
        read = used(graphs, self.symbols)
        return {
            name for x, names in zip(self.symbols, self.made_from) if x in read for name in names
        }

    def symbols_of(self, name: str) -> list[Tensor] | None:
        """Return an input's symbols at both levels, or None if a feature is also made from it."""
        first, *others = (i for i, names in enumerate(self.made_from) if name in names)
        return (
            None if others else [self.symbols[first], self.row_symbols[first - len(self.symbols)]]
        )

    @property
    def context_symbols(self) -> list[Tensor]:
        """The rows-level symbols whose values change with the context."""
        names = {x.name for x in self.context}
        symbols = self.row_symbols[-len(self.symbols) :]
        return [x for x, inputs in zip(symbols, self.made_from) if inputs & names]

    @property
    def process_symbols(self) -> list[Tensor]:
        """The whole-level symbol of each Gaussian process."""
        return [next(y for y in self.symbols if y.name == x.symbol.name) for x in self.processes]

    @property
    def varying_symbols(self) -> list[Tensor]:
        """The rows-level symbols whose values are not known in advance.

        No route may rely on the values that they have in the declaration.
        """
        return list(self.row_symbols) if self.space else self.context_symbols

    @property
    def count(self) -> Tensor | int:
        """The number of arms, for use in graphs of the whole level."""
        return self.arms.count

    @cached_property
    def priors(self) -> dict[Tensor, Distribution]:
        """The distribution of each variable in ``noise``, by its symbol."""
        return {}

    def without_shapes_of(self, graph: Tensor, symbols: Iterable[Tensor]) -> Tensor:
        """Put ones, with a row for each arm, in place of symbols that have been averaged out.

        An expectation may still read their shapes, and would then need them as inputs.
        """
        ones = {x: pt.ones((self.count, *x.type.shape[1:]), x.dtype) for x in symbols}
        return substitute([graph], ones)[0]

    def distribution(self, name: str) -> Distribution:
        """Return an outcome's distribution at the whole level."""
        raise NotImplementedError

    def variable(self, name: str) -> Tensor:
        """Return a model variable at the whole level, with arms first if it has rows."""
        raise NotImplementedError

    def at_rows(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Turn whole-level graphs into rows-level ones. An outcome's symbol serves both levels."""
        raise NotImplementedError

    def values(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the values of ``symbols``, given one value of each context input."""
        raise NotImplementedError

    def row_values(self, arm: np.ndarray, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the values of ``row_symbols``, given each row's arm and context inputs."""
        raise NotImplementedError

    def example_context(self, rows: int) -> list[np.ndarray]:
        """Return some rows of each context input, evenly spread over the model's own data."""
        examples = []
        for item in self.context:
            value = self.source.data[item.name]
            value = value if item.rowwise else value[None]
            value = value if len(value) else np.zeros((1, *item.shape))
            examples.append(value[np.arange(rows) * len(value) // rows].astype(float))
        return examples

    def _typed(self, context: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(x, dtype=item.dtype) for item, x in zip(self.context, context)]
