"""Smooth maxima S, with their gradient ν and their Hessian η.

A smooth maximum is any function of a PyTensor vector that is convex, increasing, three times
differentiable with bounded derivatives, within a constant of the maximum, and that satisfies
S(a + c) = S(a) + c.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import jacobian

from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor

SmoothMax: TypeAlias = Callable[[Tensor], Tensor]
_SUM_TOLERANCE = 1e-8  # Rounding may leave the sum of a gradient this far from 1.


def shannon(a: Tensor) -> Tensor:
    """Return ``log(sum(exp(a)))``, the smooth maximum that goes with Shannon's entropy.

    Its gradient ν is the softmax. It is ARC's default, and the quickest.

    Parameters
    ----------
    a : TensorVariable
        A vector of rewards, in units of the temperature.

    Returns
    -------
    TensorVariable
        A scalar.

    Examples
    --------
    >>> policy = arc.ARC(smooth_max=arc.shannon)  # The default.
    """
    return pt.log(pt.exp(a).sum())


def two_scale(a: Tensor) -> Tensor:
    """Return the average of ``shannon`` at half and at twice the temperature.

    Its gradient ν has a sharper peak and longer tails, so it keeps distant arms in view for longer.

    Parameters
    ----------
    a : TensorVariable
        A vector of rewards, in units of the temperature.

    Returns
    -------
    TensorVariable
        A scalar.

    Examples
    --------
    >>> policy = arc.ARC(smooth_max=arc.two_scale)
    """
    return (shannon(2 * a) / 2 + 2 * shannon(a / 2)) / 2


def derivatives(smooth_max: SmoothMax, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return ν (K,) and η (K, K) at ``y``, whose largest element should be near zero."""
    point = pt.dvector()
    nu = pt.grad(smooth_max(point), point)
    nu, eta = substitute([nu, jacobian(nu, point, vectorize=True)], {point: y})
    return nu, eta


def check_smooth_max(smooth_max: SmoothMax) -> None:
    """Refuse a user's function unless its gradient at a trial point is a probability vector."""
    try:
        nu, _ = evaluate(*derivatives(smooth_max, pt.constant(np.array([0.0, -0.7, -2.0]))))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            "`smooth_max` must map a PyTensor vector to a scalar. Write it with the functions of "
            "pytensor.tensor, as in `lambda a: pt.log(pt.exp(a).sum())`."
        ) from error
    if not (nu >= 0).all() or abs(nu.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError("`smooth_max` must be increasing, and satisfy S(a + c) = S(a) + c.")
