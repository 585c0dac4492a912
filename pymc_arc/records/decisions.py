"""Decisions: one as a user holds it, and many as they are stored.

A *run* is the time between two restores of a bandit from a file. Each has a random tag, which its
decisions carry. In a database, the tag is that of the call that made the decision.
"""

import secrets
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.model.observations import Action, Context
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import ARM, CELLS, DECISION, NONE, PLACE, Events, Selection, joined
from pymc_arc.records.labels import decoded
from pymc_arc.records.reading import EventReader


@dataclass(frozen=True)
class Decision:
    """A choice that has been made.

    Attributes
    ----------
    id : int
        Unique within a bandit. ``bandit.pending[id]`` gives the decision back.
    arm : hashable
        The arm's label. In a space, it is the tuple of the inputs' values.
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


def random_tag() -> int:
    """Return a tag for a run or a call. It is never 0, and a float64 holds it exactly."""
    return 1 + secrets.randbits(52)


class PendingEntry(NamedTuple):
    """A pending decision, with what is needed to learn from its outcome."""

    decision: Decision
    arm: Action  # It is a negative place if the arm is one of another declaration.
    context: Context
    event: Events | None = None  # As it is stored, if that says more than the arm and the context.

    @property
    def is_own(self) -> bool:
        """Whether the present declaration could have made this decision."""
        return isinstance(self.arm, tuple) or self.arm >= 0


class DecisionTable(NamedTuple):
    """Decisions in the order of their ids. Each is an event that has no outcome yet."""

    events: Events
    probability: np.ndarray  # (decisions,) The chance with which each arm was chosen.
    run: np.ndarray  # (decisions,) The tag of the run that made each, or 0.

    def take(self, index: Selection) -> "DecisionTable":
        return DecisionTable(self.events.take(index), self.probability[index], self.run[index])

    @classmethod
    def of(cls, entries: Sequence[PendingEntry], reader: EventReader) -> "DecisionTable":
        probability = np.array([x.decision.probability for x in entries], float)
        run = np.array([x.decision._run or 0 for x in entries], float)
        return cls(events_of(entries, reader), probability, run)

    def followed_by(self, later: "DecisionTable") -> "DecisionTable":
        numbers = (np.concatenate(pair) for pair in zip(self[1:], later[1:]))
        return DecisionTable(joined([self.events, later.events]), *numbers)

    def entries(self, reader: EventReader) -> Iterator[PendingEntry]:
        """Yield an entry for each decision. One for another declaration's arm has no inputs."""
        events, problem = self.events, reader.problem
        is_own = reader.are_choosable(events)
        # A plain event says no more than its place and its context, so the entry need not keep it.
        is_plain = (events.rows[:, ARM] == events.rows[:, PLACE]) & is_own
        is_plain &= np.isnan(events.rows[:, CELLS + len(reader.form.cells) :]).all(axis=1)
        columns = events.numbers(DECISION), reader.actions_of(events), events.numbers(ARM)
        numbers = (x.tolist() for x in columns)
        contexts = map(tuple, events.rows[:, reader.context].tolist())
        each = zip(*numbers, contexts, self.probability.tolist(), self.run.tolist())
        for row, (id, place, arm, context, probability, run) in enumerate(each):
            if is_own[row]:
                made = make_decision(problem, id, place, context, probability, int(run))
            else:
                label = None if arm == NONE else decoded(events.form.arms[arm])
                made = Decision(id, label, {}, probability)
            yield PendingEntry(made, place, context, None if is_plain[row] else events.take([row]))


def make_decision(
    problem: Problem, id: int, action: Action, context: Context, probability: float, run: int
) -> Decision:
    """Return the ``Decision`` that a user is given for an action at a context."""
    label, inputs = described(problem, action)
    for item, span in problem.given_spans:
        inputs[item.name] = item.present(np.array(context[span]).reshape(item.field.shape))
    made = object.__new__(Decision)
    # A frozen dataclass's own way to set fields would be a tenth of the time of a round.
    made.__dict__.update(id=id, arm=label, inputs=inputs, probability=probability, _run=run)
    return made


def described(problem: Problem, action: Action) -> tuple[Hashable, dict[str, Any]]:
    """Return an action's label, and its inputs by name, as a user holds them."""
    arms, inputs, label = problem.arms, {}, []
    if not isinstance(action, tuple):
        for item in problem.layout.columns:
            inputs[item.name] = item.present(arms.table[item.name][action])
        return arms.labels[action], inputs
    for item, [value] in zip(problem.layout.columns, problem.split_inputs(np.array([action]))):
        label.append(item.as_label(value))
        inputs[item.name] = item.present(value) if value.size > 1 else label[-1]
    return tuple(label), inputs


def events_of(entries: Sequence[PendingEntry], reader: EventReader) -> Events:
    """Return events that close some decisions, and have no outcome yet."""
    plain = [i for i, x in enumerate(entries) if x.event is None]
    others = [i for i, x in enumerate(entries) if x.event is not None]
    events = reader.from_actions(
        [entries[i].arm for i in plain], [entries[i].context for i in plain]
    )
    events.rows[:, DECISION] = [entries[i].decision.id for i in plain]
    stored = [x.event for x in entries if x.event is not None]
    return joined([events, *stored]).take(np.argsort(plain + others)) if stored else events
