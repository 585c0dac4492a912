"""The greedy choice, mixed with a uniform one."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best, with_uniform
from pymc_arc.policies.round import Round
from pymc_arc.policies.scoring import Scores, Scoring


@dataclass(frozen=True)
class EpsilonGreedy(Scoring):
    """With probability ``epsilon`` choose any arm; otherwise the highest expected reward.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.EpsilonGreedy(0.05))
    >>> decision = player.choose()
    """

    epsilon: float

    _minds_the_round = False

    def __post_init__(self) -> None:
        real_number(self.epsilon, "epsilon", 0, 1, closed=True)

    def _scores(self, now: Round) -> Scores:
        mean, available = now.reward_dynamics().mean, now.available
        none = np.zeros(mean.shape)
        return Scores(mean, none, with_uniform(best(now, mean, none), self.epsilon, available))
