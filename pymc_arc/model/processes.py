"""Read a Gaussian process over a model's rows, so that it has a value at any other row too.

In the view of a new row, a process less its mean function becomes a symbol with one entry for each
row. The layout takes that symbol as a feature which is zero, and beliefs put draws in its place.

*White* variance is what a covariance matrix has on its diagonal alone, which no two rows share.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_arc._compat import Cholesky
from pymc_arc.errors import ModelError
from pymc_arc.graphs import pairs
from pymc_arc.graphs.axes import aligned
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import constant_value, core_op, scalar_op, used
from pymc_arc.graphs.rows import of_any_length
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.diagnosis import JITTER, why_constant
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Input
from pymc_arc.model.new_row.trials import SHAPE_ERRORS
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.origin import Feature

# The kernel is checked on a block of so many of the model's rows by so many. The two differ, so
# that a graph which needs a square matrix fails.
_LEFT_ROWS, _RIGHT_ROWS = 7, 5
# The relative tolerance of that check. It is a round number, loose enough for rounding in PyMC's
# squared distances, and was not tuned.
_KERNEL_TOLERANCE = 1e-5


class WrittenProcess(NamedTuple):
    """A process as the model has it, over the model's own rows and the source's symbols."""

    variable: str  # The name of the random variable that holds it.
    # That variable is, in this order: the outcome, with the process integrated out; the process's
    # values; or standard normals, which the covariance's Cholesky factor turns into those.
    form: Literal["marginal", "centred", "rotated"]
    mean: Tensor  # (rows,) or (1,). It is zero if rotated, as the model then adds it later.
    covariance: Tensor  # (rows, rows), with any white variance.
    rows: int  # How many rows the model has.


class Process(NamedTuple):
    """A Gaussian process whose kernel can be evaluated between any two sets of rows."""

    name: str
    written: WrittenProcess
    symbol: Tensor  # (rows,) Its value in each row, less its mean function.
    reads: list[Tensor]  # The source's symbols of the per-row data that the kernel takes.
    left: list[Tensor]  # A symbol for each of ``reads``, over a first set of rows.
    right: list[Tensor]  # A symbol for each of ``reads``, over a second set of rows.
    between: Tensor  # (left rows, right rows) The covariance, without white variance.
    variance: Tensor  # (left rows,) Each row's variance, without white variance.


def open_processes(view: RowView, outcomes: Sequence[str]) -> list[Process]:
    """Edit a view so that the processes in some outcomes' rows are symbols, and return them."""
    processes = []
    for outcome in outcomes:
        # Each edit changes the graphs, so the search begins again after it.
        while written := next(_written_in(view, outcome), None):
            process = _read(view, written)
            _put_in_place(view, process)
            processes.append(process)
    return processes


def past_rows(view: RowView, processes: Sequence[Process]) -> dict[str, Distribution]:
    """Return, for each observed variable that has a process, the distribution of its own rows."""
    symbols = [x.symbol for x in processes]
    freeze = view.opener({x: x for x in symbols})
    distributions = {}
    for name in view.observed:
        rv = view.distributions[name]
        if used([rv], symbols) and name in view.model and len(view.shapes[name]) == 1:
            by_row = view.by_row(name)
            distributions[name] = by_row.with_leaves(freeze(by_row.leaves))
    return distributions


def require_kernels_by_row(
    view: RowView, processes: Sequence[Process], inputs: list[Input]
) -> None:
    """Refuse a kernel that takes one of ``inputs`` which has no value for each row."""
    for process in processes:
        named = [view.inputs[x.name] for x in inputs if x.name in view.inputs and not x.rowwise]
        if found := used([process.written.covariance], named):
            raise _not_a_kernel(process.name, f"{found[0].name!r} in it has no value for each row")


def _written_in(view: RowView, outcome: str) -> Iterator[WrittenProcess]:
    """Yield the processes that an outcome's rows have, in any of the three forms."""
    rows = view.shapes[outcome][0]
    if joint := _joint(view, outcome):
        yield WrittenProcess(outcome, "marginal", *joint, rows)
    if view.distributions[outcome].owner.op.ndim_supp >= len(view.shapes[outcome]):
        return
    by_row = aligned(view.by_row(outcome).leaves)
    for name, symbol in view.symbols.items():
        if name not in view.observed and view.shapes[name] == (rows,):
            if symbol in by_row and (joint := _joint(view, name)):
                yield WrittenProcess(name, "centred", *joint, rows)
            if _is_standard(view.distributions[name]):
                for x in (x for x in by_row if _is_rotation(x, symbol)):
                    yield WrittenProcess(name, "rotated", pt.zeros(1), _rotated_covariance(x), rows)


def _joint(view: RowView, name: str) -> tuple[Tensor, Tensor] | None:
    """Return the mean and the covariance of one MvNormal draw, whose covariance has data in it."""
    rv = view.distributions[name]
    if not (isinstance(rv.owner.op, pm.MvNormal) and rv.ndim == 1):
        return None
    mean, covariance = rv.owner.op.dist_params(rv.owner)
    while isinstance(scalar_op(mean), ps.Second):  # PyMC broadcasts it against the covariance.
        mean = mean.owner.inputs[1]
    has_data = used([covariance], [*view.inputs.values(), *view.features.values()])
    return (mean, covariance) if has_data else None


def _is_standard(rv: Tensor) -> bool:
    parameters = rv.owner.op.dist_params(rv.owner)
    return isinstance(rv.owner.op, pm.Normal) and [*map(constant_value, parameters)] == [0, 1]


def _is_rotation(x: Tensor, symbol: Tensor) -> bool:
    """Say whether a graph is a lower Cholesky factor times the vector ``symbol``."""
    if not (x.owner and isinstance(core_op(x.owner), Dot)):
        return False
    root, vector = x.owner.inputs
    while vector.owner and isinstance(vector.owner.op, DimShuffle):
        vector = vector.owner.inputs[0]
    op = core_op(root.owner) if root.owner else None
    return vector is symbol and isinstance(op, Cholesky) and op.lower


def _rotated_covariance(rotation: Tensor) -> Tensor:
    """Return K, given the graph cholesky(K) @ z."""
    return rotation.owner.inputs[0].owner.inputs[0]


def _read(view: RowView, written: WrittenProcess) -> Process:
    """Take a process's covariance apart into a kernel, and give the view a symbol for it."""
    name, covariance = written.variable.removesuffix("_rotated_"), written.covariance
    data = used([covariance], [*view.inputs.values(), *view.features.values()])
    reads = [x for x, y in zip(data, view.freeze(data)) if y.type.shape[:1] == (written.rows,)]
    _require_inputs(view, name, written, reads)
    left, right = ([x.type(x.name) for x in reads] for _ in range(2))
    sides = [view.opener(dict(zip(reads, x))) for x in (left, right)]
    try:
        graphs = pairs.between(covariance, *sides), pairs.shared_variance(covariance, sides[0])
    except pairs.NotPairwise as part:
        raise _not_a_kernel(name, f"it has {part} in it") from None
    symbol = view.add_feature(f"process {name}", _zero_feature(view, reads), np.zeros(written.rows))
    process = Process(name, written, symbol, reads, left, right, *graphs)
    _require_same_matrix(view, process)
    return process


def _require_inputs(view: RowView, name: str, written: WrittenProcess, reads: list[Tensor]) -> None:
    constants = (x for x in ancestors([written.covariance]) if isinstance(x, pt.TensorConstant))
    fixed = [x.data for x in constants if x.ndim == 2 and len(x.data) == written.rows]
    if fixed and not reads:
        raise ModelError(f"The process {name!r} uses {why_constant(view, fixed[0])}")
    if not reads:
        raise _not_a_kernel(name, "it takes no input of a row")


def _not_a_kernel(name: str, why: str) -> ModelError:
    return ModelError(
        f"The covariance of {name!r} cannot be had for other rows, as {why}. Make it with the "
        "kernels of pm.gp.cov, from inputs that are all a pm.Data or all columns of `data`."
    )


def _zero_feature(view: RowView, reads: list[Tensor]) -> Feature:
    """Return a feature that is zero, but counts as made from the inputs that a kernel reads."""
    names = {name for name, x in view.inputs.items() if x in reads}
    names.update(
        *(view.feature_recipes[name].reads for name, x in view.features.items() if x in reads)
    )
    return Feature(frozenset(names), partial(_zeros, min(names)))


def _zeros(name: str, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.zeros(len(columns[name]))


def _require_same_matrix(view: RowView, process: Process) -> None:
    """Refuse unless the kernel gives the model's own matrix, on a few rows in another order.

    ``graphs/pairs.py`` reads the graph only down to the arrays that run along one axis. Those may
    use any operation, such as centring on the mean of all rows, so it takes numbers to tell.
    """
    written, count = process.written, process.written.rows
    left, right = np.arange(count)[::-1][:_LEFT_ROWS], np.arange(count)[:_RIGHT_ROWS]
    in_model = view.freeze([written.covariance, pairs.white_variance(written.covariance)])
    data = evaluate(*view.freeze(process.reads))
    run = view.example_evaluator([*in_model, process.between], [*process.left, *process.right])
    try:
        matrix, white, kernel = run(*(x[rows] for rows in (left, right) for x in data))
        shared = (matrix - np.eye(count) * white)[np.ix_(left, right)]
        slack = _KERNEL_TOLERANCE * np.abs(matrix).max(initial=0)
        is_same = np.allclose(shared, kernel, _KERNEL_TOLERANCE, slack, equal_nan=True)
    except SHAPE_ERRORS:
        is_same = False
    if not is_same:
        raise _not_a_kernel(process.name, "its entries depend on more than their own two rows")


def _put_in_place(view: RowView, process: Process) -> None:
    """Edit the view's graphs to take the process's symbol in place of the model's own form."""
    written, symbol = process.written, process.symbol
    value = of_any_length(written.mean) + symbol
    white = pairs.white_variance(written.covariance)
    if written.form == "marginal":
        view.distributions[written.variable] = pm.Normal.dist(value, pt.sqrt(white))
    elif written.form == "centred":
        view.replace({view.symbols[written.variable]: value})
    else:
        latent, graphs = view.symbols[written.variable], [*view.distributions.values()]
        rotations = [x for x in ancestors(graphs) if _is_rotation(x, latent)]
        view.replace({x: pt.shape_padright(symbol, x.ndim - 1) for x in rotations})
    if written.form != "marginal":
        _add_white_noise(view, process, white)
    view.notes.append(f"{process.name!r} is a Gaussian process, which has a value at any row.")


def _add_white_noise(view: RowView, process: Process, white: Tensor) -> None:
    """Move a process's white variance w into the noise of the variables that depend on it.

        y ~ Normal(a + b f, σ)  becomes  y ~ Normal(a + b f, sqrt(σ² + b² w))

    No other distribution can take it on, and then it is dropped if it is just PyMC's jitter.
    """
    is_known = not view.example_latents([white])
    is_jitter = is_known and evaluate(*view.freeze([white]))[0].max(initial=0) <= JITTER
    for name, rv in view.distributions.items():
        if not used([rv], [process.symbol]):
            continue
        distribution = Distribution.read(rv, ())
        if _is_normal_and_affine(distribution, process.symbol):
            mean, sigma = distribution.parts
            mean = of_any_length(mean)
            noise = pt.sqrt(sigma**2 + pt.grad(mean.sum(), process.symbol) ** 2 * white)
            view.distributions[name] = pm.Normal.dist(mean, noise)
        elif not is_jitter:
            raise ModelError(
                f"The kernel of {process.name!r} has white noise, which only a Normal outcome can "
                f"take on. Leave that out, and give {name!r} a distribution that has such noise in "
                "it, such as a NegativeBinomial or a BetaBinomial."
            )


def _is_normal_and_affine(outcome: Distribution, symbol: Tensor) -> bool:
    """Say whether an outcome is Normal, with a mean affine in ``symbol`` and a sigma free of it."""
    if not isinstance(outcome.op, pm.Normal):
        return False
    mean, sigma = outcome.parts
    return nonlinearity(mean, [symbol]) is None and not used([sigma], [symbol])
