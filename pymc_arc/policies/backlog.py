"""What the decisions made so far mean for the next one: the pending pulls, and the latest masks.

A pull is *pending* from when it is chosen until its outcome is learnt. A *mask* flags the arms that
were available to one decision. A pull's *information* is a few rows H, with a column for each of
the p unknowns, such that the pull is expected to add Hᵀ H to their precision. To *measure* a pull
is to work those rows out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf

from pymc_arc.beliefs import roots
from pymc_arc.floats import TINY
from pymc_arc.model.observations import Action, Context
from pymc_arc.policies.reservations import Reservations

Mask: TypeAlias = np.ndarray | None  # (K,) Flags for the available arms. None if all are.
Measure: TypeAlias = Callable[[Context], np.ndarray]  # Gives each arm's information, (K, q, p).
# What was pulled. It is a position or a point, as the subclass expects; or with simulated runs, an
# index (runs, arms) into `Backlog.pulls`. To narrow a union of those would take time in each round.
Pulled: TypeAlias = Any

REMEMBERED_MASKS = 16  # The masks of this many decisions are remembered. Saved files hold as many.
_ALLOCATED = -1  # The id under which the pulls of an allocation wait.
# These shares of the largest that a diagonal has been are added to it, to outweigh the rounding
# that subtraction leaves: the first always, and the second if it still has no Cholesky factor.
_JITTER, _LARGER_JITTER = 1e-15, 1e-12


@dataclass(eq=False, slots=True)
class _PullAtContext:
    """A pending pull that has a context."""

    action: Action | np.ndarray  # An array (K,) stands for that many pulls of each arm.
    context: Context
    rows: np.ndarray | None = None  # Its information, once it has been measured.

    def measure(self, information: np.ndarray, place: int | np.ndarray) -> None:
        """Take its rows from every arm's ``information``. ``place`` is its arm, or its counts."""
        if isinstance(place, np.ndarray):
            pulled = np.flatnonzero(place)
            rows = np.sqrt(place[pulled, None, None]) * information[pulled]
            self.rows = rows.reshape(-1, rows.shape[-1])
        else:
            self.rows = information[place].copy()


class Backlog:
    """The pending pulls and the latest masks of one bandit, or of many simulated runs.

    Pending pulls are counted by arm. With contexts, each is also kept as the information that it
    was expected to bring when it was chosen, and those are summed. So the cost of a decision does
    not grow with their number.

    Attributes
    ----------
    issued : int
        How many decisions have been made.
    count : int
        How many of them are pending.
    pulls : ndarray
        The pending pulls of each arm, as (K,) or (runs, K).
    waits : bool
        Whether a pull can be pending at all. In a simulation with no batches, none can.
    kind : tuple of bool
        ``waits``, and whether there is an axis of runs. ARC has a graph for each kind.
    all_allowed : ndarray
        (K,) flags that allow every arm.
    recent_masks : ndarray
        The remembered masks, as (M, K), the newest first. It is empty if they allow every arm.
    reservations : Reservations or None
        What pending pulls will use of any budgets, where ``pulls`` is not enough to say.
    """

    def __init__(self, arms: int, runs: tuple[int, ...] = (), waits: bool = True) -> None:
        self.issued = 0
        self.count = 0
        self.pulls = np.zeros((*runs, arms))
        self.waits = waits
        self.kind = waits, bool(runs)
        self.all_allowed = np.ones(arms, bool)
        self.reservations: Reservations | None = None
        self._set_latest(b"")
        self._waiting: dict[int, _PullAtContext] = {}  # By id, the oldest first.
        self._unmeasured: dict[int, _PullAtContext] = {}  # Those of them that `_sum` lacks.
        self._sum: _InformationSum | None = None  # None until there are more rows than unknowns.

    def copy(self) -> Self:
        twin = copy(self)
        twin.pulls = self.pulls.copy()
        twin.reservations = self.reservations and self.reservations.copy()
        twin._waiting, twin._unmeasured = self._waiting.copy(), self._unmeasured.copy()
        twin._sum = deepcopy(self._sum)
        return twin

    # Pending pulls

    def place(self, action: Action | np.ndarray) -> int | np.ndarray:
        """Return which of the present arms a pull counts as. Counts by arm stay as they are."""
        assert not isinstance(action, tuple)
        return action

    def add(self, id: int, arm: Pulled, context: Context, rows: np.ndarray | None = None) -> None:
        """Count a pull as pending. ``rows`` are its information, if that is known."""
        self.count += 1
        if context:
            self._waiting[id] = pull = _PullAtContext(arm, context, rows)
            self._include(id, pull)
        if self.reservations is not None:
            self.reservations.add(id, arm, context)
        self._count(arm, 1.0)

    def _count(self, arm: Pulled, change: float) -> None:
        self.pulls[arm] += change

    def add_many(
        self,
        ids: np.ndarray,
        arms: np.ndarray | Sequence[Action],
        contexts: np.ndarray,
        rows: Mapping[int, np.ndarray],
    ) -> None:
        """Count many pulls as pending. ``rows`` has, by id, any information that is known."""
        if not contexts.size:
            self.count += len(ids)
            self.pulls += np.bincount(np.asarray(arms), minlength=len(self.pulls))
            return
        for id, arm, context in zip(ids.tolist(), np.asarray(arms).tolist(), contexts.tolist()):
            self.add(id, arm, tuple(context), rows.get(id))

    def remove(self, id: int, arm: Pulled) -> None:
        """Stop counting a pull as pending."""
        self.count -= 1
        self._count(arm, -1.0)
        if self.reservations is not None:
            self.reservations.remove(id)
        if not self._waiting:
            return
        pull = self._waiting.pop(id)
        if self._unmeasured.pop(id, None) is None and self._sum is not None:
            assert pull.rows is not None
            self._sum.add(pull.rows, -1.0)

    def after(self, count: int, pulls: np.ndarray, context: Context) -> Self:
        """Return a copy with ``count`` more pulls pending at one context: ``pulls`` of each arm."""
        twin = self.copy()
        twin.issued += count
        twin.count += count
        twin.pulls += pulls
        if context:
            twin._waiting[_ALLOCATED] = twin._unmeasured[_ALLOCATED] = _PullAtContext(
                pulls, context
            )
        return twin

    def waiting(self) -> Iterator[tuple[Action, Context, float]]:
        """Yield the pulls at contexts, the latest first: an action, its context and a count."""
        for pull in reversed(self._waiting.values()):
            if isinstance(pull.action, np.ndarray):
                for arm in np.flatnonzero(pull.action).tolist():
                    yield arm, pull.context, pull.action[arm]
            else:
                yield pull.action, pull.context, 1.0

    # Their information

    def information(self, size: int, measure: Measure, most_contexts: float) -> np.ndarray:
        """Return from 1 to p rows that tell as much as all the pending pulls together.

        ``size`` is p. Any pulls that have not been measured, such as those that another process
        chose, are measured first.
        """
        if self._unmeasured:
            self._measure(measure, most_contexts)
        if self._sum is None or self._sum.is_worn(len(self._waiting)):
            each = [x.rows for x in self._waiting.values() if x.rows is not None]
            rows = np.concatenate(each) if each else np.zeros((1, size))
            self._sum = _InformationSum(rows) if len(rows) > size else None
        return rows if self._sum is None else self._sum.root()

    def _measure(self, measure: Measure, most_contexts: float) -> None:
        """Measure every pull that has no rows yet, once for each of the latest contexts.

        Pulls at older contexts than the ``most_contexts`` latest are dealt out among those.
        """
        by_context: dict[Context, list[_PullAtContext]] = {}
        for pull in reversed(self._unmeasured.values()):
            if pull.rows is None:  # A copy of this backlog may have measured it.
                by_context.setdefault(pull.context, []).append(pull)
        groups = [*by_context.values()]
        kept = groups[: int(min(most_contexts, len(groups)))]
        for group, older in zip(cycle(kept), groups[len(kept) :]):
            group += older
        for group in kept:
            information = measure(group[0].context)
            for pull in group:
                pull.measure(information, self.place(pull.action))
        for id in [*self._unmeasured]:
            self._include(id, self._unmeasured.pop(id))

    def _include(self, id: int, pull: _PullAtContext) -> None:
        """Add a pull's information to the sum, or note that it has yet to be measured."""
        if pull.rows is None:
            self._unmeasured[id] = pull
        elif self._sum is not None:
            self._sum.add(pull.rows, 1.0)

    def unmeasure(self) -> None:
        """Drop the pulls' information, as another route has other coordinates for it."""
        self._waiting = {id: _PullAtContext(x.action, x.context) for id, x in self._waiting.items()}
        self._unmeasured = self._waiting.copy()
        self._sum = None

    def measured(self) -> dict[int, np.ndarray]:
        """Return the information of each pending pull that has been measured, by id."""
        return {id: x.rows for id, x in self._waiting.items() if x.rows is not None}

    # Masks

    def remember(self, mask: Mask) -> None:
        """Count a decision as issued, and remember its mask.

        A mask that allows a single arm is a forced pull, and says nothing of later choices. While
        all the latest masks allow every arm, none is stored.
        """
        if mask is not None or self._latest_bytes:
            new = (self.all_allowed if mask is None else mask).tobytes()
            if new.count(1) > 1:
                older = self._latest_bytes or self.all_allowed.tobytes() * min(
                    self.issued, REMEMBERED_MASKS
                )
                flags = new + older[: (REMEMBERED_MASKS - 1) * len(new)]
                self._set_latest(flags if 0 in flags else b"")
        self.issued += 1

    def _set_latest(self, flags: bytes) -> None:
        """Set ``recent_masks`` from bytes, which are quicker to join and search than an array."""
        K = len(self.all_allowed)
        self._latest_bytes = flags
        self.recent_masks = np.ndarray((len(flags) // K, K), bool, bytearray(flags))

    @property
    def masks(self) -> tuple[Mask, ...]:
        """The remembered masks, oldest first."""
        return tuple(None if x.all() else x for x in self.recent_masks[::-1])

    @masks.setter
    def masks(self, masks: Sequence[Mask]) -> None:
        """Restore masks. Arms that one lacks were added since, and count as available in it."""
        each = (b"" if x is None else x.tobytes() for x in reversed(masks))
        self._set_latest(b"".join(x.ljust(len(self.all_allowed), b"\1") for x in each))


class _InformationSum:
    """The sum of Hᵀ H over the pending pulls, as (p, p).

    It changes in every round, so it calls BLAS and LAPACK directly, and they work in place.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self._total = rows.T @ rows
        self._peak = self._total.diagonal().copy()  # The largest that the diagonal has been.
        self._removed = 0  # How many pulls have been subtracted.

    def add(self, rows: np.ndarray, sign: float) -> None:
        """Add sign × Hᵀ H to the sum, in place."""
        # The flags are trans_a, trans_b and overwrite_c. The transposes are in Fortran order.
        self._total = dgemm(sign, rows.T, rows.T, 1.0, self._total.T, False, True, True).T
        self._removed += sign < 0

    def is_worn(self, pending: int) -> bool:
        """Say whether to make the sum again, as subtraction leaves rounding errors in it.

        That is when more pulls have been subtracted than are pending.
        """
        return self._removed > pending

    def root(self) -> np.ndarray:
        """Return p rows H whose Hᵀ H is the sum."""
        total = self._total.copy()
        diagonal = total.ravel()[:: len(total) + 1]
        diagonal += _JITTER * np.maximum(self._peak, diagonal, out=self._peak) + TINY
        lower, failed = dpotrf(total.T, lower=True, overwrite_a=True)
        if failed:
            return roots.square_root(self._total + np.diag(_LARGER_JITTER * self._peak)).T
        return lower.T
