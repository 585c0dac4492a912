"""The world that simulated policies meet.

A *truth* is a value of every unknown for each simulated run. It is the user's, from ``truth=``, or
a draw from the bandit's posterior.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_arc.beliefs import diffusion
from pymc_arc.beliefs.collapsed.belief import Collapsed
from pymc_arc.beliefs.conjugate.block import unflatten
from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.checks.quantities import mean_over_outcomes
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.intervention import with_set
from pymc_arc.model.problem import Problem
from pymc_arc.model.restrictions.gauge import Gauge
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.values import suggestion

_AUDITED_RUNS = 8  # At so many runs' truths, the means in guardrails and budgets are checked.
_SUM_TOLERANCE = 1e-3  # Probabilities that were typed to a few digits may be this far from 1.


class Reality(NamedTuple):
    """The model by which rewards and outcomes follow from a truth.

    It is the bandit's own, except that any Deterministic that the truth names is an input.
    """

    rewards: ExpectedReward
    gauge: Gauge | None  # Evaluates the guardrails and budgets, if there are any.


class TruthSteps(NamedTuple):
    """The steps at which a truth may change."""

    steps: int  # How many a run has.
    name: str  # What messages call a step: "round" or "batch".
    rounds: int = 1  # How many rounds of drift a step has.


def truths(
    learner: Learner, truth: object, runs: int, clock: TruthSteps, rng: np.random.Generator
) -> tuple[Reality, list[np.ndarray]]:
    """Return the simulated world's model, and the true value of each of its unknowns.

    A value is (runs, 1, *shape), or (runs, steps, *shape) if it changes. Whatever ``truth`` does
    not give is drawn from the learner's posterior.
    """
    belief, drift, problem = learner.belief, learner.drift, learner.problem
    given = _by_name(problem, truth)
    names = [x.name for x in problem.latents]
    if problem.processes:
        assert isinstance(belief, Collapsed)
        _require_hyperparameters(belief, given)
    drawn = []
    if not given.keys() >= set(names):
        drawn = belief.summaries.report(learner.state, runs, rng, learner.past)
    if not given and isinstance(drift, LinearDrift):
        return Reality(belief.rewards, belief.gauge), _wander(belief, drawn, drift, clock, rng)
    derived = [x for x in given if x not in names]
    world = with_set(problem, derived, given.keys()) if derived else problem
    thetas = [
        _checked(problem, name, given[name], symbol, runs, clock)
        if name in given
        else drawn[i][:, None].astype(symbol.dtype)
        for i, (name, symbol) in enumerate(zip([*names, *derived], world.symbols))
    ]
    rewards = ExpectedReward(world, False, belief.rewards.averaging) if derived else belief.rewards
    if given and not problem.processes:
        _require_drawable(rewards, thetas, [*given])
    if not derived:
        return Reality(rewards, belief.gauge), thetas
    average = partial(mean_over_outcomes, world, [x[:_AUDITED_RUNS, 0] for x in thetas])
    return Reality(rewards, belief.gauge and Gauge(world, False, average)), thetas


def _by_name(problem: Problem, truth: object) -> dict[str, object]:
    """Return the user's values by their variables' full names, and refuse unknown names."""
    if truth is not None and not isinstance(truth, Mapping):
        raise ValueError("`truth` must map variable names to arrays with runs on the first axis.")
    given = {problem.source.full_name(name): x for name, x in (truth or {}).items()}
    known = [x.name for x in [*problem.latents, *problem.source.model.deterministics]]
    for name in given.keys() - known:
        raise ValueError(
            f"`truth` names {name!r}, which is not an unknown or a Deterministic. "
            + suggestion(name, known, "names")
        )
    return given


def _checked(
    problem: Problem, name: str, given: object, symbol: Tensor, runs: int, clock: TruthSteps
) -> np.ndarray:
    """Return the user's value of one variable as (runs, 1 or steps, *shape), or refuse it."""
    shape = tuple(symbol.type.shape)
    labelled_axes = max(len(shape), len(problem.arms.grid)) if shape else 0
    value = _in_order(problem, name, given, labelled_axes)
    # Where the arms cross several dimensions, a value for each arm may have an axis for each.
    grid = tuple(len(set(x)) for x in zip(*problem.arms.labels)) if problem.arms.grid else shape
    if value.shape[-len(grid) :] == grid and shape == (math.prod(grid),):
        value = value.reshape(*value.shape[: -len(grid)], -1)
    by_run, by_step = (runs, *shape), (runs, clock.steps, *shape)
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f"`truth[{name!r}]` must be finite numbers, and has other values.")
    if value.shape not in (shape, by_run, by_step):
        raise ValueError(
            f"`truth[{name!r}]` must be finite numbers of shape {by_run}, or {by_step} to "
            f"change by {clock.name}, or {shape} for all runs; its shape is {value.shape}."
        )
    value = np.broadcast_to(value, by_run) if value.shape == shape else value
    return value.astype(symbol.dtype).reshape(runs, -1, *shape)


def _with_labels(given: object, dims: Sequence[str | None]) -> tuple[np.ndarray, list[pd.Index]]:
    """Return the user's value as an array, and the labels along its axes if it has any.

    If its axes are named, and include all of ``dims``, those come last and in that order.
    """
    if isinstance(given, xr.DataArray):
        array: xr.DataArray = given
        if set(dims) <= set(array.dims):
            array = array.transpose(..., *dims)
        return np.asarray(array), [array.indexes.get(x, ()) for x in array.dims]
    if isinstance(given, Mapping | pd.Series | pd.DataFrame):
        table: pd.DataFrame | pd.Series = pd.Series(given) if isinstance(given, Mapping) else given
        return np.asarray(table), table.axes
    return np.asarray(given), []


def _in_order(problem: Problem, name: str, given: object, ndim: int) -> np.ndarray:
    """Put each of the last ``ndim`` axes in order, if it has the variable's labels or the arms'."""
    dims = problem.source.dims(name)
    value, axes = _with_labels(given, dims)
    for axis in range(-min(ndim, len(axes)), 0):
        places = {x: k for k, x in enumerate(axes[axis])}
        for labels in problem.source.labels(dims, len(dims) + axis), problem.arms.labels:
            if len(labels) == len(axes[axis]) > 0 and places.keys() == set(labels):
                value = value.take([places[x] for x in labels], axis)
                break
        else:
            if value.ndim == 1 and [*places] != [*range(len(places))]:
                raise ValueError(f"The labels of `truth[{name!r}]` are not its own or the arms'.")
    return value


def _require_drawable(rewards: ExpectedReward, thetas: list[np.ndarray], names: list[str]) -> None:
    """Refuse a truth from which no outcome can be drawn.

    Only the runs and steps at which some variable is at its least or its greatest are tried.
    """
    problem = rewards.problem
    steps = max(x.shape[1] for x in thetas)
    every = [np.broadcast_to(x, (len(x), steps, *x.shape[2:])) for x in thetas]
    ends = [
        np.unravel_index(f(x), x.shape)[:2]
        for x in thetas
        if x.size
        for f in (np.argmin, np.argmax)
    ]
    some = [x[tuple(zip(*ends))] for x in every]
    context = problem.usual_context
    refusal = ValueError(
        f"No outcome can be drawn with {names} as `truth` gives them: some value is outside what "
        "the likelihood allows, or some probabilities do not add up to 1."
    )
    try:
        ys = rewards.simulate(some, context, np.random.default_rng(0))
    except ValueError as error:
        raise refusal from error
    for k, (outcome, y) in enumerate(zip(problem.outcomes, ys)):
        if isinstance(outcome.whole.op, pm.Categorical | pm.Multinomial):
            *_, probabilities = rewards.parameters(k, some, context)
            if not np.allclose(probabilities.sum(axis=-1), 1, rtol=_SUM_TOLERANCE):
                raise refusal
        some.append(np.nan_to_num(y).astype(outcome.symbol.dtype))  # Later outcomes may use it.


def _require_hyperparameters(belief: Collapsed, given: Mapping[str, object]) -> None:
    """Refuse a truth that gives more than fixed hyperparameters of a Gaussian process."""
    names = {x.name: x.shape for x in belief.hierarchy.structure.hyperparameters}
    for name, value in given.items():
        if name not in names or np.asarray(value).ndim > 1 + len(names[name]):
            raise ValueError(
                f"With a Gaussian process, `truth` can give only one value for each run of "
                f"{list(names)}, as all else is drawn together with the process. Leave out "
                f"{name!r}."
            )


def _wander(
    belief: Belief,
    thetas: list[np.ndarray],
    drift: LinearDrift,
    clock: TruthSteps,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return paths of each latent under a drift, (runs, steps, *shape), from its first values."""
    # A conjugate belief drifts on the unknowns as they are, and any other on the real line.
    density = None if belief.method == "conjugate" else belief.density
    flat = (
        density.unconstrain(thetas)
        if density
        else np.column_stack([x.reshape(len(x), -1) for x in thetas])
    )
    step = diffusion.repeated(drift.transition, drift.noise, clock.rounds)
    points = diffusion.random_paths(flat, *step, clock.steps, rng).reshape(-1, flat.shape[1])
    moved = density.constrain(points) if density else unflatten(points, belief.problem.latents)
    return [x.reshape(len(flat), clock.steps, *x.shape[1:]) for x in moved]
