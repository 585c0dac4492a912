"""Weights that take most of the Monte Carlo error out of the draws' first few moments.

For a smooth density with score g = ∇ log p, Stein's identity says that h = g · ∇P + ΔP has mean
zero for every polynomial P. Draws meet that only roughly. Weights that meet it exactly act as
control variates, and for a Gaussian they leave no error in the moments up to the degree of P.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import ceil, comb

import numpy as np

from pymc_arc.beliefs.sampling.smc import effective_share, normalised

_DRAWS_EACH = 9  # An identity costs one effective draw. 2,000 afford the cubics of 9 unknowns.
# The search for jumps takes so many lines, with so many points on each. Such lines cross an edge
# that is 3 sd away nine times in ten.
_LINES, _STOPS = 16, 40
_JUMP = 0.05  # A smaller jump in the log-density biases a mean by less than its Monte Carlo error.
# Jumps are ignored where the log-density is this far below its top, and one more for each unknown.
# Hardly a draw lies there.
_DEPTH = 6.0
# An identity is left out if one draw holds this share of its sum of squares. Under a Gaussian, the
# largest of 2,000 draws holds about 0.04.
_DOMINANT = 0.15
_REPEATED = 4.0  # Chance is reckoned as if only one draw in so many were independent.
_CHANCE_MARGIN = 4  # A round allowance that is added to the size that a χ² has by chance.
_STEPS = 12  # The most Newton steps. About four are taken where the identities hold.
_SOLVED = 1e-3  # They stop once the χ² of what the identities still miss is below this.


def can_balance(points: np.ndarray) -> bool:
    """Say whether there are enough draws for two identities in each coordinate."""
    return 2 * points.shape[1] * _DRAWS_EACH <= len(points)


def is_continuous(points: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Say whether lines through the draws meet no edge or jump, which would break the identities.

    A jump of J shows as neighbouring fourth differences of 3J and -3J. Where the density is
    negligible it is ignored, as a smooth model may bend sharply or overflow there.
    """
    mean = points.mean(axis=0)
    ends = points[:: ceil(len(points) / _LINES)]
    # Each line goes through the mean and one draw, to twice that draw's distance on either side.
    lines = mean + np.linspace(-2, 2, _STOPS)[:, None, None] * (ends - mean)
    values = log_density(lines.reshape(-1, len(mean))).reshape(_STOPS, -1)
    values = np.clip(values, -1e30, 1e30)
    fourth = np.diff(values, 4, axis=0)
    is_near = values > values.max() - _DEPTH - len(mean)
    jumps = np.minimum(abs(fourth[1:]), abs(fourth[:-1])) > 3 * _JUMP
    jumps &= fourth[1:] * fourth[:-1] < 0
    return not (jumps & (is_near[2:-3] | is_near[3:-2])).any()


def _monomials(count: int, size: int) -> np.ndarray:
    """Return rows (i, j, k) for the products x_i x_j x_k that the draws afford, with x_size = 1."""
    for degree in (3, 2):
        if (comb(size + degree, degree) - 1) * _DRAWS_EACH <= count:
            factors = list(combinations_with_replacement(range(size + 1), degree))[:-1]
            return np.array([(*x, size)[:3] for x in factors])
    return np.array([(i, j, size) for i in range(size) for j in (i, size)])


def _identities(points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return h, (draws, monomials), for the monomials P of the standardised draws x.

    For P = x_i x_j x_k, h is the sum of (g_i x_j + 2 [i = j]) x_k over the three rotations of
    (i, j, k). The last column of x is the constant 1, which has no derivative.
    """
    count, size = points.shape
    sd = points.std(axis=0)
    x = np.column_stack([(points - points.mean(axis=0)) / sd, np.ones(count)])
    g = np.column_stack([scores * sd, np.zeros(count)])
    factors = _monomials(count, size).T
    rotations = (np.roll(factors, shift, axis=0) for shift in range(3))
    terms = [(g[:, i] * x[:, j] + 2 * (i == j) * (i < size)) * x[:, k] for i, j, k in rotations]
    return np.sum(terms, axis=0)


def _tilt(h: np.ndarray) -> np.ndarray | None:
    """Solve Σ w h = 0 for log w = h @ beta by Newton's method, or return None if it fails."""
    log_weights = np.zeros(len(h))
    for _ in range(_STEPS):
        w = normalised(log_weights)
        mean, scaled = w @ h, h * np.sqrt(w)[:, None]
        step = np.linalg.solve(scaled.T @ scaled + 1e-10 * np.eye(len(mean)), mean)
        log_weights = log_weights - h @ step
        if mean @ step < _SOLVED / len(h):
            return log_weights
    return None


def balanced(points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the most even log-weights under which the identities hold.

    An identity that a few draws dominate, as in the neck of a funnel, is left out. The weights are
    even if the draws miss the others by more than chance explains.
    """
    even = np.zeros(len(points))
    with np.errstate(all="ignore"):
        h = _identities(points, scores)
        h /= np.sqrt(np.square(h).mean(axis=0))
        h = h[:, np.square(h).max(axis=0) < _DOMINANT * len(h)]
    count, size = h.shape
    if not size:
        return even
    # By chance, count * mean² is χ² with one degree for an identity, and `size` for them all.
    if count * np.square(h.mean(axis=0)).max() > _REPEATED * (_CHANCE_MARGIN + np.log(size)):
        return even
    log_weights = _tilt(h)
    if log_weights is None:
        return even
    chi_squared = count * (1 / effective_share(log_weights) - 1)
    return even if chi_squared > _REPEATED * (_CHANCE_MARGIN + size) else log_weights
