"""The contract that every conjugate family meets."""

from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.coupled import CoupledView
from pymc_arc.graphs.program import Program
from pymc_arc.policies import premium
from tests.declare import learning
from tests.families import FAMILIES

pytestmark = pytest.mark.parametrize("name", FAMILIES)


@cache
def fresh(name):
    return FAMILIES[name].bandit(policy=arc.ARC(temperature=0.7, discount=0.5), compile=False)


def learnt(name, bandit=None):
    bandit = (bandit or fresh(name)).copy()
    labels = bandit.scores().index
    for arm, observed in FAMILIES[name].pulls:
        bandit.update(labels[arm], observed)
    return bandit


def coordinates(bandit):
    return bandit._learner.belief.coordinates.at(bandit._learner.state, ())


def predictive_pulls(name, bandit, arm, count):
    posterior = bandit.posterior(count, random_seed=2)["posterior"]
    draws = {key: posterior[key].to_numpy()[0] for key in posterior.data_vars}
    return FAMILIES[name].draw(np.random.default_rng(3), draws, arm)


def assert_dynamics_match_updates(name, bandit, count=3000):
    dynamics, label = bandit.evaluate_dynamics(), bandit.scores().index[1]
    ms, ds = [], []
    for observed in predictive_pulls(name, bandit, 1, count):
        twin = bandit.copy()
        twin.update(label, observed)
        m, d = coordinates(twin)
        ms.append(m - dynamics.m)
        ds.append(d - dynamics.d)
    ms = np.array(ms)
    centred = ms - dynamics.mu[1]
    products = centred[:, :, None] * centred[:, None, :]
    for samples, claimed in [(ms, dynamics.mu[1]), (products, dynamics.sigma_sigma_t[1])]:
        error = samples.std(axis=0) / np.sqrt(count)
        assert (np.abs(samples.mean(axis=0) - claimed) <= 4.5 * error + 1e-10).all()
    assert_allclose(np.mean(ds, axis=0), dynamics.b[1], rtol=1e-8, atol=1e-10)


def test_is_recognised(name):
    assert fresh(name).method == "conjugate"
    assert "posterior for" in fresh(name).explain()


def test_posterior_matches_scipy(name):
    posterior = learnt(name).posterior(20_000, random_seed=0)["posterior"]
    for (variable, index), expected in FAMILIES[name].posterior().items():
        draws = posterior[variable].to_numpy()[(0, slice(None), *np.atleast_1d(index).astype(int))]
        assert stats.kstest(draws, expected.cdf).pvalue > 1e-3


def test_one_by_one_equals_a_batch(name):
    single, batch = learnt(name), fresh(name).copy()
    batch.update_many(single.history.iloc[::-1])
    for ours, theirs in zip(coordinates(single), coordinates(batch)):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)
    pd.testing.assert_frame_equal(single.scores(), batch.scores(), rtol=1e-8)


@pytest.mark.mostly_slow
def test_dynamics_match_monte_carlo_of_real_updates(name):
    assert_dynamics_match_updates(name, learnt(name))


def test_f_is_the_mean_reward_over_posterior_draws(name):
    bandit = learnt(name)
    draws = bandit._learner.belief.summaries.reward_draws(
        bandit._learner.state, (), 20_000, np.random.default_rng(0)
    )
    summary = bandit.summary()
    assert (abs(summary["mean"] - draws.mean(axis=0)) < 4.5 * draws.std(axis=0) / 141).all()
    assert_allclose(summary["sd"], draws.std(axis=0), rtol=0.08)
    assert_allclose(summary["p_best"].sum(), 1)
    assert_allclose(bandit.evaluate_dynamics().f, bandit.scores()["expected_reward"], rtol=1e-12)


def test_premium_is_the_general_learning_function(name):
    bandit = learnt(name)
    graphs = bandit.dynamics
    general = premium.general(graphs, pt.constant(0.7, dtype="float64"), arc.shannon)
    [expected] = Program([graphs.m, graphs.d], [general])(*coordinates(bandit))
    assert_allclose(bandit.scores()["premium"], expected, rtol=1e-8, atol=1e-13)


def test_every_layout_gives_the_same_default_premium(name):
    learner = learnt(name)._learner
    cheapest = learner.belief.dynamics(learner.state, None)
    graph, values = CoupledView(learner.belief, learner.belief.predictive).factors(
        learner.state, None
    )
    general = graph(*values)
    assert_allclose(learning(cheapest), learning(general), rtol=1e-8)


def test_forgetting_halves_the_weight_of_the_data(name):
    base = FAMILIES[name].bandit(drift=arc.Forgetting(1e12))
    once, twice = learnt(name, base), learnt(name, learnt(name, base))
    twice.advance(10**12)
    for ours, theirs in zip(coordinates(once), coordinates(twice)):
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-6)


def test_forgetting_as_a_graph_equals_forgetting(name):
    bandit = learnt(name)
    belief, start = bandit._learner.belief, bandit._learner.knowledge.start
    m, d = bandit.dynamics[:2]
    found = Program([m, d], belief.coordinates.relaxed(m, d, start, (), 0.6))(*coordinates(bandit))
    expected = belief.coordinates.at(
        belief.forget(bandit._learner.state, start, 0.6, bandit._learner.past), ()
    )
    for ours, theirs in zip(found, expected):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_save_and_restore(name, tmp_path):
    bandit = learnt(name)
    bandit.save(tmp_path / "state")
    restored = fresh(name).copy().restore(tmp_path / "state")
    pd.testing.assert_frame_equal(restored.scores(), bandit.scores(), check_exact=True)
    pd.testing.assert_frame_equal(restored.history, bandit.history)
