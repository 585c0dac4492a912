"""What a simulated run loses against the best that its guardrails and budgets would allow."""

from typing import Any, NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import World
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.permitted import permitted_rows
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.choice import masked
from pymc_arc.policies.pace import Pace
from pymc_arc.records.pulls import Pulls
from pymc_arc.studies.truth import OneTruth, SpaceTruth, at_round


class _Arms(NamedTuple):
    """What is true of some arms."""

    rewards: np.ndarray
    is_safe: np.ndarray
    use: np.ndarray  # (budgets, arms)

    @property
    def nothing(self) -> float:
        """What is earned with an unsafe arm, or none. A reward may be negative."""
        return min(0.0, self.rewards.min())


class RestrictedTruth:
    """It takes the outcomes from a truth that knows of no restrictions. An action may be None."""

    runs: tuple[int, ...] = ()

    def __init__(
        self,
        plain: OneTruth | SpaceTruth,
        learner: Learner,
        world: World,
        contexts: list[Context],
        rng: np.random.Generator,
    ) -> None:
        assert learner.belief.gauge is not None
        self._plain, self._world, self._contexts = plain, world, contexts
        self._belief, self._gauge = learner.belief, learner.belief.gauge
        own, space = self._gauge.restrictions, learner.problem.space
        self._cover = space and space.cover(limits.CANDIDATES, rng)
        self._is_moving, self._known = any(len(x) > 1 for x in world.thetas), Memo(256)
        self.unsafe = np.zeros(len(contexts) if own.conditions else 0, bool)
        self._rate = None
        if own.uses and learner.paces:
            rounds = max((learner.horizon or 0) - learner.played, 1)
            self._rate = np.maximum(own.totals - learner.spent(), 0.0) / rounds

    def _of(self, t: int, context: Context, rows: np.ndarray | None) -> _Arms:
        model = self._belief.rewards if rows is None else self._belief.rewards.at(rows)
        given = model.problem, at_round(self._world, model, t, context), context
        is_safe = self._gauge.holds(*given).all(axis=(0, 1))
        return _Arms(model(*given[1:])[0], is_safe, self._gauge.use(*given)[:, 0])

    def _searched(self, t: int, context: Context) -> np.ndarray:
        """Return rows that cover a space, and the best safe one that can be found."""

        def rewards(rows: np.ndarray) -> np.ndarray:
            return masked(*self._of(t, context, rows)[:2])

        more = permitted_rows(self._belief, context, self._cover, self._cover[:0], [0])
        rows = np.vstack([self._cover, more])
        best = self._belief.problem.space.polished(rows[rewards(rows).argmax()], rewards)
        return np.vstack([rows, best])

    def _lost(
        self, t: int, context: Context, action: Any, mask: Mask, rate: Any
    ) -> tuple[float, bool]:
        """Return what an action loses, and whether it is unsafe."""

        def every() -> _Arms:
            return self._of(t, context, None if self._cover is None else self._searched(t, context))

        key = t * self._is_moving, context, self._gauge.restrictions.inputs.key(context)
        arms = self._known.get(key, every)
        most = self._most(arms, arms.is_safe if mask is None else arms.is_safe & mask, rate)
        if action is None:
            return most - arms.nothing, False
        own, place = (
            (arms, action) if self._cover is None else (self._of(t, context, np.array([action])), 0)
        )
        lost = most - (own.rewards[place] if own.is_safe[place] else arms.nothing)
        return max(lost, 0.0) if rate is None else lost, not own.is_safe[place]

    def _most(self, arms: _Arms, allowed: np.ndarray, rate: Any) -> float:
        """Under budgets, that is the best mixture of arms and of rounds with no pull."""
        if rate is None:
            return float(arms.rewards.max(where=allowed, initial=arms.nothing))
        use, rewards = np.pad(arms.use, [(0, 0), (0, 1)]), np.append(arms.rewards, arms.nothing)
        pace = Pace(use, rate, 0 * rate, np.append(allowed, True), self._belief.compiler)
        return float(pace.best(rewards).shares @ rewards)

    def shortfall(self, t: int, action: Any, mask: Mask) -> float:
        if isinstance(self._plain, OneTruth):  # That draws the round's outcomes.
            self._plain.shortfall(t, action or 0, None)
        lost, self.unsafe[t : t + 1] = self._lost(t, self._contexts[t], action, mask, self._rate)
        return lost

    def pull(self, t: int, action: Any) -> Pulls:
        return self._plain.pull(t, action)

    def final_shortfall(self, context: Context, action: Any) -> float:
        return self._lost(-1, context, action, None, None)[0]
