"""Pool the Gaussians under some draws of θ into the factors that policies take.

The pooled Gaussian has the mixture's mean and covariance:

    Cov = E[Cov given θ] + Cov[mean given θ].

Its z spans the rewards of the *contenders*, which are the rows that may yet be the best. If W
whitens their covariance, any quantity has the loadings Cov(quantity, contenders) W. So no matrix of
all arms by all arms is formed, and what a pull tells of the contenders is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.collapsed.forecast import (
    RewardReader,
    RowQuantity,
    end_to_end,
    equivalent_noise,
    expected_improvement,
    partial_whitening,
)
from pymc_arc.beliefs.collapsed.gaussian import Conditioned
from pymc_arc.beliefs.collapsed.likelihoods import Likelihood
from pymc_arc.beliefs.collapsed.propagation import Moments
from pymc_arc.floats import TINY

# The most contenders. A prototype lost nothing measurable with 100 of 1,728 arms.
_CONTENDERS = 160
# These two are round numbers that were not tuned.
# A row's chance to be a contender goes with this power of its expected improvement.
_KEENNESS = 3.0
_PRESENT = 8.0  # The improvements at the present context count so many times, in that choice.


class ThetaMixture(NamedTuple):
    """A posterior as a mixture of Gaussians, one for each draw of θ.

    Means are averaged over all of them. Covariances are dearer, and are averaged over a subsample.
    """

    parts: list[Conditioned]  # All the draws, in chunks.
    weights: np.ndarray  # (draws,) The weights of those draws, one chunk after another.
    subsample: Conditioned  # A few equally weighted draws.


def mixture_moments(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Moments:
    """Return a mixture's moments, from those of its components on the first axis."""
    mean = weights @ means
    return Moments(mean, weights @ (variances + (means - mean) ** 2))


class _PooledQuantity(NamedTuple):
    """A quantity of each row, under the whole mixture."""

    given_theta: RowQuantity  # Its posterior under each draw of the subsample.
    mean: np.ndarray  # (rows,)
    between: np.ndarray  # (rows, draws) A root of the covariance of the draws' means.

    @property
    def variance(self) -> np.ndarray:
        within = self.given_theta.variance.mean(axis=0)
        return within + np.vecdot(self.between, self.between)


def _pooled(
    mixture: ThetaMixture, given_theta: RowQuantity, means: Sequence[np.ndarray]
) -> _PooledQuantity:
    """Pool a quantity, from its posterior under the subsample and its means under each part."""
    by_draw = np.concatenate(means)
    mean = mixture.weights @ by_draw
    return _PooledQuantity(given_theta, mean, (by_draw - mean).T * np.sqrt(mixture.weights))


class Pooled:
    """The rewards at some contexts, as ``mean + loadings @ z``. The first is the present one.

    ``inputs`` has the layout's values at each context. The mean is (contexts, K), and the loadings
    are (contexts, K, k).
    """

    def __init__(
        self,
        mixture: ThetaMixture,
        read: RewardReader,
        inputs: Sequence[Sequence[np.ndarray]],
        arms: int,
        rng: np.random.Generator,
    ) -> None:
        self._mixture, self._graph, self.inputs = mixture, read.graph, inputs

        def given_theta(given: Conditioned) -> RowQuantity:
            return end_to_end([read(given, values, arms) for values in inputs])

        of_subsample = given_theta(mixture.subsample)
        means = [given_theta(x).projected.mean for x in mixture.parts]
        reward = _pooled(mixture, of_subsample, means)
        self.mean, self._variance = (x.reshape(-1, arms) for x in (reward.mean, reward.variance))
        priority = expected_improvement(Moments(self.mean, self._variance))
        priority[0] *= _PRESENT
        # Gumbel keys draw rows without replacement, which breaks ties and thins out neighbours.
        keys = _KEENNESS * np.log(priority.ravel()) + rng.gumbel(size=priority.size)
        chosen = np.argsort(-keys)[:_CONTENDERS]
        self._contenders = reward.given_theta.projected.take(chosen), reward.between[chosen]
        covariance = np.nan_to_num(self._with_contenders(reward))
        self._whiten = partial_whitening(covariance[chosen])
        self.loadings = (covariance @ self._whiten).reshape(len(inputs), arms, -1)

    def _with_contenders(self, quantity: _PooledQuantity) -> np.ndarray:
        """Return the covariance of a quantity with the contenders' rewards, (rows, contenders)."""
        projected, between = self._contenders
        within = self._mixture.subsample.covariance(quantity.given_theta.projected, projected)
        return within.mean(axis=0) + quantity.between @ between.T

    def evidence(
        self, likelihood: Likelihood, values: Sequence[np.ndarray], pulls: np.ndarray
    ) -> np.ndarray:
        """Return what so many ``pulls`` of each row tell of z by one outcome, as (rows, k).

        If the row's predictor has the loadings l and the variance v, that is

            l / √(v - |l|² + noise / pulls).

        So what z does not span of the predictor counts as noise that those pulls share.
        """
        if likelihood.term.predictor is None:
            return np.zeros((len(pulls), self._whiten.shape[1]))
        loadings, eta = self._predictor(likelihood, values, len(pulls))
        noise = equivalent_noise(likelihood, self._mixture.subsample, values, eta) / pulls
        rest = np.maximum(eta.variance - np.vecdot(loadings, loadings), 1e-12 * eta.variance)
        return np.nan_to_num(loadings / np.sqrt(rest + noise + TINY)[:, None])

    def _predictor(
        self, likelihood: Likelihood, values: Sequence[np.ndarray], rows: int
    ) -> tuple[np.ndarray, Moments]:
        """Return the loadings on z and the moments of an outcome's predictor at some rows."""
        if likelihood.term.predictor is self._graph and values is self.inputs[0]:
            # The predictor is the present reward itself.
            return self.loadings[0], Moments(self.mean[0], self._variance[0])
        mixture = self._mixture
        of_subsample, *of_parts = (
            x.project(likelihood.read(x.thetas, values, rows))
            for x in [mixture.subsample, *mixture.parts]
        )
        given_theta = RowQuantity(of_subsample, mixture.subsample.variance(of_subsample))
        eta = _pooled(mixture, given_theta, [x.mean for x in of_parts])
        return self._with_contenders(eta) @ self._whiten, Moments(eta.mean, eta.variance)
