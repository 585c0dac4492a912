"""Estimate f and the dynamics from weighted draws of the unknowns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_arc import limits
from pymc_arc.beliefs.channel import Channel
from pymc_arc.beliefs.reward_dynamics import Coupled, orthogonal
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior, Overlap
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import ExpectedReward

_LEVELS = 20  # A channel holds about so many numbers for each draw and arm.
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

    def evidence(self, context: Context, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What each pull tells of ``z``, which has a row per draw and is standardised."""
        channel = self._channel_memo.get(
            context,
            lambda: Channel(self._density, self._rewards, self.points, self.thetas, context),
        )
        return channel.evidence(weights, z, z.shape[1])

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
