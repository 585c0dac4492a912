"""Hold an expected reward from a formula or from quadrature against simulated rewards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_arc.graphs.quadrature import FINE
from pymc_arc.model.observations import Context
from pymc_arc.model.reward import Averaging, ExpectedReward

_BUDGET = 400_000  # Simulated rewards, over all arms.
_EVENTS = 30  # If fewer draws than this carry the variance, their mean is no evidence.
_SURE = 6.0  # Standard errors.
_NEGLIGIBLE = 2e-3  # Standard deviations of the reward.


class Sample(NamedTuple):
    """Simulated rewards, summarised over their first axis."""

    mean: np.ndarray
    sd: np.ndarray
    size: int
    telling: np.ndarray  # Where the tails are light enough for the standard error to hold.

    @classmethod
    def of(cls, draws: np.ndarray) -> "Sample":
        with np.errstate(all="ignore"):
            mean, sd = draws.mean(axis=0), draws.std(axis=0)
            events = len(draws) / np.mean(((draws - mean) / sd) ** 4, axis=0)
            return cls(mean, sd, len(draws), (events >= _EVENTS) & (sd > 1e-9 * np.abs(mean)))

    def gaps(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Distances in standard deviations, where the draws are telling."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(a - b) / self.sd, nan=1e9, posinf=1e9)[self.telling]

    def misfit(self, claimed: np.ndarray) -> float:
        return float(np.square(self.gaps(claimed, self.mean)).sum() * self.size)


def refutes(draws: np.ndarray, claimed: np.ndarray) -> bool:
    """Whether draws contradict their claimed means: any one of them, or all taken together."""
    with np.errstate(all="ignore"):
        samples = Sample.of(draws - claimed), Sample.of((draws - claimed).reshape(-1, 1))
    if not np.isfinite(claimed[Sample.of(draws).telling]).all():
        return True
    return any(
        (x.gaps(x.mean, 0 * x.sd) > _SURE / x.size**0.5 + _NEGLIGIBLE).any() for x in samples
    )


def simulations(rewards: ExpectedReward) -> int:
    """How many simulated pulls of every arm an audit may take."""
    size = sum(int(np.prod(x.whole.shape)) for x in rewards.problem.outcomes)
    return int(np.clip(_BUDGET // (size * rewards.problem.arms.count), 16, 32_768))


def sound_averaging(rewards: ExpectedReward, thetas: Sequence[np.ndarray]) -> Averaging:
    """The cheapest way to average that the draws bear out, at some plausible ``thetas``."""
    if rewards.is_evident or rewards.graph is None:
        return rewards.averaging
    thetas = [x[: max(1, simulations(rewards) // 4096)] for x in thetas]
    found = [_audit(rewards, thetas, context) for context in rewards.problem.trial_contexts]
    return max(found, key=lambda way: way.value)


def _audit(rewards: ExpectedReward, thetas: Sequence[np.ndarray], context: Context) -> Averaging:
    times, rng = simulations(rewards) // len(thetas[0]), np.random.default_rng(0)
    try:
        draws = np.moveaxis(rewards.repeated(thetas, context, times, rng), 1, 0)
    except (ValueError, OverflowError):  # The outcome has no sampler, or none at these values.
        return rewards.averaging
    claimed, sample = rewards.unchecked(thetas, context), Sample.of(draws)
    second = ExpectedReward(rewards.problem, False, Averaging.QUADRATURE, FINE)
    if not rewards.uses_formulas or second.graph is None:
        return Averaging.SIMULATION if refutes(draws, claimed) else rewards.averaging
    # Quadrature of the log-density is the sharper check, and draws decide between the two.
    integrated = second.unchecked(thetas, context)
    if (sample.gaps(claimed, integrated) <= _NEGLIGIBLE).all():
        return rewards.averaging
    if sample.misfit(claimed) + _SURE**2 / 4 < sample.misfit(integrated):
        return Averaging.SIMULATION if refutes(draws, claimed) else rewards.averaging
    return Averaging.QUADRATURE
