"""Say why a model cannot be evaluated on other rows than its own, and what would work."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Constant, ancestors, graph_inputs
from pytensor.tensor.basic import Eye

from pymc_arc.graphs.interpreter import evaluate
from pymc_arc.graphs.rebuild import Tensor, constant_value, is_lookup, scalar_op, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.model.inputs import NEW_LEVEL
from pymc_arc.model.source import Source

GP_RECIPE = (
    "Make the process a latent over the arms: add their labels as a dimension, declare "
    "f = gp.conditional('f_arm', X_of_the_arms, dims='arm') and an unobserved outcome of f over "
    "that dimension, and pass arms='arm' with that `outcome`."
)


def is_process(graphs: Sequence[Tensor]) -> bool:
    """Whether graphs have the jitter that ``pm.gp`` adds to each covariance."""
    for x in ancestors(graphs):
        if isinstance(scalar_op(x), ps.Mul):
            small = any(0 < (constant_value(y) or 0) <= 1e-3 for y in x.owner.inputs)
            if small and any(isinstance(getattr(y.owner, "op", 0), Eye) for y in x.owner.inputs):
                return True
    return False


def why_rows_are_fixed(source: Source, name: str, error: Exception | None) -> str:
    """``error`` is what other rows raised, or None if they only gave other values."""
    rv, rows = source.distributions[name], source.shapes[name][:1]
    reached = along_rows([rv])
    latents = [x.name for x in source.model.free_RVs if used([rv], [source.symbols[x.name]])]
    if is_process([rv, *(source.distributions[x] for x in latents)]):
        return f"{name!r} has a Gaussian process, which cannot take a table of arms. {GP_RECIPE}"
    if _is_masked(rv):
        potentials = [x.name for x in source.model.potentials]
        rest = f", and the others seem to be in the Potential {potentials}" if potentials else ""
        return (
            f"{name!r} takes only some of the rows, by a mask{rest}. Observe all rows in one "
            "variable; for censoring, with pm.Censored and bounds that are a pm.Data."
        )
    for latent in latents:
        if latent.endswith("_unobserved"):
            return missing_values(latent)
        if source.shapes[latent][:1] == rows and source.symbols[latent] in reached:
            return (
                f"{latent!r} is a latent with one element per row of {name!r}, so a new row would "
                "need a new unknown. Marginalise it into the outcome's distribution, as pm.Mixture "
                "does, index it by a pm.Data, or declare the arms as a dimension."
            )
    constants = [x for x in reached if isinstance(x, pt.TensorConstant)]
    if fixed := [x.data for x in constants if x.data.shape[:1] == rows]:
        return f"{name!r} uses {why_constant(source, min(fixed, key=np.ndarray.tobytes))}"
    if isinstance(error, IndexError):
        return f"An arm's inputs index outside a variable of the model: {error}. {NEW_LEVEL}"
    if error is None:
        return (
            f"The rows of {name!r} depend on each other, for example through a mean or a sum "
            "over a pm.Data's rows. Compute such statistics outside the model."
        )
    return f"{name!r} cannot be evaluated on other rows than the model's own: {error}."


def why_constant(source: Source, values: np.ndarray) -> str:
    if (reason := source.unmatched.get(values.tobytes())) is None:
        return (
            f"{described(values)}, with one entry per row, that is not a pm.Data. Pass as `data` "
            "the frame that it came from, wrap it in pm.Data, or add an unobserved outcome over an "
            "arm dimension."
        )
    return f"{described(values)}, which {reason}"


def described(values: np.ndarray) -> str:
    first = np.array2string(values.ravel()[:4], precision=4, separator=", ")
    return f"an array of shape {values.shape} that begins {first}"


def missing_values(name: str) -> str:
    whole = name.removesuffix("_unobserved").removesuffix("_observed")
    return (
        f"{whole!r} has missing values, which PyMC turns into a latent per row. Drop those rows "
        "from the data, or add an unobserved outcome over an arm dimension."
    )


def _is_masked(rv: Tensor) -> bool:
    """Whether rows are picked out of a longer array by a constant."""
    for x in along_rows([rv]):
        if x.owner and is_lookup(x.owner) and len(x.owner.inputs) == 2:
            index = x.owner.inputs[1]
            if index.type.dtype == "bool" or _picks_in_order(index):
                return True
    return False


def _picks_in_order(index: Tensor) -> bool:
    """PyTensor may turn a constant mask into the positions that it keeps."""
    if not all(isinstance(x, Constant) for x in graph_inputs([index])) or index.ndim != 1:
        return False
    [places] = evaluate(index)
    return len(places) > 1 and bool((np.diff(places) > 0).all()) and places[-1] >= len(places)
