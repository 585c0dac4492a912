"""Expectation propagation (Minka, 2001): Gaussian sites that stand in for other likelihoods.

A site's *cavity* is the posterior of its predictor without it. The site is chosen so that the
cavity times the site has the mean and the variance of the cavity times the true likelihood. Those
come from one-dimensional quadrature.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites

# From predictors of the shape (draws, nodes, sites) to their log-likelihoods.
LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]

_STEPS = np.linspace(-2.9, 2.9, 25)[:, None]
_NODES, _WIDTHS = 0.8 * np.sinh(_STEPS), 0.8 * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_SEARCHES = 30  # How often the nodes may move to find a sharp or a far likelihood.
_SWEEPS, _DAMPING = 40, 0.8
_SETTLED = 0.02  # In sds: the largest change in a mean that still counts as none.
_WEAKEST = 1e-6  # The least precision of a site, as a share of its cavity's.


class Normal(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class Propagated(NamedTuple):
    conditioned: Conditioned
    correction: np.ndarray  # What the true likelihoods add to its evidence.
    gap: np.ndarray  # By draw, how far from settled it is, in sds.


def tilted(likelihood: LogLikelihood, cavity: Normal, guess: Normal) -> tuple[Normal, np.ndarray]:
    """Return the moments of cavity × likelihood, and the log of its integral."""
    centre, scale = guess.mean, np.sqrt(guess.variance)
    for _ in range(_SEARCHES):
        eta = centre[:, None] + scale[:, None] * _NODES
        logs = likelihood(eta) - (eta - cavity.mean[:, None]) ** 2 / (2 * cavity.variance[:, None])
        mass = np.exp(logs - (top := logs.max(axis=1))[:, None]) * _WIDTHS
        mass /= (total := mass.sum(axis=1))[:, None]
        shift = (mass * _NODES).sum(axis=1)
        spread = np.sqrt((mass * (_NODES - shift[:, None]) ** 2).sum(axis=1))
        found = Normal(centre + scale * shift, (scale * spread) ** 2)
        log_integral = top + np.log(total * scale / np.sqrt(2 * np.pi * cavity.variance))
        is_missed = (np.abs(shift) > 1.5) | (spread < 0.4) | (spread > 1.6)
        if not is_missed.any():
            break
        spacing = (mass * _WIDTHS).sum(axis=1)  # The peak lies within so much of the best node.
        centre = np.where(is_missed, found.mean, centre)
        scale = scale * np.where(is_missed, np.maximum(spread, spacing), 1.0)
    return found, log_integral


def propagated(
    condition: Callable[[Sites], Conditioned], sites: Sites, own: np.ndarray, true: LogLikelihood
) -> Propagated:
    """Improve all the sites at the places ``own`` at once, until they settle."""
    value, precision = (np.array(x) for x in sites)
    for sweep in range(_SWEEPS):
        found = condition(Sites(value.copy(), precision.copy()))
        now, cavity = _marginals(found, own)
        match, log_integral = tilted(true, cavity, now)
        old = Sites(value[:, own], precision[:, own])
        new = _matching(cavity, match)
        gaps = np.abs(match.mean - now.mean) / np.sqrt(now.variance)
        gaps += np.abs(new.precision - old.precision) * now.variance / 2
        if not ((gap := gaps.max(axis=1)) > _SETTLED).any():
            break
        share = _DAMPING / (1 + sweep // 10)
        precision[:, own] = mixed = (1 - share) * old.precision + share * new.precision
        value[:, own] += share * new.precision / mixed * (new.value - old.value)
    spread = 1 + old.precision * cavity.variance
    of_sites = -(np.log(spread) + old.precision * (old.value - cavity.mean) ** 2 / spread) / 2
    return Propagated(found, (log_integral - of_sites).sum(axis=1), gap)


def _marginals(found: Conditioned, own: np.ndarray) -> tuple[Normal, Normal]:
    """Return the posterior of some sites' predictors, and their cavities."""
    seen, (value, precision) = found.project(found.seen), (x[:, own] for x in found.sites)
    mean = seen.mean[:, own]
    variance = found.variance(seen)[:, own] + 1e-20 * mean**2 + 1e-200
    left = np.maximum(1 - precision * variance, 1e-10)
    cavity = Normal(mean + (mean - value) * (1 - left) / left, variance / left)
    return Normal(mean, variance), cavity


def _matching(cavity: Normal, match: Normal) -> Sites:
    """A site cannot widen its cavity. Where the likelihood does, it just matches the mean."""
    ratio = np.maximum(cavity.variance / match.variance - 1, _WEAKEST)
    return Sites(match.mean + (match.mean - cavity.mean) / ratio, ratio / cavity.variance)
