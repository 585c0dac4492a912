"""Regret against an *oracle*: a player who knows the truth, and keeps to guardrails and budgets.

The oracle plays the best arm that is truly safe. Under budgets, it plays the best mixture of such
arms, and of rounds with no pull, that lasts for the horizon. An unsafe pull earns only what a
round with no pull does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import World
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.permitted import permitted_rows
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Action, Context, Population
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.choice import masked
from pymc_arc.policies.pace import Pace
from pymc_arc.records.pulls import Pull, Pulls
from pymc_arc.studies.truth import REMEMBERED, OneTruth, Truth, at_round, is_moving
from pymc_arc.studies.world import Reality


class _TrueArms(NamedTuple):
    """What is true of K arms, over a population of contexts."""

    rewards: np.ndarray  # (K,) The mean expected reward.
    is_safe: np.ndarray  # (K,) Whether every guardrail holds at every context.
    use: np.ndarray  # (budgets, K) The mean expected use.

    @property
    def idle_reward(self) -> float:
        """What an unsafe pull earns, or no pull: 0, or the worst arm's reward if that is less."""
        return min(0.0, self.rewards.min())


class Oracle:
    """The oracle of one run. Each ``t`` is a step of that run's truth, or -1 for the last."""

    def __init__(
        self, learner: Learner, reality: Reality, world: World, rng: np.random.Generator
    ) -> None:
        space, restrictions = learner.problem.space, learner.problem.restrictions
        self._reality = reality
        self._world = world
        self._is_moving = is_moving(world)
        self._belief = learner.belief
        self._guard = learner.intake.contexts.guard
        self._cover = space.cover(limits.CANDIDATES, rng) if space else None
        self._known = Memo(REMEMBERED)  # The true arms, by step and context.
        self._rate: np.ndarray | None = None  # What may be used of each budget per round.
        if restrictions and restrictions.uses and learner.paces_budgets:
            rounds = max((learner.horizon or 0) - learner.played, 1)
            self._rate = np.maximum(restrictions.totals - learner.spent(), 0.0) / rounds

    def regret_of_pulls(
        self, t: int, context: Context, actions: Sequence[Action], mask: Mask
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the regret of a pull of each action, and flags for those that are unsafe.

        With no actions, each array has one entry, which is for a round with no pull.
        """
        return self._regret(t, Population.of_one(context), actions, mask, self._rate)

    def regret_of_winner(self, t: int, population: Population, action: Action | None) -> float:
        """Return the regret per pull of settling on an action, or on none. Budgets do not count."""
        regret, _ = self._regret(t, population, [] if action is None else [action], None, None)
        return float(regret[0])

    def _regret(
        self,
        t: int,
        population: Population,
        actions: Sequence[Action],
        mask: Mask,
        rate: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        def all_arms() -> _TrueArms:
            rows = None if self._cover is None else self._searched(t, population, self._cover)
            return self._true_arms(t, population, rows)

        first = population.contexts[0]
        key = t * self._is_moving, first, self._guard.key(first)
        arms = self._known.get(key, all_arms) if population.is_one else all_arms()
        best = self._best_reward(arms, arms.is_safe if mask is None else arms.is_safe & mask, rate)
        if not actions:
            return np.array([best - arms.idle_reward]), np.zeros(1, bool)
        if self._cover is None:
            places = np.array(actions)
            rewards, is_safe = arms.rewards[places], arms.is_safe[places]
        else:
            rewards, is_safe, _ = self._true_arms(t, population, np.array(actions))
        regret = best - np.where(is_safe, rewards, arms.idle_reward)
        # Under budgets a dear arm may earn more than the oracle, so regret can be negative.
        return (np.maximum(regret, 0.0) if rate is None else regret), ~is_safe

    def _true_arms(self, t: int, population: Population, rows: np.ndarray | None) -> _TrueArms:
        """Return the truth about some ``rows`` of inputs, or with none, about the listed arms."""
        gauge = self._reality.gauge
        model = self._reality.rewards if rows is None else self._reality.rewards.at(rows)
        rewards, holds, uses = [], [], []
        for context in population.contexts:
            thetas = at_round(self._world, model, t, context)
            rewards.append(model(thetas, context)[0])
            if gauge:
                holds.append(gauge.holds(model.problem, thetas, context).all(axis=(0, 1)))
                uses.append(gauge.use(model.problem, thetas, context)[:, 0])
        mean = population.shares @ rewards
        if not gauge:
            return _TrueArms(mean, np.ones(len(mean), bool), np.zeros((0, len(mean))))
        return _TrueArms(mean, np.all(holds, axis=0), np.tensordot(population.shares, uses, 1))

    def _searched(self, t: int, population: Population, cover: np.ndarray) -> np.ndarray:
        """Return the rows that ``cover`` a space, with the best safe row that can be found."""

        def safe_rewards(rows: np.ndarray) -> np.ndarray:
            arms = self._true_arms(t, population, rows)
            return masked(arms.rewards, arms.is_safe)

        rows, first = cover, population.contexts[0]
        if self._belief.gauge:
            rows = np.vstack([cover, permitted_rows(self._belief, first, cover, cover[:0], [0])])
        space = self._belief.problem.space
        assert space is not None
        return np.vstack([rows, space.polished(rows[safe_rewards(rows).argmax()], safe_rewards)])

    def _best_reward(self, arms: _TrueArms, allowed: np.ndarray, rate: np.ndarray | None) -> float:
        """Return what the oracle earns in a round, from the ``allowed`` arms."""
        if rate is None:
            return float(arms.rewards.max(where=allowed, initial=arms.idle_reward))
        # To make no pull is one more arm, which uses nothing.
        use = np.pad(arms.use, [(0, 0), (0, 1)])
        rewards = np.append(arms.rewards, arms.idle_reward)
        pace = Pace(use, rate, 0 * rate, np.append(allowed, True), self._belief.compiler)
        return float(pace.best(rewards).shares @ rewards)


class RestrictedTruth:
    """A ``Truth`` whose regret is against the oracle. An action of None is a round with no pull.

    It takes the outcomes from a ``plain`` truth, which knows of no guardrails or budgets.
    """

    runs: tuple[int, ...] = ()

    def __init__(self, plain: Truth, oracle: Oracle, contexts: list[Context]) -> None:
        self._plain = plain
        self._oracle = oracle
        self._contexts = contexts
        self.unsafe = np.zeros(len(contexts), bool)  # By round, whether the pull broke a guardrail.

    def regret(self, t: int, action: Action | None, mask: Mask) -> float:
        if isinstance(self._plain, OneTruth):
            self._plain.next_round()
        actions = [] if action is None else [action]
        regret, unsafe = self._oracle.regret_of_pulls(t, self._contexts[t], actions, mask)
        self.unsafe[t] = unsafe[0]
        return float(regret[0])

    def pull(self, t: int, action: Action) -> Pull | Pulls:
        return self._plain.pull(t, action)

    def simple_regret(self, context: Context, action: Action | None) -> float:
        return self._oracle.regret_of_winner(-1, Population.of_one(context), action)
