"""Quadrature rules that average a function g of a Gaussian predictor.

    E g(mean + sd ε) ≈ Σ weight × g(mean + sd × node),    for a standard normal ε.

A link function bends over a few units of its predictor. So the wider the Gaussian, the more nodes
it takes: a *narrow* rule is a fixed Gauss-Hermite one, and the *wide* rule follows the predictor.
"""

from bisect import bisect
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.hermite_e import hermegauss

from pymc_arc.graphs.types import ArrayOrTensor, Tensor

# The wide rule's constants are judgements. `Link` checks the rules on each model's own reward.
_WIDE_NODES = 241
_BEND = 3  # Its nodes are about evenly spaced within so many units of a predictor of zero.
_TAIL = 8  # They reach so many sds from the mean, and further by the shift below.
# The mass of exp(predictor) lies sd sds above the mean. That shift is followed up to so many sds.
_MOST_SHIFT = 16.0


class QuadratureRule(NamedTuple):
    """The nodes and weights of a rule, as arrays or as graphs."""

    nodes: ArrayOrTensor  # (nodes, 1) or (nodes, rows) In sds from the mean.
    weights: ArrayOrTensor  # They have the same shape, and each column adds up to 1.

    def mean(self, values: Tensor) -> Tensor:
        """Average values at the nodes, (nodes, rows), over their first axis."""
        return (self.weights * values).sum(axis=0)


def _column_rule(nodes: np.ndarray, weights: np.ndarray) -> QuadratureRule:
    return QuadratureRule(nodes[:, None], weights[:, None] / weights.sum())


def trapezoid(count: int, reach: float) -> QuadratureRule:
    """Return a rule of ``count`` evenly spaced nodes, within ``reach`` sds of the mean."""
    nodes = np.linspace(-reach, reach, count)
    return _column_rule(nodes, np.exp(-(nodes**2) / 2))


# Gauss-Hermite rules, and the largest variance of the predictor that each is used for.
NARROW_RULES = [_column_rule(*hermegauss(count)) for count in (5, 10, 24)]
NARROW_VARIANCES = [0.3, 1.5, 6.0]


def narrow_rule(variance: float) -> QuadratureRule | None:
    """Return the smallest narrow rule that serves this variance, or None if none does."""
    place = bisect(NARROW_VARIANCES, variance)
    return NARROW_RULES[place] if place < len(NARROW_RULES) else None


def wide_rule(mean: Tensor, sd: Tensor) -> QuadratureRule:
    """Return nodes that are dense near a predictor of zero, where a link bends, and thin out.

    It is the trapezoid rule in t, where the predictor is ``_BEND * sinh(t)``. So a predictor with
    an sd of thousands, as unscaled features give, is still resolved.
    """
    reach = (_TAIL + pt.minimum(sd, _MOST_SHIFT)) * sd
    low, high = pt.arcsinh((mean - reach) / _BEND), pt.arcsinh((mean + reach) / _BEND)
    t = low + (high - low) * np.linspace(0, 1, _WIDE_NODES)[:, None]
    nodes = (_BEND * pt.sinh(t) - mean) / sd
    weights = pt.cosh(t) * pt.exp(-(nodes**2) / 2)
    return QuadratureRule(nodes, weights / weights.sum(axis=0))
