"""Find which values an outcome can take, from its log-density, and refuse any others."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.graphs.bounds import Bounds
from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.logp import logp
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.stability import guarded
from pymc_arc.graphs.structure import degree
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.source import arbitrary_values

ABOVE_ZERO = float(np.finfo(float).tiny)  # As a lower bound, it stands for "above zero".
HUGE = 1e100  # No outcome may be larger, as squares and sums of such values could overflow.
_EPSILON = float(np.finfo(float).eps)
# The density is tried this far inside an edge: a share of the edge's size that rounding does not
# lose, or from an edge at zero a step that is short in any unit.
_SHARE_INSIDE, _JUST_INSIDE = 1e-9, 1e-30
# A vector may miss its total by this much. It is a round number, which lets through shares that
# were rounded to about five decimals.
_TOTAL_SLACK = 1e-4
_CHUNK = 1_000_000  # Draws times values in one evaluation. It bounds an array to 8 MB.

Where: TypeAlias = Callable[[int], str]  # It gives the start of a message about a row.
# It gives draws of the latents that range over all that is conceivable, with likely ones first.
Conceivable: TypeAlias = Callable[[], list[np.ndarray]]


class OutcomeLimits(NamedTuple):
    """What is certain of an outcome whatever the latents are. Each array broadcasts to its rows."""

    low: np.ndarray  # The least possible value.
    high: np.ndarray  # The greatest possible value.
    shown: np.ndarray  # Whether a pull shows the element.
    total: np.ndarray  # What the last axis must add up to, or NaN.

    def take(self, rows: np.ndarray) -> "OutcomeLimits":
        return OutcomeLimits(*(x[rows] if x.ndim and len(x) > 1 else x for x in self))


class LimitReader:
    """Evaluates an outcome's ``OutcomeLimits``, given the values of ``inputs``.

    A limit that depends on the latents is replaced by the loosest one. ``reads`` are the inputs on
    which the limits depend.
    """

    def __init__(
        self,
        distribution: Distribution,
        bounds: Bounds,
        latents: Sequence[Tensor],
        inputs: Sequence[Tensor],
    ) -> None:
        op = distribution.op
        first = distribution.parts[0] if distribution.parts else None
        ones = {x: pt.ones(x.type.shape, x.dtype) for x in latents}
        low, high = (pt.as_tensor(x) for x in bounds)
        if isinstance(op, pm.Poisson) and degree(first, latents) == 1:
            # The rate is an unknown times an exposure, and with no exposure there are no events.
            [high] = substitute([pt.switch(pt.eq(first, 0), 0.0, np.inf)], ones)
        total = None
        if isinstance(op, pm.Multinomial | pm.DirichletMultinomial):
            total = first
        elif isinstance(op, pm.Dirichlet):
            total = pt.constant(1.0)
        loosest = [(low, -np.inf), (high, np.inf), (distribution.shown(), True), (total, np.nan)]
        graphs = [
            pt.constant(np.array(loose)) if graph is None or used([graph], latents) else graph
            for graph, loose in loosest
        ]
        self._run = Program(inputs, substitute(graphs, ones))
        self.reads = set(used(graphs, inputs))

    def __call__(self, values: Sequence[np.ndarray]) -> OutcomeLimits:
        low, high, shown, total = self._run(*values)
        low, high = (np.clip(x.astype(float), -HUGE, HUGE) for x in (low, high))
        return OutcomeLimits(low, high, shown, total)


class Support:
    """Refuses rows of an outcome that cannot occur.

    Bounds settle that for most distributions. For the rest, a value must also have a finite
    log-density at some conceivable value of the latents.
    """

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        latents: Sequence[Tensor],
        inputs: Sequence[Tensor],
    ) -> None:
        self._name, self._distribution = name, distribution
        self._latents, self._inputs = latents, inputs
        self._typical: list[np.ndarray] = []  # One likely draw of the latents, once it is needed.
        bounds = distribution.bounds()
        moving = [bool(used([pt.as_tensor(x)], latents)) for x in bounds]
        # Whether the bounds alone settle which values can occur.
        self.is_interval = distribution.is_plain and not distribution.ndim_supp and not any(moving)
        if not distribution.discrete and not distribution.ndim_supp:
            ends = zip(bounds, moving, (1.0, -1.0))
            bounds = Bounds(*(x if moves else self._end(x, way) for x, moves, way in ends))
        self.limits = LimitReader(distribution, bounds, latents, inputs)

    def _end(self, edge: Tensor, inwards: float) -> Tensor:
        """Return an edge, or the next number inside it if the edge itself has no finite density.

        ``inwards`` is 1 or -1. The graph tries both points, as whether an edge is open depends on
        the parameters' values and not just on the log-density's switches.
        """
        if isinstance(edge, float):
            return edge
        rv = self._distribution.build()
        step = pt.maximum(_SHARE_INSIDE * abs(edge), _JUST_INSIDE)
        at_edge, inside = (
            abs(without_checks(logp(rv, y))) < np.inf for y in (edge, edge + inwards * step)
        )
        arbitrary = {x: pt.constant(y) for x, y in arbitrary_values(self._latents).items()}
        [is_open] = substitute([inside & ~at_edge], arbitrary)
        return pt.switch(
            is_open, edge + inwards * pt.maximum(abs(edge) * _EPSILON, ABOVE_ZERO), edge
        )

    def check(self, y: np.ndarray, limits: OutcomeLimits, where: Where) -> np.ndarray:
        """Refuse rows outside their limits. Return the rows, with NaN for what is not shown."""
        bad = ~((y >= limits.low) & (y <= limits.high))
        if self._distribution.discrete:
            bad |= y != np.floor(y)
        if not limits.shown.all():
            bad, y = bad & limits.shown, np.where(limits.shown, y, np.nan)
        if bad.any():
            at = tuple(np.argwhere(bad)[0])
            low, high = (float(np.broadcast_to(x, y.shape)[at]) for x in (limits.low, limits.high))
            got = "is missing" if np.isnan(y[at]) else f"cannot be {y[at]:g}"
            advice = f" {may_be_optional(self._name)}" if np.isnan(y[at]) and self._inputs else ""
            kind = "whole" if self._distribution.discrete else "finite"
            raise ValueError(
                f"{where(at[0])}{self._name!r} {got}: this {self._distribution.name} outcome must "
                f"be a {kind} number {_span(low, high)}.{advice}"
            )
        if not np.isnan(limits.total).all():
            self._check_total(y.sum(axis=-1), limits.total, where)
        return y

    def _check_total(self, sums: np.ndarray, total: np.ndarray, where: Where) -> None:
        if (wrong := np.abs(sums - total) > _TOTAL_SLACK).any():
            at = tuple(np.argwhere(wrong)[0])
            trials = "its number of trials, " if self._distribution.discrete else ""
            raise ValueError(
                f"{where(at[0])}{self._name!r} must add up to {trials}"
                f"{np.broadcast_to(total, wrong.shape)[at]:.0f}, not to {sums[at]:g}."
            )

    @cached_property
    def _log_density(self) -> Program:
        y = pt.tensor(dtype="float64", shape=(None, *self._distribution.shape))
        by_row = guarded([self._distribution.log_density_by_row(y)])
        return Program.batched(self._latents, [y, *self._inputs], by_row)

    def require_density(
        self, y: np.ndarray, values: Sequence[np.ndarray], conceivable: Conceivable, where: Where
    ) -> None:
        """Refuse a row that has no density at any value of the latents that is tried."""

        def unexplained(rows: np.ndarray, thetas: Sequence[np.ndarray]) -> np.ndarray:
            [logs] = self._log_density(*thetas, y[rows], *(x[rows] for x in values))
            return rows[~np.isfinite(logs).any(axis=0)]

        self._typical = self._typical or [x[:1] for x in conceivable()]
        given = np.flatnonzero(~np.isnan(y).all(axis=tuple(range(1, y.ndim))))
        if not len(given) or not len(rows := unexplained(given, self._typical)):
            return
        thetas, step = conceivable(), max(1, _CHUNK // y[rows].size)
        for start in range(0, len(thetas[0]), step):
            if not len(rows := unexplained(rows, [x[start : start + step] for x in thetas])):
                return
        raise ValueError(
            f"{where(rows[0])}{self._name!r} cannot be {y[rows[0]].tolist()}: this "
            f"{self._distribution.name} outcome has no density there, for any value of the "
            "unknowns that was tried."
        )


def may_be_optional(name: str) -> str:
    """Return advice for a message about a missing outcome."""
    return f"If a pull may not show it, declare the bandit with optional=[{name!r}]."


def _span(low: float, high: float) -> str:
    """Put a range into words, to follow "must be a number"."""
    start = "above 0" if low == ABOVE_ZERO else f"of {low:g} or more"
    if high == HUGE:
        return "of magnitude below 1e100" if low == -HUGE else start
    if low == -HUGE:
        return f"of {high:g} or less"
    return f"between 0 and {high:g}" if low == ABOVE_ZERO else f"from {low:g} to {high:g}"
