"""Gamma priors on a rate, with Poisson, Exponential or Gamma outcomes. m is the rate's mean."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammainc, gammaincinv, gammaln

from pymc_arc.beliefs.conjugate.block import Term, all_are, fixed_parameters, require_positive
from pymc_arc.beliefs.conjugate.grouped import Estimate, Membership, Scalar, column, tempered
from pymc_arc.beliefs.conjugate.readers import ElementReader, KnownReader
from pymc_arc.floats import TINY
from pymc_arc.graphs.expectation import Component, OutcomeMarginal
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.source import Latent


def shape_and_rate(latent: Latent, latents: Sequence[Latent]) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and the rate of a Gamma or Exponential latent, or of the reciprocal of an
    InverseGamma one.
    """
    *shape, last = fixed_parameters(latent, latents)
    require_positive(latent, *shape, last)
    # The last parameter of each op is a scale, and an InverseGamma's is its reciprocal's rate.
    rate = last if isinstance(latent.prior.owner.op, pm.InverseGamma) else 1 / last
    return shape[0] if shape else np.ones_like(last), rate


def gamma_log_density(shape: np.ndarray, mean: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return a Gamma's log-density, less the term that depends on ``at`` alone."""
    return shape * (np.log(shape * at / mean) - at / mean) - gammaln(shape)


def _negative_binomial(exposure: Tensor, m: Tensor, d: Tensor) -> Law:
    """Return the predictive law of a Poisson count."""

    def log_density(y: Tensor) -> Tensor:
        shape, odds = m / d, pt.maximum(exposure * d, TINY)
        ways = -pt.special.betaln(y + 1, shape) - pt.log(y + shape)
        return ways + y * pt.log(odds) - (y + shape) * pt.log1p(odds)

    return Law(log_density, "count", exposure * m, 0.0)


def beta_prime(k: Tensor, shape: Tensor, scale: Tensor) -> Law:
    """Return the predictive law of the wait for k events, whose rate's Gamma has this shape."""

    def log_density(y: Tensor) -> Tensor:
        ratio = y / scale
        logs = k * pt.log(ratio) - (k + shape) * pt.log1p(ratio) - pt.log(y)
        return logs - pt.special.betaln(k, shape)

    return Law(log_density, "log", scale * k / shape)


def _has_counts(terms: Sequence[Term]) -> bool:
    """Return whether any term is a Poisson. A rate that nothing informs is held as a count's."""
    return any(isinstance(term.op, pm.Poisson) for term in terms) or not terms


class Rates(Scalar):
    """Independent rates, each with a Gamma posterior. The subclasses differ in what d is."""

    description = "Gamma"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Gamma | pm.Exponential)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        shapes, rates = zip(*(shape_and_rate(x, latents) for x in latents))
        self._shape, self._rate = column(shapes), column(rates)
        self.prior = self.estimate(self._shape, self._rate)

    @abstractmethod
    def estimate(self, shape: np.ndarray, rate: np.ndarray) -> Estimate:
        """Return the m and d of a Gamma with this shape and rate."""

    @abstractmethod
    def shape(self, m: ArrayOrTensor, d: ArrayOrTensor) -> ArrayOrTensor:
        """Return the Gamma's shape parameter."""

    def variance(self, state: Estimate) -> Tensor:
        return state.m**2 / self.shape(state.m, state.d)

    def wider_prior(self, power: np.ndarray) -> Estimate:
        return self.estimate(tempered(self._shape, power), power * self._rate)

    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        return gamma_log_density(self.shape(*state), state.m, at)[..., 0]

    def is_valid(self, state: Estimate) -> bool:
        return bool(((state.m > 0) & (state.d > 0)).all())

    def quantile(self, m: np.ndarray, d: np.ndarray, level: np.ndarray) -> np.ndarray:
        shape = self.shape(m, d)
        return np.maximum(gammaincinv(shape, level) * m / shape, TINY)

    def to_line(self, value: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(value, TINY))

    def from_line(self, point: np.ndarray) -> np.ndarray:
        return np.exp(point)

    def cdf(self, m: np.ndarray, d: np.ndarray, value: np.ndarray) -> np.ndarray:
        shape = self.shape(m, d)
        return gammainc(shape, np.maximum(value, 0) * shape / m)

    def random(
        self, m: np.ndarray, d: np.ndarray, size: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        shape = self.shape(m, d)
        return rng.gamma(shape, m / shape, size)


class GammaPoisson(Rates):
    """Rates of Poisson counts. d is one over the Gamma's rate parameter, which sums exposure."""

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return super().claims(latents, terms) and _has_counts(terms)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        for term in terms:
            term.require(pm.Poisson, "Poisson")
        self._rates = {t: ElementReader(t, t.parts[0], self.symbols, 1.0, "rate") for t in terms}

    def estimate(self, shape: np.ndarray, rate: np.ndarray) -> Estimate:
        return Estimate(shape / rate, 1 / rate)

    def shape(self, m: ArrayOrTensor, d: ArrayOrTensor) -> ArrayOrTensor:
        return m / d

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        rate = self._rates[term](values, (rows, *term.shape))
        return Membership(rate.place, rate.scale[..., None])

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        return y[..., None] / design.weight

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        m, d, exposure = state.m[..., 0], state.d[..., 0], design.weight[..., 0]
        return OutcomeMarginal(exposure * m, [Component(1.0, _negative_binomial, [exposure, m, d])])


class GammaWaiting(Rates):
    """Rates of waiting times. d is one over the Gamma's shape parameter, which counts events."""

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return super().claims(latents, terms) and not _has_counts(terms)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[ElementReader, KnownReader]:
        term.require(pm.Exponential | pm.Gamma, "Exponential or Gamma")
        *shape, scale = term.parts
        known = KnownReader(term, shape[0] if shape else 1.0, self.latents, "shape")
        return ElementReader(term, scale, self.symbols, -1.0, "rate"), known

    def estimate(self, shape: np.ndarray, rate: np.ndarray) -> Estimate:
        return Estimate(shape / rate, 1 / shape)

    def shape(self, m: ArrayOrTensor, d: ArrayOrTensor) -> ArrayOrTensor:
        return 1 / d

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        select, known = self._readers[term]
        scale = select(values, (rows, *term.shape))
        term.require_valid(not (scale.scale < 0).any())
        events = known(values, (rows, *term.shape))
        return Membership(scale.place, events[..., None], scale.scale)

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        return (y / design.scale)[..., None] / design.weight

    def averaged(self, m: Tensor) -> Tensor:
        return 1 / m

    def odds(self, state: Estimate, weight: Tensor) -> Tensor:
        return weight * state.d / (1 + state.d)

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        m, d = state.m[..., 0], state.d[..., 0]
        events: Tensor = design.weight[..., 0]
        scale: Tensor = design.scale
        mean = events * scale / (m * pt.maximum(1 - d, 0))  # Infinite for a shape of 1 or less.
        return OutcomeMarginal(mean, [Component(1.0, beta_prime, [events, 1 / d, scale / (m * d)])])
