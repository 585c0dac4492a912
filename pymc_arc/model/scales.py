"""Read from a log-density where to start and how far to step, whatever the units of its unknowns.

A step of fixed length is nothing for a price in cents, and overflows for the slope on an income.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

LogDensityFunction: TypeAlias = Callable[
    [np.ndarray], np.ndarray
]  # The log-density at each of some points.

# A coordinate's *width* is the step h at which |log p(x + h) + log p(x - h) - 2 log p(x)| reaches
# this value. For a Gaussian that is h² / sd², so a width is three sds.
_BEND = 9.0
# The rest are round numbers that were not tuned, as a rough width or start serves as well.
_ROUNDING = 1e-12  # A second difference of this share of the values may be rounding error.
_STRIDE = 16.0  # The factor by which a search moves until it has bracketed a width.
_CLOSE = 1.5  # A search ends once the ends of its bracket are within this factor.
_TRIES = 24  # The most steps of a search. With that stride, widths from 1e-24 to 1e24 are found.
_PROBED = 512  # The most elements of one variable that are searched. The rest get their median.
_CLIMB = 60  # The most by which the logarithm of a noise is moved.


def is_noise(model: pm.Model, name: str) -> bool:
    """Say whether an unknown is sampled as its logarithm, and no other's prior depends on it."""
    rv = model[name]
    is_logged = getattr(model.rvs_to_transforms.get(rv), "name", None) == "log"
    return is_logged and rv not in ancestors([x for x in model.free_RVs if x is not rv])


def with_fitted_noise(
    log_density: LogDensityFunction, point: np.ndarray, spans: Sequence[range]
) -> np.ndarray:
    """Return the point with each span of log-noises moved uphill, in steps of 1, to its top.

    A flat or vague prior does not say how large the noise is. A span that finds no top stays.
    """
    for span in spans:
        step = np.isin(np.arange(len(point)), span).astype(float)
        here, up, down = log_density(np.array([point, point + step, point - step]))
        step = step if up > down else -step
        trial = point
        for _ in range(_CLIMB):
            [there] = log_density((trial + step)[None])
            if not there > here:
                point = trial
                break
            trial, here = trial + step, there
    return point


def widths(
    log_density: LogDensityFunction, point: np.ndarray, spans: Sequence[range]
) -> np.ndarray:
    """Return how far each coordinate can go from a point before the log-density bends much.

    It is 1 outside the spans, and wherever the log-density does not tell.
    """
    result = np.ones(len(point))
    [here] = log_density(point[None])
    if not np.isfinite(here):
        return result
    for span in filter(len, spans):
        columns = np.unique(np.linspace(span[0], span[-1], _PROBED).round().astype(int))
        searched = _search(log_density, point, here, columns)
        result[span] = np.median(searched)
        result[columns] = searched
    return result


def _search(
    log_density: LogDensityFunction, point: np.ndarray, here: float, columns: np.ndarray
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
    log_density: LogDensityFunction,
    point: np.ndarray,
    here: float,
    columns: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Say which steps are longer than a width. Beside an edge, the open side stands for both."""
    shifts = np.zeros((len(columns), len(point)))
    shifts[np.arange(len(columns)), columns] = steps
    up, down = log_density(point + shifts), log_density(point - shifts)
    up, down = np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up)
    return ~(np.abs(up + down - 2 * here) < _BEND + _ROUNDING * np.abs(up))
