"""What a policy needs of a belief: each arm's expected reward, and how a pull would move it.

This is f, and the covariance of the change in f, held in factors so that no (K, p, p) array
is formed. Arrays may have leading axes, one entry per simulated run.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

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
        return per_step if self.links is None else self._by_arm(self.links.pulled, per_step)

    def _by_arm(self, arm: np.ndarray, per_step: np.ndarray) -> np.ndarray:
        total = np.zeros_like(self.mean)
        np.add.at(total.T, arm, per_step.T)
        return total

    def scaled(self, factor: Any) -> "Separate":
        """The same with every variance multiplied by a factor, one for each run."""
        factor = np.asarray(factor)[..., None]
        return Separate(self.mean, factor * self.variance, factor * self.step, self.links)

    def after(self, pulls: np.ndarray) -> "Separate":
        """The same once so many pulls of each arm have come back, with f as it is now."""
        information = self.information()
        if self.links is None:
            gain = 1 + pulls * information
            variance = self.variance / gain
            return Separate(self.mean, variance, variance * information / (gain + information))
        pulled, seen = self.links
        gain = 1 + self._by_arm(seen, pulls[..., pulled] * information)
        variance = self.variance / gain
        step = variance[..., seen] * information / (gain[..., seen] + information)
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

    def scaled(self, factor: Any) -> "Coupled":
        """The same with every variance multiplied by a factor, one for each run."""
        return Coupled(self.mean, np.sqrt(factor)[..., None, None] * self.loadings, self.evidence)

    def signals(self) -> np.ndarray:
        """Rows s such that pulling arm i moves f by ``loadings @ s[i].T @ noise``."""
        return self.evidence / np.sqrt(1 + np.square(self.evidence).sum(axis=-1, keepdims=True))


RewardDynamics: TypeAlias = Separate | Coupled


def at_each_context(flat: Coupled, count: int) -> Coupled:
    """From graphs whose rows are the ``count`` arms at one context after another."""
    mean, loadings, evidence = flat
    by_context = loadings.reshape((-1, count, loadings.shape[1]))
    return Coupled(mean.reshape((-1, count)), by_context, evidence[:count])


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
    *runs, count, size = by_context[0].loadings.shape
    rows = [np.broadcast_to(np.eye(size), (*runs, size, size))]
    for each, pulls in waiting:
        pulled = pulls.reshape(-1, count).any(axis=0)
        scaled = each[..., pulled, :, :] * np.sqrt(pulls[..., pulled, None, None])
        rows.append(scaled.reshape(*runs, -1, size))
    shrink = np.linalg.inv(np.linalg.qr(np.concatenate(rows, axis=-2), mode="r"))
    own = by_context[0].evidence
    evidence = orthogonal((own.reshape(*runs, -1, size) @ shrink).reshape(own.shape))
    return [Coupled(x.mean, x.loadings @ shrink, evidence) for x in by_context]
