"""The log-likelihood of each observation, over the model's data and the history together."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.logp import logp
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.stability import stabilise
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem

_CHUNK = 2_000_000  # Draws times observations in one evaluation. It bounds an array to 16 MB.


class Pointwise(NamedTuple):
    """The observations of one outcome, and the log-likelihood of each under each draw."""

    observed: np.ndarray  # (n, ...)
    log_likelihood: np.ndarray  # (draws, n)


def earlier_data(problem: Problem, outcome: Outcome) -> list[str]:
    """Return the model's observed variables that are data of the same kind as an outcome's pulls.

    An outcome that was added to a model, and is its only one, stands for all that it observes.
    """
    source, name = problem.source, outcome.name
    observed = sorted(source.observed, key=lambda x: ("_history" in x, x))
    if groups := problem.layout.source.groups:
        return groups
    if name in problem.layout.source.observed or len(problem.outcomes) > 1:
        return [x for x in observed if re.fullmatch(f"{re.escape(name)}(_observed|_history_*)?", x)]
    core = outcome.rows.shape[len(outcome.rows.shape) - outcome.rows.ndim_supp :]
    return [x for x in observed if _core_shape(problem, x) == core]


def _core_shape(problem: Problem, name: str) -> tuple[int, ...]:
    """Return the shape of one observation of a variable. It is empty unless multivariate."""
    shape = problem.source.shapes[name]
    return shape[len(shape) - problem.source.distributions[name].owner.op.ndim_supp :]


def _evaluated(
    run: Program,
    thetas: Sequence[np.ndarray],
    data: Sequence[np.ndarray],
    y: np.ndarray,
    core: int,
) -> Pointwise:
    """Run a log-density over the draws in chunks, and leave out the observations that are NaN.

    ``y`` has the observed values, whose last ``core`` axes make one observation.
    """
    batch, count = y.shape[: y.ndim - core], len(thetas[0])
    y = y.reshape(-1, *y.shape[len(batch) :])
    shown = ~np.isnan(y).any(axis=tuple(range(1, y.ndim)))
    logs = np.empty((count, shown.sum()))
    step = max(1, _CHUNK // (y.size + 1))
    for start in range(0, count if y.size else 0, step):
        part = [x[start : start + step] for x in thetas]
        chunk = np.broadcast_to(run(*part, *data)[0], (len(part[0]), *batch))
        logs[start : start + step] = chunk.reshape(len(chunk), -1)[:, shown]
    return Pointwise(y[shown], logs)


def pointwise(problem: Problem, k: int, thetas: Sequence[np.ndarray], history: Rows) -> Pointwise:
    """Return outcome k's observations and their log-likelihoods, the model's own data first."""
    source, outcome = problem.source, problem.outcomes[k]
    core = outcome.rows.ndim_supp
    parts = []
    for name in earlier_data(problem, outcome):
        rv, value = source.freeze([source.distributions[name], source.symbols[name]])
        run = Program.batched(problem.symbols, [], stabilise([logp(rv, value)]))
        parts.append(_evaluated(run, thetas, [], source.observed[name], core))
    y = pt.tensor(dtype="float64", shape=outcome.symbol.type.shape)
    inputs = [y, *problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
    graph = outcome.rows.log_density(y)
    for side in {x for j, x, _ in problem.by_side(history) if j == k and x is not Side.NONE}:
        assert history.sides is not None
        graph = pt.switch(history.sides[:, k] == side, outcome.rows.log_density(y, side), graph)
    run = Program.batched(problem.symbols, inputs, stabilise([graph]))
    data = [np.nan_to_num(history.values[k]), *problem.likelihood_inputs(history)]
    parts.append(_evaluated(run, thetas, data, history.values[k], core))
    observed = np.concatenate([x.observed for x in parts]).astype(outcome.symbol.dtype)
    return Pointwise(observed, np.concatenate([x.log_likelihood for x in parts], axis=1))
