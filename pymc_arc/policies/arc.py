"""Asymptotic Randomised Control, the method of Samuel Cohen and Tanut Treetanthiploet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.drift import round_dynamics
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.graphs.program import DEAR, Program, number
from pymc_arc.model.values import flag, real_number, whole_number
from pymc_arc.policies import temperature
from pymc_arc.policies.choice import best, masked, softmax, with_uniform
from pymc_arc.policies.one_step import OneStep, Settings
from pymc_arc.policies.premium import Rule, general, weighted_learning
from pymc_arc.policies.round import Mask, Round, future_weight
from pymc_arc.policies.scenes import Scene, after, anticipated, averaged
from pymc_arc.policies.scoring import Scores, Scoring
from pymc_arc.policies.smooth_max import SmoothMax, check_smooth_max, nu_at, shannon

# Where rounds differ, plain greedy play teaches much for nothing, so L counts for only this share.
_VARIED = 0.4
_LONG = 200  # From so many pulls left for each unknown, doubt makes ARC more cautious.


@dataclass(frozen=True, kw_only=True)
class ARC(Scoring):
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
        How many of the latest contexts, and lists of available arms, stand in for the rounds in
        which learning will pay off. With 0, learning is valued by the present round alone.
    doubt : float
        The chance that the prior is too sure of itself. It moves the premium and the choice, and
        never the posterior. With 0, ``rho`` or a set ``temperature``, the model is taken at its
        word.
    goal : {"total", "best"}
        "best" plays to name the best arm at the end, whatever is earned on the way: it pulls the
        arm with the largest L.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ARC(goal="best"))
    >>> decision = player.choose()
    """

    temperature: Any = "auto"
    rho: float | None = None
    discount: float | None = None
    randomize: bool = False
    smooth_max: SmoothMax = shannon
    min_probability: float = 0
    future_contexts: int = 16
    doubt: float = 0.1
    goal: str = "total"

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)
        if self.discount is not None:
            real_number(self.discount, "discount", 0, 1)
        real_number(self.min_probability, "min_probability", 0, 1, closed=True)
        whole_number(self.future_contexts, "future_contexts", 0)
        if real_number(self.doubt, "doubt", 0, 1, closed=True) == 1:
            raise ValueError("`doubt` must be less than 1, or the prior would count for nothing.")
        if not isinstance(self.goal, str) or self.goal not in ("total", "best"):
            raise ValueError(f"`goal` must be 'total' or 'best'; got {self.goal!r}.")
        flag(self.randomize, "randomize")
        if self.smooth_max is not shannon:
            check_smooth_max(self.smooth_max)

    @cached_property
    def _is_auto(self) -> bool:
        return self.rho is None and isinstance(self.temperature, str)

    @property
    def _doubt(self) -> float:
        return float(self.doubt) if self._is_auto else 0.0

    @cached_property
    def _is_plain(self) -> bool:
        """Whether a decision can be one step."""
        return self._is_auto and self.goal == "total" and not self.randomize

    @property
    def _takes_contexts_by_run(self) -> bool:  # type: ignore[override]
        return self._is_plain

    def _rule(self, now: Round, scene: Scene) -> Rule:
        shape = scene.arms.mean.shape
        if self._is_auto:
            count = shape[-1] if scene.available is None else np.count_nonzero(scene.available)
            numbers = self._by_default(now.horizon, now.played, count, now.belief.problem.unknowns)
            return Rule(self.smooth_max, True, *numbers)
        width = temperature.value(self.temperature, self.rho, now, shape[:-1])
        weight = max(now.future_weight(self.discount), self.goal == "best")
        return Rule(self.smooth_max, False, weight, width)

    def _by_default(
        self, horizon: int | None, played: int, count: Any, unknowns: int
    ) -> tuple[float, float]:
        """W, and the multiple of its gap's sd that is an arm's temperature, for so many arms.

        Both allow for caution, by which every sd is multiplied: the more pulls are left, the more
        it costs to have given up on the best arm after a run of bad luck.
        """
        weight, is_guess = future_weight(horizon, played, self.discount)
        weight, caution = max(weight, 1) if self.goal == "best" else weight, 1.0
        # A guessed weight is generous already, so there the past stands in for the future.
        if (length := (played if is_guess else weight) / (_LONG * unknowns)) > 1:
            caution = math.sqrt(1 + min(3 * self.doubt, 0.3) * math.log(length))
        return caution * weight, caution * 0.54 * min(count, 50) ** -0.1

    def _scenes(self, now: Round) -> list[Scene]:
        if self.goal == "best":  # An arm that cannot be pulled may still win.
            now = now._replace(available=None, masks=())
        return anticipated(now, self.future_contexts)

    def _probabilities(self, now: Round) -> np.ndarray:
        found = None
        if self._is_plain and not (now.pending or now.masks) and now.available is None:
            step = self._one_step(now.belief, bool(now.belief.runs(now.state)))
            found = step(now.state, now.doubt, now.horizon, now.played, now.context, now.recent)
        if found is None:
            return self._judged(now, self._scenes(now)).probability
        return self._floored(found, None)

    def _one_step(self, belief: Belief, runs: bool) -> OneStep:
        def make() -> OneStep:
            least = _VARIED if self.doubt else 1.0
            settings = Settings(self.smooth_max, self._by_default, self.future_contexts, least)
            return OneStep(belief, settings, runs)

        return belief.derived.get((self, runs), make)

    def _shortcut(self, belief: Belief) -> OneStep | None:
        is_usable = self._is_plain and not self.min_probability
        return self._one_step(belief, False) if is_usable else None

    def _in_a_batch(self, now: Round) -> Callable[[int, np.ndarray], np.ndarray]:
        scenes = self._scenes(now)  # They are dear, and pending pulls only shrink them.

        def probabilities(count: int, pulls: np.ndarray) -> np.ndarray:
            later = now._replace(played=now.played + count)
            return self._judged(later, after(scenes, pulls) if count else scenes).probability

        return probabilities

    def _scores(self, now: Round) -> Scores:
        """Where doubt or the goal moves f, the difference is shown as part of the premium."""
        f, premium, probability = self._judged(now, self._scenes(now))
        mean = now.reward_dynamics().mean
        if self.goal == "best":
            premium = premium + (mean.max(axis=-1, keepdims=True) - mean)
        elif self._doubt:
            premium = premium + (f - mean)
        return Scores(mean, premium, probability)

    def _judged(self, now: Round, scenes: list[Scene]) -> Scores:
        mean = scenes[0].arms.mean
        f = mean if self.goal == "total" else np.zeros(mean.shape)
        premium, width = self._premium(now, scenes)
        probability = self._probability(now, f, premium, width)
        return Scores(f, premium, self._floored(probability, now.available))

    def _premium(self, now: Round, scenes: list[Scene]) -> tuple[np.ndarray, np.ndarray]:
        """W L, averaged over the scenes, and the temperature of a draw in the first."""
        first = self._rule(now, scenes[0])
        premiums, widths = zip(
            *(
                weighted_learning(
                    now.belief.compiler, x.playable(), self._rule(now, x) if first.auto else first
                )
                for x in scenes
            )
        )
        premium = averaged(scenes, premiums)
        if self._doubt and scenes[1:]:
            premium = premium * max(_VARIED, *(x.share for x in scenes))
        if not first.auto and _has_first_order_terms(now):
            premium = premium + _first_order_terms(now, first, scenes[0].available)
        return premium, widths[0]

    def _probability(
        self, now: Round, f: np.ndarray, premium: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        if not self.randomize:
            return best(now, f, premium)
        if self.smooth_max is shannon:
            return softmax(f + premium, width, now.available)
        return nu_at(self.smooth_max, masked(f + premium, now.available), width)

    def _floored(self, probability: np.ndarray, available: Mask) -> np.ndarray:
        if not self.min_probability:
            return probability
        count = probability.shape[-1] if available is None else int(available.sum())
        if count * self.min_probability > 1 + 1e-12:
            raise ValueError(
                f"min_probability={self.min_probability} is too large for {count} arms; it can be "
                f"at most {1 / count:.4g}."
            )
        return with_uniform(probability, min(count * self.min_probability, 1.0), available)


def _has_first_order_terms(now: Round) -> bool:
    belief = now.belief
    return belief.global_dynamics and (now.drift is not None or not belief.first_order_cancels)


def _first_order_terms(now: Round, rule: Rule, available: Mask) -> np.ndarray:
    """What the paper's W L in full has beyond the short form, in the present round."""
    belief, scene = now.belief, Scene(now.reward_dynamics(), available, 1.0)

    def make() -> Program:
        dynamics = round_dynamics(belief, now.state, now.start, now.context, now.drift)
        (given, width), handicap = number("float64"), pt.dvector()
        graph = general(dynamics._replace(f=dynamics.f - handicap), width, rule.smooth_max)
        # The graph holds this context's numbers, so with contexts there are too many to compile.
        mode = False if now.context else belief.compiler.mode
        return Program([dynamics.m, dynamics.d, given, handicap], [graph], mode, DEAR)

    definition, f = belief.derived.get((now.context, rule.smooth_max), make), scene.arms.mean
    width = float(rule.temperature)
    far_behind = (np.ptp(f) + 200 * width) * (np.zeros(len(f)) if available is None else ~available)
    [full] = definition(*belief.coordinates(now.state, now.context), width, far_behind)
    return rule.weight * full - weighted_learning(belief.compiler, scene.playable(), rule)[0]
