"""The knowledge gradient, of Ryzhov, Powell and Frazier."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_arc.beliefs.reward_dynamics import Coupled, Separate, orthogonal
from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.horizon import weight_graph
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy

_PAIRS = 50  # Antithetic pairs of draws, for a pull that shows several things.
_HOPELESS = -1e120  # Stands for the f of an arm that cannot be played.


@dataclass(frozen=True)
class KnowledgeGradient(Strategy):
    """Score each arm by f plus the rounds left times the expected rise in the largest f.

    The change in f is taken as Gaussian, with its true covariance. The rise then has a closed
    form, unless a pull shows several things, when it is simulated. For single successes this is
    far stronger than enumeration, under which one trial rarely changes the leader.
    The rounds left, and ``discount``, are counted as for ``ARC``.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.KnowledgeGradient())
    >>> decision = player.choose()
    """

    discount: float | None = None

    def __post_init__(self) -> None:
        if self.discount is not None:
            real_number(self.discount, "discount", 0, 1)

    def probabilities(self, view: View) -> np.ndarray:
        return self.scores(view).probability

    def scores(self, view: View) -> Scores:
        """The rise is averaged over the present mask and the latest ones."""
        arms, masks = view.dynamics, [view.allowed, *view.backlog.latest]
        counts, rise = Counter(x.tobytes() for x in masks), np.zeros(arms.mean.shape)
        for mask, count in counts.items():
            playable: Any = arms._replace(
                mean=np.where(np.frombuffer(mask, bool), arms.mean, _HOPELESS)
            )
            rise += count * (_separate if isinstance(arms, Separate) else _coupled)(playable, view)
        numbers = map(float, (view.horizon or np.inf, view.played, self.discount or 1))
        weigh = view.knowledge.belief.compiler.kernel(weight_graph)
        [weight] = weigh(view.knowledge.survival(), *numbers)
        premium = weight[..., None] * rise / len(masks)
        return Scores(arms.mean, premium, best(view, arms.mean, premium))


def _best_of_others(mean: np.ndarray) -> np.ndarray:
    second, first = np.moveaxis(np.sort(mean, axis=-1)[..., -2:, None], -2, 0)
    return np.where(mean == first, second, first)


def _separate(arms: Separate, view: View) -> np.ndarray:
    mean, count = arms.mean, arms.mean.shape[-1]
    if count == 1:
        return np.zeros(mean.shape)
    rival = _best_of_others(mean)
    pulled, seen = arms.links or (np.arange(count), np.arange(count))
    sd = np.sqrt(arms.step)
    z = np.minimum(np.abs(mean - rival)[..., seen] / np.maximum(sd, 1e-150), 37.0)
    rise = arms.by_pull(sd * (np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z)))
    for arm in np.flatnonzero(np.bincount(pulled) > 1):
        spread = np.zeros(mean.shape)
        spread[..., seen[pulled == arm]] = sd[..., pulled == arm]
        noise = view.noise.standard_normal((_PAIRS, *[1] * (mean.ndim - 1), count))
        rise[..., arm] = _simulated(mean, spread * noise)
    return rise


def _simulated(mean: np.ndarray, moves: np.ndarray) -> np.ndarray:
    both = (mean + moves).max(axis=-1) + (mean - moves).max(axis=-1)
    return np.maximum(both.mean(axis=0) / 2 - mean.max(axis=-1), 0.0)


def _coupled(arms: Coupled, view: View) -> np.ndarray:
    mean = arms.mean
    rows = orthogonal(arms.evidence)
    signals = rows / np.sqrt(1 + np.square(rows).sum(axis=-1, keepdims=True))
    moves = signals @ arms.loadings.mT[..., None, :, :]  # (K pulled, q, K moved)
    sizes = np.square(moves).sum(axis=-1)
    main = np.take_along_axis(moves, sizes.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]
    rise, count = np.empty(mean.shape), mean.shape[-1]
    slopes = main.reshape(-1, count, count)
    view.knowledge.belief.compiler.loop(_envelope_rise)(
        mean.reshape(-1, count), slopes, slopes.argsort(axis=-1), rise.reshape(-1, count)
    )
    several = sizes.sum(axis=-1) > 1.02 * sizes.max(axis=-1)
    for arm in np.flatnonzero(several.reshape(-1, count).any(axis=0)):
        noise = view.noise.standard_normal((_PAIRS, moves.shape[-2]))
        simulated = _simulated(mean, np.moveaxis(noise @ moves[..., arm, :, :], -2, 0))
        rise[..., arm] = np.maximum(rise[..., arm], simulated)  # One signal is a lower bound.
    return rise


def _envelope_rise(
    mean: np.ndarray, slopes: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """E max(mean + slopes Z) - max(mean), from the corners of the lines' upper envelope."""
    count = mean.shape[1]
    lines, corners = np.empty(count, np.int64), np.empty(count)
    for run in range(len(mean)):
        for arm in range(count):
            a, b, size = mean[run], slopes[run, arm], 0
            for j in order[run, arm]:
                corner = -np.inf
                while size:
                    last = lines[size - 1]
                    if b[j] > b[last]:
                        corner = (a[last] - a[j]) / (b[j] - b[last])
                    else:
                        corner = -np.inf if a[j] > a[last] else np.inf
                    if corner > corners[size - 1]:
                        break
                    size, corner = size - 1, -np.inf
                if corner < np.inf:
                    lines[size], corners[size] = j, corner
                    size += 1
            out[run, arm] = 0.0
            for k in range(1, size):
                z = min(abs(corners[k]), 37.0)
                tail = (
                    math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
                    - z * math.erfc(z / math.sqrt(2)) / 2
                )
                out[run, arm] += (b[lines[k]] - b[lines[k - 1]]) * tail
