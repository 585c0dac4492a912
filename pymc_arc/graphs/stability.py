"""Rewrites that keep log-densities and their derivatives finite at extreme arguments."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply
from pytensor.graph.utils import MethodNotDefined

from pymc_arc.graphs.rebuild import constant_value, rebuild, remake, scalar_op
from pymc_arc.graphs.spelling import plain, rewritten
from pymc_arc.graphs.types import Tensor


def _log_normal_cdf(z: Tensor) -> Tensor:
    low, high = pt.minimum(z, -1.0), pt.switch(z < -1, -1.0, z)
    tail = pt.log(pt.erfcx(-low / np.sqrt(2)) / 2) - low**2 / 2
    return pt.switch(z < -1, tail, pt.log1p(-pt.erfc(high / np.sqrt(2)) / 2))


def _log_of_link(x: Tensor, sign: float = 1.0) -> Tensor | None:
    """log(x) without rounding, where x is an inverse link, or one minus such."""
    scalar, inputs = scalar_op(x), x.owner.inputs if x.owner else []
    if isinstance(scalar, ps.Sigmoid):
        return -pt.softplus(-inputs[0] if sign > 0 else inputs[0])
    if isinstance(scalar, ps.Exp) and sign > 0:
        return inputs[0]
    if isinstance(scalar, ps.Sub) and constant_value(inputs[0]) == 1:
        return _log_of_link(inputs[1], -sign)
    if isinstance(scalar, ps.Mul) and len(inputs) == 2 and constant_value(inputs[0]) == 0.5:  # noqa: SIM102
        if isinstance(scalar_op(inputs[1]), ps.Erfc):
            return _log_normal_cdf(-sign * np.sqrt(2) * inputs[1].owner.inputs[0])
    if isinstance(scalar, ps.Mul) and len(inputs) == 2 and sign > 0:  # As with an exposure.
        for factor, other in (inputs, inputs[::-1]):
            if (log := _log_of_link(other)) is not None:
                return pt.log(factor) + log
    return None


def _stable(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """A rule under which bad parameters give -inf, and large logits keep their gradient."""
    scalar = scalar_op(node.outputs[0])
    if isinstance(node.op, CheckParameterValue):
        holds = pt.all([pt.as_tensor(x) for x in inputs[1:]])
        return [pt.switch(holds, inputs[0], -np.inf)]
    if isinstance(scalar, ps.Log) and (log := _log_of_link(inputs[0])) is not None:
        return [log]
    if isinstance(scalar, ps.Log1p) and isinstance(scalar_op(inputs[0]), ps.Neg):  # noqa: SIM102
        if (log := _log_of_link(inputs[0].owner.inputs[0], -1.0)) is not None:
            return [log]
    if isinstance(scalar, ps.EQ) and constant_value(inputs[1]) == 0:  # noqa: SIM102
        if (log := _log_of_link(inputs[0])) is not None:
            return [pt.eq(log, -np.inf)]
    return plain(node, inputs)


def zero_wins(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """A rule under which the zero that a switch's unused branch gets is not turned into NaN."""
    scalar = scalar_op(node.outputs[0])
    if not isinstance(scalar, ps.Mul | ps.TrueDiv):
        return None
    [value] = remake(node, inputs)
    zeros = [pt.eq(x, 0) for x in (inputs if isinstance(scalar, ps.Mul) else inputs[:1])]
    return [pt.switch(reduce(pt.or_, zeros), 0, value).astype(value.dtype)]


def gradient(cost: Tensor, symbol: Tensor) -> Tensor | None:
    """None if some operation on the way has no derivative."""
    try:
        return pt.grad(cost, symbol, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return None


def guarded(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Log-densities that are minus infinity at bad parameters, and do not raise."""
    return rebuild(graphs, {}, _stable)


def stabilise(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Rewrite log-densities so that they and their derivatives survive extreme arguments."""
    return rewritten(guarded(graphs), "canonicalize", "stabilize")
