"""From the arms and the outcomes that a user names, to the layout of a pull."""

from collections.abc import Mapping, Sequence
from typing import Any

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


def is_table(arms: Any) -> bool:
    is_list = isinstance(arms, list | tuple | range | pd.Index) and not isinstance(arms, Table)
    return not (
        isinstance(arms, str) or is_list or (isinstance(arms, np.ndarray) and arms.ndim == 1)
    )


def viewed(source: Source, inputs: Sequence[Any]) -> RowView:
    """Return a view in which any observed variable among some inputs is set, as by ``pm.do``."""
    join_imputed(view := RowView(source))
    for name in map(view.full_name, inputs):
        if name in view.observed and name not in view.set:
            if name in view.data:  # The model also has it as a column of `data`.
                view.replace({view.symbols[name]: view.inputs[name]})
                view.symbols[name] = view.inputs[name]
            else:
                values = view.observed[name]
                known = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
                view.add_datum(name, known.astype(view.symbols[name].dtype), view.symbols[name])
            view.set.append(name)
            view.notes.append(f"In a new row, {name!r} is set and not drawn.")
    return view


def layout(
    source: Source, arms: Any, outcome: Any, picked: list[str], reveals: Any, context: Mapping
) -> Layout:
    """``picked`` are the names that the reward, the guardrails and the budgets take."""
    named = [*(table_columns(arms).columns if is_table(arms) else ()), *context]
    view, rewarded = viewed(source, named), [*map(source.full_name, picked)]
    if groups.are_variables(view, arms, outcome):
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
    table = TableLayout(view, arms, outcomes, rewarded, context)
    warn_of_row_potentials(source, view, outcomes, [x.name for x in table.columns if x.rowwise])
    try:
        return _checked(table)
    except FixedRows as refusal:
        if (serial := serial_layout(table)) is None:
            raise ModelError(str(refusal)) from None
    return _checked(serial)


def _checked(found: Layout) -> Layout:
    for name in found.outcomes:
        try:
            found.distribution(name).require_rows()
        except ModelError:
            raise
        except (NotImplementedError, TypeError, ValueError, AssertionError) as error:
            cause = f" ({error})" if isinstance(error, NotImplementedError) else ""
            raise ModelError(NOT_BY_PULL.format(name, cause)) from error
    if found.noise:
        found.source.notes.append(f"A new row draws its own {found.noise}, which counts as noise.")
    return found


def outcome_names(view: RowView, outcome: Any) -> list[str]:
    """Return the outcomes, in the model's order."""
    observed = [x for x in view.observed if x not in view.set]
    is_sparse = any("marginalapprox" in x.name for x in view.model.potentials)
    if is_sparse and not (observed or isinstance(outcome, list | tuple) or outcome in view.symbols):
        raise ModelError(
            "gp.MarginalApprox holds its data in a Potential, so the model does not say what a "
            f"pull shows. Use gp.Marginal or gp.HSGP, or else this way. {GP_RECIPE}"
        )
    if outcome is None and not observed:
        raise ModelError("The model observes nothing, so name what a pull shows with `outcome`.")
    given = observed if outcome is None else outcome
    given = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    names = [view.full_name(x) if isinstance(x, str) else repr(x) for x in given]
    if not names or not all(isinstance(x, str) for x in given):
        raise ModelError("`outcome` must be the name of a random variable, or a list of names.")
    for name in names:
        if name not in view.distributions:
            hint = suggestion(name, list(view.distributions), "model's random variables")
            raise ModelError(f"The outcome {name!r} is not a random variable of the model. {hint}")
        if name in view.set:
            raise ModelError(f"{name!r} is set by the arms or the context, so it is no outcome.")
        if isinstance(view.distributions[name].owner.op, pm.Flat | pm.HalfFlat):
            raise ModelError(f"The outcome {name!r} is improper; give it a distribution.")
    return [name for name in view.distributions if name in names]
