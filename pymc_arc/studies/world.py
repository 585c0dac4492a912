"""The world that simulated policies meet: true parameters, and each round's context and arms."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import unflatten
from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.learner import Learner
from pymc_arc.model.frames import as_frame, in_pandas
from pymc_arc.model.observations import Context
from pymc_arc.model.values import suggestion


def truths(
    learner: Learner, truth: Any, runs: int, rounds: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each latent's true values: (runs, 1, ...), or (runs, rounds, ...) if they move."""
    belief, drift, problem = learner.belief, learner.drift, learner.problem
    if truth is not None and not isinstance(truth, Mapping):
        raise ValueError("`truth` must map variable names to arrays with runs on the first axis.")
    given = {problem.source.full_name(name): x for name, x in (truth or {}).items()}
    names = [x.name for x in problem.latents]
    for name in given.keys() - names:
        raise ValueError(
            f"`truth` names {name!r}, which is not an unknown. "
            + suggestion(name, names, "unknowns")
        )
    if problem.processes:
        _require_hyperparameters(belief, given)
    drawn = (
        belief.summaries.report(learner.state, runs, rng, learner.past)
        if len(given) < len(names)
        else []
    )
    if not given and isinstance(drift, LinearDrift):
        return _wander(belief, drawn, drift, rounds, rng)
    found = []
    for i, latent in enumerate(problem.latents):
        value = np.asarray(given[latent.name] if latent.name in given else drawn[i])
        shapes = (runs, *latent.shape), (runs, rounds, *latent.shape)
        if (
            value.shape not in shapes
            or value.dtype.kind not in "biuf"
            or not np.isfinite(value).all()
        ):
            raise ValueError(
                f"`truth[{latent.name!r}]` must be finite numbers of shape {shapes[0]}, or "
                f"{shapes[1]} to change by round; its shape is {value.shape}."
            )
        found.append(value.astype(latent.symbol.dtype).reshape(runs, -1, *latent.shape))
    return found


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
    rounds: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    # A conjugate belief drifts on the unknowns as they are, and any other on the real line.
    density = None if belief.method == "conjugate" else belief.density
    flat = (
        density.unconstrain(thetas)
        if density
        else np.column_stack([x.reshape(len(x), -1) for x in thetas])
    )
    transition, noise = (x if x.ndim == 2 else np.diag(x) for x in (drift.transition, drift.noise))
    shock, path = roots.square_root(noise), [flat]
    for _ in range(rounds - 1):
        path.append(path[-1] @ transition.T + rng.standard_normal(flat.shape) @ shock.T)
    points = np.stack(path, axis=1).reshape(-1, flat.shape[1])
    moved = density.constrain(points) if density else unflatten(points, belief.problem.latents)
    return [x.reshape(len(flat), rounds, *x.shape[1:]) for x in moved]


def context_source(
    learner: Learner, contexts: Any, rounds: int
) -> Callable[[np.random.Generator], list[Context]]:
    """A function that gives one run's contexts."""
    intake, contexts = learner.intake, in_pandas(contexts)
    if callable(contexts):
        return lambda rng: [intake.contexts.one(contexts(rng)) for _ in range(rounds)]
    if isinstance(contexts, Mapping):
        shapes = {item.name: item.shape for item in intake.problem.layout.context}
        shapes |= intake.contexts.guard.shapes
        by_round = any(
            np.ndim(x) > len(shapes.get(name, np.shape(x))) for name, x in contexts.items()
        )
        contexts = as_frame(contexts) if by_round else contexts
    elif isinstance(contexts, list):
        contexts = as_frame(contexts)
    if not isinstance(contexts, pd.DataFrame):
        fixed = intake.contexts.one(contexts)
        return lambda rng: [fixed] * rounds
    table = intake.contexts.for_each(len(contexts), contexts)
    if not table:
        raise ValueError("`contexts` has no rows.")
    if len(table) == rounds:
        return lambda rng: table
    return lambda rng: [table[i] for i in rng.integers(len(table), size=rounds)]
