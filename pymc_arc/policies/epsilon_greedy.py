"""The greedy choice, mixed with a uniform one."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary


@dataclass(frozen=True)
class EpsilonGreedy(Stationary):
    """With probability ``epsilon`` choose any arm; otherwise the highest expected reward.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.EpsilonGreedy(0.05))
    >>> decision = player.choose()
    """

    epsilon: float

    def __post_init__(self) -> None:
        real_number(self.epsilon, "epsilon", 0, 1, closed=True)

    def probabilities(self, view: View) -> np.ndarray:
        greedy = best(view, view.dynamics.mean, np.zeros(view.mean.shape))
        available = view.available
        return (1 - self.epsilon) * greedy + self.epsilon * view.paced(available / available.sum())
