"""Rules that average a function of a Gaussian predictor: the wider it is, the more nodes."""

from bisect import bisect
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.hermite_e import hermegauss

from pymc_arc.graphs.types import Tensor


class Rule(NamedTuple):
    """Nodes in sds from the mean, and their weights, on the first axis. Arrays, or graphs."""

    nodes: Any
    weights: Any

    def mean(self, values: Tensor) -> Tensor:
        return (self.weights * values).sum(axis=0)


def _column_rule(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    return Rule(nodes[:, None], weights[:, None] / weights.sum())


def trapezoid(count: int, reach: float) -> Rule:
    nodes = np.linspace(-reach, reach, count)
    return _column_rule(nodes, np.exp(-(nodes**2) / 2))


# Gauss-Hermite rules, and the largest variance of the predictor that each is used for.
NARROW = [_column_rule(*hermegauss(count)) for count in (5, 10, 24)]
RESOLVES = [0.3, 1.5, 6.0]


def narrow_rule(variance: float) -> Rule | None:
    place = bisect(RESOLVES, variance)
    return NARROW[place] if place < len(NARROW) else None


def wide_rule(mean: Tensor, sd: Tensor) -> Rule:
    """Nodes that are dense near a predictor of zero, where a link bends, and thin out from there.

    So a predictor with an sd of thousands, as unscaled features give, is still resolved.
    """
    reach = (8 + pt.minimum(sd, 16.0)) * sd  # The mean of exp comes from sd times sd above.
    low, high = pt.arcsinh((mean - reach) / 3), pt.arcsinh((mean + reach) / 3)
    t = low + (high - low) * np.linspace(0, 1, 241)[:, None]
    nodes = (3 * pt.sinh(t) - mean) / sd
    weights = pt.cosh(t) * pt.exp(-(nodes**2) / 2)
    return Rule(nodes, weights / weights.sum(axis=0))
