"""Metropolis steps for a few dozen draws of a few dozen numbers, with no gradient.

Each half of the draws is moved by proposals that are fitted to the other half. A proposal is a
Crank-Nicolson step that leaves a Student-t distribution as it is. So where that distribution fits,
long steps are accepted in any number of dimensions, and the longest is an independent draw.

The sampling route's moves do not serve here. They fit a proposal to the very draws that it moves,
which needs many draws, and in more than a few dimensions they need a gradient.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.moves import correlations
from pymc_arc.beliefs.sampling.student_t import StudentT
from pymc_arc.floats import TINY

# From points, (draws, p), to their log-densities, (draws,).
LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The constants are judgements, which trade evaluations of the target against how well draws mix.
_FREEDOM = 8  # The degrees of freedom of the Student-t distribution.
_LEAST_SHRINK = 0.01  # Its correlations are shrunk by at least this, so that they have a root.
_ACCEPTED = 0.3  # The share of steps that their length is tuned to.
_LOG_JITTER = 0.7  # Each draw's log step length is shifted by up to this, either way.
_LONGEST = 2.0  # The tuned length stops here, where nearly every step is an independent draw.
_TRAIL = 12  # A proposal is fitted to the draws of so many sweeps.
_SWEEPS = 80  # The most sweeps in one call. A sweep proposes one step for each draw.
_MIXED = 0.25  # Draws count as new once their correlation with where they began is below this.
_STAGE_MIXED = 0.5  # At a stage on the way to the target, this correlation is low enough.
_STAGES = 60  # Annealing gives up after so many stages.
_FEWEST_POSSIBLE = 4  # It does not begin unless the target allows so many of the first draws.
_BACKTRACK = 0.7  # A step in the power that is too long is cut by this factor.


def fitted_student_t(points: np.ndarray, worth: float, widening: float = 1.0) -> StudentT:
    """Fit a Student-t distribution to points that are ``worth`` so many independent draws.

    By chance, the squares of their p (p - 1) correlations would add up to p (p - 1) / worth. The
    correlations are shrunk towards zero by the share of their actual sum that this makes.
    """
    mean, size = points.mean(axis=0), points.shape[1]
    sd = points.std(axis=0) + 1e-9 * np.abs(mean) + 1e-100
    scaled = (points - mean) / sd
    correlation = scaled.T @ scaled / len(points)
    eye = np.eye(size)
    squares = np.square(correlation * (1 - eye)).sum()
    shrink = np.clip(size * (size - 1) / worth / (squares + TINY), _LEAST_SHRINK, 1.0)
    root = np.linalg.cholesky(((1 - shrink) * correlation) * (1 - eye) + eye)
    whiten = np.linalg.inv(root) / (widening * sd)
    return StudentT(mean, widening * sd[:, None] * root, whiten, _FREEDOM)


class MovedDraws(NamedTuple):
    """Equally weighted draws, after some Metropolis steps."""

    points: np.ndarray  # (draws, p)
    values: np.ndarray  # (draws,) The log-density at each.
    memory: float  # Their correlation with where they began.


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """Return the average correlation of the half of the coordinates that remember the most."""
    ordered = np.sort(correlations(before, after))
    return float(ordered[len(ordered) // 2 :].mean())


def moved(
    target: LogDensity,
    points: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
    enough: float = _MIXED,
) -> MovedDraws:
    """Take steps until the draws' memory is below ``enough``, or the sweeps run out.

    ``values`` is the target at the points. It counts as one more coordinate in that memory.
    """
    first = np.column_stack([points, values])
    points, values = points.copy(), values.copy()
    halves = np.array_split(np.arange(len(points)), 2)
    trail = deque([points.copy()], _TRAIL)
    length = min(1.0, 2 / np.sqrt(points.shape[1]))
    for sweep in range(_SWEEPS):
        for half, other in halves, halves[::-1]:
            known = np.concatenate([x[other] for x in trail])
            # An accepted step of length h renews about h² / 2 of a draw.
            worth = len(other) * (1 + len(trail) * length**2 * _ACCEPTED / 2)
            fit = fitted_student_t(known, worth)
            jitter = np.exp(rng.uniform(-_LOG_JITTER, _LOG_JITTER, (len(half), 1)))
            trial = fit.crank_nicolson_step(points[half], np.minimum(length * jitter, 1.0), rng)
            proposed = target(trial)
            log_odds = (
                proposed - values[half] + fit.log_density(points[half]) - fit.log_density(trial)
            )
            accept = np.log(rng.random(len(half))) < log_odds
            points[half[accept]], values[half[accept]] = trial[accept], proposed[accept]
            length = min(_LONGEST, length * np.exp(accept.mean() - _ACCEPTED))
        trail.append(points.copy())
        if (memory := _memory(first, np.column_stack([points, values]))) < enough and sweep:
            break
    return MovedDraws(points, values, memory)


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Resample, and return the positions in order, so that a draw's copies share a half."""
    return np.sort(smc.resample(smc.normalised(log_weights), len(log_weights), rng))


def tempered_step(change: np.ndarray, most: float) -> float:
    """Return a power of some log-weights, up to ``most``, that leaves half the draws effective."""
    return smc.longest_step(0.0, change, most, smc.surviving_share(0.0, change) / 2, _BACKTRACK)


def annealed(
    target: LogDensity, start: StudentT, count: int, rng: np.random.Generator
) -> MovedDraws | None:
    """Carry ``count`` draws of ``start`` to the target by stages. Return None if that fails.

    At a power t from 0 to 1, the draws follow t log target + (1 - t) log start. Unlike
    ``smc.temper``, this keeps each draw's log-density between the stages, as it is dear to
    evaluate.
    """
    points, power = start.draw(count, rng), 0.0
    change = target(points) - start.log_density(points)
    if np.count_nonzero(change > -np.inf) < _FEWEST_POSSIBLE:
        return None
    for _ in range(_STAGES):
        step = tempered_step(change, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        chosen = resampled(step * change, rng)

        def between(x: np.ndarray, power: float = power) -> np.ndarray:
            return power * target(x) + (1 - power) * start.log_density(x)

        values = start.log_density(points[chosen]) + power * change[chosen]
        points, values, _ = moved(between, points[chosen], values, rng, _STAGE_MIXED)
        if power == 1:
            return moved(target, points, values, rng)
        change = (values - start.log_density(points)) / power
    return None


def merged(
    first: MovedDraws | None, second: MovedDraws | None, rng: np.random.Generator
) -> MovedDraws | None:
    """Mix two sets of draws, which may be of different modes, by the mass that each holds.

    A set's log mass is about its mean log-density plus the log of its volume. The result has as
    many draws as each set.
    """
    if first is None or second is None:
        return first or second
    count, both = len(first.points), (first, second)
    volumes = (np.log(fitted_student_t(x.points, count).root.diagonal()).sum() for x in both)
    shares = smc.normalised(np.array([x.values.mean() + y for x, y in zip(both, volumes)]))
    is_first = rng.permutation(count) < shares[0] * count - 0.5
    points = np.where(is_first[:, None], first.points, second.points)
    memory = float(shares @ [first.memory, second.memory])
    return MovedDraws(points, np.where(is_first, first.values, second.values), memory)
