"""Contexts of several inputs, populations of them, and the recent ones that ARC plans for."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.bandit import detach
from pymc_arc.records.contexts import ContextReader
from pymc_arc.records.population import population_of, read_population
from tests.declare import bandit
from tests.restrictions.models import line

REGION, DAY, GRID = np.array([1.0, 5.0, 2.0]), np.array([0.3, 0.7]), np.arange(6.0).reshape(2, 3)


@cache
def market():
    """Only its second outcome, which earns nothing, depends on `sd`."""

    def declare():
        region, day = pm.Data("region", np.array(0)), pm.Data("day", np.array(0))
        mean = pm.Normal("r", REGION)[region] + pm.Normal("d", DAY)[day]
        mean += (pm.Normal("g", GRID) * pm.Data("grid", np.zeros((2, 3)))).sum()
        mean += pm.Normal("h", [1, -2, 3], dims="arm") * pm.Data("heat", 0.0)
        pm.Normal("y", mean, dims="arm")
        pm.Normal("z", pm.Normal("t", dims="arm"), pm.Data("sd", 1.0), dims="arm")
        return {"outcome": ["y", "z"], "reward": "y"}

    context = {"heat": 0.5, "region": None, "grid": np.ones((2, 3)), "day": 1, "sd": None}
    return bandit(declare, context=context, policy=arc.EpsilonGreedy(0))


def rewards(region, day=1, grid=1, heat=0.5, sd=None):
    return REGION[region] + DAY[day] + (GRID * grid).sum() + np.array([1, -2, 3]) * heat


FULL = {"sd": 2, "day": 0, "grid": np.array([[1, 0], [4, -2], [0, 3]]).T, "region": 2, "heat": -1.5}


def test_each_input_goes_to_its_own_place_and_has_its_own_default():
    player = market().copy()
    for absent in [], [], ["heat"], ["day"], ["grid"], ["heat", "day", "grid"]:
        context = {name: x for name, x in FULL.items() if name not in absent}
        assert_allclose(player.scores(context).expected_reward, rewards(**context))
    frame = pd.DataFrame({"note": "a", "sd": 1.0, "region": [1, 0], "heat": [2.0, -1.0]})
    made = player.choose_many(2, frame)
    assert [(x.arm, x.inputs["region"], x.inputs["day"]) for x in made] == [
        ("c", 1, 1),
        ("b", 0, 1),
    ]
    assert_allclose(player.scores(frame.iloc[0]).expected_reward, rewards(1, heat=2))
    with pytest.raises(ValueError, match="2 rows, for 3 decisions"):
        player.choose_many(3, frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"day": 2, "region": 0}, "outside|'day'"),
        ({"day": 2}, "outside|'day'"),
        ({"region": 3}, "outside|'region'"),
        ({"region": 1.5}, "'region'"),
        ({"heat": 10**400}, "'heat'"),
        ({"heat": np.nan}, "'heat'"),
        ({"grid": np.ones((3, 2))}, "'grid'"),
        ({"grid": 1.0}, "'grid'"),
        ({"grid": np.full((2, 3), -np.inf)}, "'grid'"),
        ({"humid": 1.0}, "'humid' is not a context input"),
    ],
)
def test_a_context_that_was_taken_does_not_vouch_for_one_like_it(change, message):
    market().scores(FULL)
    with pytest.raises(ValueError, match=message):
        market().scores(FULL | change)


def test_a_bad_index_is_found_in_any_row_and_a_misspelt_input_takes_no_default():
    frame = pd.DataFrame({"sd": 1.0, "region": [2, 2, 0, 1], "day": [1, 1, 0, 2]})
    with pytest.raises(ValueError, match="Row 3"):
        market().copy().choose_many(4, frame)
    with pytest.raises(ValueError, match="'heat' has no value.*'Heat'"):
        market().copy().choose_many(3, frame[:3].assign(Heat=2.0))


def test_a_report_needs_only_the_inputs_of_the_reward():
    assert_allclose(market().summary({"region": 1})["mean"], rewards(1))
    with pytest.raises(ValueError, match="'sd' has no value"):
        market().scores({"region": 1})
    with pytest.raises(ValueError, match="'region' has no value"):
        market().summary({"sd": 1.0})


def test_a_population_merges_rows_that_differ_in_nothing_needed_and_puts_the_commonest_first():
    problem = detach(market())[0].problem
    reader = ContextReader(problem, [])
    frame = pd.DataFrame({"region": [0, 1, 2, 1, 0], "sd": [1, 2, 3, 4, 5], "w": [1, 2, 0, 4, 3]})
    each = [reader.one({"region": x, "sd": 1}) for x in range(3)]
    contexts, shares = read_population(reader, frame, "w", problem.reward_inputs)
    assert contexts == [each[1], each[0]]
    assert_allclose(shares, [0.6, 0.4])
    contexts, shares = population_of(reader, [each[x] for x in (0, 2, 1, 2, 1, 2)])
    assert contexts == each[::-1]
    assert_allclose(shares, [3 / 6, 2 / 6, 1 / 6])
    for weights in [1, 2, -1, 4, 3], [1, 2, np.inf, 4, 3], 0:
        with pytest.raises(ValueError, match="Row 2|Every weight"):
            market().summary(frame.assign(w=weights), "w")


def test_each_row_keeps_its_own_input_that_only_a_guardrail_names():
    player = line(
        {"dose": [1.0, 2.0, 3.0]},
        context={"age": None, "most": 2.0},
        guardrails=[arc.Guardrail(lambda dose, most: dose <= most)],
        policy=arc.EpsilonGreedy(0),
    )
    frame = pd.DataFrame({"most": [3.0, 1.0, 2.0, 1.0], "age": [0.5, 0.5, 0.1, 0.5]}, [7, 2, 9, 4])
    made = player.choose_many(4, frame)
    assert [(x.inputs["dose"], x.inputs["age"]) for x in made] == [*map(tuple, frame.to_numpy())]
    for context in frame.iloc[1], frame[1:2], {"most": 1, "age": 0.5}:
        assert player.choose(context).inputs == {"dose": 1, "age": 0.5}
    assert player.choose({"age": 0.5}).inputs["dose"] == 2
    reader = ContextReader(detach(player)[0].problem, [])
    for contexts, shares in (
        read_population(reader, frame, None, ["age"]),
        population_of(reader, reader.for_each(4, frame)),
    ):
        found = [(*x, *reader.guard.flat(x), share) for x, share in zip(contexts, shares)]
        assert sorted(found) == [(0.1, 2, 0.25), (0.5, 1, 0.5), (0.5, 3, 0.25)]


OWN = pd.DataFrame({"which": [0, 2, 1, 0, 1, 2], "x": [2.0, -1, 0.4, 1.2, -2, 3], "y": 0.3})


def lines(own=None, **options):
    """Each arm has a level and a slope on x. The model observes any rows of its ``own``."""
    rows = OWN if own is None else own
    with pm.Model() as model:
        which, x = pm.Data("which", rows.which), pm.Data("x", rows.x)
        b = pm.Normal("b", [[0.2, 0, -0.1], [0.1, 0.3, -0.2]], [[1, 0.6, 1.4], [0.5, 1.1, 0.8]])
        pm.Normal("y", b[0, which] + b[1, which] * x, observed=None if own is None else own.y)
    return arc.Bandit(model, {"which": [0, 1, 2]}, outcome="y", random_seed=0, **options)


@pytest.mark.slow
def test_the_recent_contexts_are_of_pulls_that_stand_after_an_even_spread_of_the_models_rows():
    for own, three in (OWN, [2, 0.4, -2]), (None, []):
        player = lines(own)
        player.update_many({"which": [0, 1], "x": [5.0, 6.0], "y": 0.0, "w": [3, 1]}, weights="w")
        player.update(withdrawn := player.choose({"x": 7.0}), 0.0)
        player.cancel(player.choose({"x": 8.0}))
        player.update(2, 0.0, {"x": 9.0})
        player.choose({"x": 10.0})
        player.revise(withdrawn, None)
        learner = detach(player)[0]
        for count, expected in (0, []), (2, [6, 9]), (3, [5, 6, 9]), (6, [*three, 5, 6, 9]):
            assert learner.recent_contexts(count).ravel().tolist() == expected


def test_a_recent_mask_goes_with_its_own_context_though_the_models_rows_make_up_the_number():
    policy = arc.ARC(doubt=0, future_contexts=4)
    observing, told = lines(OWN[:2], policy=policy, horizon=30), lines(policy=policy, horizon=32)
    told.update_many(OWN[:2])
    for player in observing, told:
        for x, available in (0.7, [0, 1]), (-1.5, [1, 2]):
            player.update(player.choose({"x": x}, available=available), 0.5, actual={"which": 1})
    assert_allclose(observing.scores({"x": 1.0}), told.scores({"x": 1.0}))
