"""Thompson sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.description import chance_of_best, share_of_best
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.policies.choice import best, masked, pick
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Choice, Stationary

_DRAWS = 256
_WINS = 32  # So many wins give a probability to within about a sixth.
_PACED = 32  # Under budgets, a decision is drawn from the mean of so many draws' mixtures.
_NUMBERS = 20_000_000  # Draws times arms, at most, for one estimate.


@dataclass(frozen=True)
class ThompsonSampling(Stationary):
    """Choose the arm that is best under one draw from the posterior.

    A decision's ``probability`` is an estimate whose reciprocal is unbiased, so a log can be
    weighted by it. It is never zero. Under budgets, each draw of the rewards and the uses gives the
    best mixture of arms that keeps to their pace, as in Ferreira, Simchi-Levi and Wang (2018).

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ThompsonSampling())
    >>> decision = player.choose()
    """

    def admit(self, belief: Belief) -> float:
        """Draws are all that it needs, and those can be had at any size."""
        return 0.0

    def _draws(self, view: View, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = view.rewards(min(count, _budget(view)), rng)
        return masked(draws, view.mask)

    def _winner(self, view: View, draw: np.ndarray, rng: np.random.Generator) -> Any:
        return pick(view, best(view, np.ascontiguousarray(draw), np.zeros(draw.shape)), rng)

    def _mixture(self, view: View, count: int) -> np.ndarray:
        pace = view.pace
        assert view.restraint is not None and pace is not None
        rewards, use = view.restraint.outlook.joint_draws(view.knowledge.state, count, view.noise)
        each = (pace._replace(use=use[:, i]).best(x).shares for i, x in enumerate(rewards))
        return np.asarray(sum(each) / count)

    def probabilities(self, view: View) -> np.ndarray:
        if view.pace is not None:
            return self._mixture(view, _PACED)
        return chance_of_best(self._draws(view, 4096, view.noise))

    def choose(self, view: View, rng: np.random.Generator) -> Choice:
        if view.pace is not None:
            return super().choose(view, rng)
        draws = self._draws(view, _DRAWS, rng)
        arm = self._winner(view, draws[0], rng)
        rival = np.maximum(
            *(x.max(axis=1, initial=-np.inf) for x in (draws[:, :arm], draws[:, arm + 1 :]))
        )
        # Where the arm's own draw can be integrated out, every draw of the others is informative.
        # With the deciding one among them, the reciprocal of the average is unbiased.
        chances = view.knowledge.belief.summaries.chance_of_more(view.knowledge.state, arm, rival)
        if chances is not None and chances[0] > 0 and (draws[:, arm] != rival).all():
            return arm, float(chances.mean()), None
        return arm, self._by_counting(view, arm, draws, rng), None

    def _by_counting(
        self, view: View, arm: int, draws: np.ndarray, rng: np.random.Generator
    ) -> float:
        """The arm's share of wins. A rare winner is drawn for until it has enough of them."""
        wins = share_of_best(draws)[:, arm]
        while wins.sum() < _WINS and len(wins) < _budget(view):
            more = self._draws(view, min(3 * len(wins), _budget(view) - len(wins)), rng)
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

    def play(self, view: View, rng: np.random.Generator) -> Any:
        if view.pace is not None:
            return pick(view, self._mixture(view, 1), rng)
        return self._winner(view, self._draws(view, 1, rng)[0], rng)


def _budget(view: View) -> int:
    return max(16, _NUMBERS // view.knowledge.belief.problem.arms.count)
