"""What is reported of a collapsed posterior. It rests on more draws of θ than decisions do."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.collapsed.draws import Wanted
from pymc_arc.beliefs.collapsed.forecast import promise
from pymc_arc.beliefs.collapsed.gaussian import Conditioned
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.pooled import moments
from pymc_arc.beliefs.collapsed.propagation import Normal
from pymc_arc.beliefs.description import CI_PROB, Description
from pymc_arc.beliefs.protocol import Past, Spread
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import require_finite

_NUMBERS = 40_000_000  # Draws times rows, at most.
_SEARCHING = 64  # The most draws of θ under which a space is searched for its best point.


class Reports(Summaries):
    def __init__(self, belief: Any) -> None:
        super().__init__(belief)
        self._moments = Memo(4)

    def _of(self, state: Particles, context: Context, is_report: bool) -> Normal:
        """Return the mean and the variance of each arm's expected reward."""

        def make() -> tuple[Normal, Particles]:
            belief, posterior = self.belief, self.belief.posterior(state)
            values, arms = belief.problem.values(context), belief.problem.arms.count
            mixture = None if is_report else posterior.mixture(posterior.affordable(arms))
            with np.errstate(all="ignore"):
                parts = mixture.parts if mixture else posterior.each(posterior.reported, arms)
                lines = (
                    (x.projected.mean, x.variance)
                    for x in (belief.read(y, values, arms) for y in parts)
                )
                means, variances = map(np.concatenate, zip(*lines))
                weights = mixture.weights if mixture else np.full(len(means), 1 / len(means))
                found = moments(weights, means, variances)
            require_finite(found.mean, belief.problem)
            return found, state

        return self._moments.get((id(state), context, is_report), make)[0]

    def _wanted(self, state: Particles, context: Context) -> list[Wanted]:
        """Of many arms, those that may be the best are drawn jointly."""
        belief, joint = self.belief, np.arange(self.belief.problem.arms.count)
        if len(joint) > limits.JOINT_ROWS and belief.problem.processes:
            joint = np.argsort(-promise(self._of(state, context, False)))[: limits.JOINT_ROWS]
        places = belief.hierarchy.prior.places(belief.problem.values(context))
        return [Wanted(x, joint) for x in places]

    def _reported(
        self, state: Particles, count: int, wanted: list[Wanted], rng: np.random.Generator
    ) -> list[np.ndarray]:
        belief, past = self.belief, self.belief.hierarchy.prior.past_places
        is_held = [x.written.form != "marginal" for x in belief.problem.processes]
        rows = [x.then(own) if held else x for x, own, held in zip(wanted, past, is_held)]
        found = belief.posterior(state).draws(belief.drawer, count, rows, rng, True)
        size = len(belief.problem.latents)
        return found[:size] + [y[:, : x.rows] for x, y in zip(wanted, found[size:])]

    def report(
        self, state: Particles, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        places = self.belief.hierarchy.prior.past_places
        nothing = [Wanted([x[:0] for x in each], np.arange(0)) for each in places]
        return self._reported(state, count, nothing, rng)[: len(self.belief.problem.latents)]

    def with_rewards(
        self, state: Particles, context: Context, count: int, rng: np.random.Generator, past: Past
    ) -> tuple[list[np.ndarray], np.ndarray]:
        found = self._reported(state, count, self._wanted(state, context), rng)
        return found[: len(self.belief.problem.latents)], self.belief.rewards(found, context)

    def reported_draws(self, state: Particles, context: Context, past: Past) -> Spread:
        wanted = self._wanted(state, context)
        return self._reported(state, self._count, wanted, np.random.default_rng(0)), None

    def across_contexts(
        self, state: Particles, contexts: Sequence[Context], past: Past
    ) -> tuple[Iterator[list[np.ndarray]], np.ndarray | None]:
        """A process is drawn at the rows of all the contexts, of which a random part are joint."""
        problem, rng = self.belief.problem, np.random.default_rng(0)
        if len(contexts) == 1 or not problem.processes:
            return super().across_contexts(state, contexts, past)
        rows, size = len(contexts) * problem.arms.count, len(problem.latents)
        limits.require(rows, limits.ARMS_OF_A_PROCESS, "pairs of an arm and a context", ValueError)
        values = [np.concatenate(x) for x in zip(*map(problem.values, contexts))]
        joint = rng.permutation(rows)[: limits.JOINT_ROWS]
        wanted = [Wanted(x, joint) for x in self.belief.hierarchy.prior.places(values)]
        found = self._reported(state, min(self.reported, _NUMBERS // rows), wanted, rng)
        parts = zip(*(np.split(x, len(contexts), axis=1) for x in found[size:]))
        return ([*found[:size], *each] for each in parts), None

    def reward_draws(
        self, state: Particles, context: Any, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        belief, wanted = self.belief, self._wanted(state, context)
        return belief.rewards(
            belief.posterior(state).draws(belief.drawer, count, wanted, rng), context
        )

    def _means(self, context: Context, parts: list[Conditioned]) -> np.ndarray:
        """Return the expected rewards under each draw of θ."""
        belief, arms = self.belief, self.belief.problem.arms.count
        values = belief.problem.values(context)
        with np.errstate(all="ignore"):
            return np.concatenate([belief.read(x, values, arms).projected.mean for x in parts])

    def rough_means(self, state: Particles, context: Context) -> np.ndarray:
        return np.asarray(self._means(context, [self.belief.posterior(state).few]).mean(axis=0))

    def means(self, state: Particles, context: Context, past: Past) -> np.ndarray:
        """A search asks many times, so these rest on the draws that decisions have."""
        mixture = self.belief.posterior(state).mixture(_SEARCHING)
        return np.asarray(mixture.weights @ self._means(context, mixture.parts))

    def sd(self, state: Particles, context: Any) -> np.ndarray:
        """It includes what an arm does not share with the contenders, which the factors lack."""
        return np.sqrt(self._of(state, context, False).variance)

    def reported_means(
        self, state: Particles, context: Context, of_draws: np.ndarray
    ) -> np.ndarray:
        return self._of(state, context, True).mean

    def describe(
        self, state: Particles, context: Context, past: Past, ci_prob: float = CI_PROB
    ) -> Description:
        sd = np.sqrt(self._of(state, context, True).variance)
        return super().describe(state, context, past, ci_prob)._replace(sd=sd)
