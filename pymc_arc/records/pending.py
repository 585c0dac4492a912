"""Decisions, and the ledger of those that still wait for an outcome."""

from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.model.problem import Context, Problem
from pymc_arc.policies.round import Mask, Waiting, remembered
from pymc_arc.records.history import Pulls

_CONTEXTS = 24  # The most distinct pending contexts that a decision looks at.


@dataclass(frozen=True, init=False)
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
    """

    id: int
    arm: Hashable
    inputs: dict[str, Any] = field(compare=False)
    probability: float

    def __init__(self, id: int, arm: Hashable, inputs: dict[str, Any], probability: float) -> None:
        # A frozen dataclass's own way to set fields would be a tenth of the time of a round.
        self.__dict__.update(id=id, arm=arm, inputs=inputs, probability=probability)


class Entry(NamedTuple):
    decision: Decision
    arm: int
    context: Context


def inputs_of(problem: Problem, arm: int, context: Context) -> dict[str, Any]:
    table, inputs = problem.arms.table, {}
    for item in problem.layout.columns:
        inputs[item.name] = item.present(table[item.name][arm])
    if context:
        for item, value in zip(problem.layout.context, problem.split_context(np.array(context))):
            inputs[item.name] = item.present(value)
    return inputs


class Ledger:
    """Pending decisions, oldest first."""

    def __init__(self, issued: int = 0, masks: tuple[Mask, ...] = ()) -> None:
        self.issued, self.masks = issued, masks
        self.entries: OrderedDict[int, Entry] = OrderedDict()
        self._by_arm: dict[int, dict[int, None]] = {}
        self._by_context: dict[Context, Counter[int]] = {}

    def add(
        self, problem: Problem, id: int, arm: int, context: Context, probability: float
    ) -> Decision:
        inputs = inputs_of(problem, arm, context) if context or problem.arms.table else {}
        decision = Decision(id, problem.arms.labels[arm], inputs, probability)
        self.entries[id] = Entry(decision, arm, context)
        self._by_arm.setdefault(arm, {})[id] = None
        if context:
            self._by_context.setdefault(context, Counter())[arm] += 1
        return decision

    def require_room(self, count: int) -> None:
        if len(self.entries) + count > limits.PENDING:
            raise ValueError(
                f"At most {limits.PENDING:,} decisions can be pending. Settle some with update, or "
                "drop them with cancel or expire."
            )

    def issue(
        self, problem: Problem, arm: int, context: Context, probability: float, available: Mask
    ) -> Decision:
        decision = self.add(problem, self.issued, arm, context, probability)
        if self.masks or available is not None:
            self.masks = remembered(self.masks, available, self.issued)
        self.issued += 1
        return decision

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """Decisions made within this are withdrawn if it fails."""
        issued, masks = self.issued, self.masks
        try:
            yield
        except BaseException:
            for id in range(issued, self.issued):
                self.remove(id)
            self.issued, self.masks = issued, masks
            raise

    def extend_masks(self, count: int) -> None:
        """Arms have been added, up to ``count``. They are taken to have been available."""
        self.masks = tuple(
            x if x is None else np.pad(x, (0, count - len(x)), constant_values=True)
            for x in self.masks
        )

    def older(self, age: int) -> list[Entry]:
        """Those after which ``age`` or more decisions were made."""
        return [x for id, x in self.entries.items() if self.issued - 1 - id >= age]

    def settle(self, pulls: Pulls) -> None:
        """Each pull settles its arm's oldest decision, if there is one."""
        counts = np.diff(np.rint(pulls.weight.cumsum()), prepend=0)
        for arm, context, count in zip(pulls.arm, pulls.context, counts):
            if not self.entries:
                break
            while count > 0 and (entry := self.oldest(arm, tuple(context.tolist()))):
                self.remove(entry.decision.id)
                count -= 1

    def remove(self, id: int) -> None:
        _, arm, context = self.entries.pop(id)
        waiting = self._by_arm[arm]
        del waiting[id]
        if not waiting:
            del self._by_arm[arm]
        if context:
            self._by_context[context][arm] -= 1
            if not self._by_context[context].total():
                del self._by_context[context]

    def find(self, decision: Decision) -> Entry:
        entry = self.entries.get(decision.id)
        if entry is not None and (entry.decision is decision or entry.decision == decision):
            return entry
        if entry is None and isinstance(decision.id, int) and 0 <= decision.id < self.issued:
            raise ValueError(f"Decision {decision.id} was already settled, cancelled or expired.")
        raise ValueError(f"Decision {decision.id!r} was not made by this bandit.")

    def oldest(self, arm: int, context: Context | None) -> Entry | None:
        """The arm's oldest decision; if possible, its oldest at ``context``."""
        waiting = self._by_arm.get(arm)
        if not waiting:
            return None
        if context and self._by_context.get(context, Counter())[arm]:
            return next(self.entries[id] for id in waiting if self.entries[id].context == context)
        return self.entries[next(iter(waiting))]

    def pulls(self, count: int) -> list[Waiting]:
        """The number of pending pulls of each arm, by context.

        Among many contexts, those of the latest decisions stand in for the rest.
        """
        totals = np.zeros(count)
        totals[list(self._by_arm)] = [len(x) for x in self._by_arm.values()]
        if not self._by_context:
            return [Waiting((), totals)]
        contexts = (
            set(self._by_context)
            if len(self._by_context) <= _CONTEXTS
            else {entry.context for entry in islice(reversed(self.entries.values()), _CONTEXTS)}
        )
        table = np.zeros((len(contexts), count))
        for row, context in zip(table, sorted(contexts)):
            row[list(self._by_context[context])] = list(self._by_context[context].values())
        table += (totals - table.sum(axis=0)) / len(table)
        return list(map(Waiting, sorted(contexts), table))

    def copy(self, problem: Problem) -> "Ledger":
        ledger = Ledger(self.issued, self.masks)
        for id, (decision, arm, context) in self.entries.items():
            ledger.add(problem, id, arm, context, decision.probability)
        return ledger


class Pending(Mapping[int, Decision]):
    """A read-only view of the ledger. Decisions may be settled while one iterates over it."""

    def __init__(self, ledger: Ledger, lock: Any) -> None:
        self._entries, self._lock = ledger.entries, lock

    def __getitem__(self, id: int) -> Decision:
        return self._entries[id].decision

    def __len__(self) -> int:
        return len(self._entries)

    def _snapshot(self) -> dict[int, Decision]:
        with self._lock:
            return {id: entry.decision for id, entry in self._entries.items()}

    def __iter__(self) -> Iterator[int]:
        return iter(self._snapshot())

    def values(self) -> Any:
        return self._snapshot().values()

    def items(self) -> Any:
        return self._snapshot().items()

    def __repr__(self) -> str:
        return repr(self._snapshot())
