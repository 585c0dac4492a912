"""What the numbers in a table of events stand for, in the user's terms.

A form owes nothing to the declaration that reads it. Each column is a *cell*: one element of one
named value. Arms and levels are numbered, and the form has their labels. Two forms are joined by
name and by label, and that loses nothing, so one table can hold the events of every declaration.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.memo import Memo
from pymc_arc.model.inputs import Field, Levels
from pymc_arc.model.problem import Problem
from pymc_arc.records.labels import Label, text

# The sections that a cell may be in. Inputs are the columns of an arm table, and counts say how
# many pulls an outcome is the sum of.
INPUTS, CONTEXT, OUTCOME, COUNTS = "inputs", "context", "outcome", "counts"
FOREIGN = 2.0**40  # Levels that the declaration lacks are numbered from here.
_DERIVED = 8  # How many results are cached on a form. A round number: a miss only costs time.

Step: TypeAlias = str | int  # Along one axis: a label, or a position if the axis has no labels.
Codes: TypeAlias = dict[str, float]  # The number that stands for each level, by its label.
Recodings: TypeAlias = dict[str, dict[float, float]]  # By name, each level's old and new number.


class Cell(NamedTuple):
    """One element of one named value, which is one column of a table of events."""

    section: str  # INPUTS, CONTEXT, OUTCOME or COUNTS.
    name: str  # The name of the variable in the model.
    path: tuple[Step, ...] = ()  # Where the element is in the value, with a step for each axis.


class JoinedForm(NamedTuple):
    """A form that includes another, and where that one's arms, cells and levels are in it."""

    form: "Form"
    arms: np.ndarray  # (the other's arms,) The position of each in ``form.arms``.
    cells: list[int]  # The position of each of the other's cells in ``form.cells``.
    levels: Recodings  # From the other's numbers to this form's, for the names where they differ.


@dataclass(frozen=True, eq=False)
class Form:
    """The names of the columns of some events, and the labels of their arms and levels."""

    arms: Sequence[Label]  # A label is listed twice if it has named two rows of inputs.
    inputs: tuple[Cell, ...]  # The columns of ``table``.
    table: np.ndarray  # (arms, inputs) It is NaN for an input that an arm was not declared with.
    cells: tuple[Cell, ...]  # The columns of the events.
    levels: Mapping[str, Codes]  # For each name whose values are labels.
    categories: frozenset[str] = frozenset()  # The names for which even a number is a label.

    @cached_property
    def places(self) -> dict[Cell, int]:
        """The position of each cell in ``cells``."""
        return {cell: i for i, cell in enumerate(self.cells)}

    @cached_property
    def texts(self) -> list[str]:
        """The arms' labels as text."""
        return [text(x) for x in self.arms]

    @cached_property
    def _by_name(self) -> dict[tuple[str, str], list[Cell]]:
        cells: dict[tuple[str, str], list[Cell]] = {}
        for cell in dict.fromkeys([*self.inputs, *self.cells]):
            cells.setdefault((cell.section, cell.name), []).append(cell)
        return cells

    def named(self, section: str, name: str) -> list[Cell]:
        """Return the cells of one value, in order."""
        return self._by_name.get((section, name), [])

    def with_cells(self, cells: Sequence[Cell]) -> "Form":
        new = tuple(x for x in dict.fromkeys(cells) if x not in self.places)
        return replace(self, cells=self.cells + new) if new else self

    def with_levels(self, levels: Mapping[str, Codes]) -> "Form":
        return replace(self, levels={**self.levels, **levels})

    def joined(self, other: "Form") -> JoinedForm:
        """Return a form that has all the arms, cells and levels of this one and of another.

        Everything in this form keeps its position. If it lacks nothing, it is itself the result.
        """
        return self.derived.about(other, lambda: self._joined(other))

    @cached_property
    def derived(self) -> Memo:
        """A cache of what has lately been worked out from this form."""
        return Memo(_DERIVED)

    def _joined(self, other: "Form") -> JoinedForm:
        form, levels = self._with_levels(other)
        form, arms = form._with_arms(other, levels)
        cells = [self._own_cell(x, other) for x in other.cells]
        form = form.with_cells(cells)
        return JoinedForm(form, arms, [form.places[x] for x in cells], levels)

    def _with_levels(self, other: "Form") -> tuple["Form", Recodings]:
        """Return this form with the other's levels too, and the numbers that those have in it."""
        levels, recodings = dict(self.levels), {}
        for name, theirs in other.levels.items():
            ours = levels.get(name, {})
            if not theirs.items() <= ours.items():
                new = [x for x in theirs if x not in ours]
                levels[name] = ours | {x: FOREIGN + len(ours) + i for i, x in enumerate(new)}
                recodings[name] = {code: levels[name][label] for label, code in theirs.items()}
        return (self if levels == self.levels else self.with_levels(levels)), recodings

    def _with_arms(self, other: "Form", levels: Recodings) -> tuple["Form", np.ndarray]:
        """Return this form with the other's arms too, and the positions that those have in it.

        Two arms are the same only if both their labels and their rows of inputs are.
        """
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
        """The first position of each arm, by its label and its row of inputs."""
        return {x: i for i, x in reversed([*enumerate(_identities(self.texts, self.table))])}

    def _find(self, labels: Sequence[str], rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Return the position that each of some arms has or is to have, and which are new."""
        if labels == self.texts[: len(labels)] and np.array_equal(
            rows, self.table[: len(labels)], equal_nan=True
        ):
            return np.arange(len(labels)), []
        positions = np.array(
            [self._positions.get(x, -1) for x in _identities(labels, rows)], np.intp
        )
        [new] = np.nonzero(positions < 0)
        positions[new] = len(self.arms) + np.arange(len(new))
        return positions, new.tolist()

    def _own_cell(self, cell: Cell, other: "Form") -> Cell:
        """Return this form's name for a cell of another form.

        An axis that only one of the two has labels for is matched by position.
        """
        if not cell.path or cell in self.places:
            return cell
        ours, theirs = self._axes(cell), other._axes(cell)
        path = list(cell.path)
        for k, (step, axis) in enumerate(zip(cell.path, ours)):
            place = step if isinstance(step, int) else theirs[k][step]
            if type(step) is not type(next(iter(axis))) and place < len(axis):
                path[k] = list(axis)[place]
        return cell._replace(path=tuple(path))

    @cached_property
    def _known_axes(self) -> dict[tuple[str, str, int], list[dict[Step, int]]]:
        """The position of each step on each axis, by a value's section, name and ndim."""
        by_value: dict[tuple[str, str, int], list[dict[Step, int]]] = {}
        for section, name, path in [*self.inputs, *self.cells]:
            axes = by_value.setdefault((section, name, len(path)), [{} for _ in path])
            for axis, step in zip(axes, path):
                axis.setdefault(step, len(axis))
        return by_value

    def _axes(self, cell: Cell) -> list[dict[Step, int]]:
        return self._known_axes.get((cell.section, cell.name, len(cell.path)), [])


def _identities(labels: Sequence[str], rows: np.ndarray) -> list[tuple[str, bytes]]:
    """Return a key for each arm. All NaNs get the same bytes, and so do 0.0 and -0.0."""
    plain = np.where(np.isnan(rows), np.nan, rows + 0.0)
    return [(label, row.tobytes()) for label, row in zip(labels, plain)]


def widened(rows: np.ndarray, width: int) -> np.ndarray:
    """Return the same rows with columns of NaN added."""
    wider = np.full((len(rows), width), np.nan)
    wider[:, : rows.shape[1]] = rows
    return wider


def recoded(values: np.ndarray, cells: Sequence[Cell], levels: Recodings) -> np.ndarray:
    """Return columns with other numbers for their levels. A number that is no level stays."""
    result = values.copy() if levels else values
    for k, cell in enumerate(cells):
        if cell.name in levels and cell.section != COUNTS:
            old, where = np.unique(values[:, k], return_inverse=True)
            result[:, k] = np.array([levels[cell.name].get(x, x) for x in old.tolist()])[where]
    return result


def codes_of(labels: Sequence[str], codes: Sequence[float]) -> Codes:
    """Return the number of each level, by its label.

    A binary response may code all its labels but the success as 0. Those become one level, which is
    called "not" and the success's label.
    """
    if len(set(codes)) == len(codes):
        return dict(zip(labels, map(float, codes)))
    return {f"not {labels[-1]}": float(codes[0]), labels[-1]: float(codes[-1])}


def cells_of(section: str, name: str, axes: Sequence[Sequence[Step]]) -> list[Cell]:
    """Return a cell for each element of a value, in C order, given the steps along its axes."""
    return [Cell(section, name, path) for path in product(*axes)]


def squares_name(outcome: str) -> str:
    """Return the name of the cell, and of the column, that has an outcome's sum of squares."""
    return f"{outcome}_squares"


def censored_name(outcome: str) -> str:
    """Return the name of the cell, and of the column, that says how an outcome is censored."""
    return f"{outcome}_censored"


def declared_form(problem: Problem) -> Form:
    """Return the form of a problem's own arms, whose cells are its context and then its outcomes.

    In a space every event has inputs of its own, and their cells come last.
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
    axes: list[Sequence[Hashable]] = [field.entries if field.entries else () for _ in field.shape]
    for k in range(field.arm_axes):
        is_arm = field.shape[k] == arms.count and not arms.grid
        axes[k] = arms.labels if is_arm else source.labels(source.input_dims[field.name], k)
    shape = field.shape
    if section == OUTCOME and arms.shown:
        axes, shape = [arms.labels, *axes], (arms.count, *shape)
    return cells_of(section, field.name, [steps(x, size) for x, size in zip(axes, shape)])


def steps(labels: Sequence[Label], size: int) -> Sequence[Step]:
    """Return the labels of an axis as text if they tell its elements apart, or else positions."""
    texts = [text(x) for x in labels]
    return texts if len(set(texts)) == len(texts) == size else range(size)
