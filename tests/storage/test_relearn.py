"""A history learnt again under a changed declaration, from a file and from a database."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.declare import ROUTES, bandit, fresh
from tests.storage.test_storage import FIXTURES


@pytest.fixture(params=["file", "database"])
def keep(request, tmp_path):
    """Gives functions to store a bandit, and to open what is stored in another."""
    if request.param == "file":
        path = tmp_path / "file"
        return lambda x: x.save(path), lambda x, **options: x.restore(path, **options)

    def connect(player, **options):
        return player.connect(f"sqlite:///{tmp_path}/db", **options)

    return lambda x: x._live.store or connect(x), connect


def headlines(labels="ABC", sd=1, **options):
    with pm.Model(coords={"arm": list(labels)}) as model:
        pm.Normal("y", pm.Normal("t", 0, sd, dims="arm"), 1, dims="arm")
    return arc.Bandit(model, "arm", outcome="y", random_seed=0, **options)


ROWS = pd.DataFrame({"arm": list("ABCABCAB"), "y": np.linspace(-1, 1, 8)})


def gone(expected=True):
    return pytest.warns(arc.SurpriseWarning, match="stay stored") if expected else nullcontext()


@pytest.mark.parametrize(
    "change",
    [
        {"labels": "ABCD"},
        {"labels": "CAB"},
        {"labels": "BA"},
        {"sd": 2},
        {"method": "moment"},
        {"drift": arc.Forgetting(3)},
        {"drift": arc.LinearDrift(0.9, 0.1), "labels": "CB"},
    ],
    ids=str,
)
def test_a_changed_declaration_learns_by_label(change, keep):
    (store, load), old, labels = keep, headlines(), change.get("labels", "ABC")
    old.update_many(ROWS)
    made = old.choose_many(3, distinct=True)
    store(old)
    with pytest.raises(ValueError, match="different model.*relearn=True"):
        load(headlines(**change))
    with gone(len(labels) < 3):
        new = load(headlines(**change), relearn=True)
    expected = headlines(**change)
    for arm, y in ROWS.itertuples(index=False):
        expected.update(arm, y) if arm in labels else expected.advance()
    pd.testing.assert_frame_equal(new.history, expected.history)
    assert_allclose(new.scores().expected_reward, expected.scores().expected_reward, atol=1e-3)
    assert [*new.pending.values()] == [x for x in made if x.arm in labels]
    assert new.choose().id == 3


def test_rows_of_a_gone_arm_come_back_with_it(keep):
    (store, load), old = keep, headlines()
    old.update_many(ROWS)
    store(old)
    with gone():
        fewer = load(headlines("AB"), relearn=True)
    fewer.update("B", 0.5)
    store(fewer)
    store(load(headlines("AB")))
    found = load(headlines("CBA"), relearn=True).history
    assert found.to_numpy().tolist() == [*ROWS.to_numpy().tolist(), ["B", 0.5]]


def shop(prices, regions):
    with pm.Model(coords={"regions": regions}) as model:
        level = pm.Normal("level", 0, 3, dims="regions")[pm.Data("region", np.zeros(1, int))]
        pm.Normal("y", level + pm.Normal("slope") * pm.Data("price", np.ones(1)), 1)
    return arc.Bandit(model, {"price": prices}, outcome="y", random_seed=0)


def test_numbered_arms_go_by_their_rows_and_levels_by_their_labels(keep):
    (store, load), old = keep, shop([1.0, 2.0, 3.0], ["north", "south", "east"])
    rows = pd.DataFrame({"price": [1.0, 2, 3, 3], "region": ["north", "south", "east", "north"]})
    old.update_many(rows := rows.assign(y=[0.1, 0.2, 0.3, 0.4]))
    decision = old.choose({"region": "south"}, available=[2])
    store(old)
    with pytest.raises(ValueError, match="labels for 'region'"):
        load(shop([1.0, 2.0, 3.0], ["south", "north", "east"]))
    with gone():
        new = load(shop([3.0, 0.5, 2.0], ["west", "south", "north"]), relearn=True)
    expected = shop([3.0, 0.5, 2.0], ["west", "south", "north"])
    expected.update_many(rows.iloc[[1, 3]])
    pd.testing.assert_frame_equal(new.history, expected.history)
    assert (new.pending[decision.id].arm, new.pending[decision.id].inputs) == (
        0,
        {"price": 3.0, "region": 1},
    )


def test_what_a_pull_revealed_follows_the_labels(keep):
    (store, load), old = keep, headlines(reveals={"A": ["C"]})
    old.update("A", [0.1, np.nan, 0.9])
    store(old)
    new = load(headlines("DCBA", reveals={"A": ["C"]}), relearn=True)
    assert_allclose(new.scores().expected_reward, [0, 0.45, 0, 0.05])


def test_a_history_that_the_new_model_rules_out_is_refused(keep):
    (store, load), old = keep, headlines("abc")
    old.update("a", 0.5)
    store(old)
    with pytest.raises(ValueError, match="stored history: .*cannot be 0.5"):
        load(new := fresh(ROUTES["conjugate"]), relearn=True)
    assert "0 pulls" in repr(new)


def test_old_and_new_declarations_serve_side_by_side(join):
    old = join(headlines())
    new = join(headlines("DBA"), relearn=True)
    new.update(old.choose(available=["B"]), 1.0)
    new.update("D", 2.0)
    with gone():
        assert old.history.to_numpy().tolist() == [["B", 1.0]]
    old.update("A", 0.5)
    assert new.history.arm.tolist() == join(headlines("DBA")).history.arm.tolist() == list("BDA")


def test_a_version_1_file_can_be_learnt_again():
    path, declare = FIXTURES / "v1-conjugate-pymc6.arc", ROUTES["conjugate"]
    old, new = fresh(declare).restore(path), bandit(declare, 4).restore(path, relearn=True)
    assert_allclose(new.scores().expected_reward[:3], old.scores().expected_reward)
    assert dict(new.pending) == dict(old.pending)
