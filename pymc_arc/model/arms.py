"""The two ways to say what an arm is: an element of a dimension, or a row of a table."""

from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, ARange
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape

from pymc_arc import limits
from pymc_arc._compat import Increment, Lookup, keeps_first_axis
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import (
    Tensor,
    core_op,
    is_lookup,
    scalar_op,
    value_inputs,
)
from pymc_arc.model.source import Source
from pymc_arc.model.values import as_numbers, at_row, plain_label, suggestion

OUT_OF_TRIALS = (pm.Binomial, pm.BetaBinomial, pm.Multinomial, pm.DirichletMultinomial)


class Input(NamedTuple):
    """A ``pm.Data`` whose value comes from the arm table or from the context."""

    name: str
    shape: tuple[int, ...]  # Of one row's value.
    rowwise: bool  # Whether the model's own value has one such entry per row.
    whole: bool  # Whether it is an index or a number of trials.
    signed: bool  # Whether it may be negative.

    @property
    def dtype(self) -> str:
        return "int64" if self.whole else "float64"

    def symbol(self, rows: bool) -> Tensor:
        shape = (None, *self.shape) if rows else self.shape
        return pt.TensorType(self.dtype, shape)(self.name)

    def present(self, value: np.ndarray) -> Any:
        """One value for a user to hold: a Python number, or an array of its own."""
        return (
            value.astype(self.dtype) if self.shape else int(value) if self.whole else float(value)
        )

    def parse(self, values: Any, rows: Sequence[Any] | None = None) -> np.ndarray:
        """Check one value per entry of ``rows``, or a single value. Returns rows of floats."""
        numbers = as_numbers(values, self.name, self.shape, rows)
        bad = np.isnan(numbers)
        cause = "is missing"
        if not bad.any() and self.whole:
            bad = ~np.isfinite(numbers) | (numbers != np.floor(numbers))
            bad |= (numbers < 0) & (not self.signed)
            cause = "must be a whole number of 0 or more, as the model indexes or counts by it"
        if bad.any():
            where = at_row(rows, int(np.argwhere(bad)[0][0]))
            raise ValueError(f"{where}{self.name!r} {cause}; got {numbers[bad][0]}.")
        return numbers


class Arms:
    """The arms' labels, their rows of the table, and the other arms that each pull shows."""

    def __init__(
        self, labels: Sequence[Hashable], table: dict[str, np.ndarray], reveals: Any = None
    ) -> None:
        limits.require(len(labels), limits.ARMS, "arms")
        self.labels = [plain_label(x) for x in labels]
        self.count = len(self.labels)
        self.positions = {label: i for i, label in enumerate(self.labels)}
        self.table = table
        if not self.count:
            raise ModelError("There are no arms: give at least one.")
        if len(self.positions) < self.count:
            twice = pd.Index(self.labels)[pd.Index(self.labels).duplicated()][0]
            raise ModelError(f"The label {plain_label(twice)!r} names two arms; make them unique.")
        self.shown = self._read_reveals(reveals) if reveals else {}
        own = [i for i in range(self.count) if i not in self.shown]
        pairs = [(i, j) for i, others in self.shown.items() for j in others]
        extra = np.array(pairs, dtype=np.intp).reshape(-1, 2)
        # One entry for each arm that a pull shows, its own included.
        self.pulled = np.concatenate([np.array(own, dtype=np.intp), extra[:, 0]])
        self.seen = np.concatenate([np.array(own, dtype=np.intp), extra[:, 1]])

    def _read_reveals(self, reveals: Any) -> dict[int, list[int]]:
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
        """For each of some pulls, a mask of the arms that it shows."""
        mask = pulled[:, None] == np.arange(self.count)
        for arm in self.shown.keys() & set(pulled.tolist()):
            mask[np.ix_(pulled == arm, self.shown[arm])] = True
        return mask

    def listed(self, labels: Any) -> list[Any]:
        """A collection of labels as a list. A lone label is a list of one."""
        lone = isinstance(labels, str) or not np.iterable(labels)
        return (
            [labels] if lone or (type(labels) is tuple and labels in self.positions) else [*labels]
        )

    def position(self, label: Any) -> int:
        try:
            return self.positions[label]
        except (KeyError, TypeError):
            hint = suggestion(label, self.labels)
            raise ValueError(f"There is no arm {plain_label(label)!r}. {hint}") from None

    def index(self, name: str) -> pd.Index:
        return pd.Index(self.labels, name=name, tupleize_cols=False)


def dimension_labels(source: Source, dim: str) -> list[Any]:
    model = source.model
    if dim not in model.dim_lengths:
        hint = suggestion(dim, list(model.dim_lengths), "dimensions")
        raise ModelError(f"The model has no dimension {dim!r}. {hint}")
    coords = model.coords.get(dim)
    return list(range(int(model.dim_lengths[dim].eval())) if coords is None else coords)


class Table(NamedTuple):
    labels: list[Any]
    columns: dict[Any, Any]


def table_columns(table: Any) -> Table:
    """The labels and the raw columns of an arm table."""
    if isinstance(table, Table):
        return table
    if isinstance(table, pd.DataFrame) and len(table.columns):
        if not table.columns.is_unique:
            raise ModelError("The arm table has two columns of the same name.")
        return Table(list(table.index), {name: table[name] for name in table.columns})
    if not isinstance(table, Mapping) or not table:
        raise ModelError(
            "`arms` must be the name of a dimension, or a table (a DataFrame or a dict of arrays) "
            "with a column for at least one pm.Data."
        )
    lengths = {
        name: len(x) if isinstance(x, Sized) and np.iterable(x) else None
        for name, x in table.items()
    }
    if None in lengths.values() or len(set(lengths.values())) > 1:
        raise ModelError(f"Each column of `arms` needs one entry per arm; lengths are {lengths}.")
    count = max(n or 0 for n in lengths.values())
    limits.require(count, limits.ARMS, "arms")
    return Table(list(range(count)), dict(table))


def along_rows(graphs: Sequence[Tensor]) -> set[Tensor]:
    """The variables whose first axis may be the first axis of ``graphs``.

    The walk does not enter what is looked up by a row's index, such as group-level data.
    """
    found, stack = set(), list(graphs)
    while stack:
        x = stack.pop()
        if x in found:
            continue
        found.add(x)
        if x.owner is None:
            continue
        inputs = value_inputs(x.owner)
        if is_lookup(x.owner) and not keeps_first_axis(x.owner):
            inputs = inputs[1:]
        elif isinstance(core_op(x.owner), Dot) and x.ndim <= 2:
            left, right = inputs
            inputs = [right] if left.ndim == 1 or left.type.broadcastable[0] else [left]
        stack.extend(inputs)
    return found


def used_as_whole_numbers(graphs: Sequence[Tensor]) -> set[Tensor]:
    """The variables that end up as an index, a size or a count of trials."""
    stack = []
    for node in toposort(graphs):
        op = core_op(node)
        if isinstance(op, Increment):
            stack.extend(node.inputs[2:])
        elif isinstance(op, Lookup | Alloc | Reshape):
            stack.extend(node.inputs[1:])
        elif isinstance(op, ARange | ps.AND | ps.OR | ps.Invert) or (
            isinstance(op, ps.Cast) and op.o_type.dtype.startswith("int")
        ):
            stack.extend(node.inputs)
        elif isinstance(node.op, OUT_OF_TRIALS):
            stack.append(node.op.dist_params(node)[0])
    found = set()
    while stack:
        x = stack.pop()
        if x not in found and not getattr(x.type, "dtype", "float").startswith("float"):
            found.add(x)
            if x.owner and not isinstance(scalar_op(x), ps.basic.LogicalComparison):
                looked_up = isinstance(core_op(x.owner), Lookup | Increment)
                stack.extend(x.owner.inputs[:1] if looked_up else value_inputs(x.owner))
    return found
