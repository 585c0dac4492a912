"""The arms' expected rewards under each draw of θ, and how noisy a pull's outcome is.

A reward that is not linear in its predictors is averaged over them by quadrature. It then stands as
the linear function of them that has its mean and its variance.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, roots_hermitenorm

from pymc_arc.beliefs.cloud import normal_nodes
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Projected
from pymc_arc.beliefs.collapsed.likelihoods import Likelihood
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.predictors import PredictorReader, joined, nested_program
from pymc_arc.beliefs.collapsed.propagation import Moments, tilted
from pymc_arc.floats import TINY
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Side
from pymc_arc.model.reward import ExpectedReward

# The counts are round numbers, which trade a decision's time against the error of an average.
_HERMITE_NODES, _SOBOL_NODES = 24, 128  # For a reward of one predictor, and for one of several.
_REPLICAS = 24  # So many simulated outcomes tell how much one that is not Normal teaches.
# An sd below this share of the largest is rounding error, as is such an eigenvalue of correlations.
_ROUNDING = 1e-9
_FURTHEST = 30  # A gap counts for at most so many sds, so that its improvement does not underflow.


class RowQuantity(NamedTuple):
    """The posterior of a linear function of the Gaussian unknowns at each row, given each θ."""

    projected: Projected
    variance: np.ndarray  # (draws, rows)


class RewardReader:
    """Gives the posterior of each row's expected reward, under each draw of θ."""

    def __init__(self, hierarchy: Hierarchy, rewards: ExpectedReward) -> None:
        prior, layout = hierarchy.prior, rewards.problem.layout
        parts = hierarchy.structure.reward_parts
        self._readers = [
            PredictorReader(prior, x, layout.symbols, layout.process_symbols) for x in parts
        ]
        self.graph = rewards.graph
        self._prior = prior
        self._is_linear = parts == [rewards.graph]
        symbols: list[Tensor] = [pt.dvector() for _ in parts]
        # With the predictors replaced, what is left of the weights only tells their shapes.
        blanks = {x: pt.zeros(x.type.shape) for x in prior.weights}
        graphs = substitute([rewards.graph], blanks | dict(zip(parts, symbols)))
        self._run = nested_program(graphs, prior.thetas, symbols, layout.symbols)

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal nodes, (nodes, predictors), and their weights."""
        if len(self._readers) > 1:
            nodes = normal_nodes(_SOBOL_NODES, len(self._readers))
            return nodes, np.full(len(nodes), 1 / len(nodes))
        nodes, weights = roots_hermitenorm(_HERMITE_NODES)
        return nodes[:, None], weights / weights.sum()

    def __call__(self, given: Conditioned, values: Sequence[np.ndarray], rows: int) -> RowQuantity:
        thetas = given.thetas
        parts = [given.project(read(thetas, values, rows)) for read in self._readers]
        if self._is_linear:
            return RowQuantity(parts[0], given.variance(parts[0]))
        if not parts:  # The reward depends on θ alone.
            [rewards] = self._run(*thetas.values, *values)
            mean = np.broadcast_to(rewards[:, 0], (thetas.draws, rows))
            known = given.project(self._prior.known(mean, self._prior.places(values)))
            return RowQuantity(known, 0 * mean)
        return self._averaged(given, parts, values)

    def _averaged(
        self, given: Conditioned, parts: list[Projected], values: Sequence[np.ndarray]
    ) -> RowQuantity:
        """Average a reward r over its predictors, and return the linear function that stands in.

        If a row's predictors have the covariance U diag(s²) Uᵀ, they are η = mean + U (s ε) at the
        nodes ε. The slopes in ε are E[r ε], stretched so that their squares add up to Var r. The
        slopes in η are then U (slopes / s).
        """
        nodes, weights = self._rule
        pairs = np.array([[given.paired(a, b) for a in parts] for b in parts])
        covariance = np.moveaxis(pairs, (0, 1), (2, 3))  # (draws, rows, parts, parts)
        variances, u = np.linalg.eigh(np.nan_to_num(covariance))
        s = np.sqrt(np.maximum(variances, 1e-12 * variances[..., -1:]) + TINY)
        shifts = np.moveaxis((u * s[..., None, :]) @ nodes.T, (2, 3), (0, 2))
        etas = [x.mean[:, None] + shift for x, shift in zip(parts, shifts)]  # (draws, nodes, rows)
        rewards = np.broadcast_to(self._run(*given.thetas.values, *etas, *values)[0], etas[0].shape)
        mean = weights @ rewards
        centred = rewards - mean[:, None]
        variance = weights @ centred**2
        slopes = centred.mT @ (weights[:, None] * nodes)
        slopes *= np.sqrt(variance / (np.vecdot(slopes, slopes) + TINY))[..., None]
        slopes = (u @ (slopes / s)[..., None])[..., 0]
        return RowQuantity(_combined(parts, slopes, mean), variance)


def _combined(parts: list[Projected], slopes: np.ndarray, mean: np.ndarray) -> Projected:
    """Return Σ slope × predictor, with the given ``mean``. The slopes are (draws, rows, parts)."""

    def total(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.sum([slopes[..., k, None] * x for k, x in enumerate(arrays)], axis=0)

    predictors = parts[0].predictors._replace(scales=total([x.predictors.scales for x in parts]))
    explained, loadings = total([x.explained for x in parts]), total([x.loadings for x in parts])
    return Projected(predictors, mean, explained, loadings)


def end_to_end(quantities: Sequence[RowQuantity]) -> RowQuantity:
    """Return the rows of several quantities, one after another."""
    if len(quantities) == 1:
        return quantities[0]
    each = [x.projected for x in quantities]
    arrays = (np.concatenate(x, axis=1) for x in zip(*(x[1:] for x in each)))
    projected = Projected(joined([x.predictors for x in each]), *arrays)
    return RowQuantity(projected, np.concatenate([x.variance for x in quantities], axis=1))


def expected_improvement(moments: Moments) -> np.ndarray:
    """Return by how much each row is expected to beat the highest mean along the last axis.

    That is sd (g Φ(g) + φ(g)), where g is the row's mean less the highest, in its own sds.
    """
    sd = np.sqrt(moments.variance) + TINY
    gap = np.maximum((moments.mean - moments.mean.max(axis=-1, keepdims=True)) / sd, -_FURTHEST)
    return np.asarray(sd * (gap * ndtr(gap) + np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)))


def partial_whitening(covariance: np.ndarray) -> np.ndarray:
    """Return W such that Wᵀ C W = I, for as many directions as C has beyond rounding.

    If it has none, W is one column of zeros.
    """
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    inverse = 1 / np.where(sd > _ROUNDING * sd.max(initial=0), sd, np.inf)
    variances, axes = np.linalg.eigh(inverse[:, None] * covariance * inverse)
    if not (kept := variances > _ROUNDING).any():
        return np.zeros((len(sd), 1))
    return np.asarray(inverse[:, None] * axes[:, kept] / np.sqrt(variances[kept]))


def equivalent_noise(
    likelihood: Likelihood, given: Conditioned, values: Sequence[np.ndarray], eta: Moments
) -> np.ndarray:
    """Return the variance of the Gaussian noise that each row's outcome is worth.

    If the outcome leaves on average the share k of its predictor's variance v, then so does noise
    of the variance v k / (1 - k). ``eta`` holds each predictor's moments, (rows,).
    """
    rows, rng = len(eta.mean), np.random.default_rng(0)
    if likelihood.term.is_normal:
        return np.asarray(np.square(likelihood.sigma(given.thetas, values, rows)).mean(axis=0))
    thetas = given.thetas.take(np.arange(_REPLICAS) % given.thetas.draws)
    cavity = Moments(*(np.tile(x, (_REPLICAS, 1)) for x in (eta.mean, eta.variance + 1e-200)))
    truths = cavity.mean + np.sqrt(cavity.variance) * normal_nodes(_REPLICAS, 1)[:_REPLICAS]
    y = likelihood.simulate(thetas, truths, values, rng)[:, None]

    def log_likelihood(nodes: np.ndarray) -> np.ndarray:
        return likelihood.log_density(thetas, nodes, y, values, Side.NONE)

    kept = tilted(log_likelihood, cavity, cavity)[0].variance / cavity.variance
    kept = np.nan_to_num(kept, nan=1.0).mean(axis=0)
    return np.asarray(eta.variance * kept / np.maximum(1 - kept, 1e-9))
