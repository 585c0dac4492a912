"""Work out the numbers that a report shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.beliefs.description import CI_PROB, describe_draws
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.arguments import ArmLabel
from pymc_arc.engine.judging import judged_draws
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.summary import is_positive, lifts
from pymc_arc.engine.verdict import winner
from pymc_arc.model.observations import Population
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward_function import parameter_names
from pymc_arc.records.columns import point_of
from pymc_arc.records.events import PLACE

_PERIODS = 12  # The traffic is shown in at most this many periods.
# Under this chance a guardrail is said to fail, even if the arm may be pulled. It is the default of
# a guardrail's `to_play`.
_HOPELESS = 0.05


class Findings(NamedTuple):
    """The results of an experiment, before they are put in words."""

    table: pd.DataFrame  # By arm: the columns of a summary, and `name`, `may_win` and `fails`.
    chances: np.ndarray  # (guardrails, arms) The chance that each guardrail holds.
    fails: np.ndarray  # (guardrails, arms) Whether that is too low to be called an open question.
    winner: int | None  # The row of the arm to recommend, or None if no arm is shown to be safe.
    control: int | None  # The row of the control, if there is one.
    loss: float  # What the winner may lose per pull, against the other arms that may win.
    is_relative: bool  # Whether lifts are shares of the control's reward.
    is_rate: bool  # Whether the reward is a share, best shown in percent.


def findings_of(learner: Learner, population: Population, control: ArmLabel) -> Findings:
    """Return the results over a population of contexts, with lifts against any ``control``."""
    problem = learner.problem
    learner.require_means()
    belief, control_row = _arms_shown(learner, population, control)
    judgement = judged_draws(learner, belief, population)
    rewards, weights, may_win = judgement.rewards, judgement.weights, judgement.may_win

    table = pd.DataFrame(describe_draws(rewards, weights, CI_PROB)._asdict())
    table = table.assign(name=_names(belief.problem), mean=judgement.mean, may_win=may_win)
    fails_under = [min(max(x.to_play, _HOPELESS), x.to_win) for x in problem.terms.guardrails]
    fails = judgement.chances < np.array(fails_under)[:, None]
    table["fails"] = fails.any(axis=0)
    table["pulls"] = np.nan if problem.space else learner.history.by_arm()
    is_relative = control_row is not None and is_positive(judgement, control_row)
    if control_row is not None:
        table = table.assign(**lifts(judgement, control_row, CI_PROB, is_relative))

    table["p_best"] = 0.0
    winner_row, loss = None, np.nan
    if may_win.any():  # The reader compares the arms that may be chosen, taking them as safe.
        winner_row = int(table["mean"].where(may_win).argmax())
        unguarded = judgement._replace(holds=judgement.holds[:0])
        table["p_best"], best_rewards = unguarded.among_safe(may_win)
        loss = float(np.average(best_rewards - rewards[:, winner_row], weights=weights))
    is_rate = (
        any(isinstance(x.whole.op, pm.Bernoulli) for x in problem.outcomes)
        and bool(rewards.min() >= 0 and rewards.max() <= 1)
        and len(parameter_names(problem.terms.reward)) <= 1
    )
    return Findings(
        table, judgement.chances, fails, winner_row, control_row, loss, is_relative, is_rate
    )


def _arms_shown(
    learner: Learner, population: Population, control: ArmLabel
) -> tuple[Belief, int | None]:
    """Return the belief over the arms that the report compares, and the control's row among them.

    In a space, those arms are the best point and the control.
    """
    problem = learner.problem
    if not problem.space:
        return learner.belief, None if control is None else problem.arms.position(control)
    points = [winner(learner, population, None)[0]]
    if control is not None:
        points.append(point_of(problem, control))
    rows = [*dict.fromkeys(x for x in points if x is not None)] or [problem.table[0]]
    return learner.belief.at(np.array(rows)), None if control is None else len(rows) - 1


def _names(problem: Problem) -> list[str]:
    """Return each arm's name: its label, or its inputs if it is a point or is only numbered."""
    labels, columns = problem.arms.labels, problem.layout.columns
    if columns and (problem.space or labels == [*range(len(labels))]):
        each = [
            [f"{x.name} {_text(x.as_label(y))}" for y in problem.arms.table[x.name]]
            for x in columns
        ]
        return [", ".join(x) for x in zip(*each)]
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def traffic_of(learner: Learner) -> np.ndarray:
    """Return the pulls of each arm in successive periods of the record, as (periods, arms).

    Totals give each arm's pulls of a day in turn, so a period may end only where an arm comes
    again. If that gives too many periods, they are merged into ones with about equal numbers of
    pulls.
    """
    events, count = learner.history.in_order(), learner.problem.arms.count
    events = events.take(events.rows[:, PLACE] >= 0)
    arms, pulls = events.numbers(PLACE), events.pulls()
    if not len(arms):
        return np.zeros((0, count))
    starts_period = np.zeros(len(arms), int)
    seen: set[int] = set()
    for row, arm in enumerate(arms.tolist()):
        if arm in seen:
            starts_period[row] = 1
            seen.clear()
        seen.add(arm)
    period = starts_period.cumsum()
    if period[-1] >= _PERIODS:
        sizes = np.bincount(period, pulls)
        middles = sizes.cumsum() - sizes / 2
        period = (_PERIODS * middles / sizes.sum()).astype(int)[period]
    traffic = np.zeros((period[-1] + 1, count))
    np.add.at(traffic, (period, arms), pulls)
    return traffic[traffic.any(axis=1)]
