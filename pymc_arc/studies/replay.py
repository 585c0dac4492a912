"""Estimate from a log what a policy would have earned."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t as student

from pymc_arc.bandit import Bandit, detach
from pymc_arc.errors import AccuracyWarning
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.model.frames import as_frame
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import as_numbers, at_row, suggestion
from pymc_arc.policies.scoring import scoring
from pymc_arc.records.history import Pulls

_ENOUGH_ROWS = 100
_ENOUGH_EVENTS = 10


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
    proportion to that weight, so it sees a history like one that it would have made.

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
    """
    log, (learner, rng) = as_frame(log), detach(bandit)
    pulls, logged, before = learner.read(log), _propensities(log, propensity), len(learner.history)
    rewards, weights = _rewards(learner.problem, pulls), np.empty(len(log))
    # The least propensity would make acceptance exact, but one rare row would then stall it.
    accepts = rng.random(len(log)) / np.quantile(logged, 0.05)
    policy, learner.warns = scoring(bandit.policy), False
    known: dict[Any, np.ndarray] = {}
    for i, (arm, context) in enumerate(zip(pulls.arm, map(tuple, pulls.context.tolist()))):
        if context not in known:
            known[context] = policy._probabilities(learner.round(context))
        weights[i] = known[context][arm] / logged[i]
        if learn and accepts[i] < weights[i]:
            learner.learn(pulls.take(slice(i, i + 1)))
            known.clear()
    return _estimate(rewards, weights, len(learner.history) - before)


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


def _rewards(problem: Problem, pulls: Pulls) -> np.ndarray:
    """The reward that each logged pull earned."""
    if unknown := used([problem.reward], problem.symbols):
        raise ValueError(
            f"The reward uses the unknown {unknown[0].name!r}, which a log does not show. Write it "
            "as a function of outcomes and inputs."
        )
    [graph] = substitute(
        [problem.reward],
        {x: x.type.make_constant(np.zeros(x.type.shape, x.dtype)) for x in problem.symbols},
    )
    run = Interpreter([*(x.symbol for x in problem.outcomes), *problem.layout.symbols], [graph])
    rewards = np.empty(len(pulls.arm))

    def earned(i: int, blank: float) -> float:
        ys = [
            np.broadcast_to(
                np.nan_to_num(y[i], nan=blank).astype(x.symbol.dtype),
                (problem.arms.count, *x.whole.shape),
            )
            for x, y in zip(problem.outcomes, pulls.values)
        ]
        return run(*ys, *problem.values(tuple(pulls.context[i].tolist())))[0][pulls.arm[i]]

    for i in range(len(rewards)):
        rewards[i] = earned(i, 0)
        if problem.optional and earned(i, 1) != rewards[i]:
            raise ValueError(f"Row {i}: the reward depends on an outcome that is not shown.")
    return rewards


def _estimate(rewards: np.ndarray, weights: np.ndarray, rounds: int) -> Replay:
    def warn(finding: str) -> None:
        warnings.warn(f"{finding}, so do not trust this estimate.", AccuracyWarning, stacklevel=4)

    if not weights.any():
        warn("The policy chooses none of the logged arms: the effective sample size is 0")
        return Replay(np.nan, -np.inf, np.inf, 0.0, rounds)
    estimate = float(np.average(rewards, weights=weights))
    size = float(weights.sum() ** 2 / np.square(weights).sum())
    squares = np.square(weights * (rewards - estimate) / weights.sum())
    events = (
        np.square((squares / squares.max()).sum()) / np.square(squares / squares.max()).sum()
        if squares.any()
        else 0.0
    )
    if size < _ENOUGH_ROWS:
        warn(f"The effective sample size is only {size:.0f}")
    elif events < _ENOUGH_EVENTS:
        warn(
            f"The effective sample size is {size:.0f}, but only {events:.0f} rewards vary in effect"
        )
    elif abs(weights.mean() - 1) > 0.02 + 4 * weights.std() / np.sqrt(len(weights)):
        warn(
            f"The weights average {weights.mean():.2f}, not 1: the propensities are wrong, or "
            "the log lacks arms that the policy chooses"
        )
    half = (
        student.ppf(0.975, size - 1) * np.sqrt(squares.sum() * size / (size - 1))
        if size > 1.001
        else np.inf
    )
    return Replay(estimate, float(estimate - half), float(estimate + half), size, rounds)
