"""Asymptotic Randomised Control, the method of Samuel Cohen and Tanut Treetanthiploet."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.drift import round_dynamics
from pymc_arc.beliefs.outlook import Outlook, Separate
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.model.values import real_number, whole_number
from pymc_arc.policies import premium, temperature
from pymc_arc.policies.protocol import Policy, Scores, best, masked, softmax, with_uniform
from pymc_arc.policies.situation import Situation
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon


@dataclass(frozen=True, kw_only=True)
class ARC(Policy):
    """Score each arm by α = f + W L: its expected reward, plus a premium for what it teaches.

    L is the second-order gain, from one pull, in a smooth maximum of the expected rewards, and W
    is the discounted number of rounds left in which to use that gain.

    Parameters
    ----------
    temperature : "auto", float or callable
        λ, the width of the smooth maximum, in units of reward. A callable takes PyTensor variables
        ``(m, d)``. The default gives each arm its own, from the sd of its gap to the leader.
    rho : float, optional
        Selects the paper's λ = ρ‖d‖, with the operator norm.
    discount : float, optional
        β, in (0, 1).
    randomize : bool
        Draw from ν(α), rather than take the highest score with ties broken at random.
    smooth_max : callable
        S, a function of a PyTensor vector, such as ``shannon`` or ``two_scale``.
    min_probability : float
        The least probability of each available arm, for logs that will be evaluated later.
    future_contexts : int
        How many of the latest contexts stand in for those in which learning will pay off. With
        0, learning is valued at the present context alone.
    """

    temperature: Any = "auto"
    rho: float | None = None
    discount: float | None = None
    randomize: bool = False
    smooth_max: SmoothMax = shannon
    min_probability: float = 0
    future_contexts: int = 16

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)
        if self.discount is not None:
            real_number(self.discount, "discount", 0, 1)
        real_number(self.min_probability, "min_probability", 0, 1, closed=True)
        whole_number(self.future_contexts, "future_contexts", 0)
        if not isinstance(self.randomize, bool | np.bool_):
            raise ValueError(f"`randomize` must be True or False; got {self.randomize!r}.")
        if self.smooth_max is not shannon:
            _check_smooth_max(self.smooth_max)

    def _premium(self, outlook: Outlook, options: np.ndarray, auto: bool) -> tuple[np.ndarray, Any]:
        """W L without its first-order terms, and the temperature of a randomised draw."""
        mean = outlook.mean
        if type(outlook) is Separate:
            kernel = premium.kernel(premium.separate, self.smooth_max, auto, mean.ndim > 1)
            if outlook.links is None:
                return kernel(mean, outlook.variance, outlook.step, options)
            worth, heat = kernel(mean, outlook.variance, np.ones(mean.shape), options)
            return outlook.by_pull(worth[..., outlook.links[1]] * outlook.step), heat
        _, loadings, evidence = outlook[:3]
        form = premium.few_coupled if mean.shape[-1] <= premium.FEW else premium.coupled
        kernel = premium.kernel(form, self.smooth_max, auto, mean.ndim > 1)
        rows = np.ascontiguousarray(evidence).reshape(*mean.shape[:-1], -1, loadings.shape[-1])
        gains, heat = kernel(mean, np.ascontiguousarray(loadings), rows, options)
        return gains if gains.shape == mean.shape else gains.reshape(*mean.shape, -1).sum(-1), heat

    def _scores(self, situation: Situation) -> Scores:
        outlooks, shares = situation.anticipated(self.future_contexts)
        mean, available = outlooks[0].mean, situation.available
        weight = situation.future_weight(self.discount)
        auto = self.rho is None and type(self.temperature) is str
        if auto:
            options = np.array((weight, 0.54 * min(mean.shape[-1], 50) ** -0.1))
            options = options if mean.ndim == 1 else np.tile(options, (len(mean), 1))
        else:
            heat = temperature.value(self.temperature, self.rho, situation, mean.shape[:-1])
            options = np.stack(np.broadcast_arrays(float(weight), heat), axis=-1)
        gain, heat = self._premium(outlooks[0], options, auto)
        if len(outlooks) > 1:
            later = [self._premium(outlook, options, auto)[0] for outlook in outlooks[1:]]
            gain = np.dot(shares, [gain, *later])
        if not auto and _needs_definition(situation):
            short = self._premium(situation.outlook(), options, auto)[0]
            gain = (
                gain - short + weight * _definition(situation, float(options[1]), self.smooth_max)
            )
        if not self.randomize:
            probability = best(mean, gain, available)
        elif self.smooth_max is shannon:
            probability = softmax(mean + gain, heat, available)
        else:
            probability = _nu(self.smooth_max, masked(mean + gain, available), heat)
        if self.min_probability:
            probability = with_uniform(probability, self._floor(mean, available), available)
        return Scores(mean, gain, probability)

    def _floor(self, mean: np.ndarray, available: np.ndarray | None) -> float:
        count = mean.shape[-1] if available is None else int(available.sum())
        if count * self.min_probability > 1 + 1e-12:
            raise ValueError(
                f"min_probability={self.min_probability} is too large for {count} arms; it can be "
                f"at most {1 / count:.4g}."
            )
        return min(count * self.min_probability, 1.0)


def _needs_definition(situation: Situation) -> bool:
    belief, drift = situation.setting.belief, situation.setting.drift
    return belief.global_dynamics and (drift is not None or not belief.first_order_cancels)


def _definition(situation: Situation, heat: float, smooth_max: SmoothMax) -> np.ndarray:
    """The paper's L in full, where its first-order terms do not cancel."""
    (belief, start, drift, *_), state, context = situation[:3]

    def make() -> Interpreter:
        dynamics, scale = round_dynamics(belief, state, start, context, drift), pt.dscalar()
        graph = premium.general(dynamics, scale, smooth_max)
        return Interpreter([dynamics.m, dynamics.d, scale], [graph])

    evaluator = belief.derived.get((context, smooth_max), make)
    return evaluator(*belief.coordinates(state, context), heat)[0]


@lru_cache(maxsize=64)
def _gradient(smooth_max: SmoothMax) -> Interpreter:
    y = pt.dvector()
    return Interpreter([y], derivatives(smooth_max, y)[:1])


def _nu(smooth_max: SmoothMax, score: np.ndarray, heat: Any) -> np.ndarray:
    if score.ndim > 1:
        return np.array([_nu(smooth_max, *each) for each in zip(score, heat)])
    allowed, probability = score > -np.inf, np.zeros(len(score))
    with np.errstate(over="ignore"):
        y = (score[allowed] - score.max()) / max(heat, 1e-300)
    probability[allowed] = np.maximum(_gradient(smooth_max)(np.maximum(y, -1e4))[0], 0.0)
    return probability / probability.sum()


def _check_smooth_max(smooth_max: Any) -> None:
    try:
        [nu] = _gradient(smooth_max)(np.array([0.0, -0.7, -2.0]))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"`smooth_max` must map a PyTensor vector to a scalar: {error}") from None
    if not (nu >= 0).all() or abs(nu.sum() - 1) > 1e-8:
        raise ValueError("`smooth_max` must be increasing, and satisfy S(a + c) = S(a) + c.")
