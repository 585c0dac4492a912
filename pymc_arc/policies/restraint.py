"""What guardrails and budgets make of one decision: the arms that are left, and the pace."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_arc.errors import NoArmError
from pymc_arc.memo import original
from pymc_arc.model.observations import Context, after
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.outlook import Outlook
from pymc_arc.policies.pace import Pace

if TYPE_CHECKING:
    from pymc_arc.policies.protocol import Experience

_ROUNDING = 1e-12  # Of a budget's total.
_SLACK = 0.1  # Of the arms' posterior sd of use. See ``Pace``.
_FREE = 1e-3  # An arm that uses nothing is weighed as if it used this share of the dearest.


class Restraint:
    """``offered`` are the arms that the caller allows, and ``allowed`` those that are left."""

    def __init__(
        self, experience: "Experience", context: Context, offered: Mask, left: Any, played: int
    ) -> None:
        """``left`` is what there is of each budget, less what pending pulls will use."""
        knowledge, self._experience = experience.knowledge, experience
        self.outlook = outlook = Outlook.of(
            knowledge.belief, knowledge.state, context, experience.short_past
        )
        self.restrictions = own = outlook.restrictions
        self.left, self._played = left, played
        count = knowledge.belief.problem.arms.count
        self.allowed = self.offered = np.ones(count, bool) if offered is None else offered
        if own.conditions:
            self.allowed = self.allowed & outlook.may_play
        if own.uses:
            self.allowed = self.allowed & self.affordable().all(axis=0)

    @classmethod
    def of(
        cls, experience: "Experience", backlog: Backlog, context: Context, offered: Mask
    ) -> "Restraint":
        knowledge, left = experience.knowledge, None
        assert knowledge.belief.gauge is not None
        if (own := knowledge.belief.gauge.restrictions).uses:
            left = own.totals - experience.spent()
            if backlog.count:
                left = left - _reserved(experience, backlog, context)
        return cls(experience, context, offered, left, experience.played + backlog.count)

    def after(self, pulls: np.ndarray) -> "Restraint":
        """Return the same after more such decisions, so many for each arm."""
        if self.left is None:
            return self
        left, played = self.left - self.outlook.use @ pulls, self._played + round(pulls.sum())
        return Restraint(self._experience, self.outlook.context, self.offered, left, played)

    @property
    def _most(self) -> np.ndarray:
        """An arm that uses nothing is affordable even when a budget is overdrawn."""
        left = np.zeros(0) if self.left is None else self.left
        return np.asarray(np.maximum(left, 0.0) + _ROUNDING * self.restrictions.totals)

    def affordable(self, pulls: int = 1) -> np.ndarray:
        """Say whether so many pulls of one arm are, as (budgets, arms)."""
        return np.asarray(pulls * self.outlook.use <= self._most[:, None])

    def affords(self, pulls: np.ndarray) -> bool:
        """Say the same of so many pulls of each arm together."""
        return bool((self.outlook.use @ pulls <= self._most).all())

    # Pacing

    def spread_over(self, rounds: float) -> Pace:
        slack, compiler = _SLACK * self.outlook.use_spread, self.outlook.belief.compiler
        rate = np.maximum(self.left, 0.0) / rounds
        return Pace(self.outlook.use, rate, slack, self.allowed, compiler)

    @cached_property
    def pace(self) -> Pace | None:
        """None if there is no budget, or the goal is to name the best arm."""
        if self.left is None or not self._experience.paces or not self.allowed.any():
            return None
        return self.spread_over(max((self._experience.horizon or 0) - self._played, 1))

    @cached_property
    def price(self) -> np.ndarray:
        """For each budget, the reward that one more unit of it is expected to bring."""
        if self.pace is None:
            return np.zeros(len(self.restrictions.uses))
        return self.pace.best(self.outlook.mean_rewards(self._experience.knowledge.state)).price

    @property
    def cost(self) -> np.ndarray:
        """What each arm uses, as a share of what is left and over the dearest arm's share."""
        shares = (self.outlook.use / np.maximum(self.left, 1e-100)[:, None]).sum(axis=0)
        dearest = shares.max(where=self.allowed, initial=0.0)
        return np.maximum(shares / dearest, _FREE) if dearest else np.ones(len(shares))

    def within_budgets(self, shares: np.ndarray, count: int) -> np.ndarray:
        """Return a split of so many pulls, moved to cheaper arms if it has to be."""
        if self.left is None:
            return shares
        pace = self.spread_over(count)
        shares = pace._replace(slack=0 * pace.slack).kept(shares)
        for use, needed, left in zip(self.restrictions.uses, count * pace.use @ shares, self.left):
            if needed > max(left, 0.0) + 1e-6 * use.total:
                raise NoArmError(
                    f"However they are split, {count:,} pulls would use {needed:.4g} of "
                    f"{use.title}, and {left:.4g} is left. Ask for fewer."
                )
        return shares

    # Saying why

    def reasons(self) -> list[str]:
        """Return for each arm what rules it out, or no text if nothing does."""
        found: list[list[str]] = [[] if x else ["not available"] for x in self.offered]
        own, outlook = self.restrictions, self.outlook
        for condition, chances in zip(own.conditions, outlook.chances):
            for arm in np.flatnonzero(chances < condition.to_play).tolist():
                odds = f"has a chance of {chances[arm]:.3f}, under {condition.to_play:g}"
                found[arm].append(f"{condition.name} {'fails' if condition.is_exact else odds}")
        for k, arm in np.argwhere(~self.affordable()).tolist():
            found[arm].append(
                f"{own.uses[k].title} has {self.left[k]:.4g} left, and a pull would use "
                f"{outlook.use[k, arm]:.4g}"
            )
        return ["; ".join(x) for x in found]

    def require_arm(self) -> None:
        if self.allowed.any():
            return
        own, problem = self.restrictions, self.outlook.belief.problem
        passes = [*(self.outlook.chances >= own.to_play), *self.affordable()]
        names = [*(x.name for x in own.conditions), *(x.title for x in own.uses)]
        alone = [name for name, x in zip(names, passes) if not (x & self.offered).any()]
        causes = alone or [name for name, x in zip(names, passes) if (~x & self.offered).any()]
        first = int(np.where(self.offered, self.outlook.p_safe, -1).argmax())
        raise NoArmError(
            f"No {'candidate' if problem.space else 'arm'} may be pulled, because of "
            f"{' and '.join(causes)}. For {problem.arms.labels[first]!r}, {self.reasons()[first]}."
            + " What pending pulls are expected to use is not counted as left."
            * bool(own.uses)
        )


def _reserved(experience: "Experience", backlog: Backlog, present: Context) -> Any:
    """Return what the pending pulls are expected to use."""
    belief, state = experience.knowledge.belief, experience.knowledge.state
    now = Outlook.of(belief, state, present, experience.short_past)
    if backlog.reservations is None:
        return now.use @ backlog.pulls
    window = present[len(present) - len(belief.problem.first_window) :]

    def measure(actions: list[Any], stored: Context) -> np.ndarray:
        context, own = after(tuple(stored), window), belief
        if belief.problem.space:
            own, actions = original(belief).at(np.array(actions)), [*range(len(actions))]
        elif context == present:
            return now.use[:, actions]
        return Outlook(own, state, context, experience.short_past).use[:, actions]

    return backlog.reservations.total(measure)
