"""A space: some inputs crossed, of which at least one is a range or a split.

A row has each input's numbers side by side, as a row of an arm table does.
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

Objective: TypeAlias = Callable[[np.ndarray], np.ndarray]  # From rows to their values.

# How many points cover one to four or more directions, for each combination of choices. With as
# many as 512, a prototype found the optimum of Hartmann's six-dimensional function in 80 pulls.
_COVER = (48, 128, 256, 512)
_SCALES = np.array([0.2, 0.05, 0.01])  # Of the steps round the leader, as shares of each range.
_LATTICE = 0.02  # Those steps begin at a multiple of this share.
_LENGTHS = 0.5 ** np.arange(2, 20, 1.5)  # Of those by which an answer is polished.
_POLISHES = 40
_PROBES = 16


class Space:
    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes = list(axes)
        ends = [0, *accumulate(x.width for x in axes)]
        self._parts = list(zip(axes, map(slice, ends, ends[1:])))
        self.width, self._freedom = ends[-1], sum(x.freedom for x in axes)
        limits.require(self._freedom, limits.SPACE_DIRECTIONS, "numbers to choose in a space")
        self._combinations = math.prod(x.size for x in axes if not x.freedom)
        self.size = math.prod(x.size for x in axes)

    def _spread(self, uniform: np.ndarray) -> np.ndarray:
        return np.hstack([axis.spread(uniform[:, span]) for axis, span in self._parts])

    def position(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([axis.position(rows[:, span]) for axis, span in self._parts])

    def allowed(self, rows: np.ndarray) -> np.ndarray:
        """Return the nearest rows that may be chosen."""
        return np.hstack([axis.allowed(rows[:, span]) for axis, span in self._parts])

    def probes(self) -> np.ndarray:
        """Return a few rows at which a declaration is checked, with every choice and both ends of
        every range among them. Saved bandits hold them, so they owe nothing to a generator.
        """
        count = int(max([_PROBES, *(x.size for x in self._axes if not x.freedom)]))
        roots = np.sqrt(np.arange(self.width) * 1.37 + 2)
        uniform = np.outer(np.arange(count), roots) % 1
        uniform[1] = 1.0
        rows = self._spread(uniform)
        for k, (axis, span) in enumerate(x for x in self._parts if not x[0].freedom):
            turns, values = np.arange(count), axis.every()
            rows[:, span] = values[(turns + k * (turns // len(values))) % len(values)]
        return unique(rows)

    # The candidates of a round

    def cover_count(self, most: int) -> int:
        """Say how many points cover it, among at ``most`` so many candidates."""
        each = _COVER[min(self._freedom, len(_COVER)) - 1]
        return int(min(each * self._combinations, most // 2))

    def is_small(self, most: int) -> bool:
        """Whether all its rows are no more than a round's candidates would be."""
        return self.size <= 2 * self.cover_count(most)

    @cached_property
    def every(self) -> np.ndarray:
        def crossed(rows: np.ndarray, more: np.ndarray) -> np.ndarray:
            return np.hstack([rows.repeat(len(more), axis=0), np.tile(more, (len(rows), 1))])

        return reduce(crossed, (x.every() for x in self._axes))

    @cached_property
    def _sobol(self) -> np.ndarray:
        return qmc.Sobol(self.width, rng=0).random(limits.CANDIDATES)

    def cover(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return Sobol's points, shifted at random. They overshoot each range by a little, so that
        some lie on its ends, where the best value often is.
        """
        margin = min(0.02, 1 / count ** (1 / self._freedom)) + 1 / count
        shifted = (self._sobol[:count] + rng.random(self.width)) % 1
        return self._spread(np.where(self._is_range, shifted * (1 + 2 * margin) - margin, shifted))

    @cached_property
    def _is_range(self) -> np.ndarray:
        return np.repeat([x.freedom > 0 for x in self._axes], [x.width for x in self._axes])

    def coarse(self, row: np.ndarray) -> np.ndarray:
        """Return the nearest row of a lattice, which a small move of the row leaves the same."""
        return np.concatenate(
            [axis.coarse(row[None, span], _LATTICE)[0] for axis, span in self._parts]
        )

    def around(self, leader: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return random rows near one, at each of three scales."""
        scales = np.resize(_SCALES, count)[:, None]
        return np.hstack([axis.near(leader[span], scales, rng) for axis, span in self._parts])

    # The answer

    def polished(self, start: np.ndarray, objective: Objective) -> np.ndarray:
        """Climb from a row by pattern search, which needs no gradient and keeps to any steps.

        Each pass tries every input's neighbours, and goes on the way that the last passes went.
        """
        path, best = [start], -np.inf
        for _ in range(_POLISHES):
            rows = unique(np.vstack([path[-1], *self._neighbours(path[-1]), *self._onward(path)]))
            values = objective(rows)
            if not (is_valid := values > -np.inf).any():
                break
            rows, values = rows[is_valid], values[is_valid]
            if not values.max() > best + 1e-7 * (values.max() - np.median(values)):
                break
            best = values.max()
            path.append(rows[values.argmax()])
        return path[-1]

    def _neighbours(self, row: np.ndarray) -> list[np.ndarray]:
        found = []
        for axis, span in self._parts:
            values = axis.neighbours(row[span], _LENGTHS)
            found.append(np.tile(row, (len(values), 1)))
            found[-1][:, span] = values
        return found

    def _onward(self, path: list[np.ndarray]) -> list[np.ndarray]:
        shares = 2.0 ** np.arange(-2, 4)[:, None]
        return [self.allowed(path[-1] + shares * (path[-1] - x)) for x in path[-8:-2]]

    def along(self, row: np.ndarray, column: int, count: int) -> np.ndarray:
        """Return rows in which one number runs over its range, and the rest stay as in a row. The
        other entries of a split keep their proportions.
        """
        axis, span = next(x for x in self._parts if x[1].start <= column < x[1].stop)
        values = axis.along(row[span], column - span.start, count)
        rows = np.tile(row, (len(values), 1))
        rows[:, span] = values
        rows = unique(rows)
        return rows[np.argsort(rows[:, column], kind="stable")]


def unique(rows: np.ndarray) -> np.ndarray:
    """Return the distinct rows, sorted."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])]
