"""What a few small declarations read their rows with, each built once."""

from functools import cache, wraps

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.records.events import CELLS, WEIGHT
from pymc_arc.records.given import Given
from tests.declare import bandit


def intake_of(declare):
    @cache
    @wraps(declare)
    def built():
        return detach(declare())[0].intake

    return built


def given(intake, **columns):
    return Given(intake.problem, pd.DataFrame(columns))


def events(intake, totals=None, anywhere=False, **columns):
    return intake.frame(given(intake, **columns), totals, None, anywhere, False)


def pulled(intake, arms, values):
    """Return a pull of each of some arms, with these contexts and outcomes, unchecked."""
    made = intake.reader.from_actions(arms, [intake.problem.example_context] * len(arms))
    made.rows[:, WEIGHT], made.rows[:, CELLS:] = 1, values
    return made


def at(row):
    return f"Event {row}: "


MENU = pd.DataFrame({"price": [2, 1, 2, 1.0], "size": [1, 3, 3, 3.0], "fee": 0.5}, [*"qprt"])


@intake_of
def shop():
    """Only the reward reads `fee`. Arms p and t have the same inputs."""
    with pm.Model(coords={"regions": [*"wen"], "feature": [*"vu"]}) as model:
        level = pm.Normal("level", dims="regions")[pm.Data("region", np.zeros(1, int))]
        x, c = pm.Data("x", np.zeros((1, 2)), dims=("row", "feature")), pm.Normal("c", shape=3)
        mean = level + x @ pm.Normal("b", dims="feature") + c[0] * pm.Data("price", [1.0])
        pm.Normal("y", mean + c[1] * pm.Data("size", [1.0]) + c[2] * pm.Data("heat", [0.0]))
        pm.Data("fee", [0.0])
    context = {"heat": 0.7, "region": 1, "x": np.array([4.0, 5.0])}
    return arc.Bandit(
        model, MENU, outcome="y", context=context, reward=lambda y, fee: y - fee, random_seed=0
    )


@intake_of
def space():
    with pm.Model() as model:
        mean = pm.Normal("g", shape=3)[pm.Data("kind", [0])]
        mean += pm.Normal("b") * pm.Data("dose", [1.0]) + pm.Normal("c") * pm.Data("age", [0.0])
        pm.Normal("y", mean)
    arms = {"dose": arc.Range(0, 4), "kind": [0, 2]}
    return arc.Bandit(model, arms, outcome="y", context={"age": 0.5}, random_seed=0)


@intake_of
def funnel():
    """Each arm has its own number of trials, and `spend` is optional."""

    def declare():
        pm.Binomial("buys", np.array([5, 2, 9]), pm.Beta("p", 1, 1, dims="arm"), dims="arm")
        pm.Normal("spend", pm.Normal("basket", dims="arm"), 1, dims="arm")

    return bandit(declare, outcome=["buys", "spend"], optional=["spend"], reward="buys")


@intake_of
def revealing():
    """A pull of c shows a too. The context is by arm, and so is the use of the first budget."""

    def declare():
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.ones(3), dims="arm"), 1, dims="arm")

    uses = {"own": lambda y, x: y * x * np.array([1, 2, 3]), "flat": lambda y: 2 * y + 1}
    budgets = {name: arc.Budget(use, 100) for name, use in uses.items()}
    return bandit(declare, context={"x": None}, reveals={"c": ["a"]}, budgets=budgets, horizon=9)


@intake_of
def grid():
    """The arms are pairs, and the outcome is a vector with named entries."""
    coords = {"ad": [*"qp"], "slot": [*"lmr"], "part": ["up", "down"]}
    with pm.Model(coords=coords) as model:
        pm.Normal("y", pm.Normal("t", dims=[*coords]), 1, dims=[*coords])
    return arc.Bandit(
        model, ["ad", "slot"], outcome="y", reward=lambda y: y.sum(axis=-1), random_seed=0
    )
