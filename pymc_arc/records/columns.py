"""Find in a frame the columns that a bandit needs, and refuse any wrongly ignored."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.frames import near_miss, why_missing
from pymc_arc.model.inputs import Field, Input
from pymc_arc.model.observations import OFF_TABLE, Action, Point, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import as_numbers, at_row, folded
from pymc_arc.records.events import NONE, UNREAD
from pymc_arc.records.matching import Matcher, agree

WEIGHT_COLUMN = "arc_weight"  # It says how many times each row occurred.


def label_column(name: str) -> str:
    """Return the name of the column in which a history gives the labels of a value's levels."""
    return f"arc_label_{name}"


def value_column(name: str, *entry: Hashable) -> str:
    """Return that of one in which it gives an input of its arms, or one entry of a vector."""
    return f"arc_value_{name}" + "".join(f"[{x}]" for x in entry)


class Given(Mapping[Hashable, Any]):
    """Values by the model's names: the columns of a frame, or the entries of one row."""

    def __init__(self, problem: Problem, given: Any) -> None:
        self._frame = given if isinstance(given, pd.DataFrame) else None
        self.rows: Any = None if self._frame is None else given.index
        self._values: dict[Hashable, Any] = {}
        self._twice: set[Hashable] = set()
        self._problem, self._own = problem, {"arm", problem.layout.name, *problem.arms.table}
        for label, value in given.items():
            name = self.name_of(label)
            self._twice |= {name} & self._values.keys()
            self._values[name] = value

    def name_of(self, label: Hashable) -> Hashable:
        return label if label in self._own else self._problem.input_name(label)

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
        return field.name in self or self._is_spread(field) or self.is_recorded(field)

    def _is_spread(self, field: Field) -> bool:
        """Whether a vector is given as a column for each of its entries."""
        return bool(field.entries) and not field.arm_axes and all(x in self for x in field.entries)

    def values_of(self, field: Field) -> Any:
        if field.name in self:
            return self[field.name]
        entries = {x: self[x] for x in field.entries}
        return entries if self.rows is None else pd.DataFrame(entries)

    def is_recorded(self, field: Field) -> bool:
        """Whether a history's own columns give a value. They come before any plain column."""
        return self._recorded(field) is not None

    def _recorded(self, field: Field) -> tuple[Field, Any] | None:
        if field.levels and (name := label_column(field.name)) in self:
            return field._replace(levels=field.levels._replace(positions=False)), self[name]
        if (name := value_column(field.name)) in self:
            return field, self[name]
        start = f"{name}["
        found = {x: self[x] for x in self._values if isinstance(x, str) and x.startswith(start)}
        if not found or not field.shape:
            return None
        names = {value_column(field.name, x): x for x in field.entries}
        entries = {names.get(x, x[len(start) : -1]): values for x, values in found.items()}
        return field, entries if self.rows is None else pd.DataFrame(entries)

    def by_arm(self, field: Field) -> Any:
        """Return an outcome's values where pulls reveal other arms, or None if there are none."""
        start, arms = f"{value_column(field.name)}[", self._problem.arms
        names = [x for x in self._values if isinstance(x, str) and x.startswith(start)]
        if not names or field.shape:
            return self.get(field.name)
        labels = {value_column(field.name, x): x for x in arms.labels}
        shown = {
            labels.get(x, x[len(start) : -1]): as_numbers(self[x], x, (), self.rows) for x in names
        }
        rows = [{x: y for x, y in zip(shown, row) if y == y} for row in zip(*shown.values())]
        return rows[0] if self.rows is None else rows

    def numbers(self, field: Field) -> np.ndarray:
        """Return rows of floats for a value that it has."""
        field, values = self._recorded(field) or (field, self.values_of(field))
        return field.numbers(values, self.rows)

    def input(self, item: Input) -> np.ndarray:
        return item.checked(self.numbers(item.field), self.rows)

    def lacks(self, name: str) -> str:
        """The end of a sentence that says that a name is missing."""
        if self._frame is None:
            return f"{near_miss(name, self)}."
        return why_missing(name, self._frame)


def find_arms(
    problem: Problem, matcher: Matcher, given: Given, anywhere: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the position of each row's arm, and the rows' inputs if they have all of a table's.

    A row may be OFF_TABLE if it is allowed ``anywhere``, or if it is from a history.
    """
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    if problem.space:
        return np.full(len(rows), OFF_TABLE), _in_space(problem, given)
    if arms.grid and all(dim in given for dim in arms.grid):
        return _by_label(problem, pd.Series(zip(*(given[dim] for dim in arms.grid))), rows), None
    labels = given.get("arm" if "arm" in given else problem.layout.name)
    has_table = bool(items) and all(given.has(x.field) for x in items)
    if labels is None and not has_table:
        instead = list(arms.table or arms.grid)
        wanted = [x for x in [*instead, problem.layout.name] if x not in given]
        cause = max(map(given.lacks, ["arm", *wanted]), key=len)
        other = f", or the columns {instead}" if instead else ""
        raise ValueError(f"The frame needs a column 'arm'{other}{cause}")
    if has_table:
        anywhere = anywhere or all(given.is_recorded(x.field) for x in items)
        if "arm" in arms.table and "arm" in given and not given.is_recorded(items[0].field):
            labels = labels if given["arm"].isin(arms.labels).all() else None
        if labels is None or anywhere:
            return _by_row(problem, matcher, given, labels, anywhere)
    found = _by_label(problem, labels, rows)
    for item in items:
        if given.has(item.field) and item.name != "arm":
            agrees = agree(arms.table[item.name][found], given.input(item))
            for row in np.argwhere(~agrees)[:1, 0].tolist():
                raise ValueError(
                    f"{at_row(rows, row)}{item.name!r} is not that of arm "
                    f"{arms.labels[found[row]]!r}."
                )
    return found, None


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


def point_of(problem: Problem, label: Any, where: str = "") -> Point:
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


def action_of_label(problem: Problem, label: Any) -> Action:
    return point_of(problem, label) if problem.space else problem.arms.position(label)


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


def _by_row(
    problem: Problem, matcher: Matcher, given: Given, labels: pd.Series | None, anywhere: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find arms by their rows of the table. A label only tells apart arms whose rows are equal."""
    arms, rows, items = problem.arms, given.rows, problem.layout.columns
    parsed, named = [given.input(item) for item in items], np.full(len(rows), NONE)
    inputs = np.column_stack([x.reshape(len(x), -1) for x in parsed])
    if labels is not None:
        codes, distinct = pd.factorize(labels)
        named = np.array([*(arms.positions.get(x, NONE) for x in distinct), NONE])[codes]
    found = matcher.places(named, inputs)
    assert (found != UNREAD).all()
    for row in () if anywhere else np.flatnonzero(found == OFF_TABLE)[:1].tolist():
        shown = [np.asarray(x.present(y[row])).tolist() for x, y in zip(items, parsed)]
        raise ValueError(
            f"{at_row(rows, row)}No arm has {list(arms.table)} = {shown}. To learn from such rows, "
            "pass past=True; or for a decision that was carried out otherwise, pass `actual` to "
            "update. To make it an arm, use add_arms."
        )
    return found, inputs


def fixed_data(problem: Problem) -> list[str]:
    """The data on which the likelihood depends, and which are not inputs."""
    source = problem.layout.source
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
    own = problem.layout.source.data[name].astype(float)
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


def counts(
    problem: Problem, given: Given, name: Hashable, argument: str, may_be_outcome: bool = False
) -> np.ndarray:
    """The column that an argument names, of numbers of pulls."""
    if not isinstance(name, Hashable):
        raise ValueError(f"`{argument}` must be the name of a column; got a {type(name).__name__}.")
    layout, own = problem.layout, problem.input_name(name)
    outcomes = () if may_be_outcome else layout.outcomes
    if own in ["arm", *outcomes, *(x.name for x in layout.context + layout.columns)]:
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


def key_columns(key: Any) -> list[Hashable]:
    names = [] if key is None else list(key) if isinstance(key, list | tuple | pd.Index) else [key]
    if not all(isinstance(x, Hashable) for x in names) or (key is not None and not names):
        raise ValueError("`key` must be the name of a column, or a list of some.")
    return names


def decision_ids(given: Given, name: Hashable) -> np.ndarray:
    if not isinstance(name, Hashable) or name not in given:
        raise ValueError(f"`ids` must name a column, and {name!r} does not{given.lacks(str(name))}")
    if WEIGHT_COLUMN in given and (given[WEIGHT_COLUMN] != 1).any():
        raise ValueError(f"With `ids` each row is one pull, so {WEIGHT_COLUMN!r} must be 1.")
    ids = as_numbers(given[name], str(name), (), given.rows)
    for row in np.flatnonzero(~((ids >= 0) & (ids < 2**53) & (ids == np.floor(ids)))).tolist():
        raise ValueError(f"{at_row(given.rows, row)}{ids[row]:g} is not the id of a decision.")
    return ids.astype(np.int64)


def require_as_decided(problem: Problem, matcher: Matcher, given: Given, decided: Rows) -> None:
    """Refuse a row whose own arm or context, if it has one, is not that of its decision."""
    layout, arm, context = problem.layout, decided.arm, decided.context
    agreed: dict[str, np.ndarray] = {}
    names_arm = "arm" in given or layout.name in given
    if decided.inputs is not None:
        pairs = zip(layout.columns, problem.split_inputs(decided.inputs))
        agreed |= {x.name: agree(given.input(x), own) for x, own in pairs if given.has(x.field)}
    elif names_arm or any(
        x and all(y in given for y in x) for x in (problem.arms.grid, problem.arms.table)
    ):
        agreed["arm"] = find_arms(problem, matcher, given, not names_arm)[0] == arm
    for item, own in zip(layout.context, problem.split_context(context)):
        if given.has(item.field):
            same = agree(given.input(item), own)
            agreed[item.name] = same[np.arange(len(arm)), arm] if item.field.arm_axes else same
    for name, same in agreed.items():
        for row in np.argwhere(~same)[:1, 0].tolist():
            raise ValueError(
                f"{at_row(given.rows, row)}Its {name!r} is not that of its decision. If something "
                "else was done, settle that decision by update, with `actual`."
            )


def row_weights(problem: Problem, given: Given, name: Hashable) -> np.ndarray:
    """The product of the named column and the one that a history has."""
    weight = (
        counts(problem, given, WEIGHT_COLUMN, "weights")
        if WEIGHT_COLUMN in given
        else np.ones(len(given.rows))
    )
    if name is None or (isinstance(name, str) and name == WEIGHT_COLUMN):
        return weight
    return weight * counts(problem, given, name, "weights")


def warn_of_counts(problem: Problem, given: Given) -> None:
    """A column that seems to say how often each row occurred is not read as that."""
    known = {*problem.layout.source.data, *problem.layout.outcomes, *problem.arms.table}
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


def warn_of_steady_columns(problem: Problem, given: Given) -> None:
    """What never varied in the analyst's data may be inside the model's arrays, as a number."""
    for name, value in problem.source.reading.steady.items():
        is_read = name in problem.layout.outcomes or name in problem.arms.table
        if name in given and not is_read and not given[name].eq(value).all():
            warn(
                f"The column {name!r} is ignored. It was {value:g} in every row of `data`, so it "
                "cannot be told whether the model's arrays were made from it. If one was, add its "
                "function to `data`; or else drop the column.",
                SurpriseWarning,
            )
