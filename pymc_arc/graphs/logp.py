"""Log-densities and means from PyMC, as graphs that hold no random variable."""

from collections.abc import Callable, Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Apply, ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_arc.graphs.isolation import ignoring
from pymc_arc.graphs.rebuild import is_distribution, rebuild, remake, used
from pymc_arc.graphs.spelling import rewritten
from pymc_arc.graphs.types import Tensor


def logp(rv: Tensor, value: Tensor, kind: Callable[..., Tensor] = pm.logp) -> Tensor:
    """Raises ``NotImplementedError`` if the log-density is itself random."""
    with ignoring(FutureWarning):  # PyMC calls some deprecated functions of PyTensor.
        graph = kind(rv, value, warn_rvs=False)
    return without_draws(graph)


def without_draws(graph: Tensor) -> Tensor:
    """The same graph, if it reads no more of its random variables than their shapes."""
    if not (random := [x for x in ancestors([graph]) if is_distribution(x)]):
        return graph
    if used([graph], random):
        raise NotImplementedError("it depends on a random draw")
    return rebuild([graph], {}, _stand_in)[0]


def _stand_in(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    if not is_distribution(node.outputs[0]):
        return None
    return [_of_same_shape(x) if hasattr(x.type, "dtype") else x for x in remake(node, inputs)]


def _of_same_shape(rv: Tensor) -> Tensor:
    if not isinstance(rv.owner.op, RandomVariable):
        return without_draws(support_point(rv))
    lengths = rewritten([rv.shape[i] for i in range(rv.ndim)], "ShapeOpt", "canonicalize")
    return pt.specify_shape(pt.zeros(lengths, rv.dtype), rv.type.shape)
