"""Play one policy against one truth, and what playing many at once shares with that."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Context
from pymc_arc.model.values import generator
from pymc_arc.policies.round import Mask
from pymc_arc.policies.scoring import Scoring
from pymc_arc.records.history import pull_of
from pymc_arc.records.pending import Ledger

_AHEAD = 128  # Rounds of outcomes drawn at once, for runs played one at a time.
NAMED_AT = 16  # With contexts, an arm is named for each of so many of the last.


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


def shortfall(rewards: np.ndarray, arm: np.ndarray, mask: Mask = None) -> np.ndarray:
    """Of one arm for each row of rewards, against the best available."""
    best = (rewards if mask is None else rewards[:, mask]).max(axis=1)
    return best - rewards[np.arange(len(arm)), arm]


def best_looking(
    belief: Belief, state: State, context: Context, rng: np.random.Generator
) -> np.ndarray:
    """The arm with the highest mean, with ties broken at random."""
    mean = None
    with suppress(ValueError):  # Thompson sampling also plays where the means cannot be had.
        belief.require_room()
        mean = belief.reward_dynamics(state, context).mean
    if mean is None:
        mean = np.median(belief.reward_draws(state, context, 33, rng), axis=0)
    mean = np.atleast_2d(mean)
    return ((mean == mean.max(axis=1, keepdims=True)) * (1 + rng.random(mean.shape))).argmax(axis=1)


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
    belief, last = learner.belief, contexts[-NAMED_AT:]
    lost = {
        x: shortfall(belief.rewards(thetas, x), best_looking(belief, learner.state, x, rng))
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
