"""What the numbers in a table of events stand for, in the user's terms.

A form owes nothing to the declaration that reads it. Each column is a *cell*: one element of one
named value. Arms and levels are numbered, and the form has their labels. Two forms are joined by
name and by label, and that loses nothing, so one table can hold the events of every declaration.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.memo import Memo
from pymc_arc.model.inputs import Field, Levels
from pymc_arc.model.problem import Problem
from pymc_arc.records.labels import text

# The sections that a cell may be in. Inputs are the columns of an arm table, and counts say how
# many pulls an outcome is the sum of.
INPUTS, CONTEXT, OUTCOME, COUNTS = "inputs", "context", "outcome", "counts"
FOREIGN = 2.0**40  # Levels that the declaration lacks are numbered from here.

Step: TypeAlias = str | int  # Along one axis: a label, or a position if the axis has no labels.
Codes: TypeAlias = dict[str, float]  # The number that stands for each level.


class Cell(NamedTuple):
    section: str
    name: str
    path: tuple[Step, ...] = ()


class Joint(NamedTuple):
    """A form that includes another, and where that one's arms, cells and levels are in it."""

    form: "Form"
    arms: np.ndarray
    cells: list[int]
    levels: dict[str, dict[float, float]]


@dataclass(frozen=True, eq=False)
class Form:
    arms: Sequence[Any]  # Their labels. One label is listed twice if it has named two rows.
    inputs: tuple[Cell, ...]  # The columns of ``table``.
    table: np.ndarray  # Each arm's inputs, or NaN for any that it was not declared with.
    cells: tuple[Cell, ...]  # The columns of the events.
    levels: Mapping[str, Codes]  # By name.
    categories: frozenset[str] = frozenset()  # The names for which even a number is a label.

    @cached_property
    def places(self) -> dict[Cell, int]:
        return {cell: i for i, cell in enumerate(self.cells)}

    @cached_property
    def texts(self) -> list[str]:
        """The arms' labels as text."""
        return [text(x) for x in self.arms]

    @cached_property
    def _by_name(self) -> dict[tuple[str, str], list[Cell]]:
        found: dict[tuple[str, str], list[Cell]] = {}
        for cell in dict.fromkeys([*self.inputs, *self.cells]):
            found.setdefault((cell.section, cell.name), []).append(cell)
        return found

    def named(self, section: str, name: str) -> list[Cell]:
        return self._by_name.get((section, name), [])

    def with_cells(self, cells: Sequence[Cell]) -> "Form":
        new = tuple(x for x in dict.fromkeys(cells) if x not in self.places)
        return replace(self, cells=self.cells + new) if new else self

    def with_levels(self, levels: Mapping[str, Codes]) -> "Form":
        return replace(self, levels={**self.levels, **levels})

    def joined(self, other: "Form") -> Joint:
        """All that this form has keeps its place. It is itself the result if it lacks nothing."""
        return self.derived.about(other, lambda: self._joined(other))

    @cached_property
    def derived(self) -> Memo:
        """What has lately been worked out from it."""
        return Memo(8)

    def _joined(self, other: "Form") -> Joint:
        form, levels = self._with_levels(other)
        form, arms = form._with_arms(other, levels)
        cells = [self._own_cell(x, other) for x in other.cells]
        form = form.with_cells(cells)
        return Joint(form, arms, [form.places[x] for x in cells], levels)

    def _with_levels(self, other: "Form") -> tuple["Form", dict[str, dict[float, float]]]:
        levels, recodings = dict(self.levels), {}
        for name, theirs in other.levels.items():
            own = levels.get(name, {})
            if not theirs.items() <= own.items():
                new = [x for x in theirs if x not in own]
                levels[name] = own = own | {x: FOREIGN + len(own) + i for i, x in enumerate(new)}
                recodings[name] = {code: own[label] for label, code in theirs.items()}
        return (self if levels == self.levels else self.with_levels(levels)), recodings

    def _with_arms(
        self, other: "Form", levels: Mapping[str, dict[float, float]]
    ) -> tuple["Form", np.ndarray]:
        """An arm is a label together with its row of inputs."""
        if other.table is self.table:
            return self, np.arange(len(self.arms))
        theirs = [self._own_cell(x, other) for x in other.inputs]
        inputs = tuple(dict.fromkeys([*self.inputs, *theirs]))
        form = self
        if len(inputs) > len(self.inputs):
            form = replace(self, inputs=inputs, table=widened(self.table, len(inputs)))
        rows = np.full((len(other.arms), len(inputs)), np.nan)
        places = {cell: i for i, cell in enumerate(inputs)}
        rows[:, [places[x] for x in theirs]] = recoded(other.table, other.inputs, levels)
        arms, new = form._find(other.texts, rows)
        if new:
            labels = [*form.arms, *(other.arms[i] for i in new)]
            form = replace(form, arms=labels, table=np.concatenate([form.table, rows[new]]))
        return form, arms

    @cached_property
    def _positions(self) -> dict[tuple[str, bytes], int]:
        return {x: i for i, x in reversed([*enumerate(_identities(self.texts, self.table))])}

    def _find(self, labels: Sequence[str], rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Return the position that each of some arms has or is to have, and which are new."""
        if labels == self.texts[: len(labels)] and np.array_equal(
            rows, self.table[: len(labels)], equal_nan=True
        ):
            return np.arange(len(labels)), []
        found = np.array([self._positions.get(x, -1) for x in _identities(labels, rows)], np.intp)
        [new] = np.nonzero(found < 0)
        found[new] = len(self.arms) + np.arange(len(new))
        return found, new.tolist()

    def _own_cell(self, cell: Cell, other: "Form") -> Cell:
        """An axis that only one of two forms has labels for is matched by position."""
        if not cell.path or cell in self.places:
            return cell
        own, theirs = self._axes(cell), other._axes(cell)
        path = list(cell.path)
        for k, (step, axis) in enumerate(zip(cell.path, own)):
            place = step if isinstance(step, int) else theirs[k][step]
            if type(step) is not type(next(iter(axis))) and place < len(axis):
                path[k] = list(axis)[place]
        return cell._replace(path=tuple(path))

    @cached_property
    def _known_axes(self) -> dict[tuple[str, str, int], list[dict[Step, int]]]:
        found: dict[tuple[str, str, int], list[dict[Step, int]]] = {}
        for section, name, path in [*self.inputs, *self.cells]:
            axes = found.setdefault((section, name, len(path)), [{} for _ in path])
            for axis, step in zip(axes, path):
                axis.setdefault(step, len(axis))
        return found

    def _axes(self, cell: Cell) -> list[dict[Step, int]]:
        return self._known_axes.get((cell.section, cell.name, len(cell.path)), [])


def _identities(labels: Sequence[str], rows: np.ndarray) -> list[tuple[str, bytes]]:
    plain = np.where(np.isnan(rows), np.nan, rows + 0.0)
    return [(label, row.tobytes()) for label, row in zip(labels, plain)]


def widened(rows: np.ndarray, width: int) -> np.ndarray:
    """Return the same rows with columns of NaN added."""
    found = np.full((len(rows), width), np.nan)
    found[:, : rows.shape[1]] = rows
    return found


def recoded(
    values: np.ndarray, cells: Sequence[Cell], levels: Mapping[str, dict[float, float]]
) -> np.ndarray:
    """Return columns with other numbers for their levels. A number that is no level stays."""
    found = values.copy() if levels else values
    for k, cell in enumerate(cells):
        if cell.name in levels and cell.section != COUNTS:
            old, where = np.unique(values[:, k], return_inverse=True)
            found[:, k] = np.array([levels[cell.name].get(x, x) for x in old.tolist()])[where]
    return found


def codes_of(labels: Sequence[str], codes: Sequence[float]) -> Codes:
    """Levels that share a number, as all but the success of a response do, share a label."""
    if len(set(codes)) == len(codes):
        return dict(zip(labels, map(float, codes)))
    return {f"not {labels[-1]}": float(codes[0]), labels[-1]: float(codes[-1])}


def cells_of(section: str, name: str, axes: Sequence[Sequence[Step]]) -> list[Cell]:
    return [Cell(section, name, path) for path in product(*axes)]


def declared_form(problem: Problem) -> Form:
    """Return the form in which a problem's own arms, contexts and outcomes come first, in order.

    In a space every event has inputs of its own, and those come next.
    """
    layout = problem.layout
    fields = {
        INPUTS: [x.field for x in layout.columns],
        CONTEXT: [x.field for x in layout.context],
        OUTCOME: [x.field for x in problem.outcomes],
    }
    cells = {
        section: tuple(x for field in each for x in field_cells(problem, section, field))
        for section, each in fields.items()
    }
    levels = {x.name: x.levels for each in fields.values() for x in each if x.levels}
    return Form(
        problem.arms.labels,
        cells[INPUTS],
        problem.table,
        cells[CONTEXT] + cells[OUTCOME] + (cells[INPUTS] if problem.space else ()),
        {name: _level_codes(x) for name, x in levels.items()},
        frozenset(name for name, x in levels.items() if not x.positions and not x.codes),
    )


def _level_codes(levels: Levels) -> Codes:
    return codes_of([text(x) for x in levels.labels], levels.codes or range(len(levels.labels)))


def field_cells(problem: Problem, section: str, field: Field) -> list[Cell]:
    """Return the cells of one of a problem's values. With reveals, an outcome is by arm."""
    source, arms = problem.layout.source, problem.arms
    axes: list[Sequence[Any]] = [field.entries if field.entries else () for _ in field.shape]
    for k in range(field.arm_axes):
        is_arm = field.shape[k] == arms.count and not arms.grid
        axes[k] = arms.labels if is_arm else source.labels(source.input_dims[field.name], k)
    shape = field.shape
    if section == OUTCOME and arms.shown:
        axes, shape = [arms.labels, *axes], (arms.count, *shape)
    return cells_of(section, field.name, [steps(x, size) for x, size in zip(axes, shape)])


def steps(labels: Sequence[Any], size: int) -> Sequence[Step]:
    """Return the labels of an axis as text if they tell its elements apart, or else positions."""
    found = [text(x) for x in labels]
    return found if len(set(found)) == len(found) == size else range(size)
