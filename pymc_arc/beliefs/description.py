"""Summary statistics of each arm, from draws of the expected rewards, (draws, arms)."""

from typing import NamedTuple

import numpy as np

CI_PROB = 0.95  # The posterior mass of a reported interval, unless the user asks for another.
_TIE = 1e-13  # Rewards whose relative difference is less than this differ only by rounding.


def central(ci_prob: float) -> tuple[float, float]:
    """Return the levels of the quantiles that end a central interval."""
    return (1 - ci_prob) / 2, (1 + ci_prob) / 2


class Description(NamedTuple):
    """Statistics of the posterior of each arm's expected reward. Each field is (arms,)."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray  # With ``upper``, the ends of a central interval.
    upper: np.ndarray
    p_best: np.ndarray  # The chance that no other arm's is larger.


def share_of_best(rewards: np.ndarray) -> np.ndarray:
    """Return 1 for the best arm of each draw, and 0 for the others.

    Arms that tie share the 1 evenly. An arm whose reward is -inf is never the best.
    """
    top = rewards.max(axis=-1, keepdims=True)
    best = rewards >= np.fmax(top - _TIE * np.abs(top), np.finfo(float).min)
    return best / np.maximum(best.sum(axis=-1, keepdims=True), 1)


def chance_of_best(rewards: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.average(share_of_best(rewards), axis=0, weights=weights)


def describe_draws(rewards: np.ndarray, weights: np.ndarray | None, ci_prob: float) -> Description:
    mean = np.average(rewards, axis=0, weights=weights)
    sd = np.sqrt(np.average((rewards - mean) ** 2, axis=0, weights=weights))
    lower, upper = np.quantile(
        rewards, central(ci_prob), axis=0, weights=weights, method="inverted_cdf"
    )
    return Description(mean, sd, lower, upper, chance_of_best(rewards, weights))
