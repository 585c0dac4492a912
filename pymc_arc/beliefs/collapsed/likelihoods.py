"""The likelihood of one variable's rows as a function of their predictors, by the model's logp."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_arc.beliefs.collapsed.gaussian import Sites
from pymc_arc.beliefs.collapsed.predictors import (
    ConditionalPrior,
    PredictorReader,
    Predictors,
    Thetas,
    nested_program,
)
from pymc_arc.beliefs.collapsed.structure import LikelihoodTerm
from pymc_arc.floats import TINY
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.stability import stabilise
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Side


class Likelihood:
    """The graphs of one likelihood term, as functions of θ and of each row's predictor η."""

    def __init__(self, prior: ConditionalPrior, term: LikelihoodTerm) -> None:
        self.term, self._prior = term, prior
        self._eta = pt.dvector("predictor")
        replacements = {} if term.predictor is None else {term.predictor: self._eta}
        # What is left of the Gaussian unknowns in these graphs only tells their shapes.
        replacements |= {x: pt.zeros(x.type.shape) for x in prior.weights if x not in replacements}
        replacements |= {x: self._eta for x in term.processes if x not in replacements}
        leaves = substitute(term.distribution.leaves, replacements)
        self._distribution = term.distribution.with_leaves(leaves)
        self._log_densities: dict[Side, Program] = {}

    @cached_property
    def read(self) -> PredictorReader:
        """The reader of this term's predictor."""
        term = self.term
        return PredictorReader(self._prior, term.predictor, term.inputs, term.processes)

    def _nested(self, graphs: Sequence[Tensor], *inner: Tensor) -> Program:
        return nested_program(graphs, self._prior.thetas, [self._eta, *inner], self.term.inputs)

    @cached_property
    def _sigma(self) -> Program:
        given = [self._eta, *self.term.inputs]
        return Program.batched(self._prior.thetas, given, self._distribution.parts[1:])

    def sigma(self, thetas: Thetas, values: Sequence[np.ndarray], rows: int) -> np.ndarray:
        """Return the noise of a Normal term, as (draws, rows)."""
        [sigma] = self._sigma(*thetas.values, np.zeros(rows), *values)
        return np.broadcast_to(sigma, (thetas.draws, rows))

    def log_density(
        self,
        thetas: Thetas,
        eta: np.ndarray,
        y: np.ndarray,
        values: Sequence[np.ndarray],
        side: Side,
    ) -> np.ndarray:
        """Return log p(y | η, θ), or the log of its tail's probability on a censored ``side``.

        ``eta`` and the result are (draws, nodes, rows). So is ``y``, but its axes may be 1 long.
        """
        if side not in self._log_densities:
            symbol = pt.dvector("y")
            graphs = stabilise([self._distribution.log_density_by_row(symbol, side)])
            self._log_densities[side] = self._nested(graphs, symbol)
        [logs] = self._log_densities[side](*thetas.values, eta, y, *values)
        return np.broadcast_to(np.where(np.isnan(logs), -np.inf, logs), eta.shape)

    @cached_property
    def _parameters(self) -> Program:
        return self._nested(self._distribution.leaves)

    def simulate(
        self,
        thetas: Thetas,
        eta: np.ndarray,
        values: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw an outcome for each of the predictors (draws, rows)."""
        leaves = self._parameters(*thetas.values, eta[:, None], *values)
        leaves = [np.broadcast_to(x[:, 0], eta.shape + x.shape[3:]) for x in leaves]
        flat = [x.reshape(-1, *x.shape[2:]) for x in leaves]
        return self._distribution.sample(flat, eta.size, rng).reshape(eta.shape)


class TermRows(NamedTuple):
    """The rows that were seen of one likelihood term. Those that share a predictor make a site."""

    likelihood: Likelihood
    # (rows, ...) for each of the term's inputs. The model's data have none.
    values: list[np.ndarray]
    y: np.ndarray  # (rows,)
    weight: np.ndarray  # (rows,) The power of each row's likelihood.
    side: np.ndarray  # (rows,) Each value's censored Side.
    first: np.ndarray  # (sites,) One row of each site.
    site: np.ndarray  # (rows,) The site of each row.

    @property
    def is_exact(self) -> bool:
        """Whether the sites are Gaussian as they stand, with no expectation propagation."""
        return self.likelihood.term.is_normal and not self.side.any()

    def predictors(self, thetas: Thetas) -> Predictors:
        """Return the predictor of each site."""
        read = self.likelihood.read
        if self.values:
            return read(thetas, [x[self.first] for x in self.values], len(self.first))
        return read(thetas, [], len(self.y)).take(self.first)

    def _by_site(self, by_row: np.ndarray) -> np.ndarray:
        """Sum the last axis over the rows of each site."""
        if len(self.first) == len(self.y):
            return by_row[..., self.first]
        rows = np.arange(len(self.y))
        sums = csr_array((np.ones(len(rows)), (self.site, rows))) @ by_row.reshape(-1, len(rows)).T
        return sums.T.reshape(*by_row.shape[:-1], -1)

    def exact_sites(self, thetas: Thetas) -> tuple[Sites, np.ndarray]:
        """Return the sites of Normal rows, and the rest of their log-likelihood, by draw.

        A row of weight w has the precision τ = w / σ². A site has the precision Σ τ and the value ȳ
        = Σ τ y / Σ τ. The rest is -Σ (w log σ + τ (y - ȳ)² / 2), up to a constant.
        """
        sigma = self.likelihood.sigma(thetas, self.values, len(self.y))
        weight = self.weight * (sigma < np.inf)
        precisions = weight / sigma**2
        precision = self._by_site(precisions)
        value = self._by_site(precisions * self.y) / np.maximum(precision, TINY)
        rest = np.where(weight, weight * np.log(sigma), 0.0)
        rest += precisions * (self.y - value[:, self.site]) ** 2 / 2
        return Sites(value, precision), -rest.sum(axis=1)

    def log_likelihood(self, thetas: Thetas, eta: np.ndarray) -> np.ndarray:
        """Return each site's log-likelihood, at predictors of the shape (draws, nodes, sites)."""
        eta = eta[..., self.site]
        by_row = np.empty(eta.shape)
        for side in np.unique(self.side):
            rows = self.side == side
            given = eta[..., rows], self.y[None, None, rows], [x[rows] for x in self.values]
            by_row[..., rows] = self.likelihood.log_density(thetas, *given, Side(side))
        return self._by_site(by_row * self.weight)
