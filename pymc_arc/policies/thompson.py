"""Thompson sampling, with an estimate of the probability of each choice that it makes."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.beliefs.description import chance_of_best, share_of_best
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.policies.choice import best, masked, pick
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import ChosenArm, Stationary

# These are round numbers that trade an estimate's noise against its time and memory.
_DRAWS_FOR_SCORES = 4096  # For the probabilities of all the arms.
_DRAWS_FOR_DECISION = 256  # For the probability of the chosen arm, at first.
_ENOUGH_WINS = 32  # This many wins give that probability to within 1 / √32, or about a sixth.
_DRAWS_UNDER_BUDGETS = 32  # A decision is then drawn from the mean of this many draws' mixtures.
_MOST_NUMBERS = 20_000_000  # The most draws times arms in one estimate,
_FEWEST_DRAWS = 16  # unless that would allow fewer draws than this.


@dataclass(frozen=True)
class ThompsonSampling(Stationary):
    """Choose the arm that is best under one draw from the posterior.

    Notes
    -----
    A decision's ``probability`` is an estimate whose reciprocal is unbiased, so a log can be
    weighted by it. It is never zero.

    Under budgets, each draw of the rewards and the uses gives the best mixture of arms that keeps
    to their pace, as in Ferreira, Simchi-Levi and Wang (2018).

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ThompsonSampling())
    >>> 0 < player.choose().probability < 1
    True
    """

    def admit(self, belief: Belief) -> float:
        """Admit any belief: only draws are needed, and those can be had at any size."""
        return 0.0

    def probabilities(self, view: View) -> np.ndarray:
        if view.pace is not None:
            return _mean_mixture(view, _DRAWS_UNDER_BUDGETS)
        return chance_of_best(_draws(view, _DRAWS_FOR_SCORES, view.noise))

    def choose(self, view: View, rng: np.random.Generator) -> ChosenArm:
        """Choose by the first of many draws, and estimate the choice's probability from all."""
        if view.pace is not None:
            return super().choose(view, rng)
        draws = _draws(view, _DRAWS_FOR_DECISION, rng)
        arm = _winner(view, draws[0], rng)
        assert isinstance(arm, int)
        best_rival = np.maximum(
            draws[:, :arm].max(axis=1, initial=-np.inf),
            draws[:, arm + 1 :].max(axis=1, initial=-np.inf),
        )
        # Where the arm's own draw can be integrated out, every draw of the others is informative.
        # With the deciding one among them, the reciprocal of the average is unbiased.
        summaries = view.knowledge.belief.summaries
        chances = summaries.chance_of_more(view.knowledge.state, arm, best_rival)
        if chances is not None and chances[0] > 0 and (draws[:, arm] != best_rival).all():
            return arm, float(chances.mean()), None
        return arm, _share_of_wins(view, arm, draws, rng), None

    def play(self, view: View, rng: np.random.Generator) -> int | np.ndarray:
        if view.pace is not None:
            return pick(view, _mean_mixture(view, 1), rng)
        return _winner(view, _draws(view, 1, rng)[0], rng)


def _most_draws(view: View) -> int:
    return max(_FEWEST_DRAWS, _MOST_NUMBERS // view.knowledge.belief.problem.arms.count)


def _draws(view: View, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to ``count`` draws of the expected rewards, with unavailable arms masked."""
    return masked(view.rewards(min(count, _most_draws(view)), rng), view.mask)


def _winner(view: View, draw: np.ndarray, rng: np.random.Generator) -> int | np.ndarray:
    """Return the best arm under one draw, with ties broken at random."""
    return pick(view, best(view, np.ascontiguousarray(draw), np.zeros(draw.shape)), rng)


def _mean_mixture(view: View, count: int) -> np.ndarray:
    """Return the mean, over ``count`` draws, of the best mixture that keeps to the budgets."""
    pace = view.pace
    assert view.restraint is not None and pace is not None
    rewards, use = view.restraint.outlook.joint_draws(view.knowledge.state, count, view.noise)
    mixtures = (pace._replace(use=use[:, i]).best(draw).shares for i, draw in enumerate(rewards))
    return np.asarray(sum(mixtures) / count)


def _share_of_wins(view: View, arm: int, draws: np.ndarray, rng: np.random.Generator) -> float:
    """Estimate the chance that the arm is the best, by counting the draws that it wins.

    The first of the ``draws`` is the one that chose it. If those give it too few wins, more are
    drawn until it has enough. That is inverse sampling, in which the first draw is not counted.
    """
    wins, most = share_of_best(draws)[:, arm], _most_draws(view)
    while wins.sum() < _ENOUGH_WINS and len(wins) < most:
        more = _draws(view, min(3 * len(wins), most - len(wins)), rng)  # Four times as many in all.
        wins = np.concatenate([wins, share_of_best(more)[:, arm]])
    if wins[: len(draws)].sum() < _ENOUGH_WINS <= wins.sum():
        last = np.searchsorted(wins.cumsum(), _ENOUGH_WINS)
        return float(wins[1 : last + 1].mean())
    if not wins[1:].any():
        warn(
            "Thompson sampling chose an arm that won none of the further draws, so its "
            f"probability may be less than the 1 in {len(wins):,} that is given.",
            AccuracyWarning,
        )
    return float(wins.mean())
