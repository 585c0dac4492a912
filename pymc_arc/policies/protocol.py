"""What every policy provides, and the last step that they share: from scores to an arm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_arc.policies.situation import Situation


class Scores(NamedTuple):
    mean: np.ndarray
    premium: np.ndarray
    probability: np.ndarray


class Policy(ABC):
    """A rule for choosing. It holds settings but no state, so bandits may share one."""

    @abstractmethod
    def _scores(self, situation: Situation) -> Scores:
        """Each arm's expected reward, the premium added to it, and its chance of being chosen."""

    def _choose(self, situation: Situation, rng: np.random.Generator) -> tuple[int, float]:
        """An arm, and the probability with which it was chosen."""
        probability = self._scores(situation)[2]
        arm = _pick(probability, rng.random())
        return arm, probability.item(arm)

    def _choose_runs(self, situation: Situation, rng: np.random.Generator) -> Any:
        """An arm for each run of a simulation."""
        return pick(self._scores(situation)[2], rng)


def jit(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:  # There is no writable folder for the cache.
        return numba.njit(function)


@jit
def _pick(probability: np.ndarray, uniform: float) -> int:
    """The first arm at which the cumulative probability passes ``uniform``."""
    last = -1
    for i in range(len(probability)):
        if probability[i] > 0:
            last = i
            uniform -= probability[i]
            if uniform < 0:
                break
    if last < 0:
        raise ValueError("No arm has a finite score. Check the context and the model's scales.")
    return last


@jit
def _share_best(mean: np.ndarray, premium: np.ndarray, out: np.ndarray) -> None:
    top, best = -np.inf, 0
    for i in range(len(mean)):
        if mean[i] + premium[i] > top:
            top, best = mean[i] + premium[i], i
    top -= 1e-13 * abs(mean[best]) + 1e-9 * abs(premium[best])  # Rounding does not break a tie.
    count = 0
    for i in range(len(mean)):
        count += mean[i] + premium[i] >= top
    for i in range(len(mean)):
        out[i] = 1.0 / count if mean[i] + premium[i] >= top and top > -np.inf else 0.0


@jit
def _share_best_by_run(mean: np.ndarray, premium: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(mean)):
        _share_best(mean[run], premium[run], out[run])


@jit
def _pick_by_run(probability: np.ndarray, uniform: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(probability)):
        out[run] = _pick(probability[run], uniform[run])


def pick(probability: np.ndarray, rng: np.random.Generator) -> Any:
    if probability.ndim == 1:
        return _pick(probability, rng.random())
    arms = np.empty(len(probability), np.intp)
    _pick_by_run(probability, rng.random(len(arms)), arms)
    return arms


def masked(values: np.ndarray, available: np.ndarray | None) -> np.ndarray:
    return values if available is None else np.where(available, values, -np.inf)


def best(mean: np.ndarray, premium: np.ndarray, available: np.ndarray | None) -> np.ndarray:
    """Equal probabilities for the available arms with the highest ``mean + premium``."""
    out = np.empty(mean.shape)
    share = _share_best if mean.ndim == 1 else _share_best_by_run
    share(mean, premium if available is None else masked(premium, available), out)
    return out


def softmax(score: np.ndarray, temperature: Any, available: np.ndarray | None) -> np.ndarray:
    """With no temperature, the best arms share all the probability."""
    score = masked(score, available)
    gaps = score - score.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        weights = np.exp(gaps / np.maximum(temperature, 1e-300)[..., None])
    return weights / weights.sum(axis=-1, keepdims=True)


def with_uniform(probability: np.ndarray, share: float, available: np.ndarray | None) -> np.ndarray:
    """Spread a share of the probability evenly over the available arms."""
    even = 1 / probability.shape[-1] if available is None else available / available.sum()
    return (1 - share) * probability + share * even
