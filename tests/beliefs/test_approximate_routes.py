"""Moment matching and sampling, against exact answers, grids and NUTS."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.sampling import smc
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.graphs.program import Program
from pymc_arc.policies import premium
from tests import families
from tests.beliefs.without_bandit import as_rows, rewards_and_density, state_after
from tests.declare import (
    bandit,
    clicks,
    fresh,
    gaussian,
    hierarchy,
    learning,
    logistic,
    play,
    shared,
)

APPROXIMATE = pytest.mark.parametrize("method", ["moment", "sampling"])


def on_a_grid(log_density, reward, grid):
    weights = special.softmax(log_density)
    mean = weights @ reward(grid)
    return mean, np.sqrt(weights @ (reward(grid) - mean) ** 2)


@APPROXIMATE
@pytest.mark.parametrize("mean", [0.02, 0.3, 200])
@pytest.mark.mostly_slow
def test_five_hundred_single_updates_from_a_wide_prior(method, mean):
    link, law = (special.expit, stats.bernoulli) if mean < 0.1 else (np.exp, stats.poisson)

    def declare():
        a = pm.Normal("a", 0, 10, dims="arm")
        pm.Bernoulli("y", logit_p=a) if mean < 0.1 else pm.Poisson("y", pt.exp(a))

    player, arms = bandit(declare, method=method), np.arange(500) % 3
    ys = law.rvs(mean * np.array([0.7, 1, 1.3])[arms], random_state=1)
    for arm, y in zip(arms, ys):
        player.update("abc"[arm], y)
    summary, used, grid = (
        player.summary(),
        player.scores()["expected_reward"],
        np.linspace(-50, 7, 57_001),
    )
    for arm, label in enumerate("abc"):
        values, counts = np.unique(ys[arms == arm], return_counts=True)
        logs = counts @ law.logpmf(values[:, None], link(grid)) + stats.norm(0, 10).logpdf(grid)
        expected, sd = on_a_grid(logs, link, grid)
        assert abs(summary["mean"][label] - expected) < 0.25 * sd
        assert abs(used[label] - expected) < 0.25 * sd
        assert summary["sd"][label] == pytest.approx(sd, rel=0.2)


def test_an_arm_with_no_successes_is_reported_truly():
    player = bandit(lambda: pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 10, dims="arm")), 1)
    for _ in range(150):
        player.update("a", 0)
    grid = np.linspace(-60, 10, 20_001)
    mean, sd = on_a_grid(-150 * np.logaddexp(0, grid) - grid**2 / 200, special.expit, grid)
    assert abs(player.scores()["expected_reward"]["a"] - mean) < 0.25 * sd
    assert player.summary()["sd"]["a"] == pytest.approx(sd, rel=0.2)


@APPROXIMATE
@pytest.mark.parametrize(
    ("declare", "options"),
    [
        (gaussian, {}),
        (shared, {}),
        (families.uniform_binomial, {}),
        (gaussian, {"reveals": {"a": ["c"]}}),
    ],
)
@pytest.mark.mostly_slow
def test_a_forced_route_reproduces_the_exact_scores(method, declare, options):
    """The errors that docs/routes.md states."""
    frame = pd.DataFrame({"arm": list("bbcc"), "y": [3, 2, 2, 4]})
    policy = arc.ARC(temperature=3.0, discount=0.9)
    exact, forced = (
        bandit(declare, policy=policy, method=x, **options) for x in ("conjugate", method)
    )
    for player in (exact, forced):
        player.update_many(frame)
    gaps = (forced.scores() - exact.scores()).abs()
    assert (gaps["expected_reward"] < 0.1 * exact.summary()["sd"]).all()
    assert (gaps["premium"] < 0.2 * exact.scores()["premium"]).all()


def heavy_tails():
    pm.StudentT("y", 2.5, mu=pm.Normal("a", 0, 1, dims="arm"), sigma=1, dims="arm")


def counts():
    pm.Poisson("y", pt.exp(pm.Normal("a", 0, 0.7, dims="arm")), dims="arm")


def unknown_scale():
    pm.Normal("y", 0, pt.exp(pm.Normal("a", 0, 0.5, dims="arm")), dims="arm")
    return {"reward": lambda y: abs(y)}


@APPROXIMATE
@pytest.mark.parametrize(
    ("declare", "sd", "law", "reward"),
    [
        (logistic, 1.5, lambda a: stats.binom(1, special.expit(a)), special.expit),
        (counts, 0.7, lambda a: stats.poisson(np.exp(a)), np.exp),
        (heavy_tails, 1.0, lambda a: stats.t(2.5, a), lambda a: a),
        (
            unknown_scale,
            0.5,
            lambda a: stats.norm(0, np.exp(a)),
            lambda a: np.exp(a) * (2 / np.pi) ** 0.5,
        ),
    ],
)
@pytest.mark.mostly_slow
def test_sigma_matches_nested_monte_carlo(method, declare, sd, law, reward):
    rng, inner = np.random.default_rng(0), sd * stats.norm.ppf((np.arange(1500) + 0.5) / 1500)
    ys = law(rng.normal(0, sd, 3000)).rvs(random_state=rng)
    density = (
        getattr(law(inner), "logpmf", None) if declare in (logistic, counts) else law(inner).logpdf
    )
    posterior_means = special.softmax(density(ys[:, None]), axis=1) @ (
        inner if method == "moment" else reward(inner)
    )
    found = bandit(declare, method=method, draws=8000).evaluate_dynamics().sigma_sigma_t[0]
    assert found[0, 0] == pytest.approx(posterior_means.var(), rel=0.15)
    assert np.abs(found[1:]).max() < 0.05 * found[0, 0]


@pytest.mark.parametrize("declare", [logistic, counts])
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_the_generalised_linear_premium_is_the_general_learning_function(declare):
    player = bandit(declare, policy=arc.ARC(temperature=0.4, discount=0.5))
    play(player, 30)
    graphs, values = player.dynamics, player.evaluate_dynamics()
    general = premium.general(graphs, pt.constant(0.4), arc.shannon)
    [expected] = Program(graphs[:2], [general])(*values[:2])
    assert_allclose(player.scores()["premium"], expected, rtol=5e-3)


def test_the_generalised_linear_shortcut_agrees_with_the_general_route():
    """The first linearises f and the second does not, so they meet as the posterior narrows."""
    fast = SingleIndex(*rewards_and_density(logistic), None)
    general = GeneralMoment(*rewards_and_density(logistic))
    rows = as_rows(zip([0, 1, 2] * 20, [0, 1, 1, 0, 0] * 12))
    state = fast.condition(fast.start(0, None), rows, lambda: rows)
    premiums = [
        learning(x.dynamics(x.adopt(fast, state), None), auto=False) for x in (fast, general)
    ]
    assert_allclose(*premiums, rtol=0.1)
    due = state._replace(tally=np.zeros(2))  # With nothing settled, an update is a refit.
    refits = [x.condition(x.adopt(fast, due), rows, lambda: rows) for x in (fast, general)]
    assert all(x.tally.tolist() == [60, 0] for x in refits)
    assert_allclose(refits[0][0], refits[1][0], atol=0.02)
    assert_allclose(*(np.square(x[1]).sum(axis=1) for x in refits), rtol=0.03)


def test_a_generalised_linear_model_does_not_take_the_general_route(monkeypatch):
    monkeypatch.setattr(GeneralMoment, "__init__", lambda *a: pytest.fail("took the general route"))
    assert bandit(logistic).method == "moment"


@pytest.mark.parametrize("method", ["auto", "sampling"])
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_logits_of_forty_keep_their_gradients(method):
    def declare():
        pm.Binomial("y", 5, logit_p=pm.Normal("a", [40, -40, 0], 1), dims="arm")

    player = bandit(declare, method=method)
    player.update_many({"arm": ["a", "b"], "y": [2, 2]})
    assert_allclose(
        player.posterior()["posterior"]["a"].mean(("chain", "draw"))[:2], [37, -38], atol=0.15
    )


def test_a_probit_from_a_wide_prior():
    player = bandit(lambda: pm.Bernoulli("y", pm.math.invprobit(pm.Normal("a", 0, 10, dims="arm"))))
    for y in [0, 0, 1] * 20:
        player.update("a", y)
    grid = np.linspace(-3, 3, 2001)
    logs = 20 * stats.norm.logcdf(grid) + 40 * stats.norm.logsf(grid) - grid**2 / 200
    mean, sd = on_a_grid(logs, stats.norm.cdf, grid)
    assert player.method == "moment"
    assert abs(player.scores()["expected_reward"]["a"] - mean) < 0.1 * sd


def test_a_support_that_depends_on_the_unknowns():
    player = bandit(lambda: pm.Uniform("y", 0, pm.LogNormal("top", 0, 1, dims="arm")))
    player.update("a", 2.0)
    grid = np.linspace(np.log(2), 8, 4001)
    mean, sd = on_a_grid(-grid - grid**2 / 2, lambda x: np.exp(x) / 2, grid)
    assert player.method == "sampling"
    assert abs(player.summary()["mean"]["a"] - mean) < 0.15 * sd


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_an_outlier_triggers_a_refresh():
    player = bandit(gaussian, method="sampling")
    player.update("a", 14.0)
    assert_allclose(player.summary().loc["a", ["mean", "sd"]], [7, 0.5**0.5], atol=0.07)
    belief = Sampling(*rewards_and_density(gaussian), None, {}, False)
    assert len(np.unique(state_after(belief, as_rows([(0, 14.0)])).points, axis=0)) > 1900


def test_most_updates_only_reweight(monkeypatch):
    refreshes, temper = [], smc.temper
    monkeypatch.setattr(smc, "temper", lambda *a: refreshes.append(1) or temper(*a))
    play(fresh(hierarchy), 300)
    assert 1 <= len(refreshes) <= 20


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_a_fit_that_fails_leaves_the_bandit_as_it_was(monkeypatch, failure):
    def fail(*args, **kwargs):
        raise failure

    player = bandit(gaussian, method="sampling", draws=200)
    decision, twin = player.choose(), player.copy()
    with monkeypatch.context() as patch:
        patch.setattr(smc, "temper", lambda *a: None)
        patch.setattr(pm, "sample", fail)
        with pytest.raises(failure):
            player.update(decision, 50.0)
    assert player.pending == twin.pending
    assert play(player, 10) == play(twin, 10)


def centred(observed=(28.0, 8.0, -3.0)):
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), dims="arm")
    pm.Normal("y", theta, 15, observed=observed, dims="arm")


@pytest.mark.slow
@pytest.mark.both_versions
def test_sampler_options_and_warnings_are_passed_on(monkeypatch):
    starts, start = [], Sampling.start
    monkeypatch.setattr(Sampling, "start", lambda *a: starts.append(start(*a)) or starts[-1])
    with pytest.warns(arc.AccuracyWarning, match="divergences.*effective sample size"):
        player = bandit(
            centred, draws=200, sampler_options={"chains": 2, "tune": 100, "target_accept": 0.5}
        )
    assert starts[-1].points.shape == (200, 5)
    assert "hierarchy under the unknown" in player.explain()


@cache
def fitted():
    player = fresh(hierarchy)
    play(player, 60)
    with pm.Model(coords={"arm": list("abc")}) as model:
        effect = pm.HalfNormal("scale", 1) * pm.Normal("z", 0, 1, dims="arm")
        arm = pm.Data("which", player.history["arm"].map("abc".index).to_numpy())
        pm.Bernoulli(
            "y", logit_p=pm.Normal("base", 0, 1) + effect[arm], observed=player.history["y"]
        )
        fit = pm.sample(
            700,
            chains=2,
            cores=1,
            target_accept=0.95,
            random_seed=0,
            quiet=True,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return player, model, fit


@pytest.mark.slow
def test_comparison_with_an_independent_fit():
    player, _, fit = fitted()
    table = arc.compare_posteriors(player, fit)
    assert list(table.index) == ["scale", "z[a]", "z[b]", "z[c]", "base"]
    assert (table[["mean_difference", "sd_difference"]].abs() < 0.25).all(axis=None)


@pytest.mark.slow
@pytest.mark.both_versions
def test_idata_is_the_start(monkeypatch):
    _, model, fit = fitted()
    monkeypatch.setattr(pm, "sample", lambda *a, **k: pytest.fail("fitted again"))
    player = arc.Bandit(model, {"which": [0, 1, 2]}, idata=fit, random_seed=0)
    draws = fit["posterior"]
    expected = special.expit(draws["base"] + draws["scale"] * draws["z"]).mean(("chain", "draw"))
    assert_allclose(player.summary()["mean"], expected)
    with pytest.raises(arc.ModelError, match="no draws of 'p'"):
        bandit(clicks, idata=fit)


def test_to_model_has_the_likelihood_of_the_history():
    player = fresh(logistic)
    player.update_many({"arm": list("abb"), "y": [1, 0, 1]})
    model, a = player.to_model(), np.array([0.3, -1.0, 2.0])
    expected = (
        stats.norm(0, 1.5).logpdf(a).sum()
        + stats.bernoulli(special.expit(a[[0, 1, 1]])).logpmf([1, 0, 1]).sum()
    )
    assert [rv.name for rv in model.basic_RVs] == ["a", "y_history"]
    assert model.compile_logp(mode="FAST_COMPILE")({"a": a}) == pytest.approx(expected)


def test_two_routes_can_be_compared():
    exact, matched = fresh(clicks), bandit(clicks, method="moment")
    play(exact, 100)
    matched.update_many(exact.history)
    assert (arc.compare_posteriors(matched, exact).iloc[:, -2:].abs() < 0.1).all(axis=None)


def test_one_outcome_may_depend_on_another():
    def declare():
        visits = pm.Poisson("visits", pm.Gamma("rate", 8, 2, dims="arm"), dims="arm")
        pm.Binomial("y", visits, pm.Beta("p", 2, 2, dims="arm"), dims="arm")

    player = bandit(declare, outcome=["y", "visits"], reward="y", method="sampling")
    player.update("a", {"visits": 7, "y": 6})
    assert_allclose(player.scores()["expected_reward"], [5 * 8 / 11, 2, 2], rtol=0.04)
    with pytest.raises(ValueError, match="from 0 to 2"):
        player.update("a", {"visits": 2, "y": 3})


@pytest.mark.parametrize("symbolic", [False, True])
def test_a_custom_distribution(symbolic):
    def declare():
        mu = pm.Normal("mu", dims="arm")
        if symbolic:
            pm.CustomDist(
                "y", mu, dist=lambda mu, size: pm.Normal.dist(mu, 1, size=size), dims="arm"
            )
        else:
            pm.CustomDist(
                "y",
                mu,
                logp=lambda y, mu: -((y - mu) ** 2) / 2,
                random=lambda mu, rng, size: rng.normal(mu, 1, size),
                dims="arm",
            )

    player = bandit(declare)
    player.update("a", 2.0)
    assert_allclose(player.scores()["expected_reward"], [1, 0, 0], atol=0.03)
