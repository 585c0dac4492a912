"""A belief's state with the history behind it, and the steps that change the two together."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_arc.beliefs import dispersion
from pymc_arc.beliefs.doubt import NO_DOUBT, Doubt, first_doubt
from pymc_arc.beliefs.drift import Drift, Forgetting, LinearDrift
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.checks import means
from pymc_arc.checks.surprise import Watch
from pymc_arc.engine.routes import RouteOptions, choose_route, with_more_arms
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.problem import Problem
from pymc_arc.policies.one_step import OneStep
from pymc_arc.policies.round import Mask, Round
from pymc_arc.policies.scoring import Scoring
from pymc_arc.records import timing
from pymc_arc.records.history import NO_DECISION, History, Pull, Pulls, pull_of
from pymc_arc.records.intake import Intake
from pymc_arc.records.pending import Entry, Ledger


@dataclass(eq=False)
class Learner:
    """A step that fails may leave it half changed, so a bandit takes each on a ``draft``."""

    problem: Problem
    options: RouteOptions
    belief: Belief
    reasons: list[str]  # Why each cheaper route was passed over.
    start: State
    state: State
    drift: Drift | None
    horizon: int | None
    seed: int
    intake: Intake
    history: History
    watch: Watch
    clock: int = 0  # Rounds of drift so far.
    has_means: bool = False  # Whether every expected reward is known to be finite.
    doubt: Doubt = NO_DOUBT
    warns: bool = True  # Whether a conflict with the prior is still to be warned of.
    summed: bool = False  # Whether the history has made-up outcomes, that only add up rightly.
    shelves: tuple[Any, ...] = ()  # Stored rows of arms or levels that are no longer declared.
    shortcut: OneStep | None = None  # That of the bandit's policy.
    position: int = 0  # In a database's log, that of the last event learnt.

    @classmethod
    def declare(
        cls,
        problem: Problem,
        options: RouteOptions,
        idata: Any,
        drift: Drift | None,
        horizon: int | None,
        seed: int,
    ) -> "Learner":
        intake = Intake(problem)
        belief, start, reasons = choose_route(problem, options, seed, idata)
        drift = None if drift is None else drift._sized(belief, start)
        fields = belief, reasons, start, start, drift, horizon, seed, intake, History(problem)
        return cls(problem, options, *fields, Watch.of(problem))

    def copy(self, seed: int | None = None) -> "Learner":
        history = History(self.problem, self.history.records())
        return replace(self, history=history, seed=self.seed if seed is None else seed)

    def draft(self) -> "Learner":
        """A cheap copy, of which only the latest may be used."""
        twin = object.__new__(Learner)
        twin.__dict__ = self.__dict__.copy()
        twin.history = self.history.draft()
        return twin

    def doubting(self, chance: float) -> "Learner":
        """Take on a policy's doubt, unless it is already held. Returns self."""
        if chance != self.doubt.chance:
            self.doubt = first_doubt(chance, self.drift)
            if not self.doubt.due:
                self._weigh()
        return self

    def moved_to(self, belief: Belief, start: State, state: State, history: History) -> "Learner":
        """The same declaration with another state, which may be of more arms or another route."""
        problem, same = belief.problem, belief is self.belief
        return replace(
            self,
            problem=problem,
            belief=belief,
            start=start,
            state=state,
            intake=self.intake if same else Intake(problem),
            history=history,
            watch=Watch(self.watch.watched),
            has_means=same and self.has_means and not len(self.history),
            doubt=NO_DOUBT,
            shortcut=None,
        )

    def with_more_arms(self, table: Any) -> "Learner":
        belief, start = with_more_arms(self.belief, self.start, self.options, table)
        state = belief.adopt(self.belief, self.state)
        return self.moved_to(belief, start, state, History(belief.problem, self.history.records()))

    # Before the first call

    def prepared_for(self, policy: Scoring) -> "Learner":
        """Meet the limits now, check the means, and compile if that was asked for. Returns self."""
        if self.options.by_means:
            self.belief.require_room()
        self.has_means = self.has_means or self._refusal_of_means() is None
        self.doubting(policy._doubt)
        self.shortcut = policy._shortcut(self.belief) if self.options.by_means else None
        if self.options.compile is True:
            for step in (self._rehearse_choice, self._rehearse_update):
                # What cannot be done at this context is refused when a caller asks for it.
                with suppress(ValueError), np.errstate(all="ignore"), foreseeing(np.inf):
                    step(policy, self.problem.usual_context, np.random.default_rng(0))
        return self

    def _rehearse_choice(self, policy: Scoring, context: Context, rng: np.random.Generator) -> None:
        for available in (None, np.ones(self.problem.arms.count, bool)):
            policy._choose(self.round(context, False, available), rng)

    def _rehearse_update(self, policy: Scoring, context: Context, rng: np.random.Generator) -> None:
        belief = self.belief
        ys = belief.rewards.simulate(belief.draw(self.state, 1, rng), context, rng)
        pull = pull_of(self.problem, 0, context, [y[0] for y in ys])
        belief.rehearse(self.state, pull.rows(self.problem), self.options.drift == "forgetting")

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

    def round(
        self,
        context: Context,
        needs_means: bool = True,
        available: Mask = None,
        ledger: Ledger | None = None,
    ) -> Round:
        if needs_means and not self.has_means:
            self.require_means()
        waiting = len(ledger.entries) if ledger else 0
        return Round(
            self.belief,
            self.state,
            self.start,
            self.drift,
            self.horizon,
            self.seed,
            context,
            self.history.played + waiting,
            available,
            ledger.pulls(self.problem.arms.count) if ledger and waiting else (),
            self.history.recent_contexts,
            ledger.masks if ledger else (),
            self.doubt,
        )

    def shares(self, context: Context) -> np.ndarray | None:
        """The policy's probabilities by its shortcut, with nothing pending or unavailable."""
        if self.shortcut is None or not self.has_means:
            return None
        played, recent = round(self.history.weight), self.history.recent_contexts
        return self.shortcut(self.state, self.doubt, self.horizon, played, context, recent)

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

    def read_pull(self, arm: int, context: Context, observed: Any, decision: int) -> Pull | Pulls:
        value = self.intake.plain_value(arm, observed)
        if value is not None and self.watch.expects(arm, value, self.history.weight):
            return Pull(arm, context, value, decision)
        pulls = self.intake.pull(arm, observed, context, self.conceivable)
        return pulls._replace(decision=np.array([decision]))

    def after_usual(self, entry: Entry, observed: Any) -> "Learner | None":
        """A draft that has learnt a decision's outcome, if that takes just the belief's step."""
        (decision, arm, context), played = entry, self.history.weight
        if self.drift is not None or played + 1 >= self.doubt.due:
            return None
        value = self.intake.plain_value(arm, observed)
        if value is None or not self.watch.expects(arm, value, played):
            return None
        draft = self.draft()
        draft.history.append((arm, context, value, decision.id), self.clock)
        draft._update(self.belief.update_one, arm, context, value)
        return draft

    def look_and_learn(self, pulls: Pull | Pulls | None, rounds: int | None = None) -> None:
        """Learn what a user hands in, with a warning if the belief all but ruled it out."""
        watch, history = self.watch, self.history
        if type(pulls) is Pulls and watch.watched and len((rows := pulls.rows(self.problem)).arm):
            renewed = watch.renewed(
                self.belief, self.state, history.played, history.recent_contexts
            )
            self.watch = renewed.after(self.belief, self.state, rows)
            self.warns &= self.watch.watched == watch.watched  # That warning names the prior too.
        self.learn(pulls, rounds)
        if self.warns and self.doubt.overrules_prior:
            warn(self.doubt.findings()[0], SurpriseWarning)
            self.warns = False

    def learn(self, pulls: Pull | Pulls | None, rounds: int | None = None) -> None:
        """With ``rounds``, as of one moment, and then so many pass. Otherwise each is a round."""
        if isinstance(pulls, Pull):
            self._absorb_one(pulls)
        elif pulls is not None and len(pulls.arm):
            self._absorb(pulls, rounds)
            self._note_totals(pulls)
        else:
            self._drift(rounds or 0)
        self._keep_doubt_up()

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
        self._keep_doubt_up()

    def _note_totals(self, pulls: Pulls) -> None:
        if pulls.total is not None:
            self.summed |= not all(
                isinstance(x.rows.op, pm.Bernoulli) for x in self.problem.outcomes
            )

    def _keep_doubt_up(self) -> None:
        if self.history.weight >= self.doubt.due:
            self._weigh()
        elif self.drift is not None:
            self.doubt = self.doubt.following(self.belief, self.state)

    def _weigh(self) -> None:
        recent = None
        if self.drift is None and dispersion.has_fixed_noise(self.problem):
            recent = self.history.latest(dispersion.WINDOW)
        half_life = self.drift.half_life if isinstance(self.drift, Forgetting) else np.inf
        self.doubt = self.doubt.weighed(
            self.belief, self.state, self.history.played, recent, half_life
        )

    def _update(self, step: Callable[..., State], *seen: Any) -> None:
        """Take one of the belief's steps, from the user's state and from the doubted one."""
        self.state = step(self.state, *seen, self.past)
        doubt = self.doubt
        if doubt.state is not None and self.drift is None and self.history.weight < doubt.due:
            self.doubt = doubt.following(
                self.belief, self.state, lambda x: step(x, *seen, self.past)
            )

    def _absorb_one(self, pull: Pull) -> None:
        self.history.append(pull, self.clock)
        self._update(self.belief.update_one, pull.arm, pull.context, pull.value)
        self._drift(1)

    def _absorb(self, pulls: Pulls, rounds: int | None) -> None:
        first, lone = pulls.values[0][0], pulls.is_lone and rounds is None
        if lone and self.intake.scalar and not np.isnan(first):
            decision = NO_DECISION if pulls.decision is None else int(pulls.decision[0])
            context = tuple(pulls.context[0].tolist())
            self._absorb_one(Pull(int(pulls.arm[0]), context, float(first), decision))
        elif lone or rounds is not None:
            self.history.extend(pulls, self.clock)
            self._update(self.belief.update, pulls.rows(self.problem))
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
                self._update(self.belief.update, rows)

    def _absorb_evenly(self, pulls: Pulls, rounds: int) -> None:
        """An equal part of each pull in each round."""
        if pulls.is_lone and rounds == 1:
            return self._absorb(pulls, None)
        self.history.extend(pulls, self.clock)
        part = pulls._replace(weight=pulls.weight / max(rounds, 1)).rows(self.problem)
        for _ in range(max(rounds, 1)):
            self._update(self.belief.update, part)
            self._drift(min(rounds, 1))

    def _drift(self, rounds: int) -> None:
        self.clock += rounds
        if self.drift is not None and rounds:
            self.state = self.drift._apply(self.belief, self.state, self.start, rounds, self.past)
