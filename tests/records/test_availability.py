"""What is available is read as labels or as flags, and refused where it could be neither."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_arc as arc
from pymc_arc.model.arms import Arms, ArmsByInputs
from pymc_arc.records.availability import read_mask, read_masks, require_enough, without

LETTERS, NUMBERS = Arms("cab", {}), Arms([2, 0, 1], {})
PAIRS = Arms([(0, 1), (1, 0)], {})


def spelt(mask):
    return mask if mask is None else "".join(str(int(x)) for x in mask)


def mask(text):
    return text and np.array([x == "1" for x in text])


@pytest.mark.parametrize(
    ("labels", "available", "expected"),
    [
        ("cab", "a", "010"),
        ("cab", [*"abc"], None),
        ("cab", np.array([True, True, True]), None),
        ("cab", np.array([1.0, 1, 0]), "110"),
        ("cab", pd.Series([True, False, True]), "101"),
        ("cab", pd.Series(["b", "c"], ["a", "b"]), "101"),
        ("cab", xr.DataArray([True, False, True], {"arm": [*"abc"]}), "110"),
        ("cab", pl.Series(["b"]), "001"),
        ([2, 0, 1], [1, 1, 0], "110"),
        ([2, 0, 1], [1, 1], "001"),
        ([2, 0, 1], [0, 1, 2], None),
        ([2, 0, 1], np.array([2, 0, 0]), "110"),
        ([2, 0, 1], pd.Index([0, 1]), "011"),
        ([1, 2, 3], [0, 1, 0], "010"),
        ([1, 2, 3], pd.Series([True, False, False]), "100"),
        ([1, 2], [1, 0], "10"),
        ([1, 0], [1, 1], None),
        ([1, 0], [1, 0], None),
        ([1, 0], {1, 0}, None),
        ([1, 0], [False, True], "01"),
        ([1, 0], np.array([0]), "01"),
        ([False, True], [True], "01"),
    ],
)
def test_labels_and_flags_are_told_apart(labels, available, expected):
    assert spelt(read_mask(Arms(labels, {}), available)) == expected


@pytest.mark.parametrize("labels", [[1, 0], [False, True]])
def test_an_array_that_could_be_either_is_warned_of(labels):
    with pytest.warns(arc.SurpriseWarning, match="both arms are allowed"):
        assert read_mask(Arms(labels, {}), np.array(labels)) is None


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ([], "allows no arm"),
        (np.zeros(3, bool), "allows no arm"),
        (np.ones(2, bool), "needs 3 entries, not 2"),
        ([True] * 4, "needs 3 entries, not 4"),
        ([1, 0], "no arm 1"),
        ([1, 0, 2], "no arm 1"),
        ({"a": True, "b": 0.5}, "has 0.5 for 'b'"),
        ({"a": True, "z": False}, "no arm 'z'"),
        (pd.Series([True, False, True], [*"abz"]), "no arm 'z'"),
        (pd.DataFrame({"a": [True]}), "not a frame"),
    ],
)
def test_a_bad_mask_is_refused(available, message):
    with pytest.raises(ValueError, match=message):
        read_mask(LETTERS, available)


def test_no_arm_may_be_available_only_on_request_and_none_is_named_in_a_space():
    assert spelt(read_mask(LETTERS, [], may_be_empty=True)) == "000"
    space = ArmsByInputs([], [np.zeros(2)])
    assert read_masks(space, None, 2, "rounds") == [None, None]
    for read in lambda: read_mask(space, [0]), lambda: read_masks(space, [[0]], 1, "rounds"):
        with pytest.raises(ValueError, match="no fixed arms"):
            read()


@pytest.mark.parametrize(
    ("arms", "available", "expected"),
    [
        (NUMBERS, [[1, 0, 0], np.array([0, 1, 1])], ["100", "011"]),
        (NUMBERS, np.array([[1.0, 1, 1], [0, 0, 1]]), [None, "001"]),
        (NUMBERS, np.array([1, 0]), ["011", "011"]),
        (LETTERS, pd.DataFrame({"a": [1, 0], "c": [1, 1]}), ["110", "100"]),
        (LETTERS, xr.DataArray([[1, 0], [0, 1]], {"t": [0, 1], "arm": [*"bc"]}), ["001", "100"]),
        (PAIRS, [(1, 0)], ["01", "01"]),
    ],
)
def test_each_row_has_its_own_mask_or_all_share_one(arms, available, expected):
    assert [*map(spelt, read_masks(arms, available, 2, "rounds"))] == expected


@pytest.mark.parametrize(
    ("available", "message"),
    [
        ([[0, 1, 2], [1, 0, 1]], "make each row 3 flags"),
        ([[1, 0, 1], [1, np.nan, 1]], "make each row 3 flags"),
        ([[1, 0, 1], [1, 0]], "make each row 3 flags"),
        ([2, {0, 1}], "make each row 3 flags"),
        (np.array([[0, 1, 2], [1, 0, 1]]), "no arm"),
        ([[1, 0, 1]], "1 rows, for 2 rounds"),
        ([[1, 0, 1]] * 3, "3 rows, for 2 rounds"),
        ([[1, 0, 1], [0, 0, 0]], "Row 1: `available` allows no arm"),
        ([], "allows no arm"),
    ],
)
def test_rows_that_are_not_all_flags_are_refused(available, message):
    with pytest.raises(ValueError, match=message):
        read_masks(NUMBERS, available, 2, "rounds")


def test_distinct_decisions_need_as_many_arms_and_each_loses_those_taken():
    for enough in ["100", "100", None], ["100", "010", "001"], ["110", "110"]:
        require_enough(LETTERS, [*map(mask, enough)])
    for masks, count in ([mask("110")] * 3, 2), ([None] * 4, 3), ([mask("010"), mask("010")], 1):
        with pytest.raises(ValueError, match=f"{len(masks)} distinct arms .* the {count} avail"):
            require_enough(LETTERS, masks)
    cases = (None, "000"), (None, "010"), ("110", "011")
    assert [spelt(without(mask(x), mask(y), 0)) for x, y in cases] == [None, "101", "100"]
    with pytest.raises(ValueError, match="Row 2: every arm"):
        without(mask("010"), mask("011"), 2)
