"""The ``Learner``: a posterior, the history behind it, and the steps that change the two together.

The *history* is the record of events (``records/events.py``), and the *state* is the posterior
that follows from it, in whatever form the belief uses. The *clock* counts rounds of drift.

An update enters at ``draft_with``, which copies the learner and calls ``learn`` on the copy. That
adds to the history, and brings the state into line by the cheapest step that is right:

- one pull of a scalar outcome is ``observe``d, which is the path of an ordinary round;
- other new rows are ``condition``ed on together, or round by round under ``LinearDrift``;
- a correction is subtracted where the belief can do that, and otherwise all is learnt again.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_arc.beliefs.doubt import OVERRULED, first_doubt
from pymc_arc.beliefs.drift import Drift, LinearDrift
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief, MustRelearn, State
from pymc_arc.checks import means
from pymc_arc.checks.restrictions import refusal_of_uses
from pymc_arc.checks.surprise import SurpriseCheck
from pymc_arc.engine.rehearsal import rehearse
from pymc_arc.engine.routes import RouteOptions, choose_route, route_for_censored, with_more_arms
from pymc_arc.engine.vetting import Vetter
from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.model.observations import OFF_TABLE, Action, Context, Population, Rows, with_window
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.support import Where
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records import timing
from pymc_arc.records.events import NONE, PASSES, PLACE, REPLACES, SPAN, WEIGHT, Events
from pymc_arc.records.history import History
from pymc_arc.records.intake import Intake
from pymc_arc.records.population import read_population
from pymc_arc.records.pulls import Pull, Pulls

# Up to this many events, each decision may read the whole history to judge guardrails. A longer
# limit keeps the moment route's chances corrected for longer, and slows its rounds. A round number.
_SHORT_HISTORY = 2000


class Amendment(NamedTuple):
    """A correction to one pull of a single scalar outcome, for a bandit without drift."""

    number: int  # The position in the history of the event to correct.
    row: list[float]  # That event's row.
    value: float | None  # The right outcome, or None to withdraw the pull.


@dataclass(eq=False)
class Learner:
    """All that a bandit has learnt. It is the ``Experience`` from which a policy decides.

    A step that fails may leave it half changed, so a bandit takes each step on a ``draft``.
    """

    # What was declared.
    problem: Problem
    options: RouteOptions
    horizon: int | None
    seed: int  # For random numbers that must follow from the state, such as a space's candidates.
    intake: Intake  # Reads users' outcomes, contexts and frames for this problem.
    reasons: list[str]  # Why each cheaper route was passed over.

    # What has been learnt.
    history: History
    knowledge: Knowledge  # The belief and its state, with the drift and the doubt of the prior.
    # The outcomes that are checked for surprises, and their usual ranges.
    surprise_check: SurpriseCheck
    clock: float = 0.0  # The rounds that the state has drifted for. Between steps, the history's.

    # What has been checked or settled.
    has_means: bool = False  # Whether every expected reward is known to be finite.
    prior_has_means: bool = False  # Whether that holds with no pull, so no correction can undo it.
    warns_of_conflict: bool = True  # Whether a conflict with the prior is still to be warned of.
    paces_budgets: bool = False  # Whether budgets are to last for the horizon.

    @classmethod
    def declare(
        cls,
        problem: Problem,
        options: RouteOptions,
        policy: Strategy,
        idata: object,
        drift: Drift | None,
        horizon: int | None,
        seed: int,
    ) -> "Learner":
        """Choose a route, and return a learner with no history. It is yet to be prepared."""
        intake = Intake(problem)
        belief, start, reasons = choose_route(problem, options, seed, idata, policy.admit)
        drift = None if drift is None else drift._sized(belief, start)
        return cls(
            problem=problem,
            options=options,
            horizon=horizon,
            seed=seed,
            intake=intake,
            reasons=reasons,
            history=History(intake.reader),
            knowledge=Knowledge(belief, start, start, drift),
            surprise_check=SurpriseCheck.of(problem),
        )

    @property
    def belief(self) -> Belief:
        return self.knowledge.belief

    @property
    def state(self) -> State:
        return self.knowledge.state

    @property
    def drift(self) -> Drift | None:
        return self.knowledge.drift

    # Making one learner from another

    def copy(self, seed: int | None = None) -> "Learner":
        """Return an independent learner in the same state, with another seed if one is given."""
        return replace(self, history=self.history.copy(), seed=self.seed if seed is None else seed)

    def draft(self) -> "Learner":
        """Return a cheap copy to take a step on.

        Drafts share the history's buffer, so only the latest draft of a learner may be used.
        """
        draft = object.__new__(Learner)
        draft.__dict__ = self.__dict__.copy()
        draft.history = self.history.draft()
        return draft

    def emptied_for(self, belief: Belief, start: State, intake: Intake) -> "Learner":
        """Return a learner with no history, whose belief may have more arms or another route."""
        has_means = self.prior_has_means and belief is self.belief
        return replace(
            self,
            problem=belief.problem,
            knowledge=Knowledge(belief, start, start, self.drift),
            intake=intake,
            history=History(intake.reader),
            surprise_check=SurpriseCheck(self.surprise_check.watched),
            clock=0.0,
            has_means=has_means,
            prior_has_means=has_means,
        )

    def holding(self, history: History, state: State) -> "Learner":
        """Return a learner with this history, and with a state that is known to follow from it."""
        knowledge = self.knowledge.at(state, self.knowledge.doubt)
        return replace(self, history=history, clock=history.clock, knowledge=knowledge)

    def with_more_arms(self, table: object) -> "Learner":
        """Return a learner that has learnt the same, and whose arm table has these rows added."""
        belief, start = with_more_arms(self.belief, self.knowledge.start, self.options, table)
        intake = Intake(belief.problem)
        events = intake.reader.carried_over(self.history.events(), self.intake.reader)
        history = History(intake.reader, events, self.clock)
        state = belief.adopt(self.belief, self.state)
        return self.emptied_for(belief, start, intake).holding(history, state)

    # Before the first decision

    def prepared_for(self, policy: Strategy) -> "Learner":
        """Admit a policy, check the means, and compile if that was asked for. Returns self."""
        self.admitting(policy)
        self.has_means = self.has_means or self._refusal_of_means() is None
        self.prior_has_means |= self.has_means and not self.history.size
        if self.options.compile is True:
            rehearse(self, policy)
        return self

    def admitting(self, policy: Strategy) -> "Learner":
        """Refuse a policy that cannot decide here, or take on its doubt and goal. Returns self."""
        doubt = policy.admit(self.belief)
        self.paces_budgets = not policy.names_best
        if self.paces_budgets and not self.horizon and (budgets := self.problem.terms.budgets):
            name, _ = budgets[0]
            raise ModelError(
                f"The budget {name!r} is spread over the pulls to come, so give the bandit a "
                "`horizon`. Or to spend it on naming the best arm, use arc.ARC(goal='best')."
            )
        self.knowledge = self.knowledge.doubting(doubt, self.history.weight, self.history.latest)
        return self

    def require_means(self) -> None:
        """Refuse if the present posterior gives some arm's reward, or use of a budget, no mean.

        A prior may give it none, and data may mend that, so this is asked again until it passes.
        """
        if not self.has_means and (refusal := self._refusal_of_means()):
            raise refusal
        self.has_means = True

    def _refusal_of_means(self) -> ValueError | None:
        if self.options.diffuses:  # The belief is then a Gaussian, whatever the prior was.
            return None
        posterior = self.belief, self.state, self.past
        return means.refusal_of_mean(*posterior) or refusal_of_uses(*posterior)

    # Reading the history. ``Experience`` describes those that policies use.

    @property
    def played(self) -> int:
        return round(self.history.weight)

    def recent_contexts(self, count: int) -> np.ndarray:
        return self.history.recent_contexts(count)

    def recent_inputs(self, count: int) -> np.ndarray:
        return self.history.recent_inputs(count)

    def spent(self) -> np.ndarray | float:
        return self.history.spent()

    def past(self) -> Rows:
        """Return all the rows that count, at the weight that any forgetting has left them."""
        return self.history.past(self._keep, self.clock)

    def short_past(self) -> Rows | None:
        """Return ``past()`` if a guardrail depends on unknowns and the history is short."""
        restrictions = self.problem.restrictions
        if restrictions is None or all(x.is_exact for x in restrictions.conditions):
            return None
        return self.past() if self.history.size <= _SHORT_HISTORY else None

    @property
    def _keep(self) -> float:
        """The share of a pull's weight that ``Forgetting`` leaves after a round, or else 1."""
        return 1.0 if self.drift is None else self.drift._keep

    @property
    def is_between_steps(self) -> bool:
        """Whether fractional weights have left ``LinearDrift`` part of the way through a round.

        The next pull then falls on both sides of a step of the drift.
        """
        return isinstance(self.drift, LinearDrift) and self.clock % 1 > 0

    # Reading and checking what users pass

    def next_at(self, context: Context) -> Context:
        """Return a context as the next pull has it, with any earlier rows that it depends on."""
        return with_window(context, self.history.window())

    def reward_context(self, given: object) -> Context:
        """Read a user's context, which may lack inputs that the expected rewards do not need."""
        return self.next_at(self.intake.contexts.for_rewards(given))

    def population(
        self, given: object, weights: Hashable, metric: ExpectedReward | None = None
    ) -> Population:
        """Read one context or a frame of them, for the expected rewards or for a ``metric``."""
        needed = (metric or self.belief.rewards).problem.reward_inputs
        contexts, shares = read_population(self.intake.contexts, given, weights, needed)
        window = self.history.window()
        return Population(
            [with_window(x, window) for x in contexts] if window else contexts, shares
        )

    def ordinary_value(self, action: Action, observed: object) -> float | None:
        """Return a single scalar outcome as a number, if it is surely possible and no surprise.

        None means only that the outcome needs the slower checks.
        """
        arm = OFF_TABLE if isinstance(action, tuple) else action
        value = self.intake.checker.plain_value(arm, observed)
        is_usual = value is not None and self.surprise_check.expects(
            arm, value, self.history.weight
        )
        return value if is_usual else None

    def checked(self, events: Events, where: Where) -> Events:
        """Return the events that a user hands in, or refuse them if one cannot have happened."""
        return self._vetter().checked(events, where)

    def admitted(
        self, events: Events, strict: bool = False, trusted: np.ndarray | bool = False
    ) -> Events:
        """Return stored events, each marked with what this declaration can make of it."""
        return self._vetter().admitted(events, strict, trusted)

    def _vetter(self) -> Vetter:
        return Vetter(self.intake, self.history.form, self.belief, self.state, self.options.method)

    # Learning

    def draft_with(self, events: Events | Pull | Amendment) -> "Learner":
        """Return a draft that has learnt what a user hands in, and warn of any surprise."""
        draft = self.draft()
        if type(events) is Events:
            if self.surprise_check.watched:
                draft._warn_of_surprises(events)
            if self.problem.terms.budgets:
                self.intake.reader.spending.warn_of_totals(events)
        draft.learn(events)
        if draft.warns_of_conflict and draft.knowledge.doubt.trust < OVERRULED:
            warn(draft.knowledge.doubt.findings()[0], SurpriseWarning)
            draft.warns_of_conflict = False
        return draft

    def _warn_of_surprises(self, events: Events) -> None:
        """Warn of an outcome that the state all but rules out, before it is learnt."""
        if self.problem.layout.windows:
            events = self.history.following(events.take(events.rows[:, REPLACES] == NONE))
        rows = self.intake.reader.pulls(events).rows(self.problem)
        if rows.sides is not None:  # A censored value's bound says little of what the value was.
            rows = rows.take(~rows.sides.any(axis=1))
        if len(rows.arm):
            watch = self.surprise_check.renewed(
                self.belief, self.state, self.played, self.recent_contexts
            )
            self.surprise_check = watch.after(self.belief, self.state, rows)
            # The warning of a surprise names the prior too, so no second one is needed.
            self.warns_of_conflict &= self.surprise_check.watched == watch.watched

    def learn(self, events: Events | Pull | Pulls | Amendment) -> None:
        """Add to the history in place, and bring the state and the doubt into line with it.

        ``Events`` say how many rounds they take. A ``Pull``, and each of ``Pulls``, takes one.
        """
        if isinstance(events, Pull):
            self.history.add_pull(events)
            self._observe(events)
        elif isinstance(events, Amendment):
            self._amend(*events)
        elif isinstance(events, Pulls):
            self._learn_events(timing.one_after_another(self.intake.reader.events(events)))
        else:
            self._learn_events(events)
        knowledge, pulled = self.knowledge, self.history.weight
        if pulled >= knowledge.doubt.due or knowledge.drift is not None:
            self.knowledge = knowledge.reviewed(pulled, self.history.latest)

    def _learn_events(self, events: Events) -> None:
        """Add any mixture of new events and corrections, and choose the step that learns them."""
        history, first = self.history, self.history.size
        events, now = history.timed(events)
        replaces = events.numbers(REPLACES)
        has_corrections = (replaces != NONE).any()
        new = events.take(events.are_current(first)) if has_corrections else events
        replaced = replaces[(replaces != NONE) & (replaces < first)]  # These were learnt before.
        pulls = history.reader.pulls(history.following(new))
        is_one_round = events.size == 1 and events.rows[0, SPAN] == events.rows[0, PASSES] == 1
        needs_other_route = pulls.sides is not None and not self.belief.takes_censored
        if needs_other_route:
            self._move_for_censored(pulls)
        # Where rows depend on earlier rows, a correction also changes those that follow it.
        if needs_other_route or (self.problem.layout.windows and has_corrections):
            history.extend(events, now)
            self.clock = now
            self._relearn()
        elif is_one_round and (pull := self._as_scalar_pull(pulls)):
            history.extend(events, now)
            self._observe(pull)
        elif not isinstance(self.drift, LinearDrift):
            self._drift_to(now)  # While the history is still what the state has learnt.
            history.extend(events, now)
            rows = timing.left_after_forgetting(new, pulls, self._keep, now).rows(self.problem)
            self._exchange(rows, replaced)
        elif len(replaced):  # A Kalman filter cannot take back an observation.
            history.extend(events, now)
            self._relearn()
        else:
            history.extend(events, now)
            self._filter(new, pulls)

    def _as_scalar_pull(self, pulls: Pulls) -> Pull | None:
        """Return ``pulls`` as a ``Pull``, if it is one whole, uncensored value of a scalar."""
        if not (self.intake.checker.scalar and len(pulls.arm) == 1):
            return None
        action: Action = pulls.arm.item()
        if action == OFF_TABLE and pulls.inputs is not None:
            action = tuple(pulls.inputs[0].tolist())
        value = pulls.values[0].item()
        if pulls.weight.item() != 1 or pulls.sides is not None or np.isnan(value):
            return None
        return Pull(action, tuple(pulls.context[0].tolist()), value)

    def _amend(self, number: int, row: list[float], value: float | None) -> None:
        """Add an ``Amendment`` to the history, and learn it."""
        reader = self.intake.reader
        self.history.add_revision(number, row, value)
        arm, context = int(row[PLACE]), tuple(row[reader.context])
        if row[WEIGHT]:
            self._correct(1, self.belief.amend, arm, context, value, row[reader.values.start])
        else:  # The decision had no outcome, so there is nothing to take back.
            self._observe(Pull(arm, context, value), rounds=0)

    def _move_for_censored(self, pulls: Pulls) -> None:
        """Change to a route that can learn censored outcomes. The caller must then relearn."""
        self._vetter().require_learnable(pulls.rows(self.problem))
        belief, start, self.reasons = route_for_censored(self.problem, self.options, self.seed)
        self.knowledge = Knowledge(belief, start, start, self.drift, self.knowledge.doubt)
        self.prior_has_means = False

    # Steps of the state. What they learn is in the history already.

    def _observe(self, pull: Pull, rounds: int = 1) -> None:
        """Learn one pull, and then drift. With a round, it must be the history's last event."""
        knowledge = self.knowledge
        arm, context, value, _ = pull
        if knowledge.drift is not None and rounds and self.is_between_steps:
            events = self.history.rows(self.history.size - 1)
            return self._filter(events, self.history.reader.pulls(events))
        self.knowledge = knowledge.conditioned(
            self.history.weight, knowledge.belief.observe, arm, context, value, self.past
        )
        if knowledge.drift is None:
            self.clock += rounds
        else:
            self._drift_to(self.clock + rounds)

    def _condition(self, rows: Rows) -> None:
        """Learn some rows together, and let no time pass."""
        step = self.belief.condition
        self.knowledge = self.knowledge.conditioned(self.history.weight, step, rows, self.past)

    def _exchange(self, new: Rows, replaced: np.ndarray) -> None:
        """Learn rows in place of the events numbered ``replaced``, under Forgetting or no drift."""
        history = self.history
        if len(replaced):
            old = history.weighted(history.take(replaced), self._keep, self.clock)
            if len(old.arm):
                return self._correct(history.weight, self.belief.revise, new, old)
        if len(new.arm):
            self._condition(new)

    def _correct(self, most_pulls: float, step: Callable[..., State], *arguments: object) -> None:
        """Take a belief's step that corrects up to ``most_pulls``. If it declines, relearn."""
        try:
            pulled = self.history.weight
            self.knowledge = self.knowledge.corrected(most_pulls, pulled, step, *arguments)
        except MustRelearn:
            self._relearn()
        self.has_means = self.prior_has_means

    def _relearn(self) -> None:
        """Go back to the state before any pull, and learn the whole history."""
        self.has_means = self.prior_has_means
        doubt = first_doubt(self.knowledge.doubt.chance, self.drift)
        self.knowledge = self.knowledge.at(self.knowledge.start, doubt)
        if isinstance(self.drift, LinearDrift):
            self.clock = 0.0
            events = self.history.standing()
            self._filter(events, self.history.reader.pulls(events))
        elif len((rows := self.past()).arm):
            self._condition(rows)

    def _filter(self, events: Events, pulls: Pulls) -> None:
        """Under ``LinearDrift``, learn some pulls round by round, and drift on to the present."""
        for moment, part in timing.round_by_round(events, pulls):
            self._drift_to(max(moment, self.clock))
            if pull := self._as_scalar_pull(part):
                self._observe(pull, rounds=0)
            else:
                self._condition(part.rows(self.problem))
        self._drift_to(self.history.clock)

    def _drift_to(self, now: float) -> None:
        """Move the clock on. Forgetting is continuous, and LinearDrift steps as each round ends."""
        then, self.clock = self.clock, now
        if isinstance(self.drift, LinearDrift):
            then, now = timing.whole_rounds(then), timing.whole_rounds(now)
        if self.drift is not None and now > then:
            self.knowledge = self.knowledge.aged(now - then, self.past)
