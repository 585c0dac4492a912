"""Match a Gaussian to a log-density through its expected gradient and Hessian.

At the solution the gradient averages to zero under the Gaussian, and the Hessian to minus its
precision. Unlike a mode, this keeps expectations such as exp(theta) right under skewness.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.roots import Rooted, whitening
from pymc_arc.beliefs.sampling.moves import Target

_ROUGH = 0.3  # How far the gradient may stray from a line, in units of 1 / sd, for a quick fit.
_NEGLIGIBLE = 0.015  # The error, in sds, that its first step may leave.

# For N(m, root @ root.T): the expected log-density, and its gradient and negated Hessian in
# the coordinates z of m + root @ z.
Expected: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def gaussian_term(m0: np.ndarray, root0: np.ndarray) -> Expected:
    whiten = whitening(root0)

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        gap, spread = whiten @ (m - m0), whiten @ root
        return -(gap @ gap + np.vdot(spread, spread)) / 2, -gap @ spread, spread.T @ spread

    return expected


class _Line(NamedTuple):
    """A log-density's gradients at standard normal nodes, with the line that fits them best."""

    value: float
    slopes: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # By Stein's identity.

    @classmethod
    def through(cls, log_density: Target, nodes: np.ndarray, gaussian: Rooted) -> "_Line":
        values, slopes = log_density(gaussian.m + nodes @ gaussian.root.T)
        slopes, count = slopes @ gaussian.root, len(nodes)
        moment = slopes.T @ nodes * (-0.5 / count)
        return cls(values.sum() / count, slopes, slopes.sum(axis=0) / count, moment + moment.T)


def node_term(log_density: Target, nodes: np.ndarray) -> Expected:
    """Averages over standard normal ``nodes``."""

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        line = _Line.through(log_density, nodes, Rooted(m, root))
        return line.value, line.slope, line.curvature

    return expected


def quick_fit(
    log_density: Target, nodes: np.ndarray, guess: Rooted, replaces: bool
) -> Rooted | None:
    """A fit on few nodes. None unless the log-density is so nearly quadratic that they suffice.

    The log-density either replaces that of the ``guess``, or adds to it.
    """
    with np.errstate(all="ignore"):
        value, slopes, slope, curvature = _Line.through(log_density, nodes, guess)
        misses = slopes - slope + nodes @ curvature
        roughness = math.sqrt((misses * misses).sum(axis=0).max() / len(nodes))
    if not (roughness < _ROUGH and math.isfinite(value)):
        return None
    values, vectors = np.linalg.eigh(curvature)
    if (values := values + (not replaces))[0] < 0.3:
        return None
    step = vectors @ (slope @ vectors / values)
    change = math.sqrt(step @ step) + math.log(max(values[-1], 1 / values[0])) / 2
    if change > 2:
        return None
    root = guess.root @ (vectors / np.sqrt(values)) @ vectors.T
    stepped = Rooted(guess.m + guess.root @ step, root)
    if roughness * change < _NEGLIGIBLE:
        return stepped
    terms = [node_term(log_density, nodes), *([] if replaces else [gaussian_term(*guess)])]
    return fit(terms, stepped, 10)


class _Point(NamedTuple):
    """A Gaussian, with its evidence bound and the expectations that steer the next step."""

    gaussian: Rooted
    bound: float
    slope: np.ndarray
    curvature: np.ndarray


def _assess(terms: Sequence[Expected], m: np.ndarray, root: np.ndarray) -> _Point:
    value, slope, curvature = (reduce(add, x) for x in zip(*(term(m, root) for term in terms)))
    finite = np.isfinite(value) and np.isfinite(curvature).all()
    bound = value + np.linalg.slogdet(root).logabsdet if finite else -np.inf
    return _Point(Rooted(m, root), bound, slope, curvature)


def fit(terms: Sequence[Expected], guess: Rooted, budget: int) -> Rooted | None:
    """Newton steps on the mean and the covariance, each cut back until the bound improves.

    None if they do not settle within ``budget`` evaluations.
    """
    size = len(guess.m)
    with np.errstate(all="ignore"):
        point = _assess(terms, *guess)
        if point.bound == -np.inf or np.trace(point.curvature) > 100 * size:
            # Far too wide: begin as a search for the mode.
            point = _assess(terms, guess.m, guess.root * 1e-4)
        while budget > 0 and point.bound > -np.inf:
            (m, root), (values, vectors) = point.gaussian, np.linalg.eigh(point.curvature)
            values = np.maximum(np.abs(values), max(1e-14 * np.abs(values).max(), 1e-16))
            step = vectors @ (point.slope @ vectors / values)
            gain = point.slope @ step / 2 + np.square(np.log(values)).sum() / 4
            for rate in 0.5 ** np.arange(4 if gain < 0.02 * size else 50):
                spread = root @ (vectors * values ** (-rate / 2)) @ vectors.T
                trial, budget = Rooted(m + root @ (rate * step), spread), budget - 1
                if gain < 0.004:
                    return trial
                if (found := _assess(terms, *trial)).bound > point.bound:
                    point = found
                    break
            else:  # What is left is the error of the quadrature, unless it is large.
                return point.gaussian if gain <= 1 + 0.1 * size else None
    return None
