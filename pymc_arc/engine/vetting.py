"""Decide which stored events a declaration can learn from, whoever wrote them."""

from collections.abc import Callable

import numpy as np

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.observations import OFF_TABLE, Rows, distinct
from pymc_arc.model.support import Conceivable
from pymc_arc.records.events import ARM, CELLS, PLACE, UNREAD, WEIGHT, Events
from pymc_arc.records.intake import Intake
from pymc_arc.records.reading import in_record


def admitted(
    events: Events,
    intake: Intake,
    require_route: Callable[[Rows], None],
    conceivable: Conceivable,
    strict: bool = False,
    trusted: np.ndarray | bool = False,
) -> Events:
    """Return events with their places, which are UNREAD for any that cannot be learnt from.

    With ``strict``, those of a declared arm that the model rules out are refused instead. Events
    that are ``trusted`` were checked by this same declaration as it wrote them.
    """
    events = intake.reader.placed(events, strict)
    is_doubted = ~(trusted & (events.rows[:, ARM] == events.rows[:, PLACE]))
    if not (is_doubted := is_doubted & (events.rows[:, PLACE] != UNREAD)).any():
        return events

    def require_learnable(part: Events) -> None:
        intake.possible.checked(part, in_record, conceivable, wary=True)
        require_route(intake.reader.pulls(part).rows(intake.problem))

    _leave_unknown_indexes(events, intake)
    if strict:
        [own] = np.nonzero(events.rows[:, PLACE] > OFF_TABLE)
        events.rows[own] = intake.possible.checked(events.take(own), in_record).rows
        is_doubted[own] = False
    if len(doubted := np.flatnonzero(is_doubted & events.are_learnt())):
        said = np.r_[ARM, PLACE, CELLS : events.rows.shape[1]]
        first, which = distinct(events.rows[np.ix_(doubted, said)])
        _sift(kinds := events.take(doubted[first]), require_learnable)
        events.rows[np.ix_(doubted, said)] = kinds.rows[np.ix_(which, said)]
    return events


def _leave_unknown_indexes(events: Events, intake: Intake) -> None:
    """Mark the events whose inputs index outside a variable, as those of a level now gone do."""
    problem, layout = intake.problem, intake.problem.layout
    is_index = [x.whole for x in layout.context + layout.columns for _ in np.ndindex(x.shape)]
    if not any(is_index) or not len(rows := np.flatnonzero(events.rows[:, PLACE] != UNREAD)):
        return
    own = events.take(rows)
    actions = np.hstack([own.rows[:, intake.reader.context], intake.reader.inputs(own)])
    first, which = distinct(actions[:, is_index])
    for k, action in enumerate(actions[first]):
        context, inputs = np.split(action, [problem.context_width])
        try:
            problem.try_out(tuple(context.tolist()), inputs)
        except IndexError:
            events.rows[rows[which == k], PLACE] = UNREAD


def _sift(events: Events, require: Callable[[Events], None]) -> None:
    """Mark the events that a check refuses, which are found by halving."""
    try:
        require(events)
    except ValueError:
        if events.size == 1:
            events.rows[:, PLACE] = UNREAD
            return
        for half in slice(events.size // 2), slice(events.size // 2, None):
            _sift(events.take(half), require)


def warn_of_unread(events: Events, intake: Intake, first: int = 0, decisions: int = 0) -> bool:
    """Say what a declaration makes of others' events, if it is not plain. Return whether it did."""
    events = events.take(events.are_current(first))
    rows = np.count_nonzero((events.rows[:, PLACE] == UNREAD) & (events.rows[:, WEIGHT] > 0))
    if moved := intake.reader.moved(events):
        warn(
            f"The arms {moved[:12]} have other inputs here than in the stored history. Their rows "
            "are learnt at the inputs that they had, and are not counted as those arms' pulls.",
            SurpriseWarning,
        )
    fates = [f"{rows:,} rows stay stored but are not learnt from"] * bool(rows)
    fates += [f"{decisions:,} pending decisions stay stored but are not listed"] * bool(decisions)
    if fates:
        warn(
            "The stored history has arms, levels, inputs or outcomes that this declaration cannot "
            f"take. So {', and '.join(fates)}.",
            SurpriseWarning,
        )
    return bool(moved or rows or decisions)
