"""Estimate from a log what a policy would have earned, by self-normalised importance weighting.

    estimate = Σ_i w_i r_i / Σ_i w_i,    w_i = P(the policy chooses row i's arm) / propensity_i

A policy that learns takes a *path* through the log: it learns from a random few of the rows, and so
has other weights on each path.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.arguments import TableLike
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import context_key
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Context
from pymc_arc.model.values import as_numbers, at_row, new_seed, suggestion
from pymc_arc.policies.protocol import View
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy, UsersPolicy, strategy
from pymc_arc.records.given import WEIGHT_COLUMN, Given
from pymc_arc.records.pulls import Pulls
from pymc_arc.studies.earnings import Earnings
from pymc_arc.studies.interval import interval

# These are judgements. examples/benchmarks/experiments.py measures the coverage that they give.
_PATHS = 5  # How many times a policy that learns goes through the log.
# This share of the variance between paths is taken to be left in their mean. They share one log, so
# their luck does not average out as that of independent paths would.
_SHARED_VARIANCE = 0.7
# A row is learnt from with the chance min(1, w p), where p is this quantile of the propensities.
# The least propensity would make that exact, but then one rare row would stall all learning.
_ACCEPTANCE_QUANTILE = 0.05

# These round numbers say when to warn.
_ENOUGH_ROWS = 100  # The least effective sample size.
_ENOUGH_EVENTS = 10  # The least effective number of the rows that carry the variance.
_WEIGHT_BIAS = 0.02  # The mean weight may miss 1 by this much,
_WEIGHT_ERRORS = 4  # and by this many of its standard errors besides.


class Replay(NamedTuple):
    """The result of ``replay``.

    Attributes
    ----------
    estimate : float
        The policy's estimated reward per round.
    lower, upper : float
        The ends of its 95% interval.
    effective_sample_size : float
        How many rows of equal weight the log is worth.
    rounds : int
        How many rows the policy learnt from, on average over its passes through the log.
    """

    estimate: float
    lower: float
    upper: float
    effective_sample_size: float
    rounds: int


def replay(
    bandit: Bandit, log: TableLike, *, propensity: str = "propensity", learn: bool = True
) -> Replay:
    """Estimate the reward per round of the bandit's policy. The bandit is not changed.

    Each row's reward is weighted by the policy's probability of the logged arm, over the logged
    probability, and the weights are normalised. The policy learns only from rows accepted in
    proportion to that weight, so it sees a history like one that it would have made. What it
    learns is partly luck, so it goes through the log five times, from different rows. Guardrails
    and budgets bind it, and only the rows that it learns from use the budgets up.

    Parameters
    ----------
    bandit : Bandit
        Its policy is evaluated, starting from what it has learnt.
    log : DataFrame
        The columns of ``update_many``, and the probability with which each arm was chosen. Every
        arm that the policy may choose must have had a chance.
    propensity : str, default "propensity"
        The name of the column of those probabilities.
    learn : bool, default True
        If False, evaluate the policy frozen at the bandit's present belief.

    Returns
    -------
    Replay
        The ``estimate``, the ends ``lower`` and ``upper`` of its 95% interval, the
        ``effective_sample_size``, and the number of ``rounds`` that the policy learnt from.

    Warns
    -----
    AccuracyWarning
        If the effective sample size is below 100, the interval rests on fewer than 10 effective
        events, or the weights' average is not near 1.

    Examples
    --------
    >>> log = {"arm": ["a", "b", "c"] * 200, "y": [0, 0, 1, 0, 1, 0] * 100, "propensity": 1 / 3}
    >>> round(arc.replay(bandit, log, learn=False).estimate, 2)
    0.5
    """
    frame = as_frame(log)
    learner, rng = detach(bandit)
    policy = strategy(bandit.policy)
    learner.problem.require_independent_rows("replay")
    if learner.problem.space:
        raise ValueError(
            "`replay` needs arms that the log's rows can match, and those of a space hardly ever "
            "recur. Declare the bandit with a table of the arms in the log."
        )
    propensities = _propensities(frame, propensity)
    pulls = _pulls(learner, frame)
    earnings = Earnings(learner.problem)
    contexts = learner.intake.contexts.guarded(pulls.context, frame)
    rewards = earnings.of(pulls)

    weights, played = [], []  # By path.
    for path in range(_PATHS if learn else 1):
        if learn:
            least_weights = rng.random(len(frame)) / np.quantile(propensities, _ACCEPTANCE_QUANTILE)
        else:
            least_weights = np.full(len(frame), np.inf)
        # Each path starts at another row, unless there is drift, under which order matters.
        first = path * len(frame) // _PATHS if learner.drift is None else 0
        follower = learner.copy(new_seed(rng)) if path else learner.copy()
        chances = _follow(follower, policy, pulls, contexts, propensities * least_weights, first)
        weights.append(chances / propensities)
        played.append(follower.history.played)

    limits = learner.intake.checker.limits(pulls.rows(learner.problem))
    bounds = earnings.bounds(pulls, limits, rewards)
    rounds = round(np.mean(played)) - learner.history.played
    return _estimate(rewards, np.array(weights), bounds, rounds)


def _pulls(learner: Learner, log: pd.DataFrame) -> Pulls:
    """Read the log as ``update_many`` would. Each row must be one pull of an arm."""
    events = learner.intake.frame(Given(learner.problem, log), None, None, False, False)
    pulls = learner.intake.reader.pulls(learner.checked(events, partial(at_row, log.index)))
    if len(pulls.arm) != len(log) or (pulls.weight != 1).any():
        raise ValueError(
            f"A log needs a row for each pull, so {WEIGHT_COLUMN!r} must be 1 throughout."
        )
    if (off_table := pulls.arm < 0).any():
        row = int(off_table.argmax())
        raise ValueError(f"{at_row(log.index, row)}Its inputs are no arm's, so no policy chose it.")
    return pulls


def _follow(
    learner: Learner,
    policy: Strategy,
    pulls: Pulls,
    contexts: list[Context],
    thresholds: np.ndarray,
    first: int,
) -> np.ndarray:
    """Take one path through the log, and return the policy's probability of each logged arm.

    The path starts at the row ``first``, and wraps round. The ``learner`` learns from each row
    whose probability passes its threshold.
    """
    arms = pulls.arm.tolist()
    backlog = backlog_for(learner.problem)
    chances = np.empty(len(arms))
    known: dict[Hashable, np.ndarray] = {}  # The probabilities by context, until more is learnt.
    for i in [*range(first, len(arms)), *range(first)]:
        key = context_key(learner.problem, contexts[i])
        # A user's policy may choose by its draws, which are new for each decision.
        if key not in known or isinstance(policy, UsersPolicy):
            view = View(learner, backlog, contexts[i], None).restrained()
            may_pull = view.restraint is None or view.restraint.allowed.any()
            known[key] = policy.probabilities(view) * may_pull
            backlog.remember(None)
        chances[i] = chance = known[key].item(arms[i])
        if chance > thresholds[i]:
            learner.learn(pulls.take(slice(i, i + 1)))
            known.clear()
    return chances


def _propensities(log: pd.DataFrame, name: str) -> np.ndarray:
    """Return the log's column of propensities, and refuse any that is not in (0, 1]."""
    if list(log.columns).count(name) != 1:
        raise ValueError(
            f"The log needs one column {name!r}. {suggestion(name, list(log.columns), 'columns')}"
        )
    if not len(log):
        raise ValueError("The log has no rows.")
    values = as_numbers(log[name], name, (), log.index)
    if (bad := ~((values > 0) & (values <= 1))).any():
        row = int(bad.argmax())
        raise ValueError(f"{at_row(log.index, row)}{name!r} must be in (0, 1]; got {values[row]}.")
    return values


def _estimate(
    rewards: np.ndarray, by_path: np.ndarray, bounds: tuple[float, float], rounds: int
) -> Replay:
    """Return the estimate and its interval, from the weights ``by_path``, as (paths, rows)."""
    by_path = by_path[by_path.any(axis=1)]
    if not len(by_path):
        _warn("The policy chooses none of the logged arms: the effective sample size is 0")
        return Replay(np.nan, *bounds, 0.0, rounds)
    weights = by_path.mean(axis=0)
    estimate = float(np.average(rewards, weights=weights))
    size = _effective_size(by_path).mean()
    _warn_of_weakness(rewards - estimate, weights, size)
    between = np.var(by_path @ rewards / by_path.sum(axis=1), ddof=1) if len(by_path) > 1 else 0.0
    lower, upper = interval(rewards, weights, bounds, _SHARED_VARIANCE * between)
    return Replay(estimate, lower, upper, float(size), rounds)


def _effective_size(weights: np.ndarray) -> np.ndarray:
    """Return (Σ w)² / Σ w² along the last axis: how many equal weights they are worth."""
    weights = weights / weights.max(axis=-1, keepdims=True)
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)


def _warn(finding: str) -> None:
    warn(f"{finding}, so do not trust this estimate.", AccuracyWarning)


def _warn_of_weakness(residuals: np.ndarray, weights: np.ndarray, size: float) -> None:
    """Warn if the estimate rests on few rows, its interval on few events, or on wrong weights."""
    squares = np.square(weights * residuals)
    events = _effective_size(squares) if squares.any() else 0.0
    standard_error = weights.std() / np.sqrt(len(weights))
    if size < _ENOUGH_ROWS:
        _warn(f"The effective sample size is only {size:.0f}")
    elif events < _ENOUGH_EVENTS:
        _warn(
            f"The effective sample size is {size:.0f}, but only {events:.0f} rewards vary in effect"
        )
    elif abs(weights.mean() - 1) > _WEIGHT_BIAS + _WEIGHT_ERRORS * standard_error:
        _warn(
            f"The weights average {weights.mean():.2f}, not 1: the propensities are wrong, or "
            "the log lacks arms that the policy chooses"
        )
