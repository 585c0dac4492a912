"""Hand a posterior back in PyMC's terms: as a conditioned model, or as an ArviZ object."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc._compat import posterior_container
from pymc_arc.errors import ModelError
from pymc_arc.graphs.interpreter import Interpreter, batch_interpreter
from pymc_arc.graphs.rebuild import Tensor, substitute
from pymc_arc.model.problem import Problem, Rows
from pymc_arc.model.source import copy_model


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
    inputs = zip(problem.layout.row_symbols, problem.row_values(rows.arm, rows.context))
    known |= {symbol: pt.constant(np.array(value)) for symbol, value in inputs}
    for outcome, y in zip(problem.outcomes, rows.values):
        name = f"{outcome.name}_history"
        while name in model.named_vars:
            name += "_"
        if outcome.name in problem.layout.crosswise:
            pm.Potential(name, _crosswise(problem, outcome, rows, y, known), model=model)
            continue
        distribution = outcome.rows.with_leaves(substitute(outcome.rows.leaves, known))
        if np.isnan(y).any() or (rows.weight != 1).any():
            terms = distribution.log_density(pt.constant(y))
            pm.Potential(name, (terms.T * rows.weight).sum(), model=model)
        else:
            model.register_rv(
                distribution.build(len(y)), name, observed=y.astype(distribution.dtype)
            )
        known[outcome.symbol] = pt.constant(np.nan_to_num(y).astype(outcome.symbol.dtype))
    return model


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


class PosteriorWriter:
    """Turns draws of the latents into what ``pm.sample`` returns, Deterministics included."""

    def __init__(self, problem: Problem) -> None:
        source, model = problem.source, problem.source.model
        self._problem = problem
        absent = {source.symbols[rv.name] for rv in model.free_RVs} - set(problem.symbols)
        graphs = zip(model.deterministics, source.freeze(source.read(model.deterministics)))
        derived = {x.name: graph for x, graph in graphs if absent.isdisjoint(ancestors([graph]))}
        self._names = [*(x.name for x in problem.latents), *derived]
        self._derive: Interpreter = batch_interpreter(problem.symbols, [], list(derived.values()))

    def __call__(self, thetas: Sequence[np.ndarray]) -> Any:
        source, count = self._problem.source, len(thetas[0])
        arrays = [*thetas, *self._derive(*thetas)]
        draws = {
            name: np.array(np.broadcast_to(x, (count, *x.shape[1:])))[None]
            for name, x in zip(self._names, arrays)
        }
        dims = {
            name: [dim or f"{name}_dim_{i}" for i, dim in enumerate(source.dims(name))]
            for name in draws
            if source.dims(name)
        }
        coords = {
            dim: pm.backends.arviz.coords_and_dims_for_inferencedata(source.model)[0][dim]
            for dim, labels in source.model.coords.items()
            if labels is not None
        }
        return posterior_container(draws, coords, dims)


def read_fit(problem: Problem, idata: Any) -> list[np.ndarray]:
    """The latents' draws in an analyst's fit, with chains joined."""
    try:
        posterior = idata["posterior"]
    except (KeyError, TypeError, IndexError):
        raise ModelError("`idata` must be the result of pm.sample, with a posterior.") from None
    draws = {}
    for latent in problem.latents:
        if latent.name not in posterior:
            raise ModelError(f"`idata` has no draws of {latent.name!r}; pass a fit of this model.")
        array = posterior[latent.name].transpose("chain", "draw", ...)
        if array.shape[2:] != latent.shape:
            raise ModelError(
                f"{latent.name!r} has shape {array.shape[2:]} in `idata` and {latent.shape} in "
                "the model; pass a fit of this model."
            )
        for dim in set(problem.source.dims(latent.name)) & set(array.coords):
            labels = problem.source.model.coords.get(dim)
            if labels is not None and list(array.indexes[dim]) != list(labels):
                if set(array.indexes[dim]) != set(labels):
                    raise ModelError(f"`idata` and the model have different labels for {dim!r}.")
                array = array.sel({dim: list(labels)})
        draws[latent.name] = array.to_numpy().reshape(-1, *latent.shape)
        if not np.isfinite(draws[latent.name]).all():
            raise ModelError(f"`idata` has draws of {latent.name!r} that are not finite.")
    return problem.arrange(draws)
