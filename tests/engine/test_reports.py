"""What a bandit shows of itself, and the draws that it hands to ArviZ."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.engine.writing import writable_fit
from pymc_arc.graphs.program import evaluate
from tests.declare import bandit, clicks, fresh, shared


def test_a_notebook_shows_the_most_pulled_arms_in_their_own_order():
    labels, pulls = list("qwertyuiopasdfg"), np.arange(15) * 7 % 15 + 1
    with pm.Model(coords={"arm": labels}) as model:
        clicks()
    player = arc.Bandit(model, "arm", outcome="y", random_seed=0)
    player.update_many({"arm": labels, "n": pulls, "y": 1}, totals="n")
    player.choose_many(2)
    assert repr(player) == "<Bandit: 15 arms, conjugate, 120 pulls, 2 pending>"
    html, law = player._repr_html_(), stats.beta(2, pulls)
    assert re.findall(r"<th>(\w)</th>", html) == [x for x, n in zip(labels, pulls) if n > 3]
    cells = np.array(re.findall(r"<td>(.*)</td>", html), float).reshape(-1, 3)
    assert_allclose(cells, np.column_stack([pulls, law.mean(), law.std()])[pulls > 3], rtol=1e-3)
    assert "12 most pulled" in html and "most pulled" not in fresh(clicks)._repr_html_()


def test_dynamics_that_hold_estimates_are_made_again_after_an_update():
    player = bandit(shared, method="sampling", draws=300)
    for y in 1.0, -2.0:
        player.update("b", y)
        graphs, now = player.dynamics, player.evaluate_dynamics()
        assert_allclose(now.f, player.scores()["expected_reward"], atol=1e-6)
        found = evaluate(graphs.b, graphs.sigma_sigma_t, given={graphs.m: now.m, graphs.d: now.d})
        assert_allclose(found, [now.b, now.sigma_sigma_t], atol=1e-12)


def test_every_report_takes_the_earlier_rows_as_they_now_stand():
    spends, ages = np.array([3.0, 0.0, 1.0]), pd.DataFrame({"age": [1.0, -2.0]})
    with pm.Model() as model:
        spend, age = pm.Data("spend", [1.0, 2.0, 0.5, 4.0]), pm.Data("age", [0.0, 1.0, 0.5, -1.0])
        b, before = pm.Normal("b", 1, 1, shape=3), pt.concatenate([pt.zeros(1), spend[:-1]])
        pm.Normal("y", b[0] * spend + b[1] * before + b[2] * age, observed=[1.0, 4.0, 2.0, 4.0])
    player = arc.Bandit(model, {"spend": spends}, context={"age": 0.5}, lookahead=1, random_seed=0)
    assert "depends on the 1 before it" in player.explain() and "the 1 after" in player.explain()
    for arm in 0, 2:
        last = spends[arm]
        player.update(arm, 5.0)
        now, graphs = player.evaluate_dynamics(), player.dynamics

        def rewards(b, age, last=last):
            """The next row has the inputs of the latest one."""
            return b[0] * (spends + last) + b[1] * (last + spends) + b[2] * (age + 0.5)

        assert_allclose(now.f, rewards(now.m, 0.5))
        assert_allclose(evaluate(graphs.f, given={graphs.m: now.m})[0], now.f)
        by_age = [player.scores({"age": x})["expected_reward"] for x in ages["age"]]
        assert_allclose(player.decision_function()(ages).expected_reward, by_age)
        assert_allclose(player.summary(ages)["mean"], np.mean(by_age, axis=0))
        assert_allclose(player.summary(metric="y")["mean"], now.f, atol=0.1)
        draws = player.posterior(1, rewards=True)["posterior"]
        assert_allclose(draws["expected_reward"][0, 0], rewards(draws["b"].to_numpy()[0, 0], 0.5))


def test_draws_follow_from_their_seed_or_else_the_bandits():
    def drawn(player, **options):
        return player.posterior(3, **options)["posterior"]["p"].to_numpy()

    player = fresh(clicks)
    assert_array_equal(drawn(player), drawn(player.copy()))
    assert_array_equal(drawn(player, random_seed=5), drawn(player.copy(1), random_seed=5))
    for other in drawn(player.copy(1)), drawn(player, random_seed=5):
        assert (other != drawn(player)).all()
    assert (drawn(player, random_seed=6) != drawn(player, random_seed=5)).all()


def test_rewards_on_a_grid_lie_under_their_own_labels():
    with pm.Model(coords={"size": ["s", "l"], "hue": ["red", "blue", "green"]}) as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, dims=("size", "hue")), dims=("size", "hue"))
    player = arc.Bandit(model, ["size", "hue"], outcome="y", reward=lambda y: 3 * y, random_seed=0)
    draws = player.posterior(4, rewards=True)["posterior"]
    xr.testing.assert_allclose(draws["expected_reward"], 3 * draws["rate"])


@cache
def two_outcomes():
    def declare():
        pm.Normal("y", pm.Normal("mu", 0, 1, dims="arm"), 2, dims="arm")
        pm.Poisson("k", pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")
        pm.Normal("idle", 0, 1, dims="arm")

    return bandit(declare, outcome=["y", "k"], reward="y")


def test_a_weighted_row_has_a_likelihood_for_each_of_its_pulls_and_outcomes():
    player, rows = two_outcomes().copy(), {"arm": list("cab"), "y": [0.5, -1, 2], "k": [3, 0, 1]}
    player.update_many(rows | {"w": [2, 1, 3]}, weights="w")
    fit, arm = player.posterior(4, log_likelihood=True), [2, 2, 0, 1, 1, 1]
    mu, rate = (fit["posterior"][name].to_numpy()[..., arm] for name in ("mu", "rate"))
    y, k = (np.repeat(rows[name], [2, 1, 3]) for name in "yk")
    assert_allclose([fit["observed_data"][name] for name in "yk"], [y, k])
    assert_allclose(fit["log_likelihood"]["y"], stats.norm(mu, 2).logpdf(y))
    assert_allclose(fit["log_likelihood"]["k"], stats.poisson(rate).logpmf(k))


@pytest.mark.parametrize(("counts", "how"), [([2, 1.5], "weights"), ([2, 3], "totals")])
def test_rows_that_are_not_whole_pulls_have_no_likelihoods(counts, how):
    player = fresh(shared)
    player.update_many({"arm": ["a", "b"], "y": [1, 1], "n": counts}, **{how: "n"})
    with pytest.raises(ValueError, match="totals or fractional weights"):
        player.posterior(2, log_likelihood=True)


@pytest.mark.slow
def test_rewards_at_crossed_factors_have_a_dim_for_each():
    import bambi as bmb

    rng, arms = np.random.default_rng(0), {"size": ["s", "l"], "hue": ["red", "blue", "green"]}
    frame = pd.DataFrame({name: rng.choice(x, 40) for name, x in arms.items()})
    frame["y"] = 3.0 * (frame["size"] == "l") + frame["hue"].map(len) + rng.normal(0, 0.1, 40)
    model = bmb.Model("y ~ size + hue", frame, priors={"sigma": 0.1})
    draws = arc.Bandit(model, list(arms), random_seed=0).posterior(50, rewards=True)["posterior"]
    found = draws["expected_reward"].sel(arm_size=arms["size"], arm_hue=arms["hue"])
    assert_allclose(found.mean(("chain", "draw")), [[3, 4, 5], [6, 7, 8]], atol=0.1)


def test_a_metric_of_an_unknown_that_no_pull_teaches_is_refused():
    with pytest.raises(arc.ModelError, match="'idle', of which no pull teaches"):
        two_outcomes().summary(metric=lambda mu, idle: mu + idle)


def test_a_metric_needs_its_own_contexts_and_goes_to_other_inputs_only_by_row():
    def declare():
        dose, age = pm.Data("dose", [1.0]), pm.Data("age", [0.0])
        pm.Normal("y", pm.Normal("a", 2, 1e-3) * dose, 1)
        pm.Normal("harm", pm.Normal("c", 3, 1e-3) * dose * age, 1)

    options = {"outcome": ["y", "harm"], "reward": "y", "context": {"age": None}}
    player = bandit(declare, arms={"dose": [2.0, 1.0]}, **options)
    people = pd.DataFrame({"age": [1.0, 5.0], "w": [3, 1]})
    found = player.summary(people, "w", at={"dose": [4.0, 0.5]}, metric="harm")
    assert_allclose(found["mean"], [24, 3], rtol=1e-4)
    with pytest.raises(ValueError, match="'age'"):
        player.summary(metric="harm")
    with pytest.raises(ValueError, match="depends on the other arms"):
        player.summary(at={"dose": [1.0, 2.0]}, metric=lambda y: y - y[0])


@pytest.mark.slow
def test_names_with_slashes_are_written_apart_from_their_likes(tmp_path):
    values = {"a/b": 1.0, "a_b": 2.0, "a\\b": 3.0}
    group = xr.Dataset({name: (("chain", "draw"), [[x]]) for name, x in values.items()})
    writable_fit({"posterior": group}).to_netcdf(str(tmp_path / "fit"), engine="h5netcdf")
    found = xr.load_dataset(tmp_path / "fit", engine="h5netcdf", group="posterior")
    assert found["a_b"].item() == 2 and sorted(x.item() for x in found.values()) == [1, 2, 3]
