"""Carry draws from one density to another: temper, resample, and move under the target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.sampling.moves import Target, Terrain, move

_STAGES = 40


class Path(NamedTuple):
    """The log-density of ``target(power)`` is that of ``target(0)`` plus ``power * increment``."""

    increment: Callable[[np.ndarray], np.ndarray]
    target: Callable[[float], Target]
    terrain: Terrain


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(log_weights: np.ndarray) -> float:
    """The effective sample size, as a share of the number of draws."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return float(1 / np.square(normalised(log_weights)).sum() / len(log_weights))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions by systematic resampling, in random order."""
    places = (rng.random() + np.arange(count)) / count
    return rng.permutation(
        np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)
    )


def temper(
    points: np.ndarray,
    log_weights: np.ndarray,
    path: Path,
    count: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda power: None,
) -> np.ndarray | None:
    """``count`` equally weighted draws of ``target(1)``, from weighted draws of ``target(0)``.

    None if the way is too long, or the draws do not mix.
    """
    (increment, target, terrain), power = path, 0.0
    with np.errstate(all="ignore"):
        for _ in range(_STAGES):
            change, step = increment(points), 1 - power
            floor = min(
                0.3, 0.6 * effective_share(log_weights + np.where(change > -np.inf, 0, -np.inf))
            )
            if floor * len(points) < 20:
                return None
            while effective_share(log_weights + step * change) < floor and step > 1e-200:
                step *= 0.6
            chosen = resample(normalised(log_weights + step * change), count, rng)
            power = 1.0 if step == 1 - power else power + step
            if (moved := move(target(power), points[chosen], terrain, rng)) is None:
                return None
            points, log_weights = moved, np.zeros(count)
            report(power)
            if power == 1:
                return points
    return None
