"""Take the expectation of a graph over some of its symbols, and give it as a graph.

The expectation passes exactly through every operation that is linear in those symbols. What is left
must be an elementwise function of one array, and is integrated by ``quadrature``. A *marginal*
describes the distribution of one symbol.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_arc.graphs.quadrature import Law, Resolution, nodes_and_weights, over_nodes, weighted_sum
from pymc_arc.graphs.rebuild import (
    core_op,
    dependents,
    is_lookup,
    remake,
    scalar_op,
    substitute,
    used,
    value_inputs,
)
from pymc_arc.graphs.structure import is_linear, nonlinearity, only_moves, stays_in_rows
from pymc_arc.graphs.types import Tensor

# A Normal's sd is kept above this share of its mean, so that its nodes are distinct floats.
_LEAST_RELATIVE_SD = 1e-9


class NoRule(Exception):
    """The expectation has no closed form and no one-dimensional rule."""


class Component(NamedTuple):
    """One part of the mixture that is the distribution of each element of a symbol."""

    weight: Tensor | float  # Its probability, for each element.
    # `law(*parameters)` is the distribution of a variable v. If None, v is the first parameter.
    law: Callable[..., Law] | None
    parameters: Sequence[Tensor]
    # `observe(v, *parameters)` is the symbol's value, such as v clipped. If None, it is v itself.
    observe: Callable[..., Tensor] | None = None


class OutcomeMarginal(NamedTuple):
    """Holds what is known of the distribution of one random symbol."""

    mean: Tensor | None  # It broadcasts to the symbol's shape. None if there is no formula.
    components: Sequence[Component] = ()  # Each element's marginal distribution, as a mixture.
    # If each row y_i is Gaussian, this maps coefficients a, (n, k), to Var(a_i · y_i), (n,).
    row_variance: Callable[[Tensor], Tensor] | None = None


def _normal_law(mean: Tensor, sd: Tensor) -> Law:
    def log_density(y: Tensor) -> Tensor:
        return -0.5 * ((y - mean) / sd) ** 2 - pt.log(sd)

    return Law(log_density, "real", mean, spread=sd)


def _lognormal_law(mean: Tensor, sd: Tensor) -> Law:
    def log_density(y: Tensor) -> Tensor:
        return _normal_law(mean, sd).log_density(pt.log(y)) - pt.log(y)

    return Law(log_density, "log", pt.exp(mean), spread=sd)


def normal_component(mean: Tensor, sd: Tensor, log: bool = False) -> Component:
    """Return a Normal, or with ``log`` a LogNormal, as the only component of a mixture.

    An sd of zero marks an element that is known, and an infinite one an element that is not
    observed. Both are replaced by sds that quadrature can take.
    """
    sd = pt.switch(pt.isinf(sd), 1.0, pt.maximum(sd, _LEAST_RELATIVE_SD * abs(mean) + 1e-100))
    return Component(1.0, _lognormal_law if log else _normal_law, [mean, sd])


def row_noise(a: Tensor, sd: Tensor) -> Tensor:
    """Return Var(Σ_j a_ij e_ij) = Σ_j (a_ij sd_ij)², (n,), for independent noise e, (n, k).

    An element with an infinite sd is not observed, and adds nothing.
    """
    return ((a * pt.switch(pt.isinf(sd), 0.0, sd)) ** 2).sum(axis=1)


def row_quadratic(a: Tensor, covariance: Tensor) -> Tensor:
    """Return Var(a_i · e_i) = a_iᵀ C_i a_i, (n,), for a, (n, k), and covariances C, (n, k, k)."""
    return (a[:, :, None] * covariance * a[:, None, :]).sum(axis=(1, 2))


def expectation(
    graph: Tensor, marginals: Mapping[Tensor, OutcomeMarginal], resolution: Resolution
) -> Tensor:
    """Return the expectation of ``graph`` over the symbols that ``marginals`` describes.

    The symbols need not be independent. It raises ``NoRule`` if neither linearity nor quadrature in
    one dimension serves.
    """
    varying = dependents([graph], marginals)
    memo: dict[Tensor, Tensor] = {}

    def expect(x: Tensor) -> Tensor:
        if x not in varying:
            return x
        if x not in memo:
            if x in marginals and marginals[x].mean is not None:
                memo[x] = _filled(marginals[x].mean, x)
            elif x not in marginals and is_linear(x.owner, varying):
                read = value_inputs(x.owner)
                inputs = [expect(y) if y in read else y for y in x.owner.inputs]
                memo[x] = remake(x.owner, inputs)[x.index]
            else:
                memo[x] = _integrate(x, marginals, varying, resolution)
        return memo[x]

    return expect(graph)


def _filled(value: Tensor, like: Tensor) -> Tensor:
    """Broadcast a value to the shape of a symbol, if it may have less."""
    if value.type.broadcastable == like.type.broadcastable:
        return value
    return pt.second(like, value)


def _is_elementwise(node: Apply, varying: set[Tensor]) -> bool:
    """Say whether each element of a node's output depends on one element of each varying input."""
    out = node.outputs[0]
    if is_lookup(node):  # A table of values, looked up by the outcome.
        ndims = {getattr(x, "ndim", None) for x in node.inputs[1:]}
        return node.inputs[0] not in varying and ndims == {out.ndim}
    if isinstance(node.op, DimShuffle):
        return bool(node.op.is_left_expand_dims)
    return scalar_op(out) is not None


def _frontier(
    root: Tensor, marginals: Collection[Tensor], varying: set[Tensor]
) -> tuple[set[Tensor], list[Tensor]]:
    """Return the variables of which ``root`` is an elementwise function, and its conditions.

    A condition is a graph that changes sign where ``root`` has a step, a kink or a sharp bend.
    """
    frontier, conditions = set(), []
    seen, stack = set(), [root]
    while stack:
        x = stack.pop()
        if x in seen or x not in varying:
            continue
        seen.add(x)
        if x in marginals or not _is_elementwise(x.owner, varying):
            frontier.add(x)
            continue
        op, inputs = core_op(x.owner), x.owner.inputs
        if isinstance(op, ps.basic.LogicalComparison | ps.Maximum | ps.Minimum | ps.Clip):
            pairs = [(inputs[0], other) for other in inputs[1:]]
            conditions += [(x.owner, a.astype("float64") - b) for a, b in pairs if varying & {a, b}]
        elif isinstance(op, ps.Abs | ps.Sign | ps.Sigmoid | ps.Tanh | ps.Softplus):
            conditions.append((x.owner, inputs[0]))
        stack.extend(value_inputs(x.owner))
    order = {node: i for i, node in enumerate(toposort([root]))}
    # An inner kink goes first: its node is what shows a narrow band around it.
    return frontier, [x for _, x in sorted(conditions, key=lambda pair: order[pair[0]])]


def _integrate(
    root: Tensor,
    marginals: Mapping[Tensor, OutcomeMarginal],
    varying: set[Tensor],
    resolution: Resolution,
) -> Tensor:
    """Return the expectation of an elementwise function of one array, summed over components."""
    frontier, _ = _frontier(root, marginals, varying)
    symbols = used([root], marginals)
    if len(frontier) > 1 or len(symbols) > 1:
        raise NoRule
    [inner], [symbol] = frontier, symbols
    total = None
    for part in _components(inner, symbol, marginals[symbol]):
        if part.law is None:
            value = _filled(part.parameters[0], inner).astype(inner.dtype)
            [term] = substitute([root], {inner: value})
        else:
            term = _apply_rule(root, inner, part, resolution)
        total = part.weight * term if total is None else total + part.weight * term
    return total


def _apply_rule(root: Tensor, inner: Tensor, part: Component, resolution: Resolution) -> Tensor:
    """Return the expectation of ``root`` by quadrature, where ``inner`` follows one component."""
    assert part.law is not None
    parameters = [_filled(x, inner) if x.ndim == inner.ndim else x for x in part.parameters]
    point = inner.type()
    seen = part.observe(point, *parameters).astype(inner.dtype) if part.observe else point
    [integrand] = substitute([root], {inner: seen})
    conditions = _frontier(integrand, [point], dependents([integrand], [point]))[1]
    if any(x.ndim > point.ndim for x in conditions):
        raise NoRule  # Where it steps depends on another variable's nodes.
    law = part.law(*parameters)
    nodes, weights = nodes_and_weights(law, point, conditions, resolution)
    values = over_nodes(integrand, point, nodes)
    weights = pt.expand_dims(weights, tuple(range(1, 1 + root.ndim - inner.ndim)))
    return weighted_sum(law, weights, values)


def _components(inner: Tensor, symbol: Tensor, marginal: OutcomeMarginal) -> Sequence[Component]:
    """Return the distribution of each element of ``inner``, which is a function of ``symbol``.

    That is known if ``inner`` is the symbol, a rearrangement of it, or affine in each Gaussian row.
    """
    if inner is symbol and marginal.components:
        return marginal.components
    if len(marginal.components) == 1 and only_moves(inner, [symbol]):
        [part] = marginal.components
        if all(x.ndim == symbol.ndim for x in part.parameters):
            moved = [
                substitute([inner], {symbol: pt.second(symbol, x)})[0] for x in part.parameters
            ]
            return [part._replace(parameters=moved)]
    if marginal.row_variance and inner.ndim == 1 and _is_row_sum(inner, symbol):
        [mean] = substitute([inner], {symbol: _filled(marginal.mean, symbol)})
        slopes = pt.grad(inner.sum(), symbol)
        return [normal_component(mean, pt.sqrt(marginal.row_variance(slopes)))]
    raise NoRule


def _is_row_sum(inner: Tensor, symbol: Tensor) -> bool:
    """Say whether each element of ``inner`` is affine in its own row of ``symbol``."""
    affine = nonlinearity(inner, [symbol]) is None
    return symbol.ndim > 1 and affine and stays_in_rows(inner, [symbol])
