"""Evaluate linear predictors and their prior covariance, under many draws of θ at once.

The weights are written as functions of θ and of standard normals z. A row's *places* are the inputs
that each process's kernel takes of it. Arrays that depend on θ have an axis of draws first.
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

_IN_CACHE = 30_000  # A kernel is evaluated for about so many pairs at once, to stay in cache.
# A predictor is read at this distance from zero, so that a large offset costs no slope its digits.
_PROBE = 2.0**40


class Thetas(NamedTuple):
    """Draws of the hyperparameters. A model may have none, so the draws are counted apart."""

    draws: int  # How many there are.
    values: list[np.ndarray]  # (draws, ...) for each hyperparameter, on its own scale.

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
    """Return the rows of several sets of predictors, one set after another."""
    if len(parts) == 1:
        return parts[0]
    offset, design, scales = (np.concatenate(x, axis=1) for x in zip(*(x[:3] for x in parts)))
    places = [[*map(np.concatenate, zip(*each))] for each in zip(*(x.places for x in parts))]
    return Predictors(offset, design, scales, places)


def nested_program(
    graphs: Sequence[Tensor], thetas: list[Tensor], inner: list[Tensor], fixed: Sequence[Tensor]
) -> Program:
    """Return a function of draws of θ, of many values of ``inner`` under each, and of ``fixed``.

    Its outputs have the axes (draws, values of inner, ...). What depends on θ alone is worked out
    just once for each draw.
    """
    inputs, outputs = over_batch(([*thetas, *inner, *fixed], list(graphs)), inner)
    varying = len(thetas) + len(inner)
    return Program.batched(inputs[:varying], inputs[varying:], outputs)


def _kernel(run: Program, *values: np.ndarray) -> np.ndarray:
    """Evaluate a covariance function, and explain an index that is outside its matrix."""
    try:
        return run(*values)[0]
    except IndexError as error:
        raise ModelError(
            f"An input indexes outside a kernel's matrix ({error}). {NEW_LEVEL}"
        ) from None


class ConditionalPrior:
    """The prior of one problem's Gaussian unknowns, given θ.

    ``size`` counts the standard ``normals`` z. ``weights`` maps each weight's symbol to its graph
    of z and of the symbols ``thetas``. ``past_places`` are those of the model's own rows.
    """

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
        """Return the places of some rows, from the values of the layout's symbols there."""
        return [[values[i] for i in each] for each in self._reads]

    def _stand_ins(self, rows: int) -> list[list[np.ndarray]]:
        """Return places for rows in which a process has no part."""
        return [[x[:1].repeat(rows, axis=0) for x in each] for each in self._examples]

    def own_places(self, rows: int) -> list[list[np.ndarray]]:
        """Return the places of the ``rows`` rows of a variable that the model observes."""
        pairs = zip(self.past_places, self._stand_ins(rows))
        return [past if len(past[0]) == rows else other for past, other in pairs]

    def process_at(self, k: int, draws: int, where: list[np.ndarray]) -> Predictors:
        """Return predictors that are just the k-th process, at its places ``where``."""
        rows = len(where[0])
        shape = draws, rows
        places = self._stand_ins(rows)
        places[k] = where
        scales = np.broadcast_to(np.eye(len(places))[k], (*shape, len(places)))
        return Predictors(np.zeros(shape), np.zeros((*shape, self.size)), scales, places)

    def known(self, offset: np.ndarray, places: list[list[np.ndarray]] | None = None) -> Predictors:
        """Return predictors that depend on θ alone."""
        design, scales = (np.zeros((*offset.shape, n)) for n in (self.size, len(self.processes)))
        return Predictors(offset, design, scales, places or self._stand_ins(offset.shape[1]))

    def covariance(self, thetas: Thetas, a: Predictors, b: Predictors) -> np.ndarray:
        """Return Σ scale × kernel × scale over the processes, for each row of a with each of b."""
        total = np.zeros((thetas.draws, a.offset.shape[1], b.offset.shape[1]))
        step = max(1, _IN_CACHE // max(total[0].size, 1))
        for (k, run), start in product(enumerate(self._between), range(0, len(total), step)):
            part = slice(start, start + step)
            left, right = a.scales[part, :, k, None], b.scales[part, None, :, k]
            if left.any() and right.any():
                kernel = _kernel(run, *(x[part] for x in thetas.values), *a.places[k], *b.places[k])
                is_plain = (left == 1).all() and (right == 1).all()
                total[part] += kernel if is_plain else left * kernel * right
        return total

    def paired(self, thetas: Thetas, a: Predictors, b: Predictors) -> np.ndarray:
        """Return the covariance that the processes give two predictors of one row, by row."""
        total = np.zeros(a.offset.shape)
        for k, run in enumerate(self._variance):
            total += (
                a.scales[..., k] * _kernel(run, *thetas.values, *a.places[k]) * b.scales[..., k]
            )
        return total


class PredictorReader:
    """Reads the offset, the design and the scales from one predictor's graph.

    The graph is proved affine, so it is evaluated with each Gaussian unknown set in turn, and then
    with none. That is one batched call, where ``grad`` would take a pass for each row.
    """

    def __init__(
        self,
        prior: ConditionalPrior,
        graph: Tensor,
        inputs: Sequence[Tensor],
        processes: Sequence[Tensor],
    ) -> None:
        at_rows = [pt.dvector() for _ in processes]
        [graph] = substitute([graph], prior.weights | dict(zip(processes, at_rows)))
        self._prior = prior
        self._run = nested_program([graph], prior.thetas, [prior.normals, *at_rows], inputs)
        unknowns = prior.size + len(processes)
        self._probes = _PROBE * np.eye(unknowns + 1, unknowns)[None]

    def __call__(self, thetas: Thetas, values: Sequence[np.ndarray], rows: int) -> Predictors:
        """Return the predictors at the inputs' ``values``; with none, at the model's own rows."""
        prior, probes, size = self._prior, self._probes, self._prior.size
        shape = 1, probes.shape[1], rows
        processes = (np.broadcast_to(probes[..., [k]], shape) for k in range(size, probes.shape[2]))
        [eta] = self._run(*thetas.values, probes[..., :size], *processes, *values)
        eta = np.broadcast_to(eta, (thetas.draws, *shape[1:]))
        slopes = ((eta[:, :-1] - eta[:, -1:]) / _PROBE).swapaxes(1, 2)
        places = prior.places(values) if values else prior.own_places(rows)
        return Predictors(eta[:, -1], slopes[..., :size], slopes[..., size:], places)
