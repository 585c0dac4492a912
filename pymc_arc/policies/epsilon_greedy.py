"""The ε-greedy policy, which mixes the greedy choice with a uniform one."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary


@dataclass(frozen=True)
class EpsilonGreedy(Stationary):
    """Choose the arm with the highest expected reward, except for a share of random choices.

    Parameters
    ----------
    epsilon : float
        The probability, from 0 to 1, of choosing uniformly among all the available arms.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.EpsilonGreedy(0.3))
    >>> player.update("a", 1)
    >>> player.scores()["probability"].round(2).tolist()
    [0.8, 0.1, 0.1]
    """

    epsilon: float

    def __post_init__(self) -> None:
        real_number(self.epsilon, "epsilon", 0, 1, closed=True)

    def probabilities(self, view: View) -> np.ndarray:
        greedy = best(view, view.dynamics.mean, np.zeros(view.mean.shape))
        available = view.available
        return (1 - self.epsilon) * greedy + self.epsilon * view.paced(available / available.sum())
