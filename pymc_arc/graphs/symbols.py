"""Build graphs over named tuples of arrays, and over rows that fall into groups.

A graph that takes such a tuple as symbols holds none of a model's numbers, so its compiled code
serves many models. Here a *record* is any such tuple.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.types import ArrayOrTensor, Tensor, Value

# A named tuple, of which each field is an array, a tensor or None.
Fields = TypeVar("Fields", bound=tuple[Value, ...])


def symbols_like(record: Fields, fixed_axes: bool = True) -> Fields:
    """Return a record with a new symbol in place of each array.

    A symbol's first axis may have any length. With ``fixed_axes`` the others have the array's own
    lengths, and without it they are free too.
    """

    def symbol(name: str, x: np.ndarray) -> Tensor:
        others = x.shape[1:] if fixed_axes else [None] * (x.ndim - 1)
        return pt.tensor(name, dtype=str(x.dtype), shape=(None, *others))

    return mapped(record, symbol)


def constants_like(record: Fields) -> Fields:
    """Return a record with a constant copy in place of each array."""
    return mapped(record, lambda name, x: pt.constant(np.array(x)))


def take(record: Fields, index: ArrayOrTensor | slice | int) -> Fields:
    """Return a record with the first axis of every field indexed by ``index``."""
    return mapped(record, lambda name, x: x[index])


def mapped(record: Value, function: Callable[[str, Value], Value]) -> Value:
    """Return a record with ``function(name, value)`` in each field that is not None."""
    pairs = record._asdict().items()
    return record._make(None if x is None else function(name, x) for name, x in pairs)


def flattened(records: Iterable[tuple[Value, ...]]) -> list[Value]:
    """Return the fields that are not None, in the order in which a program takes them."""
    return [x for record in records for x in record if x is not None]


def row_squares(x: Tensor) -> Tensor:
    """Return the squared length along the last axis."""
    return (x * x).sum(axis=-1)


def product_of_rows(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return ``rows @ matrix`` by one large product, whatever leading axes the rows have."""
    if rows.ndim < 3:
        return rows @ matrix
    if rows.type.shape[1:-1] == (1,):
        return (rows[:, 0] @ matrix)[:, None]
    product = rows.reshape((-1, rows.shape[-1])) @ matrix
    return product.reshape((*tuple(rows.shape)[:-1], matrix.shape[1]))


class Grouping:
    """Puts each row i into the group ``index[i]``, of ``count`` groups.

    With no index, each row is a group by itself. Only ``total`` needs the count.
    """

    def __init__(self, index: Tensor | None = None, count: Tensor | None = None) -> None:
        self._index, self._count = index, count

    def total(self, rows: Tensor) -> Tensor:
        """Return the sum of the rows in each group, (count, ...)."""
        if self._index is None:
            return rows
        blank = pt.zeros((self._count, *tuple(rows.shape)[self._index.ndim :]))
        return blank[self._index].inc(rows)

    def each(self, groups: Tensor) -> Tensor:
        """Return for each row the value of its group, given one value for each group."""
        return groups if self._index is None else groups[self._index]
