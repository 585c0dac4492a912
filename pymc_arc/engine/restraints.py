"""What ``remaining``, ``scores`` and ``explain`` show of a bandit's guardrails and budgets."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import view_of
from pymc_arc.model.restrictions.reading import Condition
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.restraint import Restraint

_MOST_LISTED = 8  # The most ruled-out arms that ``explain`` names, so that it stays readable.


def remaining(learner: Learner) -> pd.Series:
    """Return what the pulls in the history have left of each budget, by name."""
    restrictions = learner.problem.restrictions
    names = [name for name, _ in learner.problem.terms.budgets]
    left = restrictions.totals - learner.spent() if restrictions and names else []
    return pd.Series(left, index=pd.Index(names, name="budget"), dtype=float, name="remaining")


def score_columns(restraint: Restraint | None) -> dict[str, ArrayLike]:
    """Return the columns that guardrails and budgets add to ``scores``."""
    if restraint is None:
        return {}
    outlook, restrictions = restraint.outlook, restraint.restrictions
    columns: dict[str, ArrayLike] = {"p_safe": outlook.p_safe} if restrictions.conditions else {}
    for budget, expected_use, price in zip(restrictions.uses, outlook.use, restraint.price):
        columns[f"use_{budget.name}"] = expected_use
        columns[f"worth_{budget.name}"] = np.nan if restraint.pace is None else price
    columns["ruled_out"] = restraint.reasons()
    return columns


def explanation(learner: Learner, backlog: Backlog) -> list[str]:
    """Return the lines that guardrails and budgets add to ``explain``."""
    problem, restrictions = learner.problem, learner.problem.restrictions
    if restrictions is None:
        return []
    lines = [_guardrail_line(condition) for condition in restrictions.conditions]
    lines += [
        f"Of {budget.title}, {left:.6g} is left of {budget.total:.6g}."
        for budget, left in zip(restrictions.uses, remaining(learner))
    ]
    has_defaults = len(problem.defaults) >= len(problem.layout.context)
    if not (has_defaults and restrictions.inputs.are_known(())):
        return [*lines, "Which arms are ruled out depends on the context: see `scores`."]
    context = learner.next_at(problem.usual_context)
    restraint = view_of(learner, backlog, context, None).restrained().restraint
    assert restraint is not None
    return [*lines, *_pace_lines(restraint), *_ruled_out_lines(restraint)]


def _guardrail_line(condition: Condition) -> str:
    name, to_play, to_win = condition.name, condition.to_play, condition.to_win
    if condition.is_exact and to_play and to_win:
        return f"A pull and a winner must meet {name}."
    return f"A pull needs a chance of {to_play:g} for {name}, and a winner {to_win:g}."


def _pace_lines(restraint: Restraint) -> list[str]:
    """Say how much of each budget a pull may use, if the budget is to last for the horizon."""
    if (pace := restraint.pace) is None:
        return []
    least_uses = pace.use.min(axis=1, where=pace.allowed, initial=np.inf)
    lines = []
    for budget, rate, price, least_use in zip(
        restraint.restrictions.uses, pace.rate, restraint.price, least_uses
    ):
        if least_use <= rate:
            ending = f"one more unit is worth {price:.4g} of reward."
        else:
            ending = "no arm uses so little: it will not last for the horizon."
        lines.append(f"The pace of {budget.title} is {rate:.4g} a pull, and {ending}")
    return lines


def _ruled_out_lines(restraint: Restraint) -> list[str]:
    problem = restraint.outlook.belief.problem
    ruled_out = np.flatnonzero(~restraint.allowed)
    if not len(ruled_out):
        return [f"No {'candidate' if problem.space else 'arm'} is ruled out."]
    if problem.space:
        return [f"{len(ruled_out)} of {problem.arms.count} candidates are ruled out: see `scores`."]
    labels, reasons = problem.arms.labels, restraint.reasons()
    lines = [f"Arm {labels[x]!r} is ruled out: {reasons[x]}." for x in ruled_out[:_MOST_LISTED]]
    if len(ruled_out) > _MOST_LISTED:
        lines.append(f"So are {len(ruled_out) - _MOST_LISTED} more: see `scores`.")
    return lines
