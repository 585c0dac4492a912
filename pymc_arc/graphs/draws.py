"""Register the interpreter's rules for random variables.

All of them draw from one generator, which they advance. As in PyTensor, a random variable's node
returns the generator as well as the draw.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Apply
from pytensor.tensor.random.basic import (
    BinomialRV,
    CategoricalRV,
    MultinomialRV,
    NegBinomialRV,
    PoissonRV,
)
from pytensor.tensor.random.op import RandomVariable

from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.operations import Host, implementation
from pymc_arc.graphs.types import Function, Value

_LARGEST_COUNT = 1e15  # NumPy refuses some larger means, which a wide prior can reach.
_LARGEST_REAL = 1e100  # It stands for a missing bound in a bisection.
# A truncated variable is drawn again up to so many times before the rest are found by bisection,
# which costs as much as many draws. It is a round number.
_REJECTIONS = 30
_BISECTIONS = 90  # These narrow arcsinh(y), from within 231 of zero, to under 1e-24.


def _draw(
    op: RandomVariable, rng: np.random.Generator, size: np.ndarray | None, *parameters: np.ndarray
) -> list[Value]:
    shape = None if size is None else tuple(size)
    return [rng, np.asarray(op.rng_fn(rng, *parameters, shape), dtype=op.dtype)]


@implementation.register(RandomVariable)
def _any_variable(op: RandomVariable, node: Apply, host: Host) -> Function:
    return partial(_draw, op)


@implementation.register(PoissonRV)
def _poisson(op: PoissonRV, node: Apply, host: Host) -> Function:
    return lambda rng, size, mean: _draw(op, rng, size, np.minimum(mean, _LARGEST_COUNT))


@implementation.register(BinomialRV)
def _binomial(op: BinomialRV, node: Apply, host: Host) -> Function:
    """Round the number of trials: a ``pm.Data`` may hold it as a float, which NumPy refuses."""
    return lambda rng, size, n, p: _draw(op, rng, size, np.rint(n).astype(np.int64), p)


@implementation.register(NegBinomialRV)
def _negative_binomial(op: NegBinomialRV, node: Apply, host: Host) -> Function:
    return lambda rng, size, n, p: _draw(op, rng, size, n, np.maximum(p, (1 + n) / _LARGEST_COUNT))


@implementation.register(CategoricalRV)
def _categorical(op: CategoricalRV, node: Apply, host: Host) -> Function:
    """Draw a whole batch of categories by inverting their cumulative probabilities."""

    def draw(rng: np.random.Generator, size: np.ndarray | None, p: np.ndarray) -> list[Value]:
        edges = np.cumsum(p, axis=-1)
        uniform = np.asarray(rng.random(edges.shape[:-1] if size is None else tuple(size)))
        return [rng, (uniform[..., None] * edges[..., -1:] >= edges[..., :-1]).sum(axis=-1)]

    return draw


@implementation.register(MultinomialRV)
def _multinomial(op: MultinomialRV, node: Apply, host: Host) -> Function:
    """Draw a whole batch in one call, where PyTensor 2 would draw one at a time."""
    return lambda rng, size, n, p: [rng, rng.multinomial(np.rint(n).astype(np.int64), p, size)]


@implementation.register(TruncatedRV)
def _truncated(op: TruncatedRV, node: Apply, host: Host) -> Function:
    """Draw again what falls outside the bounds. Where that takes long, invert the CDF."""
    inputs = [x.type() for x in node.inputs[:-2]]
    base = op.base_rv_op.make_node(*inputs).default_output()
    point = pt.tensor(dtype="float64", shape=base.type.shape)
    draw_base = host.inner(inputs, [base])
    log_cdf = host.inner([point, *inputs], [without_checks(pm.logcdf(base, point, warn_rvs=False))])

    def draw(*values: Value) -> list[Value]:
        *given, low, high = values
        rng = next(x for x in given if isinstance(x, np.random.Generator))
        [y] = draw_base(*given)
        for _ in range(_REJECTIONS):
            outside = (y < low) | (y > high)
            if outside.all() or not outside.any():  # If none fell inside, more tries are futile.
                break
            y = np.where(outside, draw_base(*given)[0], y)
        if (outside := (y < low) | (y > high)).any():
            uniform = rng.random(np.shape(y))
            whole = not base.dtype.startswith("float")
            quantiles = _truncated_quantiles(
                lambda x: log_cdf(x, *given)[0], low, high, uniform, whole
            )
            y = np.where(outside, quantiles, y).astype(base.dtype)
        return [y, *[rng] * (len(node.outputs) - 1)]

    return draw


def _truncated_quantiles(
    log_cdf: Function, low: np.ndarray, high: np.ndarray, uniform: np.ndarray, whole: bool
) -> np.ndarray:
    """Return the quantiles at ``uniform`` of a distribution that is truncated to [low, high].

    With F its CDF before truncation and u in (0, 1), this solves

        F(y) = F(high) - u (F(high) - F(low))

    in logarithms. It bisects arcsinh(y), which suits any magnitude. For a distribution over
    ``whole`` numbers, F(low) is taken at the last one below ``low``.
    """
    snap, reach = (np.floor, _LARGEST_COUNT) if whole else (np.asarray, _LARGEST_REAL)
    ends = [np.ceil(low) - 1, np.floor(high)] if whole else [low, high]
    left, right = (np.clip(x + 0 * uniform, -reach, reach) for x in ends)
    first = np.where(np.isinf(low), -np.inf, log_cdf(left))
    last = np.where(np.isinf(high), 0.0, log_cdf(right))
    if (first >= last).any():
        raise ValueError("A Truncated distribution has no probability between its bounds.")
    target = last + np.log1p(uniform * np.expm1(first - last))
    for _ in range(_BISECTIONS):
        middle = np.sinh((np.arcsinh(left) + np.arcsinh(right)) / 2)
        below = log_cdf(snap(middle)) < target
        left, right = np.where(below, middle, left), np.where(below, right, middle)
    return np.clip(snap(right), low, high)
