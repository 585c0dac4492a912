"""An interval for a weighted mean of rewards that may be rare, bounded or heavy-tailed.

It is a Bayesian bootstrap with one more row: as low a reward as may yet be seen for the lower end,
and as high a one for the upper. For clicks of equal weight that is Clopper and Pearson's interval.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import pearson3

_TAIL = 10


def _beyond(ordered: np.ndarray) -> float:
    """A reward may yet pass the largest by as much as that passes the tenth largest, or by up to
    five times as much where the tail is long beside the body.
    """
    edge = ordered[-min(_TAIL, len(ordered))]
    tail, body = ordered[-1] - edge, max(edge - np.median(ordered), 1e-100)
    return ordered[-1] + tail * np.clip(tail / body, 1, 5)


def _upper(rewards: np.ndarray, weights: np.ndarray, bound: float, variance: float) -> float:
    extreme = min(_beyond(np.sort(rewards)), bound) if np.ptp(rewards) else bound
    if extreme == np.inf:
        return extreme
    rewards, weights = np.append(rewards, extreme), np.append(weights, weights.max())
    rewards, weights = rewards[weights > 0], weights[weights > 0] / weights.sum()

    def quantile(mean: float) -> float:
        """Of the sum of each row's gap times an exponential number, from three cumulants."""
        gaps = weights * (rewards - mean)
        if not (sd := np.hypot(np.linalg.norm(gaps), np.sqrt(variance))):
            return 0.0
        return float(gaps.sum() + sd * pearson3.ppf(0.975, 2 * ((gaps / sd) ** 3).sum()))

    low, high = float(weights @ rewards), float(extreme + 2 * np.sqrt(variance))
    if quantile(high) >= 0 or quantile(low) <= 0:
        return min(high, bound)
    return min(brentq(quantile, low, high, xtol=1e-9 * (high - low)), bound)


def interval(
    rewards: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], variance: float
) -> tuple[float, float]:
    """The central 95% one, within ``bounds``. ``variance`` is any further one of the mean."""
    low, high = bounds
    return 0.0 - _upper(-rewards, weights, -low, variance), _upper(rewards, weights, high, variance)
