"""Joint draws of θ, the weights, and the processes at some rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.collapsed.forecast import whitening
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Projected
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.predictors import Predictors, joined, nested
from pymc_arc.graphs import pairs
from pymc_arc.graphs.program import Program
from pymc_arc.model.processes import Process


class Wanted(NamedTuple):
    """The rows at which one process is to be drawn."""

    places: list[np.ndarray]
    joint: np.ndarray  # Those that are drawn jointly. Given those, the rest count as independent.

    @property
    def rows(self) -> int:
        return len(self.places[0])

    def then(self, places: list[np.ndarray]) -> "Wanted":
        """Return the same with more rows, which are all joint."""
        joint = np.concatenate([self.joint, self.rows + np.arange(len(places[0]))])
        return Wanted([*map(np.concatenate, zip(self.places, places))], joint)


class Drawn(NamedTuple):
    """Each array has the axes (draws of θ, draws under each, ...)."""

    weights: list[np.ndarray]
    processes: list[np.ndarray]


class Drawer:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self._problem, self._prior = hierarchy.problem, hierarchy.prior

    @cached_property
    def _weights(self) -> Program:
        prior = self._prior
        return nested([*prior.weights.values()], prior.thetas, [prior.normals], [])

    def __call__(
        self, given: Conditioned, each: int, wanted: Sequence[Wanted], rng: np.random.Generator
    ) -> Drawn:
        prior, shape = self._prior, (given.thetas.draws, each)
        noise = rng.standard_normal((*shape, prior.size))
        weights = self._weights(*given.thetas.values, given.weights(noise))
        weights = [np.broadcast_to(x, shape + x.shape[2:]) for x in weights]
        if not wanted:
            return Drawn(weights, [])
        alone = [prior.process_at(k, shape[0], x.places) for k, x in enumerate(wanted)]
        rows, starts = given.project(joined(alone)), np.cumsum([0, *(x.rows for x in wanted)])
        joint = np.concatenate([start + x.joint for start, x in zip(starts, wanted)])
        values = rows.mean[:, None] + noise @ rows.loadings.mT
        values += _given_weights(given, rows, joint, each, rng)
        return Drawn(weights, np.split(values, starts[1:-1], axis=2))

    def _as_written(self, process: Process) -> Program:
        written, own, noise = process.written, pt.dvector(), pt.dvector()
        value = own + pt.sqrt(pairs.white_variance(written.covariance)) * noise
        if written.form == "rotated":
            root = pt.linalg.cholesky(written.covariance)
            value = pt.linalg.solve_triangular(root, value, lower=True)
        graphs = self._problem.source.freeze([value + written.mean])
        return nested(graphs, self._prior.thetas, [*self._prior.weights, own, noise], [])

    @cached_property
    def _writers(self) -> dict[str, Program]:
        held = (x for x in self._prior.processes if x.written.form != "marginal")
        return {x.written.variable: self._as_written(x) for x in held}

    def latents(
        self, given: Conditioned, drawn: Drawn, each: int, rng: np.random.Generator | None
    ) -> list[np.ndarray]:
        """Return draws of the problem's latents, on one axis.

        With ``rng``, each process's rows end with the model's own, and give the latent that holds
        it. Otherwise that latent is left at zero, as no new row depends on it.
        """
        prior, thetas = self._prior, given.thetas
        shape = thetas.draws, each
        found = dict(zip(prior.weights, drawn.weights))
        found |= {x: y[:, None] for x, y in zip(prior.thetas, thetas.values)}
        for process, values in zip(prior.processes, drawn.processes) if rng else ():
            if (name := process.written.variable) in self._writers:
                own = values[..., values.shape[2] - process.written.rows :]
                inner = *drawn.weights, own, rng.standard_normal(own.shape)  # type: ignore[union-attr]
                [found[self._problem.source.symbols[name]]] = self._writers[name](
                    *thetas.values, *inner
                )
        return [
            np.broadcast_to(found.get(x.symbol, 0.0), shape + x.shape).reshape(
                np.prod(shape), *x.shape
            )
            for x in self._problem.latents
        ]


def _given_weights(
    given: Conditioned, rows: Projected, joint: np.ndarray, each: int, rng: np.random.Generator
) -> np.ndarray:
    """Return draws of what is uncertain in the processes once the weights are known."""
    covariances = given.process_covariance(rows, rows.take(joint))
    variances = given.variance(rows) - np.vecdot(rows.loadings, rows.loadings)
    found = rng.standard_normal((len(variances), each, variances.shape[1]))
    for values, covariance, variance in zip(found, covariances, variances):
        root = covariance @ whitening(covariance[joint])
        values *= np.sqrt(np.maximum(variance - np.vecdot(root, root), 0.0))
        values += rng.standard_normal((each, root.shape[1])) @ root.T
    return found


class Paths:
    """One draw of each process as a function, which the kernel interpolates between some rows."""

    def __init__(self, given: Conditioned, wanted: Sequence[Wanted], drawn: Drawn) -> None:
        self._prior, self._thetas = given.prior, given.thetas
        self._anchors: list[tuple[Predictors, np.ndarray]] = []
        for k, (own, values) in enumerate(zip(wanted, drawn.processes)):
            anchors = self._prior.process_at(k, 1, own.places)
            whiten = whitening(self._prior.covariance(self._thetas, anchors, anchors)[0])
            self._anchors.append((anchors, whiten @ (whiten.T @ values[0, 0])))

    def __call__(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each process at the rows of the layout's values, as one draw."""
        prior, each = self._prior, enumerate(zip(self._prior.places(values), self._anchors))
        return [
            prior.covariance(self._thetas, prior.process_at(k, 1, places), anchors) @ coefficients
            for k, (places, (anchors, coefficients)) in each
        ]
