"""Match a Gaussian to a log-density through its expected gradient and Hessian.

Write the unknowns as m + R z, for a standard normal z. A fit maximises the evidence lower bound, E
log p + log |R|. With the *slope* g = E ∇ log p, (p,), and the *curvature* H = -E ∇² log p, (p, p),
both taken in z, a Newton step of rate r is

    m ← m + r R H⁻¹ g,    R ← R H^(-r/2).

At the solution g = 0 and H = I. Unlike a mode, this keeps expectations such as that of exp(θ) right
under skewness.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.roots import Rooted, whitening
from pymc_arc.beliefs.sampling.moves import Target

# The constants are judgements, which trade evaluations of the log-density against accuracy.
POINTLIKE = 1e-4  # A fit from this share of a Gaussian's width begins as a search for the mode.
_TOO_WIDE = 100  # A guess is narrowed in that way if H has a mean eigenvalue above this.
_SETTLED_GAIN = 0.004  # A step that promises a smaller gain in the bound is the last, and untested.
# A step is tried at so many rates, each half of the one before. Near the solution, where it
# promises less than this gain for each unknown, it is tried at fewer.
_RATES, _RATES_WHEN_NEAR, _NEAR_GAIN = 50, 4, 0.02
# If no rate helps, a promised gain of up to 1, plus this for each unknown, is quadrature error.
_QUADRATURE_GAIN = 0.1

_ROUGH = 0.3  # How far the gradient may stray from a line, in units of 1 / sd, for a quick fit.
_LEAST_CURVATURE = 0.3  # A quick fit needs every eigenvalue of H to be at least this.
_LONGEST_STEP = 2  # The most it may move the mean, in sds, plus the largest change in a log sd.
_NEGLIGIBLE = 0.015  # The error, in sds, that its first step may leave.
_QUICK_BUDGET = 10  # The evaluations that it may spend after that step.

# One term of a log-density. It takes m and R, and returns that term's part of E log p, g and H.
ExpectedTerm: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def gaussian_term(m0: np.ndarray, root0: np.ndarray) -> ExpectedTerm:
    """Return the term of the Gaussian N(m0, root0 root0ᵀ), whose expectations are exact."""
    whiten = whitening(root0)

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        gap, spread = whiten @ (m - m0), whiten @ root
        return -(gap @ gap + np.vdot(spread, spread)) / 2, -gap @ spread, spread.T @ spread

    return expected


class _GradientLine(NamedTuple):
    """A log-density's gradients at standard normal nodes z, with their regression g - H z."""

    value: float  # The mean of the log-density.
    slopes: np.ndarray  # (nodes, p) Its gradient in z at each node.
    slope: np.ndarray  # (p,) g
    curvature: np.ndarray  # (p, p) H = -E[∇ log p zᵀ] by Stein's identity, made symmetric.

    @classmethod
    def through(cls, log_density: Target, nodes: np.ndarray, gaussian: Rooted) -> "_GradientLine":
        values, slopes = log_density(gaussian.m + nodes @ gaussian.root.T)
        slopes, count = slopes @ gaussian.root, len(nodes)
        moment = slopes.T @ nodes * (-0.5 / count)
        return cls(values.sum() / count, slopes, slopes.sum(axis=0) / count, moment + moment.T)


def node_term(log_density: Target, nodes: np.ndarray) -> ExpectedTerm:
    """Return the term of any log-density, as averages over standard normal ``nodes``."""

    def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        line = _GradientLine.through(log_density, nodes, Rooted(m, root))
        return line.value, line.slope, line.curvature

    return expected


def quick_fit(
    log_density: Target, nodes: np.ndarray, guess: Rooted, replaces: bool
) -> Rooted | None:
    """Fit on few nodes, or return None unless the log-density is so nearly quadratic that they do.

    The log-density either ``replaces`` that of the ``guess``, or adds to it.
    """
    with np.errstate(all="ignore"):
        value, slopes, slope, curvature = _GradientLine.through(log_density, nodes, guess)
        misses = slopes - slope + nodes @ curvature
        roughness = math.sqrt((misses * misses).sum(axis=0).max() / len(nodes))
    if not (roughness < _ROUGH and math.isfinite(value)):
        return None
    values, vectors = np.linalg.eigh(curvature)
    if not replaces:
        values = values + 1  # In its own z, the guess has g = 0 and H = I.
    if values[0] < _LEAST_CURVATURE:
        return None
    step = vectors @ (slope @ vectors / values)
    change = math.sqrt(step @ step) + math.log(max(values[-1], 1 / values[0])) / 2
    if change > _LONGEST_STEP:
        return None
    root = guess.root @ (vectors / np.sqrt(values)) @ vectors.T
    stepped = Rooted(guess.m + guess.root @ step, root)
    if roughness * change < _NEGLIGIBLE:
        return stepped
    terms = [node_term(log_density, nodes)]
    if not replaces:
        terms.append(gaussian_term(*guess))
    return fit(terms, stepped, _QUICK_BUDGET)


class _Iterate(NamedTuple):
    """A Gaussian, with its evidence bound and the expectations that steer the next step."""

    gaussian: Rooted
    bound: float  # It is -inf if the expectations are not finite.
    slope: np.ndarray  # (p,) g
    curvature: np.ndarray  # (p, p) H


def _assess(terms: Sequence[ExpectedTerm], m: np.ndarray, root: np.ndarray) -> _Iterate:
    value, slope, curvature = (reduce(add, x) for x in zip(*(term(m, root) for term in terms)))
    finite = np.isfinite(value) and np.isfinite(curvature).all()
    bound = value + np.linalg.slogdet(root).logabsdet if finite else -np.inf
    return _Iterate(Rooted(m, root), bound, slope, curvature)


def fit(terms: Sequence[ExpectedTerm], guess: Rooted, budget: int) -> Rooted | None:
    """Fit a Gaussian to the sum of some terms, by Newton steps that each improve the bound.

    Return None if they do not settle within ``budget`` evaluations.
    """
    size = len(guess.m)
    with np.errstate(all="ignore"):
        current = _assess(terms, *guess)
        if current.bound == -np.inf or np.trace(current.curvature) > _TOO_WIDE * size:
            current = _assess(terms, guess.m, guess.root * POINTLIKE)
        while budget > 0 and current.bound > -np.inf:
            m, root = current.gaussian
            values, vectors = np.linalg.eigh(current.curvature)
            # Positive eigenvalues keep the step uphill where the log-density is not concave.
            values = np.maximum(np.abs(values), max(1e-14 * np.abs(values).max(), 1e-16))
            step = vectors @ (current.slope @ vectors / values)
            # To second order, a whole step gains gᵀ H⁻¹ g / 2 + Σ log²(eigenvalues of H) / 4.
            gain = current.slope @ step / 2 + np.square(np.log(values)).sum() / 4
            for rate in 0.5 ** np.arange(_RATES_WHEN_NEAR if gain < _NEAR_GAIN * size else _RATES):
                new_root = root @ (vectors * values ** (-rate / 2)) @ vectors.T
                trial = Rooted(m + root @ (rate * step), new_root)
                budget -= 1
                if gain < _SETTLED_GAIN:
                    return trial
                if (assessed := _assess(terms, *trial)).bound > current.bound:
                    current = assessed
                    break
            else:
                return current.gaussian if gain <= 1 + _QUADRATURE_GAIN * size else None
    return None
