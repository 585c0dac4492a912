"""A short way to read a model as a problem, with no bandit round it."""

from pymc_arc.actions.declared import declared_arms
from pymc_arc.model.declaration import declare
from pymc_arc.model.problem import ProblemArguments


def problem_of(model, arms="arm", data=None, **terms):
    return declare(model, declared_arms(arms), data, ProblemArguments(**{"outcome": "y"} | terms))
