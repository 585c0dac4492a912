"""Saving and restoring."""

import json
import multiprocessing
import os
import pickle
import shutil
import signal
import struct
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.records import events
from pymc_arc.storage import disk, file
from pymc_arc.storage.migration import migrated
from tests.declare import (
    ROUTES,
    bandit,
    clicks,
    contextual,
    fresh,
    gaussian,
    odds_by_context,
    overdispersed,
    play,
)

FIXTURES = Path(__file__).parents[1] / "saved"
QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("drift", [None, arc.Forgetting(30)])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.mostly_slow
def test_a_restored_run_continues_as_the_unbroken_one(route, drift, tmp_path):
    unbroken = bandit(ROUTES[route], drift=drift)
    play(unbroken, 30)
    waiting = unbroken.choose_many(3)
    unbroken.save(tmp_path / "state")
    restored = bandit(ROUTES[route], drift=drift, random_seed=99).restore(tmp_path / "state")
    for player in (unbroken, restored):
        player.update(player.pending[waiting[1].id], 1)
    assert play(restored, 60) == play(unbroken, 60)
    pd.testing.assert_frame_equal(restored.summary(), unbroken.summary(), check_exact=True)
    assert os.listdir(tmp_path) == ["state"]


def test_pending_contexts_survive(tmp_path):
    player = fresh(contextual)
    batch = player.choose_many(40, pd.DataFrame({"x": np.linspace(-1, 1, 40)}))
    player.update(batch[3], 1.0)
    player.save(tmp_path / "state")
    restored = fresh(contextual).restore(tmp_path / "state")
    assert restored.pending[7].inputs == batch[7].inputs
    pd.testing.assert_frame_equal(
        restored.scores({"x": 1}), player.scores({"x": 1}), check_exact=True
    )


@pytest.mark.parametrize("saved_by", ["pymc5", "pymc6"])
@pytest.mark.parametrize("route", ROUTES)
def test_version_1_files_open(route, saved_by):
    """Each was saved after 30 rounds and two more decisions. The JSON has what it then showed."""
    expected = json.loads((FIXTURES / f"v1-{route}-{saved_by}.json").read_text())
    player = fresh(ROUTES[route]).restore(FIXTURES / f"v1-{route}-{saved_by}.arc")
    assert player.method == route
    assert player.history[[*expected["history"]]].to_dict("list") == expected["history"]
    assert [[x.id, x.arm] for x in player.pending.values()] == expected["pending"]
    assert_allclose(player.scores()["expected_reward"], expected["expected_reward"], rtol=1e-6)
    player.update(player.pending[31], 1)
    assert player.choose().id == 32


@pytest.mark.slow
def test_a_file_with_an_anchor_opens(tmp_path):
    """The general moment route saves the Gaussian at which it last measured a pull's evidence."""
    path = FIXTURES / "v2-anchored-pymc6.arc"
    player, expected = (
        fresh(overdispersed).restore(path),
        json.loads(path.with_suffix(".json").read_text()),
    )
    player.save(tmp_path / "again")
    _, arrays = file.read(tmp_path / "again")
    m, anchor_m = arrays["state 0"], arrays["state 3"]
    assert m.shape == anchor_m.shape and (anchor_m != m).any()
    assert player.history[[*expected["history"]]].to_dict("list") == expected["history"]
    assert_allclose(player.scores()["expected_reward"], expected["expected_reward"], rtol=1e-6)


def test_a_file_with_the_information_of_pending_pulls_opens():
    path = FIXTURES / "v2-informed-pymc6.arc"
    player, expected = (
        fresh(odds_by_context).restore(path),
        json.loads(path.with_suffix(".json").read_text()),
    )
    assert [[x.id, x.arm] for x in player.pending.values()] == expected["pending"]
    assert_allclose(player.scores({"x": np.ones(2)})["premium"], expected["premium"], rtol=1e-6)


def assert_shows(player, expected):
    assert player.history[[*expected["history"]]].to_dict("list") == expected["history"]
    assert [[x.id, x.arm] for x in player.pending.values()] == expected["pending"]
    assert_allclose(player.scores()["expected_reward"], expected["expected_reward"], rtol=1e-6)
    player.update_many({"id": [0, 31], "y": [expected["history"]["y"][0], 1]}, ids="id")
    assert len(player.history) == len(expected["history"]["y"]) + 1
    assert player.choose().id == 33


@pytest.mark.parametrize("saved_by", ["pymc5", "pymc6"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.mostly_slow
def test_version_2_files_open(route, saved_by):
    """Each has weights, ids, masks and doubt, and a row of an arm "d" that is gone."""
    path = FIXTURES / f"v2-{route}-{saved_by}.arc"
    assert_shows(
        fresh(ROUTES[route]).restore(path), json.loads(path.with_suffix(".json").read_text())
    )
    assert (bandit(ROUTES[route], 4).restore(path, relearn=True).history.arm == "d").sum() == 1


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.mostly_slow
def test_schema_1_databases_open(route, tmp_path):
    """The files of PyMC 6, each under its route's name. Then another process cancelled id 32."""
    shutil.copy(FIXTURES / "schema1.sqlite", tmp_path / "db")
    expected = json.loads((FIXTURES / f"v2-{route}-pymc6.json").read_text())
    expected["pending"].pop()
    assert_shows(fresh(ROUTES[route]).connect(f"sqlite:///{tmp_path}/db", name=route), expected)
    wider = bandit(ROUTES[route], 4).connect(f"sqlite:///{tmp_path}/db", name=route, relearn=True)
    assert (wider.history.arm == "d").sum() == 1


def test_a_version_1_batch_is_migrated_to_one_round_a_row():
    header, arrays = file.read(FIXTURES / "v1-conjugate-pymc6.arc")
    arrays["history"][5:9, 1] = 5
    rows = migrated(header, arrays)[1]["events"]
    assert rows[:, [events.PASSES, events.WEIGHT, events.DECISION]].tolist() == [[1, 1, -1]] * 30


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    player, path = fresh(clicks), tmp_path_factory.mktemp("saved") / "state"
    play(player, 10)
    player.choose()
    player.save(path)
    return path


def other_prior():
    pm.Bernoulli("y", pm.Beta("p", 1, [1, 1, 1.01], dims="arm"), dims="arm")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bandit(clicks, 4), "arms"),
        (lambda: fresh(gaussian), "unknowns"),
        (lambda: bandit(other_prior), "prior"),
        (
            lambda: bandit(lambda: pm.Binomial("y", 2, pm.Beta("p", 1, 1, dims="arm"))),
            "reward|distribution",
        ),
        (lambda: bandit(clicks, reward=lambda y: -y), "reward"),
        (lambda: bandit(clicks, reveals={"a": ["b"]}), "`reveals`"),
        (lambda: bandit(clicks, drift=arc.Forgetting(9)), "drift"),
        (lambda: bandit(clicks, method="moment"), "method"),
    ],
)
def test_a_different_model_is_refused(saved, make, message):
    player = make()
    with pytest.raises(ValueError, match=f"different model. It differs in its ({message})"):
        player.restore(saved)
    assert len(player.history) == 0


def test_a_newer_version_and_a_foreign_file_are_refused(saved, tmp_path):
    data, path = saved.read_bytes(), tmp_path / "other"
    for content, message in [
        (data[:8] + struct.pack("<I", 99) + data[12:], "version 99, newer"),
        (pickle.dumps(list(range(50))), "not a saved bandit"),
        (data[:12] + struct.pack("<QQ", 2**62, 2**62) + data[28:], "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            fresh(clicks).restore(path)


@QUICK
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_truncated_and_altered_files_are_refused(saved, place, flip):
    data, path = bytearray(saved.read_bytes()), saved.with_name("altered")
    at = int(place * len(data))
    data[at] ^= flip
    path.write_bytes(data if flip else data[:at])
    with pytest.raises(ValueError, match="damaged"):
        fresh(clicks).restore(path)


@pytest.mark.parametrize(
    "alter",
    [
        lambda header, arrays: header.pop("clock"),
        lambda header, arrays: header.update(issued=0),
        lambda header, arrays: header.update(random_state={"bit_generator": "os.system"}),
        lambda header, arrays: header["record"].update(arms=None),
        lambda header, arrays: arrays.update({"state 0": np.full((3, 1), 2.0)}),
        lambda header, arrays: arrays.update({"state 1": np.ones(3)}),
        lambda header, arrays: arrays["events"][:, events.ARM].fill(9),
        lambda header, arrays: arrays["events"][:, events.PLACE].fill(9),
        lambda header, arrays: arrays["events"][:, events.CELLS].fill(0.5),
        lambda header, arrays: arrays["events"][:, events.WEIGHT].fill(-1),
        lambda header, arrays: arrays["events"][:, events.REPLACES].fill(0),
        lambda header, arrays: arrays.update(doubt=arrays["doubt"] * [1, 1, 1, 0, 1]),
        lambda header, arrays: arrays.update(masks=np.zeros((1, 1))),
        lambda header, arrays: arrays.update(pending=np.ones(3)),
    ],
)
def test_wrong_contents_under_a_right_checksum_are_refused(saved, alter, tmp_path):
    header, arrays = file.read(saved)
    alter(header, arrays)
    del header["checksum"]
    disk.replace(tmp_path / "state", file.pack(header, arrays))
    with pytest.raises(ValueError, match="damaged"):
        fresh(clicks).restore(tmp_path / "state")


def die_while_saving(player, path, step):
    setattr(os, step, lambda *args: os.kill(os.getpid(), signal.SIGKILL))
    player.save(path)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_process_killed_during_save_leaves_the_old_file(saved, step, tmp_path):
    path = tmp_path / "state"
    path.write_bytes(saved.read_bytes())
    process = multiprocessing.get_context("fork").Process(
        target=die_while_saving, args=(fresh(clicks), path, step)
    )
    process.start()
    process.join(60)
    assert process.exitcode == -signal.SIGKILL
    assert len(fresh(clicks).restore(path).history) == 10


class Service(RuleBasedStateMachine):
    """A bandit that restarts, beside one that never does, and a tally kept by hand."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.player, self.steady, self.snapshot = fresh(clicks), fresh(clicks), None
        self.waiting, self.tally = {}, np.ones((3, 2))

    def teardown(self):
        self.folder.cleanup()

    @rule(count=st.integers(1, 3))
    def choose(self, count):
        batch = self.player.choose_many(count)
        assert batch == self.steady.choose_many(count)
        self.waiting |= {x.id: x for x in batch}

    @precondition(lambda self: self.waiting)
    @rule(data=st.data(), y=st.sampled_from([0, 1, None]))
    def update_or_cancel(self, data, y):
        decision = self.waiting.pop(data.draw(st.sampled_from(sorted(self.waiting))))
        for each in (self.player, self.steady):
            each.cancel(decision) if y is None else each.update(decision, y)
        if y is not None:
            self.tally["abc".index(decision.arm), y] += 1

    @rule()
    def save(self):
        self.player.save(Path(self.folder.name, "state"))
        self.snapshot = self.steady.copy(), dict(self.waiting), self.tally.copy()

    @precondition(lambda self: self.snapshot)
    @rule()
    def restore(self):
        self.player = fresh(clicks, 5).restore(Path(self.folder.name, "state"))
        self.steady, self.waiting, self.tally = (x.copy() for x in self.snapshot)

    @invariant()
    def agrees_with_the_tally(self):
        assert dict(self.player.pending) == self.waiting
        assert_allclose(
            self.player.scores()["expected_reward"], self.tally[:, 1] / self.tally.sum(1)
        )


Service.TestCase.settings = settings(QUICK, max_examples=30, stateful_step_count=25)
TestService = Service.TestCase


@pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
def test_saving_is_durable_and_never_widens_access(tmp_path, monkeypatch):
    player, path, synced = fresh(clicks), tmp_path / "state", []
    player.save(path)
    path.chmod(0o600)
    os.chown(path, owner := os.getuid() or 12345, -1)
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle)))
    player.save(path)
    written, folder = synced
    assert (written.st_mode & 0o777, written.st_uid) == (0o600, owner)
    assert os.path.samestat(folder, tmp_path.stat())
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a file"):
        player.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
