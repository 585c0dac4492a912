"""Hide the differences between versions of PyMC, PyTensor, ArviZ and Bambi.

Every branch on a version is here, and so is every use of another library's private names.
"""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor import subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType

try:
    from pytensor.conditional.op import IfElse as IfElse
except ImportError:
    from pytensor.ifelse import IfElse as IfElse

if TYPE_CHECKING:
    import bambi
    from matplotlib.figure import Figure

IndexEntry: TypeAlias = Variable | slice | int | None  # One of the things between square brackets.
# An object whose class depends on the version of a library, so that no annotation can name it.
Versioned: TypeAlias = Any

MixtureRV = _BaseMixtureRV  # Hurdle models are among these, but are no instances of `pm.Mixture`.

# The two versions keep these classes in different modules.
Cholesky, SolveTriangular, Solve, CholeskySolve = (
    type(x.owner.op.core_op)
    for x in (
        pt.linalg.cholesky(pt.dmatrix()),
        pt.linalg.solve_triangular(pt.dmatrix(), pt.dvector()),
        pt.linalg.solve(pt.dmatrix(), pt.dvector()),
        pt.linalg.cho_solve((pt.dmatrix(), True), pt.dvector()),
    )
)

# A lookup is the operation of `x[index]`, and an increment that of `x[index].inc(y)` or `.set(y)`.
# The first two index by arrays. PyTensor 2 has separate operations for one vector of indices.
ArrayLookup = subtensor.AdvancedSubtensor | getattr(
    subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor
)
ArrayIncrement = subtensor.AdvancedIncSubtensor | getattr(
    subtensor, "AdvancedIncSubtensor1", subtensor.AdvancedIncSubtensor
)
Lookup = subtensor.Subtensor | ArrayLookup
Increment = subtensor.IncSubtensor | ArrayIncrement


def lookup_of(increment: Op) -> Op:
    """Return the operation that reads the elements which an increment writes.

    PyTensor 3 keeps every slice on the operation, and PyTensor 2 passes some as inputs.
    """
    if isinstance(increment, subtensor.IncSubtensor):
        return subtensor.Subtensor(increment.idx_list)
    if type(increment) is subtensor.AdvancedIncSubtensor and hasattr(increment, "idx_list"):
        return subtensor.AdvancedSubtensor(increment.idx_list)
    return subtensor.AdvancedSubtensor()


def index_of(lookup: Op, inputs: Sequence[Variable]) -> list[IndexEntry]:
    """Return what stands between the brackets of ``x[...]``, given the node's inputs after x."""
    if hasattr(lookup, "idx_list"):
        return list(subtensor.indices_from_subtensor(inputs, lookup.idx_list))

    def entry(x: Variable) -> IndexEntry:
        if isinstance(x.type, SliceType) and x.owner:
            return slice(*map(entry, x.owner.inputs))
        return x.data if isinstance(x.type, SliceType | NoneTypeT) else x

    return [entry(x) for x in inputs]


def keeps_first_axis(lookup: Apply) -> bool:
    """Say whether an indexing begins with a slice."""
    return isinstance(index_of(lookup.op, lookup.inputs[1:])[0], slice)


def vectorize_node(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Apply a node to inputs that have gained leading axes, as ``vectorize_graph`` would."""
    made = _vectorize_node(node.op, node, *inputs)
    return list(made.outputs if isinstance(made, Apply) else made)


def default_transform(rv: Variable) -> Transform | None:
    """Return PyMC's map from a distribution's support to the real line, if it has one."""
    return _default_transform(rv.owner.op, rv)


def detached_view(model: pm.Model) -> pm.Model:
    """Return a shallow copy of a model, with no parent and no initial values.

    ``fgraph_from_model`` refuses a model that has either.
    """
    view = object.__new__(type(model))
    vars(view).update(vars(model), _parent=None)
    view.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return view


def model_subgraph(graph: FunctionGraph, outputs: Sequence[Variable]) -> FunctionGraph:
    """Return the part of a model's graph that leads to ``outputs``, with all its dimensions."""
    part = FunctionGraph(outputs=list(outputs), clone=False)
    part._coords, part._dim_lengths = graph._coords, graph._dim_lengths
    return part


def bambi_components(model: "bambi.Model") -> list[Versioned]:
    """Return the parameters of a Bambi model that have a formula."""
    newer = hasattr(type(model), "conditional_parameters")
    return list(
        (model.conditional_parameters if newer else model.distributional_components).values()
    )


def bambi_response(model: "bambi.Model") -> Versioned:
    """Return the term on the left of a Bambi model's formula."""
    newer = hasattr(type(model), "response_term")
    return model.response_term if newer else model.response_component.term


def _arviz_uses_datatree() -> bool:
    return int(version("arviz").split(".")[0]) >= 1


# The type that `pm.sample` returns. PyMC 5 has imported ArviZ already, and PyMC 6 does not.
Fit: Versioned = xr.DataTree if _arviz_uses_datatree() else import_module("arviz").InferenceData
# Whether the names of a fit's variables and dims may have slashes.
FIT_HOLDS_SLASHES = Fit is not xr.DataTree


def fit_container(groups: Mapping[str, xr.Dataset], kind: Versioned = Fit) -> Versioned:
    """Return datasets by group, in the type that ``pm.sample`` returns or in a subclass of it."""
    return kind.from_dict(dict(groups)) if Fit is xr.DataTree else kind(**groups)


def with_groups_mapped(fit: Versioned, change: Callable[[xr.Dataset], xr.Dataset]) -> Versioned:
    """Return a fit of PyMC's own type, with ``change`` applied to each group."""
    if Fit is xr.DataTree:
        return Fit.from_dict({path: change(x.to_dataset()) for path, x in fit.subtree_with_keys})
    return Fit(attrs=fit.attrs, **{name: change(x) for name, x in fit.items()})


def forest_figure(fits: Mapping[str, Versioned], var_names: Sequence[str]) -> "Figure":
    """Draw ArviZ's forest plot of several fits, and return its Matplotlib figure."""
    import arviz as az

    names = list(var_names)
    if _arviz_uses_datatree():
        # ArviZ 1 aligns the fits on chain and draw, so each becomes one chain of the same length.
        pooled = {
            label: fit["posterior"]
            .to_dataset()[names]
            .stack(sample=("chain", "draw"), create_index=False)
            for label, fit in fits.items()
        }
        count = min(x.sizes["sample"] for x in pooled.values())
        chains = {
            label: x.isel(sample=np.arange(count) * x.sizes["sample"] // count)
            .drop_vars(["chain", "draw"], errors="ignore")
            .rename(sample="draw")
            .expand_dims("chain")
            .assign_coords(chain=[0], draw=np.arange(count))
            for label, x in pooled.items()
        }
        plots = az.plot_forest(chains, var_names=names, combined=True, backend="matplotlib")
        plots.add_legend("model")
        return plots.viz["figure"].item()
    axes = az.plot_forest(
        list(fits.values()), model_names=list(fits), var_names=names, combined=True
    )
    return np.ravel(axes)[0].figure


def default_step(model: pm.Model, nuts: Mapping[str, object]) -> BlockedStep | CompoundStep:
    """Return the step method that ``pm.sample`` would make, with the options ``nuts`` for NUTS."""
    steps, selected = assign_step_methods(model, methods=pm.step_methods.STEP_METHODS)
    options = {"nuts": nuts} if pm.NUTS in selected else {}
    start = model.initial_point(random_seed=0)
    with model:
        step = instantiate_steppers(
            model, steps, selected, step_kwargs=options, initial_point=start
        )
    return CompoundStep(step) if isinstance(step, list) else step


def release_unless_own(lock: Versioned) -> None:
    """Free a re-entrant lock in the child of a fork, unless this thread holds it.

    The standard library frees its own locks by the same private method.
    """
    if not lock._is_owned():
        lock._at_fork_reinit()
