"""What a policy needs of a belief: each arm's expected reward, and how a pull would move it.

This is f, and the covariance of the change in f, held in factors so that no (K, p, p) array
is formed. The fields are graphs, or arrays that may have a leading axis of simulated runs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.kernel import is_graph
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Arms

_ALMOST_ALL = 1 - 1e-12


def odds(share: Any) -> Any:
    """Return the information in an observation that removes ``share`` of a variance."""
    share = (pt if is_graph(share) else np).minimum(share, _ALMOST_ALL)
    return share / (1 - share)


class Links(NamedTuple):
    """For each step, the arm pulled and the arm whose f changes."""

    pulled: Any
    seen: Any


class Separate(NamedTuple):
    """Arms whose expected rewards are independent."""

    mean: Any  # (K,) f.
    variance: Any  # (K,) Of each arm's expected reward.
    step: Any  # (E,) The variance of the change in one arm's f on one pull.
    links: Links | None = None  # None if each pull moves just its own arm.

    def present(self) -> "Separate":
        return self

    def of_seen(self, by_arm: Any) -> Any:
        """Return, for each step, the value of the arm whose f it changes."""
        return by_arm if self.links is None else by_arm[..., self.links.seen]

    def information(self) -> Any:
        """Return, for each step, the precision that it adds over the precision held now."""
        return odds(self.step / (self.of_seen(self.variance) + 1e-300))

    def by_pull(self, per_step: np.ndarray) -> np.ndarray:
        """Add up a value per step into one per pulled arm."""
        if self.links is None:
            return per_step
        total = np.zeros_like(self.mean)
        np.add.at(total.T, self.links.pulled, per_step.T)
        return total


class Coupled(NamedTuple):
    """Arms whose expected rewards are ``mean + loadings @ z`` for a standard normal z.

    Pulling arm i is worth as much as seeing ``evidence[i] @ z`` with unit noise. With contexts,
    the mean and the loadings have an axis over those before that of the arms, and the pull is
    made at the first. The evidence is then ``information @ reach``. While z is new in each
    round, the information is about the unknowns themselves, so it keeps while a pull is pending.
    """

    mean: Any  # (K,)
    loadings: Any  # (K, k)
    evidence: Any  # (K, q, k)
    reach: Any = None  # (p, k) With contexts, and under LinearDrift, where it is the root of d.
    information: Any = None  # (K, q, p) With contexts.

    @property
    def variance(self) -> np.ndarray:
        return np.square(self.loadings).sum(axis=-1)

    def present(self) -> "Coupled":
        """Return the same at the first context alone, without an axis for it."""
        if self.information is None:
            return self
        return Coupled(self.mean[..., 0, :], self.loadings[..., 0, :, :], self.evidence, self.reach)


RewardDynamics: TypeAlias = Separate | Coupled


def orthogonal(evidence: np.ndarray) -> np.ndarray:
    """Return the same information in orthogonal rows, of which there are at most k."""
    if evidence.shape[-2] == 1:
        return evidence
    _, strengths, directions = np.linalg.svd(evidence, full_matrices=False)
    return strengths[..., None] * directions


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """Join matrices on the last two axes, as the blocks of one block-diagonal matrix."""
    if len(parts) == 1:
        return parts[0]
    xp = pt if any(map(is_graph, parts)) else np
    rows = [
        [x if x is own else xp.zeros((*tuple(own.shape)[:-1], x.shape[-1])) for x in parts]
        for own in parts
    ]
    return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def with_reveals(own: np.ndarray, arms: Arms) -> np.ndarray:
    """Return the evidence of each pull, from the evidence (K, q, k) in each arm's own outcome."""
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
