"""Find arrays in one outcome's distribution that are a copy of another outcome's data.

In ``pm.Binomial("buys", n=frame.clicks, ...)``, where ``"clicks"`` is observed too, a new row's n
is that row's clicks. To *tie* the two is to put the outcome's symbol in the place of the array.
"""

from collections.abc import Callable, Collection, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.diagnosis import described
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.origin import are_equal

_POWERS = (1, 0.5, -1, -0.5, 2, 0)  # The powers of an outcome that are tried. 0 is the logarithm.
# Round numbers that would agree more often than this are not taken as a copy. It is a judgement,
# which trades tying unrelated arrays against asking the user about a few rows.
_CHANCE = 0.02
_ROUND_DECIMALS = 3  # A number is round if it has no more decimals than this.


class _OutcomeCopy(NamedTuple):
    """The array ``offset + slope * y ** power``, where y is an outcome.

    Unlike the formulas of ``arrays/``, it is applied to a graph as well as to numbers.
    """

    name: str  # The outcome's name.
    power: float = 1  # At 0, the logarithm is taken.
    slope: float = 1.0
    offset: float = 0.0

    @property
    def is_exact(self) -> bool:
        return self == _OutcomeCopy(self.name)

    def of(self, y: ArrayOrTensor, log: Callable[[ArrayOrTensor], ArrayOrTensor]) -> ArrayOrTensor:
        if self.is_exact:
            return y
        return self.offset + self.slope * ((1.0 * y) ** self.power if self.power else log(y))


def observed_data_symbols(view: RowView, name: str) -> list[Tensor]:
    """Return the symbol of the ``pm.Data`` that an outcome observes, if there is one."""
    if name not in view.model.named_vars or view.model[name] not in view.model.observed_RVs:
        return []
    data = used(view.read([view.model.rvs_to_values[view.model[name]]]), view.inputs.values())
    return [x for x in data if are_equal(np.atleast_1d(view.data[x.name]), view.observed[name])]


def tie_outcomes(view: RowView, outcomes: list[str], named: Collection[str]) -> list[str]:
    """Put each outcome, and each variable that is set, in the place of its copies.

    An input that the user has ``named`` is never a copy. Return the outcomes, parents first.
    """
    observed = [x for x in [*outcomes, *view.set] if x in view.observed and view.observed[x].ndim]
    for name in outcomes:
        if not (others := [x for x in observed if x != name]):
            continue
        for array, values in _row_arrays(view, name, named):
            if copy := _as_copy(view, name, array, values, others):
                graph = copy.of(view.symbols[copy.name], pt.log)
                if graph.ndim != array.ndim:
                    graph = graph.reshape((-1, *values.shape[1:]))
                [view.distributions[name]] = substitute([view.distributions[name]], {array: graph})
                view.notes.append(
                    f"A copy of the data of {copy.name!r} in {name!r} is that outcome."
                )
    return _parents_first(view, outcomes)


def _parents_first(view: RowView, outcomes: list[str]) -> list[str]:
    """Sort the outcomes by what depends on what. If their order already serves, it is kept."""
    names = {view.symbols[x]: x for x in outcomes}
    parents = {x: [names[y] for y in used([view.distributions[x]], names)] for x in outcomes}
    if all(outcomes.index(y) < outcomes.index(x) for x in outcomes for y in parents[x]):
        return outcomes
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise ModelError(
            f"Each of {error.args[1][1:]} uses the data of another, so none can come first. Name "
            "only one of them in `outcome`."
        ) from None


def _row_arrays(
    view: RowView, name: str, named: Collection[str]
) -> Iterator[tuple[Tensor, np.ndarray]]:
    """Yield each constant, feature and unnamed input along a variable's rows, with its values."""
    reached = along_rows(view.distributions[name].owner.inputs[2:])  # After the rng and the size.
    for x in reached:
        if isinstance(x, pt.TensorConstant) and x.ndim and x.data.size > 1:
            yield x, x.data
    for x in view.features.values():
        if x in reached:
            yield x, view.freeze([x])[0].data
    for datum, x in view.inputs.items():
        if x in reached and datum not in named and x.ndim and view.data[datum].size > 1:
            yield x, view.data[datum]


def _as_copy(
    view: RowView, name: str, array: Tensor, values: np.ndarray, others: list[str]
) -> _OutcomeCopy | None:
    """Return how an array in the outcome ``name`` is made from one of the ``others``, if surely so.

    Where that is in doubt, an input stays an input, and a plain array is refused or warned of.
    """
    for other in others:
        if array in observed_data_symbols(view, other) or array.name == other:
            return _OutcomeCopy(other)
    copies = [copy for x in others if (copy := _fitted(x, values, view.observed[x]))]
    if not copies:
        return None
    # It may be the very array that the other outcome uses, such as trials that all succeeded.
    is_shared = any(are_equal(values, y) for x in copies for _, y in _row_arrays(view, x.name, ()))
    first = copies[0]
    is_chance = is_shared or _may_be_chance(first, values, view.observed[first.name])
    if len(copies) == 1 and not is_chance:
        return first
    if array.name in view.data:
        return None
    message = (
        f"{name!r} uses {described(values)}, which follows the data of {[x.name for x in copies]}, "
        "and may or may not be that outcome. If it is, write the variable itself in its place. If "
        "not, hold the array in a pm.Data."
    )
    if not is_shared and any(x.is_exact for x in copies):
        raise ModelError(message)
    warn(f"{message} As it is, it stays fixed.", SurpriseWarning)
    return None


def _fitted(name: str, values: np.ndarray, observed: np.ndarray) -> _OutcomeCopy | None:
    """Return a copy of an outcome that gives the values, if there is one.

    Unless it is exact, it must have fewer fitted numbers than the outcome has distinct values
    other than 0.
    """
    if are_equal(values, observed):
        return _OutcomeCopy(name)
    distinct = len(np.unique(observed[observed != 0]))
    is_aligned = values.squeeze().shape == observed.squeeze().shape  # As y[:, None] is with y.
    if not is_aligned or distinct < 2 or not np.ptp(values.astype(float)):
        return None
    y = values.ravel().astype(float)
    with np.errstate(all="ignore"):
        total = float(values.flat[0] + observed.flat[0])
        tried = [_OutcomeCopy(name, slope=-1.0, offset=total)]  # As failures are, of successes.
        for power in _POWERS:  # By least squares: a line through 0, and then any line.
            x = _OutcomeCopy(name, power).of(observed, np.log).ravel()
            tried.append(_OutcomeCopy(name, power, slope=x @ y / (x @ x)))
            if distinct > 2:
                slope = (x - x.mean()) @ y / x.var() / len(x)
                tried.append(_OutcomeCopy(name, power, slope, offset=y.mean() - slope * x.mean()))
        return next((copy for copy in tried if are_equal(values, copy.of(observed, np.log))), None)


def _may_be_chance(copy: _OutcomeCopy, values: np.ndarray, observed: np.ndarray) -> bool:
    """Whether round values may fit an outcome of whole numbers by chance.

    With M the largest outcome, n of them are taken to agree with the chance (1 + M)^-n. For an
    exact copy, n counts the rows. Otherwise it counts the distinct outcomes, less two for the line.
    """
    sizes = np.abs(observed[np.isfinite(observed)])
    if (sizes % 1).any() or (np.round(values, _ROUND_DECIMALS) != values).any():
        return False
    n = len(sizes) if copy.is_exact else len(np.unique(sizes)) - 2
    return bool(-n * np.log1p(sizes.max()) > np.log(_CHANCE))
