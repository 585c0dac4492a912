"""A bandit's present state, as threads share it: a learner, a ledger and a random generator.

An update works on a draft of the learner, and *publishes* it at the end. So decisions and reports
read the last finished learner and wait for no update, and an update that fails has changed nothing.

The *ledger* holds the pending decisions. It is changed in place, which takes several steps. So what
is to be done is first written in a *note*, in one assignment. If Ctrl-C or a fork cuts the steps
off, the next call finishes them from that note.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from pymc_arc import forks, limits
from pymc_arc.engine import changes
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, flags_of, view_of
from pymc_arc.errors import NoArmError
from pymc_arc.model.observations import Action, Context
from pymc_arc.model.values import new_seed
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.availability import read_mask, read_masks, require_enough, without
from pymc_arc.records.decisions import Decision, PendingEntry, make_decision
from pymc_arc.records.intake import Intake
from pymc_arc.records.pending import Ledger, Mark

# A function of a learner, a ledger and a call's arguments, as in ``changes.py``.
Plan: TypeAlias = Callable[..., changes.Change]
# Reads the context of each decision of a batch, once it is known which declaration is current.
_ReadContexts: TypeAlias = Callable[[Intake], list[Context]]

# A learner to publish, the ids of decisions to close, and a mark back to which to undo decisions.
# It is a plain tuple, as each update makes one.
_Note: TypeAlias = tuple[Learner | None, Sequence[int], Mark | None]
# The note for steps that each leave the decisions right, so that only their counts need rebuilding.
_REBUILD: _Note = None, (), None

# Cancellations enter the history with the next update, or once this many have gathered. It bounds
# the ledger's memory where no update comes, and is a round number that was not tuned.
_MOST_UNRECORDED = 1000


class BanditState(NamedTuple):
    """The parts of a bandit that change, all as of one moment."""

    learner: Learner
    ledger: Ledger
    rng: np.random.Generator


class NewDecision(NamedTuple):
    """A decision that has just been made, with what a ledger needs in order to add it."""

    entry: PendingEntry
    mask: Mask  # The arms that were available, or None for all.
    information: np.ndarray | None  # What the pull will tell of the unknowns, if it was measured.


class Store(Protocol):
    """A database in which other processes keep the same bandit."""

    def patience(self) -> AbstractContextManager[None]:
        """Return a context within which all waits for the store count towards one time limit."""

    def catch_up(self, live: "Live", briefly: bool = False) -> None:
        """Take in what other processes did. With ``briefly``, slow learning is not waited for."""

    def in_order(self, live: "Live", decide: Callable[[], list[Decision]]) -> list[Decision]:
        """Catch up, and call ``decide``. Under budgets, repeat both if another process cut in."""

    def record(self, live: "Live", choices: Sequence[NewDecision]) -> list[Decision]:
        """Commit decisions, and return them with the ids that they were given."""

    def commit(self, live: "Live", plan: Plan, arguments: Sequence[object]) -> None:
        """Make the change that a plan gives, first in the store and then in ``live``."""

    def cancel(self, live: "Live", entry: PendingEntry) -> None:
        """Commit the cancellation of a pending decision."""

    def last_known(self, live: "Live") -> None:
        """Catch up, unless the store has lost what this bandit has learnt."""


class Live:
    """The state of one bandit, with the locks that let threads share it.

    Attributes
    ----------
    learner
        The last one that was published. Learning replaces it, and never changes it in place.
    ledger, rng
        The pending decisions, and the generator from which arms are chosen.
    store
        The database to which the bandit is connected, if any.
    learning
        A lock that is held for the whole of an update.
    lock
        A lock that guards the ledger and the generator. Of the two it is always taken second, and
        no round holds it while it waits for a store.
    """

    learner: Learner
    ledger: Ledger
    rng: np.random.Generator

    def __init__(self, learner: Learner, policy: Strategy, rng: np.random.Generator) -> None:
        """Start with nothing pending, from a learner that has been prepared for the policy."""
        ledger = Ledger(learner.intake.reader, Mark(0))
        self.__setstate__((BanditState(learner, ledger, rng), policy, None))

    def __getstate__(self) -> tuple[BanditState, Strategy, Store | None]:
        return self.held(), self.policy, self.store

    def __setstate__(self, state: tuple[BanditState, Strategy, Store | None]) -> None:
        held, self.policy, self.store = state
        self.learner, self.ledger, self.rng = held
        self.learning, self.lock = forks.lock(), forks.lock()
        self.ledger.lock = self.lock
        self._note: _Note | None = None
        forks.watch(self)

    def after_fork(self) -> None:
        self.rng = deepcopy(self.rng)  # It has a lock of its own, which another thread may hold.

    # Replacing the state

    def take_on(self, held: BanditState, store: Store | None = None) -> None:
        """Replace the whole state with one from a file or a database."""
        held.learner.prepared_for(self.policy)
        self._replace_all(held, store)

    def _replace_all(self, held: BanditState, store: Store | None = None) -> None:
        held.ledger.lock = self.lock
        with self.lock:  # It is one call, so that Ctrl-C cannot leave a mixture of old and new.
            vars(self).update(held._asdict(), store=store, _note=None)

    def add_arms(self, table: object) -> None:
        with self.learning:
            self.require_unshared(
                "Declare the bandit with its new arms, and connect with relearn=True."
            )
            learner, _ = self.present()
            learner = learner.with_more_arms(table).prepared_for(self.policy)
            with self.lock:
                _, ledger = self.present()
                self._replace_all(
                    BanditState(learner, ledger.copy(learner.intake.reader), self.rng)
                )

    def reseed(self, rng: np.random.Generator) -> None:
        """Take all further random numbers from ``rng``, the learner's seed included."""
        with self.lock:
            self.learner, self.rng = replace(self.learner, seed=new_seed(rng)), rng

    def require_unshared(self, advice: str) -> None:
        if self.store is not None:
            raise ValueError(f"This bandit is already kept in a database. {advice}")

    # Keeping the ledger whole

    def present(self) -> tuple[Learner, Ledger]:
        """Return the learner and the ledger, after finishing any change that was cut off."""
        with self.lock:
            if self._note is not None:
                learner, closed, mark = self._note
                self.learner = learner or self.learner
                self.ledger.mend(closed, mark or self.ledger.mark())
                self._note = None
            return self.learner, self.ledger

    @contextmanager
    def editing(self, all_or_none: bool = False) -> Iterator[Ledger]:
        """Yield the ledger under a note that it is being changed. The caller must hold ``lock``.

        With ``all_or_none``, a failure undoes the decisions that were made meanwhile.
        """
        _, ledger = self.present()
        self._note = (None, (), ledger.mark()) if all_or_none else _REBUILD
        yield ledger
        self._note = None  # After a failure the note stays, for `present` to act on.

    def publish(self, learner: Learner, closed: Sequence[int]) -> None:
        """Make a draft the present learner, and take the ``closed`` ids out of the ledger."""
        with self.lock:
            if self._note is not None:
                self.present()
            ledger = self.ledger
            if learner.knowledge.belief is not self.learner.knowledge.belief:
                ledger.backlog.unmeasure()  # Pending pulls' information was in the old one's terms.
            self._note = learner, closed, None
            self.learner = learner
            for id in closed:
                ledger.remove(id)
            self._note = None

    # Reading

    def held(self) -> BanditState:
        """Return the learner, with copies of the ledger and the generator at the same moment."""
        with self.lock:
            learner, ledger = self.present()
            return BanditState(learner, ledger.copy(ledger.reader), deepcopy(self.rng))

    def caught_up(self) -> "Live":
        """Take in what other processes did, and finish any cut-off change. Returns self."""
        if self.store is not None:
            self.store.catch_up(self)
        self.present()
        return self

    def present_ledger(self) -> Ledger:
        return self.caught_up().ledger

    def detached(self) -> "Live":
        """Return an independent copy that is in no store, with all cancellations in its history."""
        if self.store is not None:
            self.store.last_known(self)
        copy = object.__new__(Live)
        copy.__setstate__((self.held(), self.policy, None))
        copy.learner = copy.learner.copy()
        copy._record_cancellations()
        return copy

    def learner_and_backlog(self) -> tuple[Learner, Backlog]:
        """Return the learner and the pending pulls as they are now. Later calls change neither."""
        with self.caught_up().lock:
            return self.learner, self.ledger.backlog.copy()

    def view(self, context: object, available: object) -> View:
        """Return what the policy would see of a decision with these arguments."""
        learner, backlog = self.learner_and_backlog()
        mask = read_mask(learner.problem.arms, available)
        next_context = learner.next_at(learner.intake.contexts.one(context))
        return view_of(learner, backlog, next_context, mask).restrained()

    # Deciding

    def choose(self, context: object, available: object) -> Decision:
        """Make one decision. Without a store, this skips the work that only a batch needs."""
        with self.lock:
            if self.store is None:
                if self._note is not None:
                    self.present()
                learner, ledger = self.learner, self.ledger
                mask = None if available is None else read_mask(learner.problem.arms, available)
                if ledger.backlog.count >= limits.PENDING:
                    ledger.require_room(1)
                parsed = learner.intake.contexts.one(context)
                self._note = _REBUILD
                entry, _, _ = self._decide(parsed, mask)
                self._note = None
                return entry.decision
        return self.choose_many(1, lambda intake: [intake.contexts.one(context)], available)[0]

    def choose_many(
        self, count: int, read_contexts: _ReadContexts, available: object, distinct: bool = False
    ) -> list[Decision]:
        """Make ``count`` decisions, or none if one of them is refused."""
        decide = partial(self._decide_many, count, read_contexts, available, distinct)
        with self.lock:
            if (store := self.store) is None:
                return [choice.entry.decision for choice in decide()]
        with store.patience():
            return store.in_order(self, partial(self._decide_in_store, store, decide))

    def _decide_in_store(
        self, store: Store, decide: Callable[[], list[NewDecision]]
    ) -> list[Decision]:
        """Make decisions and commit them. If the store refuses, rewind the generator."""
        with self.lock:
            before = self.rng.bit_generator.state
            choices = decide()
            after = self.rng.bit_generator.state
        try:
            return store.record(self, choices) if choices else []
        except ValueError:
            with self.lock:
                if self.rng.bit_generator.state == after:  # No other thread has drawn since.
                    self.rng.bit_generator.state = before
            raise

    def _decide_many(
        self, count: int, read_contexts: _ReadContexts, available: object, distinct: bool
    ) -> list[NewDecision]:
        """Make decisions in turn, each with the earlier ones pending. The caller holds ``lock``.

        With a store they are taken out of the ledger again, until it has given them their ids.
        """
        learner, ledger = self.present()
        masks = read_masks(learner.problem.arms, available, count, "decisions")
        ledger.require_room(count)
        if distinct and count and not learner.problem.space:
            require_enough(learner.problem.arms, masks)
        contexts = read_contexts(learner.intake)
        choices: list[NewDecision] = []
        taken: list[Action] = []
        mark = ledger.mark()
        random_state = self.rng.bit_generator.state
        try:
            with self.editing(all_or_none=True):
                for context, mask in zip(contexts, masks):
                    choices.append(choice := NewDecision(*self._decide(context, mask, taken)))
                    if distinct:
                        taken.append(choice.entry.arm)
                if self.store is not None:
                    ledger.withdraw(mark)
        except BaseException as error:
            self.rng.bit_generator.state = random_state
            if isinstance(error, NoArmError) and choices:
                start = f"Only {len(choices):,} of {count:,} decisions can be made, so none is."
                raise NoArmError(f"{start} Once those are pending: {error}") from None
            raise
        return choices

    def _decide(
        self, context: Context, mask: Mask, taken: Sequence[Action] = ()
    ) -> tuple[PendingEntry, Mask, np.ndarray | None]:
        """Ask the policy for an action that is not ``taken``, and add the decision to the ledger.

        Returns the fields of a ``NewDecision``, as a plain tuple is quicker to make in each round.
        """
        learner, ledger = self.learner, self.ledger
        problem, backlog = learner.problem, ledger.backlog
        next_context = learner.next_at(context) if problem.layout.windows else context
        view = view_of(learner, backlog, next_context, mask)
        if taken:
            view.mask = without(mask, flags_of(view, taken), len(taken))
            mask = None if problem.space else view.mask
        if problem.restrictions:
            view.for_a_pull()
        arm, probability, information = self.policy.choose(view, self.rng)
        action = action_of(view, arm) if problem.space else arm
        made = make_decision(problem, backlog.issued, action, context, probability, ledger.run)
        entry = PendingEntry(made, action, context)
        ledger.add(entry, mask, information)
        return entry, mask, information

    # Cancelling

    def cancel(self, decision: Decision) -> None:
        """Close a pending decision. This waits only for an update that is settling that one."""
        if (store := self.store) is not None:
            with store.patience():
                store.catch_up(self, briefly=True)
                with self.lock:
                    _, ledger = self.present()
                    entry = ledger.find(decision)
                return store.cancel(self, entry)
        if not self._cancel_unless_claimed(decision):
            with self.learning:  # The update that claimed it may yet fail, and leave it pending.
                self.ledger.claimed = ()
                self._cancel_unless_claimed(decision)
        if len(self.ledger.cancelled) >= _MOST_UNRECORDED and self.learning.acquire(blocking=False):
            try:
                self._record_cancellations()
            finally:
                self.learning.release()

    def _cancel_unless_claimed(self, decision: Decision) -> bool:
        """Cancel a decision in the ledger alone. Return False if an update is settling it."""
        with self.lock:
            _, ledger = self.present()
            entry = ledger.find(decision)
            if entry.decision.id in ledger.claimed:
                return False
            with self.editing():
                ledger.cancel(entry)
            return True

    def _record_cancellations(self) -> None:
        """Add to the history the cancellations that only the ledger knows of."""
        learner, ledger = self.present()
        if ledger.cancelled:
            events, closed = changes.of_cancelled(learner, ledger)
            draft = learner.draft()
            draft.learn(events)
            self.publish(draft, closed)

    # Learning

    def change(self, plan: Plan, *arguments: object) -> None:
        """Read a call's arguments with a plan, learn the result on a draft, and publish that."""
        if self.store is not None:
            return self.store.commit(self, plan, arguments)
        with self.learning:
            if self.store is not None:  # It was connected while this thread waited.
                return self.store.commit(self, plan, arguments)
            if self._note is not None or self.ledger.cancelled:
                self._record_cancellations()
            try:
                events, closed = plan(self.learner, self.ledger, *arguments)
                self.publish(self.learner.draft_with(events), closed)
            finally:
                self.ledger.claimed = ()
