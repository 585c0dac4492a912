"""A Gaussian held as a mean and a square root of its covariance, d = root @ root.T.

Whatever the rounding, such a d stays positive semi-definite. Its unknowns are ``m + root @ z`` for
a standard normal z, and seeing ``rows @ theta`` with unit noise is the *evidence* ``rows @ root``.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.types import Tensor

# Taking data out of a posterior subtracts. It is trusted while no number changes by more than this
# factor, which leaves twelve of a float's sixteen digits.
MOST_CANCELLED = 1e4


class Rooted(NamedTuple):
    """Arrays, or graphs."""

    m: Any
    root: Any

    @property
    def d(self) -> Any:
        return self.root @ self.root.mT


class Anchor(NamedTuple):
    """A Gaussian that forgetting leads back to."""

    m: Any
    root: Any
    whiten: Any  # From the unknowns, less m, to z.


def anchor(start: Rooted) -> Anchor:
    scale = np.maximum(np.linalg.norm(start.root, axis=1), 1e-150)
    return Anchor(*start, np.linalg.pinv(start.root / scale[:, None], rcond=1e-12) / scale)


def whitening(root: np.ndarray) -> np.ndarray:
    """The inverse of a root of full rank, whose variables may differ in scale."""
    scale = np.linalg.norm(root, axis=1)
    return np.linalg.inv(root / scale[:, None]) / scale


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A root of a matrix that may be singular, and whose variables may differ in scale."""
    sd = np.sqrt(np.diagonal(covariance))
    scale = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] < -1e-8 * values[-1]:
        raise np.linalg.LinAlgError("not positive semi-definite")
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def triangular(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of ``root @ root.T``, without forming it."""
    lower = np.linalg.qr(root.T, mode="r").T
    return np.ascontiguousarray(lower * np.where(np.diagonal(lower) < 0, -1.0, 1.0))


def deviations(root: np.ndarray, z: np.ndarray) -> np.ndarray:
    """``root @ z`` for draws on the first axis, and any runs on the second."""
    return np.moveaxis(np.moveaxis(z, 0, -2) @ root.mT, -2, 0)


def diffuse(belief: Rooted, transition: np.ndarray, noise: np.ndarray) -> Rooted:
    """The Kalman prediction step, on arrays."""
    if transition.ndim == 1:
        transition, shock = np.diag(transition), np.diag(np.sqrt(noise))
    else:
        shock = square_root(noise)
    spread = np.column_stack([transition @ belief.root, shock])
    return Rooted(transition @ belief.m, triangular(spread))


def rooted(m: Tensor, d: Tensor) -> Rooted:
    """A root that is smooth in d. A nudge of the size of rounding lets a singular d have one."""
    nudge = 2e-15 * d.shape[0] * pt.diagonal(d) + 1e-300
    return Rooted(m, pt.linalg.cholesky(d + pt.diag(nudge)))


def along(belief: Rooted, loading: Tensor, shift: Tensor, kept: Tensor) -> Rooted:
    """Change the law of one predictor, ``loading @ z``, of variance v: its mean moves by
    ``shift * v``, and its variance becomes ``kept * v``.
    """
    direction = belief.root @ loading
    narrowing = (1 - pt.sqrt(kept)) / pt.maximum((loading**2).sum(), 1e-300) * loading
    return Rooted(belief.m + shift * direction, belief.root - direction[:, None] * narrowing)


def condition_one(
    belief: Rooted, row: Tensor, value: Tensor, weight: Tensor
) -> tuple[Rooted, Tensor]:
    """Observe ``value = row @ theta`` with noise of precision ``weight``. A negative weight takes
    such an observation out, or gives NaN if that would cancel too many digits.

    Also returns the misfit: the squared distance of the value from its prediction, in sds.
    """
    evidence, mean = row @ belief.root, row @ belief.m
    variance, residual = (evidence**2).sum(), value - mean
    kept = 1 / pt.maximum(1 + weight * variance, 0.5 / MOST_CANCELLED)
    shift = weight * kept * residual
    is_precise = (kept < MOST_CANCELLED) & _keeps_digits(mean, mean + shift * variance, variance)
    shift = pt.switch((weight > 0) | is_precise, shift, np.nan)
    return along(belief, evidence, shift, kept), shift * residual


def _keeps_digits(before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
    """Whether a predictor's mean has fallen by no more than can be trusted."""
    return before**2 <= MOST_CANCELLED**2 * (after**2 + variance)


def condition(belief: Rooted, rows: Tensor, values: Tensor) -> tuple[Rooted, Tensor]:
    """Observe ``values = rows @ theta`` with unit noise. Also returns the misfit."""
    evidence, residual = rows @ belief.root, values - rows @ belief.m
    # Large rows go first, or a QR factorisation loses the small ones' digits.
    stacked = pt.concatenate([evidence, pt.eye(evidence.shape[1])])
    basis, count = pt.linalg.qr(stacked, mode="economic")[0], evidence.shape[0]
    narrowing = basis[count:]  # A root of the covariance that z now has.
    z = narrowing @ (residual @ basis[:count])
    misfit = ((residual - evidence @ z) ** 2).sum() + (z**2).sum()
    return Rooted(belief.m + belief.root @ z, belief.root @ narrowing), misfit


def uncondition(belief: Rooted, rows: Tensor, values: Tensor) -> tuple[Rooted, Tensor]:
    """Undo ``condition``, and its misfit. The precision of z becomes I - evidence.T @ evidence.

    The results are NaN if that cancels too many digits.
    """
    evidence, residual = rows @ belief.root, values - rows @ belief.m
    identity = pt.eye(evidence.shape[1])
    lower = pt.linalg.cholesky(identity - evidence.T @ evidence)
    widening = pt.linalg.solve_triangular(lower, identity, lower=True).T
    pull, root = residual @ evidence @ widening, belief.root @ widening
    m = belief.m - root @ pull
    is_precise = _keeps_digits(rows @ belief.m, rows @ m, (evidence**2).sum(axis=1)).all()
    m = pt.switch(is_precise & ((widening**2).max() < MOST_CANCELLED), m, np.nan)
    return Rooted(m, root), -(residual**2).sum() - (pull**2).sum()


def relax(belief: Rooted, start: Anchor, keep: Tensor) -> tuple[Rooted, Tensor]:
    """Blend the precisions as ``keep`` to ``1 - keep``. Also returns the misfit between the two.

    The work is done in the start's own z, so directions that it rules out stay ruled out.
    """
    faded = Rooted(start.whiten @ (belief.m - start.m), start.whiten @ belief.root / pt.sqrt(keep))
    rows = pt.sqrt(1 - keep) * pt.eye(start.m.shape[0])
    z, misfit = condition(faded, rows, pt.zeros_like(faded.m))
    return Rooted(start.m + start.root @ z.m, start.root @ z.root), misfit


def learnt(loadings: Tensor, evidence: Tensor) -> Tensor:
    """For each arm, the covariance of the change in the mean of ``loadings @ z`` on a pull."""
    moves = evidence @ loadings.T
    total = evidence @ evidence.mT + pt.eye(evidence.shape[1])
    return moves.mT @ pt.linalg.solve(total, moves, b_ndim=2)
