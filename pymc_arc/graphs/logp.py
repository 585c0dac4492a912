"""Get log-densities from PyMC, as graphs that hold no random variable."""

from collections.abc import Callable, Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Apply, ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_arc._compat import MixtureRV
from pymc_arc.graphs.canonical import rewritten
from pymc_arc.graphs.isolation import ignoring
from pymc_arc.graphs.rebuild import is_distribution, rebuild, remake, used
from pymc_arc.graphs.types import Tensor


def logp(rv: Tensor, value: Tensor, kind: Callable[..., Tensor] = pm.logp) -> Tensor:
    """Return the graph of ``pm.logp(rv, value)``, or of another ``kind`` such as ``pm.logcdf``.

    It raises ``NotImplementedError`` if the result would itself be random.
    """
    with ignoring(FutureWarning):  # PyMC calls some deprecated functions of PyTensor.
        graph = kind(rv, value, warn_rvs=False)
    return without_draws(graph)


def without_draws(graph: Tensor) -> Tensor:
    """Return a graph with each random variable replaced by a fixed array of the same shape.

    It raises ``NotImplementedError`` if the graph reads more of them than their shapes.
    """
    if not (random := [x for x in ancestors([graph]) if is_distribution(x)]):
        return graph
    if used([graph], random):
        raise NotImplementedError("it depends on a random draw")
    return rebuild([graph], {}, _stand_in)[0]


def _stand_in(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    """Rewrite a random variable as a fixed array. This is a rule for ``rebuild``."""
    if not is_distribution(node.outputs[0]):
        return None
    if isinstance(node.op, MixtureRV):  # PyMC needs its components as distributions, not arrays.
        inputs = [old if is_distribution(old) else new for old, new in zip(node.inputs, inputs)]
    return [_of_same_shape(x) if hasattr(x.type, "dtype") else x for x in remake(node, inputs)]


def _of_same_shape(rv: Tensor) -> Tensor:
    """Return a graph with the shape and dtype of a random variable, which draws nothing."""
    if not isinstance(rv.owner.op, RandomVariable):
        return without_draws(support_point(rv))
    lengths = rewritten([rv.shape[i] for i in range(rv.ndim)], "ShapeOpt", "canonicalize")
    return pt.specify_shape(pt.zeros(lengths, rv.dtype), rv.type.shape)
