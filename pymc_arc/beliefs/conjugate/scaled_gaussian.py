"""Normal-InverseGamma regression: a linear model whose one unknown noise also scales the prior.

Given a precision of 1, which is *unit noise*, the model is a ``Gaussian`` block. Each value then
adds a half to the shape alpha of the precision's Gamma, and half of its misfit to the rate.

m is the coefficients' mean, and then the precision's. d is block-diagonal: the coefficients'
covariance at unit noise, and then 1 / alpha.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import Block, MeanAndUncertainty, Term, TermValues, unflatten
from pymc_arc.beliefs.conjugate.gaussian import Gaussian, Regression
from pymc_arc.beliefs.conjugate.gaussian_prior import PRIORS, centre_and_scale
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import (
    UnknownNoise,
    draw_precision,
    noise_variance,
    require_plain_normal,
    student_marginal,
)
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.reward_dynamics import side_by_side
from pymc_arc.beliefs.roots import Rooted, deviations
from pymc_arc.beliefs.widening import PerRun, Widening
from pymc_arc.graphs.expectation import OutcomeMarginal
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.structure import degree
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.arms import Arms
from pymc_arc.model.source import Latent


class ScaledPosterior(NamedTuple):
    """The coefficients' Gaussian at unit noise, and the precision's Gamma."""

    m: ArrayOrTensor  # (p,) The coefficients' mean.
    root: ArrayOrTensor  # (p, p) A root of their covariance at unit noise.
    gamma: ArrayOrTensor  # (2,) The Gamma's shape and its rate.

    @property
    def at_unit(self) -> Rooted:
        return Rooted(self.m, self.root)

    @property
    def alpha(self) -> ArrayOrTensor:
        """The Gamma's shape, (1,)."""
        return self.gamma[..., :1]

    @property
    def tau(self) -> ArrayOrTensor:
        """The mean of the precision, (1,)."""
        return self.alpha / self.gamma[..., 1:]


class ScaledAnchor(NamedTuple):
    """The fields of the coefficients' ``roots.Anchor``, and the precision's Gamma."""

    m: ArrayOrTensor
    root: ArrayOrTensor
    whiten: ArrayOrTensor
    gamma: ArrayOrTensor


class ScaledGaussian(Block[ScaledPosterior, Regression, ScaledAnchor]):
    """The coefficients and the one noise of a linear regression."""

    dense = True
    description = "Normal-InverseGamma regression"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return UnknownNoise.is_among(latents, PRIORS)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._noise = noise = UnknownNoise(latents)
        name, scale = noise.latent.name, [noise.latent.symbol]
        if noise.latent.size > 1:
            raise Declined(f"several unknown scales, {name!r}, share coefficients")
        for latent in noise.others:
            centre, spread = centre_and_scale(latent)
            power = noise.power * (2 if isinstance(latent.prior.owner.op, pm.MvNormal) else 1)
            if used([centre], scale) or degree(spread, scale) != power:
                raise Declined(
                    f"{name!r} is unknown, and does not scale the prior of {latent.name!r}"
                )
        unit = {scale[0]: pt.ones(noise.latent.shape)}
        self._unit_terms = {term: self._at_unit(term, unit) for term in terms}
        others = [x._replace(prior=substitute([x.prior], unit)[0]) for x in noise.others]
        self._unit = Gaussian(others, list(self._unit_terms.values()))
        self.prior = ScaledPosterior(*self._unit.prior, np.concatenate([noise.shape, noise.rate]))

    def _at_unit(self, term: Term, unit: dict[Tensor, Tensor]) -> Term:
        """Return a term with the noise's latent set to 1, or decline if that does not scale it."""
        require_plain_normal(term)
        mean, sd = term.parts
        term.require_known(mean, [self._noise.latent], "mean")
        if degree(sd, list(unit)) != self._noise.power:
            raise Declined(f"the variance of {term.name!r} is not proportional to the prior's")
        return replace(
            term, distribution=term.distribution.with_leaves(substitute([mean, sd], unit))
        )

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Regression:
        return self._unit.design(self._unit_terms[term], values, rows)

    def information(self, designs: dict[Term, Regression], arms: Arms) -> np.ndarray:
        """Add to the coefficients' rows a last one, with the root of what a pull adds to alpha."""
        events = sum((_events(x) for x in designs.values()), np.zeros(arms.count))
        by_pull = np.bincount(arms.pulled, events[arms.seen], arms.count)
        of_precision = np.sqrt(by_pull)[:, None, None]
        return side_by_side([self._unit.information(designs, arms), of_precision])

    def labels(self, names: Sequence[list[str]]) -> list[str]:
        others, precision = self._noise.labels(self.latents, names)
        return others + precision

    def observe(
        self,
        state: ScaledPosterior,
        term: Term,
        design: Regression,
        seen: TermValues,
        retracts: bool = False,
    ) -> ScaledPosterior:
        after, misfit = self._unit.regress(state.at_unit, term, design, seen, retracts)
        events = (seen.weight * _events(design)[seen.row]).sum()
        return ScaledPosterior(*after, state.gamma + pt.stack([events, misfit / 2]))

    def retract(
        self, state: ScaledPosterior, term: Term, design: Regression, seen: TermValues
    ) -> ScaledPosterior:
        return self.observe(state, term, design, seen, retracts=True)

    def checked_fields(self, state: ScaledPosterior) -> Sequence[np.ndarray]:
        return [state.m, state.gamma]

    def anchor(self, start: ScaledPosterior) -> ScaledAnchor:
        return ScaledAnchor(*roots.anchor(start.at_unit), start.gamma)

    def forget(self, state: ScaledPosterior, start: ScaledAnchor, keep: Tensor) -> ScaledPosterior:
        at_unit = roots.Anchor(start.m, start.root, start.whiten)
        after, misfit = roots.relax(state.at_unit, at_unit, keep)
        gamma = keep * state.gamma + (1 - keep) * start.gamma
        return ScaledPosterior(*after, gamma + pt.stack([0.0, misfit / 2]))

    def coordinates(self, state: ScaledPosterior) -> MeanAndUncertainty:
        d = side_by_side([state.at_unit.d, 1 / state.alpha[None]])
        return MeanAndUncertainty(pt.concatenate([state.m, state.tau]), d)

    def posterior_at(self, m: Tensor, d: Tensor) -> ScaledPosterior:
        alpha = 1 / d[-1, -1]
        return ScaledPosterior(*roots.rooted(m[:-1], d[:-1, :-1]), pt.stack([alpha, alpha / m[-1]]))

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Regression) -> OutcomeMarginal:
        mean, latent = self._unit.moments(m[:-1], d[:-1, :-1], design)
        return student_marginal(mean, design.noise**2 + latent, m[-1], d[-1, -1])

    def means(self, m: Tensor, d: Tensor) -> list[Tensor]:
        others = unflatten(m[:-1], self._noise.others)
        return self._noise.in_order(self.latents, self._noise.mean(m[-1], d[-1, -1]), others)

    def loadings(self, state: ScaledPosterior, slopes: Tensor) -> Tensor:
        sd = pt.sqrt(noise_variance(state.tau, 1 / state.alpha)[0])
        of_precision = slopes[:, -1:] * (state.tau / pt.sqrt(state.alpha))[0]
        return pt.concatenate([slopes[:, :-1] @ state.root * sd, of_precision], axis=1)

    def reach(self, state: ScaledPosterior) -> Tensor:
        return side_by_side([state.root, 1 / pt.sqrt(state.alpha[None] + 1)])

    def change_in_d(self, state: ScaledPosterior, information: Tensor) -> Tensor:
        alpha, events = state.alpha[0], information[:, -1:, -1:] ** 2
        of_unit = self._unit.change_in_d(state.at_unit, information[:, :-1, :-1])
        return side_by_side([of_unit, -events / (alpha * (alpha + events))])

    def widening(self, state: ScaledPosterior) -> Widening:
        """Widen only the coefficients' prior. The Gamma's rate loses half the misfit relieved."""
        overlap = self._unit.overlap(state.at_unit)
        shape, rate = state.gamma.T

        def new_rate(power: PerRun) -> np.ndarray:
            return np.maximum(rate - overlap.relief(power) / 2, self.prior.gamma[1])

        return Widening(
            lambda power: overlap.volume(power) + shape * np.log(rate / new_rate(power)),
            lambda power: ScaledPosterior(
                *overlap.posterior(power), np.stack([shape, new_rate(power)], -1)
            ),
        )

    def invert(self, state: ScaledPosterior, uniform: np.ndarray) -> np.ndarray:
        tau = draw_precision(state.tau, 1 / state.alpha, uniform[..., -1:])
        spread = deviations(state.root, ndtri(uniform[..., :-1]))
        return np.concatenate([state.m + spread / np.sqrt(tau), tau], axis=-1)

    def values(self, m: np.ndarray) -> list[np.ndarray]:
        others = unflatten(m[:, :-1], self._noise.others)
        return self._noise.in_order(self.latents, self._noise.value(m[:, -1]), others)

    def is_valid(self, state: ScaledPosterior) -> bool:
        return bool((state.gamma > 0).all())


def _events(design: Regression) -> ArrayOrTensor:
    """Return what each row adds to alpha: half the number of elements that it shows."""
    return (design.whitener > 0).sum(axis=tuple(range(1, design.whitener.ndim))) / 2
