"""Frames of any library are read, and nothing in them is dropped in silence."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import bandit, clicks, contextual, fresh

LIBRARIES = pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table])


@LIBRARIES
def test_frames_of_other_libraries(make):
    rows = {"which": [2, 0], "x": [1.0, 2.0], "y": [True, False], "note": ["a", None]}
    found, expected = bandit(contextual, arms=make({"which": [0, 1]})), fresh(contextual)
    found.add_arms(make({"which": [2]}))
    found.update_many(make(rows))
    expected.update_many(pd.DataFrame(rows))
    pd.testing.assert_frame_equal(found.scores(make({"x": [3]})), expected.scores({"x": 3}))
    assert [x.inputs["x"] for x in found.choose_many(2, make({"x": [3, 4]}))] == [3, 4]
    with pytest.raises(ValueError, match="Row 1: 'x' is missing"):
        found.update_many(make(rows | {"x": [1, None]}))


def test_columns_of_other_libraries():
    found = fresh(clicks)
    found.update_many({"arm": pa.chunked_array([["a"], ["c"]]), "y": pl.Series([1, 0])})
    found.update_many({"arm": "b", "y": 1})
    assert found.history.to_dict("list") == {"arm": ["a", "c", "b"], "y": [1, 0, 1]}


@pytest.mark.parametrize("empty", [[], {}, pd.DataFrame(), pl.DataFrame({"arm": [], "y": []})])
def test_an_empty_batch(empty):
    found = fresh(contextual)
    found.update_many(empty)
    assert found.history.empty


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (read("arm;y\na;1\n"), "columns are: 'arm;y'. The separator seems to be ';'"),
        (read("arm\ty\na\t1\n"), r"sep='\\t'"),
        (read("Clicks in May,\narm,y\na,1\n"), "under a title row"),
        (read("arm,y\na,1\n", header=None), "columns are: 0, 1.*no header"),
        (read("arm, y\na,1\n"), "' y', which differs in case or spaces"),
        (read("Arm,y\na,1\n"), "'Arm', which differs in case or spaces"),
        (read("arm,y\na,1\n", index_col="arm"), "is its index"),
        (read("arm,click\na,1\n"), "'y' is missing. Its columns are: 'arm', 'click'"),
        (pd.DataFrame([["a", 1, 0]], columns=["arm", "y", "y"]), "two columns named 'y'"),
    ],
)
def test_a_missing_column_and_its_cause(frame, message):
    with pytest.raises(ValueError, match=message):
        fresh(clicks).update_many(frame)


def trials(n=(1000, 500, 200)):
    pm.Data("unrelated", 3)
    n = pm.Data("n", n, dims="arm" if np.ndim(n) else None)
    pm.Binomial("y", n, pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return {"reward": "p"}


@pytest.mark.parametrize("n", [500, [1000, 500, 200]])
def test_a_column_that_contradicts_a_datum_is_refused(n):
    found = bandit(lambda: trials(n))
    found.update_many({"arm": ["b"], "y": [12], "n": [500], "unrelated": [4]})
    with pytest.raises(ValueError, match=r"Row 1: 'n' differs.*context=\{'n': None\}"):
        found.update_many({"arm": ["b", "b"], "y": [12, 3], "n": [500, 200]})
    with pytest.raises(ValueError, match="'n' differs"):
        found.update("b", pd.Series({"y": 3, "n": 50}))
    with pytest.raises(ValueError, match="'n' differs"):
        found.choose_many(1, pd.DataFrame({"n": [50]}))
    mended = bandit(lambda: trials(n), context={"n": None})
    mended.update_many({"arm": ["b", "b"], "y": [12, 3], "n": [500, 200]})
    assert_allclose(mended.summary()["mean"]["b"], 16 / 702)


def test_a_groups_own_value_may_stand_beside_its_rows():
    def declare():
        level = pm.Normal("b") * pm.Data("size", [0.5, 1.5, 2.5])
        pm.Normal("y", level[pm.Data("g", [0])])
        return {"arms": {"g": [0, 1, 2]}}

    found = bandit(declare)
    found.update_many({"g": [2, 0], "size": [2.5, 0.5], "y": [1.0, 0.0]})
    with pytest.raises(ValueError, match="Row 1: 'size' differs"):
        found.update_many({"g": [2, 0], "size": [2.5, 0.7], "y": [1.0, 0.0]})


@pytest.mark.parametrize("column", ["n_visits", "visit", "Visits today", "numVisits", "vists"])
def test_a_default_beside_a_similar_column_is_warned_of(column):
    def declare():
        pm.Binomial("y", pm.Data("visits", 10), pm.Beta("p", 1, 1, dims="arm"), dims="arm")

    found = bandit(declare, context={"visits": 10})
    found.update_many({"arm": ["a"], "y": [5], "weekday": [2]})
    with pytest.warns(arc.SurpriseWarning, match=f"'visits' takes its default.*'{column}'"):
        found.update_many({"arm": ["a"], "y": [5], column: [20]})


def test_a_column_of_counts_is_warned_of():
    frame = pd.DataFrame({"arm": list("aabb"), "y": [1, 0, 1, 0], "count": [30, 968, 80, 918]})
    with pytest.warns(arc.SurpriseWarning, match="weights='count'"):
        fresh(clicks).update_many(frame)
    found = fresh(clicks)
    found.update_many(frame, weights="count")
    assert_allclose(found.summary()["mean"], [0.031, 0.081, 0.5])
