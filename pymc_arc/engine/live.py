"""A bandit's present state, as threads share it.

An update works on a draft of the learner, and publishes it at the end. So decisions and reports
read the last finished one and wait for no update, and an update that fails has changed nothing.
"""

import threading
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from pymc_arc.engine.changes import Change, of_pull
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Context
from pymc_arc.policies.choice import pick
from pymc_arc.policies.round import Mask, Round
from pymc_arc.policies.scoring import Scoring
from pymc_arc.records.availability import read_mask, require_enough, without
from pymc_arc.records.pending import Decision, Entry, Ledger

Plan: TypeAlias = Callable[..., Change]  # From a learner, a ledger and a call's arguments.


class Held(NamedTuple):
    learner: Learner
    ledger: Ledger
    rng: np.random.Generator


class Store(Protocol):
    """Where other processes keep the same bandit."""

    def catch_up(self, live: "Live", briefly: bool = False) -> None:
        """Take in what they did. ``briefly`` leaves any slow learning to go on behind."""

    def record(self, entries: Sequence[Entry], masks: Sequence[Mask]) -> int:
        """Commit decisions, and return the id that the first was given."""

    def commit(self, live: "Live", plan: Plan, arguments: Sequence[Any]) -> None: ...

    def cancel(self, live: "Live", id: int) -> None: ...


class Live:
    """``learning`` is held for the whole of an update. ``lock`` guards the ledger and the
    generator, and is always taken second.
    """

    def __init__(self, learner: Learner, policy: Scoring, rng: np.random.Generator) -> None:
        self.learning, self.lock = threading.RLock(), threading.RLock()
        self.policy, self.rng = policy, rng
        self.store: Store | None = None
        self.take_on(learner, Ledger(), None)

    def take_on(self, learner: Learner, ledger: Ledger, rng: np.random.Generator | None) -> None:
        learner = learner.prepared_for(self.policy)
        with self.lock:
            ledger.lock = self.lock
            ledger.extend_masks(learner.problem.arms.count)
            self.learner, self.ledger = learner, ledger
            self.rng = self.rng if rng is None else rng

    def held(self) -> Held:
        """As of one moment."""
        with self.lock:
            return Held(self.learner, self.ledger.copy(self.learner.problem), deepcopy(self.rng))

    def __getstate__(self) -> dict[str, Any]:
        return self.held()._asdict() | {"policy": self.policy, "store": self.store}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, learning=threading.RLock(), lock=threading.RLock())
        self.ledger.lock = self.lock

    def reseed(self, rng: np.random.Generator) -> None:
        with self.lock:
            self.learner, self.rng = replace(self.learner, seed=int(rng.integers(2**52))), rng

    def require_unshared(self, advice: str) -> None:
        if self.store is not None:
            raise ValueError(f"This bandit is already kept in a database. {advice}")

    # Reading

    def caught_up(self) -> "Live":
        if self.store is not None:
            self.store.catch_up(self)
        return self

    def present_ledger(self) -> Ledger:
        return self.caught_up().ledger

    def detached(self) -> "Live":
        """An independent one, in no store."""
        twin = object.__new__(Live)
        twin.__setstate__(self.caught_up().__getstate__() | {"store": None})
        twin.learner = twin.learner.copy()
        return twin

    def round(self, context: Any, available: Any, needs_means: bool = True) -> Round:
        with self.caught_up().lock:
            learner = self.learner
            mask = read_mask(learner.problem.arms, available)
            return learner.round(
                learner.intake.contexts.one(context), needs_means, mask, self.ledger
            )

    # Deciding

    def choose(self, context: Any, available: Any) -> Decision:
        if self.store is not None:
            return self.choose_many(1, lambda intake: [intake.contexts.one(context)], available)[0]
        with self.lock:
            learner, ledger = self.learner, self.ledger
            mask = None if available is None else read_mask(learner.problem.arms, available)
            if ledger.entries:
                ledger.require_room(1)
            return self._decide(learner.intake.contexts.one(context), mask)

    def choose_many(
        self,
        count: int,
        contexts: Callable[..., list[Context]],
        available: Any,
        distinct: bool = False,
    ) -> list[Decision]:
        if self.store is not None:
            self.store.catch_up(self, briefly=True)
        with self.lock:
            ledger, arms = self.ledger, self.learner.problem.arms
            masks, made = [read_mask(arms, available)], []
            ledger.require_room(count)
            if distinct:
                require_enough(arms, masks[0], count)
            mark, random_state = ledger.mark(), self.rng.bit_generator.state
            try:
                for context in contexts(self.learner.intake):
                    made.append(self._decide(context, masks[-1]))
                    masks.append(without(arms, masks[-1], made[-1].arm) if distinct else masks[0])
                shift = self._recorded(made, masks) if self.store and made else 0
            except BaseException:
                ledger.withdraw(mark)
                self.rng.bit_generator.state = random_state
                raise
            if shift:  # Others decided meanwhile. Catching up will bring these back in their place.
                ledger.withdraw(mark)
            return [replace(x, id=x.id + shift) for x in made] if shift else made

    def _recorded(self, made: list[Decision], masks: list[Mask]) -> int:
        """Commit decisions, and return by how much their ids have moved."""
        assert self.store is not None
        entries = [self.ledger.entries[x.id] for x in made]
        return self.store.record(entries, masks) - made[0].id

    def _decide(self, context: Context, available: Mask) -> Decision:
        learner, ledger, policy = self.learner, self.ledger, self.policy
        is_usual = available is None and not ledger.entries and not ledger.masks
        if is_usual and (shares := learner.shares(context)) is not None:
            arm, probability = pick(shares, self.rng)
        else:
            now = learner.round(context, policy._chooses_by_means, available, ledger)
            arm, probability = policy._choose(now, self.rng)
        return ledger.issue(learner.problem, arm, context, probability, available)

    def cancel(self, decision: Decision) -> None:
        if self.store is not None:
            self.store.catch_up(self, briefly=True)
            with self.lock:
                id = self.ledger.find(decision).decision.id
            return self.store.cancel(self, id)
        with self.lock:
            if (id := self.ledger.find(decision).decision.id) not in self.ledger.claimed:
                return self.ledger.remove(id)
        with self.learning, self.lock:  # An update is settling it, and may yet fail.
            self.ledger.remove(self.ledger.find(decision).decision.id)

    # Learning

    def settle(self, which: Any, observed: Any, context: Any) -> None:
        """Learn one pull. The usual one, of a decision as it was issued, needs no plan."""
        with self.learning:  # While that is held, nothing else removes a decision that is claimed.
            ledger, draft = self.ledger, None
            if type(which) is Decision and context is None and self.store is None:
                try:
                    with self.lock:
                        entry, ledger.claimed = ledger.entries.get(which.id), (which.id,)
                    if entry is not None and entry.decision is which:
                        draft = self.learner.after_usual(entry, observed)
                    if draft is not None:
                        return self.publish(draft, (which.id,))
                finally:
                    ledger.claimed = ()
            self.change(of_pull, which, observed, context)

    def change(self, plan: Plan, *arguments: Any) -> None:
        with self.learning:
            try:
                if self.store is None:
                    change = plan(self.learner, self.ledger, *arguments)
                    self.publish(self.drafted(change), change.closed)
                else:
                    self.store.commit(self, plan, arguments)
            finally:
                self.ledger.claimed = ()

    def drafted(self, change: Change) -> Learner:
        draft = self.learner.draft()
        draft.look_and_learn(change.pulls, change.rounds)
        return draft

    def publish(self, learner: Learner, closed: Sequence[int]) -> None:
        with self.lock:
            self.learner = learner
            for id in closed:
                self.ledger.remove(id)
