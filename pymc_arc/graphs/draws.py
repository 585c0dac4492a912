"""How the interpreter draws random variables: all from one generator, which it advances."""

from functools import partial
from typing import Any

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

from pymc_arc.graphs.operations import Function, Host, implementation
from pymc_arc.graphs.spelling import without_checks

_LARGEST_COUNT = 1e15  # NumPy refuses some larger means, which a wide prior can reach.
_REJECTIONS = 30


def _draw(op: Any, rng: Any, size: Any, *parameters: np.ndarray) -> list[Any]:
    size = None if size is None else tuple(size)
    return [rng, np.asarray(op.rng_fn(rng, *parameters, size), dtype=op.dtype)]


@implementation.register(RandomVariable)
def _any_variable(op: Any, node: Apply, host: Host) -> Function:
    return partial(_draw, op)


@implementation.register(PoissonRV)
def _poisson(op: Any, node: Apply, host: Host) -> Function:
    return lambda rng, size, mean: _draw(op, rng, size, np.minimum(mean, _LARGEST_COUNT))


@implementation.register(BinomialRV)
def _binomial(op: Any, node: Apply, host: Host) -> Function:
    """A ``pm.Data`` may hold a number of trials as a float, which NumPy refuses."""
    return lambda rng, size, n, p: _draw(op, rng, size, np.rint(n).astype(np.int64), p)


@implementation.register(NegBinomialRV)
def _negative_binomial(op: Any, node: Apply, host: Host) -> Function:
    return lambda rng, size, n, p: _draw(op, rng, size, n, np.maximum(p, (1 + n) / _LARGEST_COUNT))


@implementation.register(CategoricalRV)
def _categorical(op: Any, node: Apply, host: Host) -> Function:
    def draw(rng: Any, size: Any, p: np.ndarray) -> list[Any]:
        edges = np.cumsum(p, axis=-1)
        uniform = np.asarray(rng.random(edges.shape[:-1] if size is None else tuple(size)))
        return [rng, (uniform[..., None] * edges[..., -1:] >= edges[..., :-1]).sum(axis=-1)]

    return draw


@implementation.register(MultinomialRV)
def _multinomial(op: Any, node: Apply, host: Host) -> Function:
    """PyTensor 2 draws these one at a time."""
    return lambda rng, size, n, p: [rng, rng.multinomial(np.rint(n).astype(np.int64), p, size)]


@implementation.register(TruncatedRV)
def _truncated(op: Any, node: Apply, host: Host) -> Function:
    """Reject what falls outside. Where that takes long, invert the distribution function."""
    inputs = [x.type() for x in node.inputs[:-2]]
    base = op.base_rv_op.make_node(*inputs).default_output()
    point = pt.tensor(dtype="float64", shape=base.type.shape)
    draw_base = host.inner(inputs, [base])
    log_cdf = host.inner([point, *inputs], [without_checks(pm.logcdf(base, point, warn_rvs=False))])

    def draw(*values: Any) -> list[Any]:
        *given, low, high = values
        rng = next(x for x in given if isinstance(x, np.random.Generator))
        [y] = draw_base(*given)
        for _ in range(_REJECTIONS):
            if (outside := (y < low) | (y > high)).mean() in (0, 1):
                break
            y = np.where(outside, draw_base(*given)[0], y)
        if (outside := (y < low) | (y > high)).any():
            uniform, whole = rng.random(np.shape(y)), not base.dtype.startswith("float")
            found = _inverse(lambda x: log_cdf(x, *given)[0], low, high, uniform, whole)
            y = np.where(outside, found, y).astype(base.dtype)
        return [y, *[rng] * (len(node.outputs) - 1)]

    return draw


def _inverse(log_cdf: Function, low: Any, high: Any, uniform: np.ndarray, whole: bool) -> Any:
    """The quantiles of a distribution between two bounds, by bisection."""
    snap, reach = (np.floor, _LARGEST_COUNT) if whole else (np.asarray, 1e100)
    ends = [np.ceil(low) - 1, np.floor(high)] if whole else [low, high]
    left, right = (np.clip(x + 0 * uniform, -reach, reach) for x in ends)
    first = np.where(np.isinf(low), -np.inf, log_cdf(left))
    last = np.where(np.isinf(high), 0.0, log_cdf(right))
    if (first >= last).any():
        raise ValueError("A Truncated distribution has no probability between its bounds.")
    target = last + np.log1p(uniform * np.expm1(first - last))
    for _ in range(90):
        middle = np.sinh((np.arcsinh(left) + np.arcsinh(right)) / 2)
        below = log_cdf(snap(middle)) < target
        left, right = np.where(below, middle, left), np.where(below, right, middle)
    return np.clip(snap(right), low, high)
