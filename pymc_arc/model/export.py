"""Build a ``pm.Model`` that is the user's model conditioned on a history."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable

from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model import process_history
from pymc_arc.model.copies import copy_model
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.problem import Problem


def conditioned_model(problem: Problem, rows: Rows) -> pm.Model:
    """Return a copy of the user's model that also observes ``rows``.

    It lacks the unobserved outcomes, and the unknowns that nothing depends on. Each outcome's rows
    become the observed variable ``<name>_history``, or a Potential of that name where rows have
    weights or unshown elements. Censored rows are in a Potential too.
    """
    source = problem.source
    unobserved = [x.name for x in source.model.free_RVs if x.name in problem.layout.outcomes]
    model = copy_model(source.model, without=[*unobserved, *problem.ignored])
    if not len(rows.arm):
        return model
    known = _latents_of(model, problem)
    processes = process_history.at_rows(model, problem, problem.values_at(rows), known)
    for k, side, mask in problem.by_side(rows):
        values = {
            x: y[np.flatnonzero(mask)] for x, y in zip(problem.layout.process_symbols, processes)
        }
        _observe(model, problem, k, side, rows.take(mask), known | values)
    return model


class OpenModel:
    """A conditioned model whose rows are shared variables, so that they can be replaced.

    What is compiled from it serves any history that shows the same outcomes, on the same sides.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self._problem = problem
        self.model = conditioned_model(problem, problem.no_rows)
        symbols = _likelihood_symbols(problem)
        self._inputs: list[SharedVariable] = []
        for outcome, side, values in self._values(rows):
            shapes = [(None,), outcome.symbol.type.shape, *(x.type.shape for x in symbols)]
            shared = [pytensor.shared(x, shape=shape) for x, shape in zip(values, shapes)]
            weight, y, *given = shared
            known = _latents_of(self.model, problem) | dict(zip(symbols, given))
            term = _weighted(outcome, side, y, weight, known)
            pm.Potential(_free_name(self.model, outcome), term, model=self.model)
            self._inputs += shared

    def _values(self, rows: Rows) -> Iterator[tuple[Outcome, Side, list[np.ndarray]]]:
        """Yield for each outcome and side its rows' weights, values and likelihood inputs."""
        for k, side, mask in self._problem.by_side(rows):
            part = rows.take(mask)
            values = [part.weight, part.values[k], *self._problem.likelihood_inputs(part)]
            yield self._problem.outcomes[k], side, [np.array(x) for x in values]

    def observe(self, rows: Rows) -> None:
        """Make the model observe these rows in place of those that it had."""
        values = (x for *_, arrays in self._values(rows) for x in arrays)
        for shared, value in zip(self._inputs, values):
            shared.set_value(value)


def _likelihood_symbols(problem: Problem) -> list[Tensor]:
    """Return the symbols whose values ``Problem.likelihood_inputs`` gives."""
    return [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]


def _latents_of(model: pm.Model, problem: Problem) -> dict[Tensor, Tensor]:
    """Return the model's variable for the symbol of each unknown, as an ordinary tensor."""
    pairs = zip(problem.symbols, (model[x.name] for x in problem.latents))
    return {symbol: x.values if hasattr(x.type, "dims") else x for symbol, x in pairs}


def _free_name(model: pm.Model, outcome: Outcome) -> str:
    name = f"{outcome.name}_history"
    while name in model.named_vars:
        name += "_"
    return name


def _weighted(
    outcome: Outcome, side: Side, y: Tensor, weight: ArrayOrTensor, known: dict[Tensor, Tensor]
) -> Tensor:
    """Return the weighted log-likelihood of rows, with ``known`` in place of symbols."""
    [terms] = substitute([outcome.rows.log_density_by_row(y, side)], known)
    return (terms * weight).sum()


def _observe(
    model: pm.Model, problem: Problem, k: int, side: Side, rows: Rows, latents: dict[Tensor, Tensor]
) -> None:
    """Add to a model the rows that show outcome k on one side."""
    outcome, y = problem.outcomes[k], rows.values[k]
    given = zip(_likelihood_symbols(problem), problem.likelihood_inputs(rows))
    known = {symbol: pt.constant(np.array(value)) for symbol, value in given} | latents
    name = _free_name(model, outcome)
    if outcome.name in problem.layout.shared_noise:
        pm.Potential(name, _crosswise(problem, outcome, rows, y, known), model=model)
    elif side or np.isnan(y).any() or (rows.weight != 1).any():
        term = _weighted(outcome, side, pt.constant(y), rows.weight, known)
        pm.Potential(name, term, model=model)
    else:
        distribution = outcome.rows.with_leaves(substitute(outcome.rows.leaves, known))
        model.register_rv(distribution.build(len(y)), name, observed=y.astype(distribution.dtype))


def _crosswise(
    problem: Problem, outcome: Outcome, rows: Rows, y: np.ndarray, known: dict[Tensor, Tensor]
) -> Tensor:
    """Return the log-likelihood of pulls whose rows, one for each arm shown, share their noise.

    Each pull is one MvNormal draw. The pulls that show the same arms are taken as one batch.
    """
    mu, cov = substitute([outcome.rows.parts[0], problem.layout.shared_noise[outcome.name]], known)
    mu, total = pt.broadcast_to(mu, y.shape), 0.0
    groups: dict[tuple[int, ...], list[np.ndarray]] = {}
    for index in np.split(np.arange(len(y)), np.flatnonzero(np.diff(rows.pull)) + 1):
        groups.setdefault(tuple(rows.arm[index]), []).append(index)
    for arms, members in groups.items():
        index, shown = np.array(members), np.array(arms)
        terms = pm.logp(pm.MvNormal.dist(mu[index], cov[shown][:, shown]), y[index])
        total = total + (terms * rows.weight[index[:, 0]]).sum()
    return total
