"""What every policy provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.policies.choice import pick, pick_each
from pymc_arc.policies.round import Round


class Scores(NamedTuple):
    mean: np.ndarray
    premium: np.ndarray
    probability: np.ndarray


class Policy(ABC):
    """A rule for choosing. It holds settings but no state, so bandits may share one."""

    _chooses_by_means = True  # Whether a choice needs the expected rewards, and not only draws.

    @abstractmethod
    def _scores(self, now: Round) -> Scores:
        """Each arm's expected reward, the premium added to it, and its chance of being chosen."""

    def _choose(self, now: Round, rng: np.random.Generator) -> tuple[int, float]:
        """An arm, and the probability with which it was chosen."""
        probability = self._scores(now).probability
        arm = pick(probability, rng.random())
        return arm, probability.item(arm)

    def _choose_runs(self, now: Round, rng: np.random.Generator) -> Any:
        """An arm for each run of a simulation."""
        return pick_each(self._scores(now).probability, rng)


def check_policy(policy: Any) -> Policy:
    if not isinstance(policy, Policy):
        raise ValueError(f"A policy must be an instance such as ARC(); got {policy!r}.")
    return policy
