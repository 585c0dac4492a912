"""One batch of a planned experiment: how it is split, and what its pulls show."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, view_of
from pymc_arc.errors import NoArmError
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.observations import Action, Context, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.events import PASSES, SPAN, WEIGHT, Events, joined
from pymc_arc.records.reading import Reader
from pymc_arc.records.totals import needs_squares

_AT_ONCE = 1_000_000  # Pulls times arms, in one simulation of outcomes.


class Group(NamedTuple):
    """The pulls of a batch that share a context."""

    context: Context
    actions: list[Action]
    counts: np.ndarray


def split(
    learner: Learner,
    policy: Strategy,
    arrivals: Sequence[tuple[Context, int]],
    mask: Mask,
    rng: np.random.Generator,
) -> list[Group]:
    """Allocate each context's pulls, with those of the contexts before it pending."""
    backlog, groups = backlog_for(learner.problem), list[Group]()
    for context, count in arrivals:
        for action, pulls in zip(*groups[-1][1:]) if groups else ():
            for id in range(backlog.issued, backlog.issued + pulls):
                backlog.add(id, action, groups[-1].context)
            backlog.issued += pulls
        view = view_of(learner, backlog, context, mask).for_a_pull()
        counts = _rounded(view, policy.affordable_allocation(view, count), count, rng)
        [pulled] = counts.nonzero()
        groups.append(Group(context, [action_of(view, x) for x in pulled.tolist()], counts[pulled]))
    return groups


def _rounded(view: View, shares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Round up or down at random, without bias; but not up to what a budget cannot afford."""
    edges = np.floor(count * np.cumsum(shares[:-1]) / shares.sum() + rng.random())
    counts = np.diff(np.minimum(edges, count), prepend=0, append=count).astype(int)
    if view.restraint is None or view.restraint.affords(counts):
        return counts
    counts = np.floor(count * shares).astype(int)
    counts[np.where(shares > 0, view.restraint.cost, np.inf).argmin()] += count - counts.sum()
    return counts


def cohort(
    learner: Learner,
    policy: Strategy,
    arrivals: Sequence[tuple[Context, int]],
    mask: Mask,
    rng: np.random.Generator,
) -> list[Group]:
    """Give the whole batch to the arm of the largest share, among those that all of it may have."""
    if learner.problem.space and arrivals[1:]:
        raise ValueError("In a space each context has its own candidates, so a cohort needs one.")
    backlog, total = backlog_for(learner.problem), sum(count for _, count in arrivals)
    pulls: Any = 0.0
    allowed: Any = True
    for context, count in arrivals:
        view = view_of(learner, backlog, context, mask).for_a_pull()
        pulls, allowed = pulls + count * policy.allocation(view, count), allowed & view.allowed
        if view.restraint is not None:
            allowed = allowed & view.restraint.affordable(total).all(axis=0)
    if not allowed.any():
        raise NoArmError("No one arm may be given to the whole cohort.")
    [largest] = np.nonzero(allowed & (pulls >= pulls[allowed].max() * (1 - 1e-9)))
    action = action_of(view, int(rng.choice(largest)))
    return [Group(context, [action], np.array([count])) for context, count in arrivals]


def outcomes(
    model: ExpectedReward, thetas: list[np.ndarray], group: Group, rng: np.random.Generator
) -> list[list[np.ndarray]]:
    """Return, for each action of a group, every outcome of each of its pulls.

    In a space, the ``model``'s arms are those actions. With `reveals`, values are by arm too.
    """
    arms, counts = model.problem.arms, group.counts.tolist()
    places: Any = range(len(counts)) if model.problem.space else group.actions
    # A draw has an outcome for every arm, so it serves one pull of each unless they show others.
    starts = np.cumsum([0, *counts[:-1]]) if arms.shown else np.zeros(len(counts), int)
    needed, step = int((starts + counts).max()), max(1, _AT_ONCE // arms.count)
    parts: list[list[list[np.ndarray]]] = [[] for _ in counts]
    for first in range(0, needed, step):
        many = [np.broadcast_to(x, (min(step, needed - first), *x.shape[1:])) for x in thetas]
        ys = model.simulate(many, group.context, rng)
        for own, arm, start, count in zip(parts, places, starts - first, counts):
            rows = slice(max(start, 0), max(start + count, 0))
            own.append([_shown(y[rows], arms.shown, arm) for y in ys])
    return [[*map(np.concatenate, zip(*own))] for own in parts]


def _shown(y: np.ndarray, reveals: dict[int, list[int]], arm: int) -> np.ndarray:
    if not reveals:
        return y[:, arm].copy()
    found = np.full(y.shape, np.nan)
    found[:, reveals.get(arm, arm)] = y[:, reveals.get(arm, arm)]
    return found


class Recorder:
    """Turns a batch into events: totals where those lose nothing, and otherwise weighted rows."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._problem = reader, reader.problem

    @cached_property
    def _needs_squares(self) -> list[bool] | None:
        """By outcome. It is None if totals do not serve."""
        problem, own = self._problem, self._problem.restrictions
        ys = [x.symbol for x in problem.outcomes]
        is_linear = not own or all(nonlinearity(x.graph, ys) is None for x in own.uses)
        if is_linear and not problem.arms.shown:
            with suppress(ValueError):  # That is how it says that sums are not enough.
                return [needs_squares(problem, x) for x in problem.outcomes]
        return None

    def events(self, groups: Sequence[Group], seen: Sequence[list[list[np.ndarray]]]) -> Events:
        """Each pull is a round, and those of all the rows are spread evenly over the batch."""
        actions = [x for group in groups for x in group.actions]
        contexts = [group.context for group in groups for _ in group.actions]
        values = [self._reader.flat(ys) for each in seen for ys in each]
        done, sums = self._reader.done(actions, contexts), np.array([x.sum(axis=0) for x in values])
        if self._needs_squares is None or np.isnan(sums).any():
            events = joined([self._rows(done.take([k]), x) for k, x in enumerate(values)])
        else:
            events = self._totals(done, sums, values, self._needs_squares)
        events.rows[:, SPAN] = events.rows[-1, PASSES] = sum(map(len, values))
        return events

    def _rows(self, done: Events, values: np.ndarray) -> Events:
        first, group = distinct(values)
        events = done.take(np.zeros(len(first), int))
        events.rows[:, self._reader.values] = values[first]
        events.rows[:, WEIGHT] = np.bincount(group)
        return events

    def _totals(
        self, done: Events, sums: np.ndarray, values: list[np.ndarray], squared: list[bool]
    ) -> Events:
        reader, counts = self._reader, np.array([*map(len, values)], float)
        done.rows[:, reader.values], done.rows[:, WEIGHT] = sums, 1
        if any(squared):
            squares = reader.shaped(np.array([np.square(x).sum(axis=0) for x in values]))
            for k in np.flatnonzero(squared):
                done = done.with_values(reader.squares[k], squares[k])
        return done.with_values(reader.counts, counts[:, None].repeat(len(reader.counts), axis=1))
