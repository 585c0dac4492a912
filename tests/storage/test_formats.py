"""The parts of a saved file, of its older formats, and of the fingerprint that it carries."""

import errno
import hashlib
import io
import json
import os
import struct
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from pymc_arc import limits
from pymc_arc.bandit import detach
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.support import ABOVE_ZERO
from pymc_arc.records.events import (
    ARM,
    CELLS,
    DECISION,
    KIND,
    NONE,
    PASSES,
    REPLACES,
    SPAN,
    WEIGHT,
    Kind,
)
from pymc_arc.records.form import CONTEXT, FOREIGN, INPUTS, OUTCOME, cells_of
from pymc_arc.storage import disk, encoding, file, fingerprint, migration, opening, saved
from pymc_arc.storage.probe_bounds import probe_bounds
from tests.declare import contextual, fresh
from tests.records.intakes import shop
from tests.records.test_forms import PRICE, X, Y, form, table

posix = pytest.mark.skipif(os.name != "posix", reason="needs locks and modes")


def unpacked(data):
    return file.unpack(io.BytesIO(data), len(data), "it")


def written(shapes, data=b"", version=file.VERSION):
    text = json.dumps({"arrays": shapes}).encode()
    start = struct.pack("<8sIQQ", b"PYMC-ARC", version, len(text), len(data)) + text + data
    return start + hashlib.sha256(start).digest()


def test_arrays_lie_in_order_by_rows_under_a_checksum(tmp_path, monkeypatch):
    arrays = {
        "b": np.asfortranarray([[1, 2, 3], [4, 5, 6]]),
        "e": np.ones((0, 2)),
        "a": np.ones(()),
    }
    data = written({"b": [2, 3], "e": [0, 2], "a": []}, struct.pack("<7d", 1, 2, 3, 4, 5, 6, 1))
    assert b"".join(file.pack({}, arrays)) == data
    header, found = unpacked(data)
    assert header == {"version": file.VERSION, "checksum": data[-32:]}
    assert all(np.array_equal(found[x], arrays[x]) for x in arrays)
    for name, contents in {"whole": data, "short": b"abc"}.items():
        (tmp_path / name).write_bytes(contents)
    sums = [file.checksum_of(tmp_path / x) for x in ("whole", "short", "absent", ".")]
    assert sums == [data[-32:], b"abc", None, None]
    with pytest.raises(ValueError, match="not a file"):
        file.read(tmp_path)
    monkeypatch.setattr(limits, "FILE_HEADER_BYTES", 20)
    with pytest.raises(ValueError, match="not of the length"):
        unpacked(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (written({}, version=0), "damaged"),
        (written({}, version=file.VERSION + 1), "newer"),
        (written({}) + b" ", "not of the length"),
        (written({"a": [1, -1]}, bytes(8)), "shape is invalid"),
        (written({"a": [1, True]}, bytes(8)), "shape is invalid"),
        (written({"a": [1], "b": [2]}, bytes(16)), "larger than the file"),
    ],
    ids=range(6),
)
def test_sizes_and_versions_that_cannot_be_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        unpacked(data)


def test_events_come_back_with_their_form_and_keys():
    cells = [*cells_of(CONTEXT, "x", ["uv", range(1)]), Y]
    old = form(cells, [("p", 1), "q"], [PRICE], [2, nan], {"y": {"no": 1.0, "yes": 0.0}})
    columns = {ARM: [1, NONE, 0], REPLACES: [4, NONE, 6]}
    events = table(old, np.arange(9).reshape(3, 3), columns, [None, "k", None])
    header, arrays = unpacked(b"".join(file.pack(*encoding.contents(events))))
    found = encoding.events_in(header, arrays, 5)
    assert (found.form.cells, found.form.inputs) == (old.cells, old.inputs)
    assert (found.form.texts, found.form.levels) == (old.texts, old.levels)
    assert [*found.keys] == [None, "k", None]
    assert_array_equal(found.rows, events.rows)
    assert_array_equal(found.form.table, old.table)
    with pytest.raises(ValueError, match="unknown arm, decision or event"):
        encoding.events_in(header, arrays, 4)
    for name in "table", "events":
        with pytest.raises(ValueError, match="wrong size"):
            encoding.events_in(header, arrays | {name: arrays[name][:, :-1]}, 5)
    with pytest.raises(ValueError, match="a row is invalid"):
        encoding.require_valid(table(old, [[0]] * 2, {WEIGHT: [1, -1]}))


@pytest.mark.parametrize("count", [8, 9])
def test_masks_come_back_from_their_bytes(count):
    masks = [np.arange(count) == count - 1, None, np.arange(count) % 3 > 0]
    first, everything, last = saved._unpacked(saved._packed(masks, count).astype(float), count)
    assert_array_equal([first, last], masks[::2])
    assert everything is None
    for packed in [[1.0] * 3], [[255, 256]], [[255, 0.5]], [[255, 0], [0, 0]]:
        with pytest.raises(ValueError, match="wrong size|no arm available"):
            saved._unpacked(np.array(packed), 9)


def test_only_errors_in_the_contents_are_blamed_on_them():
    for error in KeyError, TypeError, IndexError, OverflowError, AttributeError:
        with pytest.raises(ValueError, match="^it is damaged"), saved.blaming("it"):
            raise error
    with pytest.raises(saved.Mismatch, match="differs in its arms"), saved.blaming("it"):
        raise saved.Mismatch("arms")
    with pytest.raises(ConnectionError), saved.blaming("it"):
        raise ConnectionError


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    player, path = fresh(contextual), tmp_path_factory.mktemp("saved") / "file"
    player.update_many({"arm": [2, 0], "x": [1.0, 2.0], "y": [0.5, -1.0]})
    player.choose({"x": 1.0})
    player.save(path)
    return file.read(path)


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"first": -1}, {}),
        ({"issued": 1.0}, {}),
        ({"issued": 2**53}, {}),
        ({"clock": inf}, {}),
        ({"declared arms": 4}, {}),
        ({}, {"chances": np.array([[1], [nan]])}),
        ({}, {"chances": np.ones((2, 2))}),
    ],
)
def test_counters_and_chances_are_checked_without_the_model(contents, header, arrays):
    with pytest.raises(ValueError, match="invalid|lacks some arms"):
        saved.stored(contents[0] | header, contents[1] | arrays)


def test_a_learner_takes_the_stored_seed_warning_and_doubt(contents):
    header, arrays = contents
    present, doubt = detach(fresh(contextual))[0], [0.1, 7, 0.3, 1.5, 2.5]
    for warns in True, False:
        changed = header | {"seed": 12, "warns": warns}
        stored = saved.stored(changed, arrays | {"doubt": np.array(doubt)})
        learner, _ = opening.restored(stored, opening.recognised(stored, present, None))
        assert (learner.seed, learner.warns_of_conflict) == (12, warns)
        assert [*learner.knowledge.doubt.numbers()] == doubt
    learner, _ = opening.relearnt(stored, present)
    assert (learner.seed, learner.warns_of_conflict) == (12, True)
    with pytest.raises(saved.Mismatch, match="method, 'other'"):
        opening.recognised(saved.stored(header | {"method": "other"}, arrays), present, None)
    rows = np.c_[[2, 2, 5, 9, 9, 9], np.arange(18.0).reshape(6, 3)]
    found = opening._information({"information": rows}, present.belief)
    assert {id: x.tolist() for id, x in found.items()} == {
        id: rows[rows[:, 0] == id, 1:].tolist() for id in (2, 5, 9)
    }


def test_a_mask_that_leaves_no_arm_of_a_new_declaration_allows_all(contents):
    stored, present = saved.stored(*contents), detach(fresh(contextual))[0]
    old = replace(
        stored.events.form, arms=[2, "gone", 0, 1], table=np.array([[2.0], [-7], [0], [1]])
    )
    masks = [np.array(x, bool) for x in ([1, 0, 0, 1], [0, 1, 0, 0], [1, 0, 1, 1])]
    stored = stored._replace(
        header={"declared arms": 4},
        events=stored.events._replace(form=old),
        mark=stored.mark._replace(masks=masks),
    )
    first, *others = opening._masks(stored, present)
    assert (first.tolist(), others) == ([False, True, True], [None, None])


def test_a_state_serves_only_a_form_that_numbers_everything_alike():
    levels = {"x": {"n": 0, "s": 1}, "price": {"low": 0}, "y": {"no": 0, "yes": 1}}
    u, v = cells_of(CONTEXT, "z", ["uv"])
    present = form([X, u, v, Y], "ab", [PRICE], [0, 0], levels)
    for change, expected in [
        ({"levels": levels | {"x": {"n": 0, "s": 1, "gone": FOREIGN}}}, None),
        ({"levels": {x: levels[x] for x in ("x", "price")}}, None),
        ({"levels": levels | {"x": {"n": 1, "s": 0}}}, "labels for 'x'"),
        ({"levels": levels | {"y": {"no": 1, "yes": 0}}}, "labels for 'y'"),
        ({"levels": {x: levels[x] for x in "xy"}}, "labels for 'price'"),
        ({"cells": (X, v, u, Y)}, "labels for 'z'"),
        ({"arms": ["a", "c"], "table": np.zeros((2, 1))}, "arms"),
    ]:
        assert opening._relabelled(replace(present, **change), present) == expected


def test_version_2_shelves_are_merged_in_time_and_pending_decisions_keep_their_terms():
    def labelled(arms, regions):
        context = [("region", [], [*enumerate(regions)], [])]
        fields = {"inputs": [("price", [], [], [])], "context": context}
        return {"labels": arms, "fields": fields | {"outcomes": [("y", [], [], [])]}}

    header = labelled([*"ab"], "ns") | {"shelves": [labelled(["z"], "sn")], "version": 2}
    header |= {"summed": True, "clock": 9.0, "declaration": {"facts": {"drift": []}}}
    arrays = {
        "column price": np.array([1.0, 2]),
        "shelf 0 column price": np.array([7.0]),
        "history": np.array([[1, 2, 1, 4, 0, 0.5], [0, 6, 3, -1, 1, 0.25]]),
        "shelf 0 history": np.array([[0, 3, 1, 2, 0, 0.75]]),
        "pending": np.array([[5, 1, 0.2, 33, 0], [8, 0, 0.4, 44, 1]]),
        "earlier": np.array([2.0, 8]),
    }
    found, tables = migration.migrated(header, arrays)
    events = encoding.events_in(found, tables)
    assert (events.form.arms, events.form.table.ravel().tolist()) == ([*"abz"], [1, 2, 7])
    assert_array_equal(
        events.rows[:, [ARM, WEIGHT, SPAN, PASSES, DECISION, KIND, CELLS, CELLS + 1]],
        [
            [NONE, 0, 0, 2, NONE, Kind.DRIFT, nan, nan],
            [1, 1, 1, 1, 4, Kind.OUTCOME, 0, 0.5],
            [2, 1, 1, 1, 2, Kind.OUTCOME, 1, 0.75],
            [0, 3, 3, 5, NONE, Kind.MADE_UP, 1, 0.25],
        ],
    )
    assert tables["pending"][:, [DECISION, ARM, CELLS]].tolist() == [[5, 1, 0], [8, 0, 1]]
    assert tables["chances"].tolist() == [[0.2, 0.4], [33, 44]]
    assert [found[x] for x in ("declared arms", "pulls", "unnamed levels")] == [2, 14, False]
    with pytest.raises(ValueError, match="out of order"):
        migration.migrated(header | {"clock": 5.0}, arrays)
    with pytest.raises(ValueError, match="unknown arm"):
        migration.migrated(header, arrays | {"history": arrays["history"] + np.eye(6)[0]})


def test_version_1_rows_are_single_pulls_of_no_decision_and_with_no_doubt():
    facts = {"`reveals`": "some", "arm columns": [], "drift": []}
    facts |= {"context inputs": [["x", []]], "outcomes": [["y", []]]}
    header = {"version": 1, "labels": [*"ab"], "clock": 5.0, "declaration": {"facts": facts}}
    history = np.array([[1, 0, 0.1, 1, 2], [0, 0, 0.2, 3, nan], [1, 3, 0.3, 5, 6]])
    arrays = {"history": history, "pending": np.array([[4, 1, 0.2, 0.7]])}
    header, arrays = migration.migrated(header, arrays)
    events = encoding.events_in(header, arrays)
    assert events.form.cells == (X, *cells_of(OUTCOME, "y", ["ab"]))
    assert_array_equal(events.rows[:, CELLS:], history[:, 2:])
    found = events.rows[:, [WEIGHT, DECISION, KIND, PASSES]].tolist()
    assert found == [[1, NONE, Kind.OUTCOME, x] for x in (1, 2, 2)]
    assert (arrays["chances"].tolist(), arrays["pending"][0, CELLS]) == ([[0.2], [0]], 0.7)
    assert (arrays["doubt"].tolist(), arrays["masks"].shape) == ([0, inf, 1, 1, 1], (0, 1))
    assert header["unnamed levels"] and header["warns"]


def test_an_old_axis_runs_over_the_arms_only_if_it_is_first_and_they_have_no_table():
    context = [("x", [2, 2], None, []), ("z", [2, 3], None, [*"uvw"]), ("w", [2], None, [*"uv"])]
    for inputs, first in ([], "ab"), ([("price", [2], None, [])], range(2)):
        header = {
            "labels": [*"ab"],
            "fields": {"inputs": inputs, "context": context, "outcomes": []},
        }
        found = migration.form_of_version_2(header, {"column price": np.eye(2)})
        axes = {"x": [first, range(2)], "z": [first, "uvw"], "w": ["uv"]}
        assert found.cells == tuple(x for each in axes.items() for x in cells_of(CONTEXT, *each))
    assert found.inputs == (*cells_of(INPUTS, "price", [range(2)]),)


@pytest.mark.parametrize(
    ("digests", "clocks", "weights", "now", "start", "span"),
    [
        (0, [0, 2], [1, 3], 9, [0, 2], [1, 0]),
        (0, [2, 3], [3, 1], 3, [0, 3], [3, 0]),
        (1, [1.1, 3], [3, 1.5], 9, [1.1, 3], [0, 0]),
        (1, [1], [3], 9, [1], [0]),
        (1, [3.5], [3], 9, [3.5], [0]),
        (2, [0, 3], [2.4, 2.6], 5, [0, 3], [3, 2]),
        (2, [0, 1], [4, 2], 9, [0, 1], [0, 2]),
    ],
)
def test_an_old_row_gets_a_span_only_where_one_fits(digests, clocks, weights, now, start, span):
    drift = migration.DriftKind.of({"declaration": {"facts": {"drift": ["digest"] * digests}}})
    found = migration.spans(np.array(clocks, float), np.array(weights, float), now, drift)
    assert_array_equal(found, [start, span])


def bounds_cases():
    uniform, normal = pm.Uniform.dist, pm.Normal.dist
    three = [uniform(2.0, 3.0), uniform(1.0, 7.0), uniform(4.0, 5.0)]
    yield from ((x.dist(2.0), 0, inf) for x in (pm.Poisson, pm.Exponential, pm.HalfNormal))
    yield pm.NegativeBinomial.dist(2.0, 3.0), 0, inf
    yield pm.Bernoulli.dist(0.5), 0, 1
    yield pm.Binomial.dist(7, 0.5), 0, 7
    yield pm.Categorical.dist([0.2, 0.3, 0.5]), 0, 2
    yield pm.Geometric.dist(0.5), 1, inf
    yield pm.DiscreteUniform.dist(2, 5), 2, 5
    yield pm.TruncatedNormal.dist(0.0, 1.0, lower=2.0, upper=5.0), 2, 5
    yield pm.DiracDelta.dist(3.0), 3, 3
    yield pm.Censored.dist(uniform(1.0, 7.0), 0.0, 5.0), 1, 5
    yield pm.Censored.dist(uniform(1.0, 7.0), 2.0, 9.0), 2, 7
    yield pm.Mixture.dist(np.ones(3) / 3, three), 1, 7
    yield pm.Mixture.dist(np.ones(2) / 2, uniform(1.0, 2.0, shape=2)), -inf, inf
    yield pm.Gamma.dist(2.0, 2.0), ABOVE_ZERO, inf
    yield pm.Beta.dist(2.0, 2.0), ABOVE_ZERO, np.nextafter(1, 0)
    yield normal(), -inf, inf


def test_outcomes_are_probed_within_their_support():
    for rv, *expected in bounds_cases():
        bounds = probe_bounds(Distribution.read(rv, ()))
        found = [evaluate(pt.as_tensor(x).astype("float64"))[0].item() for x in bounds]
        assert found == expected, rv


def test_a_digest_sees_values_and_shapes_but_no_types_or_signs_of_zero():
    digest = fingerprint._digest
    assert digest([[0, 1], [2, 3]]) == digest(np.array([[-0.0, 2], [1, 3]], "f4").T)
    assert len({digest(x) for x in ([0, 1], [1, 0], [[0, 1]], [0, 1 + 1e-15])}) == 4


def test_a_fingerprint_differs_in_any_one_fact_or_probe():
    one, other = [1.0, 2.0, 3.0], [1.5, 2.0, 3.0]
    old = {"facts": {"a": 1, "b": 2}, "numbers": {"c": [one, one]}, "by level": {"d": [one]}}
    for change, expected in [
        ({"facts": {"a": 1, "b": 3}}, "b"),
        ({"numbers": {"c": [one, other]}}, "c"),
        ({"numbers": {"c": [one]}}, "c"),
        ({"numbers": {"c": [one, one], "e": [one]}}, "e"),
        ({"by level": {"d": [other]}}, "d"),
        ({}, None),
    ]:
        assert fingerprint.difference(old, old | change) == expected


def test_stored_pulls_are_tried_at_their_own_contexts_and_every_level_is_probed():
    player, x, y = fresh(contextual), np.array([1.0, 20]), np.array([0.5, -1])
    player.update_many({"arm": [2, 0], "x": x, "y": y})
    learner = detach(player)[0]
    slopes = np.outer([1, 0.01], np.arange(6, 9) * (5**0.5 - 1) / 2 % 1 - 0.3)[:, [2, 0]]
    expected = -((y - slopes * x) ** 2 + np.log(2 * np.pi)).sum(axis=1) / 2
    assert_allclose(fingerprint.of_events(learner, learner.history.events()), expected)
    [region] = (x for x in shop().problem.layout.context if x.whole)
    assert fingerprint._values_of(shop().problem, region) == range(3)


@posix
def test_where_a_folder_cannot_be_locked_only_old_leavings_are_cleared(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError

    monkeypatch.setattr("fcntl.flock", refuse)
    old, new = (tmp_path / f".a.{x * 32}.tmp" for x in "01")
    for path, age in (old, 7200), (new, 60):
        path.touch()
        os.utime(path, (path.stat().st_mtime - age,) * 2)
    with disk.alone_in_folder(str(tmp_path / "a")):
        assert [*tmp_path.iterdir()] == [new]


@posix
def test_a_folder_is_locked_just_while_a_save_lasts(tmp_path):
    import fcntl

    handle = os.open(tmp_path, os.O_RDONLY)
    with disk.alone_in_folder(str(tmp_path / "a")), pytest.raises(BlockingIOError):
        fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    os.close(handle)


@posix
def test_a_new_file_has_the_usual_mode_and_another_group_gains_nothing(tmp_path, monkeypatch):
    (usual := tmp_path / "usual").touch()
    disk.replace(new := tmp_path / "new", [b"a", b"b"])
    assert (new.read_bytes(), new.stat().st_mode) == (b"ab", usual.stat().st_mode)
    asked, old = [], [*usual.stat()]
    old[0], old[4], old[5] = 0o100664, old[4] + 1, old[5] + 2

    def refuse(path, *owners):
        asked.append(owners)
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    disk._copy_access(usual, os.stat_result(old), new)
    assert (new.stat().st_mode & 0o777, asked) == (0o604, [(old[4], old[5]), (-1, old[5])])


@posix
def test_a_folder_that_fails_to_sync_is_an_error_unless_it_has_no_such_call(tmp_path, monkeypatch):
    def fail(handle):
        raise OSError(codes.pop(), "")

    codes = [errno.EIO, errno.EINVAL, errno.ENOTSUP]
    monkeypatch.setattr(os, "fsync", fail)
    for _ in range(2):
        disk._sync_folder(tmp_path)
    with pytest.raises(OSError, match=f"Errno {errno.EIO}"):
        disk._sync_folder(tmp_path)


def test_an_old_state_serves_only_if_the_same_pulls_count(contents):
    """The stored state is swapped for the prior, to tell it from one that is learnt again."""
    header, arrays = contents
    prior = {x.replace("start", "state"): y for x, y in arrays.items() if x.startswith("start")}
    for pulls, is_kept in (2, True), (1, False), (3, False):
        stored = saved.stored(header | {"pulls": pulls}, arrays | prior)
        blank = opening.recognised(stored, detach(fresh(contextual))[0], None)
        found = opening.upgraded(stored, blank, stored.events)
        assert found.history.weight == 2
        assert all(map(np.array_equal, found.state, found.knowledge.start)) == is_kept


def test_added_arms_come_back_only_by_a_declaration_and_with_labels_that_can_be_read(contents):
    stored, problem = saved.stored(*contents), detach(fresh(contextual))[0].problem

    def with_added(label):
        old = replace(stored.events.form, arms=[0, 1, 2, label], table=np.c_[[0.0, 1, 2, 1]])
        header = stored.header | {"declared arms": 4}
        return stored._replace(header=header, events=stored.events._replace(form=old))

    found = opening._problem(with_added(["p", 2]), problem, problem)
    assert (found.arms.labels, found.table[3]) == ([0, 1, 2, ("p", 2)], 1)
    for label, declared, message in ("p", None, "arms"), ({"text": "9"}, problem, "added arm 9"):
        with pytest.raises(saved.Mismatch, match=message):
            opening._problem(with_added(label), problem, declared)


def test_levels_with_no_names_take_the_declarations_in_pending_decisions_too(contents):
    stored, declared = saved.stored(*contents), form(levels={"x": {"n": 0}})
    assert opening._named(stored, declared) is stored
    named = opening._named(stored._replace(header={"unnamed levels": True}), declared)
    assert named.events.form.levels["x"] == named.pending.events.form.levels["x"] == {"n": 0}
