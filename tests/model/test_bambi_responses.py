"""What a Bambi model's response counts, and what a pull needs beforehand to show one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.model.test_bambi import bmb, pytestmark, rows, slow  # noqa: F401

SALES = pd.DataFrame({"page": ["good", "bad"] * 50, "buys": [1, 0] * 40 + [0, 1] * 10})
WORDS = SALES.buys.map({0: "no", 1: "yes"})


def sales(response, buys):
    vague = {"page": bmb.Prior("Normal", mu=0, sigma=10)}
    model = bmb.Model(f"{response} ~ 0 + page", SALES.assign(buys=buys), "bernoulli", vague)
    return arc.Bandit(model, "page", method="moment", random_seed=0)


@pytest.mark.parametrize(
    ("response", "buys", "message"),
    [
        ("buys", WORDS, r"where it is 'no'.*write the response as buys\['yes'\]"),
        ("buys", SALES.buys.astype("category"), r"where it is 0.*frame\['buys'\] == 1"),
        ("binary(buys)", SALES.buys, "where it is 0"),
        ("buys['Yes']", WORDS, r"not the same as its level 'yes'.*buys\['yes'\]"),
    ],
)
def test_a_success_that_was_not_named_is_warned_of(response, buys, message):
    with pytest.warns(arc.SurpriseWarning, match=message):
        sales(response, buys)


@pytest.mark.parametrize(
    ("response", "buys", "level"),
    [
        ("buys['yes']", WORDS, "'yes'"),
        ("buys", SALES.buys.astype("category") == 1, "True"),
        ("buys", SALES.buys, "1"),
    ],
)
def test_the_success_is_explained_and_sought(response, buys, level):
    bandit = sales(response, buys)
    assert f"'buys' counts as a success, or 1, where it is {level}." in bandit.explain()
    assert_allclose(bandit.summary()["mean"][["good", "bad"]], [0.8, 0.2], atol=0.03)


@pytest.mark.slow
def test_new_outcomes_are_coded_as_the_past_ones():
    with pytest.warns(arc.SurpriseWarning):
        bandit = sales("buys", SALES.buys.astype("category"))
    bandit.update_many({"page": ["bad"] * 50, "buys": [0] * 50})
    assert bandit.summary()["mean"]["bad"] == pytest.approx(0.9, abs=0.02)


def declare(formula, past, family="gaussian", **options):
    model = bmb.Model(formula, past, family=family, auto_scale=False)
    return model, arc.Bandit(model, "variant", method="sampling", random_seed=0, **options)


def predicted(model, fit, name):
    model.build()
    arms = pd.DataFrame({"variant": ["a", "b", "c"]})
    return model.predict(fit, data=arms, inplace=False)["posterior"][name].to_numpy()


@pytest.mark.filterwarnings("ignore:Using 'c\\(")
@pytest.mark.parametrize("varies", [True, slow(False)])
def test_a_multinomials_total_is_a_context(varies, scattered):
    past = rows(30).assign(up=np.arange(30) % 4)
    past["down"] = past.k if varies else 5 - past.up
    given = "c(up, down) ~ variant", past, "multinomial"
    options = {"reward": lambda **named: named["c(up, down)"][..., 0]}
    if not varies:
        _, fixed = declare(*given, **options)
        assert "Each row totals 5" in fixed.explain()
        assert_allclose(fixed.summary()["mean"], 2.5, atol=0.05)
        options["context"] = {"total": None}
    model, bandit = declare(*given, **options)
    bandit.update_many({"variant": ["a"], "up": [1], "down": [1], "total": [2]})
    with pytest.raises(ValueError, match="must add up"):
        bandit.update("a", [1, 1], {"total": 3})
    fit = bandit.posterior(20, rewards=True, context={"total": 40})
    assert_allclose(fit["posterior"]["expected_reward"], 40 * predicted(model, fit, "p")[..., 0])


BOUNDED = rows(30).assign(low=np.linspace(-2, -1, 30), high=np.linspace(8, 9, 30), floor=-1.0)
BOUNDED["y"] = np.random.default_rng(0).uniform(-1, 1, 30)


@pytest.mark.parametrize(
    ("response", "low", "high"),
    [
        slow("y, low", 0.5, np.inf),
        ("y, ub=high - 1, lb=low", 0.5, 2.0),
        slow("y, -1", -1.0, np.inf),
    ],
)
def test_a_bound_that_varies_is_a_context(response, low, high, scattered):
    model, bandit = declare(f"truncated({response}) ~ variant", BOUNDED)
    context = {"low": 0.5, "high": 3.0}
    bandit.update("a", 0.7, context)
    fit = bandit.posterior(20, rewards=True, context=context, log_likelihood=True)
    mu, sigma = predicted(model, fit, "mu"), fit["posterior"]["sigma"].to_numpy()[..., None]
    cut = stats.truncnorm((low - mu) / sigma, (high - mu) / sigma, mu, sigma)
    assert_allclose(fit["posterior"]["expected_reward"], cut.mean(), rtol=1e-3)
    assert_allclose(fit["log_likelihood"]["y"][..., -1], cut.logpdf(0.7)[..., 0], rtol=1e-6)


@pytest.mark.slow
def test_a_bound_that_bambi_has_fixed_is_warned_of(scattered):
    with pytest.warns(arc.SurpriseWarning, match="'floor' is -1 in every past row"):
        _, bandit = declare("truncated(y, floor) ~ variant", BOUNDED)
    with pytest.raises(ValueError, match="'floor' is not a context"):
        bandit.choose({"floor": 0})


def test_past_rows_keep_their_weights_and_a_pull_has_one():
    past = rows(12).assign(w=np.resize([0.5, 3.0, 1.0, 0.0], 12))
    priors = {"variant": bmb.Prior("Normal", mu=0, sigma=5), "sigma": 1.0}
    model = bmb.Model("weighted(y, w) ~ 0 + variant", past, priors=priors, auto_scale=False)
    bandit = arc.Bandit(model, "variant", method="moment", random_seed=0)
    bandit.update_many({"variant": ["b"], "y": [4.0]})
    precision = past.groupby("variant").w.sum() + 1 / 25 + [0, 1, 0]
    mean = ((past.w * past.y).groupby(past.variant).sum() + np.array([0, 4, 0])) / precision
    assert_allclose(bandit.summary()[["mean", "sd"]], np.c_[mean, precision**-0.5], rtol=0.02)


def test_a_response_that_needs_other_rows_is_given_itself(scattered):
    _, bandit = declare("I(y - np.mean(y)) ~ variant", rows(30))
    assert "Give 'I(y - np.mean(y))' itself" in bandit.explain()
    with pytest.raises(ValueError, match="is missing"):
        bandit.update_many({"variant": ["a"], "y": [4.0]})
    bandit.update_many({"variant": ["a"], "I(y - np.mean(y))": [0.5]})
    assert bandit.history["I(y - np.mean(y))"].tolist() == [0.5]


@pytest.mark.parametrize("limit", [18.0, slow(1e3)])
def test_a_status_arrives_with_the_outcome(limit):
    months = np.random.default_rng(0).exponential(np.resize([6.0, 12.0], 600))
    frame = pd.DataFrame({"plan": ["basic", "plus"] * 300, "months": np.minimum(months, limit)})
    frame["status"] = np.where(months > limit, "right", "none")
    formula = "censored(months, status) ~ plan"
    model = bmb.Model(formula, frame[:400], "exponential", link="log")
    bandit = arc.Bandit(model, "plan", method="moment", random_seed=0)
    bandit.update_many(frame[400:])
    bandit.update("plus", {"months": 50.0, "status": "right"})
    bandit.update("plus", {"months": 50.0, "months_censored": "right"})
    ended = (frame.status == "none").groupby(frame.plan).sum()
    exposure = frame.groupby("plan").months.sum() + np.array([0, 100])
    assert_allclose(bandit.summary()["mean"], exposure / ended, rtol=0.015)


def test_intervals_are_refused():
    with pytest.raises(arc.ModelError, match="censored to intervals"):
        declare("censored(y, y + 1, status) ~ variant", rows(30).assign(status="interval"))
