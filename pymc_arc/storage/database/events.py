"""Turn a bandit's changes into the rows of its logs, and rows back into changes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.engine.changes import Change
from pymc_arc.engine.learner import Learner
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Mask
from pymc_arc.records import timing
from pymc_arc.records.history import CLOCK, NO_DECISION, History, Pull
from pymc_arc.records.pending import Entry, Ledger
from pymc_arc.storage.database.log import Event, Made
from pymc_arc.storage.database.wording import Wording
from pymc_arc.storage.legend import Legend
from pymc_arc.storage.translation import Translator

_FEW = 8  # A backlog of more calls than this is learnt as one batch.


class Writer:
    """Writes under one declaration."""

    def __init__(self, declaration: int, legend: Legend) -> None:
        self.declaration, self.wording = declaration, Wording(legend)

    def decision(self, entry: Entry, mask: Mask) -> Made:
        wording, probability = self.wording, entry.decision.probability
        arm, context = wording.arms[entry.arm], wording.context.write(entry.context)
        return Made(self.declaration, arm, context, probability, wording.write_mask(mask))

    def _outcome(
        self, arm: float, weight: float, decision: float, numbers: Sequence[float], **more: Any
    ) -> Event:
        wording, split = self.wording, self.wording.context_width
        return Event(
            "outcome",
            None if decision == NO_DECISION else int(decision),
            self.declaration,
            wording.arms[int(arm)],
            wording.context.write(tuple(numbers[:split])),
            wording.outcome.write(tuple(numbers[split:])),
            weight,
            **more,
        )

    def outcomes(self, records: np.ndarray, totals: Any, timed: bool) -> Iterator[Event]:
        """With ``timed``, each keeps its own clock."""
        totals = [None] * len(records) if totals is None else totals.tolist()
        for (arm, clock, weight, decision, *numbers), total in zip(records.tolist(), totals):
            yield self._outcome(
                arm, weight, decision, numbers, total=total, clock=clock if timed else None
            )

    def change(self, change: Change, history: History) -> list[Event]:
        pulls, closed, rounds = change
        if isinstance(pulls, Pull):
            return [self._outcome(pulls.arm, 1.0, pulls.decision, (*pulls.context, pulls.value))]
        events = (
            []
            if pulls is None
            else [*self.outcomes(history.as_records(pulls, 0), pulls.total, False)]
        )
        own, kind = {x.decision for x in events}, "counted" if events else "cancellation"
        events += [Event(kind, id) for id in closed if id not in own]
        return events if rounds is None else [*events, Event("drift", rounds=rounds)]


class Reader:
    """Reads what was written under any declaration, as one problem's."""

    def __init__(self, problem: Problem, legend_of: Callable[[int], Legend]) -> None:
        self._problem, self._legend_of = problem, legend_of
        self._known: dict[Any, tuple[Wording, Translator | None]] = {}
        self.gone = 0  # How many outcomes were of an arm or a level that the problem lacks.

    def know(self, writer: Writer) -> None:
        """What this writes needs no translating."""
        self._known[writer.declaration] = writer.wording, None

    def _of(self, declaration: Any) -> tuple[Wording, Translator | None]:
        if declaration not in self._known:
            legend = self._legend_of(declaration)
            self._known[declaration] = Wording(legend), Translator(legend, self._problem)
        return self._known[declaration]

    def add(self, ledger: Ledger, made: Made) -> None:
        wording, translator = self._of(made.declaration)
        arm, context = wording.positions[made.arm], wording.context.read(made.context)
        mask, kept = wording.read_mask(made.available), True
        if translator is not None:
            [found], [kept] = translator.contexts(np.array([context]))
            arm, context, mask = (
                translator.arms.item(arm),
                tuple(found.tolist()),
                translator.mask(mask),
            )
        if kept and arm >= 0:
            ledger.add(self._problem, made.id, arm, context, made.probability)
        ledger.backlog.issued = made.id
        ledger.backlog.remember(mask)

    def learn(self, learner: Learner, events: Sequence[Event]) -> None:
        calls = [list(each) for _, each in groupby(events, lambda x: x.call)]
        joins = len(calls) > _FEW and not isinstance(learner.drift, LinearDrift)
        waiting: list[Event] = []
        for call in calls:
            outcomes, rounds = [x for x in call if x.kind == "outcome"], call[-1].rounds
            if joins and rounds is None:
                waiting += outcomes
            else:
                self._step(learner, waiting, None)
                self._step(learner, outcomes, rounds)
                waiting = []
        self._step(learner, waiting, None)

    def _step(self, learner: Learner, outcomes: Sequence[Event], rounds: int | None) -> None:
        if not outcomes:
            return learner.learn(None, rounds) if rounds else None
        if rounds is None and len(outcomes) == 1 and (pull := self._plain(learner, outcomes[0])):
            return learner.learn(pull)
        records, kept = self._records(outcomes, learner.history.width)
        every = learner.history.pulls(records)._replace(total=_totals(outcomes))
        pulls = learner.intake.checked(every.take(kept), lambda i: "In the stored history: ")
        self.gone += len(kept) - int(kept.sum())
        if outcomes[0].clock is not None:  # A history that came from outside the database.
            learner.relearn(pulls, records[kept, CLOCK], rounds or 0)
        elif kept.all() or rounds is not None:
            learner.learn(pulls, rounds)
        else:  # The rounds of the other pulls passed all the same.
            clocks = learner.clock + timing.typical_rounds(every, learner.keep)
            learner.relearn(pulls, clocks[kept], learner.clock + timing.duration(every))

    def _plain(self, learner: Learner, event: Event) -> Pull | None:
        wording, translator = self._of(event.declaration)
        if translator or event.weight != 1 or event.total is not None or not learner.intake.scalar:
            return None
        arm, [value] = wording.positions[str(event.arm)], wording.outcome.read(event.outcome)
        decision = NO_DECISION if event.decision is None else event.decision
        return (
            None
            if np.isnan(value)
            else Pull(arm, wording.context.read(event.context), value, decision)
        )

    def _records(self, outcomes: Sequence[Any], width: int) -> tuple[np.ndarray, np.ndarray]:
        records, kept = np.empty((len(outcomes), width)), np.ones(len(outcomes), bool)
        declarations = np.array([x.declaration for x in outcomes])
        for declaration in np.unique(declarations).tolist():
            (wording, translator), [places] = (
                self._of(declaration),
                np.nonzero(declarations == declaration),
            )
            found = np.array([_record(wording, outcomes[i]) for i in places.tolist()], dtype=float)
            records[places], kept[places] = (
                translator.records(found) if translator else (found, True)
            )
        return records, kept


def _record(wording: Wording, x: Any) -> tuple[float, ...]:
    decision = NO_DECISION if x.decision is None else x.decision
    numbers = *wording.context.read(x.context), *wording.outcome.read(x.outcome)
    return wording.positions[x.arm], x.clock or 0.0, x.weight, decision, *numbers


def _totals(outcomes: Sequence[Event]) -> np.ndarray | None:
    """Which rows were made from one row of totals, if any were."""
    if all(x.total is None for x in outcomes):
        return None
    keys = [x.position if x.total is None else (x.call, x.total) for x in outcomes]
    return np.cumsum([False, *(a != b for a, b in zip(keys[1:], keys))])
