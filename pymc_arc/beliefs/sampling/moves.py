"""Metropolis steps for all draws at once, until they forget where they began."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs import roots

# The values at some points, and their gradients unless it is called with `gradient=False`.
Target: TypeAlias = Callable[..., tuple[np.ndarray, np.ndarray]]

_GRADIENTS = 240  # The most that one move may evaluate.
_FEW = 16  # In more dimensions than this, a jump is seldom accepted.
_FREEDOM = 10  # Of the Student-t distribution that proposes jumps.
_SWEEPS = 30


class Terrain(NamedTuple):
    """What is known of a target beyond its values."""

    has_gradient: bool = True
    discrete: tuple[int, ...] = ()  # The coordinates that are whole numbers.

    def can_move(self, size: int) -> bool:
        return self.has_gradient or size <= _FEW


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """The largest correlation between a coordinate, or its distance from the centre, and itself."""
    found = []
    for a, b in ((before, after), tuple(np.abs(x - x.mean(axis=0)) for x in (before, after))):
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        found.append((a * b).mean(axis=0) / np.maximum(a.std(axis=0) * b.std(axis=0), 1e-300))
    return float(np.max(found))


def _have_forgotten(before: np.ndarray, after: np.ndarray) -> bool:
    return _memory(before, after) < 0.25 + 2 / np.sqrt(len(before))


def _spread(points: np.ndarray) -> np.ndarray:
    """A root of the draws' covariance."""
    (count, size), covariance = points.shape, np.atleast_2d(np.cov(points.T))
    # Shrinking would hide a thin ridge, as unscaled features give, so it is only for few draws.
    shrink = min(1.0, 2 * size / count) if count < 50 * size else 0.0
    return roots.square_root((1 - shrink) * covariance + shrink * np.diag(np.diagonal(covariance)))


class _Walkers:
    """Steps that need no gradient."""

    def __init__(
        self, target: Target, points: np.ndarray, smooth: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.points, self._target, self._smooth, self._rng = points, target, smooth, rng
        _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
        self._values = target(points[first], gradient=False)[0][place.ravel()]
        if len(smooth):
            own = points[:, smooth]
            self._fit = roots.anchor(roots.Rooted(own.mean(axis=0), _spread(own)))

    def _try(self, columns: np.ndarray, proposed: np.ndarray, bias: np.ndarray | float) -> float:
        """Returns the share that is accepted."""
        trial = self.points.copy()
        trial[:, columns] = proposed
        values = self._target(trial, gradient=False)[0]
        odds = values - self._values - bias
        accept = (np.log(self._rng.random(len(trial))) < odds) & np.isfinite(values)
        self.points = np.where(accept[:, None], trial, self.points)
        self._values = np.where(accept, values, self._values)
        return float(accept.mean())

    def jump(self) -> float:
        """To independent draws of a Student-t distribution that is fitted to the draws."""
        (m, root, whiten), shape = self._fit, (len(self.points), len(self._smooth))
        scales = np.sqrt(_FREEDOM / self._rng.chisquare(_FREEDOM, (shape[0], 1)))
        old = (self.points[:, self._smooth] - m) @ whiten.T
        new = scales * self._rng.standard_normal(shape)
        before, after = (np.log1p(np.vecdot(z, z) / _FREEDOM) for z in (old, new))
        return self._try(
            self._smooth, m + new @ root.T, (before - after) * (_FREEDOM + shape[1]) / 2
        )

    def hop(self, column: int) -> None:
        """One whole number goes up or down: by one, or by the gap between two other draws."""
        own, rng = self.points[:, column], self._rng
        gaps = np.maximum(np.abs(rng.permutation(own) - rng.permutation(own)), 1)
        self._try(np.array([column]), (own + gaps * rng.choice([-1, 1], len(own)))[:, None], 0.0)


def _walk(
    target: Target, points: np.ndarray, terrain: Terrain, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The draws, and whether they have forgotten. With a gradient to turn to, it soon gives up."""
    smooth = np.setdiff1d(np.arange(points.shape[1]), terrain.discrete)
    walkers = _Walkers(target, points, smooth, rng)
    for sweep in range(4 if terrain.has_gradient else _SWEEPS):
        if len(smooth) and walkers.jump() < 0.5 and terrain.has_gradient:
            break
        for column in terrain.discrete:
            walkers.hop(column)
        if sweep and _have_forgotten(points, walkers.points):
            return walkers.points, True
    return walkers.points, False


def _glide(target: Target, points: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Hamiltonian steps, scaled by the draws' own covariance."""
    (count, size), root = points.shape, _spread(points)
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
        value = np.where(accept, new_value, value)
        slope = np.where(accept[:, None], new_slope, slope)
        length, spent = length * np.exp(1.5 * (accept.mean() - 0.8)), spent + leaps
        if spent > leaps and _have_forgotten(first, points):
            return points
    return points if _memory(first, points) < 0.8 else None


def move(
    target: Target, points: np.ndarray, terrain: Terrain, rng: np.random.Generator
) -> np.ndarray | None:
    """Draws of the target, from draws of it that have many repeats. None if they do not mix."""
    if not np.ptp(points, axis=0).all():
        return None
    if points.shape[1] <= _FEW:
        points, have_forgotten = _walk(target, points, terrain, rng)
        if have_forgotten:
            return points
    return _glide(target, points, rng) if terrain.has_gradient else None
