"""Beta priors with Bernoulli or Binomial outcomes: m is the mean, and d = 1 / (alpha + beta)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betaincinv

from pymc_arc.beliefs.conjugate.block import (
    Design,
    Term,
    all_are,
    fixed_parameters,
    require_positive,
)
from pymc_arc.beliefs.conjugate.grouped import Known, Scalar, Selector, column
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.expectation import Atom, Component
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.graphs.structure import only_moves
from pymc_arc.model.source import Latent


def _beta_binomial(n: Tensor, m: Tensor, d: Tensor) -> Law:
    def log_density(y: Tensor) -> Tensor:
        ways = -pt.special.betaln(y + 1, n - y + 1) - pt.log1p(n)
        alpha, beta = m / d, (1 - m) / d
        return ways + pt.special.betaln(y + alpha, n - y + beta) - pt.special.betaln(alpha, beta)

    return Law(log_density, "count", n * m, 0.0, n)


def _bernoulli(m: Tensor) -> Law:
    return Law(lambda y: pt.log(pt.switch(y, m, 1 - m)), "count", m, categories=2)


class Beta(Scalar):
    description = "Beta"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Beta | pm.Uniform)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        alpha, beta = map(column, zip(*map(self._shapes, latents)))
        self.prior = alpha / (alpha + beta), 1 / (alpha + beta)
        self._readers = {term: self._read(term) for term in terms}

    def _shapes(self, latent: Latent) -> list[np.ndarray]:
        first, second = fixed_parameters(latent, self.latents)
        if isinstance(latent.prior.owner.op, pm.Beta):
            require_positive(latent, first, second)
            return [first, second]
        if (first != 0).any() or (second != 1).any():
            raise Declined(f"{latent.name!r} is Uniform on another interval than (0, 1)")
        return [second, second]

    def _read(self, term: Term) -> tuple[Selector, Known]:
        if not isinstance(term.op, pm.Bernoulli | pm.Binomial):
            raise Declined(f"{term.name!r} is {term.distribution.name}, not Bernoulli or Binomial")
        *trials, p = term.parts
        if used([p], term.context) and not only_moves(p, self.symbols):
            raise Declined(f"the context changes the probability of {term.name!r}")
        known = Known(term, {"number of trials": trials[0] if trials else 1.0}, self)
        return Selector(term, p, self.symbols, 1.0, "probability"), known

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        select, known = self._readers[term]
        found, [trials] = select(values, (rows, *term.shape)), known(values, (rows, *term.shape))
        if (np.abs(found.scale - 1) > 1e-14).any():
            raise Declined(
                f"the probability of {term.name!r} is a Beta variable scaled by a number"
            )
        return found.place, trials[..., None], trials

    def statistic(self, term: Term, y: Any, *known: Any) -> Any:
        return y / known[0]

    def variance(self, m: Any, d: Any) -> Any:
        return m * (1 - m) * d / (1 + d)

    def predict(self, term: Term, m: Tensor, d: Tensor, *known: Tensor) -> Atom:
        m, d, [n] = m[..., 0], d[..., 0], known
        if isinstance(term.op, pm.Bernoulli):
            return Atom(m, [Component(1.0, _bernoulli, [m])])
        return Atom(n * m, [Component(1.0, _beta_binomial, [n, m, d])])

    def quantile(self, m: np.ndarray, d: np.ndarray, level: Any) -> np.ndarray:
        return betaincinv(m / d, (1 - m) / d, level)

    def sample(
        self, m: np.ndarray, d: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.beta(m / d, (1 - m) / d, (count, *m.shape))
