"""Dirichlet priors with Categorical or Multinomial outcomes: d = 1 / (total concentration)."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betaincinv, gammaln

from pymc_arc.beliefs.conjugate.block import Term, all_are, fixed_parameters, require_positive
from pymc_arc.beliefs.conjugate.grouped import Estimate, Grouped, Membership, tempered
from pymc_arc.beliefs.conjugate.readers import TrialsReader
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.expectation import Component, OutcomeMarginal
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.source import Latent

_SUM_TOLERANCE = 1e-4  # How far from 1 the sum of a valid m may be. A round number, not tuned.


class Dirichlet(Grouped):
    """Independent probability vectors of one length. Each is a group, with its mean as m."""

    description = "Dirichlet"

    @classmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        return all_are(latents, pm.Dirichlet)

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        super().__init__(latents, terms)
        self._width = latents[0].shape[-1]
        if any(x.shape[-1] != self._width for x in latents):
            raise Declined("Dirichlet variables of different lengths share an outcome")
        parts = [fixed_parameters(x, latents)[0] for x in latents]
        for latent, part in zip(latents, parts):
            require_positive(latent, part)
        a = np.concatenate([x.reshape(-1, self._width) for x in parts])
        self.prior = Estimate(a / a.sum(axis=1, keepdims=True), 1 / a.sum(axis=1, keepdims=True))
        for term in terms:
            term.require(pm.Categorical | pm.Multinomial, "Categorical or Multinomial")
        self._trials = {term: TrialsReader(term, latents) for term in terms}

    def membership(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Membership:
        trials = self._trials[term]
        if isinstance(term.op, pm.Multinomial):
            shape, length = (rows, *term.shape[:-1]), term.shape[-1]
        else:
            shape, length = (rows, *term.shape), term.distribution.category_count()
        group, category = np.divmod(trials.places(values, (*shape, length)), self._width)
        if (
            length != self._width
            or (category != np.arange(length)).any()
            or (group != group[..., :1]).any()
        ):
            raise Declined(f"the probabilities of {term.name!r} are not one whole Dirichlet vector")
        return Membership(group[..., 0], trials.number(values, shape)[..., None])

    def statistic(self, term: Term, y: Tensor, design: Membership) -> Tensor:
        if isinstance(term.op, pm.Categorical):
            return pt.eq(y[..., None], np.arange(self._width)).astype("float64")
        return y / design.weight

    def variance(self, state: Estimate) -> Tensor:
        return state.m * state.d / (1 + state.d)

    def contrasts(self, state: Estimate, slopes: Tensor) -> Tensor:
        """Centre the slopes, since the covariance is (diag(m) - m mᵀ) d / (1 + d)."""
        return slopes - (slopes * state.m).sum(axis=-1, keepdims=True)

    def predict(self, term: Term, state: Estimate, design: Membership) -> OutcomeMarginal:
        m = state.m
        if isinstance(term.op, pm.Multinomial):
            return OutcomeMarginal(design.weight * m)
        categories = np.arange(float(self._width))

        def law(p: Tensor) -> Law:
            def log_density(y: Tensor) -> Tensor:
                return pt.log((p * pt.eq(y[..., None], categories)).sum(axis=-1))

            return Law(log_density, "count", 0.0, categories=self._width)

        return OutcomeMarginal((m * categories).sum(axis=-1), [Component(1.0, law, [m])])

    def wider_prior(self, power: np.ndarray) -> Estimate:
        a = tempered(self.prior.m / self.prior.d, power)
        return Estimate(a / a.sum(axis=-1, keepdims=True), 1 / a.sum(axis=-1, keepdims=True))

    def log_density(self, state: Estimate, at: np.ndarray) -> np.ndarray:
        a = state.m / state.d
        return (a * np.log(at) - gammaln(a)).sum(axis=-1) + gammaln(1 / state.d[..., 0])

    def invert(self, state: Estimate, uniform: np.ndarray) -> np.ndarray:
        """Break a stick: each entry is a Beta share of what the earlier ones have left."""
        a = state.m / state.d
        later = np.cumsum(a[..., :0:-1], axis=-1)[..., ::-1]  # The concentration after each.
        breaks = betaincinv(a[..., :-1], later, uniform.reshape(-1, *a.shape)[..., :-1])
        ones = np.ones((*breaks.shape[:-1], 1))
        left = np.concatenate([ones, np.cumprod(1 - breaks, axis=-1)], axis=-1)
        return (left * np.concatenate([breaks, ones], axis=-1)).reshape(uniform.shape)

    def is_valid(self, state: Estimate) -> bool:
        adds_up = np.allclose(state.m.sum(-1), 1, rtol=_SUM_TOLERANCE)
        return adds_up and bool(((state.m >= 0) & (state.d > 0)).all())
