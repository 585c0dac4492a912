"""Independent Normal priors where each observation shows one of them: d is their variances."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_arc.beliefs.conjugate.block import Term, all_are, fixed_parameters, require_positive
from pymc_arc.beliefs.conjugate.grouped import Estimate, Membership, Scalar, column
from pymc_arc.beliefs.conjugate.readers import ElementReader, KnownReader
from pymc_arc.beliefs.diffusion import covariance_after
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.floats import TINY
from pymc_arc.graphs.expectation import OutcomeMarginal, normal_component, row_noise, row_quadratic
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.source import Latent


def residual(term: Term, y: Tensor, offset: Tensor) -> Tensor:
    """Return the part of a Normal or LogNormal outcome that is due to the latents and the noise."""
    return (pt.log(y) if isinstance(term.op, pm.LogNormal) else y) - offset


def gaussian_marginal(term: Term, mean: Tensor, latent: Tensor, noise: Tensor) -> OutcomeMarginal:
    """Return the predictive distribution of a Normal or LogNormal outcome.

    ``latent`` is the variance that is due to the latents. ``noise`` is an sd, which is infinite
    for an element that is not shown.
    """
    log = isinstance(term.op, pm.LogNormal)
    variance = latent + pt.switch(pt.isinf(noise), 1.0, noise**2)
    component = normal_component(mean, pt.sqrt(variance + 1e-200), log)
    return OutcomeMarginal(pt.exp(mean + variance / 2) if log else mean, [component])


def precision(scale: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the precision that seeing ``scale * latent`` with noise of sd ``sigma`` adds.

    It is 0 where the scale is, even with no noise, and otherwise NaN unless sigma is positive.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(scale == 0, 0.0, np.where(sigma > 0, (scale / sigma) ** 2, np.nan))


def normal_log_density(mean: np.ndarray, variance: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return a Normal's log-density, less its constant."""
    return -(np.log(variance) + (at - mean) ** 2 / variance) / 2


class Normal(Scalar):
    """Independent means, each with a Normal posterior, seen through noise that is known."""

    description = "independent Gaussian"
    gaussian = True

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Normal)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        means, sds = zip(*(fixed_parameters(x, latents) for x in latents))
        for latent, sd in zip(latents, sds):
            require_positive(latent, sd)
        self.prior = Estimate(column(means), column(sds) ** 2)
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[ElementReader, KnownReader]:
        if not isinstance(term.op, pm.Normal | pm.LogNormal) or term.shared_noise is not None:
            raise Declined(f"{term.name!r} is not Normal or LogNormal")
        known = KnownReader(term, term.parts[1], self.latents, "noise")
        return ElementReader(term, term.parts[0], self.symbols, None, "mean"), known

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        select, known = self._readers[term]
        mean = select(values, (rows, *term.shape))
        noise = known(values, (rows, *term.shape))
        weight = precision(mean.scale, noise)[..., None]
        return Membership(mean.place, weight, mean.scale, mean.offset, noise)

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        return (residual(term, y, design.offset) / design.scale)[..., None]

    def variance(self, state: Estimate) -> Tensor:
        return state.d

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        scale, offset, noise = design.of_normal()
        mean = offset + scale * state.m[..., 0]
        return gaussian_marginal(term, mean, scale**2 * state.d[..., 0], noise)

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Membership) -> OutcomeMarginal:
        """Add the variance of sums over a vector outcome, whose elements may share a group."""
        marginal = super().predictive(term, m, d, design)
        if len(term.shape) != 1 or not isinstance(term.op, pm.Normal):
            return marginal

        def row_variance(a: Tensor) -> Tensor:
            group = design.group
            shared = pt.eq(group[:, :, None], group[:, None, :]) * d[group][:, :, None]
            return row_quadratic(a * design.scale, shared) + row_noise(a, design.noise)

        return marginal._replace(row_variance=row_variance)

    def diffuse(self, state: Estimate, transition: np.ndarray, noise: np.ndarray) -> Estimate:
        """Take a step of linear drift, whose transition and noise are diagonals."""
        d = np.maximum(covariance_after(state.d[..., 0], transition, noise), TINY)
        return Estimate(transition[..., None] * state.m, d[..., None])

    def wider_prior(self, power: np.ndarray) -> Estimate:
        return Estimate(self.prior.m, self.prior.d / power)

    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        return normal_log_density(state.m, state.d, at)[..., 0]

    def is_valid(self, state: Estimate) -> bool:
        return bool((state.d > 0).all())

    def quantile(self, m: np.ndarray, d: np.ndarray, level: np.ndarray) -> np.ndarray:
        return m + np.sqrt(d) * ndtri(level)

    def cdf(self, m: np.ndarray, d: np.ndarray, value: np.ndarray) -> np.ndarray:
        return ndtr((value - m) / np.sqrt(d))

    def random(
        self, m: np.ndarray, d: np.ndarray, size: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        return m + np.sqrt(d) * rng.standard_normal(size)
