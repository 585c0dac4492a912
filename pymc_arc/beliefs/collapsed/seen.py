"""The history as a state holds it: a table with a row for each value that was seen."""

import numpy as np

from pymc_arc.model.observations import Rows, Side, distinct
from pymc_arc.model.problem import Problem

# The columns: which outcome it is, its censored side, its value, and the power of its likelihood.
# From ACTION on they hold the context, and then the arm's inputs or else its position.
OUTCOME, SIDE, VALUE, WEIGHT, ACTION = range(5)
_LEAST_WEIGHT = 1e-9  # Forgetting drops a row whose weight falls to this.


def as_table(problem: Problem, rows: Rows) -> np.ndarray:
    """Return a table with a row for each value that some rows show."""
    action = rows.arm[:, None]
    if problem.arms.table:
        action = problem.table[rows.arm] if rows.inputs is None else rows.inputs
    rest = np.column_stack([rows.weight, rows.context, action])
    parts = [np.zeros((0, WEIGHT + rest.shape[1]))]
    for k, side, is_shown in problem.by_side(rows):
        is_shown = is_shown & ~np.isnan(rows.values[k])
        kind = np.tile([k, side], (int(is_shown.sum()), 1))
        parts.append(np.column_stack([kind, rows.values[k][is_shown], rest[is_shown]]))
    return np.concatenate(parts) + 0.0  # The sum turns -0.0 into 0.0, so equal rows can be joined.


def as_rows(problem: Problem, table: np.ndarray) -> Rows:
    """Return the actions and contexts of a table's rows, without their values."""
    context, action = np.split(table[:, ACTION:], [problem.context_width], axis=1)
    rows = problem.no_rows._replace(arm=action[:, 0].astype(np.intp), context=context)
    return rows._replace(inputs=action) if problem.arms.table else rows


def faded(table: np.ndarray, keep: float) -> np.ndarray:
    """Return a copy of a table, with its weights multiplied by ``keep``."""
    table = table[table[:, WEIGHT] * keep > _LEAST_WEIGHT]
    table[:, WEIGHT] *= keep
    return table


def compact(table: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """Return a table of the same likelihood, whose length does not grow when actions recur.

    Equal rows are joined. Where ``is_normal`` flags an outcome, its uncensored values at one action
    become two, at mean ± sd, with half of the weight each.
    """
    if not len(table := table[table[:, WEIGHT] > 0]):
        return table
    is_summed = is_normal[table[:, OUTCOME].astype(np.intp)] & (table[:, SIDE] == Side.NONE)
    y, weight = table[:, VALUE], table[:, WEIGHT]
    first, group = distinct(table[:, :VALUE], table[:, ACTION:], np.where(is_summed, 0.0, y))
    total = np.bincount(group, weight)
    lower = table[first]
    gaps = y - y[first][group]  # They are just zero where the values are equal.
    shift = np.bincount(group, weight * gaps) / total
    sd = np.sqrt(np.bincount(group, weight * (gaps - shift[group]) ** 2) / total)
    lower[:, VALUE] += shift - sd
    lower[:, WEIGHT] = np.where(sd > 0, total / 2, total)
    upper = lower[sd > 0]
    upper[:, VALUE] += 2 * sd[sd > 0]
    return np.concatenate([lower, upper])
