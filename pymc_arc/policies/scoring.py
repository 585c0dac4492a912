"""What bandits and studies ask of a policy. The built-in ones answer this directly."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.protocol import Belief
from pymc_arc.policies.choice import pick, pick_each
from pymc_arc.policies.one_step import OneStep
from pymc_arc.policies.protocol import Policy, View
from pymc_arc.policies.round import Round


class Scores(NamedTuple):
    mean: np.ndarray
    premium: np.ndarray
    probability: np.ndarray


class Scoring(Policy):
    _chooses_by_means = True  # Whether a choice needs the expected rewards, and not only draws.
    _takes_runs = True  # Whether the state may have a leading axis of runs.
    _takes_contexts_by_run = False  # Whether each of those may also have its own context.
    _minds_the_round = True  # Whether the count of pulls, or of pending ones, moves a choice.

    @property
    def _doubt(self) -> float:
        """The chance that it gives to the prior being too sure of itself."""
        return 0.0

    @abstractmethod
    def _scores(self, now: Round) -> Scores:
        """Each arm's expected reward, the premium added to it, and its chance of being chosen."""

    def _probabilities(self, now: Round) -> np.ndarray:
        return self._scores(now).probability

    def _shortcut(self, belief: Belief) -> OneStep | None:
        """A way to the same probabilities that needs no ``Round``."""
        return None

    def _in_a_batch(self, now: Round) -> Callable[[int, np.ndarray], np.ndarray]:
        """The probabilities once so many more decisions are pending, in all and by arm."""
        return lambda count, pulls: self._probabilities(now.with_pending(count, pulls))

    def probabilities(self, view: View) -> np.ndarray:
        """The chance of choosing each arm. A policy of your own may build on this."""
        return self._probabilities(view._now.doubting(self._doubt))

    def _choose(self, now: Round, rng: np.random.Generator) -> tuple[int, float]:
        """An arm, and the probability with which it was chosen."""
        return pick(self._probabilities(now), rng)

    def _choose_runs(self, now: Round, rng: np.random.Generator) -> Any:
        """An arm for each run of a simulation."""
        return pick_each(self._probabilities(now), rng)


class _Adapter(Scoring):
    """Asks a user's policy, and checks its answer."""

    _takes_runs = False

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def _doubt(self) -> float:
        return self._policy._doubt if isinstance(self._policy, Scoring) else 0.0

    def _scores(self, now: Round) -> Scores:
        mean = now.reward_dynamics().mean
        return Scores(mean, np.zeros(mean.shape), self._probabilities(now))

    def _probabilities(self, now: Round) -> np.ndarray:
        name, count = f"{type(self._policy).__name__}.probabilities", now.belief.problem.arms.count
        found = np.asarray(self._policy.probabilities(View(now)))
        if found.shape != (count,) or found.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must return one number for each of {count} arms, not {found.dtype} of "
                f"shape {found.shape}."
            )
        if not ((found >= 0).all() and abs(found.sum() - 1) <= 1e-6):
            raise ValueError(
                f"{name} must return probabilities that add up to 1; the least is {found.min()}, "
                f"and the sum {found.sum()}."
            )
        found = found.astype(float) * (1.0 if now.available is None else now.available)
        if not found.any():
            raise ValueError(f"{name} gave every available arm a probability of 0.")
        return found / found.sum()


def scoring(policy: Any) -> Scoring:
    """Any policy, in the form that bandits use."""
    if not isinstance(policy, Policy):
        raise ValueError(
            f"A policy must be an instance such as ARC(), or of your own Policy; got {policy!r}."
        )
    if isinstance(policy, Scoring) and type(policy).probabilities is Scoring.probabilities:
        return policy
    return _Adapter(policy)
