"""Read off the numbers in an expression that ``structure`` has proved affine or a monomial."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor

# Slopes are read this far from zero, so that a large offset does not cost them their digits. To
# scale by a power of two is exact.
_FAR = 2.0**60
_TOLERANCE = 1e-12  # The relative rounding that is allowed when a selection is confirmed.


class Selection(NamedTuple):
    """Says that each element of an expression is ``offset + scale * theta[place] ** power``.

    Each field has the shape of the expression. The power is the one that was asked about.
    """

    place: np.ndarray
    scale: np.ndarray
    offset: np.ndarray


# The graph gives the form, but the numbers depend on the values of the inputs, so it must be run.
# `pytensor.gradient.jacobian` takes a pass for each row, and was 20 to 300 times slower at 2,000
# rows. Forward mode gives the same slopes up to rounding and about as quickly, but is one more
# graph to build. Neither serves `selection`, which must not make an array of rows by parameters.
class Coefficients:
    """Reads the coefficients of an expression f in θ, which is ``symbols`` flattened and joined.

    θ has p elements. Each method takes the ``values`` of the other ``inputs``, and the ``shape`` to
    which f is broadcast.
    """

    def __init__(
        self, expression: Tensor, symbols: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> None:
        self._shapes = [x.type.shape for x in symbols]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        self._spans = [*map(slice, ends, ends[1:])]  # Where each symbol lies in θ.
        self._size = ends[-1]
        self._run = Program.batched(symbols, inputs, [expression])

    def _at(
        self, thetas: np.ndarray, values: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        """Return f at each row of ``thetas``, (n, p), as an array of (n, *shape)."""
        parts = [thetas[:, x].reshape(len(thetas), *s) for x, s in zip(self._spans, self._shapes)]
        return np.broadcast_to(self._run(*parts, *values)[0], (len(thetas), *shape))

    def affine(
        self, values: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return A, (*shape, p), and b, (*shape), for an affine f(θ) = A θ + b.

        With e_j the unit vectors and c far from zero, b = f(0) and A_j = (f(c e_j) - b) / c.
        """
        f = self._at(_FAR * np.eye(self._size + 1, self._size), values, shape)
        matrix = np.moveaxis((f[:-1] - f[-1]) / _FAR, 0, -1)
        return np.ascontiguousarray(matrix), np.array(f[-1], dtype=float)

    def selection(
        self, values: Sequence[np.ndarray], shape: tuple[int, ...], power: float | None = None
    ) -> Selection | None:
        """Say which one element of θ each element of f depends on, or return None if on several.

        f is affine if ``power`` is None, and otherwise of that degree k, with no offset. If an
        element is b + a θ_j^k, with j counted from 1, then

            f(0) = b,    f(1, 1, ..., 1) = b + a,    f(1, 2, ..., p) = b + a j^k.

        Those give b, a and j, and a random θ confirms them.
        """
        k = power or 1
        trial = np.random.default_rng(0).uniform(1, 2, self._size)
        thetas = np.stack([np.ones(self._size), np.arange(1.0, self._size + 1), trial, 0 * trial])
        far = _FAR if power is None else 1.0
        f = self._at(far * thetas, values, shape)
        offset = np.array(f[3], dtype=float) if power is None else np.zeros(shape)
        scale, counted, tried = (f[:3] - offset) / far
        with np.errstate(all="ignore"):
            j = np.nan_to_num((counted / scale) ** (1 / k), nan=1.0)
        place = np.clip(np.rint(j), 1, self._size).astype(np.intp) - 1
        if not np.allclose(tried, scale * trial[place] ** k, rtol=_TOLERANCE, atol=0):
            return None
        return Selection(place, scale, offset)
