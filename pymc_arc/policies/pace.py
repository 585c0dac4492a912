"""Select among scored arms so that budgets last: a small linear programme.

It finds the mixture x of arms with the largest x · score, among those whose expected use of each
budget is within a rate. It knows nothing of how the scores were made.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pymc_arc.graphs.kernel import Compiler

_ROUNDING = 1e-9


class Mixture(NamedTuple):
    shares: np.ndarray  # By arm.
    price: np.ndarray  # By budget: the score that one more unit of its rate would gain.


class Pace(NamedTuple):
    use: np.ndarray  # (budgets, arms) What a pull is expected to use.
    rate: np.ndarray  # (budgets,) What is left of each, per round.
    # Where no arm keeps to a rate, the least use plus this takes its place. It lets arms that may
    # be cheaper than they look be tried.
    slack: np.ndarray
    allowed: np.ndarray
    compiler: Compiler

    def best(self, score: np.ndarray) -> Mixture:
        """One budget has a closed form, which also serves wherever the others then hold."""
        score = np.where(self.allowed, score, -np.inf)
        rates, price = np.empty(len(self.rate)), np.zeros(len(self.rate))
        for k, use in enumerate(self.use):
            shares, numbers = np.zeros(len(score)), np.array([self.rate[k], self.slack[k]])
            self.compiler.loop(_one_budget)(score, use, numbers, shares)
            rates[k], own_price = numbers
            if len(rates) == 1 or (self.use @ shares <= self.rate * (1 + _ROUNDING)).all():
                price[k] = own_price
                return Mixture(shares, price)
        return self._by_highs(score, rates)

    def _by_highs(self, score: np.ndarray, rates: np.ndarray) -> Mixture:
        """If no mixture keeps to all the rates, they are all raised by as little as they can be."""
        [arms], shares = self.allowed.nonzero(), np.zeros(len(score))
        unit, span = np.abs(self.use[:, arms]).max(axis=1) + 1e-300, np.ptp(score[arms]) + 1e-300
        use, rates = self.use[:, arms] / unit[:, None], rates / unit
        loss, ones = (score[arms].max() - score[arms]) / span, np.ones((1, len(arms)))
        found = linprog(loss, use, rates, ones, 1, method="highs")
        if not found.success:
            excess = np.column_stack([use, -(weights := np.maximum(rates, 1e-3))])
            least = linprog(np.append(0 * loss, 1), excess, rates, [[*ones[0], 0]], 1).x[-1]
            found = linprog(loss, use, rates + (least + 1e-7) * weights, ones, 1, method="highs")
        shares[arms] = np.maximum(found.x, 0.0)
        return Mixture(shares / shares.sum(), np.abs(found.ineqlin.marginals) * span / unit)

    def beyond(self, floor: np.ndarray) -> "Pace":
        """Return the pace of the pulls that are left once each arm has had its floor."""
        return self._replace(rate=(self.rate - self.use @ floor) / max(1 - floor.sum(), _ROUNDING))

    def kept(self, probability: np.ndarray) -> np.ndarray:
        """Return a policy's own probabilities, mixed with as little of other arms as will do."""
        own = self.use @ probability
        if (own <= self.rate).all():
            return probability
        more = self._replace(
            use=np.column_stack([self.use, own]), allowed=np.append(self.allowed, True)
        )
        shares = more.best(np.append(np.zeros(len(probability)), 1.0)).shares
        return np.asarray(shares[:-1] + shares[-1] * probability)


def _one_budget(score: np.ndarray, use: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with the best mixture. ``numbers`` come as the rate and the slack, and go back
    as the rate that was kept to and its price.

    The best mixture is on the upper hull of the points (use, score). Its two ends, one on each side
    of the rate, are found by moving each in turn to the tangent from the other.
    """
    count, low, high = len(score), -1, -1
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
    rate = numbers[0] if use[low] <= numbers[0] else use[low] + numbers[1]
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
        alike = (np.abs(score - score[end]) <= 1e-12 * abs(score[end])) & (use == use[end])
        out += alike * (weight / alike.sum())
    numbers[0], numbers[1] = rate, slope
