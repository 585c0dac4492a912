"""Gaussian processes as PyMC writes them, against conditioning in NumPy and importance sampling."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.uniform(0, 3, 8), RNG.integers(2, size=8)])
Y = np.sin(2 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.2, 8)
ARMS = np.column_stack([np.linspace(0.1, 2.9, 5), [0, 1, 1, 0, 1]])
PULLS = pd.DataFrame({"arm": [0, 3, 3, 1], "y": [0.3, -0.9, -1.2, 2.0]})
NOISE = 0.2
cov, mean = pm.gp.cov, pm.gp.mean
FIRST = {"input_dim": 2, "active_dims": [0]}

KERNELS = {
    "ExpQuad": lambda: 2 * cov.ExpQuad(2, [0.7, 2.0]),
    "Matern12": lambda: cov.Matern12(2, 1.0),
    "Matern32 + number": lambda: cov.Matern32(2, 1.0) + 0.5,
    "Matern52 + WhiteNoise": lambda: cov.Matern52(2, 1.0) + cov.WhiteNoise(0.3),
    "Exponential × Cosine": lambda: cov.Exponential(2, 1.0) * cov.Cosine(ls=2.0, **FIRST),
    "RatQuad": lambda: cov.RatQuad(2, 1.5, 1.0),
    "Periodic": lambda: cov.Periodic(period=2.0, ls=0.7, **FIRST),
    "WrappedPeriodic": lambda: cov.WrappedPeriodic(cov.Matern52(ls=1.0, **FIRST), 2.0),
    "Linear + Constant": lambda: cov.Linear(2, 0.5) + cov.Constant(0.4),
    "Polynomial": lambda: cov.Polynomial(2, 0.5, 2, 1.0),
    "Circular": lambda: cov.Circular(period=4.0, **FIRST),
    "Gibbs": lambda: cov.Gibbs(2, lambda x: 0.5 + x / 3, active_dims=[0]),
    "WarpedInput": lambda: cov.WarpedInput(2, cov.ExpQuad(2, 0.3), pm.math.tanh),
    "ScaledCov": lambda: cov.ScaledCov(2, cov.ExpQuad(2, 1.0), lambda x: 1 + x[:, 0]),
    "power": lambda: cov.ExpQuad(2, 1.0) ** 2,
    "Coregion": lambda: (
        cov.ExpQuad(ls=1.0, **FIRST) * cov.Coregion(2, B=[[1, 0.5], [0.5, 2.0]], active_dims=[1])
    ),
}


def observe(form, kernel, inputs, mean_function=None, noise=NOISE, y=Y):
    settings = {"cov_func": kernel, "mean_func": mean_function or mean.Zero()}
    if form == "marginal":
        pm.gp.Marginal(**settings).marginal_likelihood("y", inputs, y, sigma=noise)
    else:
        f = pm.gp.Latent(**settings).prior("f", inputs, reparameterize=form == "rotated")
        pm.Normal("y", f, noise, observed=y)


def declare(form="marginal", kernel=KERNELS["ExpQuad"], plain=False, arms=None, **options):
    with pm.Model() as model:
        observe(
            form, kernel(), X if plain else pm.Data("X", X), mean.Linear(np.array([0.3, 0.0]), 0.1)
        )
    options = {"random_seed": 0, "progressbar": False} | options
    if plain:
        data = {"u": X[:, 0], "v": X[:, 1]}
        return arc.Bandit(model, arms or {"u": ARMS[:, 0], "v": ARMS[:, 1]}, data=data, **options)
    return arc.Bandit(model, arms or {"X": ARMS}, **options)


def conditional(kernel, seen, y, at, noise=NOISE**2):
    rows = np.vstack([seen, at])
    shared, whole = evaluate(kernel(rows, rows.copy()), kernel(rows))
    n, line = len(seen), 0.1 + 0.3 * rows[:, 0]
    gain = np.linalg.solve(whole[:n, :n] + np.eye(n) * (noise + 1e-6), shared[:n, n:]).T
    return line[n:] + gain @ (y - line[:n]), shared[n:, n:] - gain @ shared[:n, n:]


def after_pulls(kernel=KERNELS["ExpQuad"], at=ARMS, noise=NOISE**2):
    return conditional(kernel(), np.vstack([X, ARMS[PULLS.arm]]), np.r_[Y, PULLS.y], at, noise)


def assert_exact(found, expected):
    assert np.allclose(found["mean"], expected[0], atol=1e-4)
    assert np.allclose(found["sd"], np.sqrt(expected[1].diagonal()), atol=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("plain", [False, True], ids=["data", "arrays"])
@pytest.mark.parametrize("form", ["marginal", "rotated", "centred"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_any_kernel_is_conditioned_exactly(kernel, form, plain):
    bandit = declare(form, KERNELS[kernel], plain)
    bandit.update_many(PULLS)
    assert_exact(bandit.summary(), after_pulls(KERNELS[kernel]))


def test_decisions_are_those_of_the_same_gaussian_on_the_conjugate_route():
    bandit, (m, c) = (
        declare(horizon=30, policy=arc.ARC(doubt=0)),
        conditional(KERNELS["ExpQuad"](), X, Y, ARMS),
    )
    with pm.Model() as model:
        pm.Normal("y", pm.MvNormal("f", m, c), np.sqrt(NOISE**2 + 1e-6))
    exact = arc.Bandit(
        model, list(range(5)), outcome="y", horizon=30, policy=arc.ARC(doubt=0), random_seed=0
    )
    for each in bandit, exact:
        each.update_many(PULLS)
        each.choose(available=[2])
    assert exact.method == "conjugate"
    assert np.allclose(bandit.scores(), exact.scores(), 1e-4, 1e-6)
    assert np.allclose(bandit.summary()["p_best"], exact.summary()["p_best"], atol=0.02)


@pytest.mark.slow
def test_pulls_that_are_pending_at_contexts_count_as_if_they_had_come_back():
    arms, policy = {"u": ARMS[:, 0]}, arc.ARC(future_contexts=0, goal="best")
    waiting, done = (declare(plain=True, arms=arms, policy=policy) for _ in range(2))
    for arm, v in (1, 0.0), (1, 0.0), (1, 1.0), (4, 0.0):
        waiting.choose({"v": v}, available=[arm])
        done.update(arm, done.scores({"v": v})["expected_reward"][arm], {"v": v})
    assert np.allclose(waiting.scores({"v": 0.0}), done.scores({"v": 0.0}), 0.02, 1e-4)
    assert waiting.allocation(10, {"v": 0.0}).sum() == pytest.approx(1)


def test_totals_corrections_and_forgetting_are_exact():
    bandit = declare()
    bandit.update(decision := bandit.choose(available=[0]), 0.0)
    bandit.update_many({"arm": [3, 1], "n": [2, 1], "y": [-2.1, 2.0]}, totals="n")
    bandit.revise(decision, 0.3)
    assert_exact(bandit.summary(), after_pulls())
    fading = declare(drift=arc.Forgetting(half_life=2))
    fading.update_many(PULLS)
    kept = np.r_[np.ones(8), 0.5 ** (np.arange(4, 0, -1) / 2)]
    assert_exact(fading.summary(), after_pulls(noise=NOISE**2 / kept))


def learning(form, arms=None, rows=8, **options):
    with pm.Model() as model:
        kernel = pm.LogNormal("eta", 0, 0.5) ** 2 * cov.ExpQuad(1, pm.LogNormal("ls", -0.3, 0.5))
        inputs, level = pm.Data("X", X[:rows, :1]), mean.Constant(pm.Normal("level", 0.5, 1))
        observe(form, kernel, inputs, level, pm.LogNormal("sigma", -1, 0.4), Y[:rows])
    options = {"random_seed": 0, "progressbar": False} | options
    return arc.Bandit(model, arms or {"X": ARMS[:, :1]}, **options)


def squared_exponential(x, eta, ls):
    return eta[:, None, None] ** 2 * np.exp(-((x[:, None] - x) ** 2) / 2 / ls[:, None, None] ** 2)


def by_quadrature(seen, y, at):
    """Over a cloud of the hyperparameters' prior: the arms' means and sds, and the mean length."""
    normals = special.ndtri(stats.qmc.Sobol(3, rng=0).random(4096))
    eta, ls, sigma = np.exp(normals * [0.5, 0.5, 0.4] + [0, -0.3, -1]).T
    whole, n = squared_exponential(np.r_[seen, at], eta, ls) + 1, len(seen)
    own = whole[:, :n, :n] + np.eye(n) * sigma[:, None, None] ** 2
    inverse, gaps = np.linalg.inv(own), np.asarray(y) - 0.5
    weights = special.softmax(-(np.linalg.slogdet(own)[1] + inverse @ gaps @ gaps) / 2)
    gain = whole[:, n:, :n] @ inverse
    means = 0.5 + gain @ gaps
    variances = (whole[:, n:, n:] - gain @ whole[:, :n, n:]).diagonal(axis1=1, axis2=2)
    centre = weights @ means
    return centre, np.sqrt(weights @ (variances + (means - centre) ** 2)), weights @ ls


def assert_close(found, centre, sd):
    assert np.abs((found["mean"] - centre) / sd).max() < 0.15
    assert np.allclose(found["sd"], sd, 0.15)


@pytest.mark.parametrize(
    ("form", "rows"), [("marginal", 8), ("marginal", 0), ("rotated", 8), ("centred", 8)]
)
@pytest.mark.mostly_slow
def test_hyperparameters_are_learnt(form, rows):
    bandit, rng = learning(form, {"X": arc.Range(0, 3)}, rows, horizon=20), np.random.default_rng(0)
    assert "3 hyperparameters" in bandit.explain()
    for _ in range(3):
        for decision in bandit.choose_many(3):
            bandit.update(decision, np.sin(2 * decision.inputs["X"]) + rng.normal(0.5, 0.3))
    history = bandit.history
    centre, sd, length = by_quadrature(
        np.r_[X[:rows, 0], history.X], np.r_[Y[:rows], history.y], ARMS[:, 0]
    )
    assert_close(bandit.summary(at={"X": ARMS[:, 0]}), centre, sd)
    drawn = bandit.posterior(1000)["posterior"]
    assert drawn["ls"].mean() == pytest.approx(length, rel=0.1)
    if form != "marginal":
        own = by_quadrature(np.r_[X[:, 0], history.X], np.r_[Y, history.y], X[:, 0])
        assert_close(
            {"mean": drawn["f"][0].mean("draw"), "sd": drawn["f"][0].std("draw")}, *own[:2]
        )


LINKS = {
    "Bernoulli": (
        lambda f, y: pm.Bernoulli("y", logit_p=f, observed=y),
        lambda f, y: stats.bernoulli.logpmf(y, special.expit(f)),
        special.expit,
    ),
    "Poisson": (
        lambda f, y: pm.Poisson("y", pm.math.exp(f / 2), observed=y),
        lambda f, y: stats.poisson.logpmf(y, np.exp(f / 2)),
        lambda f: np.exp(f / 2),
    ),
    "StudentT": (
        lambda f, y: pm.StudentT("y", 6, mu=f, sigma=1, observed=y),
        lambda f, y: stats.t.logpdf(y, 6, f),
        lambda f: f,
    ),
}


def prior_draws(x, count=100_000):
    rng = np.random.default_rng(0)
    eta = rng.uniform(0.5, 2.5, count)
    root = np.linalg.cholesky(
        squared_exponential(x, np.ones(1), np.ones(1))[0] + 1e-9 * np.eye(len(x))
    )
    return eta[:, None] * rng.standard_normal((count, len(x))) @ root.T + rng.normal(
        0, 0.5, (count, 1)
    )


def weighted(logs, rewards):
    weights = special.softmax(logs)
    return (centre := weights @ rewards), np.sqrt(weights @ (rewards - centre) ** 2)


def latent(outcome, y, **options):
    with pm.Model() as model:
        gp = pm.gp.Latent(cov_func=pm.Uniform("eta", 0.5, 2.5) ** 2 * cov.ExpQuad(1, 1.0))
        outcome(gp.prior("f", pm.Data("X", X[:, :1])) + pm.Normal("level", 0, 0.5), y)
    return arc.Bandit(model, {"X": ARMS[:, :1]}, random_seed=0, progressbar=False, **options)


@pytest.mark.parametrize("family", LINKS)
@pytest.mark.mostly_slow
def test_other_outcomes_match_importance_sampling(family):
    (outcome, log_likelihood, link), y = LINKS[family], (Y > 0.5) * 1
    bandit, pulls = latent(outcome, y), PULLS.assign(y=[1, 0, 0, 1])
    assert "expectation propagation" in bandit.explain()
    bandit.update_many(pulls)
    f = prior_draws(np.r_[X[:, 0], ARMS[:, 0]])
    logs = log_likelihood(f[:, np.r_[:8, 8 + pulls.arm]], np.r_[y, pulls.y]).sum(axis=1)
    centre, sd = weighted(logs, link(f[:, 8:]))
    assert_close(bandit.summary(), centre, sd)
    assert np.abs((bandit.scores()["expected_reward"] - centre) / sd).max() < 0.15
    assert bandit.scores()["premium"].min() > 0


@pytest.mark.slow
def test_a_censored_outcome_and_a_bent_reward_match_importance_sampling():
    bandit = latent(lambda f, y: pm.Normal("y", f, 1, observed=y), Y, reward=lambda y: -(y**2))
    bandit.update_many({"arm": [0, 4], "y": [2.0, -1.0], "y_censored": ["right", "none"]})
    f = prior_draws(np.r_[X[:, 0], ARMS[:, 0]])
    logs = stats.norm.logpdf(np.r_[Y, -1], f[:, np.r_[:8, 12]]).sum(axis=1)
    assert_close(
        bandit.summary(), *weighted(logs + stats.norm.logsf(2, f[:, 8]), -1 - f[:, 8:] ** 2)
    )


@pytest.mark.slow
def test_two_outcomes_with_their_own_processes_make_one_reward():
    with pm.Model() as model:
        inputs = pm.Data("X", X)
        for name in ("y", "cost"):
            gp = pm.gp.Marginal(
                mean_func=mean.Linear(np.array([0.3, 0.0]), 0.1), cov_func=KERNELS["ExpQuad"]()
            )
            gp.marginal_likelihood(name, inputs, Y if name == "y" else Y[::-1], sigma=NOISE)
    bandit = arc.Bandit(
        model, {"X": ARMS}, reward=lambda y, cost: y * cost, optional=["cost"], random_seed=0
    )
    bandit.update_many(PULLS)
    (a, first), (b, second) = after_pulls(), conditional(KERNELS["ExpQuad"](), X, Y[::-1], ARMS)
    variance = (a**2 + first.diagonal()) * (b**2 + second.diagonal()) - (a * b) ** 2
    assert_close(bandit.summary(), a * b, np.sqrt(variance))
    assert np.allclose(bandit.scores()["expected_reward"], a * b, atol=1e-3)


def test_a_sum_of_processes_with_a_varying_slope_is_exact():
    with pm.Model() as model:
        inputs, smooth = pm.Data("X", X), cov.ExpQuad(ls=1.0, **FIRST)
        f, slope = (pm.gp.Latent(cov_func=smooth).prior(name, inputs) for name in ("f", "slope"))
        pm.Normal("y", 0.1 + 0.3 * inputs[:, 0] + f + slope * inputs[:, 1], NOISE, observed=Y)
    bandit = arc.Bandit(model, {"X": ARMS}, random_seed=0)
    bandit.update_many(PULLS)
    kernel = smooth + smooth * cov.Linear(2, 0.0, active_dims=[1])
    assert_exact(bandit.summary(), after_pulls(lambda: kernel))


@pytest.mark.slow
def test_many_arms_keep_their_own_sd_and_lose_little_of_the_premium():
    grid = np.stack(np.meshgrid(np.linspace(0, 3, 25), np.linspace(0, 1, 16)), -1).reshape(-1, 2)

    class Watcher(arc.Policy):
        def probabilities(self, view):
            assert np.allclose(view.sd, np.sqrt(c.diagonal()), atol=1e-4)
            return view.available / view.available.sum()

    kernel, policy = KERNELS["Matern32 + number"], arc.ARC(goal="best", doubt=0)
    m, c = conditional(kernel(), X, Y, grid)
    declare(kernel=kernel, arms={"X": grid}, policy=Watcher()).choose()
    bandit = declare(kernel=kernel, arms={"X": grid}, policy=policy)
    with pm.Model() as model:
        pm.Normal("y", pm.MvNormal("f", m, c + 1e-9 * np.eye(400)), NOISE)
    exact = arc.Bandit(model, list(range(400)), outcome="y", policy=policy, random_seed=0)
    gains = exact.scores()["score"] - m.max()
    assert gains[bandit.choose().arm] > 0.97 * gains.max()
    assert np.abs(bandit.summary()["p_best"] - exact.summary()["p_best"]).max() < 0.015


@pytest.mark.parametrize("home", ["file", "database", "pickle"])
@pytest.mark.mostly_slow
def test_a_process_is_kept(home, tmp_path):
    bandit, url = learning("marginal"), f"sqlite:///{tmp_path / 'bandit.db'}"
    (bandit.connect(url) if home == "database" else bandit).update_many(PULLS)
    bandit.choose()
    bandit.save(tmp_path / "state.arc")
    other = {
        "file": lambda: learning("marginal").restore(tmp_path / "state.arc"),
        "database": lambda: learning("marginal").connect(url),
        "pickle": lambda: pickle.loads(pickle.dumps(bandit)),
    }[home]()
    pd.testing.assert_frame_equal(other.scores(), bandit.scores())


def test_another_kernel_is_told_apart_even_with_no_data(tmp_path):
    def empty(length):
        with pm.Model() as model:
            observe("marginal", cov.ExpQuad(2, length), pm.Data("X", X[:0]), y=Y[:0])
        return arc.Bandit(model, {"X": ARMS}, random_seed=0)

    empty(1.0).save(tmp_path / "state.arc")
    with pytest.raises(ValueError, match="kernel of 'y'"):
        empty(2.0).restore(tmp_path / "state.arc")


def test_added_arms_keep_what_was_learnt():
    bandit = declare()
    bandit.update_many(PULLS)
    bandit.add_arms({"X": X[:2]})
    assert_exact(bandit.summary(), after_pulls(at=np.vstack([ARMS, X[:2]])))


@pytest.mark.parametrize("form", ["marginal", "rotated"])
@pytest.mark.mostly_slow
def test_the_exported_model_has_the_history_in_its_process(form):
    bandit = declare(form)
    bandit.update_many(PULLS)
    model = bandit.to_model()
    free, [history] = model.free_RVs, [x for x in model.observed_RVs if x.name == "y_history"]
    [rows] = model.replace_rvs_by_values([history.owner.op.dist_params(history.owner)[0]])
    run = model.compile_fn([rows, model.dlogp()], inputs=model.value_vars, mode="FAST_COMPILE")
    sizes = np.cumsum([x.type.shape[0] or 8 for x in free])

    def at(point):
        return run(dict(zip((x.name for x in free), np.split(point, sizes[:-1]))))

    slope = at(np.zeros(sizes[-1]))[
        1
    ]  # The posterior is Gaussian, so one Newton step finds its mean.
    curvature = np.array([at(x)[1] - slope for x in np.eye(sizes[-1])])
    assert np.allclose(
        at(-np.linalg.solve(curvature, slope))[0], after_pulls()[0][PULLS.arm], atol=1e-3
    )


@pytest.mark.parametrize("arms", [None, {"X": arc.Range(0, 1)}], ids=["table", "space"])
@pytest.mark.mostly_slow
def test_simulated_truths_are_draws_of_the_posterior(arms):
    policies = {"at random": arc.EpsilonGreedy(1.0), "ARC": arc.ARC()}
    bandit, runs = declare(arms=arms), 2 if arms else 60
    found = arc.simulate(bandit, policies, runs=runs, horizon=1, random_seed=0, progressbar=False)
    assert (found["regret"] >= 0).all() and found["regret"].std("run").min() > 0
    if not arms:
        f = np.random.default_rng(0).multivariate_normal(
            *conditional(KERNELS["ExpQuad"](), X, Y, ARMS), 9999
        )
        regret, lost = found["regret"].sel(policy="ARC"), f.max(axis=1) - f[:, bandit.choose().arm]
        assert regret.mean() == pytest.approx(lost.mean(), abs=3 * lost.std() / np.sqrt(runs))


def test_thompson_sampling_plays_by_the_chance_of_being_best():
    bandit = declare(policy=arc.ThompsonSampling())
    assert np.allclose(bandit.scores()["probability"], bandit.summary()["p_best"], atol=0.03)
    assert bandit.choose().probability > 0


def test_an_outcome_in_the_wrong_units_is_a_surprise():
    bandit = declare()
    bandit.update_many(PULLS)
    with pytest.warns(arc.SurpriseWarning, match="all but ruled out"):
        bandit.update(0, 300.0)


def test_too_many_rows_are_refused_and_nothing_is_lost(monkeypatch):
    bandit = declare()
    monkeypatch.setattr("pymc_arc.limits.PROCESS_ROWS", 10)
    with pytest.raises(ValueError, match="10 distinct rows.*HSGP"):
        bandit.update_many(PULLS)
    assert not len(bandit.history)


def test_what_cannot_be_learnt_is_refused_with_the_reason():
    for options in {"method": "moment"}, {"drift": arc.LinearDrift(1.0, 0.1)}:
        with pytest.raises(arc.ModelError, match="Gaussian process"):
            declare(**options)
    with pytest.raises(ValueError, match="to_model"):
        declare().posterior(log_likelihood=True)
    with pytest.raises(arc.ModelError, match="more than one predictor|through more than"):
        with pm.Model() as model:
            inputs, gp = pm.Data("X", X), pm.gp.Latent(cov_func=cov.ExpQuad(2, 1.0))
            pm.Normal("y", gp.prior("f", inputs), pm.math.exp(gp.prior("g", inputs)), observed=Y)
        arc.Bandit(model, {"X": ARMS}, random_seed=0)
    with pytest.raises(arc.ModelError, match="white noise"):
        with pm.Model() as model:
            gp = pm.gp.Latent(cov_func=KERNELS["Matern52 + WhiteNoise"]())
            pm.Poisson("y", pm.math.exp(gp.prior("f", pm.Data("X", X))), observed=np.ones(8))
        arc.Bandit(model, {"X": ARMS}, random_seed=0)
    with pytest.raises(arc.ModelError, match="`data`"):
        with pm.Model() as model:
            observe("marginal", cov.ExpQuad(2, 1.0), X, mean.Constant(pm.Data("dose", np.ones(8))))
        arc.Bandit(model, {"dose": [1.0, 2.0]}, random_seed=0)


def test_levels_of_a_coregional_kernel_are_inputs_and_new_ones_are_refused():
    def kernel():
        tasks = cov.Coregion(2, W=np.array([[1.0], [0.8]]), kappa=np.full(2, 0.1), active_dims=[1])
        return cov.ExpQuad(ls=1.0, **FIRST) * tasks

    bandit = declare(kernel=kernel)
    with pytest.raises(ValueError, match="level that is new"):
        bandit.update_many({"X": [[1.0, 2.0]], "y": [0.0]}, past=True)
    bandit.update_many(PULLS)
    assert_exact(bandit.summary(), after_pulls(kernel))
    with pytest.raises(arc.ModelError, match="level that is new"):
        declare(kernel=kernel, arms={"X": [[1.0, 2.0]]})


def test_inputs_too_far_from_zero_for_a_kernel_are_warned_of():
    with pm.Model() as model:
        observe("marginal", cov.ExpQuad(1, 1.0), pm.Data("time", 1e6 + X[:, :1]))
    with pytest.warns(arc.AccuracyWarning, match="'time'.*Subtract a typical value"):
        arc.Bandit(model, {"time": 1e6 + ARMS[:, :1]}, random_seed=0)


def test_a_bounded_reward_is_not_taken_for_a_heavy_one():
    mean, covariance = conditional(KERNELS["ExpQuad"](), X, Y, ARMS)
    chance = stats.norm.sf(2, mean, np.sqrt(covariance.diagonal() + NOISE**2))
    assert np.allclose(declare(reward=lambda y: y > 2).summary()["mean"], chance, atol=0.01)


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_a_mode_that_later_data_raise_is_found():
    """The first outcomes are flat, and then a curve with no noise shows."""
    x = np.r_[np.linspace(0, 0.05, 8), np.linspace(0.4, 6, 14)]
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * cov.ExpQuad(1, pm.LogNormal("ls", 0, 0.5))
        observe(
            "marginal", kernel, pm.Data("x", X[:0, :1]), None, pm.HalfNormal("sigma", 0.5), Y[:0]
        )
    bandit = arc.Bandit(model, {"x": arc.Range(0, 6)}, random_seed=0, progressbar=False)
    for own in x:
        bandit.update(own, np.sin(own) ** 3)
    found = bandit.summary(at={"x": [1.0, 4.0]})
    assert np.allclose(found["mean"], np.sin([1, 4]) ** 3, atol=0.01) and found["sd"].max() < 0.01


def test_a_sparse_process_is_told_what_would_work():
    with pm.Model() as model:
        gp = pm.gp.MarginalApprox(cov_func=cov.ExpQuad(2, 1.0))
        gp.marginal_likelihood("y", pm.Data("X", X), X[:3], Y, NOISE)
    for outcome in None, "y":
        with pytest.raises(arc.ModelError, match="Use gp.Marginal or gp.HSGP"):
            arc.Bandit(model, {"X": ARMS}, outcome=outcome, random_seed=0)


# What is Gaussian given the hyperparameters need not be a process of the rows.


@pytest.mark.mostly_slow
@pytest.mark.parametrize("plain", [False, True], ids=["data", "arrays"])
@pytest.mark.parametrize("parametrization", ["centered", "noncentered"])
def test_basis_functions_are_collapsed_too(parametrization, plain):
    with pm.Model() as model:
        kernel = pm.LogNormal("eta", 0, 0.5) ** 2 * cov.ExpQuad(1, pm.LogNormal("ls", -0.3, 0.5))
        level = mean.Constant(pm.Normal("level", 0.5, 1))
        gp = pm.gp.HSGP(
            [40], L=[8.0], parametrization=parametrization, cov_func=kernel, mean_func=level
        )
        f = gp.prior("f", X[:, :1] if plain else pm.Data("x", X[:, :1]))
        pm.Normal("y", f, pm.LogNormal("sigma", -1, 0.4), observed=Y)
    data = {"x": X[:, 0]} if plain else None
    bandit = arc.Bandit(model, {"x": arc.Range(0, 3)}, data=data, random_seed=0, progressbar=False)
    assert "3 hyperparameters" in bandit.explain()
    bandit.update_many({"x": ARMS[PULLS.arm, 0], "y": PULLS.y})
    expected = by_quadrature(np.r_[X[:, 0], ARMS[PULLS.arm, 0]], np.r_[Y, PULLS.y], ARMS[:, 0])
    assert_close(bandit.summary(at={"x": ARMS[:, 0]}), *expected[:2])
    assert 0 <= bandit.choose().inputs["x"] <= 3
    assert bandit.to_model()["y_history"].type.shape == (4,)


@pytest.mark.slow
def test_a_conditional_over_a_dimension_is_collapsed():
    with pm.Model(coords={"arm": range(5)}) as model:
        kernel = pm.LogNormal("eta", 0, 0.5) ** 2 * cov.ExpQuad(1, pm.LogNormal("ls", -0.3, 0.5))
        gp = pm.gp.Marginal(cov_func=kernel + 1.0, mean_func=mean.Constant(0.5))
        gp.marginal_likelihood("past", X[:, :1], Y, sigma=(sigma := pm.LogNormal("sigma", -1, 0.4)))
        pm.Normal("y", gp.conditional("f", ARMS[:, :1], dims="arm"), sigma, dims="arm")
    bandit = arc.Bandit(model, "arm", outcome="y", random_seed=0, progressbar=False)
    bandit.update_many(PULLS)
    assert "3 hyperparameters" in bandit.explain()
    expected = by_quadrature(np.r_[X[:, 0], ARMS[PULLS.arm, 0]], np.r_[Y, PULLS.y], ARMS[:, 0])
    assert_close(bandit.summary(), *expected[:2])


@pytest.mark.parametrize("form", ["centred", "non-centred", "zero-sum", "joint"])
@pytest.mark.mostly_slow
def test_a_hierarchy_with_an_unknown_scale_is_collapsed(form):
    y, sds = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model(coords={"arm": range(8)}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 10)
        effect = {
            "centred": lambda: pm.Normal("effect", mu, tau, dims="arm"),
            "non-centred": lambda: mu + tau * pm.Normal("z", dims="arm"),
            "joint": lambda: (
                mu + pm.MvNormal("z", np.zeros(2), tau**2 * np.eye(2), shape=(4, 2)).ravel()
            ),
            "zero-sum": lambda: mu + pm.ZeroSumNormal("z", tau, dims="arm"),
        }[form]()
        pm.Normal("y", effect, sds, observed=y, dims="arm")
    bandit = arc.Bandit(model, "arm", random_seed=0, progressbar=False)
    bandit.update(0, 40.0)
    assert "1 hyperparameter" in bandit.explain()
    taus = stats.halfnorm.ppf((np.arange(500) + 0.5) / 500, 0, 10)[:, None, None]
    prior, rows = 25 + taus**2 * (np.eye(8) - (form == "zero-sum") / 8), np.r_[:8, 0]
    seen, own = np.r_[y, 40], prior[:, rows][:, :, rows] + np.diag(sds[rows] ** 2)
    weights = special.softmax([stats.multivariate_normal.logpdf(seen, cov=x) for x in own])
    gain = prior[:, :, rows] @ np.linalg.inv(own)
    means, variances = gain @ seen, (prior - gain @ prior[:, rows]).diagonal(axis1=1, axis2=2)
    centre = weights @ means
    assert_close(bandit.summary(), centre, np.sqrt(weights @ (variances + (means - centre) ** 2)))
    assert bandit.posterior()["posterior"]["tau"].mean() == pytest.approx(
        weights @ taus.ravel(), rel=0.15
    )
