"""Estimate from a log what a policy would have earned."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.learner import Learner
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Context
from pymc_arc.model.values import as_numbers, at_row, suggestion
from pymc_arc.policies.protocol import View
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy, UsersPolicy, strategy
from pymc_arc.records.columns import WEIGHT_COLUMN, Given
from pymc_arc.records.pulls import Pulls
from pymc_arc.studies.earnings import Earnings
from pymc_arc.studies.interval import interval

_ENOUGH_ROWS = 100
_ENOUGH_EVENTS = 10
_PATHS = 5  # How many times a policy that learns goes through the log.
_SHARED = 0.7  # How much of the variance between paths is taken to be left in their mean.


class Replay(NamedTuple):
    """The estimated reward per round, with its 95% interval."""

    estimate: float
    lower: float
    upper: float
    effective_sample_size: float
    rounds: int  # How many rows the policy learnt from.


def replay(
    bandit: Bandit, log: pd.DataFrame, *, propensity: str = "propensity", learn: bool = True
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
    log : DataFrame
        The columns of ``update_many``, and the probability with which each arm was chosen. Every
        arm that the policy may choose must have had a chance.
    propensity : str
        The name of that column.
    learn : bool
        If False, evaluate the policy frozen at the bandit's present belief.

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
    log, (learner, rng), policy = as_frame(log), detach(bandit), strategy(bandit.policy)
    learner.problem.require_independent_rows("replay")
    if learner.problem.space:
        raise ValueError(
            "`replay` needs arms that the log's rows can match, and those of a space hardly ever "
            "recur. Declare the bandit with a table of the arms in the log."
        )
    logged, pulls = _propensities(log, propensity), _pulls(learner, log)
    earnings = Earnings(learner.problem)
    contexts = learner.intake.contexts.guarded(pulls.context, log)
    rewards, paths = earnings.of(pulls), []
    for k in range(_PATHS if learn else 1):
        # The least propensity would make acceptance exact, but one rare row would then stall it.
        bars = (
            rng.random(len(log)) / np.quantile(logged, 0.05) if learn else np.full(len(log), np.inf)
        )
        first = (
            k * len(log) // _PATHS if learner.drift is None else 0
        )  # Under drift, order matters.
        own = learner.copy(int(rng.integers(2**52))) if k else learner.copy()
        chances = _follow(own, policy, pulls, contexts, logged * bars, first)
        paths.append((chances / logged, own.history.played))
    bounds = earnings.bounds(
        pulls, learner.intake.possible.limits(pulls.rows(learner.problem)), rewards
    )
    weights, played = map(np.array, zip(*paths))
    return _estimate(rewards, weights, bounds, round(played.mean()) - learner.history.played)


def _pulls(learner: Learner, log: pd.DataFrame) -> Pulls:
    events = learner.intake.frame(Given(learner.problem, log), None, None, False, False)
    pulls = learner.intake.reader.pulls(learner.checked(events, partial(at_row, log.index)))
    if len(pulls.arm) != len(log) or (pulls.weight != 1).any():
        raise ValueError(
            f"A log needs a row for each pull, so {WEIGHT_COLUMN!r} must be 1 throughout."
        )
    for row in np.flatnonzero(pulls.arm < 0)[:1].tolist():
        raise ValueError(f"{at_row(log.index, row)}Its inputs are no arm's, so no policy chose it.")
    return pulls


def _follow(
    learner: Learner,
    policy: Strategy,
    pulls: Pulls,
    contexts: list[Context],
    bars: np.ndarray,
    first: int,
) -> np.ndarray:
    """The policy's probability of each logged arm. It learns where that passes the row's bar."""
    arms, own = pulls.arm.tolist(), learner.problem.restrictions
    found, backlog = np.empty(len(arms)), backlog_for(learner.problem)
    known: dict[Any, np.ndarray] = {}
    for i in [*range(first, len(arms)), *range(first)]:
        # A user's policy may choose by its draws, which are new for each decision.
        key = contexts[i], own and own.inputs.key(contexts[i])
        if key not in known or isinstance(policy, UsersPolicy):
            view = View(learner, backlog, contexts[i], None).restrained()
            may_pull = view.restraint is None or view.restraint.allowed.any()
            known[key] = policy.probabilities(view) * may_pull
            backlog.remember(None)
        found[i] = chance = known[key].item(arms[i])
        if chance > bars[i]:
            learner.learn(pulls.take(slice(i, i + 1)))
            known.clear()
    return found


def _propensities(log: pd.DataFrame, name: str) -> np.ndarray:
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
    if not len(by_path := by_path[by_path.any(axis=1)]):
        _warn("The policy chooses none of the logged arms: the effective sample size is 0")
        return Replay(np.nan, *bounds, 0.0, rounds)
    weights, count = by_path.mean(axis=0), len(by_path)
    estimate, size = float(np.average(rewards, weights=weights)), _effective(by_path).mean()
    _warn_of_weakness(rewards - estimate, weights, size)
    between = np.var(by_path @ rewards / by_path.sum(axis=1), ddof=1) if count > 1 else 0.0
    # The paths share one log, so their luck does not average out as independent paths' would.
    variance = _SHARED * between
    return Replay(estimate, *interval(rewards, weights, bounds, variance), float(size), rounds)


def _effective(weights: np.ndarray) -> np.ndarray:
    """How many equal ones they are worth."""
    weights = weights / weights.max(axis=-1, keepdims=True)
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)


def _warn(finding: str) -> None:
    warn(f"{finding}, so do not trust this estimate.", AccuracyWarning)


def _warn_of_weakness(gaps: np.ndarray, weights: np.ndarray, size: float) -> None:
    squares = np.square(weights * gaps)
    events = _effective(squares) if squares.any() else 0.0
    if size < _ENOUGH_ROWS:
        _warn(f"The effective sample size is only {size:.0f}")
    elif events < _ENOUGH_EVENTS:
        _warn(
            f"The effective sample size is {size:.0f}, but only {events:.0f} rewards vary in effect"
        )
    elif abs(weights.mean() - 1) > 0.02 + 4 * weights.std() / np.sqrt(len(weights)):
        _warn(
            f"The weights average {weights.mean():.2f}, not 1: the propensities are wrong, or "
            "the log lacks arms that the policy chooses"
        )
