"""A state is taken on only by the declaration that made it, and only if it is whole."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.records import events
from pymc_arc.storage import disk, file
from tests.declare import bandit, contextual, fresh, gaussian


def shop(sd=1.0, noise=0.5, seen=0.3, prices=(1.0, 2.0), last=1.0, far=1.0, **options):
    """``last`` acts only on the last day, and ``far`` only at a heat beyond any that is probed."""
    with pm.Model() as model:
        price, day, heat = pm.Data("price", [1.5]), pm.Data("day", [0]), pm.Data("heat", [0.0])
        by_day = (pm.Normal("by_day", shape=5) * np.array([1, 1, 1, 1, last]))[day]
        slope = pm.Normal("slope", 0, sd) * pm.math.switch(heat > 50, far, 1.0)
        pm.Normal("y", by_day + slope * price, noise, observed=[seen])
    options = {"drift": arc.LinearDrift(0.9, 0.1), "context": {"day": 0, "heat": 0.0}} | options
    return arc.Bandit(model, {"price": [*prices]}, random_seed=0, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    player, path = shop(), tmp_path_factory.mktemp("saved") / "file"
    player.update_many({"arm": [0, 1, 0], "heat": [0, 60, 1], "y": [0.1, 0.5, 0.2]})
    player.save(path)
    return path


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"sd": 1.0001}, "prior"),
        ({"noise": 0.50001}, "(prior|distribution)"),
        ({"seen": 0.31}, "observed data"),
        ({"prices": (1.0, 2.5)}, "arms"),
        ({"prices": (1.0, 2.0, 3.0)}, "arms"),
        ({"last": 1.01}, "(reward|distribution)"),
        ({"far": 1.001}, "likelihood of the stored pulls"),
        ({"drift": arc.LinearDrift(0.8, 0.1)}, "drift"),
        ({"drift": arc.LinearDrift(0.9, 0.2)}, "drift"),
    ],
    ids=str,
)
def test_one_small_change_is_refused_by_name(saved, change, what):
    with pytest.raises(ValueError, match=f"It differs in its {what}"):
        shop(**change).restore(saved)


def test_a_change_as_small_as_rounding_is_let_through(saved):
    assert len(shop(sd=1 + 1e-11, far=1 + 1e-11).restore(saved).history) == 3


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"reveals": {"a": ["b"]}}, {"reveals": {"a": ["c"]}}),
        ({"reveals": {"a": ["b"]}}, {"reveals": {"c": ["b"]}}),
        ({"drift": arc.Forgetting(9)}, {"drift": arc.Forgetting(10)}),
        ({"reward": lambda y: y * [1, 2, 3]}, {"reward": lambda y: y * [2, 1, 3]}),
    ],
)
def test_terms_of_one_kind_are_told_apart(old, new, tmp_path):
    bandit(gaussian, **old).save(tmp_path / "file")
    with pytest.raises(ValueError, match=f"It differs in its `?{next(iter(old))}"):
        bandit(gaussian, **new).restore(tmp_path / "file")


def test_a_change_at_some_numbers_of_trials_is_seen_before_any_pull(tmp_path):
    def declare(most):
        n = pm.Data("n", np.array(3))
        pm.Binomial("y", n, pm.Beta("p", 1, 1, dims="arm"), dims="arm")
        return {"context": {"n": 3}, "reward": lambda y, n: y * pm.math.switch(n > most, 2, 1)}

    bandit(lambda: declare(400)).save(tmp_path / "file")
    with pytest.raises(ValueError, match="It differs in its reward"):
        bandit(lambda: declare(200)).restore(tmp_path / "file")


@cache
def tabled():
    with pm.Model() as model:
        mean = pm.Normal("a") * pm.Data("size", [1.0]) + pm.Normal("b") * pm.Data("price", [1.0])
        pm.Normal("y", mean, 1)
    arms = pd.DataFrame({"size": [1.0, 2.0], "price": [0.5, 0.1]}, ["z", "m"])
    return arc.Bandit(model, arms, outcome="y", horizon=50, random_seed=0)


def test_added_arms_come_back_in_place_of_any_others(tmp_path):
    player, other = tabled().copy(), tabled().copy()
    player.choose(available=["m"])
    player.add_arms(pd.DataFrame({"size": [3.0, -1.0], "price": [0.7, 4.0]}, ["q", "b"]))
    player.update("b", 1.0)
    player.choose(available=["q", "z"])
    player.save(tmp_path / "file")
    other.add_arms(pd.DataFrame({"size": [9.0], "price": [9.0]}, ["k"]))
    for found in tabled().copy(), other:
        found.restore(tmp_path / "file")
        assert found.scores().index.tolist() == [*"zmqb"]
        assert_allclose(found.scores(), player.scores())
        assert dict(found.pending) == dict(player.pending)


def put(name, place, value):
    return lambda header, arrays: arrays[name].__setitem__(place, value)


@pytest.mark.parametrize(
    "alter",
    [
        put("events", (1, events.ARM), 3),
        put("events", (1, events.ARM), 0.5),
        put("events", (1, events.ARM), -2),
        put("events", (1, events.PLACE), 3),
        put("events", (1, events.KIND), len(events.Kind)),
        put("events", (1, events.SPAN), -1),
        put("events", (1, events.PASSES), -1),
        put("events", (1, events.PASSES), np.inf),
        put("events", (1, events.REPLACES), 1),
        put("events", (slice(1, 3), events.REPLACES), 0),
        put("pending", (1, events.DECISION), 0),
        put("pending", (1, events.DECISION), 2),
        put("pending", (1, events.CELLS), np.nan),
        put("chances", (0, 1), 0),
        put("chances", (0, 1), 1.1),
        put("doubt", 0, 1),
        put("doubt", 1, -1),
        put("doubt", 2, 1.1),
        put("doubt", 3, 2),
        put("masks", (0, 0), 0),
        put("information", (0, 1), np.nan),
        lambda header, arrays: header.update(clock=-1),
        lambda header, arrays: header.update(seed=-1),
    ],
)
@pytest.mark.mostly_slow
def test_one_entry_just_out_of_range_is_refused(alter, tmp_path):
    player, path = fresh(contextual), tmp_path / "file"
    player.update_many({"arm": [0, 1, 2], "x": [1.0, 2, 3], "y": 0.5})
    for x in 1.0, 2.0:
        player.choose({"x": x}, available=[0, 2])
    player.save(path)
    header, arrays = file.read(path)
    alter(header, arrays)
    del header["checksum"]
    disk.replace(path, file.pack(header, arrays))
    with pytest.raises(ValueError, match="damaged"):
        fresh(contextual).restore(path)
