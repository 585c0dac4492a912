"""PyMC's samplers are given a model in its own widths and under plain names."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.beliefs.sampling import smc
from tests.declare import bandit

QUICK = {"chains": 2, "tune": 200}
SAMPLED = {"method": "sampling", "random_seed": 0, "progressbar": False}


def assert_same_posterior(found, right):
    found, right = found.summary(), right.summary()
    assert_allclose((found["mean"] - right["mean"]) / right["sd"], 0, atol=0.15)
    assert_allclose(found["sd"], right["sd"], rtol=0.1)


def regression(u, v):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20)
    mean = pm.Normal("a", 0, u) + pm.Normal("b", 0, u / v) * pm.Data("x", v * x)
    pm.Normal("y", mean, u, observed=u * rng.normal(x))
    return {"arms": {"x": [-v, 0.0, v]}}


@pytest.mark.slow
@pytest.mark.parametrize(("u", "v"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_a_fit_and_a_refit_are_right_in_any_units(u, v, monkeypatch):
    exact = bandit(lambda: regression(u, v))
    drawn = bandit(lambda: regression(u, v), sampler_options=QUICK, **SAMPLED)
    assert_same_posterior(drawn, exact)
    monkeypatch.setattr(smc, "temper", lambda *a: None)
    for player in (exact, drawn):
        player.update_many({"x": [v, -v] * 100, "y": [u / 2, 0.0] * 100})
    assert_same_posterior(drawn, exact)
    table = arc.compare_posteriors(drawn)
    assert (table[["mean_difference", "sd_difference"]].abs() < 0.15).all(axis=None)


def oddly_named():
    coords = {
        "bs(dose, df=4)": [(1, "x"), (2, "y")],
        "day, or night": pd.date_range("2024-01-01", periods=2),
        "α [kg]": ["a", 3],
    }
    with pm.Model(coords=coords) as model:
        effect = pm.Normal("1|ward, by day", 0, 1, dims=list(coords)).sum(axis=(0, 1))
        shift = pm.Normal("a.b: c", 0, pm.Data("sd, known", 1.0))
        pm.Normal("y", effect + shift, 1, observed=[1.0, -2.0], dims="α [kg]")
    return model


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.nutpie)])
def test_a_sampler_meets_none_of_the_models_names_or_coords(sampler, monkeypatch):
    pytest.importorskip(sampler)
    sample, seen = pm.sample, []
    monkeypatch.setattr(
        pm, "sample", lambda model, **k: seen.append(model) or sample(model=model, **k)
    )
    options = QUICK | {"nuts_sampler": sampler}
    drawn = arc.Bandit(oddly_named(), "α [kg]", sampler_options=options, **SAMPLED)
    assert_same_posterior(drawn, arc.Bandit(oddly_named(), "α [kg]", random_seed=0))
    table = arc.compare_posteriors(drawn)
    assert (table[["mean_difference", "sd_difference"]].abs() < 0.15).all(axis=None)
    assert len(seen) == 2
    for model in seen:
        assert not model.coords
        assert all(name.isascii() and name.isidentifier() for name in model.named_vars)


@pytest.mark.slow
def test_discrete_unknowns_of_each_kind_are_sampled():
    def declare():
        total = pm.Bernoulli("b", 0.3) + pm.Categorical("c", [0.5, 0.2, 0.3]) + pm.Poisson("n", 2)
        pm.Normal("y", total, 1.5, observed=[5.0], dims="arm")

    b, c, n = np.indices((2, 3, 30))
    prior = np.array([0.7, 0.3])[b] * np.array([0.5, 0.2, 0.3])[c] * 2.0**n
    prior = prior / np.cumprod(np.arange(30.0).clip(1))[n]
    weights = prior * np.exp(-((b + c + n - 5) ** 2) / 4.5)
    drawn = bandit(declare, 1, draws=6000).posterior(6000)["posterior"]
    for name, values in zip("bcn", (b, c, n)):
        assert drawn[name].mean() == pytest.approx(np.average(values, weights=weights), abs=0.12)


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
def test_initial_values_and_callbacks_are_in_the_models_own_terms():
    def declare():
        mu = pm.Normal("mu", 0, 1e6, dims="arm")
        pm.Normal("y", abs(mu), 1e3, observed=[2e5, 3e5], dims="arm")

    points = []
    options = {
        "chains": 1,
        "tune": 30,
        "initvals": {"mu": np.array([-2e5, 3e5])},
        "callback": lambda trace, draw: points.append(draw.point["mu"]),
    }
    player = bandit(declare, 2, sampler_options=options, draws=50, compile=False, **SAMPLED)
    assert_allclose(player.posterior()["posterior"]["mu"].mean("draw")[0], [-2e5, 3e5], rtol=0.01)
    assert_allclose(np.mean(points, axis=0), [-2e5, 3e5], rtol=0.01)
