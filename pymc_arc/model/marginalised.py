"""Read a model from ``pymc_extras.marginalize``, in terms of PyMC's own distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, ancestors

from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import rebuild, substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.copies import copy_model
from pymc_arc.model.distribution import Distribution


def _is_marginal(op: Op) -> bool:
    return type(op).__module__.startswith("pymc_extras.model.marginal")


def without_marginals(model: pm.Model) -> pm.Model:
    """Return a model with no marginalised variables, which is the same one if it had none.

    A latent that each row of one observed variable has becomes a mixture. Any other latent that was
    summed out is an unknown again.
    """
    if not (names := [x.name for x in model.basic_RVs if _is_marginal(x.owner.op)]):
        return model
    new = copy_model(model, without=names)
    known = {x: new[name] for name, x in model.named_vars.items() if name in new.named_vars}
    known |= {x: new.dim_lengths[dim] for dim, x in model.dim_lengths.items()}
    latents: dict[Tensor, bool] = {}  # For each, whether just one variable depends on it.

    def opened(node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        """Inline a marginalised node, whose first output is the latent that was summed out."""
        if not _is_marginal(op := node.op):
            return None
        latent, *others = rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inputs)), opened)
        latent.name = getattr(op, "marginalized_name", None) or op.inner_outputs[0].name
        latents[latent] = sum(hasattr(x.type, "dtype") for x in others) == 1
        return [latent, *others]

    for name, x in model.named_vars.items():
        if name not in new.named_vars:
            [graph] = rebuild([x], known, opened)
            for latent in [y for y in latents if y in ancestors([graph]) and y not in new.free_RVs]:
                may_mix = latents[latent] and x in model.observed_RVs
                mixture = _summed_out(graph, latent) if may_mix else None
                if mixture is None:
                    new.register_rv(latent, latent.name or f"{name}_latent")
                else:
                    graph = mixture
            known[x] = _registered(new, model, x, graph, known)
    return new


def _registered(
    new: pm.Model, old: pm.Model, x: Tensor, graph: Tensor, known: dict[Tensor, Tensor]
) -> Tensor:
    """Add a graph to the new model, in the role that a variable has in the old one."""
    dims = old.named_vars_to_dims.get(x.name)
    if x in old.observed_RVs:
        [values] = rebuild([old.rvs_to_values[x]], known)
        return new.register_rv(graph, x.name, observed=values, dims=dims)
    if x in old.free_RVs:
        return new.register_rv(graph, x.name, dims=dims, default_transform=old.rvs_to_transforms[x])
    kind = pm.Potential if x in old.potentials else pm.Deterministic
    return kind(x.name, graph, model=new, dims=dims)


def _summed_out(rv: Tensor, latent: Tensor) -> Tensor | None:
    """Return a variable as a mixture over a latent, or None unless that is a category per row."""
    if not rv.ndim == latent.ndim == 1:
        return None
    op, given = latent.owner.op, Distribution.read(rv, ())
    if not (isinstance(op, pm.Bernoulli | pm.Categorical) and latent in aligned(given.leaves)):
        return None
    [p] = op.dist_params(latent.owner)
    weights = pt.stack([1 - p, p], axis=-1) if isinstance(op, pm.Bernoulli) else p
    [count] = pm.pytensorf.constant_fold([weights.shape[-1]], raise_not_constant=False)
    count = int(evaluate(count)[0] if isinstance(count, pt.TensorVariable) else count)
    each = (pt.constant(np.array([k], latent.dtype)) for k in range(count))
    parts = [given.with_leaves(substitute(given.leaves, {latent: k})).build() for k in each]
    size = latent.owner.op.size_param(latent.owner)
    return pm.Mixture.dist(weights, parts, size=size if hasattr(size.type, "dtype") else None)
