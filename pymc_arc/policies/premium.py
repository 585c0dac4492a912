"""ARC's learning function L, as graphs: the definition, and the forms that are fast.

With S_λ(a) = λ S(a / λ), L is the second-order change in S_λ(f) over one pull of each arm.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad, jacobian

from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.model.evaluator import Evaluator, batch_evaluator
from pymc_arc.model.graph import Tensor
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon

_FAR = -200.0  # Arms this many temperatures behind the leader all count as hopeless.


def general(dynamics: Dynamics, temperature: Tensor, smooth_max: SmoothMax) -> Tensor:
    """The definition: L_i = <B, b_i> + <M, mu_i> + <Sigma, σσᵀ_i> / 2, where B, M and Sigma are
    the derivatives of S_λ(f) in d, in m, and twice in m.
    """
    m, d, f, mu, covariance, b = dynamics
    value = temperature * smooth_max((f - disconnected_grad(f.max())) / temperature)
    slope_m, slope_d = pt.grad(value, [m, d], disconnected_inputs="ignore")
    curvature = jacobian(slope_m, m, disconnected_inputs="ignore", vectorize=True)
    return (
        (slope_d * b).sum(axis=tuple(range(1, b.ndim)))
        + (slope_m * mu).sum(axis=1)
        + (curvature * covariance).sum(axis=(1, 2)) / 2
    )


def _leaders(f: Tensor) -> tuple[Tensor, Tensor]:
    """Each arm's gap to the largest f, and equal shares for the arms that have none."""
    top = f.max()
    leads = f >= top - 1e-13 * abs(top)
    return pt.switch(leads, 0.0, f - top), leads / leads.sum(dtype="float64")


def _scales(gap: Tensor, variance: Tensor, temperature: Tensor, auto: bool) -> tuple[Tensor, ...]:
    """The gaps in units of temperature, the square roots of the arms' weights, and the
    temperatures. Under the default rule an arm's temperature is a multiple of the sd of its gap.
    """
    if not auto:
        return pt.maximum(gap / temperature, _FAR), pt.second(gap, temperature**-0.5), temperature
    sd = pt.sqrt(pt.maximum(variance, 0.0))
    own = temperature * sd
    y = pt.maximum(gap / (own + 1e-300), _FAR)
    return y, pt.switch(sd > 0, 1 / pt.sqrt(sd), 0.0), own


def separate(smooth_max: SmoothMax, auto: bool) -> tuple[list[Tensor], list[Tensor]]:
    """Inputs and outputs of the graph for independent arms. Under Shannon's entropy it is O(K)."""
    f, variance, step, options = inputs = [pt.dvector() for _ in range(4)]
    gap, share = _leaders(f)
    spread = variance * (1 - 2 * share) + (share * share * variance).sum()
    y, root, own = _scales(gap, spread, options[1], auto)
    if smooth_max is shannon:  # eta = diag(nu) - outer(nu, nu)
        e = pt.exp(y)
        total, q = e.sum(), e * root
        w, nu = q * root, e / total
        curvature = (
            w * (1 - 2 * share) + share * share * w.sum() - (q - share * q.sum()) ** 2 / total
        )
        curvature = curvature if auto else curvature / total
    else:
        nu, eta = derivatives(smooth_max, y)
        moves = root[:, None] * (pt.eye(f.shape[0]) - share)
        curvature = (moves * (eta @ moves)).sum(axis=0) / (nu.max() if auto else 1.0)
    return inputs, [options[0] / 2 * curvature * step, (nu * own).sum()]


def coupled(smooth_max: SmoothMax, auto: bool) -> tuple[list[Tensor], list[Tensor]]:
    """The same for arms that share parameters, per row of evidence: O(K p²) under Shannon's."""
    f, loadings, evidence, options = inputs = [
        pt.dvector(),
        pt.dmatrix(),
        pt.dmatrix(),
        pt.dvector(),
    ]
    gap, share = _leaders(f)
    centred = loadings - pt.dot(share, loadings)
    y, root, own = _scales(gap, (centred * centred).sum(axis=1), options[1], auto)
    if smooth_max is shannon:
        e = pt.exp(y)
        total = e.sum()
        nu, moves = e / total, centred * root[:, None]
        moves = (moves - pt.dot(nu, moves)) * pt.sqrt(e if auto else nu)[:, None]
        curvature = pt.dot(moves.T, moves)
    else:
        nu, eta = derivatives(smooth_max, y)
        moves = centred * root[:, None]
        curvature = moves.T @ eta @ moves / (nu.max() if auto else 1.0)
    gains = (pt.dot(evidence, curvature) * evidence).sum(axis=1) / (
        1 + (evidence * evidence).sum(axis=1)
    )
    return inputs, [options[0] / 2 * gains, (nu * own).sum()]


_COMPILING = threading.Lock()


@lru_cache(maxsize=64)
def kernel(form: Callable[..., Any], smooth_max: SmoothMax, auto: bool, runs: bool) -> Any:
    """A function from a form's inputs to the premiums and the temperature of a randomised draw.

    The last input holds the weight on L and the temperature, or under the default rule its
    multiplier. The model enters only through the inputs, so one compilation serves every bandit.
    """
    inputs, outputs = form(smooth_max, auto)
    if runs:
        return batch_evaluator(inputs, [], outputs)
    if smooth_max is not shannon:
        return Evaluator(inputs, outputs)
    with _COMPILING:
        return pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
