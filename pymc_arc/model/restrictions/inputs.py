"""Context inputs that only guardrails name. The model and the record know nothing of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.model.observations import Context, Guarded
from pymc_arc.model.values import as_numbers, at_row


class GuardInputs:
    """One is a single number, unless its default has another shape.

    A vector that has labels is put in the order of one of the ``label_lists``.
    """

    def __init__(
        self, defaults: Mapping[str, Any], label_lists: Sequence[Sequence[Any]] = ()
    ) -> None:
        self._label_lists = label_lists
        self.shapes = {
            name: (len(x),) if isinstance(x, Mapping) else np.shape(x)
            for name, x in defaults.items()
        }
        self.symbols = {x: pt.tensor(x, dtype="float64", shape=y) for x, y in self.shapes.items()}
        try:
            self._defaults = {x: self._read(x, y)[0] for x, y in defaults.items() if y is not None}
        except ValueError as error:
            raise ModelError(f"In `context`: {error}") from None

    def _in_order(self, name: str, value: Any) -> Any:
        if not isinstance(value, Mapping | pd.Series):
            return value
        for labels in [*self._label_lists, range(len(value))]:
            if len(labels) == len(value) and set(labels) == set(value.keys()):
                return [value[x] for x in labels]
        raise ValueError(
            f"The labels of the context input {name!r} are neither the arms' nor those of a vector "
            "input's entries. Pass a list or an array, in the order that the condition needs."
        )

    def _read(self, name: str, values: Any, rows: Any = None) -> np.ndarray:
        if rows is None:
            values = self._in_order(name, values)
        elif self.shapes[name]:
            values = [self._in_order(name, x) for x in values]
        if rows is None and np.ndim(values) and not self.shapes[name]:
            raise ValueError(
                f"The context input {name!r} must be one number. To make it an array, give it a "
                "default of that shape in the bandit's `context`."
            )
        found = as_numbers(values, name, self.shapes[name], rows)
        for row in np.argwhere(np.isnan(found))[:1, 0].tolist():
            raise ValueError(f"{at_row(rows, row)}The context input {name!r} is missing.")
        return found

    def attached(self, contexts: Sequence[Context], given: Any, rows: Any = None) -> list[Context]:
        """Return contexts with these inputs, from a mapping or from the ``rows`` of a frame."""
        if not self.shapes:
            return list(contexts)
        read = {x: self._read(x, given[x], rows) for x in self.shapes if x in given}
        return [
            Guarded(context, self._defaults | {name: x[row] for name, x in read.items()})
            for row, context in enumerate(contexts)
        ]

    def columns(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Return the values of those that a frame has."""
        return [self._read(x, frame[x], frame.index) for x in self.shapes if x in frame]

    def flat(self, context: Context) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(x.ravel() for x in self.values(context))])

    def are_known(self, context: Context) -> bool:
        return len(self._of(context)) == len(self.shapes)

    def _of(self, context: Context) -> dict[str, np.ndarray]:
        return context.inputs if isinstance(context, Guarded) else self._defaults

    def values(self, context: Context) -> list[np.ndarray]:
        """Return those of ``symbols``."""
        known = self._of(context)
        for name in (x for x in self.shapes if x not in known):
            raise ValueError(
                f"The context input {name!r}, which a guardrail names, has no value. Pass it, or "
                "give the bandit a default with `context`."
            )
        return [known[x] for x in self.shapes]

    def key(self, context: Context) -> bytes:
        """Return what tells apart contexts that are equal to the model."""
        return self.flat(context).tobytes() if self.shapes else b""

    def example(self, context: Context) -> Context:
        return Guarded(context, dict(zip(self.shapes, self.examples)))

    @property
    def examples(self) -> list[np.ndarray]:
        return [self._defaults.get(name, np.ones(shape)) for name, shape in self.shapes.items()]
