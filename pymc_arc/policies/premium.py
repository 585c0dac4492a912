"""ARC's learning function L, as graphs: the definition, and the forms that are fast.

With S_λ(a) = λ S(a / λ), L is the second-order change in S_λ(f) over one pull of each arm.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.sparse  # Registers the rewrite that `kernel` excludes, which must come first.
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.gradient import disconnected_grad, jacobian

from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.interpreter import Interpreter, batch_interpreter
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon

FEW = 64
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
    leads = (f >= top - 1e-13 * abs(top)).astype("float64")
    return f - top, leads * (1 / leads.sum())


def _scales(gap: Tensor, variance: Tensor, temperature: Tensor, auto: bool) -> tuple[Tensor, ...]:
    """The gaps in units of temperature, the square roots of the arms' weights, and the
    temperatures. Under the default rule an arm's temperature is a multiple of the sd of its gap.
    """
    if not auto:
        return pt.maximum(gap / temperature, _FAR), pt.second(gap, temperature**-0.5), temperature
    sd = pt.sqrt(variance)
    inverse = 1 / (sd + 1e-150)
    return (
        pt.maximum(gap * inverse * (1 / temperature), _FAR),
        pt.sqrt(sd) * inverse,
        temperature * sd,
    )


def separate(smooth_max: SmoothMax, auto: bool) -> tuple[list[Tensor], list[Tensor]]:
    """Inputs and outputs of the graph for independent arms. Under Shannon's entropy it is O(K)."""
    f, variance, step, options = inputs = [pt.dvector() for _ in range(4)]
    gap, share = _leaders(f)
    square, flip = share * share, 1 - 2 * share
    spread = abs(variance * flip + (square * variance).sum())
    y, root, own = _scales(gap, spread, options[1], auto)
    if smooth_max is shannon:  # eta = diag(nu) - outer(nu, nu)
        e = pt.exp(y)
        part, q = 1 / e.sum(), e * root
        nu, centred = e * part, q - share * q.sum()
        curvature = q * root * flip + square * (q * root).sum() - centred * centred * part
        curvature = curvature if auto else curvature * part
    else:
        nu, eta = derivatives(smooth_max, y)
        moves = root[:, None] * (pt.eye(f.shape[0]) - share)
        curvature = (moves * (eta @ moves)).sum(axis=0) / (nu.max() if auto else 1.0)
    return inputs, [options[0] / 2 * curvature * step, (nu * own).sum()]


def coupled(
    smooth_max: SmoothMax, auto: bool, few: bool = False
) -> tuple[list[Tensor], list[Tensor]]:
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
        if few:
            gains = (pt.dot(evidence, moves.T) ** 2).sum(axis=1)
        else:
            gains = (pt.dot(evidence, pt.dot(moves.T, moves)) * evidence).sum(axis=1)
    else:
        nu, eta = derivatives(smooth_max, y)
        moves = centred * root[:, None]
        curvature = moves.T @ eta @ moves / (nu.max() if auto else 1.0)
        gains = (pt.dot(evidence, curvature) * evidence).sum(axis=1)
    gains = gains / (1 + (evidence * evidence).sum(axis=1))
    return inputs, [options[0] / 2 * gains, (nu * own).sum()]


def few_coupled(smooth_max: SmoothMax, auto: bool) -> tuple[list[Tensor], list[Tensor]]:
    """The same through one K by K product, which is quicker for up to ``FEW`` arms."""
    return coupled(smooth_max, auto, few=True)


_COMPILING = threading.Lock()


@lru_cache(maxsize=64)
def kernel(form: Callable[..., Any], smooth_max: SmoothMax, auto: bool, runs: bool) -> Any:
    """A function from a form's inputs to the premiums and the temperature of a randomised draw.

    The last input holds the weight on L and the temperature, or under the default rule its
    multiplier. The model enters only through the inputs, so one compilation serves every bandit.
    """
    # Once it has freed a block this large, glibc keeps freed memory for reuse. Otherwise it
    # returns each round's temporary arrays to the system, and every page of them faults again.
    np.empty(30_000_000, np.uint8)
    inputs, outputs = form(smooth_max, auto)
    if smooth_max is not shannon or (runs and not (auto and form is separate)):
        # Matrix products, or work that is rare: either way, compiling would not pay.
        return batch_interpreter(inputs, [], outputs) if runs else Interpreter(inputs, outputs)
    if runs:
        outputs, inputs = with_batch_axis(outputs, inputs)
    with _COMPILING:
        # That rewrite, for sparse matrices, would search for a BLAS and warn on finding none.
        mode = get_mode("NUMBA").excluding("local_usmm")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore").vm.jit_fn
