"""Average an outcome's distribution over one continuous latent that each row has, by quadrature.

With u the latent on its unbounded scale, the density of an outcome y is ∫ p(y | u) p(u) du. The
integrand may be far sharper than the prior, so the nodes are placed anew for each row: round its
peak c, in units of its width w there. With u = c + w sinh(t), the trapezoid rule in t gives

    p(y) ≈ w Σ_k h cosh(t_k) p(y | u_k) p(u_k),    t_k = k h.

An integrand with two peaks that are far apart may lose one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import disconnected_grad
from pytensor.tensor.type_other import NoneTypeT

from pymc_arc._compat import default_transform
from pymc_arc.graphs.bounds import Bounds
from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.logp import logp, without_draws
from pymc_arc.graphs.quadrature import over_nodes
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.stability import stabilise
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution

# Unbounded distributions whose last parameter is their scale.
SCALED = pm.Normal | pm.StudentT | pm.Laplace | pm.Logistic | pm.Cauchy | pm.Gumbel

# The constants below trade the size of the graph against its accuracy. Tests hold the log-density
# that they give within 0.02 of a brute-force sum, for sharp and for heavy-tailed likelihoods.
_H = 0.4
_T = _H * np.arange(-10, 11)  # The last node is sinh(4) = 27 widths out, for heavy tails.
_SEARCHES = 6  # The number of steps towards the peak.
# In that search, lengths are in units of the spacing between the three points that are tried.
_LONGEST_STEP = 4.0
_LEAST_BEND = 0.25  # Where the log-density is flat or convex, this makes the width 2.
_LEAST_WIDTH = 1e-4
_STEP_IN_SPACINGS = 3  # After a long step, the next spacing is at least a third of it.
_FLOOR = np.float64(-1e150)  # In place of minus infinity, so that differences are numbers.


class Conditional(NamedTuple):
    """An outcome's distribution given the latent. Its leaves are graphs of the other two fields."""

    distribution: Distribution
    latent: Tensor  # (rows,)
    placeholders: list[Tensor]  # (rows,) each: symbols for all else that the leaves depend on.


class Averaged(Distribution):
    """A ``Conditional``, averaged over its latent.

    Its ``parts`` are the latent's prior, and then a value for each placeholder. So it can be given
    other leaves, like any distribution.
    """

    is_custom = True

    def __init__(self, conditional: Conditional, parts: Sequence[Tensor | Distribution]) -> None:
        super().__init__(None, parts, (), conditional.distribution.dtype)
        self.name = conditional.distribution.name
        self._conditional = conditional

    @property
    def prior(self) -> Distribution:
        """The distribution of the latent."""
        return self.parts[0]

    def with_leaves(
        self, leaves: Sequence[Tensor], shape: tuple[int, ...] | None = None
    ) -> "Averaged":
        return Averaged(self._conditional, super().with_leaves(leaves).parts)

    def given(self, latent: Tensor) -> Distribution:
        """Return the outcome's distribution at a value of the latent."""
        distribution, symbol, placeholders = self._conditional
        values = {symbol: latent} | dict(zip(placeholders, self.parts[1:]))
        return distribution.with_leaves(substitute(distribution.leaves, values))

    def bounds(self) -> Bounds:
        # Any value serves, as a latent that `moves_the_support` has been refused.
        return self.given(pt.ones(1)).bounds()

    def build(self, rows: Tensor | int | None = None) -> Tensor:
        def draw(*inputs: Tensor) -> Tensor:
            *leaves, size = inputs
            shape = pt.broadcast_shape(*leaves) if isinstance(size.type, NoneTypeT) else size
            count = shape[0]
            averaged = self.with_leaves(leaves)
            return averaged.given(averaged.prior.build(count)).build(count)

        def log_density(y: Tensor, *leaves: Tensor) -> Tensor:
            return self.with_leaves(leaves)._log_integral(y)

        size = None if rows is None else (rows,)
        return pm.CustomDist.dist(*self.leaves, dist=draw, logp=log_density, size=size)

    def _log_integral(self, y: Tensor) -> Tensor:
        """Return log p(y), ``(rows,)``, by the rule at the top of this module."""
        prior, u = self.prior.build(), pt.dvector()
        c = without_draws(support_point(prior))
        if (transform := default_transform(prior)) is None:
            latent, log_jacobian = u, 0.0
            w = self.prior.parts[-1]  # The prior is one of `SCALED`.
        else:
            latent = transform.backward(u, *prior.owner.inputs)
            log_jacobian = transform.log_jac_det(u, *prior.owner.inputs)
            c = transform.forward(c, *prior.owner.inputs)
            w = pt.ones(1)
        log_joint = logp(prior, latent) + log_jacobian + logp(self.given(latent).build(), y)
        [log_joint] = stabilise([without_checks(log_joint)])

        def log_joint_at(nodes: Tensor) -> Tensor:
            logs = over_nodes(log_joint, u, nodes)
            return pt.switch(logs > _FLOOR, logs, _FLOOR)

        # The integral hardly depends on where the nodes lie, so gradients do not follow them.
        c, w = map(disconnected_grad, _peak(log_joint_at, c + pt.zeros_like(y), w))
        terms = log_joint_at(c + w * np.sinh(_T)[:, None]) + np.log(_H * np.cosh(_T))[:, None]
        top = disconnected_grad(terms.max(axis=0))
        total = top + pt.log(pt.exp(terms - top).sum(axis=0) * w)
        return pt.switch(top > _FLOOR / 2, total, -np.inf)


def _peak(f: Callable[[Tensor], Tensor], c: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Return where a log-density f peaks in each row, and its width there, from first guesses.

    f takes and gives ``(points, rows)``. Each step fits a parabola through c and a point on either
    side. In units of their spacing, it peaks at slope / bend, and has the sd 1 / √bend.
    """
    spacing = w
    for _ in range(_SEARCHES):
        logs = f(c + spacing * np.array([-1.0, 0.0, 1.0])[:, None])
        slope = (logs[2] - logs[0]) / 2
        bend = pt.maximum(2 * logs[1] - logs[0] - logs[2], _LEAST_BEND)
        step = pt.clip(slope / bend, -_LONGEST_STEP, _LONGEST_STEP)
        c = c + spacing * step
        w = spacing * pt.maximum(bend**-0.5, _LEAST_WIDTH)
        spacing = pt.maximum(w, spacing * abs(step) / _STEP_IN_SPACINGS)
    return c, w


def moves_the_support(distribution: Distribution, latent: Tensor) -> bool:
    """Whether a distribution's bounds depend on a latent, so that the integrand has a jump."""
    return bool(used([pt.as_tensor(x) for x in distribution.bounds()], [latent]))
