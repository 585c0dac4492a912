"""Decisions, and the ledger of those that still wait for an outcome."""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.model.observations import Context
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.records.history import NO_DECISION, Pulls


@dataclass(frozen=True)
class Decision:
    """A choice that has been made.

    Attributes
    ----------
    id : int
        Unique within a bandit. ``bandit.pending[id]`` gives the decision back.
    arm : hashable
        The arm's label.
    inputs : dict
        The arm's row of the table and the context, by name.
    probability : float
        The probability with which this arm was chosen.

    Examples
    --------
    >>> bandit.choose()
    Decision(id=0, arm='c', inputs={}, probability=1.0)
    """

    id: int
    arm: Hashable
    inputs: dict[str, Any] = field(compare=False)
    probability: float

    # Ids issued after a restore may also have been issued before the crash. This tells them apart.
    _run = None


class Entry(NamedTuple):
    decision: Decision
    arm: int
    context: Context


def already_closed(id: int) -> ValueError:
    return ValueError(f"Decision {id} was already settled, cancelled or expired.")


def inputs_of(problem: Problem, arm: int, context: Context) -> dict[str, Any]:
    table, inputs = problem.arms.table, {}
    for item in problem.layout.columns:
        inputs[item.name] = item.present(table[item.name][arm])
    for item, span in problem.context_spans:
        inputs[item.name] = item.present(np.array(context[span]).reshape(item.field.shape))
    return inputs


class Ledger:
    """Pending decisions, oldest first."""

    def __init__(
        self, arms: int, issued: int = 0, masks: Sequence[Mask] = (), run: int = 0
    ) -> None:
        self.backlog, self.run = Backlog(arms), run
        self.backlog.issued, self.backlog.masks = issued, masks
        self.lock: Any = nullcontext()  # To hold while reading it, where threads share it.
        self.claimed: Container[int] = ()  # What an update that is under way will settle.
        self.entries: OrderedDict[int, Entry] = OrderedDict()
        self._queues: dict[Any, dict[int, None]] | None = None

    @property
    def issued(self) -> int:
        return self.backlog.issued

    def add(
        self,
        problem: Problem,
        id: int,
        arm: int,
        context: Context,
        probability: float,
        run: int = 0,
        information: np.ndarray | None = None,
    ) -> Decision:
        inputs = inputs_of(problem, arm, context) if context or problem.arms.table else {}
        decision, label = object.__new__(Decision), problem.arms.labels[arm]
        # A frozen dataclass's own way to set fields would be a tenth of the time of a round.
        decision.__dict__.update(id=id, arm=label, inputs=inputs, probability=probability, _run=run)
        self.entries[id] = Entry(decision, arm, context)
        if self._queues is not None:
            self._enqueue(id, arm, context)
        self.backlog.add(id, arm, context, information)
        return decision

    def _enqueue(self, id: int, arm: int, context: Context) -> None:
        for key in (arm, (arm, context)):
            self.queues.setdefault(key, {})[id] = None

    @property
    def queues(self) -> dict[Any, dict[int, None]]:
        """The ids of each arm's decisions, and of those at each context. They are kept from the
        first time that an outcome comes by label.
        """
        if self._queues is None:
            self._queues = {}
            for id, (_, arm, context) in self.entries.items():
                self._enqueue(id, arm, context)
        return self._queues

    def require_room(self, count: int) -> None:
        if len(self.entries) + count > limits.PENDING:
            raise ValueError(
                f"At most {limits.PENDING:,} decisions can be pending. Settle some with update, or "
                "drop them with cancel or expire."
            )

    def mark(self) -> tuple[int, tuple[Mask, ...]]:
        return self.issued, self.backlog.masks

    def withdraw(self, mark: tuple[int, tuple[Mask, ...]]) -> None:
        """Undo the decisions made since the mark."""
        for id in range(mark[0], self.issued):
            self.remove(id)
        self.backlog.issued, self.backlog.masks = mark

    def add_arms(self, count: int) -> None:
        self.backlog = self.backlog.with_arms(count)

    def older(self, age: int) -> list[Entry]:
        """Those after which ``age`` or more decisions were made."""
        return [x for id, x in self.entries.items() if self.issued - 1 - id >= age]

    def oldest_for(self, pulls: Pulls) -> tuple[np.ndarray | None, list[int]]:
        """Each pull settles its arm's oldest decision; if possible, its oldest at that context.

        Returns the id for each row that is one pull, and all the ids.
        """
        queues: defaultdict[Any, deque[int]] = defaultdict(deque)
        if not self.entries:
            return None, []
        arms = [*self.queues.keys() & set(pulls.arm.tolist())]
        for id in (id for arm in arms for id in self.queues[arm]):
            _, arm, context = self.entries[id]
            queues[arm].append(id)
            queues[arm, context].append(id)
        counts = np.diff(np.rint(pulls.weight.cumsum()), prepend=0)
        own, most = np.full(len(counts), float(NO_DECISION)), sum(map(len, queues.values())) // 2
        taken: dict[int, None] = {}
        for row in np.flatnonzero(np.isin(pulls.arm, arms)):
            arm, goal = pulls.arm.item(row), len(taken) + counts[row]
            for queue in queues[arm, tuple(pulls.context[row].tolist())], queues[arm]:
                while queue and len(taken) < goal:
                    taken[queue.popleft()] = None
            if len(taken) == goal and pulls.weight[row] == counts[row] == 1:
                own[row] = next(reversed(taken))
            if len(taken) == most:
                break
        return own, list(taken)

    def remove(self, id: int) -> None:
        """It may have gone already, if another process closed it."""
        if (entry := self.entries.pop(id, None)) is None:
            return
        self.backlog.remove(id, entry.arm)
        if self._queues is not None:
            for key in (entry.arm, entry[1:]):
                del (queue := self._queues[key])[id]
                if not queue:
                    del self._queues[key]

    def find(self, decision: Decision) -> Entry:
        entry = self.entries.get(decision.id)
        if entry is not None and entry.decision is decision:
            return entry
        if (
            entry is not None
            and entry.decision._run
            and decision._run not in (None, entry.decision._run)
        ):
            raise ValueError(
                f"Decision {decision.id} was made after the save that this bandit was restored "
                "from, so it is lost, and its id is now another's. Pass its arm in its place."
            )
        if entry is not None and entry.decision == decision:
            return entry
        if entry is None and isinstance(decision.id, int) and 0 <= decision.id < self.issued:
            raise already_closed(decision.id)
        raise ValueError(f"Decision {decision.id!r} was not made by this bandit.")

    def oldest(self, arm: int, context: Context | None) -> Entry | None:
        """The arm's oldest decision; if possible, its oldest at ``context``."""
        waiting = self.queues.get((arm, context)) or self.queues.get(arm)
        return self.entries[next(iter(waiting))] if waiting else None

    def copy(self, problem: Problem) -> "Ledger":
        ledger = Ledger(problem.arms.count, self.issued, self.backlog.masks, self.run)
        measured = self.backlog.measured()
        for id, (decision, arm, context) in self.entries.items():
            chance, run = decision.probability, decision._run or 0
            ledger.add(problem, id, arm, context, chance, run, measured.get(id))
        return ledger


class Pending(Mapping[int, Decision]):
    """A read-only view of a bandit's ledger, which may change while one iterates over it."""

    def __init__(self, ledger: Callable[[], Ledger]) -> None:
        self._ledger = ledger

    def __getitem__(self, id: int) -> Decision:
        with (ledger := self._ledger()).lock:
            return ledger.entries[id].decision

    def __len__(self) -> int:
        with (ledger := self._ledger()).lock:
            return len(ledger.entries)

    def _snapshot(self) -> dict[int, Decision]:
        with (ledger := self._ledger()).lock:
            return {id: entry.decision for id, entry in ledger.entries.items()}

    def __iter__(self) -> Iterator[int]:
        return iter(self._snapshot())

    def values(self) -> Any:
        return self._snapshot().values()

    def items(self) -> Any:
        return self._snapshot().items()

    def __repr__(self) -> str:
        return repr(self._snapshot())
