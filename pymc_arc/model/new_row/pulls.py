"""Turn the arms and the outcomes that a user names into the ``Layout`` of a pull."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.errors import ModelError
from pymc_arc.model.arms import Table, table_columns
from pymc_arc.model.diagnosis import GP_RECIPE, NOT_BY_PULL
from pymc_arc.model.dimension import DimensionLayout
from pymc_arc.model.layout import Layout
from pymc_arc.model.new_row import groups
from pymc_arc.model.new_row.partial import join_imputed, warn_of_row_potentials
from pymc_arc.model.new_row.ties import tie_outcomes
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.serial import serial_layout
from pymc_arc.model.source import Source
from pymc_arc.model.table import FixedRows, TableLayout
from pymc_arc.model.values import suggestion


def is_table(arms: object) -> bool:
    """Whether arms are rows of inputs, and not a dim's name or a list of labels or names."""
    if isinstance(arms, np.ndarray):
        return arms.ndim != 1
    return isinstance(arms, Table) or not isinstance(arms, str | list | tuple | range | pd.Index)


def row_view(source: Source, inputs: Sequence[Hashable]) -> RowView:
    """Return a view in which any observed variable among some inputs is set, as by ``pm.do``."""
    view = RowView(source)
    join_imputed(view)
    for name in map(view.full_name, inputs):
        if name in view.observed and name not in view.set:
            _set_variable(view, name)
    return view


def _set_variable(view: RowView, name: str) -> None:
    if name in view.data:  # The model also has it as a column of `data`.
        view.replace({view.symbols[name]: view.inputs[name]})
        view.symbols[name] = view.inputs[name]
    else:
        values, symbol = view.observed[name], view.symbols[name]
        # An input's past values serve as examples of it, so they may have no gaps.
        filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
        view.add_datum(name, filled.astype(symbol.dtype), symbol)
    view.set.append(name)
    view.notes.append(f"In a new row, {name!r} is set and not drawn.")


def layout(
    source: Source,
    arms: object,
    outcome: object,
    picked: list[str],
    reveals: object,
    context: Mapping,
) -> Layout:
    """Return the layout that fits: of a dimension, of a table, or of a table whose rows look back.

    ``picked`` are the names that the reward, the guardrails and the budgets take. The other
    arguments after ``source`` are those of ``Bandit``.
    """
    named = [*(table_columns(arms).columns if is_table(arms) else ()), *context]
    view = row_view(source, named)
    if groups.are_variables(arms, outcome, view):
        outcomes = [groups.add_outcome(view, arms)]
    else:
        outcomes = tie_outcomes(view, outcome_names(view, outcome), [*map(view.full_name, named)])
    if not is_table(arms):
        return _checked(DimensionLayout(view, arms, outcomes, reveals, context))
    if reveals:
        raise ModelError(
            "`reveals` needs arms that are a dimension. With a table, make each outcome row "
            "a vector, and set a Normal's sigma to inf where it is not shown."
        )
    table = TableLayout(view, arms, outcomes, [*map(source.full_name, picked)], context)
    warn_of_row_potentials(source, view, outcomes, [x.name for x in table.columns if x.rowwise])
    try:
        return _checked(table)
    except FixedRows as refusal:
        if (serial := serial_layout(table)) is None:
            raise ModelError(str(refusal)) from None
    return _checked(serial)


def _checked(candidate: Layout) -> Layout:
    """Refuse a layout unless each outcome can be built for any rows. Note any latents of a row."""
    for name in candidate.outcomes:
        try:
            candidate.distribution(name).require_rows()
        except ModelError:
            raise
        except (NotImplementedError, TypeError, ValueError, AssertionError) as error:
            cause = f" ({error})" if isinstance(error, NotImplementedError) else ""
            raise ModelError(NOT_BY_PULL.format(name, cause)) from error
    if candidate.noise:
        note = f"A new row draws its own {candidate.noise}, which counts as noise."
        candidate.source.notes.append(note)
    return candidate


def outcome_names(view: RowView, outcome: object) -> list[str]:
    """Check the user's ``outcome``, and return the full names in the model's order.

    By default the outcomes are all observed variables that no input sets.
    """
    observed = [x for x in view.observed if x not in view.set]
    is_sparse_gp = any("marginalapprox" in x.name for x in view.model.potentials)
    if is_sparse_gp and not (
        observed or isinstance(outcome, list | tuple) or outcome in view.symbols
    ):
        raise ModelError(
            "gp.MarginalApprox holds its data in a Potential, so the model does not say what a "
            f"pull shows. Use gp.Marginal or gp.HSGP, or else this way. {GP_RECIPE}"
        )
    if outcome is None and not observed:
        raise ModelError("The model observes nothing, so name what a pull shows with `outcome`.")
    given = observed if outcome is None else outcome
    given = [given] if isinstance(given, str) else given
    if not (isinstance(given, Sequence) and given and all(isinstance(x, str) for x in given)):
        raise ModelError("`outcome` must be the name of a random variable, or a list of names.")
    names = [view.full_name(x) for x in given]
    for name in names:
        if name not in view.distributions:
            hint = suggestion(name, list(view.distributions), "model's random variables")
            raise ModelError(f"The outcome {name!r} is not a random variable of the model. {hint}")
        if name in view.set:
            raise ModelError(f"{name!r} is set by the arms or the context, so it is no outcome.")
        if isinstance(view.distributions[name].owner.op, pm.Flat | pm.HalfFlat):
            raise ModelError(f"The outcome {name!r} is improper; give it a distribution.")
    return [name for name in view.distributions if name in names]
