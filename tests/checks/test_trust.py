"""A fit is used only if it is one of this model and its data."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.checks.agreement import could_be_draws, standard_error
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(80), RNG.normal(4, 1, 80), RNG.normal(size=(80, 3))])
Y = X @ [1, 0.5, 0, 0, 0] + RNG.normal(size=80)


def posterior(rows=80):
    return gaussian_posterior(np.zeros(5), 9 * np.eye(5), X[:rows], Y[:rows], 1.0)


def chains(m, d, seed=0, count=1000):
    """Draws with as much autocorrelation as a sampler's."""
    z = np.random.default_rng(seed).standard_normal((count, len(m)))
    for i in range(1, count):
        z[i] = 0.6 * z[i - 1] + 0.8 * z[i]
    return m + z @ np.linalg.cholesky(d).T


def as_fit(draws, observed=None):
    fit = {"posterior": xr.Dataset({"b": (("chain", "draw", "k"), draws.reshape(2, -1, 5))})}
    return (
        fit if observed is None else fit | {"observed_data": xr.Dataset({"y": ("row", observed)})}
    )


def declare(idata, method):
    with pm.Model() as model:
        pm.Normal("y", pm.Data("X", X) @ pm.Normal("b", 0, 3, shape=5), observed=Y)
    return arc.Bandit(model, {"X": np.eye(5)}, idata=idata, method=method, random_seed=0)


M, D = posterior()
WRONG = {
    "stale": as_fit(chains(*posterior(20))),
    "one row short": as_fit(chains(*posterior(79)), Y[:79]),
    "shifted": as_fit(chains(M + 0.7 * D[0] / D[0, 0] ** 0.5, D)),
    "far off": as_fit(chains(M + 100, D)),
    "mean field": as_fit(chains(M, np.diag(1 / np.diag(np.linalg.inv(D))))),
    "too wide": as_fit(chains(M, 3 * D)),
    "a point": as_fit(np.tile(M, (1000, 1))),
    "a stuck chain": as_fit(np.vstack([chains(M, D)[:500], chains(M + 3 * D[0], D / 100)[:500]])),
}


@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.parametrize("name", WRONG)
@pytest.mark.mostly_slow
def test_a_wrong_fit_is_corrected_with_a_warning(name, method):
    with pytest.warns(arc.AccuracyWarning, match="`idata` is not a good fit"):
        found = declare(WRONG[name], method).scores()
    assert_allclose((found["expected_reward"] - M) / np.diag(D) ** 0.5, 0, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_right_fit_is_the_start(seed):
    draws = chains(M, D, seed)
    found = declare(as_fit(draws, Y[::-1]), "sampling").summary()
    assert_allclose(found["mean"], draws.mean(axis=0))


def test_a_fit_needs_its_chains():
    fit = as_fit(chains(M, D))
    one = {"posterior": fit["posterior"].isel(chain=0)}
    with pytest.raises(arc.ModelError, match="lacks the dims 'chain' and 'draw'"):
        declare(one, "conjugate")
    with pytest.raises(ValueError, match="as pm.sample returned it"):
        arc.compare_posteriors(declare(fit, "conjugate"), one)


def edged(x):
    return np.where((x > 0).all(axis=1), -x.sum(axis=1), -np.inf)


def counted(x):
    return np.where((x >= 0).all(axis=1), x.sum(axis=1) * np.log(0.7), -np.inf)


@pytest.mark.parametrize("right", [True, False])
def test_edges_and_whole_numbers(right):
    rng = np.random.default_rng(0)
    waits = rng.exponential(1 if right else 1.7, (2000, 3))
    counts = rng.geometric(0.3 if right else 0.6, (2000, 3)) - 1.0
    assert could_be_draws(waits, edged, np.zeros(3, bool), lambda x: -np.ones_like(x)) == right
    assert could_be_draws(counts, counted, np.ones(3, bool)) == right


def test_the_standard_error_of_a_chain():
    errors = standard_error(chains(np.zeros(200), np.eye(200), count=4000))
    assert errors.mean() == pytest.approx((4 / 4000) ** 0.5, rel=0.1)
