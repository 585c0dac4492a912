"""Bayes-UCB, of Kaufmann, Cappé and Garivier."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy


@dataclass(frozen=True)
class BayesUCB(Strategy):
    """In round t of T, choose the highest 1 - 1 / (t log(T)^c) quantile of expected reward.

    The level is at least one half. With no horizon, or past it, t stands in for T.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.BayesUCB())
    >>> decision = player.choose()
    """

    c: float = 0

    def __post_init__(self) -> None:
        real_number(self.c, "c", 0, 100, closed=True)

    def probabilities(self, view: View) -> np.ndarray:
        return self.scores(view).probability

    def scores(self, view: View) -> Scores:
        summaries, t = view.knowledge.belief.summaries, view.round
        tail = 1 / (t * max(math.log(max(view.horizon or t, t)), 1.0) ** self.c)
        level = 1 - min(max(tail, 1e-15), 0.5)
        mean = view.dynamics.mean
        premium = summaries.quantile(view.knowledge.state, view.context, level, view.noise) - mean
        return Scores(mean, premium, best(view, mean, premium))
