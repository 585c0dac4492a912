"""What each arm is worth under guardrails and budgets, in the form that ARC's L takes.

Given the unknowns, an arm's *worth* v is its reward r, less the price of what it uses. Where a
guardrail fails, v is no more than a *fallback*, which is well below the best safe arm. Over draws
of the unknowns, v is regressed on r:

    v = shift + slope r + rest.

The belief's own factors say what pulls teach of r. What they teach of the *rest* is taken to be its
regression on the means of the outcomes, which each pull shows with noise.

There are K arms, and a pull shows S numbers.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate, odds
from pymc_arc.floats import TINY
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.policies.outlook import Outlook
from pymc_arc.policies.premium import Rest

# The fallback is this many of the present winner's sds below it, as a reward need have no natural
# 0. A lower fallback makes it worth more to learn whether an arm is safe. It is a round number.
_FALLBACK_SDS = 6.0
# A reward whose variance is under this share of its squared mean counts as known, with no slope.
_KNOWN_REWARD = 1e-24
_LEAST_NOISE = (
    1e-12  # An outcome's noise counts as at least this share of the variance of its mean.
)


class Worth(NamedTuple):
    """The regression of the arms' worth on their rewards, as arrays or as graphs of those."""

    shift: ArrayOrTensor  # (K,)
    slope: ArrayOrTensor  # (K,)
    rest_variance: ArrayOrTensor  # (K,)
    # (S, K pulled, K) The share of the rest's variance that goes if a shown number's mean is known.
    explained: ArrayOrTensor
    strength: ArrayOrTensor  # (S, K pulled) The variance of that mean, over that of its noise.


def worth_of(outlook: Outlook, price: np.ndarray) -> Worth:
    """Return the arms' worth, given the ``price`` in reward of a unit of each budget."""
    return outlook.worths.get(price.tobytes(), lambda: _regressed(outlook, price))


def _regressed(outlook: Outlook, price: np.ndarray) -> Worth:
    r, v = outlook.thinned.rewards, _worth_by_draw(outlook, price)  # (draws, K)
    average = np.full(len(r), 1 / len(r))  # A product with it is a mean over the draws.
    r_mean, v_mean = average @ r, average @ v
    dr, dv = r - r_mean, v - v_mean
    slope = average @ (dr * dv) / (average @ (dr * dr) + _KNOWN_REWARD * r_mean * r_mean + TINY)
    rest = dv - slope * dr
    rest_variance = average @ (rest * rest)
    explained, strength = _explained_and_strength(outlook, rest, rest_variance, average)
    return Worth(v_mean - slope * r_mean, slope, rest_variance, explained, strength)


def _worth_by_draw(outlook: Outlook, price: np.ndarray) -> np.ndarray:
    """Return v = n - failure × max(n - fallback, 0), as (draws, K), where n = r - price · use."""
    draws = outlook.thinned
    net = draws.rewards
    for unit_price, use in zip(price.tolist(), draws.use):
        net = net - unit_price * use
    if not len(draws.holds):
        return net
    return net - _failure(outlook) * np.maximum(net - _fallback(outlook, net), 0.0)


def _failure(outlook: Outlook) -> np.ndarray:
    """Return the share of the way to the fallback that each arm falls in each draw.

    It is the largest weight among the conditions that fail there, where

        weight = max(0, 1 - chance / to_win, 2 to_win - 1).

    So under a strict guardrail a failure counts almost in full. A lenient one lets an arm win
    though it probably fails, and a failure counts only as far as the arm is short of the chance it
    needs.
    """
    to_win = outlook.restrictions.to_win
    shortfall = np.maximum(1 - (outlook.chances + TINY) / (to_win + TINY), 0.0)
    weight = np.maximum(shortfall, 2 * to_win - 1)
    return np.asarray((weight[:, None] * ~outlook.thinned.holds).max(axis=0))


def _fallback(outlook: Outlook, net: np.ndarray) -> float:
    """Return what an arm that fails a guardrail is worth, given the ``net`` rewards (draws, K).

    It is never under the least of those, and it is that while no arm is safe enough to win.
    """
    may_win = (outlook.chances >= outlook.restrictions.to_win).all(axis=0)
    if not may_win.any():
        return float(net.min())
    means = np.where(may_win, net.sum(axis=0) / len(net), -np.inf)
    deviations = net[:, means.argmax()] - means.max()
    winner_sd = np.sqrt(deviations @ deviations / len(deviations))
    return float(max(net.min(), means.max() - _FALLBACK_SDS * winner_sd))


def _explained_and_strength(
    outlook: Outlook, rest: np.ndarray, rest_variance: np.ndarray, average: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return those two fields of a ``Worth``, from the draws of the ``rest`` (draws, K).

    With y the mean of a shown number given the unknowns,

        explained = Corr(y, rest)² - 1 / draws,    strength = Var(y) / E[its noise variance].

    Independent draws would explain 1 / draws by chance, which is why that is taken off.
    """
    problem, thetas = outlook.belief.problem, outlook.thinned.thetas
    y, noise_variance = outlook.gauge.outcome_moments(problem, thetas, outlook.context)
    if y.shape[1] == 1:  # No outcome that has a rule for its moments depends on the unknowns.
        K = len(rest_variance)
        return np.zeros((1, K, K)), np.zeros((1, K))
    per_draw = average[0]
    y -= (average @ y)[:, None]  # (S, draws, K)
    y_variance = average @ (y * y)
    covariance = y.mT @ rest * per_draw
    squared_correlation = np.square(covariance) / (y_variance[..., None] * rest_variance + TINY)
    strength = y_variance / (average @ noise_variance + _LEAST_NOISE * y_variance + TINY)
    return np.fmax(squared_correlation - per_draw, 0.0), np.fmax(strength, 0.0)


def revalued(arms: RewardDynamics, worth: Worth) -> RewardDynamics:
    """Return the dynamics of shift + slope r, from those of the rewards r."""
    mean = worth.shift + worth.slope * arms.mean
    if isinstance(arms, Separate):
        square = worth.slope**2
        step = arms.of_seen(square) * arms.step
        return arms._replace(mean=mean, variance=square * arms.variance, step=step)
    return arms._replace(mean=mean, loadings=worth.slope[:, None] * arms.loadings)


def rest_after(worth: Worth, pending: Tensor) -> Rest:
    """Return the rest as it will be when the ``pending`` (K,) pulls of each arm are back.

    n pulls remove the share n t / (1 + n t) of the variance of a mean of strength t, and so
    ``explained`` times that share of the rest's. To remove a share x is to add x / (1 - x) times
    the present precision, and those additions are summed over the numbers shown and the arms
    pulled.
    """

    def information(pulls: Tensor) -> Tensor:
        """Return what each arm's pulls add to the precision of each rest, as (K pulled, K)."""
        nt = pulls * worth.strength
        return odds(worth.explained * (nt / (1 + nt))[..., None]).sum(axis=0)

    of_pending = information(pending)
    of_one_more = pt.maximum(information(pending + 1) - of_pending, 0.0)
    precision = 1 + of_pending.sum(axis=0)
    variance = worth.rest_variance / precision
    return Rest(variance, variance * of_one_more / (precision + of_one_more))
