"""Contexts, actions and observations, as the numbers that beliefs take."""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

Context: TypeAlias = tuple[float, ...]  # Every context input, flattened and joined.
# A row for each of some contexts, after any axis of runs. None if the model has no context.
Contexts: TypeAlias = np.ndarray | None
InputRow: TypeAlias = tuple[float, ...]  # A row of the arm table's inputs, flattened and joined.
Action: TypeAlias = (
    int | InputRow
)  # What a pull did: an arm's position, or inputs that are no arm's.
OFF_TABLE = -1  # It stands in place of an arm's position, for inputs that are no arm's.


def arm_position(action: Action | np.ndarray) -> int | np.ndarray:
    """Return an arm's position, or an array of them, as it is, and ``OFF_TABLE`` for inputs."""
    return OFF_TABLE if isinstance(action, tuple) else action


class Side(IntEnum):
    """How a value is censored: on which side of the recorded value the true one lies."""

    LEFT = -1  # At it or below it.
    NONE = 0
    RIGHT = 1  # At it or above it.


class RunContexts:
    """The contexts of many simulated runs in one round, passed wherever one context would be."""

    def __init__(self, by_run: np.ndarray) -> None:
        self.by_run = by_run  # (runs, context width)


class GuardedContext(tuple[float, ...]):
    """A context that also carries the inputs that only guardrails name, which the model ignores."""

    inputs: dict[str, np.ndarray]  # The value of each of the guardrails' own inputs.

    def __new__(
        cls, context: Context, inputs: dict[str, np.ndarray] | None = None
    ) -> "GuardedContext":
        made = super().__new__(cls, context)
        if inputs is not None:  # Pickle passes none, and sets the attribute afterwards.
            made.inputs = inputs
        return made


class Population(NamedTuple):
    """Distinct contexts, with the share of the pulls that each has. The largest comes first."""

    contexts: list[Context]
    shares: np.ndarray  # (contexts,)

    @classmethod
    def of_one(cls, context: Context) -> "Population":
        return cls([context], np.ones(1))

    @property
    def is_one(self) -> bool:
        return len(self.contexts) == 1


def as_stack(context: Context | RunContexts) -> Contexts:
    """Return one context as a stack, (1, width) or (runs, 1, width), or None if it is empty."""
    if isinstance(context, RunContexts):
        return context.by_run[:, None]
    return np.array([context]) if context else None


def with_window(context: Context, window: Context) -> Context:
    """Return a context whose end, a placeholder, is replaced by the rows before its pull."""
    filled = context[: len(context) - len(window)] + window
    return GuardedContext(filled, context.inputs) if isinstance(context, GuardedContext) else filled


def as_contexts(rows: Contexts) -> list[Context]:
    """Return each row of a stack as a context. With no stack, there is one empty context."""
    return [()] if rows is None else [*map(tuple, rows.tolist())]


class Rows(NamedTuple):
    """Observations, with one row for each arm that a pull showed."""

    arm: np.ndarray  # (n,) It is OFF_TABLE for a row of inputs that is no arm's.
    context: np.ndarray  # (n, context width)
    values: tuple[np.ndarray, ...]  # One (n, *shape) array per outcome.
    weight: np.ndarray  # (n,) The power of each row's likelihood.
    pull: np.ndarray  # (n,) Equal for rows that one pull showed.
    # (n, table width) Each row's values of the arm table's inputs, if any row is not an arm's.
    inputs: np.ndarray | None = None
    sides: np.ndarray | None = None  # (n, outcomes) Each value's Side, if any is censored.

    @classmethod
    def of_one(cls, action: Action, context: Context, value: float) -> "Rows":
        """Return the row of one pull that showed one number."""
        one = np.ones(1)
        inputs = np.array([action]) if type(action) is tuple else None
        arm, contexts = np.array([arm_position(action)]), np.array([context], dtype=float)
        return cls(arm, contexts, (value * one,), one, one, inputs)

    @property
    def first_context(self) -> Context:
        return tuple(self.context[0].tolist())

    def take(self, index: np.ndarray | slice | list[int]) -> "Rows":
        values = tuple(x[index] for x in self.values)
        inputs, sides = (None if x is None else x[index] for x in (self.inputs, self.sides))
        weight, pull = self.weight[index], self.pull[index]
        return Rows(self.arm[index], self.context[index], values, weight, pull, inputs, sides)

    def merged(self) -> "Rows":
        """Join equal rows into one of their total weight, which leaves the likelihood as it is."""
        if len(self.arm) < 2:
            return self
        action = self.arm if self.inputs is None else self.inputs
        sides = [] if self.sides is None else [self.sides]
        first, group = distinct(action, self.context, *self.values, *sides)
        return self.take(first)._replace(weight=np.bincount(group, self.weight))


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct rows of some columns, comparing bytes so that NaN equals NaN.

    Returns the position of each distinct row's first occurrence, and for every row the number of
    the distinct one that it equals.
    """
    table = np.column_stack([x.reshape(len(x), x.size // len(x)) for x in columns]).astype(float)
    keys = np.ascontiguousarray(table).view(np.dtype((np.void, 8 * table.shape[1]))).ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
