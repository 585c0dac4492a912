"""What a bandit shows of what it has learnt."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.beliefs.drift import LinearDrift, round_dynamics
from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.model.declaration import remember
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.problem import Context
from pymc_arc.policies.round import Mask
from pymc_arc.policies.scoring import Scoring
from pymc_arc.records.learner import Learner
from pymc_arc.records.pending import Ledger


def explanation(learner: Learner) -> str:
    belief = learner.belief
    lines = [f"Method: {belief.method}.", belief.explain(), *learner.reasons, *belief.caveats()]
    return "\n".join([*lines, *learner.doubt.findings()])


def _by_arm(learner: Learner, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    problem = learner.problem
    return pd.DataFrame(columns, index=problem.arms.index(problem.layout.name), copy=True)


def scores(
    learner: Learner, ledger: Ledger, policy: Scoring, context: Any, available: Mask
) -> pd.DataFrame:
    found = policy._scores(learner.round(learner.intake.context(context), True, available, ledger))
    columns = {"expected_reward": found.mean, "premium": found.premium}
    columns |= {"score": found.mean + found.premium, "probability": found.probability}
    return _by_arm(learner, columns)


def summary(learner: Learner, context: Any) -> pd.DataFrame:
    parsed = learner.intake.reward_context(context)
    learner.require_means()
    found = learner.belief.describe(learner.state, parsed, learner.past)
    pulls = np.bincount(learner.history.arms(), minlength=len(found.mean))
    return _by_arm(learner, {"pulls": pulls, **found._asdict()})


def _dynamics(learner: Learner, context: Context) -> Dynamics:
    learner.require_means()
    return round_dynamics(learner.belief, learner.state, learner.start, context, learner.drift)


def dynamics(learner: Learner) -> Dynamics:
    """The same graphs each time, for as long as they hold."""
    belief, context = learner.belief, learner.problem.usual_context
    state = () if belief.global_dynamics else tuple(x.tobytes() for x in learner.state)
    return belief.derived.get(("dynamics", *state), lambda: _dynamics(learner, context))


def evaluated_dynamics(learner: Learner, context: Any) -> Dynamics:
    parsed = learner.intake.context(context)
    graphs, values = _dynamics(learner, parsed), learner.belief.coordinates(learner.state, parsed)
    found = Interpreter([graphs.m, graphs.d], graphs)(*values)
    return Dynamics(*(np.array(x, dtype=float) for x in found))


def conditioned(learner: Learner) -> pm.Model:
    if isinstance(learner.drift, LinearDrift):
        raise ValueError("Under LinearDrift the unknowns move, so no one model has them.")
    return remember(conditioned_model(learner.problem, learner.past()), learner.problem)
