"""A Bambi model is a bandit as it stands, and agrees with Bambi's own ``predict``."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc

bmb = pytest.importorskip("bambi")
pytestmark = [
    pytest.mark.both_versions,
    pytest.mark.filterwarnings(
        "ignore::FutureWarning:(bambi|formulae|xarray|pytensor|pymc\\.)",
        "ignore::DeprecationWarning",
        "ignore:The intercept is omitted",
    ),
]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def rows(count, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"variant": np.resize(["a", "b", "c"], count), "unused": 1.0})
    frame["age"], frame["hours"] = rng.uniform(20, 60, count), rng.uniform(1, 3, count)
    frame["region"] = rng.choice(["north", "south", "east", "west"], count)
    frame["shop"], frame["member"] = rng.choice([3, 7, 9], count), rng.random(count) < 0.5
    frame["y"] = 1 + frame.age / 10 + (frame.variant == "b") + rng.normal(0, 0.5, count)
    frame["n"] = rng.integers(5, 20, count)
    frame["k"], frame["share"] = rng.binomial(frame.n, frame.age / 100), rng.beta(3, 4, count)
    frame["buys"] = np.where(rng.random(count) < frame.age / 100, "yes", "no")
    frame["stars"] = pd.Categorical(rng.integers(1, 5, count), ordered=True)
    return frame


FRAME = rows(90)
ARMS = pd.DataFrame({"variant": ["a", "b", "c"]}, index=["A", "B", "C"])
CONTEXT = {"age": 31.0, "hours": 2.5, "region": "west", "shop": 7, "member": True, "n": 12}


def mu(posterior):
    return posterior["mu"]


def p(posterior):
    return posterior["p"]


def position(posterior):
    return (posterior["p"] * np.arange(4)).sum(axis=-1)


# A formula, its options, the outcome's column, and its mean from what `predict` gives.
MODELS = {
    "common": ("y ~ variant * age + member", {}, "y", mu),
    "uncentred": ("y ~ variant + age", {"center_predictors": False}, "y", mu),
    "no intercept": ("y ~ 0 + variant + C(shop)", {}, "y", mu),
    "stateful": ("y ~ variant * scale(hours) + bs(age, df=4) + center(n)", {}, "y", mu),
    "polynomial": ("y ~ variant + poly(age, 2) + I(hours ** 2)", {}, "y", mu),
    "groups": ("y ~ variant + (1 | region) + (age | shop)", {}, "y", mu),
    "grouped arms": ("y ~ age + (1 | variant) + (variant | region)", {}, "y", mu),
    "centred groups": ("y ~ variant + (1 | region:shop)", {"noncentered": False}, "y", mu),
    "smooth": ("y ~ variant + hsgp(age, m=5, c=1.5)", {}, "y", mu),
    "distributional": (["y ~ variant + age", "sigma ~ hours"], {}, "y", mu),
    "logarithm": ("log(y) ~ variant + age", {}, "y", mu),
    "t": ("y ~ variant", {"family": "t", "priors": {"nu": 5}}, "y", mu),
    "gamma": ("y ~ variant + age", {"family": "gamma", "link": "log"}, "y", mu),
    "beta": ("share ~ variant + age", {"family": "beta"}, "share", mu),
    "offset": ("k ~ variant + offset(log(hours))", {"family": "poisson"}, "k", mu),
    "negative binomial": ("k ~ variant + age", {"family": "negativebinomial"}, "k", mu),
    "zero-inflated": (
        "k ~ variant",
        {"family": "zero_inflated_poisson"},
        "k",
        lambda x: x["mu"] * x["psi"],
    ),
    "bernoulli": ("buys['yes'] ~ variant + age", {"family": "bernoulli"}, "buys", p),
    "probit": ("member ~ variant", {"family": "bernoulli", "link": "probit"}, "member", p),
    "binomial": ("p(k, n) ~ variant + age", {"family": "binomial"}, "k", lambda x: 12 * p(x)),
    "fixed trials": ("p(k, 25) ~ variant", {"family": "binomial"}, "k", lambda x: 25 * p(x)),
    "ordinal": ("stars ~ variant + hours", {"family": "cumulative"}, "stars", position),
    "categorical": ("region ~ variant + age", {"family": "categorical"}, "region", position),
}


def declare(name, arms=ARMS, frame=FRAME, **options):
    formula, arguments, *_ = MODELS[name]
    model = bmb.Model(bmb.Formula(*np.atleast_1d(formula).tolist()), frame, **arguments)
    return model, arc.Bandit(model, arms, random_seed=0, progressbar=False, **options)


def context_of(name):
    formula, _, outcome, _ = MODELS[name]
    words = set(re.findall(r"\w+", str(formula))) - {outcome}
    return {column: value for column, value in CONTEXT.items() if column in words}


def predicted(model, fit, mean, context):
    new = ARMS.assign(**context).reset_index(drop=True)
    return mean(model.predict(fit, data=new, inplace=False)["posterior"])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning", "ignore::pymc_arc.AccuracyWarning")
@pytest.mark.mostly_slow
def test_rewards_and_likelihoods_are_bambis(name, scattered):
    (model, bandit), (*_, column, mean) = declare(name, method="sampling"), MODELS[name]
    assert not model.built
    model.build()
    context = context_of(name)
    decision = bandit.choose(context)
    assert decision.inputs == ARMS.loc[decision.arm].to_dict() | context
    bandit.cancel(decision)
    bandit.update_many(FRAME.head(12))
    fit = bandit.posterior(50, rewards=True, context=context, log_likelihood=True)
    ours = fit["posterior"]["expected_reward"]
    assert_allclose(ours, predicted(model, fit, mean, context), rtol=1e-6, atol=1e-9)
    [logs] = fit["log_likelihood"].data_vars.values()
    assert_allclose(logs[..., 90:], logs[..., :12], rtol=1e-6)
    if column in bandit.history:
        assert bandit.history[column].tolist() == FRAME[column].head(12).tolist()
    twin = bandit.copy()
    twin.update_many(bandit.history)
    assert twin.history.tail(12).reset_index(drop=True).equals(bandit.history)


@pytest.fixture(scope="module")
def fitted():
    model = bmb.Model("y ~ variant + age + (1 | region)", FRAME)
    options = {"chains": 2, "cores": 1, "random_seed": 0, "compute_convergence_checks": False}
    with np.errstate(all="ignore"):
        return model, model.fit(500, 500, progressbar=False, **options)


@pytest.mark.slow
def test_bambis_fit_is_the_start_in_both_directions(fitted, monkeypatch):
    (model, fit), context = fitted, {"age": 25, "region": "east"}
    monkeypatch.setattr(pm, "sample", None)
    bandit = arc.Bandit(model, ARMS, idata=fit, random_seed=0)
    expected = predicted(model, fit, mu, context).mean(("chain", "draw"))
    assert_allclose(bandit.summary(context)["mean"], expected, rtol=1e-9)
    handed_back = predicted(model, bandit.posterior(), mu, context).mean(("chain", "draw"))
    assert_allclose(handed_back, expected, rtol=1e-9)
    assert arc.compare_posteriors(bandit, fit)["mean_difference"].abs().max() < 1e-6


@pytest.mark.slow
def test_the_model_inside_is_no_match_for_bambis_fit(fitted):
    model, fit = fitted
    with pytest.raises(arc.ModelError, match=r"pass the bambi\.Model itself with Bambi's fit"):
        arc.Bandit(model.backend.model, "__obs__", idata=fit, random_seed=0)
    with pytest.raises(arc.ModelError, match=r"pass the bambi\.Model itself"):
        arc.Bandit(model.backend.model, {"variant": ["a"]}, random_seed=0)


def test_the_posterior_is_that_of_least_squares():
    _, bandit = declare("common", "variant", context={"member": False})
    new = rows(60, seed=1)
    bandit.update_many(new)
    both = pd.concat([FRAME, new])
    arms = pd.get_dummies(both.variant).to_numpy(float)
    design = np.column_stack([arms, arms * both[["age"]].to_numpy(), both.member])
    b = np.linalg.lstsq(design, both.y)[0]
    found = bandit.summary({"age": 50})
    assert found.index.tolist() == ["a", "b", "c"]
    assert_allclose((found["mean"] - b[:3] - 50 * b[3:6]) / found["sd"], 0, atol=0.1)


def test_a_guardrail_has_the_chance_that_the_normal_posterior_gives():
    priors = {"common": bmb.Prior("Normal", mu=0, sigma=5), "sigma": 2.0}
    model = bmb.Model("y ~ 0 + variant + age", FRAME, priors=priors, auto_scale=False)
    cap = arc.Guardrail(lambda y: y < 5.5)
    bandit = arc.Bandit(model, "variant", guardrails=[cap], random_seed=0)
    design = np.column_stack([pd.get_dummies(FRAME.variant), FRAME.age])
    covariance = np.linalg.inv(design.T @ design / 4 + np.eye(4) / 25)
    new = np.column_stack([np.eye(3), [37] * 3])
    mean = new @ covariance @ design.T @ FRAME.y / 4
    exact = stats.norm.cdf(5.5, mean, np.sqrt(np.diag(new @ covariance @ new.T)))
    assert_allclose(bandit.summary({"age": 37})["p_safe"], exact, atol=0.02)
    assert 0.1 < exact[1] < 0.9 and mean.argmax() == 1  # The best arm is not shown to be safe.
    assert bandit.recommend({"age": 37}).arm == "ac"[mean[::2].argmax()]


@pytest.mark.slow
@pytest.mark.both_versions
def test_a_predictor_in_the_reward_is_the_column():
    _, bandit = declare("uncentred", {"age": [30, 40]}, reward=lambda age, y: age * y)
    plain = declare("uncentred", {"age": [30, 40]})[1].scores({"variant": "b"})
    found = bandit.scores({"variant": "b"})["expected_reward"]
    assert_allclose(found, plain["expected_reward"] * [30, 40])


@pytest.mark.slow
@pytest.mark.both_versions
def test_added_arms_are_saved_and_the_model_is_a_bandit_again(tmp_path):
    bandit, fresh = (declare("no intercept", {"variant": ["a"]})[1] for _ in range(2))
    bandit.add_arms({"variant": ["c"]})
    bandit.update(1, 5.5, {"shop": 9})
    bandit.save(tmp_path / "state")
    expected = bandit.scores({"shop": 3})
    pd.testing.assert_frame_equal(fresh.restore(tmp_path / "state").scores({"shop": 3}), expected)
    again = arc.Bandit(bandit.to_model(), {"variant": ["a", "c"]}, random_seed=0).scores(
        {"shop": 3}
    )
    assert_allclose(again["expected_reward"], expected["expected_reward"], atol=0.01)


def test_a_tuple_of_factors_has_a_dimension_for_each():
    model, bandit = declare("no intercept", ("variant", "shop"))
    fit = bandit.posterior(10, rewards=True)
    model.build()
    theirs = model.predict(fit, data=pd.DataFrame({"variant": ["b"], "shop": [9]}), inplace=False)
    ours = fit["posterior"]["expected_reward"].sel(arm_variant="b", arm_shop=9)
    assert_allclose(ours, theirs["posterior"]["mu"][..., 0])


@pytest.mark.slow
def test_a_fit_with_other_levels_is_refused():
    fit = declare("uncentred", "variant", FRAME[FRAME.variant != "c"])[1].posterior(10)
    with pytest.raises(arc.ModelError, match="'variant' has shape .* pass a fit of this model"):
        arc.Bandit(bmb.Model("y ~ variant + age", FRAME), ARMS, idata=fit, random_seed=0)


def test_an_array_that_was_added_to_the_model_inside_is_refused():
    model = bmb.Model("y ~ variant", FRAME)
    model.build()
    with model.backend.model as inner:
        pm.Normal("z", inner["mu"] * FRAME.hours.values, observed=FRAME.y.values)
    with pytest.raises(arc.ModelError, match="is no term of the formula"):
        arc.Bandit(model, ARMS, outcome="z", random_seed=0)


def test_it_may_be_declared_inside_another_model():
    with pm.Model() as other:
        declare("uncentred")
    assert not other.named_vars


def test_an_outcome_added_to_the_model_inside_is_warned_of():
    model = bmb.Model("y ~ age", FRAME)
    model.build()
    with model.backend.model as inner:
        pm.Normal("next", inner["Intercept"] + inner["age"] * np.array([20, 30]), inner["sigma"])
    with pytest.warns(arc.AccuracyWarning, match="centred predictors"):
        bandit = arc.Bandit(inner, ["young", "old"], outcome="next", random_seed=0)
    with pytest.warns(arc.AccuracyWarning, match="`predict` would misread"):
        bandit.posterior(10)


@pytest.mark.parametrize(
    ("formula", "arms", "message"),
    [
        ("y ~ variant", {"variant": ["a", "z"]}, "no level 'z'.*pass this bandit's `history`"),
        ("y ~ variant", {"variant": [0, 1]}, "no level 0"),
        ("y ~ variant", {"varient": ["a"]}, "not a predictor"),
        ("y ~ variant + age", "age", "not a factor"),
        ("y ~ variant + I(age - np.mean(age))", ARMS, "depend on each other"),
    ],
)
def test_refusals(formula, arms, message):
    with pytest.raises(arc.ModelError, match=message):
        arc.Bandit(bmb.Model(formula, FRAME), arms, random_seed=0)


def test_a_context_that_the_formula_cannot_take():
    _, bandit = declare("offset")
    with pytest.raises(ValueError, match="offset.* is not finite"):
        bandit.update("A", 3, {"hours": -1})
    with pytest.raises(ValueError, match="'hours' has no value"):
        bandit.choose()
