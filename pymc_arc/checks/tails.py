"""Tell whether a reward has a finite mean, by following its tails far beyond any draw.

A *ray* is a line of points whose distance t from a typical value doubles at each step. With r the
reward, in units of its usual size, and p the density, one doubling adds to the mean about the
*gain*

    |r(t)| p(t) t.

The mean is infinite if the gains are not falling at the end of a ray. The *level* of such a ray is
the logarithm of its lowest gain, and that of any other ray is -inf. Distances are counted in
*spreads*, which ``spread_of`` measures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TINY
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.stability import guarded
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.outcomes import Outcome
from pymc_arc.model.reward import ExpectedReward

_DOUBLINGS = 2.0 ** np.arange(-2, 30)  # The distances along a ray, in spreads.
_ONE_SPREAD = 2  # The position of a distance of 1 among those.
_SHORTEST_RAY = 8  # A ray whose gains stop being finite within so many spreads proves nothing.
_FLAT = 1e-3  # A smaller fall in a log-gain or in a slope is put down to rounding.
_LARGEST_COUNT = 1e15  # A discrete outcome's ray stops here, where floats still hold integers.

_COLUMNS_PROBED = 4  # Of each unknown, so many of the most uncertain elements get rays.
_ORIGINS = 2  # Draws of the posterior from which those rays start.
_UNBOUNDED = 1e6  # A reward that moves by so many of its spreads is taken to grow without end.
_VAST = 1e13  # Where a reward has moved by so many spreads, a density may have no digits left.

# Gains may first fall, and only rise again where there is next to no probability, as for a
# LogNormal of unknown sigma after much data. So a mean counts as infinite only above the first of
# these levels, and as doubtful above the second.
INFINITE, DOUBTFUL = -10.0, -25.0

_TAIL_ONE_IN = 20  # A tail index is estimated from the furthest one in so many draws.


class Tail(NamedTuple):
    """The worst tail that was found. Of two, the worse compares as the greater."""

    level: float = -np.inf  # The logarithm of its lowest gain, or -inf if the mean is finite.
    arm: int = 0  # The position of the arm whose reward it is.
    variable: str = ""  # The name of the outcome or the unknown along which the ray ran.
    unbounded: bool = False  # Whether the reward grew without end along any ray.


def _level(distance: np.ndarray, log_integrand: np.ndarray) -> np.ndarray:
    """Return the level of each ray, given t and log(|r| p) with the doublings on the last axis."""
    with np.errstate(all="ignore"):
        distance = np.broadcast_to(distance, log_integrand.shape)
        gains = log_integrand + np.log(distance)
        finite = np.isfinite(gains)
        # A ray is judged by its last finite point and the two before that.
        last = finite.shape[-1] - 1 - finite[..., ::-1].argmax(axis=-1, keepdims=True)
        ends = np.maximum(last + np.arange(-2, 1), 0)
        t, h, g = (np.take_along_axis(x, ends, -1) for x in (distance, log_integrand, gains))
        slopes = np.diff(h) / np.abs(np.diff(t / distance[..., _ONE_SPREAD, None]))
        # A Gaussian density wins in the end, even if the reward overflows before that shows.
        bending = (slopes[..., 0] - slopes[..., 1] > _FLAT) & (t[..., 2] > t[..., 1])
        diverges = np.isfinite(g).all(-1) & (np.diff(g) > -_FLAT).all(-1) & ~bending
        diverges &= _DOUBLINGS[last[..., 0]] >= _SHORTEST_RAY
        diverges &= _ends_by_overflow(log_integrand, last)
        return np.where(diverges, np.where(finite, gains, np.inf).min(axis=-1), -np.inf)


def _ends_by_overflow(log_integrand: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Say whether each ray went far, rather than meet the support's edge or a reward of zero."""
    following = np.take_along_axis(log_integrand, np.minimum(last + 1, len(_DOUBLINGS) - 1), -1)
    return (following != -np.inf)[..., 0]


def spread_of(draws: np.ndarray) -> np.ndarray:
    """Return half the width of the middle 68% of each column: an sd that tails do not sway."""
    low, high = np.nanquantile(draws, [0.16, 0.84], axis=0)
    return (high - low) / 2


def outcome_tails(
    rewards: ExpectedReward, thetas: Sequence[np.ndarray], context: Context
) -> list[Tail]:
    """Return the worst tail of the outcomes at each of some values ``thetas`` of the unknowns."""
    problem, count = rewards.problem, len(thetas[0])
    tails = [Tail()] * count
    rng = np.random.default_rng(0)
    for k, outcome in enumerate(problem.outcomes):
        if outcome.whole.ndim_supp or not used([problem.reward], [outcome.symbol]):
            continue
        many = [np.repeat(x, len(_DOUBLINGS), axis=0) for x in thetas]
        ys = rewards.simulate(many, context, rng)
        levels = _outcome_levels(rewards, k, many, ys, context)
        found = [Tail(x.max(), int(x.argmax()), outcome.name) for x in levels]
        tails = [max(pair) for pair in zip(tails, found)]
    return tails


def _outcome_levels(
    rewards: ExpectedReward,
    k: int,
    thetas: list[np.ndarray],
    ys: list[np.ndarray],
    context: Context,
) -> np.ndarray:
    """Return the highest level along the rays of outcome ``k``, (values of the unknowns, arms).

    In ``thetas`` each value is repeated once for each doubling, and ``ys`` are outcomes drawn
    there.
    """
    problem = rewards.problem
    outcome = problem.outcomes[k]

    def by_value(x: np.ndarray) -> np.ndarray:
        """Split the first axis into (values, doublings)."""
        return x.reshape(-1, len(_DOUBLINGS), *x.shape[1:])

    steps = _DOUBLINGS.reshape(-1, *[1] * (ys[k].ndim - 1))
    y = by_value(np.nan_to_num(ys[k]))
    earned = by_value(rewards.earned(thetas, ys, context))
    centre = np.median(y, axis=1, keepdims=True)
    scale = spread_of(np.moveaxis(y, 1, 0))[:, None] + outcome.whole.discrete
    usual = np.median(np.abs(earned), axis=1) + spread_of(np.moveaxis(earned, 1, 0)) + TINY
    rays = [(centre, side * scale * steps) for side in (1, -1)]
    if not outcome.whole.discrete:  # A reward may also blow up at zero.
        rays += [(0.0, side * scale / steps) for side in (1, -1)]
    log_density = _log_density(rewards, outcome)
    levels = []
    for start, shift in rays:
        far = start + shift
        if outcome.whole.discrete:
            far = np.clip(far, -_LARGEST_COUNT, _LARGEST_COUNT).round()
        given = [*ys[:k], far.reshape(ys[k].shape), *ys[k + 1 :]]
        typed = (np.nan_to_num(y).astype(x.symbol.dtype) for x, y in zip(problem.outcomes, given))
        [logs] = log_density(*thetas, given[k], *typed, *problem.values(context))
        size = np.abs(by_value(rewards.earned(thetas, given, context))) / usual[:, None]
        # Of an outcome with several elements, the first stands for all.
        log_p, distance = [
            x.reshape(*size.shape, -1)[..., 0]
            for x in (np.broadcast_to(logs, ys[k].shape), np.abs(shift))
        ]
        integrand = np.where(np.isinf(size), np.inf, np.log(size) + log_p)
        levels.append(_level(distance.mT, integrand.mT))
    return np.max(levels, axis=0).reshape(-1, problem.arms.count)


def _log_density(rewards: ExpectedReward, outcome: Outcome) -> Program:
    """Return an outcome's log-density, batched over the unknowns, its value and all outcomes."""
    problem = rewards.problem
    y = pt.tensor(dtype="float64", shape=outcome.symbol.type.shape)
    batched = [*problem.symbols, y, *(x.symbol for x in problem.outcomes)]
    return Program.batched(batched, problem.layout.symbols, guarded([outcome.whole.log_density(y)]))


def posterior_tail(
    rewards: ExpectedReward, density: Density, points: np.ndarray, rows: Rows, context: Context
) -> Tail:
    """Return the worst tail of the expected reward along single elements of the unknowns.

    ``points``, (n, p), are unconstrained draws of the posterior given the observations ``rows``.
    """
    spread = spread_of(points)
    expected = rewards.unchecked(density.constrain(points), context)
    usual = spread_of(expected) + TINY
    origins = points[:_ORIGINS]
    worst = Tail()
    for name, columns in _probed_columns(density, spread):
        # `rays` is (origins, columns, sides, doublings, p), and `size` has arms in place of p.
        shifts = np.zeros((len(columns), 2, len(_DOUBLINGS), density.size))
        shifts[np.arange(len(columns)), :, :, columns] = (
            spread[columns, None, None] * np.array([[1], [-1]]) * _DOUBLINGS
        )
        rays = origins[:, None, None, None] + shifts
        far = rewards.unchecked(density.constrain(rays.reshape(-1, density.size)), context)
        moved = far.reshape(*rays.shape[:-1], -1) - expected[:_ORIGINS, None, None, None]
        size = np.abs(moved) / usual
        if not (size > _UNBOUNDED).any():
            continue
        logs = density.posterior(np.concatenate([origins, rays.reshape(-1, density.size)]), rows)[0]
        change = logs[_ORIGINS:].reshape(rays.shape[:-1]) - logs[:_ORIGINS, None, None, None]
        integrand = np.where(np.isfinite(size), np.log(size) + change[..., None], np.inf)
        distance = np.abs(shifts).max(axis=-1)
        # A density that has no digits left this far out says nothing of the end of the ray.
        integrand[(change == -np.inf)[..., None] & ~(size < _VAST)] = np.nan
        levels = _level(distance[..., None, :], integrand.mT) - np.log(spread[columns, None, None])
        by_arm = np.where((size > _UNBOUNDED).any(axis=-2), levels, -np.inf).max(axis=(0, 1, 2))
        worst = max(worst, Tail(by_arm.max(), int(by_arm.argmax()), name, unbounded=True))
    return worst


def _probed_columns(density: Density, spread: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return each continuous unknown's name, with the columns of its most uncertain elements."""
    return [
        (latent.name, span.start + np.argsort(-spread[span.start : span.stop])[:_COLUMNS_PROBED])
        for latent, span in zip(density.problem.latents, density.spans)
        if latent.symbol.dtype == "float64" and len(span) and spread[span.start : span.stop].any()
    ]


def tail_index(draws: np.ndarray) -> np.ndarray:
    """Return Hill's estimate of ξ for each column, where P(|x| > t) falls as t^(-1/ξ).

    From ξ = 1 on there is no mean.
    """
    furthest = len(draws) // _TAIL_ONE_IN
    gaps = np.sort(np.abs(draws - np.median(draws, axis=0)), axis=0)[-furthest:]
    with np.errstate(all="ignore"):
        return np.where(gaps[0] > 0, np.log(gaps / gaps[0]).mean(axis=0), 0.0)
