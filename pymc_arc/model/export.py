"""The user's model, conditioned on a history."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model import process_history
from pymc_arc.model.copies import copy_model
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.problem import Outcome, Problem


def conditioned_model(problem: Problem, rows: Rows) -> pm.Model:
    """The user's model, without its unobserved outcomes, and also observing ``rows``.

    Each outcome's rows become the observed variable ``<name>_history``, or a Potential of that
    name where rows have weights or unshown elements. Censored rows are in a Potential too.
    """
    source = problem.source
    unobserved = [x.name for x in source.model.free_RVs if x.name in problem.layout.outcomes]
    model = copy_model(source.model, without=[*unobserved, *problem.ignored])
    if not len(rows.arm):
        return model
    known = _latents_of(model, problem)
    processes = process_history.at_rows(model, problem, problem.values_at(rows), known)
    for k, side, own in problem.by_side(rows):
        values = {
            x: y[np.flatnonzero(own)] for x, y in zip(problem.layout.process_symbols, processes)
        }
        _observe(model, problem, k, side, rows.take(own), known | values)
    return model


class OpenModel:
    """The same with the rows as an input, so that what is compiled from it serves any history
    that shows the same outcomes, on the same sides.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self._problem, self.model = problem, conditioned_model(problem, problem.no_rows)
        symbols = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
        self._inputs: list[Any] = []
        for outcome, side, values in self._values(rows):
            shapes = [(None,), outcome.symbol.type.shape, *(x.type.shape for x in symbols)]
            weight, y, *given = own = [pytensor.shared(x, shape=s) for x, s in zip(values, shapes)]
            known = _latents_of(self.model, problem) | dict(zip(symbols, given))
            term = _weighted(outcome, side, y, weight, known)
            pm.Potential(_free_name(self.model, outcome), term, model=self.model)
            self._inputs += own

    def _values(self, rows: Rows) -> Iterator[tuple[Outcome, Side, list[np.ndarray]]]:
        for k, side, flags in self._problem.by_side(rows):
            own = rows.take(flags)
            values = [own.weight, own.values[k], *self._problem.likelihood_inputs(own)]
            yield self._problem.outcomes[k], side, [np.array(x) for x in values]

    def observe(self, rows: Rows) -> None:
        """In place of the rows before."""
        for given, value in zip(self._inputs, (x for *_, own in self._values(rows) for x in own)):
            given.set_value(value)


def _latents_of(model: pm.Model, problem: Problem) -> dict[Tensor, Tensor]:
    pairs = zip(problem.symbols, (model[x.name] for x in problem.latents))
    return {symbol: x.values if hasattr(x.type, "dims") else x for symbol, x in pairs}


def _free_name(model: pm.Model, outcome: Outcome) -> str:
    name = f"{outcome.name}_history"
    while name in model.named_vars:
        name += "_"
    return name


def _weighted(outcome: Outcome, side: Side, y: Tensor, weight: Any, known: dict) -> Tensor:
    [terms] = substitute([outcome.rows.log_density_by_row(y, side)], known)
    return (terms * weight).sum()


def _observe(
    model: pm.Model, problem: Problem, k: int, side: Side, rows: Rows, latents: dict
) -> None:
    outcome, y = problem.outcomes[k], rows.values[k]
    symbols = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
    given = zip(symbols, problem.likelihood_inputs(rows))
    known = {symbol: pt.constant(np.array(value)) for symbol, value in given} | latents
    name = _free_name(model, outcome)
    if outcome.name in problem.layout.crosswise:
        pm.Potential(name, _crosswise(problem, outcome, rows, y, known), model=model)
        return
    if side or np.isnan(y).any() or (rows.weight != 1).any():
        pm.Potential(
            name, _weighted(outcome, side, pt.constant(y), rows.weight, known), model=model
        )
    else:
        distribution = outcome.rows.with_leaves(substitute(outcome.rows.leaves, known))
        model.register_rv(distribution.build(len(y)), name, observed=y.astype(distribution.dtype))


def _crosswise(problem: Problem, outcome: Any, rows: Rows, y: np.ndarray, known: dict) -> Tensor:
    """The likelihood of pulls whose rows share noise, taking together those that show the same."""
    mu, cov = substitute([outcome.rows.parts[0], problem.layout.crosswise[outcome.name]], known)
    mu, total = pt.broadcast_to(mu, y.shape), 0.0
    groups: dict[tuple[int, ...], list[np.ndarray]] = {}
    for index in np.split(np.arange(len(y)), np.flatnonzero(np.diff(rows.pull)) + 1):
        groups.setdefault(tuple(rows.arm[index]), []).append(index)
    for arms, members in groups.items():
        index, shown = np.array(members), np.array(arms)
        terms = pm.logp(pm.MvNormal.dist(mu[index], cov[shown][:, shown]), y[index])
        total = total + (terms * rows.weight[index[:, 0]]).sum()
    return total
