"""Estimate what a pull tells of the unknowns, from weighted draws of them.

Each outcome is reduced to a few representative values, its *levels*. Under each draw these have
known probabilities, which make a *channel* from the unknowns to the outcome. The posterior after
seeing any level is then a reweighting. For functions z of the unknowns that have mean 0 and
covariance I, the change in their mean has the covariance

    C = Σ p(level) E[z | level] E[z | level]ᵀ.

An eigenvector v of C, with the eigenvalue s, loses the share s of its variance. That is as much as
seeing √(s / (1 - s)) v · z with unit noise, and such rows are the pull's *evidence*.

No statistic of the outcome has to be chosen, which keeps the estimate sound under heavy tails and
for rewards that depend on a scale. An *element* is one scalar of what an arm's pull shows.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.reward_dynamics import odds, with_reveals
from pymc_arc.floats import TINY
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward

# Where no reason is given, a count is a round number that trades a decision's time against noise.
LEVELS = 20  # The levels of a scalar outcome.
_JOINT_LEVELS = 128  # The levels of an outcome that cannot be split into scalars.
# The rows of evidence that are kept for a scalar outcome, and for one that cannot be split.
_ROWS, _JOINT_ROWS = 3, 16
# With contexts a table may serve just one decision, so draws times arms times levels is bounded:
# first by fewer levels, and then by fewer draws. It then costs a few times what the rewards do.
_BUDGET, _FEWEST_LEVELS, _FEWEST_DRAWS = 140_000, 8, 500
_REUSED = 8  # A table that serves every decision may take so many budgets of simulations.
# The outermost edges of the bins are at ± (_REACH + levels / _LEVELS_PER_SD) sds. Less loses a
# skewed reward's tail, and more is too coarse.
_REACH, _LEVELS_PER_SD = 2, 30
_SIMULATED = 48  # Simulations for each level, which puts a few beyond the outermost bin's edge.
_RARE = 20  # For each level, so many simulations should differ from the most common value.
_ATOM = 0.05  # A value with this share gets a level of its own. It is an average level's share.
_CALIBRATING = 128  # So many draws correct the shares. Each gives an exact equation.
# The correction's ridge, its rounds, and the most of a share that one round takes away. With these,
# the noise in a premium was under 1% for hurdle, censored, heavy-tailed and Gaussian outcomes.
_RIDGE, _ROUNDS, _CUT = 0.05, 3, 0.8
_SUBSAMPLE_RIDGE = 0.25  # It halves the error where a subsample misses the rewards' far tails.
_SUBSAMPLE_SHARE = 0.97  # Noise must not make a pull seem to tell more than 8 levels can.
# A level's probability is a divisor, so it is kept above this share of its unweighted mean.
_LEAST_CHANCE = 1e-4

# These guard the tables, which are in single precision.
_LEAST_LOG_CHANCE = -40.0  # A probability with a smaller logarithm would underflow later.
_TINY_WEIGHT = 1e-14  # A smaller weight is taken as zero, as its products would underflow.
_HUGE = 2e37  # It stands for an infinite log-density, and differences of it are still finite.


class _OutcomeLevels(NamedTuple):
    """The values that stand for one outcome, at each arm."""

    values: np.ndarray  # (levels, arms, ...)
    # It broadcasts to that. The share of the simulations that a value stands for.
    shares: np.ndarray
    listed: np.ndarray  # (arms, ...) Whether an element's values are simply all that it can take.


@cache
def _bins(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantile that stands for each of ``count`` bins, and the bin's probability.

    The bins are evenly wide for a normal distribution, and each is represented by its mean.
    """
    reach = _REACH + count / _LEVELS_PER_SD
    edges = np.concatenate([[0.0], ndtr(np.linspace(-reach, reach, count - 1)), [1.0]])
    shares = np.diff(edges)
    # Between a and b, a standard normal has the mean (φ(a) - φ(b)) / (Φ(b) - Φ(a)).
    means = -np.diff(np.exp(-0.5 * ndtri(edges) ** 2)) / shares / np.sqrt(2 * np.pi)
    return ndtr(means), shares


def _quantiles(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` values for each element of the sorted simulations ``y``, and their shares.

    An *atom* is a value that many simulations share. The commonest of those at the median and at
    the two ends gets one level, and the other simulations get the rest.
    """
    shape = -1, *[1] * (y.ndim - 1)
    candidates = y[[0, len(y) // 2, -1]]
    counts = (y == candidates[:, None]).sum(axis=1)
    if counts.max() < _ATOM * len(y):
        places, shares = _bins(count)
        return y[(places * len(y)).astype(int)], shares.reshape(shape)
    atom, ties = np.choose(counts.argmax(axis=0), candidates), counts.max(axis=0)
    places, shares = (x.reshape(shape) for x in _bins(count - 1))
    ranks = (places * (len(y) - ties)).astype(int)
    ranks += ties * (ranks >= (y < atom).sum(axis=0))  # Step over the atom's own simulations.
    others = np.take_along_axis(y, np.minimum(ranks, len(y) - 1), axis=0)
    return np.vstack([[atom], others]), np.vstack([[ties], shares * (len(y) - ties)]) / len(y)


def _can_list(y: np.ndarray, outcome: Distribution, count: int) -> np.ndarray:
    """Say for each element whether ``count`` levels hold all its values, with a margin."""
    return outcome.discrete & (np.ptp(y, axis=0) < count - 2)


def _levels(y: np.ndarray, outcome: Distribution, count: int) -> _OutcomeLevels:
    """Choose the levels of each element of the simulated ``y``."""
    if isinstance(outcome.op, pm.Categorical) and (size := outcome.category_count()) <= LEVELS:
        every = np.add.outer(np.arange(size), np.zeros(y.shape[1:]))
        return _OutcomeLevels(every, np.ones(1), np.ones(y.shape[1:], bool))
    y = np.sort(y, axis=0)
    listed = _can_list(y[[0, -1]], outcome, count)
    # A list of whole numbers begins one below the least that was simulated, unless that is zero.
    every = np.add.outer(np.arange(count), np.where(y[0] == 0, 0, y[0] - 1))
    if listed.all():
        return _OutcomeLevels(every[: int((y[-1] - every[0]).max()) + 2], np.ones(1), listed)
    values, shares = _quantiles(y, count)
    return _OutcomeLevels(np.where(listed, every, values), shares, listed)


def _batches_needed(y: np.ndarray, outcome: Distribution, count: int) -> int:
    """Say how many batches like ``y`` it takes to see enough of an outcome's rare values."""
    others = (y != y[:3, None]).sum(axis=1).min(axis=0)  # A common value is among the first few.
    # A mixed or censored outcome may have a rare part far from all that was simulated.
    is_known = outcome.is_plain & (_can_list(y, outcome, count) | (others == 0))
    fewest = max(int(others.min(where=~is_known, initial=len(y))), 1)
    return math.ceil(_RARE * count / fewest)


def _calibrated(s: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Correct the simulated shares s, given r = p(level | draw) / p(level) at some draws.

    Exact shares would make the total probability, s @ r, the same under every draw. With C the
    covariance of r, the shares t that minimise t @ C @ t + ridge Σ (t - s)² / s are proportional
    to (C + ridge / s)⁻¹ 1. Each round goes as far towards them as keeps every share positive.
    The axes are (elements, levels, draws), with one draw for s.
    """
    r = (r - r.mean(axis=2, keepdims=True)).astype(float)
    c, eye = r @ r.mT / r.shape[2], np.eye(r.shape[1])
    strength = (c * eye * s).sum(axis=(1, 2), keepdims=True)
    ridge = _RIDGE * strength**2 + 1e-11  # Below that, C is rounding error.
    for _ in range(_ROUNDS):
        t = np.linalg.solve(c + ridge / s * eye, np.ones_like(s))
        change = t / t.sum(axis=1, keepdims=True) / s - 1
        s = s * (1 + change / np.maximum(1, -change.min(axis=1, keepdims=True) / _CUT))
    return s


def _exp_below_top(logs: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(logs - top) and top, the maximum along an axis."""
    gaps = logs - (top := logs.max(axis=axis, keepdims=True))
    return np.exp(np.maximum(gaps, _LEAST_LOG_CHANCE, out=gaps), out=gaps), top


def _log_widths(logs: np.ndarray, levels: _OutcomeLevels) -> np.ndarray:
    """Return the log of share / p(level), which turns a level's density into its probability.

    ``logs`` holds log p(level | draw), as (levels, elements, draws). A listed value is a
    probability already, so it gets 0.
    """
    ratios, top = _exp_below_top(logs, 2)
    mean, listed = ratios.mean(axis=2, keepdims=True), levels.listed.reshape(-1, 1)
    shares = np.broadcast_to(levels.shares, (len(logs), *levels.listed.shape)).reshape(top.shape)
    r = ratios[..., :_CALIBRATING] / mean
    shares = _calibrated(shares.swapaxes(0, 1) + 1e-30, r.swapaxes(0, 1)).swapaxes(0, 1)
    return np.where(listed | (top <= -_HUGE / 2), 0.0, np.log(shares / mean) - top).astype("f")


class _LevelProbabilities(NamedTuple):
    """The table of p(level | draw) for one outcome.

    It is large and is read at every decision, so it is held in single precision, less its mean.
    """

    mean: np.ndarray  # (levels, arms, elements) The unweighted mean over the draws.
    deviations: np.ndarray  # (levels × arms × elements, draws) The table less that mean.

    @classmethod
    def of(cls, log_density: np.ndarray, levels: _OutcomeLevels) -> "_LevelProbabilities":
        """Build the table from the levels' log-densities, (draws, levels, arms, ...)."""
        draws, count, arms = log_density.shape[:3]
        with np.errstate(over="ignore"):
            logs = log_density.reshape(draws, -1).astype("f").T.copy().reshape(count, -1, draws)
        if not np.isfinite(logs).all():
            logs = np.fmin(np.fmax(logs, -_HUGE), _HUGE)
        if not levels.listed.all():
            logs += _log_widths(logs, levels)
        table = _exp_below_top(logs, 0)[0]
        table /= table.sum(axis=0)
        table -= (mean := table.mean(axis=2, keepdims=True))
        return cls(mean.reshape(count, arms, -1).astype(float), table.reshape(-1, draws))

    def shifts(self, weighted: np.ndarray) -> np.ndarray:
        """Return √p(level) E[z | level], as (arms, elements, levels, columns of z).

        ``weighted`` is [1, z] times the weights, with a row for each draw. The weights add up to 1
        and z has mean 0, so the table's mean adds to p(level) alone.
        """
        sums = (self.deviations @ weighted).reshape(*self.mean.shape, -1)
        chance = np.maximum(self.mean + sums[..., 0], _LEAST_CHANCE * self.mean)
        return np.moveaxis(sums[..., 1:] / np.sqrt(chance)[..., None], 0, -2)


def _strongest(shifts: np.ndarray, kept: int, most: float) -> np.ndarray:
    """Return the rows of evidence for the ``kept`` largest eigenvalues of C = shiftsᵀ shifts.

    No direction loses a greater share of its variance than ``most``. The eigenvalues come from the
    smaller of shiftsᵀ shifts and shifts shiftsᵀ.
    """
    is_tall = shifts.shape[-2] >= shifts.shape[-1]
    shares, vectors = np.linalg.eigh(shifts.mT @ shifts if is_tall else shifts @ shifts.mT)
    shares, rows = np.maximum(shares[..., -kept:, None], TINY), vectors[..., -kept:].mT
    gains = odds(np.minimum(shares, most))
    return rows * np.sqrt(gains) if is_tall else (rows * np.sqrt(gains / shares)) @ shifts


def _weighted_columns(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return [1, z] times the weights, in single precision."""
    columns = np.empty((len(z), 1 + z.shape[1]), "f")
    columns[:, 0], columns[:, 1:] = 1.0, z
    columns *= np.where(weights < _TINY_WEIGHT, 0.0, weights).astype("f")[:, None]
    return columns


def _regressed_columns(weights: np.ndarray, z: np.ndarray, main: np.ndarray) -> np.ndarray:
    """Return A such that g @ A estimates E[g [1, z]] from a subsample of the draws.

    Over all draws, X = [1, z @ main.T] has E[Xᵀ [1, z]] = M = diag(1, main). So the part of g that
    a regression on X explains needs no estimate, and only the remainder meets the subsample's
    noise: A = W [1, z] + W X (Xᵀ W X + ridge)⁻¹ (M - Xᵀ W [1, z]).
    """
    a = _weighted_columns(weights / weights.sum(), z)
    m = block_diag(1.0, main).astype("f")
    x = np.column_stack([np.ones(len(z)), z @ m[1:, 1:].T]).astype("f")
    weighted = a @ m.T  # W X
    gram = x.T @ weighted + _SUBSAMPLE_RIDGE * np.eye(len(m), dtype="f")
    a += weighted @ (np.linalg.inv(gram) @ (m - x.T @ a))
    return a


def _scalar_levels(
    simulate: Callable[[int], list[np.ndarray]], outcomes: list[Distribution], count: int, most: int
) -> list[_OutcomeLevels]:
    """Choose ``count`` levels for each outcome. Rare values get up to ``most`` simulations."""
    batches = [simulate(size := _SIMULATED * count)]
    wanted = max(_batches_needed(y, x, count) for y, x in zip(batches[0], outcomes))
    batches += [simulate(size) for _ in range(1, min(wanted, most // size))]
    return [_levels(np.concatenate(ys), x, count) for ys, x in zip(zip(*batches), outcomes)]


class Channel:
    """The probabilities of each pull's outcomes at one context, under a fixed set of draws."""

    def __init__(
        self,
        density: Density,
        rewards: ExpectedReward,
        points: np.ndarray,
        thetas: Sequence[np.ndarray],
        context: Context,
    ) -> None:
        problem, rng = rewards.problem, np.random.default_rng(0)
        self._arms = problem.arms
        outcomes = [x.whole for x in problem.outcomes]
        order = rng.permutation(len(points))
        budget = _BUDGET // problem.arms.count

        def simulate(size: int) -> list[np.ndarray]:
            chosen = np.resize(order, size)
            ys = rewards.simulate([x[chosen] for x in thetas], context, rng)
            return [np.nan_to_num(y) for y in ys]

        count, draws = LEVELS, len(points)
        if context:
            count = min(count, max(budget // draws, _FEWEST_LEVELS))
            draws = max(budget // count, _FEWEST_DRAWS)
        self._subsample = order[:draws] if draws < len(points) else None
        used = points if self._subsample is None else points[self._subsample]
        if problem.chained or any(x.ndim_supp for x in outcomes):
            # Each level is one simulation of all that a pull shows, whose log-densities add up.
            logs = density.elements(used, simulate(_JOINT_LEVELS), problem.values(context))
            logs = [np.asarray(sum(x.reshape(*x.shape[:3], -1).sum(axis=3) for x in logs))]
            even = np.full(1, 1 / _JOINT_LEVELS)
            levels = [_OutcomeLevels(np.empty(0), even, np.zeros(self._arms.count, bool))]
        else:
            levels = _scalar_levels(simulate, outcomes, count, budget * (1 if context else _REUSED))
            logs = density.elements(used, [x.values for x in levels], problem.values(context))
        self._tables = [*map(_LevelProbabilities.of, logs, levels)]

    def evidence(
        self, weights: np.ndarray, columns: Sequence[np.ndarray], main: np.ndarray | None
    ) -> np.ndarray:
        """Return what each pull tells of z, as (arms, rows, columns of z).

        z is the ``columns`` side by side, with a row for each draw. Under the weights it has mean 0
        and covariance I. The orthonormal rows of ``main`` are its directions that matter most; if
        that is None, all do.
        """
        chosen = self._subsample
        z = np.hstack([x if chosen is None else x[chosen] for x in columns], dtype="f")
        if chosen is None:
            weighted, most = _weighted_columns(weights, z), 1.0
        else:
            main = np.eye(z.shape[1]) if main is None else main
            weighted, most = _regressed_columns(weights[chosen], z, main), _SUBSAMPLE_SHARE
        parts = []
        for table in self._tables:
            rows = _ROWS if len(table.mean) < _JOINT_LEVELS else _JOINT_ROWS
            parts.append(_strongest(table.shifts(weighted), rows, most))
        arms = self._arms
        if len(parts) == parts[0].shape[1] == 1 and not arms.shown:  # They are orthogonal already.
            return parts[0][:, 0]
        joined = [x.reshape(arms.count, -1, z.shape[1]) for x in parts]
        return with_reveals(np.concatenate(joined, axis=1), arms)
