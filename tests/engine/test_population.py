"""Verdicts over a population, at other levels, in relative terms and of other metrics."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.restrictions.models import ROUTES, after_a_week, line

SALES = np.array([[80, 90], [120, 75]])  # By page and device.
EVERYONE = pd.DataFrame({"on": ["phone", "desk", "phone"], "share": [5, 2, 3], "note": "x"})
RATES = stats.beta(2 + SALES, 2040 - SALES)
DRAWS = RATES.rvs((400_000, 2, 2), np.random.default_rng(0)) @ [0.8, 0.2]


def segments(**options):
    with pm.Model(coords={"page": ["old", "new"], "device": ["phone", "desk"]}) as model:
        rate = pm.Beta("rate", 2, 40, dims=("page", "device"))
        pm.Bernoulli("sale", rate[:, pm.Data("on", np.array(0))], dims="page")
    bandit = arc.Bandit(
        model, "page", outcome="sale", context={"on": None}, random_seed=0, **options
    )
    seen = {"page": ["old", "old", "new", "new"], "on": ["phone", "desk"] * 2, "n": 2000}
    bandit.update_many(seen | {"sale": SALES.ravel()}, totals="n")
    return bandit


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_a_population_agrees_with_beta_draws(method):
    bandit, sd = segments(method=method), DRAWS.std()
    found = bandit.summary(EVERYONE, "share", control="old", ci_prob=0.8)
    assert found["pulls"].tolist() == [4000, 4000]
    assert_allclose(
        found["mean"], RATES.mean() @ [0.8, 0.2], atol=1e-12 + sd / 30 * (method != ROUTES[0])
    )
    assert_allclose(found["sd"], np.sqrt(RATES.var() @ [0.64, 0.04]), rtol=0.05)
    assert_allclose(found[["lower", "upper"]].T, np.quantile(DRAWS, [0.1, 0.9], axis=0), atol=4e-4)
    gaps = DRAWS[:, 1] - DRAWS[:, 0]
    lift = found.loc["new", ["lift_lower", "lift_upper"]]
    assert_allclose(lift, np.quantile(gaps, [0.1, 0.9]), atol=6e-4)
    best = bandit.recommend(pl.DataFrame(EVERYONE.to_dict("list")), weights="share")
    assert best.arm == "new"
    assert_allclose(best.p_best, np.mean(gaps > 0), atol=0.01)
    assert bandit.recommend({"on": ["phone", "desk"], "w": [0, 1]}, "w").arm == "old"


def test_relative_lifts_and_their_plot():
    bandit, shares = segments(), DRAWS[:, 1] / DRAWS[:, 0] - 1
    found = bandit.summary(EVERYONE, "share", control="old", relative=True).loc["new"]
    assert_allclose(found["lift"], DRAWS[:, 1].mean() / DRAWS[:, 0].mean() - 1, atol=1e-3)
    ends = found[["lift_lower", "lift_upper"]]
    assert_allclose(ends, np.quantile(shares, [0.025, 0.975]), atol=0.015)
    [ax] = arc.plot_lift(bandit, "old", EVERYONE, "share", relative=True, ci_prob=0.5).axes[:1]
    assert "50% interval" in ax.get_xlabel()
    drawn = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(drawn, np.quantile(shares, [0.25, 0.75]), atol=0.01)


def test_one_context_keeps_its_exact_quantiles_at_any_level():
    found = after_a_week(guardrails=[]).summary(ci_prob=0.5)
    sales = np.array([40, 60, 90])
    expected = stats.beta(3 + sales, 1040 - sales).ppf([[0.25], [0.75]])
    assert_allclose(found[["lower", "upper"]].T, expected, atol=2e-4)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("metric", ["crash", lambda q: q], ids=["outcome", "function"])
@pytest.mark.mostly_slow
def test_another_metric(metric, method):
    bandit, crashes = after_a_week(method=method), np.array([8, 17, 35])
    found, exact = (
        bandit.summary(metric=metric, control="a"),
        stats.beta(3 + crashes, 1150 - crashes),
    )
    assert_allclose(found["mean"], exact.mean(), rtol=0.02)
    assert_allclose(found["sd"], exact.std(), rtol=0.06)
    assert_allclose(found["lift"], exact.mean() - exact.mean()[0], atol=4e-4)
    assert_allclose(found["p_safe"], bandit.summary()["p_safe"])


def test_a_metric_that_bends_is_averaged_over_the_outcome_at_any_inputs():
    bandit = line({"dose": arc.Range(0, 3)}, context={"age": None})
    ages, doses = pd.DataFrame({"age": [0.0, 1.0]}), np.array([1.0, 2.0])
    found = bandit.summary(ages, at={"dose": doses}, metric=lambda harm: harm**2)
    expected = np.mean([(doses + x) ** 2 + 0.04 * doses**2 + 0.25 for x in (0, 1)], axis=0)
    assert_allclose(found["mean"], expected, rtol=0.01)


def test_a_guardrail_holds_in_every_row_and_a_space_is_searched_for_all():
    guardrails = [arc.Guardrail(lambda harm: harm < 2)]
    bandit = line({"dose": arc.Range(0, 3)}, context={"age": None}, guardrails=guardrails)
    found = bandit.recommend(pd.DataFrame({"age": [0.0, 0.0, 0.7]}))
    assert_allclose(found.inputs["dose"], 1.3 / (1 + 1.645 * 0.2), rtol=0.02)


def test_a_process_is_drawn_jointly_over_the_contexts():
    with pm.Model() as model:
        dose, age = pm.Data("dose", [0.0]), pm.Data("age", [0.0])
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(2, 1.0))
        gp.marginal_likelihood("y", pm.math.stack([dose, age], axis=1), np.ones(1), 0.5)
    bandit, ages = arc.Bandit(model, {"dose": [0.0, 1.0]}, random_seed=0), np.array([0.0, 1.0, 3.0])
    found = bandit.summary(pd.DataFrame({"age": ages}))
    with_seen = np.exp(-(np.array([[0], [1]]) + ages**2) / 2).mean(axis=1)
    prior = np.exp(-(np.subtract.outer(ages, ages) ** 2) / 2).mean()
    assert_allclose(found["mean"], with_seen / 1.25, atol=0.03)
    assert_allclose(found["sd"], np.sqrt(prior - with_seen**2 / 1.25), rtol=0.03)


def test_a_large_frame_needs_no_memory_for_draws_times_rows():
    bandit, rng = line({"dose": [1.0, 2.0]}, context={"age": None}), np.random.default_rng(0)
    ages = pd.DataFrame({"age": rng.integers(1100, size=100_000) / 1000})
    tracemalloc.start()
    found = bandit.summary(ages)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8192 * 1100 * 8 / 3  # A third of one arm's draws at the distinct rows.
    assert_allclose(found["sd"], np.hypot([0.3, 0.6], ages["age"].mean()), rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ci_prob": 95}, "`ci_prob` must be a number in"),
        ({"relative": True}, "name a `control`"),
        ({"relative": True, "control": 0, "metric": "b"}, "one number for each of 2 arms"),
        ({"relative": True, "control": 0, "context": {"age": 5}}, "may be zero or negative"),
        ({"metric": "grain"}, "`metric` names 'grain'"),
        ({"metric": 3}, "`metric` must be a function"),
        ({"weights": "w"}, "pass the contexts as a frame"),
        ({"context": pd.DataFrame({"age": [1, 2]}), "weights": "w"}, "must name one column"),
        ({"context": {"age": [1, 2], "w": [1, -1]}, "weights": "w"}, "Row 1: 'w' must be 0 or"),
        ({"context": {"age": [1, 2], "w": [0, 0]}, "weights": "w"}, "Every weight"),
        ({"context": pd.DataFrame({"age": []})}, "no rows"),
    ],
)
@pytest.mark.mostly_slow
def test_a_bad_question_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        line({"dose": [1.0, 2.0]}, context={"age": 0.0}).summary(**options)
