"""Where a study has no label to give, it gives None, whatever pandas makes of text."""

import pymc as pm

import pymc_arc as arc
from tests.declare import clicks, fresh
from tests.studies.test_design import design
from tests.studies.test_simulate import simulate


def test_a_run_that_recommends_no_arm_among_runs_that_do():
    answers = iter([["a"], []])
    plan = design(fresh(clicks), batch_size=2, batches=1, runs=2, available=lambda _: next(answers))
    assert plan["recommended"].values.tolist() == ["a", None]


def test_a_round_with_no_pull_has_no_level():
    with pm.Model(coords={"layouts": ["wide", "tall"]}) as model:
        level = pm.Normal("level", [9, 0], dims="layouts")[pm.Data("layout", [0])]
        pm.Normal("y", level + pm.Normal("slope") * pm.Data("x", [1.0]), 1)
    space, budgets = (
        {"layout": ["wide", "tall"], "x": arc.Range(1, 1.2)},
        {"x": arc.Budget("x", 1.5)},
    )
    player = arc.Bandit(model, space, outcome="y", budgets=budgets, horizon=2, random_seed=0)
    found = simulate(player, {"": arc.EpsilonGreedy(0)}, runs=1, horizon=2)
    assert found["choice_layout"].values.ravel().tolist() == ["wide", None]
