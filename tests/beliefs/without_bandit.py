"""Build a belief and teach it pulls directly, for tests that look at its state."""

from functools import cache, partial

import numpy as np
import pymc as pm

from pymc_arc.model import declaration
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import ProblemArguments
from pymc_arc.model.reward import ExpectedReward


def rewards_of(model, arms="arm", outcome="y", reward=None):
    """Return the expected rewards of a declaration, on which a belief can be built."""
    return ExpectedReward(declaration.declare(model, arms, None, ProblemArguments(outcome, reward)))


def as_rows(pulls):
    """Return pulls, as pairs of an arm's position and what was observed, as a belief takes them."""
    arms, observed = zip(*pulls)
    by_outcome = zip(*(x.values() if isinstance(x, dict) else [x] for x in observed))
    values, count = tuple(np.array(x, dtype=float) for x in by_outcome), len(arms)
    return Rows(np.array(arms), np.empty((count, 0)), values, np.ones(count), np.arange(count))


@cache
def rewards_and_density(declare):
    """Return what a belief is built from, for a model of three arms with the outcome "y"."""
    with pm.Model(coords={"arm": list("abc")}) as model:
        declare()
    rewards = rewards_of(model)
    return rewards, Density(rewards.problem)


def state_after(belief, rows):
    """Return the belief's state once it has learnt the rows, one pull at a time."""
    state = belief.start(0, None)
    for i, (arm, value) in enumerate(zip(rows.arm.tolist(), rows.values[0].tolist())):
        state = belief.observe(state, arm, (), value, partial(rows.take, slice(i + 1)))
    return state
