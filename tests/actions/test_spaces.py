"""Ranges and splits, through the bandit."""

import io
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc

NOISE = 0.5
PRIOR_SD = np.array([2.0, 2.0, 1.0, 1.0, 1.0])
PRIOR_MEAN = np.array([0.0, 1.0, -1.0, 0.0, 0.0])
SPACE = {"x": arc.Range(0, 2), "layout": ["a", "b"]}
ROUTES = ["conjugate", "moment", "sampling"]


def curve_model():
    """y = b0 + b1 x + b2 x² + b3 [layout is b] + b4 x age."""
    with pm.Model(coords={"page": ["a", "b"]}) as model:
        x, age = pm.Data("x", [1.0]), pm.Data("age", [0.0])
        b = pm.Normal("b", PRIOR_MEAN, PRIOR_SD)
        lift = pm.Deterministic("lift", b[3] * np.array([0.0, 1.0]), dims="page")
        mean = b[0] + b[1] * x + b[2] * x**2 + lift[pm.Data("layout", [0])] + b[4] * x * age
        pm.Normal("y", mean, NOISE)
    return model


def plain_model():
    with pm.Model() as model:
        x, b = pm.Data("x", [1.0]), pm.Normal("b", PRIOR_MEAN[:3], PRIOR_SD[:3])
        pm.Normal("y", b[0] + b[1] * x + b[2] * x**2, NOISE)
    return model


def curve(arms=SPACE, **options):
    options = {"outcome": "y", "context": {"age": 0.0}, "random_seed": 0} | options
    return arc.Bandit(curve_model(), arms, progressbar=False, **options)


def plain(arms=None, **options):
    options = {"outcome": "y", "random_seed": 0, "progressbar": False} | options
    return arc.Bandit(plain_model(), arms or {"x": arc.Range(0, 2)}, **options)


def design(frame):
    x, ones = np.asarray(frame["x"], float), np.ones(len(frame["x"]))
    is_b = np.asarray(frame.get("layout", "a")) == "b"
    return np.column_stack([ones, x, x**2, ones * is_b, x * np.asarray(frame.get("age", 0.0))])


def outcome(inputs, rng):
    row = design({name: [x] for name, x in inputs.items()})[0]
    return row @ [1, 2.4, -1.5, 0.5, 0.4] + rng.normal(0, NOISE)


def exact(history, at):
    seen, rows = design(history), design(at)
    cov = np.linalg.inv(np.diag(PRIOR_SD**-2) + seen.T @ seen / NOISE**2)
    mean = cov @ (PRIOR_MEAN / PRIOR_SD**2 + seen.T @ history["y"] / NOISE**2)
    return rows @ mean, np.sqrt(np.vecdot(rows @ cov, rows)), mean


def played(bandit, batches=3, context=None):
    rng = np.random.default_rng(1)
    for _ in range(batches):
        for decision in bandit.choose_many(3, context and context(rng)):
            bandit.update(decision, outcome(decision.inputs, rng))
    return bandit


def ages(rng):
    return pd.DataFrame({"age": rng.integers(-1, 2, 3) * 1.0})


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_a_space_is_learnt_and_polished_on_every_route(method):
    bandit = played(curve(method=method, horizon=30, draws=1000), 2, ages)
    at = {"x": [0.1, 0.83, 2.5], "layout": ["a", "b", "b"]}
    mean, sd, b = exact(bandit.history, at | {"age": 1.0})
    found, gap = bandit.summary({"age": 1.0}, at=at), 1e-8 if method == "conjugate" else 0.15
    assert np.abs((found["mean"] - mean) / sd).max() < gap
    assert np.allclose(found["sd"], sd, gap)
    best = bandit.recommend({"age": 1.0})
    assert best.inputs["x"] == pytest.approx(
        np.clip(-(b[1] + b[4]) / b[2] / 2, 0, 2), abs=gap + 1e-3
    )
    assert best.arm == (best.inputs["x"], "ab"[int(b[3] > 0)])


def test_a_curved_model_on_the_general_moment_route_finds_its_peak():
    with pm.Model() as model:
        dose = pm.Data("dose", [1.0])
        peak, top = pm.Normal("peak", 0, 0.3), pm.Normal("top", 3, 0.5)
        pm.Normal("y", top * pm.math.exp(-((pm.math.log(dose) - peak) ** 2) / 2), 0.1)
    arms = {"dose": arc.Range(0.01, 100, log=True)}
    bandit = arc.Bandit(model, arms, outcome="y", method="moment", random_seed=0)
    doses = bandit.scores().index.get_level_values("dose")
    assert (doses < 0.1).sum() >= 10  # A quarter of the points that cover it.
    for _ in range(8):
        decision = bandit.choose()
        bandit.update(decision, 3 * np.exp(-((np.log(decision.inputs["dose"]) - 0.3) ** 2) / 2))
    assert bandit.recommend().inputs["dose"] == pytest.approx(np.exp(0.3), rel=0.03)


def test_scores_are_those_of_a_table_of_the_candidates_with_the_same_pending_pulls():
    options = {"horizon": 40, "policy": arc.ARC(temperature=0.2, future_contexts=0)}
    bandit = played(plain(**options))
    waiting = bandit.choose_many(3)
    bandit.update((1.2,), 1.9)  # The candidates change, and the pending points stay among them.
    scores = bandit.scores()
    xs = scores.index.get_level_values("x")
    table = plain({"x": xs.to_numpy()}, **options)
    table.update_many(bandit.history, past=True)
    for decision in waiting:
        table.choose(available=[xs.get_loc(decision.inputs["x"])])
    assert np.allclose(table.scores(), scores, 1e-6, 1e-9)
    assert bandit.choose().arm == scores["probability"].idxmax()


@pytest.mark.slow
def test_the_premium_does_not_grow_with_the_number_of_candidates():
    history = played(plain()).history
    premiums = []
    for step in 0.1, 0.025, None:  # There are 21 candidates, then 81, and then most by the leader.
        bandit = plain({"x": arc.Range(0, 2, step=step)}, horizon=40)
        bandit.update_many(history)
        premiums.append(bandit.scores()["premium"].max())
    assert max(premiums) < 1.25 * min(premiums)


def test_candidates_cover_the_range_refine_round_the_leader_and_keep_to_the_step():
    bandit = played(plain({"x": arc.Range(0.1, 2, step=0.001)}))
    xs = bandit.summary().index.get_level_values("x").to_numpy()
    assert (xs[0], xs[-1]) == (0.1, 2) and np.diff(xs).max() < 0.08
    assert np.array_equal(xs, xs.round(3))
    assert (np.abs(xs - bandit.recommend().inputs["x"]) < 0.1).sum() > 15
    assert bandit.summary()["pulls"].sum() == 9


def test_a_small_space_offers_every_value_and_whole_numbers_stay_whole():
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", [5]), pm.Beta("p", 2, 2))
    arms, reward = {"n": arc.Range(2, 11, step=3)}, lambda n, y: y - 0.05 * n**2
    bandit = arc.Bandit(model, arms, outcome="y", reward=reward, random_seed=0)
    assert list(bandit.scores().index) == [(2,), (5,), (8,), (11,)]
    assert bandit.recommend().inputs == {"n": 5}
    assert len({x.arm for x in bandit.choose_many(4, distinct=True)}) == 4
    with pytest.raises(ValueError, match="4 candidates"):
        bandit.choose_many(5, distinct=True)
    with pytest.raises(ValueError, match="'y'"):
        bandit.update(2, 3)
    bandit.update(8, 7)
    assert bandit.method == "conjugate" and len(bandit.pending) == 3
    assert bandit.summary(at={"n": [12]})["mean"].item() == pytest.approx(9 - 7.2)


@pytest.mark.slow
def test_new_candidates_compile_nothing(monkeypatch):
    bandit = plain(compile=True)
    monkeypatch.setattr("pytensor.function", lambda *_, **__: pytest.fail("It compiled."))
    assert len(played(bandit).history) == 9


@pytest.mark.parametrize(
    "policy",
    [
        arc.ThompsonSampling(),
        arc.BayesUCB(),
        arc.KnowledgeGradient(),
        arc.InformationDirected(),
        arc.EpsilonGreedy(0.1),
        arc.Boltzmann(0.5),
        arc.ARC(rho=1),
        arc.ARC(goal="best", min_probability=1e-3),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_policy_plays_in_a_space(policy):
    bandit = played(plain(policy=policy, horizon=20), 2)
    assert bandit.history["x"].between(0, 2).all()
    assert bandit.allocation(5).sum() == pytest.approx(1)


def mix(arms, **options):
    with pm.Model(coords={"channel": ["tv", "web", "radio"]}) as model:
        spend = pm.Data("spend", np.ones((1, 3)), dims=("week", "channel"))
        gain = pm.Normal("gain", [3, 2, 1], 0.2, dims="channel")
        pm.Normal("sales", pm.math.sqrt(spend) @ gain, 1)
    return arc.Bandit(model, arms, outcome="sales", random_seed=0, **options)


@pytest.mark.parametrize(
    ("bounds", "best"),
    [
        ({}, [90, 40, 10]),  # Each gets in proportion to the square of its gain.
        ({"upper": 70}, [70, 56, 14]),
        ({"lower": {"radio": 36, "tv": 0, "web": 0}}, [72, 32, 36]),
        ({"lower": [0, 10, 0], "upper": [140, 10, 140]}, [117, 10, 13]),
    ],
)
def test_a_split_adds_up_keeps_its_bounds_and_is_polished(bounds, best):
    bandit = mix({"spend": arc.Split(140, **bounds)})
    splits = np.array([x for [x] in bandit.scores().index])
    lower = pd.Series(bounds.get("lower", 0), ["tv", "web", "radio"]).to_numpy()
    assert np.allclose(splits.sum(axis=1), 140, 1e-12)
    assert (splits >= lower).all() and (splits <= bounds.get("upper", 140)).all()
    assert np.allclose(bandit.recommend().inputs["spend"], best, atol=0.1)
    spend = (decision := bandit.choose()).inputs["spend"]
    bandit.update_many([dict(zip(["tv", "web", "radio"], spend), sales=np.sqrt(spend) @ [3, 2, 1])])
    assert not bandit.pending and decision.arm == (tuple(bandit.history["spend"][0]),)


def test_a_split_may_bound_just_some_entries():
    split = arc.Split(140, lower={"radio": 36}, upper=[70, None, np.inf])
    assert np.allclose(mix({"spend": split}).recommend().inputs["spend"], [70, 34, 36], atol=0.1)


def test_a_split_with_carry_over_counts_the_later_rows():
    past = np.random.default_rng(0).uniform(0, 5, (12, 2))
    with pm.Model() as model:
        spend = pm.Data("spend", past)
        root = pm.math.sqrt(spend)
        earlier = pm.math.concatenate([np.zeros(1), root[:-1, 1]])
        gain = pm.Normal("gain", 1, 0.01, shape=3)
        pm.Normal("sales", root @ gain[:2] + gain[2] * earlier, 100, observed=np.zeros(12))
    for lookahead, best in (None, [5, 5]), (1, [2, 8]):
        bandit = arc.Bandit(model, {"spend": arc.Split(10)}, lookahead=lookahead, random_seed=0)
        bandit.update(bandit.choose(), 5.0)
        assert np.allclose(bandit.recommend().inputs["spend"], best, atol=0.01)


def test_a_bambi_formula_takes_a_range_crossed_with_a_factor():
    import bambi as bmb

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(0, 2, 60), "layout": rng.choice(["a", "b"], 60)})
    frame["y"] = design(frame) @ [1, 2.4, -1.5, 0.5, 0] + rng.normal(0, 0.05, 60)
    bandit = arc.Bandit(bmb.Model("y ~ x + I(x**2) + layout", frame), SPACE, random_seed=0)
    decision = bandit.choose()
    bandit.update(
        decision, (design(pd.DataFrame([decision.inputs])) @ [1, 2.4, -1.5, 0.5, 0]).item()
    )
    assert bandit.recommend().inputs == {"x": pytest.approx(0.8, abs=0.02), "layout": "b"}


@pytest.mark.slow
def test_outcomes_come_by_label_id_frame_or_correction():
    bandit = curve()
    a, b, c, d, e = bandit.choose_many(5, {"age": 1.0}, distinct=True)
    bandit.update(a.arm, 1.0)
    bandit.update_many([b.inputs | {"y": 2.0}])
    with pytest.raises(ValueError, match="'x' is not that of its decision"):
        bandit.update_many({"id": [c.id], "x": [3.0], "y": [0.0]}, ids="id")
    bandit.update_many({"id": [c.id], "x": [c.inputs["x"]], "y": [0.0]}, ids="id")
    bandit.update(d, 0.5, actual={"x": 2.2})
    bandit.update({"layout": "b", "x": 0.31}, 0.7)
    bandit.update_many({"arm": [(0.4, "a")], "n": [4], "y": [6.0]}, totals="n")
    bandit.revise(a, 1.5)
    assert list(bandit.pending) == [e.id]
    rows = [
        a.inputs,
        b.inputs,
        c.inputs,
        d.inputs | {"x": 2.2},
        {"x": 0.31, "layout": "b", "age": 0},
    ]
    rows = pd.DataFrame(rows + [{"x": 0.4, "layout": "a", "age": 0}] * 4)
    at = {"x": [0.4, 1.0], "layout": ["a", "b"]}
    mean, _, _ = exact(rows.assign(y=[1.5, 2, 0, 0.5, 0.7, 1.5, 1.5, 1.5, 1.5]), at)
    again = curve()
    again.update_many(pd.read_csv(io.StringIO(bandit.history.to_csv())))
    for each in bandit, again:
        assert np.allclose(each.summary(at=at)["mean"], mean)
        assert each.summary(at=at)["pulls"].tolist() == [4, 0]


@pytest.mark.parametrize("home", ["file", "database", "pickle"])
@pytest.mark.parametrize("declare", [curve, plain])
@pytest.mark.mostly_slow
def test_a_space_is_kept_with_its_pending_decisions(declare, home, tmp_path):
    bandit = declare()
    url = f"sqlite:///{tmp_path / 'bandit.db'}"
    played(bandit.connect(url) if home == "database" else bandit, 2)
    waiting = bandit.choose_many(2, distinct=True)
    if home == "file":
        bandit.save(tmp_path / "state.arc")
        other = declare().restore(tmp_path / "state.arc")
    else:
        other = declare().connect(url) if home == "database" else pickle.loads(pickle.dumps(bandit))
    if home != "database":  # There, each process has candidates of its own.
        pd.testing.assert_frame_equal(other.scores(), bandit.scores())
    assert [x.inputs for x in other.pending.values()] == [x.inputs for x in waiting]
    other.update(waiting[0], 1.0)
    other.cancel(waiting[1])
    at = other.history.drop(columns=["y", "age"], errors="ignore")
    assert np.allclose(other.summary(at=at)["mean"], exact(other.history, at)[0])


def test_a_grid_and_a_range_learn_each_others_records(tmp_path):
    grid, path = played(plain({"x": [0.0, 0.5, 2.0]})), tmp_path / "state.arc"
    waiting = grid.choose()
    grid.save(path)
    with pytest.raises(ValueError, match="relearn=True"):
        plain().restore(path)
    ranged = played(plain().restore(path, relearn=True), 1)
    ranged.update(waiting, 1.0)
    ranged.save(path)
    at = {"x": [0.0, 0.5, 2.0]}
    for arms in at, {"x": arc.Range(1, 3)}:
        found = plain(arms).restore(path, relearn=True).summary(at=at)
        assert np.allclose(found["mean"], exact(ranged.history, at)[0])
    assert len(ranged.history) == 13


@pytest.mark.parametrize("drift", [arc.Forgetting(half_life=4), arc.LinearDrift(1.0, 0.01)])
def test_drift_is_as_in_a_table(drift):
    bandit = played(plain(drift=drift))
    xs = np.unique(bandit.history["x"])
    table = plain({"x": xs}, drift=drift)
    table.update_many(bandit.history)
    assert np.allclose(bandit.summary(at={"x": xs}).iloc[:, :3], table.summary().iloc[:, :3])


def test_the_decision_function_is_over_the_candidates():
    bandit = played(plain())
    bandit.choose()
    decide, scores = pickle.loads(pickle.dumps(bandit.decision_function())), bandit.scores()
    assert np.array_equal(decide().premium, scores["premium"])
    assert np.allclose(
        decide(m=bandit.evaluate_dynamics().m).expected_reward, scores["expected_reward"]
    )
    assert bandit.posterior(5, rewards=True)["posterior"]["expected_reward"].ndim == 3


def test_a_simulation_counts_regret_against_the_best_of_the_range():
    truth = {"b": np.tile([1, 2.4, -1.5], (2, 1))}
    found = arc.simulate(
        plain(), {"ARC": arc.ARC()}, runs=2, horizon=6, truth=truth, batch_size=2, progressbar=False
    )
    lost = 1.5 * (found["choice_x"] - 0.8) ** 2
    assert np.allclose(found["regret"], lost.cumsum("round"), atol=1e-6)


def test_lifts_are_over_any_control():
    bandit = played(plain())
    found = bandit.summary(control=1.234)
    assert found.loc[(1.234,), "lift"] == 0
    assert np.allclose(found["lift"], found["mean"] - exact(bandit.history, {"x": [1.234]})[0])


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_a_table_is_summarised_at_any_inputs(method):
    bandit = played(plain({"x": [0.0, 1.0, 2.0]}, method=method))
    at = pd.DataFrame({"x": [0.3, 1.0]}, ["low", "own"])
    (mean, sd, _), found = (
        exact(bandit.history.eval("x = arm"), at),
        bandit.summary(at=at, control="own"),
    )
    assert np.abs((found["mean"] - mean) / sd).max() < 0.1 and found["lift"]["own"] == 0
    assert found["pulls"].tolist() == [0, bandit.summary()["pulls"][1]]
    assert bandit.recommend().inputs == {"x": float(bandit.recommend().arm)}


def test_separate_arms_are_summarised_at_repeated_inputs():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", [1, 3], 1, shape=2)[pm.Data("page", [0])])
    bandit = arc.Bandit(model, {"page": [0, 1]}, outcome="y", random_seed=0)
    assert np.allclose(bandit.summary(at={"page": [1, 1, 0]})["mean"], [0.75, 0.75, 0.5])
    with pytest.raises(ValueError, match="Row 1: An input indexes outside"):
        bandit.summary(at={"page": [1, 2]})


@pytest.mark.parametrize(
    ("declared", "reason"),
    [
        (arc.Range(1, 1), "empty"),
        (arc.Range(2, 1), r"reversed. Write it as Range\(1, 2\)"),
        (arc.Range(0, np.inf), "finite"),
        (arc.Range(np.nan, 1), "finite"),
        (arc.Range("0", 1), "finite"),
        (arc.Range(0, 1, step=0), "step above 0"),
        (arc.Range(0, 1, step=2), "step above 0"),
        (arc.Range(0, 1, log=True), "above 0"),
        (arc.Split(1), "vector"),
    ],
)
def test_a_range_that_makes_no_sense_is_refused_by_name(declared, reason):
    with pytest.raises(arc.ModelError, match=f"'x'.*{reason}"):
        plain({"x": declared})


@pytest.mark.parametrize(
    "bounds",
    [{"upper": 3}, {"lower": 4}, {"lower": [5, 0, 0], "upper": [4, 9, 9]}, {"upper": [5, 9]}],
)
def test_a_split_that_cannot_be_met_is_refused_by_name(bounds):
    with pytest.raises(arc.ModelError, match="'spend'"):
        mix({"spend": arc.Split(10, **bounds)})


def test_an_index_needs_a_step_and_choices_must_be_levels():
    with pytest.raises(arc.ModelError, match=r"'layout'.*Range\(0, 1, step=1\)"):
        curve({"x": [1.0], "layout": arc.Range(0, 1)})
    assert len(curve({"x": [1.0], "layout": arc.Range(0, 1, step=1)}).scores()) == 2
    for choices, reason in (
        (["a", "c"], "no level 'c'"),
        ([], "no choices"),
        ("a", "list of choices"),
    ):
        with pytest.raises(arc.ModelError, match=reason):
            curve(SPACE | {"layout": choices})


def test_a_split_of_the_models_rows_is_refused_as_that():
    with pm.Model() as model:
        spend = pm.Data("spend", [30.0, 30.0, 40.0])
        pm.Normal("y", pm.Normal("gain") * spend, 2, observed=[30.0, 31.0, 41.0])
    with pytest.raises(arc.ModelError, match=r"whole of 'spend'.*first axis of rows"):
        arc.Bandit(model, {"spend": arc.Split(100)}, random_seed=0)


def test_a_range_from_zero_under_a_log_is_refused_as_that():
    with pm.Model() as model:
        dose = pm.Data("dose", [1.0, 2.0, 4.0])
        pm.Normal("y", pm.Normal("gain") * pm.math.log(dose), 2, observed=[1.0, 2.0, 3.0])
    with pytest.raises(arc.ModelError, match="0 under a log"):
        arc.Bandit(model, {"dose": arc.Range(0, 5)}, random_seed=0)


def test_a_context_that_only_feeds_the_treatment_is_named_as_unused():
    with pm.Model() as model:
        age = pm.Data("age", [1.0, 2.0, 4.0])
        dose = pm.Normal("dose", pm.Normal("habit") * age, 1, observed=[1.0, 2.0, 3.0])
        pm.Normal("y", pm.Normal("gain") * dose, 2, observed=[1.0, 2.0, 3.0])
    bandit = arc.Bandit(
        model, {"dose": arc.Range(0, 5)}, outcome="y", context={"age": None}, random_seed=0
    )
    with pytest.raises(ValueError, match="depend on 'age', so leave it out of `context`"):
        bandit.choose({"age": 1.0})


def test_too_many_inputs_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", np.ones((1, 31))) @ pm.Normal("b", shape=31))
    with pytest.raises(arc.ModelError, match="limit of 30"):
        arc.Bandit(model, {"x": arc.Range(0, 1)}, outcome="y", random_seed=0)


def test_what_needs_fixed_arms_is_refused():
    bandit = played(plain(), 1)
    log = bandit.history.assign(propensity=0.1)
    for call, reason in [
        (lambda: bandit.choose(available=[(1.0,)]), "no fixed arms"),
        (lambda: bandit.choose_many(2, available=[True]), "no fixed arms"),
        (lambda: bandit.add_arms({"x": [3.0]}), "wider ranges"),
        (lambda: arc.replay(bandit, log), "table of the arms"),
        (lambda: arc.plot_allocation(bandit), "plot_reward"),
        (lambda: bandit.update((1.0, 2.0), 0), "single number"),
        (lambda: bandit.update(np.inf, 0), "must be finite"),
        (lambda: bandit.update_many({"z": [1.0], "y": [0.0]}), "column for the input 'x'"),
        (lambda: bandit.summary(at={"z": [1.0]}), "column for the input 'x'"),
        (lambda: curve().summary(at={"x": [1], "layout": ["a"], "age": [1]}), "`context`"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    assert len(bandit.history) == 3 and not bandit.pending


def test_a_reward_that_needs_the_other_arms_is_refused_at_other_inputs():
    with pytest.raises(arc.ModelError, match="other arms"):
        plain(reward=lambda y: y - y[0])
    costs = np.array([0.1, 0.2])
    with pytest.raises(ValueError, match="column for its cost"):
        plain({"x": [0.0, 1.0]}, reward=lambda y: y - costs).summary(at={"x": [1.0, 0.0]})
    bandit = plain({"x": [0.0, 1.0], "cost": costs}, reward=lambda y, cost: y - cost)
    assert bandit.summary(at={"x": [2.0], "cost": [1.0]})["mean"].item() == pytest.approx(-3)


def test_a_pair_of_floats_stays_two_arms_and_warns():
    with pytest.warns(arc.SurpriseWarning, match=r"arc.Range\(1.5, 5\)"):
        assert len(plain({"x": (1.5, 5.0)}).scores()) == 2


def test_the_plot_shows_the_curve_through_the_recommendation_and_the_pulls():
    import matplotlib.pyplot as plt

    bandit = played(curve())
    lines = {x.get_label(): x for x in arc.plot_reward(bandit, "x").axes[0].lines}
    x, y = lines["Expected reward"].get_data()
    at = {"x": x, "layout": bandit.recommend().inputs["layout"]}
    assert np.allclose(y, exact(bandit.history, at)[0]) and (x[0], x[-1]) == (0, 2)
    assert np.array_equal(lines["Pulls"].get_xdata(), bandit.history["x"])
    assert [x.get_text() for x in arc.plot_reward(bandit, "layout").axes[0].get_xticklabels()] == [
        "a",
        "b",
    ]
    table = played(plain({"x": [0.0, 2.0]}))
    lines = {x.get_label(): x for x in arc.plot_reward(table, "x").axes[0].lines}
    assert np.array_equal(lines["Earned"].get_ydata(), table.history["y"])
    x, y = arc.plot_reward(mix({"spend": arc.Split(140)}), "tv").axes[0].lines[0].get_data()
    assert np.allclose(y, 3 * np.sqrt(x) + np.sqrt(5 * (140 - x)), atol=0.01)
    with pytest.raises(ValueError, match="`along` must name"):
        arc.plot_reward(bandit, "age")
    plt.close("all")
