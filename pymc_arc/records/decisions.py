"""Decisions: one as a user holds it, and many as they are stored."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.model.observations import Context
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import ARM, DECISION, NONE, PLACE, Events, joined
from pymc_arc.records.labels import decoded
from pymc_arc.records.reading import Reader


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
    arm: int  # Its place. That is negative if another declaration made it, of an arm of its own.
    context: Context
    event: Events | None = None  # As it is stored, if that says more than the arm and the context.


class Decided(NamedTuple):
    """Decisions in the order of their ids. Each is an event that has no outcome yet."""

    events: Events
    probability: np.ndarray
    run: np.ndarray

    def take(self, index: Any) -> "Decided":
        return Decided(self.events.take(index), self.probability[index], self.run[index])

    @classmethod
    def of(cls, entries: Sequence[Entry], reader: Reader) -> "Decided":
        decisions = [x.decision for x in entries]
        probability, run = (
            np.array([(x.probability, x._run or 0) for x in decisions]).reshape(-1, 2).T
        )
        return cls(events_of(entries, reader), probability, run)

    def followed_by(self, later: "Decided") -> "Decided":
        numbers = (np.concatenate(pair) for pair in zip(self[1:], later[1:]))
        return Decided(joined([self.events, later.events]), *numbers)

    def entries(self, reader: Reader) -> Iterator[Entry]:
        events, problem = self.events, reader.problem
        is_plain = (events.rows[:, ARM] == events.rows[:, PLACE]) & (events.rows[:, PLACE] >= 0)
        is_plain &= np.isnan(events.rows[:, reader.values.stop :]).all(axis=1)
        numbers = (events.numbers(x).tolist() for x in (DECISION, PLACE, ARM))
        contexts = map(tuple, events.rows[:, reader.context].tolist())
        each = zip(*numbers, contexts, self.probability.tolist(), self.run.tolist())
        for row, (id, place, arm, context, probability, run) in enumerate(each):
            if place >= 0:
                made = decision(problem, id, place, context, probability, int(run))
            else:
                label = None if arm == NONE else decoded(events.form.arms[arm])
                made = Decision(id, label, {}, probability)
            yield Entry(made, place, context, None if is_plain[row] else events.take([row]))


def decision(
    problem: Problem, id: int, arm: int, context: Context, probability: float, run: int
) -> Decision:
    inputs = _inputs(problem, arm, context) if context or problem.arms.table else {}
    made, label = object.__new__(Decision), problem.arms.labels[arm]
    # A frozen dataclass's own way to set fields would be a tenth of the time of a round.
    made.__dict__.update(id=id, arm=label, inputs=inputs, probability=probability, _run=run)
    return made


def _inputs(problem: Problem, arm: int, context: Context) -> dict[str, Any]:
    table, inputs = problem.arms.table, {}
    for item in problem.layout.columns:
        inputs[item.name] = item.present(table[item.name][arm])
    for item, span in problem.given_spans:
        inputs[item.name] = item.present(np.array(context[span]).reshape(item.field.shape))
    return inputs


def events_of(entries: Sequence[Entry], reader: Reader) -> Events:
    """Return events that close some decisions, and have no outcome yet."""
    plain = [i for i, x in enumerate(entries) if x.event is None]
    others = [i for i, x in enumerate(entries) if x.event is not None]
    contexts = np.array([entries[i].context for i in plain], float)
    arms = np.array([entries[i].arm for i in plain], np.intp)
    events = reader.actions(arms, contexts.reshape(len(arms), reader.problem.context_width))
    events.rows[:, DECISION] = [entries[i].decision.id for i in plain]
    stored = [x.event for x in entries if x.event is not None]
    return joined([events, *stored]).take(np.argsort(plain + others)) if stored else events
