"""Bayes-UCB, of Kaufmann, Cappé and Garivier."""

import math
from dataclasses import dataclass

from pymc_arc.model.values import real_number
from pymc_arc.policies.protocol import Policy, Scores, best
from pymc_arc.policies.situation import Situation


@dataclass(frozen=True)
class BayesUCB(Policy):
    """In round t of T, choose the highest 1 - 1 / (t log(T)^c) quantile of expected reward.

    The level is at least one half. With no horizon, or past it, t stands in for T.
    """

    c: float = 0

    def __post_init__(self) -> None:
        real_number(self.c, "c", 0, 100, closed=True)

    def _scores(self, situation: Situation) -> Scores:
        belief, t = situation.setting.belief, situation.rounds + 1
        tail = 1 / (t * max(math.log(max(situation.setting.horizon or t, t)), 1.0) ** self.c)
        level = 1 - min(max(tail, 1e-15), 0.5)
        mean = situation.outlook().mean
        premium = (
            belief.quantile(situation.state, situation.context, level, situation.noise()) - mean
        )
        return Scores(mean, premium, best(mean, premium, situation.available))
