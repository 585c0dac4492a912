"""Arms that are the model's own observed variables, one for each group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.partial import for_any_row
from pymc_arc.model.new_row.view import RowView

OUTCOME = "outcome"  # The name of what a pull shows, whichever variable it is a row of.


def are_variables(view: RowView, arms: Any, outcome: Any) -> bool:
    if not (isinstance(arms, list | tuple) and arms and all(isinstance(x, str) for x in arms)):
        return False
    named = [outcome] if isinstance(outcome, str) else outcome or []
    is_own = named in ([], [_free_name(view)]) or (len(arms) > 1 and named == list(arms))
    are_dims = all(x in view.model.dim_lengths for x in arms)
    return is_own and not are_dims and all(view.full_name(x) in view.observed for x in arms)


def _free_name(view: RowView) -> str:
    name = OUTCOME
    while name in view.model.named_vars:
        name += "_"
    return name


def add_outcome(view: RowView, arms: Sequence[str]) -> str:
    """Add a variable whose element i is one more row of arm i's. Return its name."""
    names, outcome = [view.full_name(x) for x in arms], _free_name(view)
    each = [_one_row(view, name) for name in names]
    if len({(x.discrete, x.shape) for x in each}) > 1:
        raise ModelError(
            f"The rows of {names} are not of one shape, or not all counts, so they cannot be one "
            "outcome. Declare a bandit for each kind."
        )
    if all(_are_alike(x, each[0]) for x in each):
        rows = zip(*(x.leaves for x in each))
        leaves = [pt.concatenate(pt.broadcast_arrays(*parts)) for parts in rows]
        rv = each[0].with_leaves(leaves).build(len(each))
    else:
        parts = [x.with_leaves([y.repeat(len(each), axis=0) for y in x.leaves]) for x in each]
        rv = pm.Mixture.dist(np.eye(len(each)), [x.build(len(each)) for x in parts])
    view.add_variable(outcome, rv, (len(each), *each[0].shape))
    view.groups = names
    view.notes.append(f"A pull shows {outcome!r}: one more row of the variable that is its arm.")
    return outcome


def by_group(view: RowView, name: str, graph: Tensor) -> Tensor:
    """Return a variable of the model with its first axis in the order of the arms."""
    labels = [view.full_name(x) for x in view.labels(view.dims(name), 0)]
    if set(view.groups) <= set(labels):
        return graph[np.array([labels.index(x) for x in view.groups])]
    declared = [x for x in view.observed if x in view.groups]
    if declared != view.groups:
        raise ModelError(
            f"`reward` uses {name!r}, whose entries are not labelled by the arms. List the arms "
            f"in the order of the model, {declared}, and of those entries."
        )
    return graph


def _are_alike(a: Any, b: Any) -> bool:
    if not (isinstance(a, Distribution) and isinstance(b, Distribution)):
        return isinstance(a, Distribution) == isinstance(b, Distribution)
    alike = type(a.op) is type(b.op) and len(a.parts) == len(b.parts)
    return alike and all(map(_are_alike, a.parts, b.parts))


def _one_row(view: RowView, name: str) -> Distribution:
    if len(view.shapes[name]) > view.distributions[name].owner.op.ndim_supp:
        for_any_row(view, name)
    rv, shape = view.distributions[name], view.shapes[name]
    found = Distribution.read(rv, shape[len(shape) > rv.owner.op.ndim_supp :])
    return found.with_leaves([_same_in_all_rows(view, name, x) for x in found.leaves])


def _same_in_all_rows(view: RowView, name: str, leaf: Tensor) -> Tensor:
    if leaf.type.broadcastable[0]:
        return leaf
    [frozen] = view.freeze([leaf])
    latents = view.example_latents([frozen])
    [values] = Program(list(latents), [frozen])(*latents.values())
    if not np.array_equal(values, np.broadcast_to(values[:1], values.shape), equal_nan=True):
        raise ModelError(
            f"The rows of {name!r} have different parameters, so one more row is not defined. "
            "Observe all groups in one variable, with the group and the predictors as pm.Data, "
            "and give `arms` as a table."
        )
    return pt.specify_broadcastable(leaf[:1], 0)
