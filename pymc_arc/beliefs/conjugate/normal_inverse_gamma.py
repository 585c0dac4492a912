"""An unknown mean and an unknown noise for each group, with a Normal-InverseGamma prior.

m holds the means of the mean and of the precision; d holds 1 / kappa and 1 / alpha.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaincinv, ndtri

from pymc_arc.beliefs.conjugate.block import Design, Term, prior_parameters, require_positive
from pymc_arc.beliefs.conjugate.gamma import shape_and_rate
from pymc_arc.beliefs.conjugate.grouped import Grouped, Selector
from pymc_arc.beliefs.conjugate.normal import precision
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.expectation import Atom, Component
from pymc_arc.graphs.interpreter import evaluate
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.graphs.structure import degree
from pymc_arc.model.source import Latent

_FIRST, _SECOND = np.array([1.0, 0.0]), np.array([0.0, 1.0])


class Noise:
    """The latent that is a variance or a precision."""

    FAMILIES = pm.InverseGamma | pm.Gamma | pm.Exponential

    def __init__(self, latents: Sequence[Latent]) -> None:
        [self.latent] = [x for x in latents if isinstance(x.prior.owner.op, self.FAMILIES)]
        self.others = [x for x in latents if x is not self.latent]
        self.shape, self.rate = (x.ravel() for x in shape_and_rate(self.latent, latents))
        self.is_variance = isinstance(self.latent.prior.owner.op, pm.InverseGamma)
        self.power = 0.5 if self.is_variance else -0.5  # That of it in a standard deviation.

    @classmethod
    def is_among(cls, latents: Sequence[Latent], others: Any) -> bool:
        ops = [x.prior.owner.op for x in latents]
        rest = [op for op in ops if not isinstance(op, cls.FAMILIES)]
        return len(rest) == len(ops) - 1 > 0 and all(isinstance(op, others) for op in rest)

    def mean(self, tau: Tensor, d: Tensor) -> Tensor:
        mean = 1 / (tau * pt.maximum(1 - d, 0)) if self.is_variance else tau
        return mean.reshape(self.latent.shape)

    def value(self, tau: np.ndarray) -> np.ndarray:
        return (1 / tau if self.is_variance else tau).reshape(len(tau), *self.latent.shape)

    def in_order(self, latents: Sequence[Latent], own: Any, others: Sequence[Any]) -> list[Any]:
        rest = iter(others)
        return [own if x is self.latent else next(rest) for x in latents]


def noise_variance(tau: Any, d: Any) -> Any:
    """The mean of the variance. That is infinite for alpha <= 1, so it is capped at five times
    the reciprocal of the mean precision, which is its value at alpha = 1.25.
    """
    return 1 / (tau * (0.2 + (0.8 - d + abs(0.8 - d)) / 2))


def draw_precision(tau: np.ndarray, d: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    return np.maximum(gammaincinv(1 / d, uniform) * tau * d, 1e-200)


def _student(freedom: Tensor, mean: Tensor, scale: Tensor) -> Law:
    def log_density(y: Tensor) -> Tensor:
        return (
            -(freedom + 1) / 2 * pt.log1p(((y - mean) / scale) ** 2 / freedom)
            - pt.log(scale * pt.sqrt(freedom))
            - pt.special.betaln(0.5, freedom / 2)
        )

    return Law(log_density, "real", mean)


def student_atom(mean: Tensor, relative: Tensor, tau: Tensor, d: Tensor) -> Atom:
    """The predictive, given the outcome's variance at unit noise."""
    scale = pt.sqrt(pt.switch(pt.isinf(relative), 1.0, relative) / tau)
    return Atom(mean, [Component(1.0, _student, [pt.second(mean, 2 / d), mean, scale])])


class NormalInverseGamma(Grouped):
    description = "Normal-InverseGamma"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return (
            Noise.is_among(latents, pm.Normal)
            and [x.size for x in latents] == [latents[0].size] * 2
        )

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._noise = noise = Noise(latents)
        [self._mean], scale = noise.others, [noise.latent.symbol]
        centre, sd = prior_parameters(self._mean)
        found = None
        if not used([centre], scale) and degree(sd, scale) == noise.power:
            found = Coefficients(sd, scale, []).selection([], self._mean.shape, noise.power)
        if found is None or (found.place.ravel() != np.arange(self._mean.size)).any():
            raise Declined(
                f"the noise {noise.latent.name!r} is unknown, and the prior sd of "
                f"{self._mean.name!r} is not a multiple of the noise's sd"
            )
        require_positive(self._mean, found.scale)
        centres = np.broadcast_to(evaluate(centre)[0], self._mean.shape).ravel()
        self.prior = (
            np.column_stack([centres, noise.shape / noise.rate]),
            np.column_stack([found.scale.ravel() ** 2, 1 / noise.shape]),
        )
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[Selector, Selector]:
        if not isinstance(term.op, pm.Normal) or term.crosswise is not None:
            raise Declined(f"{term.name!r} is {term.distribution.name}, not Normal")
        mean, sd = term.parts
        term.require_known(mean, [self._noise.latent], "mean")
        term.require_known(sd, [self._mean], "noise")
        return (
            Selector(term, mean, [self._mean.symbol], None, "mean"),
            Selector(term, sd, [self._noise.latent.symbol], self._noise.power, "noise"),
        )

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        mean, sd = (select(values, (rows, *term.shape)) for select in self._readers[term])
        if (mean.place != sd.place).any() or (mean.scale == 0).any() or np.isinf(sd.scale).any():
            raise Declined(f"the mean and the noise of {term.name!r} are not of the same group")
        weight = np.stack([precision(mean.scale, sd.scale), np.full(sd.scale.shape, 0.5)], axis=-1)
        return mean.place, weight, mean.scale, mean.offset, sd.scale

    def statistic(self, term: Term, y: Any, *known: Any) -> Any:
        return ((y - known[1]) / known[0])[..., None] * _FIRST

    def summarise(
        self, group: np.ndarray, weight: np.ndarray, statistic: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        average, totals = super().summarise(group, weight, statistic)
        squares = weight[:, 0] * (statistic[:, 0] - average[group, 0]) ** 2
        average[:, 1] = np.bincount(group, squares, len(totals)) / np.maximum(
            2 * totals[:, 1], 1e-300
        )
        return average, totals

    def averaged(self, m: Any) -> Any:
        return m[..., :1] * _FIRST + _SECOND / m[..., 1:]

    def pooled(self, a: Any, n: Any, b: Any, k: Any) -> Any:
        between = (n * k / (n + k) * (a - b) ** 2)[..., :1] / (2 * (n + k)[..., 1:])
        return super().pooled(a, n, b, k) + between * _SECOND

    def information(self, d: Any, weight: Any) -> Any:
        return weight * d / (1 + d * _SECOND)

    def spread(self, m: Any, d: Any) -> Any:
        tau = m[..., 1:]
        variances = d * (noise_variance(tau, d[..., 1:]) * _FIRST + tau**2 * _SECOND)
        return (variances**0.5)[..., None] * np.eye(2)

    def predict(self, term: Term, m: Tensor, d: Tensor, *known: Tensor) -> Atom:
        scale, offset, sd = known
        relative = sd**2 + scale**2 * d[..., 0]
        return student_atom(offset + scale * m[..., 0], relative, m[..., 1], d[..., 1])

    def means(self, m: Tensor, d: Tensor) -> list[Tensor | None]:
        own = self._noise.mean(m[1::2], d[1::2])
        return self._noise.in_order(self.latents, own, [m[::2].reshape(self._mean.shape)])

    def draw(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        m, d = state
        tau = draw_precision(m[:, 1], d[:, 1], uniform[:, 1::2])
        means = m[:, 0] + np.sqrt(d[:, 0] / tau) * ndtri(uniform[:, ::2])
        means = means.reshape(len(uniform), *self._mean.shape)
        return self._noise.in_order(self.latents, self._noise.value(tau), [means])
