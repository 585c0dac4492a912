"""For ``update_many(key=...)``: tell an export's new rows from those that it has sent before.

A row *restates* the earlier one that had its key. If its values differ, it is a correction.
"""

from collections.abc import Hashable, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from pymc_arc.engine.learner import Learner
from pymc_arc.model.values import at_row
from pymc_arc.records import labels
from pymc_arc.records.events import NONE, REPLACES, WEIGHT, Events, are_alike
from pymc_arc.records.form import COUNTS, OUTCOME
from pymc_arc.records.given import Given


def keys_of(given: Given, columns: Sequence[Hashable]) -> np.ndarray:
    """Return each row's key, which is text made from the names and values of these columns."""
    for name in columns:
        if given.name_of(name) not in given:
            raise ValueError(f"`key` names {name!r}, which is not a column{given.lacks(str(name))}")
    return labels.keys({x: given[given.name_of(x)] for x in columns}, given.rows)


def by_key(learner: Learner, events: Events, index: pd.Index) -> tuple[np.ndarray, Events]:
    """Return a flag for each row that is new, and corrections for the rows that have changed.

    ``events`` has one event for each row of a frame, whose ``index`` is used in messages.
    """
    keys = events.keys
    assert keys is not None
    has_key = keys.astype(bool)
    first = np.arange(events.size)  # For each row, the first row of this frame that has its key.
    seen: dict[str, int] = {}
    first[has_key] = [seen.setdefault(key, row) for key, row in zip(keys[has_key], first[has_key])]
    if (conflicts := ~are_alike(events, events.take(first))).any():
        row = int(conflicts.argmax())
        raise ValueError(
            f"{at_row(index, row)}Another row of this frame has the key {keys[row]}, and "
            "other values. Add to `key` the column that tells them apart, or keep only the latest."
        )
    is_first = first == np.arange(events.size)
    earlier = learner.history.keyed(keys)  # The number of the event that has each key, or NONE.
    is_known = is_first & (earlier != NONE)
    before = learner.history.take(earlier[is_known])
    restated = _with_undeclared_cells(learner, Events(events.form, events.rows[is_known]), before)
    restated.rows[:, REPLACES] = earlier[is_known]
    is_new = is_first & ~is_known & (has_key | (events.rows[:, WEIGHT] > 0))
    return is_new, restated.take(~are_alike(restated, before))


def _with_undeclared_cells(learner: Learner, events: Events, before: Events) -> Events:
    """Copy into restated rows what the earlier ones had under names that this declaration lacks.

    Such an outcome is dropped only if it does not fit the restated row's number of pulls.
    """
    reader = learner.intake.reader
    cells = chain(reader.form.inputs, reader.form.cells, *reader.squares, reader.sides)
    declared = {cell.name for cell in cells}
    undeclared = [cell for cell in before.form.cells if cell.name not in declared]
    if not undeclared:
        return events
    events = events.under(before.form)
    values = before.get(undeclared)  # (rows, undeclared cells)
    is_count = [cell.section == COUNTS for cell in undeclared]
    is_of_outcome = [cell.section in (OUTCOME, COUNTS) for cell in undeclared]
    most_pulls = np.nan_to_num(values[:, is_count]).max(axis=1, initial=0)
    is_other_kind = np.isnan(events.totals()) != np.isnan(before.totals())  # Only one is a total.
    values[np.ix_((most_pulls > events.totals()) | is_other_kind, is_of_outcome)] = np.nan
    return events.with_values(undeclared, values)
