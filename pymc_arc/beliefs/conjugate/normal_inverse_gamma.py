"""An unknown mean and an unknown noise for each group, with a Normal-InverseGamma prior.

m holds the means of the mean and of the precision; d holds 1 / kappa and 1 / alpha. Here
alpha is the shape of the precision's Gamma, and the mean's variance is the noise's over kappa. In
the code, ``tau`` is the precision or its mean, and a ``d`` beside it is 1 / alpha.
"""

from collections.abc import Sequence
from types import UnionType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaincinv, ndtri

from pymc_arc.beliefs.conjugate.block import Term, require_positive
from pymc_arc.beliefs.conjugate.gamma import gamma_log_density, shape_and_rate
from pymc_arc.beliefs.conjugate.grouped import Estimate, Grouped, Membership, WeightedAverage
from pymc_arc.beliefs.conjugate.normal import normal_log_density, precision
from pymc_arc.beliefs.conjugate.readers import ElementReader
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.expectation import Component, OutcomeMarginal
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import degree
from pymc_arc.graphs.symbols import Grouping
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.source import Latent

# These pick out the entries of a group's m and d.
_MEAN, _PRECISION = np.array([1.0, 0.0]), np.array([0.0, 1.0])

# The mean of the variance is 1 / (E[precision] (1 - 1 / alpha)), and infinite for alpha <= 1.
# Decisions need it finite, so for them the bracket is no less than this, its value at 1.25.
VARIANCE_FLOOR = pt.constant(np.float64(0.2))


class UnknownNoise:
    """Finds the one latent of a block that is a variance or a precision.

    Attributes
    ----------
    latent, others
        That latent, and the block's other ones.
    shape, rate
        The parameters of the precision's Gamma prior, flattened.
    power
        The power of the latent that is a standard deviation.
    """

    FAMILIES = pm.InverseGamma | pm.Gamma | pm.Exponential

    def __init__(self, latents: Sequence[Latent]) -> None:
        [self.latent] = [x for x in latents if isinstance(x.prior.owner.op, self.FAMILIES)]
        self.others = [x for x in latents if x is not self.latent]
        self.shape, self.rate = (x.ravel() for x in shape_and_rate(self.latent, latents))
        self.is_variance = isinstance(self.latent.prior.owner.op, pm.InverseGamma)
        self.power = 0.5 if self.is_variance else -0.5

    @classmethod
    def is_among(cls, latents: Sequence[Latent], others: type | UnionType) -> bool:
        """Return whether one latent could be a noise, and the rest are of these families."""
        ops = [x.prior.owner.op for x in latents]
        rest = [op for op in ops if not isinstance(op, cls.FAMILIES)]
        return len(rest) == len(ops) - 1 > 0 and all(isinstance(op, others) for op in rest)

    def mean(self, tau: Tensor, d: Tensor) -> Tensor:
        """Return the latent's posterior mean."""
        mean = noise_variance(tau, d, 0.0) if self.is_variance else tau
        return mean.reshape(self.latent.shape)

    def value(self, tau: np.ndarray) -> np.ndarray:
        """Return draws of the latent, from draws of the precision."""
        return (1 / tau if self.is_variance else tau).reshape(len(tau), *self.latent.shape)

    def labels(
        self, latents: Sequence[Latent], names: Sequence[list[str]]
    ) -> tuple[list[str], list[str]]:
        """Return the names of the other latents' elements, and those of the precisions."""
        [of_noise] = [x for x, latent in zip(names, latents) if latent is self.latent]
        others = [name for x in names if x is not of_noise for name in x]
        return others, [f"1 / {x}" if self.is_variance else x for x in of_noise]

    def in_order(
        self, latents: Sequence[Latent], value: ArrayOrTensor, others: Sequence[ArrayOrTensor]
    ) -> list[ArrayOrTensor]:
        """Return a value for each of ``latents``, from this latent's and those of the others."""
        rest = iter(others)
        return [value if x is self.latent else next(rest) for x in latents]


def require_plain_normal(term: Term) -> None:
    term.require(pm.Normal, "Normal")
    if term.shared_noise is not None:
        raise Declined(f"the noise of {term.name!r} is shared between arms")


def noise_variance(tau: Tensor, d: Tensor, floor: Tensor | float = VARIANCE_FLOOR) -> Tensor:
    """Return the mean of the variance, from the mean of the precision and 1 / alpha."""
    return 1 / (tau * pt.maximum(1 - d, floor))


def draw_precision(tau: np.ndarray, d: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return the quantiles at ``uniform`` of a Gamma whose mean is tau and whose shape is 1 / d."""
    return np.maximum(gammaincinv(1 / d, uniform) * tau * d, 1e-200)


def _student(freedom: Tensor, mean: Tensor, scale: Tensor) -> Law:
    def log_density(y: Tensor) -> Tensor:
        return (
            -(freedom + 1) / 2 * pt.log1p(((y - mean) / scale) ** 2 / freedom)
            - pt.log(scale * pt.sqrt(freedom))
            - pt.special.betaln(0.5, freedom / 2)
        )

    return Law(log_density, "real", mean)


def student_marginal(mean: Tensor, relative: Tensor, tau: Tensor, d: Tensor) -> OutcomeMarginal:
    """Return the predictive Student-t of an outcome whose variance is ``relative`` / precision."""
    scale = pt.sqrt(pt.switch(pt.isinf(relative), 1.0, relative) / tau)
    return OutcomeMarginal(mean, [Component(1.0, _student, [pt.second(mean, 2 / d), mean, scale])])


class NormalInverseGamma(Grouped):
    """Independent pairs of a mean and a noise, where the noise also scales the mean's prior."""

    description = "Normal-InverseGamma"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return (
            UnknownNoise.is_among(latents, pm.Normal)
            and [x.size for x in latents] == [latents[0].size] * 2
        )

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._noise = noise = UnknownNoise(latents)
        [self._mean] = noise.others
        scale = [noise.latent.symbol]
        centre, sd = self._mean.parameters
        multiple = None
        if not used([centre], scale) and degree(sd, scale) == noise.power:
            multiple = Coefficients(sd, scale, []).selection([], self._mean.shape, noise.power)
        if multiple is None or (multiple.place.ravel() != np.arange(self._mean.size)).any():
            raise Declined(
                f"the noise {noise.latent.name!r} is unknown, and the prior sd of "
                f"{self._mean.name!r} is not a multiple of the noise's sd"
            )
        require_positive(self._mean, multiple.scale)
        centres = np.broadcast_to(evaluate(centre)[0], self._mean.shape).ravel()
        self.prior = Estimate(
            np.column_stack([centres, noise.shape / noise.rate]),
            np.column_stack([multiple.scale.ravel() ** 2, 1 / noise.shape]),
        )
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[ElementReader, ElementReader]:
        require_plain_normal(term)
        mean, sd = term.parts
        term.require_known(mean, [self._noise.latent], "mean")
        term.require_known(sd, [self._mean], "noise")
        return (
            ElementReader(term, mean, [self._mean.symbol], None, "mean"),
            ElementReader(term, sd, [self._noise.latent.symbol], self._noise.power, "noise"),
        )

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        mean, sd = (select(values, (rows, *term.shape)) for select in self._readers[term])
        if (mean.place != sd.place).any() or (mean.scale == 0).any() or np.isinf(sd.scale).any():
            raise Declined(f"the mean and the noise of {term.name!r} are not of the same group")
        # A value adds its precision at unit noise to kappa, and a half to alpha.
        weight = np.stack([precision(mean.scale, sd.scale), np.full(sd.scale.shape, 0.5)], axis=-1)
        return Membership(mean.place, weight, mean.scale, mean.offset, sd.scale)

    def labels(self, names: Sequence[list[str]]) -> list[str]:
        return [name for pair in zip(*self._noise.labels(self.latents, names)) for name in pair]

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        """One value estimates the mean. What it says of the variance is added by ``pool``."""
        return ((y - design.offset) / design.scale)[..., None] * _MEAN

    def averaged(self, m: Tensor) -> Tensor:
        return m[..., :1] * _MEAN + _PRECISION / m[..., 1:]

    def pool(
        self, held: WeightedAverage, seen: WeightedAverage, groups: Grouping
    ) -> WeightedAverage:
        """The scatter of the means around their average adds to the estimate of the variance."""
        pooled = super().pool(held, seen, groups)
        scatter = held.weight * (held.average - pooled.average) ** 2
        scatter += groups.total(seen.weight * (seen.average - groups.each(pooled.average)) ** 2)
        extra = scatter[..., :1] / (2 * pooled.weight[..., 1:])
        return pooled._replace(average=pooled.average + extra * _PRECISION)

    def odds(self, state: Estimate, weight: Tensor) -> Tensor:
        return weight * state.d / (1 + state.d * _PRECISION)

    def variance(self, state: Estimate) -> Tensor:
        tau = state.m[..., 1:]
        return state.d * (noise_variance(tau, state.d[..., 1:]) * _MEAN + tau**2 * _PRECISION)

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        scale, offset, noise = design.of_normal()
        mean = offset + scale * state.m[..., 0]
        relative = noise**2 + scale**2 * state.d[..., 0]
        return student_marginal(mean, relative, state.m[..., 1], state.d[..., 1])

    def wider_prior(self, power: np.ndarray) -> Estimate:
        """Only the mean's prior is widened, as the data soon overrule that of the noise."""
        return Estimate(self.prior.m, self.prior.d / power**_MEAN)

    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        m, d = state
        mean, tau = at[..., 0], at[..., 1]
        of_noise = gamma_log_density(1 / d[..., 1], m[..., 1], tau)
        return normal_log_density(m[..., 0], d[..., 0] / tau, mean) + of_noise

    def means(self, m: Tensor, d: Tensor) -> list[Tensor]:
        of_noise = self._noise.mean(m[1::2], d[1::2])
        return self._noise.in_order(self.latents, of_noise, [m[::2].reshape(self._mean.shape)])

    def invert(self, state: Estimate, uniform: np.ndarray) -> np.ndarray:
        tau = draw_precision(state.m[..., 1], state.d[..., 1], uniform[..., 1::2])
        means = state.m[..., 0] + np.sqrt(state.d[..., 0] / tau) * ndtri(uniform[..., ::2])
        return np.stack([means, tau], axis=-1).reshape(uniform.shape)

    def values(self, m: np.ndarray) -> list[np.ndarray]:
        means = m[:, ::2].reshape(len(m), *self._mean.shape)
        return self._noise.in_order(self.latents, self._noise.value(m[:, 1::2]), [means])

    def is_valid(self, state: Estimate) -> bool:
        return bool((state.d > 0).all() and (state.m[:, 1] > 0).all())
