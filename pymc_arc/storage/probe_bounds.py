"""The range in which a fingerprint places the outcomes that it tries.

This list is part of the saved format: a change to it would make older files look like another
model's. It need not be right, and nothing else may use it. ``model/support.py`` has the true range.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.truncated import TruncatedRV

from pymc_arc.graphs.bounds import Bounds
from pymc_arc.graphs.rows import WITH_TRIALS
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.support import ABOVE_ZERO

_COUNTS = (pm.Poisson, pm.NegativeBinomial)
_FROM_ZERO = (pm.Exponential, pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT)


def probe_bounds(distribution: Distribution) -> Bounds:
    """Return the lowest and the highest value at which a fingerprint may try an outcome."""
    op, parts = distribution.op, distribution.parts
    if isinstance(op, pm.Bernoulli):
        return Bounds(0.0, 1.0)
    if isinstance(op, WITH_TRIALS):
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
        low, high = probe_bounds(parts[0])
        return Bounds(pt.maximum(low, parts[1]), pt.minimum(high, parts[2]))
    if distribution.is_mixture:
        if len(parts) == 2:  # The bounds of stacked components would have an axis too many.
            return Bounds(-np.inf, np.inf)
        low, high = probe_bounds(parts[1])
        for each in map(probe_bounds, parts[2:]):
            low, high = pt.minimum(low, each.low), pt.maximum(high, each.high)
        return Bounds(low, high)
    by_transform = {"log": Bounds(ABOVE_ZERO, np.inf), "logodds": Bounds(ABOVE_ZERO, 1 - 2.0**-53)}
    return by_transform.get(distribution.transform_name(), Bounds(-np.inf, np.inf))
