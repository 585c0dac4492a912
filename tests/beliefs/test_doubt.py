"""A widened posterior against the model declared wide, and what doubt does and does not move."""

import re
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.model.density import Density
from tests.beliefs.without_bandit import as_rows, rewards_of
from tests.declare import ROUTES, bandit, fresh, play

TABLE = np.array([[1.0, 0.2], [0.4, -1.0], [1.0, 1.0]])
ARM = np.array([0, 0, 1, 2, 2, 1, 0])
REAL, WHOLE = [2.1, 1.4, 0.3, 2.2, 3.0, 0.1, 1.9], [1, 1, 0, 1, 1, 0, 1]


def normal(power):
    pm.Normal("y", pm.Normal("t", 0.3, 0.7 / power**0.5, dims="arm"), 1.5, dims="arm")


def linear(power):
    pm.Normal("y", TABLE @ pm.Normal("t", 0.3, 0.7 / power**0.5, shape=2), 1.5, dims="arm")


def zero_sum(power):
    effect = pm.ZeroSumNormal("t", 0.7 / power**0.5, dims="arm")
    pm.Normal("y", pm.Normal("base", 0.3, 1 / power**0.5) + effect, 1.5, dims="arm")


def beta(power):
    pm.Bernoulli("y", pm.Beta("t", 1 + 2 * power, 1 + 9 * power, dims="arm"), dims="arm")


def dirichlet(power):
    p = pm.Dirichlet("t", 1 + power * np.array([4.0, 1.0, -0.5]), shape=(3, 3))
    pm.Categorical("y", p, dims="arm")


def poisson(power):
    pm.Poisson("y", pm.Gamma("t", 1 + 3 * power, 5 * power, dims="arm"), dims="arm")


def waiting(power):
    pm.Exponential("y", pm.Gamma("t", 1 + 3 * power, 2 * power, dims="arm"), dims="arm")


def unknown_noises(power):
    sd = pm.InverseGamma("v", 3, 2, dims="arm") ** 0.5
    pm.Normal("y", pm.Normal("t", 0.3, sd * 0.7 / power**0.5, dims="arm"), sd, dims="arm")


def unknown_noise(power):
    sd = pm.InverseGamma("v", 3, 2) ** 0.5
    pm.Normal("y", TABLE @ pm.Normal("t", 0.3, sd * 0.7 / power**0.5, shape=2), sd, dims="arm")


FAMILIES = [normal, linear, zero_sum, beta, dirichlet, poisson, waiting, unknown_noises]
FAMILIES += [unknown_noise]


def known(declare, method="conjugate", drift=None, rows=None):
    """Return a model's knowledge after any rows, under ARC's default doubt, without a bandit."""
    with pm.Model(coords={"arm": range(3)}) as model:
        declare()
    rewards = rewards_of(model)
    if method == "conjugate":
        belief = conjugate_belief(rewards, drift and "forgetting")
    elif method == "moment":
        belief = SingleIndex(rewards, Density(rewards.problem, False), None)
    else:
        belief = Sampling(rewards, Density(rewards.problem, False), None, {}, False)
    start = belief.start(0, None)
    knowledge = Knowledge(belief, start, start, drift).doubting(arc.ARC().doubt)
    if rows is None:
        return knowledge
    pulls = len(rows.arm)
    knowledge = knowledge.conditioned(pulls, belief.condition, rows, lambda: rows)
    return knowledge.reviewed(pulls, lambda count: rows)


def log_marginal(knowledge, rows):
    """Estimate the log marginal likelihood of some rows, by simple Monte Carlo over the prior."""
    belief = knowledge.belief
    points = belief.density.unconstrain(
        belief.draw(knowledge.start, 100_000, np.random.default_rng(0))
    )
    return special.logsumexp(belief.density.likelihood(points, rows)[0]) - np.log(len(points))


@pytest.mark.parametrize("declare", FAMILIES)
@pytest.mark.mostly_slow
def test_a_widened_posterior_is_that_of_the_model_declared_wide(declare):
    y = WHOLE if declare in (beta, dirichlet, poisson) else REAL
    rows = as_rows(zip(ARM, y))
    own, wide = (known(partial(declare, power), rows=rows) for power in (1, 0.25))
    widening = own.belief.widening(own.state)
    found = own.belief.coordinates.at(widening.state(0.25), ())
    for ours, theirs in zip(found, wide.belief.coordinates.at(wide.state, ())):
        assert_allclose(ours, theirs, atol=1e-12)
    expected = log_marginal(wide, rows) - log_marginal(own, rows)
    assert widening.evidence(0.25) == pytest.approx(expected, abs=0.1)
    runs = own.belief.widening(tuple(map(np.stack, zip(own.start, own.state))))
    assert_allclose(runs.evidence(0.25), [0, widening.evidence(0.25)], atol=1e-9)
    second = tuple(x[1] for x in runs.state(np.array([0.5, 0.25])))
    assert_allclose(own.belief.coordinates.at(second, ())[1], found[1], atol=1e-12)


@pytest.mark.parametrize("method", ["moment", "sampling"])
def test_an_approximate_route_widens_as_the_exact_one_does(method):
    rows = as_rows(zip(ARM, REAL))
    exact, other = (known(partial(linear, 1), x, rows=rows) for x in ("conjugate", method))
    assert other.doubt.power == exact.doubt.power < 1
    assert other.doubt.trust == pytest.approx(exact.doubt.trust, abs=0.03)
    ours, theirs = (graph(*values) for graph, values in (other.doubted(None), exact.doubted(None)))
    assert_allclose(ours.mean, theirs.mean, atol=0.1)
    assert_allclose(ours.variance, theirs.variance, rtol=0.12)


def test_only_the_prior_is_widened_and_not_the_models_data():
    def declare(sd):
        t = pm.Normal("t", 0, sd, dims="arm")
        pm.Normal("earlier", t[ARM], 1, observed=REAL)
        pm.Normal("y", t, 1, dims="arm")

    doubt = known(partial(declare, 1)).doubt
    wide = known(partial(declare, doubt.power**-0.5))
    assert doubt.power < 1
    assert_allclose(doubt.state, wide.state)


def pessimist():
    pm.Bernoulli("y", pm.Beta("p", 2, 200, dims="arm"), dims="arm")


def pessimistic_odds():
    pm.Bernoulli("y", logit_p=pm.Normal("a", -4, 0.3, dims="arm"), dims="arm")


def pessimistic_hierarchy():
    effect = pm.HalfNormal("scale", 0.05) * pm.Normal("z", 0, 1, dims="arm")
    pm.Bernoulli("y", logit_p=pm.Normal("base", -4, 0.2) + effect, dims="arm")
    return {"draws": 500}


@pytest.mark.parametrize("declare", [pessimist, pessimistic_odds, pessimistic_hierarchy])
@pytest.mark.mostly_slow
def test_a_conflict_is_told_once_and_moves_no_posterior(declare, tmp_path):
    player = fresh(declare)
    assert "conflict" not in player.explain()
    with pytest.warns(arc.SurpriseWarning, match="conflict with the prior") as caught:
        play(player, 70)
    assert len(caught) == 1
    assert "doubt has taken over" in player.explain()
    trusting = bandit(declare, policy=arc.ARC(doubt=0))
    for row in player.history.itertuples():
        trusting.update(row.arm, row.y)
    assert "conflict" not in trusting.explain()
    assert_allclose(player.scores().expected_reward, trusting.scores().expected_reward)
    assert (player.scores().premium > trusting.scores().premium).any()
    player.save(tmp_path / "file")
    twin = fresh(declare).restore(tmp_path / "file")
    assert play(twin, 30) == play(player, 30)  # And neither warns again.
    pd.testing.assert_frame_equal(twin.scores(), player.scores(), check_exact=True)


def test_a_warning_raised_as_an_error_loses_nothing():
    player = fresh(pessimist)
    before = player.scores()
    with warnings.catch_warnings(action="error"), pytest.raises(arc.SurpriseWarning):
        player.update_many({"arm": ["a"] * 40, "y": [1] * 40})
    pd.testing.assert_frame_equal(player.scores(), before)


@pytest.mark.parametrize("drift", [None, arc.Forgetting(20)])
@pytest.mark.parametrize("declare", [normal, linear, beta])
def test_the_doubted_state_keeps_up_between_weighings(declare, drift):
    knowledge, rng = known(partial(declare, 1), drift=drift), np.random.default_rng(0)
    knowledge = knowledge.at(knowledge.state, knowledge.doubt._replace(due=np.inf))
    belief = knowledge.belief
    for arm in rng.integers(3, size=6).tolist():
        one = belief.observe, arm, (), float(rng.integers(2)), None
        many = belief.condition, as_rows([(arm, 1), (0, 0)]), None
        for step in one, many:
            knowledge = knowledge.conditioned(0, *step)
            knowledge = (knowledge.aged(1, None) if drift else knowledge).reviewed(0, None)
    expected = belief.widening(knowledge.state).state(knowledge.doubt.power)
    found = belief.coordinates.at(knowledge.doubt.state, ())
    for ours, theirs in zip(found, belief.coordinates.at(expected, ())):
        assert_allclose(ours, theirs)


NOISES = {
    "Normal": (lambda t: pm.Normal("y", t, 1, dims="arm"), lambda f: stats.norm(20, f**0.5)),
    "LogNormal": (
        lambda t: pm.LogNormal("y", t / 10, 0.2, dims="arm"),
        lambda f: stats.lognorm(0.2 * f**0.5, scale=np.exp(2)),
    ),
    "Poisson": (
        lambda t: pm.Poisson("y", pm.math.exp(t / 7), dims="arm"),
        lambda f: stats.nbinom(18 / (f - 0.999), 1 / (f + 0.001)),
    ),
    "Binomial": (
        lambda t: pm.Binomial("y", 100, logit_p=t / 5 - 4, dims="arm"),
        lambda f: stats.betabinom(100, *[(99 / (f - 0.999) - 1) / 2] * 2),
    ),
}


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize("name", NOISES)
@pytest.mark.mostly_slow
def test_scatter_beyond_the_model_is_measured(name):
    observe, law = NOISES[name]
    start = bandit(lambda: observe(pm.Normal("t", 20, 3, dims="arm")))
    for factor in (1, 4):
        player = start.copy()
        player.update_many({"arm": list("abc") * 80, "y": law(factor).rvs(240, random_state=0)})
        said = re.findall(r"about (\S+) times the variance", player.explain())
        assert said == (["4"] if factor == 4 else [])


@pytest.mark.parametrize("declare", ROUTES.values())
def test_a_set_temperature_takes_the_prior_at_its_word(declare, monkeypatch):
    monkeypatch.setattr(Doubt, "weighed", lambda *_: pytest.fail("The prior was doubted."))
    for options in ({"rho": 0.5}, {"temperature": 0.1}):
        bandit(declare, policy=arc.ARC(doubt=0.5, **options))
    with pytest.raises(pytest.fail.Exception, match="was doubted"):
        bandit(partial(normal, 1), policy=arc.ARC(doubt=0.5))


def test_a_wider_prior_with_no_mean_is_passed_over():
    def declare():
        pm.LogNormal("y", pm.Normal("t", 0, 25, dims="arm"), 1, dims="arm")

    assert np.isfinite(bandit(declare).scores()).all(axis=None)


@cache
def regrets(sd, shift):
    def declare():
        pm.Normal("y", pm.Normal("t", 0, sd, dims="arm"), 1, dims="arm")

    policies = {"ARC": arc.ARC(), "trusting": arc.ARC(doubt=0), "Thompson": arc.ThompsonSampling()}
    truth = {"t": np.random.default_rng(0).normal(shift, 1, (250, 10))}
    found = arc.simulate(
        bandit(declare, 10, horizon=500),
        policies,
        runs=250,
        truth=truth,
        random_seed=0,
        progressbar=False,
    )
    return found.regret.isel(round=-1).mean("run").to_series()


@pytest.mark.parametrize(("sd", "shift"), [(0.3, 0), (1, 3), (1, -3)])
@pytest.mark.mostly_slow
def test_doubt_beats_thompson_under_a_wrong_prior(sd, shift):
    found = regrets(sd, shift)
    assert found["ARC"] < min(0.9 * found["Thompson"], found["trusting"])


@pytest.mark.slow
def test_doubt_costs_little_under_a_right_prior():
    assert regrets(1, 0)["ARC"] < 1.1 * regrets(1, 0)["trusting"]


@pytest.mark.parametrize(
    "options", [{"doubt": 1}, {"doubt": -0.1}, {"doubt": True}, {"goal": "sum"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        arc.ARC(**options)
