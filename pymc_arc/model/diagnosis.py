"""Say why a model cannot be evaluated on other rows than its own, and what would work."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.basic import Eye

from pymc_arc.graphs.rebuild import constant_value, scalar_op, used
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.inputs import NEW_LEVEL
from pymc_arc.model.source import Source

_ENTRIES_SHOWN = 4  # A message gives so many of an array's entries, for the user to know it by.
NOT_BY_PULL = (
    "The distribution of {!r} cannot be taken one pull at a time, or has no log-density{}. Write "
    "the outcome with another, such as an MvNormal in place of a time series."
)
# A multiple of the identity up to this counts as the jitter of ``pm.gp``. PyMC's default is 1e-6,
# and this leaves room for users who raise it.
JITTER = 1e-3
GP_RECIPE = (
    "Make the process a latent over the arms: add their labels as a dimension, declare "
    "f = gp.conditional('f_arm', X_of_the_arms, dims='arm') and an unobserved outcome of f over "
    "that dimension, and pass arms='arm' with that `outcome`."
)


def is_process(graphs: Sequence[Tensor]) -> bool:
    """Say whether some graphs have the jitter that ``pm.gp`` adds to each covariance."""
    for x in ancestors(graphs):
        if isinstance(scalar_op(x), ps.Mul):
            small = any(0 < (constant_value(y) or 0) <= JITTER for y in x.owner.inputs)
            if small and any(isinstance(getattr(y.owner, "op", 0), Eye) for y in x.owner.inputs):
                return True
    return False


def why_rows_are_fixed(source: Source, name: str, error: Exception | None) -> str:
    """Return a message on why a variable cannot be evaluated on other rows.

    ``error`` is what other rows raised, or None if they only gave other values.
    """
    rv, rows = source.distributions[name], source.shapes[name][:1]
    reached = along_rows([rv])
    latents = [x.name for x in source.model.free_RVs if used([rv], [source.symbols[x.name]])]
    if is_process(graphs := [rv, *(source.distributions[x] for x in latents)]):
        inputs = (x.data for x in ancestors(graphs) if isinstance(x, pt.TensorConstant))
        if fixed := [x for x in inputs if x.ndim == 2 and x.shape[:1] == rows]:
            return f"{name!r} has a process on {why_constant(source, fixed[0])}"
        return (
            f"{name!r} has a process of a kind that cannot take a table of arms, as only "
            f"gp.Marginal, gp.Latent with one output and gp.HSGP can. {GP_RECIPE}"
        )
    if type(rv.owner.op).__module__.endswith("timeseries"):
        return NOT_BY_PULL.format(name, "")
    constants = [x for x in reached if isinstance(x, pt.TensorConstant)]
    if fixed := [x.data for x in constants if x.data.shape[:1] == rows]:
        return f"{name!r} uses {why_constant(source, min(fixed, key=np.ndarray.tobytes))}"
    if isinstance(error, IndexError):
        return f"An arm's inputs index outside a variable of the model ({error}). {NEW_LEVEL}"
    if error is None:
        return (
            f"The rows of {name!r} depend on each other, and not just on earlier ones: for example "
            "through a mean over a pm.Data's rows. Compute such statistics outside the model."
        )
    return (
        f"{name!r} can be evaluated only on the model's own rows. Take any length in it from a "
        "pm.Data, as in x.shape[0], or add an unobserved outcome over a dimension of arms."
    )


def why_constant(source: Source, values: np.ndarray) -> str:
    """Return the end of a message: which per-row constant is not an input, and why."""
    if (reason := source.unmatched.get(values.tobytes())) is None:
        return (
            f"{described(values)}, with one entry per row, that is not a pm.Data. Pass as `data` "
            "the frame that it came from, wrap it in pm.Data, or add an unobserved outcome over an "
            "arm dimension."
        )
    return f"{described(values)}, which {reason}"


def described(values: np.ndarray) -> str:
    """Describe an array so that a user can recognise it."""
    first = np.array2string(values.ravel()[:_ENTRIES_SHOWN], precision=4, separator=", ")
    return f"an array of shape {values.shape} that begins {first}"
