"""Small models with guardrails and budgets, whose answers SciPy can give."""

import numpy as np
import pymc as pm

import pymc_arc as arc
from tests.policies.test_policies import POLICIES as BUILT_IN

ROUTES = ["conjugate", "moment", "sampling"]
PRICES = np.array([3.0, 4.0, 5.0, 0.0])
WEEK = {"arm": ["a", "b", "c"], "n": 1000, "sale": [40, 60, 90], "crash": [8, 17, 35]}


class Greedy(arc.Policy):
    """It takes no notice of what is available, beyond leaving each arm a little."""

    def probabilities(self, view):
        return 0.99 * (np.arange(len(view.mean)) == view.mean.argmax()) + 0.01 / len(view.mean)


POLICIES = {
    "ARC": arc.ARC(),
    "randomised": arc.ARC(randomize=True, min_probability=0.02),
    "best": arc.ARC(goal="best"),
    "rho": arc.ARC(rho=0.5),
    "Thompson": arc.ThompsonSampling(),
    "UCB": arc.BayesUCB(),
    "KG": arc.KnowledgeGradient(),
    "IDS": arc.InformationDirected(draws=64),
    "greedy": arc.EpsilonGreedy(0.3),
    "Boltzmann": arc.Boltzmann(),
    "own": Greedy(),
}
# Any other built-in policy is tried with the settings that it has in its own tests.
POLICIES |= {type(x).__name__: x for x in BUILT_IN if type(x) not in map(type, POLICIES.values())}


def pages(**options):
    """Crashes must be under 2%, unless other guardrails are given."""
    with pm.Model(coords={"arm": ["a", "b", "c"]}) as model:
        pm.Bernoulli("sale", pm.Beta("p", 3, 40, dims="arm"), dims="arm")
        pm.Bernoulli("crash", pm.Beta("q", 3, 150, dims="arm"), dims="arm")
    options.setdefault("guardrails", [arc.Guardrail(lambda crash: crash < 0.02)])
    options = {"reward": "sale", "random_seed": 0, "progressbar": False} | options
    return arc.Bandit(model, "arm", outcome=["sale", "crash"], **options)


def after_a_week(**options):
    bandit = pages(**options)
    bandit.update_many(WEEK, totals="n")
    return bandit


def shop(stock=25, **options):
    """The last arm sells nothing."""
    with pm.Model(coords={"offer": range(4)}) as model:
        pm.Binomial("sold", 1 * (PRICES > 0), pm.Beta("p", 1, 1, dims="offer"), dims="offer")
    usual = {"budgets": {"stock": arc.Budget("sold", stock)}, "horizon": 100, "random_seed": 0}
    return arc.Bandit(
        model, "offer", outcome="sold", reward=lambda sold: PRICES * sold, **usual | options
    )


def line(arms, **options):
    """A gain and a harm that both rise with a dose, the first also with a context."""
    with pm.Model() as model:
        dose, age = pm.Data("dose", [1.0]), pm.Data("age", 0.0)
        pm.Normal("gain", pm.Normal("a", 1, 0.3) * dose + pm.Normal("b", 0, 1) * age, 1)
        pm.Normal("harm", pm.Normal("c", 1, 0.2) * dose + age, 0.5)
    options = {"reward": "gain", "random_seed": 0} | options
    return arc.Bandit(model, arms, outcome=["gain", "harm"], **options)
