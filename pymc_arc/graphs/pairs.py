"""Turn the graph of a covariance matrix over some rows into a function of pairs of rows.

``pm.gp`` leaves in a model only the square matrix K(X, X). Each of its kernels builds that from
arrays which run along just one of the two axes. So it is taken apart down to those, and they are
made again from two sets of rows, *left* and *right*, to give K(left, right). A *white* term lies on
the diagonal alone: two rows do not share it even if their inputs are equal.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Eye
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_arc._compat import ArrayIncrement, index_of
from pymc_arc.graphs.rebuild import core_op, is_lookup, remake, scalar_op
from pymc_arc.graphs.rows import of_any_length
from pymc_arc.graphs.types import Tensor

# It returns some graphs with one set of rows in place of X. `list` leaves X as it is.
Side: TypeAlias = Callable[[Sequence[Tensor]], list[Tensor]]


class NotPairwise(Exception):
    """An entry of the matrix may depend on more than its own two rows."""


class _PairwiseBuilder:
    """Rebuilds any part of the graph of K(X, X) as that part of K(left, right).

    With ``paired`` the result is a column, whose entry i is for left row i with right row i. White
    terms count as zero unless ``white`` is set, and ``has_met_white`` says whether there were any.
    """

    def __init__(self, left: Side, right: Side, *, paired: bool, white: bool) -> None:
        self._left, self._right = left, right
        self._paired, self._white = paired, white
        self._memo: dict[Tensor, Tensor] = {}
        self.has_met_white = False

    def __call__(self, x: Tensor) -> Tensor:
        if x not in self._memo:
            self._memo[x] = self._build(x)
        return self._memo[x]

    def _at_left(self, x: Tensor) -> Tensor:
        return self._left([of_any_length(x)])[0]

    def _at_right(self, x: Tensor) -> Tensor:
        return self._right([of_any_length(x)])[0]

    def _build(self, x: Tensor) -> Tensor:
        one_row, one_column = x.type.broadcastable[:2]
        if one_column:
            return self._at_left(x)
        if one_row:
            return self._at_right(x).swapaxes(0, 1) if self._paired else self._at_right(x)
        if (diagonal := _diagonal(x)) is not None:
            self.has_met_white = True
            if not self._white:
                return pt.zeros((1, 1))
            return self._at_left(diagonal)[:, None].astype("float64")
        if x.owner is None:
            raise NotPairwise("a fixed matrix")
        return self._through_operation(x)

    def _through_operation(self, x: Tensor) -> Tensor:
        """Rebuild a variable that runs along both axes, from the inputs of its operation."""
        op, (first, *rest) = x.owner.op, x.owner.inputs
        if isinstance(op, Elemwise):
            return op(*map(self, x.owner.inputs))
        if isinstance(op, Alloc | SpecifyShape | CheckAndRaise):
            return self(pt.atleast_Nd(first, n=x.ndim))
        if isinstance(core_op(x.owner), Dot) and x.ndim == 2:
            a, b = self._at_left(first), self._at_right(rest[0])
            return (a * b.T).sum(axis=1, keepdims=True) if self._paired else a @ b
        if isinstance(op, CAReduce) and op.axis is not None and min(op.axis) > 1:
            return op(self(first))
        if isinstance(op, DimShuffle) and tuple(op.new_order[:2]) == (0, 1):
            return remake(x.owner, [self(first)])[0]
        if is_lookup(x.owner) and all(getattr(i, "ndim", 0) == 2 for i in index_of(op, rest)):
            return self._at_left(first)[tuple(map(self, index_of(op, rest)))]
        raise NotPairwise(type(core_op(x.owner)).__name__)


def _diagonal(x: Tensor) -> Tensor | None:
    """Return the diagonal of a matrix that is zero elsewhere, and None for any other."""
    op = x.owner.op if x.owner else None
    if isinstance(op, Eye):
        return pt.ones(1)
    if isinstance(op, ArrayIncrement) and x.owner.inputs[1].ndim == 1:  # As ``pt.diag`` makes it.
        return x.owner.inputs[1]
    if isinstance(x, Constant) and x.ndim == 2 and x.data.size:
        is_multiple = np.array_equal(x.data, x.data[0, 0] * np.eye(len(x.data)))
        return pt.constant(x.data[0, :1].astype(float)) if is_multiple else None
    return None


def between(covariance: Tensor, left: Side, right: Side) -> Tensor:
    """Return the covariance of each left row with each right one. An axis may be of length 1."""
    terms = [x for x in _terms(covariance) if not _is_white(x)] or [pt.zeros((1, 1))]
    return pt.add(*map(_PairwiseBuilder(left, right, paired=False, white=False), terms))


def shared_variance(covariance: Tensor, rows: Side) -> Tensor:
    """Return each row's covariance with another row that has the same inputs."""
    return _PairwiseBuilder(rows, rows, paired=True, white=False)(covariance)[:, 0]


def white_variance(covariance: Tensor) -> Tensor:
    """Return the variance that each row has for itself alone."""
    whole = _PairwiseBuilder(list, list, paired=True, white=True)
    shared = _PairwiseBuilder(list, list, paired=True, white=False)
    terms = [x for x in _terms(covariance) if _has_white(x)]
    return pt.add(pt.zeros((1, 1)), *(whole(x) - shared(x) for x in terms))[:, 0]


def _terms(x: Tensor) -> list[Tensor]:
    """Return the terms of a sum, with nested sums opened."""
    if isinstance(scalar_op(x), ps.Add):
        return [y for term in x.owner.inputs for y in _terms(term)]
    return [x]


def _has_white(x: Tensor) -> bool:
    """Say whether any part of a matrix is white."""
    entries = _PairwiseBuilder(list, list, paired=True, white=False)
    entries(x)
    return entries.has_met_white


def _is_white(x: Tensor) -> bool:
    """Say whether a matrix is white as a whole: diagonal, or a product with a diagonal factor."""
    if isinstance(scalar_op(x), ps.Mul):
        return any(map(_is_white, x.owner.inputs))
    return _diagonal(x) is not None and not all(x.type.broadcastable)
