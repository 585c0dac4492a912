"""Which arm is the best, and by how much."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.description import chance_of_best, describe_draws
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Context
from pymc_arc.policies.choice import masked
from pymc_arc.records.availability import read_mask


@dataclass(frozen=True)
class Recommendation:
    """The arm to settle on now.

    Attributes
    ----------
    arm : hashable
        The label of the available arm with the highest posterior mean.
    p_best : float
        The probability that it is the best of them.
    expected_loss : float
        What it is expected to lose per pull against the best of them, in units of reward.
    """

    arm: Hashable
    p_best: float
    expected_loss: float


def recommendation(learner: Learner, given: Any, listed: Any) -> Recommendation:
    context, available = (
        learner.reward_context(given),
        read_mask(learner.problem.arms, listed),
    )
    learner.require_means()
    belief, state = learner.belief, learner.state
    rewards, weights = belief.summaries.reported_rewards(state, context, learner.past)
    mean = belief.summaries.reported_means(
        state, context, np.average(rewards, axis=0, weights=weights)
    )
    arm, rewards = int(masked(mean, available).argmax()), masked(rewards, available)
    loss = np.average(rewards.max(axis=1) - rewards[:, arm], weights=weights)
    p_best = chance_of_best(rewards, weights)[arm]
    return Recommendation(learner.problem.arms.labels[arm], float(p_best), float(loss))


def lifts(
    learner: Learner, context: Context, control: int, mean: np.ndarray
) -> dict[str, np.ndarray]:
    """Each arm's expected reward less the control's, from joint draws."""
    rewards, weights = learner.belief.summaries.reported_rewards(
        learner.state, context, learner.past
    )
    gaps = rewards - rewards[:, [control]]
    found = describe_draws(gaps, weights)
    return {
        "lift": mean - mean[control],
        "lift_lower": found.lower,
        "lift_upper": found.upper,
        "p_better": np.average(gaps > 0, axis=0, weights=weights),
    }
