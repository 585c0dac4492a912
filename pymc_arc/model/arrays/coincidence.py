"""Signs in a graph that an array was meant to differ from what it equals in the past rows."""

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
    return bool((values == values[:1]).all())


def why_not_constant(constant: Tensor, values: np.ndarray, graphs: Sequence[Tensor]) -> str | None:
    """Return what suggests that the constant, or its column ``values``, was meant to vary."""
    if not values.any():
        return "is 0 in every row"
    nodes = list(toposort(graphs))
    if constant.dtype == "bool" or any(is_lookup(x) and constant in x.inputs[1:] for x in nodes):
        return "picks the same in every row"
    columns = list(array_of(constant).T) if values.size < array_of(constant).size else []
    sums = ([*_terms(x.outputs[0])] for x in nodes if _is_sum(x.outputs[0]))
    if sum(map(is_uniform, columns)) > 1 or any(_repeats_intercept(x, constant) for x in sums):
        return "is the same in every row, though the model has an intercept beside it"
    return None


def has_twin_term(constant: Tensor, values: np.ndarray, graphs: Sequence[Tensor]) -> bool:
    """Whether a sum has the same values twice, each with its own coefficient."""
    if values.size < array_of(constant).size:
        return sum(are_equal(x, values) for x in array_of(constant).T) > 1
    for total in (x.outputs[0] for x in toposort(graphs) if _is_sum(x.outputs[0])):
        arrays = [x for x in map(_sole_array, _terms(total)) if x is not None]
        if constant in arrays and any(
            x is not constant and are_equal(array_of(x), values) for x in arrays
        ):
            return True
    return False


def _sole_array(term: Tensor) -> Tensor | None:
    """Return the constant of a term that is just that, times what all rows share."""
    factors = term.owner.inputs if isinstance(scalar_op(term), ps.Mul) and term.ndim == 1 else []
    by_row = [x for x in factors if not x.type.broadcastable[0]]
    return by_row[0] if len(by_row) == 1 and isinstance(by_row[0], pt.TensorConstant) else None


def _is_sum(x: Tensor) -> bool:
    return isinstance(scalar_op(x), ps.Add | ps.Sub)


def _terms(x: Tensor) -> Iterator[Tensor]:
    yield from (z for y in x.owner.inputs for z in _terms(y)) if _is_sum(x) else [x]


def _repeats_intercept(terms: list[Tensor], constant: Tensor) -> bool:
    unknown = [x for x in terms if x.ndim and any(map(is_distribution, ancestors([x])))]
    own = [x for x in unknown if constant in ancestors([x])]
    return bool(own) and any(x not in own and _is_intercept(x) for x in unknown)


def _is_intercept(x: Tensor) -> bool:
    if isinstance(x, pt.TensorConstant):
        return is_uniform(x.data)
    return x.type.broadcastable[0] or (
        scalar_op(x) is not None and all(map(_is_intercept, x.owner.inputs))
    )
