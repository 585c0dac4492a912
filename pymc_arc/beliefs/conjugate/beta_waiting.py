"""Beta priors with Geometric or NegativeBinomial outcomes: m is the mean, and d = 1 / alpha.

A pull runs trials until it has a known number n of successes. It adds n to alpha, and its failures
to beta. So 1 / m = (alpha + beta) / alpha is an average of the trials per success, whose weight is
alpha.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.beliefs.conjugate.beta import Probabilities
from pymc_arc.beliefs.conjugate.block import Term
from pymc_arc.beliefs.conjugate.grouped import Estimate, Membership
from pymc_arc.beliefs.conjugate.readers import TrialsReader
from pymc_arc.graphs.expectation import OutcomeMarginal
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.source import Latent

_WAITS = pm.Geometric | pm.NegativeBinomial


def _least(term: Term) -> float:
    """Return the outcome of a pull with no failure. A Geometric counts its success as well."""
    return 1.0 if isinstance(term.op, pm.Geometric) else 0.0


class BetaWaiting(Probabilities):
    """Probabilities of success, seen through the wait for a known number of successes."""

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return super().claims(latents, terms) and any(isinstance(x.op, _WAITS) for x in terms)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        for term in terms:
            term.require(_WAITS, "Geometric or NegativeBinomial")
        self._trials = {term: TrialsReader(term, latents, "successes") for term in terms}

    def estimate(self, alpha: np.ndarray, beta: np.ndarray) -> Estimate:
        return Estimate(alpha / (alpha + beta), 1 / alpha)

    def shapes(self, m: ArrayOrTensor, d: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        return 1 / d, (1 - m) / (m * d)

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        return 1 + (y[..., None] - _least(term)) / design.weight

    def averaged(self, m: Tensor) -> Tensor:
        return 1 / m

    def variance(self, state: Estimate) -> Tensor:
        m, d = state
        return m**2 * (1 - m) * d / (1 + m * d)

    def odds(self, state: Estimate, weight: Tensor) -> Tensor:
        """Return the variance of p over the mean of 1 / I, for a pull's Fisher information I.

            I = n / (p² (1 - p)),    odds = n (alpha + beta + 2) / ((alpha + beta) (alpha + 1))

        The true odds have no closed form. These are their limit as n or alpha + beta grows.
        """
        m, d = state
        return weight * d * (1 + 2 * m * d) / (1 + d)

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        """Give the mean alone, so that a non-linear reward is averaged over draws.

        The tail falls only as a power of the outcome, and the rule for counts would cut it short.
        """
        m, d, n = state.m[..., 0], state.d[..., 0], design.weight[..., 0]
        failures = n * (1 - m) / (m * pt.maximum(1 - d, 0))  # Infinite for an alpha of 1 or less.
        return OutcomeMarginal(_least(term) + failures)

    def is_valid(self, state: Estimate) -> bool:
        return super().is_valid(state) and bool((state.m > 0).all())
