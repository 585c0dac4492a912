"""What pulls teach of the rewards, as graphs: one more pull, and the pulls that are pending.

Coupled arms' rewards are linear in a standard normal vector z, of length k. Rows of *evidence* E
say that a pull is worth as much as seeing E z + ε, with standard normal noise ε. There are K arms,
and the model has p unknowns.
"""

import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.floats import TINY
from pymc_arc.graphs.symbols import product_of_rows, row_squares
from pymc_arc.graphs.types import Tensor

_JITTER = 1e-13  # A diagonal grows by this share, so that rounding cannot spoil a Cholesky factor.


def after_pulls(arms: Separate, pulls: Tensor) -> Separate:
    """Return independent arms as they will be after ``pulls`` (K,) more of each, if f stays put.

    One pull adds h times an arm's present precision to it. So after n pulls,

        variance' = variance / (1 + n h),    step' = variance' h / (1 + n h + h).
    """
    h = arms.information()
    if arms.links is None:
        precision = 1 + pulls * h
    else:  # An arm learns from every pull that shows it.
        precision = pt.ones_like(pulls)[arms.links.seen].inc(pulls[arms.links.pulled] * h)
    variance = arms.variance / precision
    step = arms.of_seen(variance) * h / (arms.of_seen(precision) + h)
    return arms._replace(variance=variance, step=step)


def of_pending(arms: Coupled, pending: Tensor, few_rows: bool, by_run: bool) -> Tensor:
    """Return rows of evidence A, as (n, k), that tell as much of z as the pending pulls will.

    Without contexts, ``pending`` (K,) counts the pulls, and n pulls of an arm have √n times its
    evidence. With contexts, it is their information about the unknowns, as (n, p).
    """
    if arms.information is not None:
        return pending @ arms.reach
    if by_run:  # All runs need the same shape.
        pulled = slice(None)
    else:  # The first arm is always taken, as no matrix may be empty.
        [pulled] = (pending + pt.eq(pt.arange(pending.shape[0]), 0)).nonzero()
    by_arm = pt.sqrt(pending[pulled])[:, None, None] * arms.evidence[pulled]
    A = by_arm[:, 0] if by_arm.type.shape[1] == 1 else by_arm.reshape((-1, by_arm.shape[2]))
    # The triangle of a QR factorisation has the same Aᵀ A, in at most k rows.
    return A if few_rows else pt.linalg.qr(A, mode="economic")[1]


def after_seeing(A: Tensor, *slopes: Tensor) -> list[Tensor]:
    """Rewrite slopes in z as slopes in what is still unknown once A z + ε has been seen.

    For slopes X (..., k) and evidence A (n, k), the regression of X z on what is seen has

        coefficients  B = X Aᵀ (I + A Aᵀ)⁻¹,    residual  (X - B A) z - B ε.

    So the new slopes are [X - B A, B], as (..., k + n), in the standard normal vector (z, -ε). An
    error in B changes the residual's variance only to second order, so this is accurate under the
    vaguest prior. It costs little when n is small.
    """
    root = _root_of_covariance(A)
    whitened = pt.linalg.solve_triangular(root, A, lower=True, b_ndim=2)
    gain = pt.linalg.solve_triangular(root.T, whitened, lower=False, b_ndim=2)

    def residual(X: Tensor) -> Tensor:
        B = product_of_rows(X, gain.T)
        return pt.concatenate([X - product_of_rows(B, A), B], axis=-1)

    return [residual(X) for X in slopes]


def signals(E: Tensor, has_one_row: bool) -> tuple[Tensor, Tensor | float]:
    """Return how each row of every arm's evidence E (K, q, k) moves the mean of z.

    A pull moves that mean with the covariance

        Eᵀ (I + E Eᵀ)⁻¹ E = Σ_n u_n u_nᵀ / v_n,

    where the sum is over the arm's q rows. This returns u, as (K q, k), and v, as (K q,) or 1.
    """
    if has_one_row:
        return E[:, 0], 1 + row_squares(E[:, 0])
    u = pt.linalg.solve_triangular(_root_of_covariance(E), E, lower=True, b_ndim=2)
    return u.reshape((-1, E.shape[2])), 1.0


def lasting_map(reach: Tensor, lasting: Tensor) -> Tensor:
    """Return the (k, k) matrix T such that, where u moves z, u T is the part of that which lasts.

    The unknowns move by P u, where P (p, k) is the ``reach``. Each one's move is to be scaled by
    the root of its ``lasting`` (p,), so

        Tᵀ = I - P⁺ diag(1 - √lasting) P.
    """
    # Each unknown is taken in its own sds, or the pseudo-inverse would drop those in small units.
    P = reach / (pt.sqrt(row_squares(reach)) + TINY)[:, None]
    lost = pt.linalg.pinv(P) @ ((1 - pt.sqrt(lasting))[:, None] * P)
    return pt.eye(lost.shape[0]) - lost.T


def _root_of_covariance(E: Tensor) -> Tensor:
    """Return the lower Cholesky factor of Cov(E z + ε) = I + E Eᵀ."""
    gram = E @ E.mT
    return pt.linalg.cholesky(gram + pt.eye(gram.shape[-1]) * (1 + _JITTER * gram))
