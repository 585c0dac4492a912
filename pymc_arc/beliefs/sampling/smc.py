"""Carry draws from one density to another: temper, resample, and move under the target."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pymc_arc.beliefs import roots

Target: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # Values and gradients.

_STAGES = 40
_GRADIENTS = 240  # The most that one move may evaluate.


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


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """The largest correlation between a coordinate, or its distance from the centre, and itself."""
    found = []
    for a, b in ((before, after), tuple(np.abs(x - x.mean(axis=0)) for x in (before, after))):
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        found.append((a * b).mean(axis=0) / np.maximum(a.std(axis=0) * b.std(axis=0), 1e-300))
    return float(np.max(found))


def move(target: Target, points: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Hamiltonian Metropolis steps for all draws at once, scaled by their own covariance, until
    they forget where they began. None if they do not.
    """
    count, size = points.shape
    covariance = np.atleast_2d(np.cov(points.T))
    # Shrinking would hide a thin ridge, as unscaled features give, so it is only for few draws.
    shrink = min(1.0, 2 * size / count) if count < 50 * size else 0.0
    root = roots.square_root((1 - shrink) * covariance + shrink * np.diag(np.diagonal(covariance)))
    if not np.diagonal(covariance).all():
        return None
    first, (value, slope), length, spent = points, target(points), size**-0.25, 0
    while spent < _GRADIENTS:
        # A spread of step lengths lets some steps suit the narrow parts of a funnel.
        steps = length * np.exp(rng.uniform(-0.9, 0.3, (count, 1)))
        leaps = int(np.clip(np.ceil(1.8 / length), 2, 30))
        speed = rng.standard_normal((count, size))
        energy = np.square(speed).sum(axis=1) / 2 - value
        trial, new_value, new_slope = points, value, slope
        for leap in range(leaps):
            speed = speed + steps * (new_slope @ root) * (1.0 if leap else 0.5)
            trial = trial + (steps * speed) @ root.T
            new_value, new_slope = target(trial)
        speed = speed + steps * (new_slope @ root) / 2
        change = energy - (np.square(speed).sum(axis=1) / 2 - new_value)
        accept = (np.log(rng.random(count)) < change) & np.isfinite(new_value)
        points = np.where(accept[:, None], trial, points)
        value, slope = (
            np.where(accept, new_value, value),
            np.where(accept[:, None], new_slope, slope),
        )
        length, spent = length * np.exp(1.5 * (accept.mean() - 0.8)), spent + leaps
        if spent > leaps and _memory(first, points) < 0.25 + 2 / np.sqrt(count):
            return points
    return points if _memory(first, points) < 0.8 else None


def temper(
    points: np.ndarray,
    log_weights: np.ndarray,
    increment: Callable[[np.ndarray], np.ndarray],
    target: Callable[[float], Target],
    count: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda power: None,
) -> np.ndarray | None:
    """``count`` equally weighted draws of ``target(1)``, from weighted draws of ``target(0)``.

    The log-density of ``target(power)`` is that of ``target(0)`` plus ``power * increment``.
    None if the way is too long, or the draws do not mix.
    """
    power = 0.0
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
            if (moved := move(target(power), points[chosen], rng)) is None:
                return None
            points, log_weights = moved, np.zeros(count)
            report(power)
            if power == 1:
                return points
    return None
