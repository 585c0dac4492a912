"""An outcome that the belief all but ruled out is warned of once, and others never are."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_arc as arc
from tests.declare import bandit, contextual, fresh, gaussian


def t(sd=1.0):
    return pm.Normal("t", 0, sd, dims="arm")


def vector():
    pm.Normal("y", t()[:, None], 1, shape=(3, 2))
    return {"reward": lambda y: y[:, 0]}


# A model, an ordinary outcome, and one that it rules out.
MODELS = {
    "normal": (gaussian, 3.0, 730.0),
    "binomial": (lambda: pm.Binomial("y", 1000, pm.Beta("p", 200, 800, dims="arm")), 170, 1),
    "poisson": (lambda: pm.Poisson("y", pt.exp(t(0.3))), 5, 90),
    "lognormal": (lambda: pm.LogNormal("y", t(0.2), 0.3), 2.5, 1e3),
    "vector": (
        vector,
        [2.0, -1.0],
        [0.0, 60.0],
    ),
}


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.mostly_slow
def test_a_surprise_is_warned_of_once_and_learnt(name, batch):
    declare, ordinary, wild = MODELS[name]
    found = bandit(declare)

    def update(y):
        found.update_many({"arm": ["b"] * 2, "y": [ordinary, y]}) if batch else found.update("b", y)

    update(ordinary)
    with pytest.raises(arc.SurpriseWarning):  # As warnings are errors here, nothing is learnt.
        update(wild)
    with pytest.warns(arc.SurpriseWarning, match="ruled out 'y' = .* for arm 'b'") as caught:
        update(wild)
    assert [x.filename for x in caught] == [__file__]
    update(wild)
    assert len(found.history) == 3 * (1 + batch)


def test_what_a_wide_prior_allowed_becomes_a_surprise():
    found, rng = bandit(lambda: pm.Normal("y", t(1000), 1)), np.random.default_rng(0)
    for arm, mean in [("a", 0), ("b", 500)] * 10:
        found.update(arm, rng.normal(mean))
    found.update("c", 900.0)
    with pytest.warns(arc.SurpriseWarning):
        found.update("a", 500.0)


def test_a_large_context_explains_a_large_outcome():
    found = fresh(contextual)
    found.update(0, 800.0, {"x": 1000})
    with pytest.warns(arc.SurpriseWarning):
        found.update(1, 800.0, {"x": 1})


def test_very_many_arms_share_one_range():
    with pm.Model(coords={"arm": range(3000)}) as model:
        gaussian()
    found, rng = arc.Bandit(model, "arm", outcome="y", random_seed=0), np.random.default_rng(0)
    for arm in range(60):
        found.update(arm, rng.normal(0, 2**0.5))
    with pytest.warns(arc.SurpriseWarning):
        found.update(2500, 1e4)


@pytest.mark.parametrize(
    ("outcome", "simulate"),
    [
        (
            lambda: pm.StudentT("y", 2.5, mu=t(), sigma=1),
            lambda rng, truth: truth + rng.standard_t(2.5, truth.shape),
        ),
        (lambda: pm.LogNormal("y", t(), 2), lambda rng, truth: rng.lognormal(truth, 2)),
        (
            lambda: pm.Poisson("y", pm.Gamma("t", 0.5, 0.01, dims="arm")),
            lambda rng, truth: rng.poisson(truth),
        ),
    ],
    ids=range(3),
)
def test_heavy_tails_are_no_surprise(outcome, simulate):
    found, rng = bandit(outcome, reward="t"), np.random.default_rng(0)
    [truths] = found.posterior(3, random_seed=0)["posterior"]["t"].to_numpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", arc.SurpriseWarning)
        for truth in truths:
            player = found.copy()
            for turn, y in enumerate(simulate(rng, np.tile(truth, (40, 1)))):
                player.update("abc"[turn % 3], y[turn % 3])
    assert not caught
