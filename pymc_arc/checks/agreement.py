"""Tell whether draws follow a density, and whether two sets of draws follow the same one.

If draws x follow a density p, a Metropolis step of ±s leaves the mean of any *feature* h as it was.
So the *flux*

    Σ_± min(1, p(x ± s) / p(x)) (h(x ± s) - h(x))

has a mean of zero. That holds for any density: with edges, with steps, or over whole numbers.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs import roots

LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]  # It takes points, (n, p).

_MOST_DRAWS = 2000  # More are thinned, as each direction costs two log-densities of every draw.
_MOST_COORDINATES = 24  # Without gradients, steps are tried along so many, evenly spaced.
_BATCHES = 20  # Runs of consecutive draws, whose means give a standard error.
_LEAST_EFFECTIVE = 100  # Draws count as at least so many independent ones, however poorly they mix.

# The test by Metropolis steps
_DRAWS_PER_COORDINATE = 10  # With more than this, draws are whitened by their full covariance.
_SUSPECTS = 2  # Coordinates that are tried for a wrong mean, and as many for a wrong spread.
_FEATURE_CLIP = 4  # In sds. It keeps a few far draws from deciding the test.
_HARMLESS_FLUX = 0.02  # A step may move a feature's mean by so much, beyond chance.

# The comparison with a reference
_GAP_CLIP = 5  # In sds. It keeps a few far draws from deciding the comparison.
_HARMLESS_GAP = 0.1  # A mean or a spread may be so many sds out, beyond chance.
_GAP_ERRORS = 4.5  # Standard errors that are put down to chance.


class Direction(NamedTuple):
    """A direction in which draws are tested."""

    step: np.ndarray  # (p,) The proposal: one sd long, or 1 for a whole number.
    reading: np.ndarray  # (p,) Its product with a point gives the position along it, in sds.


def standard_error(values: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean of draws in chain order, (n, ...), by batch means."""
    batches = np.array([x.mean(axis=0) for x in np.array_split(values, min(_BATCHES, len(values)))])
    error = batches.std(axis=0) / np.sqrt(max(len(batches) - 1, 1))
    sd = values.std(axis=0)
    return np.clip(error, sd / len(values) ** 0.5, sd / min(_LEAST_EFFECTIVE, len(values)) ** 0.5)


def _along_coordinates(points: np.ndarray, whole: np.ndarray) -> Iterator[Direction]:
    """Yield directions along some of the coordinates, for a density that has no gradient."""
    size, sd = points.shape[1], points.std(axis=0)
    for i in np.unique(np.linspace(0, size - 1, _MOST_COORDINATES).astype(int)):
        unit = np.eye(1, size, i)[0]
        yield Direction(unit * (1.0 if whole[i] else sd[i]), unit / max(sd[i], whole[i]))


def _suspect_directions(points: np.ndarray, scores: np.ndarray) -> Iterator[Direction]:
    """Yield the directions in which the draws look the most shifted, too wide or too narrow.

    ``scores`` are the gradients of the log-density at ``points``, both (n, p). With z the whitened
    draws and g the gradients with respect to z, Stein's identities say

        E g = 0,    E g zᵀ = -I.

    The directions are those in which the draws break these the most.
    """
    count, size = points.shape
    centred = points - points.mean(axis=0)
    if joint := count > _DRAWS_PER_COORDINATE * size:
        root = roots.square_root(centred.T @ centred / count)
        whiten = roots.anchor(roots.Rooted(0, root)).whiten
    else:
        root = np.diag(centred.std(axis=0))
        whiten = np.diag(1 / np.diagonal(root))
    z = centred @ whiten.T
    g = np.nan_to_num(scores) @ root
    ways = [g.mean(axis=0)]
    for evidence in (g, g * z + 1):
        strength = np.abs(evidence.mean(axis=0)) / (evidence.std(axis=0) + 1e-12)
        ways += [np.eye(1, size, i)[0] for i in np.argsort(-strength)[:_SUSPECTS]]
    if joint:
        ways += list(np.linalg.eigh(g.T @ z + z.T @ g)[1].T[[0, -1]])
    for way in ways:
        if length := np.linalg.norm(way):
            yield Direction(root @ way / length, way @ whiten / length)


def could_be_draws(
    points: np.ndarray,
    log_density: LogDensity,
    whole: np.ndarray,
    score: LogDensity | None = None,
    sure: float = 4.0,
) -> bool:
    """Say whether ``points``, (n, p), pass for draws from a density.

    They fail if a step moves their mean or their spread by over ``sure`` standard errors, or if
    they are too few to tell. ``whole`` marks the coordinates that are whole numbers. With a
    ``score``, the gradient of the log-density, half of the draws pick the directions in which the
    other half are tried.
    """
    points = points[:: math.ceil(len(points) / _MOST_DRAWS)]
    logs = log_density(points)
    half = len(points) // 2
    if half < _BATCHES or not np.isfinite(logs).all():
        return False
    if not np.ptp(points[:half], axis=0)[~whole].all():  # A continuous coordinate is stuck.
        return False
    if score is None:
        directions = list(_along_coordinates(points, whole))
    else:
        directions = list(_suspect_directions(points[:half], score(points[:half])))
        points, logs = points[half:], logs[half:]
    for step, reading in directions:
        u = (points - points.mean(axis=0)) @ reading
        flux = np.zeros((len(points), 2))
        for side in (1, -1):
            accepted = np.exp(np.minimum(log_density(points + side * step) - logs, 0))
            flux += accepted[:, None] * (_features(u + side * step @ reading) - _features(u))
        if (np.abs(flux.mean(axis=0)) > _HARMLESS_FLUX + sure * standard_error(flux)).any():
            return False
    return True


def _features(u: np.ndarray) -> np.ndarray:
    """Return two features, (n, 2), whose means tell the centre and the spread of positions u."""
    u = np.clip(u, -_FEATURE_CLIP, _FEATURE_CLIP)
    return np.column_stack([u, u**2 / 2])


class Gap(NamedTuple):
    """Says how some draws differ from those of a reference in one coordinate."""

    coordinate: int
    shift: float  # The difference of the means, in sds of the reference.
    ratio: float  # The draws' sd over that of the reference.


def largest_gap(points: np.ndarray, reference: np.ndarray) -> Gap | None:
    """Return the coordinate in which two sets of draws, each (n, p), differ the most.

    Return None if no mean or spread differs by more than is harmless or could be chance.
    """
    centre, sd = reference.mean(axis=0), reference.std(axis=0)
    sd = np.where(sd > 0, sd, np.inf)
    ours, theirs = ((x - centre) / sd for x in (points, reference))
    spreads = [np.abs(x - x.mean(axis=0)) for x in (ours, theirs)]
    excess = np.zeros(len(sd))
    for a, b in ((ours, theirs), spreads):
        a, b = np.clip(a, -_GAP_CLIP, _GAP_CLIP), np.clip(b, -_GAP_CLIP, _GAP_CLIP)
        allowed = _HARMLESS_GAP + _GAP_ERRORS * np.hypot(standard_error(a), standard_error(b))
        excess = np.maximum(excess, np.abs(a.mean(axis=0) - b.mean(axis=0)) / allowed)
    i = int(excess.argmax())
    return Gap(i, ours[:, i].mean(), ours[:, i].std()) if excess[i] > 1 else None
