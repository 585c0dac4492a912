"""Find in a frame the columns that a bandit needs, and refuse any wrongly ignored."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.frames import near_miss, why_missing
from pymc_arc.model.inputs import Field
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import as_numbers, at_row, folded
from pymc_arc.records.history import WEIGHT


class Given(Mapping[Hashable, Any]):
    """Values by the model's names: the columns of a frame, or the entries of one row."""

    def __init__(self, problem: Problem, given: Any) -> None:
        self._frame = given if isinstance(given, pd.DataFrame) else None
        self.rows: Any = None if self._frame is None else given.index
        self._values: dict[Hashable, Any] = {}
        self._twice: set[Hashable] = set()
        own = {"arm", problem.layout.name, *problem.arms.table}
        for label, value in given.items():
            name = label if label in own else problem.input_name(label)
            self._twice |= {name} & self._values.keys()
            self._values[name] = value

    def __getitem__(self, name: Hashable) -> Any:
        if name in self._twice:
            raise ValueError(f"The frame has two columns named {name!r}.")
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def has(self, field: Field) -> bool:
        return field.name in self or self._is_spread(field)

    def _is_spread(self, field: Field) -> bool:
        """Whether a vector is given as a column for each of its entries."""
        return bool(field.entries) and not field.arm_axes and all(x in self for x in field.entries)

    def values_of(self, field: Field) -> Any:
        if field.name in self:
            return self[field.name]
        entries = {x: self[x] for x in field.entries}
        return entries if self.rows is None else pd.DataFrame(entries)

    def lacks(self, name: str) -> str:
        """The end of a sentence that says that a name is missing."""
        if self._frame is None:
            return f"{near_miss(name, self)}."
        return why_missing(name, self._frame)


def find_arms(problem: Problem, given: Given) -> np.ndarray:
    """The position of each row's arm."""
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    if arms.grid and all(dim in given for dim in arms.grid):
        return _by_label(problem, pd.Series(zip(*(given[dim] for dim in arms.grid))), rows)
    labels = given.get("arm" if "arm" in given else problem.layout.name)
    has_table = bool(items) and all(given.has(x.field) for x in items)
    if labels is None and not has_table:
        instead = list(arms.table or arms.grid)
        wanted = [x for x in [*instead, problem.layout.name] if x not in given]
        cause = max(map(given.lacks, ["arm", *wanted]), key=len)
        other = f", or the columns {instead}" if instead else ""
        raise ValueError(f"The frame needs a column 'arm'{other}{cause}")
    if labels is None or ("arm" in arms.table and has_table and not labels.isin(arms.labels).all()):
        return _by_row(problem, given)
    found = _by_label(problem, labels, rows)
    for item in items:
        if given.has(item.field) and item.name != "arm":
            values = item.parse(given.values_of(item.field), rows)
            if not (agrees := np.isclose(values, arms.table[item.name][found], 1e-6, 0)).all():
                row = int(np.argwhere(~agrees)[0][0])
                raise ValueError(
                    f"{at_row(rows, row)}{item.name!r} is not that of arm "
                    f"{arms.labels[found[row]]!r}."
                )
    return found


def _by_label(problem: Problem, labels: pd.Series, rows: Any) -> np.ndarray:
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


def _by_row(problem: Problem, given: Given) -> np.ndarray:
    """Find arms by their rows of the table."""
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    table = np.column_stack([x.reshape(arms.count, -1) for x in arms.table.values()])
    parsed = [item.parse(given.values_of(item.field), rows) for item in items]
    wanted = np.column_stack([x.reshape(len(x), -1) for x in parsed])
    codes = pd.DataFrame(wanted).groupby(list(range(table.shape[1])), sort=False).ngroup()
    exact = {row: i for i, row in reversed(list(enumerate(map(tuple, table.tolist()))))}
    positions = []
    for first in np.unique(codes, return_index=True)[1]:
        position = exact.get(tuple(wanted[first].tolist()))
        near = np.isclose(table, wanted[first], 1e-6, 0).all(axis=1) if position is None else None
        if near is not None and near.sum() != 1:
            shown = [np.asarray(x.present(y[first])).tolist() for x, y in zip(items, parsed)]
            raise ValueError(
                f"{at_row(rows, int(first))}No arm has {list(arms.table)} = {shown}. Add it with "
                "add_arms."
            )
        positions.append(position if near is None else near.argmax())
    return np.array(positions, dtype=np.intp)[codes]


def fixed_data(problem: Problem) -> list[str]:
    """The data on which the likelihood depends, and which are not inputs."""
    source = problem.source
    inputs = {x.name for x in problem.layout.context + problem.layout.columns}
    likelihoods = [source.distributions[x.name] for x in problem.outcomes]
    read = used(likelihoods, source.inputs.values())
    return [name for name, x in source.inputs.items() if x in read and name not in inputs]


def require_unchanged(
    problem: Problem, fixed: list[str], given: Given, arm: np.ndarray | None
) -> None:
    """Refuse values of the fixed data that are not the model's own."""
    for name in fixed:
        if name in given and not (same := _are_own(problem, name, given, arm)).all():
            raise ValueError(
                f"{at_row(given.rows, int(np.argwhere(~same)[0][0]))}{name!r} differs from the "
                "value of that pm.Data in the model, and would be ignored. To make it an input, "
                f"declare the bandit with context={{{name!r}: None}}; or else leave it out."
            )


def _are_own(problem: Problem, name: str, given: Given, arm: np.ndarray | None) -> np.ndarray:
    own = problem.source.data[name].astype(float)
    field = problem.layout.input(name, False).field
    try:
        same = np.isclose(field.numbers(given[name], given.rows), own, 1e-6, 0)
    except ValueError:
        return _are_entries(field, own, given)
    if field.arm_axes and arm is not None and own.shape[0] == problem.arms.count:
        return same[np.arange(len(arm)), arm]
    return same.reshape(len(same), -1).any(axis=1) if field.arm_axes else same


def _are_entries(field: Field, own: np.ndarray, given: Given) -> np.ndarray:
    """A row may repeat one entry of a datum, such as its own group's. Text is no such value."""
    try:
        values = field._replace(shape=own.shape[1:], entries=()).numbers(
            given[field.name], given.rows
        )
    except ValueError:
        return np.ones(1, bool)
    distinct, places = np.unique(values, axis=0, return_inverse=True)
    entries = np.atleast_1d(own)
    close = (np.isclose(x, entries, 1e-6, 0).reshape(len(entries), -1) for x in distinct)
    return np.array([x.all(axis=1).any() for x in close])[places.ravel()]


def counts(problem: Problem, given: Given, name: Hashable, argument: str) -> np.ndarray:
    """The column that an argument names, of numbers of pulls."""
    if not isinstance(name, Hashable):
        raise ValueError(f"`{argument}` must be the name of a column; got a {type(name).__name__}.")
    layout, own = problem.layout, problem.input_name(name)
    if own in ["arm", *layout.outcomes, *(x.name for x in layout.context + layout.columns)]:
        raise ValueError(
            f"`{argument}` names {name!r}, which the model already reads, so it would count twice. "
            "Leave that argument out, or name another column."
        )
    if own not in given:
        raise ValueError(
            f"`{argument}` names {name!r}, which is not a column{given.lacks(str(name))}"
        )
    values, whole = as_numbers(given[own], str(name), (), given.rows), argument == "totals"
    if (bad := ~((values >= 0) & (values <= 2**53)) | (whole & (values != np.floor(values)))).any():
        kind, row = "whole number" if whole else "finite number", int(bad.argmax())
        raise ValueError(
            f"{at_row(given.rows, row)}{name!r} must be a {kind} of 0 or more; got {values[row]:g}."
        )
    return values


def decision_ids(given: Given, name: Hashable) -> np.ndarray:
    if not isinstance(name, Hashable) or name not in given:
        raise ValueError(f"`ids` must name a column, and {name!r} does not{given.lacks(str(name))}")
    if WEIGHT in given and (given[WEIGHT] != 1).any():
        raise ValueError(f"With `ids` each row is one pull, so {WEIGHT!r} must be 1.")
    ids = as_numbers(given[name], str(name), (), given.rows)
    for row in np.flatnonzero(~((ids >= 0) & (ids < 2**53) & (ids == np.floor(ids)))).tolist():
        raise ValueError(f"{at_row(given.rows, row)}{ids[row]:g} is not the id of a decision.")
    return ids.astype(np.int64)


def require_as_decided(
    problem: Problem, given: Given, arm: np.ndarray, context: np.ndarray
) -> None:
    """Refuse a row whose own arm or context, if it has one, is not that of its decision."""
    layout, agree = problem.layout, {}
    names_arm = "arm" in given or layout.name in given
    if names_arm or any(
        x and all(y in given for y in x) for x in (problem.arms.grid, problem.arms.table)
    ):
        agree["arm"] = find_arms(problem, given) == arm
    for item, own in zip(layout.context, problem.split_context(context)):
        if given.has(item.field):
            same = np.isclose(item.parse(given.values_of(item.field), given.rows), own, 1e-6, 0)
            agree[item.name] = same[np.arange(len(arm)), arm] if item.field.arm_axes else same
    for name, same in agree.items():
        for row in np.argwhere(~same)[:1, 0].tolist():
            raise ValueError(f"{at_row(given.rows, row)}Its {name!r} is not that of its decision.")


def row_weights(problem: Problem, given: Given, name: Hashable) -> np.ndarray:
    """The product of the named column and the one that a history has."""
    weight = (
        counts(problem, given, WEIGHT, "weights") if WEIGHT in given else np.ones(len(given.rows))
    )
    if name is None or (isinstance(name, str) and name == WEIGHT):
        return weight
    return weight * counts(problem, given, name, "weights")


def warn_of_counts(problem: Problem, given: Given) -> None:
    """A column that seems to say how often each row occurred is not read as that."""
    known = {*problem.source.data, *problem.layout.outcomes, *problem.arms.table}
    for name in given.keys() - known:
        if folded(name) in ("count", "counts", "freq", "frequency"):
            values = given[name]
            if values.dtype.kind in "iu" and (values != 1).any():
                warn(
                    f"The column {name!r} is ignored, so each row is one pull. If a row occurred "
                    f"that many times, pass weights={name!r}, and if it is a sum over that many, "
                    f"totals={name!r}; or else drop it.",
                    SurpriseWarning,
                )
