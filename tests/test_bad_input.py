"""Every refusal is a ValueError that names the cause, and changes nothing."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_arc as arc
from tests import families
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, gaussian


def saved(player):
    """Return the bytes of a bandit's file, which hold its posterior and its random state."""
    with TemporaryDirectory() as folder:
        player.save(path := Path(folder, "bandit.arc"))
        return path.read_bytes()


def assert_refused(player, action, message):
    twin = player.copy()
    with pytest.raises(ValueError, match=message):
        action(player)
    assert player.pending == twin.pending
    assert len(player.history) == len(twin.history)
    assert saved(player) == saved(twin)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("arm", "observed", "message"),
    [
        ("z", 1, "no arm 'z'. The arms are: 'a', 'b', 'c'"),
        ("A ", 1, "Did you mean 'a'"),
        (["a"], 1, "no arm"),
        ("a", 2, "'y' cannot be 2: this Bernoulli outcome must be a whole number from 0 to 1"),
        ("a", 0.5, "cannot be 0.5"),
        ("a", -1, "cannot be -1"),
        ("a", np.inf, "cannot be inf"),
        ("a", 10**400, "cannot be inf"),
        ("a", np.nan, "'y' is missing"),
        ("a", None, "'y' is missing"),
        ("a", "1", "is text"),
        ("a", 1j, "is a complex"),
        ("a", [1, 0], r"single number, but has shape \(2,\)"),
        ("a", {"Y": 1}, "Did you mean 'y'"),
    ],
)
def test_a_bad_update(route, arm, observed, message):
    player = fresh(ROUTES[route])
    player.choose(available=["a"])
    assert_refused(player, lambda x: x.update(arm, observed), message)


@pytest.mark.parametrize(
    ("name", "observed", "message"),
    [
        ("gamma_poisson", -1, "of 0 or more"),
        ("uniform_binomial", 6, "from 0 to 5"),
        ("gamma_gamma", 0.0, "above 0"),
        ("lognormal", -1.0, "above 0"),
        ("normal", 1e200, "magnitude"),
        ("dirichlet_categorical", 3, "from 0 to 2"),
        ("dirichlet_multinomial", [1, 1, 1], "add up to its number of trials, 4"),
        ("dirichlet_multinomial", 4, r"shape \(3,\)"),
        ("conversion_and_spend", 1, "pass a dict"),
        ("conversion_and_spend", {"buys": 1}, "'spend' is missing"),
        ("conversion_and_spend", {"buys": 1, "spend": np.inf}, "'spend' cannot be inf"),
    ],
)
@pytest.mark.mostly_slow
def test_an_impossible_value(name, observed, message):
    assert_refused(families.FAMILIES[name].bandit(), lambda x: x.update("a", observed), message)


def test_events_with_no_exposure():
    player = bandit(
        lambda: pm.Poisson("y", pm.Gamma("r", 1, 1, dims="arm") * [0, 1, 1], dims="arm")
    )
    assert_refused(player, lambda x: x.update("a", 1), "from 0 to 0")


@pytest.mark.parametrize(
    ("arm", "observed", "message"),
    [
        ("a", [1.0, 2.0, 3.0], "does not show 'c'"),
        ("a", [np.nan, 2.0, np.nan], "missing for the arm pulled"),
        ("a", 1.0, r"shape \(3,\)"),
    ],
)
def test_a_bad_revealing_update(arm, observed, message):
    player = bandit(gaussian, reveals={"a": ["b"]})
    assert_refused(player, lambda x: x.update(arm, observed), message)


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (None, "'x' has no value"),
        ({"X": 1}, "Did you mean 'x'"),
        ({"x": np.nan}, "'x' is missing"),
        ({"x": np.inf}, "must be finite"),
        ({"x": "1"}, "is text"),
        ({"x": [1, 2]}, "single number"),
        (1.0, "must map names"),
    ],
)
def test_a_bad_context(context, message):
    assert_refused(fresh(contextual), lambda x: x.choose(context), message)


@pytest.mark.parametrize(
    ("segment", "message"), [(2, "outside"), (-1, "0 or more"), (0.5, "whole")]
)
def test_a_bad_index_in_the_context(segment, message):
    def declare():
        p = pm.Beta("p", 1, 1, shape=(3, 2))
        pm.Bernoulli("y", p[pm.Data("which", [0]), pm.Data("segment", [0])])

    player = bandit(declare, arms={"which": [0, 1, 2]})
    assert_refused(player, lambda x: x.choose({"segment": segment}), message)
    assert_refused(player, lambda x: x.update(0, 1, {"segment": segment}), message)


def regression(extra=lambda x: 0):
    x = pm.Data("x", [1.0, 2.0, 4.0, 3.0])
    pm.Data("spare", np.ones(4))
    pm.Normal("y", pm.Normal("b") * x + extra(x), 1, observed=np.ones(4))
    return {"arms": {"x": [1.0, 2.0]}}


def half_flat():
    pm.Poisson("y", pm.HalfFlat("rate", dims="arm"), dims="arm")


def flat_without_data_for_one_arm():
    mu = pm.Flat("mu", dims="arm")
    pm.Normal("past", mu[:2], 1, observed=[0.0, 1.0])
    pm.Normal("y", mu, 1, dims="arm")


@pytest.mark.parametrize(
    ("declare", "options", "message"),
    [
        (clicks, {"reward": lambda click: click}, "`reward` names 'click'"),
        (clicks, {"reward": "profit"}, "`reward` names 'profit'"),
        (clicks, {"reward": lambda y: y.sum()}, "one number per arm"),
        (clicks, {"reward": lambda y: 1 if y > 0 else 0}, "pm.math.switch"),
        (clicks, {"reward": lambda y: y * np.ones(5)}, "3 arms|one number per arm"),
        (clicks, {"outcome": None}, "observes nothing"),
        (clicks, {"outcome": "Y"}, "Did you mean 'y'"),
        (clicks, {"arms": "arms"}, "no dimension 'arms'"),
        (clicks, {"arms": 3}, "name of a dimension, or a table"),
        (clicks, {"reveals": {"a": ["z"]}}, "no arm 'z'"),
        (clicks, {"method": "exact"}, "must be one of"),
        (clicks, {"context": {"x": 1}}, "not a pm.Data"),
        (clicks, {"drift": 0.9}, "Forgetting or a LinearDrift"),
        (clicks, {"drift": arc.LinearDrift(1, 1), "method": "sampling"}, "Gaussian belief"),
        (gaussian, {"drift": arc.LinearDrift(np.ones(2), 1)}, "there are 3 unknowns"),
        (clicks, {"idata": 3}, "result of pm.sample"),
        (families.conversion_and_spend, {"reward": None}, "pass `reward`"),
        (regression, {"arms": {"z": [1, 2]}}, "'z' is not a pm.Data"),
        (regression, {"arms": {"x": []}}, "no arms"),
        (regression, {"arms": {"x": [1, np.nan]}}, "Row 1: 'x' is missing"),
        (regression, {"arms": {"x": [1, 2], "spare": [1]}}, "one entry per arm"),
        (regression, {"arms": pd.DataFrame({"x": [1, 2]}, ["a", "a"])}, "names two arms"),
        (regression, {"arms": {"spare": [1, 2]}}, "all arms are the same"),
        (regression, {"arms": "arm"}, "does not have the arm dimension"),
        (lambda: regression(lambda x: pm.ZeroSumNormal("e", shape=4)), {}, "ties them together"),
        (lambda: regression(lambda x: np.arange(4.0)), {}, "not a pm.Data"),
        (lambda: regression(lambda x: x.mean()), {}, "depend on each other"),
        (half_flat, {}, "'rate' has an improper prior"),
        (flat_without_data_for_one_arm, {}, "'mu' has an improper prior"),
        (lambda: pm.Normal("y", pt.zeros(3), dims="arm"), {}, "nothing to learn"),
        (lambda: pm.Bernoulli("y", pm.Beta("p", 0, 1, dims="arm")), {}, "positive, finite"),
        (lambda: pm.Normal("y", pm.Normal("m", dims="arm"), -1), {}, "noise positive"),
        (
            lambda: pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), observed=[0, 2, 1]),
            {},
            "row 1 of the model's data",
        ),
    ],
)
def test_a_declaration_that_cannot_be_used(declare, options, message):
    with pytest.raises(arc.ModelError, match=message):
        bandit(declare, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[
            (lambda x=x: arc.ARC(discount=x), r"`discount` .* \(0, 1\)")
            for x in (0, 1, -1, np.nan, "a")
        ],
        (lambda: arc.ARC(temperature=0), "temperature"),
        (lambda: arc.ARC(temperature="hot"), "temperature"),
        (lambda: arc.ARC(rho=1, temperature=1), "not both"),
        (lambda: arc.ARC(min_probability=-0.1), "min_probability"),
        (lambda: arc.ARC(smooth_max=lambda a: (a**2).sum()), "increasing"),
        (lambda: arc.EpsilonGreedy(1.5), "epsilon"),
        (lambda: arc.Forgetting(0), "half_life"),
        (lambda: arc.LinearDrift(1, -1), "variance"),
        (lambda: arc.LinearDrift(1, [[1, 2], [2, 1]]), "variance"),
        (lambda: bandit(clicks, horizon=0), "horizon"),
        (lambda: bandit(clicks, horizon=2.5), "horizon"),
        (lambda: bandit(clicks, policy=arc.ARC), "instance"),
        (lambda: bandit(clicks, policy=arc.ARC(min_probability=0.5)).choose(), "at most 0.3333"),
        (lambda: fresh(clicks).posterior(0), "draws"),
        (lambda: fresh(clicks).advance(-1), "rounds"),
    ],
)
def test_a_bad_argument(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="limit of 100,000"):
        fresh(clicks).choose_many(10**12)
    with pytest.raises(arc.ModelError, match="limit of 1,000,000"):
        bandit(regression, arms={"x": range(10**9)})
    with pytest.raises(arc.ModelError, match="6,000 correlated parameters"):
        bandit(lambda: pm.Normal("y", pm.Normal("b", shape=6000).sum(), dims="arm"))
