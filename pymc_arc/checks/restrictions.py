"""Check the means that guardrails and budgets rest on, before they are trusted.

A *use* is how much of a budget one pull takes.
"""

from functools import partial

import numpy as np

from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.checks.means import AUDIT_DRAWS, some_draws
from pymc_arc.checks.quantities import mean_over_outcomes, refusal_of_average
from pymc_arc.errors import ModelError
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward

_DRAWS = 256  # Draws of the unknowns, from which the sign of a use is judged.
_SURE = 4  # A mean use is negative only if it is so many standard errors below 0.


def checked_gauge(belief: Belief, start: State) -> Gauge:
    """Return the gauge of a belief's guardrails and budgets, or refuse them."""
    average = partial(mean_over_outcomes, belief.problem, some_draws(belief, start, AUDIT_DRAWS))
    gauge = Gauge(belief.problem, belief.rewards.mode, average)
    if gauge.restrictions.uses:
        _require_no_negative_use(belief, gauge, some_draws(belief, start, _DRAWS))
    return gauge


def refusal_of_uses(belief: Belief, state: State, past: Past) -> ModelError | None:
    """Return the error to raise if the posterior gives some use no mean, or else None."""
    if belief.gauge is None:
        return None
    for use, mean in zip(belief.gauge.restrictions.uses, belief.gauge.mean_uses):
        if not use.is_exact:
            quantity = ExpectedReward(belief.problem.with_reward(mean))
            title = f"the use of {use.title}"
            if refusal := refusal_of_average(belief, state, past, quantity, title):
                return refusal
    return None


def _require_no_negative_use(belief: Belief, gauge: Gauge, thetas: list[np.ndarray]) -> None:
    """Refuse a use whose mean is clearly negative for some arm, or is not a number.

    A Normal outcome may be negative now and then, and so may a use that follows from it. So a
    single simulated use counts against it only if no simulated outcome is negative.
    """
    problem, context = belief.problem, belief.problem.usual_context
    uses, rng = gauge.restrictions.uses, np.random.default_rng(0)
    for use, draws in zip(uses, gauge.use(problem, thetas, context)):
        least = draws.mean(axis=0) + _SURE * draws.std(axis=0) / np.sqrt(_DRAWS)
        if not use.is_exact:
            rewards = ExpectedReward(problem.with_reward(use.graph))
            ys = rewards.simulate(thetas, context, rng)
            if all((y >= 0).all() for y in ys):
                least = np.minimum(least, rewards.earned(thetas, ys, context).min(axis=0))
        if not (is_valid := least >= 0).all():
            arm = int(is_valid.argmin())
            raise ModelError(
                f"The use of {use.title} is {'negative' if least[arm] < 0 else 'not a number'} for "
                f"arm {problem.arms.labels[arm]!r}. Write what a pull uses up as 0 or more."
            )
