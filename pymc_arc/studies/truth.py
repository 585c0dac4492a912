"""What pulls earn and show when the unknowns have known values: in one run, or in many at once.

Those values are the *truth*. A pull's *regret* is the best available arm's expected reward less its
own. *Simple regret* is the same loss for the arm that a run settles on at its end.
"""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import World
from pymc_arc.memo import Memo
from pymc_arc.model.observations import OFF_TABLE, Context, InputRow
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.values import new_seed
from pymc_arc.policies.backlog import Mask, Pulled
from pymc_arc.policies.choice import masked
from pymc_arc.records.pulls import Pull, Pulls, pull_of

# A run that is played alone at a fixed context draws the outcomes of this many rounds at once, or
# of fewer for each further _MANY_ARMS. They are round numbers that trade calls against memory.
_ROUNDS_AHEAD = 128
_MANY_ARMS = 1000
REMEMBERED = 256  # The best reward is cached for this many pairs of a step and a context.


class Truth(Protocol):
    """The world that a simulated policy plays in.

    For each round ``t`` in turn, ``regret`` is called and then ``pull``. With an axis of runs,
    actions and regrets are arrays that have an entry for each run.
    """

    runs: tuple[int, ...]  # The shape of that axis, which is () for one run.

    def regret(self, t: int, action: Pulled, mask: Mask, /) -> float | np.ndarray:
        """Return what an action loses against the best available one."""

    def pull(self, t: int, action: Pulled, /) -> Pull | Pulls:
        """Return the outcomes that an action shows."""

    def simple_regret(self, context: Context, action: Pulled, /) -> float | np.ndarray:
        """Return what an action loses against the best one, under the last round's truth."""


def is_moving(world: World) -> bool:
    """Say whether a run's truth changes from step to step."""
    return any(len(x) > 1 for x in world.thetas)


def at_round(world: World, model: ExpectedReward, t: int, context: Context) -> list[np.ndarray]:
    """Return the truth at step ``t`` as one draw, with any processes at the ``model``'s arms."""
    thetas = [x[[t]] if len(x) > 1 else x for x in world.thetas]
    return thetas + world.processes(model.problem.values(context))


class OneTruth:
    """The ``Truth`` of one run, for any model whose arms are listed."""

    runs: tuple[int, ...] = ()

    def __init__(
        self, model: ExpectedReward, world: World, contexts: list[Context], rng: np.random.Generator
    ) -> None:
        self._model = model
        self._world = world
        self._contexts = contexts  # By round.
        self._rounds = self._drawn(rng)
        self._outcomes: list[np.ndarray] = []  # Those of every arm, in the present round.

    def _drawn(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield, for each round, every arm's expected reward and outcomes."""
        model, contexts, moving = self._model, self._contexts, is_moving(self._world)
        ahead = 1
        if len(set(contexts)) == 1:
            ahead = max(1, _ROUNDS_AHEAD // (1 + model.problem.arms.count // _MANY_ARMS))
        for start in range(0, len(contexts), ahead):
            count, context = min(ahead, len(contexts) - start), contexts[start]
            thetas = self._world.thetas + self._world.processes(model.problem.values(context))
            now = [x[start : start + count] if len(x) > 1 else x.repeat(count, 0) for x in thetas]
            expected = model(now if moving else thetas, context)
            ys = model.simulate(now, context, rng)
            for i in range(count):
                yield expected[i if moving else 0], [y[i] for y in ys]

    def next_round(self) -> np.ndarray:
        """Move on to the next round's outcomes, and return every arm's expected reward in it."""
        rewards, self._outcomes = next(self._rounds)
        return rewards

    def regret(self, t: int, arm: int, mask: Mask) -> float:
        rewards = self.next_round()
        return masked(rewards, mask).max() - rewards[arm]

    def pull(self, t: int, arm: int) -> Pulls:
        return pull_of(self._model.problem, arm, self._contexts[t], self._outcomes)

    def simple_regret(self, context: Context, arm: int) -> float:
        [rewards] = self._model(at_round(self._world, self._model, -1, context), context)
        return rewards.max() - rewards[arm]


class SpaceTruth:
    """The ``Truth`` of one run in a space, where regret is against the best point that is found."""

    runs: tuple[int, ...] = ()

    def __init__(
        self, model: ExpectedReward, world: World, contexts: list[Context], rng: np.random.Generator
    ) -> None:
        assert model.problem.space is not None
        self._model = model
        self._world = world
        self._is_moving = is_moving(world)
        self._contexts = contexts  # By round.
        self._space = model.problem.space
        self._seed = new_seed(rng)
        self._cover = self._space.cover(
            limits.CANDIDATES, rng
        )  # The search starts from these rows.
        self._best_rewards = Memo(REMEMBERED)

    def _rewards(self, t: int, context: Context, rows: np.ndarray) -> np.ndarray:
        model = self._model.at(rows)
        return model(at_round(self._world, model, t, context), context)[0]

    def _regret_at(self, t: int, context: Context, point: InputRow) -> float:
        rewards = partial(self._rewards, t, context)

        def search() -> float:
            start = self._cover[rewards(self._cover).argmax()]
            return rewards(self._space.polished(start, rewards)[None]).item()

        best = self._best_rewards.get((t * self._is_moving, context), search)
        return max(best - rewards(np.array([point])).item(), 0.0)  # The search may fall short.

    def regret(self, t: int, point: InputRow, mask: Mask) -> float:
        return self._regret_at(t, self._contexts[t], point)

    def pull(self, t: int, point: InputRow) -> Pulls:
        row, context = np.array([point]), self._contexts[t]
        model = self._model.at(row)
        rng = np.random.default_rng([self._seed, t])  # So that all policies have the same luck.
        ys = model.simulate(at_round(self._world, model, t, context), context, rng)
        pull = pull_of(model.problem, 0, context, [y[0] for y in ys])
        return pull._replace(arm=np.array([OFF_TABLE]), inputs=row)

    def simple_regret(self, context: Context, point: InputRow) -> float:
        return self._regret_at(-1, context, point)


class ManyTruths:
    """The ``Truth`` of many runs at once, for a model with one scalar outcome.

    Each of ``thetas`` is (runs, steps, ...), with one step if it does not move. Each of
    ``contexts`` is a round's ``RunContexts``, or () if the model has no context.
    """

    def __init__(
        self,
        model: ExpectedReward,
        thetas: list[np.ndarray],
        contexts: list[Context],
        rng: np.random.Generator,
    ) -> None:
        self.runs: tuple[int, ...] = thetas[0].shape[:1]
        self._model = model
        self._thetas = thetas
        self._is_moving = any(x.shape[1] > 1 for x in thetas)
        self._contexts = contexts
        self._rng = rng
        self._each_run = np.arange(len(thetas[0]))
        self._at: tuple[int, Context] | None = None  # What `_turn_to` was last given.

    def _turn_to(self, t: int, context: Context) -> None:
        """Work out the rewards and the outcome's parameters, unless they are as they last were."""
        if (at := (t * self._is_moving, context)) != self._at:
            now = [np.ascontiguousarray(x[:, min(t, x.shape[1] - 1)]) for x in self._thetas]
            self._rewards = self._model(now, context)  # (runs, arms)
            self._best = self._rewards.max(axis=1)
            self._parameters = self._model.parameters(0, now, context)  # Each is (runs, arms, ...).
            self._at = at

    def regret(self, t: int, arm: np.ndarray, mask: Mask) -> np.ndarray:
        self._turn_to(t, self._contexts[t])
        best = self._best if mask is None else self._rewards[:, mask].max(axis=1)
        return best - self._rewards[self._each_run, arm]

    def pull(self, t: int, arm: np.ndarray) -> Pull:
        """Return each run's outcome; or with `reveals`, a row by arm, NaN where not shown."""
        arms, distribution = self._model.problem.arms, self._model.problem.outcomes[0].whole
        if arms.shown:
            of_all_arms = [x.reshape(-1, *x.shape[2:]) for x in self._parameters]
            values = distribution.sample(of_all_arms, len(arm) * arms.count, self._rng)
            values = np.where(arms.shown_by(arm), values.reshape(len(arm), -1), np.nan)
        else:
            of_pulled = [x[self._each_run, arm] for x in self._parameters]
            values = distribution.sample(of_pulled, len(arm), self._rng)
        return Pull(arm, self._contexts[t], values.astype(float))

    def simple_regret(self, context: Context, arm: np.ndarray) -> np.ndarray:
        self._turn_to(len(self._contexts) - 1, context)
        return self._best - self._rewards[self._each_run, arm]
