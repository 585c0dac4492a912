"""Dirichlet priors with Categorical or Multinomial outcomes: d = 1 / (total concentration)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betaincinv

from pymc_arc.beliefs.conjugate.block import (
    Design,
    Term,
    all_are,
    fixed_parameters,
    require_positive,
)
from pymc_arc.beliefs.conjugate.grouped import Grouped, Known, Selector
from pymc_arc.beliefs.protocol import Declined, State
from pymc_arc.graphs.expectation import Atom, Component
from pymc_arc.graphs.quadrature import Law
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.graphs.structure import only_moves
from pymc_arc.model.source import Latent


class Dirichlet(Grouped):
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
        self.prior = a / a.sum(axis=1, keepdims=True), 1 / a.sum(axis=1, keepdims=True)
        self._readers = {term: self._read(term) for term in terms}

    def _read(self, term: Term) -> tuple[Selector, Known]:
        if not isinstance(term.op, pm.Categorical | pm.Multinomial):
            raise Declined(
                f"{term.name!r} is {term.distribution.name}, not Categorical or Multinomial"
            )
        *trials, p = term.parts
        if used([p], term.context) and not only_moves(p, self.symbols):
            raise Declined(f"the context changes the probabilities of {term.name!r}")
        known = Known(term, {"number of trials": trials[0] if trials else 1.0}, self)
        return Selector(term, p, self.symbols, 1.0, "probability"), known

    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        select, known = self._readers[term]
        multinomial = isinstance(term.op, pm.Multinomial)
        shape = (rows, *term.shape[: len(term.shape) - multinomial])
        length = term.shape[-1] if multinomial else term.distribution.category_count()
        found, [trials] = select(values, (*shape, length)), known(values, shape)
        group, category = np.divmod(found.place, self._width)
        if (
            length != self._width
            or (np.abs(found.scale - 1) > 1e-14).any()
            or (category != np.arange(length)).any()
            or (group != group[..., :1]).any()
        ):
            raise Declined(f"the probabilities of {term.name!r} are not one whole Dirichlet vector")
        return group[..., 0], trials[..., None], trials

    def statistic(self, term: Term, y: Any, *known: Any) -> Any:
        if isinstance(term.op, pm.Categorical):
            return y[..., None] == np.arange(self._width)
        return y / known[0][..., None]

    def spread(self, m: Any, d: Any) -> Any:
        root = (m * d / (1 + d)) ** 0.5
        return (np.eye(self._width) - m[..., :, None]) * root[..., None, :]

    def predict(self, term: Term, m: Tensor, d: Tensor, *known: Tensor) -> Atom:
        if isinstance(term.op, pm.Multinomial):
            return Atom(known[0][..., None] * m)
        categories = np.arange(float(self._width))

        def law(p: Tensor) -> Law:
            def log_density(y: Tensor) -> Tensor:
                return pt.log((p * pt.eq(y[..., None], categories)).sum(axis=-1))

            return Law(log_density, "count", 0.0, categories=self._width)

        return Atom((m * categories).sum(axis=-1), [Component(1.0, law, [m])])

    def draw(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        a = state[0] / state[1]
        later = np.cumsum(a[:, :0:-1], axis=1)[:, ::-1]
        breaks = betaincinv(a[:, :-1], later, uniform.reshape(-1, *a.shape)[..., :-1])
        ones = np.ones((*breaks.shape[:-1], 1))
        left = np.concatenate([ones, np.cumprod(1 - breaks, axis=-1)], axis=-1)
        draws = left * np.concatenate([breaks, ones], axis=-1)
        return self.unflatten(draws.reshape(len(uniform), -1))
