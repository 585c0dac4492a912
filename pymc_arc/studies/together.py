"""Play one policy against many truths at once, with a leading axis of runs on the state."""

from functools import partial
from typing import Any

import numpy as np

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.protocol import RunPulls, State
from pymc_arc.engine.learner import Learner
from pymc_arc.model.observations import Rows, RunContexts
from pymc_arc.model.problem import Problem
from pymc_arc.policies.round import Mask, Round, Waiting, remembered
from pymc_arc.policies.scoring import Scoring
from pymc_arc.studies.runs import NAMED_AT, Played, Schedule, best_looking, shortfall


class _Runs:
    """Each run's state, doubt and history. Arrays are by round, and then by run."""

    def __init__(self, learner: Learner, first: Round, contexts: np.ndarray) -> None:
        rounds, runs, _ = contexts.shape
        self.belief, self.state, self._first = learner.belief, _repeated(first.state, runs), first
        self._doubt = first.doubt._replace(state=_repeated(first.doubt.state, runs))
        self._history, self._contexts = learner.history, contexts
        self.arms, self._values = np.empty((rounds, runs), np.int32), np.empty((rounds, runs))

    def context(self, t: int) -> Any:
        return RunContexts(self._contexts[t]) if self._contexts.size else ()

    def round(self, t: int, pending: range, available: Mask, masks: tuple[Mask, ...]) -> Round:
        waiting = [Waiting((), self._pulls(pending))] if pending else []
        return self._first._replace(
            state=self.state,
            context=self.context(t),
            played=self._first.played + t,
            available=available,
            pending=waiting,
            recent=partial(self._recent_contexts, t),
            masks=masks,
            doubt=self._doubt,
        )

    def _recent_contexts(self, t: int, count: int) -> np.ndarray:
        own = self._contexts[max(0, t - count) : t]
        return own if len(own) == count else _after(self._first.recent(count - len(own)), own)

    def _pulls(self, rounds: range) -> np.ndarray:
        runs, count = self.arms.shape[1], self.belief.problem.arms.count
        places = self.arms[rounds.start : rounds.stop] + count * np.arange(runs)
        return np.bincount(places.ravel(), minlength=runs * count).reshape(runs, count)

    def learn(self, t: int, values: np.ndarray) -> None:
        belief, arms = self.belief, self.arms[t].astype(np.intp)
        self._values[t] = values if values.ndim == 1 else values[np.arange(len(arms)), arms]
        pulls = RunPulls(arms, values.astype(float), self.context(t), partial(self._past, t + 1))
        self.state = belief.update_runs(self.state, pulls)
        self._doubt = self._doubt.following(
            belief, self.state, lambda wider: belief.update_runs(wider, pulls)
        )

    def weigh_if_due(self, rounds: int) -> None:
        if (pulls := self._first.played + rounds) >= self._doubt.due:
            recent = None
            if dispersion.has_fixed_noise(self.belief.problem):
                recent = self._latest(rounds, dispersion.WINDOW, slice(None))
            self._doubt = self._doubt.weighed(self.belief, self.state, pulls, recent)

    def _latest(self, rounds: int, count: int, runs: slice) -> Rows:
        """The last ``count`` rows after so many rounds, with some runs on a first axis."""
        span, earlier = slice(max(0, rounds - count), rounds), self._history.latest(count)
        pairs = [(earlier.arm, self.arms), (earlier.context, self._contexts)]
        pairs += [(earlier.values[0], self._values), (earlier.weight, np.ones((rounds, 1)))]
        arm, context, y, weight = (
            _after(old, new[span, runs] if new.shape[1] > 1 else new[span])[-count:].swapaxes(0, 1)
            for old, new in pairs
        )
        return Rows(arm, context, (y,), weight, np.arange(arm.shape[1]))

    def _past(self, rounds: int, run: int) -> Rows:
        rows = self._latest(rounds, len(self._history) + rounds, slice(run, run + 1))
        return Rows(rows.arm[0], rows.context[0], (rows.values[0][0],), rows.weight[0], rows.pull)


def _repeated(state: State, runs: int) -> State:
    if state is None:
        return None
    fields = [np.repeat(x[None], runs, axis=0) for x in state]
    return tuple(fields) if type(state) is tuple else type(state)(*fields)


def _after(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Rows that all runs have, and then those that each has of its own."""
    return np.concatenate([np.repeat(shared[:, None], own.shape[1], axis=1), own])


def _contexts(problem: Problem, schedule: Schedule, seed: list[int], runs: int) -> np.ndarray:
    """Each run meets those that it would if it were played alone."""
    contexts, (study, first) = np.empty((schedule.rounds, runs, problem.context_width)), seed
    for run in range(runs if contexts.size else 0):
        contexts[:, run] = schedule.contexts(
            np.random.default_rng([study, first + run]).spawn(1)[0]
        )
    return contexts


def play_together(
    learner: Learner, policy: Scoring, schedule: Schedule, thetas: list[np.ndarray], seed: list[int]
) -> Played:
    belief, problem = learner.belief, learner.problem
    # With contexts, the first child has drawn those of the first run.
    *_, world, rng = np.random.default_rng(seed).spawn(2 + bool(problem.context_width))
    first = learner.round((), policy._chooses_by_means)._replace(seed=int(rng.integers(2**52)))
    runs = _Runs(learner, first, _contexts(problem, schedule, seed, len(thetas[0])))
    truth, masks = _Truth(learner, thetas), first.masks
    lost = np.empty(runs.arms.shape)
    for batch in schedule.batches():
        for t in batch:
            mask = schedule.masks[t]
            now = runs.round(t, range(batch.start, t), mask, masks)
            runs.arms[t] = policy._choose_runs(now, rng)
            masks = remembered(masks, mask, t) if masks or mask is not None else masks
        for t in batch:
            truth.turn_to(runs.context(t))
            lost[t] = truth.shortfall(runs.arms[t], schedule.masks[t])
            runs.learn(t, truth.outcomes(runs.arms[t], world))
        runs.weigh_if_due(batch.stop)
    named = []
    for t in range(schedule.rounds)[-NAMED_AT if problem.context_width else -1 :]:
        truth.turn_to(context := runs.context(t))
        named.append(truth.shortfall(best_looking(belief, runs.state, context, rng), None))
    return Played(lost.T, runs.arms.T, np.mean(named, axis=0))


class _Truth:
    """Every run's expected rewards and outcomes, at the present contexts."""

    def __init__(self, learner: Learner, thetas: list[np.ndarray]) -> None:
        self._model, self._problem, self._thetas = learner.belief.rewards, learner.problem, thetas
        self._runs, self._context = np.arange(len(thetas[0])), object()

    def turn_to(self, context: Any) -> None:
        if context is not self._context:
            self._context, self._rewards = context, self._model(self._thetas, context)
            self._gaps = self._rewards.max(axis=1, keepdims=True) - self._rewards
            self._parameters = self._model.parameters(0, self._thetas, context)

    def shortfall(self, arms: np.ndarray, mask: Mask) -> np.ndarray:
        return (
            self._gaps[self._runs, arms] if mask is None else shortfall(self._rewards, arms, mask)
        )

    def outcomes(self, arms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What each run's pull shows of the one scalar outcome."""
        problem, count = self._problem, len(arms)
        distribution = problem.outcomes[0].whole
        if not problem.arms.shown:
            return distribution.sample([x[self._runs, arms] for x in self._parameters], count, rng)
        every = [x.reshape(-1, *x.shape[2:]) for x in self._parameters]
        values = distribution.sample(every, count * problem.arms.count, rng).reshape(count, -1)
        return np.where(problem.arms.shown_by(arms), values, np.nan)
