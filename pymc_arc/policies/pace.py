"""Select among scored arms so that budgets last, by a small linear programme:

    maximise  x · score   over the mixtures x of the allowed arms,   subject to   use x ≤ rate.

There are K arms and B budgets. ``use`` (B, K) is what a pull is expected to take from each budget,
and ``rate`` (B,) is what is left of each per round. Nothing here knows how the scores were made.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import Compiler

_ROUNDING = 1e-9  # A use may pass its rate by this share, and still keep to it.
_TIE = 1e-12  # Arms of equal use are alike if their scores differ by less than this share.
_HIGHS_TOLERANCE = 1e-7  # HiGHS's default tolerance for feasibility.
# Rates that have to be raised are raised in proportion to themselves, or to this share of the
# dearest arm's use if that is more. It is a round number that lets a rate of zero rise.
_LEAST_RAISE = 1e-3


class PacedMixture(NamedTuple):
    """The solution of the linear programme."""

    shares: np.ndarray  # (K,) x.
    price: np.ndarray  # (B,) The dual prices: the score that one more unit of a rate would gain.


class Pace(NamedTuple):
    """The constraints of the linear programme."""

    use: np.ndarray  # (B, K)
    rate: np.ndarray  # (B,)
    # (B,) Where no arm keeps to a rate, the least use plus this takes the rate's place. It lets
    # arms that may be cheaper than they look be tried.
    slack: np.ndarray
    allowed: np.ndarray  # (K,) Flags for the arms that may be in the mixture.
    compiler: Compiler  # It compiles the loop for one budget, once that pays.

    def best(self, score: np.ndarray) -> PacedMixture:
        """Solve the programme.

        Each budget is first tried alone, in closed form. That serves if the others then hold.
        """
        score = np.where(self.allowed, score, -np.inf)
        rates, price = np.empty(len(self.rate)), np.zeros(len(self.rate))
        for k, use in enumerate(self.use):
            shares = np.zeros(len(score))
            rate_and_slack = np.array([self.rate[k], self.slack[k]])
            solve = self.compiler.loop(_fill_for_one_budget)
            rates[k], price_alone = solve(score, use, rate_and_slack, shares)
            if len(rates) == 1 or (self.use @ shares <= self.rate * (1 + _ROUNDING)).all():
                price[k] = price_alone
                return PacedMixture(shares, price)
        return self._by_highs(score, rates)

    def _by_highs(self, score: np.ndarray, rates: np.ndarray) -> PacedMixture:
        """Solve the programme for several budgets that bind together.

        If no mixture keeps to all the rates, they are all raised by as little as they can be.
        """
        [arms] = self.allowed.nonzero()
        # The solver's tolerances are absolute, so the uses and the scores are scaled to about 1.
        unit = np.abs(self.use[:, arms]).max(axis=1) + TINY
        span = np.ptp(score[arms]) + TINY
        use, limit = self.use[:, arms] / unit[:, None], rates / unit
        loss = (score[arms].max() - score[arms]) / span
        ones = np.ones((1, len(arms)))
        solution = linprog(loss, use, limit, ones, 1, method="highs")
        if not solution.success:  # Find the least t at which some x has use x ≤ limit + t raise_by.
            raise_by = np.maximum(limit, _LEAST_RAISE)
            with_t = np.column_stack([use, -raise_by])
            t = linprog(np.append(0 * loss, 1), with_t, limit, [[*ones[0], 0]], 1).x[-1]
            raised = limit + (t + _HIGHS_TOLERANCE) * raise_by
            solution = linprog(loss, use, raised, ones, 1, method="highs")
        shares = np.zeros(len(score))
        shares[arms] = np.maximum(solution.x, 0.0)
        return PacedMixture(shares / shares.sum(), np.abs(solution.ineqlin.marginals) * span / unit)

    def beyond(self, floor: np.ndarray) -> "Pace":
        """Return the pace of the pulls that are left once each arm has had its floor."""
        return self._replace(rate=(self.rate - self.use @ floor) / max(1 - floor.sum(), _ROUNDING))

    def kept(self, probability: np.ndarray) -> np.ndarray:
        """Return a policy's own probabilities, mixed with as little of other arms as will do."""
        policy_use = self.use @ probability
        if (policy_use <= self.rate).all():
            return probability
        # The policy's mixture joins as one more arm, which is the only one that scores.
        extended = self._replace(
            use=np.column_stack([self.use, policy_use]), allowed=np.append(self.allowed, True)
        )
        shares = extended.best(np.append(np.zeros(len(probability)), 1.0)).shares
        return np.asarray(shares[:-1] + shares[-1] * probability)


def _fill_for_one_budget(
    score: np.ndarray, use: np.ndarray, rate_and_slack: np.ndarray, shares: np.ndarray
) -> tuple[float, float]:
    """Add the best mixture to ``shares``, and return the rate that it keeps to and its price.

    The best mixture is on the upper hull of the points (use, score). It joins an arm ``low``, whose
    use is within the rate, to an arm ``high``, whose use is not. They are found by moving each in
    turn to the tangent from the other. The price is the slope between them.

    It is written as loops, for Numba.
    """
    count = len(score)
    low = high = -1  # They start as the cheapest arm, and the best.
    for i in range(count):
        if score[i] > -np.inf:
            if low < 0 or use[i] < use[low]:
                low = i
            if (
                high < 0
                or score[i] > score[high]
                or (score[i] == score[high] and use[i] < use[high])
            ):
                high = i
    rate = rate_and_slack[0]
    if use[low] > rate:
        rate = use[low] + rate_and_slack[1]
    slope, share = 0.0, 1.0
    if use[high] <= rate:
        low = high
    else:
        for _ in range(count):
            before = low
            for i in range(count):
                rise = (score[i] - score[low]) * (use[high] - use[low])
                if use[i] > rate and rise > (score[high] - score[low]) * (use[i] - use[low]):
                    high = i
            for i in range(count):
                rise = (score[high] - score[i]) * (use[high] - use[low])
                if use[i] <= rate and rise < (score[high] - score[low]) * (use[high] - use[i]):
                    low = i
            if low == before:
                break
        slope = (score[high] - score[low]) / (use[high] - use[low])
        share = (rate - use[low]) / (use[high] - use[low])
    for end, weight in ((low, 1 - share), (high, share)):  # Arms that are alike share equally.
        alike = (np.abs(score - score[end]) <= _TIE * abs(score[end])) & (use == use[end])
        shares += alike * (weight / alike.sum())
    return rate, slope
