"""Grids, as nodes and weights, for reference values that owe nothing to the package."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode


def by_python(graph):
    """Evaluate a graph that has no inputs, by PyTensor, with no rewrites and no compiler."""
    with np.errstate(all="ignore"):
        return pytensor.function([], graph, Mode("py", None))()


def interval(low, high, count=200):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2


def _joined(*parts):
    return tuple(np.concatenate(x) for x in zip(*parts))


def line(reach, count=200):
    """Return a grid of the real line that is split at 1, so that a step there costs no accuracy."""
    return _joined(interval(-reach, 1, count // 2), interval(1, reach + 1, count // 2))


def half_line(low=-9, high=9, count=200):
    """Return a grid of the positive numbers on a log scale, also split at 1."""
    logs, weights = _joined(interval(low, 0, count // 2), interval(0, high, count // 2))
    return np.exp(logs), weights * np.exp(logs)


def counts(end):
    return np.arange(end), np.ones(end)


def product_grid(axes):
    """Return the nodes of each axis at every point, and the points' weights."""
    places = np.indices([len(weights) for _, weights in axes]).reshape(len(axes), -1)
    nodes = [axis[i] for (axis, _), i in zip(axes, places)]
    return nodes, np.prod([weights[i] for (_, weights), i in zip(axes, places)], axis=0)


def simplex(count=24):
    (u, v), weights = product_grid([interval(0, 1, count)] * 2)
    return np.column_stack([u, (1 - u) * v, (1 - u) * (1 - v)]), weights * (1 - u)
