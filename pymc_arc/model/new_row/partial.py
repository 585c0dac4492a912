"""Variables that the model observes only in part: with gaps, under a mask, or censored."""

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

_SEEN, _MISSING = "_observed", "_unobserved"


def join_imputed(view: RowView) -> None:
    """PyMC splits a variable with missing values in two. A new row has it whole."""
    for seen in [x for x in view.observed if x.endswith(_SEEN)]:
        name = seen.removesuffix(_SEEN)
        if name + _MISSING not in view.distributions or name not in view.model.named_vars:
            continue
        [joined] = view.read([view.model[name]])
        values = _with_gaps(view, joined, view.observed[seen])
        order = [name if x == seen else x for x in view.distributions if x != name + _MISSING]
        parts = Distribution.read(view.distributions[seen], view.shapes[seen][1:])
        leaves = [pt.atleast_Nd(x, n=values.ndim) for x in _unmasked(view, parts.leaves)]
        whole = parts.with_leaves(leaves, values.shape[1:]).build(len(values))
        view.hold(symbol := view.add_variable(name, whole, values.shape), joined)
        view.distributions = {x: view.distributions[x] for x in order}
        view.observed = {
            x: view.observed.get(x, values) for x in order if x in [*view.observed, name]
        }
        view.replace({joined: symbol})


def _with_gaps(view: RowView, joined: Tensor, seen: np.ndarray) -> np.ndarray:
    """The last step of the join writes the observed values, under their mask."""
    [mask] = evaluate(*view.freeze(joined.owner.inputs[2:]))
    values = np.full((*mask.shape, *seen.shape[1:]), np.nan)
    values[mask] = seen
    return values


def _picks_rows(view: RowView, x: Tensor) -> bool:
    """Whether it takes some rows of a longer array: by a mask, or by their places in order."""
    if not (x.owner and is_lookup(x.owner)) or len(x.owner.inputs) != 2:
        return False
    whole, index = x.owner.inputs
    if index.dtype == "bool":
        return True
    if not isinstance(index, Constant) or index.ndim != 1 or (np.diff(index.data) <= 0).any():
        return False
    if np.array_equal(index.data, np.arange(len(index.data))) and _latent_lengths(view, [whole]):
        return {*_latent_lengths(view, [whole])} == {len(index.data)}  # Each row picks its own.
    lengths = {len(y) for name, y in view.data.items() if view.inputs[name] in aligned([whole])}
    return len(lengths) == 1 and len(index.data) < lengths.pop()


def _unmasked(view: RowView, leaves: Sequence[Tensor]) -> list[Tensor]:
    if not (masked := {x.owner for x in aligned(leaves) if _picks_rows(view, x)}):
        return list(leaves)

    def rule(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        return [_unbroadcast(inputs[0])] if node in masked else None

    return view.editor(rule)(leaves)


def _unbroadcast(x: Tensor) -> Tensor:
    """Undo the broadcasting over the rows that comes before a mask."""
    if x.owner and isinstance(x.owner.op, Alloc):
        return pt.atleast_Nd(x.owner.inputs[0], n=x.ndim)
    return x


def for_any_row(view: RowView, name: str) -> None:
    """Drop from a variable what only picks or marks the rows of the past."""
    before = found = view.by_row(name)
    if isinstance(found.op, CensoredRV) and name in view.observed:
        found = _uncensored(view, name, found)
    leaves = _unmasked(view, found.leaves)
    if found is before and all(x is y for x, y in zip(leaves, found.leaves)):
        return
    lengths = [len(x) for n, x in view.data.items() if x.ndim and view.inputs[n] in aligned(leaves)]
    rows = max([view.shapes[name][0], *lengths, *_latent_lengths(view, leaves)])
    view.distributions[name] = found.with_leaves(leaves).build(rows)
    view.shapes[name] = (rows, *view.shapes[name][1:])


def _latent_lengths(view: RowView, leaves: Sequence[Tensor]) -> Collection[int]:
    along = aligned(leaves)
    return [view.shapes[name][0] for name, x in view.symbols.items() if x in along]


def _uncensored(view: RowView, name: str, censored: Distribution) -> Distribution:
    """A bound that is the row's own value where it was censored, and else infinite, is a status."""
    base, *bounds = censored.parts
    observed, is_status = view.observed[name], name in view.origin.censoring
    open_ended, marks = [], _inputs_of(view, bounds)
    if used(bounds, view.symbols.values()) or marks & _inputs_of(view, base.leaves):
        return censored
    for bound in bounds:
        values = np.broadcast_to(evaluate(*view.freeze([bound]))[0], observed.shape)
        is_own = np.isinf(values) | np.isclose(values, observed, 1e-6, 0)
        open_ended.append(is_own.all() and np.isinf(values).any())
    if not (is_status or all(open_ended)):
        return censored
    if named := marks & {*map(view.full_name, [*view.origin.arms, *view.origin.context])}:
        _require_finite(view, name, named)
        return censored
    view.statuses |= dict.fromkeys(marks - {name}, name)
    view.notes.append(f"A pull shows {name!r} itself, unless '{name}_censored' says otherwise.")
    return base


def _inputs_of(view: RowView, graphs: Sequence[Tensor]) -> set[str]:
    present = set(ancestors(graphs))
    made = (view.recipes[name].reads for name, x in view.features.items() if x in present)
    return {name for name, x in view.inputs.items() if x in present}.union(*made)


def _require_finite(view: RowView, name: str, marks: Collection[str]) -> None:
    for mark in (x for x in sorted(marks) if np.isinf(view.data[x]).any()):
        raise ModelError(
            f"{mark!r} only says which past rows of {name!r} were censored, so a new row has none. "
            f"Leave it out of `arms` and `context`, and give '{name}_censored' with each outcome."
        )


def warn_of_row_potentials(
    past: Source, view: RowView, outcomes: list[str], arms: list[str]
) -> None:
    """A Potential with a term for each observed row may be part of that row's likelihood."""
    if past.origin.is_formula:  # Its only such Potential holds the past rows' weights.
        return
    made = [x for name, x in past.features.items() if past.recipes[name].reads & set(arms)]
    symbols = [*made, *(past.inputs[x] for x in arms if x in past.inputs)]
    whole = [x for x in outcomes if x in past.observed and past.shapes[x] == view.shapes[x]]
    read = used([past.distributions[x] for x in whole], symbols)
    for potential, graph in zip(past.model.potentials, past.read(past.model.potentials)):
        if used([graph], read) and not any(_picks_rows(view, x) for x in ancestors([graph])):
            warn(
                f"The Potential {potential.name!r} has terms for the past rows, and new rows get "
                "none. If it is part of their likelihood, write that as the outcome's "
                "distribution, such as a pm.Truncated.",
                SurpriseWarning,
            )
