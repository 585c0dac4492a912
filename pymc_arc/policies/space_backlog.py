"""Pending pulls in a space, where the arms are candidate points that change from round to round."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from pymc_arc.actions.offer import Offer
from pymc_arc.model.observations import Action, InputRow
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Backlog, Mask, Pulled
from pymc_arc.policies.reservations import Reservations


class SpaceBacklog(Backlog):
    """A backlog that keeps each pull by its point, and counts it for the nearest present candidate.

    It remembers no masks, since the candidates that they flag will have gone.
    """

    def __init__(self, waits: bool = True) -> None:
        super().__init__(1, (), waits)
        self.points = Counter[InputRow]()  # The pending pulls with no context, the oldest first.
        self._offer: Offer | None = None  # The candidates by which `pulls` is counted.

    def copy(self) -> Self:
        twin = super().copy()
        twin.points = self.points.copy()
        return twin

    def turn_to(self, offer: Offer) -> None:
        """Count the pulls by the candidates of an offer, until the next call."""
        if offer is self._offer:
            return
        self._offer = None  # So that an interrupted call is made again.
        count = len(offer.rows)
        self.all_allowed, self.pulls = np.ones(count, bool), np.zeros(count)
        self._set_latest(b"")
        if self.points:
            np.add.at(self.pulls, offer.nearest(np.array([*self.points])), [*self.points.values()])
        self._offer = offer

    def place(self, action: Action | np.ndarray) -> int | np.ndarray:
        if not isinstance(action, tuple):
            return action
        return 0 if self._offer is None else self._offer.place(action)

    def _count(self, arm: Pulled, change: float) -> None:
        if self._waiting:  # Each context has its own candidates, so its pulls count for none.
            return
        self.points[arm] += int(change)
        if not self.points[arm]:
            del self.points[arm]
        self.pulls[self.place(arm)] += change

    def add_many(
        self,
        ids: np.ndarray,
        arms: np.ndarray | Sequence[Action],
        contexts: np.ndarray,
        rows: Mapping[int, np.ndarray],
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
        """Ignore stored masks: they flag the arms of an earlier declaration."""


def backlog_for(problem: Problem, runs: tuple[int, ...] = (), waits: bool = True) -> Backlog:
    """Return an empty backlog of the class that a problem needs."""
    backlog = SpaceBacklog(waits) if problem.space else Backlog(problem.arms.count, runs, waits)
    if problem.terms.budgets and (problem.space or problem.context_width):
        backlog.reservations = Reservations()
    return backlog
