"""The ledger of the decisions that still wait for an outcome.

A decision is *closed* when it is settled with an outcome, cancelled or expired. The ledger keeps
the policies' *backlog* in step, which is what the pending decisions mean for the next one.
"""

from collections import defaultdict, deque
from collections.abc import (
    Callable,
    Container,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    ValuesView,
)
from contextlib import AbstractContextManager, nullcontext
from itertools import takewhile
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.model.observations import Action, Context
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.records.decisions import Decision, DecisionTable, PendingEntry
from pymc_arc.records.events import DECISION, Events
from pymc_arc.records.reading import EventReader

# Pending ids, oldest first, under each arm and under each pair of an arm and a context. The inner
# dicts serve as ordered sets.
_QueueKey: TypeAlias = Action | tuple[Action, Context | None]
_Queues: TypeAlias = dict[_QueueKey, dict[int, None]]


def already_closed(id: int) -> ValueError:
    return ValueError(
        f"Decision {id} was already settled, cancelled or expired. To correct its outcome, or to "
        "give it one, use revise."
    )


def lost(id: int) -> ValueError:
    return ValueError(
        f"Decision {id} was made after the save that this bandit was restored from, so it is "
        "lost, and its id is now another's. Pass its arm to update in its place."
    )


class Mark(NamedTuple):
    """A point in the sequence of decisions, to which a ledger can be taken back."""

    issued: int  # How many decisions had been made, which is also the next id.
    masks: Sequence[Mask] = ()  # Which arms the latest of them allowed, oldest first.


class Ledger:
    """The pending decisions of one bandit, oldest first.

    The decisions that it is built with stay in one table, and become a ``PendingEntry`` only when
    asked for. So starting costs little, however many there are.
    """

    def __init__(
        self,
        reader: EventReader,
        mark: Mark,
        stored: DecisionTable | None = None,
        information: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.reader, self.problem = reader, reader.problem
        self.lock: AbstractContextManager[object] = nullcontext()  # Readers hold it, if shared.
        self.run = 0  # The tag that new decisions carry. See ``decisions.py``.
        self.run_began = 0  # The first id that was issued in this run.
        self.claimed: Container[int] = ()  # The ids that an update under way will settle.
        self.cancelled: dict[
            int, PendingEntry
        ] = {}  # Cancellations that are not yet in the record.
        self.entries: dict[
            int, PendingEntry
        ] = {}  # The pending decisions that are not in the table.
        self._stored = stored or DecisionTable.of([], reader)  # The table.
        self._ids = self._stored.events.numbers(DECISION)
        self._is_waiting = np.ones(len(self._ids), bool)  # Which of its rows are still pending.
        self._opened: dict[int, PendingEntry] = {}  # The entries that have been made of its rows.
        self._rebuild(mark, information or {})

    def mend(self, closed: Sequence[int], mark: Mark) -> None:
        """After a change was cut off, finish closing some decisions and undo any since a mark."""
        for id in [*closed, *self.cancelled, *(x for x in self.entries if x >= mark.issued)]:
            self._discard(id)
        for id in closed:
            self.cancelled.pop(id, None)
        self._rebuild(mark, self.backlog.measured())

    def _rebuild(self, mark: Mark, information: Mapping[int, np.ndarray]) -> None:
        """Build the backlog again from the pending decisions, and drop the queues."""
        backlog, stored = backlog_for(self.problem), self._stored.take(self._is_waiting)
        listed = stored.events.take(self.reader.are_choosable(stored.events))
        actions, contexts = self.reader.actions_of(listed), listed.rows[:, self.reader.context]
        backlog.add_many(listed.numbers(DECISION), actions, contexts, information)
        for id, entry in self.entries.items():
            if entry.is_own:
                backlog.add(id, entry.arm, entry.context, information.get(id))
        backlog.issued, backlog.masks = mark
        self._queues: _Queues | None = None
        self._stored_count = stored.events.size
        self.backlog = backlog

    def copy(self, reader: EventReader) -> "Ledger":
        """Return an independent ledger under a reader, which may have more arms than this one's."""
        measured = self.backlog.measured() if reader is self.reader else {}
        stored = self.decided()
        stored = stored._replace(events=reader.carried_over(stored.events, self.reader))
        twin = Ledger(reader, self.mark(), stored, measured)
        twin.run, twin.run_began = self.run, self.run_began
        cancelled = DecisionTable.of([*self.cancelled.values()], self.reader)
        cancelled = cancelled._replace(events=reader.carried_over(cancelled.events, self.reader))
        twin.cancelled = {x.decision.id: x for x in cancelled.entries(reader)}
        return twin

    # Reading

    @property
    def issued(self) -> int:
        return self.backlog.issued

    def mark(self) -> Mark:
        return Mark(self.issued, self.backlog.masks)

    def decided(self) -> DecisionTable:
        """Return all the pending decisions as one table."""
        later = DecisionTable.of([*self.entries.values()], self.reader)
        return self._stored.take(self._is_waiting).followed_by(later)

    def _row(self, id: object) -> int | None:
        """Return where a decision is in the table, if it is there and still waits."""
        if not (self._stored_count and isinstance(id, int | np.integer) and id <= self._ids[-1]):
            return None
        row = int(self._ids.searchsorted(max(id, -1)))
        return row if self._ids[row] == id and self._is_waiting[row] else None

    def _open(self, rows: np.ndarray | list[int]) -> list[PendingEntry]:
        """Return the entries for some rows of the table. Each is made only once."""
        ids = self._ids[rows].tolist()
        if unopened := [row for row, id in zip(rows, ids) if id not in self._opened]:
            for entry in self._stored.take(unopened).entries(self.reader):
                self._opened[entry.decision.id] = entry
        return [self._opened[id] for id in ids]

    def get(self, id: int) -> PendingEntry | None:
        if (entry := self.entries.get(id)) is not None or (row := self._row(id)) is None:
            return entry
        return self._open([row])[0]

    def among(self, ids: Iterable[int]) -> dict[int, PendingEntry]:
        """Return the entries of whichever of some ids are pending."""
        rows = np.flatnonzero(self._is_waiting & np.isin(self._ids, ids := [*ids]))
        entries = [*self._open(rows), *(self.entries[x] for x in ids if x in self.entries)]
        return {x.decision.id: x for x in entries}

    def older(self, age: int) -> list[PendingEntry]:
        """Return the pending decisions after which ``age`` or more decisions were made."""
        newest = self.issued - 1 - age
        later = takewhile(lambda x: x.decision.id <= newest, self.entries.values())
        return [*self._open(np.flatnonzero(self._is_waiting & (self._ids <= newest))), *later]

    def own(self) -> list[PendingEntry]:
        """Return the pending decisions that are for this declaration's arms."""
        return [x for x in self.older(0) if x.is_own]

    def find(self, decision: Decision) -> PendingEntry:
        """Return the entry of a decision that a user has handed back, or say why there is none."""
        entry = self.entries.get(decision.id) or self.get(decision.id)
        if entry is not None and entry.decision is decision:
            return entry
        if entry is None and isinstance(decision.id, int) and 0 <= decision.id < self.issued:
            raise already_closed(decision.id)
        if entry is not None:
            held = entry.decision
            if held._run and decision._run not in (None, held._run):
                raise lost(decision.id)
            is_relabelled = entry.event is not None and held.probability == decision.probability
            if held == decision or is_relabelled:
                return entry
        raise ValueError(f"Decision {decision.id!r} was not made by this bandit.")

    def require_room(self, count: int) -> None:
        if self.backlog.count + count > limits.PENDING:
            raise ValueError(
                f"At most {limits.PENDING:,} decisions can be pending. Settle some with update, or "
                "drop them with cancel or expire."
            )

    # Changing

    def add(self, entry: PendingEntry, mask: Mask, information: np.ndarray | None = None) -> None:
        """Add a decision, whose id becomes the last one issued.

        ``mask`` has the arms that it allowed. ``information`` is what its pull will tell of the
        unknowns, if that has been measured.
        """
        (decision, arm, context, _), backlog = entry, self.backlog
        self.entries[id := decision.id] = entry
        if isinstance(arm, tuple) or arm >= 0:
            backlog.add(id, arm, context, information)
            if self._queues is not None:
                self._enqueue(self._queues, entry)
        backlog.issued = id
        backlog.remember(mask)

    def cancel(self, entry: PendingEntry) -> None:
        """Close a decision with no outcome, and keep it until the record is told."""
        self.cancelled[entry.decision.id] = entry
        self.remove(entry.decision.id)

    def pass_over(self, id: int, mask: Mask) -> None:
        """Count a decision of another process that was closed before this one heard of it."""
        self.backlog.issued = id
        self.backlog.remember(mask)

    def withdraw(self, mark: Mark) -> None:
        """Undo the decisions made since the mark."""
        for id in range(mark.issued, self.issued):
            self.remove(id)
        self.backlog.issued, self.backlog.masks = mark

    def _discard(self, id: int) -> PendingEntry | None:
        """Drop a decision if it is still there, without updating the backlog or the queues."""
        if (entry := self.entries.pop(id, None)) is None and (row := self._row(id)) is not None:
            [entry] = self._open([row])
            self._is_waiting[row] = False
            del self._opened[id]
            self._stored_count -= 1
        return entry

    def remove(self, id: int) -> None:
        """Drop a pending decision, or else the note that it was cancelled."""
        if (entry := self.entries.pop(id, None) or self._discard(id)) is None:
            self.cancelled.pop(id, None)
        elif isinstance(entry.arm, tuple) or entry.arm >= 0:
            self.backlog.remove(id, entry.arm)
            if self._queues is not None:
                for key in (entry.arm, (entry.arm, entry.context)):
                    del (queue := self._queues[key])[id]
                    if not queue:
                        del self._queues[key]

    # An outcome that comes with an arm's label, and no decision, settles the oldest that fits.

    @staticmethod
    def _enqueue(queues: _Queues, entry: PendingEntry) -> None:
        for key in (entry.arm, (entry.arm, entry.context)):
            queues.setdefault(key, {})[entry.decision.id] = None

    @property
    def queues(self) -> _Queues:
        """The pending ids by arm, and by arm and context. They are kept up from their first use."""
        if self._queues is None:
            queues: _Queues = {}
            for entry in self.own():
                self._enqueue(queues, entry)
            self._queues = queues
        return self._queues

    def oldest(self, arm: Action, context: Context | None) -> PendingEntry | None:
        """Return the arm's oldest decision; if possible, its oldest at ``context``."""
        waiting = self.queues.get((arm, context)) or self.queues.get(arm)
        return self.get(next(iter(waiting))) if waiting else None

    def oldest_for(self, events: Events) -> tuple[dict[int, int], list[PendingEntry]]:
        """Find the decisions that some events settle.

        Each pull settles its arm's oldest decision; if possible, its oldest at that context.
        Returns the id for each row that is one pull, and the decisions that the other rows settle.
        """
        place, pulls = self.reader.actions_of(events), events.pulls()
        arms = [*self.queues.keys() & set(place.tolist())]
        waiting = self.among(id for arm in arms for id in self.queues[arm])
        queues: defaultdict[_QueueKey, deque[int]] = defaultdict(deque)
        for id, entry in sorted(waiting.items()):
            queues[entry.arm].append(id)
            queues[entry.arm, entry.context].append(id)
        counts = np.diff(np.rint(pulls.cumsum()), prepend=0)  # Whole, even if weights are not.
        id_by_row: dict[int, int] = {}
        taken: dict[int, None] = {}
        for row in np.flatnonzero(pd.Index(place, tupleize_cols=False).isin(arms)).tolist():
            arm, goal = place.item(row), len(taken) + counts[row]
            context = tuple(events.rows[row, self.reader.context].tolist())
            for queue in queues[arm, context], queues[arm]:
                while queue and len(taken) < goal:
                    taken[queue.popleft()] = None
            if len(taken) == goal and pulls[row] == counts[row] == 1:
                id_by_row[row] = next(reversed(taken))
            if len(taken) == len(waiting):
                break
        return id_by_row, [waiting[id] for id in sorted(taken.keys() - id_by_row.values())]


class Pending(Mapping[int, Decision]):
    """A read-only view of a bandit's ledger, which may change while one iterates over it.

    It lists the decisions for this declaration's arms. An id also finds one for another's.
    """

    def __init__(self, ledger: Callable[[], Ledger]) -> None:
        self._ledger = ledger

    def __getitem__(self, id: int) -> Decision:
        with (ledger := self._ledger()).lock:
            if (entry := ledger.get(id)) is None:
                raise KeyError(id)
            return entry.decision

    def __len__(self) -> int:
        with (ledger := self._ledger()).lock:
            return ledger.backlog.count

    def _snapshot(self) -> dict[int, Decision]:
        with (ledger := self._ledger()).lock:
            return {x.decision.id: x.decision for x in ledger.own()}

    def __iter__(self) -> Iterator[int]:
        return iter(self._snapshot())

    def values(self) -> ValuesView[Decision]:
        return self._snapshot().values()

    def items(self) -> ItemsView[int, Decision]:
        return self._snapshot().items()

    def __repr__(self) -> str:
        return repr(self._snapshot())
