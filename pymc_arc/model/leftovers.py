"""Recognise what predicting leaves in a model's ``pm.Data``.

To predict, users set the inputs to new rows, and often the outcomes to a *placeholder*: an array of
zeros, ones or NaN. A bandit must not take those for past data.
"""

import math

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors

from pymc_arc.graphs.canonical import lower, without_checks
from pymc_arc.graphs.logp import logp
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import rebuild
from pymc_arc.graphs.rows import along_rows
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.source import arbitrary_values, with_dims_of

# Equal outcomes are implausible if fewer than 1 in 100 data sets from the prior are the same. That
# share is a round number, and a higher one would warn of more data that are real.
_PRIOR_DATA_SETS, _ENOUGH_ALIKE = 1000, 10


def settable_data(model: pm.Model, graphs: list[Tensor]) -> list[Tensor]:
    """Return the ``pm.Data`` on which some graphs depend, and which ``pm.set_data`` can change."""
    present = set(ancestors(graphs))
    return [x for x in model.data_vars if x in present and isinstance(x, SharedVariable)]


def observed_values(model: pm.Model, rv: Tensor) -> np.ndarray:
    """Return the values that a variable of the model observes."""
    return evaluate(*lower([model.rvs_to_values[rv]]))[0]


def fill_value(values: np.ndarray) -> float | None:
    """Return the 0, 1 or NaN with which an array is filled, if it is."""
    for value in (0.0, 1.0, np.nan):
        if values.size and np.isclose(values, value, 0, 0, equal_nan=True).all():
            return value
    return None


def placeholders(model: pm.Model) -> dict[str, float]:
    """Return the value of each ``pm.Data`` that holds outcomes which are implausibly all alike."""
    filled = {}
    for rv in model.observed_RVs:
        values = observed_values(model, rv)
        rows = math.prod(values.shape[: values.ndim - getattr(rv.owner.op, "ndim_supp", 0)])
        for data in settable_data(model, [model.rvs_to_values[rv]]):
            value = fill_value(data.get_value())
            if value is not None and rows > 1 and not _is_plausible(rv, values):
                filled[data.name] = value
    return filled


def _is_plausible(rv: Tensor, values: np.ndarray) -> bool:
    """Say whether the prior often gives a variable the one value that fills ``values``."""
    rng, alike = np.random.default_rng(0), 0
    try:
        draw = Program([], lower([rv])).draw
        for _ in range(_PRIOR_DATA_SETS):
            alike += bool((draw(rng=rng)[0] == values.flat[0]).all())
            if alike == _ENOUGH_ALIKE:
                return True
    except (NotImplementedError, ValueError):  # The prior has no draws, so only counts may tie.
        return not rv.dtype.startswith("float")
    return False


def row_mismatch(model: pm.Model) -> str | None:
    """Return a sentence on the inputs that have another number of rows than their outcome, if any.

    An input is blamed if the likelihood cannot be evaluated as it is, but can once the input is
    resized to the outcome's length.
    """
    for rv in model.observed_RVs:
        values, reached = observed_values(model, rv), along_rows(lower([rv]))
        lengths = {
            x: len(x.get_value()) for x in settable_data(model, [rv]) if x in reached and x.ndim
        }
        others = {x: n for x, n in lengths.items() if values.ndim and n != len(values)}
        if not others or _has_likelihood(model, rv, {}):
            continue
        alike = [[x for x in others if others[x] == n] for n in sorted(set(others.values()))]
        for inputs in [*alike, list(others)]:
            if _has_likelihood(model, rv, _resized(model, inputs, len(values))):
                listed = " and ".join(f"{x.name!r} has length {others[x]}" for x in inputs)
                return f"The pm.Data {listed}, but {rv.name!r} observes {len(values)} rows."
    return None


def _resized(model: pm.Model, inputs: list[Tensor], rows: int) -> dict[Tensor, Tensor]:
    """Return stand-ins, with some number of rows, for inputs and for the length of their dim."""
    stand_ins = {}
    for x in inputs:
        value = x.get_value()
        [dim, *_] = model.named_vars_to_dims.get(x.name) or [None]
        stand_ins[x] = with_dims_of(pytensor.shared(np.resize(value, (rows, *value.shape[1:]))), x)
        if dim is not None:
            stand_ins[model.dim_lengths[dim]] = pytensor.shared(rows)
    return stand_ins


def _has_likelihood(model: pm.Model, rv: Tensor, given: dict[Tensor, Tensor]) -> bool:
    """Say whether an observed variable's log-density runs, with ``given`` in place of some data.

    This calls ``pytensor.function`` and not a ``Program``, as the question is whether PyMC would
    accept the shapes. A program's interpreter would not tell, as it broadcasts an input of one row
    like NumPy, where PyTensor raises an error. The Python linker compiles nothing.
    """
    present = set(ancestors([rv]))
    try:
        parents = [x for x in model.basic_RVs if x in present and x is not rv]
        blanks = {x: _blank(x, given) for x in parents}
        graphs = lower(rebuild([rv, model.rvs_to_values[rv]], given | blanks))
        run = pytensor.function([], without_checks(logp(*graphs)), Mode("py", None))
        with np.errstate(all="ignore"):
            run()
    except (ValueError, IndexError, AssertionError, TypeError, NotImplementedError):
        return False
    return True


def _blank(rv: Tensor, given: dict[Tensor, Tensor]) -> Tensor:
    """Return arbitrary values of a variable's shape, which are found without drawing it."""
    [plain] = lower(rebuild([rv], dict(given)))
    lengths = constant_fold(tuple(plain.shape), raise_not_constant=False)
    shape = [int(n) for n in evaluate(*map(pt.as_tensor, lengths))]
    [values] = arbitrary_values([pt.tensor(dtype=rv.dtype, shape=shape)]).values()
    return with_dims_of(pt.constant(values), rv)
