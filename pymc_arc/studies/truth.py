"""What pulls earn and show under known unknowns: in one run, or in many at once."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import World
from pymc_arc.memo import Memo
from pymc_arc.model.observations import OFF_TABLE, Context, Point
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.choice import masked
from pymc_arc.records.pulls import Pull, Pulls, pull_of

_AHEAD = 128  # Rounds of outcomes drawn at once, for a run that is played alone.


class OneTruth:
    """Any model, one run. Each round's ``shortfall`` is asked for in turn, then its ``pull``."""

    runs: tuple[int, ...] = ()

    def __init__(
        self,
        model: ExpectedReward,
        world: World,
        contexts: list[Context],
        rng: np.random.Generator,
    ) -> None:
        self._model, self._world, self._contexts = model, world, contexts
        self._rounds = self._drawn(rng)

    def _drawn(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield, for each round, every arm's expected reward and outcomes."""
        model, contexts = self._model, self._contexts
        moving, is_fixed = any(len(x) > 1 for x in self._world.thetas), len(set(contexts)) == 1
        ahead = max(1, _AHEAD // (1 + model.problem.arms.count // 1000)) if is_fixed else 1
        for start in range(0, len(contexts), ahead):
            count, context = min(ahead, len(contexts) - start), contexts[start]
            thetas = self._world.thetas + self._world.processes(model.problem.values(context))
            now = [x[start : start + count] if len(x) > 1 else x.repeat(count, 0) for x in thetas]
            expected = model(now if moving else thetas, context)
            ys = model.simulate(now, context, rng)
            for i in range(count):
                yield expected[i if moving else 0], [y[i] for y in ys]

    def shortfall(self, t: int, arm: int, mask: Mask) -> float:
        """Return what an arm loses against the best available."""
        rewards, self._ys = next(self._rounds)
        return masked(rewards, mask).max() - rewards[arm]

    def pull(self, t: int, arm: int) -> Pulls:
        return pull_of(self._model.problem, arm, self._contexts[t], self._ys)

    def final_shortfall(self, context: Context, arm: int) -> float:
        [rewards] = self._model(at_round(self._world, self._model, -1, context), context)
        return rewards.max() - rewards[arm]


def at_round(world: World, model: ExpectedReward, t: int, context: Context) -> list[np.ndarray]:
    """Return the truth as one draw, with any processes at a model's arms."""
    thetas = [x[[t]] if len(x) > 1 else x for x in world.thetas]
    return thetas + world.processes(model.problem.values(context))


class SpaceTruth:
    """The same in a space, where regret is against the best row that can be found."""

    runs: tuple[int, ...] = ()

    def __init__(
        self, model: ExpectedReward, world: World, contexts: list[Context], rng: np.random.Generator
    ) -> None:
        self._model, self._world, self._contexts = model, world, contexts
        self._space, self._seed = model.problem.space, int(rng.integers(2**52))
        self._cover = self._space.cover(limits.CANDIDATES, rng)
        self._is_moving, self._best = any(len(x) > 1 for x in world.thetas), Memo(256)

    def _rewards(self, t: int, context: Context, rows: np.ndarray) -> np.ndarray:
        model = self._model.at(rows)
        return model(at_round(self._world, model, t, context), context)[0]

    def _lost(self, t: int, context: Context, point: Point) -> float:
        rewards = partial(self._rewards, t, context)

        def best() -> float:
            start = self._cover[rewards(self._cover).argmax()]
            return rewards(self._space.polished(start, rewards)[None]).item()

        most = self._best.get((t * self._is_moving, context), best)
        return max(most - rewards(np.array([point])).item(), 0.0)

    def shortfall(self, t: int, point: Point, mask: Mask) -> float:
        return self._lost(t, self._contexts[t], point)

    def pull(self, t: int, point: Point) -> Pulls:
        model, context = self._model.at(row := np.array([point])), self._contexts[t]
        rng = np.random.default_rng([self._seed, t])  # So that all policies have the same luck.
        ys = model.simulate(at_round(self._world, model, t, context), context, rng)
        pull = pull_of(model.problem, 0, context, [y[0] for y in ys])
        return pull._replace(arm=np.array([OFF_TABLE]), inputs=row)

    def final_shortfall(self, context: Context, point: Point) -> float:
        return self._lost(-1, context, point)


class ManyTruths:
    """The same with a leading axis of runs, for one scalar outcome."""

    def __init__(
        self,
        model: ExpectedReward,
        thetas: list[np.ndarray],
        contexts: list[Any],
        rng: np.random.Generator,
    ) -> None:
        self._model, self._thetas, self._contexts, self._rng = model, thetas, contexts, rng
        self.runs, self._each = thetas[0].shape[:1], np.arange(len(thetas[0]))
        self._moving = any(x.shape[1] > 1 for x in thetas)
        self._at: Any = None  # The round and the context of the rewards that are held.

    def _turn_to(self, t: int, context: Any) -> None:
        if (at := (t * self._moving, context)) != self._at:
            now = [np.ascontiguousarray(x[:, min(t, x.shape[1] - 1)]) for x in self._thetas]
            self._at, self._rewards = at, self._model(now, context)
            self._best = self._rewards.max(axis=1)
            self._parameters = self._model.parameters(0, now, context)

    def shortfall(self, t: int, arm: np.ndarray, mask: Mask) -> np.ndarray:
        self._turn_to(t, self._contexts[t])
        best = self._best if mask is None else self._rewards[:, mask].max(axis=1)
        return best - self._rewards[self._each, arm]

    def pull(self, t: int, arm: Any) -> Pull:
        """With reveals, the values have a column for each arm, which is NaN if it is not shown."""
        arms, distribution = self._model.problem.arms, self._model.problem.outcomes[0].whole
        if arms.shown:
            every = [x.reshape(-1, *x.shape[2:]) for x in self._parameters]
            values = distribution.sample(every, len(arm) * arms.count, self._rng)
            values = np.where(arms.shown_by(arm), values.reshape(len(arm), -1), np.nan)
        else:
            own = [x[self._each, arm] for x in self._parameters]
            values = distribution.sample(own, len(arm), self._rng)
        return Pull(arm, self._contexts[t], values.astype(float))

    def final_shortfall(self, context: Any, arm: np.ndarray) -> np.ndarray:
        self._turn_to(len(self._contexts) - 1, context)
        return self._best - self._rewards[self._each, arm]
