"""Totals and weights against the pulls that they stand for."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.graphs.program import Program
from tests.declare import ROUTES, bandit, clicks, contextual, fresh, gaussian, shared


def rate():
    return pm.Gamma("t", 3, 2, dims="arm")


def chance():
    return pm.Beta("t", 2, 2, dims="arm")


def unknown_noise():
    sd = pm.InverseGamma("v", 3, 2, dims="arm") ** 0.5
    pm.Normal("y", pm.Normal("t", 0, sd, dims="arm"), sd, dims="arm")


def two_outcomes():
    pm.Bernoulli("y", chance(), dims="arm")
    pm.Poisson("z", pm.Gamma("u", 3, 1, dims="arm"), dims="arm")
    return {"outcome": ["y", "z"], "reward": lambda y, z: y + z}


def vector():
    pm.Poisson("y", pm.Gamma("t", 3, 1, shape=(3, 2)), shape=(3, 2))
    return {"reward": lambda y: y.sum(axis=1)}


def multinomial():
    pm.Multinomial("y", 4, pm.Dirichlet("t", np.ones(3), shape=(3, 3)))
    return {"reward": lambda y: y[:, 0]}


MODELS = {
    "Bernoulli": clicks,
    "Binomial": lambda: pm.Binomial("y", 6, chance(), dims="arm"),
    "Poisson": lambda: pm.Poisson("y", rate(), dims="arm"),
    "Geometric": lambda: pm.Geometric("y", chance(), dims="arm"),
    "NegativeBinomial": lambda: pm.NegativeBinomial("y", mu=rate(), alpha=2, dims="arm"),
    "Exponential": lambda: pm.Exponential("y", rate(), dims="arm"),
    "Gamma": lambda: pm.Gamma("y", 2.5, rate(), dims="arm"),
    "Normal": shared,
    "unknown noise": unknown_noise,
    "two outcomes": two_outcomes,
    "vector": vector,
    "Multinomial": multinomial,
}
OUTCOMES = {
    "Bernoulli": lambda rng, n: {"y": rng.binomial(1, 0.5, n)},
    "Binomial": lambda rng, n: {"y": rng.binomial(6, 0.5, n)},
    "Poisson": lambda rng, n: {"y": rng.poisson(2, n)},
    "Geometric": lambda rng, n: {"y": rng.geometric(0.4, n)},
    "NegativeBinomial": lambda rng, n: {"y": rng.negative_binomial(2, 0.5, n)},
    "Exponential": lambda rng, n: {"y": rng.exponential(size=n)},
    "Gamma": lambda rng, n: {"y": rng.gamma(2.5, size=n)},
    "Normal": lambda rng, n: {"y": rng.normal(size=n)},
    "unknown noise": lambda rng, n: {"y": rng.normal(size=n)},
    "two outcomes": lambda rng, n: {"y": rng.binomial(1, 0.5, n), "z": rng.poisson(3, n)},
    "vector": lambda rng, n: {"y": rng.poisson(3, (n, 2))},
    "Multinomial": lambda rng, n: {"y": rng.multinomial(4, [0.2, 0.3, 0.5], n)},
}
PULLS = np.array([7, 1, 4])


def log_likelihoods(player):
    """Return the log-likelihood of a bandit's history at 20 seeded draws from the prior."""
    model, rng = player.to_model(), np.random.default_rng(1)
    transforms = {x: model.rvs_to_transforms[x] for x in model.free_RVs}
    unconstrained = [t.forward(x, *x.owner.inputs) if t else x for x, t in transforms.items()]
    prior, likelihood = Program([], unconstrained), Program(model.value_vars, [model.datalogp])
    return np.array([likelihood(*prior.draw(rng=rng))[0] for _ in range(20)])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.mostly_slow
def test_totals_have_the_likelihood_of_their_pulls(name):
    summed = bandit(MODELS[name])
    single = summed.copy()
    ys = OUTCOMES[name](np.random.default_rng(0), PULLS.sum())
    single.update_many({"arm": np.repeat(list("abc"), PULLS), **ys})
    ys |= {"y_squares": ys["y"] ** 2} if name == "unknown noise" else {}
    sums = {key: np.add.reduceat(y, PULLS.cumsum() - PULLS) for key, y in ys.items()}
    summed.update_many({"arm": list("abc"), "n": PULLS, **sums}, totals="n")
    ours, theirs = log_likelihoods(summed), log_likelihoods(single)
    assert np.ptp(ours - theirs) < 1e-8 < np.ptp(ours)
    assert summed.summary().pulls.tolist() == PULLS.tolist()
    if summed.method == "conjugate":
        assert_allclose(summed.scores().expected_reward, single.scores().expected_reward)


DAY = pd.DataFrame({"arm": list("abc"), "n": [40, 0, 25], "y": [9, 0, 15]})
ROWS = pd.DataFrame({"arm": list("aaccb"), "y": [1, 0, 1, 0, 1], "count": [9, 31, 15, 10, 0]})
SPELT_OUT = ROWS.loc[ROWS.index.repeat(ROWS["count"])].drop(columns="count")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.mostly_slow
def test_weighted_rows_count_as_that_many_pulls(route, tmp_path):
    single, weighted, summed, again = (fresh(ROUTES[route]) for _ in range(4))
    single.update_many(SPELT_OUT)
    weighted.choose_many(12, available=["a"])
    weighted.update_many(ROWS, weights="count")
    summed.update_many(DAY, totals="n")
    again.update_many(summed.history)
    summed.save(tmp_path / "file")
    expected = single.summary()
    for each in (weighted, summed, again, fresh(ROUTES[route]).restore(tmp_path / "file")):
        pd.testing.assert_frame_equal(each.summary(), expected, atol=1e-9)
        assert each.history.arc_weight.tolist() == [9, 31, 15, 10]
        assert "65 pulls, 0 pending" in repr(each)
    assert "arc_weight" not in single.history
    assert_allclose(summed.scores(), single.scores(), atol=1e-9)
    ours, theirs = (x.to_model() for x in (summed, single))
    point = ours.initial_point(0)
    assert ours.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(
        theirs.compile_logp(mode="FAST_COMPILE")(point)
    )
    ours, theirs = (
        x.posterior(20, log_likelihood=True)["log_likelihood"]["y"] for x in (summed, single)
    )
    assert_allclose(ours, theirs, atol=1e-6)


@cache
def drifting(declare, kind):
    drift = arc.Forgetting(15) if kind == "forgetting" else arc.LinearDrift(0.98, 0.01)
    return bandit(declare, drift=drift)


DRIFTS = [(clicks, "forgetting"), (shared, "forgetting"), (gaussian, "linear"), (shared, "linear")]


@pytest.mark.parametrize(("declare", "kind"), DRIFTS)
def test_under_drift_each_weighted_pull_is_a_round(declare, kind):
    single, batch, weighted = (drifting(declare, kind).copy() for _ in range(3))
    for row in SPELT_OUT.itertuples():
        single.update(row.arm, row.y)
    batch.update_many(SPELT_OUT)
    weighted.update_many(ROWS, weights="count")
    for each in (batch, weighted):
        assert_allclose(each.summary()[["mean", "sd"]], single.summary()[["mean", "sd"]])
        if kind == "forgetting":
            assert_allclose(log_likelihoods(each), log_likelihoods(single))


def test_under_drift_a_total_is_spread_over_its_rounds():
    player = drifting(clicks, "forgetting").copy()
    player.update_many({"arm": ["a"], "n": [1000], "y": [300]}, totals="n")
    kept = 1 / (2 ** (1 / 15) - 1)
    assert player.summary()["mean"]["a"] == pytest.approx((1 + 0.3 * kept) / (2 + kept))


@pytest.mark.parametrize(("declare", "kind"), DRIFTS)
def test_rounds_learn_a_batch_as_of_one_moment(declare, kind):
    first, second, still = (
        drifting(declare, kind).copy(),
        drifting(declare, kind).copy(),
        fresh(declare),
    )
    first.update_many(SPELT_OUT[::-1], rounds=3)
    second.update_many(DAY, totals="n", rounds=0)
    still.update_many(SPELT_OUT)
    assert_allclose(second.summary()["mean"], still.summary()["mean"])
    second.update_many(DAY[:0], rounds=3)
    assert_allclose(first.summary()[["mean", "sd"]], second.summary()[["mean", "sd"]])


def test_too_many_rounds_of_linear_drift_are_refused():
    player = drifting(gaussian, "linear").copy()
    with pytest.raises(ValueError, match="Pass `rounds`"):
        player.update_many(DAY.assign(n=10**7), totals="n")
    assert "0 pulls" in repr(player)


def test_totals_keep_their_context():
    summed, single = fresh(contextual), fresh(contextual)
    summed.update_many({"arm": [0, 0], "x": [1.0, -2.0], "y": [3.0, 1.0], "n": [2, 1]}, totals="n")
    single.update_many({"arm": [0, 0, 0], "x": [1.0, 1.0, -2.0], "y": [1.0, 2.0, 1.0]})
    assert_allclose(summed.summary({"x": 1}), single.summary({"x": 1}))
    with pytest.raises(ValueError, match="each pull's own likelihood"):
        summed.posterior(log_likelihood=True)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("Bernoulli", {"y": [9, 0, 26]}, "Row 2: 25 pulls cannot have these totals"),
        ("Bernoulli", {"y": [-1, 0, 2]}, "Row 0: 40 pulls cannot"),
        ("Bernoulli", {"y": [9, 1, 2]}, "Row 1: with no pulls"),
        ("Bernoulli", {"y": [9, 0, 2.5]}, "Row 2: the total of 'y' must be a whole"),
        ("Bernoulli", {"y": [9, None, None]}, "Row 2: .*is missing"),
        ("Bernoulli", {"n": [40, -1, 25]}, "Row 1: 'n' must be a whole number"),
        ("Bernoulli", {"n": [40, 0, 25.5]}, "Row 2: 'n' must be a whole number"),
        ("Bernoulli", {"n": ["40", "0", "25"]}, "Row 0: 'n' must be a number"),
        ("Bernoulli", {"arc_weight": [1, 1, np.nan]}, "Row 2: 'arc_weight' must be a finite"),
        ("Binomial", {"y": [241, 0, 0]}, "Row 0: 40 pulls cannot"),
        ("Multinomial", {"y": [[100, 60, 0], [0, 0, 0], [1, 2, 3]]}, "Row 2: 25 pulls cannot"),
        ("unknown noise", {}, "column 'y_squares'"),
        ("unknown noise", {"y_squares": [9, 0, 8]}, "Row 2: 'y_squares' cannot be"),
    ],
)
def test_impossible_totals_are_refused_with_their_row(name, change, message):
    player = fresh(MODELS[name])
    with pytest.raises(ValueError, match=message):
        player.update_many(DAY.assign(**change), totals="n")
    assert not len(player.history)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.LogNormal("y", pm.Normal("t", dims="arm"), 1, dims="arm"),
        lambda: pm.Categorical("y", pm.Dirichlet("t", np.ones(3), shape=(3, 3)), dims="arm"),
        lambda: pm.Gamma("y", rate(), 1, dims="arm"),
    ],
)
def test_sums_that_are_not_sufficient_are_refused(declare):
    with pytest.raises(ValueError, match="not sufficient .* `weights`"):
        bandit(declare).update_many(DAY, totals="n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": "N"}, "not a column"),
        ({"weights": "y"}, "count twice"),
        ({"weights": [1, 2, 3]}, "name of a column"),
        ({"totals": "n", "rounds": -1}, "rounds"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fresh(clicks).update_many(DAY, **options)


def test_a_day_of_no_pulls_changes_nothing():
    player = fresh(clicks)
    player.update_many(DAY.assign(n=0, y=None), totals="n")
    player.update_many(DAY.assign(n=0), weights="n")
    assert not len(player.history)


def test_expired_decisions_can_be_settled():
    player = fresh(contextual)
    made = player.choose_many(4, pd.DataFrame({"x": [1.0, 2.0, 1.0, 3.0]}))
    with pytest.raises(ValueError, match="must be a number"):
        player.expire(1, observed="none")
    assert player.expire(1, observed=0) == made[:3]
    assert player.expire(1, observed=0) == []
    assert player.history[["x", "y"]].to_numpy().tolist() == [[1, 0], [2, 0], [1, 0]]
    assert list(player.pending) == [3]
