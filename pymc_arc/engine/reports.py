"""What a bandit shows of how it decides: its explanation, scores, repr, dynamics and model."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.drift import LinearDrift
from pymc_arc.engine import restraints
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import view_of
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.declaration import remember
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import SIMULATIONS
from pymc_arc.policies.backlog import Backlog
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy
from pymc_arc.records.pending import Ledger

_MOST_SHOWN = 12  # The most arms in a notebook's view of a bandit, so that it fits on a screen.


def explanation(learner: Learner, backlog: Backlog) -> str:
    """Return the text of ``Bandit.explain``."""
    belief, problem = learner.belief, learner.problem
    lines = [f"Method: {belief.method}.", belief.explain(), *learner.reasons]
    lines += problem.layout.source.notes
    if problem.layout.windows:
        lines.append(_earlier_rows_line(problem))
    if belief.rewards.graph is None:
        lines.append(
            f"Given the unknowns, the reward is a mean of {SIMULATIONS} simulated outcomes, "
            "whose noise widens `sd` once an arm has a few hundred pulls."
        )
    if ignored := problem.ignored:
        lines.append(f"Left out, as no data or reward depends on them: {ignored}.")
    lines += restraints.explanation(learner, backlog)
    lines += learner.knowledge.doubt.findings()
    return "\n".join(lines)


def _earlier_rows_line(problem: Problem) -> str:
    """Say how far a row looks back, and how far its reward looks ahead."""
    reach = (
        "all" if problem.layout.pulls_remembered else f"the {len(problem.layout.windows[0].start)}"
    )
    if ahead := problem.terms.lookahead:
        reward = f"Its reward is summed over its own row and the {ahead} after it."
    else:
        reward = "Its carry-over to later rows is left out of its reward; see `lookahead`."
    return f"A pull is the next row, and depends on {reach} before it. {reward}"


def _by_arm(problem: Problem, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=problem.arms.index(problem.layout.name), copy=True)


def scores_at(policy: Strategy, view: View) -> Scores:
    """Return a policy's scores, with every probability 0 if no arm may be pulled."""
    scores = policy.scores(view)
    if view.restraint is None or view.restraint.allowed.any():
        return scores
    return scores._replace(probability=np.zeros(len(scores.probability)))


def scores(policy: Strategy, view: View) -> pd.DataFrame:
    """Return the table of ``Bandit.scores``."""
    mean, premium, probability = scores_at(policy, view)
    columns = {
        "expected_reward": mean,
        "premium": premium,
        "score": mean + premium,
        "probability": probability,
        **restraints.score_columns(view.restraint),
    }
    return _by_arm(view.knowledge.belief.problem, columns)


def allocation(policy: Strategy, view: View, n: int) -> pd.Series:
    """Return each arm's share of the next ``n`` pulls."""
    shares = policy.affordable_allocation(view, n)
    return _by_arm(view.knowledge.belief.problem, {"share": shares})["share"]


def caption(learner: Learner, ledger: Ledger) -> str:
    """Return the line that sums a bandit up in its repr."""
    problem, method, pulls = learner.problem, learner.belief.method, learner.history.played
    arms = "a space" if problem.space else f"{problem.arms.count} arms"
    return f"Bandit: {arms}, {method}, {pulls} pulls, {ledger.backlog.count} pending"


def html(learner: Learner, ledger: Ledger) -> str:
    """Return a notebook's view of a bandit: its caption, and a table of the most pulled arms.

    The table has the mean and sd that decisions use, unless those are refused, as they are when a
    context input has no default.
    """
    if learner.problem.space:
        return f"<p>{caption(learner, ledger)}</p>"
    pulls = learner.history.by_arm()
    table = _by_arm(learner.problem, {"pulls": pulls})
    with suppress(ValueError):
        learner.belief.require_room()
        moments = View(learner, ledger.backlog, learner.reward_context(None), None).dynamics
        table = table.assign(mean=moments.mean, sd=np.sqrt(moments.variance))
    shown = table.iloc[np.sort(np.argsort(-pulls, kind="stable")[:_MOST_SHOWN])]
    body = shown.to_html(escape=True, border=0, float_format="{:.4g}".format)
    if len(shown) < len(table):
        body += f"<p>The {_MOST_SHOWN} most pulled arms are shown.</p>"
    no_math = "tex2jax_ignore mathjax_ignore"  # So that a notebook leaves dollar signs as they are.
    return f'<div class="{no_math}"><p>{caption(learner, ledger)}</p>{body}</div>'


def _dynamics_graphs(view: View) -> Dynamics:
    view.experience.require_means()
    return view.knowledge.dense(view.context)


def dynamics(learner: Learner, backlog: Backlog) -> Dynamics:
    """Return the dynamics at the default context as graphs, which are cached while they hold."""
    context = learner.next_at(learner.problem.usual_context)
    view = view_of(learner, backlog, context, None)
    belief = view.knowledge.belief
    # Graphs that are not exact hold estimates, which were made at one state.
    state = () if belief.coordinates.is_exact else tuple(x.tobytes() for x in learner.state)
    return belief.derived.get(("dynamics", context, *state), lambda: _dynamics_graphs(view))


def evaluated_dynamics(learner: Learner, backlog: Backlog, context: object) -> Dynamics:
    """Return the dynamics as arrays, at the present state and a user's context."""
    parsed = learner.next_at(learner.intake.contexts.one(context))
    view = view_of(learner, backlog, parsed, None)
    graphs = _dynamics_graphs(view)
    m, d = view.knowledge.belief.coordinates.at(learner.state, parsed)
    values = evaluate(*graphs, given={graphs.m: m, graphs.d: d})
    return Dynamics(*(np.array(x, dtype=float) for x in values))


def conditioned(learner: Learner) -> pm.Model:
    """Return a copy of the user's model that also observes the history."""
    if isinstance(learner.drift, LinearDrift):
        raise ValueError("Under LinearDrift the unknowns move, so no one model has them.")
    return remember(conditioned_model(learner.problem, learner.past()), learner.problem)
