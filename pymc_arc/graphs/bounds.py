"""Read from a log-density the interval outside which it is minus infinity."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import SpecifyShape

from pymc_arc.graphs.rebuild import constant_value, core_op, dependents, scalar_op
from pymc_arc.graphs.types import Tensor


class Bounds(NamedTuple):
    """The ends of an interval, each as a graph or as a float.

    The interval holds every possible value, and may hold more.
    """

    low: Tensor | float
    high: Tensor | float


EVERYWHERE = Bounds(-np.inf, np.inf)
NOWHERE = Bounds(np.inf, -np.inf)


def _larger(a: Tensor | float, b: Tensor | float) -> Tensor | float:
    """Return the maximum of two ends, of which any that is a float is infinite."""
    for infinite, other in ((a, b), (b, a)):
        if isinstance(infinite, float):
            return infinite if infinite > 0 else other
    return pt.maximum(a, b)


def _smaller(a: Tensor | float, b: Tensor | float) -> Tensor | float:
    """Return the minimum of two ends, of which any that is a float is infinite."""
    for infinite, other in ((a, b), (b, a)):
        if isinstance(infinite, float):
            return infinite if infinite < 0 else other
    return pt.minimum(a, b)


def _intersection(a: Bounds, b: Bounds) -> Bounds:
    if a is NOWHERE or b is NOWHERE:
        return NOWHERE
    return Bounds(_larger(a.low, b.low), _smaller(a.high, b.high))


def _hull(a: Bounds, b: Bounds) -> Bounds:
    """Return the least interval that holds two others."""
    if a is NOWHERE or b is NOWHERE:
        return b if a is NOWHERE else a
    return Bounds(_smaller(a.low, b.low), _larger(a.high, b.high))


def finite_between(log_density: Tensor, y: Tensor) -> Bounds:
    """Return bounds on ``y``, outside which ``log_density`` is minus infinity.

    They are read from the switches that compare ``y`` with something else. A part of the graph that
    is not understood rules nothing out.
    """
    varying = dependents([log_density], [y])
    whole = not y.dtype.startswith("float")

    @cache
    def allowed(x: Tensor) -> Bounds:
        """Return bounds on the ``y`` at which ``x`` is above minus infinity."""
        if x not in varying or x is y:
            return NOWHERE if constant_value(x) == -np.inf else EVERYWHERE
        op, inputs = core_op(x.owner), x.owner.inputs
        if isinstance(op, ps.Switch):
            condition, if_true, if_false = inputs
            return _hull(
                _intersection(allowed(if_true), where(condition, True)),
                _intersection(allowed(if_false), where(condition, False)),
            )
        if isinstance(op, ps.Add):
            return reduce(_intersection, map(allowed, inputs))
        passes = isinstance(op, ps.Sub | CheckAndRaise | SpecifyShape)
        return allowed(inputs[0]) if passes else EVERYWHERE

    def where(condition: Tensor, holds: bool) -> Bounds:
        """Return bounds on the ``y`` at which ``condition`` has the truth value ``holds``."""
        op = scalar_op(condition) if condition in varying else None
        if isinstance(op, ps.AND | ps.OR | ps.Mul) and condition.dtype == "bool":
            # By De Morgan's laws, an OR that holds and an AND that fails are both unions.
            join = _hull if isinstance(op, ps.OR) == holds else _intersection
            return reduce(join, (where(x, holds) for x in condition.owner.inputs))
        if isinstance(op, ps.Invert):
            return where(condition.owner.inputs[0], not holds)
        if not isinstance(op, ps.LT | ps.LE | ps.GT | ps.GE | ps.EQ):
            return EVERYWHERE
        left, right = condition.owner.inputs
        moving, other = (left, right) if left in varying else (right, left)
        if other in varying or (edge := _solve(moving, other, y, varying)) is None:
            return EVERYWHERE
        if isinstance(op, ps.EQ):
            return Bounds(edge, edge) if holds else EVERYWHERE
        says_above = isinstance(op, ps.GT | ps.GE) == (moving is left)
        above = says_above == holds
        is_strict = isinstance(op, ps.LT | ps.GT) == holds
        if whole and is_strict:
            edge = pt.floor(edge) + 1 if above else pt.ceil(edge) - 1
        return Bounds(edge, np.inf) if above else Bounds(-np.inf, edge)

    return allowed(log_density)


def _solve(x: Tensor, value: Tensor, y: Tensor, varying: set[Tensor]) -> Tensor | None:
    """Solve ``x == value`` for ``y``. Return None unless ``x`` is ``y`` less a shift."""
    if x is y:
        return value.astype("float64")
    op, (first, *others) = core_op(x.owner), x.owner.inputs
    if isinstance(op, ps.Cast) and x.dtype == "float64":
        return _solve(first, value, y, varying)
    if isinstance(op, ps.Sub) and varying.isdisjoint(others):
        return _solve(first, value + others[0], y, varying)
    return None
