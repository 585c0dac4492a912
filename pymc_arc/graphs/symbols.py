"""Symbols that stand for records of arrays, so that a graph holds none of a model's numbers."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.types import Tensor

Record = TypeVar("Record", bound=tuple[Any, ...])  # A named tuple, whose fields may be None.


def symbols_like(record: Record, fixed_axes: bool = True) -> Record:
    """The first axis may have any length. So may the others, unless they are fixed."""

    def symbol(name: str, x: np.ndarray) -> Tensor:
        others = x.shape[1:] if fixed_axes else [None] * (x.ndim - 1)
        return pt.tensor(name, dtype=str(x.dtype), shape=(None, *others))

    return mapped(record, symbol)


def constants_like(record: Record) -> Record:
    return mapped(record, lambda name, x: pt.constant(np.array(x)))


def take(record: Record, index: Any) -> Record:
    """Index the first axis of every field."""
    return mapped(record, lambda name, x: x[index])


def mapped(record: Any, function: Any) -> Any:
    pairs = record._asdict().items()
    return type(record)(*(None if x is None else function(name, x) for name, x in pairs))


def flattened(records: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The fields of some records, in the order in which a program takes them."""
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
    found = rows.reshape((-1, rows.shape[-1])) @ matrix
    return found.reshape((*tuple(rows.shape)[:-1], matrix.shape[1]))


class Grouping:
    """Puts rows into ``count`` groups. With no index, each row is a group by itself."""

    def __init__(self, index: Tensor | None = None, count: Tensor | None = None) -> None:
        self._index, self._count = index, count

    def total(self, rows: Tensor) -> Tensor:
        """The sum in each group."""
        if self._index is None:
            return rows
        blank = pt.zeros((self._count, *tuple(rows.shape)[self._index.ndim :]))
        return blank[self._index].inc(rows)

    def each(self, groups: Tensor) -> Tensor:
        """For each row, its group's value."""
        return groups if self._index is None else groups[self._index]
