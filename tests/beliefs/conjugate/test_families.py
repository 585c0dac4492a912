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
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.graphs.program import evaluate
from pymc_arc.policies import premium
from tests.beliefs.without_bandit import as_rows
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
    return bandit.evaluate_dynamics()[:2]


@cache
def without_bandit(name):
    """Return a family's belief, its first state, and its state after the family's pulls."""
    belief = FAMILIES[name].belief()
    start = belief.start(0, None)
    return belief, start, belief.condition(start, as_rows(FAMILIES[name].pulls), None)


def after_pull(belief, state, arm, observed):
    if np.isscalar(observed):
        return belief.observe(state, arm, (), float(observed), None)
    return belief.condition(state, as_rows([(arm, observed)]), None)


def predictive_pulls(name, bandit, arm, count):
    posterior = bandit.posterior(count, random_seed=2)["posterior"]
    draws = {key: posterior[key].to_numpy()[0] for key in posterior.data_vars}
    return FAMILIES[name].draw(np.random.default_rng(3), draws, arm)


def assert_dynamics_match_updates(name, bandit, belief, drift=lambda state: state, count=3000):
    """Hold a bandit's dynamics against its belief's updates, each followed by ``drift``."""
    dynamics, state = bandit.evaluate_dynamics(), belief.start(0, None)
    for pull in FAMILIES[name].pulls:
        state = drift(after_pull(belief, state, *pull))
    for ours, theirs in zip(belief.coordinates.at(state, ()), dynamics):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)
    ms, ds = [], []
    for observed in predictive_pulls(name, bandit, 1, count):
        m, d = belief.coordinates.at(drift(after_pull(belief, state, 1, observed)), ())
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


@pytest.mark.mostly_slow
def test_posterior_matches_scipy(name):
    posterior = learnt(name).posterior(20_000, random_seed=0)["posterior"]
    for (variable, index), expected in FAMILIES[name].posterior().items():
        draws = posterior[variable].to_numpy()[(0, slice(None), *np.atleast_1d(index).astype(int))]
        assert stats.kstest(draws, expected.cdf).pvalue > 1e-3


@pytest.mark.mostly_slow
def test_one_by_one_equals_a_batch(name):
    single, batch = learnt(name), fresh(name).copy()
    batch.update_many(single.history.iloc[::-1])
    for ours, theirs in zip(coordinates(single), coordinates(batch)):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)
    pd.testing.assert_frame_equal(single.scores(), batch.scores(), rtol=1e-8)


@pytest.mark.mostly_slow
def test_dynamics_match_monte_carlo_of_real_updates(name):
    assert_dynamics_match_updates(name, learnt(name), without_bandit(name)[0])


@pytest.mark.mostly_slow
def test_f_is_the_mean_reward_over_posterior_draws(name):
    bandit = learnt(name)
    belief, _, state = without_bandit(name)
    draws = belief.summaries.reward_draws(state, (), 20_000, np.random.default_rng(0))
    summary = bandit.summary()
    assert (abs(summary["mean"] - draws.mean(axis=0)) < 4.5 * draws.std(axis=0) / 141).all()
    assert_allclose(summary["sd"], draws.std(axis=0), rtol=0.08)
    assert_allclose(summary["p_best"].sum(), 1)
    assert_allclose(bandit.evaluate_dynamics().f, bandit.scores()["expected_reward"], rtol=1e-12)


@pytest.mark.mostly_slow
def test_premium_is_the_general_learning_function(name):
    bandit = learnt(name)
    graphs = bandit.dynamics
    general = premium.general(graphs, pt.constant(0.7, dtype="float64"), arc.shannon)
    [expected] = evaluate(general, given=dict(zip(graphs, coordinates(bandit))))
    assert_allclose(bandit.scores()["premium"], expected, rtol=1e-8, atol=1e-13)


@pytest.mark.mostly_slow
def test_every_layout_gives_the_same_default_premium(name):
    belief, _, state = without_bandit(name)
    cheapest = belief.dynamics(state, None)
    graph, values = CoupledView(belief, belief.predictive).factors(state, None)
    general = graph(*values)
    assert_allclose(learning(cheapest), learning(general), rtol=1e-8)


def test_forgetting_halves_the_weight_of_the_data(name):
    belief, start, once = without_bandit(name)
    twice = belief.condition(once, as_rows(FAMILIES[name].pulls), None)
    halved = Knowledge(belief, start, twice, arc.Forgetting(1e12)).aged(10**12, None).state
    for ours, theirs in zip(belief.coordinates.at(once, ()), belief.coordinates.at(halved, ())):
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-6)


def test_forgetting_as_a_graph_equals_forgetting(name):
    belief, start, state = without_bandit(name)
    symbols, at = belief.coordinates.symbols, belief.coordinates.at
    relaxed = belief.coordinates.relaxed(*symbols, start, (), 0.6)
    found = evaluate(*relaxed, given=dict(zip(symbols, at(state, ()))))
    expected = at(belief.forget(state, start, 0.6, None), ())
    for ours, theirs in zip(found, expected):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.mostly_slow
def test_save_and_restore(name, tmp_path):
    bandit = learnt(name)
    bandit.save(tmp_path / "state")
    restored = fresh(name).copy().restore(tmp_path / "state")
    pd.testing.assert_frame_equal(restored.scores(), bandit.scores(), check_exact=True)
    pd.testing.assert_frame_equal(restored.history, bandit.history)
