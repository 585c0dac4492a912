"""Take a distribution apart into its parameters, and build it again over other rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Constant, Op, ancestors, graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst

from pymc_arc._compat import MixtureRV, default_transform
from pymc_arc.graphs.bounds import Bounds, finite_between
from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.logp import logp
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import is_distribution, remake
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Side


class Distribution:
    """A PyMC distribution as a tree whose leaves are its parameters.

    Censored, truncated and mixed distributions have others as ``parts``. Every leaf has the
    distribution's batch axes in front, each of full length or of length 1.

    Parameters
    ----------
    op
        The random variable's operation.
    parts
        Its parameters: tensors, or distributions.
    shape
        The shape of one row.
    dtype
        The dtype of its values.
    """

    def __init__(
        self, op: Op, parts: Sequence["Tensor | Distribution"], shape: tuple[int, ...], dtype: str
    ) -> None:
        self.op, self.shape, self.dtype = op, shape, dtype
        self.parts: list[Tensor] = list(parts)  # Which of them are distributions depends on ``op``.
        self.discrete = not dtype.startswith("float")
        self.ndim_supp = int(getattr(op, "ndim_supp", 0) or 0)
        self.name = type(op).__name__.removesuffix("RV").strip("_")

    @classmethod
    def read(cls, rv: Tensor, shape: tuple[int, ...]) -> "Distribution":
        """Take apart a variable of ``(rows, *shape)``. A missing row axis is added."""
        node, op = rv.owner, rv.owner.op
        batch = 1 + len(shape) - int(op.ndim_supp or 0)
        if isinstance(op, TruncatedRV):
            base = op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
            parameters, cores = [base, *node.inputs[-2:]], [0, 0, 0]
        else:
            parameters, cores = list(op.dist_params(node)), op.ndims_params
        parts = []
        for parameter, core in zip(parameters, cores):
            if not is_distribution(parameter):
                parts.append(_padded(parameter, batch + core))
            elif core > op.ndim_supp:  # One distribution that holds all of a mixture's components.
                count = last_axis_length(parameters[0])
                parts.append(cls.read(parameter, (*shape[: batch - 1], count, *shape[batch - 1 :])))
            else:
                parts.append(cls.read(parameter, shape))
        return cls(op, parts, shape, rv.dtype)

    @property
    def leaves(self) -> list[Tensor]:
        """The tensors among its parameters and its parts' parameters, depth first."""
        return [x for p in self.parts for x in (p.leaves if isinstance(p, Distribution) else [p])]

    def with_leaves(
        self, leaves: Sequence[Tensor], shape: tuple[int, ...] | None = None
    ) -> "Distribution":
        """Return this distribution with other leaves, and perhaps its batch axes reordered."""
        shape = self.shape if shape is None else shape
        parts, rest = [], list(leaves)
        for part in self.parts:
            if isinstance(part, Distribution):
                count = len(part.leaves)
                is_stack = len(part.shape) != len(self.shape)  # It has an axis of components.
                batch = len(shape) - self.ndim_supp
                inner = (*shape[:batch], *part.shape[len(self.shape) - self.ndim_supp :])
                parts.append(part.with_leaves(rest[:count], inner if is_stack else shape))
                del rest[:count]
            else:
                parts.append(rest.pop(0))
        return Distribution(self.op, parts, shape, self.dtype)

    def build(self, rows: Tensor | int | None = None) -> Tensor:
        """Return a random variable of ``rows`` rows, or of the shape that its parameters imply."""
        op = self.op
        size = None if rows is None else (rows, *self.shape[: len(self.shape) - self.ndim_supp])
        parts = [p.build(rows) if isinstance(p, Distribution) else p for p in self.parts]
        if not all(isinstance(x, Constant) for x in parts) and not self.is_custom:
            parts = [_unpadded(x, core) for x, core in zip(parts, self._cores)]
        if isinstance(op, RandomVariable):
            return op.make_node(_generator(), size, *parts).outputs[-1]
        if isinstance(op, TruncatedRV):
            return op.rv_op(*parts, max_n_steps=op.max_n_steps, size=size)
        if isinstance(op, CustomSymbolicDistRV):
            return _custom(op, parts, size or tuple(pt.broadcast_shape(*parts)))
        return op.rebuild_rv(*parts, size=size)

    @property
    def _cores(self) -> Sequence[int]:
        """The number of axes that each parameter has for a single draw."""
        return [0, 0, 0] if isinstance(self.op, TruncatedRV) else self.op.ndims_params

    @property
    def is_mixture(self) -> bool:
        return isinstance(self.op, MixtureRV)

    @property
    def is_custom(self) -> bool:
        return isinstance(self.op, CustomDistRV | CustomSymbolicDistRV)

    @property
    def is_plain(self) -> bool:
        """Whether it is one of PyMC's own distributions, and is not made of others."""
        nested = any(isinstance(part, Distribution) for part in self.parts)
        return is_pymcs_own(self.op) and not (nested or isinstance(self.op, pm.Interpolated))

    def bounds(self) -> Bounds:
        """Return the bounds outside which it has no density. They may depend on the latents."""
        rv = self.build()
        y = pt.tensor(dtype=rv.dtype, shape=(None,) * rv.ndim)
        return finite_between(without_checks(logp(rv, y)), y)

    def transform_name(self) -> str:
        """Return PyMC's name for the map from the support to the real line, or an empty string."""
        return str(getattr(default_transform(self.build()), "name", ""))

    def category_count(self) -> int:
        """Return the length of a Categorical's probability vector."""
        return last_axis_length(self.parts[0])

    def shown(self) -> Tensor | None:
        """Return flags that are false where a Normal's infinite ``sigma`` hides an element.

        Any other distribution shows every element, and gives None.
        """
        return ~pt.isinf(self.parts[1]) if isinstance(self.op, pm.Normal) else None

    def log_density(self, y: Tensor, side: Side = Side.NONE) -> Tensor:
        """Return the log-density of each element of the float ``y``, and zero for those not shown.

        With a side, it is the log-probability of that value or any on that side of it.
        """
        if side and isinstance(self.op, CensoredRV):  # At a bound, PyMC leaves out the atom there.
            base, low, high = self.parts
            is_sure = y <= low if side is Side.RIGHT else y >= high
            return pt.switch(is_sure, 0.0, base.log_density(y, side))
        if (shown := self.shown()) is None:
            return _on_side(self.build(y.shape[0]), y.astype(self.dtype), side)
        mu, sigma = self.parts
        normal = pm.Normal.dist(mu, pt.switch(shown, sigma, 1.0))
        return pt.switch(shown, _on_side(normal, pt.switch(shown, y, 0.0), side), 0.0)

    def log_density_by_row(self, y: Tensor, side: Side = Side.NONE) -> Tensor:
        terms = self.log_density(y, side)
        return terms.sum(axis=tuple(range(1, terms.ndim)))

    @cached_property
    def has_cdf(self) -> bool:
        try:
            self.log_density(pt.tensor(dtype="float64", shape=(None, *self.shape)), Side.LEFT)
        except NotImplementedError:
            return False
        return True

    def require_rows(self) -> None:
        """Raise unless it can be built, and has a log-density, for any number of rows."""
        y = pt.tensor(dtype="float64", shape=(None, *self.shape))
        if any(map(is_distribution, ancestors(self.leaves))):
            raise NotImplementedError("one of its parameters is itself a distribution")
        if self.log_density(y).ndim != y.ndim - self.ndim_supp:
            raise NotImplementedError("its parameters cannot differ from row to row")
        self.bounds()
        self._sampler  # noqa: B018 (building it is the check)

    @cached_property
    def _sampler(self) -> Program:
        """A program that draws rows, given their number and then the value of each leaf."""
        rows = pt.lscalar()
        symbols = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape[1:])) for x in self.leaves]
        leaves = [x if _is_one_constant(x) else symbol for x, symbol in zip(self.leaves, symbols)]
        return Program([rows, *symbols], [self.with_leaves(leaves).build(rows)])

    def sample(
        self, leaves: Sequence[np.ndarray], rows: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw rows, given the values of the leaves. An element that is not shown is NaN."""
        full = [x if len(x) == rows else np.broadcast_to(x, (rows, *x.shape[1:])) for x in leaves]
        y = self._sampler.draw(rows, *full, rng=rng)[0].astype(float)
        return np.where(np.isinf(leaves[1]), np.nan, y) if isinstance(self.op, pm.Normal) else y


def _on_side(rv: Tensor, y: Tensor, side: Side) -> Tensor:
    """Return log p(y), log P(Y ≤ y) or log P(Y ≥ y), for no side, the left or the right."""
    if side is Side.NONE:
        return logp(rv, y)
    if side is Side.LEFT:
        return logp(rv, y, pm.logcdf)
    above = logp(rv, y, pm.logccdf)
    return above if rv.dtype.startswith("float") else pt.logaddexp(above, logp(rv, y))


def is_pymcs_own(op: Op) -> bool:
    """Say whether a distribution ships with PyMC or PyTensor, and is no ``CustomDist``."""
    custom = isinstance(op, CustomDistRV | CustomSymbolicDistRV)
    return type(op).__module__.startswith(("pymc.", "pytensor.")) and not custom


def last_axis_length(x: Tensor) -> int:
    """Infer a length that does not depend on the rows, from one row of zeros if need be."""
    if x.type.shape[-1] is not None:
        return int(x.type.shape[-1])
    roots = [r for r in graph_inputs([x]) if isinstance(r, pt.TensorVariable)]
    roots = [r for r in roots if not isinstance(r, Constant)]
    zeros = {r: np.zeros([n or 1 for n in r.type.shape], r.dtype) for r in roots}
    return int(evaluate(x, given=zeros)[0].shape[-1])


def _custom(op: Op, parts: Sequence[Tensor], size: tuple[Tensor | int, ...]) -> Tensor:
    """Build a symbolic ``CustomDist`` again, with other parameters and another size.

    It is a subgraph, which takes a size only if it was declared with one. Otherwise its parameters
    are broadcast to the number of rows.
    """
    blank = op.make_node(*(x.type() for x in op.inner_inputs))
    generators = [_generator() for _ in blank.inputs[len(parts) + 1 :]]
    parts = [_without_padding(x, like.ndim) for x, like in zip(parts, blank.inputs[1:])]
    if isinstance(blank.inputs[0], pt.TensorVariable):
        return remake(blank, [pt.as_tensor(size, dtype="int64"), *parts, *generators])[0]
    for i, (x, like) in enumerate(zip(parts, blank.inputs[1:])):
        if like.ndim == blank.outputs[0].ndim and like.type.broadcastable[:1] == (False,):
            parts[i] = pt.broadcast_to(x, (size[0], *tuple(x.shape)[1:]))
    return remake(blank, [NoneConst, *parts, *generators])[0]


def _generator() -> Tensor:
    """Return a placeholder for a random variable's generator. ``Program.draw`` is given its own."""
    return pytensor.shared(np.random.default_rng(0))


def _padded(x: Tensor, ndim: int) -> Tensor:
    """Pad a parameter on the left to ``ndim`` axes.

    A constant stays a constant, as PyMC looks for constant infinite bounds.
    """
    if isinstance(x, Constant):
        return pt.constant(np.array(x.data, ndmin=ndim), dtype=x.dtype)
    if isinstance(getattr(x.owner, "op", None), DimShuffle) and x.owner.op.is_left_expand_dims:
        return _padded(x.owner.inputs[0], max(ndim, x.ndim))
    return pt.atleast_Nd(x, n=ndim)


def _unpadded(x: Tensor, core: int) -> Tensor:
    """Drop the batch axes of a constant that all rows share.

    Some distributions allow none on a parameter such as a size.
    """
    lead = tuple(range(x.ndim - core))
    if not (_is_one_constant(x) and all(x.type.broadcastable[i] for i in lead)):
        return x
    return pt.constant(x.data.squeeze(lead), dtype=x.dtype)


def _is_one_constant(x: Tensor) -> bool:
    """Say whether a parameter is one constant for all rows."""
    return isinstance(x, Constant) and x.type.broadcastable[:1] == (True,)


def _without_padding(x: Tensor, ndim: int) -> Tensor:
    return x.squeeze(tuple(range(x.ndim - ndim))) if x.ndim > ndim else x
