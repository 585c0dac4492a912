"""Tell whether a reward has a finite mean, by following its tails far beyond any draw.

Along a ray, the mean gains from each doubling of the distance the reward times the density times
that distance. The mean is infinite if these gains never start to fall.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.stability import guarded
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Outcome
from pymc_arc.model.reward import ExpectedReward

_DOUBLINGS = 2.0 ** np.arange(-2, 30)
_ONE_SPREAD = 2  # The place among those of a distance of 1, which is the unit of slopes.
_VAST = 1e13  # Where a reward has grown by so many spreads, a density may have no digits left.
# Gains may first fall, and only rise again where there is next to no probability, as for a
# LogNormal of unknown sigma after much data. These are logarithms of the lowest gain on the way.
INFINITE, DOUBTFUL = -10.0, -25.0


class Tail(NamedTuple):
    """The worst tail that was found."""

    level: float = -np.inf  # The logarithm of its lowest gain, or -inf if the mean is finite.
    arm: int = 0
    variable: str = ""
    unbounded: bool = False  # Whether the reward grew without end along any ray.


def _level(distance: np.ndarray, log_integrand: np.ndarray) -> np.ndarray:
    """For rays on the last axis: the lowest gain of those that diverge, and -inf for the rest."""
    with np.errstate(all="ignore"):
        distance = np.broadcast_to(distance, log_integrand.shape)
        gains = log_integrand + np.log(distance)
        finite = np.isfinite(gains)
        last = finite.shape[-1] - 1 - finite[..., ::-1].argmax(axis=-1, keepdims=True)
        ends = np.maximum(last + np.arange(-2, 1), 0)
        t, h, g = (np.take_along_axis(x, ends, -1) for x in (distance, log_integrand, gains))
        slopes = np.diff(h) / np.abs(np.diff(t / distance[..., _ONE_SPREAD, None]))
        # A Gaussian density wins in the end, even if the reward overflows before that shows.
        bending = (slopes[..., 0] - slopes[..., 1] > 1e-3) & (t[..., 2] > t[..., 1])
        diverges = np.isfinite(g).all(-1) & (np.diff(g) > -1e-3).all(-1) & ~bending
        diverges &= (_DOUBLINGS[last[..., 0]] >= 8) & _ends_by_overflow(log_integrand, last)
        return np.where(diverges, np.where(finite, gains, np.inf).min(axis=-1), -np.inf)


def _ends_by_overflow(log_integrand: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether a ray went far, rather than meet the edge of the support or a reward of zero."""
    following = np.take_along_axis(log_integrand, np.minimum(last + 1, len(_DOUBLINGS) - 1), -1)
    return (following != -np.inf)[..., 0]


def spread_of(draws: np.ndarray) -> np.ndarray:
    """Half the width of the middle 68% of each column, which heavy tails do not sway."""
    low, high = np.nanquantile(draws, [0.16, 0.84], axis=0)
    return (high - low) / 2


def outcome_tails(
    rewards: ExpectedReward, thetas: Sequence[np.ndarray], context: Context
) -> list[Tail]:
    """For each of some values of the unknowns, the worst tail of the outcomes."""
    problem, count = rewards.problem, len(thetas[0])
    tails, rng = [Tail()] * count, np.random.default_rng(0)
    for k, outcome in enumerate(problem.outcomes):
        if outcome.whole.ndim_supp or not used([problem.reward], [outcome.symbol]):
            continue
        many = [np.repeat(x, 32, axis=0) for x in thetas]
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
    """Each value of the unknowns comes once for each doubling. Returns (values, arms)."""
    outcome, count = rewards.problem.outcomes[k], rewards.problem.arms.count

    def by_value(x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, len(_DOUBLINGS), *x.shape[1:])

    steps = _DOUBLINGS.reshape(-1, *[1] * (ys[k].ndim - 1))
    y, earned = by_value(np.nan_to_num(ys[k])), by_value(rewards.earned(thetas, ys, context))
    centre = np.median(y, axis=1, keepdims=True)
    scale = spread_of(np.moveaxis(y, 1, 0))[:, None] + outcome.whole.discrete
    usual = np.median(np.abs(earned), axis=1) + spread_of(np.moveaxis(earned, 1, 0)) + 1e-300
    rays = [(centre, side * scale * steps) for side in (1, -1)]
    if not outcome.whole.discrete:  # A reward may also blow up at zero.
        rays += [(0.0, side * scale / steps) for side in (1, -1)]
    levels, log_density = [], _log_density(rewards, outcome)
    for start, shift in rays:
        far = (
            np.clip(start + shift, -1e15, 1e15).round() if outcome.whole.discrete else start + shift
        )
        given = [*ys[:k], far.reshape(ys[k].shape), *ys[k + 1 :]]
        typed = (
            np.nan_to_num(y).astype(x.symbol.dtype) for x, y in zip(rewards.problem.outcomes, given)
        )
        [logs] = log_density(*thetas, given[k], *typed, *rewards.problem.values(context))
        size = np.abs(by_value(rewards.earned(thetas, given, context))) / usual[:, None]
        first = [
            x.reshape(*size.shape, -1)[..., 0]
            for x in (np.broadcast_to(logs, ys[k].shape), np.abs(shift))
        ]
        integrand = np.where(np.isinf(size), np.inf, np.log(size) + first[0])
        levels.append(_level(first[1].mT, integrand.mT))
    return np.max(levels, axis=0).reshape(-1, count)


def _log_density(rewards: ExpectedReward, outcome: Outcome) -> Program:
    problem, y = rewards.problem, pt.tensor(dtype="float64", shape=outcome.symbol.type.shape)
    batched = [*problem.symbols, y, *(x.symbol for x in problem.outcomes)]
    return Program.batched(batched, problem.layout.symbols, guarded([outcome.whole.log_density(y)]))


def posterior_tail(
    rewards: ExpectedReward, density: Density, points: np.ndarray, rows: Rows, context: Context
) -> Tail:
    """The worst tail along single unknowns, from the first two of some draws of the posterior."""
    spread = spread_of(points)
    expected = rewards.unchecked(density.constrain(points), context)
    usual, worst = spread_of(expected) + 1e-300, Tail()
    for name, columns in _probed_columns(density, spread):
        # The axes are the origin, the column, the side and the distance.
        shifts = np.zeros((len(columns), 2, len(_DOUBLINGS), density.size))
        shifts[np.arange(len(columns)), :, :, columns] = (
            spread[columns, None, None] * np.array([[1], [-1]]) * _DOUBLINGS
        )
        rays = points[:2, None, None, None] + shifts
        far = rewards.unchecked(density.constrain(rays.reshape(-1, density.size)), context)
        size = np.abs(far.reshape(*rays.shape[:-1], -1) - expected[:2, None, None, None]) / usual
        if not (size > 1e6).any():
            continue
        logs = density.posterior(
            np.concatenate([points[:2], rays.reshape(-1, density.size)]), rows
        )[0]
        change = logs[2:].reshape(rays.shape[:-1]) - logs[:2, None, None, None]
        integrand = np.where(np.isfinite(size), np.log(size) + change[..., None], np.inf)
        # A density that has no digits left this far out says nothing of the end of the ray.
        distance = np.abs(shifts).max(axis=-1)
        integrand[(change == -np.inf)[..., None] & ~(size < _VAST)] = np.nan
        levels = _level(distance[..., None, :], integrand.mT) - np.log(spread[columns, None, None])
        by_arm = np.where((size > 1e6).any(axis=-2), levels, -np.inf).max(axis=(0, 1, 2))
        worst = max(worst, Tail(by_arm.max(), int(by_arm.argmax()), name, True))
    return worst


def _probed_columns(density: Density, spread: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """For each continuous unknown, its most uncertain elements."""
    return [
        (latent.name, span.start + np.argsort(-spread[span.start : span.stop])[:4])
        for latent, span in zip(density.problem.latents, density.spans)
        if latent.symbol.dtype == "float64" and len(span) and spread[span.start : span.stop].any()
    ]


def tail_index(draws: np.ndarray) -> np.ndarray:
    """Hill's estimate for each column. From 1 on there is no mean."""
    gaps = np.sort(np.abs(draws - np.median(draws, axis=0)), axis=0)[-(len(draws) // 20) :]
    with np.errstate(all="ignore"):
        return np.where(gaps[0] > 0, np.log(gaps / gaps[0]).mean(axis=0), 0.0)
