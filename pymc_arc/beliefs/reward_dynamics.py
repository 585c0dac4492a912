"""What a policy needs of a belief: each arm's expected reward, and how a pull would move it.

This is f, and the covariance of the change in f, held in factors so that no (K, p, p) array
is formed. Arrays may have leading axes, one entry per simulated run.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.model.arms import Arms

_ALMOST_ALL = 1 - 1e-12


def odds(share: np.ndarray) -> np.ndarray:
    """The information in an observation that removes ``share`` of a variance."""
    share = np.minimum(share, _ALMOST_ALL)
    return share / (1 - share)


class Links(NamedTuple):
    """For each step, the arm pulled and the arm whose f changes."""

    pulled: np.ndarray
    seen: np.ndarray


class Separate(NamedTuple):
    """Arms whose expected rewards are independent."""

    mean: np.ndarray  # (K,) f.
    variance: np.ndarray  # (K,) Of each arm's expected reward.
    step: np.ndarray  # (E,) The variance of the change in one arm's f on one pull.
    links: Links | None = None  # None if each pull moves just its own arm.

    def information(self) -> np.ndarray:
        """For each step, the precision that it adds, over the precision held now."""
        variance = self.variance if self.links is None else self.variance[..., self.links.seen]
        return odds(self.step / np.where(variance > 0, variance, 1.0))

    def by_pull(self, per_step: np.ndarray) -> np.ndarray:
        """Add up a value per step into one per pulled arm."""
        if self.links is None:
            return per_step
        total = np.zeros_like(self.mean)
        np.add.at(total.T, self.links.pulled, per_step.T)
        return total

    def after(self, pulls: np.ndarray) -> "Separate":
        """The same once so many pulls of each arm have come back, with f as it is now."""
        information = self.information()
        if self.links is None:
            gain = 1 + pulls * information
            variance = self.variance / gain
            return Separate(self.mean, variance, variance * information / (gain + information))
        pulled, seen = self.links
        gain = 1 + np.bincount(seen, pulls[pulled] * information, len(self.mean))
        variance = self.variance / gain
        step = variance[seen] * information / (gain[seen] + information)
        return Separate(self.mean, variance, step, self.links)


class Coupled(NamedTuple):
    """Arms whose expected rewards are ``mean + loadings @ z`` for a standard normal z.

    Pulling arm i is worth as much as seeing ``evidence[i] @ z`` with unit noise. The rows of
    each ``evidence[i]`` are orthogonal.
    """

    mean: np.ndarray  # (K,)
    loadings: np.ndarray  # (K, k)
    evidence: np.ndarray  # (K, q, k)

    @property
    def variance(self) -> np.ndarray:
        return np.square(self.loadings).sum(axis=-1)

    def signals(self) -> np.ndarray:
        """Rows s such that pulling arm i moves f by ``loadings @ s[i].T @ noise``."""
        return self.evidence / np.sqrt(1 + np.square(self.evidence).sum(axis=-1, keepdims=True))


RewardDynamics: TypeAlias = Separate | Coupled


def orthogonal(evidence: np.ndarray) -> np.ndarray:
    """The same information in orthogonal rows, of which there are at most k."""
    if evidence.shape[-2] == 1:
        return evidence
    _, strengths, directions = np.linalg.svd(evidence, full_matrices=False)
    return strengths[..., None] * directions


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """Graphs of matrices on the last two axes, as the blocks of one block-diagonal matrix."""
    rows = [
        [x if x is own else pt.zeros((*tuple(own.shape)[:-1], x.shape[-1])) for x in parts]
        for own in parts
    ]
    return pt.concatenate([pt.concatenate(row, axis=-1) for row in rows], axis=-2)


def with_reveals(own: np.ndarray, arms: Arms) -> np.ndarray:
    """The evidence of each pull, from the evidence (K, q, k) in each arm's own outcome."""
    if not arms.shown:
        return orthogonal(own)
    joined = {i: orthogonal(own[seen].reshape(-1, own.shape[-1])) for i, seen in arms.shown.items()}
    return padded(orthogonal(own), joined)


def padded(evidence: np.ndarray, replaced: dict[int, np.ndarray]) -> np.ndarray:
    """Replace some arms' rows of evidence, padding the others' with zeros."""
    count, rows, size = evidence.shape
    result = np.zeros((count, max([rows, *map(len, replaced.values())]), size))
    result[:, :rows] = evidence
    for arm, new in replaced.items():
        result[arm] = 0.0
        result[arm, : len(new)] = new
    return result


def after_pending(
    by_context: Sequence[Coupled], waiting: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[Coupled]:
    """Dynamics over the same z, once the ``waiting`` (evidence, pulls per arm) have come back."""
    size = by_context[0].loadings.shape[-1]
    rows = [(e[n > 0] * np.sqrt(n[n > 0])[:, None, None]).reshape(-1, size) for e, n in waiting]
    root = np.linalg.qr(np.concatenate([np.eye(size), *rows]), mode="r")
    shrink = scipy.linalg.solve_triangular(root, np.eye(size))
    evidence = orthogonal(by_context[0].evidence @ shrink)
    return [Coupled(x.mean, x.loadings @ shrink, evidence) for x in by_context]
