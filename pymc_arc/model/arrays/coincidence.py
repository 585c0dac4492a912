"""Find signs in a graph that an array only happens to equal something in the past rows.

A flag such as ``price > 10`` may be 0 in all of them, and ``np.maximum(price, 3)`` may equal the
price. Each function takes a ``constant`` of the ``graphs``, and ``values`` that are all of it or
one of its columns.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.traversal import toposort

from pymc_arc.graphs.rebuild import is_distribution, is_lookup, scalar_op
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.origin import are_equal, array_of


def is_uniform(values: np.ndarray) -> bool:
    """Whether all rows are the same."""
    return bool((values == values[:1]).all())


def why_not_constant(constant: Tensor, values: np.ndarray, graphs: Sequence[Tensor]) -> str | None:
    """Return what suggests that uniform values were meant to vary, as the end of a sentence."""
    if not values.any():
        return "is 0 in every row"
    is_index = any(is_lookup(node) and constant in node.inputs[1:] for node in toposort(graphs))
    if constant.dtype == "bool" or is_index:
        return "picks the same in every row"
    whole = array_of(constant)
    has_uniform_twin = values.size < whole.size and sum(map(is_uniform, whole.T)) > 1
    if has_uniform_twin or any(_repeats_intercept(terms, constant) for terms in _sums(graphs)):
        return "is the same in every row, though the model has an intercept beside it"
    return None


def has_twin_term(constant: Tensor, values: np.ndarray, graphs: Sequence[Tensor]) -> bool:
    """Whether a sum or a design matrix has the values twice, each with its own coefficient."""
    if values.size < array_of(constant).size:
        return sum(are_equal(column, values) for column in array_of(constant).T) > 1
    for terms in _sums(graphs):
        arrays = [x for x in map(_sole_array, terms) if x is not None]
        if constant in arrays and any(
            x is not constant and are_equal(array_of(x), values) for x in arrays
        ):
            return True
    return False


def _sums(graphs: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Yield the terms of each sum or difference in the graphs."""
    for node in toposort(graphs):
        if _is_sum(node.outputs[0]):
            yield _terms(node.outputs[0])


def _is_sum(x: Tensor) -> bool:
    return isinstance(scalar_op(x), ps.Add | ps.Sub)


def _terms(x: Tensor) -> list[Tensor]:
    return [term for part in x.owner.inputs for term in _terms(part)] if _is_sum(x) else [x]


def _sole_array(term: Tensor) -> Tensor | None:
    """Return the constant in a term that is one constant times numbers that all rows share."""
    if not isinstance(scalar_op(term), ps.Mul) or term.ndim != 1:
        return None
    by_row = [x for x in term.owner.inputs if not x.type.broadcastable[0]]
    return by_row[0] if len(by_row) == 1 and isinstance(by_row[0], pt.TensorConstant) else None


def _repeats_intercept(terms: list[Tensor], constant: Tensor) -> bool:
    """Whether the constant is in one random term of a sum, while another is an intercept."""
    random = [x for x in terms if x.ndim and any(map(is_distribution, ancestors([x])))]
    with_constant = [x for x in random if constant in ancestors([x])]
    return bool(with_constant) and any(_is_intercept(x) for x in random if x not in with_constant)


def _is_intercept(x: Tensor) -> bool:
    """Whether a term is evidently the same in every row."""
    if isinstance(x, pt.TensorConstant):
        return is_uniform(x.data)
    return x.type.broadcastable[0] or (
        scalar_op(x) is not None and all(map(_is_intercept, x.owner.inputs))
    )
