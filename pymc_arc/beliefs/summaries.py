"""What is read from a posterior besides its dynamics: draws of the rewards, and reports."""

from collections.abc import Iterator, Sequence
from typing import Generic, TypeAlias

import numpy as np
from scipy.special import ndtri

from pymc_arc.beliefs.description import CI_PROB, Description, describe_draws
from pymc_arc.beliefs.protocol import BeliefT, Past, Spread, StateT
from pymc_arc.model.observations import Context, RunContexts, as_stack

# Draws of the expected rewards, (draws, arms), and their weights, or None if those are equal.
Weighted: TypeAlias = tuple[np.ndarray, np.ndarray | None]

# These counts are round numbers, which trade Monte Carlo error against time and memory.
_ROUGH_DRAWS = 128  # For a rough mean, whose error is then under a tenth of a posterior sd.
_QUANTILE_DRAWS = 1000  # For a quantile.
_MOST_REPORTED = 40_000_000  # A report's draws times its arms, which is 320 MB of floats.
_FEWEST_REPORTED = 40  # A report's draws, however many arms there are.
# Only ten of a quantile's draws lie above the second level. Higher quantiles are extrapolated from
# those at these two.
_NEAR_LEVEL, _FAR_LEVEL = 0.9, 0.99


class Summaries(Generic[BeliefT, StateT]):
    """Computes means, quantiles and reports of the arms' expected rewards, for one belief.

    This base class takes them all from draws. A route overrides those that it knows better.
    """

    reported = 8192  # How many draws a report rests on.

    def __init__(self, belief: BeliefT) -> None:
        self.belief = belief

    def report(
        self, state: StateT, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        """Draw each latent for people to read, as accurately as this route can."""
        return self.belief.draw(state, count, rng)

    def with_rewards(
        self, state: StateT, context: Context, count: int, rng: np.random.Generator, past: Past
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return a ``report``, and the arms' expected rewards under each of its draws."""
        thetas = self.report(state, count, rng, past)
        return thetas, self.belief.rewards(thetas, context)

    def reward_draws(
        self, state: StateT, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the arms' expected rewards, on a new first axis."""
        thetas = self.belief.draw(state, count, rng)
        return self.belief.rewards(thetas, context)

    def rough_means(self, state: StateT, context: Context) -> np.ndarray:
        """Return a rough value of each arm's expected reward, at less cost than a decision."""
        belief = self.belief
        if belief.coordinates.is_exact:
            graph, values = belief.factors(state, as_stack(context))
            return graph(*values).present().mean
        thetas = belief.draw(state, _ROUGH_DRAWS, np.random.default_rng(0))
        return belief.rewards.unchecked(thetas, context).mean(axis=0)

    def sd(self, state: StateT, context: Context | RunContexts) -> np.ndarray:
        """Return the posterior sd of each arm's expected reward, as decisions have it."""
        return np.sqrt(self.belief.dynamics(state, as_stack(context)).present().variance)

    def chance_of_more(self, state: StateT, arm: int, levels: np.ndarray) -> np.ndarray | None:
        """Return the chance that an arm's expected reward is above each level.

        It is None unless that is independent of the other arms' and has a distribution function.
        """
        return None

    def quantile(
        self, state: StateT, context: Context | RunContexts, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a quantile of each arm's expected reward.

        At levels too high for the draws to show, it follows the line through two lower quantiles
        on a normal probability plot.
        """
        draws = self.reward_draws(state, context, _QUANTILE_DRAWS, rng)
        if level <= _FAR_LEVEL:
            return np.quantile(draws, level, axis=0)
        near, far = np.quantile(draws, [_NEAR_LEVEL, _FAR_LEVEL], axis=0)
        z_near, z_far = ndtri(_NEAR_LEVEL), ndtri(_FAR_LEVEL)
        return far + (far - near) * (ndtri(level) - z_far) / (z_far - z_near)

    @property
    def _count(self) -> int:
        """How many draws a report has, which is fewer if there are very many arms."""
        room = _MOST_REPORTED // self.belief.problem.arms.count
        return int(np.clip(room, _FEWEST_REPORTED, self.reported))

    def reported_draws(self, state: StateT, context: Context, past: Past) -> Spread:
        """Draw each latent, and any processes at the arms. They are the same on every call."""
        return self.report(state, self._count, np.random.default_rng(0), past), None

    def across_contexts(
        self, state: StateT, contexts: Sequence[Context], past: Past
    ) -> tuple[Iterator[list[np.ndarray]], np.ndarray | None]:
        """Return ``reported_draws`` at each context, drawn jointly, and their weights if any."""
        thetas, weights = self.reported_draws(state, contexts[0], past)
        return (thetas for _ in contexts), weights

    def reported_rewards(self, state: StateT, context: Context, past: Past) -> Weighted:
        """Draw the expected rewards for people to read. They are the same on every call."""
        thetas, weights = self.reported_draws(state, context, past)
        return self.belief.rewards(thetas, context), weights

    def reported_means(self, state: StateT, context: Context, of_draws: np.ndarray) -> np.ndarray:
        """Return the means to report: those of the reported draws, unless better are known."""
        return of_draws

    def means(self, state: StateT, context: Context, past: Past) -> np.ndarray:
        """Return the arms' mean rewards, by which a space is searched for a recommendation."""
        rewards, weights = self.reported_rewards(state, context, past)
        return np.average(rewards, axis=0, weights=weights)

    def describe(
        self, state: StateT, context: Context, past: Past, ci_prob: float = CI_PROB
    ) -> Description:
        """Return the statistics that ``Bandit.summary`` shows for each arm."""
        drawn = describe_draws(*self.reported_rewards(state, context, past), ci_prob)
        return drawn._replace(mean=self.reported_means(state, context, drawn.mean))
