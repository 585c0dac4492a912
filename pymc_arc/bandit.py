"""``Bandit``, the one object that users hold and that changes.

Its methods check their simple arguments and delegate the rest: decisions, updates and reports to
``engine/``, and files and databases to ``storage/``. Its docstrings are the API reference.
"""

import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Literal

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_arc import limits
from pymc_arc.actions.declared import declared_arms
from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.description import CI_PROB
from pymc_arc.beliefs.drift import Drift
from pymc_arc.engine import changes, reports, restraints, revisions
from pymc_arc.engine.arguments import (
    ArmLabel,
    Availability,
    ContextLike,
    Flag,
    Method,
    Named,
    RandomSeed,
    Row,
    TableLike,
    WholeNumber,
)
from pymc_arc.engine.decision_function import DecisionFunction
from pymc_arc.engine.inference_data import posterior
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Live
from pymc_arc.engine.routes import RouteOptions
from pymc_arc.engine.summary import SummaryOptions, summary
from pymc_arc.engine.verdict import Recommendation, recommendation
from pymc_arc.engine.writing import SampleResult
from pymc_arc.model.declaration import as_table, declare
from pymc_arc.model.problem import ProblemArguments
from pymc_arc.model.restrictions.declared import (
    Budget,
    Guardrail,
    checked_budgets,
    checked_guardrails,
)
from pymc_arc.model.values import flag, generator, new_seed, whole_number
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.protocol import Policy
from pymc_arc.policies.strategy import strategy
from pymc_arc.records import history_frame
from pymc_arc.records.columns import key_columns
from pymc_arc.records.decisions import Decision, PendingEntry
from pymc_arc.records.pending import Pending
from pymc_arc.storage.saving import Files

if TYPE_CHECKING:  # Both are optional.
    import bambi
    import sqlalchemy


class Bandit:
    """Sequential decisions under a PyMC model.

    In each round, ``choose`` picks an arm and ``update`` learns from what pulling it showed.
    ``summary`` and ``recommend`` say what has been learnt so far.

    Every method that refuses its input raises a ``ValueError`` and leaves the bandit as it was.
    Threads may share a bandit, and its decisions wait for no update or report.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        The prior and the likelihood. The bandit starts from the posterior given any data that the
        model already observes. The model is copied, and never changed.
    arms : str, list, DataFrame or dict
        What to choose among, in one of these forms:

        - the name of a dimension of the model, or a list of such names for their grid;
        - a list of labels for the outcome's first axis;
        - a list of the names of observed variables, one for each arm;
        - a table with one row for each arm, whose columns name ``pm.Data``, predictors or observed
          variables. A DataFrame's index gives the labels, and a dict's rows are numbered from 0;
        - a *space*, which is a dict of inputs that has a ``Range`` or a ``Split``. Its lists are
          then choices, and all its inputs are crossed.
    outcome : str or list of str, optional
        The names of the variables that a pull shows. By default, the model's observed variables.
    reward : callable or str, optional
        What to maximise. Either a function that returns one reward per arm, whose parameters are
        named after the model variables that it needs; or the name of such a variable. By default,
        the single outcome.
    reveals : dict, optional
        For arms that are a dimension, maps an arm's label to a list of the other arms whose
        outcomes a pull of it also shows.
    context : dict, optional
        Default values of the *context inputs*, which are known before each decision but are not
        chosen. Naming a ``pm.Data`` here makes it such an input, and a value of None gives it no
        default. A name that only a guardrail takes may also be given here.
    data : DataFrame or dict, optional
        The data that the model was built from, if it holds them as plain arrays. Each column that
        the model uses, as it is or transformed, is then treated as a ``pm.Data``. A value of a dict
        may be a function of the frame, which makes one of the model's arrays.
    optional : list of str, optional
        The names of outcomes that a pull may leave out.
    lookahead : int, optional
        For a model whose rows depend on earlier rows, how many later rows count towards an arm's
        reward beside its own. They are given the inputs of the latest row before the pull.
    guardrails : list of Guardrail, optional
        Conditions that an arm must probably meet, to be pulled and to be recommended.
    budgets : dict of Budget, optional
        What pulls use up, by name. They need a ``horizon``, unless the policy's goal is to name the
        best arm.
    policy : Policy, optional
        The rule by which arms are chosen. By default, ``ARC()``.
    horizon : int, optional
        The planned number of pulls. The more are left, the more ARC explores.
    method : {"auto", "conjugate", "moment", "sampling"}, default "auto"
        The *route*, which is how the posterior is held: exactly, as a Gaussian, or as weighted
        draws. "auto" takes the first of those that suits the model, and ``explain`` says why.
    idata : DataTree or InferenceData, optional
        A fit of this model, as ``pm.sample`` or Bambi returns it, to start from in place of fitting
        again. It is first checked against the model's log-density.
    drift : Forgetting or LinearDrift, optional
        How the unknowns change over time. It is applied once per round, after the round's outcome.
        By default they never change.
    random_seed : int or numpy.random.Generator, optional
        Makes the bandit's choices and draws repeatable. A generator is only used to draw a seed.
    draws : int, optional
        How many draws the sampling route holds, of at least 50. By default 2,000, or as many as
        ``idata`` has; or 64, where only hyperparameters are drawn.
    sampler_options : dict, optional
        Keyword arguments for ``pm.sample``, where the sampling route calls it.
    progressbar : bool, default True
        Whether long fits and compilations show their progress.
    compile : {"auto", True, False}, default "auto"
        When decisions and updates are compiled with Numba. "auto" starts uncompiled, and compiles
        each function once it has been used enough to pay for that. True compiles at declaration, so
        that no later call waits. False compiles nothing.

    Raises
    ------
    ModelError
        If the model and these arguments do not make a bandit. The message says what to change.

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
        model: "pm.Model | bambi.Model",
        arms: str | Iterable[Hashable] | TableLike,
        *,
        outcome: str | Sequence[str] | None = None,
        reward: Callable[..., object] | str | None = None,
        reveals: Named | None = None,
        context: Row | None = None,
        data: TableLike | None = None,
        optional: str | Collection[str] | None = None,
        lookahead: WholeNumber | None = None,
        guardrails: Guardrail | Sequence[Guardrail] | None = None,
        budgets: Mapping[str, Budget] | None = None,
        policy: Policy | None = None,
        horizon: WholeNumber | None = None,
        method: Method = "auto",
        idata: "SampleResult | Mapping[str, xr.Dataset] | None" = None,
        drift: Drift | None = None,
        random_seed: RandomSeed | None = None,
        draws: WholeNumber | None = None,
        sampler_options: Mapping[str, object] | None = None,
        progressbar: bool = True,
        compile: Literal["auto"] | Flag = "auto",
    ) -> None:
        self._policy = ARC() if policy is None else policy
        rule = strategy(self._policy)
        rng = generator(random_seed)
        horizon = None if horizon is None else whole_number(horizon, "horizon")
        options = RouteOptions.checked(method, drift, draws, sampler_options, progressbar, compile)
        terms = ProblemArguments(
            outcome=outcome,
            reward=reward,
            reveals=reveals,
            context=context,
            optional=optional,
            lookahead=None if lookahead is None else whole_number(lookahead, "lookahead", 0),
            guardrails=checked_guardrails(guardrails),
            budgets=checked_budgets(budgets),
        )
        problem = declare(model, declared_arms(arms), data, terms, idata)
        learner = Learner.declare(problem, options, rule, idata, drift, horizon, new_seed(rng))
        self._live = Live(learner.prepared_for(rule), rule, rng)
        self._files = Files(problem)

    @property
    def _learner(self) -> Learner:
        """The last published learner, with whatever other processes have added."""
        return self._live.caught_up().learner

    # Deciding

    def choose(
        self, context: ContextLike | None = None, *, available: Availability | None = None
    ) -> Decision:
        """Choose an arm to pull.

        The decision is *pending* until it is passed to ``update`` or ``cancel``, or it expires. ARC
        allows for what pending pulls will teach, so there is no need to wait for their outcomes.

        Parameters
        ----------
        context : dict or Series, optional
            Values of the context inputs, by name. Any that is left out takes its default.
        available : list, array or dict, optional
            The arms that may be chosen: a list of labels, a flag for each arm, or a dict of flags
            by label. By default, all of them. It cannot be given for a space.

        Returns
        -------
        Decision
            The chosen ``arm`` and its ``inputs``, with an ``id`` and the choice's ``probability``.

        Raises
        ------
        NoArmError
            If guardrails or budgets rule out every available arm.

        Examples
        --------
        >>> bandit.choose(available=["b", "c"]).arm
        'c'
        """
        return self._live.choose(context, available)

    def choose_many(
        self,
        n: WholeNumber,
        context: ContextLike | None = None,
        *,
        available: Availability | None = None,
        distinct: Flag = False,
    ) -> list[Decision]:
        """Make several decisions at once, each counting the earlier ones as pending.

        Parameters
        ----------
        n : int
            The number of decisions.
        context : dict or DataFrame, optional
            One context for all the decisions, or a frame with a row for each.
        available : list, array, dict or DataFrame, optional
            As for ``choose``, or an array or a frame of flags with a row for each decision.
        distinct : bool, default False
            Whether to choose no arm twice among these decisions.

        Returns
        -------
        list of Decision
            The decisions, in the order in which they were made.

        Raises
        ------
        NoArmError
            If guardrails or budgets leave no arm for one of the decisions. None is then made.

        Examples
        --------
        >>> sorted(x.arm for x in bandit.choose_many(3, distinct=True))
        ['a', 'b', 'c']
        """
        count, distinct = whole_number(n, "n", 0), flag(distinct, "distinct")
        limits.require(count, limits.BATCH, "decisions in a batch", ValueError)
        return self._live.choose_many(
            count, lambda intake: intake.contexts.for_each(count, context), available, distinct
        )

    def allocation(
        self,
        n: WholeNumber,
        context: ContextLike | None = None,
        *,
        available: Availability | None = None,
    ) -> pd.Series:
        """Return how the policy would split the next pulls, if no outcome came back in between.

        No decision is made, and the cost hardly grows with ``n``.

        Parameters
        ----------
        n : int
            The number of pulls to split.
        context : dict or Series, optional
            Values of the context inputs, which are the same for all these pulls.
        available : list, array or dict, optional
            The arms that may be chosen, as for ``choose``.

        Returns
        -------
        Series
            Each arm's share of the pulls, by label. The shares add up to 1.

        Raises
        ------
        NoArmError
            If guardrails leave no arm, or the budgets cannot pay for ``n`` pulls.

        Examples
        --------
        >>> bandit.allocation(50).idxmax()
        'c'
        """
        n = whole_number(n, "n")
        return reports.allocation(self._live.policy, self._live.view(context, available), n)

    def decision_function(self) -> DecisionFunction:
        """Return the bandit's ARC rule as of now, to call, differentiate or send elsewhere.

        The bandit's policy must be ``ARC``.

        Returns
        -------
        DecisionFunction
            A frozen rule. It knows what is pending now, and nothing that happens later.

        Examples
        --------
        >>> decide = bandit.decision_function()
        >>> decide(available=["a", "c"]).probability.tolist()
        [0.0, 0.0, 1.0]
        """
        return DecisionFunction(self._live.policy, *self._live.learner_and_backlog())

    @property
    def pending(self) -> Mapping[int, Decision]:
        """The decisions that wait for an outcome, as a read-only mapping by ``id``, oldest first.

        Examples
        --------
        >>> decision = bandit.choose()
        >>> bandit.pending[decision.id] is decision
        True
        """
        return Pending(self._live.present_ledger)

    def cancel(self, decision: Decision) -> None:
        """Give up on a decision's outcome, so that it is no longer pending.

        Nothing is learnt. If the outcome comes after all, pass it to ``revise``.

        Parameters
        ----------
        decision : Decision
            A pending decision. For an id, pass ``bandit.pending[id]``.

        Examples
        --------
        >>> bandit.cancel(bandit.choose())
        >>> len(bandit.pending)
        0
        """
        if not isinstance(decision, Decision):
            raise ValueError("`cancel` takes a Decision; for an id, pass bandit.pending[id].")
        self._live.cancel(decision)

    def expire(self, age: WholeNumber, observed: object = None) -> list[Decision]:
        """Close the pending decisions that have waited too long.

        If an outcome comes after all, pass it to ``revise``.

        Parameters
        ----------
        age : int
            A decision expires if this many or more were made after it. With 0, all of them do.
        observed : scalar, array_like or dict, optional
            An outcome to settle each of them with, as when no purchase in time counts as a 0. By
            default they are cancelled, and nothing is learnt.

        Returns
        -------
        list of Decision
            The decisions that expired, oldest first.

        Examples
        --------
        >>> made = bandit.choose_many(5)
        >>> [x.id for x in bandit.expire(age=3, observed=0)]
        [0, 1]
        """
        expired: list[PendingEntry] = []
        self._live.change(changes.of_expiry, expired, whole_number(age, "age", 0), observed)
        return [entry.decision for entry in expired]

    # Learning

    def update(
        self,
        decision_or_label: Decision | ArmLabel,
        observed: object,
        context: ContextLike | None = None,
        *,
        actual: Row | None = None,
    ) -> None:
        """Learn from one pull.

        Parameters
        ----------
        decision_or_label : Decision or hashable
            The pending decision that was carried out, or the label of the arm that was pulled. A
            label settles that arm's oldest pending decision, if it has one. In a space, a label is
            a tuple or a dict of the inputs' values. An id is no label: pass ``bandit.pending[id]``.
        observed : scalar, array_like or dict
            The outcome's value, or a dict of values by outcome name. For an arm that ``reveals``
            others, a value is an array over all arms, with NaN for those not shown. If it is only
            a bound, add ``"<outcome>_censored"`` to the dict, as ``"left"`` or ``"right"``.
        context : dict or Series, optional
            The pull's context. By default, that of the decision settled, or else the defaults.
        actual : dict, optional
            What was really done, where it differs from ``decision.inputs``: any values of the
            table's inputs or of the context, or another ``"arm"``.

        Warns
        -----
        SurpriseWarning
            If the posterior all but ruled the outcome out. It is learnt all the same.

        Examples
        --------
        >>> bandit.update(bandit.choose(), 1)
        >>> bandit.update("a", {"y": 0})
        """
        plan = changes.of_decision if isinstance(decision_or_label, Decision) else changes.of_label
        self._live.change(plan, decision_or_label, observed, context, actual)

    def revise(self, decision_or_id: Decision | int | np.integer, observed: object) -> None:
        """Change or complete the outcome of a decision that was settled, expired or cancelled.

        The posterior becomes the one that follows from the corrected history. Under drift, the pull
        keeps its own round.

        Parameters
        ----------
        decision_or_id : Decision or int
            The decision, or its ``id``. It must not be pending.
        observed : scalar, array_like, dict or None
            The right outcome, as for ``update``. A dict changes only the outcomes that it names.
            None withdraws the pull.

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
        frame: TableLike,
        *,
        totals: Hashable | Mapping[str, Hashable] = None,
        weights: Hashable = None,
        rounds: WholeNumber | None = None,
        ids: Hashable = None,
        revise: Flag = False,
        key: Hashable | Sequence[Hashable] | pd.Index = None,
        past: Flag = False,
    ) -> None:
        """Learn from all the rows of a table, or from none if one is refused.

        Each row settles a pending decision of its arm, as a label does in ``update``, unless it has
        an id or a key, or is ``past``.

        Parameters
        ----------
        frame : DataFrame, dict or list of dict
            A table of pandas, Polars or Arrow, a dict of columns, or a list of rows. It has a
            column ``arm`` (or the arm table's own columns), and one for each outcome and each
            context input that has no default. Other columns are ignored, unless they contradict a
            ``pm.Data`` or are the ``arc_`` columns of a ``history``.
        totals : str or dict, optional
            The name of a column of how many pulls each row stands for. The outcomes are then sums
            over those pulls, and a Normal one of unknown noise also needs ``<outcome>_squares``. A
            dict names a column for each outcome, of how many pulls showed it; the largest of those
            is the row's number of pulls.
        weights : str, optional
            The name of a column of how many times each row occurred. A column ``arc_weight`` is
            always read in that way.
        rounds : int, optional
            Learn the rows as of one moment, and then let this many rounds of drift pass. By default
            each pull is a round, in the order of the rows.
        ids : str, optional
            The name of a column of decisions' ids. Each row settles that very decision, and needs
            no arm or context. A repeat is skipped if it has the same outcome, and otherwise is
            refused. It cannot be combined with ``totals``, ``weights``, ``key`` or ``past``.
        revise : bool, default False
            With ``ids``, whether a row for a decision that is already closed revises it. An outcome
            that the row lacks stays as it was.
        key : str or list of str, optional
            The names of the columns that tell the rows apart. A row replaces the earlier one that
            had its key, in that one's round, so an export may be sent again. Such rows settle no
            decision.
        past : bool, default False
            Whether the rows came from somewhere other than this bandit's decisions. They then
            settle none, and if the arms are a table, they may have any values of its inputs.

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

    def advance(self, rounds: WholeNumber = 1) -> None:
        """Let the drift run without a pull.

        Parameters
        ----------
        rounds : int, default 1
            The number of rounds that pass. They do not count towards the horizon.

        Examples
        --------
        >>> fading = arc.Bandit(model, "arm", outcome="y", drift=arc.Forgetting(half_life=10))
        >>> fading.update("a", 1)
        >>> fading.advance(1000)
        >>> fading.summary()["mean"].round(3).tolist()
        [0.5, 0.5, 0.5]
        """
        self._live.change(changes.of_drift, whole_number(rounds, "rounds", 0))

    def add_arms(self, table: TableLike) -> None:
        """Add rows to the table of arms, and keep all that has been learnt.

        The arms must have been declared as a table, and the bandit must not be in a database.

        Parameters
        ----------
        table : DataFrame or dict
            The new arms, with the same columns as ``arms`` had. A DataFrame's index gives their
            labels, and a dict's rows are numbered on from the present count.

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

    # Reporting

    @property
    def method(self) -> str:
        """The route by which the posterior is held: "conjugate", "moment" or "sampling".

        Examples
        --------
        >>> bandit.method
        'conjugate'
        """
        return self._live.learner.belief.method

    @property
    def policy(self) -> Policy:
        """The rule by which the bandit chooses arms.

        Examples
        --------
        >>> bandit.policy == arc.ARC()
        True
        """
        return self._policy

    @property
    def horizon(self) -> int | None:
        """The planned number of pulls, or None if none was given.

        Examples
        --------
        >>> bandit.horizon
        100
        """
        return self._live.learner.horizon

    @property
    def remaining(self) -> pd.Series:
        """What the pulls in the history have left of each budget, as a Series by name.

        What pending pulls will use is not taken off.

        Examples
        --------
        >>> bandit.remaining.empty
        True
        """
        return restraints.remaining(self._learner)

    def explain(self) -> str:
        """Say how the bandit has read the model.

        Returns
        -------
        str
            Lines on the route in use and why any cheaper one was passed over; on the guardrails and
            budgets, and the arms that they rule out; and on any conflict with the prior.

        Examples
        --------
        >>> print(bandit.explain())
        Method: conjugate.
        Beta posterior for 'p', seen through 'y' (Bernoulli).
        """
        return reports.explanation(*self._live.learner_and_backlog())

    def scores(
        self, context: ContextLike | None = None, *, available: Availability | None = None
    ) -> pd.DataFrame:
        """Return what the policy makes of each arm for the next decision, without making it.

        Parameters
        ----------
        context : dict or Series, optional
            Values of the context inputs, as for ``choose``.
        available : list, array or dict, optional
            The arms that may be chosen, as for ``choose``.

        Returns
        -------
        DataFrame
            A row for each arm, or for each of a space's present candidates, with these columns:

            - ``expected_reward``, the posterior mean of its reward;
            - ``premium``, what the policy adds to that for exploring, which may be 0;
            - ``score``, the sum of those two;
            - ``probability``, the chance that ``choose`` would pick it.

            Guardrails add ``p_safe``, the chance that they all hold. Each budget adds
            ``use_<name>``, what a pull is expected to use, and ``worth_<name>``, the reward that
            one more unit would bring. With either, ``ruled_out`` says why an arm may not be pulled.

        Examples
        --------
        >>> bandit.scores()["expected_reward"].round(2).to_dict()
        {'a': 0.33, 'b': 0.33, 'c': 0.75}
        """
        return reports.scores(self._live.policy, self._live.view(context, available))

    def summary(
        self,
        context: Row | TableLike | None = None,
        weights: Hashable = None,
        *,
        control: ArmLabel = None,
        at: TableLike | None = None,
        ci_prob: float | np.floating = CI_PROB,
        relative: Flag = False,
        metric: Callable[..., object] | str | None = None,
    ) -> pd.DataFrame:
        """Summarise the posterior of each arm's expected reward.

        Parameters
        ----------
        context : dict or DataFrame, optional
            Values of the context inputs that the reward depends on. A frame is a population: each
            arm's reward is averaged over its rows, draw by draw, and a guardrail must hold in all.
        weights : str, optional
            The name of that frame's column of how much each row counts.
        control : hashable, optional
            The label of an arm to compare the others with.
        at : DataFrame or dict, optional
            A table of inputs to report on in place of the arms, or of a space's candidates.
        ci_prob : float, default 0.95
            The probability of the central intervals.
        relative : bool, default False
            Whether to give lifts as shares of the control's reward, which must surely be positive.
        metric : callable or str, optional
            Another quantity to report on, given as ``reward`` is. More of it counts as better.

        Returns
        -------
        DataFrame
            A row for each arm, with these columns:

            - ``pulls``, its number of pulls at all contexts, without pending ones;
            - ``mean`` and ``sd`` of its expected reward, and the interval ``lower`` to ``upper``;
            - ``p_best``, the chance that its expected reward is the highest.

            Guardrails add ``p_safe``, the chance that they all hold, and ``p_best`` is then the
            chance of being the best safe arm. A ``control`` adds the arm's expected reward less the
            control's: its mean ``lift``, its interval ``lift_lower`` to ``lift_upper``, and
            ``p_better``, the chance that it is above 0.

        Examples
        --------
        >>> bandit.summary(control="a")["lift"].round(2).to_dict()
        {'a': 0.0, 'b': 0.0, 'c': 0.42}
        """
        options = SummaryOptions(context, weights, control, at, ci_prob, relative, metric)
        return summary(*self._live.learner_and_backlog(), options)

    def recommend(
        self,
        context: Row | TableLike | None = None,
        weights: Hashable = None,
        *,
        available: Availability | None = None,
    ) -> Recommendation:
        """Return the arm to settle on, if there were to be no more learning.

        It is the one with the highest posterior mean, among those that any guardrails let win.

        Parameters
        ----------
        context : dict or DataFrame, optional
            Values of the context inputs that the reward depends on. With a frame, the answer is the
            one arm to give to that whole population.
        weights : str, optional
            The name of that frame's column of how much each row counts.
        available : list, array or dict, optional
            The arms that may be recommended, as for ``choose``.

        Returns
        -------
        Recommendation
            The ``arm``'s label and its ``inputs``; ``p_best``, the chance that it is the best; and
            ``expected_loss``, the reward per pull that it is expected to lose against the best. If
            guardrails let no arm win, ``arm`` is None and the two numbers are NaN.

        Examples
        --------
        >>> bandit.recommend().arm
        'c'
        """
        return recommendation(self._learner, context, weights, available)

    @property
    def dynamics(self) -> Dynamics:
        """How one round moves the posterior, as PyTensor graphs in the paper's notation.

        It is a named tuple of the symbols ``m`` and ``d``, and of ``f``, ``mu``, ``sigma_sigma_t``
        and ``b`` as graphs of those; ``evaluate_dynamics`` says what each is. They are at the
        default context, in which an input with no default takes the model's first value.

        Examples
        --------
        >>> bandit.dynamics.m.type.shape
        (3,)
        """
        return reports.dynamics(*self._live.learner_and_backlog())

    def evaluate_dynamics(self, context: ContextLike | None = None) -> Dynamics:
        """Return the fields of ``dynamics`` as dense arrays, at the present posterior.

        Parameters
        ----------
        context : dict or Series, optional
            Values of the context inputs, as for ``choose``.

        Returns
        -------
        Dynamics
            A named tuple of these arrays, for K arms and an estimate of p numbers:

            - ``m``, the estimate, of shape (p,);
            - ``d``, its uncertainty, as a vector or a matrix;
            - ``f``, each arm's expected reward, (K,);
            - ``mu`` and ``sigma_sigma_t``, the predictive mean, (K, p), and covariance, (K, p, p),
              of the change in ``m`` over a round in which each arm is pulled;
            - ``b``, the predictive mean of the change in ``d``, with a first axis of arms.

        Examples
        --------
        >>> bandit.evaluate_dynamics().sigma_sigma_t.shape
        (3, 3, 3)
        """
        return reports.evaluated_dynamics(*self._live.learner_and_backlog(), context)

    def posterior(
        self,
        draws: WholeNumber = 1000,
        *,
        random_seed: RandomSeed | None = None,
        log_likelihood: bool = False,
        rewards: bool = False,
        context: ContextLike | None = None,
    ) -> SampleResult:
        """Draw from the posterior, for ArviZ or ``pm.sample_posterior_predictive``.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
            By default the draws follow from the bandit's own seed and state, so calls repeat.
        log_likelihood : bool, default False
            Whether to add the groups ``observed_data`` and ``log_likelihood``, which ``az.loo`` and
            ``az.compare`` need. They cover the model's data and the history together, under the
            outcome's name.
        rewards : bool, default False
            Whether to add the variable ``expected_reward``, by arm.
        context : dict or Series, optional
            With ``rewards``, values of the context inputs that the reward depends on.

        Returns
        -------
        DataTree or InferenceData
            One chain, in the type that ``pm.sample`` returns. It has the Deterministics of the
            unknowns too, but no unknown on which neither the data nor the reward depends.

        Examples
        --------
        >>> bandit.posterior(500)["posterior"]["p"].shape
        (1, 500, 3)
        """
        draws = whole_number(draws, "draws")
        return posterior(self._learner, draws, random_seed, log_likelihood, rewards, context)

    @property
    def history(self) -> pd.DataFrame:
        """The pulls so far, as corrected, in a new DataFrame that ``update_many`` accepts.

        It has the arm and its inputs, the context and the outcomes. Where they are needed, columns
        that begin with ``arc_`` carry weights, rounds, totals, keys and labels.

        Examples
        --------
        >>> bandit.history["y"].tolist()
        [0, 0, 1, 1]
        """
        return history_frame.as_table(self._learner.history)

    def to_model(self) -> pm.Model:
        """Return the model conditioned on the history, for use with the rest of PyMC.

        Returns
        -------
        pm.Model
            A new model, which also observes the pulls so far as ``<outcome>_history``. It can
            itself be made a bandit.

        Examples
        --------
        >>> [x.name for x in bandit.to_model().observed_RVs]
        ['y_history']
        """
        return reports.conditioned(self._learner)

    # Copying and storing

    def copy(self, random_seed: RandomSeed | None = None) -> "Bandit":
        """Return an independent bandit in the same state.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
            A new seed for the copy. Without one, it makes the same choices as this bandit.

        Returns
        -------
        Bandit
            It has the same history and pending decisions, and is connected to no database.

        Examples
        --------
        >>> bandit.copy().choose() == bandit.choose()
        True
        """
        live = self._live.detached()
        if random_seed is not None:
            live.reseed(generator(random_seed))
        return attach(self, live)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, object]) -> "Bandit":
        return self.copy()

    def __getstate__(self) -> bytes:
        # A model's graphs and a reward hold functions, which only cloudpickle can carry.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior, history, pending decisions and random state to one file, atomically.

        The model is not saved. To go on, declare the same bandit again and call ``restore``.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace.

        Warns
        -----
        SurpriseWarning
            If the file has changed since this bandit last read or wrote it.

        Examples
        --------
        >>> bandit.save("state.arc")
        """
        self._files.save(path, self._live)

    def restore(self, path: str | os.PathLike[str], *, relearn: Flag = False) -> "Bandit":
        """Replace this bandit's state with the one in a file.

        Parameters
        ----------
        path : str or path-like
            A file that ``save`` wrote, for the same model, arms, outcomes, reward and drift.
        relearn : bool, default False
            Whether to accept a file of another declaration. Its history is then learnt again, with
            arms matched by label, and its pending decisions are kept.

        Returns
        -------
        Bandit
            This bandit.

        Examples
        --------
        >>> bandit.save("state.arc")
        >>> arc.Bandit(model, "arm", outcome="y").restore("state.arc")
        <Bandit: 3 arms, conjugate, 4 pulls, 0 pending>
        """
        self._files.restore(path, self._live, flag(relearn, "relearn"))
        return self

    def connect(
        self, url: "str | sqlalchemy.URL", *, name: str = "bandit", relearn: Flag = False
    ) -> "Bandit":
        """Keep this bandit in a database, which any number of processes may share.

        If the database has a bandit of this name, this one takes on its state, and must have no
        history of its own. Otherwise this one's state is stored there. It needs the ``database``
        extra.

        Parameters
        ----------
        url : str or sqlalchemy.URL
            A SQLite or PostgreSQL database, such as ``sqlite:///bandit.db`` or
            ``postgresql://user@host/database``.
        name : str, default "bandit"
            Tells apart the bandits of one database.
        relearn : bool, default False
            Whether to accept a stored bandit of another declaration, and learn its history again.

        Returns
        -------
        Bandit
            This bandit.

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
    """Return copies of a bandit's learner and of its generator, for a study to work on."""
    learner = bandit._learner.copy()
    with bandit._live.lock:
        return learner, deepcopy(bandit._live.rng)


def attach(bandit: Bandit, live: Live) -> Bandit:
    """Return a bandit with the declaration and the policy of ``bandit``, and the state ``live``."""
    other = object.__new__(Bandit)
    other._policy = bandit._policy
    other._files = bandit._files.copy()
    other._live = live
    return other
