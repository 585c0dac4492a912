"""Estimate what a pull tells of the unknowns, from weighted draws of them.

Each outcome is reduced to a few representative values, its levels. Under each draw these have known
probabilities, so the posterior after seeing any of them is a reweighting, and the covariance of
the change in f is a finite sum. No statistic of the outcome has to be chosen, which keeps the
estimate sound under heavy tails and for rewards that depend on a scale.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.reward_dynamics import odds, with_reveals
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward

LEVELS = 20  # The levels of a scalar outcome.
_JOINT_LEVELS = 128  # The levels of an outcome that cannot be split into scalars.
# With contexts a table may serve just one decision, so draws times arms times levels is bounded:
# first by fewer levels, and then by fewer draws. It then costs a few times what the rewards do.
_BUDGET, _FEWEST_LEVELS, _FEWEST_DRAWS = 140_000, 8, 500
_REUSED = 8  # A table that serves every decision may take so many budgets of simulations.
_SIMULATED = 48  # Simulations for each level, which puts a few beyond the outermost bin's edge.
_RARE = 20  # For each level, so many simulations should differ from the most common value.
_ATOM = 0.05  # A value with this share gets a level of its own. It is an average level's share.
_CALIBRATING = 128  # So many draws correct the shares. Each gives an exact equation.
# The correction's ridge, its rounds, and the most of a share that one round takes away. With these,
# the noise in a premium was under 1% for hurdle, censored, heavy-tailed and Gaussian outcomes.
_RIDGE, _ROUNDS, _CUT = 0.05, 3, 0.8
_SUBSAMPLE_RIDGE = 0.25  # It halves the error where a subsample misses the rewards' far tails.
_SUBSAMPLE_SHARE = 0.97  # Noise must not make a pull seem to tell more than 8 levels can.
_TINY = -40.0  # Probabilities below exp(_TINY) would underflow later in single precision.


class _Levels(NamedTuple):
    """Values that stand for an outcome. Each array ends in the axes (arms, ...)."""

    values: np.ndarray  # (levels, arms, ...)
    shares: np.ndarray  # The share of the simulations that each value stands for.
    listed: np.ndarray  # Whether an element's values are simply all that there are.


@cache
def _bins(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantile that stands for each of ``count`` bins, and the bin's probability.

    The bins are evenly wide for a normal distribution, and each is represented by its mean.
    """
    reach = 2 + count / 30  # Less loses a skewed reward's tail, and more is too coarse.
    edges = np.concatenate([[0.0], ndtr(np.linspace(-reach, reach, count - 1)), [1.0]])
    shares = np.diff(edges)
    return ndtr(-np.diff(np.exp(-0.5 * ndtri(edges) ** 2)) / shares / np.sqrt(2 * np.pi)), shares


def _quantiles(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` values for each element of the sorted ``y``, and their shares.

    An atom at the median or at either end gets one level, and the rest get the others.
    """
    shape, candidates = (-1, *[1] * (y.ndim - 1)), y[[0, len(y) // 2, -1]]
    counts = (y == candidates[:, None]).sum(axis=1)
    if counts.max() < _ATOM * len(y):
        places, shares = _bins(count)
        return y[(places * len(y)).astype(int)], shares.reshape(shape)
    atom, ties = np.choose(counts.argmax(axis=0), candidates), counts.max(axis=0)
    places, shares = (x.reshape(shape) for x in _bins(count - 1))
    ranks = (places * (len(y) - ties)).astype(int)
    ranks += ties * (ranks >= (y < atom).sum(axis=0))
    others = np.take_along_axis(y, np.minimum(ranks, len(y) - 1), axis=0)
    return np.vstack([[atom], others]), np.vstack([[ties], shares * (len(y) - ties)]) / len(y)


def _can_list(y: np.ndarray, outcome: Distribution, count: int) -> np.ndarray:
    """Say for each element whether ``count`` levels hold all its values, with a margin."""
    return outcome.discrete & (np.ptp(y, axis=0) < count - 2)


def _levels(y: np.ndarray, outcome: Distribution, count: int) -> _Levels:
    """Choose the levels of each element of the simulated ``y``."""
    if isinstance(outcome.op, pm.Categorical) and (size := outcome.category_count()) <= LEVELS:
        every = np.add.outer(np.arange(size), np.zeros(y.shape[1:]))
        return _Levels(every, np.ones(1), np.ones(y.shape[1:], bool))
    y = np.sort(y, axis=0)
    listed = _can_list(y[[0, -1]], outcome, count)
    every = np.add.outer(np.arange(count), np.where(y[0] == 0, 0, y[0] - 1))
    if listed.all():
        return _Levels(every[: int((y[-1] - every[0]).max()) + 2], np.ones(1), listed)
    values, shares = _quantiles(y, count)
    return _Levels(np.where(listed, every, values), shares, listed)


def _batches(y: np.ndarray, outcome: Distribution, count: int) -> int:
    """Say how many batches like ``y`` it takes to see enough of an outcome's rare values."""
    others = (y != y[:3, None]).sum(axis=1).min(axis=0)  # A common value is among the first few.
    # A mixed or censored outcome may have a rare part far from all that was simulated.
    is_known = outcome.is_plain & (_can_list(y, outcome, count) | (others == 0))
    return -(-_RARE * count // max(int(others.min(where=~is_known, initial=len(y))), 1))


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
    found = logs - (top := logs.max(axis=axis, keepdims=True))
    return np.exp(np.maximum(found, _TINY, out=found), out=found), top


def _log_widths(logs: np.ndarray, levels: _Levels) -> np.ndarray:
    """Return the log of share / p(level), which turns a level's density into its probability."""
    ratios, top = _exp_below_top(logs, 2)
    mean, listed = ratios.mean(axis=2, keepdims=True), levels.listed.reshape(-1, 1)
    shares = np.broadcast_to(levels.shares, (len(logs), *levels.listed.shape)).reshape(top.shape)
    r = ratios[..., :_CALIBRATING] / mean
    shares = _calibrated(shares.swapaxes(0, 1) + 1e-30, r.swapaxes(0, 1)).swapaxes(0, 1)
    return np.where(listed | (top <= -1e37), 0.0, np.log(shares / mean) - top).astype("f")


class _Table(NamedTuple):
    """Under each draw, the probabilities of one outcome's levels.

    It is large and is read at every decision, so it is held in single precision, less its mean.
    """

    mean: np.ndarray  # (levels, arms, elements)
    rest: np.ndarray  # (the same flattened, draws)

    @classmethod
    def of(cls, log_density: np.ndarray, levels: _Levels) -> "_Table":
        draws, count, arms = log_density.shape[:3]
        with np.errstate(over="ignore"):
            logs = log_density.reshape(draws, -1).astype("f").T.copy().reshape(count, -1, draws)
        if not np.isfinite(logs).all():
            logs = np.fmin(np.fmax(logs, -2e37), 2e37)
        if not levels.listed.all():
            logs += _log_widths(logs, levels)
        table = _exp_below_top(logs, 0)[0]
        table /= table.sum(axis=0)
        table -= (mean := table.mean(axis=2, keepdims=True))
        return cls(mean.reshape(count, arms, -1).astype(float), table.reshape(-1, draws))

    def moves(self, weighted: np.ndarray) -> np.ndarray:
        """Return the mean of z given each level, times the root of the level's probability.

        ``weighted`` is [1, z] times the weights.
        """
        sums = (self.rest @ weighted).reshape(*self.mean.shape, -1)
        chance = np.maximum(self.mean + sums[..., 0], 1e-4 * self.mean)
        return np.moveaxis(sums[..., 1:] / np.sqrt(chance)[..., None], 0, -2)


def _strongest(moves: np.ndarray, kept: int, most: float) -> np.ndarray:
    """Return evidence from the directions in which the moves remove most of the variance.

    No direction loses a greater share than ``most``.
    """
    is_tall = moves.shape[-2] >= moves.shape[-1]
    shares, vectors = np.linalg.eigh(moves.mT @ moves if is_tall else moves @ moves.mT)
    shares, rows = np.maximum(shares[..., -kept:, None], 1e-300), vectors[..., -kept:].mT
    gains = odds(np.minimum(shares, most))
    return rows * np.sqrt(gains) if is_tall else (rows * np.sqrt(gains / shares)) @ moves


def _weighted(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return [1, z] times the weights, in single precision."""
    found = np.empty((len(z), 1 + z.shape[1]), "f")
    found[:, 0], found[:, 1:] = 1.0, z
    found *= np.where(weights < 1e-14, 0.0, weights).astype("f")[:, None]
    return found


def _regressed(weights: np.ndarray, z: np.ndarray, main: np.ndarray) -> np.ndarray:
    """Return A such that g @ A estimates E[g [1, z]] from a subsample of the draws.

    Over all draws, X = [1, z @ main.T] has E[Xᵀ [1, z]] = M = diag(1, main). So the part of g that
    a regression on X explains needs no estimate, and only the remainder meets the subsample's
    noise: A = W [1, z] + W X (Xᵀ W X + ridge)⁻¹ (M - Xᵀ W [1, z]).
    """
    a = _weighted(weights / weights.sum(), z)
    m = block_diag(1.0, main).astype("f")
    x, weighted = np.column_stack([np.ones(len(z)), z @ m[1:, 1:].T]).astype("f"), a @ m.T
    gram = x.T @ weighted + _SUBSAMPLE_RIDGE * np.eye(len(m), dtype="f")
    a += weighted @ (np.linalg.inv(gram) @ (m - x.T @ a))
    return a


def _scalar_levels(
    simulate: Callable[[int], list[np.ndarray]], outcomes: list[Distribution], count: int, most: int
) -> list[_Levels]:
    """Choose ``count`` levels for each outcome. Rare values get up to ``most`` simulations."""
    batches = [simulate(size := _SIMULATED * count)]
    wanted = max(_batches(y, x, count) for y, x in zip(batches[0], outcomes))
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
        self._arms, outcomes = problem.arms, [x.whole for x in problem.outcomes]
        order, budget = rng.permutation(len(points)), _BUDGET // problem.arms.count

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
            logs = density.elements(used, simulate(_JOINT_LEVELS), problem.values(context))
            logs = [np.asarray(sum(x.reshape(*x.shape[:3], -1).sum(axis=3) for x in logs))]
            even = np.full(1, 1 / _JOINT_LEVELS)
            levels = [_Levels(np.empty(0), even, np.zeros(self._arms.count, bool))]
        else:
            levels = _scalar_levels(simulate, outcomes, count, budget * (1 if context else _REUSED))
            logs = density.elements(used, [x.values for x in levels], problem.values(context))
        self._tables = [*map(_Table.of, logs, levels)]

    def evidence(
        self, weights: np.ndarray, columns: Sequence[np.ndarray], main: np.ndarray | None
    ) -> np.ndarray:
        """Return what each pull tells of ``z``, as (arms, rows, columns of z).

        z is the ``columns`` side by side. It has a row per draw, and is white under the weights.
        The orthonormal rows of ``main`` are its directions that matter most; by default, all do.
        """
        chosen = self._subsample
        z = np.hstack([x if chosen is None else x[chosen] for x in columns], dtype="f")
        if chosen is None:
            weighted, most = _weighted(weights, z), 1.0
        else:
            main = np.eye(z.shape[1]) if main is None else main
            weighted, most = _regressed(weights[chosen], z, main), _SUBSAMPLE_SHARE
        parts = [
            _strongest(x.moves(weighted), 3 if len(x.mean) < _JOINT_LEVELS else 16, most)
            for x in self._tables
        ]
        arms = self._arms
        if len(parts) == parts[0].shape[1] == 1 and not arms.shown:  # They are orthogonal already.
            return parts[0][:, 0]
        joined = [x.reshape(arms.count, -1, z.shape[1]) for x in parts]
        return with_reveals(np.concatenate(joined, axis=1), arms)
