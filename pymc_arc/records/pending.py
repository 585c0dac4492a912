"""The ledger of the decisions that still wait for an outcome."""

from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.model.observations import Action, Context
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.records.decisions import Decided, Decision, Entry
from pymc_arc.records.events import DECISION, Events
from pymc_arc.records.reading import Reader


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
    """How far the decisions had come."""

    issued: int
    masks: Sequence[Mask] = ()


class Ledger:
    """Pending decisions, oldest first.

    Those that it begins with stay in one table until each is asked for, so that starting costs
    little however many there are.
    """

    def __init__(
        self,
        reader: Reader,
        mark: Mark,
        stored: Decided | None = None,
        information: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.reader, self.problem = reader, reader.problem
        self.lock: Any = nullcontext()  # To hold while reading it, where threads share it.
        self.run, self.run_began = 0, 0  # See ``Decision``. The latter is the run's first id.
        self.claimed: Container[int] = ()  # What an update that is under way will settle.
        self.cancelled: dict[int, Entry] = {}  # Those that the record has yet to be told of.
        self.entries: dict[int, Entry] = {}  # Those that were added since.
        self._stored = stored or Decided.of([], reader)
        self._ids, self._opened = self._stored.events.numbers(DECISION), dict[int, Entry]()
        self._is_waiting = np.ones(len(self._ids), bool)
        self._rebuild(mark, information or {})

    def mend(self, closed: Sequence[int], mark: Mark) -> None:
        """After a change was cut off, finish closing some decisions and undo any since a mark."""
        for id in [*closed, *self.cancelled, *(x for x in self.entries if x >= mark.issued)]:
            self._discard(id)
        for id in closed:
            self.cancelled.pop(id, None)
        self._rebuild(mark, self.backlog.measured())

    def _rebuild(self, mark: Mark, information: Mapping[int, np.ndarray]) -> None:
        """Work out all else from the decisions themselves."""
        backlog, stored = backlog_for(self.problem), self._stored.take(self._is_waiting)
        own = stored.events.take(self.reader.are_own(stored.events))
        actions, contexts = self.reader.actions_of(own), own.rows[:, self.reader.context]
        backlog.add_many(own.numbers(DECISION), actions, contexts, information)
        for id, entry in self.entries.items():
            if entry.is_own:
                backlog.add(id, entry.arm, entry.context, information.get(id))
        backlog.issued, backlog.masks = mark
        self._queues: dict[Any, dict[int, None]] | None = None
        self._stored_count, self.backlog = stored.events.size, backlog

    def copy(self, reader: Reader) -> "Ledger":
        """The ``reader`` may be of more arms."""
        measured = self.backlog.measured() if reader is self.reader else {}
        stored = self.decided()
        stored = stored._replace(events=reader.carried_over(stored.events, self.reader))
        twin = Ledger(reader, self.mark(), stored, measured)
        twin.run, twin.run_began = self.run, self.run_began
        cancelled = Decided.of([*self.cancelled.values()], self.reader)
        cancelled = cancelled._replace(events=reader.carried_over(cancelled.events, self.reader))
        twin.cancelled = {x.decision.id: x for x in cancelled.entries(reader)}
        return twin

    # Reading

    @property
    def issued(self) -> int:
        return self.backlog.issued

    def mark(self) -> Mark:
        return Mark(self.issued, self.backlog.masks)

    def decided(self) -> Decided:
        later = Decided.of([*self.entries.values()], self.reader)
        return self._stored.take(self._is_waiting).followed_by(later)

    def _row(self, id: Any) -> int | None:
        """Return where a decision is in the table, if it is there and still waits."""
        if not (self._stored_count and isinstance(id, int | np.integer) and id <= self._ids[-1]):
            return None
        row = int(self._ids.searchsorted(max(id, -1)))
        return row if self._ids[row] == id and self._is_waiting[row] else None

    def _open(self, rows: Any) -> list[Entry]:
        ids = self._ids[rows].tolist()
        if unopened := [row for row, id in zip(rows, ids) if id not in self._opened]:
            for entry in self._stored.take(unopened).entries(self.reader):
                self._opened[entry.decision.id] = entry
        return [self._opened[id] for id in ids]

    def get(self, id: Any) -> Entry | None:
        if (entry := self.entries.get(id)) is not None or (row := self._row(id)) is None:
            return entry
        return self._open([row])[0]

    def among(self, ids: Iterable[int]) -> dict[int, Entry]:
        """Return those of some decisions that are pending."""
        rows = np.flatnonzero(self._is_waiting & np.isin(self._ids, ids := [*ids]))
        found = [*self._open(rows), *(self.entries[x] for x in ids if x in self.entries)]
        return {x.decision.id: x for x in found}

    def older(self, age: int) -> list[Entry]:
        """Return those after which ``age`` or more decisions were made."""
        newest = self.issued - 1 - age
        later = takewhile(lambda x: x.decision.id <= newest, self.entries.values())
        return [*self._open(np.flatnonzero(self._is_waiting & (self._ids <= newest))), *later]

    def own(self) -> list[Entry]:
        """Return those that are of this declaration's arms."""
        return [x for x in self.older(0) if x.is_own]

    def find(self, decision: Decision) -> Entry:
        entry = self.entries.get(decision.id) or self.get(decision.id)
        if entry is not None and entry.decision is decision:
            return entry
        if entry is None and isinstance(decision.id, int) and 0 <= decision.id < self.issued:
            raise already_closed(decision.id)
        if entry is not None:
            own = entry.decision
            if own._run and decision._run not in (None, own._run):
                raise lost(decision.id)
            is_relabelled = entry.event is not None and own.probability == decision.probability
            if own == decision or is_relabelled:
                return entry
        raise ValueError(f"Decision {decision.id!r} was not made by this bandit.")

    def require_room(self, count: int) -> None:
        if self.backlog.count + count > limits.PENDING:
            raise ValueError(
                f"At most {limits.PENDING:,} decisions can be pending. Settle some with update, or "
                "drop them with cancel or expire."
            )

    # Changing

    def add(self, entry: Entry, mask: Mask, information: np.ndarray | None = None) -> None:
        """Its id becomes the last one issued."""
        (decision, arm, context, _), backlog = entry, self.backlog
        self.entries[id := decision.id] = entry
        if type(arm) is tuple or arm >= 0:
            backlog.add(id, arm, context, information)
            if self._queues is not None:
                self._enqueue(self._queues, entry)
        backlog.issued = id
        backlog.remember(mask)

    def cancel(self, entry: Entry) -> None:
        self.cancelled[entry.decision.id] = entry
        self.remove(entry.decision.id)

    def pass_over(self, id: int, mask: Mask) -> None:
        """Count a decision that was closed before it was met."""
        self.backlog.issued = id
        self.backlog.remember(mask)

    def withdraw(self, mark: Mark) -> None:
        """Undo the decisions made since the mark."""
        for id in range(mark.issued, self.issued):
            self.remove(id)
        self.backlog.issued, self.backlog.masks = mark

    def _discard(self, id: int) -> Entry | None:
        """Drop a decision, and nothing that follows from it. It may have gone already."""
        if (entry := self.entries.pop(id, None)) is None and (row := self._row(id)) is not None:
            [entry], self._is_waiting[row] = self._open([row]), False
            del self._opened[id]
            self._stored_count -= 1
        return entry

    def remove(self, id: int) -> None:
        if (entry := self.entries.pop(id, None) or self._discard(id)) is None:
            self.cancelled.pop(id, None)
        elif type(entry.arm) is tuple or entry.arm >= 0:
            self.backlog.remove(id, entry.arm)
            if self._queues is not None:
                for key in (entry.arm, entry[1:3]):
                    del (queue := self._queues[key])[id]
                    if not queue:
                        del self._queues[key]

    # Outcomes that come by label

    @staticmethod
    def _enqueue(queues: dict[Any, dict[int, None]], entry: Entry) -> None:
        for key in (entry.arm, entry[1:3]):
            queues.setdefault(key, {})[entry.decision.id] = None

    @property
    def queues(self) -> dict[Any, dict[int, None]]:
        """The ids of each arm's decisions, and of those at each context. They are kept from the
        first time that an outcome comes by label.
        """
        if self._queues is None:
            queues: dict[Any, dict[int, None]] = {}
            for entry in self.own():
                self._enqueue(queues, entry)
            self._queues = queues
        return self._queues

    def oldest(self, arm: Action, context: Context | None) -> Entry | None:
        """Return the arm's oldest decision; if possible, its oldest at ``context``."""
        waiting = self.queues.get((arm, context)) or self.queues.get(arm)
        return self.get(next(iter(waiting))) if waiting else None

    def oldest_for(self, events: Events) -> tuple[dict[int, int], list[Entry]]:
        """Each pull settles its arm's oldest decision; if possible, its oldest at that context.

        Returns the id for each row that is one pull, and the decisions that larger rows settle.
        """
        place, pulls = self.reader.actions_of(events), events.pulls()
        arms = [*self.queues.keys() & set(place.tolist())]
        waiting = self.among(id for arm in arms for id in self.queues[arm])
        queues: defaultdict[Any, deque[int]] = defaultdict(deque)
        for id, entry in sorted(waiting.items()):
            queues[entry.arm].append(id)
            queues[entry[1:3]].append(id)
        counts, own = np.diff(np.rint(pulls.cumsum()), prepend=0), {}
        taken: dict[int, None] = {}
        for row in np.flatnonzero(pd.Index(place, tupleize_cols=False).isin(arms)).tolist():
            arm, goal = place.item(row), len(taken) + counts[row]
            context = tuple(events.rows[row, self.reader.context].tolist())
            for queue in queues[arm, context], queues[arm]:
                while queue and len(taken) < goal:
                    taken[queue.popleft()] = None
            if len(taken) == goal and pulls[row] == counts[row] == 1:
                own[row] = next(reversed(taken))
            if len(taken) == len(waiting):
                break
        return own, [waiting[id] for id in sorted(taken.keys() - own.values())]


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

    def values(self) -> Any:
        return self._snapshot().values()

    def items(self) -> Any:
        return self._snapshot().items()

    def __repr__(self) -> str:
        return repr(self._snapshot())
