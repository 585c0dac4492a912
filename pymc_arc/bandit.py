"""The bandit: the one object that changes, over a belief whose states do not."""

import os
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc import limits
from pymc_arc.beliefs.drift import Drift, LinearDrift, round_dynamics
from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.beliefs.routes import Settings, choose_route, with_more_arms
from pymc_arc.errors import ModelError
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.model.export import PosteriorWriter, conditioned_model
from pymc_arc.model.problem import Context, Problem, Rows
from pymc_arc.model.source import Source
from pymc_arc.model.values import generator, whole_number
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.situation import Setting, Situation
from pymc_arc.records.history import History, Pulls
from pymc_arc.records.intake import Intake
from pymc_arc.records.pending import Decision, Ledger, Pending
from pymc_arc.storage import saved as storage


class Bandit:
    """Sequential decisions under a PyMC model.

    Every method that refuses its input raises a ``ValueError`` and leaves the bandit as it was.
    Threads may share a bandit.

    Parameters
    ----------
    model : pm.Model
        Whatever it already observes is history. It is copied, and never changed.
    arms : str, DataFrame or dict
        A dimension of the outcome, or a table with one row of ``pm.Data`` values per arm.
    outcome : str or list of str, optional
        What a pull shows. By default, the model's observed variables.
    reward : callable or str, optional
        A function of model variables, picked by its parameters' names, that returns one reward
        per arm; or the name of such a variable. By default, the single outcome.
    reveals : dict, optional
        For arms that are a dimension: the other arms that a pull of each also shows.
    context : dict, optional
        Default values of the context inputs. Any ``pm.Data`` named here is such an input.
    policy : optional
        By default, ``ARC()``.
    horizon : int, optional
        The planned number of pulls.
    method : {"auto", "conjugate", "moment", "sampling"}
        How to hold the posterior.
    idata : optional
        A fit of this model, to start from in place of fitting again.
    drift : Forgetting or LinearDrift, optional
        Applied once per round, after the round's outcome.
    random_seed : int or numpy.random.Generator, optional
    draws : int, optional
        How many draws the sampling route holds. By default 2,000, or those in ``idata``.
    sampler_options : dict, optional
        Arguments for ``pm.sample``, where the sampling route calls it.
    progressbar : bool
        Whether long fits show their progress.
    """

    def __init__(
        self,
        model: pm.Model,
        arms: Any,
        *,
        outcome: str | Sequence[str] | None = None,
        reward: Callable[..., Any] | str | None = None,
        reveals: Mapping[Any, Any] | None = None,
        context: Mapping[str, Any] | None = None,
        policy: Policy | None = None,
        horizon: int | None = None,
        method: str = "auto",
        idata: Any = None,
        drift: Drift | None = None,
        random_seed: int | np.random.Generator | None = None,
        draws: int | None = None,
        sampler_options: Mapping[str, Any] | None = None,
        progressbar: bool = True,
    ) -> None:
        self._policy = check_policy(ARC() if policy is None else policy)
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        if drift is not None and not isinstance(drift, Drift):
            raise ModelError(f"`drift` must be a Forgetting or a LinearDrift; got {drift!r}.")
        draws = None if draws is None else whole_number(draws, "draws", 50)
        kind = None if drift is None else drift._kind
        self._settings = Settings(method, kind, draws, dict(sampler_options or {}), progressbar)
        self._rng = generator(random_seed)
        seed = int(self._rng.integers(2**52))
        self._declared = problem = Problem(Source(model), arms, outcome, reward, reveals, context)
        self._intake = Intake(problem)
        belief, self._state, self._reasons = choose_route(problem, self._settings, seed, idata)
        drift = None if drift is None else drift._sized(belief, self._state)
        self._setting = Setting(belief, self._state, drift, horizon, seed)
        self._history, self._ledger, self._clock = History(problem), Ledger(), 0
        self._lock = threading.RLock()

    # Deciding

    def choose(self, context: Any = None, *, available: Any = None) -> Decision:
        """Choose an arm, from the ``available`` labels if they are given.

        The decision is pending until it is passed to ``update`` or ``cancel``.
        """
        with self._lock:
            intake = self._intake
            mask = None if available is None else intake.available(available)
            self._require_room(1)
            return self._decide(intake.context(context), mask)

    def choose_many(self, n: int, context: Any = None, *, available: Any = None) -> list[Decision]:
        """Make ``n`` decisions, each counting the earlier ones as pending.

        ``context`` is one mapping, or a DataFrame of ``n`` rows.
        """
        n = whole_number(n, "n", 0)
        limits.require(n, limits.BATCH, "decisions in a batch", ValueError)
        with self._lock:
            intake, ledger = self._intake, self._ledger
            mask = None if available is None else intake.available(available)
            self._require_room(n)
            if not isinstance(context, pd.DataFrame):
                contexts = [intake.context(context)] * n
            elif len(context) == n:
                contexts = [tuple(row) for row in intake.contexts(context).tolist()]
            else:
                raise ValueError(f"`context` has {len(context)} rows, for {n} decisions.")
            issued, random_state = ledger.issued, self._rng.bit_generator.state
            try:
                return [self._decide(each, mask) for each in contexts]
            except BaseException:
                for id in range(issued, ledger.issued):
                    ledger.remove(id)
                ledger.issued, self._rng.bit_generator.state = issued, random_state
                raise

    def _require_room(self, count: int) -> None:
        if len(self._ledger.entries) + count > limits.PENDING:
            raise ValueError(
                f"At most {limits.PENDING:,} decisions can be pending. Settle some with update, or "
                "drop them with cancel or expire."
            )

    def _situation(self, context: Context, available: np.ndarray | None = None) -> Situation:
        ledger, history = self._ledger, self._history
        waiting = len(ledger.entries)
        pending = ledger.pulls(history.problem.arms.count) if waiting else ()
        rounds = len(history) + waiting
        return Situation(
            self._setting, self._state, context, rounds, available, pending, history.recent_contexts
        )

    def _decide(self, context: Context, available: np.ndarray | None) -> Decision:
        arm, probability = self._policy._choose(self._situation(context, available), self._rng)
        ledger = self._ledger
        decision = ledger.add(self._history.problem, ledger.issued, arm, context, probability)
        ledger.issued += 1
        return decision

    @property
    def pending(self) -> Mapping[int, Decision]:
        """The decisions that wait for an outcome, by ``id``, oldest first."""
        return Pending(self._ledger, self._lock)

    def cancel(self, decision: Decision) -> None:
        """Give up on a decision's outcome."""
        if not isinstance(decision, Decision):
            raise ValueError("`cancel` takes a Decision; for an id, pass bandit.pending[id].")
        with self._lock:
            self._ledger.remove(self._ledger.find(decision).decision.id)

    def expire(self, age: int) -> list[Decision]:
        """Cancel, and return, the pending decisions after which ``age`` or more were made."""
        age = whole_number(age, "age", 0)
        with self._lock:
            old = [x for x in self.pending.values() if self._ledger.issued - 1 - x.id >= age]
            for decision in old:
                self._ledger.remove(decision.id)
            return old

    # Learning

    def update(
        self, decision_or_label: Decision | Hashable, observed: Any, context: Any = None
    ) -> None:
        """Learn from one pull.

        Parameters
        ----------
        decision_or_label : Decision or hashable
            A label settles that arm's oldest pending decision, if it has one.
        observed
            A value, or a dict by outcome name. For an arm that reveals others, an array over all
            arms, with NaN for those not shown.
        context : mapping, optional
            By default, that of the decision settled, or else the bandit's defaults.
        """
        with self._lock:
            intake, ledger = self._intake, self._ledger
            given = None if context is None else intake.context(context)
            if isinstance(decision_or_label, Decision):
                entry: Any = ledger.find(decision_or_label)
                arm = entry.arm
                if given is not None and given != entry.context:
                    raise ValueError(f"Decision {entry.decision.id} was made in another context.")
            else:
                arm = intake.problem.arms.position(decision_or_label)
                entry = ledger.oldest(arm, given)
            if given is None:
                given = entry.context if entry else intake.context(None)
            if (value := intake.plain_value(arm, observed)) is not None:
                self._learn_one(arm, given, value)
            else:
                self._learn(intake.pull(arm, observed, given))
            if entry:
                ledger.remove(entry.decision.id)

    def update_many(self, frame: pd.DataFrame) -> None:
        """Learn from all the rows of a frame, or from none if one is refused.

        The columns are ``arm`` (or the arm table's own), each outcome and each context input.
        Others are ignored. Each row settles a pending decision, as a label does in ``update``.
        """
        with self._lock:
            pulls, ledger = self._intake.frame(frame), self._ledger
            self._learn(pulls)
            for arm, context in zip(pulls.arm, pulls.context):
                if not ledger.entries:
                    break
                if entry := ledger.oldest(arm, tuple(context.tolist())):
                    ledger.remove(entry.decision.id)

    def advance(self, rounds: int = 1) -> None:
        """Let the drift run without a pull. Such rounds do not count towards the horizon."""
        rounds = whole_number(rounds, "rounds", 0)
        with self._lock:
            self._learn_with(self._drift, rounds)

    def _past(self) -> Rows:
        drift = self._setting.drift
        return self._history.rows(self._clock, 1.0 if drift is None else drift._keep)

    def _learn_with(self, step: Callable[..., None], *arguments: Any) -> None:
        """Take a step that changes the belief, and undo it if it fails or is interrupted."""
        state, clock, size = self._state, self._clock, len(self._history.data)
        try:
            step(*arguments)
        except BaseException:
            self._state, self._clock = state, clock
            del self._history.data[size:]
            raise

    def _learn_one(self, arm: int, context: Context, value: float) -> None:
        self._learn_with(self._absorb_one, arm, context, value)

    def _learn(self, pulls: Pulls) -> None:
        if len(pulls.arm):
            self._learn_with(self._absorb, pulls)

    def _absorb_one(self, arm: int, context: Context, value: float) -> None:
        self._history.data.extend((arm, self._clock, *context, value))
        self._state = self._setting.belief.update_one(self._state, arm, context, value, self._past)
        self._drift(1)

    def _absorb(self, pulls: Pulls) -> None:
        belief, count = self._setting.belief, len(pulls.arm)
        if count > 1 and self._setting.drift is not None:
            for i in range(count):
                self._absorb(pulls.take(slice(i, i + 1)))
        elif count == 1 and self._intake.scalar and not np.isnan(pulls.values[0][0]):
            self._absorb_one(
                int(pulls.arm[0]), tuple(pulls.context[0].tolist()), float(pulls.values[0][0])
            )
        else:
            self._history.extend(pulls, self._clock)
            self._state = belief.update(self._state, pulls.rows(belief.problem), self._past)
            self._drift(count)

    def _drift(self, rounds: int) -> None:
        self._clock += rounds
        belief, start, drift, _, _ = self._setting
        if drift is not None and rounds:
            self._state = drift._apply(belief, self._state, start, rounds, self._past)

    def add_arms(self, table: Any) -> None:
        """Add rows to the arm table. A dict's rows are numbered on from the present count."""
        with self._lock:
            old, start = self._setting[:2]
            belief = with_more_arms(old, self._settings, table)
            start, state = belief.adopt(old, start), belief.adopt(old, self._state)
            self._intake, self._state = Intake(belief.problem), state
            self._history = History(belief.problem, self._history.records())
            self._setting = self._setting._replace(belief=belief, start=start)

    # Looking

    @property
    def method(self) -> str:
        """The route in use: "conjugate", "moment" or "sampling"."""
        return self._setting.belief.method

    @property
    def policy(self) -> Policy:
        return self._policy

    @property
    def horizon(self) -> int | None:
        return self._setting.horizon

    def explain(self) -> str:
        """What was recognised, and what ruled out any cheaper route."""
        belief = self._setting.belief
        lines = [f"Method: {self.method}.", belief.explain(), *self._reasons, *belief.caveats()]
        return "\n".join(lines)

    def _by_arm(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        problem = self._intake.problem
        return pd.DataFrame(columns, index=problem.arms.index(problem.layout.name), copy=True)

    def scores(self, context: Any = None) -> pd.DataFrame:
        """By arm: ``expected_reward``, ``premium``, their sum ``score``, and ``probability``."""
        with self._lock:
            mean, premium, chance = self._policy._scores(
                self._situation(self._intake.context(context))
            )
            return self._by_arm(
                {
                    "expected_reward": mean,
                    "premium": premium,
                    "score": mean + premium,
                    "probability": chance,
                }
            )

    def summary(self, context: Any = None) -> pd.DataFrame:
        """By arm: ``pulls``; the ``mean``, ``sd`` and central 95% interval (``lower``, ``upper``)
        of its expected reward; and ``p_best``. Pending pulls do not count.
        """
        with self._lock:
            belief, arms = self._setting.belief, self._history.records()[:, 0].astype(np.intp)
            found = belief.describe(self._state, self._intake.context(context), self._past)
            return self._by_arm(
                {"pulls": np.bincount(arms, minlength=len(found.mean)), **found._asdict()}
            )

    def _dynamics(self, context: Context) -> Dynamics:
        belief, start, drift, _, _ = self._setting
        return round_dynamics(belief, self._state, start, context, drift)

    @property
    def dynamics(self) -> Dynamics:
        """Graphs of ``f``, ``mu``, ``sigma_sigma_t`` and ``b`` in the symbols ``m`` and ``d``.

        They are at the default context. An input with no default takes the model's first value.
        """
        with self._lock:
            belief, problem = self._setting.belief, self._intake.problem
            first = problem.split_context(np.array(problem.example_context))
            values = {
                i.name: problem.defaults.get(i.name, [x])[0]
                for i, x in zip(problem.layout.context, first)
            }
            context = self._intake.context(values)
            key = (
                context
                if belief.global_dynamics
                else (context, *(x.tobytes() for x in self._state))
            )
            return belief.derived.get(("dynamics", key), lambda: self._dynamics(context))

    def evaluate_dynamics(self, context: Any = None) -> Dynamics:
        """The fields of ``dynamics`` as dense arrays, at the present state."""
        with self._lock:
            parsed = self._intake.context(context)
            graphs, values = (
                self._dynamics(parsed),
                self._setting.belief.coordinates(self._state, parsed),
            )
            return Dynamics(
                *(np.array(x, dtype=float) for x in Interpreter(graphs[:2], graphs)(*values))
            )

    def posterior(self, draws: int = 1000, *, random_seed: Any = None) -> Any:
        """One chain of posterior draws, in the type that ``pm.sample`` returns."""
        draws = whole_number(draws, "draws")
        with self._lock:
            belief, seed = self._setting.belief, [self._setting.seed, self._clock, 0]
            rng = np.random.default_rng(seed) if random_seed is None else generator(random_seed)
            write = belief.derived.get("writer", lambda: PosteriorWriter(belief.problem))
            return write(belief.report(self._state, draws, rng, self._past))

    @property
    def history(self) -> pd.DataFrame:
        """The updates so far, as a frame that ``update_many`` accepts."""
        with self._lock:
            return self._history.frame()

    def to_model(self) -> pm.Model:
        """A new ``pm.Model`` that also observes the history, as ``<outcome>_history``."""
        with self._lock:
            if isinstance(self._setting.drift, LinearDrift):
                raise ValueError("Under LinearDrift the unknowns move, so no one model has them.")
            return conditioned_model(self._intake.problem, self._past())

    # Keeping

    def copy(self, random_seed: Any = None) -> "Bandit":
        """An independent bandit in the same state. Without a seed, it makes the same choices."""
        with self._lock:
            twin, problem = object.__new__(Bandit), self._intake.problem
            twin.__setstate__(self.__getstate__())
            twin._history = History(problem, self._history.records())
            twin._ledger = self._ledger.copy(problem)
            twin._rng = deepcopy(self._rng) if random_seed is None else generator(random_seed)
        if random_seed is not None:
            twin._setting = twin._setting._replace(seed=int(twin._rng.integers(2**52)))
        return twin

    __copy__ = copy

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the belief, history, pending decisions and random state to one file, atomically."""
        with self._lock:
            state = storage.Saved(
                self._setting, self._state, self._history, self._ledger, self._clock, self._rng
            )
            storage.save(path, state)

    def restore(self, path: str | os.PathLike[str]) -> "Bandit":
        """Take on the state in a file saved by a bandit of the same declaration. Returns self."""
        with self._lock:
            saved, intake = storage.load(path, self._declared, self._setting, self._settings)
            self._setting, self._state, self._history, self._ledger, self._clock, self._rng = saved
            self._intake = intake
            return self

    def __repr__(self) -> str:
        count, pulls = self._intake.problem.arms.count, len(self._history)
        return f"<Bandit: {count} arms, {self.method}, {pulls} pulls, {len(self.pending)} pending>"


def check_policy(policy: Any) -> Policy:
    if not isinstance(policy, Policy):
        raise ValueError(f"A policy must be an instance such as ARC(); got {policy!r}.")
    return policy
