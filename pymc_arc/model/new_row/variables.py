"""Find the random variables that each row has for itself, and that are not outcomes or inputs.

An example is a residual with one element for each observation. Past rows keep theirs as unknowns,
and a new row draws its own from the prior.
"""

from collections.abc import Collection

from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.rebuild import is_lookup, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.new_row.partial import for_any_row
from pymc_arc.model.new_row.view import RowView

_ADVICE = "Index it by a pm.Data, or add an unobserved outcome over a dimension of arms."


def row_variables(view: RowView, outcomes: Collection[str]) -> list[str]:
    """Return the per-row variables behind the outcomes, parents first.

    On the way, the outcomes and those variables are edited by ``for_any_row``.
    """
    candidates = [x for x in view.distributions if x not in outcomes and x not in view.data]
    by_row: set[str] = set()
    waiting = list(outcomes)
    while waiting:
        child = waiting.pop()
        for_any_row(view, child)
        for name in candidates:
            if name not in by_row and _is_by_row(view, name, child):
                _require_independent(view, name, child)
                by_row.add(name)
                waiting.append(name)
    return [x for x in candidates if x in by_row]


def proxies(view: RowView, context: Collection[str], variables: Collection[str]) -> list[str]:
    """Return the observed variables in the ``context`` that depend on the row's ``variables``.

    Such a context is evidence about those, as a test score is about an ability.
    """
    symbols = [view.symbols[x] for x in variables]
    return [x for x in view.set if x in context and used([view.distributions[x]], symbols)]


def _is_by_row(view: RowView, name: str, child: str) -> bool:
    """Whether each row of ``child`` depends on an element of its own of the variable ``name``."""
    symbol, rows = view.symbols[name], view.shapes[child][:1]
    if view.shapes[name][:1] != rows or not used([view.distributions[child]], [symbol]):
        return False
    leaves = _leaves(view, child)
    if rows != (1,):
        return symbol in aligned(leaves)
    # With one row, it looks like a number that all rows share, but for its dim and its parents.
    dim = view.dims(name)[:1]
    shares_dim = bool(dim) and dim == view.dims(child)[:1]
    parents = set(ancestors([view.distributions[name]]))
    reads_row_data = any(
        x in parents and view.data[datum].shape[:1] == rows for datum, x in view.inputs.items()
    )
    return symbol in along_rows(leaves) and (shares_dim or reads_row_data)


def _leaves(view: RowView, name: str) -> list[Tensor]:
    """Return a variable's parameters, or none if all its rows are one joint draw."""
    is_joint = view.distributions[name].owner.op.ndim_supp >= len(view.shapes[name])
    return [] if is_joint else view.by_row(name).leaves


def _require_independent(view: RowView, name: str, child: str) -> None:
    """Refuse a per-row variable unless its prior says what one more element would be."""
    rv = view.distributions[name]
    start = f"{name!r} has one element for each row of {child!r}"
    if type(rv.owner.op).__module__.startswith("pymc_bart") or "BART" in type(rv.owner.op).__name__:
        raise ModelError(
            f"{name!r} is BART, whose prior only its own sampler knows. Give it a prior that has "
            "a density, such as a spline or pm.gp.HSGP."
        )
    is_latent = name not in view.observed
    if rv.owner.op.ndim_supp >= rv.ndim or (is_latent and view.latent(name).constrained):
        raise ModelError(
            f"{start}, and its prior ties them together, so a new row cannot draw its own. "
            f"{_ADVICE}"
        )
    for potential, graph in zip(view.model.potentials, view.read(view.model.potentials)):
        is_masked = any(x.owner and is_lookup(x.owner) for x in ancestors([graph]))
        if is_latent and used([graph], [view.symbols[name]]) and not is_masked:
            raise ModelError(
                f"{start}, and the Potential {potential.name!r} bears on them, so the prior of a "
                f"new row's is not known. {_ADVICE}"
            )
