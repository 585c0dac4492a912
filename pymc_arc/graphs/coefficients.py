"""Read off the numbers in an expression that ``structure`` has proved affine or a monomial."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor


class Selection(NamedTuple):
    """Elements of the form ``offset + scale * theta[place] ** power``."""

    place: np.ndarray
    scale: np.ndarray
    offset: np.ndarray


class Coefficients:
    """``theta`` is ``symbols``, flattened and joined. Methods take the values of ``inputs``, and
    the shape to which the expression is broadcast.
    """

    # Probing far from zero keeps a large offset from costing the slope its digits.
    _FAR = 2.0**60

    def __init__(
        self, expression: Tensor, symbols: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> None:
        self._shapes = [x.type.shape for x in symbols]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        self._spans, self._size = [*map(slice, ends, ends[1:])], ends[-1]
        self._run = Program.batched(symbols, inputs, [expression])

    def at(self, thetas: np.ndarray, values: Sequence[np.ndarray], shape: tuple) -> np.ndarray:
        parts = [thetas[:, x].reshape(len(thetas), *s) for x, s in zip(self._spans, self._shapes)]
        return np.broadcast_to(self._run(*parts, *values)[0], (len(thetas), *shape))

    def affine(self, values: Sequence[np.ndarray], shape: tuple) -> tuple[np.ndarray, np.ndarray]:
        """The matrix (*shape, p) and the offset of an affine expression."""
        probed = self.at(self._FAR * np.eye(self._size + 1, self._size), values, shape)
        matrix = np.moveaxis((probed[:-1] - probed[-1]) / self._FAR, 0, -1)
        return np.ascontiguousarray(matrix), np.array(probed[-1], dtype=float)

    def selection(
        self, values: Sequence[np.ndarray], shape: tuple, power: float | None = None
    ) -> Selection | None:
        """Which one parameter each element depends on, or None if some depend on several.

        The expression is affine if ``power`` is None, and otherwise of that degree.
        """
        trial = np.random.default_rng(0).uniform(1, 2, self._size)
        thetas = np.stack([np.ones(self._size), np.arange(1.0, self._size + 1), trial, 0 * trial])
        far = self._FAR if power is None else 1.0
        probed = self.at(far * thetas, values, shape)
        offset = np.array(probed[3], dtype=float) if power is None else np.zeros(shape)
        scale, counted, tried = (probed[:3] - offset) / far
        with np.errstate(all="ignore"):
            position = np.nan_to_num((counted / scale) ** (1 / (power or 1)), nan=1.0)
        index = np.clip(np.rint(position), 1, self._size).astype(np.intp) - 1
        if not np.allclose(tried, scale * trial[index] ** (power or 1), rtol=1e-12, atol=0):
            return None
        return Selection(index, scale, offset)
