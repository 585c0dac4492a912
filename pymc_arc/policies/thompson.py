"""Thompson sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.protocol import chance_of_best
from pymc_arc.policies.choice import best, masked, pick_each
from pymc_arc.policies.protocol import Policy, Scores
from pymc_arc.policies.round import Round


@dataclass(frozen=True)
class ThompsonSampling(Policy):
    """Choose the arm that is best under one draw from the posterior.

    A decision's ``probability`` is an estimate: the arm's share of wins in 256 draws, of which
    the deciding draw is one. So it is never zero, and its reciprocal is nearly unbiased.
    """

    _chooses_by_means = False

    def _draws(self, now: Round, count: int, rng: np.random.Generator) -> np.ndarray:
        belief = now.belief
        count = min(count, max(16, 20_000_000 // belief.problem.arms.count))
        draws = belief.reward_draws(now.state, now.context, count, rng)
        return masked(draws, now.available)

    def _winner(self, now: Round, draw: np.ndarray, rng: np.random.Generator) -> Any:
        return pick_each(best(now, np.ascontiguousarray(draw), np.zeros(draw.shape)), rng)

    def _scores(self, now: Round) -> Scores:
        mean, draws = now.reward_dynamics().mean, self._draws(now, 4096, now.noise())
        return Scores(mean, np.zeros(mean.shape), chance_of_best(draws))

    def _choose(self, now: Round, rng: np.random.Generator) -> tuple[int, float]:
        draws = self._draws(now, 256, rng)
        arm = self._winner(now, draws[0], rng)
        return arm, float(chance_of_best(draws)[arm])

    def _choose_runs(self, now: Round, rng: np.random.Generator) -> Any:
        return self._winner(now, self._draws(now, 1, rng)[0], rng)
