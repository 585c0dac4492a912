"""The user's model, conditioned on a history."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import Tensor, substitute
from pymc_arc.model.copies import copy_model
from pymc_arc.model.problem import Problem, Rows


def conditioned_model(problem: Problem, rows: Rows) -> pm.Model:
    """The user's model, without its unobserved outcomes, and also observing ``rows``.

    Each outcome's rows become the observed variable ``<name>_history``, or a Potential of that
    name where rows have weights or unshown elements.
    """
    source = problem.source
    unobserved = [x.name for x in problem.outcomes if x.name not in source.observed]
    model = copy_model(source.model, without=[*unobserved, *problem.ignored])
    if not len(rows.arm):
        return model
    variables = (model[x.name] for x in problem.latents)
    known = {
        s: x.values if hasattr(x.type, "dims") else x for s, x in zip(problem.symbols, variables)
    }
    for k, shown in enumerate(problem.shown(rows)):
        if shown.any():
            _observe(model, problem, k, rows.take(shown), known)
    return model


def _observe(model: pm.Model, problem: Problem, k: int, rows: Rows, latents: dict) -> None:
    outcome, y = problem.outcomes[k], rows.values[k]
    symbols = [*problem.layout.row_symbols, *(x.symbol for x in problem.outcomes)]
    given = zip(symbols, problem.likelihood_inputs(rows))
    known = latents | {symbol: pt.constant(np.array(value)) for symbol, value in given}
    name = f"{outcome.name}_history"
    while name in model.named_vars:
        name += "_"
    if outcome.name in problem.layout.crosswise:
        pm.Potential(name, _crosswise(problem, outcome, rows, y, known), model=model)
        return
    if np.isnan(y).any() or (rows.weight != 1).any():
        [terms] = substitute([outcome.rows.log_density(pt.constant(y))], known)
        pm.Potential(name, (terms.T * rows.weight).sum(), model=model)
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
