"""What is reported of a collapsed posterior. It rests on more draws of θ than decisions do."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.collapsed.draws import ProcessRows
from pymc_arc.beliefs.collapsed.forecast import expected_improvement
from pymc_arc.beliefs.collapsed.gaussian import Conditioned
from pymc_arc.beliefs.collapsed.particles import Particles
from pymc_arc.beliefs.collapsed.pooled import mixture_moments
from pymc_arc.beliefs.collapsed.propagation import Moments
from pymc_arc.beliefs.description import CI_PROB, Description
from pymc_arc.beliefs.protocol import Past, Spread
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context, RunContexts
from pymc_arc.model.reward import require_finite

if TYPE_CHECKING:
    from pymc_arc.beliefs.collapsed.belief import Collapsed

# These are round numbers that were not tuned.
_NUMBERS = 40_000_000  # The most draws times rows in a report across contexts, to bound its memory.
_SEARCHING = 64  # The most draws of θ under which a space is searched for its best point.


class CollapsedSummaries(Summaries["Collapsed", Particles]):
    """Summaries whose means and sds are in closed form given θ. The rest come from joint draws."""

    def __init__(self, belief: "Collapsed") -> None:
        super().__init__(belief)
        self._moments = Memo(4)

    def _reward_moments(self, state: Particles, context: Context, is_report: bool) -> Moments:
        """Return the mean and the variance of each arm's expected reward.

        A report takes its own longer run of θ, and anything else the draws that decisions have.
        """

        def make() -> tuple[Moments, Particles]:
            belief, posterior = self.belief, self.belief.posterior(state)
            values, arms = belief.problem.values(context), belief.problem.arms.count
            mixture = None if is_report else posterior.mixture(posterior.affordable(arms))
            with np.errstate(all="ignore"):
                parts = mixture.parts if mixture else posterior.gaussians(posterior.reported, arms)
                rewards = (belief.read_rewards(x, values, arms) for x in parts)
                by_part = ((x.projected.mean, x.variance) for x in rewards)
                means, variances = map(np.concatenate, zip(*by_part))
                weights = mixture.weights if mixture else np.full(len(means), 1 / len(means))
                moments = mixture_moments(weights, means, variances)
            require_finite(moments.mean, belief.problem)
            return moments, state  # The state is held, so that no other gets its id.

        return self._moments.get((id(state), context, is_report), make)[0]

    def _wanted(self, state: Particles, context: Context) -> list[ProcessRows]:
        """Return the arms as rows of each process. Of many, just the promising ones are joint."""
        belief, joint = self.belief, np.arange(self.belief.problem.arms.count)
        if len(joint) > limits.JOINT_ROWS and belief.problem.processes:
            moments = self._reward_moments(state, context, is_report=False)
            joint = np.argsort(-expected_improvement(moments))[: limits.JOINT_ROWS]
        places = belief.hierarchy.prior.places(belief.problem.values(context))
        return [ProcessRows(x, joint) for x in places]

    def _reported(
        self, state: Particles, count: int, wanted: list[ProcessRows], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return a report's draws of the latents, and then of the processes at the wanted rows."""
        belief, past = self.belief, self.belief.hierarchy.prior.past_places
        is_held = [x.written.form != "marginal" for x in belief.problem.processes]
        rows = [x.extended(places) if held else x for x, places, held in zip(wanted, past, is_held)]
        draws = belief.posterior(state).draws(belief.sampler, count, rows, rng, is_report=True)
        size = len(belief.problem.latents)
        return draws[:size] + [y[:, : x.rows] for x, y in zip(wanted, draws[size:])]

    def report(
        self, state: Particles, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        places = self.belief.hierarchy.prior.past_places
        nothing = [ProcessRows([x[:0] for x in each], np.arange(0)) for each in places]
        return self._reported(state, count, nothing, rng)[: len(self.belief.problem.latents)]

    def with_rewards(
        self, state: Particles, context: Context, count: int, rng: np.random.Generator, past: Past
    ) -> tuple[list[np.ndarray], np.ndarray]:
        draws = self._reported(state, count, self._wanted(state, context), rng)
        return draws[: len(self.belief.problem.latents)], self.belief.rewards(draws, context)

    def reported_draws(self, state: Particles, context: Context, past: Past) -> Spread:
        wanted = self._wanted(state, context)
        return self._reported(state, self._count, wanted, np.random.default_rng(0)), None

    def across_contexts(
        self, state: Particles, contexts: Sequence[Context], past: Past
    ) -> tuple[Iterator[list[np.ndarray]], np.ndarray | None]:
        """Draw each process at the rows of all the contexts, of which a random part are joint."""
        problem, rng = self.belief.problem, np.random.default_rng(0)
        if len(contexts) == 1 or not problem.processes:
            return super().across_contexts(state, contexts, past)
        rows, size = len(contexts) * problem.arms.count, len(problem.latents)
        limits.require(rows, limits.COLLAPSED_ARMS, "pairs of an arm and a context", ValueError)
        values = [np.concatenate(x) for x in zip(*map(problem.values, contexts))]
        joint = rng.permutation(rows)[: limits.JOINT_ROWS]
        wanted = [ProcessRows(x, joint) for x in self.belief.hierarchy.prior.places(values)]
        draws = self._reported(state, min(self.reported, _NUMBERS // rows), wanted, rng)
        parts = zip(*(np.split(x, len(contexts), axis=1) for x in draws[size:]))
        return ([*draws[:size], *each] for each in parts), None

    def reward_draws(
        self, state: Particles, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        assert not isinstance(context, RunContexts)  # This route does not take runs.
        belief, wanted = self.belief, self._wanted(state, context)
        draws = belief.posterior(state).draws(belief.sampler, count, wanted, rng)
        return belief.rewards(draws, context)

    def _means(self, context: Context, parts: list[Conditioned]) -> np.ndarray:
        """Return the expected rewards under each draw of θ."""
        belief, arms = self.belief, self.belief.problem.arms.count
        values = belief.problem.values(context)
        with np.errstate(all="ignore"):
            means = [belief.read_rewards(x, values, arms).projected.mean for x in parts]
        return np.concatenate(means)

    def rough_means(self, state: Particles, context: Context) -> np.ndarray:
        return self._means(context, [self.belief.posterior(state).subsample]).mean(axis=0)

    def means(self, state: Particles, context: Context, past: Past) -> np.ndarray:
        """Return the means under the draws that decisions have, as a search asks many times."""
        mixture = self.belief.posterior(state).mixture(_SEARCHING)
        return np.asarray(mixture.weights @ self._means(context, mixture.parts))

    def sd(self, state: Particles, context: Context | RunContexts) -> np.ndarray:
        """Return each reward's whole sd. The factors lack what it shares with no contender."""
        assert not isinstance(context, RunContexts)  # This route does not take runs.
        return np.sqrt(self._reward_moments(state, context, is_report=False).variance)

    def reported_means(
        self, state: Particles, context: Context, of_draws: np.ndarray
    ) -> np.ndarray:
        return self._reward_moments(state, context, is_report=True).mean

    def describe(
        self, state: Particles, context: Context, past: Past, ci_prob: float = CI_PROB
    ) -> Description:
        sd = np.sqrt(self._reward_moments(state, context, is_report=True).variance)
        return super().describe(state, context, past, ci_prob)._replace(sd=sd)
