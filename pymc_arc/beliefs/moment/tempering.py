"""Carry a Gaussian's draws to the true posterior: to report it, or where no fit settles.

The posterior is given by a log-density, ``factor``. If it ``replaces`` the Gaussian q, it is the
whole log-posterior. Otherwise it is the log-likelihood of new rows, and q is their prior. At a
power t from 0 to 1, the draws follow

    t factor + (1 - t) log q    if it replaces q,    and else    t factor + log q.
"""

from functools import partial

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.moves import Smoothness, Target

# The constants are judgements, which trade evaluations of the posterior against accuracy.
_EXACT_SHARE = 0.998  # With this effective share, the Gaussian's draws pass as the posterior's.
_MATCHED_DRAWS = 1024  # The draws whose mean and covariance stand in for a fit.
_TRIAL_DRAWS = 48  # So many draws estimate the sd of the log-weights.
# Below the first sd, the draws need no weights. From the second on, weights are not tried.
_NEGLIGIBLE_SCATTER, _MOST_SCATTER = 0.08, 0.8
_LEAST_SHARE = 0.5  # Reweighting fails if it leaves a smaller effective share.


def draws(gaussian: Rooted, count: int) -> np.ndarray:
    """Return at least ``count`` evenly spread draws of a Gaussian, the same on every call."""
    return gaussian.m + normal_nodes(count, len(gaussian.m)) @ gaussian.root.T


def _log_ratio(gaussian: Rooted, factor: Target, replaces: bool, x: np.ndarray) -> np.ndarray:
    """Return the log of the posterior's density over the Gaussian's, up to a constant."""
    z = (x - gaussian.m) @ roots.whitening(gaussian.root).T
    return factor(x, gradient=False)[0] + replaces * np.vecdot(z, z) / 2


def carried(
    gaussian: Rooted, factor: Target, replaces: bool, count: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return draws of the Gaussian, and those draws tempered to the posterior, or else None."""
    points, whiten = draws(gaussian, count), roots.whitening(gaussian.root)

    def target(power: float) -> Target:
        def log_density(x: np.ndarray, gradient: bool = True) -> tuple[np.ndarray, np.ndarray]:
            z = (x - gaussian.m) @ whiten.T
            q_power = 1 - power if replaces else 1
            value, slope = factor(x, gradient=gradient)
            slope = power * slope - q_power * z @ whiten if gradient else slope
            return power * value - q_power * np.vecdot(z, z) / 2, slope

        return log_density

    increment = partial(_log_ratio, gaussian, factor, replaces)
    if smc.effective_share(increment(points)) > _EXACT_SHARE:
        return points, points
    path, rng = smc.Path(increment, target, Smoothness()), np.random.default_rng(0)
    return points, smc.temper(points, np.zeros(len(points)), path, len(points), rng)


def reweighted(gaussian: Rooted, posterior: Target, count: int) -> np.ndarray | None:
    """Draw a posterior that is dear to evaluate, by resampling alone.

    Return None unless the Gaussian is close to it. To first order, weights move no mean by more sds
    than the sd of their logs, and a few draws can tell that.
    """
    points, rng = draws(gaussian, count), np.random.default_rng(0)
    trial = gaussian.m + rng.standard_normal((_TRIAL_DRAWS, len(gaussian.m))) @ gaussian.root.T
    with np.errstate(all="ignore"):
        if (scatter := _log_ratio(gaussian, posterior, True, trial).std()) < _NEGLIGIBLE_SCATTER:
            return points
    if not scatter < _MOST_SCATTER:
        return None
    logs = _log_ratio(gaussian, posterior, True, points)
    if smc.effective_share(logs) < _LEAST_SHARE:
        return None
    return points[smc.resample(smc.normalised(logs), len(points), rng)]


def matched(gaussian: Rooted, factor: Target, replaces: bool) -> Rooted | None:
    """Return the Gaussian with the posterior's mean and covariance, or None if tempering fails."""
    _, points = carried(gaussian, factor, replaces, _MATCHED_DRAWS)
    if points is None:
        return None
    m = points.mean(axis=0)
    return Rooted(m, roots.triangular((points - m).T / np.sqrt(len(points))))
