"""What a posterior says of the guardrails and the budgets, at one context.

Each guardrail is a *condition* that holds or fails for an arm, given the unknowns. A pull's *use*
is what it takes from a budget. Both are averaged over draws that follow from the state, so that the
same posterior always rules out the same arms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.protocol import Belief, ShortPast, State
from pymc_arc.beliefs.sampling.smc import resample
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Context

# What is ruled out is judged by all the draws, and what learning is worth by only this many. It is
# a round number that trades the premium's noise against a decision's time.
_THINNED = 256
_DECIMALS = 12  # A weighted chance is rounded to this many, so that a certainty is exactly 1.
_REMEMBERED = 2  # This many outlooks are cached for a belief, and as many worths for an outlook.


class ThinnedDraws(NamedTuple):
    """A few equally weighted draws. An array that is the same under all of them has just one."""

    thetas: list[np.ndarray]  # The draws of each unknown.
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
    """Return the weighted share of the draws, on the last axis but one, in which flags are set."""
    share = averaged(holds, weights)
    return share if weights is None else share.round(_DECIMALS)


class Outlook:
    """Each arm's chance of meeting the guardrails, and its expected use, worked out lazily."""

    def __init__(self, belief: Belief, state: State, context: Context, past: ShortPast) -> None:
        assert belief.gauge is not None
        self.belief = belief
        self.state = state  # Holding it keeps its id, by which `of` finds this, from being reused.
        self.context = context
        self.gauge = belief.gauge
        self.restrictions = belief.gauge.restrictions
        self.worths = Memo(_REMEMBERED)  # For `worth_of`, by the prices of the budgets.
        self._thetas: list[np.ndarray] = []
        self._weights: np.ndarray | None = None
        if not self.restrictions.is_exact:  # Otherwise nothing depends on the unknowns.
            self._thetas, self._weights = belief.spread(state, context, past)

    @classmethod
    def of(cls, belief: Belief, state: State, context: Context, past: ShortPast) -> "Outlook":
        """Return the outlook at a state and a context. The decisions of a batch share one."""
        assert belief.gauge is not None
        restrictions = belief.gauge.restrictions
        state_key = 0 if restrictions.is_exact else id(state)
        key = state_key, context, restrictions.inputs.key(context)
        outlooks = belief.derived.get("outlooks", lambda: Memo(_REMEMBERED))
        return outlooks.get(key, lambda: cls(belief, state, context, past))

    @cached_property
    def _holds(self) -> np.ndarray:
        """Whether each condition holds, as (conditions, draws, arms)."""
        return self.gauge.holds(self.belief.problem, self._thetas, self.context)

    @cached_property
    def _uses(self) -> np.ndarray:
        """The mean use given the unknowns, as (budgets, draws, arms)."""
        return self.gauge.use(self.belief.problem, self._thetas, self.context)

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance that each condition holds, as (conditions, arms)."""
        return chance_of(self._holds, self._weights)

    @cached_property
    def p_safe(self) -> np.ndarray:
        """Each arm's chance that all the conditions hold."""
        if len(self._holds) == 1:
            return np.asarray(self.chances[0])
        return chance_of(self._holds.all(axis=0), self._weights)

    @cached_property
    def may_play(self) -> np.ndarray:
        """Flags for the arms that have, for every condition, the chance that a pull needs."""
        return np.asarray((self.chances >= self.restrictions.to_play).all(axis=0))

    @property
    def possibly_safe(self) -> np.ndarray:
        """Flags for the arms that might be safe, by the conditions that rule anything out."""
        return np.asarray(((self.chances > 0) | self.restrictions.is_idle).all(axis=0))

    @cached_property
    def use(self) -> np.ndarray:
        """What a pull is expected to use, as (budgets, arms)."""
        expected = averaged(self._uses, self._weights)
        if not np.isfinite(expected.sum()):
            budget, arm = np.argwhere(~np.isfinite(expected))[0]
            raise ValueError(
                f"The expected use of {self.restrictions.uses[budget].title} is not finite for arm "
                f"{self.belief.problem.arms.labels[arm]!r}. Check the scale of its inputs and the "
                "context, or use a prior with lighter tails."
            )
        return expected

    @cached_property
    def use_sd(self) -> np.ndarray:
        """For each budget, the root mean square over the arms of the posterior sd of use."""
        gaps = (self._uses[:, :_THINNED] - self.use[:, None]).reshape(len(self.use), -1)
        return np.asarray(np.sqrt(np.vecdot(gaps, gaps) / gaps.shape[1]))

    @cached_property
    def thinned(self) -> ThinnedDraws:
        """A few of the draws, which stand for them all."""
        # Draws that have no weights are evenly spread, and so are the first of them.
        chosen: slice | np.ndarray = slice(_THINNED)
        if self._weights is not None:
            chosen = resample(self._weights, _THINNED, np.random.default_rng(0))
        thetas = [x[chosen] for x in self._thetas]
        holds, use = (x[:, chosen] if x.shape[1] > 1 else x for x in (self._holds, self._uses))
        return ThinnedDraws(thetas, self.belief.rewards(thetas, self.context), holds, use)

    def joint_draws(
        self, state: State, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the rewards, as (count, arms), and with them the use, as (budgets, count, arms)."""
        belief, problem = self.belief, self.belief.problem
        thetas = belief.draw_at(state, problem.values(self.context), count, rng)
        use = self.gauge.use(problem, thetas, self.context)
        return belief.rewards(thetas, self.context), use.repeat(count // use.shape[1], axis=1)

    def mean_rewards(self, state: State) -> np.ndarray:
        """Return each arm's expected reward, well enough to set the prices of the budgets."""
        if self.restrictions.is_exact:
            return self.belief.summaries.rough_means(state, self.context)
        return averaged(self.thinned.rewards, None)
