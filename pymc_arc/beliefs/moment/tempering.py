"""Carry a Gaussian's draws to the true posterior: to report it, or where no fit settles."""

from functools import partial

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.moves import Target, Terrain


def draws(gaussian: Rooted, count: int) -> np.ndarray:
    return gaussian.m + normal_nodes(count, len(gaussian.m)) @ gaussian.root.T


def _log_ratio(gaussian: Rooted, factor: Target, replaces: bool, x: np.ndarray) -> np.ndarray:
    """Of the posterior's density to the Gaussian's, up to a constant."""
    z = (x - gaussian.m) @ roots.whitening(gaussian.root).T
    return factor(x, gradient=False)[0] + replaces * np.vecdot(z, z) / 2


def carried(
    gaussian: Rooted, factor: Target, replaces: bool, count: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Draws of the Gaussian, and the same carried to the posterior if they can be.

    ``factor`` is a log-density that either replaces the Gaussian's or adds to it.
    """
    points, whiten = draws(gaussian, count), roots.whitening(gaussian.root)

    def target(power: float) -> Target:
        def log_density(x: np.ndarray, gradient: bool = True) -> tuple[np.ndarray, np.ndarray]:
            z, own = (x - gaussian.m) @ whiten.T, 1 - replaces * power
            value, slope = factor(x, gradient=gradient)
            slope = power * slope - own * z @ whiten if gradient else slope
            return power * value - own * np.vecdot(z, z) / 2, slope

        return log_density

    increment = partial(_log_ratio, gaussian, factor, replaces)
    if smc.effective_share(increment(points)) > 0.998:
        return points, points
    even, rng = np.zeros(len(points)), np.random.default_rng(0)
    return points, smc.temper(
        points, even, smc.Path(increment, target, Terrain()), len(points), rng
    )


def reweighted(gaussian: Rooted, posterior: Target, count: int) -> np.ndarray | None:
    """Draws of a posterior that is dear to evaluate, if the Gaussian is close enough to it.

    No mean moves by more sds than the sd of the log-weights, which a few draws can tell.
    """
    points, rng = draws(gaussian, count), np.random.default_rng(0)
    few = gaussian.m + rng.standard_normal((48, len(gaussian.m))) @ gaussian.root.T
    with np.errstate(all="ignore"):
        if (scatter := _log_ratio(gaussian, posterior, True, few).std()) < 0.08:
            return points
    if not scatter < 0.8:
        return None
    logs = _log_ratio(gaussian, posterior, True, points)
    if smc.effective_share(logs) < 0.5:
        return None
    return points[smc.resample(smc.normalised(logs), len(points), rng)]


def matched(gaussian: Rooted, factor: Target, replaces: bool) -> Rooted | None:
    """The Gaussian with the mean and covariance of that posterior, if draws can reach it."""
    _, points = carried(gaussian, factor, replaces, 1024)
    if points is None:
        return None
    m = points.mean(axis=0)
    return Rooted(m, roots.triangular((points - m).T / np.sqrt(len(points))))
