"""The least probability of each arm: one for all, or one for each arm that is named."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import real_number

_ROUNDING = 1e-12


def checked(floor: Any) -> Any:
    """Return ``min_probability``, with any mapping as a dict of its own."""
    if not isinstance(floor, Mapping | pd.Series):
        real_number(floor, "min_probability", 0, 1, closed=True)
        return floor
    each = floor.items()
    found = {x: real_number(y, f"min_probability[{x!r}]", 0, 1, closed=True) for x, y in each}
    if (total := sum(found.values())) > 1 + _ROUNDING:
        raise ValueError(f"The floors in `min_probability` add up to {total:.4g}, which is over 1.")
    return found


def by_arm(floor: Any, problem: Problem) -> np.ndarray:
    if not isinstance(floor, dict):
        return np.full(problem.arms.count, float(floor))
    if problem.space and floor:
        raise ModelError("A space has no arms to name in `min_probability`. Give it one number.")
    found = np.zeros(problem.arms.count)
    try:
        found[[*map(problem.arms.position, floor)]] = [*floor.values()]
    except ValueError as error:
        raise ModelError(f"In `min_probability`: {error}") from None
    return found


def require_room(floor: Any, allowed: np.ndarray) -> None:
    count = np.count_nonzero(allowed)
    if not isinstance(floor, dict) and count * floor > 1 + _ROUNDING:
        raise ValueError(
            f"min_probability={floor} is too large for {count} arms; it can be at most "
            f"{1 / count:.4g}."
        )
