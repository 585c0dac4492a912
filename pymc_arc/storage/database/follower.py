"""Keep one process's bandit in step with the logs that all processes write to.

Every process learns the events in the log's order. A change is tried on a draft first, so that
the log holds nothing that cannot be learnt, and the draft is kept if nothing came in between.
"""

import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pymc_arc.engine.changes import of_pull
from pymc_arc.engine.live import Live, Plan
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Mask
from pymc_arc.records.pending import Decision, Entry, already_closed
from pymc_arc.storage.database import snapshots
from pymc_arc.storage.database.engine import Taken
from pymc_arc.storage.database.events import Reader, Writer
from pymc_arc.storage.database.log import NONE, Event, Log
from pymc_arc.storage.legend import Legend
from pymc_arc.storage.translation import warn_of_gone

SNAPSHOT_EVERY = 1000  # Events.
_BRIEFLY = 0.1  # Seconds for which a decision waits while others' outcomes are learnt.
_QUICK = 500  # So many events take an exact posterior no longer than that.


class Follower:
    def __init__(self, log: Log, problem: Problem, position: int) -> None:
        self.log = log
        self.reader = Reader(problem, partial(snapshots.legend_of, log))
        self._snapshot, self._warned, self._pid = position, False, 0
        self._behind: threading.Thread | None = None

    def write_as(self, declaration: int, problem: Problem) -> None:
        self._writer = Writer(declaration, Legend.of(problem))
        self.reader.know(self._writer)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pid": 0, "_behind": None}

    def reseed(self, live: Live) -> None:
        """Processes that were declared with one seed, or forked, must not choose alike."""
        if self._pid != os.getpid():
            own = (
                self._writer.declaration,
                snapshots.connection_number(self.log, self._writer.declaration),
            )
            with live.lock:
                live.rng = np.random.default_rng([int(live.rng.integers(2**63)), *own])
                live.learner.seed, self._pid = int(live.rng.integers(2**52)), os.getpid()

    # Reading

    def catch_up(self, live: Live, briefly: bool = False) -> None:
        if not briefly:
            with live.learning:
                return self._learn(live, self._news(live, live.learner.position + 1))
        self.reseed(live)
        if (self._behind and self._behind.is_alive()) or not live.learning.acquire(blocking=False):
            self._news(live, NONE)
            return
        try:
            events = self._news(live, live.learner.position + 1)
            if not events or (live.learner.belief.method == "conjugate" and len(events) <= _QUICK):
                return self._learn(live, events)
        finally:
            live.learning.release()
        self._behind = behind = threading.Thread(
            target=self._learn_behind, args=(live, events), daemon=True
        )
        behind.start()
        behind.join(_BRIEFLY)

    def _news(self, live: Live, position: int) -> list[Event]:
        """Takes in the new decisions, and returns the events."""
        with live.lock:  # Another thread's decisions are in the ledger before they have their ids.
            issued = live.ledger.issued
        decisions, events = self.log.news(issued, position)
        if decisions:
            with live.lock:
                for made in decisions:
                    if made.id >= live.ledger.issued:
                        self.reader.add(live.ledger, made)
        return events

    def _learn_behind(self, live: Live, events: list[Event]) -> None:
        with suppress(Exception), live.learning:  # The next call that waits will meet it again.
            self._learn(live, [x for x in events if x.position > live.learner.position])

    def _learn(self, live: Live, events: list[Event]) -> None:
        if not events:
            return
        self.reader.learn(draft := live.learner.draft(), events)
        draft.position = events[-1].position
        live.publish(draft, [x.decision for x in events if x.decision is not None])
        if self.reader.gone and not self._warned:
            self._warned = True
            warn_of_gone(self.reader.gone)

    # Writing

    def record(self, entries: Sequence[Entry], masks: Sequence[Mask]) -> int:
        rows = [*map(self._writer.decision, entries, masks)]
        return self.log.add_decisions(rows, entries[0].decision.id)

    def cancel(self, live: Live, id: int) -> None:
        try:
            self.log.add_events([Event("cancellation", id)], live.learner.position + 1)
        except Taken:
            raise already_closed(id) from None
        with live.lock:
            live.ledger.remove(id)

    def commit(self, live: Live, plan: Plan, arguments: Sequence[Any]) -> None:
        which = (
            arguments[0] if plan is of_pull and live.learner.belief.method == "conjugate" else None
        )
        with live.lock:
            is_known = isinstance(which, Decision) and which.id in live.ledger.entries
        if not is_known:
            self.catch_up(live)
        while not self._committed(live, plan, arguments):
            self.catch_up(live)

    def _committed(self, live: Live, plan: Plan, arguments: Sequence[Any]) -> bool:
        """False if another process closed one of its decisions first."""
        learner, change = live.learner, plan(live.learner, live.ledger, *arguments)
        if not (events := self._writer.change(change, learner.history)):
            return True
        draft = live.learner.after(change.pulls, change.rounds)
        try:
            first = self.log.add_events(events, learner.position + 1)
        except Taken:
            return False
        draft.position = first + len(events) - 1
        if first == learner.position + 1:
            live.publish(draft, change.closed)
        else:  # The next call learns them in their place.
            learner.watch, learner.warns = draft.watch, draft.warns
        self.snapshot_if_due(live, draft.position)
        return True

    def snapshot_if_due(self, live: Live, position: int) -> None:
        """The log is whole without it, so no failure here may fail a call that has committed."""
        every = max(SNAPSHOT_EVERY, sum(x.size for x in live.learner.state) // 100)
        if position >= self._snapshot + every:
            self._snapshot = position
            with suppress(Taken, ValueError, Warning):
                self.catch_up(live)
                self.log.database.run(self._write_snapshot, live, every)

    def _write_snapshot(self, connection: Any, live: Live, every: int) -> None:
        declaration = self._writer.declaration
        number, position, length = snapshots.last(connection, self.log, declaration)
        if live.learner.position >= position + every:
            row = snapshots.row(live.held(), live.learner.position, length)
            with self.log.database.transaction(connection):
                snapshots.write(connection, self.log, declaration, number + 1, row)
        else:
            self._snapshot = position
