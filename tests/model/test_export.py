"""The exported model and the pointwise likelihood have each row of a history, against SciPy."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from pymc_arc.model.export import OpenModel, conditioned_model
from pymc_arc.model.observations import Rows
from pymc_arc.model.pointwise import pointwise
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.source import Source
from tests.families import gaussian_posterior

B = np.array([0.4, -0.7, 1.1])
SCALES = np.array([0.5, 2.0, 1.3])


def log_likelihood(model):
    """Return a function of the unknown "b", which has no transform."""
    graph = model.logp([*model.observed_RVs, *model.potentials])
    run = model.compile_fn(graph, inputs=model.value_vars, mode="FAST_COMPILE")
    return lambda b: run({"b": b})


@cache
def chained():
    with pm.Model(coords={"arm": list("cab")}) as model:
        b = pm.Normal("b", dims="arm")
        first = pm.Normal("first", b * pm.Data("x", 1.0), SCALES, dims="arm")
        pm.Normal("second", 2 * first - b, 1.5, dims="arm")
    terms = ProblemArguments(["first", "second"], "second", None, {"x": None}, ["second"])
    return Problem(Source(model), "arm", terms)


def history(seed, weighted=True):
    """Return rows of which the second outcome is plain, censored on either side, or not shown."""
    rng = np.random.default_rng(seed)
    side = rng.permutation([0, 0, 0, 1, 1, -1, -1, 0, 0][: 9 - seed])
    count = len(side)
    first, second, x = rng.normal(size=(3, count))
    second[np.flatnonzero(side == 0)[1]] = np.nan
    weight = rng.uniform(0.3, 3, count) if weighted else np.ones(count)
    weight[0] = 1
    arm, sides = rng.integers(3, size=count), np.c_[0 * side, side]
    return Rows(arm, x[:, None], (first, second), weight, np.arange(count), None, sides)


def terms_of(rows, b):
    first, second = rows.values
    given, side = stats.norm(2 * first - b[rows.arm], 1.5), rows.sides[:, 1]
    by_side = [given.logcdf(second), given.logpdf(second), given.logsf(second)]
    own = stats.norm(b[rows.arm] * rows.context[:, 0], SCALES[rows.arm]).logpdf(first)
    return own, np.choose(side + 1, by_side)


def total_of(rows):
    return np.nansum(terms_of(rows, B), axis=0) @ rows.weight


@pytest.mark.parametrize("weighted", [True, False])
def test_weights_sides_and_gaps_are_in_the_exported_likelihood(weighted):
    rows = history(0, weighted)
    assert_allclose(log_likelihood(conditioned_model(chained(), rows))(B), total_of(rows))


def test_an_open_model_observes_only_its_latest_rows():
    opened = OpenModel(chained(), history(0))
    run = log_likelihood(opened.model)
    assert_allclose(run(B), total_of(history(0)))
    opened.observe(history(1))
    assert_allclose(run(B), total_of(history(1)))


@pytest.mark.parametrize("k", [0, 1])
def test_each_draw_has_the_likelihood_of_each_row_that_was_shown(k, monkeypatch):
    monkeypatch.setattr("pymc_arc.model.pointwise._CHUNK", 25)
    rows, draws = history(0), np.random.default_rng(0).normal(size=(5, 3))
    found, shown = pointwise(chained(), k, [draws], rows), ~np.isnan(rows.values[k])
    assert_allclose(found.observed, rows.values[k][shown])
    assert_allclose(found.log_likelihood, [terms_of(rows, b)[k][shown] for b in draws])


def test_pulls_that_share_noise_are_each_one_weighted_draw():
    cov = np.array([[1, 0.3, -0.4], [0.3, 2, 0.9], [-0.4, 0.9, 3]])
    with pm.Model(coords={"arm": list("cab")}) as model:
        pm.MvNormal("y", pm.Normal("b", dims="arm"), cov, dims="arm")
    reveals = {"b": ["c"], "a": ["b"]}
    problem = Problem(Source(model), "arm", ProblemArguments("y", reveals=reveals))
    shown, weights = [[0, 2], [1, 2], [0], [0, 2], [0]], [2.0, 0.5, 1.0, 3.0, 0.25]
    pull = np.repeat(range(5), [*map(len, shown)])
    y = np.random.default_rng(0).normal(size=len(pull))
    rows = Rows(np.concatenate(shown), np.zeros((len(y), 0)), (y,), np.take(weights, pull), pull)
    terms = [
        stats.multivariate_normal(B[x], cov[np.ix_(x, x)]).logpdf(y[pull == i])
        for i, x in enumerate(shown)
    ]
    assert_allclose(log_likelihood(conditioned_model(problem, rows))(B), np.dot(terms, weights))


def test_merged_rows_keep_their_likelihood():
    rows = history(0).take([0, 1, 2, 3, 4, 5, 6, 7, 8, 3, 0, 0, 1, 1, 1, 1, 1])
    rows.arm[-4] = (rows.arm[-4] + 1) % 3
    rows.context[-3] += 1
    rows.values[0][-2] += 1
    rows.sides[-1, 1] = 1 if rows.sides[-1, 1] != 1 else -1
    assert len(rows.merged().arm) == 13
    assert_allclose(total_of(rows.merged()), total_of(rows))


OLD, SEEN = np.array([2.1, 0.3, 1.2, 3.4]), np.array([1.0, -0.5, 2.0, 0.4])
NEW = np.array([2.7, 0.8, 1.7])
PULLS = pd.DataFrame({"arm": [1, 2, 1, 0], "y": [0.3, -0.9, 1.2, 2.0]})


def kernel(a, b):
    return 2 * np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * 0.7**2))


def process(rotated, white=0.0, slope=1.0):
    with pm.Model() as model:
        cov = 2 * pm.gp.cov.ExpQuad(1, 0.7)
        gp = pm.gp.Latent(
            mean_func=pm.gp.mean.Linear(np.array([0.3]), 0.5),
            cov_func=cov + pm.gp.cov.WhiteNoise(white) if white else cov,
        )
        f = gp.prior("f", pm.Data("X", OLD[:, None]), reparameterize=rotated)
        pm.Normal("y", slope * f, 0.4, observed=SEEN)
    found = arc.Bandit(model, {"X": NEW[:, None]}, random_seed=0, progressbar=False)
    found.update_many(PULLS)
    return found


@pytest.mark.parametrize("rotated", [False, True])
def test_the_process_at_a_history_is_conditioned_on_the_models_own_rows(rotated):
    model = process(rotated).to_model()
    rv, (own, added) = model["y_history"], (x.name for x in model.free_RVs)
    [mean] = model.replace_rvs_by_values([rv.owner.op.dist_params(rv.owner)[0]])
    run = model.compile_fn(mean, inputs=model.value_vars, mode="FAST_COMPILE")
    at, old = NEW[PULLS.arm], kernel(OLD, OLD) + 1e-6 * np.eye(4)
    gain, departure = np.linalg.solve(old, kernel(OLD, at)).T, SEEN - 0.5 - 0.3 * OLD
    value = np.linalg.solve(np.linalg.cholesky(old), departure) if rotated else SEEN
    centre = run({own: value, added: np.zeros(3)})
    root = np.array([run({own: value, added: z}) - centre for z in np.eye(3)])
    assert_allclose(centre, 0.5 + 0.3 * at + gain @ departure, atol=1e-5)
    assert_allclose(root.T @ root, kernel(at, at) - gain @ kernel(OLD, at), atol=1e-5)


def test_white_variance_is_scaled_by_the_slope_on_its_process():
    found, x = process(True, white=0.6, slope=-2.5).summary(), np.r_[NEW, OLD]
    rows, noise = -2.5 * np.eye(7)[np.r_[3:7, PULLS.arm]], np.hypot(0.4, 2.5 * 0.6)
    m, d = gaussian_posterior(0.5 + 0.3 * x, kernel(x, x), rows, np.r_[SEEN, PULLS.y], noise)
    assert_allclose(found["mean"], -2.5 * m[:3], atol=1e-3)
    assert_allclose(found["sd"], 2.5 * np.diag(d)[:3] ** 0.5, atol=1e-3)
