"""The knowledge gradient, the policy of Ryzhov, Powell and Frazier.

The *rise* of arm i is E[max(f + Δ)] - max f, where Δ is the change that a pull of i makes to the
expected rewards f. Its closed forms use

    ψ(z) = E[max(Z - z, 0)] = φ(z) - z Φ(-z),    for a standard normal Z.

There are K arms, and any array may have a leading axis of simulated runs.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pymc_arc.beliefs.reward_dynamics import Coupled, Separate, orthogonal
from pymc_arc.floats import TINY_SD
from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.horizon import weight_graph
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy

# The rise of a pull that shows several things is simulated, with this many antithetic pairs of
# draws. For coupled arms that is done once all its signals have this many times the variance of
# the strongest. Both are round numbers, which trade accuracy against time.
_PAIRS = 50
_SEVERAL_SIGNALS = 1.02
_HOPELESS = -1e120  # The f of an arm that cannot be played. Infinity would give NaN in differences.
_LARGEST_Z = 37.0  # ψ is cut off here, just before it would underflow.


@dataclass(frozen=True)
class KnowledgeGradient(Strategy):
    """Score each arm by its expected reward f, plus W times the expected rise in the largest f.

    W is the number of rounds left, counted as for ``ARC``.

    Parameters
    ----------
    discount : float, optional
        β, in (0, 1): what a reward counts for if it comes one round later.

    Notes
    -----
    The change in f is taken as Gaussian, with its true covariance. The rise then has a closed
    form, unless a pull shows several things, when it is simulated. For single successes this is
    far stronger than enumeration, under which one trial rarely changes the leader.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.KnowledgeGradient())
    >>> bool((player.scores()["premium"] > 0).all())
    True
    """

    discount: float | None = None

    def __post_init__(self) -> None:
        if self.discount is not None:
            real_number(self.discount, "discount", 0, 1)

    def probabilities(self, view: View) -> np.ndarray:
        return self.scores(view).probability

    def scores(self, view: View) -> Scores:
        """Return scores whose rise is averaged over the present and the latest available arms."""
        arms = view.dynamics
        masks = [view.allowed, *view.backlog.recent_masks]
        total_rise = np.zeros(arms.mean.shape)
        for mask, count in Counter(x.tobytes() for x in masks).items():
            f = np.where(np.frombuffer(mask, bool), arms.mean, _HOPELESS)
            if isinstance(arms, Separate):
                total_rise += count * _rise_separate(f, arms, view)
            else:
                total_rise += count * _rise_coupled(f, arms, view)
        [W] = view.knowledge.belief.compiler.kernel(weight_graph)(
            view.knowledge.survival(),
            float(view.horizon or np.inf),
            float(view.played),
            float(self.discount or 1),
        )
        premium = W[..., None] * total_rise / len(masks)
        return Scores(arms.mean, premium, best(view, arms.mean, premium))


def _rise_separate(f: np.ndarray, arms: Separate, view: View) -> np.ndarray:
    """Return the rise of independent arms.

    If a pull moves only f_j, with sd σ, its rise is σ ψ(|f_j - the best other f| / σ).
    """
    K = f.shape[-1]
    if K == 1:
        return np.zeros(f.shape)
    pulled, seen = arms.links or (np.arange(K), np.arange(K))
    sd = np.sqrt(arms.step)
    z = np.minimum(np.abs(f - _best_of_others(f))[..., seen] / np.maximum(sd, TINY_SD), _LARGEST_Z)
    rise = arms.by_pull(sd * (np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z)))
    for arm in np.flatnonzero(np.bincount(pulled) > 1):  # Its pull shows several arms.
        sd_by_arm = np.zeros(f.shape)
        sd_by_arm[..., seen[pulled == arm]] = sd[..., pulled == arm]
        noise = view.noise.standard_normal((_PAIRS, *[1] * (f.ndim - 1), K))
        rise[..., arm] = _simulated_rise(f, sd_by_arm * noise)
    return rise


def _best_of_others(f: np.ndarray) -> np.ndarray:
    """Return, for each arm, the largest f among the other arms."""
    second, first = np.moveaxis(np.sort(f, axis=-1)[..., -2:, None], -2, 0)
    return np.where(f == first, second, first)


def _simulated_rise(f: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """Return the mean rise over draws of Δ, which are on the first axis, and their negatives."""
    both = (f + deltas).max(axis=-1) + (f - deltas).max(axis=-1)
    return np.maximum(both.mean(axis=0) / 2 - f.max(axis=-1), 0.0)


def _rise_coupled(f: np.ndarray, arms: Coupled, view: View) -> np.ndarray:
    """Return the rise of arms that share unknowns.

    A pull gives q independent signals, each of which moves f along one direction. The rise from the
    strongest alone is exact, and is a lower bound where the others matter.
    """
    K = f.shape[-1]
    rows = orthogonal(arms.evidence)
    signals = rows / np.sqrt(1 + np.square(rows).sum(axis=-1, keepdims=True))
    moves = signals @ arms.loadings.mT[..., None, :, :]  # (K pulled, q, K moved)
    variances = np.square(moves).sum(axis=-1)  # (K pulled, q)
    strongest = np.take_along_axis(moves, variances.argmax(axis=-1)[..., None, None], axis=-2)
    slopes = strongest[..., 0, :].reshape(-1, K, K)
    rise = np.empty(f.shape)
    view.knowledge.belief.compiler.loop(_fill_envelope_rise)(
        f.reshape(-1, K), slopes, slopes.argsort(axis=-1), rise.reshape(-1, K)
    )
    has_several = variances.sum(axis=-1) > _SEVERAL_SIGNALS * variances.max(axis=-1)
    for arm in np.flatnonzero(has_several.reshape(-1, K).any(axis=0)):
        noise = view.noise.standard_normal((_PAIRS, moves.shape[-2]))
        simulated = _simulated_rise(f, np.moveaxis(noise @ moves[..., arm, :, :], -2, 0))
        rise[..., arm] = np.maximum(rise[..., arm], simulated)
    return rise


def _fill_envelope_rise(
    f: np.ndarray, slopes: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with E[max_j (a_j + b_j Z)] - max a, for a standard normal Z.

    For each run and pulled arm, a is the row of ``f`` (runs, K), and b that of ``slopes``
    (runs, K pulled, K), which ``order`` sorts. If the upper envelope of the lines a + b z passes
    from slope b to slope b' at the corner z = c, that adds (b' - b) ψ(|c|).

    It is written as loops, for Numba.
    """
    K = f.shape[1]
    # The envelope so far, as a stack: its lines, and the corner at which each takes over.
    lines, corners = np.empty(K, np.int64), np.empty(K)
    for run in range(len(f)):
        for arm in range(K):
            a, b = f[run], slopes[run, arm]
            size = 0
            for j in order[run, arm]:
                corner = -np.inf
                while size:  # Drop the lines that j hides.
                    last = lines[size - 1]
                    if b[j] > b[last]:
                        corner = (a[last] - a[j]) / (b[j] - b[last])
                    else:  # They are parallel, so the higher one hides the other.
                        corner = -np.inf if a[j] > a[last] else np.inf
                    if corner > corners[size - 1]:
                        break
                    size -= 1
                    corner = -np.inf
                if corner < np.inf:
                    lines[size], corners[size] = j, corner
                    size += 1
            out[run, arm] = 0.0
            for k in range(1, size):
                z = min(abs(corners[k]), _LARGEST_Z)
                psi = (
                    math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
                    - z * math.erfc(z / math.sqrt(2)) / 2
                )
                out[run, arm] += (b[lines[k]] - b[lines[k - 1]]) * psi
