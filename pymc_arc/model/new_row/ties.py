"""Numbers in one outcome's distribution that are a copy of another outcome's data."""

from collections.abc import Collection, Iterator
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import Tensor, substitute, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.model.diagnosis import described
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.origin import are_equal

_CHANCE = 0.02  # Whole numbers that would agree more often than this may only happen to.


def holders(view: RowView, name: str) -> list[Tensor]:
    """Return the symbol of the ``pm.Data`` that an outcome observes, if there is one."""
    if name not in view.model.named_vars or view.model[name] not in view.model.observed_RVs:
        return []
    found = used(view.read([view.model.rvs_to_values[view.model[name]]]), view.inputs.values())
    return [x for x in found if are_equal(np.atleast_1d(view.data[x.name]), view.observed[name])]


def tie_outcomes(view: RowView, outcomes: list[str], named: Collection[str]) -> list[str]:
    """Put each outcome in the place of its copies. Return the outcomes, parents first."""
    seen = [x for x in outcomes if x in view.observed and view.observed[x].ndim]
    for name in outcomes:
        others = [x for x in seen if x != name]
        for copied, values in _arrays(view, name, named) if others else ():
            if found := _copy_of(view, name, copied, values, others):
                other, factor = found
                graph = view.symbols[other] if factor == 1 else factor * view.symbols[other]
                graph = (
                    graph if copied.ndim == graph.ndim else graph.reshape((-1, *values.shape[1:]))
                )
                [view.distributions[name]] = substitute([view.distributions[name]], {copied: graph})
                view.notes.append(f"A copy of the data of {other!r} in {name!r} is that outcome.")
    symbols = {view.symbols[x]: x for x in outcomes}
    parents = {x: [symbols[y] for y in used([view.distributions[x]], symbols)] for x in outcomes}
    if all(outcomes.index(y) < outcomes.index(x) for x in outcomes for y in parents[x]):
        return outcomes
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise ModelError(
            f"Each of {error.args[1][1:]} uses the data of another, so none can come first. Name "
            "only one of them in `outcome`."
        ) from None


def _arrays(
    view: RowView, name: str, named: Collection[str]
) -> Iterator[tuple[Tensor, np.ndarray]]:
    reached = along_rows(view.distributions[name].owner.inputs[2:])
    for x in reached:
        if isinstance(x, pt.TensorConstant) and x.ndim and x.data.size > 1:
            yield x, x.data
    for datum, x in view.inputs.items():
        if x in reached and datum not in named and x.ndim and view.data[datum].size > 1:
            yield x, view.data[datum]


def _copy_of(
    view: RowView, name: str, copied: Tensor, values: np.ndarray, others: list[str]
) -> tuple[str, float] | None:
    """Return the outcome that some numbers are a multiple of, and the factor."""
    if held := [x for x in others if copied in holders(view, x)]:
        return held[0], 1.0
    factors = {x: _factor(values, view.observed[x]) for x in others}
    if not (found := [(x, factor) for x, factor in factors.items() if factor]):
        return None
    if copied.name in others:  # It is that outcome's column of `data`.
        return copied.name, 1.0
    if len(found) == 1 and not _may_be_chance(view.observed[found[0][0]], found[0][1]):
        return found[0]
    if copied.name in view.data or all(factor != 1 for _, factor in found):
        return None
    raise ModelError(
        f"{name!r} uses {described(values)}, which equals the data of {[x for x, _ in found]}, "
        "and may or may not be that outcome. If it is, write the variable itself in its place. If "
        "not, hold the array in a pm.Data."
    )


def _factor(values: np.ndarray, observed: np.ndarray) -> float | None:
    if are_equal(values, observed):
        return 1.0
    if values.shape != observed.shape or len(np.unique(observed[observed != 0])) < 2:
        return None
    factor = float(np.nansum(values * observed) / np.nansum(observed**2))
    return factor if factor and are_equal(values, factor * observed) else None


def _may_be_chance(observed: np.ndarray, factor: float) -> bool:
    values = np.abs(observed[np.isfinite(observed)])
    if (values % 1).any():
        return False
    chances = -np.log1p(np.full(len(values) - (factor != 1), values.max()))
    return bool(chances.sum() > np.log(_CHANCE))
