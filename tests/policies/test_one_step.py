"""The fused step and batched runs decide as the general way does."""

import pickle
from itertools import product

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.model.distribution import Distribution
from tests.declare import bandit, clicks, fresh, gaussian, logistic, play, shared

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")


def sloped(binary, table, feature=lambda x: x):
    def declare():
        b = pm.Normal("b", [[0, 0.1], [0.05, 0], [0.1, -0.1]], 1)
        if table:
            i, x = pm.Data("i", np.arange(3)), pm.Data("x", np.zeros((3, 2)))
            mean = (b[i] * feature(x)).sum(axis=1)
        else:
            mean = b @ feature(pm.Data("x", np.zeros(2)))
        pm.Bernoulli("y", logit_p=mean) if binary else pm.Normal("y", mean, 0.3)
        return {"arms": {"i": range(3)} if table else "arm", "context": {"x": np.ones(2)}}

    return declare


PLAIN = {x.__name__: x for x in (clicks, gaussian, shared, logistic)}
SLOPED = {f"binary {b}, table {t}": sloped(b, t) for b, t in product([False, True], repeat=2)}
BENT = {f"binary {b}, bent": sloped(b, True, pm.math.tanh) for b in (False, True)}


@pytest.mark.parametrize("horizon", [None, 60])
@pytest.mark.parametrize("name", PLAIN | SLOPED | BENT)
def test_one_step_gives_the_probabilities_of_the_scores(name, horizon):
    player, rng = bandit((PLAIN | SLOPED | BENT)[name], horizon=horizon), np.random.default_rng(0)
    contexts, fused = rng.normal(size=(12, 2)), 0
    for _ in range(40):
        given = None if name in PLAIN else {"x": contexts[rng.integers(12)]}  # Some recur.
        shares = player._learner.shares(() if given is None else tuple(given["x"]))
        if shares is not None:
            assert_allclose(shares, player.scores(given)["probability"])
            fused += 1
        player.update(player.choose(given), int(rng.random() < 0.5))
    assert fused >= 10


@pytest.mark.parametrize("declare", [clicks, shared, logistic])
def test_a_pickled_bandit_goes_on_alike(declare):
    play(player := fresh(declare), 10)
    assert play(pickle.loads(pickle.dumps(player)), 20) == play(player, 20)


@pytest.mark.parametrize("name", SLOPED)
def test_runs_with_contexts_choose_as_a_bandit_does(name, monkeypatch):
    player, rounds = bandit(SLOPED[name], horizon=25), 25
    truth, rng = np.array([[1.5, -1], [-0.5, 1], [0.3, 0.2]]), np.random.default_rng(0)
    contexts, is_binary = rng.normal(size=(rounds, 2)), "binary True" in name

    def typical(self, leaves, *_):
        return np.array(leaves[0] > 0.5 if is_binary else leaves[0])

    with monkeypatch.context() as patch:
        patch.setattr(Distribution, "sample", typical)
        found = arc.simulate(
            player,
            {"ARC": arc.ARC()},
            runs=2,
            truth={"b": [truth, -truth]},
            contexts={"x": contexts},
            random_seed=0,
            progressbar=False,
        )
    assert player._learner.belief.batches
    labels = player.scores().index.tolist()
    for run, slopes in enumerate([truth, -truth]):
        alone, arms = player.copy(), []
        for x in contexts:
            decision = alone.choose({"x": x})
            arms.append(labels.index(decision.arm))
            mean = slopes[arms[-1]] @ x
            alone.update(decision, mean > 0 if is_binary else mean)
        assert found.choice[0, run].to_numpy().tolist() == arms
