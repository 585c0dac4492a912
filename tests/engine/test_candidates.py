"""Which points of a space a round offers, and what reports make of them."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc

RESTRICTED = {
    "free": {},
    "guarded": {"guardrails": [arc.Guardrail(lambda y, cap: y < cap)]},
    "stepped": {"guardrails": [arc.Guardrail(lambda x, cap: x < cap)]},
    "budgeted": {"budgets": {"fuel": arc.Budget(lambda x: x, 300)}},
}


@cache
def _built(kind):
    with pm.Model() as model:
        x, age = pm.Data("x", [1.0]), pm.Data("age", [0.0])
        b = pm.Normal("b", [6, 1], 0.5)
        pm.Normal("y", (b[0] + b[1] * age) * x - x**2 / 2, 20)
    context = {"age": 0.0} | ({"cap": None} if "guardrails" in RESTRICTED[kind] else {})
    options = {"outcome": "y", "context": context, "horizon": 100, "random_seed": 0}
    return arc.Bandit(model, {"x": arc.Range(0, 10)}, **options, **RESTRICTED[kind])


def hill(kind="free"):
    """Return a bandit whose expected reward peaks where x is 6 + age."""
    return _built(kind).copy()


def pulls_at(xs):
    xs = np.asarray(xs, float)
    return {"x": xs, "y": 6 * xs - xs**2 / 2}


def candidates(player, context=None):
    return player.scores(context).index.get_level_values("x").to_numpy()


def densest(player, context=None):
    """Return the middle of the ten candidates that lie closest together, away from the ends."""
    xs = candidates(player, context)[1:-1]
    first = (xs[9:] - xs[:-9]).argmin()
    return xs[first : first + 10].mean()


def test_each_context_has_candidates_round_its_own_leader():
    player = hill()
    for age in -4.0, 2.5, -1.0, -4.0:
        assert densest(player, {"age": age}) == pytest.approx(6 + age, abs=0.35)
        for report in player.summary({"age": age}), player.allocation(3, {"age": age}):
            assert report.index.equals(player.scores({"age": age}).index)


def test_the_leader_follows_a_correction_though_the_cover_stays():
    with pm.Model() as model:
        x = pm.Data("x", [1.0])
        pm.Normal("y", pm.Normal("b", 5, 300) * x - x**2 / 2, 30)
    player = arc.Bandit(model, {"x": arc.Range(1, 11)}, outcome="y", random_seed=0)
    x = (decision := player.choose()).inputs["x"]
    player.update(decision, 5 * x - x**2 / 2)
    for peak in 8, 3, 6:
        player.revise(decision, peak * x - x**2 / 2)
        assert densest(player) == pytest.approx(peak, abs=0.35)


def test_the_leader_is_the_best_that_may_be_pulled_or_else_the_safest():
    player = hill("guarded")
    assert densest(player, {"cap": 99.0}) == pytest.approx(6, abs=0.35)
    scores = player.scores({"cap": 9.0})
    [best] = scores["expected_reward"][scores["ruled_out"] == ""].idxmax()
    assert densest(player, {"cap": 9.0}) == pytest.approx(best, abs=0.45) and abs(best - 6) > 2
    none_safe = player.scores({"cap": -1.0})  # Only the far end has a chance, of about 1%.
    assert not none_safe["probability"].any()
    assert (candidates(player, {"cap": -1.0}) > 9.5).sum() > 8


def test_the_leader_follows_an_input_that_only_a_guardrail_takes():
    player = hill("stepped")
    for cap in 4.5, 3.0, 9.0:
        assert densest(player, {"cap": cap}) == pytest.approx(min(cap, 6), abs=0.45)
    for cap in 0.3, 0.1:
        assert (candidates(player, {"cap": cap}) < cap).sum() >= 12


def test_under_a_budget_the_leader_is_the_best_for_its_price():
    player = hill("budgeted")
    assert densest(player) == pytest.approx(300 / 100, abs=0.45)
    player.update_many(pulls_at([9.0] * 20))
    assert densest(player) == pytest.approx(120 / 80, abs=0.45)


@pytest.mark.parametrize(("played", "drawn"), [(5, 5), (17, 16), (39, 36), (600, 576)])
def test_the_last_points_tried_before_the_cover_was_drawn_are_candidates(played, drawn):
    player, xs = hill(), np.random.default_rng(0).uniform(0, 10, played).round(5)
    player.update_many(pulls_at(xs))
    found = candidates(player)
    assert np.flatnonzero(np.isin(xs, found)).tolist() == [*range(drawn)][-12:]
    scores = pickle.loads(pickle.dumps(player.decision_function()))()
    assert_array_equal(scores.expected_reward, player.scores()["expected_reward"])


def test_the_cover_lasts_for_an_eighth_of_the_pulls_and_follows_the_seed():
    player, seen = hill(), []
    player.update_many(pulls_at([11.0] * 31))  # They are outside the range.
    for _ in range(6):
        seen.append({*candidates(player)})
        player.update_many(pulls_at([11.0]))
    assert [len(a & b) > 40 for a, b in pairwise(seen)] == [False, True, True, True, False]
    assert max(map(max, seen)) == 10
    assert len({*candidates(player)} & {*candidates(player.copy(1))}) <= 2


def test_a_pull_counts_at_its_weight_for_the_nearest_candidate_or_its_own_inputs():
    player, xs, weights = hill(), np.array([7.123456789, 0.0, 12.0, 0.0]), [2.5, 1, 3, 4]
    player.update_many(pulls_at(xs) | {"w": weights}, weights="w")
    found = player.summary(control=3.21)
    offered = found.index.get_level_values("x").to_numpy()
    nearest = np.abs(xs[:, None] - offered).argmin(axis=1)
    assert_allclose(found["pulls"], np.bincount(nearest, weights, len(offered)))
    at = player.summary(at={"x": [12.0, 7.1, -0.0, xs[0], 12.0]}, control=7.1)
    assert at["pulls"].tolist() == [3, 0, 5, 2.5, 3]
    assert_allclose(at["lift"], at["mean"] - at["mean"].iloc[1], atol=1e-12)


def test_the_search_for_a_population_weighs_its_rows():
    people = pd.DataFrame({"age": [3.0, -4.0, 1.0], "w": [1, 6, 3]})
    assert hill().recommend(people, "w").inputs["x"] == pytest.approx(6 - 1.8, abs=0.01)
    best = hill().recommend({"age": -2.5})
    assert best.inputs["x"] == pytest.approx(3.5, abs=0.01)
    # The loss is half the squared error of the peak, whose variance is 0.5² (1 + age²).
    assert best.expected_loss == pytest.approx(0.25 * 7.25 / 2, rel=0.06)


def test_drawn_rewards_are_labelled_by_their_candidates():
    draws = hill().posterior(4, rewards=True, context={"age": -3.0})["posterior"]
    rewards, b = draws["expected_reward"], draws["b"].to_numpy()
    xs = np.array([x for [x] in rewards[rewards.dims[-1]].to_numpy()])
    assert_array_equal(xs, candidates(hill(), {"age": -3.0}))
    assert_allclose(rewards, (b @ [1, -3])[..., None] * xs - xs**2 / 2, atol=1e-12)
