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

from pymc_arc import limits
from pymc_arc.engine.changes import Change
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Context
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.availability import read_mask, read_masks, require_enough, without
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

    def __init__(self, learner: Learner, policy: Strategy, rng: np.random.Generator) -> None:
        self.learning, self.lock = threading.RLock(), threading.RLock()
        self.policy, self.rng = policy, rng
        self.store: Store | None = None
        self.take_on(learner, Ledger(learner.problem.arms.count), None)

    def take_on(self, learner: Learner, ledger: Ledger, rng: np.random.Generator | None) -> None:
        learner = learner.prepared_for(self.policy)
        with self.lock:
            ledger.lock = self.lock
            self.learner, self.ledger = learner, ledger
            self.rng = self.rng if rng is None else rng

    def add_arms(self, table: Any) -> None:
        with self.learning:
            self.require_unshared(
                "Declare the bandit with its new arms, and connect with relearn=True."
            )
            learner = self.learner.with_more_arms(table).prepared_for(self.policy)
            with self.lock:
                self.ledger.add_arms(learner.problem.arms.count)
                self.learner = learner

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

    def moment(self) -> tuple[Learner, Backlog]:
        """Return what a policy sees, as it is now and will stay."""
        with self.caught_up().lock:
            return self.learner, self.ledger.backlog.copy()

    def view(self, context: Any, available: Any) -> View:
        learner, backlog = self.moment()
        mask = read_mask(learner.problem.arms, available)
        return View(learner, backlog, learner.intake.contexts.one(context), mask)

    # Deciding

    def choose(self, context: Any, available: Any) -> Decision:
        if self.store is not None:
            return self.choose_many(1, lambda intake: [intake.contexts.one(context)], available)[0]
        with self.lock:
            learner = self.learner
            mask = None if available is None else read_mask(learner.problem.arms, available)
            if len(self.ledger.entries) >= limits.PENDING:
                self.ledger.require_room(1)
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
            masks, made = read_masks(arms, available, count, "decisions"), []
            ledger.require_room(count)
            if distinct and count:
                require_enough(arms, masks)
            mark, random_state = ledger.mark(), self.rng.bit_generator.state
            taken = np.zeros(arms.count, bool)
            try:
                for row, context in enumerate(contexts(self.learner.intake)):
                    masks[row] = without(masks[row], taken, row) if distinct else masks[row]
                    made.append(self._decide(context, masks[row]))
                    taken[ledger.entries[made[-1].id].arm] = True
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
        learner, ledger, backlog = self.learner, self.ledger, self.ledger.backlog
        view, id = View(learner, backlog, context, available), backlog.issued
        arm, chance, information = self.policy.choose(view, self.rng)
        decision = ledger.add(learner.problem, id, arm, context, chance, ledger.run, information)
        backlog.remember(available)
        return decision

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

    def change(self, plan: Plan, *arguments: Any) -> None:
        with self.learning:
            try:
                if self.store is None:
                    pulls, closed, rounds = plan(self.learner, self.ledger, *arguments)
                    self.publish(self.learner.after(pulls, rounds), closed)
                else:
                    self.store.commit(self, plan, arguments)
            finally:
                self.ledger.claimed = ()

    def publish(self, learner: Learner, closed: Sequence[int]) -> None:
        with self.lock:
            self.learner = learner
            for id in closed:
                self.ledger.remove(id)
