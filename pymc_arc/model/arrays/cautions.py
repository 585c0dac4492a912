"""Check a declared problem against the user's columns, for what a new row would get wrong.

That is a context that should change with the arm, or an outcome in other units than its column.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.arrays import derived
from pymc_arc.model.arrays.coincidence import is_uniform
from pymc_arc.model.arrays.formulas import formula_of
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.lookups import is_function_of
from pymc_arc.model.arrays.timelines import counts_rows, is_monotone
from pymc_arc.model.inputs import is_among
from pymc_arc.model.origin import are_equal
from pymc_arc.model.problem import Problem


class _ArmColumn(NamedTuple):
    """An input that the arms set, with the columns that may have been made from it."""

    name: str
    columns: Mapping[str, np.ndarray]  # (rows,) each: all columns and inputs as long as it is.
    labelled: set[str]  # The columns whose numbers stand for labels.
    contexts: list[str]  # The columns that are contexts, though the user has not named them.

    @property
    def values(self) -> np.ndarray:
        return self.columns[self.name]

    def is_numeric_with(self, other: str) -> bool:
        """Whether this column and the other are both numbers, and not labels."""
        return self.labelled.isdisjoint([other, self.name])

    def sources_of(self, made: str) -> str | None:
        """Return the words for this column and a second one, if the two make the column given."""
        if made in self.labelled:
            return None
        factors = {
            name: derived.factors(column, name in self.labelled)
            for name, column in self.columns.items()
        }
        other = derived.partner(made, self.name, factors, self.contexts)
        return None if other is None else f"the arm column {self.name!r} and {other!r}"


def check_contexts(problem: Problem, frame: Frame) -> None:
    """Object to a context that an arm column made, unless the user has named it as a context."""
    source = problem.layout.source
    items = problem.layout.columns + problem.layout.context
    named = {*map(problem.input_name, problem.terms.context), *problem.arms.table}
    inputs = {x.name: source.data[x.name] for x in items if x.rowwise and x.name in source.data}
    labelled = {*frame.labels, *(x.name for x in items if x.field.levels)}
    for arm_name, values in inputs.items():
        if arm_name not in problem.arms.table or values.ndim != 1:
            continue
        columns = {
            name: x for name, x in (frame.columns | inputs).items() if x.shape == values.shape
        }
        contexts = [name for name in columns if name in inputs and name not in named]
        arm = _ArmColumn(arm_name, columns, labelled, contexts)
        for name in reversed(contexts):  # A later column is the likelier to have been made.
            if not is_uniform(columns[name]):
                check = _check_datum if name in source.model.named_vars else _check_column
                check(name, arm)


def _check_column(name: str, arm: _ArmColumn) -> None:
    """Refuse a context that an arm column makes by arithmetic, and warn of any other function."""
    values = arm.columns[name]
    start = f"The column {name!r} would be a context, the same for all arms, but in `data` it is"
    advice = (
        f"If it was made so, put its function in its place, as in data=dict(frame) | {{{name!r}: "
        f"lambda rows: ...}}. If not, pass context={{{name!r}: None}}."
    )
    if arm.is_numeric_with(name) and derived.may_be_formula(values, arm.values):
        raise ModelError(f"{start} a formula of the arm column {arm.name!r}. {advice}")
    is_ordered = arm.name not in arm.labelled
    if is_function_of(values, arm.values, is_ordered) or _is_step(name, arm):
        if not counts_rows(values):
            warn(f"{start} a function of the arm column {arm.name!r}. {advice}", SurpriseWarning)
    elif sources := arm.sources_of(name):
        raise ModelError(f"{start} made from {sources}. {advice}")


def _is_step(name: str, arm: _ArmColumn) -> bool:
    """Whether a column is named after the arm column, and only rises or only falls with it."""
    in_order = arm.columns[name][np.argsort(arm.values)]
    return derived.is_named_after(name, arm.name) and is_monotone(in_order)


def _check_datum(name: str, arm: _ArmColumn) -> None:
    """Warn of a ``pm.Data`` that an arm column makes. It is an input by the user's own word, so it
    is never refused.
    """
    is_formula = arm.is_numeric_with(name) and derived.sure_formula(
        name, arm.columns[name], arm.name, arm.values
    )
    sources = f"the arm column {arm.name!r}" if is_formula else arm.sources_of(name)
    if sources:
        warn(
            f"The pm.Data {name!r} is a context, the same for all arms, but its values are made "
            f"from {sources}. If new rows' are too, compute it in the model from the other "
            f"pm.Data. If not, pass context={{{name!r}: None}}.",
            SurpriseWarning,
        )


def warn_of_other_units(problem: Problem, frame: Frame) -> None:
    """Warn if a variable observes other values than the column of its name, such as their logs.

    New rows are likely to come in a frame like ``data``, whose column would be learnt as it is.
    """
    source = problem.layout.source
    given_by_pulls = [*problem.layout.outcomes, *source.set, *source.groups]
    for full_name, observed in source.observed.items():
        name = full_name.removeprefix(source.prefix)
        column = frame.columns.get(name)
        if full_name not in given_by_pulls or column is None or name in frame.labels:
            continue
        if _has_values(column, observed):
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
    """Whether the observed values are all or some of a column's, in any order."""
    column, observed = (np.sort(x[np.isfinite(x)].astype(float)) for x in (column, observed))
    if len(column) == len(observed) or not len(column):
        return are_equal(observed, column)
    return bool(is_among(np.unique(column), observed).all())
