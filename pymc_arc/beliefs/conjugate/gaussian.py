"""Jointly Gaussian priors, with outcomes whose mean is affine and whose noise is known.

m is the mean and d the covariance. The state holds a square root of d.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import Block, MeanAndUncertainty, Term, TermValues, all_are
from pymc_arc.beliefs.conjugate.gaussian_prior import PRIORS, gaussian_prior
from pymc_arc.beliefs.conjugate.normal import gaussian_marginal, residual
from pymc_arc.beliefs.conjugate.readers import KnownReader
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.reward_dynamics import padded
from pymc_arc.beliefs.roots import Rooted, deviations
from pymc_arc.beliefs.widening import GaussianPrior, Overlap, Widening, of_gaussian
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.expectation import OutcomeMarginal, row_noise, row_quadratic
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.symbols import Grouping, take
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.arms import Arms
from pymc_arc.model.source import Latent


class Regression(NamedTuple):
    """The design of a Gaussian block: an outcome is ``matrix @ theta + offset`` plus noise."""

    matrix: ArrayOrTensor  # (rows, *shape, p)
    offset: ArrayOrTensor  # (rows, *shape)
    noise: ArrayOrTensor  # An sd for each element, or for an MvNormal a covariance for each row.
    # The inverse of that sd, or of that covariance's root. It is 0 for what is not shown.
    whitener: ArrayOrTensor


def _whitener(term: Term, covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise ModelError(f"The covariance of {term.name!r} is not positive definite.") from None


def _whitened(design: Regression, columns: ArrayOrTensor) -> ArrayOrTensor:
    """Rescale columns, (rows, *shape, n), as the outcome must be for its noise to be unit."""
    if design.whitener.ndim > design.offset.ndim:
        return design.whitener @ columns
    return design.whitener[..., None] * columns


def _across_arms(term: Term, arms: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the whitener of the noise that some arms share within one pull."""
    assert term.shared_noise is not None
    return _whitener(term, term.shared_noise[np.ix_(arms, arms)])


def decorrelated(
    term: Term, design: Regression, seen: TermValues, arm: np.ndarray, pull: np.ndarray
) -> tuple[Regression, TermValues]:
    """Turn rows whose noise is shared within a pull into rows of independent unit noise.

    ``arm`` and ``pull`` say which arm each row is of, and which pull showed it.
    """
    matrix = design.matrix[seen.row]
    y = seen.y - design.offset[seen.row]
    for index in np.split(np.arange(len(y)), np.flatnonzero(np.diff(pull)) + 1):
        whitener = _across_arms(term, arm[index])
        matrix[index], y[index] = whitener @ matrix[index], whitener @ y[index]
    ones = np.ones(len(y))
    return Regression(matrix, 0 * ones, ones, ones), TermValues(np.arange(len(y)), y, seen.weight)


class Gaussian(Block[Rooted, Regression, roots.Anchor]):
    """Latents with one joint Gaussian posterior: a linear regression with known noise."""

    description = "Gaussian"
    gaussian = dense = True

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, PRIORS)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._readers = {term: self._read(term) for term in terms}
        self.prior = gaussian_prior(latents)

    def _read(self, term: Term) -> tuple[Coefficients, KnownReader]:
        term.require(pm.Normal | pm.LogNormal | pm.MvNormal, "Gaussian")
        mean, noise = term.parts
        known = KnownReader(term, noise, self.latents, "noise")
        if operation := nonlinearity(mean, self.symbols):
            raise Declined(f"the mean of {term.name!r} is not affine: it uses {operation}")
        return Coefficients(mean, self.symbols, term.inputs), known

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Regression:
        coefficients, read_noise = self._readers[term]
        shape = (rows, *term.shape)
        limits.require(int(np.prod(shape)) * self.size, limits.DENSE_ELEMENTS, "coefficients")
        matrix, offset = coefficients.affine(values, shape)
        term.require_valid(np.isfinite(matrix).all() and np.isfinite(offset).all())
        if isinstance(term.op, pm.MvNormal):
            noise = read_noise(values, (*shape, shape[-1]))
            return Regression(matrix, offset, noise, _whitener(term, noise))
        noise = read_noise(values, shape)
        informs = (noise != 0) | matrix.any(axis=-1)  # A known value may have no noise.
        if not ((noise > 0) | ~informs).all():
            raise ModelError(f"The noise of {term.name!r} must be positive.")
        return Regression(matrix, offset, noise, 1 / np.where(informs, noise, np.inf))

    def information(self, designs: dict[Term, Regression], arms: Arms) -> np.ndarray:
        """Give a pull the whitened rows of the matrix, for every arm that it shows."""
        parts = [np.zeros((arms.count, 0 if designs else 1, self.size))]  # At least one row.
        for term, design in designs.items():
            by_arm = _whitened(design, design.matrix).reshape(arms.count, -1, self.size)
            joined = {
                arm: by_arm[seen].reshape(-1, self.size)
                if term.shared_noise is None
                else _across_arms(term, seen) @ design.matrix[seen]
                for arm, seen in arms.shown.items()
            }
            parts.append(padded(by_arm, joined))
        return np.concatenate(parts, axis=1)

    def regress(
        self,
        state: Rooted,
        term: Term,
        design: Regression,
        seen: TermValues,
        retracts: bool = False,
    ) -> tuple[Rooted, Tensor]:
        """Return the posterior, and the misfit of what was seen, as ``roots.py`` defines it."""
        chosen = take(design, seen.row)
        gaps = pt.switch(pt.isnan(seen.y), 0.0, residual(term, seen.y, chosen.offset))
        values = _whitened(chosen, gaps[..., None])[..., 0]
        if not values.ndim:
            return roots.condition_one(state, _whitened(chosen, chosen.matrix), values, seen.weight)
        # Observations that share a row of the design count as one, at their average.
        rows = Grouping(seen.row, design.offset.shape[0])
        weight = pt.shape_padright(seen.weight, len(term.shape))
        total = rows.total(abs(weight))
        average = rows.total(abs(weight) * values) / pt.maximum(total, TINY)
        matrix = pt.sqrt(total)[..., None] * _whitened(design, design.matrix)
        step = roots.uncondition if retracts else roots.condition
        after, misfit = step(
            state, matrix.reshape((-1, state.m.shape[0])), (pt.sqrt(total) * average).ravel()
        )
        return after, misfit + (weight * (values - rows.each(average)) ** 2).sum()

    def observe(self, state: Rooted, term: Term, design: Regression, seen: TermValues) -> Rooted:
        return self.regress(state, term, design, seen)[0]

    def retract(self, state: Rooted, term: Term, design: Regression, seen: TermValues) -> Rooted:
        return self.regress(state, term, design, seen, retracts=True)[0]

    def checked_fields(self, state: Rooted) -> Sequence[np.ndarray]:
        return [state.m]

    def anchor(self, start: Rooted) -> roots.Anchor:
        return roots.anchor(start)

    def forget(self, state: Rooted, start: roots.Anchor, keep: Tensor) -> Rooted:
        return roots.relax(state, start, keep)[0]

    def diffuse(self, state: Rooted, transition: np.ndarray, noise: np.ndarray) -> Rooted:
        return roots.diffuse(state, transition, noise)

    def coordinates(self, state: Rooted) -> MeanAndUncertainty:
        return MeanAndUncertainty(state.m, state.d)

    def posterior_at(self, m: Tensor, d: Tensor) -> Rooted:
        return roots.rooted(m, d)

    def moments(self, m: Tensor, d: Tensor, design: Regression) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of an outcome without its noise."""
        return design.offset + design.matrix @ m, ((design.matrix @ d) * design.matrix).sum(axis=-1)

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Regression) -> OutcomeMarginal:
        joint = isinstance(term.op, pm.MvNormal)
        noise = design.noise
        sd = pt.sqrt(pt.diagonal(noise, axis1=-2, axis2=-1)) if joint else noise
        marginal = gaussian_marginal(term, *self.moments(m, d, design), sd)
        if len(term.shape) != 1 or isinstance(term.op, pm.LogNormal):
            return marginal
        of_noise = partial(row_quadratic, covariance=noise) if joint else partial(row_noise, sd=sd)

        def row_variance(a: Tensor) -> Tensor:
            row = (a[:, :, None] * design.matrix).sum(axis=1)
            return ((row @ d) * row).sum(axis=1) + of_noise(a)

        return marginal._replace(row_variance=row_variance)

    def loadings(self, state: Rooted, slopes: Tensor) -> Tensor:
        return slopes @ state.root

    def reach(self, state: Rooted) -> Tensor:
        return state.root

    def change_in_d(self, state: Rooted, information: Tensor) -> Tensor:
        return -roots.learnt(state.root, information @ state.root)

    @cached_property
    def _whitened_prior(self) -> GaussianPrior:
        return GaussianPrior.of(self.prior)

    def overlap(self, state: Rooted) -> Overlap:
        """Return how much of a posterior is owed to the prior."""
        return Overlap(state, self._whitened_prior, exact=True)

    def widening(self, state: Rooted) -> Widening:
        return Widening(*of_gaussian(state, self.prior, lambda: self._whitened_prior, exact=True))

    def invert(self, state: Rooted, uniform: np.ndarray) -> np.ndarray:
        return state.m + deviations(state.root, ndtri(uniform))

    def sample(self, state: Rooted, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((*state.m.shape[:-1], count, self.size))
        return state.m + deviations(state.root, np.moveaxis(z, -2, 0))

    def is_valid(self, state: Rooted) -> bool:
        return True
