"""Features far from unit scale, such as an age and an income under Normal(0, 1) slopes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.declare import bandit

CENTRE, SPREAD = np.array([40, 60_000]), np.array([10, 20_000])
# The outcome given a predictor, the inverse link, and the same outcome in SciPy.
MODELS = {
    "logit": (lambda z: pm.Bernoulli("y", logit_p=z), special.expit, stats.bernoulli),
    "probit": (lambda z: pm.Bernoulli("y", pm.math.invprobit(z)), special.ndtr, stats.bernoulli),
    "poisson": (lambda z: pm.Poisson("y", pt.exp(z)), np.exp, stats.poisson),
    "exposure": (lambda z: pm.Poisson("y", 2 * pt.exp(z)), lambda z: 2 * np.exp(z), stats.poisson),
    "normal": (lambda z: pm.Normal("y", z, 1), lambda z: z, stats.norm),
}


def declare(name, form):
    def build():
        a, b = pm.Normal("a", 0, 1, dims="arm"), pm.Normal("b", 0, 1, shape=(2, 2))
        if form == "dimension":
            MODELS[name][0](a + b @ pm.Data("x", np.zeros(2)))
            return {"context": {"x": np.zeros(2)}}
        which, x = pm.Data("which", [0]), pm.Data("x", np.zeros((1, 2)))
        MODELS[name][0](a[which] + (b[which] * x).sum(axis=1))
        return {"arms": {"which": [0, 1]}}

    return bandit(build, 2)


def mode_of(name, rows):
    """The posterior mode of one arm's mean outcome at the centre, found on a unit scale."""
    _, link, law = MODELS[name]
    x = np.column_stack([np.ones(len(rows)), np.stack(rows["x"]) / CENTRE])

    def cost(w):
        outcome = law(link(x @ w))
        logs = getattr(outcome, "logpmf", None) or outcome.logpdf
        return np.square(w / [1, *CENTRE]).sum() / 2 - logs(rows["y"]).sum()

    return link(optimize.minimize(cost, np.zeros(3)).x.sum())


@pytest.mark.parametrize("form", ["dimension", pytest.param("table", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.mostly_slow
def test_they_are_learnt_from_the_first_pull_on(name, form):
    found, rng, (_, link, law) = declare(name, form), np.random.default_rng(1), MODELS[name]
    labels = ["a", "b"] if form == "dimension" else [0, 1]
    for turn in range(160):
        z = rng.normal(size=2)
        context = {"x": CENTRE + SPREAD * z}
        if turn < 6:
            found.cancel(found.choose(context))
        y = law(link([0.5, -0.5][turn % 2] * z[1])).rvs(random_state=rng)
        found.update(labels[turn % 2], y, context)
    summary, history = found.summary({"x": CENTRE}), found.history
    modes = [mode_of(name, history[history["arm"] == label]) for label in labels]
    for mean in (summary["mean"], found.scores({"x": CENTRE})["expected_reward"]):
        assert_allclose((mean - modes) / summary["sd"], 0, atol=0.3)
