"""What the two ways to declare arms have in common: a map from the model's rows onto arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.model.arms import Arms, Input
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.source import Source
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

    def __init__(self, source: Source) -> None:
        self.source, self.outcomes, self.crosswise = source, {}, {}

    def _declare_outcome(self, name: str, shape: tuple[int, ...]) -> Tensor:
        dtype = self.source.symbols[name].dtype
        self.outcomes[name] = pt.TensorType(dtype, (None, *shape))(name)
        return self.outcomes[name]

    def _input(self, name: str, rowwise: bool, whole: set[Tensor]) -> Input:
        value = self.source.data[name]
        counts = self.source.symbols[name] in whole
        return Input(name, value.shape[rowwise:], rowwise, counts, bool((value < 0).any()))

    def _data_name(self, name: Any, role: str) -> str:
        full = self.source.full_name(name)
        if full not in self.source.data:
            hint = suggestion(name, list(self.source.data), "model's pm.Data")
            raise ModelError(f"{role} {name!r} is not a pm.Data of the model. {hint}")
        return str(full)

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
