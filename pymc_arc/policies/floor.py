"""ARC's ``min_probability``: a *floor* under the probability of every arm, or of named arms."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_arc.errors import ModelError
from pymc_arc.floats import FLOOR_EXCESS
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import real_number

Floor: TypeAlias = float | Mapping[Hashable, float]  # One for all the arms, or some by label.


def checked(floor: Floor) -> Floor:
    """Refuse a bad ``min_probability``. Return a good one, with any mapping copied to a dict."""
    if not isinstance(floor, Mapping | pd.Series):
        real_number(floor, "min_probability", 0, 1, closed=True)
        return floor
    by_label = {
        label: real_number(least, f"min_probability[{label!r}]", 0, 1, closed=True)
        for label, least in floor.items()
    }
    if (total := sum(by_label.values())) > 1 + FLOOR_EXCESS:
        raise ValueError(f"The floors in `min_probability` add up to {total:.4g}, which is over 1.")
    return by_label


def by_arm(floor: Floor, problem: Problem) -> np.ndarray:
    """Return each arm's floor, as (K,). An arm that a mapping leaves out has a floor of 0."""
    if not isinstance(floor, Mapping):
        return np.full(problem.arms.count, float(floor))
    if problem.space and floor:
        raise ModelError("A space has no arms to name in `min_probability`. Give it one number.")
    floors = np.zeros(problem.arms.count)
    try:
        floors[[*map(problem.arms.position, floor)]] = [*floor.values()]
    except ValueError as error:
        raise ModelError(f"In `min_probability`: {error}") from None
    return floors


def require_room(floor: Floor, allowed: np.ndarray) -> None:
    """Refuse a floor for all the arms if it adds up to more than 1 over the allowed ones."""
    count = np.count_nonzero(allowed)
    if not isinstance(floor, Mapping) and count * floor > 1 + FLOOR_EXCESS:
        raise ValueError(
            f"min_probability={floor} is too large for {count} arms; it can be at most "
            f"{1 / count:.4g}."
        )
