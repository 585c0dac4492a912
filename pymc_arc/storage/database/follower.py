"""Keep one process's bandit in step with the logs that all processes write to.

Every process learns the events in the log's order. A change is tried on a draft first, so that the
log holds nothing that its writer refuses, and the draft is kept if nothing came in between.

*News* is the rows that this process has not yet read. A *plan* is a function that works out the
events of an update from the present learner and ledger, and so can be run again after news.
"""

import json
import logging
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import pairwise

import numpy as np

from pymc_arc.engine import changes
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Live, NewDecision, Plan
from pymc_arc.engine.vetting import warn_of_unread
from pymc_arc.model.values import new_seed
from pymc_arc.policies.backlog import REMEMBERED_MASKS, Mask
from pymc_arc.records.decisions import (
    Decision,
    DecisionTable,
    PendingEntry,
    make_decision,
    random_tag,
)
from pymc_arc.records.events import Kind
from pymc_arc.records.form import Form
from pymc_arc.records.pending import already_closed
from pymc_arc.storage.database import database, rows, snapshots
from pymc_arc.storage.database.database import WriteConflict
from pymc_arc.storage.database.log import NOTHING, OPEN, Log, WentBack
from pymc_arc.storage.database.rows import LogRow
from pymc_arc.storage.database.tables import DECISIONS, EVENTS

# The counts and times here are round numbers, chosen by judgement.
# Events and decisions between two snapshots. Fewer would shorten start-up, and slow the writers.
SNAPSHOT_EVERY = 1000
_NUMBERS_PER_ROW = 100  # A large state is written less often: at most so many numbers per log row.
_BRIEFLY = 0.1  # Seconds for which a decision waits while others' outcomes are learnt.
_QUICK = 500  # A conjugate posterior is taken to learn so many events or rounds within that time.
_SEPARATE_CALLS = 8  # News of more calls than this is learnt as one batch, and not call by call.
# Of new decisions, only so many have their masks read. It is more than are remembered, since a mask
# that allows one arm is passed over.
_MASKS_READ = 4 * REMEMBERED_MASKS
_TRIES = 100  # How often a change is planned again, when other processes keep getting there first.
_NO_LABEL = "null"  # A decision in a space is just its inputs, and the table wants an arm.
_LOGGER = logging.getLogger("pymc_arc")


def decision_rows(decided: DecisionTable, declaration: int) -> list[LogRow]:
    """Return a row of ``arc_decisions`` for each decision, with its run as its call."""
    each = zip(rows.written(decided.events, declaration), decided.probability.tolist(), decided.run)
    return [
        x._replace(arm=_NO_LABEL if x.arm is None else x.arm, probability=chance, call=int(run))
        for x, chance, run in each
    ]


def still_open(made: Sequence[LogRow], form: Form) -> DecisionTable:
    """Return the decisions among some rows that no event has closed, under a declaration's form."""
    made = [x for x in made if x.kind == OPEN]
    arms = (None if x.arm == _NO_LABEL and x.inputs else x.arm for x in made)
    events = rows.read([x._replace(kind="outcome", arm=arm) for x, arm in zip(made, arms)], form)
    return DecisionTable(
        events, *np.array([(x.probability, x.call) for x in made], float).reshape(-1, 2).T
    )


class Follower:
    """The ``Store`` of a bandit that is connected to a database. ``engine/live.py`` calls it."""

    def __init__(self, log: Log, declaration: int, progress: int) -> None:
        """``progress`` is how many events and decisions the latest snapshot is known to cover."""
        self.log, self._declaration = log, declaration
        self._covered = progress
        self._warned = False  # Whether the user has been told of events that cannot be learnt.
        self._pid = 0  # The process for which the generator was last reseeded.
        self._behind: threading.Thread | None = None  # It learns news that is slow to learn.

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_pid": 0, "_behind": None}

    def patience(self) -> AbstractContextManager[None]:
        return database.patience()

    def reseed(self, live: Live) -> None:
        """Give this process its own random stream, so that processes with one seed choose apart."""
        if self._pid != os.getpid():
            unique = self._declaration, snapshots.connection_number(self.log, self._declaration)
            with live.lock:
                live.rng = np.random.default_rng([int(live.rng.integers(2**63)), *unique])
                live.learner.seed = new_seed(live.rng)
                self._pid = os.getpid()

    def _in_turn(self, live: Live, work: Callable[[], None], wait: float = _BRIEFLY) -> bool:
        """Do some work as the one thread that learns, and return whether it was done.

        It waits for its turn, and every ``wait`` seconds checks that the database is not lost. With
        a ``wait`` of 0, it leaves the work undone if another thread is learning.
        """
        is_held = False
        try:
            while not (is_held := live.learning.acquire(timeout=wait)) and wait:
                self.log.database.require_hope()
            if is_held:
                work()
            return is_held
        finally:
            if is_held:
                live.learning.release()

    # Reading

    def catch_up(self, live: Live, briefly: bool = False) -> None:
        if briefly:
            return self._catch_up_briefly(live)
        with self.patience():
            self._catch_up(live)

    def _catch_up(self, live: Live) -> None:
        if events := self._news(live):
            self._in_turn(live, partial(self._learn, live, events))

    def last_known(self, live: Live) -> None:
        with suppress(WentBack):  # Every other call says so, and this is the way out that it names.
            self.catch_up(live)

    def _catch_up_briefly(self, live: Live) -> None:
        """Take in the news, but leave long reading or slow learning to a background thread."""
        self.reseed(live)
        is_behind = bool(self._behind and self._behind.is_alive())
        if not (events := self._news(live, 0 if is_behind else _QUICK + 1)):
            return
        if _are_quick(live.learner, events):
            self._in_turn(live, partial(self._learn, live, events), wait=0)
            return
        self._behind = behind = threading.Thread(
            target=self._learn_behind, args=(live, events), daemon=True
        )
        behind.start()
        behind.join(_BRIEFLY)

    def _news(self, live: Live, most: int = NOTHING) -> list[LogRow]:
        """Take in the new decisions, and return at ``most`` so many of the new events."""
        with live.lock:  # Decisions that are being made are in the ledger for the time being.
            learner, ledger = live.present()
            issued = ledger.issued
        made, events = self.log.news(issued, learner.history.size + 1, most)
        if made:
            self._take_in(live, learner, made)
        return events

    def _take_in(self, live: Live, learner: Learner, made: list[LogRow]) -> None:
        """Add other processes' decisions to the ledger. Those that are closed are only counted."""
        reader = learner.intake.reader
        decided = still_open(made, reader.form)
        is_own = np.array(
            [x.declaration == self._declaration for x in made if x.kind == OPEN], bool
        )
        decided = decided._replace(events=learner.admitted(decided.events, trusted=is_own))
        entries = {x.decision.id: x for x in decided.entries(reader)}
        with live.lock, live.editing() as ledger:
            for place, row in enumerate(made, -len(made)):
                if (id := row.id) >= ledger.issued:
                    mask = self._mask(row, reader.form) if place >= -_MASKS_READ else None
                    if id in entries:
                        ledger.add(entries[id], mask)
                    else:
                        ledger.pass_over(id, mask)

    def _mask(self, row: LogRow, form: Form) -> Mask:
        """Return the arms that a decision allowed.

        One of another declaration counts as allowing all, as it says nothing of arms that it
        lacked.
        """
        if row.available is None or row.declaration != self._declaration:
            return None
        allowed = set(json.loads(row.available))
        return np.array([x in allowed for x in form.texts])

    def _learn_behind(self, live: Live, events: list[LogRow]) -> None:
        """Learn the news that begins with ``events``, unless another thread is learning."""

        def learn_all() -> None:
            self._learn(live, self._news(live) if len(events) > _QUICK else events)

        try:
            self._in_turn(live, learn_all, wait=0)
        except Exception:  # The next call that waits will meet it again, and raise it.
            _LOGGER.exception("Other processes' outcomes could not be learnt.")

    def _learn(self, live: Live, news: list[LogRow]) -> None:
        """Learn those of some events that the bandit does not yet have, and publish the result."""
        learner, _ = live.present()
        first = learner.history.size
        if not (news := [x for x in news if x.number >= first]):
            return
        is_own = np.array([x.declaration == self._declaration for x in news])
        events = learner.admitted(rows.read(news, learner.history.form), trusted=is_own)
        calls = [i for i in range(1, len(news)) if news[i].call != news[i - 1].call]
        draft = learner.draft()
        for start, stop in pairwise(
            [0, *(calls if len(calls) < _SEPARATE_CALLS else ()), len(news)]
        ):
            draft.learn(events.take(slice(start, stop)))
        live.publish(draft, [x.decision for x in news if x.decision is not None])
        if not (self._warned or is_own.all()):
            self._warned = True  # It is set first, as a warning may be raised as an error.
            self._warned = warn_of_unread(events, learner.intake, first)

    # Writing

    def in_order(self, live: Live, decide: Callable[[], list[Decision]]) -> list[Decision]:
        """Catch up, and then call ``decide``.

        Under budgets two processes must not both spend the last unit, so the later one decides
        again.
        """
        if not live.learner.problem.terms.budgets:
            self._catch_up_briefly(live)
            return decide()
        self.reseed(live)
        for _ in range(_TRIES):
            self._catch_up(live)
            with suppress(WriteConflict):
                return decide()
        raise self.log.database.too_busy()

    def record(self, live: Live, choices: Sequence[NewDecision]) -> list[Decision]:
        """Append decisions to the log, and return them with the ids that it gave them."""
        learner, ledger = live.present()
        call = random_tag()
        decided = DecisionTable.of([x.entry for x in choices], ledger.reader)
        made = [
            row if x.mask is None else row._replace(available=_listed(x.mask, ledger.reader.form))
            for row, x in zip(decision_rows(decided, self._declaration), choices)
        ]
        least = choices[0].entry.decision.id
        first = self.log.append(DECISIONS, made, least, call, bool(learner.problem.terms.budgets))
        entries = []
        for id, ((old, arm, context, _), _, _) in enumerate(choices, first):
            new = make_decision(learner.problem, id, arm, context, old.probability, call)
            entries.append(PendingEntry(new, arm, context))
        with live.lock, live.editing() as ledger:
            if first == ledger.issued:  # Or else catching up brings them back in their place.
                for entry, (_, mask, information) in zip(entries, choices):
                    ledger.add(entry, mask, information)
        self.snapshot_if_due(live, first + len(entries) + learner.history.size, briefly=True)
        return [x.decision for x in entries]

    def cancel(self, live: Live, entry: PendingEntry) -> None:
        learner = live.learner
        event = rows.written(
            changes.closing(learner, [entry], Kind.CANCELLATION), self._declaration
        )
        try:
            self.log.append(EVENTS, event, learner.history.size + 1, random_tag())
        except WriteConflict:
            raise already_closed(entry.decision.id) from None
        with live.lock, live.editing() as ledger:
            ledger.remove(entry.decision.id)

    def commit(self, live: Live, plan: Plan, arguments: Sequence[object]) -> None:
        with self.patience():
            self._in_turn(live, partial(self._commit, live, plan, arguments))

    def _commit(self, live: Live, plan: Plan, arguments: Sequence[object]) -> None:
        """Run a plan and append its events, as often as another process gets there first.

        It catches up before each try, except the first for a conjugate update of a pending
        decision.
        """
        with live.lock:
            learner, ledger = live.present()
            settled = arguments[0] if plan is changes.of_decision else None
            is_known = isinstance(settled, Decision) and ledger.get(settled.id) is not None
        for tried in range(_TRIES):
            if tried or not (is_known and learner.belief.method == "conjugate"):
                self._catch_up(live)
            with suppress(WriteConflict):  # Another process got there first, so plan it again.
                return self._try(live, plan, arguments)
        raise self.log.database.too_busy()

    def _try(self, live: Live, plan: Plan, arguments: Sequence[object]) -> None:
        """Run a plan once, learn its events on a draft, and append them to the log."""
        learner, ledger = live.present()
        events, closed = plan(learner, ledger, *arguments)
        draft, size = learner.draft_with(events), learner.history.size
        if not (new := rows.written(draft.history.events(size), self._declaration)):
            return
        first = self.log.append(EVENTS, new, size + 1, random_tag())
        if first == size + 1:
            live.publish(draft, closed)
        else:  # The next call learns them in their place.
            learner.surprise_check, learner.warns_of_conflict = (
                draft.surprise_check,
                draft.warns_of_conflict,
            )
        self.snapshot_if_due(live, first - 1 + len(new) + ledger.issued)

    def snapshot_if_due(self, live: Live, progress: int, briefly: bool = False) -> None:
        """Write a snapshot if ``progress``, in events and decisions, is far enough past the last.

        The log is whole without it, so no failure here may fail a call that has committed.
        """
        every = max(SNAPSHOT_EVERY, sum(x.size for x in live.learner.state) // _NUMBERS_PER_ROW)
        if progress < self._covered + every:
            return
        self._covered = progress
        try:
            self.catch_up(live, briefly)
            before, held = snapshots.last(self.log, self._declaration), live.held()
            position = held.learner.history.size
            covered = before.position + before.issued
            if position < before.position or position + held.ledger.issued < covered + every:
                # Another process has written one, or this one is behind. Look again later.
                self._covered = max(covered, progress - every // 2)
                return
            new = snapshots.rows(held, before)
            with suppress(WriteConflict):  # Another process has just written one.
                self.log.database.transaction(snapshots.write, self.log, self._declaration, new)
        except (ValueError, Warning):
            _LOGGER.warning(
                "A snapshot was not written, so start-up will be slower.", exc_info=True
            )


def _are_quick(learner: Learner, events: Sequence[LogRow]) -> bool:
    """Return whether some events can be learnt while a decision waits."""
    return (
        learner.belief.method == "conjugate"
        and len(events) <= _QUICK
        and (learner.drift is None or all(x.replaces is None for x in events))
        and sum(x.span for x in events) <= _QUICK
    )


def _listed(mask: np.ndarray, form: Form) -> str:
    """Return the labels of the arms that a mask allows, as a JSON list."""
    return json.dumps([form.texts[i] for i in np.flatnonzero(mask)], ensure_ascii=False)
