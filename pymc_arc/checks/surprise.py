"""Notice an outcome that the belief all but ruled out.

Most outcomes lie in a range that is simulated now and then, and cost two comparisons. Another is
a surprise if no value of the unknowns, from a belief stretched to twice its width, either
simulates anything near it or gives it a likelihood within e^-25 of a typical outcome's.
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
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import guarded
from pymc_arc.model.observations import Rows, as_contexts
from pymc_arc.model.problem import Outcome, Problem

_RULED_OUT = -25.0
_LOOKED_AT = 8  # Of a batch, so many of the furthest rows.


class Range(NamedTuple):
    """By arm, and by element of the outcome."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, values: np.ndarray, margin: float, whole: bool) -> "Range":
        low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        room = margin * (high - low) + whole
        return cls(low - room, high + room)

    def excess(self, y: np.ndarray) -> np.ndarray:
        """How far outside each row is, in widths."""
        outside = np.fmax(self.low - y, y - self.high) / (self.high - self.low + 1e-300)
        return np.nan_to_num(outside, nan=0.0).max(axis=tuple(range(1, y.ndim)), initial=0.0)


class Watch(NamedTuple):
    """The outcomes that have been no surprise yet, and what is unremarkable for each."""

    watched: tuple[int, ...]
    ranges: tuple[Range, ...] = ()
    until: float = 0  # The length of history from which the ranges are out of date.

    @classmethod
    def of(cls, problem: Problem) -> "Watch":
        """One draw of a category says too little to be a surprise."""
        kinds = [x.whole.op for x in problem.outcomes]
        plain = pm.Bernoulli | pm.Categorical
        return cls(tuple(k for k, op in enumerate(kinds) if not isinstance(op, plain)))

    def expects(self, arm: int, value: float, played: float) -> bool:
        """The quick test, for a single scalar outcome."""
        if not self.watched:
            return True
        if played >= self.until:
            return False
        low, high = self.ranges[0]
        return low.item(arm) <= value <= high.item(arm)

    def renewed(
        self, belief: Belief, state: State, played: int, recent: Callable[[int], np.ndarray]
    ) -> "Watch":
        if played < self.until or not self.watched:
            return self
        problem, rng = belief.problem, np.random.default_rng(0)
        shapes = [(problem.arms.count, *x.whole.shape) for x in problem.outcomes]
        ranges = [Range(*np.broadcast_to(np.inf, (2, *shape))) for shape in shapes]
        if _shares_range(problem):
            return Watch(self.watched, tuple(ranges), np.inf)
        latest = as_contexts(recent(3 * bool(problem.context_width)))
        contexts = dict.fromkeys([problem.usual_context, *latest])
        with np.errstate(all="ignore"), suppress(ValueError, OverflowError):
            thetas = belief.draw(state, 64, rng)
            ys = zip(*(belief.rewards.simulate(thetas, context, rng) for context in contexts))
            ranges = [
                Range.around(np.concatenate(y), 0.5, x.whole.discrete)
                for x, y in zip(problem.outcomes, ys)
            ]
        return Watch(self.watched, tuple(ranges), max(4, played * (3 if played < 30 else 8)))

    def after(self, belief: Belief, state: State, rows: Rows) -> "Watch":
        """Warn of the first surprise in each outcome. Ranges widen to take in the rest."""
        watched, ranges = list(self.watched), list(self.ranges)
        for k in self.watched:
            if len((furthest := _furthest(ranges[k], rows, k)).arm):
                if message := _finding(belief, state, k, furthest):
                    warn(message, SurpriseWarning)
                    watched.remove(k)
                ranges[k] = _widened(ranges[k], furthest, k, _shares_range(belief.problem))
        return Watch(tuple(watched), tuple(ranges), self.until)


def _furthest(usual: Range, rows: Rows, k: int) -> Rows:
    """The rows that are the furthest outside their arm's range, or the largest if it has none."""
    y, cell = rows.values[k], tuple(range(1, rows.values[k].ndim))
    rows = rows.take(
        np.flatnonzero(((y < usual.low.max()) | (y > usual.high.min())).any(axis=cell))
    )
    y, own = rows.values[k], Range(usual.low[rows.arm], usual.high[rows.arm])
    with np.errstate(all="ignore"):
        size = np.nan_to_num(1 + np.abs(y)).max(axis=cell)
        excess = np.where(np.isinf(own.low).any(axis=cell), size, own.excess(y))
    far = np.flatnonzero(excess > 0)
    return rows.take(far[np.argsort(-excess[far])[:_LOOKED_AT]])


def _shares_range(problem: Problem) -> bool:
    """Whether the arms are too many to simulate. All then share the range that has passed."""
    return bool(problem.space or problem.processes) or problem.arms.count > limits.ARMS_FROM_DRAWS


def _widened(old: Range, rows: Rows, k: int, shared: bool) -> Range:
    arm, y = rows.arm, rows.values[k]
    arm, (low, high) = (
        (0 * arm, (x[:1].copy() for x in old)) if shared else (arm, map(np.array, old))
    )
    high[np.isinf(low)] = -np.inf
    room = np.nan_to_num(np.fmax(high[arm] - y, y - low[arm]), neginf=0.0) / 2
    np.fmin.at(low, arm, np.where(y < low[arm], y - room, y))
    np.fmax.at(high, arm, np.where(y > high[arm], y + room, y))
    return Range(*(np.broadcast_to(x, old.low.shape) for x in (low, high)))


def _stretched(
    belief: Belief, state: State, rows: Rows, rng: np.random.Generator
) -> list[np.ndarray]:
    density, problem = belief.density, belief.problem
    count = int(np.clip(500_000 // max(density.size, 1), 6, 512))
    drawn = belief.draw_at(state, problem.values_at(rows), count, rng)
    points, processes = (
        density.unconstrain(drawn[: len(problem.latents)]),
        drawn[len(problem.latents) :],
    )
    pairs = zip(problem.latents, density.spans)
    smooth = [
        points[:, x.start : x.stop] for latent, x in pairs if latent.symbol.dtype == "float64"
    ]
    for own in smooth + processes:
        own += (own - np.median(own, axis=0)) * 24 / np.sqrt(count)
    return density.constrain(points) + processes


def _graphs(problem: Problem, outcome: Outcome) -> tuple[Program, Program]:
    """For many values of the unknowns: the parameters of some rows, and their log-density."""
    y = pt.tensor(dtype="float64", shape=outcome.symbol.type.shape)
    inputs = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
    by_row = guarded([outcome.rows.log_density_by_row(y)])
    drawn, (*leaves, log_density) = problem.of_draws([*outcome.rows.leaves, *by_row])
    return (
        Program.batched(drawn, inputs, leaves),
        Program.batched([*drawn, y], inputs, [log_density]),
    )


def _finding(belief: Belief, state: State, k: int, rows: Rows) -> str | None:
    problem, rng, y = belief.problem, np.random.default_rng(0), rows.values[k]
    outcome, inputs = problem.outcomes[k], problem.likelihood_inputs(rows)
    parameters, log_density = belief.derived.get(("rows", k), lambda: _graphs(problem, outcome))
    with np.errstate(all="ignore"):
        try:
            thetas = _stretched(belief, state, rows, rng)
            replicas = _replicas(outcome, parameters(*thetas, *inputs), len(thetas[0]), y, rng)
        except (ValueError, OverflowError, NotImplementedError):  # So far out, nothing can be told.
            return None
        [typical] = log_density(*thetas, replicas, *inputs)
        [own] = log_density(*thetas, np.broadcast_to(y, replicas.shape), *inputs)
        typical = np.median(np.nan_to_num(typical, nan=-np.inf), axis=0)
        unlikely = np.fmax.reduce(own, axis=0) - typical < _RULED_OUT
        far = Range.around(replicas, 0.1, outcome.whole.discrete).excess(y) > 0
    if not (unlikely & far).any():
        return None
    row = int((unlikely & far).argmax())
    middle = np.array2string(
        np.median(replicas[:, row], axis=0), formatter={"all": "{:.3g}".format}
    )
    return (
        f"The belief all but ruled out {outcome.name!r} = {y[row].tolist()} for "
        f"{problem.action(rows, row)}: it expected about {middle}. The value is learnt "
        "as given. Check its units, its number of trials and its context, and then the prior."
    )


def _replicas(
    outcome: Outcome,
    leaves: Sequence[np.ndarray],
    count: int,
    y: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    flat = [np.broadcast_to(x, (count, len(y), *x.shape[2:])) for x in leaves]
    flat = [x.reshape(-1, *x.shape[2:]) for x in flat]
    return outcome.rows.sample(flat, count * len(y), rng).reshape(count, *y.shape)
