"""A belief's state with the history behind it, and the steps that change the two together."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_arc.beliefs.doubt import OVERRULED
from pymc_arc.beliefs.drift import Drift, LinearDrift
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks import means
from pymc_arc.checks.surprise import Watch
from pymc_arc.engine.routes import RouteOptions, choose_route, with_more_arms
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records import timing
from pymc_arc.records.history import NO_DECISION, History, Pull, Pulls, pull_of
from pymc_arc.records.intake import Intake


@dataclass(eq=False)
class Learner:
    """A step that fails may leave it half changed, so a bandit takes each on a ``draft``."""

    problem: Problem
    options: RouteOptions
    knowledge: Knowledge
    reasons: list[str]  # Why each cheaper route was passed over.
    horizon: int | None
    seed: int
    intake: Intake
    history: History
    watch: Watch
    clock: int = 0  # Rounds of drift so far.
    has_means: bool = False  # Whether every expected reward is known to be finite.
    warns: bool = True  # Whether a conflict with the prior is still to be warned of.
    summed: bool = False  # Whether the history has made-up outcomes, that only add up rightly.
    shelves: tuple[Any, ...] = ()  # Stored rows of arms or levels that are no longer declared.
    position: int = 0  # In a database's log, that of the last event learnt.

    @classmethod
    def declare(
        cls,
        problem: Problem,
        options: RouteOptions,
        policy: Strategy,
        idata: Any,
        drift: Drift | None,
        horizon: int | None,
        seed: int,
    ) -> "Learner":
        intake = Intake(problem)
        belief, start, reasons = choose_route(problem, options, seed, idata, policy.admit)
        drift = None if drift is None else drift._sized(belief, start)
        fields = reasons, horizon, seed, intake, History(problem), Watch.of(problem)
        return cls(problem, options, Knowledge(belief, start, start, drift), *fields)

    @property
    def belief(self) -> Belief:
        return self.knowledge.belief

    @property
    def state(self) -> State:
        return self.knowledge.state

    @property
    def drift(self) -> Drift | None:
        return self.knowledge.drift

    def copy(self, seed: int | None = None) -> "Learner":
        history = History(self.problem, self.history.records())
        return replace(self, history=history, seed=self.seed if seed is None else seed)

    def draft(self) -> "Learner":
        """A cheap copy, of which only the latest may be used."""
        twin = object.__new__(Learner)
        twin.__dict__ = self.__dict__.copy()
        twin.history = self.history.draft()
        return twin

    def admitting(self, policy: Strategy) -> "Learner":
        """Meet a policy's limits, and take on its doubt. Returns self."""
        chance, history = policy.admit(self.belief), self.history
        self.knowledge = self.knowledge.doubting(chance, history.weight, history.latest)
        return self

    def moved_to(self, belief: Belief, start: State, state: State, history: History) -> "Learner":
        """The same declaration with another state, which may be of more arms or another route."""
        problem, same = belief.problem, belief is self.belief
        return replace(
            self,
            problem=problem,
            knowledge=Knowledge(belief, start, state, self.drift),
            intake=self.intake if same else Intake(problem),
            history=history,
            watch=Watch(self.watch.watched),
            has_means=same and self.has_means and not len(self.history),
        )

    def with_more_arms(self, table: Any) -> "Learner":
        belief, start = with_more_arms(self.belief, self.knowledge.start, self.options, table)
        state = belief.adopt(self.belief, self.state)
        return self.moved_to(belief, start, state, History(belief.problem, self.history.records()))

    # Before the first call

    def prepared_for(self, policy: Strategy) -> "Learner":
        """Meet the limits now, check the means, and compile if that was asked for. Returns self."""
        self.admitting(policy)
        self.has_means = self.has_means or self._refusal_of_means() is None
        if self.options.compile is True:
            rng = np.random.default_rng(0)
            for state, context in self.belief.rehearsal(self.state):
                for step in (self._rehearse_choice, self._rehearse_update):
                    # What cannot be done at this context is refused when a caller asks for it.
                    with suppress(ValueError), np.errstate(all="ignore"), foreseeing(np.inf):
                        step(policy, state, context, rng)
        return self

    def _rehearse_choice(
        self, policy: Strategy, state: State, context: Context, rng: np.random.Generator
    ) -> None:
        doubt = self.knowledge.doubt._replace(state=None, power=1.0)
        trial = replace(self, knowledge=self.knowledge.at(state, doubt))
        policy.choose(View(trial, Backlog(self.problem.arms.count), context, None), rng)

    def _rehearse_update(
        self, policy: Strategy, state: State, context: Context, rng: np.random.Generator
    ) -> None:
        belief = self.belief
        ys = belief.rewards.simulate(belief.draw(self.state, 1, rng), context, rng)
        pull = pull_of(self.problem, 0, context, [y[0] for y in ys])
        belief.rehearse(state, pull.rows(self.problem), self.options.drift == "forgetting")

    def _refusal_of_means(self) -> ValueError | None:
        if self.options.diffuses:  # The belief is then a Gaussian, whatever the prior was.
            return None
        return means.refusal_of_mean(self.belief, self.state, self.past)

    def require_means(self) -> None:
        """A prior may give the reward no mean, and the data may then mend that."""
        if not self.has_means and (refusal := self._refusal_of_means()):
            raise refusal
        self.has_means = True

    # Deciding

    @property
    def played(self) -> int:
        return round(self.history.weight)

    def recent_contexts(self, count: int) -> np.ndarray:
        return self.history.recent_contexts(count)

    # Learning

    @property
    def keep(self) -> float:
        return 1.0 if self.drift is None else self.drift._keep

    def past(self, start: int = 0) -> Rows:
        return self.history.rows(self.clock, self.keep, start)

    def conceivable(self) -> list[np.ndarray]:
        return means.conceivable(self.belief, self.state)

    def read(self, frame: Any, totals: Any = None, weights: Any = None) -> Pulls:
        return self.intake.frame(frame, self.conceivable, totals, weights)

    def read_pull(
        self, arm: int, context: Context, observed: Any, decision: int = NO_DECISION
    ) -> Pull | Pulls:
        value = self.intake.plain_value(arm, observed)
        if value is not None and self.watch.expects(arm, value, self.history.weight):
            return Pull(arm, context, value, decision)
        pulls = self.intake.pull(arm, observed, context, self.conceivable)
        return pulls._replace(decision=np.array([decision]))

    def after(self, pulls: Pull | Pulls | None, rounds: int | None) -> "Learner":
        """Return a draft that has learnt what a user hands in, and warned of any surprise."""
        draft = self.draft()
        if type(pulls) is Pulls and self.watch.watched:
            draft._look(pulls.rows(self.problem))
        draft.learn(pulls, rounds)
        if draft.warns and draft.knowledge.doubt.trust < OVERRULED:
            warn(draft.knowledge.doubt.findings()[0], SurpriseWarning)
            draft.warns = False
        return draft

    def _look(self, rows: Rows) -> None:
        if len(rows.arm):
            watch = self.watch.renewed(self.belief, self.state, self.played, self.recent_contexts)
            self.watch = watch.after(self.belief, self.state, rows)
            self.warns &= self.watch.watched == watch.watched  # That warning names the prior too.

    def learn(self, pulls: Pull | Pulls | None, rounds: int | None = None) -> None:
        """With ``rounds``, as of one moment, and then so many pass. Otherwise each is a round."""
        if isinstance(pulls, Pull):
            self._absorb_one(pulls)
        elif pulls is not None and len(pulls.arm):
            self._absorb(pulls, rounds)
            self._note_totals(pulls)
        else:
            self._drift(rounds or 0)
        knowledge, pulled = self.knowledge, self.history.weight
        if pulled >= knowledge.doubt.due or knowledge.drift is not None:
            self.knowledge = knowledge.reviewed(pulled, self.history.latest)

    def relearn(self, pulls: Pulls, clocks: np.ndarray, now: int) -> None:
        """Learn pulls whose times are known, and let the clock run on to ``now``."""
        if isinstance(self.drift, LinearDrift):
            moments, starts = np.unique(np.floor(clocks), return_index=True)
            for moment, start, stop in zip(moments, starts, [*starts[1:], None]):
                self._drift(int(moment) - self.clock)
                self._absorb(pulls.take(slice(start, stop)), 0)
            self._drift(now - self.clock)
        else:
            self._absorb_faded(pulls, clocks, now)
        self._note_totals(pulls)
        self.knowledge = self.knowledge.reviewed(self.history.weight, self.history.latest)

    def _note_totals(self, pulls: Pulls) -> None:
        if pulls.total is not None:
            self.summed |= not all(
                isinstance(x.rows.op, pm.Bernoulli) for x in self.problem.outcomes
            )

    def _condition(self, rows: Rows) -> None:
        weight, step = self.history.weight, self.belief.condition
        self.knowledge = self.knowledge.conditioned(weight, step, rows, self.past)

    def _absorb_one(self, pull: Pull) -> None:
        knowledge, history, (arm, context, value, _) = self.knowledge, self.history, pull
        history.append(pull, self.clock)
        self.knowledge = knowledge.conditioned(
            history.weight, knowledge.belief.observe, arm, context, value, self.past
        )
        self._drift(1)

    def _absorb(self, pulls: Pulls, rounds: int | None) -> None:
        first, lone = pulls.values[0][0], pulls.is_lone and rounds is None
        if lone and self.intake.scalar and not np.isnan(first):
            decision = NO_DECISION if pulls.decision is None else int(pulls.decision[0])
            context = tuple(pulls.context[0].tolist())
            self._absorb_one(Pull(int(pulls.arm[0]), context, float(first), decision))
        elif lone or rounds is not None:
            self.history.extend(pulls, self.clock)
            self._condition(pulls.rows(self.problem))
            self._drift(1 if rounds is None else rounds)
        elif isinstance(self.drift, LinearDrift):
            for row, count in timing.row_by_row(pulls):
                self._absorb_evenly(row, count)
        else:
            clocks = self.clock + timing.typical_rounds(pulls, self.keep)
            self._absorb_faded(pulls, clocks, self.clock + timing.duration(pulls))

    def _absorb_faded(self, pulls: Pulls, clocks: np.ndarray, now: int) -> None:
        """Let all their rounds pass, and then learn each pull at the weight that it has left."""
        self._drift(now - self.clock)
        if len(pulls.arm):
            start = len(self.history)
            self.history.extend(pulls, clocks)
            rows = pulls.rows(self.problem) if self.keep == 1 else self.past(start)
            if len(rows.arm):
                self._condition(rows)

    def _absorb_evenly(self, pulls: Pulls, rounds: int) -> None:
        """An equal part of each pull in each round."""
        if pulls.is_lone and rounds == 1:
            return self._absorb(pulls, None)
        self.history.extend(pulls, self.clock)
        part = pulls._replace(weight=pulls.weight / max(rounds, 1)).rows(self.problem)
        for _ in range(max(rounds, 1)):
            self._condition(part)
            self._drift(min(rounds, 1))

    def _drift(self, rounds: int) -> None:
        self.clock += rounds
        if self.knowledge.drift is not None and rounds:
            self.knowledge = self.knowledge.aged(rounds, self.past)
