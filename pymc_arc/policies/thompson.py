"""Thompson sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.protocol import chance_of_best
from pymc_arc.policies.protocol import Policy, Scores, best, masked, pick
from pymc_arc.policies.situation import Situation


@dataclass(frozen=True)
class ThompsonSampling(Policy):
    """Choose the arm that is best under one draw from the posterior.

    A decision's ``probability`` is an estimate: the arm's share of wins in 256 draws, of which
    the deciding draw is one. So it is never zero, and its reciprocal is nearly unbiased.
    """

    def _draws(self, situation: Situation, count: int, rng: np.random.Generator) -> np.ndarray:
        belief = situation.setting.belief
        count = min(count, max(16, 20_000_000 // belief.problem.arms.count))
        draws = belief.reward_draws(situation.state, situation.context, count, rng)
        return masked(draws, situation.available)

    def _winner(self, draw: np.ndarray, rng: np.random.Generator) -> Any:
        draw = np.ascontiguousarray(draw)
        return pick(best(draw, np.zeros(draw.shape), None), rng)

    def _scores(self, situation: Situation) -> Scores:
        mean, draws = situation.outlook().mean, self._draws(situation, 4096, situation.noise())
        return Scores(mean, np.zeros(mean.shape), chance_of_best(draws))

    def _choose(self, situation: Situation, rng: np.random.Generator) -> tuple[int, float]:
        draws = self._draws(situation, 256, rng)
        arm = self._winner(draws[0], rng)
        return arm, float(chance_of_best(draws)[arm])

    def _choose_runs(self, situation: Situation, rng: np.random.Generator) -> Any:
        return self._winner(self._draws(situation, 1, rng)[0], rng)
