"""Estimate f and the dynamics from weighted draws of the unknowns, which are called a *cloud*.

Policies take the rewards as ``mean + loadings @ z`` for a standard normal z. Here z is made of
functions of the unknowns, whitened over the draws. The rewards are among those functions, so they
are linear in z however they depend on the unknowns. ``channel.py`` gives what a pull tells of z.

With no context, z is just the whitened rewards. With contexts it has three parts, in this order:
the unknowns, what the later contexts' rewards have beyond those, and what the present context's
rewards have beyond both.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_arc import limits
from pymc_arc.beliefs.channel import LEVELS, Channel
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior, Overlap
from pymc_arc.floats import TINY
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, as_contexts
from pymc_arc.model.reward import ExpectedReward

# The constants are round numbers that were not tuned. They trade memory and time against accuracy.
_CACHED_NUMBERS = 20_000_000  # A cloud keeps so many rewards, and as many entries of channels.
_CACHED_REWARDS, _CACHED_CHANNELS = 64, 32  # It keeps them for at most so many contexts.
# With contexts, z spans the unknowns or else random mixtures of them: at most so many, and at most
# one for so many draws.
_MOST_SPANNED, _DRAWS_PER_SPANNED = 256, 4
# z drops a direction whose standardised variance is below this: when it spans values, and when it
# spans what a regression leaves of them.
_EXACT, _SLIGHT = 1e-10, 1e-6
_MAIN = 0.1  # A direction of the rewards is a main one if it has this share of the largest sd.
_MOST_SOBOL = 1000  # In more dimensions than this, a Latin hypercube stands in for Sobol points.
_NODES_EACH = 8  # There are at least so many normal nodes for each dimension.


def uniform_nodes(count: int, size: int) -> np.ndarray:
    """Return evenly spread points of the unit cube, (count, size), the same on every call."""
    if size > _MOST_SOBOL:
        return qmc.LatinHypercube(size, rng=0).random(count)
    points = qmc.Sobol(size, rng=0).random_base2(int(np.ceil(np.log2(count))))
    return (points.argsort(axis=0).argsort(axis=0)[:count] + 0.5) / len(points)


def normal_nodes(count: int, size: int) -> np.ndarray:
    """Return points whose mean, covariance and odd moments are exactly a standard normal's.

    They are rows, and their number is a power of two that is at least ``count``.
    """
    pairs = 2 ** int(np.ceil(np.log2(max(count, _NODES_EACH * size) / 2)))
    half = ndtri(uniform_nodes(pairs, size))
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.concatenate([half, -half])


class Cloud:
    """A fixed set of draws, with what has been computed from it.

    Its ``points``, (draws, p), are the unknowns, flat and unconstrained.
    """

    def __init__(self, density: Density, rewards: ExpectedReward, points: np.ndarray) -> None:
        limits.require(rewards.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")
        self.points, self._density, self._rewards = points, density, rewards
        contexts = _CACHED_NUMBERS // (len(points) * rewards.problem.arms.count)
        self._reward_memo = Memo(int(np.clip(contexts, 2, _CACHED_REWARDS)))
        self._channel_memo = Memo(int(np.clip(contexts // LEVELS, 1, _CACHED_CHANNELS)))

    @cached_property
    def thetas(self) -> list[np.ndarray]:
        """The draws of each latent, on its own scale."""
        return self._density.constrain(self.points)

    def rewards(self, context: Context) -> np.ndarray:
        """Return each arm's expected reward under each draw, (draws, K)."""
        return self._reward_memo.get(context, lambda: self._rewards(self.thetas, context))

    def channel(self, context: Context) -> Channel:
        given = self._density, self._rewards, self.points
        return self._channel_memo.get(context, lambda: Channel(*given, self.thetas, context))

    @cached_property
    def mixtures(self) -> np.ndarray | None:
        """Random weights on the unknowns, if those are too many for z to span."""
        count, size = self.points.shape
        if size <= (most := min(_MOST_SPANNED, count // _DRAWS_PER_SPANNED)):
            return None
        weights = np.random.default_rng(0).standard_normal((size, most))
        return weights / (self.points.std(axis=0)[:, None] + 1e-100)

    @property
    def evenly(self) -> "WeightedCloud":
        """These draws with equal weights."""
        return WeightedCloud(self, np.full(len(self.points), 1 / len(self.points)))


class _Basis(NamedTuple):
    """Some values as ``mean + z @ loadings.T``, with z uncorrelated and of unit variance."""

    z: np.ndarray  # (draws, k)
    mean: np.ndarray  # (values,)
    loadings: np.ndarray  # (values, k)
    # (values, k) It takes the values, less their mean, to z. It is empty if z depends on more than
    # these values.
    whiten: np.ndarray = np.empty((0, 0))


class WeightedCloud:
    """A posterior as a cloud, and weights, (draws,), that add up to 1."""

    def __init__(self, cloud: Cloud, weights: np.ndarray) -> None:
        self.cloud, self.weights, self._memo = cloud, weights, Memo(6)

    def evidence(
        self, context: Context, z: Sequence[np.ndarray], main: np.ndarray | None = None
    ) -> np.ndarray:
        """Return what each pull tells of ``z``, whose ``main`` directions are the rewards'."""
        return self.cloud.channel(context).evidence(self.weights, z, main)

    def overlap(self, prior: GaussianPrior) -> Overlap:
        """Return the Gaussian of the draws' mean and covariance, beside its prior."""
        gaussian = Rooted(self._unknowns.mean, self._unknowns.loadings)
        return self._memo.about(prior, lambda: Overlap(gaussian, prior, exact=False))

    def dynamics(
        self, contexts: Contexts, prior: GaussianPrior | None, power: float, diffuses: bool
    ) -> Coupled:
        """Estimate the factors at some contexts.

        With a ``prior``, they are as they would be, to first order, if it were raised to ``power``.
        ``diffuses`` says that the unknowns move under a ``LinearDrift``.
        """
        if contexts is not None:
            return self._over_contexts(as_contexts(contexts), prior, power)
        if diffuses:  # How long learning lasts then depends on what is learnt of each unknown.
            return self._over_contexts([()], prior, power).present()
        z, mean, loadings, _ = self._whitened(self.cloud.rewards(()), _EXACT)
        arms = Coupled(mean, loadings, self.evidence((), [z]))
        return arms if prior is None else _under_law(arms, self._widened(z, prior, power))

    def _over_contexts(
        self, contexts: list[Context], prior: GaussianPrior | None, power: float
    ) -> Coupled:
        """Estimate the factors with a z of three parts, for a pull at the first of the contexts.

        Only the last part of z changes between the decisions of a batch, so the others are cached.
        """
        present, later = contexts[0], tuple(dict.fromkeys(contexts[1:]))
        later = later[:-1] if later[-1:] == (present,) else later  # The list has begun again.
        lasting = self._memo.get(later, lambda: self._lasting_basis(later))
        now = self.beyond(lasting.z, [present])
        count, width = now.loadings.shape
        mean = np.empty((len(contexts), count))
        loadings = np.zeros((len(contexts), count, width))
        for i, context in enumerate(contexts):
            if context == present:
                mean[i], loadings[i] = now.mean, now.loadings
            else:
                first = count * later.index(context)
                rows = slice(first, first + count)
                mean[i] = lasting.mean[rows]
                loadings[i, :, : lasting.z.shape[1]] = lasting.loadings[rows]
        main = _main_directions(now.loadings)
        evidence = self.evidence(present, [lasting.z, now.z], main)
        arms = Coupled(mean, loadings, evidence, *self._about_unknowns(evidence, main))
        if prior is None:
            return arms
        law = self._memo.get((later, power), lambda: self._widened(lasting.z, prior, power))
        return _under_law(arms, law)

    def _about_unknowns(
        self, evidence: np.ndarray, main: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the reach, (p, k), and the information, (K, rows, p), of ``Coupled``.

        With T = [I 0] + Nᵀ C from ``_alignment``, and the spanned unknowns' loadings A and
        whitening W, the reach is A T and the information is evidence Tᵀ Wᵀ.
        """
        spanned = self._spanned
        size = spanned.z.shape[1]
        n, c = _alignment(main, size)
        reach = spanned.loadings @ n.T @ c
        reach[:, :size] += spanned.loadings
        flat = evidence.reshape(-1, evidence.shape[-1])
        information = (flat[:, :size] + flat @ c.T @ n) @ spanned.whiten.T
        return reach, information.reshape(len(evidence), -1, len(reach))

    @cached_property
    def _unknowns(self) -> _Basis:
        return self._whitened(self.cloud.points, _EXACT)

    @cached_property
    def _spanned(self) -> _Basis:
        """The first part of z: the whitened unknowns, or random mixtures if they are too many."""
        points, mixtures = self.cloud.points, self.cloud.mixtures
        if mixtures is None:
            return self._unknowns
        mixed, mean = self._whitened(points @ mixtures, _EXACT), self.weights @ points
        return _Basis(mixed.z, mean, self._slopes(points - mean, mixed.z), mixtures @ mixed.whiten)

    def _slopes(self, centred: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the regression of centred values on z, (values, k), which is their covariance."""
        return (self.weights[:, None] * centred).T @ z

    def _lasting_basis(self, contexts: Sequence[Context]) -> _Basis:
        """Return the rewards at some contexts, on the first two parts of z."""
        later = self.beyond(self._spanned.z, contexts)
        return later._replace(z=np.hstack([self._spanned.z, later.z]))

    def beyond(self, z: np.ndarray, contexts: Sequence[Context]) -> _Basis:
        """Regress the rewards at some contexts on z, and whiten what is left of them.

        The result's ``z`` has only those new columns. Its loadings are on the old and then the new.
        """
        rewards = np.concatenate([z[:, :0], *map(self.cloud.rewards, contexts)], axis=1)
        mean = self.weights @ rewards
        centred = rewards - mean
        slopes = self._slopes(centred, z)
        rest = centred - z @ slopes.T
        rounding = 1e-20 * np.vecdot(slopes, slopes) + 1e-26 * mean * mean
        more = self._whitened(rest * (self.weights @ np.square(rest) > rounding), _SLIGHT)
        return _Basis(more.z, mean, np.hstack([slopes, more.loadings]))

    def _whitened(self, values: np.ndarray, tolerance: float) -> _Basis:
        """Return the principal components of some values, (draws, values), as their z.

        With their correlation matrix V Λ Vᵀ, z = (values - mean) / sd V Λ^(-1/2). Eigenvalues below
        the ``tolerance`` are dropped. If none is left, z is one column of zeros.
        """
        weights = self.weights
        mean = weights @ values
        centred = values - mean
        sd = np.sqrt(weights @ np.square(centred))
        sd[sd <= 1e-13 * np.abs(mean)] = 0.0
        inverse = 1 / np.where(sd > 0, sd, np.inf)
        scaled = centred * inverse * np.sqrt(weights)[:, None]
        variances, vectors = np.linalg.eigh(scaled.T @ scaled)
        if not (kept := variances > tolerance).any():
            nothing = np.zeros((len(sd), 1))
            return _Basis(np.zeros((len(centred), 1)), mean, nothing, nothing)
        roots, vectors = np.sqrt(variances[kept]), np.ascontiguousarray(vectors[:, kept])
        whiten = inverse[:, None] * vectors / roots
        return _Basis(centred @ whiten, mean, sd[:, None] * vectors * roots, whiten)

    def _widened(self, z: np.ndarray, prior: GaussianPrior, power: float) -> Rooted:
        """Return the Gaussian law of z under a wider prior, through its regression on the unknowns.

        On the overlap's axes, the unknowns go from N(0, I) to N(mean, diag(variance)). With slopes
        B on those, z gets the mean B mean and the covariance I + B diag(variance - 1) Bᵀ. No new
        draw is evaluated, as a model may overflow far outside its prior.
        """
        overlap = self.overlap(prior)
        slopes = self._slopes(z, self._unknowns.z) @ overlap.axes
        mean, variance = overlap.in_axes(power)
        covariance = np.eye(len(slopes)) + (slopes * (variance - 1)) @ slopes.T
        return Rooted(slopes @ mean, np.linalg.cholesky(covariance))


def _under_law(arms: Coupled, law: Rooted) -> Coupled:
    """Return the dynamics when the first entries of z are ``law.m + law.root @ z``."""
    size = len(law.m)

    def scaled(rows: np.ndarray) -> np.ndarray:
        first = rows.reshape(-1, rows.shape[-1])[:, :size] @ law.root
        return np.concatenate([first.reshape(*rows.shape[:-1], -1), rows[..., size:]], axis=-1)

    mean = arms.mean + arms.loadings[..., :size] @ law.m
    reach = None if arms.reach is None else scaled(arms.reach)
    return Coupled(mean, scaled(arms.loadings), scaled(arms.evidence), reach, arms.information)


def _main_directions(loadings: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span most of each arm's reward, and of its gap to the rest."""
    rows = np.vstack([loadings, loadings - loadings.mean(axis=0)])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / (lengths + 1e-6 * lengths.max() + TINY)
    variances, mixing = np.linalg.eigh(rows @ rows.T)
    kept = variances > _MAIN**2 * variances[-1]
    return (mixing[:, kept] / np.sqrt(variances[kept])).T @ rows


def _alignment(main: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return N and C, such that the rows of [I 0] + Nᵀ C stand in z for the unknowns.

    The unknowns are the first ``size`` entries of z, and those rows are orthonormal. A pending pull
    is kept as information about the unknowns, in which the rewards may not be linear. So each
    ``main`` direction takes the place of the nearest direction of the unknowns, a row of N.
    """
    mixing, _, nearest = np.linalg.svd(main[:, :size], full_matrices=False)
    change = mixing.T @ main
    change[:, :size] -= nearest
    return nearest, change
