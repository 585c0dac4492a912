"""A column that the bandit would ignore is refused or warned of just when that could matter."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc
from tests.declare import bandit, clicks, fresh
from tests.model.test_arrays import PAST, check

SIZE, PLACE = [2.5, 1e-9, 0.1], np.array([[1.0, 2.0], [3.0, 4.0], [1.0, 6.0]])


@cache
def groups():
    """Each datum but `g` is fixed. Only the second outcome reads `noise`."""

    def declare():
        g, b = pm.Data("g", [0]), pm.Normal("b", shape=3)
        level = b[0] * pm.Data("size", SIZE) + pm.Data("place", PLACE) @ b[1:]
        pm.Normal("y", level[g] + pm.Data("offset", 1e-9))
        pm.Normal("z", b[0] * g, pm.Data("noise", 0.3))
        return {"arms": {"g": [0, 1, 2]}, "outcome": ["y", "z"], "reward": "y"}

    return bandit(declare)


def rows(**columns):
    return pd.DataFrame({"g": [2, 0, 1, 0], "y": 0.0, "z": 0.0} | columns, index=[*"pqrs"])


AGREEING = {
    "size": np.float32([0.1, 2.5, 1e-9, 2.5]),
    "place": PLACE[[2, 0, 1, 0]].tolist(),
    "offset": 1e-9,
    "noise": np.float32(0.3),
}


@pytest.mark.parametrize("change", [{}, {"size": "large"}])
def test_fixed_data_may_be_repeated_in_single_precision_or_named_by_text(change):
    player = groups().copy()
    player.update_many(rows(**AGREEING | change))
    assert len(player.history) == 4


@pytest.mark.parametrize(
    ("name", "values", "row"),
    [
        ("noise", [0.3, 0.3, 0.30001, 0.4], "r"),
        ("offset", [1e-9, 0, 1e-9, 1e-9], "q"),
        ("size", [0.1, 2.5, 1e-9, 0.05], "s"),
        ("size", [0.1, 2.5, 2e-9, 2.5], "r"),
        ("size", [0.10001, 2.5, 1e-9, 2.5], "p"),
        ("place", [[1, 6], [1, 4], [3, 4], [1, 2]], "q"),
    ],
)
def test_the_first_row_to_contradict_any_fixed_datum_is_named(name, values, row):
    with pytest.raises(ValueError, match=f"Row '{row}' .*: '{name}' differs"):
        groups().copy().update_many(rows(**AGREEING | {name: values}))


def trials():
    n = pm.Data("n", [1000, 500, 200], dims="arm")
    pm.Binomial("y", n, pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return {"reward": "p"}


def test_a_datum_by_arm_must_be_the_rows_own_arms_once_that_is_known():
    player = fresh(trials)
    for n, arm in (500, "c"), (200, "a"), (1000, "b"):  # Before the choice, any arm's will do.
        player.choose_many(1, pd.DataFrame({"n": [n]}), available=[arm])
    with pytest.raises(ValueError, match="Row 1: 'n' differs"):
        player.update_many({"id": [2, 0, 1], "y": 100, "n": [500, 1000, 1000]}, ids="id")
    with pytest.raises(ValueError, match="Row 2: 'n' differs"):
        player.update_many({"arm": [*"cab"], "y": 100, "n": [200, 1000, 200]})
    with pytest.raises(ValueError, match="'n' differs"):
        player.update("c", pd.Series({"y": 100, "n": 1000}))
    player.update_many({"id": [2, 0, 1], "y": 100, "n": [500, 200, 1000]}, ids="id")
    player.update_many({"arm": [*"cab"], "y": 100, "n": [200, 1000, 500]})
    player.update("c", pd.Series({"y": 100, "n": 200}))
    assert player.history.arm.tolist() == [*"bcacabc"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("Count", [1, 3]), ("counts", [0, 1]), (" freq", np.uint8([1, 2])), ("FREQUENCY", [2, 2])],
)
def test_a_column_of_counts_is_warned_of_if_any_row_is_not_one_pull(name, values):
    player, frame = fresh(clicks), {"arm": ["a", "b"], "y": [1, 0]}
    with pytest.warns(arc.SurpriseWarning, match=f"weights='{name}'"):
        player.update_many(frame | {name: values})
    for harmless in [1, 1], [0.2, 0.7], ["daily", "weekly"]:
        player.update_many(frame | {name: harmless})


def test_a_count_that_the_model_reads_is_not_warned_of():
    def declare():
        mean = pm.Normal("b") * pm.Data("freq", [1]) + pm.Data("counts", [0])
        pm.Normal("count", mean)
        return {"arms": {"freq": [2, 3]}, "outcome": "count", "context": {"counts": None}}

    player = bandit(declare)
    player.update_many({"freq": [3, 2], "counts": [0, 2], "count": [4, 3]})
    assert len(player.history) == 2


def test_one_changed_row_of_a_column_that_never_varied_is_warned_of():
    player = check(lambda x: [x.price - 4], {"price": [2.0, 14.0]}, data=PAST.assign(rival=4.0))
    with pytest.warns(arc.SurpriseWarning, match="'rival' is ignored. It was 4 in every row"):
        player.update_many({"price": 2.0, "sold": 1.0, "rival": [4.0, 7.0, 4.0]})
