"""A second reading of a model, which is changed until it describes a new row."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import Rule, rebuild
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.origin import Feature
from pymc_arc.model.source import Source


class RowView(Source):
    """It begins as a copy of a source, with the same symbols. That one still describes the past."""

    def __init__(self, source: Source) -> None:
        vars(self).update(vars(source))
        for name in ("symbols", "data", "inputs", "input_dims", "distributions", "observed"):
            setattr(self, name, copy(getattr(source, name)))
        self.shapes, self._frozen = copy(source.shapes), copy(self._frozen)
        self.features, self.recipes = copy(source.features), copy(source.recipes)
        self._edits: list[tuple[dict[Tensor, Tensor], Rule | None]] = []
        self._dims: dict[str, tuple[str | None, ...]] = {}
        self.notes = list(source.reading.notes)  # For ``explain``.
        self.set: list[str] = []  # The observed variables that are inputs.
        self.groups: list[str] = []  # The observed variables that the arms are, if they are such.
        self.statuses: dict[
            str, str
        ] = {}  # The outcome whose past rows an input marks as censored.

    def read(self, variables: Sequence[Tensor]) -> list[Tensor]:
        graphs = super().read(variables)
        for memo, rule in self._edits:
            graphs = rebuild(graphs, memo, rule)
        return graphs

    def dims(self, name: str) -> tuple[str | None, ...]:
        return self._dims.get(name) or super().dims(name)

    def replace(self, replacements: Mapping[Tensor, Tensor]) -> None:
        """Make some replacements in every graph."""
        self._edits.append((memo := dict(replacements), None))
        self.distributions = dict(zip(self.distributions, rebuild(self._graphs, memo)))

    @property
    def _graphs(self) -> list[Tensor]:
        return list(self.distributions.values())

    def editor(self, rule: Rule) -> Callable[[Sequence[Tensor]], list[Tensor]]:
        """Apply a rule to whatever is read from now on. Return a function that applies it."""
        memo: dict[Tensor, Tensor] = {}
        self._edits.append((memo, rule))
        return lambda graphs: rebuild(graphs, memo, rule)

    def by_row(self, name: str) -> Distribution:
        """Return the distribution of a variable whose first axis is its rows."""
        return Distribution.read(self.distributions[name], self.shapes[name][1:])

    def add_variable(
        self, name: str, rv: Tensor, shape: tuple[int, ...], dims: tuple[str | None, ...] = ()
    ) -> Tensor:
        """Return the symbol of a random variable that the model does not have as one."""
        dtype = "float64" if rv.dtype.startswith("float") else "int64"
        self.symbols[name] = symbol = pt.TensorType(dtype, (None, *shape[1:]))(name)
        self.distributions[name], self.shapes[name], self._dims[name] = rv, shape, dims
        return symbol

    def add_feature(self, name: str, recipe: Feature, past: np.ndarray) -> Tensor:
        """Return the symbol of an array that is made for each row, and that the model lacks."""
        self.features[name], self.recipes[name] = self._symbol(name, past), recipe
        return self.features[name]

    def hold(self, symbol: Tensor, past: Tensor) -> None:
        """Say what a new symbol stands for, wherever it is not opened."""
        [self._frozen[symbol]] = self.freeze([past])

    def add_datum(self, name: str, value: np.ndarray, symbol: Tensor | None = None) -> None:
        """Let something be named as an input, as if it were a ``pm.Data``."""
        self.data[name], self.input_dims[name] = value, self.dims(name)
        self.inputs[name] = self._symbol(name, value) if symbol is None else symbol
