"""The weight W, as a graph: in how many later rounds what a pull teaches can be used."""

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.program import number
from pymc_arc.graphs.types import Graph, Tensor

# With no horizon, the rounds left after t pulls are taken to be a + b √t + c t. To be generous at
# first keeps the best arm from being given up, and to stay so would cost much in a long run. These
# were chosen on the problems of examples/problems.py.
_A, _B, _C = 50, 45, 0.25


def future_weight(horizon: Tensor, played: Tensor, discount: Tensor, survival: Tensor) -> Tensor:
    """Return the sum of (β ρ)^s over the rounds s = 1, 2, ... that are left after this one.

    β is the discount, and ρ the share of what is learnt that survives a round of drift. No
    horizon is an infinite one, and no discount is 1.
    """
    guessed = pt.switch(pt.isinf(horizon), pt.eq(discount, 1), played >= horizon)
    left = pt.switch(guessed, _A + _B * pt.sqrt(played) + _C * played, horizon - played - 1)
    rate = pt.switch(guessed, 1.0, discount) * survival
    below = pt.clip(rate, np.float64(1e-300), np.float64(1 - 1e-16))
    return pt.switch(rate < 1, -rate * pt.expm1(left * pt.log(below)) / (1 - below), left)


def weight_graph() -> Graph:
    """From the survival, the horizon, the pulls played and the discount, to W."""
    given, (horizon, played, discount) = zip(*(number("float64") for _ in range(3)))
    survival = pt.dvector()
    return [survival, *given], [future_weight(horizon, played, discount, survival.max())]
