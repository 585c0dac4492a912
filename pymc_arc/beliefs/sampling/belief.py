"""Weighted posterior draws: the route for any model that PyMC can sample."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_arc.beliefs.cloud import Cloud, reward_coordinates, reward_dynamics
from pymc_arc.beliefs.outlook import Coupled
from pymc_arc.beliefs.protocol import (
    Belief,
    Description,
    Dynamics,
    Memo,
    Past,
    State,
    describe_draws,
)
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.nuts import sample_posterior
from pymc_arc.model.density import Density
from pymc_arc.model.export import conditioned_model, read_fit
from pymc_arc.model.problem import Context, Problem, Rows
from pymc_arc.progress import progress

DRAWS = 2000
_FLOOR = 0.5  # The share of effective draws below which they are refreshed.
# Weights cannot put draws where there are none, so forgetting this much also forces a refresh.
_FORGOTTEN = 0.7


class Sampling(Belief):
    """The state is the unconstrained draws, their log-weights, the log-likelihood of the history
    at each, and a pair: the next refresh's seed, and the power kept since the last.
    """

    method = "sampling"

    def __init__(
        self,
        problem: Problem,
        density: Density,
        draws: int | None,
        options: Mapping[str, Any],
        progressbar: bool,
    ) -> None:
        super().__init__(problem)
        self.density, self._options, self.progressbar = density, dict(options), progressbar
        self._asked, self._count = draws, draws or DRAWS
        self._clouds = Memo(4)

    def explain(self) -> str:
        return (
            f"Weighted draws of {self.density.size} parameters, refreshed as the weights thin out."
        )

    def start(self, seed: int, idata: Any) -> State:
        rng, nothing = np.random.default_rng(seed), self.problem.no_rows
        if idata is not None:
            points = self.density.unconstrain(read_fit(self.problem, idata))
            count = min(len(points), self._asked or 4 * DRAWS)
            points = points[np.arange(count) * len(points) // count]
        elif (drawn := self.density.prior_draws(self._count, rng)) is not None:
            points = drawn
        else:
            self.density.require_proper()
            points = self._sample(nothing, rng)
        return self._fresh(points, nothing, rng)

    def _fresh(self, points: np.ndarray, rows: Rows, rng: np.random.Generator) -> State:
        history = self.density.likelihood(points, rows)[0]
        return points, np.zeros(len(points)), history, np.array([rng.integers(2**52), 1.0])

    def _sample(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        model, names = conditioned_model(self.problem, rows), [x.name for x in self.problem.latents]
        fit = sample_posterior(model, self._count, rng, self._options, self.progressbar, names)
        return self.density.unconstrain(read_fit(self.problem, fit))

    def update(self, state: State, rows: Rows, past: Past) -> State:
        points, log_weights, history, tally = state
        change = self.density.likelihood(points, rows.merged())[0]
        if smc.effective_share(log_weights + change) >= _FLOOR:
            return points, log_weights + change - change.max(), history + change, tally
        return self._refresh(state, past(), len(rows.arm))

    def _refresh(self, state: State, rows: Rows, new: int) -> State:
        """New draws given all ``rows``, from weighted draws given all but the last ``new``."""
        points, log_weights, _, tally = state
        rng, density, found = np.random.default_rng(int(tally[0])), self.density, None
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
                found = smc.temper(points, log_weights, increment, target, self._count, rng, report)
        return self._fresh(self._sample(rows, rng) if found is None else found, rows.merged(), rng)

    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        points, log_weights, history, (seed, kept) = state
        log_weights = log_weights + (keep - 1) * np.where(history > -np.inf, history, 0.0)
        state = points, log_weights, max(keep, 1e-300) * history, np.array([seed, kept * keep])
        if not history.any() or (
            kept * keep > _FORGOTTEN and smc.effective_share(log_weights) >= _FLOOR
        ):
            return state
        if keep < _FORGOTTEN:  # Too long a step to take outwards: go in again from the start.
            rows = past()
            return self._refresh((*start[:3], state[3]), rows, len(rows.arm))
        return self._refresh(state, past(), 0)

    def _cloud(self, state: State) -> Cloud:
        # The cloud holds the draws, so their identity cannot pass to others while it is kept.
        return self._clouds.get(id(state[0]), lambda: Cloud(self.density, self.rewards, state[0]))

    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        return self._cloud(state).outlooks(smc.normalised(state[1]), contexts, pulled)

    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        chosen = smc.resample(smc.normalised(state[1]), count, rng)
        return [x[chosen] for x in self._cloud(state).thetas]

    def reward_draws(
        self, state: State, context: Context, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self._cloud(state).rewards(context)[
            smc.resample(smc.normalised(state[1]), count, rng)
        ]

    def describe(self, state: State, context: Context, past: Past) -> Description:
        return describe_draws(self._cloud(state).rewards(context), smc.normalised(state[1]))

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return reward_coordinates(self.outlooks(state, [context], 1)[0])

    def dynamics(self, state: State, context: Context) -> Dynamics:
        return reward_dynamics(self.outlooks(state, [context], 1)[0])

    def fits(self, state: State) -> bool:
        if len(state) != 4 or state[0].ndim != 2:
            return False
        count = len(state[0])
        shapes = [(count, self.density.size), (count,), (count,), (2,)]
        finite = np.isfinite(state[0]).all() and count > 0 and smc.effective_share(state[1]) > 0
        return [x.shape for x in state] == shapes and bool(finite)
