"""Weighted posterior draws: the route for any model that PyMC can sample."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.cloud import Cloud, WeightedCloud
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.prior_shape import stand_in
from pymc_arc.beliefs.protocol import Belief, Fit, Past, ShortPast, Spread
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.sampling import smc, stein
from pymc_arc.beliefs.sampling.moves import Target, Terrain
from pymc_arc.beliefs.sampling.nuts import Sampler
from pymc_arc.beliefs.summaries import Summaries, Weighted
from pymc_arc.beliefs.ties import Ties
from pymc_arc.beliefs.widening import GaussianPrior, Widening
from pymc_arc.memo import Memo, shared_property
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, Rows
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import progress

DRAWS = 2000
_FLOOR = 0.5  # The share of effective draws below which they are refreshed.
# Weights cannot put draws where there are none, so forgetting this much also forces a refresh.
_FORGOTTEN = 0.7
_LARGE = 1000  # A batch of so many distinct rows is learnt in parts.


class Draws(NamedTuple):
    points: np.ndarray  # Unconstrained.
    log_weights: np.ndarray
    history: np.ndarray  # The log-likelihood of the history at each point.
    refresh: np.ndarray  # The next refresh's seed, and the power kept since the last.


class _Instalment(NamedTuple):
    rows: Rows
    old: int  # How many of them were learnt before.
    draws: int  # How many come out.


class _OfDraws(Summaries):
    def reward_draws(
        self, state: Draws, context: Any, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        draws = self.belief.weighted(state)
        return draws.cloud.rewards(context)[smc.resample(draws.weights, count, rng)]

    def rough_means(self, state: Draws, context: Context) -> np.ndarray:
        draws = self.belief.weighted(state)
        return np.asarray(draws.weights @ draws.cloud.rewards(context))

    def reported_draws(self, state: Draws, context: Context, past: Past) -> Spread:
        return self.belief.spread(state, context, past)

    def reported_rewards(self, state: Draws, context: Context, past: Past) -> Weighted:
        draws = self.belief.weighted(state)
        return draws.cloud.rewards(context), draws.weights


class Sampling(Belief):
    method = "sampling"

    def __init__(
        self,
        rewards: ExpectedReward,
        density: Density,
        draws: int | None,
        options: Mapping[str, Any],
        progressbar: bool,
    ) -> None:
        super().__init__(rewards)
        self.require_room()
        self.density, self.progressbar = density, progressbar
        self._sampler = Sampler(self.problem, options, bool(rewards.mode))
        self._asked, self._count = draws, draws or DRAWS
        self._clouds, self._weighted = Memo(4), Memo(2)
        self._ties = Ties(density)
        self._estimates = Estimates(rewards, self._estimate, density.size)
        self.coordinates, self.summaries = Coordinates(self), _OfDraws(self)

    def _renew(self) -> None:
        self._clouds, self._weighted = Memo(2), Memo(2)
        self._estimates = self._estimates.by(self._estimate)

    def explain(self) -> str:
        return (
            f"Weighted draws of {self.density.size} parameters, refreshed as the weights thin out."
        )

    def start(self, seed: int, fit: Fit) -> Draws:
        rng, nothing = np.random.default_rng(seed), self.problem.no_rows
        if fit is not None:
            points = self.density.unconstrain(fit)
            count = min(len(points), self._asked or 4 * DRAWS)
            return self._fresh(points[np.arange(count) * len(points) // count], nothing, rng, False)
        if (drawn := self.density.prior_draws(self._count, rng)) is None:
            self.density.require_proper()
            drawn = self._sample(nothing, rng)
        return self._fresh(drawn, nothing, rng)

    def _fresh(
        self, points: np.ndarray, rows: Rows, rng: np.random.Generator, is_ours: bool = True
    ) -> Draws:
        """Our own draws are weighted to remove their noise. An analyst's are taken as they are."""
        density, log_weights = self.density, np.zeros(len(points))
        is_smooth = (
            is_ours
            and stein.can_balance(points)
            and density.continuous
            and (density if len(rows.arm) else density.start).differentiable
            and stein.is_continuous(points, lambda x: density.posterior(x, rows)[0])
        )
        history, scores = density.likelihood(points, rows, gradient=is_smooth)
        if is_smooth:
            log_weights = stein.balanced(points, scores + density.start(points, gradient=True)[1])
        return Draws(points, log_weights, history, np.array([rng.integers(2**52), 1.0]))

    def _sample(self, rows: Rows, rng: np.random.Generator, near: Fit = None) -> np.ndarray:
        """By PyMC's samplers. A refit starts ``near`` earlier draws."""
        cause = self._ties.cause(rows)
        fit = self._sampler.fit(rows, self._count, rng, self.progressbar, near, cause)
        return self.density.unconstrain(fit)

    def condition(self, state: Draws, rows: Rows, past: Past) -> Draws:
        return self._ties.condition(self._condition, state, rows, past)

    def _condition(self, state: Draws, rows: Rows, past: Past) -> Draws:
        if (rows.weight < 0).any():  # Weights cannot put draws where the old rows ruled them out.
            return self._refresh(state, past(), len(rows.arm))
        merged = rows.merged()
        if (
            len(merged.arm) >= _LARGE
            and smc.effective_share(self._likelihood(merged, state.points[:100])) < 0.1
        ):
            return self._refresh(state, past(), len(rows.arm))
        change = self._likelihood(merged, state.points)
        if smc.effective_share(state.log_weights + change) >= _FLOOR:
            log_weights = state.log_weights + change - change.max()
            return state._replace(log_weights=log_weights, history=state.history + change)
        return self._refresh(state, past(), len(rows.arm))

    def rehearse(self, state: Draws, pull: Rows, forgets: bool) -> None:
        self.density.likelihood(state.points, pull)
        self.density.posterior(state.points, pull)
        if self._terrain.has_gradient:
            self.density.posterior(state.points, pull, gradient=True)

    @cached_property
    def _terrain(self) -> Terrain:
        pairs = zip(self.problem.symbols, self.density.spans)
        discrete = tuple(i for symbol, span in pairs if symbol.dtype != "float64" for i in span)
        return Terrain(self.density.differentiable, discrete)

    def _refresh(self, state: Draws, rows: Rows, new: int) -> Draws:
        """New draws given all ``rows``, from weighted draws given all but the last ``new``."""
        rng, found, merged = np.random.default_rng(int(state.refresh[0])), None, rows.merged()
        if self._terrain.can_move(self.density.size):
            found = self._tempered(state, self._instalments(rows, new, len(merged.arm), rng), rng)
        if found is None:
            usable = np.isfinite(self.density.posterior(state.points[:200], merged)[0])
            found = self._sample(merged, rng, self.density.constrain(state.points[:200][usable]))
        return self._fresh(found, merged, rng)

    def _instalments(
        self, rows: Rows, new: int, distinct: int, rng: np.random.Generator
    ) -> list[_Instalment]:
        """Most steps towards a large batch's posterior are taken on part of it, with few draws."""
        old, ends = len(rows.arm) - new, [len(rows.arm)]
        if new < max(old, _LARGE) or distinct < _LARGE or (rows.weight < 0).any():
            return [_Instalment(rows, old, self._count)]
        rows = rows.take(np.concatenate([np.arange(old), old + rng.permutation(new)]))
        while ends[0] // 3 > max(2 * old, 100):
            ends.insert(0, ends[0] // 3)
        few = min(self._count, max(500, 50 * self.density.size))
        parts = [_Instalment(rows.take(slice(b)), a, few) for a, b in zip([old, *ends], ends)]
        return parts + [_Instalment(rows, ends[-1], self._count)] * (few < self._count)

    def _tempered(
        self, state: Draws, instalments: list[_Instalment], rng: np.random.Generator
    ) -> np.ndarray | None:
        points, log_weights, terrain = state.points, state.log_weights, self._terrain
        with progress("Refreshing draws", len(instalments), self.progressbar, 2.0) as report:
            for done, (rows, old, count) in enumerate(instalments):
                increment = partial(self._likelihood, rows.take(slice(old, None)).merged())
                path = smc.Path(increment, partial(self._partly, rows, old), terrain)
                shown = partial(lambda done, power: report(done + power), done)
                if (found := smc.temper(points, log_weights, path, count, rng, shown)) is None:
                    return None
                points, log_weights = found, np.zeros(len(found))
        return points

    def _likelihood(self, rows: Rows, points: np.ndarray) -> np.ndarray:
        return self.density.likelihood(points, rows)[0]

    def _partly(self, rows: Rows, old: int, power: float) -> Target:
        """The posterior, with the likelihood of all but the first ``old`` rows to some power."""
        weight = np.concatenate([rows.weight[:old], power * rows.weight[old:]])
        rows = rows._replace(weight=weight).merged()
        return partial(self.density.posterior, rows=rows, gradient=True)

    def forget(self, state: Draws, start: Draws, keep: float, past: Past) -> Draws:
        return self._ties.forget(self._forget, state, start, keep, past)

    def _forget(self, state: Draws, start: Draws, keep: float, past: Past) -> Draws:
        history, (seed, kept) = state.history, state.refresh
        log_weights = state.log_weights + (keep - 1) * np.where(history > -np.inf, history, 0.0)
        state = Draws(state.points, log_weights, keep * history, np.array([seed, kept * keep]))
        if not history.any() or (
            kept * keep > _FORGOTTEN and smc.effective_share(log_weights) >= _FLOOR
        ):
            return state
        if keep < _FORGOTTEN:  # Too long a step to take outwards: go in again from the start.
            rows = past()
            return self._refresh(start._replace(refresh=state.refresh), rows, len(rows.arm))
        return self._refresh(state, past(), 0)

    def weighted(self, state: Draws) -> WeightedCloud:
        def make() -> WeightedCloud:
            points = state.points
            cloud = self._clouds.about(points, lambda: Cloud(self.density, self.rewards, points))
            return WeightedCloud(cloud, smc.normalised(state.log_weights))

        return self._weighted.about(state, make)

    @shared_property
    def _prior(self) -> GaussianPrior:
        return stand_in(self.density)

    def factors(self, state: Draws, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, power)

    def _estimate(self, state: Draws, contexts: Contexts, power: float) -> Coupled:
        prior = None if power == 1 else self._prior
        return self.weighted(state).dynamics(contexts, prior, power, False)

    def widening(self, state: Draws) -> Widening:
        if self.density.size > len(state.points) // 2:  # Too few draws to tell their covariance.
            return Widening(lambda power: -np.inf, None)
        return Widening(self.weighted(state).overlap(self._prior).evidence, None)

    def draw(self, state: Draws, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        draws = self.weighted(state)
        chosen = smc.resample(draws.weights, count, rng)
        return [x[chosen] for x in draws.cloud.thetas]

    def spread(self, state: Draws, context: Context, past: ShortPast) -> Spread:
        draws = self.weighted(state)
        return draws.cloud.thetas, draws.weights

    def state_from(self, arrays: Sequence[np.ndarray]) -> Draws | None:
        count = len(arrays[0]) if arrays and arrays[0].ndim else 0
        if [x.shape for x in arrays] != [(count, self.density.size), (count,), (count,), (2,)]:
            return None
        state = Draws(*arrays)
        usable = (
            count and np.isfinite(state.points).all() and smc.effective_share(state.log_weights)
        )
        return state if usable else None
