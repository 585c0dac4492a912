"""The posterior of θ, with the Gaussian unknowns integrated out.

    log p(θ | rows) = log p(θ) + log ∫ p(rows | θ, u) p(u | θ) du + constant,

where u is the Gaussian unknowns. A *point* is θ, flat and unconstrained.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs.collapsed import seen
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites
from pymc_arc.beliefs.collapsed.likelihoods import Likelihood, TermRows
from pymc_arc.beliefs.collapsed.predictors import ConditionalPrior, Thetas, joined
from pymc_arc.beliefs.collapsed.propagation import NODE_COUNT, propagated
from pymc_arc.beliefs.collapsed.structure import LikelihoodTerm, Structure
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import stabilise
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Side, distinct

# These are round numbers that were not tuned.
_GUESSES = 256  # The draws of θ's prior to which a search fits its first proposal.
_AT_ONCE = 400_000  # Draws are taken together until one array would hold so many numbers.


class Fitted(NamedTuple):
    """What the rows give under each of some draws of θ."""

    conditioned: Conditioned  # The posterior of the Gaussian unknowns.
    log_density: np.ndarray  # (draws,) The log-posterior of θ, up to a constant.
    gap: np.ndarray  # (draws,) How far expectation propagation is from settled, in sds.


class Hierarchy:
    """The graphs of a collapsed model: all that does not depend on the history.

    ``columns`` are the positions of θ among all the flat unknowns. ``is_normal`` flags each outcome
    that sees its predictor with Gaussian noise.
    """

    def __init__(self, density: Density, structure: Structure) -> None:
        self.problem, self.density, self.structure = density.problem, density, structure
        self.prior = ConditionalPrior(self.problem, structure)
        self.outcomes = [Likelihood(self.prior, x) for x in structure.outcomes]
        self.is_normal = np.array([x.is_normal for x in structure.outcomes])
        drawn = [k for k, x in enumerate(self.problem.latents) if x in structure.hyperparameters]
        self.columns = np.array([i for k in drawn for i in density.spans[k]], np.intp)
        # The integral covers the Gaussian unknowns' priors, and the data that depend on them.
        integrated = {x.name for x in self.problem.latents} | {x.name for x in structure.existing}
        integrated -= {x.name for x in structure.hyperparameters}
        terms = [
            x for name, x in zip(density.start_names, density.start_terms) if name not in integrated
        ]
        graphs = [
            *stabilise([pt.add(np.float64(0), *terms)]),
            *(density.constrained[k] for k in drawn),
        ]
        self._of_flat = Program.batched([density.flat], [], graphs)

    def thetas(self, points: np.ndarray) -> tuple[Thetas, np.ndarray]:
        """Return θ at some points, and the part of its log-density that is outside the integral."""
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
        points = density.partial_prior_draws(_GUESSES, rng)[:, columns]
        if np.isfinite(points).all():
            return points
        near = rng.standard_normal(points.shape) * density.initial_widths[columns]
        return np.where(np.isfinite(points), points, density.initial_point[columns] + near)

    @cached_property
    def examples(self) -> Thetas:
        """Two arbitrary draws of θ, which show what depends on it."""
        return self.thetas(np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(self.columns))))[0]

    @cached_property
    def existing(self) -> list[TermRows]:
        """The model's own data. Rows are one site if their predictors are equal at two draws."""
        return [self._own_rows(x, x.observed) for x in self.structure.existing if x.observed.size]

    def _own_rows(self, term: LikelihoodTerm, y: np.ndarray) -> TermRows:
        """Return the rows of a variable that the model observes, grouped into sites."""
        likelihood, count = Likelihood(self.prior, term), len(y)
        sites = np.arange(count), np.arange(count)
        if term.predictor is not None:
            rows = likelihood.read(self.examples, [], count)
            marks = [x.swapaxes(0, 1) for x in (rows.offset, rows.design, rows.scales) if x.size]
            sites = distinct(*marks, *(x for each in rows.places for x in each))
        sides = np.full(count, Side.NONE)
        return TermRows(likelihood, [], np.nan_to_num(y), np.ones(count), sides, *sites)

    def observed(self, table: np.ndarray) -> list[TermRows]:
        """Return the rows of each term: the model's rows data, and then those in a table."""
        by_outcome = []
        for k, likelihood in enumerate(self.outcomes):
            if len(rows := table[table[:, seen.OUTCOME] == k]):
                values = self.problem.values_at(seen.as_rows(self.problem, rows))
                y, weight, side = rows[:, [seen.VALUE, seen.WEIGHT, seen.SIDE]].T
                sites = distinct(rows[:, seen.ACTION :])
                by_outcome.append(TermRows(likelihood, values, y, weight, side.astype(int), *sites))
        return [*self.existing, *by_outcome]


class Marginal:
    """The posterior density of θ, given a table of what was seen."""

    def __init__(self, hierarchy: Hierarchy, table: np.ndarray) -> None:
        self.hierarchy, self._prior = hierarchy, hierarchy.prior
        every = hierarchy.observed(table)
        self._of_theta_alone = [x for x in every if x.likelihood.term.predictor is None]
        self._observed = [x for x in every if x.likelihood.term.predictor is not None]
        self.sites = sum(len(x.first) for x in self._observed)
        # How many numbers it takes to say how one row depends on the Gaussian unknowns.
        self.width = 1 + self._prior.size + (self.sites if self._prior.processes else 0)
        self._evaluations = sum(len(x.y) * (1 if x.is_exact else NODE_COUNT) for x in every)
        if self._prior.processes and self.sites > limits.PROCESS_ROWS:
            raise ValueError(
                f"A Gaussian process can learn from {limits.PROCESS_ROWS:,} distinct rows, and "
                f"these make {self.sites:,}. Use pm.gp.HSGP, which has no such limit, or give each "
                "Range a step so that rows recur."
            )

    def chunks(self, count: int, rows: int = 0) -> Iterator[slice]:
        """Cut ``count`` draws into slices whose arrays stay small, with so many more ``rows``."""
        step = max(1, _AT_ONCE // (1 + (self.sites + rows) * self.width + self._evaluations))
        return (slice(start, start + step) for start in range(0, count, step))

    def fitted(self, points: np.ndarray, guess: Sites | None = None) -> Fitted:
        """Condition the Gaussian unknowns under each point, and give the point's log-density.

        Expectation propagation begins at a ``guess`` of its sites, or else at sites that say
        nothing.
        """
        thetas, log_density = self.hierarchy.thetas(points)
        with np.errstate(all="ignore"):
            fitted = self._fitted(thetas, guess)
            total = log_density + fitted.log_density
            for x in self._of_theta_alone:
                unused_eta = np.zeros((thetas.draws, 1, len(x.first)))
                total = total + x.log_likelihood(thetas, unused_eta).sum(axis=(1, 2))
        return fitted._replace(log_density=np.where(np.isfinite(total), total, -np.inf))

    def _fitted(self, thetas: Thetas, guess: Sites | None) -> Fitted:
        """Make the sites and condition on them. The result's log-density is just the integral's."""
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
                exact, remainder = x.exact_sites(thetas)
                sites.value[:, span], sites.precision[:, span] = exact
                rest += remainder
        if not len(self._inexact):
            conditioned = condition(sites)
            return Fitted(conditioned, conditioned.evidence + rest, gap)
        true = partial(self._log_likelihood, thetas)
        conditioned, correction, gap = propagated(condition, sites, self._inexact, true)
        return Fitted(conditioned, conditioned.evidence + rest + correction, gap)

    @cached_property
    def _spans(self) -> list[tuple[TermRows, np.ndarray]]:
        """Each term's rows, with the positions of its sites among them all."""
        ends = np.cumsum([len(x.first) for x in self._observed], dtype=int)
        return list(zip(self._observed, np.split(np.arange(self.sites), ends[:-1])))

    @cached_property
    def _inexact(self) -> np.ndarray:
        """The positions of the sites that need expectation propagation."""
        return np.array([i for x, span in self._spans if not x.is_exact for i in span], np.intp)

    def _log_likelihood(self, thetas: Thetas, eta: np.ndarray) -> np.ndarray:
        """Return the true log-likelihood of each site that is not exact, at predictors ``eta``."""
        terms = [x for x in self._observed if not x.is_exact]
        parts = np.split(eta, np.cumsum([len(x.first) for x in terms[:-1]], dtype=int), axis=2)
        return np.concatenate([x.log_likelihood(thetas, y) for x, y in zip(terms, parts)], axis=2)

    def guess_at(self, point: np.ndarray) -> Sites | None:
        """Return the sites under one draw, from which those under others are soon fitted."""
        if not len(self._inexact):
            return None
        fitted = self.fitted(point[None])
        return fitted.conditioned.sites if np.isfinite(fitted.log_density[0]) else None

    def log_density(self, points: np.ndarray, guess: Sites | None = None) -> np.ndarray:
        each = (self.fitted(points[x], guess).log_density for x in self.chunks(len(points)))
        return np.concatenate([*each])
