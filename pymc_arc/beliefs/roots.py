"""A Gaussian held as a mean and a square root of its covariance, d = root @ root.T.

Whatever the rounding, such a d stays positive semi-definite.
"""

import numpy as np
import scipy.linalg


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


def condition(
    m: np.ndarray, root: np.ndarray, matrix: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Observe ``values = matrix @ theta`` with unit noise."""
    size = root.shape[1]
    rows = np.column_stack([matrix @ root, values - matrix @ m])
    if len(rows) == 1:
        loading, residual = rows[0, :-1], rows[0, -1]
        total = 1 + loading @ loading
        return along(m, root, loading, residual / total, 1 / total)
    # Large rows go first, or a QR factorisation loses the small ones' digits.
    factor = np.linalg.qr(np.concatenate([rows, np.eye(size, size + 1)]), mode="r")
    root = scipy.linalg.solve_triangular(factor[:size, :size], root.T, trans="T").T
    return m + root @ factor[:size, size], np.ascontiguousarray(root)


def along(
    m: np.ndarray, root: np.ndarray, loading: np.ndarray, pull: float, kept: float
) -> tuple[np.ndarray, np.ndarray]:
    """A rank-one update for the predictor ``loading @ z``, of variance v: its mean moves by
    ``pull * v``, and its variance becomes ``kept * v``.
    """
    variance, direction = loading.dot(loading), root.dot(loading)
    if variance == 0:
        return m, root
    change = np.dot(direction[:, None], loading[None] * ((kept**0.5 - 1) / variance))
    change += root
    return m + pull * direction, change


def relax(
    m: np.ndarray, root: np.ndarray, m0: np.ndarray, root0: np.ndarray, keep: float
) -> tuple[np.ndarray, np.ndarray]:
    """Blend precisions as ``keep`` to ``1 - keep``, in coordinates where the second is unit."""
    scale = np.linalg.norm(root0, axis=1)
    scale = np.where(scale > 0, scale, 1.0)
    whiten = np.linalg.pinv(root0 / scale[:, None], rcond=1e-12) / scale
    if keep < 1e-12:
        return m0, root0
    whiten *= np.sqrt(1 - keep)
    return condition(m, root / np.sqrt(keep), whiten, whiten @ m0)


def diffuse(
    m: np.ndarray, root: np.ndarray, transition: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Kalman prediction step."""
    if transition.ndim == 1:
        transition, shock = np.diag(transition), np.diag(np.sqrt(noise))
    else:
        shock = square_root(noise)
    return transition @ m, triangular(np.column_stack([transition @ root, shock]))
