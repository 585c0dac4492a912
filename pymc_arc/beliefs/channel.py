"""Estimate what a pull tells of the unknowns, from weighted draws of them.

Each outcome is reduced to a few representative values. Under each draw these have known
probabilities, so the posterior after seeing any of them is a reweighting, and the covariance of
the change in f is a finite sum. No statistic of the outcome has to be chosen, which keeps the
estimate sound under heavy tails and for rewards that depend on a scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.reward_dynamics import odds, with_reveals
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward

_LEVELS = 20  # Representative values of a scalar outcome.
_JOINT_LEVELS = 128  # Of an outcome that cannot be split into scalars.
_SIMULATED = 4096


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
        problem, self._arms = density.problem, density.problem.arms
        chosen = np.arange(_SIMULATED) * len(points) // _SIMULATED
        ys = rewards.simulate([x[chosen] for x in thetas], context, np.random.default_rng(0))
        joint = problem.chained or any(x.whole.ndim_supp for x in problem.outcomes)
        if joint:
            nodes = [np.nan_to_num(y[:: _SIMULATED // _JOINT_LEVELS]) for y in ys]
        else:
            found = [_representatives(y, x.whole.discrete) for y, x in zip(ys, problem.outcomes)]
            nodes = [each[0] for each in found]
        logs = density.elements(points, nodes, context)
        if joint:
            total = sum(x.reshape(*x.shape[:3], -1).sum(axis=3, keepdims=True) for x in logs)
            self._tables = [_Table.of(np.asarray(total), np.ones(1), np.zeros(1, bool))]
        else:
            self._tables = [_Table.of(x, *each[1:]) for x, each in zip(logs, found)]

    def evidence(self, weights: np.ndarray, z: np.ndarray, leading: int) -> np.ndarray:
        """Return what each pull tells of ``z``, as (arms, rows, columns of z).

        ``z`` has a row per draw and is white under the weights. Its first ``leading`` columns
        span the arms' rewards at this context.
        """
        parts = [
            _strongest(x.moves(weights, z), 3 if len(x.mean) < _JOINT_LEVELS else 16)
            for x in self._tables
        ]
        arms = self._arms
        if len(parts) == parts[0].shape[1] == 1 and not arms.shown:  # They are orthogonal already.
            return parts[0][:, 0]
        joined = [x.reshape(arms.count, -1, z.shape[1]) for x in parts]
        return with_reveals(np.concatenate(joined, axis=1), arms)
