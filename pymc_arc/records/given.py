"""A frame, or one row, as a user has passed it, looked up by the model's names.

A bandit's ``history`` has extra columns whose names begin with ``arc_``. They say by label what the
plain columns say only by position, so they still hold when the model's levels are reordered.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc.model.frames import near_miss, why_missing
from pymc_arc.model.inputs import Field, Input
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import PlacedLabel, as_numbers

# What a user passed under one name: a column of a frame, or any one value. It is unchecked until a
# ``Field`` has read it.
GivenValues: TypeAlias = Any

WEIGHT_COLUMN = "arc_weight"  # A history's column of how many times each row occurred.


def label_column(name: str) -> str:
    """Return the name of the column in which a history gives the labels of a value's levels."""
    return f"arc_label_{name}"


def value_column(name: str, *entry: Hashable) -> str:
    """Return the name of a history's column for an input of its arms, or one entry of a vector."""
    return f"arc_value_{name}" + "".join(f"[{x}]" for x in entry)


class Given(Mapping[Hashable, GivenValues]):
    """The columns of a frame, or the entries of one row, by their names in the model."""

    def __init__(
        self, problem: Problem, given: pd.DataFrame | pd.Series | Mapping[Hashable, object]
    ) -> None:
        self._problem = problem
        self._frame = given if isinstance(given, pd.DataFrame) else None
        # The frame's index, by which messages name a row. It is None for a single row.
        self.rows: pd.Index | None = None if self._frame is None else self._frame.index
        self.row_count = 1 if self.rows is None else len(self.rows)
        self._arm_columns = {"arm", problem.layout.name, *problem.arms.table}
        self._values: dict[Hashable, GivenValues] = {}
        self._twice: set[Hashable] = set()  # A repeated name is refused only if it is read.
        for label, value in given.items():
            name = self.name_of(label)
            if name in self._values:
                self._twice.add(name)
            self._values[name] = value

    def only(self, is_kept: np.ndarray) -> "Given":
        """Return some rows of a frame. Messages still give each its position in the whole."""
        if self._frame is None or is_kept.all():
            return self
        part = Given(self._problem, frame := self._frame[is_kept])
        part.rows = pd.Index([*map(PlacedLabel, frame.index, np.flatnonzero(is_kept).tolist())])
        return part

    def name_of(self, label: Hashable) -> Hashable:
        """Return the model's name for a column."""
        return label if label in self._arm_columns else self._problem.input_name(label)

    def __getitem__(self, name: Hashable) -> GivenValues:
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
        """Return whether a value is given: by name, by its entries, or in ``arc_`` columns."""
        return field.name in self or self._is_spread(field) or self.is_recorded(field)

    def _is_spread(self, field: Field) -> bool:
        """Return whether a vector is given as a column for each of its entries."""
        return bool(field.entries) and not field.arm_axes and all(x in self for x in field.entries)

    def values_of(self, field: Field) -> GivenValues:
        """Return a value from the plain columns: its own, or else one for each of its entries."""
        if field.name in self:
            return self[field.name]
        entries = {x: self[x] for x in field.entries}
        return entries if self.rows is None else pd.DataFrame(entries)

    def is_recorded(self, field: Field) -> bool:
        """Return whether a history's ``arc_`` columns give a value. They outrank plain columns."""
        return self._recorded(field) is not None

    def _recorded(self, field: Field) -> tuple[Field, GivenValues] | None:
        """Return a value from a history's ``arc_`` columns, with the field that reads it."""
        if field.levels and (name := label_column(field.name)) in self:
            return field._replace(levels=field.levels._replace(positions=False)), self[name]
        if (name := value_column(field.name)) in self:
            return field, self[name]
        start = f"{name}["
        columns = {x: self[x] for x in self._values if isinstance(x, str) and x.startswith(start)}
        if not columns or not field.shape:
            return None
        names = {value_column(field.name, x): x for x in field.entries}
        entries = {names.get(x, x[len(start) : -1]): values for x, values in columns.items()}
        return field, entries if self.rows is None else pd.DataFrame(entries)

    def by_arm(self, field: Field) -> GivenValues:
        """Return an outcome's values where pulls reveal other arms, or None if there are none.

        A history has a column for each arm, and those become a dict by label for each row.
        """
        start, arms = f"{value_column(field.name)}[", self._problem.arms
        names = [x for x in self._values if isinstance(x, str) and x.startswith(start)]
        if not names or field.shape:
            return self.get(field.name)
        labels = {value_column(field.name, x): x for x in arms.labels}
        shown = {
            labels.get(x, x[len(start) : -1]): as_numbers(self[x], x, (), self.rows) for x in names
        }
        rows = [
            {label: y for label, y in zip(shown, row) if not np.isnan(y)}
            for row in zip(*shown.values())
        ]
        return rows[0] if self.rows is None else rows

    def numbers(self, field: Field) -> np.ndarray:
        """Return a value that is given as floats, of (rows, *shape)."""
        field, values = self._recorded(field) or (field, self.values_of(field))
        return field.numbers(values, self.rows)

    def input(self, item: Input) -> np.ndarray:
        """Return an input that is given as floats, which are checked to be valid for it."""
        return item.checked(self.numbers(item.field), self.rows)

    def lacks(self, name: str) -> str:
        """Return the end of a sentence that says that a name is missing, with any likely cause."""
        if self._frame is None:
            return f"{near_miss(name, self)}."
        return why_missing(name, self._frame)
