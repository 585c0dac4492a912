"""Bayes-UCB, the upper-confidence policy of Kaufmann, Cappé and Garivier."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy

_LEAST_TAIL = 1e-15  # With much less, the level would round to 1, where a quantile may be infinite.


@dataclass(frozen=True)
class BayesUCB(Strategy):
    """Choose the arm whose expected reward has the highest upper posterior quantile.

    In round t of T, the quantile's level is 1 - 1 / (t log(T)^c), and at least one half. With no
    horizon, or past it, t stands in for T.

    Parameters
    ----------
    c : float, default 0
        The power of log(T), from 0 to 100. A larger one explores more.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.BayesUCB())
    >>> player.scores()["score"].round(2).tolist()  # In the first round, these are the medians.
    [0.5, 0.5, 0.5]
    """

    c: float = 0

    def __post_init__(self) -> None:
        real_number(self.c, "c", 0, 100, closed=True)

    def probabilities(self, view: View) -> np.ndarray:
        return self.scores(view).probability

    def scores(self, view: View) -> Scores:
        t = view.round
        T = max(view.horizon or t, t)
        tail = 1 / (t * max(math.log(T), 1.0) ** self.c)
        level = 1 - min(max(tail, _LEAST_TAIL), 0.5)
        mean, summaries = view.dynamics.mean, view.knowledge.belief.summaries
        premium = summaries.quantile(view.knowledge.state, view.context, level, view.noise) - mean
        return Scores(mean, premium, best(view, mean, premium))
