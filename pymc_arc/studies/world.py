"""The world that simulated policies meet: the true values of the unknowns."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_arc.beliefs import roots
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


class Reality(NamedTuple):
    """How rewards and outcomes follow from a truth. It may set some of the Deterministics."""

    rewards: ExpectedReward
    gauge: Gauge | None


class Clock(NamedTuple):
    """The steps at which a truth may change."""

    steps: int
    name: str  # What a step is.
    rounds: int = 1  # Of drift, in each.


def truths(
    learner: Learner, truth: Any, runs: int, clock: Clock, rng: np.random.Generator
) -> tuple[Reality, list[np.ndarray]]:
    """Each true value is (runs, 1, ...), or (runs, steps, ...) if it moves."""
    belief, drift, problem = learner.belief, learner.drift, learner.problem
    given, names = _by_name(problem, truth), [x.name for x in problem.latents]
    if problem.processes:
        _require_hyperparameters(belief, given)
    drawn = []
    if not given.keys() >= set(names):
        drawn = belief.summaries.report(learner.state, runs, rng, learner.past)
    if not given and isinstance(drift, LinearDrift):
        return Reality(belief.rewards, belief.gauge), _wander(belief, drawn, drift, clock, rng)
    derived = [x for x in given if x not in names]
    world = with_set(problem, derived, given.keys()) if derived else problem
    found = [
        _checked(problem, name, given[name], symbol, runs, clock)
        if name in given
        else drawn[i][:, None].astype(symbol.dtype)
        for i, (name, symbol) in enumerate(zip([*names, *derived], world.symbols))
    ]
    rewards = ExpectedReward(world, False, belief.rewards.averaging) if derived else belief.rewards
    if given and not problem.processes:
        _require_drawable(rewards, found, [*given])
    if not derived:
        return Reality(rewards, belief.gauge), found
    average = partial(mean_over_outcomes, world, [x[:8, 0] for x in found])
    return Reality(rewards, belief.gauge and Gauge(world, False, average)), found


def _by_name(problem: Problem, truth: Any) -> dict[str, Any]:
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
    problem: Problem, name: str, given: Any, symbol: Tensor, runs: int, clock: Clock
) -> np.ndarray:
    shape = tuple(symbol.type.shape)
    value = _in_order(problem, name, given, len(shape) and max(len(shape), len(problem.arms.grid)))
    grid = tuple(len(set(x)) for x in zip(*problem.arms.labels)) if problem.arms.grid else shape
    if value.shape[-len(grid) :] == grid and shape == (math.prod(grid),):
        value = value.reshape(*value.shape[: -len(grid)], -1)
    shapes = shape, (runs, *shape), (runs, clock.steps, *shape)
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(f"`truth[{name!r}]` must be finite numbers, and has other values.")
    if value.shape not in shapes:
        raise ValueError(
            f"`truth[{name!r}]` must be finite numbers of shape {shapes[1]}, or {shapes[2]} to "
            f"change by {clock.name}, or {shape} for all runs; its shape is {value.shape}."
        )
    value = np.broadcast_to(value, shapes[1]) if value.shape == shape else value
    return value.astype(symbol.dtype).reshape(runs, -1, *shape)


def _in_order(problem: Problem, name: str, given: Any, ndim: int) -> np.ndarray:
    """Put each of the last ``ndim`` axes in order, if it has the variable's labels or the arms'."""
    dims = problem.source.dims(name)
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if isinstance(given, xr.DataArray):
        given = given.transpose(..., *dims) if set(dims) <= set(given.dims) else given
        axes = [given.indexes.get(x, ()) for x in given.dims]
    else:
        axes = given.axes if isinstance(given, pd.Series | pd.DataFrame) else []
    value = np.asarray(given)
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
    """The runs and steps that have each value's extremes stand for them all."""
    problem, steps = rewards.problem, max(x.shape[1] for x in thetas)
    every = [np.broadcast_to(x, (len(x), steps, *x.shape[2:])) for x in thetas]
    ends = [
        np.unravel_index(f(x), x.shape)[:2]
        for x in thetas
        if x.size
        for f in (np.argmin, np.argmax)
    ]
    some, context = [x[tuple(zip(*ends))] for x in every], problem.usual_context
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
            if not np.allclose(probabilities.sum(axis=-1), 1, 1e-3):
                raise refusal
        some.append(np.nan_to_num(y).astype(outcome.symbol.dtype))


def _require_hyperparameters(belief: Any, given: Mapping[str, Any]) -> None:
    names = {x.name: x.shape for x in belief.hierarchy.structure.hyperparameters}
    for name, value in given.items():
        if name not in names or np.ndim(value) > 1 + len(names[name]):
            raise ValueError(
                f"With a Gaussian process, `truth` can give only one value for each run of "
                f"{list(names)}, as all else is drawn together with the process. Leave out "
                f"{name!r}."
            )


def _wander(
    belief: Belief,
    thetas: list[np.ndarray],
    drift: LinearDrift,
    clock: Clock,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    # A conjugate belief drifts on the unknowns as they are, and any other on the real line.
    density = None if belief.method == "conjugate" else belief.density
    flat = (
        density.unconstrain(thetas)
        if density
        else np.column_stack([x.reshape(len(x), -1) for x in thetas])
    )
    transition, noise = (x if x.ndim == 2 else np.diag(x) for x in drift._over(clock.rounds))
    shock, path = roots.square_root(noise), [flat]
    for _ in range(clock.steps - 1):
        path.append(path[-1] @ transition.T + rng.standard_normal(flat.shape) @ shock.T)
    points = np.stack(path, axis=1).reshape(-1, flat.shape[1])
    moved = density.constrain(points) if density else unflatten(points, belief.problem.latents)
    return [x.reshape(len(flat), clock.steps, *x.shape[1:]) for x in moved]
