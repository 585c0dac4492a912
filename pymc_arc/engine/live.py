"""A bandit's present state, as threads share it.

An update works on a draft of the learner, and publishes it at the end. So decisions and reports
read the last finished one and wait for no update, and an update that fails has changed nothing.

The ledger is changed in place, which takes several steps. So what is to be done is noted first, in
one assignment. If Ctrl-C or a fork cuts the steps off, the next call finishes them from that note.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from pymc_arc import forks, limits
from pymc_arc.engine import changes
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, flags_of, view_of
from pymc_arc.errors import NoArmError
from pymc_arc.model.observations import Action, Context
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.availability import read_mask, read_masks, require_enough, without
from pymc_arc.records.decisions import Decision, Entry, decision
from pymc_arc.records.pending import Ledger, Mark

# From a learner, a ledger and a call's arguments.
Plan: TypeAlias = Callable[..., changes.Change]
# The learner to publish, the decisions to close, and how far to undo decisions.
_Note: TypeAlias = tuple[Learner | None, Sequence[int], Mark | None]
_IN_HAND: _Note = None, (), None  # For steps that each leave the decisions themselves right.
_CANCELLED_AT_ONCE = 1000  # So many cancellations do not wait for an update to be recorded.


class Held(NamedTuple):
    learner: Learner
    ledger: Ledger
    rng: np.random.Generator


class Choice(NamedTuple):
    entry: Entry
    mask: Mask
    information: np.ndarray | None


class Store(Protocol):
    """Where other processes keep the same bandit."""

    def patience(self) -> AbstractContextManager[None]:
        """Within this, all waits for the store count towards one limit."""

    def catch_up(self, live: "Live", briefly: bool = False) -> None:
        """Take in what they did. ``briefly`` leaves any slow learning to go on behind."""

    def in_order(self, live: "Live", decide: Callable[[], list[Decision]]) -> list[Decision]:
        """Catch up, and make and ``record`` decisions. Under budgets, they follow all others'."""

    def record(self, live: "Live", choices: Sequence[Choice]) -> list[Decision]:
        """Commit decisions, and return them with the ids that they were given."""

    def commit(self, live: "Live", plan: Plan, arguments: Sequence[Any]) -> None: ...

    def cancel(self, live: "Live", entry: Entry) -> None: ...

    def last_known(self, live: "Live") -> None:
        """Catch up, unless the store has lost what this bandit has learnt."""


class Live:
    """``learning`` is held for the whole of an update. ``lock`` guards the ledger and the
    generator. It is always taken second, and no round holds it while it waits for a store.
    """

    learner: Learner
    ledger: Ledger

    def __init__(self, learner: Learner, policy: Strategy, rng: np.random.Generator) -> None:
        """The learner has been prepared for the policy. Nothing is pending."""
        ledger = Ledger(learner.intake.reader, Mark(0))
        self.__setstate__(Held(learner, ledger, rng)._asdict() | {"policy": policy, "store": None})

    def __getstate__(self) -> dict[str, Any]:
        return self.held()._asdict() | {"policy": self.policy, "store": self.store}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.learner, self.ledger, self.rng = state["learner"], state["ledger"], state["rng"]
        self.policy: Strategy = state["policy"]
        self.store: Store | None = state["store"]
        self.learning, self.lock = forks.lock(), forks.lock()
        self.ledger.lock = self.lock
        self._note: _Note | None = None
        forks.watch(self)

    def after_fork(self) -> None:
        self.rng = deepcopy(self.rng)  # It has a lock of its own.

    def take_on(self, held: Held, store: Store | None = None) -> None:
        held.learner.prepared_for(self.policy)
        self._hold(held, store)

    def _hold(self, held: Held, store: Store | None = None) -> None:
        """Replace all that it holds, in one step."""
        held.ledger.lock = self.lock
        with self.lock:
            vars(self).update(held._asdict(), store=store, _note=None)

    def add_arms(self, table: Any) -> None:
        with self.learning:
            self.require_unshared(
                "Declare the bandit with its new arms, and connect with relearn=True."
            )
            learner = self.present()[0].with_more_arms(table).prepared_for(self.policy)
            with self.lock:
                self._hold(Held(learner, self.present()[1].copy(learner.intake.reader), self.rng))

    def reseed(self, rng: np.random.Generator) -> None:
        with self.lock:
            self.learner, self.rng = replace(self.learner, seed=int(rng.integers(2**52))), rng

    def require_unshared(self, advice: str) -> None:
        if self.store is not None:
            raise ValueError(f"This bandit is already kept in a database. {advice}")

    # Keeping the ledger whole

    def present(self) -> tuple[Learner, Ledger]:
        """Return both, after finishing any change that was cut off."""
        with self.lock:
            if self._note is not None:
                learner, closed, mark = self._note
                self.learner = learner or self.learner
                self.ledger.mend(closed, mark or self.ledger.mark())
                self._note = None
            return self.learner, self.ledger

    @contextmanager
    def editing(self, all_or_none: bool = False) -> Iterator[Ledger]:
        """Note that the ledger is being changed, by a caller that holds ``lock``.

        With ``all_or_none``, a failure undoes the decisions that were made meanwhile.
        """
        _, ledger = self.present()
        self._note = None, (), ledger.mark() if all_or_none else None
        yield ledger
        self._note = None

    def publish(self, learner: Learner, closed: Sequence[int]) -> None:
        with self.lock:
            ledger = self.ledger if self._note is None else self.present()[1]
            if learner.knowledge.belief is not self.learner.knowledge.belief:
                ledger.backlog.unmeasure()
            self._note = learner, closed, None
            self.learner = learner
            for id in closed:
                ledger.remove(id)
            self._note = None

    # Reading

    def held(self) -> Held:
        """As of one moment."""
        with self.lock:
            learner, ledger = self.present()
            return Held(learner, ledger.copy(ledger.reader), deepcopy(self.rng))

    def caught_up(self) -> "Live":
        if self.store is not None:
            self.store.catch_up(self)
        self.present()
        return self

    def present_ledger(self) -> Ledger:
        return self.caught_up().ledger

    def detached(self) -> "Live":
        """Return an independent one, in no store, whose record has all its cancellations."""
        if self.store is not None:
            self.store.last_known(self)
        twin = object.__new__(Live)
        twin.__setstate__(self.__getstate__() | {"store": None})
        twin.learner = twin.learner.copy()
        twin._record_cancellations()
        return twin

    def moment(self) -> tuple[Learner, Backlog]:
        """Return what a policy sees, as it is now and will stay."""
        with self.caught_up().lock:
            return self.learner, self.ledger.backlog.copy()

    def view(self, context: Any, available: Any) -> View:
        learner, backlog = self.moment()
        mask = read_mask(learner.problem.arms, available)
        context = learner.next_at(learner.intake.contexts.one(context))
        return view_of(learner, backlog, context, mask).restrained()

    # Deciding

    def choose(self, context: Any, available: Any) -> Decision:
        with self.lock:
            if self.store is None:
                learner, ledger = (
                    (self.learner, self.ledger) if self._note is None else self.present()
                )
                mask = None if available is None else read_mask(learner.problem.arms, available)
                if ledger.backlog.count >= limits.PENDING:
                    ledger.require_room(1)
                context, self._note = learner.intake.contexts.one(context), _IN_HAND
                entry = self._decide(context, mask)[0]
                self._note = None
                return entry.decision
        return self.choose_many(1, lambda intake: [intake.contexts.one(context)], available)[0]

    def choose_many(
        self,
        count: int,
        contexts: Callable[..., list[Context]],
        available: Any,
        distinct: bool = False,
    ) -> list[Decision]:
        with self.lock:
            if (store := self.store) is None:
                made = self._decide_many(count, contexts, available, distinct)
                return [x.entry.decision for x in made]
        decide = partial(self._decide_many, count, contexts, available, distinct)
        with store.patience():
            return store.in_order(self, partial(self._recorded, store, decide))

    def _recorded(self, store: Store, decide: Callable[[], list[Choice]]) -> list[Decision]:
        with self.lock:
            before, made = self.rng.bit_generator.state, decide()
            after = self.rng.bit_generator.state
        try:
            return store.record(self, made) if made else []
        except ValueError:
            with self.lock:
                if self.rng.bit_generator.state == after:
                    self.rng.bit_generator.state = before
            raise

    def _decide_many(
        self, count: int, contexts: Callable[..., list[Context]], available: Any, distinct: bool
    ) -> list[Choice]:
        """With a store they are left out of the ledger, until that has given them their ids."""
        learner, ledger = self.present()
        arms, made = learner.problem.arms, []
        masks = read_masks(arms, available, count, "decisions")
        ledger.require_room(count)
        if distinct and count and not learner.problem.space:
            require_enough(arms, masks)
        each, taken = contexts(learner.intake), list[Any]()
        mark, random_state = ledger.mark(), self.rng.bit_generator.state
        try:
            with self.editing(all_or_none=True):
                for context, mask in zip(each, masks):
                    made.append(Choice(*self._decide(context, mask, taken)))
                    taken += [made[-1].entry.arm] * distinct
                if self.store is not None:
                    ledger.withdraw(mark)
        except BaseException as error:
            self.rng.bit_generator.state = random_state
            if isinstance(error, NoArmError) and made:
                start = f"Only {len(made):,} of {count:,} decisions can be made, so none is."
                raise NoArmError(f"{start} Once those are pending: {error}") from None
            raise
        return made

    def _decide(self, context: Context, mask: Mask, taken: Sequence[Action] = ()) -> Any:
        """Return the fields of a ``Choice``. No action that is ``taken`` is chosen again."""
        learner, ledger = self.learner, self.ledger
        seen = learner.next_at(context) if learner.problem.layout.windows else context
        view = view_of(learner, backlog := ledger.backlog, seen, mask)
        if taken:
            view.mask = without(mask, flags_of(view, taken), len(taken))
            mask = None if learner.problem.space else view.mask
        if learner.problem.restrictions:
            view.for_a_pull()
        arm, chance, information = self.policy.choose(view, self.rng)
        action = action_of(view, arm) if learner.problem.space else arm
        made = decision(learner.problem, backlog.issued, action, context, chance, ledger.run)
        ledger.add(entry := Entry(made, action, context), mask, information)
        return entry, mask, information

    def cancel(self, decision: Decision) -> None:
        if (store := self.store) is not None:
            with store.patience():
                store.catch_up(self, briefly=True)
                with self.lock:
                    entry = self.present()[1].find(decision)
                return store.cancel(self, entry)
        if not self._cancelled(decision):
            with self.learning:  # An update is settling it, and may yet fail.
                self.ledger.claimed = ()
                self._cancelled(decision)
        if len(self.ledger.cancelled) >= _CANCELLED_AT_ONCE and self.learning.acquire(False):
            try:
                self._record_cancellations()
            finally:
                self.learning.release()

    def _cancelled(self, decision: Decision) -> bool:
        """The record is told later, so that a cancellation need not wait for an update."""
        with self.lock:
            entry = self.present()[1].find(decision)
            if is_free := entry.decision.id not in self.ledger.claimed:
                with self.editing() as ledger:
                    ledger.cancel(entry)
        return is_free

    # Learning

    def change(self, plan: Plan, *arguments: Any) -> None:
        if self.store is not None:
            return self.store.commit(self, plan, arguments)
        with self.learning:
            if self.store is not None:  # It was connected while this thread waited.
                return self.store.commit(self, plan, arguments)
            if self._note is not None or self.ledger.cancelled:
                self._record_cancellations()
            try:
                events, closed = plan(self.learner, self.ledger, *arguments)
                self.publish(self.learner.after(events), closed)
            finally:
                self.ledger.claimed = ()

    def _record_cancellations(self) -> None:
        learner, ledger = self.present()
        if ledger.cancelled:
            events, closed = changes.of_cancelled(learner, ledger)
            (draft := learner.draft()).learn(events)
            self.publish(draft, closed)
