"""Metropolis steps for a few dozen draws of a few dozen numbers, with no gradient.

Each half of the draws is moved by proposals that are fitted to the other half. A proposal is a
Crank-Nicolson step that leaves a Student-t distribution as it is. So where that distribution fits,
long steps are accepted in any number of dimensions, and the longest is an independent draw.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.sampling import smc

LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]

_FREEDOM = 8  # Of the Student-t distribution.
_ACCEPTED = 0.3  # The share of steps that their length is tuned to.
_TRAIL = 12  # A proposal is fitted to the draws of so many sweeps.
_SWEEPS, _STAGES = 80, 60
FORGOTTEN = 0.25  # The correlation with where they began at which draws count as new,
_STAGE_FORGOTTEN = 0.5  # and the same on the way to the target.


class StudentT(NamedTuple):
    mean: np.ndarray
    root: np.ndarray
    whiten: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, worth: float, widening: float = 1.0) -> "StudentT":
        """The correlations are shrunk, as suits points that are ``worth`` so many new draws."""
        mean, size = points.mean(axis=0), points.shape[1]
        sd = points.std(axis=0) + 1e-9 * np.abs(mean) + 1e-100
        scaled = (points - mean) / sd
        correlation, one = scaled.T @ scaled / len(points), np.eye(size)
        signal = np.square(correlation * (1 - one)).sum()
        shrink = np.clip(size * (size - 1) / worth / (signal + 1e-300), 0.01, 1.0)
        root = np.linalg.cholesky(((1 - shrink) * correlation) * (1 - one) + one)
        return cls(mean, widening * sd[:, None] * root, np.linalg.inv(root) / (widening * sd))

    def _distance(self, points: np.ndarray) -> np.ndarray:
        return np.square((points - self.mean) @ self.whiten.T).sum(axis=1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return -(_FREEDOM + len(self.mean)) / 2 * np.log1p(self._distance(points) / _FREEDOM)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        scales = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.mean + scales * rng.standard_normal((count, len(self.mean))) @ self.root.T

    def stepped(
        self, points: np.ndarray, length: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        squares = rng.chisquare(_FREEDOM + len(self.mean), len(points))
        scales = np.sqrt((_FREEDOM + self._distance(points)) / squares)[:, None]
        noise = scales * rng.standard_normal(points.shape) @ self.root.T
        return self.mean + np.sqrt(1 - length**2) * (points - self.mean) + length * noise


class Moved(NamedTuple):
    points: np.ndarray
    values: np.ndarray  # Of the log-density.
    memory: float  # Their correlation with where they began.


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """Return the average correlation of the half of the coordinates that remember the most."""
    a, b = before - before.mean(axis=0), after - after.mean(axis=0)
    found = np.sort((a * b).mean(axis=0) / np.maximum(a.std(axis=0) * b.std(axis=0), 1e-300))
    return float(found[len(found) // 2 :].mean())


def moved(
    target: LogDensity,
    points: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
    enough: float = FORGOTTEN,
) -> Moved:
    """Take steps until the draws remember little enough, or until that is given up."""
    first, points, values = np.column_stack([points, values]), points.copy(), values.copy()
    halves = np.array_split(np.arange(len(points)), 2)
    trail, length = deque([points.copy()], _TRAIL), min(1.0, 2 / np.sqrt(points.shape[1]))
    for sweep in range(_SWEEPS):
        for own, other in halves, halves[::-1]:
            known = np.concatenate([x[other] for x in trail])
            fit = StudentT.fitted(known, len(other) * (1 + len(trail) * length**2 * _ACCEPTED / 2))
            lengths = np.minimum(length * np.exp(rng.uniform(-0.7, 0.7, (len(own), 1))), 1.0)
            proposed = target(trial := fit.stepped(points[own], lengths, rng))
            odds = proposed - values[own] + fit.log_density(points[own]) - fit.log_density(trial)
            accept = np.log(rng.random(len(own))) < odds
            points[own[accept]], values[own[accept]] = trial[accept], proposed[accept]
            length = min(2.0, length * np.exp(accept.mean() - _ACCEPTED))
        trail.append(points.copy())
        if (memory := _memory(first, np.column_stack([points, values]))) < enough and sweep:
            break
    return Moved(points, values, memory)


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return positions in order, so that the copies of a draw are in one half."""
    return np.sort(smc.resample(smc.normalised(log_weights), len(log_weights), rng))


def tempered_step(change: np.ndarray, most: float) -> float:
    """Return the power of some log-weights, up to ``most``, that leaves half of the draws."""
    floor = smc.effective_share(np.where(change > -np.inf, 0.0, -np.inf)) / 2
    while smc.effective_share(most * change) < floor and most > 1e-200:
        most *= 0.7
    return most


def annealed(
    target: LogDensity, start: StudentT, count: int, rng: np.random.Generator
) -> Moved | None:
    """Carry draws of a distribution to the target by stages. None if they cannot be."""
    points, power = start.draw(count, rng), 0.0
    change = target(points) - start.log_density(points)
    for _ in range(_STAGES if np.count_nonzero(change > -np.inf) > 3 else 0):
        step = tempered_step(change, 1 - power)
        power, chosen = 1.0 if step == 1 - power else power + step, resampled(step * change, rng)

        def between(x: np.ndarray, power: float = power) -> np.ndarray:
            return power * target(x) + (1 - power) * start.log_density(x)

        values = start.log_density(points[chosen]) + power * change[chosen]
        points, values, _ = moved(between, points[chosen], values, rng, _STAGE_FORGOTTEN)
        if power == 1:
            return moved(target, points, values, rng)
        change = (values - start.log_density(points)) / power
    return None


def merged(first: Moved | None, second: Moved | None, rng: np.random.Generator) -> Moved | None:
    """Join two sets of draws, which may be of different modes, each by the mass that it holds.

    The log of that is about their mean log-density, plus the log of their volume.
    """
    if first is None or second is None:
        return first or second
    count, both = len(first.points), (first, second)
    volumes = (np.log(StudentT.fitted(x.points, count).root.diagonal()).sum() for x in both)
    shares = smc.normalised(np.array([x.values.mean() + y for x, y in zip(both, volumes)]))
    is_first = rng.permutation(count) < shares[0] * count - 0.5
    points = np.where(is_first[:, None], first.points, second.points)
    memory = float(shares @ [first.memory, second.memory])
    return Moved(points, np.where(is_first, first.values, second.values), memory)
