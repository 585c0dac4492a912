"""A Gaussian held as a mean and a square root of its covariance, d = root @ root.T.

Whatever the rounding, such a d stays positive semi-definite. Its unknowns are ``m + root @ z`` for
a standard normal z, and seeing ``rows @ theta`` with unit noise is the *evidence* ``rows @ root``.
The *misfit* of some data is their squared Mahalanobis distance from their prediction.

There are p unknowns, and z has k entries.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TINY
from pymc_arc.graphs.types import ArrayOrTensor, Tensor

# Taking data out of a posterior subtracts. It is trusted while no number changes by more than this
# factor, which leaves twelve of a float's sixteen digits.
MOST_CANCELLED = 1e4
# A correlation matrix counts as positive semi-definite if it is within this of being so. It is
# about the square root of a float's precision.
COVARIANCE_TOLERANCE = 1e-8
_RANK_TOLERANCE = 1e-12  # A singular value below this share of the largest is taken as rounding.
_NUDGE = 2e-15  # Some ten roundings of a float, for each unknown.


class Rooted(NamedTuple):
    """A Gaussian, as arrays or as graphs."""

    m: ArrayOrTensor  # (p,) The mean.
    root: ArrayOrTensor  # (p, k) A square root of the covariance.

    @property
    def d(self) -> ArrayOrTensor:
        """The covariance, (p, p)."""
        return self.root @ self.root.mT


class Anchor(NamedTuple):
    """A Gaussian that forgetting leads back to."""

    m: ArrayOrTensor  # (p,)
    root: ArrayOrTensor  # (p, k)
    whiten: ArrayOrTensor  # (k, p) A pseudo-inverse of the root: z = whiten @ (theta - m).


def anchor(start: Rooted) -> Anchor:
    """Add the pseudo-inverse of its root to a Gaussian, whose variables may differ in scale."""
    scale = np.maximum(np.linalg.norm(start.root, axis=1), 1e-150)
    inverse = np.linalg.pinv(start.root / scale[:, None], rcond=_RANK_TOLERANCE)
    return Anchor(*start, inverse / scale)


def whitening(root: np.ndarray) -> np.ndarray:
    """Return the inverse of a root of full rank, whose variables may differ in scale."""
    scale = np.linalg.norm(root, axis=1)
    return np.linalg.inv(root / scale[:, None]) / scale


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Return a root of a matrix that may be singular, and whose variables may differ in scale."""
    sd = np.sqrt(np.diagonal(covariance))
    scale = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] < -COVARIANCE_TOLERANCE * values[-1]:
        raise np.linalg.LinAlgError("not positive semi-definite")
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def triangular(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of ``root @ root.T``, without forming that product."""
    lower = np.linalg.qr(root.T, mode="r").T
    return np.ascontiguousarray(lower * np.where(np.diagonal(lower) < 0, -1.0, 1.0))


def deviations(root: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return ``root @ z``, for a z with draws on its first axis and any runs on its second."""
    return np.moveaxis(np.moveaxis(z, 0, -2) @ root.mT, -2, 0)


def diffuse(belief: Rooted, transition: np.ndarray, noise: np.ndarray) -> Rooted:
    """Take a step of ``diffusion.py`` on arrays, without forming the covariance.

    With Q = S Sᵀ, the columns of [A root, S] are a root of A d Aᵀ + Q.
    """
    if transition.ndim == 1:
        transition, shock = np.diag(transition), np.diag(np.sqrt(noise))
    else:
        shock = square_root(noise)
    spread = np.column_stack([transition @ belief.root, shock])
    return Rooted(transition @ belief.m, triangular(spread))


def rooted(m: Tensor, d: Tensor) -> Rooted:
    """Return a Gaussian whose root is smooth in d. A tiny nudge lets a singular d have one."""
    nudge = _NUDGE * d.shape[0] * pt.diagonal(d) + TINY
    return Rooted(m, pt.linalg.cholesky(d + pt.diag(nudge)))


def along(belief: Rooted, loading: Tensor, shift: Tensor, kept: Tensor) -> Rooted:
    """Change the law of one predictor, ``loading @ z``, of variance v: its mean moves by
    ``shift * v``, and its variance becomes ``kept * v``.
    """
    direction = belief.root @ loading
    narrowing = (1 - pt.sqrt(kept)) / pt.maximum((loading**2).sum(), TINY) * loading
    return Rooted(belief.m + shift * direction, belief.root - direction[:, None] * narrowing)


def condition_one(
    belief: Rooted, row: Tensor, value: Tensor, weight: Tensor
) -> tuple[Rooted, Tensor]:
    """Observe ``value = row @ theta`` with noise of precision ``weight``. A negative weight takes
    such an observation out, or gives NaN if that would cancel too many digits.

    Return the posterior and the misfit. With v the variance of ``row @ theta`` and r the residual:

        kept = 1 / (1 + weight v)        shift = weight kept r        misfit = shift r
    """
    evidence, mean = row @ belief.root, row @ belief.m
    variance, residual = (evidence**2).sum(), value - mean
    kept = 1 / pt.maximum(1 + weight * variance, 0.5 / MOST_CANCELLED)
    shift = weight * kept * residual
    is_precise = (kept < MOST_CANCELLED) & _keeps_digits(mean, mean + shift * variance, variance)
    shift = pt.switch((weight > 0) | is_precise, shift, np.nan)
    return along(belief, evidence, shift, kept), shift * residual


def _keeps_digits(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """Return whether taking data out leaves enough digits in a predictor's mean."""
    return before**2 <= MOST_CANCELLED**2 * (after**2 + variance)


def condition(belief: Rooted, rows: Tensor, values: Tensor) -> tuple[Rooted, Tensor]:
    """Observe ``values = rows @ theta`` with unit noise. Return the posterior and the misfit.

    With evidence E, (n, k), and residuals r, z has the covariance (I + EᵀE)⁻¹, and its mean is that
    times Eᵀr. If [E; I] = [Q₁; Q₂] R, then Q₂ = R⁻¹, so these are Q₂ Q₂ᵀ and Q₂ Q₁ᵀ r.
    """
    evidence, residual = rows @ belief.root, values - rows @ belief.m
    # Large rows go first, or a QR factorisation loses the small ones' digits.
    stacked = pt.concatenate([evidence, pt.eye(evidence.shape[1])])
    basis = pt.linalg.qr(stacked, mode="economic")[0]
    count = evidence.shape[0]
    narrowing = basis[count:]  # Q₂
    z = narrowing @ (residual @ basis[:count])
    misfit = ((residual - evidence @ z) ** 2).sum() + (z**2).sum()
    return Rooted(belief.m + belief.root @ z, belief.root @ narrowing), misfit


def uncondition(belief: Rooted, rows: Tensor, values: Tensor) -> tuple[Rooted, Tensor]:
    """Take out what ``condition`` put in. Return the earlier Gaussian, and minus the misfit.

    With evidence E, the precision of z becomes I - EᵀE. If that cancels too many digits, m is NaN.
    """
    evidence, residual = rows @ belief.root, values - rows @ belief.m
    identity = pt.eye(evidence.shape[1])
    lower = pt.linalg.cholesky(identity - evidence.T @ evidence)
    widening = pt.linalg.solve_triangular(lower, identity, lower=True).T
    pull = residual @ evidence @ widening
    root = belief.root @ widening
    m = belief.m - root @ pull
    is_precise = _keeps_digits(rows @ belief.m, rows @ m, (evidence**2).sum(axis=1)).all()
    m = pt.switch(is_precise & ((widening**2).max() < MOST_CANCELLED), m, np.nan)
    return Rooted(m, root), -(residual**2).sum() - (pull**2).sum()


def relax(belief: Rooted, start: Anchor, keep: Tensor) -> tuple[Rooted, Tensor]:
    """Return the Gaussian whose density is proportional to belief ** keep * start ** (1 - keep),
    and the misfit between those two factors.

    The work is done in the start's own z, so directions that it rules out stay ruled out.
    """
    faded = Rooted(start.whiten @ (belief.m - start.m), start.whiten @ belief.root / pt.sqrt(keep))
    rows = pt.sqrt(1 - keep) * pt.eye(start.m.shape[0])
    z, misfit = condition(faded, rows, pt.zeros_like(faded.m))
    return Rooted(start.m + start.root @ z.m, start.root @ z.root), misfit


def learnt(loadings: Tensor, evidence: Tensor) -> Tensor:
    """Return, for each arm, the covariance of the change that a pull makes to E[loadings @ z].

    With loadings C, (n, k), and an arm's evidence E, (q, k), that is C Eᵀ (I + E Eᵀ)⁻¹ E Cᵀ.
    """
    moves = evidence @ loadings.T
    total = evidence @ evidence.mT + pt.eye(evidence.shape[1])
    return moves.mT @ pt.linalg.solve(total, moves, b_ndim=2)
