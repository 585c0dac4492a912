"""What reports say of the guardrails. They rest on more draws than decisions do."""

from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.description import chance_of_best
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Context
from pymc_arc.policies.outlook import chance_of


class Judged(NamedTuple):
    """Draws of the arms' expected rewards, with which arms are safe in each."""

    rewards: np.ndarray  # (draws, arms)
    weights: np.ndarray | None
    is_safe: np.ndarray  # The same shape, or one row for all.
    may_win: np.ndarray  # (arms,)

    @property
    def p_safe(self) -> np.ndarray:
        return chance_of(self.is_safe, self.weights)

    def among_safe(self, available: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each arm's chance of being the best safe one, and that one's reward by draw."""
        counts = self.is_safe if available is None else self.is_safe & available
        rewards = self.rewards if counts.all() else np.where(counts, self.rewards, -np.inf)
        return chance_of_best(rewards, self.weights), rewards.max(axis=1)


def judged(learner: Learner, belief: Belief, context: Context) -> Judged:
    """The ``belief`` is the learner's own, or its twin at other rows."""
    summaries = belief.summaries
    gauge = belief.gauge
    every = np.ones(belief.problem.arms.count, bool)
    if gauge is None or not gauge.restrictions.conditions:
        drawn = summaries.reported_rewards(learner.state, context, learner.past)
        return Judged(*drawn, every[None], every)
    thetas, weights = summaries.reported_draws(learner.state, context, learner.past)
    holds = gauge.holds(belief.problem, thetas, context)
    may_win = (chance_of(holds, weights) >= gauge.restrictions.to_win).all(axis=0)
    return Judged(belief.rewards(thetas, context), weights, holds.all(axis=0), may_win)
