"""What a posterior would be, had its prior's density been raised to a power below 1.

Such a prior is *wider*: a Gaussian's variance is divided by the power. Both the wider posterior and
its marginal likelihood follow from the present posterior and the prior, without the data.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.floats import TINY

PerRun: TypeAlias = float | np.ndarray  # One number, or one for each simulated run.

# Where the Gaussians only approximate, the data are taken to lie so near that the square of the
# mean's move is at most this many times the loss of variance: three sds. It was not tuned.
_MOST_SQUARED_MOVE = 9


class Widening(NamedTuple):
    """Two functions of the prior's power. Where a state has runs, each run has its own result."""

    evidence: Callable[[float], PerRun]  # The log Bayes factor of that prior against the user's.
    # The wider posterior's state, or None if it is no different. There is no such function where
    # a state cannot hold that posterior.
    state: Callable[[PerRun], tuple[np.ndarray, ...] | None] | None


class GaussianPrior(NamedTuple):
    """A Gaussian prior, which may be flat in some directions."""

    m: np.ndarray  # (p,) The mean.
    whiten: np.ndarray  # (r, p) Under the prior, ``whiten @ (theta - m)`` has unit variance.
    rank: float  # In how many directions it says something.

    @classmethod
    def of(cls, prior: Rooted) -> "GaussianPrior":
        sds = np.diagonal(prior.root)
        if sds.all() and np.count_nonzero(prior.root) == len(sds):
            return cls(prior.m, np.diag(1 / sds), len(sds))
        whiten = roots.anchor(prior).whiten
        return cls(prior.m, whiten, float(np.vdot(whiten.T, prior.root)))


class Overlap:
    """How much of a Gaussian posterior, ``m + root @ z``, is owed to its prior.

    The prior's log-density is -|gap + spread @ z|² / 2. Along each eigenvector of spreadᵀ spread,
    which are the ``axes`` of z, the prior supplies a share s of the posterior's precision, and its
    log-density falls with a slope g, the pull. Raising it to the power κ takes away 1 - κ of both:

        Var[z] = 1 / (1 - (1 - κ) s)        E[z] = (1 - κ) g Var[z]

    ``exact`` says that the prior and the likelihood are truly Gaussian.
    """

    def __init__(self, posterior: Rooted, prior: GaussianPrior, exact: bool) -> None:
        self._posterior = posterior
        self._rank = prior.rank
        gap = (posterior.m - prior.m) @ prior.whiten.T
        spread = prior.whiten @ posterior.root
        share, self.axes = np.linalg.eigh(spread.mT @ spread)
        share = np.maximum(share, TINY)
        self._distance = np.vecdot(gap, gap)[..., None]
        pull = (gap[..., None, :] @ spread @ self.axes)[..., 0, :]
        # Where neither is truly Gaussian, a mean may have moved with no loss of variance. Taken
        # at its word, that would put the data infinitely far away.
        moved = 0.0 if exact else np.minimum(pull**2, share * self._distance) / share
        self._share = np.minimum(share, 1 / (1 + moved / _MOST_SQUARED_MOVE))
        self._pull = pull * np.sqrt(self._share / share)

    def in_axes(self, power: PerRun) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of z along each axis, under the wider prior."""
        lost = 1 - np.asarray(power)[..., None]
        variance = 1 / (1 - lost * self._share)
        return lost * self._pull * variance, variance

    def volume(self, power: float) -> np.ndarray:
        """Return the part of the log Bayes factor that comes from the determinants."""
        return (self._rank * np.log(power) + np.log(self.in_axes(power)[1]).sum(axis=-1)) / 2

    def relief(self, power: PerRun) -> np.ndarray:
        """Return how much less the data's squared misfit is under the wider prior."""
        mean, _ = self.in_axes(power)
        return (1 - power) * (self._distance[..., 0] + np.vecdot(mean, self._pull))

    def evidence(self, power: float) -> np.ndarray:
        """Return the log Bayes factor of the wider prior against the user's."""
        return self.volume(power) + self.relief(power) / 2

    def posterior(self, power: PerRun) -> Rooted:
        """Return the posterior under the wider prior."""
        mean, variance = self.in_axes(power)
        root = self._posterior.root @ self.axes
        m = self._posterior.m + (root @ mean[..., None])[..., 0]
        return Rooted(m, root * np.sqrt(variance)[..., None, :])


def of_gaussian(
    posterior: Rooted, unseen: Rooted | None, prior: Callable[[], GaussianPrior], exact: bool
) -> tuple[Callable[[float], PerRun], Callable[[PerRun], Rooted]]:
    """Return the two functions of a Gaussian posterior's ``Widening``.

    ``unseen`` is the posterior given no data, if that is known. It needs no factorisation.
    """
    if unseen is not None and all(map(np.array_equal, posterior, unseen)):
        return lambda power: 0.0, lambda power: Rooted(unseen.m, unseen.root / np.sqrt(power))
    overlap = Overlap(posterior, prior(), exact)
    return overlap.evidence, overlap.posterior
