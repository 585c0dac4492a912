"""Tell whether an array is some function of a column, and give it at the values that were seen.

Any array is a function of a column whose values all differ. So there must be evidence: rows that
repeat a value of the column agree too often for chance, or the array is smooth along the column.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_arc.floats import TINY
from pymc_arc.model.inputs import nearest

_CHANCE = 1e-3  # Agreement must be less likely than this, for an array that is shuffled.
_ROUNDING = 1e-9  # Rows agree if they differ by no more than this share of the array's range.
# In a smooth array, a cubic through a row's four neighbours misses that row by no more than these
# shares of the array's range.
_MEDIAN_MISS = 1e-3
_WORST_MISS = 0.05  # This allows for a kink, and not for a spike.
_FEWEST_SMOOTH = 12  # An array with fewer distinct rows is taken to be made of steps.


class Lookup(NamedTuple):
    """A table that gives an array's row for each value that a column has had."""

    name: str  # The column's name.
    seen: np.ndarray  # (values,): the column's distinct values, in rising order.
    rows: np.ndarray  # (values, ...): the array's row at each.

    @classmethod
    def of(cls, name: str, column: np.ndarray, values: np.ndarray) -> "Lookup":
        seen, first = np.unique(column.astype(float), return_index=True)
        return cls(name, seen, values[first])

    def at(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the array's rows at the nearest of the values that were seen.

        A user's input that is not one of those is refused earlier, when it is read.
        """
        return np.asarray(self.rows[nearest(self.seen, columns[self.name])])


def is_function_of(values: np.ndarray, column: np.ndarray, is_ordered: bool) -> bool:
    """Whether there is evidence that the column determines the values.

    Smoothness counts only if the column ``is_ordered``, as the codes of labels are not.
    """
    flat = values.reshape(len(values), -1).astype(float)
    if not (np.isfinite(flat).all() and np.isfinite(column).all()):
        return False
    seen, first, group = np.unique(column.astype(float), return_index=True, return_inverse=True)
    flat = (flat - flat.min(axis=0)) / (np.ptp(flat, axis=0) + TINY)
    rows = flat[first]
    if np.abs(flat - rows[group]).max() > _ROUNDING:
        return False
    return _agrees_beyond_chance(rows, group) or (is_ordered and _is_smooth(seen, rows))


def _agrees_beyond_chance(rows: np.ndarray, group: np.ndarray) -> bool:
    """Whether the array ``rows[group]``, if shuffled, would hardly ever be equal within each group.

    With p_v the share of the array that has the value v, a group of n rows agrees with the chance
    Σ_v p_v^n. The groups count as independent. Equal shares, and equal sizes, are worked out once.
    """
    value = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    p, values_with_p = np.unique(np.bincount(value[group]) / len(group), return_counts=True)
    n, groups_of_n = np.unique(np.bincount(group), return_counts=True)
    chances = p ** n[:, None] @ values_with_p
    return bool(groups_of_n @ np.log(chances + TINY) < np.log(_CHANCE))


def _is_smooth(x: np.ndarray, rows: np.ndarray) -> bool:
    """Whether each row y_i is near the cubic in x through the two rows on either side of it.

    In Lagrange's form that is Σ_j y_(i+j) Π_(k≠j) (x_i - x_(i+k)) / (x_(i+j) - x_(i+k)).
    """
    if len(np.unique(rows, axis=0)) < _FEWEST_SMOOTH:
        return False
    i = np.arange(2, len(x) - 2)
    neighbours = (-2, -1, 1, 2)
    miss = -rows[i]
    for j in neighbours:
        ratios = [(x[i] - x[i + k]) / (x[i + j] - x[i + k]) for k in neighbours if k != j]
        miss = miss + np.prod(ratios, axis=0)[:, None] * rows[i + j]
    miss = np.abs(miss).max(axis=1)
    return bool(np.median(miss) <= _MEDIAN_MISS and miss.max() <= _WORST_MISS)
