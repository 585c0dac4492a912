"""Turn a state's draws of θ into the Gaussians and the draws that decisions and reports take.

Each draw of θ costs a factorisation, so how many are used depends on the size of what is asked.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from pymc_arc.beliefs.collapsed import chains
from pymc_arc.beliefs.collapsed.draws import GaussianSampler, ProcessRows
from pymc_arc.beliefs.collapsed.gaussian import Conditioned, Sites
from pymc_arc.beliefs.collapsed.marginal import Hierarchy, Marginal
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.pooled import ThetaMixture
from pymc_arc.beliefs.sampling import smc
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.memo import Memo

# The constants are round numbers, which trade a decision's time against its Monte Carlo error.
_SUBSAMPLE = 8  # Covariances are averaged over so many draws of θ.
_WORK = 3_000_000  # Means are averaged over as many as keep draws × rows × width near this.
_REPORT_WORK = 8 * _WORK  # The same bound, for the joint draws of a report.
_REPORTED = 384  # The draws of θ on which a report rests.
_UNSETTLED = 0.3  # In sds, the gap at which expectation propagation has failed.

# The state's random streams: for taking some of its draws, for a report, and for the contenders.
_SUBSAMPLE_STREAM, _REPORT_STREAM, CONTENDER_STREAM = 1, 2, 3


class Posterior:
    """What is worked out from one state, and cached for as long as that state is in use."""

    def __init__(self, hierarchy: Hierarchy, state: Particles) -> None:
        self._state, self.marginal = state, Marginal(hierarchy, state.table)
        self._weights = smc.normalised(state.log_weights)
        self._mixtures = Memo(3)

    @cached_property
    def _guess(self) -> Sites | None:
        """The sites at the draws' median, where expectation propagation begins for each draw."""
        return self.marginal.guess_at(np.median(self._state.points, axis=0))

    def _conditioned(self, points: np.ndarray) -> Conditioned:
        fitted = self.marginal.fitted(points, self._guess)
        if np.median(fitted.gap) > _UNSETTLED:
            warn(
                "No Gaussian settles on the posterior of the process, as where a heavy-tailed "
                "outcome has outliers. Check it with compare_posteriors, or use pm.gp.HSGP.",
                AccuracyWarning,
            )
        return fitted.conditioned

    def gaussians(self, points: np.ndarray, rows: int) -> Iterator[Conditioned]:
        """Yield the Gaussians under some draws, as many at a time as suits so many ``rows``."""
        return (self._conditioned(points[x]) for x in self.marginal.chunks(len(points), rows))

    def affordable(self, rows: int) -> int:
        """Say under how many draws of θ to take the means of so many rows."""
        return max(_SUBSAMPLE, 2 ** int(np.log2(1 + _WORK / (rows * self.marginal.width))))

    def mixture(self, count: int) -> ThetaMixture:
        """Return the posterior as a mixture of Gaussians, over at most ``count`` draws of θ."""
        return self._mixtures.get(count, lambda: self._mixture(count))

    @cached_property
    def subsample(self) -> Conditioned:
        """The Gaussians under a few equally weighted draws."""
        count = min(_SUBSAMPLE, len(self._weights))
        chosen = smc.resample(self._weights, count, self._state.generator(_SUBSAMPLE_STREAM))
        return self._conditioned(self._state.points[chosen])

    def _mixture(self, count: int) -> ThetaMixture:
        points, weights = self._state.points, self._weights
        if count < len(points):
            chosen = smc.resample(weights, count, self._state.generator(_SUBSAMPLE_STREAM))
            weights = np.bincount(chosen, minlength=len(points)) / count
        [kept] = np.nonzero(weights > 1e-12)
        parts = [*self.gaussians(points[kept], _WORK // count // self.marginal.width)]
        return ThetaMixture(parts, weights[kept], self.subsample)

    @cached_property
    def reported(self) -> np.ndarray:
        """More draws of θ, equally weighted, from running the chains on."""
        state, rng = self._state, self._state.generator(_REPORT_STREAM)
        if not state.points.size:
            return state.points
        target = partial(self.marginal.log_density, guess=self._guess)
        chosen = chains.resampled(state.log_weights, rng)
        points, values = state.points[chosen], state.log_density[chosen]
        batches = []
        for _ in range(math.ceil(_REPORTED / len(chosen))):
            moved = chains.moved(target, points, values, rng)
            points, values = moved.points, moved.values
            batches.append(points)
        return rng.permutation(np.concatenate(batches))

    def draws(
        self,
        sampler: GaussianSampler,
        count: int,
        wanted: Sequence[ProcessRows],
        rng: np.random.Generator,
        is_report: bool = False,
    ) -> list[np.ndarray]:
        """Return draws of the latents, and then of the processes at the rows that are ``wanted``.

        In a report, those rows must end with the model's own wherever a latent holds the process.
        """
        cost = sum(x.rows for x in wanted) * sum(len(x.joint) for x in wanted)
        most = min(count, max(_SUBSAMPLE, (_REPORT_WORK if is_report else _WORK) // (1 + cost)))
        if is_report:
            points = self.reported[rng.permutation(len(self.reported))[:most]]
        else:
            chosen = smc.resample(self._weights, min(most, len(self._weights)), rng)
            points = self._state.points[chosen]
        each = math.ceil(count / len(points))  # The draws under each θ.
        parts = []
        for given in self.gaussians(points, cost // self.marginal.width):
            drawn = sampler(given, each, wanted, rng)
            latents = sampler.latents(given, drawn, each, rng if is_report else None)
            parts.append(latents + [x.reshape(len(x) * each, x.shape[2]) for x in drawn.processes])
        order = rng.permutation(len(points) * each)[:count]
        return [np.concatenate(x)[order] for x in zip(*parts)]
