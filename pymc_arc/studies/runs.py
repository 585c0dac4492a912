"""Play one policy against one truth, or against many at once, by a bandit's own steps.

A *run* is one play of all the rounds, against one set of true values of the unknowns.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.protocol import State, World
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import action_of, context_key, offered, view_of
from pymc_arc.engine.restraints import remaining
from pymc_arc.engine.verdict import winner
from pymc_arc.model.observations import Action, Context, Population, RunContexts, as_stack
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import new_seed
from pymc_arc.policies.backlog import Mask, Pulled
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.studies.histories import Histories
from pymc_arc.studies.oracle import Oracle, RestrictedTruth
from pymc_arc.studies.truth import ManyTruths, OneTruth, SpaceTruth, Truth
from pymc_arc.studies.world import Reality

NO_ARM = -1  # The choice of a round in which no arm may be pulled.
# These are round numbers, which trade accuracy against the time of a run.
_PROCESS_CONTEXTS = 64  # A true Gaussian process is drawn at no more of a run's contexts than this.
_FINAL_CONTEXTS = 16  # Simple regret is averaged over the contexts of this many of the last rounds.
_MEDIAN_DRAWS = 33  # Where the means cannot be had, arms are ranked by the median of these draws.


class Schedule(NamedTuple):
    """What every run meets, round by round."""

    contexts: Callable[[np.random.Generator], list[Context]]  # It draws a context for each round.
    masks: list[Mask]  # The available arms of each round.
    batch_size: int  # How many decisions are made before their outcomes come back.
    reality: Reality  # How rewards and outcomes follow from a truth.

    @property
    def rounds(self) -> int:
        return len(self.masks)

    def batches(self) -> Iterator[range]:
        """Yield the rounds of each batch."""
        starts = range(0, self.rounds, self.batch_size)
        return (range(x, min(x + self.batch_size, self.rounds)) for x in starts)


class Played(NamedTuple):
    """The results of one run. For several, each field has a first axis of runs."""

    regret: np.ndarray  # (rounds,) Each round's own, not their running sum.
    choice: np.ndarray  # (rounds,) The arm played. In a space, (rounds, width) rows of inputs.
    simple_regret: np.ndarray  # () The loss per pull of the arm that looks the best at the end.
    unsafe: np.ndarray  # (rounds,) Whether the pull broke a guardrail; or (0,) if there are none.
    remaining: np.ndarray  # (budgets,) What is left of each at the end.


def empty_choices(problem: Problem, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array to hold what was played: positions of arms, or in a space, rows of inputs."""
    return np.empty((*shape, problem.space.width)) if problem.space else np.empty(shape, np.int32)


def play_alone(
    start: Learner,
    policy: Strategy,
    schedule: Schedule,
    thetas: list[np.ndarray],
    seed: list[int],
) -> Played:
    """Play one run. The first axis of each of ``thetas`` is the round, or 1 if it does not move."""
    # The world has its own generator, so that every policy meets the same luck.
    world_rng, rng = np.random.default_rng(seed).spawn(2)
    learner = start.copy(new_seed(rng))
    contexts = schedule.contexts(world_rng)
    world = world_of(learner, thetas, contexts, world_rng)
    truth_class = SpaceTruth if learner.problem.space else OneTruth
    truth = truth_class(schedule.reality.rewards, world, contexts, world_rng)
    if not learner.problem.restrictions:
        return _play(learner, policy, schedule, truth, contexts, rng)
    oracle = Oracle(learner, schedule.reality, world, world_rng)
    restricted = RestrictedTruth(truth, oracle, contexts)
    played = _play(learner, policy, schedule, restricted, contexts, rng)
    unsafe = restricted.unsafe if learner.problem.terms.guardrails else restricted.unsafe[:0]
    return played._replace(unsafe=unsafe, remaining=remaining(learner).to_numpy())


def world_of(
    learner: Learner, thetas: list[np.ndarray], contexts: list[Context], rng: np.random.Generator
) -> World:
    """Complete one run's truth with any Gaussian processes, at rows like those it will meet."""
    rows = partial(_likely_rows, learner.problem, contexts, rng)
    return learner.belief.world(learner.state, thetas, rows, rng)


def _likely_rows(
    problem: Problem, contexts: list[Context], rng: np.random.Generator
) -> Iterator[Sequence[np.ndarray]]:
    """Yield the model's inputs for its arms, or over its space, at a run's first contexts."""
    space = problem.space
    for context in [*dict.fromkeys(contexts)][:_PROCESS_CONTEXTS]:
        covered = problem.at(space.cover(limits.CANDIDATES, rng)) if space else problem
        yield covered.values(context)


def play_together(
    start: Learner,
    policy: Strategy,
    schedule: Schedule,
    thetas: list[np.ndarray],
    seed: list[int],
) -> Played:
    """Play many runs, as one learner whose state has a leading axis of runs.

    Each of ``thetas`` is (runs, steps, ...). ``seed`` is the study's, and the first run's number.
    """
    problem, runs = start.problem, len(thetas[0])
    study_seed, first_run = seed
    # With contexts, the first child generator is left to draw those of the first run.
    *_, world_rng, rng = np.random.default_rng(seed).spawn(2 + bool(problem.context_width))
    table = np.empty((schedule.rounds, runs, problem.context_width))
    if problem.context_width:
        for run in range(runs):  # Each meets the contexts that it would meet alone.
            [context_rng] = np.random.default_rng([study_seed, first_run + run]).spawn(1)
            table[:, run] = schedule.contexts(context_rng)
    # These two stand in for a Context and a History, wherever a step can take an axis of runs.
    contexts: list[Any] = [RunContexts(x) if x.size else () for x in table]
    history: Any = Histories(start.history, table)

    doubt = start.knowledge.doubt
    doubt = doubt._replace(
        state=None if doubt.state is None else _repeated(doubt.state, runs),
        noise=np.full(runs, doubt.noise),
    )
    knowledge = start.knowledge.at(_repeated(start.state, runs), doubt)
    learner = replace(start, knowledge=knowledge, history=history, seed=new_seed(rng))
    truth = ManyTruths(schedule.reality.rewards, thetas, contexts, world_rng)
    played = _play(learner, policy, schedule, truth, contexts, rng)
    return played._replace(regret=played.regret.T, choice=played.choice.T)


def _repeated(state: State, runs: int) -> State:
    """Return a state with a leading axis of runs, all alike."""
    fields = [np.repeat(x[None], runs, axis=0) for x in state]
    return tuple(fields) if type(state) is tuple else type(state)(*fields)


def _play(
    learner: Learner,
    policy: Strategy,
    schedule: Schedule,
    truth: Truth,
    contexts: list[Context],
    rng: np.random.Generator,
) -> Played:
    """Make each batch's decisions, and then learn their outcomes.

    In the results, the axis of rounds comes before any axis of runs.
    """
    backlog = backlog_for(learner.problem, truth.runs, waits=schedule.batch_size > 1)
    regret = np.empty((schedule.rounds, *truth.runs))
    choice = empty_choices(learner.problem, regret.shape)
    each_run = [np.arange(n) for n in truth.runs]  # With an arm for each, it indexes the backlog.
    for batch in schedule.batches():
        actions: list[Pulled] = []
        for t in batch:
            view = view_of(learner, backlog, contexts[t], schedule.masks[t]).restrained()
            if view.restraint is not None and not view.restraint.allowed.any():
                actions.append(None)
                continue
            arm: Pulled = policy.play(view, rng)
            actions.append(action := action_of(view, arm))
            backlog.remember(schedule.masks[t])
            if backlog.waits:
                backlog.add(t, (*each_run, action) if each_run else action, contexts[t])
        for t, action in zip(batch, actions):
            regret[t] = truth.regret(t, action, schedule.masks[t])
            if action is None:
                choice[t] = np.nan if learner.problem.space else NO_ARM
                continue
            choice[t] = action
            learner.learn(truth.pull(t, action))
            if backlog.waits:
                backlog.remove(t, (*each_run, action) if each_run else action)
    simple_regret = _simple_regret(learner, truth, contexts[-_FINAL_CONTEXTS:], rng)
    empty = np.empty((*truth.runs, 0))
    return Played(regret, choice, simple_regret, unsafe=empty, remaining=empty)


def _simple_regret(
    learner: Learner, truth: Truth, contexts: list[Context], rng: np.random.Generator
) -> np.ndarray:
    """Return the mean, over some contexts, of the regret of the arm that looks the best at each."""
    keys = [context_key(learner.problem, x) for x in contexts]
    by_key = {
        key: truth.simple_regret(context, _best_looking(learner, context, rng))
        for key, context in dict(zip(keys, contexts)).items()
    }
    return np.mean([by_key[key] for key in keys], axis=0)


def _best_looking(
    learner: Learner, context: Context, rng: np.random.Generator
) -> Action | np.ndarray | None:
    """Return the action with the highest posterior mean, with ties broken at random.

    Under guardrails it is the one that would be recommended, which may be none.
    """
    if learner.problem.terms.guardrails:
        return winner(learner, Population.of_one(context), None)[0]
    if space := learner.problem.space:

        def means_at(rows: np.ndarray) -> np.ndarray:
            return learner.belief.at(rows).summaries.rough_means(learner.state, context)

        rows = offered(learner, context).offer.rows
        return tuple(space.polished(rows[means_at(rows).argmax()], means_at).tolist())
    means = _means_or_medians(learner, context, rng)
    leads = means == means.max(axis=-1, keepdims=True)
    return (leads * (1 + rng.random(means.shape))).argmax(axis=-1)


def _means_or_medians(learner: Learner, context: Context, rng: np.random.Generator) -> np.ndarray:
    """Return each arm's expected reward; or where that cannot be had, its posterior median.

    Thompson sampling needs only draws, so it also plays where there are no means.
    """
    belief = learner.belief
    with suppress(ValueError):
        belief.require_room()
        return belief.dynamics(learner.state, as_stack(context)).present().mean
    draws = belief.summaries.reward_draws(learner.state, context, _MEDIAN_DRAWS, rng)
    return np.median(draws, axis=0)
