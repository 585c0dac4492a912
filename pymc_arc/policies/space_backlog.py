"""Pending pulls in a space, where the candidates change from round to round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_arc.actions.offer import Offer
from pymc_arc.model.observations import Point
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.reservations import Reservations


class SpaceBacklog(Backlog):
    """A pull is kept by its inputs, and counts as one of the nearest of the present candidates.

    No masks are remembered, as they are of candidates that will have gone.
    """

    def __init__(self, waits: bool = True) -> None:
        super().__init__(1, (), waits)
        self.points = Counter[Point]()  # Those without a context, the oldest first.
        self._offer: Offer | None = None

    def copy(self) -> "SpaceBacklog":
        twin: Any = super().copy()
        twin.points = self.points.copy()
        return twin

    def turn_to(self, offer: Offer) -> None:
        """Count the pulls by the candidates of an offer, from now on."""
        if offer is self._offer:
            return
        count, self._offer = len(offer.rows), None
        self.every, self.pulls = np.ones(count, bool), np.zeros(count)
        self._set_latest(b"")
        if self.points:
            np.add.at(self.pulls, offer.nearest(np.array([*self.points])), [*self.points.values()])
        self._offer = offer

    def place(self, action: Any) -> Any:
        if type(action) is not tuple:
            return action
        return 0 if self._offer is None else self._offer.place(action)

    def _count(self, arm: Any, change: float) -> None:
        if self._waiting:  # Each context has its own candidates, so its pulls count for none.
            return
        self.points[arm] += int(change)
        if not self.points[arm]:
            del self.points[arm]
        self.pulls[self.place(arm)] += change

    def add_many(
        self, ids: np.ndarray, arms: Any, contexts: np.ndarray, rows: Mapping[int, np.ndarray]
    ) -> None:
        for id, point, context in zip(ids.tolist(), arms, contexts.tolist()):
            self.add(id, point, tuple(context), rows.get(id))

    def remember(self, mask: Mask) -> None:
        self.issued += 1

    @property
    def masks(self) -> tuple[Mask, ...]:
        return ()

    @masks.setter
    def masks(self, masks: Sequence[Mask]) -> None:
        """Those of an earlier declaration's arms say nothing of a space."""


def backlog_for(problem: Problem, runs: tuple[int, ...] = (), waits: bool = True) -> Backlog:
    """Return one with nothing pending."""
    found = SpaceBacklog(waits) if problem.space else Backlog(problem.arms.count, runs, waits)
    if problem.terms.budgets and (problem.space or problem.context_width):
        found.reservations = Reservations()
    return found
