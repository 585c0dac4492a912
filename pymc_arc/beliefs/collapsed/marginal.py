"""The posterior of θ, with the Gaussian unknowns integrated out."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.collapsed import seen
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites
from pymc_arc.beliefs.collapsed.likelihoods import Likelihood, Observed
from pymc_arc.beliefs.collapsed.predictors import Prior, Thetas, joined
from pymc_arc.beliefs.collapsed.propagation import propagated
from pymc_arc.beliefs.collapsed.structure import Structure, Term
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import stabilise
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Side, distinct

_GUESSES = 256
_AT_ONCE = 400_000  # The numbers in one array, for as many draws as are taken together.


class Fitted(NamedTuple):
    conditioned: Conditioned
    log_density: np.ndarray  # That of θ.
    gap: np.ndarray  # How far expectation propagation is from settled.


class Hierarchy:
    """All that does not depend on the history. A *point* is θ, flat and unconstrained."""

    def __init__(self, density: Density, structure: Structure) -> None:
        self.problem, self.density, self.structure = density.problem, density, structure
        self.prior = Prior(self.problem, structure)
        self.outcomes = [Likelihood(self.prior, x) for x in structure.outcomes]
        self.is_normal = np.array([x.is_normal for x in structure.outcomes])
        own = [k for k, x in enumerate(self.problem.latents) if x in structure.hyperparameters]
        self.columns = np.array([i for k in own for i in density.spans[k]], np.intp)
        apart = {x.name for x in self.problem.latents} | {x.name for x in structure.existing}
        apart -= {x.name for x in structure.hyperparameters}
        terms = [
            x for name, x in zip(density.start_names, density.start_terms) if name not in apart
        ]
        graphs = [
            *stabilise([pt.add(np.float64(0), *terms)]),
            *(density.constrained[k] for k in own),
        ]
        self._of_flat = Program.batched([density.flat], [], graphs)

    def thetas(self, points: np.ndarray) -> tuple[Thetas, np.ndarray]:
        """Return their values, and the part of their log-density that is not integrated."""
        flat = np.zeros((len(points), self.density.size))
        flat[:, self.columns] = points
        log_density, *values = self._of_flat(flat)
        return Thetas(len(points), values), np.broadcast_to(log_density, len(points))

    @cached_property
    def guesses(self) -> np.ndarray:
        """Draws of θ's prior; or where that cannot be drawn, points round its initial value."""
        density, columns, rng = self.density, self.columns, np.random.default_rng(0)
        if not len(columns):
            return np.zeros((1, 0))
        found = density.partial_prior_draws(_GUESSES, rng)[:, columns]
        if np.isfinite(found).all():
            return found
        near = rng.standard_normal(found.shape) * density.initial_widths[columns]
        return np.where(np.isfinite(found), found, density.initial_point[columns] + near)

    @cached_property
    def examples(self) -> Thetas:
        """Two arbitrary draws."""
        return self.thetas(np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(self.columns))))[0]

    @cached_property
    def existing(self) -> list[Observed]:
        """The model's own data. Rows are one site if their predictors are equal at two draws."""
        return [self._own_rows(x, x.observed) for x in self.structure.existing if x.observed.size]

    def _own_rows(self, term: Term, y: np.ndarray) -> Observed:
        likelihood, count = Likelihood(self.prior, term), len(y)
        sites = np.arange(count), np.arange(count)
        if term.predictor is not None:
            rows = likelihood.read(self.examples, [], count)
            marks = [x.swapaxes(0, 1) for x in rows[:3] if x.size]
            sites = distinct(*marks, *(x for each in rows.places for x in each))
        sides = np.full(count, Side.NONE)
        return Observed(likelihood, [], np.nan_to_num(y), np.ones(count), sides, *sites)

    def observed(self, table: np.ndarray) -> list[Observed]:
        found = []
        for k, likelihood in enumerate(self.outcomes):
            if len(own := table[table[:, seen.OUTCOME] == k]):
                values = self.problem.values_at(seen.as_rows(self.problem, own))
                y, weight, side = own[:, [seen.VALUE, seen.WEIGHT, seen.SIDE]].T
                sites = distinct(own[:, seen.ACTION :])
                found.append(Observed(likelihood, values, y, weight, side.astype(int), *sites))
        return [*self.existing, *found]


class Marginal:
    """The same given a table of what was seen."""

    def __init__(self, hierarchy: Hierarchy, table: np.ndarray) -> None:
        self.hierarchy, self._prior, every = hierarchy, hierarchy.prior, hierarchy.observed(table)
        self._apart = [x for x in every if x.likelihood.term.predictor is None]
        self._observed = [x for x in every if x.likelihood.term.predictor is not None]
        self.sites = sum(len(x.first) for x in self._observed)
        # How many numbers it takes to say how one row depends on the Gaussian unknowns.
        self.width = 1 + self._prior.size + (self.sites if self._prior.processes else 0)
        self._rows = sum(len(x.y) * (1 if x.is_exact else 25) for x in every)
        if self._prior.processes and self.sites > limits.PROCESS_ROWS:
            raise ValueError(
                f"A Gaussian process can learn from {limits.PROCESS_ROWS:,} distinct rows, and "
                f"these make {self.sites:,}. Use pm.gp.HSGP, which has no such limit, or give each "
                "Range a step so that rows recur."
            )

    def chunks(self, count: int, rows: int = 0) -> Iterator[slice]:
        """Yield as many of some draws at a time as keep arrays small, with so many more rows."""
        step = max(1, _AT_ONCE // (1 + (self.sites + rows) * self.width + self._rows))
        return (slice(start, start + step) for start in range(0, count, step))

    def fitted(self, points: np.ndarray, guess: Sites | None = None) -> Fitted:
        """Expectation propagation begins at a ``guess`` of its sites, or else at none."""
        thetas, log_density = self.hierarchy.thetas(points)
        with np.errstate(all="ignore"):
            found = self._fitted(thetas, guess)
            total = log_density + found.log_density
            for x in self._apart:
                nowhere = np.zeros((thetas.draws, 1, len(x.first)))
                total = total + x.log_likelihood(thetas, nowhere).sum(axis=(1, 2))
        return found._replace(log_density=np.where(np.isfinite(total), total, -np.inf))

    def _fitted(self, thetas: Thetas, guess: Sites | None) -> Fitted:
        prior, shape = self._prior, (thetas.draws, self.sites)
        rows = joined(
            [x.predictors(thetas) for x in self._observed] or [prior.known(np.zeros(shape))]
        )
        kernel = prior.covariance(thetas, rows, rows) if prior.processes else None
        condition = partial(Conditioned, prior, thetas, rows, kernel)
        sites = Sites(*(np.array(np.broadcast_to(x, shape)) for x in guess or (0.0, 0.0)))
        rest, gap = np.zeros(thetas.draws), np.zeros(thetas.draws)
        for x, span in self._spans:
            if x.is_exact:
                (sites.value[:, span], sites.precision[:, span]), own = x.exact_sites(thetas)
                rest += own
        if not len(self._inexact):
            found = condition(sites)
            return Fitted(found, found.evidence + rest, gap)
        true = partial(self._log_likelihood, thetas)
        found, correction, gap = propagated(condition, sites, self._inexact, true)
        return Fitted(found, found.evidence + rest + correction, gap)

    @cached_property
    def _spans(self) -> list[tuple[Observed, np.ndarray]]:
        ends = np.cumsum([len(x.first) for x in self._observed], dtype=int)
        return list(zip(self._observed, np.split(np.arange(self.sites), ends[:-1])))

    @cached_property
    def _inexact(self) -> np.ndarray:
        return np.array([i for x, span in self._spans if not x.is_exact for i in span], np.intp)

    def _log_likelihood(self, thetas: Thetas, eta: np.ndarray) -> np.ndarray:
        own = [x for x in self._observed if not x.is_exact]
        parts = np.split(eta, np.cumsum([len(x.first) for x in own[:-1]], dtype=int), axis=2)
        return np.concatenate([x.log_likelihood(thetas, y) for x, y in zip(own, parts)], axis=2)

    def guess_at(self, point: np.ndarray) -> Sites | None:
        """Return the sites under one draw, from which those under others are soon found."""
        if not len(self._inexact):
            return None
        found = self.fitted(point[None])
        return found.conditioned.sites if np.isfinite(found.log_density[0]) else None

    def log_density(self, points: np.ndarray, guess: Sites | None = None) -> np.ndarray:
        each = (self.fitted(points[x], guess).log_density for x in self.chunks(len(points)))
        return np.concatenate([*each])
