"""Weights that take most of the Monte Carlo error out of the draws' first few moments.

For a smooth density with score g = ∇ log p, Stein's identity says that h = g · ∇P + ΔP has mean
zero for every polynomial P. Draws meet that only roughly. Weights that meet it exactly act as
control variates, and for a Gaussian they leave no error in the moments up to the degree of P.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from pymc_arc.beliefs.sampling.smc import effective_share, normalised

_DRAWS_EACH = 9  # An identity costs one effective draw. 2,000 afford the cubics of 9 unknowns.
_LINES, _STOPS = 16, 40  # Such lines cross an edge that is 3 sd away nine times in ten.
_JUMP = 0.05  # A smaller jump in the log-density biases a mean by less than its Monte Carlo error.
_DEPTH = 6.0  # Hardly a draw is this far, and one more for each unknown, below the top.
_DOMINANT = 0.15  # Of a Gaussian's sums of squares, one draw in 2,000 holds about 0.04.
_REPEATED = 4.0  # Chance is reckoned as if only one draw in so many were independent.
_STEPS = 12  # Newton's method takes about four where the identities hold.


def can_balance(points: np.ndarray) -> bool:
    """Say whether there are enough draws for two identities in each coordinate."""
    return 2 * points.shape[1] * _DRAWS_EACH <= len(points)


def is_continuous(points: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Say whether lines through the draws meet no edge or jump, which would break the identities.

    A jump of J shows as neighbouring fourth differences of 3J and -3J. Where the density is
    negligible it is ignored, as a smooth model may bend sharply or overflow there.
    """
    mean, ends = points.mean(axis=0), points[:: -(-len(points) // _LINES)]
    lines = mean + np.linspace(-2, 2, _STOPS)[:, None, None] * (ends - mean)
    values = log_density(lines.reshape(-1, len(mean))).reshape(_STOPS, -1)
    values = np.clip(values, -1e30, 1e30)
    fourth, is_near = np.diff(values, 4, axis=0), values > values.max() - _DEPTH - len(mean)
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
    """Return h, with a column for each monomial P of the standardised draws."""
    (count, size), sd = points.shape, points.std(axis=0)
    x = np.column_stack([(points - points.mean(axis=0)) / sd, np.ones(count)])
    g, factors = np.column_stack([scores * sd, np.zeros(count)]), _monomials(count, size).T
    turns = (np.roll(factors, turn, axis=0) for turn in range(3))
    return np.sum(
        [(g[:, i] * x[:, j] + 2 * (i == j) * (i < size)) * x[:, k] for i, j, k in turns], 0
    )


def _tilt(h: np.ndarray) -> np.ndarray | None:
    """Solve Σ w h = 0 for log w = h @ beta by Newton's method, or return None if it fails."""
    log_weights = np.zeros(len(h))
    for _ in range(_STEPS):
        w = normalised(log_weights)
        mean, scaled = w @ h, h * np.sqrt(w)[:, None]
        step = np.linalg.solve(scaled.T @ scaled + 1e-10 * np.eye(len(mean)), mean)
        log_weights = log_weights - h @ step
        if mean @ step < 1e-3 / len(h):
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
    if count * np.square(h.mean(axis=0)).max() > _REPEATED * (4 + np.log(size)):
        return even
    found = _tilt(h)
    if found is None or count * (1 / effective_share(found) - 1) > _REPEATED * (4 + size):
        return even
    return found
