"""Edit the variables that the model observes only in part: with gaps, under a mask, or censored.

Each of those says something of the past rows alone, and a new row is observed whole.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph import Apply, Constant, ancestors
from pytensor.tensor.basic import Alloc

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import is_lookup, used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.source import Source

# PyMC splits a variable with missing values into two with these suffixes, and a Deterministic of
# the plain name that joins them.
_OBSERVED = "_observed"
_UNOBSERVED = "_unobserved"
_ROUNDING = 1e-6  # A bound equals an outcome up to this share of it, which allows for 32 bits.


def join_imputed(view: RowView) -> None:
    """Join each variable that PyMC has split for imputation, with NaN in the gaps of its data."""
    for observed in [x for x in view.observed if x.endswith(_OBSERVED)]:
        name = observed.removesuffix(_OBSERVED)
        if name + _UNOBSERVED in view.distributions and name in view.model.named_vars:
            _join(view, name)


def _join(view: RowView, name: str) -> None:
    observed, unobserved = name + _OBSERVED, name + _UNOBSERVED
    [joined] = view.read([view.model[name]])
    values = _with_gaps(view, joined, view.observed[observed])
    # The whole variable takes the place of its observed half, in the order of the model.
    order = [name if x == observed else x for x in view.distributions if x != unobserved]
    half = view.by_row(observed)
    leaves = [pt.atleast_Nd(x, n=values.ndim) for x in _unmasked(view, half.leaves)]
    whole = half.with_leaves(leaves, values.shape[1:]).build(len(values))
    symbol = view.add_variable(name, whole, values.shape)
    view.freeze_as(symbol, joined)
    view.observed.setdefault(name, values)
    view.distributions = {x: view.distributions[x] for x in order}
    view.observed = {x: view.observed[x] for x in order if x in view.observed}
    view.replace({joined: symbol})


def _with_gaps(view: RowView, joined: Tensor, observed: np.ndarray) -> np.ndarray:
    """Return the observed values in their places, with NaN in the others."""
    # The last step of PyMC's join is set_subtensor(whole[mask], observed).
    [mask] = evaluate(*view.freeze(joined.owner.inputs[2:]))
    values = np.full((*mask.shape, *observed.shape[1:]), np.nan)
    values[mask] = observed
    return values


def for_any_row(view: RowView, name: str) -> None:
    """Drop from a variable what only picks some past rows, or marks them as censored."""
    original = view.by_row(name)
    distribution = original
    if isinstance(original.op, CensoredRV) and name in view.observed:
        distribution = _uncensored(view, name, original)
    leaves = _unmasked(view, distribution.leaves)
    if distribution is original and all(x is y for x, y in zip(leaves, original.leaves)):
        return
    rows = max(
        [view.shapes[name][0], *_data_lengths(view, leaves), *_variable_lengths(view, leaves)]
    )
    view.distributions[name] = distribution.with_leaves(leaves).build(rows)
    view.shapes[name] = (rows, *view.shapes[name][1:])


def _unmasked(view: RowView, leaves: Sequence[Tensor]) -> list[Tensor]:
    """Return the leaves with each ``x[rows]`` that picks some past rows replaced by x."""
    picks = {x.owner for x in aligned(leaves) if _picks_rows(view, x)}
    if not picks:
        return list(leaves)

    def rule(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        return [_unbroadcast(inputs[0])] if node in picks else None

    return view.rewrite(leaves, rule)


def _picks_rows(view: RowView, x: Tensor) -> bool:
    """Whether x takes rows of a per-row array: by a mask, or by fixed places in rising order."""
    if not (x.owner and is_lookup(x.owner)) or len(x.owner.inputs) != 2:
        return False
    whole, index = x.owner.inputs
    if index.dtype == "bool":
        return True
    if not isinstance(index, Constant) or index.ndim != 1 or (np.diff(index.data) <= 0).any():
        return False
    count = len(index.data)
    if np.array_equal(index.data, np.arange(count)) and (
        lengths := _variable_lengths(view, [whole])
    ):
        return lengths == {count}  # Each row picks a latent of its own.
    lengths = _data_lengths(view, [whole])
    return len(lengths) == 1 and count < lengths.pop()


def _unbroadcast(x: Tensor) -> Tensor:
    """Undo the broadcasting over the rows that comes before a mask."""
    if x.owner and isinstance(x.owner.op, Alloc):
        return pt.atleast_Nd(x.owner.inputs[0], n=x.ndim)
    return x


def _data_lengths(view: RowView, graphs: Sequence[Tensor]) -> set[int]:
    """Return the lengths of the inputs whose first axis is that of the graphs."""
    along = aligned(graphs)
    return {len(x) for name, x in view.data.items() if x.ndim and view.inputs[name] in along}


def _variable_lengths(view: RowView, graphs: Sequence[Tensor]) -> set[int]:
    """Return the lengths of the random variables whose first axis is that of the graphs."""
    along = aligned(graphs)
    return {view.shapes[name][0] for name, x in view.symbols.items() if x in along}


def _uncensored(view: RowView, name: str, censored: Distribution) -> Distribution:
    """Return the distribution under a ``pm.Censored``, if its bounds are only a *status*.

    A status says which past rows were censored: the bound is the row's own value where it was, and
    is infinite elsewhere. Any other bound is a real limit, which new rows keep.
    """
    base, *bounds = censored.parts
    bound_inputs = _inputs_of(view, bounds)
    if used(bounds, view.symbols.values()) or bound_inputs & _inputs_of(view, base.leaves):
        return censored
    are_statuses = [_is_status(view, bound, view.observed[name]) for bound in bounds]
    if name not in view.origin.censoring and not all(are_statuses):
        return censored
    if named := bound_inputs & {*map(view.full_name, [*view.origin.arms, *view.origin.context])}:
        _require_finite(view, name, named)
        return censored
    view.statuses |= dict.fromkeys(bound_inputs - {name}, name)
    view.notes.append(f"A pull shows {name!r} itself, unless '{name}_censored' says otherwise.")
    return base


def _is_status(view: RowView, bound: Tensor, observed: np.ndarray) -> bool:
    values = np.broadcast_to(evaluate(*view.freeze([bound]))[0], observed.shape)
    is_infinite = np.isinf(values)
    is_outcome = np.isclose(values, observed, rtol=_ROUNDING, atol=0)
    return bool((is_infinite | is_outcome).all() and is_infinite.any())


def _inputs_of(view: RowView, graphs: Sequence[Tensor]) -> set[str]:
    """Return the names of the inputs that the graphs read, directly or through a feature."""
    present = set(ancestors(graphs))
    in_features = (
        view.feature_recipes[name].reads for name, x in view.features.items() if x in present
    )
    return {name for name, x in view.inputs.items() if x in present}.union(*in_features)


def _require_finite(view: RowView, outcome: str, named: Collection[str]) -> None:
    """Refuse a status that the user has named as an input, if it holds the infinite bounds."""
    for name in sorted(named):
        if np.isinf(view.data[name]).any():
            raise ModelError(
                f"{name!r} only says which past rows of {outcome!r} were censored, so a new row "
                f"has none. Leave it out of `arms` and `context`, and give '{outcome}_censored' "
                "with each outcome."
            )


def warn_of_row_potentials(
    past: Source, view: RowView, outcomes: list[str], arms: list[str]
) -> None:
    """Warn of a Potential that reads the same arm columns as an outcome, at all of its past rows.

    It may be part of each row's likelihood, which a new row would then lack.
    """
    if past.origin.is_formula:  # Its only such Potential holds the past rows' weights.
        return
    features = [
        x for name, x in past.features.items() if past.feature_recipes[name].reads & set(arms)
    ]
    set_by_arms = [*features, *(past.inputs[x] for x in arms if x in past.inputs)]
    unmasked = [x for x in outcomes if x in past.observed and past.shapes[x] == view.shapes[x]]
    read = used([past.distributions[x] for x in unmasked], set_by_arms)
    for potential, graph in zip(past.model.potentials, past.read(past.model.potentials)):
        if used([graph], read) and not any(_picks_rows(view, x) for x in ancestors([graph])):
            warn(
                f"The Potential {potential.name!r} has terms for the past rows, and new rows get "
                "none. If it is part of their likelihood, write that as the outcome's "
                "distribution, such as a pm.Truncated.",
                SurpriseWarning,
            )
