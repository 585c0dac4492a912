"""Which values an outcome can take."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.truncated import TruncatedRV

from pymc_arc._compat import default_transform
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor, substitute, used
from pymc_arc.graphs.structure import degree
from pymc_arc.model.distribution import Distribution

_COUNTS = (pm.Poisson, pm.NegativeBinomial)
_OUT_OF_N = (pm.Binomial, pm.BetaBinomial, pm.Multinomial, pm.DirichletMultinomial)
_FROM_ZERO = (pm.Exponential, pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT)
TINY = float(np.finfo(float).tiny)
HUGE = 1e100  # Squares and sums of larger values could overflow.


class Bounds(NamedTuple):
    """The least and the greatest possible value. Either may be loose, or depend on latents."""

    low: Any
    high: Any


def bounds(distribution: Distribution) -> Bounds:
    op, parts = distribution.op, distribution.parts
    if isinstance(op, pm.Bernoulli):
        return Bounds(0.0, 1.0)
    if isinstance(op, _OUT_OF_N):
        return Bounds(0.0, pt.shape_padright(parts[0], distribution.ndim_supp))
    if isinstance(op, pm.Categorical):
        return Bounds(0.0, parts[0].shape[-1] - 1)
    if isinstance(op, _COUNTS + _FROM_ZERO):
        return Bounds(0.0, np.inf)
    if isinstance(op, pm.Geometric):
        return Bounds(1.0, np.inf)
    if isinstance(op, pm.Uniform | pm.DiscreteUniform | pm.TruncatedNormal):
        return Bounds(*parts[-2:])
    if isinstance(op, pm.DiracDelta):
        return Bounds(parts[0], parts[0])
    if isinstance(op, CensoredRV | TruncatedRV):
        low, high = bounds(parts[0])
        return Bounds(pt.maximum(low, parts[1]), pt.minimum(high, parts[2]))
    if distribution.is_mixture:
        if len(parts) == 2:  # The bounds of stacked components would have an axis too many.
            return Bounds(-np.inf, np.inf)
        low, high = bounds(parts[1])
        for each in map(bounds, parts[2:]):
            low, high = pt.minimum(low, each.low), pt.maximum(high, each.high)
        return Bounds(low, high)
    by_transform = {"log": Bounds(TINY, np.inf), "logodds": Bounds(TINY, 1 - 2.0**-53)}
    return by_transform.get(transform_name(distribution), Bounds(-np.inf, np.inf))


def transform_name(distribution: Distribution) -> str:
    """PyMC's name for the map from a distribution's support to the real line."""
    return str(getattr(default_transform(distribution.build()), "name", ""))


def total(distribution: Distribution) -> Tensor | None:
    """What the last axis of an outcome must add up to, if anything."""
    if isinstance(distribution.op, pm.Multinomial | pm.DirichletMultinomial):
        return distribution.parts[0]
    return None


class Support:
    """Checks rows of an outcome against those bounds that do not depend on the latents."""

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        latents: Sequence[Tensor],
        inputs: Sequence[Tensor],
    ) -> None:
        self.name, self.distribution = name, distribution
        low, high = (pt.as_tensor(x) for x in bounds(distribution))
        if (
            isinstance(distribution.op, pm.Poisson)
            and degree(rate := distribution.parts[0], latents) == 1
        ):
            high = pt.switch(pt.eq(rate, 0), 0.0, np.inf)  # No exposure, so no events.
            high = substitute([high], {x: pt.ones(x.type.shape, x.dtype) for x in latents})[0]
        graphs = [
            pt.constant(np.array(loose)) if graph is None or used([graph], latents) else graph
            for graph, loose in [
                (low, -np.inf),
                (high, np.inf),
                (distribution.shown(), True),
                (total(distribution), np.nan),
            ]
        ]
        graphs = substitute(graphs, {x: pt.zeros(x.type.shape, x.dtype) for x in latents})
        self._run = Interpreter(inputs, graphs)

    def limits(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The least and greatest values, whether each element is shown, and a row's total."""
        low, high, shown, needed = self._run(*values)
        low, high = (np.clip(x.astype(float), -HUGE, HUGE) for x in (low, high))
        return [low, high, shown, needed]

    def check(
        self, y: np.ndarray, limits: Sequence[np.ndarray], where: Callable[[int], str]
    ) -> np.ndarray:
        """Returns the rows, with NaN for what is not shown."""
        low, high, shown, needed = limits
        discrete = self.distribution.discrete
        bad = ~((y >= low) & (y <= high))
        if discrete:
            bad |= y != np.floor(y)
        if not shown.all():
            bad, y = bad & shown, np.where(shown, y, np.nan)
        if bad.any():
            at = tuple(np.argwhere(bad)[0])
            least, most = (float(np.broadcast_to(x, y.shape)[at]) for x in (low, high))
            span = f"from {least:g} to {most:g}" if most < HUGE else f"of {least:g} or more"
            span = "of magnitude below 1e100" if (least, most) == (-HUGE, HUGE) else span
            span = span.replace(f"of {TINY:g} or more", "above 0").replace(
                f"from {TINY:g} to 1", "between 0 and 1"
            )
            got = "is missing" if np.isnan(y[at]) else f"cannot be {y[at]:g}"
            raise ValueError(
                f"{where(at[0])}{self.name!r} {got}: this {self.distribution.name} outcome must be "
                f"a {'whole' if discrete else 'finite'} number {span}."
            )
        if not np.isnan(needed).all() and (wrong := y.sum(axis=-1) != needed).any():
            at = tuple(np.argwhere(wrong)[0])
            raise ValueError(
                f"{where(at[0])}{self.name!r} must add up to its number of trials, "
                f"{np.broadcast_to(needed, wrong.shape)[at]}, not to {y[at].sum():g}."
            )
        return y
