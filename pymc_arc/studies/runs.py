"""Play one policy against some truths: all the runs at once where possible, or else in turn."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.model.problem import Context, Problem, Rows
from pymc_arc.model.values import generator
from pymc_arc.policies.round import Mask, Round, Waiting, remembered
from pymc_arc.policies.scoring import Scoring
from pymc_arc.records.history import pull_of
from pymc_arc.records.learner import Learner
from pymc_arc.records.pending import Ledger

_AHEAD = 128  # Rounds of outcomes drawn at once, for runs played one at a time.
_NAMED_AT = 16  # With contexts, an arm is named for each of so many of the last.


class Schedule(NamedTuple):
    """What every run meets, round by round."""

    contexts: Callable[[np.random.Generator], list[Context]]
    masks: list[Mask]
    batch_size: int

    @property
    def rounds(self) -> int:
        return len(self.masks)

    def batches(self) -> Iterator[range]:
        starts = range(0, self.rounds, self.batch_size)
        return (range(x, min(x + self.batch_size, self.rounds)) for x in starts)


class Played(NamedTuple):
    """With runs on the first axis, if there are several."""

    lost: np.ndarray  # By round.
    arm: np.ndarray  # By round.
    named: np.ndarray  # What is lost per pull by the arm that looks the best at the end.


def _shortfall(rewards: np.ndarray, arm: np.ndarray, mask: Mask = None) -> np.ndarray:
    """Of one arm for each row of rewards, against the best available."""
    best = (rewards if mask is None else rewards[:, mask]).max(axis=1)
    return best - rewards[np.arange(len(arm)), arm]


def _named(belief: Belief, state: State, context: Context, rng: np.random.Generator) -> np.ndarray:
    """The arm with the highest mean, with ties broken at random."""
    mean = None
    with suppress(ValueError):  # Thompson sampling also plays where the means cannot be had.
        belief.require_room()
        mean = belief.reward_dynamics(state, context).mean
    if mean is None:
        mean = np.median(belief.reward_draws(state, context, 33, rng), axis=0)
    mean = np.atleast_2d(mean)
    return ((mean == mean.max(axis=1, keepdims=True)) * (1 + rng.random(mean.shape))).argmax(axis=1)


class _Together:
    """Many runs of a belief that batches, each with its own state and doubt."""

    def __init__(self, learner: Learner, first: Round, runs: int, rounds: int) -> None:
        def repeated(state: State) -> State:
            return state and tuple(np.repeat(x[None], runs, axis=0) for x in state)

        self.belief, self.state, self._first = learner.belief, repeated(first.state), first
        self._doubt = first.doubt._replace(state=repeated(first.doubt.state))
        self._earlier = learner.history.latest(dispersion.WINDOW)
        self.arms, self._values = np.empty((rounds, runs), np.int32), np.empty((rounds, runs))

    def round(self, t: int, pending: range, available: Mask, masks: tuple[Mask, ...]) -> Round:
        waiting = [Waiting((), self._pulls(pending))] if pending else []
        return self._first._replace(
            state=self.state,
            played=self._first.played + t,
            available=available,
            pending=waiting,
            masks=masks,
            doubt=self._doubt,
        )

    def _pulls(self, rounds: range) -> np.ndarray:
        runs, count = self.arms.shape[1], self.belief.problem.arms.count
        places = self.arms[rounds.start : rounds.stop] + count * np.arange(runs)
        return np.bincount(places.ravel(), minlength=runs * count).reshape(runs, count)

    def learn(self, t: int, values: np.ndarray) -> None:
        belief, arms = self.belief, self.arms[t].astype(np.intp)
        self._values[t] = values if values.ndim == 1 else values[np.arange(len(arms)), arms]
        self.state = belief.update_runs(self.state, arms, values)
        self._doubt = self._doubt.following(
            belief, self.state, lambda wider: belief.update_runs(wider, arms, values)
        )

    def weigh_if_due(self, rounds: int) -> None:
        if (pulls := self._first.played + rounds) >= self._doubt.due:
            recent = (
                self._recent(rounds) if dispersion.has_fixed_noise(self.belief.problem) else None
            )
            self._doubt = self._doubt.weighed(self.belief, self.state, pulls, recent)

    def _recent(self, rounds: int) -> Rows:
        def latest(earlier: np.ndarray, own: np.ndarray) -> np.ndarray:
            both = [
                np.repeat(earlier[:, None], own.shape[1], axis=1),
                own[:rounds][-dispersion.WINDOW :],
            ]
            return np.concatenate(both)[-dispersion.WINDOW :].T

        rows = self._earlier
        return rows._replace(
            arm=latest(rows.arm, self.arms),
            values=(latest(rows.values[0], self._values),),
            weight=latest(rows.weight, np.ones((rounds, 1))),
        )


def play_together(
    learner: Learner, policy: Scoring, schedule: Schedule, thetas: list[np.ndarray], seed: list[int]
) -> Played:
    belief, (world, rng) = learner.belief, np.random.default_rng(seed).spawn(2)
    first = learner.round((), policy._chooses_by_means)._replace(seed=int(rng.integers(2**52)))
    rewards, parameters = belief.rewards(thetas, ()), belief.rewards.parameters(0, thetas, ())
    runs, masks = _Together(learner, first, len(rewards), schedule.rounds), first.masks
    for batch in schedule.batches():
        for t in batch:
            mask = schedule.masks[t]
            runs.arms[t] = policy._choose_runs(
                runs.round(t, range(batch.start, t), mask, masks), rng
            )
            masks = remembered(masks, mask, t) if masks or mask is not None else masks
        for t in batch:
            runs.learn(t, _outcomes(belief.problem, parameters, runs.arms[t], world))
        runs.weigh_if_due(batch.stop)
    lost = np.take_along_axis(rewards.max(axis=1, keepdims=True) - rewards, runs.arms.T, axis=1)
    for t, mask in enumerate(schedule.masks):
        if mask is not None:
            lost[:, t] = _shortfall(rewards, runs.arms[t], mask)
    return Played(lost, runs.arms.T, _shortfall(rewards, _named(belief, runs.state, (), rng)))


def _outcomes(
    problem: Problem, parameters: list[np.ndarray], arms: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What each run's pull shows of the one scalar outcome."""
    distribution, count = problem.outcomes[0].whole, len(arms)
    if not problem.arms.shown:
        return distribution.sample([x[np.arange(count), arms] for x in parameters], count, rng)
    every = [x.reshape(-1, *x.shape[2:]) for x in parameters]
    values = distribution.sample(every, count * problem.arms.count, rng).reshape(count, -1)
    return np.where(problem.arms.shown_by(arms), values, np.nan)


def play_alone(
    learner: Learner, policy: Scoring, schedule: Schedule, thetas: list[np.ndarray], seed: list[int]
) -> Played:
    """One run. The first axis of each truth is the round, and has length 1 if it does not move."""
    world, rng = np.random.default_rng(seed).spawn(2)
    learner, ledger = learner.copy(int(generator(rng).integers(2**52))), Ledger()
    problem, contexts = learner.problem, schedule.contexts(world)
    lost, played = np.empty(schedule.rounds), np.empty(schedule.rounds, np.int32)
    rounds = _rounds(learner, thetas, contexts, world)
    for batch in schedule.batches():
        waiting = {}
        for t, (rewards, ys) in zip(batch, rounds):
            context, mask = contexts[t], schedule.masks[t]
            now = learner.round(context, policy._chooses_by_means, mask, ledger)
            played[t] = arm = int(policy._choose_runs(now, rng))
            lost[t] = (rewards if mask is None else rewards[mask]).max() - rewards[arm]
            waiting[ledger.issue(problem, arm, context, 1.0, mask).id] = pull_of(
                problem, arm, context, ys
            )
        for id, pull in waiting.items():
            learner.learn(pull)
            ledger.remove(id)
    return Played(lost, played, _named_regret(learner, [x[-1:] for x in thetas], contexts, rng))


def _named_regret(
    learner: Learner, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> np.ndarray:
    belief, last = learner.belief, contexts[-_NAMED_AT:]
    lost = {
        x: _shortfall(belief.rewards(thetas, x), _named(belief, learner.state, x, rng))
        for x in dict.fromkeys(last)
    }
    return np.mean([lost[x] for x in last])


def _rounds(
    learner: Learner, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """For each round, every arm's expected reward and outcomes."""
    rewards, moving = learner.belief.rewards, any(len(x) > 1 for x in thetas)
    ahead = (
        max(1, _AHEAD // (1 + rewards.problem.arms.count // 1000)) if len(set(contexts)) == 1 else 1
    )
    for start in range(0, len(contexts), ahead):
        count, context = min(ahead, len(contexts) - start), contexts[start]
        now = [x[start : start + count] if len(x) > 1 else x.repeat(count, axis=0) for x in thetas]
        expected, ys = (
            rewards(now if moving else thetas, context),
            rewards.simulate(now, context, rng),
        )
        for i in range(count):
            yield expected[i if moving else 0], [y[i] for y in ys]
