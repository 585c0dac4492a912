"""Read a Gaussian process over a model's rows, so that it has a value at any other row too.

In the view of a new row, a process less its mean function becomes a symbol with one entry for each
row. The layout takes that symbol as a feature which is zero, and beliefs put draws in its place.
"""

from collections.abc import Iterator, Sequence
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
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import constant_value, core_op, scalar_op, used
from pymc_arc.graphs.rows import of_any_length
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.diagnosis import JITTER, why_constant
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Input
from pymc_arc.model.new_row.trials import MISFITS
from pymc_arc.model.new_row.view import RowView
from pymc_arc.model.origin import Feature


class Written(NamedTuple):
    """A process as the model has it, over the model's own rows and the source's symbols."""

    variable: str  # The random variable that holds it.
    # That is the outcome, the process's values, or standard normals that are made into those.
    form: Literal["marginal", "centred", "rotated"]
    mean: Tensor
    covariance: Tensor
    rows: int


class Process(NamedTuple):
    name: str
    written: Written
    symbol: Tensor  # Its value in each row, less its mean function.
    reads: list[Tensor]  # The source's symbols that the kernel takes of each row.
    left: list[Tensor]  # The same for two sets of rows, of which the next two are graphs.
    right: list[Tensor]
    between: Tensor  # The covariance of each left row with each right one.
    variance: Tensor  # Of each left row.


def open_processes(view: RowView, outcomes: Sequence[str]) -> list[Process]:
    """Edit a view so that the processes in some outcomes' rows are symbols, and return them."""
    found = []
    for outcome in outcomes:
        while written := next(_written_in(view, outcome), None):
            found.append(process := _read(view, written))
            _put_in_place(view, process)
    return found


def past_rows(view: RowView, processes: Sequence[Process]) -> dict[str, Distribution]:
    """Return, for each observed variable that has a process, the distribution of its own rows."""
    symbols, found = [x.symbol for x in processes], {}
    freeze = view.opener({x: x for x in symbols})
    for name in view.observed:
        rv = view.distributions[name]
        if used([rv], symbols) and name in view.model and len(view.shapes[name]) == 1:
            own = view.by_row(name)
            found[name] = own.with_leaves(freeze(own.leaves))
    return found


def require_kernels_by_row(
    view: RowView, processes: Sequence[Process], inputs: list[Input]
) -> None:
    for process in processes:
        named = [view.inputs[x.name] for x in inputs if x.name in view.inputs and not x.rowwise]
        if found := used([process.written.covariance], named):
            raise _not_a_kernel(process.name, f"{found[0].name!r} in it has no value for each row")


def _written_in(view: RowView, outcome: str) -> Iterator[Written]:
    rows = view.shapes[outcome][0]
    if joint := _joint(view, outcome):
        yield Written(outcome, "marginal", *joint, rows)
    if view.distributions[outcome].owner.op.ndim_supp >= len(view.shapes[outcome]):
        return
    by_row = aligned(view.by_row(outcome).leaves)
    for name, symbol in view.symbols.items():
        if name not in view.observed and view.shapes[name] == (rows,):
            if symbol in by_row and (joint := _joint(view, name)):
                yield Written(name, "centred", *joint, rows)
            for x in by_row if _is_standard(view.distributions[name]) else ():
                if _is_rotation(x, symbol):
                    yield Written(name, "rotated", pt.zeros(1), _rotated_covariance(x), rows)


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
    """Whether a graph is a Cholesky factor times a vector."""
    if not (x.owner and isinstance(core_op(x.owner), Dot)):
        return False
    root, vector = x.owner.inputs
    while vector.owner and isinstance(vector.owner.op, DimShuffle):
        vector = vector.owner.inputs[0]
    op = core_op(root.owner) if root.owner else None
    return vector is symbol and isinstance(op, Cholesky) and op.lower


def _rotated_covariance(rotation: Tensor) -> Tensor:
    return rotation.owner.inputs[0].owner.inputs[0]


def _read(view: RowView, written: Written) -> Process:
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


def _require_inputs(view: RowView, name: str, written: Written, reads: list[Tensor]) -> None:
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
    names = {name for name, x in view.inputs.items() if x in reads}
    names.update(*(view.recipes[name].reads for name, x in view.features.items() if x in reads))
    return Feature(frozenset(names), partial(_zeros, min(names)))


def _zeros(name: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.zeros(len(columns[name]))


def _require_same_matrix(view: RowView, process: Process) -> None:
    """Hold the kernel of some of the model's rows, in another order, against the model's matrix."""
    written, count = process.written, process.written.rows
    first, second = np.arange(count)[::-1][:7], np.arange(count)[:5]
    own = view.freeze([written.covariance, pairs.white_variance(written.covariance)])
    thetas, data = (
        view.example_latents([*own, process.between]),
        evaluate(*view.freeze(process.reads)),
    )
    inputs = [*thetas, *process.left, *process.right]
    run = Program(inputs, [*own, process.between])
    try:
        whole, white, found = run(*thetas.values(), *(x[i] for i in (first, second) for x in data))
        shared = (whole - np.eye(count) * white)[np.ix_(first, second)]
        size = np.abs(whole).max(initial=0)
        is_same = np.allclose(shared, found, 1e-5, 1e-5 * size, equal_nan=True)
    except MISFITS:
        is_same = False
    if not is_same:
        raise _not_a_kernel(process.name, "its entries depend on more than their own two rows")


def _put_in_place(view: RowView, process: Process) -> None:
    written, symbol = process.written, process.symbol
    value, white = of_any_length(written.mean) + symbol, pairs.white_variance(written.covariance)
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
    """What each row has of a process for itself alone is noise. PyMC's jitter is of that kind."""
    thetas = view.example_latents([white])
    is_slight = not thetas and evaluate(*view.freeze([white]))[0].max(initial=0) <= JITTER
    for name, rv in view.distributions.items():
        if not used([rv], [process.symbol]):
            continue
        if _is_normal_round(own := Distribution.read(rv, ()), process.symbol):
            mean, sigma = own.parts
            mean = of_any_length(mean)
            noise = pt.sqrt(sigma**2 + pt.grad(mean.sum(), process.symbol) ** 2 * white)
            view.distributions[name] = pm.Normal.dist(mean, noise)
        elif not is_slight:
            raise ModelError(
                f"The kernel of {process.name!r} has white noise, which only a Normal outcome can "
                f"take on. Leave that out, and give {name!r} a distribution that has such noise in "
                "it, such as a NegativeBinomial or a BetaBinomial."
            )


def _is_normal_round(outcome: Distribution, symbol: Tensor) -> bool:
    if not isinstance(outcome.op, pm.Normal):
        return False
    mean, sigma = outcome.parts
    return nonlinearity(mean, [symbol]) is None and not used([sigma], [symbol])
