"""Tell the rows of an export that are new from those that restate earlier ones, by their keys."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.model.values import at_row
from pymc_arc.records import labels
from pymc_arc.records.columns import Given
from pymc_arc.records.events import NONE, REPLACES, WEIGHT, Events, are_alike
from pymc_arc.records.form import COUNTS, OUTCOME


def keys_of(given: Given, columns: Sequence[Hashable]) -> np.ndarray:
    for name in columns:
        if given.name_of(name) not in given:
            raise ValueError(f"`key` names {name!r}, which is not a column{given.lacks(str(name))}")
    return labels.keys({x: given[given.name_of(x)] for x in columns}, given.rows)


def by_key(learner: Learner, events: Events, rows: Any) -> tuple[np.ndarray, Events]:
    """Return flags for the rows that are new, and events for those that restate earlier ones."""
    assert events.keys is not None
    has_key, first = events.keys.astype(bool), np.arange(events.size)
    seen: dict[str, int] = {}
    first[has_key] = [seen.setdefault(*x) for x in zip(events.keys[has_key], first[has_key])]
    for row in np.flatnonzero(~are_alike(events, events.take(first)))[:1].tolist():
        raise ValueError(
            f"{at_row(rows, row)}Another row of this frame has the key {events.keys[row]}, and "
            "other values. Add to `key` the column that tells them apart, or keep only the latest."
        )
    is_first, earlier = first == np.arange(events.size), learner.history.keyed(events.keys)
    is_known = is_first & (earlier != NONE)
    before = learner.history.take(earlier[is_known])
    restated = _keeping_the_unknown(learner, Events(events.form, events.rows[is_known]), before)
    restated.rows[:, REPLACES] = earlier[is_known]
    is_new = is_first & ~is_known & (has_key | (events.rows[:, WEIGHT] > 0))
    return is_new, restated.take(~are_alike(restated, before))


def _keeping_the_unknown(learner: Learner, events: Events, before: Events) -> Events:
    """Return restated rows with what the earlier ones had under names that this declaration lacks.

    Such an outcome is dropped only if it no longer fits the row's number of pulls.
    """
    reader = learner.intake.reader
    own = {
        x.name
        for x in [*reader.form.inputs, *reader.form.cells, *chain(*reader.squares, reader.sides)]
    }
    if not (unknown := [x for x in before.form.cells if x.name not in own]):
        return events
    events, values = events.under(before.form), before.get(unknown)
    counts = np.nan_to_num(values[:, [x.section == COUNTS for x in unknown]]).max(axis=1, initial=0)
    is_misfit = (counts > events.totals()) | (
        np.isnan(events.totals()) != np.isnan(before.totals())
    )
    values[np.ix_(is_misfit, [x.section in (OUTCOME, COUNTS) for x in unknown])] = np.nan
    return events.with_values(unknown, values)
