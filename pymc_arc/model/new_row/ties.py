"""Numbers in one outcome's distribution that are a copy of another outcome's data."""

from collections.abc import Callable, Collection, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.diagnosis import described
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.origin import are_equal

_POWERS = (1, 0.5, -1, -0.5, 2, 0)  # Those that a copy may be raised to. 0 is the logarithm.
_CHANCE = 0.02  # Whole numbers that would agree more often than this may only happen to.


class Copy(NamedTuple):
    """``offset + slope * y ** power``, for the outcome y of this name."""

    name: str
    power: float = 1
    slope: float = 1.0
    offset: float = 0.0

    def of(self, y: Any, log: Callable[[Any], Any]) -> Any:
        if self == Copy(self.name):
            return y
        return self.offset + self.slope * ((1.0 * y) ** self.power if self.power else log(y))


def holders(view: RowView, name: str) -> list[Tensor]:
    """Return the symbol of the ``pm.Data`` that an outcome observes, if there is one."""
    if name not in view.model.named_vars or view.model[name] not in view.model.observed_RVs:
        return []
    found = used(view.read([view.model.rvs_to_values[view.model[name]]]), view.inputs.values())
    return [x for x in found if are_equal(np.atleast_1d(view.data[x.name]), view.observed[name])]


def tie_outcomes(view: RowView, outcomes: list[str], named: Collection[str]) -> list[str]:
    """Put each outcome in the place of its copies. Return the outcomes, parents first."""
    seen = [x for x in [*outcomes, *view.set] if x in view.observed and view.observed[x].ndim]
    for name in outcomes:
        others = [x for x in seen if x != name]
        for copied, values in _arrays(view, name, named) if others else ():
            if found := _copy_of(view, name, copied, values, others):
                other = found.name
                graph = found.of(view.symbols[other], pt.log)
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
    for x in view.features.values():
        if x in reached:
            yield x, view.freeze([x])[0].data
    for datum, x in view.inputs.items():
        if x in reached and datum not in named and x.ndim and view.data[datum].size > 1:
            yield x, view.data[datum]


def _copy_of(
    view: RowView, name: str, copied: Tensor, values: np.ndarray, others: list[str]
) -> Copy | None:
    if held := [x for x in others if copied in holders(view, x) or copied.name == x]:
        return Copy(held[0])
    if not (found := [y for x in others if (y := _formula(x, values, view.observed[x]))]):
        return None
    # It may be the very array that the other outcome uses, such as trials that all succeeded.
    is_shared = any(are_equal(values, y) for x in found for _, y in _arrays(view, x.name, ()))
    is_chance = is_shared or _may_be_chance(found[0], values, view.observed[found[0].name])
    if len(found) == 1 and not is_chance:
        return found[0]
    if copied.name in view.data:
        return None
    message = (
        f"{name!r} uses {described(values)}, which follows the data of {[x.name for x in found]}, "
        "and may or may not be that outcome. If it is, write the variable itself in its place. If "
        "not, hold the array in a pm.Data."
    )
    if not is_shared and any(x == Copy(x.name) for x in found):
        raise ModelError(message)
    warn(f"{message} As it is, it stays fixed.", SurpriseWarning)
    return None


def _formula(name: str, values: np.ndarray, observed: np.ndarray) -> Copy | None:
    """Return a formula that has fewer numbers in it than the outcome has distinct values."""
    if are_equal(values, observed):
        return Copy(name)
    distinct = len(np.unique(observed[observed != 0]))
    if values.shape != observed.shape or distinct < 2 or not np.ptp(values.astype(float)):
        return None
    with np.errstate(all="ignore"):
        tried = [Copy(name, 1, -1.0, float(values.flat[0] + observed.flat[0]))]
        for power in _POWERS:
            x, y = Copy(name, power).of(observed, np.log).ravel(), values.ravel().astype(float)
            tried.append(Copy(name, power, x @ y / (x @ x)))
            slope = (x - x.mean()) @ y / x.var() / len(x)
            tried += [Copy(name, power, slope, y.mean() - slope * x.mean())] * (distinct > 2)
        return next((x for x in tried if are_equal(values, x.of(observed, np.log))), None)


def _may_be_chance(copy: Copy, values: np.ndarray, observed: np.ndarray) -> bool:
    """Round numbers are often in proportion, so a formula of whole numbers needs more of them."""
    known = np.abs(observed[np.isfinite(observed)])
    if (known % 1).any() or (np.round(values, 3) != values).any():
        return False
    count = len(known) if copy == Copy(copy.name) else len(np.unique(known)) - 2
    return bool(-count * np.log1p(known.max()) > np.log(_CHANCE))
