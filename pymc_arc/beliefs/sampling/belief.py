"""Weighted posterior draws: the route for any model that PyMC can sample."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.cloud import Cloud
from pymc_arc.beliefs.prior_shape import stand_in
from pymc_arc.beliefs.protocol import (
    Belief,
    Fit,
    Past,
    Weighted,
)
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.nuts import sample_posterior, uncompiled
from pymc_arc.beliefs.widening import GaussianPrior, Overlap, Widening
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.fits import read_fit
from pymc_arc.model.problem import Context, Rows
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.progress import progress

DRAWS = 2000
_FLOOR = 0.5  # The share of effective draws below which they are refreshed.
# Weights cannot put draws where there are none, so forgetting this much also forces a refresh.
_FORGOTTEN = 0.7


class Draws(NamedTuple):
    points: np.ndarray  # Unconstrained.
    log_weights: np.ndarray
    history: np.ndarray  # The log-likelihood of the history at each point.
    refresh: np.ndarray  # The next refresh's seed, and the power kept since the last.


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
        self.density, self._options, self.progressbar = density, dict(options), progressbar
        self._asked, self._count = draws, draws or DRAWS
        self._clouds = Memo(4)

    def explain(self) -> str:
        return (
            f"Weighted draws of {self.density.size} parameters, refreshed as the weights thin out."
        )

    def start(self, seed: int, fit: Fit) -> Draws:
        rng, nothing = np.random.default_rng(seed), self.problem.no_rows
        if fit is not None:
            points = self.density.unconstrain(fit)
            count = min(len(points), self._asked or 4 * DRAWS)
            points = points[np.arange(count) * len(points) // count]
        elif (drawn := self.density.prior_draws(self._count, rng)) is not None:
            points = drawn
        else:
            self.density.require_proper()
            points = self._sample(nothing, rng)
        return self._fresh(points, nothing, rng)

    def _fresh(self, points: np.ndarray, rows: Rows, rng: np.random.Generator) -> Draws:
        history = self.density.likelihood(points, rows)[0]
        return Draws(points, np.zeros(len(points)), history, np.array([rng.integers(2**52), 1.0]))

    def _sample(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        model, names = conditioned_model(self.problem, rows), [x.name for x in self.problem.latents]
        options = self._options if self.compiler.mode else {"nuts_sampler": "pymc"} | self._options
        with nullcontext() if self.compiler.mode else uncompiled():
            fit = sample_posterior(model, self._count, rng, options, self.progressbar, names)
        return self.density.unconstrain(read_fit(self.problem, fit))

    def update(self, state: Draws, rows: Rows, past: Past) -> Draws:
        change, _ = self.density.likelihood(state.points, rows.merged())
        if smc.effective_share(state.log_weights + change) >= _FLOOR:
            log_weights = state.log_weights + change - change.max()
            return state._replace(log_weights=log_weights, history=state.history + change)
        return self._refresh(state, past(), len(rows.arm))

    def rehearse(self, state: Draws, pull: Rows, forgets: bool) -> None:
        self.density.likelihood(state.points, pull)
        if self.density.differentiable:
            self.density.posterior(state.points, pull, gradient=True)

    def _refresh(self, state: Draws, rows: Rows, new: int) -> Draws:
        """New draws given all ``rows``, from weighted draws given all but the last ``new``."""
        seed, _ = state.refresh
        rng, density, found = np.random.default_rng(int(seed)), self.density, None
        old = len(rows.arm) - new
        latest = rows.take(slice(old, None)).merged()

        def target(power: float) -> smc.Target:
            weight = np.concatenate([rows.weight[:old], power * rows.weight[old:]])
            return partial(
                density.posterior, rows=rows._replace(weight=weight).merged(), gradient=True
            )

        def increment(x: np.ndarray) -> np.ndarray:
            return density.likelihood(x, latest)[0]

        if density.differentiable and "step" not in self._options:
            with progress("Refreshing draws", 1.0, self.progressbar, delay=2.0) as report:
                found = smc.temper(
                    state.points, state.log_weights, increment, target, self._count, rng, report
                )
        return self._fresh(self._sample(rows, rng) if found is None else found, rows.merged(), rng)

    def forget(self, state: Draws, start: Draws, keep: float, past: Past) -> Draws:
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

    def _cloud(self, state: Draws) -> Cloud:
        return self._clouds.about(
            state.points, lambda: Cloud(self.density, self.rewards, state.points)
        )

    def coupled_dynamics(
        self, state: Draws, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        return self._cloud(state).dynamics(smc.normalised(state.log_weights), contexts, pulled)

    @cached_property
    def _prior(self) -> GaussianPrior:
        return stand_in(self.density)

    def widening(self, state: Draws) -> Widening:
        if self.density.size > len(state.points) // 2:  # Too few draws to tell their covariance.
            return Widening(lambda power: -np.inf, None)
        gaussian = self._cloud(state).gaussian(smc.normalised(state.log_weights))
        return Widening(Overlap(gaussian, self._prior, exact=False).evidence, None)

    def widened_dynamics(
        self, state: Draws, power: float, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        weights = smc.normalised(state.log_weights)
        return self._cloud(state).dynamics(weights, contexts, pulled, self._prior, power)

    def draw(self, state: Draws, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        chosen = smc.resample(smc.normalised(state.log_weights), count, rng)
        return [x[chosen] for x in self._cloud(state).thetas]

    def reward_draws(
        self, state: Draws, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self._cloud(state).rewards(context)[
            smc.resample(smc.normalised(state.log_weights), count, rng)
        ]

    def reported_rewards(self, state: Draws, context: Context, past: Past) -> Weighted:
        return self._cloud(state).rewards(context), smc.normalised(state.log_weights)

    def state_from(self, arrays: Sequence[np.ndarray]) -> Draws | None:
        count = len(arrays[0]) if arrays and arrays[0].ndim else 0
        if [x.shape for x in arrays] != [(count, self.density.size), (count,), (count,), (2,)]:
            return None
        state = Draws(*arrays)
        usable = (
            count and np.isfinite(state.points).all() and smc.effective_share(state.log_weights)
        )
        return state if usable else None
