"""Pulls as the numbers of one declaration, which is how events are learnt from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import NONE


class Pull(NamedTuple):
    """One value of a single scalar outcome. In a simulation, each run may have its own."""

    arm: Any  # An Action.
    context: Any
    value: Any
    decision: int = NONE


class Pulls(NamedTuple):
    """With ``reveals``, each outcome has an axis over all arms, and is NaN where not shown."""

    arm: np.ndarray
    context: np.ndarray
    values: tuple[np.ndarray, ...]
    weight: np.ndarray  # How many times each occurred.
    event: np.ndarray  # The row that each was read from. A total is read as several pulls.
    inputs: np.ndarray | None = None  # As in ``Rows``,
    sides: np.ndarray | None = None  # and so are these.

    def take(self, index: Any) -> "Pulls":
        values = tuple(x[index] for x in self.values)
        inputs, sides = (None if x is None else x[index] for x in (self.inputs, self.sides))
        weight, event = self.weight[index], self.event[index]
        return Pulls(self.arm[index], self.context[index], values, weight, event, inputs, sides)

    def rows(self, problem: Problem) -> Rows:
        """Return one row for each arm shown."""
        count, weight = len(self.arm), self.weight
        if not problem.arms.shown:
            pull = np.arange(count)
            return Rows(self.arm, self.context, self.values, weight, pull, self.inputs, self.sides)
        given = [~np.isnan(x).all(axis=tuple(range(2, x.ndim))) for x in self.values]
        pull, arm = np.nonzero(np.any(given, axis=0))
        return Rows(
            arm, self.context[pull], tuple(x[pull, arm] for x in self.values), weight[pull], pull
        )


def pull_of(problem: Problem, arm: int, context: Context, ys: Sequence[np.ndarray]) -> Pulls:
    """Return what a pull shows, out of each outcome's values for every arm."""
    values = tuple(y[arm][None] for y in ys)
    if problem.arms.shown:
        shown = problem.arms.shown.get(arm, arm)
        values = tuple(np.full((1, *y.shape), np.nan) for y in ys)
        for value, y in zip(values, ys):
            value[0, shown] = y[shown]
    contexts = np.array([context], dtype=float)
    return Pulls(np.array([arm]), contexts, values, np.ones(1), np.zeros(1, np.intp))


def value_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """Return the shape of each outcome in one pull."""
    lead = (problem.arms.count,) if problem.arms.shown else ()
    return [(*lead, *outcome.whole.shape) for outcome in problem.outcomes]
