"""Estimate f and the dynamics from weighted draws of the unknowns.

Each outcome is reduced to a few representative values. Under each draw these have known
probabilities, so the posterior after seeing any of them is a reweighting, and the covariance of
the change in f is a finite sum. No statistic of the outcome has to be chosen, which keeps the
estimate sound under heavy tails and for rewards that depend on a scale.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from pymc_arc import limits
from pymc_arc.beliefs.reward_dynamics import Coupled, odds, orthogonal, with_reveals
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior, Overlap
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward

_LEVELS = 20  # Representative values of a scalar outcome.
_JOINT_LEVELS = 128  # Of an outcome that cannot be split into scalars.
_SIMULATED = 4096
_KEPT = 20_000_000  # How many numbers of each kind a cloud keeps for contexts that may recur.


def uniform_nodes(count: int, size: int) -> np.ndarray:
    """Evenly spread points of the unit cube, the same on every call."""
    if size > 1000:
        return qmc.LatinHypercube(size, rng=0).random(count)
    points = qmc.Sobol(size, rng=0).random_base2(int(np.ceil(np.log2(count))))
    return (points.argsort(axis=0).argsort(axis=0)[:count] + 0.5) / len(points)


def normal_nodes(count: int, size: int) -> np.ndarray:
    """Points whose mean, covariance and odd moments are exactly a standard normal's."""
    half = ndtri(uniform_nodes(2 ** int(np.ceil(np.log2(max(count, 8 * size) / 2))), size))
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.concatenate([half, -half])


def _representatives(y: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values that stand for each element of the simulated ``y``, the share of the simulations
    that each stands for, and whether they are simply all the values there are.
    """
    y = np.sort(np.nan_to_num(y), axis=0)
    edges = np.concatenate([[0.0], ndtr(np.linspace(-2.7, 2.7, _LEVELS - 1)), [1.0]])
    # Each bin is represented where a normal distribution would have the bin's mean.
    middles = ndtr(-np.diff(np.exp(-0.5 * ndtri(edges) ** 2)) / np.diff(edges) / np.sqrt(2 * np.pi))
    shape = (_LEVELS, *[1] * (y.ndim - 1))
    nodes, shares = y[(middles * len(y)).astype(int)], np.diff(edges).reshape(shape)
    listed = discrete & (y[-1] - y[0] < _LEVELS - 2)
    every = np.where(y[0] == 0, 0, y[0] - 1) + np.arange(_LEVELS).reshape(shape)
    if discrete and listed.all():
        count = int((y[-1] - every[0]).max()) + 2
        return every[:count], shares[:count], listed
    return np.where(listed, every, nodes), shares, listed


class _Table(NamedTuple):
    """Under each draw, the probabilities of one outcome's representative values.

    It is large and is read at every decision, so it is held in single precision, less its mean.
    """

    mean: np.ndarray  # (values, arms, elements)
    rest: np.ndarray  # (draws, the same flattened)

    @classmethod
    def of(cls, log_density: np.ndarray, shares: np.ndarray, listed: np.ndarray) -> "_Table":
        table = np.fmin(np.fmax(log_density, -1e300), 1e300)
        top = table.max(axis=0)
        if not listed.all():
            predictive = top + np.log(np.exp(np.clip(table - top, -600, 0)).mean(axis=0))
            table += np.where(listed | (top <= -1e300), 0.0, np.log(shares) - predictive)
        table -= table.max(axis=1, keepdims=True)
        np.exp(np.fmax(table, -45, out=table), out=table)  # Less would underflow later.
        table /= table.sum(axis=1, keepdims=True)
        table -= (mean := table.mean(axis=0))
        return cls(mean.reshape(*mean.shape[:2], -1), table.reshape(len(table), -1).astype("f"))

    def moves(self, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mean of z given each value, times the root of its probability."""
        weighted = np.column_stack([weights, weights[:, None] * z])
        weighted[weights < 1e-14] = 0.0
        sums = (weighted.T.astype("f") @ self.rest).T.reshape(*self.mean.shape, -1)
        chance = np.maximum(self.mean + sums[..., 0], 1e-4 * self.mean)
        return np.moveaxis(sums[..., 1:] / np.sqrt(chance)[..., None], 0, -2)


def _strongest(moves: np.ndarray, kept: int) -> np.ndarray:
    """Evidence, from the directions in which the moves remove most of the variance."""
    is_tall = moves.shape[-2] >= moves.shape[-1]
    shares, vectors = np.linalg.eigh(moves.mT @ moves if is_tall else moves @ moves.mT)
    shares, rows = np.maximum(shares[..., -kept:, None], 1e-300), vectors[..., -kept:].mT
    return (
        rows * np.sqrt(odds(shares)) if is_tall else rows @ moves * np.sqrt(odds(shares) / shares)
    )


class Cloud:
    """A fixed set of draws, with what has been computed from it. Weights come with each call."""

    def __init__(self, density: Density, rewards: ExpectedReward, points: np.ndarray) -> None:
        limits.require(density.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")
        self.points, self._density, self._rewards = points, density, rewards
        size = len(points) * density.problem.arms.count
        self._reward_memo = Memo(int(np.clip(_KEPT // size, 2, 64)))
        self._channel_memo = Memo(int(np.clip(_KEPT // (size * _LEVELS), 1, 32)))

    @cached_property
    def thetas(self) -> list[np.ndarray]:
        return self._density.constrain(self.points)

    def rewards(self, context: Context) -> np.ndarray:
        return self._reward_memo.get(context, lambda: self._rewards(self.thetas, context))

    def _channel(self, context: Context) -> list[_Table]:
        problem, count = self._density.problem, len(self.points)
        chosen = np.arange(_SIMULATED) * count // _SIMULATED
        ys = self._rewards.simulate(
            [x[chosen] for x in self.thetas], context, np.random.default_rng(0)
        )
        joint = problem.chained or any(x.whole.ndim_supp for x in problem.outcomes)
        if joint:
            nodes = [np.nan_to_num(y[:: _SIMULATED // _JOINT_LEVELS]) for y in ys]
        else:
            found = [_representatives(y, x.whole.discrete) for y, x in zip(ys, problem.outcomes)]
            nodes = [each[0] for each in found]
        logs = self._density.elements(self.points, nodes, context)
        if joint:
            total = sum(x.reshape(*x.shape[:3], -1).sum(axis=3, keepdims=True) for x in logs)
            return [_Table.of(np.asarray(total), np.ones(1), np.zeros(1, bool))]
        return [_Table.of(x, *each[1:]) for x, each in zip(logs, found)]

    def evidence(self, context: Context, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What each pull tells of ``z``, which has a row per draw and is standardised."""
        tables = self._channel_memo.get(context, lambda: self._channel(context))
        parts = [
            _strongest(x.moves(weights, z), 3 if len(x.mean) < _JOINT_LEVELS else 16)
            for x in tables
        ]
        arms = self._density.problem.arms
        if len(parts) == parts[0].shape[1] == 1 and not arms.shown:  # They are orthogonal already.
            return parts[0][:, 0]
        joined = [x.reshape(arms.count, -1, z.shape[1]) for x in parts]
        return with_reveals(np.concatenate(joined, axis=1), arms)

    def dynamics(
        self,
        weights: np.ndarray,
        contexts: Sequence[Context],
        pulled: int,
        prior: GaussianPrior | None = None,
        power: float = 1.0,
    ) -> list[Coupled]:
        """With a ``prior``, as they would be to first order with its density to that power."""
        rewards = np.concatenate([self.rewards(context) for context in contexts], axis=1)
        z, (mean, loadings) = _whiten(rewards, weights)
        evidence = [self.evidence(context, weights, z) for context in contexts[:pulled]]
        if prior is not None:
            shift, root = self._widened(z, weights, prior, power)
            mean, loadings = mean + loadings @ shift, loadings @ root
            evidence = [orthogonal(x @ root) for x in evidence]
        evidence += evidence[:1] * (len(contexts) - pulled)
        parts = zip(np.split(mean, len(contexts)), np.split(loadings, len(contexts)), evidence)
        return [Coupled(*part) for part in parts]

    def _widened(
        self, z: np.ndarray, weights: np.ndarray, prior: GaussianPrior, power: float
    ) -> Rooted:
        """The law of z, through its regression on the unknowns. No new draw is evaluated, as a
        model may overflow far outside its prior.
        """
        standard, gaussian = _whiten(self.points, weights)
        overlap = Overlap(gaussian, prior, exact=False)
        slopes = (weights[:, None] * z).T @ standard @ overlap.axes
        mean, variance = overlap.in_axes(power)
        covariance = np.eye(len(slopes)) + (slopes * (variance - 1)) @ slopes.T
        return Rooted(slopes @ mean, np.linalg.cholesky(covariance))

    def gaussian(self, weights: np.ndarray) -> Rooted:
        """The one with the draws' mean and covariance."""
        return _whiten(self.points, weights)[1]


def _whiten(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Rooted]:
    """Uncorrelated z of unit variance, such that ``values = m + z @ root.T``."""
    centred = values - (m := weights @ values)
    sd = np.sqrt(weights @ np.square(centred))
    sd[sd <= 1e-13 * np.abs(m)] = 0.0
    scaled = centred / np.where(sd > 0, sd, np.inf)
    variances, vectors = np.linalg.eigh(scaled.T @ (weights[:, None] * scaled))
    kept = variances > 1e-10
    if not kept.any():
        return np.zeros((len(centred), 1)), Rooted(m, np.zeros((len(sd), 1)))
    roots, vectors = np.sqrt(variances[kept]), vectors[:, kept]
    root = np.ascontiguousarray(sd[:, None] * vectors * roots)
    return scaled @ (vectors / roots), Rooted(m, root)
