"""Small conjugate models in which no two arms have a number in common."""

from functools import cache

import numpy as np
import pymc as pm

from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.model import declaration
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import ProblemArguments
from pymc_arc.model.reward import ExpectedReward

A, B = np.array([3.0, 5.0, 9.0]), np.array([2.0, 7.0, 1.5])
X, S, N = np.array([0.5, 3.0, 1.6]), np.array([1.5, 0.4, 2.2]), np.array([4, 2, 7])
CENTRE = np.array([0.7, -1.2, 0.0])
TABLE = np.column_stack([np.ones(3), X])


@cache
def belief_of(declare, drift=None):
    """Return the exact belief of a model. ``declare`` may return more arguments."""
    with pm.Model(coords={"arm": list("abc"), "side": ["left", "right"]}) as model:
        more = declare()
    arguments = {"arms": list("abc"), "outcome": "y"} | (more if isinstance(more, dict) else {})
    problem = declaration.declare(model, arguments.pop("arms"), None, ProblemArguments(**arguments))
    return conjugate_belief(ExpectedReward(problem), drift)


def rows_of(arms, *values, weight=1.0):
    count, values = len(arms), tuple(np.array(x, float) for x in values)
    weight = weight * np.ones(count)
    return Rows(np.array(arms), np.empty((count, 0)), values, weight, np.arange(count))


def successes():
    pm.Binomial("y", N, pm.Beta("p", A, B, dims="arm"), dims="arm")
    return {"reward": "y"}


def failures():
    pm.NegativeBinomial("y", n=X, p=pm.Beta("p", A, B, dims="arm"), dims="arm")


def counts():
    pm.Poisson("y", X * pm.Gamma("rate", A, B, dims="arm"), dims="arm")


def waits():
    pm.Gamma("y", S, X * pm.Gamma("rate", A, B, dims="arm"), dims="arm")


def levels():
    pm.Normal("y", B - X * pm.Normal("mu", CENTRE, A, dims="arm"), S, dims="arm")


def shares():
    pm.Multinomial("y", N, pm.Dirichlet("w", np.column_stack([A, B, X, S])))
    return {"reward": lambda y: y @ np.array([1.0, -2.0, 0.0, 4.0])}


def own_noises():
    sd = pm.InverseGamma("v", A, B, dims="arm") ** 0.5
    pm.Normal("y", 1 + X * pm.Normal("mu", CENTRE, N * sd, dims="arm"), S * sd, dims="arm")


def one_noise():
    sd = pm.InverseGamma("v", 3, 5) ** 0.5
    pm.Normal("y", 1 + TABLE @ pm.Normal("b", CENTRE[:2], B[:2] * sd, dims="side"), S * sd)


def two_blocks():
    """The regression's two latents are declared on either side of the other block's."""
    a, p = pm.Normal("a", 0.7, 2), pm.Beta("p", A, B, dims="arm")
    pm.Normal("y", a + X * pm.Normal("b", -1.2, 0.5), S, dims="arm")
    pm.Bernoulli("hit", p, dims="arm")
    return {"outcome": ["y", "hit"], "optional": ["y", "hit"], "reward": lambda y, hit: 3 * hit - y}
