import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.restrictions.models import ROUTES, WEEK, after_a_week, line, pages

CRASHES = stats.beta(3 + np.array(WEEK["crash"]), 1150 - np.array(WEEK["crash"]))
SALES = stats.beta(3 + np.array(WEEK["sale"]), 1040 - np.array(WEEK["sale"]))
HARMLESS = arc.Guardrail(lambda harm: harm < 2)
GENTLE = arc.Guardrail(lambda dose, last: abs(dose - last) <= 0.5)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_verdicts_agree_with_scipy(method):
    bandit = after_a_week(method=method)
    summary, scores, rng = bandit.summary(), bandit.scores(), np.random.default_rng(0)
    assert_allclose(summary["p_safe"], CRASHES.cdf(0.02), atol=0.02)
    assert_allclose(scores["p_safe"], CRASHES.cdf(0.02), atol=0.03)
    sales, is_safe = SALES.rvs((100_000, 3), rng), CRASHES.rvs((100_000, 3), rng) < 0.02
    top = np.where(is_safe, sales, -np.inf).max(axis=1, keepdims=True)
    assert_allclose(summary["p_best"], (sales == top).mean(axis=0), atol=0.025)
    found = bandit.recommend()
    assert found.arm == "a"  # The others sell more, but are not shown to be safe.
    assert found.p_best == summary["p_best"]["a"]
    assert_allclose(found.expected_loss, np.maximum(top - sales[:, :1], 0).mean(), rtol=0.06)
    assert scores["probability"]["c"] == 0
    assert [bool(x) for x in scores["ruled_out"]] == [False, False, True]
    assert "Arm 'c' is ruled out: guardrail 0 (on crash) has a chance of 0.0" in bandit.explain()


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize("method", ["moment", "sampling"])
def test_a_dose_that_is_probably_toxic_is_not_given_again(method):
    skeleton, grid = np.array([0.05, 0.12, 0.25, 0.4, 0.55]), np.linspace(-8, 8, 4001)
    with pm.Model(coords={"dose": range(5)}) as model:
        p = skeleton ** pm.math.exp(pm.Normal("beta", 0, 1.16))
        pm.Bernoulli("toxic", pm.Deterministic("p", p, dims="dose"), dims="dose")
    bandit = arc.Bandit(
        model,
        "dose",
        outcome="toxic",
        reward=lambda p: -abs(p - 0.25),
        guardrails=[arc.Guardrail(lambda toxic: toxic < 0.25, to_play=0.1)],
        policy=arc.ARC(goal="best"),
        method=method,
        random_seed=0,
    )
    bandit.update_many({"arm": [0, 1], "n": 3, "toxic": [0, 3]}, totals="n")
    curves = skeleton ** np.exp(grid)[:, None]
    weights = stats.norm.pdf(grid, 0, 1.16) * ((1 - curves[:, 0]) * curves[:, 1]) ** 3
    exact = np.average(curves < 0.25, axis=0, weights=weights)
    assert_allclose(bandit.scores()["p_safe"], exact, atol=0.003 if method == "moment" else 0.02)
    assert bandit.choose().arm == 0
    bandit.update_many({"arm": [0], "n": 6, "toxic": [6]}, totals="n")
    with pytest.raises(arc.NoArmError):
        bandit.choose()


def test_each_guardrail_has_its_own_chances_and_p_safe_is_of_all():
    lenient = arc.Guardrail(lambda q: q < 0.02, to_win=0.5, to_play=0)
    bandit = after_a_week(guardrails=[lenient, arc.Guardrail(lambda sale: sale > 0.045)])
    assert_allclose(bandit.summary()["p_safe"], CRASHES.cdf(0.02) * SALES.sf(0.045), atol=0.015)
    assert bandit.recommend().arm == "b"
    assert bandit.choose().arm == "c"


def test_a_guardrail_against_a_control():
    bandit = after_a_week(guardrails=arc.Guardrail(lambda crash: crash - crash[0] < 0.01))
    draws = CRASHES.rvs((200_000, 3), np.random.default_rng(0))
    expected = (draws - draws[:, :1] < 0.01).mean(axis=0)
    assert_allclose(bandit.summary()["p_safe"], expected, atol=0.015)
    assert_allclose(bandit.scores()["p_safe"], expected, atol=0.015)


@pytest.mark.slow
def test_with_no_safe_arm_none_is_pulled_or_recommended():
    bandit = after_a_week(guardrails=[arc.Guardrail(lambda crash: crash < 0.002)])
    found = bandit.recommend()
    assert (found.arm, found.inputs) == (None, {})
    assert np.isnan([found.p_best, found.expected_loss]).all()
    for call in bandit.choose, lambda: bandit.choose_many(2), lambda: bandit.allocation(9):
        with pytest.raises(arc.NoArmError, match=r"guardrail 0 \(on crash\)"):
            call()
    assert not bandit.pending
    assert not bandit.scores()["probability"].any()
    assert not bandit.decision_function()().probability.any()
    with pytest.raises(arc.NoArmError):
        after_a_week().choose(available=["c"])
    assert after_a_week().recommend(available=["b", "c"]).arm is None


@pytest.mark.parametrize("shapes", [(0.1, 0.1), (0.3, 40), (60, 1), (2000, 90_000)])
def test_a_decisions_chances_hold_for_any_beta(shapes):
    limits = stats.beta(*shapes).ppf(levels := np.array([0.02, 0.05, 0.3, 0.5, 0.8, 0.95]))
    with pm.Model(coords={"arm": range(6)}) as model:
        pm.Bernoulli("y", pm.Beta("p", *shapes, dims="arm"), dims="arm")
    bandit = arc.Bandit(
        model, "arm", outcome="y", guardrails=[arc.Guardrail(lambda p: p < limits)], random_seed=0
    )
    assert_allclose(bandit.scores()["p_safe"], levels, atol=0.01)


def waits():
    pm.Exponential("y", pm.Gamma("rate", [4, 8], 4, dims="arm"), dims="arm")
    return lambda y: y < 0.8, stats.gamma([4, 8], scale=1 / 4).sf(1.25)


def counts():
    pm.Poisson("y", pm.Gamma("rate", [0.2, 8], 4, dims="arm"), dims="arm")
    return lambda y: y < 1.5, stats.gamma([0.2, 8], scale=1 / 4).cdf(1.5)


def unknown_noise():
    tau = pm.Gamma("tau", 3, 3, dims="arm")
    pm.Normal("y", pm.Normal("mu", [0, 1], tau=tau, dims="arm"), tau=tau, dims="arm")
    return lambda y: y < 0.8, stats.t(6, [0, 1]).cdf(0.8)


def categories():
    pm.Multinomial("y", 2, pm.Dirichlet("p", np.array([[1, 2, 3], [3, 2, 1]])))
    return lambda y: y[:, 0] < 0.8, stats.beta([1, 3], [5, 3]).cdf(0.4)


def skewed():
    pm.LogNormal("y", pm.Normal("mu", [0, 1], 0.5, dims="arm"), 0.8, dims="arm")
    return lambda y: y < 2, stats.norm([0, 1], 0.5).cdf(np.log(2) - 0.32)


def chained():
    buys = pm.Bernoulli("buys", pm.Beta("p", [2, 6], 4, dims="arm"), dims="arm")
    pm.Normal("y", 10 * buys, 1, dims="arm")
    return lambda y: y < 5, stats.beta([2, 6], 4).cdf(0.5)


@pytest.mark.parametrize("write", [waits, counts, unknown_noise, categories, skewed, chained])
@pytest.mark.mostly_slow
def test_an_outcomes_name_is_its_mean(write):
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        condition, expected = write()
    bandit = arc.Bandit(
        model,
        "arm",
        outcome=[x for x in ("buys", "y") if x in model.named_vars],
        reward=lambda y: y if y.ndim == 1 else y[:, 1],
        guardrails=[arc.Guardrail(condition)],
        random_seed=0,
    )
    assert_allclose(bandit.summary()["p_safe"], expected, atol=0.02)
    assert_allclose(bandit.scores()["p_safe"], expected, atol=0.02)


def test_learning_whether_an_arm_is_safe_is_valued():
    """Arm b surely sells the most. Only its crashes, which few pulls have shown, are in doubt."""
    seen = WEEK | {"n": 20_000, "m": [20_000, 100, 20_000], "sale": [900, 1800, 880]}
    seen, shares = seen | {"crash": [100, 2, 100]}, []
    for guardrails in [], [arc.Guardrail(lambda crash: crash < 0.02)]:
        bandit = pages(guardrails=guardrails, optional=["crash"], policy=arc.ARC(goal="best"))
        bandit.update_many(seen, totals={"sale": "n", "crash": "m"})
        scores = bandit.scores()
        shares.append(scores["score"] - scores["expected_reward"].max())
    assert shares[0].max() < 1e-9
    assert shares[1]["b"] > 100 * shares[1].drop("b").max() > 0


@pytest.mark.slow
def test_an_input_that_only_a_guardrail_names():
    bandit = line({"dose": [1.0, 1.5, 2.0, 3.0]}, context={"last": None}, guardrails=[GENTLE])
    forms = {"last": 1.0}, pd.Series({"last": 1.0}), pd.DataFrame({"last": [1.0]})
    assert [bandit.choose(x).arm for x in forms] == [1, 1, 1]
    made = bandit.choose_many(3, pd.DataFrame({"last": [0.5, 3.2, 1.5]}))
    assert [x.arm for x in made] == [0, 3, 2]
    bandit.update(made[0], {"gain": 1, "harm": 1})
    bandit.update(made[1], {"gain": 3, "harm": 3}, {"last": 3.2})
    assert "last" not in bandit.history
    assert bandit.summary({"last": 1.0})["p_safe"].tolist() == [1, 1, 0, 0]
    assert bandit.recommend({"last": 1.5}).arm == 2
    assert "depends on the context" in bandit.explain()
    decide = pickle.loads(pickle.dumps(bandit.decision_function()))
    assert decide(pd.DataFrame({"last": [0.5, 3.2]})).probability.argmax(axis=1).tolist() == [0, 3]
    m = bandit.evaluate_dynamics().m
    assert [decide({"last": x}, m=m).probability.argmax() for x in (0.5, 3.2)] == [0, 3]
    for context, message in (None, "has no value"), ({"last": np.nan}, "is missing"):
        with pytest.raises(ValueError, match=f"'last'.* {message}"):
            bandit.choose(context)


def test_chances_at_a_context_and_at_any_inputs():
    bandit = line({"dose": [1.0, 2.0]}, context={"age": None}, guardrails=[HARMLESS])
    doses = np.array([0.5, 1.2, 1.5, 3.0])
    found = bandit.summary({"age": 0.6}, at={"dose": doses})["p_safe"]
    assert_allclose(found, stats.norm(doses + 0.6, 0.2 * doses).cdf(2), atol=0.015)
    assert [bandit.choose({"age": age}).arm for age in (0.9, -1)] == [0, 1]
    bandit.add_arms({"dose": [2.4, 9.0]})
    assert bandit.choose({"age": -1}).arm == 2


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_a_range_is_played_and_recommended_up_to_its_limits(method):
    bandit = line({"dose": arc.Range(0, 10)}, guardrails=[HARMLESS], method=method)
    assert_allclose(bandit.recommend().inputs["dose"], 2 / (1 + 1.645 * 0.2), rtol=0.02)
    doses = [x.inputs["dose"] for x in bandit.choose_many(3)]
    edge, spacing = 2 / (1 - 1.645 * 0.2), 10 / 48  # That of the points which cover the range.
    assert edge - spacing < max(doses) < 1.02 * edge


def test_a_small_region_of_a_space_is_found():
    with pm.Model() as model:
        spend = pm.Data("spend", np.ones((1, 5)))
        pm.Normal("y", spend @ pm.Normal("b", np.arange(5), 0.1), 1)
    near = arc.Guardrail(lambda spend, last: (abs(spend - last) <= 1).all(axis=-1))
    options = {"context": {"last": np.full(5, 20.0)}, "guardrails": [near], "random_seed": 0}
    bandit = arc.Bandit(model, {"spend": arc.Split(100)}, outcome="y", **options)
    last = np.array([50.0, 5, 5, 10, 30])
    step = bandit.choose({"last": last}).inputs["spend"] - last
    assert np.abs(step).max() <= 1
    assert step @ np.arange(5) > 3
    assert (bandit.recommend({"last": last}).inputs["spend"] - last) @ np.arange(5) > 5


def test_a_process_is_guarded():
    with pm.Model() as model:
        x = pm.Data("x", np.array([[0.0], [1.0]]))
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
        gp.marginal_likelihood("y", x, np.array([0.0, 1.0]), 0.3)
    points = np.array([0.0, 0.7, 1.2, 3.0])
    bandit = arc.Bandit(
        model,
        {"x": points[:, None]},
        guardrails=[arc.Guardrail(lambda y: y < 0.6, to_play=0.3)],
        random_seed=0,
    )
    between = np.exp(-(np.subtract.outer(points, [0, 1]) ** 2) / 2)
    weights = between @ np.linalg.inv(np.exp(-(1 - np.eye(2)) / 2) + 0.09 * np.eye(2))
    expected = stats.norm(weights[:, 1], np.sqrt(1 - np.vecdot(weights, between))).cdf(0.6)
    assert_allclose(bandit.summary()["p_safe"], expected, atol=0.02)
    assert bandit.recommend().arm == 0
    assert bandit.scores()["ruled_out"].astype(bool).tolist() == (expected < 0.3).tolist()


def test_a_named_floor_holds_while_its_arm_may_be_pulled():
    policy = arc.ARC(min_probability={"a": 0.2, "c": 0.1})
    free, guarded = (after_a_week(policy=policy, **x) for x in ({"guardrails": []}, {}))
    assert_allclose(free.scores()["probability"], [0.2, 0, 0.8])
    assert_allclose(guarded.scores()["probability"], [0.2, 0.8, 0])
    assert_allclose(guarded.scores(available=["b"])["probability"], [0, 1, 0])
    assert guarded.allocation(500)["a"] >= 0.2 - 1e-12
    assert hash(policy) == hash(arc.ARC(min_probability={"a": 0.2, "c": 0.1}))


@pytest.mark.slow
def test_other_guardrails_need_no_relearning(tmp_path):
    bandit = after_a_week()
    bandit.choose_many(3)
    bandit.save(path := tmp_path / "state.arc")
    pd.testing.assert_frame_equal(pages().restore(path).scores(), bandit.scores())
    assert pages(guardrails=[]).restore(path).recommend().arm == "c"
    line({"dose": [1.0, 2.0]}).save(path := tmp_path / "line.arc")
    gentle = line({"dose": [1.0, 2.0]}, context={"last": 0.9}, guardrails=[GENTLE])
    assert gentle.restore(path).choose().arm == 0
    assert pickle.loads(pickle.dumps(gentle)).choose({"last": 2}).arm == 1


def test_the_decision_function_gives_the_scores_and_no_false_graph():
    bandit = after_a_week()
    decide = bandit.decision_function()
    assert_allclose(decide().premium, bandit.scores()["premium"])
    with pytest.raises(ValueError, match="no graph of m and d"):
        decide.graph()


def test_a_simulation_is_held_to_the_best_safe_arm():
    truth = {"p": [[0.04, 0.06, 0.09]] * 2, "q": [[0.01, 0.03, 0.01], [0.01, 0.01, 0.5]]}
    policies = {"greedy": arc.EpsilonGreedy(0)}
    result = arc.simulate(after_a_week(), policies, runs=2, horizon=4, truth=truth).isel(policy=0)
    assert (result["choice"] == 1).all()
    assert_allclose(result["regret"][:, -1], [4 * 0.09, 0])
    assert result["unsafe"].all("round").values.tolist() == [True, False]
    assert_allclose(result["simple_regret"], [0.05, 0.02])


def test_a_simulation_in_a_space_takes_each_rounds_inputs():
    bandit = line({"dose": arc.Range(0, 10)}, context={"last": None}, guardrails=[GENTLE])
    result = arc.simulate(
        bandit,
        {"ARC": arc.ARC()},
        runs=1,
        horizon=3,
        contexts={"last": [2, 7, 20]},
        truth={"a": [1.0]},
        random_seed=0,
    ).isel(policy=0, run=0)
    assert_allclose(result["choice_dose"], [2.5, 7.5, np.nan], atol=0.05)
    assert_allclose(result["regret"][1], 10 - result["choice_dose"].sum(), atol=1e-3)


def test_replay_keeps_to_the_guardrails():
    bandit = line({"dose": [1.0, 2.0]}, context={"last": None}, guardrails=[GENTLE])
    rng = np.random.default_rng(0)
    arm, last = rng.integers(2, size=(2, 600))
    gain = 10 * arm + rng.normal(size=600)
    log = pd.DataFrame({"arm": arm, "last": last + 1, "gain": gain, "harm": 1, "propensity": 0.5})
    assert_allclose(arc.replay(bandit, log, learn=False).estimate, gain[arm == last].mean())
