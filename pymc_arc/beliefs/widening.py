"""What a posterior would be, had its prior's density been raised to some power."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.roots import Rooted


class Widening(NamedTuple):
    """Two functions of the power. Where a state has runs, each run has its own result."""

    evidence: Callable[[float], Any]  # The log Bayes factor of that prior against the user's.
    state: Callable[[Any], Any] | None  # None where a state cannot hold the wider posterior.


class GaussianPrior(NamedTuple):
    m: np.ndarray
    whiten: np.ndarray  # From the unknowns, less m, to what has unit variance under the prior.
    rank: float  # In how many directions it says something.

    @classmethod
    def of(cls, prior: Rooted) -> "GaussianPrior":
        sds = np.diagonal(prior.root)
        if sds.all() and np.count_nonzero(prior.root) == len(sds):
            return cls(prior.m, np.diag(1 / sds), len(sds))
        whiten = roots.anchor(prior).whiten
        return cls(prior.m, whiten, float(np.vdot(whiten.T, prior.root)))


class Overlap:
    """A Gaussian posterior, ``m + root @ z``, beside its prior.

    Along each of the ``axes`` of z, the prior supplies a ``share`` of the precision and a ``pull``
    on the mean. A wider prior supplies less of both.
    """

    def __init__(self, posterior: Rooted, prior: GaussianPrior, exact: bool) -> None:
        self._posterior, self._rank = posterior, prior.rank
        gap, spread = (posterior.m - prior.m) @ prior.whiten.T, prior.whiten @ posterior.root
        share, self.axes = np.linalg.eigh(spread.mT @ spread)
        share, self._distance = np.maximum(share, 1e-300), np.vecdot(gap, gap)[..., None]
        pull = (gap[..., None, :] @ spread @ self.axes)[..., 0, :]
        # Where neither is truly Gaussian, a mean may have moved with no loss of variance. Taken
        # at its word, that would put the data infinitely far away.
        moved = 0.0 if exact else np.minimum(pull**2, share * self._distance) / share
        self._share = np.minimum(share, 1 / (1 + moved / 9))
        self._pull = pull * np.sqrt(self._share / share)

    def in_axes(self, power: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of z under the wider prior."""
        lost = 1 - np.asarray(power)[..., None]
        variance = 1 / (1 - lost * self._share)
        return lost * self._pull * variance, variance

    def volume(self, power: float) -> np.ndarray:
        """The part of the evidence that the wider prior pays for its spread."""
        return (self._rank * np.log(power) + np.log(self.in_axes(power)[1]).sum(axis=-1)) / 2

    def relief(self, power: Any) -> np.ndarray:
        """The fall in the data's squared misfit."""
        mean, _ = self.in_axes(power)
        return (1 - power) * (self._distance[..., 0] + np.vecdot(mean, self._pull))

    def evidence(self, power: float) -> np.ndarray:
        return self.volume(power) + self.relief(power) / 2

    def posterior(self, power: Any) -> Rooted:
        (mean, variance), root = self.in_axes(power), self._posterior.root @ self.axes
        m = self._posterior.m + (root @ mean[..., None])[..., 0]
        return Rooted(m, root * np.sqrt(variance)[..., None, :])


def of_gaussian(
    posterior: Rooted, own: Rooted | None, prior: Callable[[], GaussianPrior], exact: bool
) -> tuple[Callable[[float], Any], Callable[[Any], Rooted]]:
    """The two functions of a ``Widening``. The prior's ``own`` state needs no factorisation."""
    if own is not None and all(map(np.array_equal, posterior, own)):
        return lambda power: 0.0, lambda power: Rooted(own.m, own.root / np.sqrt(power))
    overlap = Overlap(posterior, prior(), exact)
    return overlap.evidence, overlap.posterior
