"""What the numbers in stored records stand for, so that another declaration can read them."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.model.inputs import Field
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import plain_label
from pymc_arc.records.history import value_shapes
from pymc_arc.storage.file import Arrays, Header


def encoded(label: Any) -> Any:
    """A label as JSON can hold it."""
    if isinstance(label := plain_label(label), tuple):
        return [encoded(x) for x in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    return label if isinstance(label, str | int | float | None) else {"text": str(label)}


def text(label: Any) -> str:
    """An encoded label as people would write it. 2 and 2.0 are one label."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return label if isinstance(label, str) else json.dumps(label, ensure_ascii=False)


class Column(NamedTuple):
    """An arm's input, a context input or an outcome."""

    name: str
    shape: list[int]
    levels: list[list[Any]] | None  # Pairs of a code and a label. None if they were not recorded.
    entries: list[str]  # The labels of a vector's entries.

    @classmethod
    def of(cls, field: Field, shape: tuple[int, ...]) -> "Column":
        labels, codes = (field.levels.labels, field.levels.codes) if field.levels else ((), ())
        levels = [[int(k), text(encoded(x))] for k, x in zip(codes or range(len(labels)), labels)]
        entries = [] if field.arm_axes else [text(encoded(x)) for x in field.entries]
        return cls(field.name, list(shape), levels, entries)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Legend(NamedTuple):
    labels: list[Any]  # Of the arms, encoded.
    table: Arrays
    inputs: list[Column]  # Those of the table.
    context: list[Column]
    outcomes: list[Column]

    @classmethod
    def of(cls, problem: Problem) -> "Legend":
        layout = problem.layout
        return cls(
            [encoded(x) for x in problem.arms.labels],
            problem.arms.table,
            [Column.of(x.field, x.shape) for x in layout.columns],
            [Column.of(x.field, x.shape) for x in layout.context],
            [
                Column.of(x.field, shape)
                for x, shape in zip(problem.outcomes, value_shapes(problem))
            ],
        )

    @classmethod
    def read(cls, header: Header, arrays: Arrays, prefix: str = "") -> "Legend":
        inputs, context, outcomes = (
            [Column(*x) for x in header["fields"][kind]]
            for kind in ("inputs", "context", "outcomes")
        )
        table = {x.name: arrays[f"{prefix}column {x.name}"] for x in inputs}
        return cls(header["labels"], table, inputs, context, outcomes)

    def contents(self, prefix: str = "") -> tuple[Header, Arrays]:
        fields = {"inputs": self.inputs, "context": self.context, "outcomes": self.outcomes}
        arrays = {f"{prefix}column {name}": x for name, x in self.table.items()}
        return {"labels": self.labels, "fields": fields}, arrays

    def relabelled(self, other: "Legend") -> str | None:
        """The name of a column that both have, and whose levels or entries differ."""
        theirs = {x.name: x for x in [*other.inputs, *other.context, *other.outcomes]}
        for own in [*self.inputs, *self.context, *self.outcomes]:
            found = theirs.get(own.name, own)
            if own.levels is not None and (own.levels, own.entries) != (
                found.levels,
                found.entries,
            ):
                return own.name
        return None


class Shelf(NamedTuple):
    """Records under a legend of their own."""

    legend: Legend
    records: np.ndarray
