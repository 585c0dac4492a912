"""Carry a Gaussian's draws to the true posterior: to report it, or where no fit settles."""

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.sampling import smc


def carried(
    gaussian: Rooted, factor: smc.Target, replaces: bool, count: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Draws of the Gaussian, and the same carried to the posterior if they can be.

    ``factor`` is a log-density that either replaces the Gaussian's or adds to it.
    """
    points = gaussian.m + normal_nodes(count, len(gaussian.m)) @ gaussian.root.T
    whiten = np.linalg.inv(gaussian.root)

    def target(power: float) -> smc.Target:
        def log_density(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z, (value, slope), own = (x - gaussian.m) @ whiten.T, factor(x), 1 - replaces * power
            return power * value - own * np.vecdot(z, z) / 2, power * slope - own * z @ whiten

        return log_density

    def increment(x: np.ndarray) -> np.ndarray:
        z, (value, _) = (x - gaussian.m) @ whiten.T, factor(x)
        return value + replaces * np.vecdot(z, z) / 2

    if smc.effective_share(increment(points)) > 0.998:
        return points, points
    even, rng = np.zeros(len(points)), np.random.default_rng(0)
    return points, smc.temper(points, even, increment, target, len(points), rng)


def matched(gaussian: Rooted, factor: smc.Target, replaces: bool) -> Rooted:
    """The Gaussian with the mean and covariance of that posterior."""
    _, points = carried(gaussian, factor, replaces, 1024)
    if points is None:
        raise ValueError(
            "No Gaussian fits this posterior: its log-density is not finite and smooth around the "
            "mode. Check the values given, scale the inputs to about the size that the priors "
            "expect, or use method='sampling'."
        )
    m = points.mean(axis=0)
    return Rooted(m, roots.triangular((points - m).T / np.sqrt(len(points))))
