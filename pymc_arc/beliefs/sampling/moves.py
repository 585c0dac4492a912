"""Metropolis steps for thousands of draws at once, which turn resampled copies into new draws.

Draws have *mixed* once they are hardly correlated with where they began. In few dimensions, steps
that need no gradient are tried first: a *jump* proposes an independent draw of the continuous
unknowns, and a *hop* changes one discrete unknown. Hamiltonian steps follow if those do not mix.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.sampling.student_t import StudentT
from pymc_arc.floats import TINY

# A log-density. It takes points, (count, p), and returns its values, (count,), and its gradients,
# (count, p). With `gradient=False` the second array means nothing.
Target: TypeAlias = Callable[..., tuple[np.ndarray, np.ndarray]]

# These constants are judgements. They trade the time of a refresh against how well its draws mix.
_MIXED = 0.25  # Draws have mixed below this correlation with their start, plus two standard errors.
_STUCK = 0.8  # Hamiltonian steps have failed if they end with so high a correlation.
_DRAWS_PER_DIMENSION = 50  # With fewer, the draws' covariance is shrunk towards its diagonal.

_MOST_JUMP_DIMENSIONS = 16  # In more dimensions than this, a jump is seldom accepted.
_JUMP_FREEDOM = 10  # The degrees of freedom of the Student-t distribution that proposes jumps.
_SWEEPS = 30  # The most rounds of a jump and its hops, for a target with no gradient.
_TRIAL_SWEEPS = 4  # The most rounds where Hamiltonian steps can take over.
_JUMP_ACCEPTANCE = 0.5  # Hamiltonian steps take over at once if a smaller share of jumps succeed.

_MOST_GRADIENTS = 240  # No trajectory begins once a move has evaluated so many gradients.
_TRAJECTORY = 1.8  # The length of a trajectory, in sds of the draws.
_FEWEST_LEAPS, _MOST_LEAPS = 2, 30  # The bounds on the leapfrog steps of one trajectory.
# Each draw's log step size is shifted within this range, so that some steps suit a funnel's neck.
_LOG_JITTER = (-0.9, 0.3)
# After each trajectory, log(step size) rises by _ADAPTATION × (share accepted - _ACCEPTANCE).
_ACCEPTANCE, _ADAPTATION = 0.8, 1.5


class Smoothness(NamedTuple):
    """What is known of a target's form, which decides the steps that can be taken on it."""

    has_gradient: bool = True
    discrete: tuple[int, ...] = ()  # The coordinates that are whole numbers.

    def can_move(self, size: int) -> bool:
        """Say whether any kind of step suits this target in ``size`` dimensions."""
        return self.has_gradient or size <= _MOST_JUMP_DIMENSIONS


def correlations(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return each coordinate's correlation over the draws, between their old and new places."""
    a, b = before - before.mean(axis=0), after - after.mean(axis=0)
    return (a * b).mean(axis=0) / np.maximum(a.std(axis=0) * b.std(axis=0), TINY)


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest correlation of any coordinate, or of its distance from its mean."""
    distances = (np.abs(x - x.mean(axis=0)) for x in (before, after))
    return float(np.max([correlations(before, after), correlations(*distances)]))


def _have_mixed(before: np.ndarray, after: np.ndarray) -> bool:
    return _memory(before, after) < _MIXED + 2 / np.sqrt(len(before))


def _covariance_root(points: np.ndarray) -> np.ndarray:
    """Return R, (p, p), such that R Rᵀ estimates the covariance of the draws."""
    count, size = points.shape
    covariance = np.atleast_2d(np.cov(points.T))
    # Shrinking would hide a thin ridge, as unscaled features give, so it is only for few draws.
    shrink = min(1.0, 2 * size / count) if count < _DRAWS_PER_DIMENSION * size else 0.0
    return roots.square_root((1 - shrink) * covariance + shrink * np.diag(np.diagonal(covariance)))


class _Walkers:
    """Draws that take jumps and hops, with the target's value at each."""

    def __init__(
        self, target: Target, points: np.ndarray, continuous: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.points = points
        self._target, self._continuous, self._rng = target, continuous, rng
        _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
        self._values = target(points[first], gradient=False)[0][place.ravel()]
        if len(continuous):
            x = points[:, continuous]
            mean, root, whiten = roots.anchor(roots.Rooted(x.mean(axis=0), _covariance_root(x)))
            self._proposal = StudentT(mean, root, whiten, _JUMP_FREEDOM)

    def _metropolis(
        self, columns: np.ndarray, proposed: np.ndarray, log_q_ratio: np.ndarray | float
    ) -> float:
        """Accept or reject new values of some coordinates, and return the share accepted."""
        trial = self.points.copy()
        trial[:, columns] = proposed
        values = self._target(trial, gradient=False)[0]
        log_odds = values - self._values - log_q_ratio
        accept = (np.log(self._rng.random(len(trial))) < log_odds) & np.isfinite(values)
        self.points = np.where(accept[:, None], trial, self.points)
        self._values = np.where(accept, values, self._values)
        return float(accept.mean())

    def jump(self) -> float:
        """Propose independent draws of the continuous coordinates. Return the share accepted."""
        columns = self._continuous
        proposed, log_q_ratio = self._proposal.independent_step(self.points[:, columns], self._rng)
        return self._metropolis(columns, proposed, log_q_ratio)

    def hop(self, column: int) -> None:
        """Propose to move a whole number up or down by the gap between two draws, or by one."""
        x, rng = self.points[:, column], self._rng
        gaps = np.maximum(np.abs(rng.permutation(x) - rng.permutation(x)), 1)
        proposed = x + gaps * rng.choice([-1, 1], len(x))
        self._metropolis(np.array([column]), proposed[:, None], 0.0)


def _gradient_free(
    target: Target, points: np.ndarray, smoothness: Smoothness, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Take jumps and hops. Return the draws, and whether they have mixed."""
    continuous = np.setdiff1d(np.arange(points.shape[1]), smoothness.discrete)
    walkers = _Walkers(target, points, continuous, rng)
    for sweep in range(_TRIAL_SWEEPS if smoothness.has_gradient else _SWEEPS):
        if len(continuous) and walkers.jump() < _JUMP_ACCEPTANCE and smoothness.has_gradient:
            break
        for column in smoothness.discrete:
            walkers.hop(column)
        if sweep and _have_mixed(points, walkers.points):
            return walkers.points, True
    return walkers.points, False


def _hamiltonian(target: Target, points: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Take Hamiltonian steps until the draws mix. Return None if they stay stuck.

    The inverse mass matrix is the draws' covariance, R Rᵀ. With a standard normal momentum v, the
    energy is |v|² / 2 - log p(x), and a leapfrog step of size ε is

        v += ε Rᵀ ∇ log p(x) / 2,    x += ε R v,    v += ε Rᵀ ∇ log p(x) / 2.
    """
    count, size = points.shape
    start, root = points, _covariance_root(points)
    value, slope = target(points)
    step_size, spent = size**-0.25, 0
    while spent < _MOST_GRADIENTS:
        epsilon = step_size * np.exp(rng.uniform(*_LOG_JITTER, (count, 1)))
        leaps = int(np.clip(np.ceil(_TRAJECTORY / step_size), _FEWEST_LEAPS, _MOST_LEAPS))
        v = rng.standard_normal((count, size))
        energy = np.square(v).sum(axis=1) / 2 - value
        trial, new_value, new_slope = points, value, slope
        for leap in range(leaps):
            v = v + epsilon * (new_slope @ root) * (1.0 if leap else 0.5)
            trial = trial + (epsilon * v) @ root.T
            new_value, new_slope = target(trial)
        v = v + epsilon * (new_slope @ root) / 2
        log_odds = energy - (np.square(v).sum(axis=1) / 2 - new_value)
        accept = (np.log(rng.random(count)) < log_odds) & np.isfinite(new_value)
        points = np.where(accept[:, None], trial, points)
        value = np.where(accept, new_value, value)
        slope = np.where(accept[:, None], new_slope, slope)
        step_size *= np.exp(_ADAPTATION * (accept.mean() - _ACCEPTANCE))
        spent += leaps
        if spent > leaps and _have_mixed(start, points):
            return points
    return points if _memory(start, points) < _STUCK else None


def move(
    target: Target, points: np.ndarray, smoothness: Smoothness, rng: np.random.Generator
) -> np.ndarray | None:
    """Turn draws of the target that have many repeats into new draws of it.

    Return None if they do not mix, or if they all agree in some coordinate, which then has no
    scale.
    """
    if not np.ptp(points, axis=0).all():
        return None
    if points.shape[1] <= _MOST_JUMP_DIMENSIONS:
        points, have_mixed = _gradient_free(target, points, smoothness, rng)
        if have_mixed:
            return points
    return _hamiltonian(target, points, rng) if smoothness.has_gradient else None
