"""Asymptotic Randomised Control, the method of Samuel Cohen and Tanut Treetanthiploet."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_arc.beliefs.drift import round_dynamics
from pymc_arc.beliefs.reward_dynamics import RewardDynamics
from pymc_arc.graphs.program import DEAR, Program, number
from pymc_arc.model.values import real_number, whole_number
from pymc_arc.policies import temperature
from pymc_arc.policies.choice import best, masked, softmax, with_uniform
from pymc_arc.policies.premium import Rule, general, premium_and_best, weighted_learning
from pymc_arc.policies.protocol import Policy, Scores
from pymc_arc.policies.round import Round
from pymc_arc.policies.smooth_max import SmoothMax, check_smooth_max, nu_at, shannon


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
            check_smooth_max(self.smooth_max)

    def _rule(self, now: Round, f: np.ndarray) -> Rule:
        weight = now.future_weight(self.discount)
        if self.rho is None and isinstance(self.temperature, str):
            return Rule(self.smooth_max, True, weight, 0.54 * min(f.shape[-1], 50) ** -0.1)
        width = temperature.value(self.temperature, self.rho, now, f.shape[:-1])
        return Rule(self.smooth_max, False, weight, width)

    def _scores(self, now: Round) -> Scores:
        (arms, *elsewhere), shares = now.anticipated(self.future_contexts)
        f, rule = arms.mean, self._rule(now, arms.mean)
        plain = rule.auto and not (elsewhere or self.randomize) and now.available is None
        if not (plain and (found := premium_and_best(now.belief.compiler, arms, rule))):
            premium, width = _premium(now, [arms, *elsewhere], shares, rule)
            found = premium, self._probability(now, f, premium, width)
        premium, probability = found
        if self.min_probability:
            probability = with_uniform(probability, self._floor(f, now.available), now.available)
        return Scores(f, premium, probability)

    def _probability(
        self, now: Round, f: np.ndarray, premium: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        if not self.randomize:
            return best(now, f, premium)
        if self.smooth_max is shannon:
            return softmax(f + premium, width, now.available)
        return nu_at(self.smooth_max, masked(f + premium, now.available), width)

    def _floor(self, mean: np.ndarray, available: np.ndarray | None) -> float:
        count = mean.shape[-1] if available is None else int(available.sum())
        if count * self.min_probability > 1 + 1e-12:
            raise ValueError(
                f"min_probability={self.min_probability} is too large for {count} arms; it can be "
                f"at most {1 / count:.4g}."
            )
        return min(count * self.min_probability, 1.0)


def _premium(
    now: Round, by_context: list[RewardDynamics], shares: list[float], rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """W L, averaged over the contexts, and the temperature of a draw at the first."""
    (premium, width), *others = (
        weighted_learning(now.belief.compiler, x, rule) for x in by_context
    )
    if others:
        premium = np.dot(shares, [premium, *(x for x, _ in others)])
    if not rule.auto and _has_first_order_terms(now):
        premium = premium + _first_order_terms(now, rule)
    return premium, width


def _has_first_order_terms(now: Round) -> bool:
    belief = now.belief
    return belief.global_dynamics and (now.drift is not None or not belief.first_order_cancels)


def _first_order_terms(now: Round, rule: Rule) -> np.ndarray:
    """What the paper's W L in full has beyond the short form."""
    belief = now.belief

    def make() -> Program:
        dynamics = round_dynamics(belief, now.state, now.start, now.context, now.drift)
        given, width = number("float64")
        graph = general(dynamics, width, rule.smooth_max)
        # The graph holds this context's numbers, so with contexts there are too many to compile.
        mode = False if now.context else belief.compiler.mode
        return Program([dynamics.m, dynamics.d, given], [graph], mode, DEAR)

    definition = belief.derived.get((now.context, rule.smooth_max), make)
    [full] = definition(*belief.coordinates(now.state, now.context), float(rule.temperature))
    return rule.weight * full - weighted_learning(belief.compiler, now.reward_dynamics(), rule)[0]
