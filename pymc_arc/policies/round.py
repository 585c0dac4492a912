"""Everything that a policy may look at when it decides."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.doubt import Doubt, first_doubt
from pymc_arc.beliefs.drift import Drift
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.model.observations import Context

Mask: TypeAlias = np.ndarray | None  # Which arms are available. None if all are.
MASKS = 16  # How many decisions' masks are remembered.


def remembered(masks: tuple[Mask, ...], new: Mask, earlier: int) -> tuple[Mask, ...]:
    """The latest decisions' masks, oldest first; or none, if they all allowed every arm.

    One that allows a single arm is a forced pull, and says nothing of later choices.
    """
    if new is not None and np.count_nonzero(new) == 1:
        return masks
    masks = (*(masks or [None] * min(earlier, MASKS)), new)[-MASKS:]
    return () if all(x is None for x in masks) else masks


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
    available: Mask
    pending: Sequence[Waiting]
    recent: Callable[[int], np.ndarray]  # Gives the latest contexts, a row for each.
    masks: tuple[Mask, ...]
    doubt: Doubt

    def reward_dynamics(self) -> RewardDynamics:
        return self.belief.reward_dynamics(self.state, self.context)

    def with_pending(self, count: int, pulls: np.ndarray) -> "Round":
        """The same after ``count`` more decisions at this context, of so many of each arm."""
        pending = [*self.pending, Waiting(self.context, pulls)] if count else self.pending
        return self._replace(played=self.played + count, pending=pending)

    def doubting(self, chance: float) -> "Round":
        """The same for a policy whose doubt may not be that of the bandit's own."""
        if chance == self.doubt.chance:
            return self
        doubt = first_doubt(chance, self.drift)
        return self._replace(doubt=doubt if doubt.due else doubt.weighed(self.belief, self.state))

    def noise(self) -> np.random.Generator:
        """Random numbers for estimates. They are fixed for the round, so ``scores`` shows the
        very numbers that ``choose`` then uses.
        """
        return np.random.default_rng([self.seed, self.played])

    def future_weight(self, discount: float | None = None) -> float:
        return future_weight(self.horizon, self.played, discount)[0]


def future_weight(horizon: int | None, played: int, discount: float | None) -> tuple[float, bool]:
    """The weight of one round's gain in knowledge, which is the discounted number of later
    rounds; and whether that number is only a guess, as the end is open.
    """
    if discount is None if horizon is None else played >= horizon:
        return 6 * played + 200, True
    left = np.inf if horizon is None else horizon - played - 1
    return left if discount is None else discount * (1 - discount**left) / (1 - discount), False
