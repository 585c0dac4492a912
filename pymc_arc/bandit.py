"""The bandit: the one object that changes, over a belief whose states do not."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from typing import Any, Literal

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc import limits
from pymc_arc.actions.declared import declared_arms
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.drift import Drift
from pymc_arc.engine import changes, reports, restraints, revisions
from pymc_arc.engine.decision_function import DecisionFunction
from pymc_arc.engine.inference_data import posterior
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Live
from pymc_arc.engine.routes import RouteOptions
from pymc_arc.engine.summary import SummaryOptions, summary
from pymc_arc.engine.verdict import Recommendation, recommendation
from pymc_arc.model.declaration import as_table, declare
from pymc_arc.model.problem import Terms
from pymc_arc.model.restrictions.declared import (
    Budget,
    Guardrail,
    checked_budgets,
    checked_guardrails,
)
from pymc_arc.model.values import flag, generator, whole_number
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.strategy import strategy
from pymc_arc.records import history_frame
from pymc_arc.records.columns import key_columns
from pymc_arc.records.decisions import Decision, Entry
from pymc_arc.records.pending import Pending
from pymc_arc.storage.saving import Files


class Bandit:
    """Sequential decisions under a PyMC model.

    Every method that refuses its input raises a ``ValueError`` and leaves the bandit as it was.
    Threads may share a bandit, and its decisions wait for no update or report.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        Whatever it already observes is history. It is copied, and never changed.
    arms : str, list, DataFrame or dict
        A dimension; a list of dimensions, for their grid; a list of labels for the outcome's first
        axis; a list of observed variables, one for each group; or a table with one row of values
        per arm, for ``pm.Data``, predictors or observed variables. A dict that has a ``Range`` or a
        ``Split`` is a space: its lists are then choices, and all its inputs are crossed.
    outcome : str or list of str, optional
        What a pull shows. By default, the model's observed variables.
    reward : callable or str, optional
        A function of model variables, picked by its parameters' names, that returns one reward
        per arm; or the name of such a variable. By default, the single outcome.
    reveals : dict, optional
        For arms that are a dimension: the other arms that a pull of each also shows.
    context : dict, optional
        Default values of the context inputs. Any ``pm.Data`` named here is such an input, and
        with None it has no default. So is any other name that a guardrail takes.
    data : DataFrame or dict, optional
        What the model was built from. Each column that it uses, as it is or transformed, is treated
        as a ``pm.Data``. A value may be a function of the frame, which makes one of its arrays.
    optional : list of str, optional
        Outcomes that a pull may not show.
    lookahead : int, optional
        Where rows depend on earlier rows: an arm's reward is summed over its own row and so many
        after it, whose inputs are those of the latest row before it.
    guardrails : list of Guardrail, optional
        Conditions that an arm must probably meet, to be pulled and to be recommended.
    budgets : dict of Budget, optional
        What pulls use up, by name. Unless the goal is the best arm, they need a ``horizon``.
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

    Examples
    --------
    >>> with pm.Model(coords={"arm": ["a", "b", "c"]}) as model:
    ...     _ = pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    >>> bandit = arc.Bandit(model, "arm", outcome="y", horizon=100, random_seed=0)
    >>> bandit.update_many({"arm": ["a", "b", "c", "c"], "y": [0, 0, 1, 1]})
    >>> bandit
    <Bandit: 3 arms, conjugate, 4 pulls, 0 pending>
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
        lookahead: int | None = None,
        guardrails: Sequence[Guardrail] | None = None,
        budgets: Mapping[str, Budget] | None = None,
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
        rule, rng = strategy(self._policy), generator(random_seed)
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        options = RouteOptions.checked(method, drift, draws, sampler_options, progressbar, compile)
        seed = int(rng.integers(2**52))
        lookahead = None if lookahead is None else whole_number(lookahead, "lookahead", 0)
        binding = checked_guardrails(guardrails), checked_budgets(budgets)
        terms = Terms(outcome, reward, reveals, context, optional, lookahead, *binding)
        problem = declare(model, declared_arms(arms), data, terms, idata)
        learner = Learner.declare(problem, options, rule, idata, drift, horizon, seed)
        self._live = Live(learner.prepared_for(rule), rule, rng)
        self._files = Files(problem)

    @property
    def _learner(self) -> Learner:
        """The last finished state, with whatever other processes have added."""
        return self._live.caught_up().learner

    # Deciding

    def choose(self, context: Any = None, *, available: Any = None) -> Decision:
        """Choose an arm. The decision is pending until it is passed to ``update`` or ``cancel``.

        ``available`` limits the choice: it is a list of labels, a flag for each arm, or a dict of
        flags by label. If guardrails or budgets leave no arm, it raises ``NoArmError``.

        Examples
        --------
        >>> bandit.choose(available=["b", "c"]).arm
        'c'
        """
        return self._live.choose(context, available)

    def choose_many(
        self, n: int, context: Any = None, *, available: Any = None, distinct: bool = False
    ) -> list[Decision]:
        """Make ``n`` decisions, each counting the earlier ones as pending.

        ``context`` is one mapping, or a DataFrame of ``n`` rows. ``available`` is as for
        ``choose``, or an array or a frame of flags with a row for each decision. With
        ``distinct``, no arm is chosen twice among these.

        Examples
        --------
        >>> sorted(x.arm for x in bandit.choose_many(3, distinct=True))
        ['a', 'b', 'c']
        """
        n, distinct = whole_number(n, "n", 0), flag(distinct, "distinct")
        limits.require(n, limits.BATCH, "decisions in a batch", ValueError)
        return self._live.choose_many(
            n, lambda x: x.contexts.for_each(n, context), available, distinct
        )

    def allocation(self, n: int, context: Any = None, *, available: Any = None) -> pd.Series:
        """The policy's split of the next ``n`` pulls, if no outcome comes back in between.

        The shares, by arm, add up to 1. No decision is made, and the cost hardly grows with ``n``.

        Examples
        --------
        >>> bandit.allocation(50).idxmax()
        'c'
        """
        n = whole_number(n, "n")
        return reports.allocation(self._live.policy, self._live.view(context, available), n)

    def decision_function(self) -> DecisionFunction:
        """The bandit's ARC rule as of now, to call, differentiate or send elsewhere.

        It is frozen: it knows what is pending now, and nothing that happens later.

        Examples
        --------
        >>> decide = bandit.decision_function()
        >>> decide(available=["a", "c"]).probability.tolist()
        [0.0, 0.0, 1.0]
        """
        return DecisionFunction(self._live.policy, *self._live.moment())

    @property
    def pending(self) -> Mapping[int, Decision]:
        """The decisions that wait for an outcome, by ``id``, oldest first.

        Examples
        --------
        >>> decision = bandit.choose()
        >>> bandit.pending[decision.id] is decision
        True
        """
        return Pending(self._live.present_ledger)

    def cancel(self, decision: Decision) -> None:
        """Give up on a decision's outcome.

        Examples
        --------
        >>> bandit.cancel(bandit.choose())
        >>> len(bandit.pending)
        0
        """
        if not isinstance(decision, Decision):
            raise ValueError("`cancel` takes a Decision; for an id, pass bandit.pending[id].")
        self._live.cancel(decision)

    def expire(self, age: int, observed: Any = None) -> list[Decision]:
        """Cancel, and return, the pending decisions after which ``age`` or more were made.

        With ``observed`` they are settled with it, as when no purchase in time counts as a 0.
        Either way, ``revise`` takes an outcome that comes later.

        Examples
        --------
        >>> made = bandit.choose_many(5)
        >>> [x.id for x in bandit.expire(age=3, observed=0)]
        [0, 1]
        """
        old: list[Entry] = []
        self._live.change(changes.of_expiry, old, whole_number(age, "age", 0), observed)
        return [entry.decision for entry in old]

    # Learning

    def update(
        self,
        decision_or_label: Decision | Hashable,
        observed: Any,
        context: Any = None,
        *,
        actual: Mapping[str, Any] | None = None,
    ) -> None:
        """Learn from one pull.

        Parameters
        ----------
        decision_or_label : Decision or hashable
            A label settles that arm's oldest pending decision, if it has one. An id is not a
            label: pass ``bandit.pending[id]``.
        observed
            A value, or a dict by outcome name. For an arm that reveals others, an array over all
            arms, with NaN for those not shown.
        context : mapping, optional
            By default, that of the decision settled, or else the bandit's defaults.
        actual : mapping, optional
            What was really done, where it differs from ``decision.inputs``: any values of the
            table's inputs or of the context, or another ``"arm"``.

        Examples
        --------
        >>> bandit.update(bandit.choose(), 1)
        >>> bandit.update("a", {"y": 0})
        """
        plan = changes.of_decision if isinstance(decision_or_label, Decision) else changes.of_label
        self._live.change(plan, decision_or_label, observed, context, actual)

    def revise(self, decision_or_id: Decision | int, observed: Any) -> None:
        """Change or complete the outcome of a decision that was settled, expired or cancelled.

        A dict changes only the outcomes that it names, and None withdraws the pull. Under drift
        the pull keeps its own round.

        Examples
        --------
        >>> bandit.update(decision := bandit.choose(), 0)
        >>> bandit.revise(decision.id, 1)
        >>> bandit.history["y"].tolist()
        [0, 0, 1, 1, 1]
        """
        self._live.change(revisions.of_revision, decision_or_id, observed)

    def update_many(
        self,
        frame: Any,
        *,
        totals: Hashable | Mapping[str, Hashable] = None,
        weights: Hashable = None,
        rounds: int | None = None,
        ids: Hashable = None,
        revise: bool = False,
        key: Hashable | list[Hashable] = None,
        past: bool = False,
    ) -> None:
        """Learn from all the rows of a frame, or from none if one is refused.

        The columns are ``arm`` (or the arm table's own), each outcome and each context input.
        Others are ignored, unless they contradict a ``pm.Data`` or are a ``history``'s own. Each
        row settles a pending decision, as a label does in ``update``. The frame may be of pandas,
        Polars or Arrow.

        Parameters
        ----------
        totals : str or dict, optional
            A column of how many pulls each row stands for. Its outcomes are then their sums. A
            Normal outcome of unknown noise also needs ``<outcome>_squares``. A dict names a column
            for each outcome, of how many pulls showed it; the largest is the row's number of pulls.
        weights : str, optional
            A column of how many times each row occurred. ``arc_weight`` is always read as one.
        rounds : int, optional
            Learn the rows as of one moment, and then let so many rounds of drift pass. By default
            each pull is a round, in the order of the rows.
        ids : str, optional
            A column of decisions' ids. Each row settles that very decision, and needs no arm or
            context. A repeat with the same outcome is skipped, and with another is refused.
        revise : bool
            With ``ids``, a row for a decision that is closed already revises it. An outcome that
            the row lacks stays as it was.
        key : str or list of str, optional
            Columns that tell the rows apart. A row replaces the earlier one that had its key, in
            that one's round, so an export may be sent again. Such rows settle no decision.
        past : bool
            The rows did not come from this bandit's decisions. They settle none, and if the arms
            are a table, they may have any values of its inputs.

        Examples
        --------
        >>> day = {"arm": ["a", "b"], "visitors": [500, 400], "y": [21, 30]}
        >>> bandit.update_many(day, totals="visitors")
        """
        rounds = None if rounds is None else whole_number(rounds, "rounds", 0)
        revise, past = flag(revise, "revise"), flag(past, "past")
        if ids is None:
            if revise:
                raise ValueError("`revise` needs `ids`. To restate rows that have none, use `key`.")
            options = changes.FrameOptions(totals, weights, rounds, key_columns(key), past)
            return self._live.change(changes.of_frame, frame, options)
        if totals is not None or weights is not None:
            raise ValueError("With `ids` each row is one pull, so it has no `totals` or `weights`.")
        if key is not None or past:
            raise ValueError("With `ids` each row is a decision's, so leave out `key` and `past`.")
        self._live.change(revisions.of_ids, frame, ids, rounds, revise)

    def advance(self, rounds: int = 1) -> None:
        """Let the drift run without a pull. Such rounds do not count towards the horizon.

        Examples
        --------
        >>> fading = arc.Bandit(model, "arm", outcome="y", drift=arc.Forgetting(half_life=10))
        >>> fading.update("a", 1)
        >>> fading.advance(1000)
        >>> fading.summary()["mean"].round(3).tolist()
        [0.5, 0.5, 0.5]
        """
        self._live.change(changes.of_drift, whole_number(rounds, "rounds", 0))

    def add_arms(self, table: Any) -> None:
        """Add rows to the arm table. A dict's rows are numbered on from the present count.

        Examples
        --------
        >>> with pm.Model() as line:
        ...     _ = pm.Normal("y", pm.Normal("slope") * pm.Data("dose", [1.0]), 1)
        >>> doses = arc.Bandit(line, {"dose": [1.0, 2.0]}, outcome="y")
        >>> doses.add_arms({"dose": [3.0]})
        >>> len(doses.scores())
        3
        """
        self._live.add_arms(as_table(table))

    # Looking

    @property
    def method(self) -> str:
        """The route in use: "conjugate", "moment" or "sampling".

        Examples
        --------
        >>> bandit.method
        'conjugate'
        """
        return self._live.learner.belief.method

    @property
    def policy(self) -> Policy:
        """The rule by which it chooses.

        Examples
        --------
        >>> bandit.policy == arc.ARC()
        True
        """
        return self._policy

    @property
    def horizon(self) -> int | None:
        """The planned number of pulls, if there is one.

        Examples
        --------
        >>> bandit.horizon
        100
        """
        return self._live.learner.horizon

    @property
    def remaining(self) -> pd.Series:
        """What is left of each budget after the pulls in the history. Pending ones do not count.

        Examples
        --------
        >>> bandit.remaining.empty
        True
        """
        return restraints.remaining(self._learner)

    def explain(self) -> str:
        """What was recognised, what ruled out any cheaper route, and which arms are ruled out.

        Examples
        --------
        >>> print(bandit.explain())
        Method: conjugate.
        Beta posterior for 'p', seen through 'y' (Bernoulli).
        """
        return reports.explanation(*self._live.moment())

    def scores(self, context: Any = None, *, available: Any = None) -> pd.DataFrame:
        """By arm: ``expected_reward``, ``premium``, their sum ``score``, and ``probability``.

        Guardrails add ``p_safe``. Each budget adds ``use_<name>``, what a pull is expected to use,
        and ``worth_<name>``, the reward that one more unit would bring. With either, ``ruled_out``
        says why an arm may not be pulled.

        Examples
        --------
        >>> bandit.scores()["expected_reward"].round(2).to_dict()
        {'a': 0.33, 'b': 0.33, 'c': 0.75}
        """
        return reports.scores(self._live.policy, self._live.view(context, available))

    def summary(
        self,
        context: Any = None,
        weights: Hashable = None,
        *,
        control: Hashable = None,
        at: Any = None,
        ci_prob: float = 0.95,
        relative: bool = False,
        metric: Callable[..., Any] | str | None = None,
    ) -> pd.DataFrame:
        """By arm: the ``mean``, ``sd`` and central interval (``lower``, ``upper``) of its expected
        reward, and ``p_best``. ``pulls`` counts those at every context, but no pending ones.

        With guardrails, ``p_safe`` is the chance that they all hold, and ``p_best`` is that of
        being the best of the safe arms.

        Parameters
        ----------
        context : mapping or DataFrame, optional
            A frame is a population: each arm's reward is averaged over its rows, draw by draw. A
            guardrail must then hold in every row.
        weights : str, optional
            The frame's column of how much each row counts.
        control : hashable, optional
            The label of an arm. Each arm's expected reward less that one's is added: its mean
            ``lift``, its interval (``lift_lower``, ``lift_upper``), and ``p_better``.
        at : DataFrame or dict, optional
            A table of inputs to report on in place of the arms, or of a space's candidates.
        ci_prob : float
            The probability of the intervals.
        relative : bool
            Give lifts as shares of the control's reward, which must surely be positive.
        metric : callable or str, optional
            Another quantity to report on, given as ``reward`` is. More of it counts as better.

        Examples
        --------
        >>> bandit.summary(control="a")["lift"].round(2).to_dict()
        {'a': 0.0, 'b': 0.0, 'c': 0.42}
        """
        asked = SummaryOptions(context, weights, control, at, ci_prob, relative, metric)
        return summary(*self._live.moment(), asked)

    def recommend(
        self, context: Any = None, weights: Hashable = None, *, available: Any = None
    ) -> Recommendation:
        """The ``arm`` and ``inputs`` to settle on, with ``p_best`` and ``expected_loss`` per pull.

        If guardrails let no arm win, ``arm`` is None. With a frame of contexts, and perhaps its
        column of ``weights``, it is the one arm to give to that whole population.

        Examples
        --------
        >>> bandit.recommend().arm
        'c'
        """
        return recommendation(self._learner, context, weights, available)

    @property
    def dynamics(self) -> Dynamics:
        """Graphs of ``f``, ``mu``, ``sigma_sigma_t`` and ``b`` in the symbols ``m`` and ``d``.

        They are at the default context. An input with no default takes the model's first value.

        Examples
        --------
        >>> bandit.dynamics.m.type.shape
        (3,)
        """
        return reports.dynamics(*self._live.moment())

    def evaluate_dynamics(self, context: Any = None) -> Dynamics:
        """The fields of ``dynamics`` as dense arrays, at the present state.

        Examples
        --------
        >>> bandit.evaluate_dynamics().sigma_sigma_t.shape
        (3, 3, 3)
        """
        return reports.evaluated_dynamics(*self._live.moment(), context)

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

        Examples
        --------
        >>> bandit.posterior(500)["posterior"]["p"].shape
        (1, 500, 3)
        """
        draws = whole_number(draws, "draws")
        return posterior(self._learner, draws, random_seed, log_likelihood, rewards, context)

    @property
    def history(self) -> pd.DataFrame:
        """The pulls so far, as corrected, in a frame that ``update_many`` accepts.

        Its ``arc_`` columns, where it needs any, carry rounds, totals, keys and labels over.

        Examples
        --------
        >>> bandit.history["y"].tolist()
        [0, 0, 1, 1]
        """
        return history_frame.as_table(self._learner.history)

    def to_model(self) -> pm.Model:
        """A new ``pm.Model`` that also observes the history, as ``<outcome>_history``.

        Examples
        --------
        >>> [x.name for x in bandit.to_model().observed_RVs]
        ['y_history']
        """
        return reports.conditioned(self._learner)

    # Keeping

    def copy(self, random_seed: Any = None) -> "Bandit":
        """An independent bandit in the same state, and in no database. Without a seed, it makes
        the same choices.

        Examples
        --------
        >>> bandit.copy().choose() == bandit.choose()
        True
        """
        twin = attach(self, self._live.detached())
        if random_seed is not None:
            twin._live.reseed(generator(random_seed))
        return twin

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> "Bandit":
        return self.copy()

    def __getstate__(self) -> bytes:
        """A model's graphs and a reward hold functions, which only cloudpickle can carry."""
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the belief, history, pending decisions and random state to one file, atomically.

        It warns if the file has changed since this bandit read or wrote it.

        Examples
        --------
        >>> bandit.save("state.arc")
        """
        self._files.save(path, self._live)

    def restore(self, path: str | os.PathLike[str], *, relearn: bool = False) -> "Bandit":
        """Take on the state in a file saved by a bandit of the same declaration. Returns self.

        With ``relearn`` the declaration may differ. The file's history is then learnt again, by
        label, and its pending decisions are kept.

        Examples
        --------
        >>> bandit.save("state.arc")
        >>> arc.Bandit(model, "arm", outcome="y").restore("state.arc")
        <Bandit: 3 arms, conjugate, 4 pulls, 0 pending>
        """
        self._files.restore(path, self._live, flag(relearn, "relearn"))
        return self

    def connect(self, url: Any, *, name: str = "bandit", relearn: bool = False) -> "Bandit":
        """Keep this bandit in a database, which any number of processes may share. Returns self.

        Parameters
        ----------
        url : str or sqlalchemy.URL
            Such as ``sqlite:///bandit.db`` or ``postgresql://user@host/database``.
        name : str
            Tells apart the bandits of one database.
        relearn : bool
            Allow a declaration that differs from the stored one, and learn the history again.

        Examples
        --------
        >>> first = bandit.connect("sqlite:///bandit.db")
        >>> arc.Bandit(model, "arm", outcome="y").connect("sqlite:///bandit.db")
        <Bandit: 3 arms, conjugate, 4 pulls, 0 pending>
        """
        try:
            from pymc_arc.storage.database.connect import connect
        except ModuleNotFoundError as error:
            advice = '`connect` needs the `database` extra: pip install ".[database]" in a clone.'
            raise ModuleNotFoundError(advice, name=error.name) from None
        connect(self._live, url, name, flag(relearn, "relearn"))
        return self

    def __repr__(self) -> str:
        return f"<{reports.caption(*self._live.present())}>"

    def _repr_html_(self) -> str:
        return reports.html(*self._live.present())


def detach(bandit: Bandit) -> tuple[Learner, np.random.Generator]:
    """For studies: copies of what a bandit has learnt, and of its generator."""
    learner = bandit._learner.copy()
    with bandit._live.lock:
        return learner, deepcopy(bandit._live.rng)


def attach(bandit: Bandit, live: Live) -> Bandit:
    """For studies: a bandit of the same declaration, which holds another state."""
    twin = object.__new__(Bandit)
    twin._policy, twin._files, twin._live = bandit._policy, bandit._files.copy(), live
    return twin
