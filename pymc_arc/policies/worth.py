"""What each arm is worth under guardrails and budgets, in the form that ARC's L takes.

Given the unknowns, an arm's worth v is its reward r less the price of what it uses; and where a
guardrail fails, it is no more than a fallback. That is split as v = shift + slope r + rest. The
belief's own factors say how pulls teach r. What they teach of the rest is taken to be its
regression on the outcomes' means, which each pull shows with noise.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate, odds
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies.outlook import Outlook
from pymc_arc.policies.premium import Rest

# The fallback is so many of the present winner's sds below it, as a reward need have no natural 0.
_FALLBACK = 6.0


class Worth(NamedTuple):
    """Arrays, or graphs of them. There are K arms, and a pull shows S numbers."""

    shift: Any  # (K,)
    slope: Any  # (K,)
    rest: Any  # (K,) Its variance.
    explained: Any  # (S, K pulled, K) The share of that which knowing a number's mean would remove.
    strength: Any  # (S, K pulled) The variance of that mean, over that of its noise.


def worth_of(outlook: Outlook, price: np.ndarray) -> Worth:
    return outlook.worths.get(price.tobytes(), lambda: _regressed(outlook, price))


def _regressed(outlook: Outlook, price: np.ndarray) -> Worth:
    few = outlook.few
    even = np.full(len(few.rewards), 1 / len(few.rewards))
    value = few.rewards
    for each, use in zip(price.tolist(), few.use):
        value = value - each * use
    if len(few.holds):
        value = value - _failure(outlook) * np.maximum(value - _fallback(outlook, value), 0.0)
    mean, level = even @ few.rewards, even @ value
    centred, rest = few.rewards - mean, value - level
    slope = even @ (centred * rest) / (even @ (centred * centred) + 1e-24 * mean * mean + 1e-300)
    rest -= slope * centred
    variance = even @ (rest * rest)
    explained, strength = _told(outlook, rest, variance, even)
    return Worth(level - slope * mean, slope, variance, explained, strength)


def _failure(outlook: Outlook) -> np.ndarray:
    """Return how far each arm falls towards the fallback, in each draw.

    A lenient guardrail lets an arm win though it probably fails. A failure then counts only as far
    as the arm is short of the chance that it needs.
    """
    to_win = outlook.restrictions.to_win
    weight = np.maximum(1 - (outlook.chances + 1e-300) / (to_win + 1e-300), 0.0)
    weight = np.maximum(weight, 2 * to_win - 1)
    return np.asarray((weight[:, None] * ~outlook.few.holds).max(axis=0))


def _fallback(outlook: Outlook, value: np.ndarray) -> float:
    """While no arm may win, it is the least that any may be worth."""
    may_win = (outlook.chances >= outlook.restrictions.to_win).all(axis=0)
    if not may_win.any():
        return float(value.min())
    means = np.where(may_win, value.sum(axis=0) / len(value), -np.inf)
    gaps = value[:, means.argmax()] - means.max()
    return float(max(value.min(), means.max() - _FALLBACK * np.sqrt(gaps @ gaps / len(gaps))))


def _told(
    outlook: Outlook, rest: np.ndarray, variance: np.ndarray, even: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields ``explained`` and ``strength``."""
    problem, thetas = outlook.belief.problem, outlook.few.thetas
    means, noises = outlook.gauge.outcome_moments(problem, thetas, outlook.context)
    if means.shape[1] == 1:
        return np.zeros((1, len(variance), len(variance))), np.zeros((1, len(variance)))
    means -= (even @ means)[:, None]
    spread = even @ (means * means)
    # Independent draws would explain one share in as many as they are, by chance.
    shares = np.square(means.mT @ rest * even[0]) / (spread[..., None] * variance + 1e-300)
    strength = spread / (even @ noises + 1e-12 * spread + 1e-300)
    return np.fmax(shares - even[0], 0.0), np.fmax(strength, 0.0)


def revalued(arms: RewardDynamics, worth: Worth) -> RewardDynamics:
    """Return the dynamics of shift + slope r."""
    mean = worth.shift + worth.slope * arms.mean
    if isinstance(arms, Separate):
        square = worth.slope**2
        step = arms.of_seen(square) * arms.step
        return arms._replace(mean=mean, variance=square * arms.variance, step=step)
    return arms._replace(mean=mean, loadings=worth.slope[:, None] * arms.loadings)


def rest_after(worth: Worth, pending: Tensor) -> Rest:
    """Return the rest as it will be when so many pulls of each arm are back.

    n pulls remove the share n t / (1 + n t) of the variance of a mean of strength t. What they
    tell of the rest adds to its precision, by arm.
    """

    def information(pulls: Tensor) -> Tensor:
        told = pulls * worth.strength
        return odds(worth.explained * (told / (1 + told))[..., None]).sum(axis=0)

    held = information(pending)
    precision, more = 1 + held.sum(axis=0), pt.maximum(information(pending + 1) - held, 0.0)
    variance = worth.rest / precision
    return Rest(variance, variance * more / (precision + more))
