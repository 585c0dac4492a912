"""Outcomes that a pull may not show."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit
from tests.families import FAMILIES


def shop():
    pm.Bernoulli("buys", pm.Beta("p", 2, 2, dims="arm"), dims="arm")
    pm.Exponential("spend", pm.Gamma("rate", 8, 70, dims="arm"), dims="arm")
    return {"outcome": ["buys", "spend"], "reward": lambda buys, spend: buys * spend}


@pytest.mark.parametrize("method", ["conjugate", "moment", "sampling"])
@pytest.mark.mostly_slow
def test_a_visitor_who_does_not_buy_has_no_basket(method, tmp_path):
    found = bandit(shop, 2, optional=["spend"], method=method)
    for seen in ({}, {"spend": None}, {"spend": np.nan}, {"spend": pd.NA}):
        found.update("a", {"buys": 0} | seen)
    found.update("a", pd.Series({"buys": 1, "spend": 12.0, "note": "x"}))
    buys = np.arange(40) < 5
    found.update_many({"arm": "a", "buys": buys, "spend": np.where(buys, 10.0, np.nan)})
    found.update_many({"arm": ["a"], "buys": [0]})
    assert_allclose(found.summary()["mean"]["a"], 8 / 50 * 132 / 13, rtol=0.04)
    assert found.history["spend"].count() == 6
    model = found.to_model()
    assert [model.rvs_to_values[x].data.size for x in model.observed_RVs] == [46, 6]
    assert found.posterior(5, log_likelihood=True)["log_likelihood"]["spend"].shape == (1, 5, 6)
    found.save(tmp_path / "state")
    assert found.copy().restore(tmp_path / "state").history.equals(found.history)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.mostly_slow
def test_what_is_not_shown_teaches_nothing(name):
    family = FAMILIES[name]
    names = ["buys", "spend"] if name == "conversion_and_spend" else ["y"]
    plain, gappy = family.bandit(), family.bandit(optional=names)
    labels = plain.scores().index
    for arm, observed in family.pulls:
        plain.update(labels[arm], observed)
        gappy.update(labels[arm], observed)
        gappy.update(labels[arm], dict.fromkeys(names))
    again = family.bandit(optional=names)
    again.update_many(gappy.history)
    for found in (gappy, again):
        assert_allclose(found.evaluate_dynamics().d, plain.evaluate_dynamics().d, atol=1e-12)
        assert_allclose(found.evaluate_dynamics().m, plain.evaluate_dynamics().m, atol=1e-12)


def test_the_refusal_names_the_way_out():
    found = bandit(shop)
    for seen in ({"buys": 0}, {"buys": 0, "spend": np.nan}):
        with pytest.raises(ValueError, match=r"optional=\['spend'\]"):
            found.update("a", seen)


def test_a_misnamed_column_is_not_taken_for_one_left_out():
    found = bandit(shop, optional="spend")
    with pytest.raises(ValueError, match="'spend' is missing.*'spend_eur'"):
        found.update_many({"arm": ["a"], "buys": [1], "spend_eur": [9.0]})
    with pytest.raises(ValueError, match="'buys' is missing"):
        found.update("a", {"spend": 9.0})
    with pytest.raises(arc.ModelError, match="not an outcome"):
        bandit(shop, optional=["basket"])


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
def test_replay_needs_what_the_reward_depends_on():
    log = {"arm": "a", "buys": [1, 0], "spend": [9.0, None], "propensity": 1.0}
    assert arc.replay(bandit(shop, 1, optional="spend"), log).estimate == 4.5
    with pytest.raises(ValueError, match="Row 1: the reward depends on an outcome"):
        arc.replay(bandit(shop, 1, optional="spend", reward="spend"), log)
