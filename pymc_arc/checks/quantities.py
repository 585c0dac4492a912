"""Average a quantity other than the reward over the outcomes, in a way that draws bear out."""

import numpy as np

from pymc_arc.checks import audit, tails
from pymc_arc.checks.means import UNTOLD
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward, without_outcomes


def audited(problem: Problem, thetas: list[np.ndarray], graph: Tensor) -> ExpectedReward | None:
    """Return its expectation given the unknowns; or None, if it has none at some ``thetas``."""
    total = problem.with_reward(graph.sum(axis=tuple(range(1, graph.ndim))))
    rewards = ExpectedReward(total)
    with np.errstate(all="ignore"):
        if not rewards.is_evident and _has_no_mean(rewards, thetas):
            return None
        while (sound := audit.sound_averaging(rewards, thetas)) is not rewards.averaging:
            rewards = ExpectedReward(total, False, sound)
    return ExpectedReward(problem.with_reward(graph), False, sound)


def mean_over_outcomes(problem: Problem, thetas: list[np.ndarray], graph: Tensor) -> Tensor | None:
    """Return the same as a graph, if a formula or quadrature gives it."""
    if not used([graph], [x.symbol for x in problem.outcomes]):
        return without_outcomes(graph, problem)
    found = audited(problem, thetas, graph)
    return None if found is None else found.graph


def _has_no_mean(rewards: ExpectedReward, thetas: list[np.ndarray]) -> bool:
    if rewards.problem.processes:
        return False
    try:
        found = tails.outcome_tails(rewards, thetas, rewards.problem.usual_context)
    except UNTOLD:
        return False
    return bool(found) and all(x.level > tails.INFINITE for x in found)
