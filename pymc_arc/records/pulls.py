"""Pulls in the numbers of one declaration, which is the shape in which beliefs learn them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import NONE, Selection


class Pull(NamedTuple):
    """One pull of a model that has a single scalar outcome.

    In a simulation of many runs at once, each of the first three fields has a value for each run.
    """

    arm: Any  # An ``Action``, or an array of (runs,).
    context: Any  # A ``Context``, or ``RunContexts``.
    value: Any  # A float, or an array of (runs,).
    decision: int = NONE  # The id of the decision that it closes.


class Pulls(NamedTuple):
    """Several pulls, as arrays with a row for each.

    With ``reveals``, each outcome has a second axis over all arms, and is NaN where not shown.
    """

    arm: np.ndarray  # (n,) The arm's position, or OFF_TABLE.
    context: np.ndarray  # (n, context width)
    values: tuple[np.ndarray, ...]  # One (n, *shape) array for each outcome.
    weight: np.ndarray  # (n,) How many times each occurred.
    event: np.ndarray  # (n,) The event that each was read from. A total is read as several pulls.
    inputs: np.ndarray | None = None  # (n, table width) Given if any pull is OFF_TABLE.
    sides: np.ndarray | None = None  # (n, outcomes) Each value's ``Side``, if any is censored.

    def take(self, index: Selection) -> "Pulls":
        values = tuple(x[index] for x in self.values)
        inputs, sides = (None if x is None else x[index] for x in (self.inputs, self.sides))
        weight, event = self.weight[index], self.event[index]
        return Pulls(self.arm[index], self.context[index], values, weight, event, inputs, sides)

    def rows(self, problem: Problem) -> Rows:
        """Return the pulls as observations, with one row for each arm that each pull showed."""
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
