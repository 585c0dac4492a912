"""Propose rows of a space.

A *space* is every combination of some inputs, of which at least one is a range or a split. A *row*
has each input's numbers side by side, as a row of an arm table does. A *cover* is a set of rows
that is spread over the whole space. The *leader* is the row that looks best so far.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import TypeAlias

import numpy as np
from scipy.stats import qmc

from pymc_arc import limits
from pymc_arc.actions.axes import Axis

Objective: TypeAlias = Callable[[np.ndarray], np.ndarray]  # From rows, (n, width), to (n,).

# Saved bandits hold the probes, so these two must not change.
_PROBES = 16  # The least number of rows that are made, before repeats are dropped.
_PROBE_SPACING = 1.37  # Column j of the probes advances by √(2 + j times this), modulo 1.

# The points of a cover, for each combination of choices, where 1, 2, 3, or more numbers are chosen.
# The last is enough for Hartmann's six-dimensional function, in docs/regret.md.
_COVER = (48, 128, 256, 512)

# The rest are round numbers, which trade a finer search against more rows to evaluate.
_OVERSHOOT = 0.02  # A cover passes each end by up to this share of a range, and by 1 / count more.
_SCALES = np.array([0.2, 0.05, 0.01])  # The sds of steps round the leader, as shares of each range.
_LATTICE = 0.02  # The spacing of the lattice that `coarse` rounds to, as a share of each range.

# Pattern search
_LENGTHS = 0.5 ** np.arange(2, 20, 1.5)  # The distances to neighbours, as shares of each range.
_POLISHES = 40  # The most passes that are made.
_LEAST_GAIN = 1e-7  # It stops at a gain below this share of the best value's lead over the median.
_EARLIER_PASSES = slice(-8, -2)  # The moves since each of these points of the path are continued,
_ONWARD_MULTIPLES = 2.0 ** np.arange(-2, 4)[:, None]  # by each of these multiples.


class Space:
    """Holds the axes of a space, and proposes rows of it.

    ``width`` is the length of a row, and ``size`` the number of rows, which may be infinite.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes = list(axes)
        ends = [0, *accumulate(x.width for x in axes)]
        self._parts = list(zip(axes, map(slice, ends, ends[1:])))  # Each axis, with its columns.
        self.width = ends[-1]
        self._freedom = sum(x.freedom for x in axes)
        limits.require(self._freedom, limits.SPACE_DIRECTIONS, "numbers to choose in a space")
        self._combinations = math.prod(x.size for x in axes if not x.freedom)
        self.size = math.prod(x.size for x in axes)

    def _spread(self, uniform: np.ndarray) -> np.ndarray:
        return np.hstack([axis.spread(uniform[:, span]) for axis, span in self._parts])

    def position(self, rows: np.ndarray) -> np.ndarray:
        """Return the coordinates of some rows, in which distances are measured."""
        return np.hstack([axis.position(rows[:, span]) for axis, span in self._parts])

    def allowed(self, rows: np.ndarray) -> np.ndarray:
        """Return the nearest rows that may be chosen."""
        return np.hstack([axis.allowed(rows[:, span]) for axis, span in self._parts])

    def probes(self) -> np.ndarray:
        """Return a few fixed rows, at which a declaration is checked.

        Every choice and both ends of every range are among them. Saved bandits hold them, so they
        use no random generator, whose numbers might change between versions.
        """
        count = int(max([_PROBES, *(x.size for x in self._axes if not x.freedom)]))
        roots = np.sqrt(np.arange(self.width) * _PROBE_SPACING + 2)
        uniform = np.outer(np.arange(count), roots) % 1
        uniform[1] = 1.0  # The high ends. The first row has the low ones.
        rows = self._spread(uniform)
        turns = np.arange(count)
        listed = [(axis, span) for axis, span in self._parts if not axis.freedom]
        for k, (axis, span) in enumerate(listed):
            # Each list is cycled through, and shifted by k at each lap so that combinations vary.
            values = axis.every()
            rows[:, span] = values[(turns + k * (turns // len(values))) % len(values)]
        return unique(rows)

    # The candidates of a round

    def cover_count(self, most: int) -> int:
        """Return the number of rows in a cover, for a round of at ``most`` so many candidates."""
        each = _COVER[min(self._freedom, len(_COVER)) - 1]
        return int(min(each * self._combinations, most // 2))

    def is_small(self, most: int) -> bool:
        """Say whether the space has so few rows that all of them can be a round's candidates."""
        return self.size <= 2 * self.cover_count(most)

    @cached_property
    def every(self) -> np.ndarray:
        """All the rows of a space of finite size, (size, width)."""

        def crossed(rows: np.ndarray, more: np.ndarray) -> np.ndarray:
            return np.hstack([rows.repeat(len(more), axis=0), np.tile(more, (len(rows), 1))])

        return reduce(crossed, (x.every() for x in self._axes))

    @cached_property
    def _sobol(self) -> np.ndarray:
        return qmc.Sobol(self.width, rng=0).random(limits.CANDIDATES)

    def cover(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``count`` Sobol points, under a random shift, as rows.

        They overshoot each range by a little before they are clipped. So some lie on its ends,
        where the best value often is.
        """
        margin = min(_OVERSHOOT, 1 / count ** (1 / self._freedom)) + 1 / count
        shifted = (self._sobol[:count] + rng.random(self.width)) % 1
        return self._spread(np.where(self._is_range, shifted * (1 + 2 * margin) - margin, shifted))

    @cached_property
    def _is_range(self) -> np.ndarray:
        """For each column, whether it belongs to a range or a split."""
        return np.repeat([x.freedom > 0 for x in self._axes], [x.width for x in self._axes])

    def coarse(self, row: np.ndarray) -> np.ndarray:
        """Round a row to a lattice, so that a small move of it mostly gives the same result."""
        return np.concatenate(
            [axis.coarse(row[None, span], _LATTICE)[0] for axis, span in self._parts]
        )

    def around(self, leader: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``count`` random rows near the leader, which take the ``_SCALES`` in turn."""
        scales = np.resize(_SCALES, count)[:, None]
        return np.hstack([axis.near(leader[span], scales, rng) for axis, span in self._parts])

    # Searching for the best row, and reporting on it

    def polished(self, start: np.ndarray, objective: Objective) -> np.ndarray:
        """Return the best row that a pattern search finds, climbing from ``start``.

        Each pass tries every input's neighbours, and also goes on the way that the last passes
        went. That needs no gradient, and keeps to any steps. ``objective`` is -inf where a row is
        barred.
        """
        path, best = [start], -np.inf
        for _ in range(_POLISHES):
            rows = unique(np.vstack([path[-1], *self._neighbours(path[-1]), *self._onward(path)]))
            values = objective(rows)
            if not (is_valid := values > -np.inf).any():
                break
            rows, values = rows[is_valid], values[is_valid]
            if not values.max() > best + _LEAST_GAIN * (values.max() - np.median(values)):
                break
            best = values.max()
            path.append(rows[values.argmax()])
        return path[-1]

    def _neighbours(self, row: np.ndarray) -> list[np.ndarray]:
        """Return, for each input, the rows that differ from one row in that input alone."""
        return [
            _varied(row, span, axis.neighbours(row[span], _LENGTHS)) for axis, span in self._parts
        ]

    def _onward(self, path: list[np.ndarray]) -> list[np.ndarray]:
        """Return rows that continue the moves which led to the end of ``path``."""
        last = path[-1]
        return [self.allowed(last + _ONWARD_MULTIPLES * (last - x)) for x in path[_EARLIER_PASSES]]

    def along(self, row: np.ndarray, column: int, count: int) -> np.ndarray:
        """Return rows in which one column runs over its range, sorted by that column.

        The other columns stay as in ``row``, but the other entries of a split keep their
        proportions.
        """
        axis, span = next(x for x in self._parts if x[1].start <= column < x[1].stop)
        values = axis.along(row[span], column - span.start, count)
        rows = unique(_varied(row, span, values))
        return rows[np.argsort(rows[:, column], kind="stable")]


def _varied(row: np.ndarray, span: slice, values: np.ndarray) -> np.ndarray:
    """Return a copy of a row for each of ``values``, with that value in the columns ``span``."""
    rows = np.tile(row, (len(values), 1))
    rows[:, span] = values
    return rows


def unique(rows: np.ndarray) -> np.ndarray:
    """Return the distinct rows, sorted."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])]
