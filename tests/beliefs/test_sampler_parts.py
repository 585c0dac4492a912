"""The model that samplers are given, their diagnostics, and the search for a density's jumps."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

from pymc_arc.beliefs.sampling import moves, nuts, smc, stein
from pymc_arc.beliefs.sampling.diagnostics import ess_and_r_hat
from pymc_arc.beliefs.sampling.standardised import Standardised
from pymc_arc.graphs.backends import uncompiled

MEAN, SD = np.array([[3e4, -2.0, 0.1], [5.0, 0.0, -7e2]]), np.array([[1e3, 2, 1e-3], [4, 0.1, 50]])


def test_a_standardised_model_has_the_posterior_and_maps_its_draws_back():
    with pm.Model() as model:
        rate, count = pm.Gamma("rate", 3, 2), pm.Poisson("count", 4)
        table = pm.Normal("table", MEAN, SD)
        pm.Deterministic("total", table[1] * rate + count)
        pm.Normal("y", rate * count, observed=5.0)
    starts = [
        {"rate": 0.7, "count": 6, "table": MEAN + SD},
        {"rate": 2.5, "count": 1, "table": MEAN - 2 * SD},
    ]
    with uncompiled():
        standardised = Standardised(model)
        placed = standardised.place(starts)
        log_density = standardised.model.compile_logp()
        change = log_density(placed[1]) - log_density(placed[0])

    def log_posterior(rate, count, table):
        prior = stats.gamma.logpdf(rate, 3, scale=0.5) + stats.poisson.logpmf(count, 4)
        normals = stats.norm.logpdf(table, MEAN, SD).sum() + stats.norm.logpdf(5, rate * count)
        return prior + np.log(rate) + normals

    assert change == pytest.approx(log_posterior(**starts[1]) - log_posterior(**starts[0]))
    z_rate, z_count, z_table = placed[1].values()
    assert z_count == 1 and z_rate > 0
    assert_allclose(z_table, -1, rtol=0.5)  # A unit is about three sds.
    order = np.array([[0, 1, 1], [0, 0, 1]])
    arrays = {k: np.array([x[k] for x in placed])[order] for k in placed[0]}
    posterior = xr.Dataset(
        {k: (["chain", "draw", "i", "j"][: x.ndim], x) for k, x in arrays.items()}
    )
    totals = np.array([x["table"][1] * x["rate"] + x["count"] for x in starts])
    assert_allclose(standardised.variables(posterior, ["total"])["total"], totals[order])
    assert standardised.point(placed[1])["rate_log__"] == pytest.approx(np.log(2.5))


def test_a_fit_takes_enough_draws_and_the_users_options_come_first():
    with pm.Model() as model, uncompiled():
        pm.Normal("a")
        target = Standardised(model)
    job = nuts._Job(1000, np.random.default_rng(0), False, [])
    first, second = (nuts._settings(target, job, x) for x in ({}, {"chains": 3, "tune": 7}))
    assert (first["chains"] * first["draws"], first["target_accept"]) == (1000, 0.9)
    assert (second["chains"], second["draws"], second["tune"]) == (3, 334, 7)
    assert first["random_seed"] != second["random_seed"]
    assert nuts._settings(target, job, {"target_accept": 0.99})["target_accept"] == 0.99


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.7])
def test_the_effective_size_of_an_autoregression_is_that_of_its_ranks(rho):
    chains = signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(3, 8001)))
    ess, r_hat = ess_and_r_hat(np.dstack([np.exp(5 * chains), np.ones_like(chains)]))
    assert ess == pytest.approx(chains.size * (1 - rho) / (1 + rho), rel=0.1)
    assert r_hat == pytest.approx(1, abs=0.003)


def test_r_hat_sees_chains_that_all_drift_alike():
    chains = np.random.default_rng(0).normal(size=(2, 8000, 1))
    chains[:, 4000:] += 1  # The four halves have means whose variance is 1 / 3.
    assert ess_and_r_hat(chains)[1] == pytest.approx(np.sqrt(1 + 1 / 3), abs=0.01)
    assert ess_and_r_hat(chains[:1])[1] == 1


@pytest.mark.parametrize(
    ("extra", "is_continuous"),
    [
        (lambda z: -np.exp(z), True),
        (lambda z: 0.01 * (z > 0.4), True),
        (lambda z: 0.2 * (z > 0.4), False),
        (lambda z: np.where(z < -2, -np.inf, 0), False),
        (lambda z: np.where(z < -5, -np.inf, 0), True),
    ],
    ids=["smooth", "a slight jump", "a jump", "an edge", "an edge that no draw meets"],
)
def test_a_jump_is_found_where_it_would_bias_the_weights(extra, is_continuous):
    def log_density(x):
        z = (x - MEAN[1]) / SD[1]
        return 90 - np.square(z).sum(axis=1) / 2 + extra(z[:, 1])

    points = np.random.default_rng(0).normal(MEAN[1], SD[1], (2000, 3))
    assert stein.is_continuous(points, log_density) == is_continuous


def test_draws_that_cannot_move_or_are_too_few_are_given_up():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 2))

    def stuck(x, gradient=True):
        return np.where(np.isin(x[:, 0], points[:, 0]), 0.0, -np.inf), 0 * x

    for has_gradient in (True, False):
        assert moves.move(stuck, points, moves.Smoothness(has_gradient), rng) is None
    far = smc.Path(lambda x: np.where(x[:, 0] > 1.6, 0.0, -np.inf), pytest.fail, moves.Smoothness())
    assert smc.temper(points, np.zeros(200), far, 200, rng) is None
