"""The arms: their labels, their rows of a table, and what a pull of each shows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence, Sized
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.inputs import Input
from pymc_arc.model.source import Source
from pymc_arc.model.values import Cells, plain_label, suggestion

# An ``actions.Space``. That class cannot be named here, as ``actions/`` imports from this folder.
AnySpace: TypeAlias = Any


class Arms:
    """The arms' labels, their rows of the table, and the other arms that each pull shows.

    Attributes
    ----------
    labels, count, positions
        The labels in order, their number, and the position of each.
    table
        Each input's values as floats, (arms, *shape). It is empty if the arms are a dimension.
    grid
        The names of the dims, if each label is a tuple with one coord of each.
    shown
        For each arm whose pull also shows others, the positions of all that it shows.
    pulled, seen
        Two arrays of positions, with an entry for each pair such that a pull of the first arm
        shows the second. Every arm shows itself.
    """

    def __init__(
        self,
        labels: Sequence[Hashable],
        table: dict[str, np.ndarray],
        reveals: object = None,
        grid: Sequence[str] = (),
    ) -> None:
        limits.require(len(labels), limits.ARMS, "arms")
        self.labels = [plain_label(x) for x in labels]
        self.count = len(self.labels)
        self.positions = {label: i for i, label in enumerate(self.labels)}
        self.table = table
        self.grid = tuple(grid)
        if not self.count:
            raise ModelError("There are no arms: give at least one.")
        if len(self.positions) < self.count:
            twice = pd.Index(self.labels)[pd.Index(self.labels).duplicated()][0]
            raise ModelError(f"The label {plain_label(twice)!r} names two arms; make them unique.")
        self.shown = self._read_reveals(reveals) if reveals else {}
        lone = [i for i in range(self.count) if i not in self.shown]
        pairs = [(i, j) for i, others in self.shown.items() for j in others]
        extra = np.array(pairs, dtype=np.intp).reshape(-1, 2)
        self.pulled = np.concatenate([np.array(lone, dtype=np.intp), extra[:, 0]])
        self.seen = np.concatenate([np.array(lone, dtype=np.intp), extra[:, 1]])

    def _read_reveals(self, reveals: object) -> dict[int, list[int]]:
        if not isinstance(reveals, Mapping):
            raise ModelError("`reveals` must map a label to a list of labels.")
        try:
            shown = {
                self.position(label): {self.position(x) for x in [label, *self.listed(others)]}
                for label, others in reveals.items()
            }
        except ValueError as error:
            raise ModelError(f"In `reveals`: {error}") from None
        return {i: sorted(others) for i, others in shown.items() if len(others) > 1}

    def shown_by(self, pulled: np.ndarray) -> np.ndarray:
        """Return a mask, (pulls, arms), of the arms that each of some pulls shows."""
        mask = pulled[:, None] == np.arange(self.count)
        for arm in self.shown.keys() & set(pulled.tolist()):
            mask[np.ix_(pulled == arm, self.shown[arm])] = True
        return mask

    def listed(self, labels: Cells) -> list[Hashable]:
        """Return a collection of labels as a list. A lone label, even a tuple, is a list of one."""
        if isinstance(labels, str) or not np.iterable(labels):
            return [labels]
        return [labels] if type(labels) is tuple and labels in self.positions else [*labels]

    def position(self, label: object) -> int:
        try:
            position = self.positions[label]
        except (KeyError, TypeError):
            hint = suggestion(label, self.labels)
            raise ValueError(f"There is no arm {plain_label(label)!r}. {hint}") from None
        if isinstance(label, float) and isinstance(self.labels[position], int):
            self._warn_if_an_input(label, position)
        return position

    def _warn_if_an_input(self, label: float, position: int) -> None:
        """Warn if a float that equals one arm's label is an input of another, as a price may be."""
        for name, column in self.table.items():
            if column.ndim == 1 and column[position] != label and label in column:
                return warn(
                    f"{plain_label(label)!r} is read as the label of arm {self.labels[position]}, "
                    f"whose {name!r} is {column[position]:g}. To name arms by {name!r}, declare "
                    "them as a DataFrame with those values as its index.",
                    SurpriseWarning,
                )

    def index(self, name: str) -> pd.Index:
        """Return the labels as the index of a frame. A grid's levels are named after its dims."""
        if self.grid:
            return pd.MultiIndex.from_tuples(self.labels, names=self.grid)
        return pd.Index(self.labels, name=name, tupleize_cols=False)


class ArmsByInputs(Arms):
    """Arms that are rows of inputs with no names, so that a label is the tuple of a row's values.

    Each round's candidates from a space are such arms, so labels are made only when asked for.
    """

    def __init__(self, columns: Sequence[Input], values: Sequence[np.ndarray]) -> None:
        self._columns, self.table = columns, {x.name: y for x, y in zip(columns, values)}
        self.count, self.grid, self.shown = len(values[0]), (), {}
        self.pulled = self.seen = np.arange(self.count)

    @cached_property
    def labels(self) -> list[Hashable]:  # type: ignore[override]
        each = (map(x.as_label, self.table[x.name]) for x in self._columns)
        return list(zip(*each))

    @cached_property
    def positions(self) -> dict[Hashable, int]:  # type: ignore[override]
        return {label: i for i, label in enumerate(self.labels)}

    def index(self, name: str) -> pd.Index:
        levels = [pd.Index(list(x), tupleize_cols=False) for x in zip(*self.labels)]
        return pd.MultiIndex.from_arrays(levels, names=list(self.table))


class ArmSpace(ABC):
    """Arms that are too many to list, as the user declared them. ``actions/`` implements this."""

    @abstractmethod
    def examples(self) -> dict[str, Cells]:
        """Return a column of values for each input, which tells only what kind of value it has."""

    @abstractmethod
    def has_labels(self, name: str) -> bool:
        """Say whether an input's choices were given by the labels of its levels."""

    @abstractmethod
    def over(self, columns: Sequence[Input]) -> AnySpace:
        """Return the ``actions.Space`` of these arms, given how the model reads each input."""


def dimension_labels(source: Source, dim: str) -> list[Hashable]:
    """Return the coords of one of the model's dims, or its positions if it has none."""
    model = source.model
    if dim not in model.dim_lengths:
        hint = suggestion(dim, list(model.dim_lengths), "dimensions")
        raise ModelError(f"The model has no dimension {dim!r}. {hint}")
    coords = model.coords.get(dim)
    return list(range(int(evaluate(model.dim_lengths[dim])[0])) if coords is None else coords)


class Table(NamedTuple):
    """An arm table whose columns have not yet been read as the model's inputs."""

    labels: list[Hashable]  # One for each arm.
    columns: dict[str, Cells]  # Each has one value for each arm.
    numbered: bool = False  # Whether the columns are arrays of floats, with no labels left in them.
    name: str = "arm"  # The name of the arms' axis in results.
    grid: tuple[str, ...] = ()  # The names of the dims, if each label has one coord of each.
    unlisted: ArmSpace | None = None  # The space, if the columns are just examples of its values.


def table_columns(table: object) -> Table:
    """Split a DataFrame, a dict of columns or a space into the arms' labels and raw columns."""
    if isinstance(table, Table):
        return table
    if isinstance(table, ArmSpace):
        return Table([], table.examples(), unlisted=table)
    if isinstance(table, pd.DataFrame) and len(table.columns):
        if not table.columns.is_unique:
            raise ModelError("The arm table has two columns of the same name.")
        return Table(list(table.index), {name: table[name] for name in table.columns})
    if not isinstance(table, Mapping) or not table:
        raise ModelError(
            "`arms` must be a list of labels or of dims, the name of a dimension, or a table (a "
            "DataFrame or a dict of arrays) with a column for at least one pm.Data."
        )
    table = {name: in_pandas(x) for name, x in table.items()}
    lengths = {
        name: len(x) if isinstance(x, Sized) and np.iterable(x) else None
        for name, x in table.items()
    }
    if None in lengths.values() or len(set(lengths.values())) > 1:
        raise ModelError(f"Each column of `arms` needs one entry per arm; lengths are {lengths}.")
    count = max(n or 0 for n in lengths.values())
    limits.require(count, limits.ARMS, "arms")
    return Table(list(range(count)), dict(table))
