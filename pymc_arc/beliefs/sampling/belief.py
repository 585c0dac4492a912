"""The belief of the sampling route: weighted posterior draws, for any model that PyMC can sample.

An update only reweights the draws, for as long as enough stay effective. A *refresh* then replaces
them with new draws of the posterior given the whole history.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.cloud import Cloud, WeightedCloud
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.factors import Estimates, Factored
from pymc_arc.beliefs.prior_shape import stand_in
from pymc_arc.beliefs.protocol import Belief, Fit, Past, ShortPast, Spread
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.sampling import smc, stein
from pymc_arc.beliefs.sampling.moves import Smoothness, Target
from pymc_arc.beliefs.sampling.nuts import Sampler, SamplerOptions
from pymc_arc.beliefs.sampling.smc import REFRESH_SHARE
from pymc_arc.beliefs.summaries import Summaries, Weighted
from pymc_arc.beliefs.ties import Ties
from pymc_arc.beliefs.widening import GaussianPrior, Widening
from pymc_arc.memo import Memo, shared_property
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.values import new_seed
from pymc_arc.progress import progress

DRAWS = 2000  # By default. With half of them effective, a mean has an error of about 0.03 sd.

# The other constants are judgements, which trade an update's time against its accuracy.
_MOST_FROM_FIT = 4 * DRAWS  # The most draws that are taken from `idata`, unless `draws` is given.
# Weights cannot put draws where there are none. So forgetting forces a refresh once the history's
# power has fallen to this since the last one.
_LEAST_KEPT = 0.7
_REFIT_STARTS = 200  # The chains of a refit start from among so many of the old draws.

_LARGE_BATCH = 1000  # A batch of so many distinct rows is learnt in instalments.
# It is first tried on a few draws. If it leaves those less than this effective share, a refresh is
# taken at once, which saves its likelihood at all the rest.
_TRIAL_DRAWS, _TRIAL_SHARE = 100, 0.1
_GROWTH = 3  # Each instalment ends with so many times the rows of the one before.
_FEWEST_ROWS = 100  # The first instalment ends with more rows than this.
# Instalments carry so many draws for each unknown, and at least so many in all.
_INSTALMENT_DRAWS_EACH, _INSTALMENT_DRAWS = 50, 500


class WeightedDraws(NamedTuple):
    """The state of the sampling route. Files hold its arrays in this order."""

    points: np.ndarray  # (draws, p) The unknowns, flat and unconstrained.
    log_weights: np.ndarray  # (draws,) They are known up to a constant.
    history: np.ndarray  # (draws,) The log-likelihood of the history at each point.
    # (2,) The next refresh's seed, and the power to which forgetting has raised the history since
    # the last refresh.
    refresh: np.ndarray


class _Instalment(NamedTuple):
    """One leg of a refresh, which tempers in the rows that the leg before it did not have."""

    rows: Rows  # All the rows that are learnt by its end.
    old: int  # How many of them, at the front, were learnt before.
    draws: int  # How many draws come out.


class _DrawSummaries(Summaries["Sampling", WeightedDraws]):
    """Summaries that read the state's own draws and weights, whose rewards are cached."""

    def reward_draws(
        self,
        state: WeightedDraws,
        context: Context | RunContexts,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        assert not isinstance(context, RunContexts)  # This route does not take runs.
        draws = self.belief.weighted(state)
        return draws.cloud.rewards(context)[smc.resample(draws.weights, count, rng)]

    def rough_means(self, state: WeightedDraws, context: Context) -> np.ndarray:
        draws = self.belief.weighted(state)
        return np.asarray(draws.weights @ draws.cloud.rewards(context))

    def reported_draws(self, state: WeightedDraws, context: Context, past: Past) -> Spread:
        return self.belief.spread(state, context, past)

    def reported_rewards(self, state: WeightedDraws, context: Context, past: Past) -> Weighted:
        draws = self.belief.weighted(state)
        return draws.cloud.rewards(context), draws.weights


class Sampling(Belief[WeightedDraws]):
    """Holds a posterior as weighted draws of all the unknowns."""

    method = "sampling"

    def __init__(
        self,
        rewards: ExpectedReward,
        density: Density,
        draws: int | None,
        options: SamplerOptions,
        progressbar: bool,
    ) -> None:
        super().__init__(rewards)
        self.require_room()
        self.density, self.progressbar = density, progressbar
        self._sampler = Sampler(self.problem, options, bool(rewards.mode))
        self._asked_draws, self._count = draws, draws or DRAWS
        self._clouds, self._weighted = Memo(4), Memo(2)
        self._ties = Ties(density)
        self._estimates = Estimates(rewards, self._estimate, density.size)
        self.coordinates, self.summaries = Coordinates(self), _DrawSummaries(self)

    def _renew(self) -> None:
        self._clouds, self._weighted = Memo(2), Memo(2)
        self._estimates = self._estimates.by(self._estimate)

    def explain(self) -> str:
        return (
            f"Weighted draws of {self.density.size} parameters, refreshed as the weights thin out."
        )

    def start(self, seed: int, fit: Fit) -> WeightedDraws:
        """Take draws from the analyst's fit; or else from the prior, or from ``pm.sample``."""
        rng, no_rows = np.random.default_rng(seed), self.problem.no_rows
        if fit is not None:
            points = self.density.unconstrain(fit)
            count = min(len(points), self._asked_draws or _MOST_FROM_FIT)
            thinned = points[np.arange(count) * len(points) // count]
            return self._new_state(thinned, no_rows, rng, is_ours=False)
        if (drawn := self.density.prior_draws(self._count, rng)) is None:
            self.density.require_proper()
            drawn = self._sample(no_rows, rng)
        return self._new_state(drawn, no_rows, rng)

    def _new_state(
        self, points: np.ndarray, rows: Rows, rng: np.random.Generator, is_ours: bool = True
    ) -> WeightedDraws:
        """Return the state of new draws of the posterior given ``rows``.

        Our own draws get Stein weights, where the density is smooth. An analyst's stay as they are.
        """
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
        return WeightedDraws(points, log_weights, history, np.array([new_seed(rng), 1.0]))

    def _sample(self, rows: Rows, rng: np.random.Generator, near: Fit = None) -> np.ndarray:
        """Draw the posterior by ``pm.sample``. A refit starts ``near`` earlier draws."""
        cause = self._ties.cause(rows)
        fit = self._sampler.fit(rows, self._count, rng, self.progressbar, near, cause)
        return self.density.unconstrain(fit)

    def condition(self, state: WeightedDraws, rows: Rows, past: Past) -> WeightedDraws:
        return self._ties.condition(self._condition, state, rows, past)

    def _condition(self, state: WeightedDraws, rows: Rows, past: Past) -> WeightedDraws:
        """Add the rows' log-likelihood to the log-weights, or else refresh the draws."""
        if (rows.weight < 0).any():  # Weights cannot put draws where the old rows ruled them out.
            return self._refresh(state, past(), len(rows.arm))
        merged = rows.merged()
        if len(merged.arm) >= _LARGE_BATCH:
            trial = self._likelihood(merged, state.points[:_TRIAL_DRAWS])
            if smc.effective_share(trial) < _TRIAL_SHARE:
                return self._refresh(state, past(), len(rows.arm))
        change = self._likelihood(merged, state.points)
        if smc.effective_share(state.log_weights + change) >= REFRESH_SHARE:
            log_weights = state.log_weights + change - change.max()
            return state._replace(log_weights=log_weights, history=state.history + change)
        return self._refresh(state, past(), len(rows.arm))

    def rehearse(self, state: WeightedDraws, pull: Rows, forgets: bool) -> None:
        self.density.likelihood(state.points, pull)
        self.density.posterior(state.points, pull)
        if self._smoothness.has_gradient:
            self.density.posterior(state.points, pull, gradient=True)

    @cached_property
    def _smoothness(self) -> Smoothness:
        pairs = zip(self.problem.symbols, self.density.spans)
        discrete = tuple(i for symbol, span in pairs if symbol.dtype != "float64" for i in span)
        return Smoothness(self.density.differentiable, discrete)

    def _refresh(self, state: WeightedDraws, rows: Rows, new: int) -> WeightedDraws:
        """Return new draws given all ``rows``, from a state that has all but the last ``new``."""
        rng = np.random.default_rng(int(state.refresh[0]))
        merged, points = rows.merged(), None
        if self._smoothness.can_move(self.density.size):
            points = self._tempered(state, self._instalments(rows, new, len(merged.arm), rng), rng)
        if points is None:
            starts = state.points[:_REFIT_STARTS]
            is_possible = np.isfinite(self.density.posterior(starts, merged)[0])
            points = self._sample(merged, rng, self.density.constrain(starts[is_possible]))
        return self._new_state(points, merged, rng)

    def _instalments(
        self, rows: Rows, new: int, distinct: int, rng: np.random.Generator
    ) -> list[_Instalment]:
        """Plan a refresh in which the last ``new`` rows are learnt.

        A large batch is shuffled and learnt in growing parts, with few draws. So most of the
        stages of tempering read only a small part of it.
        """
        old = len(rows.arm) - new
        if new < max(old, _LARGE_BATCH) or distinct < _LARGE_BATCH or (rows.weight < 0).any():
            return [_Instalment(rows, old, self._count)]
        ends = [len(rows.arm)]
        while ends[0] // _GROWTH > max(2 * old, _FEWEST_ROWS):
            ends.insert(0, ends[0] // _GROWTH)
        rows = rows.take(np.concatenate([np.arange(old), old + rng.permutation(new)]))
        draws = min(self._count, max(_INSTALMENT_DRAWS, _INSTALMENT_DRAWS_EACH * self.density.size))
        parts = [_Instalment(rows.take(slice(b)), a, draws) for a, b in zip([old, *ends], ends)]
        if draws < self._count:  # A last leg adds no rows, and only brings back the full count.
            parts.append(_Instalment(rows, ends[-1], self._count))
        return parts

    def _tempered(
        self, state: WeightedDraws, instalments: list[_Instalment], rng: np.random.Generator
    ) -> np.ndarray | None:
        """Carry the state's draws through the instalments. Return None if one of them fails."""
        points, log_weights, smoothness = state.points, state.log_weights, self._smoothness
        with progress("Refreshing draws", len(instalments), self.progressbar, 2.0) as report:
            for done, (rows, old, count) in enumerate(instalments):
                increment = partial(self._likelihood, rows.take(slice(old, None)).merged())
                path = smc.Path(increment, partial(self._tempered_posterior, rows, old), smoothness)
                shown = partial(lambda done, power: report(done + power), done)
                if (moved := smc.temper(points, log_weights, path, count, rng, shown)) is None:
                    return None
                points, log_weights = moved, np.zeros(len(moved))
        return points

    def _likelihood(self, rows: Rows, points: np.ndarray) -> np.ndarray:
        return self.density.likelihood(points, rows)[0]

    def _tempered_posterior(self, rows: Rows, old: int, power: float) -> Target:
        """Return the log-posterior, with all but the first ``old`` rows raised to a power."""
        weight = np.concatenate([rows.weight[:old], power * rows.weight[old:]])
        rows = rows._replace(weight=weight).merged()
        return partial(self.density.posterior, rows=rows, gradient=True)

    def forget(
        self, state: WeightedDraws, start: WeightedDraws, keep: float, past: Past
    ) -> WeightedDraws:
        return self._ties.forget(self._forget, state, start, keep, past)

    def _forget(
        self, state: WeightedDraws, start: WeightedDraws, keep: float, past: Past
    ) -> WeightedDraws:
        """Multiply each weight by its history's likelihood to the power keep - 1, or refresh."""
        history = state.history
        seed, kept = state.refresh
        log_weights = state.log_weights + (keep - 1) * np.where(history > -np.inf, history, 0.0)
        refresh = np.array([seed, kept * keep])
        state = WeightedDraws(state.points, log_weights, keep * history, refresh)
        if not history.any():
            return state
        if kept * keep > _LEAST_KEPT and smc.effective_share(log_weights) >= REFRESH_SHARE:
            return state
        if keep < _LEAST_KEPT:  # Narrow draws cannot widen so far, so temper in from the start.
            rows = past()
            return self._refresh(start._replace(refresh=state.refresh), rows, len(rows.arm))
        return self._refresh(state, past(), 0)

    def weighted(self, state: WeightedDraws) -> WeightedCloud:
        """Return a state as a cloud. States that differ only in weights share its caches."""

        def make() -> WeightedCloud:
            points = state.points
            cloud = self._clouds.about(points, lambda: Cloud(self.density, self.rewards, points))
            return WeightedCloud(cloud, smc.normalised(state.log_weights))

        return self._weighted.about(state, make)

    @shared_property
    def _prior(self) -> GaussianPrior:
        return stand_in(self.density)

    def factors(self, state: WeightedDraws, contexts: Contexts, power: float = 1.0) -> Factored:
        return self._estimates(state, contexts, power)

    def _estimate(self, state: WeightedDraws, contexts: Contexts, power: float) -> Coupled:
        prior = None if power == 1 else self._prior
        return self.weighted(state).dynamics(contexts, prior, power, False)

    def widening(self, state: WeightedDraws) -> Widening:
        if self.density.size > len(state.points) // 2:  # Too few draws to tell their covariance.
            return Widening(lambda power: -np.inf, None)
        return Widening(self.weighted(state).overlap(self._prior).evidence, None)

    def draw(self, state: WeightedDraws, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        draws = self.weighted(state)
        chosen = smc.resample(draws.weights, count, rng)
        return [x[chosen] for x in draws.cloud.thetas]

    def spread(self, state: WeightedDraws, context: Context, past: ShortPast) -> Spread:
        draws = self.weighted(state)
        return draws.cloud.thetas, draws.weights

    def state_from(self, arrays: Sequence[np.ndarray]) -> WeightedDraws | None:
        count = len(arrays[0]) if arrays and arrays[0].ndim else 0
        if [x.shape for x in arrays] != [(count, self.density.size), (count,), (count,), (2,)]:
            return None
        state = WeightedDraws(*arrays)
        usable = (
            count and np.isfinite(state.points).all() and smc.effective_share(state.log_weights)
        )
        return state if usable else None
