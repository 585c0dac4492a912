"""Play one run of a planned experiment, which is called a *trial*."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_arc.bandit import Bandit, attach
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Live
from pymc_arc.engine.verdict import winner
from pymc_arc.errors import NoArmError
from pymc_arc.model.values import new_seed
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.availability import read_mask
from pymc_arc.records.decisions import described
from pymc_arc.studies import batches
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.batches import GroupOutcomes, PullGroup, Recorder
from pymc_arc.studies.oracle import Oracle
from pymc_arc.studies.runs import world_of
from pymc_arc.studies.truth import at_round
from pymc_arc.studies.world import Reality


class ExperimentPlan(NamedTuple):
    """What all the trials share. The fields with no comment are as in ``simulate_design``."""

    bandit: Bandit  # Each trial shows the user's functions a copy of this.
    learner: Learner  # What is known before the first batch.
    policy: Strategy  # The bandit's.
    batch_size: int
    batches: int
    stop: Callable[[Bandit], object] | None
    available: Callable[[Bandit], object] | None
    cohorts: bool
    reality: Reality  # How rewards and outcomes follow from a truth.
    arrivals: Arrivals  # It draws the contexts.
    recorder: Recorder  # It turns a batch into events to learn from.


class TrialResult(NamedTuple):
    """How one trial ended. There are K arms, and a space counts as one."""

    batches: int  # How many were played.
    recommended: Hashable  # The winner's label, or None.
    regret: float  # The sum over all the pulls.
    simple_regret: float  # What each further pull would lose on the winner.
    pulls: np.ndarray  # (K,)
    sums: list[np.ndarray]  # For each outcome, its sum by arm, as (K, *shape).


class Trial:
    """One run of a planned experiment, against one truth.

    The first axis of each of ``thetas`` is the batch, or of length 1 if that truth does not move.
    """

    def __init__(self, plan: ExperimentPlan, thetas: list[np.ndarray], seed: list[int]) -> None:
        self._plan = plan
        self._world_rng, rng = np.random.default_rng(seed).spawn(2)
        learner = plan.learner.copy(new_seed(rng))
        self._live = Live(learner, plan.policy, rng)
        self._bandit = attach(plan.bandit, self._live)
        self._population = plan.arrivals.population(self._world_rng)
        self._world = world_of(learner, thetas, self._population.contexts, self._world_rng)
        self._oracle = Oracle(learner, plan.reality, self._world, self._world_rng)
        self._mask: Mask = None  # The latest answer of the plan's `available`.

        problem = learner.problem
        arms = 1 if problem.space else problem.arms.count
        self._batches = 0
        self._regret = 0.0
        self._pulls = np.zeros(arms, int)
        self._sums = [np.zeros((arms, *x.whole.shape)) for x in problem.outcomes]

    def play(self) -> TrialResult:
        """Play batches until the plan ends or no arm may be pulled, and then name a winner."""
        with suppress(NoArmError):
            while self._batches < self._plan.batches and self._goes_on():
                self._play_batch()
        learner = self._live.learner
        learner.require_means()
        action = winner(learner, self._population, self._mask)[0] if self._has_arm else None
        label = None if action is None else described(learner.problem, action)[0]
        last_step = max(self._batches - 1, 0)
        simple_regret = self._oracle.regret_of_winner(last_step, self._population, action)
        return TrialResult(
            self._batches, label, self._regret, simple_regret, self._pulls, self._sums
        )

    @property
    def _has_arm(self) -> bool:
        return self._mask is None or bool(self._mask.any())

    def _goes_on(self) -> bool:
        """Ask the user's functions for the next batch's arms, and say whether to play it."""
        stop, available = self._plan.stop, self._plan.available
        if available is not None:
            self._mask = read_mask(self._live.learner.problem.arms, available(self._bandit), True)
        if not self._has_arm or stop is None:
            return self._has_arm
        if not isinstance(answer := stop(self._bandit), bool | np.bool_):
            raise ValueError(f"`stop` must return True or False; it gave {answer!r}.")
        return not answer

    def _play_batch(self) -> None:
        plan, live = self._plan, self._live
        arrivals = plan.arrivals.in_a_batch(plan.batch_size, self._world_rng)
        share_out = batches.cohort if plan.cohorts else batches.split
        groups = share_out(live.learner, plan.policy, arrivals, self._mask, live.rng)
        events = plan.recorder.events(groups, [self._pull(group) for group in groups])
        draft = live.learner.draft()
        draft.learn(events)
        live.publish(draft, ())
        self._batches += 1

    def _pull(self, group: PullGroup) -> GroupOutcomes:
        """Draw the outcomes of a group's pulls, and add them to the trial's totals."""
        problem, t = self._live.learner.problem, self._batches
        model = self._plan.reality.rewards
        if problem.space:
            model = model.at(np.array(group.actions))
        thetas = at_round(self._world, model, t, group.context)
        outcomes = batches.outcomes(model, thetas, group, self._world_rng)
        regret, _ = self._oracle.regret_of_pulls(t, group.context, group.actions, self._mask)
        self._regret += float(regret @ group.counts)
        for action, count, ys in zip(group.actions, group.counts, outcomes):
            arm = 0 if isinstance(action, tuple) else action  # All the points of a space are one.
            self._pulls[arm] += count
            for total, y in zip(self._sums, ys):
                total[arm] += np.nansum(y[:, arm] if problem.arms.shown else y, axis=0)
        return outcomes
