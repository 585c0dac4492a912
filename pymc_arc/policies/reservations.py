"""What is set aside from the budgets for pending pulls that have a context, or are in a space.

Elsewhere all pulls of an arm are expected to use the same, so it is enough to count them by arm.
"""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from typing import TypeAlias

import numpy as np

from pymc_arc.model.observations import Action, Context

# From some actions at one context to the use that each is expected to make, (budgets, actions).
MeasureUse: TypeAlias = Callable[[list[Action], Context], np.ndarray]


class Reservations:
    """The expected use of each pending pull, and the running total of those.

    A pull's use is worked out once, by the first decision that meets it. So the cost of a decision
    does not grow with their number.
    """

    def __init__(self) -> None:
        self._new: dict[int, tuple[Action, Context]] = {}  # By id, the pulls not yet measured.
        self._measured: dict[int, np.ndarray] = {}  # By id, the use of each of the others.
        self._total: np.ndarray | float = 0.0

    def copy(self) -> "Reservations":
        twin = copy(self)
        twin._new, twin._measured = self._new.copy(), self._measured.copy()
        return twin

    def add(self, id: int, action: Action, context: Context) -> None:
        self._new[id] = action, context

    def remove(self, id: int) -> None:
        if self._new.pop(id, None) is None:
            use = self._measured.pop(id)
            # With none left, any rounding errors are dropped.
            self._total = self._total - use if self._measured else 0.0

    def total(self, measure: MeasureUse) -> np.ndarray | float:
        """Return the use of each budget by all the pulls, after measuring any new ones."""
        by_context = defaultdict[Context, list[int]](list)
        for id, (_, context) in self._new.items():
            by_context[context].append(id)
        for context, ids in by_context.items():
            for id, use in zip(ids, measure([self._new[x][0] for x in ids], context).T):
                self._measured[id], self._total = use, self._total + use
                del self._new[id]
        return self._total
