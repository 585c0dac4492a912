"""Rewrite log-densities so that they and their derivatives stay finite at extreme arguments."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply
from pytensor.graph.utils import MethodNotDefined

from pymc_arc.graphs.canonical import plain, rewritten
from pymc_arc.graphs.rebuild import constant_value, rebuild, remake, scalar_op
from pymc_arc.graphs.types import Tensor


def _log_normal_cdf(z: Tensor) -> Tensor:
    """Return log Φ(z). Each branch gets only arguments at which its gradient is finite."""
    low, high = pt.minimum(z, -1.0), pt.switch(z < -1, -1.0, z)
    tail = pt.log(pt.erfcx(-low / np.sqrt(2)) / 2) - low**2 / 2
    return pt.switch(z < -1, tail, pt.log1p(-pt.erfc(high / np.sqrt(2)) / 2))


def _operands(x: Tensor, kind: type[ps.ScalarOp]) -> list[Tensor]:
    """Return the inputs of ``x`` if an elementwise operation of this kind made it, or else none."""
    return x.owner.inputs if isinstance(scalar_op(x), kind) else []


def _log_of_link(x: Tensor, sign: float = 1.0) -> Tensor | None:
    """Return log(x), or for a negative ``sign`` log(1 - x), in a form that does not round x.

    That is known for an inverse logit, probit or log link, for one minus such a link, and for a
    multiple of one. For any other x, return None.
    """
    if z := _operands(x, ps.Sigmoid):
        return -pt.softplus(-z[0] if sign > 0 else z[0])
    if (z := _operands(x, ps.Exp)) and sign > 0:
        return z[0]
    if (terms := _operands(x, ps.Sub)) and constant_value(terms[0]) == 1:
        return _log_of_link(terms[1], -sign)
    if len(factors := _operands(x, ps.Mul)) != 2:
        return None
    if constant_value(factors[0]) == 0.5 and (z := _operands(factors[1], ps.Erfc)):
        return _log_normal_cdf(-sign * np.sqrt(2) * z[0])  # erfc(z) / 2 = Φ(-√2 z)
    if sign > 0:  # As with an exposure.
        for factor, other in (factors, factors[::-1]):
            if (log := _log_of_link(other)) is not None:
                return pt.log(factor) + log
    return None


def _stable(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """Turn a check of parameters into a switch to -inf, and cancel a logarithm against a link.

    This is a rule for ``rebuild``. Any other node is made ``plain``.
    """
    if isinstance(node.op, CheckParameterValue):
        holds = pt.all([pt.as_tensor(x) for x in inputs[1:]])
        return [pt.switch(holds, inputs[0], -np.inf)]
    scalar, stable = scalar_op(node.outputs[0]), None
    if isinstance(scalar, ps.Log):
        stable = _log_of_link(inputs[0])
    elif isinstance(scalar, ps.Log1p) and (negated := _operands(inputs[0], ps.Neg)):
        stable = _log_of_link(negated[0], -1.0)
    elif isinstance(scalar, ps.EQ) and constant_value(inputs[1]) == 0:
        log = _log_of_link(inputs[0])  # A link that merely rounds to 0 must not count as 0.
        stable = None if log is None else pt.eq(log, -np.inf)
    return plain(node, inputs) if stable is None else [stable]


def zero_wins(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """Make 0 * x and 0 / x zero even where x is infinite or NaN. This is a rule for ``rebuild``.

    In a gradient, the unused branch of a switch is multiplied by zero, and must not give NaN.
    """
    scalar = scalar_op(node.outputs[0])
    if not isinstance(scalar, ps.Mul | ps.TrueDiv):
        return None
    [value] = remake(node, inputs)
    zeros = [pt.eq(x, 0) for x in (inputs if isinstance(scalar, ps.Mul) else inputs[:1])]
    return [pt.switch(reduce(pt.or_, zeros), 0, value).astype(value.dtype)]


def gradient(cost: Tensor, symbol: Tensor) -> Tensor | None:
    """Return the gradient of ``cost``, or None if an operation on the way has no derivative."""
    try:
        return pt.grad(cost, symbol, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return None


def guarded(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Return log-densities that are minus infinity at bad parameters, and do not raise.

    Logarithms of inverse links are also rewritten so that they keep their digits.
    """
    return rebuild(graphs, {}, _stable)


def stabilise(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Return log-densities that are ``guarded``, and then stabilised by PyTensor's rewrites."""
    return rewritten(guarded(graphs), "canonicalize", "stabilize")
