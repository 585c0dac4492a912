"""Independent Normal priors where each observation shows one of them: d is their variances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_arc.beliefs.conjugate.block import (
    Design,
    Term,
    all_are,
    fixed_parameters,
    require_positive,
)
from pymc_arc.beliefs.conjugate.grouped import Known, Scalar, Selector, column
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.expectation import Atom, normal_component
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.model.source import Latent


def gaussian_atom(term: Term, mean: Tensor, latent: Tensor, noise: Tensor) -> Atom:
    """A Normal or LogNormal outcome, from its variance due to the latents and its noise's sd."""
    log = isinstance(term.op, pm.LogNormal)
    variance = latent + pt.switch(pt.isinf(noise), 1.0, noise**2)
    component = normal_component(mean, pt.sqrt(variance + 1e-200), log)
    return Atom(pt.exp(mean + variance / 2) if log else mean, [component])


def precision(scale: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Of a latent seen through ``scale``. A known outcome, even with no noise, tells nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(scale == 0, 0.0, np.where(sigma > 0, (scale / sigma) ** 2, np.nan))


class Normal(Scalar):
    description = "independent Gaussian"
    gaussian = True

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Normal)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        means, sds = zip(*(fixed_parameters(x, latents) for x in latents))
        for latent, sd in zip(latents, sds):
            require_positive(latent, sd)
        self.prior = column(means), column(sds) ** 2
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[Selector, Known]:
        if not isinstance(term.op, pm.Normal | pm.LogNormal) or term.crosswise is not None:
            raise Declined(f"{term.name!r} is not Normal or LogNormal")
        known = Known(term, {"noise": term.parts[1]}, self)
        return Selector(term, term.parts[0], self.symbols, None, "mean"), known

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        select, known = self._readers[term]
        found, [sigma] = select(values, (rows, *term.shape)), known(values, (rows, *term.shape))
        return (
            found.place,
            precision(found.scale, sigma)[..., None],
            found.scale,
            found.offset,
            sigma,
        )

    def statistic(self, term: Term, y: Any, *known: Any) -> Any:
        return ((np.log(y) if isinstance(term.op, pm.LogNormal) else y) - known[1]) / known[0]

    def variance(self, m: Any, d: Any) -> Any:
        return d

    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        atom = super().predictive(term, m, d, design)
        if len(term.shape) != 1 or not isinstance(term.op, pm.Normal):
            return atom
        group, _, scale, _, sigma = design

        def row_variance(a: Tensor) -> Tensor:
            shared = pt.eq(group[:, :, None], group[:, None, :]) * d[group][:, :, None]
            latent = ((a * scale)[:, :, None] * shared * (a * scale)[:, None, :]).sum(axis=(1, 2))
            return latent + ((a * pt.switch(pt.isinf(sigma), 0.0, sigma)) ** 2).sum(axis=1)

        return atom._replace(row_variance=row_variance)

    def predict(self, term: Term, m: Tensor, d: Tensor, *known: Tensor) -> Atom:
        scale, offset, sigma = known
        return gaussian_atom(term, offset + scale * m[..., 0], scale**2 * d[..., 0], sigma)

    def quantile(self, m: np.ndarray, d: np.ndarray, level: Any) -> np.ndarray:
        return m + np.sqrt(d) * ndtri(level)

    def sample(
        self, m: np.ndarray, d: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return m + np.sqrt(d) * rng.standard_normal((count, *m.shape))
