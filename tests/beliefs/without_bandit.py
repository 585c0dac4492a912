"""Build a belief and teach it pulls directly, for tests that look at its state."""

from functools import cache, partial

import numpy as np
import pymc as pm

from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Source


@cache
def rewards_and_density(declare):
    """Return what a belief is built from, for a model of three arms with the outcome "y"."""
    with pm.Model(coords={"arm": list("abc")}) as model:
        declare()
    problem = Problem(Source(model), "arm", ProblemArguments("y"))
    return ExpectedReward(problem), Density(problem)


def rows_of(arms, values):
    count = len(arms)
    outcomes = (np.array(values, float),)
    return Rows(np.array(arms), np.zeros((count, 0)), outcomes, np.ones(count), np.arange(count))


def state_after(belief, rows):
    """Return the belief's state once it has learnt the rows, one pull at a time."""
    state = belief.start(0, None)
    for i, (arm, value) in enumerate(zip(rows.arm.tolist(), rows.values[0].tolist())):
        state = belief.observe(state, arm, (), value, partial(rows.take, slice(i + 1)))
    return state
