"""The bandit: the one object that changes, over a belief whose states do not."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc import limits
from pymc_arc.beliefs.drift import Drift
from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.beliefs.routes import RouteOptions
from pymc_arc.model.declaration import as_table, declare
from pymc_arc.model.problem import Context, Terms
from pymc_arc.model.values import flag, generator, whole_number
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.round import Mask
from pymc_arc.policies.scoring import scoring
from pymc_arc.records import reports
from pymc_arc.records.availability import read_mask, require_enough, without
from pymc_arc.records.learner import Learner
from pymc_arc.records.pending import Decision, Ledger, Pending
from pymc_arc.records.posterior import posterior
from pymc_arc.records.verdict import Recommendation, recommendation
from pymc_arc.storage import saved


class Bandit:
    """Sequential decisions under a PyMC model.

    Every method that refuses its input raises a ``ValueError`` and leaves the bandit as it was.
    Threads may share a bandit.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        Whatever it already observes is history. It is copied, and never changed.
    arms : str, list, DataFrame or dict
        A dimension of the outcome; a list of dimensions, for their grid; a list of labels for its
        first axis; or a table with one row of values per arm, for ``pm.Data`` or predictors.
    outcome : str or list of str, optional
        What a pull shows. By default, the model's observed variables.
    reward : callable or str, optional
        A function of model variables, picked by its parameters' names, that returns one reward
        per arm; or the name of such a variable. By default, the single outcome.
    reveals : dict, optional
        For arms that are a dimension: the other arms that a pull of each also shows.
    context : dict, optional
        Default values of the context inputs. Any ``pm.Data`` named here is such an input, and
        with None it has no default.
    data : DataFrame or dict, optional
        What the model was built from. Each column that it uses is treated as a ``pm.Data``.
    optional : list of str, optional
        Outcomes that a pull may not show.
    policy : optional
        By default, ``ARC()``.
    horizon : int, optional
        The planned number of pulls.
    method : {"auto", "conjugate", "moment", "sampling"}
        How to hold the posterior.
    idata : optional
        A fit of this model, to start from in place of fitting again. It is checked first.
    drift : Forgetting or LinearDrift, optional
        Applied once per round, after the round's outcome.
    random_seed : int or numpy.random.Generator, optional
    draws : int, optional
        How many draws the sampling route holds. By default 2,000, or those in ``idata``.
    sampler_options : dict, optional
        Arguments for ``pm.sample``, where the sampling route calls it.
    progressbar : bool
        Whether long fits show their progress.
    compile : {"auto", True, False}
        When decisions and updates are compiled with Numba. "auto" starts at once, and compiles
        each function when its use has paid for that. True compiles at declaration, so that no
        later call waits. False compiles nothing.
    """

    def __init__(
        self,
        model: Any,
        arms: Any,
        *,
        outcome: str | Sequence[str] | None = None,
        reward: Callable[..., Any] | str | None = None,
        reveals: Mapping[Any, Any] | None = None,
        context: Mapping[str, Any] | None = None,
        data: Any = None,
        optional: Sequence[str] | None = None,
        policy: Policy | None = None,
        horizon: int | None = None,
        method: str = "auto",
        idata: Any = None,
        drift: Drift | None = None,
        random_seed: int | np.random.Generator | None = None,
        draws: int | None = None,
        sampler_options: Mapping[str, Any] | None = None,
        progressbar: bool = True,
        compile: Literal["auto"] | bool = "auto",
    ) -> None:
        self._policy = ARC() if policy is None else policy
        self._scoring = scoring(self._policy)
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        options = RouteOptions.checked(method, drift, draws, sampler_options, progressbar, compile)
        options = options._replace(by_means=self._scoring._chooses_by_means)
        self._rng, self._lock, self._ledger = generator(random_seed), threading.RLock(), Ledger()
        seed = int(self._rng.integers(2**52))
        self._declared = declare(
            model, arms, data, Terms(outcome, reward, reveals, context, optional)
        )
        learner = Learner.declare(self._declared, options, idata, drift, horizon, seed)
        self._learner = learner.prepared_for(self._scoring)

    # Deciding

    def choose(self, context: Any = None, *, available: Any = None) -> Decision:
        """Choose an arm. The decision is pending until it is passed to ``update`` or ``cancel``.

        ``available`` limits the choice: it is a list of labels, a flag for each arm, or a dict of
        flags by label.
        """
        with self._lock:
            mask = None if available is None else self._mask(available)
            self._ledger.require_room(1)
            return self._decide(self._learner.intake.context(context), mask)

    def choose_many(
        self, n: int, context: Any = None, *, available: Any = None, distinct: bool = False
    ) -> list[Decision]:
        """Make ``n`` decisions, each counting the earlier ones as pending.

        ``context`` is one mapping, or a DataFrame of ``n`` rows. With ``distinct``, no arm is
        chosen twice among these.
        """
        n, distinct = whole_number(n, "n", 0), flag(distinct, "distinct")
        limits.require(n, limits.BATCH, "decisions in a batch", ValueError)
        with self._lock, self._ledger.all_or_none(), _rewinding(self._rng):
            mask, arms, decisions = self._mask(available), self._learner.problem.arms, []
            self._ledger.require_room(n)
            if distinct:
                require_enough(arms, mask, n)
            for each in self._learner.intake.context_for_each(n, context):
                decisions.append(self._decide(each, mask))
                mask = without(arms, mask, decisions[-1].arm) if distinct else mask
            return decisions

    def allocation(self, n: int, context: Any = None, *, available: Any = None) -> pd.Series:
        """The policy's split of the next ``n`` pulls, if no outcome comes back in between.

        The shares, by arm, add up to 1. No decision is made, and the cost hardly grows with ``n``.
        """
        n = whole_number(n, "n")
        with self._lock:
            mask = self._mask(available)
            return reports.allocation(self._learner, self._ledger, self._scoring, n, context, mask)

    def _mask(self, available: Any) -> Mask:
        return read_mask(self._learner.problem.arms, available)

    def _decide(self, context: Context, available: Mask) -> Decision:
        learner, policy = self._learner, self._scoring
        now = learner.round(context, policy._chooses_by_means, available, self._ledger)
        arm, probability = policy._choose(now, self._rng)
        return self._ledger.issue(learner.problem, arm, context, probability, available)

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

    def expire(self, age: int, observed: Any = None) -> list[Decision]:
        """Cancel, and return, the pending decisions after which ``age`` or more were made.

        With ``observed`` they are settled with it, as when no purchase in time counts as a 0.
        """
        age = whole_number(age, "age", 0)
        with self._lock:
            old = self._ledger.older(age)
            if observed is not None:
                self._learner.look_and_learn(self._learner.read_for_each(old, observed))
            for entry in old:
                self._ledger.remove(entry.decision.id)
            return [entry.decision for entry in old]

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
            learner, ledger = self._learner, self._ledger
            given = None if context is None else learner.intake.context(context)
            if isinstance(decision_or_label, Decision):
                entry: Any = ledger.find(decision_or_label)
                arm = entry.arm
                if given is not None and given != entry.context:
                    raise ValueError(f"Decision {entry.decision.id} was made in another context.")
            else:
                arm = learner.problem.arms.position(decision_or_label)
                entry = ledger.oldest(arm, given)
            if given is None:
                given = entry.context if entry else learner.intake.context(None)
            learner.learn_pull(arm, given, observed)
            if entry:
                ledger.remove(entry.decision.id)

    def update_many(
        self,
        frame: Any,
        *,
        totals: Hashable = None,
        weights: Hashable = None,
        rounds: int | None = None,
    ) -> None:
        """Learn from all the rows of a frame, or from none if one is refused.

        The columns are ``arm`` (or the arm table's own), each outcome and each context input.
        Others are ignored, unless they contradict a ``pm.Data``. Each row settles a pending
        decision, as a label does in ``update``. The frame may be of pandas, Polars or Arrow.

        Parameters
        ----------
        totals : str, optional
            A column of how many pulls each row stands for. Its outcomes are then their sums. A
            Normal outcome of unknown noise also needs ``<outcome>_squares``.
        weights : str, optional
            A column of how many times each row occurred. ``arc_weight`` is always read as one.
        rounds : int, optional
            Learn the rows as of one moment, and then let so many rounds of drift pass. By default
            each pull is a round, in the order of the rows.
        """
        rounds = None if rounds is None else whole_number(rounds, "rounds", 0)
        with self._lock:
            pulls = self._learner.read(frame, totals, weights)
            self._learner.look_and_learn(pulls, rounds)
            self._ledger.settle(pulls)

    def advance(self, rounds: int = 1) -> None:
        """Let the drift run without a pull. Such rounds do not count towards the horizon."""
        rounds = whole_number(rounds, "rounds", 0)
        with self._lock:
            self._learner.advance(rounds)

    def add_arms(self, table: Any) -> None:
        """Add rows to the arm table. A dict's rows are numbered on from the present count."""
        with self._lock:
            self._learner = self._learner.with_more_arms(as_table(table)).prepared_for(
                self._scoring
            )
            self._ledger.extend_masks(self._learner.problem.arms.count)

    # Looking

    @property
    def method(self) -> str:
        """The route in use: "conjugate", "moment" or "sampling"."""
        return self._learner.belief.method

    @property
    def policy(self) -> Policy:
        return self._policy

    @property
    def horizon(self) -> int | None:
        return self._learner.horizon

    def explain(self) -> str:
        """What was recognised, and what ruled out any cheaper route."""
        return reports.explanation(self._learner)

    def scores(self, context: Any = None, *, available: Any = None) -> pd.DataFrame:
        """By arm: ``expected_reward``, ``premium``, their sum ``score``, and ``probability``."""
        with self._lock:
            return reports.scores(
                self._learner, self._ledger, self._scoring, context, self._mask(available)
            )

    def summary(self, context: Any = None, *, control: Hashable = None) -> pd.DataFrame:
        """By arm: ``pulls``; the ``mean``, ``sd`` and central 95% interval (``lower``, ``upper``)
        of its expected reward; and ``p_best``. Pending pulls do not count.

        With the label of a ``control``, also each arm's expected reward less that one's: its mean
        ``lift``, its interval (``lift_lower``, ``lift_upper``), and ``p_better``.
        """
        with self._lock:
            return reports.summary(self._learner, context, control)

    def recommend(self, context: Any = None, *, available: Any = None) -> Recommendation:
        """The ``arm`` to settle on now, its ``p_best``, and the ``expected_loss`` per pull."""
        with self._lock:
            parsed = self._learner.intake.reward_context(context)
            return recommendation(self._learner, parsed, self._mask(available))

    @property
    def dynamics(self) -> Dynamics:
        """Graphs of ``f``, ``mu``, ``sigma_sigma_t`` and ``b`` in the symbols ``m`` and ``d``.

        They are at the default context. An input with no default takes the model's first value.
        """
        with self._lock:
            return reports.dynamics(self._learner)

    def evaluate_dynamics(self, context: Any = None) -> Dynamics:
        """The fields of ``dynamics`` as dense arrays, at the present state."""
        with self._lock:
            return reports.evaluated_dynamics(self._learner, context)

    def posterior(
        self,
        draws: int = 1000,
        *,
        random_seed: Any = None,
        log_likelihood: bool = False,
        rewards: bool = False,
        context: Any = None,
    ) -> Any:
        """One chain of posterior draws, in the type that ``pm.sample`` returns.

        Parameters
        ----------
        log_likelihood : bool
            Add ``observed_data`` and ``log_likelihood``, over the model's data and the history
            together, under the outcome's name: ready for ``az.loo`` and ``az.compare``.
        rewards : bool
            Add ``expected_reward``, by arm, at ``context``.
        """
        draws = whole_number(draws, "draws")
        with self._lock:
            return posterior(self._learner, draws, random_seed, log_likelihood, rewards, context)

    @property
    def history(self) -> pd.DataFrame:
        """The updates so far, as a frame that ``update_many`` accepts."""
        with self._lock:
            return self._learner.history.frame()

    def to_model(self) -> pm.Model:
        """A new ``pm.Model`` that also observes the history, as ``<outcome>_history``."""
        with self._lock:
            return reports.conditioned(self._learner)

    # Keeping

    def copy(self, random_seed: Any = None) -> "Bandit":
        """An independent bandit in the same state. Without a seed, it makes the same choices."""
        with self._lock:
            twin = object.__new__(Bandit)
            twin.__setstate__(self.__getstate__())
            twin._rng = deepcopy(self._rng) if random_seed is None else generator(random_seed)
            seed = None if random_seed is None else int(twin._rng.integers(2**52))
            twin._learner = self._learner.copy(seed)
            twin._ledger = self._ledger.copy(self._learner.problem)
            return twin

    __copy__ = copy

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the belief, history, pending decisions and random state to one file, atomically."""
        with self._lock:
            saved.save(path, saved.Saved(self._learner, self._ledger, self._rng))

    def restore(self, path: str | os.PathLike[str]) -> "Bandit":
        """Take on the state in a file saved by a bandit of the same declaration. Returns self."""
        with self._lock:
            found = saved.load(path, self._declared, self._learner)
            self._learner = found.learner.prepared_for(self._scoring)
            self._ledger, self._rng = found.ledger, found.rng
            return self

    def __repr__(self) -> str:
        return f"<{reports.caption(self._learner, self._ledger)}>"

    def _repr_html_(self) -> str:
        with self._lock:
            return reports.html(self._learner, self._ledger)


@contextmanager
def _rewinding(rng: np.random.Generator) -> Iterator[None]:
    """A failure within this gives back the random numbers that were taken."""
    state = rng.bit_generator.state
    try:
        yield
    except BaseException:
        rng.bit_generator.state = state
        raise


def detach(bandit: Bandit) -> tuple[Learner, np.random.Generator]:
    """For studies: copies of what a bandit has learnt, and of its generator."""
    with bandit._lock:
        return bandit._learner.copy(), deepcopy(bandit._rng)
