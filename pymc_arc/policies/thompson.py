"""Thompson sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.description import chance_of_best, share_of_best
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.policies.choice import best, masked, pick_each
from pymc_arc.policies.round import Round
from pymc_arc.policies.scoring import Scores, Scoring

_DRAWS = 256
_WINS = 32  # So many wins give a probability to within about a sixth.
_NUMBERS = 20_000_000  # Draws times arms, at most, for one estimate.


@dataclass(frozen=True)
class ThompsonSampling(Scoring):
    """Choose the arm that is best under one draw from the posterior.

    A decision's ``probability`` is an estimate whose reciprocal is unbiased, so a log can be
    weighted by it. It is never zero.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ThompsonSampling())
    >>> decision = player.choose()
    """

    _chooses_by_means = _minds_the_round = False
    _takes_contexts_by_run = True

    def _draws(self, now: Round, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = now.belief.reward_draws(now.state, now.context, min(count, _budget(now)), rng)
        return masked(draws, now.available)

    def _winner(self, now: Round, draw: np.ndarray, rng: np.random.Generator) -> Any:
        return pick_each(best(now, np.ascontiguousarray(draw), np.zeros(draw.shape)), rng)

    def _probabilities(self, now: Round) -> np.ndarray:
        return chance_of_best(self._draws(now, 4096, now.noise()))

    def _scores(self, now: Round) -> Scores:
        mean = now.reward_dynamics().mean
        return Scores(mean, np.zeros(mean.shape), self._probabilities(now))

    def _choose(self, now: Round, rng: np.random.Generator) -> tuple[int, float]:
        draws = self._draws(now, _DRAWS, rng)
        arm = self._winner(now, draws[0], rng)
        rival = np.maximum(
            *(x.max(axis=1, initial=-np.inf) for x in (draws[:, :arm], draws[:, arm + 1 :]))
        )
        # Where the arm's own draw can be integrated out, every draw of the others is informative.
        # With the deciding one among them, the reciprocal of the average is unbiased.
        chances = now.belief.chance_of_more(now.state, arm, rival)
        if chances is not None and chances[0] > 0 and (draws[:, arm] != rival).all():
            return arm, float(chances.mean())
        return arm, self._by_counting(now, arm, draws, rng)

    def _by_counting(
        self, now: Round, arm: int, draws: np.ndarray, rng: np.random.Generator
    ) -> float:
        """The arm's share of wins. A rare winner is drawn for until it has enough of them."""
        wins = share_of_best(draws)[:, arm]
        while wins.sum() < _WINS and len(wins) < _budget(now):
            more = self._draws(now, min(3 * len(wins), _budget(now) - len(wins)), rng)
            wins = np.concatenate([wins, share_of_best(more)[:, arm]])
        if wins[: len(draws)].sum() >= _WINS or wins.sum() < _WINS:
            if not wins[1:].any():
                warn(
                    "Thompson sampling chose an arm that won none of the further draws, so its "
                    f"probability may be less than the 1 in {len(wins):,} that is given.",
                    AccuracyWarning,
                )
            return float(wins.mean())
        last = np.searchsorted(wins.cumsum(), _WINS)  # The deciding draw is then not counted.
        return float(wins[1 : last + 1].mean())

    def _choose_runs(self, now: Round, rng: np.random.Generator) -> Any:
        return self._winner(now, self._draws(now, 1, rng)[0], rng)


def _budget(now: Round) -> int:
    return max(16, _NUMBERS // now.belief.problem.arms.count)
