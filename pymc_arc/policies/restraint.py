"""What guardrails and budgets make of one decision: the arms that are left, and the pace.

A pull's *use* is what it takes from a budget. The *pace* is the use per round at which a budget
lasts for the horizon. There are K arms and B budgets.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_arc.errors import NoArmError
from pymc_arc.memo import original
from pymc_arc.model.observations import Action, Context, with_window
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.outlook import Outlook
from pymc_arc.policies.pace import Pace

if TYPE_CHECKING:
    from pymc_arc.policies.protocol import Experience

# A budget may be overdrawn by these shares of its total: by rounding in a sum of uses, and by the
# looser tolerance of a linear programme.
_ROUNDING = 1e-12
_SOLVER_TOLERANCE = 1e-6
# `Pace.slack` is this share of the arms' posterior sd of use. More tries the arms that may be
# cheaper than they look sooner, and overspends more. It is a round number.
_SLACK = 0.1
# In `cost`, an arm that uses nothing counts as if it used this share of what the dearest does. It
# is a round number that keeps L / cost finite.
_LEAST_COST = 1e-3
_LEAST_LEFT = 1e-100  # Stands in for an exhausted budget as a divisor, with room for sums.


class Restraint:
    """The guardrails and the budgets as they bear on one decision.

    Attributes
    ----------
    outlook : Outlook
        What the posterior says of them, at the decision's context.
    restrictions : Restrictions
        The guardrails and the budgets themselves.
    offered : ndarray
        (K,) flags for the arms that the caller allows.
    allowed : ndarray
        (K,) flags for the offered arms that no guardrail or budget rules out.
    left : ndarray
        (B,) what there is of each budget, less what the pending pulls are expected to use.
    """

    def __init__(
        self,
        experience: "Experience",
        context: Context,
        offered: Mask,
        left: np.ndarray,
        played: int,
    ) -> None:
        belief, state = experience.knowledge.belief, experience.knowledge.state
        self._experience = experience
        self._played = played  # The pending pulls are included.
        self.outlook = Outlook.of(belief, state, context, experience.short_past)
        self.restrictions = self.outlook.restrictions
        self.left = left
        self.offered = np.ones(belief.problem.arms.count, bool) if offered is None else offered
        self.allowed = self.offered
        if self.restrictions.conditions:
            self.allowed = self.allowed & self.outlook.may_play
        if self.restrictions.uses:
            self.allowed = self.allowed & self.affordable().all(axis=0)

    @classmethod
    def of(
        cls, experience: "Experience", backlog: Backlog, context: Context, offered: Mask
    ) -> "Restraint":
        """Return the restraint on the next decision, given what has been spent and is pending."""
        gauge = experience.knowledge.belief.gauge
        assert gauge is not None
        left = gauge.restrictions.totals
        if gauge.restrictions.uses:
            left = left - experience.spent()
            if backlog.count:
                left = left - _reserved(experience, backlog, context)
        return cls(experience, context, offered, left, experience.played + backlog.count)

    def after(self, pulls: np.ndarray) -> "Restraint":
        """Return the restraint once ``pulls`` more of each arm are pending at this context."""
        if not self.restrictions.uses:
            return self
        left = self.left - self.outlook.use @ pulls
        played = self._played + round(pulls.sum())
        return Restraint(self._experience, self.outlook.context, self.offered, left, played)

    @property
    def _spendable(self) -> np.ndarray:
        """The most that may be used of each budget. It is never negative, so that an arm that uses
        nothing is affordable even when a budget is overdrawn.
        """
        return np.asarray(np.maximum(self.left, 0.0) + _ROUNDING * self.restrictions.totals)

    def affordable(self, pulls: int = 1) -> np.ndarray:
        """Return (B, K) flags for whether each budget can pay for ``pulls`` of any one arm."""
        return np.asarray(pulls * self.outlook.use <= self._spendable[:, None])

    def affords(self, pulls: np.ndarray) -> bool:
        """Say whether the budgets can pay for ``pulls`` (K,) of each arm, all together."""
        return bool((self.outlook.use @ pulls <= self._spendable).all())

    # Pacing

    def spread_over(self, rounds: float) -> Pace:
        """Return the pace at which what is left of the budgets lasts for a number of rounds."""
        slack = _SLACK * self.outlook.use_sd
        rate = np.maximum(self.left, 0.0) / rounds
        return Pace(self.outlook.use, rate, slack, self.allowed, self.outlook.belief.compiler)

    @cached_property
    def pace(self) -> Pace | None:
        """The pace that lasts for the horizon.

        It is None if there is no budget, the goal is to name the best arm, or no arm is allowed.
        """
        if not (self.restrictions.uses and self._experience.paces_budgets and self.allowed.any()):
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
        """The share of what is left that each arm uses, summed over the budgets, and scaled so that
        the dearest allowed arm costs 1.
        """
        shares = (self.outlook.use / np.maximum(self.left, _LEAST_LEFT)[:, None]).sum(axis=0)
        dearest = shares.max(where=self.allowed, initial=0.0)
        return np.maximum(shares / dearest, _LEAST_COST) if dearest else np.ones(len(shares))

    def within_budgets(self, shares: np.ndarray, count: int) -> np.ndarray:
        """Return the arms' shares of ``count`` pulls, moved to cheaper arms if they have to be."""
        if not self.restrictions.uses:
            return shares
        pace = self.spread_over(count)
        shares = pace._replace(slack=0 * pace.slack).kept(shares)
        for use, needed, left in zip(self.restrictions.uses, count * pace.use @ shares, self.left):
            if needed > max(left, 0.0) + _SOLVER_TOLERANCE * use.total:
                raise NoArmError(
                    f"However they are split, {count:,} pulls would use {needed:.4g} of "
                    f"{use.title}, and {left:.4g} is left. Ask for fewer."
                )
        return shares

    # Saying why

    def reasons(self) -> list[str]:
        """Return for each arm what rules it out, or no text if nothing does."""
        by_arm: list[list[str]] = [[] if x else ["not available"] for x in self.offered]
        restrictions, outlook = self.restrictions, self.outlook
        for condition, chances in zip(restrictions.conditions, outlook.chances):
            for arm in np.flatnonzero(chances < condition.to_play).tolist():
                odds = f"has a chance of {chances[arm]:.3f}, under {condition.to_play:g}"
                by_arm[arm].append(f"{condition.name} {'fails' if condition.is_exact else odds}")
        for k, arm in np.argwhere(~self.affordable()).tolist():
            by_arm[arm].append(
                f"{restrictions.uses[k].title} has {self.left[k]:.4g} left, and a pull would use "
                f"{outlook.use[k, arm]:.4g}"
            )
        return ["; ".join(x) for x in by_arm]

    def require_arm(self) -> None:
        """Raise ``NoArmError``, with its causes, if no arm is allowed."""
        if self.allowed.any():
            return
        restrictions, problem = self.restrictions, self.outlook.belief.problem
        passes = [*(self.outlook.chances >= restrictions.to_play), *self.affordable()]
        names = [*(x.name for x in restrictions.conditions), *(x.title for x in restrictions.uses)]
        # Blame any that rule out every arm by themselves, or else all that rule out some.
        sufficient = [name for name, x in zip(names, passes) if not (x & self.offered).any()]
        causes = sufficient or [name for name, x in zip(names, passes) if (~x & self.offered).any()]
        safest = int(np.where(self.offered, self.outlook.p_safe, -1).argmax())
        message = (
            f"No {'candidate' if problem.space else 'arm'} may be pulled, because of "
            f"{' and '.join(causes)}. "
            f"For {problem.arms.labels[safest]!r}, {self.reasons()[safest]}."
        )
        if restrictions.uses:
            message += " What pending pulls are expected to use is not counted as left."
        raise NoArmError(message)


def _reserved(experience: "Experience", backlog: Backlog, present: Context) -> np.ndarray | float:
    """Return what the pending pulls are expected to use of each budget."""
    belief, state = experience.knowledge.belief, experience.knowledge.state
    now = Outlook.of(belief, state, present, experience.short_past)
    if backlog.reservations is None:
        return now.use @ backlog.pulls
    # Where a row depends on earlier rows, a stored context ends in a placeholder for those.
    window = present[len(present) - len(belief.problem.first_window) :]

    def measure(actions: list[Action], stored: Context) -> np.ndarray:
        context, pulled = with_window(tuple(stored), window), np.array(actions)
        if belief.problem.space:
            return Outlook(original(belief).at(pulled), state, context, experience.short_past).use
        if context == present:
            return now.use[:, pulled]
        return Outlook(belief, state, context, experience.short_past).use[:, pulled]

    return backlog.reservations.total(measure)
