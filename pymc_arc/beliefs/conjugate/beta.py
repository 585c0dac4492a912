"""Beta priors on a probability, whose mean is m, and their Bernoulli or Binomial outcomes."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betainc, betaincinv, betaln, logit

from pymc_arc.beliefs.conjugate.block import Term, all_are, fixed_parameters, require_positive
from pymc_arc.beliefs.conjugate.grouped import Estimate, Membership, Scalar, column, tempered
from pymc_arc.beliefs.conjugate.readers import TrialsReader
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.expectation import Component, OutcomeMarginal
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.source import Latent

_LOG_ODDS_RANGE = -700.0, 36.0  # Within this, a probability is neither 0 nor 1 as a float.
# With a smaller alpha + beta, the quantiles leap from about 0 to about 1. Interpolating across that
# leap can move a probability by over 0.05.
_LEAST_SMOOTH_TOTAL = 0.05


def _beta_binomial(n: Tensor, m: Tensor, d: Tensor) -> Law:
    """Return the predictive law of the successes in n trials."""

    def log_density(y: Tensor) -> Tensor:
        ways = -pt.special.betaln(y + 1, n - y + 1) - pt.log1p(n)
        alpha, beta = m / d, (1 - m) / d
        return ways + pt.special.betaln(y + alpha, n - y + beta) - pt.special.betaln(alpha, beta)

    return Law(log_density, "count", n * m, 0.0, n)


def _bernoulli(m: Tensor) -> Law:
    return Law(lambda y: pt.log(pt.switch(y, m, 1 - m)), "count", m, categories=2)


class Probabilities(Scalar):
    """Independent probabilities, each with a Beta posterior. The subclasses differ in what d is.

    Uniform(0, 1) is Beta(1, 1).
    """

    description = "Beta"
    _trials: dict[Term, TrialsReader]  # A subclass sets these. Their number is a pull's weight.

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Beta | pm.Uniform)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self.prior = self.estimate(*map(column, zip(*map(self._prior_shapes, latents))))

    def _prior_shapes(self, latent: Latent) -> list[np.ndarray]:
        """Return the alpha and the beta of a latent's prior."""
        first, second = fixed_parameters(latent, self.latents)
        if isinstance(latent.prior.owner.op, pm.Beta):
            require_positive(latent, first, second)
            return [first, second]
        if (first != 0).any() or (second != 1).any():
            raise Declined(f"{latent.name!r} is Uniform on another interval than (0, 1)")
        return [np.ones(latent.shape), np.ones(latent.shape)]

    @abstractmethod
    def estimate(self, alpha: np.ndarray, beta: np.ndarray) -> Estimate:
        """Return the m and d of a Beta with this alpha and beta."""

    @abstractmethod
    def shapes(self, m: ArrayOrTensor, d: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return the alpha and the beta of a Beta with this m and d."""

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        trials = self._trials[term]
        shape = (rows, *term.shape)
        return Membership(trials.places(values, shape), trials.number(values, shape)[..., None])

    def wider_prior(self, power: np.ndarray) -> Estimate:
        alpha, beta = self.shapes(*self.prior)
        return self.estimate(tempered(alpha, power), tempered(beta, power))

    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        alpha, beta = self.shapes(*state)
        return (alpha * np.log(at) + beta * np.log1p(-at) - betaln(alpha, beta))[..., 0]

    def quantile(self, m: np.ndarray, d: np.ndarray, level: np.ndarray) -> np.ndarray:
        return betaincinv(*self.shapes(m, d), level)

    def has_smooth_quantiles(self, m: float, d: float) -> bool:
        alpha, beta = self.shapes(m, d)
        return bool(alpha + beta >= _LEAST_SMOOTH_TOTAL)

    def to_line(self, value: np.ndarray) -> np.ndarray:
        low, high = _LOG_ODDS_RANGE
        return np.minimum(np.maximum(logit(value), low), high)

    def from_line(self, point: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-point))

    def cdf(self, m: np.ndarray, d: np.ndarray, value: np.ndarray) -> np.ndarray:
        return betainc(*self.shapes(m, d), np.clip(value, 0, 1))

    def random(
        self, m: np.ndarray, d: np.ndarray, size: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        return rng.beta(*self.shapes(m, d), size)

    def is_valid(self, state: Estimate) -> bool:
        return bool(((state.m >= 0) & (state.m <= 1) & (state.d > 0)).all())


class Beta(Probabilities):
    """Probabilities of success in a known number of trials. d is 1 / (alpha + beta)."""

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        for term in terms:
            term.require(pm.Bernoulli | pm.Binomial, "Bernoulli or Binomial")
        self._trials = {term: TrialsReader(term, latents) for term in terms}

    def estimate(self, alpha: np.ndarray, beta: np.ndarray) -> Estimate:
        return Estimate(alpha / (alpha + beta), 1 / (alpha + beta))

    def shapes(self, m: ArrayOrTensor, d: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        return m / d, (1 - m) / d

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        return y[..., None] / design.weight

    def variance(self, state: Estimate) -> Tensor:
        m, d = state
        return m * (1 - m) * d / (1 + d)

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        m, d, n = state.m[..., 0], state.d[..., 0], design.weight[..., 0]
        if isinstance(term.op, pm.Bernoulli):
            return OutcomeMarginal(m, [Component(1.0, _bernoulli, [m])])
        return OutcomeMarginal(n * m, [Component(1.0, _beta_binomial, [n, m, d])])
