"""Symbolic rules that integrate a function of one scalar outcome, element by element.

The nodes are held fixed under differentiation, and the weights carry the density. So a step
in the integrand keeps its gradient. Nodes are added where the integrand has a step or a kink.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedGrad, disconnected_grad
from pytensor.graph.traversal import toposort

from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.stability import gradient
from pymc_arc.graphs.structure import has_corners, nonlinearity
from pymc_arc.graphs.types import Tensor


class Law(NamedTuple):
    """The distribution of each element of an array."""

    log_density: Callable[[Tensor], Tensor]
    kind: str  # "real", "log" or "logodds": the scale on which it is unbounded. Or "count".
    centre: Tensor  # A typical value.
    low: Any = -np.inf
    high: Any = np.inf
    spread: Tensor | None = None  # The sd on its own scale, if it is Gaussian there.
    categories: int | None = None  # How many values it has, if they are few.


class Resolution(NamedTuple):
    panels: int
    order: int
    counts: int


FINE = Resolution(panels=28, order=6, counts=512)
COARSE = Resolution(panels=14, order=4, counts=96)

_SCALES: dict[str, tuple[Callable, Callable, Callable]] = {
    # To the unbounded scale, back, and the logarithm of the derivative of the way back.
    "real": (lambda y: y, lambda u: u, lambda u: 0.0 * u),
    "log": (pt.log, pt.exp, lambda u: u),
    "logodds": (pt.special.logit, pt.sigmoid, lambda u: -pt.softplus(u) - pt.softplus(-u)),
}
_UNBOUNDED = {"real": (-np.inf, np.inf), "log": (-300.0, 300.0), "logodds": (-300.0, 36.0)}


def over_nodes(graph: Tensor, symbol: Tensor, nodes: Tensor) -> Tensor:
    """A graph at each of the values of ``symbol`` on the first axis of ``nodes``."""
    return vectorised([graph], {symbol: nodes.astype(symbol.dtype)})[0]


def _column(values: np.ndarray, like: Tensor) -> Tensor:
    return pt.constant(values.reshape(-1, *[1] * like.ndim))


def _crossings(grid: Tensor, values: Tensor, bent: bool) -> list[Tensor]:
    """The first and last place where ``values`` changes sign along a grid, by interpolation.

    That is along a line, or if ``bent`` along a parabola whose vertex is the nearer node.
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
    for condition in [*_turning_points(conditions, symbol), *conditions]:
        straight = nonlinearity(condition, [symbol]) is None
        for bent in [False] if straight else [True, False, False, False, False]:
            crossings = _crossings(grid, over_nodes(condition, symbol, grid), bent)
            for point in crossings[: 1 if straight else 2]:
                for cut in [pt.floor(point) + k for k in (-1, 0, 1)] if whole else [point]:
                    grid = _insert(grid, cut)
    return grid


def _turning_points(conditions: Sequence[Tensor], symbol: Tensor) -> list[Tensor]:
    """The slopes of curved conditions. One that dips across zero between two nodes turns there."""
    curved = [x for x in conditions if nonlinearity(x, [symbol]) and not has_corners(x, [symbol])]
    return [slope for x in curved if (slope := gradient(x.sum(), symbol)) is not None]


def rule(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], resolution: Resolution
) -> tuple[Tensor, Tensor]:
    """Nodes and weights, on a new first axis, for an integrand that changes form wherever one
    of ``conditions``, which are graphs of ``symbol``, changes sign.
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


def has_rule(graph: Tensor) -> bool:
    """Whether a graph holds the fixed nodes of a rule."""
    return any(isinstance(node.op, DisconnectedGrad) for node in toposort([graph]))


def _count_nodes(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], count: int
) -> tuple[Tensor, Tensor]:
    """Every integer where there are few enough, and otherwise a trapezoid rule on some."""
    centre = pt.clip(pt.floor(law.centre), law.low, law.high)
    spread = 0.4 * pt.exp(-law.log_density(centre))
    low = pt.maximum(pt.floor(centre - 10 * spread - 10), pt.ceil(law.low))
    high = pt.minimum(pt.ceil(centre + 20 * spread + 30), pt.floor(law.high))
    k = _column(np.arange(float(count)), symbol)
    # Mass may pile up against a bound, so nodes thin out only away from those that are reached.
    u, bounded = k / (count - 1), pt.eq(high, pt.floor(law.high))
    thinning = pt.switch(bounded, u**3 * (10 - 15 * u + 6 * u**2), u**3)
    stretch = pt.maximum(high - low - (count - 1), 0) * thinning
    nodes = _with_cuts(
        pt.minimum(low + k + pt.floor(stretch + 0.5), high), symbol, conditions, True
    )
    padded = pt.concatenate([nodes[:1] - 1, nodes, nodes[-1:] + 1])
    return nodes, (padded[2:] - padded[:-2]) / 2


def _real_nodes(
    law: Law, symbol: Tensor, conditions: Sequence[Tensor], resolution: Resolution
) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre panels that widen towards the tails."""
    forward, back, log_slope = _SCALES[law.kind]
    centre, spread, reach = forward(law.centre), law.spread, 14.0
    if spread is None:
        spread, reach = 0.4 * pt.exp(-law.log_density(law.centre) - log_slope(centre)), 300.0
        if law.kind != "real":
            spread, reach = pt.minimum(spread, 3.0), 60.0
    steps = np.sinh(np.linspace(-1, 1, resolution.panels + 1) * np.arcsinh(reach))
    edges = back(pt.clip(centre + spread * _column(steps, symbol), *_UNBOUNDED[law.kind]))
    edges = forward(_with_cuts(pt.clip(edges, law.low, law.high), symbol, conditions, False))
    points, weights = np.polynomial.legendre.leggauss(resolution.order + 2 * (law.spread is None))
    start, width = edges[:-1], edges[1:] - edges[:-1]
    u = pt.concatenate([start + width * float(x + 1) / 2 for x in points])
    widths = pt.concatenate([width * float(w) / 2 for w in weights])
    return back(u), widths * pt.exp(log_slope(u))
