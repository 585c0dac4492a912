"""One run of a planned experiment."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.bandit import Bandit, attach
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Live
from pymc_arc.engine.verdict import winner
from pymc_arc.errors import NoArmError
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.availability import read_mask
from pymc_arc.records.decisions import described
from pymc_arc.studies import batches
from pymc_arc.studies.arrivals import Arrivals
from pymc_arc.studies.batches import Group, Recorder
from pymc_arc.studies.runs import world_of
from pymc_arc.studies.truth import at_round
from pymc_arc.studies.world import Reality
from pymc_arc.studies.yardstick import Yardstick


class Design(NamedTuple):
    """What all the runs share."""

    bandit: Bandit
    learner: Learner
    policy: Strategy
    batch_size: int
    batches: int
    stop: Callable[[Bandit], Any] | None
    available: Callable[[Bandit], Any] | None
    cohorts: bool
    reality: Reality
    arrivals: Arrivals
    recorder: Recorder


class Tally(NamedTuple):
    batches: int
    recommended: Hashable
    regret: float
    simple_regret: float
    pulls: np.ndarray  # By arm. A space counts as one.
    sums: list[np.ndarray]  # Of each outcome, by arm.


class Trial:
    """The first axis of each of ``thetas`` is the batch, or of length 1 if it does not move."""

    def __init__(self, design: Design, thetas: list[np.ndarray], seed: list[int]) -> None:
        self._design, (self._luck, rng) = design, np.random.default_rng(seed).spawn(2)
        learner, problem = design.learner.copy(int(rng.integers(2**52))), design.learner.problem
        self._live = Live(learner, design.policy, rng)
        self._bandit = attach(design.bandit, self._live)
        self._population = design.arrivals.population(self._luck)
        self._world = world_of(learner, thetas, self._population.contexts, self._luck)
        self._yardstick = Yardstick(learner, design.reality, self._world, self._luck)
        arms = 1 if problem.space else problem.arms.count
        self._sums = [np.zeros((arms, *x.whole.shape)) for x in problem.outcomes]
        self._pulls, self._regret, self._batches = np.zeros(arms, int), 0.0, 0
        self._mask: Mask = None

    def played(self) -> Tally:
        with suppress(NoArmError):
            while self._batches < self._design.batches and self._goes_on():
                self._play_batch()
        learner, action = self._live.learner, None
        learner.require_means()
        if self._has_arm:
            action = winner(learner, self._population, self._mask)[0]
        label = None if action is None else described(learner.problem, action)[0]
        lost = self._yardstick.of_winner(max(self._batches - 1, 0), self._population, action)
        return Tally(self._batches, label, self._regret, lost, self._pulls, self._sums)

    @property
    def _has_arm(self) -> bool:
        return self._mask is None or bool(self._mask.any())

    def _goes_on(self) -> bool:
        stop, available = self._design.stop, self._design.available
        if available is not None:
            self._mask = read_mask(self._live.learner.problem.arms, available(self._bandit), True)
        if not self._has_arm or stop is None:
            return self._has_arm
        if not isinstance(answer := stop(self._bandit), bool | np.bool_):
            raise ValueError(f"`stop` must return True or False; it gave {answer!r}.")
        return not answer

    def _play_batch(self) -> None:
        design, live = self._design, self._live
        arrivals = design.arrivals.in_a_batch(design.batch_size, self._luck)
        share_out = batches.cohort if design.cohorts else batches.split
        groups = share_out(live.learner, design.policy, arrivals, self._mask, live.rng)
        events = design.recorder.events(groups, [*map(self._pulled, groups)])
        (draft := live.learner.draft()).learn(events)
        live.publish(draft, ())
        self._batches += 1

    def _pulled(self, group: Group) -> list[list[np.ndarray]]:
        """Draw the outcomes of a group's pulls, and count them."""
        model, problem, t = self._design.reality.rewards, self._live.learner.problem, self._batches
        model = model.at(np.array(group.actions)) if problem.space else model
        thetas = at_round(self._world, model, t, group.context)
        seen = batches.outcomes(model, thetas, group, self._luck)
        lost, _ = self._yardstick.of_pulls(t, group.context, group.actions, self._mask)
        self._regret += float(lost @ group.counts)
        for action, count, ys in zip(group.actions, group.counts, seen):
            arm: Any = 0 if problem.space else action
            self._pulls[arm] += count
            for total, y in zip(self._sums, ys):
                total[arm] += np.nansum(y[:, arm] if problem.arms.shown else y, axis=0)
        return seen
