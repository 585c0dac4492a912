"""What a bandit shows of its guardrails and its budgets."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import view_of
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.restraint import Restraint

_LISTED = 8  # So many arms that are ruled out are named.


def remaining(learner: Learner) -> pd.Series:
    own, names = learner.problem.restrictions, [name for name, _ in learner.problem.terms.budgets]
    left = own.totals - learner.spent() if own and names else []
    return pd.Series(left, pd.Index(names, name="budget"), float, "remaining")


def columns(restraint: Restraint | None) -> dict[str, Any]:
    """Return those that ``scores`` gains."""
    if restraint is None:
        return {}
    outlook, own = restraint.outlook, restraint.restrictions
    found: dict[str, Any] = {"p_safe": outlook.p_safe} if own.conditions else {}
    for use, expected, price in zip(own.uses, outlook.use, restraint.price):
        found[f"use_{use.name}"] = expected
        found[f"worth_{use.name}"] = np.nan if restraint.pace is None else price
    return found | {"ruled_out": restraint.reasons()}


def explanation(learner: Learner, backlog: Backlog) -> list[str]:
    if (own := learner.problem.restrictions) is None:
        return []
    lines = [
        f"A pull and a winner must meet {x.name}."
        if x.is_exact and x.to_play and x.to_win
        else f"A pull needs a chance of {x.to_play:g} for {x.name}, and a winner {x.to_win:g}."
        for x in own.conditions
    ]
    lines += [
        f"Of {use.title}, {left:.6g} is left of {use.total:.6g}."
        for use, left in zip(own.uses, remaining(learner))
    ]
    problem = learner.problem
    if len(problem.defaults) < len(problem.layout.context) or not own.inputs.are_known(()):
        return [*lines, "Which arms are ruled out depends on the context: see `scores`."]
    context = learner.next_at(problem.usual_context)
    restraint = view_of(learner, backlog, context, None).restrained().restraint
    assert restraint is not None
    return [*lines, *_of_pace(restraint), *_of_ruled_out(restraint)]


def _of_pace(restraint: Restraint) -> list[str]:
    if (pace := restraint.pace) is None:
        return []
    least = pace.use.min(axis=1, where=pace.allowed, initial=np.inf)
    return [
        f"The pace of {use.title} is {rate:.4g} a pull, and "
        + (
            f"one more unit is worth {price:.4g} of reward."
            if lowest <= rate
            else "no arm uses so little: it will not last for the horizon."
        )
        for use, rate, price, lowest in zip(
            restraint.restrictions.uses, pace.rate, restraint.price, least
        )
    ]


def _of_ruled_out(restraint: Restraint) -> list[str]:
    problem, [out] = restraint.outlook.belief.problem, np.nonzero(~restraint.allowed)
    if not len(out):
        return [f"No {'candidate' if problem.space else 'arm'} is ruled out."]
    if problem.space:
        return [f"{len(out)} of {problem.arms.count} candidates are ruled out: see `scores`."]
    reasons, more = restraint.reasons(), len(out) - _LISTED
    lines = [f"Arm {problem.arms.labels[x]!r} is ruled out: {reasons[x]}." for x in out[:_LISTED]]
    return lines + [f"So are {more} more: see `scores`."] * (more > 0)
