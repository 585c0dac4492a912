"""ARC's usual decision as one graph, from a belief's state to the shares of the best arms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics
from pymc_arc.graphs.program import number
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.policies.choice import leading
from pymc_arc.policies.premium import Rule, are_few, short_form
from pymc_arc.policies.smooth_max import SmoothMax


class Settings(NamedTuple):
    smooth_max: SmoothMax
    numbers: Callable[..., tuple[float, float]]  # The rule's two: see `ARC._by_default`.
    future: int  # How many of the latest contexts count.
    least: float  # What the premium is scaled by, if those all differ.


class OneStep:
    """For rounds in which nothing is pending, and every arm is and has been available."""

    def __init__(self, belief: Belief, settings: Settings, runs: bool) -> None:
        self._settings, self._runs = settings, runs
        self._sizes = belief.problem.arms.count, belief.problem.unknowns
        sequel = _Sequel(settings.smooth_max, are_few(*self._sizes), settings.least, runs)
        self._run = belief.fused(sequel, runs)

    def __call__(
        self,
        state: State,
        doubt: Doubt,
        horizon: int | None,
        played: int,
        context: Any,
        recent: Callable[[int], np.ndarray],
    ) -> np.ndarray | None:
        """The best arms' shares. None if the belief cannot take the step, or it overflows."""
        if self._run is None or (doubt.state is None and doubt.power != 1):
            return None
        weight, width = self._settings.numbers(horizon, played, *self._sizes)
        spread = doubt.noise**0.5  # Every sd is taken to be that much larger.
        state, values = doubt.state or state, (spread * weight, spread * width)
        if self._runs:
            return self._in_each_run(state, values, context, recent)
        if context:
            contexts = np.concatenate(([context], recent(self._settings.future)))
            found = self._run(state, contexts, *values, contexts)
        else:
            found = self._run(state, None, *values)
        return None if found is None or math.isnan(found.item(0)) else found

    def _in_each_run(
        self, state: State, values: Any, context: Any, recent: Callable[[int], np.ndarray]
    ) -> np.ndarray | None:
        assert self._run is not None
        values, contexts = [np.full(len(state[0]), x, float) for x in values], None
        if context:
            contexts = np.concatenate(([context.by_run], recent(self._settings.future)))
            values.append(np.ascontiguousarray(contexts.swapaxes(0, 1)))
        found = self._run(state, contexts, *values)
        return None if found is None or np.isnan(found[:, 0]).any() else found


@dataclass(frozen=True)
class _Sequel:
    """Its inputs are the weight and the temperature of the ``Rule``, and any contexts. If anything
    is not finite, the shares are NaN.
    """

    smooth_max: SmoothMax
    few: bool
    least: float
    runs: bool

    def __call__(self, arms: RewardDynamics) -> Graph:
        (given_weight, weight), (given, temperature) = (
            number("float64", self.runs) for _ in range(2)
        )
        inputs, rule = [given_weight, given], Rule(self.smooth_max, True, weight, temperature)
        if isinstance(arms, Coupled):
            arms = arms._replace(evidence=arms.evidence[:, 0])
        f, (premium, _) = arms.mean, short_form(arms, rule, self.few)
        if f.ndim > 1:
            inputs.append(contexts := pt.dmatrix())
            f, premium = f[0], pt.maximum(self.least, _largest_share(contexts)) * premium.mean(0)
        is_finite = abs((f + premium).sum()) < np.inf
        return inputs, [pt.switch(is_finite, leading(f, premium), np.nan)]


def _largest_share(contexts: Tensor) -> Tensor:
    """That of the most frequent row. Rows are told apart by one sum with arbitrary weights."""
    marks = (contexts * pt.cos(pt.arange(contexts.shape[1]) + 0.5)).sum(axis=1)
    return pt.eq(marks[:, None], marks).sum(axis=1).max() / contexts.shape[0]
