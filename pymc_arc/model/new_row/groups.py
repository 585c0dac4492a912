"""Read arms that are the model's own observed variables, one for each *group*.

An A/B test is often written with ``"control"`` and ``"treated"`` as separate variables. A pull is
then one more row of one of them, so they are stacked into one outcome with an entry for each arm.
"""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.partial import for_any_row
from pymc_arc.model.new_row.view import RowView

_OUTCOME = "outcome"  # The name of what a pull shows, whichever variable it is a row of.


def are_variables(arms: object, outcome: object, view: RowView) -> TypeGuard[Sequence[str]]:
    """Whether ``arms`` lists observed variables, and ``outcome`` names nothing else to observe."""
    if not (isinstance(arms, list | tuple) and arms and all(isinstance(x, str) for x in arms)):
        return False
    named = [outcome] if isinstance(outcome, str) else outcome or []
    is_implied = named in ([], [_outcome_name(view)]) or (len(arms) > 1 and named == list(arms))
    are_dims = all(x in view.model.dim_lengths for x in arms)
    return is_implied and not are_dims and all(view.full_name(x) in view.observed for x in arms)


def _outcome_name(view: RowView) -> str:
    """Return "outcome", with underscores if the model has that name."""
    name = _OUTCOME
    while name in view.model.named_vars:
        name += "_"
    return name


def add_outcome(view: RowView, arms: Sequence[str]) -> str:
    """Add a variable whose element i is one more row of arm i's. Return its name."""
    names = [view.full_name(x) for x in arms]
    rows = [_one_row(view, name) for name in names]
    if len({(x.discrete, x.shape) for x in rows}) > 1:
        raise ModelError(
            f"The rows of {names} are not of one shape, or not all counts, so they cannot be one "
            "outcome. Declare a bandit for each kind."
        )
    outcome = _outcome_name(view)
    view.add_variable(outcome, _stacked(rows), (len(rows), *rows[0].shape))
    view.groups = names
    view.notes.append(f"A pull shows {outcome!r}: one more row of the variable that is its arm.")
    return outcome


def _stacked(rows: Sequence[Distribution]) -> Tensor:
    """Return a random variable whose row i has the i-th distribution."""
    count = len(rows)
    if all(_are_alike(x, rows[0]) for x in rows):
        by_parameter = zip(*(x.leaves for x in rows))
        leaves = [pt.concatenate(pt.broadcast_arrays(*values)) for values in by_parameter]
        return rows[0].with_leaves(leaves).build(count)
    # The families differ, so row i is a mixture that has all its weight on component i.
    repeated = [x.with_leaves([leaf.repeat(count, axis=0) for leaf in x.leaves]) for x in rows]
    return pm.Mixture.dist(np.eye(count), [x.build(count) for x in repeated])


def by_group(view: RowView, name: str, graph: Tensor) -> Tensor:
    """Return the graph of a variable that has an entry for each group, in the order of the arms.

    Unless its coords name the groups, its entries are taken to be in the model's order of them.
    """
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


def _are_alike(a: Distribution | Tensor, b: Distribution | Tensor) -> bool:
    """Whether two distributions, or two of their parts, differ only in their leaves."""
    if not (isinstance(a, Distribution) and isinstance(b, Distribution)):
        return isinstance(a, Distribution) == isinstance(b, Distribution)
    alike = type(a.op) is type(b.op) and len(a.parts) == len(b.parts)
    return alike and all(map(_are_alike, a.parts, b.parts))


def _one_row(view: RowView, name: str) -> Distribution:
    """Return the distribution of one more row of a variable, which may have just one so far."""
    if _has_rows(view, name):
        for_any_row(view, name)
    shape = view.shapes[name][1:] if _has_rows(view, name) else view.shapes[name]
    distribution = Distribution.read(view.distributions[name], shape)
    return distribution.with_leaves([_first_row(view, name, x) for x in distribution.leaves])


def _has_rows(view: RowView, name: str) -> bool:
    return bool(len(view.shapes[name]) > view.distributions[name].owner.op.ndim_supp)


def _first_row(view: RowView, name: str, leaf: Tensor) -> Tensor:
    """Return the first row of a parameter, and refuse the variable if the others differ.

    Only values can tell, as the rows may index an unknown by an array of equal numbers.
    """
    if leaf.type.broadcastable[0]:
        return leaf
    [frozen] = view.freeze([leaf])
    [values] = evaluate(frozen, given=view.example_latents([frozen]))
    if not np.array_equal(values, np.broadcast_to(values[:1], values.shape), equal_nan=True):
        raise ModelError(
            f"The rows of {name!r} have different parameters, so one more row is not defined. "
            "Observe all groups in one variable, with the group and the predictors as pm.Data, "
            "and give `arms` as a table."
        )
    return pt.specify_broadcastable(leaf[:1], 0)
