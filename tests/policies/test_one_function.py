"""Every way to ask for a decision runs the same function, alone or over many runs."""

import pickle
from collections import deque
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


@pytest.mark.parametrize("served", [False, True])
@pytest.mark.parametrize("name", PLAIN | SLOPED | BENT)
@pytest.mark.mostly_slow
def test_choose_scores_allocation_and_the_function_agree(name, served):
    policy = arc.ARC(min_probability=0.05 * served)
    player, rng = bandit((PLAIN | SLOPED | BENT)[name], policy=policy), np.random.default_rng(0)
    contexts, waiting = rng.normal(size=(12, 2)), deque()
    for _ in range(25):
        given = None if name in PLAIN else {"x": contexts[rng.integers(12)]}  # Some recur.
        mask = np.arange(3) != rng.integers(4) if served else None
        scores = player.scores(given, available=mask)
        for field, found in player.decision_function()(given, available=mask)._asdict().items():
            assert np.array_equal(found, scores[field])
        assert_allclose(player.allocation(1, given, available=mask), scores["probability"])
        waiting.append(decision := player.choose(given, available=mask))
        assert decision.probability == scores["probability"][decision.arm] > 0
        if len(waiting) > 8 * served:
            player.update(waiting.popleft(), int(rng.random() < 0.5))


def test_a_noise_of_infinity_is_a_context_like_any_other():
    def declare():
        mean = pm.Normal("b", 0, 1, shape=(3, 2)) @ pm.Data("x", np.zeros(2))
        pm.Normal("y", mean, pm.Data("noise", np.ones(3)), dims="arm")
        return {"context": {"x": None, "noise": None}}

    players, rng = [bandit(declare) for _ in range(2)], np.random.default_rng(0)
    for x in rng.normal(size=(6, 2)):
        contexts = [{"x": x, "noise": np.array([1, 1, noise])} for noise in (np.inf, 1e9)]
        assert_allclose(*(p.scores(c) for p, c in zip(players, contexts)), atol=1e-9)
        for player, context in zip(players, contexts):
            player.update("a", x[0], context)


@pytest.mark.parametrize("declare", [clicks, shared, logistic])
@pytest.mark.mostly_slow
def test_a_pickled_bandit_goes_on_alike(declare):
    play(player := fresh(declare), 10)
    assert play(pickle.loads(pickle.dumps(player)), 20) == play(player, 20)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", SLOPED)
@pytest.mark.mostly_slow
def test_runs_with_contexts_choose_as_a_bandit_does(name, masked, monkeypatch):
    player, rounds = bandit(SLOPED[name], horizon=25), 25
    truth, rng = np.array([[1.5, -1], [-0.5, 1], [0.3, 0.2]]), np.random.default_rng(0)
    contexts, is_binary = rng.normal(size=(rounds, 2)), "binary True" in name
    available = (np.arange(rounds)[:, None] % 4 != np.arange(3)) | (not masked)

    def typical(self, leaves, *_):
        return np.array(leaves[0] > 0.5 if is_binary else leaves[0])

    with monkeypatch.context() as patch:
        patch.setattr(Distribution, "sample", typical)
        patch.delattr("pymc_arc.studies.simulate.play_alone")  # The runs must be played together.
        found = arc.simulate(
            player,
            {"ARC": arc.ARC()},
            runs=2,
            truth={"b": [truth, -truth]},
            contexts={"x": contexts},
            available=available,
            random_seed=0,
            progressbar=False,
        )
    labels = player.scores().index.tolist()
    for run, slopes in enumerate([truth, -truth]):
        alone, arms = player.copy(), []
        for x, mask in zip(contexts, available):
            decision = alone.choose({"x": x}, available=mask)
            arms.append(labels.index(decision.arm))
            mean = slopes[arms[-1]] @ x
            alone.update(decision, mean > 0 if is_binary else mean)
        assert found.choice[0, run].to_numpy().tolist() == arms
