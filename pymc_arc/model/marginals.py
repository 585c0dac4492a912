"""Describe an outcome's distribution, given the unknowns, for ``graphs/expectation.py``.

That module takes an ``OutcomeMarginal``: a random symbol's mean, and its components as a mixture.
Each component is a point, or has a ``Law``, which is what a quadrature rule needs of a density.
Wherever a function here takes ``formulas``, that allows PyMC's formulas for means.
"""

from functools import partial

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import UndefinedMomentException

from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.expectation import (
    Component,
    NoRule,
    OutcomeMarginal,
    expectation,
    normal_component,
    row_noise,
    row_quadratic,
)
from pymc_arc.graphs.logp import logp, without_draws
from pymc_arc.graphs.quadrature import COARSE, Law
from pymc_arc.graphs.rebuild import scalar_op, substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.averaged import Averaged


def _law(distribution: Distribution, *leaves: Tensor) -> Law:
    """Return the law of a scalar distribution, with ``leaves`` as its parameters."""
    distribution = distribution.with_leaves(leaves)
    rv, op = distribution.build(), distribution.op
    low, high = distribution.bounds()
    base = distribution
    if isinstance(op, TruncatedRV):  # The weights are normalised, so the base density serves.
        base = distribution.parts[0]
        rv = base.build()

    def log_density(y: Tensor) -> Tensor:
        return without_checks(logp(rv, y.astype(rv.dtype)))

    if isinstance(op, pm.Bernoulli | pm.Categorical):
        count = 2 if isinstance(op, pm.Bernoulli) else distribution.category_count()
        return Law(log_density, "count", 0.0, categories=count)
    centre = leaves[0] if isinstance(op, pm.TruncatedNormal) else without_draws(support_point(rv))
    if isinstance(scalar_op(centre), ps.Cast):  # A vast count would wrap round as an integer.
        centre = centre.owner.inputs[0].astype("float64")
    kind = "count" if distribution.discrete else base.transform_name()
    kind = kind if kind in ("count", "log", "logodds") else "real"
    return Law(log_density, kind, pt.clip(centre, low, high), low, high)


def _mixed(distribution: Distribution) -> list[tuple[Tensor, Distribution]]:
    """Return the weight and the distribution of each component of a mixture."""
    weights, *parts = distribution.parts
    if len(parts) == 1:  # One distribution holds all the components, along an axis of its own.
        [stack] = parts
        axis = 1 + len(distribution.shape) - distribution.ndim_supp
        parts = [
            stack.with_leaves(
                [x.take(0 if x.type.broadcastable[axis] else k, axis=axis) for x in stack.leaves],
                distribution.shape,
            )
            for k in range(stack.shape[axis - 1])
        ]
    pad = distribution.ndim_supp
    return [(pt.shape_padright(weights[..., k], pad), part) for k, part in enumerate(parts)]


def _components(distribution: Distribution) -> list[Component]:
    """Return a distribution as a flat mixture, which is empty if quadrature cannot take it."""
    op, parts = distribution.op, distribution.parts
    if distribution.ndim_supp or distribution.is_custom:
        return []
    if isinstance(op, pm.DiracDelta):
        return [Component(1.0, None, parts)]
    if isinstance(op, pm.Normal | pm.LogNormal):
        return [normal_component(parts[0], parts[1], log=isinstance(op, pm.LogNormal))]
    if distribution.is_mixture:
        each = [(weight, _components(part)) for weight, part in _mixed(distribution)]
        flat = [c._replace(weight=weight * c.weight) for weight, inner in each for c in inner]
        return flat if all(inner for _, inner in each) else []
    if isinstance(op, CensoredRV):
        return [_censored(part, *parts[1:]) for part in _components(parts[0])]
    return [Component(1.0, partial(_law, distribution), distribution.leaves)]


def _censored(part: Component, low: Tensor, high: Tensor) -> Component:
    """Return a component whose values are clipped to two bounds, which end its parameters."""
    if (law := part.law) is None:
        return part._replace(parameters=[pt.clip(part.parameters[0], low, high)])
    return Component(
        part.weight,
        lambda *parameters: law(*parameters[:-2]),
        [*part.parameters, low, high],
        lambda y, *parameters: pt.clip(y, *parameters[-2:]),
    )


def evident_mean(distribution: Distribution) -> Tensor | None:
    """Return the mean if it is plain from the parameters, so that it needs no check, or None."""
    op, parts = distribution.op, distribution.parts
    if isinstance(op, pm.Normal | pm.MvNormal | pm.Bernoulli | pm.Poisson | pm.DiracDelta):
        return parts[0]
    if isinstance(op, pm.Binomial | pm.Multinomial):
        return pt.shape_padright(parts[0], distribution.ndim_supp) * parts[1]
    if isinstance(op, pm.Categorical):
        return (parts[0] * pt.arange(parts[0].shape[-1])).sum(axis=-1)
    return None


def evident_variance(distribution: Distribution) -> Tensor | None:
    """Return the variance of each element if it is plain from the parameters, or None."""
    op, parts = distribution.op, distribution.parts
    if isinstance(op, pm.Normal):
        return parts[1] ** 2
    if isinstance(op, pm.Poisson):
        return parts[0]
    if isinstance(op, pm.Bernoulli | pm.Binomial | pm.Multinomial):
        return evident_mean(distribution) * (1 - parts[-1])
    return None


def _mean(distribution: Distribution, formulas: bool) -> Tensor | None:
    """Return a distribution's mean, or None if it has no closed form that may be used."""
    if isinstance(distribution, Averaged):
        return _averaged_mean(distribution, formulas)
    if distribution.is_mixture:
        terms = [(weight, _mean(part, formulas)) for weight, part in _mixed(distribution)]
        return None if any(m is None for _, m in terms) else sum(w * m for w, m in terms)
    if (evident := evident_mean(distribution)) is not None or not formulas:
        return evident
    try:
        return without_checks(without_draws(mean(distribution.build())))
    except (NotImplementedError, UndefinedMomentException, TypeError):  # Some formulas do not run.
        return None


def _averaged_mean(distribution: Averaged, formulas: bool) -> Tensor | None:
    """Return the mean of an outcome that is averaged over a latent of its row, E[E[y | latent]]."""
    latent, leaves = pt.dvector(), distribution.leaves
    if (given := _mean(distribution.given(latent), formulas)) is None:
        return None
    marginal = conditional_marginal(distribution.parts[0], formulas)
    try:
        average = expectation(given, {latent: marginal}, COARSE)
    except NoRule:
        return None
    rows = pt.zeros(pt.broadcast_shape(*leaves))
    return substitute([average], {latent: rows})[0]


def conditional_marginal(distribution: Distribution, formulas: bool) -> OutcomeMarginal:
    """Return the marginal of a distribution.

    With ``formulas`` its mean may be PyMC's, which is wrong for some distributions, and so must be
    checked before it is trusted.
    """
    op, parts, row_variance = distribution.op, distribution.parts, None
    if isinstance(op, pm.Normal) and len(distribution.shape) == 1:
        row_variance = partial(row_noise, sd=parts[1])
    if isinstance(op, pm.MvNormal) and len(distribution.shape) == 1:
        row_variance = partial(row_quadratic, covariance=parts[1])
    return OutcomeMarginal(_mean(distribution, formulas), _components(distribution), row_variance)
