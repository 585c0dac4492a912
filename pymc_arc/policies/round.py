"""Everything that a policy may look at when it decides."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.drift import Drift
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate, after_pending
from pymc_arc.model.problem import Context


class Waiting(NamedTuple):
    """The pending pulls of each arm at one context."""

    context: Context
    pulls: np.ndarray


class Round(NamedTuple):
    """In a simulation the state may have a leading axis of runs."""

    belief: Belief
    state: State
    start: State
    drift: Drift | None
    horizon: int | None
    seed: int
    context: Context
    played: int  # Rounds before this one.
    available: np.ndarray | None
    pending: Sequence[Waiting]
    recent: Callable[[int], list[Context]]  # Gives the latest contexts.

    def reward_dynamics(self) -> RewardDynamics:
        return self.belief.reward_dynamics(self.state, self.context)

    def anticipated(self, future: int) -> tuple[Sequence[RewardDynamics], list[float]]:
        """The reward dynamics as they will be when the pending pulls are back, and their weights.

        The first is at this context, and the others at the ``future`` latest ones. All have the
        evidence of a pull made at this context.
        """
        if self.context:
            return self._over_contexts(
                Counter([self.context, *(self.recent(future) if future else [])])
            )
        arms = self.reward_dynamics()
        if not self.pending:
            return [arms], [1.0]
        [waiting] = self.pending
        if isinstance(arms, Separate):
            return [arms.after(waiting.pulls)], [1.0]
        return after_pending([arms], [(arms.evidence, waiting.pulls)]), [1.0]

    def _over_contexts(
        self, counts: Counter[Context]
    ) -> tuple[Sequence[RewardDynamics], list[float]]:
        pulled = list(dict.fromkeys([self.context, *(x.context for x in self.pending)]))
        contexts = list(dict.fromkeys([*pulled, *counts]))
        found = dict(zip(contexts, self.belief.coupled_dynamics(self.state, contexts, len(pulled))))
        each = [found[x]._replace(evidence=found[self.context].evidence) for x in counts]
        if self.pending:
            each = after_pending(each, [(found[x.context].evidence, x.pulls) for x in self.pending])
        return each, [count / counts.total() for count in counts.values()]

    def noise(self) -> np.random.Generator:
        """Random numbers for estimates. They are fixed for the round, so ``scores`` shows the
        very numbers that ``choose`` then uses.
        """
        return np.random.default_rng([self.seed, self.played])

    def future_weight(self, discount: float | None = None) -> float:
        """The weight of one round's gain in knowledge: the discounted number of later rounds."""
        if self.horizon is not None and self.played < self.horizon:
            left = self.horizon - self.played - 1
            return left if discount is None else discount * (1 - discount**left) / (1 - discount)
        if self.horizon is None and discount is not None:
            return discount / (1 - discount)
        return 6 * self.played + 200
