"""The history as a state holds it: a table with a row for each value that was seen."""

import numpy as np

from pymc_arc.model.observations import Rows, Side, distinct
from pymc_arc.model.problem import Problem

# The columns. The last holds the context, and then the arm's inputs or else its position.
OUTCOME, SIDE, VALUE, WEIGHT, ACTION = range(5)
_FORGOTTEN = 1e-9  # A row of less weight than this is dropped.


def as_table(problem: Problem, rows: Rows) -> np.ndarray:
    action = rows.arm[:, None]
    if problem.arms.table:
        action = problem.table[rows.arm] if rows.inputs is None else rows.inputs
    rest = np.column_stack([rows.weight, rows.context, action])
    parts = [np.zeros((0, WEIGHT + rest.shape[1]))]
    for k, side, own in problem.by_side(rows):
        own = own & ~np.isnan(rows.values[k])
        kind = np.tile([k, side], (int(own.sum()), 1))
        parts.append(np.column_stack([kind, rows.values[k][own], rest[own]]))
    return np.concatenate(parts) + 0.0


def as_rows(problem: Problem, table: np.ndarray) -> Rows:
    """Return the actions and contexts of a table's rows, without their values."""
    context, action = np.split(table[:, ACTION:], [problem.context_width], axis=1)
    rows = problem.no_rows._replace(arm=action[:, 0].astype(np.intp), context=context)
    return rows._replace(inputs=action) if problem.arms.table else rows


def faded(table: np.ndarray, keep: float) -> np.ndarray:
    table = table[table[:, WEIGHT] * keep > _FORGOTTEN]
    table[:, WEIGHT] *= keep
    return table


def compact(table: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """Return a table of the same likelihood, whose length does not grow when actions recur.

    Equal rows are joined. Many values of a Normal outcome become two of the same mean and variance.
    """
    if not len(table := table[table[:, WEIGHT] > 0]):
        return table
    is_summed = is_normal[table[:, OUTCOME].astype(np.intp)] & (table[:, SIDE] == Side.NONE)
    y, weight = table[:, VALUE], table[:, WEIGHT]
    first, group = distinct(table[:, :VALUE], table[:, ACTION:], np.where(is_summed, 0.0, y))
    total, found = np.bincount(group, weight), table[first]
    gaps = y - y[first][group]  # They are just zero where the values are equal.
    shift = np.bincount(group, weight * gaps) / total
    sd = np.sqrt(np.bincount(group, weight * (gaps - shift[group]) ** 2) / total)
    found[:, VALUE] += shift - sd
    found[:, WEIGHT] = np.where(sd > 0, total / 2, total)
    upper = found[sd > 0]
    upper[:, VALUE] += 2 * sd[sd > 0]
    return np.concatenate([found, upper])
