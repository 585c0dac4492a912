"""Copy a model, leave variables out of the copy, or put some back from another model."""

from collections.abc import Collection, Mapping

import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph import ancestors

from pymc_arc._compat import detached_view, model_subgraph
from pymc_arc.graphs.isolation import ignoring
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild, remake


def copy_model(model: pm.Model, without: Collection[str] = ()) -> pm.Model:
    """Copy a model and its data, leaving out some variables and all that depends on them."""
    # PyMC declines to copy initial values, so they travel beside the graph.
    # Its warning is for those who go on to use a copy's GP.
    with ignoring(UserWarning, "Detected variables likely created by GP"):
        graph, memo = fgraph_from_model(detached_view(model))
    gone = {memo[model[name]] for name in without}
    kept = [x for x in graph.outputs if gone.isdisjoint(ancestors([x]))]
    copy = model_from_fgraph(model_subgraph(graph, kept))
    for rv, value in model.rvs_to_initial_values.items():
        if value is not None and rv.name in copy.named_vars:
            copy.set_initval(copy[rv.name], value)
    return copy


def graft(model: pm.Model, donor: pm.Model, names: Mapping[str, str]) -> None:
    """Add to ``model`` some of the donor's variables, parents first, each under a new name."""
    known = {x: model[name] for name, x in donor.named_vars.items() if name in model.named_vars}
    known |= {x: model.dim_lengths[dim] for dim, x in donor.dim_lengths.items()}
    for old, new in names.items():
        x, dims = donor[old], donor.named_vars_to_dims.get(old)
        node = remake(x.owner, rebuild(x.owner.inputs, known))[0].owner
        made = node.clone().outputs[x.index]
        if x in donor.observed_RVs:
            [values] = evaluate(donor.rvs_to_values[x])
            known[x] = model.register_rv(made, new, observed=values, dims=dims)
        elif x in donor.free_RVs:
            transform = donor.rvs_to_transforms[x]
            known[x] = model.register_rv(made, new, dims=dims, default_transform=transform)
        else:
            known[x] = pm.Deterministic(new, made, model=model, dims=dims)
