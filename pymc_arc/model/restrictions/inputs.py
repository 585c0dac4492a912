"""Read the context inputs that only guardrails name, such as the last price that was charged.

The model and the record know nothing of them. They go beside a context, in a ``GuardedContext``.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_arc.errors import ModelError
from pymc_arc.model.observations import Context, GuardedContext
from pymc_arc.model.values import as_numbers, at_row

GuardValue: TypeAlias = ArrayLike | Mapping[Hashable, float] | pd.Series  # As a user gives it.


class GuardInputs:
    """The inputs that only guardrails name, with their shapes, symbols and defaults.

    Parameters
    ----------
    defaults
        The default of each, or None. An input is one number, unless its default has another shape.
    label_lists
        The orders in which a vector may be put, if it is given with labels.
    """

    def __init__(
        self,
        defaults: Mapping[str, GuardValue | None],
        label_lists: Sequence[Sequence[Hashable]] = (),
    ) -> None:
        self._label_lists = label_lists
        self.shapes = {name: _shape(default) for name, default in defaults.items()}
        self.symbols = {
            name: pt.tensor(name, dtype="float64", shape=shape)
            for name, shape in self.shapes.items()
        }
        try:
            self._defaults = {
                name: self._read_one(name, value)[0]
                for name, value in defaults.items()
                if value is not None
            }
        except ValueError as error:
            raise ModelError(f"In `context`: {error}") from None

    def attached(
        self,
        contexts: Sequence[Context],
        given: Mapping[str, GuardValue] | pd.Series | pd.DataFrame,
        rows: pd.Index | None = None,
    ) -> list[Context]:
        """Return the contexts, each with these inputs beside it.

        ``given`` has the values for one context. Or it is a frame with a row for each, and ``rows``
        is its index.
        """
        if not self.shapes:
            return list(contexts)
        read = {
            name: self._read_one(name, given[name])
            if rows is None
            else self._read_column(name, given[name], rows)
            for name in self.shapes
            if name in given
        }
        return [
            GuardedContext(context, self._defaults | {name: x[row] for name, x in read.items()})
            for row, context in enumerate(contexts)
        ]

    def columns(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Return the values, ``(rows, ...)``, of each of these inputs that a frame has."""
        return [self._read_column(x, frame[x], frame.index) for x in self.shapes if x in frame]

    def are_known(self, context: Context) -> bool:
        """Whether each input has a value, from the context or by default."""
        return len(self._known(context)) == len(self.shapes)

    def values(self, context: Context) -> list[np.ndarray]:
        """Return the value of each of ``symbols`` in a context. Refuse it if one is absent."""
        known = self._known(context)
        for name in self.shapes:
            if name not in known:
                raise ValueError(
                    f"The context input {name!r}, which a guardrail names, has no value. Pass it, "
                    "or give the bandit a default with `context`."
                )
        return [known[name] for name in self.shapes]

    def flat(self, context: Context) -> np.ndarray:
        """Return all the inputs' values in a context, as one vector."""
        return np.concatenate([np.zeros(0), *(x.ravel() for x in self.values(context))])

    def key(self, context: Context) -> bytes:
        """Return these inputs as a key for a cache. Two contexts compare equal without them."""
        return self.flat(context).tobytes() if self.shapes else b""

    @property
    def examples(self) -> list[np.ndarray]:
        """A value for each input, to try graphs out with: its default, or else ones."""
        return [self._defaults.get(name, np.ones(shape)) for name, shape in self.shapes.items()]

    def example(self, context: Context) -> Context:
        """Return a context with ``examples`` beside it."""
        return GuardedContext(context, dict(zip(self.shapes, self.examples)))

    def _known(self, context: Context) -> dict[str, np.ndarray]:
        return context.inputs if isinstance(context, GuardedContext) else self._defaults

    def _read_one(self, name: str, value: GuardValue) -> np.ndarray:
        """Return one value as floats, ``(1, ...)``."""
        ordered = self._in_order(name, value)
        if np.ndim(ordered) and not self.shapes[name]:
            raise ValueError(
                f"The context input {name!r} must be one number. To make it an array, give it a "
                "default of that shape in the bandit's `context`."
            )
        return self._numbers(name, ordered, None)

    def _read_column(self, name: str, column: pd.Series, rows: pd.Index) -> np.ndarray:
        """Return a frame's column as floats, ``(rows, ...)``."""
        cells = [self._in_order(name, x) for x in column] if self.shapes[name] else column
        return self._numbers(name, cells, rows)

    def _numbers(
        self, name: str, values: ArrayLike | list[ArrayLike], rows: pd.Index | None
    ) -> np.ndarray:
        numbers = as_numbers(values, name, self.shapes[name], rows)
        if len(missing := np.argwhere(np.isnan(numbers))):
            where = at_row(rows, int(missing[0, 0]))
            raise ValueError(f"{where}The context input {name!r} is missing.")
        return numbers

    def _in_order(self, name: str, value: GuardValue) -> ArrayLike:
        """Return a labelled vector as a list, by the first of the lists that has its labels."""
        if not isinstance(value, Mapping | pd.Series):
            return value
        for labels in [*self._label_lists, range(len(value))]:
            if len(labels) == len(value) and set(labels) == set(value.keys()):
                return [value[x] for x in labels]
        raise ValueError(
            f"The labels of the context input {name!r} are neither the arms' nor those of a vector "
            "input's entries. Pass a list or an array, in the order that the condition needs."
        )


def _shape(default: GuardValue | None) -> tuple[int, ...]:
    if default is None:
        return ()
    return (len(default),) if isinstance(default, Mapping) else np.shape(default)
