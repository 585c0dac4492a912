"""What a bandit shows of what it has learnt."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.engine import restraints
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import view_of
from pymc_arc.graphs.program import Program
from pymc_arc.model.declaration import remember
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import SIMULATIONS
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy
from pymc_arc.records.pending import Ledger

_SHOWN = 12


def explanation(learner: Learner, backlog: Backlog) -> str:
    belief = learner.belief
    lines = [f"Method: {belief.method}.", belief.explain(), *learner.reasons]
    lines += learner.problem.layout.source.notes
    if windows := learner.problem.layout.windows:
        reach = "all" if learner.problem.layout.room else f"the {len(windows[0].start)}"
        ahead = learner.problem.terms.lookahead
        lines.append(
            f"A pull is the next row, and depends on {reach} before it. "
            + (
                f"Its reward is summed over its own row and the {ahead} after it."
                if ahead
                else "Its carry-over to later rows is left out of its reward; see `lookahead`."
            )
        )
    if belief.rewards.graph is None:
        lines.append(
            f"Given the unknowns, the reward is a mean of {SIMULATIONS} simulated outcomes, "
            "whose noise widens `sd` once an arm has a few hundred pulls."
        )
    if ignored := learner.problem.ignored:
        lines.append(f"Left out, as no data or reward depends on them: {ignored}.")
    lines += restraints.explanation(learner, backlog)
    return "\n".join([*lines, *learner.knowledge.doubt.findings()])


def _by_arm(problem: Problem, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=problem.arms.index(problem.layout.name), copy=True)


def scores_at(policy: Strategy, view: View) -> Scores:
    """Where no arm may be pulled, none has any probability."""
    found = policy.scores(view)
    if view.restraint is None or view.restraint.allowed.any():
        return found
    return found._replace(probability=np.zeros(len(found.probability)))


def scores(policy: Strategy, view: View) -> pd.DataFrame:
    mean, premium, probability = scores_at(policy, view)
    columns = {"expected_reward": mean, "premium": premium, "score": mean + premium}
    columns |= {"probability": probability} | restraints.columns(view.restraint)
    return _by_arm(view.knowledge.belief.problem, columns)


def allocation(policy: Strategy, view: View, n: int) -> pd.Series:
    shares = policy.affordable_allocation(view, n)
    return _by_arm(view.knowledge.belief.problem, {"share": shares})["share"]


def caption(learner: Learner, ledger: Ledger) -> str:
    problem, method, pulls = learner.problem, learner.belief.method, learner.history.played
    arms = "a space" if problem.space else f"{problem.arms.count} arms"
    return f"Bandit: {arms}, {method}, {pulls} pulls, {ledger.backlog.count} pending"


def html(learner: Learner, ledger: Ledger) -> str:
    """The most pulled arms, with the moments that decisions use if they can be had at once."""
    if learner.problem.space:
        return f"<p>{caption(learner, ledger)}</p>"
    table = _by_arm(learner.problem, {"pulls": learner.history.by_arm()})
    with suppress(ValueError):
        learner.belief.require_room()
        arms = View(learner, ledger.backlog, learner.reward_context(None), None).dynamics
        table = table.assign(mean=arms.mean, sd=np.sqrt(arms.variance))
    top = table.iloc[np.sort(np.argsort(-table["pulls"].to_numpy(), kind="stable")[:_SHOWN])]
    more = f"<p>The {_SHOWN} most pulled arms are shown.</p>" if len(top) < len(table) else ""
    body = top.to_html(escape=True, border=0, float_format="{:.4g}".format) + more
    plain = "tex2jax_ignore mathjax_ignore"  # So that a notebook leaves dollar signs as they are.
    return f'<div class="{plain}"><p>{caption(learner, ledger)}</p>{body}</div>'


def _dynamics(view: View) -> Dynamics:
    view.experience.require_means()
    return view.knowledge.dense(view.context)


def dynamics(learner: Learner, backlog: Backlog) -> Dynamics:
    """The same graphs each time, for as long as they hold."""
    view = view_of(
        learner, backlog, context := learner.next_at(learner.problem.usual_context), None
    )
    belief = view.knowledge.belief
    state = () if belief.coordinates.is_exact else tuple(x.tobytes() for x in learner.state)
    return belief.derived.get(("dynamics", context, *state), lambda: _dynamics(view))


def evaluated_dynamics(learner: Learner, backlog: Backlog, context: Any) -> Dynamics:
    view = view_of(learner, backlog, learner.next_at(learner.intake.contexts.one(context)), None)
    graphs = _dynamics(view)
    values = view.knowledge.belief.coordinates.at(learner.state, view.context)
    found = Program([graphs.m, graphs.d], graphs)(*values)
    return Dynamics(*(np.array(x, dtype=float) for x in found))


def conditioned(learner: Learner) -> pm.Model:
    if isinstance(learner.drift, LinearDrift):
        raise ValueError("Under LinearDrift the unknowns move, so no one model has them.")
    return remember(conditioned_model(learner.problem, learner.past()), learner.problem)
