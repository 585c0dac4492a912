"""The distribution of an outcome, averaged over one continuous latent that each row has."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import disconnected_grad
from pytensor.tensor.type_other import NoneTypeT

from pymc_arc._compat import default_transform
from pymc_arc.graphs.bounds import Bounds
from pymc_arc.graphs.logp import logp, without_draws
from pymc_arc.graphs.quadrature import over_nodes
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.spelling import without_checks
from pymc_arc.graphs.stability import stabilise
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution

# Unbounded distributions whose last parameter is their scale.
SCALED = pm.Normal | pm.StudentT | pm.Laplace | pm.Logistic | pm.Cauchy | pm.Gumbel
_SEARCHES, _FURTHEST = 6, 4.0  # Steps towards the peak, and the most widths that one may go.
# The trapezoid rule at the peak plus sinh(t) widths. It reaches 27 widths out, for heavy tails.
_STEP = 0.4
_T = _STEP * np.arange(-10, 11)
_LEAST = np.float64(-1e150)  # In place of minus infinity, so that differences are numbers.


class Inner(NamedTuple):
    """The outcome's distribution given the latent, as graphs of it and of some placeholders."""

    distribution: Distribution
    latent: Tensor
    placeholders: list[Tensor]


class Averaged(Distribution):
    """Its parts are the latent's distribution, and then the values of the placeholders."""

    is_custom = True

    def __init__(self, inner: Inner, parts: Sequence[Any]) -> None:
        super().__init__(None, parts, (), inner.distribution.dtype)
        self.inner, self.name = inner, inner.distribution.name

    def with_leaves(
        self, leaves: Sequence[Tensor], shape: tuple[int, ...] | None = None
    ) -> "Averaged":
        return Averaged(self.inner, super().with_leaves(leaves).parts)

    def given(self, latent: Tensor) -> Distribution:
        own, symbol, placeholders = self.inner
        values = {symbol: latent} | dict(zip(placeholders, self.parts[1:]))
        return own.with_leaves(substitute(own.leaves, values))

    def bounds(self) -> Bounds:
        return self.given(pt.ones(1)).bounds()

    def build(self, rows: Tensor | int | None = None) -> Tensor:
        def draw(*inputs: Tensor) -> Tensor:
            *leaves, size = inputs
            is_free = isinstance(size.type, NoneTypeT)
            count, own = (
                (pt.broadcast_shape(*leaves) if is_free else size)[0],
                self.with_leaves(leaves),
            )
            return own.given(own.parts[0].build(count)).build(count)

        def log_density(y: Tensor, *leaves: Tensor) -> Tensor:
            return self.with_leaves(leaves).integral(y)

        size = None if rows is None else (rows,)
        return pm.CustomDist.dist(*self.leaves, dist=draw, logp=log_density, size=size)

    def integral(self, y: Tensor) -> Tensor:
        """Return the logarithm of ∫ p(y | u) p(u) du, over u's unbounded scale."""
        prior, point = self.parts[0].build(), pt.dvector()
        centre, width = without_draws(support_point(prior)), pt.ones(1)
        latent, stretch = point, 0.0
        if (transform := default_transform(prior)) is None:
            width = self.parts[0].parts[-1]
        else:
            given = prior.owner.inputs
            latent, stretch = (
                f(point, *given) for f in (transform.backward, transform.log_jac_det)
            )
            centre = transform.forward(centre, *given)
        joint = logp(prior, latent) + stretch + logp(self.given(latent).build(), y)
        [joint] = stabilise([without_checks(joint)])

        def logs(offsets: np.ndarray, centre: Tensor, width: Tensor) -> Tensor:
            found = over_nodes(joint, point, centre + width * offsets[:, None])
            return pt.switch(found > _LEAST, found, _LEAST)

        centre, width = map(disconnected_grad, _peak(logs, centre + pt.zeros_like(y), width))
        terms = logs(np.sinh(_T), centre, width) + np.log(_STEP * np.cosh(_T))[:, None]
        top = disconnected_grad(terms.max(axis=0))
        total = top + pt.log(pt.exp(terms - top).sum(axis=0) * width)
        return pt.switch(top > _LEAST / 2, total, -np.inf)


def _peak(logs: Callable[..., Tensor], centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Return where a log-density peaks and how wide it is there, by a parabola through 3 points."""
    reach = width
    for _ in range(_SEARCHES):
        found = logs(np.array([-1.0, 0.0, 1.0]), centre, reach)
        slope, bend = (found[2] - found[0]) / 2, 2 * found[1] - found[0] - found[2]
        bend = pt.maximum(bend, 0.25)
        step = pt.clip(slope / bend, -_FURTHEST, _FURTHEST)
        centre, width = centre + reach * step, reach * pt.maximum(bend**-0.5, 1e-4)
        reach = pt.maximum(width, reach * abs(step) / 3)
    return centre, width


def moves_the_support(distribution: Distribution, latent: Tensor) -> bool:
    return bool(used([pt.as_tensor(x) for x in distribution.bounds()], [latent]))
