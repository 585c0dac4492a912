"""Bayes-UCB, of Kaufmann, Cappé and Garivier."""

import math
from dataclasses import dataclass

from pymc_arc.model.values import real_number
from pymc_arc.policies.choice import best
from pymc_arc.policies.round import Round
from pymc_arc.policies.scoring import Scores, Scoring


@dataclass(frozen=True)
class BayesUCB(Scoring):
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

    def _scores(self, now: Round) -> Scores:
        belief, t = now.belief, now.played + 1
        tail = 1 / (t * max(math.log(max(now.horizon or t, t)), 1.0) ** self.c)
        level = 1 - min(max(tail, 1e-15), 0.5)
        mean = now.reward_dynamics().mean
        premium = belief.quantile(now.state, now.context, level, now.noise()) - mean
        return Scores(mean, premium, best(now, mean, premium))
