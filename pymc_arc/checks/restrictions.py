"""Check the means that guardrails and budgets rest on, before they are trusted."""

from functools import partial

import numpy as np

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks.means import some_draws
from pymc_arc.checks.quantities import mean_over_outcomes
from pymc_arc.errors import ModelError
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward

_DRAWS = 256


def checked_gauge(belief: Belief, start: State) -> Gauge:
    """Return the gauge of a belief's guardrails and budgets, or refuse them."""
    average = partial(mean_over_outcomes, belief.problem, some_draws(belief, start, 8))
    gauge = Gauge(belief.problem, belief.rewards.mode, average)
    if gauge.restrictions.uses:
        _require_no_negative_use(belief, gauge, some_draws(belief, start, _DRAWS))
    return gauge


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
