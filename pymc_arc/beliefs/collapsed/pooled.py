"""Pool the Gaussians under some draws of θ into the factors that policies take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.collapsed.forecast import (
    Line,
    RewardReader,
    end_to_end,
    noise_of,
    promise,
    whitening,
)
from pymc_arc.beliefs.collapsed.gaussian import Conditioned
from pymc_arc.beliefs.collapsed.likelihoods import Likelihood
from pymc_arc.beliefs.collapsed.propagation import Normal

_CONTENDERS = 160  # A prototype lost nothing measurable with 100 of 1,728 arms.
_KEENNESS = 3.0  # The chance of being one goes with this power of the expected improvement.
_PRESENT = 8.0  # How much more the present context counts than another, in choosing them.


class Mixture(NamedTuple):
    """Means are averaged over all its draws of θ, and covariances over just a few."""

    parts: list[Conditioned]
    weights: np.ndarray  # Of their draws, one after another.
    few: Conditioned  # Equally weighted.


def moments(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Normal:
    """Return those of a mixture."""
    mean = weights @ means
    return Normal(mean, weights @ (variances + (means - mean) ** 2))


class _Quantity(NamedTuple):
    line: Line  # Under the few draws.
    mean: np.ndarray
    between: np.ndarray  # (rows, draws) A root of the covariance of the draws' means.

    @property
    def variance(self) -> np.ndarray:
        return np.asarray(self.line.variance.mean(axis=0) + np.vecdot(self.between, self.between))


def _quantity(mixture: Mixture, line: Line, means: Sequence[np.ndarray]) -> _Quantity:
    mean = mixture.weights @ (each := np.concatenate(means))
    return _Quantity(line, mean, (each - mean).T * np.sqrt(mixture.weights))


class Pooled:
    """The rewards at some contexts, as ``mean + loadings @ z``. The first is the present one."""

    def __init__(
        self,
        mixture: Mixture,
        read: RewardReader,
        inputs: Sequence[Sequence[np.ndarray]],
        arms: int,
        rng: np.random.Generator,
    ) -> None:
        self._mixture, self._graph, self.inputs = mixture, read.graph, inputs

        def line(given: Conditioned) -> Line:
            return end_to_end([read(given, values, arms) for values in inputs])

        own = _quantity(mixture, line(mixture.few), [line(x).projected.mean for x in mixture.parts])
        self.mean, self._variance = (x.reshape(-1, arms) for x in (own.mean, own.variance))
        priority = promise(Normal(self.mean, self._variance))
        priority[0] *= _PRESENT
        # They are drawn without replacement, so that ties are broken and neighbours thinned.
        keys = _KEENNESS * np.log(priority.ravel()) + rng.gumbel(size=priority.size)
        chosen = np.argsort(-keys)[:_CONTENDERS]
        self._contenders = own.line.projected.take(chosen), own.between[chosen]
        covariance = np.nan_to_num(self._with_contenders(own))
        self._whiten = whitening(covariance[chosen])
        self.loadings = (covariance @ self._whiten).reshape(len(inputs), arms, -1)

    def _with_contenders(self, quantity: _Quantity) -> np.ndarray:
        projected, between = self._contenders
        within = self._mixture.few.covariance(quantity.line.projected, projected).mean(axis=0)
        return np.asarray(within + quantity.between @ between.T)

    def evidence(
        self, likelihood: Likelihood, values: Sequence[np.ndarray], pulls: np.ndarray
    ) -> np.ndarray:
        """Return what so many ``pulls`` of each row tell of z, by one outcome.

        What z does not span of the row's predictor counts as noise that those pulls share.
        """
        if likelihood.term.predictor is None:
            return np.zeros((len(pulls), self._whiten.shape[1]))
        loadings, eta = self._predictor(likelihood, values, len(pulls))
        noise = noise_of(likelihood, self._mixture.few, values, eta) / pulls
        rest = np.maximum(eta.variance - np.vecdot(loadings, loadings), 1e-12 * eta.variance)
        return np.nan_to_num(loadings / np.sqrt(rest + noise + 1e-300)[:, None])

    def _predictor(
        self, likelihood: Likelihood, values: Sequence[np.ndarray], rows: int
    ) -> tuple[np.ndarray, Normal]:
        """Return its loadings on z and its moments. It may be the present reward itself."""
        if likelihood.term.predictor is self._graph and values is self.inputs[0]:
            return self.loadings[0], Normal(self.mean[0], self._variance[0])
        mixture = self._mixture
        few, *each = (
            x.project(likelihood.read(x.thetas, values, rows))
            for x in [mixture.few, *mixture.parts]
        )
        own = _quantity(mixture, Line(few, mixture.few.variance(few)), [x.mean for x in each])
        return self._with_contenders(own) @ self._whiten, Normal(own.mean, own.variance)
