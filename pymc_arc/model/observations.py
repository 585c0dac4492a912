"""Contexts and observations, as the numbers that beliefs take."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Context: TypeAlias = tuple[float, ...]  # Every context input, flattened and joined.
# A row for each of some contexts, after any axis of runs. None if the model has no context.
Contexts: TypeAlias = np.ndarray | None
Point: TypeAlias = tuple[float, ...]  # A row of the arm table's inputs, flattened and joined.
Action: TypeAlias = int | Point  # What a pull did: an arm's position, or inputs that are no arm's.
OFF_TABLE = -1  # In place of an arm.


def place_of(action: Any) -> Any:
    return OFF_TABLE if type(action) is tuple else action


class Side(IntEnum):
    """Where the true value lies, beside one that was recorded."""

    LEFT = -1  # At it or below it.
    NONE = 0
    RIGHT = 1  # At it or above it.


class RunContexts:
    """In a simulation of many runs at once, it stands for a context: each run has its own."""

    def __init__(self, by_run: np.ndarray) -> None:
        self.by_run = by_run


class Guarded(tuple[float, ...]):
    """A context with the inputs that only guardrails name. To the model, it is just the context."""

    inputs: dict[str, np.ndarray]

    def __new__(cls, context: Context, inputs: Any = None) -> "Guarded":
        made = super().__new__(cls, context)
        made.inputs = inputs
        return made


class Population(NamedTuple):
    """Distinct contexts, with the share of the pulls that each has. The largest comes first."""

    contexts: list[Context]
    shares: np.ndarray

    @classmethod
    def of_one(cls, context: Context) -> "Population":
        return cls([context], np.ones(1))

    @property
    def is_one(self) -> bool:
        return len(self.contexts) == 1


def alone(context: Context | RunContexts) -> Contexts:
    """Return one context as a stack of them."""
    if isinstance(context, RunContexts):
        return context.by_run[:, None]
    return np.array([context]) if context else None


def after(context: Context, window: Context) -> Context:
    """Return a context with the rows that come before its pull, in place of a placeholder."""
    found = context[: len(context) - len(window)] + window
    return Guarded(found, context.inputs) if isinstance(context, Guarded) else found


def as_contexts(rows: Contexts) -> list[Context]:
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
        one, inputs = np.ones(1), np.array([action]) if type(action) is tuple else None
        arm, contexts = np.array([place_of(action)]), np.array([context], dtype=float)
        return cls(arm, contexts, (value * one,), one, one, inputs)

    @property
    def first_context(self) -> Context:
        return tuple(self.context[0].tolist())

    def take(self, index: Any) -> "Rows":
        values = tuple(x[index] for x in self.values)
        inputs, sides = (None if x is None else x[index] for x in (self.inputs, self.sides))
        weight, pull = self.weight[index], self.pull[index]
        return Rows(self.arm[index], self.context[index], values, weight, pull, inputs, sides)

    def merged(self) -> "Rows":
        """The same likelihood, with equal rows joined into one of their total weight."""
        if len(self.arm) < 2:
            return self
        action = self.arm if self.inputs is None else self.inputs
        sides = [] if self.sides is None else [self.sides]
        first, group = distinct(action, self.context, *self.values, *sides)
        return self.take(first)._replace(weight=np.bincount(group, self.weight))


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each distinct row, and which of those every row is."""
    table = np.column_stack([x.reshape(len(x), x.size // len(x)) for x in columns]).astype(float)
    keys = np.ascontiguousarray(table).view(np.dtype((np.void, 8 * table.shape[1]))).ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
