"""Warn of an outcome that the belief all but ruled out, such as one in the wrong units.

Most outcomes lie in a *usual range*, which is simulated now and then, and cost two comparisons. Any
other gets a close look. The unknowns are drawn from a belief that is stretched to at least twice
its width, and each draw simulates a *replica* of the outcome. The value is a surprise if no replica
is near it, and no draw gives it a likelihood within e^-25 of a typical replica's.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.floats import TINY
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import guarded
from pymc_arc.model.observations import Rows, as_contexts
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem

# The usual ranges
_RANGE_DRAWS = 64  # Simulated outcomes of each arm, at each context.
_RECENT_CONTEXTS = 3  # So many of the latest contexts are simulated, beside the usual one.
_RANGE_MARGIN = 0.5  # Each end lies beyond the simulated outcomes by this share of their width.
# Ranges are renewed once the history has grown by a factor, and not before it has a few pulls. The
# factor is smaller while the history is short, when the belief changes the most.
_FIRST_RENEWAL = 4
_SHORT_HISTORY = 30
_SHORT_GROWTH, _LONG_GROWTH = 3, 8

# The close look
_LOOKED_AT = 8  # Of a batch, only so many of the furthest rows get one.
_NUMBERS_DRAWN = 500_000  # Draws times unknowns, which sets the draws within these limits.
_FEWEST_DRAWS, _MOST_DRAWS = 6, 512
_STRETCH = 24  # n draws are widened by a factor of 1 + _STRETCH / √n, which is about 2 for 512.
_REPLICA_MARGIN = 0.1  # A value is near the replicas if it is within this share of their width.
_RULED_OUT = -25.0  # The log-likelihood, less a typical outcome's, below which a value is unlikely.


class UsualRange(NamedTuple):
    """The interval in which an outcome needs no close look. Both ends are +inf if there is none."""

    low: np.ndarray  # (arms, *the outcome's shape), or with rows in place of arms.
    high: np.ndarray  # The same shape as `low`.

    @classmethod
    def around(cls, values: np.ndarray, margin: float, whole: bool) -> "UsualRange":
        """Return the range of some draws, widened by ``margin`` widths, and by 1 if ``whole``."""
        low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        room = margin * (high - low) + whole
        return cls(low - room, high + room)

    def excess(self, y: np.ndarray) -> np.ndarray:
        """Return how far outside the range each row's furthest element is, in widths, or 0."""
        outside = np.fmax(self.low - y, y - self.high) / (self.high - self.low + TINY)
        return np.nan_to_num(outside, nan=0.0).max(axis=tuple(range(1, y.ndim)), initial=0.0)


class SurpriseCheck(NamedTuple):
    """Holds the outcomes that are checked for surprises, and their usual ranges."""

    watched: tuple[int, ...]  # The positions of the outcomes that may still give a warning.
    ranges: tuple[UsualRange, ...] = ()  # One for each of the problem's outcomes.
    until: float = 0  # The length of history from which the ranges are out of date.

    @classmethod
    def of(cls, problem: Problem) -> "SurpriseCheck":
        """Start to check every outcome but a single category, which is never telling enough."""
        kinds = [x.whole.op for x in problem.outcomes]
        categorical = pm.Bernoulli | pm.Categorical
        return cls(tuple(k for k, op in enumerate(kinds) if not isinstance(op, categorical)))

    def expects(self, arm: int, value: float, played: float) -> bool:
        """Say whether the value of a lone scalar outcome needs no close look.

        This is the quick test for one pull. ``played`` is the length of the history.
        """
        if not self.watched:
            return True
        if played >= self.until:
            return False
        low, high = self.ranges[0]
        return low.item(arm) <= value <= high.item(arm)

    def renewed(
        self, belief: Belief, state: State, played: int, recent: Callable[[int], np.ndarray]
    ) -> "SurpriseCheck":
        """Return this with its ranges simulated again from ``state``, if they are out of date.

        ``recent(n)`` gives the latest n contexts.
        """
        if played < self.until or not self.watched:
            return self
        problem, rng = belief.problem, np.random.default_rng(0)
        shapes = [(problem.arms.count, *x.whole.shape) for x in problem.outcomes]
        ranges = [UsualRange(*np.broadcast_to(np.inf, (2, *shape))) for shape in shapes]
        if _shares_range(problem):
            return SurpriseCheck(self.watched, tuple(ranges), np.inf)
        latest = as_contexts(recent(_RECENT_CONTEXTS if problem.context_width else 0))
        contexts = dict.fromkeys([problem.usual_context, *latest])
        with np.errstate(all="ignore"), suppress(ValueError, OverflowError):
            thetas = belief.draw(state, _RANGE_DRAWS, rng)
            ys = zip(*(belief.rewards.simulate(thetas, context, rng) for context in contexts))
            ranges = [
                UsualRange.around(np.concatenate(y), _RANGE_MARGIN, x.whole.discrete)
                for x, y in zip(problem.outcomes, ys)
            ]
        growth = _SHORT_GROWTH if played < _SHORT_HISTORY else _LONG_GROWTH
        return SurpriseCheck(self.watched, tuple(ranges), max(_FIRST_RENEWAL, played * growth))

    def after(self, belief: Belief, state: State, rows: Rows) -> "SurpriseCheck":
        """Check some new rows, and return this with its ranges widened by the furthest of them.

        An outcome's first surprise gives a warning, and that outcome is then no longer checked.
        """
        watched, ranges = list(self.watched), list(self.ranges)
        for k in self.watched:
            furthest = _furthest(ranges[k], rows, k)
            if len(furthest.arm):
                if message := _surprise_message(belief, state, k, furthest):
                    warn(message, SurpriseWarning)
                    watched.remove(k)
                ranges[k] = _widened(ranges[k], furthest, k, _shares_range(belief.problem))
        return SurpriseCheck(tuple(watched), tuple(ranges), self.until)


def _furthest(usual: UsualRange, rows: Rows, k: int) -> Rows:
    """Return the few rows whose outcome ``k`` is the furthest outside their arm's range.

    Where an arm has no range yet, its rows are ranked by their magnitude.
    """
    y = rows.values[k]
    cell = tuple(range(1, y.ndim))  # The axes of one row's value.
    outside_some_range = ((y < usual.low.max()) | (y > usual.high.min())).any(axis=cell)
    rows = rows.take(np.flatnonzero(outside_some_range))
    y = rows.values[k]
    by_row = UsualRange(usual.low[rows.arm], usual.high[rows.arm])
    with np.errstate(all="ignore"):
        size = np.nan_to_num(1 + np.abs(y)).max(axis=cell)
        excess = np.where(np.isinf(by_row.low).any(axis=cell), size, by_row.excess(y))
    far = np.flatnonzero(excess > 0)
    return rows.take(far[np.argsort(-excess[far])[:_LOOKED_AT]])


def _shares_range(problem: Problem) -> bool:
    """Say whether all arms share one range, which is made from the outcomes that have been seen.

    They do if they are too many to simulate, or if there is a Gaussian process.
    """
    return bool(problem.space or problem.processes) or problem.arms.count > limits.ARMS_FROM_DRAWS


def _widened(old: UsualRange, rows: Rows, k: int, shared: bool) -> UsualRange:
    """Return a range that takes in outcome ``k`` of ``rows``, with some room to spare."""
    arm, y = rows.arm, rows.values[k]
    if shared:
        arm = np.zeros_like(arm)
        low, high = old.low[:1].copy(), old.high[:1].copy()
    else:
        low, high = np.array(old.low), np.array(old.high)
    high[np.isinf(low)] = -np.inf  # Where there is no range yet, any value sets both ends.
    room = np.nan_to_num(np.fmax(high[arm] - y, y - low[arm]), neginf=0.0) / 2
    np.fmin.at(low, arm, np.where(y < low[arm], y - room, y))
    np.fmax.at(high, arm, np.where(y > high[arm], y + room, y))
    return UsualRange(*(np.broadcast_to(x, old.low.shape) for x in (low, high)))


def _stretched_draws(
    belief: Belief, state: State, rows: Rows, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return draws of the unknowns and of any processes at ``rows``, spread further apart."""
    density, problem = belief.density, belief.problem
    count = int(np.clip(_NUMBERS_DRAWN // max(density.size, 1), _FEWEST_DRAWS, _MOST_DRAWS))
    drawn = belief.draw_at(state, problem.values_at(rows), count, rng)
    points = density.unconstrain(drawn[: len(problem.latents)])
    processes = drawn[len(problem.latents) :]
    pairs = zip(problem.latents, density.spans)
    smooth = [
        points[:, x.start : x.stop] for latent, x in pairs if latent.symbol.dtype == "float64"
    ]
    for draws in smooth + processes:  # In place, so that `points` changes through its views.
        draws += (draws - np.median(draws, axis=0)) * _STRETCH / np.sqrt(count)
    return density.constrain(points) + processes


def _programs(problem: Problem, outcome: Outcome) -> tuple[Program, Program]:
    """Return programs for an outcome's parameters at some rows, and for its log-density by row.

    Both are batched over draws of the unknowns, and the second over the outcome's value too.
    """
    y = pt.tensor(dtype="float64", shape=outcome.symbol.type.shape)
    inputs = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
    by_row = guarded([outcome.rows.log_density_by_row(y)])
    drawn, (*leaves, log_density) = problem.of_draws([*outcome.rows.leaves, *by_row])
    return (
        Program.batched(drawn, inputs, leaves),
        Program.batched([*drawn, y], inputs, [log_density]),
    )


def _surprise_message(belief: Belief, state: State, k: int, rows: Rows) -> str | None:
    """Take a close look at outcome ``k`` of some rows. Return the warning's text, or None."""
    problem, rng = belief.problem, np.random.default_rng(0)
    outcome, y = problem.outcomes[k], rows.values[k]
    inputs = problem.likelihood_inputs(rows)
    parameters, log_density = belief.derived.get(("rows", k), lambda: _programs(problem, outcome))
    with np.errstate(all="ignore"):
        try:
            thetas = _stretched_draws(belief, state, rows, rng)
            replicas = _replicas(outcome, parameters(*thetas, *inputs), len(thetas[0]), y, rng)
        except (ValueError, OverflowError, NotImplementedError):  # So far out, nothing can be told.
            return None
        [typical] = log_density(*thetas, replicas, *inputs)
        [observed] = log_density(*thetas, np.broadcast_to(y, replicas.shape), *inputs)
        typical = np.median(np.nan_to_num(typical, nan=-np.inf), axis=0)
        unlikely = np.fmax.reduce(observed, axis=0) - typical < _RULED_OUT
        far = UsualRange.around(replicas, _REPLICA_MARGIN, outcome.whole.discrete).excess(y) > 0
    if not (unlikely & far).any():
        return None
    row = int((unlikely & far).argmax())
    middle = np.array2string(
        np.median(replicas[:, row], axis=0), formatter={"all": "{:.3g}".format}
    )
    return (
        f"The belief all but ruled out {outcome.name!r} = {y[row].tolist()} for "
        f"{problem.describe_action(rows, row)}: it expected about {middle}. The value is learnt "
        "as given. Check its units, its number of trials and its context, and then the prior."
    )


def _replicas(
    outcome: Outcome,
    leaves: Sequence[np.ndarray],
    count: int,
    y: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate an outcome at each of ``count`` draws of its parameters, (count, *y.shape)."""
    flat = [np.broadcast_to(x, (count, len(y), *x.shape[2:])) for x in leaves]
    flat = [x.reshape(-1, *x.shape[2:]) for x in flat]
    return outcome.rows.sample(flat, count * len(y), rng).reshape(count, *y.shape)
