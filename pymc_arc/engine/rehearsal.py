"""Compile at declaration, for ``compile=True``, by making up a decision and an update.

A program is compiled when it is run, so each is run once here, and the results are thrown away.
"""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_arc.beliefs.protocol import State
from pymc_arc.engine.offers import view_of
from pymc_arc.graphs.program import foreseeing
from pymc_arc.model.observations import Context
from pymc_arc.policies.space_backlog import backlog_for
from pymc_arc.policies.strategy import Strategy
from pymc_arc.records.pulls import pull_of

if TYPE_CHECKING:
    from pymc_arc.engine.learner import Learner


def rehearse(learner: "Learner", policy: Strategy) -> None:
    """Compile every program that this policy's decisions, or the learner's updates, may need."""
    rng = np.random.default_rng(0)
    for state, context in learner.belief.rehearsal(learner.state):
        # What cannot be done at this context is refused when a caller asks for it.
        with suppress(ValueError), np.errstate(all="ignore"), foreseeing(np.inf):
            _choose(learner, policy, state, context, rng)
        with suppress(ValueError), np.errstate(all="ignore"), foreseeing(np.inf):
            _update(learner, state, context, rng)


def _choose(
    learner: "Learner", policy: Strategy, state: State, context: Context, rng: np.random.Generator
) -> None:
    """Make a decision from ``state``, with nothing pending and the prior as it was declared."""
    doubt = learner.knowledge.doubt._replace(state=None, power=1.0)
    trial = replace(learner, knowledge=learner.knowledge.at(state, doubt))
    if restrictions := learner.problem.restrictions:
        context = restrictions.inputs.example(context)
    policy.choose(view_of(trial, backlog_for(learner.problem), context, None).restrained(), rng)


def _update(learner: "Learner", state: State, context: Context, rng: np.random.Generator) -> None:
    """Update ``state`` with a simulated pull of the first arm."""
    belief, problem = learner.belief, learner.problem
    thetas = belief.draw_at(learner.state, problem.values(context), 1, rng)
    outcomes = belief.rewards.simulate(thetas, context, rng)
    pull = pull_of(problem, 0, context, [y[0] for y in outcomes])
    belief.rehearse(state, pull.rows(problem), learner.options.drift == "forgetting")
