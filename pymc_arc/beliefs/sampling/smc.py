"""Sequential Monte Carlo: importance weights, resampling, and tempering between two densities.

To *temper* is to raise the ratio of the two densities to a power that climbs from 0 to 1 in stages.
Each stage reweights the draws, resamples them, and moves them under the density it has reached.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.sampling.moves import Smoothness, Target, move

# Weighted draws are refreshed once their effective share is below this. It is the usual choice.
REFRESH_SHARE = 0.5

# These constants are judgements. Longer stages are fewer, but leave more for the moves to mend.
_STAGES = 40  # Tempering gives up after so many stages.
# A stage keeps this effective share, or this fraction of the share that it begins with if less.
_STAGE_SHARE, _STAGE_FRACTION = 0.3, 0.6
_FEWEST_EFFECTIVE = 20  # Tempering gives up on a stage that may keep fewer effective draws.
_BACKTRACK = 0.6  # A step in the power that is too long is cut by this factor.


class Path(NamedTuple):
    """The densities that lie between two, by a power from 0 to 1.

    The log-density of ``target(power)`` is that of ``target(0)`` plus ``power * increment``.
    """

    increment: Callable[[np.ndarray], np.ndarray]
    target: Callable[[float], Target]
    smoothness: Smoothness


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1, from logs that are known up to a constant."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(log_weights: np.ndarray) -> float:
    """Return the effective sample size, 1 / Σ w², as a share of the number of draws."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return float(1 / np.square(normalised(log_weights)).sum() / len(log_weights))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the positions of ``count`` draws, by systematic resampling, in random order."""
    places = (rng.random() + np.arange(count)) / count
    return rng.permutation(
        np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)
    )


def surviving_share(log_weights: np.ndarray | float, change: np.ndarray) -> float:
    """Return the effective share after the shortest step, which only drops impossible draws."""
    return effective_share(log_weights + np.where(change > -np.inf, 0.0, -np.inf))


def longest_step(
    log_weights: np.ndarray | float, change: np.ndarray, step: float, share: float, backtrack: float
) -> float:
    """Cut ``step`` by a factor until ``log_weights + step * change`` keep an effective share."""
    while effective_share(log_weights + step * change) < share and step > 1e-200:
        step *= backtrack
    return step


def temper(
    points: np.ndarray,
    log_weights: np.ndarray,
    path: Path,
    count: int,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda power: None,
) -> np.ndarray | None:
    """Turn weighted draws of ``target(0)`` into ``count`` equally weighted draws of ``target(1)``.

    Return None if the way is too long, or the draws do not mix. Each power reached is reported.
    """
    power = 0.0
    with np.errstate(all="ignore"):
        for _ in range(_STAGES):
            change = path.increment(points)
            share = min(_STAGE_SHARE, _STAGE_FRACTION * surviving_share(log_weights, change))
            if share * len(points) < _FEWEST_EFFECTIVE:
                return None
            step = longest_step(log_weights, change, 1 - power, share, _BACKTRACK)
            chosen = resample(normalised(log_weights + step * change), count, rng)
            power = 1.0 if step == 1 - power else power + step
            if (moved := move(path.target(power), points[chosen], path.smoothness, rng)) is None:
                return None
            points, log_weights = moved, np.zeros(count)
            report(power)
            if power == 1:
                return points
    return None
