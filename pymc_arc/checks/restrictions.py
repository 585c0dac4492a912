"""Check the means that guardrails and budgets rest on, before they are trusted."""

import numpy as np

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks import audit, tails
from pymc_arc.checks.means import UNTOLD, some_draws
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import Tensor, used
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward, without_outcomes

_DRAWS = 256


def checked_gauge(belief: Belief, start: State) -> Gauge:
    """Return the gauge of a belief's guardrails and budgets, or refuse them."""
    problem, few = belief.problem, some_draws(belief, start, 8)
    gauge = Gauge(problem, belief.rewards.mode, _Averager(belief, few))
    if gauge.restrictions.uses:
        _require_no_negative_use(belief, gauge, some_draws(belief, start, _DRAWS))
    return gauge


class _Averager:
    """Averages a graph over the outcomes in the cheapest way that draws bear out."""

    def __init__(self, belief: Belief, thetas: list[np.ndarray]) -> None:
        self._problem, self._thetas = belief.problem, thetas

    def __call__(self, graph: Tensor) -> Tensor | None:
        problem = self._problem
        if not used([graph], [x.symbol for x in problem.outcomes]):
            return without_outcomes(graph, problem)
        total = problem.with_reward(graph.sum(axis=tuple(range(1, graph.ndim))))
        rewards = ExpectedReward(total)
        with np.errstate(all="ignore"):
            if not rewards.is_evident and self._has_no_mean(rewards):
                return None
            while not rewards.is_evident and rewards.averaging is not (
                sound := audit.sound_averaging(rewards, self._thetas)
            ):
                rewards = ExpectedReward(total, False, sound)
        return ExpectedReward(problem.with_reward(graph), False, rewards.averaging).graph

    def _has_no_mean(self, rewards: ExpectedReward) -> bool:
        if self._problem.processes:
            return False
        try:
            found = tails.outcome_tails(rewards, self._thetas, self._problem.usual_context)
        except UNTOLD:
            return False
        return bool(found) and all(x.level > tails.INFINITE for x in found)


def _require_no_negative_use(belief: Belief, gauge: Gauge, thetas: list[np.ndarray]) -> None:
    """A Normal outcome may be negative now and then, and so may a use that follows from it."""
    problem, context = belief.problem, belief.problem.usual_context
    uses, rng = gauge.restrictions.uses, np.random.default_rng(0)
    for use, draws in zip(uses, gauge.use(problem, thetas, context)):
        # A mean that may be 0 is no sign of a mistake.
        least = draws.mean(axis=0) + 4 * draws.std(axis=0) / np.sqrt(_DRAWS)
        if not use.is_exact:
            rewards = ExpectedReward(problem.with_reward(use.graph))
            ys = rewards.simulate(thetas, context, rng)
            if all((y >= 0).all() for y in ys):
                least = np.minimum(least, rewards.earned(thetas, ys, context).min(axis=0))
        for arm in np.flatnonzero(~(least >= 0))[:1].tolist():
            raise ModelError(
                f"The use of {use.title} is {'negative' if least[arm] < 0 else 'not a number'} for "
                f"arm {problem.arms.labels[arm]!r}. Write what a pull uses up as 0 or more."
            )
