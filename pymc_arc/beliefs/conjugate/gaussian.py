"""Jointly Gaussian priors, with outcomes whose mean is affine and whose noise is known.

m is the mean and d the covariance. The state holds a square root of d.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pymc.distributions.multivariate import ZeroSumNormalRV
from scipy.special import ndtri

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import (
    Block,
    Design,
    Observations,
    Term,
    all_are,
    prior_parameters,
    require_positive,
)
from pymc_arc.beliefs.conjugate.normal import gaussian_atom
from pymc_arc.beliefs.outlook import orthogonal, padded
from pymc_arc.beliefs.protocol import Declined, State, relaxed_gaussian
from pymc_arc.errors import ModelError
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.interpreter import Interpreter, evaluate
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.arms import Arms
from pymc_arc.model.source import Latent

PRIORS = pm.Normal | pm.MvNormal | ZeroSumNormalRV


def centre_and_scale(latent: Latent) -> tuple[Tensor, Tensor]:
    """A Gaussian prior's mean, and its sd or covariance."""
    first, second = prior_parameters(latent)
    return (
        (pt.zeros(()), first)
        if isinstance(latent.prior.owner.op, ZeroSumNormalRV)
        else (first, second)
    )


def _own_root(latent: Latent, scale: np.ndarray) -> np.ndarray:
    op, shape = latent.prior.owner.op, latent.shape
    if isinstance(op, pm.MvNormal):
        covariances = np.broadcast_to(scale, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
        try:
            with np.errstate(invalid="ignore"):
                return scipy.linalg.block_diag(*map(roots.square_root, covariances))
        except np.linalg.LinAlgError:
            raise ModelError(
                f"The covariance of {latent.name!r} is not positive definite."
            ) from None
    require_positive(latent, scale)
    root = np.diag(np.broadcast_to(scale, shape).astype(float).ravel()).reshape(-1, *shape)
    for axis in range(op.ndim_supp):
        root = root - root.mean(axis=-1 - axis, keepdims=True)
    return root.reshape(latent.size, -1).T


def gaussian_prior(latents: Sequence[Latent]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance of latents that may be each other's means."""
    symbols, size = [x.symbol for x in latents], sum(x.size for x in latents)
    for latent in latents:
        centre, scale = centre_and_scale(latent)
        if parents := used([scale], symbols):
            raise Declined(f"the prior scale of {latent.name!r} depends on {parents[0].name!r}")
        if operation := nonlinearity(centre, symbols):
            raise Declined(f"the prior mean of {latent.name!r} is not affine: it uses {operation}")
    limits.require(size, limits.CORRELATED_PARAMETERS, "correlated parameters")
    m, root, start = np.zeros(size), np.zeros((size, size)), 0
    for latent in latents:
        (centre, scale), own = centre_and_scale(latent), slice(start, start + latent.size)
        if used([centre], symbols):
            matrix, offset = Coefficients(centre, symbols, []).affine([], latent.shape)
            matrix = matrix.reshape(latent.size, size)
            m[own], root[own] = offset.ravel() + matrix @ m, matrix @ root
        else:
            m[own] = np.broadcast_to(evaluate(centre)[0], latent.shape).ravel()
        root[own, own] = _own_root(latent, evaluate(scale)[0])
        start += latent.size
    return m, root


class Gaussian(Block):
    """A design is (matrix, offset, noise). The noise is an sd per element, or for an MvNormal
    a covariance per row.
    """

    description = "Gaussian"
    gaussian = True

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, PRIORS)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._readers = {term: self._read(term) for term in terms}
        self.prior = gaussian_prior(latents)

    def _read(self, term: Term) -> tuple[Coefficients, Interpreter]:
        if not isinstance(term.op, pm.Normal | pm.LogNormal | pm.MvNormal):
            raise Declined(f"{term.name!r} is {term.distribution.name}, not Gaussian")
        mean, noise = term.parts
        term.require_known(noise, self.latents, "noise")
        if operation := nonlinearity(mean, self.symbols):
            raise Declined(f"the mean of {term.name!r} is not affine: it uses {operation}")
        return Coefficients(mean, self.symbols, term.inputs), Interpreter(term.inputs, [noise])

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        (coefficients, read_noise), shape = self._readers[term], (rows, *term.shape)
        limits.require(int(np.prod(shape)) * self.randomness, limits.DENSE_ELEMENTS, "coefficients")
        matrix, offset = coefficients.affine(values, shape)
        full = (*shape, shape[-1]) if isinstance(term.op, pm.MvNormal) else shape
        return matrix, offset, np.broadcast_to(read_noise(*values)[0], full).astype(float)

    def whitened(self, term: Term, design: Design, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (n, q, p) and values (n, q) of the same likelihood with unit noise."""
        matrix, offset, noise = design
        both = np.concatenate([matrix, (y - offset)[..., None]], axis=-1)
        if noise.ndim > offset.ndim:
            try:
                both = np.linalg.solve(np.linalg.cholesky(noise), both)
            except np.linalg.LinAlgError:
                raise ModelError(
                    f"The covariance of {term.name!r} is not positive definite."
                ) from None
        else:
            informs = np.isfinite(noise) & ((noise != 0) | matrix.any(axis=-1))
            if not ((noise > 0) | ~informs).all() or np.isnan(noise).any():
                raise ModelError(f"The noise of {term.name!r} must be positive.")
            both = np.where(
                informs[..., None], both / np.where(informs, noise, 1.0)[..., None], 0.0
            )
        both = both.reshape(len(both), -1, both.shape[-1])
        return both[..., :-1], both[..., -1]

    def _across_arms(
        self, term: Term, design: Design, arms: Any, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whiten the rows that one pull shows, where noise is shared between ``arms``."""
        assert term.crosswise is not None
        joint = design[0][None], design[1][None], term.crosswise[np.ix_(arms, arms)][None]
        rows, values = self.whitened(term, joint, y[None])
        return rows[0], values[0]

    def least_squares(self, term: Term, seen: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Rows and values of unit noise that have the same likelihood."""
        y = np.log(seen.y) if isinstance(term.op, pm.LogNormal) else seen.y
        if term.crosswise is not None:
            parts = []
            for index in np.split(np.arange(len(y)), np.flatnonzero(np.diff(seen.pull)) + 1):
                design = tuple(x[seen.take[index]] for x in seen.design)
                pull = self._across_arms(term, design, seen.arm[index], y[index])
                parts.append(np.sqrt(seen.weight[index[0]]) * np.column_stack(pull))
            both = np.concatenate(parts)
            return both[:, :-1], both[:, -1]
        # Observations that share a row of the design count as one, at their average.
        totals = np.bincount(seen.take, seen.weight)
        present = np.flatnonzero(totals)
        sums = [np.bincount(seen.take, seen.weight * x)[present] for x in y.reshape(len(y), -1).T]
        average = (np.array(sums) / totals[present]).T.reshape(-1, *y.shape[1:])
        rows, values = self.whitened(term, tuple(x[present] for x in seen.design), average)
        root = np.sqrt(totals[present])[:, None]
        return (rows * root[..., None]).reshape(-1, rows.shape[-1]), (values * root).ravel()

    def absorb(self, state: State, term: Term, observations: Observations) -> State:
        rows, values = self.least_squares(term, observations)
        return roots.condition(state[0], state[1], rows, values)

    def forget(self, state: State, start: State, keep: float) -> State:
        return roots.relax(state[0], state[1], start[0], start[1], keep)

    def relaxed(self, m: Tensor, d: Tensor, start: State, keep: float) -> tuple[Tensor, Tensor]:
        return relaxed_gaussian(m, d, *self.coordinates(start), keep)

    def coordinates(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return state[0], state[1] @ np.swapaxes(state[1], -1, -2)

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        matrix, offset, noise = design
        joint = isinstance(term.op, pm.MvNormal)
        sd = pt.sqrt(pt.diagonal(noise, axis1=-2, axis2=-1)) if joint else noise
        mean, latent = offset + (matrix * m).sum(axis=-1), ((matrix @ d) * matrix).sum(axis=-1)
        atom = gaussian_atom(term, mean, latent, sd)
        if len(term.shape) != 1 or isinstance(term.op, pm.LogNormal):
            return atom

        def row_variance(a: Tensor) -> Tensor:
            row = (a[:, :, None] * matrix).sum(axis=1)
            if joint:
                own = (a[:, :, None] * noise * a[:, None, :]).sum(axis=(1, 2))
            else:
                own = ((a * pt.switch(pt.isinf(sd), 0.0, sd)) ** 2).sum(axis=1)
            return ((row @ d) * row).sum(axis=1) + own

        return atom._replace(row_variance=row_variance)

    def loadings(self, state: State, slopes: np.ndarray) -> np.ndarray:
        return slopes @ state[1]

    def pulls(self, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        """For each arm, the rows (K, q, p) that a pull observes with unit noise."""
        parts = [np.zeros((arms.count, int(not designs), len(self.prior[0])))]
        for term, design in designs.items():
            own, joined = self.whitened(term, design, design[1])[0], {}
            for arm, seen in arms.shown.items():
                rows = own[seen]
                if term.crosswise is not None:
                    shown = tuple(x[seen] for x in design)
                    rows = self._across_arms(term, shown, seen, shown[1])[0]
                joined[arm] = rows.reshape(-1, own.shape[-1])
            parts.append(padded(own, joined))
        return np.concatenate(parts, axis=1)

    def evidence(self, state: State, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        return orthogonal(self.pulls(designs, arms) @ state[1])

    def dynamics(
        self, m: Tensor, d: Tensor, designs: dict[Term, Design], arms: Arms
    ) -> tuple[Tensor, Tensor]:
        rows = self.pulls(designs, arms)
        moved = pt.constant(rows) @ d
        total = moved @ np.swapaxes(rows, 1, 2) + np.eye(rows.shape[1])
        covariance = moved.mT @ pt.linalg.solve(total, moved, b_ndim=2)
        return covariance, -covariance

    @property
    def randomness(self) -> int:
        return sum(x.size for x in self.latents)

    def draw(self, state: State, uniform: np.ndarray) -> list[Any]:
        return self.unflatten(state[0] + ndtri(uniform) @ state[1].T)
