"""A model as PyMC's samplers see it: in units of its own widths, and under plain names.

Samplers jitter their starts by 1, begin with a unit mass matrix, and keep its entries between
1e-12 and 1e12. Some also parse the names of variables and dimensions, and convert the coords.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import graph_inputs

from pymc_arc.graphs.canonical import lower
from pymc_arc.graphs.logp import without_draws
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model import scales
from pymc_arc.model.density import LogDensity
from pymc_arc.model.source import with_dims_of

NamedValues: TypeAlias = Mapping[str, ArrayLike]  # Values by the names of variables.
# What pm.sample takes as `initvals`: values for all the chains, or for each one.
InitVals: TypeAlias = NamedValues | Sequence[NamedValues | None] | None

_ANY_COUNT = 2**60  # The bound of a uniform distribution that rules out no whole number.


class Standardised:
    """A stand-in ``model`` that has the posterior of an ``original`` one.

    It has a flat variable z for each continuous value variable x = centre + width z, and the whole
    log-density as one Potential. The centre and the width are shared variables, so ``place`` can
    fit them to new data with no compiling. The *flat vector* is all the x, raveled and joined.
    """

    def __init__(self, original: pm.Model) -> None:
        self.original, self.model = original, pm.Model(model=None)
        self._values = [original.rvs_to_values[rv] for rv in original.free_RVs]
        start = original.initial_point(random_seed=0)
        self._shapes = [np.shape(start[x.name]) for x in self._values]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        self._spans = [*map(range, ends, ends[1:])]
        self._flat = pt.tensor(dtype="float64", shape=(ends[-1],))
        self._centre = pytensor.shared(self._joined(start), "pymc_arc_centre", shape=ends[-1:])
        self._width = pytensor.shared(np.ones(ends[-1]), "pymc_arc_width", shape=ends[-1:])
        pairs = zip(self._values, self._shapes)
        self._symbols = [pt.tensor(dtype=v.type.dtype, shape=shape) for v, shape in pairs]
        log_density = self._plain([original.logp()])
        [self._log_density] = self._over(self._split(self._flat), log_density)
        unknowns = [self._unknown(i, start[x.name]) for i, x in enumerate(self._values)]
        pm.Potential("log_density", self._over(unknowns, log_density)[0], model=self.model)

    def _plain(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Return graphs of the value variables as ordinary tensor graphs of their symbols."""
        known = {v: with_dims_of(x, v) for v, x in zip(self._values, self._symbols)}
        return [*map(without_draws, lower(substitute(graphs, known)))]

    def _over(self, tensors: Sequence[Tensor], graphs: Sequence[Tensor]) -> list[Tensor]:
        """Put some tensors in place of the value variables' symbols, in graphs from ``_plain``."""
        return substitute(graphs, {x: y.astype(x.dtype) for x, y in zip(self._symbols, tensors)})

    def _split(self, flat: ArrayOrTensor) -> list[ArrayOrTensor]:
        """Cut the flat vector into one piece for each value variable, of that one's shape."""
        return [flat[x.start : x.stop].reshape(s) for x, s in zip(self._spans, self._shapes)]

    def _joined(self, point: NamedValues) -> np.ndarray:
        """Return the flat vector of a point of the original model."""
        return np.concatenate([np.ravel(point[x.name]) for x in self._values], dtype=float)

    def _unknown(self, i: int, start: np.ndarray) -> Tensor:
        """Add the variable that stands for the i-th value variable, and return that value.

        A discrete one is uniform, and of the kind by which PyMC chooses its step method.
        """
        rv, shape = self.original.free_RVs[i], self._shapes[i]
        name = f"z{i}_" + re.sub(r"\W", "_", rv.name, flags=re.ASCII)
        with self.model:
            if self._values[i].type.dtype.startswith("float"):
                centre, width = (self._split(x)[i] for x in (self._centre, self._width))
                return centre + width * pm.Flat(name, shape=shape)
            if isinstance(rv.owner.op, pm.Bernoulli):
                return pm.Bernoulli(name, 0.5, shape=shape, initval=start)
            if isinstance(rv.owner.op, pm.Categorical):
                parameters = rv.owner.op.dist_params(rv.owner)
                [p] = self._evaluated(parameters, self._centre.get_value()[None])
                even = np.full(p.shape[-1], 1 / p.shape[-1])
                return pm.Categorical(name, even, shape=shape, initval=start)
            return pm.DiscreteUniform(name, -_ANY_COUNT, _ANY_COUNT, shape=shape, initval=start)

    def _evaluated(self, variables: Sequence[Tensor], points: np.ndarray) -> list[np.ndarray]:
        """Return the values of some of the original's variables at rows of flat vectors."""
        graphs = self._plain(self.original.replace_rvs_by_values(variables))
        graphs = self._over(self._split(self._flat), graphs)
        found = Program.batched([self._flat], [], graphs)(points)
        return [np.broadcast_to(x, (len(points), *x.shape[1:])) for x in found]

    def _initial(self, initvals: NamedValues | None) -> np.ndarray:
        """Return the original's initial point as a flat vector, with ``initvals`` put in."""
        return self._joined(make_initial_point_fn(model=self.original, overrides=initvals)(0))

    def place(self, initvals: InitVals) -> InitVals:
        """Measure the centre and the widths under the present data, near the ``initvals``.

        Those are in the original's terms, and are returned in the terms of ``model``. With none,
        the result is None, as the initial point of ``model`` is the centre.
        """
        by_chain = [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals
        starts = [self._initial(x) for x in by_chain]
        log_density = self._log_density_function()
        spans = list(zip(self.original.free_RVs, self._spans))
        noises = [span for rv, span in spans if scales.is_noise(self.original, rv.name)]
        continuous = [span for rv, span in spans if rv.type.dtype.startswith("float")]
        centre = starts[0] if initvals else scales.with_fitted_noise(log_density, starts[0], noises)
        width = scales.widths(log_density, centre, continuous)
        is_continuous = np.isin(np.arange(len(centre)), np.concatenate([[], *continuous]))
        centre = np.where(is_continuous, centre, 0)
        self._centre.set_value(centre)
        self._width.set_value(width)
        if not initvals:
            return None
        placed = [self._named(self.model.value_vars, (x - centre) / width) for x in starts]
        return placed[0] if isinstance(initvals, Mapping) else placed

    def _named(self, variables: Sequence[Tensor], flat: np.ndarray) -> dict[str, np.ndarray]:
        return {v.name: x.astype(v.type.dtype) for v, x in zip(variables, self._split(flat))}

    def _log_density_function(self) -> scales.LogDensityFunction:
        """Return the original's log-density over the flat vector, under the present data."""
        given = (x for x in graph_inputs([self._log_density]) if x is not self._flat)
        # The size of the largest array of data stands for the work at one point.
        cost = max(
            [1, *(np.size(x.get_value() if hasattr(x, "get_value") else x.data) for x in given)]
        )
        run = LogDensity(self._log_density, self._flat, [], cost, False)
        return lambda points: run(points)[0]

    def _unscaled(self, draws: NamedValues | xr.Dataset, count: int) -> np.ndarray:
        """Return ``count`` draws of ``model`` as rows of the original's flat vector."""
        pairs = zip(self.model.value_vars, self._spans)
        z = np.hstack([np.reshape(np.asarray(draws[x.name]), (count, len(s))) for x, s in pairs])
        return self._centre.get_value() + self._width.get_value() * z

    def point(self, point: NamedValues) -> dict[str, np.ndarray]:
        """Return a point of ``model`` as one of the original."""
        return self._named(self._values, self._unscaled(point, 1)[0])

    def variables(self, posterior: xr.Dataset, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return variables of the original by chain and draw, from a posterior of ``model``."""
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        points = self._unscaled(posterior, chains * draws)
        found = self._evaluated([self.original[x] for x in names], points)
        return {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in zip(names, found)}
