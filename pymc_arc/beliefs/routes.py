"""Choose the cheapest way to hold a model's posterior that is accurate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot

from pymc_arc._compat import MixtureRV
from pymc_arc.beliefs.conjugate.belief import Conjugate
from pymc_arc.beliefs.conjugate.block import prior_parameters
from pymc_arc.beliefs.conjugate.shortcuts import fastest
from pymc_arc.beliefs.moment.belief import Moment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.protocol import Belief, Declined, State
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import core_op, dependents, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.density import Density
from pymc_arc.model.export import read_fit
from pymc_arc.model.problem import Problem

METHODS = ("auto", "conjugate", "moment", "sampling")


class Settings(NamedTuple):
    """What the user asked of the route."""

    method: str
    drift: str | None  # "forgetting", or for a LinearDrift "diagonal" or "full".
    draws: int | None
    sampler_options: Mapping[str, Any]
    progressbar: bool

    @property
    def diffuses(self) -> bool:
        return self.drift in ("diagonal", "full")


class Route(NamedTuple):
    belief: Belief
    start: State
    reasons: list[str]  # Why each cheaper route was passed over.


def build(
    problem: Problem, method: str, settings: Settings, density: Density | None = None
) -> Belief:
    """The belief of a given method, or ``Declined``."""
    if method == "conjugate":
        return fastest(Conjugate(problem, settings.drift))
    density = density or Density(problem)
    if method == "sampling":
        if settings.diffuses:
            raise Declined("LinearDrift needs a Gaussian belief; use Forgetting")
        return Sampling(
            problem, density, settings.draws, settings.sampler_options, settings.progressbar
        )
    try:
        return SingleIndex(problem, density, settings.diffuses)
    except Declined:
        return Moment(problem, density, settings.diffuses)


def choose_route(problem: Problem, settings: Settings, seed: int, idata: Any) -> Route:
    if settings.method not in METHODS:
        raise ModelError(f"`method` must be one of {METHODS}; got {settings.method!r}.")
    if idata is not None:
        read_fit(problem, idata)
    auto, reasons, density = settings.method == "auto", [], None
    for method in METHODS[1:] if auto else [settings.method]:
        try:
            density = None if method == "conjugate" else density or Density(problem)
            if auto and method == "moment":
                _require_gaussian_shape(
                    problem, density, idata is not None and not settings.diffuses
                )
            belief = build(problem, method, settings, density)
            start = belief.start(seed, idata)
            if auto and isinstance(belief, Moment):
                _require_concave(belief, start)
                _require_close(belief, start)
        except Declined as reason:
            reasons.append(f"Not {method}: {reason}.")
        else:
            return Route(belief, start, reasons)
    advice = "" if auto else " Use method='auto'."
    raise ModelError(f"method={settings.method!r} cannot be used. {' '.join(reasons)}{advice}")


def with_more_arms(belief: Belief, settings: Settings, table: Any) -> Belief:
    try:
        return build(belief.problem.with_more_arms(table), belief.method, settings)
    except Declined as reason:
        raise ModelError(
            f"With these arms the {belief.method} route no longer applies: {reason}. Declare the "
            "bandit with all its arms, and pass it this one's `history`."
        ) from None


def _require_gaussian_shape(problem: Problem, density: Any, has_fit: bool) -> None:
    """Decline structures whose posteriors have funnels or several modes."""
    if has_fit:
        raise Declined("`idata` holds draws of the posterior itself")
    for latent in problem.latents:
        if latent.symbol.dtype != "float64":
            raise Declined(f"{latent.name!r} is discrete")
        if parents := used([latent.prior], problem.symbols):
            gaussian = isinstance(latent.prior.owner.op, pm.Normal | pm.MvNormal)
            if not gaussian or used(prior_parameters(latent)[1:], problem.symbols):
                raise Declined(
                    f"{latent.name!r} is in a hierarchy under the unknown {parents[-1].name!r}"
                )
    for name, rv in problem.source.distributions.items():
        if isinstance(rv.owner.op, MixtureRV) and name not in problem.ignored:
            raise Declined(f"{name!r} is a mixture")
    source = problem.source
    graphs = [x for outcome in problem.outcomes for x in outcome.whole.leaves]
    observed = source.freeze([source.distributions[name] for name in source.observed])
    graphs += [x for rv in observed for x in rv.owner.inputs]
    graphs = density.of_flat(graphs)
    varying = dependents(graphs, [density.flat])
    for node in toposort(graphs):
        factors = [x for x in node.inputs if x in varying]
        if isinstance(core_op(node), ps.Mul | Dot) and len(factors) > 1:  # noqa: SIM102
            if any(nonlinearity(x, [density.flat]) is None for x in factors):
                raise Declined("unknowns multiply each other, as in a non-centred hierarchy")


def _require_concave(belief: Moment, start: State) -> None:
    """Decline likelihoods that vanish, or curve upwards along a parameter of the reward."""
    problem, density, (m, root, _) = belief.problem, belief.density, start
    rng, context = np.random.default_rng(0), problem.example_context
    ys = belief.rewards.simulate(belief.draw(start, 64, rng), context, rng)
    ys = [np.nan_to_num(y) for y in ys]
    far = m + 1.5 * rng.standard_normal((32, len(m))) @ root.T
    for outcome, logs in zip(
        problem.outcomes, density.elements(far, [y[:16] for y in ys], context)
    ):
        if not np.isfinite(logs).all():
            raise Declined(f"the likelihood of {outcome.name!r} is zero for plausible parameters")
    steps = np.diag(np.minimum(np.linalg.norm(root, axis=1), 3.0) / 2)
    steps = steps[rng.permutation(len(m))[: max(4, 20_000 // problem.arms.count)]]
    for centre in (m, m + root @ rng.standard_normal(len(m)) / 2):
        points = np.concatenate([centre[None], centre + steps, centre - steps])
        rewards = belief.rewards(density.constrain(points[: 1 + len(steps)]), context)
        matters = ~np.isclose(rewards[1:], rewards[0], rtol=1e-9, atol=0).all(axis=1)
        for outcome, logs in zip(problem.outcomes, density.elements(points, ys, context)):
            with np.errstate(invalid="ignore"):
                up, down = np.split(logs[1:], 2)
                bends = up + down - 2 * logs[0] > 1e-7 * (1 + np.abs(logs[0]))
            if bends[matters].any():
                raise Declined(f"the likelihood of {outcome.name!r} is not log-concave")


def _require_close(belief: Moment, start: State) -> None:
    """Decline if the Gaussian misstates the rewards already."""
    if belief.exact_start:
        return
    points, true = belief.corrected(start, belief.problem.no_rows, 2048)
    errors = (
        (1.0, 1.0)
        if true is None
        else belief.discrepancy(points, true, belief.problem.example_context)
    )
    if errors[0] > 0.15 or errors[1] > 0.2:
        raise Declined("a Gaussian is a poor fit to the starting posterior")
