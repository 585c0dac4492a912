"""The mathematics of linear drift. In one round,

    theta' = A theta + e,    e ~ Normal(0, Q),

so that a mean m becomes A m, and a covariance d becomes A d Aᵀ + Q. The ``transition`` A and the
``noise`` Q are both diagonals, (p,), or both matrices, (p, p). ``roots.diffuse`` takes this step
for a covariance that is held as a root.
"""

import numpy as np

from pymc_arc.beliefs.roots import square_root
from pymc_arc.graphs.types import ArrayOrTensor


def as_matrix(x: np.ndarray) -> np.ndarray:
    """Return a matrix as it is, and a diagonal as a matrix."""
    return x if x.ndim == 2 else np.diag(x)


def covariance_after(d: ArrayOrTensor, transition: np.ndarray, noise: np.ndarray) -> ArrayOrTensor:
    """Return A d Aᵀ + Q. Like A and Q, d is a diagonal or a matrix, and it may have more axes."""
    if transition.ndim == 1:
        return transition**2 * d + noise
    return transition @ d @ transition.T + noise


def repeated(
    transition: np.ndarray, noise: np.ndarray, rounds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the transition and the noise of one or more rounds, by repeated squaring."""
    if rounds == 1:
        return transition, noise
    times = np.matmul if transition.ndim == 2 else np.multiply
    a, q = repeated(transition, noise, rounds // 2)
    a, q = times(a, a), covariance_after(q, a, q)
    if rounds % 2:
        a, q = times(transition, a), covariance_after(q, transition, noise)
    return a, q


def random_paths(
    first: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return paths of theta, (runs, steps, p), that begin at the rows of ``first``."""
    a, shock = as_matrix(transition), square_root(as_matrix(noise))
    path = [first]
    for _ in range(steps - 1):
        path.append(path[-1] @ a.T + rng.standard_normal(first.shape) @ shock.T)
    return np.stack(path, axis=1)
