"""Joint draws of θ, the weights, and the processes at some rows.

Under each θ, the weights are drawn first. In the symbols of ``gaussian.py``, a process is then mean
+ G ε, with the weights' own ε, plus an independent draw of the covariance K** - V Vᵀ.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.collapsed.forecast import partial_whitening
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Projected
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.predictors import Predictors, joined, nested_program
from pymc_arc.graphs import pairs
from pymc_arc.graphs.program import Program
from pymc_arc.model.processes import Process


class ProcessRows(NamedTuple):
    """The rows at which one process is to be drawn."""

    places: list[np.ndarray]  # (rows, ...) for each input of its kernel.
    # The positions of the rows that are drawn jointly. Given those, the rest count as independent.
    joint: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.places[0])

    def extended(self, places: list[np.ndarray]) -> "ProcessRows":
        """Return these rows followed by more, which are all drawn jointly."""
        joint = np.concatenate([self.joint, self.rows + np.arange(len(places[0]))])
        return ProcessRows([*map(np.concatenate, zip(self.places, places))], joint)


class GaussianDraws(NamedTuple):
    """Draws of the Gaussian unknowns, with the axes (draws of θ, draws under each, ...)."""

    weights: list[np.ndarray]  # One array for each weight.
    # One for each process, whose last axis has the rows that were wanted.
    processes: list[np.ndarray]


class GaussianSampler:
    """Draws the Gaussian unknowns given θ, and puts them in the terms of the user's model."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._problem, self._prior = hierarchy.problem, hierarchy.prior

    @cached_property
    def _weights(self) -> Program:
        prior = self._prior
        return nested_program([*prior.weights.values()], prior.thetas, [prior.normals], [])

    def __call__(
        self, given: Conditioned, each: int, wanted: Sequence[ProcessRows], rng: np.random.Generator
    ) -> GaussianDraws:
        """Draw ``each`` times under each θ. ``wanted`` has rows for every process, or is empty."""
        prior, shape = self._prior, (given.thetas.draws, each)
        noise = rng.standard_normal((*shape, prior.size))
        weights = self._weights(*given.thetas.values, given.weights(noise))
        weights = [np.broadcast_to(x, shape + x.shape[2:]) for x in weights]
        if not wanted:
            return GaussianDraws(weights, [])
        alone = [prior.process_at(k, shape[0], x.places) for k, x in enumerate(wanted)]
        rows = given.project(joined(alone))
        starts = np.cumsum([0, *(x.rows for x in wanted)])
        joint = np.concatenate([start + x.joint for start, x in zip(starts, wanted)])
        values = rows.mean[:, None] + noise @ rows.loadings.mT
        values += _given_weights(given, rows, joint, each, rng)
        return GaussianDraws(weights, np.split(values, starts[1:-1], axis=2))

    def _as_written(self, process: Process) -> Program:
        """Return the map from a process at the model's own rows to the latent that holds it.

        It adds any white noise of the kernel, and whitens the values if the model's latent is
        white.
        """
        written = process.written
        at_rows, noise = pt.dvector(), pt.dvector()
        value = at_rows + pt.sqrt(pairs.white_variance(written.covariance)) * noise
        if written.form == "rotated":
            root = pt.linalg.cholesky(written.covariance)
            value = pt.linalg.solve_triangular(root, value, lower=True)
        graphs = self._problem.source.freeze([value + written.mean])
        inner = [*self._prior.weights, at_rows, noise]
        return nested_program(graphs, self._prior.thetas, inner, [])

    @cached_property
    def _to_latents(self) -> dict[str, Program]:
        held = (x for x in self._prior.processes if x.written.form != "marginal")
        return {x.written.variable: self._as_written(x) for x in held}

    def latents(
        self, given: Conditioned, drawn: GaussianDraws, each: int, rng: np.random.Generator | None
    ) -> list[np.ndarray]:
        """Return draws of the problem's latents, on one axis.

        With ``rng``, each process's rows end with the model's own, and give the latent that holds
        it. Otherwise that latent is left at zero, as no new row depends on it.
        """
        prior, thetas = self._prior, given.thetas
        shape = thetas.draws, each
        by_symbol = dict(zip(prior.weights, drawn.weights))
        by_symbol |= {x: y[:, None] for x, y in zip(prior.thetas, thetas.values)}
        for process, values in zip(prior.processes, drawn.processes):
            name = process.written.variable
            if rng is not None and name in self._to_latents:
                at_rows = values[..., values.shape[2] - process.written.rows :]
                noise = rng.standard_normal(at_rows.shape)
                [latent] = self._to_latents[name](*thetas.values, *drawn.weights, at_rows, noise)
                by_symbol[self._problem.source.symbols[name]] = latent
        count = thetas.draws * each
        return [
            np.broadcast_to(by_symbol.get(x.symbol, 0.0), shape + x.shape).reshape(count, *x.shape)
            for x in self._problem.latents
        ]


def _given_weights(
    given: Conditioned, rows: Projected, joint: np.ndarray, each: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw what is uncertain in the processes once the weights are known, (draws, each, rows).

    If W whitens the covariance of the ``joint`` rows, every row has the loadings Cov(row, joint) W.
    What those leave of its variance is drawn independently.
    """
    covariances = given.process_covariance(rows, rows.take(joint))
    variances = given.variance(rows) - np.vecdot(rows.loadings, rows.loadings)
    draws = rng.standard_normal((len(variances), each, variances.shape[1]))
    for values, covariance, variance in zip(draws, covariances, variances):
        root = covariance @ partial_whitening(covariance[joint])
        values *= np.sqrt(np.maximum(variance - np.vecdot(root, root), 0.0))
        values += rng.standard_normal((each, root.shape[1])) @ root.T
    return draws


class ProcessPaths:
    """One draw of each process as a function, which the kernel interpolates between anchors.

    If the draw is g at the anchor rows X, it is K(x, X) K(X, X)⁺ g at any row x.
    """

    def __init__(
        self, given: Conditioned, wanted: Sequence[ProcessRows], drawn: GaussianDraws
    ) -> None:
        self._prior, self._thetas = given.prior, given.thetas
        self._anchors: list[tuple[Predictors, np.ndarray]] = []
        for k, (rows, values) in enumerate(zip(wanted, drawn.processes)):
            anchors = self._prior.process_at(k, 1, rows.places)
            whiten = partial_whitening(self._prior.covariance(self._thetas, anchors, anchors)[0])
            self._anchors.append((anchors, whiten @ (whiten.T @ values[0, 0])))

    def __call__(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each process at the rows of the layout's values, as one draw."""
        prior, paths = self._prior, []
        for k, places in enumerate(prior.places(values)):
            anchors, coefficients = self._anchors[k]
            rows = prior.process_at(k, 1, places)
            paths.append(prior.covariance(self._thetas, rows, anchors) @ coefficients)
        return paths
