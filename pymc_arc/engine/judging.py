"""Joint posterior draws of each arm's expected reward, and of whether its guardrails hold.

Summaries, recommendations and the report are all read from these. Over a population of contexts x
with shares w, an arm's reward under a draw θ is Σ_x w(x) f(θ, x), and a guardrail holds only if it
holds at every x.
"""

from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.description import chance_of_best
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Population
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.policies.outlook import chance_of

# For up to this many contexts, a conjugate posterior's exact means replace the average of its
# draws. Each context costs one more evaluation of the dynamics. A round number that was not tuned.
_MOST_EXACT_CONTEXTS = 1000


class RewardDraws(NamedTuple):
    """Draws of the arms' rewards and guardrails, as they are made for reports."""

    rewards: np.ndarray  # (draws, arms) Each arm's expected reward, given the unknowns.
    weights: np.ndarray | None  # (draws,) None if all the draws count equally.
    mean: np.ndarray  # (arms,) The posterior mean, which may be more exact than the draws' average.
    holds: np.ndarray  # (guardrails, draws or 1, arms) Whether each guardrail holds.
    may_win: np.ndarray  # (arms,) Whether every guardrail has the chance that its `to_win` asks.

    @property
    def chances(self) -> np.ndarray:
        """The chance that each guardrail holds, as (guardrails, arms)."""
        return chance_of(self.holds, self.weights)

    @property
    def p_safe(self) -> np.ndarray:
        """The chance that all the guardrails hold together, for each arm."""
        return chance_of(self.holds.all(axis=0), self.weights)

    def among_safe(self, available: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each arm's chance of being the best safe one, and each draw's best safe reward.

        In a draw where no available arm is safe, that reward is -inf.
        """
        competes = self.holds.all(axis=0) & (True if available is None else available)
        rewards = self.rewards if competes.all() else np.where(competes, self.rewards, -np.inf)
        return chance_of_best(rewards, self.weights), rewards.max(axis=1)


def judged_draws(
    learner: Learner, belief: Belief, population: Population, metric: ExpectedReward | None = None
) -> RewardDraws:
    """Draw the rewards of ``belief``'s arms over a population, or else a ``metric`` of them.

    ``belief`` is the learner's own, or its twin at other rows. ``metric`` must have the same arms.
    """
    if population.is_one and metric is None and not belief.problem.terms.guardrails:
        [context] = population.contexts
        rewards, weights = belief.summaries.reported_rewards(learner.state, context, learner.past)
        holds = _no_guardrails(belief)
    else:
        rewards, weights, holds = _drawn(learner, belief, population, metric or belief.rewards)
    mean = np.average(rewards, axis=0, weights=weights)
    if metric is None:
        mean = _best_means(learner, belief, population, mean)
    may_win = np.ones(len(mean), bool)
    if restrictions := belief.problem.restrictions:
        may_win = (chance_of(holds, weights) >= restrictions.to_win).all(axis=0)
    return RewardDraws(rewards, weights, mean, holds, may_win)


def _no_guardrails(belief: Belief) -> np.ndarray:
    """Return ``RewardDraws.holds`` for a bandit that has no guardrails."""
    return np.ones((0, 1, belief.problem.arms.count), bool)


def _drawn(
    learner: Learner, belief: Belief, population: Population, quantity: ExpectedReward
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Return the ``rewards``, ``weights`` and ``holds`` of a ``RewardDraws``, for any quantity.

    One context is taken at a time, so memory does not grow with their number.
    """
    draws_by_context, weights = belief.summaries.across_contexts(
        learner.state, population.contexts, learner.past
    )
    total: np.ndarray | float = 0.0
    holds: np.ndarray | bool = True if belief.gauge else _no_guardrails(belief)
    for context, share, thetas in zip(population.contexts, population.shares, draws_by_context):
        total += share * quantity(thetas, context)
        if belief.gauge:
            holds &= belief.gauge.holds(belief.problem, thetas, context)
    return np.asarray(total), weights, np.asarray(holds)


def _best_means(
    learner: Learner, belief: Belief, population: Population, of_draws: np.ndarray
) -> np.ndarray:
    """Return the rewards' posterior means, which a route may know better than ``of_draws``."""
    contexts = population.contexts
    is_exact = belief.coordinates.is_exact and belief.method == "conjugate"
    if not (population.is_one or (is_exact and len(contexts) <= _MOST_EXACT_CONTEXTS)):
        return of_draws
    by_context = [belief.summaries.reported_means(learner.state, x, of_draws) for x in contexts]
    return np.asarray(population.shares @ by_context)
