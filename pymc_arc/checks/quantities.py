"""Check the means of a quantity other than the reward, such as a metric or a budget's use.

It is averaged over the outcomes by a rule that draws bear out, and over the posterior by draws.
"""

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.checks import audit, tails
from pymc_arc.checks.means import EVALUATION_ERRORS, HEAVY_INDEX, index_of_draws, worst_tail
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward, without_outcomes

# From a tail index of 0.5 there is no variance. Draws whose estimate is below this are not looked
# into, which leaves room for the estimate's noise.
_LIGHT_INDEX = 0.4


def audited(problem: Problem, thetas: list[np.ndarray], graph: Tensor) -> ExpectedReward | None:
    """Return the expectation of ``graph`` over the outcomes, as a function of the unknowns.

    ``thetas`` are plausible draws of the unknowns, at which it is checked. Return None if the mean
    is infinite at all of them.
    """
    # The checks take one number for each arm, so they get the sum over any further axes.
    total = problem.with_reward(graph.sum(axis=tuple(range(1, graph.ndim))))
    rewards = ExpectedReward(total)
    with np.errstate(all="ignore"):
        if not rewards.is_evident and _has_no_mean(rewards, thetas):
            return None
        while (sound := audit.sound_averaging(rewards, thetas)) is not rewards.averaging:
            rewards = ExpectedReward(total, False, sound)
    return ExpectedReward(problem.with_reward(graph), False, sound)


def mean_over_outcomes(problem: Problem, thetas: list[np.ndarray], graph: Tensor) -> Tensor | None:
    """Return the audited expectation of ``graph`` over the outcomes, as a graph.

    Return None if it has no mean, or if only simulation can give it.
    """
    if not used([graph], [x.symbol for x in problem.outcomes]):
        return without_outcomes(graph, problem)
    expected = audited(problem, thetas, graph)
    return None if expected is None else expected.graph


def _has_no_mean(rewards: ExpectedReward, thetas: list[np.ndarray]) -> bool:
    """Say whether the outcomes' tails make the mean infinite at every one of ``thetas``."""
    if rewards.problem.processes:
        return False
    try:
        worst_tails = tails.outcome_tails(rewards, thetas, rewards.problem.usual_context)
    except EVALUATION_ERRORS:
        return False
    return bool(worst_tails) and all(x.level > tails.INFINITE for x in worst_tails)


def refusal_of_average(
    belief: Belief, state: State, past: Past, quantity: ExpectedReward, title: str
) -> ModelError | None:
    """Return the error to raise if the posterior gives a quantity no mean, or else None.

    If it has a mean but no variance, an average of draws tends to fall short, and that gets a
    warning. ``title`` is what the messages call the quantity.
    """
    problem = belief.problem
    if problem.arms.count > limits.ARMS_FROM_DRAWS:
        return None
    index = index_of_draws(belief, state, quantity)
    if not index.max() > _LIGHT_INDEX:
        return None
    if problem.processes or quantity.graph is None:  # There are no rays to follow.
        arm, is_heavy = int(index.argmax()), index.max() > HEAVY_INDEX
    elif (tail := worst_tail(belief, state, past, quantity)).level > tails.INFINITE:
        return ModelError(
            f"For arm {problem.arms.labels[tail.arm]!r}, {title} has no finite mean, as the belief "
            f"about {tail.variable!r} has too heavy a tail. Use a prior with a lighter tail, bound "
            "that quantity, or first give each such arm an outcome or two."
        )
    else:
        square = ExpectedReward(problem.with_reward(quantity.graph**2))
        tail = worst_tail(belief, state, past, square)
        arm, is_heavy = tail.arm, tail.level > tails.INFINITE
    if is_heavy:
        warn(
            f"For arm {problem.arms.labels[arm]!r}, {title} has so heavy a tail that its mean, "
            "which is taken from draws, may be far out until that arm has more data.",
            AccuracyWarning,
        )
    return None
