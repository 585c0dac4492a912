"""Rows that a model could only misread are refused, and rows just short of that are taken."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc import limits
from pymc_arc.model import declaration
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.origin import Feature
from pymc_arc.model.problem import ProblemArguments
from pymc_arc.records import censoring, totals
from pymc_arc.records.events import REPLACES, WEIGHT
from pymc_arc.records.intake import Intake
from tests.declare import gaussian
from tests.records.intakes import at, events, funnel, given, grid, shop
from tests.records.test_placing import recorded


def declared(declare, arms="arm", outcome="y", **arguments):
    with pm.Model(coords={"arm": [*"ab"]}) as model:
        declare()
    return Intake(declaration.declare(model, arms, None, ProblemArguments(outcome, **arguments)))


def test_a_sum_is_sufficient_only_where_the_other_parameter_is_known():
    def needs_squares(rv):
        outcome = SimpleNamespace(name="y", rows=Distribution.read(rv, rv.type.shape))
        return totals.needs_squares(SimpleNamespace(symbols=[t], chained=False), outcome)

    t, eye = pt.scalar(), np.eye(2)
    assert needs_squares(pm.Normal.dist(0, t))
    assert not needs_squares(pm.Normal.dist(t, 2))
    for rv in pm.Gamma.dist(2, t), pm.NegativeBinomial.dist(n=3, p=t), pm.Geometric.dist(t):
        assert not needs_squares(rv)
    for rv in [
        pm.Gamma.dist(t, 2),
        pm.NegativeBinomial.dist(n=t, p=0.5),
        pm.MvNormal.dist(np.zeros(2), t * eye),
        pm.Laplace.dist(t, 1),
    ]:
        with pytest.raises(ValueError, match="not sufficient"):
            needs_squares(rv)


def made_from(intake, monkeypatch, columns, compute):
    """Return an intake whose "y" is made from some columns, as the response of a formula is."""
    responses = {"y": Feature(frozenset(columns), compute)}
    monkeypatch.setattr(intake.problem.source.origin, "responses", responses)
    return Intake(intake.problem)


def test_a_bound_of_a_column_serves_only_if_the_outcome_rises_with_it(monkeypatch):
    for compute, names in [
        (lambda x: np.where(x["u"] > 0, np.log(abs(x["u"])), nan), ["y_censored", "u_censored"]),
        (lambda x: -x["u"], ["y_censored"]),
        (lambda x: x["u"] ** 2, ["y_censored"]),
        (lambda x: np.maximum(x["u"], 1), ["y_censored"]),
    ]:
        problem = made_from(shop(), monkeypatch, "u", compute).problem
        assert censoring.names(problem, problem.outcomes[0]) == names


def test_totals_of_columns_serve_only_if_the_outcome_just_gathers_them(monkeypatch):
    rows = {"arm": [("p", "l")] * 2, "u": [1.0, 2], "v": [0.0, 4], "n": 3}
    intake = made_from(grid(), monkeypatch, "uv", lambda x: np.c_[x["v"], x["u"]])
    assert events(intake, "n", **rows).rows[:, intake.reader.values].tolist() == [[0, 1], [4, 2]]
    intake = made_from(grid(), monkeypatch, "uv", lambda x: np.c_[x["v"], x["u"] + x["v"]])
    assert events(intake, **rows).rows[:, intake.reader.values].tolist() == [[0, 1], [4, 6]]
    assert [*intake.named_outcomes(np.zeros(2, int), given(intake, **rows))] == [0]
    with pytest.raises(ValueError, match="do not give that of 'y'"):
        events(intake, "n", **rows)
    events(intake, "n", **rows, y=[[5, 6]] * 2)


def test_an_optional_vector_may_be_none_and_an_outcome_that_another_reads_is_never_censored():
    def declare():
        y = pm.Normal("y", pm.Normal("t", dims="arm"), 1, dims="arm")
        pm.Normal("z", y, 1, dims="arm")
        pm.Normal("pair", pm.Normal("s", shape=(2, 2)), 1, shape=(2, 2))

    intake = declared(declare, outcome=["y", "z", "pair"], optional=["pair"], reward="y")
    rows = {"arm": [*"ab"], "y": 1.0, "z": 2.0, "pair": [None, [3, 4]]}
    found = intake.checker.checked(events(intake, **rows, z_censored="left"), at)
    assert_array_equal(found.get(intake.reader.outcomes[2]), [[nan, nan], [3, 4]])
    lone = intake.one({"y": 1, "z": 2, "pair": None}, 0)
    assert np.isnan(intake.outcomes(np.zeros(1, int), lone)).sum() == 2
    with pytest.raises(ValueError, match="Event 1: 'y' cannot be censored, as other outcomes"):
        intake.checker.checked(events(intake, **rows, y_censored=[None, "right"]), at)


def test_the_models_own_data_must_be_possible():
    def declare():
        pm.Binomial("y", pm.Data("n", [3, 2]), pm.Beta("p", 1, 1), observed=[3, 3])

    with pytest.raises(arc.ModelError, match="In row 1 of the model's data"):
        declared(declare, {"n": [4, 5]}, reward="y")


def test_an_input_that_is_looked_up_must_have_a_value_that_the_data_have():
    past = pd.DataFrame({"price": [1.5, 2.5, 4.5, 7.5] * 5, "y": np.sin(np.arange(20))})
    with pm.Model() as model:
        worth = np.array([0.3, -2.0, 5.0, 0.1] * 5)
        pm.Normal("y", pm.Normal("b") * worth, observed=past.y)
    with warnings.catch_warnings(action="ignore"):
        problem = declaration.declare(model, {"price": [1.5, 4.5]}, past, ProblemArguments("y"))
    intake = Intake(problem)
    stored = intake.reader.actions(np.array([0, -1, -1]), np.zeros((3, 0)), np.c_[[0, 7.5, 3.0]])
    stored.rows[:, WEIGHT], stored.rows[:, intake.reader.values] = 1, 0
    intake.checker.checked(stored.take([0, 1]), at)
    with pytest.raises(ValueError, match="Event 2: .*'price' is no value in `data`"):
        intake.checker.checked(stored, at)


def test_new_rows_follow_those_that_stand_for_as_long_as_there_is_room(monkeypatch):
    def declare():
        x = pm.Data("x", np.linspace(0.5, 2, 8))
        pm.Normal("y", pm.Normal("b") * pt.cumsum(x), observed=np.zeros(8))

    monkeypatch.setattr(limits, "EARLIER_ROWS", 12)
    monkeypatch.setattr(limits, "PULLS_REMEMBERED", 4)
    intake = declared(declare, {"x": [3.0, 5.0]})
    history = recorded(intake, events(intake, x=[5.0, 3.0], y=0.0))
    new = events(intake, x=[3.0, 5.0, 5.0], y=0.0, arc_weight=[1, 0, 1])
    windows = history.following(new).rows[[0, 2], intake.reader.context]
    assert_allclose([sum(history.window()), *windows.sum(axis=1)], [18, 18, 21])
    new.rows[1, WEIGHT] = 1
    with pytest.raises(ValueError, match="holds 4 pulls"):
        history.following(new)
    new.rows[1, REPLACES] = 0
    history.following(new)


def test_totals_are_warned_of_only_for_a_use_that_they_do_not_tell():
    def bits():
        for name in "yz":
            pm.Bernoulli(name, pm.Beta(f"p_{name}", 1, 1, dims="arm"), dims="arm")

    uses = {"one": lambda y: y**2, "both": lambda y, z: y * z, "sum": lambda y, z: y + z}
    budgets = tuple((name, arc.Budget(use, 9)) for name, use in uses.items())
    intake = declared(bits, outcome=["y", "z"], reward="y", budgets=budgets)
    rows = events(intake, "n", arm=[*"ab"], n=[1, 2], y=1, z=0)
    intake.reader.spending.warn_of_totals(rows.take([0]))
    with pytest.warns(arc.AccuracyWarning, match="'both' is not linear") as caught:
        intake.reader.spending.warn_of_totals(rows)
    assert len(caught) == 1


def test_stored_rows_that_cannot_be_read_are_charged_to_no_budget():
    def read():
        raise ValueError("they cannot be read")

    intake = declared(gaussian, budgets=(("b", arc.Budget("y", 9)),))
    with pytest.warns(arc.AccuracyWarning, match="3 stored rows .* as they cannot be read"):
        assert intake.reader.spending.of_other_arms(read, 3).tolist() == [0]


def test_a_total_of_counts_is_whole_and_names_its_own_row():
    rows = events(funnel(), arm=[*"abc"], buys=[1, 2, 2.5], arc_weight=[0, 1, 1])
    rows = rows.with_values(funnel().reader.counts[:1], np.array([2, nan, 2]))
    with pytest.raises(ValueError, match="Event 2: the total of 'buys' must be a whole number"):
        funnel().reader.pulls(rows, at)
