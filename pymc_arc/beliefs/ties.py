"""Identical outcomes under an unknown noise, as when revenue starts with zeros.

Each repeat of a value multiplies the posterior by 1 / noise. Unless the prior or other data rule
out a noise of zero, all the mass goes there, and the arm seems known for certain. While that is
so, the repeats are learnt as if they scattered. The first value that mends it undoes that.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from pymc_arc.beliefs.protocol import Past, State
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.observations import Rows, distinct

_HEAVY = pm.Cauchy | pm.StudentT  # These take the other values for outliers, if they are fewer.
_VARIED = 20  # With so many distinct values, an arm of those families is no longer watched.
_DEPTH = 20.0  # The posterior is examined where the log of the noise has fallen by this much,
_FALLING = 0.5  # and is improper unless its own log then falls by this for each further unit.
_STILL = 1e-3  # A mean whose logarithm moves by less than this there stays in its place.
_CANCELLED = 1e-9  # A weight that is smaller than this after a subtraction is rounding error.


class _Noise(NamedTuple):
    """How an outcome scatters, as graphs or as arrays."""

    size: Any  # About its sd, on the axis on which it is unbounded.
    mean: Any = 1.0  # Its mean, in a family whose parameters set the noise and the mean together.
    low: Any = -np.inf
    high: Any = np.inf


_NOISES: dict[Any, Callable[..., _Noise]] = {
    pm.Normal | pm.Laplace | pm.Logistic | pm.Gumbel | pm.Cauchy: lambda mu, s: _Noise(s),
    pm.LogNormal: lambda mu, sigma: _Noise(sigma),
    pm.SkewNormal: lambda mu, sigma, alpha: _Noise(sigma),
    pm.StudentT: lambda nu, mu, sigma: _Noise(sigma),
    pm.TruncatedNormal: lambda mu, sigma, low, high: _Noise(sigma, low=low, high=high),
    pm.Gamma: lambda alpha, scale: _Noise(alpha**-0.5, alpha * scale),
    pm.Weibull: lambda alpha, beta: _Noise(1 / alpha),
    pm.Beta: lambda alpha, beta: _Noise((alpha + beta) ** -0.5, alpha / beta),
}


def _unknown_noise(distribution: Distribution, latents: list[Tensor]) -> _Noise | None:
    """Return the graphs of a scalar outcome's noise, if that depends on the unknowns."""
    for family, read in _NOISES.items():
        if isinstance(distribution.op, family) and not distribution.shape:
            noise = _Noise(*map(pt.as_tensor, read(*distribution.parts)))
            return noise if used([noise.size], latents) else None
    return None


def _shifted(op: Any, y: np.ndarray, d: np.ndarray) -> np.ndarray:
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

    def join(a: Any, b: Any) -> Any:
        if isinstance(a, tuple):
            return tuple(map(join, a, b))
        return None if a is None else np.concatenate([a, b])

    return Rows(*join(first, second))


def _exact(rows: Rows, k: int) -> np.ndarray:
    """Return the values of a scalar outcome, with NaN for those that are censored."""
    y = rows.values[k]
    return y if rows.sides is None else np.where(rows.sides[:, k] == 0, y, np.nan)


class _Counts(NamedTuple):
    """How often the values of one outcome repeat within some groups of rows."""

    commonest: np.ndarray  # By row: whether it has the value with the most weight in its group.
    distinct: np.ndarray  # By group: the number of distinct values.
    share: np.ndarray  # By group: the commonest value's share of the weight.
    repeats: np.ndarray  # By group: that value's weight, beyond that of one row.

    @classmethod
    def of(cls, group: np.ndarray, y: np.ndarray, weight: np.ndarray, size: int) -> "_Counts":
        """Rows that do not show the outcome count for nothing."""
        weight = np.where(np.isnan(y), 0.0, weight)
        first, kind = distinct(group, y + 0.0)  # The sum turns -0.0 into 0.0.
        totals, best = np.bincount(kind, weight), np.full(size, -1)
        order = np.argsort(totals, kind="stable")
        best[group[first][order]] = order  # The last to be written is the heaviest.
        top = np.where(best < 0, 0.0, totals[best])
        share = top / np.maximum(np.bincount(group, weight, size), 1e-300)
        kinds = np.bincount(group[first], totals > 0, size)
        return cls((kind == best[group]) & (weight > 0), kinds, share, np.maximum(top - 1, 0))

    def alike(self, is_heavy: bool) -> np.ndarray:
        """Say by group whether one value could be all that it has, but for any outliers."""
        return self.share > 1 / 2 if is_heavy else self.distinct == 1

    def has_ties(self, is_heavy: bool) -> bool:
        """Say whether some group repeats such a value."""
        return bool((self.alike(is_heavy) & (self.repeats > 0)).any())


class _Watched:
    """One outcome whose noise is unknown."""

    def __init__(self, density: Density, k: int, noise: _Noise) -> None:
        self._density, self._problem, self._k, self._graphs = density, density.problem, k, noise
        self.name, self._op = self._problem.outcomes[k].name, self._problem.outcomes[k].rows.op
        self._is_heavy = isinstance(self._op, _HEAVY)
        self._groups = self._problem.arms.count + 1  # Rows off the table are the last group.

    @cached_property
    def _run(self) -> Program:
        problem = self._problem
        inputs = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        return Program.batched(problem.symbols, inputs, self._graphs)

    def _noise(self, points: np.ndarray, rows: Rows) -> _Noise:
        """Return arrays by point and row."""
        found = self._run(*self._density.constrain(points), *self._problem.likelihood_inputs(rows))
        shape = len(points), len(rows.arm)
        return _Noise(*(np.broadcast_to(x.reshape(len(x), -1), shape) for x in found))

    def _initial_noise(self, rows: Rows) -> _Noise:
        return _Noise(*(x[0] for x in self._noise(self._density.initial_point[None], rows)))

    def _on_edge(self, rows: Rows) -> np.ndarray:
        """Say which values are on a bound. No mean has to fit those, so even the first repeats."""
        if not (len(rows.arm) and isinstance(self._op, pm.TruncatedNormal)):
            return np.zeros(len(rows.arm), bool)
        noise, y = self._initial_noise(rows), rows.values[self._k]
        return (y == noise.low) | (y == noise.high)

    def _counts(self, rows: Rows) -> _Counts:
        return _Counts.of(rows.arm % self._groups, _exact(rows, self._k), rows.weight, self._groups)

    def varied(self, rows: Rows) -> np.ndarray:
        """Say by arm whether its values differ so much that more pulls need no look for ties."""
        counts = self._counts(rows)
        enough = _VARIED if self._is_heavy else 2
        return (counts.distinct >= enough) & ~counts.alike(self._is_heavy)

    def tied(self, rows: Rows) -> np.ndarray:
        """Say which rows hold a value whose repeats make the posterior improper."""
        counts, group = self._counts(rows), rows.arm % self._groups
        fitted = counts.commonest & counts.alike(self._is_heavy)[group]
        repeats = counts.repeats.copy()
        repeats[group[fitted][self._on_edge(rows.take(fitted))]] += 1
        if not (repeated := fitted & (repeats > 0)[group]).any():
            return repeated
        if len(np.unique(rows.values[self._k][fitted])) >= self._density.size:
            fitted = repeated  # The means are too few to go through every lone value as well.
        arms, first = np.unique(group[repeated], return_index=True)
        examples, others = rows.take(np.flatnonzero(repeated)[first]), rows.take(~fitted).merged()
        with np.errstate(all="ignore"):
            collapses = self._collapses(examples, repeats[arms], others)
        return repeated & np.isin(group, arms[collapses])

    def _collapses(self, examples: Rows, repeats: np.ndarray, others: Rows) -> np.ndarray:
        """Say for each example whether the posterior fails to fall as some unknown takes its noise
        to zero. With the mean integrated out, its value counts as noise^-repeats.
        """
        point, steps = self._density.initial_point, np.diag(self._density.initial_widths)
        logs = np.log(self._noise(np.vstack([point, point + steps]), examples).size)
        rises = np.nan_to_num(logs[1:] - logs[0], posinf=0.0, neginf=0.0)
        largest = rises[np.arange(len(rises)), np.abs(rises).argmax(axis=1)]
        if not largest.any():
            return np.zeros(len(repeats), bool)
        ways = steps[largest != 0] / largest[largest != 0, None]
        deep, deeper = point - _DEPTH * ways, point - (_DEPTH + 1) * ways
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
        own = rows.take(tied)
        arms, total = set(own.arm.tolist()), own.weight.copy()  # Of each arm's tied rows so far.
        for arm in arms:
            total[own.arm == arm] = np.cumsum(own.weight[own.arm == arm])
        noise, total = self._initial_noise(own), total + self._on_edge(own)
        start, end = np.maximum(total - own.weight, 1), np.maximum(total, 1)
        d, weight, values = noise.size / np.sqrt(start * end), rows.weight.copy(), [*own.values]
        weight[tied] -= end - start
        found = rows._replace(weight=weight)
        for shift in (-d, d):
            moved = _shifted(self._op, own.values[self._k], shift)
            values[self._k] = moved.clip(noise.low, noise.high)
            found = _joined(found, own._replace(values=tuple(values), weight=(end - start) / 2))
        return found.take(found.weight > _CANCELLED), arms


class Ties:
    """Stands between a history and a belief that cannot hold an improper posterior."""

    def __init__(self, density: Density, is_watching: bool = True) -> None:
        self._density, problem = density, density.problem
        noises = [_unknown_noise(x.rows, problem.symbols) for x in problem.outcomes if is_watching]
        self._watched = [_Watched(density, k, x) for k, x in enumerate(noises) if x is not None]
        self._varied = Memo(16)  # By state. With this, most updates need not read the history.

    def read(self, history: Rows) -> Rows:
        """Return a whole history as it is learnt."""
        return self._read(history)[0]

    def _read(self, history: Rows) -> tuple[Rows, set[tuple[str, int]]]:
        """Also return the outcomes and arms whose repeats are scattered."""
        tied: set[tuple[str, int]] = set()
        for outcome in self._watched if len(history.arm) else ():
            history, arms = outcome.scattered(history)
            tied |= {(outcome.name, arm) for arm in arms}
        return history, tied

    def _known(self, state: State) -> list[Any]:
        """Return a cell that holds which arms are varied at a state. Every change of a state makes
        its second array anew, so that array identifies it.
        """
        return self._varied.about(state[1], lambda: [None])

    def condition(self, step: Callable[..., State], state: State, rows: Rows, past: Past) -> State:
        """Take a belief's ``step`` on the rows as they are learnt.

        Where they change how earlier rows are read, the old reading comes with negative weights.
        """
        if not self._watched:
            return step(state, rows, past)
        [varied] = self._known(state)
        if varied is not None and varied[rows.arm].all():
            after = step(state, rows, lambda: self.read(past()))
        else:
            history = past()
            after = step(state, *self._change(history, rows))
            varied = np.all([x.varied(history) for x in self._watched], axis=0)
        self._known(after)[0] = varied
        return after

    def _change(self, history: Rows, rows: Rows) -> tuple[Rows, Past]:
        """Return what the last ``rows`` of a history add to its reading, and that reading."""
        earlier = history.take(slice(max(len(history.arm) - len(rows.arm), 0)))
        (before, were_tied), (now, are_tied) = self._read(earlier), self._read(history)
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
        self, step: Callable[..., State], state: State, start: State, keep: float, past: Past
    ) -> State:
        """Take a belief's ``step`` of forgetting on the history as it is learnt."""
        if not self._watched:
            return step(state, start, keep, past)
        after = step(state, start, keep, lambda: self.read(past()))
        if after is not start:
            self._known(after)[0] = self._known(state)[0]
        return after

    def cause(self, history: Rows) -> str:
        """Return sentences to follow the report of a poor fit, if identical outcomes may be why.

        They may be in the model's own data, or in a history whose repeats were not scattered.
        """
        problem, found = self._density.problem, []
        for name in problem.source.observed:
            if (existing := problem.existing(name)) and self._has_ties(*existing):
                found.append(name)
        for k, outcome in enumerate(problem.outcomes):
            if _may_narrow(outcome.rows, problem.symbols) and len(history.arm):
                groups, y = problem.arms.count + 1, _exact(history, k)
                counts = _Counts.of(history.arm % groups, y, history.weight, groups)
                found += [outcome.name] * counts.has_ties(isinstance(outcome.rows.op, _HEAVY))
        return f" {_advice(found[0])}" if found else ""

    def _has_ties(self, distribution: Distribution, y: np.ndarray) -> bool:
        """Say whether the data that share some noise are identical."""
        symbols = self._density.problem.symbols
        if not (len(y) and _may_narrow(distribution, symbols)):
            return False
        counts = _Counts.of(self._by_noise(distribution, len(y)), y, np.ones(len(y)), len(y))
        return counts.has_ties(isinstance(distribution.op, _HEAVY))

    def _by_noise(self, distribution: Distribution, count: int) -> np.ndarray:
        """Number the rows of the model's data so that those with the same noise are together."""
        density, symbols = self._density, self._density.problem.symbols
        if (noise := _unknown_noise(distribution, symbols)) is None:
            return np.zeros(count, int)
        arbitrary = np.random.default_rng(0).uniform(0, 1, (1, density.size))
        [size] = Program.batched(symbols, [], [noise.size])(*density.constrain(arbitrary))
        return distinct(np.broadcast_to(size[0], count))[1]


def _may_narrow(distribution: Distribution, latents: list[Tensor]) -> bool:
    """Say whether a continuous scalar outcome has an unknown noise, or two unknown parameters."""
    if distribution.discrete or distribution.shape or not distribution.is_plain:
        return False
    unknown = sum(bool(used([x], latents)) for x in distribution.leaves)
    return unknown > 1 or _unknown_noise(distribution, latents) is not None
