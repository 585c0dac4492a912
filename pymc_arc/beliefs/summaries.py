"""What is read from a posterior besides its dynamics: draws of the rewards, and reports."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from pymc_arc.beliefs.description import CI_PROB, Description, describe_draws
from pymc_arc.beliefs.protocol import Past, Spread, State
from pymc_arc.model.observations import Context, RunContexts, alone

Weighted: TypeAlias = tuple[np.ndarray, np.ndarray | None]  # Draws, and any weights.
_ROUGH_DRAWS = 128


class Summaries:
    """All of these follow from a belief's draws. A route overrides those that it knows better."""

    reported = 8192  # How many draws a report rests on.

    def __init__(self, belief: Any) -> None:
        self.belief = belief

    def report(
        self, state: State, count: int, rng: np.random.Generator, past: Past
    ) -> list[np.ndarray]:
        """Draw each latent for people to read, as accurately as this route can."""
        return self.belief.draw(state, count, rng)

    def with_rewards(
        self, state: State, context: Context, count: int, rng: np.random.Generator, past: Past
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return a ``report``, and the arms' expected rewards under each of its draws."""
        thetas = self.report(state, count, rng, past)
        return thetas, self.belief.rewards(thetas, context)

    def reward_draws(
        self, state: State, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the arms' expected rewards, on a new first axis."""
        return self.belief.rewards(self.belief.draw(state, count, rng), context)

    def rough_means(self, state: State, context: Context) -> np.ndarray:
        """Return about each arm's expected reward, at less cost than a decision."""
        belief = self.belief
        if belief.coordinates.is_exact:
            graph, values = belief.factors(state, alone(context))
            return graph(*values).present().mean
        thetas = belief.draw(state, _ROUGH_DRAWS, np.random.default_rng(0))
        return belief.rewards.unchecked(thetas, context).mean(axis=0)

    def sd(self, state: State, context: Any) -> np.ndarray:
        """Return that of each arm's expected reward, as decisions have it."""
        return np.sqrt(self.belief.dynamics(state, alone(context)).present().variance)

    def chance_of_more(self, state: State, arm: int, levels: np.ndarray) -> np.ndarray | None:
        """Return the chance that an arm's expected reward is above each level, if it is
        independent of the other arms' and has a distribution function.
        """
        return None

    def quantile(
        self, state: State, context: Context | RunContexts, level: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a quantile of each arm's expected reward. Past the last of 1,000 draws, it
        continues along the line through the upper ones on a normal probability plot.
        """
        draws = self.reward_draws(state, context, 1000, rng)
        if level <= 0.99:
            return np.quantile(draws, level, axis=0)
        near, far = np.quantile(draws, [0.9, 0.99], axis=0)
        return far + (far - near) * (ndtri(level) - ndtri(0.99)) / (ndtri(0.99) - ndtri(0.9))

    @property
    def _count(self) -> int:
        return int(np.clip(40_000_000 // self.belief.problem.arms.count, 40, self.reported))

    def reported_draws(self, state: State, context: Context, past: Past) -> Spread:
        """Draw each latent, and any processes at the arms. They are the same on every call."""
        return self.report(state, self._count, np.random.default_rng(0), past), None

    def across_contexts(
        self, state: State, contexts: Sequence[Context], past: Past
    ) -> tuple[Iterator[list[np.ndarray]], np.ndarray | None]:
        """Return the same for each of some contexts, as joint draws, and any weights."""
        thetas, weights = self.reported_draws(state, contexts[0], past)
        return (thetas for _ in contexts), weights

    def reported_rewards(self, state: State, context: Context, past: Past) -> Weighted:
        """Draw the expected rewards for people to read. They are the same on every call."""
        thetas, weights = self.reported_draws(state, context, past)
        return self.belief.rewards(thetas, context), weights

    def reported_means(self, state: State, context: Context, of_draws: np.ndarray) -> np.ndarray:
        """Return the average of those draws, unless something better is known."""
        return of_draws

    def means(self, state: State, context: Context, past: Past) -> np.ndarray:
        """Return just the means, by which a space is searched for the point to recommend."""
        rewards, weights = self.reported_rewards(state, context, past)
        return np.average(rewards, axis=0, weights=weights)

    def describe(
        self, state: State, context: Context, past: Past, ci_prob: float = CI_PROB
    ) -> Description:
        found = describe_draws(*self.reported_rewards(state, context, past), ci_prob)
        return found._replace(mean=self.reported_means(state, context, found.mean))
