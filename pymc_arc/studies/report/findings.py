"""The numbers that a report shows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.beliefs.description import CI_PROB, describe_draws
from pymc_arc.engine.judging import judged
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.summary import is_positive, lifts
from pymc_arc.engine.verdict import winner
from pymc_arc.model.observations import Population
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward_function import parameter_names
from pymc_arc.records.columns import point_of
from pymc_arc.records.events import PLACE

_PERIODS = 12
_HOPELESS = 0.05  # Under this chance a guardrail is said to fail, even if the arm may be pulled.


class Findings(NamedTuple):
    table: pd.DataFrame  # By arm: the columns of a summary, and `name`, `may_win` and `fails`.
    chances: np.ndarray  # (guardrails, arms)
    fails: np.ndarray  # The same shape. Whether a chance is too low to be called an open question.
    winner: int | None
    control: int | None
    loss: float  # What the winner may lose per pull, against the other arms that may win.
    is_relative: bool
    is_rate: bool  # Whether the reward is a share, best shown in percent.


def findings(learner: Learner, population: Population, control: Hashable) -> Findings:
    """In a space, the arms shown are the best point and the control."""
    problem, belief = learner.problem, learner.belief
    learner.require_means()
    if problem.space:
        points = [winner(learner, population, None)[0]]
        points += [] if control is None else [point_of(problem, control)]
        rows = [*dict.fromkeys(x for x in points if x is not None)] or [problem.table[0]]
        belief, place = belief.at(np.array(rows)), None if control is None else len(rows) - 1
    else:
        place = None if control is None else problem.arms.position(control)
    found = judged(learner, belief, population)
    table = pd.DataFrame(describe_draws(found.rewards, found.weights, CI_PROB)._asdict())
    table = table.assign(name=_names(belief.problem), mean=found.mean, may_win=found.may_win)
    limits = [min(max(x.to_play, _HOPELESS), x.to_win) for x in problem.terms.guardrails]
    fails = found.chances < np.array(limits)[:, None]
    table["fails"] = fails.any(axis=0)
    table["pulls"] = np.nan if problem.space else learner.history.by_arm()
    is_relative = place is not None and is_positive(found, place)
    if place is not None:
        table = table.assign(**lifts(found, place, CI_PROB, is_relative))
    best, loss, table["p_best"] = None, np.nan, 0.0
    if found.may_win.any():  # The reader compares the arms that may be chosen.
        best = int(table["mean"].where(found.may_win).argmax())
        table["p_best"], top = found._replace(holds=found.holds[:0]).among_safe(found.may_win)
        loss = float(np.average(top - found.rewards[:, best], weights=found.weights))
    is_rate = any(isinstance(x.whole.op, pm.Bernoulli) for x in problem.outcomes)
    is_rate &= bool(found.rewards.min() >= 0 and found.rewards.max() <= 1)
    is_rate &= len(parameter_names(problem.terms.reward)) <= 1
    return Findings(table, found.chances, fails, best, place, loss, is_relative, is_rate)


def _names(problem: Problem) -> list[str]:
    """A row of a table that is only numbered is named by its inputs."""
    labels, columns = problem.arms.labels, problem.layout.columns
    if columns and (problem.space or labels == [*range(len(labels))]):
        each = [
            [f"{x.name} {_text(x.as_label(y))}" for y in problem.arms.table[x.name]]
            for x in columns
        ]
        return [", ".join(x) for x in zip(*each)]
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def traffic(learner: Learner) -> np.ndarray:
    """Return the pulls of each arm in successive periods of the record, as (periods, arms).

    Totals give each arm's pulls of a day in turn, so a period ends only where an arm comes again.
    """
    events, count = learner.history.in_order(), learner.problem.arms.count
    events = events.take(events.rows[:, PLACE] >= 0)
    arms, pulls = events.numbers(PLACE), events.pulls()
    if not len(arms):
        return np.zeros((0, count))
    turn, seen = np.zeros(len(arms), int), set[int]()
    for row, arm in enumerate(arms.tolist()):
        if arm in seen:
            turn[row], seen = 1, set()
        seen.add(arm)
    turn = turn.cumsum()
    if turn[-1] >= _PERIODS:
        sizes = np.bincount(turn, pulls)
        turn = (_PERIODS * (sizes.cumsum() - sizes / 2) / sizes.sum()).astype(int)[turn]
    found = np.zeros((turn[-1] + 1, count))
    np.add.at(found, (turn, arms), pulls)
    return found[found.any(axis=1)]
