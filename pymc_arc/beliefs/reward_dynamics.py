"""What a policy needs of a belief: each arm's expected reward, and how a pull would move it.

This is f, and the covariance of the change in f, held in factors so that no (K, p, p) array
is formed. The fields are graphs, or arrays that may have a leading axis of simulated runs.

There are K arms and p unknowns. The standard normal z has k entries, and a pull is worth q rows of
evidence about it.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import is_graph
from pymc_arc.graphs.types import ArrayOrTensor
from pymc_arc.model.arms import Arms

Value = TypeVar("Value", bound=ArrayOrTensor)  # Whether a record holds graphs or arrays.
_ALMOST_ALL = 1 - 1e-12  # The largest share of a variance that is removed, so that odds are finite.


def variance_removed(variance: ArrayOrTensor, odds: ArrayOrTensor) -> ArrayOrTensor:
    """Return what an observation removes of a variance, if it adds ``odds`` times the precision
    that is held. That is also the variance of the change that it makes to the mean.
    """
    return variance * odds / (1 + odds)


def odds(share: ArrayOrTensor) -> ArrayOrTensor:
    """Return the precision added, over that held, by an observation that removes this share of a
    variance. It inverts ``variance_removed``.
    """
    share = (pt if is_graph(share) else np).minimum(share, _ALMOST_ALL)
    return share / (1 - share)


class Links(NamedTuple, Generic[Value]):
    """For each step, the arm pulled and the arm whose f changes."""

    pulled: Value  # (E,)
    seen: Value  # (E,)


class Separate(NamedTuple, Generic[Value]):
    """The dynamics of arms whose expected rewards are independent.

    A pull may reveal other arms, so there is a *step* for each of the E pairs of an arm that is
    pulled and an arm whose f then moves.
    """

    mean: Value  # (K,) f.
    variance: Value  # (K,) The posterior variance of each arm's expected reward.
    step: Value  # (E,) The variance of the change in one arm's f on one pull.
    links: Links[Value] | None = None  # None if each pull moves just its own arm, so that E = K.

    def present(self) -> "Separate":
        """Return these dynamics as they are, since separate arms have no contexts."""
        return self

    def of_seen(self, by_arm: ArrayOrTensor) -> ArrayOrTensor:
        """Return, for each step, the value of the arm whose f it changes."""
        return by_arm if self.links is None else by_arm[..., self.links.seen]

    def information(self) -> ArrayOrTensor:
        """Return, for each step, the precision that it adds over the precision held now."""
        return odds(self.step / (self.of_seen(self.variance) + TINY))

    def by_pull(self, per_step: np.ndarray) -> np.ndarray:
        """Add up a value per step into one per pulled arm."""
        if self.links is None:
            return per_step
        total = np.zeros_like(self.mean)
        np.add.at(total.T, self.links.pulled, per_step.T)
        return total


class Coupled(NamedTuple, Generic[Value]):
    """The dynamics of arms whose expected rewards are ``mean + loadings @ z``.

    Pulling arm i is worth as much as seeing ``evidence[i] @ z`` with unit noise. With contexts,
    the mean and the loadings have an axis over those before that of the arms, and the pull is
    made at the first. The evidence is then ``information @ reach``. While z is new in each
    round, the information is about the unknowns themselves, so it keeps while a pull is pending.
    """

    mean: Value  # (K,) f.
    loadings: Value  # (K, k) The slopes of the expected rewards in z.
    evidence: Value  # (K, q, k)
    # (p, k) It turns information about the unknowns into evidence about z. It is given with
    # contexts, and under LinearDrift, where it is the root of d.
    reach: Value | None = None
    information: Value | None = None  # (K, q, p) It is given only with contexts.

    @property
    def variance(self) -> np.ndarray:
        """The posterior variance of each arm's expected reward."""
        return np.square(self.loadings).sum(axis=-1)

    def present(self) -> "Coupled":
        """Return the dynamics at the first context alone, without an axis for it."""
        if self.information is None:
            return self
        return Coupled(self.mean[..., 0, :], self.loadings[..., 0, :, :], self.evidence, self.reach)


RewardDynamics: TypeAlias = Separate | Coupled


def orthogonal(evidence: np.ndarray) -> np.ndarray:
    """Return orthogonal rows that tell as much as these do. There are at most k of them."""
    if evidence.shape[-2] == 1:
        return evidence
    _, strengths, directions = np.linalg.svd(evidence, full_matrices=False)
    return strengths[..., None] * directions


def side_by_side(parts: Sequence[ArrayOrTensor]) -> ArrayOrTensor:
    """Join matrices on the last two axes, as the blocks of one block-diagonal matrix."""
    if len(parts) == 1:
        return parts[0]
    xp = pt if any(map(is_graph, parts)) else np
    rows = [
        [x if x is block else xp.zeros((*tuple(block.shape)[:-1], x.shape[-1])) for x in parts]
        for block in parts
    ]
    return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def with_reveals(evidence: np.ndarray, arms: Arms) -> np.ndarray:
    """Return the evidence of each pull, from the evidence (K, q, k) in each arm's own outcome."""
    if not arms.shown:
        return orthogonal(evidence)
    size = evidence.shape[-1]
    joined = {i: orthogonal(evidence[seen].reshape(-1, size)) for i, seen in arms.shown.items()}
    return padded(orthogonal(evidence), joined)


def padded(evidence: np.ndarray, replaced: dict[int, np.ndarray]) -> np.ndarray:
    """Replace some arms' rows of evidence, padding the others' with zeros."""
    count, rows, size = evidence.shape
    result = np.zeros((count, max([rows, *map(len, replaced.values())]), size))
    result[:, :rows] = evidence
    for arm, new in replaced.items():
        result[arm] = 0.0
        result[arm, : len(new)] = new
    return result
