"""Build graphs that integrate a function of a random array, element by element.

A *rule* is a set of nodes y_k and weights w_k, such that for each element

    E g(y) ≈ Σ_k w_k g(y_k),    w_k ∝ width_k p(y_k),    Σ_k w_k = 1.

The nodes are held fixed under differentiation, and the weights carry the density p. So a step in
the integrand keeps its gradient. A *condition* is a graph of y that changes sign where g has a step
or a kink, and the grid is cut there.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedGrad, disconnected_grad
from pytensor.graph.traversal import toposort

from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.stability import gradient
from pymc_arc.graphs.structure import has_corners, nonlinearity
from pymc_arc.graphs.types import Tensor


class Law(NamedTuple):
    """The distribution of each element of an array. Its graphs broadcast to that array's shape."""

    # It may lack a constant term if `spread` or `categories` is given.
    log_density: Callable[[Tensor], Tensor]
    kind: str  # "real", "log" or "logodds": the scale on which it is unbounded. Or "count".
    centre: Tensor | float  # A typical value, round which the nodes are placed.
    low: Tensor | float = -np.inf  # The least possible value.
    high: Tensor | float = np.inf  # The greatest possible value.
    spread: Tensor | None = None  # The sd on the unbounded scale, if it is Gaussian there.
    categories: int | None = None  # If it takes only the values 0 to k - 1, and k is small, k.


class Resolution(NamedTuple):
    """Says how many nodes a rule has, before any are added at steps and kinks."""

    panels: int  # Intervals into which a continuous variable's range is cut.
    order: int  # Gauss-Legendre nodes in each panel.
    counts: int  # Nodes for a variable that takes whole numbers.


# These trade accuracy against time. The coarse one is for rules that are run on every draw.
FINE = Resolution(panels=28, order=6, counts=512)
COARSE = Resolution(panels=14, order=4, counts=96)


class _Scale(NamedTuple):
    """A map from the support of a variable y to the real line, on which it is called u."""

    forward: Callable[[Tensor], Tensor]  # From y to u.
    back: Callable[[Tensor], Tensor]  # From u to y.
    log_slope: Callable[[Tensor], Tensor]  # From u to log(dy/du).
    limits: tuple[float, float]  # Within these values of u, y is not rounded to an end.


_SCALES = {
    "real": _Scale(lambda y: y, lambda u: u, lambda u: 0.0 * u, (-np.inf, np.inf)),
    "log": _Scale(pt.log, pt.exp, lambda u: u, (-300.0, 300.0)),
    "logodds": _Scale(
        pt.special.logit, pt.sigmoid, lambda u: -pt.softplus(u) - pt.softplus(-u), (-300.0, 36.0)
    ),
}

# A Gaussian's sd is 1 / √(2π) over its peak density. Any other law's spread is guessed likewise.
_SPREAD_TIMES_PEAK = 0.4

# The rest are judgements. A longer reach loses less of a heavy tail, and leaves the nodes sparser.
# So many spreads from the centre are covered for a Gaussian, for another law on the real line, and
# for another law on a log or log-odds scale.
_GAUSSIAN_REACH, _REAL_REACH, _TRANSFORMED_REACH = 14.0, 300.0, 60.0
_WIDEST_TRANSFORMED = 3.0  # The largest spread that is guessed on a log or log-odds scale.
_EXTRA_ORDER = 2  # More nodes in each panel, for a law whose spread is only guessed.
# Counts are covered for so many spreads and so many more units. They are skewed to the right.
_SPREADS_BELOW, _UNITS_BELOW = 10, 10
_SPREADS_ABOVE, _UNITS_ABOVE = 20, 30
_REFINEMENTS = 4  # Secant steps towards the zeros of a curved condition, after a first guess.

_VAST_COUNT = 1e15  # The log-density of counts whose centre is larger has no digits left.
_LAST_NODE = 2.0**62  # Their nodes end here, before they would wrap round as integers.
_GROWTH = 1e-3  # An integrand has levelled off if the far nodes raise it by a smaller share.


def over_nodes(graph: Tensor, symbol: Tensor, nodes: Tensor) -> Tensor:
    """Return a graph at each of the values of ``symbol`` on the first axis of ``nodes``."""
    return vectorised([graph], {symbol: nodes.astype(symbol.dtype)})[0]


def _column(values: np.ndarray, like: Tensor) -> Tensor:
    """Return a vector as a constant on a new first axis, which broadcasts against ``like``."""
    return pt.constant(values.reshape(-1, *[1] * like.ndim))


def _crossings(grid: Tensor, values: Tensor, bent: bool) -> list[Tensor]:
    """Return the first and the last place where ``values`` changes sign along a grid.

    Each is interpolated along a line, or if ``bent`` along a parabola whose vertex is the nearer
    node. If the sign never changes, they are ends of the grid.
    """
    before, after = values[:-1], values[1:]
    changes = pt.neq(pt.sign(before), pt.sign(after))
    share = pt.switch(changes, before / (before - after), 0.0)
    if bent:
        share = pt.switch(share < 0.5, pt.sqrt(share), 1 - pt.sqrt(1 - share))
    place = grid[:-1] + pt.switch(pt.isnan(share), 0.5, share) * (grid[1:] - grid[:-1])
    return [
        pt.switch(changes, place, grid[-1]).min(axis=0),
        pt.switch(changes, place, grid[0]).max(axis=0),
    ]


def _insert(grid: Tensor, point: Tensor) -> Tensor:
    """Add a point to a sorted grid, and keep it sorted."""
    return pt.concatenate([grid[:1], pt.clip(point, grid[:-1], grid[1:]), grid[-1:]])


def _with_cuts(grid: Tensor, symbol: Tensor, conditions: Sequence[Tensor], whole: bool) -> Tensor:
    """Return a grid with points added where each condition changes sign.

    A grid of ``whole`` numbers gains the three integers round each such place.
    """
    for condition in [*_turning_points(conditions, symbol), *conditions]:
        straight = nonlinearity(condition, [symbol]) is None
        for attempt in range(1 if straight else 1 + _REFINEMENTS):
            bent = not straight and attempt == 0
            first, last = _crossings(grid, over_nodes(condition, symbol, grid), bent)
            for point in [first] if straight else [first, last]:
                cuts = [pt.floor(point) + k for k in (-1, 0, 1)] if whole else [point]
                grid = reduce(_insert, cuts, grid)
    return grid


def _turning_points(conditions: Sequence[Tensor], symbol: Tensor) -> list[Tensor]:
    """Return the slopes of the smoothly curved conditions, as further conditions.

    A condition may dip across zero and back between two nodes. A node where it turns shows that.
    """
    curved = [x for x in conditions if nonlinearity(x, [symbol]) and not has_corners(x, [symbol])]
    return [slope for x in curved if (slope := gradient(x.sum(), symbol)) is not None]


def nodes_and_weights(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], resolution: Resolution
) -> tuple[Tensor, Tensor]:
    """Return the nodes and the weights for ``symbol`` under ``law``, each on a new first axis.

    ``conditions`` are graphs of ``symbol``. The integrand may change form where one changes sign.
    """
    if law.categories is not None:
        nodes = _column(np.arange(float(law.categories)), symbol)
        widths = pt.ones_like(nodes)
    elif law.kind == "count":
        nodes, widths = _count_nodes(law, symbol, conditions, resolution.counts)
    else:
        nodes, widths = _real_nodes(law, symbol, conditions, resolution)
    nodes, widths = disconnected_grad(nodes), disconnected_grad(widths)
    point = pt.tensor(dtype="float64", shape=nodes.type.shape[1:])
    weights = widths * pt.exp(over_nodes(law.log_density(point), point, nodes))
    return nodes, weights / weights.sum(axis=0, keepdims=True)


def weighted_sum(law: Law, weights: Tensor, values: Tensor) -> Tensor:
    """Return the expectation of an integrand that has these values at the nodes of a rule.

    It is NaN where counts are too large for the rule, unless the integrand has levelled off there.
    """
    total = (weights * pt.switch(weights > 0, values, 0.0)).sum(axis=0)
    if law.kind != "count" or law.categories is not None:
        return total
    middle, last = (abs(values[i].astype("float64")) for i in (values.shape[0] // 2, -1))
    return pt.switch((law.centre > _VAST_COUNT) & (last > (1 + _GROWTH) * middle), np.nan, total)


def has_quadrature(graph: Tensor) -> bool:
    """Say whether a graph holds a quadrature rule, which is told by its fixed nodes."""
    return any(isinstance(node.op, DisconnectedGrad) for node in toposort([graph]))


def _count_nodes(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], count: int
) -> tuple[Tensor, Tensor]:
    """Return ``count`` integer nodes, with any cuts, and their widths under the trapezoid rule.

    The nodes are consecutive if that covers the distribution, and otherwise spread out.
    """
    last = pt.switch(law.centre > _VAST_COUNT, np.float64(_LAST_NODE), np.inf)
    centre = pt.minimum(pt.clip(pt.floor(law.centre), law.low, law.high), last)
    spread = _SPREAD_TIMES_PEAK * pt.exp(-law.log_density(centre))
    low = pt.maximum(pt.floor(centre - _SPREADS_BELOW * spread - _UNITS_BELOW), pt.ceil(law.low))
    high = pt.minimum(pt.ceil(centre + _SPREADS_ABOVE * spread + _UNITS_ABOVE), pt.floor(law.high))
    low, high = pt.minimum(low, last / 2), pt.minimum(high, last)
    k = _column(np.arange(float(count)), symbol)
    # Mass may pile up against a bound, so nodes thin out only away from those that are reached.
    # Both polynomials rise from 0 to 1 and start flat. The first, "smootherstep", also ends flat.
    u = k / (count - 1)
    bounded = pt.eq(high, pt.floor(law.high))
    thinning = pt.switch(bounded, u**3 * (10 - 15 * u + 6 * u**2), u**3)
    stretch = pt.maximum(high - low - (count - 1), 0) * thinning
    grid = pt.minimum(low + k + pt.floor(stretch + 0.5), high)
    nodes = _with_cuts(grid, symbol, conditions, whole=True)
    padded = pt.concatenate([nodes[:1] - 1, nodes, nodes[-1:] + 1])
    return nodes, (padded[2:] - padded[:-2]) / 2


def _real_nodes(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], resolution: Resolution
) -> tuple[Tensor, Tensor]:
    """Return the nodes and widths of Gauss-Legendre panels that widen towards the tails."""
    forward, back, log_slope, limits = _SCALES[law.kind]
    centre = forward(law.centre)
    spread, reach, order = law.spread, _GAUSSIAN_REACH, resolution.order
    if spread is None:
        spread = _SPREAD_TIMES_PEAK * pt.exp(-law.log_density(law.centre) - log_slope(centre))
        reach = _REAL_REACH
        order += _EXTRA_ORDER
        if law.kind != "real":
            spread = pt.minimum(spread, _WIDEST_TRANSFORMED)
            reach = _TRANSFORMED_REACH
    steps = np.sinh(np.linspace(-1, 1, resolution.panels + 1) * np.arcsinh(reach))
    edges = back(pt.clip(centre + spread * _column(steps, symbol), *limits))
    edges = forward(_with_cuts(pt.clip(edges, law.low, law.high), symbol, conditions, whole=False))
    points, weights = np.polynomial.legendre.leggauss(order)
    start, width = edges[:-1], edges[1:] - edges[:-1]
    u = pt.concatenate([start + width * float(x + 1) / 2 for x in points])
    widths = pt.concatenate([width * float(w) / 2 for w in weights])
    return back(u), widths * pt.exp(log_slope(u))
