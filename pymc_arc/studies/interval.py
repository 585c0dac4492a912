"""Give an interval for a weighted mean of rewards that may be rare, bounded or heavy-tailed.

It is a Bayesian bootstrap with one more row: as low a reward as may yet be seen for the lower end,
and as high a one for the upper. For clicks of equal weight that is Clopper and Pearson's interval.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import pearson3

_UPPER_LEVEL = 0.975  # The upper end of a central 95% interval.
# These two are judgements, which trade an interval's width against its coverage under heavy tails.
# examples/benchmarks/experiments.py measures the coverage.
_TAIL_ROWS = 10  # The tail is this many of the largest rewards.
_MOST_STRETCH = 5  # An unseen reward is at most this many lengths of the tail beyond the largest.
_LEAST_BODY = 1e-100  # It keeps a divisor from being zero, with room for the quotient.
_TOLERANCE = 1e-9  # An end is found to within this share of the range that is searched.


def interval(
    rewards: np.ndarray, weights: np.ndarray, bounds: tuple[float, float], variance: float
) -> tuple[float, float]:
    """Return the central 95% interval of the weighted mean, within the rewards' ``bounds``.

    ``variance`` is any further variance of the mean, beyond that of sampling the rows.
    """
    low, high = bounds
    lower = 0.0 - _upper_end(-rewards, weights, -low, variance)  # That never gives -0.0.
    return lower, _upper_end(rewards, weights, high, variance)


def _upper_end(rewards: np.ndarray, weights: np.ndarray, bound: float, variance: float) -> float:
    """Return the interval's upper end, which is at most ``bound``.

    The bootstrap's mean is Σ w_i g_i r_i / Σ w_i g_i, for independent standard exponentials g_i. It
    is under μ just when

        X(μ) = Σ_i w_i (r_i - μ) g_i

    is negative, so the end is the μ at which X's upper quantile is zero. With x_i = w_i (r_i - μ),
    X has the cumulants Σ x_i, Σ x_i² and 2 Σ x_i³, and is taken as a Pearson III with those.
    """
    extreme = min(_unseen_extreme(np.sort(rewards)), bound) if np.ptp(rewards) else bound
    if extreme == np.inf:
        return extreme
    r, w = np.append(rewards, extreme), np.append(weights, weights.max())
    r, w = r[w > 0], w[w > 0] / w.sum()

    def upper_quantile(mu: float) -> float:
        x = w * (r - mu)
        sd = np.hypot(np.linalg.norm(x), np.sqrt(variance))
        if not sd:
            return 0.0
        skewness = 2 * ((x / sd) ** 3).sum()
        return float(x.sum() + sd * pearson3.ppf(_UPPER_LEVEL, skewness))

    low, high = float(w @ r), float(extreme + 2 * np.sqrt(variance))
    if upper_quantile(high) >= 0 or upper_quantile(low) <= 0:
        return min(high, bound)
    return min(brentq(upper_quantile, low, high, xtol=_TOLERANCE * (high - low)), bound)


def _unseen_extreme(ordered: np.ndarray) -> float:
    """Return as high a reward as may yet be seen, given those so far in rising order.

    It passes the largest by the length of the tail, or by more where that is long beside the body.
    """
    edge = ordered[-min(_TAIL_ROWS, len(ordered))]
    tail = ordered[-1] - edge
    body = max(edge - np.median(ordered), _LEAST_BODY)
    return ordered[-1] + tail * np.clip(tail / body, 1, _MOST_STRETCH)
