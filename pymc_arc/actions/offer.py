"""Hold the candidates of one round in a space, and match other rows to them.

A *point* is a row as a tuple, and a candidate's *place* is its position among the candidates.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pymc_arc.actions.space import Space, unique
from pymc_arc.model.observations import InputRow


class Offer:
    """Some distinct rows of a space, in sorted order. For a round, they are the arms."""

    def __init__(self, space: Space, rows: np.ndarray) -> None:
        self.space = space
        self.rows = unique(rows)  # (candidates, width)

    @cached_property
    def _places(self) -> dict[InputRow, int]:
        return dict(zip(map(tuple, self.rows.tolist()), range(len(self.rows))))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.space.position(self.rows))

    def point(self, place: int) -> InputRow:
        return tuple(self.rows[place].tolist())

    def lacks(self, points: Iterable[InputRow]) -> list[InputRow]:
        """Return those of ``points`` that are not candidates."""
        return [x for x in points if x not in self._places]

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """Return the place of the nearest candidate to each row."""
        return np.asarray(self._tree.query(self.space.position(rows))[1])

    def place(self, point: InputRow) -> int:
        """Return the place of a point, or of the nearest candidate if it is not one itself."""
        found = self._places.get(point)
        return int(self.nearest(np.array([point]))[0]) if found is None else found
