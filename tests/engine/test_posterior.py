"""The posterior is ready for ArviZ."""

import datetime
import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh, play
from tests.families import FAMILIES

X = np.linspace(-2, 2, 12)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=12)


def line(slope_sd, **options):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, slope_sd) * pm.Data("x", X)
        pm.Normal("y", mean, 1, observed=Y)
    found = arc.Bandit(model, {"x": [-1.0, 1.0]}, random_seed=0, **options)
    found.update_many({"x": [-1.0, 1.0] * 10, "y": [-0.5, 2.5] * 10})
    return found


@pytest.mark.parametrize("method", ["conjugate", "moment"])
@pytest.mark.parametrize("again", [False, True])
@pytest.mark.mostly_slow
def test_the_likelihood_is_of_the_data_and_the_history(method, again):
    found = line(3, method=method)
    found = arc.Bandit(found.to_model(), {"x": [-1.0, 1.0]}, random_seed=0) if again else found
    fit = found.posterior(40, log_likelihood=True, rewards=True)
    a, b = (fit["posterior"][name].to_numpy()[..., None] for name in "ab")
    x, y = np.append(X, [-1, 1] * 10), np.append(Y, [-0.5, 2.5] * 10)
    assert_allclose(fit["observed_data"]["y"], y)
    assert_allclose(fit["log_likelihood"]["y"], stats.norm(a + b * x).logpdf(y))
    assert_allclose(fit["posterior"]["expected_reward"], a + b * [-1, 1])


def test_loo_and_compare_rank_two_models_of_one_history():
    with pytest.warns(arc.SurpriseWarning, match="conflict with the prior"):
        fits = {sd: line(sd).posterior(2000, log_likelihood=True) for sd in (0.1, 3)}
    assert az.compare({f"sd {sd}": fit for sd, fit in fits.items()}).index[0] == "sd 3"
    design = np.column_stack([np.ones(32), np.append(X, [-1, 1] * 10)])
    precision = np.linalg.inv(9 * design @ design.T + np.eye(32))
    sd, y = np.diag(precision) ** -0.5, fits[3]["observed_data"]["y"].to_numpy()
    loo = az.loo(fits[3])
    found = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert found == pytest.approx(stats.norm(0, sd).logpdf(precision @ y * sd**2).sum(), abs=0.2)


def test_an_added_outcome_stands_for_the_models_data():
    def declare():
        mean = pm.Normal("mean", dims="arm")
        pm.Normal("past", mean, observed=np.zeros((4, 3)))
        pm.Normal("y", mean, dims="arm")

    found = bandit(declare)
    found.update("a", 1.0)
    assert found.posterior(3, log_likelihood=True)["observed_data"]["y"].size == 13


def test_a_joint_outcome_has_one_likelihood_per_pull():
    found = FAMILIES["dirichlet_multinomial"].bandit()
    found.update("b", [1, 0, 3])
    fit = found.posterior(3, log_likelihood=True)
    expected = stats.multinomial.logpmf([1, 0, 3], 4, fit["posterior"]["w"][0, :, 1])
    assert_allclose(fit["log_likelihood"]["y"][0, :, 0], expected)


def test_rewards_at_a_context():
    found = fresh(contextual)
    draws = found.posterior(5, rewards=True, context={"x": 3})["posterior"]
    assert_allclose(draws["expected_reward"], 3 * draws["slope"].to_numpy())
    with pytest.raises(ValueError, match="rewards=True"):
        found.posterior(5, context={"x": 3})
    with pytest.raises(ValueError, match="With `drift`"):
        bandit(clicks, drift=arc.Forgetting(5)).posterior(log_likelihood=True)


def labelled(labels):
    with pm.Model(coords={"arm": labels}) as model:
        clicks()
    return arc.Bandit(model, "arm", outcome="y", random_seed=0)


def test_tuples_are_labels():
    labels = [("red", 1), ("red", 2)]
    found = labelled(labels)
    draws = found.posterior(500, rewards=True)["posterior"]
    assert draws["expected_reward"]["arm"].to_numpy().tolist() == labels
    assert len(arc.compare_posteriors(found, found.copy(1))) == 2


def with_data(labels, dim="arm"):
    """Return a model whose prior reads pm.Data, and a bandit that knows its three arms well."""
    with pm.Model(coords={dim: labels}) as model:
        mu = pm.Normal("mu", pm.Data("guess", [0, 0, 0], dims=dim), pm.Data("sd", 10.0), dims=dim)
        pm.Normal("y", mu, 1, dims=dim)
    found = arc.Bandit(model, dim, outcome="y", random_seed=0)
    for label, y in [*zip(labels, [5, -5, 0])] * 50:
        found.update(label, y)
    return model, found


def predictive_means(fit, model, name):
    options = {"random_seed": 0, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.sample_posterior_predictive(fit, model, var_names=[name], **options)
    return found["posterior_predictive"][name].mean(("chain", "draw"))


DATES = [datetime.date(2024, 1, day) for day in (1, 2, 3)]


@pytest.mark.parametrize("labels", [["a", "b", "c"], ["a", 1, 2.5], ["a", None, "c"], DATES])
@pytest.mark.mostly_slow
def test_pymc_predicts_from_the_posterior(labels):
    model, found = with_data(labels)
    fit = found.posterior(200, rewards=True)
    assert_allclose(predictive_means(fit, model, "y"), [5, -5, 0], atol=0.3)
    history = predictive_means(fit, found.to_model(), "y_history")
    assert_allclose(history.to_numpy().reshape(50, 3).mean(axis=0), [5, -5, 0], atol=0.1)
    again = arc.Bandit(found.to_model(), "arm", idata=fit, random_seed=0).summary()
    assert_allclose(again["mean"], [5, -5, 0], atol=0.01)


def test_pymc_predicts_at_new_inputs():
    found = line(3)
    fit, model = found.posterior(200, log_likelihood=True), found.to_model()
    a, b = (fit["posterior"][name].mean().item() for name in "ab")
    model.set_data("x", X + 5)
    assert_allclose(predictive_means(fit, model, "y"), a + b * (X + 5), atol=0.3)


def written(fit, kind, path):
    """Return the posterior as it is read from a file."""
    pytest.importorskip(kind)
    if kind == "h5netcdf":
        fit.to_netcdf(str(path), engine=kind)
    else:
        (fit if isinstance(fit, xr.DataTree) else fit.to_datatree()).to_zarr(path)
    return xr.load_dataset(path, engine=kind, group="posterior")


FILES = pytest.mark.parametrize("kind", ["h5netcdf", pytest.param("zarr", marks=pytest.mark.slow)])
ZARR_3 = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
LABELS = {
    "text": (["a/b", "c", ""], ["a/b", "c", ""]),
    "tuples": ([("a", 1), ("a", 2), "b"], ["('a', 1)", "('a', 2)", "b"]),
    "mixed": (["a", 1, 2.5], ["a", "1", "2.5"]),
    "none": ([1, None, "1"], ["1", "None", "'1'"]),
    "dates": (DATES, list(pd.to_datetime(DATES))),
    "zones": (pd.to_datetime(DATES, utc=True), [f"{x} 00:00:00+00:00" for x in DATES]),
    "months": (pd.period_range("2024", periods=3, freq="M"), ["2024-01", "2024-02", "2024-03"]),
    "bins": (pd.interval_range(0, 3), ["(0, 1]", "(1, 2]", "(2, 3]"]),
}


@FILES
@ZARR_3
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "tuples")) for x in LABELS]
)
def test_any_labels_can_be_written(name, kind, tmp_path):
    labels, expected = LABELS[name]
    fit = with_data(labels)[1].posterior(5, rewards=True, log_likelihood=True)
    found = written(pickle.loads(pickle.dumps(fit.copy())), kind, tmp_path / "fit")
    assert list(found.indexes["arm"]) == expected
    assert_allclose(found["expected_reward"], fit["posterior"]["mu"])


@FILES
@ZARR_3
def test_a_dim_with_a_slash_can_be_written(kind, tmp_path):
    fit = with_data(["a", "b", "c"], "price/kg")[1].posterior(5, rewards=True)
    found = written(fit, kind, tmp_path / "fit")
    assert_allclose(found["expected_reward"].sel(price_kg="b"), fit["posterior"]["mu"][..., 1])


@pytest.mark.parametrize(
    "plot", [arc.plot_scores, arc.plot_allocation, lambda x: arc.plot_posteriors(x, x.copy(1))]
)
@pytest.mark.parametrize("labels", [["$5 off, $10 min", r"$\bad$"], [("$a", 1), ("b$", "$")]])
@pytest.mark.mostly_slow
def test_labels_are_drawn_as_typed(plot, labels, monkeypatch):
    found, drawn = labelled(labels), []
    play(found, 3)
    figure = plot(found)
    renderer = type(figure.canvas.get_renderer())

    def draw_text(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        drawn.append("" if ismath else text)

    monkeypatch.setattr(renderer, "draw_text", draw_text)
    figure.canvas.draw()
    plt.close("all")
    assert all(any(str(label) in text for text in drawn) for label in labels)
