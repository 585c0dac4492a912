"""Evaluate linear predictors and their prior covariance, under many draws of θ at once.

Every array here has an axis of draws first. The weights are taken as standard normals z.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.collapsed.structure import Structure, weights_of
from pymc_arc.errors import ModelError
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.inputs import NEW_LEVEL
from pymc_arc.model.problem import Problem

_IN_CACHE = 30_000  # A kernel is evaluated for about so many pairs at a time.
_FAR = 2.0**40  # Probing far from zero keeps a large offset from costing a slope its digits.


class Thetas(NamedTuple):
    """Draws of the hyperparameters. A model may have none, and so their number is given."""

    draws: int
    values: list[np.ndarray]

    def take(self, index: np.ndarray) -> "Thetas":
        return Thetas(len(index), [x[index] for x in self.values])


class Predictors(NamedTuple):
    """For each of some rows, η = offset + design · z + Σ scale × a process at that row."""

    offset: np.ndarray  # (draws, rows)
    design: np.ndarray  # (draws, rows, weights)
    scales: np.ndarray  # (draws, rows, processes)
    places: list[list[np.ndarray]]  # By process, what its kernel takes of each row.

    def take(self, rows: np.ndarray) -> "Predictors":
        places = [[x[rows] for x in each] for each in self.places]
        return Predictors(self.offset[:, rows], self.design[:, rows], self.scales[:, rows], places)


def joined(parts: Sequence[Predictors]) -> Predictors:
    if len(parts) == 1:
        return parts[0]
    offset, design, scales = (np.concatenate(x, axis=1) for x in zip(*(x[:3] for x in parts)))
    places = [[*map(np.concatenate, zip(*each))] for each in zip(*(x.places for x in parts))]
    return Predictors(offset, design, scales, places)


def nested(
    graphs: Sequence[Tensor], thetas: list[Tensor], inner: list[Tensor], fixed: Sequence[Tensor]
) -> Program:
    """Return a function of draws of θ, of many values of ``inner`` under each, and of ``fixed``.

    What depends on θ alone is then worked out just once for each draw.
    """
    inputs, outputs = over_batch(([*thetas, *inner, *fixed], list(graphs)), inner)
    return Program(*over_batch((inputs, outputs), inputs[: len(thetas) + len(inner)]))


def _kernel(run: Program, *values: np.ndarray) -> np.ndarray:
    try:
        return run(*values)[0]
    except IndexError as error:
        raise ModelError(
            f"An input indexes outside a kernel's matrix ({error}). {NEW_LEVEL}"
        ) from None


class Prior:
    """The Gaussian unknowns of one problem, before any data."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.thetas = [x.symbol for x in structure.hyperparameters]
        self.size, self.processes = sum(x.size for x in structure.weights), problem.processes
        self.normals = pt.tensor("z", dtype="float64", shape=(self.size,))
        self.weights = weights_of(structure, self.normals)
        self._between = [
            Program.batched(self.thetas, [*x.left, *x.right], [x.between]) for x in self.processes
        ]
        self._variance = [
            Program.batched(self.thetas, x.left, [x.variance]) for x in self.processes
        ]
        names = [x.name for x in problem.layout.symbols]
        self._reads = [[names.index(y.name) for y in x.reads] for x in self.processes]
        self._examples = self.places(problem.values(problem.example_context))
        self.past_places = [
            list(evaluate(*problem.layout.source.freeze(x.reads))) for x in self.processes
        ]

    def places(self, values: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Pick what each kernel takes, from the values of the layout's symbols."""
        return [[values[i] for i in each] for each in self._reads]

    def _stand_ins(self, rows: int) -> list[list[np.ndarray]]:
        """Return places for rows in which a process has no part."""
        return [[x[:1].repeat(rows, axis=0) for x in each] for each in self._examples]

    def own_places(self, rows: int) -> list[list[np.ndarray]]:
        """Return those of one of the model's observed variables, which has so many rows."""
        pairs = zip(self.past_places, self._stand_ins(rows))
        return [own if len(own[0]) == rows else other for own, other in pairs]

    def process_at(self, k: int, draws: int, own: list[np.ndarray]) -> Predictors:
        """Return one process by itself."""
        shape, places = (draws, len(own[0])), self._stand_ins(len(own[0]))
        places[k] = own
        scales = np.broadcast_to(np.eye(len(places))[k], (*shape, len(places)))
        return Predictors(np.zeros(shape), np.zeros((*shape, self.size)), scales, places)

    def known(self, offset: np.ndarray, places: list[list[np.ndarray]] | None = None) -> Predictors:
        """Return predictors that depend on θ alone."""
        design, scales = (np.zeros((*offset.shape, n)) for n in (self.size, len(self.processes)))
        return Predictors(offset, design, scales, places or self._stand_ins(offset.shape[1]))

    def covariance(self, thetas: Thetas, a: Predictors, b: Predictors) -> np.ndarray:
        """Return the covariance that the processes give to each row of a with each of b."""
        found = np.zeros((thetas.draws, a.offset.shape[1], b.offset.shape[1]))
        step = max(1, _IN_CACHE // max(found[0].size, 1))
        for (k, run), start in product(enumerate(self._between), range(0, len(found), step)):
            part = slice(start, start + step)
            left, right = a.scales[part, :, k, None], b.scales[part, None, :, k]
            if left.any() and right.any():
                own = _kernel(run, *(x[part] for x in thetas.values), *a.places[k], *b.places[k])
                is_plain = (left == 1).all() and (right == 1).all()
                found[part] += own if is_plain else left * own * right
        return found

    def paired(self, thetas: Thetas, a: Predictors, b: Predictors) -> np.ndarray:
        """Return the same for two predictors of the same rows, row by row."""
        found = np.zeros(a.offset.shape)
        for k, run in enumerate(self._variance):
            found += (
                a.scales[..., k] * _kernel(run, *thetas.values, *a.places[k]) * b.scales[..., k]
            )
        return found


class Reader:
    """Reads the numbers of one predictor's graph, by setting each Gaussian unknown in turn."""

    def __init__(
        self, prior: Prior, graph: Tensor, inputs: Sequence[Tensor], processes: Sequence[Tensor]
    ) -> None:
        own = [pt.dvector() for _ in processes]
        [graph] = substitute([graph], prior.weights | dict(zip(processes, own)))
        self._prior, self._run = prior, nested([graph], prior.thetas, [prior.normals, *own], inputs)
        self._probes = _FAR * np.eye(size := prior.size + len(own) + 1, size - 1)[None]

    def __call__(self, thetas: Thetas, values: Sequence[np.ndarray], rows: int) -> Predictors:
        """With no ``values``, the rows are the model's own."""
        prior, probes, size = self._prior, self._probes, self._prior.size
        shape = 1, probes.shape[1], rows
        own = (np.broadcast_to(probes[..., [k]], shape) for k in range(size, probes.shape[2]))
        [found] = self._run(*thetas.values, probes[..., :size], *own, *values)
        found = np.broadcast_to(found, (thetas.draws, *shape[1:]))
        slopes = ((found[:, :-1] - found[:, -1:]) / _FAR).swapaxes(1, 2)
        places = prior.places(values) if values else prior.own_places(rows)
        return Predictors(found[:, -1], slopes[..., :size], slopes[..., size:], places)
