"""Bayes' rule for the Gaussian unknowns, under each draw of θ.

Each of n *sites* sees one predictor with Gaussian noise, and the w weights are standard normals z.
Let S be the diagonal matrix of the roots of the sites' precisions. Let K, (n, n), be the covariance
that the processes give their predictors, Φ, (n, w), their design, and r their values less their
offsets. Take

    L Lᵀ = I + S K S,    A = L⁻¹ S Φ,    b = L⁻¹ S r,    M Mᵀ = I + Aᵀ A.

Then the weights are z = M⁻ᵀ (M⁻¹ Aᵀ b + ε) for a standard normal ε. Any other predictors, marked by
a star, follow from V = K* S L⁻ᵀ and G = (Φ* - V A) M⁻ᵀ:

    mean = offset + V b + G M⁻¹ Aᵀ b,    covariance = K** - V Vᵀ + G Gᵀ.

A model with no process needs no L, and one with no weights no M. Every array has an axis of draws
of θ first.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pymc_arc.beliefs.collapsed.predictors import ConditionalPrior, Predictors, Thetas


class Sites(NamedTuple):
    """The likelihood exp(-precision × (value - η)² / 2) of each predictor η."""

    value: np.ndarray  # (draws, sites)
    precision: np.ndarray  # (draws, sites)


class Projected(NamedTuple):
    """Some predictors, with what their posterior is made of."""

    predictors: Predictors
    mean: np.ndarray  # (draws, rows) The posterior mean.
    explained: np.ndarray  # (draws, rows, sites) V. It has no columns if there is no process.
    loadings: np.ndarray  # (draws, rows, weights) G.

    def take(self, rows: np.ndarray) -> "Projected":
        return Projected(self.predictors.take(rows), *(x[:, rows] for x in self[1:]))


def inverse_roots(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L⁻¹ and log |L| for each L Lᵀ = I + gram. They are NaN where there is no such L."""
    size = grams.shape[-1]
    matrices = grams + np.eye(size) * (1 + 1e-13 * grams)
    # LAPACK is called for each draw, as NumPy would fail the whole stack for one bad matrix.
    for matrix in matrices if size else ():
        upper, failed = dpotrf(matrix.T, overwrite_a=True)
        matrix[...] = np.nan if failed else dtrtri(upper, overwrite_c=True)[0].T
    return matrices, -np.log(matrices.diagonal(axis1=1, axis2=2)).sum(axis=1)


class Conditioned:
    """The posterior of the Gaussian unknowns given some sites, under each draw of θ.

    ``seen`` holds the sites' predictors, and ``kernel`` is their K if there are processes.
    ``evidence``, (draws,), is the log of the sites' likelihood averaged over the prior:

        -log |L| - log |M| - (|b - A ẑ|² + |ẑ|²) / 2,    where ẑ is the posterior mean of z.
    """

    def __init__(
        self,
        prior: ConditionalPrior,
        thetas: Thetas,
        seen: Predictors,
        kernel: np.ndarray | None,
        sites: Sites,
    ) -> None:
        self.prior, self.thetas, self.seen, self.sites = prior, thetas, seen, sites
        self._kernel = kernel
        s = np.sqrt(sites.precision)
        columns = np.concatenate([seen.design, (sites.value - seen.offset)[..., None]], axis=2)
        if kernel is None:
            log_det_l = np.zeros(1)
            columns *= s[..., None]
        else:
            l_inverse, log_det_l = inverse_roots(s[:, :, None] * kernel * s[:, None])
            self._whiten = l_inverse * s[:, None]  # L⁻¹ S
            columns = self._whiten @ columns
        self._a, self._b = columns[..., :-1], columns[..., -1]
        self._m_inverse, log_det_m = inverse_roots(self._a.mT @ self._a)
        self._shift = _times(self._m_inverse, _times(self._a.mT, self._b))  # M⁻¹ Aᵀ b
        # The misfit is taken at the mode, where no large terms cancel.
        misfit = np.square(self._b - _times(self._a, self.mode)).sum(axis=1)
        self.evidence = -log_det_l - log_det_m - (misfit + np.square(self.mode).sum(axis=1)) / 2

    @cached_property
    def mode(self) -> np.ndarray:
        """The posterior mean of z."""
        return _times(self._m_inverse.mT, self._shift)

    def weights(self, noise: np.ndarray) -> np.ndarray:
        """Return draws of z, from ε of the shape (draws of θ, draws under each, weights)."""
        return self.mode[:, None] + noise @ self._m_inverse

    def project(self, rows: Predictors) -> Projected:
        """Return the posterior mean, V and G of some predictors."""
        mean, design, explained = rows.offset, rows.design, rows.design[..., :0]
        if self._kernel is not None:
            kernel = self._kernel
            if rows is not self.seen:
                kernel = self.prior.covariance(self.thetas, rows, self.seen)
            explained = kernel @ self._whiten.mT
            mean, design = mean + _times(explained, self._b), design - explained @ self._a
        loadings = design @ self._m_inverse.mT
        return Projected(rows, mean + _times(loadings, self._shift), explained, loadings)

    def process_covariance(self, a: Projected, b: Projected) -> np.ndarray:
        """Return the covariance of each row of a with each of b, if the weights were known."""
        prior = self.prior.covariance(self.thetas, a.predictors, b.predictors)
        return prior - a.explained @ b.explained.mT

    def covariance(self, a: Projected, b: Projected) -> np.ndarray:
        """Return the posterior covariance of each row of a with each of b, (draws, a, b)."""
        by_weights = a.loadings @ b.loadings.mT
        return by_weights if self._kernel is None else by_weights + self.process_covariance(a, b)

    def paired(self, a: Projected, b: Projected) -> np.ndarray:
        """Return the covariance of two predictors of the same rows, row by row."""
        prior = self.prior.paired(self.thetas, a.predictors, b.predictors)
        return prior - np.vecdot(a.explained, b.explained) + np.vecdot(a.loadings, b.loadings)

    def variance(self, rows: Projected) -> np.ndarray:
        return np.maximum(self.paired(rows, rows), 0.0)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
