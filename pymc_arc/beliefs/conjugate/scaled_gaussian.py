"""A linear model with one unknown noise that also scales the prior: Normal-InverseGamma
regression. m is the coefficients' mean, then the precision's. d is block-diagonal: the
coefficients' covariance at unit noise, then 1 / alpha.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from scipy.special import ndtri

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import Block, Design, Observations, Term
from pymc_arc.beliefs.conjugate.gaussian import PRIORS, Gaussian, centre_and_scale
from pymc_arc.beliefs.conjugate.normal_inverse_gamma import (
    Noise,
    draw_precision,
    noise_variance,
    student_atom,
)
from pymc_arc.beliefs.outlook import join_evidence
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.rebuild import Tensor, substitute, used
from pymc_arc.graphs.structure import degree
from pymc_arc.model.arms import Arms
from pymc_arc.model.source import Latent


class ScaledGaussian(Block):
    """The state is a Gaussian block's at unit noise, then the precision's (alpha, beta)."""

    description = "Normal-InverseGamma regression"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return Noise.is_among(latents, PRIORS)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._noise = noise = Noise(latents)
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
        self._unit_terms = {}
        for term in terms:
            if not isinstance(term.op, pm.Normal) or term.crosswise is not None:
                raise Declined(f"{term.name!r} is {term.distribution.name}, not Normal")
            term.require_known(term.parts[0], [noise.latent], "mean")
            if degree(term.parts[1], scale) != noise.power:
                raise Declined(f"the variance of {term.name!r} is not proportional to the prior's")
            distribution = term.distribution.with_leaves(substitute(term.parts, unit))
            self._unit_terms[term] = Term(
                term.name, distribution, term.inputs, term.context, term.example
            )
        others = [x._replace(prior=substitute([x.prior], unit)[0]) for x in noise.others]
        self._unit = Gaussian(others, list(self._unit_terms.values()))
        self.prior = *self._unit.prior, np.concatenate([noise.shape, noise.rate])

    def _at_unit(self, designs: dict[Term, Design]) -> dict[Term, Design]:
        return {self._unit_terms[term]: design for term, design in designs.items()}

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        return self._unit.design(self._unit_terms[term], values, rows)

    def absorb(self, state: State, term: Term, observations: Observations) -> State:
        m, root, gamma = state
        design, take, y, weight = observations[:4]
        rows, values = self._unit.least_squares(self._unit_terms[term], observations)
        new, new_root = roots.condition(m, root, rows, values)
        # The averages that least squares works from hide the scatter around them.
        fitted, sd = (design[0] @ new + design[1])[take], design[2][take]
        shown = np.isfinite(sd).reshape(len(y), -1)
        scatter = np.where(shown, np.square((y - fitted) / sd).reshape(len(y), -1), 0.0)
        moved = np.linalg.lstsq(root, new - m, rcond=1e-14)[0]
        squares = weight @ scatter.sum(axis=1) + moved @ moved
        return new, new_root, gamma + np.array([weight @ shown.sum(axis=1), squares]) / 2

    def forget(self, state: State, start: State, keep: float) -> State:
        m, root = self._unit.forget(state[:2], start[:2], keep)
        gamma = keep * state[2] + (1 - keep) * start[2]
        for share, (centre, spread, _) in ((keep, state), (1 - keep, start)):
            gamma[1] += (
                share * np.square(np.linalg.lstsq(spread, m - centre, rcond=1e-14)[0]).sum() / 2
            )
        return m, root, gamma

    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> tuple[Tensor, Tensor]:
        mean, covariance = self._unit.relaxed(m[:-1], d[:-1, :-1], start[:2], keep)
        m0, d0 = self._unit.coordinates(start)
        gap, (alpha0, beta0) = m[:-1] - m0, start[2]
        between = gap @ pt.linalg.pinv(keep * d0 + (1 - keep) * d[:-1, :-1]) @ gap
        alpha = keep / d[-1, -1] + (1 - keep) * alpha0
        beta = keep / (d[-1, -1] * m[-1]) + (1 - keep) * (beta0 + keep * between / 2)
        return pt.concatenate([mean, [alpha / beta]]), d[:-1, :-1].set(covariance)[-1, -1].set(
            1 / alpha
        )

    def coordinates(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        (m, d), (alpha, beta) = self._unit.coordinates(state), state[2]
        return np.append(m, alpha / beta), scipy.linalg.block_diag(d, 1 / alpha)

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        matrix, offset, sd = design
        relative = sd**2 + ((matrix @ d[:-1, :-1]) * matrix).sum(axis=-1)
        return student_atom(offset + (matrix * m[:-1]).sum(axis=-1), relative, m[-1], d[-1, -1])

    def means(self, m: Tensor, d: Tensor) -> list[Tensor | None]:
        others = self.unflatten(m[:-1], self._noise.others)
        return self._noise.in_order(self.latents, self._noise.mean(m[-1], d[-1, -1]), others)

    def loadings(self, state: State, slopes: np.ndarray) -> np.ndarray:
        alpha, beta = state[2]
        sd = np.sqrt(noise_variance(alpha / beta, 1 / alpha))
        return np.column_stack(
            [slopes[:, :-1] @ state[1] * sd, slopes[:, -1] * np.sqrt(alpha) / beta]
        )

    def _events(self, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        """What a pull of each arm adds to alpha."""
        shown = np.zeros(arms.count)
        for *_, sd in designs.values():
            shown += np.isfinite(sd).reshape(arms.count, -1).sum(axis=1)
        return np.bincount(arms.pulled, shown[arms.seen], arms.count) / 2

    def evidence(self, state: State, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        precision = np.sqrt(self._events(designs, arms) / (state[2][0] + 1))[:, None, None]
        return join_evidence([self._unit.evidence(state, self._at_unit(designs), arms), precision])

    def dynamics(
        self, m: Tensor, d: Tensor, designs: dict[Term, Design], arms: Arms
    ) -> tuple[Tensor, Tensor]:
        covariance, b = self._unit.dynamics(m[:-1], d[:-1, :-1], self._at_unit(designs), arms)
        tau, last, events = m[-1], d[-1, -1], self._events(designs, arms)
        blank = pt.zeros((arms.count, self.randomness, self.randomness))
        covariance = blank[:, :-1, :-1].set(covariance * noise_variance(tau, last))
        return (
            covariance[:, -1, -1].set((tau * last) ** 2 * events / (1 + last + events * last)),
            blank[:, :-1, :-1].set(b)[:, -1, -1].set(-events * last**2 / (1 + events * last)),
        )

    @property
    def randomness(self) -> int:
        return self._unit.randomness + 1

    def draw(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        m, root, (alpha, beta) = state
        tau = draw_precision(alpha / beta, 1 / alpha, uniform[:, -1:])
        others = self.unflatten(
            m + ndtri(uniform[:, :-1]) @ root.T / np.sqrt(tau), self._noise.others
        )
        return self._noise.in_order(self.latents, self._noise.value(tau), others)
