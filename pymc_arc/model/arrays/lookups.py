"""Tell whether an array is some function of a column, and give it at the values that were seen.

Any array is a function of a column whose values all differ. So there must be evidence: rows that
repeat a value of the column agree too often for chance, or the array is smooth along the column.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_arc.model.inputs import nearest

_CHANCE = 1e-3  # Agreement must be less likely than this, for an array that is shuffled.
_ROUNDING = 1e-9  # As a share of an array's range.
# A cubic through a row's four neighbours must miss it by no more than these shares of the array's
# range: in half of the rows, and in all. The second allows for a kink, and not for a spike.
_USUAL_MISS, _WORST_MISS = 1e-3, 0.05
_FEWEST_SMOOTH = 12  # An array with fewer distinct rows is made of steps.


class Lookup(NamedTuple):
    """An array's rows, by the distinct values of a column in rising order."""

    name: str
    seen: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, name: str, column: np.ndarray, values: np.ndarray) -> "Lookup":
        seen, first = np.unique(column.astype(float), return_index=True)
        return cls(name, seen, values[first])

    def at(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Users' inputs are held to ``seen`` as they are read. Any other takes the nearest row."""
        return np.asarray(self.rows[nearest(self.seen, columns[self.name])])


def is_function_of(values: np.ndarray, column: np.ndarray, is_ordered: bool) -> bool:
    flat = values.reshape(len(values), -1).astype(float)
    if not (np.isfinite(flat).all() and np.isfinite(column).all()):
        return False
    seen, first, group = np.unique(column.astype(float), return_index=True, return_inverse=True)
    flat = (flat - flat.min(axis=0)) / (np.ptp(flat, axis=0) + 1e-300)
    if np.abs(flat - flat[first][group]).max() > _ROUNDING:
        return False
    rows = flat[first]
    return _agrees_beyond_chance(rows, group) or (is_ordered and _is_smooth(seen, rows))


def _agrees_beyond_chance(rows: np.ndarray, group: np.ndarray) -> bool:
    """A group of n rows agrees by chance with the sum of the nth powers of the values' shares."""
    kind = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    shares, counts = np.unique(np.bincount(kind[group]) / len(group), return_counts=True)
    sizes, repeats = np.unique(np.bincount(group), return_counts=True)
    chances = shares ** sizes[:, None] @ counts
    return bool(repeats @ np.log(chances + 1e-300) < np.log(_CHANCE))


def _is_smooth(x: np.ndarray, rows: np.ndarray) -> bool:
    if len(np.unique(rows, axis=0)) < _FEWEST_SMOOTH:
        return False
    inner, steps = np.arange(2, len(x) - 2), (-2, -1, 1, 2)
    miss = -rows[inner]
    for j in steps:
        ratios = [
            (x[inner] - x[inner + k]) / (x[inner + j] - x[inner + k]) for k in steps if k != j
        ]
        miss = miss + np.prod(ratios, axis=0)[:, None] * rows[inner + j]
    miss = np.abs(miss).max(axis=1)
    return bool(np.median(miss) <= _USUAL_MISS and miss.max() <= _WORST_MISS)
