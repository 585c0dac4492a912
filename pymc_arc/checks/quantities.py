"""Average a quantity other than the reward over the outcomes, in a way that draws bear out."""

import numpy as np

from pymc_arc.checks import audit, tails
from pymc_arc.checks.means import EVALUATION_ERRORS
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward, without_outcomes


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
