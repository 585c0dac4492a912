"""Tell whether draws are of a density, and whether two sets of draws are of the same one.

If draws follow a density, a Metropolis step leaves the mean of any function of them as it was.
That holds for any density: with edges, with steps, or over whole numbers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs import roots

LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]

_MOST_DRAWS, _MOST_COORDINATES = 2000, 24
_BATCHES = 20
_LEAST_EFFECTIVE = 100  # Chains that disagree more than so many draws would are not excused.


class Direction(NamedTuple):
    step: np.ndarray
    reading: np.ndarray  # Projects a point on the direction, in standard deviations.


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean over the first axis of draws that are in the order of their chains."""
    batches = np.array([x.mean(axis=0) for x in np.array_split(values, min(_BATCHES, len(values)))])
    found, sd = batches.std(axis=0) / np.sqrt(max(len(batches) - 1, 1)), values.std(axis=0)
    return np.clip(found, sd / len(values) ** 0.5, sd / min(_LEAST_EFFECTIVE, len(values)) ** 0.5)


def _along_coordinates(points: np.ndarray, whole: np.ndarray) -> Iterator[Direction]:
    size, sd = points.shape[1], points.std(axis=0)
    for i in np.unique(np.linspace(0, size - 1, _MOST_COORDINATES).astype(int)):
        unit = np.eye(1, size, i)[0]
        yield Direction(unit * (1.0 if whole[i] else sd[i]), unit / max(sd[i], whole[i]))


def _suspect_directions(points: np.ndarray, scores: np.ndarray) -> Iterator[Direction]:
    """Where the gradients say that the draws are the most shifted, too wide or too narrow."""
    count, size = points.shape
    centred, joint = points - points.mean(axis=0), count > 10 * size
    root = roots.square_root(centred.T @ centred / count) if joint else np.diag(centred.std(axis=0))
    whiten = roots.anchor(roots.Rooted(0, root)).whiten if joint else np.diag(1 / np.diagonal(root))
    z, pull = centred @ whiten.T, np.nan_to_num(scores) @ root
    ways = [pull.mean(axis=0)]
    for evidence in (pull, pull * z + 1):
        strength = np.abs(evidence.mean(axis=0)) / (evidence.std(axis=0) + 1e-12)
        ways += [np.eye(1, size, i)[0] for i in np.argsort(-strength)[:2]]
    if joint:
        ways += list(np.linalg.eigh(pull.T @ z + z.T @ pull)[1].T[[0, -1]])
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
    """False if a step moves their mean or their spread by over ``sure`` standard errors.

    ``whole`` marks the coordinates that are whole numbers. With a ``score``, the gradient of the
    log-density, half of the draws pick the directions in which the other half are tried.
    """
    points = points[:: -(-len(points) // _MOST_DRAWS)]
    logs, half = log_density(points), len(points) // 2
    if half < _BATCHES or not np.isfinite(logs).all():
        return False
    if not np.ptp(points[:half], axis=0)[~whole].all():
        return False
    if score is None:
        directions = list(_along_coordinates(points, whole))
    else:
        directions = list(_suspect_directions(points[:half], score(points[:half])))
        points, logs = points[half:], logs[half:]
    for step, reading in directions:
        u, flux = (points - points.mean(axis=0)) @ reading, np.zeros((len(points), 2))
        for side in (1, -1):
            accepted = np.exp(np.minimum(log_density(points + side * step) - logs, 0))
            flux += accepted[:, None] * (_features(u + side * step @ reading) - _features(u))
        if (np.abs(flux.mean(axis=0)) > 0.02 + sure * standard_error(flux)).any():
            return False
    return True


def _features(u: np.ndarray) -> np.ndarray:
    u = np.clip(u, -4, 4)
    return np.column_stack([u, u**2 / 2])


class Gap(NamedTuple):
    coordinate: int
    shift: float  # In the reference's standard deviations.
    ratio: float  # Of the spreads.


def largest_gap(points: np.ndarray, reference: np.ndarray) -> Gap | None:
    """The worst coordinate, if its mean or spread is off by more than matters and than chance."""
    centre, sd = reference.mean(axis=0), reference.std(axis=0)
    sd = np.where(sd > 0, sd, np.inf)
    ours, theirs = ((x - centre) / sd for x in (points, reference))
    spreads = [np.abs(x - x.mean(axis=0)) for x in (ours, theirs)]
    excess = np.zeros(len(sd))
    for a, b in ((ours, theirs), spreads):
        a, b = np.clip(a, -5, 5), np.clip(b, -5, 5)
        allowed = 0.1 + 4.5 * np.hypot(standard_error(a), standard_error(b))
        excess = np.maximum(excess, np.abs(a.mean(axis=0) - b.mean(axis=0)) / allowed)
    i = int(excess.argmax())
    return Gap(i, ours[:, i].mean(), ours[:, i].std()) if excess[i] > 1 else None
