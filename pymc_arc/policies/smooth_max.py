"""Smooth maxima S, and their derivatives nu and eta.

A smooth maximum is any function of a PyTensor vector that is convex, increasing, three times
differentiable with bounded derivatives, within a constant of the maximum, and that satisfies
S(a + c) = S(a) + c.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import jacobian

from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor, substitute

SmoothMax: TypeAlias = Callable[[Tensor], Tensor]


def shannon(a: Tensor) -> Tensor:
    """``log(sum(exp(a)))``, the smooth maximum of Shannon's entropy.

    Examples
    --------
    >>> policy = arc.ARC(smooth_max=arc.shannon)  # The default.
    """
    return pt.log(pt.exp(a).sum())


def two_scale(a: Tensor) -> Tensor:
    """The average of ``shannon`` at half and at twice the temperature.

    Its ν has a sharper peak and longer tails, so it keeps distant arms in view for longer.

    Examples
    --------
    >>> policy = arc.ARC(smooth_max=arc.two_scale)
    """
    return (shannon(2 * a) / 2 + 2 * shannon(a / 2)) / 2


def derivatives(smooth_max: SmoothMax, y: Tensor) -> tuple[Tensor, Tensor]:
    """nu and eta at ``y``, whose largest element should be near zero."""
    point = pt.dvector()
    nu = pt.grad(smooth_max(point), point)
    nu, eta = substitute([nu, jacobian(nu, point, vectorize=True)], {point: y})
    return nu, eta


@lru_cache(maxsize=64)
def _gradient(smooth_max: SmoothMax) -> Interpreter:
    y = pt.dvector()
    return Interpreter([y], derivatives(smooth_max, y)[:1])


def nu_at(smooth_max: SmoothMax, score: np.ndarray, temperature: Any) -> np.ndarray:
    """The probabilities ν(score / temperature), over the arms whose score is finite."""
    if score.ndim > 1:
        return np.array([nu_at(smooth_max, *each) for each in zip(score, temperature)])
    allowed, probability = score > -np.inf, np.zeros(len(score))
    with np.errstate(over="ignore"):
        y = (score[allowed] - score.max()) / max(temperature, 1e-300)
    probability[allowed] = np.maximum(_gradient(smooth_max)(np.maximum(y, -1e4))[0], 0.0)
    return probability / probability.sum()


def check_smooth_max(smooth_max: Any) -> None:
    try:
        [nu] = _gradient(smooth_max)(np.array([0.0, -0.7, -2.0]))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"`smooth_max` must map a PyTensor vector to a scalar: {error}") from None
    if not (nu >= 0).all() or abs(nu.sum() - 1) > 1e-8:
        raise ValueError("`smooth_max` must be increasing, and satisfy S(a + c) = S(a) + c.")
