"""What a posterior says of the guardrails and the budgets, at one context."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.protocol import Belief, ShortPast, State
from pymc_arc.beliefs.sampling.smc import resample
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context

_FEW = 256  # So many draws serve for what learning is worth. All serve for what is ruled out.


class Few(NamedTuple):
    """Equally weighted draws. An array that is the same under all of them has just one."""

    thetas: list[np.ndarray]
    rewards: np.ndarray  # (draws, arms)
    holds: np.ndarray  # (conditions, draws, arms)
    use: np.ndarray  # (budgets, draws, arms)


def averaged(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the mean over draws, which are on the last axis but one."""
    if (count := values.shape[-2]) == 1:
        return values[..., 0, :].astype(float)
    weights = np.ones(count) if weights is None else weights
    return np.asarray(weights @ values.astype(float, copy=False) / weights.sum())


def chance_of(holds: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The same for flags. Rounding in the weights leaves a certainty as it is."""
    found = averaged(holds, weights)
    return found if weights is None else found.round(12)


class Outlook:
    def __init__(self, belief: Belief, state: State, context: Context, past: ShortPast) -> None:
        assert belief.gauge is not None
        self.belief, self.state, self.context, self.gauge = belief, state, context, belief.gauge
        self.restrictions = belief.gauge.restrictions
        self.worths = Memo(2)  # By the prices of the budgets.
        is_exact = self.restrictions.is_exact
        self._thetas, self._weights = (
            ([], None) if is_exact else belief.spread(state, context, past)
        )

    @classmethod
    def of(cls, belief: Belief, state: State, context: Context, past: ShortPast) -> "Outlook":
        """Return the one that the earlier decisions of a batch had, if there is one."""
        assert belief.gauge is not None
        own = belief.gauge.restrictions
        key = 0 if own.is_exact else id(state), context, own.inputs.key(context)
        return belief.derived.get("outlooks", lambda: Memo(2)).get(
            key, lambda: cls(belief, state, context, past)
        )

    @cached_property
    def _holds(self) -> np.ndarray:
        return self.gauge.holds(self.belief.problem, self._thetas, self.context)

    @cached_property
    def _uses(self) -> np.ndarray:
        return self.gauge.use(self.belief.problem, self._thetas, self.context)

    @cached_property
    def chances(self) -> np.ndarray:
        """(conditions, arms)"""
        return chance_of(self._holds, self._weights)

    @cached_property
    def p_safe(self) -> np.ndarray:
        """The chance that all the conditions hold."""
        if len(self._holds) == 1:
            return np.asarray(self.chances[0])
        return chance_of(self._holds.all(axis=0), self._weights)

    @cached_property
    def may_play(self) -> np.ndarray:
        return np.asarray((self.chances >= self.restrictions.to_play).all(axis=0))

    @property
    def possible(self) -> np.ndarray:
        """Flags for the arms that might be safe, by the conditions that rule anything out."""
        return np.asarray(((self.chances > 0) | self.restrictions.is_idle).all(axis=0))

    @cached_property
    def use(self) -> np.ndarray:
        """(budgets, arms) What a pull is expected to use."""
        found = averaged(self._uses, self._weights)
        if not np.isfinite(found.sum()):
            budget, arm = np.argwhere(~np.isfinite(found))[0]
            raise ValueError(
                f"The expected use of {self.restrictions.uses[budget].title} is not finite for arm "
                f"{self.belief.problem.arms.labels[arm]!r}. Check the scale of its inputs and the "
                "context, or use a prior with lighter tails."
            )
        return found

    @cached_property
    def use_spread(self) -> np.ndarray:
        """For each budget, the root of the arms' mean posterior variance of that."""
        gaps = (self._uses[:, :_FEW] - self.use[:, None]).reshape(len(self.use), -1)
        return np.asarray(np.sqrt(np.vecdot(gaps, gaps) / gaps.shape[1]))

    @cached_property
    def few(self) -> Few:
        """Draws that have no weights are evenly spread, and so is their first part."""
        chosen: Any = slice(_FEW)
        if self._weights is not None:
            chosen = resample(self._weights, _FEW, np.random.default_rng(0))
        thetas = [x[chosen] for x in self._thetas]
        holds, use = (x[:, chosen] if x.shape[1] > 1 else x for x in (self._holds, self._uses))
        return Few(thetas, self.belief.rewards(thetas, self.context), holds, use)

    def joint_draws(
        self, state: State, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return random draws of the expected rewards, and of each budget's use."""
        belief, problem = self.belief, self.belief.problem
        thetas = belief.draw_at(state, problem.values(self.context), count, rng)
        use = self.gauge.use(problem, thetas, self.context)
        return belief.rewards(thetas, self.context), use.repeat(count // use.shape[1], axis=1)

    def mean_rewards(self, state: State) -> np.ndarray:
        if self.restrictions.is_exact:
            return self.belief.summaries.rough_means(state, self.context)
        return averaged(self.few.rewards, None)
