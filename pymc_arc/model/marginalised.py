"""Read a model from ``pymc_extras.marginalize``, in terms of PyMC's own distributions."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.rebuild import Tensor, rebuild
from pymc_arc.model.copies import copy_model
from pymc_arc.model.distribution import Distribution


def without_marginals(model: pm.Model) -> pm.Model:
    """A latent that each row of one observed variable has becomes a mixture. Any other latent
    that was summed out is an unknown again.
    """
    modules = (type(rv.owner.op).__module__ for rv in model.basic_RVs)
    if not any(x.startswith("pymc_extras.model.marginal") for x in modules):
        return model
    # It lies beside `marginalize`, in a module whose name differs between versions.
    module = sys.modules[sys.modules["pymc_extras"].marginalize.__module__]
    whole = module.unmarginalize(copy_model(model))
    for name in reversed([x.name for x in whole.free_RVs if x.name not in model.named_vars]):
        whole = _summed_out(whole, name) or whole
    return whole


def _summed_out(model: pm.Model, name: str) -> pm.Model | None:
    latent, variables = model[name], [*model.basic_RVs, *model.potentials]
    children = [x for x in variables if latent in ancestors(x.owner.inputs, blockers=variables)]
    if len(children) != 1 or children[0] not in model.observed_RVs:
        return None
    [rv], [p] = children, latent.owner.op.dist_params(latent.owner)[:1]
    is_pair = isinstance(latent.owner.op, pm.Bernoulli)
    if not (is_pair or isinstance(latent.owner.op, pm.Categorical)) or {rv.ndim, latent.ndim} != {
        1
    }:
        return None
    if latent not in aligned((own := Distribution.read(rv, ())).leaves):
        return None
    copy = copy_model(model, without=[name])
    known = {x: copy[key] for key, x in model.named_vars.items() if key in copy.named_vars}
    known |= {x: copy.dim_lengths[dim] for dim, x in model.dim_lengths.items()}

    def given(value: int) -> Tensor:
        fixed = {latent: pt.constant(np.array([value], latent.dtype))}
        return own.with_leaves(rebuild(own.leaves, known | fixed)).build()

    p, observed = rebuild([p, model.rvs_to_values[rv]], dict(known))
    weights = pt.stack([1 - p, p], axis=-1) if is_pair else p
    count = 2 if is_pair else int(p.shape[-1].eval(mode="FAST_COMPILE"))
    with copy:
        dims = model.named_vars_to_dims.get(rv.name)
        mixture = pm.Mixture.dist(weights, [given(k) for k in range(count)], shape=observed.shape)
        copy.register_rv(mixture, rv.name, observed=observed, dims=dims)
    return copy
