"""Draws of what each arm earns over a population, and of whether it is safe throughout that."""

from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.description import chance_of_best
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Population
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.policies.outlook import chance_of

_EXACT = 1000  # Up to so many contexts, exact means are added up in place of the draws' own.


class Judged(NamedTuple):
    """These rest on more draws than decisions do."""

    rewards: np.ndarray  # (draws, arms)
    weights: np.ndarray | None
    mean: np.ndarray  # (arms,)
    holds: np.ndarray  # (conditions, draws or 1, arms)
    may_win: np.ndarray  # (arms,)

    @property
    def chances(self) -> np.ndarray:
        return chance_of(self.holds, self.weights)

    @property
    def p_safe(self) -> np.ndarray:
        return chance_of(self.holds.all(axis=0), self.weights)

    def among_safe(self, available: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each arm's chance of being the best safe one, and that one's reward by draw."""
        counts = self.holds.all(axis=0) & (True if available is None else available)
        rewards = self.rewards if counts.all() else np.where(counts, self.rewards, -np.inf)
        return chance_of_best(rewards, self.weights), rewards.max(axis=1)


def judged(
    learner: Learner, belief: Belief, population: Population, metric: ExpectedReward | None = None
) -> Judged:
    """The ``belief`` is the learner's own or its twin at other rows, and so is any ``metric``."""
    count, conditions = belief.problem.arms.count, belief.problem.terms.guardrails
    if population.is_one and metric is None and not conditions:
        [context], summaries = population.contexts, belief.summaries
        rewards, weights = summaries.reported_rewards(learner.state, context, learner.past)
        holds = np.ones((0, 1, count), bool)
    else:
        rewards, weights, holds = _drawn(learner, belief, population, metric or belief.rewards)
    mean = np.average(rewards, axis=0, weights=weights)
    mean = mean if metric else _best_known(learner, belief, population, mean)
    to_win = np.array([x.to_win for x in conditions])[:, None]
    return Judged(rewards, weights, mean, holds, (chance_of(holds, weights) >= to_win).all(axis=0))


def _drawn(
    learner: Learner, belief: Belief, population: Population, quantity: ExpectedReward
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """One context is taken at a time, so memory does not grow with their number."""
    each, weights = belief.summaries.across_contexts(
        learner.state, population.contexts, learner.past
    )
    total: Any = 0.0
    holds: Any = True if belief.gauge else np.ones((0, 1, belief.problem.arms.count), bool)
    for context, share, thetas in zip(*population, each):
        total += share * quantity(thetas, context)
        if belief.gauge:
            holds &= belief.gauge.holds(belief.problem, thetas, context)
    return total, weights, holds


def _best_known(
    learner: Learner, belief: Belief, population: Population, of_draws: np.ndarray
) -> np.ndarray:
    """Return the rewards' means, which a route may know better than the draws' average."""
    is_exact = belief.coordinates.is_exact and belief.method == "conjugate"
    if not (population.is_one or (is_exact and len(population.contexts) <= _EXACT)):
        return of_draws
    each = [
        belief.summaries.reported_means(learner.state, x, of_draws) for x in population.contexts
    ]
    return np.asarray(population.shares @ each)
