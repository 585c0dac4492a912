"""The problems on which policies are compared. Each function builds its model in the current
context, and returns the bandit's other arguments. Truths are drawn from the prior unless said.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from headlines import ROUNDS, VIEWS, read_rates, simulate_rates

import pymc_arc as arc


class Problem(NamedTuple):
    declare: Callable
    arms: int
    rounds: int
    runs: int
    truth: Callable | None = None  # (runs, rng, data folder) -> values by name

    def bandit(self, horizon, **options):
        with pm.Model(coords={"arm": range(self.arms)}) as model:
            arguments = self.declare() or {}
        return arc.Bandit(
            model,
            "arm",
            outcome="y",
            horizon=horizon,
            progressbar=False,
            random_seed=0,
            **arguments | options,
        )


def _observe(mean, sd=1.0):
    pm.Normal("y", mean, sd, dims="arm")


def _vague():
    return pm.Normal("theta", 0, np.sqrt(1000), dims="arm")


def _paper_truth(runs, rng, data):
    return {"theta": rng.normal(1, 1, (runs, 50))}


def classical():
    _observe(_vague(), np.sqrt(5))


def informative():
    classical()
    return {"reveals": {0: range(50)}, "reward": lambda y: y - np.eye(50)[0]}


def linear():
    theta = _vague()
    _observe(theta + pt.roll(theta, -1), np.sqrt(5))


def bernoulli():
    pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")


def gaussian():
    _observe(pm.Normal("mu", dims="arm"))


def features():
    table = np.random.default_rng(0).uniform(-1, 1, (30, 5)) / np.sqrt(5)
    _observe(table @ pm.Normal("theta", 0, np.sqrt(10), shape=5))


def headlines():
    pm.Binomial("y", VIEWS, pm.Beta("rate", 1.5, 100, dims="arm"), dims="arm")


def _headline_truth(runs, rng, data):
    rates = simulate_rates(runs, rng) if data is None else read_rates(data / "upworthy.csv")
    return {"rate": np.resize(rates, (runs, 4))}


def rare():
    pm.Bernoulli("y", pm.Beta("p", 1, 30, dims="arm"), dims="arm")


def unequal_noise():
    _observe(pm.Normal("mu", dims="arm"), np.geomspace(0.3, 5, 10))


def unequal_priors():
    _observe(pm.Normal("mu", np.linspace(1, -1, 10), np.geomspace(0.1, 2, 10), dims="arm"))


def counts():
    pm.Poisson("y", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")


def smooth():
    x = np.linspace(0, 1, 30)[:, None]
    _observe(pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, 0.15)).prior("f", x))


def logistic():
    table = np.random.default_rng(0).normal(size=(20, 5)) / np.sqrt(5)
    pm.Bernoulli("y", logit_p=table @ pm.Normal("b", shape=5) - 1, dims="arm")


def hierarchical():
    _observe(pm.Normal("base") + pm.HalfNormal("scale") * pm.Normal("z", dims="arm"))
    return {"draws": 500}


def restless(r):
    """Each arm's mean keeps a share r of itself in a round, and its variance stays 1."""

    def declare():
        gaussian()
        return {"drift": arc.LinearDrift(r, 1 - r**2)}

    return declare


def fading():
    bernoulli()
    return {"drift": arc.Forgetting(100)}


def _redrawn_truth(runs, rng, data):
    return {"p": rng.random((runs, 4, 5)).repeat(500, axis=1)}


PAPER = {
    "Paper: classical": Problem(classical, 50, 2000, 1000, _paper_truth),
    "Paper: informative arm": Problem(informative, 50, 2000, 600, _paper_truth),
    "Paper: linear": Problem(linear, 50, 2000, 200, _paper_truth),
}
SUITE = PAPER | {
    "10 Bernoulli": Problem(bernoulli, 10, 1000, 2000),
    "10 Gaussian": Problem(gaussian, 10, 1000, 2000),
    "30 arms, 5 features": Problem(features, 30, 250, 2000),
    "2 Bernoulli": Problem(bernoulli, 2, 100, 20_000),
    "Headlines": Problem(headlines, 4, ROUNDS, 3310, _headline_truth),
    "Rare successes": Problem(rare, 8, 3000, 800),
    "Unequal noise": Problem(unequal_noise, 10, 1000, 2000),
    "Unequal priors": Problem(unequal_priors, 10, 1000, 2000),
    "Long horizon": Problem(bernoulli, 10, 10_000, 800),
    "Poisson": Problem(counts, 10, 1000, 10_000),
    "Gaussian process": Problem(smooth, 30, 500, 400),
    "Logistic": Problem(logistic, 20, 500, 120),
    "Hierarchical": Problem(hierarchical, 8, 200, 80),
}
DRIFTING = {
    "Restless, r = 0.98": Problem(restless(0.98), 5, 2000, 400),
    "Restless, r = 0.995": Problem(restless(0.995), 5, 2000, 400),
    "Redrawn, with forgetting": Problem(fading, 5, 2000, 400, _redrawn_truth),
}
