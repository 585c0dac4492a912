"""Find which of the analyst's columns each per-row constant of a graph is."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.graphs.rows import along_rows
from pymc_arc.model.origin import Origin


class Unmatched(Exception):
    """The message says what the constant is like, as the end of a sentence."""


class Part(NamedTuple):
    """A constant, or one of its columns: the array of that name, or one number in every row."""

    name: str | None
    values: np.ndarray


def described(values: np.ndarray) -> str:
    first = np.array2string(values.ravel()[:4], precision=4, separator=", ")
    return f"an array of shape {values.shape} that begins {first}"


def per_row_constants(graphs: Sequence[Tensor], lengths: set[int]) -> list[Tensor]:
    found = [x for x in along_rows(graphs) if isinstance(x, pt.TensorConstant)]
    found = [x for x in found if x.ndim and len(x.data) in lengths - {1}]
    return sorted(found, key=lambda x: (x.data.shape, x.data.tobytes()))


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Up to the rounding of a cast to 32 bits."""
    alike = len(a) == len(b) and a.size == b.size
    return alike and np.allclose(a.ravel(), b.ravel(), 2e-7, 1e-12, equal_nan=True)


def _recodes(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether whole numbers and the codes of labels determine each other."""
    if values.dtype.kind not in "biu" or values.shape != codes.shape or (values < 0).any():
        return False
    pairs = np.unique(np.column_stack([values, codes]), axis=0)
    return len(values) > len(pairs) == len(np.unique(values)) == len(np.unique(codes)) > 1


class Matcher:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        plain = {name: x for name, x in origin.columns.items() if name not in origin.levels}
        made = {name: x.compute(origin.columns) for name, x in origin.features.items()}
        self.arrays = made or plain
        self.lengths = {len(x) for x in origin.columns.values()}

    def parts(self, values: np.ndarray) -> list[Part]:
        """One part for the whole, or else one for each column of a matrix."""
        try:
            return [self._part(values)]
        except Unmatched:
            if values.ndim != 2 or values.shape[1] == 1 or self._origin.features:
                raise
        parts = []
        for i, column in enumerate(values.T):
            try:
                parts.append(self._part(column))
            except Unmatched as reason:
                raise Unmatched(f"has a column {i} that {reason}") from None
        return parts

    def _part(self, values: np.ndarray) -> Part:
        origin = self._origin
        names = [name for name, x in self.arrays.items() if _equal(values, x)]
        if not names and not origin.features:
            names = [name for name in origin.levels if _recodes(values, origin.columns[name])]
        if not names and (values == values[:1]).all():
            return Part(None, values)
        if not names:
            raise Unmatched("equals no column of the data")
        if not self._mean_the_same(names):
            raise Unmatched(f"equals each of {names}")
        return Part(names[0], values)

    def _mean_the_same(self, names: list[str]) -> bool:
        """Features do if they are still equal when each column is shuffled on its own."""
        origin, rng = self._origin, np.random.default_rng(0)
        if len(names) == 1 or not origin.features:
            return len(names) == 1
        shuffled = {name: rng.permutation(x) for name, x in origin.columns.items()}
        first, *others = (origin.features[name].compute(shuffled) for name in names)
        return all(_equal(first, x) for x in others)


def assembled(parts: list[Part], symbol: Callable[[Part], Tensor], rows: Tensor) -> Tensor:
    """The graph that stands for a constant, with as many rows as ``rows`` has."""

    def graph(part: Part) -> Tensor:
        values = part.values
        if part.name is None:
            return pt.alloc(values[0], rows.shape[0], *values.shape[1:])
        x = symbol(part)
        x = x if x.type.shape[1:] == values.shape[1:] else x.reshape((-1, *values.shape[1:]))
        kind = {"b": "bool", "f": "float64"}.get(values.dtype.kind, "int64")
        return x.astype(kind)

    return graph(parts[0]) if len(parts) == 1 else pt.stack([graph(x) for x in parts], axis=1)
