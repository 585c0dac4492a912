"""Read from a log-density the interval outside which it is minus infinity."""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import SpecifyShape

from pymc_arc.graphs.rebuild import constant_value, core_op, dependents, scalar_op
from pymc_arc.graphs.types import Tensor


class Bounds(NamedTuple):
    """The least and the greatest value, as graphs or as infinite floats. Either may be loose."""

    low: Any
    high: Any


EVERYWHERE, NOWHERE = Bounds(-np.inf, np.inf), Bounds(np.inf, -np.inf)


def _larger(a: Any, b: Any) -> Any:
    for infinite, other in ((a, b), (b, a)):
        if isinstance(infinite, float):
            return infinite if infinite > 0 else other
    return pt.maximum(a, b)


def _smaller(a: Any, b: Any) -> Any:
    for infinite, other in ((a, b), (b, a)):
        if isinstance(infinite, float):
            return infinite if infinite < 0 else other
    return pt.minimum(a, b)


def _both(a: Bounds, b: Bounds) -> Bounds:
    if a is NOWHERE or b is NOWHERE:
        return NOWHERE
    return Bounds(_larger(a.low, b.low), _smaller(a.high, b.high))


def _either(a: Bounds, b: Bounds) -> Bounds:
    if a is NOWHERE or b is NOWHERE:
        return b if a is NOWHERE else a
    return Bounds(_smaller(a.low, b.low), _larger(a.high, b.high))


def finite_between(log_density: Tensor, y: Tensor) -> Bounds:
    """Follow the switches that compare ``y`` with something else. What is unclear is allowed."""
    varying, whole = dependents([log_density], [y]), not y.dtype.startswith("float")

    @cache
    def allowed(x: Tensor) -> Bounds:
        if x not in varying or x is y:
            return NOWHERE if constant_value(x) == -np.inf else EVERYWHERE
        op, inputs = core_op(x.owner), x.owner.inputs
        if isinstance(op, ps.Switch):
            condition, *branches = inputs
            parts = (
                _both(allowed(b), where(condition, t)) for b, t in zip(branches, (True, False))
            )
            return reduce(_either, parts)
        if isinstance(op, ps.Add):
            return reduce(_both, map(allowed, inputs))
        passes = isinstance(op, ps.Sub | CheckAndRaise | SpecifyShape)
        return allowed(inputs[0]) if passes else EVERYWHERE

    def where(condition: Tensor, holds: bool) -> Bounds:
        op = scalar_op(condition) if condition in varying else None
        if isinstance(op, ps.AND | ps.OR | ps.Mul) and condition.dtype == "bool":
            join: Callable[..., Bounds] = _either if isinstance(op, ps.OR) == holds else _both
            return reduce(join, (where(x, holds) for x in condition.owner.inputs))
        if isinstance(op, ps.Invert):
            return where(condition.owner.inputs[0], not holds)
        if not isinstance(op, ps.LT | ps.LE | ps.GT | ps.GE | ps.EQ):
            return EVERYWHERE
        left, right = condition.owner.inputs
        own, other = (left, right) if left in varying else (right, left)
        if other in varying or (edge := _solve(own, other, y, varying)) is None:
            return EVERYWHERE
        if isinstance(op, ps.EQ):
            return Bounds(edge, edge) if holds else EVERYWHERE
        above = (isinstance(op, ps.GT | ps.GE) == (own is left)) == holds
        if whole and isinstance(op, ps.LT | ps.GT) == holds:  # The edge itself is left out.
            edge = pt.floor(edge) + 1 if above else pt.ceil(edge) - 1
        return Bounds(edge, np.inf) if above else Bounds(-np.inf, edge)

    return allowed(log_density)


def _solve(x: Tensor, value: Tensor, y: Tensor, varying: set[Tensor]) -> Tensor | None:
    """The ``y`` at which ``x`` equals ``value``, if ``x`` is ``y`` less a shift."""
    if x is y:
        return value.astype("float64")
    op, (first, *others) = core_op(x.owner), x.owner.inputs
    if isinstance(op, ps.Cast) and x.dtype == "float64":
        return _solve(first, value, y, varying)
    if isinstance(op, ps.Sub) and varying.isdisjoint(others):
        return _solve(first, value + others[0], y, varying)
    return None
