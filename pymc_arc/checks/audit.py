"""Check an expected reward from a formula or from quadrature against simulated rewards.

``thetas`` are some values of the unknowns: one array for each unknown, of shape (draws, ...).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.quadrature import FINE
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import Averaging, ExpectedReward

_BUDGET = 400_000  # Simulated outcome values in one audit, over all arms.
_FEWEST_PULLS, _MOST_PULLS = 16, 32_768  # Simulated pulls of each arm, whatever the budget gives.
_PULLS_PER_THETA = 4096  # Each value of the unknowns gets at least so many, if the budget allows.
_EVENTS = 30  # If fewer draws than this carry the variance, their mean is no evidence.
_ROUNDING = 1e-9  # An sd below this share of the mean is taken for rounding.
_SURE = 6.0  # Draws refute a mean that is so many standard errors from theirs.
_NEGLIGIBLE = 2e-3  # A difference below so many sds of the reward does not matter.
_NOT_A_NUMBER = 1e9  # The gap, in sds, that is charged to a mean that is not finite.
# A formula is preferred to quadrature only if its chi-squared misfit is lower by this much.
_MISFIT_MARGIN = _SURE**2 / 4


class _RewardSample(NamedTuple):
    """A summary of simulated rewards. Each array has the shape of one draw."""

    mean: np.ndarray
    sd: np.ndarray
    size: int  # The number of draws.
    telling: np.ndarray  # Where rewards vary, with tails light enough for a standard error to hold.

    @classmethod
    def of(cls, draws: np.ndarray) -> "_RewardSample":
        with np.errstate(all="ignore"):
            mean, sd = draws.mean(axis=0), draws.std(axis=0)
            # If a share q of the draws carries the variance, the kurtosis is about 1 / q.
            events = len(draws) / np.mean(((draws - mean) / sd) ** 4, axis=0)
            return cls(mean, sd, len(draws), (events >= _EVENTS) & (sd > _ROUNDING * np.abs(mean)))

    def gaps(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return |a - b| in sds of the reward, for just the elements that are ``telling``."""
        with np.errstate(all="ignore"):
            gaps = np.abs(a - b) / self.sd
            return np.nan_to_num(gaps, nan=_NOT_A_NUMBER, posinf=_NOT_A_NUMBER)[self.telling]

    def misfit(self, claimed: np.ndarray) -> float:
        """Return the chi-squared statistic of some claimed means against those of the draws."""
        return float(np.square(self.gaps(claimed, self.mean)).sum() * self.size)


def refutes(draws: np.ndarray, claimed: np.ndarray) -> bool:
    """Say whether draws contradict their claimed means: any one of them, or all taken together."""
    with np.errstate(all="ignore"):
        samples = (
            _RewardSample.of(draws - claimed),
            _RewardSample.of((draws - claimed).reshape(-1, 1)),
        )
    if not np.isfinite(claimed[_RewardSample.of(draws).telling]).all():
        return True
    return any(
        (x.gaps(x.mean, 0 * x.sd) > _SURE / x.size**0.5 + _NEGLIGIBLE).any() for x in samples
    )


def simulations(rewards: ExpectedReward) -> int:
    """Return how many simulated pulls of each arm an audit may take."""
    size = sum(int(np.prod(x.whole.shape)) for x in rewards.problem.outcomes)
    return int(np.clip(_BUDGET // (size * rewards.problem.arms.count), _FEWEST_PULLS, _MOST_PULLS))


def sound_averaging(rewards: ExpectedReward, thetas: Sequence[np.ndarray]) -> Averaging:
    """Audit the expected rewards at some plausible ``thetas``, and return the averaging to use.

    That is the present way if the draws bear it out, and otherwise a dearer one, not yet audited.
    """
    if rewards.is_evident or rewards.graph is None:
        return rewards.averaging
    thetas = [x[: max(1, simulations(rewards) // _PULLS_PER_THETA)] for x in thetas]
    ways = [_audit(rewards, thetas, context) for context in rewards.problem.trial_contexts]
    return max(ways, key=lambda way: way.value)


def _audit(rewards: ExpectedReward, thetas: Sequence[np.ndarray], context: Context) -> Averaging:
    """Return the way to average over outcomes that the draws call for at one context."""
    times = simulations(rewards) // len(thetas[0])
    rng = np.random.default_rng(0)
    try:
        draws = np.moveaxis(rewards.repeated(thetas, context, times, rng), 1, 0)
    except (ValueError, OverflowError):  # The outcome has no sampler, or none at these values.
        return rewards.averaging
    claimed = rewards.unchecked(thetas, context)
    sample = _RewardSample.of(draws)
    quadrature = ExpectedReward(rewards.problem, False, Averaging.QUADRATURE, FINE)
    if not rewards.uses_formulas or quadrature.graph is None:
        return Averaging.SIMULATION if refutes(draws, claimed) else rewards.averaging
    # Quadrature of the log-density is the sharper check, and draws decide between the two.
    integrated = quadrature.unchecked(thetas, context)
    if (sample.gaps(claimed, integrated) <= _NEGLIGIBLE).all():
        return rewards.averaging
    if sample.misfit(claimed) + _MISFIT_MARGIN < sample.misfit(integrated):
        return Averaging.SIMULATION if refutes(draws, claimed) else rewards.averaging
    return Averaging.QUADRATURE
