"""Play one policy against one truth, or against many at once, by a bandit's own steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import State, World
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, offered, view_of
from pymc_arc.engine.restraints import remaining
from pymc_arc.engine.verdict import winner
from pymc_arc.model.observations import Context, Population, RunContexts, alone
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.studies.histories import Histories
from pymc_arc.studies.truth import ManyTruths, OneTruth, SpaceTruth
from pymc_arc.studies.world import Reality
from pymc_arc.studies.yardstick import RestrictedTruth, Yardstick

NO_ARM = -1  # The choice of a round in which none may be pulled.
_CONTEXTS_MET = 64  # A true process is drawn at so many of a run's contexts.
_NAMED_AT = 16  # With contexts, an arm is named for each of so many of the last.


class Schedule(NamedTuple):
    """What every run meets, round by round."""

    contexts: Callable[[np.random.Generator], list[Context]]
    masks: list[Mask]
    batch_size: int
    reality: Reality

    @property
    def rounds(self) -> int:
        return len(self.masks)

    def batches(self) -> Iterator[range]:
        starts = range(0, self.rounds, self.batch_size)
        return (range(x, min(x + self.batch_size, self.rounds)) for x in starts)


class Played(NamedTuple):
    """With runs on the first axis, if there are several."""

    lost: np.ndarray  # By round.
    arm: np.ndarray  # By round. In a space, each is a row of inputs.
    named: np.ndarray  # What is lost per pull by the arm that looks the best at the end.
    unsafe: np.ndarray  # By round, if there are guardrails.
    left: np.ndarray  # By budget.


def no_actions(problem: Problem, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array to hold what was played."""
    return np.empty((*shape, problem.space.width)) if problem.space else np.empty(shape, np.int32)


def play_alone(
    learner: Learner,
    policy: Strategy,
    schedule: Schedule,
    thetas: list[np.ndarray],
    seed: list[int],
) -> Played:
    """Play one run. The first axis of each truth is the round, of length 1 if it does not move."""
    world, rng = np.random.default_rng(seed).spawn(2)
    learner, contexts = learner.copy(int(rng.integers(2**52))), schedule.contexts(world)
    whole = world_of(learner, thetas, contexts, world)
    kind = SpaceTruth if learner.problem.space else OneTruth
    truth = kind(schedule.reality.rewards, whole, contexts, world)
    if not learner.problem.restrictions:
        return _play(learner, policy, schedule, truth, contexts, rng)
    bound = RestrictedTruth(truth, Yardstick(learner, schedule.reality, whole, world), contexts)
    played = _play(learner, policy, schedule, bound, contexts, rng)
    unsafe = bound.unsafe if learner.problem.terms.guardrails else bound.unsafe[:0]
    return played._replace(unsafe=unsafe, left=remaining(learner).to_numpy())


def world_of(
    learner: Learner, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> World:
    """Complete one run's truth with any processes, at contexts like those that it will meet."""
    return learner.belief.world(learner.state, thetas, partial(_met, learner, contexts, rng), rng)


def _met(
    learner: Learner, contexts: list[Context], rng: np.random.Generator
) -> Iterator[Sequence[np.ndarray]]:
    """Yield the layout's values at rows like those that a run will meet."""
    problem, some = learner.problem, [*dict.fromkeys(contexts)][:_CONTEXTS_MET]
    for context in some:
        space = problem.space
        covered = problem.at(space.cover(limits.CANDIDATES, rng)) if space else problem
        yield covered.values(context)


def play_together(
    learner: Learner,
    policy: Strategy,
    schedule: Schedule,
    thetas: list[np.ndarray],
    seed: list[int],
) -> Played:
    """Play many runs, as one learner whose state has a leading axis of runs."""
    problem, knowledge, runs = learner.problem, learner.knowledge, len(thetas[0])
    # With contexts, the first child draws those of the first run.
    *_, world, rng = np.random.default_rng(seed).spawn(2 + bool(problem.context_width))
    table = np.empty((schedule.rounds, runs, problem.context_width))
    for run in range(runs if table.size else 0):  # Each meets those that it would meet alone.
        [own] = np.random.default_rng([seed[0], seed[1] + run]).spawn(1)
        table[:, run] = schedule.contexts(own)
    contexts = [RunContexts(x) if x.size else () for x in table]
    doubt = knowledge.doubt._replace(
        state=_repeated(knowledge.doubt.state, runs), noise=np.full(runs, knowledge.doubt.noise)
    )
    knowledge = knowledge.at(_repeated(knowledge.state, runs), doubt)
    history: Any = Histories(learner.history, table)
    learner = replace(learner, knowledge=knowledge, history=history, seed=int(rng.integers(2**52)))
    truth = ManyTruths(schedule.reality.rewards, thetas, contexts, world)
    played = _play(learner, policy, schedule, truth, contexts, rng)
    return played._replace(lost=played.lost.T, arm=played.arm.T)


def _repeated(state: State, runs: int) -> State:
    if state is None:
        return None
    fields = [np.repeat(x[None], runs, axis=0) for x in state]
    return tuple(fields) if type(state) is tuple else type(state)(*fields)


def _play(
    learner: Learner,
    policy: Strategy,
    schedule: Schedule,
    truth: Any,
    contexts: list[Any],
    rng: np.random.Generator,
) -> Played:
    """Make each batch's decisions, and then learn their outcomes. Results are by round first."""
    backlog = backlog_for(learner.problem, truth.runs, waits=schedule.batch_size > 1)
    lost = np.empty((schedule.rounds, *truth.runs))
    played, runs = no_actions(learner.problem, lost.shape), [np.arange(n) for n in truth.runs]
    for batch in schedule.batches():
        arms: list[Any] = []
        for t in batch:
            view = view_of(learner, backlog, contexts[t], schedule.masks[t]).restrained()
            if view.restraint is not None and not view.restraint.allowed.any():
                arms.append(None)
                continue
            arms.append(arm := action_of(view, policy.play(view, rng)))
            backlog.remember(schedule.masks[t])
            if backlog.waits:
                backlog.add(t, (*runs, arm) if runs else arm, contexts[t])
        for t, arm in zip(batch, arms):
            lost[t] = truth.shortfall(t, arm, schedule.masks[t])
            if arm is None:
                played[t] = np.nan if learner.problem.space else NO_ARM
                continue
            played[t] = arm
            learner.learn(truth.pull(t, arm))
            if backlog.waits:
                backlog.remove(t, (*runs, arm) if runs else arm)
    none = np.empty((*truth.runs, 0))
    return Played(lost, played, _named(learner, truth, contexts[-_NAMED_AT:], rng), none, none)


def _named(learner: Learner, truth: Any, contexts: list[Any], rng: np.random.Generator) -> Any:
    """Return the mean loss, at some contexts, of the arms that would be settled on."""
    own = learner.problem.restrictions
    keys = [(x, own and own.inputs.key(x)) for x in contexts]
    lost = {
        key: truth.final_shortfall(x, _best_looking(learner, x, rng))
        for key, x in dict(zip(keys, contexts)).items()
    }
    return np.mean([lost[key] for key in keys], axis=0)


def _best_looking(learner: Learner, context: Any, rng: np.random.Generator) -> Any:
    """Return the arm with the highest mean, with ties broken at random."""
    if learner.problem.terms.guardrails:
        return winner(learner, Population.of_one(context), None)[0]
    belief, mean = learner.belief, None
    if space := learner.problem.space:

        def means(rows: np.ndarray) -> np.ndarray:
            return belief.at(rows).summaries.rough_means(learner.state, context)

        rows = offered(learner, context).offer.rows
        return tuple(space.polished(rows[means(rows).argmax()], means).tolist())
    with suppress(ValueError):  # Thompson sampling also plays where the means cannot be had.
        belief.require_room()
        mean = belief.dynamics(learner.state, alone(context)).present().mean
    if mean is None:
        mean = np.median(belief.summaries.reward_draws(learner.state, context, 33, rng), axis=0)
    leads = mean == mean.max(axis=-1, keepdims=True)
    return (leads * (1 + rng.random(mean.shape))).argmax(axis=-1)
