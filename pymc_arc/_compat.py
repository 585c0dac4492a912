"""Every branch on the version of PyMC or ArviZ."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor import subtensor


def lookup_of(increment: Any) -> Any:
    """The indexing that matches an increment. PyTensor 3 keeps every slice on the op."""
    lookup = getattr(subtensor, type(increment).__name__.replace("Inc", ""))
    return (
        lookup(increment.idx_list)
        if hasattr(increment, "idx_list") and not lookup.__name__.endswith("1")
        else lookup()
    )


def keeps_first_axis(lookup: Apply) -> bool:
    """Whether an indexing by arrays begins with a slice."""
    if hasattr(lookup.op, "idx_list"):
        return isinstance(lookup.op.idx_list[0], slice)
    return type(lookup.inputs[1].type).__name__ == "SliceType"


def _arviz_uses_datatree() -> bool:
    return int(version("arviz").split(".")[0]) >= 1


def posterior_container(
    draws: Mapping[str, np.ndarray], coords: Mapping[str, Any], dims: Mapping[str, list[str]]
) -> Any:
    """Wrap (chain, draw, ...) arrays in the type that ``pm.sample`` returns."""
    import arviz as az

    if _arviz_uses_datatree():
        return az.from_dict({"posterior": dict(draws)}, coords=dict(coords), dims=dict(dims))
    return az.from_dict(posterior=dict(draws), coords=dict(coords), dims=dict(dims))


def forest_figure(fits: Mapping[str, Any], var_names: Sequence[str]) -> Any:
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
