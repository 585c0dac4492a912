"""A multivariate Student-t distribution, and the Metropolis proposals that are made from it.

With ν degrees of freedom in p dimensions, and δ = |whiten (x - mean)|²,

    x = mean + √(ν / χ²(ν)) root ε,    log q(x) = -(ν + p) / 2 log(1 + δ / ν) + constant,

where ε is standard normal. Points are the rows of an array, (count, p).
"""

from typing import NamedTuple

import numpy as np


class StudentT(NamedTuple):
    """A Student-t distribution. Its heavy tails cover a posterior's where a Gaussian's may not."""

    mean: np.ndarray  # (p,)
    root: np.ndarray  # (p, p) The scale matrix is root @ root.T.
    whiten: np.ndarray  # (p, p) The inverse of the root.
    nu: int  # The degrees of freedom.

    def _delta(self, points: np.ndarray) -> np.ndarray:
        return np.square((points - self.mean) @ self.whiten.T).sum(axis=1)

    def _log_q(self, delta: np.ndarray) -> np.ndarray:
        return -(self.nu + len(self.mean)) / 2 * np.log1p(delta / self.nu)

    def _standard_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        scales = np.sqrt(self.nu / rng.chisquare(self.nu, (count, 1)))
        return scales * rng.standard_normal((count, len(self.mean)))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return log q at each point, up to a constant."""
        return self._log_q(self._delta(points))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self._standard_draws(count, rng) @ self.root.T

    def independent_step(
        self, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose a new draw x' in place of each point x. Return x' and log q(x') - log q(x)."""
        z = self._standard_draws(len(points), rng)
        log_ratio = self._log_q(np.vecdot(z, z)) - self.log_density(points)
        return self.mean + z @ self.root.T, log_ratio

    def crank_nicolson_step(
        self, points: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Propose a step from each point that leaves this distribution as it is.

            x' = mean + √(1 - h²) (x - mean) + h √((ν + δ) / χ²(ν + p)) root ε

        The step lengths ``h``, (count, 1), are between 0 and 1.
        """
        chi_squared = rng.chisquare(self.nu + len(self.mean), len(points))
        scales = np.sqrt((self.nu + self._delta(points)) / chi_squared)[:, None]
        noise = scales * rng.standard_normal(points.shape) @ self.root.T
        return self.mean + np.sqrt(1 - h**2) * (points - self.mean) + h * noise
