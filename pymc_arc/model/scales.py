"""Read from a log-density where to start and how far to step, whatever the units of its unknowns.

A step of fixed length is nothing for a price in cents, and overflows for the slope on an income.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

LogValues: TypeAlias = Callable[[np.ndarray], np.ndarray]  # The log-density at each of some points.

_BEND = 9.0  # The second difference that defines a width. For a Gaussian, a width is three sds.
_ROUNDING = 1e-12  # A second difference of this share of the values may be rounding error.
_STRIDE, _CLOSE = 16.0, 1.5  # The factors by which a search moves, and within which it ends.
_TRIES = 24  # With that stride, widths from 1e-24 to 1e24 are found.
_PROBED = 512  # Of a larger variable, the other elements get the median width of so many.
_CLIMB = 60  # The most by which the logarithm of a noise is moved.


def is_noise(model: pm.Model, name: str) -> bool:
    """Say whether an unknown is sampled as its logarithm, and no other's prior depends on it."""
    rv = model[name]
    is_logged = getattr(model.rvs_to_transforms.get(rv), "name", None) == "log"
    return is_logged and rv not in ancestors([x for x in model.free_RVs if x is not rv])


def with_fitted_noise(
    log_density: LogValues, point: np.ndarray, spans: Sequence[range]
) -> np.ndarray:
    """Return the point with each span of log-noises moved uphill, in steps of 1, to its top.

    A flat or vague prior does not say how large the noise is. A span that finds no top stays.
    """
    for span in spans:
        step = np.isin(np.arange(len(point)), span).astype(float)
        here, up, down = log_density(np.array([point, point + step, point - step]))
        trial, step = point, step if up > down else -step
        for _ in range(_CLIMB):
            [there] = log_density((trial + step)[None])
            if not there > here:
                point = trial
                break
            trial, here = trial + step, there
    return point


def widths(log_density: LogValues, point: np.ndarray, spans: Sequence[range]) -> np.ndarray:
    """Return how far each coordinate can go from a point before the log-density bends much.

    It is 1 outside the spans, and wherever the log-density does not tell.
    """
    found, [here] = np.ones(len(point)), log_density(point[None])
    for span in filter(len, spans if np.isfinite(here) else ()):
        columns = np.unique(np.linspace(span[0], span[-1], _PROBED).round().astype(int))
        own = _search(log_density, point, here, columns)
        found[span] = np.median(own)
        found[columns] = own
    return found


def _search(
    log_density: LogValues, point: np.ndarray, here: float, columns: np.ndarray
) -> np.ndarray:
    """Bracket each column's width by strides, and then halve the bracket on the log scale."""
    step, low, high = (np.full(len(columns), x) for x in (1.0, 0.0, np.inf))
    with np.errstate(all="ignore"):
        for _ in range(_TRIES):
            if not len(left := np.flatnonzero(high > _CLOSE * low)):
                break
            bent = _is_bent(log_density, point, here, columns[left], step[left])
            high[left[bent]], low[left[~bent]] = step[left[bent]], step[left[~bent]]
            strided = np.where(low > 0, low * _STRIDE, high / _STRIDE)
            is_bracketed = (low > 0) & (high < np.inf)
            step = np.where(is_bracketed, np.sqrt(low * high), strided)
    return np.where(is_bracketed, step, 1.0)


def _is_bent(
    log_density: LogValues, point: np.ndarray, here: float, columns: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Say which steps are longer than a width. Beside an edge, the open side stands for both."""
    shifts = np.zeros((len(columns), len(point)))
    shifts[np.arange(len(columns)), columns] = steps
    up, down = log_density(point + shifts), log_density(point - shifts)
    up, down = np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up)
    return ~(np.abs(up + down - 2 * here) < _BEND + _ROUNDING * np.abs(up))
