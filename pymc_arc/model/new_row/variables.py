"""Find the variables that each row has for itself, and that are neither outcomes nor inputs."""

from collections.abc import Collection

from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.rebuild import is_lookup, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.new_row.partial import for_any_row
from pymc_arc.model.new_row.view import RowView

BY_DIMENSION = "Index it by a pm.Data, or add an unobserved outcome over a dimension of arms."


def row_variables(view: RowView, outcomes: Collection[str]) -> list[str]:
    """Make the outcomes serve for any row, and return their rows' variables, parents first."""
    found, waiting = set(), list(outcomes)
    others = [x for x in view.distributions if x not in outcomes and x not in view.data]
    while waiting:
        for_any_row(view, child := waiting.pop())
        for name in (x for x in others if x not in found and _is_by_row(view, x, child)):
            _require_independent(view, name, child)
            found.add(name)
            waiting.append(name)
    return [x for x in others if x in found]


def proxies(view: RowView, given: Collection[str], others: Collection[str]) -> list[str]:
    """Return the observed contexts that tell of a row's ``others``, and so of its pull."""
    symbols = [view.symbols[x] for x in others]
    return [x for x in view.set if x in given and used([view.distributions[x]], symbols)]


def _is_by_row(view: RowView, name: str, child: str) -> bool:
    symbol, rows = view.symbols[name], view.shapes[child][:1]
    if view.shapes[name][:1] != rows or not used([view.distributions[child]], [symbol]):
        return False
    leaves = _leaves(view, child)
    if rows != (1,):
        return symbol in aligned(leaves)
    # One row looks like a number that all rows share, but for its dim and its parents.
    dim, parents = view.dims(name)[:1], set(ancestors([view.distributions[name]]))
    data = [x for n, x in view.inputs.items() if view.data[n].shape[:1] == rows and x in parents]
    return symbol in along_rows(leaves) and bool(data or (dim and dim == view.dims(child)[:1]))


def _leaves(view: RowView, name: str) -> list[Tensor]:
    is_joint = view.distributions[name].owner.op.ndim_supp >= len(view.shapes[name])
    return [] if is_joint else view.by_row(name).leaves


def _require_independent(view: RowView, name: str, child: str) -> None:
    rv, start = view.distributions[name], f"{name!r} has one element for each row of {child!r}"
    if type(rv.owner.op).__module__.startswith("pymc_bart") or "BART" in type(rv.owner.op).__name__:
        raise ModelError(
            f"{name!r} is BART, whose prior only its own sampler knows. Give it a prior that has "
            "a density, such as a spline or pm.gp.HSGP."
        )
    is_latent = name not in view.observed
    if rv.owner.op.ndim_supp >= rv.ndim or (is_latent and view.latent(name).constrained):
        raise ModelError(
            f"{start}, and its prior ties them together, so a new row cannot draw its own. "
            f"{BY_DIMENSION}"
        )
    for potential, graph in zip(view.model.potentials, view.read(view.model.potentials)):
        is_masked = any(x.owner and is_lookup(x.owner) for x in ancestors([graph]))
        if is_latent and used([graph], [view.symbols[name]]) and not is_masked:
            raise ModelError(
                f"{start}, and the Potential {potential.name!r} bears on them, so the prior of a "
                f"new row's is not known. {BY_DIMENSION}"
            )
