"""A second reading of a model, which is edited until it describes a new row."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import Rewrite, rebuild
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.origin import Feature
from pymc_arc.model.source import Source


class RowView(Source):
    """A copy of a ``Source`` that may be edited, while the original still describes the past.

    The two share their symbols. An edit is remembered, and made in every graph that is read later.

    Attributes
    ----------
    notes
        What ``explain`` is to say of how the model was read.
    set
        The observed variables that the arms or the context set, as ``pm.do`` would.
    groups
        The observed variables that are the arms, in the arms' order, if the arms are such.
    statuses
        For each input that only marks which past rows were censored, the outcome that it marks.
    """

    def __init__(self, source: Source) -> None:
        vars(self).update(vars(source))
        # These are edited. The rest is shared, so that both read a variable as the same graph.
        self.symbols = dict(source.symbols)
        self.distributions = dict(source.distributions)
        self.shapes = dict(source.shapes)
        self.observed = dict(source.observed)
        self.data = dict(source.data)
        self.inputs = dict(source.inputs)
        self.input_dims = dict(source.input_dims)
        self.features = dict(source.features)
        self.feature_recipes = dict(source.feature_recipes)
        self._frozen = dict(source._frozen)
        self.notes = list(source.reading.notes)
        self.set: list[str] = []
        self.groups: list[str] = []
        self.statuses: dict[str, str] = {}
        # Each edit is the memo and the rule that `rebuild` takes.
        self._edits: list[tuple[dict[Tensor, Tensor], Rewrite | None]] = []
        self._added_dims: dict[str, tuple[str | None, ...]] = {}

    def read(self, variables: Sequence[Tensor]) -> list[Tensor]:
        graphs = super().read(variables)
        for memo, rule in self._edits:
            graphs = rebuild(graphs, memo, rule)
        return graphs

    def dims(self, name: str) -> tuple[str | None, ...]:
        return self._added_dims.get(name) or super().dims(name)

    def replace(self, replacements: Mapping[Tensor, Tensor]) -> None:
        """Make some replacements in every distribution, and in whatever is read later."""
        memo = dict(replacements)
        self._edits.append((memo, None))
        graphs = rebuild(list(self.distributions.values()), memo)
        self.distributions = dict(zip(self.distributions, graphs))

    def rewrite(self, graphs: Sequence[Tensor], rule: Rewrite) -> list[Tensor]:
        """Return some graphs under a rule, which is also applied to whatever is read later."""
        memo: dict[Tensor, Tensor] = {}
        self._edits.append((memo, rule))
        return rebuild(graphs, memo, rule)

    def by_row(self, name: str) -> Distribution:
        """Return the distribution of a variable whose first axis is its rows."""
        return Distribution.read(self.distributions[name], self.shapes[name][1:])

    def add_variable(
        self, name: str, rv: Tensor, shape: tuple[int, ...], dims: tuple[str | None, ...] = ()
    ) -> Tensor:
        """Add a random variable that the model does not have as one, and return its symbol."""
        dtype = "float64" if rv.dtype.startswith("float") else "int64"
        self.symbols[name] = pt.TensorType(dtype, (None, *shape[1:]))(name)
        self.distributions[name] = rv
        self.shapes[name] = shape
        self._added_dims[name] = dims
        return self.symbols[name]

    def add_feature(self, name: str, recipe: Feature, past: np.ndarray) -> Tensor:
        """Add an array that ``recipe`` makes for each row, and return its symbol."""
        self.features[name] = self._symbol(name, past)
        self.feature_recipes[name] = recipe
        return self.features[name]

    def freeze_as(self, symbol: Tensor, past: Tensor) -> None:
        """Have ``freeze`` replace a new symbol by a graph of its values in the past rows."""
        [self._frozen[symbol]] = self.freeze([past])

    def add_datum(self, name: str, value: np.ndarray, symbol: Tensor | None = None) -> None:
        """Let something be named as an input, as if it were a ``pm.Data``."""
        self.data[name] = value
        self.input_dims[name] = self.dims(name)
        self.inputs[name] = self._symbol(name, value) if symbol is None else symbol
