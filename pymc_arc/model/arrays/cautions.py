"""Hold a declared problem against the analyst's columns, for what a new row would get wrong."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.arrays import derived
from pymc_arc.model.arrays.clocks import counts_rows
from pymc_arc.model.arrays.coincidence import is_uniform
from pymc_arc.model.arrays.formulas import formula_of
from pymc_arc.model.arrays.lookups import is_function_of
from pymc_arc.model.arrays.table import Frame
from pymc_arc.model.inputs import is_among
from pymc_arc.model.origin import are_equal
from pymc_arc.model.problem import Problem


class Columns(NamedTuple):
    """An arm column, with all the others of its length."""

    arm: str
    values: Mapping[str, np.ndarray]
    labelled: set[str]
    contexts: list[str]  # Those that the user has not named as such.

    def are_numbers(self, name: str) -> bool:
        return self.labelled.isdisjoint([name, self.arm])

    def parts_of(self, name: str) -> str | None:
        """Return the words for the two columns that make one, if there are such."""
        if name in self.labelled:
            return None
        factors = {x: derived.factors(y, x in self.labelled) for x, y in self.values.items()}
        other = derived.partner(name, self.arm, factors, self.contexts)
        return None if other is None else f"the arm column {self.arm!r} and {other!r}"


def check_contexts(problem: Problem, frame: Frame) -> None:
    """Object to a context that an arm column made, unless the user has named it as a context."""
    source, items = problem.layout.source, problem.layout.columns + problem.layout.context
    told = {*map(problem.input_name, problem.terms.context), *problem.arms.table}
    inputs = {x.name: source.data[x.name] for x in items if x.rowwise and x.name in source.data}
    labelled = {*frame.labels, *(x.name for x in items if x.field.levels)}
    for arm in (x for x in inputs if x in problem.arms.table and inputs[x].ndim == 1):
        values = {x: y for x, y in (frame.columns | inputs).items() if y.shape == inputs[arm].shape}
        contexts = [x for x in values if x in inputs and x not in told]
        for name in (x for x in contexts[::-1] if not is_uniform(values[x])):
            check = _check_datum if name in source.model.named_vars else _check_column
            check(name, Columns(arm, values, labelled, contexts))


def _check_column(name: str, columns: Columns) -> None:
    arm = columns.arm
    values, column = columns.values[name], columns.values[arm]
    start = f"The column {name!r} would be a context, the same for all arms, but in `data` it is"
    advice = (
        f"If it was made so, put its function in its place, as in data=dict(frame) | {{{name!r}: "
        f"lambda rows: ...}}. If not, pass context={{{name!r}: None}}."
    )
    if columns.are_numbers(name) and derived.may_be_formula(values, column):
        raise ModelError(f"{start} a formula of the arm column {arm!r}. {advice}")
    is_ordered = arm not in columns.labelled
    if is_function_of(values, column, is_ordered) or _is_step(name, values, arm, column):
        if not counts_rows(values):
            warn(f"{start} a function of the arm column {arm!r}. {advice}", SurpriseWarning)
    elif parts := columns.parts_of(name):
        raise ModelError(f"{start} made from {parts}. {advice}")


def _is_step(name: str, values: np.ndarray, arm: str, column: np.ndarray) -> bool:
    """Whether a column that is named after the arm column only rises or only falls with it."""
    steps = np.diff(values[np.argsort(column)].astype(float))
    return derived.is_named_after(name, arm) and bool((steps >= 0).all() or (steps <= 0).all())


def _check_datum(name: str, columns: Columns) -> None:
    """A ``pm.Data`` is an input by the user's own word, so it draws no more than a warning."""
    arm, values = columns.arm, columns.values
    is_sure = columns.are_numbers(name) and derived.sure_formula(
        name, values[name], arm, values[arm]
    )
    if parts := f"the arm column {arm!r}" if is_sure else columns.parts_of(name):
        warn(
            f"The pm.Data {name!r} is a context, the same for all arms, but its values are made "
            f"from {parts}. If new rows' are too, compute it in the model from the other pm.Data. "
            f"If not, pass context={{{name!r}: None}}.",
            SurpriseWarning,
        )


def warn_of_other_units(problem: Problem, frame: Frame) -> None:
    """New rows come in a frame like ``data``, and its column is learnt as the variable itself."""
    source = problem.layout.source
    shown = [*problem.layout.outcomes, *source.set, *source.groups]
    for full in (x for x in source.observed if x in shown):
        name, observed = full.removeprefix(source.prefix), source.observed[full]
        column = frame.columns.get(name)
        if column is None or name in frame.labels or _has_values(column, observed):
            continue
        is_aligned = observed.shape == column.shape == (len(column),)
        formula = formula_of(observed, column) if is_aligned else None
        warn(
            f"The model's {name!r} observes {formula.spelt(name) if formula else 'other values'}, "
            f"and not the column {name!r} of `data`. New values of it are taken in the model's "
            "units, so transform them in the same way before `update` or `update_many`. To say "
            "that you do, put the transformed column in `data`.",
            SurpriseWarning,
        )


def _has_values(column: np.ndarray, observed: np.ndarray) -> bool:
    """The model may have the column's rows in another order, or only some of them."""
    own, seen = (np.sort(x[np.isfinite(x)].astype(float)) for x in (column, observed))
    if len(own) == len(seen) or not len(own):
        return are_equal(seen, own)
    return bool(is_among(np.unique(own), seen).all())
