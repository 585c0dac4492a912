"""Each refusal of a belief, a check or a policy is met, and its advice gives the right number.

The advice about identical outcomes is followed in ``tests/beliefs/test_ties.py``.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.interpolate import BSpline

import pymc_arc as arc
from pymc_arc.beliefs.moment import tempering, variational
from tests.declare import bandit, gaussian

QUICK = {"chains": 2, "tune": 200}


def means(player, *context):
    return player.summary(*context)["mean"].to_numpy()


def observing():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        pm.Normal("y", pm.Normal("mu", dims="arm"), 1, observed=[1.0, -2.0], dims="arm")
    return model


def sampled(model, **options):
    return arc.Bandit(model, "arm", method="sampling", random_seed=0, progressbar=False, **options)


def test_a_step_is_refused_at_declaration():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        gaussian()
        step = pm.Slice(compile_kwargs={"mode": "FAST_COMPILE"})
    with pytest.raises(arc.ModelError, match="cannot hold a `step`.*Leave it out.*`idata`"):
        sampled(model, outcome="y", sampler_options={"step": step})
    player = sampled(model, outcome="y", sampler_options={"step": None})
    player.update_many({"arm": ["a"] * 50, "y": [1.0] * 50})
    assert_allclose(means(player), [50 / 51, 0], atol=0.03)


@pytest.mark.slow
def test_a_step_of_ones_own_comes_in_through_idata():
    with observing() as model:
        options = {"cores": 1, "random_seed": 0, "compute_convergence_checks": False}
        fit = pm.sample(step=pm.Slice(), progressbar=False, **QUICK, **options)
    assert_allclose(means(sampled(model, idata=fit)), [0.5, -1], atol=0.06)


@pytest.mark.slow
@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5 ignores unknown options")
@pytest.mark.nutpie
def test_a_misspelt_sampler_option_is_corrected():
    pytest.importorskip("nutpie", reason="PyMC's own NUTS ignores unknown options")
    with pytest.raises(arc.ModelError, match="take 'tunes'. Correct it"):
        sampled(observing(), sampler_options={"tunes": 200})
    assert_allclose(means(sampled(observing(), sampler_options=QUICK)), [0.5, -1], atol=0.06)


def above_a_bound(initval):
    top = pm.Normal("top", 0, 10, dims="arm", initval=initval)
    pm.Uniform("y", -1, top, observed=[20.0], dims="arm")
    return {"reward": "top", "sampler_options": QUICK}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit has .* divergences")  # The edge causes those.
def test_an_initial_value_that_allows_the_data():
    with pytest.raises(ValueError, match="log-density of 'y' is not finite.*`initval`"):
        bandit(lambda: above_a_bound(None), 1, method="sampling")
    with pytest.raises(arc.ModelError, match="not finite at its initial point.*`initval`"):
        bandit(lambda: above_a_bound(None), 1, method="moment")
    grid = np.linspace(20, 80, 6001)
    right = np.average(grid, weights=stats.norm.pdf(grid, 0, 10) / (grid + 1))
    player = bandit(lambda: above_a_bound([25.0]), 1, method="sampling", draws=6000)
    assert_allclose(means(player), right, atol=0.4)


def test_an_improper_prior_is_made_proper_or_given_data():
    def declare(prior, which):
        which = pm.Data("which", which)
        pm.Normal("y", prior("mu", shape=2)[which], 1, observed=[1.0, 3.0])
        return {"arms": {"which": [0, 1]}}

    with pytest.raises(arc.ModelError, match="proper prior, or add data"):
        bandit(lambda: declare(pm.Flat, [0, 0]))
    assert_allclose(means(bandit(lambda: declare(pm.Normal, [0, 0]))), [4 / 3, 0], atol=1e-9)
    assert_allclose(means(bandit(lambda: declare(pm.Flat, [0, 1]))), [1, 3], atol=0.01)


def test_where_no_gaussian_fits_draws_do(monkeypatch):
    def declare():
        pm.Poisson("y", pm.Gamma("rate", 3, 1, dims="arm"), dims="arm")

    rows, player = {"arm": ["a"] * 40, "y": [7] * 40}, bandit(declare, 2, method="moment")
    with monkeypatch.context() as patch:
        for module, name in (
            (variational, "fit"),
            (variational, "quick_fit"),
            (tempering, "matched"),
        ):
            patch.setattr(module, name, lambda *a: None)
        with pytest.raises(ValueError, match="No Gaussian fits.*method='sampling'"):
            player.update_many(rows)
        player = bandit(declare, 2, method="sampling")
        player.update_many(rows)
    assert_allclose(means(player), [283 / 41, 3], rtol=0.02)


@pytest.mark.slow
@pytest.mark.both_versions
def test_a_reward_with_no_mean_gets_lighter_tails_or_a_bound():
    def declare(nu):
        pm.StudentT("y", nu=nu, mu=pm.Normal("mu", 1, 1e-3, dims="arm"), sigma=1, dims="arm")

    with pytest.raises(arc.ModelError, match="lighter tails, or bound the reward"):
        bandit(lambda: declare(1), 2)
    assert_allclose(means(bandit(lambda: declare(4), 2)), 1, atol=1e-3)
    bounded = bandit(lambda: declare(1), 2, reward=lambda y: pt.clip(y, -3, 3))
    right = stats.cauchy(1).expect(lambda y: np.clip(y, -3, 3))
    assert_allclose(means(bounded), right, atol=0.02)


def test_a_belief_with_no_mean_gets_a_lighter_prior():
    def declare(prior):
        pm.Normal("y", prior("mu", 1, dims="arm"), 1, dims="arm")

    with pytest.raises(arc.ModelError, match="prior or an outcome with lighter tails"):
        bandit(lambda: declare(pm.HalfCauchy), 2).summary()
    assert_allclose(means(bandit(lambda: declare(pm.HalfNormal), 2)), np.sqrt(2 / np.pi), atol=0.03)


def test_an_outcome_that_may_be_missing_is_declared_optional():
    def declare():
        mu = pm.Normal("mu", dims="arm")
        pm.Normal("y", mu, 1, dims="arm")
        pm.Normal("z", mu, 1, dims="arm")
        return {"outcome": ["y", "z"], "reward": "y"}

    with pytest.raises(ValueError, match=r"optional=\['z'\]"):
        bandit(declare, 2).update("a", {"y": 2.0, "z": np.nan})
    player = bandit(declare, 2, optional=["z"])
    player.update("a", {"y": 2.0, "z": np.nan})
    assert_allclose(means(player), [1, 0], atol=1e-9)


def test_a_context_that_breaks_conjugacy_is_sampled():
    def declare():
        sd = pt.sqrt(pm.InverseGamma("variance", 8, 7, dims="arm"))
        mu = pm.Normal("mu", 0, sd, dims="arm")
        pm.Normal("y", mu[(np.arange(2) + pm.Data("swap", 0).astype("int64")) % 2], sd, dims="arm")
        return {"context": {"swap": 0}}

    with pytest.raises(ValueError, match="At this context.*method='sampling'"):
        bandit(declare, 2).update("a", 1.0, {"swap": 1})
    player = bandit(declare, 2, method="sampling")
    player.update("a", 1.0, {"swap": 1})
    # The two variances have one prior, so on average each explains half of the outcome.
    assert_allclose(means(player, {"swap": 0}), [0, 0.5], atol=0.04)


def test_arms_that_change_the_family_are_declared_at_first():
    def declare(xs):
        sd = pt.sqrt(pm.InverseGamma("variance", 3, 2))
        pm.Normal("y", pm.Normal("slope", 0, sd) * pm.Data("x", [1.0]), sd)
        return {"arms": {"x": xs}}

    with pytest.raises(arc.ModelError, match="declare them at first"):
        bandit(lambda: declare([1.0])).add_arms({"x": [0.0]})
    player = bandit(lambda: declare([1.0, 0.0]))
    player.update_many({"x": [1.0], "y": [2.0]})
    assert_allclose(means(player), [1, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.both_versions
def test_shared_noise_needs_a_reward_of_one_arms_outcome():
    def declare():
        pm.MvNormal("y", pm.Normal("mu", 1, 1, dims="arm"), [[1, 0.5], [0.5, 1]], dims="arm")
        return {"reveals": {"a": ["b"]}}

    with pytest.raises(arc.ModelError, match="must use one arm's outcome"):
        bandit(declare, 2, reward=lambda y: pt.maximum(y, y[::-1]))
    found = bandit(declare, 2, reward=lambda y: y**2).scores()["expected_reward"]
    assert_allclose(found, 3, rtol=1e-3)


def test_a_transition_that_overflows_is_kept_below_one():
    def after(transition):
        player = bandit(gaussian, 2, drift=arc.LinearDrift(transition, 0.1))
        for _ in range(3):
            player.update("a", 0.0)
        return player.summary()["sd"]["b"] ** 2

    with pytest.raises(ValueError, match="eigenvalues between -1 and 1"):
        after(1e80)
    assert after(0.5) == pytest.approx(0.25**3 + 0.1 * (1 + 0.25 + 0.25**2))


def boltzmann(**options):
    player = bandit(gaussian, 2, policy=arc.Boltzmann(**options))
    player.update("a", 2.0)  # The means are then 1 and 0, and the variances 1/2 and 1.
    return player.scores()["probability"]["a"]


def test_one_of_rho_and_temperature_is_given():
    with pytest.raises(ValueError, match="not both"):
        boltzmann(rho=2.0, temperature=2.0)
    assert_allclose([boltzmann(rho=2.0), boltzmann(temperature=2.0)], special.expit(1 / 2))


def test_functions_of_a_policy_are_written_in_pytensor():
    with pytest.raises(ValueError, match=r"as in `lambda m, d: pt.sqrt\(d.max\(\)\)`"):
        boltzmann(temperature=lambda m, d: float(d.max()))
    assert boltzmann(temperature=lambda m, d: pt.sqrt(d.max())) == pytest.approx(special.expit(1))
    with pytest.raises(ValueError, match=r"as in `lambda a: pt.log\(pt.exp\(a\).sum\(\)\)`"):
        arc.ARC(smooth_max=special.logsumexp)
    own, default = arc.ARC(smooth_max=lambda a: pt.log(pt.exp(a).sum())), arc.ARC()
    assert_allclose(*(bandit(gaussian, policy=x).scores() for x in (own, default)))


def test_a_floor_is_lowered_to_what_the_arms_allow():
    with pytest.raises(ValueError, match="at most 0.25"):
        bandit(gaussian, 4, policy=arc.ARC(min_probability=0.3)).choose()
    player = bandit(gaussian, 4, policy=arc.ARC(min_probability=0.25))
    player.update("a", 2.0)
    assert_allclose(player.scores()["probability"], 0.25)


SPEEDS = np.random.default_rng(0).uniform(0, 2, 100)
FINISH, TRIED = np.random.default_rng(1).normal(3 * np.sin(2 * SPEEDS), 0.2), np.array([0.5, 1.5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.both_versions
def test_bart_is_told_of_splines_and_hsgps():
    bart = pytest.importorskip("pymc_bart")
    with pm.Model(coords={"row": range(100)}) as model:
        mean = bart.BART("f", SPEEDS[:, None], FINISH, m=3, dims="row")
        pm.Normal("y", mean, 0.2, observed=FINISH, dims="row")
    with pytest.raises(arc.ModelError, match="spline.*HSGP"):
        arc.Bandit(model, "row", random_seed=0)


def test_a_spline_in_place_of_bart():
    knots = np.r_[[0] * 3, np.linspace(0, 2, 6), [2] * 3]
    past, tried = (BSpline.design_matrix(x, knots, 3).toarray() for x in (SPEEDS, TRIED))
    with pm.Model() as model:
        pm.Normal("y", pm.Data("basis", past) @ pm.Normal("w", 0, 3, shape=8), 0.2, observed=FINISH)
    weights = np.linalg.solve(past.T @ past + (0.2 / 3) ** 2 * np.eye(8), past.T @ FINISH)
    assert_allclose(
        means(arc.Bandit(model, {"basis": tried}, random_seed=0)), tried @ weights, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.both_versions
def test_an_hsgp_in_place_of_bart():
    with pm.Model() as model:
        gp = pm.gp.HSGP(m=[30], L=[4.0], cov_func=9 * pm.gp.cov.ExpQuad(1, ls=0.6))
        mean = gp.prior("f", pm.Data("speed", SPEEDS[:, None]))
        pm.Normal("y", mean, 0.2, observed=FINISH, shape=mean.shape)
    own, across = (9 * np.exp(-((x[:, None] - SPEEDS) ** 2) / 0.72) for x in (SPEEDS, TRIED))
    right = across @ np.linalg.solve(own + 0.2**2 * np.eye(100), FINISH)
    assert_allclose(
        means(arc.Bandit(model, {"speed": TRIED[:, None]}, random_seed=0)), right, atol=0.005
    )
