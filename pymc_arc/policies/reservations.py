"""What is set aside from the budgets for pending pulls that counts by arm cannot describe."""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from pymc_arc.model.observations import Action, Context

# From some actions at one context to the use that each is expected to make, (budgets, actions).
Measure = Callable[[list[Any], Context], np.ndarray]


class Reservations:
    """A pull at a context or in a space is measured once, by the first decision that meets it. So
    the cost of a decision does not grow with their number.
    """

    def __init__(self) -> None:
        self._new: dict[int, tuple[Action, Context]] = {}
        self._measured: dict[int, np.ndarray] = {}
        self._total: Any = 0.0

    def copy(self) -> "Reservations":
        twin = copy(self)
        twin._new, twin._measured = self._new.copy(), self._measured.copy()
        return twin

    def add(self, id: int, action: Action, context: Context) -> None:
        self._new[id] = action, context

    def remove(self, id: int) -> None:
        if self._new.pop(id, None) is None:
            use = self._measured.pop(id)
            self._total = self._total - use if self._measured else 0.0

    def total(self, measure: Measure) -> Any:
        by_context = defaultdict[Context, list[int]](list)
        for id, (_, context) in self._new.items():
            by_context[context].append(id)
        for context, ids in by_context.items():
            for id, use in zip(ids, measure([self._new[x][0] for x in ids], context).T):
                self._measured[id], self._total = use, self._total + use
                del self._new[id]
        return self._total
