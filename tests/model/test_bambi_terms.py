"""Each array of a Bambi model is known by its place, and each term holds for a row alone."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.model.test_bambi import bmb, pytestmark, rows, slow  # noqa: F401

PAST = rows(24).assign(one=1.0, zero=0.0, trials=1, month=np.resize([1, 2, 3], 24))
PAST = PAST.assign(twin=PAST.age, area=PAST.region, again=PAST.hours, hit=PAST.member.astype(int))
PAST = PAST.assign(narrow=PAST.age.astype("float32"), device=np.resize(["desk", "phone"], 24))
NEW = {"age": 31.0, "twin": 55.0, "hours": 2.5, "again": 1.5, "one": 3.0, "zero": 0.5}
NEW |= {"region": "west", "area": "east", "trials": 30, "month": 3, "narrow": 44.0}
NEW |= {"device": "phone", "n": 7.5, "stars": 2, "member": False}
NAMES = {"season": lambda month: np.array([0.0, 1, 3, 2])[month], "order": ["c", "a", "b"]}
NAMES |= {"outside": np.ones(24), "rank": lambda x: x.rank()}


def build(formula, past=PAST, **options):
    priors = {"common": bmb.Prior("Normal", mu=0, sigma=1)}
    priors["group_specific"] = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    if "~ 0" not in formula:
        priors["Intercept"] = bmb.Prior("Normal", mu=0, sigma=5)
    formula = bmb.Formula(*formula.split(";"))
    return bmb.Model(
        formula, past, priors=priors, auto_scale=False, extra_namespace=NAMES, **options
    )


def declare(model, **options):
    return arc.Bandit(model, "variant", method="sampling", random_seed=0, **options)


def assert_as_bambi_predicts(model, past=PAST, parameter="mu", times=1, new=NEW, **options):
    """Bambi is given the new rows after the past ones, as some of its terms need every level."""
    bandit = declare(model, **options)
    names = bandit.choose({x: new[x] for x in new if x in past}).inputs.keys() - {"variant"}
    context = {name: new[name] for name in names}
    fit = bandit.posterior(20, rewards=True, context=context)
    arms = pd.DataFrame({"variant": ["a", "b", "c"]} | context)
    model.build()
    both = pd.concat([past, arms.astype({x: past[x].dtype for x in names & {"stars"}})])
    theirs = model.predict(fit, data=both, inplace=False)["posterior"][parameter][..., -3:]
    assert_allclose(fit["posterior"]["expected_reward"], times * theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ variant + offset(one) + (1 | region) + (1 | area)",
        "y ~ variant + (0 + age | region) + (0 + twin | region) + (0 + one | area)",
        "y ~ variant + season(month) + binary(device) + narrow + n",
        slow("y ~ variant + offset(hours) + age + twin + (0 + zero | area)"),
        slow("y ~ (1 | variant) + narrow + scale(narrow)"),
        slow("y ~ variant + hsgp(age, m=4, c=2) + hsgp(twin, m=4, c=2)"),
        slow("y ~ C(variant, levels=order) + C(stars) + binary(device, 'desk') + (member | area)"),
        slow("y ~ variant + bs(age, df=4):device"),
    ],
)
def test_terms_whose_past_says_little(formula, scattered):
    assert_as_bambi_predicts(build(formula))


@pytest.mark.parametrize("start", ["0 +", slow("")])
def test_offsets_that_were_equal(start, scattered):
    """Bambi's `predict` takes only one offset, so these are held against their sum."""
    bandit = declare(build(f"y ~ {start} variant + offset(hours) + offset(again) + offset(zero)"))
    before = bandit.summary({"hours": 0, "again": 0, "zero": 0})["mean"]
    assert_allclose(bandit.summary({"hours": 1, "again": 10, "zero": 100})["mean"], before + 111)


@pytest.mark.parametrize("family", ["binomial", slow("beta_binomial")])
def test_trials_that_were_all_one(family, scattered):
    model = build("p(hit, trials) ~ variant + (1 | region)", family=family)
    assert_as_bambi_predicts(model, parameter="p" if family == "binomial" else "mu", times=30)


@pytest.mark.slow
def test_two_parameters_with_equal_designs(scattered):
    model = build("y ~ (1 | variant) + age; sigma ~ twin", center_predictors=False)
    reward = {"reward": lambda mu, sigma: sigma + 0 * mu}
    assert_as_bambi_predicts(model, parameter="sigma", **reward)


@pytest.mark.parametrize("formula", ["y ~ 0 + variant + (1 | area)", slow("y ~ (age | variant)")])
def test_as_many_rows_as_levels(formula, scattered):
    past = PAST.head(3).assign(area=["east", "north", "west"])
    assert_as_bambi_predicts(build(formula, past), past)


@pytest.mark.parametrize(
    "term",
    [
        "I(age > np.median(age))",
        "offset(one - np.mean(one))",
        "(0 + I(zero > np.median(zero)) | region)",
        "np.minimum(age, np.quantile(age, 0.99))",
        "rank(hours)",
        "(0 + binary(one * np.max(one)) | region)",
        "I(age * outside)",
        "(0 + I(outside) | region)",
        "(0 + np.cumsum(hours) | region)",
    ],
)
def test_a_term_that_needs_other_rows_is_refused(term):
    with pytest.raises(arc.ModelError, match="The term .* Compute it as a column"):
        declare(build(f"y ~ variant + {term}"))


@pytest.mark.slow
def test_such_a_term_works_as_a_column(scattered):
    past = PAST.assign(older=PAST.age > PAST.age.median())
    assert_as_bambi_predicts(build("y ~ variant + older", past), past, new={"older": True})


@pytest.mark.slow
def test_a_row_that_a_function_cannot_take_is_refused_by_name(scattered, tmp_path):
    bandit = declare(build("y ~ variant + season(month)"))
    with pytest.raises(ValueError, match=r"season\(month\).* is not finite"):
        bandit.update("a", 1.0, {"month": 9})
    with pytest.raises(ValueError, match="undefined"):
        bandit.choose({"month": 9})
    with pytest.raises(ValueError, match="'month' must be a whole number"):
        bandit.choose({"month": 1.5})
    bandit.save(tmp_path / "state")


@pytest.mark.slow
def test_a_computed_group_must_be_one_of_the_models(scattered):
    model = build("y ~ variant + (1 | np.floor(hours))")
    assert_as_bambi_predicts(model)
    with pytest.raises(ValueError, match=r"1\|np.floor\(hours\) is not finite"):
        declare(model).update("a", 1.0, {"hours": 9.5})


@pytest.mark.slow
def test_a_group_slope_of_several_columns_under_a_categorical_response(scattered):
    with pytest.raises(arc.ModelError, match="Give each of those columns a group effect"):
        declare(bmb.Model("region ~ (variant | shop)", PAST, "categorical"))
    past = PAST.assign(b=1.0 * (PAST.variant == "b"), c=1.0 * (PAST.variant == "c"))
    model = bmb.Model("region ~ (b + c | shop)", past, "categorical")
    arms = pd.DataFrame({"b": [0, 1, 0], "c": [0, 0, 1], "shop": 3})
    fit = arc.Bandit(model, arms, method="sampling", random_seed=0).posterior(20, rewards=True)
    model.build()
    p = model.predict(fit, data=arms, inplace=False)["posterior"]["p"]
    assert_allclose(fit["posterior"]["expected_reward"], p.to_numpy() @ np.arange(4))


@pytest.mark.slow
def test_what_bambi_cannot_build_or_show_is_refused():
    with pytest.raises(arc.ModelError, match=r"has `by`.*bs\(x, df=5\):group"):
        declare(bmb.Model("y ~ variant + hsgp(age, m=3, c=2, by=device)", PAST.head(24)))
    with pytest.raises(arc.ModelError, match="Bambi cannot build"):
        arc.Bandit(build("y ~ offset(age)", PAST.head(1)), {"age": [1, 2]}, random_seed=0)


@pytest.mark.slow
def test_a_slash_in_a_term_needs_an_alias(scattered):
    model = build("y ~ variant + I(age / 10)")
    with pytest.raises(arc.ModelError, match="Bambi cannot build.*set_alias"):
        declare(model)
    model.set_alias({"I(age / 10)": "decades"})
    assert_as_bambi_predicts(model)


@pytest.mark.slow
def test_sparse_group_effects_are_turned_off(scattered, monkeypatch):
    model = build("y ~ variant + (1 | region)")
    with monkeypatch.context() as patch:
        patch.setattr(bmb.config, "SPARSE_DOT", True)
        with pytest.raises(arc.ModelError, match="SPARSE_DOT'] is set, turn it off"):
            declare(model)
    assert_as_bambi_predicts(model)


def with_local_names():
    secret, knots, bend = "not for the pickle", [30.0, 45.0], 2.0  # noqa: F841

    def bent(x):
        return np.abs(x - bend)

    formula = "log(y) ~ variant + bs(age, knots=knots) + bent(hours) + binary(device)"
    return arc.Bandit(
        bmb.Model(formula, PAST.assign(note=secret)), "variant", method="moment", random_seed=0
    )


CONTEXT = {"age": 31, "hours": 1.2, "device": "phone"}


@pytest.mark.slow
@pytest.mark.both_versions
def test_it_pickles_without_the_callers_variables():
    bandit = with_local_names()
    saved = pickle.dumps(bandit)
    assert b"not for the pickle" not in saved
    pd.testing.assert_frame_equal(pickle.loads(saved).scores(CONTEXT), bandit.scores(CONTEXT))


@pytest.mark.slow
def test_the_pickle_works_in_a_fresh_process():
    bandit, row = with_local_names(), CONTEXT | {"variant": "a", "y": 4.0}
    script = (
        "import pickle, sys; bandit, function, context, row = pickle.load(sys.stdin.buffer);"
        "bandit.update_many([row]);"
        "pickle.dump((bandit.scores(context), function(context=context)), sys.stdout.buffer)"
    )
    function = bandit.decision_function()
    sent = pickle.dumps((bandit, function, CONTEXT, row))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    scores, decided = pickle.loads(done.stdout)
    assert_allclose(decided.probability, function(context=CONTEXT).probability)
    bandit.update_many([row])
    pd.testing.assert_frame_equal(scores, bandit.scores(CONTEXT))
