"""Split one batch of a planned experiment among the arms, draw its outcomes, and record them."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, view_of
from pymc_arc.errors import NoArmError
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.observations import Action, Context, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.events import PASSES, SPAN, WEIGHT, Events, joined
from pymc_arc.records.reading import EventReader
from pymc_arc.records.totals import needs_squares

_AT_ONCE = 1_000_000  # The most pulls times arms in one draw of outcomes, which bounds the memory.
_TIE = 1e-9  # Arms are tied for a cohort if their pulls differ by less than this share.

# For each action of a group, and then for each outcome, an array with a row for each pull.
GroupOutcomes: TypeAlias = list[list[np.ndarray]]


class PullGroup(NamedTuple):
    """The pulls of a batch that share a context."""

    context: Context
    actions: list[Action]  # The distinct arms, or points of a space, that are pulled.
    counts: np.ndarray  # (actions,) How many pulls each has.


def split(
    learner: Learner,
    policy: Strategy,
    arrivals: Sequence[tuple[Context, int]],
    mask: Mask,
    rng: np.random.Generator,
) -> list[PullGroup]:
    """Allocate each context's pulls, with those of the contexts before it pending.

    ``arrivals`` are the batch's distinct contexts, each with its number of pulls.
    """
    backlog = backlog_for(learner.problem)
    groups: list[PullGroup] = []
    for context, count in arrivals:
        if groups:
            _add_as_pending(backlog, groups[-1])
        view = view_of(learner, backlog, context, mask).for_a_pull()
        counts = _rounded(view, policy.affordable_allocation(view, count), count, rng)
        [pulled] = counts.nonzero()
        actions = [action_of(view, arm) for arm in pulled.tolist()]
        groups.append(PullGroup(context, actions, counts[pulled]))
    return groups


def _add_as_pending(backlog: Backlog, group: PullGroup) -> None:
    for action, count in zip(group.actions, group.counts):
        for id in range(backlog.issued, backlog.issued + count):
            backlog.add(id, action, group.context)
        backlog.issued += count


def _rounded(view: View, shares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Turn the arms' shares of ``count`` pulls into whole numbers, at random and without bias.

    If a budget cannot afford the result, all are rounded down, and the cheapest gets what is left.
    """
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
) -> list[PullGroup]:
    """Give the whole batch to the arm of the largest share, among those that all of it may have."""
    if learner.problem.space and arrivals[1:]:
        raise ValueError("In a space each context has its own candidates, so a cohort needs one.")
    backlog = backlog_for(learner.problem)
    total = sum(count for _, count in arrivals)
    pulls, allowed = np.zeros(1), np.ones(1, bool)  # They broadcast to the number of arms.
    for context, count in arrivals:
        view = view_of(learner, backlog, context, mask).for_a_pull()
        pulls = pulls + count * policy.allocation(view, count)
        allowed = allowed & view.allowed
        if view.restraint is not None:
            allowed = allowed & view.restraint.affordable(total).all(axis=0)
    if not allowed.any():
        raise NoArmError("No one arm may be given to the whole cohort.")
    [largest] = np.nonzero(allowed & (pulls >= pulls[allowed].max() * (1 - _TIE)))
    action = action_of(view, int(rng.choice(largest)))
    return [PullGroup(context, [action], np.array([count])) for context, count in arrivals]


def outcomes(
    model: ExpectedReward, thetas: list[np.ndarray], group: PullGroup, rng: np.random.Generator
) -> GroupOutcomes:
    """Draw the outcomes of a group's pulls, under the truth ``thetas``.

    In a space, the ``model``'s arms are the group's actions. With `reveals`, each row is by arm.
    """
    arms, counts = model.problem.arms, group.counts.tolist()
    places = [k if isinstance(x, tuple) else x for k, x in enumerate(group.actions)]
    # A draw has an outcome for every arm, so it serves one pull of each unless they show others.
    starts = np.cumsum([0, *counts[:-1]]) if arms.shown else np.zeros(len(counts), int)
    needed = int((starts + counts).max())
    step = max(1, _AT_ONCE // arms.count)
    parts: list[list[list[np.ndarray]]] = [[] for _ in counts]  # By action, step and outcome.
    for first in range(0, needed, step):
        many = [np.broadcast_to(x, (min(step, needed - first), *x.shape[1:])) for x in thetas]
        ys = model.simulate(many, group.context, rng)
        for by_step, arm, start, count in zip(parts, places, starts - first, counts):
            rows = slice(max(start, 0), max(start + count, 0))
            by_step.append([_shown(y[rows], arms.shown, arm) for y in ys])
    return [[*map(np.concatenate, zip(*by_step))] for by_step in parts]


def _shown(y: np.ndarray, reveals: dict[int, list[int]], arm: int) -> np.ndarray:
    """Return what an arm's pulls show of ``y`` (pulls, arms, ...); with `reveals`, amid NaNs."""
    if not reveals:
        return y[:, arm].copy()
    shown = np.full(y.shape, np.nan)
    shown[:, reveals.get(arm, arm)] = y[:, reveals.get(arm, arm)]
    return shown


class Recorder:
    """A writer of batches as events: totals where those lose nothing, or else weighted rows."""

    def __init__(self, reader: EventReader) -> None:
        self._reader, self._problem = reader, reader.problem

    @cached_property
    def _needs_squares(self) -> list[bool] | None:
        """Whether each outcome's totals need a sum of squares, or None if totals do not serve."""
        problem, restrictions = self._problem, self._problem.restrictions
        ys = [x.symbol for x in problem.outcomes]
        uses = restrictions.uses if restrictions else []
        uses_are_linear = all(nonlinearity(x.graph, ys) is None for x in uses)
        if uses_are_linear and not problem.arms.shown:
            with suppress(ValueError):  # That is how `needs_squares` says that sums are not enough.
                return [needs_squares(problem, x) for x in problem.outcomes]
        return None

    def events(self, groups: Sequence[PullGroup], seen: Sequence[GroupOutcomes]) -> Events:
        """Return the events of a batch, from its groups and the outcomes ``seen`` in each.

        Under drift each pull is a round, and every event's pulls are spread evenly over the batch.
        """
        actions = [x for group in groups for x in group.actions]
        contexts = [group.context for group in groups for _ in group.actions]
        values = [self._reader.flat(ys) for each in seen for ys in each]
        done = self._reader.from_actions(
            actions, contexts
        )  # An event for each action, with no outcomes.
        sums = np.array([x.sum(axis=0) for x in values])
        if self._needs_squares is None or np.isnan(sums).any():
            events = joined([self._rows(done.take([k]), x) for k, x in enumerate(values)])
        else:
            events = self._totals(done, sums, values, self._needs_squares)
        events.rows[:, SPAN] = events.rows[-1, PASSES] = sum(map(len, values))
        return events

    def _rows(self, done: Events, values: np.ndarray) -> Events:
        """Return one action's pulls, as a weighted event for each distinct row of ``values``."""
        first, group = distinct(values)
        events = done.take(np.zeros(len(first), int))
        events.rows[:, self._reader.values] = values[first]
        events.rows[:, WEIGHT] = np.bincount(group)
        return events

    def _totals(
        self, done: Events, sums: np.ndarray, values: list[np.ndarray], squared: list[bool]
    ) -> Events:
        """Return one event for each action, with the count and the sums of its pulls."""
        reader = self._reader
        counts = np.array([*map(len, values)], float)
        done.rows[:, reader.values] = sums
        done.rows[:, WEIGHT] = 1
        if any(squared):
            squares = reader.shaped(np.array([np.square(x).sum(axis=0) for x in values]))
            for k in np.flatnonzero(squared):
                done = done.with_values(reader.squares[k], squares[k])
        return done.with_values(reader.counts, counts[:, None].repeat(len(reader.counts), axis=1))
