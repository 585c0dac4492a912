"""Estimate f and the dynamics from weighted draws of the unknowns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_arc import limits
from pymc_arc.beliefs.channel import LEVELS, Channel
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior, Overlap
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, as_contexts
from pymc_arc.model.reward import ExpectedReward

_KEPT = 20_000_000  # How many numbers of each kind a cloud keeps for contexts that may recur.
_UNKNOWNS = 256  # With contexts, z spans the unknowns, or so many random mixtures of them.
_EXACT, _SLIGHT = 1e-10, 1e-6  # Shares of a variance that z may leave out: of all, and of a rest.
_MAIN = 0.1  # A direction of the rewards is a main one if it has this share of the largest sd.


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
    """A fixed set of draws, with what has been computed from it."""

    def __init__(self, density: Density, rewards: ExpectedReward, points: np.ndarray) -> None:
        limits.require(rewards.problem.arms.count, limits.ARMS_FROM_DRAWS, "arms on this route")
        self.points, self._density, self._rewards = points, density, rewards
        size = len(points) * rewards.problem.arms.count
        self._reward_memo = Memo(int(np.clip(_KEPT // size, 2, 64)))
        self._channel_memo = Memo(int(np.clip(_KEPT // (size * LEVELS), 1, 32)))

    @cached_property
    def thetas(self) -> list[np.ndarray]:
        return self._density.constrain(self.points)

    def rewards(self, context: Context) -> np.ndarray:
        return self._reward_memo.get(context, lambda: self._rewards(self.thetas, context))

    def channel(self, context: Context) -> Channel:
        given = self._density, self._rewards, self.points
        return self._channel_memo.get(context, lambda: Channel(*given, self.thetas, context))

    @cached_property
    def mixtures(self) -> np.ndarray | None:
        """Random weights on the unknowns, if those are too many for z to span."""
        count, size = self.points.shape
        if size <= (most := min(_UNKNOWNS, count // 4)):
            return None
        weights = np.random.default_rng(0).standard_normal((size, most))
        return weights / (self.points.std(axis=0)[:, None] + 1e-100)

    @property
    def evenly(self) -> "WeightedCloud":
        return WeightedCloud(self, np.full(len(self.points), 1 / len(self.points)))


class _Basis(NamedTuple):
    """Some values as ``mean + z @ loadings.T``, with z uncorrelated and of unit variance."""

    z: np.ndarray  # A row for each draw.
    mean: np.ndarray
    loadings: np.ndarray
    whiten: Any = None  # From the values, less their mean, to z.


class WeightedCloud:
    """A posterior as draws. Its z is made of functions of the unknowns, so the rewards are linear
    in it, however they depend on those.
    """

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
        """With a ``prior``, they are as they would be to first order with it to that power."""
        if contexts is not None:
            return self._over_contexts(as_contexts(contexts), prior, power)
        if diffuses:  # How long learning lasts then depends on what is learnt of each unknown.
            return self._over_contexts([()], prior, power).present()
        z, mean, loadings, _ = self._whitened(self.cloud.rewards(()), _EXACT)
        arms = Coupled(mean, loadings, self.evidence((), [z]))
        return arms if prior is None else _moved(arms, self._widened(z, prior, power))

    def _over_contexts(
        self, contexts: list[Context], prior: GaussianPrior | None, power: float
    ) -> Coupled:
        """z spans the unknowns, the later contexts' rewards, and then the present ones. Only that
        last part changes between the decisions of a batch.
        """
        present, later = contexts[0], tuple(dict.fromkeys(contexts[1:]))
        later = later[:-1] if later[-1:] == (present,) else later  # The list has begun again.
        shared = self._memo.get(later, lambda: self._shared(later))
        own, count = self.beyond(shared.z, [present]), len(self.cloud.rewards(present).T)
        size, width = shared.z.shape[1], own.loadings.shape[1]
        mean, loadings = np.empty((len(contexts), count)), np.zeros((len(contexts), count, width))
        for i, context in enumerate(contexts):
            if context == present:
                mean[i], loadings[i] = own.mean, own.loadings
            else:
                rows = slice(first := count * later.index(context), first + count)
                mean[i], loadings[i, :, :size] = shared.mean[rows], shared.loadings[rows]
        main = _main_directions(own.loadings)
        evidence, features = self.evidence(present, [shared.z, own.z], main), self._features
        nearest, change = _turn(main, spanned := features.z.shape[1])
        reach = features.loadings @ nearest.T @ change
        reach[:, :spanned] += features.loadings
        flat = evidence.reshape(-1, width)
        information = (flat[:, :spanned] + flat @ change.T @ nearest) @ features.whiten.T
        arms = Coupled(mean, loadings, evidence, reach, information.reshape(count, -1, len(reach)))
        if prior is None:
            return arms
        law = self._memo.get((later, power), lambda: self._widened(shared.z, prior, power))
        return _moved(arms, law)

    @cached_property
    def _unknowns(self) -> _Basis:
        return self._whitened(self.cloud.points, _EXACT)

    @cached_property
    def _features(self) -> _Basis:
        """As much of the unknowns as z spans."""
        points, mixtures = self.cloud.points, self.cloud.mixtures
        if mixtures is None:
            return self._unknowns
        mixed, mean = self._whitened(points @ mixtures, _EXACT), self.weights @ points
        return _Basis(mixed.z, mean, self._slopes(points - mean, mixed.z), mixtures @ mixed.whiten)

    def _slopes(self, centred: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (self.weights[:, None] * centred).T @ z

    def _shared(self, contexts: Sequence[Context]) -> _Basis:
        found = self.beyond(self._features.z, contexts)
        return found._replace(z=np.hstack([self._features.z, found.z]))

    def beyond(self, z: np.ndarray, contexts: Sequence[Context]) -> _Basis:
        """Return the columns that z lacks of some contexts' rewards, and the loadings on all."""
        rewards = np.concatenate([z[:, :0], *map(self.cloud.rewards, contexts)], axis=1)
        slopes = self._slopes(centred := rewards - (mean := self.weights @ rewards), z)
        rest = centred - z @ slopes.T
        rounding = 1e-20 * np.vecdot(slopes, slopes) + 1e-26 * mean * mean
        more = self._whitened(rest * (self.weights @ np.square(rest) > rounding), _SLIGHT)
        return _Basis(more.z, mean, np.hstack([slopes, more.loadings]))

    def _whitened(self, values: np.ndarray, tolerance: float) -> _Basis:
        weights = self.weights
        centred = values - (mean := weights @ values)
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
        """Return the law of z under a wider prior, through its regression on the unknowns. No new
        draw is evaluated, as a model may overflow far outside its prior.
        """
        overlap = self.overlap(prior)
        slopes = self._slopes(z, self._unknowns.z) @ overlap.axes
        mean, variance = overlap.in_axes(power)
        covariance = np.eye(len(slopes)) + (slopes * (variance - 1)) @ slopes.T
        return Rooted(slopes @ mean, np.linalg.cholesky(covariance))


def _moved(arms: Coupled, law: Rooted) -> Coupled:
    """Return the dynamics when the first entries of z have another law."""
    size = len(law.m)

    def scaled(rows: np.ndarray) -> np.ndarray:
        first = (rows.reshape(-1, rows.shape[-1])[:, :size] @ law.root).reshape(
            *rows.shape[:-1], -1
        )
        return np.concatenate([first, rows[..., size:]], axis=-1)

    mean, reach = arms.mean + arms.loadings[..., :size] @ law.m, arms.reach
    reach = None if reach is None else scaled(reach)
    return Coupled(mean, scaled(arms.loadings), scaled(arms.evidence), reach, arms.information)


def _main_directions(loadings: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span most of each arm's reward, and of its gap to the rest."""
    rows = np.vstack([loadings, loadings - loadings.mean(axis=0)])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / (lengths + 1e-6 * lengths.max() + 1e-300)
    variances, mixing = np.linalg.eigh(rows @ rows.T)
    kept = variances > _MAIN**2 * variances[-1]
    return (mixing[:, kept] / np.sqrt(variances[kept])).T @ rows


def _turn(main: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return N and C, such that the orthonormal rows of I + Nᵀ C stand in z for its first ``size``
    entries, the unknowns.

    A pending pull is kept as information about the unknowns, of which the rewards may not be
    linear. So each ``main`` direction takes the place of the nearest direction of the unknowns.
    """
    mixing, _, nearest = np.linalg.svd(main[:, :size], full_matrices=False)
    change = mixing.T @ main
    change[:, :size] -= nearest
    return nearest, change
