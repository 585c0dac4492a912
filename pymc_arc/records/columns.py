"""Read the columns of a frame that say what each row did: its arm, its count and its decision.

Outcomes are read in ``intake.py``, and contexts in ``contexts.py``.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_arc.model.observations import OFF_TABLE, Action, InputRow, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import as_numbers, at_row
from pymc_arc.records.events import EXACT_INTEGERS, NONE, UNREAD
from pymc_arc.records.given import WEIGHT_COLUMN, Given
from pymc_arc.records.matching import ArmMatcher, agree


def find_arms(
    problem: Problem, matcher: ArmMatcher, given: Given, anywhere: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the position of each row's arm, and the rows' inputs if the arms were found by them.

    A row is OFF_TABLE if its inputs are no arm's. Outside a space that is refused, unless
    ``anywhere`` is true or the frame is a history.
    """
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    if problem.space:
        return np.full(given.row_count, OFF_TABLE), _in_space(problem, given)
    if arms.grid and all(dim in given for dim in arms.grid):
        return _by_label(problem, pd.Series(zip(*(given[dim] for dim in arms.grid))), rows), None
    labels = given.get("arm" if "arm" in given else problem.layout.name)
    has_table = bool(items) and all(given.has(x.field) for x in items)
    if labels is None and not has_table:
        instead = list(arms.table or arms.grid)
        wanted = [x for x in [*instead, problem.layout.name] if x not in given]
        # The longest ending is the one that has found a likely cause.
        cause = max(map(given.lacks, ["arm", *wanted]), key=len)
        other = f", or the columns {instead}" if instead else ""
        raise ValueError(f"The frame needs a column 'arm'{other}{cause}")
    if has_table:
        anywhere = anywhere or all(given.is_recorded(x.field) for x in items)
        if "arm" in arms.table and "arm" in given and not given.is_recorded(items[0].field):
            # A column named "arm" may hold the input of that name, and not labels.
            labels = labels if given["arm"].isin(arms.labels).all() else None
        if labels is None or anywhere:
            return _by_row(problem, matcher, given, labels, anywhere)
    positions = _by_label(problem, labels, rows)
    for item in items:
        if given.has(item.field) and item.name != "arm":
            agrees = agree(arms.table[item.name][positions], given.input(item))
            for row in np.argwhere(~agrees)[:1, 0].tolist():
                raise ValueError(
                    f"{at_row(rows, row)}{item.name!r} is not that of arm "
                    f"{arms.labels[positions[row]]!r}."
                )
    return positions, None


def _in_space(problem: Problem, given: Given) -> np.ndarray:
    """Return the rows' inputs: from their own columns, or else from decisions' labels."""
    items = problem.layout.columns
    if "arm" in given and not any(given.has(x.field) for x in items):
        return np.array(
            [point_of(problem, x, at_row(given.rows, i)) for i, x in enumerate(given["arm"])]
        )
    for item in (x for x in items if not given.has(x.field)):
        raise ValueError(
            f"The frame needs a column for the input {item.name!r}{given.lacks(item.name)}"
        )
    return input_rows(problem, given)


def input_rows(problem: Problem, given: Given) -> np.ndarray:
    """Return rows like those of the arm table, from a frame that has all its inputs."""
    items = problem.layout.columns
    parsed = [given.input(x) for x in items]
    for item, values in zip(items, parsed):
        if np.isinf(values).any() and item.name not in problem.may_be_infinite:
            where = at_row(given.rows, int(np.argwhere(np.isinf(values))[0][0]))
            raise ValueError(f"{where}The input {item.name!r} must be finite.")
    return np.column_stack([x.reshape(len(x), -1) for x in parsed]) + 0.0


def point_of(problem: Problem, label: object, where: str = "") -> InputRow:
    """Return the inputs that a label stands for in a space: a tuple of values, or a dict."""
    names = list(problem.arms.table)
    values = label if isinstance(label, tuple) and len(label) == len(names) else (label,)
    given = Given(problem, label if isinstance(label, Mapping) else dict(zip(names, values)))
    if given.keys() != set(names):
        raise ValueError(
            f"{where}In a space, an arm is a tuple of the values of {names}, or a dict of them; "
            f"got {label!r}."
        )
    try:
        return tuple(input_rows(problem, given)[0].tolist())
    except ValueError as error:
        raise ValueError(f"{where}{error}") from None


def action_of_label(problem: Problem, label: object) -> Action:
    """Return the action that a label names: a point in a space, or else an arm's position."""
    return point_of(problem, label) if problem.space else problem.arms.position(label)


def _by_label(problem: Problem, labels: pd.Series, rows: pd.Index) -> np.ndarray:
    """Return the position of the arm that each row's label names, or refuse the row."""
    codes, distinct = pd.factorize(labels, use_na_sentinel=True)
    positions = np.empty(len(distinct), np.intp)
    if len(codes) and codes.min() < 0:
        raise ValueError(f"{at_row(rows, int(codes.argmin()))}The arm is missing.")
    for code, label in enumerate(distinct):
        try:
            positions[code] = problem.arms.position(label)
        except ValueError as error:
            raise ValueError(f"{at_row(rows, int((codes == code).argmax()))}{error}") from None
    return positions[codes]


def _by_row(
    problem: Problem, matcher: ArmMatcher, given: Given, labels: pd.Series | None, anywhere: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find arms by their rows of the table. A label only tells apart arms whose rows are equal."""
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    parsed = [given.input(item) for item in items]
    inputs = np.column_stack([x.reshape(len(x), -1) for x in parsed])
    named = np.full(given.row_count, NONE)
    if labels is not None:
        codes, distinct = pd.factorize(labels)
        named = np.array([*(arms.positions.get(x, NONE) for x in distinct), NONE])[codes]
    places = matcher.places(named, inputs)
    assert (places != UNREAD).all()
    for row in () if anywhere else np.flatnonzero(places == OFF_TABLE)[:1].tolist():
        shown = [np.asarray(x.present(y[row])).tolist() for x, y in zip(items, parsed)]
        raise ValueError(
            f"{at_row(rows, row)}No arm has {list(arms.table)} = {shown}. To learn from such rows, "
            "pass past=True; or for a decision that was carried out otherwise, pass `actual` to "
            "update. To make it an arm, use add_arms."
        )
    return places, inputs


def counts(
    problem: Problem, given: Given, name: Hashable, argument: str, may_be_outcome: bool = False
) -> np.ndarray:
    """Return the numbers of pulls in the column ``name``, which the user's ``argument`` named.

    Totals must be whole. The column may be an outcome only if ``may_be_outcome``, as where the
    clicks count the pulls that showed a sale.
    """
    if not isinstance(name, Hashable):
        raise ValueError(f"`{argument}` must be the name of a column; got a {type(name).__name__}.")
    layout, column = problem.layout, problem.input_name(name)
    outcomes = () if may_be_outcome else layout.outcomes
    if column in ["arm", *outcomes, *(x.name for x in layout.context + layout.columns)]:
        raise ValueError(
            f"`{argument}` names {name!r}, which the model already reads, so it would count twice. "
            "Leave that argument out, or name another column."
        )
    if column not in given:
        raise ValueError(
            f"`{argument}` names {name!r}, which is not a column{given.lacks(str(name))}"
        )
    values = as_numbers(given[column], str(name), (), given.rows)
    is_valid = (values >= 0) & (values <= EXACT_INTEGERS)
    if whole := argument == "totals":
        is_valid &= values == np.floor(values)
    if not is_valid.all():
        kind = "whole number" if whole else "finite number"
        row = int(is_valid.argmin())
        raise ValueError(
            f"{at_row(given.rows, row)}{name!r} must be a {kind} of 0 or more; got {values[row]:g}."
        )
    return values


def key_columns(key: object) -> list[Hashable]:
    """Return the columns that the argument ``key`` names, which may be none, one or a list."""
    if key is None:
        return []
    names = list(key) if isinstance(key, list | tuple | pd.Index) else [key]
    if not names or not all(isinstance(x, Hashable) for x in names):
        raise ValueError("`key` must be the name of a column, or a list of some.")
    return names


def decision_ids(given: Given, name: Hashable) -> np.ndarray:
    """Return the column that the argument ``ids`` names, checked and as integers."""
    if not isinstance(name, Hashable) or name not in given:
        raise ValueError(f"`ids` must name a column, and {name!r} does not{given.lacks(str(name))}")
    if WEIGHT_COLUMN in given and (given[WEIGHT_COLUMN] != 1).any():
        raise ValueError(f"With `ids` each row is one pull, so {WEIGHT_COLUMN!r} must be 1.")
    ids = as_numbers(given[name], str(name), (), given.rows)
    is_id = (ids >= 0) & (ids < EXACT_INTEGERS) & (ids == np.floor(ids))
    for row in np.flatnonzero(~is_id).tolist():
        raise ValueError(f"{at_row(given.rows, row)}{ids[row]:g} is not the id of a decision.")
    return ids.astype(np.int64)


def require_as_decided(problem: Problem, matcher: ArmMatcher, given: Given, decided: Rows) -> None:
    """Refuse a row whose own arm or context, if it has one, is not that of its decision."""
    layout, arm, context = problem.layout, decided.arm, decided.context
    agreed: dict[str, np.ndarray] = {}
    names_arm = "arm" in given or layout.name in given
    if decided.inputs is not None:
        pairs = zip(layout.columns, problem.split_inputs(decided.inputs))
        agreed |= {
            x.name: agree(given.input(x), values) for x, values in pairs if given.has(x.field)
        }
    elif names_arm or any(
        x and all(y in given for y in x) for x in (problem.arms.grid, problem.arms.table)
    ):
        agreed["arm"] = find_arms(problem, matcher, given, not names_arm)[0] == arm
    for item, values in zip(layout.context, problem.split_context(context)):
        if given.has(item.field):
            same = agree(given.input(item), values)
            agreed[item.name] = same[np.arange(len(arm)), arm] if item.field.arm_axes else same
    for name, same in agreed.items():
        for row in np.argwhere(~same)[:1, 0].tolist():
            raise ValueError(
                f"{at_row(given.rows, row)}Its {name!r} is not that of its decision. If something "
                "else was done, settle that decision by update, with `actual`."
            )


def row_weights(problem: Problem, given: Given, name: Hashable) -> np.ndarray:
    """Return each row's weight: the column ``name``, if any, times a history's own weights."""
    weight = (
        counts(problem, given, WEIGHT_COLUMN, "weights")
        if WEIGHT_COLUMN in given
        else np.ones(given.row_count)
    )
    if name is None or (isinstance(name, str) and name == WEIGHT_COLUMN):
        return weight
    return weight * counts(problem, given, name, "weights")
