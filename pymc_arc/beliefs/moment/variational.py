"""Match a Gaussian to a log-density through its expected gradient and Hessian.

At the solution the gradient averages to zero under the Gaussian, and the Hessian to minus its
precision. Unlike a mode, this keeps expectations such as exp(theta) right under skewness.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np
import scipy.linalg

# For N(m, root @ root.T): the expected log-density, and its gradient and negated Hessian in
# the coordinates z of m + root @ z.
Expected: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def gaussian_term(m0: np.ndarray, root0: np.ndarray) -> Expected:
    whiten = scipy.linalg.inv(root0)

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        gap, spread = whiten @ (m - m0), whiten @ root
        return -(gap @ gap + np.vdot(spread, spread)) / 2, -gap @ spread, spread.T @ spread

    return expected


def node_term(
    log_density: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], nodes: np.ndarray
) -> Expected:
    """Averages over standard normal ``nodes``, with the Hessian by Stein's identity."""

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values, slopes = log_density(m + nodes @ root.T)
        slopes = slopes @ root
        moment = slopes.T @ nodes / len(nodes)
        return values.mean(), slopes.mean(axis=0), -(moment + moment.T) / 2

    return expected


def fit(
    terms: Sequence[Expected], m: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton steps on the mean and the covariance, each cut back until the bound improves."""

    def assess(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope, curvature = (reduce(add, x) for x in zip(*(term(m, root) for term in terms)))
        finite = np.isfinite(value) and np.isfinite(curvature).all()
        return value + np.linalg.slogdet(root)[1] if finite else -np.inf, slope, curvature

    with np.errstate(all="ignore"):
        bound, slope, curvature = assess(m, root)
        if bound == -np.inf or np.trace(curvature) > 100 * len(m):
            root = root * 1e-4  # Far too wide: begin as a search for the mode.
            bound, slope, curvature = assess(m, root)
        for _ in range(500 if bound > -np.inf else 0):
            values, vectors = np.linalg.eigh(curvature)
            values = np.maximum(np.abs(values), max(1e-14 * np.abs(values).max(), 1e-16))
            step = vectors @ (slope @ vectors / values)
            gain = slope @ step / 2 + np.square(np.log(values)).sum() / 4
            for rate in 0.5 ** np.arange(4 if gain < 0.02 * len(m) else 50):
                trial = (
                    m + root @ (rate * step),
                    root @ (vectors * values ** (-rate / 2)) @ vectors.T,
                )
                if gain < 0.004:
                    return trial
                if (found := assess(*trial))[0] > bound:
                    (m, root), (bound, slope, curvature) = trial, found
                    break
            else:  # What is left is the error of the quadrature, unless it is large.
                if gain > 1 + 0.1 * len(m):
                    break
                return m, root
    raise ValueError(
        "No Gaussian fits this posterior: its log-density is not finite and smooth around the "
        "mode. Check the values given, or use method='sampling'."
    )
