"""Identical outcomes under an unknown noise, as when revenue starts with zeros.

Each repeat of a value multiplies the posterior by 1 / noise. Unless the prior or other data rule
out a noise of zero, all the mass goes there, and the arm seems known for certain. Such repeats are
*ties*. While the posterior would be improper, they are *scattered*: learnt as pairs of values on
either side of the true one. The first value that makes it proper undoes that.

An arm is *varied* once its values differ so much that its later pulls are not searched for ties.
"""

from collections.abc import Callable
from functools import cached_property
from types import UnionType
from typing import NamedTuple, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op
from scipy.special import expit, logit

from pymc_arc.beliefs.protocol import Past, StateT
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.floats import TINY
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.observations import Rows, distinct

AfterT = TypeVar("AfterT", bound=tuple[np.ndarray, ...])  # The state that a belief's step returns.

# Under these families, an arm's other values pass for outliers while they are the fewer.
_HEAVY_TAILED = pm.Cauchy | pm.StudentT
# The thresholds are round numbers that were not tuned.
_VARIED = 20  # An arm of a heavy-tailed family is varied once it has so many distinct values.
_DEPTH = 20.0  # The posterior is examined where the log of the noise has fallen by this much.
_FALLING = 0.5  # It is improper unless its own log then falls by this for each further unit.
_STILL = 1e-3  # A mean whose logarithm moves by less than this there stays in its place.
_CANCELLED = 1e-9  # A weight that is smaller than this after a subtraction is rounding error.


class _Scatter(NamedTuple):
    """How an outcome scatters, as graphs or as arrays."""

    size: ArrayOrTensor  # About its sd, on the scale on which it is unbounded.
    # Its mean, in a family whose parameters set the noise and the mean together.
    mean: ArrayOrTensor = np.array(1.0)
    low: ArrayOrTensor = np.array(-np.inf)  # The bounds of a truncated outcome.
    high: ArrayOrTensor = np.array(np.inf)


# For each family whose ties can be scattered, how its parameters give the noise.
_NOISES: dict[type | UnionType, Callable[..., _Scatter]] = {
    pm.Normal | pm.Laplace | pm.Logistic | pm.Gumbel | pm.Cauchy: lambda mu, s: _Scatter(s),
    pm.LogNormal: lambda mu, sigma: _Scatter(sigma),
    pm.SkewNormal: lambda mu, sigma, alpha: _Scatter(sigma),
    pm.StudentT: lambda nu, mu, sigma: _Scatter(sigma),
    pm.TruncatedNormal: lambda mu, sigma, low, high: _Scatter(sigma, low=low, high=high),
    pm.Gamma: lambda alpha, scale: _Scatter(alpha**-0.5, alpha * scale),
    pm.Weibull: lambda alpha, beta: _Scatter(1 / alpha),
    pm.Beta: lambda alpha, beta: _Scatter((alpha + beta) ** -0.5, alpha / beta),
}


def _unknown_noise(distribution: Distribution, latents: list[Tensor]) -> _Scatter | None:
    """Return the graphs of a scalar outcome's noise, if that depends on the unknowns."""
    for family, read in _NOISES.items():
        if isinstance(distribution.op, family) and not distribution.shape:
            noise = _Scatter(*map(pt.as_tensor, read(*distribution.parts)))
            return noise if used([noise.size], latents) else None
    return None


def _shifted(op: Op, y: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return outcomes moved by d along their unbounded axis. On a log scale d is at most 1."""
    if isinstance(op, pm.LogNormal | pm.Gamma | pm.Weibull):
        return y * np.exp(d.clip(-1, 1))
    return expit(logit(y) + d.clip(-1, 1)) if isinstance(op, pm.Beta) else y + d


def _advice(name: str) -> str:
    return (
        f"The cause is identical outcomes of {name!r}: they drive its unknown noise to zero. Give "
        "the noise a prior that rules that out, such as pm.InverseGamma; or if the repeats are "
        "zeros, use a likelihood that expects them, such as pm.HurdleLogNormal."
    )


def _joined(first: Rows, second: Rows) -> Rows:
    """Return one set of rows after another. They must be parts of one history."""
    values = tuple(np.concatenate(pair) for pair in zip(first.values, second.values))
    arrays = {
        name: np.concatenate([array, getattr(second, name)])
        for name, array in first._asdict().items()
        if isinstance(array, np.ndarray)
    }
    return first._replace(values=values, **arrays)


def _uncensored(rows: Rows, k: int) -> np.ndarray:
    """Return the values of a scalar outcome, with NaN for those that are censored."""
    y = rows.values[k]
    return y if rows.sides is None else np.where(rows.sides[:, k] == 0, y, np.nan)


class _ValueCounts(NamedTuple):
    """How often the values of one outcome repeat within some groups of rows."""

    commonest: np.ndarray  # By row: whether it has the value with the most weight in its group.
    distinct: np.ndarray  # By group: the number of distinct values.
    share: np.ndarray  # By group: the commonest value's share of the weight.
    repeats: np.ndarray  # By group: that value's weight, beyond that of one row.

    @classmethod
    def of(cls, group: np.ndarray, y: np.ndarray, weight: np.ndarray, size: int) -> "_ValueCounts":
        """Count the values ``y`` in ``size`` groups. Rows whose value is NaN count for nothing."""
        weight = np.where(np.isnan(y), 0.0, weight)
        first, kind = distinct(group, y + 0.0)  # The sum turns -0.0 into 0.0.
        totals = np.bincount(kind, weight)
        best = np.full(size, -1)
        order = np.argsort(totals, kind="stable")
        best[group[first][order]] = order  # The last to be written is the heaviest.
        top = np.where(best < 0, 0.0, totals[best])
        share = top / np.maximum(np.bincount(group, weight, size), TINY)
        kinds = np.bincount(group[first], totals > 0, size)
        return cls((kind == best[group]) & (weight > 0), kinds, share, np.maximum(top - 1, 0))

    def alike(self, is_heavy: bool) -> np.ndarray:
        """Say by group whether one value could be all that it has, but for any outliers."""
        return self.share > 1 / 2 if is_heavy else self.distinct == 1

    def has_ties(self, is_heavy: bool) -> bool:
        """Say whether some group repeats a value that could be all that it has."""
        return bool((self.alike(is_heavy) & (self.repeats > 0)).any())


class _NoisyOutcome:
    """Finds and scatters the ties of the k-th outcome, whose noise is unknown."""

    def __init__(self, density: Density, k: int, noise: _Scatter) -> None:
        self._density, self._problem = density, density.problem
        self._k, self._graphs = k, noise
        self.name, self._op = self._problem.outcomes[k].name, self._problem.outcomes[k].rows.op
        self._is_heavy = isinstance(self._op, _HEAVY_TAILED)
        self._groups = self._problem.arms.count + 1  # Rows off the table are the last group.

    @cached_property
    def _run(self) -> Program:
        problem = self._problem
        inputs = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        return Program.batched(problem.symbols, inputs, self._graphs)

    def _noise(self, points: np.ndarray, rows: Rows) -> _Scatter:
        """Return the noise at some values of the unknowns, as arrays of (points, rows)."""
        arrays = self._run(*self._density.constrain(points), *self._problem.likelihood_inputs(rows))
        shape = len(points), len(rows.arm)
        return _Scatter(*(np.broadcast_to(x.reshape(len(x), -1), shape) for x in arrays))

    def _initial_noise(self, rows: Rows) -> _Scatter:
        return _Scatter(*(x[0] for x in self._noise(self._density.initial_point[None], rows)))

    def _on_edge(self, rows: Rows) -> np.ndarray:
        """Say which values are on a bound. No mean has to fit those, so even the first is a tie."""
        if not (len(rows.arm) and isinstance(self._op, pm.TruncatedNormal)):
            return np.zeros(len(rows.arm), bool)
        noise, y = self._initial_noise(rows), rows.values[self._k]
        return (y == noise.low) | (y == noise.high)

    def _counts(self, rows: Rows) -> _ValueCounts:
        y = _uncensored(rows, self._k)
        return _ValueCounts.of(rows.arm % self._groups, y, rows.weight, self._groups)

    def varied(self, rows: Rows) -> np.ndarray:
        """Say for each group of rows whether it is varied."""
        counts = self._counts(rows)
        enough = _VARIED if self._is_heavy else 2
        return (counts.distinct >= enough) & ~counts.alike(self._is_heavy)

    def tied(self, rows: Rows) -> np.ndarray:
        """Say which rows hold a value whose repeats make the posterior improper."""
        counts, group = self._counts(rows), rows.arm % self._groups
        # A mean can go through these values exactly, so they do not hold the noise away from zero.
        matchable = counts.commonest & counts.alike(self._is_heavy)[group]
        repeats = counts.repeats.copy()
        repeats[group[matchable][self._on_edge(rows.take(matchable))]] += 1
        if not (repeated := matchable & (repeats > 0)[group]).any():
            return repeated
        if len(np.unique(rows.values[self._k][matchable])) >= self._density.size:
            matchable = repeated  # The means are too few to go through every lone value as well.
        arms, first = np.unique(group[repeated], return_index=True)
        examples = rows.take(np.flatnonzero(repeated)[first])
        others = rows.take(~matchable).merged()
        with np.errstate(all="ignore"):
            collapses = self._collapses(examples, repeats[arms], others)
        return repeated & np.isin(group, arms[collapses])

    def _collapses(self, examples: Rows, repeats: np.ndarray, others: Rows) -> np.ndarray:
        """Say for each example row whether the posterior is improper as its noise goes to zero.

        With the mean integrated out, its value counts as noise^-repeats. Each unknown is moved
        alone, until a log noise has fallen by ``_DEPTH`` and then by one more. Over that last unit,
        the log-posterior changes by

            Δ log p(unknowns, other rows) + Σ repeats × the fall in that example's log noise.
        """
        point, steps = self._density.initial_point, np.diag(self._density.initial_widths)
        logs = np.log(self._noise(np.vstack([point, point + steps]), examples).size)
        rises = np.nan_to_num(logs[1:] - logs[0], posinf=0.0, neginf=0.0)
        largest = rises[np.arange(len(rises)), np.abs(rises).argmax(axis=1)]
        if not largest.any():
            return np.zeros(len(repeats), bool)
        directions = steps[largest != 0] / largest[largest != 0, None]
        deep, deeper = point - _DEPTH * directions, point - (_DEPTH + 1) * directions
        first, second = self._noise(deep, examples), self._noise(deeper, examples)
        is_still = np.abs(np.log(first.mean / second.mean)) < _STILL
        fall = np.where(is_still, np.log(first.size / second.size), 0.0)
        before, after = (self._density.posterior(x, others)[0] for x in (deep, deeper))
        is_improper = after - before + fall @ repeats > -_FALLING
        return (fall[is_improper] > _FALLING).any(axis=0)

    def scattered(self, rows: Rows) -> tuple[Rows, set[int]]:
        """Return the rows with each repeat split into halves at y - d and y + d, and their arms.

        The n-th value of an arm has d² = s² / (n (n - 1)), for the noise s at the initial point.
        So all the repeats together add s² to the sum of squares, as one value that differed would.
        """
        if not (tied := self.tied(rows)).any():
            return rows, set()
        ties = rows.take(tied)
        arms = set(ties.arm.tolist())
        total = ties.weight.copy()  # The weight of an arm's tied rows, up to and with each one.
        for arm in arms:
            total[ties.arm == arm] = np.cumsum(ties.weight[ties.arm == arm])
        noise = self._initial_noise(ties)
        total += self._on_edge(ties)
        # A row takes n from start to end. The first unit of an arm's weight is no repeat.
        start, end = np.maximum(total - ties.weight, 1), np.maximum(total, 1)
        d = noise.size / np.sqrt(start * end)
        weight = rows.weight.copy()
        weight[tied] -= end - start
        learnt = rows._replace(weight=weight)
        values = list(ties.values)
        for shift in (-d, d):
            moved = _shifted(self._op, ties.values[self._k], shift)
            values[self._k] = moved.clip(noise.low, noise.high)
            learnt = _joined(learnt, ties._replace(values=tuple(values), weight=(end - start) / 2))
        return learnt.take(learnt.weight > _CANCELLED), arms


class Ties:
    """Stands between a history and a belief that cannot hold an improper posterior.

    Unless it ``scatters``, it passes every row on as it is, and only names ties as a ``cause``.
    """

    def __init__(self, density: Density, scatters: bool = True) -> None:
        self._density, problem = density, density.problem
        noises = [_unknown_noise(x.rows, problem.symbols) for x in problem.outcomes if scatters]
        self._noisy = [_NoisyOutcome(density, k, x) for k, x in enumerate(noises) if x is not None]
        self._varied = Memo(16)  # By state. With this, most updates need not read the history.

    def as_learnt(self, history: Rows) -> Rows:
        """Return a whole history as it is learnt, which is with its ties scattered."""
        return self._scattered(history)[0]

    def _scattered(self, history: Rows) -> tuple[Rows, set[tuple[str, int]]]:
        """Return a history with its ties scattered, and the (outcome, arm) pairs that have ties."""
        tied: set[tuple[str, int]] = set()
        for outcome in self._noisy if len(history.arm) else ():
            history, arms = outcome.scattered(history)
            tied |= {(outcome.name, arm) for arm in arms}
        return history, tied

    def _varied_cell(self, state: tuple[np.ndarray, ...]) -> list[np.ndarray | None]:
        """Return a list of one entry: which arms are varied at a state, or None if not known.

        Every change of a state makes its second array anew, so that array identifies it.
        """
        return self._varied.about(state[1], lambda: [None])

    def condition(
        self, step: Callable[[StateT, Rows, Past], AfterT], state: StateT, rows: Rows, past: Past
    ) -> AfterT:
        """Take a belief's ``step`` of Bayes' rule on new rows, with any ties scattered.

        Where the new rows change how earlier ones are learnt, the step is also given those as they
        were learnt before, with negative weights.
        """
        if not self._noisy:
            return step(state, rows, past)
        [varied] = self._varied_cell(state)
        if varied is not None and varied[rows.arm].all():
            after = step(state, rows, lambda: self.as_learnt(past()))
        else:
            history = past()
            after = step(state, *self._change(history, rows))
            varied = np.all([x.varied(history) for x in self._noisy], axis=0)
        self._varied_cell(after)[0] = varied
        return after

    def _change(self, history: Rows, rows: Rows) -> tuple[Rows, Past]:
        """Return what the last ``rows`` of a history change in what is learnt, and all of that."""
        earlier = history.take(slice(max(len(history.arm) - len(rows.arm), 0)))
        before, were_tied = self._scattered(earlier)
        now, are_tied = self._scattered(history)
        if not (were_tied or are_tied):
            return rows, lambda: history
        if new := are_tied - were_tied:
            warn(
                f"The posterior would collapse. {_advice(min(new)[0])} Until other values come, "
                "the repeats are learnt as if they scattered, so that their arm is still explored.",
                AccuracyWarning,
            )
        change = _joined(now, before._replace(weight=-before.weight)).merged()
        change = change.take(np.abs(change.weight) > _CANCELLED)
        return change, lambda: _joined(before, change)

    def forget(
        self,
        step: Callable[[StateT, StateT, float, Past], AfterT],
        state: StateT,
        start: StateT,
        keep: float,
        past: Past,
    ) -> AfterT:
        """Take a belief's ``step`` of forgetting on the history as it is learnt."""
        if not self._noisy:
            return step(state, start, keep, past)
        after = step(state, start, keep, lambda: self.as_learnt(past()))
        if after is not start:
            self._varied_cell(after)[0] = self._varied_cell(state)[0]
        return after

    def cause(self, history: Rows) -> str:
        """Return sentences to follow the report of a poor fit, if identical outcomes may be why.

        They may be in the model's own data, or in a history whose repeats were not scattered.
        """
        problem, names = self._density.problem, []
        for name in problem.source.observed:
            if (existing := problem.observed_distribution(name)) and self._has_ties(*existing):
                names.append(name)
        for k, outcome in enumerate(problem.outcomes):
            if _may_narrow(outcome.rows, problem.symbols) and len(history.arm):
                groups, y = problem.arms.count + 1, _uncensored(history, k)
                counts = _ValueCounts.of(history.arm % groups, y, history.weight, groups)
                if counts.has_ties(isinstance(outcome.rows.op, _HEAVY_TAILED)):
                    names.append(outcome.name)
        return f" {_advice(names[0])}" if names else ""

    def _has_ties(self, distribution: Distribution, y: np.ndarray) -> bool:
        """Say whether the data that share some noise are identical."""
        symbols = self._density.problem.symbols
        if not (len(y) and _may_narrow(distribution, symbols)):
            return False
        counts = _ValueCounts.of(self._by_noise(distribution, len(y)), y, np.ones(len(y)), len(y))
        return counts.has_ties(isinstance(distribution.op, _HEAVY_TAILED))

    def _by_noise(self, distribution: Distribution, count: int) -> np.ndarray:
        """Number the rows of the model's data so that those with the same noise are together."""
        density, symbols = self._density, self._density.problem.symbols
        if (noise := _unknown_noise(distribution, symbols)) is None:
            return np.zeros(count, int)
        arbitrary = np.random.default_rng(0).uniform(0, 1, (1, density.size))
        values = [x[0] for x in density.constrain(arbitrary)]
        [size] = evaluate(noise.size, given=dict(zip(symbols, values)))
        return distinct(np.broadcast_to(size, count))[1]


def _may_narrow(distribution: Distribution, latents: list[Tensor]) -> bool:
    """Say whether a continuous scalar outcome has an unknown noise, or two unknown parameters."""
    if distribution.discrete or distribution.shape or not distribution.is_plain:
        return False
    unknown = sum(bool(used([x], latents)) for x in distribution.leaves)
    return unknown > 1 or _unknown_noise(distribution, latents) is not None
