"""The arms' expected rewards under some draws of θ, and what a pull would teach of them.

Under each draw, a reward that is not linear in its predictors is averaged over them by quadrature,
and then stands as the line that has its mean and variance. The draws are pooled into one Gaussian.
Its z spans the rewards of the *contenders*, which are the rows that may yet be the best. So no
matrix of all arms by all arms is formed, and what a pull tells of the contenders is exact.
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
from pymc_arc.beliefs.collapsed.predictors import Reader, joined, nested
from pymc_arc.beliefs.collapsed.propagation import Normal, tilted
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Side
from pymc_arc.model.reward import ExpectedReward

_HERMITE, _SOBOL = 24, 128  # Nodes for one predictor, and for several.
_REPLICAS = 24  # So many simulated outcomes tell how much one that is not Normal teaches.


class Line(NamedTuple):
    """A quantity of each row, under each draw of θ."""

    projected: Projected
    variance: np.ndarray


class RewardReader:
    def __init__(self, hierarchy: Hierarchy, rewards: ExpectedReward) -> None:
        prior, layout, parts = (
            hierarchy.prior,
            rewards.problem.layout,
            hierarchy.structure.reward_parts,
        )
        self._readers = [Reader(prior, x, layout.symbols, layout.process_symbols) for x in parts]
        self.graph = rewards.graph
        self._prior, self._is_linear = prior, parts == [rewards.graph]
        symbols: list[Tensor] = [pt.dvector() for _ in parts]
        blanks = {x: pt.zeros(x.type.shape) for x in prior.weights}
        graphs = substitute([rewards.graph], blanks | dict(zip(parts, symbols)))
        self._run = nested(graphs, prior.thetas, symbols, layout.symbols)

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self._readers) > 1:
            nodes = normal_nodes(_SOBOL, len(self._readers))
            return nodes, np.full(len(nodes), 1 / len(nodes))
        nodes, weights = roots_hermitenorm(_HERMITE)
        return nodes[:, None], weights / weights.sum()

    def __call__(self, given: Conditioned, values: Sequence[np.ndarray], rows: int) -> Line:
        thetas = given.thetas
        parts = [given.project(read(thetas, values, rows)) for read in self._readers]
        if self._is_linear:
            return Line(parts[0], given.variance(parts[0]))
        if not parts:
            mean = np.broadcast_to(
                self._run(*thetas.values, *values)[0][:, 0], (thetas.draws, rows)
            )
            known = given.project(self._prior.known(mean, self._prior.places(values)))
            return Line(known, 0 * mean)
        return self._averaged(given, parts, values)

    def _averaged(
        self, given: Conditioned, parts: list[Projected], values: Sequence[np.ndarray]
    ) -> Line:
        (nodes, weights), covariance = (
            self._rule,
            [[given.paired(a, b) for a in parts] for b in parts],
        )
        variances, axes = np.linalg.eigh(
            np.nan_to_num(np.moveaxis(np.array(covariance), (0, 1), (2, 3)))
        )
        sds = np.sqrt(np.maximum(variances, 1e-12 * variances[..., -1:]) + 1e-300)
        shifts = np.moveaxis((axes * sds[..., None, :]) @ nodes.T, (2, 3), (0, 2))
        etas = [x.mean[:, None] + shift for x, shift in zip(parts, shifts)]
        rewards = np.broadcast_to(self._run(*given.thetas.values, *etas, *values)[0], etas[0].shape)
        centred = rewards - (mean := weights @ rewards)[:, None]
        variance, slopes = weights @ centred**2, centred.mT @ (weights[:, None] * nodes)
        slopes *= np.sqrt(variance / (np.vecdot(slopes, slopes) + 1e-300))[..., None]
        slopes = (axes @ (slopes / sds)[..., None])[..., 0]
        return Line(_combined(parts, slopes, mean), variance)


def _combined(parts: list[Projected], slopes: np.ndarray, mean: np.ndarray) -> Projected:
    def total(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.sum([slopes[..., k, None] * x for k, x in enumerate(arrays)], axis=0)

    predictors = parts[0].predictors._replace(scales=total([x.predictors.scales for x in parts]))
    explained, loadings = total([x.explained for x in parts]), total([x.loadings for x in parts])
    return Projected(predictors, mean, explained, loadings)


def end_to_end(lines: Sequence[Line]) -> Line:
    if len(lines) == 1:
        return lines[0]
    each = [x.projected for x in lines]
    arrays = (np.concatenate(x, axis=1) for x in zip(*(x[1:] for x in each)))
    projected = Projected(joined([x.predictors for x in each]), *arrays)
    return Line(projected, np.concatenate([x.variance for x in lines], axis=1))


def promise(moments: Normal) -> np.ndarray:
    """Return by how much each row is expected to beat the highest mean along the last axis."""
    sd = np.sqrt(moments.variance) + 1e-300
    gap = np.maximum((moments.mean - moments.mean.max(axis=-1, keepdims=True)) / sd, -30)
    return np.asarray(sd * (gap * ndtr(gap) + np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)))


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return W such that Wᵀ C W = I, for as many directions as C has beyond rounding."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    inverse = 1 / np.where(sd > 1e-9 * sd.max(initial=0), sd, np.inf)
    variances, axes = np.linalg.eigh(inverse[:, None] * covariance * inverse)
    if not (kept := variances > 1e-9).any():
        return np.zeros((len(sd), 1))
    return np.asarray(inverse[:, None] * axes[:, kept] / np.sqrt(variances[kept]))


def noise_of(
    likelihood: Likelihood, given: Conditioned, values: Sequence[np.ndarray], eta: Normal
) -> np.ndarray:
    """Return the variance of Gaussian noise that would hide as much of each row's predictor as its
    outcome does: the one that leaves the same variance, on average over that outcome.
    """
    rows, rng = len(eta.mean), np.random.default_rng(0)
    if likelihood.term.is_normal:
        return np.asarray(np.square(likelihood.sigma(given.thetas, values, rows)).mean(axis=0))
    thetas = given.thetas.take(np.arange(_REPLICAS) % given.thetas.draws)
    cavity = Normal(*(np.tile(x, (_REPLICAS, 1)) for x in (eta.mean, eta.variance + 1e-200)))
    truths = cavity.mean + np.sqrt(cavity.variance) * normal_nodes(_REPLICAS, 1)[:_REPLICAS]
    y = likelihood.simulate(thetas, truths, values, rng)[:, None]

    def log_likelihood(nodes: np.ndarray) -> np.ndarray:
        return likelihood.log_density(thetas, nodes, y, values, Side.NONE)

    left = tilted(log_likelihood, cavity, cavity)[0].variance / cavity.variance
    left = np.nan_to_num(left, nan=1.0).mean(axis=0)
    return np.asarray(eta.variance * left / np.maximum(1 - left, 1e-9))
