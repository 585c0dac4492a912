"""What the decisions made so far mean for the next: the pending pulls, and the latest masks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf

from pymc_arc.beliefs import roots
from pymc_arc.model.observations import Context
from pymc_arc.policies.reservations import Reservations

Mask: TypeAlias = np.ndarray | None  # Which arms are available. None if all are.
Measure: TypeAlias = Callable[[Context], np.ndarray]  # Gives each arm's information, (K, q, p).
MASKS = 16  # How many decisions' masks are remembered.


@dataclass(eq=False, slots=True)
class _Waiting:
    """A pending pull at a context. In an allocation, it is so many pulls of each arm."""

    arm: Any
    context: Context
    rows: Any = None  # Its information, once that has been measured.

    def measure(self, information: np.ndarray, place: Any) -> None:
        if isinstance(place, np.ndarray):
            pulled = np.flatnonzero(place)
            rows = np.sqrt(place[pulled, None, None]) * information[pulled]
            self.rows = rows.reshape(-1, rows.shape[-1])
        else:
            self.rows = information[place].copy()


class Backlog:
    """Pending pulls are counted by arm. With contexts, each is also kept as the information that
    it was expected to bring when it was chosen. So the cost of a decision does not grow with their
    number.
    """

    def __init__(self, arms: int, runs: tuple[int, ...] = (), waits: bool = True) -> None:
        self.issued = 0  # How many decisions have been made,
        self.count = 0  # and how many of them are pending.
        self.waits, self.pulls = waits, np.zeros((*runs, arms))  # If any can be, those by arm.
        self.kind = waits, bool(runs)  # A policy's graph may depend on that.
        self.every = np.ones(arms, bool)
        self._set_latest(b"")
        self._waiting: dict[int, _Waiting] = {}
        self._unmeasured: dict[int, _Waiting] = {}
        self._sum: _Sum | None = None
        self.reservations: Reservations | None = None

    def copy(self) -> "Backlog":
        twin = copy(self)
        twin.pulls, twin._sum = self.pulls.copy(), deepcopy(self._sum)
        twin._waiting, twin._unmeasured = self._waiting.copy(), self._unmeasured.copy()
        twin.reservations = self.reservations and self.reservations.copy()
        return twin

    # Pending pulls

    def place(self, action: Any) -> Any:
        """Return which of the present arms a pull counts as."""
        return action

    def add(self, id: int, arm: Any, context: Context, rows: np.ndarray | None = None) -> None:
        """``rows`` are the pull's information, if it is known. With runs, ``arm`` is an index."""
        self.count += 1
        if context:
            self._waiting[id] = waiting = _Waiting(arm, context, rows)
            self._include(id, waiting)
        if self.reservations is not None:
            self.reservations.add(id, arm, context)
        self._count(arm, 1.0)

    def _count(self, arm: Any, change: float) -> None:
        self.pulls[arm] += change

    def add_many(
        self,
        ids: np.ndarray,
        arms: np.ndarray,
        contexts: np.ndarray,
        rows: Mapping[int, np.ndarray],
    ) -> None:
        """``rows`` are the information of any that it is known for, by id."""
        if not contexts.size:
            self.count += len(ids)
            self.pulls += np.bincount(arms, minlength=len(self.pulls))
            return
        for id, arm, context in zip(ids.tolist(), arms.tolist(), contexts.tolist()):
            self.add(id, arm, tuple(context), rows.get(id))

    def remove(self, id: int, arm: Any) -> None:
        self.count -= 1
        self._count(arm, -1.0)
        if self.reservations is not None:
            self.reservations.remove(id)
        if not self._waiting:
            return
        waiting = self._waiting.pop(id)
        if self._unmeasured.pop(id, None) is None and self._sum is not None:
            self._sum.add(waiting.rows, -1.0)

    def after(self, count: int, pulls: np.ndarray, context: Context) -> "Backlog":
        """Return the same after ``count`` more decisions at one context, so many for each arm."""
        twin = self.copy()
        twin.issued, twin.count = self.issued + count, self.count + count
        if context:
            twin._waiting[-1] = twin._unmeasured[-1] = _Waiting(pulls, context)
        twin.pulls += pulls
        return twin

    def _include(self, id: int, waiting: _Waiting) -> None:
        if waiting.rows is None:
            self._unmeasured[id] = waiting
        elif self._sum is not None:
            self._sum.add(waiting.rows, 1.0)

    def information(self, size: int, measure: Measure, most: float) -> np.ndarray:
        """Return from 1 to ``size`` rows that tell as much as all the pending pulls together.

        Pulls that were chosen elsewhere are measured now, at the ``most`` latest of their contexts.
        """
        if self._unmeasured:
            self._measure(measure, most)
        if self._sum is None or self._sum.is_worn(len(self._waiting)):
            rows = [x.rows for x in self._waiting.values()]
            joined = np.concatenate(rows) if rows else np.zeros((1, size))
            self._sum = _Sum(joined) if len(joined) > size else None
        return joined if self._sum is None else self._sum.root()

    def _measure(self, measure: Measure, most: float) -> None:
        by_context: dict[Context, list[_Waiting]] = {}
        unmeasured = [x for x in reversed(self._unmeasured.values()) if x.rows is None]
        for waiting in unmeasured:
            by_context.setdefault(waiting.context, []).append(waiting)
        groups = [*by_context.values()]
        kept = groups[: int(min(most, len(groups)))]
        for group, older in zip(cycle(kept), groups[len(kept) :]):
            group += older
        for group in kept:
            information = measure(group[0].context)
            for waiting in group:
                waiting.measure(information, self.place(waiting.arm))
        for id in [*self._unmeasured]:
            self._include(id, self._unmeasured.pop(id))

    def waiting(self) -> Iterator[tuple[Any, Context, float]]:
        """Yield the pulls at contexts, the latest first, each with how many it is."""
        for x in reversed(self._waiting.values()):
            if isinstance(x.arm, np.ndarray):
                yield from ((i, x.context, x.arm[i]) for i in np.flatnonzero(x.arm).tolist())
            else:
                yield x.arm, x.context, 1.0

    def unmeasure(self) -> None:
        """Drop the pulls' information, as another route has other coordinates for it."""
        self._waiting = {id: _Waiting(x.arm, x.context) for id, x in self._waiting.items()}
        self._unmeasured, self._sum = self._waiting.copy(), None

    def measured(self) -> dict[int, np.ndarray]:
        """Return the information of each pending pull that has been measured, by id."""
        return {id: x.rows for id, x in self._waiting.items() if x.rows is not None}

    # Masks

    def remember(self, mask: Mask) -> None:
        """Count a decision, and keep its mask unless all the latest allowed every arm.

        One that allows a single arm is a forced pull, and says nothing of later choices.
        """
        if mask is not None or self._flags:
            new = (self.every if mask is None else mask).tobytes()
            if new.count(1) > 1:
                older = self._flags or self.every.tobytes() * min(self.issued, MASKS)
                flags = new + older[: (MASKS - 1) * len(new)]
                self._set_latest(flags if 0 in flags else b"")
        self.issued += 1

    def _set_latest(self, flags: bytes) -> None:
        """``latest`` has a row for each remembered mask, the newest first."""
        size, self._flags = len(self.every), flags
        self.latest = np.ndarray((len(flags) // size, size), bool, bytearray(flags))

    @property
    def masks(self) -> tuple[Mask, ...]:
        """The remembered masks, oldest first."""
        return tuple(None if x.all() else x for x in self.latest[::-1])

    @masks.setter
    def masks(self, masks: Sequence[Mask]) -> None:
        """Arms that a mask lacks were added since, and are taken to have been available."""
        each = (b"" if x is None else x.tobytes() for x in reversed(masks))
        self._set_latest(b"".join(x.ljust(len(self.every), b"\1") for x in each))


class _Sum:
    """The total information H of more rows than there are unknowns."""

    def __init__(self, rows: np.ndarray) -> None:
        self._total, self._removed = rows.T @ rows, 0
        self._peak = self._total.diagonal().copy()

    def add(self, rows: Any, sign: float) -> None:
        self._total = dgemm(sign, rows.T, rows.T, 1.0, self._total.T, False, True, True).T
        self._removed += sign < 0

    def is_worn(self, count: int) -> bool:
        """Subtracting leaves rounding errors, so the sum is made again once all has turned over."""
        return self._removed > count

    def root(self) -> np.ndarray:
        """Return rows whose information is H. A nudge of the size of rounding gives it a factor."""
        total = self._total.copy()
        diagonal = total.ravel()[:: len(total) + 1]
        diagonal += 1e-15 * np.maximum(self._peak, diagonal, out=self._peak) + 1e-300
        lower, failed = dpotrf(total.T, lower=True, overwrite_a=True)
        return roots.square_root(self._total + np.diag(1e-12 * self._peak)).T if failed else lower.T
