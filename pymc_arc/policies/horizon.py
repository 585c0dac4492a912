"""The weight of the future, W, as a graph: how many later rounds profit from a pull."""

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TINY
from pymc_arc.graphs.program import scalar_input
from pymc_arc.graphs.types import Graph, Tensor

# With no horizon, the rounds left after t pulls are guessed as 50 + 45 √t + t / 4. A large guess
# early on keeps the best arm from being given up. A small one later saves regret in a long run.
# The numbers were chosen by regret on the problems of examples/problems.py.
_AT_FIRST = 50
_PER_ROOT_PULL = 45
_PER_PULL = 0.25
_JUST_UNDER_ONE = np.float64(1 - 1e-16)  # The largest float below 1.


def future_weight(horizon: Tensor, played: Tensor, discount: Tensor, survival: Tensor) -> Tensor:
    """Return W, which has the shape of ``survival``.

        W = r + r² + ... + rⁿ = r (1 - rⁿ) / (1 - r),    r = β × survival

    n is the number of rounds left after this one, β is the discount, and ``survival`` is the share
    of what is learnt that outlasts a round of drift. No horizon is given as infinity, and no
    discount as 1. With neither, or past the horizon, n is guessed and β is 1.
    """
    is_guessed = pt.switch(pt.isinf(horizon), pt.eq(discount, 1), played >= horizon)
    guess = _AT_FIRST + _PER_ROOT_PULL * pt.sqrt(played) + _PER_PULL * played
    n = pt.switch(is_guessed, guess, horizon - played - 1)
    r = pt.switch(is_guessed, 1.0, discount) * survival
    r_inside = pt.clip(r, np.float64(TINY), _JUST_UNDER_ONE)  # Both branches are evaluated.
    return pt.switch(r < 1, -r * pt.expm1(n * pt.log(r_inside)) / (1 - r_inside), n)


def weight_graph() -> Graph:
    """Return the graph from (survival, horizon, played, discount) to the largest W."""
    survival = pt.dvector()
    symbols, (horizon, played, discount) = zip(*(scalar_input("float64") for _ in range(3)))
    return [survival, *symbols], [future_weight(horizon, played, discount, survival.max())]
