"""A short use of each dependency. ``.ci/lowest`` runs this on the oldest versions that we admit."""

import importlib
import os
import pickle
import uuid

import arviz as az
import bambi as bmb
import distributed
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import uvicorn
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh, logistic

TOTALS = pd.DataFrame({"arm": ["a", "b", "c"], "n": 18, "y": [3, 9, 15]})
BETA_MEANS = [0.2, 0.5, 0.8]  # Of a flat prior after those totals.


def taught(player):
    player.update_many(TOTALS, totals="n")
    return player


def test_a_compiled_bandit_learns_and_is_kept(tmp_path):
    player = taught(bandit(clicks, compile=True))
    player.save(tmp_path / "state")
    for each in (pickle.loads(pickle.dumps(player)), fresh(clicks).restore(tmp_path / "state")):
        assert_allclose(each.summary()["mean"], BETA_MEANS)
        assert each.history.equals(player.history)


def test_the_routes_that_approximate_agree():
    matched, drawn = (taught(bandit(logistic, method=x)) for x in ("moment", "sampling"))
    assert_allclose(matched.summary()["mean"], drawn.summary()["mean"], atol=0.02)
    assert matched.choose().arm == drawn.choose().arm == "c"


def test_results_go_to_arviz_to_plots_and_to_a_report(tmp_path):
    player = taught(fresh(clicks))
    assert_allclose(
        az.summary(player.posterior(), kind="stats")["mean"].astype(float), BETA_MEANS, atol=0.02
    )
    assert arc.plot_posteriors(player, player.copy()).axes
    plt.close("all")
    arc.report(player, tmp_path / "report.html", control="a")
    assert "“c” looks best" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_bambi_model_is_read():
    x = np.linspace(0, 1, 40)
    past = pd.DataFrame({"arm": ["a", "b"] * 20, "x": x, "y": 3 * x + np.arange(40) % 2})
    past["y"] += np.random.default_rng(0).normal(0, 0.1, 40)
    model = bmb.Model("y ~ arm + scale(x)", past)
    player = pickle.loads(pickle.dumps(arc.Bandit(model, "arm", random_seed=0)))
    player.update(player.choose({"x": 0.5}), 2.5)
    assert_allclose(player.summary({"x": 1.0})["mean"], [3, 4], atol=0.1)


@pytest.mark.parametrize("server", ["SQLite", "PostgreSQL"])
def test_a_database_is_shared(server, tmp_path):
    url = f"sqlite:///{tmp_path}/db" if server == "SQLite" else os.environ.get("ARC_TEST_POSTGRES")
    if url is None:
        pytest.skip("ARC_TEST_POSTGRES names no server; .ci/postgres starts one")
    name = uuid.uuid4().hex
    one, other = (fresh(clicks).connect(url, name=name) for _ in range(2))
    decision = taught(one).choose()
    other.update(other.pending[decision.id], 1)
    one.revise(decision, None)
    assert_allclose(other.summary()["mean"], BETA_MEANS)


def test_the_service_is_configured(tmp_path, monkeypatch):
    service = importlib.import_module("service")
    monkeypatch.setenv("ARC_DATABASE", f"sqlite:///{tmp_path}/db")
    monkeypatch.setattr(service, "declare", lambda: fresh(clicks))
    monkeypatch.setattr("sys.argv", ["service.py"])
    configs = []

    def configure(app, app_dir, **options):
        configs.append(uvicorn.Config(app, log_config=None, **options))

    monkeypatch.setattr(uvicorn, "run", configure)
    service.main()
    assert [x.host for x in configs] == ["127.0.0.1"]
    assert set(service.create_app().openapi()["paths"]) == {"/decide", "/outcome", "/summary"}


@pytest.mark.slow
def test_a_simulation_runs_on_dask():
    options = {"horizon": 10, "runs": 4, "random_seed": 0, "progressbar": False}
    play = fresh(clicks), {"ARC": arc.ARC()}
    cluster = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**cluster) as client:
        spread = arc.simulate(*play, executor=client, **options)
    assert spread.equals(arc.simulate(*play, **options))
