"""What actions lose against the best that guardrails and budgets would allow, given a truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
from pymc_arc.records.pulls import Pulls
from pymc_arc.studies.truth import OneTruth, SpaceTruth, at_round
from pymc_arc.studies.world import Reality


class _Arms(NamedTuple):
    """What is true of some arms, over a population."""

    rewards: np.ndarray
    is_safe: np.ndarray
    use: np.ndarray  # (budgets, arms)

    @property
    def nothing(self) -> float:
        """What is earned with an unsafe arm, or none. A reward may be negative."""
        return min(0.0, self.rewards.min())


class Yardstick:
    """One run's truth. Its methods take the step of that, which is -1 for the last."""

    def __init__(
        self, learner: Learner, reality: Reality, world: World, rng: np.random.Generator
    ) -> None:
        self._reality, self._world, self._belief = reality, world, learner.belief
        self._guard, own = learner.intake.contexts.guard, learner.problem.restrictions
        self._cover = (space := learner.problem.space) and space.cover(limits.CANDIDATES, rng)
        self._is_moving, self._known = any(len(x) > 1 for x in world.thetas), Memo(256)
        self._rate = None
        if own and own.uses and learner.paces:
            rounds = max((learner.horizon or 0) - learner.played, 1)
            self._rate = np.maximum(own.totals - learner.spent(), 0.0) / rounds

    def _of(self, t: int, population: Population, rows: np.ndarray | None) -> _Arms:
        model, gauge = self._reality
        model, rewards, holds, uses = model if rows is None else model.at(rows), [], [], []
        for context in population.contexts:
            thetas = at_round(self._world, model, t, context)
            rewards.append(model(thetas, context)[0])
            if gauge:
                holds.append(gauge.holds(model.problem, thetas, context).all(axis=(0, 1)))
                uses.append(gauge.use(model.problem, thetas, context)[:, 0])
        mean = population.shares @ rewards
        if not gauge:
            return _Arms(mean, np.ones(len(mean), bool), np.zeros((0, len(mean))))
        return _Arms(mean, np.all(holds, axis=0), np.tensordot(population.shares, uses, 1))

    def _searched(self, t: int, population: Population) -> np.ndarray:
        """Return rows that cover a space, and the best safe one that can be found."""

        def rewards(rows: np.ndarray) -> np.ndarray:
            return masked(*self._of(t, population, rows)[:2])

        rows, first = self._cover, population.contexts[0]
        if self._belief.gauge:
            rows = np.vstack([rows, permitted_rows(self._belief, first, rows, rows[:0], [0])])
        best = self._belief.problem.space.polished(rows[rewards(rows).argmax()], rewards)
        return np.vstack([rows, best])

    def _lost(
        self, t: int, population: Population, actions: Sequence[Action], mask: Mask, rate: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        def every() -> _Arms:
            rows = None if self._cover is None else self._searched(t, population)
            return self._of(t, population, rows)

        [first, *others] = population.contexts
        key = t * self._is_moving, first, self._guard.key(first)
        arms = every() if others else self._known.get(key, every)
        most = self._most(arms, arms.is_safe if mask is None else arms.is_safe & mask, rate)
        if not actions:
            return np.array([most - arms.nothing]), np.zeros(1, bool)
        own, place = arms, np.array(actions)
        if self._cover is not None:
            own, place = self._of(t, population, place), np.arange(len(actions))
        lost = most - np.where(own.is_safe[place], own.rewards[place], arms.nothing)
        return np.maximum(lost, 0.0) if rate is None else lost, ~own.is_safe[place]

    def _most(self, arms: _Arms, allowed: np.ndarray, rate: Any) -> float:
        """Under budgets, that is the best mixture of arms and of rounds with no pull."""
        if rate is None:
            return float(arms.rewards.max(where=allowed, initial=arms.nothing))
        use, rewards = np.pad(arms.use, [(0, 0), (0, 1)]), np.append(arms.rewards, arms.nothing)
        pace = Pace(use, rate, 0 * rate, np.append(allowed, True), self._belief.compiler)
        return float(pace.best(rewards).shares @ rewards)

    def of_pulls(
        self, t: int, context: Context, actions: Sequence[Action], mask: Mask
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what each action loses and whether it is unsafe; or with none, the same once."""
        return self._lost(t, Population.of_one(context), actions, mask, self._rate)

    def of_winner(self, t: int, population: Population, action: Action | None) -> float:
        return float(
            self._lost(t, population, [] if action is None else [action], None, None)[0][0]
        )


class RestrictedTruth:
    """It takes the outcomes from a truth that knows of no restrictions. An action may be None."""

    runs: tuple[int, ...] = ()

    def __init__(
        self, plain: OneTruth | SpaceTruth, yardstick: Yardstick, contexts: list[Context]
    ) -> None:
        self._plain, self._yardstick, self._contexts = plain, yardstick, contexts
        self.unsafe = np.zeros(len(contexts), bool)

    def shortfall(self, t: int, action: Any, mask: Mask) -> float:
        if isinstance(self._plain, OneTruth):  # That draws the round's outcomes.
            self._plain.shortfall(t, action or 0, None)
        actions = [] if action is None else [action]
        [lost], [self.unsafe[t]] = self._yardstick.of_pulls(t, self._contexts[t], actions, mask)
        return float(lost)

    def pull(self, t: int, action: Any) -> Pulls:
        return self._plain.pull(t, action)

    def final_shortfall(self, context: Context, action: Any) -> float:
        return self._yardstick.of_winner(-1, Population.of_one(context), action)
