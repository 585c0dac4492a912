"""A belief's state with the history behind it, and the steps that change the two together."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.beliefs.doubt import OVERRULED, first_doubt
from pymc_arc.beliefs.drift import Drift, LinearDrift
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief, MustRelearn, State
from pymc_arc.checks import means
from pymc_arc.checks.surprise import Watch
from pymc_arc.engine import vetting
from pymc_arc.engine.offers import view_of
from pymc_arc.engine.routes import RouteOptions, choose_route, route_for_censored, with_more_arms
from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import OFF_TABLE, Action, Context, Population, Rows, after
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.support import Where
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records import timing
from pymc_arc.records.events import (
    ARM,
    NONE,
    PASSES,
    PLACE,
    REPLACES,
    SPAN,
    UNREAD,
    WEIGHT,
    Events,
)
from pymc_arc.records.history import History
from pymc_arc.records.intake import Intake
from pymc_arc.records.population import read_population
from pymc_arc.records.pulls import Pull, Pulls, pull_of

_SHORT = 2000  # So many events are few enough to read for each decision.


class Amendment(NamedTuple):
    """A correction to an event of a single scalar outcome, where there is no drift."""

    number: int
    row: list[float]  # That event.
    value: float | None  # None withdraws its pull.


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
    clock: float = 0.0  # The rounds that the state has drifted for. Between steps, the history's.
    has_means: bool = False  # Whether every expected reward is known to be finite.
    warns: bool = True  # Whether a conflict with the prior is still to be warned of.
    prior_has_means: bool = False
    paces: bool = False  # Whether budgets are to last for the horizon.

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
        fields = reasons, horizon, seed, intake, History(intake.reader), Watch.of(problem)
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

    @property
    def takes_censored(self) -> bool:
        return self.knowledge.belief.takes_censored

    def copy(self, seed: int | None = None) -> "Learner":
        return replace(self, history=self.history.copy(), seed=self.seed if seed is None else seed)

    def draft(self) -> "Learner":
        """A cheap copy, of which only the latest may be used."""
        twin = object.__new__(Learner)
        twin.__dict__ = self.__dict__.copy()
        twin.history = self.history.draft()
        return twin

    def admitting(self, policy: Strategy) -> "Learner":
        """Meet a policy's limits, and take on its doubt. Returns self."""
        chance, history = policy.admit(self.belief), self.history
        self.paces = not policy.names_best
        for name, _ in self.problem.terms.budgets if self.paces and not self.horizon else ():
            raise ModelError(
                f"The budget {name!r} is spread over the pulls to come, so give the bandit a "
                "`horizon`. Or to spend it on naming the best arm, use arc.ARC(goal='best')."
            )
        self.knowledge = self.knowledge.doubting(chance, history.weight, history.latest)
        return self

    def moved_to(self, belief: Belief, start: State, intake: Intake) -> "Learner":
        """The same declaration with nothing learnt, perhaps of more arms or on another route."""
        has_means = self.prior_has_means and belief is self.belief
        return replace(
            self,
            problem=belief.problem,
            knowledge=Knowledge(belief, start, start, self.drift),
            intake=intake,
            history=History(intake.reader),
            watch=Watch(self.watch.watched),
            clock=0.0,
            has_means=has_means,
            prior_has_means=has_means,
        )

    def holding(self, history: History, state: State) -> "Learner":
        """The same with a history, and the state that is known to follow from it."""
        knowledge = self.knowledge.at(state, self.knowledge.doubt)
        return replace(self, history=history, clock=history.clock, knowledge=knowledge)

    def with_more_arms(self, table: Any) -> "Learner":
        belief, start = with_more_arms(self.belief, self.knowledge.start, self.options, table)
        reader = (intake := Intake(belief.problem)).reader
        events = reader.carried_over(self.history.events(), self.intake.reader)
        history, state = History(reader, events, self.clock), belief.adopt(self.belief, self.state)
        return self.moved_to(belief, start, intake).holding(history, state)

    # Before the first call

    def prepared_for(self, policy: Strategy) -> "Learner":
        """Meet the limits now, check the means, and compile if that was asked for. Returns self."""
        self.admitting(policy)
        self.has_means = self.has_means or self._refusal_of_means() is None
        self.prior_has_means |= self.has_means and not self.history.size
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
        if own := self.problem.restrictions:
            context = own.inputs.example(context)
        policy.choose(view_of(trial, backlog_for(self.problem), context, None).restrained(), rng)

    def _rehearse_update(
        self, policy: Strategy, state: State, context: Context, rng: np.random.Generator
    ) -> None:
        belief = self.belief
        thetas = belief.draw_at(self.state, self.problem.values(context), 1, rng)
        ys = belief.rewards.simulate(thetas, context, rng)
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

    def recent_inputs(self, count: int) -> np.ndarray:
        return self.history.recent_inputs(count)

    def spent(self) -> Any:
        return self.history.spent()

    def next_at(self, context: Context) -> Context:
        """Return a context as the next pull has it, with any earlier rows that bear on that."""
        return after(context, self.history.window())

    def reward_context(self, given: Any) -> Context:
        return self.next_at(self.intake.contexts.for_rewards(given))

    def population(
        self, given: Any, weights: Hashable, metric: ExpectedReward | None = None
    ) -> Population:
        """Read one context or a frame of them, for the expected rewards or for a ``metric``."""
        needed = (metric or self.belief.rewards).problem.reward_inputs
        contexts, shares = read_population(self.intake.contexts, given, weights, needed)
        window = self.history.window()
        return Population([after(x, window) for x in contexts] if window else contexts, shares)

    # Learning

    @property
    def keep(self) -> float:
        return 1.0 if self.drift is None else self.drift._keep

    @property
    def is_between_steps(self) -> bool:
        """Whether weights have left LinearDrift part of the way through a round. The next pull
        then falls on both sides of a step.
        """
        return isinstance(self.drift, LinearDrift) and self.clock % 1 > 0

    def past(self) -> Rows:
        return self.history.past(self.keep, self.clock)

    def short_past(self) -> Rows | None:
        own = self.problem.restrictions
        is_needed = own is not None and not all(x.is_exact for x in own.conditions)
        return self.past() if is_needed and self.history.size <= _SHORT else None

    def conceivable(self) -> list[np.ndarray]:
        return means.conceivable(self.belief, self.state)

    def plain(self, action: Any, observed: Any) -> float | None:
        """Return a value of the one scalar outcome, if it surely needs no closer look."""
        arm = OFF_TABLE if type(action) is tuple else action
        value = self.intake.possible.plain_value(arm, observed)
        is_usual = value is not None and self.watch.expects(arm, value, self.history.weight)
        return value if is_usual else None

    def checked(self, events: Events, where: Where) -> Events:
        """Refuse what a user hands in if it cannot have happened.

        An outcome of another declaration's decision is let in even if it cannot be learnt from.
        """
        place, possible = events.rows[:, PLACE], self.intake.possible
        is_foreign = (place == UNREAD) | ((place == OFF_TABLE) & (events.rows[:, ARM] != NONE))
        if is_foreign.any():
            place[is_foreign] = UNREAD
            possible.require_plausible(events, where)
        events = possible.checked(events, where, self.conceivable)
        if is_foreign.any():
            events.rows[is_foreign] = self.admitted(events.take(is_foreign)).rows
        return events

    def _require_learnable(self, rows: Rows) -> None:
        if rows.sides is None:
            self.belief.require_learnable(rows)
        elif self.options.method == "conjugate":
            raise ValueError(
                "A censored outcome has no conjugate posterior. Declare the bandit with "
                "method='auto', and pass it this one's `history`."
            )

    def admitted(self, events: Events, strict: bool = False, trusted: Any = False) -> Events:
        """Return stored events, with the places that they have under this declaration."""
        given = self.intake, self._require_learnable, self.conceivable, strict, trusted
        return vetting.admitted(events.under(self.history.form), *given)

    def after(self, events: Events | Pull | Amendment) -> "Learner":
        """Return a draft that has learnt what a user hands in, and warned of any surprise."""
        draft = self.draft()
        if type(events) is Events and self.watch.watched:
            draft._look(events)
        if type(events) is Events and self.problem.terms.budgets:
            self.intake.reader.spending.warn_of_totals(events)
        draft.learn(events)
        if draft.warns and draft.knowledge.doubt.trust < OVERRULED:
            warn(draft.knowledge.doubt.findings()[0], SurpriseWarning)
            draft.warns = False
        return draft

    def _look(self, events: Events) -> None:
        if self.problem.layout.windows:
            events = self.history.following(events.take(events.rows[:, REPLACES] == NONE))
        rows = self.intake.reader.pulls(events).rows(self.problem)
        if rows.sides is not None:  # A bound says little of what the value was.
            rows = rows.take(~rows.sides.any(axis=1))
        if len(rows.arm):
            watch = self.watch.renewed(self.belief, self.state, self.played, self.recent_contexts)
            self.watch = watch.after(self.belief, self.state, rows)
            self.warns &= self.watch.watched == watch.watched  # That warning names the prior too.

    def learn(self, events: Events | Pull | Pulls | Amendment) -> None:
        """Add to the record, and bring the state into line with it. Each pull is a round."""
        if isinstance(events, Pull):
            self.history.add_pull(events)
            self._observe(events)
        elif isinstance(events, Amendment):
            self._amend(*events)
        elif isinstance(events, Pulls):
            self._absorb(timing.one_after_another(self.intake.reader.events(events)))
        else:
            self._absorb(events)
        knowledge, pulled = self.knowledge, self.history.weight
        if pulled >= knowledge.doubt.due or knowledge.drift is not None:
            self.knowledge = knowledge.reviewed(pulled, self.history.latest)

    def _observe(self, pull: Pull, rounds: int = 1) -> None:
        """Learn a pull. If it takes a round, then it is the history's last event."""
        knowledge, (arm, context, value, _) = self.knowledge, pull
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

    def _as_pull(self, pulls: Pulls) -> Pull | None:
        """Return the same in plain numbers, if it is one pull of a scalar outcome."""
        if not (self.intake.possible.scalar and len(pulls.arm) == 1):
            return None
        action: Action = pulls.arm.item()
        if action == OFF_TABLE and pulls.inputs is not None:
            action = tuple(pulls.inputs[0].tolist())
        pull = Pull(action, tuple(pulls.context[0].tolist()), pulls.values[0].item())
        is_plain = pulls.weight.item() == 1 and pulls.sides is None
        return pull if is_plain and not np.isnan(pull.value) else None

    def _absorb(self, events: Events) -> None:
        history, first = self.history, self.history.size
        events, now = history.timed(events)
        replaces = events.numbers(REPLACES)
        new = events.take(events.are_current(first)) if (replaces != NONE).any() else events
        old = replaces[(replaces != NONE) & (replaces < first)]
        pulls = history.reader.pulls(history.following(new))
        is_one_round = events.size == 1 and events.rows[0, SPAN] == events.rows[0, PASSES] == 1
        needs_route = pulls.sides is not None and not self.takes_censored
        if needs_route:
            self._move_for_censored(pulls)
        if needs_route or (self.problem.layout.windows and (replaces != NONE).any()):
            history.extend(events, now)
            self.clock = now
            self._relearn()
        elif is_one_round and (pull := self._as_pull(pulls)):
            history.extend(events, now)
            self._observe(pull)
        elif not isinstance(self.drift, LinearDrift):
            self._drift_to(now)  # While the history is still what the state has learnt.
            history.extend(events, now)
            rows = timing.left_after_forgetting(new, pulls, self.keep, now).rows(self.problem)
            self._exchange(rows, old)
        elif len(old):
            history.extend(events, now)
            self._relearn()
        else:
            history.extend(events, now)
            self._filter(new, pulls)

    def _move_for_censored(self, pulls: Pulls) -> None:
        self._require_learnable(pulls.rows(self.problem))
        belief, start, self.reasons = route_for_censored(self.problem, self.options, self.seed)
        self.knowledge = Knowledge(belief, start, start, self.drift, self.knowledge.doubt)
        self.prior_has_means = False

    def _exchange(self, new: Rows, old: np.ndarray) -> None:
        """Learn some rows in place of the events of some numbers, under Forgetting or no drift."""
        history = self.history
        if len(old) and len(
            (gone := history.weighted(history.take(old), self.keep, self.clock)).arm
        ):
            self._take_out(self.history.weight, self.belief.revise, new, gone)
        elif len(new.arm):
            self._condition(new)

    def _amend(self, number: int, row: list[float], value: float | None) -> None:
        reader = self.intake.reader
        self.history.add_revision(number, row, value)
        arm, context = int(row[PLACE]), tuple(row[reader.context])
        if row[WEIGHT]:
            self._take_out(1, self.belief.amend, arm, context, value, row[reader.values.start])
        else:
            self._observe(Pull(arm, context, value), 0)

    def _take_out(self, pulls: float, step: Callable[..., State], *seen: Any) -> None:
        """Take a belief's step that corrects up to so many pulls, or else learn all again."""
        try:
            self.knowledge = self.knowledge.corrected(pulls, self.history.weight, step, *seen)
        except MustRelearn:
            self._relearn()
        self.has_means = self.prior_has_means

    def _relearn(self) -> None:
        knowledge, self.has_means = self.knowledge, self.prior_has_means
        self.knowledge = knowledge.at(
            knowledge.start, first_doubt(knowledge.doubt.chance, self.drift)
        )
        if isinstance(self.drift, LinearDrift):
            self.clock, events = 0.0, self.history.standing()
            self._filter(events, self.history.reader.pulls(events))
        elif len((rows := self.past()).arm):
            self._condition(rows)

    def _condition(self, rows: Rows) -> None:
        weight, step = self.history.weight, self.belief.condition
        self.knowledge = self.knowledge.conditioned(weight, step, rows, self.past)

    def _filter(self, events: Events, pulls: Pulls) -> None:
        """Step through the rounds of some pulls, and on to the present, under LinearDrift."""
        for round, part in timing.round_by_round(events, pulls):
            self._drift_to(max(round, self.clock))
            if pull := self._as_pull(part):
                self._observe(pull, 0)
            else:
                self._condition(part.rows(self.problem))
        self._drift_to(self.history.clock)

    def _drift_to(self, now: float) -> None:
        """Forgetting goes on all the time, and LinearDrift takes a step as each round ends."""
        then, self.clock = self.clock, now
        if isinstance(self.drift, LinearDrift):
            then, now = timing.whole_rounds(then), timing.whole_rounds(now)
        if self.drift is not None and now > then:
            self.knowledge = self.knowledge.aged(now - then, self.past)
