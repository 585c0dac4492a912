"""A history as a frame, with the ``arc_`` columns by which another bandit can learn it whole.

A total is shown as the few weighted pulls that stand for it (see ``totals.py``). Those rows are its
*parts*, and are added up again when the frame is read.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.model.inputs import Field
from pymc_arc.model.observations import OFF_TABLE, distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import as_numbers, at_row
from pymc_arc.records import censoring
from pymc_arc.records.events import KIND, ROUND, SPAN, WEIGHT, Events, Kind
from pymc_arc.records.given import WEIGHT_COLUMN, Given, label_column, value_column
from pymc_arc.records.history import History
from pymc_arc.records.pulls import Pulls
from pymc_arc.records.reading import EventReader
from pymc_arc.records.timing import SUM_RTOL, Times, are_equal_sums

KEY = "arc_key"  # The key by which a row is recognised when it is passed again.
_TOTAL = "arc_total"  # A number that the rows which are made from one total share.
_PULLS = "arc_pulls"  # How many pulls that total was of.
_PARTS = "arc_parts"  # How many rows stand for it.
_SQUARES = "arc_squares_{}"  # Whether it came with an outcome's sum of squares.
_TIMES = [f"arc_{x}" for x in Times._fields]

# A sum of parts is rounded to a whole number if it is within these of one. The absolute tolerance
# serves only where every part is whole. Both are room for float64 rounding, and were not tuned.
_WHOLE_RTOL, _WHOLE_ATOL = 1e-13, 1e-9

NamedColumns: TypeAlias = Iterator[tuple[str, np.ndarray | pd.Series | pd.Index]]


def as_table(history: History) -> pd.DataFrame:
    """Return the frame that ``Bandit.history`` gives."""
    events, reader = history.in_order(), history.reader
    pulls, problem = reader.pulls(events), history.problem
    columns = dict(_as_given(problem, pulls))
    if (pulls.weight != 1).any():
        columns[WEIGHT_COLUMN] = pulls.weight
    columns |= _by_label(problem, pulls)
    by_event = dict([*_totals(reader, events, pulls), *_times(events, history.clock)])
    if events.keys is not None and not pd.isna(events.keys).all():
        by_event[KEY] = events.keys
    return pd.DataFrame(columns | {name: x[pulls.event] for name, x in by_event.items()})


def _arms(problem: Problem, pulls: Pulls) -> NamedColumns:
    labels, is_arm = problem.arms.index("arm").take(pulls.arm), pulls.arm != OFF_TABLE
    flat = labels.to_flat_index()
    yield "arm", flat if is_arm.all() else flat.astype(object).where(is_arm, None)
    yield from ((dim, labels.get_level_values(dim)) for dim in problem.arms.grid)


def _inputs(problem: Problem, pulls: Pulls) -> NamedColumns:
    inputs = problem.table[:0] if pulls.inputs is None else pulls.inputs
    for item, values in zip(problem.layout.columns, problem.split_inputs(inputs)):
        is_one = np.prod(item.shape) == 1
        yield item.name, item.field.column(values.ravel() if is_one else values, item.dtype)


def _as_given(problem: Problem, pulls: Pulls) -> NamedColumns:
    """Yield the columns that a user would write: the arm or inputs, outcomes and context."""
    yield from _inputs(problem, pulls) if problem.space else _arms(problem, pulls)
    for outcome, values in zip(problem.outcomes, pulls.values):
        if revealing := problem.arms.shown:
            cells = [x if arm in revealing else x[arm] for arm, x in zip(pulls.arm, values)]
            yield outcome.name, pd.Series(cells, dtype=object)
        else:
            yield outcome.name, outcome.field.column(values, outcome.symbol.dtype)
    yield from censoring.as_columns(problem, pulls)
    for (item, _), values in zip(problem.given_spans, problem.split_context(pulls.context)):
        yield item.name, item.field.column(values, item.dtype)


def _by_label(problem: Problem, pulls: Pulls) -> NamedColumns:
    """Yield columns that say by label what the plain ones give only by position.

    Those are an arm's inputs, a level, and the entries of a vector.
    """
    inputs = problem.table[pulls.arm] if pulls.inputs is None else pulls.inputs
    for item, values in zip(problem.layout.columns, problem.split_inputs(inputs)):
        yield from _spelt_out(item.field, values, bool(problem.space))
    for (item, _), values in zip(problem.given_spans, problem.split_context(pulls.context)):
        yield from _spelt_out(item.field, values, True)
    for outcome, values in zip(problem.outcomes, pulls.values):
        if not problem.arms.shown:
            yield from _spelt_out(outcome.field, values, True)
        elif not outcome.field.shape:
            for arm in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist():
                yield value_column(outcome.name, problem.arms.labels[arm]), values[:, arm]


def _spelt_out(field: Field, values: np.ndarray, has_column: bool) -> NamedColumns:
    """Yield the ``arc_`` columns of one value. ``has_column`` says if it has a plain one too."""
    if (levels := field.levels) and not levels.codes:
        if not (has_column and levels.shown):
            from_the_start = np.where(values < 0, values + len(levels.labels), values)
            shown = field._replace(levels=levels._replace(shown=True))
            yield label_column(field.name), shown.column(from_the_start, "float64")
    elif field.entries:
        yield from ((value_column(field.name, x), y) for x, y in zip(field.entries, values.T))
    elif not has_column:
        yield value_column(field.name), field.column(values, "float64")


def _totals(reader: EventReader, events: Events, parts: Pulls) -> NamedColumns:
    """Yield the columns, with an entry for each event, that tie the parts of a total together."""
    if not (is_total := events.are_from_sums()).any():
        return
    yield _TOTAL, np.where(is_total, np.cumsum(is_total), np.nan)
    yield _PULLS, events.totals()
    yield _PARTS, np.where(is_total, np.bincount(parts.event, minlength=events.size), np.nan)
    for outcome, cells in zip(reader.problem.outcomes, reader.squares):
        if (has_squares := ~np.isnan(events.get(cells)).all(axis=1)).any():
            yield _SQUARES.format(outcome.name), has_squares


def _times(events: Events, clock: float) -> NamedColumns:
    """Yield the columns of ``Times``, unless each pull took a round and no other round passed."""
    start, span, pulls = events.rows[:, ROUND], events.rows[:, SPAN], events.pulls()
    follow_on = are_equal_sums(np.append(start, clock), np.cumsum(np.append(0.0, pulls)))
    if events.size and not (follow_on and are_equal_sums(np.where(span, span, 1), pulls)):
        since, until = np.append(0.0, start[1:]), np.append(start[1:], clock)
        yield from zip(_TIMES, Times(since, start, span, until))


# From a frame back to events


def times_of(given: Given) -> Times | None:
    """Return the times that a history's columns give, or None if the frame has none."""
    if not any(x in given for x in _TIMES):
        return None
    for name in set(_TIMES) - given.keys():
        raise ValueError(f"The column {name!r} is missing. Keep all of {_TIMES}, or drop them all.")
    times = Times(*(as_numbers(given[x], x, (), given.rows) for x in _TIMES))
    in_order = (times.since <= times.round) & (times.round <= times.until) & (times.span >= 0)
    is_valid = (in_order & np.isfinite(sum(times))) | np.isnan(times.round)
    for row in np.flatnonzero(~is_valid)[:1].tolist():
        raise ValueError(f"{at_row(given.rows, row)}{_TIMES} are not as a history has them.")
    return times


def with_totals(events: Events, given: Given, reader: EventReader, drifts: bool) -> Events:
    """Return the events of a history's rows, with the parts of each total added up again.

    The first part becomes the total, and the rest are left with no weight. Parts that add up to no
    possible total stay as made-up pulls.
    """
    if _TOTAL not in given:
        return events
    total = as_numbers(given[_TOTAL], _TOTAL, (), given.rows)
    if not len(made := np.flatnonzero(~np.isnan(total) & (events.rows[:, WEIGHT] > 0))):
        return events
    events.rows[made, KIND] = Kind.MADE_UP
    if _PULLS not in given:
        return events
    parts = events.take(made)
    pulls = as_numbers(given[_PULLS], _PULLS, (), given.rows)[made]
    action = np.delete(parts.rows, np.r_[WEIGHT, reader.values], axis=1)
    first, group = distinct(total[made], pulls, action)
    sums = _summed(parts, first, group, pulls[first], reader)
    if _PARTS in given and (drifts or events.keys is not None):
        expected = as_numbers(given[_PARTS], _PARTS, (), given.rows)[made[first]]
        is_cut = np.bincount(group) % expected > 0
        for row in made[first[is_cut]][:1].tolist():
            raise ValueError(
                f"{at_row(given.rows, row)}It is part of a total whose other rows are not here, "
                "and a total has one key and one stretch of time. Pass all the rows of one "
                f"{_TOTAL!r} in one call; or to learn it as a pull, keep no 'arc_' column but "
                f"{WEIGHT_COLUMN!r}."
            )
    for outcome, cells in zip(reader.problem.outcomes, reader.squares):
        name = _SQUARES.format(outcome.name)
        were_given = given[name].eq(True).to_numpy(bool)[made[first]] if name in given else False
        sums = sums.with_values(cells, np.where(were_given, sums.get(cells).T, np.nan).T)
    is_total = _are_whole(sums, reader)
    events = events.under(sums.form)
    events.rows[made[is_total[group]], WEIGHT] = 0
    events.rows[made[first[is_total]]] = sums.rows[is_total]
    if events.keys is not None:
        events.keys[np.setdiff1d(made[is_total[group]], made[first])] = None
    return events


def _summed(
    parts: Events, first: np.ndarray, group: np.ndarray, pulls: np.ndarray, reader: EventReader
) -> Events:
    """Return one total for each group of parts.

    ``group`` has each part's group. For each group, ``first`` has its first part, and ``pulls``
    how many pulls its total is of. Parts that weigh more than that are a total that was repeated.
    """
    repeats = np.bincount(group, parts.rows[:, WEIGHT]) / pulls
    share = parts.rows[:, WEIGHT] / repeats[group]

    def total(values: np.ndarray) -> np.ndarray:
        """Return (groups, cells) from (parts, cells), with NaN where no part has a value."""
        summed = np.column_stack([np.bincount(group, np.nan_to_num(x) * share) for x in values.T])
        is_shown = np.column_stack([np.bincount(group, ~np.isnan(x)) for x in values.T]) > 0
        are_counts = (np.nan_to_num(values) % 1 == 0).all(axis=0)
        is_whole = np.isclose(summed, np.rint(summed), _WHOLE_RTOL, _WHOLE_ATOL * are_counts)
        return np.where(is_shown, np.where(is_whole, np.rint(summed), summed), np.nan)

    sums = parts.take(first)
    sums.rows[:, WEIGHT] = np.where(np.isclose(repeats, 1, SUM_RTOL, 0), 1.0, repeats)
    sums.rows[:, KIND] = Kind.OUTCOME
    each = zip(reader.problem.outcomes, reader.outcomes, reader.squares, reader.counts)
    for outcome, cells, squares, count in each:
        y = parts.get(cells)
        sums = sums.with_values(cells, total(y))
        sums = sums.with_values([count], total(1.0 - np.isnan(y).all(axis=1, keepdims=True)))
        if isinstance(outcome.rows.op, pm.Normal):
            sums = sums.with_values(squares, total(y**2))
    return sums


def _are_whole(sums: Events, reader: EventReader) -> np.ndarray:
    """Return flags for the sums that some whole number of pulls could have."""
    pairs = zip(reader.problem.outcomes, reader.outcomes)
    cells = [*reader.counts, *(x for outcome, each in pairs if outcome.rows.discrete for x in each)]
    is_whole = (np.nan_to_num(sums.get(cells)) % 1 == 0).all(axis=1)
    return np.asarray(is_whole & (sums.rows[:, WEIGHT] < np.inf) & (sums.totals() > 0))
