"""Expectation propagation (Minka, 2001): Gaussian sites that stand in for other likelihoods.

A site's *cavity* is the posterior of its predictor without it, and its *tilted* distribution is the
cavity times the true likelihood. The site is chosen so that the cavity times the site has the
tilted mean and variance. Those come from one-dimensional quadrature.

Arrays have the shape (draws of θ, sites), with any axis of nodes between the two.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites

# From predictors of the shape (draws, nodes, sites) to their log-likelihoods.
LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The constants are judgements, which trade evaluations of the likelihood against accuracy.
# The quadrature is the trapezoid rule in t, at nodes _SCALE × sinh(t) that reach to about 7 sds.
NODE_COUNT, _SCALE = 25, 0.8
_T = np.linspace(-2.9, 2.9, NODE_COUNT)[:, None]
_NODES, _WIDTHS = _SCALE * np.sinh(_T), _SCALE * np.cosh(_T) * (_T[1] - _T[0])
# The nodes move if, in their units, the tilted mean is further out or its sd is outside this range.
_MOST_SHIFT, _LEAST_SD, _MOST_SD = 1.5, 0.4, 1.6
_SEARCHES = 30  # How often the nodes may move to find a sharp or a far likelihood.
_SWEEPS = 40  # The most rounds of updating all the sites.
# The n-th sweep goes this share of the way to the new sites, over 1 + n // _SLOWING.
_DAMPING, _SLOWING = 0.8, 10
_SETTLED = 0.02  # In sds: the largest change in a site that still counts as none.
_WEAKEST = 1e-6  # The least precision of a site, as a share of its cavity's.


class Moments(NamedTuple):
    """The means and variances of some scalars, in arrays of one shape."""

    mean: np.ndarray
    variance: np.ndarray


class Propagated(NamedTuple):
    """The result of expectation propagation, under each draw of θ."""

    conditioned: Conditioned  # The Gaussian unknowns, given the final sites.
    correction: np.ndarray  # (draws,) What the true likelihoods add to its log-evidence.
    gap: np.ndarray  # (draws,) How far from settled the worst site is, in sds.


def tilted(
    likelihood: LogLikelihood, cavity: Moments, guess: Moments
) -> tuple[Moments, np.ndarray]:
    """Return the moments of cavity × likelihood, and the log of its integral.

    The nodes are first laid over the ``guess``, and are moved until they cover that product.
    """
    centre, scale = guess.mean, np.sqrt(guess.variance)
    for _ in range(_SEARCHES):
        eta = centre[:, None] + scale[:, None] * _NODES
        logs = likelihood(eta) - (eta - cavity.mean[:, None]) ** 2 / (2 * cavity.variance[:, None])
        top = logs.max(axis=1)
        mass = np.exp(logs - top[:, None]) * _WIDTHS
        total = mass.sum(axis=1)
        mass /= total[:, None]
        shift = (mass * _NODES).sum(axis=1)
        sd = np.sqrt((mass * (_NODES - shift[:, None]) ** 2).sum(axis=1))
        moments = Moments(centre + scale * shift, (scale * sd) ** 2)
        log_integral = top + np.log(total * scale / np.sqrt(2 * np.pi * cavity.variance))
        is_missed = (np.abs(shift) > _MOST_SHIFT) | (sd < _LEAST_SD) | (sd > _MOST_SD)
        if not is_missed.any():
            break
        spacing = (mass * _WIDTHS).sum(axis=1)  # The peak lies within so much of the best node.
        centre = np.where(is_missed, moments.mean, centre)
        scale = scale * np.where(is_missed, np.maximum(sd, spacing), 1.0)
    return moments, log_integral


def propagated(
    condition: Callable[[Sites], Conditioned],
    sites: Sites,
    inexact: np.ndarray,
    log_likelihood: LogLikelihood,
) -> Propagated:
    """Improve all the sites at the positions ``inexact`` at once, until they settle.

    Each site corrects the evidence by log ∫ cavity × likelihood - log ∫ cavity × site. For a site
    of value y and precision τ, and a cavity N(c, v), the second term is

        -(log(1 + τ v) + τ (y - c)² / (1 + τ v)) / 2.
    """
    value, precision = (np.array(x) for x in sites)
    for sweep in range(_SWEEPS):
        conditioned = condition(Sites(value.copy(), precision.copy()))
        now, cavity = _marginals(conditioned, inexact)
        match, log_integral = tilted(log_likelihood, cavity, now)
        old = Sites(value[:, inexact], precision[:, inexact])
        new = _matching(cavity, match)
        gaps = np.abs(match.mean - now.mean) / np.sqrt(now.variance)
        gaps += np.abs(new.precision - old.precision) * now.variance / 2
        if not ((gap := gaps.max(axis=1)) > _SETTLED).any():
            break
        share = _DAMPING / (1 + sweep // _SLOWING)
        precision[:, inexact] = mixed = (1 - share) * old.precision + share * new.precision
        value[:, inexact] += share * new.precision / mixed * (new.value - old.value)
    spread = 1 + old.precision * cavity.variance
    of_sites = -(np.log(spread) + old.precision * (old.value - cavity.mean) ** 2 / spread) / 2
    return Propagated(conditioned, (log_integral - of_sites).sum(axis=1), gap)


def _marginals(conditioned: Conditioned, inexact: np.ndarray) -> tuple[Moments, Moments]:
    """Return the posterior of some sites' predictors, and their cavities.

    Taking a site (y, τ) out of N(m, v) leaves the share k = 1 - τ v of the precision. The cavity
    is then N(m + (m - y) (1 - k) / k, v / k).
    """
    seen = conditioned.project(conditioned.seen)
    y, tau = (x[:, inexact] for x in conditioned.sites)
    m = seen.mean[:, inexact]
    v = conditioned.variance(seen)[:, inexact] + 1e-20 * m**2 + 1e-200
    k = np.maximum(1 - tau * v, 1e-10)
    return Moments(m, v), Moments(m + (m - y) * (1 - k) / k, v / k)


def _matching(cavity: Moments, match: Moments) -> Sites:
    """Return the sites that turn each cavity into the Gaussian ``match``.

    A site cannot widen its cavity. Where the likelihood does, the site just matches the mean.
    """
    ratio = np.maximum(cavity.variance / match.variance - 1, _WEAKEST)
    return Sites(match.mean + (match.mean - cavity.mean) / ratio, ratio / cavity.variance)
